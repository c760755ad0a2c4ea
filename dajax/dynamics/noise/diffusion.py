"""What a diffusion `G dW` adds over an interval: its covariance for a filter, or a draw of it.

The calculus is Itô's. `hybrid.lyapunov` has the equations. On a space the noise is an error: a
state moves by `B G dW`, with B the derivative of `plus`, and a covariance is given in a chart.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from dajax._base.errors import first_failure
from dajax._base.linalg import cholesky
from dajax._base.types import Time
from dajax._jaxpr.autodiff.jacobian import WhileLoop, by_jacobian
from dajax._jaxpr.interpreter import walk
from dajax._jaxpr.tracing import opened, trace
from dajax.distributions.monomials import hermite_coefficients
from dajax.dynamics.base import ProcessNoise
from dajax.dynamics.equation import DifferentialEquation
from dajax.dynamics.hybrid.flow import advance
from dajax.dynamics.hybrid.lyapunov import lift
from dajax.dynamics.hybrid.systems import hybrid, integrate, is_smooth
from dajax.dynamics.solvers.control import with_probes, without_probes
from dajax.dynamics.solvers.structure import Structure, structure_of
from dajax.spaces import Chart, Space
from dajax.spaces.space import is_flat
from dajax.taylor.basis import basis_of
from dajax.taylor.rules import push, push_jaxpr
from dajax.taylor.series import Series

# The limits on the substeps of a random path, and the number that each time constant gets.
_FEWEST_SUBSTEPS = 32
_MOST_SUBSTEPS = 10_000
_PER_TIME_CONSTANT = 8


def is_multiplicative(
    ode: DifferentialEquation, x: Float[Array, " n"], args: PyTree, space: Space | None = None
) -> bool:
    """Whether G depends on the state."""
    if not callable(ode.diffusion):
        return False
    jaxpr, consts, _ = trace(lambda t, x: ode.diffusion_at(t, x, args, space), jnp.zeros(()), x)

    # Mark each value that the state flows into. Of the inputs `(t, x)`, only x starts marked.
    def follow(eqn: Any, inputs: list[Any]) -> list[bool]:
        return [any(x is True for x in inputs)] * len(eqn.outvars)

    return walk(jaxpr, [False] * len(consts), [False, True], follow)[0] is True


def along_path(
    ode: DifferentialEquation,
    x: Float[Array, " n"],
    t0: Time,
    t1: Time,
    args: PyTree,
    chart: Chart | None = None,
) -> ProcessNoise:
    """The noise that the diffusion adds, linearised about the path from `x`."""
    size = len(x)
    own = len(x) - ode.parameters.size
    space = chart and chart.space
    unit = _typical_sigma(ode, x, t0, t1, args, space)
    jaxpr, consts, _ = trace(lambda t, x: ode.rate(t, x, args, t1 - t0), jnp.zeros(()), x)
    source = trace(lambda t, x: ode.diffusion_at(t, x, args, space), jnp.zeros(()), x)[0]
    # At a jump the covariance needs the saltation matrix, which the hybrid flow applies.
    if not (is_smooth(ode, jaxpr) and is_smooth(ode, source)):
        cov, status = _integrate_covariance(
            ode, Series(x), unit, t0, t1, args, chart, second_order=False
        )
        return _as_process_noise(ode, cov.value, unit, status)
    direction = jnp.sign(t1 - t0)  # backwards too, noise adds to the covariance

    # As the first-order term of a series, Q is multiplied by F at no more cost than a map's.
    def lyapunov(t: Time, y: Series) -> Series:
        (rate,) = push_jaxpr(jaxpr, consts, [t, without_probes(y, own)], held=True)
        source = _source(ode, t, y.value, args, space) / unit
        moved = rate.terms[0][:own]
        grown = jnp.pad(moved + moved.T + direction * source @ source.T, ((0, size - own), (0, 0)))
        return with_probes(Series(rate.value, (grown,)))

    autonomous = structure_of(jaxpr, size).autonomous and not callable(ode.diffusion)
    start = with_probes(Series(x, (jnp.zeros((size, own)),)))
    end, status = ode.integrator(Structure(positions=0, autonomous=autonomous))(
        lyapunov, start, t0, t1
    )
    return _as_process_noise(
        ode, _in_chart(ode, end.terms[0][:own, :own], end.value, chart), unit, status
    )


def averaged(
    ode: DifferentialEquation,
    mean: Array,
    chol: Array,
    order: int,
    t0: Time,
    t1: Time,
    args: PyTree,
    charts: tuple[Chart, Chart] | None = None,
) -> ProcessNoise:
    """The covariance to second order in itself, and to `order` in a Gaussian start.

    With `charts`, the start is in the coordinates of the first, and the result in the second's.
    """
    basis = basis_of(len(mean), order)
    before, after = charts or (None, None)
    start = basis.seed(mean, chol).dense()
    # G may vanish at the mean, so its typical size is taken one sigma away.
    aside = mean + jnp.linalg.norm(lax.stop_gradient(chol), axis=1)
    if before is not None:
        start = push(before.point, start)
        aside = before.point(aside)
    unit = _typical_sigma(ode, aside, t0, t1, args, before and before.space)
    series, status = _integrate_covariance(ode, start, unit, t0, t1, args, after, second_order=True)
    # The mean of a polynomial in normal variables is its first Hermite coefficient.
    flat = Series(series.value.ravel(), tuple(x.reshape(-1, x.shape[-1]) for x in series.terms))
    cov = hermite_coefficients(basis, basis.interpolate(flat))[:, 0].reshape(series.value.shape)
    # Over a wide spread the polynomial of a bounded G can have a negative mean.
    sound = jnp.isfinite(cholesky(lax.stop_gradient(cov))).all()
    return _as_process_noise(ode, jnp.where(sound, cov, series.value), unit, status)


def _integrate_covariance(
    ode: DifferentialEquation,
    x: Series,
    unit: Array,
    t0: Time,
    t1: Time,
    args: PyTree,
    chart: Chart | None,
    *,
    second_order: bool,
) -> tuple[Series, Int[Array, ""]]:
    """Integrate the covariance as more entries of the state, and return its series at `t1`."""
    size = len(x.value)
    own = len(x.value) - ode.parameters.size
    start = jax.tree.map(lambda x: jnp.pad(x, [(0, own**2)] + [(0, 0)] * (x.ndim - 1)), x)

    def rate(t: Time, x: Array) -> Array:
        return ode.rate(t, x, args, t1 - t0)

    system = hybrid(
        ode,
        rate,
        x.value,
        size,
        args,
        unit=unit,
        second_order=second_order,
        space=chart and chart.space,
    )
    end, status = advance(system, start, size, t0, t1)
    return push(lambda y: _in_chart(ode, y[size:].reshape(own, own), y[:size], chart), end), status


def _source(
    ode: DifferentialEquation, t: Time, x: Array, args: PyTree, space: Space | None
) -> Array:
    """The matrix B G, which takes the white noise to a change of the state's entries."""
    matrix = ode.diffusion_at(t, x, args, space)
    return matrix if is_flat(space) else lift(space, ode.parameters.size, x) @ matrix


