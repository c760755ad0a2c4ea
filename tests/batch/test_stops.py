import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dajax.batch.stops import NODES, by_cells

ROWS = 120


@jax.jit
def spread(times, count, reach, weights):
    stops = by_cells(times, count, jnp.zeros(()), reach)
    at_stops = jnp.where(jnp.arange(ROWS) < stops.total, jnp.sin(stops.times), 0.0)[:, None]
    return stops, at_stops, stops.to_rows(at_stops), stops.to_stops(weights)


@given(seed=st.integers(0, 10**6), count=st.integers(1, ROWS), reach=st.floats(0.01, 1.0))
def test_rows_follow_from_the_stops_whatever_their_spacing(seed, count, reach):
    rng = np.random.default_rng(seed)
    gaps = rng.choice([0, 0.001, 0.02, 3.0], ROWS, p=[0.2, 0.4, 0.37, 0.03])
    times = np.cumsum(gaps)[np.minimum(np.arange(ROWS), count - 1)]
    weights = rng.normal(size=(ROWS, 1))
    stops, at_stops, at_rows, shares = spread(times, count, reach, weights)

    np.testing.assert_allclose(at_rows[:, 0], np.sin(times), atol=1e-13)
    np.testing.assert_allclose(np.vdot(shares, at_stops), np.vdot(weights, at_rows), atol=1e-12)
    visited = np.asarray(stops.times)[: int(stops.total)]
    assert (np.diff(visited) >= 0).all() and visited[-1] == times[-1] and len(visited) <= count


def test_crowded_rows_cost_no_more_stops_than_a_cell_has():
    stops = spread(np.linspace(0, 0.5, ROWS), ROWS, 1.0, np.zeros((ROWS, 1)))[0]
    assert stops.total == NODES
