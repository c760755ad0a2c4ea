"""Evaluating a jaxpr in which some values are boxed, as Taylor series and lanes both do.

A box is a pytree that takes the place of an array, such as the array with its Taylor coefficients.
All of a box's arrays start with the axes of the value that it stands for. Loops and branches can
therefore carry boxes without knowing what is inside.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from dajax._jaxpr.cpu.unrolling import SHORT, unrolled

Values = list[Any]

CALLS = frozenset(
    {"jit", "closed_call", "core_call", "remat2", "checkpoint", "custom_vmap_call", "in_lanes"}
)


def bind(eqn: JaxprEqn, *args: Any, **changes: Any) -> Values:
    """Apply an equation's primitive to new operands."""
    params = eqn.primitive.get_bind_params({**eqn.params, **changes})
    result = eqn.primitive.bind(*args, **params)
    return list(result) if eqn.primitive.multiple_results else [result]


def callee(eqn: JaxprEqn) -> Any:
    """The jaxpr that a call-like equation runs."""
    return next(eqn.params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in eqn.params)


def live_equations(jaxpr: Any) -> list[JaxprEqn]:
    """The equations that have an effect or lead to an output, in their order."""
    needed = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
    live = []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or needed.intersection(eqn.outvars):
            live.append(eqn)
            needed.update(var for var in eqn.invars if not isinstance(var, Literal))
    return live[::-1]


def walk(
    jaxpr: Any,
    consts: Sequence[Any],
    args: Sequence[Any],
    apply: Callable[[JaxprEqn, Values], Values],
) -> Values:
    """Evaluate the equations that the outputs need, each by `apply`."""
    env = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else env[var]

    for eqn in live_equations(jaxpr):
        env.update(zip(eqn.outvars, apply(eqn, [read(var) for var in eqn.invars]), strict=True))
    return [read(var) for var in jaxpr.outvars]


def run_plain(jaxpr: Any, consts: Sequence[Any], args: Sequence[Any]) -> Values:
    """Evaluate a jaxpr on ordinary values."""
    return walk(jaxpr, consts, args, lambda eqn, operands: bind(eqn, *operands))


