"""From the settings of `track` or `fit` to the forces and the manoeuvres."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from dajax import astro, io
from dajax._base.errors import InputError
from dajax.astro import Epoch, Manoeuvre
from dajax.astro.forces.manoeuvres import describe
from dajax.astro.geometry import bodies
from dajax.cli.orbits.notes import Notes
from dajax.cli.orbits.settings import OrbitSettings
from dajax.io.contents import UNNAMED

_RADIATION = {"sphere": True, "ecom": "ecom", "off": False}
# A burn that is given by hand overrules a file's within this many seconds of it.
_SAME_BURN = 60.0


def build_forces(settings: OrbitSettings) -> astro.Forces:
    """Make the force model: the preset that `forces` names, changed by the other keys."""
    if settings.forces == "j2" and settings.degree is not None:
        raise InputError("`degree` belongs to forces = full or precise; with j2 it is always 2")
    degree = 20 if settings.degree is None else settings.degree
    field = settings.gravity and io.read_gravity(
        settings.gravity, max(degree, 2), tide_system=settings.tide_system
    )
    changes = settings.model_dump(
        include={"drag", "tides", "relativity", "empirical", "empirical_frame", "area_to_mass"},
        exclude_none=True,
    )
    if settings.radiation:
        changes["radiation"] = _RADIATION[settings.radiation]
    if kernel := settings.kernel:
        shipped = kernel.name.casefold() == bodies.SHIPPED and not kernel.exists()
        changes["kernel"] = bodies.SHIPPED if shipped else kernel
    if settings.forces == "j2":
        return dataclasses.replace(astro.Forces.j2(field), **changes)
    changes["degree"] = field.degree if field and settings.degree is None else degree
    if settings.forces == "full":
        return astro.Forces(gravity=field, **changes)
    changes["tides"] = settings.tides and "iers"
    return dataclasses.replace(astro.Forces.precise(field), **changes)


def gather_manoeuvres(
    settings: OrbitSettings,
    files: Mapping[Path, io.Contents],
    is_wanted: Callable[[str], bool],
    span: tuple[Epoch, Epoch],
    notes: Notes,
) -> list[Manoeuvre]:
    """Collect the burns of the settings, and then those that any of the files announce.

    A burn within `span` that a file announces and dajax cannot read is an error.
    """
    by_hand = [
        Manoeuvre(Epoch.parse(entry.epoch), **entry.model_dump(exclude={"file", "epoch"}))
        for entry in settings.manoeuvres
        if entry.epoch
    ]
    named = {entry.file: io.read(entry.file) for entry in settings.manoeuvres if entry.file}
    burns = list(by_hand)
    for path, contents in {**files, **named}.items():
        alone = path in named or (settings.guess is not None and path == settings.guess.file)
        announced = list(_announced(contents, is_wanted, alone))
        if path in named and not announced:
            raise InputError(f"{path} announces no manoeuvre of this object; an OPM can")
        earlier = list(burns)
        for one in announced:
            if not any(abs(one.epoch - other.epoch) < _SAME_BURN for other in earlier):
                burns.append(one)
                notes.add(f"{path.name}: the burn of {describe(one)} is taken as exact")
        for part in contents.unmodelled:
            if not part.what.startswith("manoeuvres") or not (alone or is_wanted(part.object)):
                continue
            for epoch in part.epochs:
                overruled = any(abs(epoch - other.epoch) < _SAME_BURN for other in earlier)
                if span[0] <= epoch <= span[1] and not overruled:
                    raise InputError(
                        f"{path} announces {part.what}, which dajax cannot model. Give the one "
                        f"at {epoch.iso(digits=0)} UTC with --manoeuvre, to be estimated or in RTN"
                    )
            notes.add(f"{path.name}: not modelled: {len(part)} {part.what}")
    return burns


def _announced(
    contents: io.Contents, is_wanted: Callable[[str], bool], alone: bool
) -> Iterator[Manoeuvre]:
    """Yield the wanted object's burns. If `alone`, a file's only object counts as wanted."""
    for name, burns in contents.manoeuvres.items():
        if name == UNNAMED or is_wanted(name) or (alone and len(contents.objects) == 1):
            yield from burns
