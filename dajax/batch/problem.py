"""A fit as its methods see it: unknowns, blocks of rows, and the cost of a row."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.linalg import solve_lower, triangularize
from dajax.distributions import Gaussian
from dajax.dynamics.integration import Time
from dajax.model import Model, Observations
from dajax.model.measurement import wrap

_SMALL_BLOCK, _LARGE_BLOCK = 256, 1024
_LONGEST_SUM = 8
_NEAR_ZERO = 1e-4


class Stage(NamedTuple):
    """An easier problem on the way: the first `rows` only, and the noise `spread` times wider."""

    rows: Int[Array, ""]
    spread: Float[Array, ""]


class Rows(NamedTuple):
    """One row or many. `whitener` takes a residual to units of its noise, or to zero if missing."""

    times: Float[Array, "..."]
    values: Float[Array, "... m"]
    mask: Bool[Array, "... m"]
    whitener: Float[Array, "... m m"]
    context: PyTree


class Guess(NamedTuple):
    """As in `Problem`. A plain guess and a prior look alike, and so share a compiled program."""

    origin: Float[Array, " n"]
    basis: Any
    has_prior: Any


class Problem(eqx.Module):
    """The state at `t0` is `origin + basis @ z`, and the unknowns are z.

    Under a prior, `basis` is its factor and z is standard normal. So what the prior fixes cannot
    move, and no covariance is ever inverted.
    """

    model: Model
    rows: Rows
    t0: Time
    origin: Float[Array, " n"]
    basis: Float[Array, "n n"]
    has_prior: Bool[Array, ""]

    def __init__(self, model: Model, guess: Guess, observations: Observations, t0: Time) -> None:
        self.model, self.t0 = model, t0
        self.rows = jax.vmap(lambda row: _prepare(model, row))(observations)
        self.origin, self.basis, self.has_prior = guess

    @property
    def size(self) -> int:
        return len(self.origin)

    @property
    def own(self) -> int:
        """The entries that move. The rest are the parameters that `augment` added."""
        return self.size - self.model.dynamics.parameters.size

    @property
    def gaussian(self) -> bool:
        return isinstance(self.model.sensor.noise, Gaussian)

    @property
    def count(self) -> int:
        return len(self.rows.times)

    @property
    def layout(self) -> tuple[int, int]:
        """The number of blocks and the rows in each. Work goes by blocks, to bound its memory."""
        most = _SMALL_BLOCK if self.count <= 4 * _LARGE_BLOCK else _LARGE_BLOCK
        blocks = -(-self.count // most)
        return blocks, -(-self.count // blocks)

    @property
    def whole(self) -> Stage:
        return Stage(jnp.asarray(self.count, int), jnp.ones(()))

    def state(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.origin + self.basis @ z

    def prior_slope(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.where(self.has_prior, z, 0.0)

    def blocks_in(self, stage: Stage) -> Int[Array, ""]:
        return -(-stage.rows // self.layout[1])

    def block(self, index: Any, stage: Stage) -> tuple[Rows, Int[Array, ""], Time]:
        """A block's rows, how many are in the stage, and the time of the row before them.

        Past the stage's end its last row is repeated, with nothing measured.
        """
        length = self.layout[1]
        first = index * length
        places = first + jnp.arange(length)
        rows = jax.tree.map(lambda x: x[jnp.minimum(places, stage.rows - 1)], self.rows)
        inside = places < stage.rows
        rows = rows._replace(
            mask=rows.mask & inside[:, None],
            whitener=jnp.where(inside[:, None, None], rows.whitener / stage.spread, 0.0),
        )
        before = jnp.where(index == 0, self.t0, self.rows.times[jnp.maximum(first - 1, 0)])
        return rows, jnp.minimum(stage.rows - first, length), before

    def residual(
        self, row: Rows, x: Float[Array, " own"], parameters: Float[Array, " p"]
    ) -> Float[Array, " m"]:
        """Measured minus predicted, and zero where nothing was measured."""
        sensor = self.model.sensor
        predicted = self.model.observe(row.times, jnp.concatenate([x, parameters]), row.context)
        difference = jnp.where(row.mask, row.values - predicted - sensor.noise.mean, 0.0)
        return wrap(difference, sensor.angles)

    def cost(self, error: Float[Array, " m"]) -> Float[Array, ""]:
        """Minus the log-likelihood of a row, up to a constant."""
        noise: Any = self.model.sensor.noise
        if self.gaussian:
            return jnp.sum(error**2) / 2
        return -noise.log_density(noise.mean + _width(noise) * error)

    def slope(self, row: Rows, error: Float[Array, " m"]) -> Float[Array, " m"]:
        if self.gaussian:
            return error
        return jnp.where(row.mask, jax.grad(self.cost)(error), 0.0)

    def weight(self, error: Float[Array, " m"]) -> Float[Array, " m"]:
        """The cost's mean curvature between no error and this one.

        For heavy tails it stays positive where the curvature itself does not.
        """
        if self.gaussian:
            return jnp.ones_like(error)
        error = jnp.where(jnp.abs(error) < _NEAR_ZERO, _NEAR_ZERO, error)
        slope = jax.grad(self.cost)
        secant = (slope(error) - slope(jnp.zeros_like(error))) / error
        return lax.stop_gradient(jnp.where(secant > 0, secant, 1 / (1 + error**2)))


def whiten(row: Rows, residual: Float[Array, "m *k"]) -> Float[Array, "m *k"]:
    return small_product(row.whitener, residual)


def small_product(matrix: Float[Array, "i j"], x: Float[Array, "j *k"]) -> Float[Array, "i *k"]:
    """`matrix @ x`. Written out, a short product fuses where XLA would call a library."""
    if len(x) > _LONGEST_SUM:
        return matrix @ x
    columns = matrix.reshape(*matrix.shape, *[1] * (x.ndim - 1))
    return functools.reduce(jnp.add, (columns[:, j] * x[j : j + 1] for j in range(len(x))))


def _prepare(model: Model, row: Observations) -> Rows:
    measured = model.measurement(row.times, row.values, row.std, row.context)
    noise = measured.noise
    if isinstance(noise, Gaussian):
        factor = triangularize(measured.noise_factor)
    else:
        factor = jnp.diag(jnp.where(measured.mask, measured.gain * _width(noise), 0.0))
    whitener = solve_lower(factor, jnp.eye(len(factor)))
    return Rows(row.times, measured.value, measured.mask, whitener, row.context)


def _width(noise: Any) -> Float[Array, " m"]:
    """The typical size of a draw. A heavy-tailed noise has a `scale` even if it has no variance."""
    return noise.scale if hasattr(noise, "scale") else noise.std
