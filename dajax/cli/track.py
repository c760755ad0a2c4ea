"""`dajax track`: a filter run over tracking data, and a forecast from its last state."""

from collections.abc import Sequence
from typing import Annotated, Any

import jax
import numpy as np
import pydantic

import dajax
from dajax.astro import Epoch, Residuals
from dajax.cli import orbit_report
from dajax.cli.config import NonNegative
from dajax.cli.estimators import Filter
from dajax.cli.orbit_inputs import prepare
from dajax.cli.orbit_settings import OrbitSettings
from dajax.cli.output import Output
from dajax.cli.terminal import warn

# The first predictions show the first guess, not the filter.
SETTLING_STEPS = 6
# Roughly what each set of forces leaves out of a medium orbit, in m2/s3.
_PROCESS_NOISE = {"j2": 1e-7, "full": 1e-12}


class Settings(OrbitSettings):
    filter: Filter = pydantic.Field("hnekf", validate_default=True)  # pyright: ignore
    process_noise: NonNegative = pydantic.Field(
        default_factory=lambda keys: _PROCESS_NOISE[keys.get("forces", "full")]
    )
    gate: Annotated[float, pydantic.Field(gt=0, le=1)] | None = None


def run(settings: Settings, output: Output) -> dict[str, Any]:
    orbit, later, account = prepare(settings, settings.process_noise)
    last, end = orbit.epochs[-1], float(orbit.observations.times[-1])
    epochs = orbit_report.grid(settings, last, 3600 * settings.predict_hours)
    filter = settings.filter.build(key=jax.random.key(settings.seed))
    result = dajax.run_filter(
        filter, orbit.model, orbit.prior, orbit.observations, gate=settings.gate, throw=False
    )
    if not result.ok:
        status, row = dajax.Status(int(result.status)), int(np.isnan(result.mean[:, 0]).argmax())
        raise dajax.NumericalError(
            f"{settings.filter.label} lost the orbit at {orbit.epochs[row].iso(digits=0)} UTC "
            f"({status.name}). Give a closer --guess, raise --process-noise or --sigma, or try "
            "another --filter.",
            status,
        )

    mean, cov = result.mean[-1], result.cov[-1]
    stages = {
        "prediction": _after_settling(orbit.innovations(result), orbit.epochs),
        "update": orbit.residuals(result.mean),
        "forecast": orbit.residuals(mean, later, t0=end) if later else [],
    }
    shown = Epoch.parse(settings.out_epoch) if settings.out_epoch else last
    states = orbit.propagate(mean, Epoch.concatenate([shown, epochs]), cov, t0=end)
    title = f"{orbit.object}, {settings.filter.label}, {len(orbit.epochs)} steps"
    statistics = orbit_report.report_residuals(title, stages, output)
    filtered = orbit.ephemeris(result.mean, result.cov)
    orbit_report.report_orbit(settings, [filtered, states[1:]], output)
    if rejected := int(result.rejected.sum()):
        warn(
            f"the gate left out {rejected} of {len(orbit.epochs)} steps; the residuals include them"
        )
    nis = _nis_per_measurement(result)
    if nis > orbit_report.OVERCONFIDENT:
        warn(
            f"the prediction errors are {np.sqrt(nis):.2g} times what the filter expects, so its "
            "sigmas are too small; raise --process-noise or --sigma, or try another --filter"
        )
    return {
        "object": orbit.object,
        "rms_m": orbit_report.rms_m(stages["update"]),
        "prediction_rms_m": orbit_report.rms_m(stages["prediction"]),
        "forecast_rms_m": orbit_report.rms_m(stages["forecast"]),
        "steps": len(orbit.epochs),
        "rejected": rejected,
        "nis_per_measurement": nis,
        "log_likelihood": result.log_likelihood,
        **orbit_report.report_state(settings, states[0], orbit.names, mean, cov),
        "residuals": statistics,
        "inputs": account,
    }


def _nis_per_measurement(result: dajax.FilterResult) -> float:
    """Near 1 for a filter whose sigmas are honest."""
    used = ~np.asarray(result.rejected)
    count = np.isfinite(np.asarray(result.innovation)[used]).sum()
    return float(np.nansum(np.asarray(result.nis)[used]) / count) if count else np.nan


def _after_settling(series: Sequence[Residuals], epochs: Epoch) -> list[Residuals]:
    settled = epochs[min(SETTLING_STEPS, len(epochs)) - 1]
    return [one[one.epochs - settled > 0] for one in series]
