"""Models that are no orbit, and fits under JAX's transformations."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import dajax as dj

# A row at t0, repeated times, crowded rows across a kink in the field, and a gap.
TIMES = np.r_[0, 0, np.linspace(0.01, 3, 290), 3, 3, np.linspace(6, 12, 16)]
CAMERAS = np.arange(len(TIMES)) % 2
TRUTH = np.array([2.0, 2.5, 0.2, 0.3, -0.4])


def pushed(t, x, args):
    return jnp.stack([x[1], -jnp.sin(x[0]) - args["damping"] * x[1] + jnp.maximum(1 - t, 0)])


def camera(t, x, args, index):
    # The second quantity is undefined wherever it is not measured.
    return jnp.stack([x[0] + args["offsets"][index], jnp.sqrt(x[1])])


def predict(state):
    def field(t, x):
        return [x[1], -np.sin(x[0]) - state[2] * x[1] + max(1 - t, 0)]

    kink = solve_ivp(field, (0, 1), state[:2], "DOP853", dense_output=True, rtol=1e-13, atol=1e-14)
    rest = solve_ivp(
        field, (1, 12), kink.y[:, -1], "DOP853", dense_output=True, rtol=1e-13, atol=1e-14
    )
    x = np.where(TIMES < 1, kink.sol(np.minimum(TIMES, 1)), rest.sol(np.maximum(TIMES, 1)))
    return np.column_stack([x[0] + state[3:][CAMERAS], np.sqrt(np.where(x[1] > 0, x[1], np.nan))])


@pytest.mark.contract
@pytest.mark.parametrize(
    "method", [dj.GaussNewton(), pytest.param(dj.Variational(), marks=pytest.mark.slow)]
)
def test_a_spinning_pendulum_with_wrapped_angles_and_sensor_parameters(method):
    values = predict(TRUTH)
    values[~(values[:, 1] > 0.3), 1] = np.nan
    values += 0.05 * np.random.default_rng(0).normal(size=values.shape)
    seen = ~np.isnan(values)
    peer = least_squares(lambda state: (values - predict(state))[seen] / 0.05, TRUTH, "3-point")
    values[:, 0] %= 2 * np.pi

    sensor = dj.Sensor(camera, dj.Gaussian(np.zeros(2), std=0.05), angles=0)
    model = dj.Model(dj.ODE(pushed), sensor, {"damping": 0.0, "offsets": np.zeros(2)})
    model = dj.augment(model, "damping", "offsets")
    data = dj.Observations(TIMES, values, context=CAMERAS)
    fit = dj.fit(method, model, [2.3, 2.2, 0.1, 0, 0], data)
    np.testing.assert_allclose((fit.mean - peer.x) / fit.std, 0, atol=1e-3)
    np.testing.assert_allclose(fit.std**2, np.diag(np.linalg.inv(peer.jac.T @ peer.jac)), rtol=0.1)
    if fit.costate:
        costate = np.asarray(fit.costate.values)
        np.testing.assert_allclose(costate[[0, -1]] / np.abs(costate).max(axis=0), 0, atol=1e-4)


def logistic(t, x, args):
    return args["rate"] * x * (1 - x)


def level(t, x, args):
    return x


def fit_growth(settings, method):
    """As a function of data, a sigma, a time, a constant of the dynamics and the prior."""
    value, std, time, rate, mean, spread = settings
    model = dj.Model(
        dj.ODE(logistic), dj.Sensor(level, dj.Gaussian([0.0], std=std)), {"rate": rate}
    )
    data = dj.Observations(jnp.array([1, 2, time]), jnp.array([0.1, value, 0.9]))
    fit = dj.fit(method, model, dj.Gaussian(mean[None], std=spread), data)
    return jnp.array([fit.mean[0], fit.std[0], fit.residuals[1, 0]])


SETTINGS = np.array([0.6, 0.1, 3.0, 1.1, 0.1, 0.2])


@pytest.mark.contract
@pytest.mark.parametrize(
    ("method", "mode"),
    [
        (dj.GaussNewton(), jax.jacrev),
        pytest.param(dj.Variational(), jax.jacfwd, marks=pytest.mark.slow),
    ],
)
def test_derivatives_are_those_of_the_solution(method, mode):
    def with_derivatives(settings):
        return mode(lambda x: (fit_growth(x, method),) * 2, has_aux=True)(settings)

    steps = 1e-4 * np.eye(6)
    points = SETTINGS + np.concatenate([0 * steps[:1], steps, -steps])
    faulty = SETTINGS * [1, 1, 0, 1, 1, 1]  # the times decrease
    derivatives, values = jax.jit(jax.vmap(with_derivatives))(np.vstack([points, faulty]))
    differences = (values[1:7] - values[7:13]).T / 2e-4
    np.testing.assert_allclose(derivatives[0], differences, rtol=1e-3, atol=1e-6)
    assert np.isnan(values[-1]).all() and np.isnan(derivatives[-1]).all()


def reactor(t, x, args):
    return jnp.stack([-args["k"] * x[0] ** 2, args["speed"] * (x[0] - x[1])])


def product(t, x, args):
    return x[1:]


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "solver"), [(200.0, None), (1e5, diffrax.Kvaerno5())])
def test_a_state_that_decays_too_fast_to_be_retraced(speed, solver):
    times, truth = np.linspace(0.5, 4, 8), np.array([2.0, 0.0, 0.7])
    ode, args = dj.ODE(reactor, 1e-8, 1e-10, solver=solver), {"k": 1.0, "speed": speed}
    model = dj.Model(ode, dj.Sensor(product, dj.Gaussian([0], std=1e-2)), args)
    values = 1 / (1 / truth[0] + truth[2] * (times - 1 / speed)) + 1e-3 * np.cos(9 * times)
    prior = dj.Gaussian([1.0, 0, 1], std=[1e3, 0, 1e3])
    fit = dj.fit(dj.Variational(), dj.augment(model, "k"), prior, dj.Observations(times, values))
    np.testing.assert_allclose(fit.mean, truth, atol=0.01)
    costate = np.asarray(fit.costate.values)
    np.testing.assert_allclose(costate[[0, -1]] / np.abs(costate).max(axis=0), 0, atol=1e-3)
