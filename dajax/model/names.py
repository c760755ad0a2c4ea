"""The names of a model's states and measured quantities, and the labels of its results."""

from typing import TYPE_CHECKING, Any, TypeVar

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
from dajax.model.observations import Observations

if TYPE_CHECKING:
    from dajax.model.model import Model

Result = TypeVar("Result")


def state_names(model: "Model", size: int) -> Names:
    """Of a state of this size, with the parameters that `augment` added."""
    added = model.dynamics.parameters.names
    names = model.names
    if names is None:
        return (*numbered("x", size - len(added)), *added)
    if len(names) == size:
        return names
    if len(names) + len(added) == size and names[-len(added) :] != added:
        return as_names(names + added) or ()
    raise InputError(
        f"The model has {len(names)} `names` ({', '.join(names)}), but the state has {size} "
        "entries. Give a name for each."
    )


def check_names(model: "Model", observations: Observations, size: int) -> None:
    """That there is a name for each entry, and that named columns are in the sensor's order."""
    if model.names is not None:
        state_names(model, size)
    names = model.sensor.names
    columns = labels_of(observations).inferred_quantities
    if names is None:
        return
    if len(names) != (count := observations.values.shape[1]):
        raise InputError(f"The sensor has {len(names)} `names`, but `values` has {count} columns.")
    if columns and any(c in names and c != name for c, name in zip(columns, names, strict=True)):
        raise InputError(
            f"The columns of `values` are {list(columns)}, but the sensor's `names` are "
            f"{list(names)}. Put the columns in the sensor's order."
        )


def labelled(result: Result, model: "Model", rows: Any, size: int) -> Result:
    """`result` with the model's names, and the dates of `rows`: observations or a scenario."""
    return with_fields(result, _labels=result_labels(model, labels_of(rows), size))


def result_labels(model: "Model", rows: Labels, size: int) -> Labels:
    named = model.names is not None or model.dynamics.parameters.paths
    spaces = model.space, model.sensor.space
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
