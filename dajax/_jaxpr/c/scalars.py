"""The operations on scalars, with XLA's results wherever C's would be undefined.

Constants are folded. So are a product and a quotient of a constant zero, which are then zero even
if the other operand is not finite.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from dajax._jaxpr.c.code import TYPES, Code, Node, Scalar

BOOL = np.dtype(bool)

# The primitives that are functions of libm, with the function that folds each.
_LIBM: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in """acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh exp exp2 expm1 floor
    log log1p log2 nextafter pow rint sin sinh sqrt tan tanh""".split()  # noqa: SIM905
} | {"erf": scipy.special.erf, "erfc": scipy.special.erfc, "lgamma": scipy.special.gammaln}
_COMPARISONS = {
    "eq": ("{0} == {1}", np.equal),
    "ne": ("{0} != {1}", np.not_equal),
    "lt": ("{0} < {1}", np.less),
    "le": ("{0} <= {1}", np.less_equal),
    "gt": ("{0} > {1}", np.greater),
    "ge": ("{0} >= {1}", np.greater_equal),
}
_OF_FLOATS = {name: (f"{name}({{0}})", fold) for name, fold in _LIBM.items()} | {
    **{name: (f"{name}({{0}}, {{1}})", _LIBM[name]) for name in ("atan2", "nextafter", "pow")},
    "add": ("{0} + {1}", np.add),
    "sub": ("{0} - {1}", np.subtract),
    "mul": ("{0} * {1}", np.multiply),
    "div": ("{0} / {1}", np.divide),
    "rem": ("fmod({0}, {1})", np.fmod),
    "neg": ("-{0}", np.negative),
    "abs": ("fabs({0})", np.abs),
    "round": ("round({0})", lambda x: np.trunc(x) + np.trunc(2 * np.modf(x)[0])),
    "max": ("return a != a ? a : a > b ? a : b;", np.maximum),
    "min": ("return a != a ? a : a < b ? a : b;", np.minimum),
}
# Text that starts with `return` is the body of a helper. T is the type, and U an unsigned one, in
# which overflow is defined.
_OF_INTEGERS = {
    "add": ("return (T)((U)a + (U)b);", np.add),
    "sub": ("return (T)((U)a - (U)b);", np.subtract),
    "mul": ("return (T)((U)a * (U)b);", np.multiply),
    "div": (
        "return b == 0 ? (T)-1 : b + 1.0 == 0 ? (T)(0 - (U)a) : (T)(a / b);",
        lambda a, b: (a - np.fmod(a, b)) // b if b else ~b,
    ),
    "rem": (
        "return b == 0 ? a : b + 1.0 == 0 ? (T)0 : (T)(a % b);",
        lambda a, b: np.fmod(a, b) if b else a,
    ),
    "max": ("return a > b ? a : b;", np.maximum),
    "min": ("return a < b ? a : b;", np.minimum),
    "and": ("return (T)(a & b);", np.bitwise_and),
    "or": ("return (T)(a | b);", np.bitwise_or),
    "xor": ("return (T)(a ^ b);", np.bitwise_xor),
    "shift_left": ("return (U)b < 8 * sizeof a ? (T)((U)a << b) : (T)0;", np.left_shift),
    "shift_right_logical": (
        "return (U)b >= 8 * sizeof a ? (T)0 : "
        "(T)(((U)a & (UINT64_MAX >> (64 - 8 * sizeof a))) >> b);",
        lambda a, b: a.view(f"u{a.itemsize}") >> b.view(f"u{a.itemsize}"),
    ),
    "shift_right_arithmetic": (
        "return (T)(a >> ((U)b < 8 * sizeof a ? (U)b : 8 * sizeof a - 1));",
        np.right_shift,
    ),
}
_OF_BOOLEANS = {
    "and": ("{0} && {1}", np.logical_and),
    "or": ("{0} || {1}", np.logical_or),
    "not": ("!{0}", np.logical_not),
}
_BY_KIND: dict[str, Any] = {
    "f": _OF_FLOATS,
    "i": _OF_INTEGERS,
    "u": _OF_INTEGERS,
    "b": _OF_BOOLEANS,
}
# For each operation, the operand that leaves the other as it is, and the one that it returns.
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "and": True, "or": False}
_ABSORBING = {"mul": 0, "div": 0, "and": False, "or": True}

# The operations that are made of others. `f` applies one, and `c` makes a constant of x's type.
_COMPOSED: dict[str, Callable[..., Scalar]] = {
    "add_any": lambda f, c, x, y: f("add", x, y),
    "square": lambda f, c, x: f("mul", x, x),
    "one_minus_square": lambda f, c, x: f("mul", f("add", c(1), x), f("sub", c(1), x)),
    "rsqrt": lambda f, c, x: f("div", c(1), f("sqrt", x)),
    "logistic": lambda f, c, x: f("div", c(1), f("add", c(1), f("exp", f("neg", x)))),
    "is_finite": lambda f, c, x: f("lt", f("abs", x), c(np.inf)),
    "clamp": lambda f, c, low, x, high: f("min", f("max", x, low), high),
    "sign": lambda f, c, x: f("if", f("gt", x, c(0)), c(1), f("if", f("lt", x, c(0)), c(-1), x)),
    # In the total order of a search, NaN comes last.
    "le_to": lambda f, c, x, y: f("or", f("le", x, y), f("ne", y, y)),
    "lt_to": lambda f, c, x, y: f("not", f("le_to", y, x)),
    # These apply to the types whose table lacks them.
    "neg": lambda f, c, x: f("sub", c(0), x),
    "abs": lambda f, c, x: f("max", x, f("neg", x)),
    "not": lambda f, c, x: f("xor", x, c(-1)),
    "xor": lambda f, c, x, y: f("ne", x, y),
    "max": lambda f, c, x, y: f("or", x, y),
    "min": lambda f, c, x, y: f("and", x, y),
}
OPERATIONS = frozenset({*_COMPARISONS, *_OF_FLOATS, *_OF_INTEGERS, *_OF_BOOLEANS, *_COMPOSED})


def is_known(x: Scalar) -> bool:
    return not isinstance(x, Node)


def constant(value: Any, dtype: np.dtype) -> Scalar:
    with np.errstate(over="ignore"):
        return np.asarray(value).astype(dtype)[()]


def operate(code: Code, name: str, *args: Scalar) -> Scalar:
    """Apply the elementwise primitive of this name, or "if", to operands of one type."""
    if name == "if":
        return _selected(code, *args)
    dtype = args[0].dtype
    table = _COMPARISONS if name in _COMPARISONS else _BY_KIND[dtype.kind]
    if name not in table:
        apply = functools.partial(operate, code)
        return _COMPOSED[name](apply, functools.partial(constant, dtype=dtype), *args)
    text, fold = table[name]
    result = BOOL if table is _COMPARISONS else dtype
    if all(map(is_known, args)):
        with np.errstate(all="ignore"):
            return constant(fold(*args), result)
    if len(args) == 2 and (simpler := _simplified(name, *args)) is not None:
        return simpler
    if table is _COMPARISONS and dtype.kind != "f":
        # As a call, this draws no warning where the range of the type decides it.
        text = f"return {text.format('a', 'b')};" if dtype != np.int64 else text
    if text.startswith("return"):
        text = _helper(code, name, text, result, dtype, "ab")
    elif result == np.float32:  # which is computed in double precision, and rounded
        text = f"(float)({text})"
    return code.node(text, result, *args)


def _simplified(name: str, a: Scalar, b: Scalar) -> Scalar | None:
    """The result of a binary operation, if one operand or their being the same decides it."""
    kind = a.dtype.kind
    if a is b:
        if name in ("max", "min", "and", "or"):
            return a
        return (
            np.bool_(name in ("eq", "le", "ge")) if name in _COMPARISONS and kind != "f" else None
        )
    if name not in _NEUTRAL or (name in ("and", "or") and kind != "b"):
        return None
    if is_known(b) and b == _NEUTRAL[name]:
        return a
    if is_known(a) and a == _NEUTRAL[name] and name not in ("sub", "div"):
        return b
    for x in (a,) if name == "div" else (a, b):
        if is_known(x) and x == _ABSORBING.get(name) and (name != "div" or kind == "f"):
            return x
    return None


def _selected(code: Code, condition: Scalar, chosen: Scalar, otherwise: Scalar) -> Scalar:
    if is_known(condition):
        return chosen if condition else otherwise
    if chosen is otherwise or (is_known(chosen) and is_known(otherwise) and chosen == otherwise):
        return chosen
    if chosen.dtype == BOOL:
        other = operate(code, "and", operate(code, "not", condition), otherwise)
        return operate(code, "or", operate(code, "and", condition, chosen), other)
    return code.node("{0} ? {1} : {2}", chosen.dtype, condition, chosen, otherwise)


def converted(code: Code, x: Scalar, dtype: np.dtype) -> Scalar:
    """Convert a scalar. A float saturates as an integer, and NaN becomes zero."""
    if x.dtype == dtype:
        return x
    if dtype == BOOL:
        return operate(code, "ne", x, constant(0, x.dtype))
    if x.dtype.kind != "f" or dtype.kind == "f":
        return constant(x, dtype) if is_known(x) else code.node(f"({TYPES[dtype]}){{0}}", dtype, x)
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    if is_known(x):
        return dtype.type(0 if np.isnan(x) else int(min(max(float(x), least), most)))
    limit = TYPES[dtype].removesuffix("_t").upper()
    lowest = f"{limit}_MIN" if least else "0"
    body = f"return a >= {most}.0 ? {limit}_MAX : a > {least}.0 ? (T)a : a == a ? {lowest} : 0;"
    return code.node(_helper(code, f"to_{dtype}", body, dtype, x.dtype, "a"), dtype, x)


def reinterpreted(code: Code, x: Scalar, dtype: np.dtype) -> Scalar:
    """Read the bits of a scalar as another type of the same width."""
    if is_known(x):
        return x.view(dtype)
    body = f"return (union {{ {TYPES[x.dtype]} from; T to; }}){{a}}.to;"
    return code.node(_helper(code, f"as_{dtype}", body, dtype, x.dtype, "a"), dtype, x)


def power(code: Code, x: Scalar, exponent: int) -> Scalar:
    """A whole power, by repeated squaring."""
    one = constant(1, x.dtype)
    if exponent < 0:
        return operate(code, "div", one, power(code, x, -exponent))
    if exponent < 2:
        return x if exponent else one
    half = power(code, operate(code, "mul", x, x), exponent // 2)
    return operate(code, "mul", x, half) if exponent % 2 else half


def _helper(code: Code, name: str, body: str, result: np.dtype, of: np.dtype, names: str) -> str:
    """Define a function whose parameters have these one-letter names, and return a call's text."""
    name = f"{name}_{of}"
    if name not in code.helpers:
        unsigned = "uint64_t" if result.itemsize == 8 else "uint32_t"
        body = body.replace("(T)", f"({TYPES[result]})").replace(" T ", f" {TYPES[result]} ")
        parameters = ", ".join(f"{TYPES[of]} {x}" for x in names)
        code.helpers[name] = (
            f"static inline {TYPES[result]} {name}({parameters})\n"
            f"{{\n    {body.replace('(U)', f'({unsigned})')}\n}}"
        )
    return f"{name}({', '.join(f'{{{k}}}' for k in range(len(names)))})"
