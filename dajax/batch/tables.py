"""A `FitResult` as pandas tables, and as the summary that it prints.

On a curved space, such as that of quaternions, an error has fewer coordinates than a point has
entries. So the standard deviations and the residuals have names of their own.
"""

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
from dajax._base.results.tables import by_time, columns, import_pandas
from dajax.spaces.names import error_names, innovation_names


def residual_table(fit: Any) -> Any:
    """The residuals of a single fit, as a pandas table with a column for each measured quantity."""
    names = innovation_names(labels_of(fit), fit.residuals.shape[1])
    others = {} if fit.runs is None else {"experiment": fit.runs.of_row}
    return by_time(fit, columns(names, residual=fit.residuals), **others)


def minima_table(fit: Any) -> Any:
    """The distinct minima of a single fit, as a pandas table with the best first."""
    mean, log_likelihood, count = fit.minima
    table = import_pandas().DataFrame(mean, columns=labels_of(fit).state_names(mean.shape[1]))
    table.insert(0, "log_likelihood", log_likelihood, allow_duplicates=True)
    table.insert(1, "count", count, allow_duplicates=True)
    return table.rename_axis("minimum")


def estimate_table(fit: Any) -> Any:
    """The mean and the standard deviations of a single fit, with a row for each state entry."""
    pandas = import_pandas()
    labels = labels_of(fit)
    mean = fit.mean
    std = fit.std
    parts = {
        "mean": pandas.Series(np.asarray(mean), labels.state_names(len(mean))),
        "std": pandas.Series(np.asarray(std), error_names(labels, len(std))),
    }
    return pandas.concat(parts, axis=1, sort=False).rename_axis("state")


def fit_summary(fit: Any) -> Summary | None:
    """The summary to print, or None if the result holds no numbers to show.

    That is so under `jit`, and after `jax.tree.map` has replaced or reduced the result's arrays.
    """
    if not eqx.is_array(fit.mean) or traced(fit) or np.ndim(fit.chol) < 2:
        return None
    kind = type(fit).__name__
    labels = labels_of(fit)
    batch_shape = fit.mean.shape[:-1]
    if batch_shape:  # of many fits from `vmap`, only the counts of the bad statuses are shown
        return Summary(kind, f"runs={batch_shape}, {format_status_counts(fit.status)}")
    mean = fit.mean
    std = np.linalg.norm(fit.chol, axis=-1)
    facts = f"status={Status(int(fit.status)).name}, iterations={fit.iterations}"
    facts += format_error_ratio(fit.error_ratio)  # adds ", error_ratio=..." unless that is NaN
    if np.any(fit.at_bound):
        facts += f", at_bound={np.array(labels.state_names(len(mean)))[fit.at_bound].tolist()}"
    table = summary_lines(
        corner="at t0",
        mean=(labels.state_names(len(mean)), mean, MEAN_DIGITS),
        std=(error_names(labels, len(std)), std, STD_DIGITS),
    )
    if labels.named or len(std) != len(mean):
        return Summary(kind, facts, table)
    # With no names to show, and the entries in step, two plain arrays are shorter than a table.
    arrays = f",\n  mean={brief(mean)},\n  std={brief(std, STD_DIGITS)}"
    return Summary(kind, facts, table, arrays)
