"""`dajax fit`: a batch fit of an orbit, and a prediction from it."""

from typing import Any

import numpy as np
import pydantic

import dajax
from dajax.astro import Epoch
from dajax.cli import orbit_report
from dajax.cli.estimators import Method
from dajax.cli.orbit_inputs import prepare
from dajax.cli.orbit_settings import OrbitSettings
from dajax.cli.output import Output
from dajax.cli.terminal import warn


class Settings(OrbitSettings):
    method: Method = pydantic.Field("gauss-newton", validate_default=True)  # pyright: ignore


def run(settings: Settings, output: Output) -> dict[str, Any]:
    orbit, later, account = prepare(settings)
    span = float(orbit.observations.times[-1]) + 3600 * settings.predict_hours
    epochs = orbit_report.grid(settings, orbit.epoch, span)
    guess = orbit.prior if settings.prior_std else orbit.guess
    fit = dajax.fit(settings.method.build(), orbit.model, guess, orbit.observations)

    stages = {
        "fit": orbit.residuals(fit.mean),
        "prediction": orbit.residuals(fit.mean, later) if later else [],
    }
    # One propagation serves both the ephemeris and the state that is reported.
    shown = Epoch.parse(settings.out_epoch) if settings.out_epoch else orbit.epoch
    states = orbit.propagate(fit.mean, Epoch.concatenate([shown, epochs]), fit.cov)
    title = f"{orbit.object}, {settings.method.label}, {int(fit.iterations)} iterations"
    statistics = orbit_report.report_residuals(title, stages, output)
    orbit_report.report_orbit(settings, [states[1:]], output)
    chi_square = float(np.nanmean((fit.residuals / np.asarray(orbit.observations.std)) ** 2))
    if chi_square > orbit_report.OVERCONFIDENT:
        warn(
            f"the residuals are {np.sqrt(chi_square):.3g} times `sigma`, so the state's sigmas are "
            "too small; raise --sigma, or model more forces"
        )
    return {
        "object": orbit.object,
        "rms_m": orbit_report.rms_m(stages["fit"]),
        "prediction_rms_m": orbit_report.rms_m(stages["prediction"]),
        "chi_square_per_measurement": chi_square,
        "iterations": fit.iterations,
        **orbit_report.report_state(settings, states[0], orbit.names, fit.mean, fit.cov),
        "residuals": statistics,
        "inputs": account,
    }
