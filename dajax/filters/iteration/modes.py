"""The iterated update of a row whose noise is not Gaussian, or whose state has bounds.

Each pass is the Gauss-Newton step of `interval`, with the quadratic of `model.density` in place of
the sensor's noise, and it ends at the most probable point within the bounds. Those hold for the
state at both ends of the interval.

Such a posterior may have several modes: one that believes a reading, and one that takes it for an
outlier. A bound can hold a false mode too. So unless the first mode explains the row well and lies
on no bound, the search is made from more starts, and keeps the mode that has the most probability:

1. The update by the quantities that the prediction, taken with each alone, finds plausible.
2. For each peak of the density, the fit of a convex cost that grows linearly away from it. That
   follows a majority of the quantities however far they are from the prediction, but no outlier.
3. A point one standard deviation inside the bounds that the best mode lies on.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.linalg import (
    WIDEST_RATIO,
    regular,
    solve_lower,
    triangularize,
)
from dajax._base.trees import tree_where
from dajax._jaxpr.contexts import forward_only
from dajax._jaxpr.tracing import opened
from dajax.dynamics.error_state import ErrorDynamics
from dajax.filters.base import Innovation
from dajax.filters.iteration.fixed_point import (
    Iterate,
    has_converged,
    iterate,
    with_derivative,
)
from dajax.filters.iteration.interval import IntervalBelief, about_origin, step_length
from dajax.filters.iteration.moments import LinearRow, error_and_likelihood, posterior
from dajax.filters.iteration.projection import bounds_in, most_probable_within
from dajax.filters.kalman import GaussianBelief, condition
from dajax.model import Measurement
from dajax.model.bounds import Bounds, clipped
from dajax.model.density import Quadratic, RowDensity, TermDensity, density_of
from dajax.model.model import model_of
from dajax.taylor.rules import push
from dajax.taylor.series import Series

# A mode explains a row well if its deviance is at most this much above the number of quantities.
_PLAUSIBLE = 4.0
# A later mode replaces the best if its log-probability is greater by more than this.
_BETTER = 1e-3
# The convex fit is only a start, so it stops at this step, or after so many.
_ROUGH = 0.05
_ROUGH_PASSES = 30
# The error of a state that counts as rounding, relative to its size and its prior's spread.
_ROUNDING = 1e-12


class _Found(NamedTuple):
    """What a pass finds.

    Attributes:
        state: The state at the pass's u, with its derivatives.
        linear: The sensor there.
        factor: A factor of the covariance of u.
        deviance: Twice the cost, which for Gaussian noise is the NIS.
        log_mass: The logarithm of the probability of this mode and of the row.
        moved: The squared distance by which the bounds moved the proposal.
        inward: A change of u by one standard deviation, away from the active bounds.
    """

    state: Series
    linear: LinearRow
    factor: Float[Array, "u u"]
    deviance: Float[Array, ""]
    log_mass: Float[Array, ""]
    moved: Float[Array, ""]
    inward: Float[Array, " u"]
    status: Int[Array, ""]


def most_probable(
    interval: IntervalBelief, measurement: Measurement, tolerance: Any, limit: int
) -> tuple[GaussianBelief, Innovation, Float[Array, " u"]]:
    """`IntervalBelief.most_probable`, for a row with any density and a model with any bounds."""
    density = density_of(measurement, interval.mean)
    bounds = _bounds(interval, measurement)
    if density is None and bounds is None:
        return interval.most_probable(measurement, tolerance, limit)
    problem = _RowProblem(interval, measurement, density, bounds)
    best = problem.solve(tolerance, limit)
    found: _Found = best.aux
    u = found.linear.u
    factor = found.factor
    log_likelihood = found.log_mass
    (slopes,) = found.state.terms
    state = found.state.value + slopes @ (best.proposal - u)
    skew = None
    if density is None:
        precision = interval.first_update(measurement)[0].status
        sound = status_if(precision == Status.PRECISION_LOST, Status.PRECISION_LOST)
    else:
        to_mean, factor, log_likelihood = error_and_likelihood(density, found.linear)
        # The mean knows nothing of surfaces or consider parameters, so with those the mode is kept.
        if interval.centring is not None and not measurement.confined:
            skew = slopes @ to_mean
        log_likelihood -= found.moved / 2
        sound = status_if(~density.is_regular, Status.SINGULAR)
    if bounds is not None:
        lower, upper = (x[: len(state)] for x in bounds)
        state = clipped(state, Bounds(lower, upper))
        if skew is not None:  # nor does it know of bounds
            skew *= (found.moved == 0) & jnp.all((lower <= state + skew) & (state + skew <= upper))
    status = first_failure(
        interval.status,
        sound,
        status_if(~jnp.isfinite(best.distance), Status.NOT_FINITE),
        found.status,
        status_if(~has_converged(best, tolerance), Status.NOT_CONVERGED),
    )
    mean = jnp.where(status == 0, jnp.concatenate([state, best.proposal]), jnp.nan)
    chol = triangularize(jnp.vstack([slopes @ factor, factor]))
    residual = measurement.residual(measurement.predict(interval.mean))
    # A gate needs a NIS even for a row that no state explains.
    nis = jnp.where(jnp.isfinite(best.distance), found.deviance, jnp.inf)
    # The skew is that of the state alone.
    return GaussianBelief(mean, chol, status, skew), Innovation(residual, nis, log_likelihood), u


class _RowProblem(NamedTuple):
    """One row. `bounds` are those of the state, and then perhaps of the state before."""

    interval: IntervalBelief
    measurement: Measurement
    density: RowDensity | None
    bounds: Bounds | None

    def solve(self, tolerance: Any, limit: int) -> Iterate:
        """Search from each start that is needed, and give the best mode its derivative."""
        origin = self.interval.origin
        with forward_only(False):  # the implicit derivative linearises it
            step = opened(self.step, origin, jnp.int32(-1))
        fixed, starts, tolerance = lax.stop_gradient((step, self._starts(), jnp.asarray(tolerance)))
        # Attempt 0 is from the first start. Attempts 1 and 2 are the convex fit to the first peak
        # and the real one from there, and so on. The last is from inside the bounds.
        inside = 2 * len(starts) - 1
        plausible = self.measurement.mask.sum() + _PLAUSIBLE

        def attempt(state: Any) -> Any:
            number, last, best = state
            is_convex = (number % 2 == 1) & (number < inside)
            start = jnp.where(is_convex | (number == 0), starts[(number + 1) // 2], last)
            start = jnp.where(number == inside, best[0] + best[1].aux.inward, start)
            peak = jnp.where(is_convex, number // 2, -1).astype(jnp.int32)
            found = iterate(
                lambda u: fixed(u, peak),
                start,
                jnp.where(is_convex, _ROUGH, tolerance),
                jnp.where(is_convex, _ROUGH_PASSES, limit),
            )
            is_better = _score(found[1], tolerance) > _score(best[1], tolerance) + _BETTER
            best = tree_where((number == 0) | (is_better & ~is_convex), found, best)
            is_explained = (best[1].aux.deviance <= plausible) & (
                _score(best[1], tolerance) > -jnp.inf
            )
            number = jnp.where((number == 0) & is_explained, inside, number + 1)
            return number + ((number == inside) & (best[1].aux.moved == 0)), found[0], best

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, origin, jnp.int32(-1)))
        first = (jnp.int32(0), origin, (origin, blank))
        best = lax.while_loop(lambda state: state[0] <= inside, attempt, first)[2]
        return with_derivative(jax.tree_util.Partial(_real_step, step), best)

    def step(self, u: Float[Array, " u"], peak: Int[Array, ""]) -> Iterate:
        """One pass. With the index of a `peak`, and not -1, it is that of the convex cost."""
        state, row, expected = self.interval.linearized(u, self.measurement)
        if self.density is None:
            mean, noise, cost, found = _gaussian_pass(u, state, row, expected)
            slopes = expected.terms[0]
        else:
            linear = _linear_row(self.density, expected, u)
            mean, root, cost, found = self._reweighted_pass(state, linear, peak)
            noise = None
            slopes = root @ linear.slopes
        if self.bounds is not None:
            mean, penalty, found = self._within_bounds(mean, found)
            cost += penalty
        change = slopes @ (mean - u)
        distance = step_length(
            state, mean - u, change if noise is None else solve_lower(noise, change)
        )
        return Iterate(mean, distance, cost, found)

    def _reweighted_pass(
        self, state: Series, linear: LinearRow, peak: Array
    ) -> tuple[Array, Array, Array, _Found]:
        """The next u, the root of the weights, twice the cost, and what else was found."""
        density = self.density
        assert density is not None
        u = linear.u
        # The convex cost of a whitened residual r is `sqrt(1 + r ** 2)`.
        root, offset = jax.tree.map(lambda x: x[jnp.maximum(peak, 0)], density.peaks(linear.y))
        lengths = jnp.sqrt(1 + offset**2)
        shares = lax.rsqrt(lengths)
        convex = Quadratic(shares[:, None] * root, shares * offset)
        root, offset = tree_where(peak < 0, density.quadratic(linear.y), convex)
        slopes = root @ linear.slopes
        mean, factor, log_volume, _ = posterior(linear, Quadratic(root, offset))
        deviance = u @ u + density.deviances(linear.y).sum()
        twice_cost = u @ u + 2 * density.cost(linear.y)
        log_mass = log_volume - twice_cost / 2
        status = status_if(jnp.abs(slopes).max() > WIDEST_RATIO, Status.PRECISION_LOST)
        found = _Found(state, linear, factor, deviance, log_mass, jnp.zeros(()), 0 * u, status)
        return mean, root, jnp.where(peak < 0, twice_cost, u @ u + 2 * lengths.sum()), found

    def _within_bounds(self, mean: Array, found: _Found) -> tuple[Array, Array, _Found]:
        """Move the next u within the bounds. Also return a penalty if the pass's u is outside."""
        bounds = self.bounds
        spread = found.factor
        assert bounds is not None
        u = found.linear.u
        before = self.interval.before
        size = len(before.mean)
        count = len(bounds.lower)
        states = jnp.concatenate([found.state.value, self.interval.earlier(u)])[:count]
        slopes = jnp.vstack([found.state.terms[0], before.chol @ jnp.eye(size, len(u))])[:count]
        sizes = (
            jnp.abs(states)
            + jnp.tile(jnp.abs(before.mean), count // size)
            + jnp.abs(slopes).sum(axis=1)
        )
        rounding = _ROUNDING * lax.stop_gradient(sizes)
        factor = slopes @ spread
        v, is_feasible = most_probable_within(
            states + slopes @ (mean - u), factor, bounds, rounding
        )
        length = jnp.linalg.norm(lax.stop_gradient(v))
        # A point outside may have a lower cost than the solution, unless this is added.
        excess = jnp.maximum(jnp.maximum(bounds.lower - states, states - bounds.upper), 0.0)
        widths = jnp.linalg.norm(lax.stop_gradient(factor), axis=1) + rounding
        penalty = 4 * (1 + length) * jnp.sum(excess / jnp.where(widths > 0, widths, 1.0))
        # The Gaussian pass's statistics are those of its own minimum, and the other's those of u.
        added = v @ v if self.density is None else 0.0
        found = found._replace(
            deviance=found.deviance + added,
            log_mass=found.log_mass - added / 2,
            moved=v @ v,
            inward=spread @ v / jnp.where(length > 0, length, 1.0),
            status=first_failure(found.status, status_if(~is_feasible, Status.OUT_OF_BOUNDS)),
        )
        return mean + spread @ v, penalty, found

    def _starts(self) -> Float[Array, "starts u"]:
        """The first start, and the update by each of the density's peaks."""
        density = self.density
        origin = self.interval.origin
        if density is None:
            return origin[None]
        linear = _linear_row(density, push(self.measurement.predict, self.interval.linear), origin)
        peaks = density.peaks(linear.y)
        first = density.quadratic(linear.y)
        if isinstance(density, TermDensity):
            # A quantity is plausible if its peak has more probability than its term has here.
            variances = 1 + jnp.sum((peaks.root[0] @ linear.slopes) ** 2, axis=1)
            twice_cost = peaks.offset[0] ** 2 / variances + jnp.log(variances)
            is_plausible = twice_cost < density.deviances(linear.y) + 1
            first = Quadratic(is_plausible[:, None] * peaks.root[0], is_plausible * peaks.offset[0])
        both = jax.tree.map(lambda one, many: jnp.concatenate([one[None], many]), first, peaks)
        return jax.vmap(lambda quadratic: posterior(linear, quadratic).mean)(both)


def _gaussian_pass(
    u: Array, state: Series, row: Measurement, expected: Series
) -> tuple[Array, Array, Array, _Found]:
    """The next u, the factor of the noise, twice the cost, and what else was found."""
    size = len(state.value)
    rows, columns, unwrapped = about_origin(state, expected, u, row)
    joint, innovation = condition(rows[size:], columns, unwrapped, jnp.int32(0))
    noise = triangularize(row.noise_factor)
    misfit = solve_lower(noise, row.residual(expected.value))
    # An exact measurement has no finite cost.
    cost = jnp.where(jnp.any(row.mask & ~regular(noise)), 0.0, u @ u + misfit @ misfit)
    linear = LinearRow(expected.value, expected.terms[0], u)
    statistics = (innovation.nis, innovation.log_likelihood, jnp.zeros(()))
    return (
        joint.mean,
        noise,
        cost,
        _Found(state, linear, joint.chol, *statistics, 0 * u, joint.status),
    )


def _linear_row(density: RowDensity, expected: Series, u: Array) -> LinearRow:
    return LinearRow(density.coordinates(expected.value), density.whitener @ expected.terms[0], u)


def _real_step(step: Any, u: Array) -> Iterate:
    return step(u, jnp.int32(-1))


def _score(found: Iterate, tolerance: Array) -> Float[Array, ""]:
    """The log-probability of a mode, or minus infinity if the search for it failed."""
    is_sound: Bool[Array, ""] = has_converged(found, tolerance) & (found.aux.status == 0)
    return jnp.where(is_sound & ~jnp.isnan(found.aux.log_mass), found.aux.log_mass, -jnp.inf)


def _bounds(interval: IntervalBelief, measurement: Measurement) -> Bounds | None:
    """The bounds on the state in the row's coordinates, then on the state before if that moves."""
    model = model_of(measurement)
    chart = measurement.chart
    bounds = model and model.bounds_of(len(interval.mean if chart is None else chart.anchor))
    if bounds is None:
        return None
    parts = [bounds_in(bounds, chart)]
    if isinstance(interval.advance, jax.tree_util.Partial) and interval.advance.args:
        dynamics = interval.advance.args[0].dynamics
        parts.append(
            bounds_in(bounds, dynamics.before if isinstance(dynamics, ErrorDynamics) else None)
        )
    return Bounds(*(jnp.concatenate(x) for x in zip(*parts, strict=True)))
