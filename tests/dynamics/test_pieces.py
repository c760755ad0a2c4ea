"""Flows through many pieces of an input: the map, the noise and the gradient."""

import itertools
import os

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec, solve_ivp

import dajax as dj
from dajax._jaxpr.autodiff.accumulation import add_cotangents
from dajax._jaxpr.autodiff.segments import pull_by_segments
from dajax.taylor.series import Series

CASES = 3 * int(os.environ.get("DAJAX_TEST_CASES", "1"))


def ring(t, x, args, xp=jnp):
    """Five damped states in a ring, with one input that drives them and one that couples them."""
    return args["u"](t) + args["v"](t) * xp.sin(xp.roll(x, 1)) - 0.3 * x


def by_scipy(x, source, knots, inputs, t0, t1):
    """The end of `ring`, its transition matrix and its noise, integrated a piece at a time."""

    def rate(t, y, held):
        x, transition, cov = y[:5], y[5:30].reshape(5, 5), y[30:].reshape(5, 5)
        slopes = held["v"](t) * np.roll(np.diag(np.cos(x)), 1, axis=0) - 0.3 * np.eye(5)
        grown = slopes @ cov + cov @ slopes.T + source @ source.T
        return np.r_[ring(t, x, held, np), (slopes @ transition).ravel(), grown.ravel()]

    y = np.r_[x, np.eye(5).ravel(), np.zeros(25)]
    edges = np.unique(np.clip(np.r_[t0, knots, t1], t0, t1))
    for start, end in itertools.pairwise(edges):
        options = {"args": (inputs((start + end) / 2),), "rtol": 1e-13, "atol": 1e-16}
        y = solve_ivp(rate, (start, end), y, "DOP853", **options).y[:, -1]
    return y[:5], y[5:30].reshape(5, 5), y[30:].reshape(5, 5)


@jax.jit
def map_and_noise(x, axes, source, args, t0, t1):
    ode = dj.ODE(ring, diffusion=source)
    (end, status), noise = ode.advance_and_diffuse(Series(x, (axes,)), 5, t0, t1, args)
    return end.value, end.terms[0], noise.factor @ noise.factor.T, status


@pytest.mark.parametrize("seed", range(CASES))
def test_the_map_and_the_noise_of_two_uneven_inputs(seed):
    rng = np.random.default_rng(seed)
    # The gaps range from those that the pair crosses in one step to those that need the solver.
    held, joined = (np.cumsum(10 ** rng.uniform(-3.5, 0, 30)) for _ in range(2))
    levels, couplings = rng.normal(size=(30, 5)), 2 * rng.normal(size=30)
    # Neither the map nor the noise may take its tolerance from the size of the other.
    x, source, size = rng.normal(size=5), rng.normal(size=(5, 2)), 1e8 ** rng.uniform(-1, 1)
    t0, t1 = rng.uniform(0, 0.5), rng.uniform(2, 4)

    def inputs(middle):
        level = levels[max(np.searchsorted(held, middle) - 1, 0)]
        return {"u": lambda t: level, "v": lambda t: np.interp(t, joined, couplings)}

    args = {"u": dj.Signal(held, levels), "v": dj.Signal(joined, couplings, "linear")}
    end, moved, cov, status = map_and_noise(x, size * np.eye(5), source, args, t0, t1)
    expected = by_scipy(x, source, np.r_[held, joined], inputs, t0, t1)
    assert status == 0
    for found, wanted in zip((end, moved / size, cov), expected, strict=True):
        # Up to sixty pieces may each be wrong by the default `rtol`.
        assert_allclose(found, wanted, rtol=0, atol=60e-10 * np.abs(wanted).max())


def test_a_piece_over_which_the_two_orders_of_the_pair_agree_by_chance():
    rate = dj.Signal([0.0, 1.0], [4 / 3, 0.0])
    end = dj.flow(dj.ODE(lambda t, x, u: u(t) * x), [1.0], 0.0, 3.0, 0, rate)
    assert_allclose(end.constant, np.exp(4 / 3), rtol=1e-9)


