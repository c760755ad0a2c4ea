"""Notes on what a problem assumes where its records and its options are silent."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dajax._base.errors import InputError
from dajax.astro.constants import DAY, EARTH_RADIUS
from dajax.astro.forces.manoeuvres import Manoeuvre, covariance_of
from dajax.astro.geometry.frames import ROTATING, frame_name
from dajax.astro.measurements.arc import Arc
from dajax.astro.measurements.jumps import on_jumps
from dajax.astro.measurements.records import Tracking
from dajax.astro.measurements.selection import Record
from dajax.astro.measurements.troposphere import is_optical, refraction_notes
from dajax.astro.time import iers

# Each kind in words, the unit in which people quote it, and that unit's size in SI.
KINDS = {
    "position": ("position", "m", 1.0),
    "velocity": ("velocity", "m/s", 1.0),
    "range": ("range", "m", 1.0),
    "range_rate": ("range rate", "m/s", 1.0),
    "azel": ("azimuth and elevation", "deg", np.pi / 180),
    "radec": ("right ascension and declination", "arcsec", np.pi / 648000),
}


def on_sigmas(records: Sequence[Record], arc: Arc, sigma: Mapping[str, float]) -> Iterator[str]:
    """For each kind that takes a typical sigma, as neither the user nor its file gives one."""
    silent = {
        record.kind if isinstance(record, Tracking) else "position"
        for record in records
        if record.std is None or not (record.std > 0).any(axis=1).all()
    }
    for kind in (kind for kind in arc.kinds if kind in silent and kind not in sigma):
        name, unit, size = KINDS[kind]
        last = next(series.columns.stop - 1 for series in arc.series if series.kind == kind)
        yield (
            f"the sigma of {name} is taken to be {np.nanmedian(arc.std[:, last]) / size:g} {unit}, "
            "and the state's sigmas follow from it; set `sigma` if that is wrong"
        )


def on_corrections(
    records: Sequence[Record], aberration_stated: bool, center_of_mass: float | None
) -> Iterator[str]:
    """For each correction of the measurements that rests on a convention or a typical value.

    `center_of_mass` is the offset that was assumed, or None if the user gave it.
    """
    tracking = [record for record in records if isinstance(record, Tracking)]
    if not aberration_stated and any(
        r.kind == "radec" and not r.aberration_applied for r in tracking
    ):
        yield (
            "right ascension and declination are taken as measured against catalogue stars, so "
            "annual aberration, up to 20 arcsec, is modelled; if they are already corrected for "
            "it, set `aberration_applied` to true"
        )
    in_air = [r for r in tracking if r.kind != "radec" and not r.refraction_applied]
    if stations := sorted({r.station for r in in_air if r.weather is None}):
        yield (
            "the troposphere is modelled in standard weather, as none is given for "
            f"{', '.join(stations)}; the records are taken as not yet corrected for it"
        )
    yield from refraction_notes(tracking)
    ranging = [r for r in tracking if r.kind in ("range", "range_rate")]
    if any(not is_optical(r.wavelength) for r in ranging):
        yield "radio ranging is taken as free of the ionosphere and of any transponder's delay"
    lasers = [r for r in ranging if is_optical(r.wavelength) and not r.center_of_mass_applied]
    if lasers and center_of_mass is not None:
        yield (
            f"the centre of mass is taken to be {center_of_mass:g} m behind the reflectors; set "
            "`center_of_mass` if that is wrong"
        )


def orientation_std(records: Sequence[Record], radius: float) -> np.ndarray:
    """The error that a predicted Earth orientation gives an orbit of this radius, in radians.

    Records on Earth-fixed axes turn the whole orbit with them, which no residual shows. Angles
    against the stars only move their station. The entries are those of `iers.prediction_std`.
    """
    largest = np.zeros(2)
    for record in records:
        is_local = isinstance(record, Tracking) and record.kind != "radec"
        if is_local or frame_name(record.frame) in ROTATING:
            share = 1.0
        else:
            share = EARTH_RADIUS / radius if isinstance(record, Tracking) else 0.0
        largest = np.maximum(largest, share * iers.prediction_std(record.epochs.whole.max() / DAY))
    return largest


def on_orientation(std: np.ndarray, radius: float, arc: Arc) -> Iterator[str]:
    """For records that are later than the last observed Earth orientation."""
    advice = "`pip install --upgrade astropy-iers-data` brings newer values"
    if std.any():
        yield (
            f"the Earth's orientation is predicted after {iers.date_of(iers.last_observed_day())}, "
            f"which may turn the orbit by {radius * np.hypot(*std):.3g} m in inertial space. The "
            f"covariances of its ephemerides include that; {advice}"
        )
    if arc.epochs[-1].whole / DAY > iers.last_day():
        yield (
            f"the Earth orientation table ends on {iers.date_of(iers.last_day())}, and the forces "
            f"hold its last values; {advice}"
        )


def on_positions(arc: Arc) -> Iterator[str]:
    """For the jumps within the arc."""
    for kind, _, rows, columns in arc.series:
        if kind == "position" and len(rows):
            yield from on_jumps(
                "within this arc the positions", arc.epochs[rows], arc.values[rows, columns]
            )


def check_manoeuvres(manoeuvres: Sequence[Manoeuvre], arc: Arc) -> None:
    """Raises for a burn of unknown size that the records cannot show."""
    for one in manoeuvres:
        unknown = one.delta_v is None and covariance_of(one) is None
        if unknown and not (one.epoch - arc.epochs[0] > 0 and arc.epochs[-1] - one.epoch > 0):
            first, last = arc.epochs[np.array([0, -1])].iso(digits=0)
            raise InputError(
                f"the manoeuvre at {one.epoch.iso(digits=0)} UTC cannot be estimated, as the "
                f"records run from {first} to {last}; choose an arc around it, or give its "
                "`delta_v`"
            )
