import dataclasses
import itertools
import os

import jax
import numpy as np
import pytest

import dajax as dj
from dajax import astro, io
from dajax.astro.geometry.states import concatenate
from tests.astro.conjunction.cases import axes_of, crossing
from tests.astro.reference_orbit import EPOCH, orbit
from tests.astro.simulated import LOW
from validation.orbit_simulation import state_from_elements

CASES = int(os.environ.get("DAJAX_TEST_CASES", 1))
# A metre a second along the track grows to tens of kilometres, while the other axes stay thin.
TRUTH = orbit(LOW, 9000.0, np.r_[1.0, 1.0, 1.0, 1e-3, 1e-3, 1.0])
ROWS = TRUTH(300.0 * np.arange(31))


def distance(first, second):
    return np.linalg.norm(first.positions - second.positions, axis=1)


def with_impulse(before, time, delta_v, stop):
    """The orbit after an impulse, as a function of the same times as `before`."""
    after = orbit(before(np.array([time])).states[0] + np.r_[0, 0, 0, delta_v], stop - time)
    return lambda times: dataclasses.replace(after(times - time), epochs=EPOCH + times)


@pytest.mark.parametrize(
    ("frame", "center"), [("GCRF", "EARTH"), ("ITRF", "EARTH"), ("TOD", "MOON")]
)
def test_states_and_thin_covariances_between_rows(frame, center):
    times = np.random.default_rng(0).uniform(0, 9000, 40)
    expected = TRUTH(times)
    found = astro.convert(astro.convert(ROWS[::-1], frame, center=center).at(EPOCH + times))
    assert distance(found, expected).max() < 0.01
    np.testing.assert_allclose(found.velocities, expected.velocities, rtol=0, atol=1e-4)
    # Whitened by the true covariance of the position, the result is the identity.
    whiten = np.linalg.inv(np.linalg.cholesky(expected.covariances[:, :3, :3]))
    ratios = np.linalg.eigvalsh(whiten @ found.covariances[:, :3, :3] @ whiten.mT)
    np.testing.assert_allclose(ratios, 1, atol=0.02)
    std = np.sqrt(np.diagonal(found.covariances, axis1=1, axis2=2))
    assert np.linalg.eigvalsh(found.covariances / std[:, None] / std[..., None]).min() > -1e-12


def test_a_result_is_within_its_tolerance_or_is_refused():
    """Any orbit and step, with or without velocities, noise or a burn that nobody declared."""
    rng = np.random.default_rng(0)
    accepted = []
    beyond = []
    for _ in range(25 * CASES):
        eccentricity = rng.choice([0.001, 0.1, 0.7])
        axis = rng.uniform(6700e3, 12000e3) / (1 - eccentricity)
        state = state_from_elements(
            axis, eccentricity, *rng.uniform(0, 180, 3), rng.uniform(-60, 0)
        )
        steps = 10 ** rng.uniform(1, 3.2) * rng.uniform(
            rng.choice([0.3, 1]), 1, rng.integers(2, 25)
        )
        times = np.r_[0, np.cumsum(steps)]
        before = orbit(state, times[-1])
        burn = rng.uniform(0, times[-1])
        delta_v = rng.choice([0, 10 ** rng.uniform(-2, 1)]) * rng.normal(size=3)
        after = with_impulse(before, burn, delta_v, times[-1])

        def truth(times, burn=burn, before=before, after=after):
            late = after(np.maximum(times, burn))[times >= burn]
            return concatenate([before(times)[times < burn], late])

        rows = truth(times)
        rows.positions[:] += rng.choice([0, 1e-3]) * rng.normal(size=(len(rows), 3))
        rows = dataclasses.replace(rows, velocities=rows.velocities if rng.random() < 0.7 else None)
        for time in rng.uniform(0, times[-1], (8, 1)):
            try:
                found = rows.at(EPOCH + time)
            except dj.InputError as error:
                assert "too sparse" in str(error)
                accepted.append(False)
            else:
                accepted.append(True)
                beyond.append(distance(found, truth(time))[0] > 1.0)
                assert not beyond[-1] or delta_v.any()
    assert 0.4 < np.mean(accepted) < 0.95
    assert np.mean(beyond) < 0.03  # a small burn can hide in the rows


@pytest.mark.parametrize(
    ("step", "size", "where"), [(60.0, 0.3, (0, 1, 10, 19)), (300.0, 0.1, (5, 10))]
)
def test_an_undeclared_burn_is_not_interpolated_across(step, size, where):
    times = step * np.arange(21)
    for row, share in itertools.product(where, (0.3, 0.5, 0.8)):
        burn = step * (row + share)
        after = with_impulse(TRUTH, burn, [0, size, 0], times[-1])
        rows = concatenate([TRUTH(times[: row + 1]), after(times[row + 1 :])])
        with pytest.raises(dj.InputError, match="as at a burn"):
            dataclasses.replace(rows, covariances=None).at(EPOCH + burn)


def test_rows_a_revolution_apart_are_refused():
    epochs = EPOCH + 86164.0 * np.arange(20)
    still = astro.Ephemeris("probe", epochs, np.tile([42164e3, 0, 0], (20, 1)))
    lunar = astro.Ephemeris("probe", epochs, 5e6, 500.0, center="MOON")
    for ephemeris in (still, lunar):
        with pytest.raises(dj.InputError, match="too sparse"):
            ephemeris.at(epochs[9] + 4e4)


