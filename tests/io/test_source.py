import bz2
import codecs
import gzip
import lzma
import re
import tracemalloc

import ncompress
import pytest

from dajax import io
from dajax._base.errors import InputError
from dajax.io import source

TRACKING = [
    "orbit.sp3",
    "pass.tdm",
    "pass.xml",
    "orbit.oem",
    "state.opm",
    "laser.npt",
    "prediction.cpf",
    "pass.aer",
    "positions.csv",
    "pass.csv",
]
SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "gzip of utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "compress": lambda text: ncompress.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "title": lambda text: "Range and time data, March\n\n" + text,
    "title in a code page": lambda text: ("Données\n" + text).encode("cp1252"),
    "small letters": str.lower,
    "capitals": str.upper,
    "blank rows": lambda text: text.replace("\n", "\n\n  \n"),
    "trailing spaces": lambda text: text.replace("\n", " \n"),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0"),
    "no last line break": str.rstrip,
    "code fence": lambda text: f"```text\n{text}```\n",
}


@pytest.mark.parametrize("name", TRACKING)
def test_a_file_reads_the_same_however_it_was_saved(sample, digest, name):
    clean = digest(sample(name))
    for way, change in SAVED.items():
        assert digest(sample(name, change=change)) == clean, way


@pytest.mark.parametrize(
    "name", ["orbit.sp3", "pass.tdm", "pass.xml", "laser.npt", "prediction.cpf"]
)
def test_a_file_cut_anywhere_is_refused_or_has_lost_nothing(sample, digest, name):
    clean = digest(sample(name))
    for length in range(30, sample(name).stat().st_size, 3):
        try:
            assert digest(sample(name, change=lambda text, n=length: text[:n])) == clean, length
        except InputError as error:
            assert re.search(r"line \d+: ", str(error))


@pytest.mark.parametrize("name", ["pass.aer", "pass.csv"])
def test_a_number_cut_short_is_noticed(sample, name):
    with pytest.raises(InputError, match=r"line \d: the file is cut off here: '1(210.25|0)' has"):
        io.read(sample(name, change=lambda text: text[:-3]))


def test_a_code_page_is_not_guessed_in_silence(sample):
    contents = io.read(sample("pass.aer", {"Valley": "Vallée"}, lambda text: text.encode("cp1252")))
    assert "Vallée" in {series.station for series in contents.series}
    assert contents.notes == ("the file is not UTF-8, and was read as Windows-1252",)


def test_xml_is_decoded_as_it_declares(sample):
    edits = {"UTF-8": "windows-1251", "Hilltop": "Холм"}
    contents = io.read(sample("pass.xml", edits, lambda text: text.encode("cp1251")))
    assert contents.series[0].station == "Холм"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"PK\x03\x04....", "zip archive or a workbook"),
        (b"\x1f\x9d\x90....", "Unix compress"),
        (gzip.compress(b"text" * 100)[:-9], "gzip stream ends early"),
        (bz2.compress(b"text" * 100)[:-9], "bzip2 stream ends early"),
        (b"\xfd7zXZ" + bytes(30), "damaged xz"),
        (gzip.compress(lzma.compress(b"text")), "compressed twice"),
        (b"<tdm>\n<a></b>\n</tdm>", "line 2: not well-formed XML"),
        (b"<tdm>\n<a>&undefined;</a>\n</tdm>", "line 2: not well-formed XML"),
        (b"<tdm>\n<a></a>\n", "line 2: the file is cut off"),
        (b"\x1f\x8b" + bytes(30), "damaged gzip"),
        (b"the first line\nand the second, damaged\0\0", "line 2: a zero byte"),
        ("text".encode("utf-16")[:-1], "binary file, or a damaged one"),
        (b"\x81\x8d\xff", "is not text in UTF-8, UTF-16"),
        (b"some words\n", "line 1: 'some words' does not begin a file in the format SP3, TDM"),
        (b"x" * 10_001, "line 1: longer than the limit of 10,000"),
        (b"\n" * 5_000_001, "limit of 5,000,000 lines"),
        (b"<tdm>" + b"<a>" * 100_000, "nested deeper than the limit of 32"),
        (b'<!DOCTYPE tdm [<!ENTITY a "b">]>\n<tdm>&a;</tdm>', "DOCTYPE"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_their_cause(tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        io.read(tmp_path / "file")


@pytest.mark.parametrize(
    ("pack", "cause"),
    [
        (bytes, "is larger"),
        (bz2.compress, "decompresses to more"),
        (lzma.compress, "decompresses to more"),
        (gzip.compress, "decompresses to more"),
        (lambda data: ncompress.compress(data), "decompresses to more"),
    ],
)
def test_size_is_limited_before_and_after_unpacking(tmp_path, pack, cause):
    (tmp_path / "file").write_bytes(pack(b"x" * (2**20 + 1)))
    with pytest.raises(InputError, match=f"{cause} than the limit of 1 MiB"):
        source.load(tmp_path / "file", limit=2**20)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(InputError, match=f"cannot read {re.escape(str(path))}"):
            io.read(path)


def test_unpacking_stops_at_the_limit(tmp_path):
    (tmp_path / "file").write_bytes(ncompress.compress(b"x" * 2**24))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="decompresses to more"):
            source.load(tmp_path / "file", limit=2**20)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_no_control_character_passes_from_a_file_or_into_a_table(sample, tmp_path):
    contents = io.read(sample("pass.csv", {"Valley": "Val\x1b[2J\x9b\u202eley"}))
    assert all(series.station.isprintable() for series in contents.series)
    io.write_csv(tmp_path / "out", {"station": ["a\x1b[2J"]})
    assert (tmp_path / "out").read_text() == "station\na\\x1b[2J\n"


@pytest.mark.parametrize("text", ["\u22121.5", "抱哗淡凹", "12°", "5 µm"])
def test_valid_utf_8_is_never_taken_for_a_code_page(tmp_path, text):
    (tmp_path / "file").write_bytes(f"time,pump\n0,{text}\n".encode())
    assert source.load(tmp_path / "file").text == f"time,pump\n0,{text}\n"


def test_an_xml_segment_does_not_inherit_the_metadata_before_it(sample):
    def add_bare_segment(text):
        data = re.search(r"<data>.*?</data>", text, re.DOTALL)[0]
        return text.replace("</body>", f"<segment>{data}</segment></body>")

    with pytest.raises(InputError, match="lacks TIME_SYSTEM"):
        io.read(sample("pass.xml", change=add_bare_segment))
