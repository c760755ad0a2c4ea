"""One Gauss-Newton step towards the most probable path, in time linear in the rows.

With the prior and the process noise whitened as z and w, the cost of a path is

    z @ z + sum over the rows of (w @ w + r @ inverse(R) @ r),

where r is a row's residual. Linearised along a path, its minimum is the mean of a linear smoother:
see Bell, "The iterated Kalman smoother as a Gauss-Newton method" (1994).

A full step takes that mean as the next path. Its states may then differ a little from where the
dynamics take the row before, and the next step closes those defects, as in multiple shooting.

A damped step needs the cost of a path, so the model must be able to follow it exactly. That path is
made by running the dynamics on the new w, with feedback from the smoother's covariance to keep it
near the mean, as in differential dynamic programming.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.linalg import regular, solve_lower, triangularize
from dajax._base.types import Time
from dajax.distributions import Distribution
from dajax.dynamics.base import Charts
from dajax.dynamics.error_state import diffusion_between
from dajax.filters.base import Link
from dajax.filters.smoothing.backward import Chain, Whitened, backward, smoothed
from dajax.model import Measurement, Model, Observations
from dajax.model.checks import interval_starts
from dajax.model.model import measurement_of
from dajax.model.padding import Count, scan_rows
from dajax.spaces import Chart
from dajax.spaces.space import magnitudes, minus, plus, tangent_basis
from dajax.taylor.series import Series


class StatePath(NamedTuple):
    """The whitened error of the prior, the state at each row, and the whitened noise before it."""

    start: Float[Array, " d"]
    states: Float[Array, "T n"]
    draws: Float[Array, "T k"]


class Steering(NamedTuple):
    """What a damped step needs of each row.

    Attributes:
        defect: The error from the path's state to where the dynamics take the one before.
        process: The derivative of that error by w.
        diffusion: The factor of the diffusion's covariance, which a step holds fixed.
        noise: The factor of the sensor's noise, which a step holds fixed too.
        exact: Whether the row measures something without noise.
        earlier: The filter's factor of the covariance of the state before.
        link: The regression of the z before and of w on the row's z.
        penalty: The cost of a unit of each coordinate beyond its bounds, if the model has any.
    """

    defect: Float[Array, " d"]
    process: Float[Array, "d k"]
    diffusion: Float[Array, "d j"]
    noise: Float[Array, "m m"]
    exact: Bool[Array, ""]
    earlier: Float[Array, "d d"]
    link: Link
    penalty: Any = None


class PathStep(NamedTuple):
    """The minimum of the cost linearised along a path.

    Attributes:
        target: Its z and w, and its states as errors from the path's.
        distance: The most that the step moves any row's state, in its standard deviations, or
            anything else at which the dynamics are linearised.
        blur: The length, likewise, of the error that the integration may make in one of its steps.
        scale: The standard deviation of each state, widened by the integration's error.
        chain: The run of the filter that is linearised along the path.
        sizes: The size of each whitened innovation, or NaN where nothing was measured.
        cost: Half the cost at the target.
        held: The bounds that are active there, if the problem may have any.
    """

    target: StatePath
    distance: Float[Array, ""]
    blur: Float[Array, ""]
    scale: Float[Array, "T d"]
    chain: Chain
    sizes: Float[Array, "T m"]
    steering: Steering | None
    status: Int[Array, ""]
    cost: Float[Array, ""]
    held: Any = None


class RowInterval(NamedTuple):
    """A row, with the start of the interval that leads to it."""

    start: Time
    row: Observations
    rejected: Bool[Array, " m"]


class PathProblem(eqx.Module):
    """The model, the prior and the data that a path must explain.

    A `rejected` quantity counts as not measured. The rows after the first `count` are padding.
    """

    model: Model
    prior: Distribution
    observations: Observations
    t0: Time
    rejected: Bool[Array, "T m"]
    count: Count

    def path_through(self, start: Float[Array, " d"], states: Float[Array, "T n"]) -> StatePath:
        """The path through some states, with all its process noise set to zero."""
        dynamics = self.model.dynamics
        interval = (self.t0, self.t0, self.model.args)
        shapes = jax.eval_shape(
            lambda x: diffusion_between(dynamics, self.model.space, x, x, *interval), states[0]
        )
        width = 0 if shapes is None else shapes.factor.shape[1]
        width += 0 if dynamics.noise is None else len(dynamics.noise.mean)
        return StatePath(start, states, jnp.zeros((len(states), width)))

    def step(self, path: StatePath, steerable: bool = False, held: Any = None) -> PathStep:
        """Linearise along a path, and run the linear smoother to find the minimum.

        Only a `steerable` step keeps what `follow` needs, which is several matrices for each row.
        `held` is that of the solution, if the step is to be differentiated there.
        """
        space = self.model.space
        size = len(path.start)

        def forward(belief: tuple[Array, Array], given: Any) -> tuple[Any, Any]:
            belief, steering, whitened, status = self._filter_row(*belief, *given)
            # The link's first part gives the backward pass, and its second the smoothed noise.
            offset, gain, chol = steering.link
            row = (*belief, Link(offset[:size], gain[:size], chol[:size, :size]))
            noise = (offset[size:], gain[size:])
            return belief, (row, noise, whitened, steering if steerable else None, status)

        before, chol = self._states_before(path)
        rows = (self._rows(), before, path.states, path.draws)
        records = scan_rows(forward, (-chol @ path.start, chol), rows, self.count)[1]
        filtered, noises, (whitened, counts), steering, statuses = records
        chain = Chain(path.states, *filtered)
        resolution, blur = self._resolution(path)

        def visit(row: Chain, z: Whitened, noise: tuple[Array, Array]) -> tuple[Array, ...]:
            error = row.shift + row.chol @ z.center
            draw = noise[0] + noise[1] @ z.center
            factor = jnp.hstack([smoothed(space, row, z.center)[1] @ z.spread, resolution])
            both = jnp.column_stack([error, blur])
            factor, both = lax.stop_gradient((factor, both))
            lengths = jnp.linalg.norm(solve_lower(triangularize(factor), both), axis=0)
            return error, draw, lengths, jnp.linalg.norm(factor, axis=1)

        initial, (errors, draws, lengths, scale) = backward(chain, self.count, visit, noises)
        distance, blur = lengths.max(axis=0)
        target = StatePath(initial.center, errors, draws)
        distance = jnp.maximum(distance, self._unseen_move(path, target))
        sizes = jnp.where(counts, jnp.abs(lax.stop_gradient(whitened)), jnp.nan)
        cost = jnp.sum(whitened**2) / 2
        return PathStep(target, distance, blur, scale, chain, sizes, steering, statuses.max(), cost)

    def moved(self, path: StatePath, target: StatePath) -> StatePath:
        """The path that a full step to this target gives."""
        states = jax.vmap(lambda x, e: plus(self.model.space, x, e))(path.states, target.states)
        return target._replace(states=states)

    def errors(self, states: Float[Array, "T n"], origins: Array) -> Float[Array, "T d"]:
        """The error of each row's state from its origin, or from one origin. Padding has none."""
        origins = jnp.broadcast_to(origins, states.shape)
        errors = jax.vmap(lambda x, origin: minus(self.model.space, x, origin))(states, origins)
        return jnp.where(self._are_real()[:, None], errors, 0.0)

    def follow(
        self, path: StatePath, step: PathStep, shares: Float[Array, " shares"]
    ) -> tuple[StatePath, Float[Array, " shares"]]:
        """The paths that go each of these shares of the way, and their costs."""
        space = self.model.space
        steering = step.steering
        assert steering is not None

        def gains(_: Chain, z: Whitened, row: Steering) -> tuple[Array, Array]:
            return _feedback(row.earlier, row.link, z.spread), _least_draw(row)

        feedbacks, repairs = backward(step.chain, self.count, gains, steering)[1]
        following = path.draws - repairs  # the w that would keep to the path's own states

        def onward(carry: tuple[Array, Array], row: Any) -> tuple[Any, tuple[Array, ...]]:
            x, aim = carry
            when, fixed, state, error, draw, feedback = row
            w = draw + feedback @ minus(space, x, aim)
            start = self._with_draw(Series(x), w)
            interval = (when.start, when.row.times, self.model.args)
            end, status = self.model.dynamics.advance_with_noise(start, len(x), *interval)
            x = self._with_added_noise(when, fixed.diffusion, end.value, w)
            cost = jnp.where(status == 0, w @ w + self._misfit(when, x, fixed), jnp.inf)
            return (x, plus(space, state, error)), (x, w, cost)

        def at(share: Array) -> tuple[StatePath, Array]:
            start = path.start + share * (step.target.start - path.start)
            draws = following + share * (step.target.draws - following)
            errors = share * step.target.states
            rows = (self._rows(), steering, path.states, errors, draws, feedbacks)
            states, draws, costs = scan_rows(onward, (self._first(start),) * 2, rows, self.count)[1]
            cost = start @ start + costs.sum()
            return StatePath(start, states, draws), jnp.where(jnp.isnan(cost), jnp.inf, cost)

        return jax.vmap(at)(shares)

    def _misfit(self, when: RowInterval, x: Array, steering: Steering) -> Float[Array, ""]:
        """A row's term of the cost, at the state x."""
        measurement = self._measurement(when)
        misfit = solve_lower(steering.noise, measurement.residual(measurement.predict(x)))
        return misfit @ misfit

    def _states_before(self, path: StatePath) -> tuple[Float[Array, "T n"], Float[Array, "d d"]]:
        """The state before each row, and the derivative by z of the error of the first."""
        first = self._first(path.start)
        chol = jax.jacfwd(lambda z: minus(self.model.space, self._first(z), first))(path.start)
        return jnp.concatenate([first[None], path.states[:-1]]), chol

    def _resolution(self, path: StatePath) -> tuple[Float[Array, "d d"], Float[Array, " d"]]:
        """A spread against which the error of one step of integration is short, and that error."""
        largest = self._largest(path)
        relative_error = self.model.dynamics.relative_error
        spread = jnp.diag(1e3 * jnp.maximum(relative_error, 1e-14) * largest)
        return spread, largest * relative_error

    def _rows(self) -> RowInterval:
        starts, _ = interval_starts(self.observations.times, self.t0)
        return RowInterval(starts, self.observations, self.rejected)

    def _are_real(self) -> Bool[Array, " T"]:
        """Which rows are not padding."""
        length = len(self.observations)
        return jnp.arange(length) < (length if self.count is None else self.count)

    def _largest(self, path: StatePath) -> Float[Array, " d"]:
        """The largest magnitude of the path's states in each coordinate."""
        sizes = jnp.abs(jax.vmap(lambda x: magnitudes(self.model.space, x))(path.states))
        return jnp.where(self._are_real()[:, None], sizes, 0.0).max(axis=0)

    def _unseen_move(self, path: StatePath, target: StatePath) -> Float[Array, ""]:
        """The most that a step changes z, or a draw that the dynamics take as an argument.

        The states alone may stand still in a step that moves these, and then move in the next.
        """
        dynamics = self.model.dynamics
        moves = target.start - path.start
        if dynamics.noise is not None and dynamics.takes_noise:
            moves = jnp.append(moves, (target.draws - path.draws)[:, -len(dynamics.noise.mean) :])
        return jnp.abs(lax.stop_gradient(moves)).max()

    def _first(self, z: Float[Array, " d"]) -> Float[Array, " n"]:
        """The state at `t0` that has the whitened error z from the prior's mean."""
        return plus(self.model.space, self.prior.mean, self.prior.chol @ z)

    def _measurement(self, when: RowInterval) -> Measurement:
        return measurement_of(self.model, when.row).without(when.rejected)

    def _with_draw(self, x: Series, w: Array) -> Series:
        """Append to a state the draw of any noise that the dynamics take, from the end of w.

        The draw adds its own directions to a series of the first order, after the state's.
        """
        noise = self.model.dynamics.noise
        if noise is None or not self.model.dynamics.takes_noise:
            return x
        draw = noise.mean + noise.chol @ w[-len(noise.mean) :]
        terms = tuple(jax.scipy.linalg.block_diag(term, noise.chol) for term in x.terms)
        return Series(jnp.append(x.value, draw), terms)

    def _advance(
        self, when: RowInterval, x: Series, after: Array, w: Array
    ) -> tuple[Series, Float[Array, "d j"], Array]:
        """Carry a series to the row. Also return the diffusion's factor and a status."""
        model = self.model
        charts = model.space and Charts(model.space, lambda _: Chart.at(model.space, after))
        (end, status), spread = model.dynamics.advance_and_diffuse(
            self._with_draw(x, w), len(after), when.start, when.row.times, model.args, charts
        )
        if spread is None:
            return end, jnp.zeros((len(self.prior.chol), 0)), status
        # The path has no term for a diffusion's mean, which only a user's subclass can give.
        has_mean = status_if(spread.mean.any(), Status.INVALID_INPUT)
        return end, spread.factor, first_failure(status, spread.status, has_mean)

    def _with_added_noise(self, when: RowInterval, diffusion: Array, x: Array, w: Array) -> Array:
        """Add to the end of an interval the diffusion, and any noise that was not taken in it."""
        dynamics = self.model.dynamics
        noise = dynamics.noise
        white, own = jnp.split(w, [diffusion.shape[1]])
        error = diffusion @ white
        if noise is not None and not dynamics.takes_noise:
            placement = dynamics.place_noise(len(error), when.start, when.row.times)
            error += placement @ (noise.mean + noise.chol @ own)
        return plus(self.model.space, x, error)

    def _motion(
        self, when: RowInterval, before: Array, after: Array, w: Array, directions: Array
    ) -> tuple[Array, Float[Array, "d k"], Float[Array, " d"], Float[Array, "d j"], Array]:
        """Linearise the dynamics between two states of a path, in the errors from the second.

        Returns where they take the `directions`, their derivative by w, their defect, the
        diffusion's factor, and a status.
        """
        count = directions.shape[1]
        end, diffusion, status = self._advance(when, Series(before, (directions,)), after, w)

        def error(x: Array, w: Array) -> tuple[Array, Array]:
            error = minus(self.model.space, self._with_added_noise(when, diffusion, x, w), after)
            return error, error

        (to_errors, process), defect = jax.jacfwd(error, (0, 1), has_aux=True)(end.value, w)
        moved, taken = jnp.split(to_errors @ end.dense(count).terms[0], [count], axis=1)
        process += jnp.pad(taken, ((0, 0), (len(w) - taken.shape[1], 0)))
        return moved, process, defect, diffusion, status

    def _filter_row(
        self, shift: Array, chol: Array, when: RowInterval, before: Array, after: Array, w: Array
    ) -> tuple[tuple[Array, Array], Steering, tuple[Array, Array], Array]:
        """One row of a square-root Kalman filter that is linearised along the path.

        The belief is a `shift` from the path's state and a factor `chol`. Returns the new belief,
        the steering, the whitened innovations as `linear_update` gives them, and a status.
        """
        space = self.model.space
        size = len(shift)
        # The transition matrix is needed only as its product with the belief.
        directions = tangent_basis(space, before) @ jnp.column_stack([shift, chol])
        moved, process, defect, diffusion, status = self._motion(when, before, after, w, directions)
        mean = defect + moved[:, 0] - process @ w
        measurement = self._measurement(when).linearized(after)

        def expected(e: Array) -> tuple[Array, Array]:
            value = measurement.predict(plus(space, after, e))
            return value, measurement.residual(value)

        sensor, residual = jax.jacfwd(expected, has_aux=True)(jnp.zeros(size))
        noise = triangularize(measurement.noise_factor)
        exact = jnp.any(measurement.mask & ~regular(noise))
        state = jnp.hstack([moved[:, 1:], process])
        belief, link, whitened = linear_update(mean, state, residual - sensor @ mean, sensor, noise)
        steering = Steering(defect, process, diffusion, noise, exact, chol, link)
        return belief, steering, whitened, status


