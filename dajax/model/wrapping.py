"""Finding a quantity that wraps, as an angle does, but was not declared.

A function such as `arctan2` or `%` has a branch cut, across which its result jumps by a period. An
estimator that is not told so takes a reading from the other side of the cut for a huge error.

So each cut's result is shifted by its period, and the function is evaluated again. That gives the
period of each output, in the output's own units. A residual of about one period is then a wrap.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Float

from dajax._base.errors import InputError
from dajax._base.inputs.checks import known
from dajax._base.programs.user_code import holds_users_function
from dajax._jaxpr.interpreter import CALLS, Interpreter, Values, bind
from dajax._jaxpr.tracing import trace
from dajax.model.model import Model, observe_first
from dajax.model.observations import Observations
from dajax.spaces.space import is_flat

Function = Callable[[Array], Array]
# The periods of a function's outputs at a state, with a row for each cut.
Periods = Callable[[Array], Float[Array, "cuts m"]]

_TURN = 2 * math.pi
_ROUNDINGS = ("round", "floor", "ceil")
_CUTS = ("atan2", "rem", "remainder", *_ROUNDINGS)


def unwrapped(residual: Float[Array, " m"], periods: Float[Array, "cuts m"]) -> Float[Array, " m"]:
    """The residual, less one period in each quantity of which that explains over three quarters."""
    size = jnp.abs(residual)[None]
    explains = jnp.abs(size - jnp.abs(periods)) < size / 4
    return residual - jnp.sign(residual) * jnp.where(explains, jnp.abs(periods), 0.0).max(axis=0)


def sensor_periods(model: Model, h: Function, x: Float[Array, " n"]) -> Periods | None:
    """The periods of a row's sensor h, or None if all are declared. `x` is any state."""
    declared = len(model.sensor.angles)
    if not is_flat(model.sensor.space) or not holds_users_function(model.sensor):
        return None
    if own := periods_of(h, x, declared):
        return own
    if declared or model.space is None or not model.space.angles:
        return None
    # The state's own angles wrap, and the sensor may pass one on as it is.
    turns = _TURN * jnp.eye(len(x))[jnp.array(model.space.angles)]
    return lambda x: passed_on(h, x, turns)


def require_radians(model: Model, observations: Observations, x: Float[Array, " n"]) -> None:
    """Refuse a declared angle whose period is not a whole number of turns, as one in degrees is.

    Wrapping it at 2 pi would hide its errors. Values within a turn of zero need no check.
    """
    angles = list(model.sensor.angles)
    values = known(observations.values) if angles else None
    if values is None or not (np.abs(values[:, angles]) > _TURN).any():
        return
    h = functools.partial(observe_first, model, observations.context, observations.times[0])
    periods = periods_of(h, x, declared=0)
    found = known(periods(x)) if periods else None
    if found is None:
        return
    turns = found[:, angles] / _TURN
    if (wrong := np.argwhere(np.abs(turns - np.round(turns)) > 1e-6)).size:
        cut, column = wrong[0]
        raise InputError(
            f"The sensor's quantity {angles[column]} is in `angles`, which are in radians, but it "
            f"wraps at {_TURN * turns[cut, column]:.6g}. Convert `h`, its noise and the values."
        )


def passed_on(h: Function, x: Array, periods: Float[Array, "cuts n"]) -> Float[Array, "cuts m"]:
    """The changes of h when its argument changes by each of its periods."""
    return lax.map(lambda period: h(x + period) - h(x), periods)


