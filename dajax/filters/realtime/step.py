"""One step of a tracker, as a pure function. XLA and the exported C both run its trace."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.programs.compiling import compiled
from dajax._base.programs.traced import split
from dajax._base.types import Time
from dajax._jaxpr.cpu.hints import rarely
from dajax.distributions.gaussian import SINGLE_PRECISION
from dajax.filters.base import AnyBelief, Filter
from dajax.filters.driver import Run
from dajax.filters.recovery import Backup, needs_backup, row_with_backup
from dajax.filters.row import RowOutcome, filter_row, reported
from dajax.filters.safeguards.consistency import (
    LONGEST_WINDOW,
    SUSPECT,
    consistency_status,
    filter_errors,
    suspicion_after,
)
from dajax.filters.safeguards.gating import Gate
from dajax.model import Model, Observations
from dajax.model.checks import check_clocks
from dajax.spaces import Space
from dajax.spaces.space import LENGTH_TOLERANCE, dimension


class History(NamedTuple):
    """The latest normalised innovations of each quantity, for the test of consistency.

    Attributes:
        sizes: A ring buffer for each quantity. A size z from a rejected row is held as `-1 - z`.
        counts: The number of entries that each has been given.
        suspicion: The sum of `suspicion_after`.
    """

    sizes: Float[Array, "m window"]
    counts: Int[Array, " m"]
    suspicion: Float[Array, " m"]


class State(NamedTuple):
    """All that one step hands to the next."""

    time: Time
    belief: AnyBelief
    backup: Backup | None
    history: History


class Report(NamedTuple):
    """What a step tells its caller. `Estimate` documents the fields."""

    status: Int[Array, ""]
    time: Time
    mean: Float[Array, " n"]
    chol: Float[Array, "d d"]
    innovation: Float[Array, " m"]
    nis: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    rejected_values: Bool[Array, " m"]
    restarted: Bool[Array, ""]
    predicted: Float[Array, " p"]
    predicted_cov: Float[Array, "m m"]
    inconsistent: Bool[Array, " m"]


@compiled("the tracker")
def first_belief(run: Run) -> AnyBelief:
    return run.filter.init(run.model, run.prior, run.t0)


def first_state(run: Run, belief: AnyBelief) -> tuple[State, Report]:
    """The state and the report before any row. `run.observations` shows the form of a row."""
    columns = run.observations.values.shape[1]
    size = dimension(run.model.sensor.space, columns)
    empty: Any = (np.zeros((size, LONGEST_WINDOW)), np.zeros(size, int), np.zeros(size))
    has_backup = needs_backup(run.filter, run.model, run.gate)
    backup = Backup.first(belief, run.gate) if has_backup else None
    fields: dict[str, Any] = {
        "status": 0,
        "innovation": np.full(size, np.nan),
        "nis": np.nan,
        "log_likelihood": 0.0,
        "rejected_values": np.zeros(size, bool),
        "restarted": False,
        "predicted": np.full(columns, np.nan),
        "predicted_cov": np.full((size, size), np.nan),
        "inconsistent": np.zeros(size, bool),
    }
    report = Report(time=run.t0, mean=belief.mean, chol=belief.chol, **fields)
    return State(run.t0, belief, backup, History(*empty)), report


def changing_arrays(state: PyTree) -> tuple[list[Any], Any]:
    """The arrays of a state but for those of its space, and a function that replaces them."""
    leaves, structure = jax.tree.flatten(state, is_leaf=_is_space)
    places = [k for k, x in enumerate(leaves) if isinstance(x, jax.Array | np.ndarray | np.generic)]

    def replaced(arrays: list[Any]) -> PyTree:
        new = dict(zip(places, arrays, strict=True))
        return structure.unflatten([new.get(k, x) for k, x in enumerate(leaves)])

    return [leaves[k] for k in places], replaced


def form_of(belief: AnyBelief) -> Any:
    """What two beliefs must share for the `changing_arrays` of one to serve in the other."""
    return jax.tree.structure(belief, is_leaf=_is_space), split(changing_arrays(belief)[0])[1]


def _is_space(node: Any) -> bool:
    return isinstance(node, Space)


def take_row(
    filter: Filter, model: Model, gate: Gate, t0: Time, state: State, row: Observations
) -> tuple[Report, list[Array]]:
    """Take a row. The new state's `changing_arrays` are void if the report has a failure."""
    is_valid = _is_valid(model, row, state.time)
    # An integration to an infinite time would use up all its steps before it failed.
    start = jnp.where(is_valid, state.time, row.times)
    context = jax.tree.map(lambda x: x[None], row.context)
    clocks = check_clocks(model, state.belief.mean, t0, row.times[None], context)
    backup = state.backup
    restarted = jnp.bool_(False)
    if backup is None:
        outcome = filter_row(filter, model, state.belief, start, row, gate, False, False)
    else:
        outcome, backup, restarted = row_with_backup(
            filter, model, state.belief, backup, start, row, gate, jnp.zeros((), int)
        )
    chol, rejected = reported(filter, model, outcome, row)
    history, inconsistent = _with_errors(state.history, outcome, rejected.any(), restarted)
    status = first_failure(
        status_if(~is_valid, Status.INVALID_INPUT),
        clocks,
        outcome.status,
        status_if(inconsistent.any(), Status.INCONSISTENT),
    )
    report = Report(
        status=status,
        time=row.times,
        mean=outcome.belief.mean,
        chol=chol,
        innovation=outcome.innovation.residual,
        nis=outcome.innovation.nis,
        log_likelihood=outcome.innovation.log_likelihood,
        rejected_values=rejected,
        restarted=restarted,
        predicted=outcome.predicted,
        predicted_cov=outcome.predicted_cov,
        inconsistent=inconsistent,
    )
    return report, changing_arrays(State(row.times, outcome.belief, backup, history))[0]


