"""A fit's result as tables, and as the summary that it prints."""

from typing import Any

import equinox as eqx
import numpy as np

from dajax._base.errors import Status
from dajax._base.inputs.checks import traced
from dajax._base.results.display import Summary, brief, endings, lines_of, ratio_fact
from dajax._base.results.labels import labels_of
from dajax._base.results.tables import by_time, columns, import_pandas
from dajax.spaces.names import error_names, innovation_names


def residual_table(fit: Any) -> Any:
    """The residuals of one run, as a pandas table with a row for each time."""
    names = innovation_names(labels_of(fit), fit.residuals.shape[1])
    return by_time(fit, columns(names, residual=fit.residuals))


def estimate_table(fit: Any) -> Any:
    """The mean and the standard deviations of one run, with a row for each entry."""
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
    """The summary to print, or None if the result is traced or holds other things than arrays."""
    if not eqx.is_array(fit.mean) or traced(fit) or np.ndim(fit.chol) < 2:
        return None
    kind = type(fit).__name__
    labels = labels_of(fit)
    runs = fit.mean.shape[:-1]
    if runs:
        return Summary(kind, f"runs={runs}, {endings(fit.status)}")
    mean = fit.mean
    std = np.linalg.norm(fit.chol, axis=-1)
    facts = f"status={Status(int(fit.status)).name}, iterations={fit.iterations}"
    facts += ratio_fact(fit.error_ratio)
    lines = lines_of(
        "at t0",
        mean=(labels.state_names(len(mean)), mean, 7),
        std=(error_names(labels, len(std)), std, 3),
    )
    arrays = f",\n  mean={brief(mean)},\n  std={brief(std, 3)}"
    return Summary(kind, facts, lines, "" if labels.named or len(std) != len(mean) else arrays)
