"""From the settings of `track` or `fit` to the problem that the estimator is given."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dajax import astro, io
from dajax._base.errors import InputError
from dajax.astro import Epoch, Station, Tracking
from dajax.astro.measurements.arc import observable_of
from dajax.astro.measurements.selection import Record
from dajax.cli.orbits.forces import build_forces, gather_manoeuvres
from dajax.cli.orbits.guess import GuessSource, listing
from dajax.cli.orbits.inspection import count_unmodelled
from dajax.cli.orbits.notes import Notes
from dajax.cli.orbits.settings import UNIT_SIZES, OrbitSettings
from dajax.io.contents import UNNAMED
from dajax.io.source import fold, quoted, tidy

_ROUNDING = 1e-3
# Laser ranging files name these by word, and SP3 files by code.
_SP3_CODES = {"l51": "lageos1", "l52": "lageos2", "l53": "etalon1", "l54": "etalon2"}


class Inputs(NamedTuple):
    """The problem, the `later` records that test a prediction, and an `account` of the files."""

    orbit: astro.OrbitProblem
    later: list[Record]
    account: list[dict[str, Any]]


def prepare(
    settings: OrbitSettings, process_noise: float = 0.0, notes: Notes | None = None
) -> Inputs:
    """Read the files, choose the object and the span, and make the problem."""
    notes = Notes() if notes is None else notes
    source = settings.guess and GuessSource(settings.guess, notes)
    files = _read(settings)
    names, is_wanted = _names_of(settings.object, files, source.objects if source else [])
    records, account = _records_of(names, settings.files, files, notes)
    records, used = _in_span(records, settings)
    announcing = dict(zip(settings.files, files, strict=True)) | (source.files if source else {})
    epochs = Epoch.concatenate([series.epochs for series in used])
    first, last = (epochs[index] for index in epochs.argsort()[[0, -1]])
    span = first, last + 3600 * settings.predict_hours
    aliases = [alias for file in files for alias, name in file.aliases.items() if name in names]
    later = []
    if settings.predict_hours:
        later = astro.select(records, start=last, hours=settings.predict_hours, step=settings.step)
    orbit = astro.OrbitProblem(
        used,
        _stations(settings, [*used, *later], first),
        forces=build_forces(settings),
        manoeuvres=gather_manoeuvres(settings, announcing, is_wanted, span, notes),
        sigma=_sigma(settings, used),
        estimate=settings.estimate,
        args=_in_si(settings.parameters) or None,
        guess=source and source.near(first, [*names, *settings.object, *aliases], is_wanted),
        prior_std=_in_si(settings.prior_std) or None,
        process_noise=process_noise,
        center_of_mass=settings.center_of_mass,
        aberration_applied=settings.aberration_applied,
    )
    if settings.gravity and orbit.forces.gravity:
        notes.add(*(f"{settings.gravity.name}: {note}" for note in orbit.forces.gravity.notes))
    notes.add(*orbit.notes)
    return Inputs(orbit, later, account)


def _in_span(records: list[Record], settings: OrbitSettings) -> tuple[list[Record], list[Record]]:
    """Select the records from `start` on, that instant included, and those of them to use."""
    if settings.start is None:
        return records, astro.select(records, hours=settings.hours, step=settings.step)
    before = Epoch.parse(settings.start) - _ROUNDING
    hours = settings.hours and settings.hours + 2 * _ROUNDING / 3600
    kept = astro.select(records, start=before)
    if not (used := kept and astro.select(kept, start=before, hours=hours, step=settings.step)):
        epochs = Epoch.concatenate([series.epochs for series in records])
        first, last = epochs[epochs.argsort()[[0, -1]]].iso(digits=0)
        span = f"in the {settings.hours:g} hours from" if hours else "after"
        raise InputError(f"there is no record {span} `start`; they run from {first} to {last} UTC")
    return kept, used


def _read(settings: OrbitSettings) -> list[io.Contents]:
    """Read each file, with the settings that say what a file may leave out."""
    sites = settings.stations
    hints = settings.model_dump(include={"time_scale", "frame", "round_trip", "refraction"})
    hints["object"] = tidy(settings.object[0]) if settings.object else None
    hints["station"] = tidy(sites[0].name or "") if len(sites) == 1 else None
    return [io.read(path, **hints) for path in settings.files]


def _records_of(
    names: Sequence[str], paths: Sequence[Path], files: Sequence[io.Contents], notes: Notes
) -> tuple[list[Record], list[dict[str, Any]]]:
    """Collect the records of one object under one name, and what else each file had of it."""
    records = []
    account = []
    for path, contents in zip(paths, files, strict=True):
        unmodelled = count_unmodelled(part for part in contents.unmodelled if part.object in names)
        notes.add(*(f"{path.name}: {note}" for note in contents.notes))
        if unmodelled:
            counts = ", ".join(f"{count} {what}" for what, count in unmodelled.items())
            notes.add(f"{path.name}: not modelled: {counts}")
        found = [series for series in contents.series if series.object in names]
        if not found and not unmodelled:
            notes.add(f"{path.name}: no record of {names[0]}")
        records += [dataclasses.replace(series, object=names[0]) for series in found]
        facts = {"format": contents.format, "records": contents.records, "notes": contents.notes}
        account.append({"file": str(path), **facts, "unmodelled": unmodelled})
    if not records:
        raise InputError(f"the files have no record of {names[0]} that dajax can model")
    return records, account


def _names_of(
    wanted: Sequence[str], files: Sequence[io.Contents], guessed: Sequence[Sequence[str]]
) -> tuple[list[str], Callable[[str], bool]]:
    """Find every name under which the files have the wanted object, or their only one.

    The second result tests whether any other name is that object's. `guessed` are the names of each
    object in the guess's file, where a wanted name may be instead.
    """

    def spelling(name: str) -> str:
        return re.sub(r"[\W_]", "", fold(name))

    aliases = _SP3_CODES | {spelling(k): spelling(v) for f in files for k, v in f.aliases.items()}

    def identity(name: str) -> str:
        return aliases.get(spelling(name), spelling(name))

    named = list(dict.fromkeys(name for f in files for name in f.objects if name != UNNAMED))
    if not wanted and len(set(map(identity, named))) > 1:
        raise InputError(
            f"the files have several objects; choose one with --object: {listing(named)}"
        )
    matches = [n for name in wanted for n in named if identity(n) == identity(name)]
    known = {identity(name) for names in (named, *(guessed if matches else ())) for name in names}
    for name in wanted:
        if named and identity(name) not in known:
            raise InputError(f"no object {quoted(name)} in the files, which have {listing(named)}")
    # A word goes before a code, since it is by the word that a laser target is known.
    matches = sorted(matches or named, key=lambda name: spelling(name) in _SP3_CODES)
    identities = set(map(identity, [*matches, *wanted]))
    return [*(matches or wanted), UNNAMED], lambda name: identity(name) in identities


def _stations(settings: OrbitSettings, records: Iterable[Record], epoch: Epoch) -> list[Station]:
    """Find the stations that the records name. One given by hand overrules a SINEX file."""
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


def _sigma(settings: OrbitSettings, records: Iterable[Record]) -> dict[str, float] | None:
    """Convert `sigma` to SI units, after checking that it applies to some of the records."""
    if settings.sigma is None:
        return None
    sigma = settings.sigma.model_dump(exclude_none=True)
    kinds = {kind.name: kind for kind in map(observable_of, records)}
    if not sigma.keys() & {*kinds, *(["velocity"] if "position" in kinds else [])}:
        example = ",".join(f"{x}={kinds[x].display_unit.symbol.upper()}" for x in sorted(kinds))
        raise InputError(f"`sigma` is for none of these data; give it as {example}")
    return _in_si(sigma)


def _in_si(table: dict[str, Any]) -> dict[str, Any]:
    """Convert values by observable or by parameter from their display units to SI."""

    def scaled(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {station: scaled(key, item) for station, item in value.items()}
        try:
            return np.multiply(value, UNIT_SIZES[key])
        except ValueError:
            raise InputError(f"the rows of `{key}` must be of one length") from None

    return {key: scaled(key, value) for key, value in table.items()}