@pytest.mark.contract
def test_the_noise_of_one_gyro_turns_with_the_body():
    times = np.arange(100) / 100
    rates = 2 + np.cos(7 * times)

    def spin(t, q, u):
        return u(t) * jnp.array([-q[3], q[2], -q[1], q[0]]) / 2

    space = dj.Space(quaternions=[0])
    sensor = dj.Sensor(lambda t, q, args: q[0], dj.Gaussian(0.0, 1.0))
    ode = dj.ODE(spin, diffusion=[[0.1], [0.0], [0.0]])
    model = dj.Model(ode, sensor, dj.Signal(times, rates), space=space)
    prior = dj.Gaussian([0.5, 0.5, -0.5, 0.5], std=[0.0, 0.0, 0.2], space=space)
    cov = dj.run_filter(dj.EKF(), model, prior, dj.Observations([1.0], [np.nan])).cov[0]
    # An error about the x axis is carried to the angle -a, if the body has yet to turn by a.
    angles = np.append(np.cumsum(rates[::-1])[::-1] / 100, 0.0)
    double = np.sum(np.diff(np.exp(-2j * angles)) / (2j * rates))
    plane = np.array([[1 + double.real, double.imag], [double.imag, 1 - double.real]]) / 2
    assert_allclose(cov[:2, :2], 0.01 * plane, rtol=1e-8)
    assert_allclose(cov[2], [0, 0, 0.04], atol=1e-11)


@pytest.mark.contract
def test_the_gradient_by_many_samples_and_by_a_forcing_that_the_state_does_not_show():
    # There are more pieces than checkpoints, and the last is long.
    times = np.arange(400) / 400

    def end(levels, amplitude):
        def field(t, x, u):
            return u(t) - x + amplitude * jnp.cos(40 * t)

        return dj.flow(dj.ODE(field), [0.0], 0.0, 3.0, 0, dj.Signal(times, levels)).constant[0]

    by_levels, by_amplitude = jax.grad(end, (0, 1))(jnp.zeros(400), 0.0)
    assert_allclose(by_levels, np.diff(np.exp(np.append(times, 3.0) - 3)), rtol=1e-8)
    assert_allclose(by_amplitude, ((np.exp(120j) - np.exp(-3)) / (1 + 40j)).real, rtol=1e-7)


def relaxed(k, t0):
    """The variance at t = 1 of x' = -k x + u(t) + white noise, from a variance of one at `t0`."""
    decay = jnp.exp(-2 * k * (1 - t0))
    return decay + (1 - decay) / (2 * k)


def predicted_variance(u, solver=None):
    """The same by a filter, as a function of k and `t0`."""

    def variance(k, t0):
        ode = dj.ODE(lambda t, x, k: -k * x + u(t), diffusion=np.eye(1), solver=solver)
        model = dj.Model(ode, dj.Sensor(lambda t, x, k: x, dj.Gaussian(0.0, std=1.0)), k)
        rows = dj.Observations([1.0], [np.nan])
        return dj.run_filter(dj.EKF(), model, dj.Gaussian(1.0, std=1.0), rows, t0=t0).cov[0, 0, 0]

    return variance


HELD = dj.Signal([0.0, 0.3, 0.6, 2.0], [0.0, 1.0, -1.0, 0.0])
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("derivative", "u", "solver"),
    [
        (jax.jacfwd, HELD, None),
        (jax.grad, HELD, None),
        pytest.param(lambda f: jax.jacfwd(f, 1), jnp.sin, None, marks=SLOW),
        pytest.param(lambda f: jax.grad(jax.jit(f)), HELD, None, marks=SLOW),
        pytest.param(lambda f: jax.grad(f, 1), HELD, None, marks=SLOW),
        pytest.param(jax.hessian, HELD, None, marks=SLOW),
        pytest.param(jax.jacfwd, HELD, diffrax.HalfSolver(diffrax.Tsit5()), marks=SLOW),
    ],
    ids=["forward", "grad", "start", "reverse", "start of pieces", "second", "no adjoint"],
)
@pytest.mark.contract
def test_the_derivative_of_a_variance_that_has_grown_for_a_while(derivative, u, solver):
    found = derivative(predicted_variance(u, solver))(1.0, 0.1)
    assert_allclose(found, derivative(relaxed)(1.0, 0.1), rtol=1e-7)


