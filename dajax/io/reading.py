"""Telling a file's format from its content, and handing it to that format's reader."""

from os import PathLike
from typing import Protocol

from dajax._base.errors import InputError
from dajax.astro.measurements.records import Refraction
from dajax.astro.time import epoch as astro_time
from dajax.astro.time.arguments import as_switch
from dajax.io import aer, horizons
from dajax.io.ccsds import cdm, oem, opm, tdm
from dajax.io.contents import Contents, Hints
from dajax.io.csv import sheet
from dajax.io.csv import tracking as table
from dajax.io.geodesy import cpf, crd, icgem, sinex, sp3
from dajax.io.source import Line, Source, load, quoted


class Reader(Protocol):
    """The module of one format."""

    @property
    def SIGNATURE(self) -> str:
        """A pattern for the line that begins its files."""
        ...

    def parse(self, source: Source, first: Line, hints: Hints) -> Contents:
        """Read the file from `first`, the line that matched."""
        ...


_FORMATS: tuple[Reader, ...] = (sp3, tdm, oem, opm, crd, cpf, aer, horizons)


def read(
    path: str | PathLike[str],
    *,
    object: str | None = None,
    station: str | None = None,
    time_scale: str | None = None,
    frame: str | None = None,
    round_trip: bool | None = None,
    refraction: Refraction | None = None,
) -> Contents:
    """Read an SP3, TDM, OEM, OPM, CRD, CPF, AER, Horizons or CSV file, whatever it is called.

    The keywords fill in what the file leaves unsaid, and never overrule it.

    Args:
        path: The file, which may be compressed.
        object: The satellite's name. In a one-way TDM it also says which participant that is.
        station: The name of the station that measured.
        time_scale: Of the file's times, such as "UTC" or "GPS".
        frame: Of its positions, or of its right ascensions and declinations.
        round_trip: Whether two-way ranges and range rates span the whole round trip, or half.
        refraction: The bending of an AER file's elevations: "itu", as in the program whose format
            that is, unless set to "standard". See `astro.Tracking`.

    Returns:
        Its `series` in metres, seconds and radians, with the records that dajax cannot use and
        `notes` on what was assumed. A file that is cut off or ambiguous raises an `InputError` that
        names the line.
    """
    if round_trip is not None:
        round_trip = as_switch(round_trip, "round_trip")
    scale = astro_time.time_scale(time_scale) if time_scale else None
    return parse(load(path), Hints(object, station, scale, frame, round_trip, refraction))


def parse(source: Source, hints: Hints) -> Contents:
    found = [(line, format) for format in _FORMATS if (line := source.find(format.SIGNATURE))]
    if found:
        first, format = min(found, key=lambda pair: pair[0].number)
        return format.parse(source, first, hints)
    if source.find(sinex.SIGNATURE):
        raise InputError(f"{source.name} holds stations, not tracking data; give it as `stations`")
    if source.find(cdm.SIGNATURE):
        raise InputError(f"{source.name} is a CDM; give it to `dajax collision` or `read_cdm`")
    if icgem.is_gravity(source):
        raise InputError(f"{source.name} is a gravity field; give it as `gravity`")
    if header := sheet.find_header(source):
        return table.parse(source, *header, hints)
    line = next(source.lines())
    raise line.error(
        f"{quoted(line.text)} does not begin an SP3, TDM, OEM, OPM, CRD, CPF, AER or Horizons "
        "file. A CSV file needs a header that names a time and measurements with units: "
        "time,x_km,y_km,z_km"
    )
