"""The Consolidated Prediction Format (CPF), versions 1 and 2: predicted orbits of laser targets.

It is a format of the International Laser Ranging Service. Times are UTC, and positions metres.
A record is a line whose first word gives its type: headers (H1 to H9), positions (10), comments
(00) and the end of the file (99).
"""

from dajax.astro.measurements.records import Ephemeris
from dajax.io.collector import Collector
from dajax.io.contents import RECORDS, Contents
from dajax.io.file_format import FileFormat, Hints
from dajax.io.geodesy import ilrs
from dajax.io.source import Line, Source, quoted

_SIGNATURE = r"h1\s+cpf\s"

_FRAMES = {0: "ITRF", 1: "TOD", 2: "EME2000"}
# These records add to the position before them: its velocity, corrections and Earth orientation.
_SUPPLEMENTS = ("20", "30", "40", "50", "60", "70")


def parse(source: Source, first: Line, hints: Hints) -> Contents:
    """Read a CPF file."""
    version = ilrs.read_version(first)
    # Version 2 has one more sequence number before the target's name.
    place = 9 if version == 1 else 10
    name = first.fields(place + 1, "an H1 record")[place].lower()
    collector = Collector(source)
    frame = None
    stamp = None
    ended = False
    of_reflectors = False
    for line in source.lines(first.number + 1):
        record = line.text.split(maxsplit=1)[0].upper()
        if record == "H2":
            words = line.fields(20, "an H2 record")
            collector.aliases |= ilrs.target_aliases(name, ilrs_id=words[1], norad_id=words[3])
            frame = _FRAMES.get(line.integer(words[19], "the frame"))
            # This optional flag says that the centre-of-mass correction has been applied.
            of_reflectors = words[21:22] == ["1"]
        elif record == "10" and not ended:
            if frame is None:
                raise line.error("a position needs an H2 record, with frame 0, 1 or 2, before it")
            words = line.fields(8, "a position record")
            stamp = (line.integer(words[2], "the day"), line.real(words[3], "the second"))
            position = [line.real(word, "a coordinate") for word in words[5:8]]
            collector.records += 1
            if line.integer(words[1], "the direction flag"):
                collector.skip(line, stamp, "UTC", name, "positions corrected for light time")
            else:
                rows = collector.rows(Ephemeris, "UTC", object=name, frame=frame)
                rows.add(line, stamp, positions=position)
                if of_reflectors:
                    source.note_record(
                        line, "positions are of the reflectors, not the centre of mass"
                    )
                if line.integer(words[4], "the leap second flag"):
                    source.note_record(line, "a leap second is flagged; the times are read as UTC")
        elif record in _SUPPLEMENTS and stamp:
            collector.skip(line, stamp, "UTC", name, f"records of type {record}")
        elif record == "99":
            ended = True
        elif record not in ("00", "H3", "H4", "H5", "H9"):
            raise line.error(f"{quoted(line.text)} is not a CPF record that can stand here")
    if not ended:
        raise source.cut_off("the record 99 that ends a CPF is missing")
    return collector.finish("CPF", str(version), frame)


FORMAT = FileFormat("CPF", RECORDS, _SIGNATURE, parse)
