"""State augmentation: entries of `args` that are estimated, at the end of the state."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax.tree_util import keystr
from jaxtyping import Array, Float, PyTree

from dajax._base.errors import InputError
from dajax._base.trees import dotted


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Parameters:
    """Where each leaf sits in `args`, and its shape, in the order that the state holds them."""

    paths: tuple[tuple[Any, ...], ...] = ()
    shapes: tuple[tuple[int, ...], ...] = ()

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each entry, such as `drag.cd` or `bias[2]`."""
        return tuple(
            f"{dotted(path)}{list(index) or ''}"
            for path, shape in zip(self.paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        )

    def split(self, state: Float[Array, " n"], args: PyTree) -> tuple[Float[Array, " x"], PyTree]:
        """The state and the `args` that the user's functions expect."""
        if not self.paths:
            return state, args
        start = own = state.shape[0] - self.size
        if own < 1:
            raise InputError(
                f"The state has {state.shape[0]} entries, but must hold the model's own and then "
                f"the {self.size} that `augment` added."
            )
        values = {}
        for path, shape in zip(self.paths, self.shapes, strict=True):
            values[keystr(path)] = state[start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)
        # Paths are compared as text, which is how the stand-in for a user's object keeps them.
        args = jax.tree.map_with_path(lambda path, x: values.get(keystr(path), x), args)
        return state[:own], args
