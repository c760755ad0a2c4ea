"""The description that each reader gives of its format, for the registry in `registry`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from dajax.astro.measurements.records import Refraction
from dajax.io.source import Line, Source


class Hints(NamedTuple):
    """The keyword arguments of the functions in `reading`, which supply what a file leaves out."""

    object: str | None = None
    station: str | None = None
    time_scale: str | None = None
    frame: str | None = None
    round_trip: bool | None = None
    refraction: Refraction | None = None
    degree: int | None = None
    tide_system: str | None = None


class DataKind(NamedTuple):
    """A kind of data that files hold. All formats of one kind are parsed into the same type.

    Attributes:
        name: What the data are called in messages.
        advice: Tells a user who gave such a file to the wrong reader where it belongs.
        describe: Summarises a parsed file, as the facts that `dajax inspect` prints.
    """

    name: str
    advice: str
    describe: Callable[[Any], dict[str, Any]]


class FileFormat(NamedTuple):
    """A format that dajax reads.

    Attributes:
        name: What the format is called in messages.
        kind: The kind of data that it holds.
        signature: A regular expression for the start of the line that identifies its files. A
            format without such a line gives a function that finds its header, or returns None.
        parse: Reads a file, given the line that identified it.
    """

    name: str
    kind: DataKind
    signature: str | Callable[[Source], Line | None]
    parse: Callable[[Source, Line, Hints], Any]