def scan_counts(eqn: JaxprEqn) -> tuple[int, int]:
    """How many operands of a `scan` are constants, and how many are carried.

    They are counted from their ranks, since the parameters that hold those counts differ between
    versions of JAX. Only what is sliced or stacked has one more axis outside the body than inside.
    """

    def whole(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(var.aval.ndim == aval.ndim for var, aval in zip(outside, inside, strict=True))

    body = eqn.params["jaxpr"]
    carried = whole(eqn.outvars, body.out_avals)
    return whole(eqn.invars, body.in_avals) - carried, carried


class Interpreter(abc.ABC):
    """Handles calls, loops and branches, and leaves every other primitive to `primitive`."""

    box: type
    inlined: frozenset[str] = CALLS

    def __init__(self) -> None:
        self._bodies: dict[Any, Callable[[Values], Values]] = {}

    @abc.abstractmethod
    def promote(self, value: Any) -> Any:
        """Convert a value or a box to a box of the one structure that loops carry."""

    @abc.abstractmethod
    def primitive(self, eqn: JaxprEqn, args: Values) -> Values:
        """Apply an equation of which at least one operand is boxed."""

    def rewritten(self, eqn: JaxprEqn, args: Values) -> Any | None:
        """A jaxpr to run in place of `eqn`, if there is a faster one."""
        return unrolled(eqn, args, SHORT, selections=False)

    def plain(self, eqn: JaxprEqn, args: Values) -> Values:
        """Apply an equation of which no operand is boxed."""
        return bind(eqn, *args)

    def run(self, jaxpr: Any, consts: Sequence[Any], args: Sequence[Any]) -> Values:
        """Evaluate a jaxpr on operands of which any may be boxed."""
        return walk(jaxpr, consts, args, self.apply)

    def call(self, jaxpr: Any, args: Sequence[Any]) -> Values:
        """Evaluate a closed jaxpr with its own constants, or an open one that has none."""
        return self.run(getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ()), args)

    def apply(self, eqn: JaxprEqn, args: Values) -> Values:
        """Evaluate one equation, by the method that suits its primitive and its operands."""
        name = eqn.primitive.name
        boxed = any(self.boxed(args))
        if name == "jit" or (boxed and name in self.inlined):
            return self.call(callee(eqn), args)
        if (expansion := self.rewritten(eqn, args)) is not None:
            return self.call(expansion, args)
        if not boxed:
            return self.plain(eqn, args)
        control = {"scan": self.scan, "while": self.while_loop, "cond": self.cond}
        return control.get(name, self.primitive)(eqn, args)

    def boxed(self, values: Sequence[Any]) -> list[bool]:
        """Whether each of the values is a box."""
        return [isinstance(value, self.box) for value in values]

    def promoted(self, values: Sequence[Any], flags: Sequence[bool]) -> Values:
        """Box the values whose flag is set."""
        return [self.promote(v) if flag else v for v, flag in zip(values, flags, strict=True)]

    def body(self, jaxpr: Any) -> Callable[[Values], Values]:
        """Wrap a jaxpr in a function that is traced once for each structure of its arguments.

        Without that cache, `settle` would trace nested loops exponentially often.
        """
        if jaxpr not in self._bodies:
            self._bodies[jaxpr] = jax.jit(lambda args: self.call(jaxpr, args), inline=True)
        return self._bodies[jaxpr]

    def settle(self, step: Callable[[Values], Values], carry: Values) -> tuple[Values, list[bool]]:
        """Box each part of `carry` that some pass of the loop would box, and flag those parts.

        A loop must carry the same structure at every pass.
        """
        flags = self.boxed(carry)
        while True:
            carry = self.promoted(carry, flags)
            after = self.boxed(jax.eval_shape(step, carry))
            grown = [old or new for old, new in zip(flags, after, strict=True)]
            if grown == flags:
                return carry, flags
            flags = grown

    def scan(self, eqn: JaxprEqn, args: Values) -> Values:
        """Evaluate a `scan`, whose operands are constants, the carry and the sliced arrays."""
        jaxpr = eqn.params["jaxpr"]
        fixed, carried = scan_counts(eqn)
        split = fixed + carried
        consts = args[:fixed]
        carry = args[fixed:split]
        xs = args[split:]
        body = self.body(jaxpr)
        one_slice = jax.tree.map(lambda x: jnp.zeros_like(x, shape=x.shape[1:]), xs)
        carry, flags = self.settle(lambda c: body(consts + c + one_slice)[:carried], carry)

        def step(carry: Values, x: Values) -> tuple[Values, Values]:
            out = body(consts + carry + x)
            return self.promoted(out[:carried], flags), out[carried:]

        options = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
        carry, ys = lax.scan(step, carry, xs, **options)
        return carry + ys

    def while_loop(self, eqn: JaxprEqn, args: Values) -> Values:
        """Evaluate a `while`, whose operands are the test's constants, the body's and the carry."""
        first = eqn.params["cond_nconsts"]
        second = first + eqn.params["body_nconsts"]
        test = self.body(eqn.params["cond_jaxpr"])
        body = self.body(eqn.params["body_jaxpr"])
        carry, flags = self.settle(lambda c: body(args[first:second] + c), args[second:])
        return self.iterate(
            lambda carry: test(args[:first] + carry)[0],
            lambda carry: self.promoted(body(args[first:second] + carry), flags),
            carry,
        )

    def iterate(
        self, test: Callable[[Values], Any], step: Callable[[Values], Values], carry: Values
    ) -> Values:
        """Run a `while` loop. A subclass overrides this if the test can be boxed."""
        return lax.while_loop(test, step, carry)

    def cond(self, eqn: JaxprEqn, args: Values) -> Values:
        """Evaluate a `cond`, whose operands are the branch's index and then its arguments."""
        index, *operands = args
        if isinstance(index, self.box):
            return self.primitive(eqn, args)
        branches = [self.body(jaxpr) for jaxpr in eqn.params["branches"]]
        # The branches must return one structure, so a result that any of them boxes is boxed in
        # all.
        each = [self.boxed(jax.eval_shape(branch, operands)) for branch in branches]
        flags = [any(column) for column in zip(*each, strict=True)]
        matched = [lambda b=branch: self.promoted(b(operands), flags) for branch in branches]
        if eqn.params.get("branches_platforms"):  # the index exists only once a platform is chosen
            by_platform = {
                name: branch
                for names, branch in zip(eqn.params["branches_platforms"], matched, strict=True)
                for name in names or ["default"]
            }
            return lax.platform_dependent(**by_platform)
        return lax.switch(index, matched)
