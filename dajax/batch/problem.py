"""The cost that a batch fit minimises: the negative log-posterior of the initial state.

    J(z) = z @ z / 2 + sum over the rows of rho(W (y - h(x(t))))

The state at `t0` is `plus(origin, basis @ z)`, W whitens a row's residual, and rho is the negative
log-density of the noise: half the sum of squares if it is Gaussian. Without a prior the first term
is absent. Any other rho makes this an M-estimator, solved by iteratively reweighted least squares
(IRLS).
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.linalg import solve_lower, triangularize
from dajax._base.types import Time
from dajax.distributions import Gaussian
from dajax.distributions.base import typical_size
from dajax.model import Model, Observations
from dajax.model.measured_point import MeasuredPoint
from dajax.model.model import measurement_of
from dajax.model.padding import Count
from dajax.spaces import Chart
from dajax.spaces.space import is_flat, plus, wrap

# The most rows in a block, for a short record and for a long one; see `FitProblem.layout`.
_SMALL_BLOCK = 256
_LARGE_BLOCK = 1024
# `small_product` writes out a sum of up to this many terms.
_LONGEST_SUM = 8
# The IRLS weight is 0 / 0 at zero, so an error smaller than this is replaced by it.
_NEAR_ZERO = 1e-4


class Subproblem(NamedTuple):
    """A step of the continuation: the first `rows` only, with the noise `inflation` times wider."""

    rows: Int[Array, ""]
    inflation: Float[Array, ""]


class DataRows(NamedTuple):
    """One row of data, or many.

    `whitener` takes a residual to units of its noise, and a missing value to zero. `point` is the
    measured point of a sensor that has a space.
    """

    times: Float[Array, "..."]
    values: Float[Array, "... m"]
    mask: Bool[Array, "... m"]
    whitener: Float[Array, "... m m"]
    context: PyTree
    point: MeasuredPoint | None = None


class FitGuess(NamedTuple):
    """Where a fit starts, and its prior; see `FitProblem`.

    A plain guess and a prior have the same structure, so they share a compiled program.
    """

    origin: Float[Array, " n"]
    basis: Any
    has_prior: Any


class FitProblem(eqx.Module):
    """The model, the data and the prior of a fit, in terms of the unknowns z.

    The state at `t0` is `plus(origin, basis @ z)` in the model's space. Under a prior, `basis` is
    its factor and z is standard normal. So what the prior fixes cannot move, and no covariance is
    ever inverted. `used` is the number of rows that are data; the rest are padding.
    """

    model: Model
    rows: DataRows
    t0: Time
    origin: Float[Array, " n"]
    basis: Float[Array, "d d"]
    has_prior: Bool[Array, ""]
    used: Int[Array, ""]

    def __init__(
        self,
        model: Model,
        guess: FitGuess,
        observations: Observations,
        t0: Time,
        count: Count = None,
    ) -> None:
        self.used = jnp.asarray(len(observations) if count is None else count, int)
        self.model = model
        self.t0 = t0
        self.rows = jax.vmap(lambda row: _prepare(model, row))(observations)
        self.origin, self.basis, self.has_prior = guess

    @property
    def size(self) -> int:
        """The number of unknowns, which on a space may be fewer than the state's entries."""
        return len(self.basis)

    @property
    def entries(self) -> int:
        """The number of entries of the state."""
        return len(self.origin)

    @property
    def dynamic(self) -> int:
        """How many states are dynamic. The rest are the constants that `augment` added."""
        return self.entries - self.model.dynamics.parameters.size

    @property
    def gaussian(self) -> bool:
        """Whether the noise is Gaussian, so that the fit is one of least squares."""
        return isinstance(self.model.sensor.noise, Gaussian)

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

    def state(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        """The state at `t0` that the unknowns stand for."""
        return plus(self.model.space, self.origin, self.basis @ z)

    def sensitivity(self, z: Float[Array, " d"]) -> Float[Array, "n d"]:
        """The derivative of `state`."""
        return self.basis if is_flat(self.model.space) else jax.jacfwd(self.state)(z)

    def errors(self, z: Float[Array, " d"], change: Float[Array, "d *k"]) -> Float[Array, "d *k"]:
        """A change of the unknowns, or a factor of their covariance, as errors at the state."""
        chart = Chart(self.model.space, self.origin, jnp.zeros(self.size))
        return chart.reset(self.basis @ z).to_errors(self.basis @ change)

    def prior_gradient(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        """The gradient of the prior's term of the cost."""
        return jnp.where(self.has_prior, z, 0.0)

    def prior_cost(self, z: Float[Array, " n"]) -> Float[Array, ""]:
        """The prior's term of the cost."""
        gradient = self.prior_gradient(z)
        return gradient @ gradient / 2

    def data_cost(self, rows: DataRows, residuals: Float[Array, "rows m"]) -> Float[Array, ""]:
        """The terms of the cost that come from some rows, given their residuals."""
        errors = jax.vmap(whiten)(rows, residuals)
        if self.gaussian:
            return errors.ravel() @ errors.ravel() / 2
        return jnp.sum(jax.vmap(self.cost)(errors))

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
        inside = places < subproblem.rows
        rows = rows._replace(
            mask=rows.mask & inside[:, None],
            whitener=jnp.where(inside[:, None, None], rows.whitener / subproblem.inflation, 0.0),
        )
        before = jnp.where(index == 0, self.t0, self.rows.times[jnp.maximum(first - 1, 0)])
        return rows, jnp.minimum(subproblem.rows - first, length), before

    def residual(
        self, row: DataRows, x: Float[Array, " s"], parameters: Float[Array, " p"]
    ) -> Float[Array, " m"]:
        """A row's residual: measured minus predicted, and zero where nothing was measured."""
        sensor = self.model.sensor
        predicted = self.model.observe(row.times, jnp.concatenate([x, parameters]), row.context)
        if row.point is not None:
            predicted = row.point.coordinates(predicted)
        difference = jnp.where(row.mask, row.values - predicted - sensor.noise.mean, 0.0)
        return wrap(difference, sensor.angles)

    def cost(self, error: Float[Array, " m"]) -> Float[Array, ""]:
        """rho: the negative log-likelihood of a row's whitened residual, up to a constant."""
        noise: Any = self.model.sensor.noise
        if self.gaussian:
            return jnp.sum(error**2) / 2
        return -noise.log_density(noise.mean + typical_size(noise) * error)

    def influence(self, row: DataRows, error: Float[Array, " m"]) -> Float[Array, " m"]:
        """psi, the influence function: the gradient of rho."""
        if self.gaussian:
            return error
        return jnp.where(row.mask, jax.grad(self.cost)(error), 0.0)

    def weight(self, error: Float[Array, " m"]) -> Float[Array, " m"]:
        """The IRLS weight, psi(e) / e.

        For heavy tails it stays positive where the second derivative of rho does not.
        """
        if self.gaussian:
            return jnp.ones_like(error)
        error = jnp.where(jnp.abs(error) < _NEAR_ZERO, _NEAR_ZERO, error)
        psi = jax.grad(self.cost)
        secant = (psi(error) - psi(jnp.zeros_like(error))) / error
        # A weight must be positive. Where this one is not, that of a Cauchy density is used.
        return lax.stop_gradient(jnp.where(secant > 0, secant, 1 / (1 + error**2)))


def whiten(row: DataRows, residual: Float[Array, "m *k"]) -> Float[Array, "m *k"]:
    """Scale a row's residual, or its Jacobian, so that its noise has unit covariance."""
    return small_product(row.whitener, residual)


def small_product(matrix: Float[Array, "i j"], x: Float[Array, "j *k"]) -> Float[Array, "i *k"]:
    """The product `matrix @ x`. A short one is written out, so that XLA can fuse it."""
    if len(x) > _LONGEST_SUM:
        return matrix @ x
    columns = matrix.reshape(*matrix.shape, *[1] * (x.ndim - 1))
    return functools.reduce(jnp.add, (columns[:, j] * x[j : j + 1] for j in range(len(x))))


def _prepare(model: Model, row: Observations) -> DataRows:
    """Find the matrix that whitens one row, from its noise and the values that it has."""
    measured = measurement_of(model, row)
    noise = measured.noise
    if isinstance(noise, Gaussian):
        factor = triangularize(measured.noise_factor)
    else:
        factor = jnp.diag(jnp.where(measured.mask, measured.gain * typical_size(noise), 0.0))
    whitener = solve_lower(factor, jnp.eye(len(factor)))
    return DataRows(row.times, measured.value, measured.mask, whitener, row.context, measured.point)
