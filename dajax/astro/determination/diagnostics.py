"""The checks, errors and notes that apply to an estimate from either a fit or a filter."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from dajax._base.errors import Note, NumericalError, Status
from dajax.astro.constants import FAR, SPEED_OF_LIGHT
from dajax.astro.forces.model import Forces
from dajax.astro.geometry.twobody import circular_rate, elements, norm
from dajax.astro.measurements.arc import Arc
from dajax.astro.measurements.observables import Position, Velocity
from dajax.astro.measurements.residuals import Residuals
from dajax.astro.measurements.screening import check_visibility
from dajax.astro.parameters import ParameterSet
from dajax.batch.analysis.outliers import RowMask, runs

# An orbit is not observable if a sigma exceeds the first fraction of its size, and is only weakly
# observable above the second.
_LARGEST_UNCERTAINTY = 1 / 3
_WEAK = 0.01
# A mean square of residuals over their variances above this gets a note.
OVERCONFIDENT = 10.0
# A covariance does not hold if errors are typically more than this many times its sigmas.
OUTSIDE_SIGMAS = 3.0
# Of two orbits that differ in chi-square by this much, the worse is wrong at four sigmas.
DECISIVE = 16.0
# As a fraction of the distance: residuals that no force left out of an Earth orbit explains.
_NO_FIT = 0.005
_DRAG_MATTERS_BELOW = 600e3
_MOST_LISTED = 20
_MORE_DATA = "Add records from a longer arc or from another pass"


def _uncertainty(
    state: Float[np.ndarray, " n"], factor: Float[np.ndarray, "n _"], arc: Arc
) -> float:
    """Compute the largest sigma of position over the distance, or of velocity over the speed."""
    radius = distance = float(norm(state[:3]))
    if not any(isinstance(kind, Position) for kind in arc.kinds) and arc.sites is not None:
        distance = min(radius, float(norm(state[:3] - np.asarray(arc.sites.position[0]))))
    units = np.repeat([distance, radius * float(circular_rate(state[:3]))], 3)
    return max(float(np.linalg.norm(part, 2)) for part in np.split(factor[:6] / units[:, None], 2))


def observability_error(
    state: Float[np.ndarray, " n"], factor: Float[np.ndarray, "n _"], arc: Arc
) -> NumericalError | None:
    """Return the error for a state that its covariance's `factor` shows to be unobservable."""
    if _uncertainty(state, factor, arc) < _LARGEST_UNCERTAINTY:
        return None
    return unobservable_error(arc)


def unobservable_error(arc: Arc) -> NumericalError:
    """Return the error for an arc that is too short to determine an orbit."""
    return NumericalError(
        f"The arc does not determine an orbit: {_extent(arc)} leave the distance or the velocity "
        f"almost unknown. {_MORE_DATA}, or give a `guess` with a `prior_std` of its position and "
        "velocity.",
        Status.UNOBSERVABLE,
    )


def weak_orbit_notes(
    state: Float[np.ndarray, " n"], factor: Float[np.ndarray, "n _"], arc: Arc
) -> Iterator[Note]:
    """Note an orbit that is observable, but only weakly."""
    fraction = _uncertainty(state, factor, arc)
    if fraction > _WEAK:
        yield Note(
            f"the orbit is only weakly determined: {_extent(arc)} leave the distance or the "
            f"velocity uncertain by {fraction:.0%}, and a prediction soon loses all meaning",
            "weak_orbit",
        )


def _extent(arc: Arc) -> str:
    """Describe the number of records and the time that they span."""
    minutes = float(arc.epochs[-1] - arc.epochs[0]) / 60
    span = f"{minutes:.3g} minutes" if minutes < 180 else f"{minutes / 60:.1f} hours"
    return f"its {len(arc.epochs)} records over {span}"


def gross_misfit(
    residuals: Sequence[Residuals], states: Float[np.ndarray, "rows n"], arc: Arc
) -> str | None:
    """Describe residuals that are too large to be those of the right orbit, if there are any."""
    sizes = {"m": np.median(norm(states[:, :3])), "m/s": np.median(norm(states[:, 3:6])), "rad": 1}
    if arc.passes:
        sizes["Hz"] = max(one.carrier for one in arc.passes) * sizes["m/s"] / SPEED_OF_LIGHT
    for part in residuals:
        if part.rms > _NO_FIT * sizes.get(part.unit, np.inf):
            unit, size = part.observable.display_unit
            return f"{part.rms / size:.3g} {unit} in {part.observable.description}"
    return None


