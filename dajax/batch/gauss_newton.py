"""`GaussNewton`: the direct method."""

import jax.numpy as jnp

from dajax.batch.base import Evaluation, Method, Request
from dajax.batch.problem import Problem
from dajax.batch.quadratic import from_factored
from dajax.batch.survey import survey


class GaussNewton(Method):
    """Least squares on the Jacobian of the residuals, by QR on scaled columns.

    It is the quickest to compile, needs no reverse-mode derivative, and is the method to choose
    when the model explains the data well. It slows down when large residuals are left.

    Args:
        tolerance: Stop this many standard deviations from the solution, or where the integration's
            own error allows no closer.
        max_iterations: Give up after this many steps.
        safeguard: Whether to control the steps, and to grow the arc from a short one if need be.
    """

    def __init__(
        self, tolerance: float = 1e-6, max_iterations: int = 200, safeguard: bool = True
    ) -> None:
        super().__init__(tolerance, max_iterations, safeguard)

    def evaluate(self, problem: Problem, request: Request, last: Evaluation) -> Evaluation:
        track, misfit, factored, status = survey(problem, request.z, request.stage, last.track, 1)
        assert factored is not None
        quadratic = from_factored(problem, factored)
        return Evaluation(request.z, track, misfit, quadratic, jnp.bool_(True), status)
