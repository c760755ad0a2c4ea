import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj
from dajax.taylor.basis import basis_of

POINT = np.array([0.3, -0.2, 0.5])
MIX = np.random.default_rng(1).normal(size=(3, 3))


def dense(x):
    return 2 * x + 0.5 * jnp.sin(MIX @ x) * jnp.exp(x[::-1] / 3)


def cubic(x):
    return jnp.stack([x[0] ** 2 * x[2] + 3 * x[1], x[0] * x[1] - 2.0])


@pytest.fixture(scope="module")
def taylor():
    return dj.expand(dense, POINT, 5)


@pytest.mark.parametrize(("variables", "order"), [(1, 4), (3, 3), (7, 2)])
def test_monomials_are_found_where_they_lie(variables, order):
    basis = basis_of(variables, order)
    np.testing.assert_array_equal(basis.index(basis.exponents), np.arange(basis.size))


def test_coefficients_and_tensors_of_a_polynomial():
    m = dj.expand(cubic, [0, 0, 0], 3)
    np.testing.assert_allclose(m.constant, [0, -2])
    np.testing.assert_allclose(m.coefficient((2, 0, 1)), [1, 0], atol=1e-14)
    np.testing.assert_allclose(m.tensor(3), jax.jacfwd(jax.hessian(cubic))(m.center), atol=1e-13)
    assert "order=3, variables=3, outputs=2" in repr(m)


def test_evaluation_in_chunks_and_shift_are_exact_for_a_polynomial():
    m = dj.expand(cubic, POINT, 3)
    dx = np.random.default_rng(0).normal(size=(7001, 3))
    np.testing.assert_allclose(m(dx), jax.vmap(cubic)(POINT + dx), atol=1e-11)
    there = dj.expand(cubic, POINT + dx[0], 3)
    np.testing.assert_allclose(m.shift(dx[0]).coefficients, there.coefficients, atol=1e-13)
    np.testing.assert_allclose(m.shift(dx[0]).center, there.center)


def test_evaluation_needs_little_more_memory_than_its_samples(taylor):
    samples = jax.ShapeDtypeStruct((1_000_000, 3), float)
    memory = jax.jit(lambda dx: taylor(dx)).lower(samples).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 4 * 8 * samples.size


def test_inverse_undoes_the_map(taylor):
    inverse = taylor.inverse()
    np.testing.assert_allclose(inverse.center, taylor.constant)
    identity = np.zeros_like(taylor.coefficients)
    identity[:, 0], identity[:, 1:4] = POINT, np.eye(3)
    np.testing.assert_allclose(inverse.compose(taylor).coefficients, identity, atol=1e-9)


def test_singular_map_has_no_inverse_but_odd_units_do():
    def folded(x):
        return jnp.stack([x[0] / 3 + x[1] / 7, 0.1 * (x[0] / 3 + x[1] / 7) + x[0] ** 2])

    with pytest.raises(dj.NumericalError, match="singular"):
        dj.expand(folded, [0, 0], 2).inverse()
    failed = dj.expand(folded, [0, 0], 2).inverse(throw=False)
    assert failed.status == dj.Status.SINGULAR and np.isnan(failed.coefficients).all()
    units = np.array([[1, 1e12], [1e-12, 2]])
    inverse = dj.expand(lambda x: units @ x, [0, 0], 2).inverse()
    np.testing.assert_allclose(inverse.tensor(1), [[2, -1e12], [-1e-12, 1]])


def test_composition_recentres_the_outer_map(taylor):
    composed = dj.expand(cubic, [0, 0, 0], 3).compose(taylor)
    direct = dj.expand(lambda x: cubic(dense(x)), POINT, 3)
    np.testing.assert_allclose(composed.coefficients, direct.coefficients, atol=1e-11)


def test_arithmetic_indexing_and_derivatives(taylor):
    m = taylor.truncate(3)
    built = (2 - m[0] * m[1:] + np.array([1.0, 2.0]) * m[2] ** 2) / 4

    def direct(x):
        y = dense(x)
        slope = jax.jacfwd(dense)(x)[:2, 1]
        return jnp.stack([(2 - y[0] * y[1:] + jnp.array([1.0, 2.0]) * y[2] ** 2) / 4, slope])

    expected = dj.expand(direct, POINT, 3).coefficients
    np.testing.assert_allclose(built.coefficients, expected[0], atol=1e-11)
    np.testing.assert_allclose(
        taylor.derivative(1).truncate(3)[:2].coefficients, expected[1], atol=1e-11
    )
    assert len(list(m)) == 3


