"""Equinoctial elements of an orbit about the Earth, and the `Space` whose errors are in them.

With the retrograde factor I, which is 1 or -1, they are the mean motion n and

    af = e cos(w + I W)    p = tan(i / 2)^I sin W    L = M + w + I W
    ag = e sin(w + I W)    q = tan(i / 2)^I cos W

where W is the ascending node, w the argument of perigee and M the mean anomaly. See Broucke and
Cefola, "On the Equinoctial Orbit Elements" (1972).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from dajax._base.errors import InputError
from dajax._base.inputs.checks import as_floats
from dajax._base.types import Numbers
from dajax.astro.constants import EARTH_GM
from dajax.astro.time.arguments import as_switch
from dajax.spaces.space import Space, wrap

Six = Float[Array, "6"]
Sense = Float[ArrayLike, ""]

_KEPLER_STEPS = 8


class Equinoctial(Space):
    """States of position and velocity whose errors are differences of equinoctial elements.

    An orbit's uncertainty bends along the orbit, and stays Gaussian in these elements long after it
    has ceased to be so in position. A point is still an inertial position (m) and velocity (m/s)
    about the Earth, so fields and sensors need no change. An error is a change in the mean motion
    (rad/s), af, ag, p, q and the mean longitude (rad). Entries after the sixth are plain
    parameters. The orbit must be an ellipse.

    Args:
        retrograde: Whether to use the retrograde elements, which are singular only at an
            inclination of 0. The direct ones are singular only at 180 degrees.

    Example:
        ```python
        space = astro.Equinoctial()
        state = jnp.array([7000e3, 0.0, 0.0, 0.0, 7546.0, 0.0])
        ahead = space.plus(state, jnp.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.1]))
        assert abs(jnp.linalg.norm(ahead[:3]) - 7000e3) < 10
        ```
    """

    _sense: Float[Array, ""]

    def __init__(self, retrograde: bool = False) -> None:
        retrograde = as_switch(retrograde, "retrograde")
        self._sense = as_floats(-1.0 if retrograde else 1.0, "retrograde")
        self.angles = self.quaternions = ()

    def elements(self, state: Numbers) -> Float[Array, " n"]:
        """The equinoctial elements of a state.

        Args:
            state: Position and velocity, then any parameters, `[n]`.

        Returns:
            n, af, ag, p, q and the mean longitude, then the parameters. They are NaN unless the
            orbit is an ellipse.
        """
        state = _six_or_more(state, "state")
        return jnp.concatenate([to_elements(state[:6], self._sense), state[6:]])

    def state(self, elements: Numbers) -> Float[Array, " n"]:
        """The state that has these elements.

        Args:
            elements: As `elements` gives them, `[n]`.

        Returns:
            Position and velocity, then the parameters.
        """
        elements = _six_or_more(elements, "elements")
        return jnp.concatenate([to_state(elements[:6], self._sense), elements[6:]])

    def plus(self, x: Float[Array, " n"], dx: Float[Array, " d"]) -> Float[Array, " n"]:
        if np.shape(dx) != np.shape(x):
            raise InputError(f"`dx` must have shape {np.shape(x)}, but has shape {np.shape(dx)}.")
        return self.state(self.elements(x) + jnp.asarray(dx, float))

    def minus(self, y: Float[Array, " n"], x: Float[Array, " n"]) -> Float[Array, " d"]:
        if np.shape(y) != np.shape(x):
            raise InputError(
                f"`y` and `x` must have one shape, not {np.shape(y)} and {np.shape(x)}."
            )
        return wrap(self.elements(y) - self.elements(x), [5])  # the mean longitude is an angle


def sense_of(state: Six) -> Float[Array, ""]:
    """Choose the retrograde factor, 1 or -1, whose singularity lies farther from this orbit."""
    return jnp.where(state[0] * state[4] < state[1] * state[3], -1.0, 1.0)


@jax.jit
def to_elements(state: Six, sense: Sense) -> Six:
    """Convert a Cartesian state to the elements n, af, ag, p, q and the mean longitude."""
    r = state[:3]
    v = state[3:]
    radius = jnp.linalg.norm(r)
    momentum = jnp.cross(r, v)
    axis = 1 / (2 / radius - jnp.sum(v * v) / EARTH_GM)
    tilt = jnp.linalg.norm(momentum) + sense * momentum[2]
    p = momentum[0] / tilt
    q = -momentum[1] / tilt
    f, g = _plane(p, q, sense)
    apse = jnp.cross(v, momentum) / EARTH_GM - r / radius
    af, ag, x, y = (jnp.sum(a * b) for a in (apse, r) for b in (f, g))
    root = jnp.sqrt(1 - af**2 - ag**2)
    b = 1 / (1 + root)
    # These are the cosine and the sine of the eccentric longitude.
    cos = af + ((1 - af**2 * b) * x - af * ag * b * y) / (axis * root)
    sin = ag + ((1 - ag**2 * b) * y - af * ag * b * x) / (axis * root)
    longitude = jnp.arctan2(sin, cos) + ag * cos - af * sin
    return jnp.stack([jnp.sqrt(EARTH_GM / axis**3), af, ag, p, q, longitude])


@jax.jit
def to_state(elements: Six, sense: Sense) -> Six:
    """Convert equinoctial elements to a Cartesian state."""
    n, af, ag, p, q, longitude = elements
    anomaly = _eccentric_longitude(af, ag, longitude)
    cos = jnp.cos(anomaly)
    sin = jnp.sin(anomaly)
    axis = (EARTH_GM / n**2) ** (1 / 3)
    b = 1 / (1 + jnp.sqrt(1 - af**2 - ag**2))
    ff = 1 - ag**2 * b
    fg = af * ag * b
    gg = 1 - af**2 * b
    speed = n * axis / (1 - af * cos - ag * sin)
    f, g = _plane(p, q, sense)
    position = axis * ((ff * cos + fg * sin - af) * f + (gg * sin + fg * cos - ag) * g)
    velocity = speed * ((fg * cos - ff * sin) * f + (gg * cos - fg * sin) * g)
    return jnp.concatenate([position, velocity])


def coast(elements: Six, seconds: Float[ArrayLike, ""]) -> Six:
    """Advance elements by two-body motion, in which only the mean longitude changes."""
    return elements + np.eye(6)[5] * (elements[0] * seconds)


def _plane(p: Array, q: Array, sense: Sense) -> tuple[Array, Array]:
    """Compute the axes f and g of the orbit's plane. Longitudes count from f."""
    scale = 1 / (1 + p**2 + q**2)
    f = jnp.stack([1 - p**2 + q**2, 2 * p * q, -2 * sense * p])
    g = jnp.stack([2 * sense * p * q, sense * (1 + p**2 - q**2), 2 * q])
    return scale * f, scale * g