def linear_update(
    mean: Float[Array, " d"],
    state: Float[Array, "d d+k"],
    innovation: Float[Array, " m"],
    sensor: Float[Array, "m d"],
    noise: Float[Array, "m m"],
) -> tuple[tuple[Array, Array], Link, tuple[Float[Array, " m"], Bool[Array, " m"]]]:
    """The Kalman update of the error `mean + state @ u`, where u is the z before and then w.

    Returns the belief, the link from its z back to u, and the whitened innovations with a flag for
    each of whether it has any variance.
    """
    size = len(mean)
    count = len(innovation)
    # One triangular factor of the measurement, the state and the earlier variables gives the
    # innovation, the update and the link together.
    columns = jnp.vstack([sensor @ state, state, jnp.eye(state.shape[1])])
    noise = jnp.pad(noise, ((0, len(columns) - count), (0, 0)))
    joint = triangularize(jnp.hstack([columns, noise]))
    whitened = solve_lower(joint[:count, :count], innovation)
    counts = regular(joint[:count, :count])
    shift = joint[count:, :count] @ whitened
    joint = joint[count:, count:]
    link = Link(shift[size:], joint[size:, :size], joint[size:, size:])
    return (mean + shift[:size], joint[:size, :size]), link, (whitened, counts)


def _feedback(earlier: Array, link: Link, spread: Array) -> Float[Array, "k d"]:
    """The regression of w on the state before, given all the rows."""
    size = len(earlier)
    both = jnp.hstack([link.gain @ spread, link.chol])
    joint = triangularize(jnp.vstack([earlier @ both[:size], both[size:]]))
    return joint[size:, :size] @ solve_lower(joint[:size, :size], jnp.eye(size))


def _least_draw(row: Steering) -> Float[Array, " k"]:
    """The least change of w that makes up the defect, as far as any can."""
    if not row.process.size:
        return jnp.zeros(0)
    root = triangularize(row.process)
    return solve_lower(root, row.defect) @ solve_lower(root, row.process)
