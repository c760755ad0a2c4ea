"""The segments of CCSDS messages: metadata by keyword, and the data that they describe."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from dajax.astro.geometry.frames import FROZEN_AT, OF_DATE, known_frame
from dajax.io.ccsds.syntax import Entry, check_unit, is_xml, read_entries
from dajax.io.collector import declared_scale, to_epoch
from dajax.io.source import Line, Source, fold, quoted

# The line that closes each block, and the line that opens it.
_CLOSES = {
    "META_STOP": "META_START",
    "DATA_STOP": "DATA_START",
    "COVARIANCE_STOP": "COVARIANCE_START",
}


@dataclass
class Segment:
    """The metadata of one part of a message, and the entries of data that they describe."""

    start: Line
    metadata: dict[str, Line] = field(default_factory=dict)
    data: list[Entry] = field(default_factory=list)
    covariances: list[Entry] = field(default_factory=list)

    def declare(self, key: str, value: Line) -> None:
        """Store a keyword's value. A keyword may be repeated only with the same value."""
        if key in self.metadata and self.metadata[key].text != value.text:
            raise value.error(f"{key} was given another value on line {self.metadata[key].number}")
        if value.text:
            self.metadata[key] = value

    def require(self, key: str) -> Line:
        """Give the value of a keyword that must be present."""
        if key not in self.metadata:
            raise self.start.error(f"the segment that starts here lacks {key}")
        return self.metadata[key]

    def word(self, key: str, default: str = "", among: Collection[str] = ()) -> str:
        """Give a keyword's value in capitals. If `among` lists choices, it must be one."""
        if key not in self.metadata:
            return default
        line = self.metadata[key]
        word = fold(line.text).upper()
        if among and word not in among:
            raise line.error(f"{key} is {quoted(line.text)}; use one of {', '.join(among)}")
        return word

    def real(self, key: str, unit: str | None = None) -> float:
        """Give a keyword's number, or 0 if it is absent. A unit after it must be `unit`."""
        if key not in self.metadata:
            return 0.0
        line = self.metadata[key]
        number, _, written = line.text.partition("[")
        check_unit(line, key, written.rstrip("]"), unit)
        return line.real(number, key)

    @property
    def scale(self) -> str:
        """The standard name of the segment's time scale."""
        line = self.require("TIME_SYSTEM")
        return declared_scale(line, line.text)

    @property
    def orbit(self) -> dict[str, Any]:
        """The object, frame and centre of an orbit message, as `Ephemeris` takes them."""
        frame = self.require("REF_FRAME").text.upper()
        name = self.require("OBJECT_NAME").text
        date = self.metadata.get("REF_FRAME_EPOCH")
        if date and known_frame(frame) in OF_DATE:
            to_epoch(date, "TT")  # this checks the date while its line is known
            frame += FROZEN_AT + date.text.upper()
        known = self.word("OBJECT_ID", "UNKNOWN") not in ("UNKNOWN", fold(name).upper())
        return {
            "object": name,
            "object_id": self.metadata["OBJECT_ID"].text if known else None,
            "frame": frame,
            "center": self.require("CENTER_NAME").text.upper(),
        }

    def note_unknown(self, source: Source, keywords: str) -> None:
        """Note keywords that do not match `keywords`, since a misspelt one leaves a default."""
        for key, line in self.metadata.items():
            if not re.fullmatch(keywords, key, re.VERBOSE):
                text = f"{quoted(key)} is not a keyword of the standard, and is not used"
                source.note_record(line, text, max(len(self.data), 1))


def read_segments(source: Source, first: Line, message: str) -> tuple[str | None, list[Segment]]:
    """Read the version and the segments of a TDM or an OEM that begins on the line `first`."""
    entries = read_entries(source, first, message)
    _, version = next(entries, ("", first))
    segments: list[Segment] = []
    block = None  # the _START line of the block that is open
    in_header = True
    for key, line in entries:
        if key == "COMMENT":
            continue
        marker = "" if key else line.text.upper()
        if marker in _CLOSES.values():
            if block or (in_header and marker != "META_START"):
                expected = block.replace("START", "STOP") if block else "META_START"
                raise line.error(f"{marker} comes where {expected} was expected")
            block = marker
            in_header = False
            if marker == "META_START":
                segments.append(Segment(line))
        elif marker in _CLOSES:
            if block != _CLOSES[marker]:
                raise line.error(f"{marker} has no {_CLOSES[marker]} before it")
            block = None
        elif key.startswith("CCSDS_") and not block:
            in_header = True  # another message follows in the same file
        elif not key and (in_header or block == "META_START"):
            raise line.error(f"expected KEYWORD = value, not {quoted(line.text)}")
        elif block == "META_START":
            segments[-1].declare(key, line)
        elif not in_header:
            if key and not block:
                raise line.error(
                    f"{quoted(key)} stands outside any block; a _START line is missing"
                )
            segment = segments[-1]
            target = segment.covariances if block == "COVARIANCE_START" else segment.data
            target.append((key, line))
    if block:
        raise source.cut_off(f"{block} has no {block.replace('START', 'STOP')}")
    if segments and not segments[-1].data and not is_xml(first):
        raise source.cut_off("the last segment has no data")
    return version.text or None, segments
