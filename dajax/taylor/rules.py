"""Taylor-mode automatic differentiation: pushing series through a jaxpr, a primitive at a time.

`jax.experimental.jet` gives the rules of nine elementwise functions: see `_RULES`. The other rules
are dajax's own, for one of three reasons. Jet has none (linear solves, loops and branches), its
rule fails at a point (powers at zero), or it repeats for each direction the work that all
directions share (arithmetic and products). A primitive with no rule at all is expanded through its
Jacobian-vector product (JVP).

A series by monomial takes the same rules, with a product of polynomials wherever two terms meet.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.jet import jet
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array

from dajax._base.errors import InputError
from dajax._jaxpr.cpu.hints import computed_once
from dajax._jaxpr.cpu.trailing import bind_trailing
from dajax._jaxpr.cpu.unrolling import literal
from dajax._jaxpr.interpreter import CALLS, Interpreter, Values, bind
from dajax._jaxpr.tracing import source_line, trace
from dajax.taylor import homogeneous
from dajax.taylor.elementary import OSCILLATIONS, half_power, recurrence
from dajax.taylor.iteration import with_converged_terms
from dajax.taylor.series import Coefficients, Series, minus, total


def push(function: Callable[[Array], Array], x: Series) -> Series:
    """The series of `function(x)`."""
    jaxpr, consts, _ = trace(function, x.value)
    return push_jaxpr(jaxpr, consts, [x])[0]


def is_polynomial(function: Callable[[Array], Array], x: Array, order: int) -> bool:
    """Whether the program of `function` shows that it has no terms of the two degrees above."""
    jaxpr, consts, _ = trace(function, x)

    def higher_terms(x: Array) -> tuple[Any, ...]:
        line = Series(x, (jnp.ones((*x.shape, 1)), *[None] * (order + 1)))
        result = _Expansion(order + 2, 1).run(jaxpr, consts, [line])[0]
        return result.terms[order:] if isinstance(result, Series) else ()

    return not jax.tree.leaves(jax.eval_shape(higher_terms, x))


def push_jaxpr(
    jaxpr: Any, consts: Sequence[Any], args: Sequence[Any], held: bool = False
) -> list[Series]:
    """Evaluate a jaxpr on arrays and series, giving series with every term an array.

    With `held`, a root of zero has zero terms along each direction in which its operand has.
    """
    first = next(arg for arg in args if isinstance(arg, Series))
    expansion = _Expansion(first.order, first.directions, first.by_monomial, held)
    operands = [
        expansion.unbox_if_constant(arg) if isinstance(arg, Series) else arg for arg in args
    ]
    return [expansion.promote(result) for result in expansion.run(jaxpr, consts, operands)]


def is_root(eqn: JaxprEqn) -> bool:
    """Whether an equation may be a positive power that is not whole, and so is singular at zero."""
    if eqn.primitive.name != "pow":
        return eqn.primitive.name in ("sqrt", "cbrt")
    exponent = literal(eqn.invars[1].val) if isinstance(eqn.invars[1], Literal) else None
    return exponent is None or (exponent > 0 and not exponent.is_integer())


def _value(x: Any) -> Any:
    """The constant term of a series, or a plain value itself."""
    return x.value if isinstance(x, Series) else x


def _is_inexact(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.inexact)


class _Expansion(Interpreter):
    """Evaluates a jaxpr with a `Series` in place of each value that depends on the variables."""

    box = Series
    # A custom JVP is honoured, through `by_jvp`. A custom VJP has no forward rule to honour.
    inlined = CALLS | {"custom_vjp_call"}

    def __init__(
        self, order: int, directions: int, by_monomial: bool = False, held: bool = False
    ) -> None:
        super().__init__()
        self.order = order
        self.directions = directions
        self.by_monomial = by_monomial and order > 1
        self.held = held and not self.by_monomial
        # The length of each term's last axis. By monomial, `directions` counts the variables.
        self.widths = [
            homogeneous.monomial_count(directions, k) if by_monomial else directions
            for k in range(1, order + 1)
        ]

    def promote(self, value: Any) -> Series:
        """Turn an array or a series into a series in which every term is an array."""
        array = jnp.asarray(_value(value))
        terms = (
            jnp.zeros((*array.shape, width), array.dtype) if term is None else term
            for term, width in zip(self.terms(value), self.widths, strict=True)
        )
        return Series(array, tuple(terms))

    def unbox_if_constant(self, x: Series) -> Any:
        """Turn a series with no terms into its value, which costs less from here on."""
        return x if any(term is not None for term in x.terms) else x.value

    def terms(self, x: Any) -> tuple[Any, ...]:
        """The terms of a series. Those of a plain value are all None, which stands for zero."""
        return x.terms if isinstance(x, Series) else (None,) * self.order

    def apply(self, eqn: JaxprEqn, args: Values) -> Values:
        """Evaluate an equation, making sure that the operand of a maximum is computed only once."""
        if eqn.primitive.name in ("reduce_max", "reduce_min") and _is_inexact(eqn.invars[0]):
            # The derivative looks for the entry that equals the result. If XLA computed that
            # entry again, with another rounding, there would be none, and the slope would be NaN.
            x = args[0]
            once = computed_once(_value(x))
            args = [Series(once, x.terms) if isinstance(x, Series) else once]
        return super().apply(eqn, args)

    def while_loop(self, eqn: JaxprEqn, args: Values) -> Values:
        """Run a loop, and continue it until its terms have converged as well as its value."""
        return with_converged_terms(self, eqn, args, super().while_loop(eqn, args))

    def plain(self, eqn: JaxprEqn, args: Values) -> Values:
        """The primitive on ordinary arrays, which gives the value of a series."""
        exponent = literal(args[1]) if eqn.primitive.name == "pow" else None
        if exponent is not None and exponent % 1 == 0.5:
            return [half_power(args[0], exponent)]
        return bind(eqn, *args)

    def primitive(self, eqn: JaxprEqn, args: Values) -> Values:
        """Compute the value of an equation, and then its terms by the primitive's rule."""
        name = eqn.primitive.name
        values = self.plain(eqn, [_value(arg) for arg in args])
        if name in _ZERO_DERIVATIVE or not any(map(_is_inexact, eqn.outvars)):
            return values
        if name == "abs" and jnp.iscomplexobj(args[0].value):
            name = "modulus"
        terms = _RULES.get(name, _Expansion.by_jvp)(self, eqn, args, values)
        if self.held and is_root(eqn) and isinstance(args[0], Series):
            terms = [_zero_where_held(args[0], terms[0])]
        return [
            value if part is None else self.unbox_if_constant(Series(value, tuple(part)))
            for value, part in zip(values, terms, strict=True)
        ]

    # Every rule returns, for each result, its terms from degree one up, or None for a constant.

    def linear(self, eqn: JaxprEqn, args: Values, values: Values) -> Values:
        """Apply to each term a primitive that is linear in all of its floats together."""
        floats = [_is_inexact(var) for var in eqn.invars]
        by_degree = []
        for k in range(self.order):
            terms = [self.terms(arg)[k] for arg in args]
            if all(term is None for term in terms):
                by_degree.append([None] * len(values))
                continue
            # A constant float has a term of zero. An index or a condition is passed as it is.
            operands = [
                term if term is not None else jnp.zeros_like(_value(arg)) if is_float else arg
                for term, arg, is_float in zip(terms, args, floats, strict=True)
            ]
            has_directions = [term is not None for term in terms]
            by_degree.append(bind_trailing(eqn, operands, has_directions, self.widths[k])[0])
        return list(zip(*by_degree, strict=True))

    def piecewise_linear(self, eqn: JaxprEqn, args: Values, values: Values) -> Values:
        """Send each term through the first derivative, which settles ties as JAX does."""
        derivative, active = self.derivative(eqn, args)
        mapped = jax.vmap(derivative, in_axes=(None, -1), out_axes=-1)
        primals = [_value(arg) for arg in args]
        by_degree = [mapped(primals, [x.terms[k] for x in active]) for k in range(self.order)]
        return [None if part[0] is None else part for part in zip(*by_degree, strict=True)]

    def derivative(self, eqn: JaxprEqn, args: Values) -> tuple[Callable[..., Values], list[Series]]:
        """The JVP of `eqn` in the operands that are series, and those operands."""
        places = [i for i, arg in enumerate(args) if isinstance(arg, Series)]

        def jvp(primals: Values, tangents: Values) -> Values:
            def of_active(*active: Any) -> Values:
                replaced = dict(zip(places, active, strict=True))
                return bind(eqn, *[replaced.get(i, x) for i, x in enumerate(primals)])

            out = jax.jvp(of_active, [primals[i] for i in places], tangents)[1]
            return [x if _is_inexact(v) else None for x, v in zip(out, eqn.outvars, strict=True)]

        return jvp, [self.promote(args[i]) for i in places]

    def by_jvp(self, eqn: JaxprEqn, args: Values, values: Values) -> Values:
        """Integrate y'(s) = f'(x(s)) x'(s), whose right side is needed to one order less."""
        if self.order == 1:
            return _or_explain(eqn, lambda: self.piecewise_linear(eqn, args, values))
        derivative, active = self.derivative(eqn, args)
        primals = [_value(arg) for arg in args]
        jaxpr, consts, structure = _or_explain(
            eqn, lambda: trace(derivative, primals, [x.value for x in active])
        )
        if self.by_monomial:
            return jax.tree.unflatten(structure, self.by_partials(jaxpr, consts, args, active))
        # Each direction is taken alone, since its x'(s) is a series with a value of its own.
        lower = _Expansion(self.order - 1, 1)

        def along(terms: Values, rates: Values) -> Values:
            def one_direction(value: Any, terms: Sequence[Any]) -> Any:
                widened = tuple(None if term is None else term[..., None] for term in terms)
                return lower.unbox_if_constant(Series(value, widened))

            operands = [one_direction(x, part) for x, part in zip(primals, terms, strict=True)]
            operands += [one_direction(rate[0], rate[1:]) for rate in rates]
            results = map(lower.promote, lower.run(jaxpr, consts, operands))
            return [
                [y.value, *(term[..., 0] / k for k, term in enumerate(y.terms, 2))] for y in results
            ]

        # Term k of x gives k times itself to x'(s), and term k - 1 of y'(s) is divided by k.
        terms = [self.terms(arg)[:-1] for arg in args]
        rates = [[k * term for k, term in enumerate(x.terms, 1)] for x in active]
        return jax.tree.unflatten(structure, jax.vmap(along, -1, -1)(terms, rates))

    def by_partials(self, jvp: Any, consts: Any, args: Values, active: list[Series]) -> Values:
        """Expand through the JVP by monomial, with partial derivatives in place of y'(s)."""
        count = self.directions
        lower = _Expansion(self.order - 1, count, by_monomial=True)
        primals = [lower.unbox_if_constant(Series(_value(x), self.terms(x)[:-1])) for x in args]

        def in_one_variable(slopes: Values) -> Values:
            tangents = [Series(terms[0][..., 0], tuple(terms[1:])) for terms in slopes]
            results = map(lower.promote, lower.run(jvp, consts, [*primals, *tangents]))
            return [[y.value[..., None], *y.terms] for y in results]

        slopes = [
            [homogeneous.partial_derivatives(count, k, term) for k, term in enumerate(x.terms, 1)]
            for x in active
        ]
        return [
            [homogeneous.from_partial_derivatives(count, k, term) for k, term in enumerate(y, 1)]
            for y in jax.vmap(in_one_variable, -1, -1)(slopes)
        ]

    def by_jet(self, eqn: JaxprEqn, args: Values, values: Values) -> Values:
        """Expand an elementwise function by `jet`, one direction at a time."""
        if self.by_monomial and eqn.primitive.name in ("tanh", "logistic"):
            return self.by_composition(eqn, args[0])
        if self.by_monomial:  # jet cannot multiply polynomials
            rule = self.arithmetic if eqn.primitive.name in OSCILLATIONS else self.by_jvp
            return rule(eqn, args, values)
        operands = [self.promote(arg) for arg in args]

        def along(terms: Values) -> Values:
            primals = [x.value for x in operands]
            return jet(lambda *x: bind(eqn, *x)[0], primals, terms, factorial_scaled=False)[1]

        return [jax.vmap(along, -1, -1)([list(x.terms) for x in operands])]

    def by_composition(self, eqn: JaxprEqn, x: Series) -> Values:
        """Substitute a series by monomial into jet's series, by Horner's rule.

        The rounding in a sigmoid's tail is then that of one direction, as step control assumes.
        """
        zero = jnp.zeros_like(x.value)
        line = [zero + 1, *[zero] * (self.order - 1)]
        _, factors = jet(lambda x: bind(eqn, x)[0], [x.value], [line], factorial_scaled=False)

        def polynomial(change: Array, *factors: Array) -> Array:
            result = factors[-1] * change
            for factor in reversed(factors[:-1]):
                result = (result + factor) * change
            return result

        jaxpr, consts, _ = trace(polynomial, zero, *factors)
        return [self.terms(self.run(jaxpr, consts, [Series(zero, x.terms), *factors])[0])]

    def arithmetic(self, eqn: JaxprEqn, args: Values, values: Values) -> Values:
        """Expand an elementwise operation by its recurrence, for all directions at once."""

        def coefficients_of(x: Any) -> Coefficients:
            # Scalars meet arrays here; ranks are matched, and sizes left to broadcasting.
            missing = (None,) * (jnp.ndim(values[0]) - jnp.ndim(_value(x)))
            parts = [jnp.asarray(_value(x))[..., None], *self.terms(x)]
            parts = [part[missing] if missing and part is not None else part for part in parts]
            return [parts[0], *(wrapped(term, k) for k, term in enumerate(parts[1:], 1))]

        def wrapped(term: Any, degree: int) -> Any:
            if term is None or not self.by_monomial:
                return term
            return homogeneous.Homogeneous(term, self.directions, degree)

        def unwrapped(term: Any, width: int) -> Any:
            if term is None:
                return None
            array = term.coefficients if self.by_monomial else term
            return jnp.broadcast_to(array, (*values[0].shape, width))

        lists = [coefficients_of(arg) for arg in args]
        quick = self.directions > 1 and not self.by_monomial
        result = recurrence(eqn, args, lists, values[0][..., None], quick)
        return [list(map(unwrapped, result[1:], self.widths))]

    def power(self, eqn: JaxprEqn, args: Values, values: Values) -> Values:
        """Expand `x**y`, as `exp(y * log(x))` if the exponent varies."""
        if not isinstance(args[1], Series):
            return self.arithmetic(eqn, args, values)

        def through_log(x: Array, y: Array) -> Array:
            # As in JAX, a zero base gives no derivative in the exponent.
            return jnp.where(x == 0, x ** lax.stop_gradient(y), jnp.exp(y * jnp.log(x + (x == 0))))

        jaxpr, consts, _ = trace(through_log, *map(_value, args))
        return [self.terms(self.run(jaxpr, consts, args)[0])]

    def bilinear(self, eqn: JaxprEqn, args: Values, values: Values) -> Values:
        """The Cauchy product of two series, with the primitive as the multiplication."""
        x, y = ([_value(arg), *self.terms(arg)] for arg in args)

        def product(i: int, j: int) -> Any:
            if x[i] is None or y[j] is None:
                return None

            def multiply(left: Array, right: Array) -> Array:
                width = (left if i else right).shape[-1]
                return bind_trailing(eqn, [left, right], [i > 0, j > 0], width)[0][0]

            if self.by_monomial and i and j:
                return homogeneous.product(self.directions, (i, j), x[i], y[j], multiply)
            return multiply(x[i], y[j])

        return [[total(product(j, k - j) for j in range(k + 1)) for k in range(1, self.order + 1)]]

    def solve_series(
        self,
        product: Callable[[list[Series]], Values],
        solve: Callable[..., Values],
        rhs: Values,
        values: Values,
    ) -> Values:
        """The terms of x in A(s) x(s) = b(s), each from the ones before and a solve with A(0)."""
        found: list[Values] = [[None] * self.order for _ in values]
        for k in range(self.order):
            # Term k of b, less term k of A times the terms of x so far, is A(0) times the next.
            partial = [
                self.unbox_if_constant(Series(v, tuple(t)))
                for v, t in zip(values, found, strict=True)
            ]
            residuals = [
                minus(self.promote(b).terms[k], self.terms(known)[k])
                for b, known in zip(rhs, product(partial), strict=True)
            ]
            for terms, term in zip(found, jax.vmap(solve, -1, -1)(*residuals), strict=False):
                terms[k] = term
        return found

    def linear_solve(self, eqn: JaxprEqn, args: Values, values: Values) -> Values:
        """Expand the solution of a linear system that is given by its matrix-vector product."""
        lengths = eqn.params["const_lengths"]
        jaxprs = eqn.params["jaxprs"]
        consts = args[: sum(lengths)]
        rhs = args[sum(lengths) :]
        if len(rhs) != len(values):
            return self.by_jvp(eqn, args, values)
        return self.solve_series(
            lambda x: self.call(jaxprs.matvec, [*consts[: lengths.matvec], *x]),
            lambda *b: bind(eqn, *map(_value, consts), *b),
            rhs,
            values,
        )

    def triangular_solve(self, eqn: JaxprEqn, args: Values, values: Values) -> Values:
        """Expand the solution of a triangular system."""
        params = eqn.params

        def product(a: Array, x: Array) -> Array:
            skip = int(params["unit_diagonal"])
            a = jnp.tril(a, -skip) if params["lower"] else jnp.triu(a, skip)
            a = a.mT if params["transpose_a"] else a
            a = a.conj() if params["conjugate_a"] else a
            return a @ x if params["left_side"] else x @ a

        jaxpr, consts, _ = trace(product, _value(args[0]), values[0])
        return self.solve_series(
            lambda x: self.run(jaxpr, consts, [args[0], *x]),
            lambda b: bind(eqn, _value(args[0]), b),
            args[1:],
            values,
        )


