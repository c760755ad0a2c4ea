"""`smooth`: the Rauch-Tung-Striebel (RTS) smoother after any filter, and its iterated form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from dajax._base.errors import (
    InputError,
    Status,
    first_failure,
    has_failed,
    nan_if_failed,
    raise_on_failure,
    status_if,
)
from dajax._base.inputs.checks import array_library, as_count, as_floats, known, traced
from dajax._base.programs.compiling import compiled
from dajax._base.results.labels import with_fields
from dajax._base.types import Numbers, ScalarLike, Time, TimeLike
from dajax.distributions import Distribution, Gaussian
from dajax.distributions.gaussian import from_factor
from dajax.filters.base import Belief, Filter, Link
from dajax.filters.beliefs import as_prior
from dajax.filters.driver import (
    Run,
    advice_for,
    check_run,
    forward,
    has_particles,
    padded_run,
    raise_at_row,
)
from dajax.filters.iteration.projection import bounds_in, most_probable_within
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
from dajax.filters.smoothing.backward import Chain, Whitened, backward, marginal, smoothed
from dajax.filters.smoothing.iterated import most_probable
from dajax.filters.smoothing.path import PathProblem
from dajax.filters.smoothing.reweighted import ReweightedProblem
from dajax.model import Model, Observations
from dajax.model.bounds import Bounds, clipped
from dajax.model.density import has_density
from dajax.model.model import without_bounds
from dajax.model.names import labelled
from dajax.model.padding import Count, first_rows
from dajax.spaces import Chart, Space
from dajax.spaces.space import CarriedSpace, check_points

# The relative error of a mean that counts as rounding.
_ROUNDING = 1e-12
# A first path that is beyond a bound is put inside it, by this share of that distance.
_REFLECTED = 1e-3


def smooth(
    filter: Filter,
    model: Model,
    prior: Distribution | Belief,
    observations: Observations,
    t0: TimeLike | None = None,
    *,
    gate: ScalarLike | None = None,
    iterations: int = 0,
    path: Numbers | None = None,
    throw: bool = True,
) -> SmootherResult:
    """Estimate the state at each row from all the rows: the Rauch-Tung-Striebel smoother.

    Args:
        filter: Such as `EKF()` or `HNEKF(order=2)`.
        model: The dynamics and the sensor.
        prior: The distribution of the state at `t0`, or a belief.
        observations: The data.
        t0: The time of the prior, at or before the first row. It is zero when left out, and
            must be given if the rows start far from zero.
        gate: As in `run_filter`.
        iterations: Go on to the most probable path, in at most this many Gauss-Newton steps, each
            linearised along the whole path. The run fails with `NOT_CONVERGED` if the next step
            would still move a state by 0.01 standard deviations. The search takes the sensor's real
            density or its `log_likelihood`, and keeps to the model's `bounds` after any filter.
        path: The state at each row, `[T, n]`, from which that search starts. By default it starts
            from the filter's smoothed path.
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
    limit = as_count(iterations, "iterations", 0)
    run = check_run(filter, model, prior, observations, t0, gate, is_start=limit > 0)
    if limit:
        _require_gaussians(model, as_prior(prior))
    path = None if path is None else _as_path(path, run, limit)
    padded, count = padded_run(run)
    given = run._replace(model=model, observations=observations)
    first = padded if filter.takes_bounds else padded._replace(model=without_bounds(padded.model))
    filtered, chain = _linked_run(given, first, count, throw and path is None)
    if not limit:
        return _checked(given, count, _smoothed(padded, count, filtered, chain), 0, throw)
    if path is None:
        guess = _smoothed_means(model.space, chain, count)
    else:
        rows = np.minimum(np.arange(len(padded.observations)), len(path) - 1)
        guess = (None, array_library(path).asarray(path)[rows])
    del chain  # the search makes its own, and that of a long record is large
    result = _smoothed(padded, count, *_iterate(padded, count, filtered, guess, np.array(limit)))
    return _checked(given, count, result, limit, throw)


def _as_path(path: Any, run: Run, limit: int) -> Array:
    """Validate the path that a search is to start from."""
    if not limit:
        raise InputError("`path` is where the search starts, so it needs some `iterations`.")
    path = as_floats(path, "path")
    shape = (len(run.observations), len(run.prior.mean))
    if path.shape != shape:
        raise InputError(f"`path` must have shape {shape}, but has shape {path.shape}.")
    check_points(run.model.space, path, "path")
    return path


def filter_for_smoothing(
    filter: Filter,
    model: Model,
    prior: Distribution,
    observations: Observations,
    t0: TimeLike | None,
    gate: ScalarLike | None,
) -> tuple[FilterResult, Callable[[], SmootherResult]]:
    """Run a filter once, for both its own result and the smoother's. Neither raises on failure.

    Returns:
        The result of `run_filter`, and a function that gives that of `smooth`.
    """
    run = check_run(filter, model, prior, observations, t0, gate)
    padded, count = padded_run(run)
    result, (links, factors) = forward(padded, count, False, keep_links=True)
    linked, chain = _separated(with_fields(result, chol=factors), links)
    filtered = labelled(first_rows(result, len(observations)), model, observations, len(prior.mean))
    given = run._replace(model=model, observations=observations)

    def smoother() -> SmootherResult:
        return _checked(given, count, _smoothed(padded, count, linked, chain), 0, False)

    return filtered, smoother


