"""A traced field that can be evaluated at any point, with the operands of its switches."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from dajax._base.types import Time
from dajax._jaxpr.interpreter import Values
from dajax.dynamics.switches.finding import Switches
from dajax.dynamics.switches.nonsmooth import Key
from dajax.dynamics.switches.observation import observer
from dajax.taylor.series import Series


class FieldProbe(eqx.Module):
    """A field's jaxpr, for the checks on each step. A point z is the state followed by the time.

    Attributes:
        consts: The values that the jaxpr closes over.
        state: A state, which supplies the constant entries that an integration leaves out.
    """

    switches: Switches = eqx.field(static=True)
    consts: Values
    state: Float[Array, " n"]

    def point(self, y: Series, t: Time) -> Float[Array, " z"]:
        """The point that a solver's series stands at."""
        # Under a derivative the state has more columns, after its own.
        x = y.value.reshape(len(y.value), -1)[: len(self.state), 0]
        return lax.stop_gradient(jnp.concatenate([x, self.state[len(x) :], t[None]]))

    def field(self, z: Float[Array, " z"]) -> Float[Array, " n"]:
        """The rate dx/dt at a point z."""
        return self.rate(z[-1], z[:-1])

    def rate(self, t: Time, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The rate dx/dt, by an observer that records no operand."""
        return self.switches.run(self.consts, observer((), {}), t, x)[0]

    def at_each(self, function: Callable[[Array], PyTree], points: Array) -> PyTree:
        """Map a function of the field over points, in turn if a callback might refuse a batch."""
        return lax.map(function, points) if self.switches.calls_back else jax.vmap(function)(points)

    def operands(self, keys: Sequence[Key], z: Float[Array, " z"]) -> list[Array]:
        """The values that these equations of the jaxpr test at z. A key names an equation."""
        return [x.value for x in self.switches.operands(self.consts, z[-1], z[:-1], keys)]
