"""The mixture filter's measurement update: a second-order Kalman update of each component.

The sensor is expanded on the component's polynomial, and the moments of both go into the Kalman
update, as in `HNEKF`. The component's weight is multiplied by the density of its innovation. All
that is not linear acts there as a noise, which is honest but loses information. So a component is
split while that noise matters beside the sensor's own, or beside the covariance that is left.

See Alspach and Sorenson, "Nonlinear Bayesian estimation using Gaussian sum approximations" (1972).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dajax._base.errors import Status, first_failure
from dajax._base.linalg import covariance, triangularize
from dajax._base.trees import frozen
from dajax._jaxpr.autodiff.checkpoints import reversible_while_loop
from dajax._jaxpr.cpu.hints import row, with_row
from dajax.distributions.gaussian import from_factor
from dajax.distributions.mixture import Mixture, whole_moments
from dajax.filters.base import Innovation
from dajax.filters.kalman import condition, without_rounding
from dajax.filters.mixture.belief import Components, MixturePrediction, Quadratic
from dajax.filters.mixture.density import Conditioned, condition_on_density
from dajax.filters.mixture.expansion import Expansion, expansion_of, probes
from dajax.filters.mixture.limits import Limits, truncated
from dajax.filters.mixture.prediction import term_weights
from dajax.filters.mixture.refinement import Assessment, Move, Piece, refine
from dajax.filters.mixture.verdict import Posterior, judge
from dajax.filters.safeguards.surfaces import Estimate
from dajax.model import Measurement
from dajax.model.density import TermDensity, density_of
from dajax.model.measurement import about_prediction, with_added_noise
from dajax.taylor.basis import basis_of
from dajax.taylor.rules import push


class Updated(NamedTuple):
    """The components after an update, which may be those of the state and the earlier z."""

    components: Components
    innovation: Innovation
    status: Int[Array, ""]


def measurement_update(
    prediction: MixturePrediction,
    measurement: Measurement,
    limits: Limits,
    spare: int,
    linked: bool = False,
) -> Updated:
    """Update each component, with room for `spare` more. If `linked`, the earlier z is kept too."""
    size = len(prediction.mean)
    count = len(measurement.value)
    variables = _variables(prediction, measurement)

    def assess(piece: Piece) -> tuple[Assessment, Move, Array]:
        quadratic = row(prediction.quadratics, piece.source)
        both, own = _expand(quadratic, measurement, piece.term, piece.center, piece.factor)
        rest = triangularize(both.nonlinear)
        joint, innovation, noise, misfits = _conditioned(both, rest, piece, own)
        mean, chol, cuts = joint.mean, joint.chol, jnp.zeros(0)
        log_weight = piece.log_weight + innovation.log_likelihood
        if limits.bounds is not None:
            mean, chol, log_mass, cuts = truncated(mean, chol, limits.bounds)
            is_void = limits.excludes(both.coefficients[count:, 0]) & jnp.isnan(log_weight)
            log_weight = jnp.where(is_void, -jnp.inf, log_weight + log_mass)

        whole = Estimate(quadratic.polynomial[:, 0], quadratic.polynomial[:, 1 : 1 + size])
        is_live = jnp.pad(whole.chol.any(axis=0), (0, variables - size), constant_values=True)
        axes = piece.factor * is_live[:, None]
        found = Posterior(mean, chol, cuts, misfits, innovation.nis)
        given = frozen((both, rest[:count, :count], noise, piece.spread, axes, found))
        verdict, moves = judge(*given, measurement.angles)
        state = limits.confined(whole, mean[:size], chol[:size, :size])
        result = (state, chol[:size, :size])
        if linked:
            result = _with_earlier(quadratic, piece, jnp.append(state, mean[size:]), chol)
        assessment = Assessment(log_weight, joint.status, verdict, (*result, innovation.nis))
        return assessment, Move(moves, mean[size:], chol[size:]), innovation.residual

    terms = term_weights(measurement.noise)
    if isinstance(density_of(measurement, prediction.mean), TermDensity):
        terms = jnp.full(2, 0.5)
    refined = refine(assess, prediction.weights, terms, variables, spare, is_prediction=False)
    means, chols, nis = refined.results
    log_likelihood = jnp.where(measurement.mask.any(), refined.log_total - prediction.log_mass, 0.0)
    innovation = Innovation(refined.average, refined.weights @ nis, log_likelihood)
    status = first_failure(prediction.status, refined.status)
    return Updated(Components(refined.weights, means, chols), innovation, status)


def measurement_moments(
    prediction: MixturePrediction, measurement: Measurement
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The mean of a predicted measurement, and its covariance with the noise's."""
    count = len(measurement.value)
    variables = _variables(prediction, measurement)
    frame = (jnp.zeros(variables), jnp.eye(variables))
    # On a space, all the components must give the measurement in the same coordinates.
    measurement = about_prediction(measurement, prediction.mean)

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index = jnp.argmax(state[0])
        both, _ = _expand(row(prediction.quadratics, index), measurement, None, *frame)
        columns = [both.slopes[:count], both.nonlinear[:count]]
        moments = (both.mean[:count], triangularize(jnp.hstack(columns)))
        return with_row(state, index, (False, *moments))

    weights = prediction.weights
    start = (weights > 0, jnp.zeros((len(weights), count)), jnp.zeros((len(weights), count, count)))
    _, means, chols = reversible_while_loop(lambda state: state[0].any(), add, start)
    # A component at which the sensor is not defined is left out, as it is by the update.
    defined = jnp.isfinite(means).all(axis=1)
    weights = jnp.where(defined, weights, 0.0)
    origin = means[jnp.argmax(weights)][None]
    means = jnp.where(defined[:, None], origin + jax.vmap(measurement.wrap)(means - origin), origin)
    chols = jnp.where(defined[:, None, None], chols, 0.0)
    mean, chol = whole_moments(weights / weights.sum(), means, chols)
    if measurement.noisy is None and measurement.likelihood is None:
        chol = jnp.hstack([chol, measurement.noise_factor])
    return mean, covariance(chol)


