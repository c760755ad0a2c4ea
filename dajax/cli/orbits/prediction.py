"""The states that `track` and `fit` write, at the instants that the settings ask for."""

from typing import NamedTuple

import numpy as np

from dajax._base.errors import InputError, Note
from dajax.astro import Ephemeris, Epoch, OrbitFit, OrbitTrack, Residuals
from dajax.astro.determination.diagnostics import OUTSIDE_SIGMAS
from dajax.astro.determination.residual_tables import error_over_sigma
from dajax.astro.measurements.selection import Record
from dajax.cli.orbits.settings import OrbitSettings
from dajax.io.ccsds.oem_writer import reader_error

MAX_STATES = 100_000
# The default step is halved if a program that interpolates the OEM would err by more metres.
_READER_ERROR = 100.0
_MOST_HALVINGS = 6


class Prediction(NamedTuple):
    """An estimate, propagated to the instants of the output.

    Attributes:
        state: The one state that is reported.
        ephemeris: The states for the orbit files.
        errors: The residuals of the records that were held back from the estimate.
        impact: The UTC date at which the orbit reaches the ground, if it does.
        notes: Warnings about the prediction.
    """

    state: Ephemeris
    ephemeris: Ephemeris
    errors: list[Residuals]
    impact: str | None
    notes: list[Note]


def output_epochs(settings: OrbitSettings, start: Epoch, last_record: Epoch) -> Epoch:
    """List instants `out_step` apart, from `start` until `predict_hours` after `last_record`."""
    seconds = float(last_record - start) + 3600 * settings.predict_hours
    if seconds / settings.out_step > MAX_STATES:
        raise InputError(f"the orbit would have over {MAX_STATES:,} states; raise `out_step`")
    # The end is always included, and replaces a step that falls within a millisecond of it.
    return start + np.append(np.arange(0, seconds - 1e-3, settings.out_step), seconds)


def predict(
    settings: OrbitSettings, result: OrbitFit | OrbitTrack, epochs: Epoch, held_back: list[Record]
) -> Prediction:
    """Propagate a result to `epochs` while it stays above ground, and test it on `held_back`."""
    orbit = result.orbit
    shown = Epoch.parse(settings.out_epoch) if settings.out_epoch else result.epoch
    t0 = float(result.epoch - orbit.epoch)
    notes = []
    # The default step is halved until other programs can interpolate the ephemeris.
    halvings = 0 if "out_step" in settings.model_fields_set else _MOST_HALVINGS
    while True:
        # One propagation serves both the state that is reported and the ephemeris.
        wanted = Epoch.concatenate([shown, epochs])
        states, impact = result.predict_until_impact(wanted)
        error = reader_error(states[1:])
        if not error > _READER_ERROR or not halvings or 2 * len(epochs) > MAX_STATES:
            break
        halvings -= 1
        epochs = Epoch.concatenate([epochs, epochs[:-1] + (epochs[1:] - epochs[:-1]) / 2])
        epochs = epochs[epochs.argsort()]
    if error > _READER_ERROR:
        text = f"a program that interpolates the orbit files may be {error:.3g} m off"
        notes.append(Note(f"{text}; lower `out_step` to prevent that", "coarse_output"))

    when = None
    if impact is not None:
        when = impact.iso(digits=0)
        body = orbit.predictor.body_at(result.mean, t0, float(impact - orbit.epoch))
        event = f"the orbit reaches the {body}'s surface"
        if shown - impact > 0:
            raise InputError(f"`out_epoch` is after {when} UTC, when {event}")
        notes.append(Note(f"{event} at {when} UTC; the prediction stops there", "impact"))
        outlived = sum(int((series.epochs - impact > 0).sum()) for series in held_back)
        if outlived:
            text = f"yet {outlived} records are later than that"
            notes.append(Note(f"{text}, so the orbit or its forces are wrong", "seen_after_impact"))
        held_back = [series[series.epochs - impact <= 0] for series in held_back]
    errors = result.prediction_errors([series for series in held_back if len(series)])
    name, ratio = max(error_over_sigma(errors).items(), key=lambda x: x[1], default=("", 0.0))
    if ratio > OUTSIDE_SIGMAS:
        text = f"the {name} errors of the prediction are {ratio:.2g} times their sigmas"
        advice = "look for a manoeuvre or a change of the forces after the arc, or use a longer arc"
        notes.append(Note(f"{text}; {advice}", "prediction_outside_sigmas"))
    return Prediction(states[0], states[1:], errors, when, notes)
