"""The test of whether a problem's posterior is sure to stay Gaussian, from the model's code."""

import jax.numpy as jnp
from jaxtyping import Array

from dajax._jaxpr.affine import degree_of
from dajax.distributions import Distribution, Gaussian, Mixture
from dajax.dynamics.noise.expansion import joined_with_noise
from dajax.model import Model, Observations
from dajax.model.model import measurement_of
from dajax.taylor.series import Series


def stays_gaussian(model: Model, prior: Distribution, row: Observations) -> bool:
    """Whether the model is linear and its noises are Gaussian. `row` is any row of the data."""
    sensor = model.sensor
    is_plain = (
        isinstance(sensor.noise, Gaussian)
        and not any(isinstance(x, Mixture) for x in (prior, model.dynamics.noise))
        and model.space is None
        and sensor.space is None
        and not model.has_bounds
        and not model.dynamics.declared_events
    )
    if not is_plain:
        return False
    size = len(prior.mean)
    measurement = measurement_of(model, row)
    both = jnp.append(prior.mean, sensor.noise.mean)
    if degree_of(lambda both: measurement.reading(both[:size], both[size:]), both) > 1:
        return False
    return _has_linear_dynamics(model, prior, row.times)


def _has_linear_dynamics(model: Model, prior: Distribution, t: Array) -> bool:
    dynamics = model.dynamics
    if not dynamics.is_integrated:

        def step(start: Array) -> Array:
            return dynamics.advance_with_noise(Series(start), size, t, t + 1, model.args)[0].value

        def diffusion(x: Array) -> object:
            return dynamics.diffusion_factor(x, t, t + 1, model.args)

        size = len(prior.mean)
        start, _ = joined_with_noise(dynamics, prior.mean, prior.chol)
        return degree_of(step, start) < 2 and degree_of(diffusion, prior.mean) == 0
    if dynamics.ode is not dynamics or dynamics.takes_noise:
        return False

    # An ODE's functions are its field, and then any diffusion.
    def functions(x: Array) -> list[Array]:
        return dynamics.call_functions(t, x, model.args)

    is_linear = degree_of(lambda x: functions(x)[0], prior.mean) < 2
    return is_linear and degree_of(lambda x: functions(x)[1:], prior.mean) == 0
