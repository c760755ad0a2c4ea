"""Saving a study's sums as it goes, and taking them up again."""

import hashlib
import os
import re
import time
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from dajax._base.errors import InputError
from dajax.studies.devices import from_every_process
from dajax.studies.scenario import is_key
from dajax.studies.study import Kept, Sums

_FORMAT_VERSION = 1
_SECONDS_BETWEEN_SAVES = 5.0


class Tally(NamedTuple):
    """How far a study has got. `kept` is in pieces, and always starts with the first run."""

    done: int
    sums: Sums
    kept: list[Kept]


class Checkpoint:
    """A file that belongs to one study's settings."""

    def __init__(self, path: str | os.PathLike[str], settings: PyTree) -> None:
        self._path, self._fingerprint = Path(path), _fingerprint(settings)
        self._saved = -np.inf

    def load(self, runs: int) -> Tally | None:
        tally = self._read() if self._path.exists() else None
        done = from_every_process(np.array([tally.done if tally else 0]))
        if (done != done[0]).any():
            raise InputError(f"Put the checkpoint {self._path} where every process can read it.")
        if done[0] > runs:
            raise self._refusal(f"holds {done[0]} runs, more than the {runs} asked for")
        return tally

    def confirm(self, tally: Tally, first: Kept) -> None:
        """Check that the first run still comes out as it did, which edited functions would not."""
        before = tally.kept[0]
        for old, new in ((before.error[0], first.error[0]), (before.std[0], first.std[0])):
            slack = 1e-4 * (np.abs(old) + before.std[0])
            if not np.where(np.isnan(old), np.isnan(new), np.abs(new - old) <= slack).all():
                raise self._refusal("was made with other functions: its first run does not repeat")

    def save(self, tally: Tally, final: bool) -> None:
        if jax.process_index() or not (final or time.monotonic() >= self._saved):
            return
        kept = jax.tree.map(lambda *pieces: np.concatenate(pieces), *tally.kept)
        arrays: dict[str, Any] = {
            "format_version": _FORMAT_VERSION,
            "fingerprint": self._fingerprint,
            "done": tally.done,
            **{f"sums_{name}": value for name, value in tally.sums._asdict().items()},
            **{f"kept_{name}": value for name, value in kept._asdict().items()},
        }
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

    def _read(self) -> Tally:
        try:
            with self._path.open("rb") as file, np.lib.npyio.NpzFile(file) as saved:
                stamp = int(saved["format_version"]), str(saved["fingerprint"])
                sums = Sums._make(saved[f"sums_{name}"] for name in Sums._fields)
                kept = Kept._make(saved[f"kept_{name}"] for name in Kept._fields)
                done = int(saved["done"])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise self._refusal("is damaged, or is no checkpoint of a study") from None
        if stamp != (_FORMAT_VERSION, self._fingerprint):
            raise self._refusal("was made with another estimator, scenario, key or `keep`")
        return Tally(done, sums, [kept])

    def _refusal(self, fault: str) -> InputError:
        return InputError(f"The checkpoint {self._path} {fault}. Name another file, or delete it.")


def _fingerprint(settings: PyTree) -> str:
    leaves, structure = jax.tree.flatten(settings)
    digest = hashlib.sha256(_without_addresses(structure))
    for leaf in leaves:
        if eqx.is_array(leaf):
            array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
            digest.update(repr(array.shape).encode() + array.tobytes())
        else:
            digest.update(_without_addresses(leaf))
    return digest.hexdigest()


def _without_addresses(value: Any) -> bytes:
    return re.sub(r"0x[0-9a-fA-F]+", "", repr(value)).encode()
