"""Truncated power series along many directions at once, and the recurrences on them.

The recurrences are those of Griewank and Walther, "Evaluating Derivatives", chapter 13.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dajax._jaxpr.cpu.hints import computed_once


@jax.tree_util.register_pytree_node_class
class Series(NamedTuple):
    """`value + terms[0] s + terms[1] s**2 + ...`, with the directions along the terms' last axis.

    All directions share `value`, so the costly functions are evaluated once. A term that is known
    to be zero is None, and costs nothing.

    In a series that is `by_monomial`, the last axis of term k runs over the monomials of degree k
    instead, as `homogeneous` explains. Such a series is handed on with no term left as None.
    """

    value: Float[Array, "*shape"]
    terms: tuple[Any, ...] = ()

    @property
    def order(self) -> int:
        return len(self.terms)

    @property
    def directions(self) -> int:
        return next((term.shape[-1] for term in self.terms if term is not None), 0)

    @property
    def by_monomial(self) -> bool:
        """Whether the terms grow in length. At order 1, or in one variable, both forms agree."""
        return len({term.shape[-1] for term in self.terms if term is not None}) > 1

    # Flattened by hand because diffrax cannot carry the empty tuple that order zero would hold.
    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.value, *self.terms), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Any, ...]) -> "Series":
        return cls(parts[0], tuple(parts[1:]))

    def dense(self, directions: int | None = None) -> "Series":
        """Replace each term that is None by an array of zeros, as a loop's carry needs."""
        shape = (*jnp.shape(self.value), directions or self.directions)
        zero = functools.partial(jnp.zeros, shape, jnp.result_type(self.value))
        return Series(self.value, tuple(zero() if term is None else term for term in self.terms))


# A series as a list from degree zero up, every entry with a last axis that broadcasts.
Coefficients = list[Any]


def total(parts: Iterable[Any]) -> Any:
    """Add the parts that are not None. The sum of none is None, which stands for zero."""
    present = [part for part in parts if part is not None]
    return functools.reduce(operator.add, present) if present else None


def times(*factors: Any) -> Any:
    """Multiply the factors. The product is None, which stands for zero, if any of them is."""
    if any(factor is None for factor in factors):
        return None
    return functools.reduce(operator.mul, factors)


def minus(left: Any, right: Any) -> Any:
    """Subtract two terms, of which either may be None, which stands for zero."""
    if right is None:
        return left
    return -right if left is None else left - right


def multiply(x: Coefficients, y: Coefficients) -> Coefficients:
    """The Cauchy product of two series."""
    return [total(times(x[j], y[k - j]) for j in range(k + 1)) for k in range(len(x))]


def _square_term(x: Coefficients, k: int, skip: int = 0) -> Any:
    """Term `k` of the square, without the `skip` outermost pairs."""
    pairs = total(times(x[j], x[k - j]) for j in range(skip, (k + 1) // 2))
    return total([times(2.0, pairs), None if k % 2 else times(x[k // 2], x[k // 2])])


def square(x: Coefficients) -> Coefficients:
    return [_square_term(x, k) for k in range(len(x))]


def _kept(term: Any, x: Coefficients) -> Any:
    """Mark a term that all the higher ones use, so that XLA computes it only once."""
    return term if term is None or len(x) <= 2 else jax.tree.map(computed_once, term)


def divide(x: Coefficients, y: Coefficients, value: Array) -> Coefficients:
    """The series of x / y, from `y * result = x`, given its `value`."""
    if y[0].size < value.size:  # one recurrence serves every entry
        return multiply(x, real_power(y, -1.0, 1 / y[0]))
    result = [value]
    inverse = 1 / y[0]
    for k in range(1, len(x)):
        known = total(times(y[j], result[k - j]) for j in range(1, k + 1))
        result.append(_kept(times(minus(x[k], known), inverse), x))
    return result


def square_root(x: Coefficients, value: Array) -> Coefficients:
    """The series of the root of x, from `result**2 = x`, given its `value`."""
    result = [value]
    inverse = 0.5 / value
    for k in range(1, len(x)):
        result.append(_kept(times(minus(x[k], _square_term(result, k, skip=1)), inverse), x))
    return result


def whole_power(x: Coefficients, exponent: int) -> Coefficients:
    """Raise to a power of at least 1 by squaring, which unlike `real_power` holds at zero."""
    if exponent == 1:
        return x
    half = square(whole_power(x, exponent // 2))
    return multiply(half, x) if exponent % 2 else half


def real_power(x: Coefficients, exponent: float, value: Array) -> Coefficients:
    """The series of a power, from `x * result' = exponent * x' * result`."""
    result = [value]
    inverse = 1 / x[0]
    for k in range(1, len(x)):
        parts = (times((exponent * (k - j) - j) / k, x[k - j], result[j]) for j in range(k))
        # Terms of a degree below the exponent exist at zero, and are zero there.
        divisor = 1 / jnp.where(x[0] == 0, 1.0, x[0]) if k < exponent else inverse
        result.append(_kept(times(total(parts), divisor), x))
    return result


def oscillation(x: Coefficients, value: Array, slope: Array, sign: float) -> Coefficients:
    """Expand a function whose second derivative is `sign` times itself, such as sin or exp."""
    result = [value]
    slopes = [slope]
    for k in range(1, len(x)):
        rates = [(times(j / k, x[j]), k - j) for j in range(1, k + 1)]
        result.append(_kept(total(times(rate, slopes[i]) for rate, i in rates), x))
        if slope is value:
            slopes.append(result[-1])
        elif k < len(x) - 1:
            slopes.append(_kept(total(times(sign, rate, result[i]) for rate, i in rates), x))
    return result


def traced_power(x: Coefficients, exponent: Array) -> Coefficients:
    """Raise to a power by the binomial series, which holds at zero if the power is whole."""
    deviation = [None, *x[1:]]
    result = [None] * len(x)
    power = deviation
    binomial = jnp.ones_like(exponent)
    for m in range(1, len(x)):
        binomial = binomial * (exponent - (m - 1)) / m
        factor = binomial * x[0] ** jnp.where((binomial == 0) & (x[0] == 0), 0.0, exponent - m)
        result = [total([old, times(factor, new)]) for old, new in zip(result, power, strict=True)]
        power = multiply(power, deviation)
    return result
