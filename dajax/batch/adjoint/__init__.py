"""The adjoint method: the costate, and the Hessian that the second variation gives."""