def ambiguity_error(states: Sequence[np.ndarray]) -> NumericalError:
    """Return the error for several orbits that the data cannot tell apart."""
    orbits = "; ".join(
        f"a = {orbit.semi_major_axis / 1e3:.0f} km, e = {orbit.eccentricity:.3f}, "
        f"i = {np.degrees(orbit.inclination):.1f} deg"
        for orbit in map(elements, states)
    )
    return NumericalError(
        f"The arc does not determine an orbit, as at least {len(states)} fit it about equally "
        f"well: {orbits}. {_MORE_DATA}, or choose one with a `guess`.",
        Status.UNOBSERVABLE,
        code="ambiguous_orbit",
    )


def impact_error(arc: Arc, time: float, body: str = "Earth") -> NumericalError:
    """Return the error for an orbit that is underground `time` seconds into its own arc."""
    return NumericalError(
        f"The orbit that fits these records passes through the {body}, at "
        f"{(arc.epochs[0] + time).iso(digits=0)} UTC. Check that they are of one object, and their "
        "units, frame and stations.",
        Status.OUT_OF_RANGE,
        code="orbit_underground",
    )


def orbit_notes(state: Float[np.ndarray, " n"], forces: Forces) -> Iterator[Note]:
    """Note an orbit that escapes or decays, or that the forces do not suit."""
    if norm(state[:3]) > FAR and forces.moon:
        # The Moon's attraction makes the osculating conic meaningless.
        return
    orbit = elements(state)
    perigee = orbit.perigee_height
    returns = orbit.eccentricity < 1 or state[:3] @ state[3:6] < 0
    if orbit.eccentricity >= 1:
        yield Note(
            f"the orbit is a hyperbola, with an eccentricity of {orbit.eccentricity:.4g}",
            "hyperbola",
        )
    if returns and perigee < 0:
        yield Note(
            f"the orbit's perigee is {-perigee / 1e3:.0f} km below the Earth's surface",
            "perigee_underground",
        )
    if returns and perigee < _DRAG_MATTERS_BELOW and not forces.drag:
        yield Note(
            "drag is left out, though it acts on an orbit this low; set `drag` to model it",
            "no_drag",
        )


def implausible_parameter_notes(
    parameters: ParameterSet, mean: Float[np.ndarray, " n"], std: Float[np.ndarray, " n"]
) -> Iterator[Note]:
    """Note the estimates of parameters that are not physical."""
    for parameter in parameters.estimated:
        place = parameters.places[parameter.name]
        for text in parameter.check_estimate(mean[place], std[place]):
            yield Note(text, getattr(text, "code", "implausible_parameter"))


def visibility_notes(
    arc: Arc, states: Float[np.ndarray, "rows n"], used: RowMask
) -> Iterator[Note]:
    """Note the records taken while the orbit was below the horizon, or raise if many were."""
    for text in check_visibility(arc, states[:, :3], used):
        yield Note(text, "below_horizon")


def list_records(arc: Arc, chosen: RowMask) -> str:
    """Name records by their place, counted from 1, among those of their kind and station."""
    parts = []
    for kind, station, rows, _ in arc.series:
        if isinstance(kind, Velocity):  # its rows are listed as positions
            continue
        source = kind.description + (f" from {station}" if station else "")
        for run in runs(chosen[rows]):
            first, last = arc.epochs[rows[run[[0, -1]]]].iso(digits=0)
            if len(run) == 1:
                parts.append(f"row {run[0] + 1} of {source}, at {first} UTC")
            else:
                parts.append(
                    f"rows {run[0] + 1} to {run[-1] + 1} of {source}, {first} to {last} UTC"
                )
    if len(parts) > _MOST_LISTED:
        parts[_MOST_LISTED:] = ["and more"]
    return "; ".join(parts)


def impossible_record_notes(arc: Arc, rows: RowMask) -> Iterator[Note]:
    """Note the records that `impossible_rows` found."""
    if rows.any():
        yield Note(
            f"left out {rows.sum()} of {len(rows)} records as impossible, being zeros or inside "
            f"the Earth: {list_records(arc, rows)}",
            "impossible_records",
        )
