"""The differential-algebra maximum a posteriori filter.

Each row is first solved by the iterated Kalman update of `IntervalBelief`. The flow and the sensor
are then expanded about that solution, and Newton's method finds the mode of the resulting
polynomial log-density. These variables are used:

- z is the whitened state before the interval, and u is z followed by the whitened process noise.
- s is a deviation of z, as the linearised flow relates it to the state after the interval.
- v is the whitened state of the linearised update, which makes the posterior nearly N(0, I).
"""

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
from dajax.filters.iekf import fit_row
from dajax.filters.iteration.interval import (
    MAX_ITERATIONS,
    TOLERANCE,
    IntervalBelief,
    add_noise,
    first_skew,
)
from dajax.filters.iteration.log_density import (
    DensityMode,
    Polynomials,
    compose,
    dot,
    doubled,
    evaluate,
    find_mode,
    log_determinant,
    padded_to,
    terms_above,
)
from dajax.filters.online import online
from dajax.filters.safeguards.truncation import sensor_status
from dajax.model import Measurement, Model
from dajax.model.density import density_of
from dajax.taylor import algebra
from dajax.taylor.basis import Basis, basis_of, require_memory
from dajax.taylor.rules import push

# The most by which truncation may change the log-density at its mode, and at `_TAIL` standard
# deviations from it.
_MODE_ERROR = 0.1
_TAIL_ERROR = 1.0
_TAIL = 3.0


