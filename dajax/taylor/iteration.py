"""The Taylor terms of an iteration that stops when its value has converged.

The terms converge later than the value does. If Newton's method starts at the solution, it makes
no pass at all, and the terms are those of the first guess. So such a loop is continued, with its
value unchanged, until the terms have converged too. See Griewank and Walther, "Evaluating
Derivatives", chapter 15.
"""

import itertools

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool, PyTree

from dajax._base.trees import frozen, tree_where
from dajax._jaxpr.autodiff.tangents import is_float
from dajax._jaxpr.cpu.hints import most_of_lanes
from dajax._jaxpr.interpreter import Interpreter, Values
from dajax.taylor.series import Series

# A value is at a fixed point if further passes change it by less than this share.
_FIXED = 1e-6
# The terms have converged if a pass changes them by less than this share.
_CONVERGED = 1e-11
_MOST_PASSES = 200


def with_converged_terms(
    expansion: Interpreter, eqn: JaxprEqn, args: Values, results: Values
) -> Values:
    """The `results` of a while loop, with converged terms if it stopped at a fixed point."""
    # The operands are the test's constants, the body's constants, and then the initial carry.
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    boxed = expansion.boxed(results)  # which of the results are series
    floats = [is_float(_value(x)) for x in results]
    # Only a test that reads a series can be one of convergence.
    condition = eqn.params["cond_jaxpr"].jaxpr
    read = {id(var) for each in condition.eqns for var in each.invars}
    tested = [id(var) in read for var in condition.invars[first:]]
    if not any(itertools.compress(tested, boxed)):
        return results

    def one_pass(carry: Values) -> Values:
        after = expansion.body(eqn.params["body_jaxpr"])(args[first:second] + carry)
        return expansion.promoted(after, boxed)

    # A loop that a counter or a clock ended would go on if those were reset. It is left as it is.
    reset = [
        x if flag else start for x, start, flag in zip(results, args[second:], boxed, strict=True)
    ]
    test = expansion.body(eqn.params["cond_jaxpr"])
    stopped_by_series = ~jnp.any(test(args[:first] + reset)[0])

    def refine(state: tuple[Array, Array, Array, Values]) -> tuple[Array, Array, Array, Values]:
        count, active, converged, carry = state
        after = one_pass(carry)
        numbers = list(itertools.compress(zip(results, after, strict=True), floats))
        # At a fixed point each float stays, or else is a residual and falls to rounding noise.
        noise = _CONVERGED * _largest([_value(new) for _, new in numbers])
        falls = [_largest(_value(new)) <= _largest(_value(end)) + noise for end, new in numbers]
        stationary = (jnp.stack(falls) | jnp.stack([_stays(*pair) for pair in numbers])).all()
        settled = _terms_agree(*(list(itertools.compress(x, boxed)) for x in (carry, after)))
        # A case of a batch that has finished keeps its result while the others go on.
        converged = jnp.where(active, stationary & settled, converged)
        carry = tree_where(active, after, carry)
        return count + 1, active & stationary & ~settled, converged, carry

    *_, converged, last = lax.while_loop(
        lambda state: most_of_lanes(state[1]) & (state[0] < _MOST_PASSES),
        refine,
        (jnp.int32(0), stopped_by_series, jnp.bool_(False), results),
    )
    # The values stay as the loop left them, and so do the terms of a residual.
    return [
        Series(x.value, tree_where(converged & _stays(x, new), new.terms, x.terms)) if flag else x
        for x, new, flag in zip(results, last, boxed, strict=True)
    ]


def _value(x: Series | Array) -> Array:
    """The constant term of a series, or a plain array itself."""
    return x.value if isinstance(x, Series) else x


def _largest(arrays: PyTree) -> Array:
    """The largest magnitude in any of the arrays, with no derivative."""
    return jnp.stack([jnp.abs(x).max(initial=0) for x in jax.tree.leaves(frozen(arrays))]).max()


def _stays(old: Series | Array, new: Series | Array) -> Bool[Array, ""]:
    """Whether a pass has left a value unchanged, to within `_FIXED` of its size."""
    return _largest(_value(new) - _value(old)) <= _FIXED * _largest(_value(new))


def _terms_agree(old: list[Series], new: list[Series]) -> Bool[Array, ""]:
    """Whether a pass has left each order as it was, beside its own size or a lower order's."""
    agree = jnp.bool_(True)
    size = 0.0
    for k in range(new[0].order):
        size = jnp.maximum(size, _largest([x.terms[k] for x in new]))
        change = _largest([x.terms[k] - y.terms[k] for x, y in zip(old, new, strict=True)])
        agree &= change <= _CONVERGED * size
    return agree
