"""A test of whether a Taylor series converges over a distribution, from the sizes of its terms."""

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax.distributions.base import Distribution
from dajax.distributions.discrete import Discrete
from dajax.taylor import kernels
from dajax.taylor.basis import basis_of
from dajax.taylor.map import TaylorMap

_POINTS = 2048
_ROUNDING = 1e-10


def diverges(m: TaylorMap, distribution: Distribution) -> Bool[Array, ""]:
    """Whether, in some output, one of the last two terms is larger than every term before it.

    A term is all the monomials of one degree, and its size is its root mean square over the
    distribution. Two are tested since about a centre of symmetry every other one vanishes. The
    second degree is never held against a map, as it rightly leads near any maximum or minimum.
    """
    if not m.truncated or m.order < 3:
        return jnp.bool_(False)
    basis = basis_of(len(m.center), m.order)
    points, weights = _representatives(distribution)
    rows, deviations = lax.stop_gradient((m.coefficients, points - m.center[None, :]))
    of_degree = basis.exponents.sum(axis=1) == np.arange(1, m.order + 1)[:, None]
    terms = rows.reshape(1, -1, basis.size) * of_degree[:, None, :]
    squares = jnp.tensordot(weights, kernels.evaluate(basis, (), terms, deviations) ** 2, 1)
    failed = jnp.bool_(False)
    for degree in range(max(m.order - 1, 3), m.order + 1):
        last = squares[degree - 1]
        before = squares[: degree - 1].max(axis=0)
        # The first term that is not zero has nothing to be compared with.
        failed |= jnp.any((last > before) & (before > _ROUNDING**2 * last))
    return failed


def _representatives(
    distribution: Distribution,
) -> tuple[Float[Array, "count n"], Float[Array, " count"]]:
    """Weighted points of a `Discrete`, or else a Latin hypercube sample of a normal one."""
    if isinstance(distribution, Discrete):
        stride = -(-len(distribution.weights) // _POINTS)
        return distribution.points[::stride], distribution.weights[::stride]
    quantiles = scipy.special.ndtri((np.arange(_POINTS) + 0.5) / _POINTS)
    rng = np.random.default_rng(0)
    normal = np.column_stack([rng.permutation(quantiles) for _ in range(len(distribution.mean))])
    return distribution.mean[None, :] + normal @ distribution.chol.T, jnp.ones(_POINTS)