class DensityBelief(Module):
    """The negative log-density of `mean + chol @ z` is `z @ z / 2 + higher(frame @ z)`.

    Attributes:
        mean: The most probable state.
        higher: The coefficients of a polynomial without terms below degree three.
        frame: The matrix that takes z to the variables of that polynomial.
        reduced: Whether the higher terms were dropped at this row, because truncation spoilt them.
        skew: As in `GaussianBelief`.
    """

    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]
    higher: Float[Array, " size"]
    frame: Float[Array, "n n"]
    reduced: Bool[Array, ""]
    status: Int[Array, ""]
    skew: Float[Array, " n"] | None = None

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

    @property
    def takes_likelihood(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Whether the filter can use a `log_likelihood`, as the published one cannot."""
        return self.reexpand

    @online
    def init(self, model: Model, prior: Distribution, t0: Time) -> DensityBelief:
        size = len(prior.mean)
        require_memory(size, 2 * self.order, basis_of(size, self.order).size // 4)
        higher = jnp.zeros(basis_of(size, 2 * self.order).size)
        skew = first_skew(model, prior) if self.reexpand else None
        return DensityBelief(
            prior.mean, prior.chol, higher, jnp.eye(size), jnp.bool_(False), jnp.int32(0), skew
        )

    @online
    def predict(self, model: Model, belief: AnyBelief, t0: Time, t1: Time) -> IntervalBelief:
        # After two predictions in a row, an empty update turns the first into a density.
        if isinstance(belief, IntervalBelief):
            belief, _ = self.update(belief, _empty_row(t0))
        return IntervalBelief.over(model, belief, t0, t1, self.order)

    @online
    def update(
        self, belief: AnyBelief, measurement: Measurement
    ) -> tuple[DensityBelief, Innovation]:
        return self._update(IntervalBelief.of(belief), measurement)[:2]

    @online
    def update_and_link(
        self, belief: IntervalBelief, measurement: Measurement
    ) -> tuple[DensityBelief, Innovation, Link]:
        return self._update(belief, measurement)

    @online
    def predict_measurement(
        self, belief: AnyBelief, measurement: Measurement
    ) -> tuple[Array, Array]:
        return IntervalBelief.of(belief).predict_measurement(measurement)

    def _update(
        self, interval: IntervalBelief, measurement: Measurement
    ) -> tuple[DensityBelief, Innovation, Link]:
        """Find the posterior's mode and its higher terms, and the link to the row before.

        In the variables v the negative log-density is `v @ v / 2` plus a remainder. No covariance
        is then inverted, and sharp measurements lose no digits.
        """
        size = len(interval.mean)
        basis = basis_of(size, self.order)
        double = basis_of(size, 2 * self.order)
        stuck = None
        if self.reexpand:
            joint, innovation, u, stuck = fit_row(interval, measurement, TOLERANCE, MAX_ITERATIONS)
        else:
            joint, innovation = interval.first_update(measurement)
            u = interval.origin
        expansion = _expand(basis, interval, u)
        # The deviation of u from the point of expansion, as an affine function of v.
        deviation = jnp.hstack([(joint.mean[size:] - u)[:, None], joint.chol[size:, :size]])
        if self.reexpand:
            prior = _predicted_density(basis, interval.before, expansion, deviation[:size])
        else:
            # The published filter truncates about the prediction, and only then changes to v.
            prior = _predicted_density(
                basis, interval.before, expansion, jnp.eye(size, size + 1, 1)
            )
            prior = prior._replace(
                cost=compose(double, prior.cost, deviation[:size]),
                earlier=compose(basis, prior.earlier, deviation[:size]),
            )
        # The negative log-posterior is `v @ v / 2`, plus the remainders of prior and likelihood.
        squares = (double.exponents == 2).any(axis=1) & (double.exponents.sum(axis=1) == 2)
        row = measurement.linearized(expansion.state)
        if self.reexpand and (density := density_of(row, interval.mean)):
            # The series of a heavy-tailed density does not hold beyond its peak, so only the
            # sensor's own curvature adds terms.
            row = density.whitened_row(row.predict(expansion.state))
        sensor = basis.interpolate(push(row.predict, basis.seed(expansion.state, expansion.chol)))
        likelihood = _likelihood_terms(basis, row, sensor, expansion.axes.T @ deviation)
        mode = find_mode(double, squares / 2 + prior.cost + likelihood)
        reduced = jnp.bool_(False)
        in_range = jnp.int32(0)
        if stuck is not None:  # beside a jump the polynomial cannot be trusted
            mode = mode._replace(found=mode.found & ~stuck)
        if self.reexpand:
            mode, reduced = _validated_mode(mode, prior.error)
            in_range = _range_status(basis, interval, u, expansion, row, sensor, deviation[:, 1:])

        no_mode = status_if(~mode.found, Status.NOT_CONVERGED)
        status = first_failure(joint.status, expansion.status, in_range, no_mode)
        linear = joint.chol[:size, :size]
        mean = jnp.where(status == 0, joint.mean[:size] + linear @ mode.point, jnp.nan)
        belief = DensityBelief(mean, linear @ mode.chol, mode.higher, mode.chol, reduced, status)
        # The link is the earlier z, linearised at the mode.
        earlier = algebra.shift(basis, prior.earlier, mode.point)
        gain = earlier[:, basis.degree(1)] @ mode.chol
        rest = slice(size, 2 * size)
        link = Link(earlier[:, 0], gain, joint.chol[rest, rest])
        belief, link = interval.completed(belief, link, joint)
        return belief, innovation, link


class _FlowExpansion(NamedTuple):
    """The Taylor expansion of the flow over an interval.

    Attributes:
        z: The whitened state before the interval, at the point of expansion.
        state: The state after the interval, at that point.
        flow: The state after, as a polynomial of the deviation of z.
        chol: To first order, a deviation d of u moves the state by `chol @ axes.T @ d`.
        axes: Orthonormal directions in u.
        inverse_terms: The nonlinear part of the inverse map. The state that the linearised flow
            reaches from s truly comes from `s + inverse_terms(s)`.
        is_exact: Whether the density can be propagated exactly, which needs an invertible map and
            no process noise.
    """

    z: Float[Array, " n"]
    state: Float[Array, " n"]
    flow: Polynomials
    chol: Float[Array, "n n"]
    axes: Float[Array, "u n"]
    inverse_terms: Polynomials
    is_exact: Bool[Array, ""]
    status: Int[Array, ""]


def _expand(basis: Basis, interval: IntervalBelief, u: Float[Array, " u"]) -> _FlowExpansion:
    """Expand the flow about u, and invert its map where that is possible."""
    size = basis.variables
    before = interval.before
    advance, noise = interval.at(u)
    moved, status = advance(basis.seed(interval.earlier(u), before.chol))
    flow = basis.interpolate(moved)
    state = add_noise(moved.value, flow[:, basis.degree(1)], noise, u[size:])
    # One triangularisation factors the Jacobian in u into `chol` and orthonormal `axes`.
    chart = triangularize(jnp.concatenate([state.terms[0], jnp.eye(len(u))]))
    chol = chart[:size, :size]
    axes = chart[size:, :size]
    is_exact = (regular(chol).sum() == regular(before.chol).sum()) & ~noise.factor.any()
    # The flow followed by the inverse of its linear part is the identity plus these terms.
    nonlinear_part = jnp.where(
        is_exact, axes[:size] @ solve_lower(chol, terms_above(basis, 1, flow)), 0.0
    )
    inverse_terms = terms_above(basis, 1, algebra.invert(basis, nonlinear_part, jnp.eye(size)))
    return _FlowExpansion(u[:size], state.value, flow, chol, axes, inverse_terms, is_exact, status)


def _range_status(
    basis: Basis,
    interval: IntervalBelief,
    u: Float[Array, " u"],
    expansion: _FlowExpansion,
    measurement: Measurement,
    sensor: Polynomials,
    spread: Float[Array, "u n"],
) -> Int[Array, ""]:
    """Whether the maps hold over the posterior, where u deviates by `spread @ v` for a normal v."""

    def in_v(polynomials: Polynomials, factor: Float[Array, "n n"]) -> Polynomials:
        return compose(basis, *frozen((polynomials, jnp.pad(factor, ((0, 0), (1, 0))))))

    before = spread[: basis.variables]
    after = expansion.axes.T @ spread
    state = padded_to(basis, jnp.column_stack([expansion.state, expansion.chol @ after]))
    return first_failure(
        interval.range_status(
            basis, in_v(expansion.flow, before), u, interval.before.chol @ before
        ),
        sensor_status(measurement, basis, state, in_v(sensor, after)),
    )


class _PredictedDensity(NamedTuple):
    """The predicted density, as polynomials.

    Attributes:
        cost: The negative log-density, less that of the linearised prediction.
        earlier: The whitened state z before the interval.
        error: Returns the truncation error of the negative log-density at given points.
    """

    cost: Float[Array, " double"]
    earlier: Polynomials
    error: Callable[[Float[Array, "n points"]], Float[Array, " points"]]


def _predicted_density(
    basis: Basis, before: DensityBelief, expansion: _FlowExpansion, s: Float[Array, "n 1+n"]
) -> _PredictedDensity:
    """Propagate the density through the inverse map.

    The polynomials are in any variables of which `s` is the given affine function.
    """
    double = doubled(basis)
    both = compose(
        basis,
        jnp.vstack([expansion.inverse_terms, log_determinant(basis, expansion.inverse_terms)]),
        s,
    )
    nonlinear = both[:-1]
    log_volume = both[-1]
    earlier = padded_to(basis, expansion.z[:, None]) + padded_to(basis, s) + nonlinear
    higher = jnp.where(expansion.is_exact, before.higher, 0.0)
    argument = before.frame @ earlier
    moved = compose(double, higher, argument)

    def error(points: Array) -> Array:
        exact = evaluate(double, higher, argument @ basis.monomials(points))
        return exact - evaluate(double, moved, points)

    # With z = l + n, its linear and nonlinear parts, (z @ z - l @ l) / 2 is n @ (z - n / 2). The
    # logarithm of the Jacobian's determinant accounts for the change of volume.
    cost = dot(basis, nonlinear, earlier - nonlinear / 2) + moved - padded_to(double, log_volume)
    return _PredictedDensity(cost, earlier, error)


def _likelihood_terms(
    basis: Basis, measurement: Measurement, sensor: Polynomials, p: Float[Array, "n 1+n"]
) -> Float[Array, " double"]:
    """The row's negative log-likelihood at `state + chol @ p`, less that of its linearisation.

    A quantity measured without noise adds no terms, since it confines the state to a plane.
    """
    residual = measurement.residual(sensor[:, 0])[:, None]
    linear_part = padded_to(basis, sensor[:, basis.degree(1)] @ p) - padded_to(basis, residual)
    both = jnp.stack([linear_part, compose(basis, terms_above(basis, 1, sensor), p)], axis=1)
    both = solve_lower(triangularize(measurement.noise_factor), both.reshape(len(sensor), -1))
    misfit, nonlinear = jnp.split(both, 2, axis=1)
    return dot(basis, nonlinear, misfit + nonlinear / 2)


def _validated_mode(
    mode: DensityMode, error: Callable[[Array], Array]
) -> tuple[DensityMode, Bool[Array, ""]]:
    """Drop the parts of `mode` that truncation has spoilt, and return whether any was dropped.

    If the tails are wrong, the higher terms are dropped. If the mode itself is, the linearised
    update is used, which in v is a standard normal.
    """
    size = len(mode.point)
    steps = _TAIL * jnp.hstack([jnp.zeros((size, 1)), mode.chol, -mode.chol])
    errors = jnp.abs(error(mode.point[:, None] + steps))
    is_mode_valid = mode.found & (errors[0] <= _MODE_ERROR)
    are_tails_valid = is_mode_valid & (errors.max() <= _TAIL_ERROR)
    point = jnp.where(is_mode_valid, mode.point, 0.0)
    chol = jnp.where(is_mode_valid, mode.chol, jnp.eye(size))
    return DensityMode(
        point, chol, jnp.where(are_tails_valid, mode.higher, 0.0), jnp.bool_(True)
    ), ~are_tails_valid


def _empty_row(time: Time) -> Measurement:
    """A row in which nothing was measured."""
    zero = jnp.zeros(1)
    sensor_of_nothing = jax.tree_util.Partial(_nothing)
    return Measurement(time, zero, zero != 0, Gaussian(zero, std=zero), zero, sensor_of_nothing, ())


def _nothing(x: Array) -> Array:
    return jnp.zeros(1)
