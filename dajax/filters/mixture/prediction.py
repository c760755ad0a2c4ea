"""The mixture filter's time update: the flow's second-order map over each component.

A component is split until that map holds over it. The second-order terms themselves do no harm
yet, because the prediction keeps them. The update splits for those, once it knows where the
measurement puts the weight.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dajax._base.errors import first_failure
from dajax._base.linalg import solve_lower, triangularize
from dajax._base.results.labels import with_fields
from dajax._base.trees import frozen, tree_where
from dajax._base.types import Time
from dajax._jaxpr.cpu.hints import row
from dajax.distributions import Distribution
from dajax.distributions.gaussian import from_factor
from dajax.distributions.mixture import Mixture, whole_moments
from dajax.distributions.monomials import hermite_coefficients
from dajax.distributions.splitting import THINNEST, leading_direction
from dajax.dynamics.base import Dynamics, ProcessNoise
from dajax.dynamics.error_state import ErrorDynamics
from dajax.dynamics.noise.expansion import joined_with_noise
from dajax.filters.mixture.belief import MixtureBelief, MixturePrediction, Quadratic
from dajax.filters.mixture.expansion import (
    Expansion,
    curvature_rows,
    expansion_of,
    hessians,
    probes,
)
from dajax.filters.mixture.limits import interval_limits, normal_of_nearest, truncated
from dajax.filters.mixture.refinement import Assessment, Piece, Verdict, refine
from dajax.filters.safeguards.surfaces import Estimate
from dajax.model import Model
from dajax.spaces.space import is_flat, wrap
from dajax.taylor.basis import basis_of
from dajax.taylor.series import Series

# Two integrations may differ by this many times their tolerance.
_SOLVER_ERROR = 30.0


def time_update(
    model: Model, belief: MixtureBelief, t0: Time, t1: Time, spare: int
) -> MixturePrediction:
    """Carry a mixture from t0 to t1, with room for `spare` more components."""
    size = len(belief.mean)
    components = belief.components
    dynamics = model.dynamics
    before, after = interval_limits(model, t0, t1, size)
    variables = len(joined_with_noise(dynamics, belief.mean, belief.chol)[0])

    def assess(piece: Piece) -> tuple[Assessment, None, Array]:
        own = _with_term(dynamics, piece.term)
        whole = Estimate(*row(components, piece.source)[1:])
        center, factor = joined_with_noise(own, *whole)
        axes = piece.factor * factor.any(axis=0)[:, None]
        center, factor = center + factor @ piece.center, factor @ piece.factor
        starts = center[None] + probes(variables) @ factor.T
        # A path that started beyond the surface of an event would miss its jump.
        states = jax.vmap(lambda x: before.confined(whole, x, whole.chol))(starts[:, :size])
        starts = jnp.hstack([states, starts[:, size:]])
        probed, taylor, noise = _expand_flow(own, starts, factor, size, (t0, t1, model.args))
        normal = normal_of_nearest(*frozen((after.surfaces, taylor[:, : 1 + variables])))
        flow = probed
        if after.surfaces:
            # A piece that lies across a jump is split, but what is left of it keeps to one branch.
            # The branches join again, where a Gaussian that spanned both would scatter.
            columns = hermite_coefficients(basis_of(variables, 2), taylor)
            flow = tree_where(normal.any(), Expansion(taylor, columns, 0 * flow.remainder), flow)
        polynomial, regression, blurred = _in_own_variables(flow, noise.factor)

        _, offset, gain = row(belief.whitened, piece.source)
        earlier = gain @ jnp.column_stack([piece.center, piece.factor @ regression])[:size]
        earlier = jnp.column_stack([offset + earlier[:, 0], earlier[:, 1:]])
        chol = triangularize(jnp.hstack([flow.columns[:, 1:], flow.remainder, noise.factor]))
        moments = (flow.mean, chol, 1.0)
        if after.bounds is not None:
            inside = truncated(flow.mean, chol, after.bounds)
            moments = (inside.mean, inside.chol, jnp.exp(inside.log_mass))
        is_void = before.excludes(center[:size]) & (noise.status != 0)
        log_weight = jnp.where(is_void, -jnp.inf, piece.log_weight)
        verdict = _verdict(*frozen((probed, blurred, noise.factor, axes, normal)))
        result = (Quadratic(polynomial, earlier), moments)
        return Assessment(log_weight, noise.status, verdict, result), None, jnp.zeros(())

    terms = term_weights(dynamics.noise)
    refined = refine(assess, components.weights, terms, variables, spare, is_prediction=True)
    quadratics, (means, chols, masses) = refined.results
    mass = refined.weights @ masses
    mean, chol = whole_moments(refined.weights * masses / mass, means, chols)
    status = first_failure(belief.status, refined.status)
    return MixturePrediction(mean, chol, refined.weights, quadratics, jnp.log(mass), status)


def term_weights(noise: Distribution | None) -> Float[Array, " terms"]:
    """The weights of a noise's Gaussian terms. Any noise but a `Mixture` counts as one."""
    return noise.weights if isinstance(noise, Mixture) else jnp.ones(1)


