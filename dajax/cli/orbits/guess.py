"""The `guess` setting: one state, a file of states or positions, or a file of element sets."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dajax import io
from dajax._base.errors import InputError
from dajax.astro import Ephemeris, Epoch
from dajax.cli.orbits.notes import Notes
from dajax.cli.orbits.settings import Guess
from dajax.io.element_sets import ElementSet, read_element_sets

_MOST_LISTED = 150


class GuessSource:
    """The orbits that the setting offers. `objects` has all the names of each of their objects."""

    def __init__(self, guess: Guess, notes: Notes) -> None:
        self._file, self._notes = guess.file, notes
        self.files: dict[Path, io.Contents] = {}
        self._orbits: list[tuple[tuple[str, ...], Ephemeris | ElementSet]]
        if guess.file is None:
            epochs = Epoch.parse([str(guess.epoch)], guess.time_scale)
            position, velocity = np.array([guess.position]), np.array([guess.velocity])
            self._orbits = [((), Ephemeris("guess", epochs, position, velocity, frame=guess.frame))]
        elif sets := read_element_sets(guess.file):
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

    def near(self, epoch: Epoch, name: str, is_wanted: Callable[[str], bool]) -> Ephemeris:
        """The orbit of the wanted object, or of the only one, under `name`."""
        orbits = [orbit for names, orbit in self._orbits if any(map(is_wanted, names))]
        if not orbits and len(self.objects) > 1 and not set.intersection(*map(set, self.objects)):
            raise InputError(
                f"{self._file} has no object {name!r}; add its name there to --object, after a "
                f"comma. It has {listing([names[0] for names in self.objects])}"
            )
        orbits = orbits or [orbit for _, orbit in self._orbits]
        if sets := [orbit for orbit in orbits if isinstance(orbit, ElementSet)]:
            nearest = min(sets, key=lambda one: abs(one.epoch - epoch))
            days = abs(nearest.epoch - epoch) / 86400
            self._notes.add(
                f"the guess is the element set of {nearest.names[0]} at "
                f"{nearest.epoch.iso(digits=0)} UTC, carried {days:.1f} days by SGP4"
            )
            orbits = [nearest.propagate(epoch)]
        longest = max((orbit for orbit in orbits if isinstance(orbit, Ephemeris)), key=len)
        return dataclasses.replace(longest, object=name)


def listing(names: list[str]) -> str:
    return ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")
