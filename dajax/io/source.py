"""The one place that turns a file's bytes into text, and that names its lines in errors."""

import codecs
import contextlib
import gzip
import io
import math
import re
import unicodedata
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, NamedTuple

import ncompress

from dajax._base.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_LINES = 5_000_000
MAX_LINE_LENGTH = 10_000

_MOST_NOTES = 50
# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP = b"\x1f\x8b"
_COMPRESS = b"\x1f\x9d"
_CONTAINERS = {
    _GZIP: "packed twice; unpack it with `gzip -d`",
    _COMPRESS: "packed twice; unpack it with `gzip -d`",
    b"BZh9": "packed by bzip2; unpack it first",
    b"\xfd7zXZ": "packed by xz; unpack it first",
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save the sheet as CSV",
}
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_STRAY_AS_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
# What a terminal would obey: control codes, and the marks that reorder text.
_CONTROL = re.compile("[\0-\x08\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)


class Line(NamedTuple):
    """A line of a file, or a part of one, that can say where it stands."""

    file: str
    number: int
    text: str

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.file}, line {self.number}: {cause}")

    def check_length(self) -> None:
        if len(self.text) > MAX_LINE_LENGTH:
            raise self.error(f"longer than the limit of {MAX_LINE_LENGTH:,} characters")

    def fields(self, count: int, what: str) -> list[str]:
        """The words of the line, of which `what` needs at least `count`."""
        words = self.text.split()
        if len(words) < count:
            raise self.error(
                f"{what} needs {count} fields and has {len(words)}; the line may be cut off"
            )
        return words

    def real(self, word: str, what: str) -> float:
        """`word` as a finite number. Fortran's D exponent is understood."""
        value = to_number(word)
        if not abs(value) < 1e100:
            raise self.error(f"{what} must be a number, not {quoted(word)}")
        return value

    def integer(self, word: str, what: str) -> int:
        value = to_number(word)
        if not (abs(value) < 1e15 and value.is_integer()):
            raise self.error(f"{what} must be a whole number, not {quoted(word)}")
        return int(value)


@dataclass
class Source:
    """A decoded file, and what its reader has to tell the user about it."""

    name: str
    text: str
    # Each note's count of records, and the line of the first; no count for the file as a whole.
    _notes: dict[str, tuple[int, int]] = field(default_factory=dict)

    def note(self, text: str) -> None:
        """Say something of the whole file, once."""
        self._notes.setdefault(text, (0, 0))

    def tally(self, line: Line, text: str, records: int = 1) -> None:
        """Say something of the record on `line`. The note counts all of which it is said."""
        count, first = self._notes.get(text, (0, line.number))
        self._notes[text] = count + records, min(first, line.number)

    @property
    def notes(self) -> tuple[str, ...]:
        notes = [
            f"{text} ({count} record{'s' * (count > 1)}, from line {first})" if count else text
            for text, (count, first) in self._notes.items()
        ]
        if len(notes) > _MOST_NOTES:
            notes[_MOST_NOTES:] = [f"and {len(notes) - _MOST_NOTES} more notes"]
        return tuple(notes)

    def lines(self, start: int = 1) -> Iterator[Line]:
        """The lines that are not blank, stripped, from line number `start` on."""
        for number, match in enumerate(re.finditer(r"(.*)\n?", self.text), 1):
            if number >= start and (text := match[1].strip()):
                line = Line(self.name, number, text)
                line.check_length()
                yield line

    def find(self, pattern: str) -> Line | None:
        """The first line that starts with `pattern`, in any case, below a title if there is one."""
        head = self.text[:100_000]
        match = re.search(rf"^[ \t]{{0,80}}({pattern}.*)", head, re.MULTILINE | re.IGNORECASE)
        return match and Line(self.name, head.count("\n", 0, match.start()) + 1, match[1].strip())

    def cut_off(self, sign: str) -> InputError:
        """The error for a file that ends early, of which `sign` is the evidence."""
        last = Line(self.name, self.text.rstrip().count("\n") + 1, "")
        return last.error(f"the file is cut off here: {sign}")

    def check_last_number(self, column: Sequence[str]) -> None:
        """Refuse a file that ends inside a number. `column` is the last field of its last rows."""
        if self.text[-1:].isspace() or len(column) < 3:
            return
        *whole, last = (len(re.sub(r"^[^.,]*", "", word.strip())) for word in column[-20:])
        if len(set(whole)) == 1 and last < whole[0]:
            raise self.cut_off(
                f"{quoted(column[-1])} has fewer digits than the numbers above it. "
                "If it is whole, end the line with a line break"
            )