def test_a_batch_acts_as_its_members():
    points = POINT + np.array([[0.0], [0.1]])
    batch = jax.vmap(lambda x: dj.expand(dense, x, 2))(points)
    second, dx = batch[1], np.array([0.01, 0.02, -0.01])
    np.testing.assert_allclose(second.constant, dense(points[1]))
    np.testing.assert_allclose(batch(dx)[1], second(dx))
    np.testing.assert_allclose(batch(np.tile(dx, (5, 1, 1)))[4, 1], second(dx))
    np.testing.assert_allclose(batch.inverse()[1].coefficients, second.inverse().coefficients)
    np.testing.assert_allclose(batch[:, 2](dx)[1], second(dx)[2])
    with pytest.raises(dj.InputError, match="broadcast"):
        batch(np.zeros((3, 3)))


def test_truncation_error_is_about_the_true_error():
    def geometric(x):
        return jnp.stack([1 / (1 - x[0] - x[1]), x[0] * x[1]])

    m, dx = dj.expand(geometric, [0, 0], 4), np.array([0.05, 0.05])
    np.testing.assert_allclose(m.truncation_error(dx), [1e-5, 0], rtol=1e-6, atol=1e-15)
    np.testing.assert_allclose(geometric(dx)[0] - m(dx)[0], 1e-5, rtol=0.2)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_maps_are_differentiable(taylor, derivative):
    np.testing.assert_allclose(
        jax.jit(derivative(lambda dx: taylor(dx)))(np.zeros(3)), taylor.tensor(1)
    )
    moved = jax.jit(derivative(lambda x: dj.expand(dense, x, 2).tensor(2)))(POINT)
    np.testing.assert_allclose(moved, taylor.tensor(3), atol=1e-11)


@pytest.mark.parametrize("point", [[0.7, 0.4, 0.3], [0.7, 0.0, 1e-9]])
def test_units_do_not_matter(point):
    units = np.array([1e7, 1e-4, 1e2])

    def in_units(x):
        return dense(x / units)

    expected = dj.expand(dense, point, 5, scale=1.0).coefficients
    m = dj.expand(in_units, units * point, 5)
    np.testing.assert_allclose(
        m.coefficients * np.prod(units**m.exponents, 1)[None], expected, atol=1e-11
    )


def test_impossible_size_is_refused_with_its_count():
    with pytest.raises(dj.InputError, match="46,897,636,623,981 coefficients"):
        dj.expand(jnp.sin, np.zeros(100), 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.expand(np.sin, [1.0], 2), "jax.numpy"),
        (lambda: dj.expand(lambda x: x if x[0] > 0 else -x, [1.0], 2), "Python `if`"),
        (lambda: dj.expand(lambda x: float(x[0]), [1.0], 2), "Python number"),
        (lambda: dj.expand(lambda x: np.zeros(2).__setitem__(0, x[0]), [1.0], 2), "jax.numpy"),
        (lambda: dj.expand(lambda x: x.__setitem__(0, 1.0), [1.0], 2), r"at\[i\]"),
        (lambda: dj.expand(jnp.sin, [np.nan], 2), "`x0` must be finite"),
        (lambda: dj.expand(jnp.sin, [1.0], 1.5), "`order`"),
        (lambda: dj.expand(jnp.sin, [1.0], 2, scale=0), "`scale`"),
        (lambda: dj.expand(cubic, POINT, 3).tensor(4), "above the map's order"),
        (lambda: dj.expand(cubic, POINT, 3)([1.0, 2.0]), "`dx`"),
        (lambda: dj.expand(cubic, POINT, 3).inverse(), "as many outputs"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()


def test_single_precision_gets_the_line_to_add():
    with jax.enable_x64(False), pytest.raises(dj.PrecisionError, match="jax_enable_x64"):
        dj.expand(jnp.sin, [1.0], 2)
