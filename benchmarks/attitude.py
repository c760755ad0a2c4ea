"""Attitude: every filter on a simulated star tracker, and the EKF on real data beside VQF.

VQF is the filter of Laidig and Seel, compiled from C++. The model for the real data is that of
`notebooks/09-attitude.ipynb`. Run as `python -m benchmarks.attitude [simulated] [real]`.
"""

from benchmarks import harness  # isort: skip

import json
import os
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import dajax as dj

SPACE = dj.Space(quaternions=[0])
RATE = np.array([0.01, -0.02, 0.03])
ARCSECOND = np.radians(1 / 3600)
STARS = np.array([[0.0, 0.0, 1.0], [0.0, 0.6, 0.8]])
FILTERS = {
    "EKF": dj.EKF(),
    "UKF": dj.UKF(),
    "HNEKF-2": dj.HNEKF(2),
    "HNEKF-3": dj.HNEKF(3),
    "HAEKF-2": dj.HAEKF(2),
    "HODAKF-2-2, 2 moments": dj.HODAKF(2, 2, 2),
    "IEKF": dj.IEKF(),
    "DAMAP-2": dj.DAMAP(2),
    "particles, 2,000": dj.ParticleFilter(2000),
}


def turn(t, x, args, *, dt):
    """The gyroscope reads RATE, which is the true rate plus its bias."""
    return SPACE.plus(x, jnp.pad(dt * (RATE - x[4:]), (0, 3)))


def quaternion(t, x, args):
    return x[:4]


def directions(t, x, args):
    twist = 2 * jnp.cross(STARS, x[None, 1:4])
    return jnp.ravel(STARS + x[0] * twist + jnp.cross(twist, x[None, 1:4]))


def scenario(sensor):
    """Each run starts off the truth by a draw whose root mean square angle is 60 degrees."""
    noise = dj.Gaussian(0.0, std=np.repeat([1e-5, 1e-7], 3))
    model = dj.Model(dj.Transition(turn, noise), sensor, space=SPACE)
    truth = np.array([1.0, 0, 0, 0, 0, 0, 0])
    prior = dj.Gaussian(truth, std=np.repeat([np.radians(60) / 3**0.5, 1e-4], 3), space=SPACE)
    return dj.Scenario(model, prior, np.arange(1.0, 101), truth=truth)


SENSORS = {
    "a quaternion": dj.Sensor(
        quaternion, dj.Gaussian(0.0, std=ARCSECOND * np.array([10, 10, 60])), space=SPACE
    ),
    "two stars": dj.Sensor(directions, dj.Gaussian(0.0, std=np.full(6, 20 * ARCSECOND))),
}


def simulated(runs=200):
    for what, sensor in SENSORS.items():
        case, rows = scenario(sensor), []
        bound = np.trace(dj.cramer_rao(case)[-1, :3, :3]) ** 0.5 / ARCSECOND
        for name, filter in FILTERS.items():
            study = dj.monte_carlo(filter, case, runs, jax.random.key(0), progress=False)
            first, last = np.linalg.norm(study.rmse[np.array([0, -1]), :3], axis=1) / ARCSECOND
            nees, band = (
                np.asarray(study.nees),
                "{:.2f} to {:.2f}".format(*study.nees_bounds()[:, -1]),
            )
            rows.append([name, first, nees[0], last, nees[-1], band, study.failed])
        header = ["filter", "row 1: error, arcsec", "NEES", "row 100: error", "NEES", "95% band"]
        title = (
            f"A gyroscope, and a tracker that gives {what}; the bound ends at {bound:.1f} arcsec"
        )
        harness.print_table(title, [*header, "failed"], rows)


def notebook():
    os.environ.setdefault("DAJAX_TEST_DATA", str(harness.ROOT.parent / "shared" / "data"))
    names = {"__name__": "__main__"}
    file = harness.ROOT / "notebooks" / "09-attitude.ipynb"
    for cell in json.loads(file.read_text(encoding="utf-8"))["cells"]:
        if "model" in cell["metadata"].get("tags", ()):
            # The notebook's cache of compiled programs would hide the time of a first call.
            with mock.patch.object(dj, "setup"):
                exec("".join(cell["source"]), names)
    return names


def whole_trial(noise, block):
    """From the raw samples to an attitude at each."""
    names = notebook()
    trial = max(names["trials"].values(), key=lambda trial: len(trial["imu_gyr"]))
    timing = harness.timed(lambda: names["attitudes"](noise, trial, block))
    figures = {"sample": timing.best / len(timing.result), "first": timing.first}
    return figures | {"memory": harness.peak_memory_gb()}


def real():
    from vqf import VQF

    names = notebook()
    trials, score, attitudes, tuned = (names[x] for x in ("trials", "score", "attitudes", "tuned"))

    def by_vqf(trial):
        samples = (np.ascontiguousarray(trial[f"imu_{x}"]) for x in ("gyr", "acc", "mag"))
        return VQF(names["DT"]).updateBatch(*samples)["quat9D"]

    noise = tuned(trials)
    ways = {
        "EKF, as guessed": lambda name: attitudes(names["GUESS"], trials[name]),
        "EKF, tuned on all": lambda name: attitudes(noise, trials[name]),
        "EKF, tuned on the others": lambda name: attitudes(
            tuned([other for other in trials if other != name] or [name]), trials[name]
        ),
        "EKF at every sample, tuned on all": lambda name: attitudes(noise, trials[name], 1),
        "VQF": lambda name: by_vqf(trials[name]),
    }
    scores = {way: [score(find(x), trials[x]) for x in trials] for way, find in ways.items()}
    rows = [[way, *each, float(np.mean(each))] for way, each in scores.items()]
    harness.print_table("BROAD: RMS error, degrees", ["filter", *trials, "mean"], rows)

    longest = max(trials.values(), key=lambda trial: len(trial["imu_gyr"]))
    peer = harness.timed(lambda: by_vqf(longest))
    rows = [["VQF", 1e6 * peer.best / len(peer.result), "", ""]]
    for block in (names["BLOCK"], 1):
        found = harness.in_subprocess(whole_trial, noise, block)
        name = f"EKF, a row for {block} samples" if block > 1 else "EKF at every sample"
        rows.append([name, 1e6 * found["sample"], found["first"], found["memory"]])
    header = ["filter", "a sample, microseconds", "first call, s", "the process's peak, GB"]
    harness.print_table("BROAD: the longest trial", header, rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["simulated", "real"]:
        {"simulated": simulated, "real": real}[part]()
