"""The two-body problem about the Earth, in NumPy: elements, Kepler's equation, Lambert's problem.

A state is inertial position and velocity, in m and m/s. Every function takes many at once.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dajax.astro.constants import EARTH_GM, EARTH_RADIUS

Scalars = Float[np.ndarray, "..."]
Vectors = Float[np.ndarray, "... 3"]
States = Float[np.ndarray, "... 6"]

# Below this eccentricity, or sine of the inclination, the perigee or the node is undefined.
_NEGLIGIBLE = 1e-11


class Elements(NamedTuple):
    """Osculating Keplerian elements, each with the shape of the states that gave them.

    An equatorial orbit has its node on the x axis, and a circular one its perigee at the node.

    Attributes:
        semi_major_axis: The semi-major axis in m, which is negative for a hyperbola.
        eccentricity: Above 1 for a hyperbola.
        inclination: In rad, from 0 to pi.
        ascending_node: The right ascension of the ascending node, rad.
        argument_of_perigee: In rad.
        true_anomaly: In rad.
        perigee_height: The height of perigee above the equatorial radius, m.
        apogee_height: The height of apogee, m, which is NaN for a hyperbola.
    """

    semi_major_axis: Scalars
    eccentricity: Scalars
    inclination: Scalars
    ascending_node: Scalars
    argument_of_perigee: Scalars
    true_anomaly: Scalars
    perigee_height: Scalars
    apogee_height: Scalars


def elements(states: States) -> Elements:
    """The osculating elements of states about the Earth.

    Args:
        states: Position (m) and velocity (m/s) in an inertial frame, `[..., 6]`. Further entries,
            such as an estimate's parameters, are ignored.

    Returns:
        The elements in that frame, each `[...]`.
    """
    states = np.asarray(states, float)
    r = states[..., :3]
    v = states[..., 3:6]
    momentum = cross(r, v)
    normal = unit(momentum)
    apse = cross(v, momentum) / EARTH_GM - unit(r)
    eccentricity = norm(apse)
    tilt = np.hypot(normal[..., 0], normal[..., 1])
    x_axis = np.array([1.0, 0.0, 0.0])
    z_axis = np.array([0.0, 0.0, 1.0])
    node = np.where(tilt[..., None] > _NEGLIGIBLE, cross(z_axis, normal), x_axis)
    apse = np.where(eccentricity[..., None] > _NEGLIGIBLE, apse, node)

    def angle(start: Vectors, end: Vectors) -> Scalars:
        return np.arctan2(dot(cross(start, end), normal), dot(start, end)) % (2 * np.pi)

    axis = -EARTH_GM / (2 * energy(states))
    perigee = perigee_radius(states)
    return Elements(
        axis,
        eccentricity,
        np.arctan2(tilt, normal[..., 2]),
        np.arctan2(node[..., 1], node[..., 0]) % (2 * np.pi),
        angle(node, apse),
        angle(apse, r),
        perigee - EARTH_RADIUS,
        np.where(axis > 0, 2 * axis - perigee - EARTH_RADIUS, np.nan),
    )


def energy(states: States) -> Scalars:
    """The specific orbital energy, J/kg."""
    return dot(states[..., 3:6], states[..., 3:6]) / 2 - EARTH_GM / norm(states[..., :3])


def perigee_radius(states: States) -> Scalars:
    """Compute the radius of perigee, `p / (1 + e)`, with the semi-latus rectum `p`."""
    momentum = cross(states[..., :3], states[..., 3:6])
    p = dot(momentum, momentum) / EARTH_GM
    return p / (1 + np.sqrt(np.maximum(1 + 2 * energy(states) * p / EARTH_GM, 0)))


def circular_rate(position: Vectors) -> Scalars:
    """The mean motion of a circular orbit through a position, rad/s."""
    return np.sqrt(EARTH_GM / np.maximum(norm(position), EARTH_RADIUS) ** 3)


def natural_units(states: States) -> States:
    """Compute a scale for each entry of a state: its radius, or the circular speed there."""
    radius = norm(states[..., :3])
    return np.repeat(np.stack([radius, radius * circular_rate(states[..., :3])], -1), 3, axis=-1)


def kepler(
    radius: Float[np.ndarray, " orbits"],
    rate: Float[np.ndarray, " orbits"],
    momentum: Float[np.ndarray, " orbits"],
    times: Float[np.ndarray, "orbits rows"],
) -> Float[np.ndarray, "3 orbits rows"]:
    """Solve for planar motion, from the radius, its rate and the angular momentum at time 0.

    Returns the radius, its rate, and the true anomaly swept, whole revolutions included.
    """
    inverse_axis = 2 / radius - (rate**2 + (momentum / radius) ** 2) / EARTH_GM
    result = np.full((3, *times.shape), np.nan)
    for conic, chosen in ((_ellipse, inverse_axis > 0), (_hyperbola, inverse_axis < 0)):
        if chosen.any():
            r, speed, axis = (x[chosen, None] for x in (radius, rate, 1 / np.abs(inverse_axis)))
            scale = np.sqrt(EARTH_GM * axis)
            size, slope, swept = conic(r / axis, r * speed / scale, times[chosen] * scale / axis**2)
            result[:, chosen] = size * axis, scale * slope / (size * axis), swept
    return result


def _ellipse(radius: Scalars, e_sin: Scalars, elapsed: Scalars) -> tuple[Scalars, ...]:
    """Solve `E - e sin E = M` by Halley's method, from Danby's starting value.

    Args:
        radius: The radius at time 0, in semi-major axes.
        e_sin: The value of `e sin E` at time 0.
        elapsed: The change of the mean anomaly M.

    Returns:
        The radius and `e sin E` after that change, and the true anomaly swept.
    """
    e = np.hypot(1 - radius, e_sin)
    first = np.arctan2(e_sin, 1 - radius)
    mean = first - e_sin + elapsed
    anomaly = mean + 0.85 * e * np.sign(np.sin(mean))
    for _ in range(20):
        sin = e * np.sin(anomaly)
        slope = 1 - e * np.cos(anomaly)
        error = anomaly - sin - mean
        step = error / (slope - error * sin / (2 * slope))
        anomaly -= step
        if not (np.abs(step) > 1e-6).any():
            break
    sin = e * np.sin(anomaly)
    cos = e * np.cos(anomaly)
    root = 1 + np.sqrt(1 - e**2)
    # The true anomaly leads the eccentric one by twice this angle, which has no branch cut.
    ahead = np.arctan2(sin, root - cos) - np.arctan2(e_sin, root - 1 + radius)
    return 1 - cos, sin, anomaly - first + 2 * ahead


def _hyperbola(radius: Scalars, e_sinh: Scalars, elapsed: Scalars) -> tuple[Scalars, ...]:
    """Solve `e sinh H - H = M` by Halley's method. The terms are those of `_ellipse`, with sinh."""
    e = np.sqrt((1 + radius) ** 2 - e_sinh**2)
    first = np.arcsinh(e_sinh / e)
    mean = e_sinh - first + elapsed
    anomaly = np.sign(mean) * np.log(2 * np.abs(mean) / e + 1.8)
    for _ in range(20):
        sinh = e * np.sinh(anomaly)
        slope = e * np.cosh(anomaly) - 1
        error = sinh - anomaly - mean
        step = error / (slope - error * sinh / (2 * slope))
        anomaly -= step
        if not (np.abs(step) > 1e-6).any():
            break
    opening = np.sqrt((e + 1) / (e - 1))
    swept = np.arctan(opening * np.tanh(anomaly / 2)) - np.arctan(opening * np.tanh(first / 2))
    return e * np.cosh(anomaly) - 1, e * np.sinh(anomaly), 2 * swept


