"""The solve-for parameters of an orbit model: their values, a priori sigmas and place in the state.

They are the coefficients of the forces, each station's biases and offset, and the manoeuvres.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from dajax._base.errors import InputError
from dajax._base.types import Numbers
from dajax.astro.constants import DAY
from dajax.astro.forces.manoeuvres import Manoeuvre, covariance_of
from dajax.astro.forces.model import Forces
from dajax.astro.measurements.arc import Arc
from dajax.astro.measurements.records import COMPONENTS
from dajax.astro.time.arguments import as_seconds

RTN = ("radial", "transverse", "normal")


ParameterValues: TypeAlias = Mapping[str, Numbers | Mapping[str, Numbers]]
"""Numbers by the name of a parameter, for all stations or by station."""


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
_ECOM_STD = 1e-7
# A fit's prior only keeps an empirical acceleration sane, so it allows for a leak or a thruster.
_EMPIRICAL_SLACK = 100.0
# Of a burn whose size is not given, in m/s. A fit's prior has the same slack.
_BURN_STD = 10.0
_BURN_AXES = {"RTN": RTN, "TNW": ("tangential", "inward", "normal")}


class Parameters:
    """`estimated` follow position and velocity in the state, flattened, in that order."""

    def __init__(
        self,
        forces: Forces,
        arc: Arc,
        estimate: str | Iterable[str] | None,
        given: ParameterValues,
        manoeuvres: Sequence[Manoeuvre] = (),
    ) -> None:
        self._forces = forces
        self._arc = arc
        self._given = given
        numbered = dict(enumerate(manoeuvres, 1))
        self._burns = {k: one for k, one in numbered.items() if one.estimated}
        self._timed = {k: one for k, one in numbered.items() if one.time_std}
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
        self.estimated += tuple(
            name for name in ("manoeuvre", "manoeuvre_time") if name in self.args
        )

    def with_manoeuvres(self, manoeuvres: Sequence[Manoeuvre]) -> "Parameters":
        others = [name for name in self.estimated if not name.startswith("manoeuvre")]
        return Parameters(self._forces, self._arc, others, self._given, manoeuvres)

    @property
    def labels(self) -> list[str]:
        labels = []
        for name in self.estimated:
            if name == "manoeuvre":
                for number, burn in self._burns.items():
                    axes = _BURN_AXES.get(burn.frame, COMPONENTS["position"])
                    labels += [f"{name} {number} {axis}" for axis in axes]
                continue
            rows, components = self._axes(name)
            labels += [
                " ".join(filter(None, (name, a, b)))
                for a in rows or [""]
                for b in components or [""]
            ]
        return labels

    @property
    def start(self) -> Float[np.ndarray, " estimated"]:
        return _flat(self.args[name] for name in self.estimated)

    def among(self, names: Collection[str]) -> Bool[np.ndarray, " estimated"]:
        """Which of the estimated entries belong to one of these parameters."""
        return _flat(np.full(self.args[name].size, name in names) for name in self.estimated) > 0

    def stated(self, prior_std: Collection[str]) -> Bool[np.ndarray, " estimated"]:
        """Which have a prior of the user's."""
        stated = self.among({*prior_std, "manoeuvre_time"})
        spreads = [covariance_of(burn) is not None for burn in self._burns.values()]
        stated[self.among({"manoeuvre"})] |= np.repeat(np.array(spreads, bool), 3)
        return stated

    def slack(self, given: Collection[str]) -> Float[np.ndarray, " estimated"]:
        """How much wider than a filter's the prior of a batch fit is."""
        loose = self.among({"empirical", "manoeuvre"}) & ~self.stated(given)
        return np.where(loose, _EMPIRICAL_SLACK, 1.0)

    def prior_cov(
        self, given: ParameterValues, of_orbit: Float[np.ndarray, "6 6"]
    ) -> Float[np.ndarray, "n n"]:
        """Of the whole state: by `given`, or else `of_orbit` and the parameters' own."""
        cov = np.diag(self._prior_std(given, np.sqrt(np.diag(of_orbit))) ** 2)
        if not {"position", "velocity"} & given.keys():
            cov[:6, :6] = of_orbit
        places = 6 + np.flatnonzero(self.among({"manoeuvre"})).reshape(-1, 3)
        for place, burn in zip(places, self._burns.values(), strict=True):
            if (own := covariance_of(burn)) is not None:
                cov[np.ix_(place, place)] = own
        return cov

    def _prior_std(
        self, given: ParameterValues, of_orbit: Float[np.ndarray, "6"]
    ) -> Float[np.ndarray, " n"]:
        names = ("position", "velocity", *self.estimated)
        if unknown := [name for name in given if name not in names]:
            raise InputError(f"`prior_std` names {unknown[0]!r}; the state has {', '.join(names)}")
        stds = [
            _overlay(default, given, name, [], "prior_std")
            for name, default in zip(names, np.split(of_orbit, 2), strict=False)
        ]
        for name in self.estimated:
            typical = _OF_STATION[name].prior_std if name in _OF_STATION else _COEFFICIENT_STD
            typical = {"ecom": _ECOM_STD, "manoeuvre": _BURN_STD}.get(name, typical)
            if name == "manoeuvre_time":
                typical = [burn.time_std for burn in self._timed.values()]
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
            size = self.args[name].size
            shape = self.args[name].shape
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
        if self._burns:
            starts = (np.zeros(3) if x.delta_v is None else x.delta_v for x in self._burns.values())
            args["manoeuvre"] = np.array([*starts])
        if self._timed:
            args["manoeuvre_time"] = np.zeros(len(self._timed))
        return args

    def _axes(self, name: str) -> tuple[list[str], tuple[str, ...]]:
        """What the rows and the columns of a parameter stand for."""
        if name in _OF_STATION:
            return self._arc.stations(_OF_STATION[name].kind), _OF_STATION[name].components
        if name == "manoeuvre_time":
            return [*map(str, self._timed)], ()
        if name == "ecom":
            return [], ("D0", "Y0", "B0", "Bc", "Bs")
        if name != "empirical":
            return [], ()
        pairs = {"once_per_rev": ["cos", "sin"]}
        rows = [row for term in self._forces.empirical for row in pairs.get(term, [term])]
        return rows, RTN if self._forces.empirical_frame == "rtn" else COMPONENTS["position"]


