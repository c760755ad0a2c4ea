"""Readers and writers of the files in which tracking data, orbits and Earth models come."""

from dajax.io.contents import Contents as Contents
from dajax.io.icgem import read_gravity as read_gravity
from dajax.io.oem import write_oem as write_oem
from dajax.io.reading import read as read
from dajax.io.series import write_csv as write_csv
from dajax.io.sinex import read_stations as read_stations
