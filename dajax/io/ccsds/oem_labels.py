"""The metadata of an OEM that is written, with the names that the standard allows.

CCSDS 502.0-B-3 lists the time systems (3.2.3.2) and the reference frames (3.2.3.3) that a recipient
must know, and asks for an international designator or UNKNOWN as the OBJECT_ID (table 5-3).
"""

import re

from dajax._base.errors import InputError
from dajax.astro.geometry.bodies import center_name
from dajax.astro.geometry.frames import FROZEN_AT, OF_DATE, in_frame, known_frame
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.time.scales import time_scale

_LISTED_SCALES = {"GAL": "GPS", "QZS": "GPS", "IRN": "GPS", "BDT": "GPS", "GLO": "UTC"}
_FRAMES = (
    "EME2000",
    "GCRF",
    "GRC",
    "ICRF",
    "ITRF2000",
    "ITRF-93",
    "ITRF-97",
    "MCI",
    "TDR",
    "TEME",
    "TOD",
)
# The listed frame for each of dajax's that has another name, or no place, in that list.
_LISTED_FRAMES = {
    "ITRF": "ITRF2000",
    "PEF": "TDR",
    "MOD": "EME2000",
    "CIRS": "GCRF",
    "ECLIPJ2000": "EME2000",
}


def standard_labels(
    ephemeris: Ephemeris, scale: str
) -> tuple[Ephemeris, str, list[str], list[str]]:
    """Put an ephemeris in a frame and a time system that the standard lists.

    Args:
        ephemeris: The states to write.
        scale: The time scale that was asked for.

    Returns:
        The ephemeris, converted if need be, the time scale to write it in, the comments on what was
        converted, and the lines of its metadata up to TIME_SYSTEM.
    """
    comments = []
    asked = time_scale(scale)
    if (scale := _LISTED_SCALES.get(asked, asked)) != asked:
        comments.append(f"The standard does not list {asked}, so the epochs are in {scale}")
    name, _, frozen_at = ephemeris.frame.partition(FROZEN_AT)
    frame = _listed_frame(name)
    # About another body, a reader could take the equator of date to be that body's.
    if known_frame(frame) in OF_DATE and center_name(ephemeris.center) != "EARTH":
        frame = "EME2000"
    if known_frame(frame) != known_frame(name):
        ephemeris = in_frame(ephemeris, frame)
        frozen_at = ""
        comments.append(
            f"The states were converted from {name} to {frame}, which the standard lists"
        )
    elif frame == "ITRF2000" and _letters(name) != frame:
        comments.append(f"The frame is {name}; realisations of the ITRF differ by centimetres")
    is_designator = re.fullmatch(r"\d{4}-\d{3}[A-Z]{1,3}", ephemeris.object.upper())
    values = {
        "OBJECT_NAME": ephemeris.object,
        "OBJECT_ID": ephemeris.object_id or (ephemeris.object.upper() if is_designator else ""),
        "CENTER_NAME": center_name(ephemeris.center) or ephemeris.center.upper(),
        "REF_FRAME": frame,
        **({"REF_FRAME_EPOCH": frozen_at} if frozen_at else {}),
        "TIME_SYSTEM": scale,
    }
    lines = [f"COMMENT {_kvn_text(comment)}" for comment in comments]
    return ephemeris, scale, lines, [f"{key} = {_kvn_text(text)}" for key, text in values.items()]


def _listed_frame(name: str) -> str:
    """Give the frame in the standard's list under which a frame of this name is written."""
    spelling = re.sub(r"^ITRF?(19)?(?=9[37]$)", "ITRF", _letters(name))
    if listed := next((frame for frame in _FRAMES if _letters(frame) == spelling), None):
        return listed
    if frame := known_frame(name):
        return _LISTED_FRAMES.get(frame, frame)
    raise InputError(
        f"`ephemeris` is in the frame {name!r}, which an OEM cannot name; "
        f"use one of {', '.join(_FRAMES)}"
    )


def _letters(name: str) -> str:
    """Reduce the name of a frame to its letters and digits, in capitals."""
    return re.sub(r"[\s_-]", "", name).upper()


def _kvn_text(text: str) -> str:
    """Make text a valid KVN value: one line of printable ASCII, without a unit's brackets."""
    return re.sub(r"[^ -~]|[\[\]=]", "_", text)[:200].strip() or "UNKNOWN"
