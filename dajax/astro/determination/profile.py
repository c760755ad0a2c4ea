"""The profile likelihood of a weak orbit, along the longest axis of its covariance.

Parallax fades with distance, so the cost of a short arc rises far more slowly outwards than the
parabola that its covariance stands for. Here the state is held ever further along that axis and
the rest is fitted again, until the records rule it out.
"""

import numpy as np
from jaxtyping import Float

from dajax._base.errors import NumericalError
from dajax.astro.determination.diagnostics import DECISIVE
from dajax.astro.determination.evaluation import linearise
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.determination.solving import Solution
from dajax.astro.geometry.twobody import natural_units

# Below this fraction of the orbit's size, a sigma is too small for the parabola to fail.
_LINEAR = 3e-3
# The distances tried, as multiples of that at which the parabola would rule an orbit out.
_MULTIPLES = (1.0, 1.5, 2.25, 3.5, 5.0)
_ITERATIONS = 5


def stretch(orbit: OrbitProblem, solution: Solution) -> tuple[Float[np.ndarray, " n"], float]:
    """The longest axis, one sigma long, and the multiple, perhaps infinite, that it needs."""
    mean = solution.linear.mean
    units = natural_units(solution.linear.mean)
    left, lengths, right = np.linalg.svd(solution.factor[:6] / units[:, None])
    axis = solution.factor @ right[0]
    held = np.r_[left[:, 0] / units, np.zeros(len(mean) - 6)]
    if solution.scatter * lengths[0] < _LINEAR:
        return axis, 1.0
    least = _least_cost(orbit, solution, mean, held)[1]
    step = np.sqrt(DECISIVE) * solution.scatter * axis
    multiples = [1.0]
    for side in (step, -step):
        state = mean
        tried = [0.0]
        rises = [0.0]
        for multiple in _MULTIPLES:
            state, cost = _least_cost(orbit, solution, state + (multiple - tried[-1]) * side, held)
            tried.append(multiple)
            rises.append(max(cost - least, 0) ** 0.5 / solution.scatter / DECISIVE**0.5)
            if rises[-1] >= 1:
                break
        multiples.append(float(np.interp(1, rises[-2:], tried[-2:])) if rises[-1] >= 1 else np.inf)
    return axis, max(multiples)


def _least_cost(
    orbit: OrbitProblem, solution: Solution, state: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, float]:
    """Gauss-Newton steps that keep `held @ state` fixed. Returns the best state and its cost."""
    prior = solution.priors.about(solution.linear.mean)
    best = (state, 1e30)
    for _ in range(_ITERATIONS):
        try:
            linear = linearise(orbit, state)
        except NumericalError:
            break
        cost = np.sum(linear.residuals[solution.used] ** 2) + np.sum(prior.coordinates(state) ** 2)
        settled = abs(cost - best[1]) < 0.1
        best = min(best, (state, cost), key=lambda x: x[1])
        if settled or not np.isfinite(linear.partials).all():
            break
        correction, factor = linear.solve(solution.used, prior)
        along = factor @ (held @ factor)
        state = state + correction - along * (held @ correction) / (held @ along)
    return best
