"""Process noise for estimators that go beyond first order: where it depends on the state.

Some dynamics take a sample w of their noise as an argument. All other noise is added to the state
at the interval's end.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from dajax._base.types import Time
from dajax.dynamics.base import Dynamics, ProcessNoise


def joined_with_noise(dynamics: Dynamics, mean: Array, factor: Array) -> tuple[Array, Array]:
    """The mean and the factor of the state followed by w, if the dynamics take it."""
    if not dynamics.takes_noise or dynamics.noise is None:
        return mean, factor
    noise = dynamics.noise
    return jnp.append(mean, noise.mean), jax.scipy.linalg.block_diag(factor, noise.chol)


def added_noise(
    dynamics: Dynamics,
    mean: Float[Array, " n"],
    chol: Float[Array, "n n"],
    order: int,
    t0: Time,
    t1: Time,
    args: PyTree,
) -> ProcessNoise:
    """The noise that is added to the state, to `order` in its spread. It leaves out any `w`."""
    # The average is None unless the diffusion depends on the state. Any other is taken at the mean.
    diffused = dynamics.averaged_diffusion((mean, chol), order, t0, t1, args) if order > 1 else None
    if diffused is None and not dynamics.takes_noise:
        return dynamics.process_noise(mean, t0, t1, args)
    diffused = diffused or dynamics.diffusion_factor(mean, t0, t1, args)
    return dynamics.with_added_noise(diffused, len(mean), t0, t1)
