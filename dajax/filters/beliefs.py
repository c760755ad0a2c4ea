"""Changes to a belief of any filter, made without knowing its type."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from dajax._base.errors import Status, first_failure, status_if


def missing_attribute(belief: Any) -> str | None:
    """The name of an attribute that a `Belief` needs and this object lacks, if there is one."""
    for name in ("mean", "chol", "status"):
        # The class is asked first, so that a property is not computed.
        if not (hasattr(type(belief), name) or hasattr(belief, name)):
            return name
    return None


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
