import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dajax as dj
from dajax import astro
from dajax.astro.conjunction.maps import two_body
from dajax.astro.constants import EARTH_GM
from validation.orbit_simulation import state_from_elements

ANGLE = st.floats(0, 360)
RETROGRADE = state_from_elements(7000e3, 0.01, 180, 0, 40, 50)


@given(st.floats(0, 0.97), st.floats(0, 170), st.booleans(), ANGLE, ANGLE, ANGLE)
def test_the_elements_are_those_of_the_textbook(e, tilt, retrograde, node, perigee, anomaly):
    sense, space = -1 if retrograde else 1, astro.Equinoctial(retrograde)
    inclination = 180 - tilt if retrograde else tilt
    state = state_from_elements(3e7 * (1 - e), e, inclination, node, perigee, anomaly)
    node, perigee, anomaly, tilt = np.radians([node, perigee, anomaly, tilt])
    eccentric = np.arctan2(np.sqrt(1 - e**2) * np.sin(anomaly), e + np.cos(anomaly))
    apse, plane = perigee + sense * node, np.tan(tilt / 2)
    expected = [np.sqrt(EARTH_GM / 3e7**3), e * np.cos(apse), e * np.sin(apse)]
    expected += [plane * np.sin(node), plane * np.cos(node)]
    longitude = eccentric - e * np.sin(eccentric) + apse

    found = space.elements(state)
    np.testing.assert_allclose(found[:5], expected, rtol=1e-10, atol=1e-12)
    assert abs(np.exp(1j * float(found[5])) - np.exp(1j * longitude)) < 1e-10
    np.testing.assert_allclose(space.state([*expected, longitude]), state, rtol=1e-9, atol=1e-3)


def test_minus_undoes_plus_across_the_seam_and_with_parameters():
    space, x = astro.Equinoctial(retrograde=True), np.r_[RETROGRADE, 1.3]
    dx = np.array([1e-6, 0.01, -0.02, 0.1, 0.2, 3.0, 0.5])
    np.testing.assert_allclose(space.minus(space.plus(x, dx), x), dx, rtol=1e-9)
    with pytest.raises(dj.InputError, match="six or more"):
        space.elements(x[:3])
    with pytest.raises(dj.InputError, match="`dx` must have shape"):
        space.plus(x, dx[:6])


@pytest.mark.slow
def test_a_map_through_keplers_equation_has_every_order_right():
    space = astro.Equinoctial()
    elements = np.array([1e-3, 0.3, -0.4, 0.1, 0.2, 1.0])
    found = dj.expand(space.state, elements, order=3).tensor(3)
    expected = jax.jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(space.state))))(elements)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("filter", [dj.EKF(), dj.UKF(), dj.HNEKF(order=2)], ids=repr)
def test_a_filter_stays_consistent_over_a_long_gap(filter):
    """The along-track error grows to 300 km, where a Cartesian Gaussian is far from the truth."""
    space, day = astro.Equinoctial(retrograde=True), 86400.0
    std = np.array([5e-7, 1e-5, 1e-5, 1e-5, 1e-5, 1e-5])
    prior = dj.Gaussian(RETROGRADE, std=std, space=space)
    sensor = dj.Sensor(lambda t, x, args: x[:1], dj.Gaussian(0.0, std=[1.0]))
    model = dj.Model(two_body(), sensor, space=space)
    result = dj.run_filter(filter, model, prior, dj.Observations([0.0, day], [[np.nan], [np.nan]]))

    truths = dj.flow(two_body(), prior.sample(jax.random.key(0), 200), 0.0, day, 0).constant
    errors = np.asarray(jax.vmap(space.minus, (0, None))(truths, result.mean[-1]))
    low, high = stats.chi2.interval(0.999, errors.size)
    assert low < np.sum(errors.T * np.linalg.solve(result.cov[-1], errors.T)) < high
