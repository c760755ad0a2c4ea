"""The examples in the README and the manual run, and print what the pages show.

The `python` blocks of one page share a namespace. An `output` block that follows one holds what it
prints, and the images that follow are the figures that it draws. To write both again, run

    python tests/test_docs.py docs/filters.md
"""

import contextlib
import functools
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from decimal import Decimal
from pathlib import Path
from unittest import mock

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image

import dajax as dj
from dajax.cli import main

ROOT = Path(__file__).parents[1]
SAMPLES = ["configs", "samples"]  # the folders of a clone that examples read
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```output\n(?P<output>.*?)^```\n)?"
    r"(?P<images>(?:\n!\[[^\]]*\]\([^)]*\)\n)*)",
    re.DOTALL | re.MULTILINE,
)
IMAGE = re.compile(r"\]\(([^)]*)\)")
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?)")
MANUAL = [page for page in sorted(ROOT.glob("docs/*.md")) if BLOCK.search(page.read_text())]

QUICK = ["README.md", "fits.md", "studies.md", "taylor-maps.md"]  # the rest are in the contract


@contextlib.contextmanager
def clone():
    """Work in a folder with a clone's sample files, and undo what examples set afterwards."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.object(dj, "setup", functools.partial(dj.setup, cache=False)),
        np.printoptions(),
        matplotlib.rc_context({"figure.figsize": (6.4, 3.6)}),
    ):
        for name in SAMPLES:
            shutil.copytree(ROOT / name, name)
        yield


def run(example, page, namespace):
    """What one example prints, and the figures that it draws."""
    pyplot.close("all")
    lines_before = example.string.count("\n", 0, example.start("code"))
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile("\n" * lines_before + example["code"], page, "exec"), namespace)
    return printed.getvalue(), [pyplot.figure(number) for number in pyplot.get_fignums()]


def is_close(shown, printed):
    """Whether two numbers differ by at most one in the last digit, and by at most a tenth."""
    a, b = Decimal(shown), Decimal(printed)
    if shown.lstrip("-").isdigit():
        return a == b
    last_digit = Decimal(10) ** min(a.as_tuple().exponent, b.as_tuple().exponent)
    return abs(a - b) <= min(last_digit, abs(a) / 10)


def agree(shown, printed):
    """Whether two outputs have the same words and close numbers. Spacing does not count."""
    a, b = NUMBER.split(shown), NUMBER.split(printed)
    words_a, words_b = ([part.split() for part in parts[::2]] for parts in (a, b))
    return words_a == words_b and all(map(is_close, a[1::2], b[1::2]))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.contract] * (page.name not in QUICK))
        for page in [ROOT / "README.md", *MANUAL]
    ],
)
def test_examples_run(page):
    text, namespace = page.read_text(), {"__name__": "example"}
    examples = list(EXAMPLE.finditer(text))
    assert len(examples) == text.count("```py") > 0  # a block marked `py` would not be run
    with clone():
        for example in examples:
            printed, figures = run(example, page, namespace)
            assert agree(example["output"] or "", printed), f"{example[0]}printed\n{printed}"
            images = IMAGE.findall(example["images"])
            assert len(figures) == len(images), example[0]
            assert all((page.parent / image).exists() for image in images)


@pytest.mark.contract
def test_the_readmes_commands_run(monkeypatch):
    """CI runs the targets of `make` as its own stages, so here they only have to exist."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir or "")
    blocks = re.findall(r"^```sh\n(.*?)^```", (ROOT / "README.md").read_text(), re.S | re.M)
    commands = [shlex.split(line, comments=True) for line in "".join(blocks).splitlines()]
    assert {program for program, *_ in commands} == {"make", "source", "dajax"}
    with clone():
        for program, *arguments in commands:
            if program == "make":
                subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True)
            elif program == "source":
                assert arguments == [".venv/bin/activate"]
            else:
                with pytest.raises(SystemExit) as stop:
                    main(arguments)
                assert stop.value.code == 0, arguments


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("x: [ 1.26 -0.  ] 2.0e-3 after 40", True),
        ("x: [1.27 0.] 2.0e-3 after 40", False),
        ("x: [1.25 1.] 2.0e-3 after 40", False),
        ("x: [1.25 0.] 2.0e-4 after 40", False),
        ("x: [1.25 0.] 2.0e-3 after 41", False),
        ("x: [nan 0.] 2.0e-3 after 40", False),
        ("y: [1.25 0.] 2.0e-3 after 40", False),
    ],
)
def test_outputs_are_compared_to_the_digits_shown(printed, expected):
    assert agree("x: [1.25 0.] 2.0e-3 after 40", printed) == expected


def save(figure, path):
    """Save a figure as a PNG file with a palette, which takes a third of the space."""
    figure.savefig(path, dpi=130)
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)


def rewrite(page):
    """Run a page's examples, and replace the outputs and the figures that it shows."""
    namespace = {"__name__": "example"}

    def with_new_output(example):
        printed, figures = run(example, page, namespace)
        for figure, image in zip(figures, IMAGE.findall(example["images"]), strict=True):
            save(figure, page.parent / image)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
        output = f"\n```output\n{lines}```\n" if lines else ""
        return f"```python\n{example['code']}```\n{output}{example['images']}"

    with clone():
        page.write_text(EXAMPLE.sub(with_new_output, page.read_text()))


if __name__ == "__main__":
    matplotlib.use("Agg")
    for name in sys.argv[1:]:
        rewrite(Path(name).resolve())
