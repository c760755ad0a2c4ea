"""Prints the quantiles and the scatters of `reference.py`, from the filters of `plain.py`.

The configs give the models and their numbers. The draws, the flow and the filters owe nothing to
dajax. It takes about twenty minutes: `python -m validation.quantiles`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import dajax as dj
from validation import plain
from validation import reference as ref
from validation.running import prepare

Array = Any

FILTERS = {
    ref.EKF: functools.partial(plain.gaussian_hodakf, order=1, update=1),
    ref.HNEKF: functools.partial(plain.gaussian_hodakf, order=2, update=1),
    ref.HODAKF_2: functools.partial(plain.gaussian_hodakf, order=2, update=2),
    ref.UKF: plain.ukf,
    ref.IEKF: plain.iekf,
}


def stepper(scenario: dj.Scenario, label: str) -> Callable[..., tuple[Array, Array, Array]]:
    """From a mean, a factor, the truth and a draw of the noise, to the first three a row later."""
    model, seen = scenario.model, np.flatnonzero(scenario.measured[0])
    span = float(scenario.times[0] - scenario.t0)
    move = plain.flow(
        lambda t, x: model.dynamics.field(t, x, model.args), 0, span, 2 + int(span * 9)
    )
    noise, angles = model.sensor.noise.chol[np.ix_(seen, seen)], np.isin(seen, model.sensor.angles)

    def step(mean: Array, chol: Array, truth: Array, draw: Array) -> tuple[Array, Array, Array]:
        def sense(x: Array) -> Array:
            offset = (model.sensor.h(0.0, x, model.args) - reading)[seen]
            return offset - 2 * math.pi * angles * jnp.round(offset / (2 * math.pi))

        truth = move(truth)
        reading = model.sensor.h(0.0, truth, model.args)
        row = plain.Row(move, np.eye(len(mean), 0), sense, noise, noise @ draw[seen])
        return *FILTERS[label](mean, chol, row), truth

    return jax.jit(step)


def sample(config: str, label: str, steps: int, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """Each run's position error in metres, and its NEES."""
    scenario, _, _, position = prepare(config)
    prior, rng, step = scenario.prior, np.random.default_rng(0), stepper(scenario, label)
    results = []
    for _ in range(runs):
        mean, chol, truth = prior.mean, prior.chol, scenario.truth
        if isinstance(prior, dj.Discrete):
            truth = rng.choice(prior.points)
        elif truth is None:
            truth = mean + chol @ rng.normal(size=len(mean))
        else:
            mean = truth + chol @ rng.normal(size=len(mean))
        for draw in rng.normal(size=(steps, scenario.model.sensor.size)):
            mean, chol, truth = step(mean, chol, truth, draw)
        error = np.asarray(mean - truth)
        metres = position.scale * np.linalg.norm(error[position.states])
        results.append((metres, np.sum(np.asarray(jnp.linalg.solve(chol, error)) ** 2)))
    errors, nees = np.nan_to_num(results, nan=np.inf, posinf=np.inf).T
    return errors, nees


def scalar_scatter(update: int, count: int = 2_000_000) -> list[float]:
    """The standard deviations of the 2nd, 3rd and 4th powers of the scalar example's error."""
    rng, error = np.random.default_rng(0), np.zeros(count)
    for _ in range(15):
        w, v = rng.choice([-1.0, 3.0, 9.0], (2, count), p=np.array([15, 2, 1]) / 18)
        x = 0.6 * error + w
        y = 0.8 * x - v
        error = x - np.polynomial.Polynomial.fit(y, x, update)(y)
    return [float(f"{np.std(error**k):.3g}") for k in (2, 3, 4)]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(
        "scatters, by the degree of the update:",
        {update: scalar_scatter(update) for update in (1, 2)},
    )
    for (config, step, label), known in ref.QUANTILES.items():
        ranks = [ref.rank(level, known.runs) - 1 for level in ref.LEVELS]
        figures = (np.sort(x)[ranks] for x in sample(config, label, step, known.runs))
        error, nees = (tuple(float(f"{q:.4g}") for q in x) for x in figures)
        print(f"{(config, step, label)}: Quantiles({known.runs}, {error}, {nees}),", flush=True)


if __name__ == "__main__":
    main()