def _in_chart(
    ode: DifferentialEquation, cov: Array, x: Float[Array, " n"], chart: Chart | None
) -> Array:
    """Convert a covariance of the entries of x to the coordinates of a chart."""
    if chart is None or is_flat(chart.space):
        return cov
    slopes = jax.jacfwd(chart.coordinates)(x)
    slopes = slopes[: len(slopes) - ode.parameters.size, : len(cov)]
    return slopes @ cov @ slopes.T


def _typical_sigma(
    ode: DifferentialEquation, x: Array, t0: Time, t1: Time, args: PyTree, space: Space | None
) -> Float[Array, ""]:
    """A typical sigma of the noise. The covariance is integrated in units of its square."""
    level = jnp.abs(_source(ode, t0, x, args, space)).max() * jnp.sqrt(jnp.abs(t1 - t0))
    return lax.stop_gradient(jnp.where(level > 0, level, 1.0))


def _as_process_noise(
    ode: DifferentialEquation, cov: Array, unit: Array, status: Array
) -> ProcessNoise:
    """Factor a covariance that is in units of `unit` squared, and pad it for the parameters."""
    factor = jnp.pad(unit * cholesky(cov, lenient=True), ((0, ode.parameters.size), (0, 0)))
    return ProcessNoise(jnp.zeros(len(factor)), factor, status)


