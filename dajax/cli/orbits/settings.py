"""The config keys that `track` and `fit` share."""

import re
from typing import Annotated, Any, Literal

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from dajax._base.errors import InputError
from dajax.astro import Epoch
from dajax.astro.forces.model import built_in_parameters
from dajax.astro.geometry.frames import frame_name
from dajax.astro.measurements.base import bias_of
from dajax.astro.measurements.observables import OBSERVABLES
from dajax.astro.measurements.sensor import station_parameters
from dajax.astro.time.epoch import time_scale
from dajax.cli.config.schema import (
    Config,
    ConfigPath,
    NonNegative,
    OneOrMore,
    Positive,
    Section,
    choose,
    fold_key,
)
from dajax.io.source import to_number

_BIASES = [bias for kind in OBSERVABLES.values() for bias in bias_of(kind, ["any"])]
_BUILT_IN = [*built_in_parameters(), *_BIASES, *station_parameters(["any"])]
PARAMETERS = tuple(parameter.name for parameter in _BUILT_IN)
# The size in SI of the unit in which the settings give each observable and each parameter.
UNIT_SIZES = {name: kind.display_unit.size for name, kind in OBSERVABLES.items()}
UNIT_SIZES |= {parameter.name: parameter.display_units[0].size for parameter in _BUILT_IN}


def _split(value: Any) -> Any:
    """Split a list that a flag gives as `a,b,c`."""
    return [word for word in value.split(",") if word.strip()] if isinstance(value, str) else value


def _pairs(value: Any) -> Any:
    """Split a table that a flag gives as `a=1,b=2`."""
    if isinstance(value, str) and "=" in value:
        pairs = (pair.partition("=") for pair in value.split(","))
        return {key: item for key, _, item in pairs}
    return value


def _names(*valid: str) -> Any:
    """Make the validators of a list whose entries must be among `valid`."""
    checked = AfterValidator(lambda words: [choose(word, valid, "name") for word in words])
    return BeforeValidator(_split), checked


def _keys(*valid: str) -> AfterValidator:
    """Make the validator of a table whose keys must be among `valid`."""
    return AfterValidator(lambda table: {choose(k, valid, "key"): v for k, v in table.items()})


def _instant(value: Any) -> str:
    """Validate an instant, given as text or as a TOML date, and return it as text."""
    text = value.isoformat() if hasattr(value, "isoformat") else str(value)
    Epoch.parse(text, "TAI" if ":60" not in text else "UTC")
    return text


def _unless_off(value: Any) -> Any:
    """Turn the word for a gate that is off into a probability of 1, which keeps every record."""
    return 1.0 if str(value).strip().casefold() in ("off", "false", "none", "no") else value


def _switch(value: Any) -> Any:
    """Turn a boolean `radiation` into the name of its model."""
    word = str(value).strip().casefold()
    return (
        {"true": "sphere", "false": "off", "none": "off"}.get(word, word)
        if value is not None
        else None
    )


def _is_precise(keys: dict[str, Any]) -> bool:
    return keys.get("forces") == "precise"


Gate = Annotated[float, Field(gt=0, le=1)]
Instant = Annotated[str, BeforeValidator(_instant)]
TimeScale = Annotated[str, AfterValidator(time_scale)]
Frame = Annotated[str, AfterValidator(frame_name)]
Vector = Annotated[list[float], Field(min_length=3, max_length=3)]
Hours = Annotated[float, Field(ge=0, le=1e5)]


_SIGMA_KEYS: dict[str, Any] = dict.fromkeys(OBSERVABLES, (Positive | None, None))
_ByObservable: Any = pydantic.create_model("ByObservable", __base__=Section, **_SIGMA_KEYS)


class Sigma(_ByObservable):
    """Measurement noise. A bare number is that of positions and of ranges."""

    @pydantic.model_validator(mode="before")
    @classmethod
    def _from_number(cls, value: Any) -> Any:
        value = _pairs(value)
        if isinstance(value, dict):
            return value
        if not 0 < to_number(str(value)) < float("inf"):
            raise InputError(
                f"give metres above 0, or a table as in range=20,azel=0.02; not {value}"
            )
        return {"position": value, "range": value}


class StationEntry(Section):
    """A SINEX file, or one station by its WGS84 coordinates or its ITRF position."""

    file: ConfigPath | None = None
    name: str | None = None
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-360, le=360)] | None = None
    height: Annotated[float, Field(ge=-1e3, le=1e5)] | None = None
    position: Vector | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        name, equals, numbers = value.rpartition("=")
        if not equals or "," not in numbers:
            return {"file": value}
        if numbers.count(",") != 2:
            raise InputError("write a station as NAME=LATITUDE,LONGITUDE,HEIGHT")
        keys = ("latitude", "longitude", "height")
        return {"name": name.strip(), **dict(zip(keys, numbers.split(","), strict=True))}

    @pydantic.model_validator(mode="after")
    def _one_form(self) -> "StationEntry":
        forms = ({"file"}, {"name", "position"}, {"name", "latitude", "longitude", "height"})
        if {key for key, value in self if value is not None} not in forms:
            raise InputError(
                "a station needs name, latitude, longitude and height; or name and position"
            )
        return self