def _zero_where_held(base: Series, terms: Sequence[Any]) -> Values:
    """A root's terms, with zeros along the directions that leave its `base` at zero."""
    held = base.value[..., None] == 0
    for term in base.terms:
        held = held if term is None else held & (term == 0)
    return [
        None if term is None else jnp.where(jnp.broadcast_to(held, term.shape), 0, term)
        for term in terms
    ]


def _or_explain(eqn: JaxprEqn, attempt: Callable[[], Any]) -> Any:
    """Call `attempt`, and name the user's line if the primitive has no derivative."""
    try:
        return attempt()
    except (NotImplementedError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot expand `{eqn.primitive.name}`, used at {source_line(eqn)}: it has neither a "
            "Taylor rule nor a forward derivative. Give it one with `jax.custom_jvp`, or keep "
            "the state out of it with `jax.lax.stop_gradient`."
        ) from error


_ZERO_DERIVATIVE = frozenset({"stop_gradient", "floor", "ceil", "round", "sign"})
_RULES = {
    name: rule
    for rule, names in [
        (_Expansion.by_jet, "exp log sin cos sinh cosh tanh logistic erf_inv"),
        (_Expansion.arithmetic, "add add_any sub neg mul square div sqrt rsqrt cbrt integer_pow"),
        (_Expansion.power, "pow"),
        (_Expansion.bilinear, "dot_general conv_general_dilated"),
        (_Expansion.linear_solve, "custom_linear_solve"),
        (_Expansion.triangular_solve, "triangular_solve"),
        (
            _Expansion.linear,
            """broadcast_in_dim complex concatenate conj convert_element_type copy cumsum
            dynamic_slice dynamic_update_slice fft imag pad real reduce_sum reshape rev select_n
            slice split squeeze stack transpose unstack""",
        ),
        (
            _Expansion.piecewise_linear,
            """abs clamp cummax cummin device_put gather max min optimization_barrier reduce_max
            reduce_min rem scatter scatter-add scatter-max scatter-min scatter-sub sort top_k""",
        ),
    ]
    for name in names.split()
}
