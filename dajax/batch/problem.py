"""The cost that a batch fit minimises: the negative log-posterior of the initial state.

    J(z) = the prior's cost + the sum of each row's cost at x(t)

`Unknowns` gives the state at `t0` and the prior's cost, and a `RowCost` that of a row.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.trees import frozen
from dajax._base.types import Time
from dajax.batch.costs.added import AddedNoise
from dajax.batch.costs.base import DataRows, RowCost
from dajax.batch.costs.custom import CustomLikelihood
from dajax.batch.costs.transformed import TransformedNoise
from dajax.batch.dense_output import running_sum
from dajax.batch.unknowns import Unknowns
from dajax.model import Model, Observations
from dajax.model.checks import interval_starts

# The most rows in a block, for a short record and for a long one; see `FitProblem.layout`.
_SMALL_BLOCK = 256
_LARGE_BLOCK = 1024


class Subproblem(NamedTuple):
    """A step of the continuation: the first `rows` only, with the noise `inflation` times wider."""

    rows: Int[Array, ""]
    inflation: Float[Array, ""]


class RowFits(NamedTuple):
    """How well each row is fitted. All of these are zero where nothing was measured.

    Attributes:
        measured: Which values were measured.
        values: Those values.
        residuals: Measured minus predicted.
        sizes: The sizes of the residuals, in units of the noise.
        deviances: Each row's share of the chi-square.
        log_likelihoods: Each row's share of the log-likelihood.
    """

    measured: Bool[Array, "T m"]
    values: Float[Array, "T m"]
    residuals: Float[Array, "T m"]
    sizes: Float[Array, "T m"]
    deviances: Float[Array, " T"]
    log_likelihoods: Float[Array, " T"]


def row_cost(model: Model) -> RowCost:
    """The kind of cost that the model's sensor has."""
    if model.sensor.has_likelihood:
        return CustomLikelihood(model)
    return TransformedNoise(model) if model.sensor.takes_noise else AddedNoise(model)


def data_rows(model: Model, observations: Observations) -> DataRows:
    """Prepare every row for the cost of the model's sensor."""
    return jax.vmap(row_cost(model).prepare)(observations)


