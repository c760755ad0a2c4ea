"""One Gauss-Newton step towards the most probable path, in time linear in the rows.

With the prior and the process noise whitened as z and w, the cost of a path is

    z @ z + sum over the rows of (w @ w + r @ inverse(R) @ r),

where r is a row's residual. Linearised along a path, its minimum is the mean of a linear smoother:
see Bell, "The iterated Kalman smoother as a Gauss-Newton method" (1994).

A new path is not that mean, which a singular process noise could not give. It is made by running
the dynamics on the new w, with feedback from the smoother's covariance to keep it near the mean,
as in differential dynamic programming. So every path is one that the model can follow.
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
from dajax.dynamics.error_state import diffusion_between
from dajax.filters.base import Link
from dajax.filters.result import Chain
from dajax.filters.smoothing.backward import backward, smoothed
from dajax.model import Measurement, Model, Observations
from dajax.model.model import interval_starts, measurement_of
from dajax.spaces.space import minus, plus
from dajax.taylor.series import Series


class StatePath(NamedTuple):
    """The whitened error of the prior, the state at each row, and the whitened noise before it."""

    start: Float[Array, " d"]
    states: Float[Array, "T n"]
    draws: Float[Array, "T k"]


class LinearizedRow(NamedTuple):
    """The dynamics and the sensor of one row, linearised along a path.

    The error of the row's state is `defect + transition @ before + process @ (w - draws)`.

    Attributes:
        diffusion: The factor of the diffusion's covariance, which a step holds fixed.
        noise: The factor of the sensor's noise, which a step holds fixed too.
        exact: Whether the row measures something without noise.
    """

    defect: Float[Array, " d"]
    transition: Float[Array, "d d"]
    process: Float[Array, "d k"]
    residual: Float[Array, " m"]
    sensor: Float[Array, "m d"]
    diffusion: Float[Array, "d j"]
    noise: Float[Array, "m m"]
    exact: Bool[Array, ""]


class PathStep(NamedTuple):
    """The minimum of the cost linearised along a path.

    Attributes:
        target: Its z and w, and its states as errors from the path's.
        feedback: The change of each w with the error of the state before it.
        following: The w that would keep to the path's own states.
        sizes: The size of each whitened innovation, or NaN where nothing was measured.
    """

    target: StatePath
    feedback: Float[Array, "T k d"]
    following: Float[Array, "T k"]
    rows: LinearizedRow
    mean: Float[Array, "T n"]
    chain: Chain
    sizes: Float[Array, "T m"]
    status: Int[Array, ""]


class _RowInterval(NamedTuple):
    """A row, with the start of the interval that leads to it."""

    start: Time
    row: Observations
    rejected: Bool[Array, ""]
    spare: Bool[Array, ""]


class PathProblem(eqx.Module):
    """The model, the prior and the data that a path must explain.

    A `rejected` row counts as empty. A `spare` row is padding, and nothing moves in it.
    """

    model: Model
    prior: Distribution
    observations: Observations
    t0: Time
    rejected: Bool[Array, " T"]
    spare: Bool[Array, " T"]

    def path_through(self, start: Float[Array, " d"], states: Float[Array, "T n"]) -> StatePath:
        """The path through some states, with all its process noise set to zero."""
        noise = self.model.dynamics.noise
        x = states[0]
        diffusion = jax.eval_shape(lambda: self._diffusion(x, x, self.t0, self.t0)[0])
        width = diffusion.shape[1] + (0 if noise is None else len(noise.mean))
        return StatePath(start, states, jnp.zeros((len(states), width)))

    def step(self, path: StatePath) -> PathStep:
        """Linearise along a path, and run the linear smoother to find the minimum."""
        space = self.model.space
        size = len(path.start)
        first = self._first(path.start)
        before = jnp.concatenate([first[None], path.states[:-1]])
        rows, statuses = jax.vmap(self._linearize)(self._rows(), before, path.states, path.draws)
        chol = jax.jacfwd(lambda z: minus(space, self._first(z), first))(path.start)
        start = (-chol @ path.start, chol)
        shifts, chols, sizes, wide = lax.scan(_kalman_step, start, (rows, path.draws))[1]

        # Each wide link regresses both the earlier z and w on the row's z. The first part gives the
        # backward pass, and the second gives the smoothed noise.
        links = Link(wide.offset[:, :size], wide.gain[:, :size], wide.chol[:, :size, :size])
        initial, z = backward(links)
        errors = shifts + jnp.einsum("tij,tj->ti", chols, z.center)
        draws = wide.offset[:, size:] + jnp.einsum("tij,tj->ti", wide.gain[:, size:], z.center)
        earlier = jnp.concatenate([chol[None], chols[:-1]])
        return PathStep(
            StatePath(initial.center, errors, draws),
            jax.vmap(_feedback)(earlier, wide, z.spread),
            path.draws - jax.vmap(_least_draw)(rows),
            rows,
            *smoothed(space, path.states, shifts, chols, links, z),
            sizes,
            statuses.max(),
        )

    def follow(
        self, path: StatePath, step: PathStep, share: Array
    ) -> tuple[StatePath, Float[Array, ""]]:
        """The path that goes a share of the way, and its cost."""
        space = self.model.space

        def onward(carry: tuple[Array, Array], row: Any) -> tuple[Any, tuple[Array, ...]]:
            x, aim = carry
            when, linear, state, error, draw, feedback = row
            w = draw + feedback @ minus(space, x, aim)
            x, status = self._move(when, linear.diffusion, x, w)
            measurement = self._measurement(when)
            misfit = solve_lower(linear.noise, measurement.residual(measurement.predict(x)))
            cost = jnp.where(status == 0, w @ w + misfit @ misfit, jnp.inf)
            return (x, plus(space, state, share * error)), (x, w, cost)

        start = path.start + share * (step.target.start - path.start)
        draws = step.following + share * (step.target.draws - step.following)
        rows = (self._rows(), step.rows, path.states, step.target.states, draws, step.feedback)
        states, draws, costs = lax.scan(onward, (self._first(start),) * 2, rows)[1]
        cost = start @ start + costs.sum()
        return StatePath(start, states, draws), jnp.where(jnp.isnan(cost), jnp.inf, cost)

    def _rows(self) -> _RowInterval:
        starts, _ = interval_starts(self.observations.times, self.t0)
        return _RowInterval(starts, self.observations, self.rejected, self.spare)

    def _first(self, z: Float[Array, " d"]) -> Float[Array, " n"]:
        """The state at `t0` that has the whitened error z from the prior's mean."""
        return plus(self.model.space, self.prior.mean, self.prior.chol @ z)

    def _measurement(self, when: _RowInterval) -> Measurement:
        return measurement_of(self.model, when.row).without(when.rejected)

    def _diffusion(self, before: Array, after: Array, t0: Time, t1: Time) -> tuple[Array, Array]:
        """A factor of the diffusion over an interval, and a status."""
        model = self.model
        spread = diffusion_between(model.dynamics, model.space, before, after, t0, t1, model.args)
        if spread is None:
            return jnp.zeros((len(self.prior.chol), 0)), jnp.int32(0)
        # The path has no term for a diffusion's mean, which only a user's subclass can give.
        has_mean = status_if(spread.mean.any(), Status.INVALID_INPUT)
        return spread.factor, first_failure(spread.status, has_mean)

    def _move(
        self, when: _RowInterval, diffusion: Array, x: Array, w: Array
    ) -> tuple[Array, Array]:
        """Carry a state to the row with the whitened noise w. Also return a status."""
        dynamics = self.model.dynamics
        interval = (when.start, when.row.times, self.model.args)
        white, own = jnp.split(w, [diffusion.shape[1]])
        noise = dynamics.noise
        error = diffusion @ white
        draw = own if noise is None else noise.mean + noise.chol @ own
        start = jnp.append(x, draw) if dynamics.takes_noise else x
        end, status = dynamics.advance_with_noise(Series(start), len(x), *interval)
        if noise is not None and not dynamics.takes_noise:
            error += dynamics.place_noise(len(error), *interval[:2]) @ draw
        moved = plus(self.model.space, end.value, error)
        return jnp.where(when.spare, x, moved), jnp.where(when.spare, 0, status)

    def _linearize(
        self, when: _RowInterval, before: Array, after: Array, w: Array
    ) -> tuple[LinearizedRow, Array]:
        """Linearise one row about the states before and after it. Also return a status."""
        space = self.model.space
        measurement = self._measurement(when).linearized(after)
        diffusion, diffused = self._diffusion(before, after, when.start, when.row.times)
        zero = jnp.zeros(len(diffusion))

        def defect(e: Array, w: Array) -> tuple[Array, tuple[Array, Array]]:
            moved, status = self._move(when, diffusion, plus(space, before, e), w)
            error = minus(space, moved, after)
            return error, (error, status)

        def expected(e: Array) -> tuple[Array, Array]:
            value = measurement.predict(plus(space, after, e))
            return value, measurement.residual(value)

        (transition, process), (error, status) = jax.jacfwd(defect, (0, 1), has_aux=True)(zero, w)
        sensor, residual = jax.jacfwd(expected, has_aux=True)(zero)
        noise = triangularize(measurement.noise_factor)
        exact = jnp.any(measurement.mask & ~regular(noise))
        linear = LinearizedRow(
            error, transition, process, residual, sensor, diffusion, noise, exact
        )
        return linear, first_failure(status, diffused)


