"""The three files of an exported tracker: the header, the source and the test program."""

import itertools
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dajax._base.atomic import write_files
from dajax._base.errors import InputError, Status
from dajax._base.results.labels import Labels
from dajax._base.version import __version__
from dajax._jaxpr.c.printing import table_text
from dajax.filters.driver import Run
from dajax.filters.error_state import own_filter
from dajax.filters.realtime import c_templates
from dajax.filters.realtime.c_names import comment, identifiers
from dajax.filters.realtime.export import Source
from dajax.filters.realtime.recording import Recording
from dajax.spaces.names import error_names
from dajax.spaces.space import is_flat, plus

# The members of the struct that are structs themselves, with "" for the other members.
_GROUPS = {
    "args": "The model's args. Set them before a step; they hold until they are set again.",
    "row": "What a row has besides its values. These too hold until they are set again.",
    "": "The results of the last step that did not fail. Only read them.",
    "own": "The filter's own data.",
}


def write(
    source: Source, recording: Recording, run: Run, labels: Labels, folder: Path, name: str
) -> list[Path]:
    """Write the header, the source and the test, but never over a file that dajax did not write."""
    shared = {"banner": c_templates.BANNER, "version": __version__, "name": name}
    shared |= {
        "NAME": name.upper(),
        "filter": identifiers([type(own_filter(run.filter)).__name__])[0].rstrip("_"),
    }
    # A member that is left out is zero.
    first = [x.initializer for x in source.fields if x.value.any() or x.path == "time"]
    body = {"definitions": source.step.definitions, "body": source.step.body}
    texts = {
        f"{name}.h": c_templates.HEADER.substitute(shared | _header(source, run, labels, name)),
        f"{name}.c": c_templates.SOURCE.substitute(shared | body, first="\n".join(first)),
        f"{name}_test.c": c_templates.TEST.substitute(shared | _test(source, recording, run)),
    }
    contents = {folder / file: text.encode("ascii") for file, text in texts.items()}
    for path in contents:
        if path.is_file() and not path.read_bytes().startswith(c_templates.BANNER.encode()):
            raise InputError(f"dajax did not write {path}, so choose another `name` or `folder`.")
    write_files(contents)
    return list(contents)


def _header(source: Source, run: Run, labels: Labels, name: str) -> dict[str, Any]:
    """The parts of the header that depend on the model."""
    prefix = name.upper()

    def constants(kind: str, names: Sequence[str]) -> str:
        pairs = enumerate(zip(identifiers(names, f"{prefix}_{kind}_"), names, strict=True))
        return "\n".join(f"    {x} = {k}, {comment(text)}" for k, (x, text) in pairs)

    lines = []
    for group, note in _GROUPS.items():
        members = [field.declaration for field in source.fields if field.group == group]
        if group and members:
            members = ["struct {", *(f"    {x}" for x in members), f"}} {group};"]
        lines += [f"/* {note} */", *members, ""] if members else []
    sizes = {field.path: len(np.atleast_1d(field.value)) for field in source.fields}
    values = run.observations.values.shape[1]
    # Each status is described by the first clause of its advice.
    meanings = {x: re.split(r";|, so |, since ", x.advice.replace("`", ""))[0] for x in Status}
    meanings[Status.INVALID_INPUT] = (
        "the time, a value, the row's noise or a signal's knots are invalid"
    )
    meanings[Status.NOT_CONVERGED] += ", or the loops used up their passes"
    return {
        "states": sizes["own.mean"],
        "errors": sizes["own.chol"],
        "values": values,
        "innovations": sizes["innovation"],
        "state_names": constants("STATE", labels.state_names(sizes["own.mean"])),
        "error_names": constants("ERROR", error_names(labels, sizes["own.chol"])),
        "value_names": constants("VALUE", labels.quantity_names(values)),
        "statuses": "\n".join(
            f"    {prefix}_{x.name} = {x.value}, {comment(text)}" for x, text in meanings.items()
        ),
        "fields": textwrap.indent("\n".join(lines[:-1]), "    "),
    }


def _test(source: Source, recording: Recording, run: Run) -> dict[str, Any]:
    """The parts of the test program: the recorded rows and answers, and how each row is set."""
    steps, estimates = zip(*recording, strict=True)
    rows = np.array([step.row for step in steps])
    times, values, noises = np.hsplit(rows, [1, 1 + run.observations.values.shape[1]])
    stds = np.array([x.std for x in estimates])
    means = np.array([x.mean for x in estimates])
    tables = {
        "times": times,
        "values": values,
        "statuses": np.array([x.status for x in estimates], np.int32),
        "means": means,
        "spreads": _spreads(run, means, stds),
        "covs": np.array([x.cov for x in estimates]),
    }
    contexts = map(np.array, zip(*(step.context for step in steps), strict=True))
    columns = [x for x in itertools.chain([noises], contexts) if x.size]
    settings = []
    of_row = [field for field in source.fields if field.group == "row"]
    for k, (field, column) in enumerate(zip(of_row, columns, strict=True)):
        tables[f"settings{k}"] = column
        size = field.value.size
        member = f"s.{field.path}{'[i]' if field.value.shape else ''}"
        assignment = f"{member} = settings{k}[{size} * row + i];"
        settings.append(f"for (int i = 0; i < {size}; ++i) {{\n    {assignment}\n}}\n")
    return {
        "count": len(rows),
        "tables": "\n\n".join(itertools.starmap(table_text, tables.items())),
        "settings": textwrap.indent("".join(settings), " " * 8),
    }


def _spreads(run: Run, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
    """How far each entry of each mean moves, at most, for errors of one standard deviation."""
    space = run.model.space
    if is_flat(space):
        return stds
    slopes = jax.vmap(jax.jacfwd(lambda e, x: plus(space, x, e)))(0 * stds, means)
    return np.einsum("kij,kj->ki", np.abs(slopes), stds)
