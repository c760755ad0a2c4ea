"""Simulated problems with 48 rows, so that those of one kind share their compiled programs."""

import dataclasses

import numpy as np

from dajax import astro
from validation.orbit_simulation import EPOCH, SIGMA, Tracklet, Truth, observe, state_from_elements

ROWS = 48
LOW = state_from_elements(6971e3, 0.001, 97.8, 30, 40, 0)
GEOSTATIONARY = state_from_elements(42164e3, 0.0, 0.1, 10, 0, 150)
GPS = state_from_elements(26400e3, 0.01, 55, 200, 30, 10)
EVERY_FIVE_MINUTES = 300.0 * np.arange(ROWS)
# The chi-square of six errors that is passed once in ten thousand.
LIMIT = 27.9


def positions(state=LOW, times=EVERY_FIVE_MINUTES, **burn):
    """A record with 5 m of noise, and its truth."""
    truth = Truth(state, times[-1], **burn)
    (record,) = observe(truth, [Tracklet(None, times)], ("position",), np.random.default_rng(0))
    return record, truth


def shifted(record, rows, offsets):
    values = record.positions.copy()
    values[rows] += offsets
    return dataclasses.replace(record, positions=values)


def angles(state, starts, length, kind="radec", offset=(-5.0, 4.0)):
    """Tracklets of one length, each from its own station near the ground track."""
    truth = Truth(state, starts[-1] + length)
    tracklets = [
        Tracklet(
            truth.station_near(f"S{i}", start + length / 2, np.array(offset)),
            start + np.linspace(0, length, ROWS // len(starts)),
        )
        for i, start in enumerate(starts)
    ]
    records = observe(truth, tracklets, (kind,), np.random.default_rng(0))
    return records, [tracklet.station for tracklet in tracklets]


def problem(records, stations=(), **options):
    defaults = {"forces": astro.Forces.j2(), "sigma": SIGMA}
    return astro.OrbitProblem(records, stations, **defaults | options)


def as_guess(state):
    return astro.Ephemeris("probe", EPOCH + np.zeros(1), state[None, :3], state[None, 3:])


def chi_square(estimate, truth):
    """Of the error of position and velocity, by the estimate's own covariance."""
    std = np.sqrt(np.diag(estimate.cov))[:6]
    error = (estimate.mean[:6] - truth) / std
    return error @ np.linalg.solve(estimate.cov[:6, :6] / np.outer(std, std), error)


def says(notes, words):
    return any(words in note for note in notes)