@jax.custom_jvp
def _eccentric_longitude(af: Array, ag: Array, longitude: Array) -> Array:
    """Solve Kepler's equation `F - af sin F + ag cos F = L`, by Halley's method."""

    def improve(_: int, anomaly: Array) -> Array:
        cos = jnp.cos(anomaly)
        sin = jnp.sin(anomaly)
        e_sin = af * sin - ag * cos
        slope = 1 - af * cos - ag * sin
        error = anomaly - e_sin - longitude
        return anomaly - error / (slope - error * e_sin / (2 * slope))

    # The iteration begins at Danby's starting value, M + 0.85 e sign(sin M).
    side = jnp.sign(af * jnp.sin(longitude) - ag * jnp.cos(longitude))
    start = longitude + lax.stop_gradient(0.85 * side * jnp.hypot(af, ag))
    return lax.fori_loop(0, _KEPLER_STEPS, improve, start)


@_eccentric_longitude.defjvp
def _kepler_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Differentiate Kepler's equation implicitly, so that the iteration is not differentiated."""
    af, ag, _ = primals
    d_af, d_ag, d_longitude = tangents
    anomaly = _eccentric_longitude(*primals)
    cos = jnp.cos(anomaly)
    sin = jnp.sin(anomaly)
    return anomaly, (d_longitude + sin * d_af - cos * d_ag) / (1 - af * cos - ag * sin)


def _six_or_more(value: Numbers, name: str) -> Float[Array, " n"]:
    """Convert an argument to a vector, and check that it has at least six entries."""
    vector = as_floats(value, name, allow_nan=True)
    if vector.ndim != 1 or len(vector) < 6:
        raise InputError(f"`{name}` must be a vector of six or more, not of shape {vector.shape}.")
    return vector