def lambert(
    start: Vectors, end: Vectors, elapsed: Scalars, long_way: Scalars, revolutions: Scalars
) -> Vectors:
    """Find the velocity at `start` that reaches `end` after `elapsed` seconds, or else NaN.

    It is Lancaster and Blanchard's time equation `T(x)`, solved from Izzo's starting values. A
    number of whole `revolutions` has two solutions; its sign chooses between them.
    """
    r1 = norm(start)
    r2 = norm(end)
    chord = norm(end - start)
    s = (r1 + r2 + chord) / 2
    sense = np.where(long_way, -1.0, 1.0)
    q = sense * np.sqrt(np.maximum(1 - chord / s, 0))
    turns = np.pi * np.abs(revolutions)
    wanted = np.sqrt(2 * EARTH_GM / s**3) * elapsed

    # Halley's method solves T(x) = wanted. Each step is limited so that x stays in its domain.
    x = _lambert_start(q, wanted, revolutions)
    for _ in range(8):
        u = 1 - x**2
        y = np.sqrt(1 - q**2 * u)
        root = np.sqrt(np.abs(u))
        sine = (y - x * q) * root
        psi = np.where(u > 0, np.arctan2(sine, x * y + q * u), np.arcsinh(sine))
        time = ((psi + turns) / root - x + q * y) / u
        slope = (3 * time * x - 2 + 2 * q**3 * x / y) / u
        curvature = (3 * time + 5 * x * slope + 2 * (1 - q**2) * q**3 / y**3) / u
        error = time - wanted
        step = error / slope / np.clip(1 - error * curvature / (2 * slope**2), 0.5, 2)
        x = np.clip(x - step, (x - 1) / 2, np.where(turns > 0, (x + 1) / 2, np.inf))
    x = np.where(np.abs(error) < 1e-5 * wanted, x, np.nan)  # pyright: ignore[reportPossiblyUnboundVariable]

    # The radial and the transverse speed at `start` follow from x.
    y = np.sqrt(1 - q**2 * (1 - x**2))
    rho = (r1 - r2) / chord
    scale = np.sqrt(EARTH_GM * s / 2)
    radial = scale * (q * y - x - rho * (q * y + x)) / r1
    transverse = sense * scale * np.sqrt(1 - rho**2) * (y + q * x) / r1
    along = unit(cross(cross(start, end), start))
    return radial[..., None] * unit(start) + transverse[..., None] * along


