"""`TaylorMap`: a function near a point, as a polynomial."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dajax._base.errors import InputError, Status, first_failure, raise_on_failure
from dajax._base.inputs.checks import as_count, as_floats, known
from dajax._base.module import WithStatus
from dajax._base.results.display import brief
from dajax.taylor import algebra, kernels
from dajax.taylor.basis import Basis, basis_of


class TaylorMap(WithStatus):
    """The Taylor polynomial of a function about `center`. Made by `expand` and `flow`.

    Maps add, subtract, multiply and take whole powers, with each other and with arrays. A batch of
    maps, such as those at many times, has leading axes on every field. Indexing picks from the
    axes of `constant`: those of the batch first, then those of the output.

    Attributes:
        center: The point of expansion.
        coefficients: Along the last axis, one for each row of `exponents`.
        order: The highest degree.
        status: A `Status` code for each map. The coefficients of a failed map are NaN.
        status_detail: That code, with the event or the line of code at fault; see `Status`.
        truncated: Whether the function may have terms above `order`. If so, `propagate` refuses a
            distribution over which the series does not converge.
    """

    center: Float[Array, "*batch n"]
    coefficients: Float[Array, "... monomials"]
    order: int = eqx.field(static=True)
    status: Int[Array, "*batch"]
    truncated: bool = eqx.field(static=True, default=False)

    __array_ufunc__ = None  # so that NumPy arrays defer to the operators below

    @property
    def constant(self) -> Float[Array, "..."]:
        """The function's value at `center`."""
        return self.coefficients[..., 0]

    @property
    def exponents(self) -> Int[np.ndarray, "monomials n"]:
        """The power of each variable in each monomial."""
        return self._basis.exponents

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether `status` is OK."""
        return self.status == 0

    @property
    def _basis(self) -> Basis:
        """The monomials that the coefficients belong to."""
        return basis_of(self.center.shape[-1], self.order)

    @property
    def _batch(self) -> tuple[int, ...]:
        """The shape of the batch of maps, which is empty for one map."""
        return self.center.shape[:-1]

    @property
    def _out(self) -> tuple[int, ...]:
        """The shape of one map's output."""
        return self.coefficients.shape[len(self._batch) : -1]

    def __call__(self, dx: ArrayLike | Sequence[float]) -> Float[Array, "..."]:
        """The value at `center + dx`. The leading axes of `dx` broadcast against the batch.

        Args:
            dx: The deviation from `center`, `[..., n]`.

        Returns:
            The leading axes, then those of the output.
        """
        return kernels.evaluate(self._basis, self._batch, self.coefficients, self._deviation(dx))

    def tensor(self, k: int) -> Float[Array, "..."]:
        """The `k`-th derivatives at `center`: for a flow, the state transition tensor.

        Args:
            k: The order of the derivatives, at most `order`.

        Returns:
            `[out, n, ..., n]`, with k axes of n. It is not divided by k factorial.
        """
        k = self._within_order(k, "k")
        index = self._basis.tensor_index(k)
        picked = self.coefficients[..., index]
        return picked * jnp.broadcast_to(self._basis.factorials[index], picked.shape)

    def coefficient(self, exponents: Sequence[int]) -> Float[Array, "..."]:
        """The coefficient of one monomial: `(2, 0, 1)` stands for `dx[0]**2 * dx[2]`.

        Args:
            exponents: The power of each variable, `[n]`.

        Returns:
            An array of the shape of `constant`.
        """
        powers = [as_count(power, "exponents", 0) for power in exponents]
        if len(powers) != self._basis.variables:
            raise InputError(
                f"`exponents` needs a power for each of the map's {self._basis.variables} "
                f"variables, but has {len(powers)}."
            )
        self._within_order(sum(powers), "sum(exponents)")
        return self.coefficients[..., int(self._basis.index(np.array(powers)))]

    def truncate(self, order: int) -> "TaylorMap":
        """Drop the terms above `order`.

        Args:
            order: The highest degree to keep.

        Returns:
            A map of that order.
        """
        order = self._within_order(order, "order")
        return self._with(self.coefficients[..., : self._basis.degree(order).stop], order)

    def derivative(self, variable: int) -> "TaylorMap":
        """The partial derivative with respect to one variable.

        Args:
            variable: Its index.

        Returns:
            A map of one order less.
        """
        if as_count(variable, "variable", 0) >= self._basis.variables or self.order == 0:
            raise InputError(f"{self!r} has no derivative in `variable` {variable}.")
        gradient = algebra.gradient(self._basis, self.coefficients)
        return self._with(gradient[..., variable, :], self.order - 1)

    def shift(self, dx: ArrayLike | Sequence[float]) -> "TaylorMap":
        """Move the centre of this polynomial to `center + dx`.

        Args:
            dx: The deviation from `center`, `[..., n]`.

        Returns:
            A map of the same order, with the new centre.
        """
        dx = self._deviation(dx)
        source = self._broadcast(dx.shape[:-1])
        dx = jnp.broadcast_to(dx, source.center.shape)
        shifted = source._each(kernels.shift, self._basis)(source.coefficients, dx)
        return TaylorMap(source.center + dx, shifted, self.order, source.status, self.truncated)

    def compose(self, inner: "TaylorMap") -> "TaylorMap":
        """This map after `inner`, about `inner.center`, to the lower of their orders.

        Args:
            inner: A map with an output for each variable of this one.

        Returns:
            The map of the composition, in the variables of `inner`.
        """
        size = self._basis.variables
        if not isinstance(inner, TaylorMap) or (inner._out or (1,)) != (size,):
            raise InputError(f"`inner` must be a TaylorMap with {size} outputs, not {inner!r}.")
        inner = inner._broadcast(self._batch).truncate(min(self.order, inner.order))
        rows = inner.coefficients.reshape(*inner._batch, size, -1)
        outer = self._broadcast(inner._batch)
        outer = outer.shift(rows[..., 0] - outer.center)
        composed = outer.coefficients[..., :1]
        if inner.order:
            substitute = inner._each(kernels.substitute, outer._basis, inner._basis)
            composed = substitute(outer.coefficients, rows)
        status = first_failure(inner.status, outer.status)
        truncated = self.truncated or inner.truncated
        return TaylorMap(inner.center, composed, inner.order, status, truncated)

    def inverse(self, *, throw: bool = True) -> "TaylorMap":
        """The map from outputs back to inputs, about `constant`.

        Args:
            throw: Whether to raise if the Jacobian is singular, or to return NaN and a status.

        Returns:
            A map of the same order, whose `constant` is this one's `center`.
        """
        size = self._basis.variables
        if (self._out or (1,)) != (size,) or self.order == 0:
            raise InputError(
                f"Only a map of order 1 or more with as many outputs as variables has an inverse, "
                f"not {self!r}."
            )
        rows = self.coefficients.reshape(*self._batch, size, -1)
        inverted, singular = self._each(kernels.invert, self._basis)(rows, self.center)
        status = first_failure(self.status, singular)
        raise_on_failure(status, "Inverting the map's Jacobian", throw)
        return TaylorMap(rows[..., 0], inverted, self.order, status, truncated=True)

    def truncation_error(self, dx: ArrayLike | Sequence[float]) -> Float[Array, "..."]:
        """An estimate of each output's error for deviations up to `abs(dx)` in each variable.

        It continues the decay of the orders' sizes by one more order, so it needs order 2.

        Args:
            dx: The deviation from `center`, `[..., n]`.

        Returns:
            An array of the shape of the map's value at `dx`, in the outputs' units.
        """
        if self.order < 2:
            raise InputError("Estimating the truncation error needs a map of order 2 or more.")
        extent = jnp.abs(self._deviation(dx))
        degrees = self.exponents.sum(axis=1)
        by_degree = (degrees == np.arange(1, self.order + 1)[:, None]).astype(float)
        parts = jnp.einsum("...m,km->...km", jnp.abs(self.coefficients), by_degree)
        return kernels.next_size(kernels.evaluate(self._basis, self._batch, parts, extent))

    def __getitem__(self, index: Any) -> "TaylorMap":
        index = index if isinstance(index, tuple) else (index,)
        shape = self.coefficients.shape[:-1]
        places = [i for i, part in enumerate(index) if part is Ellipsis]
        if places:
            rest = (slice(None),) * (len(shape) - len(index) + 1)
            index = (*index[: places[0]], *rest, *index[places[0] + 1 :])
        if len(index) > len(shape) or any(part is None for part in index):
            raise InputError(f"Cannot index {self!r} with {index}.")
        for part, length in zip(index, shape, strict=False):
            if isinstance(part, int | np.integer) and not -length <= part < length:
                raise IndexError(f"Index {part} is out of range for {self!r}.")
        index = tuple(np.asarray(part) if isinstance(part, list) else part for part in index)
        batch = index[: len(self._batch)]
        out = index[len(self._batch) :]
        center = self.center[batch]
        status = self.status[batch]
        coefficients = self.coefficients[batch][(*[slice(None)] * status.ndim, *out)]
        return TaylorMap(center, coefficients, self.order, status, self.truncated)

    def __iter__(self) -> Iterator["TaylorMap"]:
        return (self[i] for i in range(len(self.constant)))

    def __add__(self, other: "TaylorMap | ArrayLike") -> "TaylorMap":
        return self._combine(other, lambda _, x, y: x + y)

    def __sub__(self, other: "TaylorMap | ArrayLike") -> "TaylorMap":
        return self._combine(other, lambda _, x, y: x - y)

    def __rsub__(self, other: ArrayLike) -> "TaylorMap":
        return -self + other

    def __mul__(self, other: "TaylorMap | ArrayLike") -> "TaylorMap":
        return self._combine(other, kernels.multiply)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "TaylorMap":
        return self._with(-self.coefficients, self.order)

    def __truediv__(self, divisor: ArrayLike) -> "TaylorMap":
        return self * (1 / as_floats(divisor, "divisor"))

    def __pow__(self, exponent: int) -> "TaylorMap":
        return functools.reduce(TaylorMap.__mul__, [self] * as_count(exponent, "exponent"))

    def __repr__(self) -> str:
        batch = f", batch={self._batch}" if self._batch else ""
        outputs = self._out[0] if len(self._out) == 1 else self._out
        text = f"order={self.order}, variables={self._basis.variables}, outputs={outputs}{batch}"
        center = known(self.center)
        coefficients = known(self.coefficients)
        if center is not None and coefficients is not None and not self._batch:
            text += f",\n  center={brief(center)},\n  constant={brief(coefficients[..., 0])}"
        return f"TaylorMap({text})"

    def _with(self, coefficients: Array, order: int) -> "TaylorMap":
        """The map with other coefficients and another order, about the same centre."""
        return TaylorMap(self.center, coefficients, order, self.status, self.truncated)

    def _within_order(self, value: int, name: str) -> int:
        """Validate the argument `name` as a degree from zero to the map's order."""
        if as_count(value, name, 0) > self.order:
            raise InputError(f"`{name}` is {value}, above the map's order of {self.order}.")
        return int(value)

    def _deviation(self, dx: Any) -> Float[Array, "... n"]:
        """Convert `dx` to an array, and raise unless it broadcasts against the batch."""
        dx = as_deviation(dx, self._basis.variables)
        self._common_batch(dx.shape[:-1])
        return dx

    def _common_batch(self, batch: tuple[int, ...]) -> tuple[int, ...]:
        """Broadcast the batch's shape against `batch`, or raise an error that says how to."""
        try:
            return np.broadcast_shapes(self._batch, batch)
        except ValueError:
            raise InputError(
                f"A batch of {self._batch} maps does not broadcast against leading axes {batch}. "
                "To try every case on every map, add an axis, as in `dx[:, None]`."
            ) from None

    def _broadcast(self, batch: tuple[int, ...]) -> "TaylorMap":
        """Repeat the maps so that their batch covers the shape `batch` too."""
        batch = self._common_batch(batch)
        own = len(self._batch)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (*batch, *x.shape[own:])), self)

    def _each(self, kernel: Callable[..., Any], *bases: Basis) -> Callable[..., Any]:
        """Map a kernel over every axis of the batch."""
        function = functools.partial(kernel, *bases)
        return functools.reduce(lambda f, _: jax.vmap(f), self._batch, function)

    def _combine(self, other: Any, operation: Callable[[Basis, Array, Array], Array]) -> Any:
        """Apply an operation to this map and another, or an array, about this map's centre."""
        if isinstance(other, TaylorMap):
            if other._basis.variables != self._basis.variables:
                raise InputError(f"Cannot combine maps of different variables: {self!r}, {other!r}")
            order = min(self.order, other.order)
            left = self._broadcast(other._batch)
            right = other._broadcast(left._batch)
            right = right.shift(left.center - right.center).truncate(order)
            left = left.truncate(order)
        else:
            left = self
            value = as_floats(other, "operand")
            shape = jnp.broadcast_shapes(left.constant.shape, value.shape)
            rows = jnp.zeros((*shape, self._basis.size))
            right = self._with(rows.at[..., 0].set(jnp.broadcast_to(value, shape)), self.order)
        out = np.broadcast_shapes(left._out, right._out)
        x, y = (m._broadcast_outputs(out) for m in (left, right))
        status = first_failure(left.status, right.status)
        truncated = left.truncated or right.truncated
        return TaylorMap(left.center, operation(left._basis, x, y), left.order, status, truncated)

    def _broadcast_outputs(self, out: tuple[int, ...]) -> Array:
        """The coefficients, with the output's axes broadcast to the shape `out`."""
        padded = (*self._batch, *[1] * (len(out) - len(self._out)), *self._out, -1)
        return jnp.broadcast_to(
            self.coefficients.reshape(padded), (*self._batch, *out, self._basis.size)
        )


def as_deviation(dx: Any, size: int) -> Float[Array, "... n"]:
    """Convert `dx` to floats with `size` entries along the last axis. A number is one entry."""
    dx = dx if isinstance(dx, jax.Array) else as_floats(dx, "dx", allow_nan=True)
    dx = dx.astype(float).reshape(dx.shape or (1,))
    if dx.shape[-1] != size:
        raise InputError(f"`dx` must have shape [..., {size}], but has shape {dx.shape}.")
    return dx


def checked_map(
    center: Float[Array, " n"],
    coefficients: Float[Array, "..."],
    order: int,
    status: Int[Array, ""],
    truncated: bool = True,
) -> TaylorMap:
    """One map, which is wholly NaN and says so if `status` or any coefficient is bad."""
    status = first_failure(
        status, jnp.where(jnp.isfinite(coefficients).all(), 0, Status.NOT_FINITE)
    )
    coefficients = jnp.where(status == 0, coefficients, math.nan)
    return TaylorMap(center, coefficients, order, status, truncated)
