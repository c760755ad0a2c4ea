"""A filter's result as a table, and as the summary that it prints."""

from typing import Any

import equinox as eqx
import numpy as np

from dajax._base.errors import Status
from dajax._base.inputs.checks import traced
from dajax._base.results.display import (
    MEAN_DIGITS,
    STD_DIGITS,
    Summary,
    brief,
    format_error_ratio,
    format_status_counts,
    summary_lines,
)
from dajax._base.results.labels import labels_of
from dajax._base.results.tables import by_time, columns
from dajax.spaces.names import error_names, innovation_names


def filter_table(result: Any) -> Any:
    """The pandas table of one run, with a line for each row."""
    labels = labels_of(result)
    std = np.linalg.norm(result.chol, axis=-1)
    states = labels.state_names(result.mean.shape[1])
    errors = error_names(labels, std.shape[1])
    named = columns(states, mean=result.mean) + columns(errors, std=std)
    innovations = innovation_names(labels, result.innovation.shape[1])
    named += columns(innovations, innovation=result.innovation)
    quantities = labels.quantity_names(result.predicted.shape[1])
    spread = np.sqrt(np.diagonal(result.predicted_cov, axis1=1, axis2=2))
    named += columns(quantities, predicted=result.predicted)
    named += columns(innovations, predicted_std=spread)
    return by_time(result, named, nis=result.nis, rejected=result.rejected)


def filter_summary(result: Any) -> Summary | None:
    """The summary that a result prints, or None if `jax.tree.map` has replaced its arrays."""
    if not eqx.is_array(result.mean) or result.mean.ndim < 2 or np.ndim(result.chol) < 3:
        return None
    *runs, rows, size = result.mean.shape
    kind = type(result).__name__
    labels = labels_of(result)
    facts = f"rows={rows}, states={size}" + (f", runs={tuple(runs)}" if runs else "")
    if traced(result):
        return Summary(kind, facts)
    if runs:
        return Summary(kind, f"{facts}, {format_status_counts(result.status)}")
    facts += f", status={Status(int(result.status)).name}"
    facts += f", rejected={result.rejected.sum()}" if result.rejected.any() else ""
    facts += f", restarted={result.restarted.sum()}" if np.any(result.restarted) else ""
    facts += format_error_ratio(result.error_ratio)
    facts += f", log_likelihood={result.log_likelihood:.6g}"
    mean = np.asarray(result.mean)[-1]
    std = np.linalg.norm(np.asarray(result.chol)[-1], axis=-1)
    lines = summary_lines(
        f"at {labels.time(result.times, -1)}",
        mean=(labels.state_names(size), mean, MEAN_DIGITS),
        std=(error_names(labels, len(std)), std, STD_DIGITS),
    )
    arrays = f",\n  mean[-1]={brief(mean)},\n  std[-1]={brief(std, STD_DIGITS)}"
    return Summary(kind, facts, lines, "" if labels.named or len(std) != size else arrays)
