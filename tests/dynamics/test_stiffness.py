"""The default solver on stiff systems, against closed forms and published values."""

import os

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

import dajax as dj
from benchmarks.stiff_problems import PROBLEMS
from dajax.dynamics.solvers.linearisation import product, resolvents
from dajax.dynamics.solvers.radau import Radau
from dajax.dynamics.solvers.structure import structure_of

CASES = int(os.environ.get("DAJAX_TEST_CASES", 1))
contract = pytest.mark.contract
slow = pytest.mark.slow


def slaved(t, x, args):
    """x[0] decays slowly, and x[1] is drawn fast to its square plus the sine of the time."""
    slope = -args["k"] * x[0] ** 2
    gap = x[1] - x[0] ** 2 - jnp.sin(t)
    return jnp.stack([slope, 2 * x[0] * slope + jnp.cos(t) - args["speed"] * gap])


def slaved_solution(x, t, args):
    first = x[0] / (1 + args["k"] * x[0] * t)
    gap = (x[1] - x[0] ** 2) * jnp.exp(-args["speed"] * t)
    return jnp.stack([first, first**2 + jnp.sin(t) + gap])


def end_of(field, x0, t1, args=None, **settings):
    return dj.flow(dj.ODE(field, **settings), x0, 0.0, t1, 0, args=args).constant


@pytest.mark.parametrize(
    "name", [x if x == "ROBER" else pytest.param(x, marks=slow) for x in PROBLEMS]
)
def test_the_published_solutions(name):
    rates, start, end, published = PROBLEMS[name]
    assert_allclose(end_of(lambda t, x, args: jnp.stack(rates(x)), start, end), published, 1e-9)


def test_any_stiffness_in_any_units_and_either_direction():
    def field(t, x, args):
        clock = (t - args["t0"]) / args["second"]
        return args["units"] * slaved(clock, x / args["units"], args) / args["second"]

    rng = np.random.default_rng(0)
    for _ in range(20 * CASES):
        second = rng.choice([-1, 1]) * 10 ** rng.uniform(-9, 9)
        units = 10 ** rng.uniform(-30, 30, 2)
        args = {"k": rng.uniform(0.1, 3), "speed": 10 ** rng.uniform(0, 13), "units": units}
        args |= {"second": second, "t0": second * rng.uniform(-5, 5)}
        x0 = rng.uniform(0.5, 2, 2)
        ode = dj.ODE(field, max_steps=500)
        end = dj.flow(ode, x0 * units, args["t0"], args["t0"] + 2 * second, 0, args).constant
        assert_allclose(end / units, slaved_solution(x0, 2.0, args), rtol=1e-8)


def test_the_inverse_keeps_each_entry_accurate_in_any_units():
    rng = np.random.default_rng(0)
    # The first pivot in the natural order would be zero.
    matrix = rng.normal(size=(6, 6)) * (1 - np.eye(6)) + np.diag([1, -9, -8, -7, -6, -5.0])
    units = 10 ** rng.uniform(-40, 40, 6)
    ratios = np.tile(units[:, None] / units[None, :], (2, 2))
    shifts = np.array([1, 2 + 3j])
    for shift, found in zip(shifts, resolvents(matrix * ratios[:6, :6], shifts), strict=True):
        z = np.linalg.inv(shift * np.eye(6) - matrix)
        assert_allclose(found / ratios, np.block([[z.real, -z.imag], [z.imag, z.real]]), 1e-10)


@pytest.mark.parametrize("length", [3, 16, 23])
def test_products_in_blocks(length):
    matrices, x = np.random.default_rng(0).normal(size=(2, 4, length, 5))
    assert_allclose(product(matrices, x), matrices.mT @ x, atol=1e-13)


def test_a_system_that_is_not_stiff_compiles_no_implicit_step(monkeypatch):
    monkeypatch.setattr(Radau, "attempt", None)
    spring = np.array([[0, 1.0], [-1, -0.01]])
    end = end_of(lambda t, x, args: spring @ (x - 300), [301.0, 300.0], 2000.0, rtol=1e-13)
    assert_allclose(end - 300, expm(2000 * spring)[:, 0], atol=1e-8)


@contract
def test_a_batch_of_maps_with_stiff_and_other_members():
    ode = dj.ODE(slaved, max_steps=500)
    x0 = jnp.array([1.5, 0.0])

    def curvature(speed):
        args = {"k": 0.7, "speed": speed}
        found = dj.flow(ode, x0, 0.0, 2.0, 2, args, scale=[1.0, 1.0]).tensor(2)
        return found, jax.hessian(slaved_solution)(x0, 2.0, args)

    assert_allclose(*jax.jit(jax.vmap(curvature))(jnp.logspace(-1, 10, 40)), atol=1e-8)


