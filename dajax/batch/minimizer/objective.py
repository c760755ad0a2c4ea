"""`Objective`: what the minimiser needs of a problem, be it one run or several experiments."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.errors import first_failure
from dajax.batch.base import Evaluation, Method, Request
from dajax.batch.diagnostics import wrap_status
from dajax.batch.implicit import Minimum
from dajax.batch.information import Misfit, blank_trajectory
from dajax.batch.minimizer.quadratic import blank_quadratic
from dajax.batch.problem import FitProblem
from dajax.batch.unknowns import Unknowns


class Solution(NamedTuple):
    """A point at which the minimiser ended, in all of the problem's unknowns.

    Attributes:
        minimum: The unknowns, a factor of their covariance, and the rows' features.
        held: Which unknowns are held on a bound.
        observable: Whether each column of that factor is observable.
        starts: The mean and the covariance of the start of each experiment, if there are any.
    """

    minimum: Minimum
    held: Bool[Array, " n"]
    observable: Bool[Array, " n"]
    starts: tuple[Float[Array, "E s"], Float[Array, "E e e"]] | None = None


class Objective(eqx.Module):
    """A problem, and the method that differentiates its cost.

    The problem is a `FitProblem`, or a `JointProblem` with the same attributes.
    """

    method: Method
    problem: Any

    @property
    def unknowns(self) -> Unknowns:
        """The unknowns that the minimiser moves."""
        return self.problem.unknowns

    @abc.abstractmethod
    def evaluate(self, request: Request, last: Evaluation) -> Evaluation:
        """The cost and its quadratic model at a point, as in `Method.evaluate`."""

    @abc.abstractmethod
    def blank(self) -> Evaluation:
        """A placeholder with the structure that `evaluate` gives, to start a loop with."""

    @abc.abstractmethod
    def features(self, point: Evaluation) -> PyTree:
        """The features of the rows at a point, as the problem's `follow` gives them."""

    @abc.abstractmethod
    def check(self, point: Evaluation) -> Int[Array, ""]:
        """The status for those faults of the model that show only along the fitted path."""

    def solution(self, point: Evaluation) -> Solution:
        """Collect what the derivatives of the fit need from a point."""
        quadratic = point.quadratic
        factor = quadratic.axes @ quadratic.root(self.unknowns.bounds is not None)
        minimum = Minimum(point.z, factor, self.features(point))
        return Solution(minimum, quadratic.held, quadratic.observable)

    def _blank(self, trajectory: PyTree, extra: PyTree) -> Evaluation:
        """An evaluation of zeros, around these parts."""
        size = self.unknowns.size
        z = jnp.zeros(size)
        misfit = Misfit.of_prior(jnp.zeros(()))
        quadratic = blank_quadratic(size)
        return Evaluation(z, trajectory, misfit, quadratic, jnp.bool_(False), jnp.int32(0), extra)


class OneRun(Objective):
    """The cost of a single record. With `keeps_jacobian`, its trajectory holds the Jacobian."""

    problem: FitProblem
    keeps_jacobian: bool = eqx.field(static=True, default=False)

    def evaluate(self, request: Request, last: Evaluation) -> Evaluation:
        return self.method.evaluate(self.problem, request, last)

    def blank(self) -> Evaluation:
        trajectory = blank_trajectory(self.problem, self.method.strict, self.keeps_jacobian)
        return self._blank(trajectory, self.method.blank_extra(self.problem))

    def features(self, point: Evaluation) -> Float[Array, "T k"]:
        return self.problem.by_row(point.trajectory.features)

    def check(self, point: Evaluation) -> Int[Array, ""]:
        states = self.problem.by_row(point.trajectory.states)
        return path_status(self.problem, point.z, states, self.features(point))


def path_status(problem: FitProblem, z: Array, states: Array, features: Array) -> Int[Array, ""]:
    """Check one run's density and its angles, along the path that starts from the unknowns z."""
    parameters = problem.unknowns.state(z)[problem.dynamic :]
    inexact = problem.density_status(states, parameters)
    return first_failure(inexact, wrap_status(problem, z, features))
