import copy
import pickle

import jax
import numpy as np
import pytest

import dajax as dj

NORTHING = 5_400_123.2345


def same(t, x, args):
    return x


def held():
    prior = dj.Gaussian(NORTHING, std=0.1)
    signal = dj.Signal([0.0, 1.0], [NORTHING, 0.1])
    model = dj.Model(dj.ODE(same), dj.Sensor(same, prior), {"k": NORTHING, "u": signal})
    rows = dj.Observations([1.0], [NORTHING])
    return prior, model, rows, dj.Scenario(model, prior, [0.1]), dj.EKF().init(model, prior, 0.0)


def without_float64(original):
    with jax.enable_x64(False):
        return pickle.loads(pickle.dumps(original))


@pytest.mark.parametrize("duplicate", [without_float64, copy.copy, copy.deepcopy])
def test_every_digit_comes_back(duplicate):
    for original in held():
        pairs = zip(jax.tree.leaves(duplicate(original)), jax.tree.leaves(original), strict=True)
        for found, expected in pairs:
            assert type(found) is type(expected)
            np.testing.assert_array_equal(found, expected, strict=True)
