"""The covariance that a diffusion adds, as more entries of the state.

Along the path it obeys the Lyapunov equation `Q' = F Q + Q F.T + G G.T`, and at an event it is
transformed by the saltation matrix. If G depends on the state, Itô's formula adds to second order
`Q : Hessian(G G.T) / 2`, by which the noise feeds on the spread that it has made itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dajax._jaxpr.tracing import opened
from dajax.spaces import Space
from dajax.spaces.space import minus, plus, tangent_basis

Function = Callable[[Array], Array]


class Lyapunov(NamedTuple):
    """The equation of Q.

    Attributes:
        size: The number of states that diffuse, which come first.
        source: G as a function of z, the state followed by the time.
        unit: Q is held in units of this squared, to keep it clear of the solver's `atol`.
        direction: The sign of the time's change. Backwards too, noise adds to the covariance.
        second_order: Whether to add the term of Itô's formula.
        curved: What a space adds, if its errors are not vectors.
    """

    size: int
    source: Function
    unit: Float[Array, ""]
    direction: Float[Array, ""]
    second_order: bool
    curved: "Curved | None" = None

    def rate(
        self, field: Function, w: Float[Array, " z+size*size"]
    ) -> Float[Array, " z+size*size"]:
        """The rate of w, which holds z and then Q. The rate of z itself is `field`."""
        z = w[: -(self.size**2)]
        cov = w[-(self.size**2) :].reshape(self.size, self.size)
        # F Q comes from a derivative of the field along each column of Q.
        columns = jnp.pad(cov, ((0, 0), (0, len(z) - self.size)))
        rate, moved = jax.vmap(lambda dz: jax.jvp(field, (z,), (dz,)), 0, (None, 0))(columns)

        def intensity(z: Array) -> Array:
            return self.source(z) @ self.source(z).T

        def beside(v: Array) -> Array:
            """The intensity `G G.T` at the point that is v away from z."""
            if self.curved is None:
                return intensity(z + v)
            return intensity(jnp.append(self.curved.retract(z[:-1], v[:-1]), z[-1]))

        def second(axis: Array, column: Array) -> Array:
            """The intensity's second derivative along one axis and its column of Q."""
            return jax.jvp(lambda v: jax.jvp(beside, (v,), (axis,))[1], (0 * z,), (column,))[1]

        added = intensity(z) / self.unit**2
        if self.second_order:
            added += jax.vmap(second)(jnp.eye(self.size, len(z)), columns).sum(axis=0) / 2
        if self.curved is not None:
            basis = self.curved.lift(z[:-1])
            added = basis @ added @ basis.T
        moved = moved[:, : self.size]
        return jnp.append(rate, moved + moved.T + self.direction * added)

    def transformed(self, cov: Float[Array, " size*size"], matrix: Float[Array, "z z"]) -> Array:
        """Carry Q through an event whose saltation matrix is given."""
        matrix = matrix[: self.size, : self.size]
        return jnp.ravel(matrix @ cov.reshape(matrix.shape) @ matrix.T)


class Curved(NamedTuple):
    """The functions that a diffusion needs on a curved space.

    Attributes:
        lift: The matrix that takes G's rows to the state's entries.
        retract: The point of the space that a change of those entries leads to.
    """

    lift: Function
    retract: Callable[[Array, Array], Array]

    @staticmethod
    def of(space: Space | None, parameters: int, x: Float[Array, " n"]) -> "Curved":
        """Build the functions for a state like `x`, as pytrees of the values they close over."""

        def retract(x: Array, change: Array) -> Array:
            return plus(space, x, jax.jvp(lambda y: minus(space, y, x), (x,), (change,))[1])

        return Curved(opened(lambda x: lift(space, parameters, x), x), opened(retract, x, x))


def lift(space: Space | None, parameters: int, x: Float[Array, " n"]) -> Float[Array, "x errors"]:
    """The change of the state with each error, without the last `parameters` of both."""
    basis = tangent_basis(space, x)
    return basis[: basis.shape[0] - parameters, : basis.shape[1] - parameters]
