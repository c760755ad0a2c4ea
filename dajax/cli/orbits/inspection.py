"""`dajax inspect`: what a file holds, as dajax reads it."""

import json
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from dajax.astro import Ephemeris, Epoch, Tracking
from dajax.astro.forces.manoeuvres import describe
from dajax.astro.measurements.records import COMPONENTS
from dajax.astro.measurements.troposphere import refraction_notes
from dajax.cli.config.schema import FORMAT_VERSION
from dajax.cli.output.folder import plain
from dajax.cli.output.terminal import print_table
from dajax.io import Contents, reading
from dajax.io.contents import Hints, Unmodelled
from dajax.io.geodesy import icgem, sinex
from dajax.io.source import load

_SHOWN_ITEMS = 12


def inspect_file(path: Path, as_json: bool) -> None:
    """Print the format, span, counts and notes of a tracking, station or gravity file.

    Args:
        path: The file.
        as_json: Whether to print JSON, in place of a table.
    """
    source = load(path)
    if source.find(sinex.SIGNATURE):
        network = sinex.Network([source])
        codes = {key[0] for key in (*network.estimates, *network.offsets, *network.relaxations)}
        facts = {
            "format": "SINEX",
            "stations": sorted(codes),
            "solutions": len(network.estimates),
            "eccentricities": sum(map(len, network.offsets.values())),
            "post_seismic_terms": sum(map(len, network.relaxations.values())),
            "unmodelled": dict(network.unused),
        }
    elif icgem.is_gravity(source):
        field = icgem.parse(source)
        facts = {
            "format": "gravity field",
            "name": field.name,
            "degree": field.degree,
            "tide_system": field.tide_system,
            "gm_m3_s2": field.gm,
            "radius_m": field.radius,
            "time_variable_terms": len(field.terms),
            "notes": field.notes,
        }
    else:
        facts = _describe(reading.parse(source, Hints()))
    facts = plain(facts)
    if as_json:
        print(json.dumps({"format_version": FORMAT_VERSION, **facts}, indent=2))
    else:
        rows = [(key.replace("_", " "), _brief(key, value)) for key, value in facts.items()]
        print_table(str(path), (), [row for row in rows if row[1]])


def count_unmodelled(parts: Iterable[Unmodelled]) -> dict[str, int]:
    """Count the records that dajax cannot use.

    Args:
        parts: The `unmodelled` of a file, or some of them.

    Returns:
        The number of records by what they are.
    """
    counts: Counter[str] = Counter()
    for part in parts:
        counts[part.what] += len(part)
    return dict(counts)


def _describe(contents: Contents) -> dict[str, Any]:
    # Usable records come first, so that they win a tie for the first or the last.
    parts = [*contents.series, *contents.unmodelled]
    origin = parts[0].epochs[0]
    first = min(parts, key=lambda part: part.epochs[0] - origin)
    last = max(
        [*reversed(contents.series), *contents.unmodelled], key=lambda p: p.epochs[-1] - origin
    )
    usable: Counter[str] = Counter()
    for series in contents.series:
        usable[series.kind if isinstance(series, Tracking) else "position"] += len(series)
    return {
        "format": contents.format,
        "version": contents.version,
        "time_scale": contents.time_scale,
        "frame": contents.frame,
        "centers": sorted({s.center for s in contents.series if isinstance(s, Ephemeris)}),
        "objects": contents.objects,
        "stations": sorted({s.station for s in contents.series if isinstance(s, Tracking)}),
        "records": contents.records,
        "epochs": len(np.unique(Epoch.concatenate([part.epochs for part in parts]) - origin)),
        "usable": dict(usable),
        "unmodelled": count_unmodelled(contents.unmodelled),
        "manoeuvres": [describe(one) for burns in contents.manoeuvres.values() for one in burns],
        "first": _record(first, 0, contents.time_scale),
        "last": _record(last, -1, contents.time_scale),
        "notes": [*contents.notes, *refraction_notes(contents.series)],
    }


def _record(part: Ephemeris | Tracking | Unmodelled, row: int, scale: str) -> dict[str, Any]:
    record = {"time": part.epochs[row].iso(scale), "object": part.object}
    if isinstance(part, Unmodelled):
        return record | {"type": part.what}
    if isinstance(part, Ephemeris):
        record["position_m"] = _as_written(part.positions[row])
        if part.velocities is not None:
            record["velocity_m_s"] = _as_written(part.velocities[row])
        return record
    unit = {"range": "m", "range_rate": "m_s"}.get(part.kind, "deg")
    values = _as_written(np.degrees(part.values[row]) if unit == "deg" else part.values[row])
    names = (f"{name}_{unit}" for name in COMPONENTS[part.kind])
    return record | {"station": part.station, **dict(zip(names, values, strict=True))}


def _as_written(values: np.ndarray) -> list[float]:
    """Without the last digit, which a change of unit disturbs."""
    return [float(f"{value:.14g}") for value in values]


def _brief(key: str, value: Any) -> str:
    if key == "notes":
        return "\n".join(value)
    if key in ("first", "last"):
        return "\n".join(f"{name}: {_brief(name, item)}" for name, item in value.items())
    if isinstance(value, dict):
        value = [f"{count} {what}" for what, count in value.items()]
    if isinstance(value, list):
        more = f" and {len(value) - _SHOWN_ITEMS} more" if len(value) > _SHOWN_ITEMS else ""
        return ", ".join(map(str, value[:_SHOWN_ITEMS])) + more
    return "" if value is None else str(value)
