import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import dajax as dj
from tests.spaces import attitude
from tests.spaces.attitude import ATTITUDE, Logarithmic

IDENTITY = np.array([1.0, 0.0, 0.0, 0.0])
MIXED = dj.Space(angles=[0, 6], quaternions=[2])
plus, minus = jax.jit(MIXED.plus), jax.jit(MIXED.minus)


@given(st.integers(0, 2**32 - 1), st.sampled_from([0.0, 1e-9, 0.199, 0.201, 0.399, 0.401, 3.14]))
def test_plus_and_minus_are_scipys(seed, angle):
    rng = np.random.default_rng(seed)
    q, axis = attitude.quaternion(Rotation.random(rng=rng)), rng.normal(size=3)
    x = np.r_[3.0, 10.0, q, -3.0]
    dx = np.r_[0.5, 7.0, angle * axis / np.linalg.norm(axis), -0.5]
    y = np.asarray(plus(x, dx))
    expected = np.r_[3.5 - 2 * np.pi, 17.0, attitude.plus(q, dx[2:5]), 2 * np.pi - 3.5]
    np.testing.assert_allclose(y, expected, atol=1e-14)
    np.testing.assert_allclose(minus(y, x), dx, atol=1e-14)
    np.testing.assert_allclose(minus(y * [1, 1, -2, -2, -2, -2, 1], x), dx, atol=1e-14)


@pytest.mark.parametrize("order", [3, pytest.param(8, marks=pytest.mark.slow)])
def test_the_maps_at_zero_rotation_are_the_power_series(order):
    def both(angle):
        q = ATTITUDE.plus(IDENTITY, jnp.array([0.6, 0.0, 0.8]) * angle[0])
        return jnp.array([q[0], q[1] / 0.6, ATTITUDE.minus(q, IDENTITY)[2] / 0.8])

    k = np.arange(order + 1)
    series = np.array([(0.5j) ** n / math.factorial(n) for n in k])
    found = dj.expand(both, [0.0], order, scale=1.0).coefficients
    np.testing.assert_allclose(found, [series.real, series.imag, k == 1], atol=1e-14)


def test_a_gaussian_on_a_space_has_its_spread_in_the_error():
    mean, std = np.r_[0.5, 0.5, -0.5, 0.5], np.array([0.1, 0.2, 0.4])
    prior = dj.Gaussian(mean, std=std, space=ATTITUDE)
    draws = np.asarray(prior.sample(jax.random.key(0), 4000))
    errors = (attitude.rotation(mean).inv() * attitude.rotation(draws)).as_rotvec()
    np.testing.assert_allclose(errors.std(axis=0), std, rtol=4 / np.sqrt(8000))
    expected = dj.Gaussian(0.0, std=std).log_density(errors[0])
    np.testing.assert_allclose(prior.log_density(-draws[0]), expected)


class Backwards(Logarithmic):
    def minus(self, y, x):
        return jnp.log(x / y)


class Kinked(dj.Space):
    def plus(self, x, dx):
        return x + dx * jnp.sinc(jnp.linalg.norm(dx))

    def minus(self, y, x):
        return y - x


class Half(dj.Space):
    def plus(self, x, dx):
        return x


def run(prior=None, values=(IDENTITY,), space=ATTITUDE, noise=0.1, **rows):
    sensor = dj.Sensor(attitude.attitude, dj.Gaussian(0.0, std=noise * np.ones(3)), space=ATTITUDE)
    model = dj.Model(dj.Transition(lambda t, x, args: x), sensor, space=space)
    prior = prior or dj.Gaussian(IDENTITY, std=0.1, space=ATTITUDE)
    return dj.run_filter(dj.EKF(), model, prior, dj.Observations([1.0], values, **rows))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.Space(angles=[-1]), "indices from 0"),
        (lambda: dj.Space(angles=[2], quaternions=[0]), "Entry 2 is named twice"),
        (Half, "both `plus` and `minus`"),
        (lambda: dj.Gaussian([1.0, 0, 0], std=1.0, space=ATTITUDE), "at least 4 entries"),
        (lambda: dj.Gaussian(0 * IDENTITY, std=1.0, space=ATTITUDE), "must be a unit quaternion"),
        (lambda: dj.Gaussian(IDENTITY, std=np.ones(4), space=ATTITUDE), "3 error coordinates"),
        (lambda: dj.Gaussian(1.0, std=1.0, space="angle"), "`space` must be"),
        (lambda: dj.Gaussian(0.0, std=1.0, space=Logarithmic()), "outside its space"),
        (lambda: dj.Gaussian(2.0, std=1.0, space=Backwards()), "does not undo"),
        (lambda: dj.Gaussian([1.0, 2.0], std=1.0, space=Kinked()), "no finite derivative"),
        (lambda: dj.Transition(abs, dj.Gaussian(IDENTITY, std=1.0, space=ATTITUDE)), "no space"),
        (lambda: run(space=None), "Pass it to `Model` too"),
        (lambda: run(dj.Gaussian(IDENTITY, std=0.1)), "has 3 error coordinates"),
        (lambda: run(values=[2 * IDENTITY]), "length 2 in row 0"),
        (lambda: run(std=[[1.0, 2.0, 3.0, 4.0]]), r"`std` must have shape \(1, 3\)"),
        (lambda: run(cov=np.eye(4)), r"`cov` must have shape \(1, 3, 3\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()
