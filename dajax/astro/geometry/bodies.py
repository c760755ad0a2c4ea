"""The positions of the Sun, the Moon and the planets, from a kernel or from a series.

A kernel is a binary ephemeris of the Jet Propulsion Laboratory (JPL), which jplephem reads. The
Development Ephemeris DE421 comes with the package skyfield-data.
"""

import functools
import importlib.util
import struct
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import erfa
import numpy as np
from jaxtyping import Float
from jplephem.spk import SPK

from dajax._base.errors import InputError
from dajax.astro.constants import ASTRONOMICAL_UNIT, DAY
from dajax.astro.time.epoch import Epoch

Kernel: TypeAlias = str | PathLike[str]
SHIPPED = "de421"
# The gravitational parameters of the planets that matter near the Earth, with their moons.
PLANETS = {"VENUS": 3.24858592e14, "MARS": 4.282837e13, "JUPITER": 1.26712764e17}
PLANETS |= {"SATURN": 3.7940585e16}

_BARYCENTRE = 0
_CODES = {"EARTH": 399, "MOON": 301, "SUN": 10, "VENUS": 2, "MARS": 4, "JUPITER": 5, "SATURN": 6}
_CODES |= {"EARTH BARYCENTER": 3, "SOLAR SYSTEM BARYCENTER": _BARYCENTRE}
_CENTERS = ("EARTH", "MOON", "SUN", "EARTH BARYCENTER", "SOLAR SYSTEM BARYCENTER")
_ALIASES = {"LUNA": "MOON", "SSB": _CENTERS[4], "EMB": _CENTERS[3]}
_ALIASES |= {"EARTH MOON BARYCENTER": _CENTERS[3]}
_ICRF = 1
_CHEBYSHEV_POSITIONS = 2


def center_name(name: str) -> str | None:
    """Return the standard name of an origin that an ephemeris may have, or None for any other."""
    words = name.upper().replace("CENTRE", "CENTER").replace("-", " ").replace("_", " ")
    words = " ".join(words.split())
    return _ALIASES.get(words, words if words in _CENTERS else None)


def sun_and_moon(epochs: Epoch, kernel: Kernel | None = None) -> Float[np.ndarray, "2 ... 3"]:
    """Compute the geometric GCRF positions of both, in metres: by a kernel, or by a series."""
    if kernel is not None:
        return states(("SUN", "MOON"), epochs, kernel)[..., :3]
    tt = epochs.julian("TT")
    return ASTRONOMICAL_UNIT * np.stack([-erfa.epv00(*tt)[0]["p"], erfa.moon98(*tt)["p"]])


def states(
    names: Sequence[str], epochs: Epoch, kernel: Kernel | None = None
) -> Float[np.ndarray, "bodies ... 6"]:
    """Compute the bodies' geocentric GCRF states, in m and m/s. The default kernel is DE421."""
    name = str(kernel or SHIPPED)
    segments = _segments(name)
    flat = [np.ravel(part) for part in epochs.julian("TDB")]

    @functools.cache
    def barycentric(code: int) -> tuple[np.ndarray, ...]:
        """List the legs from the barycentre, kept apart so that the Moon's lose no digits."""
        if code == _BARYCENTRE:
            return ()
        leg, center = _leg(name, segments, code, flat)
        return *barycentric(center), leg

    def geocentric(code: int) -> np.ndarray:
        """Subtract the Earth's legs from a body's, leaving out those that they share."""
        body = barycentric(code)
        earth = barycentric(_CODES["EARTH"])
        shared = sum(a is b for a, b in zip(body, earth, strict=False))
        return sum(body[shared:], np.zeros((6, len(flat[0])))) - sum(earth[shared:])

    found = np.stack([geocentric(_CODES[body]).T for body in names])
    return (found * np.repeat([1e3, 1e3 / DAY], 3)).reshape(len(names), *epochs.shape, 6)


def _leg(name: str, segments: list[Any], code: int, dates: Any) -> tuple[np.ndarray, int]:
    """Compute a body's state about its segments' centre, in km and km/day, and name the centre."""
    own = [segment for segment in segments if segment.target == code]
    if not own:
        body = next((key.lower() for key in _CODES if _CODES[key] == code), f"body {code}")
        raise InputError(f"the kernel {name} has no orbit of {body}; use one of JPL's DE series")
    days = dates[0] + dates[1]
    state = np.full((6, len(dates[0])), np.nan)
    for segment in (segment for segment in own if segment.center == own[-1].center):
        if (inside := (segment.start_jd <= days) & (days <= segment.end_jd)).any():
            try:
                parts = segment.compute_and_differentiate(dates[0][inside], dates[1][inside])
            except (ValueError, TypeError, OSError):
                raise InputError(f"the kernel {name} is cut off or damaged") from None
            state[:, inside] = np.vstack(parts)
    if (outside := np.isnan(state[0])).any():
        span = min(x.start_jd for x in own), max(x.end_jd for x in own), days[outside][0]
        first, last, wanted = ("{}-{:02}-{:02}".format(*erfa.jd2cal(x, 0.0)[:3]) for x in span)
        raise InputError(
            f"the kernel {name} runs from {first} to {last}, and lacks {wanted}; name another as "
            "`kernel`"
        )
    return state, own[-1].center


def _segments(name: str) -> list[Any]:
    """Open a kernel by its path or by the name of the installed one, and list its segments."""
    path = Path(name).expanduser()
    if name.casefold() == SHIPPED:
        # Importing that package would warn of the age of its other files.
        package: Any = importlib.util.find_spec("skyfield_data")
        path = Path(package.origin).parent / "data" / f"{SHIPPED}.bsp"
    try:
        return _opened(path.resolve(), path.stat().st_mtime_ns)
    except OSError as error:
        raise InputError(f"cannot read the kernel {name}: {error.strerror}") from None
    except (ValueError, struct.error):
        raise InputError(
            f"{name} is not a binary kernel of JPL's, such as de440s.bsp, or is cut off"
        ) from None


@functools.lru_cache(maxsize=4)
def _opened(path: Path, modified: int) -> list[Any]:
    """Open a kernel once for each time of modification, and keep the segments that are usable."""
    segments = SPK.open(str(path)).segments
    return [x for x in segments if (x.frame, x.data_type) == (_ICRF, _CHEBYSHEV_POSITIONS)]
