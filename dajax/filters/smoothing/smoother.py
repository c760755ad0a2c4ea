"""`smooth`: the Rauch-Tung-Striebel (RTS) smoother after any filter, and its iterated form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dajax._base.errors import (
    InputError,
    Status,
    first_failure,
    has_failed,
    nan_if_failed,
    raise_on_failure,
    status_if,
)
from dajax._base.inputs.checks import as_count, known, traced
from dajax._base.linalg import triangularize
from dajax._base.programs.compiling import compiled
from dajax._base.results.labels import with_fields
from dajax._base.types import ScalarLike, TimeLike
from dajax.distributions import Distribution, Gaussian
from dajax.distributions.gaussian import from_factor
from dajax.filters.base import Filter, Link
from dajax.filters.driver import (
    ADVICE,
    Run,
    check_run,
    forward,
    has_particles,
    padded_run,
    raise_at_row,
)
from dajax.filters.result import FilterResult, SmootherResult
from dajax.filters.row import predicted_measurement
from dajax.filters.safeguards.branches import with_other_branches
from dajax.filters.safeguards.consistency import (
    consistency_status,
    filter_errors,
    raise_if_inconsistent,
)
from dajax.filters.safeguards.gating import needs_widening
from dajax.filters.safeguards.surfaces import Estimate, confined_mean, surfaces_at
from dajax.filters.smoothing.backward import backward, smoothed
from dajax.filters.smoothing.iterated import most_probable
from dajax.filters.smoothing.path import PathProblem
from dajax.model import Model, Observations
from dajax.model.names import labelled
from dajax.model.padding import Count, first_rows, scan_rows
from dajax.spaces import Chart
from dajax.spaces.space import CarriedSpace, is_flat


def smooth(
    filter: Filter,
    model: Model,
    prior: Distribution,
    observations: Observations,
    t0: TimeLike | None = None,
    *,
    gate: ScalarLike | None = None,
    iterations: int = 0,
    throw: bool = True,
) -> SmootherResult:
    """Estimate the state at each row from all the rows: the Rauch-Tung-Striebel smoother.

    Args:
        filter: Such as `EKF()` or `HNEKF(order=2)`.
        model: The dynamics and the sensor.
        prior: The distribution of the state at `t0`.
        observations: The data.
        t0: The time of the prior, at or before the first row. It is zero when left out, and
            must be given if the rows start far from zero.
        gate: As in `run_filter`.
        iterations: Go on to the most probable path, in at most this many Gauss-Newton steps, each
            linearised along the whole path. The run fails with `NOT_CONVERGED` if the next step
            would still move a state by 0.01 standard deviations.
        throw: Whether to raise if the run fails, or to return NaN and a status. A run that is
            `Status.INCONSISTENT` raises too, but keeps its estimates.

    Returns:
        The smoothed estimates, with their cross-covariances and a way to sample whole paths.

    Example:
        ```python
        walk = dj.Transition(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0))
        model = dj.Model(walk, dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0)))
        data = dj.Observations([1.0, 2.0], [3.0, 2.0])
        result = dj.smooth(dj.EKF(), model, dj.Gaussian(0.0, std=1.0), data)
        assert abs(result.cov[0, 0, 0] - 0.5) < 1e-12
        ```
    """
    run = check_run(filter, model, prior, observations, t0, gate)
    limit = as_count(iterations, "iterations", 0)
    if limit:
        _require_gaussians(model, prior)
    padded, count = padded_run(run)
    result, (links,) = forward(padded, count, True)
    given = run._replace(model=model, observations=observations)
    return _smooth_forward_pass(given, padded, count, result, links, limit, throw)


def filter_for_smoothing(
    filter: Filter,
    model: Model,
    prior: Distribution,
    observations: Observations,
    gate: ScalarLike | None,
) -> tuple[FilterResult, Callable[[], SmootherResult]]:
    """Run a filter once, for both its own result and the smoother's. Neither raises on failure.

    Returns:
        The result of `run_filter`, and a function that gives that of `smooth`.
    """
    run = check_run(filter, model, prior, observations, None, gate)
    padded, count = padded_run(run)
    result, (links, factors) = forward(padded, count, False, keep_links=True)
    linked = with_fields(result, chol=factors)
    filtered = labelled(first_rows(result, len(observations)), model, observations, len(prior.mean))
    given = run._replace(model=model, observations=observations)
    return filtered, lambda: _smooth_forward_pass(given, padded, count, linked, links, 0, False)


def _smooth_forward_pass(
    run: Run, padded: Run, count: Count, result: FilterResult, links: Link, limit: int, throw: bool
) -> SmootherResult:
    """Smooth a filter's `result` on the `padded` rows. `run` has the user's names and dates."""
    _, model, prior, observations, _, _ = run
    size = len(prior.mean)
    if known(result.status):
        raise_at_row(
            labelled(first_rows(result, len(observations)), model, observations, size), run, throw
        )
    result = _smooth(padded, count, result, links, np.array(limit) if limit else None)
    if count is not None:
        result = first_rows(result, len(observations))
    result = with_fields(result, _space=CarriedSpace(model.space))
    advice = (
        f"The path was still moving after {limit} `iterations`. Allow more, or start from a "
        "filter that comes closer."
    )
    if np.any(known(result.restarted)):
        advice = (
            "The filter had to widen its covariance at the rows in `restarted`, as after a "
            f"manoeuvre, and {limit} `iterations` found no path of the model that explains them. "
            "Add process noise, or leave `iterations` out."
        )
    cause = advice if known(result.status) == Status.NOT_CONVERGED else ""
    result = labelled(result, model, observations, size)
    if throw:
        raise_if_inconsistent(result, "The smoother", "innovations", ADVICE)
    raise_on_failure(
        result.status_detail, "The iterated smoother", throw and not traced(result), cause
    )
    return result


def _behind_barriers(model: Model, filtered: FilterResult, means: Array, chols: Array) -> Array:
    """Keep each smoothed mean on the filter's side of every surface at which the state jumps."""

    def confine(row: Any) -> Array:
        time, before, mean, chol = row
        chart = Chart.at(model.space, mean)
        start = Estimate(chart.coordinates(before), chol)
        surfaces = surfaces_at(model, time, chart)
        return chart.point(confined_mean(surfaces, start, Estimate(chart.offset, chol), True))

    return jax.lax.map(confine, (filtered.times, filtered.mean, means, chols))


