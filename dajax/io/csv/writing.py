"""Writing columns of results as comma-separated values (CSV)."""

import csv
import io
import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dajax._base.atomic import write_files
from dajax._base.errors import InputError
from dajax.io.source import without_controls


def write_csv(path: str | PathLike[str], columns: Mapping[str, ArrayLike]) -> None:
    """Write a table as comma-separated values. Numbers keep every digit, and NaN is an empty cell.

    Args:
        path: The file to write. If writing fails, an earlier one is left intact.
        columns: Numbers or texts by the name of their column, each `[rows]`.
    """
    write_files({Path(path): format_csv(columns).encode()})


def format_csv(columns: Mapping[str, ArrayLike]) -> str:
    """Make the text that `write_csv` writes."""
    arrays = {name: np.asarray(values) for name, values in columns.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    if len(set(shapes.values())) != 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise InputError(f"`columns` must be one-dimensional and of one length, not {shapes}")
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_cell, arrays))
    writer.writerows(zip(*(map(_cell, array.tolist()) for array in arrays.values()), strict=True))
    return buffer.getvalue()


def _cell(value: Any) -> Any:
    """Prepare one value for a cell: NaN becomes empty, and text is made safe to open."""
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, str):
        value = without_controls(value)
    # A spreadsheet would run text that starts like a formula; the apostrophe keeps it text.
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value
