"""The one place that turns a file's bytes into text, and that names its lines in errors."""

import bz2
import contextlib
import gzip
import io
import lzma
import math
import os
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import ncompress
from charset_normalizer.utils import any_specified_encoding

from dajax._base.errors import InputError, Note

MAX_BYTES = 256 * 2**20
MAX_LINES = 5_000_000
MAX_LINE_LENGTH = 10_000
# A format is recognised from this many characters at the start of a file.
HEAD_LENGTH = 100_000

_MOST_NOTES = 50
_ENCODINGS = ("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252")
# A terminal would obey these characters: control codes, and the marks that reorder text.
_CONTROL = re.compile("[\0-\x08\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)


class Line(NamedTuple):
    """A line of a file, or a part of one, with the file name and line number for errors."""

    file: str
    number: int
    text: str

    def error(self, cause: str) -> InputError:
        """Make an error that names this line."""
        return InputError(f"{self.file}, line {self.number}: {cause}")

    def check_length(self) -> None:
        """Refuse a line that is longer than the limit."""
        if len(self.text) > MAX_LINE_LENGTH:
            raise self.error(f"longer than the limit of {MAX_LINE_LENGTH:,} characters")

    def fields(self, count: int, what: str) -> list[str]:
        """Split the line into at least `count` words. `what` names the record in an error."""
        words = self.text.split()
        if len(words) < count:
            raise self.error(
                f"{what} needs {count} fields and has {len(words)}; the line may be cut off"
            )
        return words

    def real(self, word: str, what: str) -> float:
        """Convert a word to a finite number. `what` names the quantity in an error."""
        value = to_number(word)
        if not abs(value) < 1e100:
            raise self.error(f"{what} must be a number, not {quoted(word)}")
        return value

    def integer(self, word: str, what: str) -> int:
        """Convert a word to a whole number. `what` names the quantity in an error."""
        value = to_number(word)
        if not (abs(value) < 1e15 and value.is_integer()):
            raise self.error(f"{what} must be a whole number, not {quoted(word)}")
        return int(value)


@dataclass
class Source:
    """The text of a file, and the notes that its reader has for the user."""

    name: str
    text: str
    # Each note maps to its count of records (0 for the whole file) and the line of the first.
    _notes: dict[str, tuple[int, int]] = field(default_factory=dict)

    def note(self, text: str) -> None:
        """Add a note about the whole file. A repeated note is kept once."""
        self._notes.setdefault(text, (0, 0))

    def note_record(self, line: Line, text: str, records: int = 1) -> None:
        """Add a note about the record on `line`. A repeated note counts its records."""
        count, first = self._notes.get(text, (0, line.number))
        self._notes[text] = count + records, min(first, line.number)

    @property
    def notes(self) -> tuple[Note, ...]:
        """The notes so far. One about records gives their count and the line of the first."""
        notes = []
        for text, (count, first) in self._notes.items():
            if count:
                where = f"{count} record{'s' * (count > 1)}, from line {first}"
                notes.append(Note(f"{text} ({where})", "file_records"))
            else:
                notes.append(text if isinstance(text, Note) else Note(text, "file"))
        if len(notes) > _MOST_NOTES:
            notes[_MOST_NOTES:] = [Note(f"and {len(notes) - _MOST_NOTES} more notes", "file")]
        return tuple(notes)

    def lines(self, start: int = 1) -> Iterator[Line]:
        """Yield the stripped lines that are not blank, from line number `start` on."""
        for number, match in enumerate(re.finditer(r"(.*)\n?", self.text), 1):
            if number >= start and (text := match[1].strip()):
                line = Line(self.name, number, text)
                line.check_length()
                yield line

    def find(self, pattern: str) -> Line | None:
        """Find the first line near the top that starts with `pattern`, in any letter case."""
        head = self.text[:HEAD_LENGTH]
        match = re.search(rf"^[ \t]{{0,80}}({pattern}.*)", head, re.MULTILINE | re.IGNORECASE)
        return match and Line(self.name, head.count("\n", 0, match.start()) + 1, match[1].strip())

    def cut_off(self, sign: str) -> InputError:
        """Make the error for a file that ends early. `sign` is the evidence for that."""
        last = Line(self.name, self.text.rstrip().count("\n") + 1, "")
        return last.error(f"the file is cut off here: {sign}")

    def check_last_number(self, column: Sequence[str]) -> None:
        """Refuse a file that ends inside a number. `column` is the last field of its last rows."""
        if self.text[-1:].isspace() or len(column) < 3:
            return
        # The evidence is that the last number has fewer decimals than all those above it.
        *whole, last = (len(re.sub(r"^[^.,]*", "", word.strip())) for word in column[-20:])
        if len(set(whole)) == 1 and last < whole[0]:
            raise self.cut_off(
                f"{quoted(column[-1])} has fewer digits than the numbers above it. "
                "If it is whole, end the line with a line break"
            )


def load(path: str | PathLike[str], limit: int = MAX_BYTES) -> Source:
    """Read a text file, compressed or not, in whichever encoding and line ends it was saved."""
    source = Source(str(path), "")
    text = _decode(_read_bytes(source.name, limit), source)
    # Windows turns a CR LF that is written in text mode into CR CR LF, which is still one line end.
    text = text.replace("\r\r\n", "\n")
    text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    # Editors and web pages leave byte-order marks, no-break spaces and DOS's end-of-file mark.
    text = text.replace("\ufeff", "").replace("\u00a0", " ").rstrip("\x1a")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path} has more than the limit of {MAX_LINES:,} lines; split it")
    if "\0" in text:
        line = Line(source.name, text.count("\n", 0, text.index("\0")) + 1, "")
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


