"""`steady_state`: the state in which an ODE comes to rest.

A root of the field may be unstable, lie in another basin of attraction, or break a conservation
law. So no root is sought. The ODE is integrated over intervals of growing length, and derivatives
are those of that integration, which need no inverse of the Jacobian J.

The state has settled once it has not moved over an interval of length T, and its rate is zero
within the tolerance. But a slow mode moves little in a short interval, and the derivatives may
still be changing when the state is not. So each mode of J must also have decayed, or else be
conserved. With E = exp(J T), the trace of `E - E @ E` is the sum of `z (1 - z)` over its
eigenvalues z. That vanishes if each is zero or one, and it does not depend on the units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.errors import (
    InputError,
    Status,
    first_failure,
    nan_if_failed,
    raise_on_failure,
    status_if,
)
from dajax._base.inputs.checks import as_args, as_floats, as_scalar, known
from dajax._base.programs.compiling import compiled
from dajax._base.results.labels import with_fields
from dajax._base.trees import frozen
from dajax._base.types import Args, Numbers, ScalarLike, Time
from dajax._jaxpr.autodiff.jacobian import WhileLoop, by_jacobian
from dajax._jaxpr.contexts import forward_only
from dajax._jaxpr.cpu.hints import most_of_lanes
from dajax._jaxpr.tracing import opened
from dajax.dynamics.maps.flow import require_ode
from dajax.dynamics.ode import ODE
from dajax.dynamics.solvers.linearisation import product
from dajax.dynamics.solvers.rounding import rounding_error

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]

# The first interval is this many times the shortest time scale at the start.
_FIRST_LENGTH = 100.0
# Each interval is this many times as long as the one before.
_GROWTH = 8.0
_MOST_INTERVALS = 60
# A state at rest may wander by this many times the solver's tolerance, or its own rounding error.
_MARGIN = 10.0
# Rounding moves a conserved quantity, and blurs its mode, in proportion to the time. These are the
# largest shares that are put down to that.
_MOST_DRIFT = 1e-6
_MOST_BLUR = 1e-3
# A negligible state is on its way to zero if an interval takes it under this share of itself.
_SHRINKING = 0.9
_EPS = 2.0**-52

_CAUSES = {
    Status.NOT_CONVERGED: "The state keeps drifting, or rests at a point that is not stable.",
    Status.INTEGRATION_FAILED: (
        "The state had not settled when the integrator ran out of steps. It may oscillate for "
        "ever or blow up. If it is only lightly damped, raise the ODE's `max_steps`."
    ),
    Status.NOT_FINITE: "The state grew without bound, or reached a point where the field is NaN.",
}


def steady_state(
    ode: ODE, x0: Numbers, args: Args = None, *, t: ScalarLike = 0.0, throw: bool = True
) -> Float[Array, " n"]:
    """The state in which an ODE comes to rest, if it starts from `x0`.

    It keeps whatever the ODE conserves, and has derivatives in `x0` and in `args`.

    Args:
        ode: The dynamics. Their noise plays no part.
        x0: The initial state, `[n]`.
        args: Passed to the field.
        t: The time that the field is given throughout, so that any input is held at its value then.
        throw: Whether to raise if the state does not settle. Otherwise, and under a trace, the
            result is then NaN.

    Returns:
        The state, `[n]`.

    Example:
        ```python
        def exchange(t, x, args):
            flux = args["k"] * x[0] - x[1]
            return jnp.array([-flux, flux])

        x = dj.steady_state(dj.ODE(exchange), [4.0, 0.0], {"k": 3.0})
        assert np.allclose(x, [1.0, 3.0])
        ```
    """
    ode = require_ode(ode)
    x0 = jnp.atleast_1d(as_floats(x0, "x0"))
    if x0.ndim != 1 or x0.size == 0:
        raise InputError(f"`x0` must have shape [n], but has shape {x0.shape}.")
    if "dt" in ode.keywords:
        raise InputError("A field that asks for `dt` depends on the rows, and has no steady state.")
    x, status = _steady_state(ode, x0, as_args(args), as_scalar(t, "t"))
    code = known(status)
    cause = "" if code is None else _CAUSES.get(Status(int(code)), "")
    raise_on_failure(status, "The search for a steady state", throw, cause)
    return x


class _Search(NamedTuple):
    """The state after some intervals, the length of the next, and the largest sizes so far."""

    x: Vector
    length: Float[Array, ""]
    peak: Vector
    intervals: Int[Array, ""]
    settled: Bool[Array, ""]
    status: Int[Array, ""]


@compiled("the steady state")
def _steady_state(ode: ODE, x0: Vector, args: PyTree, t: Time) -> tuple[Vector, Int[Array, ""]]:
    """Find the steady state from validated arguments, with a `Status` code."""
    arrays, static = eqx.partition((ode, x0, args, t), eqx.is_array)

    def search(arrays: PyTree, _: bool, loop: WhileLoop) -> tuple[Vector, Int[Array, ""]]:
        ode, x0, args, t = eqx.combine(arrays, static)
        return _search(ode, x0, args, t, loop)

    # Forward mode passes through a `while_loop` as it is.
    if forward_only.value:
        return search(arrays, True, lax.while_loop)
    return by_jacobian(search, arrays)


def _search(
    ode: ODE, x0: Vector, args: PyTree, t: Time, loop: WhileLoop
) -> tuple[Vector, Int[Array, ""]]:
    """Integrate over longer and longer intervals, until the state has settled."""

    def held(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda _, *others, **keywords: function(t, *others, **keywords)

    whole = x0
    autonomous = with_fields(ode.map_functions(held), jump_times=None)
    autonomous, x0, args = autonomous.with_known_parameters(whole, args)
    # The tests of convergence are not differentiated.
    fixed = frozen(ode)
    rate = frozen(opened(lambda x: autonomous.rate(t, x, args), x0))

    def unfinished(now: _Search) -> Bool[Array, ""]:
        return ~now.settled & (now.status == 0) & (now.intervals < _MOST_INTERVALS)

    def advance(now: _Search) -> _Search:
        x, status = autonomous.move(now.x, jnp.zeros(()), now.length, args)
        before, after = lax.stop_gradient((now.x, x))
        settled = _has_settled(fixed, rate, before, after, now.peak, now.length)
        peak = jnp.maximum(now.peak, jnp.abs(after))
        return _Search(x, _GROWTH * now.length, peak, now.intervals + 1, settled, status)

    x = lax.stop_gradient(x0)
    length = _FIRST_LENGTH / _fastest_rate(rate, x)
    end = loop(
        unfinished,
        advance,
        _Search(x0, length, jnp.abs(x), jnp.int32(0), jnp.bool_(False), jnp.int32(0)),
    )
    status = first_failure(end.status, status_if(~end.settled, Status.NOT_CONVERGED))
    return jnp.append(end.x, whole[len(x0) :]) * nan_if_failed(status), status


def _linearised(rate: Callable[[Vector], Vector], x: Vector) -> tuple[Matrix, Float[Array, ""]]:
    """The Jacobian, less any infinite slope of a root, and an estimate of its spectral radius."""
    jacobian = jax.jacfwd(rate)(x)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
    # The terms of the trace of the Jacobian's square do not depend on the units of the states.
    return jacobian, jnp.sqrt(jnp.abs(jacobian * jacobian.T).sum(axis=1).sum())


def _fastest_rate(rate: Callable[[Vector], Vector], x: Vector) -> Float[Array, ""]:
    """One over the shortest time scale at x, or one if the field shows none there."""
    radius = _linearised(rate, x)[1]
    relative = jnp.where(x == 0, 0.0, jnp.abs(rate(x) / x)).max()
    fastest = jnp.where(radius > 0, radius, relative)
    return jnp.where(fastest > 0, fastest, 1.0)


def _has_settled(
    ode: ODE,
    rate: Callable[[Vector], Vector],
    before: Vector,
    after: Vector,
    peak: Vector,
    length: Float[Array, ""],
) -> Bool[Array, ""]:
    """Whether the state and its derivatives have come to rest, in an interval of this length."""
    rtol = _MARGIN * ode.tolerance.rtol
    # A state that tends to zero never stops changing beside its own size, so it is taken as zero.
    vanishing = (jnp.abs(before) <= rtol * peak) & (jnp.abs(after) <= _SHRINKING * jnp.abs(before))
    x = jnp.where(vanishing, 0.0, after)
    jacobian, radius = _linearised(rate, x)
    # Over one time scale, each state takes on the rounding error of its rate.
    time_scale = jnp.where(radius > 0, 1 / radius, 0.0)
    error = rtol * jnp.abs(x) + _MARGIN * (ode.atol + time_scale * rounding_error(rate, x))
    noise = rounding_error(rate, x, errors=error)
    drift = _MARGIN * _EPS * radius * length
    allowed = error + time_scale * noise + jnp.minimum(drift, _MOST_DRIFT) * jnp.abs(x)
    still = vanishing | (jnp.abs(after - before) <= allowed)
    balanced = jnp.abs(rate(x)) <= noise
    at_rest = (still & balanced).all()

    # A state that is exactly zero may stay so although it would grow from any other value, as an
    # absent species does. Only then are its modes left out.
    present = (after != 0)[:, None] & (after != 0)[None, :]
    matrices = length * jnp.stack([jacobian, jnp.where(present, jacobian, 0.0)])
    changes = _exp_minus_one(matrices, jnp.where(at_rest, radius * length, 0.0))
    traces = jnp.trace(changes, axis1=1, axis2=2)
    unfinished = jnp.abs(traces + (changes * changes.mT).sum(axis=2).sum(axis=1))
    # A conserved mode has a rate of zero only as exactly as the state is known.
    decayed = unfinished <= len(x) * (jnp.minimum(drift, _MOST_BLUR) + rtol)
    unstable = ~(jnp.abs(traces[0]) <= 2 * len(x))
    return at_rest & (decayed[0] | (unstable & decayed[1]))


def _exp_minus_one(matrices: Float[Array, "k n n"], radius: Float[Array, ""]) -> Array:
    """`exp(A) - I` for matrices of about this spectral radius, by scaling and squaring.

    A norm would choose the scaling by the units of the states. And a slow mode would be lost to
    rounding if the identity were added.
    """
    halvings = jnp.where(radius > 0, jnp.maximum(jnp.frexp(radius)[1] + 30, 0), 0)

    def square(i: Array, change: Array) -> Array:
        return jnp.where(i < halvings, 2 * change + product(change.mT, change), change)

    return lax.fori_loop(0, most_of_lanes(halvings), square, matrices * 0.5**halvings)
