"""The cost of a sensor that takes its noise as `v`, by a change of variables.

Let u be the whitened draw, and B the derivative of the reading in it. Newton's method finds the
shortest u that gives the measured values. With `B @ B.T = L @ L.T`, the cost is

    rho(e) + sum(log(diag(L))),    e = inverse(L) @ B @ u.

That is the exact density if the reading is monotonic in the draw, and depends on it through as many
fixed combinations as there are measured quantities. Every fit checks both.

Each `log(L[i, i])` adds a row `[its gradient | 1]` to the least squares. Those rows make the mean
of `A.T @ A` the Fisher information, so a step is one of Fisher's scoring. See Davidian and Carroll,
"Variance Function Estimation" (1987).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.errors import InputError
from dajax._base.linalg import solve_lower, triangularize
from dajax._base.trees import frozen
from dajax.batch.costs.added import AddedNoise, probes
from dajax.batch.costs.base import DataRows, Features, Quantities, RowCost
from dajax.distributions.base import typical_size
from dajax.model import Measurement, Observations

# The search for the draw ends at a step of this relative length, or after this many trials.
_CLOSE = 1e-4
_MOST_TRIALS = 200
# Further steps from there reach rounding error, and each doubles the order of exact derivatives.
_FINAL_STEPS = 3
# A part of a slope counts as zero below this share of the whole.
_NEGLIGIBLE = 1e-7


class TransformedNoise(AddedNoise):
    """A noise that goes into `h`. The features are the residuals, e, and the logs of `diag(L)`."""

    may_estimate_noise = True

    def prepare(self, row: Observations) -> DataRows:
        prepared = RowCost.prepare(self, row)
        if not self.gaussian and len(self.noise.mean) != len(prepared.mask):
            raise InputError(
                "A fit needs a `v` that is Gaussian, or that has one component for each of the "
                f"{len(prepared.mask)} measured quantities, but it has {len(self.noise.mean)}."
            )
        return prepared

    def width(self, quantities: int) -> int:
        return 3 * quantities

    def features(self, row: DataRows, x: Array, parameters: Array) -> Features:
        measurement = self.measurement(row)
        state = jnp.concatenate([x, parameters])
        draw = lax.stop_gradient(self._search(*frozen((measurement, state))))

        def step(draw: Array, _: None) -> tuple[Array, Any]:
            residual, slopes = self._linearize(measurement, state, draw)
            factor = triangularize(slopes)
            errors = solve_lower(factor, residual + slopes @ draw)
            draw = errors @ solve_lower(factor, slopes)
            return draw, (errors, jnp.diagonal(factor))

        draw, (errors, scales) = lax.scan(step, draw, length=_FINAL_STEPS)
        # The density of any other noise is that of the draw itself, which no rotation may change.
        errors = errors[-1] if self.gaussian else jnp.where(row.mask, draw, 0.0)
        logs = jnp.log(jnp.where(row.mask, scales[-1], 1.0))
        return jnp.concatenate([measurement.residual(measurement.predict(state)), errors, logs])

    def errors(self, row: DataRows, features: Float[Array, "k *n"]) -> Float[Array, "m *n"]:
        return jnp.split(features, 3)[1]

    def log_scale(self, row: DataRows, features: Features) -> Float[Array, ""]:
        return _logs(features).sum()

    def cost(self, row: DataRows, features: Features) -> Float[Array, ""]:
        return super().cost(row, features) + self.log_scale(row, features)

    def model_cost(self, row: DataRows, features: Features, change: Features) -> Float[Array, ""]:
        return self.cost(row, features + change) + jnp.sum(_logs(change) ** 2) / 2

    def weighted(self, row: DataRows, features: Features, jacobian: Array) -> Array:
        of_logs = jnp.column_stack([_logs(jacobian), 1.0 * row.mask])
        return jnp.concatenate([super().weighted(row, features, jacobian), of_logs])

    def excess(self, row: DataRows, features: Features, strict: bool) -> Array | None:
        own = super().excess(row, features, strict)
        if own is None and not strict:
            return None
        # The rows of the logs stand in for second derivatives, which a strict Hessian has itself.
        eye = jnp.eye(len(row.mask))
        return jax.scipy.linalg.block_diag(0 * eye if own is None else own, -1.0 * strict * eye)

    def whitened_values(self, row: DataRows, features: Features) -> Quantities:
        return row.values * jnp.exp(-_logs(features))

    def is_exact(self, row: DataRows, x: Array, parameters: Array) -> Bool[Array, ""]:
        measurement = self.measurement(row)
        state = jnp.concatenate([x, parameters])
        draws = probes(len(measurement.noise.mean))
        slopes = self._linearize(measurement, state, 0 * draws[0])[1]
        factor = triangularize(slopes)
        basis = solve_lower(factor, slopes)
        if not self.gaussian:  # only the draws of the measured quantities may matter
            basis = jnp.diag(1.0 * row.mask)

        def agrees(draw: Array) -> Array:
            """Whether the slopes at a draw span the same directions, and have not turned back."""
            moved = self._linearize(measurement, state, draw)[1]
            outside = jnp.linalg.norm(moved - moved @ basis.T @ basis, axis=1)
            leaves = outside > _NEGLIGIBLE * jnp.linalg.norm(moved, axis=1)
            return ~(row.mask & (leaves | (jnp.sum(moved * slopes, axis=1) <= 0))).any()

        return jax.vmap(agrees)(draws).all()

    def _linearize(
        self, measurement: Measurement, state: Array, draw: Array
    ) -> tuple[Array, Array]:
        """The residual that a whitened draw leaves, and B there."""
        noise = measurement.noise
        factor = noise.chol if self.gaussian else jnp.diag(typical_size(noise))

        def reading(draw: Array) -> tuple[Array, Array]:
            value = measurement.reading(state, factor @ draw)
            return value, value

        slopes, value = jax.jacfwd(reading, has_aux=True)(draw)
        return measurement.residual(value), slopes

    def _search(self, measurement: Measurement, state: Array) -> Float[Array, " draws"]:
        """The draw that gives the measured values, by damped Newton steps; or NaN if none does."""

        def trial(carry: Any) -> Any:
            count, draw, step, share, factor, miss = carry
            residual, slopes = self._linearize(measurement, state, draw + share * step)
            # A step must shorten the residual, in the units in which that step was computed.
            better = jnp.linalg.norm(solve_lower(factor, residual)) < miss
            new_factor = triangularize(slopes)
            errors = solve_lower(new_factor, residual)
            new_step = errors @ solve_lower(new_factor, slopes)
            taken = (draw + share * step, new_step, 1.0, new_factor, jnp.linalg.norm(errors))
            shortened = (draw, step, share / 4, factor, miss)
            return count + 1, *(
                jnp.where(better, *pair) for pair in zip(taken, shortened, strict=True)
            )

        def is_far(carry: Any) -> Array:
            _, draw, *_, miss = carry
            return miss > _CLOSE * (1 + jnp.linalg.norm(draw))

        zeros = jnp.zeros_like(measurement.noise.mean)
        start = (0, zeros, zeros, 1.0, jnp.eye(len(measurement.mask)), jnp.inf)
        end = lax.while_loop(lambda carry: is_far(carry) & (carry[0] < _MOST_TRIALS), trial, start)
        return jnp.where(is_far(end), jnp.nan, end[1] + end[2])


def _logs(features: Float[Array, "k *n"]) -> Float[Array, "m *n"]:
    """The logs of `diag(L)`, or their Jacobian from that of the features."""
    return jnp.split(features, 3)[2]
