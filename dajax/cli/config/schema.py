"""Reading a TOML config, overriding its keys, and the keys that every config has."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from dajax._base.errors import InputError
from dajax.cli.output.terminal import warn
from dajax.io.schema import ConfigPath, Section, fold_key
from dajax.io.source import Source, load, quoted

FORMAT_VERSION = 1
MAX_CONFIG_BYTES = 2**20

# A number with a decimal comma. It excludes those like 1,250, whose comma may mark thousands.
_DECIMAL_COMMA = re.compile(r"(?!-?[1-9]\d{0,2},\d{3}$)-?\d+,\d+([eE][-+]?\d+)?")
_TYPOGRAPHY = str.maketrans("\u2212\u201c\u201d\u2018\u2019", "-\"\"''")


class Config(Section):
    """The top level of any config. Each kind of job adds its own keys."""

    format_version: int = FORMAT_VERSION
    kind: str
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    out: ConfigPath


def read_table(path: Path) -> dict[str, Any]:
    """Read a TOML file. If it is not valid, common slips are fixed and it is parsed again."""
    source = load(path, MAX_CONFIG_BYTES)
    try:
        table = _parse(source.text)
    except InputError:
        try:
            table = _parse(_repaired(source))
        except InputError as error:
            raise InputError(f"{path} is not valid TOML: {error}") from None
    for note in source.notes:
        warn(f"{path}: {note}")
    version = next((v for k, v in table.items() if fold_key(k) == "format_version"), FORMAT_VERSION)
    if str(version) not in (str(FORMAT_VERSION), str(float(FORMAT_VERSION))):
        raise InputError(
            f"{path} has format_version {quoted(str(version))}, and this dajax reads "
            f"{FORMAT_VERSION}; a later dajax may read it"
        )
    return table


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(_syntax_advice(error, text)) from None


def _repaired(source: Source) -> str:
    """Fix the slips that have only one meaning: curly quotes, a title, `True`, a decimal comma."""
    lines = source.text.translate(_TYPOGRAPHY).split("\n")
    title = next(source.lines())
    if not re.search(r"^#|[=\[:]", title.text):
        source.note(f"line {title.number}, {quoted(title.text)}, is taken for a title")
        lines[title.number - 1] = ""
    for index, line in enumerate(lines):
        key, equals, value = line.partition("=")
        word = value.partition("#")[0].strip()
        if word.lower() in ("true", "false"):
            lines[index] = key + equals + word.lower()
        elif _DECIMAL_COMMA.fullmatch(word):
            lines[index] = key + equals + word.replace(",", ".")
    return "\n".join(lines)


def _syntax_advice(error: Exception, text: str) -> str:
    """Describe a TOML syntax error, with its line and a likely fix."""
    if isinstance(error, RecursionError):
        return "it nests too deeply"
    lines = text.rstrip().split("\n")
    place = re.search(r"at line (\d+)", str(error))
    if not place or int(place[1]) > len(lines):
        return f"{error}; it may be cut off at line {len(lines)}"
    line = lines[int(place[1]) - 1].strip()
    fixes = {
        r"=\s*-?\d+,\d": "Write a decimal point, not a comma",
        r'=.*".*\\': "Write a Windows path in 'single quotes'",
        r"=\s*[^\W\d]": 'Put text in "quotes"',
        r"^[^=\[]*$": "Start a title or a comment with #",
    }
    fix = next((f". {fix}" for pattern, fix in fixes.items() if re.search(pattern, line)), "")
    return f"{error}: {quoted(line)}{fix}"


def override(table: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Copy `table` with each of `values` set. A dotted key reaches into a nested table."""
    result = dict(table)
    for dotted, value in values.items():
        head, _, rest = dotted.partition(".")
        key = next((key for key in result if fold_key(key) == fold_key(head)), head)
        if rest:
            inner = result.get(key, {})
            # A bare name, as in filter = "ukf", is short for a table with that name.
            value = override(inner if isinstance(inner, dict) else {"name": inner}, {rest: value})
        result[key] = value
    return result


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Parse the KEY=VALUE pairs of `--set`. A value is read as TOML, or else as plain text."""
    values = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, not {quoted(assignment)}")
        try:
            values[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            values[key.strip()] = text
    return values
