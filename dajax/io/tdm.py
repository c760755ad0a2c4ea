"""CCSDS Tracking Data Messages (503.0-B), versions 1 and 2."""

import math
import re
from typing import Any

from scipy.constants import speed_of_light

from dajax.astro import Tracking
from dajax.io import ccsds
from dajax.io.contents import UNNAMED, Collector, Contents, Hints
from dajax.io.source import Line, Source, fold, quoted

SIGNATURE = ccsds.signature("TDM")

# An ambiguity wider than the Earth's sphere of influence cannot affect an Earth orbit.
_HARMLESS_MODULUS = 2e9
_LONGEST_COUNT = 10.0
_ANGLES = {"AZEL": "azel", "RADEC": "radec"}


def parse(source: Source, first: Line, hints: Hints) -> Contents:
    version, segments = ccsds.read_segments(source, first, "TDM")
    collector = Collector(source)
    for segment in segments:
        reader = _SegmentReader(segment, collector, hints)
        for key, line in segment.data:
            words = ccsds.dated_words(line)
            if not re.fullmatch(r"\w{1,40}", key) or len(words) != 2:
                raise line.error(f"expected KEYWORD = time value, not {quoted(line.text)}")
            collector.records += 1
            if reason := reader.add(line, key, words[0], line.real(words[1], key)):
                collector.skip(line, words[0], reader.scale, reader.object, reason)
    frames = (segment.word("REFERENCE_FRAME") for segment in segments)
    return collector.finish("TDM", version, next(filter(None, frames), None))


