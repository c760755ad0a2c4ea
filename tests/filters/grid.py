"""An exact filter on a grid, in NumPy, and problems of one and two states with several modes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    """`step` and `sensor` take `(xp, t, x)`, where xp is NumPy or JAX's, and x has n rows."""

    step: Callable
    process: list[float]
    sensor: Callable
    noise: float
    mean: list[float]
    std: list[float]
    start: list[float]
    rows: int
    reach: list[tuple[float, float]]
    points: int


def simulate(problem, seed):
    """The measurements at the times 1, 2, ..., of a path from `problem.start`."""
    rng = np.random.default_rng(seed)
    x = np.array(problem.start)
    values = []
    for t in range(problem.rows):
        x = np.array(problem.step(np, t, x)) + problem.process * rng.normal(size=len(x))
        values.append(problem.sensor(np, t + 1, x) + problem.noise * rng.normal())
    return np.array(values)


def normal(x, std):
    return np.exp(-((x / std) ** 2) / 2) / (std * np.sqrt(2 * np.pi))


def grid_filter(problem, values, likelihood=None, lower=-np.inf):
    """The mean and the standard deviations at each row, and the log-likelihood.

    Without process noise the points move with the dynamics. With it they stay, and the weights are
    spread by the noise's density.
    """
    likelihood = likelihood or (lambda value, predicted: normal(value - predicted, problem.noise))
    edges = [np.linspace(*reach, problem.points + 1) for reach in problem.reach]
    axes = [(x[1:] + x[:-1]) / 2 for x in edges]
    grid = np.stack([x.ravel() for x in np.meshgrid(*axes, indexing="ij")])
    x = grid
    weights = normal(x - np.c_[problem.mean], np.c_[problem.std]).prod(axis=0)
    weights *= (x >= lower).all(axis=0)
    means, stds, total = [], [], 0.0
    for t, value in enumerate(values):
        kept = weights > 1e-14 * weights.max()
        x, weights = np.array(problem.step(np, t, x[:, kept])), weights[kept]
        if any(problem.process):
            kernels = list(map(lambda a, y, q: normal(a[:, None] - y, q), axes, x, problem.process))
            last = kernels[1].T if len(x) == 2 else np.ones(len(weights))
            x, weights = grid, ((kernels[0] * weights) @ last).ravel()
        weights = weights * (x >= lower).all(axis=0)
        weights = weights / weights.sum() * likelihood(value, problem.sensor(np, t + 1, x))
        total += np.log(weights.sum())
        weights /= weights.sum()
        means.append(x @ weights)
        stds.append(np.sqrt((x - means[-1][:, None]) ** 2 @ weights))
    return np.array(means), np.array(stds), total


def still(xp, t, x):
    return [*x]


def growth(xp, t, x):
    """The model of Gordon, Salmond and Smith (1993)."""
    return [x[0] / 2 + 25 * x[0] / (1 + x[0] ** 2) + 8 * xp.cos(1.2 * t)]


def two_wells(xp, t, x):
    """The flow of x' = x - x**3 over half a unit of time."""
    return [x[0] / xp.sqrt(x[0] ** 2 + (1 - x[0] ** 2) / np.e)]


def pendulum(xp, t, x):
    rate = x[1] - 0.4 * xp.sin(x[0])
    return [x[0] + 0.4 * rate, rate]


def turning_range(xp, t, x):
    """The range from a station that keeps a straight course for eight rows, and then turns."""
    return xp.hypot(x[0] - 0.4 * t, x[1] + 1 - 0.3 * xp.maximum(t - 8, 0))


ONE_STATE = {
    "growth": Problem(
        growth, [10**0.5], lambda xp, t, x: x[0] ** 2 / 20, 1.0,
        [0.0], [2.0], [0.1], 30, [(-40, 40)], 1000,
    ),
    "two wells": Problem(
        two_wells, [0.15], lambda xp, t, x: (x[0] - 0.05) ** 2, 0.2,
        [0.0], [1.0], [0.3], 30, [(-6, 6)], 800,
    ),
    "phases": Problem(
        still, [0.0], lambda xp, t, x: xp.sin(x[0] * (1 + 0.004 * t)), 0.1,
        [0.0], [5.0], [7.0], 30, [(-30, 30)], 20_000,
    ),
    "kink in the tail": Problem(
        lambda xp, t, x: [x[0] + 0.01], [0.0], lambda xp, t, x: xp.abs(x[0]), 0.1,
        [2.0], [1.0], [-0.5], 30, [(-4, 8)], 10_000,
    ),
    "chaos": Problem(
        lambda xp, t, x: [2.8 * xp.sin(x[0])], [0.02], lambda xp, t, x: x[0] ** 2, 1.0,
        [0.5], [1.0], [1.0], 30, [(-4.5, 5.5)], 1200,
    ),
}  # fmt: skip
TWO_STATES = {
    "mirror": Problem(
        still, [0.0, 0.0], turning_range, 0.1,
        [0.0, 0.0], [3.0, 3.0], [2.0, -4.0], 16, [(-9, 9), (-9, 9)], 900,
    ),
    "product": Problem(
        lambda xp, t, x: [x[0] + 0.02, x[1]], [0.0, 0.0], lambda xp, t, x: x[0] * x[1], 0.2,
        [0.0, 0.0], [1.5, 1.5], [-1.0, -2.0], 16, [(-8, 8), (-8, 8)], 900,
    ),
    "pendulum": Problem(
        pendulum, [0.06, 0.06], lambda xp, t, x: xp.cos(x[0]), 0.1,
        [0.2, 0.0], [0.8, 0.4], [-1.2, 0.0], 16, [(-4.5, 4.5), (-3, 3)], 200,
    ),
    "either side": Problem(
        still, [0.0, 0.0], lambda xp, t, x: xp.abs(xp.arctan2(x[1], x[0] - 0.15 * t)), 0.03,
        [4.0, 0.0], [2.0, 3.0], [3.0, -4.0], 16, [(-6, 14), (-14, 14)], 900,
    ),
}  # fmt: skip
