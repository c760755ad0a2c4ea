"""Carrying a state and its covariance to many times with one compiled program."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from dajax._base.errors import NumericalError, Status, first_failure
from dajax.dynamics import ODE, flow

_TIMES_A_CALL = 32


def carry(
    ode: ODE,
    args: PyTree,
    mean: Float[np.ndarray, " n"],
    cov: Float[np.ndarray, "n n"],
    t0: float,
    times: Float[np.ndarray, " rows"],
) -> tuple[Float[np.ndarray, "rows n"], Float[np.ndarray, "rows n n"]]:
    """The linearised means and covariances, process noise included, at times in any order."""
    distinct, index = np.unique(times, return_inverse=True)
    means, covs = np.tile(mean, (len(distinct), 1)), np.tile(cov, (len(distinct), 1, 1))
    for outwards in (np.flatnonzero(distinct > t0), np.flatnonzero(distinct < t0)[::-1]):
        state = (np.asarray(t0, float), mean, cov)
        for start in range(0, len(outwards), _TIMES_A_CALL):
            rows = outwards[start : start + _TIMES_A_CALL]
            padded = np.pad(distinct[rows], (0, _TIMES_A_CALL - len(rows)), mode="edge")
            new_means, new_covs, status = jax.device_get(
                _hops(ode, args, state, jax.device_put(padded))
            )
            if status.any():
                failure, time = Status(status[status != 0][0]), padded[status != 0][0]
                raise NumericalError(
                    f"The orbit could not be carried to t = {time:g} s: {failure.advice}.", failure
                )
            means[rows], covs[rows] = new_means[: len(rows)], new_covs[: len(rows)]
            state = (np.asarray(padded[-1]), new_means[-1], new_covs[-1])
    return means[index], covs[index]


@eqx.filter_jit
def _hops(ode: ODE, args: PyTree, state: Any, times: Array) -> tuple[Array, Array, Array]:
    def hop(state: Any, t1: Array) -> Any:
        t0, mean, cov = state
        moved = flow(ode, mean, t0, t1, 1, args)
        transition, status = moved.tensor(1), moved.status
        cov = transition @ cov @ transition.T
        # Noise is integrated forwards in time; going back, it is then carried back too.
        earlier = jnp.where(t1 > t0, mean, moved.constant)
        noise = ode.diffusion_factor(earlier, jnp.minimum(t0, t1), jnp.maximum(t0, t1), args)
        if noise is not None:
            _, factor, outcome = noise
            factor = jnp.where(t1 > t0, factor, transition @ factor)
            cov, status = cov + factor @ factor.T, first_failure(status, outcome)
        cov = (cov + cov.T) / 2
        return (t1, moved.constant, cov), (moved.constant, cov, status)

    return jax.lax.scan(hop, state, times)[1]
