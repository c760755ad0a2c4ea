"""Widening a fit's covariance where the problem is not linear over the size of its errors.

The formal covariance stands for a parabola of the cost. It fails in two ways.

The cost may rise more slowly than the parabola along an axis. The profile likelihood shows that,
and the axis is stretched until four standard deviations reach the state that the data rule out.

The states that fit may also lie along a curve, which leaves a long, thin ellipsoid. With t standard
normal along the axes d of the covariance,

    error = sum_i d_i t_i + sum_ij c_ij t_i t_j,    c_ij = pinv(J) (d_i' r'' d_j) / 2,

where r'' is the second derivative of the residuals and J their Jacobian. The c_ij are added to the
covariance's factor. They are the parameter-effects curvature of Bates and Watts, "Relative
Curvature Measures of Nonlinearity" (1980). They are measured over one standard deviation to either
side, because that is the distance over which they matter.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError, NumericalError, Status
from dajax._base.inputs.checks import as_count
from dajax._base.types import Numbers
from dajax.batch.analysis.linearization import Linearization
from dajax.batch.analysis.profile import Profiler, solve_at_minimum
from dajax.batch.inputs import require_gaussian_noise

# The data rule out a state at this many standard deviations.
_RULED_OUT = 4.0
# The distances tried, as multiples of that at which the parabola would rule a state out.
_MULTIPLES = (1.0, 1.5, 2.25, 3.5, 5.0)
# A curvature below this many standard deviations is ignored.
_STRAIGHT = 0.1
# A square has a long tail. This factor keeps a point that is four standard deviations along the
# curve within five of the estimate.
_TAIL = 3.5


class WidenedCovariance(NamedTuple):
    """A fit's covariance, with the columns that nonlinearity adds to its factor.

    Attributes:
        formal: A factor of the Gauss-Newton covariance, `[d, d]`.
        stretch: A column for each axis that was profiled; zero if the parabola holds along it.
        curvature: The columns for the curvature; none if it is negligible.
    """

    formal: Float[np.ndarray, "d d"]
    stretch: Float[np.ndarray, "d profiles"]
    curvature: Float[np.ndarray, "d pairs"]

    @property
    def factor(self) -> Float[np.ndarray, "d columns"]:
        """A factor of the widened covariance: the three parts side by side."""
        return np.hstack(self)

    @property
    def cov(self) -> Float[np.ndarray, "d d"]:
        """The widened covariance, `[d, d]`."""
        return self.factor @ self.factor.T


def widen_covariance(
    linear: Linearization,
    scale: Numbers | None = None,
    *,
    axes: int | None = None,
    profiles: int | None = None,
) -> WidenedCovariance:
    """Test whether a fit's covariance holds the states that fit the data, and widen it if not.

    Args:
        linear: The result of `linearize` at a fit's estimate.
        scale: The typical size of each entry, `[d]`, which decides the longest axes of the
            covariance; infinite for an entry to ignore. It is the fit's `std` when left out.
        axes: How many of the longest axes to test for curvature; all by default. For k axes this
            takes 2 k passes over the data, or k (k + 1) if there is curvature.
        profiles: How many of the longest axes to profile; all by default. Each takes some ten
            passes or more.

    Returns:
        The covariance, which is the formal one if the problem is nearly linear.

    Raises:
        NumericalError: With `UNOBSERVABLE`, if the data still allow a state that is 20 standard
            deviations away. No covariance describes such a fit.
    """
    factor = solve_at_minimum(linear).factor
    require_gaussian_noise(linear.model, "`widen_covariance`")
    scale = _as_scale(scale, factor)
    left, lengths, right = np.linalg.svd(factor / scale[:, None])
    # An axis has no length if the prior holds it fixed, or if `scale` ignores it.
    rank = int(np.count_nonzero(lengths > 1e-14 * lengths[0]))
    longest = right[:rank] @ factor.T
    profiles = rank if profiles is None else min(as_count(profiles, "profiles", 0), rank)
    axes = rank if axes is None else as_count(axes, "axes", 0)
    # Each direction is scaled so that its offsets are in standard deviations.
    directions = [left[:, i] / scale / lengths[i] for i in range(profiles)]
    multiples = np.array([_stretch(linear, direction) for direction in directions])
    stretch = longest[:profiles].T * np.sqrt(multiples**2 - 1)
    # The curvature grows with the square of the distance, so a stretched axis has more of it.
    curvature = multiples.max(initial=1.0) ** 2 * _curvature(linear, factor, longest[:axes])
    return WidenedCovariance(factor, stretch, curvature)


def _as_scale(scale: Numbers | None, factor: np.ndarray) -> Float[np.ndarray, " d"]:
    if scale is None:
        std = np.linalg.norm(factor, axis=1)
        return np.where(std > 0, std, np.inf)
    sizes = np.asarray(scale)
    if sizes.shape != (len(factor),) or sizes.dtype.kind not in "fiu" or not (sizes > 0).all():
        raise InputError(f"`scale` must be {len(factor)} positive numbers, not {scale!r}.")
    return sizes


def _stretch(linear: Linearization, direction: Float[np.ndarray, " d"]) -> float:
    """How many times further than the parabola says the data allow the state to go; at least 1."""
    profiler = Profiler(linear, direction)
    # Residuals that are larger than the noise make every distance that much less significant.
    reach = _RULED_OUT * linear.scatter

    def on_side(sign: float) -> float:
        last_multiple = 0.0
        last_rise = 0.0
        for multiple in _MULTIPLES:
            try:
                deviance = profiler.at(sign * multiple * reach)[0]
            except NumericalError as error:
                if error.status != Status.OUT_OF_RANGE:
                    raise
                return multiple  # the model has no state this far out
            rise = np.sqrt(max(deviance, 0.0)) / reach
            if rise >= 1:
                return float(np.interp(1, [last_rise, rise], [last_multiple, multiple]))
            last_multiple = multiple
            last_rise = rise
        raise NumericalError(
            "The state is barely observable: the data allow one that is "
            f"{_RULED_OUT * _MULTIPLES[-1]:g} standard deviations from the estimate, so no "
            "covariance describes it. Add data, or pass a Gaussian prior as the guess.",
            Status.UNOBSERVABLE,
        )

    return max(1.0, on_side(1.0), on_side(-1.0))


def _curvature(
    linear: Linearization, factor: Float[np.ndarray, "d d"], axes: Float[np.ndarray, "k d"]
) -> Float[np.ndarray, "d pairs"]:
    """The columns c_ij for each pair of axes, or none if every axis is nearly straight."""
    whitened = linear.jacobian @ factor

    def along(step: np.ndarray) -> np.ndarray:
        """The shift of the fit that the second-order term causes, in standard deviations."""
        mean = (linear.moved(step).residuals + linear.moved(-step).residuals) / 2
        return np.einsum("tmd,tm->d", whitened, mean - linear.residuals)

    own = [along(axis) for axis in axes]
    if all(np.linalg.norm(shift) < _STRAIGHT for shift in own):
        return factor[:, :0]
    pairs = itertools.combinations(range(len(axes)), 2)
    mixed = [(along(axes[i] + axes[j]) - own[i] - own[j]) / 2 for i, j in pairs]
    return _TAIL * factor @ np.transpose(own + mixed)