class _SegmentReader:
    """Turns a segment's observations into series. Each method returns why it could not, or None."""

    def __init__(self, segment: ccsds.Segment, collector: Collector, hints: Hints) -> None:
        self.segment, self.collector, self.hints = segment, collector, hints
        self.scale = segment.scale
        self.tag = segment.word("TIMETAG_REF", "RECEIVE", ("RECEIVE", "TRANSMIT")).lower()
        self.path, self.ground, self.space = self._geometry()
        self.station, self.object = self._participant(self.ground), self._participant(self.space)
        self.angle_pairs: dict[str, list[float]] = {}

    def _participant(self, index: str) -> str:
        line = self.segment.metadata.get(f"PARTICIPANT_{index}")
        return line.text if line else UNNAMED

    def _geometry(self) -> tuple[str | None, str, str]:
        """The path, if dajax models it, and the indices of the station and the spacecraft."""
        stops = self.segment.word("PATH").replace(",", " ").split()
        for stop in stops:
            self.segment.require(f"PARTICIPANT_{stop[:9]}")
        if len(stops) == 3 and stops[0] == stops[2]:
            return "two_way", stops[0], stops[1]
        if len(stops) != 2:
            return None, "1", stops[1] if len(stops) > 2 else "2"
        if fold(self._participant(stops[1])) == fold(self.hints.object or ""):
            return "uplink", stops[0], stops[1]
        return "downlink", stops[1], stops[0]

    def add(self, line: Line, key: str, stamp: str, value: float) -> str | None:
        if key in ("ANGLE_1", "ANGLE_2"):
            return self._angle(line, key, stamp, value)
        if key not in ("RANGE", "DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED"):
            return key
        if self.path is None:
            return f"{key} that is neither one-way nor two-way"
        if key == "RANGE":
            return self._range(line, stamp, value)
        return self._doppler(line, key, stamp, value)

    def _range(self, line: Line, stamp: str, value: float) -> str | None:
        unit = self.segment.word("RANGE_UNITS", "KM")
        if unit not in ("KM", "S"):
            return f"RANGE in {unit[:20]}"
        metres = 1e3 if unit == "KM" else speed_of_light
        metres /= self._legs("RANGE", whole_by_default=unit == "S")
        if 0 < self.segment.real("RANGE_MODULUS") * metres < _HARMLESS_MODULUS:
            return "RANGE with an ambiguity (RANGE_MODULUS)"
        value = (value + self._correction("RANGE")) * metres
        if self.path == "two_way":
            keys = (f"{end}_DELAY_{self.space}" for end in ("RECEIVE", "TRANSMIT"))
            value -= speed_of_light * sum(self.segment.real(key, "s") for key in keys) / 2
        self._store(line, stamp, "range", [value])

    def _doppler(self, line: Line, key: str, stamp: str, value: float) -> str | None:
        shift = 0.0
        if key == "DOPPLER_INTEGRATED":
            count = self.segment.real("INTEGRATION_INTERVAL", "s")
            if not 0 < count <= _LONGEST_COUNT:
                return f"{key} without an INTEGRATION_INTERVAL of up to {_LONGEST_COUNT:g} s"
            halves = {"START": 0.5, "MIDDLE": 0.0, "END": -0.5}
            shift = count * halves[self.segment.word("INTEGRATION_REF", "MIDDLE", halves)]
            self._note(f"{key} is taken as the range rate at the middle of its interval")
        rate = 1e3 * (value + self._correction("DOPPLER")) / self._legs(key, whole_by_default=False)
        self._store(line, stamp, "range_rate", [rate], shift)

    def _angle(self, line: Line, key: str, stamp: str, value: float) -> str | None:
        geometry = self.segment.word("ANGLE_TYPE", "none")
        if geometry not in _ANGLES:
            return f"{key} of type {geometry[:20]}"
        if abs(value) > (360 if key == "ANGLE_1" else 90):
            return f"{key} out of its range"
        index = int(key[-1]) - 1
        pair = self.angle_pairs.get(stamp)
        if pair is None or not math.isnan(pair[index]):
            pair = self.angle_pairs[stamp] = [math.nan, math.nan]
            self._store(line, stamp, _ANGLES[geometry], pair)
        pair[index] = math.radians(value + self._correction(key))

    def _legs(self, key: str, whole_by_default: bool) -> int:
        """The standard leaves open whether a two-way value spans the round trip or half of it."""
        if self.path != "two_way":
            return 1
        whole = self.hints.round_trip
        if whole is None:
            whole = whole_by_default
            self._note(
                f"two-way {key} is taken as {'the whole' if whole else 'half the'} round trip; "
                f"if it is not, set round_trip = {str(not whole).lower()}"
            )
        return 2 if whole else 1

    def _correction(self, observable: str) -> float:
        if self.segment.word("CORRECTIONS_APPLIED", "NO", ("YES", "NO")) == "YES":
            return 0.0
        return self.segment.real(f"CORRECTION_{observable}")

    def _store(
        self, line: Line, stamp: str, kind: Any, values: list[float], shift: float = 0
    ) -> None:
        path, tag = self.path, self.tag
        if kind in _ANGLES.values() and path not in ("two_way", "downlink"):
            path, tag = "downlink", "receive"
        fields = {"path": path, "time_tag": tag, **(self._sky() if kind == "radec" else {})}
        rows = self.collector.rows(
            Tracking, self.scale, object=self.object, station=self.station, kind=kind, **fields
        )
        rows.add(line, stamp, shift + self._to_antenna(path, tag), values=values)

    def _sky(self) -> dict[str, Any]:
        """What right ascension and declination refer to."""
        frame = self.segment.word("REFERENCE_FRAME", self.hints.frame or "")
        if not frame:
            self._note("no REFERENCE_FRAME is declared, so it is GCRF; else set `frame`")
        applied = self.segment.word("CORRECTIONS_APPLIED") == "YES"
        aberration = applied and "CORRECTION_ABERRATION_YEARLY" in self.segment.metadata
        return {"frame": frame or "GCRF", "aberration_applied": aberration}

    def _to_antenna(self, path: str | None, tag: str) -> float:
        """Seconds from a time tag, which is read at the electronics, to the antenna's event."""
        on_board = (path, tag) in (("uplink", "receive"), ("downlink", "transmit"))
        delay = self.segment.real(
            f"{tag.upper()}_DELAY_{self.space if on_board else self.ground}", "s"
        )
        return delay if tag == "transmit" else -delay

    def _note(self, note: str) -> None:
        self.collector.source.note(note)
