"""The covariance and the update of an estimate that cannot tell whether a jump has happened yet.

A filter follows one branch of the motion: the ball is about to bounce, or has just done so. If the
estimate is k standard deviations from the event's surface, the truth is on the other branch with
the probability p = Phi(-k), and then differs by the whole jump d. So the mean square error is

    P + p d d',

which is what a result reports. The belief that the filter carries keeps P. That is right for it,
because the two branches join again once both have passed the surface.

A sensor may see the jump itself. A row from the other branch then has the jump as its innovation,
which an update would take for a huge error of the whole state. So such a row is left out, and p is
one there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.linalg import safe_sqrt, solve_lower, triangularize
from dajax._base.trees import frozen
from dajax._base.types import Time
from dajax.filters.mixture.belief import MixturePrediction
from dajax.filters.particles.belief import ParticleBelief
from dajax.filters.safeguards.screening import confirmed, local_nis
from dajax.filters.safeguards.surfaces import JumpSurface, surfaces_at
from dajax.model import Measurement, Model
from dajax.spaces import Chart

# Beyond this many standard deviations from a surface, the other branch is ignored.
_FARTHEST = 8.0
# A row is left out if twice the logarithm of the odds on the other branch exceeds this.
_EVIDENCE = 4.0
_UNDOING_STEPS = 3


class _Branch(NamedTuple):
    """Another branch: its distance k, infinite if it does not apply, and the jump d to it."""

    distance: Float[Array, ""]
    step: Float[Array, " d"]


def with_other_branches(
    model: Model, time: Time, mean: Array, chol: Float[Array, "d d"], rejected: Bool[Array, ""]
) -> Float[Array, "d d"]:
    """A factor of the covariance, with the error that a jump close to this time may cause."""
    if not surfaces_at(model, time, None):
        return chol
    chart = Chart.at(model.space, mean)
    errors = []
    for distance, step in _branches(surfaces_at(model, time, chart), chart.offset, chol):
        near = distance < _FARTHEST
        probability = jnp.where(rejected, 1.0, _normal_tail(jnp.where(near, distance, 0.0)))
        errors.append(jnp.where(near, jnp.sqrt(probability) * step, 0.0))
    return triangularize(jnp.column_stack([chol, *errors]))


def is_of_other_branch(
    surfaces: list[JumpSurface], belief: Any, measurement: Measurement
) -> Bool[Array, ""] | None:
    """Whether a row shows the truth to be on another branch, or None if there can be none."""
    # Particles lie on both branches, and the row weighs them as it should.
    if not surfaces or isinstance(belief, ParticleBelief):
        return None
    surfaces, mean, chol, row = frozen((surfaces, belief.mean, belief.chol, measurement))
    distances, steps = map(jnp.stack, zip(*_branches(surfaces, mean, chol), strict=True))

    def other_is_likelier(points: Array) -> Array:
        costs = jax.vmap(lambda x: local_nis(row, None, x, chol))(points)
        own = costs[: -len(steps)].min()
        return jnp.any(costs[-len(steps) :] + distances**2 + _EVIDENCE < own)

    centers = mean[None]
    if isinstance(belief, MixturePrediction):  # one of its components may be on that branch
        weights, polynomials = frozen((belief.weights, belief.quadratics.polynomial))
        centers = jnp.where(weights[:, None] > 0, polynomials[:, :, 0], centers)
    points = jnp.vstack([centers, mean[None] + steps])
    return confirmed(jnp.any(distances < _FARTHEST), other_is_likelier, points)


def has_other_branch(surfaces: list[JumpSurface], mean: Array, chol: Array) -> Bool[Array, ""]:
    """Whether the truth may be on the other side of a jump from this estimate."""
    branches = _branches(*frozen((surfaces, mean, chol)))
    return jnp.array([branch.distance < _FARTHEST for branch in branches]).any()


def _branches(surfaces: list[JumpSurface], e: Array, chol: Array) -> list[_Branch]:
    """The other branches of an estimate at the coordinates e: two for each surface."""
    return [find(x, e, chol) for x in surfaces for find in (_beside_surface, _before_reset)]


def _beside_surface(surface: JumpSurface, e: Float[Array, " d"], chol: Array) -> _Branch:
    """The other branch of an estimate that is close to the surface."""
    distance = _distance(surface, e, chol)

    def branch() -> _Branch:
        side = jnp.sign(surface.condition(e))
        rate, rate_after, _ = lax.stop_gradient(surface.passage(e))
        approaches = side * rate < 0
        # A path that leaves the surface has either come through it, or been turned back by it.
        has_jumped = surface.fires(-side) | (surface.fires(side) & (rate * rate_after < 0))
        jump = surface.jumped(e) - e
        step = jnp.where(approaches, jump, _undone(surface, e, jump))
        applies = jnp.where(approaches, surface.fires(side), has_jumped)
        return _Branch(jnp.where(applies, distance, jnp.inf), jnp.where(applies, step, 0.0))

    return lax.cond(distance < _FARTHEST, branch, lambda: _Branch(distance, jnp.zeros_like(e)))


def _before_reset(surface: JumpSurface, e: Float[Array, " d"], chol: Array) -> _Branch:
    """The other branch of an estimate that a jump has just moved away from the surface."""

    def undone(surface: JumpSurface, e: Array) -> Array:
        """The state that would be here, had the jump at its own crossing not happened."""

        def improve(earlier: Array, _: None) -> tuple[Array, None]:
            point = surface.onto_surface(earlier)
            return e - (surface.jumped(point) - point), None

        return lax.scan(improve, e, length=_UNDOING_STEPS)[0]

    def branch() -> _Branch:
        earlier = undone(surface, e)
        return _Branch(_distance(surface, earlier, chol), earlier - e)

    # Far from any jump the iteration may go anywhere, so it is first run without derivatives.
    fixed, mean, factor = frozen((surface, e, chol))
    earlier = undone(fixed, mean)
    distance = _distance(fixed, earlier, factor)
    rate, _, _ = fixed.passage(earlier)
    # A jump that leaves the state on the surface is the case of `_beside_surface`.
    has_left = 2 * distance < _distance(fixed, mean, factor)
    applies = fixed.fires(-jnp.sign(rate)) & (distance < _FARTHEST) & has_left
    return lax.cond(applies, branch, lambda: _Branch(jnp.array(jnp.inf, float), jnp.zeros_like(e)))


def _distance(surface: JumpSurface, e: Float[Array, " d"], chol: Array) -> Float[Array, ""]:
    """How many standard deviations e is from the surface, or infinity if it is known exactly."""
    std = safe_sqrt(jnp.sum((jax.jacfwd(surface.condition)(e) @ chol) ** 2))
    return jnp.where(std > 0, jnp.abs(surface.condition(e)) / jnp.where(std > 0, std, 1.0), jnp.inf)


def _undone(
    surface: JumpSurface, e: Float[Array, " d"], jump: Float[Array, " d"]
) -> Float[Array, " d"]:
    """The shortest step from e to a state whose jump leads to e, by one step of Newton's method."""
    jacobian = jax.jacfwd(surface.jumped)(e)
    factor = triangularize(jacobian)
    return -solve_lower(factor, jump) @ solve_lower(factor, jacobian)


def _normal_tail(k: Float[Array, ""]) -> Float[Array, ""]:
    """Phi(-k), to within 6%: the upper bound 7.1.13 of Abramowitz and Stegun's handbook.

    The error function itself would keep a filter's loop from compiling as one kernel.
    """
    return np.sqrt(2 / np.pi) * jnp.exp(-(k**2) / 2) / (k + jnp.sqrt(k**2 + 8 / np.pi))
