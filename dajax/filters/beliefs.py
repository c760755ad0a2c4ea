"""Changes to a belief of any filter, made without knowing its type."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from dajax._base.errors import Status, first_failure, status_if


def replaced(belief: PyTree, where: Callable[[Any], Any], value: Array) -> PyTree | None:
    """The belief with a new value for `where(belief)`, or None if it computes that from others."""
    old = where(belief)
    if not any(leaf is old for leaf in jax.tree.leaves(belief)):
        return None
    return eqx.tree_at(where, belief, value)


def with_failure(belief: PyTree, failed: Bool[Array, ""], status: Status) -> PyTree:
    """The belief with this status if `failed`, unless it has failed before."""
    code = first_failure(belief.status, status_if(failed, status))
    changed = replaced(belief, lambda x: x.status, code.astype(jnp.result_type(belief.status)))
    return belief if changed is None else changed


def checked_for_finiteness(belief: PyTree) -> PyTree:
    """The belief, with `Status.NOT_FINITE` if its mean or its covariance is not finite."""
    if not hasattr(belief, "status"):
        return belief
    # A prediction's `chol` may take a factorisation, which its `columns` spare.
    parts = [x.columns for x in jax.tree.leaves(belief, _has_columns) if _has_columns(x)]
    if not parts and {"mean", "chol"} <= set(dir(belief)):
        parts = [belief.mean, belief.chol]
    # One long reduction would go to a library, and a study's loop would no longer be one kernel.
    total = sum(jnp.sum(part, axis=0).sum() for part in parts)
    return with_failure(belief, ~jnp.isfinite(total), Status.NOT_FINITE)


def _has_columns(node: Any) -> bool:
    return isinstance(node, eqx.Module) and isinstance(
        getattr(type(node), "columns", None), property
    )
