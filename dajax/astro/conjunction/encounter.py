"""`Conjunction`: two uncertain orbits that pass close, and the distance at which they touch."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from dajax._base.errors import InputError
from dajax._base.inputs.checks import as_floats, as_scalar, known, require_positive, traced
from dajax._base.linalg import triangularize
from dajax._base.types import Numbers, ScalarLike
from dajax.astro.conjunction import ephemerides
from dajax.astro.conjunction.pair import Pair, closest_approach
from dajax.astro.constants import EARTH_GM, EARTH_RADIUS
from dajax.astro.determination.fitting import OrbitFit
from dajax.astro.determination.motion import Motion
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.forces.model import Forces
from dajax.astro.geometry import twobody
from dajax.astro.geometry.equinoctial import coast, sense_of, to_elements, to_state
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.time.epoch import Epoch, as_instant
from dajax.distributions import Gaussian
from dajax.dynamics import ODE, flow
from dajax.spaces.space import tangent_basis

Estimate: TypeAlias = Gaussian | Ephemeris | tuple[OrbitProblem, OrbitFit]

LONGEST_WINDOW = 2.0
"""In periods of the quicker orbit. Forces are tabulated this far on each side of the encounter."""

RTOL = 1e-12
_ROLES = ("primary", "secondary")


class Body(NamedTuple):
    """One object: its state at the time `start` of its `ode`, on whose clock `tca` is too.

    With no `ode` it is in two-body motion. `factor` is that of the state's covariance.
    """

    mean: Float[Array, " n"]
    factor: Float[Array, "n n"]
    start: Any
    tca: Any = 0.0
    ode: ODE | None = None
    args: PyTree = None


class Conjunction:
    """A close approach of two objects about the Earth. `io.read_cdm` makes one from a message.

    Times are in seconds from the encounter. The objects' errors are independent, and each is taken
    as Gaussian in equinoctial elements at the time of its estimate. The numbers in a `Gaussian`,
    `radius`, `lead` and `args` may be traced.

    Args:
        primary: The object that could manoeuvre. It is a `Gaussian` of inertial position (m) and
            velocity (m/s); or an `Ephemeris` with covariances, which is interpolated to the closest
            approach; or an `OrbitProblem` with its `OrbitFit`, which bring their own forces and
            parameters.
        secondary: The other, likewise.
        radius: The hard-body radius, m: the sum of the two objects' own.
        tca: The time of closest approach. All but a `Gaussian` need it, and so do `Forces`. Unless
            an estimate is a `Gaussian`, it may be a few minutes out, and is then refined.
        lead: How many seconds before the encounter a `Gaussian` holds: one number, or one each.
        forces: `Forces`, or an `ODE` whose time counts from the encounter: one for both, or one
            each. By default a `Gaussian` is in two-body motion. An `Ephemeris` needs them only if
            it cannot be interpolated to the encounter, and they then carry its nearest row there.
        args: For the forces: one for both, or a tuple with one each. `Forces` have their own.
        names: Of the two objects, if they bring none.
        notes: What was assumed in making the estimates. Results repeat them.

    Example:
        ```python
        std = [10.0, 10.0, 10.0, 0.01, 0.01, 0.01]
        first = dj.Gaussian([7000e3, 0.0, 0.0, 0.0, 7546.0, 0.0], std=std)
        second = dj.Gaussian([7000.02e3, 0.0, 0.0, 0.0, 0.0, 7546.0], std=std)
        conjunction = astro.Conjunction(first, second, radius=5.0)
        ```
    """

    def __init__(
        self,
        primary: Estimate,
        secondary: Estimate,
        radius: ScalarLike,
        *,
        tca: Epoch | None = None,
        lead: Numbers = 0.0,
        forces: Forces | ODE | tuple[Forces | ODE | None, Forces | ODE | None] | None = None,
        args: PyTree = None,
        names: tuple[str, str] = _ROLES,
        notes: Sequence[str] = (),
    ) -> None:
        self.radius = as_scalar(radius, "radius")
        require_positive(self.radius, "radius")
        tca = None if tca is None else as_instant(tca, "tca")
        leads = as_floats(lead, "lead")
        if leads.shape not in ((), (2,)):
            raise InputError(f"`lead` must be one number or two, but has shape {leads.shape}.")
        estimates = (primary, secondary)
        leads = leads if leads.ndim else (leads, leads)
        given = list(zip(_ROLES, estimates, leads, _each(forces), _each(args), strict=True))
        for role, estimate, _, its_forces, _ in given:
            _check_kinds(role, estimate, its_forces, tca)
        if tca is not None and any(isinstance(estimate, Ephemeris) for estimate in estimates):
            self._place(given, tca)
        else:
            self._bodies = [_body(*one, tca) for one in given]
        # A Gaussian holds at a stated time before `tca`. Otherwise `tca` is only a first guess.
        if tca is not None and not any(isinstance(estimate, Gaussian) for estimate in estimates):
            shift = jax.lax.stop_gradient(closest_approach(self._pair()))
            self._bodies = [body._replace(tca=body.tca + shift) for body in self._bodies]
            tca = tca if traced(shift) else tca + float(shift)
        own = (getattr(x[0] if isinstance(x, tuple) else x, "object", None) for x in estimates)
        self.names = tuple(first or second for first, second in zip(own, names, strict=True))
        self.tca = tca
        self.notes = tuple(notes)

    def __repr__(self) -> str:
        when = "" if self.tca is None else f" at {self.tca.iso(digits=3)} UTC"
        return f"Conjunction({self.names[0]} and {self.names[1]}{when})"

    def after_burn(self, delta_v: Numbers, lead: ScalarLike) -> "Conjunction":
        """The same encounter, once the primary has made an exact impulsive burn.

        Args:
            delta_v: On the primary's radial, transverse and normal axes, m/s, `[3]`.
            lead: How many seconds before the encounter it burns.

        Returns:
            A conjunction whose primary is carried to the burn, with its covariance mapped through.
        """
        delta_v = as_floats(delta_v, "delta_v")
        lead = as_scalar(lead, "lead")
        if delta_v.shape != (3,):
            raise InputError(f"`delta_v` must have shape (3,), but has shape {delta_v.shape}.")
        require_positive(lead, "lead", or_zero=True)
        body = carried(self._bodies[0], -lead)
        other = copy.copy(self)
        mean, factor = _burn(body.mean, body.factor, delta_v)
        other._bodies = [body._replace(mean=mean, factor=factor), self._bodies[1]]
        return other

    def _place(self, given: list[tuple], tca: Epoch) -> None:
        """Set the bodies, with each ephemeris interpolated to the closest approach."""
        radius = 0.0 if traced(self.radius) else float(self.radius)
        tolerances = {
            role: ephemerides.tolerance_of(role, estimate, tca, radius)
            for role, estimate, *_ in given
            if isinstance(estimate, Ephemeris)
        }

        def bodies(epoch: Epoch) -> list[Body]:
            rows = [
                ephemerides.state_at(role, estimate, epoch, tolerances[role], forces is not None)
                if role in tolerances
                else estimate
                for role, estimate, _, forces, _ in given
            ]
            if len(tolerances) == 2:
                rows = ephemerides.without_shared_error(*rows)
            return [
                _body(role, row, lead, forces, args, tca)
                for (role, _, lead, forces, args), row in zip(given, rows, strict=True)
            ]

        self._bodies = bodies(tca)
        coasting = [
            role for role, _, _, forces, _ in given if role in tolerances and forces is None
        ]
        if not coasting:
            return
        # `tca` may be minutes out, and two-body motion over minutes is off by tens of metres.
        pair = jax.lax.stop_gradient(self._pair())
        time = closest_approach(pair)
        both = all(body.ode is None for body in self._bodies)
        error = _two_body_error(pair, time, both)
        too_far = error > min(tolerances[role] for role in coasting)
        if traced(too_far):
            # No ephemeris can be interpolated to a traced time. The NaN becomes a failed status.
            spoiled = jnp.where(too_far, jnp.nan, 0.0)
            self._bodies = [body._replace(mean=body.mean + spoiled) for body in self._bodies]
        elif abs(time) > 1.0:
            try:
                self._bodies = bodies(tca + float(time))
            except InputError as cause:
                if too_far:
                    raise InputError(
                        f"The objects are closest {time:+.1f} s from `tca`. {cause}"
                    ) from None

    def _pair(self) -> Pair:
        """The two-body orbits that osculate to the true ones at their closest approach."""
        if all(body.ode is None for body in self._bodies):
            return self._osculating(self._bodies)
        bodies = [carried(body, 0.0) for body in self._bodies]
        time = jax.lax.stop_gradient(closest_approach(self._osculating(bodies)))
        return self._osculating([carried(body, time) for body in bodies])

    def _osculating(self, bodies: list[Body]) -> Pair:
        parts = [(body.mean, body.factor, body.tca, body.start) for body in bodies]
        return _in_elements(parts, self.radius)


def _each(value: Any) -> tuple[Any, Any]:
    return value if isinstance(value, tuple) and len(value) == 2 else (value, value)


@functools.partial(jax.jit, static_argnums=2)
def _two_body_error(pair: Pair, time: Array, both: bool) -> Array:
    return ephemerides.two_body_error(pair.states(time), time, both)


def _check_kinds(role: str, given: Any, forces: Any, tca: Epoch | None) -> None:
    if not isinstance(forces, Forces | ODE | None):
        raise InputError(f"`forces` must be `Forces` or an `ODE`, not {type(forces).__name__}.")
    fitted = isinstance(given, tuple) and [*map(type, given)] == [OrbitProblem, OrbitFit]
    if not (fitted or isinstance(given, Gaussian | Ephemeris)):
        raise InputError(
            f"`{role}` must be a Gaussian, an Ephemeris or a pair (OrbitProblem, OrbitFit), not "
            f"{type(given).__name__}."
        )
    if tca is None and (isinstance(forces, Forces) or not isinstance(given, Gaussian)):
        raise InputError(f"`tca` is needed, to date the encounter for `{role}` and its forces.")


def _body(role: str, given: Any, lead: Array, forces: Any, args: PyTree, tca: Epoch | None) -> Body:
    """From a Gaussian, an ephemeris of one row in the GCRF, or a problem with its fit."""
    fitted = isinstance(given, tuple)
    if isinstance(given, Gaussian):
        estimate = given
        start = -lead
    elif isinstance(given, Ephemeris):
        assert tca is not None and given.covariances is not None
        estimate = Gaussian(given.states[0], given.covariances[0])
        start = float(given.epochs[0] - tca)
    else:
        estimate = Gaussian(given[1].mean, given[1].cov)
        start = float(given[0].epoch - tca)
    mean = estimate.mean
    factor = estimate.chol
    if estimate.space is not None:
        factor = tangent_basis(estimate.space, mean) @ factor
    _check_orbit(role, mean, any_size=fitted or isinstance(forces, ODE))
    if not (fitted or isinstance(forces, Forces)):
        return Body(mean, factor, start, 0.0, forces, args)

    if known(start) is None:
        raise InputError("`lead` cannot be traced with `Forces`, which are tabulated ahead.")
    # A traced state has no period to go by, and gets that of a geostationary orbit.
    state = known(mean)
    start = float(start)
    axis = 42164e3 if state is None else float(twobody.elements(state).semi_major_axis)
    reach = LONGEST_WINDOW * 2 * math.pi * math.sqrt(axis**3 / EARTH_GM)
    span = np.array([min(start, -reach), max(start, reach)])
    if isinstance(given, tuple):
        propagator = given[0]._propagator(0.0, span - start)
        return Body(mean, factor, 0.0, -start, propagator.ode, propagator.args)
    assert tca is not None and isinstance(forces, Forces)
    ode = Motion(forces, (), tca, RTOL, 0.0, False).ode(*span)
    return Body(mean, factor, start, 0.0, ode, forces.args | dict(args or {}))


def _check_orbit(role: str, mean: Array, any_size: bool) -> None:
    if len(mean) < 6 or (len(mean) > 6 and not any_size):
        raise InputError(
            f"`{role}` has {len(mean)} entries; it needs position and velocity, and only an `ODE` "
            "can take more."
        )
    if (state := known(mean)) is None:
        return
    if (radius := twobody.norm(state[:3])) < 0.99 * EARTH_RADIUS:
        raise InputError(
            f"The {role} is inside the Earth, {radius:.6g} m from its centre. Check its units."
        )
    if twobody.energy(state) >= 0 or twobody.perigee_radius(state) < 0.01 * EARTH_RADIUS:
        raise InputError(
            f"The {role} escapes the Earth or falls straight down, and equinoctial elements need "
            "an ellipse. Check the units and the frame of its velocity."
        )


def carried(body: Body, time: Any) -> Body:
    """At a time from the encounter, with its covariance mapped by the state transition matrix."""
    end = body.tca + time
    if body.ode is None:
        mean, factor = _coasted(body.mean, body.factor, end - body.start)
    else:
        path = flow(body.ode, body.mean, body.start, end, 1, body.args)
        mean = path.constant
        factor = path.tensor(1) @ body.factor
    return body._replace(mean=mean, factor=factor, start=end)


def _mapped(function: Any, mean: Array, factor: Array) -> tuple[Array, Array]:
    value, slope = jax.linearize(function, mean)
    return value, jax.vmap(slope, 1, 1)(factor)


@jax.jit
def _coasted(mean: Array, factor: Array, seconds: Array) -> tuple[Array, Array]:
    sense = sense_of(mean)
    return _mapped(lambda x: to_state(coast(to_elements(x, sense), seconds), sense), mean, factor)


@jax.jit
def _burn(mean: Array, factor: Array, delta_v: Array) -> tuple[Array, Array]:
    def kicked(x: Array) -> Array:
        radial, normal = (y / jnp.linalg.norm(y) for y in (x[:3], jnp.cross(x[:3], x[3:6])))
        return x.at[3:6].add(delta_v @ jnp.stack([radial, jnp.cross(normal, radial), normal]))

    return _mapped(kicked, mean, factor)


@jax.jit
def _in_elements(parts: list[tuple[Array, ...]], radius: Array) -> Pair:
    def one(mean: Array, factor: Array, seconds: Array) -> tuple[Array, Array, Array]:
        sense = sense_of(mean)
        return *_mapped(lambda x: coast(to_elements(x, sense), seconds), mean, factor), sense

    rows = [
        (mean[:6], factor if len(mean) == 6 else triangularize(factor[:6]), tca - start)
        for mean, factor, tca, start in parts
    ]
    return Pair(*jax.vmap(one)(*map(jnp.stack, zip(*rows, strict=True))), radius)
