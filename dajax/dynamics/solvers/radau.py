"""The method for stiff steps: Radau IIA collocation with eight stages, which has order 15.

A step of length h finds the polynomial that starts at y and satisfies the equation at the Radau
points c. With Z its changes there, and D the matrix that differentiates it, the defect

    h f(t + c h, y + Z) - D Z

must be zero. The simplified Newton method solves for Z with one Jacobian J, that at the step's
start. In the eigenvectors of D its linear system falls apart into systems `m - h J`, one for each
pair of complex eigenvalues m. The defect that is left at the start, where nothing is imposed, gives
the error. See Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.8, and
"Stiff Differential Equations Solved by Radau Methods".

Every Taylor term and every derivative obeys a linear equation whose matrix is the Jacobian of the
value. So the same small systems serve them all. The iteration goes on until all have converged, and
the result then owes nothing to J, which is never differentiated.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree
from numpy.polynomial import legendre

from dajax._base.trees import tree_where
from dajax._jaxpr.cpu.hints import most_of_lanes, row, with_row
from dajax.dynamics.solvers.control import Tolerance, watched
from dajax.dynamics.solvers.linearisation import (
    Linearisation,
    Packed,
    Packing,
    product,
    resolvents,
)
from dajax.dynamics.solvers.stepping import (
    Changing,
    Cotangents,
    Field,
    Floor,
    SolverStep,
    Taken,
    passes,
)
from dajax.taylor.series import Series

Count = Int[Array, ""]
# A packed series at the step's start, and then at each Radau point.
Table = Float[Array, "points n columns"]

_STAGES = 8
# The iteration stops when what it has still to change is this share of the tolerance.
_NEWTON_SHARE = 0.1
_MOST_ITERATIONS = 20
# It has stalled if, after a few passes, a correction is more than this share of the one before.
_STALLED_RATIO = 0.9
_FEWEST_TO_STALL = 5
# Noise in the stages is up to this many times as large in the error estimate.
_NOISE_GAIN = 30.0
# Steps are kept to a length at which it takes about this many passes.
_USUAL_ITERATIONS = 11
# A step whose iteration fails is tried again at this share of its length.
_RETRY = 0.4
# A diagonal entry of I - h J may fall by this factor over a step.
_MOST_SOFTENING = 16.0


class _Tableau(NamedTuple):
    """The constants of the method. Each matrix has a row or a column for the step's start too.

    Attributes:
        points: Zero and the Radau points, as shares of the step.
        derivative: The matrix that takes a polynomial's values at those to its slopes.
        to_modes: The matrix that takes values to the real and imaginary parts of each mode of D.
        from_modes: Its inverse.
        eigenvalues: The eigenvalue of each mode. The one with the largest real part is first.
    """

    points: np.ndarray
    derivative: np.ndarray
    to_modes: np.ndarray
    from_modes: np.ndarray
    eigenvalues: np.ndarray


@functools.cache
def _tableau() -> _Tableau:
    """Compute the constants. The Radau points are the roots of a difference of two polynomials."""
    radau = legendre.Legendre.basis(_STAGES, [0, 1]) - legendre.Legendre.basis(_STAGES - 1, [0, 1])
    points = np.sort(radau.roots().real)
    points -= radau(points) / radau.deriv()(points)
    points = np.array([0.0, *points[:-1], 1.0])
    # The barycentric formula gives the slopes. A constant has none, which fixes the diagonal.
    gaps = points[:, None] - points[None, :] + np.eye(len(points))
    derivative = gaps.prod(axis=1)[:, None] / gaps.prod(axis=1)[None, :] / gaps
    derivative -= np.diag(derivative.sum(axis=1))
    values, vectors = np.linalg.eig(derivative[1:, 1:])
    modes = [i for i in np.argsort(-np.real(values)) if np.imag(values[i]) > 0]
    basis = np.stack([part(vectors[:, i]) for i in modes for part in (np.real, np.imag)], axis=1)
    return _Tableau(
        points,
        derivative,
        to_modes=np.pad(np.linalg.inv(basis), ((0, 0), (1, 0))),
        from_modes=np.pad(basis, ((1, 0), (0, 0))),
        eigenvalues=values[modes],
    )


class ImplicitStep(NamedTuple):
    """The result of an implicit step.

    Attributes:
        y: The state at the step's end.
        error: Its estimated error, as a multiple of the tolerance.
        growth: The factor by which the step could be longer.
        stiffness: The step's length times an estimate of the Jacobian's spectral radius.
        iterations: The number of Newton iterations, which is zero if no step was taken.
    """

    y: Series
    error: Float[Array, ""]
    growth: Float[Array, ""]
    stiffness: Float[Array, ""]
    iterations: Count


class _Newton(NamedTuple):
    """How far the iteration has got. The sizes are multiples of the tolerance.

    Attributes:
        correction: The size of its last correction.
        left: An estimate of the size of all those that are still to come.
        error: The step's error.
    """

    active: Bool[Array, ""]
    iterations: Count
    correction: Float[Array, ""]
    left: Float[Array, ""]
    error: Float[Array, ""]


@dataclasses.dataclass
class _Equations:
    """The collocation equations of a step from `y`, with the transposed inverse for each mode."""

    packing: Packing
    field: Field
    step: SolverStep
    y: Series
    inverses: Float[Array, "modes 2*n 2*n"]

    def state(self, change: Packed) -> Series:
        """The series that is a packed `change` away from `y`."""
        return jax.tree.map(jnp.add, self.y, self.packing.unpack(change, self.y))

    def rate(self, field: Field, i: Array, y: Series) -> Packed:
        """The packed field at point i, times the step's length."""
        fraction = self.step.at(row(jnp.asarray(_tableau().points), i))
        return self.step.length * self.packing.pack(field(fraction, y))

    def iterate(self, changes: Table) -> tuple[Table, Packed]:
        """The Newton correction of the `changes`, and the defect at the start that it leaves."""

        def add_rate(i: Array, defects: Table) -> Table:
            rate = self.rate(self.field, i, self.state(row(changes, i)))
            return with_row(defects, i, row(defects, i) + rate)

        derivative = _tableau().derivative
        defects = lax.fori_loop(0, len(changes), add_rate, product(-derivative.T, changes))
        correction = _solve(_tableau().to_modes, self.inverses, _tableau().from_modes, defects)
        return correction, defects[0] - product(derivative[:1].T, correction)[0]

    def solution(self, iterations: Count) -> Table:
        """The changes after so many iterations, or after as many as any other lane takes."""
        return lax.fori_loop(
            0,
            most_of_lanes(iterations),
            lambda _, changes: changes + self.iterate(changes)[0],
            _no_changes(self.packing, self.y),
        )


