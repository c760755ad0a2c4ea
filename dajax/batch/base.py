"""`Method`: the interface between the minimiser and the two batch estimators."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.inputs.checks import as_count, as_scalar, require_positive
from dajax._base.module import Module
from dajax._base.types import ScalarLike
from dajax.batch.information import DataPass, Misfit, blank_trajectory, pass_over_data
from dajax.batch.minimizer.quadratic import Quadratic
from dajax.batch.problem import FitProblem, Subproblem


class Costate(eqx.Module):
    """The history of the costate, or adjoint variable, along the fitted path.

    At each time it is the gradient, in the state, of the negative log-likelihood of all later rows,
    so its units are one over the state's. It is zero after the last row and, without a prior, at
    `t0` too. A stretch where it is large is one where the data pull against the dynamics.

    Attributes:
        times: `[2T + 1]`: `t0`, then the time of each row twice.
        values: `[2T + 1, n]`: the costate at `t0`, then just before and just after each row.
    """

    times: Float[Array, " 2*T+1"]
    values: Float[Array, "2*T+1 n"]

    @property
    def jumps(self) -> Float[Array, "T n"]:
        """`[T, n]`: the jump at each row, which is the gradient of that row's log-likelihood."""
        return self.values[..., 2::2, :] - self.values[..., 1::2, :]


class Evaluation(NamedTuple):
    """The cost and its derivatives at one point.

    Attributes:
        z: The unknowns, as in `Unknowns`.
        trajectory: The `ReferenceTrajectory` from there, or the paths of several experiments.
        misfit: The cost and the sums of the residuals.
        quadratic: The quadratic model of the cost.
        fresh_hessian: Whether the Hessian was found at this point, and not kept from an earlier
            one.
        status: A `Status` code.
        extra: Any pytree that the method keeps for itself.
    """

    z: Float[Array, " n"]
    trajectory: Any
    misfit: Misfit
    quadratic: Quadratic
    fresh_hessian: Bool[Array, ""]
    status: Int[Array, ""]
    extra: Any = None


class Request(NamedTuple):
    """A point for a method to evaluate.

    Attributes:
        z: The unknowns.
        subproblem: The step of the continuation to evaluate them in.
        max_cost: The point will be rejected if its cost is higher, so nothing more need be found.
        new_hessian: Whether the Hessian must be found afresh.
    """

    z: Float[Array, " n"]
    subproblem: Subproblem
    max_cost: Float[Array, ""]
    new_hessian: Bool[Array, ""]


class Method(Module):
    """The type of `GaussNewton` and `Variational`: a way to get the cost's gradient and Hessian.

    `fit` does the rest: the trust region, the continuation, the status and the derivatives of the
    result. The methods of this class work on the fit's internal types, so it is not meant to be
    subclassed outside dajax.

    Args:
        tolerance: Stop this many standard deviations from the solution.
        max_iterations: Give up after this many steps.
        safeguard: Whether to use the trust region and the continuation.
    """

    tolerance: Float[Array, ""]
    max_iterations: Int[Array, ""]
    safeguard: Bool[Array, ""]

    def __init__(self, tolerance: ScalarLike, max_iterations: int, safeguard: bool) -> None:
        self.tolerance = as_scalar(tolerance, "tolerance")
        require_positive(self.tolerance, "tolerance")
        self.max_iterations = jnp.asarray(as_count(max_iterations, "max_iterations"), int)
        self.safeguard = jnp.asarray(safeguard, bool)

    @property
    def strict(self) -> bool:
        """Whether the Hessian holds the second derivatives of the model."""
        return False

    @abc.abstractmethod
    def evaluate(self, problem: FitProblem, request: Request, last: Evaluation) -> Evaluation:
        """The cost and its quadratic model at a point.

        Args:
            problem: The model, the data and the prior.
            request: The point, and how much is wanted of it.
            last: The last accepted point, whose Hessian or arrays may be reused.

        Returns:
            What is known at the point, of the same structure as `last`.
        """

    def linearize(
        self, problem: FitProblem, z: Float[Array, " n"]
    ) -> tuple[DataPass, Float[Array, " entries"] | None]:
        """The information of one experiment, in a form that can be added to that of others.

        Args:
            problem: The model, the data and the prior.
            z: The unknowns.

        Returns:
            A pass over the data, whose information has every term of this method's Hessian; and
            the costate at `t0`, if the method has one.
        """
        return pass_over_data(problem, z, problem.full, blank_trajectory(problem), order=1), None

    def blank_extra(self, problem: FitProblem) -> PyTree:
        """A placeholder for `Evaluation.extra`, to start the loop with.

        Args:
            problem: The model, the data and the prior.

        Returns:
            A pytree of the structure and the shapes that `evaluate` gives it.
        """
        return None

    def costate(self, problem: FitProblem, solution: Evaluation) -> Costate | None:
        """The costate's history, if the method has one.

        Args:
            problem: The model, the data and the prior.
            solution: The evaluation at which the fit converged.

        Returns:
            What goes into `FitResult.costate`.
        """
        return None
