"""Guards: the functions whose zeros the solver must stop at, each positive until then.

A declared event has one guard, its condition with the sign that it has now. A watched switch has
one for each edge of its cell. All are functions of z, the state followed by the time.

A switch is an operation at which the field jumps or has a kink, and its operand is the quantity
that it tests. A cell is a range of the operand over which it is smooth, such as one side of zero.
The state slides along a surface if the fields on both sides push it back there.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax.dynamics.hybrid.schedule import TimeSpan
from dajax.dynamics.solvers.control import Tolerance
from dajax.dynamics.switches.nonsmooth import CellKind, Operand

Field = Callable[[Float[Array, " z"]], Float[Array, " z"]]

_EPS = float(np.finfo(float).eps)
# The most surfaces that a state may slide along at once.
_MOST_SLIDING = 4
# The sweeps of Gauss-Seidel that find the sliding field on several surfaces.
_SWEEPS = 12
_LOOSEST = 1e-9  # a looser `rtol` does not blur the surfaces any further
BAND = 1e3  # a sliding state may stray this many tolerances from its surface
# Allowances for the relative rounding of the state, and of the time within an interval.
_STATE_ROUNDING = 32 * _EPS
_CLOCK_ROUNDING = 512 * _EPS


class HybridMode(NamedTuple):
    """Which form of the dynamics holds.

    Attributes:
        cells: For each guard, its side of zero, its integer, the index of its knot, or the two
            entries whose order it keeps.
        bands: For each guard that the state slides along, how far it may stray; otherwise zero.
    """

    cells: Float[Array, " guards"]
    bands: Float[Array, " guards"]


class GuardValues(NamedTuple):
    """The guards at one point.

    Attributes:
        value: The distance from each surface. It is infinite if it cannot be evaluated.
        rate: Its derivative along the path, in the direction of the integration.
        rounding: Within this of zero, the point is on its surface.
        tolerance: The error that integration may leave in it.
    """

    value: Float[Array, " guards"]
    rate: Float[Array, " guards"]
    rounding: Float[Array, " guards"]
    tolerance: Float[Array, " guards"]


class Guards(NamedTuple):
    """The guards of a hybrid system within one piece of the interval.

    Attributes:
        operands: What is tested at z: the declared conditions first, then the watched switches.
        smooth: dz/dt, for a state that does not slide.
        scale: The size of each state, by which the tolerance's `atol` is multiplied.
        declared: How many of the guards are of declared events.
        slides: For each guard, whether it is of a switch at which the field may jump.
    """

    operands: Callable[[Array], list[Operand]]
    smooth: Field
    interval: TimeSpan
    tolerance: Tolerance
    scale: Float[Array, " n"] | float
    declared: int
    slides: Bool[np.ndarray, " guards"]

    @property
    def may_slide(self) -> bool:
        return bool(self.slides.any())

    def cells(self, z: Float[Array, " z"]) -> Float[Array, " guards"]:
        """The cells that z is in or, on an edge, that it is moving into."""
        motion = self.interval.direction * self.smooth(z)
        _, rates = jax.jvp(lambda z: [_offsets(x) for x in self.operands(z)], (z,), (motion,))
        cells = []
        for (kind, value, knots), rate in zip(self.operands(z), rates, strict=True):
            if knots is not None:
                # A look-up in a table has two guards: the knots below and above the value.
                index = jnp.searchsorted(knots, value, side="right")
                at = jnp.maximum(index - 1, 0)
                falling = (knots[at] == value) & (rate[: len(value)] < rate[len(value) :][at])
                index = jnp.where(falling, jnp.searchsorted(knots, value, side="left"), index)
                cells += [index - 1.0, 1.0 * index]
            elif kind is CellKind.INTEGERS:
                below = jnp.where(rate < 0, jnp.ceil(value) - 1, jnp.floor(value))
                cells += [below, below + 1]
            elif kind is not CellKind.ZERO:
                cells.append(_ordered_pairs(kind, value, rate))
            else:
                cells.append(jnp.where(jnp.where(value == 0, rate, value) < 0, -1.0, 1.0))
        return lax.stop_gradient(jnp.concatenate(cells))

    def distances(self, z: Float[Array, " z"], cells: Float[Array, " guards"]) -> Array:
        """How far z is inside each edge of `cells`. Zero stands in for an edge that is absent."""
        return self._distances(z, cells)[0]

    def _distances(self, z: Array, cells: Array) -> tuple[Array, Bool[Array, " guards"]]:
        """The `distances`, and which of the edges exist."""
        distances = []
        present = []
        start = 0
        for kind, value, knots in self.operands(z):
            if kind in (CellKind.LARGEST, CellKind.SORTED):
                pairs = cells[start : start + value.size].astype(int)
                start += value.size
                upper, lower = jnp.divmod(pairs, value.size)
                distances.append(value.ravel()[upper] - value.ravel()[lower])
                present.append(upper != lower)
                continue
            for side in (1.0,) if kind is CellKind.ZERO else (1.0, -1.0):
                cell = cells[start : start + len(value)]
                start = start + len(value)
                present.append(jnp.ones(len(value), bool))
                if knots is not None:
                    present[-1] = (cell >= 0) & (cell < len(knots))
                    cell = knots[jnp.clip(cell.astype(int), 0, len(knots) - 1)]
                distances.append(cell * value if kind is CellKind.ZERO else side * (value - cell))
        values = jnp.concatenate(distances)
        present = jnp.concatenate(present) & jnp.isfinite(values)
        return jnp.where(present, values, 0.0), present

    def gradients(self, z: Float[Array, " z"], cells: Array) -> Float[Array, "guards z"]:
        """The Jacobian of the `distances` in z, with zero for any entry that is not finite."""
        gradients = jax.jacfwd(self.distances)(z, cells)
        return jnp.where(jnp.isfinite(gradients), gradients, 0.0)

    def read(self, z: Float[Array, " z"], mode: HybridMode) -> GuardValues:
        """Evaluate the guards at z. One that the state slides along measures to its band's edge."""
        z = lax.stop_gradient(z)
        value, present = self._distances(z, mode.cells)
        gradients = self.gradients(z, mode.cells)
        rate = self.interval.direction * gradients @ self.field(z, mode)
        # The rounding of the state, and its allowed error, reach a guard through its gradient.
        size = jnp.abs(gradients) @ jnp.abs(z)
        # The solver's own clock runs over the interval, and has the rounding of its length.
        clock = self.interval.resolution + _CLOCK_ROUNDING * self.interval.length
        rounding = _STATE_ROUNDING * size + clock * jnp.abs(rate)
        allowed = self.tolerance.atol * self.scale + self.tolerance.rtol * jnp.abs(z[:-1])
        allowed *= jnp.minimum(_LOOSEST / self.tolerance.rtol, 1.0)
        tolerance = jnp.abs(gradients[:, :-1]) @ allowed
        sliding = mode.bands > 0
        # A state that settles on a switch's surface would otherwise cross it by rounding, forever.
        settled = (jnp.abs(value) <= tolerance) & (
            jnp.abs(rate) * self.interval.length <= BAND * tolerance
        )
        settled &= ~sliding & (jnp.arange(len(value)) >= self.declared)
        value = jnp.where(settled, tolerance, value)
        rate = jnp.where(settled, 0.0, rate)
        reading = GuardValues(
            value=jnp.where(
                present, jnp.where(sliding, mode.bands - jnp.abs(value), value), jnp.inf
            ),
            rate=jnp.where(sliding, -jnp.sign(value) * rate, rate),
            rounding=jnp.where(sliding, mode.bands / 2, rounding),
            tolerance=jnp.where(sliding, mode.bands, tolerance + rounding),
        )
        return lax.stop_gradient(reading)

    def off_the_surfaces(self, z: Float[Array, " z"], mode: HybridMode) -> Float[Array, " z"]:
        """A shift, within rounding, into the cells whose edges z is exactly on.

        There the field may have a third form, as `sign` has. A state that rests on such an edge is
        shifted only if the field then pushes it back.
        """
        _, rate, rounding, _ = self.read(z, mode)
        gradients = self.gradients(z, mode.cells)
        exactly = (self.distances(z, mode.cells) == 0) & (mode.bands == 0)
        leaving = exactly & (rate > 0)
        time = jnp.where(leaving, rounding / 2 / rate, 0.0).max()
        involved = (leaving[:, None] & (gradients != 0)).any(axis=0)
        shift = jnp.where(involved, time * self.interval.direction * self.field(z, mode), 0.0)
        if self.may_slide:
            sizes = jnp.where(exactly & (rate == 0), jnp.maximum(rounding / 2, 1e-150), 0.0)
            steps = sizes[:, None] * _pseudoinverses(gradients)
            beside = self.read(z + steps.sum(axis=0), mode)
            shift += (beside.rate * self.interval.length < -BAND * beside.tolerance) @ steps
        return lax.stop_gradient(shift)

    def straight_for(
        self, z: Float[Array, " z"], mode: HybridMode, span: Array
    ) -> Float[Array, ""]:
        """The share of `span` over which every guard is nearly linear along the path's tangent.

        A first step can be no longer, or a condition that oscillates could be aliased.
        """
        # Try nine shares that rise by factors of eight to one, and keep the last before a failure.
        shares = 8.0 ** -jnp.arange(8.0, -1.0, -1.0)
        motion = span * self.field(z, mode)
        distances = functools.partial(self.distances, cells=mode.cells)
        value, rate = jax.jvp(distances, (z,), (motion,))

        def straight(share: Array) -> Array:
            deviation = jnp.abs(distances(z + share * motion) - value - share * rate)
            flat = (value == 0) & (rate == 0) | (mode.bands > 0)
            return ~((deviation > (jnp.abs(value) + share * jnp.abs(rate)) / 2) & ~flat).any()

        passed = jnp.cumprod(jax.vmap(straight)(shares).astype(int))
        return jnp.maximum(shares[0], (shares * passed).max())

    def field(self, z: Float[Array, " z"], mode: HybridMode) -> Float[Array, " z"]:
        """The rate dz/dt in this mode."""
        if not self.may_slide:
            return self.smooth(z)
        return lax.cond(
            (mode.bands > 0).any(), self._filippov, lambda z, _: self.smooth(z), z, mode
        )

    def _filippov(self, z: Float[Array, " z"], mode: HybridMode) -> Float[Array, " z"]:
        """Filippov's sliding field: the mix of those on the two sides that is along the surface.

        Several surfaces are taken to add their effects, and projected Gauss-Seidel finds the mix.
        """
        count = min(len(mode.bands), _MOST_SLIDING)
        _, slots = lax.top_k(mode.bands, count)
        bands = mode.bands[slots]
        normals = self.gradients(z, mode.cells)[slots]
        normals = jnp.where(bands[:, None] > 0, normals, 0.0)

        # Just inside every surface, and then just outside each in turn.
        still, inverse = lax.stop_gradient((z, _pseudoinverses(normals)))
        targets = (1 - 2 * jnp.eye(count + 1, count, -1)) * (bands / BAND)[None, :]

        def beside(target: Array) -> Array:
            def project(i: Array, point: Array) -> Array:
                miss = target - self.distances(point, mode.cells)[slots]
                return point + miss[i % count] * inverse[i % count]

            return lax.fori_loop(0, 4 * count, project, still) - still

        # `inward` is each guard's rate on the inner side, and `effects[i, j]` is the change in the
        # rate of guard i when the state crosses surface j.
        rates = jax.vmap(self.smooth)(z[None] + lax.stop_gradient(jax.vmap(beside)(targets)))
        jumps = rates[1:] - rates[:1]
        normals = self.interval.direction * normals
        effects = normals @ jumps.T
        inward = normals @ rates[0]
        restoring = jnp.diagonal(effects) * self.interval.length > bands / 10
        scales = jnp.where(restoring, 1 / jnp.where(restoring, jnp.diagonal(effects), 1.0), 0.0)

        # Each share of the mix is set so as to cancel the motion across its own surface.
        def sweep(i: Array, mix: Array) -> Array:
            i %= count
            return mix.at[i].set(jnp.clip(mix[i] - scales[i] * (inward + effects @ mix)[i], 0, 1))

        passes = 1 if count == 1 else _SWEEPS * count
        return rates[0] + lax.fori_loop(0, passes, sweep, jnp.zeros(count)) @ jumps


