"""CCSDS Orbit Parameter Messages (OPM, 502.0-B-3 section 3): a state, and its manoeuvres."""

import numpy as np

from dajax._base.errors import InputError
from dajax.astro import Manoeuvre
from dajax.astro.forces.manoeuvres import local_frame, manoeuvre_frame
from dajax.astro.geometry.bodies import center_name
from dajax.io.ccsds import covariance, oem
from dajax.io.ccsds import syntax as ccsds
from dajax.io.contents import Collector, Contents, Hints, to_epochs
from dajax.io.source import Line, Source, quoted

SIGNATURE = ccsds.signature("OPM")

# The local frames whose axes are those of RTN or TNW in another order. A row is one of their axes.
_REORDERED = {
    "LVLH": ("RTN", [[0, 1, 0], [0, 0, -1], [-1, 0, 0]]),
    "VNC": ("TNW", [[1, 0, 0], [0, 0, 1], [0, -1, 0]]),
    "NTW": ("TNW", [[0, -1, 0], [1, 0, 0], [0, 0, 1]]),
}
_SPACECRAFT = ("MASS", "SOLAR_RAD_AREA", "SOLAR_RAD_COEFF", "DRAG_AREA", "DRAG_COEFF")
# Tables 3-1 to 3-3 of the standard. The Keplerian elements repeat the state.
_KEYWORDS = rf"""
    CLASSIFICATION | CREATION_DATE | ORIGINATOR | MESSAGE_ID | OBJECT_(NAME|ID) | CENTER_NAME
    | (COV_)?REF_FRAME | REF_FRAME_EPOCH | TIME_SYSTEM | EPOCH | SEMI_MAJOR_AXIS | ECCENTRICITY
    | INCLINATION | RA_OF_ASC_NODE | ARG_OF_PERICENTER | (TRUE|MEAN)_ANOMALY | GM
    | {"|".join(ccsds.STATE + ccsds.COVARIANCE + _SPACECRAFT)}
"""


def parse(source: Source, first: Line, hints: Hints) -> Contents:
    """Read an OPM in either encoding. See `reading.Reader`."""
    version, segments = ccsds.read_segments(source, first, "OPM")
    collector = Collector(source)
    for index, segment in enumerate(segments):
        burns = _burns(segment)
        segment.data = [entry for entry in segment.data if not entry[0]]
        if not segment.data:
            _gather(segment)
        rows = oem.read_states(segment, collector, index)
        name = rows.fields["object"]
        segment.note_unknown(source, _KEYWORDS)
        if given := [key for key in _SPACECRAFT if key in segment.metadata]:
            text = f"{', '.join(given)}: not used; the forces take `area_to_mass`, `cr` and `cd`"
            source.tally(segment.metadata[given[0]], text)
        _add_manoeuvres(burns, segment, name, collector)
        entries = dict(segment.covariances)
        if line := entries.get(""):
            lower = [line.real(word, "each part of a covariance") for word in line.text.split()]
            if len(lower) != len(ccsds.COVARIANCE):
                raise line.error(f"this covariance has {len(lower)} numbers, and needs 21")
            frame = entries["COV_REF_FRAME"].text.upper() if "COV_REF_FRAME" in entries else None
            if reason := covariance.attach(rows, 0, lower, frame):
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
    if line := next(filter(None, map(segment.metadata.get, ccsds.COVARIANCE)), None):
        segment.covariances.append(("", line._replace(text=row(ccsds.COVARIANCE))))
        if frame := segment.metadata.get("COV_REF_FRAME"):
            segment.covariances.append(("COV_REF_FRAME", frame))


def _burns(segment: ccsds.Segment) -> list[ccsds.Segment]:
    """The keywords of each manoeuvre, which begin with its ignition."""
    burns: list[ccsds.Segment] = []
    for key, line in segment.data:
        if key == "MAN_EPOCH_IGNITION":
            burns.append(ccsds.Segment(line))
        elif key and not burns:
            raise line.error(f"{quoted(key)} comes before any MAN_EPOCH_IGNITION")
        if key:
            burns[-1].declare(key, line)
    return burns


def _add_manoeuvres(
    burns: list[ccsds.Segment], segment: ccsds.Segment, name: str, collector: Collector
) -> None:
    mass = segment.real("MASS", "kg") if burns else 0.0
    for burn in burns:
        ignition = burn.start
        axes = [f"MAN_DV_{axis}" for axis in "123"]
        for key in ("MAN_DURATION", *axes):
            burn.require(key)
        frame = burn.require("MAN_REF_FRAME").text
        used = abs(burn.real("MAN_DELTA_MASS", "kg"))
        spent = used / mass if mass > used else 0.0
        mass = mass - used
        standard, order = _REORDERED.get(local_frame(frame), (manoeuvre_frame(frame), np.eye(3)))
        # Local axes are those of the orbit about the message's centre.
        center = segment.orbit["center"] if standard in ("RTN", "TNW") else "EARTH"
        if standard is None or center_name(center) is None:
            what = f"manoeuvres in the frame {quoted(frame)}"
            what += "" if standard is None else f" about {quoted(center)}"
            collector.skip(ignition, ignition.text, segment.scale, name, what)
            continue
        epoch = to_epochs([ignition], [ignition.text], segment.scale)[0]
        delta_v = np.array([1e3 * burn.real(key, "km/s") for key in axes]) @ order
        duration = burn.real("MAN_DURATION", "s")
        try:
            one = Manoeuvre(
                epoch, delta_v, duration=duration, frame=standard, center=center, mass_spent=spent
            )
        except InputError as error:
            raise ignition.error(str(error)) from None
        collector.manoeuvres[name] = (*collector.manoeuvres.get(name, ()), one)
