"""The state that a user's `guess` gives near the first record, and how far it is trusted."""

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError
from dajax.astro.determination.cislunar import is_far
from dajax.astro.first_guess import first_guess
from dajax.astro.first_guess.cislunar import shoot
from dajax.astro.forces.model import Forces
from dajax.astro.geometry.frames import convert
from dajax.astro.geometry.twobody import natural_units, norm
from dajax.astro.measurements.arc import Arc
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.measurements.selection import select
from dajax.astro.time.epoch import Epoch

_POSITION_STD = 1e4
_MOST_ROWS = 100


def nearest_state(
    guess: Ephemeris, epoch: Epoch, forces: Forces
) -> tuple[float, Float[np.ndarray, "6"], Float[np.ndarray, "6 6"]]:
    """The time after `epoch` of the guess's row nearest to it, its GCRF state and a covariance."""
    if not isinstance(guess, Ephemeris):
        raise InputError(f"`guess` must be an Ephemeris, not {type(guess).__name__}")
    (guess,) = select(guess)
    nearest = int(np.argmin(np.abs(guess.epochs - epoch)))
    row = convert(guess[nearest], subdaily=forces.subdaily, kernel=forces.kernel)
    if row.velocities is not None and np.isfinite(row.velocities).all():
        state = np.r_[row.positions[0], row.velocities[0]]
    elif len(guess) < 2:
        raise InputError("`guess` needs a velocity, or more than one position")
    else:
        row = guess[max(min(nearest, len(guess) - 3), 0) :][:_MOST_ROWS]
        arc = Arc([row], (), {}, 0.0, forces)
        state = ((is_far(arc) and shoot(arc, forces.kernel)) or first_guess(arc)).state
        row = Ephemeris(row.object, row.epochs[:1], state[None, :3])
    cov = np.diag(_POSITION_STD * natural_units(state) / norm(state[:3])) ** 2
    if row.covariances is not None and np.isfinite(row.covariances).all():
        cov = row.covariances[0]
    return float(row.epochs[0] - epoch), state, cov
