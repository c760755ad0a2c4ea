"""The search against brute force on exact orbits, and its probabilities against messages."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import dajax as dj
from dajax import astro, io
from dajax.astro.constants import EARTH_GM, EARTH_J2, EARTH_RADIUS
from tests.astro.conjunction.cases import LOW, STD, TCA, axes_of, crossing, ephemeris, kepler, kvn
from validation.orbit_simulation import state_from_elements

START = astro.Epoch.parse(TCA)
PERIOD = 2 * np.pi * np.sqrt(astro.elements(LOW).semi_major_axis ** 3 / EARTH_GM)
HOUR = np.arange(0.0, 3601.0, 60.0)
# It meets LOW once, 20 m above it, and is too eccentric to meet it again.
OTHER = crossing() * np.repeat([1.0, 1.05], 3)
HIT = stats.ncx2.cdf(25 / 200, 2, 400 / 200)


def brute_force(first, second, start, stop):
    """The times and the distances of all minima, the ends included, from a grid of 2 s."""

    def distance(t):
        return np.linalg.norm((second(t) - first(t))[:, :3], axis=1)

    def refined(t):
        bounds = max(start - t, -2), min(stop - t, 2)
        options = {"bounds": bounds, "options": {"xatol": 1e-8}}
        return t + optimize.minimize_scalar(lambda x: distance(t + x)[0], **options).x

    grid = np.linspace(start, stop, int((stop - start) / 2))
    d = np.pad(distance(grid), 1, constant_values=np.inf)
    times = np.array([refined(t) for t in grid[(d[1:-1] < d[:-2]) & (d[1:-1] <= d[2:])]])
    return times, distance(times)


def times_and_misses(found):
    return np.array([(x.tca - START, x.miss) for x in found.approaches]).T


def codes(result):
    return [note.code for note in result.notes]


def pair(at=1830.0, seconds=HOUR, other=OTHER, **keywords):
    states = {"A": LOW, "B": other}
    return [ephemeris(name, x, at, seconds, **keywords) for name, x in states.items()]


def as_message(tmp_path, rows, window=None):
    """The probability of two rows, by way of a message."""
    turns = [np.kron(np.eye(2), axes_of(row.states[0])) for row in rows]
    covs = [turn @ row.covariances[0] @ turn.T for turn, row in zip(turns, rows, strict=True)]
    (tmp_path / "a.cdm").write_text(kvn([row.states[0] for row in rows], covs, frame="GCRF"))
    risk = astro.collision_probability(io.read_cdm(tmp_path / "a.cdm"), window=window)
    return float(risk.probability)


def check_a_random_pair(seed, span):
    rng = np.random.default_rng(seed)
    perigee, e = [(7000e3, 0.001), (6800e3, 0.7), (42164e3, 1e-4), (7200e3, 0.05)][seed % 4]
    first = state_from_elements(perigee, e, *rng.uniform(0, 180, 4))
    if seed // 4 % 2:  # a neighbour, with flat and double minima
        rate = np.sqrt(EARTH_GM / perigee**3)
        second = first + 10 ** rng.uniform(2, 4) * rng.normal(size=6) * np.repeat([1, rate], 3)
    else:
        second = crossing(first, rng.choice([3.13, rng.uniform(0.01, 3)]), rng.uniform(0, 500))
    at = rng.uniform(0, span)
    both = []
    for name, state in (("A", first), ("B", second)):
        seconds = np.arange(-rng.uniform(0, 100), span + 400, rng.uniform(30, 300))
        rows = ephemeris(name, state, at, seconds, std=None)
        frame, center = [("GCRF", "EARTH"), ("ITRF", "EARTH"), ("TOD", "MOON")][rng.integers(3)]
        both.append(astro.convert(rows, frame, center=center))
    found = astro.screen(*both, 5.0, distance=1e9)
    start = max(rows.epochs[0] - START for rows in both)
    stop = min(rows.epochs[-1] - START for rows in both)
    truth = (lambda t, x=x: kepler(x, t - at) for x in (first, second))
    times, misses = brute_force(*truth, start, stop)
    found_times, found_misses = times_and_misses(found)
    np.testing.assert_allclose(found_misses, misses, atol=1.0)
    np.testing.assert_allclose(found_times, times, atol=30.0 if seed // 4 % 2 else 0.01)


@pytest.mark.parametrize("seed", range(8))
def test_every_minimum_is_found_as_by_brute_force(seed):
    check_a_random_pair(seed, 86400.0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8, 48))
def test_every_minimum_is_found_over_a_week(seed):
    check_a_random_pair(seed, 7 * 86400.0)


@pytest.mark.parametrize("at", [0.0, 1e-4, 1800.0, 1800.001, 1830.0, 3600.0])
@pytest.mark.parametrize("second_starts", [20, 30, 31])
def test_a_pass_at_an_end_a_join_or_a_gap_has_its_whole_probability(at, second_starts):
    first, second = pair(at)
    found = astro.screen([first[second_starts:], first[:31]], second, 5.0)
    (approach,) = found.approaches
    assert approach.tca - START == pytest.approx(at, abs=1e-5)
    np.testing.assert_allclose(approach.offset, [20, 0, 0], atol=0.02)
    assert approach.probability == found.probability == pytest.approx(HIT, rel=2e-3)
    assert ("closest_at_end" in codes(approach)) == (at < 1 or at == 3600)
    assert ("across_gap" in codes(approach)) == (second_starts == 31 and 1800 < at < 1860)


def test_a_long_gap_is_named_and_leaves_no_total():
    first, second = pair(300.0)
    for holed in ([first[:11], first[50:]], first[np.r_[:11, 50:61]]):
        found = astro.screen(holed, second, 5.0)
        assert found.approaches[0].probability == pytest.approx(HIT, rel=2e-3)
        assert np.isnan(found.probability) and len(found.spans) == 2
        assert "from 2024-03-01T12:10:00 to 2024-03-01T12:50:00" in found.notes[0]


def test_a_likely_collision_is_listed_however_far_the_means_miss(tmp_path):
    std = np.array([10.0, 10.0, 10.0, 1e-4, 0.15, 1e-4])
    seconds = 86400.0 + HOUR
    states = {"A": LOW, "B": kepler(OTHER, 8.0)[0]}  # 63 km ahead
    both = [ephemeris(k, x, 88230.0, seconds, std, 0.0) for k, x in states.items()]
    (approach,) = astro.screen(*both, 5.0).approaches
    assert approach.miss > 25e3
    rows = [ephemeris(k, x, 88230.0, approach.tca - START, std, 0.0) for k, x in states.items()]
    expected = as_message(tmp_path, rows)
    assert expected > 1e-9 and approach.probability == pytest.approx(expected, rel=0.02)


def test_missing_covariances_give_the_misses_and_ask_for_sigmas():
    first, second = pair()
    early = second.covariances.copy()
    early[1:] = np.nan
    changing = second.covariances * 100.0 ** (np.arange(61) % 2)[:, None, None]
    for covariances in (None, early, changing):
        lacking = dataclasses.replace(second, covariances=covariances)
        found = astro.screen(first, lacking, 5.0)
        (approach,) = found.approaches
        assert approach.miss == pytest.approx(20, abs=0.02) and "`sigma`" in approach.notes[0]
        assert np.isnan([approach.probability, found.probability]).all()
        # The primary keeps its own covariance.
        found = astro.screen(first, lacking, 5.0, sigma=(1e3, 10.0))
        assert found.probability == pytest.approx(HIT, rel=2e-3)


def test_sigmas_lie_on_the_axes_of_each_orbit(tmp_path):
    std = np.array([20.0, 300.0, 50.0, 0, 0, 0])
    bare = [dataclasses.replace(rows, velocities=None) for rows in pair(std=None)]
    (tmp_path / "a.cdm").write_text(kvn((LOW, OTHER), [np.diag(std**2)] * 2))
    expected = astro.collision_probability(io.read_cdm(tmp_path / "a.cdm")).probability
    found = astro.screen(*bare, 5.0, sigma=std[:3])
    assert found.probability == pytest.approx(float(expected), rel=2e-3)


def test_a_lone_covariance_serves_an_approach_at_its_epoch():
    first, second = pair(1800.3)
    second.covariances[np.arange(61) != 30] = np.nan
    found = astro.screen(first, second, 5.0)
    assert found.approaches[0].probability == pytest.approx(HIT, rel=2e-3)
    assert np.isnan(found.probability) and codes(found) == ["no_covariance"]


def test_the_nearest_miss_is_given_when_nothing_is_close():
    found = astro.screen(*pair(other=crossing(above=40e3) * np.repeat([1.0, 1.05], 3)), 5.0)
    assert not found.approaches and found.probability == 0
    assert found.nearest.miss == pytest.approx(40e3) and codes(found) == ["no_close_approach"]


def test_sparse_rows_give_the_approach_but_no_probability():
    both = pair(5000.0, np.arange(0.0, 12e3, 1500.0))
    with pytest.raises(dj.InputError, match="too sparse"):
        astro.screen(*both, 5.0)
    found = astro.screen(*both, 5.0, throw=False)
    assert abs(found.nearest.tca - START - 5000) < 1 and "rough_miss" in codes(found.nearest)
    assert found.nearest.error and np.isnan(found.probability)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda a, b: astro.screen(a[:9], b[9:], 5.0), "no common span: A runs from 2024"),
        (lambda a, b: astro.screen(a, b[3], 5.0), "no common span"),
        (lambda a, b: astro.screen(a, astro.convert(a, "ITRF"), 5.0), "of the same object"),
        (lambda a, b: astro.screen(a[::60], b, 5.0), "too sparse"),
        (lambda a, b: astro.screen([a, b], b, 5.0), "`primary` holds A, B"),
        (lambda a, b: astro.screen(a, "b.oem", 5.0), "`secondary` must be an Ephemeris"),
        (lambda a, b: astro.screen(a, [], 5.0), "`secondary` has no positions"),
        (lambda a, b: astro.screen(a, b, 0.0), "`radius` must be positive"),
        (lambda a, b: astro.screen(a, b, 5.0, distance=-1.0), "`distance`"),
        (lambda a, b: astro.screen(a, b, 5.0, sigma=[1.0, 2.0]), "`sigma` is"),
    ],
)
def test_bad_input_is_refused_by_name(call, cause):
    with pytest.raises(dj.InputError, match=cause):
        call(*pair())


def test_a_constant_distance_with_rounded_rows_is_one_approach():
    circular = state_from_elements(7000e3, 0.0, 50, 0, 0, 0)
    both = [ephemeris(k, circular, at, 10 * HOUR, None) for k, at in (("A", 0.0), ("B", 0.1))]
    both = [dataclasses.replace(x, positions=x.positions.round(3)) for x in both]
    (approach,) = astro.screen(*both, 5.0).approaches
    assert approach.miss == pytest.approx(754.6, abs=0.1)


@pytest.mark.contract
def test_a_slow_pass_at_a_burn_is_counted_on_both_sides():
    """B drifts up to A at 1 m/s, and at the closest point it doubles its speed."""
    before = LOW + np.r_[20 * axes_of(LOW)[0], axes_of(LOW)[2]]
    after = before + np.r_[0, 0, 0, axes_of(LOW)[2]]
    std = np.array([10.0, 10.0, 10.0, 0, 0, 0])
    first = ephemeris("A", LOW, 1800.0, HOUR[20:41], std)
    halves = ((before, HOUR[20:31]), (after, HOUR[30:41]))
    second = [ephemeris("B", state, 1800.0, seconds, std) for state, seconds in halves]
    found = astro.screen(first, second, 5.0)
    assert len(found.approaches) == 2
    edges = [x.tca - START + x.window for x in found.approaches]
    np.testing.assert_allclose(edges, [[1200, 1800], [1800, 2400]], atol=1e-3)
    # The two halves make up the straight pass, and both count a contact at the burn itself.
    contact = stats.ncx2.cdf(25 / 200, 3, 400 / 200)
    assert found.probability == pytest.approx(HIT + contact, rel=0.02)


@pytest.mark.contract
def test_neighbours_that_never_part_are_counted_over_the_whole_span():
    circular = state_from_elements(7000e3, 0.0, 50, 0, 0, 0)
    both = [ephemeris(k, circular, at, 5 * HOUR, None) for k, at in (("A", 0.0), ("B", 0.005))]
    found = astro.screen(*both, 5.0, sigma=[10.0, 10.0, 10.0, 0.01, 0.01, 0.01])
    edges = np.array([x.tca - START + x.window for x in found.approaches])
    np.testing.assert_allclose(edges[1:, 0], edges[:-1, 1], atol=1e-6)
    assert edges[0, 0] <= 0 and edges[-1, 1] >= 18e3 and np.diff(edges).max() < 1.5 * PERIOD
    assert found.probability == pytest.approx(sum(x.probability for x in found.approaches))


def with_j2(state, at, span):
    """The states and the transition matrices from time 0, of the orbit with `state` at `at`."""

    def rate(_, flat):
        x = flat.reshape(-1, 6)
        square = np.sum(x[:, :3] ** 2, axis=1, keepdims=True)
        oblate = 1.5 * EARTH_J2 * EARTH_RADIUS**2 / square
        pull = 1 + oblate * (np.array([[1, 1, 3]]) - 5 * x[:, 2:3] ** 2 / square)
        return np.hstack([x[:, 3:], -EARTH_GM * pull * x[:, :3] / square**1.5]).ravel()

    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-9}
    first = integrate.solve_ivp(rate, (at, 0), state, **options).y[:, -1]
    starts = (first + 1e-20j * np.eye(6)).ravel()
    path = integrate.solve_ivp(rate, (0, span), starts, dense_output=True, **options).sol

    def rows(name, seconds):
        seconds = np.atleast_1d(seconds)
        x = path(seconds).T.reshape(-1, 6, 6)
        factors = x.imag.mT * 1e20 * STD / 10
        states = np.split(x[:, 0].real, 2, axis=1)
        return astro.Ephemeris(name, START + seconds, *states, covariances=factors @ factors.mT)

    return rows


@pytest.mark.slow
@pytest.mark.parametrize("angle", [3.1, 1.0, 0.01, 1e-4])
def test_a_week_under_j2_matches_brute_force_and_messages(angle, tmp_path):
    span = 7 * 86400.0
    truth = [with_j2(x, 4e5, span) for x in (LOW, crossing(angle=angle, above=5.0))]
    first = truth[0]("A", np.arange(0, span + 1, 240.0))
    second = truth[1]("B", np.arange(0, span + 1, 180.0))
    second.covariances[np.arange(len(second)) % 10 > 0] = np.nan
    found = astro.screen(first, astro.convert(second, "ITRF"), 5.0)
    times, misses = brute_force(*(lambda t, f=f: f("", t).states for f in truth), 0.0, span)
    found_times, found_misses = times_and_misses(found)
    close = found_misses <= 25e3
    np.testing.assert_allclose(found_misses[close], misses[misses <= 25e3], atol=0.1)
    np.testing.assert_allclose(found_times[close], times[misses <= 25e3], atol=5.0)
    likely = sorted(found.approaches, key=lambda x: -x.probability)[:5]
    assert likely[0].probability > 1e-4
    for approach in likely:
        rows = [f("", approach.tca - START) for f in truth]
        expected = as_message(tmp_path, rows, approach.window)
        assert approach.probability == pytest.approx(expected, rel=0.02, abs=1e-30)


@pytest.mark.contract
def test_passes_of_the_space_station_are_found_through_its_reboost(data):
    (station,) = io.read(data("low-orbit/ISS.OEM_J2K_EPH.txt")).series
    for date in ("2024-02-20T03:01:02", "2024-02-24T00:28:01", "2024-02-24T00:37:00"):
        tca = astro.Epoch.parse(date)
        state = crossing(astro.convert(station.at(tca)).states[0], 3.0) * np.repeat([1, 1.05], 3)
        other = ephemeris("B", state, tca - START, tca - START - 1815 + HOUR)
        found = astro.screen(station, other, 5.0, sigma=10.0)
        assert abs(found.nearest.tca - tca) < 1e-4
        assert found.probability == pytest.approx(HIT, rel=0.02)


def test_sigmas_replace_covariances_of_zero():
    first, second = pair()
    filled = dataclasses.replace(second, covariances=np.zeros_like(second.covariances))
    found = astro.screen(first, filled, 5.0, sigma=10.0)
    assert found.probability == pytest.approx(HIT, rel=2e-3)