def sample_path(
    ode: DifferentialEquation,
    key: PRNGKeyArray,
    x: Array,
    w: Array | None,
    t0: Time,
    t1: Time,
    args: PyTree,
    space: Space | None,
) -> tuple[Float[Array, " n"], Int[Array, ""]]:
    """The end of one random path, by Wong and Zakai's approximation.

    The white noise is held constant over each of many substeps, so the path is that of an ODE, and
    meets its events. That converges to Stratonovich's solution, so the drift is less half of
    `(dG/dx) G`. There are enough substeps for the fastest time constant at the start.
    """
    size = len(x)
    own = len(x) - ode.parameters.size
    sign = jnp.sign(t1 - t0)
    sources = jax.eval_shape(lambda x: ode.diffusion_at(t0, x, args, space), x).shape[1]

    # An error of the space becomes a change of the state, with none in the parameters.
    def lifted(x: Array, error: Array) -> Array:
        change = error if is_flat(space) else lift(space, size - own, x) @ error
        return jnp.pad(change, [(0, size - own)] + [(0, 0)] * (change.ndim - 1))

    def source(t: Time, x: Array) -> Array:
        return lifted(x, ode.diffusion_at(t, x, args, space))

    # Itô's drift as Stratonovich's: less half the derivative of each column of G along itself.
    def drift(t: Time, x: Array) -> Array:
        def correction(column: Array, pick: Array) -> Array:
            return jax.jvp(lambda x: ode.diffusion_at(t, x, args, space) @ pick, (x,), (column,))[1]

        parts = jax.vmap(correction)(source(t, x).T, jnp.eye(sources))
        return ode.rate(t, x, args, t1 - t0, w) - sign * lifted(x, parts.sum(axis=0)) / 2

    # The fourth root of the trace of |F|**4 bounds F's eigenvalues, in any units.
    slopes = jnp.abs(jnp.nan_to_num(jax.jacfwd(drift, 1)(t0, x), posinf=0.0, neginf=0.0))
    wanted = jnp.sum((slopes @ slopes) * (slopes @ slopes).T) ** 0.25 * jnp.abs(t1 - t0)
    count = jnp.clip(
        _PER_TIME_CONSTANT * lax.stop_gradient(wanted), _FEWEST_SUBSTEPS, _MOST_SUBSTEPS
    )
    count = count.astype(int)

    def substep(k: Array, x: Array) -> tuple[Array, Array]:
        """Integrate substep k, with its own constant sample of the white noise."""
        start, end = (t0 + (t1 - t0) * j / count for j in (k, k + 1))
        length = jnp.where(t1 == t0, 1.0, jnp.abs(t1 - t0) / count)
        white = jax.random.normal(jax.random.fold_in(key, k), (sources,)) / jnp.sqrt(length)

        def rate(t: Time, x: Array) -> Array:
            return drift(t, x) + source(t, x) @ white

        end = jnp.where(k + 1 == count, t1, end)
        moved, status = integrate(ode, rate, Series(x), size, start, end, args)
        return moved.value, status

    def run(inputs: Any, _: bool, loop: WhileLoop) -> tuple[Array, Array]:
        step, count, x = inputs

        def body(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, status = step(*state[:2])
            return state[0] + 1, x, first_failure(state[2], status)

        start = (jnp.zeros_like(count), x, jnp.int32(0))
        return loop(lambda state: state[0] < count, body, start)[1:]

    # The number of substeps is not known when compiling, and JAX cannot reverse such a loop.
    # `by_jacobian` supplies its derivative.
    return by_jacobian(run, (opened(substep, count, x), count, x))
