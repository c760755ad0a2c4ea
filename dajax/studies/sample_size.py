"""A Monte Carlo study of a batch fit against the number of rows that it is given."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dajax._base.errors import first_failure, has_failed
from dajax._base.progress import counted
from dajax.batch import FitResult, Method, fit
from dajax.distributions import Gaussian
from dajax.studies.devices import spread
from dajax.studies.scenario import Scenario, draw_starts
from dajax.studies.simulation import draw


class Fits(NamedTuple):
    """Each run's fit of the state at `t0`, for each number of rows.

    `first` is the whole result of run 0 with the last number of rows.
    """

    error: Float[np.ndarray, "sizes runs n"]
    std: Float[np.ndarray, "sizes runs n"]
    iterations: Int[np.ndarray, "sizes runs"]
    status: Int[np.ndarray, "sizes runs"]
    first: FitResult


def fit_first_rows(
    method: Method,
    scenario: Scenario,
    sizes: Sequence[int],
    runs: int,
    key: PRNGKeyArray,
    use_prior: bool,
) -> Fits:
    """Fit the first `size` rows of the runs that `monte_carlo` would draw, for each of `sizes`."""
    records = []
    first = None
    for size in counted("Fitting each number of rows", sizes):
        # The later rows are blanked, so that every size shares one program.
        measured = scenario.measured & (jnp.arange(len(scenario.times)) < size)[:, None]
        blanked = eqx.tree_at(lambda s: s.measured, scenario, measured)
        inputs = (method, blanked, key, use_prior)
        rounds = [result for _, result in spread(_run, inputs, 0, runs, 1, jax.local_devices())]
        fits, error = jax.tree.map(lambda *parts: np.concatenate(parts)[:runs], *rounds)
        records.append(
            (error, np.where(np.isnan(error), np.nan, fits.std), fits.iterations, fits.status)
        )
        first = jax.tree.map(lambda x: x[0], fits)
    assert first is not None
    error, std, iterations, status = map(np.array, zip(*records, strict=True))
    return Fits(error, std, iterations, status, first)


def _run(
    inputs: tuple[Method, Scenario, PRNGKeyArray, bool], index: Int[Array, " 1"]
) -> tuple[FitResult, Float[Array, " n"]]:
    """Simulate and fit the run of this index. Return the fit and its error."""
    method, scenario, key, use_prior = inputs
    key = jax.random.fold_in(key, index[0])
    run = draw(scenario, key)
    truth, start = draw_starts(scenario, key)
    guess = Gaussian(start, factor=scenario.prior.chol) if use_prior else start
    result = fit(method, scenario.model, guess, scenario.observations(run.values), scenario.t0)
    result = eqx.tree_at(lambda fit: fit.status, result, first_failure(run.status, result.status))
    return result, jnp.where(has_failed(result.status), jnp.nan, result.mean - truth[: len(start)])