def test_a_row_is_returned_as_it_is_and_no_end_is_passed():
    np.testing.assert_array_equal(ROWS[::10].at(ROWS.epochs[10]).covariances, ROWS[10].covariances)
    assert len(ROWS.at(ROWS.epochs[:0])) == 0
    for time in (-0.001, 9000.001):
        with pytest.raises(dj.InputError, match="never extrapolated"):
            ROWS.at(EPOCH + time)


def test_two_states_at_one_instant_end_a_segment():
    after = with_impulse(TRUTH, 4500.0, [0, 2.0, 0], 9000.0)
    joined = concatenate([ROWS[:16], after(300.0 * np.arange(15, 31))])
    found = joined.at(EPOCH + np.array([4400.0, 4500.0, 4600.0]))
    expected = concatenate([TRUTH(np.array([4400.0])), after(np.array([4500.0, 4600.0]))])
    np.testing.assert_allclose(found.states, expected.states, rtol=0, atol=0.01)
    with pytest.raises(dj.InputError, match="not smooth"):
        joined[np.arange(32) != 15].at(EPOCH + 4400.0)


def test_covariances_that_are_absent_typical_or_unrelated():
    def with_covariances(covariances):
        return dataclasses.replace(ROWS, covariances=covariances)

    times = np.array([1000.0, 8900.0])
    some = np.where((np.arange(31) % 4 == 0)[:, None, None], ROWS.covariances, np.nan)
    found = with_covariances(some).at(EPOCH + times).covariances
    np.testing.assert_allclose(found[0], TRUTH(times).covariances[0], rtol=1e-3)
    assert np.isnan(found[1]).all()

    typical = np.diag([10.0, 2000.0, 10.0, 0.01, 0.01, 0.01]) ** 2
    axes = np.kron(np.eye(2), [axes_of(state) for state in ROWS.states])
    row = with_covariances(axes.mT @ typical @ axes).at(EPOCH + 1000.0)
    own = np.kron(np.eye(2), axes_of(row.states[0]))
    np.testing.assert_allclose(own @ row.covariances[0] @ own.T, typical, atol=1e-6)

    updated = ROWS.covariances * np.where(np.arange(31) < 4, 100, 1)[:, None, None]
    with pytest.raises(dj.InputError, match="do not follow from each other"):
        with_covariances(updated).at(EPOCH + 1000.0)


def test_a_real_low_orbit_at_five_minutes(data):
    path = data("low-orbit/GFZOP_RSO_L65_G_20240218_220000_20240219_120000_v03.sp3")
    (every,) = io.read(path).series
    inner = every[10:1600]
    assert distance(every[::10].at(inner.epochs), inner).max() < 0.5


@pytest.mark.contract
def test_an_encounter_between_rows_is_found_from_a_rough_time():
    truth = orbit(LOW, 3000.0, np.r_[5.0, 5.0, 5.0, 1e-3, 1e-3, 1e-3])
    rows = truth(300.0 * np.arange(11))
    there = truth(np.array([1350.0]))
    other = dj.Gaussian(crossing(there.states[0], above=3.0), std=[10.0] * 3 + [0.01] * 3)

    def probability(primary, early=0.0):
        tca = EPOCH + 1350.0 - early
        conjunction = astro.Conjunction(primary, other, 10.0, tca=tca, lead=[0.0, -early])
        return float(astro.collision_probability(conjunction).probability)

    expected = probability(dj.Gaussian(there.states[0], there.covariances[0]))
    assert expected > 0.1
    assert probability(rows) == pytest.approx(expected, rel=1e-3)
    assert probability(rows, early=100.0) == pytest.approx(expected, rel=1e-3)
    for primary, early, cause in [
        (rows[:4], 0.0, "never extrapolated"),
        (rows[::5], 0.0, "too sparse"),
        (truth(np.array([1250.0])), 100.0, r"closest \+100.0 s from `tca`"),
    ]:
        with pytest.raises(dj.InputError, match=cause):
            probability(primary, early)


@pytest.mark.slow
def test_a_traced_encounter_is_right_or_fails_and_forces_go_past_an_end():
    truth = orbit(LOW, 3000.0, np.r_[5.0, 5.0, 5.0, 1e-3, 1e-3, 1e-3])
    rows = truth(300.0 * np.arange(11))
    there = truth(np.array([1350.0]))
    state = crossing(there.states[0], above=3.0)

    def risk(state, primary=rows, early=0.0, **options):
        other = dj.Gaussian(state, std=[10.0] * 3 + [0.01] * 3)
        options |= {"tca": EPOCH + 1350.0 - early, "lead": [0.0, -early]}
        found = astro.collision_probability(astro.Conjunction(primary, other, 10.0, **options))
        return found.probability, found.status

    expected = float(risk(state, there)[0])
    assert jax.jit(risk)(state)[0] == pytest.approx(expected, rel=1e-3)
    assert jax.jit(lambda state: risk(state, early=100.0))(state)[1] != dj.Status.OK
    carried, _ = risk(state, rows[:5], forces=(astro.Forces.j2(), None))
    assert carried == pytest.approx(expected, rel=0.02)
