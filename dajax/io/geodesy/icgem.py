"""Files of spherical harmonic gravity coefficients.

These are the formats 1.0 and 2.0 of the International Centre for Global Earth Models (ICGEM), and
the bare columns of degree, order, C and S in which the Earth Gravitational Models EGM96 and EGM2008
come.
"""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from dajax.astro.forces.geopotential import C20_BY_TIDE_SYSTEM, GravityField, GravityTerm
from dajax.io.collector import to_day
from dajax.io.file_format import DataKind, FileFormat, Hints
from dajax.io.source import Line, Source, quoted

_END_OF_HEAD = r"end_of_head"
_BARE_J2 = r"0*2\s+0+\s+-(0?\.484\d+[ed]-0*3|4\.84\d+[ed]-0*4|0?\.000484\d+)\s"
MAX_DEGREE = 2190

_KINDS: dict[str, Any] = {
    "gfct": "constant",
    "trnd": "trend",
    "dot": "trend",
    "acos": "cos",
    "asin": "sin",
}
_EGM_GM = 3.986004415e14
_EGM_RADIUS = 6378136.3
# EGM2008 and its like go to degree 2190, but only to this order.
_TOP_ORDER = 2159
# The tide systems' values of C20 lie 4.2e-9 apart or more.
_C20_SPREAD = 1.5e-9
_TIDE_SYSTEMS = {
    "tide_free": r"tide[ _-]?free|non[ _-]?tidal",
    "zero_tide": r"zero[ _-]?tide",
    "mean_tide": r"mean[ _-]?tide",
}


def parse(source: Source, first: Line, hints: Hints) -> GravityField:
    """Read a gravity field, up to the degree that the user asks for."""
    limit = MAX_DEGREE if hints.degree is None else min(hints.degree, MAX_DEGREE)
    end = source.find(_END_OF_HEAD)
    field = _icgem(source, end, limit) if end else _bare(source, limit)
    tide_system = _tide_system(source, field, hints.tide_system)
    return dataclasses.replace(field, tide_system=tide_system, notes=source.notes)


def _icgem(source: Source, end: Line, limit: int) -> GravityField:
    """Read an ICGEM file, whose header ends on the line `end`, up to the degree `limit`."""
    header = {}
    tide_system = ""
    for line in source.lines():
        if line.number == end.number:
            break
        key, *value = line.text.split()
        if key.lower().startswith("begin_of_head"):
            header.clear()
        elif value:
            header[key.lower().removeprefix("earth_")] = line._replace(text=value[0])
            if key.lower() == "tide_system":
                tide_system = " ".join(value)

    def number(key: str) -> float:
        if key not in header or header[key].real(header[key].text, key) <= 0:
            raise header.get(key, end).error(f"the header needs a positive {key}")
        return header[key].real(header[key].text, key)

    words = {key: line.text.lower() for key, line in header.items()}
    if words.get("product_type", "gravity_field") != "gravity_field":
        raise header["product_type"].error("the product_type is not gravity_field")
    norm = words.get("norm", "fully")
    if not norm.startswith(("fully", "un")):
        raise header["norm"].error("the norm must be fully_normalized or unnormalized")
    degree = min(int(number("max_degree")), limit)
    c, s = np.full((2, degree + 1, degree + 1), np.nan)
    terms = []
    references = {}
    spans = words.get("format") == "icgem2.0"
    for line in source.lines(end.number + 1):
        key, *fields = line.fields(5, "a coefficient line")
        key = key.lower()
        if key != "gfc" and key not in _KINDS:
            raise line.error(f"{quoted(key)} is none of gfc, {', '.join(_KINDS)}")
        entry = _coefficients(line, fields, degree, norm.startswith("un"))
        if not entry:
            if degree < limit:
                source.note_record(line, "coefficients above max_degree are not read")
            continue
        n, m, cosine, sine = entry
        dates = {} if key == "gfc" else _dates(line, key, spans, references.get((n, m)))
        if dates:
            references[n, m] = dates["reference"]
        if key == "gfc" or (key == "gfct" and not spans):
            c[n, m] = cosine
            s[n, m] = sine
        else:
            c[n, m], s[n, m] = np.nan_to_num([c[n, m], s[n, m]])
            terms.append(GravityTerm(n, m, _KINDS[key], cosine, sine, **dates))
    name = header["modelname"].text if "modelname" in header else Path(source.name).name
    gm = number("gravity_constant")
    radius = number("radius")
    if abs(gm / _EGM_GM - 1) > 1e-3:
        source.note(f"the gravity constant, {gm:g} m3/s2, is not the Earth's")
    tides = _named_tide_system(tide_system)
    return GravityField(name, gm, radius, *_completed(source, c, s), tuple(terms), tides)


def _bare(source: Source, limit: int) -> GravityField:
    """Read bare columns of degree, order, C and S, up to the degree `limit`."""
    lines = [line for line in source.lines() if line.text[0].isdigit()]
    degree = min(lines[-1].integer(lines[-1].text.split()[0], "the degree"), limit)
    c, s = np.full((2, degree + 1, degree + 1), np.nan)
    for line in lines:
        if entry := _coefficients(line, line.fields(4, "a coefficient line"), degree, False):
            n, m, c[n, m], s[n, m] = entry
    source.note(
        f"bare columns are given the constants of EGM96 and EGM2008: GM = {_EGM_GM:.10g} m3/s2 "
        f"and a radius of {_EGM_RADIUS} m"
    )
    comments = " ".join(line.text for line in source.lines() if not line.text[0].isdigit())
    name = Path(source.name).name
    tides = _named_tide_system(comments)
    return GravityField(name, _EGM_GM, _EGM_RADIUS, *_completed(source, c, s), (), tides)


