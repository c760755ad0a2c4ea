"""A run's folder of results, written only once the whole run has succeeded."""

import contextlib
import io
import json
import math
import os
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dajax._base.errors import DajaxError, InputError
from dajax.cli.config.schema import FORMAT_VERSION, Config
from dajax.io.atomic import write_files
from dajax.io.series import format_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY = "summary.json"


class Output:
    """Gathers a run's files in memory. `commit` writes them, with summary.json last.

    A run of many cases goes on past a bad one, and leaves a `failure` to be raised afterwards.
    """

    def __init__(self, settings: Config) -> None:
        self._settings = settings
        self._files: dict[str, bytes] = {}
        self.failure: DajaxError | None = None
        existing = next(p for p in (settings.out, *settings.out.parents) if os.path.exists(p))
        if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(
                f"cannot write to {settings.out}: {existing} is not a writable folder; "
                "choose another with --out"
            )

    def text(self, name: str, text: str) -> None:
        self._files[name] = text.encode()

    def csv(self, name: str, columns: Mapping[str, Any]) -> None:
        """Named columns of one length. A name ends in its unit, as in `range_m`."""
        self.text(name, format_csv(columns))

    def figure(self, name: str, figure: "Figure") -> None:
        """A figure as PNG. Make it with `matplotlib.figure.Figure`, which needs no display."""
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=130)
        self._files[name] = buffer.getvalue()

    def commit(self, results: Mapping[str, Any]) -> list[str]:
        """Write everything, clear away what is left of an earlier run, and return the names."""
        folder = self._settings.out
        read = _paths_in(self._settings.model_dump(exclude={"out"}))
        inputs = {path.name for path in read if path.parent == folder.resolve()}
        if clashes := sorted(inputs & {*self._files, SUMMARY}):
            raise InputError(
                f"the results would replace the input {folder / clashes[0]}; "
                "choose another folder with --out"
            )
        stale = _listed_files(folder / SUMMARY) - {*self._files, SUMMARY, *inputs}
        summary = {
            "format_version": FORMAT_VERSION,
            "dajax_version": version("dajax"),
            "kind": self._settings.kind,
            "seed": self._settings.seed,
            **results,
            "settings": self._settings.model_dump(mode="json"),
            "files": list(self._files),
        }
        self.text(SUMMARY, json.dumps(plain(summary), indent=2, allow_nan=False) + "\n")
        write_files({folder / name: data for name, data in self._files.items()})
        for path in folder.iterdir():
            if path.name in stale:
                with contextlib.suppress(OSError):
                    path.unlink()
        return list(self._files)


def _paths_in(value: Any) -> list[Path]:
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [path for item in items for path in _paths_in(item)]
    return [value.resolve()] if isinstance(value, Path) else []


def _listed_files(summary: Path) -> set[str]:
    """The files that an earlier run of dajax says it wrote."""
    try:
        earlier = json.loads(summary.read_bytes())
        return set(earlier["files"]) if "dajax_version" in earlier else set()
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def plain(value: Any) -> Any:
    """`value` in JSON's own types: arrays are lists, and NaN is null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
