"""A step towards the most probable path, where the sensor has a density or the state has bounds.

The dynamics are linearised once for each step, since they are the costly part. The problem that
remains is solved by passes of a linear smoother. Each pass takes the sensor's term as the quadratic
of `model.density`, which is iteratively reweighted least squares.

Once a pass leaves the bounds, those that follow are the steps of a primal-dual interior-point
method. A bound with the slack s and the multiplier l is then a measurement of weight l / s, which
pushes with the force mu / s, and mu falls towards zero. See Bell, Burke and Pillonetto, "An
inequality constrained nonlinear Kalman-Bucy smoother by interior point likelihood maximization".

The covariance is that of the cost's curvature, without the bounds: an estimate that lies on a bound
is not known exactly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.linalg import regular, solve_lower, triangularize
from dajax._base.trees import frozen, tree_where
from dajax.filters.base import Link
from dajax.filters.smoothing.backward import Chain, Whitened, backward
from dajax.filters.smoothing.path import (
    PathProblem,
    PathStep,
    RowInterval,
    StatePath,
    Steering,
    linear_update,
)
from dajax.model.bounds import error_bounds
from dajax.model.density import Peak, density_of
from dajax.model.measured_point import measured_mask
from dajax.model.padding import scan_rows
from dajax.spaces.space import plus, tangent_basis

# The passes stop at a move that is this share of the whole step, or this short. Below `_ROUNDING`
# they also stop at one that does not shrink. The moves are in standard deviations.
_SHARE = 1e-4
_TOLERANCE = 1e-8
_ROUNDING = 1e-5
_MOST_PASSES = 200
# The last mu, how far inside the bounds the method starts, and how much of a slack a step may take.
_LEAST_BARRIER = 1e-10
_INSIDE = 0.3
_BOUNDARY = 0.99
# In a derivative, a bound weighs at most this many times the rest, or rounding would swamp it.
_STIFFEST = 1e7
# A state whose standard deviation is below this share of its size is known, and cannot be moved.
_KNOWN = 1e-12

# These arrays hold the lower and the upper bound, at `t0` and then at each row.
Sides = Float[Array, "2 1+T d"]


class Barrier(NamedTuple):
    """The bounds as measurements: the weight of each, and their net force on each error."""

    weights: Sides
    force: Float[Array, "1+T d"]


class _LinearRow(NamedTuple):
    """A row's error from `point` is `drift + transition @ (the error before) + process @ w`."""

    when: RowInterval
    point: Float[Array, " n"]
    drift: Float[Array, " d"]
    transition: Float[Array, "d d"]
    process: Float[Array, "d k"]
    peak: Peak | None


class _LinearPath(NamedTuple):
    """The dynamics along a path. The error at `t0` is `first @ (z - start)`."""

    start: Float[Array, " d"]
    first: Float[Array, "d d"]
    rows: _LinearRow


class _Solution(NamedTuple):
    """A path's z and w, its errors at `t0` and at each row, and the sizes of its innovations."""

    start: Float[Array, " d"]
    draws: Float[Array, "T k"]
    errors: Float[Array, "1+T d"]
    sizes: Float[Array, "T m"]


class _Passes(NamedTuple):
    """The state of the passes.

    Attributes:
        point: The solution so far, and the multipliers of the bounds.
        before: The last such point at which a pass was finite.
        mu: The barrier parameter, which is zero until a pass has left the bounds.
        change: The last pass's change of the errors, in standard deviations.
        share: How much of a change is taken, which is less than one while the passes oscillate.
    """

    number: Int[Array, ""]
    point: tuple[_Solution, Sides]
    before: tuple[_Solution, Sides]
    mu: Float[Array, ""]
    change: Float[Array, "1+T d"]
    share: Float[Array, ""]
    is_done: Bool[Array, ""]


