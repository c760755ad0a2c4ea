"""The names of error coordinates, which on a space differ from those of a point's entries."""

from dajax._base.results.labels import Labels, Names, numbered
from dajax.spaces.space import Augmented, Space, is_custom


def error_names(labels: Labels, size: int) -> Names:
    """The names of the `size` coordinates of the state's covariance."""
    return _coordinate_names(labels.spaces[0], labels.states or labels.inferred_states, "x", size)


def innovation_names(labels: Labels, size: int) -> Names:
    """The names of the `size` coordinates of an innovation or a residual."""
    names = labels.quantities or labels.inferred_quantities
    return _coordinate_names(labels.spaces[1], names, "y", size)


def _coordinate_names(space: Space | None, names: Names | None, symbol: str, size: int) -> Names:
    """Name the `size` error coordinates of a point whose entries have `names`."""
    if isinstance(space, Augmented):
        added = names[-space.count :] if names else numbered(f"d{symbol}", size)[-space.count :]
        own = names and names[: -space.count]
        return _coordinate_names(space.own, own, symbol, size - space.count) + added
    if is_custom(space):  # a user's `minus` may mean anything, so its coordinates are numbered
        return numbered(f"d{symbol}", size)
    starts = () if space is None else space.quaternions
    entries = size + len(starts)
    result = list(names if names and len(names) == entries else numbered(symbol, entries))
    # Each quaternion's four names become three. Going backwards keeps the earlier starts valid.
    for number, start in reversed(list(enumerate(starts, 1))):
        prefix = "rotation" if len(starts) == 1 else f"rotation{number}"
        result[start : start + 4] = (f"{prefix}_{axis}" for axis in "xyz")
    return tuple(result)
