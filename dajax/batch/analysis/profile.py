"""The profile likelihood: the least cost at which one function of the state takes a given value.

For a direction c and an offset s from the estimate, the deviance is

    D(s) = min over x of cost(x) - cost(estimate), subject to c @ (x - estimate) = s.

In a linear problem it is the parabola (s / sigma)**2. In any problem, the offsets at which it is
below a quantile of the chi-square with one degree of freedom form a confidence interval. See Bates
and Watts, "Nonlinear Regression Analysis and Its Applications" (1988), chapter 6.

Each point is found by Gauss-Newton steps that meet the constraint, from the point before it.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from dajax._base.errors import InputError, NumericalError, Status
from dajax._base.inputs.checks import as_vector
from dajax._base.types import Numbers
from dajax.batch.analysis.linearization import Linearization, LinearSolution, add_error, error_from
from dajax.spaces.space import is_flat, minus, plus

# Lengths of a step, in standard deviations: at which to stop; which will do if the integration's
# error allows no shorter one; and which shows that a state is not a fit's estimate.
_TOLERANCE = 1e-3
_GOOD_ENOUGH = 0.1
_NO_MINIMUM = 2.0
_MOST_STEPS = 100
_WHOLE_STEPS = 4
_MOST_HALVINGS = 12


class ProfileLikelihood(NamedTuple):
    """The profile of a fit's cost along one direction.

    Attributes:
        offsets: The distances from the estimate, `[k]`.
        deviance: Twice the fall of the log-posterior at each, once the rest is fitted again, `[k]`.
        slopes: The derivative of the deviance with respect to the offset, `[k]`.
        states: The state that fits best at each, `[k, n]`.
        ok: Whether each was found, `[k]`. Where it was not, the other arrays hold NaN.
    """

    offsets: Float[np.ndarray, " k"]
    deviance: Float[np.ndarray, " k"]
    slopes: Float[np.ndarray, " k"]
    states: Float[np.ndarray, "k n"]
    ok: Bool[np.ndarray, " k"]


def profile_likelihood(
    linear: Linearization, direction: int | str | Numbers, offsets: Numbers, *, throw: bool = True
) -> ProfileLikelihood:
    """Hold one entry of the state away from its estimate, and fit the rest again.

    Args:
        linear: The result of `linearize` at a fit's estimate.
        direction: The index or the name of the entry. Or a vector c, `[d]`, to hold the product
            of c and the state's error.
        offsets: The distances from the estimate at which to hold it, in its own units, `[k]`.
        throw: Whether to raise if a point cannot be found, or to give NaN there.

    Returns:
        The deviance at each offset. It is `(offset / sigma) ** 2` if the problem is linear.
    """
    profiler = Profiler(linear, _as_direction(linear, direction))
    offsets = np.asarray(as_vector(offsets, "offsets"))
    deviance = np.full(len(offsets), np.nan)
    slopes = np.full(len(offsets), np.nan)
    states = np.full((len(offsets), len(linear.state)), np.nan)
    for index in np.argsort(np.abs(offsets)):
        try:
            deviance[index], slopes[index], states[index] = profiler.at(float(offsets[index]))
        except NumericalError:
            if throw:
                raise
    return ProfileLikelihood(offsets, deviance, slopes, states, np.isfinite(deviance))


def solve_at_minimum(linear: Linearization) -> LinearSolution:
    """Solve a linearised problem, and raise unless its state is an observable minimum."""
    if not isinstance(linear, Linearization):
        raise InputError(f"`linear` must come from `linearize`, not be a {type(linear).__name__}.")
    if linear.model.bounds_of(len(linear.state)) is not None:
        raise InputError(
            "A linearisation does not respect the model's `bounds`. Use `confidence_intervals`."
        )
    solution = linear.solve()
    if not solution.observable:
        raise NumericalError(
            "Some direction of the state is not observable. `fit` names it.", Status.UNOBSERVABLE
        )
    distance = np.linalg.norm(solution.whitened)
    # A fit with large residuals may itself stop a tenth of their scatter from the minimum.
    if distance > _NO_MINIMUM * max(linear.scatter / 10, 1.0):
        raise InputError(
            f"`linear` is about a state {distance:.3g} standard deviations from the minimum. Pass "
            "a fit's result to `linearize` as `at`, with that fit's prior and observations."
        )
    return solution


class _ConstrainedStep(NamedTuple):
    """A Gauss-Newton step that meets the constraint.

    Attributes:
        change: The step, in the error coordinates of the state.
        length: Its length in standard deviations.
        slope: The Lagrange multiplier: the derivative of the least cost in the offset.
    """

    change: Float[np.ndarray, " d"]
    length: float
    slope: float


class Profiler:
    """Finds points of one profile, in any order. Each starts from the nearest that is known."""

    def __init__(self, linear: Linearization, direction: Float[np.ndarray, " d"]) -> None:
        solution = solve_at_minimum(linear)
        self._centre = linear
        self._direction = direction
        self._least_cost = linear.cost - float(solution.whitened @ solution.whitened)
        self._sigma = float(np.linalg.norm(direction @ solution.factor))
        if self._sigma == 0:
            raise InputError("`direction` is zero, or the prior holds the state fixed along it.")
        self._known = {0.0: linear.state}

    def at(self, offset: float) -> tuple[float, float, Float[np.ndarray, " n"]]:
        """The deviance at an offset, its slope, and the state that fits best there.

        Raises:
            NumericalError: With `OUT_OF_RANGE` if the model fails on the way to the offset, or
                with `NOT_CONVERGED`.
        """
        space = self._centre.model.space
        nearest = min(self._known, key=lambda known: abs(known - offset))
        point = self._centre
        if nearest != 0:
            point = point.moved(error_from(space, point.state, self._known[nearest]))
        point, step = self._minimize(point, offset)
        state = add_error(space, point.state, step.change)
        self._known[offset] = point.state
        # The linear model gives what the last, short step would still gain.
        cost = self._lagrangian(point, offset, step) - step.length**2
        return cost - self._least_cost, step.slope, state

    def _minimize(
        self, point: Linearization, offset: float
    ) -> tuple[Linearization, _ConstrainedStep]:
        """Take steps that lower the Lagrangian, until the next would be negligible."""
        scatter = self._centre.scatter
        is_held = False
        for _ in range(_MOST_STEPS):
            step = self._step(point, offset)
            is_held = abs(self._gap(point, offset)) <= _TOLERANCE * max(abs(offset), self._sigma)
            if is_held and step.length <= _TOLERANCE * scatter:
                return point, step
            # The margin lets the state cross a stretch where the cost is flat.
            limit = self._lagrangian(point, offset, step) + (0.0 if is_held else _TOLERANCE)
            trials = self._trials(point, offset, step)
            better = next((x for x in trials if self._lagrangian(x, offset, step) < limit), None)
            if better is None:
                if is_held and step.length <= _GOOD_ENOUGH * scatter:
                    return point, step
                break
            point = better
        raise NumericalError(
            f"The profile likelihood was not found at an offset of {offset:.6g}. The model may be "
            "undefined there. Try nearer offsets, with smaller gaps between them.",
            Status.NOT_CONVERGED if is_held else Status.OUT_OF_RANGE,
        )

    def _trials(
        self, point: Linearization, offset: float, step: _ConstrainedStep
    ) -> Iterator[Linearization]:
        """The points to try in turn: a few whole steps in a row, and then ever shorter ones.

        A whole step leaves a narrow, curved valley and raises the cost, but the next returns to the
        valley much further along it than short steps could go.
        """
        with contextlib.suppress(NumericalError):
            trial = point.moved(step.change)
            yield trial
            for _ in range(_WHOLE_STEPS - 1):
                trial = trial.moved(self._step(trial, offset).change)
                yield trial
        for share in 0.5 ** np.arange(1, _MOST_HALVINGS + 1):
            if share * step.length < _TOLERANCE * self._centre.scatter:
                return
            with contextlib.suppress(NumericalError):
                yield point.moved(share * step.change)

    def _step(self, point: Linearization, offset: float) -> _ConstrainedStep:
        """Minimise the linearised cost, subject to the linearised constraint."""
        space = point.model.space
        gradient = self._direction
        if not is_flat(space):
            # The constraint is linear in the errors at the estimate, not in those at this point.
            state = jnp.asarray(point.state)
            centre = jnp.asarray(self._centre.state)
            transport = jax.jacfwd(lambda error: minus(space, plus(space, state, error), centre))
            gradient = gradient @ np.asarray(transport(jnp.zeros(len(gradient))))
        # In standard deviations the cost is a sphere, so the minimum is a projection on a plane.
        solution = point.solve()
        normal = gradient @ solution.factor
        multiple = (self._gap(point, offset) - normal @ solution.whitened) / (normal @ normal)
        whitened = solution.whitened + multiple * normal
        length = float(np.linalg.norm(whitened))
        return _ConstrainedStep(solution.factor @ whitened, length, 2 * float(multiple))

    def _gap(self, point: Linearization, offset: float) -> float:
        """How far a point still is from the offset."""
        error = error_from(point.model.space, self._centre.state, point.state)
        return offset - float(self._direction @ error)

    def _lagrangian(self, point: Linearization, offset: float, step: _ConstrainedStep) -> float:
        """A point's cost, plus what it would cost to close its gap."""
        return point.cost + step.slope * self._gap(point, offset)


def _as_direction(linear: Linearization, direction: int | str | Numbers) -> np.ndarray:
    """The vector that a user's index, name or vector stands for."""
    solve_at_minimum(linear)
    names = linear.names
    size = len(names)
    if isinstance(direction, str) and direction in names:
        return np.eye(size)[names.index(direction)]
    if isinstance(direction, int | np.integer) and -size <= direction < size:
        return np.eye(size)[direction]
    if np.shape(direction) == (size,):
        return np.asarray(as_vector(direction, "direction"))
    raise InputError(
        f"`direction` must be an index, one of the names {', '.join(names)}, or a vector of "
        f"{size} numbers; not {direction!r}."
    )
