import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dajax as dj
from dajax.astro import Epoch, Forces, accelerations
from dajax.astro.constants import (
    ASTRONOMICAL_UNIT,
    EARTH_GM,
    EARTH_RADIUS,
    EARTH_SPIN,
    MOON_GM,
    SPEED_OF_LIGHT,
    SUN_RADIUS,
)
from dajax.astro.forces.drag import harris_priester
from dajax.astro.forces.geopotential import egm2008
from dajax.astro.forces.tables import Sky

EPOCH = Epoch.parse("2016-02-13T16:00:00")
SUN = np.array([ASTRONOMICAL_UNIT, 0, 0])
Z = np.array([0.0, 0.0, 1.0])
R, V = np.array([4e6, -3e6, 4.6e6]), np.array([3e3, 6.8e3, 1.8e3])
EVERYTHING = Forces(
    drag=True, tides=True, relativity=True, empirical=("constant", "linear", "once_per_rev")
)
density = jax.jit(harris_priester)
rate = eqx.filter_jit(lambda field, t, x, args: field(t, x, args))


def test_third_body_and_tide_are_the_gradients_of_their_potentials():
    moon = np.array([3e8, 2e8, 5e7])
    distance = np.linalg.norm(moon)

    def direct(r):
        return MOON_GM * (1 / jnp.linalg.norm(moon - r) - r @ moon / distance**3)

    def tidal(r):
        radius = jnp.linalg.norm(r)
        legendre = 1.5 * (r @ moon / radius / distance) ** 2 - 0.5
        return 0.3 * MOON_GM * EARTH_RADIUS**5 / (distance * radius) ** 3 * legendre

    for force, potential in ((accelerations.third_body, direct), (accelerations.solid_tide, tidal)):
        np.testing.assert_allclose(
            force(R, moon, MOON_GM), jax.jit(jax.grad(potential))(R), rtol=1e-10
        )


def test_relativity_on_a_circular_orbit_has_its_closed_form():
    radius = 7e6
    pull = accelerations.relativistic(radius * Z, np.array([np.sqrt(EARTH_GM / radius), 0, 0]))
    np.testing.assert_allclose(pull, 3 * EARTH_GM**2 / SPEED_OF_LIGHT**2 / radius**3 * Z)


@pytest.mark.parametrize("radius", [6.9e6, 2.66e7, 4.2e7])
def test_the_shadow_follows_the_overlap_of_the_two_discs(radius):
    limb, disc = np.arcsin(EARTH_RADIUS / radius), SUN_RADIUS / ASTRONOMICAL_UNIT
    angles = limb + disc * np.linspace(-3, 3, 61)
    positions = radius * np.column_stack([-np.cos(angles), np.sin(angles), 0 * angles])
    x, y = disc * np.mgrid[-1:1:400j, -1:1:400j]
    exact = []
    for r in positions:
        apart = np.arccos(-r @ (SUN - r) / radius / np.linalg.norm(SUN - r))
        exact.append(np.mean((np.hypot(apart + x, y) > limb)[np.hypot(x, y) < disc]))
    smooth = jax.jit(jax.vmap(accelerations.sunlight, (0, None)))(positions, SUN)
    np.testing.assert_allclose(smooth, exact, atol=0.015)
    assert np.mean(smooth) == pytest.approx(np.mean(exact), abs=2e-3)


def test_radiation_pressure_is_full_by_day_and_nothing_on_the_shadows_axis():
    day, night = np.array([7e6, 0, 0]), np.array([-7e6, 0, 0])
    force = jax.jit(lambda r: accelerations.radiation_pressure(r, SUN, 0.02))
    np.testing.assert_allclose(force(day), [-0.02 * 4.56e-6, 0, 0], rtol=1e-3)
    np.testing.assert_array_equal(force(night), 0)
    hessian = jax.jit(jax.hessian(force))
    assert all(np.isfinite(hessian(r)).all() for r in (day, night, night / 2))


@pytest.mark.parametrize(
    ("position", "orekit"),
    [
        ((6.7e6, 0, 0), 2.39646e-11),
        ((-4e6, 3e6, 5e6), 2.28068e-14),
        ((1e6, -1e6, -6.4e6), 3.1767e-10),
    ],
)
def test_density_agrees_with_orekit(position, orekit):
    to_itrf, sun, *_ = Sky(EPOCH, 0.0, 0.0)(0.0)
    assert density(np.array(position, float), sun, to_itrf[2]) == pytest.approx(
        orekit, rel=0.02, abs=0
    )


