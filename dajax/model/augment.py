"""`augment`: estimating a model's parameters with its state."""

import difflib
import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from dajax._base.errors import InputError
from dajax._base.results.labels import repeated, with_fields
from dajax._base.trees import dotted
from dajax._base.types import Numbers
from dajax.dynamics.parameters import Parameters
from dajax.model.bounds import Bounds, as_bounds, intersection, padded, unbounded
from dajax.model.model import Model, require_model
from dajax.spaces.space import Augmented, is_custom

_NO_NAMES = "It has no named entries. Make it a dict, a named tuple or an Equinox module."


def augment(
    model: Model,
    *names: str,
    consider: bool = False,
    bounds: Mapping[str, tuple[Numbers, Numbers]] | None = None,
) -> Model:
    """The model whose state is `[x, the named args, flattened, in order]`.

    The added entries are constant and get no process noise. The model's functions are unchanged:
    they receive the estimates through `args`. Each is named as it is there.

    Args:
        model: A model whose `args` is a dict, a named tuple or an Equinox module.
        *names: Entries of `args`. A dotted name, as in `"drag.cd"`, reaches into a nested one.
        consider: Whether these are consider parameters. A filter or a fit then keeps them at the
            prior's mean, and its covariance allows for their prior variance.
        bounds: `(lower, upper)` for some of the names, as in `{"rate": (0, np.inf)}`. Each is a
            number, or has the shape of that entry.

    Returns:
        The model with the longer state. Priors and guesses for it must cover the added entries. If
        the model has a `space` they are plain numbers in it, and the result's `space` says so.

    Example:
        ```python
        decay = dj.ODE(lambda t, x, args: -args["rate"] * x)
        sensor = dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=0.01))
        model = dj.augment(dj.Model(decay, sensor, {"rate": 1.0}), "rate")  # the state is [x, rate]
        ```
    """
    existing = require_model(model).dynamics.parameters
    paths = list(existing.paths)
    shapes = list(existing.shapes)
    leaves = jax.tree.leaves_with_path(model.args)
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"Name each entry as an argument of its own, not as {name!r}.")
        found = [(path, leaf) for path, leaf in leaves if _is_within(path, name)]
        if not found:
            valid = sorted({dotted(path[:1]) for path, _ in leaves if path})
            near = difflib.get_close_matches(name, valid, n=1)
            hint = f"It has {valid}." if valid else _NO_NAMES
            hint = f"Did you mean {near[0]!r}?" if near else hint
            raise InputError(f"The model's `args` has no entry {name!r}. {hint}")
        for path, leaf in found:
            if path in paths or not eqx.is_array_like(leaf):
                fault = "is in the state already" if path in paths else "is not a number"
                raise InputError(f"`args` entry {dotted(path)!r} {fault}.")
            paths.append(path)
            shapes.append(np.shape(leaf))
    held = existing.held + (tuple(paths[len(existing.paths) :]) if consider else ())
    parameters = Parameters(tuple(paths), tuple(shapes), held)
    added = parameters.names[existing.size :]
    if bounds is not None:
        model = with_fields(model, _added_bounds=_added_bounds(model, parameters, bounds))
    if model.names is not None and model.names[-len(added) :] != added:
        twice = repeated(model.names + added)
        if twice:
            raise InputError(f"The model's `names` has {twice!r} already. Rename that entry.")
        model = with_fields(model, names=model.names + added)
    # A built-in space treats further entries as plain numbers. A user's space has to be extended.
    if model.space is not None and is_custom(model.space) and parameters.size > existing.size:
        model = with_fields(model, space=Augmented(model.space, parameters.size - existing.size))
    return eqx.tree_at(lambda model: model.dynamics.parameters, model, parameters)


def _is_within(path: tuple[Any, ...], name: str) -> bool:
    """Whether a leaf of `args` is the entry `name`, or a part of it."""
    # The final dots let "drag" match "drag.cd", but not "dragon".
    return f"{dotted(path)}.".startswith(f"{name}.")


def _added_bounds(model: Model, parameters: Parameters, bounds: Any) -> Bounds:
    """The bounds on all the `parameters`: those that `model` has, narrowed by the named ones."""
    if not isinstance(bounds, Mapping):
        raise InputError(f'`bounds` must be a dict, as in {{"k": (0, np.inf)}}, not {bounds!r}.')
    size = parameters.size
    parts = [unbounded(size)]
    if model._added_bounds is not None:
        parts.append(padded(model._added_bounds, 0, size))
    starts = np.cumsum([0, *map(math.prod, parameters.shapes)])
    for name, pair in bounds.items():
        limits = as_bounds(pair, f"bounds[{name!r}]")
        found = [k for k, path in enumerate(parameters.paths) if _is_within(path, name)]
        if not found:
            valid = [dotted(path) for path in parameters.paths]
            raise InputError(f"`bounds` names {name!r}, but the added entries are {valid}.")
        for k in found:
            shape = parameters.shapes[k]
            if limits.lower.shape not in ((), shape):
                raise InputError(
                    f"`bounds[{name!r}]` must be numbers or have shape {shape}, but has shape "
                    f"{limits.lower.shape}."
                )
            parts.append(padded(limits, int(starts[k]), size, math.prod(shape)))
    return functools.reduce(intersection, parts)
