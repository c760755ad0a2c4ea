"""Earth orientation, the Sun, the Moon and the planets, as piecewise polynomials.

Their series are too slow to sum at each step of an integration, and are not written in JAX. So they
are sampled ahead at the Chebyshev nodes of each four-hour piece, and the interpolating polynomials
are evaluated on the device by Horner's rule. Vectors are in the Geocentric Celestial Reference
Frame (GCRF); the Earth-fixed frame is the International Terrestrial Reference Frame (ITRF).
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dajax._jaxpr.cpu.hints import computed_once
from dajax.astro.geometry import bodies
from dajax.astro.geometry.frames import earth_axes
from dajax.astro.time.epoch import Epoch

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


def tabulate(
    function: Callable[[Epoch], np.ndarray], epoch: Epoch, start: float, stop: float, terms: int
) -> Table:
    """Tabulate a function over seconds after `epoch`. The table is NaN well outside the span."""
    first = np.floor(start / _PIECE) - 1
    count = int(np.floor(stop / _PIECE) - first) + 2
    nodes = np.polynomial.chebyshev.chebpts1(terms)
    values = function(epoch + _PIECE * (first + np.arange(count)[:, None] + (nodes + 1) / 2))
    # The table is padded to one of a few sizes, so that other spans reuse a compiled program.
    size = _FEWEST_PIECES
    while size < count + 2:
        size *= 8
    coefficients = np.full((size, terms, values.shape[-1]), np.nan)
    coefficients[1 : count + 1] = np.linalg.solve(np.vander(nodes), values)
    return Table(*jax.device_put(((first - 1) * _PIECE, _PIECE, coefficients)))


class Surroundings(NamedTuple):
    """The rotation from the GCRF to the ITRF, and the bodies in the GCRF (m), at one time."""

    to_itrf: Float[Array, "3 3"]
    sun: Float[Array, "3"]
    moon: Float[Array, "3"]
    planets: Float[Array, "planets 3"]


class Sky(eqx.Module):
    """The Earth's rotation and the other bodies from `start` to `stop` seconds after `epoch`."""

    table: Table

    def __init__(
        self,
        epoch: Epoch,
        start: float,
        stop: float,
        kernel: bodies.Kernel | None = None,
        subdaily: bool = False,
        planets: bool = False,
    ) -> None:
        def values(epochs: Epoch) -> np.ndarray:
            rotation = earth_axes(epochs, subdaily).reshape(*epochs.shape, 9)
            others = bodies.states([*bodies.PLANETS], epochs, kernel)[..., :3] if planets else ()
            return np.concatenate([rotation, *bodies.sun_and_moon(epochs, kernel), *others], -1)

        self.table = tabulate(values, epoch, start, stop, _TERMS)

    def __call__(self, t: Float[ArrayLike, ""]) -> Surroundings:
        values = self.table(t)
        rotation = values[:9].reshape(3, 3)
        planets = values[15:].reshape(-1, 3)
        return Surroundings(rotation, values[9:12], values[12:15], planets)
