"""Derivatives of a fit by the implicit function theorem.

At the solution the gradient g(z, theta) is zero, so dz = -inverse(Hessian) @ (dg/dtheta) dtheta.
Nothing here runs unless the fit is differentiated. It states the cost afresh, a row at a time, in a
form that JAX can differentiate to any depth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dajax._base.programs.user_code import for_derivative_rule
from dajax.batch.problem import Problem, Rows, whiten


class Solution(NamedTuple):
    """The unknowns, a factor of their covariance, and the residuals."""

    z: Float[Array, " n"]
    factor: Float[Array, "n n"]
    residuals: Float[Array, "T m"]


class _Objective(NamedTuple):
    """A problem, with its residuals as a function of the unknowns, and the cost of those."""

    problem: Problem
    residuals: Callable[[Problem, Array], Array]
    cost: Callable[[Problem, Array], Array]


def attach(problem: Problem, solution: Solution, *, strict: bool) -> Solution:
    """`solution`, as the function of `problem` that it is."""
    residuals = for_derivative_rule(_residuals, problem, solution.z)
    cost = for_derivative_rule(_cost, problem, solution.residuals)
    return _attach(_Objective(problem, residuals, cost), solution, strict=strict)


@eqx.filter_custom_jvp
def _attach(objective: _Objective, solution: Solution, *, strict: bool) -> Solution:
    return solution


@_attach.def_jvp
def _attach_jvp(primals: Any, tangents: Any, *, strict: bool) -> tuple[Solution, Solution]:
    (objective, found) = primals
    (change, _) = tangents
    solution = z, factor, _ = _attach(objective, found, strict=strict)
    origin = jnp.zeros_like(z)

    # In steps of `factor` the Hessian is close to the identity.
    def residuals(u: Array, objective: _Objective, z: Array) -> Array:
        return objective.residuals(objective.problem, z + factor @ u)

    def cost(u: Array, residuals: Array, objective: _Objective, z: Array) -> Array:
        prior = objective.problem.prior_gradient(z + factor @ u)
        return prior @ prior / 2 + objective.cost(objective.problem, residuals)

    def gradient(u: Array, objective: _Objective, z: Array) -> Array:
        return jax.jacfwd(lambda u: cost(u, residuals(u, objective, z), objective, z))(u)

    def hessian(objective: _Objective, z: Array) -> Array:
        return jax.jacfwd(gradient)(origin, objective, z)

    def outputs(objective: _Objective, z: Array) -> tuple[Array, Array]:
        jacobian, value = jax.jacfwd(lambda u: (residuals(u, objective, z),) * 2, has_aux=True)(
            origin
        )
        if strict:
            return value, hessian(objective, z)
        return value, jax.hessian(lambda u: cost(u, value + jacobian @ u, objective, z))(origin)

    _, imbalance = eqx.filter_jvp(
        lambda objective: gradient(origin, objective, z), (objective,), (change,)
    )
    dz = -factor @ jnp.linalg.solve(hessian(objective, z), imbalance)
    _, (d_residuals, d_information) = eqx.filter_jvp(outputs, (objective, z), (change, dz))
    return solution, Solution(dz, -factor @ d_information / 2, d_residuals)


def _cost(problem: Problem, residuals: Float[Array, "T m"]) -> Float[Array, ""]:
    errors = jax.vmap(whiten)(problem.rows, residuals)
    return jnp.sum(jax.vmap(problem.cost)(errors))


def _residuals(problem: Problem, z: Float[Array, " n"]) -> Float[Array, "T m"]:
    model = problem.model
    dynamic = problem.dynamic

    def step(carry: tuple[Array, Array], row: Rows) -> tuple[tuple[Array, Array], Array]:
        state, before = carry
        state, _ = model.dynamics.move(state, before, row.times, model.args)
        return (state, row.times), problem.residual(row, state[:dynamic], state[dynamic:])

    return lax.scan(step, (problem.state(z), problem.t0), problem.rows)[1]
