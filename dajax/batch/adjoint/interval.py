"""The adjoint equation over one interval.

With x' = f(t, x, p), the costates of the states and of the parameters obey

    lambda' = -(df/dx)^T lambda,    mu' = -(df/dp)^T lambda.

Their solution is the reverse-mode derivative of the flow over the interval. By default that is the
flow's own derivative. A diffrax adjoint is used only if the user passes one.
"""

import inspect
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dajax._base.errors import DajaxError, InputError
from dajax._base.types import Time
from dajax.dynamics import ODE
from dajax.dynamics.solvers.roots import with_held_zeros
from dajax.dynamics.solvers.rounding import rounding_error
from dajax.model import Model

Vector = Float[Array, " s"]
Constants = Float[Array, " p"]

# This is `diffeqsolve` without its own `jit`, so that the field can close over the model. If the
# model were an argument, `BacksolveAdjoint` would integrate a costate for every number in it.
_diffeqsolve = inspect.unwrap(diffrax.diffeqsolve)


class _WholeIntervalFirst(diffrax.PIDController):
    """A controller whose first step is the whole interval, which saves choosing a step."""

    def init(self, terms, t0, t1, y0, dt0, args, func, error_order):  # noqa: ANN001, ANN202
        return super().init(terms, t0, t1, y0, t1 - t0, args, func, error_order)


def adaptive_ode(model: Model) -> ODE | None:
    """The model's ODE, or None if its dynamics are a map: a `Transition`, or fixed steps."""
    ode = model.dynamics.ode
    return ode if ode is not None and ode.steps is None else None


def interval_map(model: Model, t0: Time, t1: Time) -> Callable[[Vector, Constants], Vector]:
    """The dynamic states at `t1`, as a function of those at `t0` and of the parameters."""

    def move(x: Vector, parameters: Constants) -> Vector:
        moved, _ = model.dynamics.move(jnp.concatenate([x, parameters]), t0, t1, model.args)
        return moved[: len(x)]

    return move


def dynamic_rate(model: Model, t: Time, x: Vector, parameters: Constants) -> Vector:
    """The time derivative of the dynamic states."""
    ode: ODE = model.dynamics.ode
    rate = with_held_zeros(lambda state: ode.rate(t, state, model.args), checked=False)
    return rate(jnp.concatenate([x, parameters]))[: len(x)]


def value_and_vjp(function: Callable[..., Array], weights: Array, *at: Array) -> tuple[Any, ...]:
    """A function's value, and the gradient of its product with `weights` in each argument."""
    try:
        value, transpose = jax.vjp(function, *at)
        return value, *transpose(weights)
    except DajaxError:
        raise
    except (ValueError, NotImplementedError) as error:
        # The dynamics have been traced in forward mode already, so only reverse mode can fail here.
        raise InputError(
            "`Variational` needs reverse-mode derivatives of the dynamics, and JAX could not take "
            "them. The usual cause is a `while_loop`. Use `GaussNewton()`, or a loop of fixed "
            "length."
        ) from error


def costate_step(
    model: Model,
    adjoint: diffrax.AbstractAdjoint | None,
    states: tuple[Vector, Vector],
    parameters: Constants,
    costate: Vector,
    t0: Time,
    t1: Time,
) -> tuple[Vector, Constants]:
    """The costate at `t0` from that at `t1`, and mu's increment. `states` are at both times."""
    ode = adaptive_ode(model)
    x = states[0]
    if ode is None or adjoint is None:
        return value_and_vjp(interval_map(model, t0, t1), costate, x, parameters)[1:]
    # Diffrax takes one `atol`, so it is given each number in units of that number's own size.
    units = jnp.ones_like(x)
    parameter_units = jnp.ones_like(parameters)
    if ode.tolerance.own_scale:
        noise = rounding_error(lambda t, x: dynamic_rate(model, t, x, parameters), t0, x)
        sizes = jnp.maximum(jnp.abs(x), jnp.abs(states[1]))
        units = _one_if_zero(sizes + jnp.abs(t1 - t0) * noise / ode.tolerance.atol)
        parameter_units = _one_if_zero(jnp.abs(parameters))

    def rate(fraction: Any, x: Vector, parameters: Constants) -> Vector:
        t = t0 + fraction * (t1 - t0)
        return (t1 - t0) * dynamic_rate(model, t, units * x, parameter_units * parameters) / units

    def flow(x: Vector, parameters: Constants) -> Vector:
        solution = _diffeqsolve(
            diffrax.ODETerm(rate),
            ode.solver or diffrax.Dopri8(),
            t0=0.0,
            t1=1.0,
            dt0=None,
            y0=x,
            args=parameters,
            stepsize_controller=_WholeIntervalFirst(
                jnp.maximum(ode.rtol, 1e-14), ode.tolerance.atol
            ),
            adjoint=adjoint,
            max_steps=ode.max_steps,
            throw=False,
        )
        return solution.ys[0] * jnp.where(solution.result == diffrax.RESULTS.successful, 1, jnp.nan)

    # The costate's size is arbitrary and `atol` is not, so the costate is scaled to one.
    size = largest_entry(units * costate)
    weights = units * costate / size
    _, before, increment = value_and_vjp(flow, weights, x / units, parameters / parameter_units)
    return size * before / units, size * increment / parameter_units


def largest_entry(costate: Vector) -> Float[Array, ""]:
    """The largest magnitude in a costate, kept above zero so that it can be divided by."""
    return jnp.maximum(jnp.abs(costate).max(), 1e-300)


def _one_if_zero(sizes: Array) -> Array:
    return jnp.where(sizes > 1e-100, sizes, 1.0)
