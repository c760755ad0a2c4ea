"""`ODE`: dynamics in continuous time."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from dajax._base.checks import as_count, as_floats, as_function, as_scalar, require_positive
from dajax._base.errors import InputError
from dajax._base.linalg import cholesky
from dajax._base.tracing import call_for_vector, call_user, stage
from dajax.distributions import Distribution
from dajax.dynamics.base import Dynamics, ProcessNoise, StateFunction, as_noise
from dajax.dynamics.control import Tolerance, with_probes, without_probes
from dajax.dynamics.extrapolation import Field
from dajax.dynamics.integration import Integrator, Outcome, Time
from dajax.dynamics.parameters import Parameters
from dajax.dynamics.structure import Structure, structure_of
from dajax.taylor.rules import push_jaxpr
from dajax.taylor.series import Series

_GOLDEN = 0.6180339887498949


class ODE(Dynamics):
    """Dynamics `dx = field(t, x, args) dt + diffusion dW`, and how to integrate them.

    Args:
        field: Any JAX function giving dx/dt.
        rtol: The relative error allowed in a step, in every order of a map.
        atol: The absolute error allowed in a step, in the state's units.
        solver: A diffrax solver, such as `diffrax.Kvaerno5()` for a stiff field. The default
            extrapolates to the order that each step needs.
        steps: Take this many equal steps over each interval, with no error control. The default
            solver is then of order ten.
        max_steps: Give up on an interval after this many steps.
        noise: A distribution, drawn from and added once for each interval of nonzero length.
        diffusion: The matrix G, `[n, k]`, of white noise G dW, or a function `(t, x, args)` that
            gives it. Filters and simulations linearise about the path to add it.
    """

    field: StateFunction
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    solver: diffrax.AbstractSolver | None
    steps: int | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    noise: Distribution | None
    diffusion: Float[Array, "n k"] | StateFunction | None
    parameters: Parameters

    def __init__(
        self,
        field: StateFunction,
        rtol: Any = 1e-10,
        atol: Any = 1e-12,
        *,
        solver: diffrax.AbstractSolver | None = None,
        steps: int | None = None,
        max_steps: int = 100_000,
        noise: Distribution | None = None,
        diffusion: Any = None,
    ) -> None:
        self.field = as_function(field, "field")
        self.rtol, self.atol = as_scalar(rtol, "rtol"), as_scalar(atol, "atol")
        require_positive(self.rtol, "rtol", or_zero=True)
        require_positive(self.atol, "atol")
        self.steps = None if steps is None else as_count(steps, "steps")
        self.solver = _as_solver(solver, adaptive=steps is None)
        self.max_steps = as_count(max_steps, "max_steps")
        self.noise = None if noise is None else as_noise(noise)
        self.diffusion = None if diffusion is None else _as_diffusion(diffusion)
        self.parameters = Parameters()

    def rate(self, t: Time, state: Float[Array, " n"], args: PyTree) -> Float[Array, " n"]:
        """dx/dt, checked for its shape, and zero for any parameters that `augment` added."""
        x, args = self.parameters.split(state, args)
        rate = call_for_vector(self.field, "`field`", len(x), "a rate for each state", t, x, args)
        return jnp.concatenate([rate, jnp.zeros(len(state) - len(x))])

    def advance(self, x: Series, t0: Time, t1: Time, args: PyTree) -> Outcome:
        field, structure = self.on_series(x.value, args)
        start = x.dense() if self.steps else with_probes(x.dense())
        end, status = self.integrator(structure)(field, start, t0, t1)
        return without_probes(end, x.directions), status

    def on_series(self, x: Float[Array, " n"], args: PyTree) -> tuple[Field, Structure]:
        """The field as a function of the time and a series, and its form."""
        jaxpr, consts, _ = stage(lambda t, x: self.rate(t, x, args), jnp.zeros(()), x)
        return lambda t, y: push_jaxpr(jaxpr, consts, [t, y])[0], structure_of(jaxpr, len(x))

    def adds_noise(self, t0: Time, t1: Time) -> Bool[Array, ""]:
        return jnp.asarray(t1 != t0)

    def diffusion_factor(
        self, x: Float[Array, " n"], t0: Time, t1: Time, args: PyTree
    ) -> ProcessNoise | None:
        if self.diffusion is None:
            return None
        size, own = len(x), len(x) - self.parameters.size
        field, structure = self.on_series(x, args)
        # The covariance is integrated in units of `level` squared, to keep it clear of `atol`.
        level = jnp.abs(self._diffusion(t0, x, args)).max() * jnp.sqrt(jnp.abs(t1 - t0))
        level = jax.lax.stop_gradient(jnp.where(level > 0, level, 1.0))

        def lyapunov(t: Time, y: Series) -> Series:
            rate = field(t, without_probes(y, own))
            source = self._diffusion(t, y.value, args) / level
            moved = rate.terms[0][:own]
            grown = jnp.pad(moved + moved.T + source @ source.T, ((0, size - own), (0, 0)))
            return with_probes(Series(rate.value, (grown,)))

        autonomous = structure.autonomous and not callable(self.diffusion)
        integrate = self.integrator(Structure(0, autonomous))
        start = with_probes(Series(x, (jnp.zeros((size, own)),)))
        end, status = integrate(lyapunov, start, t0, t1)
        factor = level * cholesky(end.terms[0][:own, :own], lenient=True)
        return ProcessNoise(jnp.zeros(size), jnp.pad(factor, ((0, size - own), (0, 0))), status)

    def _diffusion(self, t: Time, state: Float[Array, " n"], args: PyTree) -> Float[Array, "x k"]:
        x, args = self.parameters.split(state, args)
        matrix: Any = self.diffusion
        if callable(matrix):
            matrix = call_user(matrix, "`diffusion`", t, x, args)
        if matrix.ndim != 2 or matrix.shape[0] != len(x):
            raise InputError(
                f"`diffusion` must have shape [{len(x)}, k], a row for each state, but has shape "
                f"{matrix.shape}."
            )
        return matrix

    def integrator(self, structure: Structure, irregular: Any = False) -> Integrator:
        """What integrates a field of this form under these settings.

        Even substeps over a whole number of a forcing's periods would all miss it alike, so the
        interval is first cut unevenly. That is needless if its length is `irregular`, or if the
        field has no such forcing, which one of dajax's own may declare by `varies_slowly`.
        """
        first_step: Any = 1.0
        if not (structure.autonomous or getattr(self.field, "varies_slowly", False)):
            first_step = jnp.where(irregular, 1.0, _GOLDEN)
        # Below a few rounding errors the solver could never be satisfied.
        tolerance = Tolerance(jnp.maximum(self.rtol, 1e-15), self.atol)
        settings = (self.solver, self.steps, self.max_steps)
        return Integrator(tolerance, *settings, structure.positions, first_step)


def _as_solver(solver: Any, adaptive: bool) -> diffrax.AbstractSolver | None:
    if solver is None:
        return None
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"`solver` must be a diffrax solver, as in Tsit5(), not {solver!r}.")
    name = type(solver).__name__
    if not (
        isinstance(solver.term_structure, type)
        and issubclass(diffrax.ODETerm, solver.term_structure)
    ):
        raise InputError(f"`solver` must take a single ODE term, which {name} does not.")
    if adaptive and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(f"{name} estimates no error, so it needs a fixed number of `steps`.")
    return solver


def _as_diffusion(diffusion: Any) -> Float[Array, "n k"] | Callable[..., Any]:
    if callable(diffusion):
        return as_function(diffusion, "diffusion")
    matrix = as_floats(diffusion, "diffusion")
    if matrix.size == 1:
        return matrix.reshape(1, 1)
    if matrix.ndim != 2:
        raise InputError(
            f"`diffusion` must be a matrix, [n, k], but has shape {matrix.shape}. Write "
            "`jnp.diag(g)` for independent noises, or `g[:, None]` for a single one."
        )
    return matrix
