"""The search for the right minimum: several minimisations, of which the best is kept.

A minimum is suspect if the fit failed there, or if its residuals are too large or are correlated
from row to row. The search then goes on by itself. It repeats the fit with cautious steps, by a
gradual continuation and on the whole arc in turn: first from the user's guess, and then from
guesses ever further from it. It ends once the best minimum is not suspect, or has been found
several times. Any further `starts` are tried last.

The minimiser is called from one place, so the search does not compile the model again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dajax._base.errors import Status
from dajax._base.trees import tree_where
from dajax.batch.minimizer.objective import Objective
from dajax.batch.minimizer.trust_region import Continuation, Outcome, minimize
from dajax.batch.problem import RowFits

# The spread of the logarithm of each further guess about the user's. The first two are that guess.
_SPREADS = np.array([0.0, 0.0, 0.3, 0.3, 0.7, 0.7, 1.0, 1.0, 0.5, 1.0, 1.5, 1.5, 2.0])
# The stated noise may be far too large, so the gradual continuations assume these shares of it.
_LEAST_NOISES = np.array([0.3, 0.03, 1.0])
# A minimum is accepted once it has been found this often, or more often if the fit would fail.
_FINDS = 3
_FINDS_IF_FAILING = 7
# The search begins no further attempt after this many times `max_iterations` steps.
_PATIENCE = 6
# Residuals that are this many times the noise would make the fit fail.
_FAILING_RATIO = 3.0
# Smaller ones are suspect if a test shows at this many standard deviations that they are too large
# or correlated, and if they are at least this share of the variation of the data.
_SIGNIFICANCE = 3.0
_LEAST_SHARE = 0.02
# Above this share they count as failing, since a noise that is estimated hides their size.
_FAILING_SHARE = 0.3
# Above this share, the residuals of such a noise are suspect even if they look random.
_HIDDEN_SHARE = 0.5
# In variances of the residuals: costs this close are equal, and the search must gain this much
# to replace a minimum. A smaller gain may be an alias of the user's own minimum.
_SAME_COST = 1e-3
_CLEAR_GAIN = 4.5
# A valley is worth another try if it leads this share of a range towards the middle of the bounds.
_FAR = 0.06


class Starts(NamedTuple):
    """The states from which to minimise.

    Attributes:
        states: The guesses, of which the first ones are used.
        used: How many.
        continuation: The `Continuation` to use from each.
        searches: Whether to search on from the first, if its minimum is suspect.
    """

    states: Float[ArrayLike, "K n"]
    used: Int[ArrayLike, ""]
    continuation: Int[ArrayLike, ""]
    searches: Bool[ArrayLike, ""]


class Ends(NamedTuple):
    """Where each minimisation ended. The cost is infinite for one that found no minimum."""

    mean: Float[Array, "K n"]
    std: Float[Array, "K d"]
    cost: Float[Array, " K"]
    log_likelihood: Float[Array, " K"]


class _Search(NamedTuple):
    """The state of the search.

    Attributes:
        best: The best outcome so far.
        ends: Where each minimisation ended.
        given: How many of the `Starts` have been tried.
        tried: How many guesses of the search's own have been tried.
        steps: How many steps they have all taken.
        finds: How often the best minimum has been found.
        wanted: How often it must be found for the search to end.
    """

    best: Outcome
    ends: Ends
    given: Int[Array, ""]
    tried: Int[Array, ""]
    steps: Int[Array, ""]
    finds: Int[Array, ""]
    wanted: Int[Array, ""]


def search(objective: Objective, starts: Starts, status: Int[Array, ""]) -> tuple[Outcome, Ends]:
    """Minimise from every start, and from further guesses if need be."""
    unknowns = objective.unknowns
    states = jnp.asarray(starts.states)
    searches = objective.method.safeguard & starts.searches & jnp.any(unknowns.basis != 0)

    def goes_on(state: _Search) -> Array:
        is_open = (state.finds < state.wanted) & (state.tried < len(_SPREADS))
        is_open &= state.steps < _PATIENCE * objective.method.max_iterations
        return searches & (state.given == 1) & is_open

    def attempt(state: _Search) -> _Search:
        is_own = goes_on(state)
        guess = unknowns.of_state(states[jnp.where(is_own, 0, state.given)])
        guess = jnp.where(is_own, _perturbed(objective, guess, state), guess)
        own = jnp.where(state.tried % 2, Continuation.NEVER, Continuation.GRADUAL)
        continuation = jnp.where(is_own, own, starts.continuation)
        least_noise = jnp.asarray(_LEAST_NOISES)[state.tried // 2 % len(_LEAST_NOISES)]
        options = {"continuation": continuation, "cautious": is_own, "least_noise": least_noise}
        is_further = ~is_own & ~(searches & (state.given == 0))
        new = _past_plateau(
            objective,
            lambda guess: minimize(objective, guess, status, **options),
            guess,
            is_further & objective.method.safeguard & (continuation != Continuation.NEVER),
        )
        fits = objective.problem.row_fits(objective.features(new.point))
        end = _end(objective, new, fits)
        place = state.given + state.tried
        ends = jax.tree.map(lambda all, one: all.at[place].set(one), state.ends, end)

        misfit = new.point.misfit
        variance = misfit.squares / jnp.maximum(misfit.measured, 1.0)
        gain = _rank(state.best) - _rank(new)
        needed = jnp.where(is_own & (state.best.status == 0), _CLEAR_GAIN, _SAME_COST)
        is_better = (place == 0) | (gain > needed * variance)
        is_same = jnp.abs(gain) <= _SAME_COST * variance
        return _Search(
            best=tree_where(is_better, new, state.best),
            ends=ends,
            given=state.given + ~is_own,
            tried=state.tried + is_own,
            steps=state.steps + new.iterations,
            finds=jnp.where(is_better, 1, state.finds + is_same),
            wanted=jnp.where(is_better, _finds_wanted(objective, new, fits), state.wanted),
        )

    zero = jnp.zeros((), int)
    room = len(states) + len(_SPREADS)
    nowhere = jnp.full(room, jnp.inf)
    means = jnp.zeros((room, states.shape[1]))
    ends = Ends(means, jnp.zeros((room, unknowns.size)), nowhere, -nowhere)
    first = _Search(Outcome(objective.blank(), zero, status), ends, *[zero] * 5)
    last = lax.while_loop(lambda s: (s.given < starts.used) | goes_on(s), attempt, first)
    return last.best, last.ends


def _past_plateau(
    objective: Objective, run: Callable[[Array], Outcome], guess: Array, wanted: Bool[Array, ""]
) -> Outcome:
    """Minimise from a guess; and, if `wanted`, once more if that ends far out in a flat valley.

    A guess drawn between wide bounds often saturates the model, as a rate does that is far faster
    than the rows. The cost is level there, and falls only nearer the middle of the bounds.
    """
    bounds = objective.unknowns.bounds
    if bounds is None:
        return run(guess)

    def attempt(state: tuple[Array, Array, Array, Outcome]) -> tuple[Array, Array, Array, Outcome]:
        _, is_first, guess, best = state
        new = run(guess)
        is_better = is_first | (_rank(new) < _rank(best) - _SAME_COST)
        best = tree_where(is_better, new, best)._replace(
            iterations=best.iterations + new.iterations
        )
        guess = new.point.quadratic.towards_middle(new.point.z, bounds)
        is_far = (jnp.abs(guess - new.point.z) > _FAR * (bounds.upper - bounds.lower)).any()
        return wanted & is_first & is_far & (new.point.status == 0), jnp.bool_(False), guess, best

    blank = Outcome(objective.blank(), jnp.zeros((), int), jnp.int32(0))
    start = (jnp.bool_(True), jnp.bool_(True), guess, blank)
    return lax.while_loop(lambda state: state[0], attempt, start)[3]


def has_minimum(status: Any) -> Any:
    """Whether a minimisation with this status has converged."""
    return (status == Status.OK) | (status == Status.UNOBSERVABLE) | (status == Status.INCONSISTENT)


def rank(cost: Any, status: Any) -> Any:
    """The number by which to compare minimisations.

    One that has not converged wins only if it is clearly lower, and then rightly fails the fit.
    """
    return cost + 0.5 * ~has_minimum(status)


def _rank(outcome: Outcome) -> Float[Array, ""]:
    return rank(outcome.point.misfit.cost, outcome.status)


def _end(objective: Objective, outcome: Outcome, fits: RowFits) -> Ends:
    """Record where one minimisation ended."""
    unknowns = objective.unknowns
    point = outcome.point
    quadratic = point.quadratic
    rows = unknowns.errors(point.z, jnp.eye(unknowns.size))
    std = jnp.linalg.norm(rows @ quadratic.axes, axis=1)
    return Ends(
        mean=unknowns.state(point.z),
        std=jnp.where(quadratic.undetermined(rows), jnp.inf, std),
        cost=jnp.where(has_minimum(outcome.status), point.misfit.cost, jnp.inf),
        log_likelihood=fits.log_likelihoods.sum(),
    )


def _finds_wanted(objective: Objective, outcome: Outcome, fits: RowFits) -> Int[Array, ""]:
    """How often an outcome must be found before it is believed."""
    counts = jnp.maximum(fits.measured.sum(axis=0), 1)
    # Gross outliers are no sign of a false minimum, so each error counts only up to a limit.
    errors = jnp.sign(fits.residuals) * jnp.minimum(fits.sizes, 3 * _FAILING_RATIO)
    errors = jnp.where(fits.measured, errors, 0.0)
    squares = jnp.sum(errors**2, axis=0)
    too_large = squares - counts > _SIGNIFICANCE * jnp.sqrt(2 * counts)
    # The products of neighbours show a misfit even if the noise is estimated, or is overstated.
    products = jnp.sum(errors[1:] * errors[:-1], axis=0)
    correlated = products * jnp.sqrt(counts) > _SIGNIFICANCE * squares
    means = fits.values.sum(axis=0) / counts
    variation = jnp.sum(jnp.where(fits.measured, fits.values - means[None], 0.0) ** 2, axis=0)
    shares = jnp.sqrt(jnp.sum(fits.residuals**2, axis=0) / variation)

    # A fit that ends where the data do not depend on the unknowns may have lost its way.
    is_odd = too_large | correlated | (outcome.status == Status.UNOBSERVABLE)
    if objective.problem.terms.may_estimate_noise:  # which may then explain any misfit
        is_odd |= shares > _HIDDEN_SHARE
    suspect = (is_odd & (shares > _LEAST_SHARE)).any()
    fails = (squares > _FAILING_RATIO**2 * counts) | (is_odd & (shares > _FAILING_SHARE))
    fails = fails.any() | ~has_minimum(outcome.status)
    wanted = jnp.where(fails, _FINDS_IF_FAILING, jnp.where(suspect, _FINDS, 1))
    # A model that cannot be evaluated at the guess is for the user to fix.
    return jnp.where(jnp.isinf(outcome.point.misfit.cost), 1, wanted)


def _perturbed(objective: Objective, guess: Float[Array, " d"], state: _Search) -> Array:
    """The search's next guess: the user's, with each entry multiplied by a random factor."""
    unknowns = objective.unknowns
    sizes = unknowns.magnitudes(guess)
    reached = unknowns.magnitudes(state.best.point.z)
    draws = _SPREADS[:, None] * np.random.default_rng(0).normal(size=(len(_SPREADS), len(guess)))
    draw = jnp.asarray(draws)[state.tried]
    # An entry that is guessed as zero moves by a share of the value that the best fit gave it.
    change = jnp.where(sizes == 0, reached * draw, sizes * jnp.expm1(draw))
    limit = jnp.where(unknowns.has_prior, 2 * jnp.abs(draw), jnp.inf)
    return unknowns.within(guess + jnp.clip(change, -limit, limit))