def require_exists(path: str | PathLike[str]) -> None:
    """Raise the error of `load` if there is no such file. A pipe or a device is left unread."""
    if not os.path.exists(path):
        load(path)


def notes_on(path: Path, notes: Iterable[str]) -> list[Note]:
    """Put a file's name before each note on it. The notes keep their codes."""
    return [Note(f"{path.name}: {note}", getattr(note, "code", "file")) for note in notes]


def to_number(word: str) -> float:
    """Convert a word to a number, or to NaN. Fortran's D exponent is understood."""
    try:
        return math.nan if "_" in word else float(word)
    except ValueError:
        try:
            return float(fold(word).replace("d", "e").replace("\u2212", "-"))
        except ValueError:
            return math.nan


def fold(word: str) -> str:
    """Normalise a keyword for comparison, as `tidy` does, and put it in lower case."""
    return tidy(word).casefold()


def tidy(word: str) -> str:
    """Normalise a name's Unicode form, strip it, and escape its control characters."""
    return without_controls(unicodedata.normalize("NFKC", word).strip())


def without_controls(text: str) -> str:
    """Replace each character that a terminal would obey by its escape code."""
    return _CONTROL.sub(lambda control: ascii(control[0])[1:-1], text)


def quoted(text: str) -> str:
    """Quote text from a file for a message, shortened and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _decode(data: bytes, source: Source) -> str:
    """Decode bytes as Unicode, as Windows-1252, or in the encoding that they declare."""
    declared = any_specified_encoding(data) or "utf_8"
    encodings = [*_ENCODINGS, declared]
    matches = charset_normalizer.from_bytes(data, cp_isolation=encodings, threshold=math.inf)
    # The matches are ranked by how much they resemble prose, which is unreliable for numbers.
    # So valid UTF-8 comes first, unless its zero bytes show that it is UTF-16.
    match = min(matches, key=lambda m: m.encoding != "utf_8" or b"\0" in data, default=None)
    if match is None:
        raise InputError(
            f"{source.name} is not text in UTF-8, UTF-16, UTF-32 or Windows-1252: it is binary, "
            "cut off or in another encoding. Save it as UTF-8"
        )
    if match.encoding == "cp1252" and declared != "cp1252":
        source.note("the file is not UTF-8, and was read as Windows-1252")
    return str(match)


def _uncompress(file: io.BytesIO, size: int) -> bytes:
    """Decompress a Unix compress (.Z) stream, and stop once `size` bytes have come out."""

    class Bounded(io.BytesIO):
        def write(self, chunk: Any) -> int:
            if self.tell() >= size:
                raise OverflowError
            return super().write(chunk)

    output = Bounded()
    with contextlib.suppress(OverflowError):
        ncompress.decompress(file, output)
    return output.getvalue()


# Each kind of compression by its first bytes: its name, and how to read `size` bytes from it.
_COMPRESSIONS = {
    b"\x1f\x8b": ("gzip", lambda file, size: gzip.GzipFile(fileobj=file).read(size)),
    b"\x1f\x9d": ("Unix compress", _uncompress),
    b"BZh": ("bzip2", lambda file, size: bz2.BZ2File(file).read(size)),
    b"\xfd7zXZ": ("xz", lambda file, size: lzma.LZMAFile(file).read(size)),  # noqa: SIM115
}


def _read_bytes(path: str, limit: int) -> bytes:
    """Read a file and decompress it. It may have `limit` bytes both before and after that."""
    too_large = f"the limit of {limit // 2**20} MiB; split it"
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than {too_large}")
    for magic, (name, decompress) in _COMPRESSIONS.items():
        if data.startswith(magic):
            try:
                data = decompress(io.BytesIO(data), limit + 1)
            except EOFError:
                raise InputError(f"{path} is cut off: its {name} stream ends early") from None
            except (OSError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{path} is a damaged {name} file: {error}") from None
            break
    if len(data) > limit:
        raise InputError(f"{path} decompresses to more than {too_large}")
    if data.startswith(tuple(_COMPRESSIONS)):
        raise InputError(f"{path} is compressed twice; decompress it once")
    if data.startswith(b"PK\x03\x04"):
        raise InputError(
            f"{path} is a zip archive or a workbook; extract the file, or save the sheet as CSV"
        )
    return data
