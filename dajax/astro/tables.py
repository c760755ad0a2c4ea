"""Functions computed ahead on the host, and stored as piecewise polynomials for the device."""

from typing import NamedTuple

import equinox as eqx
import erfa
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dajax._base.hints import computed_once
from dajax.astro.constants import ASTRONOMICAL_UNIT
from dajax.astro.frames import to_gcrf
from dajax.astro.time import Epoch

# Ten terms over four hours follow the Earth's rotation to 1e-12 rad.
_PIECE = 4 * 3600.0
_TERMS = 10
_FEWEST_PIECES = 256


class Table(eqx.Module):
    """A polynomial on each of many equal pieces, in a variable that runs from -1 to 1 there."""

    start: Float[Array, ""]
    step: Float[Array, ""]
    coefficients: Float[Array, "pieces terms width"]
    """Highest power first."""

    def __call__(self, at: Float[ArrayLike, ""]) -> Float[Array, " width"]:
        position = (at - self.start) / self.step
        piece = jnp.clip(jnp.floor(jax.lax.stop_gradient(position)), 0, len(self.coefficients) - 1)
        local = 2 * (position - piece) - 1
        value, *terms = jnp.unstack(
            jax.lax.dynamic_index_in_dim(self.coefficients, piece.astype(int), keepdims=False)
        )
        for term in terms:
            value = value * local + term
        return computed_once(value)


class Surroundings(NamedTuple):
    """What the forces need to know of one instant. Vectors are geocentric, in the GCRF."""

    to_itrf: Float[Array, "3 3"]
    sun: Float[Array, "3"]
    moon: Float[Array, "3"]


class Sky(eqx.Module):
    """The Earth's rotation, the Sun and the Moon from `start` to `stop` seconds after `epoch`.

    Outside that span, give or take a few hours, every value is NaN.
    """

    table: Table

    def __init__(self, epoch: Epoch, start: float, stop: float) -> None:
        first = np.floor(start / _PIECE) - 1
        count = int(np.floor(stop / _PIECE) - first) + 2
        nodes = np.polynomial.chebyshev.chebpts1(_TERMS)
        epochs = epoch + _PIECE * (first + np.arange(count)[:, None] + (nodes + 1) / 2)
        rotation = to_gcrf("ITRF", epochs).mT.reshape(count, _TERMS, 9)
        values = np.concatenate([rotation, *sun_and_moon(epochs)], axis=-1)
        # Few sizes, so that other dates and spans reuse a compiled program.
        size = _FEWEST_PIECES
        while size < count + 2:
            size *= 8
        coefficients = np.full((size, _TERMS, 15), np.nan)
        coefficients[1 : count + 1] = np.linalg.solve(np.vander(nodes), values)
        self.table = Table(*jax.device_put(((first - 1) * _PIECE, _PIECE, coefficients)))

    def __call__(self, t: Float[ArrayLike, ""]) -> Surroundings:
        values = self.table(t)
        return Surroundings(values[:9].reshape(3, 3), values[9:12], values[12:])


def sun_and_moon(epochs: Epoch) -> Float[np.ndarray, "2 ... 3"]:
    """Geometric positions in the GCRF, from pyerfa's series."""
    tt = epochs.julian("TT")
    return ASTRONOMICAL_UNIT * np.stack([-erfa.epv00(*tt)[0]["p"], erfa.moon98(*tt)["p"]])
