"""How states move: `ODE`, `Transition`, their inputs and events, and the Taylor maps of a flow."""

from dajax.dynamics.base import Dynamics
from dajax.dynamics.event import Event
from dajax.dynamics.maps.flow import flow
from dajax.dynamics.maps.section import flow_to
from dajax.dynamics.maps.splitting import split_flow
from dajax.dynamics.ode import ODE
from dajax.dynamics.signal import Signal
from dajax.dynamics.steady import steady_state
from dajax.dynamics.transition import Transition

__all__ = [
    "ODE",
    "Dynamics",
    "Event",
    "Signal",
    "Transition",
    "flow",
    "flow_to",
    "split_flow",
    "steady_state",
]