@slow
def test_a_map_of_so_many_directions_that_it_is_integrated_in_blocks():
    args = {"k": 0.7, "speed": 1e7}
    x0 = np.array([1.5, 0.0, 1.0, 0.5, 0.7, 2.0])

    def in_pairs(function):
        return lambda x: jax.vmap(function)(x.reshape(3, 2)).ravel()

    ode = dj.ODE(lambda t, x, args: in_pairs(lambda x: slaved(t, x, args))(x), max_steps=500)
    found = dj.flow(ode, x0, 0.0, 2.0, 6, args, scale=np.ones(6))
    expected = dj.expand(in_pairs(lambda x: slaved_solution(x, 2.0, args)), x0, 6)
    assert_allclose(found.coefficients, expected.coefficients, atol=1e-7)


@pytest.mark.parametrize(
    ("count", "derivative"),
    [
        pytest.param(2, jax.jacfwd, marks=slow),
        pytest.param(2, jax.jacrev, marks=slow),
        pytest.param(200, jax.jacrev, marks=contract),
        pytest.param(200, lambda f: jax.jacfwd(jax.jacrev(f)), marks=slow),
    ],
)
def test_derivatives_by_a_few_numbers_and_by_many(count, derivative):
    def by(solution):
        def end(weights):
            args = {"k": jnp.mean(weights["k"]), "speed": 1e8 * weights["speed"]}
            return solution(weights["x0"], args, weights["k"])

        point = {"k": jnp.linspace(0.5, 1, count), "speed": 1.0, "x0": jnp.array([1.5, 0.0])}
        return jax.jit(derivative(end))(point)

    def integrated(x0, args, many):
        return end_of(lambda t, x, k: slaved(t, x, args | {"k": k.mean()}), x0, 2.0, many)

    expected = by(lambda x0, args, _: slaved_solution(x0, 2.0, args))
    jax.tree.map(lambda x, y: assert_allclose(x, y, 1e-6, 1e-9), by(integrated), expected)


@pytest.mark.parametrize(
    "switched", [pytest.param(False, marks=contract), pytest.param(True, marks=slow)]
)
def test_a_filter_with_diffusion_is_the_kalman_filter(switched):
    # The fast state has a variance of its own, which only the covariance's equation can give.
    drift = np.array([[-0.5, 0.3], [2e6, -2e6]])
    diffusion = np.diag([0.2, 300.0])
    settled = solve_continuous_lyapunov(drift, -diffusion @ diffusion.T)
    ode = dj.ODE(
        lambda t, x, args: drift @ x,
        diffusion=diffusion,
        jump_times=[1.5] if switched else None,
        max_steps=500,
    )
    model = dj.Model(ode, dj.Sensor(lambda t, x, args: x[1:], dj.Gaussian([0.0], std=0.1)))
    values = np.array([[1.0], [0.6], [0.9]])
    mean = np.array([1.0, 0.0])
    cov = np.eye(2)
    observations = dj.Observations([1.0, 2.0, 3.0], values)
    result = dj.run_filter(dj.EKF(), model, dj.Gaussian(mean, cov), observations)
    step = expm(drift)
    for value in values:
        mean = step @ mean
        cov = step @ (cov - settled) @ step.T + settled
        gain = cov[:, 1] / (cov[1, 1] + 0.01)
        mean = mean + gain * (value - mean[1])
        cov = cov - np.outer(gain, cov[1])
    assert_allclose(result.mean[-1], mean, rtol=1e-7)
    assert_allclose(result.cov[-1], cov, rtol=1e-7)


@slow
@pytest.mark.parametrize(
    "method",
    [
        dj.GaussNewton(),
        dj.Variational(),
        dj.Variational(diffrax.BacksolveAdjoint()),
        dj.Variational(diffrax.RecursiveCheckpointAdjoint(), newton="modified"),
    ],
)
def test_a_fit_of_rows_that_are_close_enough_for_dense_output(method):
    args = {"k": 0.7, "speed": 1e7}
    times = np.linspace(0.05, 2, 40)
    values = slaved_solution(np.array([1.5, 0.0]), times, args)[1]
    sensor = dj.Sensor(lambda t, x, args: x[1:], dj.Gaussian([0.0], std=0.01))
    model = dj.augment(dj.Model(dj.ODE(slaved), sensor, args), "k")
    prior = dj.Gaussian([1.0, 0.0, 1.0], std=[1e4, 0.0, 1e4])
    fit = dj.fit(method, model, prior, dj.Observations(times, values))
    assert_allclose(fit.mean, [1.5, 0.0, 0.7], atol=1e-6)
    assert fit.costate is None or np.isfinite(fit.costate.values).all()


