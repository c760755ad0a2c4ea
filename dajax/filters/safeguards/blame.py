"""The gate's test of a row, and its choice of the quantities that are at fault.

Each quantity is compared with its prediction from the earlier rows and from the rest of its own
row. The worst is left out, and the test is repeated on the others: Baarda's data snooping, from "A
testing procedure for use in geodetic networks".
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from scipy.special import gammaln

from dajax._base.linalg import cholesky, solve_lower
from dajax.filters.base import Innovation
from dajax.model import Measurement

Flags = Bool[Array, " m"]

# A quantity whose squared error is within this of the worst may as well be the one at fault.
_AMBIGUOUS = 4.0
# A residual counts as at most this many standard deviations, so that its square does not overflow.
_HUGE = 1e100


def gated(
    update: Callable[[Measurement], Any],
    measurement: Measurement,
    gate: Float[Array, ""] | None,
    dropped: Any,
    blame: Callable[[Innovation, Array], Flags],
) -> tuple[Any, Flags]:
    """Apply `update` without what fails the gate, or to an empty row if the row is `dropped`.

    `blame` chooses the quantities to leave out, given the innovation and whether it fails. Returns
    the update's results, and the quantities that were rejected.
    """
    nothing = jnp.zeros_like(measurement.mask)
    if gate is None:
        return update(measurement), nothing

    # The first pass is a trial that finds the NIS, and the second is the update itself. As a loop,
    # the two share one copy of the program.
    def attempt(rejected: Flags, is_trial: Array) -> tuple[Flags, Any]:
        outcome = update(measurement.without(rejected))
        fails = is_trial & fails_gate(outcome[1].nis, measurement.mask, gate)
        return (rejected | blame(outcome[1], fails) | dropped) & measurement.mask, outcome

    rejected, both = lax.scan(attempt, nothing, jnp.array([True, False]))
    belief, innovation, *links = jax.tree.map(lambda x: x[1], both)
    # A rejected row keeps the residual and the NIS of its trial.
    trial = jax.tree.map(lambda x: x[0], both[1])
    innovation = innovation._replace(residual=trial.residual, nis=jnp.minimum(trial.nis, _HUGE**2))
    return (belief, innovation, *links), rejected


def fails_gate(
    nis: Float[Array, "..."], measured: Bool[Array, "... m"], gate: Array
) -> Bool[Array, "..."]:
    """Whether the NIS of the `measured` quantities is beyond the gate's quantile of chi-square.

    With x half the NIS, each two degrees of freedom add a term `exp(-x) x**a / gamma(a + 1)` to the
    tail, where a is half the number that came before. This needs no loop.
    """
    count = jnp.maximum(measured.sum(axis=-1), 1)
    x = jnp.clip(lax.stop_gradient(nis) / 2, 1e-300, 1e300)
    tail = jnp.where(count % 2 == 1, 1 - lax.erf(jnp.sqrt(x)), 0.0)
    before = np.arange(max(measured.shape[-1] - 1, 0)).reshape(-1, *[1] * x.ndim)
    terms = jnp.exp(before / 2 * jnp.log(x)[None] - x[None] - gammaln(before / 2 + 1))
    is_term = (before < count[None]) & (before % 2 == count[None] % 2)
    return tail + jnp.where(is_term, terms, 0.0).sum(axis=0) < 1 - gate


def at_fault(
    residual: Float[Array, " m"], cov: Float[Array, "m m"], mask: Flags, gate: Array, fails: Array
) -> Flags:
    """The quantities to leave out of a row, if it `fails`, so that the others pass the gate.

    They are all left out if none of them stands out, by this residual and its covariance.
    """
    residual, cov, gate = lax.stop_gradient((residual, cov, gate))
    most = _HUGE * jnp.sqrt(jnp.diagonal(cov))
    residual = jnp.clip(residual, -most, most)

    def snoop(state: tuple[Flags, Array]) -> tuple[Flags, Array]:
        kept = state[0]
        factor = cholesky(jnp.where(jnp.outer(kept, kept), cov, 0.0), lenient=True)
        inverse = solve_lower(factor, jnp.eye(len(kept)))
        whitened = inverse @ jnp.where(kept, residual, 0.0)
        # Each square is the fall of the NIS that leaving that quantity out would give.
        precisions = jnp.sum(inverse**2, axis=0)
        squares = (whitened @ inverse) ** 2 / jnp.where(precisions > 0, precisions, 1.0)
        worst = squares.max()
        alone = fails_gate(worst, jnp.ones(1, bool), gate)
        together = fails_gate(whitened @ whitened, kept, gate)
        is_blamed = (alone | together) & (squares >= worst - _AMBIGUOUS)
        return kept & ~is_blamed, (kept & is_blamed).any()

    kept = lax.while_loop(lambda state: state[1], snoop, (mask, fails))[0]
    return fails & mask & (~kept | (kept == mask).all())
