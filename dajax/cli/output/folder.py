"""A run's folder of results, written only once the whole run has succeeded.

A run replaces only what an earlier one wrote. Its summary holds the SHA-256 digest of each file, so
a file that has since been edited or replaced counts as the user's.
"""

import contextlib
import hashlib
import io
import json
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dajax._base.atomic import write_files
from dajax._base.errors import DajaxError, InputError
from dajax._base.progress import step
from dajax._base.version import __version__
from dajax.cli.config.schema import FORMAT_VERSION, Config
from dajax.io.csv.writing import format_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY = "summary.json"
# The files of one run are written within this many seconds of its summary.
_SAME_RUN = 2.0


class Output:
    """A run's files, gathered in memory. `commit` writes them, with summary.json last.

    Args:
        settings: The run's config, which names the folder.
        names: The files that the run may write. They are checked here, before any work.

    Attributes:
        failure: An error to raise once the files are written. A run of many cases sets it, and
            goes on past a bad case.
    """

    def __init__(self, settings: Config, names: Iterable[str] = ()) -> None:
        self._settings = settings
        self._files: dict[str, bytes] = {}
        self.failure: DajaxError | None = None
        existing = next(p for p in (settings.out, *settings.out.parents) if os.path.exists(p))
        if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(
                f"cannot write to {settings.out}: {existing} is not a writable folder; "
                "choose another with --out"
            )
        self._claim({*names, SUMMARY})

    def text(self, name: str, text: str) -> None:
        """Add a text file."""
        self._files[name] = text.encode()

    def csv(self, name: str, columns: Mapping[str, Any]) -> None:
        """Add a CSV file of named columns. A name ends in its unit, as in `range_m`."""
        self.text(name, format_csv(columns))

    def figure(self, name: str, figure: "Figure") -> None:
        """Add a figure as PNG. Make it with `matplotlib.figure.Figure`, which needs no display."""
        buffer = io.BytesIO()
        with step(f"Drawing {name}"):
            figure.savefig(buffer, format="png", dpi=130)
        self._files[name] = buffer.getvalue()

    def commit(self, results: Mapping[str, Any]) -> list[str]:
        """Write everything, clear away what is left of an earlier run, and return the names."""
        folder = self._settings.out
        stale = self._claim({*self._files, SUMMARY})
        summary = {
            "format_version": FORMAT_VERSION,
            "dajax_version": __version__,
            "kind": self._settings.kind,
            "seed": self._settings.seed,
            **results,
            "settings": self._settings.model_dump(mode="json"),
            "files": list(self._files),
        }
        summary = plain(summary)
        digests = {name: _digest(data) for name, data in self._files.items()}
        summary["sha256"] = digests | {SUMMARY: _digest_of_summary(summary)}
        self.text(SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")
        write_files({folder / name: data for name, data in self._files.items()})
        for name in stale:
            with contextlib.suppress(OSError):
                (folder / name).unlink()
        return list(self._files)

    def _claim(self, names: set[str]) -> set[str]:
        """Raise unless these files may be written. Return the last run's other files."""
        folder = self._settings.out
        read = _paths_in(self._settings.model_dump(exclude={"out"}))
        inputs = {path.name for path in read if path.parent == folder.resolve()}
        clashes = sorted(inputs & names)
        if clashes:
            raise InputError(
                f"the results would replace the input {folder / clashes[0]}; "
                "choose another folder with --out"
            )
        own = _own_files(folder)
        others = sorted(name for name in names - own if os.path.lexists(folder / name))
        if others:
            raise InputError(
                f"the results would replace {', '.join(others)} in {folder}, which dajax did not "
                "write, or which has changed since; move it, or choose another folder with --out"
            )
        return own - names - inputs


def _paths_in(value: Any) -> list[Path]:
    """Every path in a nested structure of dicts and lists, resolved."""
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [path for item in items for path in _paths_in(item)]
    return [value.resolve()] if isinstance(value, Path) else []


def _own_files(folder: Path) -> set[str]:
    """The files in a folder that are as the last run of dajax left them."""

    def unchanged(path: Path) -> bool:
        if digests is None:
            # Release 0.1.0 kept no digests, but an edit shows in the time of the last change.
            return abs(path.stat().st_mtime - (folder / SUMMARY).stat().st_mtime) <= _SAME_RUN
        if path.name == SUMMARY:
            return digests[SUMMARY] == _digest_of_summary(summary)
        return digests[path.name] == _digest(path.read_bytes())

    try:
        if not (folder / SUMMARY).is_file():
            return set()
        summary = json.loads((folder / SUMMARY).read_bytes())
        listed = {*summary["files"], SUMMARY} if "dajax_version" in summary else set()
        digests = summary.pop("sha256", None)
        paths = [path for path in folder.iterdir() if path.name in listed and path.is_file()]
        return {path.name for path in paths if not path.is_symlink() and unchanged(path)}
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return set()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _digest_of_summary(summary: Mapping[str, Any]) -> str:
    return _digest(json.dumps(summary).encode())


def plain(value: Any) -> Any:
    """Convert `value` to JSON's own types: arrays become lists, and NaN becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
