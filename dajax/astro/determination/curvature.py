"""Widening a covariance where the orbits that fit the data lie along a curve.

A short arc leaves a long, thin region of possible states, and in Cartesian coordinates it bends out
of the formal ellipsoid. With `t` standard normal along the covariance's longest axes `d`,

    error = sum_i d_i t_i + sum_ij c_ij t_i t_j,    c_ij = pinv(J) (d_i' r'' d_j) / 2,

where `r''` is the second derivative of the residuals and `J` their Jacobian. The `c_ij` are the
parameter-effects curvature of nonlinear regression, and are added to the covariance's factor.
"""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from dajax.astro.determination.linearisation import Linearisation, Rows
from dajax.astro.geometry.twobody import natural_units

_AXES = 3
# Errors below this fraction of the radius, and bends below this many sigmas, are left alone.
_LINEAR = 3e-6
_STRAIGHT = 0.1
# A square has a long tail: this keeps a point four sigmas along the curve within five of it.
_TAIL = 3.5


def bends(
    linear: Linearisation,
    used: Rows,
    factor: Float[np.ndarray, "n n"],
    residuals_at: Callable[[np.ndarray], Float[np.ndarray, "rows m"]],
) -> Float[np.ndarray, "n extra"]:
    """The columns to add to the covariance's `factor`; none if the problem is nearly linear."""
    units = natural_units(linear.mean)
    none = factor[:, :0]
    _, lengths, directions = np.linalg.svd(factor[:6] / units[:, None])
    if lengths[0] < _LINEAR:
        return none
    axes = directions[:_AXES] @ factor.T
    whitened = linear.partials[used] @ factor

    def bend(step: np.ndarray) -> np.ndarray:
        """In standard deviations."""
        second = (residuals_at(linear.mean + step) + residuals_at(linear.mean - step)) / 2
        return np.einsum("rmn,rm->n", whitened, (second - linear.residuals)[used])

    own = [bend(axes[0])]
    if np.linalg.norm(own[0]) < _STRAIGHT:
        return none
    own += [bend(axis) for axis in axes[1:]]
    pairs = itertools.combinations(range(_AXES), 2)
    mixed = [(bend(axes[i] + axes[j]) - own[i] - own[j]) / 2 for i, j in pairs]
    return _TAIL * factor @ np.transpose(own + mixed)
