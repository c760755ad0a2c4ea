"""The orbits among which a fit chooses: from the user's guess, or from the records alone."""

import contextlib
from functools import partial

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError, Note, NumericalError
from dajax.astro.determination import diagnostics
from dajax.astro.determination.evaluation import linearise
from dajax.astro.determination.linearisation import Rows
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.determination.solving import Solution, solve
from dajax.astro.first_guess.initial_state import search_records
from dajax.astro.first_guess.search import FirstGuess
from dajax.astro.geometry.twobody import natural_units
from dajax.batch import Method

# As fractions of its size: how far the other forces may leave a first orbit from the fitted one,
# and how far from one a guess may be and still single it out.
_SAME_ORBIT = 3e-4
_MEANT = 0.1

_Outcome = Solution | NumericalError


def candidates(
    orbit: OrbitProblem, method: Method, usable: Rows, gate: float
) -> tuple[list[Solution], list[Note]]:
    """The fitted orbits, of which there is at least one, and any note on where they came from."""
    attempt = partial(_attempt, orbit, method, usable, gate)
    held = orbit.priors.given[0]
    if orbit.start.found is not None and not held:
        return _solved(orbit.start.found, [*map(attempt, orbit.start.found.hypotheses)]), []
    guess = np.asarray(orbit.guess)
    guessed = attempt(guess)
    if _misfit(guessed) > diagnostics.OVERCONFIDENT and not held:
        with contextlib.suppress(InputError):
            found = search_records(orbit.arc, orbit.manoeuvres)
            best = found.hypotheses[0]
            if isinstance(guessed, Solution) and _apart(best, guessed.linear.mean) < _SAME_ORBIT:
                return [guessed], []
            outcomes = [*map(attempt, found.hypotheses)]
            meant = outcomes[np.argmin(apart := _apart(found.hypotheses, guess))]
            if (
                isinstance(meant, Solution)
                and apart.min() < _MEANT
                and _misfit(meant) < diagnostics.OVERCONFIDENT
            ):
                return [meant], []
            if 2 * min(map(_misfit, outcomes)) < _misfit(guessed):
                note = "the `guess` led to no good fit, so the records alone were used"
                return _solved(found, outcomes), [Note(note, "guess_ignored")]
    if isinstance(guessed, NumericalError):
        raise guessed
    return [guessed], []


def _attempt(
    orbit: OrbitProblem, method: Method, usable: Rows, gate: float, state: np.ndarray
) -> _Outcome:
    state = np.r_[state[:6], np.asarray(orbit.guess)[6:]]
    try:
        return solve(orbit, method, state, usable, gate)
    except NumericalError as failure:
        # The usual cause is an arc too short to have a minimum.
        with contextlib.suppress(NumericalError):
            _, factor = linearise(orbit, state).solve(usable, orbit.priors.about(state))
            return diagnostics.observability_error(state, factor, orbit.arc) or failure
        return failure


def _solved(found: FirstGuess, outcomes: list[_Outcome]) -> list[Solution]:
    """Raises if a promising first orbit could not be fitted, since it is not ruled out."""
    for cost, outcome in zip(found.costs, outcomes, strict=True):
        if isinstance(outcome, NumericalError) and cost <= found.costs.min() + diagnostics.DECISIVE:
            raise outcome
    return [outcome for outcome in outcomes if isinstance(outcome, Solution)]


def _misfit(outcome: _Outcome) -> float:
    return outcome.chi_square if isinstance(outcome, Solution) else np.inf


def _apart(states: Float[np.ndarray, "... 6"], other: np.ndarray) -> Float[np.ndarray, "..."]:
    return np.max(np.abs(states - other[:6]) / natural_units(other), axis=-1)
