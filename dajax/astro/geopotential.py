"""Coefficients of the Earth's gravity field."""

import dataclasses
import functools
import math
from importlib import resources
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError
from dajax.astro.constants import DAY, EARTH_GM, EARTH_RADIUS
from dajax.astro.time import Epoch

_YEAR = 365.25


class GravityTerm(NamedTuple):
    """A part of one coefficient pair that depends on the date: one line of an ICGEM file.

    It adds `c` and `s` times 1, the years since `reference`, or the cosine or sine of 2 pi years
    over `period`, between `start` and `stop`. The three dates are modified Julian days.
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
    """Fully normalised spherical harmonic coefficients, indexed [degree, order]."""

    name: str
    gm: float
    radius: float
    c: Float[np.ndarray, "size size"]
    s: Float[np.ndarray, "size size"]
    terms: tuple[GravityTerm, ...] = dataclasses.field(default=(), repr=False)
    tide_system: str = "tide_free"

    def __post_init__(self) -> None:
        c, s = np.asarray(self.c, float), np.asarray(self.s, float)
        if c.ndim != 2 or c.shape != s.shape or c.shape[0] != c.shape[1]:
            raise InputError(f"`c` and `s` must be square and alike; got {c.shape} and {s.shape}")
        if not (np.isfinite(c + s).all() and 0 < self.gm < np.inf and 0 < self.radius < np.inf):
            raise InputError(f"gravity field {self.name!r} needs finite values, gm and radius > 0")
        object.__setattr__(self, "c", c)
        object.__setattr__(self, "s", s)

    @property
    def degree(self) -> int:
        return len(self.c) - 1

    def at(self, epoch: Epoch) -> "GravityField":
        """The field with its time-variable terms evaluated and added in."""
        day, seconds = epoch.mjd("TT")
        mjd = float(day + seconds / DAY)
        c, s = self.c.copy(), self.s.copy()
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
        return dataclasses.replace(self, c=c, s=s, terms=())


@functools.cache
def egm2008() -> GravityField:
    """EGM2008 to degree and order 70, which ships with dajax."""
    with resources.files("dajax.astro").joinpath("egm2008.txt").open() as file:
        degree, order, *values = np.loadtxt(file).T
    c, s = coefficients = np.zeros((2, 71, 71))
    coefficients[:, degree.astype(int), order.astype(int)] = values
    return GravityField("EGM2008", EARTH_GM, EARTH_RADIUS, c, s)
