"""The layout that the navigation messages of the CCSDS share: segments of metadata and data.

The Consultative Committee for Space Data Systems (CCSDS) gives each message two encodings: keyword
= value notation (KVN) and XML. Both are read into one form here.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

from dajax.astro.geometry.frames import FROZEN_AT, OF_DATE, known_frame
from dajax.io.ccsds.xml_tree import Element, parse_xml
from dajax.io.contents import declared_scale, to_epochs
from dajax.io.source import Line, Source, fold, quoted

STATE = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
COVARIANCE = tuple(f"C{a}_{b}" for i, a in enumerate(STATE) for b in STATE[: i + 1])

# A keyword and its value. A line of bare numbers has the keyword "".
Entry = tuple[str, Line]

_CLOSES = {
    "META_STOP": "META_START",
    "DATA_STOP": "DATA_START",
    "COVARIANCE_STOP": "COVARIANCE_START",
}
_MESSAGES = ("OPM", "OMM", "OEM", "OCM", "TDM", "APM", "AEM", "ACM", "CDM", "RDM")
# XML may state the unit of these observations, and it must be the one that KVN implies.
_UNITS = {"ANGLE_1": "deg", "ANGLE_2": "deg", "RHUMIDITY": "%", "MAN_DURATION": "s"}
_UNITS |= dict.fromkeys(("MAN_DV_1", "MAN_DV_2", "MAN_DV_3"), "km/s")


def signature(message: str) -> str:
    return rf"(CCSDS_{message}_VERS\s*=|(<.*)?<(\w+:)?{message}(?![\w-]))"


@dataclass
class Segment:
    """Metadata and the data that they describe. XML is put in the form that KVN has."""

    start: Line
    metadata: dict[str, Line] = field(default_factory=dict)
    data: list[Entry] = field(default_factory=list)
    covariances: list[Entry] = field(default_factory=list)

    def declare(self, key: str, value: Line) -> None:
        if key in self.metadata and self.metadata[key].text != value.text:
            raise value.error(f"{key} was given another value on line {self.metadata[key].number}")
        if value.text:
            self.metadata[key] = value

    def require(self, key: str) -> Line:
        if key not in self.metadata:
            raise self.start.error(f"the segment that starts here lacks {key}")
        return self.metadata[key]

    def word(self, key: str, default: str = "", among: Collection[str] = ()) -> str:
        """A value in capitals, which must be one of `among` if any are given."""
        if key not in self.metadata:
            return default
        line = self.metadata[key]
        word = fold(line.text).upper()
        if among and word not in among:
            raise line.error(f"{key} is {quoted(line.text)}; use one of {', '.join(among)}")
        return word

    def real(self, key: str, unit: str | None = None) -> float:
        """A number, or 0. It may be followed by its [unit], which must be the standard's."""
        if key not in self.metadata:
            return 0.0
        line = self.metadata[key]
        number, _, written = line.text.partition("[")
        _check_unit(line, key, written.rstrip("]"), unit)
        return line.real(number, key)

    @property
    def scale(self) -> str:
        line = self.require("TIME_SYSTEM")
        return declared_scale(line, line.text)

    @property
    def orbit(self) -> dict[str, Any]:
        """The object, frame and centre of an orbit message, as `Ephemeris` takes them."""
        frame = self.require("REF_FRAME").text.upper()
        name = self.require("OBJECT_NAME").text
        if known_frame(frame) in OF_DATE and (date := self.metadata.get("REF_FRAME_EPOCH")):
            to_epochs([date], [date.text], "TT")
            frame += FROZEN_AT + date.text.upper()
        known = self.word("OBJECT_ID", "UNKNOWN") not in ("UNKNOWN", fold(name).upper())
        return {
            "object": name,
            "object_id": self.metadata["OBJECT_ID"].text if known else None,
            "frame": frame,
            "center": self.require("CENTER_NAME").text.upper(),
        }

    def note_unknown(self, source: Source, keywords: str) -> None:
        """Note the metadata outside the pattern `keywords`: a misspelt one leaves a default."""
        for key, line in self.metadata.items():
            if not re.fullmatch(keywords, key, re.VERBOSE):
                text = f"{quoted(key)} is not a keyword of the standard, and is not used"
                source.tally(line, text, max(len(self.data), 1))


def unit_of(key: str) -> str:
    """The unit of a component of a state, or of its covariance."""
    length = "km**2" if key.startswith("C") else "km"
    return length + ("", "/s", "/s**2")[key.count("DOT")]


