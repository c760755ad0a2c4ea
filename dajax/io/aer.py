"""Azimuth, elevation and range (AER) files, as in Orekit's orbit determination examples.

Each line is a UTC time, a type of measurement, a station and one or two values.

Those examples refract elevations by ITU-R P.834, and their published biases hold for that curve.
"""

import math

from dajax.astro.measurements.names import UNNAMED
from dajax.astro.measurements.records import Tracking
from dajax.io.ccsds.syntax import dated_words
from dajax.io.collector import Collector
from dajax.io.contents import RECORDS, Contents
from dajax.io.file_format import FileFormat, Hints
from dajax.io.source import Line, Source, quoted

_SIGNATURE = r"\d{4}-[\d-]{3,5}[T ][\d:.]+Z?[ \t]+(RANGE|RANGE_RATE|AZ_EL|RA_DEC)[ \t]"

# Each type of record: its kind of measurement, its number of values, and their unit in SI.
_TYPES = {
    "RANGE": ("range", 1, 1e3),
    "RANGE_RATE": ("range_rate", 1, 1e3),
    "AZ_EL": ("azel", 2, math.pi / 180),
    "RA_DEC": ("radec", 2, math.pi / 180),
}


def parse(source: Source, first: Line, hints: Hints) -> Contents:
    """Read an AER file. Values are in km, km/s and degrees; a range is half the round trip."""
    collector = Collector(source)
    scale = hints.time_scale or "UTC"
    name = hints.object or UNNAMED
    last_fields = []
    for line in source.lines():
        # Skip comments, and any title above the first record.
        if line.text[0] == "#" or (line.number < first.number and not line.text[:4].isdigit()):
            continue
        stamp, *words = dated_words(line)
        if len(words) < 3:
            raise line.error(f"expected a time, a type, a station and values: {quoted(line.text)}")
        label, station, *numbers = words
        collector.records += 1
        if label.upper() not in _TYPES:
            collector.skip(line, stamp, scale, name, label.upper()[:20])
            continue
        kind, count, unit = _TYPES[label.upper()]
        if len(numbers) != count:
            raise line.error(f"{label} has {count} values, not {len(numbers)}; is it cut off?")
        # Ranges and their rates, which have one value, are halved if they are of the round trip.
        unit /= 2 if count == 1 and hints.round_trip else 1
        fields = {"frame": hints.frame or "EME2000"} if kind == "radec" else {}
        if kind == "azel":
            fields["refraction"] = hints.refraction or "itu"
        rows = collector.rows(Tracking, scale, object=name, station=station, kind=kind, **fields)
        rows.add(line, stamp, values=[unit * line.real(word, label) for word in numbers])
        last_fields.append(numbers[-1])
    source.check_last_number(last_fields)
    return collector.finish("AER", None)


FORMAT = FileFormat("AER", RECORDS, _SIGNATURE, parse)
