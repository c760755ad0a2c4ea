"""A test of whether a Taylor polynomial holds over the spread of a belief.

Beyond its radius of convergence a series grows without bound, and its moments say nothing of the
function's. The coefficients alone cannot show that, as the model may be that very polynomial. So
where they make it possible, the model itself is evaluated at the nodes of a Gauss-Hermite rule,
along the direction in which each output varies most. With p the polynomial, l its linear part and
f the model, all less their values at the mean, and with r the variance that noise and the other
directions add, the polynomial fails if

    E[(p - f)**2] > E[(l - f)**2] + (E[f**2] + r) / 4,   or   var(p) > 3 (var(f) + r).

In the first case the higher terms do harm, which is how divergence shows. The second also holds
where the model saturates, and the terms that would show it are above the order. A jump or a kink
within the spread meets neither condition.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import Status, status_if
from dajax._base.trees import frozen
from dajax._base.types import Time
from dajax.filters.safeguards.screening import confirmed
from dajax.model import Measurement, Model
from dajax.taylor import algebra
from dajax.taylor.basis import Basis
from dajax.taylor.series import Series

Polynomials = Float[Array, "m size"]
Function = Callable[[Float[Array, " variables"]], Float[Array, " m"]]

# The first three are shares of an output's variance: that of the higher terms which triggers the
# test, and the two limits in the formulas above.
_SUSPICIOUS = 0.04
_MOST_HARM = 0.25
_MOST_INFLATION = 3.0
_ROUNDING = 1e-13
_POWER_STEPS = 8


def flow_status(
    model: Model,
    basis: Basis,
    moved: Polynomials,
    center: Float[Array, " k"],
    factor: Float[Array, "k variables"],
    noise: Float[Array, "m j"],
    t0: Time,
    t1: Time,
) -> Int[Array, ""]:
    """`OUT_OF_RANGE` unless `moved` is near the dynamics of `center + factor @ z`, for normal z.

    That start is the state followed by any noise that the dynamics take. `noise` is a factor of
    the noise that is added.
    """
    if basis.order == 1:
        return jnp.int32(0)
    model, center, factor, t0, t1 = frozen((model, center, factor, t0, t1))

    def function(z: Array) -> Array:
        start = Series(center + factor @ z)
        end, status = model.dynamics.advance_with_noise(start, len(moved), t0, t1, model.args)
        return jnp.where(status == 0, end.value, jnp.nan)

    is_cheap = not model.dynamics.is_integrated
    on_space = model.dynamics.error_space is not None
    return _range_status(basis, moved, function, noise, is_cheap, on_space)


def sensor_status(
    measurement: Measurement, basis: Basis, state: Polynomials, expected: Polynomials
) -> Int[Array, ""]:
    """`OUT_OF_RANGE` unless `expected` is near the sensor of `state`, for normal variables.

    The noise of a sensor that takes `v` gives the last of those variables.
    """
    if basis.order == 1:
        return jnp.int32(0)
    row, state, linear = frozen((measurement, state, expected[:, : basis.degree(1).stop]))

    def function(z: Array) -> Array:
        x = state @ basis.monomials(z)
        if row.noisy is None:
            value = row.predict(x)
        else:
            value = row.reading(x, row.noise.chol @ z[-len(row.noise.chol) :])
        # An angle is taken on the turn that the linearisation is on.
        nearby = linear[:, 0] + linear[:, 1:] @ z
        return nearby + row.wrap(value - nearby) if row.angles else value

    noise = row.noise_factor if row.noisy is None else jnp.zeros((len(expected), 0))
    return _range_status(basis, expected, function, noise, True, on_space=row.point is not None)


def _range_status(
    basis: Basis,
    polynomial: Polynomials,
    function: Function,
    noise: Float[Array, "m j"],
    is_cheap: bool,
    on_space: bool,
) -> Int[Array, ""]:
    """Screen the coefficients, and run the test on the model only if they are suspicious.

    `is_cheap` says that the model may be evaluated at every row, and not only under suspicion.
    """
    polynomial, noise = lax.stop_gradient((polynomial, noise))
    added = jnp.sum(noise**2, axis=1) + (_ROUNDING * polynomial[:, 0]) ** 2
    squares = polynomial**2 * _mean_squares(basis)[None, :]
    higher_variance = jnp.sum(squares[:, basis.degree(2).start :], axis=1)
    if is_cheap and not on_space and basis.order % 2 == 0:
        # About a centre of symmetry the terms of the top degree vanish, and would raise no
        # suspicion. So the model's odd part is compared with the polynomial's at one point.
        probe = np.cos(np.arange(basis.variables) ** 2)
        probe += np.sign(probe)
        odd_terms = (basis.exponents.sum(axis=1) % 2) * np.prod(probe**basis.exponents, axis=1)
        forward, back = jax.vmap(function)(jnp.asarray(np.stack([probe, -probe])))
        higher_variance = jnp.fmax(
            higher_variance, ((forward - back) / 2 - polynomial @ odd_terms) ** 2 / 4
        )
    suspected = jnp.any(
        higher_variance > _SUSPICIOUS * (squares[:, basis.degree(1)].sum(axis=1) + added)
    )

    def test(polynomial: Polynomials) -> Array:
        return _polynomial_fails(basis, polynomial, function, added, on_space)

    return status_if(confirmed(suspected, test, polynomial), Status.OUT_OF_RANGE)


def _polynomial_fails(
    basis: Basis, polynomial: Polynomials, function: Function, added: Array, on_space: bool
) -> Bool[Array, ""]:
    """Compare the polynomial with the model, by the two conditions at the top of this module.

    It takes one output and one node at a time, which keeps its program small, and free of the
    batched products that would stop a small filter from compiling as one kernel.
    """
    # An odd number of nodes, so that the middle one is the mean.
    middle = (basis.order + 3) // 2
    nodes, weights = scipy.special.roots_hermitenorm(2 * middle + 1)

    def along_line(given: tuple[Array, Array, Array]) -> Bool[Array, ""]:
        output, row, added = given
        direction = _most_varying_direction(basis, row)

        def at(node: Array) -> Array:
            return jnp.sum(jnp.where(output, function(node * direction), 0.0))

        exact = lax.map(at, jnp.asarray(nodes))
        exact = exact - exact[middle]
        powers = nodes[:, None] ** basis.exponents[1:].sum(axis=1)
        series = powers @ (row * basis.monomials(direction))[1:]
        gradient = row[basis.degree(1)]
        slope = gradient @ direction
        rest = jnp.sum((gradient - slope * direction) ** 2) + added

        # Nodes at which the model is not defined are left out.
        defined = jnp.isfinite(exact)
        shares = defined * weights
        shares = shares / shares.sum()
        exact = jnp.where(defined, exact, 0.0)

        def variance(values: Array) -> Array:
            return shares @ (values - shares @ values) ** 2

        harm = shares @ ((series - exact) ** 2 - (slope * nodes - exact) ** 2)
        harmful = harm > _MOST_HARM * (shares @ exact**2 + rest)
        inflated = variance(series) > _MOST_INFLATION * (variance(exact) + rest)
        # Coordinates on a space wrap around, which would look like saturation.
        return harmful if on_space else harmful | inflated

    return lax.map(along_line, (np.eye(len(added), dtype=bool), polynomial, added)).any()


def _most_varying_direction(basis: Basis, row: Float[Array, " size"]) -> Float[Array, " variables"]:
    """The leading eigenvector of the gradient's mean outer product, roughly, by the power method.

    The start lies along no axis, since a product of two variables vanishes along both of theirs.
    """
    gradient = algebra.gradient(basis, row)
    gradient = gradient * np.sqrt(_mean_squares(basis))[None, : gradient.shape[1]]

    def improve(direction: Array, _: None) -> tuple[Array, None]:
        direction = gradient @ (direction @ gradient)
        return direction / jnp.maximum(jnp.linalg.norm(direction), 1e-300), None

    start = jnp.asarray(np.cos(np.arange(basis.variables) ** 2))
    return lax.scan(improve, start, length=_POWER_STEPS)[0]


def _mean_squares(basis: Basis) -> Float[np.ndarray, " size"]:
    """The mean square of each monomial of standard normal variables."""
    powers = basis.exponents
    doubled = scipy.special.factorial(2 * powers) / (2.0**powers * scipy.special.factorial(powers))
    return doubled.prod(axis=1)
