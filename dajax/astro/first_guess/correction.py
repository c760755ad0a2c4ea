"""Differential correction of many trial orbits at once, robust to outliers.

It is the Levenberg-Marquardt method with Cauchy weights. A record is weighed against the median
error of its own tracklet, so a lone outlier is ignored while a whole tracklet that is missed still
attracts the orbit. Short arcs leave a long, curved valley in the cost, which two things follow:
steps are taken linearly in the orbital energy, and each has second-order corrections.
"""

import numpy as np
from jaxtyping import Bool, Float

from dajax.astro.constants import EARTH_GM, EARTH_RADIUS
from dajax.astro.first_guess.simple_model import SimpleArc, Trials
from dajax.astro.geometry.twobody import dot, energy, natural_units, norm, perigee_radius, unit

Costs = Float[np.ndarray, " trials"]

# The model errors allowed for, as fractions of the distance: other forces, and J2 squared.
COARSE = 1e-4
FINE = 3e-6

# A residual of this many times the typical one has half the weight of a small one.
_CAUCHY_WIDTH = 3.0
# The step of the finite differences, in natural units: the orbit's own scales of length and speed.
_DIFFERENCE = 1e-7
# An Earth orbit stays within this distance in metres, and this speed in m/s.
_FARTHEST = 3e9
_FASTEST = 3e4
# Each iteration tries these multiples of the current damping.
_TRIED_DAMPINGS = np.array([0.03, 1.0, 30.0])
_CORRECTIONS = 3


def cost(states: Trials, data: SimpleArc, floor: float = COARSE) -> Costs:
    """Compute the Cauchy cost: the chi-square for small errors, and logarithmic in large ones."""
    total = _cauchy(data.residuals(states, floor), np.ones(()))
    return np.where(possible(states, data) & np.isfinite(total), total, np.inf)


def possible(states: Trials, data: SimpleArc) -> Bool[np.ndarray, " trials"]:
    """Flag the orbits that stay near the Earth and outside it, at any perigee in the arc too."""
    radius = norm(states[..., :3])
    binding = np.maximum(-2 * energy(states), 0)
    revolutions = np.ptp(data.times) * binding**1.5 / EARTH_GM / (2 * np.pi)
    deep = perigee_radius(states) < 0.8 * EARTH_RADIUS
    near = (radius > 0.98 * EARTH_RADIUS) & (radius < _FARTHEST)
    return near & (norm(states[..., 3:]) < _FASTEST) & ~(deep & (revolutions > 1))


def correct(states: Trials, data: SimpleArc, iterations: int, floor: float = COARSE) -> Trials:
    """Move each trial towards its nearest minimum of the cost."""
    states = states.copy()
    damping = np.full(len(states), 1e-2)
    active = np.arange(len(states))
    for _ in range(iterations):
        if not len(active):
            break
        states[active], damping[active], done = _step(states[active], damping[active], data, floor)
        active = active[~done]
    return states


