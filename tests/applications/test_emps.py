"""The EMPS drive of Janot, Gautier and Brunot: real data, with Coulomb friction."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io

import dajax as dj

pytestmark = pytest.mark.slow

PUBLISHED = {"mass": 95.11, "viscous": 203.5, "coulomb": 20.39}
GUESS = {"mass": 50.0, "viscous": 100.0, "coulomb": 10.0, "offset": 0.0}
ENCODER_STEP = 5e-8


def drive(t, x, args):
    friction = args["viscous"] * x[1] + args["coulomb"] * jnp.sign(x[1])
    return jnp.array([x[1], (args["force"](t) - friction - args["offset"]) / args["mass"]])


def position(t, x, args):
    return x[:1]


def test_mass_and_friction_from_the_positions_alone(data):
    """A white acceleration stands for what the model lacks, and the likelihood picks its size."""
    log = scipy.io.loadmat(data("benchmarks/DATA_EMPS.mat"), squeeze_me=True)
    args = {**GUESS, "force": dj.Signal(log["t"], log["gtau"] * log["vir"])}
    sensor = dj.Sensor(position, dj.Gaussian(0.0, std=ENCODER_STEP))
    prior = dj.Gaussian([0.0, 0.0, *GUESS.values()], std=[1e-3, 0.1, 50.0, 100.0, 10.0, 10.0])
    rows = dj.Observations(log["t"][::10], log["qm"][::10])

    def filtered(level):
        ode = dj.ODE(drive, 1e-8, 1e-10, diffusion=[[0.0], [level]])
        model = dj.augment(dj.Model(ode, sensor, args), *GUESS)
        return dj.run_filter(dj.EKF(), model, prior, rows, throw=False)

    best = max(map(filtered, [1e-3, 3e-3, 1e-2, 3e-2]), key=lambda run: run.log_likelihood)
    print("mass, viscous, Coulomb, offset:", best.mean[-1, 2:])
    assert best.ok
    np.testing.assert_allclose(best.mean[-1, 2:5], list(PUBLISHED.values()), rtol=0.05)
