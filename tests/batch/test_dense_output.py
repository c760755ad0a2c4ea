import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dajax.batch.dense_output import SEGMENT_NODES, by_segments

ROWS = 120


@jax.jit
def spread(times, count, segment_length, weights):
    nodes = by_segments(times, count, jnp.zeros(()), segment_length)
    at_nodes = jnp.where(jnp.arange(ROWS) < nodes.total, jnp.sin(nodes.times), 0.0)[:, None]
    return nodes, at_nodes, nodes.to_rows(at_nodes), nodes.to_nodes(weights)


@given(seed=st.integers(0, 10**6), count=st.integers(1, ROWS), segment_length=st.floats(0.01, 1.0))
def test_rows_follow_from_the_nodes_whatever_their_spacing(seed, count, segment_length):
    rng = np.random.default_rng(seed)
    gaps = rng.choice([0, 0.001, 0.02, 3.0], ROWS, p=[0.2, 0.4, 0.37, 0.03])
    times = np.cumsum(gaps)[np.minimum(np.arange(ROWS), count - 1)]
    weights = rng.normal(size=(ROWS, 1))
    nodes, at_nodes, at_rows, shares = spread(times, count, segment_length, weights)

    np.testing.assert_allclose(at_rows[:, 0], np.sin(times), atol=1e-13)
    np.testing.assert_allclose(np.vdot(shares, at_nodes), np.vdot(weights, at_rows), atol=1e-12)
    visited = np.asarray(nodes.times)[: int(nodes.total)]
    assert (np.diff(visited) >= 0).all() and visited[-1] == times[-1] and len(visited) <= count


def test_dense_rows_cost_no_more_nodes_than_a_segment_has():
    nodes = spread(np.linspace(0, 0.5, ROWS), ROWS, 1.0, np.zeros((ROWS, 1)))[0]
    assert nodes.total == SEGMENT_NODES
