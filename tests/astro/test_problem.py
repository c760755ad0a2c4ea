"""`OrbitProblem` on simulated records. Most share one small model, and so its compiled programs."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dajax as dj
from dajax import astro
from dajax.astro.constants import EARTH_GM
from dajax.astro.measurements.arc import Arc

EPOCH = astro.Epoch.parse("2020-06-24T06:00:00")
START = np.array([1.2e7, 0, 0, 0, 4e3, 4e3])
TIMES = 300.0 * np.arange(12)
KEPLER = astro.Forces(degree=0, sun=False, moon=False, radiation=False)
STATIONS = [astro.Station.geodetic("Bravo", 10, 0, 0), astro.Station.geodetic("Alpha", 30, 20, 0)]


def kepler(time):
    def field(_, x):
        return np.r_[x[3:], -EARTH_GM * x[:3] / np.linalg.norm(x[:3]) ** 3]

    return solve_ivp(field, (0, time), START, "DOP853", rtol=1e-13, atol=1e-9).y[:, -1]


def truth(times):
    states = np.array([kepler(time) for time in times])
    return astro.Ephemeris("probe", EPOCH + np.asarray(times), states[:, :3], states[:, 3:])


POSITIONS = truth(TIMES)


def problem(records=POSITIONS, **options):
    return astro.OrbitProblem(records, STATIONS, **{"forces": KEPLER} | options)


def tracking(station, kind, offset=0.0, values=0.5, **options):
    return astro.Tracking("probe", EPOCH + TIMES + offset, station, kind, values, **options)


MIXED = [
    tracking("bravo", "range", 10.0, std=3.0),
    tracking("Alpha", "range", 20.0, wavelength=532e-9),
    tracking("Bravo", "azel", 30.0),
    tracking("Alpha", "radec", 40.0),
    POSITIONS,
]


@pytest.mark.parametrize("frame", ["GCRF", "ITRF", "TEME"])
def test_records_in_any_frame_and_order_give_one_problem(frame):
    records = astro.convert(POSITIONS, frame)
    orbit = problem([records[6:], records[5::-1]], sigma=0.05)
    assert orbit.epoch - EPOCH == 0 and orbit.columns == ("x", "y", "z")
    np.testing.assert_array_equal(orbit.observations.times, TIMES)
    np.testing.assert_allclose(orbit.observations.values, POSITIONS.positions, rtol=0, atol=1e-7)
    np.testing.assert_array_equal(orbit.observations.std, 0.05)
    assert (np.abs(orbit.guess - START) < 3 * orbit.prior.std).all()


def test_propagation_goes_to_any_dates_in_any_order():
    times = np.r_[5e5, -3000, 100, 100, 0, np.arange(70) * 50]
    result = problem().propagate(kepler(100.0), EPOCH + times, t0=100.0)
    expected = truth(times[:8])
    np.testing.assert_allclose(result.positions[:8], expected.positions, rtol=0, atol=0.3)
    np.testing.assert_allclose(result.positions[-1], kepler(times[-1])[:3], rtol=0, atol=1e-3)
    assert result.covariances is None and result.frame == "GCRF"


def test_a_covariance_follows_a_neighbouring_orbit():
    offset, orbit = np.array([1, -2, 0.5, 1e-3, 2e-3, -1e-3]), problem()
    epochs = EPOCH + np.array([-4000.0, 9000.0])
    ours, other = (
        orbit.propagate(START, epochs, np.outer(offset, offset)),
        orbit.propagate(START + offset, epochs),
    )
    apart = other.positions - ours.positions
    np.testing.assert_allclose(
        ours.covariances[:, :3, :3], apart[:, :, None] * apart[:, None], rtol=1e-3
    )


@pytest.mark.slow
def test_process_noise_grows_a_covariance_in_both_directions():
    times = np.array([-20.0, 10.0, 20.0])
    result = problem(process_noise=1e-6).propagate(START, EPOCH + times, np.zeros((6, 6)))
    for t, cov in zip(times, result.covariances, strict=True):
        white = 1e-6 * np.sign(t) * np.kron([[t**3 / 3, t**2 / 2], [t**2 / 2, t]], np.eye(3))
        np.testing.assert_allclose(cov, white, rtol=1e-3, atol=1e-7)


def test_residuals_of_positions_are_radial_transverse_and_normal():
    radial = POSITIONS.positions / np.linalg.norm(POSITIONS.positions, axis=1, keepdims=True)
    normal = np.array([0, -1, 1]) / np.sqrt(2)
    shifted = POSITIONS.positions + radial + 2 * np.cross(normal, radial) - 2 * normal
    (residuals,) = problem().residuals(START, dataclasses.replace(POSITIONS, positions=shifted))
    np.testing.assert_allclose(residuals.values, np.tile([1, 2, -2], (12, 1)), atol=1e-3)
    assert residuals[6:].rms == pytest.approx(3, abs=1e-3) and np.isnan(residuals[:0].rms)
    assert (residuals.kind, residuals.unit, residuals.components[0]) == ("position", "m", "radial")


def test_a_guess_from_another_date_and_frame_is_carried_to_the_first_record():
    later = truth(8000 + TIMES)
    np.testing.assert_allclose(
        problem(guess=astro.convert(later, "EME2000")).guess, START, atol=1e-2
    )
    positions_only = problem(guess=dataclasses.replace(later, velocities=None))
    assert (np.abs(positions_only.guess - START) < positions_only.prior.std).all()


def test_a_guess_brings_its_covariance_unless_overruled():
    cov = np.diag([4.0, 4, 4, 1, 1, 1]) + 0.5
    guess = dataclasses.replace(POSITIONS[0], covariances=cov[None])
    np.testing.assert_allclose(problem(guess=guess).prior.cov, cov)
    overruled = problem(guess=guess, prior_std={"position": 7.0, "velocity": [1, 2, 3]})
    np.testing.assert_allclose(overruled.prior.std, [7, 7, 7, 1, 2, 3])


def test_stations_and_kinds_share_one_table():
    orbit = problem(
        MIXED,
        guess=POSITIONS,
        sigma={"velocity": 0.1, "radec": 1e-5},
        estimate=("azel_bias", "range_bias"),
        args={"range_bias": {"bravo": 5.0}},
        prior_std={"range_bias": {"Alpha": 2.0}},
    )
    assert orbit.names[6:] == (
        "azel_bias Bravo azimuth",
        "azel_bias Bravo elevation",
        "range_bias Alpha",
        "range_bias Bravo",
    )
    np.testing.assert_array_equal(orbit.guess[6:], [0, 0, 0, 5])
    np.testing.assert_allclose(orbit.prior.std[8:], [2, 1000])
    assert [orbit.columns[i] for i in orbit.model.sensor.angles] == ["azimuth", "right_ascension"]
    values, std = np.asarray(orbit.observations.values[:5]), np.asarray(orbit.observations.std[:5])
    np.testing.assert_array_equal(np.isfinite(values).sum(axis=1), [6, 1, 1, 2, 2])
    degrees = np.radians([0.02, 0.02])
    expected = [1, 1, 1, 0.1, 0.1, 0.1, 3, 0.1, *degrees, 1e-5 / np.cos(0.5), 1e-5]
    np.testing.assert_allclose(std[np.isfinite(values)], expected)


def test_residuals_give_each_station_its_own_bias_as_the_model_does():
    orbit = problem(MIXED, guess=POSITIONS, estimate=("azel_bias", "range_bias"))
    path, observations = truth(orbit.epochs - EPOCH), orbit.observations
    states = np.hstack([path.positions, path.velocities, np.tile([0.1, 0.2, 30, 40], (60, 1))])
    with_biases, without = (
        {(r.kind, r.station): r.values for r in orbit.residuals(x)}
        for x in (states, states * (np.arange(10) < 6))
    )
    for key, bias in ((("range", "Alpha"), 30), (("range", "Bravo"), 40), (("radec", "Alpha"), 0)):
        np.testing.assert_allclose(without[key] - with_biases[key], bias, atol=1e-8)
    assert np.abs(with_biases["azel", "Bravo"][:, 0]).max() <= np.pi
    observe = jax.jit(jax.vmap(lambda *row: orbit.model.observe(*row)))
    computed = np.asarray(observe(observations.times, states, observations.context))
    np.testing.assert_allclose(0.5 - computed[1::5, 3:4], with_biases["range", "Bravo"])


def test_later_records_from_fewer_stations_keep_the_right_bias():
    orbit = problem(MIXED, guess=POSITIONS, estimate="range_bias")
    arc = Arc([MIXED[0]], orbit.arc.settings)
    args = orbit.parameters.args_at(np.r_[START, 30, 40][None], arc.parameters)
    np.testing.assert_array_equal(args["range_bias"], [[40]])


def test_the_coefficients_of_the_forces_are_estimated_by_default():
    orbit = problem(
        forces=astro.Forces(degree=2, drag=True, empirical="once_per_rev"), args={"cd": 3.0}
    )
    assert orbit.names[6:9] == ("cr", "cd", "empirical cos radial") and len(orbit.names) == 14
    np.testing.assert_array_equal(orbit.guess[6:9], [1.3, 3, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": ["cd"]}, "`estimate` names 'cd'.*range_bias"),
        ({"args": {"range_rate_bias": 1.0}}, "`args` names 'range_rate_bias'"),
        ({"args": {"range_bias": [1, 2, 3]}}, r"shape \(2,\)"),
        ({"args": {"range_bias": {"Alfa": 1.0}}}, "'Alfa'"),
        ({"prior_std": {"speed": 1.0}}, "'speed'.*velocity"),
        ({"prior_std": {"position": -1.0}}, "negative"),
        ({"sigma": {"angles": 1.0}}, "'angles'.*azel"),
        ({"sigma": 0.0}, "above 0"),
        ({"process_noise": -1.0}, "process_noise"),
        ({"guess": START}, "Ephemeris"),
        ({"records": tracking("Charlie", "range")}, "'Charlie' has no position.*Bravo"),
        (
            {
                "records": dataclasses.replace(
                    POSITIONS, epochs=POSITIONS.epochs + 3e9, frame="ITRF"
                )
            },
            "Earth orientation",
        ),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(dj.InputError, match=message):
        problem(**{"records": MIXED, "guess": POSITIONS} | options)


def test_an_orbit_that_cannot_be_integrated_raises():
    with pytest.raises(dj.NumericalError, match="could not be carried"):
        problem().propagate(np.zeros(6), EPOCH + 100.0)


def test_times_may_be_durations_or_dates():
    late = np.timedelta64(20, "ms")
    orbit = problem(MIXED, guess=POSITIONS, estimate="time_bias", args={"time_bias": late})
    np.testing.assert_allclose(orbit.guess[6:], 0.02)
    date = EPOCH.datetime64() + np.timedelta64(10, "m")
    for t0 in (np.timedelta64(5, "m"), EPOCH + 300.0):
        found = problem().propagate(POSITIONS.states[1], date, t0=t0)
        np.testing.assert_allclose(found.positions, POSITIONS[2].positions, rtol=0, atol=1e-3)
