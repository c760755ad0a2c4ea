"""`Variational`: maximum likelihood as a two-point boundary problem, by the adjoint method."""

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from dajax._base.errors import InputError, Status, status_if
from dajax.batch.adjoint.costate import Sweep, blank_sweep, dynamics_hessian, history, sweep
from dajax.batch.base import Costate, Evaluation, Method, Request
from dajax.batch.information import DataPass, blank_trajectory, pass_over_data
from dajax.batch.minimizer.quadratic import from_information
from dajax.batch.problem import FitProblem

_ADJOINTS = (diffrax.BacksolveAdjoint, diffrax.RecursiveCheckpointAdjoint, diffrax.DirectAdjoint)
# In standard deviations: how closely the costate's gradient must agree with the Jacobian's.
_AGREEMENT = 1e-3


class Variational(Method):
    """Newton's method on the costate, which is zero at both ends of the most likely path.

    The costate obeys `lambda' = -(df/dx).T @ lambda`, and jumps at each row by the gradient of the
    log-likelihood. Swept back from zero it gives the cost's gradient at `t0`, which each step
    drives to zero. After Mironov, Mironov, Sokolov and Yusupov, "Variational Maximum Likelihood
    Method and Its Application to Aerospace Navigation".

    It uses the exact Hessian, so it converges quadratically even where large residuals are left,
    and its covariance is the inverse of that Hessian. The result holds the costate's history.

    Args:
        adjoint: The diffrax adjoint that integrates the costate: `BacksolveAdjoint()`,
            `RecursiveCheckpointAdjoint()` or `DirectAdjoint()`. By default the state transition
            matrices carry it, as the Hessian needs them anyway. The steps of the modified method,
            and a problem too large for the matrices to be kept, use the reverse-mode derivative
            of the flow.
        newton: "strict" finds the Hessian at every step. "modified" keeps it for as long as the
            steps shrink quickly; those then cost the same however many parameters there are.
        tolerance: Stop this many standard deviations from the solution, or where the integration's
            own error allows no closer.
        max_iterations: Give up after this many steps.
        safeguard: Whether to use a trust region, and continuation from a short arc if need be.
    """

    adjoint: diffrax.AbstractAdjoint | None
    newton: str = eqx.field(static=True)

    def __init__(
        self,
        adjoint: diffrax.AbstractAdjoint | None = None,
        newton: str = "strict",
        tolerance: float = 1e-6,
        max_iterations: int = 500,
        safeguard: bool = True,
    ) -> None:
        if adjoint is not None and not isinstance(adjoint, _ADJOINTS):
            names = ", ".join(f"diffrax.{kind.__name__}()" for kind in _ADJOINTS)
            raise InputError(f"`adjoint` must be one of {names}, not {adjoint!r}.")
        if newton not in ("strict", "modified"):
            raise InputError(f'`newton` must be "strict" or "modified", not {newton!r}.')
        super().__init__(tolerance, max_iterations, safeguard)
        self.adjoint = adjoint
        self.newton = newton

    @property
    def strict(self) -> bool:
        """True, because the Hessian holds the second derivatives of the model."""
        return True

    def blank_extra(self, problem: FitProblem) -> Sweep:
        return blank_sweep(problem)

    def evaluate(self, problem: FitProblem, request: Request, last: Evaluation) -> Evaluation:
        z = request.z
        subproblem = request.subproblem

        def with_new_hessian() -> Evaluation:
            """Find the cost, and all of the Hessian but the term from the dynamics' curvature."""
            trajectory, misfit, information, status = pass_over_data(
                problem, z, subproblem, last.trajectory, order=2
            )
            assert information is not None
            quadratic = from_information(information, problem.unknowns.has_prior)
            axes = quadratic.observable_axes
            quadratic = quadratic.with_term(axes.T @ information.sensor_hessian @ axes)
            return Evaluation(z, trajectory, misfit, quadratic, jnp.bool_(True), status, last.extra)

        def with_old_hessian() -> Evaluation:
            """Find only the cost, and keep the quadratic model of the last point."""
            trajectory, misfit, _, status = pass_over_data(
                problem, z, subproblem, last.trajectory, order=0
            )
            return Evaluation(
                z, trajectory, misfit, last.quadratic, jnp.bool_(False), status, last.extra
            )

        def with_costate(point: Evaluation) -> Evaluation:
            """Sweep the costate back, for the gradient and the dynamics' term of the Hessian."""
            has_matrices = self.newton == "strict" and point.trajectory.stm is not None
            by_stm = has_matrices and self.adjoint is None
            gradient, costates = sweep(
                problem, self.adjoint, z, subproblem, point.trajectory, by_stm
            )
            quadratic = point.quadratic
            axes = point.quadratic.observable_axes
            descent = -gradient @ axes
            # Along a barely observable axis, the costate's own error can swamp its value.
            # A fresh Jacobian has the same gradient without that cancellation.
            scale = jnp.sqrt(quadratic.decrement**2 + point.misfit.squares / point.misfit.measured)
            accurate = jnp.linalg.norm(descent - quadratic.descent) <= _AGREEMENT * scale
            descent = jnp.where(accurate | ~point.fresh_hessian, descent, quadratic.descent)
            term = lax.cond(
                point.fresh_hessian,
                lambda: dynamics_hessian(problem, z, subproblem, point.trajectory, costates, axes),
                lambda: jnp.zeros_like(axes),
            )
            quadratic = quadratic._replace(descent=descent).with_term(term)
            status = status_if(~jnp.isfinite(term).all(), Status.NOT_FINITE)
            return point._replace(quadratic=quadratic, status=status, extra=costates)

        point = (
            with_new_hessian()
            if self.newton == "strict"
            else lax.cond(request.new_hessian, with_new_hessian, with_old_hessian)
        )
        # The backward sweep is skipped at a point that will be rejected.
        worthwhile = (point.status == 0) & (point.misfit.cost <= request.max_cost)
        return lax.cond(worthwhile, with_costate, lambda point: point, point)

    def costate(self, problem: FitProblem, solution: Evaluation) -> Costate:
        return history(problem, solution.z, solution.trajectory, solution.extra)

    def linearize(self, problem: FitProblem, z: Array) -> tuple[DataPass, Array | None]:
        subproblem = problem.full
        blank = blank_trajectory(problem, keep_stm=True)
        found = pass_over_data(problem, z, subproblem, blank, order=2)
        information = found.information
        assert information is not None
        by_stm = blank.stm is not None and self.adjoint is None
        _, costates = sweep(problem, self.adjoint, z, subproblem, found.trajectory, by_stm)
        # Each unknown is varied by its own standard deviation, so that the units do not matter.
        norms = jnp.linalg.norm(information.r[:, :-1], axis=0)
        norms = jnp.where(norms > 0, norms, 1.0)
        term = lax.cond(
            found.status == 0,
            lambda axes: dynamics_hessian(problem, z, subproblem, found.trajectory, costates, axes),
            jnp.zeros_like,
            jnp.diag(1 / norms),
        )
        hessian = information.sensor_hessian + term * jnp.outer(norms, norms)
        found = found._replace(information=information._replace(sensor_hessian=hessian))
        return found, costates.start
