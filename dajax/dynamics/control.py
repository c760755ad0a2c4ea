"""Step control that watches every order of a series."""

import functools
import math
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, ArrayLike, Bool, Float

from dajax.taylor.series import Series

_SHORTEST_STEP = 4e-16
_PROBES, _MOST_WATCHED = 3, 8


def with_probes(y: Series) -> Series:
    """`y` with the directions added that `watched` picks out.

    Reducing over hundreds of directions would cost more than the step itself. A few random
    combinations of them involve every monomial, so they show the same errors.
    """
    count = y.directions
    if count <= _MOST_WATCHED:
        return y
    extra = _PROBES + (-(count + _PROBES) % 16 if count > 40 else 0)  # whole vector registers
    weights = np.random.default_rng(0).normal(size=(count, extra)) / math.sqrt(count)
    return Series(y.value, tuple(jnp.concatenate([x, x @ weights], axis=-1) for x in y.terms))


def without_probes(y: Series, directions: int) -> Series:
    return Series(y.value, tuple(term[..., :directions] for term in y.terms))


def watched(y: Series) -> Series:
    """The directions that step control looks at."""
    if y.directions <= _MOST_WATCHED:
        return y
    return Series(y.value, tuple(term[..., -_PROBES:] for term in y.terms))


def _largest(*terms: Array) -> Array:
    return functools.reduce(
        jnp.maximum, [x for t in terms for x in jnp.unstack(jnp.abs(t), axis=-1)]
    )


class Tolerance(eqx.Module):
    rtol: Float[Array, ""]
    atol: Float[Array, ""]

    def measure(self, start: Series, end: Series, error: Series) -> Float[Array, ""]:
        """The largest error of a step, as a multiple of what is allowed.

        Each order of each state is held to `rtol` of its own size over the directions. An order
        that is negligible beside the lower ones, or beside `atol`, is held to those.
        """
        size = jnp.maximum(jnp.abs(start.value), jnp.abs(end.value))
        worst = jnp.abs(error.value) / (self.atol + self.rtol * size)
        lower = 0.0
        for before, after, wrong in zip(start.terms, end.terms, error.terms, strict=True):
            own = _largest(before, after)
            allowed = 1e-3 * self.atol + self.rtol * (own + lower)
            worst = jnp.maximum(worst, _largest(wrong) / allowed)
            lower = jnp.maximum(lower, 1e-2 * own)
        return jnp.where(jnp.isnan(worst), jnp.inf, worst).max()


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Steps over the unit interval. Its state says whether the last error was finite."""

    tolerance: Tolerance
    first_step: Float[ArrayLike, ""]

    # What implicit solvers hand to their root finders.
    rtol: Any
    atol: Any
    norm: Callable[[Any], Any] = eqx.field(static=True)

    def __init__(self, tolerance: Tolerance, first_step: Float[ArrayLike, ""]) -> None:
        self.tolerance, self.first_step = tolerance, first_step
        self.rtol, self.atol, self.norm = tolerance.rtol, tolerance.atol, optimistix.rms_norm

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(self, terms: Any, t0: Any, *others: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return t0 + self.first_step, jnp.bool_(True)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Series,
        y1_candidate: Series,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Bool[Array, ""],
    ) -> Any:
        if isinstance(y_error, Series):
            error = outlook = self.tolerance.measure(*map(watched, (y0, y1_candidate, y_error)))
        else:  # extrapolation measures its own, and foresees it at its highest order
            error, outlook = y_error
        keep = error <= 1
        factor = jnp.clip(0.9 * outlook ** (-1 / error_order), 0.1, jnp.where(keep, 5.0, 0.8))
        start, step = jnp.where(keep, t1, t0), (t1 - t0) * factor
        # Share what is left evenly when it is short, so that no last step is a sliver.
        left = 1 - start
        step = jnp.where((step < left) & (left < 2 * step), left / 2, step)
        stuck = ~keep & ((step < _SHORTEST_STEP) | ~jnp.isfinite(y0.value).all())
        results = diffrax.RESULTS
        result = results.where(stuck, results.dt_min_reached, results.successful)
        return keep, start, start + step, False, jnp.isfinite(error), result


class EqualSteps(diffrax.AbstractStepSizeController):
    """Over the unit interval. diffrax's own check their steps with a callback to the host."""

    steps: int = eqx.field(static=True)

    def wrap(self, direction: Any) -> "EqualSteps":
        return self

    def init(self, terms: Any, t0: Any, *others: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return t0 + 1 / self.steps, jnp.bool_(True)

    def adapt_step_size(self, t0: Any, t1: Any, *others: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        after = jnp.round(t1 * self.steps + 1) / self.steps
        return True, t1, after, False, jnp.bool_(True), diffrax.RESULTS.successful
