"""CCSDS Orbit Parameter Messages (OPM, 502.0-B-3 section 3): a state, and its manoeuvres."""

import numpy as np

from dajax._base.errors import InputError
from dajax.astro.forces.manoeuvres import Manoeuvre, local_frame, manoeuvre_frame
from dajax.astro.geometry.bodies import center_name
from dajax.io.ccsds import covariance, oem
from dajax.io.ccsds import syntax as ccsds
from dajax.io.ccsds.segments import Segment
from dajax.io.collector import Collector, to_epoch
from dajax.io.contents import RECORDS, Contents, Unmodelled
from dajax.io.file_format import FileFormat, Hints
from dajax.io.source import Line, Source, quoted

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
    """Read an OPM in either encoding."""
    collector = Collector(source)
    messages = _messages(source, first)
    for index, segment in enumerate(messages):
        burns = _burns(segment)
        # The state is put in a row, as an OEM has it.
        epoch = segment.require("EPOCH")
        state = " ".join(map(repr, _numbers(segment, ccsds.STATE)))
        segment.data = [("", epoch._replace(text=f"{epoch.text} {state}"))]
        rows = oem.read_states(segment, collector, index)
        name = rows.fields["object"]
        segment.note_unknown(source, _KEYWORDS)
        if given := [key for key in _SPACECRAFT if key in segment.metadata]:
            text = f"{', '.join(given)}: not used; the forces take `area_to_mass`, `cr` and `cd`"
            source.note_record(segment.metadata[given[0]], text)
        _add_manoeuvres(burns, segment, name, collector)
        if segment.metadata.keys() & ccsds.COVARIANCE:
            lower = _numbers(segment, ccsds.COVARIANCE)
            reason = covariance.attach(rows, 0, lower, segment.word("COV_REF_FRAME") or None)
            if reason:
                collector.skip(segment.metadata["CX_X"], rows.stamps[0], rows.scale, name, reason)
    version = messages[0].start.text if messages else None
    return collector.finish("OPM", version or None)


def _messages(source: Source, first: Line) -> list[Segment]:
    """Read each OPM as a segment that starts at its version, and whose data are its manoeuvres."""
    messages: list[Segment] = []
    for key, line in ccsds.read_entries(source, first, "OPM"):
        if key == "CCSDS_OPM_VERS":
            messages.append(Segment(line))
        elif key.startswith("MAN_"):
            messages[-1].data.append((key, line))
        elif key not in ("", "COMMENT"):
            messages[-1].declare(key, line)
        elif not key and line.text.upper() not in ("META_START", "META_STOP"):
            raise line.error(f"expected KEYWORD = value, not {quoted(line.text)}")
    return messages


def _numbers(segment: Segment, keys: tuple[str, ...]) -> list[float]:
    """Read the components of a state or a covariance, all of which must be present."""
    for key in keys:
        segment.require(key)
    return [segment.real(key, ccsds.unit_of(key)) for key in keys]


def _burns(segment: Segment) -> list[Segment]:
    """Group the keywords of the manoeuvres. Each group begins with its ignition."""
    burns: list[Segment] = []
    for key, line in segment.data:
        if key == "MAN_EPOCH_IGNITION":
            burns.append(Segment(line))
        elif not burns:
            raise line.error(f"{quoted(key)} comes before any MAN_EPOCH_IGNITION")
        burns[-1].declare(key, line)
    return burns


def _add_manoeuvres(
    burns: list[Segment], segment: Segment, name: str, collector: Collector
) -> None:
    """Convert each burn to a `Manoeuvre`, or count it as unmodelled if its axes are unknown."""
    mass = segment.real("MASS", "kg") if burns else 0.0
    for burn in burns:
        ignition = burn.start
        axes = [f"MAN_DV_{axis}" for axis in "123"]
        for key in ("MAN_DURATION", *axes):
            burn.require(key)
        frame = burn.require("MAN_REF_FRAME").text
        used = abs(burn.real("MAN_DELTA_MASS", "kg"))
        # A manoeuvre takes the fraction of the remaining mass that it spends.
        spent = used / mass if mass > used else 0.0
        mass = mass - used
        standard, order = _REORDERED.get(local_frame(frame), (manoeuvre_frame(frame), np.eye(3)))
        # Local axes are those of the orbit about the message's centre.
        center = segment.orbit["center"] if standard in ("RTN", "TNW") else "EARTH"
        if standard is None or center_name(center) is None:
            what = f"manoeuvres in the frame {quoted(frame)}"
            what += "" if standard is None else f" about {quoted(center)}"
            fields = {"object": name, "what": what, "are_manoeuvres": True}
            collector.rows(Unmodelled, segment.scale, **fields).add(ignition, ignition.text)
            continue
        epoch = to_epoch(ignition, segment.scale)
        delta_v = np.array([1e3 * burn.real(key, "km/s") for key in axes]) @ order
        duration = burn.real("MAN_DURATION", "s")
        try:
            one = Manoeuvre(
                epoch, delta_v, duration=duration, frame=standard, center=center, mass_spent=spent
            )
        except InputError as error:
            raise ignition.error(str(error)) from None
        collector.manoeuvres[name] = (*collector.manoeuvres.get(name, ()), one)


FORMAT = FileFormat("OPM", RECORDS, ccsds.signature("OPM"), parse)
