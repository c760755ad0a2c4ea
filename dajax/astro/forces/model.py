"""The force model of an Earth satellite, and its equations of motion in Cowell's form.

The acceleration is the sum of a spherical harmonic gravity field and the perturbations that are
switched on, in the Geocentric Celestial Reference Frame (GCRF).
"""

import dataclasses
from typing import ClassVar, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dajax._base.errors import InputError
from dajax._base.types import Args
from dajax.astro import accelerations
from dajax.astro.accelerations import EmpiricalFrame, EmpiricalTerm
from dajax.astro.constants import MOON_GM, SOLAR_PRESSURE, SUN_GM
from dajax.astro.forces.atmosphere import harris_priester
from dajax.astro.forces.geopotential import GravityField, egm2008, on_mean_pole
from dajax.astro.forces.harmonics import Harmonics
from dajax.astro.forces.tables import Sky, Tides
from dajax.astro.geometry import bodies
from dajax.astro.tides.waves import secular_pole
from dajax.astro.time.arguments import Duration, as_switch
from dajax.astro.time.epoch import Date, Epoch, as_instant, seconds_after
from dajax.astro.time.iers import ARCSECOND

_SWITCHES = ("sun", "moon", "radiation", "drag", "tides", "relativity", "planets")
_MODELS = {"radiation": "ecom", "tides": "iers"}
_TYPICAL_CR = 1.3
# The mean of the solid tide in C20, which a zero-tide field already holds.
_PERMANENT_TIDE = -4.17e-9


@dataclasses.dataclass(frozen=True, kw_only=True)
class Forces:
    """Which forces act. The default suits orbits above about 1000 km; add `drag` below that.

    Attributes:
        degree: The degree of the gravity field's spherical harmonics.
        order: Their order; `degree` unless given.
        gravity: The field; the Earth Gravitational Model 2008 (EGM2008) unless given.
        sun: Whether the Sun attracts, as a point mass.
        moon: Whether the Moon does.
        radiation: Whether solar radiation pressure acts, on a sphere with coefficient "cr". Or
            "ecom", for the five coefficients "ecom" of a navigation satellite.
        drag: Whether drag acts, with coefficient "cd".
        tides: Whether the degree-2 solid Earth tide changes the gravity field and moves the
            stations. Or "iers", for the solid, ocean and pole tides of the IERS Conventions, which
            also keep EGM2008's figure axis on the drifting pole.
        relativity: Whether the Schwarzschild term acts.
        planets: Whether Venus, Mars, Jupiter and Saturn attract.
        subdaily: Whether the tides change the Earth's orientation within the day.
        kernel: The file of a JPL kernel that places the Sun, the Moon and the planets, or "de421"
            for the one that is installed. Without one, series place the Sun and the Moon, to some
            kilometres.
        empirical: Empirical accelerations: any of "constant", "linear" and "once_per_rev".
        empirical_frame: Their axes: "rtn" (radial, transverse, normal) or "inertial".
        area_to_mass: m2/kg. It scales radiation pressure and drag; where it is not known, the
            fitted "cr" and "cd" absorb the error.
    """

    degree: int = 20
    order: int | None = None
    gravity: GravityField | None = None
    sun: bool = True
    moon: bool = True
    radiation: bool | Literal["ecom"] = True
    drag: bool = False
    tides: bool | Literal["iers"] = False
    relativity: bool = False
    planets: bool = False
    subdaily: bool = False
    kernel: bodies.Kernel | None = None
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
        for name in (*_SWITCHES, "subdaily"):
            object.__setattr__(self, name, as_switch(getattr(self, name), name, _MODELS.get(name)))
        if not 0 < self.area_to_mass < np.inf:
            raise InputError(f"`area_to_mass` is {self.area_to_mass}; it must be above 0 m2/kg")

    @classmethod
    def j2(cls, gravity: GravityField | None = None) -> "Forces":
        """A point mass and J2 about the true pole, and nothing else.

        Args:
            gravity: The field that gives the two; EGM2008 unless given.

        Returns:
            Those forces.
        """
        return cls(degree=2, order=0, gravity=gravity, sun=False, moon=False, radiation=False)

    @classmethod
    def precise(cls, gravity: GravityField | None = None) -> "Forces":
        """The default forces, and all that the IERS Conventions add for centimetres.

        Args:
            gravity: The field; EGM2008 unless given.

        Returns:
            Those forces. `dataclasses.replace` changes any of them.
        """
        switches = dict.fromkeys(("relativity", "planets", "subdaily"), True)
        return dataclasses.replace(
            cls(gravity=gravity, tides="iers", kernel=bodies.SHIPPED), **switches
        )

    @property
    def args(self) -> dict[str, np.ndarray]:
        """Typical values of the coefficients that the field reads from its `args`."""
        args = {}
        if self.radiation == "ecom":
            args["ecom"] = -_TYPICAL_CR * SOLAR_PRESSURE * self.area_to_mass * np.eye(5)[0]
        elif self.radiation:
            args["cr"] = np.array(_TYPICAL_CR)
        if self.drag:
            args["cd"] = np.array(2.2)
        if self.empirical:
            rows = len(self.empirical) + ("once_per_rev" in self.empirical)
            args["empirical"] = np.zeros((rows, 3))
        return args

    def field(self, epoch: Epoch | Date, start: Duration, stop: Duration) -> "OrbitField":
        """The equations of motion, with all that depends on the date tabulated over a span.

        Args:
            epoch: The instant from which the field's time counts.
            start: The span's start, in seconds after `epoch`.
            stop: Its end. A few hours outside the span the field is NaN.

        Returns:
            The vector field for `dj.ODE`, of GCRF position (m) and velocity (m/s). It takes the
            property `args` as its `args`.
        """
        epoch = as_instant(epoch, "epoch")
        start = seconds_after(epoch, start, "start")
        stop = seconds_after(epoch, stop, "stop")
        gravity = (self.gravity or egm2008()).at(epoch)
        if self.tides == "iers" and self.gravity is None:  # as in eq. 6.5 of the Conventions
            gravity = on_mean_pole(gravity, *(ARCSECOND * secular_pole(epoch)))
        if self.tides and gravity.tide_system == "zero_tide" and gravity.degree >= 2:
            gravity.c[2, 0] -= _PERMANENT_TIDE
        span = (epoch, min(start, stop), max(start, stop))
        values = vars(self)
        switched = [name for name in _SWITCHES if values[name]]
        return OrbitField(
            Sky(*span, self.kernel, self.subdaily, self.planets),
            Harmonics(gravity, self.degree, self.order),
            jax.device_put(np.float64(self.area_to_mass)),
            tuple(values[name] if isinstance(values[name], str) else name for name in switched),
            self.empirical,
            self.empirical_frame,
            Tides(*span, self.kernel) if self.tides == "iers" else None,
        )


