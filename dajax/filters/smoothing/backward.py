"""The backward pass of the Rauch-Tung-Striebel (RTS) smoother, in square-root form.

A filter gives a `Link` for each row: the regression of the state before on the state after. The
backward pass chains them, from the last row's estimate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dajax._base.linalg import triangularize
from dajax.filters.base import Link
from dajax.filters.result import Chain
from dajax.spaces import Chart, Space


class Whitened(NamedTuple):
    """The mean of each row's z given all the rows, and a factor of its covariance.

    Here z is the error of the filter's estimate at that row, in its own standard deviations.
    """

    center: Float[Array, "T n"]
    spread: Float[Array, "T n n"]


def backward(links: Link) -> tuple[Whitened, Whitened]:
    """Run the backward pass, and return its result at the start and at each row."""

    # In each row's own z no gain exceeds one and nothing is inverted. The textbook gain inverts
    # the predicted covariance, which amplifies rounding wherever the dynamics contract.
    def step(z: Whitened, link: Any) -> tuple[Whitened, Whitened]:
        factor = triangularize(jnp.concatenate([link.gain @ z.spread, link.chol], axis=1))
        return Whitened(link.offset + link.gain @ z.center, factor), z

    size = links.offset.shape[1]
    return lax.scan(step, Whitened(jnp.zeros(size), jnp.eye(size)), links, reverse=True)


def smoothed(
    space: Space | None,
    points: Float[Array, "T n"],
    shifts: Float[Array, "T d"],
    chol: Float[Array, "T d d"],
    links: Link,
    z: Whitened,
) -> tuple[Float[Array, "T n"], Chain]:
    """The smoothed means and their errors, where a state is `plus(point, shift + chol @ z)`."""

    def at_row(point: Array, shift: Array, chol: Array, center: Array) -> tuple[Array, Array]:
        chart = Chart(space, point, jnp.zeros_like(shift)).reset(shift + chol @ center)
        return chart.anchor, chart.to_errors(chol)

    mean, factor = jax.vmap(at_row)(points, shifts, chol, z.center)
    return mean, Chain(factor, links.gain, links.chol, z.spread)
