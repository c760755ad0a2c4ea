"""The states on both sides of each burn, by which an ephemeris can be interpolated up to it."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from dajax.astro.forces.manoeuvres import Manoeuvre
from dajax.astro.forces.thrust import EARLY
from dajax.astro.time.epoch import Epoch

# A reader's polynomial of degree 7 needs this many rows between two burns.
_FEWEST_ROWS = 8
_JUST_BEFORE = 10 * EARLY


def burn_edges(manoeuvres: Sequence[Manoeuvre], epoch: Epoch) -> Float[np.ndarray, " edges"]:
    """The sorted times after `epoch` at which the state or the acceleration jumps."""
    edges = []
    for one in manoeuvres:
        start = float(one.epoch - epoch)
        # An error in the time of a burn moves the position at its middle.
        edges += [start, start + one.duration, start + one.duration / 2 * (one.time_std > 0)]
    edges = np.sort(edges)
    return edges[np.diff(edges, prepend=-np.inf) > 3 * _JUST_BEFORE]


class AroundBurns:
    """The times to propagate to, besides `times`, and the rows that are made from the results.

    Attributes:
        needed: The times of the states that `rows` takes.
        times: Those of the rows that it returns: each edge twice, then the others.
    """

    def __init__(
        self, edges: Float[np.ndarray, " edges"], times: Float[np.ndarray, " rows"]
    ) -> None:
        first = times.min(initial=np.inf)
        last = times.max(initial=-np.inf)
        self._edges = edges[(edges > first) & (edges <= last + EARLY)]
        filling = []
        for start, stop in itertools.pairwise([first, *self._edges, last]):
            own = np.unique(times[(times > start) & (times < stop)])
            if len(self._edges) and len(own) + 2 < _FEWEST_ROWS and stop - start > 1.0:
                grid = np.linspace(start, stop, _FEWEST_ROWS + 1)[1:-1]
                nearest = np.abs(grid[:, None] - own).min(axis=1, initial=np.inf)
                filling += list(grid[nearest > 0.4 * (grid[1] - grid[0])])
        earlier = (self._edges - count * _JUST_BEFORE for count in (2, 1))
        self.needed = np.concatenate([*earlier, self._edges, filling])
        self.times = np.concatenate([self._edges, self._edges, filling])

    def rows(self, values: np.ndarray) -> np.ndarray:
        """From states or covariances at `needed`, those at `times`."""
        count = len(self._edges)
        # Propagation to the instant of a burn passes it, so the state before is extrapolated.
        before = 2 * values[count : 2 * count] - values[:count]
        return np.concatenate([before, values[2 * count :]])
