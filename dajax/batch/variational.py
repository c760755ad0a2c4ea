"""`Variational`: maximum likelihood as a two-point boundary problem.

After Mironov, Mironov, Sokolov and Yusupov, "Variational Maximum Likelihood Method and Its
Application to Aerospace Navigation".
"""

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from dajax._base.errors import InputError
from dajax.batch.base import Evaluation, Method, Request
from dajax.batch.costate import Sweep, blank_sweep, dynamics_bend, history, sweep
from dajax.batch.problem import Problem
from dajax.batch.quadratic import Quadratic, from_factored
from dajax.batch.result import Costate
from dajax.batch.survey import survey

_ADJOINTS = (diffrax.BacksolveAdjoint, diffrax.RecursiveCheckpointAdjoint, diffrax.DirectAdjoint)
_AGREEMENT = 1e-3


class Variational(Method):
    """Newton's method on the costate, which is zero at both ends of the most likely path.

    It uses the exact Hessian, so it converges quadratically even where large residuals are left,
    and its covariance is the inverse of that Hessian. The result holds the costate's history.

    Args:
        adjoint: The diffrax adjoint that integrates the costate: `BacksolveAdjoint()`,
            `RecursiveCheckpointAdjoint()` or `DirectAdjoint()`. By default the first, or the second
            if the ODE has an implicit solver.
        newton: "strict" finds the Hessian at every step. "modified" keeps it for as long as the
            steps shrink quickly; those then cost the same however many parameters there are.
        tolerance: Stop this many standard deviations from the solution, or where the integration's
            own error allows no closer.
        max_iterations: Give up after this many steps.
        safeguard: Whether to control the steps, and to grow the arc from a short one if need be.
    """

    adjoint: diffrax.AbstractAdjoint | None
    newton: str = eqx.field(static=True)

    def __init__(
        self,
        adjoint: diffrax.AbstractAdjoint | None = None,
        newton: str = "strict",
        tolerance: float = 1e-6,
        max_iterations: int = 200,
        safeguard: bool = True,
    ) -> None:
        if adjoint is not None and not isinstance(adjoint, _ADJOINTS):
            names = ", ".join(f"diffrax.{kind.__name__}()" for kind in _ADJOINTS)
            raise InputError(f"`adjoint` must be one of {names}, not {adjoint!r}.")
        if newton not in ("strict", "modified"):
            raise InputError(f'`newton` must be "strict" or "modified", not {newton!r}.')
        super().__init__(tolerance, max_iterations, safeguard)
        self.adjoint, self.newton = adjoint, newton

    @property
    def strict(self) -> bool:
        return True

    def blank_extra(self, problem: Problem) -> Sweep:
        return blank_sweep(problem)

    def evaluate(self, problem: Problem, request: Request, last: Evaluation) -> Evaluation:
        z, stage = request.z, request.stage

        def renewed() -> Evaluation:
            track, misfit, factored, status = survey(problem, z, stage, last.track, 2)
            assert factored is not None
            quadratic = from_factored(problem, factored)
            axes = quadratic.seen_axes
            quadratic = _bent(quadratic, axes.T @ factored.sensor_bend @ axes)
            return Evaluation(z, track, misfit, quadratic, jnp.bool_(True), status, last.extra)

        def kept() -> Evaluation:
            track, misfit, _, status = survey(problem, z, stage, last.track, 0)
            return Evaluation(
                z, track, misfit, last.quadratic, jnp.bool_(False), status, last.extra
            )

        def with_costate(point: Evaluation) -> Evaluation:
            gradient, costates = sweep(problem, self.adjoint, z, stage, point.track)
            quadratic, axes = point.quadratic, point.quadratic.seen_axes
            pull = -gradient @ axes
            # Along an axis that the data barely see, the costate's own error can swamp its value.
            # A fresh Jacobian has the same gradient without that cancellation.
            scale = jnp.sqrt(quadratic.distance**2 + point.misfit.squares / point.misfit.measured)
            sound = jnp.linalg.norm(pull - quadratic.pull) <= _AGREEMENT * scale
            pull = jnp.where(sound | ~point.current, pull, quadratic.pull)
            bend = lax.cond(
                point.current,
                lambda: dynamics_bend(problem, z, stage, point.track, costates, axes),
                lambda: jnp.zeros_like(axes),
            )
            quadratic = _bent(quadratic._replace(pull=pull), bend)
            return point._replace(quadratic=quadratic, extra=costates)

        point = renewed() if self.newton == "strict" else lax.cond(request.renew, renewed, kept)
        worthwhile = (point.status == 0) & (point.misfit.cost <= request.ceiling)
        return lax.cond(worthwhile, with_costate, lambda point: point, point)

    def costate(self, problem: Problem, solution: Evaluation) -> Costate:
        return history(problem, solution.z, solution.track, solution.extra)


def _bent(quadratic: Quadratic, bend: Array) -> Quadratic:
    return quadratic._replace(hessian=quadratic.hessian + (bend + bend.T) / 2)
