"""The quadratic model of the cost about a point, and its Levenberg-Marquardt step.

The model is held in the singular vectors of the square-root information matrix, with its columns
scaled to unit length. The small singular values then show what is unobservable, in any units.

Bounds leave the model as it is. An unknown on a bound that the gradient presses against is held,
and the step holds any other that it would take past its bound.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from dajax._base.box import bounded_step, held_directions
from dajax.batch.information import SquareRootInformation
from dajax.model.bounds import Bounds

# An axis is observable if its singular value is above this. Integration leaves errors of about that
# size in the derivatives, but a prior's rows have none.
_WEAKEST = 1e-11
_WEAKEST_WITH_PRIOR = 1e-15
# The values that the Levenberg-Marquardt parameter may take: zero, and eight in each decade.
_DAMPINGS = np.r_[0.0, np.logspace(-30, 8, 305)]
# A Hessian is clearly positive if its eigenvalues are above this.
_LEAST_CURVATURE = 1e-3
# A step covers at most this share of the way to a bound that is over a standard deviation away,
# and this share of the range between two bounds.
_TOWARDS_BOUND = 0.9
_ACROSS_RANGE = 0.2
# The damping is sought in at most this many steps. Meanwhile a direction that is held has this many
# times its own weight.
_MOST_DAMPINGS = 30
_STIFF = 1e4
# An unknown is undetermined if it has at least this share in an axis that is not observable.
_UNDETERMINED = 1e-6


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
        predicts: Whether each unknown moves any prediction.
        held: Which unknowns are held on a bound.
        blocked: The part of `descent` that would move those.
    """

    axes: Float[Array, "n n"]
    singular_values: Float[Array, " n"]
    descent: Float[Array, " n"]
    hessian: Float[Array, "n n"]
    column_norms: Float[Array, " n"]
    predicts: Bool[Array, " n"]
    held: Bool[Array, " n"]
    blocked: Float[Array, " n"]

    @property
    def observable(self) -> Bool[Array, " n"]:
        """Whether each axis is observable."""
        return self.singular_values > 0

    @property
    def decrement(self) -> Float[Array, ""]:
        """The Gauss-Newton decrement: the distance to the minimum, in standard deviations."""
        return jnp.linalg.norm(self.descent - self.blocked)

    @property
    def observable_axes(self) -> Float[Array, "n n"]:
        """The axes, with zeros in place of those that are not observable."""
        return jnp.where(self.observable[None, :], self.axes, 0.0)

    def with_term(self, term: Float[Array, "n n"]) -> "Quadratic":
        """Add the symmetric part of `term` to the Hessian."""
        return self._replace(hessian=self.hessian + (term + term.T) / 2)

    def undetermined(self, rows: Float[Array, "k n"]) -> Bool[Array, " k"]:
        """Which of these linear functions of the unknowns an unobservable axis would change."""
        changes = jnp.linalg.norm(rows @ (self.axes - self.observable_axes), axis=1)
        return changes > _UNDETERMINED * jnp.linalg.norm(rows / self.column_norms[None, :], axis=1)

    def at_bounds(self, z: Float[Array, " n"], bounds: Bounds | None) -> "Quadratic":
        """The model at z, with the unknowns held that the gradient presses against a bound."""
        if bounds is None:
            return self
        # This has the signs of the negative gradient in the unknowns.
        downhill = self.axes @ (self.singular_values**2 * self.descent)
        held = ((z <= bounds.lower) & (downhill <= 0)) | ((z >= bounds.upper) & (downhill >= 0))
        normals, _ = held_directions(self.axes, held)
        return self._replace(held=held, blocked=normals @ self.descent @ normals)

    def towards_middle(self, z: Float[Array, " n"], bounds: Bounds) -> Float[Array, " n"]:
        """Where a minimum at z would move under a prior with the mean and variance of the bounds.

        Only the directions that the data hardly determine move far.
        """
        ranges = bounds.upper - bounds.lower
        is_between = jnp.isfinite(ranges)
        weights = jnp.where(is_between, 12**0.5 / ranges, _WEAKEST * self.column_norms)
        pull = jnp.where(is_between, (bounds.lower + bounds.upper) / 2 - z, 0.0)
        data = jnp.outer(self.singular_values, self.column_norms) ** 2 * self.axes.T
        q, r = jnp.linalg.qr(jnp.concatenate([data, jnp.diag(weights)]))
        return jnp.clip(z + solve_triangular(r, (weights * pull) @ q[len(z) :]), *bounds)

    def root(self, bounded: bool) -> Float[Array, "n n"]:
        """A factor of the inverse Hessian along the axes. NaN unless the point is a minimum.

        At a minimum on a bound the Hessian need be positive only along that bound. If it is not so
        elsewhere, its least-squares part stands in for it.
        """
        root = inverse_root(self.hessian)
        if not bounded:
            return root
        eye = jnp.eye(len(root))
        normals, _ = held_directions(self.axes, self.held)
        free = eye - normals.T @ normals
        is_minimum = jnp.isfinite(inverse_root(free @ (self.hessian - eye) @ free + eye)).all()
        margin = jnp.linalg.cholesky(self.hessian - _LEAST_CURVATURE * eye)
        is_flat = self.held.any() & is_minimum & ~jnp.isfinite(margin).all()
        return jnp.where(is_flat, eye, root)

    def step(
        self,
        z: Float[Array, " n"],
        bounds: Bounds | None,
        radius: Array,
        reach: Float[Array, " n"],
        across: Float[Array, " n"],
        near: Array,
    ) -> tuple[Float[Array, " n"], Array, Array]:
        """Where the Levenberg-Marquardt step from z ends, its length and its predicted reduction.

        Second derivatives mislead far from the minimum, so unless it is `near` they count only
        while they are a modest correction to the Gauss-Newton Hessian.

        The radius is in units of each unknown's effect on the data, so one that has hardly any
        would leap far away and stay there. So the step also keeps to a second trust region, an
        ellipsoid whose axes are the `reach` of each unknown. It is at right angles to the change
        `across`, if that is not zero.
        """
        descent = self.descent - self.blocked
        # The step's length is found for each damping at once, and the least that fits is chosen.
        singular_values = jnp.where(self.observable, self.singular_values, 1.0)
        penalties = _DAMPINGS[:, None] / singular_values[None, :] ** 2
        lengths = jnp.linalg.norm((descent / singular_values)[None, :] / (1 + penalties), axis=1)
        chosen = jnp.minimum(jnp.sum(lengths > radius), len(lengths) - 1)
        eye = jnp.eye(len(self.hessian))
        # The correction is modest if the Hessian's eigenvalues are between 1/2 and 2; near the
        # minimum they need only be clearly positive. A finite Cholesky factor shows each bound.
        margins = jnp.stack(
            [self.hessian - jnp.where(near, _LEAST_CURVATURE, 0.5) * eye, 2 * eye - self.hessian]
        )
        above, below = jnp.isfinite(jnp.linalg.cholesky(margins)[:, -1, -1])
        hessian = jnp.where(above & (near | below), self.hessian, eye)
        if bounds is not None:
            reach = jnp.minimum(reach, _ACROSS_RANGE * (bounds.upper - bounds.lower))
        root = self._damped_root(hessian + eye * penalties[chosen][None, :], reach, across)
        u, end = self._within(z, bounds, root, descent @ root)
        length = jnp.linalg.norm(u / singular_values)
        return end, length, descent @ u - u @ hessian @ u / 2

    def _damped_root(self, hessian: Array, reach: Array, across: Array) -> Float[Array, "n n"]:
        """A factor of the inverse Hessian, with the damping added that keeps a step within reach.

        Newton's method finds that damping, as in Moré, "The Levenberg-Marquardt Algorithm:
        Implementation and Theory" (1978). The rows differ too much in size to be squared.
        """
        upper = jnp.linalg.cholesky(hessian).T
        normal = across * self.column_norms
        normal = normal / jnp.maximum(jnp.linalg.norm(normal), 1e-150) * _STIFF * self.column_norms
        scaled = jnp.where(self.held[:, None], 0.0, self.axes / reach[:, None])
        stiff = (_STIFF * self.held * self.column_norms)[:, None] * self.axes

        def improve(state: Any) -> Any:
            count, damping, _, _ = state
            rows = jnp.concatenate(
                [stiff + jnp.sqrt(damping) * scaled, upper, (normal @ self.axes)[None]]
            )
            root = solve_triangular(jnp.linalg.qr(rows, "r"), jnp.eye(len(reach)))
            step = scaled @ root @ ((self.descent - self.blocked) @ root)
            length = jnp.linalg.norm(step)
            damping += (length - 1) / jnp.sum((step / length @ scaled @ root) ** 2)
            return count + 1, damping, root, length

        def is_too_long(state: Any) -> Array:
            return (state[3] > 1.2) & (state[0] < _MOST_DAMPINGS)

        return lax.while_loop(is_too_long, improve, (0, 0.0, upper, jnp.inf))[2]

    def _within(
        self, z: Array, bounds: Bounds | None, root: Array, target: Array
    ) -> tuple[Array, Array]:
        """Cut the step `root @ target` to the bounds. Give it along the axes, and give its end."""
        if bounds is None:
            return root @ target, z + self.axes @ (root @ target)
        rooms = [jnp.where(self.held, 0.0, bound - z) for bound in bounds]
        allowed = [
            jnp.where(jnp.abs(x) * self.column_norms > 1, _TOWARDS_BOUND * x, x) for x in rooms
        ]
        u, change = bounded_step(self.axes @ root, target, *allowed)
        end = z + change
        for bound in bounds:  # the sum may miss a bound by a rounding error
            end = jnp.where(change == bound - z, bound, end)
        return root @ u, jnp.clip(end, *bounds)