def periods_of(function: Function, x: Float[Array, " n"], declared: int) -> Periods | None:
    """The periods of a function, or None if it has no more cuts than the `declared` angles."""
    jaxpr, consts, _ = trace(function, x)
    if jaxpr.effects or not _has_cut(jaxpr):
        return None

    def shifted(shifter: _Shifter, x: Array) -> Array:
        return _unboxed(shifter.run(jaxpr, consts, [_Varying(x)]))[0]

    counter = _Shifter(chosen=-1)  # which shifts no cut, and only counts them
    jax.eval_shape(lambda x: shifted(counter, x), x)
    if counter.entries <= declared:
        return None

    def periods(x: Array) -> Array:
        # The last index is that of no cut, and gives the function's own value.
        values = lax.map(lambda k: shifted(_Shifter(k), x), jnp.arange(len(counter.rounds) + 1))
        change = jnp.abs(values[:-1] - values[-1:])
        # Rounding also serves to quantise or to index. It wraps only if it shifts by a whole turn.
        is_turn = jnp.isclose(change, _TURN) | jnp.isclose(change, 360.0)
        return jnp.where(jnp.array(counter.rounds)[:, None] & ~is_turn, 0.0, change)

    return periods


class _Varying(NamedTuple):
    """A value that depends on the state. A cut of anything else, such as the time, is harmless."""

    value: Any


class _Shifter(Interpreter):
    """Evaluates a jaxpr with the result of one cut, the `chosen` one, shifted by its period.

    Attributes:
        rounds: For each cut met so far, whether it is a rounding.
        entries: The number of entries in those cuts' results.
    """

    box = _Varying
    inlined = CALLS | {"custom_jvp_call", "custom_vjp_call"}

    def __init__(self, chosen: Any) -> None:
        super().__init__()
        self.chosen = chosen
        self.rounds: list[bool] = []
        self.entries = 0

    def promote(self, value: Any) -> _Varying:
        """Mark a value as depending on the state."""
        return value if isinstance(value, _Varying) else _Varying(value)

    def primitive(self, eqn: JaxprEqn, args: Values) -> Values:
        """Apply a primitive as usual. Its results depend on the state, as an operand does."""
        return [_Varying(x) for x in bind(eqn, *_unboxed(args))]

    def cond(self, eqn: JaxprEqn, args: Values) -> Values:
        """Evaluate a `cond`, with its index unboxed so that the branches are searched for cuts."""
        return super().cond(eqn, _unboxed(args[:1]) + args[1:])

    def iterate(self, test: Callable[[Values], Any], step: Any, carry: Values) -> Values:
        """Run a `while` loop, whose test may depend on the state."""
        return super().iterate(lambda carry: _unboxed([test(carry)])[0], step, carry)

    def apply(self, eqn: JaxprEqn, args: Values) -> Values:
        """Evaluate an equation. Record any cut that it has, and shift the chosen one."""
        name = _cut_name(eqn)
        if name is None or not any(self.boxed(args)):
            return super().apply(eqn, args)
        operands = _unboxed(args)
        (result,) = bind(eqn, *operands)
        period = _TURN if name == "atan2" else 1.0 if name in _ROUNDINGS else operands[1]
        shift = jnp.where(self.chosen == len(self.rounds), period, 0.0)
        self.rounds.append(name in _ROUNDINGS)
        self.entries += result.size
        return [_Varying(result + jnp.broadcast_to(shift, result.shape).astype(result.dtype))]


def _unboxed(values: Values) -> Values:
    """The values without their `_Varying` marks."""
    return [x.value if isinstance(x, _Varying) else x for x in values]


def _cut_name(eqn: JaxprEqn) -> str | None:
    """The name of an equation that has a cut. `%` is a call, which counts as one equation."""
    name = eqn.primitive.name
    if name == "jit" and eqn.params["name"] == "remainder" and len(eqn.invars) == 2:
        name = "remainder"
    aval: Any = eqn.outvars[0].aval if name in _CUTS else None
    return name if aval is not None and jnp.issubdtype(aval.dtype, jnp.floating) else None


def _has_cut(jaxpr: Any) -> bool:
    """Whether a jaxpr, or any that it calls, has an equation with a branch cut."""
    return any(
        _cut_name(eqn) or any(map(_has_cut, jaxprs_in_params(eqn.params))) for eqn in jaxpr.eqns
    )
