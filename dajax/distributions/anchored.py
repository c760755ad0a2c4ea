"""Any distribution as a prior on a space: a point, and the distribution of the error from it."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dajax._base.errors import InputError
from dajax._base.results.labels import with_fields
from dajax.distributions.base import Distribution
from dajax.distributions.discrete import Discrete
from dajax.distributions.gaussian import Gaussian, from_factor
from dajax.spaces import Chart, Space
from dajax.spaces.chart import errors_from, intrinsic_mean, points_from
from dajax.spaces.space import Augmented, check_points, dimension, is_flat


class Anchored(Distribution):
    """A distribution on a space: a draw is `space.plus(mean, e - errors.mean)`, for an error e."""

    mean: Float[Array, " n"]
    errors: Distribution
    space: Space

    def __init__(self, mean: Float[Array, " n"], errors: Distribution, space: Space) -> None:
        self.mean = mean
        self.errors = errors
        self.space = space

    @property
    def chol(self) -> Float[Array, "d d"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.errors.chol

    def central(self, k: int) -> Float[Array, "..."]:
        return self.errors.central(k)

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Float[Array, "... n"]:
        draws = self.errors.sample(key, shape)
        draws -= jnp.broadcast_to(self.errors.mean, draws.shape)
        return points_from(self.space, self.mean, draws)


def space_of(distribution: Distribution) -> Space | None:
    return distribution.space if isinstance(distribution, Gaussian | Anchored) else None


def on_space(prior: Distribution, space: Space | None, name: str = "prior") -> Distribution:
    """Interpret `prior` as a distribution on a model's space, with the spread of the error."""
    own = space_of(prior)
    if own is not None and not any(_same_space(own, part) for part in _nested_spaces(space)):
        theirs = "none. Pass it to `Model` too, as `space=`" if space is None else f"{space!r}"
        raise InputError(f"`{name}` has the space {own!r}, but the model has {theirs}.")
    if space is None or isinstance(prior, Anchored):
        return prior
    if isinstance(prior, Discrete):
        check_points(space, prior.points, name)
        mean = intrinsic_mean(space, prior.points, prior.weights)
        errors = Discrete(errors_from(space, mean, prior.points), prior.weights)
        return Anchored(mean, errors, space)
    size = dimension(space, len(prior.mean))
    if size != len(prior.chol):
        raise InputError(
            f"The model's space has {size} error coordinates, but `{name}` has a spread in "
            f"{len(prior.chol)}. Write `Gaussian(mean, std=..., space=space)`, or give a "
            "`Discrete` set of points."
        )
    if own is None:
        check_points(space, prior.mean, name)
    if isinstance(prior, Gaussian):
        return with_fields(prior, space=space)
    return Anchored(prior.mean, prior, space)


def in_chart(
    prior: Distribution, anchor: Float[Array, " n"] | None = None
) -> tuple[Chart, Distribution]:
    """Express a result of `on_space` in a chart at its mean: return the chart and the coordinates.

    A filter that takes only a mean and a covariance may ask for another `anchor`.
    """
    space = space_of(prior)
    if isinstance(prior, Anchored) and anchor is None:
        return Chart(space, prior.mean, prior.errors.mean), prior.errors
    chart = Chart.at(space, prior.mean if anchor is None else anchor)
    mean = chart.offset if anchor is None else chart.coordinates(prior.mean)
    chol = prior.chol
    if anchor is not None and not is_flat(space):
        # The covariance is that of errors at the mean. Carry it back to the chart's anchor.
        chol = jnp.linalg.solve(chart.reset(mean).matrix, chol)
        return chart, Gaussian(mean, factor=chol)
    return chart, from_factor(mean, chol)


def _nested_spaces(space: Space | None) -> list[Space | None]:
    """The space, and those that `augment` extended to make it."""
    return [space, *_nested_spaces(space.own)] if isinstance(space, Augmented) else [space]


def _same_space(a: Any, b: Any) -> bool:
    """Whether two spaces agree in their indices and their class.

    Classes are compared by name, so that one which a notebook has defined again still matches.
    """
    described = [(type(x).__qualname__, x.angles, x.quaternions) for x in (a, b) if x is not None]
    return len(described) == 2 and described[0] == described[1]
