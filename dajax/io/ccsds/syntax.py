"""The two encodings of the CCSDS navigation messages, read into one stream of entries.

The Consultative Committee for Space Data Systems (CCSDS) defines each message in keyword = value
notation (KVN) and in XML. Here XML is translated into the entries that the same message has in KVN,
so the reader of a message never sees which encoding the file has.
"""

import contextlib
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

from lxml import etree

from dajax._base.errors import InputError
from dajax.io.source import MAX_LINES, Line, Source, fold, quoted, without_controls

MAX_DEPTH = 32
STATE = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
COVARIANCE = tuple(f"C{a}_{b}" for i, a in enumerate(STATE) for b in STATE[: i + 1])

# A keyword in capitals, and a line whose text is its value. A line without a keyword, such as
# META_START or a row of numbers, has the keyword "".
Entry = tuple[str, Line]

_MESSAGES = ("OPM", "OMM", "OEM", "OCM", "TDM", "APM", "AEM", "ACM", "CDM", "RDM")
# These messages have blocks of metadata and rows of data. The others are lists of keywords.
_SEGMENTED = ("OEM", "TDM")
_ACCELERATION = ("X_DDOT", "Y_DDOT", "Z_DDOT")
# KVN writes no unit in a row of data, so a unit that XML states must be the standard's.
_ROW_UNITS = {"ANGLE_1": "deg", "ANGLE_2": "deg", "RHUMIDITY": "%"}


def signature(message: str) -> str:
    """The pattern for the line that begins a message, such as an "OEM", in either encoding."""
    return rf"(CCSDS_{message}_VERS\s*=|(<.*)?<(\w+:)?{message}(?![\w-]))"


def is_xml(first: Line) -> bool:
    """Whether the message that begins on this line is in XML."""
    return first.text.startswith("<")


def read_entries(source: Source, first: Line, message: str) -> Iterator[Entry]:
    """Read the entries of all messages of one type, in either encoding.

    Args:
        source: The file.
        first: The line on which the first message begins.
        message: The type of message, such as "OEM".

    Yields:
        The entries, but for user-defined ones. Each message begins with its version, under a
        keyword such as CCSDS_OEM_VERS. A value may end in a unit, as in "7000 [km]".
    """
    entries = _xml_entries(source, message) if is_xml(first) else _kvn_entries(source, first)
    return (entry for entry in entries if not entry[0].startswith("USER_DEFINED"))


def unit_of(key: str) -> str:
    """The standard unit of a component of a state, or of its covariance."""
    length = "km**2" if key.startswith("C") else "km"
    return length + ("", "/s", "/s**2")[key.count("DOT")]


def check_unit(line: Line, key: str, written: str | None, unit: str | None) -> None:
    """Refuse a unit that is written and differs from the standard's `unit`."""
    if written and unit and fold(written) != unit:
        raise line.error(f"{key} is in {quoted(written)}, and the standard allows only {unit}")


def dated_words(line: Line) -> list[str]:
    """Split a line that starts with a date, which may have a space in place of its T."""
    return re.sub(r"^(\S+)\s+(?=\d\d?:)", r"\1T", line.text).split()


def _kvn_entries(source: Source, first: Line) -> Iterator[Entry]:
    """Split each line of KVN into its keyword and its value."""
    for line in source.lines(first.number):
        key, equals, value = line.text.partition("=")
        if line.text[:7].upper() == "COMMENT":
            yield "COMMENT", line._replace(text=line.text[7:].strip())
        elif equals:
            yield fold(key).upper(), line._replace(text=value.strip())
        else:
            yield "", line


def _xml_entries(source: Source, message: str) -> Iterator[Entry]:
    """Find the messages of one type in an XML document, and translate each."""
    pending = [_parse_xml(source)]
    while pending:
        element = pending.pop()
        name = _name(element.tag)
        line = _line(source, element)
        if name == message:
            version = _attribute(element, "version")
            yield f"CCSDS_{message}_VERS", line._replace(text=version)
            yield from (_segments if message in _SEGMENTED else _leaves)(source, element)
        elif name in _MESSAGES:
            source.note_record(line, f"only the {message} is read, and not the {name}")
        else:
            pending += reversed(element)


def _leaves(source: Source, parent: Any) -> Iterator[Entry]:
    """Translate each element within `parent` that has a value. Its unit goes after the value."""
    for element in parent.iterdescendants():
        line = _line(source, element)
        if line.text and not len(element):
            unit = _attribute(element, "units")
            yield _name(element.tag), line._replace(text=f"{line.text} [{unit}]") if unit else line


def _segments(source: Source, message: Any) -> Iterator[Entry]:
    """Translate each segment of a message into a block of metadata and its rows of data."""
    for segment in _named(message, "SEGMENT"):
        metadata = (entry for one in _named(segment, "METADATA") for entry in _leaves(source, one))
        yield from _block("META", _line(source, segment), metadata)
        for record in itertools.chain.from_iterable(_named(segment, "DATA")):
            yield from _data_entries(source, record)