def _kalman_step(
    belief: tuple[Array, Array], given: tuple[LinearizedRow, Array]
) -> tuple[Any, Any]:
    """One step of a square-root Kalman filter, with a link back to the earlier z and to w."""
    mean, chol = belief
    row, draws = given
    size = len(mean)
    count = len(row.residual)
    mean = row.defect + row.transition @ mean - row.process @ draws
    state = jnp.hstack([row.transition @ chol, row.process])
    # One triangular factor of the measurement, the state and the earlier variables gives the
    # innovation, the update and the link together.
    columns = jnp.vstack([row.sensor @ state, state, jnp.eye(state.shape[1])])
    noise = jnp.pad(row.noise, ((0, len(columns) - count), (0, 0)))
    joint = triangularize(jnp.hstack([columns, noise]))
    whitened = solve_lower(joint[:count, :count], row.residual - row.sensor @ mean)
    sizes = jnp.where(regular(joint[:count, :count]), jnp.abs(lax.stop_gradient(whitened)), jnp.nan)
    shift = joint[count:, :count] @ whitened
    joint = joint[count:, count:]
    belief = (mean + shift[:size], joint[:size, :size])
    return belief, (*belief, sizes, Link(shift[size:], joint[size:, :size], joint[size:, size:]))


def _feedback(earlier: Array, link: Link, spread: Array) -> Float[Array, "k d"]:
    """The regression of w on the state before, given all the rows."""
    size = len(earlier)
    both = jnp.hstack([link.gain @ spread, link.chol])
    joint = triangularize(jnp.vstack([earlier @ both[:size], both[size:]]))
    return joint[size:, :size] @ solve_lower(joint[:size, :size], jnp.eye(size))


def _least_draw(row: LinearizedRow) -> Float[Array, " k"]:
    """The least change of w that makes up the defect, as far as any can."""
    if not row.process.size:
        return jnp.zeros(0)
    root = triangularize(row.process)
    return solve_lower(root, row.defect) @ solve_lower(root, row.process)
