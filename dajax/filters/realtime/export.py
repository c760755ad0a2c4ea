"""A tracker as C: its state as a struct, and its step translated from its trace."""

import functools
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import GetAttrKey
from jaxtyping import Array

from dajax._base.errors import KINDS, InputError
from dajax._base.programs.traced import traced_on
from dajax._base.trees import dotted
from dajax._jaxpr.c.code import TYPES
from dajax._jaxpr.c.printing import Printed, literal
from dajax._jaxpr.c.tensors import assign
from dajax._jaxpr.c.translation import (
    Translator,
    UnsupportedError,
    first_unsupported,
    lack_of,
    translated,
)
from dajax._jaxpr.tracing import source_line
from dajax.dynamics import Signal
from dajax.filters.driver import Run
from dajax.filters.error_state import own_filter
from dajax.filters.realtime.c_names import comment, identifiers
from dajax.filters.realtime.program import Program, Step
from dajax.filters.realtime.step import Report
from dajax.model import Model, Observations
from dajax.model.model import complete_row

# The fields of a `Report` that a caller may read from the struct.
_REPORTED = {
    "time": "the time of the estimate",
    "innovation": "measured minus predicted, and NaN for what was not measured",
    "nis": "the normalised innovation squared",
    "log_likelihood": "the log-density of the row, given those before it",
    "rejected_values": "the quantities that the gate left out",
    "restarted": "whether a backup filter has just taken over",
}


class Field(NamedTuple):
    """A member of the struct, with its first value, and the jaxpr's operand and result in it."""

    group: str
    name: str
    value: np.ndarray
    note: str = ""
    operand: int | None = None
    result: int | None = None

    @property
    def path(self) -> str:
        return f"{self.group}.{self.name}" if self.group else self.name

    @property
    def declaration(self) -> str:
        shape = self.value.shape
        length = f"[{' * '.join(map(str, shape))}]" if shape else ""
        note = f" {comment(self.note)}" if self.note not in ("", self.name) else ""
        return f"{TYPES[self.value.dtype]} {self.name}{length};{note}"

    @property
    def initializer(self) -> str:
        entries = ", ".join(map(literal, self.value.ravel()))
        text = (
            f".{self.path} = {{{entries}}}," if self.value.shape else f".{self.path} = {entries},"
        )
        return textwrap.fill(text, 100, initial_indent=" " * 4, subsequent_indent=" " * 8)


class Source(NamedTuple):
    """A tracker as the members of a struct, and the body of the function that takes a step."""

    fields: list[Field]
    step: Printed


def as_c(run: Run, program: Program, last: Step, name: str) -> Source:
    """Translate a tracker that has taken its `last` step, or raise an error that says why not."""
    try:
        fields = _fields(run, program, last)
        return Source(fields, _step(program, fields, _knots(last.args), name.upper()))
    except UnsupportedError as error:
        raise InputError(_refusal(run, str(error)), code="not_exportable") from None


def _fields(run: Run, program: Program, last: Step) -> list[Field]:
    for aval in program.closed.in_avals:
        if aval.dtype not in TYPES:
            raise UnsupportedError(f"numbers of the type {aval.dtype}")
    places = program.places
    # What `augment` has put in the state is no longer read from `args`.
    estimated = list(map(dotted, run.model.dynamics.parameters.paths))
    fields = _named("args", "", last.args, last.arrays, places.args)
    fields = [field for field in fields if field.note not in estimated]
    for place in places.row[2:]:
        noise = np.asarray(program.operands[place])
        if noise.ndim == 1:
            fields.append(Field("row", "std", noise, "NaN leaves the sensor's own", place))
        else:
            own = np.asarray(run.model.sensor.noise.cov)
            fields.append(Field("row", "cov", own, "it starts as the sensor's own", place))
    fields += _named("row", "context", run.observations.context, last.context, places.context)
    results = list(map(np.asarray, program.layout.unpack(np.asarray(last.result))))
    for k, (name, value) in enumerate(zip(Report._fields, results, strict=False)):
        if name in (*_REPORTED, "mean", "chol"):
            group = "" if name in _REPORTED else "own"
            fields.append(Field(group, name, value, _REPORTED.get(name, ""), result=k))
    for k, place in enumerate(places.state, len(Report._fields)):
        fields.append(Field("own", f"part{place - places.state[0]}", results[k], "", place, k))
    # C has no empty arrays.
    return [field for field in fields if field.value.size]


