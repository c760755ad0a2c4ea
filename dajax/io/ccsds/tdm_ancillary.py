"""The weather and the station clocks of a Tracking Data Message, applied to its measurements.

Either may stand in a segment of its own, whose first participant is the station (CCSDS 503.0-B-2,
3.3.2.7). A clock's bias is the second participant's time less the first's, and the recipient must
add it to the time tags (3.5.6).
"""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dajax.astro.measurements.records import Tracking
from dajax.astro.time.epoch import Epoch
from dajax.io import weather
from dajax.io.ccsds.segments import Segment
from dajax.io.collector import Collector, SeriesBuilder, to_epochs
from dajax.io.source import Line, fold

# The size of each keyword's unit, in the order and the units of `Tracking.weather`.
_WEATHER = {"PRESSURE": 100.0, "TEMPERATURE": 1.0, "RHUMIDITY": 0.01}
_CLOCK = ("CLOCK_BIAS", "CLOCK_DRIFT")
# A clock's bias is given at least once a day.
_CLOCK_REACH = 86400.0


class Observation(NamedTuple):
    """One line of a TDM's data: `key = stamp value`."""

    line: Line
    key: str
    stamp: str
    value: float


class _AncillaryValue(NamedTuple):
    """An observation of weather or of a clock, with its `value` in SI units."""

    observation: Observation
    scale: str
    object: str
    value: float


class Ancillary:
    """Gathers the readings of every segment, to apply them once all measurements are read."""

    def __init__(self, collector: Collector) -> None:
        self.collector = collector
        # The readings by station and keyword, and those pairs that some measurement has used.
        self._readings: dict[tuple[str, str], list[_AncillaryValue]] = defaultdict(list)
        self._applied: set[tuple[str, str]] = set()

    def keep(self, observation: Observation, segment: Segment, station: str, object: str) -> bool:
        """Keep an observation if it is weather or a station's clock, and say whether it was."""
        key = observation.key
        value = observation.value
        if key in _WEATHER:
            value *= _WEATHER[key]
            if not weather.is_plausible(list(_WEATHER).index(key), value):
                self.collector.source.note_record(
                    observation.line, f"{key} cannot be true, and is not used"
                )
                return False
        elif key in _CLOCK:
            station, reference = (segment.word(f"PARTICIPANT_{n}") for n in (1, 2))
            # A laboratory's realisation of the time scale, such as UTC-NIST, counts as the scale.
            is_scale = re.compile(rf"{segment.scale}(?![A-Z\d])").match
            if is_scale(station):
                station, reference, value = reference, station, -value
            if not is_scale(reference):
                return False
        else:
            return False
        self._readings[name_key(station), key].append(
            _AncillaryValue(observation, segment.scale, object, value)
        )
        return True

    def apply(self) -> None:
        """Correct the time tags and attach the weather. Unused readings count as unmodelled."""
        for rows in self.collector.filled() if self._readings else ():
            if rows.series is Tracking:
                station = name_key(rows.fields["station"])
                epochs = rows.epochs()
                self._correct_clock(rows, station, epochs)
                # Right ascension and declination are not modelled with refraction.
                if rows.fields["kind"] != "radec":
                    self._attach_weather(rows, station, epochs)
        for entry, readings in self._readings.items():
            for (line, key, stamp, _), scale, object, _ in readings:
                if entry in self._applied:
                    target = "troposphere" if key in _WEATHER else "time tags"
                    self.collector.source.note_record(
                        line, f"{key} is applied to its station's {target}"
                    )
                else:
                    self.collector.skip(line, stamp, scale, object, key)

    def _history(self, station: str, key: str, origin: Epoch) -> np.ndarray | None:
        """Tabulate readings as `[2, count]`: sorted seconds from `origin`, and the values."""
        by_scale = defaultdict(list)
        for reading in self._readings.get((station, key), ()):
            by_scale[reading.scale].append(reading)
        parts = []
        for scale, readings in by_scale.items():
            lines, _, stamps, _ = zip(*(reading.observation for reading in readings), strict=True)
            parts.append([to_epochs(lines, stamps, scale) - origin, [r.value for r in readings]])
        if not parts:
            return None
        table = np.hstack(parts)
        return table[:, np.argsort(table[0], kind="stable")]

    def _attach_weather(self, rows: SeriesBuilder, station: str, epochs: Epoch) -> None:
        """Interpolate a station's weather to the times of its measurements."""
        columns = np.full((len(epochs), len(_WEATHER)), np.nan)
        histories = [self._history(station, key, epochs[0]) for key in _WEATHER]
        for column, key, history in zip(columns.T, _WEATHER, histories, strict=True):
            if history is not None:
                column[:] = weather.interpolate(epochs - epochs[0], *history)
                if np.isfinite(column).any():
                    self._applied.add((station, key))
        if all(history is None for history in histories):
            return
        for line, row, values in zip(rows.lines, rows.columns, columns, strict=True):
            if np.isfinite(values).any():
                row["weather"] = values
            if np.isnan(values).any():
                text = "a standard atmosphere stands in for weather that is missing or too old"
                self.collector.source.note_record(line, text)

    def _correct_clock(self, rows: SeriesBuilder, station: str, epochs: Epoch) -> None:
        """Add to each time tag the last bias before it, and the drift since that bias."""
        biases, drifts = (self._history(station, key, epochs[0]) for key in _CLOCK)
        if biases is None:
            return
        times = epochs - epochs[0]

        def latest(history: np.ndarray) -> np.ndarray:
            """Select the last reading before each time, or the first if there is none before."""
            return history[:, np.maximum(np.searchsorted(history[0], times, "right") - 1, 0)]

        since, shifts = latest(biases)
        if drifts is not None:
            shifts = shifts + latest(drifts)[1] * (times - since)
        near = np.abs(times - since) <= _CLOCK_REACH
        rows.shifts = np.add(rows.shifts, np.where(near, shifts, 0.0)).tolist()
        if near.any():
            self._applied |= {(station, key) for key in _CLOCK}
        for row in np.flatnonzero(~near):
            text = "no CLOCK_BIAS is within a day, so a time tag is not corrected"
            self.collector.source.note_record(rows.lines[row], text)


def name_key(name: str) -> str:
    """Normalise a participant's name: case is not significant, and _ is a blank (4.3.8)."""
    return " ".join(fold(name).replace("_", " ").split())
