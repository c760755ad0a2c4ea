"""The spherical harmonic (Stokes) coefficients of the Earth's gravity field.

    U = GM / r  sum_nm (R / r)^n P_nm(sin latitude) (C_nm cos(m longitude) + S_nm sin(m longitude))

The associated Legendre functions P_nm are fully normalised. A coefficient may have a trend and
periodic terms, as in the files of the International Centre for Global Earth Models (ICGEM).
"""

import dataclasses
import functools
import math
from importlib import resources
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError
from dajax.astro.constants import DAY, EARTH_GM, EARTH_RADIUS
from dajax.astro.time.epoch import Epoch, as_instant

_YEAR = 365.25
# The Earth's C20 in each tide system. The permanent tide's own potential adds -1.3914e-8, and the
# deformation under it the Love number, 0.3, times that. Models and dates differ by under 1e-9.
C20_BY_TIDE_SYSTEM = {
    "tide_free": -4.841653e-4,
    "zero_tide": -4.841695e-4,
    "mean_tide": -4.841695e-4 - 1.3914e-8,
}


class GravityTerm(NamedTuple):
    """A part of one coefficient pair that depends on the date: one line of an ICGEM file.

    Attributes:
        degree: The degree n of the coefficients that it adds to.
        order: Their order m.
        kind: What multiplies `c` and `s`: 1 ("constant"), the years since `reference` ("trend"),
            or the cosine or sine of 2 pi times those years over `period` ("cos", "sin").
        c: The amplitude in C, fully normalised; per year for a trend.
        s: The amplitude in S, likewise.
        reference: A modified Julian date.
        period: The period, in years.
        start: The modified Julian date from which it holds.
        stop: The modified Julian date before which it holds.
    """

    degree: int
    order: int
    kind: Literal["constant", "trend", "cos", "sin"]
    c: float
    s: float
    reference: float = 0.0
    period: float = 1.0
    start: float = -math.inf
    stop: float = math.inf


@dataclasses.dataclass(frozen=True, eq=False)
class GravityField:
    """A gravity field, as fully normalised spherical harmonic coefficients.

    Attributes:
        name: The name of the model, such as "EGM2008".
        gm: The gravitational parameter, in m³/s².
        radius: The reference radius, in metres.
        c: The cosine coefficients, indexed `[degree, order]`.
        s: The sine coefficients, likewise.
        terms: The parts that depend on the date, which `at` adds in.
        tide_system: "zero_tide" if C20 holds the Earth's permanent tidal deformation, and
            "tide_free" if it does not. A "mean_tide" C20 holds the Sun's and the Moon's own mean
            potential too. An "unknown" one is used as if tide-free.
        notes: What the reader of its file had to assume.
    """

    name: str
    gm: float
    radius: float
    c: Float[np.ndarray, "size size"]
    s: Float[np.ndarray, "size size"]
    terms: tuple[GravityTerm, ...] = dataclasses.field(default=(), repr=False)
    tide_system: str = "tide_free"
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        c = np.asarray(self.c, float)
        s = np.asarray(self.s, float)
        if c.ndim != 2 or c.shape != s.shape or c.shape[0] != c.shape[1]:
            raise InputError(f"`c` and `s` must be square and alike; got {c.shape} and {s.shape}")
        if not (np.isfinite(c + s).all() and 0 < self.gm < np.inf and 0 < self.radius < np.inf):
            raise InputError(f"gravity field {self.name!r} needs finite values, gm and radius > 0")
        object.__setattr__(self, "c", c)
        object.__setattr__(self, "s", s)

    @property
    def degree(self) -> int:
        """The highest degree that it has."""
        return len(self.c) - 1

    def at(self, epoch: Epoch) -> "GravityField":
        """Evaluate the time-variable terms, and add them in.

        Args:
            epoch: One instant.

        Returns:
            The field of that date, with no `terms`. A mean-tide field becomes zero-tide, since
            the attraction of the Sun and the Moon is a force of its own.
        """
        epoch = as_instant(epoch, "epoch")
        day, seconds = epoch.mjd("TT")
        mjd = float(day + seconds / DAY)
        c = self.c.copy()
        s = self.s.copy()
        current = [term for term in self.terms if term.start <= mjd < term.stop]
        if {term[:2] for term in current} != {term[:2] for term in self.terms}:
            raise InputError(
                f"gravity field {self.name!r} has coefficients that are not defined on "
                f"{epoch.iso('TT')[:10]}; use a field that covers that date"
            )
        for term in current:
            years = (mjd - term.reference) / _YEAR
            phase = 2 * math.pi * years / term.period
            factors = {
                "constant": 1,
                "trend": years,
                "cos": math.cos(phase),
                "sin": math.sin(phase),
            }
            c[term.degree, term.order] += factors[term.kind] * term.c
            s[term.degree, term.order] += factors[term.kind] * term.s
        tide_system = self.tide_system
        if tide_system == "mean_tide" and self.degree >= 2:
            c[2, 0] += C20_BY_TIDE_SYSTEM["zero_tide"] - C20_BY_TIDE_SYSTEM["mean_tide"]
            tide_system = "zero_tide"
        return dataclasses.replace(self, c=c, s=s, terms=(), tide_system=tide_system)


@functools.cache
def egm2008() -> GravityField:
    """The Earth Gravitational Model 2008, which ships with dajax.

    Returns:
        The tide-free field to degree and order 70.
    """
    with resources.files("dajax.astro.forces").joinpath("egm2008.txt").open() as file:
        degree, order, *values = np.loadtxt(file).T
    c, s = coefficients = np.zeros((2, 71, 71))
    coefficients[:, degree.astype(int), order.astype(int)] = values
    return GravityField("EGM2008", EARTH_GM, EARTH_RADIUS, c, s)


def on_mean_pole(field: GravityField, x: float, y: float) -> GravityField:
    """Move a field's figure axis to the pole x_p, y_p, in radians, by changing C21 and S21."""
    c = field.c.copy()
    s = field.s.copy()
    c[2, 1] = x * (3**0.5 * c[2, 0] - c[2, 2]) + y * s[2, 2]
    s[2, 1] = -y * (3**0.5 * c[2, 0] + c[2, 2]) - x * s[2, 2]
    return dataclasses.replace(field, c=c, s=s)
