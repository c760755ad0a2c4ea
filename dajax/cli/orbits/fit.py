"""`dajax fit`: a batch fit of an orbit, and a prediction from it."""

from typing import Any

import pydantic

from dajax import astro
from dajax.astro.determination.fitting import DEFAULT_GATE
from dajax.cli.estimators import Method
from dajax.cli.orbits import report
from dajax.cli.orbits.inputs import prepare
from dajax.cli.orbits.notes import Notes
from dajax.cli.orbits.prediction import grid, predict
from dajax.cli.orbits.settings import Gate, OrbitSettings
from dajax.cli.output.folder import Output


class Settings(OrbitSettings):
    method: Method = pydantic.Field("gauss-newton", validate_default=True)  # pyright: ignore
    gate: Gate = DEFAULT_GATE


def run(settings: Settings, output: Output) -> dict[str, Any]:
    """Run `dajax fit`, write its files, and return its summary."""
    notes = Notes()
    orbit, later, account = prepare(settings, notes=notes)
    span = float(orbit.observations.times[-1]) + 3600 * settings.predict_hours
    epochs = grid(settings, orbit.epoch, span)
    fit = astro.fit_orbit(orbit, settings.method.build(), gate=settings.gate)
    notes.add(*fit.notes)
    ahead = predict(settings, orbit, fit.mean, fit.cov, orbit.epoch, epochs, later, notes)

    stages = {"fit": fit.residuals, "rejected": fit.outliers, "prediction": ahead.residuals}
    title = f"{orbit.object}, {settings.method.label}, {fit.iterations} iterations"
    statistics = report.report_residuals(title, stages, output)
    report.report_orbit(settings, [ahead.ephemeris], output)
    return {
        "object": orbit.object,
        "rms_m": report.rms_m(fit.residuals),
        "prediction_rms_m": report.rms_m(ahead.residuals),
        "chi_square_per_measurement": fit.chi_square,
        "iterations": fit.iterations,
        "rejected": fit.rejected.sum(),
        **report.report_state(settings, ahead.state, orbit, fit.mean, fit.cov),
        "manoeuvres": report.report_manoeuvres(fit.manoeuvres),
        "impact_epoch": ahead.impact,
        "notes": notes,
        "residuals": statistics,
        "inputs": account,
    }
