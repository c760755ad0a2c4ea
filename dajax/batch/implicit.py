"""Derivatives of a fit by the implicit function theorem.

At the solution the gradient g(z, theta) is zero, so dz = -inverse(Hessian) @ (dg/dtheta) dtheta.
Nothing here runs unless the fit is differentiated. It states the cost afresh, a row at a time, in a
form that JAX can differentiate to any depth.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dajax.batch.problem import Problem, Rows, whiten


class Solution(NamedTuple):
    """The unknowns, a factor of their covariance, and the residuals."""

    z: Float[Array, " n"]
    factor: Float[Array, "n n"]
    residuals: Float[Array, "T m"]


@eqx.filter_custom_jvp
def attach(problem: Problem, solution: Solution, *, strict: bool) -> Solution:
    """`solution`, as the function of `problem` that it is."""
    return solution


@attach.def_jvp
def _attach_jvp(primals: Any, tangents: Any, *, strict: bool) -> tuple[Solution, Solution]:
    (problem, found), (change, _) = primals, tangents
    solution = z, factor, _ = attach(problem, found, strict=strict)
    origin = jnp.zeros_like(z)

    # In steps of `factor` the Hessian is close to the identity.
    def residuals(u: Array, problem: Problem, z: Array) -> Array:
        return _residuals(problem, z + factor @ u)

    def cost(u: Array, residuals: Array, problem: Problem, z: Array) -> Array:
        prior, errors = (
            problem.prior_gradient(z + factor @ u),
            jax.vmap(whiten)(problem.rows, residuals),
        )
        return prior @ prior / 2 + jnp.sum(jax.vmap(problem.cost)(errors))

    def gradient(u: Array, problem: Problem, z: Array) -> Array:
        return jax.jacfwd(lambda u: cost(u, residuals(u, problem, z), problem, z))(u)

    def hessian(problem: Problem, z: Array) -> Array:
        return jax.jacfwd(gradient)(origin, problem, z)

    def outputs(problem: Problem, z: Array) -> tuple[Array, Array]:
        jacobian, value = jax.jacfwd(lambda u: (residuals(u, problem, z),) * 2, has_aux=True)(
            origin
        )
        if strict:
            return value, hessian(problem, z)
        return value, jax.hessian(lambda u: cost(u, value + jacobian @ u, problem, z))(origin)

    _, imbalance = eqx.filter_jvp(
        lambda problem: gradient(origin, problem, z), (problem,), (change,)
    )
    dz = -factor @ jnp.linalg.solve(hessian(problem, z), imbalance)
    _, (d_residuals, d_information) = eqx.filter_jvp(outputs, (problem, z), (change, dz))
    return solution, Solution(dz, -factor @ d_information / 2, d_residuals)


def _residuals(problem: Problem, z: Float[Array, " n"]) -> Float[Array, "T m"]:
    model, dynamic = problem.model, problem.dynamic

    def step(carry: tuple[Array, Array], row: Rows) -> tuple[tuple[Array, Array], Array]:
        state, before = carry
        state, _ = model.dynamics.move(state, before, row.times, model.args)
        return (state, row.times), problem.residual(row, state[:dynamic], state[dynamic:])

    return lax.scan(step, (problem.state(z), problem.t0), problem.rows)[1]
