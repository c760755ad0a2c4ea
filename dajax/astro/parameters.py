"""The named parameters of an orbit model: their values, labels and places in the state."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError
from dajax.astro.arc import Arc
from dajax.astro.constants import DAY
from dajax.astro.forces import Forces
from dajax.astro.records import COMPONENTS

RTN = ("radial", "transverse", "normal")


class _OfStation(NamedTuple):
    kind: str | None
    components: tuple[str, ...]
    prior_std: float


_OF_STATION = {
    "range_bias": _OfStation("range", (), 1e3),
    "range_rate_bias": _OfStation("range_rate", (), 1.0),
    "azel_bias": _OfStation("azel", COMPONENTS["azel"], 2e-3),
    "radec_bias": _OfStation("radec", COMPONENTS["radec"], 1e-4),
    "time_bias": _OfStation(None, (), 0.1),
    "station_offset": _OfStation(None, ("east", "north", "up"), 100.0),
}
_COEFFICIENT_STD = 2.0
_EMPIRICAL_STD = 1e-6


class Parameters:
    """`estimated` follow position and velocity in the state, flattened, in that order."""

    def __init__(
        self,
        forces: Forces,
        arc: Arc,
        estimate: str | Iterable[str] | None,
        given: Mapping[str, Any],
    ) -> None:
        self._forces, self._arc, self._given = forces, arc, given
        names = forces.args if estimate is None else estimate
        self.estimated = (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))
        available = [*forces.args, *(k for k, v in _OF_STATION.items() if arc.stations(v.kind))]
        for argument, names in (("estimate", self.estimated), ("args", given)):
            for name in names:
                if name not in available:
                    raise InputError(
                        f"`{argument}` names {name!r}, which these forces and records do not have; "
                        f"they have {', '.join(available) or 'no parameter'}"
                    )
        self.args = self._args(arc)

    @property
    def labels(self) -> list[str]:
        labels = []
        for name in self.estimated:
            rows, components = self._axes(name)
            labels += [f"{name} {a} {b}".strip() for a in rows or [""] for b in components or [""]]
        return labels

    @property
    def start(self) -> Float[np.ndarray, " estimated"]:
        return _flat(self.args[name] for name in self.estimated)

    def prior_std(
        self, given: Mapping[str, Any], of_orbit: Float[np.ndarray, "6"]
    ) -> Float[np.ndarray, " n"]:
        """Of the whole state: `given`, or else `of_orbit` and the parameters' typical sizes."""
        names = ("position", "velocity", *self.estimated)
        if unknown := [name for name in given if name not in names]:
            raise InputError(f"`prior_std` names {unknown[0]!r}; the state has {', '.join(names)}")
        stds = [
            _overlay(default, given, name, [], "prior_std")
            for name, default in zip(names, np.split(of_orbit, 2), strict=False)
        ]
        for name in self.estimated:
            typical = _OF_STATION[name].prior_std if name in _OF_STATION else _COEFFICIENT_STD
            if name == "empirical":
                rows = self._axes(name)[0]
                typical = [[_EMPIRICAL_STD / (DAY if row == "linear" else 1)] for row in rows]
            default = np.broadcast_to(typical, self.args[name].shape)
            stds.append(_overlay(default, given, name, self._axes(name)[0], "prior_std"))
        if (_flat(stds) < 0).any():
            raise InputError("`prior_std` holds a negative number; give standard deviations")
        return _flat(stds)

    def read(self, states: Float[np.ndarray, "rows n"], arc: Arc) -> dict[str, np.ndarray]:
        """The args at each state, laid out for the stations of `arc`, which may be other ones."""
        args = {k: np.repeat(v[None], len(states), axis=0) for k, v in self._args(arc).items()}
        start = 6
        for name in self.estimated:
            size, shape = self.args[name].size, self.args[name].shape
            values = states[:, start : start + size].reshape(-1, *shape)
            start += size
            if name not in _OF_STATION:
                args[name] = values
                continue
            ours = self._axes(name)[0]
            for slot, station in enumerate(arc.stations(_OF_STATION[name].kind)):
                if station in ours:
                    args[name][:, slot] = values[:, ours.index(station)]
        return args

    def _args(self, arc: Arc) -> dict[str, np.ndarray]:
        args = {k: _overlay(v, self._given, k, [], "args") for k, v in self._forces.args.items()}
        for name, (kind, components, _) in _OF_STATION.items():
            stations = arc.stations(kind)
            if stations and (name in self.estimated or name in self._given):
                zeros = np.zeros((len(stations), len(components)) if components else len(stations))
                args[name] = _overlay(zeros, self._given, name, stations, "args")
        return args

    def _axes(self, name: str) -> tuple[list[str], tuple[str, ...]]:
        """What the rows and the columns of a parameter stand for."""
        if name in _OF_STATION:
            return self._arc.stations(_OF_STATION[name].kind), _OF_STATION[name].components
        if name != "empirical":
            return [], ()
        pairs = {"once_per_rev": ["cos", "sin"]}
        rows = [row for term in self._forces.empirical for row in pairs.get(term, [term])]
        return rows, RTN if self._forces.empirical_frame == "rtn" else COMPONENTS["position"]


def _overlay(
    default: np.ndarray, given: Mapping[str, Any], name: str, stations: list[str], argument: str
) -> np.ndarray:
    """`default`, replaced by what the user gives for all of it or for some of its stations."""
    value, result = given.get(name, default), np.array(default, float)
    try:
        if isinstance(value, Mapping) and name in _OF_STATION:
            by_name = {str(key).casefold(): part for key, part in value.items()}
            for slot, station in enumerate(stations):
                result[slot] = by_name.get(station.casefold(), result[slot])
        else:
            result[...] = value
    except (TypeError, ValueError):
        result[...] = np.nan
    if not np.isfinite(result).all():
        raise InputError(
            f"`{argument}` gives {name} as {value!r}; it needs finite numbers that fit the shape "
            f"{result.shape}"
        )
    return result


def check_station_names(given: Mapping[str, Any], stations: Iterable[str], argument: str) -> None:
    """A mistyped station would otherwise keep its default in silence."""
    known = {station.casefold() for station in stations}
    for name, value in given.items():
        for station in value if isinstance(value, Mapping) else ():
            if str(station).casefold() not in known:
                raise InputError(f"`{argument}` gives {name} of {station!r}, not among `stations`")


def _flat(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(np.ravel(array) for array in arrays)])
