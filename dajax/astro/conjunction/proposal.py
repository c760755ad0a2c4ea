"""Where to draw samples so that many collide: a Gaussian mixture for importance sampling.

Each component is the standard normal prior of the deviations z, given a pseudo-measurement: that
at one time the relative position is near the sphere. With that measurement whitened to `b + W z`,
the component's density over the prior's is

    exp(-|b + W z|^2 / 2) / E[exp(-|b + W z|^2 / 2)]

Wider copies and the prior itself join them, which bounds the weights (Hesterberg, "Weighted Average
Importance Sampling and Defensive Mixture Distributions", 1995). The mixture decides only the
variance of the estimate: the weights are exact, however poor its linearisations.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from dajax.astro.conjunction.maps import ChebyshevSeries
from dajax.astro.constants import EARTH_RADIUS
from dajax.astro.geometry.frames import turn

# The widths of the pseudo-measurement's noise, as multiples, with their shares of the samples.
_WIDTHS = {0.7: 0.8, 3.0: 0.15}
_PRIOR_SHARE = 0.05
# In twice the logarithm: a time this much less likely than the best gets no component.
_UNLIKELY = 23.0
_FEWEST_TIMES = 32
_MOST_TIMES = 256
# The Gauss-Newton search for contact: its steps, its finite difference in z, and its damping.
_STEPS = 8
_DIFFERENCE = 1e-2
_DAMPING = 0.05

Separation = Callable[[Float[np.ndarray, "n samples"]], ChebyshevSeries]


class Proposal:
    """The mixture from which the deviations are drawn.

    Args:
        separation: Gives the relative position over the segments of time, for some deviations.
        size: The number of deviations.
        radius: The hard-body radius.
        reach: The most standard deviations at which a collision is sought.

    Attributes:
        shares: The weight of each component. The first is the prior.
    """

    def __init__(self, separation: Separation, size: int, radius: float, reach: float) -> None:
        # Lay a grid of times on each segment, in its own time from -1 to 1. Between two of them,
        # the path should depart from a straight line by no more than the radius.
        travel = 2 * np.linalg.norm(separation(np.zeros((size, 1)))[1, ..., 0], axis=1)
        counts = np.clip(travel / np.sqrt(radius * EARTH_RADIUS), _FEWEST_TIMES, _MOST_TIMES)
        counts = counts.astype(int)
        segments = np.repeat(np.arange(len(counts)), counts)
        spacing = np.repeat(2 / counts, counts)
        times = np.concatenate([(2 * np.arange(count) + 1) / count - 1 for count in counts])

        # At each time, find the likeliest contact by Gauss-Newton, damped as in `pair.overlap`.
        z = np.zeros((len(times), size))
        for _ in range(_STEPS):
            (position, _), (slope, _) = _linearised(separation, z, segments, times)
            widening = _DAMPING * np.sum(position**2, axis=1) / EARTH_RADIUS + 1e-3 * radius
            cov = slope @ slope.mT + widening[:, None, None] ** 2 * np.eye(3)
            _, pull = _likeliest_point(position - turn(slope, z), cov, radius)
            z = -turn(slope.mT, pull)
            z *= reach / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), reach)
        (position, velocity), (slope, rate) = _linearised(separation, z, segments, times)
        mean = position - turn(slope, z)
        cov = slope @ slope.mT + (1e-3 * radius) ** 2 * np.eye(3)
        point, pull = _likeliest_point(mean, cov, radius)

        # The pseudo-measurement's noise covers the sphere and the path as far as the next time:
        # its mean velocity, the velocity's uncertainty given the position, and its curvature.
        free = rate - rate @ slope.mT @ np.linalg.solve(cov, slope)
        sweep = spacing[:, None, None] * np.concatenate([velocity[..., None], free], axis=2)
        sagitta = np.sum(sweep**2, axis=(1, 2)) / EARTH_RADIUS / 2
        noise = (radius**2 + sagitta**2)[:, None, None] * np.eye(3) + sweep @ sweep.mT
        # Twice the log-probability of a contact near each time decides its share of the samples.
        likelihood = np.linalg.slogdet(noise)[1] - np.linalg.slogdet(cov + noise)[1]
        likelihood -= np.sum(pull * (mean - point), axis=1)
        within = np.linalg.norm(turn(slope.mT, pull), axis=1) < reach
        best = likelihood.max(initial=-np.inf, where=within)
        kept = within & (likelihood > best - _UNLIKELY)
        shares = np.exp((likelihood[kept] - best) / 2)

        # Each part is the offsets b, the slopes W and the shares of some components.
        parts = [(np.zeros((1, 3)), np.zeros((1, 3, size)), np.array([_PRIOR_SHARE]))]
        for width, share in _WIDTHS.items():
            whiten = np.linalg.inv(np.linalg.cholesky(width**2 * noise[kept]))
            # With this measured value, the component's mean is the likeliest contact.
            measured = (point - turn(width**2 * noise, pull))[kept]
            portions = share * shares / shares.sum()
            parts.append((turn(whiten, mean[kept] - measured), whiten @ slope[kept], portions))
        offsets, slopes, shares = map(np.concatenate, zip(*parts, strict=True))
        self.shares = shares / shares.sum()

        # The SVD of W gives each component's mean, a factor of its covariance (I + W'W)^-1, and
        # the logarithm of its share over its normalising constant.
        left, values, right = np.linalg.svd(slopes, full_matrices=False)
        self._offsets = turn(left.mT, offsets)
        self._slopes = values[..., None] * right
        gain = 1 + values**2
        self._means = -turn(right.mT, values * self._offsets / gain)
        self._factors = np.eye(size) - right.mT @ ((1 - gain**-0.5)[..., None] * right)
        self._levels = np.log(self.shares) + np.sum(self._offsets**2 / gain + np.log(gain), 1) / 2

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "n samples"]:
        """Draw `count` samples of the deviations. They are grouped by component."""
        z = rng.standard_normal((count, self._means.shape[1]))
        counts = rng.multinomial(count, self.shares)
        ends = np.cumsum(counts)
        for k in np.flatnonzero(counts):
            rows = slice(ends[k] - counts[k], ends[k])
            z[rows] = z[rows] @ self._factors[k] + self._means[k]
        return np.ascontiguousarray(z.T)

    def log_weights(self, z: Float[np.ndarray, "n samples"]) -> Float[np.ndarray, " samples"]:
        """The logarithm of each sample's weight: the prior's density over the mixture's."""
        misses = (self._slopes.reshape(-1, len(z)) @ z).reshape(*self._offsets.shape, -1)
        misses += self._offsets[..., None]
        logs = self._levels[:, None] - np.einsum("kis,kis->ks", misses, misses) / 2
        top = logs.max(axis=0)  # a log-sum-exp, with negligible terms clipped to avoid underflow
        return -top - np.log(np.exp(np.maximum(logs - top, -50)).sum(axis=0))


