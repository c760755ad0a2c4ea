"""`Experiment`: one of several runs that share parameters, and how such runs are stacked.

A compiled loop takes all the runs of a group, so they must differ only in numbers. Shorter records
and signals are padded, and runs that differ in any other way form groups of their own.
"""

import collections
import difflib
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from dajax._base.errors import InputError
from dajax._base.inputs.arrays import ClockOrigin
from dajax._base.inputs.calling import call_user
from dajax._base.inputs.checks import (
    array_library,
    as_args,
    as_floats,
    as_function,
    as_vector,
)
from dajax._base.module import Module
from dajax._base.programs.traced import split
from dajax._base.results.labels import with_fields
from dajax._base.trees import dotted
from dajax._base.types import Numbers, TimeLike
from dajax.distributions import Distribution, Gaussian
from dajax.distributions.anchored import on_space
from dajax.dynamics.clock import function_on_clock
from dajax.dynamics.signal import Signal
from dajax.model import Model, Observations
from dajax.model.observations import epoch
from dajax.spaces.space import Augmented, check_points, dimension


class Experiment(Module):
    """One run of a system. `fit` takes a list of them, and estimates the parameters they share.

    Args:
        observations: The data of this run.
        start: The state at `t0`, without the parameters: an array if it is known, a `Gaussian`
            prior if it is to be estimated, or a function of `args` that returns it.
        args: A dict whose entries replace those of the model's `args` in this run, such as a dose
            or an input. It cannot hold an entry that is estimated.
        t0: The time of `start`, as in `fit`.

    Example:
        ```python
        decay = dj.ODE(lambda t, x, args: -args["rate"] * x)
        sensor = dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=0.01))
        model = dj.augment(dj.Model(decay, sensor, {"rate": 1.0}), "rate")
        low = dj.Experiment(dj.Observations([1.0], [0.607]), start=[1.0])
        high = dj.Experiment(dj.Observations([1.0, 2.0], [3.033, 1.839]), start=[5.0])
        assert abs(dj.fit(dj.GaussNewton(), model, [1.0], [low, high]).mean[0] - 0.5) < 0.01
        ```
    """

    observations: Observations
    start: Any
    args: PyTree
    t0: Any

    def __init__(
        self,
        observations: Observations,
        start: Numbers | Gaussian | Callable[[PyTree], Any],
        args: Mapping[str, Any] | None = None,
        t0: TimeLike | None = None,
    ) -> None:
        if isinstance(start, Distribution) and not isinstance(start, Gaussian):
            raise InputError(
                f"`start` must be an array, a Gaussian or a function, not a {type(start).__name__}."
            )
        if not isinstance(args, Mapping | None):
            raise InputError(
                f"`args` must be a dict of the entries to replace, not {type(args).__name__}."
            )
        if callable(start):
            start = as_function(start, "start")
        elif not isinstance(start, Gaussian):
            start = as_vector(start, "start")
        self.observations = observations
        self.start = start
        self.args = dict(args or {})
        self.t0 = t0


class Run(NamedTuple):
    """What may differ between the experiments of a group; or those of all of them, stacked.

    Attributes:
        args: The arrays of `args` that are not the same in every run, by their paths.
        rows: The `Observations`, padded with empty rows. A program replaces them by `DataRows`.
        t0: The time of the start.
        used: The number of real rows.
        mean: The start, or its prior's mean.
        chol: The factor of that prior, or zeros.
        function: One more than the index of the function that gives the start, or zero.
    """

    args: dict[str, Any]
    rows: Any
    t0: Any
    used: Any
    mean: Any
    chol: Any
    function: Any


class Group(eqx.Module):
    """Experiments that one compiled loop can take in turn.

    Attributes:
        model: The model, with the first one's `args`.
        functions: The distinct functions that give their starts.
        runs: The experiments, stacked.
        estimates_starts: Whether any of them has a start to estimate.
    """

    model: Model
    functions: tuple[Callable[[PyTree], Any], ...]
    runs: Run
    estimates_starts: bool = eqx.field(static=True)

    def model_of(self, run: Run) -> Model:
        """The model with the `args` of one run."""
        # Paths are compared as text, as in `Parameters.split`.
        args = jax.tree.map_with_path(
            lambda path, x: run.args.get(keystr(path), x), self.model.args
        )
        return with_fields(self.model, args=args)

    def origin(self, run: Run, parameters: Float[Array, " p"]) -> Float[Array, " n"]:
        """The whole state from which a run starts, or the mean of its prior."""
        model = self.model_of(run)
        state = jnp.concatenate([run.mean, parameters])
        if not self.functions:
            return state
        _, args = model.dynamics.parameters.split(state, model.args)
        branches = [lambda f=f: _call_start(f, args) for f in self.functions]
        return state.at[: len(run.mean)].set(
            jax.lax.switch(run.function, [lambda: run.mean, *branches])
        )


