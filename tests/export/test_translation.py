"""The translator against JAX, with arrays unrolled, partly unrolled, and all in loops."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from dajax._jaxpr.c.code import TYPES, Code, index_text
from dajax._jaxpr.c.printing import printed
from dajax._jaxpr.c.tensors import Unrolling, assign, flat
from dajax._jaxpr.c.translation import Translator
from tests.export.toolchain import SANITIZED, build, run

UNROLLINGS = [Unrolling(16, 256), Unrolling(4, 9), Unrolling(2, 2)]
ODD = np.array([0.0, -0.5, 1.5, 2.5, -3.0, 1e300, -1e300, np.inf, -np.inf, np.nan])
WHOLE = np.array([0, 1, -1, 7, -7, 3, 2**31 - 1, -(2**31), 40, -2], np.int32)
RNG = np.random.default_rng(0)
MATRIX, CUBE = RNG.normal(size=(5, 5)), RNG.normal(size=(3, 5, 4))
PLACES = np.array([3, 0, -1, 9, 3, -8])


def results_in_c(function, args, unrolling, folder):
    """The inputs are read at run time, so that nothing of them can be folded."""
    closed = jax.make_jaxpr(function)(*args)
    c = Translator(unrolling, "return 1;")
    inputs, outputs = (
        {f"{stem}{k}": x for k, x in enumerate(avals)}
        for stem, avals in (("in", closed.in_avals), ("out", closed.out_avals))
    )
    given = {name: c.given(name, x.shape, x.dtype) for name, x in (inputs | outputs).items()}
    assign([given[x] for x in outputs], c.call(closed, [given[x] for x in inputs]))
    text = printed(c.code)
    lines = [f"#include <{x}.h>" for x in ("math", "stdbool", "stdint", "stdio")]
    for name, x in (inputs | outputs).items():
        lines.append(f"static {TYPES[x.dtype]} {name}{f'[{x.size}]' if x.shape else ''};")
    lines += [text.definitions, "int main(void) {", "long passes = 100000; (void)passes;"]
    lines += [f"if (!fread(&{x}, sizeof {x}, 1, stdin)) return 2;" for x in inputs]
    lines += [text.body, *(f"fwrite(&{x}, sizeof {x}, 1, stdout);" for x in outputs), "}", ""]
    (folder / "main.c").write_text("\n".join(lines))
    given = b"".join(np.asarray(x).tobytes() for x in args)
    raw = run(build(folder, "main.c", flags=SANITIZED), folder=folder, given=given)
    ends = np.cumsum([x.size * x.dtype.itemsize for x in outputs.values()])
    parts = zip(np.split(np.frombuffer(raw, np.uint8), ends), outputs.values(), strict=False)
    return [part.view(x.dtype).reshape(x.shape) for part, x in parts]


def assert_equal(found, expected):
    for k, (x, y) in enumerate(zip(found, jax.tree.leaves(expected), strict=True)):
        tolerance = 1e-5 if x.dtype == np.float32 else 1e-11
        np.testing.assert_allclose(x, y, tolerance, tolerance, err_msg=f"result {k}")


def check(function, args, unrollings, folder):
    expected = jax.jit(function)(*args)
    for unrolling in unrollings:
        assert_equal(results_in_c(function, args, unrolling, folder), expected)


def scalars(x, n):
    names = """abs acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor
    is_finite log log1p logistic neg round rsqrt sign sin sinh sqrt square tan tanh""".split()  # noqa: SIM905
    y, m = x[::-1], n[::-1]
    of_two = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.lt, lax.ge, lax.ne]
    return (
        [getattr(lax, name)(x) for name in names],
        [f(a, b) for f in of_two for a, b in ((x, y), (n, m), (n, n - n - 1))],
        [f(n, m) for f in (lax.bitwise_and, lax.bitwise_xor, lax.shift_left, jnp.right_shift)],
        [x.astype(kind) for kind in (bool, np.int32, np.int64, np.uint32, np.float32)],
        [
            jnp.round(x),
            jnp.arctan2(x, y),
            x**y,
            x**5,
            x**-2,
            jnp.clip(x, -1, y),
            jnp.signbit(x[:9]),
        ],
        [lax.shift_right_logical(n, m), (n % 7) ** (m % 5)],
        [~n, -n, abs(n), jnp.sign(n), n // 2, n % 3, n.astype(float), (x > 0) ^ (n > 0)],
        [lax.lgamma(abs(x[:5])), jnp.sin(x[:5].astype(np.float32)) / 3],
    )


def movements(a, c, k):
    return (
        [c.transpose(2, 0, 1).reshape(6, 10), a[::2, 3:0:-1], jnp.tile(a[0], (2, 3)), jnp.triu(a)],
        [jnp.concatenate([a, 2 * c[0].T, a[:0]]), jnp.stack([a, -a], 1), *jnp.split(c, [1], 2)],
        [
            lax.pad(a, 7.0, [(1, 2, 1), (0, 0, 0)]),
            lax.pad(c, 0.0, [(-1, 1, 0), (2, -3, 1), (0, 0, 0)]),
        ],
        [
            a[k],
            c[:, k[:2], k[2:4]],
            a.at[k].get(mode="fill"),
            jnp.take_along_axis(a, k[:5, None], 1),
        ],
        [
            a.at[k].add(1.0),
            a.at[k[:4], 1].set(c[0, 0]),
            a.at[k].max(0.1, mode="clip"),
            a.at[2].mul(3),
        ],
        [lax.dynamic_slice(c, k[1:4], (2, 2, 3)), lax.dynamic_update_slice(a, c[0, :2], k[:2])],
        [
            jnp.searchsorted(jnp.sort(a.ravel()), c[0, 0]),
            jnp.argsort(k),
            jnp.median(c, 1),
            *jnp.unstack(c),
        ],
        [jnp.interp(c[1, 1], jnp.arange(5.0) - 2, a[0]), jnp.roll(a, k[0], 1), jnp.diag(a[1], 1)],
    )


def algebra(a, c, k):
    positive = a @ a.T + jnp.eye(5)
    return (
        [c.sum((0, 2)), c.max(1), c.prod(), (c > 0).all(0), k.min(), c.argmax(1), c.argmin()],
        [jnp.einsum("bij,bik->bkj", c, c), a @ a[0], c.cumsum(1), lax.cummax(a, 0, reverse=True)],
        [jnp.linalg.solve(a, c[0]), jnp.linalg.det(a), jnp.linalg.inv(c[:, :4])],
        [jnp.linalg.cholesky(positive), jnp.linalg.qr(c[0], mode="raw")],
        [
            lax.linalg.triangular_solve(positive, a, left_side=left, lower=low, transpose_a=turned)
            for left, low, turned in [
                (True, False, False),
                (False, True, False),
                (False, True, True),
            ]
        ],
    )


def control(a, c, k):
    def swap(carry, row):
        """Each carried array is the other's next value, and one is changed in place."""
        x, y, table, i = carry
        return (y + row[0, 0], x.T, table.at[i].set(table[i - 1] + x[0]), i + 1), table[1] @ y

    def nested(table):
        grow = lambda i, rows: rows.at[i].add(rows.sum(0) / 50 + 1)  # noqa: E731
        return lax.fori_loop(0, k[0], grow, table)

    def halvings(x):
        return lax.while_loop(lambda s: s[0] > 0.1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))

    branches = [jnp.sin, lambda x: x @ x, lambda x: x.at[0].set(0.0)]
    shared = a * 2
    return (
        [lax.scan(swap, (a, -a, a, 0), c, reverse=reverse) for reverse in (False, True)],
        lax.scan(lambda x, i: (x * x[i, i], x[i]), a, jnp.arange(3)),
        [lax.while_loop(lambda table: table.sum() < 90, nested, abs(a)), nested(shared) + shared],
        [lax.switch(k[i] - 1, branches, a) for i in range(2)] + [lax.switch(k[0] - 2, branches, a)],
        [lax.cond(k[0] > 0, nested, jnp.cos, a), jax.vmap(halvings)(abs(a[0]))],
    )


