"""Many guesses for one fit: drawing them, running them side by side, and listing their minima."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy.special import ndtri

from dajax._base.errors import InputError
from dajax._base.inputs.checks import array_library, as_count, as_floats, known
from dajax._base.programs.compiling import transformations
from dajax.batch.minimizer.search import Ends, Starts, rank
from dajax.batch.minimizer.trust_region import Continuation
from dajax.batch.unknowns import FitGuess
from dajax.model.bounds import Bounds, plain_entries, unbounded
from dajax.spaces import Space
from dajax.spaces.chart import points_from

# A program that is not traced takes up to this many guesses in one call.
_CHUNK = 8
# Two positive bounds at least this far apart are a range of magnitudes.
_WIDE_RATIO = 100.0
# Two minima are the same if their costs are this close, and they lie within a standard deviation.
_SAME_COST = 0.01


class Minima(NamedTuple):
    """The distinct minima that a fit found, with the best first.

    Attributes:
        mean: The estimate at each, `[k, n]`.
        log_likelihood: Its log-likelihood, `[k]`.
        count: How many guesses led to it, `[k]`. Those that did not converge are not counted.
    """

    mean: Float[np.ndarray, "k n"]
    log_likelihood: Float[np.ndarray, " k"]
    count: Int[np.ndarray, " k"]  # pyright: ignore[reportIncompatibleMethodOverride]


def as_starts(
    starts: Any, guess: FitGuess, space: Space | None, limits: Bounds | None
) -> Float[ArrayLike, "K n"]:
    """Validate a user's array of guesses, or draw as many as were asked for."""
    size = len(guess.origin)
    if np.ndim(starts) == 0:
        return _drawn(as_count(starts, "starts"), guess, space, limits or unbounded(size))
    states = as_floats(starts, "starts")
    if states.ndim != 2 or states.shape[1] != size or not len(states):
        raise InputError(
            f"`starts` must be a number, or an array of shape [K, {size}] with a guess in each "
            f"row, but has shape {states.shape}."
        )
    return states


def only(state: Float[ArrayLike, " n"], continuation: Continuation, searches: bool) -> Starts:
    """A single guess, in the form that shares its program with a chunk of many."""
    xp = array_library(state)
    return _chunk(xp.asarray(state)[None], continuation)._replace(searches=np.array(searches))


def from_each(run: Callable[[Starts], Any], guess: ArrayLike, states: Any) -> Any:
    """Call `run` on the guess and on the further `states`, and keep the best of its outputs."""
    first = only(guess, Continuation.IF_NONLINEAR, searches=True)
    if states is None:
        return run(first)
    if transformations():
        states = jnp.concatenate([jnp.asarray(guess)[None], states])
        return run(first._replace(states=states, used=np.array(len(states))))

    def in_thread(states: np.ndarray) -> Any:
        with jax.enable_x64(True):  # a thread does not inherit that context
            return run(_chunk(states, Continuation.IF_NONLINEAR))

    # The first call compiles the program, which then runs without Python's lock.
    outputs = [run(first)]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    chunks = max(-(-len(states) // _CHUNK), min(cores or 1, len(states)))
    with ThreadPoolExecutor(cores) as pool:
        outputs += pool.map(in_thread, np.array_split(np.asarray(states), chunks))
    best = min(outputs, key=lambda x: rank(float(x.cost), np.asarray(x.status)))
    ends = jax.tree.map(lambda *parts: np.concatenate(parts), *(x.ends for x in outputs))
    return best._replace(ends=ends)


def distinct_minima(ends: Ends) -> Minima:
    """Group the places where the minimisations ended."""
    mean, std, cost, log_likelihood = map(np.asarray, ends)
    # On a curved space the errors are not differences of the entries, so only the costs count.
    std = std if std.shape == mean.shape else np.full(mean.shape, np.inf)
    leaders: list[int] = []
    counts: list[int] = []
    for index in np.argsort(cost, kind="stable")[: np.isfinite(cost).sum()]:
        near = np.abs(mean[leaders] - mean[index]) <= np.maximum(std[leaders], std[index])
        same = np.flatnonzero(near.all(axis=1) & (cost[index] - cost[leaders] <= _SAME_COST))
        if same.size:
            counts[same[0]] += 1
        else:
            leaders.append(index)
            counts.append(1)
    return Minima(mean[leaders], log_likelihood[leaders], np.array(counts, int))


def _chunk(states: Any, continuation: Continuation) -> Starts:
    """Pad some guesses to the size of a chunk."""
    padded = states[np.minimum(np.arange(_CHUNK), len(states) - 1)]
    return Starts(padded, np.array(len(states)), np.array(int(continuation)), np.array(False))


def _drawn(count: int, guess: FitGuess, space: Space | None, limits: Bounds) -> Any:
    """Draw a Latin hypercube: between two bounds, from the prior, or beyond one bound."""
    xp = array_library(guess, limits)
    origin, basis, has_prior = map(xp.asarray, guess)
    size = len(basis)
    rng = np.random.default_rng(0)
    strata = rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    shares = (strata + rng.random((count, size))) / count
    errors = has_prior * ndtri(shares) @ basis.T
    states = xp.asarray(
        origin + errors if space is None else points_from(space, guess.origin, errors)
    )

    entries, columns = plain_entries(space, len(origin))
    lower, upper, here = limits.lower[entries], limits.upper[entries], origin[entries]
    shares = shares[:, columns]
    std = xp.linalg.norm(basis, axis=1)[columns]
    # The draws of a prior that is wider than the bounds would only pile up on them.
    between = (upper - lower < xp.where(has_prior, 4 * std, np.inf)) & (std > 0)
    beyond = (xp.isinf(lower) != xp.isinf(upper)) & ~has_prior & (std > 0)
    is_drawn = known(between.any() | beyond.any() | has_prior)
    if is_drawn is not None and not is_drawn:
        raise InputError(
            "`starts` draws guesses within the bounds or from the prior, but there are neither. "
            "Give `bounds`, a Gaussian as the guess, or an array of guesses as `starts`."
        )
    with np.errstate(all="ignore"):  # each formula is kept only where it applies
        is_wide = (lower > 0) & (upper >= _WIDE_RATIO * lower)
        inside = xp.where(
            is_wide, lower * (upper / lower) ** shares, lower + (upper - lower) * shares
        )
        bound = xp.where(xp.isinf(lower), upper, lower)
        outside = bound + (here - bound) * 10 ** (2 * shares - 1)
    plain = xp.where(between, inside, xp.where(beyond, outside, states[:, entries]))
    others = np.setdiff1d(np.arange(len(origin)), entries)
    return xp.hstack([plain, states[:, others]])[:, np.argsort(np.r_[entries, others])]
