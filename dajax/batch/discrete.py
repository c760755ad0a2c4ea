"""An ODE with jumps, as a fit sees it: a discrete step from each row to the next.

Dense output and the adjoint equation need one smooth field. The flow over each interval has
derivatives in both modes, with the times of crossing in them, so a fit uses those in their place.
"""

from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from dajax._base.types import Time
from dajax.distributions import Distribution
from dajax.dynamics import ODE, Dynamics
from dajax.dynamics.parameters import Parameters
from dajax.dynamics.solvers.integration import Outcome
from dajax.model import Model
from dajax.taylor.series import Series


class _Flow(Dynamics):
    """An ODE that offers only its flow from one time to another.

    Each method defers to `source`. But `ode` is None here, so a fit treats the flow as a map.
    """

    source: ODE
    noise: Distribution | None
    parameters: Parameters

    def advance(self, x: Series, t0: Time, t1: Time, args: PyTree) -> Outcome:
        return self.source.advance(x, t0, t1, args)

    def with_known_parameters(self, state: Float[Array, " n"], args: PyTree) -> Any:
        return self.source.with_known_parameters(state, args)

    def adds_noise(self, t0: Time, t1: Time) -> Bool[Array, ""]:
        return self.source.adds_noise(t0, t1)

    @property
    def relative_error(self) -> Float[ArrayLike, ""]:
        return self.source.rtol

    def noise_levels(self) -> list[ArrayLike]:
        return self.source.noise_levels()


def interval_by_interval(model: Model, x: Float[Array, " n"]) -> Model:
    """The model, with its ODE as a discrete step unless that has one smooth field throughout."""
    ode = model.dynamics.ode
    if ode is None or ode.is_smooth_ode(x, model.args):
        return model
    flow = _Flow(source=ode, noise=ode.noise, parameters=ode.parameters)
    return eqx.tree_at(lambda model: model.dynamics, model, flow)