def _named(parent: Any, name: str) -> Iterator[Any]:
    """Find the outermost elements of one name within `parent`."""
    for element in parent:
        if _name(element.tag) == name:
            yield element
        elif len(element):
            yield from _named(element, name)


def _block(name: str, line: Line, entries: Iterable[Entry]) -> list[Entry]:
    """Put entries between the lines that start and stop a block of KVN."""
    start = line._replace(text=f"{name}_START")
    stop = line._replace(text=f"{name}_STOP")
    return [("", start), *entries, ("", stop)]


def _data_entries(source: Source, record: Any) -> list[Entry]:
    """Translate an observation, a state or a covariance, each of which KVN writes as a row."""
    name = _name(record.tag)
    start = _line(source, record)
    if name == "COMMENT" or name.endswith(("PARAMETERS", "ELEMENTS")):
        return []
    values: dict[str, Line] = {}
    for element in record:
        key = _name(element.tag)
        line = _line(source, element)
        if written := _attribute(element, "units"):
            is_state = key in STATE + _ACCELERATION + COVARIANCE
            check_unit(line, key, written, unit_of(key) if is_state else _ROW_UNITS.get(key))
        if key in values:
            raise line.error(f"{key} is given twice")
        if key not in ("COMMENT", "USER_DEFINED"):
            values[key] = line

    def row(*keys: str) -> Line:
        for key in keys:
            if key not in values or not values[key].text:
                raise start.error(f"the element that starts here lacks {key}")
        return start._replace(text=" ".join(values[key].text for key in keys))

    if name == "OBSERVATION":
        return _block("DATA", start, [(key, row("EPOCH", key)) for key in values if key != "EPOCH"])
    if name == "STATEVECTOR":
        return [("", row("EPOCH", *STATE, *(key for key in _ACCELERATION if key in values)))]
    if name == "COVARIANCEMATRIX":
        labels = [(key, values[key]) for key in ("EPOCH", "COV_REF_FRAME") if key in values]
        return _block("COVARIANCE", start, [*labels, ("", row(*COVARIANCE))])
    raise start.error(f"<{name.lower()[:40]}> is not a kind of CCSDS data")


def _parse_xml(source: Source) -> Any:
    """Parse a document and return its root. No entity is resolved, and nothing is fetched."""
    text = source.text
    if text.count("<") > MAX_LINES:
        raise InputError(f"{source.name} has more than the limit of {MAX_LINES:,} tags; split it")
    if doctype := re.search("<!DOCTYPE", text):
        line = Line(source.name, text.count("\n", 0, doctype.start()) + 1, "")
        raise line.error("a DOCTYPE, which dajax refuses because it can define entities")
    # Blank lines replace a title, and the declaration, whose encoding is often stale after editing.
    start = re.search(r"^[ \t]{0,80}(<\?xml[^>]*>|(?=<))", text, re.MULTILINE | re.IGNORECASE)
    end = start.end() if start else 0
    data = ("\n" * text.count("\n", 0, end) + text[end:]).encode(errors="replace")
    # Recovery lets an undeclared namespace prefix pass. Every fatal error is still raised below.
    parser = etree.XMLParser(
        resolve_entities=False, remove_comments=True, remove_pis=True, recover=True
    )
    root = None
    with contextlib.suppress(etree.XMLSyntaxError):
        root = etree.fromstring(data, parser)
    too_deep: Any = [] if root is None else root.xpath("/*" * (MAX_DEPTH + 1))
    if too_deep:
        cause = f"XML nested deeper than the limit of {MAX_DEPTH} elements"
        raise _line(source, too_deep[0]).error(cause)
    for error in parser.error_log.filter_from_fatals():
        if error.type_name == "ERR_TAG_NOT_FINISHED" or not text.rstrip().endswith(">"):
            raise source.cut_off("its XML elements are not closed")
        cause = without_controls(error.message.strip()[:200])
        raise Line(source.name, error.line, "").error(f"not well-formed XML: {cause}")
    if root is None:
        raise source.cut_off("its XML has no element")
    return root


@functools.lru_cache(maxsize=1024)
def _name(tag: str) -> str:
    """An element's name in capitals, without its namespace."""
    return re.split("[}:]", tag)[-1].upper()


def _line(source: Source, element: Any) -> Line:
    """The line of an element, with the element's own text."""
    text = " ".join((element.text or "").split())
    # A character reference can spell a control character that the file's text does not have.
    return Line(source.name, element.sourceline, without_controls(text))


def _attribute(element: Any, name: str) -> str:
    """The value of an attribute, whose name may be in any letter case, or an empty string."""
    for key, value in element.items():
        if key.lower() == name:
            return value
    return ""
