"""A first orbit from the data alone: from positions, from range with angles, or from angles."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from dajax._base.errors import InputError
from dajax.astro.accelerations import oblate_gravity
from dajax.astro.constants import EARTH_GM, EARTH_RADIUS

State = Float[np.ndarray, "6"]

_ARC = np.pi / 4
_MOST_ROWS = 24
_GAUSS_SPANS = (6 * 3600.0, 2 * 3600.0, 1800.0, 600.0)
_LARGEST_MISFIT = 0.01
_LEAST_POSITION_STD = 1e3
_MEND = "give a `guess`: a state, or a predicted ephemeris"


class Sightings(NamedTuple):
    """Unit directions and ranges from known points, in the GCRF and in order of time.

    NaN marks what was not measured. A position is a direction and a range from the centre.
    `noise` is a direction's standard deviation in radians.
    """

    times: Float[np.ndarray, " rows"]
    origins: Float[np.ndarray, "rows 3"]
    directions: Float[np.ndarray, "rows 3"]
    ranges: Float[np.ndarray, " rows"]
    noise: Float[np.ndarray, " rows"]
    velocities: Float[np.ndarray, "rows 3"]

    def take(self, rows: np.ndarray) -> "Sightings":
        return Sightings(*(column[rows] for column in self))


class FirstGuess(NamedTuple):
    """A state, with generous standard deviations of its position and of its velocity."""

    state: State
    position_std: float
    velocity_std: float


class _Trial(NamedTuple):
    time: float
    guess: FirstGuess
    misfit: float


def first_guess(sightings: Sightings, time: float = 0.0) -> FirstGuess:
    """The state at `time`, from the first good stretch of the sightings."""
    seen = sightings.take(np.asarray(np.isfinite(sightings.directions).all(axis=1)))
    if not len(seen.times):
        raise InputError(f"ranges and range rates alone give no first orbit; {_MEND}")
    trial = _from_fixes(seen.take(np.isfinite(seen.ranges))) or _from_angles(seen)
    if trial is None:
        raise InputError(
            "no Earth orbit was found through the first records, which needs two positions or "
            f"three pairs of angles; check their units and stations, or {_MEND}"
        )
    state, position_std, velocity_std = trial.guess
    elapsed = time - trial.time
    state = _coast(state[None], np.array([elapsed]))[0, 0]
    return FirstGuess(state, position_std + abs(elapsed) * velocity_std, velocity_std)


def mean_motion(position: Float[np.ndarray, "3"]) -> float:
    """Of a circular orbit through the position."""
    return float(np.sqrt(EARTH_GM / max(np.linalg.norm(position), EARTH_RADIUS) ** 3))


def _from_fixes(fixes: Sightings) -> _Trial | None:
    """Shoots through the positions of about an eighth of an orbit."""
    if not len(fixes.times):
        return None
    positions = fixes.origins + fixes.ranges[:, None] * fixes.directions
    rows = _window(fixes.times, _ARC / mean_motion(positions[0]))
    arc, (first, last) = fixes.take(rows), positions[rows[[0, -1]]]
    elapsed, motion = arc.times[-1] - arc.times[0], mean_motion(first)
    velocities = [arc.velocities[0]]
    if elapsed > 0:
        velocities.append((last - first) / elapsed - oblate_gravity(first) * elapsed / 2)
        # Positions far apart do not say which way round the satellite went.
        for other in positions[rows[1:3]]:
            along = np.cross(np.cross(first, other), first)
            if (length := np.linalg.norm(along)) > 0:
                along = along / length * motion * np.linalg.norm(first)
                velocities += [along, -along]
    seeds = np.array([np.r_[first, v] for v in velocities if np.isfinite(v).all()])
    if not len(seeds):
        return None
    if elapsed == 0:
        guess = FirstGuess(seeds[0], _LEAST_POSITION_STD, _LEAST_POSITION_STD * motion)
        return _Trial(arc.times[0], guess, 0.0)
    trial = _refine(seeds[np.argmin(np.sum(_misfit(seeds, arc) ** 2, axis=1))], arc)
    return trial if trial.misfit < _LARGEST_MISFIT else None


def _from_angles(seen: Sightings) -> _Trial | None:
    """Gauss's method on the longest stretch where it leads to a plausible orbit."""
    if len(np.unique(seen.times)) < 3:
        return None
    seen, fallback, tried = seen._replace(ranges=np.full_like(seen.ranges, np.nan)), None, []
    for span in _GAUSS_SPANS:
        rows = _window(seen.times, span)
        if rows.tolist() in tried:
            continue
        tried.append(rows.tolist())
        arc = seen.take(rows)
        trials = []
        for seed in sorted(_gauss(arc), key=lambda seed: np.sum(_misfit(seed[None], arc) ** 2)):
            trial = _refine(seed, arc)
            if _stays_in_orbit(trial.guess.state) and trial.misfit < 3 * np.median(arc.noise):
                return trial
            if trial.misfit < _LARGEST_MISFIT:
                trials.append(trial)
        for trial in sorted(trials, key=lambda trial: trial.misfit):
            if _stays_in_orbit(trial.guess.state):
                return trial
            fallback = fallback or trial
    return fallback