def read_segments(source: Source, first: Line, message: str) -> tuple[str | None, list[Segment]]:
    """The version and the segments of a message whose signature is on the line `first`."""
    if first.text.startswith("<"):
        document = parse_xml(source)
        roots = list(document.descendants(message))
        for other in _MESSAGES:
            for element in document.descendants(other) if other != message else ():
                source.tally(element.line, f"only the {message} is read, and not the {other}")
        segments = [_from_xml(s) for root in roots for s in root.descendants("SEGMENT")]
        return roots[0].attributes.get("version") if roots else None, segments
    version = first.text.partition("=")[2].strip()
    return version, _flat(source, first) if message == "OPM" else _from_kvn(source, first)


def _entries(source: Source, first: Line) -> Iterator[Entry]:
    for line in source.lines(first.number + 1):
        if line.text[:7].upper() != "COMMENT":
            key, equals, value = line.text.partition("=")
            yield (fold(key).upper(), line._replace(text=value.strip())) if equals else ("", line)


def _flat(source: Source, first: Line) -> list[Segment]:
    segment = Segment(first)
    for key, line in _entries(source, first):
        if key.startswith("MAN_"):
            segment.data.append((key, line))
        elif key.startswith("USER_DEFINED"):
            continue
        elif key:
            segment.declare(key, line)
        elif line.text.upper() not in ("META_START", "META_STOP"):
            raise line.error(f"expected KEYWORD = value, not {quoted(line.text)}")
    return [segment]


def _from_kvn(source: Source, first: Line) -> list[Segment]:
    segments: list[Segment] = []
    block = None
    in_header = True
    for key, line in _entries(source, first):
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
            in_header = True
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
            entries = segment.covariances if block == "COVARIANCE_START" else segment.data
            entries.append((key, line))
    if block:
        raise source.cut_off(f"{block} has no {block.replace('START', 'STOP')}")
    if segments and not segments[-1].data:
        raise source.cut_off("the last segment has no data")
    return segments


def _from_xml(element: Element) -> Segment:
    segment = Segment(element.line)
    for metadata in element.descendants("METADATA"):
        for key, line in _leaves(metadata).items():
            segment.declare(key, line)
    for record in (child for data in element.descendants("DATA") for child in data.children):
        if record.tag == "USERDEFINEDPARAMETERS":
            continue
        leaves = _leaves(record)
        if record.tag == "OBSERVATION":
            keys = [key for key in leaves if key != "EPOCH"]
            segment.data += [(key, _joined(record, leaves, ("EPOCH", key))) for key in keys]
        elif record.tag == "STATEVECTOR":
            extra = [key for key in ("X_DDOT", "Y_DDOT", "Z_DDOT") if key in leaves]
            segment.data.append(("", _joined(record, leaves, ("EPOCH", *STATE, *extra))))
        elif record.tag == "COVARIANCEMATRIX":
            segment.covariances += [
                (k, leaves[k]) for k in ("EPOCH", "COV_REF_FRAME") if k in leaves
            ]
            segment.covariances.append(("", _joined(record, leaves, COVARIANCE)))
        elif record.tag == "MANEUVERPARAMETERS":
            segment.data += leaves.items()
        elif record.tag == "SPACECRAFTPARAMETERS":
            segment.metadata |= leaves
        elif record.tag != "COMMENT" and not record.tag.endswith(("PARAMETERS", "ELEMENTS")):
            raise record.line.error(f"<{record.tag.lower()[:40]}> is not a kind of CCSDS data")
    return segment


def _leaves(element: Element) -> dict[str, Line]:
    leaves = {}
    for child in element.children:
        if re.fullmatch(r"C?[XYZ](_DD?OT)?(_[XYZ](_DOT)?)?", child.tag):
            _check_unit(child.line, child.tag, child.attributes.get("units"), unit_of(child.tag))
        _check_unit(child.line, child.tag, child.attributes.get("units"), _UNITS.get(child.tag))
        if child.tag in leaves:
            raise child.line.error(f"{child.tag} is given twice")
        if child.tag not in ("COMMENT", "USER_DEFINED"):
            leaves[child.tag] = child.line
    return leaves


def _joined(element: Element, leaves: dict[str, Line], keys: Collection[str]) -> Line:
    for key in keys:
        if key not in leaves or not leaves[key].text:
            raise element.line.error(f"the element that starts here lacks {key}")
    return element.line._replace(text=" ".join(leaves[key].text for key in keys))


def _check_unit(line: Line, key: str, written: str | None, unit: str | None) -> None:
    if written and unit and fold(written) != unit:
        raise line.error(f"{key} is in {quoted(written)}, and the standard allows only {unit}")


def dated_words(line: Line) -> list[str]:
    """The words of a line that starts with a date, which may have a space in place of its T."""
    return re.sub(r"^(\S+)\s+(?=\d\d?:)", r"\1T", line.text).split()
