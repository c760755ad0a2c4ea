"""Step-size control for Taylor series: an error norm over every order, and an I-controller.

A step is accepted if its local error, over `atol + rtol * size`, is at most one in every order of
the series. The next step is scaled by that ratio to the power -1 / (the error's order).
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from dajax.dynamics.stepping import Attempt, Fraction, Step, Verdict
from dajax.taylor.series import Series

# A first step that no whole number of a forcing's periods is likely to fit.
GOLDEN_STEP = 0.6180339887498949
_SHORTEST_STEP = 4e-16
_PROBES, MOST_WATCHED = 3, 8


def with_probes(y: Series) -> Series:
    """`y` with the directions added that `watched` picks out.

    Reducing over hundreds of directions would cost more than the step itself. A few random
    combinations of them involve every monomial, so they show the same errors.
    """
    count = y.directions
    if count <= MOST_WATCHED:
        return y
    extra = _PROBES + (-(count + _PROBES) % 16 if count > 40 else 0)  # whole vector registers
    weights = np.random.default_rng(0).normal(size=(count, extra)) / math.sqrt(count)
    return Series(y.value, tuple(jnp.concatenate([x, x @ weights], axis=-1) for x in y.terms))


def without_probes(y: Series, directions: int) -> Series:
    return Series(y.value, tuple(term[..., :directions] for term in y.terms))


def watched(y: Series) -> Series:
    """The directions that step control looks at."""
    if y.directions <= MOST_WATCHED:
        return y
    return Series(y.value, tuple(term[..., -_PROBES:] for term in y.terms))


def _largest(*terms: Array) -> Array:
    return functools.reduce(jnp.maximum, map(jnp.abs, terms)).max(axis=-1)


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


class Controller(NamedTuple):
    """Adaptive steps. Its state says whether the last error was finite."""

    first_step: Float[ArrayLike, ""]

    def init(self) -> tuple[Fraction, Bool[Array, ""]]:
        return jnp.asarray(self.first_step), jnp.bool_(True)

    def judge(self, step: Step, y: Series, tried: Attempt, order: float, state: Any) -> Verdict:
        assert tried.error is not None and tried.forecast is not None
        keep = tried.error <= 1
        factor = jnp.clip(0.9 * tried.forecast ** (-1 / order), 0.1, jnp.where(keep, 5.0, 0.8))
        start, length = jnp.where(keep, step.end, step.start), (step.end - step.start) * factor
        # Share what is left evenly when it is short, so that no last step is a sliver.
        left = 1 - start
        length = jnp.where((length < left) & (left < 2 * length), left / 2, length)
        stuck = ~keep & ((length < _SHORTEST_STEP) | ~jnp.isfinite(y.value).all())
        return Verdict(keep, start + length, jnp.isfinite(tried.error), stuck)


class EqualSteps(NamedTuple):
    steps: int | Float[Array, ""]

    def init(self) -> tuple[Fraction, Bool[Array, ""]]:
        return jnp.asarray(1 / self.steps), jnp.bool_(True)

    def judge(self, step: Step, y: Series, tried: Attempt, order: float, state: Any) -> Verdict:
        end = jnp.round(step.end * self.steps + 1) / self.steps
        return Verdict(jnp.bool_(True), end, state, jnp.bool_(False))
