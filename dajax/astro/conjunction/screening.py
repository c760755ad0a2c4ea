"""`screen`: every close approach of two ephemerides, with its probability of collision.

`search` finds every minimum of the distance, `windows` divides the span among them, and the flux is
integrated over each window that is close or in which contact is possible.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from dajax._base.errors import DajaxError, InputError, Note
from dajax._base.inputs.checks import as_scalar, require_positive, traced
from dajax._base.progress import counted, step
from dajax._base.types import Numbers
from dajax.astro.conjunction.encounter import ROLES, Conjunction, each
from dajax.astro.conjunction.ephemerides import without_shared_error
from dajax.astro.conjunction.probability import NO_RISK, CollisionRisk, risk_within
from dajax.astro.conjunction.search import SHORTEST, Path, common_paths
from dajax.astro.conjunction.trajectory import Estimate, Trajectory
from dajax.astro.conjunction.windows import Window, divide
from dajax.astro.geometry.local import orbit_axes
from dajax.astro.geometry.twobody import norm
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.time.epoch import Epoch
from dajax.distributions import Gaussian


@dataclasses.dataclass(frozen=True, eq=False)
class Approach:
    """One close approach of two ephemerides.

    Attributes:
        tca: The time of closest approach.
        offset: The secondary's position from the primary then, on the primary's radial, transverse
            and normal axes, m, `[3]`.
        speed: Their relative speed, m/s.
        window: The times that belong to this approach, in seconds from `tca`. Pass it with
            `conjunction` to `least_burn` or `sample_collisions`.
        conjunction: Both states with their covariances, or None if a covariance is missing.
        risk: The probability of collision within `window`, or None if there is none.
        error: Why the probability could not be computed, if it failed.
        notes: What a reader should know about this approach, including the notes of `risk`.
    """

    tca: Epoch
    offset: Float[np.ndarray, "3"]
    speed: float
    window: Float[np.ndarray, "2"]
    conjunction: Conjunction | None = None
    risk: CollisionRisk | None = None
    error: DajaxError | None = None
    notes: tuple[str, ...] = ()

    @property
    def miss(self) -> float:
        """The distance at `tca`, m."""
        return float(norm(self.offset))

    @property
    def probability(self) -> float:
        """The probability of collision, or NaN if it is not known."""
        return math.nan if self.risk is None else float(self.risk.probability)

    def __repr__(self) -> str:
        when = self.tca.iso(digits=3)
        return f"Approach({self.miss:.1f} m at {when} UTC, probability={self.probability:.4g})"


@dataclasses.dataclass(frozen=True, eq=False)
class Screening:
    """The close approaches of two objects over the common span of their ephemerides.

    Attributes:
        names: The names of the primary and the secondary.
        approaches: Those within `distance`, and those farther off whose probability may exceed
            1e-10, in order of time.
        nearest: The nearest approach of all. It has a probability only if it is in `approaches`.
        probability: The sum over the span, up to 1. It bounds the probability of any collision from
            above, however the approaches are correlated. It is NaN if any part of it is not known.
        distance: The screening distance, m.
        spans: The first and last instant of each stretch that was searched.
        notes: What a reader should know about the whole span.
    """

    names: tuple[str, str]
    approaches: tuple[Approach, ...]
    nearest: Approach
    probability: float
    distance: float
    spans: tuple[tuple[Epoch, Epoch], ...]
    notes: tuple[Note, ...]


def screen(
    primary: Ephemeris | Sequence[Ephemeris],
    secondary: Ephemeris | Sequence[Ephemeris],
    radius: float,
    *,
    distance: float = 25e3,
    sigma: Numbers | tuple[Numbers | None, Numbers | None] | None = None,
    throw: bool = True,
) -> Screening:
    """Find every close approach of two ephemerides, and the probability of collision at each.

    The two may differ in frame, centre and step. The call cannot be traced.

    Args:
        primary: The object that could manoeuvre: an ephemeris, or its segments, as in the `series`
            of a file. Where segments overlap, the one that starts last is used.
        secondary: The other object.
        radius: The hard-body radius, m: the sum of the two objects' own.
        distance: Every minimum of the distance within this many metres is listed. One that is
            farther off is listed too, unless its probability is below 1e-10.
        sigma: Standard deviations for wherever an ephemeris has no covariance: one in metres, three
            on the radial, transverse and normal axes, or six with those of the velocity in m/s.
            They serve both objects, unless they are a tuple with one set for each.
        throw: Whether to raise if a probability fails, or to keep the `error` in its approach.

    Returns:
        The approaches and their total probability. An approach that lacks a covariance has its
        miss, no probability, and a note that says so.

    Raises:
        InputError: If the ephemerides have no common span, are too sparse, or are of one orbit.
    """
    numbers = as_scalar(radius, "radius"), as_scalar(distance, "distance")
    if traced((numbers, sigma)):
        raise InputError("`screen` cannot be traced; `collision_probability` can.")
    require_positive(numbers[0], "radius")
    require_positive(numbers[1], "distance", or_zero=True)
    radius, distance = map(float, numbers)
    with step("Searching for close approaches"):
        sigmas = each(sigma)
        first = Trajectory(ROLES[0], primary, sigmas[0])
        origin = first.origin
        both = first, Trajectory(ROLES[1], secondary, sigmas[1], origin)
        paths = common_paths([one.segments for one in both])
        _check_paths(both, paths, radius)
        windows = []
        for path in paths:
            windows += divide(path, np.hypot(*(x.spreads(path) for x in both)), radius, distance)
        windows.sort(key=lambda window: window.node.times[0])
        wanted = [window for window in windows if window.is_close or window.is_risky]
        estimates = [one.estimates([window.node for window in wanted]) for one in both]

    closest = min(windows, key=lambda window: window.node.distances[0])
    nearest = _geometry(closest, origin)
    approaches = []
    total = 0.0
    cases = list(zip(wanted, *estimates, strict=True))
    for window, *pair in counted("Assessing each approach", cases):
        approach = _assessed(window, origin, pair, radius)
        if throw and approach.error:
            raise approach.error
        total += approach.probability
        if window.is_close or not approach.probability < NO_RISK:
            approaches.append(approach)
            nearest = approach if window is closest else nearest

    notes = list(_unknown_notes(both, paths))
    total = math.nan if notes else float(np.minimum(total, 1.0))
    names = (both[0].name, both[1].name)
    if names[0].casefold() == names[1].casefold():
        text = f"both ephemerides are named {names[0]}, and their errors are taken as independent"
        notes.append(Note(text, "same_name"))
    if not approaches:
        notes.append(
            Note(
                f"nothing comes within {distance:g} m {first.during(*_common_span(both))}. The "
                f"nearest miss is {nearest.miss:.0f} m, at {nearest.tca.iso(digits=3)} UTC",
                "no_close_approach",
            )
        )
    spans = tuple((origin + path.times[0], origin + path.times[-1]) for path in paths)
    return Screening(names, tuple(approaches), nearest, total, distance, spans, tuple(notes))


def _common_span(both: Sequence[Trajectory]) -> tuple[float, float]:
    """The latest start and the earliest end of the ephemerides."""
    return max(one.span[0] for one in both), min(one.span[1] for one in both)


def _check_paths(both: Sequence[Trajectory], paths: list[Path], radius: float) -> None:
    """Raise if there is nothing to search, or if the two objects never part."""
    start, stop = _common_span(both)
    if stop - start < SHORTEST:
        spans = (f"{one.name} runs {one.during(*one.span)}" for one in both)
        raise InputError(f"the ephemerides have no common span: {', and '.join(spans)}")
    names = f"{both[0].name} and {both[1].name}"
    if not paths:
        raise InputError(
            f"the ephemerides of {names} cannot be interpolated anywhere in their common span: "
            "their rows are too sparse or too few. Use a shorter step"
        )
    if all(path.distances.max() < radius for path in paths):
        raise InputError(
            f"{names} are never more than the radius apart, so the ephemerides are of the same "
            "object. Give one of each object"
        )


def _geometry(window: Window, origin: Epoch) -> Approach:
    """Describe the approach in a window, as yet without a probability."""
    node = window.node
    r, v = np.split(node.relative[0], 2)
    offset = orbit_axes(node.states[0, 0]) @ r
    notes = window.notes
    if node.errors[0] > window.tolerance:
        text = f"the rows are so sparse or so rough that the miss may be {node.errors[0]:.3g} m off"
        notes += (Note(text, "rough_miss"),)
    return Approach(origin + node.times[0], offset, float(norm(v)), window.ends, notes=notes)


def _assessed(window: Window, origin: Epoch, pair: Sequence[Estimate], radius: float) -> Approach:
    """Describe the approach in a window, with its probability or the reason why it has none."""
    approach = _geometry(window, origin)
    notes = (*approach.notes, *pair[0].notes, *pair[1].notes)
    approach = dataclasses.replace(approach, notes=notes)
    first, second = (estimate.row for estimate in pair)
    if first is None or second is None:
        return approach
    try:
        if window.is_risky and window.node.errors[0] > window.tolerance:
            raise InputError(
                f"the probability at {approach.tca.iso(digits=3)} UTC needs the positions to "
                f"{window.tolerance:.3g} m, and the rows are too sparse or too rough for that. Use "
                "a shorter step, and a new segment at each burn"
            )
        rows = without_shared_error(first, second)
        primary, secondary = (Gaussian(x.states[0], np.asarray(x.covariances)[0]) for x in rows)
        conjunction = Conjunction(
            primary,
            secondary,
            radius,
            tca=approach.tca,
            lead=np.array([approach.tca - row.epochs[0] for row in rows]),
            names=(first.object, second.object),
            notes=notes,
        )
        approach = dataclasses.replace(approach, conjunction=conjunction)
        risk = risk_within(conjunction, window.ends, window.occupied)
    except DajaxError as failure:
        return dataclasses.replace(approach, error=failure)
    return dataclasses.replace(approach, risk=risk, notes=risk.notes)


def _unknown_notes(both: Sequence[Trajectory], paths: list[Path]) -> Iterator[Note]:
    """Say which parts of the common span have no states, or no covariance."""
    start, stop = _common_span(both)
    edges = np.r_[start, *(path.times[[0, -1]] for path in paths), stop].reshape(-1, 2)
    gaps = edges[edges[:, 1] - edges[:, 0] > SHORTEST]
    if len(gaps):
        more = f", nor in {len(gaps) - 1} later gaps" if len(gaps) > 1 else ""
        yield Note(
            f"nothing was searched {both[0].during(*gaps[0])}{more}: the rows there are too far "
            "apart. An approach may lie there, so there is no total probability",
            "not_searched",
        )
    for one in both:
        if any(np.isnan(one.spreads(path)).any() for path in paths):
            yield one.lacks_covariance()