class Guess(Section):
    """A file with an orbit in it, or one state."""

    file: ConfigPath | None = None
    epoch: Instant | None = None
    position: Vector | None = None
    velocity: Vector | None = None
    frame: Frame = "GCRF"
    time_scale: TimeScale = "UTC"

    @pydantic.model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        words = [word.strip() for word in value.split(",")]
        if len(words) < 3:
            return {"file": value}
        if len(words) not in (7, 8):
            raise InputError("write a state as EPOCH,X,Y,Z,VX,VY,VZ and perhaps ,FRAME")
        frame = {"frame": words[7]} if len(words) == 8 else {}
        return {"epoch": words[0], "position": words[1:4], "velocity": words[4:7], **frame}

    @pydantic.model_validator(mode="after")
    def _one_form(self) -> "Guess":
        state = [self.epoch, self.position, self.velocity]
        if state.count(None) != (3 if self.file else 0):
            raise InputError("a guess needs epoch, position and velocity; or else only a file")
        return self


class ManoeuvreEntry(Section):
    """A file that announces burns, or one burn, as `astro.Manoeuvre` takes it."""

    file: ConfigPath | None = None
    epoch: Instant | None = None
    duration: NonNegative = 0.0
    delta_v: Vector | None = None
    frame: str = "RTN"
    center: str = "EARTH"
    std: Annotated[list[NonNegative], OneOrMore] | None = None
    time_std: NonNegative = 0.0
    mass_spent: NonNegative = 0.0

    @pydantic.model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: Any) -> Any:
        if hasattr(value, "isoformat"):
            return {"epoch": value}
        if not isinstance(value, str):
            return value
        if not re.match(r"\s*\d{4}-\d[\d-]*([T ][\d:.]+[Z\d:+-]*)?\s*(,|$)", value, re.I):
            return {"file": value}
        words = [word.strip() for word in value.split(",")]
        if len(words) not in (1, 2, 5):
            raise InputError("write a manoeuvre as TIME, TIME,DURATION or TIME,DURATION,R,T,N")
        keys = {"epoch": words[0], "duration": "".join(words[1:2]), "delta_v": words[2:]}
        return {key: item for key, item in keys.items() if item}

    @pydantic.model_validator(mode="after")
    def _one_form(self) -> "ManoeuvreEntry":
        changed = self.model_dump(exclude_defaults=True).keys() - {"file"}
        if bool(changed) if self.file else self.epoch is None:
            raise InputError("a manoeuvre needs an epoch; or else only a file")
        return self


class OrbitSettings(Config):
    """Units are SI, except that azel is in degrees and radec in arcseconds."""

    files: Annotated[list[ConfigPath], OneOrMore, Field(min_length=1)]
    object: Annotated[list[str], OneOrMore, BeforeValidator(_split)] = Field(default_factory=list)
    time_scale: TimeScale | None = None
    frame: Frame | None = None
    round_trip: bool | None = None
    refraction: Literal["standard", "itu"] | None = None
    aberration_applied: bool | None = None

    start: Instant | None = None
    hours: Annotated[Hours, Field(gt=0)] | None = None
    step: Positive | None = None
    sigma: Sigma | None = None
    stations: Annotated[list[StationEntry], OneOrMore] = Field(default_factory=list)
    center_of_mass: float | None = None

    forces: Literal["j2", "full", "precise"] = "full"
    degree: Annotated[int, Field(ge=0, le=360)] | None = None
    gravity: ConfigPath | None = None
    tide_system: Literal["tide_free", "zero_tide", "mean_tide"] | None = None
    radiation: Annotated[Literal["sphere", "ecom", "off"] | None, BeforeValidator(_switch)] = None
    drag: bool = False
    tides: bool = pydantic.Field(default_factory=_is_precise)
    relativity: bool = pydantic.Field(default_factory=_is_precise)
    kernel: ConfigPath | None = None
    empirical: Annotated[list[str], *_names("constant", "linear", "once_per_rev")] = Field(
        default_factory=list
    )
    empirical_frame: Literal["rtn", "inertial"] = "rtn"
    area_to_mass: Positive | None = None

    manoeuvres: Annotated[list[ManoeuvreEntry], OneOrMore] = Field(default_factory=list)

    guess: Guess | None = None
    estimate: Annotated[list[str], *_names(*PARAMETERS)] | None = None
    parameters: Annotated[dict[str, Any], BeforeValidator(_pairs), _keys(*PARAMETERS)] = Field(
        default_factory=dict
    )
    prior_std: Annotated[
        dict[str, Positive], BeforeValidator(_pairs), _keys("position", "velocity", *PARAMETERS)
    ] = Field(default_factory=dict)

    predict_hours: Hours = 24.0
    out_epoch: Instant | None = None
    out_frame: Frame = "GCRF"
    out_step: Positive = 300.0
    oem_covariances: bool = True

    @pydantic.model_validator(mode="before")
    @classmethod
    def _gate_off(cls, table: Any) -> Any:
        return {k: _unless_off(v) if fold_key(k) == "gate" else v for k, v in table.items()}

    @pydantic.field_validator("parameters")
    @classmethod
    def _numbers(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Validate each value as a number or an array, or as a table of those by station."""

        def numbers(value: Any, key: str) -> Any:
            if isinstance(value, list):
                return [numbers(item, key) for item in value]
            if not abs(number := to_number(str(value))) < float("inf"):
                raise InputError(f"'{key}' needs numbers, not {str(value)[:40]!r}")
            return number

        return {
            key: {name: numbers(item, key) for name, item in value.items()}
            if isinstance(value, dict)
            else numbers(value, key)
            for key, value in table.items()
        }
