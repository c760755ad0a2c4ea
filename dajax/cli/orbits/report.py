"""The tables, series and figures that `track` and `fit` share."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dajax import astro
from dajax.astro import Ephemeris, Epoch, Manoeuvre, Residuals
from dajax.astro.determination.burn_estimates import size_of
from dajax.astro.forces.thrust import BurnParameter
from dajax.astro.geometry.local import AXIS_NAMES
from dajax.astro.geometry.states import SAME_INSTANT, concatenate
from dajax.cli.orbits.settings import OrbitSettings
from dajax.cli.output.folder import Output
from dajax.cli.output.terminal import print_table
from dajax.io.ccsds.oem_writer import format_oem
from dajax.plot.residuals import residuals as plot_residuals

_STATE = ("x_m", "y_m", "z_m", "vx_m_s", "vy_m_s", "vz_m_s")
_ANGLES = ("i_deg", "raan_deg", "argument_of_perigee_deg", "true_anomaly_deg")

# Residuals by the stage at which they were taken: "fit", "update", "prediction"...
Stages = Mapping[str, Sequence[Residuals]]


def rms_m(series: Sequence[Residuals]) -> float | None:
    """Compute the 3-D RMS of the position residuals or, if there are none, that of the ranges."""
    for kind in ("position", "range"):
        if parts := [one.values for one in series if one.kind == kind and len(one.values)]:
            return float(np.sqrt(np.nanmean(np.sum(np.concatenate(parts) ** 2, axis=1))))
    return None


def report_residuals(title: str, stages: Stages, output: Output) -> dict[str, Any]:
    """Print, draw and write the residuals, and return their statistics."""
    stages = {stage: kept for stage, series in stages.items() if (kept := _filled(series))}
    statistics = {stage: _statistics(series) for stage, series in stages.items()}
    rows = []
    for stage, series in stages.items():
        for name, entry in statistics[stage].items():
            rows.append((stage, name, *(entry[k] for k in ("count", "mean", "std", "rms", "unit"))))
        if count := sum(len(one.values) for one in series if one.kind == "position"):
            rows.append((stage, "3-D", count, None, None, rms_m(series), "m"))
    print_table(title, ("stage", "residual", "count", "mean", "scatter", "RMS", "unit"), rows)
    output.csv("residuals.csv", _residual_columns(stages))
    output.figure("residuals.png", _figure(title, stages))
    return statistics


def _filled(series: Sequence[Residuals]) -> list[Residuals]:
    """Drop the series that hold no value."""
    return [one for one in series if np.isfinite(one.values).any()]


def _name(series: Residuals, component: str) -> str:
    """Name a component, so that a velocity's differs from a position's."""
    return f"{component}_velocity" if series.kind == "velocity" else component


def _statistics(series: Sequence[Residuals]) -> dict[str, dict[str, Any]]:
    """Compute the count, mean, scatter and RMS of each component, overall and by station."""

    def describe(values: np.ndarray) -> dict[str, Any]:
        rms = np.sqrt(np.mean(values**2))
        return {"count": len(values), "mean": values.mean(), "std": values.std(), "rms": rms}

    columns = _residual_columns({"": series})
    statistics = {}
    for name in dict.fromkeys(columns["component"].tolist()):
        chosen = columns["component"] == name
        values = columns["residual"][chosen]
        stations = columns["station"][chosen]
        statistics[name] = {"unit": columns["unit"][chosen][0], **describe(values)}
        if named := sorted(set(stations.tolist()) - {""}):
            statistics[name]["stations"] = {s: describe(values[stations == s]) for s in named}
    return statistics


def _residual_columns(stages: Stages) -> dict[str, np.ndarray]:
    """Make a table with a row for each number, so that all stations and kinds can share it."""
    rows = []
    for stage, series in stages.items():
        for one in series:
            unit, size = one.observable.display_unit
            for time, values in zip(one.epochs.iso(), one.values / size, strict=True):
                rows += [
                    (time, stage, one.station or "", _name(one, component), value, unit)
                    for component, value in zip(one.components, values, strict=True)
                    if np.isfinite(value)
                ]
    rows.sort(key=lambda row: row[0])
    names = ("time_utc", "stage", "station", "component", "residual", "unit")
    return {name: np.array([row[i] for row in rows]) for i, name in enumerate(names)}


def _figure(title: str, stages: Stages) -> Figure:
    """Draw a row of axes for each component, and a column for each stage."""
    every = [one for series in stages.values() for one in series]
    components = list(dict.fromkeys(name for one in every for name in one.components))
    epochs = Epoch.concatenate([one.epochs for one in every])
    size = (3 + 4 * len(stages), 1 + 2.2 * len(components))
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(components), len(stages), squeeze=False, sharex="col")
    for column, (stage, series) in zip(axes.T, stages.items(), strict=True):
        for ax, component in zip(column, components, strict=True):
            if any(component in one.components for one in series):
                plot_residuals(series, component, ax, origin=epochs[epochs.argsort()[0]])
            if ax is not column[-1]:
                ax.set_xlabel("")
        column[0].set_title(stage.replace("_", " "))
    figure.suptitle(f"{title}: observed minus computed", parse_math=False)
    return figure


def report_orbit(settings: OrbitSettings, parts: Sequence[Ephemeris], output: Output) -> None:
    """Write consecutive ephemerides as one. Of two states at one instant, the later is kept."""
    orbit = concatenate(parts)
    orbit = orbit[np.append(orbit.epochs[1:] - orbit.epochs[:-1] > SAME_INSTANT, True)]
    orbit = _in_out_frame(settings, orbit)
    states, std = _states(orbit)
    labels = {"object": [orbit.object] * len(orbit), "frame": [orbit.frame] * len(orbit)}
    written = orbit if settings.oem_covariances else dataclasses.replace(orbit, covariances=None)
    output.text("orbit.oem", format_oem(written))
    output.csv(
        "orbit.csv",
        {
            "time_utc": orbit.epochs.iso(digits=9),
            **dict(zip(_STATE, states.T, strict=True)),
            **{f"sigma_{name}": column for name, column in zip(_STATE, std.T, strict=True)},
            **labels,
        },
    )


def _in_out_frame(settings: OrbitSettings, orbit: Ephemeris) -> Ephemeris:
    return astro.convert(orbit, settings.out_frame, subdaily=settings.forces == "precise")


def _states(orbit: Ephemeris) -> tuple[np.ndarray, np.ndarray]:
    """Return the states of an ephemeris and their standard deviations."""
    assert orbit.velocities is not None and orbit.covariances is not None
    variances = np.diagonal(orbit.covariances, axis1=1, axis2=2)
    return np.hstack([orbit.positions, orbit.velocities]), np.sqrt(np.maximum(variances, 0))


def report_state(
    settings: OrbitSettings, state: Ephemeris, orbit: astro.OrbitProblem, mean: Any, cov: Any
) -> dict[str, Any]:
    """Print one state, its elements and the parameters, and return them for the summary."""
    rotating = settings.out_frame in ("ITRF", "PEF")
    inertial = state if rotating else _in_out_frame(settings, state)
    state = _in_out_frame(settings, state)
    (values,), (std,) = _states(state)
    rows = [
        (name.split("_")[0], f"{value:14.{3 if name.endswith('_m') else 6}f}", sigma, unit)
        for name, value, sigma, unit in zip(
            _STATE, values, std, 3 * ["m"] + 3 * ["m/s"], strict=True
        )
    ]
    parameters = _parameter_entries(orbit, np.asarray(mean), np.asarray(cov))
    for label, entry in parameters.items():
        rows.append((label, f"{entry['value']:14.7g}", entry["std"], entry["unit"]))
    epoch = state.epochs[0].iso(digits=9)
    title = f"State at {state.epochs[0].iso(digits=3)} UTC in {state.frame}"
    print_table(title, ("", "value".rjust(14), "sigma", "unit"), rows)
    return {
        "elements": _report_elements(inertial),
        "state": {
            "epoch": epoch,
            "time_scale": "UTC",
            "frame": state.frame,
            "position_m": values[:3],
            "velocity_m_s": values[3:],
            "covariance": np.asarray(state.covariances)[0],
        },
        "parameters": parameters,
    }


def report_manoeuvres(manoeuvres: Sequence[Manoeuvre]) -> list[dict[str, Any]]:
    """Print the burns, and return them for the summary."""
    entries = []
    for one in manoeuvres:
        cov = np.zeros((3, 3)) if one.cov is None else np.asarray(one.cov)
        std = np.sqrt(np.diag(cov))
        size, size_std = size_of(one)
        entries.append(
            {
                "epoch": one.epoch.iso(digits=3),
                "epoch_std_s": one.time_std,
                "duration_s": one.duration,
                "estimated": one.estimated,
                "frame": one.frame,
                "center": one.center,
                "delta_v_m_s": one.delta_v,
                "std": std,
                "covariance": cov,
                "magnitude_m_s": size,
                "magnitude_std_m_s": size_std,
            }
        )
        parts = zip([*np.asarray(one.delta_v), size], [*std, size_std], strict=True)
        axes = AXIS_NAMES["RTN"] if one.frame == "RTN" else (f"{one.frame} {i}" for i in "123")
        rows = [
            (axis, f"{value:.5g}", sigma if one.estimated else None, "m/s")
            for axis, (value, sigma) in zip([*axes, "size"], parts, strict=True)
        ]
        title = f"Manoeuvre at {one.epoch.iso(digits=0)} UTC"
        if one.center != "EARTH":
            title += f", on the axes of the orbit about {one.center}"
        print_table(title, ("", "value", "sigma", "unit"), rows)
    return entries


def _report_elements(state: Ephemeris) -> dict[str, Any]:
    """Print the osculating elements of one state, and return them for the summary."""
    orbit = astro.elements(_states(state)[0][0])
    angles = dict(zip(_ANGLES, np.degrees(orbit[2:6]), strict=True))
    heights = {"perigee_height_m": orbit.perigee_height, "apogee_height_m": orbit.apogee_height}
    elements = {"a_m": orbit.semi_major_axis, "e": orbit.eccentricity, **angles, **heights}
    rows = []
    for key, value in elements.items():
        name, _, unit = key.rpartition("_") if "_" in key else (key, "", "")
        digits = {"m": 1, "deg": 5, "": 7}[unit]
        if np.isfinite(value):
            rows.append((name.replace("_", " "), f"{value:14.{digits}f}", unit))
    print_table(f"Osculating elements in {state.frame}", (), rows)
    return {"frame": state.frame, **elements}


def _parameter_entries(
    orbit: astro.OrbitProblem, mean: np.ndarray, cov: np.ndarray
) -> dict[str, dict[str, Any]]:
    """List each estimated parameter in its display unit. Burns have a report of their own."""
    entries = {}
    for parameter in orbit.parameters.estimated:
        if isinstance(parameter, BurnParameter):
            continue
        place = orbit.parameters.places[parameter.name]
        for i, (unit, size) in zip(place, parameter.display_units, strict=True):
            std = np.sqrt(cov[i, i])
            entries[orbit.names[i]] = {"value": mean[i] / size, "std": std / size, "unit": unit}
    return entries
