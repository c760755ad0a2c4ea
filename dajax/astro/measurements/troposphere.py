"""Tropospheric refraction: the delay and the bending of a signal in the lower atmosphere.

The delay is a zenith delay, by Mendes and Pavlis for light and by Saastamoinen for radio, times
the FCULa mapping function of Mendes and others: a continued fraction in the sine of the elevation.

The bending is Saemundsson's curve scaled by the surface refractivity N, with E in degrees:

    N cot(E + 10.3 / (E + 5.11))

Near the horizon water vapour, which lies low, bends radio more than that. So for radio in unknown
weather the curve passes, below 6 degrees, into the one of Recommendation P.834 of the International
Telecommunication Union (ITU). That one is no use higher up: at 45 degrees it gives half the
bending.
"""

from collections.abc import Iterable

import numpy as np

from dajax._base.errors import Note
from dajax.astro.measurements.observables import AzimuthElevation
from dajax.astro.measurements.records import Tracking
from dajax.astro.measurements.signal import Air
from dajax.astro.measurements.stations import Station

_LONGEST_OPTICAL = 20e-6
_ITU_BELOW_DEGREES = 6.0
# The FCULa mapping function: a row for each coefficient, on 1, Celsius, cos(latitude) and height.
_MAPPING = np.array(
    [
        [12100.8e-7, 1729.5e-9, 319.1e-7, -1847.8e-11],
        [30496.5e-7, 234.6e-8, -103.5e-6, -185.6e-10],
        [6877.7e-5, 197.2e-7, -345.8e-5, 106.0e-9],
    ]
)
# ITU-R P.834: the inverse of the bending, in degrees, on powers of kilometres and of degrees.
_RADIO_BENDING = np.array(
    [[1.728, 0.5411, 0.03723], [0.1815, 0.06272, 0.0138], [0.01727, 0.008288, 0.0]]
)


def is_optical(wavelength: float | None) -> bool:
    """Whether a wavelength, in metres, is one of light. An unknown one is radio."""
    return wavelength is not None and 0 < wavelength < _LONGEST_OPTICAL


def refraction_notes(records: Iterable[object]) -> list[Note]:
    """Note any elevations that are refracted by the ITU's curve alone.

    Args:
        records: Records of any kind.

    Returns:
        A note if any elevation is refracted by the ITU's curve alone, and otherwise none.
    """
    count = sum(
        len(record)
        for record in records
        if isinstance(record, Tracking) and record.refraction == "itu"
        if isinstance(record.observable, AzimuthElevation)
    )
    note = (
        f"{count} elevations are refracted by ITU-R P.834, which above 15 degrees bends about 0.01 "
        "degrees too little; set `refraction` to standard, unless the biases were found with it"
    )
    return [Note(note, "itu_refraction")] if count else []


def air_over(station: Station, record: Tracking) -> Air:
    """The troposphere at each row of a record.

    Args:
        station: Its latitude and height set the gravity, and the standard atmosphere.
        record: Its wavelength selects light or radio. Any weather that it lacks is that of the
            standard atmosphere, at half saturation.

    Returns:
        An `Air` whose arrays have a leading axis of rows.
    """
    latitude, _, height = station.coordinates
    # The standard atmosphere's constant lapse rate holds up to the tropopause, at 11 km.
    height = float(np.clip(height, -500, 11e3))
    weather = np.full((len(record), 3), np.nan) if record.weather is None else record.weather
    kelvin = 288.15 - 0.0065 * height
    standard = [101325 * (kelvin / 288.15) ** 5.2559, kelvin, 0.5]
    pascal, kelvin, humidity = np.where(np.isfinite(weather), weather, standard).T
    celsius = kelvin - 273.15
    pressure = pascal / 100
    # The Magnus formula gives the pressure of saturated water vapour, in hPa.
    vapour = humidity * 6.1094 * np.exp(17.625 * celsius / (celsius + 243.04))
    itu_weight = np.zeros((len(record), 2))
    if record.wavelength is not None and is_optical(record.wavelength):
        dry, wet = _dispersion((1e-6 / record.wavelength) ** 2)
        zenith = 0.002416579 * dry * pressure + 1e-4 * (5.316 * wet - 3.759 * dry) * vapour
        refractivity = 1e-6 * (79.0 * pressure - 11.3 * vapour) / kelvin
    else:
        zenith = 0.0022768 * (pressure + (1255 / kelvin + 0.05) * vapour)
        refractivity = 1e-6 * (77.6 * pressure + 3.73e5 * vapour / kelvin) / kelvin
        fade = 0.0 if record.refraction == "itu" else 1 / _ITU_BELOW_DEGREES
        itu_weight[np.isnan(weather).all(axis=1)] = 1.0, fade
    # This factor allows for the change of gravity with latitude and height.
    zenith = zenith / (1 - 0.00266 * np.cos(2 * latitude) - 2.8e-7 * height)
    site = np.stack(np.broadcast_arrays(1.0, celsius, np.cos(latitude), height), axis=-1)
    # Values that are already corrected get no delay and no bending.
    left = float(not record.refraction_applied)
    itu_curve = np.tile((height / 1e3) ** np.arange(3) @ _RADIO_BENDING, (len(record), 1))
    return Air(left * zenith, site @ _MAPPING.T, left * refractivity, itu_curve, left * itu_weight)


def _dispersion(k2: float) -> tuple[float, float]:
    """Compute the dispersion of dry air and of vapour, 1 at 532 nm; `k2` is in 1/micrometre**2."""
    dry = 199.90975 * (238.0185 + k2) / (238.0185 - k2) ** 2
    dry += 5.7955174 * (57.362 + k2) / (57.362 - k2) ** 2
    wet = 0.003101 * (295.235 + 3 * 2.6422 * k2 - 5 * 0.03238 * k2**2 + 7 * 0.004028 * k2**3)
    # The last factor corrects from 450 to 375 parts per million of carbon dioxide.
    return dry * (1 + 0.534e-6 * (375 - 450)), wet