def test_density_keeps_falling_below_and_above_its_table():
    heights = [0, 5e4, 1e5, 5e5, 1e6, 1.5e6, 4e6]
    values = [density(np.array([0, EARTH_RADIUS + h, 0]), SUN, Z) for h in [*heights, 4e7]]
    assert (np.diff(np.log(values)) < 0).all() and 0.1 < values[0] < 10 and values[-1] < 1e-20


def test_drag_opposes_the_wind_and_has_a_derivative_in_still_air():
    r, v = np.array([7e6, 0, 0]), np.array([0, 7500.0, 0])
    wind = 7500 - EARTH_SPIN * 7e6
    np.testing.assert_allclose(accelerations.drag(r, v, Z, 1e-12, 0.02), [0, -1e-14 * wind**2, 0])
    still = EARTH_SPIN * np.cross(Z, r)
    assert np.isfinite(jax.jit(jax.jacrev(accelerations.drag, 1))(r, still, Z, 1e-12, 0.02)).all()


def test_empirical_terms_point_and_turn_as_named():
    angle, rows = 0.7, np.arange(12.0).reshape(4, 3)
    radial, along = (
        np.array([np.cos(angle), np.sin(angle), 0]),
        np.array([-np.sin(angle), np.cos(angle), 0]),
    )
    total = np.array([1, 5, np.cos(angle), np.sin(angle)]) @ rows
    arguments = (5.0, 7e6 * radial, 7e3 * along, rows, EVERYTHING.empirical)
    np.testing.assert_allclose(accelerations.empirical(*arguments, "inertial"), total)
    np.testing.assert_allclose(
        accelerations.empirical(*arguments), total @ np.array([radial, along, Z])
    )


@pytest.mark.contract
def test_every_force_has_the_same_derivatives_in_both_modes_and_as_a_series():
    field, args = EVERYTHING.field(EPOCH, 0.0, 600.0), EVERYTHING.args
    args["empirical"] += 1e-7
    x, scale = np.r_[R, V], np.repeat([1e6, 1e3], 3)

    def acceleration(u):
        return field(100.0, x + scale * u, args)[3:]

    zero = np.zeros(6)
    series = dj.expand(acceleration, zero, 2, scale=1.0)
    reverse = jax.jit(jax.jacrev(acceleration))
    np.testing.assert_allclose(series.tensor(1), reverse(zero), rtol=1e-9, atol=1e-15)
    differences = [(reverse(step) - reverse(-step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(
        series.tensor(2), np.stack(differences, axis=-1), rtol=1e-6, atol=1e-10
    )


@pytest.mark.slow
def test_a_second_order_flow_of_every_force_through_an_eclipse_matches_scipy():
    field, args = EVERYTHING.field(EPOCH, 0.0, 6000.0), EVERYTHING.args
    x, step = np.r_[R, V], np.array([300, -200, 100, 0.2, 0.1, -0.3])
    path = solve_ivp(
        lambda t, x: rate(field, np.array(t), x, args),
        (0, 6000),
        x + step,
        "DOP853",
        rtol=1e-13,
        atol=1e-9,
    )
    lit = [accelerations.sunlight(r, field.sky(0.0).sun) for r in path.y.T[::5, :3]]
    assert min(lit) == 0 and max(lit) == 1
    flow = dj.flow(dj.ODE(field, rtol=1e-12), x, 0.0, 6000.0, 2, args)
    linear = flow.constant + flow.tensor(1) @ step
    assert (
        np.abs(flow(step) - path.y[:, -1]).max() < 0.02 < 1 < np.abs(linear - path.y[:, -1]).max()
    )


def test_a_zero_tide_field_is_not_given_the_permanent_tide_twice():
    free = Forces(degree=2, tides=True, radiation=False)
    zero_tide = dataclasses.replace(egm2008().at(EPOCH), tide_system="zero_tide")
    zero_tide.c[2, 0] -= 4.17e-9
    fields = [f.field(EPOCH, 0, 0) for f in (free, dataclasses.replace(free, gravity=zero_tide))]
    np.testing.assert_allclose(
        *(field.forces[0].static.coefficients for field in fields), atol=1e-17
    )


@pytest.mark.parametrize(
    "options", [{"empirical": ("cubic",)}, {"empirical_frame": "body"}, {"area_to_mass": 0}]
)
def test_bad_options_are_named(options):
    with pytest.raises(dj.InputError, match=next(iter(options))):
        Forces(**options)


def test_a_missing_coefficient_gets_advice():
    with pytest.raises(dj.InputError, match=r"args=forces\.args"):
        rate(Forces(degree=2).field(EPOCH, 0, 0), 0.0, np.r_[R, V], None)
