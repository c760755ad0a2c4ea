"""Plain, slow filters to hold dajax's against. They share no code with it.

Derivatives come from nested `jax.jacfwd`, expectations from quadrature, and flows from fixed steps
of SciPy's eighth-order Runge-Kutta tableau. Each filter is one function for one row.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.optimize
import scipy.signal
import scipy.special

Array = Any
Function = Callable[[Array], Array]


class Rule(NamedTuple):
    """Quadrature points, `[count, variables]`, and their weights."""

    points: Array
    weights: Array


class Row(NamedTuple):
    """The model `x -> move(x) + process @ w`, `measured = sense(x) + noise @ v`."""

    move: Function
    process: Array
    sense: Function
    noise: Array
    measured: Array


def flow(field: Callable[[Array, Array], Array], t0: Array, t1: Array, steps: int) -> Function:
    method, h = scipy.integrate.DOP853, (t1 - t0) / steps

    def step(x: Array, t: Array) -> tuple[Array, None]:
        def stage(rates: Array, i: Array) -> tuple[Array, None]:
            a, c = jnp.asarray(method.A)[i], jnp.asarray(method.C)[i]
            return rates.at[i].set(field(t + c * h, x + h * a @ rates)), None

        rates, _ = jax.lax.scan(stage, jnp.zeros((len(method.B), len(x))), np.arange(len(method.B)))
        return x + h * method.B @ rates, None

    return lambda x: jax.lax.scan(step, x, t0 + h * jnp.arange(steps))[0]


def taylor(f: Function, center: Array, order: int) -> Function:
    """The Taylor polynomial of `f`."""
    tensors = []
    for _ in range(order + 1):
        tensors.append(f(center))
        f = jax.jacfwd(f)

    def polynomial(x: Array) -> Array:
        terms = (functools.reduce(jnp.dot, [x - center] * k, t) for k, t in enumerate(tensors))
        return sum(term / math.factorial(k) for k, term in enumerate(terms))

    return polynomial


def product(*rules: Rule) -> Rule:
    """Independent variables side by side."""
    grid = np.indices([len(rule.weights) for rule in rules]).reshape(len(rules), -1)
    pairs = list(zip(rules, grid, strict=True))
    weights = np.prod([rule.weights[i] for rule, i in pairs], axis=0)
    return Rule(np.hstack([rule.points[i] for rule, i in pairs]), weights)


def normal(size: int, degree: int) -> Rule:
    """The Gauss-Hermite rule that is exact to `degree` for standard normal variables."""
    points, weights = np.polynomial.hermite_e.hermegauss(degree // 2 + 1)
    return product(*[Rule(points[:, None], weights / weights.sum())] * size)


def factor(deviations: Array, weights: Array) -> Array:
    """The Cholesky factor of the weighted sum of outer products."""
    if (weights < 0).any():
        return jnp.linalg.cholesky(deviations.T @ (weights[:, None] * deviations))
    lower = jnp.linalg.qr(np.sqrt(weights)[:, None] * deviations, mode="r").T
    return lower * jnp.sign(jnp.diagonal(lower))[None, :]


def regress(x: Array, y: Array, seen: Array, weights: Array) -> tuple[Array, Array]:
    """The best linear estimate of x given y = `seen`, and its error at each point."""
    x_mean, y_mean = weights @ x, weights @ y
    x, y = x - x_mean[None, :], y - y_mean[None, :]
    root = factor(y, weights)
    white = jnp.linalg.solve(root, y.T).T
    gain = x.T @ (weights[:, None] * white)
    return x_mean + gain @ jnp.linalg.solve(root, seen - y_mean), x - white @ gain.T


def hodakf(
    mean: Array, chol: Array, row: Row, order: int, update: int, rule: Rule
) -> tuple[Array, Array]:
    """The estimate, and its error at each point of `rule`, whose variables are z, w and v.

    With `update` = 1 this is HNEKF, and with `order` = 1 as well the extended Kalman filter.
    """
    size, count = len(mean), len(row.noise)

    def both(u: Array) -> Array:
        x = row.move(mean + chol @ u[:size]) + row.process @ u[size:]
        return jnp.concatenate([x, row.sense(x)])

    u, v = rule.points[:, :-count], rule.points[:, -count:]
    # Offsets from the nominal values, beside which a narrow direction would be lost to rounding.
    nominal = both(jnp.zeros(u.shape[1]))
    values = jax.vmap(taylor(lambda u: both(u) - nominal, jnp.zeros(u.shape[1]), order))(u)
    x, y = values[:, :size], values[:, size:] + v @ row.noise.T
    center = rule.weights @ y
    root = factor(y - center[None, :], rule.weights)

    def monomials(y: Array) -> Array:
        white = jnp.linalg.solve(root, y - center)
        powers = (itertools.combinations_with_replacement(white, k + 1) for k in range(update))
        return jnp.stack([math.prod(factors) for factors in itertools.chain(*powers)])

    seen = monomials(row.measured - nominal[size:])
    offset, errors = regress(x, jax.vmap(monomials)(y), seen, rule.weights)
    return nominal[:size] + offset, errors


def gaussian_hodakf(
    mean: Array, chol: Array, row: Row, order: int, update: int
) -> tuple[Array, Array]:
    """`hodakf` with the state and the noises taken as Gaussian: the new mean and factor."""
    inputs = normal(len(mean) + row.process.shape[1], 2 * order * update)
    rule = product(inputs, normal(len(row.noise), 2 * update))
    estimate, errors = hodakf(mean, chol, row, order, update, rule)
    return estimate, factor(errors, rule.weights)


def closure(z: Array, weights: Array, degree: int) -> Rule:
    """A rule, exact to `degree`, for a distribution with the third and fourth cumulants of the
    standardised points `z`, and none higher: the normal's weights times a Gram-Charlier series.
    """
    shape = (degree + 1,) * z.shape[1]

    def hermite(points: Array, powers: tuple[int, ...]) -> Array:
        return np.prod(scipy.special.eval_hermitenorm(np.array(powers)[None, :], points), axis=1)

    cumulants = np.zeros(shape)
    for powers in np.ndindex(shape):
        if sum(powers) in (3, 4):
            cumulants[powers] = (
                weights @ hermite(z, powers) / math.prod(map(math.factorial, powers))
            )
    series, term = np.zeros(shape), np.zeros(shape)
    term[(0,) * len(shape)] = 1.0
    for k in range(degree // 3 + 1):
        series += term
        term = scipy.signal.convolve(term, cumulants, method="direct") / (k + 1)
        term = term[tuple(map(slice, shape))]
    rule = normal(len(shape), 2 * degree)
    kept = [powers for powers in np.ndindex(shape) if sum(powers) <= degree]
    return Rule(rule.points, rule.weights * sum(series[p] * hermite(rule.points, p) for p in kept))


def ukf(mean: Array, chol: Array, row: Row) -> tuple[Array, Array]:
    """With alpha = 1, beta = 2 and kappa = 0, and no process noise."""
    size, count = len(mean), len(row.noise)
    steps = math.sqrt(size) * jnp.vstack([jnp.zeros(size), chol.T, -chol.T])
    x = jax.vmap(row.move)(mean[None, :] + steps)
    both = jnp.hstack([jax.vmap(row.sense)(x), x])
    center = both[1:].mean(axis=0)
    deviations = jnp.vstack([both - center[None, :], jnp.pad(row.noise.T, ((0, 0), (0, size)))])
    root = factor(deviations, np.r_[2.0, np.full(2 * size, 0.5 / size), np.ones(count)])
    white = jnp.linalg.solve(root[:count, :count], row.measured - center[:count])
    return center[count:] + root[count:, :count] @ white, root[count:, count:]


def iekf(mean: Array, chol: Array, row: Row, iterations: int = 20) -> tuple[Array, Array]:
    """Undamped Gauss-Newton on the state before, with no process noise."""

    def state(z: Array) -> Array:
        return row.move(mean + chol @ z)

    def residuals(z: Array) -> Array:
        return jnp.append(z, jnp.linalg.solve(row.noise, row.sense(state(z)) - row.measured))

    def step(z: Array, _: None) -> tuple[Array, Array]:
        q, r = jnp.linalg.qr(jax.jacfwd(residuals)(z))
        return z - jnp.linalg.solve(r, q.T @ residuals(z)), r

    z, r = jax.lax.scan(step, jnp.zeros(len(mean)), length=iterations)
    spread = jax.jacfwd(state)(z) @ jnp.linalg.inv(r[-1])
    return state(z), factor(spread.T, np.ones(len(mean)))


class Density(NamedTuple):
    """The negative log-density is `gaussian(x) + higher(x)`, where `higher` starts at a cubic."""

    mode: Array
    cov: Array
    higher: Function

    def gaussian(self, x: Array) -> Array:
        return (x - self.mode) @ jnp.linalg.solve(self.cov, x - self.mode) / 2


def damap(before: Density, row: Row, back: Function, order: int, reexpand: bool) -> Density:
    """`back` is the inverse of `row.move`. There is no process noise."""
    center = row.move(before.mode)
    if reexpand:
        center, _ = iekf(before.mode, np.linalg.cholesky(before.cov), row)
    earlier, sense = taylor(back, center, order), taylor(row.sense, center, order)
    log_volume = taylor(lambda x: jnp.linalg.slogdet(jax.jacfwd(back)(x))[1], center, order - 1)

    def posterior(x: Array) -> Array:
        misfit = jnp.linalg.solve(row.noise, sense(x) - row.measured)
        prior = before.gaussian(earlier(x)) + before.higher(earlier(x))
        return prior - log_volume(x) + misfit @ misfit / 2

    cost = taylor(posterior, center, 2 * order)
    gradient, hessian = jax.jit(jax.grad(cost)), jax.jit(jax.hessian(cost))
    mode = scipy.optimize.root(gradient, center, jac=hessian, tol=1e-14).x
    whole, quadratic = (taylor(cost, mode, k) for k in (2 * order, 2))
    return Density(mode, np.linalg.inv(hessian(mode)), lambda x: whole(x) - quadratic(x))
