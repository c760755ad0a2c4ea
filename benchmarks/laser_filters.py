"""What each filter makes of three days of real LAGEOS-2 laser ranges, from a poor first guess.

The guess is the batch solution at the first range, moved by 10 km and 1 m/s in seeded directions.
Each filter's last estimate is carried to the date of the published state, and compared with it.
"""

from benchmarks import harness  # isort: skip

import numpy as np

import dajax as dj
from benchmarks.orbit_fit import DATA
from dajax import astro
from tests.astro import real

GUESSES = 5
OFFSET = np.repeat([1e4, 1.0], 3)
FILTERS = {
    "EKF": lambda _: dj.EKF(),
    "IEKF": lambda _: dj.IEKF(),
    "UKF": lambda _: dj.UKF(),
    "HNEKF-2": lambda _: dj.HNEKF(order=2),
    "HODAKF-2-2, 2 moments": lambda _: dj.HODAKF(order=2, update=2, moments=2),
    "HAEKF-2 about the guess": lambda prior: dj.HAEKF(order=2, reference=prior.mean),
    "DAMAP-2": lambda _: dj.DAMAP(order=2),
}


def poor_priors(solution):
    directions = np.random.default_rng(0).normal(size=(GUESSES, 2, 3))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    for direction in directions:
        mean = np.r_[solution[:6] + OFFSET * direction.ravel(), 1.13]
        yield dj.Gaussian(mean, std=np.r_[OFFSET, 0.2])


def _filtered(filter, orbit, prior):
    """The result, even if it is inconsistent, since the table is to show how far off that is."""
    try:
        return dj.run_filter(filter, orbit.model, prior, orbit.observations)
    except dj.NumericalError as error:
        if error.result is None:
            raise
        return error.result


def judge(orbit, make_filter, priors):
    """The failures, then the median and worst error and the median of the mean NIS."""
    failures, errors, nis, end = [], [], [], orbit.observations.times[-1]
    for prior in priors:
        try:
            result = _filtered(make_filter(prior), orbit, prior)
            errors.append(float(real.metres_from_published(orbit, result.mean[-1], end)))
        except dj.NumericalError as error:
            failures.append(error.status.name)
            continue
        nis.append(float(np.mean(result.nis)))
    failed = f"{len(failures)} {', '.join(sorted(set(failures)))}".strip()
    return (
        (failed, np.median(errors), max(errors), np.median(nis)) if errors else (failed, "", "", "")
    )


def main():
    if not DATA.exists():
        print(f"{DATA} is absent; point DAJAX_TEST_DATA at the test data")
        return
    forces = astro.Forces(area_to_mass=0.2827 / 405.38)
    orbit = real.laser_ranges(DATA.joinpath, forces=forces, sigma=0.25)
    solution = dj.fit(
        dj.GaussNewton(), orbit.model, orbit.guess, orbit.observations, throw=False
    ).mean
    priors = list(poor_priors(np.asarray(solution)))
    batch = float(real.metres_from_published(orbit, solution))
    harness.print_table(
        f"Laser ranges, from {GUESSES} guesses 10 km and 1 m/s off",
        ["estimator", "failed", "median error (m)", "worst error (m)", "mean NIS"],
        [("batch fit", "", batch, "", "")]
        + [(name, *judge(orbit, make, priors)) for name, make in FILTERS.items()],
    )


if __name__ == "__main__":
    main()
