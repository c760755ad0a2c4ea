"""The orbit commands of the README and the manual run in a clone, on the files that it ships."""

import re
import shlex
import shutil

import pytest

from tests.test_docs import ROOT, SAMPLES

SHELL = re.compile(r"^```sh\n(.*?)^```", re.DOTALL | re.MULTILINE)
ORBIT_COMMAND = re.compile(r"^dajax (?:inspect|fit|track|collision|run configs/radar).*", re.M)


def commands_of(page):
    script = "".join(SHELL.findall(page.read_text())).replace("\\\n", "")
    return ORBIT_COMMAND.findall(script)


PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if commands_of(page)
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_name_only_files_that_ship(page):
    for line in commands_of(page):
        first_file = ROOT / shlex.split(line)[2]
        assert first_file.exists() or first_file.is_relative_to(ROOT / "results"), line


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_succeed(page, command):
    for name in SAMPLES:
        shutil.copytree(ROOT / name, name)
    for line in commands_of(page):
        result = command(*shlex.split(line, comments=True)[1:])
        assert result.status == 0, f"{line}\n{result.err}"