def _is_valid(model: Model, row: Observations, last: Time) -> Bool[Array, ""]:
    """Whether `Observations` would accept a row, and it is not before the `last`."""
    is_valid = jnp.isfinite(row.times) & (row.times >= last) & ~jnp.isinf(row.values).any()
    if row.std is not None:
        is_valid &= ~(jnp.isinf(row.std) | (row.std < 0)).any()
    if row.cov is not None:
        variances = jnp.diagonal(row.cov)
        allowed = SINGLE_PRECISION * jnp.sqrt(jnp.outer(variances, variances))
        is_valid &= ~((jnp.abs(row.cov - row.cov.T) > allowed).any() | (variances < 0).any())
    space = model.sensor.space
    for first in () if space is None else space.quaternions:
        length = jnp.linalg.norm(row.values[first : first + 4])
        is_valid &= ~(jnp.abs(length - 1) > LENGTH_TOLERANCE)
    return is_valid


def _with_errors(
    history: History, outcome: RowOutcome, rejected: Array, restarted: Array
) -> tuple[History, Bool[Array, " m"]]:
    """Add a row to the history, and flag the quantities whose errors contradict the filter."""
    # A backup that has taken over does not answer for the errors of the filter before it.
    count = jnp.where(restarted, 0, history.counts)
    suspicion = jnp.where(restarted, 0.0, history.suspicion)
    suspicion = suspicion_after(suspicion, outcome.sizes, rejected)
    measured = ~jnp.isnan(outcome.sizes)
    entries = jnp.where(rejected, -1 - outcome.sizes, outcome.sizes)
    # What was not measured gets an index that is out of bounds, and sets nothing.
    places = jnp.where(measured, count % LONGEST_WINDOW, LONGEST_WINDOW)
    count += measured

    def with_entries() -> Array:
        rings = history.sizes
        for k in range(len(rings)):  # one scatter for them all would keep XLA from making a kernel
            rings = rings.at[k, places[k]].set(entries[k], mode="drop")
        return rings

    def is_inconsistent(quantity: tuple[Array, Array]) -> Array:
        """Apply the test of `run_filter` to a ring buffer, from its oldest entry on."""
        ring, count = quantity
        order = count + jnp.arange(-LONGEST_WINDOW, 0)
        held = jnp.where(order < 0, jnp.nan, ring[order % LONGEST_WINDOW])
        errors = filter_errors(jnp.where(held < 0, -1 - held, held)[:, None], held < 0)
        return consistency_status(errors) != Status.OK

    def test() -> Array:
        # It writes the entries to a copy of its own, so that the buffers can be updated in place.
        return lax.map(is_inconsistent, (with_entries(), count))

    suspect = suspicion >= SUSPECT
    inconsistent = lax.cond(suspect.any(), lambda: rarely(test), lambda: suspect)
    return History(with_entries(), count, suspicion), inconsistent & suspect
