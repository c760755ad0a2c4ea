"""Translating a jaxpr: its equations in order, with its loops and branches as those of C."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from dajax._jaxpr.c.arithmetic import ARITHMETIC, is_at_least
from dajax._jaxpr.c.code import TYPES, Scalar
from dajax._jaxpr.c.expansions import EXPANSIONS
from dajax._jaxpr.c.movement import MOVEMENTS, row_of, stack
from dajax._jaxpr.c.printing import Printed, printed
from dajax._jaxpr.c.scalars import is_known, operate
from dajax._jaxpr.c.tensors import (
    ArrayCode,
    Buffer,
    Formula,
    Known,
    Patched,
    Result,
    Tensor,
    Unrolling,
    assign,
    reread,
    unrolled,
)
from dajax._jaxpr.cpu.hints import is_call_of, rarely
from dajax._jaxpr.cpu.kernel import INLINED, called_jaxpr, survey
from dajax._jaxpr.interpreter import bind, live_equations, run_plain, scan_counts

Tensors = list[Tensor]

# Code without loops is the fastest, until it is long. These are tried in turn, and the first that
# gives at most `_MOST_OPERATIONS` is kept, or else the last.
_UNROLLINGS = (Unrolling(16, 256), Unrolling(12, 64), Unrolling(8, 24), Unrolling(4, 9))
_MOST_OPERATIONS = 10_000
# An attempt is given up at this many expressions, although many of them may never be needed.
_MOST_EXPRESSIONS = 3 * _MOST_OPERATIONS
# An entry that takes more operations than this is stored, even if it is read only once.
_MOST_FUSED = 40
# A loop of fixed length is unrolled if it then has at most this many equations.
_MOST_UNROLLED_EQUATIONS = 1500
# A compiler keeps an array of up to this many entries in registers, so a copy of it is free.
_MOST_SCALARS = 4
_RULES = ARITHMETIC | MOVEMENTS
_IDENTITIES = frozenset(
    "copy copy_p device_put name nonbatchable optimization_barrier reshard stop_gradient".split()  # noqa: SIM905
)
_CONTROL = frozenset(
    {"call_hi_primitive", "cond", "custom_linear_solve", "platform_index", "scan", "while"}
)


class UnsupportedError(Exception):
    """An operation has no translation. The message says what it is."""


class _TooLongError(Exception):
    """The code has grown too long for its unrolling."""


def lack_of(eqn: JaxprEqn) -> str | None:
    """What keeps an equation from being translated, apart from any that it holds."""
    avals: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    for aval in avals:
        if aval.dtype not in TYPES and aval.dtype != jax.dtypes.float0:
            return f"numbers of the type {aval.dtype}"
    name = eqn.primitive.name
    has_rule = any(name in names for names in (_RULES, EXPANSIONS, INLINED, _IDENTITIES, _CONTROL))
    return None if has_rule else f"the operation `{name}`"


def first_unsupported(jaxpr: Any) -> list[JaxprEqn]:
    """The first equation that cannot be translated, and then those that hold it. It may be none."""
    for eqn in live_equations(jaxpr):
        inner = next(filter(None, map(first_unsupported, jaxprs_in_params(eqn.params))), [])
        if inner or lack_of(eqn):
            return [*inner, eqn]
    return []


def translated(build: Callable[["Translator"], None], exhausted: str) -> Printed:
    """The body of a function, which `build` writes with the translator that it is given.

    The function must have a variable `passes`, for the passes that are left to all the loops of
    unknown length together. The statement `exhausted` runs when none is left.
    """
    for unrolling in _UNROLLINGS:
        translator = Translator(unrolling, exhausted)
        try:
            build(translator)
        except _TooLongError:
            continue
        result = printed(translator.code)
        if result.operations <= _MOST_OPERATIONS or unrolling == _UNROLLINGS[-1]:
            return result
    raise AssertionError("The last unrolling is never given up.")


class Translator:
    """Adds the statements of jaxprs to its `code`."""

    def __init__(self, unrolling: Unrolling, exhausted: str) -> None:
        self.code = ArrayCode(unrolling)
        self._exhausted = exhausted

    def known(self, values: Any, dtype: Any = None) -> Tensor:
        return Known(self.code, np.asarray(values, dtype))

    def given(self, name: str, shape: tuple[int, ...], dtype: Any) -> Buffer:
        """A variable that the function is given. If it has any axes, it is a flat array."""
        variable = self.code.variable(dtype, int(np.prod(shape)) if shape else None, name)
        variable.changes = True
        return Buffer(self.code, shape, dtype, variable)

    def call(self, closed: Any, args: Sequence[Tensor]) -> Tensors:
        """Translate a closed jaxpr, or an open one that has no constants."""
        jaxpr = getattr(closed, "jaxpr", closed)
        uses = _uses(jaxpr)
        values: dict[Any, Tensor] = {}

        def read(var: Any) -> Tensor:
            dtype = self._type_of(var).dtype
            return self.known(var.val, dtype) if isinstance(var, Literal) else values[var]

        def keep(variables: Sequence[Any], results: Sequence[Tensor]) -> None:
            for var, x in zip(variables, results, strict=True):
                values[var] = _shared(x) if uses[id(var)] > 1 else x

        consts = zip(getattr(closed, "consts", ()), jaxpr.constvars, strict=True)
        keep(jaxpr.constvars, [self.known(x, var.aval.dtype) for x, var in consts])
        keep(jaxpr.invars, args)
        for eqn in live_equations(jaxpr):
            keep(eqn.outvars, self._apply(eqn, list(map(read, eqn.invars))))
        return list(map(read, jaxpr.outvars))

    def _apply(self, eqn: JaxprEqn, args: Tensors) -> Tensors:
        name = eqn.primitive.name
        if self.code.count > _MOST_EXPRESSIONS and self.code.unrolling in _UNROLLINGS[:-1]:
            raise _TooLongError
        if is_call_of(rarely, eqn):
            return self._with_loops(eqn, args)
        if name in INLINED:
            return self.call(called_jaxpr(eqn), args)
        if lack := lack_of(eqn):
            raise UnsupportedError(lack)
        if name in _IDENTITIES:
            return args
        if name in _CONTROL:
            return getattr(self, f"_{name}")(eqn, args)
        if name in EXPANSIONS:
            return self.expanded(functools.partial(EXPANSIONS[name], **eqn.params), args)
        if name == "pad" and np.min(eqn.params["padding_config"], initial=0) < 0:
            return self.expanded(functools.partial(_cropped, **eqn.params), args)
        results = _RULES[name](self._type_of(eqn.outvars[0]), *args, **eqn.params)
        return list(map(self._settled, results if eqn.primitive.multiple_results else [results]))

    def _type_of(self, var: Any) -> Result:
        dtype = np.dtype(bool) if var.aval.dtype == jax.dtypes.float0 else var.aval.dtype
        return Result(self.code, tuple(map(int, var.aval.shape)), dtype)

    def _settled(self, x: Tensor) -> Tensor:
        """Make the expressions of a small result, and store a large one that is costly."""
        if not isinstance(x, Formula) or isinstance(x, Patched):
            return x
        if self.code.is_small(x.shape):
            return unrolled(x)
        return x.in_memory() if x.cost > _MOST_FUSED else x

    def expanded(self, function: Callable[..., Any], args: Tensors) -> Tensors:
        """Translate a JAX function."""
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in args]
        return self.call(jax.make_jaxpr(function)(*shapes), args)

    def _with_loops(self, eqn: JaxprEqn, args: Tensors) -> Tensors:
        """Translate a call with a loop over every array, which gives the shortest code."""
        before = self.code.unrolling
        self.code.unrolling = Unrolling(2, 2)
        results = self.call(called_jaxpr(eqn), args)
        self.code.unrolling = before
        return results

    def _call_hi_primitive(self, eqn: JaxprEqn, args: Tensors) -> Tensors:
        """Expand a high-level primitive of JAX 0.12, such as `searchsorted`."""
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in args]
        return self.call(jax.jit(functools.partial(bind, eqn)).trace(*shapes).lojax.jaxpr, args)

    def _platform_index(self, eqn: JaxprEqn, args: Tensors) -> Tensors:
        """Choose the branch for a CPU."""
        branches = enumerate(eqn.params["platforms"])
        return [self.known(next(k for k, x in branches if x is None or "cpu" in x), np.int32)]

    def _custom_linear_solve(self, eqn: JaxprEqn, args: Tensors) -> Tensors:
        """The operands are the constants of four functions, and then b. The third one solves."""
        counts = eqn.params["const_lengths"]
        start = counts.matvec + counts.vecmat
        own = args[start : start + counts.solve]
        return self.call(eqn.params["jaxprs"].solve, own + args[sum(counts) :])

    def _cond(self, eqn: JaxprEqn, args: Tensors) -> Tensors:
        which, *operands = args
        index = which.at(())
        branches = eqn.params["branches"]
        if is_known(index):
            return self.call(branches[int(np.clip(index, 0, len(branches) - 1))], operands)
        code = self.code
        results = [Buffer(*self._type_of(var)) for var in eqn.outvars]
        tests = [is_at_least(code, index, k) for k in range(1, len(branches))]
        with code.inside(code.block()):
            for k, branch in reversed(list(enumerate(branches))):
                opening = "if ({0})" if k == len(tests) else "else if ({0})" if k else "else"
                block = code.block(opening, *tests[k - 1 : k])
                with code.inside(block, block):
                    for x, result in zip(self.call(branch, operands), results, strict=True):
                        x.copy_to(result)
        return list(results)

    @contextlib.contextmanager
    def _carried(self, first: Tensors) -> Iterator[list[Buffer]]:
        """The variables that a loop carries. It takes over an array that nothing else reads."""
        buffers = []
        for x in first:
            is_free = isinstance(x, Buffer) and not x.variable.is_shared and x.size > _MOST_SCALARS
            buffers.append(x if is_free else Buffer(self.code, x.shape, x.dtype))
            x.copy_to(buffers[-1])
        before = [buffer.variable.changes for buffer in buffers]
        for buffer in buffers:
            buffer.variable.changes = True
        yield buffers
        for buffer, changes in zip(buffers, before, strict=True):
            buffer.variable.changes = changes
            buffer.variable.is_shared = False

    def _while(self, eqn: JaxprEqn, args: Tensors) -> Tensors:
        test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        first = eqn.params["cond_nconsts"]
        second = first + eqn.params["body_nconsts"]
        if test.out_avals[0].shape:
            batch = functools.partial(_batch_of_loops, test, body, first, second)
            return self.expanded(batch, args)
        code = self.code
        consts = list(map(_shared, args[:second]))
        with self._carried(args[second:]) as carry, code.inside(code.block()):
            loop = code.block("while (--passes > 0)", is_loop=True)
            with code.inside(loop, loop):
                goes_on: Scalar = self.call(test, [*consts[:first], *carry])[0].at(())
                for buffer, var in zip(carry, test.jaxpr.invars[first:], strict=True):
                    buffer.variable.is_shared |= _uses(test.jaxpr)[id(var)] > 0
                code.control("if ({0}) break;", operate(code, "not", goes_on))
                assign(carry, self.call(body, [*consts[first:], *carry]))
            code.control(f"if (passes <= 0) {self._exhausted}")
        return list(carry)

    def _scan(self, eqn: JaxprEqn, args: Tensors) -> Tensors:
        code = self.code
        body, length = eqn.params["jaxpr"], eqn.params["length"]
        fixed, carried = scan_counts(eqn)
        carry = args[fixed : fixed + carried]
        consts = list(map(_shared, args[:fixed]))
        sliced = args[fixed + carried :]
        types = list(map(self._type_of, eqn.outvars[carried:]))

        def row_at(k: Any) -> Any:
            return k * -1 + (length - 1) if eqn.params["reverse"] else k

        def step(carry: Sequence[Tensor], k: Any) -> Tensors:
            rows = [self._settled(row_of(x, row_at(k))) for x in sliced]
            return self.call(body, [*consts, *carry, *rows])

        # A short loop is unrolled if it runs over constants, such as the indices of a matrix.
        equations = length * survey(body.jaxpr.eqns).length
        is_short = length <= code.unrolling.axis and equations <= _MOST_UNROLLED_EQUATIONS
        folds = any(isinstance(x, Known) for x in sliced)
        if length <= 1 or (is_short and folds and all(code.is_small(x.shape) for x in carry)):
            rows = []
            for k in range(length):
                results = step(carry, k)
                carry = results[:carried]
                rows.append(results[carried:])
            rows = rows[::-1] if eqn.params["reverse"] else rows
            stacked = [stack(out, *(row[k] for row in rows)) for k, out in enumerate(types)]
            return [*carry, *map(self._settled, stacked)]

        outputs = [Buffer(*out) for out in types]
        with self._carried(carry) as buffers:
            loop, counter = code.counted_loop(length)
            place = row_at(counter)
            with code.inside(loop, loop):
                results = step(buffers, counter)
                for x, output in zip(results[carried:], outputs, strict=True):
                    x.write(lambda index, value, to=output: to.put((place, *index), value))
                assign(buffers, results[:carried])
        return [*buffers, *outputs]


def _uses(jaxpr: Any) -> collections.Counter[int]:
    """How often a jaxpr reads each variable, by its identity."""
    operands = (var for eqn in live_equations(jaxpr) for var in eqn.invars)
    return collections.Counter(map(id, [*jaxpr.outvars, *operands]))


def _shared(x: Tensor) -> Tensor:
    """Prepare an array for several readers."""
    x = reread(x)
    if isinstance(x, Buffer):
        x.variable.is_shared = True
    return x


def _cropped(x: Any, fill: Any, *, padding_config: Any) -> Any:
    """A `pad` by negative amounts, as one by positive amounts and a slice."""
    wider = lax.pad(x, fill, [tuple(max(k, 0) for k in axis) for axis in padding_config])
    cuts = zip(np.minimum(padding_config, 0), wider.shape, strict=True)
    return wider[tuple(slice(-low, n + high) for (low, high, _), n in cuts)]


def _batch_of_loops(test: Any, body: Any, first: int, second: int, *args: Any) -> Any:
    """A `while` under `vmap`, as one that runs until all have ended and keeps their results."""

    def goes_on(carry: list[Any]) -> Any:
        return run_plain(test.jaxpr, test.consts, [*args[:first], *carry])[0]

    def step(carry: list[Any]) -> list[Any]:
        active = goes_on(carry)

        def chosen(new: Any, old: Any) -> Any:
            return jnp.where(jnp.expand_dims(active, range(active.ndim, new.ndim)), new, old)

        after = run_plain(body.jaxpr, body.consts, [*args[first:second], *carry])
        return list(map(chosen, after, carry))

    return lax.while_loop(lambda carry: goes_on(carry).any(), step, list(args[second:]))
