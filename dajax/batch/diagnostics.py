"""The checks of a fit against its data: its normalised residuals, and its angles."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import InputError, Status, status_if
from dajax.batch.costs.base import DataRows
from dajax.batch.problem import FitProblem, RowFits
from dajax.filters.safeguards.consistency import QUARTERS, WHOLE, Errors
from dajax.filters.safeguards.screening import confirmed
from dajax.model import Model
from dajax.model.model import observe_first
from dajax.model.wrapping import sensor_periods, unwrapped

ADVICE = (
    "It may be at a false minimum, so try another guess, or give `bounds` and `starts`. If the "
    "model leaves something out, widen the sensor's noise, or add process noise and use `smooth`. "
    "For gross outliers, set a `gate`, or give the sensor a `StudentT` noise."
)

# A wrap must lower the cost, which is half a chi-square, by this much.
_WRAP_GAIN = 18.0


def residual_errors(fits: RowFits, tested: Bool[Array, ""], is_robust: bool) -> Errors:
    """The normalised residuals, and the stretches of rows in which to test them."""
    sizes = jnp.where(fits.measured & tested, fits.sizes, jnp.nan)
    rejected = jnp.zeros(len(sizes), bool)
    if not is_robust:
        return Errors(sizes, rejected, QUARTERS, pooled=True, streaks="anywhere")
    # A robust fit is meant to pass over a burst of outliers, so only its whole record counts.
    return Errors(sizes, rejected, WHOLE, pooled=True, streaks="nowhere")


def invalid_input(model: Model) -> InputError:
    """The error for `INVALID_INPUT`, once every fault that the host can see has been ruled out."""
    if model.sensor.takes_noise:
        return InputError(
            "A fit needs the exact density of what the sensor reads, and finds it by solving `h` "
            "for `v`. So `h` must be monotonic in `v`, and depend on it through one fixed "
            "combination for each quantity; or be linear in a Gaussian `v`. Otherwise give the "
            "sensor a `log_likelihood`."
        )
    return InputError(
        "A row cannot be weighed. Either its covariance is singular, or it lacks a quantity that "
        "the density of the sensor's `noise` couples with a measured one, which a fit cannot "
        "integrate out. Mark the whole row NaN, or use a Gaussian noise or `ParticleFilter`."
    )


def wrap_status(problem: FitProblem, z: Array, features: Float[Array, "T k"]) -> Int[Array, ""]:
    """`UNDECLARED_ANGLE` if wrapping some residuals would give a far lower cost than the fit's.

    A sensor such as `arctan2` jumps by a period at its branch cut. Unless it is declared an angle,
    a reading from across the cut looks like a huge residual. To wrap is to subtract that period.

    A wrap can drag the solution far from the cut, so the path of the guess is tried as well.
    """
    model = problem.model
    rows = problem.rows
    terms = problem.terms
    first = jax.tree_util.Partial(observe_first, model, rows.context, problem.t0)
    if model.sensor.has_likelihood or not sensor_periods(model, first, problem.unknowns.origin):
        return jnp.int32(Status.OK)

    def wrapped(row: DataRows, x: Array, parameters: Array) -> tuple[Array, Array]:
        """A row's features once its values are wrapped, and whether any was."""
        state = jnp.concatenate([x, parameters])
        periods = sensor_periods(model, lambda x: model.observe(row.times, x, row.context), state)
        assert periods is not None
        residual = terms.features(row, x, parameters)[: len(row.mask)]
        shift = unwrapped(residual, periods(state)) - residual
        return terms.features(row._replace(values=row.values + shift), x, parameters), shift.any()

    def wrapping_is_better(points: Array) -> Array:
        def at(z: Array) -> Array:
            state = problem.unknowns.state(z)
            states, _ = problem.states(state)
            features, wraps = jax.vmap(wrapped, (0, 0, None))(
                rows, states, state[problem.dynamic :]
            )
            wrapped_cost = problem.prior_cost(z) + problem.data_cost(features)
            return wraps.any() & (wrapped_cost + _WRAP_GAIN < cost)

        return lax.map(at, points).any()

    cost = problem.prior_cost(z) + problem.data_cost(features)
    # A fit whose cost is what chance would give, half of the values' count, needs no such search.
    # But a noise that is estimated hides any excess.
    deviance = jax.vmap(terms.deviance)(rows, features).sum()
    excess = problem.prior_cost(z) + (deviance - rows.mask.sum()) / 2
    suspected = (excess > _WRAP_GAIN / 2) | model.sensor.takes_noise
    # The search runs from the guess and from the solution.
    wraps = confirmed(suspected, wrapping_is_better, jnp.stack([problem.unknowns.guess, z]))
    return status_if(wraps, Status.UNDECLARED_ANGLE)
