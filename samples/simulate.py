"""Simulate the sample files in this folder. Run it as `python samples/simulate.py [FOLDER]`.

No file holds a real measurement. The random numbers are seeded, so each run gives the same files.
"""

import dataclasses
import sys
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import dajax as dj
from dajax import astro
from dajax.astro.constants import EARTH_GM

LABEL = "SIMULATED by samples/simulate.py. These are not real data."
EPOCH = astro.Epoch.parse("2024-03-01T00:00:00")
# The true state of the satellite DEMO at EPOCH, in the GCRF: a polar orbit about 800 km high.
POSITION = [7180e3, 0.0, 0.0]
VELOCITY = [0.0, -1110.0, 7370.0]
NOISE = 5.0
RADIUS = 20.0


def positions(seed: int, hours: int, truth: list[str], **motion: object) -> list[str]:
    """Make a CSV file of Earth-fixed positions every five minutes, as from a GNSS receiver."""
    epochs = EPOCH + 300.0 * np.arange(12 * hours + 1)
    start = astro.Ephemeris("DEMO", [EPOCH], [POSITION], [VELOCITY])
    exact = astro.convert(astro.propagate(start, epochs, **motion), "ITRF")
    noisy = np.random.default_rng(seed).normal(exact.positions, NOISE)
    comments = [LABEL, *truth, f"The noise is {NOISE:g} m on each axis."]
    lines = [f"# {text}" for text in [*comments, "object: DEMO", "frame: ITRF"]]
    lines.append("time_utc,x_m,y_m,z_m")
    for time, (x, y, z) in zip(epochs.iso(digits=0), noisy, strict=True):
        lines.append(f"{time},{x:.2f},{y:.2f},{z:.2f}")
    return lines


