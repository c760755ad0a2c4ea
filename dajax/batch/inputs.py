"""The arguments of a fit, and the checks on them.

Under `jit`, `vmap` or `grad` the numbers are not available, and `known` gives None. A check that
needs them is then skipped here, and the compiled fit reports the fault in its status.
"""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dajax._base.errors import InputError
from dajax._base.inputs.checks import array_library, as_vector, known, traced
from dajax._base.linalg import triangularize
from dajax._base.results.labels import NO_LABELS, Labels, labels_of, with_fields
from dajax._base.types import Time
from dajax.batch.base import Method
from dajax.batch.experiments.experiment import Experiments, clock_of, member_of, stack
from dajax.batch.starts import as_starts
from dajax.batch.unknowns import FitGuess
from dajax.distributions import Distribution, Gaussian
from dajax.distributions.anchored import on_space
from dajax.distributions.base import HasDensity
from dajax.model import Model, Observations
from dajax.model.bounds import Bounds, plain_entries
from dajax.model.checks import check_data
from dajax.model.measured_point import measured_mask
from dajax.model.model import require_model
from dajax.model.names import result_labels
from dajax.model.wrapping import require_radians
from dajax.spaces import Space
from dajax.spaces.names import innovation_names
from dajax.spaces.space import check_points, dimension, is_flat


class FitInputs(NamedTuple):
    """The checked arguments of a fit, with times in seconds, and the labels for its result.

    Attributes:
        considered: The columns of the prior's factor that belong to any consider parameters.
        limits: The bounds on the entries of the guess.
        starts: Any further guesses.
        experiments: If there are several, those. The guess then has only their shared parameters,
            and `observations` has the times and the values of all of them in turn.
    """

    method: Method
    model: Model
    guess: FitGuess
    observations: Observations
    t0: Time
    labels: Labels
    considered: Float[Array, "d k"] | None = None
    limits: Bounds | None = None
    starts: Any = None
    experiments: Experiments | None = None

    @property
    def space(self) -> Space | None:
        """The space that the guess is in."""
        return None if self.experiments else self.model.space

    def without(self, rows: Bool[np.ndarray, " T"]) -> "FitInputs":
        """The same inputs with nothing measured in some rows, so that no shape changes."""
        values = np.where(rows[:, None], np.nan, self.observations.values)
        return self._replace(observations=with_fields(self.observations, values=values))


def check_inputs(
    method: Any,
    model: Any,
    guess: Any,
    observations: Any,
    t0: Any,
    fixed: Any = (),
    starts: Any = None,
) -> FitInputs:
    """Check the arguments of `fit`, and raise an `InputError` that names any at fault."""
    inputs = check_problem(method, model, guess, observations, t0)
    names = inputs.labels.state_names(len(inputs.guess.origin))
    held = _fixed_errors(entries_named(fixed, names, "fixed"), inputs.space, names)
    start, considered = _holding(_given(inputs.guess, held)[0], inputs.model)
    if inputs.limits is not None:
        _check_against_bounds(start, inputs.limits, inputs.space, names)
    if starts is not None:
        starts = as_starts(starts, start, inputs.space, inputs.limits)
    return inputs._replace(guess=start, considered=considered, starts=starts)


def check_problem(method: Any, model: Any, guess: Any, observations: Any, t0: Any) -> FitInputs:
    """Check the model, the guess and the data against each other."""
    if not isinstance(method, Method):
        raise InputError(f"`method` must be `Variational()` or `GaussNewton()`, not {method!r}.")
    if isinstance(observations, list | tuple):
        return _check_experiments(method, require_model(model), guess, observations, t0)
    start = _whole_guess(guess, require_model(model))
    model, rows, t0, labels = _check_run(model, observations, t0, start.origin)
    return FitInputs(
        method, model, start, rows, t0, labels, limits=model.bounds_of(len(start.origin))
    )


