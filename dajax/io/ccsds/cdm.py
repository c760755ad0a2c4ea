"""CCSDS Conjunction Data Messages (CDM, 508.0-B-1): two states at their closest approach.

Each has a covariance on its own radial, transverse and normal (RTN) axes. These are the axes of
the inertial velocity, whatever the frame of the state, and are treated as not rotating.
"""

import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError
from dajax._base.inputs.checks import as_scalar
from dajax.astro.geometry.frames import state_to_gcrf
from dajax.astro.time.epoch import Epoch
from dajax.io.ccsds import syntax as ccsds
from dajax.io.ccsds.covariance import local_axes
from dajax.io.ccsds.segments import Segment
from dajax.io.collector import to_epoch
from dajax.io.file_format import DataKind, FileFormat, Hints
from dajax.io.source import Line, Source, fold, quoted

_AXES = ("R", "T", "N", "RDOT", "TDOT", "NDOT")
_COVARIANCE = tuple(f"C{a}_{b}" for i, a in enumerate(_AXES) for b in _AXES[: i + 1])
_METRES = {"m": 1.0, "km": 1e3}
# The standard has no keyword for a radius, so producers put one in a comment.
_COMBINED = "COMMENT HBR"
_EFFECTIVE = "COMMENT EFFECTIVE_HBR"
_OPERATOR = "COMMENT Operator Hard Body Radius"
_EXCLUSION = "COMMENT Exclusion Volume Radius"
_RADII = {
    _COMBINED: "(COMBINED.)?(HBR|HARD.?BODY.RADIUS)",
    _EFFECTIVE: "EFFECTIVE.(HBR|HARD.?BODY.RADIUS)",
    _OPERATOR: "OPERATOR.(HBR|HARD.?BODY.RADIUS)",
    _EXCLUSION: "EXCLUSION.VOLUME.RADIUS",
}
_USED = {"TCA", "MISS_DISTANCE", "OBJECT_NAME", "OBJECT_DESIGNATOR", "ORBIT_CENTER", "REF_FRAME"}
_USED |= {"COVARIANCE_METHOD", "HBR", *_RADII, *ccsds.STATE, *_COVARIANCE}
# A negative eigenvalue of a correlation matrix is rounding error down to the first of these, and is
# repaired down to the second.
_ROUNDING = -1e-10
_BEYOND_REPAIR = -0.01


class ConjunctionMessage(NamedTuple):
    """A CDM as it was read. It may lack the radius that a `Conjunction` needs.

    Attributes:
        source: The file, with the notes on it.
        header: The keywords above the objects.
        objects: The keywords of OBJECT1 and OBJECT2.
        tca: The time of closest approach.
        states: The position and velocity of each object in the GCRF, in m and m/s.
        factors: A factor of the covariance of each state.
    """

    source: Source
    header: Segment
    objects: list[Segment]
    tca: Epoch
    states: list[Float[np.ndarray, "6"]]
    factors: list[Float[np.ndarray, "6 6"]]

    @property
    def names(self) -> tuple[str, str]:
        """The names of the two objects."""
        return _name(self.objects[0]), _name(self.objects[1])

    def radius(self, given: float | None) -> float:
        """Choose the hard-body radius: the one that is given, or else the file's."""
        return _radius(self.header, self.objects, given, self.source)

    def describe(self) -> dict[str, Any]:
        """Summarise the encounter. A missing radius is reported in a note."""
        radius = None
        try:
            radius = self.radius(None)
        except InputError as error:
            self.source.note(str(error))
        relative = self.states[1] - self.states[0]
        return {
            "version": self.header.start.text or None,
            "objects": self.names,
            "tca_utc": self.tca.iso(),
            "miss_distance_m": float(np.linalg.norm(relative[:3])),
            "relative_speed_m_s": float(np.linalg.norm(relative[3:])),
            "radius_m": radius,
            "notes": self.source.notes,
        }


def parse(source: Source, first: Line, hints: Hints) -> ConjunctionMessage:
    """Read a CDM in either encoding."""
    header, *objects = _sections(source, first)
    if "TCA" not in header.metadata:
        raise first.error("the message lacks TCA, the time of closest approach")
    tca = to_epoch(header.metadata["TCA"], "UTC")
    states = [_state(one, tca) for one in objects]
    factors = [
        local_axes("RTN", state) @ _factor(one, source)
        for one, state in zip(objects, states, strict=True)
    ]
    _check_miss(header, float(np.linalg.norm(states[1][:3] - states[0][:3])), source)
    return ConjunctionMessage(source, header, objects, tca, states, factors)


