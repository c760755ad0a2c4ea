"""Leaving out of a program the code that is rarely needed, until a run shows that it is.

Some code takes far longer to compile than most programs take to run, as the solver's for stiff
steps does. Under `without_rare_paths` such code is not traced, and an `alarm` takes its place. The
alarms are carried out of every loop and branch around them, so the caller learns of each one,
whatever the program does with a failure. It can then compile the function again, with the paths up
to the `Rarity` that was asked for, and run that.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool

from dajax._jaxpr.contexts import rarest_included
from dajax._jaxpr.interpreter import CALLS, Values, bind, callee, scan_counts, walk
from dajax._jaxpr.tracing import trace

# No derivative is taken of a finished program, so custom rules can be dropped.
_INLINED = CALLS | {"custom_jvp_call", "custom_vjp_call"}


class Rarity(enum.IntEnum):
    """The kinds of rare path. A program that has one kind also has those before it."""

    NONE = 0
    CHECK = 1
    STIFF = 2


_alarm_p = Primitive("alarm")
_alarm_p.def_impl(lambda needed, rarity: needed)
_alarm_p.def_abstract_eval(lambda needed, rarity: needed)
batching.defvectorized(_alarm_p)
mlir.register_lowering(_alarm_p, lambda _, needed, rarity: [needed])


def rare_paths_left_out(rarity: Rarity = Rarity.STIFF) -> bool:
    """Whether the code that is being traced should give an `alarm` in place of a rare path."""
    return rarest_included.value < rarity


def alarm(needed: Bool[Array, ""], rarity: Rarity = Rarity.STIFF) -> Bool[Array, ""]:
    """Say whether a path that was left out is `needed`. Some result must depend on the answer."""
    return _alarm_p.bind(needed, rarity=rarity)


class LeanFirst:
    """A function under `jit`, which is compiled with its rare paths once a call has needed them.

    Its calls must not be traced, since each reads whether an alarm was raised.

    Args:
        function: The function.
        jit: Compiles a variant of it, given that and the `Rarity` up to which it has paths.
    """

    def __init__(
        self, function: Callable[..., Any], jit: Callable[..., Any] = lambda f, _: jax.jit(f)
    ) -> None:
        def program(included: Rarity) -> Callable[..., Any]:
            lean = functools.partial(without_rare_paths, function, included=included)
            return jit(functools.wraps(function)(lean), included)

        self._program = functools.cache(program)
        self._included = Rarity.NONE

    def __call__(self, *args: Any) -> Any:
        while True:
            results, raised = self._program(self._included)(*args)
            if raised is None or not raised:
                return results
            self._included = Rarity(int(raised))


def without_rare_paths(
    function: Callable[..., Any], *args: Any, included: Rarity = Rarity.NONE
) -> tuple[Any, Array | None]:
    """Call a function under `jit`, with no paths that are rarer than the kind `included`.

    Returns:
        Its results, and the highest `Rarity` of the alarms that make them void. That is zero if no
        alarm was raised, and None if there can be none.
    """
    with rarest_included(included):
        # The inner `jit` makes the program one equation, which is not traced again if it has none.
        jaxpr, consts, structure = trace(jax.jit(function), *args)
    watch = _Watch()
    *results, raised = watch.run(jaxpr, consts, jax.tree.leaves(args))
    return structure.unflatten(results), raised if watch.holds_alarm(jaxpr) else None


class _Watch:
    """Evaluates a jaxpr with one more result, the highest `Rarity` of an alarm that was raised."""

    def __init__(self) -> None:
        self.holds_alarm = functools.cache(lambda jaxpr: any(map(self._has_alarm, jaxpr.eqns)))
        self._watched = functools.cache(lambda closed: _retraced(self._call, closed))

    def _has_alarm(self, eqn: JaxprEqn) -> bool:
        return eqn.primitive is _alarm_p or any(map(self.holds_alarm, jaxprs_in_params(eqn.params)))

    def run(self, jaxpr: Any, consts: Any, args: Any) -> Values:
        """The results of a jaxpr, and then the flag."""
        flags = [jnp.int32(0)]

        def apply(eqn: JaxprEqn, args: Values) -> Values:
            if not self._has_alarm(eqn):
                return bind(eqn, *args)
            *results, raised = self._with_flag(eqn, args)
            flags.append(jnp.max(raised))
            return results

        return [*walk(jaxpr, consts, args, apply), functools.reduce(jnp.maximum, flags)]

    def _call(self, closed: Any, *args: Any) -> Values:
        return self.run(getattr(closed, "jaxpr", closed), getattr(closed, "consts", ()), args)

    def _with_flag(self, eqn: JaxprEqn, args: Values) -> Values:
        """The results of an equation that holds an alarm, and then an array of flags."""
        name = eqn.primitive.name
        if eqn.primitive is _alarm_p:
            return [*args, args[0] * jnp.int32(eqn.params["rarity"])]
        if name == "in_lanes":
            return bind(eqn, *args, jaxpr=self._watched(eqn.params["jaxpr"]))
        if name in _INLINED:
            return self._call(callee(eqn), *args)
        if name == "cond":
            return bind(eqn, *args, branches=tuple(map(self._watched, eqn.params["branches"])))
        if name == "scan":
            return self._scan(eqn, args)
        if name == "while" and not self.holds_alarm(eqn.params["cond_jaxpr"].jaxpr):
            return self._while(eqn, args)
        # An alarm that cannot be heard counts as raised.
        return [*bind(eqn, *args), jnp.int32(max(Rarity))]

    def _scan(self, eqn: JaxprEqn, args: Values) -> Values:
        """A `scan` that gives a flag for each pass. Only its sliced operands gain an axis."""
        body = eqn.params["jaxpr"]
        fixed, carried = scan_counts(eqn)
        whole = fixed + carried

        def step(carry: Values, sliced: Values) -> tuple[Values, Values]:
            results = self._call(body, *args[:fixed], *carry, *sliced)
            return results[:carried], results[carried:]

        options = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
        carry, stacked = lax.scan(step, args[fixed:whole], args[whole:], **options)
        return carry + stacked

    def _while(self, eqn: JaxprEqn, args: Values) -> Values:
        """A `while` that carries the flag, and ends once that is raised."""
        test = eqn.params["cond_jaxpr"]
        body = eqn.params["body_jaxpr"]
        # Under `vmap` the test has a batch's axes, which all that the loop carries must share.
        no = jnp.zeros(test.out_avals[0].shape, jnp.int32)

        def new_test(closed: Any, *args: Any) -> Values:
            return [self._call(closed, *args[:-1])[0] & (args[-1] == 0)]

        def new_body(closed: Any, *args: Any) -> Values:
            *carry, raised = self._call(closed, *args[:-1])
            return [*carry, jnp.maximum(args[-1], raised)]

        return bind(
            eqn,
            *args,
            no,
            cond_jaxpr=_retraced(new_test, test, no),
            body_jaxpr=_retraced(new_body, body, no),
        )


def _retraced(function: Callable[..., Values], closed: Any, *more: Array) -> Any:
    """Trace a function of a closed jaxpr, of that jaxpr's operands, and of any `more`."""
    return jax.make_jaxpr(functools.partial(function, closed))(*closed.in_avals, *more)
