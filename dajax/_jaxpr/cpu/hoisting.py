"""Taking a look-up in a long table out of a function whose arguments do not affect it."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Literal

from dajax._jaxpr.autodiff.linear import MOST_COLUMNS
from dajax._jaxpr.cpu.passes import is_enabled
from dajax._jaxpr.interpreter import Values, bind_list, evaluate


def without_look_ups(jaxpr: Any, consts: Values) -> tuple[Callable[..., Values], Values]:
    """Rewrite a jaxpr as a function `run(consts, args)`, and return that with its constants.

    Where the jaxpr reads a few fixed entries of a long constant, such as a signal's values at two
    knots, those entries become the constants. A derivative is then taken with respect to them, and
    not to the whole table.
    """
    # Find the equations that depend on constants alone, and evaluate the look-ups among them.
    known = set(jaxpr.constvars)
    constant_eqns = []
    looked_up = []
    for eqn in jaxpr.eqns:
        if not eqn.effects and all(isinstance(x, Literal) or x in known for x in eqn.invars):
            known.update(eqn.outvars)
            constant_eqns.append(eqn)
            looked_up += eqn.outvars if is_enabled("hoisting") and _is_look_up(eqn) else []
    given = dict(zip(jaxpr.constvars, consts, strict=True))
    given.update(zip(looked_up, evaluate(constant_eqns, given, looked_up, bind_list), strict=True))
    # Keep only the constants that the remaining equations read.
    needed = {x for x in jaxpr.outvars if not isinstance(x, Literal)}
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or any(x in needed and x not in given for x in eqn.outvars):
            needed.update(x for x in eqn.invars if not isinstance(x, Literal))
    names = [x for x in given if x in needed]

    def run(consts: Sequence[Any], args: Sequence[Any]) -> Values:
        values = dict(zip([*names, *jaxpr.invars], [*consts, *args], strict=True))
        return evaluate(jaxpr.eqns, values, jaxpr.outvars, bind_list)

    return run, [given[x] for x in names]


def _is_look_up(eqn: JaxprEqn) -> bool:
    """Whether an equation produces a few numbers from a long array."""
    read, made = ([getattr(x.aval, "size", 0) for x in each] for each in (eqn.invars, eqn.outvars))
    return max(read, default=0) > max(4 * sum(made), MOST_COLUMNS // 2)
