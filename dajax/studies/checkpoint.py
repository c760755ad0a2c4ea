"""Saving a study's sums as it runs, and resuming from them only if the study is the same.

A file holds the fingerprint of the study's traced program, which changes with any number or
function that could change a result. But it also changes with the libraries, so a file from other
versions, or in format 1, is validated by repeating its first runs.
"""

import functools
import hashlib
import importlib.metadata
import os
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from dajax._base.errors import InputError, Status
from dajax.studies.devices import from_every_process
from dajax.studies.study import Kept, Sums

_FORMAT_VERSION = 2
_SECONDS_BETWEEN_SAVES = 5.0
# The first runs are recorded once there are this many, unless that is too many to repeat.
_REPLAYED_RUNS = 1024
_MOST_REPLAYED_RUNS = 1 << 16
_RELATIVE_TOLERANCE = 1e-4
_ANOTHER_STUDY = (
    "was made with another estimator, scenario, key or `keep`, or with other functions or other "
    "values in their closures"
)


class Tally(NamedTuple):
    """A study's progress: how many runs are done, their sums, and the kept runs in batches."""

    done: int
    sums: Sums
    kept: list[Kept]


class _FirstRuns(NamedTuple):
    """The sums of squared errors and of variances, each `[T, n]`, over the first `runs` runs."""

    runs: int
    squares: np.ndarray

    @staticmethod
    def of(tally: Tally) -> "_FirstRuns":
        squares = [tally.sums.square, tally.sums.predicted_square]
        return _FirstRuns(tally.done, np.diagonal(np.array(squares), axis1=2, axis2=3))


class Checkpoint:
    """The checkpoint file of one study.

    Args:
        path: The file, which need not exist yet.
        fingerprint: A hash of the study's program and inputs.
    """

    def __init__(self, path: str | os.PathLike[str], fingerprint: str) -> None:
        self._path = Path(path)
        self._fingerprint = fingerprint
        self._next_save = -np.inf
        self._first_runs = None

    def load(self, runs: int, kept: int, replay: Callable[[int], Tally]) -> Tally | None:
        """Read the saved progress, and raise if it belongs to another study.

        Args:
            runs: How many runs the study is to make.
            kept: How many single runs it keeps.
            replay: Repeats a given number of the study's first runs.

        Returns:
            The progress, or None if there is no file.
        """
        tally, environment, fingerprint = self._read() if self._path.exists() else (None, "", "")
        # Every process must reach the same decision, or the others would wait for one that raised.
        done = from_every_process(np.array([tally.done if tally else 0]))
        if (done != done[0]).any():
            raise InputError(f"Put the checkpoint {self._path} where every process can read it.")
        if tally is None:
            return None
        if tally.done > runs:
            raise self._refusal(f"holds {tally.done} runs, more than the {runs} asked for")
        comparable = environment == _environment()
        if from_every_process(np.array([comparable and fingerprint != self._fingerprint])).any():
            raise self._refusal(_ANOTHER_STUDY)
        if len(tally.kept[0].status) != min(kept, tally.done):
            raise self._refusal(_ANOTHER_STUDY)
        self._confirm(tally, replay, from_every_process(np.array([comparable])).all())
        return tally

    def _confirm(self, tally: Tally, replay: Callable[[int], Tally], fingerprinted: bool) -> None:
        """Raise unless repeating the first runs gives what the file holds."""
        # The first run is repeated in any case, since a fingerprint cannot see into a callback.
        first = None if fingerprinted else self._first_runs
        again = replay(first.runs if first else 1)
        old = tally.kept[0]
        new = again.kept[0]
        same = _agree(old.error[0], new.error[0], old.std[0]) and _agree(old.std[0], new.std[0])
        if not same or (first and not _agree(first.squares, _FirstRuns.of(again).squares)):
            raise self._refusal(f"{_ANOTHER_STUDY}: its first runs do not repeat")

    def save(self, tally: Tally, final: bool) -> None:
        """Write the progress, at most every few seconds unless it is `final`."""
        too_few = self._first_runs is None or self._first_runs.runs < _REPLAYED_RUNS
        if too_few and tally.done <= _MOST_REPLAYED_RUNS:
            self._first_runs = _FirstRuns.of(tally)
        due = final or time.monotonic() >= self._next_save
        if jax.process_index() != 0 or not due:
            return
        kept = jax.tree.map(lambda *pieces: np.concatenate(pieces), *tally.kept)
        arrays: dict[str, Any] = {
            "format_version": _FORMAT_VERSION,
            "environment": _environment(),
            "fingerprint": self._fingerprint,
            "done": tally.done,
        }
        records = {"sums": tally.sums, "kept": kept, "witness": self._first_runs}
        for prefix, record in records.items():
            if record is not None:
                arrays |= {f"{prefix}_{name}": value for name, value in record._asdict().items()}
        # Write beside the file and then rename, so that a crash cannot leave half a checkpoint.
        partial = self._path.with_name(f"{self._path.name}.partial")
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path)
        except OSError as error:
            raise InputError(f"Cannot write the checkpoint {self._path}: {error}") from None
        self._next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES

    def _read(self) -> tuple[Tally, str, str]:
        """The tally, and the environment and the fingerprint that it was saved with."""
        try:
            with self._path.open("rb") as file, np.lib.npyio.NpzFile(file) as saved:
                version = int(saved["format_version"])
                if version <= _FORMAT_VERSION:
                    environment = str(saved.get("environment"))
                    return self._unpack(saved), environment, str(saved["fingerprint"])
        except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
            raise self._refusal("is damaged, or is no checkpoint of a study") from None
        raise self._refusal(f"is in format {version}, from a later dajax than this")

    def _unpack(self, saved: Any) -> Tally:
        sums = Sums._make(saved[f"sums_{name}"] for name in Sums._fields)
        # Statuses that are newer than the file ended none of its runs.
        sums = sums._replace(endings=np.pad(sums.endings, (0, len(Status) - len(sums.endings))))
        kept = Kept._make(saved[f"kept_{name}"] for name in Kept._fields)
        tally = Tally(int(saved["done"]), sums, [kept])
        if "witness_runs" in saved:
            self._first_runs = _FirstRuns(int(saved["witness_runs"]), saved["witness_squares"])
        else:  # without that record, all the file's runs have to be repeated
            self._first_runs = _FirstRuns.of(tally)
        return tally

    def _refusal(self, fault: str) -> InputError:
        return InputError(f"The checkpoint {self._path} {fault}. Name another file, or delete it.")


def _agree(old: Any, new: Any, floor: Any = 0.0) -> bool:
    """Whether two arrays agree, relative to `abs(old) + floor`, and have NaN in the same places."""
    if old.shape != new.shape:
        return False
    close = np.abs(new - old) <= _RELATIVE_TOLERANCE * (np.abs(old) + floor)
    return bool(np.where(np.isnan(old), np.isnan(new), close).all())


@functools.cache
def _environment() -> str:
    """A hash of everything but the study itself that its fingerprint depends on."""
    versions = map(importlib.metadata.version, ("jax", "diffrax", "equinox", "numpy", "scipy"))
    digest = hashlib.sha256(" ".join([jax.default_backend(), *versions]).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()