class ReweightedProblem(PathProblem):
    """A `PathProblem` whose sensor has a density or a likelihood, or whose model has bounds."""

    def step(self, path: StatePath, steerable: bool = False, held: Any = None) -> PathStep:
        """Linearise the dynamics along a path, and minimise the cost within the bounds.

        Given the `held` bounds of the solution, it makes one pass, which can be differentiated.
        """
        linear, defects, diffusions, status = self._linear_path(path)
        chain, steering = self._curvature(linear, defects, diffusions)
        resolution, blur = self._resolution(path)

        def visit(row: Chain, z: Whitened) -> tuple[Array, Array]:
            factor = lax.stop_gradient(row.chol @ z.spread)
            return jnp.linalg.norm(factor, axis=1), triangularize(jnp.hstack([factor, resolution]))

        initial, (stds, factors) = backward(chain, self.count, visit)
        first = jnp.linalg.norm(lax.stop_gradient(linear.first @ initial.spread), axis=1)
        stds = jnp.concatenate([first[None], stds])
        slacks = self._slacks(path)
        live = jnp.isfinite(slacks) & (stds > _KNOWN * self._largest(path)[None])[None]
        move = jnp.zeros(())
        if held is None:
            solution, held, move = frozen(self)._solve(*frozen((linear, slacks)), live, stds)
        else:
            # An active bound stays where it is when the path moves, and moves with the model's.
            shifts = jnp.where(live, slacks, 0.0)
            weights = jnp.minimum(held.weights, _STIFFEST / stds[None] ** 2)
            shifts = weights * (shifts - lax.stop_gradient(shifts))
            moved = Barrier(weights, held.force - shifts[0] + shifts[1])
            solution = self._pass(linear, jnp.zeros_like(stds), moved)

        def lengths(factor: Array, error: Array) -> Array:
            both = lax.stop_gradient(jnp.column_stack([error, blur]))
            return jnp.linalg.norm(solve_lower(factor, both), axis=0)

        target = StatePath(solution.start, solution.errors[1:], solution.draws)
        distance, blurred = jax.vmap(lengths)(factors, target.states).max(axis=0)
        distance = jnp.max(jnp.stack([distance, move, self._unseen_move(path, target)]))
        states = self.moved(path, target).states

        def squares_of(_: None, given: Any) -> tuple[None, Array]:
            row, x, noise = given
            return None, self._squares(row.when, x, noise, row.peak)

        squares = scan_rows(squares_of, None, (linear.rows, states, steering.noise), self.count)[1]
        cost = (target.start @ target.start + jnp.sum(target.draws**2) + squares.sum()) / 2
        # A pass gives an outlier little weight, so its innovation there is small, but not its cost.
        sizes = jnp.maximum(solution.sizes, jnp.sqrt(lax.stop_gradient(squares)))
        measured = measured_mask(self.model.sensor.space, self.observations.values)
        sizes = jnp.where(measured & ~self.rejected, sizes, jnp.nan)
        outside = ~live & (_after(slacks, solution.errors) < -jnp.diagonal(resolution)[None, None])
        status = first_failure(
            status,
            status_if(outside.any(), Status.OUT_OF_BOUNDS),
            status_if(~jnp.isfinite(distance), Status.NOT_FINITE),
            status_if(move > 1, Status.NOT_CONVERGED),
        )
        scale = jnp.linalg.norm(factors, axis=2)
        # A path that leaves the bounds pays more than it can gain, by twice their multipliers.
        penalty = 4 * jnp.abs(held.force[1:]) + 1 / jnp.where(scale > 0, scale, 1.0)
        steering = steering._replace(penalty=penalty) if steerable else None
        chain = chain._replace(point=states)
        return PathStep(
            target, distance, blurred, scale, chain, sizes, steering, status, cost, held
        )

    def follow(self, path: StatePath, step: PathStep, shares: Array) -> tuple[StatePath, Array]:
        paths, costs = super().follow(path, step, shares)
        # More than the whole step could take the state at `t0` outside the bounds.
        return paths, jnp.where(self.model.has_bounds & (shares > 1), jnp.inf, costs)

    def from_inside(self, path: StatePath, step: Any) -> tuple[StatePath, Bool[Array, ""]]:
        """The path moved one standard deviation off its active bounds, and whether it has any."""
        slacks = self._slacks(path)[:, 1:]
        is_active = step.held.weights[:, 1:] * step.scale[None] ** 2 > 1
        # A bound that is active at one row is close at others, so all of those are moved.
        is_near = is_active.any(axis=1, keepdims=True) & jnp.isfinite(slacks)
        wanted = jnp.minimum(step.scale, slacks.sum(axis=0) / 2)
        moves = jnp.where(is_near, jnp.maximum(wanted[None] - slacks, 0.0), 0.0)
        return self.moved(path, path._replace(states=moves[0] - moves[1])), is_active.any()

    def _misfit(self, when: RowInterval, x: Array, steering: Steering) -> Float[Array, ""]:
        excess = jnp.maximum(-self._slacks_at(x), 0.0).sum(axis=0)
        return self._squares(when, x, steering.noise, None).sum() + steering.penalty @ excess

    def _squares(self, when: RowInterval, x: Array, noise: Array, peak: Peak | None) -> Array:
        """Twice the cost of each of a row's quantities at the state x, above its least."""
        row = self._measurement(when)
        density = density_of(row, x, peak)
        if density is None:
            return solve_lower(noise, row.residual(row.predict(x))) ** 2
        return density.deviances(density.coordinates(row.predict(x)))

    def _slacks_at(self, x: Float[Array, " n"]) -> Float[Array, "2 d"]:
        """How far each coordinate of a state is above its lower bound, and below its upper one."""
        bounds = self.model.bounds_of(len(x))
        if bounds is None:
            return jnp.full((2, len(self.prior.chol)), jnp.inf)
        lower, upper = error_bounds(bounds, self.model.space, x)
        return jnp.stack([-lower, upper])

    def _slacks(self, path: StatePath) -> Sides:
        """The slacks of a path, which are infinite in the padding."""
        states = jnp.concatenate([self._first(path.start)[None], path.states])
        slacks = jax.vmap(lambda x: self._slacks_at(x), out_axes=1)(states)
        return jnp.where(jnp.append(True, self._are_real())[None, :, None], slacks, jnp.inf)

    def _linear_path(self, path: StatePath) -> tuple[_LinearPath, Array, Array, Array]:
        """The dynamics along a path, their defects, the diffusion's factors, and a status."""

        def linearize(_: None, given: Any) -> tuple[None, Any]:
            when, before, after, w = given
            directions = tangent_basis(self.model.space, before)
            motion = self._motion(when, before, after, w, directions)
            transition, process, defect, diffusion, status = motion
            density = density_of(self._measurement(when), after)
            if density is not None:
                status = first_failure(status, status_if(~density.is_regular, Status.SINGULAR))
            linear = (defect - process @ w, transition, process, density and density.peak)
            return None, (linear, defect, diffusion, status)

        before, first = self._states_before(path)
        given = (self._rows(), before, path.states, path.draws)
        linear, defects, diffusions, statuses = scan_rows(linearize, None, given, self.count)[1]
        rows = _LinearRow(self._rows(), path.states, *linear)
        return _LinearPath(path.start, first, rows), defects, diffusions, statuses.max()

    def _sensor(self, row: _LinearRow, error: Array, for_covariance: bool) -> tuple[Array, ...]:
        """The sensor at an error from the path: its Jacobian, its residual and its noise."""
        measurement = self._measurement(row.when)

        def predict(error: Array) -> tuple[Array, Array]:
            value = measurement.predict(plus(self.model.space, row.point, error))
            return value, value

        slopes, predicted = jax.jacfwd(predict, has_aux=True)(error)
        density = density_of(measurement, row.point, row.peak)
        if density is None:
            noise = measurement.linearized(plus(self.model.space, row.point, error)).noise_factor
            return slopes, measurement.residual(predicted), triangularize(noise)
        y = density.coordinates(predicted)
        root, offset = density.quadratic(y)
        root = density.information(y) if for_covariance else root
        return root @ density.whitener @ slopes, -offset, jnp.diag(1.0 * measurement.mask)

    def _curvature(self, linear: _LinearPath, defects: Array, diffusions: Array) -> Any:
        """The chain that has the path's covariance and a mean of zero, and its `Steering`."""
        size = len(linear.start)
        zero = jnp.zeros(size)

        def forward(chol: Array, given: Any) -> tuple[Array, Any]:
            row, defect, diffusion = given
            slopes, residual, noise = self._sensor(row, zero, for_covariance=True)
            state = jnp.hstack([row.transition @ chol, row.process])
            (_, after), link, _ = linear_update(
                zero, state, jnp.zeros_like(residual), slopes, noise
            )
            exact = jnp.any(self._measurement(row.when).mask & ~regular(noise))
            steering = Steering(defect, row.process, diffusion, noise, exact, chol, link)
            link = Link(zero, link.gain[:size], link.chol[:size, :size])
            return after, (Chain(row.point, zero, after, link), steering)

        return scan_rows(forward, linear.first, (linear.rows, defects, diffusions), self.count)[1]

    def _pass(self, linear: _LinearPath, errors: Array, barrier: Barrier) -> _Solution:
        """Run the linear smoother, with the sensor and the bounds taken at these errors."""
        size = len(linear.start)
        roots = jnp.sqrt(barrier.weights.sum(axis=0))
        pushes = barrier.force / jnp.where(roots > 0, roots, 1.0)

        def forward(belief: tuple[Array, Array], given: Any) -> tuple[Any, Any]:
            row, error, root, push = given
            slopes, residual, noise = self._sensor(row, error, for_covariance=False)
            count = len(residual)
            if self.model.has_bounds:
                slopes = jnp.vstack([slopes, jnp.diag(root)])
                residual = jnp.append(residual, push)
                noise = block_diag(noise, jnp.eye(size))
            mean = row.drift + row.transition @ belief[0]
            state = jnp.hstack([row.transition @ belief[1], row.process])
            innovation = residual - slopes @ (mean - error)
            belief, link, (whitened, _) = linear_update(mean, state, innovation, slopes, noise)
            sizes = jnp.abs(lax.stop_gradient(whitened[:count]))
            return belief, (belief, link.offset, link.gain, sizes)

        def back(z: Array, given: Any) -> tuple[Array, Any]:
            (shift, chol), offset, gain = given
            earlier = offset + gain @ z
            return earlier[:size], (shift + chol @ z, earlier[size:])

        mean = -linear.first @ linear.start
        innovation = pushes[0] - roots[0] * (mean - errors[0])
        first, link, _ = linear_update(
            mean, linear.first, innovation, jnp.diag(roots[0]), jnp.eye(size)
        )
        rows = (linear.rows, errors[1:], roots[1:], pushes[1:])
        *records, sizes = scan_rows(forward, first, rows, self.count)[1]
        z, (errors, draws) = scan_rows(back, jnp.zeros(size), records, self.count, reverse=True)
        errors = jnp.concatenate([(first[0] + first[1] @ z)[None], errors])
        return _Solution(link.offset + link.gain @ z, draws, errors, sizes)

    def _solve(
        self, linear: _LinearPath, slacks: Sides, live: Array, stds: Array
    ) -> tuple[_Solution, Barrier, Float[Array, ""]]:
        """Make passes until they settle. Also return the bounds there, and the last move."""
        units = jnp.where(stds > 0, stds, jnp.inf)

        def barrier(solution: _Solution, multipliers: Sides, mu: Array) -> tuple[Barrier, Sides]:
            gaps = jnp.where(live & (mu > 0), _after(slacks, solution.errors), jnp.inf)
            return Barrier(multipliers / gaps, mu / gaps[0] - mu / gaps[1]), gaps

        def advance(state: _Passes) -> _Passes:
            solution, multipliers = state.point
            sites, gaps = barrier(solution, multipliers, state.mu)
            proposal = self._pass(linear, solution.errors, sites)
            change = (proposal.errors - solution.errors) / units
            move = jnp.abs(change).max()
            last = jnp.abs(state.change).max()
            oscillates = (jnp.sum(change * state.change) < 0) & (move > last / 2)
            share = jnp.where(oscillates, state.share / 2, jnp.minimum(1.5 * state.share, 1.0))
            widening = _after(jnp.zeros_like(gaps), proposal.errors - solution.errors)
            wanted = state.mu / gaps - sites.weights * widening
            length = jnp.minimum(share, _room(gaps, widening, multipliers, wanted - multipliers))
            point = _between(state.point, (proposal, wanted), length)
            # The longer the step, the further mu falls.
            gap = jnp.sum(jnp.where(gaps < jnp.inf, point[1] * (gaps + length * widening), 0.0))
            mu = gap / jnp.maximum(live.sum(), 1) * jnp.clip((1 - length) ** 2, 0.05, 0.8)
            mu = jnp.where(state.mu > 0, jnp.maximum(mu, _LEAST_BARRIER), 0.0)
            excess = jnp.where(live, -_after(slacks, proposal.errors) / units[None], 0.0)
            enters = (state.mu == 0) & (excess > 0).any()
            point, mu = tree_where(
                enters, _interior(solution, slacks, live, stds, excess), (point, mu)
            )
            tolerance = jnp.maximum(_SHARE * jnp.abs(proposal.errors / units).max(), _TOLERANCE)
            is_small = (move <= tolerance) | ((move <= _ROUNDING) & (move >= last))
            is_done = is_small & (jnp.maximum(state.mu, mu) <= _LEAST_BARRIER)
            after = _Passes(state.number + 1, point, state.point, mu, change, share, is_done)
            # A point outside the likelihood's domain is drawn back towards the one before.
            retreat = state._replace(
                number=after.number,
                point=_between(state.before, state.point, 0.5),
                is_done=state.number == 0,
            )
            return tree_where(jnp.isfinite(move), after, retreat)

        zero = jnp.zeros_like(stds)
        shapes = jax.eval_shape(lambda: self._pass(linear, zero, Barrier(slacks, zero)))
        point = (jax.tree.map(jnp.zeros_like, shapes), jnp.zeros_like(slacks))
        first = _Passes(
            jnp.int32(0),
            point,
            point,
            jnp.zeros(()),
            zero + jnp.nan,
            jnp.ones(()),
            jnp.bool_(False),
        )
        end = lax.while_loop(lambda x: ~x.is_done & (x.number < _MOST_PASSES), advance, first)
        return end.point[0], barrier(*end.point, end.mu)[0], jnp.abs(end.change).max()


