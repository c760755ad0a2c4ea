"""XML as a small tree whose elements know their lines, read without entities or deep nesting."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.sax import ContentHandler, SAXParseException

import defusedxml
import defusedxml.sax

from dajax._base.errors import InputError
from dajax.io.source import MAX_LINES, Line, Source

MAX_DEPTH = 32


@dataclass(slots=True)
class Element:
    """`tag` is in capitals, without its namespace. `line.text` is the element's own text."""

    tag: str
    attributes: dict[str, str]
    line: Line
    children: list["Element"] = field(default_factory=list)

    def descendants(self, tag: str) -> Iterator["Element"]:
        for child in self.children:
            if child.tag == tag:
                yield child
            else:
                yield from child.descendants(tag)


def parse_xml(source: Source) -> Element:
    """A nameless element whose child is the document's root."""
    if source.text.count("<") > MAX_LINES:
        raise InputError(f"{source.name} has more than the limit of {MAX_LINES:,} tags; split it")
    # The text is decoded already, so the declaration goes, with any title above it.
    start = re.search(r"^[ \t]{0,80}(<\?xml[^>]*>|(?=<))", source.text, re.MULTILINE | re.I)
    end = start.end() if start else 0
    text = "\n" * source.text.count("\n", 0, end) + source.text[end:]
    builder = _Builder(source.name)
    try:
        defusedxml.sax.parseString(text.encode(errors="replace"), builder, forbid_dtd=True)
    except SAXParseException as error:
        if error.getMessage() in ("no element found", "unclosed token"):
            raise source.cut_off("its XML elements are not closed") from None
        line = Line(source.name, error.getLineNumber() or 1, "")
        raise line.error(f"not well-formed XML: {error.getMessage()}") from None
    except defusedxml.DefusedXmlException:
        raise builder.here().error("a DOCTYPE or an entity, which dajax refuses") from None
    return builder.open[0]


class _Builder(ContentHandler):
    def __init__(self, file: str) -> None:
        super().__init__()
        self.open = [Element("", {}, Line(file, 1, ""))]
        self.text: list[str] = []
        self.locator: Any = None

    def here(self) -> Line:
        return self.open[0].line._replace(number=self.locator.getLineNumber())

    def setDocumentLocator(self, locator: Any) -> None:
        self.locator = locator

    def startElement(self, name: str, attrs: Any) -> None:
        if len(self.open) > MAX_DEPTH:
            raise self.here().error(f"XML nested deeper than the limit of {MAX_DEPTH} elements")
        attributes = {key.lower(): value for key, value in attrs.items()}
        element = Element(name.rpartition(":")[2].upper(), attributes, self.here())
        self.open[-1].children.append(element)
        self.open.append(element)
        self.text = []

    def characters(self, content: str) -> None:
        self.text.append(content)

    def endElement(self, name: str) -> None:
        element = self.open.pop()
        element.line = element.line._replace(text=" ".join("".join(self.text).split()))
        self.text = []
