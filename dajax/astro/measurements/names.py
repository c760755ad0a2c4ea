"""Recognising one object under the different names and numbers that files give it."""

import dataclasses
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

from dajax._base.errors import InputError

# The name of an object or a station that neither the file nor the user names.
UNNAMED = "unnamed"

_MOST_LISTED = 150
# Laser ranging files name these satellites by a word, and SP3 files by a code.
_SP3_CODES = {"l51": "lageos1", "l52": "lageos2", "l53": "etalon1", "l54": "etalon2"}


@runtime_checkable
class RecordFile(Protocol):
    """The members of `io.Contents` that are needed to choose an object's records."""

    @property
    def series(self) -> Sequence[Any]: ...

    @property
    def objects(self) -> Sequence[str]: ...

    @property
    def aliases(self) -> Mapping[str, str]: ...


class ObjectNames:
    """All the names of one object in some files. `name in names` tests any other spelling.

    Args:
        wanted: The user's names for the object. There may be none if the files hold one object.
        files: The files.
        elsewhere: Names from another source, such as a catalogue. If one wanted name is in the
            files, the others may be among these.

    Attributes:
        names: The object's names as the files spell them, and then `UNNAMED`, since records without
            a name are taken to be the object's. Results carry the first.
        other_names: The user's names, and the aliases that the files give, such as its number.
    """

    def __init__(
        self, wanted: Sequence[str], files: Sequence[RecordFile], elsewhere: Iterable[str] = ()
    ) -> None:
        aliases = {spelling(k): spelling(v) for file in files for k, v in file.aliases.items()}
        self._aliases = _SP3_CODES | aliases
        named = list(dict.fromkeys(x for file in files for x in file.objects if x != UNNAMED))
        known = set(map(self._identity, named))
        if not wanted and len(known) > 1:
            raise InputError(
                f"the files have several objects; choose one with --object: {listing(named)}",
                advice="(In Python, the keyword is `object`.)",
            )
        matches = [x for name in wanted for x in named if self._identity(x) == self._identity(name)]
        if matches:
            known.update(map(self._identity, elsewhere))
        for name in wanted:
            if named and self._identity(name) not in known:
                raise InputError(
                    f"no object {name!r:.60} in the files, which have {listing(named)}"
                )
        # A word goes before an SP3 code, since a laser target's centre of mass is known by it.
        matches = sorted(matches or named, key=lambda name: spelling(name) in _SP3_CODES)
        self._identities = set(map(self._identity, [*matches, *wanted]))
        self.names = [*(matches or wanted), UNNAMED]
        own = [k for file in files for k, name in file.aliases.items() if name in self.names]
        self.other_names = [*wanted, *own]

    def __contains__(self, name: str) -> bool:
        return self._identity(name) in self._identities

    def records_in(self, file: RecordFile) -> list[Any]:
        """Collect the object's records in one of the files, all under its first name."""
        own = [series for series in file.series if series.object in self.names]
        return [dataclasses.replace(series, object=self.names[0]) for series in own]

    def _identity(self, name: str) -> str:
        """Reduce a name to a form that all the known names of its object share."""
        return self._aliases.get(spelling(name), spelling(name))


def spelling(name: str) -> str:
    """Reduce a name to its letters and digits in lower case, for comparison."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def listing(names: Sequence[str]) -> str:
    """Join names with commas for a message, and cut a very long list short."""
    return ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")
