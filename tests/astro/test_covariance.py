"""The realistic covariance: formal where the model is right, and true where it is not."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj
from dajax import astro, io, plot
from tests.astro import simulated
from tests.astro.simulated import LOW, as_guess, problem
from validation import covariance
from validation.orbit_simulation import EPOCH, SIGMA, Tracklet, Truth, observe

slow = pytest.mark.slow
contract = pytest.mark.contract
LATER = 4 * 3600 + 1800.0 * np.arange(1, 49)


class Push(astro.Force):
    """A steady acceleration along the track, and a normal one that turns once a revolution."""

    parameters = (astro.Parameter("push", [0.0, 0.0], prior_std=1.0),)

    def acceleration(self, t, position, velocity, args):
        along, normal = (x / jnp.linalg.norm(x) for x in (velocity, jnp.cross(position, velocity)))
        return args["push"][0] * along + args["push"][1] * normal * position[2] / 7e6


def pushed(times, push):
    forces = astro.Forces(degree=2, order=0, sun=False, moon=False, radiation=False, extra=[Push()])
    return astro.propagate(as_guess(LOW), times, forces, {"push": push})


def dragged():
    """Positions on an orbit that slows by 1 cm/s after two hours, which no model here knows."""
    return simulated.positions(burn_time=7200.0, burn=-0.01)


def test_exact_forces_keep_the_formal_covariance():
    fit = astro.fit_orbit(problem(simulated.positions()[0]))
    assert fit.error_levels == {} and fit.cov is fit.formal_cov


def test_a_sigma_that_is_too_small_is_scaled_and_blamed_on_no_force():
    record, _ = simulated.positions()
    fit = astro.fit_orbit(problem(record, sigma=2.0))
    right = astro.fit_orbit(problem(record))
    assert list(fit.error_levels) == ["noise of position"]
    # The scatter of 144 values is known to 6%.
    np.testing.assert_allclose(fit.std, right.std, rtol=0.18)
    np.testing.assert_allclose(fit.std / right.std, fit.std[0] / right.std[0], rtol=1e-4)


def test_a_prediction_is_inside_its_sigmas_only_with_the_realistic_covariance():
    record, _ = dragged()
    truth = Truth(LOW, LATER[-1], burn_time=7200.0, burn=-0.01)
    later = astro.Ephemeris("probe", EPOCH + LATER, truth(LATER)[:, :3])
    fit = astro.fit_orbit(problem(record))
    formal = astro.fit_orbit(problem(record), realistic_covariance=False)
    np.testing.assert_array_equal(fit.mean, formal.mean)
    (errors,) = fit.prediction_errors(later)
    assert (
        errors.error_over_sigma.max()
        < 3
        < 10
        < formal.prediction_errors(later)[0].error_over_sigma[1]
    )

    # The sigmas of the errors are those of the ephemeris and of the records together.
    ahead = fit.predict(LATER)
    noise = 5.0**2 * sum(x["std"] ** 2 for k, x in fit.error_levels.items() if "position" in k)
    orbit = np.trace(ahead.covariances[:, :3, :3], axis1=1, axis2=2)
    extra = np.sum(errors.std**2, axis=1) - orbit
    assert (extra > 2.99 * noise).all() and (extra < 3.01 * (noise + 5.0**2)).all()
    # A covariance does not depend on which other instants are asked for, and can be interpolated.
    np.testing.assert_allclose(fit.predict(LATER[30]).covariances[0], ahead.covariances[30], 1e-6)
    np.testing.assert_allclose(fit.predict(0.0).covariances[0], fit.cov[:6, :6], 1e-9)
    between = fit.predict(hours=2).at(EPOCH + 30.0 + 60.0 * np.arange(350))
    assert np.isfinite(between.covariances).all()

    (band,) = plot.residuals([errors], "transverse").collections
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(3 * errors.std[:, 1].max())


def radar(truth, rng):
    """Four passes of range and angles, over four hours."""
    starts = [300.0, 4000.0, 8500.0, 13500.0]
    tracklets = [
        Tracklet(
            truth.station_near(f"S{i}", t + 150, np.array([-5.0, 4.0])), t + 30.0 * np.arange(12)
        )
        for i, t in enumerate(starts)
    ]
    return observe(truth, tracklets, ("range", "azel"), rng), [one.station for one in tracklets]


def estimate(command, records, stations=()):
    orbit = problem(
        records, stations, guess=as_guess(LOW), prior_std={"position": 300, "velocity": 0.3}
    )
    return (
        astro.fit_orbit(orbit)
        if command == "fit"
        else astro.track_orbit(orbit, dj.EKF(), detect=False)
    )


@slow
@pytest.mark.parametrize("command", ["fit", "track"])
@pytest.mark.parametrize("data", ["positions", "radar"])
def test_exact_forces_seldom_get_wider_sigmas(command, data):
    times = simulated.EVERY_FIVE_MINUTES
    truth = Truth(LOW, times[-1])
    wider = 0
    for rng in map(np.random.default_rng, range(100)):
        if data == "radar":
            result = estimate(command, *radar(truth, rng))
        else:
            result = estimate(command, observe(truth, [Tracklet(None, times)], ("position",), rng))
        wider += bool(result.error_levels)
    # At a rate of 1 in 200, four of a hundred have a chance of 0.002.
    assert wider < 4


@slow
def test_a_station_that_is_noisier_than_the_others_gets_its_own_level():
    truth = Truth(LOW, 14400.0)
    rng = np.random.default_rng(0)
    tracklets = [
        Tracklet(truth.station_near(f"S{i}", t + 150, np.array([-5.0, 4.0])), t + np.r_[0:300:10.0])
        for i, t in enumerate([300.0, 6000.0, 13500.0])
    ]
    *records, last = observe(truth, tracklets, ("azel",), rng)
    noise = rng.normal(0, 35**0.5 * SIGMA["azel"], last.values.shape)
    records.append(dataclasses.replace(last, values=last.values + noise))
    track = estimate("track", records, [one.station for one in tracklets])
    assert list(track.error_levels) == ["noise of azel from S2"]
    # The scatter of 60 values is known to 9%.
    assert track.error_levels["noise of azel from S2"]["std"] == pytest.approx(6, rel=0.27)
    assert "process_noise_raised" not in [note.code for note in track.notes]


@slow
@pytest.mark.parametrize("command", ["fit", "track"])
def test_a_burn_gets_the_realistic_covariance(command):
    record, _ = simulated.positions(burn_time=7200.0, burn=0.5)
    burn = astro.Manoeuvre(EPOCH + 7200.0)
    run = astro.fit_orbit if command == "fit" else lambda x: astro.track_orbit(x, dj.EKF())
    right, understated = (run(problem(record, sigma=x, manoeuvres=burn)) for x in (5.0, 1.0))
    ratios = np.diag(understated.manoeuvres[0].cov) / np.diag(right.manoeuvres[0].cov)
    np.testing.assert_allclose(np.sqrt(ratios), 1, rtol=0.18)


@slow
@pytest.mark.parametrize("command", ["fit", "track"])
def test_forces_that_the_model_lacks_stay_inside_the_sigmas(command):
    ratios = []
    for rng in map(np.random.default_rng, range(30)):
        truth = pushed(np.r_[simulated.EVERY_FIVE_MINUTES, LATER], rng.normal(0, [3e-6, 3e-5]))
        noisy = truth.positions[:48] + rng.normal(0, SIGMA["position"], (48, 3))
        result = estimate(command, astro.Ephemeris("probe", truth.epochs[:48], noisy))
        ratios.append(result.prediction_errors(truth[48:])[0].error_over_sigma)
    assert (np.median(ratios, axis=0) > 0.5).all() and (np.quantile(ratios, 0.8, axis=0) < 2).all()


@slow
def test_the_sigmas_of_a_track_and_of_its_smoother_hold_along_the_arc():
    truth = pushed(simulated.EVERY_FIVE_MINUTES, [1e-5, 1e-4])
    noisy = truth.positions + np.random.default_rng(0).normal(0, 5.0, (48, 3))
    orbit = problem(astro.Ephemeris("probe", truth.epochs, noisy), process_noise=1e-9)
    for smooth in (False, True):
        track = astro.track_orbit(orbit, dj.EKF(), detect=False, smooth=smooth)
        states = track.ephemeris()
        squares = np.sum((states.positions - truth.positions) ** 2, axis=1)
        true, own = (
            np.sqrt(np.mean(squares / np.trace(np.asarray(cov)[:, :3, :3], axis1=1, axis2=2)))
            for cov in (states.covariances, (track.smoothed or track.result).cov)
        )
        assert 0.5 < true < 2 < 5 < own
        np.testing.assert_allclose(states.covariances[-1], track.cov, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        *(pytest.param(name, "fit", marks=contract) for name in ("LAGEOS-2", "Jason-2", "G05")),
        *(pytest.param(name, "fit", marks=slow) for name in ("GRACE-FO", "Sentinel-3A")),
        *(pytest.param(name, "track", marks=slow) for name in covariance.CASES),
    ],
)
def test_the_next_day_of_a_real_orbit_is_inside_its_sigmas(data, name, command):
    folder = data("sp3").parent
    if command == "fit":
        result = astro.fit_orbit(covariance.problem(name, folder))
    else:
        result = astro.track_orbit(covariance.problem(name, folder, process_noise="typical"))
    assert covariance.LEAST <= covariance.errors_and_ratios(result)[1].max() <= covariance.MOST


@pytest.mark.parametrize("first_rows", [40, pytest.param(10, marks=slow)])
def test_a_continued_track_has_the_covariance_of_an_unbroken_one(first_rows, tmp_path):
    record, _ = dragged()

    def track(records, guess):
        return astro.track_orbit(problem(records, guess=guess), dj.EKF(), detect=False)

    whole = track(record, as_guess(LOW))
    path = tmp_path / "summary.json"
    io.write_summary(path, track(record[:first_rows], as_guess(LOW)))
    second = track(record, io.read_summary(path))
    assert whole.std[0] > 1.5 * np.sqrt(whole.formal_cov[0, 0])
    one, other = (x.predict(LATER).covariances.diagonal(axis1=1, axis2=2) for x in (whole, second))
    np.testing.assert_allclose(other, one, rtol=0.01)

    path.write_text(path.read_text().replace('"table": "', '"table": "AAAA'))
    with pytest.raises(dj.InputError, match=r"history.*damaged"):
        io.read_summary(path)


@pytest.mark.parametrize(
    "commands",
    [
        pytest.param(("fit", "fit"), marks=contract),
        *(pytest.param(x, marks=slow) for x in [("fit", "track"), ("track", "fit")]),
    ],
)
def test_a_few_more_records_keep_the_errors_that_the_earlier_run_found(commands, tmp_path):
    """One record shows no error by itself, and the formal sigmas are then far too small."""
    record, _ = dragged()
    truth = Truth(LOW, LATER[-1], burn_time=7200.0, burn=-0.01)
    later = astro.Ephemeris("probe", EPOCH + LATER, truth(LATER)[:, :3])
    first = estimate(commands[0], record[:-1])
    io.write_summary(tmp_path / "summary.json", first)
    orbit = problem(record, guess=io.read_summary(tmp_path / "summary.json"))
    second = astro.fit_orbit(orbit) if commands[1] == "fit" else astro.track_orbit(orbit, dj.EKF())
    before, after = (x.prediction_errors(later)[0] for x in (first, second))
    assert after.error_over_sigma.max() < 3
    assert (after.std[-1] > before.std[-1] / 2).all() and (after.std < 2 * before.std).all()


class FullField(Truth):
    """An orbit in the Earth's field to degree 20, over two days."""

    def __init__(self):
        forces = astro.Forces(sun=False, moon=False, radiation=False)
        self.rows = astro.propagate(as_guess(LOW), 120.0 * np.arange(1441), forces)

    def __call__(self, times):
        return self.rows.at(EPOCH + times).states


@slow
def test_gravity_that_one_radar_cannot_see_is_inside_the_sigmas():
    truth = FullField()
    times = np.arange(600.0, 86400.0, 20.0)
    ratios = []
    for rng in map(np.random.default_rng, range(10)):
        station = astro.Station.geodetic("S", rng.uniform(30, 60), rng.uniform(0, 360), 0.0)
        visible = times[truth.elevations(station, times) > 10]
        chosen = visible[np.linspace(0, len(visible) - 1, 48).astype(int)]
        records = observe(truth, [Tracklet(station, chosen)], ("range", "azel"), rng)
        fit = estimate("fit", records, [station])
        ratios.append(fit.prediction_errors(truth.rows[720::15])[0].error_over_sigma)
    assert (np.quantile(ratios, 0.8, axis=0) < 3).all()
