"""The ephemeris and the reported state that `track` and `fit` make from an estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from dajax import astro
from dajax._base.errors import InputError
from dajax.astro import Ephemeris, Epoch, Residuals
from dajax.astro.measurements.selection import Record
from dajax.cli.orbits.notes import Notes
from dajax.cli.orbits.settings import OrbitSettings
from dajax.io.ccsds.oem_writer import reader_error

MAX_STATES = 100_000
# The error of a reader of the OEM, in metres, above which the default step is halved.
_READER_ERROR = 100.0
_MOST_HALVINGS = 6


class Prediction(NamedTuple):
    """The reported `state`, the `ephemeris`, the later records' `residuals` and any `impact`."""

    state: Ephemeris
    ephemeris: Ephemeris
    residuals: list[Residuals]
    impact: str | None


def grid(settings: OrbitSettings, start: Epoch, seconds: float) -> Epoch:
    """List the instants `out_step` apart from `start`, ending with the one `seconds` later."""
    if seconds / settings.out_step > MAX_STATES:
        raise InputError(f"the orbit would have over {MAX_STATES:,} states; raise `out_step`")
    return start + np.append(np.arange(0, seconds - 1e-3, settings.out_step), seconds)


def predict(
    settings: OrbitSettings,
    orbit: astro.OrbitProblem,
    mean: ArrayLike,
    cov: ArrayLike,
    start: Epoch,
    epochs: Epoch,
    later: Sequence[Record],
    notes: Notes,
) -> Prediction:
    """Propagate an estimate at `start` to `epochs`, as far as the orbit stays above ground."""
    t0 = float(start - orbit.epoch)
    shown = Epoch.parse(settings.out_epoch) if settings.out_epoch else start
    # One propagation serves both the ephemeris and the state that is reported.
    states, impact = orbit.predict(mean, Epoch.concatenate([shown, epochs]), cov, t0)
    # The default step is halved until other programs can interpolate the ephemeris.
    halvings = 0
    while (error := reader_error(states[1:])) > _READER_ERROR:
        is_default = "out_step" not in settings.model_fields_set
        if not is_default or halvings == _MOST_HALVINGS or 2 * len(epochs) > MAX_STATES:
            notes.add(
                f"a program that interpolates the orbit files may be {error:.3g} m off; "
                "lower `out_step` to prevent that"
            )
            break
        halvings += 1
        epochs = Epoch.concatenate([epochs, epochs[:-1] + (epochs[1:] - epochs[:-1]) / 2])
        epochs = epochs[epochs.argsort()]
        states, impact = orbit.predict(mean, Epoch.concatenate([shown, epochs]), cov, t0)
    when = None
    if impact is not None:
        when = impact.iso(digits=0)
        body = orbit.predictor.body_at(np.asarray(mean), t0, float(impact - orbit.epoch))
        if shown - impact > 0:
            raise InputError(
                f"`out_epoch` is after {when} UTC, when the orbit reaches the {body}'s surface"
            )
        notes.add(
            f"the orbit reaches the {body}'s surface at {when} UTC; the prediction stops there"
        )
        if outlived := sum(int((series.epochs - impact > 0).sum()) for series in later):
            notes.add(
                f"yet {outlived} records are later than that, so the orbit or its forces are wrong"
            )
        later = [kept for series in later if len(kept := series[series.epochs - impact <= 0])]
    residuals = orbit.residuals(mean, later, t0) if later else []
    return Prediction(states[0], states[1:], residuals, when)
