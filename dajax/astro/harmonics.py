"""Spherical harmonic gravity as a few complex polynomials.

For a complex vector e with e.e = 0, (e.x)**n is a solid harmonic of degree n: a sectoral one,
about a tilted axis. With a few more such axes than the highest degree, spread evenly over a
hemisphere, the real parts span every harmonic, with a condition number near 5. So the potential is

    U(r) = GM / |r| * (1 + Re sum_j P_j(w_j)),    w_j = e_j . r R / |r|**2,

with one polynomial P_j for each axis. Horner's rule takes all the axes at once. There is no
Legendre recursion, no angle and so nothing singular at the poles.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float

from dajax._base.errors import InputError
from dajax.astro.geopotential import GravityField


class Harmonics(eqx.Module):
    """The acceleration of a gravity field, point mass included, at a position fixed in its body."""

    gm: Float[Array, ""]
    radius: Float[Array, ""]
    axes: Complex[Array, "3 axes"]
    coefficients: Complex[Array, "terms 2 axes"]
    """Of P' and of P + 2 w P', lowest power first."""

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
        coefficients = np.stack([np.roll(n * weights, -1, axis=0), (2 * n + 1) * weights], axis=1)
        axes = np.stack([a**2 - b**2, 1j * (a**2 + b**2), 2 * a * b])
        self.gm, self.radius, self.axes, self.coefficients = jax.device_put(
            (np.float64(field.gm), np.float64(field.radius), axes, coefficients)
        )

    def __call__(self, position: Float[Array, "3"]) -> Float[Array, "3"]:
        inverse_square = 1 / jnp.sum(position**2)
        image = (self.radius * inverse_square * position).astype(self.axes.dtype)
        values = _polynomial(self.coefficients, jnp.sum(self.axes * image[:, None], axis=0))
        gradient = jnp.sum(jnp.real(self.axes * values[:1]), axis=1)
        radial = 1 + jnp.sum(jnp.real(values[1]))
        strength = self.gm * inverse_square * jnp.sqrt(inverse_square)
        return strength * (self.radius * gradient - radial * position)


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
    matrix = np.vstack([effect.real, effect.imag[1:]])
    solution = matrix.T @ np.linalg.solve(matrix @ matrix.T, np.r_[target.real, target.imag[1:]])
    return solution[: len(a)] + 1j * solution[len(a) :]


@jax.custom_jvp
def _polynomial(
    coefficients: Complex[Array, "terms 2 axes"], w: Complex[Array, " axes"]
) -> Complex[Array, "2 axes"]:
    def step(value: Array, term: Array) -> tuple[Array, None]:
        return value * w[None] + term, None

    zero = jnp.zeros(coefficients.shape[1:], coefficients.dtype)
    return jax.lax.scan(step, zero, coefficients, reverse=True)[0]


def _polynomial_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    """One more polynomial serves every tangent, and reverse mode stores nothing of the loop."""
    (coefficients, w), (d_coefficients, d_w) = primals, tangents
    value = _polynomial(coefficients, w)
    change = jnp.zeros_like(value)
    powers = np.arange(len(coefficients))[:, None, None]
    if not isinstance(d_w, SymbolicZero):
        change += _polynomial(coefficients[1:] * powers[1:].astype(w.dtype), w) * d_w[None]
    if not isinstance(d_coefficients, SymbolicZero):
        monomials = jnp.cumprod(jnp.where(powers > 0, w[None, None], 1), axis=0)
        change += jnp.sum(d_coefficients * monomials, axis=0)
    return value, change


_polynomial.defjvp(_polynomial_jvp, symbolic_zeros=True)