@pytest.mark.parametrize(
    ("function", "args", "unrollings"),
    [
        (scalars, (ODD, WHOLE), UNROLLINGS[1:2]),
        *((f, (MATRIX, CUBE, PLACES), UNROLLINGS) for f in (movements, algebra, control)),
    ],
    ids=["scalars", "movements", "algebra", "control"],
)
def test_the_primitives_agree_with_jax(function, args, unrollings, tmp_path):
    check(function, args, unrollings, tmp_path)


def test_constants_fold_to_what_jax_computes(tmp_path):
    def constants():
        return scalars(jnp.asarray(ODD), jnp.asarray(WHOLE))

    found = results_in_c(constants, (), UNROLLINGS[0], tmp_path)
    assert "inline" not in (tmp_path / "main.c").read_text()
    assert_equal(found, jax.jit(scalars)(ODD, WHOLE))


def test_an_index_of_numpy_adds_to_a_counter():
    _, counter = Code().counted_loop(5)
    assert index_text(flat([np.int64(2), counter], (3, 5)))[0] == "{0} + 10"


def random_program(rng, depth, length=7):
    """A function of two square matrices, whose steps each read any two earlier values."""
    steps = [
        lambda x, y: jnp.tanh(x @ y),
        lambda x, y: x.T - 0.5 * y[::-1],
        lambda x, y: jnp.where(x > y, x, y[0][None]),
        lambda x, y: x.at[jnp.argmax(y[0])].set(y[1]),
        lambda x, y: lax.dynamic_update_slice(x, y[:2, :3], (jnp.argmin(x[1]), 1)),
        lambda x, y: jnp.concatenate([x[2:], y[:2] * x.max(0)[None]]),
        lambda x, y: jnp.pad(x[1:, :-1], ((0, 1), (1, 0))) + y.ravel()[::-1].reshape(y.shape),
        lambda x, y: x,
    ]
    if depth:
        f, g = (random_program(rng, depth - 1, 3) for _ in range(2))
        steps += 2 * [
            lambda x, y: lax.cond(x.sum() > y.sum(), f, g, x, y)[0],
            lambda x, y: lax.fori_loop(0, jnp.argmax(x[0]) % 3 + 1, lambda _, c: f(*c), (x, y))[1],
            lambda x, y: lax.scan(lambda c, _: (g(c, y)[0], c[0]), x, length=len(x))[1],
        ]
    plan = [(steps[rng.integers(len(steps))], rng.integers(2 + k, size=2)) for k in range(length)]
    last = rng.integers(2 + length)

    def program(*values):
        for step, (i, j) in plan:
            values += (step(values[i], values[j]),)
        return values[-1], values[last]

    return program


@pytest.mark.parametrize("seed", range(3 * int(os.environ.get("DAJAX_TEST_CASES", 1))))
def test_random_programs_agree_with_jax(seed, tmp_path):
    rng = np.random.default_rng(seed)
    programs = [random_program(rng, depth=2) for _ in range(3)]
    args = rng.normal(size=(2, *[int(rng.choice([3, 5, 9]))] * 2))
    check(lambda *x: [f(*x) for f in programs], args, [UNROLLINGS[seed % 3]], tmp_path)
