"""The terms of a loop that stops when its value has converged."""

import jax.numpy as jnp
import pytest
from jax import lax
from numpy.testing import assert_allclose

import dajax as dj


def by_residual(mean):
    def miss(e):
        return e - jnp.sin(e) / 2 - mean

    return lax.while_loop(
        lambda e: abs(miss(e)) > 1e-12, lambda e: e - miss(e) / (1 - jnp.cos(e) / 2), mean
    )


def by_change(mean):
    def improve(state):
        count, e, _ = state
        after = mean + jnp.sin(e) / 2
        return count + 1, after, after - e

    def unfinished(state):
        return (abs(state[2]) > 1e-13) & (state[0] < 100)

    return lax.while_loop(unfinished, improve, (0, mean, 1.0))[1]


@pytest.mark.parametrize("solve", [by_residual, by_change])
@pytest.mark.parametrize("anomaly", [0.0, jnp.pi, 1.0])
def test_the_solution_of_keplers_equation_is_its_inverse(solve, anomaly):
    """At 0 and at pi the first guess is the solution."""
    forward = dj.expand(lambda e: e - jnp.sin(e) / 2, [anomaly], 4)
    solved = dj.expand(solve, forward.constant[0], 4)
    assert_allclose(solved.coefficients, forward.inverse().coefficients[0], rtol=1e-7, atol=1e-8)


def test_a_loop_that_its_counter_ends_at_an_equilibrium_is_left_alone():
    def halved(x):
        def unfinished(state):
            return (state[0] < 3) & (abs(state[1]) < 1e6)

        return lax.while_loop(unfinished, lambda s: (s[0] + 1, s[1] / 2), (0, x))[1]

    assert_allclose(dj.expand(halved, 0.0, 1).coefficients, [0, 1 / 8])
