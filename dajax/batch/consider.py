"""Consider parameters in a fit: they stay at the prior's mean, and widen the covariance.

With S the derivative of the estimate in the parameters, and C their prior covariance, the fit's
covariance P becomes `P + S @ C @ S.T`. See Tapley, Schutz and Born, "Statistical Orbit
Determination" (2004), section 6.3.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dajax._base.errors import Status
from dajax._base.linalg import triangularize
from dajax._base.programs.compiling import compiled
from dajax._base.results.labels import with_fields
from dajax.batch.inputs import FitInputs
from dajax.batch.program import FitOutputs, run_fit
from dajax.filters.safeguards.consistency import Errors, consistency_status
from dajax.spaces.space import minus, plus


def run_considering(inputs: FitInputs) -> FitOutputs:
    """Run a fit, and add to its covariance what any consider parameters contribute."""
    columns = inputs.considered
    if columns is None:
        return run_fit(inputs)
    space = inputs.space

    def estimate(draw: Float[Array, " k"]) -> tuple[tuple[Array, Array], FitOutputs]:
        """Fit with the parameters some sigmas from their mean."""
        guess = inputs.guess._replace(origin=plus(space, inputs.guess.origin, columns @ draw))
        outputs = run_fit(inputs._replace(guess=guess))
        return (outputs.mean, outputs.residuals), outputs

    (slopes, shifts), outputs = jax.jacfwd(estimate, has_aux=True)(jnp.zeros(columns.shape[1]))
    # On a space, the change of the state's entries is converted to one of its error coordinates.
    slopes = jax.jacfwd(lambda x: minus(space, x, outputs.mean))(outputs.mean) @ slopes
    errors, status = _retested(outputs.errors, outputs.status, outputs.residuals, shifts)
    chol = triangularize(jnp.hstack([outputs.chol, slopes]))
    return outputs._replace(chol=chol, errors=errors, status=status)


@compiled("the fit")
def _retested(
    errors: Errors, status: Array, residuals: Float[Array, "T m"], shifts: Float[Array, "T m k"]
) -> tuple[Errors, Array]:
    """Test the residuals again, against the noise and the parameters' `shifts` of them."""
    per_unit = errors.sizes / jnp.where(residuals == 0, 1.0, jnp.abs(residuals))
    sizes = errors.sizes / jnp.sqrt(1 + per_unit**2 * jnp.sum(shifts**2, axis=-1))
    errors = with_fields(errors, sizes=jax.lax.stop_gradient(sizes))
    return errors, jnp.where(status == Status.INCONSISTENT, consistency_status(errors), status)