def _sections(source: Source, first: Line) -> list[Segment]:
    """Split a message into its header, OBJECT1 and OBJECT2, and keep the keywords in use."""
    entries = ccsds.read_entries(source, first, "CDM")
    _, version = next(entries, ("", first))
    section = Segment(version)
    sections = {"": section}
    for key, line in entries:
        if not key:
            raise line.error(f"expected KEYWORD = value, not {quoted(line.text)}")
        if key == "COMMENT":
            key, line = _radius_in_comment(key, line)
        if key == "CCSDS_CDM_VERS":
            raise line.error("a second message begins here; give each a file of its own")
        if key == "OBJECT":
            label = re.sub(r"\s", "", fold(line.text)).upper()
            if label not in ("OBJECT1", "OBJECT2") or label in sections:
                raise line.error(f"OBJECT is {quoted(line.text)}; give one OBJECT1 and one OBJECT2")
            section = sections[label] = Segment(line._replace(text=label))
        elif key in _USED:
            section.declare(key, line)
    if len(sections) < 3:
        raise source.cut_off(f"it has {len(sections) - 1} of its two objects")
    # KVN has no mark of its end, so check that the last covariance term is complete.
    last = source.text.rpartition("\n")[2]
    if fold(last).upper().startswith(_COVARIANCE) and "]" not in last:
        written = [section.metadata[key].text for key in _COVARIANCE if key in section.metadata]
        if "]" in written[0]:
            raise source.cut_off("its last number has no unit, and no line break after it")
        source.check_last_number(written)
    return [sections[label] for label in ("", "OBJECT1", "OBJECT2")]


def _radius_in_comment(key: str, line: Line) -> ccsds.Entry:
    """Convert a comment that states a radius to a keyword and its value. Keep any other."""
    for name, pattern in _RADII.items():
        if match := re.match(rf"[=_]?\s*{pattern}\s*[=:]\s*(?P<value>.*)", line.text, re.I):
            return name, line._replace(text=match["value"])
    return key, line


def _name(section: Segment) -> str:
    """Give an object's name, or else its designator, or else OBJECT1 or OBJECT2."""
    given = (section.metadata.get(key) for key in ("OBJECT_NAME", "OBJECT_DESIGNATOR"))
    return next(filter(None, given), section.start).text


def _label(section: Segment) -> str:
    """Name an object in a message."""
    return f"{section.start.text} ({quoted(_name(section))})"


def _in_si(section: Segment, key: str, length: str = "m", power: int = 1) -> float:
    """Convert a keyword's value to SI units.

    Its dimension is a length to `power`, divided by a second for each DOT in the keyword. `length`
    is the unit of length if the file writes none.
    """
    line = section.require(key)
    number, _, written = line.text.partition("[")
    rest = ("", "**2")[power - 1] + ("", "/s", "/s**2")[key.count("DOT")]
    units = {re.sub(r"[*^]", "", name + rest): size**power for name, size in _METRES.items()}
    unit = re.sub(r"[*^\s\]]", "", fold(written or length + rest))
    if unit not in units:
        raise line.error(f"{key} is in {quoted(written.rstrip(']'))}; use m{rest} or km{rest}")
    return line.real(number.strip(), key) * units[unit]


def _state(section: Segment, tca: Epoch) -> Float[np.ndarray, "6"]:
    """Read an object's position and velocity, and convert them to the GCRF."""
    section.word("ORBIT_CENTER", among=("EARTH",))
    frame = section.require("REF_FRAME")
    try:
        to_gcrf = state_to_gcrf(frame.text[:60], tca)
    except InputError as error:
        raise frame.error(str(error)) from None
    state = to_gcrf @ [_in_si(section, key, "km") for key in ccsds.STATE]
    if not np.cross(state[:3], state[3:]).any():
        raise section.start.error(f"the state of {_label(section)} has no orbit plane")
    return state


