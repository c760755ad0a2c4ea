"""Building a model, a prior and a scenario from a config's tables."""

from collections.abc import Mapping
from typing import Annotated, Any

import jax
import pydantic
from pydantic import Field

import dajax
from dajax._base.errors import InputError
from dajax.cli.config.inputs import InputTable, note_held_ends
from dajax.cli.config.model import (
    Args,
    Count,
    DynamicsTable,
    SensorTable,
    Spread,
    StateNames,
    TimesTable,
    Vector,
    build_args,
    check_names,
    inside,
)
from dajax.cli.config.schema import override
from dajax.io.schema import OneOrMore, Positive, Section, fold_key
from dajax.io.source import quoted


class PriorTable(Spread):
    """A prior. With `carry` it holds that long before the start, and `samples` are propagated."""

    carry: Positive | None = None
    samples: Annotated[Count, Field(le=10**6)] = 10_000


class Truth(Section):
    """How the truth differs from what the estimator is told."""

    state: Vector | None = None
    dynamics: DynamicsTable | None = None
    sensor: SensorTable | None = None
    args: Args | None = None
    inputs: dict[str, InputTable] | None = None


class ScenarioTables(Section):
    """The tables of a scenario. `estimate` names entries of `args`, which join the state."""

    dynamics: DynamicsTable
    sensor: SensorTable
    args: Args = Field(default_factory=dict)
    inputs: dict[str, InputTable] = Field(default_factory=dict)
    names: StateNames = None
    estimate: Annotated[list[str], OneOrMore] = Field(default_factory=list)
    prior: PriorTable
    times: TimesTable
    truth: Truth = Truth()

    @pydantic.model_validator(mode="before")
    @classmethod
    def _complete_the_truth(cls, table: Any) -> Any:
        """Fill in each table of `[truth]` from the estimator's, so it needs only what differs."""
        given = {fold_key(k): v for k, v in table.items()} if isinstance(table, dict) else {}
        truth = given.get("truth")
        if not isinstance(truth, dict):
            return table
        completed = {
            key: override(given[fold_key(key)], changes)
            for key, changes in truth.items()
            if isinstance(changes, Mapping) and isinstance(given.get(fold_key(key)), Mapping)
        }
        return override(table, {"truth": truth | completed})


def build_model(tables: Any, size: int, truth: Truth | None = None) -> dajax.Model:
    """The estimator's model for a state of `size` entries or, with `truth`, the true one."""
    dynamics, sensor, args, inputs = (
        getattr(truth, key, None) or getattr(tables, key)
        for key in ("dynamics", "sensor", "args", "inputs")
    )
    args = build_args(args, inputs)
    with inside("estimate"):
        own = size - sum(_size_of(name, args) for name in tables.estimate)
        if own < 1:
            raise InputError("the prior must hold the state, and then these parameters")
    state = jax.ShapeDtypeStruct((own,), float)
    names = None if truth else check_names(tables.names, own)
    model = dajax.Model(dynamics.build(state, args), sensor.build(state, args), args, names=names)
    return dajax.augment(model, *tables.estimate)


def _size_of(name: str, args: Mapping[str, Any]) -> int:
    """How many numbers the entry of `args` with this dotted name holds."""
    head, _, rest = name.partition(".")
    if not isinstance(args, Mapping) or head not in args:
        raise InputError(f"[args] has no entry {quoted(name)}")
    if isinstance(args[head], dajax.Signal):
        raise InputError(f"{quoted(head)} is a known input; estimate a gain or a delay in [args]")
    return _size_of(rest, args[head]) if rest else sum(x.size for x in jax.tree.leaves(args[head]))


def build_assumed(tables: Any) -> tuple[dajax.Model, dajax.Distribution]:
    """The estimator's model, and its prior before any `carry`."""
    with inside("prior"):
        prior = tables.prior.build()
    return build_model(tables, len(prior.mean)), prior


def count_quantities(model: dajax.Model, prior: dajax.Distribution) -> int:
    """The number of quantities that the sensor gives. If it takes `v`, its noise does not tell."""
    return jax.eval_shape(lambda t, x: model.observe(t, x), 0.0, prior.mean).size


def carried(
    tables: Any, model: dajax.Model, prior: dajax.Distribution, t0: float, seed: int
) -> dajax.Distribution:
    """The prior at `t0`: as it is or, with `carry`, as samples that are propagated to `t0`."""
    span = tables.prior.carry
    if not span:
        return prior
    if not isinstance(model.dynamics, dajax.ODE):
        raise InputError("in 'prior': `carry` needs dynamics with a `field`")
    # The runs' keys come from folding in their indices, so this index is beyond them all.
    key = jax.random.fold_in(jax.random.key(seed), 2**32 - 1)
    points = prior.sample(key, tables.prior.samples)
    return dajax.Discrete(dajax.flow(model.dynamics, points, t0 - span, t0, 0, model.args).constant)


def build_scenario(tables: Any, seed: int) -> dajax.Scenario:
    """Build the scenario of a config, with a true model of its own if `[truth]` changes any."""
    truth = tables.truth
    t0 = tables.times.start
    times = tables.times.build()
    model, prior = build_assumed(tables)
    note_held_ends(model.args, t0 - (tables.prior.carry or 0.0), times.max())
    prior = carried(tables, model, prior, t0, seed)
    truth_model = None
    if truth.dynamics or truth.sensor or truth.args or truth.inputs:
        with inside("truth"):
            truth_model = build_model(tables, len(truth.state or prior.mean), truth)
        if truth.inputs:
            own = [name for name, table in truth.inputs.items() if table != tables.inputs.get(name)]
            note_held_ends({name: truth_model.args[name] for name in own}, t0, times.max())
    measured = tables.sensor.measured(count_quantities(model, prior))
    return dajax.Scenario(
        model, prior, times, t0, truth.state, truth_model, measured=measured[None, :]
    )
