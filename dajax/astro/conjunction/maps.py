"""An object's position over an encounter, as polynomials in its deviations and in time.

The deviations z are standard normal. The flow is expanded in z at the Chebyshev nodes of each
segment of time, so a sample's whole path costs one product of matrices. Where a map's truncation
error is too large its box of z is halved, as in `split_flow`; but a half is expanded only once a
sample falls in it.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from numpy.polynomial import chebyshev

from dajax._base.errors import NumericalError, Status, first_failure, raise_on_failure
from dajax._base.programs.compiling import compiled
from dajax._base.types import Args, Time
from dajax.astro.conjunction.encounter import RTOL, Body, carried
from dajax.astro.constants import EARTH_GM
from dajax.astro.geometry.equinoctial import sense_of, to_elements, to_state
from dajax.dynamics import ODE
from dajax.taylor.basis import basis_of, require_memory
from dajax.taylor.kernels import next_size
from dajax.taylor.rules import push
from dajax.taylor.scaling import unscale

# The terms of each segment's Chebyshev series, its nodes, and the map from values to coefficients.
TERMS = 12
NODES = chebyshev.chebpts1(TERMS)
TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, TERMS - 1))

_TIMES_A_CALL = 4 * TERMS
_MOST_PIECES = 1024
_SAMPLES_AT_ONCE = 512

ChebyshevSeries = Float[np.ndarray, "terms segments 3 samples"]


@dataclasses.dataclass
class _Piece:
    """A box of z. It has a map, in variables scaled to the box, or two halves along `variable`."""

    center: np.ndarray
    widths: np.ndarray
    coefficients: Float[np.ndarray, "terms segments 3 monomials"] | None = None
    variable: int = 0
    halves: tuple["_Piece", ...] = ()


class PositionMap:
    """One object's position over segments of time, as a function of its deviations.

    Args:
        body: The object.
        segments: Each segment's first and last time, in seconds from the encounter, in order.
        reach: The largest deviation that the maps must cover.
        order: The degree of the maps.
        tolerance: The largest truncation error of the maps, m.
    """

    def __init__(
        self,
        body: Body,
        segments: Float[np.ndarray, "segments 2"],
        reach: float,
        order: int,
        tolerance: float,
    ) -> None:
        self.size = len(body.mean)
        self.pieces = 0
        require_memory(self.size, order, self.size, _TIMES_A_CALL)
        # Rotate the deviations so that the first moves the object most. It needs the most halving.
        moved = np.asarray(carried(body, float(segments.mean())).factor)[:3]
        factor = np.asarray(body.factor) @ np.linalg.svd(moved)[2].T
        self._body = body._replace(factor=factor, ode=body.ode or two_body())
        self._times = float(body.tca) + node_times(segments)
        self._order = order
        self._tolerance = tolerance
        self._root = _Piece(np.zeros(self.size), np.full(self.size, reach))

    def __call__(self, z: Float[np.ndarray, "n samples"]) -> ChebyshevSeries:
        """The Chebyshev series of each sample's position, without the terms that are negligible."""
        found = list(self._leaves(self._root, z, np.arange(z.shape[1])))
        terms = max(len(coefficients) for _, coefficients, _ in found)
        series = np.zeros((terms, len(self._times) // TERMS, 3, z.shape[1]))
        for piece, coefficients, columns in found:
            rows = coefficients.reshape(-1, coefficients.shape[-1])
            for start in range(0, len(columns), _SAMPLES_AT_ONCE):
                stop = start + _SAMPLES_AT_ONCE
                some = columns[start:stop] if len(found) > 1 else slice(start, stop)
                scaled = (z[:, some] - piece.center[:, None]) / piece.widths[:, None]
                values = rows @ _monomials(scaled, self._order)
                series[: len(coefficients), ..., some] = values.reshape(*coefficients.shape[:3], -1)
        return series

    def _leaves(
        self, piece: _Piece, z: np.ndarray, columns: Int[np.ndarray, " samples"]
    ) -> Iterator[tuple[_Piece, np.ndarray, np.ndarray]]:
        """Yield each piece within `piece` that holds samples, with its map and their columns."""
        if piece.coefficients is None and not piece.halves:
            self._expand(piece)
        if piece.coefficients is not None:
            yield piece, piece.coefficients, columns
        upper = z[piece.variable, columns] > piece.center[piece.variable]
        for half, chosen in zip(piece.halves, (~upper, upper), strict=False):
            if chosen.any():
                yield from self._leaves(half, z, columns[chosen])

    def _expand(self, piece: _Piece) -> None:
        """Give a piece its map if that is accurate enough, and otherwise its halves."""
        body = self._body
        parts = []
        errors = np.zeros(self.size + 1)
        for start in range(0, len(self._times), _TIMES_A_CALL):
            times = self._times[start : start + _TIMES_A_CALL]
            padded = np.pad(times, (0, _TIMES_A_CALL - len(times)), mode="edge")
            maps, error, status = _position_maps(
                body.ode,
                body.args,
                body.mean,
                body.factor,
                piece.center,
                piece.widths,
                np.asarray(body.start),
                padded,
                self._order,
            )
            raise_on_failure(status, "Integrating a sampled orbit", cause=_CANNOT_INTEGRATE)
            parts.append(np.asarray(maps)[: len(times)])
            errors = np.maximum(errors, error)
        if errors[-1] <= self._tolerance:
            at_nodes = np.concatenate(parts).reshape(-1, TERMS, *parts[0].shape[1:])
            series = np.einsum("tn,snxm->tsxm", TO_SERIES, at_nodes)
            # Drop the last terms in time while their sum is far below the tolerance.
            tails = np.cumsum(np.abs(series).sum(axis=3).max(axis=(1, 2))[::-1])
            piece.coefficients = series[: max(np.sum(tails > self._tolerance / 10), 2)].copy()
            self.pieces += 1
            if self.pieces <= _MOST_PIECES:
                return
        if self.pieces > _MOST_PIECES or piece.widths.min() < 1e-3:
            raise NumericalError(
                f"The uncertainty is too wide for {_MOST_PIECES} Taylor maps of order "
                f"{self._order} to hold to {self._tolerance:.2g} m. Raise `order`.",
                Status.OUT_OF_RANGE,
            )
        piece.variable = int(np.argmin(errors[:-1]))
        step = np.eye(self.size)[piece.variable] * piece.widths / 2
        piece.halves = tuple(_Piece(piece.center + x, piece.widths - step) for x in (-step, step))


_CANNOT_INTEGRATE = "Its forces may not cover the window, or it may meet the Earth."


def node_times(segments: Float[np.ndarray, "segments 2"]) -> Float[np.ndarray, " nodes"]:
    """The times of the Chebyshev nodes of every segment, in order."""
    return (segments[:, :1] + np.diff(segments) * (NODES + 1) / 2).ravel()


def two_body() -> ODE:
    """Two-body motion as an ODE, for a body that has no forces of its own."""
    return ODE(_point_mass, RTOL, 1e3 * RTOL)


def _point_mass(t: Time, x: Array, args: Args) -> Array:
    return jnp.concatenate([x[3:], -EARTH_GM * x[:3] * jnp.sum(x[:3] ** 2) ** -1.5])


def initial_state(mean: Array, factor: Array, z: Array) -> Array:
    """The state at the deviations z, which are linear in equinoctial elements."""
    sense = sense_of(mean)
    error = factor @ z
    elements, change = jax.jvp(lambda x: to_elements(x, sense), (mean[:6],), (error[:6],))
    return jnp.concatenate([to_state(elements + change, sense), mean[6:] + error[6:]])


@compiled("the maps of an encounter")
def _position_maps(
    ode: Any,
    args: PyTree,
    mean: Any,
    factor: Any,
    center: Any,
    widths: Any,
    start: Any,
    times: Any,
    order: int,
) -> tuple[Float[Array, "times 3 monomials"], Float[Array, " n+1"], Int[Array, ""]]:
    """Expand the position at `times` in the deviations of the box `center +- widths`.

    Returns:
        The maps' coefficients; their truncation error if each variable in turn were halved, and
        then as they are; and a status.
    """
    size = len(mean)
    basis = basis_of(size, order)
    seed = basis.seed(center, jnp.diag(widths))
    series = push(lambda z: initial_state(mean, factor, z), seed).dense()

    def advance(carry: tuple[Any, Array, Array], time: Array) -> tuple[tuple, Array]:
        series, previous, status = carry
        series, outcome = ode.advance(series, previous, time, args)
        position = unscale(basis, series, jnp.ones(size))[:3]
        return (series, time, first_failure(status, outcome)), position

    (*_, status), maps = jax.lax.scan(advance, (series, start, jnp.int32(0)), times)
    # Halving a variable scales each coefficient by 2 to the minus its exponent. The error is the
    # size of the next degree, extrapolated from the sizes of those that the map has.
    shrunk = 0.5 ** np.vstack([basis.exponents.T, np.zeros(basis.size)])
    by_degree = basis.exponents.sum(axis=1) == np.arange(1, order + 1)[:, None]
    sizes = jnp.einsum("tm,vkm->vtk", jnp.linalg.norm(maps, axis=1), shrunk[:, None] * by_degree)
    # Where first order dwarfs the rest, a fit through all the degrees would promise too much.
    errors = jnp.maximum(next_size(sizes), next_size(sizes[..., -2:]))
    return maps, errors.max(axis=1), status


def _monomials(x: Float[np.ndarray, "n samples"], order: int) -> Float[np.ndarray, "m samples"]:
    """Evaluate every monomial up to `order` at each sample, in the order of `Basis`."""
    size = len(x)
    rows = np.empty((math.comb(size + order, order), x.shape[1]))
    filled = 1
    rows[0] = 1
    for degree in range(order):
        lower = rows[:filled]
        for i in range(size):
            # The monomials of this degree without the first i variables are the last `count` rows.
            count = math.comb(size - i + degree - 1, degree)
            np.multiply(lower[-count:], x[i], out=rows[filled : filled + count])
            filled += count
    return rows