class Experiments(NamedTuple):
    """All the experiments of a fit.

    Attributes:
        groups: The groups.
        places: For each experiment, its index among those of all the groups in turn.
        rows: For each real row in the user's order, its index among all the padded rows.
    """

    groups: tuple[Group, ...]
    places: Int[ArrayLike, " E"]
    rows: Int[ArrayLike, " T"]


class Member(NamedTuple):
    """One experiment, with its own `args` in its model. `start` is its function, if it has one."""

    model: Model
    run: Run
    start: Callable[[PyTree], Any] | None
    is_estimated: bool


def member_of(experiment: Any, model: Model, parameters: Float[Array, " p"]) -> Member:
    """Validate an experiment's `args` and `start`. Its rows are still as they were given."""
    if not isinstance(experiment, Experiment):
        raise InputError(f"It must be an `Experiment`, not {type(experiment).__name__}.")
    model = with_fields(model, args=_merged_args(model, experiment.args))
    space = model.space.own if isinstance(model.space, Augmented) else model.space
    start = experiment.start
    function: Any = experiment.start if callable(experiment.start) else None
    if function is not None:
        _, args = model.dynamics.parameters.split(jnp.ones(1 + len(parameters)), model.args)
        clock = clock_of(experiment.observations)
        function = function if clock is None else function_on_clock(function, clock)
        mean = np.zeros(_start_size(function, args))
    else:
        mean = start.mean if isinstance(start, Gaussian) else start
        check_points(space, mean, "start")
    is_estimated = isinstance(start, Gaussian)
    size = dimension(space, len(mean))
    chol = on_space(start, space, "start").chol if is_estimated else np.zeros((size, size))
    run = Run({}, experiment.observations, experiment.t0, 0, mean, chol, 0)
    return Member(model, run, function, is_estimated)


def stack(members: Sequence[Member], clocks: Sequence[Hashable]) -> Experiments:
    """Sort checked experiments into groups. `clocks` are the dates at which their time is zero."""
    args = _with_equal_knots([member.model.args for member in members])
    members = [
        x._replace(model=with_fields(x.model, args=a)) for x, a in zip(members, args, strict=True)
    ]
    indices = collections.defaultdict(list)
    for index, (member, clock) in enumerate(zip(members, clocks, strict=True)):
        leaves, structure = jax.tree.flatten(member.run.rows)
        rows = (structure, *((x.shape[1:], x.dtype) for x in leaves))
        indices[_outline(member.model.args), rows, clock].append(index)
    groups = tuple(_group([members[k] for k in group]) for group in indices.values())
    places = np.argsort(np.concatenate(list(indices.values())))
    lengths = [len(group.runs.rows.times[0]) for group in groups for _ in group.runs.used]
    firsts = np.cumsum([0, *lengths])[places]
    rows = [first + np.arange(len(x.run.rows)) for first, x in zip(firsts, members, strict=True)]
    return Experiments(groups, places, np.concatenate(rows))


def clock_of(rows: Any) -> ClockOrigin | None:
    """The date at which an experiment's time is zero, if its rows are given as dates."""
    return epoch(rows) if isinstance(rows, Observations) else None


def _group(members: Sequence[Member]) -> Group:
    """Stack experiments that differ only in numbers."""
    model = members[0].model
    longest = max(len(member.run.rows) for member in members)
    leaves = [jax.tree.leaves_with_path(member.model.args) for member in members]
    differs = [any(x[1] is not same[0][1] for x in same) for same in zip(*leaves, strict=True)]
    functions = {_identity(x.start): x.start for x in members if x.start is not None}
    numbers = {key: number for number, key in enumerate(functions, 1)}
    runs = []
    for member, pairs in zip(members, leaves, strict=True):
        own = [pair for pair, is_own in zip(pairs, differs, strict=True) if is_own]
        run = member.run._replace(
            args={keystr(path): x for path, x in own if eqx.is_array(x)},
            rows=_padded(member.run.rows, longest),
            used=len(member.run.rows),
            function=numbers.get(_identity(member.start), 0),
        )
        runs.append(run)
    stacked = jax.tree.map(lambda *parts: array_library(parts).stack(parts), *runs)
    estimates_starts = any(member.is_estimated for member in members)
    return Group(model, tuple(functions.values()), stacked, estimates_starts)