class FitProblem(eqx.Module):
    """The model, the data and the prior of one run. Only the first `used` rows are data.

    `clocks` is the status of the check that the model's signals are on the clock of the rows.
    """

    model: Model
    unknowns: Unknowns
    rows: DataRows
    t0: Time
    used: Int[Array, ""]
    clocks: Int[Array, ""] | int = 0

    @property
    def terms(self) -> RowCost:
        """The cost of a row."""
        return row_cost(self.model)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.unknowns.size

    @property
    def entries(self) -> int:
        """The number of entries of the state."""
        return len(self.unknowns.origin)

    @property
    def dynamic(self) -> int:
        """How many states are dynamic. The rest are the constants that `augment` added."""
        return self.entries - self.model.dynamics.parameters.size

    @property
    def count(self) -> int:
        """How many rows there is room for. The first `used` of them are data."""
        return len(self.rows.times)

    @property
    def layout(self) -> tuple[int, int]:
        """The number of blocks and the rows in each. Working by blocks bounds the memory."""
        most = _SMALL_BLOCK if self.count <= 4 * _LARGE_BLOCK else _LARGE_BLOCK
        blocks = -(-self.count // most)
        return blocks, -(-self.count // blocks)

    @property
    def full(self) -> Subproblem:
        """The problem itself, as the last step of the continuation."""
        return Subproblem(self.used, jnp.ones(()))

    @property
    def fewest(self) -> Int[Array, ""]:
        """The rows of the shortest arc worth fitting, which has two values for each state."""
        measured = running_sum(jnp.sum(self.rows.mask, axis=1))
        return jnp.minimum(jnp.sum(measured < 2 * self.dynamic) + 1, self.used)

    @property
    def bounds(self) -> Any:
        """The bounds on the unknowns, or None."""
        return self.unknowns.bounds

    def blocks_in(self, subproblem: Subproblem) -> Int[Array, ""]:
        """The number of blocks that hold rows of the subproblem."""
        return -(-subproblem.rows // self.layout[1])

    def block(self, index: Any, subproblem: Subproblem) -> tuple[DataRows, Int[Array, ""], Time]:
        """A block's rows, how many are in the subproblem, and the time of the row before them.

        Past the subproblem's end its last row is repeated, with nothing measured.
        """
        length = self.layout[1]
        first = index * length
        places = first + jnp.arange(length)
        rows = jax.tree.map(lambda x: x[jnp.minimum(places, subproblem.rows - 1)], self.rows)
        rows = restricted(rows, places < subproblem.rows, subproblem.inflation)
        before = jnp.where(index == 0, self.t0, self.rows.times[jnp.maximum(first - 1, 0)])
        return rows, jnp.minimum(subproblem.rows - first, length), before

    def by_row(self, blocks: Float[Array, "blocks rows ..."]) -> Float[Array, "T ..."]:
        """Join the blocks of an array, so that it has one entry for each row."""
        return lax.collapse(blocks, 0, 2)[: self.count]

    def states(self, state: Float[Array, " n"]) -> tuple[Float[Array, "T s"], Int[Array, ""]]:
        """The dynamic states at each row, by integrating from row to row; and a status."""
        dynamics, state, args = self.model.dynamics.with_known_parameters(state, self.model.args)

        def step(carry: Any, row: tuple[Array, Array]) -> tuple[Any, Array]:
            state, before, status = carry
            time, is_data = row
            moved, outcome = dynamics.move(state, before, time, args)
            state = jnp.where(is_data, moved, state)
            status = first_failure(status, is_data * outcome)
            return (state, time, status), state[: self.dynamic]

        rows = (self.rows.times, jnp.arange(self.count) < self.used)
        (*_, status), states = lax.scan(step, (state, self.t0, jnp.int32(Status.OK)), rows)
        return states, status

    def follow(self, z: Float[Array, " d"]) -> tuple[Float[Array, "T k"], Int[Array, ""]]:
        """The features of every row at the unknowns z, and a status. They have derivatives."""
        state = self.unknowns.state(z)
        parameters = state[self.dynamic :]
        states, status = self.states(state)
        features = jax.vmap(self.terms.features, (0, 0, None))(self.rows, states, parameters)
        return features, first_failure(status, self.density_status(states, parameters))

    def prior_cost(self, z: Float[Array, " d"]) -> Float[Array, ""]:
        """The prior's term of the cost."""
        return self.unknowns.prior_cost(z)

    def data_cost(self, features: Float[Array, "T k"], change: Any = None) -> Float[Array, ""]:
        """The cost of all the rows; or, after a `change` of the features, their `model_cost`."""
        if change is None:
            return jax.vmap(self.terms.cost)(self.rows, features).sum()
        return jax.vmap(self.terms.model_cost)(self.rows, features, change).sum()

    def row_fits(self, features: Float[Array, "T k"]) -> RowFits:
        """Describe how well each row is fitted."""
        rows = self.rows
        terms = self.terms
        return RowFits(
            measured=rows.mask,
            values=rows.values,
            residuals=features[:, : rows.mask.shape[1]],
            sizes=lax.stop_gradient(jax.vmap(terms.sizes)(rows, features)),
            deviances=jax.vmap(terms.deviance)(rows, features),
            log_likelihoods=jax.vmap(terms.log_likelihood)(rows, features),
        )

    def input_status(self) -> Int[Array, ""]:
        """The status for those faults of the input that could not be raised under a trace."""
        invalid = ~self.terms.is_valid(self.rows)
        for source in self.model.dynamics.noise_levels():
            invalid |= jnp.any(source != 0)
        disorder = interval_starts(self.rows.times, self.t0)[1].max()  # fails if a time goes back
        invalid_rows = status_if(invalid, Status.INVALID_INPUT)
        return first_failure(self.clocks, disorder, self.unknowns.status, invalid_rows)

    def density_status(self, states: Float[Array, "T s"], parameters: Array) -> Int[Array, ""]:
        """`INVALID_INPUT` unless the cost of every row is its true one along a path."""
        exact = jax.vmap(self.terms.is_exact, (0, 0, None))(
            *frozen((self.rows, states, parameters))
        )
        return status_if(~exact.all(), Status.INVALID_INPUT)


def restricted(rows: DataRows, kept: Bool[Array, " T"], inflation: Float[Array, ""]) -> DataRows:
    """The rows with nothing measured but in those that are `kept`, and with a wider noise."""
    rows = rows._replace(mask=rows.mask & kept[:, None])
    if rows.whitener is None:
        return rows
    return rows._replace(whitener=jnp.where(kept[:, None, None], rows.whitener / inflation, 0.0))
