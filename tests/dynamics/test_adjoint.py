"""Derivatives by more numbers than get a column each, against closed forms and differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import expm

import dajax as dj
from dajax._jaxpr.autodiff.checkpoints import reversible_while_loop
from dajax._jaxpr.autodiff.linear import MOST_COLUMNS

contract, slow = pytest.mark.contract, pytest.mark.slow
RNG = np.random.default_rng(0)
WEIGHTS, CHANGE, OTHER = RNG.normal(size=(3, 5, 8)) / 2
MATRIX, START, MIX = RNG.normal(size=(6, 6)) / 2, RNG.normal(size=6), RNG.normal(size=(6, 7))
assert min(WEIGHTS.size, MATRIX.size) > MOST_COLUMNS


def network(weights, x):
    return weights[3:] @ jnp.tanh(x @ weights[:2] + weights[2]) / 4


def learnt(t, x, weights):
    return jnp.stack([x[1], -x[0] + jnp.cos(t)]) + network(weights, x)


def second_order(t, x, weights):
    return jnp.stack([x[1], -x[0] + network(weights, x[0] * jnp.ones(2))[0]])


def summary(ode, weights, end=3.0, order=1):
    return jnp.sin(dj.flow(ode, [1.0, 0.0], 0.0, end, order, weights).coefficients).sum()


def difference(function, point=WEIGHTS, change=CHANGE, h=1e-3):
    """Along `change`, to fourth order."""
    near, far = (
        function(point + k * h * change) - function(point - k * h * change) for k in (1, 2)
    )
    return (8 * near - far) / (12 * h)


def check_gradient(function, point=WEIGHTS, change=CHANGE, rtol=1e-6):
    both = jax.jit(jax.value_and_grad(function))
    expected = difference(lambda x: both(x)[0], point, change)
    assert abs(expected) > 1e-4
    np.testing.assert_allclose(np.vdot(both(point)[1], change), expected, rtol=rtol)


def test_every_entry_of_a_linear_flows_gradient_over_few_steps_and_over_hundreds():
    def ours(matrix, x, end):
        ode = dj.ODE(lambda t, x, _: (matrix - matrix.T) @ x)
        return jnp.sum(MIX * dj.flow(ode, x, 0.0, end, 1).coefficients)

    def exact(matrix, x, end):
        transition = expm(end * (matrix - matrix.T))
        return jnp.sum(MIX * jnp.column_stack([transition @ x, transition]))

    gradients = [jax.jit(jax.grad(f, (0, 1, 2))) for f in (ours, exact)]
    for end in (0.0, -1.0, 400.0):
        for result, expected in zip(*(f(MATRIX, START, end) for f in gradients), strict=True):
            np.testing.assert_allclose(result, expected, atol=1e-7 * np.abs(expected).max() + 1e-13)


def test_steps_suit_the_gradient_where_any_would_suit_the_state():
    rates = np.linspace(1.0, 40.0, 40)

    def end(amplitudes):
        ode = dj.ODE(lambda t, x, _: -30 * x + amplitudes @ jnp.cos(rates * t))
        return dj.flow(ode, [0.0], 0.0, 2.0, 0).constant[0]

    expected = (30 * np.cos(2 * rates) + rates * np.sin(2 * rates)) / (900 + rates**2)
    np.testing.assert_allclose(jax.jit(jax.grad(end))(np.zeros(40)), expected, atol=1e-10)


def test_a_reversible_loop_of_any_length():
    def last(a, count):
        state = reversible_while_loop(
            lambda s: s[0] < count, lambda s: (s[0] + 1, a * s[1]), (0, 2.0)
        )
        return state[1]

    gradient = jax.jit(jax.grad(last))
    for count in (0, 1, 16, 17, 63, 64, 65, 1000, 100_003):
        expected = 2 * count * 1.00001 ** (count - 1)
        np.testing.assert_allclose(gradient(1.00001, count), expected, rtol=1e-9)


@contract
def test_forward_mode_and_a_batch_agree_with_the_gradient():
    def of(weights, end):
        return summary(dj.ODE(learnt), weights, end, 0)

    ends = np.array([0.0, 1.0, 60.0, -2.0])
    gradients = jax.jit(jax.vmap(jax.grad(of), (None, 0)))(WEIGHTS, ends)
    slope = jax.jit(lambda change, end: jax.jvp(lambda w: of(w, end), [WEIGHTS], [change])[1])
    for gradient, end in zip(gradients, ends, strict=True):
        expected = np.vdot(gradient, CHANGE)
        np.testing.assert_allclose(1e30 * slope(1e-30 * CHANGE, end), expected, rtol=1e-7)


@pytest.mark.parametrize(
    "ode",
    [
        pytest.param(dj.ODE(second_order, steps=2), marks=contract),
        pytest.param(dj.ODE(second_order), marks=slow),
        pytest.param(dj.ODE(learnt, steps=1), marks=slow),
        pytest.param(dj.ODE(learnt, solver=diffrax.Bosh3(), steps=3), marks=contract),
        pytest.param(dj.ODE(learnt, solver=diffrax.Tsit5()), marks=slow),
        pytest.param(dj.ODE(learnt, solver=diffrax.Euler(), steps=30), marks=slow),
        pytest.param(dj.ODE(learnt, solver=diffrax.ImplicitEuler(), steps=90), marks=slow),
        pytest.param(dj.ODE(learnt, solver=diffrax.ReversibleHeun(), steps=30), marks=slow),
    ],
)
def test_other_solvers_and_fixed_steps(ode):
    check_gradient(lambda weights: summary(ode, weights))


@slow
@pytest.mark.parametrize(("speed", "solver"), [(300.0, None), (1e4, diffrax.Kvaerno5())])
def test_a_contracting_flow(speed, solver):
    def field(t, x, weights):
        return jnp.stack([-speed * (x[0] - jnp.sin(x[1])), x[0]]) + network(weights, x)

    check_gradient(lambda weights: summary(dj.ODE(field, 1e-9, 1e-9, solver=solver), weights))


@slow
@pytest.mark.parametrize("outer", ["forward", "reverse"])
@pytest.mark.parametrize("inner", ["forward", "reverse"])
@pytest.mark.parametrize("jump_times", [None, [1.0]])
def test_second_derivatives(outer, inner, jump_times):
    def along(function, mode, change):
        if mode == "forward":
            return lambda weights: jax.jvp(function, [weights], [change])[1]
        return lambda weights: jnp.vdot(jax.grad(function)(weights), change)

    ode = dj.ODE(learnt, jump_times=jump_times)
    slope = along(lambda weights: summary(ode, weights, order=0), inner, OTHER)
    expected = difference(jax.jit(slope))
    np.testing.assert_allclose(jax.jit(along(slope, outer, CHANGE))(WEIGHTS), expected, rtol=1e-6)


@slow
def test_a_field_that_has_only_a_forward_derivative():
    def field(t, x, weights):
        _, y = lax.while_loop(
            lambda s: s[0] < 2, lambda s: (s[0] + 1, network(weights, s[1])), (0, x)
        )
        return y - x

    check_gradient(lambda weights: summary(dj.ODE(field), weights, order=0))


@slow
def test_a_failed_flow_has_no_gradient():
    gradient = jax.grad(
        lambda w: dj.flow(dj.ODE(learnt, max_steps=2), [1, 0], 0, 50, 0, w).constant[0]
    )
    assert np.isnan(jax.jit(gradient)(WEIGHTS)).all()


@slow
@pytest.mark.parametrize("hold", ["previous", "linear", "cubic"])
def test_by_the_values_of_a_long_signal(hold):
    knots = np.linspace(0.0, 3.0, 300)

    def driven(t, x, values):
        return jnp.stack([x[1], dj.Signal(knots, values, hold)(t) - jnp.sin(x[0])])

    check_gradient(lambda values: summary(dj.ODE(driven), values), np.cos(knots), np.sin(9 * knots))


def falling(t, x, weights):
    return jnp.stack([x[1], -2.0]) + network(weights, x) / 3


def rubbing(t, x, weights):
    return jnp.stack([x[1], -x[0] - 0.4 * jnp.sign(x[1]) + network(weights, x)[0] / 3])


def with_input(t, x, weights):
    return learnt(t, x, weights) + dj.Signal([0.0, 0.7, 1.9], [1.0, -1.0, 0.5])(t)


@slow
@pytest.mark.parametrize(
    "ode",
    [
        dj.ODE(with_input),
        dj.ODE(rubbing),
        dj.ODE(
            falling,
            events=[dj.Event(lambda t, x, _: x[0], lambda t, x, _: x * np.array([1, -0.9]), -1)],
        ),
    ],
)
def test_through_inputs_and_events(ode):
    check_gradient(lambda weights: summary(ode, weights, end=4.0))


def likelihood(filter, weights):
    def diffusion(t, x, weights):  # beyond first order, one in the state takes minutes to compile
        inputs = x if isinstance(filter, dj.EKF) else jnp.stack([t, 1.0])
        return 0.1 * jnp.exp(network(weights, inputs))[:, None]

    ode = dj.ODE(learnt, diffusion=diffusion)
    model = dj.Model(
        ode, dj.Sensor(lambda t, x, _: jnp.sin(x[0]), dj.Gaussian(0.0, std=0.1)), weights
    )
    observations = dj.Observations([0.0, 0.5, 1.0, 2.0], [0.8, 0.8, 0.7, 0.4])
    return dj.run_filter(
        filter, model, dj.Gaussian([1.0, 0.0], std=0.1), observations
    ).log_likelihood


@slow
@pytest.mark.parametrize(
    "filter",
    [dj.EKF(), dj.UKF(), dj.HNEKF(2), dj.IEKF(tolerance=1e-9), dj.DAMAP(2)],
)
def test_filters_with_a_network_in_the_field_and_in_the_diffusion(filter):
    check_gradient(lambda weights: likelihood(filter, weights), rtol=1e-5)
