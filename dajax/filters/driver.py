"""`run_filter`: the one loop that every filter runs in."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dajax._base.errors import (
    InputError,
    first_failure,
    has_failed,
    raise_on_failure,
)
from dajax._base.inputs.checks import as_scalar, known, traced
from dajax._base.linalg import triangularize
from dajax._base.programs.compiling import compiled, transformations
from dajax._base.results.labels import labels_of
from dajax._base.types import ScalarLike, Time, TimeLike
from dajax.distributions import Distribution
from dajax.distributions.anchored import on_space
from dajax.dynamics.event import event_at_fault
from dajax.filters.base import Belief, Filter, HasTime
from dajax.filters.beliefs import as_prior
from dajax.filters.error_state import for_model, own_filter
from dajax.filters.hnekf import EKF
from dajax.filters.mixture.filter import MixtureFilter
from dajax.filters.mixture.linearity import stays_gaussian
from dajax.filters.recovery import needs_backup, plan_recovery
from dajax.filters.result import FilterResult
from dajax.filters.row import extras_of, filter_row, has_particles, reported
from dajax.filters.safeguards.consistency import (
    consistency_status,
    filter_errors,
    raise_if_inconsistent,
)
from dajax.filters.safeguards.gating import (
    Gate,
    RecoveryPlan,
    link_through_widening,
    may_be_locked_out,
    may_be_outvoted,
    widened,
)
from dajax.filters.safeguards.support import require_support
from dajax.model import Model, Observations
from dajax.model.checks import check_clocks, check_data, interval_starts
from dajax.model.model import without_bounds
from dajax.model.names import labelled
from dajax.model.observations import seconds_from
from dajax.model.padding import (
    Count,
    Differentiable,
    first_rows,
    scan_rows,
    with_spare_rows,
)
from dajax.model.wrapping import require_radians
from dajax.spaces.space import is_flat


class Run(NamedTuple):
    """The checked arguments of a run of a filter."""

    filter: Filter
    model: Model
    prior: Distribution
    observations: Observations
    t0: Time
    gate: Gate


# In a longer record, reverse mode computes each row's algebra again in place of storing it. That
# takes longer to compile, but a fiftieth of the memory, and no longer to run.
_MOST_ROWS_STORED = 400
# A gradient by up to this many settings is found in forward mode.
_MOST_FORWARD_FOR_FLOWS = 6
_MOST_FORWARD_FOR_INPUTS = 4
_MOST_FORWARD_FOR_MAPS = 4

_MODEL_ADVICE = (
    "If the model leaves something out, add process noise or widen the sensor's noise; `tune` "
    "finds their levels. For gross outliers, set a `gate` if there is none."
)


def run_filter(
    filter: Filter,
    model: Model,
    prior: Distribution | Belief,
    observations: Observations,
    t0: TimeLike | None = None,
    *,
    gate: ScalarLike | None = None,
    throw: bool = True,
) -> FilterResult:
    """Estimate the state at each row from the rows up to it.

    Args:
        filter: Such as `EKF()` or `HNEKF(order=2)`.
        model: The dynamics and the sensor.
        prior: The distribution of the state at `t0`, or a belief.
        observations: The data.
        t0: The time of the prior, at or before the first row. When left out it is that of an
            `Estimate`, or else zero, and it must be given if the rows start far from zero.
        gate: A probability, such as 0.999. If a row's normalised innovation squared (NIS) is
            beyond that quantile of the chi-square distribution, the quantities at fault are left
            out, and marked in the result's `rejected_values`. If many rejected rows agree with each
            other, the estimate must be wrong, so the filter widens its covariance and uses them.
        throw: Whether to raise if the run fails, or to return NaN from there on and a status. A
            run whose innovations are persistently about four times what it claims, or more, is
            `Status.INCONSISTENT`. That raises too, but keeps its estimates.

    Returns:
        The estimate, its covariance and the innovation at each row.

    Example:
        ```python
        walk = dj.Transition(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0))
        model = dj.Model(walk, dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0)))
        data = dj.Observations([1.0, 2.0], [3.0, 2.0])
        result = dj.run_filter(dj.EKF(), model, dj.Gaussian(0.0, std=1.0), data)
        assert abs(result.mean[0, 0] - 2) < 1e-12
        ```
    """
    run = check_run(filter, model, prior, observations, t0, gate)
    padded, count = padded_run(run, under_grad=True)
    result, _ = forward(
        padded, Differentiable(count) if count and transformations() else count, False
    )
    if count is not None:
        result = first_rows(result, len(observations))
    result = labelled(result, model, observations, len(run.prior.mean))
    raise_at_row(result, run, throw)
    if throw:
        raise_if_inconsistent(result, "The filter", "innovations", advice_for(filter))
    return result


def advice_for(filter: Filter) -> str:
    """What to do about an inconsistent run of this filter, starting with the filter to try next."""
    filter = own_filter(filter)
    if isinstance(filter, MixtureFilter):
        return f"{_MODEL_ADVICE} If the model is right, try `ParticleFilter`."
    following = "`MixtureFilter`, which follows a curved posterior or several modes"
    if isinstance(filter, EKF):
        following = f"`IEKF` if the measurements are far sharper than the prior, or {following}"
    return f"If the filter has diverged, start it closer, or try {following}. {_MODEL_ADVICE}"


def require_filter(filter: Any) -> Filter:
    if not isinstance(filter, Filter):
        raise InputError(f"`filter` must be a filter, as in `EKF()`, not {filter!r}.")
    return filter


def check_run(
    filter: Any,
    model: Any,
    prior: Any,
    observations: Any,
    t0: Any,
    gate: Any,
    is_start: bool = False,
) -> Run:
    """Validate the arguments of a run, and adapt the filter and the prior to the model's space.

    A run that `is_start` only gives a search its first path, so it need not keep to any bounds.
    """
    if t0 is None and isinstance(prior, HasTime) and isinstance(observations, Observations):
        t0 = prior.time - seconds_from(prior.origin, observations, "observations")
    prior = as_prior(prior)
    model, observations, t0 = check_data(model, observations, t0, prior.mean)
    require_radians(model, observations, prior.mean)
    require_support(require_filter(filter), without_bounds(model) if is_start else model)
    filter.check(model, prior)
    filter = for_model(filter, model)
    return Run(filter, model, on_space(prior, model.space), observations, t0, _as_gate(gate))


def _as_gate(gate: Any) -> Gate:
    if gate is None:
        return None
    gate = as_scalar(gate, "gate")
    number = known(gate)
    if number is not None and not 0 < number <= 1:
        raise InputError(
            f"`gate` must be a probability, such as 0.999, not {number}. It is the share of "
            "valid rows that the gate should accept."
        )
    return gate


def padded_run(run: Run, under_grad: bool = False) -> tuple[Run, Count]:
    """Pad the data with empty rows, so that records of similar length share one program.

    Also returns the number of real rows, or None if nothing was padded.
    """
    filter, model, prior, observations, t0, gate = run
    rows, count = with_spare_rows(observations, (filter, model, prior, t0, gate), under_grad)
    return run._replace(observations=rows), count


def raise_at_row(result: FilterResult, run: Run, throw: bool) -> None:
    """Raise an error that names the row at which a run failed, if it did and `throw` is set."""
    # Under `grad` without `jit` the status is known, though the estimates are traced.
    if throw and not traced((result.status, result.mean)) and has_failed(int(result.status)):
        row = int(np.argmax(np.isnan(result.mean[:, 0])))
        what = f"The filter, at row {row} ({labels_of(result).time(result.times, row)}),"
        cause = event_at_fault(run.model.dynamics.declared_events, result.status_detail)
        raise_on_failure(result.status_detail, what, cause=cause)


def forward(
    run: Run, count: Count | Differentiable, linked: bool, keep_links: bool = False
) -> tuple[FilterResult, list[Any]]:
    """Run the filter forwards, with the gate's recovery if that is needed.

    Returns the result and a list. If `linked`, the list's one entry holds the smoother's links for
    all the rows. The result's factors are then those that the links refer to, and it has no
    predicted measurements. With `keep_links` instead, the result is the usual one, and the list
    holds the links and then the factors that they refer to.
    """
    mode = (count, linked, keep_links)
    if not needs_backup(run.filter, run.model, run.gate):
        return _forward(*run, None, *mode)[:2]
    if not transformations():
        # Most runs reject few rows, and need neither the search nor its compilation.
        unchanged = RecoveryPlan.unchanged(len(run.observations))
        result, links, doubted = _forward(*run, unchanged, *mode)
        may_be_lost = may_be_outvoted if run.gate is None else may_be_locked_out
        if not may_be_lost(result.rejected if doubted is None else doubted, result.nis):
            return result, links
    return _forward(*run, plan_recovery(*run, count), *mode)[:2]


def most_forward_settings(filter: Filter, model: Model, prior: Distribution, *_: Any) -> int:
    """The most settings for which forward mode gives a run's gradient sooner than reverse mode."""
    dynamics = model.dynamics
    if has_particles(filter):
        return 0
    if not dynamics.is_integrated:
        return _MOST_FORWARD_FOR_MAPS
    if dynamics.is_smooth_ode(prior.mean, model.args):
        return _MOST_FORWARD_FOR_FLOWS
    # A flow through surfaces has a cheaper rule in reverse mode. Through the samples of an input
    # the two modes are level at this many settings, and forward mode compiles sooner.
    return 0 if dynamics.has_surfaces(prior.mean, model.args) else _MOST_FORWARD_FOR_INPUTS


