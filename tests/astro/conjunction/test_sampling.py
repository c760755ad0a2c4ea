import tracemalloc

import jax
import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy import stats
from scipy.integrate import solve_ivp

import dajax as dj
from dajax import astro, io
from dajax.astro.conjunction import maps
from dajax.astro.constants import EARTH_GM
from tests.astro.conjunction.cases import LOW, STD, TCA, alfano, crossing, isotropic, real


def agrees(drawn, value):
    """Within four standard errors, of which the interval has 1.96 on each side."""
    error = (drawn.high - drawn.low) / 3.92
    return abs(drawn.probability - value) < 4 * error < 0.2 * value


@pytest.mark.contract
@pytest.mark.parametrize("miss", [20.0, 110.0])
def test_it_finds_the_closed_form_however_small(miss):
    expected = stats.ncx2.cdf(25 / 200, 2, miss**2 / 200)
    drawn = astro.sample_collisions(isotropic(above=miss), 20_000, window=[-500, 500])
    assert agrees(drawn, expected)


@pytest.mark.slow
def test_the_interval_covers_the_truth_as_often_as_it_says():
    expected, runs = stats.ncx2.cdf(25 / 200, 2, 2.0), 40
    drawn = [
        astro.sample_collisions(isotropic(), 2000, window=[-1, 1], seed=k) for k in range(runs)
    ]
    scores = [(x.probability - expected) / ((x.high - x.low) / 3.92) for x in drawn]
    low, high = stats.chi2.interval(0.999, runs)
    assert low < np.sum(np.square(scores)) < high


@pytest.mark.contract
def test_it_agrees_with_the_flux_on_real_messages(data):
    cases = list(real(data))[2::3]
    assert len(cases) >= 10
    for conjunction, answer in cases:
        assert agrees(astro.sample_collisions(conjunction, 20_000), answer["pc_3d"]), conjunction


@pytest.mark.contract
@pytest.mark.parametrize(
    "number", [pytest.param(k, marks=() if k == 7 else pytest.mark.slow) for k in range(1, 11)]
)
def test_alfanos_cases_from_their_epochs(data, number):
    conjunction, window, published = alfano(data, number)
    drawn = astro.sample_collisions(conjunction, 100_000, window=window)
    assert drawn.probability == pytest.approx(published, rel=0.03)


@pytest.mark.contract
def test_split_maps_hold_their_tolerance_where_one_would_not():
    space = astro.Equinoctial(retrograde=True)
    wide = dj.Gaussian(LOW, std=[1e-9, 1e-5, 1e-5, 1e-5, 1e-5, 0.05], space=space)
    body = astro.Conjunction(wide, wide, 5.0, lead=1000.0)._bodies[0]
    path = maps.PositionMap(body, np.array([[-50.0, 100.0]]), 6.0, 4, 0.02)
    z = np.random.default_rng(0).uniform(-5, 5, (6, 8))
    ends = chebyshev.chebval(1.0, path(z))[0].T
    assert path.pieces > 2

    def kepler(t, x):
        return np.r_[x[3:], -EARTH_GM * x[:3] / np.linalg.norm(x[:3]) ** 3]

    for one, end in zip(z.T, ends, strict=True):
        start = jax.jit(maps.initial_state)(body.mean, path._body.factor, one)
        exact = solve_ivp(kepler, (-1000, 100), start, "DOP853", rtol=1e-13, atol=1e-9).y[:3, -1]
        assert np.linalg.norm(end - exact) < 0.02


@pytest.mark.contract
def test_memory_does_not_grow_with_the_samples():
    def peak(samples):
        tracemalloc.start()
        astro.sample_collisions(isotropic(), samples, window=[-1, 1])
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    astro.sample_collisions(isotropic(), 2, window=[-1, 1])
    assert peak(200_000) < 1.2 * peak(10_000)


@pytest.mark.contract
def test_no_hit_gives_an_upper_bound():
    drawn = astro.sample_collisions(isotropic(above=5e3), 3000, window=[-1, 1])
    assert (drawn.hits, drawn.probability, drawn.low, drawn.high) == (0, 0, 0, pytest.approx(1e-3))


@pytest.mark.slow
def test_a_pair_that_enters_twice_counts_once(data):
    conjunction = io.read_cdm(data("conjunction/edge/OmitronTestCase_Test06_MinRelVel.cdm"))
    flux = astro.collision_probability(conjunction)
    assert any("upper bound" in note for note in flux.notes)
    assert astro.sample_collisions(conjunction, 20_000).high < 0.9 * flux.probability


@pytest.mark.slow
def test_under_forces_it_counts_what_integrating_each_sample_does():
    """A slow encounter, three hours after its estimates."""
    forces, tca, lead, count = astro.Forces.j2(), astro.Epoch.parse(TCA), 1e4, 4000
    ode = dj.ODE(forces.field(tca, -lead, 3e3), 1e-12, 1e-9)
    ends = np.stack([LOW, crossing(angle=2e-5, above=8.0)])
    starts = dj.flow(ode, ends, 0.0, -lead, 0, forces.args).constant
    both = [dj.Gaussian(x, std=STD / 20) for x in starts]
    times, keys = np.linspace(-600, 600, 241), jax.random.split(jax.random.key(0))
    first, second = (
        dj.flow(ode, x.sample(key, count), -lead, times, 0, forces.args).constant[..., :3]
        for x, key in zip(both, keys, strict=True)
    )
    share = np.mean(np.linalg.norm(first - second, axis=2).min(axis=1) < 10)
    assert 0.1 < share < 0.9

    conjunction = astro.Conjunction(*both, 10.0, tca=tca, lead=lead, forces=forces)
    drawn = astro.sample_collisions(conjunction, window=[-600, 600])
    assert abs(drawn.probability - share) < 4 * np.sqrt(share * (1 - share) / count)
