"""The derivative of an iteration's result, by the implicit function theorem.

Let u be coordinates that are zero at the solution, and let the solution satisfy g(p, u) = 0 for
the parameters p. A change dp then moves the solution by

    du = -inverse(dg/du) @ (dg/dp) @ dp.

The iteration itself is never differentiated. The rule is made of differentiable operations, so it
serves forward and reverse mode, to any order; but inside a `scan` reverse mode serves only once.
Unlike `lax.custom_root`, it traces g only when a derivative is wanted, and it differentiates the
iteration's other results in the same pass.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from dajax._jaxpr.autodiff.tangents import beside, changing, merged

Result = TypeVar("Result")
Vector = Float[Array, " k"]
LinearSolver = Callable[[Callable[[Vector], Vector], Vector], Vector]


def dense_solve(product: Callable[[Vector], Vector], rhs: Vector) -> Vector:
    """Solve `product(x) = rhs` by forming the matrix of the linear function `product`."""
    matrix = jax.vmap(product, out_axes=1)(jnp.eye(len(rhs)))
    return jnp.linalg.inv(matrix) @ rhs


def with_implicit_derivative(
    equations: Callable[[Any, Result, Vector], tuple[Vector, Result]],
    parameters: PyTree,
    solution: Result,
    size: int,
    solve: LinearSolver = dense_solve,
) -> Result:
    """Give a solution its derivative with respect to the parameters of its equations.

    Args:
        equations: A function of `(parameters, solution, u)` that returns g and the results at u.
            Only their derivatives are used. It must not close over a traced value.
        parameters: A pytree of all that the equations depend on.
        solution: The results of the iteration, which should have run under `lax.stop_gradient`.
        size: The length of u and of g.
        solve: Solves the linear system, given the product with dg/du and a right-hand side.

    Returns:
        `solution`, with the same values.
    """
    arrays, static = eqx.partition(parameters, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def of_leaves(leaves: list[Array], solution: Result, u: Vector) -> tuple[Vector, Result]:
        return equations(eqx.combine(structure.unflatten(leaves), static), solution, u)

    return _identity(_ImplicitEquations(of_leaves, size, solve), leaves, solution)


class _ImplicitEquations(NamedTuple):
    """The arguments of `with_implicit_derivative` that are not arrays."""

    equations: Callable[..., Any]
    size: int
    solve: LinearSolver


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(rule: _ImplicitEquations, leaves: list[Array], solution: Any) -> Any:
    """Return `solution`. The other arguments serve only the derivative rule, `_implicit_jvp`."""
    return solution


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _protected_identity(rule: _ImplicitEquations, leaves: list[Array], solution: Any) -> Any:
    """`_identity` for use in a derivative, where JAX may discard the rule of this function.

    Reverse mode through a `scan` does so, which would make the next derivative wrong. It leaves the
    body of a `while_loop` alone, so a loop of one pass holds a second copy of the rule.
    """

    def one_pass(state: tuple[Any, Any]) -> tuple[Any, Any]:
        return False, _identity(rule, leaves, solution)

    return lax.while_loop(lambda state: state[0], one_pass, (True, solution))[1]


def _implicit_jvp(rule: _ImplicitEquations, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Solve for du as in the module's formula, and return the change of the results with it."""
    equations, size, solve = rule
    leaves = primals[0]
    # Applying the rule again gives the solution its own derivative, which higher orders need.
    solution = _protected_identity(rule, *primals)
    # Only the parameters that change are differentiated, because a flow pays for each one.
    changes = changing(tangents[0])
    origin = jnp.zeros(size)
    _, linear = jax.linearize(
        lambda moving, u: equations(merged(moving, leaves), solution, u),
        beside(changes, leaves),
        origin,
    )
    no_changes = jax.tree.map(jnp.zeros_like, beside(changes, leaves))
    forcing = linear(changes, origin)[0]
    du = solve(lambda u: linear(no_changes, u)[0], -forcing)
    return solution, linear(changes, du)[1]


_identity.defjvp(_implicit_jvp, symbolic_zeros=True)
_protected_identity.defjvp(_implicit_jvp, symbolic_zeros=True)
