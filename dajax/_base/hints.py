"""Functions that change only how something is compiled."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import subjaxprs
from jaxtyping import Array, Bool, Inexact


@jax.jit
def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Under `in_lanes`, whether any lane has `flag`.

    As the test of a loop whose body does no harm to a finished lane, this saves freezing them.
    """
    return flag | False


@jax.jit
def computed_once(x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """Keep XLA's CPU back end from recomputing `x` inside everything that uses it.

    It drops barriers before it fuses, but it never repeats a division.
    """
    if jax.default_backend() != "cpu":
        return x
    return x / lax.optimization_barrier(jnp.ones_like(x))


def as_one_kernel(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """Compile a function that `is_simple`, loops and all, to one piece of machine code.

    Otherwise the runtime dispatches each operation, which on small arrays is most of the time.
    XLA does this for itself from JAX 0.12 on; before, only for loops of under a kilobyte. The
    function's first result must be an array of floats.
    """
    if not jax.__version__.startswith("0.10."):
        return function

    def using_all(*args: Any) -> list[Any]:
        # XLA aborts if its simplifier leaves an operand unused. So each one feeds a choice that
        # it cannot see through, between the first result and a NaN in place of a NaN.
        args = tuple(x if x.size else jnp.zeros_like(x) for x in args)
        first, *rest = function(*args)
        numbers = [x for x in args if x.size and not jnp.issubdtype(x.dtype, jax.dtypes.extended)]
        witness = sum(jnp.real(x.ravel()[0]).astype(float) for x in numbers)
        return [jnp.where(jnp.isnan(first) & jnp.isnan(witness), witness, first), *rest]

    def marked(*args: Any) -> list[Any]:
        first, *rest = jax.jit(using_all)(*args)
        return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]

    return marked


def is_simple(jaxpr: Any) -> bool:
    """Whether a jaxpr needs no library, as sorts, scatters, matrix products and long sums do."""

    def allowed(eqn: Any) -> bool:
        name = eqn.primitive.name
        return name in _SIMPLE and not (
            name.startswith("reduce_") and eqn.invars[0].aval.size >= LIBRARY_REDUCTION
        )

    inner = map(is_simple, subjaxprs(jaxpr))
    return not jaxpr.effects and all(map(allowed, jaxpr.eqns)) and all(inner)


LIBRARY_REDUCTION = 4096
_SIMPLE = frozenset(
    """abs acos add add_any and asin atan atan2 broadcast_in_dim cbrt ceil clamp concatenate cond
    convert_element_type copy cos cosh custom_jvp_call div dynamic_slice
    dynamic_update_slice eq erf exp expm1 floor gather ge gt integer_pow iota is_finite jit le log
    log1p logistic lt max min mul ne neg not optimization_barrier or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rev round rsqrt scan select_n sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while""".split()  # noqa: SIM905
)
