"""Integrating a series with diffrax, differentiably in both modes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.hints import computed_once
from dajax._base.interpreter import run_plain
from dajax._base.lanes import in_lanes, lanes_for
from dajax._base.tracing import stage
from dajax.dynamics.control import Controller, EqualSteps, Tolerance
from dajax.dynamics.extrapolation import Extrapolation, Field
from dajax.taylor.series import Series, total

Time = Float[Array, ""]
Outcome = tuple[Series, Int[Array, ""]]
# A field with what it closed over made explicit: (constants, t, y) -> dy/dt.
OpenField = Callable[[Sequence[Array], Array, Series], Series]


class Integrator(eqx.Module):
    """How to integrate: `ODE`'s settings, and what is known of the field.

    Attributes:
        positions: As in `Structure`.
        first_step: The share of the interval to try first.
    """

    tolerance: Tolerance
    solver: diffrax.AbstractSolver | None
    steps: int | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    positions: int = eqx.field(static=True)
    first_step: Float[ArrayLike, ""]

    def __call__(self, field: Field, y0: Series, t0: Time, t1: Time) -> Outcome:
        """The series at `t1`, NaN if the status is not OK. `y0` comes from `with_probes`."""
        t0, t1 = jnp.asarray(t0, float), jnp.asarray(t1, float)
        jaxpr, consts, structure = stage(field, t0, y0)

        def opened(consts: Sequence[Array], t: Array, y: Series) -> Series:
            return jax.tree.unflatten(structure, run_plain(jaxpr, consts, [t, *jax.tree.leaves(y)]))

        arrays, static = eqx.partition(self, eqx.is_array)
        return _solve(static, opened, arrays, list(consts), y0, t0, t1)


class _Clock(diffrax.ODETerm):
    """An ODE whose time, as diffrax sees it, runs from 0 to 1 whichever way the true time does."""

    span: Time

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return self.span * (t1 - t0)


class _FinalState(diffrax.ForwardMode):
    """Hands out the last state itself; saving it is a scatter, which is slow in a batch."""

    def loop(self, **kwargs: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        state, stats = super().loop(**kwargs)
        return state, {**stats, "y1": state.y}


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(
    static: Any, field: OpenField, arrays: Any, consts: list[Array], y0: Series, t0: Time, t1: Time
) -> Outcome:
    def solve(arrays: Any, consts: list[Array], y0: Series, t0: Time, t1: Time) -> Outcome:
        settings: Integrator = eqx.combine(arrays, static)
        fixed = settings.steps
        adaptive = Controller(settings.tolerance, settings.first_step)
        controller = EqualSteps(fixed) if fixed else adaptive
        default = Extrapolation(settings.positions, None if fixed else settings.tolerance)
        span = t1 - t0
        solution = diffrax.diffeqsolve(
            _Clock(lambda s, y, _: field(consts, t0 + s * span, y), span),
            settings.solver or default,
            t0=0.0,
            t1=1.0,
            dt0=None,
            y0=y0,
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=controller,
            adjoint=_FinalState(),
            max_steps=fixed or settings.max_steps,
            throw=False,
        )
        y1 = solution.stats["y1"]
        gave_up = solution.result != diffrax.RESULTS.successful
        stayed_finite = jnp.asarray(solution.controller_state)
        status = first_failure(
            status_if(gave_up & stayed_finite, Status.INTEGRATION_FAILED),
            status_if(gave_up | ~jnp.isfinite(y1.value).all(), Status.NOT_FINITE),
        )
        sound = computed_once(jnp.where(status == 0, 1.0, jnp.nan))
        y1 = jax.tree.map(lambda y: y * sound, y1)
        return jax.tree.map(
            functools.partial(jnp.where, span == 0), (y0, jnp.int32(0)), (y1, status)
        )

    lanes = lanes_for(sum(leaf.size for leaf in jax.tree.leaves(y0)))
    return in_lanes(solve, lanes)(arrays, consts, y0, t0, t1)


def _solve_jvp(static: Any, field: OpenField, primals: Any, tangents: Any) -> tuple[Outcome, Any]:
    """Integrate the variational equations beside the series, then apply them to the tangents.

    That last step is linear, so it transposes, and the solver's loop is never differentiated: both
    modes work to any depth, no step is stored, and the derivatives have error control too. The
    price is one more column for every number that is differentiated.
    """
    arrays, consts, y0, t0, t1 = primals
    _, d_consts, d_y0, d_t0, d_t1 = tangents
    d_y0 = [None if isinstance(part, SymbolicZero) else part for part in (d_y0.value, *d_y0.terms)]
    moving = [
        i
        for i, (const, tangent) in enumerate(zip(consts, d_consts, strict=True))
        if not isinstance(tangent, SymbolicZero) and jnp.issubdtype(const.dtype, jnp.floating)
    ]
    if not isinstance(d_t0, SymbolicZero):  # a later start is an earlier state
        rate = field(consts, t0, y0)
        d_y0 = [total([d, -r * d_t0]) for d, r in zip(d_y0, (rate.value, *rate.terms), strict=True)]
    shape, states = y0.value.shape, y0.value.size * any(part is not None for part in d_y0)
    sizes = [states, *(consts[i].size for i in moving)]
    count = sum(sizes)
    seeds = jnp.split(jnp.eye(count), [sum(sizes[: i + 1]) for i in range(len(moving))], axis=1)

    # The columns go on the second axis, leaving the state's own first for `Structure`.
    def join(y: Series, columns: Series) -> Series:
        return jax.tree.map(lambda y, more: jnp.concatenate([y[:, None], more], 1), y, columns)

    def part(y: Series, index: Any) -> Series:
        return jax.tree.map(lambda x: x[:, index], y)

    def extended(consts: Sequence[Array], t: Array, both: Series) -> Series:
        def of_moving(values: list[Array], y: Series) -> Series:
            replaced = dict(zip(moving, values, strict=True))
            return field([replaced.get(i, const) for i, const in enumerate(consts)], t, y)

        at = ([consts[i] for i in moving], part(both, 0))
        unit = [
            seed.reshape(count, *value.shape).astype(value.dtype)
            for seed, value in zip(seeds[1:], at[0], strict=True)
        ]
        jvp = jax.vmap(lambda *change: jax.jvp(of_moving, at, change), (0, 1), (None, 1))
        return join(*jvp(unit, part(both, slice(1, None))))

    if count:
        start = jax.tree.map(lambda x: jnp.zeros((len(x), count, *x.shape[1:])), y0)
        if states:
            start = Series(jnp.moveaxis(seeds[0].reshape(count, *shape), 0, 1), start.terms)
        both, status = _solve(static, extended, arrays, consts, join(y0, start), t0, t1)
        y1 = part(both, 0)
        flat = [None if d is None else d.reshape(states, -1) for d in d_y0]
        driven = [d_consts[i].reshape(-1, 1) for i in moving]
        d_y1 = _apply(part(both, slice(1, None)), states, flat, driven)
    else:
        y1, status = _solve(static, field, *primals)
        d_y1 = jax.tree.map(jnp.zeros_like, y1)
    if not isinstance(d_t1, SymbolicZero):
        d_y1 = jax.tree.map(lambda d, rate: d + rate * d_t1, d_y1, field(consts, t1, y1))
    return (y1, status), (d_y1, jnp.zeros((), jax.dtypes.float0))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _apply(columns: Series, states: int, d_y0: list[Any], d_consts: list[Array]) -> Series:
    """The product of two series: the flow's Jacobian along each direction, and the tangent."""
    jacobian = [jnp.moveaxis(x, 1, -2) for x in (columns.value[..., None], *columns.terms)]

    def product(matrix: Array, vector: Array | None) -> Array | None:
        if vector is None:
            return None
        return jnp.sum(matrix * vector.reshape(*[1] * (matrix.ndim - 2), *vector.shape), axis=-2)

    driven = jnp.concatenate(d_consts) if d_consts else None
    result = []
    for k, matrix in enumerate(jacobian):
        parts = [product(jacobian[k - j][..., :states, :], d_y0[j]) for j in range(k + 1)]
        change = total([*parts, product(matrix[..., states:, :], driven)])
        shape = (*matrix.shape[:-2], matrix.shape[-1])
        result.append(jnp.zeros(shape) if change is None else jnp.broadcast_to(change, shape))
    return Series(result[0][..., 0], tuple(result[1:]))