def _lambert_start(q: Scalars, time: Scalars, revolutions: Scalars) -> Scalars:
    """Compute Izzo's starting value of x, for the nondimensional time of flight."""
    least_energy = np.arccos(q) + q * np.sqrt(1 - q**2)
    parabolic = 2 * (1 - q**3) / 3
    turns = np.pi * np.abs(revolutions)
    k = np.where(revolutions < 0, (turns + np.pi) / (8 * time), 8 * time / turns) ** (2 / 3)
    return np.select(
        [revolutions != 0, time >= least_energy, time < parabolic],
        [
            (k - 1) / (k + 1),
            (least_energy / time) ** (2 / 3) - 1,
            2.5 * parabolic * (parabolic - time) / (time * (1 - q**5)) + 1,
        ],
        2 ** (np.log(time / least_energy) / np.log(parabolic / least_energy)) - 1,
    )


def dot(a: Vectors, b: Vectors) -> Scalars:
    return np.einsum("...i,...i->...", a, b)


def norm(vectors: Vectors) -> Scalars:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Vectors) -> Vectors:
    return vectors / norm(vectors)[..., None]


def cross(a: Vectors, b: Vectors) -> Vectors:
    """Compute cross products, in half the time that `np.cross` takes on small arrays."""
    return a[..., (1, 2, 0)] * b[..., (2, 0, 1)] - a[..., (2, 0, 1)] * b[..., (1, 2, 0)]
