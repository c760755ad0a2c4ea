"""The adjoint equation over one interval, and the second variation that gives the Hessian.

With x' = f(t, x, p), the costates of the states and of the parameters obey

    lambda' = -(df/dx)^T lambda,    mu' = -(df/dp)^T lambda.

A diffrax adjoint integrates them backwards, as the reverse-mode derivative of the flow. The
Hessian comes from the variational equations of x and lambda together, the canonical system.
"""

import inspect
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.errors import InputError
from dajax._base.types import Time
from dajax.batch.trajectory import advance_dynamic_states
from dajax.dynamics import ODE
from dajax.dynamics.parameters import Parameters
from dajax.dynamics.solvers.roots import with_held_zeros
from dajax.dynamics.solvers.rounding import rounding_error
from dajax.model import Model
from dajax.taylor.series import Series

Vector = Float[Array, " s"]
Constants = Float[Array, " p"]

# Without its own `jit`, so that the field can close over the model. Were the model an argument,
# `BacksolveAdjoint` would integrate a costate for every number in it.
_diffeqsolve = inspect.unwrap(diffrax.diffeqsolve)

CHECKPOINTED = diffrax.RecursiveCheckpointAdjoint(16)
_VARIATION_RTOL = 1e-7
_ARRIVAL_RTOL = 1e-3


class _Controller(diffrax.PIDController):
    """Tries the whole interval first, which saves the evaluations that choose a first step."""

    def init(self, terms, t0, t1, y0, dt0, args, func, error_order):  # noqa: ANN001, ANN202
        return super().init(terms, t0, t1, y0, t1 - t0, args, func, error_order)


class _OneStep(diffrax.ConstantStepSize):
    """Given `dt0`, diffrax would check its sign with a host callback."""

    def init(self, terms, t0, t1, y0, dt0, args, func, error_order):  # noqa: ANN001, ANN202
        return super().init(terms, t0, t1, y0, t1 - t0, args, func, error_order)


class _Replay(diffrax.Euler):
    """Steps straight to an end that is known, for an adjoint that needs no more of the path."""

    end: Vector

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump):  # noqa: ANN001, ANN202
        return self.end, None, {"y0": y0, "y1": self.end}, None, diffrax.RESULTS.successful


def _smooth_flow(model: Model) -> ODE | None:
    """The ODE, unless the dynamics are a map: a `Transition`, or an ODE in fixed steps."""
    ode = model.dynamics
    return ode if isinstance(ode, ODE) and ode.steps is None else None


def _is_stiff(ode: ODE) -> bool:
    return isinstance(ode.solver, diffrax.AbstractImplicitSolver)


def _map(model: Model, t0: Time, t1: Time) -> Callable[[Vector, Constants], Vector]:
    return lambda x, p: model.dynamics.move(jnp.concatenate([x, p]), t0, t1, model.args)[0][
        : len(x)
    ]


def _rate(model: Model, t: Time, x: Vector, parameters: Constants) -> Vector:
    assert isinstance(model.dynamics, ODE)
    ode = model.dynamics
    rate = with_held_zeros(lambda state: ode.rate(t, state, model.args), checked=False)
    return rate(jnp.concatenate([x, parameters]))[: len(x)]


def _transposed(function: Callable[..., Array], weights: Array, *at: Array) -> tuple[Any, ...]:
    """A function's value, and the gradients of its product with `weights`."""
    try:
        value, transpose = jax.vjp(function, *at)
        return value, *transpose(weights)
    except ValueError as error:
        if "everse-mode" not in str(error):
            raise
        raise InputError(
            "`Variational` needs reverse-mode derivatives of the dynamics, which a `while_loop` "
            "does not have. Use `GaussNewton()`, or a loop of fixed length."
        ) from error


