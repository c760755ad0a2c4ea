"""What a batch method is."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dajax._base.checks import as_count, as_scalar, require_positive
from dajax.batch.problem import Problem, Stage
from dajax.batch.quadratic import Quadratic
from dajax.batch.result import Costate
from dajax.batch.survey import Misfit, Track


class Evaluation(NamedTuple):
    """What a method knows at one point. `current` says that the Hessian is this point's own."""

    z: Float[Array, " n"]
    track: Track
    misfit: Misfit
    quadratic: Quadratic
    current: Bool[Array, ""]
    status: Int[Array, ""]
    extra: Any = None


class Request(NamedTuple):
    """Attributes:
    z: The point to evaluate.
    stage: The problem to evaluate it in.
    ceiling: The point will be rejected if its cost is higher, so nothing more need be found.
    renew: Whether the Hessian must be this point's own.
    """

    z: Float[Array, " n"]
    stage: Stage
    ceiling: Float[Array, ""]
    renew: Bool[Array, ""]


class Method(eqx.Module):
    """A batch estimator: a way to get the gradient and the Hessian. `fit` does the rest."""

    tolerance: Float[Array, ""]
    max_iterations: Int[Array, ""]
    safeguard: Bool[Array, ""]

    def __init__(self, tolerance: Any, max_iterations: int, safeguard: bool) -> None:
        self.tolerance = as_scalar(tolerance, "tolerance")
        require_positive(self.tolerance, "tolerance")
        self.max_iterations = jnp.asarray(as_count(max_iterations, "max_iterations"), int)
        self.safeguard = jnp.asarray(safeguard, bool)

    @property
    def strict(self) -> bool:
        """Whether the Hessian holds the second derivatives of the model."""
        return False

    @abc.abstractmethod
    def evaluate(self, problem: Problem, request: Request, last: Evaluation) -> Evaluation:
        """The cost and its quadratic model at a point."""

    def blank_extra(self, problem: Problem) -> Any:
        """Something of the shape of `Evaluation.extra`."""
        return None

    def costate(self, problem: Problem, solution: Evaluation) -> Costate | None:
        return None