class OrbitField(eqx.Module):
    """The rate of change of position and velocity in the GCRF. `Forces.field` makes one."""

    sky: Sky
    gravity: Harmonics
    area_to_mass: Float[Array, ""]
    acting: tuple[str, ...] = eqx.field(static=True)
    empirical: tuple[EmpiricalTerm, ...] = eqx.field(static=True)
    empirical_frame: EmpiricalFrame = eqx.field(static=True)
    tides: Tides | None = None

    varies_slowly: ClassVar[bool] = True
    """Tells the integrator that the field changes little with time, at a fixed state."""

    @property
    def reads_velocity(self) -> bool:
        """Whether the acceleration depends on the velocity."""
        rotating = bool(self.empirical) and self.empirical_frame == "rtn"
        return rotating or bool(
            {"drag", "relativity", "ecom", "once_per_rev"} & {*self.acting, *self.empirical}
        )

    def __call__(
        self, t: accelerations.Scalar, x: Float[Array, "6"], args: Args
    ) -> Float[Array, "6"]:
        r = x[:3]
        v = x[3:]
        to_itrf, sun, moon, planets = self.sky(t)
        place = jnp.sum(to_itrf * r[None], axis=1)
        fixed = self.gravity(place)
        if self.tides is not None:
            fixed += self.tides(t, place)
        total = jnp.sum(to_itrf * fixed[:, None], axis=0)
        for name, body, gm in (("sun", sun, SUN_GM), ("moon", moon, MOON_GM)):
            if name in self.acting:
                total += accelerations.third_body(r, body, gm)
            if "tides" in self.acting:
                total += accelerations.solid_tide(r, body, gm)
        if "planets" in self.acting:
            masses = jnp.array([*bodies.PLANETS.values()])
            total += jax.vmap(accelerations.third_body, (None, 0, 0))(r, planets, masses).sum(0)
        if "ecom" in self.acting:
            total += accelerations.ecom(r, v, sun, _arg(args, "ecom"))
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


def _arg(args: Args, name: str) -> Array:
    if args is None or name not in args:
        raise InputError(f"the forces need args[{name!r}]; pass args=forces.args")
    return args[name]
