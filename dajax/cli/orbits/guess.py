"""The `guess` setting: one state, a file of states or positions, or a file of element sets."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from dajax import io
from dajax._base.errors import InputError
from dajax.astro import Ephemeris, Epoch
from dajax.cli.orbits.notes import Notes
from dajax.cli.orbits.settings import Guess
from dajax.io.element_sets import ElementSet, Unusable, catalogue_number, find_element_sets
from dajax.io.source import load

_MOST_LISTED = 150
_DESIGNATOR = re.compile(r"\d{4}-\d{3}[A-Z]{1,3}", re.IGNORECASE)

Orbit = Ephemeris | ElementSet | Unusable


class GuessSource:
    """The orbits that the setting offers. `objects` has all the names of each of their objects."""

    def __init__(self, guess: Guess, notes: Notes) -> None:
        self._file = guess.file
        self._notes = notes
        self.files: dict[Path, io.Contents] = {}
        self._orbits: list[tuple[tuple[str, ...], Orbit]]
        if guess.file is None:
            epochs = Epoch.parse([str(guess.epoch)], guess.time_scale)
            position = np.array([guess.position])
            velocity = np.array([guess.velocity])
            self._orbits = [((), Ephemeris("guess", epochs, position, velocity, frame=guess.frame))]
        elif sets := find_element_sets(load(guess.file)):
            self._orbits = [(one.names, one) for one in sets]
        else:
            contents = self.files[guess.file] = io.read(guess.file)
            notes.add(*(f"{guess.file.name}: {note}" for note in contents.notes))
            self._orbits = [
                ((s.object, *(k for k, v in contents.aliases.items() if v == s.object)), s)
                for s in contents.series
                if isinstance(s, Ephemeris)
            ]
        if not self._orbits:
            raise InputError(
                "`guess` needs a file of states or positions, or of element sets, and "
                f"{guess.file} has none"
            )
        self.objects = list(dict.fromkeys(names for names, _ in self._orbits))

    def near(
        self, epoch: Epoch, names: Sequence[str], is_wanted: Callable[[str], bool]
    ) -> Ephemeris:
        """The orbit of the object that has these `names`, or of the only one, under the first."""
        orbits = self._of_object(names, is_wanted)
        if sets := [orbit for orbit in orbits if isinstance(orbit, ElementSet)]:
            nearest = min(sets, key=lambda one: abs(one.epoch - epoch))
            days = abs(nearest.epoch - epoch) / 86400
            self._notes.add(
                f"the guess is the element set of {nearest.names[0]} at "
                f"{nearest.epoch.iso(digits=0)} UTC, carried {days:.1f} days by SGP4"
            )
            orbits.append(nearest.propagate(epoch))
        segments = [orbit for orbit in orbits if isinstance(orbit, Ephemeris)]
        if errors := [orbit.error for orbit in orbits if isinstance(orbit, Unusable)]:
            if not segments:
                raise errors[0]
            self._notes.add(f"{len(errors)} of its element sets are left out: {errors[0]}")

        def distance(segment: Ephemeris) -> tuple[float, bool, int]:
            """Burns lie between segments, so the one that goes on from `epoch` is the best."""
            times = segment.epochs - epoch
            return max(times.min(), -times.max(), 0.0), times.max() <= 0, -len(segment)

        return dataclasses.replace(min(segments, key=distance), object=names[0])

    def _of_object(self, names: Sequence[str], is_wanted: Callable[[str], bool]) -> list[Orbit]:
        """Pieces of debris share a name, so objects are told apart by their catalogue numbers."""
        objects: dict[object, list[Orbit]] = {}
        matches: dict[object, int] = {}
        for known, orbit in self._orbits:
            key = known if isinstance(orbit, Ephemeris) or orbit.number is None else orbit.number
            objects.setdefault(key, []).append(orbit)
            matches[key] = max(matches.get(key, 0), sum(map(is_wanted, known)))
        keys = [key for key in objects if not _is_another(objects[key][0], names)]
        best = max((matches[key] for key in keys), default=0)
        keys = [key for key in keys if matches[key] == best]
        if len(keys) == 1 and (best or len(objects) == 1):
            return objects[keys[0]]
        cause = "several objects named" if best else "no object"
        labels = []
        for key, orbits in objects.items():
            name = orbits[0].object if isinstance(orbits[0], Ephemeris) else orbits[0].names[0]
            is_named = isinstance(key, int) and catalogue_number(name) != key
            labels.append(f"{name} ({key})" if is_named else name)
        raise InputError(
            f"{self._file} has {cause} {names[0]!r}; add its name or its number there to --object, "
            f"after a comma. It has {listing(labels)}"
        )


def _is_another(orbit: Orbit, names: Sequence[str]) -> bool:
    """Whether an element set's number or designator shows that it is not of the named object."""
    if isinstance(orbit, Ephemeris) or orbit.number in {*map(catalogue_number, names)} - {None}:
        return False
    # A shorter number may be a station's own label for the object.
    numbers = [name for name in names if len(name) in (5, 6) and catalogue_number(name)]
    wanted, own = (
        {name.upper() for name in each if _DESIGNATOR.fullmatch(name)}
        for each in (names, orbit.names)
    )
    if wanted and own:
        return wanted.isdisjoint(own)
    return bool(numbers) and orbit.number is not None


def listing(names: list[str]) -> str:
    return ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")