def _variables(prediction: MixturePrediction, measurement: Measurement) -> int:
    """The length of u: the polynomials' variables, and any noise that the sensor takes."""
    taken = 0 if measurement.noisy is None else len(measurement.noise.mean)
    return len(prediction.mean) + taken


def _expand(
    quadratic: Quadratic, measurement: Measurement, term: Array | None, center: Array, factor: Array
) -> tuple[Expansion, Measurement]:
    """Expand the measurement and then the state, over `u = center + factor @ v`.

    The row is returned with one `term` of its noise. If that is None it keeps all of it.
    """
    size = len(quadratic.polynomial)

    def state_at(u: Array) -> Array:
        return quadratic.polynomial @ basis_of(size, 2).monomials(u[:size])

    if term is not None:
        measurement = about_prediction(measurement, state_at(center))
    noise = measurement.noise
    shift = 0.0
    if term is not None and isinstance(noise, Mixture):
        mean, chol = row((noise.means, noise.chols), term)
        shift = mean - noise.mean
        mean = noise.mean if measurement.noisy else noise.mean + measurement.gain * shift
        measurement = dataclasses.replace(measurement, noise=from_factor(mean, chol))

    def both_at(u: Array) -> Array:
        x = state_at(u)
        if measurement.noisy is None:
            return jnp.concatenate([measurement.predict(x), x])
        error = shift + measurement.noise.chol @ u[size:]
        return jnp.concatenate([measurement.reading(x, error), x])

    basis = basis_of(len(center), 2)
    taylor = basis.interpolate(
        push(both_at, basis.seed(center, factor)).dense(len(basis.directions.T))
    )
    values = jax.vmap(both_at)(center[None] + probes(len(center)) @ factor.T)
    return expansion_of(taylor, values, measurement.wrap), measurement


def _conditioned(
    both: Expansion, rest: Array, piece: Piece, measurement: Measurement
) -> Conditioned:
    """The Kalman update of the state and of v, where `rest` is a factor of the nonlinear terms."""
    count = len(measurement.value)
    x = both.coefficients[count:, 0]
    # Angles must wrap in the frame, and not after the extrapolation to the piece's own mean.
    difference = measurement.value - both.mean[:count]
    turns = jnp.pad(difference - measurement.wrap(difference), (0, len(both.mean) - count))
    mean = both.mean + turns + both.slopes @ piece.mean
    columns = jnp.column_stack([mean, both.slopes @ piece.spread, rest])
    expected, state = jnp.split(columns, [count])
    own = jnp.pad(jnp.column_stack([piece.mean, piece.spread]), ((0, 0), (0, len(rest))))
    measurement = dataclasses.replace(measurement, angles=())
    density = density_of(measurement, x)
    if density is not None:
        return condition_on_density(jnp.vstack([state, own]), expected, density, x, piece.term)
    noise = measurement.linearized(x).noise_factor
    if measurement.noisy is not None:  # that noise is among the variables already
        measurement = with_added_noise(measurement, jnp.zeros((count, 1)))
    expected = without_rounding(state, expected, measurement)
    updated = condition(jnp.vstack([state, own]), expected, measurement, jnp.int32(Status.OK))
    return Conditioned(*updated, noise, jnp.zeros(count))


def _with_earlier(
    quadratic: Quadratic, piece: Piece, mean: Array, chol: Array
) -> tuple[Array, Array]:
    """Turn the mean and the factor of the state and v into those of the state and the earlier z."""
    size = len(quadratic.polynomial)
    offset, slopes, own = jnp.split(quadratic.earlier, [1, 1 + size], axis=1)
    u = piece.center + piece.factor @ mean[size:]
    shared = jnp.vstack([chol[:size], slopes @ (piece.factor @ chol[size:])[:size]])
    factor = triangularize(jnp.hstack([shared, jnp.pad(own, ((size, 0), (0, 0)))]))
    return jnp.append(mean[:size], offset[:, 0] + slopes @ u[:size]), factor
