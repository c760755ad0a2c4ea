"""The labels that a model and its data give to a result: names, spaces and dates."""

from typing import Any, TypeVar

from dajax._base.results.labels import NO_LABELS, Labels, labels_of, with_fields
from dajax.model.model import Model, state_names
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
