"""Real tracking files against published results, and against Orekit 13.1.9's on the same files.

The figures are those of docs/accuracy.md.
"""

import dataclasses
import functools

import numpy as np
import pytest

import dajax as dj
from dajax import astro, io
from tests.astro import real

slow = pytest.mark.slow
contract = pytest.mark.contract
# The manual gives its figures to two digits, so a result may exceed one by this factor.
MARGIN = 1.1


def fit(orbit, method=None):
    """No record of these is an outlier, however far the forces fall short of the sigmas."""
    result = astro.fit_orbit(orbit, method)
    assert not result.rejected.any()
    return result


def pooled(residuals, kind):
    return np.concatenate([part.values for part in residuals if part.kind == kind])


def range_rms(result):
    ranges = pooled(result.residuals, "range")
    assert len(ranges) == 95
    return np.sqrt(np.mean(ranges**2))


def fit_and_predict(day, next_day, forces):
    """Compute the 3-D RMS of a fit, and that of its prediction."""
    result = fit(astro.OrbitProblem(day, forces=forces))
    return np.array([result.rms_m, result.prediction_errors(next_day)[0].rms])


@slow
def test_a_filter_with_j2_alone_predicts_each_next_position_of_lageos(data):
    day, _ = real.two_days(data, "L52")
    orbit = astro.OrbitProblem(day, forces=astro.Forces.j2(), sigma=0.05, process_noise=2e-8)
    result = dj.run_filter(dj.HNEKF(order=2), orbit.model, orbit.prior, orbit.observations)
    assert orbit.innovations(result)[0][6:].rms == pytest.approx(3.0, rel=MARGIN - 1)
    assert orbit.residuals(result.mean)[0].rms < 0.05
    variances = np.diagonal(orbit.ephemeris(result.mean, result.cov).covariances, axis1=1, axis2=2)
    np.testing.assert_allclose(np.sqrt(variances[:, :3]), 0.05, rtol=0.01)


@pytest.mark.parametrize(
    ("name", "forces", "figures"),
    [
        pytest.param("L52", astro.Forces(), [0.41, 1.6], marks=contract),
        pytest.param("L27", astro.Forces(), [1.5, 10.7], marks=contract),
        pytest.param("L74", astro.Forces(), [7.9, 15], marks=contract),
        pytest.param("G01", astro.Forces(), [0.15, 0.43], marks=contract),
        pytest.param("G05", astro.Forces(), [0.28, 4.5], marks=contract),
        pytest.param("L74", astro.Forces(degree=70, drag=True), [1.5, 4.5], marks=slow),
    ],
)
def test_a_day_of_positions_fits_and_predicts_the_next(data, name, forces, figures):
    found = fit_and_predict(*real.two_days(data, name), forces)
    np.testing.assert_array_less(found, MARGIN * np.array(figures))


@slow
@pytest.mark.parametrize(("name", "orekit"), [("L52", 116), ("L27", 413), ("L74", 567)])
def test_j2_alone_keeps_every_record_and_its_large_residuals(data, name, orekit):
    orbit = astro.OrbitProblem(real.two_days(data, name)[0], forces=astro.Forces.j2(), sigma=0.05)
    assert fit(orbit).residuals[0].rms == pytest.approx(orekit, rel=0.02)


@pytest.mark.parametrize(
    "method",
    [pytest.param(dj.GaussNewton(), marks=contract), pytest.param(dj.Variational(), marks=slow)],
    ids=["direct", "variational"],
)
def test_laser_ranges_land_on_the_published_state(data, method):
    result = fit(real.laser_ranges(data), method)
    assert range_rms(result) < MARGIN * 0.23
    assert real.metres_from_published(result.orbit, result.mean) < MARGIN * 0.60


@contract
def test_w3b_fits_with_no_guess_to_the_published_scatter_and_biases(data):
    result = fit(real.w3b(data))
    ranges = pooled(result.residuals, "range")
    angles = np.degrees(pooled(result.residuals, "azel"))
    # The manual's scatters are within 1.5% of the published ones.
    scatter = [ranges.std(), *angles.std(axis=0)]
    np.testing.assert_allclose(scatter, [4.375, 0.010063, 0.011605], rtol=0.02)
    found = dict(zip(result.names, result.mean, strict=True))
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
    ("day", "field", "figures"),
    [
        pytest.param(13, None, [0.013, 0.097], marks=contract),
        pytest.param(15, None, [0.022, 0.090], marks=contract),
        pytest.param(17, None, [0.016, 0.087], marks=contract),
        pytest.param(13, "eigen-6s-truncated", [0.020, 0.080], marks=slow),
        pytest.param(15, "eigen-6s-truncated", [0.019, 0.054], marks=slow),
        pytest.param(17, "eigen-6s-truncated", [0.017, 0.056], marks=slow),
    ],
)
def test_the_precise_forces_fit_lageos_to_centimetres(data, day, field, figures):
    forces = astro.Forces.precise(field and io.read_gravity(data(f"gravity/{field}"), 20))
    assert [one.name for one in forces.parameters if one.estimated] == ["cr"]
    found = fit_and_predict(*real.two_days(data, "L52", f"2016-03-{day}"), forces)
    np.testing.assert_array_less(found, MARGIN * np.array(figures))


@pytest.fixture(scope="module")
def ecom_errors(data):
    """A function that fits and predicts one GPS satellite, by its place in the order of names."""
    days = [io.read(data(file)).series for file in real.GNSS]
    names = sorted(series.object for series in days[0] if series.object[0] == "G")
    forces = dataclasses.replace(astro.Forces.precise(), radiation="ecom")

    @functools.cache
    def errors(place):
        return fit_and_predict(*(astro.select(day, names[place]) for day in days), forces)

    return errors


@pytest.mark.parametrize(
    ("count", "median", "worst"),
    [
        pytest.param(10, [0.027, 0.078], [0.039, 0.16], marks=contract),
        pytest.param(30, [0.029, 0.096], [0.057, 0.29], marks=slow),
    ],
)
def test_ecom_fits_navigation_satellites_to_centimetres(ecom_errors, count, median, worst):
    errors = [ecom_errors(place) for place in range(count)]
    np.testing.assert_array_less(np.median(errors, axis=0), MARGIN * np.array(median))
    np.testing.assert_array_less(np.max(errors, axis=0), MARGIN * np.array(worst))


@contract
def test_the_precise_forces_fit_laser_ranges_to_centimetres(data):
    result = fit(real.laser_ranges(data, forces=astro.Forces.precise()))
    assert range_rms(result) < MARGIN * 0.016
    assert real.metres_from_published(result.orbit, result.mean) < MARGIN * 0.45
