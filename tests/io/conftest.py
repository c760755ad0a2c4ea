import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest

from dajax import io
from dajax.astro import Epoch

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture
def sample(tmp_path):
    """Writes a sample again, with each `old: new` replaced, or passed through `change`."""

    def write(name, edits=(), change=None):
        text = (SAMPLES / name).read_text()
        for old, new in dict(edits).items():
            assert old in text
            text = text.replace(old, new)
        content = change(text) if change else text
        path = tmp_path / "file"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def digest():
    """Everything that was read from a file, in a form that `==` compares."""

    def plain(value):
        if isinstance(value, Epoch):
            return value.iso("TAI")
        if isinstance(value, np.ndarray):
            return [f"{number:.12g}" for number in value.ravel()]
        return value.casefold() if isinstance(value, str) else value

    def read(path, **hints):
        contents = io.read(path, **hints)
        parts = [
            {field.name: plain(getattr(part, field.name)) for field in dataclasses.fields(part)}
            for part in (*contents.series, *contents.unmodelled)
        ]
        return contents.format, contents.records, sorted(parts, key=str)

    return read


@pytest.fixture
def written(tmp_path):
    """Writes lines to a file."""

    def write(*lines):
        (tmp_path / "written").write_text("\n".join(lines) + "\n")
        return tmp_path / "written"

    return write


@pytest.fixture
def counted():
    """The count of records in the one note that has these words, or 0 if none has."""

    def count(contents, words):
        (note,) = [note for note in contents.notes if words in note] or ["(0 records"]
        return int(re.search(r"\((\d+) record", note)[1])

    return count
