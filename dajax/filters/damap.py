"""The differential-algebra maximum a posteriori filter."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dajax._base.errors import InputError, Status, first_failure, status_if
from dajax._base.inputs.checks import as_count
from dajax._base.linalg import covariance, regular, solve_lower, triangularize
from dajax._base.module import Module
from dajax._base.trees import frozen
from dajax._base.types import Time
from dajax.distributions import Distribution, Gaussian
from dajax.filters.base import AnyBelief, Filter, Innovation, Link
from dajax.filters.iteration.interval import MAX_ITERATIONS, TOLERANCE, Interval, add_noise
from dajax.filters.iteration.log_density import (
    Mode,
    Polynomials,
    above,
    compose,
    dot,
    doubled,
    evaluate,
    find_mode,
    log_determinant,
    widen,
)
from dajax.filters.online import online
from dajax.filters.safeguards.truncation import sensor_status
from dajax.model import Measurement, Model
from dajax.taylor import algebra
from dajax.taylor.basis import Basis, basis_of, require_memory
from dajax.taylor.rules import push

# Truncation may change the log-density by this much: at its mode, and this far out from it.
_MODE_ERROR = 0.1
_TAIL_ERROR = 1.0
_TAIL = 3.0


class DensityBelief(Module):
    """The negative log-density of `mean + chol @ z` is `z @ z / 2 + higher(frame @ z)`.

    Attributes:
        mean: The most probable state.
        higher: The coefficients of a polynomial without terms below degree three.
        reduced: Whether those terms were dropped at this row because they could not be trusted.
    """

    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]
    higher: Float[Array, " size"]
    frame: Float[Array, "n n"]
    reduced: Bool[Array, ""]
    status: Int[Array, ""]

    @property
    def cov(self) -> Float[Array, "n n"]:
        return covariance(self.chol)

    @property
    def extras(self) -> dict[str, Array]:
        return {"reduced": self.reduced}

    def keeps_shape(self, noisy: Bool[ArrayLike, ""]) -> Bool[Array, ""]:
        return self.higher.any() & ~jnp.asarray(noisy)


class DAMAP(Filter):
    """The maximum a posteriori filter of differential algebra (DAMAP).

    It carries the log-density as a polynomial of degree `2 * order`, moves it through the inverse
    of the flow's map, and adds the log-likelihood. Its `mean` is the maximum and its `cov` the
    inverse Hessian there. Choose it for the most probable state of dynamics without noise: process
    noise cuts the log-density to its quadratic part at each row, which leaves little more than
    `IEKF`. From Servadio, Zanetti and Armellin, "Maximum A Posteriori Estimation of Hamiltonian
    Systems with High Order Series Expansions".

    Args:
        order: The degree of the maps of the flow and the sensor.
        reexpand: Whether to expand them at the solution of `IEKF`, and to fall back on a Gaussian
            at rows where the polynomial cannot be trusted; `extras["reduced"]` marks those. False
            is the published filter, which expands at the prediction and is overconfident.
    """

    order: int = eqx.field(static=True)
    reexpand: bool = eqx.field(static=True)

    def __init__(self, order: int = 2, reexpand: bool = True) -> None:
        if not isinstance(reexpand, bool | np.bool_):
            raise InputError(f"`reexpand` must be True or False, not {reexpand!r}.")
        self.order = as_count(order, "order")
        self.reexpand = bool(reexpand)

    @online
    def init(self, model: Model, prior: Distribution, t0: Time) -> DensityBelief:
        size = len(prior.mean)
        require_memory(size, 2 * self.order, basis_of(size, self.order).size // 4)
        higher = jnp.zeros(basis_of(size, 2 * self.order).size)
        fine = (jnp.bool_(False), jnp.int32(0))
        return DensityBelief(prior.mean, prior.chol, higher, jnp.eye(size), *fine)

    @online
    def predict(self, model: Model, belief: AnyBelief, t0: Time, t1: Time) -> Interval:
        if isinstance(belief, Interval):
            belief, _ = self.update(belief, _empty_row(t0))
        return Interval.over(model, belief, t0, t1, self.order)

    @online
    def update(
        self, belief: AnyBelief, measurement: Measurement
    ) -> tuple[DensityBelief, Innovation]:
        return self._update(Interval.of(belief), measurement)[:2]

    @online
    def update_and_link(
        self, belief: Interval, measurement: Measurement
    ) -> tuple[DensityBelief, Innovation, Link]:
        return self._update(belief, measurement)

    @online
    def predict_measurement(
        self, belief: AnyBelief, measurement: Measurement
    ) -> tuple[Array, Array]:
        return Interval.of(belief).predict_measurement(measurement)

    def _update(
        self, interval: Interval, measurement: Measurement
    ) -> tuple[DensityBelief, Innovation, Link]:
        """Work in v, the z of the linearised update.

        There the negative log-density is `v @ v / 2` plus a remainder. No covariance is then
        inverted, and sharp measurements cost no digits.
        """
        size = len(interval.mean)
        basis = basis_of(size, self.order)
        double = basis_of(size, 2 * self.order)
        if self.reexpand:
            joint, innovation, u = interval.most_probable(measurement, TOLERANCE, MAX_ITERATIONS)
        else:
            joint, innovation = interval.first_update(measurement)
            u = interval.origin
        maps = _expand(basis, interval, u)
        deviation = jnp.hstack([(joint.mean[size:] - u)[:, None], joint.chol[size:, :size]])
        if self.reexpand:
            prior = _prior(basis, interval.before, maps, deviation[:size])
        else:  # truncated about the prediction, and only then moved
            prior = _prior(basis, interval.before, maps, jnp.eye(size, size + 1, 1))
            prior = prior._replace(
                cost=compose(double, prior.cost, deviation[:size]),
                earlier=compose(basis, prior.earlier, deviation[:size]),
            )
        squares = (double.exponents == 2).any(axis=1) & (double.exponents.sum(axis=1) == 2)
        row = measurement.linearized(maps.state)
        sensor = basis.interpolate(push(row.predict, basis.seed(maps.state, maps.chol)))
        likelihood = _likelihood(basis, row, sensor, maps.axes.T @ deviation)
        mode = find_mode(double, squares / 2 + prior.cost + likelihood)
        reduced = jnp.bool_(False)
        in_range = jnp.int32(0)
        if self.reexpand:
            mode, reduced = _trusted(mode, prior.error)
            in_range = _range_status(basis, interval, u, maps, row, sensor, deviation[:, 1:])

        lost = status_if(~mode.found, Status.NOT_CONVERGED)
        status = first_failure(joint.status, maps.status, in_range, lost)
        linear = joint.chol[:size, :size]
        mean = jnp.where(status == 0, joint.mean[:size] + linear @ mode.point, jnp.nan)
        belief = DensityBelief(mean, linear @ mode.chol, mode.higher, mode.chol, reduced, status)
        earlier = algebra.shift(basis, prior.earlier, mode.point)
        gain = earlier[:, basis.degree(1)] @ mode.chol
        rest = slice(size, 2 * size)
        return belief, innovation, Link(earlier[:, 0], gain, joint.chol[rest, rest])


class _Maps(NamedTuple):
    """An interval, expanded where the state before has `z` and the state after is `state`.

    Attributes:
        flow: The state after, as a polynomial of the deviation of z.
        chol, axes: To first order, a deviation d of u moves the state by `chol @ axes.T @ d`.
        back: The state that a deviation s of z gives to first order truly comes from `s + back(s)`.
        carried: Whether the density can be moved exactly: by an invertible map, without noise.
    """

    z: Float[Array, " n"]
    state: Float[Array, " n"]
    flow: Polynomials
    chol: Float[Array, "n n"]
    axes: Float[Array, "u n"]
    back: Polynomials
    carried: Bool[Array, ""]
    status: Int[Array, ""]


def _expand(basis: Basis, interval: Interval, u: Float[Array, " u"]) -> _Maps:
    size = basis.variables
    before = interval.before
    advance, noise = interval.at(u)
    moved, status = advance(basis.seed(interval.earlier(u), before.chol))
    flow = basis.interpolate(moved)
    state = add_noise(moved.value, flow[:, basis.degree(1)], noise, u[size:])
    chart = triangularize(jnp.concatenate([state.terms[0], jnp.eye(len(u))]))
    chol = chart[:size, :size]
    axes = chart[size:, :size]
    carried = (regular(chol).sum() == regular(before.chol).sum()) & ~noise.factor.any()
    nonlinear_part = jnp.where(carried, axes[:size] @ solve_lower(chol, above(basis, 1, flow)), 0.0)
    back = above(basis, 1, algebra.invert(basis, nonlinear_part, jnp.eye(size)))
    return _Maps(u[:size], state.value, flow, chol, axes, back, carried, status)


def _range_status(
    basis: Basis,
    interval: Interval,
    u: Float[Array, " u"],
    maps: _Maps,
    measurement: Measurement,
    sensor: Polynomials,
    spread: Float[Array, "u n"],
) -> Int[Array, ""]:
    """Whether the maps hold over the posterior, where u deviates by `spread @ v` for a normal v."""

    def in_v(polynomials: Polynomials, factor: Float[Array, "n n"]) -> Polynomials:
        return compose(basis, *frozen((polynomials, jnp.pad(factor, ((0, 0), (1, 0))))))

    before = spread[: basis.variables]
    after = maps.axes.T @ spread
    state = widen(basis, jnp.column_stack([maps.state, maps.chol @ after]))
    return first_failure(
        interval.range_status(basis, in_v(maps.flow, before), u, interval.before.chol @ before),
        sensor_status(measurement, basis, state, in_v(sensor, after)),
    )


class _Prior(NamedTuple):
    """The prediction, as polynomials.

    Attributes:
        cost: What its negative log-density has beyond that of the linearisation.
        earlier: The z of the state before.
        error: What truncation took from the negative log-density at some points.
    """

    cost: Float[Array, " double"]
    earlier: Polynomials
    error: Callable[[Float[Array, "n points"]], Float[Array, " points"]]


def _prior(basis: Basis, before: DensityBelief, maps: _Maps, s: Float[Array, "n 1+n"]) -> _Prior:
    """In any variables of which s, the linearised deviation of z, is the given affine function."""
    double = doubled(basis)
    both = compose(basis, jnp.vstack([maps.back, log_determinant(basis, maps.back)]), s)
    nonlinear = both[:-1]
    log_volume = both[-1]
    earlier = widen(basis, maps.z[:, None]) + widen(basis, s) + nonlinear
    higher = jnp.where(maps.carried, before.higher, 0.0)
    argument = before.frame @ earlier
    moved = compose(double, higher, argument)

    def error(points: Array) -> Array:
        exact = evaluate(double, higher, argument @ basis.monomials(points))
        return exact - evaluate(double, moved, points)

    cost = dot(basis, nonlinear, earlier - nonlinear / 2) + moved - widen(double, log_volume)
    return _Prior(cost, earlier, error)


def _likelihood(
    basis: Basis, measurement: Measurement, sensor: Polynomials, p: Float[Array, "n 1+n"]
) -> Float[Array, " double"]:
    """The row's negative log-likelihood at `state + chol @ p`, less that of its linearisation.

    A quantity measured without noise has nothing: it confines the state to a plane.
    """
    residual = measurement.residual(sensor[:, 0])[:, None]
    linear_part = widen(basis, sensor[:, basis.degree(1)] @ p) - widen(basis, residual)
    both = jnp.stack([linear_part, compose(basis, above(basis, 1, sensor), p)], axis=1)
    both = solve_lower(triangularize(measurement.noise_factor), both.reshape(len(sensor), -1))
    misfit, nonlinear = jnp.split(both, 2, axis=1)
    return dot(basis, nonlinear, misfit + nonlinear / 2)


def _trusted(mode: Mode, error: Callable[[Array], Array]) -> tuple[Mode, Bool[Array, ""]]:
    """As much of `mode` as truncation has not spoilt, and whether any of it was dropped."""
    size = len(mode.point)
    steps = _TAIL * jnp.hstack([jnp.zeros((size, 1)), mode.chol, -mode.chol])
    errors = jnp.abs(error(mode.point[:, None] + steps))
    sound = mode.found & (errors[0] <= _MODE_ERROR)
    whole = sound & (errors.max() <= _TAIL_ERROR)
    point = jnp.where(sound, mode.point, 0.0)
    chol = jnp.where(sound, mode.chol, jnp.eye(size))
    return Mode(point, chol, jnp.where(whole, mode.higher, 0.0), jnp.bool_(True)), ~whole


def _empty_row(time: Time) -> Measurement:
    zero = jnp.zeros(1)
    blind = jax.tree_util.Partial(_nothing)
    return Measurement(time, zero, zero != 0, Gaussian(zero, std=zero), zero, blind, ())


def _nothing(x: Array) -> Array:
    return jnp.zeros(1)
