"""Moments by plain sums over points."""

import functools
import itertools

import numpy as np


def central(points, weights, k):
    deviations = points - weights @ points
    operands = [part for axis in range(k) for part in (deviations, [k, axis])]
    return np.einsum(weights, [k], *operands, list(range(k)), optimize=k > 4)


def normal_rule(count):
    """Gauss-Hermite points and weights for one standard normal variable."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return points, weights / weights.sum()


def product_rule(*rules):
    """Independent variables side by side."""
    points = np.array(list(itertools.product(*(points for points, _ in rules))), float)
    weights = functools.reduce(np.multiply.outer, [np.asarray(w, float) for _, w in rules]).ravel()
    return points, weights / weights.sum()


def assert_moments(found, points, weights, order, tolerance=1e-9):
    np.testing.assert_allclose(found.mean, weights @ points, rtol=tolerance, atol=tolerance)
    for k in range(2, order + 1):
        expected = central(points, weights, k)
        np.testing.assert_allclose(found.central(k), expected, atol=tolerance * abs(expected).max())