def _linked_run(run: Run, padded: Run, count: Count, throw: bool) -> tuple[FilterResult, Chain]:
    """Run the filter on the `padded` rows. `run` has the user's names and dates, for an error."""
    result, (links,) = forward(padded, count, True)
    if known(result.status):
        rows = first_rows(result, len(run.observations))
        raise_at_row(labelled(rows, run.model, run.observations, len(run.prior.mean)), run, throw)
    return _separated(result, links)


def _separated(result: FilterResult, links: Link) -> tuple[FilterResult, Chain]:
    """Move a filter's factors from its result to its chain."""
    shifts = jnp.zeros(links.offset.shape)
    return with_fields(result, chol=None), Chain(result.mean, shifts, result.chol, links)


def _smoothed(
    run: Run,
    count: Count,
    filtered: FilterResult,
    chain: Chain,
    iterations: Array | None = None,
    cost: Array | None = None,
) -> SmootherResult:
    """The result of a backward pass over the filter's chain, or over that of some `iterations`."""
    confined = np.bool_(iterations is None)
    mean, chol, predicted, predicted_cov = _marginals(run, count, filtered, chain, confined)
    # The result is put together here, because a program would return a copy of the chain.
    return SmootherResult(
        times=filtered.times,
        mean=mean,
        chol=chol,
        innovation=filtered.innovation,
        nis=filtered.nis,
        rejected=filtered.rejected,
        rejected_values=filtered.rejected_values,
        log_likelihood=filtered.log_likelihood,
        status=filtered.status_detail,
        extras={
            name: x for name, x in filtered.extras.items() if name not in ("moments", "mixture")
        },
        predicted=predicted,
        predicted_cov=predicted_cov,
        iterations=jnp.zeros((), int) if iterations is None else iterations,
        cost=jnp.full((), jnp.nan) if cost is None else cost,
        restarted=filtered.restarted,
        _errors=filtered._errors,
        _chain=chain,
        _space=CarriedSpace(None),  # `_checked` sets it, after it has cut the arrays to length
    )


def _checked(
    run: Run, count: Count, result: SmootherResult, limit: int, throw: bool
) -> SmootherResult:
    """Remove a result's padding, give it the user's names and dates, and raise if it failed."""
    _, model, prior, observations, _, _ = run
    size = len(prior.mean)
    if count is not None:
        result = first_rows(result, len(observations))
    result = with_fields(result, _space=CarriedSpace(model.space))
    stalled = known(result.status) == Status.NOT_CONVERGED
    cause = _why_unconverged(model, result, limit) if stalled else ""
    result = labelled(result, model, observations, size)
    if throw:
        raise_if_inconsistent(result, "The smoother", "innovations", advice_for(run.filter))
    raise_on_failure(
        result.status_detail, "The iterated smoother", throw and not traced(result), cause
    )
    return result


def _why_unconverged(model: Model, result: SmootherResult, limit: int) -> str:
    """The likely cause of a search that did not converge, and what to do about it."""
    if np.any(known(result.restarted)):
        return (
            "The filter had to widen its covariance at the rows in `restarted`, as after a "
            f"manoeuvre, and {limit} `iterations` found no path of the model that explains them. "
            "Add process noise, or leave `iterations` out."
        )
    advice = (
        f"The path was still moving after {limit} `iterations`. Allow more, or start from a "
        "filter that comes closer."
    )
    if model.has_bounds:
        advice += " Check too that the dynamics allow some path that stays within the `bounds`."
    if model.dynamics.declared_events:
        advice += (
            " If an event happens very close to a row's time, the cost may have a corner at its "
            "minimum, where no search settles. Then leave `iterations` out."
        )
    return advice


def _behind_barriers(model: Model, time: Time, filtered: Array, mean: Array, chol: Array) -> Array:
    """Keep a smoothed mean on the filter's side of every surface at which the state jumps."""
    chart = Chart.at(model.space, mean)
    start = Estimate(chart.coordinates(filtered), chol)
    surfaces = surfaces_at(model, time, chart)
    return chart.point(confined_mean(surfaces, start, Estimate(chart.offset, chol), True))


def _within(bounds: Bounds, space: Space | None, mean: Array, chol: Array) -> Array:
    """The most probable state within the bounds, by one row's smoothed estimate."""
    chart = Chart.at(space, mean)
    rounding = _ROUNDING * jnp.abs(lax.stop_gradient(chart.offset))
    step, _ = most_probable_within(chart.offset, chol, bounds_in(bounds, chart), rounding)
    return chart.point(chart.offset + chol @ step)


