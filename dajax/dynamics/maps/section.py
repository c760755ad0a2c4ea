"""`flow_to`: the Taylor map of the state and the time at a surface, as in a Poincaré map."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dajax._base.errors import InputError, first_failure, raise_on_failure
from dajax._base.inputs.checks import as_args, as_count, as_floats, as_scalar, epoch_of
from dajax._base.programs.compiling import compiled
from dajax._base.results.labels import with_fields
from dajax._base.types import Args, Numbers, Time, TimeLike
from dajax.dynamics.clock import clock_status, on_clock
from dajax.dynamics.event import Event, event_at_fault
from dajax.dynamics.hybrid.flow import advance
from dajax.dynamics.hybrid.systems import hybrid
from dajax.dynamics.maps.flow import MapVariables, require_ode
from dajax.dynamics.ode import ODE
from dajax.taylor.basis import require_memory
from dajax.taylor.map import TaylorMap
from dajax.taylor.scaling import as_scale, natural_scale, verified
from dajax.taylor.series import Series


def flow_to(
    ode: ODE,
    event: Event,
    x0: Numbers,
    t0: TimeLike,
    t_max: TimeLike,
    order: int = 3,
    args: Args = None,
    *,
    scale: Numbers | None = None,
    throw: bool = True,
) -> TaylorMap:
    """The state and the time at the first crossing of a surface, as a polynomial in the start.

    It serves for Poincaré sections, impacts and closest approaches. A start on the surface is no
    crossing. The map is of the state before any `jump` of the event; the ODE's own events happen
    on the way.

    Args:
        ode: The dynamics. Their noise plays no part.
        event: The surface, and the direction in which to cross it.
        x0: The initial state, `[n]`, or a batch of them, `[batch, n]`.
        t0: The initial time. If it is a date, times are the seconds from it.
        t_max: Fail with `Status.NO_CROSSING` at this time, which may be before `t0`.
        order: The highest degree.
        args: Passed to the field and to the condition.
        scale: The variables' typical sizes, which affect only the speed and the step control.
        throw: Whether to raise if there is no crossing, or to return NaN and a status.

    Returns:
        A map with n + 1 outputs: the state, and then the time.

    Example:
        ```python
        fall = dj.ODE(lambda t, x, args: jnp.array([x[1], -2.0]))
        m = dj.flow_to(fall, dj.Event(lambda t, x, args: x[0]), [4.0, 0.0], 0.0, 9.0, order=1)
        assert abs(m.constant[2] - 2) < 1e-12 and abs(m.tensor(1)[2, 0] - 0.25) < 1e-12
        ```
    """
    if not isinstance(event, Event):
        raise InputError(f"`event` must be `Event(condition)`, not {type(event).__name__}.")
    x0 = jnp.atleast_1d(as_floats(x0, "x0"))
    epoch = epoch_of(t0, "t0")
    if x0.size == 0:
        raise InputError(f"`x0` must have shape [n] or [batch, n], but has shape {x0.shape}.")
    args = as_args(args)
    ode = on_clock(require_ode(ode), epoch)
    event = on_clock(event, epoch)
    t0 = as_scalar(t0, "t0", epoch)
    t_max = as_scalar(t_max, "t_max", epoch)
    order = as_count(order, "order", 0)
    lengths = as_scale(scale, x0.shape[-1])
    # `verified` interpolates the maps from series along many directions. If rounding leaves one in
    # doubt, it calls this again with `exact`, for a coefficient of each monomial.
    result = verified(
        lambda exact: _flow_to(ode, event, x0, t0, t_max, order, args, lengths, exact)
    )
    cause = event_at_fault((*ode.events, event), result.status_detail)
    raise_on_failure(result.status_detail, "The flow to the event", throw, cause)
    return result


@compiled("the flow")
def _flow_to(
    ode: ODE,
    event: Event,
    x0: Array,
    t0: Time,
    t_max: Time,
    order: int,
    args: PyTree,
    scale: Array | None,
    exact: bool,
) -> tuple[TaylorMap, Array | None]:
    """Compute the maps from validated arguments, and say which are in doubt."""
    size = x0.shape[-1]
    if order:
        require_memory(size, order, size + 1, maps=x0.size // size)
    # The event may read a signal too, so it is checked along with the ODE's own functions.
    with_event = with_fields(ode, events=(*ode.events, event))
    clock_failure = clock_status(with_event, jnp.zeros(size), jnp.append(t0, t_max), args)

    def to_section(x: Series) -> tuple[Series, Array]:
        """Integrate a series to the event, and return that of the state and the time there."""

        def rate(t: Time, x: Array) -> Array:
            return ode.rate(t, x, args, t_max - t0)

        return advance(hybrid(ode, rate, x.value, size, args, terminal=event), x, size, t0, t_max)

    def one(x0: Array) -> tuple[TaylorMap, Array | None]:
        variables = MapVariables.of(
            x0, order, scale, exact, lambda: natural_scale(lambda x: to_section(x)[0], x0, 2)
        )
        end, status = to_section(variables.seed())
        return variables.map(ode, end, first_failure(clock_failure, status))

    for _ in x0.shape[:-1]:
        one = jax.vmap(one)
    return one(x0)
