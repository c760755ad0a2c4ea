import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from dajax._base.linalg import cholesky, covariance, triangularize
from dajax._jaxpr.cpu.lanes import in_lanes

factors = jax.jit(lambda rows: (triangularize(rows), cholesky(covariance(rows))))
change = jax.jit(lambda rows, d: jax.jvp(lambda x: covariance(triangularize(x)), [rows], [d])[1])


@given(st.integers(0, 10_000), st.integers(0, 4))
def test_factors_of_any_rank_in_any_units(seed, rank):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-9, 9, size=(4, 1))
    rows = rng.normal(size=(4, rank)) @ rng.normal(size=(rank, 6))
    for factor in factors(units * rows):
        np.testing.assert_array_equal(np.triu(factor, 1), 0)
        np.testing.assert_allclose(covariance(factor / units), rows @ rows.T, atol=1e-10)
    d = rng.normal(size=(4, 6))
    expected = d @ rows.T + rows @ d.T
    np.testing.assert_allclose(
        change(units * rows, units * d) / (units * units.T), expected, atol=1e-8
    )


def awkward(x, index, shared):
    """Loops of differing lengths, branches, gathers and updates."""
    count, y = lax.while_loop(lambda s: s[1] @ s[1] < 50, lambda s: (s[0] + 1, 1.5 * s[1]), (0, x))
    y = lax.cond(x[0] > 0, jnp.sin, jnp.cos, y).at[index].set(x.max())
    total, steps = lax.scan(lambda c, row: (c + row @ y, c), 0.0, shared)
    return count, jnp.linalg.solve(shared + jnp.outer(x, x), y), total * steps[index], shared.sum()


def test_lanes_give_what_vmap_gives():
    rng = np.random.default_rng(0)
    args = rng.normal(size=(11, 3)), rng.integers(3, size=11), rng.normal(size=(3, 3))
    expected = jax.jit(jax.vmap(awkward, (0, 0, None)))(*args)
    for lanes in (1, 4):
        results = jax.jit(jax.vmap(in_lanes(awkward, lanes), (0, 0, None)))(*args)
        for result, reference in zip(results, expected, strict=True):
            np.testing.assert_allclose(result, reference, rtol=1e-11)


@pytest.mark.parametrize("lanes", [1, 2])
def test_lanes_keep_their_axis_under_a_gradient_of_jit(lanes):
    def powers(x):
        return lax.scan(lambda c, _: (c * x, c), x, length=3)[1], 2.0

    def gradient(function):
        return jax.grad(lambda xs: jnp.sum(jax.jit(jax.vmap(function))(xs)[0] * weights))(xs)

    rng = np.random.default_rng(0)
    xs, weights = rng.normal(size=(3, 3)), rng.normal(size=(3, 3, 3))
    np.testing.assert_allclose(gradient(in_lanes(powers, lanes)), gradient(powers))


def products(x, matrix):
    """Each shape of product that is taken by columns, in a loop and in a branch."""

    def step(_, x):
        outer = x @ x.T
        return jnp.tanh(matrix @ x) + (x.T @ outer).T / 50 + (matrix.T @ x[:, 0])[:, None]

    x = lax.fori_loop(0, 3, step, x)
    blocks = lax.cond(x[0, 0] > 0, lambda: jnp.tensordot(x, x, 2), lambda: (x.T @ x).sum())
    return x, blocks, jnp.einsum("abi,ic->abc", matrix.reshape(3, 4, 12), x), matrix


@pytest.mark.parametrize(
    ("function", "marked"),
    [
        (products, True),
        (lambda x, matrix: jnp.where(True, x, matrix[:, :3]), True),
        (lambda x, matrix: np.cos(np.arange(6e4)).reshape(-1, 12) @ x, True),
        (lambda x, matrix: x * jnp.sin(jnp.arange(6e4))[x[0, 0].astype(int)], True),
        (lambda x, matrix: jnp.sort(x, axis=0), False),
        (lambda x, matrix: x.at[2 * jnp.argmax(matrix, axis=0)].add(x), True),
        (lambda x, matrix: x.at[:, 1].set(matrix[0]) + matrix[:, :0] @ x[:0], True),
        (lambda x, matrix: jnp.diagonal(matrix) @ x, True),
        (lambda x, matrix: matrix.at[jnp.argmax(matrix, axis=0)].add(matrix), False),
        (lambda x, matrix: x.at[jnp.argmax(matrix, axis=0)].max(x), False),
        (lambda x, matrix: matrix @ matrix, False),
        (lambda x, matrix: jnp.sum(jnp.outer(x, matrix), axis=0), False),
    ],
)
def test_one_kernel_is_asked_for_only_where_xla_can_emit_it(function, marked):
    rng = np.random.default_rng(0)
    args = rng.normal(size=(12, 3)), rng.normal(size=(12, 12))

    def looped(x, matrix, unused, empty):
        return function(lax.fori_loop(0, 2, lambda _, x: jnp.sin(x), x), matrix)

    args = (*args, np.ones(3), np.ones(0))
    lowered = jax.jit(in_lanes(looped, 1)).lower(*args)
    assert ("xla_cpu_small_call" in lowered.as_text()) == marked
    results, expected = lowered.compile()(*args), jax.jit(looped)(*args)
    for result, reference in zip(*map(jax.tree.leaves, (results, expected)), strict=True):
        np.testing.assert_allclose(result, reference, rtol=1e-11)


def test_a_function_applied_to_an_entry_is_kept():
    change = jax.jit(in_lanes(lambda x: x.at[0].apply(jnp.sin), None))
    np.testing.assert_allclose(change(jnp.array([1.0, 2.0])), [np.sin(1), 2])


def test_a_mapped_loop_in_lanes_stops_for_each_entry():
    def halvings(x):
        pair = lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2, jnp.stack([x, 3 * x]))
        return pair[1]

    starts = np.random.default_rng(0).uniform(1, 99, (70, 3))
    found = jax.jit(jax.vmap(in_lanes(jax.vmap(halvings), 64)))(starts)
    np.testing.assert_allclose(found, 3 * starts / 2 ** np.ceil(np.log2(starts)))