def _with_term(dynamics: Dynamics, term: Array) -> Dynamics:
    """The dynamics with one term of their noise, if that is a mixture."""
    noise = dynamics.noise
    if not isinstance(noise, Mixture):
        return dynamics
    if isinstance(dynamics, ErrorDynamics):
        return with_fields(dynamics, dynamics=_with_term(dynamics.dynamics, term))
    return with_fields(dynamics, noise=from_factor(*row((noise.means, noise.chols), term)))


def _expand_flow(
    dynamics: Dynamics, starts: Array, factor: Array, size: int, interval: tuple[Time, Time, Any]
) -> tuple[Expansion, Array, ProcessNoise]:
    """Expand the flow of `center + factor @ v`, which is the state and any noise that it takes.

    `starts` holds the centre and then the other probes. Returns the expansion, the Taylor
    polynomial, and the noise that is added, with the status of the whole. The noise's mean is
    included in the other two.
    """
    center = starts[0]
    basis = basis_of(len(center), 2)
    start = basis.seed(center, factor)
    (moved, status), diffused = dynamics.advance_and_diffuse(start, size, *interval)
    spread = (center[:size], triangularize(factor[:size]))
    diffused = dynamics.averaged_diffusion(spread, 2, *interval) or diffused
    noise = dynamics.with_added_noise(diffused, size, *interval[:2])

    def end_of(x: Array) -> Array:
        end, status = dynamics.advance_with_noise(Series(x), size, *interval)
        return jnp.where(status == 0, end.value, jnp.nan)

    values = jax.vmap(end_of)(starts)
    space = dynamics.error_space
    angles = space.angles if space is not None and is_flat(space) else ()
    error = jnp.abs(moved.value) * dynamics.relative_error + dynamics.absolute_error
    taylor = basis.interpolate(Series(moved.value + noise.mean, moved.terms))
    flow = expansion_of(taylor, values, lambda x: wrap(x, angles), _SOLVER_ERROR * error[None])
    return flow, taylor, noise._replace(status=first_failure(status, noise.status))


def _in_own_variables(flow: Expansion, noise: Float[Array, "n j"]) -> tuple[Array, Array, Array]:
    """Rewrite the flow of v, and the noise, as a quadratic in only n variables u.

    Those are the whitened linear part, so `v = M @ u + N @ e` for some e that is independent of u.
    The second-order terms in u alone are kept. Those with e are blurred by the noise, and join it.
    The mean and the covariance stay as they are.

    Returns the quadratic's coefficients, M beside N, and a factor of the terms with e.
    """
    size, variables = flow.slopes.shape
    curved = hessians(flow.nonlinear, variables)
    linear = jnp.hstack([flow.slopes, triangularize(jnp.hstack([flow.remainder, noise]))])

    def regress(state: tuple[Array, Array, Array], _: None) -> tuple[Any, None]:
        columns = jnp.hstack([linear, state[2]])
        joint = triangularize(jnp.vstack([columns, jnp.eye(variables, columns.shape[1])]))
        regression = joint[size:]
        both = jnp.tensordot(jnp.tensordot(curved, regression, 1), regression, (1, 0))
        repeats = np.sqrt(np.repeat([2.0, 1.0], [size, variables]))
        blurred = (both[:, size:] * repeats[None, None]).reshape(size, -1)
        return (both[:, :size, :size], regression, triangularize(blurred)), None

    # What joins the noise blurs the rest further, which a second pass takes in.
    shapes = ((size, size, size), (variables, size + variables), (size, size))
    kept, regression, blurred = lax.scan(regress, tuple(map(jnp.zeros, shapes)), length=2)[0]
    first, second = np.triu_indices(size)
    squares = kept[:, first, second] * np.where(first == second, np.sqrt(0.5), np.sqrt(2))[None]
    constant = flow.mean - squares @ (1.0 * (first == second))
    slopes = triangularize(jnp.hstack([linear, blurred]))
    return jnp.column_stack([constant, slopes, squares]), regression, blurred


def _verdict(flow: Expansion, blurred: Array, noise: Array, axes: Array, normal: Array) -> Verdict:
    """Judge a piece by what its quadratic leaves out, beside what it keeps and the `noise`."""
    variances = jnp.sum(jnp.hstack([flow.slopes, flow.nonlinear, noise]) ** 2, axis=1)
    thinnest = THINNEST * jnp.diag(jnp.sqrt(variances))
    metric = triangularize(jnp.hstack([flow.columns[:, 1:], noise, thinnest]))
    white = solve_lower(metric, jnp.hstack([blurred, flow.nonlinear]))
    second = jnp.sum(white[:, : len(blurred)] ** 2)
    rough = jnp.sum(white[:, -flow.remainder.shape[1] :] ** 2)
    curved, rest = curvature_rows(white[:, len(blurred) :], axes)
    # The remainder is known only along the axes. The Hessians turn the direction between those.
    scale = jnp.sqrt((second + jnp.sum(rest**2) / 2) / (jnp.sum(curved**2) + 1e-300))
    doubt = jnp.sum(flow.remainder**2, axis=1) / jnp.where(variances > 0, variances, 1.0)
    # A jump looks alike along every axis, but the surface of a declared event has a known normal.
    across = 3 * jnp.sqrt(rough) * normal
    direction = leading_direction(jnp.vstack([scale * curved, rest, across]))
    return Verdict(second + rough, doubt.max(), jnp.zeros(()), direction, flow.mean, variances)
