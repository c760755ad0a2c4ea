"""What can be done with a belief of any filter, without knowing its type."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from dajax._base.errors import InputError, Status, first_failure, status_if
from dajax._base.inputs.checks import known
from dajax._base.linalg import triangularize
from dajax.distributions import Distribution
from dajax.distributions.gaussian import from_factor
from dajax.dynamics.base import as_noise


def missing_attribute(belief: Any) -> str | None:
    """The name of an attribute that a `Belief` needs and this object lacks, if there is one."""
    for name in ("mean", "chol", "status"):
        # The class is asked first, so that a property is not computed.
        if not (hasattr(type(belief), name) or hasattr(belief, name)):
            return name
    return None


def as_prior(prior: Any, name: str = "prior", lossy: bool = False) -> Distribution:
    """Validate a prior. A belief becomes a Gaussian, but one with modes only if `lossy`."""
    belief = getattr(prior, "belief", prior)  # that of a tracker's estimate
    if isinstance(prior, Distribution) or missing_attribute(belief) or belief.mean.ndim != 1:
        return as_noise(prior, name)
    if known(belief.status):
        raise InputError(f"`{name}` is a belief that has failed, and holds no estimate.")
    errors = getattr(belief, "errors", belief)  # those in the chart of a space
    has_modes = hasattr(errors, "particles") or "mixture" in getattr(errors, "extras", ())
    if has_modes and not lossy:
        raise InputError(
            f"`{name}` holds particles or a mixture, whose modes a Gaussian would lose. Continue "
            "it in a `Tracker` with the same filter, or pass `Gaussian(mean, cov)` if that will do."
        )
    return from_factor(jnp.asarray(belief.mean), triangularize(belief.chol))


def replaced(belief: PyTree, where: Callable[[Any], Any], value: Array) -> PyTree | None:
    """Replace `where(belief)` by a new value, or return None if the belief does not store it."""
    old = where(belief)
    if not any(leaf is old for leaf in jax.tree.leaves(belief)):
        return None
    return eqx.tree_at(where, belief, value)


def with_failure(belief: PyTree, failed: Bool[Array, ""], status: Status) -> PyTree:
    """Give the belief this status if `failed`, unless it has failed before."""
    code = first_failure(belief.status, status_if(failed, status))
    changed = replaced(belief, lambda x: x.status, code.astype(jnp.result_type(belief.status)))
    return belief if changed is None else changed


def checked_for_finiteness(belief: PyTree) -> PyTree:
    """Give the belief `Status.NOT_FINITE` if its mean or its covariance is not finite."""
    # A prediction's `chol` may need a factorisation, so its `columns` are tested instead.
    parts = [x.columns for x in jax.tree.leaves(belief, _has_columns) if _has_columns(x)]
    if not parts:
        parts = [belief.mean, belief.chol]
    # XLA would call a library for one long sum, and a study's loop would no longer be one kernel.
    total = sum(jnp.sum(part, axis=0).sum() for part in parts)
    return with_failure(belief, ~jnp.isfinite(total), Status.NOT_FINITE)


def _has_columns(node: Any) -> bool:
    return isinstance(node, eqx.Module) and isinstance(
        getattr(type(node), "columns", None), property
    )
