"""Results as pandas tables, with the times in the form in which they were given."""

import importlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from dajax._base.errors import DajaxError, InputError
from dajax._base.inputs.checks import traced
from dajax._base.results.labels import Names, labels_of, repeated, with_fields

Columns = list[tuple[str, np.ndarray]]


class MissingExtraError(DajaxError, ImportError):
    """An optional library is not installed."""


def import_pandas() -> Any:
    """Import pandas, which is optional, or raise an error that says how to install it."""
    try:
        return importlib.import_module("pandas")
    except ImportError:
        raise MissingExtraError(
            'A table needs pandas. Install it with: pip install "dajax[pandas]"'
        ) from None


def each_run(result: Any, shape: tuple[int, ...], table: Callable[[Any], Any]) -> Any:
    """Make a result's table. For a batch of `shape` from `vmap`, stack the tables of its runs."""
    if traced(result):
        raise InputError(
            "`to_dataframe` needs numbers. Return the result from `jit`, `vmap` or `grad`, and "
            "call it on that."
        )
    pandas = import_pandas()
    if not shape:
        return table(result)
    labels = labels_of(result)
    result = jax.tree.map(np.asarray, result)
    if any(leaf.shape[: len(shape)] != shape for leaf in jax.tree.leaves(result)):
        raise InputError("`to_dataframe` needs the runs of a batch along its first axes.")

    def runs() -> Iterator[Any]:
        for index in np.ndindex(shape):
            run = jax.tree.map(lambda leaf, index=index: leaf[index], result)
            yield table(with_fields(run, _labels=labels_of(run).inferring_as(labels)))

    names = ["run"] if len(shape) == 1 else [f"run_{axis}" for axis in range(len(shape))]
    keys = range(shape[0]) if len(shape) == 1 else list(np.ndindex(shape))
    return pandas.concat(list(runs()), keys=keys, names=names)


def columns(names: Names, **statistics: ArrayLike) -> Columns:
    """Split `[T, names]` arrays into columns called `name_statistic`, or `name` for the mean."""
    arrays = {statistic: np.asarray(values) for statistic, values in statistics.items()}
    return [
        (name if statistic == "mean" else f"{name}_{statistic}", values[:, index])
        for index, name in enumerate(names)
        for statistic, values in arrays.items()
    ]


def by_time(result: Any, named: Columns, **others: ArrayLike) -> Any:
    """A table of these columns, with a row for each of the result's `times`."""
    pandas = import_pandas()
    labels = labels_of(result)
    times = np.asarray(result.times)
    named = named + [(name, np.asarray(values)) for name, values in others.items()]
    twice = repeated(name for name, _ in named)
    if twice:
        raise InputError(f"The table would have two columns {twice!r}. Change that in `names`.")
    calendar = labels.dated(times)
    if calendar:
        index = calendar.index(np.asarray(labels.stamps), pandas)
    else:
        index = pandas.Index(times, name="time")
    return pandas.DataFrame(dict(named), index=index)