def _named_tide_system(text: str) -> str:
    """Give the one tide system that a text names, or else "unknown"."""
    named = [name for name, words in _TIDE_SYSTEMS.items() if re.search(words, text, re.IGNORECASE)]
    return named[0] if len(named) == 1 else "unknown"


def _tide_system(source: Source, field: GravityField, hint: str | None) -> str:
    """Choose the tide system: the file's, or else the user's, or else the one that C20 shows."""
    constants = [term.c for term in field.terms if term[:3] == (2, 0, "constant")]
    c20 = (field.c[2, 0] if field.degree >= 2 else 0.0) + (np.median(constants) if constants else 0)
    # A field's coefficients scale with its own constants.
    c20 *= field.gm / _EGM_GM * (field.radius / _EGM_RADIUS) ** 2
    fits = (name for name, value in C20_BY_TIDE_SYSTEM.items() if abs(c20 - value) < _C20_SPREAD)
    shown = next(fits, None)
    if stated := hint if field.tide_system == "unknown" else field.tide_system:
        if shown and shown != stated:
            source.note(f"the tide system is taken as {stated}, though C20 is that of {shown}")
        return stated
    if shown:
        source.note(f"no tide system is declared, and C20 shows it to be {shown}")
    else:
        source.note("no tide system is declared or shown by C20, so it is used as if tide_free")
    return shown or "unknown"


def _coefficients(
    line: Line, fields: list[str], degree: int, unnormalised: bool
) -> tuple[int, int, float, float] | None:
    """Read the degree, the order and the normalised C and S, or give None above `degree`."""
    n = line.integer(fields[0], "the degree")
    if n > degree:
        return None
    m = line.integer(fields[1], "the order")
    if not 0 <= m <= n:
        raise line.error(f"order {m} does not belong to degree {n}")
    factor = 1.0
    if unnormalised:
        # The factor is sqrt((n + m)! / ((n - m)! (2 - delta_m0) (2n + 1))).
        ratio = math.lgamma(n + m + 1) - math.lgamma(n - m + 1)
        factor = math.exp(min(ratio / 2, 700)) / math.sqrt((2 if m else 1) * (2 * n + 1))
    c, s = (factor * line.real(word, "a coefficient") for word in fields[2:4])
    if n and max(abs(c), abs(s)) > 0.1:
        raise line.error("a normalised coefficient cannot be this large; the line may be cut off")
    return n, m, c, s


def _dates(line: Line, key: str, spans: bool, reference: float | None) -> dict[str, float]:
    """Read the dates and the period that end a term's line. Only ICGEM 2.0 gives it a span."""
    words = line.text.split()
    dates = {}
    if key in ("acos", "asin"):
        dates["period"] = line.real(words.pop(), "the period")
        if dates["period"] < 1e-3:
            raise line.error("the line must end in a period in years; it may be cut off")
    if spans:
        start, stop = (_modified_julian(line, word) for word in words[-2:])
        return dates | {"reference": start, "start": start, "stop": stop}
    if key == "gfct":
        reference = _modified_julian(line, words[-1])
    if reference is None:
        raise line.error(f"{key} has no gfct line before it to give its reference date")
    return dates | {"reference": reference}


def _modified_julian(line: Line, word: str) -> float:
    """Convert yyyymmdd or yyyymmdd.hhmm to a modified Julian date."""
    date = re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:\.(\d\d)(\d\d))?", word)
    if not date:
        raise line.error(f"{quoted(word)} is not a date, yyyymmdd or yyyymmdd.hhmm")
    year, month, day, hour, minute = (int(part or 0) for part in date.groups())
    # The day is counted from the first of its month, so that day 00 is accepted.
    return to_day(line, year, month) + day - 1 + hour / 24 + minute / 1440


def _completed(source: Source, c: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Set missing coefficients to zero. A file that lacks the last sectoral one is cut off."""
    top = min(len(c) - 1, _TOP_ORDER)
    if np.isnan(c[top, top]):
        raise source.cut_off(f"the coefficient of degree and order {top} is missing")
    if missing := np.tril(np.isnan(c))[2:, : top + 1].sum():
        source.note(f"the file lacks {missing} of its pairs of coefficients, which are taken as 0")
    if np.isnan(c[0, 0]):
        c[0, 0] = 1
    return np.nan_to_num(c), np.nan_to_num(s)


def _describe(field: GravityField) -> dict[str, Any]:
    """Summarise a field by its constants and its size."""
    return {
        "name": field.name,
        "degree": field.degree,
        "tide_system": field.tide_system,
        "gm_m3_s2": field.gm,
        "radius_m": field.radius,
        "time_variable_terms": len(field.terms),
        "notes": field.notes,
    }


GRAVITY = DataKind(
    "gravity coefficients", "give it as `gravity`, or to `io.read_gravity`", _describe
)
FORMAT = FileFormat("gravity field", GRAVITY, f"({_END_OF_HEAD}|{_BARE_J2})", parse)