@slow
def test_a_signal_and_an_event():
    speed = 1e7
    u = dj.Signal([0.0, 1.0, 2.0], [0.0, 1.0, 3.0], "linear")
    event = dj.Event(lambda t, x, args: x[0] - 2, lambda t, x, args: x.at[1].set(t))
    ode = dj.ODE(lambda t, x, args: jnp.stack([speed * (u(t) + x[2] - x[0]), 0, 0]), events=[event])
    found = dj.flow(ode, [1.0, 0.0, 0.2], 0.0, 1.9, 1)
    # The first state lags the input by 1 / speed, and the second keeps the time of the event.
    assert_allclose(found.constant, [3 - 2 / speed, 1.4 + 1 / speed, 0.2], rtol=1e-9)
    assert_allclose(found.tensor(1), [[0, 0, 1], [0, 0, -0.5], [0, 0, 1]], atol=1e-7)


@contract
def test_a_fast_actuator_that_saturates():
    # The first steps are unstable, and seem to cross the kink at once.
    def field(t, x, args=None, clip=jnp.clip):
        return [1e6 * (clip(2 * t - x[1], -1, 1) - x[0]), x[0] - 0.1 * x[1]]

    expected = solve_ivp(
        field, (0, 3), [0, 0], "LSODA", args=(None, np.clip), rtol=1e-11, atol=1e-14
    )
    end = end_of(lambda *at: jnp.stack(field(*at)), [0.0, 0.0], 3.0, max_steps=1000)
    assert_allclose(end, expected.y[:, -1], rtol=1e-8)


@slow
def test_a_decay_so_slow_that_its_rate_underflows_long_before_the_state():
    # This is problem E5 of Enright, Hull and Lindberg, whose first state decays to nothing.
    def pyrolysis(t, x, args):
        start = 7.89e-10 * x[0]
        chain = 1.1e7 * x[0] * x[2]
        second = start - 1.13e9 * x[1] * x[2]
        fourth = chain - 1.13e3 * x[3]
        return jnp.stack([-start - chain, second, second - fourth, fourth])

    found = dj.flow(dj.ODE(pyrolysis, max_steps=5000), [1.76e-3, 0, 0, 0], 0.0, 1e13, 1)
    # By then x' = -k x**2 has long held for the two that are left.
    assert_allclose(found.constant[1:3], 1 / (1.13e9 * 1e13), rtol=5e-3)


@slow
def test_a_simulation_has_the_variance_of_a_fast_state():
    ode = dj.ODE(lambda t, x, args: 1e6 * (1 - x), diffusion=200.0)
    model = dj.Model(ode, dj.Sensor(lambda t, x, args: x, dj.Gaussian([0.0], std=1.0)))
    scenario = dj.Scenario(model, dj.Gaussian([0.0], std=1.0), np.arange(1.0, 401))
    states, _ = dj.simulate(scenario, jax.random.key(0))
    # Four standard errors of a variance from 400 draws are 28% of it.
    assert_allclose(np.var(states), 200**2 / 2e6, rtol=0.28)


@contract
def test_stiffness_that_vanishes_within_what_would_be_one_step():
    # The state is held at one until the speed has faded, and then drifts at a unit rate.
    def field(t, x, args):
        return 1 + 1e14 * jnp.exp(-t) * (1 - x)

    expected = 1 + 100 - np.log(1e14) - np.euler_gamma
    for rtol in (1e-3, 1e-6, 1e-10):
        assert_allclose(end_of(field, [1.0], 100.0, rtol=rtol), expected, rtol=10 * rtol)


@slow
def test_the_solution_leaves_a_branch_that_has_become_unstable():
    # Dahlquist's knee: x follows 1 - t down to zero, and then stays there.
    end = end_of(lambda t, x, args: 1e6 * (1 - t - x) * x, [1.0], 2.0, rtol=1e-6)
    assert abs(end[0]) < 1e-12


@slow
@pytest.mark.parametrize("speed", [1e6, 1e9, 1e12])
def test_a_fast_equilibrium_keeps_the_slow_decay_accurate(speed):
    matrix = np.array([[-speed - 1, 3 * speed], [speed, -3 * speed]])
    end = end_of(lambda t, x, matrix: matrix @ x, [1.0, 0.0], 1.0, matrix)
    expected = np.array([0.75, 0.25]) * np.exp(-0.75)
    assert_allclose(end, expected, rtol=1 / speed + 1e-16 * speed + 1e-8)


@slow
def test_a_stiff_solution_that_blows_up_fails():
    ode = dj.ODE(slaved)
    result = dj.flow(ode, [1.0, 0.0], 0.0, 2.0, 0, {"k": -1.0, "speed": 1e8}, throw=False)
    assert not result.ok
    assert np.isnan(result.constant).all()


