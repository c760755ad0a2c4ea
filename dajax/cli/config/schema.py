"""Reading a TOML config, and validating it so that each error names the key and the fix."""

import difflib
import re
import tomllib
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from dajax._base.errors import InputError
from dajax.cli.output.terminal import warn
from dajax.io.source import Source, fold, load, quoted

FORMAT_VERSION = 1
MAX_CONFIG_BYTES = 2**20

# A number with a decimal comma. It excludes those like 1,250, whose comma may mark thousands.
_DECIMAL_COMMA = re.compile(r"(?!-?[1-9]\d{0,2},\d{3}$)-?\d+,\d+([eE][-+]?\d+)?")
_TYPOGRAPHY = str.maketrans("\u2212\u201c\u201d\u2018\u2019", "-\"\"''")


def fold_key(key: str) -> str:
    """Normalise the spelling of a key or a choice: `Process-Noise` becomes `process_noise`."""
    return re.sub(r"[-\s]+", "_", fold(key))


def choose(word: Any, valid: Collection[str], what: str) -> str:
    """Find the entry of `valid` that `word` spells, or raise an error that suggests the nearest."""
    spellings = {fold_key(name): name for name in valid}
    key = fold_key(str(word))
    if key in spellings:
        return spellings[key]
    nearest = difflib.get_close_matches(key, spellings, n=1, cutoff=0.5)
    hint = f"did you mean '{spellings[nearest[0]]}'? " if nearest else ""
    choices = ", ".join(valid) or "none"
    raise InputError(f"unknown {what} {quoted(str(word))}; {hint}valid here: {choices}")


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    """Resolve a relative path from the folder of the config."""
    try:
        return (info.context or {}).get("folder", Path()) / path.expanduser()
    except RuntimeError:
        raise InputError(f"cannot find the home folder in {quoted(str(path))}") from None


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
# Annotates a list that may be written as its only item.
OneOrMore = BeforeValidator(_listed)


class Section(pydantic.BaseModel):
    """A table of a config. Its keys, and its `Literal` choices, may be in any letter case."""

    model_config = pydantic.ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        """Respell the keys and the choices as the schema does, and refuse unknown ones."""
        if not isinstance(table, dict):
            return table
        spelled = {}
        for written, value in table.items():
            key = choose(written, cls.model_fields, "key")
            if key in spelled:
                raise InputError(f"the key '{key}' is given twice")
            annotation = cls.model_fields[key].annotation
            # Pydantic would otherwise take true for the number one.
            if isinstance(value, bool) and bool not in (annotation, *get_args(annotation)):
                raise InputError(f"'{key}' cannot be true or false")
            choices = _choices(annotation)
            spelled[key] = choose(value, choices, key) if choices and value is not None else value
        return spelled


class Config(Section):
    """The top level of any config. Each kind of job adds its own keys."""

    format_version: int = FORMAT_VERSION
    kind: str
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    out: ConfigPath


def _choices(annotation: Any) -> list[str]:
    """The words that a `Literal` annotation allows, if it is one or an optional one."""
    options = [annotation] if get_origin(annotation) is Literal else get_args(annotation)
    options = [option for option in options if option is not type(None)]
    if get_origin(annotation) is list or any(get_origin(o) is not Literal for o in options):
        return []
    return [word for option in options for word in get_args(option) if isinstance(word, str)]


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


_Schema = TypeVar("_Schema", bound=Section)


def validate(schema: type[_Schema], table: Mapping[str, Any], path: Path | None = None) -> _Schema:
    """Validate `table` against `schema`. Relative paths start at the folder of the config."""
    try:
        return schema.model_validate(table, context={"folder": path.parent if path else Path()})
    except pydantic.ValidationError as error:
        # A default that depends on other keys is not at fault if one of those is.
        own = [x for x in error.errors() if x["type"] != "default_factory_not_called"]
        problems = [_describe(problem) for problem in own[:10]]
        raise InputError("\n".join(f"{path}: {p}" if path else p for p in problems)) from None


def _describe(problem: Mapping[str, Any]) -> str:
    """Reword one of Pydantic's errors in terms of the config's keys."""
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in problem["loc"])
    key = "".join(steps).removeprefix(".")
    if problem["type"] == "missing":
        return f"'{key}' is missing"
    if problem["type"] == "value_error":
        cause = str(problem["ctx"]["error"])
        return f"in '{key}': {cause}" if key else cause
    rule = problem["msg"].removeprefix("Input ")
    if problem["type"] == "model_type":
        rule = "should be a table"
    return f"'{key}' is {quoted(str(problem['input']))}: {rule[0].lower()}{rule[1:]}"
