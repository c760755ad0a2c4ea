"""A study as a table, and as the summary that it prints."""

from typing import Any

import numpy as np

from dajax._base.inputs.checks import known
from dajax._base.results.display import STD_DIGITS, Summary, brief, summary_lines
from dajax._base.results.labels import labels_of
from dajax._base.results.tables import by_time, columns
from dajax.spaces.names import error_names

_STATISTICS = ("rmse", "predicted_std", "bias")


def study_table(study: Any) -> Any:
    names = error_names(labels_of(study), study.rmse.shape[1])
    named = columns(names, **{statistic: getattr(study, statistic) for statistic in _STATISTICS})
    return by_time(study, named, nees=study.nees, nis=study.nis)


def study_summary(study: Any) -> Summary:
    """The statistics at a study's last row. A traced or batched study shows only its shape."""
    nees = known(study.nees)
    if nees is None or nees.ndim != 1 or np.ndim(study.rmse) != 2:
        return Summary("Study", f"rmse of shape {np.shape(study.rmse)}")
    labels = labels_of(study)
    last = {x: np.asarray(getattr(study, x))[-1] for x in _STATISTICS}
    facts = f"runs={study.runs}, failed={study.failed}"
    facts += f", inconsistent={study.inconsistent}" if study.inconsistent else ""
    facts += f", rows={len(nees)}, final nees={nees[-1]:.3g}"
    names = error_names(labels, len(last["rmse"]))
    lines = summary_lines(
        f"at {labels.time(study.times, -1)}",
        **{key: (names, x, STD_DIGITS) for key, x in last.items()},
    )
    arrays = f", final rmse={brief(last['rmse'], STD_DIGITS)}"
    return Summary("Study", facts, lines, "" if labels.named else arrays)