@compiled("the filter", forward=most_forward_settings)
def _forward(
    filter: Filter,
    model: Model,
    prior: Distribution,
    observations: Observations,
    t0: Time,
    gate: Gate,
    plan: RecoveryPlan | None,
    count: Count | Differentiable,
    linked: bool,
    keep_links: bool,
) -> tuple[FilterResult, list[Any], Array | None]:
    """The compiled loop over the rows, which follows the recovery's `plan` if there is one.

    With a plan but no gate, it also returns the rows that the filter took for outliers.
    """
    first_row = jax.tree.map(lambda x: x[0], observations)
    if isinstance(filter, MixtureFilter) and stays_gaussian(model, prior, first_row):
        filter = EKF()  # one component is then enough, and its second-order terms are zero
    clocks = check_clocks(model, prior.mean, t0, observations.times, observations.context)

    # A failure puts NaN in the records only. Putting it in the belief would batch, under `vmap`,
    # the parts that all runs share.
    def step(carry: Any, row: Any) -> tuple[Any, Any]:
        belief, status = carry
        start, order_status, data, planned = row
        if planned is not None:
            belief = widened(filter, model, belief, start, planned.widening)
        dropped = planned is not None and planned.dropped
        outcome = filter_row(
            filter, model, belief, start, data, gate, dropped, linked or keep_links
        )
        belief = outcome.belief
        links = outcome.links
        if planned is not None:
            links = [link_through_widening(link, planned.widening) for link in links]
        if keep_links:
            links = [*links, belief.chol]
        status = first_failure(status, order_status, outcome.status)
        expected = (None, None) if linked else (outcome.predicted, outcome.predicted_cov)
        chol, rejected = reported(filter, model, outcome, data, linked)
        doubted = outcome.check.rejected if gate is None and planned is not None else None
        estimate = (belief.mean, chol, outcome.innovation, outcome.sizes)
        flags = (rejected.any(), rejected, doubted)
        record = (*estimate, *flags, extras_of(belief), links, *expected)
        return (belief, status), jax.tree.map(lambda x: _unless_failed(x, status), record)

    if len(observations) > _MOST_ROWS_STORED:
        step = jax.checkpoint(step, prevent_cse=False, policy=_is_costly)  # pyright: ignore
    start = (filter.init(model, prior, t0), clocks)
    rows = (*interval_starts(observations.times, t0), observations, plan)
    (_, status), records = scan_rows(step, start, rows, count)
    mean, chol, innovation, sizes, rejected, left_out, doubted, extras, links, *expected = records
    predicted, predicted_cov = expected
    # The records of spare rows are zero, which would pass for perfect predictions.
    measured = ~jnp.isnan(observations.values).all(axis=1, keepdims=True)
    errors = filter_errors(jnp.where(measured, sizes, jnp.nan), rejected)
    if not (linked or is_flat(model.space)):
        chol = jax.vmap(triangularize)(chol)
    result = FilterResult(
        times=observations.times,
        mean=mean,
        chol=chol,
        innovation=innovation.residual,
        nis=innovation.nis,
        rejected=rejected,
        rejected_values=left_out,
        log_likelihood=jnp.sum(innovation.log_likelihood),
        status=first_failure(status, consistency_status(errors)),
        extras=extras,
        predicted=predicted,
        predicted_cov=predicted_cov,
        restarted=jnp.zeros_like(rejected) if plan is None else plan.widening > 1,
        _errors=errors,
    )
    return result, links, doubted


def _is_costly(primitive: Any, *_: Any, **__: Any) -> bool:
    """Whether reverse mode should store an operation's results: an integration's, or a loop's."""
    return primitive.name in ("in_lanes", "while")


def _unless_failed(x: Array, status: Array) -> Array:
    """Replace floats by NaN if the status is a failure."""
    return jnp.where(status == 0, x, jnp.nan) if jnp.issubdtype(x.dtype, jnp.inexact) else x