def integrates_state_backwards(model: Model, adjoint: diffrax.AbstractAdjoint | None) -> bool:
    """Whether the adjoint does so, which is unstable where the flow contracts fast."""
    ode = _smooth_flow(model)
    if ode is None:
        return False
    return not _is_stiff(ode) if adjoint is None else isinstance(adjoint, diffrax.BacksolveAdjoint)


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
    ode = _smooth_flow(model)
    x = states[0]
    if ode is None:
        return _transposed(_map(model, t0, t1), costate, x, parameters)[1:]
    if adjoint is None:
        adjoint = CHECKPOINTED if _is_stiff(ode) else diffrax.BacksolveAdjoint()
    # Diffrax takes one `atol`, so it is given each number in units of that number's own size.
    units = jnp.ones_like(x)
    parameter_units = jnp.ones_like(parameters)
    if ode.tolerance.own_scale:
        noise = rounding_error(lambda t, x: _rate(model, t, x, parameters), t0, x)
        sizes = jnp.maximum(jnp.abs(x), jnp.abs(states[1]))
        units = _or_one(sizes + jnp.abs(t1 - t0) * noise / ode.tolerance.atol)
        parameter_units = _or_one(jnp.abs(parameters))
    settings: dict[str, Any] = {
        "solver": ode.solver or diffrax.Dopri8(),
        "stepsize_controller": _Controller(jnp.maximum(ode.rtol, 1e-14), ode.tolerance.atol),
        "max_steps": ode.max_steps,
    }
    if isinstance(adjoint, diffrax.BacksolveAdjoint):
        adjoint = diffrax.BacksolveAdjoint(**settings | adjoint.kwargs)
        replay = _Replay(states[1] / units)
        settings = {"solver": replay, "stepsize_controller": _OneStep(), "max_steps": 1}

    def rate(fraction: Any, x: Vector, parameters: Constants) -> Vector:
        t = t0 + fraction * (t1 - t0)
        return (t1 - t0) * _rate(model, t, units * x, parameter_units * parameters) / units

    def flow(x: Vector, parameters: Constants) -> Vector:
        solution = _diffeqsolve(
            diffrax.ODETerm(rate),
            t0=0.0,
            t1=1.0,
            dt0=None,
            y0=x,
            args=parameters,
            adjoint=adjoint,
            throw=False,
            **settings,
        )
        return solution.ys[0] * jnp.where(solution.result == diffrax.RESULTS.successful, 1, jnp.nan)

    # The costate's size is arbitrary, and `atol` is not.
    size = _size(units * costate)
    weights = units * costate / size
    _, before, increment = _transposed(flow, weights, x / units, parameters / parameter_units)
    return size * before / units, size * increment / parameter_units


def _or_one(sizes: Array) -> Array:
    return jnp.where(sizes > 1e-100, sizes, 1.0)


def variational_step(
    model: Model,
    state: Series,
    costates: tuple[Vector, Vector],
    t0: Time,
    t1: Time,
    irregular: Bool[Array, ""],
) -> tuple[Float[Array, "s k"], Float[Array, "k k"]]:
    """Carry k variations of the state over an interval, and find its share of the Hessian.

    Args:
        model: The dynamics.
        state: The whole state at `t0`, with the variations as its first-order term.
        costates: The costate at `t0` and at `t1`.
        irregular: As in `ODE.integrator`.

    Returns:
        The variations at `t1`, and the second derivatives of the state there weighted by the
        costate. Those are NaN if they cannot be found.
    """
    (start, end) = costates
    variations = state.terms[0]
    dynamic = len(start)
    size = len(variations)
    x, parameters = jnp.split(state.value, [dynamic])
    ode = _smooth_flow(model)
    if ode is None or _is_stiff(ode):

        def along(change: Array) -> tuple[Array, ...]:
            def both(x: Vector, parameters: Constants) -> tuple[Array, ...]:
                return _transposed(_map(model, t0, t1), end, x, parameters)

            return jax.jvp(both, (x, parameters), tuple(jnp.split(change, [dynamic])))[1]

        moved, *changes = jax.vmap(along, 1, 1)(variations)
        return moved, variations.T @ jnp.concatenate(changes)

    # The canonical system, shot forwards. The Hessian is minus the product of the variations of
    # the state and of the costate at the end, as in the paper's eq. 22.
    structure = ode.on_series(state.value, model.args)[1]
    positions = structure.positions
    uncut = ode.integrator(structure, irregular).first_step == 1
    form = _SecondOrder if 0 < 2 * positions <= dynamic else _FirstOrder
    system = form(model, dynamic, size, positions)
    loose = eqx.tree_at(
        lambda ode: (ode.field, ode.rtol, ode.parameters),
        ode,
        (lambda *at: system.rate(*at), jnp.maximum(ode.rtol, _VARIATION_RTOL), Parameters()),
    )
    scale = _size(start)
    costate = Series(jnp.pad(start / scale, (0, size - dynamic)), (jnp.zeros_like(variations),))
    y = jax.tree.map(system.pack, state, costate)
    y, status = advance_dynamic_states(
        loose, y, system.moving, t0, t1, None, uncut, system.positions
    )
    moved, changes = system.unpack(y.terms[0], variations)
    # Where the state contracts fast the costate grows as fast, and so do its errors.
    # Each entry's error is weighed by the variations of its state, so that the units cancel.
    spread = jnp.abs(jnp.hstack([variations[:dynamic], moved[:dynamic]])).max(axis=1)
    miss = jnp.abs(scale * system.unpack(y.value, state.value)[1][:dynamic] - end) @ spread
    size = jnp.maximum(jnp.abs(start), jnp.abs(end)) @ spread
    arrived = (status == 0) & (miss <= _ARRIVAL_RTOL * size)
    return lax.cond(
        arrived,
        lambda: (moved[:dynamic], -scale * moved.T @ changes),
        lambda: _by_second_order_series(model, state, end, t0, t1),
    )


