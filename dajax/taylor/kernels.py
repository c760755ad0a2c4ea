"""The compiled array functions behind `TaylorMap`: evaluation, inversion and error estimates."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.errors import Status, status_if
from dajax._jaxpr.cpu.hints import chunk_length
from dajax.taylor import algebra
from dajax.taylor.basis import Basis

shift = jax.jit(algebra.shift, static_argnums=0)
multiply = jax.jit(algebra.multiply, static_argnums=0)


@functools.partial(jax.jit, static_argnums=(0, 1))
def substitute(outer_basis: Basis, inner_basis: Basis, outer: Array, inner: Array) -> Array:
    return algebra.substitute(outer_basis, outer, inner_basis, inner)


@functools.partial(jax.jit, static_argnums=(0, 1))
def evaluate(
    basis: Basis, batch: tuple[int, ...], coefficients: Array, dx: Float[Array, "... n"]
) -> Array:
    """Evaluate in chunks of samples, so that memory does not grow with their number."""
    out = coefficients.shape[len(batch) : -1]
    leading = np.broadcast_shapes(dx.shape[:-1], batch)
    batch_shape = leading[len(leading) - len(batch) :]
    maps = math.prod(batch_shape)
    samples = math.prod(leading[: len(leading) - len(batch)])
    rows = jnp.broadcast_to(coefficients, (*batch_shape, *out, basis.size))
    rows = rows.reshape(maps, math.prod(out), basis.size)
    points = jnp.broadcast_to(dx, (*leading, basis.variables))
    points = points.reshape(samples, maps, basis.variables)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def chunk(points: Array) -> Array:
        return jnp.einsum("bom,mbs->sbo", rows, basis.monomials(points.T))

    size = chunk_length(samples, basis.size * maps, fewest=32)
    if samples <= size:
        return chunk(points).reshape((*leading, *out))
    padded = jnp.pad(points, ((0, -samples % size), (0, 0), (0, 0)))
    values = lax.map(chunk, padded.reshape(-1, size, *points.shape[1:]))
    return values.reshape(-1, *values.shape[2:])[:samples].reshape((*leading, *out))


@functools.partial(jax.jit, static_argnums=0)
def invert(
    basis: Basis, rows: Float[Array, "n size"], center: Float[Array, " n"]
) -> tuple[Float[Array, "n size"], Int[Array, ""]]:
    """Invert a map about its constant. The result is NaN if its Jacobian is singular."""
    jacobian = rows[:, basis.degree(1)]
    inverse = jnp.linalg.inv(jacobian)
    # The outputs' units can mislead the choice of pivots. Iterative refinement removes that error.
    for _ in range(2):
        inverse += inverse @ (jnp.eye(len(inverse)) - jacobian @ inverse)
    # The spectral radius of |J^-1| |J| is the condition number in the best units, so a change of
    # units cannot make a map singular. Repeated squaring approaches it from above.
    power = lax.stop_gradient(jnp.abs(inverse) @ jnp.abs(jacobian))
    log_radius = 0.0
    for k in range(6):
        norm = power.max()
        log_radius = log_radius + jnp.log(norm) / 2**k
        power = (power / norm) @ (power / norm)
    singular = ~(log_radius < math.log(1e14))
    inverted = algebra.invert(basis, rows, inverse).at[:, 0].set(center)
    return jnp.where(singular, jnp.nan, inverted), status_if(singular, Status.SINGULAR)


@jax.jit
def next_size(sizes: Float[Array, "*out order"]) -> Float[Array, "*out"]:
    """Continue the sizes of degrees 1, 2, ... by one, along a line fitted to their logarithms.

    Degrees that vanish, as every other one does in an odd function, are left out of the fit.
    """
    order = sizes.shape[-1]
    present = sizes > 1e-14 * sizes.max(axis=-1, keepdims=True)
    logs = jnp.log(jnp.where(present, sizes, 1.0))
    degrees = jnp.broadcast_to(jnp.arange(1.0, order + 1), sizes.shape)
    count = jnp.maximum(present.sum(axis=-1, keepdims=True), 1)
    mean_degree = jnp.sum(present * degrees, axis=-1, keepdims=True) / count
    offsets = present * (degrees - mean_degree)
    spread = jnp.sum(offsets**2, axis=-1)
    slope = jnp.sum(offsets * logs, axis=-1) / jnp.where(spread == 0, 1.0, spread)
    level = jnp.sum(present * logs, axis=-1) / count[..., 0]
    estimate = jnp.exp(level + slope * (order + 1 - mean_degree[..., 0]))
    ended = ~present[..., max(order - 2, 1) :].any(axis=-1)  # the function is this polynomial
    return jnp.where(ended, 0.0, estimate) + 0.0 * sizes.sum(axis=-1)  # NaN stays NaN
