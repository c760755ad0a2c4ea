"""The classical methods of initial orbit determination. Each proposes trial orbits at time 0.

They are tried on several choices of records, so that some choice is free of outliers.
"""

import itertools

import numpy as np
from jaxtyping import Float

from dajax.astro.constants import EARTH_GM, EARTH_RADIUS
from dajax.astro.first_guess.correction import displace, energy_gradient
from dajax.astro.first_guess.intermediary import propagate
from dajax.astro.first_guess.simple_model import DIRECTION, SimpleArc, Trials, spread
from dajax.astro.geometry.twobody import dot, energy, lambert, norm, perigee_radius

# The period of an orbit at the Earth's surface, in seconds.
_SHORTEST_PERIOD = 5060.0
_MOST_REVOLUTIONS = 100
_MOST_ARCS = 40_000
# The bounds on the ranges that are tried, in metres.
_NEAREST = 1.5e5
_FARTHEST = 4e8
# The greatest speed at infinity of a hyperbola that is tried, in m/s.
_EXCESS_SPEED = 1e4
# Neighbours on a line of variations arrive this many radians apart along the orbit.
_PHASE_STEP = 0.03


def through_positions(data: SimpleArc) -> Trials:
    """Propose Lambert arcs between pairs of positions, and the states whose velocity is given."""
    data = data.take(np.asarray(np.isfinite(data.fixes).all(axis=1)))
    rows = spread(len(data.times), 7)
    i, j = np.array(list(itertools.product(rows, rows))).T
    arcs = _lambert_arcs(data.fixes[i], data.fixes[j], data.times[i], data.times[j], data.pole)
    given = np.hstack([data.fixes[rows], data.velocities[rows]])
    return np.vstack([arcs, _at_time_zero(given, data.times[rows], data.pole)])


def gauss(data: SimpleArc) -> Trials:
    """Propose orbits by Gauss's method, from several triples of directions."""
    data = data.take(data.kinds == DIRECTION)
    states = [np.empty((0, 6))]
    times = []
    for rows in map(list, itertools.combinations(spread(len(data.times), 5), 3)):
        states.append(_gauss(data.times[rows], data.observers[rows, :3], data.values[rows]))
        times += [data.times[rows[1]]] * len(states[-1])
    return _at_time_zero(np.vstack(states), np.array(times), data.pole)


def _gauss(times: np.ndarray, origins: np.ndarray, lines: np.ndarray) -> Trials:
    """Solve Gauss's polynomial for the middle radius, and make an orbit from each root."""
    steps = times - times[1]
    total = times[2] - times[0]
    if steps[0] == 0 or steps[2] == 0 or np.linalg.cond(lines) > 1e14:
        return np.empty((0, 6))
    # The middle position is c[0] r[0] + c[2] r[2], with c = chord + sag * GM / radius**3.
    chord = np.array([steps[2], -total, -steps[0]]) / total
    sag = chord * (total**2 - steps[::-1] ** 2) / 6 * np.array([1, 0, 1])
    a, b = (np.linalg.solve(lines.T, weights @ origins) for weights in (chord, sag))
    along = origins[1] @ lines[1]
    # The middle range is a[1] + b[1] GM / radius**3. With the law of cosines, that gives an
    # equation of degree 8 in the radius, which is solved in Earth radii for its conditioning.
    polynomial = np.zeros(9)
    polynomial[[0, 2, 5, 8]] = (
        1,
        -(a[1] ** 2 + 2 * a[1] * along + origins[1] @ origins[1]),
        -2 * EARTH_GM * b[1] * (a[1] + along),
        -((EARTH_GM * b[1]) ** 2),
    )
    roots = np.roots(polynomial / EARTH_RADIUS ** np.arange(9)) * EARTH_RADIUS
    states = []
    for radius in roots.real[(roots.imag >= 0) & (roots.real > EARTH_RADIUS)]:
        u = EARTH_GM / radius**3
        ranges = -(a + u * b) / (chord + u * sag)
        if (ranges > 0).all():
            r = origins + ranges[:, None] * lines
            # The truncated f and g series give the velocity at the middle time.
            f = 1 - u * steps**2 / 2
            g = steps - u * steps**3 / 6
            states.append(np.r_[r[1], (f[0] * r[2] - f[2] * r[0]) / (f[0] * g[2] - f[2] * g[0])])
    return np.reshape(states, (-1, 6))


