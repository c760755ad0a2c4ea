"""A series that does not hold over the spread of a belief fails the run, and no other does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dajax as dj

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(151)
WEIGHTS /= WEIGHTS.sum()
NOTHING = dj.Observations([1.0], [np.nan])


def itself(t, x, args):
    return x


def arctangent(t, x, args):
    return jnp.arctan(x)


def true_std(values):
    return np.sqrt(WEIGHTS @ (values - WEIGHTS @ values) ** 2)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_right_or_out_of_range(found_and_true):
    """`found_and_true(std)` gives a result, a standard deviation from it, and the true one."""
    for std in (0.1, 0.3, 0.6, 1.0, 1.5, 4.0, 100.0):
        result, found, true = found_and_true(std)
        assert result.status in (dj.Status.OK, dj.Status.OUT_OF_RANGE)
        assert result.ok or std > 0.3
        assert not result.ok or 0.6 < found / true < 1.8, std


@pytest.mark.parametrize(
    "filter",
    [
        dj.HNEKF(2),
        dj.HNEKF(5),
        *map(slow, [dj.HNEKF(3), dj.HAEKF(3), dj.HODAKF(3), dj.ParticleFilter(order=5)]),
    ],
    ids=lambda filter: f"{type(filter).__name__}-{filter.order}",
)
def test_a_step_with_a_radius_of_one(filter):
    model = dj.Model(dj.Transition(arctangent), dj.Sensor(itself, dj.Gaussian(0.0, std=1.0)))

    def found_and_true(std):
        result = dj.run_filter(filter, model, dj.Gaussian(0.0, std=std), NOTHING, throw=False)
        return result, result.std[0, 0], true_std(np.arctan(std * NODES))

    assert_right_or_out_of_range(found_and_true)


@pytest.mark.slow
def test_the_most_probable_state_after_such_a_step():
    model = dj.Model(dj.Transition(arctangent), dj.Sensor(itself, dj.Gaussian(0.0, std=0.01)))
    prior = dj.Gaussian(0.0, std=3.0)
    with pytest.raises(dj.NumericalError, match="Taylor series"):
        dj.run_filter(dj.DAMAP(3), model, prior, NOTHING)
    # A sharp measurement confines the state to where the maps hold.
    sharp = dj.run_filter(dj.DAMAP(3), model, prior, dj.Observations([1.0], [0.5]))
    assert_allclose([sharp.mean[0, 0], sharp.std[0, 0]], [0.5, 0.01], rtol=0.01)


@pytest.mark.parametrize("filter", [slow(dj.HNEKF(4)), slow(dj.ParticleFilter(order=4))])
def test_a_flow_with_a_finite_radius(filter):
    model = dj.Model(dj.ODE(lambda t, x, args: -(x**3)), dj.Sensor(itself, dj.Gaussian(0.0, 1.0)))

    def found_and_true(std):
        result = dj.run_filter(filter, model, dj.Gaussian(0.0, std=std), NOTHING, throw=False)
        start = std * NODES
        return result, result.std[0, 0], true_std(start / np.sqrt(1 + 2 * start**2))

    assert_right_or_out_of_range(found_and_true)


@pytest.mark.parametrize("filter", [dj.HNEKF(2), slow(dj.HODAKF(2, moments=2))])
def test_a_sensor_that_bends_along_no_axis(filter):
    def peak(t, x, args):
        return 1 / (1 + ((x[0] - x[1] + x[2] - x[3]) / 2) ** 2)

    model = dj.Model(dj.Transition(itself), dj.Sensor(peak, dj.Gaussian(0.0, std=1e-3)))

    def found_and_true(std):
        prior, rows = dj.Gaussian(np.zeros(4), std=std), dj.Observations([1.0], [0.99])
        result = dj.run_filter(filter, model, prior, rows, throw=False)
        return result, result.predicted_cov[0, 0, 0] ** 0.5, true_std(1 / (1 + (std * NODES) ** 2))

    assert_right_or_out_of_range(found_and_true)


def test_polynomials_kinks_jumps_and_angles_raise_no_alarm():
    def step(t, x, args):
        return jnp.stack([x[0] * x[1], jnp.abs(x[0]), jnp.sign(x[1]), x[2]])

    def heading(t, x, args):
        return jnp.arctan2(jnp.sin(x[3]), jnp.cos(x[3]))

    model = dj.Model(dj.Transition(step), dj.Sensor(heading, dj.Gaussian(0.0, std=0.1), angles=0))
    prior = dj.Gaussian([0.1, 0.1, 0.0, 0.0], std=50.0)
    result = dj.run_filter(dj.HNEKF(2), model, prior, dj.Observations([1.0], [1.0]))
    assert_allclose(result.std[0, 0], np.sqrt(50.0**4 + 2 * 5.0**2))


@pytest.mark.slow
def test_each_run_has_its_own_status_and_gradient():
    model = dj.Model(dj.Transition(arctangent), dj.Sensor(itself, dj.Gaussian(0.0, std=1.0)))

    def variance(std):
        result = dj.run_filter(dj.HNEKF(3), model, dj.Gaussian(0.0, std=std), NOTHING)
        return result.cov[0, 0, 0], result.status

    slopes, status = jax.vmap(jax.grad(variance, has_aux=True))(jnp.array([0.5, 2.0]))
    assert list(status) == [dj.Status.OK, dj.Status.OUT_OF_RANGE]
    # The variance of x - x**3 / 3 is s**2 - 2 s**4 + 5 s**6 / 3.
    assert_allclose(slopes[0], 2 * 0.5 - 8 * 0.5**3 + 10 * 0.5**5)
