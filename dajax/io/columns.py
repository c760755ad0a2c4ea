"""What the name of a CSV column means: its quantity, and its unit."""

import math
import re
from typing import NamedTuple

from dajax.astro.time import TIME_SCALES
from dajax.io.source import fold

_LENGTH = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3}
_SPEED = {
    f"{name}{per}": size for name, size in _LENGTH.items() for per in ("_s", "ps", "_per_s", "_sec")
}
_DEGREE = math.pi / 180
_ANGLE = {"rad": 1.0, "mrad": 1e-3, "arcsec": _DEGREE / 3600, "radians": 1.0} | dict.fromkeys(
    ("deg", "degree", "degrees", "°"), _DEGREE
)

UNITS: dict[str, dict[str, float]] = {
    **dict.fromkeys(("x", "y", "z", "range"), _LENGTH),
    **dict.fromkeys(("vx", "vy", "vz", "range_rate"), _SPEED),
    **dict.fromkeys(("azimuth", "elevation", "right_ascension", "declination"), _ANGLE),
    "pressure": {"pa": 1.0, "hpa": 100.0, "mbar": 100.0},
    "temperature": {"k": 1.0},
    "humidity": {"%": 0.01, "percent": 0.01},
    "wavelength": {"nm": 1e-9, "m": 1.0},
}
TIMES = ("time", "date", "mjd", "jd")
LABELS = ("object", "station", "frame", "time_scale")

_SCALES = {scale.lower() for scale in TIME_SCALES}
_SYNONYMS = {
    "time": ("epoch", "t", "timestamp", "datetime", "date_time"),
    "object": ("satellite", "sat", "spacecraft", "target", "object_name"),
    "station": ("site", "observer", "station_id"),
    "frame": ("ref_frame", "reference_frame"),
    "time_scale": ("time_system", "timescale"),
    "range": ("distance",),
    "range_rate": ("rangerate",),
    "azimuth": ("az",),
    "elevation": ("el",),
    "right_ascension": ("ra",),
    "declination": ("dec",),
    **{axis: (f"pos_{axis}", f"position_{axis}", f"r{axis}") for axis in "xyz"},
    **{
        f"v{axis}": (f"v_{axis}", f"vel_{axis}", f"velocity_{axis}", f"{axis}_dot")
        for axis in "xyz"
    },
}
_QUANTITIES = {name: name for name in (*UNITS, *TIMES, *LABELS)} | {
    synonym: name for name, synonyms in _SYNONYMS.items() for synonym in synonyms
}


class Column(NamedTuple):
    """`unit` is as written, and may be empty or unknown. That of a time is its scale."""

    quantity: str
    unit: str
    is_sigma: bool = False


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W_]+|[%°]", fold(text[:200]))


def recognise(name: str) -> Column | None:
    """The meaning of `range_km`, `Range (km)` or `sigma range [m]`, or None if it has none."""
    stem, *bracketed = re.split(r"[(\[]", fold(name), maxsplit=1)
    words, unit = words_of(stem), "_".join(words_of("".join(bracketed)))
    is_sigma = any(word in ("sigma", "std") for word in words)
    words = [word for word in words if word not in ("sigma", "std")]
    if len(words) == 1 and words[0] in _SCALES:
        return Column("time", words[0])
    for length in range(min(len(words), 3), 0, -1):
        quantity, rest = _QUANTITIES.get("_".join(words[:length])), "_".join(words[length:])
        if quantity in TIMES and not is_sigma and (rest or unit) in (*_SCALES, "", "iso"):
            return Column(quantity, (rest or unit).removeprefix("iso"))
        if quantity in LABELS and not (rest or is_sigma):
            return Column(quantity, "")
        if quantity in UNITS and (not rest or rest in UNITS[quantity]):
            return Column(quantity, rest or unit, is_sigma)
    return None