def _named(
    group: str, stem: str, tree: Any, arrays: Sequence[Any], places: Sequence[int]
) -> list[Field]:
    """The fields for the arrays of one of the user's pytrees, named by their paths."""
    paths = [path for path, leaf in jax.tree.leaves_with_path(tree) if eqx.is_array(leaf)]
    texts = [".".join(filter(None, (stem, dotted(path)))) or "value" for path in paths]
    parts = zip(identifiers(texts), arrays, texts, places, strict=True)
    return [Field(group, name, np.asarray(x), text, place) for name, x, text, place in parts]


def _knots(args: Any) -> dict[str, bool]:
    """The path of each signal's knots in `args`, and whether they must be distinct."""
    nodes = jax.tree.leaves_with_path(args, is_leaf=lambda x: isinstance(x, Signal))
    times = GetAttrKey("times")
    return {dotted((*path, times)): x.hold == "cubic" for path, x in nodes if isinstance(x, Signal)}


def _are_disordered(knots: Array, distinct: bool) -> Array:
    """Whether `Signal` would refuse these knots."""
    rises = knots[1:] > knots[:-1] if distinct else knots[1:] >= knots[:-1]
    return ~(rises.all() & jnp.isfinite(knots[0]) & jnp.isfinite(knots[-1]))


def _step(program: Program, fields: list[Field], knots: dict[str, bool], prefix: str) -> Printed:
    """The body of the step, which writes to the struct only if it has not failed."""
    written = sorted((x for x in fields if x.result is not None), key=lambda x: x.result or 0)
    kept = {0, *(field.result for field in written)}
    closed = program.closed
    jaxpr, _ = dce_jaxpr(closed.jaxpr, [k in kept for k in range(len(closed.out_avals))], True)

    def build(c: Translator) -> None:
        members = {x.path: c.given(f"s->{x.path}", x.value.shape, x.value.dtype) for x in fields}
        for field in fields:
            if field.group == "args" and field.note in knots:
                test = functools.partial(_are_disordered, distinct=knots[field.note])
                (wrong,) = c.expanded(test, [members[field.path]])
                c.code.control(f"if ({{0}}) return {prefix}_INVALID_INPUT;", wrong.at(()))
        given = {field.operand: members[field.path] for field in fields}
        for place, name in zip(program.places.row, ("t", "values"), strict=False):
            given[place] = c.given(name, program.operands[place].shape, np.dtype(float))
        operands = [given.get(k) or c.known(x) for k, x in enumerate(program.operands)]
        status, *results = c.call(ClosedJaxpr(jaxpr, closed.consts), operands)
        code = status.at(())
        failed = f"{{0}} != {prefix}_OK && {{0}} != {prefix}_INCONSISTENT"
        c.code.control(f"if ({failed}) return (int)({{0}} % {KINDS});", code)
        assign([members[field.path] for field in written], results)
        c.code.control("return (int){0};", code)

    return translated(build, exhausted=f"return {prefix}_NOT_CONVERGED;")


def _refusal(run: Run, lack: str) -> str:
    """Say what cannot be exported: a line of the user's if there is one, or else the filter."""

    def call_all(model: Model, rows: Observations, x: Array) -> Any:
        row = jax.tree.map(lambda column: column[0], rows)
        reading = model.observe(row.times, x, row.context)
        measurement = complete_row(model, row, x)
        terms = measurement.likelihood and measurement.likelihood(
            x, reading, reading, measurement.mask
        )
        return model.dynamics.call_functions(row.times, x, model.args), reading, terms

    traced = traced_on(call_all, run.model, run.observations, run.prior.mean)
    equations = first_unsupported(traced.equations.jaxpr)
    if not equations:
        name = type(own_filter(run.filter)).__name__
        return (
            f"{name} cannot be exported to C with this model, because it needs {lack}. `EKF`, "
            "`IEKF`, `UKF` and `HNEKF` can be, on a model of plain arithmetic."
        )
    line = source_line(*equations)
    return (
        f"The model cannot be exported to C, because it has {lack_of(equations[0])}, at {line}. "
        "Write that line with other operations, or compute it ahead and pass it in `args`."
    )
