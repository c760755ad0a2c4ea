"""The cost of several experiments that share parameters.

    J = the parameters' prior + the sum over the experiments of J_k(start_k, parameters)

Each J_k is the cost of a `FitProblem`. All the unknowns together are the shared ones, and then
those of each experiment in a group that estimates starts.
"""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int, PyTree

from dajax._base.errors import first_failure
from dajax._base.results.labels import with_fields
from dajax.batch.costs.base import RowCost
from dajax.batch.discrete import interval_by_interval
from dajax.batch.experiments.experiment import Experiments, Group, Run
from dajax.batch.problem import FitProblem, RowFits, Subproblem, data_rows, row_cost
from dajax.batch.unknowns import FitGuess, Unknowns
from dajax.model import Model
from dajax.model.bounds import Bounds
from dajax.model.checks import check_clocks


class JointProblem(eqx.Module):
    """The experiments and the prior of a fit. `unknowns` are those of the shared parameters."""

    unknowns: Unknowns
    experiments: Experiments
    clocks: Int[Array, ""]

    def __init__(self, experiments: Experiments, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        checked = [_check_clocks(group, unknowns.origin) for group in experiments.groups]
        self.clocks = first_failure(*checked)
        groups = tuple(_prepared(group, unknowns.origin) for group in experiments.groups)
        self.experiments = experiments._replace(groups=groups)

    @property
    def groups(self) -> tuple[Group, ...]:
        """The groups of experiments."""
        return self.experiments.groups

    @property
    def model(self) -> Model:
        """The model, with the `args` of the first experiment."""
        return self.groups[0].model

    @property
    def terms(self) -> RowCost:
        """The cost of one of that experiment's rows."""
        return row_cost(self.model)

    @property
    def used(self) -> Int[Array, ""]:
        """The rows of the longest experiment. An arc is the same share of each one's rows."""
        return jnp.concatenate([group.runs.used for group in self.groups]).max()

    @property
    def full(self) -> Subproblem:
        """The problem itself, as the last step of the continuation."""
        return Subproblem(self.used, jnp.ones(()))

    @property
    def fewest(self) -> Int[Array, ""]:
        """The rows of the shortest arc worth fitting."""
        return jnp.concatenate(self._each(lambda problem, _: problem.fewest)).max()

    @property
    def bounds(self) -> Bounds | None:
        """The bounds on all the unknowns, or None if there are none."""
        shared = self.unknowns.bounds
        if shared is None:
            return None
        parts = [shared]
        for group, own in zip(self.groups, self._each(lambda x, _: x.bounds), strict=True):
            if group.estimates_starts:
                parts.append(Bounds(*(x[:, : -self.unknowns.size].ravel() for x in own)))
        return Bounds(*map(jnp.concatenate, zip(*parts, strict=True)))

    def member(self, group: Group, run: Run, origin: Float[Array, " n"]) -> FitProblem:
        """The problem of one experiment, with the parameters held at those of `origin`."""
        model = group.model_of(run)
        basis = block_diag(run.chol, jnp.zeros((self.unknowns.size,) * 2))
        limits = None
        if group.estimates_starts and self.unknowns.bounds is not None:
            limits = model.bounds_of(len(origin)) or Bounds(-jnp.inf, jnp.inf)
        unknowns = Unknowns(FitGuess(origin, basis, jnp.bool_(True)), model.space, limits)
        return FitProblem(model, unknowns, run.rows, run.t0, run.used)

    def follow(self, z: Float[Array, " all"]) -> tuple[list[Float[Array, "E T k"]], Int[Array, ""]]:
        """The features of every row at all the unknowns z, and a status. They have derivatives."""
        parameters = self.unknowns.state(z[: self.unknowns.size])

        def of_group(group: Group, own: Array) -> tuple[Array, Array]:
            def of_run(given: tuple[Run, Array]) -> tuple[Array, Array]:
                run, own = given
                problem = self.member(group, run, group.origin(run, parameters))
                return problem.follow(own)

            return lax.map(of_run, (group.runs, own))

        found = [of_group(*pair) for pair in zip(self.groups, self._own(z), strict=True)]
        return [x for x, _ in found], first_failure(*(status.max() for _, status in found))

    def prior_cost(self, z: Float[Array, " all"]) -> Float[Array, ""]:
        """The cost of the parameters' prior and of the starts'."""
        own = self._each(FitProblem.prior_cost, list(self._own(z)))
        return self.unknowns.prior_cost(z[: self.unknowns.size]) + sum(x.sum() for x in own)

    def data_cost(self, features: PyTree, change: PyTree = None) -> Float[Array, ""]:
        """The cost of all the rows, as in `FitProblem.data_cost`."""
        given = list(zip(features, change or [None] * len(features), strict=True))
        costs = self._each(lambda problem, pair: problem.data_cost(*pair), given)
        return jnp.concatenate(costs).sum()

    def row_fits(self, features: PyTree) -> RowFits:
        """Describe how well each row is fitted, with the experiments in the user's order."""

        def joined(*groups: Array) -> Array:
            return jnp.concatenate([lax.collapse(x, 0, 2) for x in groups])[self.experiments.rows]

        return jax.tree.map(joined, *self._each(FitProblem.row_fits, features))

    def input_status(self) -> Int[Array, ""]:
        """The status for those faults of the input that could not be raised under a trace."""
        statuses = self._each(lambda problem, _: problem.input_status())
        return first_failure(self.clocks, self.unknowns.status, *(x.max() for x in statuses))

    def _own(self, z: Float[Array, " all"]) -> Iterator[Float[Array, "E d"]]:
        """The unknowns of the `member` problems of each group in turn."""
        first = self.unknowns.size
        for group in self.groups:
            shape = group.runs.chol.shape[:2]
            own = jnp.zeros(shape)
            if group.estimates_starts:
                own = z[first : first + own.size].reshape(shape)
                first += own.size
            yield jnp.pad(own, ((0, 0), (0, self.unknowns.size)))

    def _each(self, function: Callable[[FitProblem, Any], Any], given: Any = None) -> list[Any]:
        """Apply a function that does not integrate to each member, and to its part of `given`."""

        def of_group(group: Group, given: PyTree) -> PyTree:
            def of_run(run: Run, given: PyTree) -> PyTree:
                origin = jnp.concatenate([run.mean, self.unknowns.origin])
                return function(self.member(group, run, origin), given)

            return jax.vmap(of_run)(group.runs, given)

        given = given or [None] * len(self.groups)
        return [of_group(*pair) for pair in zip(self.groups, given, strict=True)]


def _check_clocks(group: Group, parameters: Float[Array, " p"]) -> Int[Array, ""]:
    """A status that fails if some run's `Signal` is on another clock than its rows."""

    def of_run(run: Run) -> Array:
        x = jnp.concatenate([run.mean, parameters])
        return check_clocks(group.model_of(run), x, run.t0, run.rows.times, run.rows.context)

    return lax.map(of_run, group.runs).max()


def _prepared(group: Group, parameters: Float[Array, " p"]) -> Group:
    """The group as a fit sees it, with `DataRows` in place of its observations."""
    model = interval_by_interval(group.model, jnp.concatenate([group.runs.mean[0], parameters]))
    rows = jax.vmap(lambda rows: data_rows(model, rows))(group.runs.rows)
    return with_fields(group, model=model, runs=group.runs._replace(rows=rows))
