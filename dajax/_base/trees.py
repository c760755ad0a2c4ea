"""Choosing between pytrees, and naming their leaves."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, PyTree


def tree_where(condition: Bool[ArrayLike, ""], chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where`, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def dotted(path: Any) -> str:
    """The name that users give a leaf, as in `drag.cd`."""
    return jax.tree_util.keystr(path, simple=True, separator=".")
