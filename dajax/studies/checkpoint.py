"""Saving a study's sums as it goes, and taking them up again only if the study is the same.

A file holds the fingerprint of the study's traced program, which changes with any number or
function that could change a result. But it also changes with the libraries, so a file from other
versions, or in format 1, is judged by making its first runs again.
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
_REPLAYED_RUNS = 1024
_MOST_REPLAYED_RUNS = 1 << 16
_AGREEMENT = 1e-4
_ANOTHER_STUDY = (
    "was made with another estimator, scenario, key or `keep`, or with other functions or other "
    "values in their closures"
)


class Tally(NamedTuple):
    """How far a study has got. `kept` is in pieces, and always starts with the first run."""

    done: int
    sums: Sums
    kept: list[Kept]


class _Witness(NamedTuple):
    """The sums of squared errors and of variances, each `[T, n]`, over the first `runs` runs."""

    runs: int
    squares: np.ndarray

    @staticmethod
    def of(tally: Tally) -> "_Witness":
        squares = [tally.sums.square, tally.sums.predicted_square]
        return _Witness(tally.done, np.diagonal(np.array(squares), axis1=2, axis2=3))


class Checkpoint:
    """A file that belongs to one study.

    Args:
        path: Where it is, or is to be.
        fingerprint: That of the study's program and inputs.
    """

    def __init__(self, path: str | os.PathLike[str], fingerprint: str) -> None:
        self._path = Path(path)
        self._fingerprint = fingerprint
        self._saved = -np.inf
        self._witness = None

    def load(self, runs: int, kept: int, replay: Callable[[int], Tally]) -> Tally | None:
        """What the file holds, if it exists. `replay` makes so many of the first runs again."""
        tally, stamp = self._read() if self._path.exists() else (None, ("", ""))
        done = from_every_process(np.array([tally.done if tally else 0]))
        if (done != done[0]).any():
            raise InputError(f"Put the checkpoint {self._path} where every process can read it.")
        if tally is None:
            return None
        if tally.done > runs:
            raise self._refusal(f"holds {tally.done} runs, more than the {runs} asked for")
        comparable = stamp[0] == _environment()
        if from_every_process(np.array([comparable and stamp[1] != self._fingerprint])).any():
            raise self._refusal(_ANOTHER_STUDY)
        if len(tally.kept[0].status) != min(kept, tally.done):
            raise self._refusal(_ANOTHER_STUDY)
        self._confirm(tally, replay, from_every_process(np.array([comparable])).all())
        return tally

    def _confirm(self, tally: Tally, replay: Callable[[int], Tally], fingerprinted: bool) -> None:
        # The first run is repeated in any case, since a fingerprint cannot see into a callback.
        witness = None if fingerprinted else self._witness
        again = replay(witness.runs if witness else 1)
        old = tally.kept[0]
        new = again.kept[0]
        same = _agree(old.error[0], new.error[0], old.std[0]) and _agree(old.std[0], new.std[0])
        if not same or (witness and not _agree(witness.squares, _Witness.of(again).squares)):
            raise self._refusal(f"{_ANOTHER_STUDY}: its first runs do not repeat")

    def save(self, tally: Tally, final: bool) -> None:
        short = self._witness is None or self._witness.runs < _REPLAYED_RUNS
        if short and tally.done <= _MOST_REPLAYED_RUNS:
            self._witness = _Witness.of(tally)
        if jax.process_index() or not (final or time.monotonic() >= self._saved):
            return
        kept = jax.tree.map(lambda *pieces: np.concatenate(pieces), *tally.kept)
        arrays: dict[str, Any] = {
            "format_version": _FORMAT_VERSION,
            "environment": _environment(),
            "fingerprint": self._fingerprint,
            "done": tally.done,
        }
        for prefix, record in (("sums", tally.sums), ("kept", kept), ("witness", self._witness)):
            if record is not None:
                arrays |= {f"{prefix}_{name}": value for name, value in record._asdict().items()}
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
        self._saved = time.monotonic() + _SECONDS_BETWEEN_SAVES

    def _read(self) -> tuple[Tally, tuple[str, str]]:
        """The tally, and the environment and the fingerprint that it was saved with."""
        try:
            with self._path.open("rb") as file, np.lib.npyio.NpzFile(file) as saved:
                version = int(saved["format_version"])
                if version <= _FORMAT_VERSION:
                    return self._unpack(saved), (
                        str(saved.get("environment")),
                        str(saved["fingerprint"]),
                    )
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
            self._witness = _Witness(int(saved["witness_runs"]), saved["witness_squares"])
        else:  # nothing but repeating all its runs shows whose they are
            self._witness = _Witness.of(tally)
        return tally

    def _refusal(self, fault: str) -> InputError:
        return InputError(f"The checkpoint {self._path} {fault}. Name another file, or delete it.")


def _agree(old: Any, new: Any, floor: Any = 0.0) -> bool:
    if old.shape != new.shape:
        return False
    close = np.abs(new - old) <= _AGREEMENT * (np.abs(old) + floor)
    return bool(np.where(np.isnan(old), np.isnan(new), close).all())


@functools.cache
def _environment() -> str:
    """A hash of everything but the study itself that its fingerprint depends on."""
    versions = map(importlib.metadata.version, ("jax", "diffrax", "equinox", "numpy", "scipy"))
    digest = hashlib.sha256(" ".join([jax.default_backend(), *versions]).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()