def turning(t, x):
    a, b, c = jnp.sin(t * jnp.arange(1.0, 4.0))
    return jnp.array([[0.0, -c, b], [c, 0.0, -a], [-b, a, 0.0]]) @ x


@pytest.mark.parametrize(
    ("field", "undamped"),
    [
        (turning, True),
        (lambda t, x: jnp.cross(jnp.array([1.0, t, 2.0]), x) / 2, True),
        (lambda t, x: jnp.pad(x[1:] * x[2], (0, 1)), True),
        (lambda t, x: jnp.pad(x[1:] * x[2], (1, 0)), False),
        (lambda t, x: turning(t, x) * jnp.sum(x), False),
        (lambda t, x: jnp.where(x > 0, x[::-1], 1.0), False),
        (lambda t, x: jnp.outer(x, jnp.ones(3)).T[0], False),
    ],
)
def test_a_field_whose_jacobian_has_no_diagonal_is_known(field, undamped):
    assert structure_of(jax.make_jaxpr(field)(0.5, jnp.ones(3)).jaxpr, 3).damped != undamped


def van_der_pol(t, x, mu):
    return [x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]]


def across_a_jump(mu, order, **settings):
    ode = dj.ODE(lambda *at: jnp.stack(van_der_pol(*at)), **settings)
    return dj.flow(ode, [2.0, 0.0], 0.0, 1.2 * mu, order, mu)


def differences_across_a_jump(mu, h=3e-3):
    """The first two derivatives of the last position by the first, from SciPy's paths."""
    settings = {"method": "LSODA", "args": (mu,), "rtol": 1e-12, "atol": 1e-14}
    low, middle, high = (
        solve_ivp(van_der_pol, (0, 1.2 * mu), [x, 0], **settings).y[0, -1]
        for x in (2 - h, 2, 2 + h)
    )
    return (high - low) / (2 * h), (high - 2 * middle + low) / h**2


@contract
def test_terms_that_cancel_after_a_jump_are_right_or_refused():
    found = across_a_jump(100.0, 2).tensor(2)[0, 0, 0]
    assert_allclose(found, differences_across_a_jump(100.0)[1], rtol=1e-3)
    for rtol in (1e-6, 1e-10, 1e-15):
        with pytest.raises(dj.NumericalError, match="fast jump") as error:
            across_a_jump(1e4, 2, rtol=rtol)
        assert error.value.status == dj.Status.TERMS_CANCELLED


@slow
@pytest.mark.parametrize(("mu", "atol"), [(1e5, 0.0), (1e4, 1e-12)])
def test_a_first_derivative_across_a_very_fast_jump(mu, atol):
    found = across_a_jump(mu, 1, atol=atol).tensor(1)[0, 0]
    assert_allclose(found, differences_across_a_jump(mu)[0], rtol=1e-3)


@slow
def test_a_batch_of_gradients_across_a_jump():
    ode = dj.ODE(lambda *at: jnp.stack(van_der_pol(*at)))

    def end(x, mu):
        return dj.flow(ode, jnp.stack([x, 0.0]), 0.0, 1.2 * mu, 0, mu).constant[0]

    speeds = np.array([10.0, 1e3, 3e4])
    expected = [differences_across_a_jump(mu)[0] for mu in speeds]
    assert_allclose(jax.vmap(jax.grad(end), (None, 0))(2.0, speeds), expected, rtol=1e-3)


@slow
def test_terms_that_peak_and_then_truly_decay_are_not_refused():
    # A flame ignites at the time 1e5, and then forgets how it started.
    ode = dj.ODE(lambda t, x, args: x**2 - x**3)
    found = dj.flow(ode, [1e-5], 0.0, 2e5, 2)
    assert_allclose(found.coefficients[0], [1, 0, 0], atol=1e-9)


@contract
def test_an_interval_without_a_transient_is_implicit_at_once_but_keeps_a_fast_oscillation():
    @jax.jit
    def end(matrix, start):
        ode = dj.ODE(lambda t, x, args: matrix @ x, 1e-8, max_steps=15)
        return dj.flow(ode, start, 0.0, 1.0, order=0).constant

    # The second state follows the first. Noticing that from explicit steps would take some sixty.
    slow = np.array([1.0, 1e6 / (1e6 - 1)])
    np.testing.assert_allclose(end(np.array([[-1, 0], [1e6, -1e6]]), slow), slow / np.e, rtol=1e-7)
    # A long implicit step would damp this one, which needs far more steps than it is allowed.
    assert np.isnan(end(np.array([[-1, 1e12], [-1e12, -1.0]]), np.ones(2))).all()