def _overlay(
    default: np.ndarray, given: ParameterValues, name: str, stations: list[str], argument: str
) -> np.ndarray:
    """`default`, replaced by what the user gives for all of it or for some of its stations."""
    value = given.get(name, default)
    result = np.array(default, float)

    def numbers(part: Any) -> Any:
        return as_seconds(part, argument) if name in ("time_bias", "manoeuvre_time") else part

    try:
        if isinstance(value, Mapping) and name in _OF_STATION:
            by_name = {str(key).casefold(): part for key, part in value.items()}
            for slot, station in enumerate(stations):
                result[slot] = numbers(by_name.get(station.casefold(), result[slot]))
        else:
            result[...] = numbers(value)
    except (TypeError, ValueError):
        result[...] = np.nan
    if not np.isfinite(result).all():
        raise InputError(
            f"`{argument}` gives {name} as {value!r}; it needs finite numbers that fit the shape "
            f"{result.shape}"
        )
    return result


def check_station_names(given: ParameterValues, stations: Iterable[str], argument: str) -> None:
    """A mistyped station would otherwise keep its default in silence."""
    known = {station.casefold() for station in stations}
    for name, value in given.items():
        for station in value if isinstance(value, Mapping) else ():
            if str(station).casefold() not in known:
                raise InputError(f"`{argument}` gives {name} of {station!r}, not among `stations`")


def _flat(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(np.ravel(array) for array in arrays)])