@pytest.mark.slow
def test_the_gradient_of_a_likelihood_by_the_noises_and_the_samples():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.002, 0.05, 80))
    data = dj.Observations([0.41, 0.9, 2.5], rng.normal(size=(3, 2)))
    sensor = dj.Sensor(lambda t, x, args: x[:2], dj.Gaussian(0.0, std=[0.3, 0.3]))

    @jax.jit
    def likelihood(source, levels):
        args = {"u": dj.Signal(times, levels, "cubic"), "v": dj.Signal([0.0, 1.0], [1.0, -2.0])}
        model = dj.Model(dj.ODE(ring, diffusion=source), sensor, args)
        prior = dj.Gaussian(np.ones(5), std=1.0)
        return dj.run_filter(dj.EKF(), model, prior, data).log_likelihood

    point, change = ([rng.normal(size=(5, 2)), rng.normal(size=(80, 5))] for _ in range(2))
    gradient = jax.grad(likelihood, (0, 1))(*point)
    for i, (x, dx) in enumerate(zip(point, change, strict=True)):
        ends = [likelihood(*point[:i], x + h * dx, *point[i + 1 :]) for h in (1e-4, -1e-4)]
        assert_allclose(np.sum(gradient[i] * dx), (ends[0] - ends[1]) / 2e-4, rtol=1e-5, atol=1e-5)


@pytest.mark.contract
def test_a_batch_of_gradients_over_spans_that_run_either_way_between_the_samples():
    rng = np.random.default_rng(0)
    times = np.cumsum(10 ** rng.uniform(-3, -0.5, 40))
    levels = rng.normal(size=40)
    spans = np.array([[0.1, 1.7], [1.9, 0.2], [0.5, 0.5], [-1.0, 9.0], times[[30, 3]]])

    def end(levels, span):
        ode = dj.ODE(lambda t, x, u: u(t) - 0.5 * x)
        return dj.flow(ode, [0.0], *span, 0, dj.Signal(times, levels, "linear")).constant[0]

    def exact(t0, t1):
        """Each sample's weight is the convolution of its hat function with the decay."""
        inside = times[(times - t0) * (times - t1) < 0]

        def weights(t):
            return np.exp((t - t1) / 2) * np.array([np.interp(t, times, x) for x in np.eye(40)])

        return np.sign(t1 - t0) * quad_vec(weights, *sorted([t0, t1]), points=inside)[0]

    ends, gradients = jax.jit(jax.vmap(jax.value_and_grad(end), (None, 0)))(levels, spans)
    expected = np.array([exact(*span) if span[0] != span[1] else 0 * times for span in spans])
    assert_allclose(gradients, expected, rtol=1e-8, atol=1e-10)
    assert_allclose(ends, expected @ levels, rtol=1e-8, atol=1e-10)


def test_the_cotangents_of_slices_are_joined_without_padding_their_rows():
    def field(x):
        return jnp.concatenate([x[1:4] * x[3:6][:1], x[2:7:2], x[5:6] + x[:, 1:].sum(), x[8:8]])

    x, cotangent = (np.random.default_rng(0).normal(size=(rows, 2)) for rows in (9, 7))
    assert_allclose(pull_by_segments(field, [x], cotangent), jax.vjp(field, x)[1](cotangent))
    pulled = jax.make_jaxpr(lambda: pull_by_segments(lambda x: x[:2] * x[4:6], [x], x[:2]))()
    assert "pad" not in {eqn.primitive.name for eqn in pulled.eqns}


def test_the_cotangent_of_a_look_up_is_added_without_a_table_of_zeros():
    def add(total, k):
        return add_cotangents(total, lambda x: x[k] * x[k + 1], jnp.arange(9.0), 2.0)

    assert_allclose(add(jnp.ones(9), jnp.array(3)), [1, 1, 1, 9, 7, 1, 1, 1, 1])
    equations = jax.make_jaxpr(add)(jnp.ones(9), 3).eqns
    whole = {x.primitive.name for x in equations if x.outvars[0].aval.shape == (9,)}
    assert "add" not in whole and "add_any" not in whole
