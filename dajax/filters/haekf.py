"""The higher-order extended Kalman filter on the maps of a reference trajectory."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.errors import InputError, Status, first_failure, status_if
from dajax._base.inputs.checks import as_count, as_scalar, as_vector, require_positive
from dajax._base.linalg import covariance
from dajax._base.module import Module
from dajax._base.types import Numbers, ScalarLike, Time
from dajax.distributions import Distribution
from dajax.dynamics.noise.expansion import added_noise, joined_with_noise
from dajax.filters.base import Filter, Innovation, Link
from dajax.filters.kalman import GaussianBelief, condition, condition_and_link
from dajax.filters.online import online
from dajax.filters.prediction import PolynomialBelief
from dajax.filters.safeguards.truncation import flow_status
from dajax.model import Measurement, Model
from dajax.taylor.basis import basis_of, require_memory
from dajax.taylor.rules import push
from dajax.taylor.scaling import is_drowned, natural_scale, unscale, verified
from dajax.taylor.series import Series

# Within this many standard deviations the truth may be on the reference, where the maps are exact.
_PLAUSIBLE = 4.0
_NEGLIGIBLE = 1e-10


class ReferenceBelief(Module):
    """An estimate beside the reference trajectory.

    Attributes:
        reference: The reference state. No measurement touches it, so the runs of a study share it.
        error: The change in the estimate if the maps had not been truncated.
    """

    estimate: GaussianBelief | PolynomialBelief
    reference: Float[Array, " n"]
    error: Float[Array, " n"]

    @property
    def mean(self) -> Float[Array, " n"]:
        return self.estimate.mean

    @property
    def chol(self) -> Float[Array, "n n"]:
        return self.estimate.chol

    @property
    def cov(self) -> Float[Array, "n n"]:
        return covariance(self.chol)

    @property
    def status(self) -> Int[Array, ""]:
        return self.estimate.status

    @property
    def extras(self) -> dict[str, Array]:
        return {"truncation_error": self.error}


class HAEKF(Filter):
    """The higher-order analytic extended Kalman filter (HAEKF).

    It is `HNEKF` on Taylor maps of a reference trajectory, shifted to the estimate. The maps do not
    depend on the data, so all the runs of a study share them. Choose it for many runs of a truth
    that stays near a known path. From Valli, Armellin, Di Lizia and Lavagna, "Uncertainty
    Propagation and Nonlinear Filtering for Space Navigation using Differential Algebra".

    The filter tracks the error that truncating the maps leaves in its estimate, and reports it as
    `extras["truncation_error"]`.

    Args:
        order: The degree of the maps.
        reference: The reference state at `t0`. The prior's mean when left out.
        max_error: Fail with `Status.OUT_OF_RANGE` once that error passes this many standard
            deviations in any state.
    """

    order: int = eqx.field(static=True)
    reference: Float[Array, " n"] | None
    max_error: Float[Array, ""]

    def __init__(
        self, order: int = 2, reference: Numbers | None = None, max_error: ScalarLike = 3.0
    ) -> None:
        self.order = as_count(order, "order")
        self.reference = None if reference is None else as_vector(reference, "reference")
        self.max_error = as_scalar(max_error, "max_error")
        require_positive(self.max_error, "max_error")

    @property
    def _checked_order(self) -> int:
        """The degree that estimates the truncation error.

        It is the next odd one, since the even terms vanish about a centre of symmetry.
        """
        return self.order + 1 + self.order % 2

    @online
    def init(self, model: Model, prior: Distribution, t0: Time) -> ReferenceBelief:
        size = len(prior.mean)
        reference = prior.mean if self.reference is None else self.reference
        if len(reference) != size:
            raise InputError(
                f"`reference` has {len(reference)} entries, but the prior has {size}. Give the "
                "whole state at `t0`, with any parameters that `augment` added."
            )
        require_memory(size, self._checked_order, size)
        estimate = GaussianBelief(prior.mean, prior.chol, jnp.int32(0))
        return ReferenceBelief(estimate, reference, jnp.zeros(size))

    @online
    def predict(self, model: Model, belief: ReferenceBelief, t0: Time, t1: Time) -> ReferenceBelief:
        reference = belief.reference
        chol = belief.chol
        dynamics = model.dynamics
        size = len(reference)
        center, _ = joined_with_noise(dynamics, reference, chol)
        basis, full = (basis_of(len(center), k) for k in (self.order, self._checked_order))
        inner = len(center) - size

        def padded(x: Array, fill: float = 0.0) -> Array:
            """Extend a vector over the state to the noise that the dynamics take."""
            return jnp.pad(x, (0, inner), constant_values=fill) if inner else x

        def reference_map(exact: bool) -> tuple[tuple[Array, Array], Array]:
            """The flow's coefficients about the reference, and whether rounding spoilt them."""
            scale = jnp.ones(size) if exact else _expansion_scale(model, reference, t0, t1)
            seed = full.seed_by_monomial if exact else full.seed
            start = seed(*joined_with_noise(dynamics, reference, jnp.diag(scale)))
            moved, status = dynamics.advance_with_noise(start, size, t0, t1, model.args)
            coefficients = unscale(full, moved, padded(scale, 1.0))
            is_unreliable = (status == 0) & ~jnp.isfinite(coefficients).all()
            if len(center) > 1 and not exact:
                is_unreliable |= is_drowned(full, moved)
            return (coefficients, status), is_unreliable

        coefficients, status = verified(reference_map)
        # A noise that depends on the state is found along the estimate, so runs cannot share it.
        has_own_path = dynamics.needs_own_path(reference, model.args)
        noise = added_noise(
            dynamics,
            belief.mean if has_own_path else reference,
            chol,
            self.order,
            t0,
            t1,
            model.args,
        )
        kept, dropped = jnp.split(coefficients, [basis.size], axis=1)

        def deviation_after(deviation: Array) -> Array:
            return kept[:, 1:] @ basis.monomials(deviation)[1:]

        # Shift the map from the reference to the estimate.
        deviation = belief.mean - reference
        end = kept[:, 0] + noise.mean
        spread = jax.scipy.linalg.block_diag(chol, jnp.eye(inner)) if inner else chol
        change = push(deviation_after, basis.seed(padded(deviation), spread))
        # Propagate the truncation error so far, and add that of this step. It is evaluated for the
        # part of the deviation that the estimate's own uncertainty cannot explain.
        plausible = _PLAUSIBLE * jnp.linalg.norm(lax.stop_gradient(chol), axis=1)
        certain_deviation = deviation - jnp.clip(deviation, -plausible, plausible)
        error = jax.jvp(deviation_after, (padded(deviation),), (padded(belief.error),))[1]
        # Higher terms cannot show a switch or an event, so the map is compared with the flow.
        if dynamics.has_surfaces(reference, model.args):
            exact, _ = dynamics.move(
                lax.stop_gradient(reference + certain_deviation), t0, t1, model.args
            )
            missed = exact - kept[:, 0] - deviation_after(padded(certain_deviation))
            error += jnp.where(certain_deviation.any(), missed, 0.0)
        else:
            error = error + dropped @ full.monomials(padded(certain_deviation))[basis.size :]
        series = Series(end + change.value, change.terms)
        around = joined_with_noise(dynamics, belief.mean, chol)
        in_range = flow_status(
            model, basis, basis.interpolate(series), *around, noise.factor, t0, t1
        )
        status = first_failure(belief.status, status, noise.status, in_range)
        estimate = PolynomialBelief(series, noise.factor, status, inner)
        return ReferenceBelief(estimate, end, lax.stop_gradient(error))

    @online
    def update(
        self, belief: ReferenceBelief, measurement: Measurement
    ) -> tuple[ReferenceBelief, Innovation]:
        return self._update(condition, belief, measurement)

    @online
    def update_and_link(
        self, belief: ReferenceBelief, measurement: Measurement
    ) -> tuple[ReferenceBelief, Innovation, Link]:
        return self._update(condition_and_link, belief, measurement)

    @online
    def predict_measurement(
        self, belief: ReferenceBelief, measurement: Measurement
    ) -> tuple[Array, Array]:
        return PolynomialBelief.of(belief.estimate, self.order).predict_measurement(measurement)

    def _update(self, update: Any, belief: ReferenceBelief, measurement: Measurement) -> Any:
        """Apply `update`, correct the truncation error, and fail if that is too large."""
        prediction = PolynomialBelief.of(belief.estimate, self.order)
        *columns, measurement, status = prediction.observe(measurement)

        def given(value: Array) -> tuple[Array, Any]:
            row = eqx.tree_at(lambda row: row.value, measurement, value)
            outcome = update(*columns, row, status)
            return outcome[0].mean, outcome

        # The update reduces the error by the gain times the error's effect on the measurement.
        error_in_measurement = jax.jvp(
            measurement.predict, (prediction.series.value,), (belief.error,)
        )[1]
        mean, corrected, (after, *rest) = jax.jvp(
            given, (measurement.value,), (error_in_measurement,), has_aux=True
        )
        error = lax.stop_gradient(belief.error - corrected)
        allowed = self.max_error * jnp.linalg.norm(after.chol, axis=1)
        allowed = allowed + _NEGLIGIBLE * (jnp.abs(mean) + jnp.abs(belief.error))
        out_of_range = jnp.any(~(jnp.abs(error) <= allowed)) & jnp.isfinite(mean).all()
        status = first_failure(after.status, status_if(out_of_range, Status.OUT_OF_RANGE))
        estimate = GaussianBelief(jnp.where(out_of_range, jnp.nan, mean), after.chol, status)
        return ReferenceBelief(estimate, belief.reference, error), *rest


def _expansion_scale(
    model: Model, reference: Float[Array, " n"], t0: Time, t1: Time
) -> Float[Array, " n"]:
    """The scale of each state for the expansion. Unlike the covariance, it needs no data."""
    return natural_scale(
        lambda x: model.dynamics.rough_advance(x, t0, t1, model.args), reference, 2
    )
