"""Readers and writers of the files in which tracking data, orbits and Earth models come."""

from dajax.io.cdm import read_cdm
from dajax.io.contents import Contents
from dajax.io.icgem import read_gravity
from dajax.io.oem_writer import write_oem
from dajax.io.reading import read
from dajax.io.series import write_csv
from dajax.io.sinex import read_stations

__all__ = [
    "Contents",
    "read",
    "read_cdm",
    "read_gravity",
    "read_stations",
    "write_csv",
    "write_oem",
]
