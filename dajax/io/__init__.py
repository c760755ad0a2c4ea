"""Readers and writers of the files in which tracking data, orbits and Earth models come."""

from dajax.io.ccsds.cdm import read_cdm
from dajax.io.ccsds.oem_writer import write_oem
from dajax.io.contents import Contents
from dajax.io.csv.writing import write_csv
from dajax.io.geodesy.icgem import read_gravity
from dajax.io.geodesy.sinex import read_stations
from dajax.io.reading import read

__all__ = [
    "Contents",
    "read",
    "read_cdm",
    "read_gravity",
    "read_stations",
    "write_csv",
    "write_oem",
]