def _require_gaussians(model: Model, prior: Distribution) -> None:
    """Raise unless the prior and the noises are Gaussian, but for a sensor that has a density."""
    parts = {
        "`prior`": prior,
        "the dynamics' `noise`": model.dynamics.noise,
        "the sensor's `noise`": None if has_density(model.sensor) else model.sensor.noise,
    }
    for name, part in parts.items():
        if not isinstance(part, Gaussian | None):
            raise InputError(
                f"`iterations` finds the most probable path under Gaussian noises, but {name} is a "
                f"{type(part).__name__}. Pass `Gaussian(mean, cov)` for it, with a `gate` for "
                "outliers, or leave `iterations` out."
            )


@compiled("the smoother")
def _smoothed_means(space: Space | None, chain: Chain, count: Count) -> tuple[Array, Array]:
    """The smoothed mean of the prior's whitened error, and that of the state at each row."""
    start, means = backward(chain, count, lambda row, z: smoothed(space, row, z.center)[0])
    return start.center, means


@compiled("the smoother")
def _iterate(
    run: Run, count: Count, filtered: FilterResult, guess: tuple[Any, Any], limit: ArrayLike
) -> tuple[FilterResult, Chain, Array, Array]:
    """Search for the most probable path, from the `guess` that `_smoothed_means` gave.

    A user's guess has None for the prior's error. Returns the filter's result with the path's
    status, the path's chain, the number of steps, and the path's cost.
    """
    _, model, prior, observations, t0, gate = run
    start, states = guess
    if bounds := model.bounds_of(len(prior.mean)):
        states = jax.vmap(lambda x: _just_inside(x, bounds))(states)
    kind = ReweightedProblem if model.has_bounds or has_density(model.sensor) else PathProblem
    problem = kind(model, prior, observations, t0, filtered.rejected_values, count)
    path = problem.path_through(jnp.zeros(len(prior.chol)) if start is None else start, states)
    last, iterations, outcome = most_probable(problem, path, limit)
    # The search may find the truth where the filter lost it, so its path is tested again, by the
    # innovations of the filter that is linearised along it.
    status = filtered.status_detail
    is_fatal = has_failed(status)
    if start is None:  # the user's path needs no filter, but the inputs must be sound
        is_fatal = (status == Status.INVALID_INPUT) | (status == Status.OTHER_CLOCK)
    status = first_failure(jnp.where(is_fatal, status, Status.OK), outcome)
    if gate is not None:
        # The path follows the model, which cannot explain what made the filter restart.
        unexplained = needs_widening(last.sizes, filtered.restarted, gate)
        status = first_failure(status, status_if(unexplained, Status.NOT_CONVERGED))
    nan_on_failure = nan_if_failed(status)
    assert filtered._errors is not None
    sizes = jnp.where(filtered.rejected_values, filtered._errors.sizes, last.sizes)
    errors = filter_errors(sizes * nan_on_failure, filtered.rejected)
    status = first_failure(status, consistency_status(errors))
    filtered = with_fields(filtered, status_detail=status, _errors=errors)
    return filtered, last.chain, iterations, last.cost * nan_on_failure


def _just_inside(x: Array, bounds: Bounds) -> Array:
    """Bring a state within the bounds, but not onto them, where a model may be singular."""
    nearest = jnp.clip(x, *bounds)
    room = (bounds.upper - bounds.lower) / 2
    return nearest + jnp.clip(_REFLECTED * (nearest - x), -room, room)


@compiled("the smoother")
def _marginals(
    run: Run, count: Count, filtered: FilterResult, chain: Chain, confined: ArrayLike
) -> tuple[Array, Array, Array, Array]:
    """A backward pass, which gives the mean and the factor at each row, and their prediction.

    If `confined`, the means keep to the side of each barrier that the chain's points are on, and
    are moved within the bounds.
    """
    filter, model, _, observations, t0, _ = run
    has_surfaces = bool(surfaces_at(model, t0, None))
    nan_on_failure = nan_if_failed(has_failed(filtered.status_detail))

    def visit(row: Chain, z: Whitened, data: Observations, other_branch: Array) -> Any:
        mean, chol = (x * nan_on_failure for x in marginal(model.space, row, z))
        if has_surfaces:
            behind = _behind_barriers(model, data.times, row.point, mean, chol)
            mean = jnp.where(confined, behind, mean)
        if bounds := model.bounds_of(len(mean)):
            within = _within(bounds, model.space, mean, chol)
            mean = clipped(jnp.where(confined, within, mean), bounds)
        belief = filter.init(model, from_factor(mean, chol, model.space), data.times)
        expected = predicted_measurement(filter, model, belief, data)
        if has_surfaces and not has_particles(filter):
            chol = with_other_branches(model, data.times, mean, chol, other_branch)
        return mean, chol, *expected

    # A row that the gate rejects keeps its NIS, and one from the other side of a jump has none.
    other_branch = filtered.rejected & jnp.isnan(filtered.nis)
    return backward(chain, count, visit, observations, other_branch)[1]
