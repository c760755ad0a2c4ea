"""The filters that every test of the suite runs over, and the models that they share."""

import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj

FILTERS = {
    "ekf": dj.EKF(),
    "hnekf": dj.HNEKF(order=2),
    "ukf": dj.UKF(),
    "iekf": dj.IEKF(),
    "haekf": dj.HAEKF(order=2),
    "hodakf": dj.HODAKF(order=2, update=2, moments=2),
    "damap": dj.DAMAP(order=2),
    "damap-published": dj.DAMAP(order=2, reexpand=False),
    "hodakf-moments": dj.HODAKF(order=2, update=2, moments=4),
    "mixture": dj.MixtureFilter(),
}
VARIANTS = ("damap-published", "hodakf-moments")


def every_filter(slow=VARIANTS, without=()):
    """Runs a test for each filter. What it costs is the compiling, so some are left to `slow`."""
    params = [
        pytest.param(filter, id=name, marks=[pytest.mark.slow] * (name in {*slow, "mixture"}))
        for name, filter in FILTERS.items()
        if name not in without
    ]
    return pytest.mark.parametrize("filter", params)


def swing(t, x, args):
    """One step of a damped pendulum."""
    rate = x[1] - 0.3 * (jnp.sin(x[0]) + args["damping"] * x[1])
    return jnp.stack([x[0] + 0.3 * rate, rate])


def bob(t, x, args):
    return jnp.stack([jnp.sin(x[0]), x[1] * jnp.cos(x[0])])


def swinging(process=0.02, sensor=0.05, spread=0.1, damping=0.2):
    """A nonlinear model in discrete time, and its prior."""
    dynamics = dj.Transition(swing, noise=dj.Gaussian(np.zeros(2), std=process))
    noise = dj.Gaussian(np.zeros(2), std=sensor)
    model = dj.Model(dynamics, dj.Sensor(bob, noise), {"damping": damping})
    return model, dj.Gaussian([0.8, 0.1], std=spread)


def swings(rows=8):
    rng, x, values = np.random.default_rng(0), np.array([0.9, 0.0]), []
    for _ in range(rows):
        x = np.asarray(swing(0.0, x, {"damping": 0.2})) + 0.02 * rng.normal(size=2)
        values.append(np.asarray(bob(0.0, x, None)) + 0.05 * rng.normal(size=2))
    return dj.Observations(np.arange(1.0, rows + 1), np.array(values))


def central_differences(function, x, step):
    steps = step * np.eye(len(x))
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in steps])
