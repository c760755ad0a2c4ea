"""`dajax track`: a filter run over tracking data, and a forecast from its last state."""

from collections.abc import Sequence
from typing import Any

import jax
import pydantic

from dajax import astro
from dajax._base.errors import NumericalError
from dajax.astro import Epoch, Residuals
from dajax.astro.determination.filtering import FILTER
from dajax.cli.config.schema import NonNegative
from dajax.cli.estimators import Filter
from dajax.cli.orbits import report
from dajax.cli.orbits.inputs import prepare
from dajax.cli.orbits.notes import Notes
from dajax.cli.orbits.prediction import grid, predict
from dajax.cli.orbits.settings import Gate, OrbitSettings
from dajax.cli.output.folder import Output

# The first predictions show the first guess, not the filter.
SETTLING_STEPS = 6
# Roughly what each set of forces leaves out of a medium orbit, in m2/s3.
_PROCESS_NOISE = {"j2": 1e-7, "full": 1e-12, "precise": 1e-14}


class Settings(OrbitSettings):
    filter: Filter = pydantic.Field("hnekf", validate_default=True)  # pyright: ignore
    process_noise: NonNegative = pydantic.Field(
        default_factory=lambda keys: _PROCESS_NOISE[keys.get("forces", "full")]
    )
    gate: Gate | None = None
    detect_manoeuvres: bool = True
    smooth: bool = False


def run(settings: Settings, output: Output) -> dict[str, Any]:
    """Run `dajax track`, write its files, and return its summary."""
    notes = Notes()
    orbit, later, account = prepare(settings, settings.process_noise, notes)
    epochs = grid(settings, orbit.epochs[-1], 3600 * settings.predict_hours)
    track = _track(settings, orbit)
    notes.add(*track.notes)
    orbit = track.orbit
    result = track.result
    last = orbit.epochs[track.last]
    if track.last < len(orbit.epochs) - 1:
        if settings.out_epoch and Epoch.parse(settings.out_epoch) - last > 0:
            raise NumericalError("There is no state at `out_epoch`: the object was lost before it.")
        epochs = Epoch.concatenate([last])
        later = []
    mean = result.mean[track.last]
    cov = result.cov[track.last]
    ahead = predict(settings, orbit, mean, cov, last, epochs, later, notes)

    stages = {
        "prediction": _after_settling(orbit.innovations(result), orbit.epochs),
        "update": track.residuals,
        "smoothed": orbit.residuals(track.smoothed.mean) if track.smoothed else [],
        "forecast": ahead.residuals,
    }
    title = f"{orbit.object}, {settings.filter.label}, {len(orbit.epochs)} steps"
    statistics = report.report_residuals(title, stages, output)
    best = track.smoothed or result
    estimates = orbit.ephemeris(best.mean, best.cov)[: track.last + 1]
    report.report_orbit(settings, [estimates, ahead.ephemeris], output)
    return {
        "object": orbit.object,
        "rms_m": report.rms_m(stages["update"]),
        "smoothed_rms_m": report.rms_m(stages["smoothed"]),
        "prediction_rms_m": report.rms_m(stages["prediction"]),
        "forecast_rms_m": report.rms_m(stages["forecast"]),
        "steps": len(orbit.epochs),
        "rejected": track.rejected.sum(),
        "nis_per_measurement": track.nis,
        "log_likelihood": result.log_likelihood,
        **report.report_state(settings, ahead.state, orbit, mean, cov),
        "manoeuvres": report.report_manoeuvres(track.manoeuvres),
        "impact_epoch": ahead.impact,
        "notes": notes,
        "residuals": statistics,
        "inputs": account,
    }


def _track(settings: Settings, orbit: astro.OrbitProblem) -> astro.OrbitTrack:
    """Run the filter. If the filter itself fails, add advice on the command's flags."""
    filter = settings.filter.build(key=jax.random.key(settings.seed))
    try:
        gate = None if settings.gate == 1 else settings.gate
        return astro.track_orbit(
            orbit, filter, gate=gate, detect=settings.detect_manoeuvres, smooth=settings.smooth
        )
    except NumericalError as error:
        if not str(error).startswith(FILTER):
            raise
        raise NumericalError(
            f"{str(error).replace(FILTER, settings.filter.label, 1)} Give a closer --guess, raise "
            "--process-noise or --sigma, or try another --filter.",
            error.status,
        ) from None


def _after_settling(series: Sequence[Residuals], epochs: Epoch) -> list[Residuals]:
    """Drop the first innovations, which show the error of the first guess."""
    settled = epochs[min(SETTLING_STEPS, len(epochs)) - 1]
    return [one[one.epochs - settled > 0] for one in series]
