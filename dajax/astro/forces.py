"""The choice of forces on an Earth satellite, and the vector field that sums them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dajax._base.errors import InputError
from dajax.astro import accelerations
from dajax.astro.accelerations import EmpiricalFrame, EmpiricalTerm
from dajax.astro.atmosphere import harris_priester
from dajax.astro.constants import MOON_GM, SUN_GM
from dajax.astro.geopotential import GravityField, egm2008
from dajax.astro.harmonics import Harmonics
from dajax.astro.tables import Sky
from dajax.astro.time import Epoch

_SWITCHES = ("sun", "moon", "radiation", "drag", "tides", "relativity")
# The mean of the solid tide in C20, which a zero-tide field already holds.
_PERMANENT_TIDE = -4.17e-9


@dataclasses.dataclass(frozen=True, kw_only=True)
class Forces:
    """Which forces act. The default suits orbits above about 1000 km; add `drag` below that.

    `gravity` is EGM2008 unless given, and `order` is `degree` unless given. `tides` adds the solid
    Earth tides, to the gravity field and to the stations. Radiation pressure and drag scale with
    `area_to_mass` (m2/kg): where it is not known, the fitted "cr" and "cd" absorb the error.
    """

    degree: int = 20
    order: int | None = None
    gravity: GravityField | None = None
    sun: bool = True
    moon: bool = True
    radiation: bool = True
    drag: bool = False
    tides: bool = False
    relativity: bool = False
    empirical: tuple[EmpiricalTerm, ...] = ()
    empirical_frame: EmpiricalFrame = "rtn"
    area_to_mass: float = 0.01

    def __post_init__(self) -> None:
        terms = (self.empirical,) if isinstance(self.empirical, str) else tuple(self.empirical)
        object.__setattr__(self, "empirical", terms)
        if not set(terms) <= set(get_args(EmpiricalTerm)) or len(set(terms)) < len(terms):
            raise InputError(
                f"`empirical` is {terms}; choose among {get_args(EmpiricalTerm)}, each at most once"
            )
        if self.empirical_frame not in get_args(EmpiricalFrame):
            raise InputError(
                f"`empirical_frame` is {self.empirical_frame!r}; use 'rtn' or 'inertial'"
            )
        if not 0 < self.area_to_mass < np.inf:
            raise InputError(f"`area_to_mass` is {self.area_to_mass}; it must be above 0 m2/kg")

    @classmethod
    def j2(cls, gravity: GravityField | None = None) -> "Forces":
        """A point mass and J2 about the true pole, and nothing else."""
        return cls(degree=2, order=0, gravity=gravity, sun=False, moon=False, radiation=False)

    @property
    def args(self) -> dict[str, np.ndarray]:
        """Typical values of the coefficients that the field reads from its `args`."""
        args = {}
        if self.radiation:
            args["cr"] = np.array(1.3)
        if self.drag:
            args["cd"] = np.array(2.2)
        if self.empirical:
            rows = len(self.empirical) + ("once_per_rev" in self.empirical)
            args["empirical"] = np.zeros((rows, 3))
        return args

    def field(self, epoch: Epoch, start: float, stop: float) -> "OrbitField":
        """The vector field for `dj.ODE`, for times from `start` to `stop` seconds after `epoch`."""
        gravity = (self.gravity or egm2008()).at(epoch)
        if self.tides and gravity.tide_system == "zero_tide" and gravity.degree >= 2:
            gravity.c[2, 0] -= _PERMANENT_TIDE
        return OrbitField(
            Sky(epoch, min(start, stop), max(start, stop)),
            Harmonics(gravity, self.degree, self.order),
            jax.device_put(np.float64(self.area_to_mass)),
            tuple(name for name in _SWITCHES if getattr(self, name)),
            self.empirical,
            self.empirical_frame,
        )


class OrbitField(eqx.Module):
    """The rate of change of position and velocity in the GCRF. `Forces.field` makes one."""

    sky: Sky
    gravity: Harmonics
    area_to_mass: Float[Array, ""]
    acting: tuple[str, ...] = eqx.field(static=True)
    empirical: tuple[EmpiricalTerm, ...] = eqx.field(static=True)
    empirical_frame: EmpiricalFrame = eqx.field(static=True)

    varies_slowly: ClassVar[bool] = True

    @property
    def reads_velocity(self) -> bool:
        """Whether the acceleration depends on the velocity."""
        turning = bool(self.empirical) and self.empirical_frame == "rtn"
        return turning or bool(
            {"drag", "relativity", "once_per_rev"} & {*self.acting, *self.empirical}
        )

    def __call__(
        self, t: Any, x: Float[Array, "6"], args: Mapping[str, Any] | None
    ) -> Float[Array, "6"]:
        r, v = x[:3], x[3:]
        to_itrf, sun, moon = self.sky(t)
        fixed = self.gravity(jnp.sum(to_itrf * r[None], axis=1))
        total = jnp.sum(to_itrf * fixed[:, None], axis=0)
        for name, body, gm in (("sun", sun, SUN_GM), ("moon", moon, MOON_GM)):
            if name in self.acting:
                total += accelerations.third_body(r, body, gm)
            if "tides" in self.acting:
                total += accelerations.solid_tide(r, body, gm)
        if "radiation" in self.acting:
            total += accelerations.radiation_pressure(r, sun, _arg(args, "cr") * self.area_to_mass)
        if "drag" in self.acting:
            pole = to_itrf[2]
            density = harris_priester(r, sun, pole)
            total += accelerations.drag(r, v, pole, density, _arg(args, "cd") * self.area_to_mass)
        if "relativity" in self.acting:
            total += accelerations.relativistic(r, v)
        if self.empirical:
            total += accelerations.empirical(
                t, r, v, _arg(args, "empirical"), self.empirical, self.empirical_frame
            )
        return jnp.concatenate([v, total])


def _arg(args: Mapping[str, Any] | None, name: str) -> Array:
    if args is None or name not in args:
        raise InputError(f"the forces need args[{name!r}]; pass args=forces.args")
    return args[name]