def _step(
    states: Trials, damping: Costs, data: SimpleArc, floor: float
) -> tuple[Trials, Costs, Bool[np.ndarray, " trials"]]:
    """Try three dampings, each with and without second-order corrections, and take the best.

    Returns:
        The new states, their new dampings, and whether each trial has finished.
    """
    count = len(states)
    trials = np.arange(len(states))
    residuals, jacobian, weights, scale = _linearise(states, data, floor)
    left, singular, right = _svd(jacobian)
    projected = np.einsum("kri,kr->ki", left, weights * residuals.reshape(count, -1))
    # With a damping of one, no step is longer than half a natural unit.
    dampings = damping[:, None] * _TRIED_DAMPINGS
    reach = np.sum(projected**2, axis=1)[:, None, None] * dampings[..., None]
    gains = singular[:, None] / (singular[:, None] ** 2 + reach + 1e-6)

    def evaluate(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take steps given along the singular vectors, and return the states and residuals."""
        moved = displace(states[:, None], coordinates @ right * natural_units(states)[:, None])
        errors = data.residuals(moved.reshape(-1, 6), floor)
        return moved, errors.reshape(count, -1, *residuals.shape[1:])

    # Each correction brings the residuals back to those that the linear model predicted.
    step = gains * projected[:, None]
    predicted = projected[:, None] - singular[:, None] * step
    tried = [evaluate(step)]
    for _ in range(_CORRECTIONS):
        missed = (weights[:, None] * tried[-1][1].reshape(*dampings.shape, -1)) @ left - predicted
        if not (np.abs(missed) > 0.1).any():
            break
        step = step + gains * missed
        tried.append(evaluate(step))
    moved, errors = (np.concatenate(parts, axis=1) for parts in zip(*tried, strict=True))

    before = _cauchy(residuals, scale)
    after = _cauchy(errors, scale[:, None])
    after = np.where(possible(moved, data) & np.isfinite(after), after, np.inf)
    best = after.argmin(axis=1)
    reduction = before - after[trials, best]
    better = reduction > 0
    # A trial that improved keeps the damping of its best step. Any other is damped far more.
    chosen = np.where(better, dampings[trials, best % len(_TRIED_DAMPINGS)], 1e3 * damping)
    # A trial ends if even an undamped step promises little, or if heavy damping gains little.
    enough = 1e-3 + 1e-4 * before
    done = (np.sum(projected**2, axis=1) < enough) | ((reduction < enough) & (damping > 1e3))
    return np.where(better[:, None], moved[trials, best], states), chosen, done | (chosen > 1e9)


def information_factor(
    states: Trials, data: SimpleArc, floor: float = COARSE
) -> Float[np.ndarray, "trials 6 6"]:
    """Compute the matrices that turn a change of each state into standard deviations."""
    _, singular, right = _svd(_linearise(states, data, floor)[1])
    # The bound on the singular values keeps the matrix invertible if a direction is unobservable.
    return np.maximum(singular, 1e-3)[..., None] * right / natural_units(states)[:, None]


def displace(states: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Add steps to states, with the speed set so that the energy changes linearly in the step."""
    moved = states + steps
    wanted = energy(states) + dot(energy_gradient(states), steps)
    speed = np.sqrt(2 * (wanted + EARTH_GM / norm(moved[..., :3])))
    return np.concatenate([moved[..., :3], speed[..., None] * unit(moved[..., 3:])], axis=-1)


def energy_gradient(states: np.ndarray) -> np.ndarray:
    """Compute the gradient of the orbital energy in position and velocity."""
    r = states[..., :3]
    return np.concatenate([EARTH_GM * r / norm(r)[..., None] ** 3, states[..., 3:]], axis=-1)


def _linearise(states: Trials, data: SimpleArc, floor: float) -> tuple[np.ndarray, ...]:
    """Compute the residuals, their weighted Jacobian, the weights and each row's error scale."""
    # Each state is evaluated seven times: shifted in each of its six entries, and then unshifted.
    steps = _DIFFERENCE * np.eye(7, 6) * natural_units(states)[:, None]
    errors = data.residuals(displace(states[:, None], steps).reshape(-1, 6), floor)
    errors = np.nan_to_num(errors, nan=1e9, posinf=1e9, neginf=-1e9)
    errors = errors.reshape(len(states), 7, -1, 3)
    residuals = errors[:, 6]
    lengths = norm(errors[:, 6])
    scale = np.maximum(data.group_medians(lengths), 1.0)
    weights = np.repeat(1 / np.hypot(1, lengths / (_CAUCHY_WIDTH * scale)), 3, axis=1)
    jacobian = (errors[:, 6:] - errors[:, :6]).reshape(len(states), 6, -1).mT / _DIFFERENCE
    return residuals, weights[..., None] * jacobian, weights, scale


def _svd(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute the thin singular value decomposition of each Jacobian."""
    return np.linalg.svd(jacobian, full_matrices=False)


def _cauchy(residuals: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Sum the Cauchy loss of the rows, whose width is a multiple of `scale`."""
    width = (_CAUCHY_WIDTH * scale) ** 2
    return np.sum(width * np.log1p(dot(residuals, residuals) / width), axis=-1)
