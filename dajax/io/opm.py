"""CCSDS Orbit Parameter Messages (502.0-B): one state, which serves as a first guess."""

from dajax.io import ccsds, oem
from dajax.io.contents import Collector, Contents, Hints
from dajax.io.source import Line, Source

SIGNATURE = ccsds.signature("OPM")


def parse(source: Source, first: Line, hints: Hints) -> Contents:
    version, segments = ccsds.read_segments(source, first, "OPM")
    collector = Collector(source)
    for index, segment in enumerate(segments):
        burns = [line for key, line in segment.data if key == "MAN_EPOCH_IGNITION"]
        segment.data = [entry for entry in segment.data if not entry[0]]
        if not segment.data:
            _gather(segment)
        rows = oem.read_states(segment, collector, index)
        name = rows.fields["object"]
        for line in burns:
            collector.skip(line, line.text, rows.scale, name, "manoeuvres")
        entries = dict(segment.covariances)
        if line := entries.get(""):
            lower = [line.real(word, "each part of a covariance") for word in line.text.split()]
            if len(lower) != len(ccsds.COVARIANCE):
                raise line.error(f"this covariance has {len(lower)} numbers, and needs 21")
            frame = entries["COV_REF_FRAME"].text.upper() if "COV_REF_FRAME" in entries else None
            if reason := oem.attach_covariance(rows, 0, lower, frame):
                collector.skip(line, rows.stamps[0], rows.scale, name, reason)
    return collector.finish("OPM", version)


def _gather(segment: ccsds.Segment) -> None:
    """KVN gives each number a keyword; put them in rows, as an OEM has them."""

    def row(keys: tuple[str, ...]) -> str:
        for key in keys:
            segment.require(key)
        return " ".join(repr(segment.real(key, ccsds.unit_of(key))) for key in keys)

    epoch = segment.require("EPOCH")
    segment.data.append(("", epoch._replace(text=f"{epoch.text} {row(ccsds.STATE)}")))
    if line := segment.metadata.get(ccsds.COVARIANCE[0]):
        segment.covariances.append(("", line._replace(text=row(ccsds.COVARIANCE))))
        if frame := segment.metadata.get("COV_REF_FRAME"):
            segment.covariances.append(("COV_REF_FRAME", frame))
