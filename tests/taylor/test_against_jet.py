"""dajax's own Taylor rules against those of `jax.experimental.jet`, wherever both have one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import jet

from dajax.taylor import rules
from dajax.taylor.series import Series

ORDER = 5
CASES = {
    "add": lambda x: x + x[::-1],
    "sub": lambda x: x - x[::-1],
    "neg": lambda x: -x,
    "mul": lambda x: x * x[::-1],
    "square": lax.square,
    "div": lambda x: x / x[::-1],
    "sqrt": lax.sqrt,
    "rsqrt": lax.rsqrt,
    "integer_pow": lambda x: x**5 + x**-3,
    "pow": lambda x: x**0.37 + x ** x[::-1],
    "dot_general": lambda x: x.reshape(2, 2) @ x[:2],
    "conv_general_dilated": lambda x: lax.conv(x[None, None], x[None, None, :2], (1,), "VALID"),
    "abs": lambda x: jnp.abs(x - 1),
    "max": lambda x: lax.max(x, x[::-1]),
    "min": lambda x: lax.min(x, x[::-1]),
    "reduce_max": jnp.max,
    "reduce_min": jnp.min,
    "reduce_sum": jnp.sum,
    "cumsum": lax.cumsum,
    "cummax": lax.cummax,
    "cummin": lax.cummin,
    "rem": lambda x: lax.rem(3 * x, x[::-1]),
    "gather": lambda x: x[np.array([2, 0, 2])],
    "scatter-add": lambda x: x.at[np.array([2, 2])].add(x[:2]),
    "select_n": lambda x: lax.select(np.array([True, False, True, False]), x, -x),
    "pad": lambda x: lax.pad(x, 1.0, [(1, 2, 1)]),
    "concatenate": lambda x: lax.concatenate([x, x[:1]], 0),
    "transpose": lambda x: x.reshape(2, 2).T,
    "dynamic_slice": lambda x: lax.dynamic_slice(x, [1], [2]),
    "dynamic_update_slice": lambda x: lax.dynamic_update_slice(x, x[:2], [1]),
    # dajax expands these through their first derivatives.
    "atan2": lambda x: lax.atan2(x, x[::-1]),
    "erf": lax.erf,
    "expm1": lax.expm1,
    "log1p": lax.log1p,
}


@pytest.mark.parametrize("name", CASES)
def test_a_rule_matches_jets(name):
    rng, function = np.random.default_rng(0), CASES[name]
    x, terms = jnp.asarray(rng.uniform(0.5, 1.5, 4)), jnp.asarray(rng.normal(size=(ORDER, 4)))
    assert name in str(jax.make_jaxpr(function)(x))
    found = jax.jit(lambda x: rules.push(function, x))(Series(x, tuple(terms[..., None])))
    with jax.numpy_rank_promotion("allow"):
        expected = jax.jit(lambda x, t: jet.jet(function, [x], [list(t)], factorial_scaled=False))
        try:
            value, series = expected(x, terms)
        except TypeError as error:  # JAX 0.12 passes this rule of its own an argument too many
            if "_scatter_add_rule" not in str(error):
                raise
            pytest.skip("jet's rule for scatter-add does not run in this JAX")
    np.testing.assert_allclose(found.value, value, rtol=1e-13)
    np.testing.assert_allclose(np.array(found.terms)[..., 0], series, rtol=1e-10, atol=1e-12)


def test_jet_serves_the_nine_primitives_that_the_manual_lists():
    served = {name for name, rule in rules._RULES.items() if rule is rules._Expansion.by_jet}
    assert served == {"exp", "log", "sin", "cos", "sinh", "cosh", "tanh", "logistic", "erf_inv"}
