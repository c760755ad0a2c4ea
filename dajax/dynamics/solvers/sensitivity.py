"""Forward sensitivity analysis: the variational equations, as more columns of the series.

The columns go on the second axis, leaving the state's own first for `Structure`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from dajax._jaxpr.autodiff.tangents import jvp_of_some
from dajax._jaxpr.interpreter import Values
from dajax._jaxpr.tracing import trace
from dajax.dynamics.solvers.roots import has_roots, with_held_zeros
from dajax.taylor import homogeneous
from dajax.taylor.series import Series, total

# A field with what it closed over made explicit: (constants, t, y) -> dy/dt.
OpenField = Callable[[Sequence[Array], Array, Series], Series]

# A finite number whose square overflows.
_LARGE = 1e300


def join(y: Series, columns: Series) -> Series:
    """Put a series and its columns side by side, along a new second axis."""
    return jax.tree.map(lambda y, more: jnp.concatenate([y[:, None], more], 1), y, columns)


def part(y: Series, index: Any, axis: int = 1) -> Series:
    """Select from a joined series: index 0 is the series itself, and the rest are the columns."""
    return jax.tree.map(lambda x: x[(*[slice(None)] * axis, index)], y)


def extend(field: OpenField, consts: Values, seeds: Values) -> tuple[OpenField, Values]:
    """The field of a series joined to columns, and its constants.

    `seeds` has None for a constant that does not change, or else its tangent for each column.
    """
    count = len(consts)
    structure = jax.tree.structure(seeds)

    def extended(consts: Sequence[Array], t: Array, both: Series) -> Series:
        def along(seeds: Values, column: Series) -> tuple[Series, Series]:
            def rate(*operands: Any) -> Series:
                return field(operands[:count], t, Series(operands[count], operands[count + 1 :]))

            point = [*consts[:count], *jax.tree.leaves(part(both, 0))]
            return jvp_of_some(
                with_held_zeros(rate, checked=True), point, [*seeds, *jax.tree.leaves(column)]
            )

        seeds = structure.unflatten(consts[count:])
        return join(*jax.vmap(along, (0, 1), (None, 1))(seeds, part(both, slice(1, None))))

    return extended, [*consts, *jax.tree.leaves(seeds)]


def by_columns(
    solve: Callable[[OpenField, Values, Series], tuple[Series, Any]],
    field: OpenField,
    point: tuple[Values, Array, Series],
    tangents: tuple[Values, Values],
) -> tuple[tuple[Series, Any], Series]:
    """Integrate a column for every number that changes, then apply them to the tangents.

    That last step is linear, so it transposes, and the solver's loop is never differentiated: both
    modes work to any depth, no step is stored, and the derivatives have error control too.
    """
    consts, t0, y0 = point
    d_consts, d_y0 = tangents
    # There is a column for each state, if any of them changes, and then for each changing constant.
    states = y0.value.size * any(d is not None for d in d_y0)
    ends = np.cumsum([states, *(0 if d is None else d.size for d in d_consts)])
    count = int(ends[-1])
    # A column is the effect of a change of one, or of the number's own size if that is larger. The
    # step control can then compare it with the state.
    changed = [y0.value] * bool(states)
    changed += [x for x, d in zip(consts, d_consts, strict=True) if d is not None]
    sizes = jnp.concatenate([jnp.ravel(lax.stop_gradient(x)) for x in changed])
    sizes = jnp.where(jnp.isfinite(sizes), jnp.maximum(jnp.abs(sizes), 1.0), 1.0).astype(float)
    first, *units = jnp.split(jnp.diag(sizes), ends[:-1], axis=1)
    seeds = [
        None if d is None else jnp.asarray(unit.reshape(count, *d.shape), d.dtype)
        for unit, d in zip(units, d_consts, strict=True)
    ]
    start = jax.tree.map(lambda x: jnp.zeros((len(x), count, *x.shape[1:])), y0)
    if states:
        start = Series(jnp.moveaxis(first.reshape(count, *y0.value.shape), 0, 1), start.terms)
    extended, all_consts = extend(field, consts, seeds)
    infinite = None
    if states and has_roots(trace(field, consts, t0, y0)[0]):
        # The column of a state under a root of zero would stop the solver. Whether that state
        # changes is not known yet, so the column is left out here and made infinite below.
        rates = lax.stop_gradient(extended(all_consts, t0, join(y0, start)).value[:, 1:])
        finite = jnp.isfinite(jnp.moveaxis(rates, 1, 0)).reshape(count, -1).all(axis=1)
        infinite = ~finite[:states]
        first = jnp.where(finite[:, None], first, 0.0)
        start = Series(jnp.moveaxis(first.reshape(count, *y0.value.shape), 0, 1), start.terms)
    both, status = solve(extended, all_consts, join(y0, start))
    flat = [None if d is None else d.reshape(states, -1) for d in d_y0]
    driven = [d.reshape(-1, 1) for d in d_consts if d is not None]
    columns = jax.tree.map(
        lambda x: x / lax.broadcast_in_dim(sizes, x.shape, [1]), part(both, slice(1, None))
    )
    change = _apply(columns, states, flat, driven)
    if infinite is not None and flat[0] is not None:
        # Two large factors overflow in either mode, and unlike infinity they leave a zero alone.
        overflow = jnp.sum(flat[0][:, 0] * jnp.where(infinite, _LARGE, 0.0))
        overflow *= jnp.where(infinite.any(), _LARGE, 0.0)
        change = jax.tree.map(lambda x: x + overflow, change)
    return (part(both, 0), status), change


def _apply(columns: Series, states: int, d_y0: list[Any], d_consts: list[Array]) -> Series:
    """The product of two series: the flow's Jacobian along each direction, and the tangent."""
    jacobian = [jnp.moveaxis(x, 1, -2) for x in (columns.value[..., None], *columns.terms)]

    def contract(matrix: Array, vector: Array) -> Array:
        return jnp.sum(matrix * vector.reshape(*[1] * (matrix.ndim - 2), *vector.shape), axis=-2)

    def product(matrix: Array, vector: Array | None, i: int = 0, j: int = 0) -> Array | None:
        """The product of a term of degree i and one of degree j."""
        if vector is None:
            return None
        if columns.by_monomial and i and j:
            return homogeneous.product(columns.directions, (i, j), matrix, vector, contract)
        return contract(matrix, vector)

    driven = jnp.concatenate(d_consts) if d_consts else None
    result = []
    for k, matrix in enumerate(jacobian):
        parts = [product(jacobian[k - j][..., :states, :], d_y0[j], k - j, j) for j in range(k + 1)]
        change = total([*parts, product(matrix[..., states:, :], driven)])
        shape = (*matrix.shape[:-2], matrix.shape[-1])
        result.append(jnp.zeros(shape) if change is None else jnp.broadcast_to(change, shape))
    return Series(result[0][..., 0], tuple(result[1:]))
