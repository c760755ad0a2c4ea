"""Detecting a jump of the field within a step, where no switch shows its place.

A flow's derivatives of order p are wrong if it crosses unawares a jump in the field, or in one of
the field's first p - 1 derivatives. These functions compare those along the chord of a step. A
point z is the state followed by the time, and a `motion` is its rate by the interval's fraction.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax.dynamics.hybrid.probe import FieldProbe
from dajax.dynamics.hybrid.schedule import TimeSpan
from dajax.dynamics.solvers.stepping import SolverStep
from dajax.taylor.rules import push
from dajax.taylor.series import Series

# What happens within this share of an interval from its ends belongs to the stop that is there.
MARGIN = 1e-9
# This many halvings narrow a step to nearly its rounding.
_BISECTIONS = 48
# The relative jumps, in the field and in its derivatives, that an iteration's tolerance may leave.
_JUMP = 1e-5
_JUMP_OF_DERIVATIVE = 1e-2
# A step is sampled in sixteen parts, with one more beyond each end.
_SHARES = np.arange(-1, 18)[:, None] / 16
# The change over one part is a jump if it is this many times that over both of its neighbours.
_CONTRAST = 100.0


def jumps_in_loops(
    probe: FieldProbe,
    interval: TimeSpan,
    order: int,
    step: SolverStep,
    ends: Float[Array, "2 z"],
    accepted: Bool[Array, ""],
) -> Bool[Array, " loops"]:
    """Find the loops whose fingerprint changes within this step at a jump of the field.

    A loop's fingerprint is a hash of all the choices that its switches made.
    """
    size = step.end - step.start
    chord = ends[1] - ends[0]

    def fingerprints(share: Array) -> Array:
        return jnp.concatenate(probe.operands(probe.switches.loops, ends[0] + share * chord))

    margin = MARGIN + interval.resolution / interval.length
    shares = jnp.clip((jnp.stack([margin, 1 - margin]) - step.start) / size, 0.0, 1.0)
    first, last = probe.at_each(fingerprints, shares)
    changed = accepted & (first != last).any()

    # Bisection brackets the first change between two neighbouring points.
    def bisect(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, shares, last = state
        middle = fingerprints(shares.mean())
        same = (middle == first).all()
        shares = jnp.where(jnp.stack([same, ~same]), shares.mean(), shares)
        return count + 1, shares, jnp.where(same, last, middle)

    _, shares, last = lax.while_loop(
        lambda state: changed & (state[0] < _BISECTIONS), bisect, (jnp.int32(0), shares, last)
    )
    sides = ends[:1] + shares[:, None] * chord[None]
    return changed & differs(probe, interval, order, sides, chord / size) & (first != last)


def differs(
    probe: FieldProbe,
    interval: TimeSpan,
    order: int,
    sides: Float[Array, "2 z"],
    motion: Float[Array, " z"],
) -> Bool[Array, ""]:
    """Whether the field, or a derivative that the flow needs, differs between two close points."""
    return _significant_changes(probe, interval, order, sides, motion)[1].any()


def hides_jump(
    probe: FieldProbe, interval: TimeSpan, order: int, step: SolverStep, ends: Float[Array, "2 z"]
) -> Bool[Array, ""]:
    """Whether a step has passed over a change with the state that is too abrupt for it to resolve.

    The time is held fixed, since a jump in the time alone spoils no derivative by the state.
    """
    chord = (ends[1] - ends[0]).at[-1].set(0.0)
    points = ends.mean(axis=0)[None] + (_SHARES - 0.5) * chord[None]
    motion = chord[:-1] / (step.end - step.start)
    changes, significant = _significant_changes(probe, interval, order, points, motion)
    isolated = changes[1:-1] > _CONTRAST * jnp.maximum(changes[:-2], changes[2:])
    return (isolated & significant[1:-1]).any()


def _significant_changes(
    probe: FieldProbe,
    interval: TimeSpan,
    order: int,
    points: Float[Array, "count z"],
    motion: Float[Array, " moving"],
) -> tuple[Float[Array, "count-1 entries"], Bool[Array, "count-1 entries"]]:
    """The changes of the field and its derivatives from point to point, and which would count."""
    needed = max(order - 1, 0)
    terms = (motion[:, None], *[jnp.zeros((len(motion), 1))] * needed)[:needed]

    def expand(z: Array) -> Series:
        if len(motion) == len(z):
            return push(probe.field, Series(z, terms))
        # A motion of the state alone needs no derivative in the time, which a callback may lack.
        return push(lambda x: probe.rate(z[-1], x), Series(z[:-1], terms))

    series = probe.at_each(expand, points)
    # A jump that moves the state by next to nothing over the interval is not counted.
    negligible = MARGIN * jnp.abs(points[:1, :-1]) / interval.length
    changes = []
    allowed = []
    for k, values in enumerate([series.value, *(x[..., 0] for x in series.terms)]):
        size = jnp.abs(values[:-1]) + jnp.abs(values[1:])
        changes.append(jnp.abs(jnp.diff(values, axis=0)))
        allowed.append(negligible + (_JUMP_OF_DERIVATIVE if k else _JUMP) * size)
        negligible = negligible + _JUMP * size
    return jnp.hstack(changes), jnp.hstack(changes) > jnp.hstack(allowed)
