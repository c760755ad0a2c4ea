"""Consider parameters in a fit: they stay at the prior's mean, and widen the covariance.

With S the derivative of the estimate in the parameters, and C their prior covariance, the fit's
covariance P becomes `P + S @ C @ S.T`. See Tapley, Schutz and Born, "Statistical Orbit
Determination" (2004), section 6.3.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dajax._base.linalg import triangularize
from dajax.batch.inputs import FitInputs
from dajax.batch.program import FitOutputs, run_fit
from dajax.spaces.space import minus, plus


def run_considering(inputs: FitInputs) -> FitOutputs:
    """Run a fit, and add to its covariance what any consider parameters contribute."""
    columns = inputs.considered
    if columns is None:
        return run_fit(inputs)
    space = inputs.space

    def estimate(draw: Float[Array, " k"]) -> tuple[Float[Array, " n"], FitOutputs]:
        """Fit with the parameters some sigmas from their mean."""
        guess = inputs.guess._replace(origin=plus(space, inputs.guess.origin, columns @ draw))
        outputs = run_fit(inputs._replace(guess=guess))
        return outputs.mean, outputs

    slopes, outputs = jax.jacfwd(estimate, has_aux=True)(jnp.zeros(columns.shape[1]))
    # On a space, the change of the state's entries is converted to one of its error coordinates.
    slopes = jax.jacfwd(lambda x: minus(space, x, outputs.mean))(outputs.mean) @ slopes
    return outputs._replace(chol=triangularize(jnp.hstack([outputs.chol, slopes])))
