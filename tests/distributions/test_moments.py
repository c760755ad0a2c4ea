import jax
import numpy as np
import pytest

import dajax as dj
from dajax.distributions.closure import close, extend, moment_factor, normal_moments
from dajax.taylor.basis import basis_of
from tests.distributions.references import assert_moments, central


def test_given_moments_come_back():
    points, weights = np.random.default_rng(0).exponential(size=(30, 2)), np.full(30, 1 / 30)
    moments = dj.Moments(weights @ points, *(central(points, weights, k) for k in (2, 3, 4)))
    assert moments.order == 4
    assert_moments(moments, points, weights, 4)


def test_higher_cumulants_are_neglected():
    skew, excess = 0.7, 1.1
    sixth = 15 + 15 * excess + 10 * skew**2
    table = extend(1, np.array([1, 0, 1, skew, 3 + excess]), 6)
    np.testing.assert_allclose(table, [1, 0, 1, skew, 3 + excess, 10 * skew, sixth])


def test_closure_shrinks_only_as_far_as_the_degree_in_use_needs():
    uniform = np.array([1, 0, 1, 0, 1.8])
    closed = jax.jit(lambda used: close(1, uniform, 8, 4, used))
    assert closed(2)[4] == pytest.approx(1.8)
    assert np.isnan(moment_factor(1, closed(2), 4, 4)).any()
    assert np.isfinite(moment_factor(1, closed(4), 4, 4)).all()
    steps = np.log((3 - closed(4)[4]) / 1.2) / np.log(0.7**2)
    assert steps == pytest.approx(round(float(steps)))
    assert 0 < steps < 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.Moments(0.0, 1.0, 2.0, 3.0), "No distribution"),
        (lambda: dj.Moments([0, 0], np.eye(2), np.zeros((2, 2))), r"must be \(2, 2, 2\)"),
        (lambda: dj.Moments([0, 0], np.eye(2), np.arange(8).reshape(2, 2, 2)), "symmetric"),
        (lambda: dj.Moments(0.0, 1.0, 0.5, 4.0).central(5), "up to order 4"),
        (lambda: dj.Moments(0.0, 1.0, 0.5, 4.0).sample(jax.random.key(0)), "how to draw"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()


def test_closure_is_definite_whether_or_not_it_is_near_enough_the_normal_to_be_sure():
    basis = basis_of(3, 4)
    closed, factor = (
        jax.jit(lambda table: close(3, table, 8, 4, 4)),
        jax.jit(lambda table: moment_factor(3, table, 4, 4)),
    )
    fourth, shrunk = basis.index(np.array([4, 0, 0])), []
    for excess in -np.geomspace(1e-3, 1, 13):
        table = normal_moments(basis) + excess * (np.arange(basis.size) == fourth)
        assert np.isfinite(factor(closed(table))).all()
        shrunk.append(abs(closed(table)[fourth] - table[fourth]) > 1e-9)
    assert shrunk[-1]
    assert not any(shrunk[:8])
