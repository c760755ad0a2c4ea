"""Gauss-Hermite quadrature: a distribution's expectations without sampling error."""

import functools

import numpy as np

from dajax.distributions import Discrete, Distribution, Gaussian

_FEWEST_ON_AN_AXIS = 4
_MOST_ON_AN_AXIS = 40


def expectation_points(
    distribution: Distribution, most: int
) -> tuple[str, np.ndarray, np.ndarray] | None:
    """A quadrature rule's name, points and weights, or None if none has at most `most` points."""
    if isinstance(distribution, Discrete) and len(distribution.weights) <= most:
        return "every point", np.asarray(distribution.points), np.asarray(distribution.weights)
    chol = np.asarray(distribution.chol)
    # The grid spans only the directions that have a variance, with `count` nodes along each.
    factor = chol[:, chol.any(axis=0)]
    rank = factor.shape[1]
    count = min(int(most ** (1 / max(rank, 1)) + 1e-9), _MOST_ON_AN_AXIS)
    if not isinstance(distribution, Gaussian) or rank == 0 or count < _FEWEST_ON_AN_AXIS:
        return None
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    grid = np.stack(np.meshgrid(*[nodes] * rank, indexing="ij"), axis=-1).reshape(-1, rank)
    weights = functools.reduce(np.multiply.outer, [weights / weights.sum()] * rank).ravel()
    points = np.asarray(distribution.mean) + grid @ factor.T
    return f"Gauss-Hermite quadrature on {len(points)} points", points, weights
