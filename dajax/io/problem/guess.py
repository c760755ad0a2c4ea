"""The key `guess`: a state, an ephemeris, element sets, an estimate, or a file of any of them."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dajax._base.errors import InputError, Note
from dajax.astro.determination.continuation import Continuation
from dajax.astro.first_guess.element_errors import ElementPrior
from dajax.astro.first_guess.element_sets import ElementSet, UnusableSet, guess_from_sets
from dajax.astro.measurements.names import ObjectNames, listing
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.time.epoch import Epoch
from dajax.io.contents import RECORDS, Contents
from dajax.io.file_format import Hints
from dajax.io.mean_elements import ELEMENT_SETS
from dajax.io.problem.keys import GuessEntry
from dajax.io.reading import read_as
from dajax.io.source import notes_on
from dajax.io.summary import ESTIMATE


class GuessSource:
    """The orbits that the key `guess` offers, of which one is chosen once the arc is known.

    Args:
        guess: The value of the key.
        notes: A list to which the notes on the guess are added.

    Attributes:
        names: All the names of all the objects that have an orbit.
        files: The contents of the file, if it holds states or positions.
        earlier: The estimate of an earlier run, if that is the guess.
    """

    def __init__(
        self, guess: GuessEntry | Ephemeris | Continuation | list[ElementSet], notes: list[Note]
    ) -> None:
        self._origin = "`guess`"
        self._notes = notes
        self._sets: Sequence[ElementSet | UnusableSet] = []
        # The ephemerides of each object, by the object's names.
        self._segments: dict[tuple[str, ...], list[Ephemeris]] = {}
        self.files: dict[Path, Contents] = {}
        self.earlier: Continuation | None = None
        if isinstance(guess, Continuation):
            self.earlier = guess
        elif isinstance(guess, list):
            self._sets = guess
        elif isinstance(guess, Ephemeris):
            self._segments[(guess.object,)] = [guess]
        elif guess.file:
            self._read(guess.file)
        else:
            epochs = Epoch.parse([str(guess.epoch)], guess.time_scale)
            position = np.array([guess.position])
            velocity = np.array([guess.velocity])
            self._segments[()] = [Ephemeris("guess", epochs, position, velocity, frame=guess.frame)]
        objects = [*self._segments, *(one.names for one in self._sets)]
        if self.earlier is not None:
            objects.append((self.earlier.object,))
        self.names = list(dict.fromkeys(name for names in objects for name in names))

    def _read(self, path: Path) -> None:
        """Read the estimate, the element sets or the ephemerides of a file."""
        self._origin = str(path)
        found = read_as(path, Hints(), RECORDS, ELEMENT_SETS, ESTIMATE)
        if isinstance(found, Continuation):
            self.earlier = found
            return
        if not isinstance(found, Contents):
            self._sets = found
            return
        self.files[path] = found
        self._notes += notes_on(path, found.notes)
        for series in found.series:
            if isinstance(series, Ephemeris):
                aliases = [alias for alias, name in found.aliases.items() if name == series.object]
                self._segments.setdefault((series.object, *aliases), []).append(series)
        if not self._segments:
            raise InputError(
                "`guess` needs a file of states or positions, or of element sets, and "
                f"{path} has none"
            )

    def near(self, epoch: Epoch, wanted: ObjectNames) -> Ephemeris | ElementPrior | Continuation:
        """Choose the orbit nearest to `epoch` of the wanted object, or of the only object."""
        if self.earlier is not None:
            name = wanted.names[0] if self.earlier.object in wanted else self.earlier.object
            return dataclasses.replace(self.earlier, object=name)
        if self._sets:
            return self._from_element_sets(epoch, wanted)
        return dataclasses.replace(self._from_segments(epoch, wanted), object=wanted.names[0])

    def _from_element_sets(self, epoch: Epoch, wanted: ObjectNames) -> ElementPrior:
        """Make the prior that the object's nearest element set gives at `epoch`."""
        names = [*wanted.names, *wanted.other_names, *(x for x in self.names if x in wanted)]
        try:
            nearest, notes = guess_from_sets(self._sets, epoch, names)
        except InputError as error:
            raise InputError(f"{self._origin}: {error}") from None
        self._notes += notes
        return ElementPrior(nearest, epoch)

    def _from_segments(self, epoch: Epoch, wanted: ObjectNames) -> Ephemeris:
        """Choose the object's ephemeris that covers `epoch`, or else the nearest."""
        scores = {known: sum(name in wanted for name in known) for known in self._segments}
        best = max(scores.values())
        matches = [known for known, score in scores.items() if score == best]
        if len(matches) > 1:
            cause = "several objects named" if best else "no object"
            raise InputError(
                f"{self._origin} has {cause} {wanted.names[0]!r}; add its name there to --object, "
                f"after a comma. It has {listing([known[0] for known in scores])}",
                advice="(In Python, the keyword is `object`.)",
            )

        def distance(segment: Ephemeris) -> tuple[float, bool, int]:
            """Rank a segment. Burns lie between segments, so one that continues is preferred."""
            times = segment.epochs - epoch
            return max(times.min(), -times.max(), 0.0), times.max() <= 0, -len(segment)

        return min(self._segments[matches[0]], key=distance)