def _merged_args(model: Model, replacements: dict[str, Any]) -> PyTree:
    """The model's `args`, with some entries replaced. A dotted name reaches into a nested one."""
    estimated = [dotted(path) for path in model.dynamics.parameters.paths]
    args = model.args
    for name, value in replacements.items():
        if isinstance(value, Mapping):
            inner = {f"{name}.{key}": x for key, x in value.items()}
            args = _merged_args(with_fields(model, args=args), inner)
            continue
        if any(f"{other}.".startswith(f"{name}.") for other in estimated):
            raise InputError(f"`args` sets {name!r}, but `augment` made that a shared parameter.")
        args = _replaced(args, name, value)
    return args


def _replaced(args: PyTree, name: str, value: Any) -> PyTree:
    """A copy of `args` with one entry replaced. A number keeps the type that the entry had."""

    def is_entry(path: Any, _: Any) -> bool:
        return dotted(path) == name

    pairs, structure = jax.tree.flatten_with_path(args, is_entry, is_leaf_takes_path=True)
    names = [dotted(path) for path, _ in pairs]
    if name not in names:
        near = difflib.get_close_matches(str(name), names, n=1)
        hint = f"Did you mean {near[0]!r}?" if near else "Give the model's `args` a default for it."
        raise InputError(f"`args` has {name!r}, but the model's `args` has no such entry. {hint}")
    entries = [entry for _, entry in pairs]
    place = names.index(name)
    # An integer would be a constant of the program, which would then be compiled for each run.
    is_float = eqx.is_inexact_array(entries[place])
    entries[place] = as_floats(value, name, allow_nan=True) if is_float else as_args(value, name)
    return structure.unflatten(entries)


def _with_equal_knots(args: Sequence[PyTree]) -> list[PyTree]:
    """Lengthen the signals in the runs' `args` to one size, by repeating their last samples."""

    def is_signal(node: Any) -> bool:
        return isinstance(node, Signal) and node.hold != "cubic"

    longest: dict[str, int] = collections.defaultdict(int)
    for tree in args:
        for path, node in jax.tree.leaves_with_path(tree, is_signal):
            knots = len(node.times) if is_signal(node) else 0
            longest[keystr(path)] = max(longest[keystr(path)], knots)

    def lengthen(path: Any, node: Any) -> Any:
        is_short = is_signal(node) and len(node.times) < longest[keystr(path)]
        return _repeating_last(node, longest[keystr(path)]) if is_short else node

    return [jax.tree.map_with_path(lengthen, tree, is_leaf=is_signal) for tree in args]


def _padded(rows: Observations, length: int) -> Observations:
    """The rows, and then empty ones at their last time."""
    padded = _repeating_last(rows, length)
    is_real = np.arange(length)[:, None] < len(rows)
    return with_fields(padded, values=array_library(rows).where(is_real, padded.values, np.nan))


def _repeating_last(tree: Any, length: int) -> Any:
    """Lengthen each array of a pytree by repeating its last row."""
    xp = array_library(tree)
    return jax.tree.map(lambda x: xp.asarray(x)[np.minimum(np.arange(length), len(x) - 1)], tree)


def _outline(args: PyTree) -> Hashable:
    """All that a program depends on in `args`. An object with no hash counts as itself."""
    structure, leaves = split(args)[1]
    return structure, *(x if isinstance(x[1], Hashable) else id(x[1]) for x in leaves)


def _identity(function: Any) -> Hashable:
    """What tells one function from another, although each is wrapped afresh."""
    leaves, structure = jax.tree.flatten(function)
    return structure, *map(id, leaves)


def _call_start(function: Callable[[PyTree], Any], args: PyTree) -> Float[Array, " s"]:
    return jnp.ravel(call_user(function, "An experiment's `start`", args))


def _start_size(function: Callable[[PyTree], Any], args: PyTree) -> int:
    """The number of entries that a function of `args` gives."""
    arrays, signature = split(args)
    return len(jax.eval_shape(lambda arrays: _call_start(function, signature.join(arrays)), arrays))
