"""`GaussNewton`: batch least squares, or differential correction."""

import jax.numpy as jnp

from dajax.batch.base import Evaluation, Method, Request
from dajax.batch.information import pass_over_data
from dajax.batch.minimizer.quadratic import from_information
from dajax.batch.problem import FitProblem


class GaussNewton(Method):
    """The Gauss-Newton method: the batch least squares of orbit determination.

    Each step minimises `|e + A dz|**2`, with e the whitened residuals and A their Jacobian from
    the state transition matrix, by QR factorisation. The covariance is `inverse(A.T @ A)`. See
    Tapley, Schutz and Born, "Statistical Orbit Determination" (2004), chapters 4 and 5.

    It is the quickest to compile, needs no reverse-mode derivative, and is the method to choose
    when the model explains the data well. It slows down when large residuals are left.

    Args:
        tolerance: Stop this many standard deviations from the solution, or where the integration's
            own error allows no closer.
        max_iterations: Give up after this many steps.
        safeguard: Whether to use a trust region, and continuation from a short arc if need be.
    """

    def __init__(
        self, tolerance: float = 1e-6, max_iterations: int = 500, safeguard: bool = True
    ) -> None:
        super().__init__(tolerance, max_iterations, safeguard)

    def evaluate(self, problem: FitProblem, request: Request, last: Evaluation) -> Evaluation:
        trajectory, misfit, information, status = pass_over_data(
            problem, request.z, request.subproblem, last.trajectory, order=1
        )
        assert information is not None
        quadratic = from_information(information, problem.unknowns.has_prior)
        return Evaluation(request.z, trajectory, misfit, quadratic, jnp.bool_(True), status)
