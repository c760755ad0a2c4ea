"""Running a filter beside a backup, which takes over if the filter has locked the data out.

`safeguards.gating` describes the method, and decides when a backup starts and when it takes over.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from dajax._base.programs.compiling import compiled
from dajax._base.trees import frozen, tree_where
from dajax._base.types import Time
from dajax.distributions import Distribution
from dajax.filters.base import AnyBelief, Filter, HasReference
from dajax.filters.damap import DAMAP
from dajax.filters.error_state import own_filter
from dajax.filters.iekf import IEKF
from dajax.filters.row import RowOutcome, filter_row
from dajax.filters.safeguards.gating import (
    Gate,
    RecoveryPlan,
    RecoverySearch,
    advance_search,
    plan_of,
    select_belief,
    widened,
)
from dajax.model import Model, Observations
from dajax.model.checks import interval_starts
from dajax.model.density import has_density
from dajax.model.padding import Count, Differentiable, scan_rows


class Backup(NamedTuple):
    """The belief of the backup filter, and the state of the search for one."""

    belief: AnyBelief
    search: RecoverySearch

    @staticmethod
    def first(belief: AnyBelief, gate: Gate) -> "Backup":
        return Backup(belief, RecoverySearch.first(holds_prior=gate is not None))


def needs_backup(filter: Filter, model: Model, gate: Gate) -> bool:
    """Whether a filter can lock the data out: by a gate, or by following one mode of a density."""
    filter = own_filter(filter)
    is_iterated = isinstance(filter, IEKF) or (isinstance(filter, DAMAP) and filter.reexpand)
    return gate is not None or (is_iterated and has_density(model.sensor))


def row_with_backup(
    filter: Filter,
    model: Model,
    main: AnyBelief,
    backup: Backup,
    start: Time,
    row: Observations,
    gate: Gate,
    index: Int[Array, ""],
) -> tuple[RowOutcome, Backup, Bool[Array, ""]]:
    """Take both filters through a row.

    Returns:
        The outcome of the one that is now the main filter, the next backup, and whether the backup
        has just taken over.
    """
    search = backup.search

    @jax.jit  # so that it is traced once
    def advance(belief: AnyBelief, dropped: Array) -> RowOutcome:
        return filter_row(filter, model, belief, start, row, gate, dropped, False)

    def turn(before: RowOutcome, given: tuple[AnyBelief, Array, Array]) -> tuple[RowOutcome, Any]:
        belief, dropped, needed = given
        # An idle backup is skipped, unless it must keep up with a shared reference trajectory.
        needed = True if isinstance(main, HasReference) else needed
        outcome = lax.cond(needed, advance, lambda *_: before, belief, dropped)
        return outcome, outcome

    # As a loop, the two filters share one copy of the program. While the backup holds the prior it
    # is only propagated, with its rows dropped.
    is_needed = search.running | search.holds_prior
    turns = [(main, False, True), (backup.belief, ~search.running, is_needed)]
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, main, jnp.bool_(False)))
    second, both = lax.scan(turn, blank, jax.tree.map(lambda *x: jnp.stack(x), *turns))
    first = jax.tree.map(lambda x: x[0], both)
    size = len(main.chol)
    search, takes_over, widens = advance_search(
        search, first.check, second.check, index, size, gate is None
    )
    main = select_belief(takes_over, second.belief, first.belief)
    outcome = tree_where(takes_over, second, first)._replace(belief=main)
    # The next backup is a copy of the main filter, widened if it is to start here.
    wider = widened(filter, model, main, row.times, jnp.where(widens, search.widening, 1.0))
    is_replaced = widens | ~(search.running | search.holds_prior)
    return outcome, Backup(select_belief(is_replaced, wider, second.belief), search), takes_over


@compiled("the gate's recovery")
def plan_recovery(
    filter: Filter,
    model: Model,
    prior: Distribution,
    observations: Observations,
    t0: Time,
    gate: Gate,
    count: Count | Differentiable,
) -> RecoveryPlan:
    """Run the filter beside a backup over a whole record, to find where it must restart."""
    given = (filter, model, prior, observations, t0, gate)
    filter, model, prior, observations, t0, gate = frozen(given)

    def step(carry: tuple[AnyBelief, Backup], row: Any) -> tuple[Any, Any]:
        index, start, data = row
        outcome, backup, takes_over = row_with_backup(
            filter, model, *carry, start, data, gate, index
        )
        found = (takes_over, backup.search.first_row, backup.search.widening)
        return (outcome.belief, backup), found

    first = filter.init(model, prior, t0)
    starts, _ = interval_starts(observations.times, t0)
    rows = (jnp.arange(len(observations)), starts, observations)
    return plan_of(*scan_rows(step, (first, Backup.first(first, gate)), rows, count)[1])
