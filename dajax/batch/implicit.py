"""The derivatives of a fit, from the condition that the gradient of its cost is zero.

An unknown that is held on a bound moves with that bound, and the gradient is zero in the others.

Nothing here runs unless the fit is differentiated. The minimiser's dense output cannot be
differentiated, so the path is found by integrating from each row to the next.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from dajax._base.box import held_directions
from dajax._base.linalg import solve_lower
from dajax._base.programs.user_code import for_derivative_rule
from dajax._jaxpr.autodiff.implicit import with_implicit_derivative


class Minimum(NamedTuple):
    """The unknowns at the minimum, a factor of their covariance, and the rows' features there."""

    z: Float[Array, " n"]
    factor: Float[Array, "n n"]
    features: PyTree


def differentiable(
    problem: Any,
    minimum: Minimum,
    held: Bool[Array, " n"],
    observable: Bool[Array, " n"],
    *,
    strict: bool,
) -> Minimum:
    """Make `minimum` differentiable with respect to the numbers in `problem`.

    Args:
        problem: A `FitProblem` or a `JointProblem`.
        minimum: Its solution.
        held: Which unknowns are held on a bound.
        observable: Whether each column of the factor is observable. The others do not move.
        strict: Whether the covariance is that of the exact Hessian, or of the Gauss-Newton one.
    """
    z, _, features = minimum
    functions = (
        for_derivative_rule(type(problem).follow, problem, z),
        for_derivative_rule(
            type(problem).data_cost, problem, features, None if strict else features
        ),
    )
    equations = functools.partial(_stationarity, strict=strict)
    parameters = (problem, functions, held, observable)
    return with_implicit_derivative(equations, parameters, minimum, len(z))


def _stationarity(
    parameters: Any, minimum: Minimum, u: Float[Array, " n"], *, strict: bool
) -> tuple[Float[Array, " n"], Minimum]:
    """The gradient of the cost, and the fit's results, at u standard deviations from the minimum.

    In these units the Hessian is close to the identity, however the problem is scaled.
    """
    problem, (follow, data_cost), held, observable = parameters
    z, factor, _ = minimum

    def cost(u: Array, features: PyTree, change: PyTree = None) -> Array:
        anchor = jnp.sum(jnp.where(observable, 0.0, u) ** 2) / 2
        return problem.prior_cost(z + factor @ u) + data_cost(problem, features, change) + anchor

    def features_twice(u: Array) -> tuple[PyTree, PyTree]:
        features, _ = follow(problem, z + factor @ u)
        return features, features

    def exact_cost(u: Array) -> tuple[Array, PyTree]:
        features, _ = follow(problem, z + factor @ u)
        return cost(u, features), features

    def exact_gradient(u: Array) -> tuple[Array, tuple[Array, PyTree]]:
        gradient, features = jax.jacfwd(exact_cost, has_aux=True)(u)
        return gradient, (gradient, features)

    if strict:
        hessian, (gradient, features) = jax.jacfwd(exact_gradient, has_aux=True)(u)
    else:
        jacobian, features = jax.jacfwd(features_twice, has_aux=True)(u)

        def linearized_cost(step: Array) -> Array:
            return cost(u + step, features, jax.tree.map(lambda x: x @ step, jacobian))

        gradient = jax.jacfwd(linearized_cost)(jnp.zeros_like(u))
        hessian = jax.hessian(linearized_cost)(jnp.zeros_like(u))
    moved = z + factor @ u
    if problem.bounds is not None:
        lower, upper = problem.bounds
        gaps = jnp.where(held, moved - jnp.where(z - lower < upper - z, lower, upper), 0.0)
        normals, triangle = held_directions(factor, held)
        gradient += (solve_lower(triangle, gaps) - normals @ gradient) @ normals
    # The factor is `factor @ hessian ** -0.5`, here to first order about the identity.
    moved_factor = factor - factor @ (hessian - jnp.eye(len(u))) / 2
    return gradient, Minimum(moved, moved_factor, features)