def from_information(information: SquareRootInformation, has_prior: Bool[Array, ""]) -> Quadratic:
    """Build the quadratic model from the square-root information matrix."""
    r = jnp.where(jnp.isfinite(information.r).all(), information.r, 0.0)
    column_norms = jnp.linalg.norm(r[:, :-1], axis=0)
    column_norms = jnp.where(column_norms > 0, column_norms, 1.0)
    left, values, right = jnp.linalg.svd(r[:, :-1] / column_norms[None, :])
    observable = values > jnp.where(has_prior, _WEAKEST_WITH_PRIOR, _WEAKEST)
    left = jnp.where(observable[None, :], left, 0.0)
    quadratic = blank_quadratic(len(r))._replace(
        axes=right.T / jnp.outer(column_norms, jnp.where(observable, values, 1.0)),
        singular_values=jnp.where(observable, values, 0.0),
        descent=-r[:, -1] @ left,
        column_norms=column_norms,
        predicts=information.predicts,
    )
    return quadratic.with_term(information.noise_term(quadratic.observable_axes, left))


def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A factor of the inverse, which is NaN unless the matrix is positive definite."""
    factor = jnp.linalg.cholesky(matrix)
    return solve_triangular(factor, jnp.eye(len(matrix)), lower=True).T


def blank_quadratic(size: int) -> Quadratic:
    """A placeholder, to start a loop with."""
    eye = jnp.eye(size)
    zeros = jnp.zeros(size)
    return Quadratic(eye, zeros + 1, zeros, eye, zeros + 1, zeros == 0, zeros != 0, zeros)