def _require_gaussians(model: Model, prior: Distribution) -> None:
    """Raise unless the prior and both noises are Gaussian, as the iterated smoother assumes."""
    parts = {
        "`prior`": prior,
        "the dynamics' `noise`": model.dynamics.noise,
        "the sensor's `noise`": model.sensor.noise,
    }
    for name, part in parts.items():
        if not isinstance(part, Gaussian | None):
            raise InputError(
                f"`iterations` finds the most probable path under Gaussian noises, but {name} is a "
                f"{type(part).__name__}. Pass `Gaussian(mean, cov)` for it, with a `gate` for "
                "outliers, or leave `iterations` out."
            )


@compiled("the smoother")
def _smooth(
    run: Run, count: Count, filtered: FilterResult, links: Link, limit: Count
) -> SmootherResult:
    """Run the backward pass and then, if there is a `limit`, the search for the likeliest path."""
    filter, model, prior, observations, t0, gate = run
    space = model.space
    status = filtered.status_detail
    iterations = jnp.zeros((), int)
    errors = filtered._errors
    spare = jnp.arange(len(observations)) >= (len(observations) if count is None else count)
    # The backward pass must go through the rows of padding without any change.
    unchanged = jnp.eye(links.gain.shape[1])[None]
    links = links._replace(gain=jnp.where(spare[:, None, None], unchanged, links.gain))
    start, z = backward(links)
    mean, chain = smoothed(space, filtered.mean, 0 * z.center, filtered.chol, links, z)
    if limit is not None:
        problem = PathProblem(model, prior, observations, t0, filtered.rejected, spare)
        last = mean[jnp.sum(~spare) - 1]
        path = problem.path_through(start.center, jnp.where(spare[:, None], last[None], mean))
        (_, mean, chain, sizes), iterations, outcome = most_probable(problem, path, limit)
        # The search may find the truth where the filter lost it, so its path is tested again, by
        # the innovations of the filter that is linearised along it.
        status = first_failure(jnp.where(has_failed(status), status, Status.OK), outcome)
        if gate is not None:
            # The path follows the model, which cannot explain what made the filter restart.
            unexplained = needs_widening(sizes, filtered.restarted, gate)
            status = first_failure(status, status_if(unexplained, Status.NOT_CONVERGED))
        nan_on_failure = nan_if_failed(status)
        assert errors is not None
        sizes = jnp.where(filtered.rejected[:, None], errors.sizes, sizes)
        errors = filter_errors(sizes * nan_on_failure, filtered.rejected)
        status = first_failure(status, consistency_status(errors))
        mean = mean * nan_on_failure
        chain = chain._replace(factor=chain.factor * nan_on_failure)
    chol = chain.factor @ chain.spread
    if limit is None and surfaces_at(model, t0, None):
        mean = _behind_barriers(model, filtered, mean, chol)
    chol = chol if is_flat(space) else jax.vmap(triangularize)(chol)

    def expected(_: None, row: Any) -> tuple[None, tuple[Array, Array]]:
        mean, chol, data = row
        belief = filter.init(model, from_factor(mean, chol, space), data.times)
        return None, predicted_measurement(filter, model, belief, data)

    predicted, predicted_cov = scan_rows(expected, None, (mean, chol, observations), count)[1]
    if surfaces_at(model, t0, None) and not has_particles(filter):
        rows = (filtered.times, mean, chol, filtered.rejected)
        chol = jax.lax.map(lambda row: with_other_branches(model, *row), rows)
    return SmootherResult(
        times=filtered.times,
        mean=mean,
        chol=chol,
        innovation=filtered.innovation,
        nis=filtered.nis,
        rejected=filtered.rejected,
        log_likelihood=filtered.log_likelihood,
        status=status,
        extras={name: x for name, x in filtered.extras.items() if name != "moments"},
        predicted=predicted,
        predicted_cov=predicted_cov,
        iterations=iterations,
        restarted=filtered.restarted,
        _errors=errors,
        _chain=chain,
        _space=CarriedSpace(None),  # `smooth` sets it, as a program has only a stand-in for it
    )