def _linearised(
    separation: Separation, z: Float[np.ndarray, "k n"], segments: np.ndarray, times: np.ndarray
) -> tuple[Float[np.ndarray, "2 k 3"], Float[np.ndarray, "2 k 3 n"]]:
    """Linearise the relative motion at each row of z, at that row's own segment and time.

    Returns:
        The position and its rate, and their Jacobians by z from forward differences.
    """
    count, size = z.shape
    points = z[:, None] + _DIFFERENCE * np.eye(size + 1, size, -1)
    series = separation(points.reshape(-1, size).T)
    own = series.reshape(*series.shape[:3], count, -1)[:, segments, :, np.arange(count)]
    terms = np.eye(len(series))
    both = np.stack([chebyshev.chebval(times, x) for x in (terms, chebyshev.chebder(terms))])
    values = np.einsum("dtk,ktxp->dkxp", both, own)
    return values[..., 0], (values[..., 1:] - values[..., :1]) / _DIFFERENCE


def _likeliest_point(
    mean: np.ndarray, cov: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest point of the ball for each Gaussian, and `cov^-1 (mean - point)`.

    It is `ball.nearest` in NumPy, by bisection on the logarithm of the Lagrange multiplier.
    """
    variances, axes = np.linalg.eigh(cov)
    variances = np.maximum(variances, 1e-15 * variances[:, 2:])
    mean = turn(axes.mT, mean)
    log_multiplier = np.zeros((len(mean), 1))
    for step in 40 * 0.5 ** np.arange(24):
        point = mean / (1 + np.exp(log_multiplier) * variances)
        outside = np.linalg.norm(point, axis=1, keepdims=True) > radius
        log_multiplier += np.where(outside, step, -step)
    point = turn(axes, mean / (1 + np.exp(log_multiplier) * variances))
    return point, np.exp(log_multiplier) * point
