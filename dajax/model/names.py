"""The labels that a model and its data give to a result: names, spaces and dates."""

from typing import Any, TypeVar

from dajax._base.errors import InputError
from dajax._base.results.labels import (
    NO_LABELS,
    Labels,
    Names,
    as_names,
    labels_of,
    numbered,
    with_fields,
)
from dajax.model.model import Model
from dajax.spaces.space import is_flat

Result = TypeVar("Result")


def labelled(result: Result, model: Model, rows: Any, size: int) -> Result:
    """Label `result` with the model's names and the dates of `rows`: observations or a scenario."""
    return with_fields(result, _labels=result_labels(model, labels_of(rows), size))


def result_labels(model: Model, rows: Labels, size: int) -> Labels:
    """Combine the model's names and spaces, for a state of `size` entries, with the rows' dates."""
    named = model.names is not None or model.dynamics.parameters.paths
    # A sensor's angles change neither the names nor the number of its columns.
    spaces = (model.space, None if is_flat(model.sensor.space) else model.sensor.space)
    if not (named or any(spaces) or model.sensor.names) and rows is NO_LABELS:
        return NO_LABELS
    names = state_names(model, size) if named else None
    return Labels(
        states=model.names and names,
        quantities=model.sensor.names,
        calendar=rows.calendar,
        stamps=rows.stamps,
        spaces=spaces,
        inferred_states=names,
        inferred_quantities=rows.inferred_quantities,
    )


def state_names(model: Model, size: int) -> Names:
    """The names of a state of `size` entries, including the parameters that `augment` added."""
    added = model.dynamics.parameters.names
    names = model.names
    if names is None:
        return (*numbered("x", size - len(added)), *added)
    if len(names) == size:
        return names
    # The names may cover only the model's own entries, but must not end with the added ones too.
    if len(names) + len(added) == size and names[-len(added) :] != added:
        return as_names(names + added) or ()
    raise InputError(
        f"The model has {len(names)} `names` ({', '.join(names)}), but the state has {size} "
        "entries. Give a name for each."
    )