def _after(slacks: Sides, errors: Float[Array, "1+T d"]) -> Sides:
    """The slacks of a path that has these errors."""
    return slacks + jnp.stack([errors, -errors])


def _between(start: Any, end: Any, share: Any) -> Any:
    return jax.tree.map(lambda a, b: a + share * (b - a), start, end)


def _room(gaps: Sides, widening: Sides, multipliers: Sides, rise: Sides) -> Float[Array, ""]:
    """The share of a step, up to one, that keeps the slacks and the multipliers positive."""
    fall = jnp.maximum(-widening / gaps, -rise / jnp.where(multipliers > 0, multipliers, jnp.inf))
    return _BOUNDARY / jnp.maximum(fall.max(), _BOUNDARY)


def _interior(
    solution: _Solution, slacks: Sides, live: Array, stds: Array, excess: Sides
) -> tuple[tuple[_Solution, Sides], Float[Array, ""]]:
    """A point well within the bounds with its multipliers, and mu, to start the barrier from.

    `excess` is how many standard deviations beyond each bound the path would go.
    """
    least = jnp.minimum(_INSIDE * stds, slacks.sum(axis=0) / 4)
    moves = jnp.where(live, jnp.maximum(least[None] - _after(slacks, solution.errors), 0.0), 0.0)
    errors = solution.errors + moves[0] - moves[1]
    # The rows that are beyond a bound share the force that holds them.
    mu = jnp.maximum(excess.max(), 0.1) / jnp.sqrt(jnp.maximum(jnp.sum(excess > 0), 1))
    multipliers = mu / jnp.where(live, _after(slacks, errors), jnp.inf)
    return (solution._replace(errors=errors), multipliers), mu
