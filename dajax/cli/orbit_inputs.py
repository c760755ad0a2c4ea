"""From the settings of `track` or `fit` to the problem that the estimator is given."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dajax import astro, io
from dajax._base.errors import InputError
from dajax.astro import Ephemeris, Epoch, Station, Tracking
from dajax.cli.inspection import count_unmodelled
from dajax.cli.orbit_settings import Guess, OrbitSettings
from dajax.cli.terminal import warn
from dajax.io.contents import UNNAMED
from dajax.io.source import fold, quoted
from dajax.plot.residuals import UNITS

Record = Ephemeris | Tracking

# Laser ranging files name these by word, and SP3 files by code.
_SP3_CODES = {"l51": "lageos1", "l52": "lageos2", "l53": "etalon1", "l54": "etalon2"}


class Inputs(NamedTuple):
    """`later` are the records that a prediction is held against, and `account` is of the files."""

    orbit: astro.OrbitProblem
    later: list[Record]
    account: list[dict[str, Any]]


def prepare(settings: OrbitSettings, process_noise: float = 0.0) -> Inputs:
    records, account = _read(settings)
    used = astro.select(records, hours=settings.hours, step=settings.step)
    epochs = Epoch.concatenate([series.epochs for series in used])
    first, last = (epochs[index] for index in epochs.argsort()[[0, -1]])
    later = []
    if settings.predict_hours:
        later = astro.select(records, start=last, hours=settings.predict_hours, step=settings.step)
    orbit = astro.OrbitProblem(
        used,
        _stations(settings, [*used, *later], first),
        forces=_forces(settings),
        sigma=_sigma(settings, used),
        estimate=settings.estimate,
        args=_in_si(settings.parameters) or None,
        guess=settings.guess and _guess(settings.guess, used[0].object),
        prior_std=_in_si(settings.prior_std) or None,
        process_noise=process_noise,
        center_of_mass=settings.center_of_mass,
    )
    return Inputs(orbit, later, account)


def _read(settings: OrbitSettings) -> tuple[list[Record], list[dict[str, Any]]]:
    """The records of the one object, under one name, and what else each file had of it."""
    sites = settings.stations
    hints = settings.model_dump(include={"time_scale", "frame", "round_trip"})
    hints["object"] = next(iter(settings.object), None)
    hints["station"] = sites[0].name if len(sites) == 1 else None
    files = [io.read(path, **hints) for path in settings.files]
    names = _names_of(settings.object, files)
    records, account = [], []
    for path, contents in zip(settings.files, files, strict=True):
        unmodelled = count_unmodelled(part for part in contents.unmodelled if part.object in names)
        for note in contents.notes:
            warn(f"{path.name}: {note}")
        if unmodelled:
            counts = ", ".join(f"{count} {what}" for what, count in unmodelled.items())
            warn(f"{path.name}: not modelled: {counts}")
        found = [series for series in contents.series if series.object in names]
        if not found and not unmodelled:
            warn(f"{path.name}: no record of {names[0]}")
        records += [dataclasses.replace(series, object=names[0]) for series in found]
        facts = {"format": contents.format, "records": contents.records, "notes": contents.notes}
        account.append({"file": str(path), **facts, "unmodelled": unmodelled})
    if not records:
        raise InputError(f"the files have no record of {names[0]} that dajax can model")
    return records, account


def _names_of(wanted: Sequence[str], files: Sequence[io.Contents]) -> list[str]:
    """Every name under which the files have the wanted object, or their only one."""

    def spelling(name: str) -> str:
        return re.sub(r"[\W_]", "", fold(name))

    aliases = _SP3_CODES | {spelling(k): spelling(v) for f in files for k, v in f.aliases.items()}

    def identity(name: str) -> str:
        return aliases.get(spelling(name), spelling(name))

    named = list(dict.fromkeys(name for f in files for name in f.objects if name != UNNAMED))
    listing = ", ".join(named[:150]) + (", ..." if len(named) > 150 else "")
    if not wanted and len(set(map(identity, named))) > 1:
        raise InputError(f"the files have several objects; choose one with --object: {listing}")
    for name in wanted:
        if named and identity(name) not in map(identity, named):
            raise InputError(f"no object {quoted(name)} in the files, which have {listing}")
    matches = [n for name in wanted for n in named if identity(n) == identity(name)] or named
    # A word goes before a code, since it is by the word that a laser target is known.
    matches.sort(key=lambda name: spelling(name) in _SP3_CODES)
    return [*(matches or wanted), UNNAMED]


def _stations(settings: OrbitSettings, records: Iterable[Record], epoch: Epoch) -> list[Station]:
    """The stations that the records name. One that is given by hand overrules a SINEX file."""
    files = [entry.file for entry in settings.stations if entry.file]
    known = {fold(code): site for code, site in io.read_stations(*files, epoch=epoch).items()}
    for entry in settings.stations:
        if entry.name and entry.position:
            known[fold(entry.name)] = Station(entry.name, np.array(entry.position))
        elif entry.name:
            place: Any = entry.latitude, entry.longitude, entry.height
            known[fold(entry.name)] = Station.geodetic(entry.name, *place)
    needed = sorted({series.station for series in records if isinstance(series, Tracking)})
    if missing := [name for name in needed if fold(name) not in known]:
        raise InputError(
            f"no coordinates for station {', '.join(map(quoted, missing[:20]))}; give --stations "
            "a SINEX file that covers these dates, or NAME=LATITUDE,LONGITUDE,HEIGHT"
        )
    return list(
        (known | {fold(n): dataclasses.replace(known[fold(n)], name=n) for n in needed}).values()
    )


def _forces(settings: OrbitSettings) -> astro.Forces:
    full = settings.forces == "full"
    if not full and settings.degree is not None:
        raise InputError("`degree` belongs to forces = full; with j2 it is always 2")
    degree = 20 if settings.degree is None else settings.degree
    field = settings.gravity and io.read_gravity(settings.gravity, max(degree, 2))
    if field and settings.degree is None:
        degree = field.degree
    base = astro.Forces(degree=degree, gravity=field) if full else astro.Forces.j2(field)
    keys = {"drag", "tides", "relativity", "empirical_frame", "area_to_mass"}
    extras = settings.model_dump(include=keys, exclude_none=True)
    return dataclasses.replace(base, empirical=tuple(settings.empirical), **extras)


def _sigma(settings: OrbitSettings, records: Iterable[Record]) -> dict[str, float] | None:
    if settings.sigma is None:
        return None
    sigma = settings.sigma.model_dump(exclude_none=True)
    kinds = {series.kind if isinstance(series, Tracking) else "position" for series in records}
    if not sigma.keys() & (kinds | ({"velocity"} if "position" in kinds else set())):
        example = ",".join(f"{kind}={UNITS[kind][0].upper()}" for kind in sorted(kinds))
        raise InputError(f"`sigma` is for none of these data; give it as {example}")
    return _in_si(sigma)


def _in_si(table: dict[str, Any]) -> dict[str, Any]:
    def scaled(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {station: scaled(key, item) for station, item in value.items()}
        try:
            return np.multiply(value, UNITS.get(key.removesuffix("_bias"), ("", 1.0))[1])
        except ValueError:
            raise InputError(f"the rows of `{key}` must be of one length") from None

    return {key: scaled(key, value) for key, value in table.items()}


def _guess(guess: Guess, name: str) -> Ephemeris:
    if guess.file is None:
        epochs = Epoch.parse([str(guess.epoch)], guess.time_scale)
        position, velocity = np.array([guess.position]), np.array([guess.velocity])
        return Ephemeris(name, epochs, position, velocity, frame=guess.frame)
    contents = io.read(guess.file)
    names = contents.objects if len(contents.objects) == 1 else _names_of([name], [contents])
    orbits = [s for s in contents.series if isinstance(s, Ephemeris) and s.object in names]
    if not orbits:
        raise InputError(f"`guess` needs a file of states or positions, and {guess.file} has none")
    return dataclasses.replace(max(orbits, key=len), object=name)