def too_many_surfaces(mode: HybridMode) -> Bool[Array, ""]:
    """Whether the state slides along more surfaces than the sliding field can hold."""
    return jnp.sum(mode.bands > 0) > _MOST_SLIDING


def _pseudoinverses(gradients: Float[Array, "k z"]) -> Float[Array, "k z"]:
    """The least change of the state that raises each guard by one."""
    gradients = gradients.at[:, -1].set(0.0)
    return gradients / jnp.maximum(jnp.sum(gradients**2, axis=1, keepdims=True), 1e-300)


def _ordered_pairs(kind: CellKind, value: Float[Array, "rows n"], rate: Array) -> Array:
    """Pair each entry with the entry that must stay above it, and encode the pair as one number.

    The upper entry is the largest of the row, or in a sort the next larger. The largest is paired
    with itself.
    """
    rows, length = value.shape
    order = jnp.lexsort((rate, value)) + length * jnp.arange(rows)[:, None]
    above = jnp.full(length, length - 1) if kind is CellKind.LARGEST else jnp.arange(1, length + 1)
    upper = order[:, jnp.minimum(above, length - 1)]
    return jnp.ravel(1.0 * (upper * value.size + order))


def _offsets(operand: Operand) -> Array:
    """The numbers whose rates decide which way an operand leaves an edge."""
    return operand.value if operand.knots is None else jnp.append(operand.value, operand.knots)
