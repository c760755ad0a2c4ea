"""Whatever is done to a file, reading it gives a result or an InputError, and no warning."""

import contextlib
import gzip
import random
import re
from pathlib import Path

import pytest

from dajax import io
from dajax._base.errors import InputError
from dajax.astro import Epoch

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = sorted(path.name for path in (Path(__file__).parent / "samples").iterdir())
REAL = [
    "ccsds/TDMExample8.txt",
    "ccsds/TDMExampleAllKeywordsSequential.txt",
    "ccsds/TDMExampleAllKeywordsSequential.xml",
    "ccsds/OEMExample1.txt",
    "ccsds/OEMExample3.xml",
    "ccsds/OPMExample3.txt",
    "ccsds/OPMExample3.xml",
    "slr/crd201_all_samples",
    "gravity/EGM96-truncated-21x21",
]
WORDS = [b"", b"0", b"-1", b"nan", b"inf", b"1e99", b"1e-320", b"1e999", b"9" * 30, b"1.5", b"x"]
WORDS += [b'"', b"=", b"<", b"0001-01-01T00:00:00", b"9999-366T23:59:60", "٣²".encode(), b"\xff"]


def mutate(data, generator):
    lines = data.split(b"\n")
    row, other = (generator.randrange(len(lines)) for _ in range(2))
    words = re.split(rb"([\s,<>=]+)", lines[row])
    match generator.randrange(8):
        case 0:
            return data[: generator.randrange(len(data) + 1)]
        case 1:
            del lines[row : row + generator.choice([1, 1, 5])]
        case 2:
            lines.insert(other, lines[row])
        case 3:
            lines[row] = lines[row][: generator.randrange(len(lines[row]) + 1)]
        case 4:
            at = generator.randrange(len(data) + 1)
            return data[:at] + generator.randbytes(1) + data[at + 1 :]
        case _:
            words[2 * generator.randrange((len(words) + 1) // 2)] = generator.choice(WORDS)
            lines[row] = b"".join(words)
    return b"\n".join(lines)


def survive(original, name, path, count):
    generator = random.Random(name)
    for trial in range(count):
        data = gzip.compress(original, mtime=0) if trial % 20 == 0 else original
        for _ in range(generator.randint(1, 3)):
            data = mutate(data, generator)
        path.write_bytes(data)
        with contextlib.suppress(InputError):
            if name.endswith(".snx"):
                io.read_stations(path, epoch=Epoch.parse("2020-01-01"))
            elif name.endswith(".gfc") or name.startswith("gravity"):
                io.read_gravity(path, 30).at(Epoch.parse("2020-01-01"))
            else:
                assert io.read(path).records > 0


@pytest.mark.parametrize("name", SAMPLES)
def test_mutated_samples(sample, tmp_path, name):
    survive(sample(name).read_bytes(), name, tmp_path / "mutant", 300)


@pytest.mark.parametrize("name", REAL)
def test_mutated_real_files(data, tmp_path, name):
    survive(data(name).read_bytes(), name, tmp_path / "mutant", 100)
