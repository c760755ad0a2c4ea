"""Integrated Doppler on an overhead pass at 500 km, against ranges found by a root search."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import dajax as dj
from dajax import astro, io
from dajax.astro.constants import EARTH_GM, EARTH_J2, EARTH_RADIUS, SPEED_OF_LIGHT
from dajax.astro.geometry.frames import to_gcrf
from dajax.astro.measurements.arc import Arc, ArcSettings
from dajax.astro.measurements.observables import RangeRate
from dajax.astro.measurements.sensor import OrbitSensor

EPOCH = astro.Epoch.parse("2021-03-14T00:00:00")
STATION = astro.Station.geodetic("Hill", 35.0, 10.0, 0.0)
ROTATION = to_gcrf("ITRF", EPOCH)
EAST, NORTH, UP = STATION.axes @ ROTATION.T
OVERHEAD = np.r_[ROTATION @ STATION.position + 5e5 * UP, 7612 * (0.6 * EAST + 0.8 * NORTH)]
TAGS = np.array([-130.0, -35.0, 0.0, 40.0])


@functools.cache
def trajectory(end):
    def field(_, x):
        r, pole = np.linalg.norm(x[:3]), ROTATION[:, 2]
        sine = x[:3] @ pole / r
        oblate = (1 - 5 * sine**2) * x[:3] / r + 2 * sine * pole
        pull = x[:3] / r + 1.5 * EARTH_J2 * (EARTH_RADIUS / r) ** 2 * oblate
        return np.r_[x[3:], -EARTH_GM / r**2 * pull]

    return solve_ivp(field, (0, end), OVERHEAD, "DOP853", rtol=1e-13, dense_output=True).sol


def satellite(t):
    return trajectory(np.copysign(500.0, t))(t)


def exact_range(tag, path="two_way", time_tag="receive"):
    def length(at_satellite, at_station):
        station = to_gcrf("ITRF", EPOCH + at_station) @ STATION.position
        return np.linalg.norm(satellite(at_satellite)[:3] - station)

    def light_time(length_after):
        return brentq(lambda tau: length_after(tau) - SPEED_OF_LIGHT * tau, 0, 0.1, xtol=1e-16)

    sign = -1 if time_tag == "receive" else 1
    first = light_time(lambda tau: length(tag + sign * tau, tag))
    bounce = tag + sign * first
    second = light_time(lambda tau: length(bounce, bounce + sign * tau))
    return SPEED_OF_LIGHT * ((first + second) / 2 if path == "two_way" else first)


def mean_rate(start, stop, *signal):
    return (exact_range(stop, *signal) - exact_range(start, *signal)) / (stop - start)


def rates(times, count=0.0, **fields):
    fields |= {"integration_interval": count, "refraction_applied": True}
    return astro.Tracking("Probe", EPOCH + times, "Hill", "range_rate", 0.0, **fields)


SENSOR = OrbitSensor([RangeRate()])


@jax.jit
def sense(states, sites, args):
    return jax.vmap(lambda x, site: SENSOR(0.0, x, args, site))(states, sites)


def predict(*records, **args):
    arc = Arc(list(records), ArcSettings([STATION]))
    states = np.array([satellite(t) for t in arc.epochs - EPOCH])
    return np.asarray(sense(states, arc.context, args))[:, 0]


@pytest.mark.parametrize(
    ("count", "signal"),
    [
        (1.0, ("two_way", "receive")),
        (10.0, ("two_way", "transmit")),
        (10.0, ("downlink", "receive")),
        (10.0, ("uplink", "transmit")),
        (300.0, ("two_way", "receive")),
    ],
)
def test_it_is_the_range_difference_over_the_count(count, signal):
    expected = [mean_rate(t - count / 2, t + count / 2, *signal) for t in TAGS]
    found = predict(rates(TAGS, count, path=signal[0], time_tag=signal[1]))
    # The reference leaves out the Shapiro delay, whose rate is up to 1e-5 m/s.
    np.testing.assert_allclose(found, expected, rtol=0, atol=3e-5)


def test_counts_of_any_length_share_an_arc_with_instantaneous_rates():
    found = predict(rates(TAGS[:1], 1.0), rates(TAGS[1:2]), rates(TAGS[2:], 10.0))
    halves = [0.5, 0.01, 5, 5]
    expected = [mean_rate(t - half, t + half) for t, half in zip(TAGS, halves, strict=True)]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)


def test_a_time_bias_moves_the_whole_count():
    expected = [mean_rate(t - 4.9, t + 5.1) for t in TAGS]
    found = predict(rates(TAGS, 10.0), time_bias=np.array([0.1]))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)


def test_other_data_do_not_pay_for_it():
    assert Arc([rates(TAGS)], ArcSettings([STATION])).sites.doppler is None


@pytest.mark.parametrize("change", [{"integration_interval": -1}, {"kind": "range"}])
def test_an_impossible_count_is_refused(change):
    with pytest.raises(dj.InputError, match="integration_interval"):
        dataclasses.replace(rates(TAGS, 10.0), **change)


@pytest.mark.parametrize(("reference", "before"), [("START", 0), ("MIDDLE", 10), ("END", 20)])
def test_the_count_of_a_tdm_lies_where_its_reference_says(tmp_path, reference, before):
    lines = [
        f"DOPPLER_INTEGRATED = {(EPOCH + t).iso()} {mean_rate(t - before, t - before + 20) / 1e3}"
        for t in TAGS
    ]
    (tmp_path / "pass.tdm").write_text(
        "CCSDS_TDM_VERS = 2.0\nMETA_START\nTIME_SYSTEM = UTC\nPARTICIPANT_1 = Hill\n"
        "PARTICIPANT_2 = Probe\nPATH = 1,2,1\nINTEGRATION_INTERVAL = 20\n"
        f"INTEGRATION_REF = {reference}\nMETA_STOP\nDATA_START\n" + "\n".join([*lines, "DATA_STOP"])
    )
    (record,) = io.read(tmp_path / "pass.tdm").series
    found = predict(dataclasses.replace(record, refraction_applied=True))
    np.testing.assert_allclose(found, record.values[:, 0], rtol=0, atol=3e-5)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["fit", "filter"])
def test_estimators_recover_the_orbit_from_it(estimator):
    times = np.arange(-240.0, 241.0, 30.0)
    values = [mean_rate(t - 15, t + 15) for t in times]
    start = satellite(times[0])
    guess = astro.Ephemeris("Probe", EPOCH + times[:1], start[None, :3] + 30, start[None, 3:])
    orbit = astro.OrbitProblem(
        dataclasses.replace(rates(times, 30.0), values=values),
        [STATION],
        forces=astro.Forces.j2(),
        guess=guess,
        prior_std={"position": 50.0, "velocity": 0.01},
    )
    if estimator == "fit":
        mean = dj.fit(dj.GaussNewton(), orbit.model, orbit.prior, orbit.observations).mean
    else:
        mean = dj.run_filter(dj.HNEKF(order=2), orbit.model, orbit.prior, orbit.observations).mean
    assert orbit.residuals(orbit.guess)[0].rms > 0.05
    assert orbit.residuals(mean)[0].rms < 0.01


@pytest.mark.slow
def test_the_forces_beyond_j2_leave_under_a_millimetre_a_second_in_a_minute():
    times = np.r_[TAGS, TAGS - 30, TAGS + 30]
    guess = astro.Ephemeris("Probe", EPOCH + np.zeros(1), OVERHEAD[None, :3], OVERHEAD[None, 3:])
    in_air = {"refraction_applied": False}
    doppler = dataclasses.replace(rates(TAGS, 60.0), **in_air)
    ranges = dataclasses.replace(rates(times[4:]), kind="range", **in_air)
    orbit = astro.OrbitProblem([doppler, ranges], [STATION], guess=guess, estimate=())
    computed = {part.kind: -part.values[:, 0] for part in orbit.residuals(orbit.guess)}
    first, last = computed["range"][np.argsort(np.argsort(times[4:]))].reshape(2, -1)
    np.testing.assert_allclose(computed["range_rate"], (last - first) / 60, rtol=0, atol=1e-3)