def _factor(section: Segment, source: Source) -> Float[np.ndarray, "6 6"]:
    """Compute a factor of an object's covariance on its RTN axes.

    The rows for drag, radiation pressure and thrust are not used. A covariance that is nearly
    positive semi-definite is repaired, with a note.
    """
    what = f"the covariance of {_label(section)}"
    keys = _COVARIANCE if section.metadata.keys() & _COVARIANCE[6:] else _COVARIANCE[:6]
    lower = np.zeros(len(_COVARIANCE))
    cov = np.zeros((6, 6))
    lower[: len(keys)] = [_in_si(section, key, power=2) for key in keys]
    cov[np.tril_indices(6)] = cov.T[np.tril_indices(6)] = lower
    for axis in np.compress(np.diag(cov) < 0, _AXES):
        line = section.metadata[f"C{axis}_{axis}"]
        raise line.error(f"{what} is not positive definite: C{axis}_{axis} is negative")
    # A variance of zero marks its row and column as not given (section 5.2.8 of the standard).
    absent = np.diag(cov) == 0
    if cov[absent].any():
        axes = ", ".join(np.compress(absent, _AXES))
        source.note(f"{what} has a variance of zero for {axes}, whose row and column are left out")
        cov[absent] = cov[:, absent] = 0
    if section.word("COVARIANCE_METHOD") == "DEFAULT":
        source.note(f"{what} is a default, not a calculated one, so the probability is unreliable")
    if not cov.any():
        source.note(f"{what} is zero, so its state is taken as exact")
    elif not cov[3:].any():
        source.note(f"{what} has no velocity terms, which all but a short encounter need")

    std = np.sqrt(np.diag(cov))
    scale = np.where(std > 0, std, 1.0)
    correlation = cov / np.outer(scale, scale)
    of_position, of_all = (np.linalg.eigvalsh(x)[0] for x in (correlation[:3, :3], correlation))
    fault = f"{what} is not positive definite: its correlations have the eigenvalue"
    if of_position < _BEYOND_REPAIR:
        raise section.metadata["CR_R"].error(f"{fault} {of_position:.2g}, too far off to repair")
    if of_position < _ROUNDING:
        source.note(f"{fault} {of_all:.2g}. Its negative eigenvalues were set to zero")
        return std[:, None] * _root(correlation)
    if of_all < _ROUNDING:
        source.note(f"{fault} {of_all:.2g}. Its velocity variances were raised to repair it")
    # Factor by blocks, and repair only the Schur complement of the position block. That block is
    # then unchanged, and so is the two-dimensional probability of collision.
    position = _root(correlation[:3, :3])
    cross = correlation[3:, :3] @ np.linalg.pinv(position.T, 1e-7)
    rest = _root(correlation[3:, 3:] - cross @ cross.T)
    return std[:, None] * np.block([[position, np.zeros((3, 3))], [cross, rest]])


def _root(matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """Compute a factor of the nearest positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


def _check_miss(header: Segment, miss: float, source: Source) -> None:
    """Add a note if the stated miss distance disagrees with the distance between the states."""
    try:
        stated = _in_si(header, "MISS_DISTANCE")
    except InputError:  # the keyword is needed only for this check
        return
    if abs(miss - stated) > 2 + 0.01 * stated:
        source.note(f"MISS_DISTANCE is {stated:.6g} m, but the states are {miss:.6g} m apart")


def _radius(header: Segment, objects: list[Segment], given: Any, source: Source) -> float:
    """Choose the hard-body radius: the user's if it is given, and otherwise the file's."""
    if given is not None:
        given = float(as_scalar(given, "radius"))
    try:
        stated, origin = _stated_radius(header, objects)
    except InputError:
        if given is None:
            raise
        return given
    if given is None and origin:
        source.note(f"the hard-body radius, {stated:g} m, is {origin}")
    elif given not in (None, stated):
        source.note(f"the hard-body radius is {given:g} m as given, not the file's {stated:g} m")
    return stated if given is None else given


def _stated_radius(header: Segment, objects: list[Segment]) -> tuple[float, str]:
    """Find the file's radius, and describe its origin unless the header gives just one."""

    # A place is a section and the keyword in it that states a radius.
    def total(places: list[tuple[Segment, str]]) -> float:
        radii = [_in_si(section, key) for section, key in places]
        if min(radii) < 0 or sum(radii) == 0:
            section, key = places[0]
            raise section.metadata[key].error("the hard-body radius must be above 0 m")
        return sum(radii)

    def stated(section: Segment, *more: str) -> list[tuple[Segment, str]]:
        keys = ("HBR", _COMBINED, _EFFECTIVE, _OPERATOR, *more)
        return [(section, key) for key in keys if key in section.metadata]

    def named(places: list[tuple[Segment, str]]) -> str:
        return " and ".join(dict.fromkeys(key.removeprefix("COMMENT ") for _, key in places))

    if places := stated(header):
        radii = [total([place]) for place in places]
        return max(radii), f"the larger of {named(places)}" if len(set(radii)) > 1 else ""
    # A comment under one object alone is the radius of the pair, as NASA's reader takes it.
    places = [place for section in objects for place in stated(section)[:1]]
    if len(places) == 1 and places[0][1] != "HBR":
        return total(places), f"the {named(places)} of {places[0][0].start.text}, taken for both"
    places = [place for section in objects for place in stated(section, _EXCLUSION)[:1]]
    if len(places) == 2:
        return total(places), f"the sum of each object's {named(places)}"
    raise InputError(
        f"{header.start.file} gives no hard-body radius of the two objects together, as "
        "`COMMENT HBR = 20 [m]` above OBJECT1 would; give it with --radius, or `radius`"
    )


CONJUNCTION = DataKind(
    "a conjunction", "give it to `dajax collision` or `io.read_cdm`", ConjunctionMessage.describe
)
FORMAT = FileFormat("CDM", CONJUNCTION, ccsds.signature("CDM"), parse)