def entries_named(given: Any, names: Sequence[str], argument: str) -> list[int]:
    """The indices of the entries that a user gave by index or name. A name may cover an array."""
    found: list[int] = []
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    items: Any = given if is_list else [given]
    for item in items:
        matches = []
        if isinstance(item, str):
            parts = (f"{item}.", f"{item}[")
            matches = [k for k, name in enumerate(names) if name == item or name.startswith(parts)]
        elif isinstance(item, int | np.integer) and not isinstance(item, bool):
            matches = [int(item) % len(names)] if -len(names) <= item < len(names) else []
        if not matches:
            near = difflib.get_close_matches(str(item), names, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"The names are {', '.join(names)}."
            raise InputError(
                f"`{argument}` must hold names, or indices from 0 to {len(names) - 1}, but has "
                f"{item!r}. {hint}"
            )
        found += matches
    return list(dict.fromkeys(found))


def require_one_added_noise(inputs: FitInputs, what: str) -> None:
    """Raise unless the data are a single record whose noise is added, as `what` assumes."""
    sensor = inputs.model.sensor
    if inputs.experiments or sensor.takes_noise or sensor.has_likelihood:
        kind = "takes `v`" if sensor.takes_noise else "has a `log_likelihood`"
        fault = "there are several experiments" if inputs.experiments else f"the sensor {kind}"
        raise InputError(
            f"{what} needs one record with a noise that is added, but {fault}. A `StudentT` noise "
            "passes over outliers, and `confidence_intervals` tests the covariance, in any fit."
        )


def _check_run(
    model: Model, observations: Any, t0: Any, x: Float[Array, " n"]
) -> tuple[Model, Observations, Time, Labels]:
    """Check one record. Give the model, the rows and `t0` in seconds, and the result's labels."""
    model, rows, t0 = check_data(model, observations, t0, x)
    require_radians(model, rows, x)
    labels = result_labels(model, labels_of(observations), len(x))
    _check_noise(model, rows, labels)
    return model, rows, t0, labels


def _check_experiments(
    method: Method, model: Model, guess: Any, experiments: Sequence[Any], t0: Any
) -> FitInputs:
    """Check a list of experiments, whose `guess` has only the parameters that they share."""
    names = model.dynamics.parameters.names
    start = _as_guess(guess, None)
    if not experiments or t0 is not None:
        raise InputError("There must be at least one experiment, and each takes its own `t0`.")
    if len(start.origin) != len(names):
        raise InputError(
            f"With experiments, the guess has only the {len(names)} shared entries that `augment` "
            f"added ({', '.join(names)}), but this one has {len(start.origin)}. Each experiment "
            "has its own `start`."
        )
    members = []
    clocks = []
    labels = NO_LABELS
    for index, experiment in enumerate(experiments):
        try:
            member = member_of(experiment, model, start.origin)
            if members and len(member.run.mean) != len(members[0].run.mean):
                raise InputError("Its `start` has another size than the first one's.")
            x = _joined([member.run.mean, start.origin])
            own, rows, t0, labels = _check_run(member.model, member.run.rows, member.run.t0, x)
            if members and rows.values.shape[1] != members[0].run.rows.values.shape[1]:
                raise InputError("It has other columns than the first. Mark what it lacks as NaN.")
        except InputError as error:
            raise InputError(f"Experiment {index} is at fault. {error}") from error
        clocks.append(clock_of(member.run.rows))
        members.append(member._replace(model=own, run=member.run._replace(rows=rows, t0=t0)))
    records = [member.run.rows for member in members]
    times = _joined([rows.times for rows in records])
    everything = with_fields(records[0], times=times, values=_joined([x.values for x in records]))
    quantities = labels.quantities
    labels = Labels(
        names,
        quantities,
        spaces=(None, labels.spaces[1]),
        inferred_quantities=labels.inferred_quantities,
    )
    limits = model.bounds_of(len(members[0].run.mean) + len(names))
    limits = limits and Bounds(*(x[-len(names) :] for x in limits))
    stacked = stack(members, clocks)
    return FitInputs(
        method,
        model,
        start,
        everything,
        members[0].run.t0,
        labels,
        limits=limits,
        experiments=stacked,
    )


def _joined(arrays: Sequence[Any]) -> Any:
    """Concatenate arrays, by NumPy unless they are traced."""
    return array_library(arrays).concatenate(arrays)


def require_gaussian_noise(model: Model, what: str) -> None:
    """Raise unless the sensor's noise is Gaussian, as `what` assumes."""
    noise = model.sensor.noise
    if not isinstance(noise, Gaussian):
        raise InputError(
            f"{what} needs a Gaussian noise, but the sensor's `noise` is a {type(noise).__name__}."
        )


def _check_noise(model: Model, observations: Observations, labels: Labels) -> None:
    """Raise unless the dynamics have no noise, and the sensor's has a density."""
    levels = map(known, model.dynamics.noise_levels())
    if any(level is not None and np.any(level) for level in levels):
        raise InputError(
            "The model has process noise, but a fit follows one exact path from the state at `t0`. "
            "Leave `noise` and `diffusion` out of the dynamics, or use `smooth`, which takes them."
        )
    noise = model.sensor.noise
    if model.sensor.has_likelihood:
        return
    if not isinstance(noise, HasDensity):
        raise InputError(
            f"A fit needs the density of the sensor's `noise`, and a {type(noise).__name__} has "
            "none. Use a Gaussian, a StudentT or a LogDensity."
        )
    chol = known(noise.chol)
    rescaled = observations.std is not None and known(observations.std) is not None
    # A row's `std` is divided by the noise's, which is infinite for a StudentT of `dof` up to 2.
    if rescaled and chol is not None and np.isinf(chol).any():
        raise InputError(
            "`std` cannot rescale a noise of infinite variance; give it `dof` above 2."
        )
    if not model.sensor.takes_noise:
        _reject_exact_values(model, observations, labels)


def _reject_exact_values(model: Model, observations: Observations, labels: Labels) -> None:
    """Raise if a value was measured with zero noise, because its weight would be infinite."""
    chol = known(model.sensor.noise.chol)
    values = known(observations.values)
    std = None if observations.std is None else known(observations.std)
    # The rows' `cov` replaces the sensor's noise. The compiled fit checks that it is regular.
    if chol is None or values is None or observations.cov is not None:
        return
    # The rows' `std` only rescales the sensor's noise, so a zero in either one gives zero.
    noiseless = ~np.asarray(chol.any(axis=1))
    exact = noiseless if std is None else noiseless | (std == 0)
    was_measured = np.asarray(measured_mask(model.sensor.space, values))
    exact = exact & was_measured
    if exact.any():
        row, column = np.argwhere(exact)[0]
        named = labels.quantities or labels.inferred_quantities
        name = f" ({innovation_names(labels, len(chol))[column]})" if named else ""
        if noiseless[column]:
            advice = "Give the sensor's `noise` a positive variance in that column"
        else:
            advice = "Give it a positive `std`"
        raise InputError(
            f"Column {column}{name} of row {row} is measured with no noise, which a fit cannot "
            f"weigh. {advice}, or mark the value NaN."
        )


def as_guess(guess: Any, model: Model) -> FitGuess:
    """Convert a user's guess to a `FitGuess`, which holds any consider parameters fixed."""
    return _holding(_whole_guess(guess, model), model)[0]


def _holding(guess: FitGuess, model: Model) -> tuple[FitGuess, Float[Array, "d k"] | None]:
    """Split a prior into that given the consider parameters, and the columns that they explain."""
    if not model.dynamics.parameters.held:
        return guess, None
    if not guess.has_prior:
        raise InputError(
            "A consider parameter needs a variance, so `guess` must be a Gaussian. Give the other "
            "entries a large `std` if they have no prior."
        )
    return _given(guess, len(guess.basis) + model.dynamics.parameters.considered)


def _given(guess: FitGuess, held: np.ndarray) -> tuple[FitGuess, Float[Array, "d k"] | None]:
    """The prior given that some errors are zero, and the columns that those explain."""
    if not held.size:
        return guess, None
    size = len(guess.basis)
    is_free = ~np.isin(np.arange(size), held)
    if not guess.has_prior:
        return guess._replace(basis=guess.basis * is_free), None
    order = np.r_[held, np.flatnonzero(is_free)]
    factor = triangularize(jnp.asarray(guess.basis)[order])[np.argsort(order)]
    basis = triangularize(factor * (np.arange(size) >= len(held))[None])
    return guess._replace(basis=basis), factor[:, : len(held)]


def _fixed_errors(entries: list[int], space: Space | None, names: Sequence[str]) -> np.ndarray:
    """The error coordinates that hold these entries of a state."""
    if not entries:
        return np.zeros(0, int)
    plain, errors = plain_entries(None if is_flat(space) else space, len(names))
    held = errors[np.isin(plain, entries)]
    curved = np.setdiff1d(np.arange(len(names)), plain)
    if not np.isin(curved, entries).any():
        return held
    if not np.isin(curved, entries).all():
        raise InputError(
            "`fixed` must hold all or none of the entries that the model's `space` curves: "
            f"{', '.join(np.array(names)[curved])}."
        )
    return np.r_[held, np.setdiff1d(np.arange(dimension(space, len(names))), errors)]


def _check_against_bounds(
    guess: FitGuess, limits: Bounds, space: Space | None, names: Sequence[str]
) -> None:
    """Raise if a guess or a fixed entry is outside the bounds. A prior's mean may be."""
    if traced((guess, limits)):
        return
    origin, basis, has_prior = map(np.asarray, guess)
    entries, errors = plain_entries(space, len(origin))
    is_free = np.asarray(basis.any(axis=1))
    outside = (origin < limits.lower) | (origin > limits.upper)
    for k in entries[outside[entries] & ~(has_prior & is_free[errors])]:
        raise InputError(
            f"The guess of {names[k]} is {origin[k]:g}, but its bounds are {limits.lower[k]:g} and "
            f"{limits.upper[k]:g}."
        )
    if (is_free & (np.diagonal(basis) == 0)).any():
        raise InputError(
            "The prior's covariance ties some entries together exactly, which a fit cannot combine "
            "with `bounds`. Estimate fewer parameters, and compute the others from them."
        )


def _whole_guess(guess: Any, model: Model) -> FitGuess:
    """Check a guess of the model's whole state."""
    start = _as_guess(guess, model.space)
    added = model.dynamics.parameters.size  # the constants that are estimated with the state
    if len(start.origin) <= added:
        raise InputError(
            f"`guess` has {len(start.origin)} entries, but must hold the model's own and then the "
            f"{added} that `augment` added."
        )
    return start


def _as_guess(guess: Any, space: Space | None) -> FitGuess:
    """Check a user's starting state or Gaussian prior, and convert it to a `FitGuess`."""
    if isinstance(guess, Distribution) and not isinstance(guess, Gaussian):
        raise InputError(
            f"`guess` must be an array or a Gaussian, not a {type(guess).__name__}. To match its "
            "moments, pass `Gaussian(guess.mean, guess.cov)`."
        )
    if isinstance(guess, Gaussian):
        # This raises unless the prior suits the model's space, such as one with a quaternion.
        return FitGuess(guess.mean, on_space(guess, space, "guess").chol, np.array(True))
    state = as_vector(guess, "guess")
    check_points(space, state, "guess")
    return FitGuess(state, np.eye(dimension(space, len(state))), np.array(False))
