"""Keeping the estimate of a fit or a track in a file, for a later run to carry on from."""

import json
from os import PathLike
from pathlib import Path

from dajax._base.atomic import write_files
from dajax._base.version import __version__
from dajax.astro.determination.continuation import Continuation
from dajax.astro.determination.filtering import OrbitTrack
from dajax.astro.determination.fitting import OrbitFit
from dajax.io.file_format import Hints
from dajax.io.reading import read_as
from dajax.io.summary import ESTIMATE, to_table


def read_summary(path: str | PathLike[str]) -> Continuation:
    """Read the estimate in the summary.json of `dajax fit` or `dajax track`.

    Args:
        path: The file, which may also be from `write_summary`.

    Returns:
        The estimate, to give an `OrbitProblem` as its `guess`. Its `notes` say what it lacks.
    """
    return read_as(path, Hints(), ESTIMATE)


def write_summary(path: str | PathLike[str], result: OrbitFit | OrbitTrack) -> None:
    """Write the part of a summary.json from which a later run carries on.

    Args:
        path: The file to write.
        result: A fit or a track.
    """
    summary = {
        "format_version": 1,
        "dajax_version": __version__,
        "kind": "track" if isinstance(result, OrbitTrack) else "fit",
        "continuation": to_table(result.continuation),
    }
    write_files({Path(path): (json.dumps(summary, indent=2) + "\n").encode()})
