import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.special import sph_harm_y_all

import dajax as dj
from dajax.astro import Epoch, GravityField, GravityTerm
from dajax.astro.accelerations import oblate_gravity
from dajax.astro.forces.geopotential import egm2008
from dajax.astro.forces.harmonics import Harmonics

evaluate = eqx.filter_jit(lambda gravity, r: gravity(r))
POLE = np.array([0.0, 0.0, 6.8e6])


def textbook(field, degree, order, r):
    """The gradient in spherical coordinates, from SciPy's harmonics."""
    radius = np.linalg.norm(r)
    theta, phi = np.arccos(r[2] / radius), np.arctan2(r[1], r[0])
    y, dy = (
        part[:, : order + 1]
        for part in sph_harm_y_all(degree, order, theta, phi % (2 * np.pi), diff_n=1)
    )
    n, m = np.arange(degree + 1)[:, None], np.arange(order + 1)
    norm = np.sqrt(4 * np.pi * (2 - (m == 0))) * (-1.0) ** m * (field.radius / radius) ** n
    terms = norm * (field.c - 1j * field.s)[: degree + 1, : order + 1]
    outward = -np.sum((n + 1) * terms * y).real
    south, east = (np.sum(terms * dy[..., k]).real for k in range(2))
    east_axis = np.array([-np.sin(phi), np.cos(phi), 0])
    vector = outward * r / radius + south * np.cross(east_axis, r / radius)
    return field.gm / radius**2 * (vector + east / np.sin(theta) * east_axis)


@pytest.mark.parametrize(("degree", "order"), [(0, 0), (2, 0), (20, 7), (20, 20), (70, 70)])
def test_egm2008_agrees_with_the_textbook_sum(degree, order):
    gravity, rng = Harmonics(egm2008(), degree, order), np.random.default_rng(degree)
    for direction in rng.normal(size=(10, 3)):
        r = direction / np.linalg.norm(direction) * rng.uniform(6.4e6, 7e6)
        expected = textbook(egm2008(), degree, order, r)
        np.testing.assert_allclose(evaluate(gravity, r), expected, rtol=0, atol=2e-14)


def test_every_coefficient_counts_even_at_degree_150():
    c, s = np.tril(np.random.default_rng(0).normal(size=(2, 151, 151)))
    c[0, 0] = 1
    field, r = GravityField("rough", 1.0, 1.0, c, s), np.array([0.05, -0.02, 0.999])
    np.testing.assert_allclose(Harmonics(field, 150)(r), textbook(field, 150, 150, r), rtol=1e-9)


def test_j2_agrees_with_its_closed_form():
    r = np.array([4e6, -3e6, 5e6])
    np.testing.assert_allclose(
        evaluate(Harmonics(egm2008(), 2, 0), r), oblate_gravity(r), rtol=1e-9
    )


def test_over_the_pole_the_series_is_finite_harmonic_and_predicts():
    gravity = Harmonics(egm2008(), 20)
    series = dj.expand(gravity, POLE, 4, scale=1e6)
    second = np.asarray(series.tensor(2))
    assert np.abs(np.einsum("ijj->i", second)).max() < 1e-11 * np.abs(second).max()
    np.testing.assert_allclose(series.tensor(1), jax.jit(jax.jacrev(gravity))(POLE), atol=1e-18)
    step = np.array([3e3, -4e3, 2e3])
    np.testing.assert_allclose(
        series(step), textbook(egm2008(), 20, 20, POLE + step), rtol=0, atol=1e-12
    )


def test_the_coefficients_are_differentiable():
    gravity = Harmonics(egm2008(), 4)

    def scaled(factor):
        return eqx.tree_at(lambda g: g.coefficients, gravity, factor * gravity.coefficients)(POLE)

    np.testing.assert_allclose(jax.jacfwd(scaled)(1.0), scaled(2.0) - scaled(1.0), atol=1e-13)


def test_time_variable_terms_are_evaluated_at_the_epoch():
    zeros, reference = np.zeros((3, 3)), 53371.0
    terms = (
        GravityTerm(2, 0, "constant", 1.0, 0.0, stop=55000),
        GravityTerm(2, 0, "constant", 7.0, 0.0, start=55000),
        GravityTerm(2, 0, "trend", 0.1, 0.0, reference),
        GravityTerm(2, 1, "sin", 0.0, 3.0, reference, period=1.0),
        GravityTerm(2, 1, "cos", 5.0, 0.0, reference, period=0.5),
    )
    field = GravityField("varying", 1.0, 1.0, zeros, zeros, terms)
    now = field.at(Epoch.from_mjd(reference + 2.25 * 365.25, scale="TT"))
    np.testing.assert_allclose([now.c[2, 0], now.c[2, 1], now.s[2, 1]], [1.225, -5, 3])
    assert not field.c.any()
    with pytest.raises(dj.InputError, match="not defined on 2020"):
        GravityField("ended", 1.0, 1.0, zeros, zeros, terms[:1]).at(Epoch.parse("2020-001"))


def test_a_degree_beyond_the_field_is_refused():
    with pytest.raises(dj.InputError, match="goes to degree 70"):
        Harmonics(egm2008(), 71)