def load(path: str | PathLike[str], limit: int = MAX_BYTES) -> Source:
    """Read a text file, compressed or not, in whichever encoding and line ends it was saved."""
    source = Source(str(path), "")
    text = _decode(_unpack(source.name, limit), source)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").replace("\u00a0", " ").rstrip("\x1a")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path} has more than the limit of {MAX_LINES:,} lines; split it")
    if (nul := text.find("\0")) >= 0:
        line = Line(source.name, text.count("\n", 0, nul) + 1, "")
        raise line.error("a zero byte: this is a binary file, or a damaged one")
    if control := _CONTROL.search(text):
        number = text.count("\n", 0, control.start()) + 1
        source.note(f"control characters, from line {number}, are written out, as in \\x1b")
        text = without_controls(text)
    text = text.replace("\f", " ").replace("\v", " ")
    source.text = _CODE_FENCE.sub("", text) if "```" in text else text
    if not source.text.strip():
        raise InputError(f"{path} is empty")
    return source


def to_number(word: str) -> float:
    """The number that `word` spells, or NaN."""
    try:
        return math.nan if "_" in word else float(word)
    except ValueError:
        try:
            return float(fold(word).replace("d", "e").replace("\u2212", "-"))
        except ValueError:
            return math.nan


def fold(word: str) -> str:
    """A keyword without the differences that typing makes: case, width and outer spaces."""
    return tidy(word).casefold()


def tidy(word: str) -> str:
    """A name in one spelling of its accents and widths, and without control characters."""
    return without_controls(unicodedata.normalize("NFKC", word).strip())


def without_controls(text: str) -> str:
    """The text with each character that a terminal would obey written out as its code."""
    return _CONTROL.sub(lambda control: ascii(control[0])[1:-1], text)


def quoted(text: str) -> str:
    """Text from a file, short and harmless enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _unpack(path: str, limit: int) -> bytes:
    too_large = f"the limit of {limit // 2**20} MiB; split it"
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than {too_large}")
    if data.startswith(_GZIP):
        data = _gunzip(path, data, limit + 1)
    elif data.startswith(_COMPRESS):
        data = _uncompress(path, data, limit + 1)
    if len(data) > limit:
        raise InputError(f"{path} unpacks to more than {too_large}")
    for magic, advice in _CONTAINERS.items():
        if data.startswith(magic):
            raise InputError(f"{path} is {advice}")
    return data


def _gunzip(path: str, data: bytes, most: int) -> bytes:
    try:
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read(most)
    except EOFError:
        raise InputError(f"{path} is cut off: its gzip stream ends early") from None
    except (OSError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}") from None


def _uncompress(path: str, data: bytes, most: int) -> bytes:
    """Unix compress (.Z), stopped once `most` bytes have come out."""

    class Bounded(io.BytesIO):
        def write(self, chunk: Any) -> int:
            if self.tell() >= most:
                raise OverflowError
            return super().write(chunk)

    output = Bounded()
    try:
        with contextlib.suppress(OverflowError):
            ncompress.decompress(data, output)
    except ValueError:
        raise InputError(f"{path} is marked as packed by Unix compress, but is damaged") from None
    return output.getvalue()


def _decode(data: bytes, source: Source) -> str:
    if encoding := _marked_encoding(data):
        try:
            return data.decode(encoding)
        except (UnicodeError, LookupError):
            raise InputError(
                f"{source.name} is marked as {encoding} but does not decode as that: "
                "it is cut off, damaged or wrongly marked. Save it as UTF-8"
            ) from None
    text = data.decode("utf-8", "surrogateescape")
    if not text.isascii() and (stray := _STRAY_BYTE.search(text)):
        number = text.count("\n", 0, stray.start()) + 1
        source.note(f"line {number} is not UTF-8, and was read as Windows-1252")
        text = text.translate(_STRAY_AS_WINDOWS)
    return text


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that the bytes themselves show, unless that is UTF-8."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even = data[0:40:2]
    odd = data[1:40:2]
    if len(data) >= 40 and all(even) and not any(odd):
        return "utf-16-le"
    if len(data) >= 40 and all(odd) and not any(even):
        return "utf-16-be"
    declared = _DECLARED_ENCODING.match(data[:200])
    # Editors re-save XML as UTF-8 and leave "UTF-16" in its declaration.
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return None
