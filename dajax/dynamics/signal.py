"""`Signal`: a known input, sampled on its own clock."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from dajax._base.errors import InputError
from dajax._base.inputs.arrays import ClockOrigin
from dajax._base.inputs.calling import in_user_code
from dajax._base.inputs.checks import as_floats, epoch_of, known, traced
from dajax._base.module import Module
from dajax._base.programs.user_code import Wrapper
from dajax._base.results.labels import with_fields
from dajax._base.types import Numbers, TimeLike
from dajax._jaxpr.contexts import clock

_HOLDS = ("previous", "linear", "cubic")
# The number of knots from which a cubic hold estimates each slope.
_STENCIL = 5


class Signal(Module):
    """A known function of time, such as a logged input, from its samples.

    Keep it in `args`, or close over it, and call it in any of a model's functions. The solver stops
    at its knots, and each step sees one piece only. Before the first knot and after the last, the
    end's value is held.

    Args:
        times: The knots, `[K]`, never decreasing: numbers, durations or dates. Dates line up with
            observations that are given in dates. Two equal knots make a jump.
        values: `[K, ...]`.
        hold: "previous" gives `values[k]` for `times[k] <= t < times[k + 1]`: a zero-order hold.
            "linear" joins the samples by lines. "cubic" is the cubic Hermite interpolant whose
            slope at a knot is that of the polynomial through the five nearest. It needs distinct
            knots.

    Example:
        ```python
        u = dj.Signal([0.0, 1.0], [2.0, 0.0])
        m = dj.flow(dj.ODE(lambda t, x, args: u(t)), [0.0], 0.0, 3.0, order=0)
        assert abs(m.constant[0] - 2) < 1e-12
        ```
    """

    times: Float[Array, " K"]
    values: Float[Array, "K ..."]
    hold: str = eqx.field(static=True)
    _epoch: ClockOrigin | None = eqx.field(static=True)

    def __init__(
        self,
        times: Numbers,
        values: Numbers,
        hold: Literal["previous", "linear", "cubic"] = "previous",
    ) -> None:
        if hold not in _HOLDS:
            raise InputError(f'`hold` must be "previous", "linear" or "cubic", not {hold!r}.')
        self.hold = hold
        self._epoch = epoch_of(times, "times")
        self.times = as_floats(times, "times", epoch=self._epoch)
        self.values = as_floats(values, "values")
        if self.times.ndim != 1 or not self.times.size or self.values.shape[:1] != self.times.shape:
            raise InputError(
                f"A Signal needs `times` of shape [K] and `values` of shape [K, ...], not "
                f"shapes {self.times.shape} and {self.values.shape}."
            )
        knots = known(self.times)
        if knots is not None:
            gaps = np.diff(knots)
            wrong = np.flatnonzero(gaps <= 0 if hold == "cubic" else gaps < 0)
            if wrong.size:
                raise InputError(
                    f"A Signal's `times` must rise, but go from {knots[wrong[0]]} to "
                    f"{knots[wrong[0] + 1]} at index {wrong[0] + 1}. Sort the samples by time."
                )

    def __call__(self, t: TimeLike | Numbers) -> Float[Array, "..."]:
        """The value at a time, or at each of several.

        Args:
            t: In a model's function, the time that the function was given. Elsewhere, a signal in
                dates takes dates, or the seconds from its first knot.

        Returns:
            An array of the shape of `t`, followed by that of one sample.
        """
        t = t if isinstance(t, jax.Array) else as_floats(t, "t", epoch=self._epoch)
        if self._epoch is not None and in_user_code():
            t = t + _offset(self, clock.value)
        return self._at(t)

    def _at(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        """Interpolate the samples at times that are on the signal's own clock."""
        count = len(self.times)
        passed = knots_passed(self.times, t.astype(float))
        left = jnp.maximum(passed - 1, 0)
        if self.hold == "previous" or count == 1:
            return self.values[left]
        right = jnp.minimum(passed, count - 1)
        # `s` is the share of the way from the left knot to the right. Outside the knots it is zero.
        between = (passed > 0) & (passed < count)
        width = jnp.where(between, self.times[right] - self.times[left], 1.0)
        s = self._by_sample(jnp.where(between, (t - self.times[left]) / width, 0.0))
        rise = self.values[right] - self.values[left]
        line = self.values[left] + s * rise
        if self.hold == "linear":
            return line
        # The cubic adds to the line a term that corrects the slope at each end.
        first, last = (self._by_sample(width) * self._slope(k) - rise for k in (left, right))
        return line + s * (1 - s) * ((1 - s) * first - s * last)

    def _by_sample(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """Append axes to a number for each time, so that it broadcasts against the samples."""
        return x.reshape(*x.shape, *[1] * (self.values.ndim - 1))

    def _slope(self, k: Int[Array, "..."]) -> Float[Array, "..."]:
        """The slope at knot k of the Lagrange polynomial through the nearest knots."""
        size = min(_STENCIL, len(self.times))
        start = jnp.clip(k - size // 2, 0, len(self.times) - size)
        others = [start + (k - start + j) % size for j in range(1, size)]
        gaps = [self.times[j] - self.times[k] for j in others]
        slope = jnp.zeros_like(self.values[k])
        for i, j in enumerate(others):
            weight = 1 / gaps[i]
            for gap in gaps[:i] + gaps[i + 1 :]:
                weight *= gap / (gap - gaps[i])
            slope += self._by_sample(weight) * (self.values[j] - self.values[k])
        return slope


@jax.jit
def knots_passed(times: Float[Array, " K"], t: Float[Array, "..."]) -> Int[Array, "..."]:
    """How many of `times` are at or before `t`. The solver finds this call by its name."""
    return jnp.searchsorted(times, t, side="right")


def _offset(signal: Signal, epoch: ClockOrigin | None) -> float | Array:
    """The seconds to add to a time that counts from `epoch`, to put it on a signal's own clock."""
    if epoch is None:
        raise InputError(
            "A Signal in dates needs the model's time to be in dates too: give the observations' "
            "`times`, or a flow's `t0`, as dates. To step a filter by hand, subtract the date of "
            "time zero from the Signal's `times`.",
            code="signal_in_dates",
        )
    assert signal._epoch is not None
    offset = -signal._epoch.seconds_from(epoch, "Signal.times")
    # Each clock has its own rounding, which must not put a knot's own date before it.
    last = lax.stop_gradient(signal.times[-1]) if traced(signal) else np.asarray(signal.times)[-1]
    return offset + 4 * np.finfo(float).eps * (1 + abs(offset) + abs(last)) if offset else 0.0


def signals_on_clock(tree: PyTree, epoch: ClockOrigin) -> PyTree:
    """Give each `Signal` of a pytree that is in dates the seconds from `epoch` as its knots."""

    def convert(node: Any) -> Any:
        if not isinstance(node, Signal) or node._epoch is None:
            return node
        return with_fields(node, times=np.asarray(node.times) - _offset(node, epoch), _epoch=None)

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Signal))


class OnClock(Wrapper):
    """A model's function, whose time is the seconds from `epoch`."""

    function: Callable[..., Any]
    epoch: ClockOrigin = eqx.field(static=True)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with clock(self.epoch):
            return self.function(*args, **kwargs)
