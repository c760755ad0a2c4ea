"""The unknowns z of a fit: the state that they stand for, their prior and their bounds.

    state = plus(origin, basis @ z),    prior's cost = |root @ z|**2 / 2

Under a prior, `basis` is its factor and z is standard normal. So what the prior fixes cannot move,
and no covariance is inverted. Bounds need each unknown to move one entry alone. With them `basis`
is diagonal, and `root` holds the prior's correlations.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import Status, status_if
from dajax._base.linalg import regular, safe_sqrt, solve_lower
from dajax.model.bounds import Bounds, error_bounds, plain_entries
from dajax.spaces import Chart, Space
from dajax.spaces.space import is_flat, magnitudes, minus, plus

# An entry is on a bound if it misses it by no more than this share of the numbers that led there.
_ROUNDING = 4 * float(np.finfo(float).eps)


class FitGuess(NamedTuple):
    """Where a fit starts, and its prior.

    A plain guess and a prior have the same structure, so they share a compiled program.

    Attributes:
        origin: The guess, or the prior's mean.
        basis: The prior's Cholesky factor, or the identity; with zeros for what is held fixed.
        has_prior: Whether there is a prior.
    """

    origin: Float[Array, " n"]
    basis: Any
    has_prior: Any


class Unknowns(eqx.Module):
    """The map from the unknowns to the state, as at the top of this module.

    Attributes:
        guess: The unknowns of the guess.
        limits: The bounds on the state's entries, which are infinite for those that are fixed.
        bounds: The same bounds, on the unknowns.
    """

    space: Space | None
    origin: Float[Array, " n"]
    guess: Float[Array, " d"]
    basis: Float[Array, "d d"]
    root: Float[Array, "d d"]
    has_prior: Bool[Array, ""]
    limits: Bounds | None
    bounds: Bounds | None

    def __init__(self, guess: FitGuess, space: Space | None, limits: Bounds | None = None) -> None:
        self.space = space
        state, basis, self.has_prior = guess
        self.origin = state
        self.guess = jnp.zeros(len(basis))
        if space is None:
            # Measured from the guess, an entry that ends far smaller would lose its digits.
            self.origin = jnp.where(self.has_prior | ~jnp.any(basis, axis=0), state, 0.0)
            self.guess = state - self.origin
        if limits is None:
            # An unknown that moves nothing gets a prior, which keeps the information regular.
            self.basis = basis
            self.root = jnp.diag(1.0 * (self.has_prior | ~jnp.any(basis, axis=0)))
            self.limits = self.bounds = None
            return
        std = safe_sqrt(jnp.sum(basis**2, axis=1))
        free = std > 0
        units = jnp.where(free, std, 1.0)
        correlation = basis / units[:, None] + jnp.diag(1.0 * ~free)
        # A prior that ties entries together exactly has no inverse, and fails the fit by a NaN.
        inverse = solve_lower(correlation, jnp.eye(len(std)))
        inverse *= jnp.where(regular(correlation).all(), 1.0, jnp.nan)
        self.basis = jnp.diag(std)
        self.root = jnp.where(self.has_prior, inverse, jnp.diag(1.0 * ~free))
        entries, errors = plain_entries(space, len(self.origin))
        movable = jnp.zeros(len(self.origin), bool).at[entries].set(free[errors])
        self.limits = Bounds(
            jnp.where(movable, limits.lower, -jnp.inf), jnp.where(movable, limits.upper, jnp.inf)
        )
        room = error_bounds(self.limits, space, self.origin)
        # An infinite bound is kept out of the quotient, whose derivative it would make NaN.
        self.bounds = Bounds(
            *(jnp.where(jnp.isinf(x), x, jnp.where(jnp.isinf(x), 0.0, x) / units) for x in room)
        )

    @property
    def size(self) -> int:
        """The number of unknowns, which on a space may be fewer than the state's entries."""
        return len(self.basis)

    @property
    def estimated(self) -> Float[Array, ""]:
        """How many unknowns the data alone must determine."""
        return jnp.sum(1.0 * (jnp.diagonal(self.root) == 0))

    @property
    def status(self) -> Int[Array, ""]:
        """`INVALID_INPUT` if bounds are combined with a prior that ties entries together."""
        return status_if(jnp.isnan(self.root).any(), Status.INVALID_INPUT)

    def state(self, z: Float[Array, " d"]) -> Float[Array, " n"]:
        """The state at `t0` that the unknowns stand for."""
        state = plus(self.space, self.origin, self.basis @ z)
        # An entry within rounding of a bound is put on it, since the model may end there.
        for bound in self.limits or ():
            gap = bound - state
            is_on = jnp.abs(gap) <= _ROUNDING * (jnp.abs(self.origin) + jnp.abs(state))
            state += lax.stop_gradient(jnp.where(is_on, gap, 0.0))
        return state

    def of_state(self, state: Float[Array, " n"]) -> Float[Array, " d"]:
        """The unknowns within the bounds that come closest to a state."""
        return self.within(solve_lower(self.basis, minus(self.space, state, self.origin)))

    def within(self, z: Float[Array, " d"]) -> Float[Array, " d"]:
        """The nearest unknowns that are within the bounds."""
        return z if self.bounds is None else jnp.clip(z, *self.bounds)

    def magnitudes(self, z: Float[Array, " d"]) -> Float[Array, " d"]:
        """The state's entries in the units of the unknowns, and zero for those that are fixed."""
        std = jnp.linalg.norm(self.basis, axis=1)
        return magnitudes(self.space, self.state(z)) / jnp.where(std > 0, std, jnp.inf)

    def on_bounds(self, state: Float[Array, " n"]) -> Bool[Array, " n"]:
        """Which entries of a state are on a bound."""
        if self.limits is None:
            return jnp.zeros(len(state), bool)
        return (state <= self.limits.lower) | (state >= self.limits.upper)

    def sensitivity(self, z: Float[Array, " d"]) -> Float[Array, "n d"]:
        """The derivative of `state`."""
        return self.basis if is_flat(self.space) else jax.jacfwd(self.state)(z)

    def errors(self, z: Float[Array, " d"], change: Float[Array, "d *k"]) -> Float[Array, "d *k"]:
        """A change of the unknowns, or a factor of their covariance, as errors at the state."""
        chart = Chart(self.space, self.origin, jnp.zeros(self.size))
        return chart.reset(self.basis @ z).to_errors(self.basis @ change)

    def prior_cost(self, z: Float[Array, " d"]) -> Float[Array, ""]:
        """The prior's term of the cost."""
        return jnp.sum((self.root @ z) ** 2) / 2

    def prior_rows(self, z: Float[Array, " d"]) -> Float[Array, "d d+1"]:
        """The prior as rows of least squares, with their residuals as a last column."""
        return jnp.column_stack([self.root, self.root @ z])
