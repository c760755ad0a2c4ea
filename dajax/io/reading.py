"""Telling a file's format from its content, and handing it to that format's reader."""

from os import PathLike

from dajax._base.errors import InputError
from dajax.astro import time as astro_time
from dajax.io import aer, cpf, crd, icgem, oem, opm, sinex, sp3, table, tdm
from dajax.io.contents import Contents, Hints
from dajax.io.source import Source, load, quoted

_FORMATS = (sp3, tdm, oem, opm, crd, cpf, aer)


def read(
    path: str | PathLike[str],
    *,
    object: str | None = None,
    station: str | None = None,
    time_scale: str | None = None,
    frame: str | None = None,
    round_trip: bool | None = None,
) -> Contents:
    """Read an SP3, TDM, OEM, OPM, CRD, CPF, AER or CSV file, whatever it is called.

    The keywords fill in what the file leaves unsaid, and never overrule it: the `object`, the
    `station`, the `time_scale` and the `frame`. In a one-way TDM, `object` also says which
    participant is the spacecraft. `round_trip` says whether two-way ranges and range rates span
    the whole round trip or half of it.
    """
    scale = astro_time.time_scale(time_scale) if time_scale else None
    return parse(load(path), Hints(object, station, scale, frame, round_trip))


def parse(source: Source, hints: Hints) -> Contents:
    found = [(line, format) for format in _FORMATS if (line := source.find(format.SIGNATURE))]
    if found:
        first, format = min(found, key=lambda pair: pair[0].number)
        return format.parse(source, first, hints)
    if source.find(sinex.SIGNATURE):
        raise InputError(f"{source.name} holds stations, not tracking data; give it as `stations`")
    if icgem.is_gravity(source):
        raise InputError(f"{source.name} is a gravity field; give it as `gravity`")
    if header := table.find_header(source):
        return table.parse(source, *header, hints)
    line = next(source.lines())
    raise line.error(
        f"{quoted(line.text)} does not begin an SP3, TDM, OEM, OPM, CRD, CPF or AER file. A CSV "
        "file needs a header that names a time and measurements with units: time,x_km,y_km,z_km"
    )
