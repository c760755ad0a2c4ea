"""The default solver: Richardson extrapolation, to whatever order a step needs.

A Runge-Kutta stage sums all the stages before it, which for series costs more than the field does.
Here each evaluation updates two arrays, in a loop that holds one copy of the field, so it both
runs and compiles quickly. The methods are Gragg's and Störmer's, as given by Hairer, Nørsett and
Wanner, "Solving Ordinary Differential Equations I", sections II.9 and II.14.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.hints import any_lane
from dajax.dynamics.control import Tolerance, watched
from dajax.taylor.series import Series

Field = Callable[[Array, Series], Series]
Column = Callable[[Int[Array, ""]], list[Series]]

_FIXED_COLUMNS = 5
_BEST_GAIN = 1e-4
_MARGIN = 5.0  # aiming this far inside the tolerance wastes the fewest evaluations on orbits


class Extrapolation(diffrax.AbstractAdaptiveSolver):
    """Column k crosses the step in k substeps (2k for Gragg's), and k columns give order 2k.

    Attributes:
        positions: As in `Structure`. If not zero, Störmer's method halves the work twice over.
        tolerance: When to stop adding columns. Without one the order is ten.
    """

    positions: int = eqx.field(static=True)
    tolerance: Tolerance | None

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    @property
    def columns(self) -> tuple[int, int]:
        """The fewest and the most."""
        if self.tolerance is None:
            return _FIXED_COLUMNS, _FIXED_COLUMNS
        return (4, 7) if self.positions else (3, 7)

    def order(self, terms: Any) -> int:
        return 2 * self.columns[1]

    def error_order(self, terms: Any) -> int:
        return 2 * self.columns[1] - 1

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Series:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1, error = _step(self, terms, t0, t1, y0, args)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


@eqx.filter_jit  # diffrax traces a step several times
def _step(
    solver: Extrapolation, terms: Any, t0: Array, t1: Array, y0: Series, args: Any
) -> tuple[Series, Any]:
    # Extrapolating the change of the value, not the value, keeps its rounding from being amplified.
    def absolute(y: Series) -> Series:
        return Series(y0.value + y.value, y.terms)

    def field(fraction: Array, y: Series) -> Series:
        return terms.vf(t0 + fraction * (t1 - t0), absolute(y), args)

    start, span = Series(jnp.zeros_like(y0.value), y0.terms), terms.contr(t0, t1)
    if m := solver.positions:
        *moving, constants = (_rows(start, *ends) for ends in [(0, m), (m, 2 * m), (2 * m, None)])
        column = _stormer(field, moving[0], moving[1], constants, span, y0.value[m : 2 * m])
    else:
        moving, constants = [start], _rows(start, 0, 0)
        column = _gragg(field, start, span)
    fewest, most = solver.columns
    weights, error_weights = map(jnp.asarray, _weights(most))

    def fill(k: Array, table: list[Series]) -> list[Series]:
        put = functools.partial(lax.dynamic_update_index_in_dim, index=k, axis=0)
        return jax.tree.map(
            lambda rows, row: put(rows, row, allow_negative_indices=False), table, column(k + 1)
        )

    def combine(weights: Array, table: list[Series], constants: Series) -> Series:
        parts = jax.tree.map(lambda rows: sum(weights[j] * rows[j] for j in range(most)), table)
        return _stacked(*parts, constants)

    empty = jax.tree.map(lambda x: jnp.zeros((most, *x.shape)), moving)
    tolerance = solver.tolerance
    if tolerance is None:
        return absolute(combine(weights[-1], lax.fori_loop(0, most, fill, empty), constants)), None

    def refine(state: tuple[Array, list[Series], _Progress]) -> Any:
        done, table, before = state
        k = jnp.maximum(done + 1, fewest - 1)
        table = lax.fori_loop(done, k, fill, table)
        probes, fixed = [watched(part) for part in table], watched(constants)
        error = tolerance.measure(
            watched(y0),
            absolute(combine(weights[k - 1], probes, fixed)),
            combine(error_weights[k - 1], probes, jax.tree.map(jnp.zeros_like, fixed)),
        )
        # Two columns can agree by chance, as they do exactly for x' = -3x over a unit step. So no
        # column is believed to improve on the one before by more than `_BEST_GAIN`.
        error = jnp.maximum(error, _BEST_GAIN * before.error)
        # Each column left would cut the error by about what the last one did.
        gain = jnp.where(error < before.error, error / before.error, 1.0)
        outlook = error
        for j in range(fewest, most):
            outlook = jnp.where(j >= k, outlook * gain, outlook)
        active = (k < fewest) | ((k < most) & (error > 1) & (outlook < 1e3))
        after = _Progress(active, weights[k - 1], error, outlook)
        return k, table, jax.tree.map(functools.partial(jnp.where, before.active), after, before)

    state = (0, empty, _Progress(jnp.bool_(True), weights[0], jnp.zeros(()), jnp.zeros(())))
    _, table, end = lax.while_loop(lambda state: any_lane(state[2].active), refine, state)
    return absolute(combine(end.weights, table, constants)), (end.error, _MARGIN * end.outlook)


class _Progress(NamedTuple):
    active: Bool[Array, ""]
    weights: Float[Array, " columns"]
    error: Float[Array, ""]
    outlook: Float[Array, ""]


def _rows(y: Series, start: int, stop: int | None) -> Series:
    return jax.tree.map(lambda x: x[start:stop], y)


def _stacked(*parts: Series) -> Series:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)


def _add(y: Series, h: Array, rate: Series) -> Series:
    return jax.tree.map(lambda y, rate: y + h * rate, y, rate)


def _gragg(field: Field, start: Series, span: Array) -> Column:
    """The explicit midpoint rule, smoothed so that it sees the field at both ends of the step."""
    rate = field(jnp.zeros(()), start)

    def column(k: Array) -> list[Series]:
        count = 2.0 * k
        h = span / count

        def leap(i: Array, pair: tuple[Series, Series]) -> tuple[Series, Series]:
            before, now = pair
            return now, _add(before, jnp.where(i == 2 * k, h, 2 * h), field(i / count, now))

        pair = lax.fori_loop(1, 2 * k + 1, leap, (start, _add(start, h, rate)))
        return [jax.tree.map(lambda now, after: (now + after) / 2, *pair)]

    return column


def _stormer(
    field: Field, r0: Series, v0: Series, constants: Series, span: Array, v_origin: Array
) -> Column:
    """Velocity Verlet."""
    m = len(v_origin)

    def acceleration(fraction: Array, r: Series) -> Series:
        return _rows(field(fraction, _stacked(r, v0, constants)), m, 2 * m)

    def drift(r: Series, h: Array, v: Series) -> Series:
        return _add(r, h, Series(v_origin + v.value, v.terms))

    a0 = acceleration(jnp.zeros(()), r0)

    def column(k: Array) -> list[Series]:
        count = 1.0 * k
        h = span / count

        def drift_and_kick(i: Array, pair: list[Series]) -> list[Series]:
            r = drift(pair[0], h, pair[1])
            return [r, _add(pair[1], jnp.where(i == k, h / 2, h), acceleration(i / count, r))]

        return lax.fori_loop(1, k + 1, drift_and_kick, [r0, _add(v0, h / 2, a0)])

    return column


@functools.cache
def _weights(columns: int) -> tuple[np.ndarray, np.ndarray]:
    """In row k - 1, the weights of the first k columns, and those of that result's error."""

    def to_zero_step(counts: range) -> list[Fraction]:
        return [
            math.prod((Fraction(n**2, n**2 - m**2) for m in counts if m != n), start=Fraction(1))
            if n in counts
            else Fraction(0)
            for n in range(1, columns + 1)
        ]

    best = np.array([to_zero_step(range(1, k + 1)) for k in range(1, columns + 1)])
    lesser = np.array([to_zero_step(range(2, k + 1)) for k in range(1, columns + 1)])
    return best.astype(float), (best - lesser).astype(float)