def local_axes(state: np.ndarray) -> np.ndarray:
    """Return the radial, transverse and normal directions of a state, as rows."""
    normal = np.cross(state[:3], state[3:])
    axes = np.array([state[:3], np.cross(normal, state[:3]), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def cartesian_cov(state: np.ndarray, std: list[float]) -> np.ndarray:
    """Convert independent errors of the equinoctial elements to a Cartesian covariance."""
    jacobian = jax.jacfwd(astro.Equinoctial().plus, 1)(state, np.zeros(6))
    factor = np.asarray(jacobian) * std
    return factor @ factor.T


def along_orbit(state: np.ndarray, seconds: float) -> np.ndarray:
    """Move a state in two-body motion, in which only the mean longitude changes."""
    mean_motion = np.sqrt(EARTH_GM / astro.elements(state).semi_major_axis ** 3)
    change = np.r_[np.zeros(5), mean_motion * seconds]
    return np.asarray(astro.Equinoctial().plus(state, change))


def alert() -> list[str]:
    """Make a Conjunction Data Message of a slow pass, for which the 2-D probability is wrong."""
    ours = np.r_[POSITION, VELOCITY]
    # The debris would hit DEMO at about 50 m/s, if it were not a second ahead on its own orbit.
    theirs = along_orbit(ours + np.r_[np.zeros(3), [40.0, 10.0, 30.0] @ local_axes(ours)], 1.0)

    def range_times_rate(seconds: float) -> float:
        relative = along_orbit(theirs, seconds) - along_orbit(ours, seconds)
        return relative[:3] @ relative[3:]

    closest = round(brentq(range_times_rate, -600.0, 600.0), 3)
    states = [along_orbit(state, closest) for state in (ours, theirs)]
    lines = [
        "CCSDS_CDM_VERS = 1.0",
        f"COMMENT {LABEL}",
        f"CREATION_DATE = {EPOCH.iso(digits=0)}",
        "ORIGINATOR = dajax",
        "MESSAGE_ID = SIMULATED-1",
        f"COMMENT HBR = {RADIUS:g} [m]",
        f"TCA = {(EPOCH + 2 * 86400.0 + closest).iso(digits=3)}",
        f"MISS_DISTANCE = {np.linalg.norm((states[1] - states[0])[:3]):.0f} [m]",
    ]
    # The last element is the mean longitude: 140 m along the track, and 5 km for the debris.
    lines += cdm_object(1, "DEMO", states[0], [1e-9, 1e-6, 1e-6, 1e-6, 1e-6, 2e-5])
    lines += cdm_object(2, "DEBRIS", states[1], [2e-9, 2e-6, 2e-6, 2e-6, 2e-6, 7e-4])
    return lines


def cdm_object(number: int, name: str, state: np.ndarray, std: list[float]) -> list[str]:
    """Make one object's part of a message. Its covariance is on the object's local axes."""
    lines = [f"OBJECT = OBJECT{number}", f"OBJECT_NAME = {name}", "REF_FRAME = GCRF"]
    for key, value in zip(["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"], state / 1e3, strict=True):
        lines.append(f"{key} = {value:.9f} [{'km/s' if 'DOT' in key else 'km'}]")
    rotation = np.kron(np.eye(2), local_axes(state))
    cov = rotation @ cartesian_cov(state, std) @ rotation.T
    axes = ["R", "T", "N", "RDOT", "TDOT", "NDOT"]
    for i, j in zip(*np.tril_indices(6), strict=True):
        key = f"C{axes[i]}_{axes[j]}"
        unit = ["m**2", "m**2/s", "m**2/s**2"][key.count("DOT")]
        lines.append(f"{key} = {cov[i, j]:.12e} [{unit}]")
    return lines


def ephemeris(name: str, state: np.ndarray, std: list[float]) -> list[str]:
    """Make an Orbit Ephemeris Message of two hours under J2, with `state` near their middle."""
    begin = EPOCH + 86400.0
    start = astro.Ephemeris(name, [begin + 3625.0], [state[:3]], [state[3:]])
    start = dataclasses.replace(start, covariances=cartesian_cov(state, std)[None])
    path = astro.propagate(start, begin + 120.0 * np.arange(61), astro.Forces.j2())
    times = path.epochs.iso(digits=0)
    lines = [
        "CCSDS_OEM_VERS = 2.0",
        f"COMMENT {LABEL}",
        f"CREATION_DATE = {EPOCH.iso(digits=0)}",
        "ORIGINATOR = dajax",
        "META_START",
        f"OBJECT_NAME = {name}",
        "OBJECT_ID = UNKNOWN",
        "CENTER_NAME = EARTH",
        "REF_FRAME = GCRF",
        "TIME_SYSTEM = UTC",
        f"START_TIME = {times[0]}",
        f"STOP_TIME = {times[-1]}",
        "META_STOP",
    ]
    for time, row in zip(times, path.states / 1e3, strict=True):
        lines.append(" ".join([time, *(f"{x:.9f}" for x in row)]))
    # A covariance every ten minutes keeps the file small.
    lines.append("COVARIANCE_START")
    for time, cov in zip(times[::5], path.covariances[::5] / 1e6, strict=True):
        lines.append(f"EPOCH = {time}")
        lines += [" ".join(f"{x:.9e}" for x in row[: i + 1]) for i, row in enumerate(cov)]
    return [*lines, "COVARIANCE_STOP"]


def main(folder: Path) -> None:
    """Write every sample file into `folder`."""
    dj.setup(cache=False)
    state = f"The true GCRF state at the first row is {POSITION} m and {VELOCITY} m/s."
    default = "The true forces are dajax's defaults, with a radiation coefficient of 1.5."
    burn = astro.Manoeuvre(EPOCH + 7.2 * 3600, [0.0, 0.2, 0.0])
    burning = "The true forces are a point mass and J2, with 0.2 m/s along the track at 07:12 UTC."

    # The second object crosses DEMO's path at 80 degrees, 30 m higher and 150 m ahead.
    ours = np.r_[POSITION, VELOCITY]
    axes = local_axes(ours)
    turn = Rotation.from_rotvec(np.radians(80) * axes[0])
    theirs = np.r_[POSITION + [30.0, 150.0, 0.0] @ axes, turn.apply(VELOCITY)]

    files = {
        "positions.csv": positions(0, 24, [state, default], args={"cr": 1.5}),
        "burn.csv": positions(1, 12, [state, burning], forces=astro.Forces.j2(), manoeuvres=burn),
        "alert.cdm": alert(),
        "ours.oem": ephemeris("DEMO", ours, [1e-9, 1e-6, 1e-6, 1e-6, 1e-6, 1e-5]),
        "theirs.oem": ephemeris("ROCKET BODY", theirs, [4e-9, 4e-6, 4e-6, 4e-6, 4e-6, 5e-5]),
    }
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
