"""`Trajectory`: one object of a screening, with its uncertainty along the way."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError, Note
from dajax._base.inputs.checks import as_floats
from dajax.astro.conjunction.encounter import ROLES
from dajax.astro.conjunction.ephemerides import NEAR
from dajax.astro.conjunction.search import Path, prepare
from dajax.astro.geometry.local import orbit_axes
from dajax.astro.geometry.twobody import circular_rate, norm
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.time.epoch import Epoch

_ASK = "give `sigma` (--sigma R,T,N), its radial, transverse and normal sigmas in metres"
# Two solutions of one orbit differ by less than this many metres.
_OTHER_OBJECT = 100e3


class Estimate(NamedTuple):
    """An object's state and covariance as one row, or None if it has no covariance; and notes."""

    row: Ephemeris | None
    notes: list[Note]


class Trajectory:
    """The segments of one object's ephemeris, and the sigmas that stand in for a covariance.

    Args:
        role: "primary" or "secondary".
        given: An ephemeris, or its segments.
        sigma: One, three or six standard deviations on the orbit's own axes, or None.
        origin: The instant from which times count; by default the first row's.
    """

    def __init__(self, role: str, given: Any, sigma: Any, origin: Epoch | None = None) -> None:
        parts = given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(part, Ephemeris) for part in parts):
            raise InputError(f"`{role}` must be an Ephemeris, or the `series` of a file of them.")
        parts = [part for part in parts if np.isfinite(part.positions).all(axis=1).any()]
        if not parts:
            raise InputError(f"`{role}` has no positions.")
        names = {part.object.casefold(): part.object for part in parts}
        if len(names) > 1:
            raise InputError(f"`{role}` holds {', '.join(names.values())}; give only one object.")
        self.name = parts[0].object
        self.origin = parts[0].epochs[0] if origin is None else origin
        self.segments = prepare(parts, self.origin)
        self.span = (self.segments[0].start, max(segment.stop for segment in self.segments))
        self._check_overlaps()
        self._index = ROLES.index(role)
        self._std = None if sigma is None else _as_std(sigma)
        self._known = [segment.rows.with_covariance() for segment in self.segments]

    def _check_overlaps(self) -> None:
        """Raise an error if segments of one name overlap, but are of different objects."""
        for earlier, later in itertools.pairwise(x for x in self.segments if not x.bridges_gap):
            if later.start < earlier.stop:
                (state,), (error,) = earlier.states(np.array([later.start]))
                apart = float(norm(state[:3] - later.rows.positions[0]))
                if apart > _OTHER_OBJECT + error:
                    when = self.during(later.start, min(earlier.stop, later.stop))
                    raise InputError(
                        f"two segments of {self.name} overlap {when}, but are {apart / 1e3:.0f} km "
                        "apart. Give each object a name of its own"
                    )

    def during(self, start: float, stop: float) -> str:
        """Write an interval as two dates."""
        first, last = (self.origin + np.array([start, stop])).iso(digits=0)
        return f"from {first} to {last} UTC"

    def lacks_covariance(self) -> Note:
        """Make the note that asks for sigmas."""
        where = " over a part of the span" if any(map(len, self._known)) else ""
        return Note(
            f"{self.name} has no covariance{where}, so only the misses there are known, and there "
            f"is no total probability; {_ASK}",
            "no_covariance",
        )

    def spreads(self, path: Path) -> Float[np.ndarray, "2 nodes"]:
        """Bound the widest and the thinnest sigma of the position at each node, or give NaN."""
        found = np.full((2, len(path.times)), np.nan)
        owners = path.owners[:, self._index]
        for owner in np.unique(owners):
            rows = self._known[owner]
            if not len(rows):
                continue
            times = rows.epochs - self.origin
            covs = np.asarray(rows.covariances)
            stds = np.sqrt(np.abs(np.linalg.eigvalsh(np.stack([covs[:, :3, :3], covs[:, 3:, 3:]]))))
            # Between two covariances, the error of the velocity acts for up to about two radians,
            # and an error along the track grows with the speed. The steady growth is convex in
            # time, so the larger end bounds it.
            steps = np.maximum(np.diff(times, prepend=times[0]), np.diff(times, append=times[-1]))
            acting = np.minimum(steps + NEAR, 2 / circular_rate(rows.positions))
            lags = (stds[0, :, -1] + acting * stds[1, :, -1]) / norm(rows.states[:, 3:])
            inside = (path.times >= times[0] - NEAR) & (path.times <= times[-1] + NEAR)
            nodes = np.flatnonzero(inside & (owners == owner))
            after = np.searchsorted(times, path.times[nodes])
            around = np.clip([after - 1, after], 0, len(rows) - 1)
            speeds = np.maximum(
                norm(path.states[nodes, self._index, 3:]), norm(rows.states[around, 3:])
            )
            found[:, nodes] = (lags[around] * speeds).max(axis=0), stds[0, around, 0].min(axis=0)
        if self._std is not None:
            found[0] = np.fmax(found[0], self._std[:3].max())
            found[1, np.isnan(found[1])] = self._std[:3].min()
        return found

    def estimates(self, nodes: Sequence[Path]) -> list[Estimate]:
        """Find the state and the covariance at each of these single nodes."""
        owners = np.array([node.owners[0, self._index] for node in nodes])
        times = np.array([node.times[0] for node in nodes])
        found = {}
        for owner in np.unique(owners):
            chosen = np.flatnonzero(owners == owner)
            rows = self._interpolated(owner, self.origin + times[chosen])
            found.update(zip(chosen, rows, strict=True))
        return [self._estimate(node, found[k]) for k, node in enumerate(nodes)]

    def _interpolated(self, owner: int, epochs: Epoch) -> list[Ephemeris | None]:
        """Interpolate a segment to a row for each epoch, or to None where its covariance fails."""
        try:
            # The search has the errors of the states already.
            rows = self.segments[owner].rows.at(epochs, tolerance=np.inf)
        except InputError:
            if len(epochs) == 1:
                return [None]
            halves = epochs[: len(epochs) // 2], epochs[len(epochs) // 2 :]
            return [row for half in halves for row in self._interpolated(owner, half)]
        return [rows[k] for k in range(len(rows))]

    def _estimate(self, node: Path, row: Ephemeris | None) -> Estimate:
        """Take the interpolated row, or else a row that is very near, or else the given sigmas."""
        owner = node.owners[0, self._index]
        epochs = self.origin + node.times
        notes = []
        if self.segments[owner].bridges_gap:
            text = f"{self.name} is interpolated across a gap between two of its segments"
            notes.append(Note(text, "across_gap"))
        cause = f"{self.name} has no covariance on one side of this time, or on both"
        if row is None:
            cause = f"the covariances of {self.name} around this time do not follow from each other"
        if row is None or not len(row.with_covariance()):
            known = self._known[owner]
            lapses = np.abs(known.epochs - epochs[0])
            row = known[lapses.argmin()] if np.any(lapses <= NEAR) else None
        is_zero = row is not None and not np.asarray(row.covariances).any()
        if is_zero and self._std is not None:
            cause = f"the covariance of {self.name} is zero"
        elif row is not None:
            if is_zero:
                text = f"the covariance of {self.name} is zero, so its state is taken as exact"
                notes.append(Note(text, "zero_covariance"))
            return Estimate(row, notes)
        if self._std is None:
            return Estimate(None, [*notes, Note(f"{cause}; {_ASK}", "no_covariance")])
        states = node.states[:, self._index]
        factor = np.kron(np.eye(2), orbit_axes(states[0]).T) * self._std
        covs = (factor @ factor.T)[None]
        row = Ephemeris(self.name, epochs, states[:, :3], states[:, 3:], covariances=covs)
        return Estimate(row, [*notes, Note(f"{cause}, so `sigma` is used", "given_sigma")])


def _as_std(sigma: Any) -> Float[np.ndarray, "6"]:
    """Expand one, three or six standard deviations to six. Absent ones of the velocity are zero."""
    std = np.atleast_1d(np.asarray(as_floats(sigma, "sigma")))
    if std.shape not in ((1,), (3,), (6,)) or (std < 0).any():
        raise InputError(
            f"`sigma` is {std.tolist()}; it must be one number, three (radial, transverse, normal) "
            "or six (with the velocity's), and none may be negative."
        )
    return std if len(std) == 6 else np.r_[np.broadcast_to(std, 3), np.zeros(3)]