class Radau(NamedTuple):
    """Takes, repeats and reverses implicit steps."""

    linearisation: Linearisation
    tolerance: Tolerance

    @property
    def packing(self) -> Packing:
        return self.linearisation.packing

    def cost(self, y: Series) -> float:
        """Roughly how many explicit steps take as long as one of these, if the field is cheap."""
        size, columns = jax.eval_shape(self.packing.pack, y).shape
        return 3 + size**2 * (4 * columns + size) / (20 * size * columns + 200)

    def attempt(
        self,
        field: Field,
        step: SolverStep,
        y: Series,
        floor: Floor,
        least: Float[Array, ""],
        retried: Bool[Array, ""],
    ) -> ImplicitStep:
        """Take a step, unless its stiffness turns out to be no more than `least`."""

        def visit(at_end: Array, state: tuple[Table, _Newton, Array, Array]) -> tuple:
            """Find the Jacobian at one end of the step. At its start, also take the step."""
            changes, newton, dampings, stiffnesses = state
            x = self.packing.pack(y)[:, 0] + changes[-1, :, 0]
            needed = (at_end == 0) | (newton.iterations > 0)
            slopes, damping, stiffness = self.linearisation.jacobian(step, at_end, x, needed)
            wanted = (at_end == 0) & (stiffness > least)
            inverses = resolvents(slopes, _tableau().eigenvalues, wanted)
            equations = _Equations(self.packing, field, step, y, inverses)
            # A row of a covariance holds entries that decay as fast as any state does.
            own = damping if len(x) == len(y.value) else jnp.full(len(y.value), damping.max())
            floors = self.tolerance.damped(floor, own), floor
            changes, newton = lax.while_loop(
                lambda state: most_of_lanes(state[1].active),
                lambda state: self._improve(equations, floors, retried, *state),
                (changes, newton._replace(active=wanted)),
            )
            return changes, newton, *with_row((dampings, stiffnesses), at_end, (damping, stiffness))

        changes = _no_changes(self.packing, y)
        unknown = jnp.full((), jnp.inf)
        newton = _Newton(jnp.bool_(False), jnp.int32(0), unknown, unknown, unknown)
        start = (changes, newton, jnp.zeros((2, changes.shape[1])), jnp.zeros(2))
        changes, newton, dampings, stiffnesses = lax.fori_loop(
            0, passes(least < jnp.inf, 2), visit, start
        )
        # A Jacobian that is far stiffer than the field has become makes every correction tiny,
        # which looks like convergence.
        solved = (newton.left <= _NEWTON_SHARE) & (
            dampings[0] < _MOST_SOFTENING * dampings[1]
        ).all()
        growth = jnp.minimum(
            newton.error ** (-1 / (_STAGES + 1)),
            jnp.maximum((_USUAL_ITERATIONS / newton.iterations) ** 2, 0.8),
        )
        return ImplicitStep(
            jax.tree.map(jnp.add, y, self.packing.unpack(changes[-1], y)),
            error=jnp.where(solved, newton.error, jnp.maximum(newton.error, 2.0)),
            growth=jnp.where(solved, growth, _RETRY),
            stiffness=jnp.where(newton.iterations > 0, stiffnesses[1], stiffnesses[0]),
            iterations=newton.iterations,
        )

    def _improve(
        self,
        equations: _Equations,
        floors: tuple[Floor, Floor],
        retried: Bool[Array, ""],
        changes: Table,
        before: _Newton,
    ) -> tuple[Table, _Newton]:
        """Make one Newton iteration, estimate the errors, and decide whether to make another."""
        y = equations.y
        size = changes.shape[1]
        correction, defect = equations.iterate(changes)
        changes = jnp.where(before.active, changes + correction, changes)
        # A stiff mode makes much defect of a small error, so the defect is divided by m - h J. What
        # the step before left in such a mode then counts in full, however short this step is. So a
        # step that has been retried divides by it again.
        shift = _tableau().eigenvalues[0].real
        damper = shift * equations.inverses[0, :size, :size]
        wrong = lax.fori_loop(
            0,
            1 + most_of_lanes(retried),
            lambda i, x: jnp.where(i <= retried, product(damper, x), x),
            defect / shift,
        )

        def measure(error: Packed, floor: Floor) -> Float[Array, ""]:
            ends = watched(y), watched(equations.state(changes[-1]))
            return self.tolerance.measure(*ends, watched(self.packing.unpack(error, y)), floor)

        largest = jnp.maximum(jnp.abs(correction[_STAGES // 2]), jnp.abs(correction[-1]))
        damped, undamped = floors
        cases = [(largest, damped), (wrong, damped), (largest, undamped)]
        moved, error, rough = jax.vmap(measure)(*jax.tree.map(lambda *x: jnp.stack(x), *cases))
        # The corrections shrink by a steady ratio, so those to come are a geometric series.
        iterations = before.iterations + 1
        ratio = moved / before.correction
        left = moved * jnp.where((iterations > 2) & (ratio < 0.5), ratio / (1 - ratio), 1.0)
        stalled = (iterations >= _FEWEST_TO_STALL) & (ratio > _STALLED_RATIO)
        # Some of the rounding in a fast rate may reach the slow modes, which do not damp it. If the
        # iteration stalls within the bound on that, it has found the best accuracy to be had.
        noisy = stalled & (rough <= 1)
        left = jnp.where(noisy, 0.0, left)
        error = jnp.where(noisy, error / jnp.maximum(_NOISE_GAIN * moved, 1.0), error)
        hopeful = (iterations < _MOST_ITERATIONS) & ~stalled & jnp.isfinite(moved)
        after = _Newton((left > _NEWTON_SHARE) & hopeful, iterations, moved, left, error)
        return changes, tree_where(before.active, after, before)

    def repeat(self, field: Field, taken: Taken) -> Series:
        """Repeat a step, whose `stages` are its iterations, on other directions of the series."""
        equations = self._equations(field, taken)
        return equations.state(equations.solution(taken.stages)[-1])

    def pull_back(
        self, field: Changing, consts: PyTree, taken: Taken, after: Cotangents
    ) -> Cotangents:
        """Reverse a step, by the transposed iteration on the multipliers of its equations."""
        tableau = _tableau()
        equations = self._equations(functools.partial(field, consts), taken)
        # A derivative of this one converges an iteration later than the step did.
        iterations = jnp.where(taken.stages > 0, taken.stages + 1, 0)
        changes = equations.solution(iterations)
        zeros = jnp.zeros_like(changes)

        def packed(cotangent: Series) -> Packed:
            unpack = functools.partial(self.packing.unpack, like=taken.y)
            return jax.vjp(unpack, zeros[0])[1](cotangent)[0]

        def iterate(_: Array, state: tuple[Table, Table, Cotangents]) -> tuple:
            """Correct the multipliers, and pull them back through the field at each point."""
            multipliers, residuals, _totals = state
            inverses = equations.inverses.mT
            multipliers += _solve(tableau.from_modes.T, inverses, tableau.to_modes.T, residuals)

            def pull(i: Array, state: tuple[Table, Cotangents]) -> tuple[Table, Cotangents]:
                residuals, totals = state

                def rate(consts: PyTree, y: Series) -> Array:
                    return equations.rate(functools.partial(field, consts), i, y)

                point = equations.state(row(changes, i))
                more = jax.vjp(rate, consts, point)[1](row(multipliers, i))
                residual = row(residuals, i) + packed(more[1])
                return with_row(residuals, i, residual), jax.tree.map(jnp.add, totals, more)

            residuals = source - product(tableau.derivative, multipliers)
            return multipliers, *lax.fori_loop(1, len(changes), pull, (residuals, after))

        source = with_row(zeros, _STAGES, packed(after[1]))
        return lax.fori_loop(0, most_of_lanes(iterations), iterate, (zeros, source, after))[2]

    def _equations(self, field: Field, taken: Taken) -> _Equations:
        """The equations of a step that has been taken."""
        step, y, iterations = taken
        x = lax.stop_gradient(self.packing.pack(y)[:, 0])
        slopes = self.linearisation.jacobian(step, 0, x, iterations > 0)[0]
        inverses = resolvents(slopes, _tableau().eigenvalues, iterations > 0)
        return _Equations(self.packing, field, step, y, inverses)


def _no_changes(packing: Packing, y: Series) -> Table:
    """The table of zeros that the iteration starts from."""
    return jnp.zeros((_STAGES + 1, *jax.eval_shape(packing.pack, y).shape))


def _solve(to_modes: np.ndarray, inverses: Array, from_modes: np.ndarray, table: Table) -> Table:
    """Solve the linear system of the iteration, a mode at a time."""
    modes = product(to_modes.T, table)
    pairs = modes.reshape(*inverses.shape[:2], -1)
    return product(from_modes.T, product(inverses, pairs).reshape(modes.shape))
