"""An ODE with jumps, as a fit sees it: a discrete step from each row to the next.

Dense output and the adjoint equation need one smooth field. The flow over each interval has
derivatives in both modes, with the times of crossing in them, so a fit uses those in their place.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from dajax._base.types import Time
from dajax._jaxpr.tracing import trace
from dajax.distributions import Distribution
from dajax.dynamics import ODE, Dynamics
from dajax.dynamics.hybrid.systems import is_smooth
from dajax.dynamics.parameters import Parameters
from dajax.dynamics.solvers.integration import Outcome
from dajax.model import Model
from dajax.taylor.series import Series


class _Discrete(Dynamics):
    """An ODE that offers only its flow from one time to another."""

    ode: ODE
    noise: Distribution | None
    parameters: Parameters

    def advance(self, x: Series, t0: Time, t1: Time, args: PyTree) -> Outcome:
        return self.ode.advance(x, t0, t1, args)

    def adds_noise(self, t0: Time, t1: Time) -> Bool[Array, ""]:
        return self.ode.adds_noise(t0, t1)

    @property
    def relative_error(self) -> Float[ArrayLike, ""]:
        return self.ode.rtol

    def noise_levels(self) -> list[ArrayLike]:
        return self.ode.noise_levels()


def interval_by_interval(model: Model, x: Float[Array, " n"]) -> Model:
    """The model, with its ODE as a discrete step unless that has one smooth field throughout."""
    ode = model.dynamics
    if not isinstance(ode, ODE):
        return model
    jaxpr = trace(lambda t, x: ode.rate(t, x, model.args), jnp.zeros(()), x)[0]
    if is_smooth(ode, jaxpr) and not ode.keywords:
        return model
    return eqx.tree_at(
        lambda model: model.dynamics,
        model,
        _Discrete(ode=ode, noise=ode.noise, parameters=ode.parameters),
    )
