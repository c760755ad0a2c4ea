"""The differential-algebra maximum a posteriori filter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dajax._base.checks import as_count
from dajax._base.errors import InputError, Status, first_failure, status_if
from dajax._base.linalg import covariance, regular, solve_lower, triangularize
from dajax.distributions import Distribution, Gaussian
from dajax.dynamics.integration import Time
from dajax.filters.base import Filter, Innovation, Link
from dajax.filters.energy import (
    Peak,
    Polynomials,
    above,
    compose,
    dot,
    doubled,
    find_peak,
    log_determinant,
    move,
    widen,
)
from dajax.filters.interval import MAX_ITERATIONS, TOLERANCE, Interval, add_noise
from dajax.filters.online import online
from dajax.model import Measurement, Model
from dajax.taylor import algebra
from dajax.taylor.basis import Basis, basis_of, require_room
from dajax.taylor.rules import push

# Truncation may change the log-density by this much: at its peak, and this far out from it.
_PEAK_ERROR = 0.1
_TAIL_ERROR, _TAIL = 1.0, 3.0


class DensityBelief(eqx.Module):
    """Minus the log-density of `mean + chol @ z` is `z @ z / 2 + higher(frame @ z)`.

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


class DAMAP(Filter):
    """The maximum a posteriori filter of differential algebra.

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
        self.order, self.reexpand = as_count(order, "order"), bool(reexpand)

    @online
    def init(self, model: Model, prior: Distribution, t0: Time) -> DensityBelief:
        size = len(prior.mean)
        require_room(size, 2 * self.order, basis_of(size, self.order).size // 4)
        higher = jnp.zeros(basis_of(size, 2 * self.order).size)
        fine = (jnp.bool_(False), jnp.int32(0))
        return DensityBelief(prior.mean, prior.chol, higher, jnp.eye(size), *fine)

    @online
    def predict(self, model: Model, belief: Any, t0: Time, t1: Time) -> Interval:
        if isinstance(belief, Interval):
            belief, _ = self.update(belief, _empty_row(t0))
        return Interval.over(model, belief, t0, t1)

    @online
    def update(self, belief: Any, measurement: Measurement) -> tuple[DensityBelief, Innovation]:
        return self._update(Interval.of(belief), measurement)[:2]

    @online
    def update_and_link(
        self, belief: Interval, measurement: Measurement
    ) -> tuple[DensityBelief, Innovation, Link]:
        return self._update(belief, measurement)

    def _update(
        self, interval: Interval, measurement: Measurement
    ) -> tuple[DensityBelief, Innovation, Link]:
        """Work in v, the z of the linearised update, where the energy is `v @ v / 2` and a rest.

        No covariance is then inverted, and sharp measurements cost no digits.
        """
        size = len(interval.mean)
        basis, double = basis_of(size, self.order), basis_of(size, 2 * self.order)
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
                energy=move(basis, prior.energy, deviation[:size]),
                earlier=compose(basis, prior.earlier, deviation[:size]),
            )
        squares = (double.exponents == 2).any(axis=1) & (double.exponents.sum(axis=1) == 2)
        likelihood = _likelihood(basis, measurement, maps, maps.axes.T @ deviation)
        peak, reduced = find_peak(double, squares / 2 + prior.energy + likelihood), jnp.bool_(False)
        if self.reexpand:
            peak, reduced = _trusted(peak, prior.error)

        lost = status_if(~peak.found, Status.NOT_CONVERGED)
        status, linear = first_failure(joint.status, maps.status, lost), joint.chol[:size, :size]
        mean = jnp.where(status == 0, joint.mean[:size] + linear @ peak.point, jnp.nan)
        belief = DensityBelief(mean, linear @ peak.chol, peak.higher, peak.chol, reduced, status)
        earlier = algebra.shift(basis, prior.earlier, peak.point)
        gain, rest = earlier[:, basis.degree(1)] @ peak.chol, slice(size, 2 * size)
        return belief, innovation, Link(earlier[:, 0], gain, joint.chol[rest, rest])


class _Maps(NamedTuple):
    """An interval, expanded where the state before has `z` and the state after is `state`.

    Attributes:
        chol, axes: To first order, a deviation d of u moves the state by `chol @ axes.T @ d`.
        back: The state that a deviation s of z gives to first order truly comes from `s + back(s)`.
        carried: Whether the density can be moved exactly: by an invertible map, without noise.
    """

    z: Float[Array, " n"]
    state: Float[Array, " n"]
    chol: Float[Array, "n n"]
    axes: Float[Array, "u n"]
    back: Polynomials
    carried: Bool[Array, ""]
    status: Int[Array, ""]


def _expand(basis: Basis, interval: Interval, u: Float[Array, " u"]) -> _Maps:
    size, before = basis.variables, interval.before
    moved, status = interval.advance(basis.seed(interval.earlier(u), before.chol))
    flow = basis.interpolate(moved)
    state = add_noise(moved.value, flow[:, basis.degree(1)], interval.noise, u[size:])
    chart = triangularize(jnp.concatenate([state.terms[0], jnp.eye(len(u))]))
    chol, axes = chart[:size, :size], chart[size:, :size]
    carried = (regular(chol).sum() == regular(before.chol).sum()) & ~interval.noise.factor.any()
    curve = jnp.where(carried, axes[:size] @ solve_lower(chol, above(basis, 1, flow)), 0.0)
    back = above(basis, 1, algebra.invert(basis, curve, jnp.eye(size)))
    return _Maps(u[:size], state.value, chol, axes, back, carried, status)


class _Prior(NamedTuple):
    """The prediction, as polynomials.

    Attributes:
        energy: What its energy has beyond that of the linearisation.
        earlier: The z of the state before.
        error: What truncation took from the energy at some points.
    """

    energy: Float[Array, " double"]
    earlier: Polynomials
    error: Callable[[Float[Array, "n points"]], Float[Array, " points"]]


def _prior(basis: Basis, before: DensityBelief, maps: _Maps, s: Float[Array, "n 1+n"]) -> _Prior:
    """In any variables of which s, the linearised deviation of z, is the given affine function."""
    double = doubled(basis)
    both = compose(basis, jnp.vstack([maps.back, log_determinant(basis, maps.back)]), s)
    bend, growth = both[:-1], both[-1]
    earlier = widen(basis, maps.z[:, None]) + widen(basis, s) + bend
    higher, argument = jnp.where(maps.carried, before.higher, 0.0), before.frame @ earlier
    moved = move(basis, higher, argument)

    def error(points: Array) -> Array:
        monomials = double.monomials(points)
        return higher @ double.monomials(argument @ monomials[: basis.size]) - moved @ monomials

    energy = dot(basis, bend, earlier - bend / 2) + moved - widen(double, growth)
    return _Prior(energy, earlier, error)


def _likelihood(
    basis: Basis, measurement: Measurement, maps: _Maps, p: Float[Array, "n 1+n"]
) -> Float[Array, " double"]:
    """What the row's energy has beyond that of the linearisation, at `state + chol @ p`.

    A quantity measured without noise has nothing: it confines the state to a plane.
    """
    sensor = basis.interpolate(push(measurement.predict, basis.seed(maps.state, maps.chol)))
    residual = measurement.residual(sensor[:, 0])[:, None]
    straight = widen(basis, sensor[:, basis.degree(1)] @ p) - widen(basis, residual)
    both = jnp.stack([straight, compose(basis, above(basis, 1, sensor), p)], axis=1)
    both = solve_lower(triangularize(measurement.noise_factor), both.reshape(len(sensor), -1))
    misfit, bend = jnp.split(both, 2, axis=1)
    return dot(basis, bend, misfit + bend / 2)


def _trusted(peak: Peak, error: Callable[[Array], Array]) -> tuple[Peak, Bool[Array, ""]]:
    """As much of `peak` as truncation has not spoilt, and whether any of it was dropped."""
    size = len(peak.point)
    steps = _TAIL * jnp.hstack([jnp.zeros((size, 1)), peak.chol, -peak.chol])
    errors = jnp.abs(error(peak.point[:, None] + steps))
    sound = peak.found & (errors[0] <= _PEAK_ERROR)
    whole = sound & (errors.max() <= _TAIL_ERROR)
    point, chol = jnp.where(sound, peak.point, 0.0), jnp.where(sound, peak.chol, jnp.eye(size))
    return Peak(point, chol, jnp.where(whole, peak.higher, 0.0), jnp.bool_(True)), ~whole


def _empty_row(time: Time) -> Measurement:
    zero, blind = jnp.zeros(1), jax.tree_util.Partial(_nothing)
    return Measurement(time, zero, zero != 0, Gaussian(zero, std=zero), zero, blind, ())


def _nothing(x: Array) -> Array:
    return jnp.zeros(1)
