"""Small operations on whole pytrees."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Bool, PyTree

Tree = TypeVar("Tree")


def frozen(tree: Tree) -> Tree:
    """Stop the derivatives of a pytree, which may also hold functions and other objects."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def tree_where(condition: Bool[ArrayLike, ""], chosen: PyTree, otherwise: PyTree) -> PyTree:
    """Choose between two pytrees of one structure, by `jnp.where` on each leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def dotted(path: Any) -> str:
    """The name that users give a leaf, as in `drag.cd`."""
    return jax.tree_util.keystr(path, simple=True, separator=".")
