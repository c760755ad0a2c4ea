"""The functions that a config names: built in, or the user's own as `module:function`."""

import contextlib
import functools
import importlib
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any

from pydantic import AfterValidator, ValidationInfo

from dajax._base.errors import DajaxError, InputError
from dajax.astro import normalised
from dajax.io.schema import choose
from dajax.io.source import quoted
from dajax.studies import models

Function = Callable[..., Any]

FIELDS = {
    "kepler": normalised.kepler,
    "three_body": normalised.three_body,
    "pendulum": models.pendulum,
    "lorenz63": models.lorenz63,
    "linear": models.linear,
}
STEPS = {"linear": models.linear}
SENSORS = {
    "range_and_angles": normalised.range_and_angles,
    "range_rate_and_angles": normalised.range_rate_and_angles,
    "linear": models.linear_sensor,
}


def _name_in(built_in: Mapping[str, Function]) -> AfterValidator:
    """A validator for a name in `built_in` or a `module:function`.

    A module that is a file beside the config is replaced by that file's absolute path.
    """

    def locate(name: str, info: ValidationInfo) -> str:
        module, colon, function = (part.strip() for part in name.rpartition(":"))
        if not (colon or built_in):
            raise InputError(f"name your function as module:function, not as {quoted(name)}")
        if not colon:
            try:
                return choose(name, built_in, "function")
            except InputError as error:
                raise InputError(f"{error}, or your own as module:function") from None
        relative = module if module.endswith(".py") else f"{module.replace('.', '/')}.py"
        file = (info.context or {}).get("folder", Path()) / relative
        return f"{file.absolute() if file.is_file() else module}:{function}"

    return AfterValidator(locate)


FieldName = Annotated[str, _name_in(FIELDS)]
StepName = Annotated[str, _name_in(STEPS)]
SensorName = Annotated[str, _name_in(SENSORS)]
OwnName = Annotated[str, _name_in({})]


def find(name: str, built_in: Mapping[str, Function]) -> Function:
    """Look up, or import, the function of a name that one of the types above has validated."""
    if name in built_in:
        return built_in[name]
    place, _, attribute = name.rpartition(":")
    with reporting_user_errors(place):
        if Path(place).is_absolute() and Path(place).is_file():
            module = _run_file(Path(place), Path(place).read_bytes())
        else:
            module = _import(place)
    function = getattr(module, attribute, None)
    if not callable(function):
        own = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
        raise InputError(
            f"{place} has no function {quoted(attribute)}; it has {', '.join(own[:20]) or 'none'}"
        )
    return function


def _import(name: str) -> ModuleType:
    """Import an installed module, or raise an `InputError` if there is none of this name."""
    if name.replace(".", "_").isidentifier():
        try:
            return importlib.import_module(name)
        except ModuleNotFoundError as error:
            # If the module was found, one of its own imports failed, and that is the error to show.
            if not f"{name}.".startswith(f"{error.name}."):
                raise
    raise InputError(f"no module {quoted(name)}, beside the config or installed")


@functools.cache
def _run_file(path: Path, source: bytes) -> ModuleType:
    """Run a file as a module. Its name gets a prefix, so that a random.py hides no library."""
    module = ModuleType(f"dajax_config_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(source, str(path), "exec"), vars(module))
    return module


@contextlib.contextmanager
def reporting_user_errors(what: str) -> Iterator[None]:
    """Turn an exception in the user's code into an `InputError` that gives its file and line."""
    try:
        yield
    except DajaxError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = (str(Path(__file__).parents[2]), sys.prefix, sys.base_prefix, "<")
        theirs = [frame for frame in frames if not frame.filename.startswith(ours)]
        line = f" ({Path(theirs[-1].filename).name}, line {theirs[-1].lineno})" if theirs else ""
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        if isinstance(error, KeyError):
            cause = f"it needs {error}; give that under [args] or [inputs]"
        raise InputError(f"{what} failed{line}: {cause}") from error
