"""How many derivatives are being taken of a flow, which decides whether a kink needs a guard.

A kink such as `relu` adds no term to a first derivative, so the solver need not stop on it for a
gradient. That is far less to compile. A Hessian does need the stop, and JAX does not announce that
it will differentiate again. The functions here let the cheap integration serve exactly as far as it
is right.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dajax._jaxpr.autodiff.linear import Adjoint, jvp_with_adjoint
from dajax._jaxpr.autodiff.tangents import beside, changing, jvp_of_some, merged, no_change
from dajax._jaxpr.interpreter import Values

# A function of a list of arrays that returns a pytree of floats and a status.
Flow = Callable[[Values], tuple[PyTree, Array]]


def count_derivatives(inputs: PyTree) -> int:
    """The number of forward derivatives that are in progress on these inputs.

    Each of them calls a custom derivative rule once, so a rule that counts its calls finds them.
    """
    calls = []

    @jax.custom_jvp
    def probe(*values: Array) -> Array:
        return jnp.zeros(())

    @probe.defjvp
    def _(values: Any, changes: Any) -> tuple[Array, Array]:
        calls.append(None)
        return probe(*values), jnp.zeros(())

    probe(*filter(eqx.is_inexact_array, jax.tree.leaves(inputs)))
    return len(calls)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_cheap_gradient(cheap: Flow, exact: Flow, inputs: Values) -> tuple[PyTree, Array]:
    """Evaluate `cheap`, and take a first derivative in reverse mode from it too.

    Every other derivative is that of `exact`, which is traced only if one is taken. The two must
    agree in value and first derivative, and close over no traced value.
    """
    return cheap(inputs)


def _with_cheap_gradient_jvp(cheap: Flow, exact: Flow, primals: Any, tangents: Any) -> Any:
    """Give forward mode the tangent of `exact`, and reverse mode the gradient of `cheap`."""
    changes = changing(tangents[0])
    moving = [None if x is None else True for x in changes]

    def tangent(inputs: Values, changes: Values) -> PyTree:
        return jvp_of_some(lambda *x: exact(list(x))[0], inputs, changes)[1]

    def pull_back(flow: Flow, inputs: Values, cotangent: PyTree) -> Values:
        _, pull = jax.vjp(lambda parts: flow(merged(parts, inputs))[0], beside(moving, inputs))
        return pull(cotangent)[0]

    # If the gradient is itself differentiated, `exact` takes over.
    gradient = jax.custom_jvp(functools.partial(pull_back, cheap))
    gradient.defjvp(functools.partial(jax.jvp, functools.partial(pull_back, exact)))
    rules = Adjoint(
        function=exact,
        recorded=lambda inputs: (cheap(inputs), None),
        tangent=tangent,
        cotangents=lambda inputs, _, cotangent: gradient(inputs, cotangent),
    )
    (result, status), change = jvp_with_adjoint(rules, primals[0], changes)
    return (result, status), (change, no_change(status))


with_cheap_gradient.defjvp(_with_cheap_gradient_jvp, symbolic_zeros=True)
