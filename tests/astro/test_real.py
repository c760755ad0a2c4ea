"""Real tracking files against published results, and against Orekit 13.1.9's on the same files."""

import dataclasses

import numpy as np
import pytest

import dajax as dj
from dajax import astro, io
from tests.astro import real

slow, contract = pytest.mark.slow, pytest.mark.contract


def fit(orbit, method=None):
    """No record of these is an outlier, however far the forces fall short of the sigmas."""
    result = astro.fit_orbit(orbit, method)
    assert not result.rejected.any()
    return result


def pooled(residuals, kind):
    return np.concatenate([part.values for part in residuals if part.kind == kind])


@slow
def test_a_filter_with_j2_alone_predicts_each_next_position_of_lageos(data):
    day, _ = real.two_days(data, "L52")
    orbit = astro.OrbitProblem(day, forces=astro.Forces.j2(), sigma=0.05, process_noise=2e-8)
    result = dj.run_filter(dj.HNEKF(order=2), orbit.model, orbit.prior, orbit.observations)
    assert 1 < orbit.innovations(result)[0][6:].rms < 5
    assert orbit.residuals(result.mean)[0].rms < 0.05
    variances = np.diagonal(orbit.ephemeris(result.mean, result.cov).covariances, axis1=1, axis2=2)
    np.testing.assert_allclose(np.sqrt(variances[:, :3]), 0.05, rtol=0.01)


@pytest.mark.parametrize(
    ("name", "forces", "limit", "orekit_next_day"),
    [
        pytest.param("L52", astro.Forces(), 0.6, 1.5, marks=contract),
        pytest.param("L27", astro.Forces(), 2, 10.5, marks=slow),
        pytest.param("L74", astro.Forces(), 10, 15, marks=slow),
        pytest.param("G01", astro.Forces(), 0.6, 0.54, marks=slow),
        pytest.param("G05", astro.Forces(), 0.6, 4.5, marks=slow),
        pytest.param("L74", astro.Forces(degree=70, drag=True), 3, 5.2, marks=slow),
    ],
)
def test_a_day_of_positions_fits_and_predicts_the_next(data, name, forces, limit, orekit_next_day):
    day, next_day = real.two_days(data, name)
    orbit = astro.OrbitProblem(day, forces=forces)
    mean = fit(orbit).mean
    assert orbit.residuals(mean)[0].rms < limit
    assert orbit.residuals(mean, next_day)[0].rms < 2 * orekit_next_day


@slow
@pytest.mark.parametrize(("name", "orekit"), [("L52", 116), ("L27", 413), ("L74", 567)])
def test_j2_alone_keeps_every_record_and_its_large_residuals(data, name, orekit):
    orbit = astro.OrbitProblem(real.two_days(data, name)[0], forces=astro.Forces.j2(), sigma=0.05)
    assert fit(orbit).residuals[0].rms == pytest.approx(orekit, rel=0.02)


@slow
@pytest.mark.parametrize(
    "method", [dj.GaussNewton(), dj.Variational()], ids=["direct", "variational"]
)
def test_laser_ranges_land_on_the_published_state(data, method):
    orbit = real.laser_ranges(data)
    mean = fit(orbit, method).mean
    ranges = pooled(orbit.residuals(mean), "range")
    assert len(ranges) == 95 and np.sqrt(np.mean(ranges**2)) < 0.35
    assert real.metres_from_published(orbit, mean) < 1


@slow
def test_w3b_fits_with_no_guess_to_the_published_scatter_and_biases(data):
    orbit = real.w3b(data)
    mean = fit(orbit).mean
    residuals = orbit.residuals(mean)
    scatter = [pooled(residuals, "range").std(), *np.degrees(pooled(residuals, "azel").std(axis=0))]
    np.testing.assert_allclose(scatter, [4.375, 0.010063, 0.011605], rtol=0.1)
    found = dict(zip(orbit.names, np.asarray(mean), strict=True))
    assert found["range_bias Fucino"] - 5969 == pytest.approx(13467.84, abs=100)
    assert np.degrees(found["azel_bias Uralla azimuth"]) == pytest.approx(0.167814, abs=2e-3)
    assert np.degrees(found["azel_bias Uralla elevation"]) == pytest.approx(-0.123053, abs=2e-3)


@pytest.mark.parametrize(
    ("aberration_applied", "mean", "scatter"),
    [(False, [7.4, 3.0], [0.7, 0.5]), (True, [-10.9, 1.3], [0.9, 0.8])],
)
def test_the_optical_pass_against_the_precise_orbit(data, aberration_applied, mean, scatter):
    angles, telescope, precise = real.optical_pass(data)
    orbit = astro.OrbitProblem(precise, [telescope])
    truth = real.interpolated_state(precise, angles.epochs[0])
    angles = dataclasses.replace(angles, aberration_applied=aberration_applied)
    (residuals,) = orbit.residuals(np.r_[truth, 1.3], angles, t0=angles.epochs[0] - orbit.epoch)
    arcseconds = np.degrees(residuals.values) * 3600
    np.testing.assert_allclose(arcseconds.mean(axis=0), mean, atol=0.06)
    np.testing.assert_allclose(arcseconds.std(axis=0), scatter, atol=0.06)


def test_gauss_finds_the_satellite_from_ten_minutes_of_real_angles(data):
    angles, telescope, precise = real.optical_pass(data)
    orbit = astro.OrbitProblem(angles, [telescope], estimate=())
    error = np.asarray(orbit.guess) - real.interpolated_state(precise, orbit.epoch)
    assert np.linalg.norm(error[:3]) < 3e5 and (np.abs(error) < orbit.prior.std).all()


@pytest.mark.parametrize(
    ("day", "field", "limit"),
    [
        pytest.param(13, None, 0.035, marks=contract),
        *(pytest.param(day, None, 0.035, marks=slow) for day in (15, 17)),
        *(pytest.param(day, "eigen-6s-truncated", 0.025, marks=slow) for day in (13, 15, 17)),
    ],
)
def test_the_precise_forces_fit_lageos_to_centimetres(data, day, field, limit):
    records = io.read(data("sp3/ilrsa.orb.lageos2.160319.v35.sp3")).series
    records = astro.select(records, start=astro.Epoch.parse(f"2016-03-{day}"), hours=24, step=600)
    forces = astro.Forces.precise(field and io.read_gravity(data(f"gravity/{field}"), 20))
    result = fit(astro.OrbitProblem(records, forces=forces))
    assert len(result.mean) == 7 and result.residuals[0].rms < limit


@slow
def test_ecom_fits_ten_navigation_satellites_to_centimetres(data):
    records = io.read(data(real.GNSS[0])).series
    forces = dataclasses.replace(astro.Forces.precise(), radiation="ecom")
    names = sorted(series.object for series in records if series.object[0] == "G")[:10]
    fits = (fit(astro.OrbitProblem(astro.select(records, name), forces=forces)) for name in names)
    assert np.median([result.residuals[0].rms for result in fits]) < 0.05


@slow
def test_the_precise_forces_fit_laser_ranges_to_centimetres(data):
    result = fit(real.laser_ranges(data, forces=astro.Forces.precise()))
    assert np.sqrt(np.mean(pooled(result.residuals, "range") ** 2)) < 0.03
