"""The `guess` setting: one state, a file of states or positions, or a file of element sets."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from dajax import io
from dajax._base.errors import InputError
from dajax.astro import Ephemeris, Epoch
from dajax.cli.orbits.notes import Notes
from dajax.cli.orbits.settings import Guess
from dajax.io.contents import RECORDS
from dajax.io.file_format import Hints
from dajax.io.mean_elements import (
    ELEMENT_SETS,
    ElementSet,
    UnusableSet,
    sets_of_object,
    usable_sets,
)
from dajax.io.reading import read_as
from dajax.io.source import listing


class GuessSource:
    """The orbits that the `guess` setting offers.

    Attributes:
        objects: All the names of each object that has an orbit.
        files: The contents of the file, if it holds states or positions.
    """

    def __init__(self, guess: Guess, notes: Notes) -> None:
        self._file = guess.file
        self._notes = notes
        self._sets: list[ElementSet | UnusableSet] = []
        # The ephemerides of each object, by the object's names.
        self._segments: dict[tuple[str, ...], list[Ephemeris]] = {}
        self.files: dict[Path, io.Contents] = {}
        if guess.file is None:
            epochs = Epoch.parse([str(guess.epoch)], guess.time_scale)
            position = np.array([guess.position])
            velocity = np.array([guess.velocity])
            self._segments[()] = [Ephemeris("guess", epochs, position, velocity, frame=guess.frame)]
        else:
            self._read(guess.file)
        self.objects = list(dict.fromkeys([*self._segments, *(one.names for one in self._sets)]))
        if not self.objects:
            raise InputError(
                "`guess` needs a file of states or positions, or of element sets, and "
                f"{guess.file} has none"
            )

    def _read(self, path: Path) -> None:
        """Read the element sets or the ephemerides of a file."""
        found = read_as(path, Hints(), RECORDS, ELEMENT_SETS)
        if not isinstance(found, io.Contents):
            self._sets = found
            return
        self.files[path] = found
        self._notes.add(*(f"{path.name}: {note}" for note in found.notes))
        for series in found.series:
            if isinstance(series, Ephemeris):
                aliases = [alias for alias, name in found.aliases.items() if name == series.object]
                self._segments.setdefault((series.object, *aliases), []).append(series)

    def near(
        self, epoch: Epoch, names: Sequence[str], is_wanted: Callable[[str], bool]
    ) -> Ephemeris:
        """Choose the orbit nearest to `epoch` of the wanted object, or of the only object.

        Args:
            epoch: The start of the tracking data.
            names: The names of the wanted object. The result takes the first.
            is_wanted: Tells whether any other name is that object's.

        Returns:
            One state or many.
        """
        choose = self._from_element_sets if self._sets else self._from_segments
        return dataclasses.replace(choose(epoch, names, is_wanted), object=names[0])

    def _from_element_sets(
        self, epoch: Epoch, names: Sequence[str], is_wanted: Callable[[str], bool]
    ) -> Ephemeris:
        """Propagate the object's nearest element set to `epoch`."""
        spellings = [name for known in self.objects for name in known if is_wanted(name)]
        try:
            own = sets_of_object(self._sets, [*names, *spellings], or_only=True)
        except InputError as error:
            raise InputError(f"{self._file}: {error}") from None
        sets, errors = usable_sets(own)
        nearest = io.nearest_element_set(sets, epoch)
        days = abs(nearest.epoch - epoch) / 86400
        self._notes.add(
            f"the guess is the element set of {nearest.names[0]} at "
            f"{nearest.epoch.iso(digits=0)} UTC, carried {days:.1f} days by SGP4"
        )
        if errors:
            self._notes.add(f"{len(errors)} of its element sets are left out: {errors[0]}")
        return nearest.propagate(epoch)

    def _from_segments(
        self, epoch: Epoch, names: Sequence[str], is_wanted: Callable[[str], bool]
    ) -> Ephemeris:
        """Choose the object's ephemeris that covers `epoch`, or else the nearest."""
        scores = {known: sum(map(is_wanted, known)) for known in self._segments}
        best = max(scores.values())
        matches = [known for known, score in scores.items() if score == best]
        if len(matches) > 1:
            cause = "several objects named" if best else "no object"
            raise InputError(
                f"{self._file} has {cause} {names[0]!r}; add its name there to --object, after a "
                f"comma. It has {listing([known[0] for known in scores])}"
            )

        def distance(segment: Ephemeris) -> tuple[float, bool, int]:
            """Rank a segment. Burns lie between segments, so one that continues is preferred."""
            times = segment.epochs - epoch
            return max(times.min(), -times.max(), 0.0), times.max() <= 0, -len(segment)

        return min(self._segments[matches[0]], key=distance)
