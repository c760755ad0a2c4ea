"""How states move: `ODE`, `Transition`, and the Taylor maps of a flow."""

from dajax.dynamics.base import Dynamics
from dajax.dynamics.flow import flow
from dajax.dynamics.ode import ODE
from dajax.dynamics.splitting import split_flow
from dajax.dynamics.transition import Transition

__all__ = ["ODE", "Dynamics", "Transition", "flow", "split_flow"]
