import jax
import numpy as np
import pytest

import dajax as dj
from tests.distributions.references import assert_moments


def test_moments_of_a_large_weighted_sample_on_a_plane():
    rng = np.random.default_rng(0)
    points = rng.exponential(size=(5001, 2)) @ [[1.0, 2.0, 3.0], [0.0, 1.0, -1.0]] + 100
    weights = rng.uniform(size=5001)
    assert_moments(dj.Discrete(points, weights), points, weights / weights.sum(), 4)


def test_a_constant_component_has_exactly_no_variance():
    assert dj.Discrete([[0.1, 1.0], [0.1, 2.0], [0.1, 7.0]]).std[0] == 0


def test_samples_follow_the_weights():
    draws = dj.Discrete([-1, 3, 9, 20], [15, 2, 1, 0]).sample(jax.random.key(0), (200, 100))
    assert draws.shape == (200, 100, 1)
    shares = [np.mean(draws == point) for point in (-1, 3, 9, 20)]
    np.testing.assert_allclose(shares, np.array([15, 2, 1, 0]) / 18, rtol=0.12)


@pytest.mark.parametrize(
    ("points", "weights", "message"),
    [
        ([], None, "`points` must have shape"),
        (np.zeros((2, 2, 2)), None, "`points` must have shape"),
        ([1, 2], [1], "`weights` must have shape"),
        ([1, 2], [2, -1], "zero or positive"),
        ([1, 2], [0, 0], "sum"),
    ],
)
def test_bad_input_is_refused(points, weights, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Discrete(points, weights)
