"""The time scales, and their offsets from International Atomic Time (TAI).

UTC             Coordinated Universal Time: TAI less the leap seconds, from 1972
TT              Terrestrial Time: TAI + 32.184 s
GPS, GAL, QZS,  the times of GPS, Galileo, QZSS and NavIC: TAI - 19 s
  IRN
BDT, GLO        BeiDou Time: TAI - 33 s; GLONASS time, which files write as UTC
UT1             Universal Time, the Earth's rotation angle, from the IERS's daily table
TDB, TCB, TCG   Barycentric Dynamical, Barycentric Coordinate and Geocentric Coordinate Time,
                by pyerfa's transformations from TT
"""

import erfa
import numpy as np

from dajax._base.errors import InputError

# The scales that differ from TAI by a constant, in seconds.
MINUS_TAI = {"TAI": 0.0, "TT": 32.184, "GPS": -19, "GAL": -19, "QZS": -19, "IRN": -19, "BDT": -33}
_ALIASES = {"TDT": "TT", "GPST": "GPS", "GST": "GAL", "BDS": "BDT", "QZSS": "QZS", "UT": "UT1"}
# The scales with leap seconds. SP3 and RINEX define GLO without the three hours of Moscow time.
LEAPING = ("UTC", "GLO")
TIME_SCALES = (*LEAPING, *MINUS_TAI, "UT1", "TDB", "TCB", "TCG")


def time_scale(name: str) -> str:
    """Give the standard name of a time scale.

    Args:
        name: The name as a file or a user writes it, such as "gpst".

    Returns:
        One of `TIME_SCALES`. An unknown name raises an `InputError` that lists them.
    """
    key = name.strip().upper()
    key = _ALIASES.get(key, key)
    if key not in TIME_SCALES:
        raise InputError(f"unknown time scale {name!r}; use one of {', '.join(TIME_SCALES)}")
    return key


def relativistic_minus_tai(scale: str, day: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """How far TDB, TCB or TCG is ahead of TAI, in seconds, at a two-part Julian date in TT."""
    if scale == "TCG":
        end = erfa.tttcg(day, fraction)
    else:
        # The zeros place the clock at the Earth's centre.
        end = erfa.tttdb(day, fraction, erfa.dtdb(day, fraction, 0.0, 0.0, 0.0, 0.0))
        end = erfa.tdbtcb(*end) if scale == "TCB" else end
    return MINUS_TAI["TT"] + ((end[0] - day) + (end[1] - fraction)) * 86400
