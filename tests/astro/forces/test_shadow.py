"""The edges of the Earth's shadow cost no accuracy."""

import diffrax
import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dajax as dj
from dajax.astro import Epoch, Forces, accelerations
from dajax.astro.constants import EARTH_GM

# A light satellite, so that half a day shows what three days do for an ordinary one.
FORCES = Forces(degree=2, area_to_mass=0.1)
TIMES = 3600.0 * np.arange(1, 13)
SPEED = (EARTH_GM / 6.9e6) ** 0.5
START = np.array([6.9e6, 0, 0, 0, SPEED * np.cos(1.7), SPEED * np.sin(1.7)])


@pytest.fixture(scope="module")
def orbit():
    """The field, and its path by SciPy in steps that resolve the penumbra."""
    field = FORCES.field(Epoch.parse("2020-03-20T00:00:00"), 0.0, TIMES[-1])
    rate = eqx.filter_jit(lambda t, x, args=FORCES.args: field(t, x, args))
    path = solve_ivp(
        lambda t, x: rate(np.array(t), x),
        (0, TIMES[-1]),
        START,
        "DOP853",
        TIMES,
        rtol=1e-13,
        atol=1e-9,
        max_step=4.0,
    ).y.T
    lit = [accelerations.sunlight(x[:3], field.sky(0.0).sun) for x in path]
    assert min(lit) == 0 and max(lit) == 1
    return field, path


@pytest.mark.parametrize(
    "solver",
    [
        pytest.param(None, marks=pytest.mark.contract),
        pytest.param(diffrax.Dopri8(), marks=pytest.mark.slow),
    ],
)
def test_a_flow_through_many_eclipses_is_right_to_a_millimetre(orbit, solver):
    field, path = orbit
    ode = dj.ODE(field, 1e-13, 1e-10, solver=solver)
    end = dj.flow(ode, START, 0.0, TIMES[-1], 0, FORCES.args).constant
    assert_allclose(end[:3], path[-1, :3], rtol=0, atol=1e-3)


@pytest.mark.slow
def test_a_fit_and_a_filter_follow_exact_positions_through_eclipses(orbit):
    field, path = orbit
    sensor = dj.Sensor(lambda t, x, args: x[:3], dj.Gaussian(np.zeros(3), std=0.01))
    model = dj.Model(dj.ODE(field, 1e-12, 1e-9), sensor, FORCES.args)
    rows = dj.Observations(TIMES, path[:, :3])
    fit = dj.fit(dj.GaussNewton(), model, START + 1e-3, rows)
    assert_allclose(fit.mean[:3], START[:3], rtol=0, atol=1e-3)
    track = dj.run_filter(dj.EKF(), model, dj.Gaussian(START, std=1e-6), rows)
    assert_allclose(track.mean[:, :3], path[:, :3], rtol=0, atol=1e-3)