def _gauss(arc: Sightings) -> list[State]:
    """The states at the arc's start that solve Gauss's equation for its ends and its middle."""
    inner = np.argmin(np.abs(arc.times - (arc.times[0] + arc.times[-1]) / 2))
    times, origins, lines, *_ = arc.take(np.array([0, inner, -1]))
    steps, total = times - times[1], times[2] - times[0]
    if steps[0] == 0 or steps[2] == 0 or np.linalg.cond(lines) > 1e14:
        return []
    # The middle position is c[0] r[0] + c[2] r[2], with c = chord + bend * GM / radius**3.
    chord = np.array([steps[2], -total, -steps[0]]) / total
    bend = chord * (total**2 - steps[::-1] ** 2) / 6 * np.array([1, 0, 1])
    a, b = (np.linalg.solve(lines.T, weights @ origins) for weights in (chord, bend))
    along = origins[1] @ lines[1]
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
        pull = EARTH_GM / radius**3
        ranges = -(a + pull * b) / (chord + pull * bend)
        if (ranges > 0).all():
            r = origins + ranges[:, None] * lines
            f, g = 1 - pull * steps**2 / 2, steps - pull * steps**3 / 6
            velocity = (f[0] * r[2] - f[2] * r[0]) / (f[0] * g[2] - f[2] * g[0])
            states.append(_coast(np.r_[r[1], velocity][None], steps[:1])[0, 0])
    return states


def _window(times: Float[np.ndarray, " rows"], span: float) -> np.ndarray:
    """Some rows of the first stretch of `span` seconds that is at least half as full as any."""
    ends = np.searchsorted(times, times + span, side="right") - 1
    covered = times[ends] - times
    first = int(np.argmax(covered >= covered.max() / 2))
    distinct = np.unique(times[first:])
    last = max(ends[first], np.searchsorted(times, distinct[:3][-1]))
    return np.unique(np.linspace(first, last, _MOST_ROWS).round().astype(int))


def _refine(seed: State, arc: Sightings) -> _Trial:
    """The nearest least-squares orbit. Its misfit is in radians, or a fraction of the range."""
    radius, motion = np.linalg.norm(seed[:3]), mean_motion(seed[:3])
    scale = radius * np.repeat([1, motion], 3)

    def jacobian(x: State) -> np.ndarray:
        values = _misfit(scale * (x + 1e-7 * np.eye(7, 6)), arc)
        return (values[:6] - values[6]).T / 1e-7

    fit = least_squares(
        lambda x: _misfit(scale * x[None], arc)[0],
        seed / scale,
        jacobian,  # pyright: ignore[reportArgumentType]
        gtol=1e-15,
        ftol=1e-4,
        max_nfev=40,
    )
    misfit = float(np.sqrt(np.mean(fit.fun**2)))
    weakest = np.linalg.svd(fit.jac, compute_uv=False)[-1]
    spread = min(10 * max(misfit, np.median(arc.noise)) / max(weakest, 1e-12), 0.1)
    std = max(float(spread * radius), _LEAST_POSITION_STD)
    return _Trial(arc.times[0], FirstGuess(scale * fit.x, std, std * motion), misfit)


def _misfit(states: Float[np.ndarray, "trials 6"], arc: Sightings) -> Float[np.ndarray, "trials _"]:
    lines = _coast(states, arc.times - arc.times[0])[..., :3] - arc.origins
    ranges = np.where(np.isnan(arc.ranges), np.linalg.norm(lines, axis=-1), arc.ranges)
    return (lines / ranges[..., None] - arc.directions).reshape(len(states), -1)


def _coast(
    states: Float[np.ndarray, "trials 6"], times: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "trials rows 6"]:
    """Motion under J2 to times of one sign. A wild trial passes through the Earth unharmed."""

    def field(_: float, flat: np.ndarray) -> np.ndarray:
        r, v = np.split(flat.reshape(-1, 6), 2, axis=1)
        inside = np.minimum(2 * np.linalg.norm(r, axis=1, keepdims=True) / EARTH_RADIUS, 1)
        return np.hstack([v, inside * oblate_gravity(r / inside)]).ravel()

    if times[-1] == 0:
        return np.repeat(states[:, None], len(times), axis=1)
    path = solve_ivp(
        field,
        (0, times[-1]),
        states.ravel(),
        "DOP853",
        dense_output=True,
        first_step=min(abs(times[-1]), 300),
        rtol=1e-9,
        atol=1e-6,
    )
    return path.sol(times).reshape(-1, 6, len(times)).mT


def _stays_in_orbit(state: State) -> bool:
    r, v = state[:3], state[3:]
    momentum = np.cross(r, v)
    eccentricity = np.linalg.norm(np.cross(v, momentum) / EARTH_GM - r / np.linalg.norm(r))
    perigee = momentum @ momentum / EARTH_GM / (1 + eccentricity)
    return bool(eccentricity < 1 and perigee > EARTH_RADIUS)
