"""A simple measurement model in NumPy, which compares an arc with many trial orbits at once.

The model has J2, the light time and annual aberration. What it leaves out is allowed for by
adding a floor to each record's sigma, as a fraction of the distance to the satellite.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dajax.astro.constants import EARTH_RADIUS, SPEED_OF_LIGHT
from dajax.astro.first_guess.intermediary import propagate
from dajax.astro.geometry.frames import to_gcrf
from dajax.astro.geometry.twobody import dot, norm, unit
from dajax.astro.measurements.arc import Arc
from dajax.astro.measurements.observables import AnglePair, Position, Range, RangeRate
from dajax.astro.measurements.screening import impossible_rows
from dajax.astro.measurements.sightings import sightings

Trials = Float[np.ndarray, "trials 6"]

POSITION, DIRECTION, RANGE, RANGE_RATE = range(4)
# The speed, in m/s, by which a relative error of the orbit is scaled to one of a range rate.
_TYPICAL_SPEED = 1e4
# A pause of fewer seconds never ends a tracklet.
_SHORTEST_GAP = 120.0
_MOST_GROUPS = 16


class SimpleArc(NamedTuple):
    """An arc's records as plain geometry, in order of time. Vectors are in the GCRF.

    Attributes:
        times: Seconds after the instant at which trial orbits are given.
        kinds: `POSITION`, `DIRECTION`, `RANGE` or `RANGE_RATE`.
        values: A position, a unit vector, or a number followed by zeros.
        std: The standard deviation of each component.
        size: The error that a relative error of one in the orbit would cause.
        observers: The station's position and velocity, or zeros.
        lag: The signal is at the satellite this many light times after its tag.
        fixes: The satellite's position, where it is given or follows from a direction and a range.
        velocities: The satellite's velocity, where it is given.
        tracklets: A number for each stretch of time without a gap.
        groups: A number for each kind and station in each tracklet.
        pole: The Earth's axis.
    """

    times: Float[np.ndarray, " rows"]
    kinds: Int[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows 3"]
    std: Float[np.ndarray, " rows"]
    size: Float[np.ndarray, " rows"]
    observers: Float[np.ndarray, "rows 6"]
    lag: Float[np.ndarray, " rows"]
    fixes: Float[np.ndarray, "rows 3"]
    velocities: Float[np.ndarray, "rows 3"]
    tracklets: Int[np.ndarray, " rows"]
    groups: Int[np.ndarray, " rows"]
    pole: Float[np.ndarray, "3"]

    @classmethod
    def of(cls, arc: Arc) -> "SimpleArc":
        """Take the usable records of an arc, with times that count from its first record."""
        seen = sightings(arc)
        count = len(arc.epochs)
        kinds, series = np.full((2, count), -1)
        values = seen.directions.copy()
        observers = np.zeros((count, 6))
        std = seen.noise.copy()
        size = np.ones(count)
        lag = np.zeros(count)
        for number, (kind, _, rows, columns) in enumerate(arc.series):
            measured = arc.values[rows, columns]
            if isinstance(kind, Position):
                kinds[rows] = POSITION
                values[rows] = measured
                size[rows] = seen.ranges[rows]
                std[rows] *= size[rows]
            elif isinstance(kind, AnglePair) and arc.sites is not None:
                kinds[rows] = DIRECTION
                values[rows] = unit(values[rows] + arc.sites.aberration[rows])
                std[rows] = np.hypot(std[rows], kind.uncorrected_std(measured))
            elif isinstance(kind, Range | RangeRate):
                is_range = isinstance(kind, Range)
                kinds[rows] = RANGE if is_range else RANGE_RATE
                values[rows] = measured * [1, 0, 0]
                std[rows] = arc.std[rows, columns.start]
                size[rows] = measured[:, 0] + EARTH_RADIUS if is_range else _TYPICAL_SPEED
            else:
                # This model cannot predict the observable. Its values stay NaN, and are dropped.
                continue
            series[rows] = number
            if kind.uses_station and arc.sites is not None:
                observers[rows] = np.hstack([arc.sites.position[rows], arc.sites.velocity[rows]])
                lag[rows] = arc.sites.lag[rows]
        fixes = np.where(
            kinds[:, None] == POSITION, values, observers[:, :3] + seen.ranges[:, None] * values
        )
        table = seen.times, kinds, values, std, size, observers, lag, fixes, arc.velocities
        pole = to_gcrf("CIRS", arc.epochs[0])[:, 2]
        usable = np.isfinite(values).all(axis=1) & ~impossible_rows(arc)
        # The series' numbers stand in for `tracklets` and `groups` until the rows are selected.
        data = cls._make([*table, series, series, pole]).take(usable)
        tracklets = _tracklets(data.times)
        return data._replace(tracklets=tracklets, groups=tracklets * len(arc.series) + data.groups)

    def take(self, rows: Int[np.ndarray, " _"] | Bool[np.ndarray, " rows"]) -> "SimpleArc":
        """Select rows."""
        return self._make([*(column[rows] for column in self[:-1]), self.pole])

    def between(self, start: float, stop: float) -> "SimpleArc":
        """Select the rows from one time to another."""
        return self.take((self.times >= start) & (self.times <= stop))

    def thinned(self, count: int) -> "SimpleArc":
        """Select about `count` rows, evenly among the groups so that no short group is lost."""
        groups = np.unique(self.groups)
        groups = groups[spread(len(groups), _MOST_GROUPS)]
        members = [np.flatnonzero(self.groups == group) for group in groups]
        share = max(count // len(groups), 3)
        return self.take(np.sort(np.concatenate([m[spread(len(m), share)] for m in members])))

    def residuals(self, states: Trials, floor: float) -> Float[np.ndarray, "trials rows 3"]:
        """Compute observed minus computed, in sigmas that include the `floor`."""
        path = propagate(states, self.times, self.pole)
        relative = path - self.observers
        light_time = self.lag * norm(relative[..., :3]) / SPEED_OF_LIGHT
        computed = relative[..., :3] + light_time[..., None] * path[..., 3:]
        # Positions need no more. Every other kind is chosen, row by row, from the four options.
        if self.kinds.any():
            distance = norm(computed)[..., None]
            first = np.array([1.0, 0.0, 0.0])
            rate = dot(computed, relative[..., 3:])[..., None] / distance
            options = computed, computed / distance, distance * first, rate * first
            computed = np.choose(self.kinds[:, None], options)
        return (self.values - computed) / np.hypot(self.std, floor * self.size)[:, None]

    def group_medians(
        self, errors: Float[np.ndarray, "trials rows"]
    ) -> Float[np.ndarray, "trials rows"]:
        """Compute the median error of each row's group. Groups of under three rows are pooled."""
        _, groups, counts = np.unique(self.groups, return_inverse=True, return_counts=True)
        groups = np.where(counts[groups] < 3, -1, groups)
        medians = np.empty_like(errors)
        for group in np.unique(groups):
            members = np.sort(errors[:, groups == group], axis=1)
            medians[:, groups == group] = members[:, members.shape[1] // 2, None]
        return medians


def spread(length: int, count: int) -> Int[np.ndarray, " _"]:
    """Choose at most `count` indices below `length`, evenly spaced from the first to the last."""
    return np.linspace(0, length - 1, min(length, count)).round().astype(int)


def _tracklets(times: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Number the runs of times that have no gap much longer than the usual step."""
    steps = np.diff(times, prepend=times[:1])
    usual = np.quantile(steps[steps > 0], 0.5, method="lower") if steps.any() else 0.0
    return np.cumsum(steps > max(8 * usual, _SHORTEST_GAP))
