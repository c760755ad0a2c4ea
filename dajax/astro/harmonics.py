"""Spherical harmonic gravity as a few complex polynomials.

For a complex vector e with e.e = 0, (e.x)**n is a solid harmonic of degree n: a sectoral one,
about a tilted axis. With a few more such axes than the highest degree, spread evenly over a
hemisphere, the real parts span every harmonic, with a condition number near 5. So the potential is

    U(r) = GM / |r| * (1 + Re sum_j P_j(w_j)),    w_j = e_j . r R / |r|**2,

with one polynomial P_j for each axis. Horner's rule takes all the axes at once. There is no
Legendre recursion, no angle and so nothing singular at the poles.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float

from dajax._base.errors import InputError
from dajax._base.hints import computed_once
from dajax.astro.geopotential import GravityField

_UNROLLED_TERMS = 24


class Harmonics(eqx.Module):
    """The acceleration of a gravity field, point mass included, at a position fixed in its body."""

    gm: Float[Array, ""]
    radius: Float[Array, ""]
    axes: Complex[Array, "3 lanes"]
    coefficients: Complex[Array, "terms lanes"]
    """Lowest power first. Half the lanes hold each P', and the others each P + 2 w P'."""
    factors: Complex[Array, "4 lanes"]
    """Turn the first half into a gradient, and sum the second."""

    def __init__(self, field: GravityField, degree: int, order: int | None = None) -> None:
        order = degree if order is None else order
        if not 0 <= order <= degree <= field.degree:
            raise InputError(
                f"degree {degree} and order {order} do not fit {field.name}, which goes to degree "
                f"{field.degree}; keep 0 <= order <= degree, or read a larger field from a file"
            )
        if field.terms:
            raise InputError(f"{field.name} changes with time; pass field.at(epoch)")
        a, b = _spinors(degree + 2)
        target = field.c - 1j * field.s
        target[:, order + 1 :] = 0
        weights = np.zeros((degree + 1, len(a)), complex)
        for n in range(1, degree + 1):
            weights[n] = _weights(target[n, : n + 1], a, b)
        n = np.arange(degree + 1)[:, None]
        coefficients = np.hstack([np.roll(n * weights, -1, axis=0), (2 * n + 1) * weights])
        axes = np.stack([a**2 - b**2, 1j * (a**2 + b**2), 2 * a * b])
        factors = scipy.linalg.block_diag(axes, np.ones(len(a)))
        self.gm, self.radius = jax.device_put((np.float64(field.gm), np.float64(field.radius)))
        self.axes, self.factors = jax.device_put((np.tile(axes, 2), factors))
        self.coefficients = jax.device_put(coefficients)

    def __call__(self, position: Float[Array, "3"]) -> Float[Array, "3"]:
        near = jax.lax.rsqrt(jnp.sum(position**2))
        image = self.radius * near**2 * position
        sums = _sums(self.coefficients, self.factors, self.axes, image)
        return self.gm * near**3 * (self.radius * sums[:3] - (1 + sums[3]) * position)


def _spinors(count: int) -> tuple[np.ndarray, np.ndarray]:
    """A golden spiral of axes over a hemisphere, each as a unit pair of complex numbers."""
    height = (np.arange(count) + 0.5) / count
    phase = np.exp(0.5j * np.pi * (3 - np.sqrt(5)) * np.arange(count))
    return np.sqrt((1 + height) / 2) * phase, np.sqrt((1 - height) / 2) / phase


def _weights(target: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The least weights on (e_j . x)**n whose real part has the coefficients C - iS of degree n."""
    n = len(target) - 1
    m = np.arange(n + 1)[:, None]
    log_factorial = np.cumsum(np.log(np.maximum(np.arange(2 * n + 1), 1)))
    size = n * np.log(2) + log_factorial[n] - (log_factorial[n - m] + log_factorial[n + m]) / 2
    norm = np.exp(size) / np.sqrt(2 * (2 * n + 1))
    norm[0] /= np.sqrt(2)
    ahead = norm * a ** (n + m) * b ** (n - m)
    behind = norm * (-1.0) ** m * np.conj(a ** (n - m) * b ** (n + m))
    effect = np.hstack([ahead + behind, 1j * (ahead - behind)])
    matrix = np.vstack([np.real(effect), np.imag(effect)[1:]])
    wanted = np.r_[np.real(target), np.imag(target)[1:]]
    solution = matrix.T @ np.linalg.solve(matrix @ matrix.T, wanted)
    return solution[: len(a)] + 1j * solution[len(a) :]


def _plain_sums(
    coefficients: Complex[Array, "terms lanes"],
    factors: Complex[Array, "sums lanes"],
    axes: Complex[Array, "3 lanes"],
    point: Float[Array, "3"],
) -> Float[Array, " sums"]:
    """Re sum_j factors_j P_j(axes_j . point)."""
    w = computed_once(sum(axes[i] * point[i].astype(complex) for i in range(3)))
    values, _ = jax.lax.scan(
        lambda value, term: (value * w + term, None),
        jnp.zeros_like(w),
        coefficients,
        reverse=True,
        unroll=_UNROLLED_TERMS,
    )
    values = computed_once(values)
    return jnp.hstack([factors.real, -factors.imag]) @ jnp.hstack([values.real, values.imag])


@jax.custom_jvp
def _sums(coefficients: Array, factors: Array, axes: Array, point: Array) -> Array:
    return _plain_sums(coefficients, factors, axes, point)


def _sums_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The Jacobian in the point is a sum of the same form, to any order.

    So the work on the lanes is shared by all the directions of a Taylor map, and reverse mode
    stores nothing of the loop.
    """
    coefficients, factors, axes, point = primals
    if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[:3]):
        dense = [
            jnp.zeros_like(x) if isinstance(t, SymbolicZero) else t
            for x, t in zip(primals, tangents, strict=True)
        ]
        return jax.jvp(_plain_sums, list(primals), dense)
    slopes = coefficients[1:] * np.arange(1, len(coefficients), dtype=complex)[:, None]
    products = (factors[:, None] * axes[None]).reshape(-1, axes.shape[-1])
    jacobian = _sums(slopes, products, axes, point).reshape(-1, 3)
    return _sums(*primals), jnp.sum(jacobian * tangents[3][None], axis=1)


_sums.defjvp(_sums_jvp, symbolic_zeros=True)
