"""Confidence intervals from the profile likelihood.

The profile of an entry is the least cost when that entry is held at a value and the rest is fitted
again. The deviance D is twice its rise above the minimum, and the interval is where D stays below
a quantile of the chi-square with one degree of freedom. Unlike `mean` plus or minus some `std`, it
does not depend on how the entry is parametrised. See Raue and others, "Structural and Practical
Identifiability Analysis of Partially Observed Dynamical Models by Exploiting the Profile
Likelihood" (2009).

An entry is held by giving it two equal bounds, so every point is a fit by one compiled program.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq
from scipy.special import ndtri

from dajax._base.errors import InputError, NumericalError, Status
from dajax._base.inputs.checks import as_scalar
from dajax._base.results.tables import import_pandas
from dajax._base.types import Numbers, ScalarLike, TimeLike
from dajax.batch.base import Method
from dajax.batch.driver import raise_if_failed
from dajax.batch.experiments.experiment import Experiment
from dajax.batch.inputs import FitInputs, check_inputs, entries_named
from dajax.batch.minimizer.search import has_minimum
from dajax.batch.minimizer.trust_region import Continuation
from dajax.batch.program import FitOutputs, require_untraced, run_fit, run_from
from dajax.batch.result import FitResult
from dajax.batch.starts import only
from dajax.distributions import Gaussian
from dajax.model import Model, Observations
from dajax.model.bounds import Bounds, plain_entries, unbounded

if TYPE_CHECKING:
    import pandas

# The root of D should rise by about this much from one point to the next, and by at most twice it.
_RISE = 0.4
# The shortest step, as a share of the standard deviation, the value, and the way to its bound.
_SHORTEST = 1e-6
# In standard deviations: how near to a bound, and how far out, a profile is followed.
_NEAREST = 1e-30
_ENDLESS = 1e6
_MOST_POINTS = 500
# A deviance below minus this shows that the estimate is not the best minimum.
_BETTER = 0.05


class Intervals(NamedTuple):
    """Confidence intervals, and the profiles that they were read from.

    Attributes:
        names: The name of each entry.
        estimate: Its estimate, `[k]`.
        lower: The lower end of its interval, `[k]`. It is the model's bound, or infinite, if the
            data rule out no lower value.
        upper: The upper end, likewise.
        level: The probability that an interval holds the true value.
        values: For each entry, the values at which it was held, in rising order.
        deviance: For each entry, the deviance at those values.
    """

    names: tuple[str, ...]
    estimate: Float[np.ndarray, " k"]
    lower: Float[np.ndarray, " k"]
    upper: Float[np.ndarray, " k"]
    level: float
    values: tuple[Float[np.ndarray, " points"], ...]
    deviance: tuple[Float[np.ndarray, " points"], ...]

    def to_dataframe(self) -> "pandas.DataFrame":
        """A pandas table of the intervals.

        Returns:
            `estimate`, `lower` and `upper`, with a row for each entry.
        """
        columns = {"estimate": self.estimate, "lower": self.lower, "upper": self.upper}
        return import_pandas().DataFrame(columns, self.names).rename_axis("state")


def confidence_intervals(
    method: Method,
    model: Model,
    guess: Numbers | Gaussian,
    observations: Observations | Sequence[Experiment],
    t0: TimeLike | None = None,
    *,
    at: FitResult | None = None,
    fixed: Sequence[int | str] = (),
    entries: Sequence[int | str] | None = None,
    level: ScalarLike = 0.95,
) -> Intervals:
    """Find the values of each entry that the data do not rule out, by the profile likelihood.

    It takes the arguments of `fit`, and makes some twenty short fits for each entry. It cannot run
    under `jit`, `vmap` or `grad`.

    Args:
        method: `GaussNewton()` or `Variational()`. The result is the same with either.
        model: The dynamics and the sensor.
        guess: A state, or a `Gaussian` prior, whose term then counts in the deviance.
        observations: The data, or a list of experiments.
        t0: The time of the state.
        at: The result of that fit. Its rejected rows are left out. Without it the fit is made here.
        fixed: The entries that stay at the guess, as in the fit.
        entries: The entries to profile, by index or name. By default they are all that are
            estimated, apart from angles and the entries of a curved space.
        level: The probability that an interval holds the true value.

    Returns:
        The intervals. `dajax.plot.profiles` draws them.
    """
    inputs = check_inputs(method, model, guess, observations, t0, fixed)
    require_untraced((inputs, at))
    level = float(as_scalar(level, "level"))
    if not 0 < level < 1:
        raise InputError(f"`level` must be between 0 and 1, as 0.95 is, not {level}.")
    if inputs.considered is not None:
        raise InputError("A profile cannot allow for consider parameters. Estimate them instead.")
    size = len(inputs.guess.origin)
    names = inputs.labels.state_names(size)
    plain, errors = plain_entries(inputs.space, size)
    free = dict(zip(plain.tolist(), errors.tolist(), strict=True))
    free = {entry: error for entry, error in free.items() if np.any(inputs.guess.basis[error])}
    chosen = list(free) if entries is None else entries_named(entries, names, "entries")
    if not chosen or not set(chosen) <= set(free):
        raise InputError(
            "`entries` must be plain numbers that are estimated, which here are "
            f"{[names[k] for k in free]}."
        )

    inputs, best = _minimum(inputs._replace(limits=inputs.limits or unbounded(size)), at)
    profiles = [_Profile(inputs, best, entry, free[entry]) for entry in chosen]
    limit = float(ndtri((1 + level) / 2))
    lower, upper = (np.array([x.end(side, limit) for x in profiles]) for side in (-1, 1))
    values = tuple(np.array(sorted(x.roots)) for x in profiles)
    deviance = tuple(np.array([x.roots[v] ** 2 for v in sorted(x.roots)]) for x in profiles)
    estimate = np.asarray(best.mean)[chosen]
    return Intervals(
        tuple(names[k] for k in chosen), estimate, lower, upper, level, values, deviance
    )


def _minimum(inputs: FitInputs, at: FitResult | None) -> tuple[FitInputs, FitOutputs]:
    """Fit from the guess, or again from a result. Also give the inputs without its outliers."""
    if at is None:
        best = run_fit(inputs)
    elif (
        not isinstance(at, FitResult)
        or (at.mean.shape, at.times.shape)
        != (inputs.guess.origin.shape, (len(inputs.observations),))
        or not has_minimum(int(at.status))
    ):
        raise InputError("`at` must be one fit of this problem, and one that has not failed.")
    else:
        inputs = inputs.without(np.asarray(at.rejected)) if np.any(at.rejected) else inputs
        best = run_from(inputs, only(at.mean, Continuation.NEVER, searches=False))
    if not has_minimum(int(best.status)):
        raise_if_failed(inputs, best)
    if best.status == Status.INCONSISTENT:
        raise NumericalError(
            "The fit's residuals are far larger than its noise, so any interval would be too "
            "narrow. Widen the noise, or estimate it.",
            Status.INCONSISTENT,
        )
    if at is not None and abs(best.log_likelihood - at.log_likelihood) > _BETTER:
        raise InputError("`at` is not a minimum of this problem. Pass the fit's own arguments.")
    return inputs, best


class _Profile:
    """The profile of one entry. `roots` has the root of the deviance at each value tried."""

    def __init__(self, inputs: FitInputs, best: FitOutputs, entry: int, error: int) -> None:
        self._inputs = inputs
        self._entry = entry
        self._name = inputs.labels.state_names(len(best.mean))[entry]
        self._least = float(best.cost)
        self._estimate = float(best.mean[entry])
        std = float(np.linalg.norm(best.chol[error]))
        self._std = std if np.isfinite(std) else abs(self._estimate) or 1.0
        self._states = {self._estimate: np.asarray(best.mean)}
        self.roots = {self._estimate: 0.0}

    def end(self, side: int, limit: float) -> float:
        """Follow the profile to one side, until the root of the deviance reaches `limit`."""
        assert self._inputs.limits is not None
        bound = float(self._inputs.limits[side > 0][self._entry])
        here = self._estimate
        step = _RISE * self._std
        share = 1.0  # of the way to the bound that a step may go
        for _ in range(_MOST_POINTS):
            room = abs(bound - here)
            is_at_bound = room <= max(_NEAREST * self._std, 1e-14 * abs(here))
            if is_at_bound or abs(here) > _ENDLESS * max(self._std, abs(self._estimate)):
                return bound
            step = min(step, share * room)
            value = bound if step == room else here + side * step
            rise = self._root(value) - self.roots[here]
            # A long step may fail, or may end in another valley.
            if not rise <= 2 * _RISE and step > _SHORTEST * min(self._std, room, abs(here) or room):
                del self.roots[value], self._states[value]
                share = 0.9 if value == bound else share
                step /= 3
                continue
            if np.isnan(rise):
                break
            if self.roots[value] >= limit:
                return self._crossing(here, value, limit)
            here = value
            step *= _RISE / max(rise, _RISE / 3)
        raise NumericalError(
            f"The profile of {self._name} could not be followed beyond {here:.6g}, which the data "
            "still allow. If the model is not defined there, give it `bounds`.",
            Status.NOT_CONVERGED,
        )

    def _crossing(self, inside: float, outside: float, limit: float) -> float:
        """The value between two others at which the root of the deviance is `limit`."""
        tolerance = 1e-5 * abs(outside - inside)
        found = brentq(lambda value: self._root(value) - limit, inside, outside, xtol=tolerance)
        return float(found)  # pyright: ignore[reportArgumentType]

    def _root(self, value: float) -> float:
        """The root of the deviance at a value, or NaN if the fit fails there."""
        if value in self.roots:
            return self.roots[value]
        # The fit starts on the line through the two nearest points.
        nearest = sorted(self._states, key=lambda known: abs(known - value))[:2]
        guess = self._states[nearest[0]].copy()
        if len(nearest) == 2:
            plain = plain_entries(self._inputs.space, len(guess))[0]
            slope = (guess - self._states[nearest[1]]) / (nearest[0] - nearest[1])
            guess[plain] += slope[plain] * (value - nearest[0])
        is_held = np.arange(len(guess)) == self._entry
        limits = Bounds(*(np.where(is_held, value, x) for x in self._inputs.limits or ()))
        starts = only(guess, Continuation.NEVER, searches=False)
        outputs = run_from(self._inputs._replace(limits=limits), starts)
        deviance = 2 * (float(outputs.cost) - self._least)
        if deviance < -_BETTER:
            raise NumericalError(
                f"The estimate is not the best minimum: with {self._name} at {value:.6g}, the "
                f"log-likelihood is higher by {-deviance / 2:.3g}. Fit again with `starts`.",
                Status.NOT_CONVERGED,
            )
        self._states[value] = np.asarray(outputs.mean)
        is_found = has_minimum(int(outputs.status))
        self.roots[value] = float(np.sqrt(max(deviance, 0.0))) if is_found else np.nan
        return self.roots[value]
