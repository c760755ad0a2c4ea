"""Running a loop of unknown length backwards, in bounded memory.

A short loop is read back from the tape that it left. A longer one is run again from checkpoints,
on as many levels as it needs: Griewank and Walther, "Evaluating Derivatives", chapter 12.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from dajax._jaxpr.autodiff.linear import Adjoint, jvp_with_adjoint
from dajax._jaxpr.autodiff.tangents import (
    beside,
    changing,
    is_float,
    jvp_of_some,
    merged,
    no_change,
)
from dajax._jaxpr.cpu.hints import most_of_lanes, row, with_row
from dajax._jaxpr.cpu.lanes import in_lanes
from dajax._jaxpr.interpreter import Values, run_plain
from dajax._jaxpr.tracing import trace

Test = Callable[[PyTree], Bool[Array, ""]]
# From a state to the next, and a record of that pass.
Body = Callable[[PyTree], tuple[PyTree, PyTree]]

_CHECKPOINTS = 64  # these reach beyond 2**31 passes
_TAPE_NUMBERS = 2048
_SHORTEST_TAPE = 2
_LONGEST_TAPE = 16


class Tape(NamedTuple):
    """The records of the first passes, and how many passes there were."""

    records: PyTree
    passes: Int[Array, ""]


def record(test: Test, body: Body, start: PyTree, blank: PyTree) -> tuple[PyTree, Tape]:
    """The loop's last state, and its tape, whose unused places hold `blank`."""
    numbers = sum(map(jnp.size, jax.tree.leaves(blank)))
    length = min(max(_TAPE_NUMBERS // numbers, _SHORTEST_TAPE), _LONGEST_TAPE)

    def advance(both: tuple[PyTree, Tape]) -> tuple[PyTree, Tape]:
        (state, entry) = body(both[0])
        tape = both[1]
        return state, Tape(with_row(tape.records, tape.passes, entry), tape.passes + 1)

    tape = Tape(jax.tree.map(lambda x: lax.broadcast(x, [length]), blank), jnp.int32(0))
    return lax.while_loop(lambda both: test(both[0]), advance, (start, tape))


class _Stack(NamedTuple):
    """Each entry up to `top` has a state, the record of the pass from it, and the passes to go.

    `whole` marks a single entry that stands for the whole loop. Rounding may differ from the first
    run's, so its count is then only a guess.
    """

    states: PyTree
    records: PyTree
    passes: Int[Array, " entries"]
    top: Int[Array, ""]
    whole: Bool[Array, ""]


def unwind(
    test: Test,
    body: Body,
    start: PyTree,
    tape: Tape,
    pull: Callable[[PyTree, PyTree], PyTree],
    cotangent: PyTree,
) -> PyTree:
    """Apply `pull(record, cotangent)` for each pass of the loop, from the last to the first."""
    entries = jnp.arange(_CHECKPOINTS + 1)
    length = len(jax.tree.leaves(tape.records)[0])

    def split(stack: _Stack) -> _Stack:
        """Run the top entry's passes again, and put several entries in its place."""
        count = row(stack.passes, stack.top)
        room = _CHECKPOINTS - stack.top
        parts = jnp.where(count < room, count, jnp.maximum(room // 4, 2))
        stride = _ceiling(count, parts)

        def advance(now: tuple[Array, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree]:
            i, state, kept = now
            (after, entry) = body(state)
            part = lax.div(i, stride)
            wanted = (part * stride == i) & (part < parts)
            place = jnp.where(wanted, stack.top + part, _CHECKPOINTS)
            return i + 1, after, with_row(kept, place, (state, entry))

        done, _, (states, records) = lax.while_loop(
            lambda now: test(now[1]) & (stack.whole | (now[0] < count)),
            advance,
            (jnp.int32(0), row(stack.states, stack.top), (stack.states, stack.records)),
        )
        last = jnp.minimum(_ceiling(done, stride), parts) - 1
        shares = jnp.where(entries == stack.top + last, done - last * stride, stride)
        passes = jnp.where(entries < stack.top, stack.passes, shares)
        return _Stack(states, records, passes, stack.top + last, jnp.bool_(False))

    def retreat(both: tuple[_Stack, PyTree]) -> tuple[_Stack, PyTree]:
        stack = lax.while_loop(lambda stack: row(stack.passes, stack.top) > 1, split, both[0])
        return stack._replace(top=stack.top - 1), pull(row(stack.records, stack.top), both[1])

    def padded(rows: Array) -> Array:
        return jnp.pad(rows, [(0, len(entries) - len(rows))] + [(0, 0)] * (rows.ndim - 1))

    count = most_of_lanes(tape.passes)
    whole = count > length
    stack = _Stack(
        states=jax.tree.map(lambda x: lax.broadcast(x, [len(entries)]), start),
        records=jax.tree.map(padded, tape.records),
        passes=jnp.full(len(entries), jnp.where(whole, count, 1)),
        top=jnp.where(whole, 0, count - 1),
        whole=whole,
    )
    return lax.while_loop(lambda both: both[0].top >= 0, retreat, (stack, cotangent))[1]


def _ceiling(x: Array, y: Array) -> Array:
    return lax.div(x + y - 1, y)


def reversible_while_loop(test: Test, body: Callable[[Any], Any], start: PyTree) -> PyTree:
    """`lax.while_loop`, with derivatives of both modes."""
    leaves, structure = jax.tree.flatten(start)
    leaves = [jnp.asarray(x, jnp.result_type(x)) for x in leaves]

    def advance(state: Values) -> Values:
        after = jax.tree.leaves(body(structure.unflatten(state)))
        return [jnp.asarray(new, old.dtype) for new, old in zip(after, state, strict=True)]

    asks, first, _ = trace(lambda state: test(structure.unflatten(state)), leaves)
    moves, second, _ = trace(advance, leaves)
    loop = _Loop(asks, moves, len(first), len(first) + len(second))
    return structure.unflatten(_run(loop, [*lax.stop_gradient(first), *second, *leaves]))


class _Loop(NamedTuple):
    """Its operands are the constants of its test, those of its body, and the state."""

    asks: Any
    moves: Any
    first: int
    state: int

    def test(self, operands: Values, state: Values) -> Bool[Array, ""]:
        return run_plain(self.asks, operands[: self.first], state)[0]

    def body(self, *operands: Any) -> Values:
        return run_plain(self.moves, operands[self.first : self.state], operands[self.state :])

    def parts(self, operands: Values) -> tuple[Test, Body, Values]:
        def recording(state: Values) -> tuple[Values, Values]:
            return self.body(*operands[: self.state], *state), state

        return functools.partial(self.test, operands), recording, operands[self.state :]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(loop: _Loop, operands: Values) -> Values:
    def run(operands: Values) -> Values:
        test, body, start = loop.parts(operands)
        return lax.while_loop(test, lambda state: body(state)[0], start)

    return in_lanes(run, None)(operands)


def _floats(values: Values) -> Values:
    return [x if is_float(x) else None for x in values]


def _run_jvp(loop: _Loop, primals: Any, tangents: Any) -> tuple[Values, Values]:
    (operands,) = primals
    changes = changing(tangents[0])
    count = loop.state
    moving = [None if x is None else True for x in changes]

    def pair(state: Values) -> tuple[Values, Values]:
        return _floats(state), [None if is_float(x) else x for x in state]

    def recorded(operands: Values) -> Any:
        end, tape = record(*loop.parts(operands), blank=operands[count:])
        return pair(end), tape

    def tangent(operands: Values, changes: Values) -> Values:
        def advance(both: tuple[Values, Values]) -> tuple[Values, Values]:
            point = [*operands[:count], *both[0]]
            change = [*changes[:count], *both[1]]
            after, change = jvp_of_some(loop.body, point, change)
            return after, beside(_floats(after), change)

        state = operands[count:]
        change = merged(changes[count:], jax.tree.map(jnp.zeros_like, _floats(state)))
        test = functools.partial(loop.test, operands)
        return reversible_while_loop(lambda both: test(both[0]), advance, (state, change))[1]

    def cotangents(operands: Values, tape: Tape, cotangent: Values) -> Values:
        consts = beside(moving[:count], operands[:count])

        def pull(state: Values, both: tuple[Values, Values]) -> tuple[Values, Values]:
            def advance(consts: Values, floats: Values) -> Values:
                return _floats(loop.body(*merged(consts + floats, operands[:count] + state)))

            more, earlier = jax.vjp(advance, consts, _floats(state))[1](both[1])
            return jax.tree.map(jnp.add, both[0], more), earlier

        start = jax.tree.map(jnp.zeros_like, consts), cotangent
        total, first = unwind(*loop.parts(operands), tape, pull, start)
        return beside(moving, total + first)

    rules = Adjoint(lambda x: pair(_run(loop, x)), in_lanes(recorded, None), tangent, cotangents)
    (floats, others), change = jvp_with_adjoint(rules, operands, changes)
    end = merged(floats, others)
    return end, merged(change, list(map(no_change, end)))


_run.defjvp(_run_jvp, symbolic_zeros=True)
