"""The recurrence of `series` that expands each arithmetic primitive, power and oscillation."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from dajax._jaxpr.cpu.unrolling import literal
from dajax._jaxpr.interpreter import Values
from dajax.taylor import series
from dajax.taylor.series import Coefficients, minus, times, total

# The derivative of each function, and the sign of its second derivative relative to itself.
OSCILLATIONS = {
    "exp": (None, 1.0),
    "sin": (jnp.cos, -1.0),
    "cos": (lambda x: -jnp.sin(x), -1.0),
    "sinh": (jnp.cosh, 1.0),
    "cosh": (jnp.sinh, 1.0),
}


def half_power(x: Array, exponent: float) -> Array:
    """An odd power of the square root. Unlike `pow` it vectorises."""
    return lax.sqrt(x) if exponent == 0.5 else _other_half_power(x, exponent)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _other_half_power(x: Array, exponent: float) -> Array:
    return lax.integer_pow(lax.sqrt(x), int(2 * exponent))


# The chain rule through the root would be NaN at zero, where x**1.5 is flat.
_other_half_power.defjvp(
    lambda p, x, dx: (half_power(x[0], p), p * half_power(x[0], p - 1) * dx[0])  # pyright: ignore
)


def recurrence(
    eqn: JaxprEqn, args: Values, lists: list[Coefficients], value: Array, quick: bool
) -> Values:
    """The coefficients of an equation's result, from the `lists` of those of its operands.

    `quick` allows a recurrence for powers that fails if their value underflows. It serves series
    whose map is checked afterwards.
    """
    x = lists[0]
    y = lists[-1]
    match eqn.primitive.name:
        case "add" | "add_any":
            return [total(pair) for pair in zip(x, y, strict=True)]
        case "sub":
            return [minus(*pair) for pair in zip(x, y, strict=True)]
        case "neg":
            return [times(-1.0, term) for term in x]
        case "mul" | "square":
            return series.square(x) if args[0] is args[-1] else series.multiply(x, y)
        case "div":
            return series.divide(x, y, value)
        case "sqrt":
            return series.square_root(x, value)
        case "rsqrt":
            return series.real_power(x, -0.5, value)
        case "cbrt":
            return series.real_power(x, 1 / 3, value)
        case "integer_pow" if eqn.params["y"] == 0:
            return [None] * len(x)
        case "integer_pow" if eqn.params["y"] > 0:
            return series.whole_power(x, eqn.params["y"])
        case "integer_pow":
            return series.real_power(x, eqn.params["y"], value)
        case name if name in OSCILLATIONS:
            slope, sign = OSCILLATIONS[name]
            return series.oscillation(x, value, value if slope is None else slope(x[0]), sign)
        case _:
            exponent = literal(args[1])
            # The recurrence divides by the base, which a whole power allows to be zero. It also
            # starts from the power's value, which underflows before the derivatives do.
            if exponent is None or exponent.is_integer() or (exponent > 1 and not quick):
                return series.traced_power(x, y[0].astype(value.dtype))
            return series.real_power(x, exponent, value)
