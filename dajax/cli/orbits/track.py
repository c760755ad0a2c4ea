"""`dajax track`: a filter run over tracking data, and a forecast from its last state."""

from typing import Any

import jax
import pydantic

from dajax import astro
from dajax._base.errors import NumericalError
from dajax.astro.determination.residual_tables import rms_m
from dajax.cli.estimators import FilterChoice
from dajax.cli.orbits.prediction import grid, predict
from dajax.cli.orbits.report import report
from dajax.cli.orbits.settings import Gate, OrbitSettings
from dajax.cli.output.folder import Output
from dajax.io.problem.keys import ProcessNoise


class TrackSettings(OrbitSettings):
    """The keys of `dajax track`."""

    filter: FilterChoice = pydantic.Field("hnekf", validate_default=True)  # pyright: ignore
    process_noise: ProcessNoise = pydantic.Field("typical", validate_default=True)  # pyright: ignore
    gate: Gate | None = None
    detect_manoeuvres: bool = True
    smooth: bool = False


def run(settings: TrackSettings, output: Output) -> dict[str, Any]:
    """Run `dajax track`, write its files, and return its summary."""
    orbit = settings.problem()
    epochs = grid(settings, orbit.epochs[-1], orbit.epochs[-1])
    track = _track(settings, orbit)
    if not track.lost:
        ahead = predict(settings, track, epochs, orbit.held_back)
    elif settings.out_epoch and track.epoch < settings.out_epoch:
        raise NumericalError("There is no state at `out_epoch`: the object was lost before it.")
    else:
        ahead = predict(settings, track, astro.Epoch.concatenate([track.epoch]), [])
    title = f"{settings.filter.label}, {len(orbit.epochs)} steps"
    return {
        **report(settings, output, title, track, ahead, "forecast", track.ephemeris()),
        "smoothed_rms_m": rms_m(track.stages["smoothed"]),
        "prediction_rms_m": rms_m(track.stages["prediction"]),
        "forecast_rms_m": rms_m(ahead.errors),
        "steps": len(orbit.epochs),
        "nis_per_measurement": track.nis,
        "log_likelihood": track.result.log_likelihood,
    }


def _track(settings: TrackSettings, orbit: astro.OrbitProblem) -> astro.OrbitTrack:
    """Run the filter. If the filter itself fails, add advice on the command's flags."""
    filter = settings.filter.build(key=jax.random.key(settings.seed))
    gate = None if settings.gate == 1 else settings.gate
    try:
        return astro.track_orbit(
            orbit, filter, gate=gate, detect=settings.detect_manoeuvres, smooth=settings.smooth
        )
    except NumericalError as error:
        if error.code != "filter_failed":
            raise
        raise NumericalError(
            f"{error.cause} Give a closer --guess, raise --process-noise or --sigma, or try "
            f"another --filter than {settings.filter.label}.",
            error.status,
        ) from None
