"""Two uncertain orbits in two-body motion, and their relative state where they overlap most.

Each is Gaussian in its equinoctial elements, so both are functions of twelve standard normal
deviations z. The relative state is linearised not at z = 0 but at the least z that brings the two
into contact, which Gauss-Newton finds. See Hall, "Expected Collision Rates for Tracked Satellites"
(2021).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax.astro.conjunction.ball import Scalar, nearest
from dajax.astro.constants import EARTH_GM, EARTH_RADIUS
from dajax.astro.geometry.equinoctial import coast, to_state

# Beyond this many standard deviations a density is below the least float.
FARTHEST = 39.0
_OVERLAP_STEPS = 8
_PEAK_STEPS = 16
_APPROACH_STEPS = 8
# The fraction of the orbits' curvature by which `_damped` widens the covariance.
_DAMPING = 0.05
# An overlap has converged if its last step is shorter than this many standard deviations.
_STEP_TOLERANCE = 0.05


class RelativeState(NamedTuple):
    """The secondary's state minus the primary's, linearised as `mean + factor @ z`."""

    mean: Float[Array, "6"]
    factor: Float[Array, "6 12"]


class Pair(NamedTuple):
    """Two orbits and their hard-body radius.

    Attributes:
        elements: Each object's equinoctial elements at time zero. The first is the mean motion.
        factors: The factors of their covariances.
        senses: Whether each set of elements is the prograde or the retrograde one.
        radius: The distance at which the objects touch.
    """

    elements: Float[Array, "2 6"]
    factors: Float[Array, "2 6 6"]
    senses: Float[Array, "2"]
    radius: Scalar

    def states(self, time: Scalar) -> Float[Array, "2 6"]:
        """The position and the velocity of each mean orbit at `time`."""
        return jax.vmap(lambda x, sense: to_state(coast(x, time), sense))(
            self.elements, self.senses
        )

    def linearised(self, z: Float[Array, "12"], time: Scalar) -> RelativeState:
        """The relative state at `time`, linearised about the deviations z."""

        def one(elements: Array, factor: Array, sense: Array, z: Array) -> tuple[Array, Array]:
            def state(elements: Array) -> Array:
                return to_state(coast(elements, time), sense)

            value, slope = jax.linearize(state, elements + factor @ z)
            return value, jax.vmap(slope, 1, 1)(factor)

        states, slopes = jax.vmap(one)(self.elements, self.factors, self.senses, z.reshape(2, 6))
        factor = jnp.concatenate([-slopes[0], slopes[1]], axis=1)
        return RelativeState(states[1] - states[0] - factor @ z, factor)


class Overlap(NamedTuple):
    """The likeliest contact at one time.

    Attributes:
        linear: The relative state, linearised at the smallest z that gives a contact.
        distance: The squared norm of that z, which is a squared Mahalanobis distance.
        converged: Whether the search for z converged.
    """

    linear: RelativeState
    distance: Scalar
    converged: Bool[Array, ""]


def overlap(pair: Pair, time: Scalar) -> Overlap:
    """The relative state at one time, linearised at the likeliest contact."""

    def improve(carry: tuple[Array, RelativeState, Array], _: None) -> tuple[tuple, None]:
        """One Gauss-Newton step: the smallest z that puts the linearised position in the ball."""
        z = carry[0]
        linear = pair.linearised(z, time)
        miss = linear.mean[:3]
        slope, close = _damped(pair, linear, z)
        multiplier = nearest(miss, slope, pair.radius).multiplier
        system = np.eye(3) + multiplier * slope @ slope.T
        new = _within_reach(-multiplier * linear.factor[:3].T @ jnp.linalg.solve(system, miss))
        return (new, linear, close & (jnp.sum((new - z) ** 2) < _STEP_TOLERANCE**2)), None

    blank = RelativeState(jnp.zeros(6), jnp.zeros((6, 12)))
    start = (jnp.zeros(12), blank, jnp.zeros((), bool))
    (_, linear, converged), _ = lax.scan(improve, start, length=_OVERLAP_STEPS)
    distance = nearest(linear.mean[:3], linear.factor[:3], pair.radius).distance
    return Overlap(linear, distance, converged)


class Peak(NamedTuple):
    """A time at which a contact is likeliest, with a narrow Gaussian in place of the ball.

    Attributes:
        distance: Its squared Mahalanobis distance; infinite if none was found.
        reach: How long before and after `time` straight-line motion could give a contact.
    """

    time: Scalar
    distance: Scalar
    reach: Scalar


def peak(pair: Pair, time: Scalar, stride: Scalar, window: Float[Array, "2"]) -> Peak:
    """Find a peak near `time`, by Gauss-Newton in z and the time together.

    The steps in time are at most `stride` and shrink, and they stay within `window`.
    """

    def improve(carry: tuple[Array, Peak], stride: Array) -> tuple[tuple[Array, Peak], None]:
        z, previous = carry
        time = previous.time
        linear = pair.linearised(z, time)
        mean, factor = linear
        slope, close = _damped(pair, linear, z)
        velocity = mean[3:] + factor[3:] @ z
        information = jnp.linalg.inv(slope @ slope.T + (pair.radius / 4) ** 2 * np.eye(3))
        # In straight-line motion the squared Mahalanobis distance is a parabola in time.
        weighted = information @ velocity
        curvature = weighted @ velocity + 1e-300
        shift = jnp.clip(-(weighted @ mean[:3]) / curvature, -stride, stride)
        shift = jnp.clip(time + shift, window[0], window[1]) - time
        miss = mean[:3] + shift * velocity
        new = -factor[:3].T @ information @ miss
        converged = close & (jnp.linalg.norm(new - z) < 1)
        distance = jnp.where(converged, miss @ information @ miss, jnp.inf)
        reach = 7 / jnp.sqrt(curvature)
        return (_within_reach(new), Peak(time + shift, distance, reach)), None

    start = (jnp.zeros(12), Peak(time, jnp.zeros(()), jnp.zeros(())))
    (_, found), _ = lax.scan(improve, start, stride * 0.7 ** np.arange(_PEAK_STEPS))
    return found


@jax.jit
def closest_approach(pair: Pair) -> Scalar:
    """The time near zero at which the means are closest, by Newton's method on the range rate."""
    stride = 0.3 / pair.elements[:, 0].max()  # the time of 0.3 radians of the quicker orbit

    def improve(_: int, time: Array) -> Array:
        states = pair.states(time)
        gravity = -EARTH_GM * states[:, :3] / jnp.linalg.norm(states[:, :3], axis=1)[:, None] ** 3
        r, v = jnp.split(states[1] - states[0], 2)
        # The derivative of r . v, kept positive so that the step goes towards a minimum.
        slope = v @ v + jnp.maximum(r @ (gravity[1] - gravity[0]), -(v @ v) / 2)
        return time - jnp.clip(r @ v / (slope + 1e-100), -stride, stride)

    return lax.fori_loop(0, _APPROACH_STEPS, improve, jnp.zeros(()))


def _damped(pair: Pair, linear: RelativeState, z: Array) -> tuple[Float[Array, "3 15"], Array]:
    """Widen the position's factor by a fraction of the orbits' curvature over their gap at z.

    An undamped step would explain that curvature by a radial error of hundreds of standard
    deviations. The widening vanishes with the gap. The second result is whether it is negligible.
    """
    gap = lax.stop_gradient(jnp.sum((linear.mean[:3] + linear.factor[:3] @ z) ** 2))
    width = _DAMPING * gap / EARTH_RADIUS
    return jnp.hstack([linear.factor[:3], width * np.eye(3)]), width < 0.01 * pair.radius


def _within_reach(z: Array) -> Array:
    """Shorten z, if need be, to the length `FARTHEST`."""
    return z * FARTHEST / jnp.sqrt(jnp.maximum(z @ z, FARTHEST**2))
