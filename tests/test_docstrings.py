"""Every public function, class and method is documented and typed, and its examples run."""

import dataclasses
import importlib
import inspect
import re
import textwrap
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj

PACKAGES = ["", ".astro", ".batch", ".dynamics", ".filters", ".io", ".plot"]
MODULES = [".astro.accelerations", ".astro.cases", ".astro.normalised"]
MAIN = """ODE Transition Sensor Model Observations Gaussian Signal Event augment expand flow
flow_to split_flow propagate run_filter smooth fit simulate monte_carlo compare cramer_rao
tune""".split()  # noqa: SIM905
EXAMPLE = re.compile(r"^ *```python\n(.*?)^ *```", re.DOTALL | re.MULTILINE)


def public():
    """Each public object once, by its dotted name."""
    found = {}
    for suffix in PACKAGES + MODULES:
        module = importlib.import_module(f"dajax{suffix}")
        own = [
            n for n, x in vars(module).items() if getattr(x, "__module__", "") == module.__name__
        ]
        for name in getattr(module, "__all__", [name for name in own if name[0] != "_"]):
            found.setdefault(getattr(module, name), f"{module.__name__}.{name}")
    return {name: thing for thing, name in found.items()}


def section(text, *titles):
    match = re.search(rf"^(?:{'|'.join(titles)}):\n((?: +.*\n|\n)+)", f"{text}\n", re.MULTILINE)
    return match[1] if match else ""


def undescribed(names, text):
    return [name for name in names if not re.search(rf"^ +\*{{0,2}}{name}: \S", text, re.M)]


def function_faults(function, text):
    signature = inspect.signature(function)
    given = {k: p for k, p in signature.parameters.items() if k not in ("self", "cls")}
    yield from (f"`{name}` is not under Args" for name in undescribed(given, section(text, "Args")))
    vague = (typing.Any, inspect.Parameter.empty, "Any")
    for name, parameter in given.items():
        if any(x is y for x in (parameter.annotation, *alternatives(parameter)) for y in vague):
            yield f"`{name}` has no type"
    if signature.return_annotation not in (None, "None") and not section(text, "Returns", "Yields"):
        yield "has no Returns"


def alternatives(parameter):
    union = typing.get_origin(parameter.annotation) is typing.Union
    return typing.get_args(parameter.annotation) if union else ()


def class_faults(cls, text):
    constructor = inspect.unwrap(cls.__init__)
    if "dajax" in getattr(getattr(constructor, "__code__", None), "co_filename", ""):
        # A constructor that is inherited is described where it is defined.
        owner = next(base for base in cls.__mro__ if "__init__" in vars(base))
        is_error = issubclass(cls, Exception)
        yield from function_faults(constructor, inspect.getdoc(owner) if is_error else text)
    else:
        fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
        names = [name for name in getattr(cls, "_fields", fields) if name[0] != "_"]
        texts = [text, *(inspect.getdoc(base) or "" for base in cls.__bases__)]
        described = "\n".join(section(x, kind) for x in texts for kind in ("Args", "Attributes"))
        yield from (f"`{name}` is not under Attributes" for name in undescribed(names, described))
    for name in dir(cls):
        owner = next((base for base in cls.__mro__ if name in vars(base)), object)
        if (name[0] == "_" and name != "__call__") or not owner.__module__.startswith("dajax"):
            continue
        member = inspect.getattr_static(cls, name)
        # An override needs no docstring of its own.
        versions = [vars(base)[name] for base in cls.__mro__ if name in vars(base)]
        text = inspect.cleandoc(next((x.__doc__ for x in versions if x.__doc__), ""))
        if isinstance(member, property) and not text:
            yield f"`{name}` has no docstring"
        elif inspect.isfunction(function := inspect.unwrap(getattr(member, "__func__", member))):
            yield from (f"`{name}`: {fault}" for fault in function_faults(function, text))


@pytest.mark.parametrize("name", public())
def test_it_gives_its_arguments_their_types_and_its_result(name):
    thing = public()[name]
    text = inspect.cleandoc(thing.__doc__ or "")
    assert text
    assert not list((class_faults if inspect.isclass(thing) else function_faults)(thing, text))


@pytest.mark.contract
@pytest.mark.parametrize("name", MAIN)
def test_a_main_function_has_an_example_that_runs(name):
    (example,) = EXAMPLE.findall(getattr(dj, name).__doc__)
    exec(textwrap.dedent(example), {"dj": dj, "jax": jax, "jnp": jnp, "np": np})
