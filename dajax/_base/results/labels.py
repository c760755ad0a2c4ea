"""What a result's columns and rows are called. No compiled program depends on it."""

import collections
import copy
import dataclasses
from collections.abc import Iterable, Mapping, Set
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from dajax._base.errors import InputError
from dajax._base.inputs.calendar import Calendar, agree

Names = tuple[str, ...]
Owner = TypeVar("Owner")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The names of the state's entries and of the measured quantities, their spaces, and the dates.

    Names that the user gave are part of the tree's structure, and pass through `jit` and `vmap`.
    Inferred ones, such as a table's columns, are dropped there: otherwise data from two columns
    could not be stacked, and each would compile again.
    """

    states: Names | None = None
    quantities: Names | None = None
    calendar: Calendar | None = None  # the form in which the dates were given
    stamps: Any = None  # the exact date of each row, in seconds and nanoseconds
    spaces: tuple[Any, Any] = (None, None)  # the state's and the sensor's
    inferred_states: Names | None = None
    inferred_quantities: Names | None = None

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self.stamps, self.spaces), (self.states, self.quantities, self.calendar)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Any) -> "Labels":
        return cls(*static, *children)

    def inferring_as(self, other: "Labels") -> "Labels":
        """Restore from `other` the inferred names, which `jax.tree.map` drops."""
        return dataclasses.replace(
            self,
            inferred_states=other.inferred_states,
            inferred_quantities=other.inferred_quantities,
        )

    @property
    def named(self) -> bool:
        """Whether the state's entries have names, given or inferred."""
        return bool(self.states or self.inferred_states)

    def state_names(self, size: int) -> Names:
        """The names of a state of `size` entries, which are `x[0]` and so on by default."""
        return _or_numbered(self.states or self.inferred_states, "x", size)

    def quantity_names(self, size: int) -> Names:
        """The names of `size` measured quantities, which are `y[0]` and so on by default."""
        return _or_numbered(self.quantities or self.inferred_quantities, "y", size)

    def dated(self, times: Float[ArrayLike, " T"]) -> Calendar | None:
        """The calendar, if the stamps are those of `times`."""
        known = self.calendar and agree(np.asarray(self.stamps), np.asarray(times))
        return self.calendar if known else None

    def time(self, times: Float[ArrayLike, " T"], row: int) -> str:
        """The time of a row, in the form in which it was given."""
        calendar = self.dated(times)
        if calendar:
            return calendar.text(np.asarray(self.stamps)[row])
        return f"t = {np.asarray(times)[row]:g}"


NO_LABELS = Labels()


def labels_of(owner: Any) -> Labels:
    """The labels of a result, of observations or of a scenario."""
    return owner._labels


def with_fields(owner: Owner, **fields: Any) -> Owner:
    """A copy of a module with other values in some fields, static ones too."""
    if all(getattr(owner, name) is value for name, value in fields.items()):
        return owner
    owner = copy.copy(owner)
    for name, value in fields.items():
        object.__setattr__(owner, name, value)
    return owner


def as_names(names: Any) -> Names | None:
    """Validate a `names` argument: distinct strings that are not empty, in order."""
    if names is None:
        return None
    if isinstance(names, str | bytes | Set | Mapping) or not isinstance(names, Iterable):
        raise InputError(f'`names` must be a list, as in ["height", "speed"], not {names!r}.')
    names = tuple(names)
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"`names` must be strings that are not empty, not {list(names)!r}.")
    twice = repeated(names)
    if twice:
        raise InputError(f"`names` has {twice!r} twice. Give each entry a name of its own.")
    return tuple(map(str, names))


def repeated(names: Iterable[str]) -> str | None:
    """The first name that occurs more than once, if any does."""
    return next((name for name, count in collections.Counter(names).items() if count > 1), None)


def numbered(symbol: str, size: int) -> Names:
    """The default names of a vector's entries, such as `x[0]` and `x[1]`."""
    return tuple(f"{symbol}[{index}]" for index in range(size))


def _or_numbered(names: Names | None, symbol: str, size: int) -> Names:
    """`names` if there are `size` of them, and otherwise the default names."""
    return names if names and len(names) == size else numbered(symbol, size)
