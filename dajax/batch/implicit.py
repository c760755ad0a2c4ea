"""The derivatives of a fit, from the condition that the gradient of its cost is zero.

Nothing here runs unless the fit is differentiated. The minimiser's dense output cannot be
differentiated, so the residuals are found by integrating from each row to the next.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dajax._base.programs.user_code import for_derivative_rule
from dajax._jaxpr.autodiff.implicit import with_implicit_derivative
from dajax.batch.problem import DataRows, FitProblem


class Minimum(NamedTuple):
    """The unknowns at the minimum, a factor of their covariance, and the residuals there."""

    z: Float[Array, " n"]
    factor: Float[Array, "n n"]
    residuals: Float[Array, "T m"]


def differentiable(problem: FitProblem, minimum: Minimum, *, strict: bool) -> Minimum:
    """Make `minimum` differentiable with respect to the numbers in `problem`.

    `strict` is whether its covariance is that of the exact Hessian, or of the Gauss-Newton one.
    """
    residuals = for_derivative_rule(_residuals, problem, minimum.z)
    data_cost = for_derivative_rule(FitProblem.data_cost, problem, problem.rows, minimum.residuals)
    equations = functools.partial(_stationarity, strict=strict)
    parameters = (problem, residuals, data_cost)
    return with_implicit_derivative(equations, parameters, minimum, problem.size)


def _stationarity(
    parameters: Any, minimum: Minimum, u: Float[Array, " n"], *, strict: bool
) -> tuple[Float[Array, " n"], Minimum]:
    """The gradient of the cost, and the fit's results, at u standard deviations from the minimum.

    In these units the Hessian is close to the identity, however the problem is scaled.
    """
    problem, residuals_at, data_cost = parameters
    z, factor, _ = minimum

    def cost(u: Array, residuals: Array) -> Array:
        return problem.prior_cost(z + factor @ u) + data_cost(problem, problem.rows, residuals)

    def residuals_twice(u: Array) -> tuple[Array, Array]:
        residuals = residuals_at(problem, z + factor @ u)
        return residuals, residuals

    def exact_cost(u: Array) -> tuple[Array, Array]:
        residuals = residuals_at(problem, z + factor @ u)
        return cost(u, residuals), residuals

    def exact_gradient(u: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, residuals = jax.jacfwd(exact_cost, has_aux=True)(u)
        return gradient, (gradient, residuals)

    if strict:
        hessian, (gradient, residuals) = jax.jacfwd(exact_gradient, has_aux=True)(u)
    else:
        jacobian, residuals = jax.jacfwd(residuals_twice, has_aux=True)(u)

        def linearized_cost(step: Array) -> Array:
            return cost(u + step, residuals + jacobian @ step)

        gradient = jax.jacfwd(linearized_cost)(jnp.zeros_like(u))
        hessian = jax.hessian(linearized_cost)(jnp.zeros_like(u))
    # The factor is `factor @ hessian ** -0.5`, here to first order about the identity.
    moved_factor = factor - factor @ (hessian - jnp.eye(len(u))) / 2
    return gradient, Minimum(z + factor @ u, moved_factor, residuals)


def _residuals(problem: FitProblem, z: Float[Array, " n"]) -> Float[Array, "T m"]:
    """The residuals of every row, on the path that starts from the unknowns z."""
    model = problem.model
    dynamic = problem.dynamic

    def step(carry: tuple[Array, Array], row: DataRows) -> tuple[tuple[Array, Array], Array]:
        state, before = carry
        state, _ = model.dynamics.move(state, before, row.times, model.args)
        return (state, row.times), problem.residual(row, state[:dynamic], state[dynamic:])

    return lax.scan(step, (problem.state(z), problem.t0), problem.rows)[1]
