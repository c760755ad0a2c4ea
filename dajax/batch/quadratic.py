"""The quadratic model of the cost about a point, and its Levenberg-Marquardt step.

The model is held in the singular vectors of the square-root information matrix, with its columns
scaled to unit length. The small singular values then show what is unobservable, in any units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dajax.batch.information import SquareRootInformation
from dajax.batch.problem import FitProblem

# An axis is observable if its singular value is above this. Integration leaves errors of about that
# size in the derivatives, but a prior's rows have none.
_WEAKEST = 1e-11
_WEAKEST_WITH_PRIOR = 1e-15
# The values that the Levenberg-Marquardt parameter may take: zero, and eight in each decade.
_DAMPINGS = np.r_[0.0, np.logspace(-30, 8, 305)]


class Quadratic(NamedTuple):
    """The quadratic model of the cost about a point.

    A step `axes @ u` of the unknowns reduces the cost by `descent @ u - u @ hessian @ u / 2`.

    The axes are those of the least-squares error ellipsoid, each one standard deviation long. So
    `hessian` is close to the identity, however badly the problem is scaled or conditioned.

    Attributes:
        axes: A column for each axis.
        singular_values: Those of the Jacobian with unit columns; zero for an unobservable axis.
        descent: The negative gradient.
        hessian: The identity, which is its Gauss-Newton part, plus any second-derivative terms.
        column_norms: The norms of the Jacobian's columns.
    """

    axes: Float[Array, "n n"]
    singular_values: Float[Array, " n"]
    descent: Float[Array, " n"]
    hessian: Float[Array, "n n"]
    column_norms: Float[Array, " n"]

    @property
    def observable(self) -> Bool[Array, " n"]:
        """Whether each axis is observable."""
        return self.singular_values > 0

    @property
    def decrement(self) -> Float[Array, ""]:
        """The Gauss-Newton decrement: the distance to the minimum, in standard deviations."""
        return jnp.linalg.norm(self.descent)

    @property
    def observable_axes(self) -> Float[Array, "n n"]:
        """The axes, with zeros in place of those that are not observable."""
        return jnp.where(self.observable[None, :], self.axes, 0.0)

    def factor(self) -> Float[Array, "n n"]:
        """A factor of the inverse Hessian in the unknowns. NaN unless the point is a minimum."""
        return self.axes @ _inverse_root(self.hessian)

    def step(self, radius: Array, near: Array) -> tuple[Float[Array, " n"], Array, Array]:
        """The Levenberg-Marquardt step within `radius`, its length and its predicted reduction.

        Second derivatives mislead far from the minimum, so unless it is `near` they count only
        while they are a modest correction to the Gauss-Newton Hessian.
        """
        # The step's length is found for each damping at once, and the least that fits is chosen.
        singular_values = jnp.where(self.observable, self.singular_values, 1.0)
        penalties = _DAMPINGS[:, None] / singular_values[None, :] ** 2
        lengths = jnp.linalg.norm(
            (self.descent / singular_values)[None, :] / (1 + penalties), axis=1
        )
        chosen = jnp.minimum(jnp.sum(lengths > radius), len(lengths) - 1)
        eye = jnp.eye(len(self.hessian))
        # The correction is modest if the Hessian's eigenvalues are between 1/2 and 2; near the
        # minimum they need only be clearly positive. A finite Cholesky factor shows each bound.
        margins = jnp.stack(
            [self.hessian - jnp.where(near, 1e-3, 0.5) * eye, 2 * eye - self.hessian]
        )
        above, below = jnp.isfinite(jnp.linalg.cholesky(margins)[:, -1, -1])
        hessian = jnp.where(above & (near | below), self.hessian, eye)
        root = _inverse_root(hessian + eye * penalties[chosen][None, :])
        u = root @ (self.descent @ root)
        return self.axes @ u, lengths[chosen], self.descent @ u - u @ hessian @ u / 2


def from_information(problem: FitProblem, information: SquareRootInformation) -> Quadratic:
    """Build the quadratic model from the square-root information matrix."""
    r = jnp.where(jnp.isfinite(information.r).all(), information.r, 0.0)
    column_norms = jnp.linalg.norm(r[:, :-1], axis=0)
    column_norms = jnp.where(column_norms > 0, column_norms, 1.0)
    left, values, right = jnp.linalg.svd(r[:, :-1] / column_norms[None, :])
    observable = values > jnp.where(problem.has_prior, _WEAKEST_WITH_PRIOR, _WEAKEST)
    left = jnp.where(observable[None, :], left, 0.0)
    return Quadratic(
        axes=right.T / jnp.outer(column_norms, jnp.where(observable, values, 1.0)),
        singular_values=jnp.where(observable, values, 0.0),
        descent=-r[:, -1] @ left,
        hessian=jnp.eye(problem.size) + left.T @ information.noise_hessian @ left,
        column_norms=column_norms,
    )


def _inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A factor of the inverse, which is NaN unless the matrix is positive definite."""
    factor = jnp.linalg.cholesky(matrix)
    return jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(matrix)), lower=True).T


def blank_quadratic(size: int) -> Quadratic:
    """A placeholder, to start a loop with."""
    return Quadratic(jnp.eye(size), jnp.ones(size), jnp.zeros(size), jnp.eye(size), jnp.ones(size))
