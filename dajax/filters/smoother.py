"""`smooth`: a backward pass after any filter that links each row to the one before."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from dajax._base.linalg import triangularize
from dajax.distributions import Distribution
from dajax.filters.base import Filter, Link
from dajax.filters.driver import check_run, forward, raise_at_row
from dajax.filters.result import FilterResult
from dajax.model import Model, Observations


def smooth(
    filter: Filter,
    model: Model,
    prior: Distribution,
    observations: Observations,
    t0: Any = 0.0,
    *,
    gate: Any = None,
    throw: bool = True,
) -> FilterResult:
    """Estimate the state at each row from all the rows: the Rauch-Tung-Striebel smoother.

    The arguments are those of `run_filter`. In the result `mean` and `chol` are smoothed, and the
    statistics of the measurements are the filter's. Every estimate needs every row, so a run that
    fails anywhere has NaN for them all.
    """
    result, (links,) = forward(*check_run(filter, model, prior, observations, t0, gate), True)
    raise_at_row(result, throw)
    return _backward(result, links)


@jax.jit
def _backward(result: FilterResult, links: Link) -> FilterResult:
    # In each row's own z no gain exceeds one and nothing is inverted. The textbook gain inverts
    # the predicted covariance, which amplifies rounding wherever the dynamics contract.
    def step(z: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (center, spread), (mean, chol, link) = z, row
        factor = triangularize(jnp.concatenate([link.gain @ spread, link.chol], axis=1))
        return (link.offset + link.gain @ center, factor), (mean + chol @ center, chol @ spread)

    size = result.mean.shape[1]
    rows = (result.mean, result.chol, links)
    _, (mean, chol) = lax.scan(step, (jnp.zeros(size), jnp.eye(size)), rows, reverse=True)
    extras = {name: x for name, x in result.extras.items() if name != "moments"}
    return dataclasses.replace(result, mean=mean, chol=chol, extras=extras)