def two_ranges(data: SimpleArc) -> Trials:
    """Propose Lambert arcs between two lines of sight, over a grid of the ranges along them.

    These are the unknowns of Gooding's and of the double-r method. Their iteration, which makes a
    third direction agree, is left to the differential correction, which makes all of them agree.
    """
    data = data.take(data.kinds == DIRECTION)
    rows = spread(len(data.times), 5)
    pairs = {(rows[0], rows[-1]), (rows[0], rows[len(rows) // 2]), (rows[1], rows[-2])}
    pairs |= {(rows[len(rows) // 2], rows[-1])}
    i, j = np.array(sorted(pair for pair in pairs if pair[0] < pair[1])).T[..., None, None]
    elapsed = data.times[j] - data.times[i]
    # An arc of whole revolutions is more sensitive to its ends, so it needs a finer grid.
    fineness = 3 if elapsed.max() > _SHORTEST_PERIOD else 1
    first = np.geomspace(_NEAREST, _FARTHEST, 20 * fineness)[:, None]
    # The second range differs from the first by no more than the escape speed allows.
    escape = np.sqrt(2 * EARTH_GM / np.maximum(first, EARTH_RADIUS))
    change = np.minimum(escape * elapsed / first, 2.5) * np.linspace(-1, 1, 6 * fineness + 1)
    i, j, first, second = map(np.ravel, np.broadcast_arrays(i, j, first, first * np.exp(change)))
    start = data.observers[i, :3] + first[:, None] * data.values[i]
    end = data.observers[j, :3] + second[:, None] * data.values[j]
    return _lambert_arcs(start, end, data.times[i], data.times[j], data.pole)


def _lambert_arcs(
    start: np.ndarray, end: np.ndarray, t0: np.ndarray, t1: np.ndarray, pole: np.ndarray
) -> Trials:
    """Solve Lambert's problem both ways round, for every possible number of revolutions."""
    # The minimum-energy ellipse has the shortest period, which bounds the number of revolutions.
    least_axis = np.maximum((norm(start) + norm(end) + norm(end - start)) / 4, EARTH_RADIUS)
    most = (t1 - t0) / (_SHORTEST_PERIOD * (least_axis / EARTH_RADIUS) ** 1.5)
    limit = int(np.clip(most.max(initial=0), 0, _MOST_REVOLUTIONS))
    # A count of revolutions has two solutions, which `lambert` tells apart by the count's sign.
    choices = np.arange(-limit, limit + 1)
    pair, choice, long_way = np.nonzero(np.stack([np.abs(choices) < most[:, None]] * 2, axis=-1))
    if len(pair) > _MOST_ARCS:
        kept = np.argsort(np.abs(choices[choice]), kind="stable")[:_MOST_ARCS]
        pair = pair[kept]
        choice = choice[kept]
        long_way = long_way[kept]
    velocity = lambert(start[pair], end[pair], (t1 - t0)[pair], long_way, choices[choice])
    states = np.hstack([start[pair], velocity])
    # An arc with a whole revolution passes its perigee, which must not be deep inside the Earth.
    outside = (choices[choice] == 0) | (perigee_radius(states) > 0.9 * EARTH_RADIUS)
    return _at_time_zero(states[outside], t0[pair][outside], pole)


def admissible_region(
    state: Float[np.ndarray, "6"], observer: Float[np.ndarray, "6"], count: int
) -> Trials:
    """Propose orbits that look like `state` to the observer, at other ranges and range rates.

    A tracklet gives a direction and its rate, the attributable, and little else. The admissible
    region is where the two missing numbers give a bound orbit that clears the Earth. It is sampled
    by `count` points of a Fibonacci lattice, and the hyperbolas around it by a quarter as many.
    """
    line, motion = np.split(state - observer, 2)
    direction = line / norm(line)
    turning = (motion - (motion @ direction) * direction) / norm(line)

    def sample(ranges: np.ndarray, places: np.ndarray, most_energy: float) -> Trials:
        """Make states at these ranges. `places` run from -1 to 1 over the possible range rates."""
        r = observer[:3] + ranges[:, None] * direction
        v = observer[3:] + ranges[:, None] * turning
        v -= (v @ direction)[:, None] * direction
        widest = np.sqrt(2 * (most_energy + EARTH_GM / norm(r)) - dot(v, v))
        return np.hstack([r, v + (places * widest)[:, None] * direction])

    parts = []
    grid = np.geomspace(_NEAREST, _FARTHEST, 400)
    for most_energy, points in ((0.0, count), (_EXCESS_SPEED**2 / 2, count // 4)):
        # For a range, the perigee is highest where the satellite neither climbs nor falls.
        places = np.linspace(-0.95, 0.95, 21)
        coarse = sample(np.repeat(grid, len(places)), np.tile(places, len(grid)), most_energy)
        clear = (perigee_radius(coarse) > 0.9 * EARTH_RADIUS).reshape(len(grid), -1).any(axis=1)
        if clear.any():
            nearest, farthest = grid[clear][[0, -1]] * [0.98, 1.02]
            places = 2 * (np.arange(points) * (np.sqrt(5) - 1) / 2 % 1) - 1
            parts.append(sample(np.geomspace(nearest, farthest, points), places, most_energy))
    states = np.vstack([state, *parts])
    return states[perigee_radius(states) > 0.97 * EARTH_RADIUS]


def line_of_variations(
    state: Float[np.ndarray, "6"], factor: Float[np.ndarray, "6 6"], elapsed: float
) -> Trials:
    """Propose the likeliest orbit of each period within five sigmas, for a covariance `factor`.

    They are close enough together that one has the right phase `elapsed` seconds later.
    """
    slope = energy_gradient(state) @ factor
    energy_std = np.linalg.norm(slope)
    binding = np.abs(2 * energy(state))
    # The mean motion is n = binding**1.5 / GM, so it changes by 3 sqrt(binding) / GM per energy.
    phase_std = 3 * np.sqrt(binding) / EARTH_GM * energy_std * elapsed
    half = int(np.clip(np.nan_to_num(5 * phase_std / _PHASE_STEP), 0, 1000))
    sigmas = np.arange(-half, half + 1) * 5 / max(half, 1)
    return displace(state, sigmas[:, None] * (factor @ slope) / energy_std)


def _at_time_zero(states: Trials, times: np.ndarray, pole: np.ndarray) -> Trials:
    """Propagate the finite states from their own times to time 0."""
    whole = np.isfinite(states).all(axis=1)
    states = states[whole]
    times = times[whole, None]
    return np.where(times == 0, states, propagate(states, -times, pole)[:, 0])