def _by_second_order_series(
    model: Model, state: Series, costate: Vector, t0: Time, t1: Time
) -> tuple[Float[Array, "s k"], Float[Array, "k k"]]:
    """The results of `variational_step`, at k times the cost, but as stably as the state itself.

    With q(v) the second-order term along v, the Hessian is q(v + w) - q(v) - q(w).
    """
    variations = state.terms[0]

    def along_sums(variation: Array) -> tuple[Array, Array]:
        sums = Series(state.value, (variations + variation[:, None], None)).dense()
        end, _ = advance_dynamic_states(
            model.dynamics, sums, len(costate), t0, t1, model.args, irregular=False
        )
        return end.terms[0], costate @ end.terms[1]

    slopes, curvatures = lax.map(along_sums, variations.T)
    # On the diagonal each variation is added to itself.
    single = jnp.diagonal(curvatures) / 4
    moved = jnp.diagonal(slopes, axis1=0, axis2=2) / 2
    return moved, curvatures - single[:, None] - single[None, :]


class _FirstOrder:
    """The canonical system as one ODE: the dynamic states, the whole costate, then the parameters.

    `pack` joins the whole state and costate. `unpack` parts the entries that move, and takes the
    rest of the state from `before`.
    """

    def __init__(self, model: Model, dynamic: int, size: int, positions: int) -> None:
        self.model = model
        self.dynamic = dynamic
        self.moving = dynamic + size
        self.positions = 0

    def pack(self, state: Array, costate: Array) -> Array:
        return jnp.concatenate([state[: self.dynamic], costate, state[self.dynamic :]])

    def unpack(self, y: Array, before: Array) -> tuple[Array, Array]:
        return jnp.concatenate([y[: self.dynamic], before[self.dynamic :]]), y[self.dynamic :]

    def rate(self, t: Time, y: Array, _: Any) -> Array:
        x, costate, _, parameters = jnp.split(y, [self.dynamic, 2 * self.dynamic, self.moving])
        rate, *gradients = _transposed(
            lambda *at: _rate(self.model, t, *at), costate, x, parameters
        )
        return jnp.concatenate([rate, -gradients[0], -gradients[1], jnp.zeros_like(parameters)])


class _SecondOrder:
    """The same for r'' = a(t, r, c) with constants c, in a form that takes half the evaluations.

    With q the costate of the velocity, that of the position is -q', and that of c is -nu', where
    q'' and nu'' are the gradients of `q @ a` in r and c. The order is r, q, nu, their rates, and c.
    """

    def __init__(self, model: Model, dynamic: int, size: int, positions: int) -> None:
        self.model = model
        self.dynamic = dynamic
        self.axes = positions
        self.moving = 2 * size
        self.positions = size

    def pack(self, state: Array, costate: Array) -> Array:
        (r, v, c), (of_r, q, of_c) = (
            jnp.split(x, [self.axes, 2 * self.axes]) for x in (state, costate)
        )
        return jnp.concatenate([r, q, jnp.zeros_like(c), v, -of_r, -of_c, c])

    def unpack(self, y: Array, before: Array) -> tuple[Array, Array]:
        (r, q, _), (v, dq, dnu) = (
            jnp.split(x, [self.axes, 2 * self.axes]) for x in jnp.split(y, 2)
        )
        return jnp.concatenate([r, v, before[2 * self.axes :]]), jnp.concatenate([-dq, q, -dnu])

    def rate(self, t: Time, y: Array, _: Any) -> Array:
        m = self.axes
        rates = y[self.positions : self.moving]
        c = y[self.moving :]

        def acceleration(r: Array, c: Array) -> Array:
            x, parameters = jnp.split(jnp.concatenate([r, jnp.zeros(m), c]), [self.dynamic])
            return _rate(self.model, t, x, parameters)[m : 2 * m]

        second = _transposed(acceleration, y[m : 2 * m], y[:m], c)
        return jnp.concatenate([rates, *second, jnp.zeros_like(c)])


def _size(costate: Vector) -> Float[Array, ""]:
    return jnp.maximum(jnp.abs(costate).max(), 1e-300)
