"""The quadratic model of the cost about a point, and the steps that it suggests."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dajax.batch.problem import Problem
from dajax.batch.survey import Factored

# Integration leaves errors of about this size in the derivatives. A prior's rows have none.
_WEAKEST, _WEAKEST_WITH_PRIOR = 1e-11, 1e-15
_DAMPINGS = np.r_[0.0, np.logspace(-30, 8, 305)]


class Quadratic(NamedTuple):
    """After a step `axes @ u` of the unknowns, the cost falls by `pull @ u - u @ hessian @ u / 2`.

    The axes are those of the least-squares error ellipsoid, each one standard deviation long. So
    `hessian` is close to the identity, however badly the problem is scaled or conditioned.

    Attributes:
        axes: A column for each axis.
        strengths: The singular values of the Jacobian with unit columns; zero for an axis along
            which the data say nothing.
        pull: Minus the gradient.
        hessian: With the identity for the least-squares part.
        lengths: The norms of the Jacobian's columns.
    """

    axes: Float[Array, "n n"]
    strengths: Float[Array, " n"]
    pull: Float[Array, " n"]
    hessian: Float[Array, "n n"]
    lengths: Float[Array, " n"]

    @property
    def seen(self) -> Bool[Array, " n"]:
        return self.strengths > 0

    @property
    def distance(self) -> Float[Array, ""]:
        """To the minimum, in standard deviations."""
        return jnp.linalg.norm(self.pull)

    @property
    def seen_axes(self) -> Float[Array, "n n"]:
        return jnp.where(self.seen[None, :], self.axes, 0.0)

    def factor(self) -> Float[Array, "n n"]:
        """Of the inverse Hessian in the unknowns. NaN unless the point is a minimum."""
        values, vectors = jnp.linalg.eigh(self.hessian)
        return self.axes @ vectors * values[None, :] ** -0.5

    def step(self, radius: Array, near: Array) -> tuple[Float[Array, " n"], Array, Array]:
        """Levenberg and Marquardt's step within `radius`, its length and the fall that it promises.

        Second derivatives mislead far from the minimum, so unless it is `near` they count only
        while they are a modest correction.
        """
        strengths = jnp.where(self.seen, self.strengths, 1.0)
        penalties = _DAMPINGS[:, None] / strengths[None, :] ** 2
        lengths = jnp.linalg.norm((self.pull / strengths)[None, :] / (1 + penalties), axis=1)
        chosen = jnp.minimum(jnp.sum(lengths > radius), len(lengths) - 1)
        values = jnp.linalg.eigvalsh(self.hessian)
        trusted = jnp.where(near, values[0] > 1e-3, (values[0] > 0.5) & (values[-1] < 2))
        hessian = jnp.where(trusted, self.hessian, jnp.eye(len(values)))
        u = jnp.linalg.solve(hessian + jnp.diag(penalties[chosen]), self.pull)
        return self.axes @ u, lengths[chosen], self.pull @ u - u @ hessian @ u / 2


def from_factored(problem: Problem, factored: Factored) -> Quadratic:
    triangle = jnp.where(jnp.isfinite(factored.triangle).all(), factored.triangle, 0.0)
    lengths = jnp.linalg.norm(triangle[:, :-1], axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1.0)
    left, values, right = jnp.linalg.svd(triangle[:, :-1] / lengths[None, :])
    seen = values > jnp.where(problem.has_prior, _WEAKEST_WITH_PRIOR, _WEAKEST)
    left = jnp.where(seen[None, :], left, 0.0)
    return Quadratic(
        axes=right.T / jnp.outer(lengths, jnp.where(seen, values, 1.0)),
        strengths=jnp.where(seen, values, 0.0),
        pull=-triangle[:, -1] @ left,
        hessian=jnp.eye(problem.size) + left.T @ factored.noise_bend @ left,
        lengths=lengths,
    )


def blank_quadratic(size: int) -> Quadratic:
    return Quadratic(jnp.eye(size), jnp.ones(size), jnp.zeros(size), jnp.eye(size), jnp.ones(size))
