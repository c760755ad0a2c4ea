"""`OrbitProblem`: statistical orbit determination, set up from tracking records.

It joins the force model, the measurement models and an initial orbit into what any filter or batch
fit takes.
"""

import copy
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float

from dajax._base.errors import DajaxError, InputError, Note
from dajax._base.inputs.checks import as_scalar, require_float64
from dajax.astro.determination import assumptions, continuation
from dajax.astro.determination.continuation import Continuation
from dajax.astro.determination.motion import goes_far, with_kernel
from dajax.astro.determination.orbit_model import OrbitModel, with_shape
from dajax.astro.determination.prediction import Predictor, as_forces, motion_of
from dajax.astro.determination.priors import Priors
from dajax.astro.first_guess.cislunar import is_far
from dajax.astro.first_guess.element_errors import ElementPrior
from dajax.astro.first_guess.element_sets import ElementSet, guess_from_sets
from dajax.astro.first_guess.initial_state import InitialState, initial_state
from dajax.astro.forces.manoeuvres import Manoeuvre, in_order
from dajax.astro.forces.model import Forces
from dajax.astro.forces.thrust import burn_parameters
from dajax.astro.measurements.arc import Arc, ArcSettings, as_sigmas
from dajax.astro.measurements.passes import CARRIER_OFFSET
from dajax.astro.measurements.records import Ephemeris, Tracking
from dajax.astro.measurements.selection import Record, select
from dajax.astro.measurements.stations import Station
from dajax.astro.parameters import ParameterSet, ParameterValues, check_station_names
from dajax.astro.time.arguments import Duration, as_switch
from dajax.astro.time.epoch import Epoch
from dajax.distributions import Gaussian
from dajax.model import Model, Observations


class OrbitProblem(OrbitModel):
    """The `model`, `observations`, `guess` and `prior` of one satellite's tracking records.

    Time counts in seconds from `epoch`, that of the first record. The state is position and
    velocity in the Geocentric Celestial Reference Frame (GCRF), in m and m/s, then the estimated
    parameters; `names` labels its entries, and `columns` those of the observations. `notes`
    state each assumption that could move the answer. `from_files` makes a problem from files.

    Args:
        records: `Ephemeris` and `Tracking` records of one object, as from `select`.
        stations: Where the stations that the records name stand.
        forces: `Forces()` unless given. A distant orbit gets a `kernel` automatically.
        manoeuvres: The burns, within the arc or beyond it. Those to estimate end the state.
        sigma: Standard deviations by kind, or one number of metres for positions and ranges. A
            kind left out takes its file's, or else a typical one. Velocities are used only if
            named here. The noise of frequencies is found from the records.
        estimate: The names of the parameters to estimate: those of the forces, such as "cr"; an
            observable's bias, such as "range_bias"; "time_bias" or "station_offset". By default,
            those that the forces and the observables declare, and no bias. Frequencies add
            "carrier_offset" to any list, unless `args` gives it.
        args: Fixed or starting values of parameters, for all stations or by station.
        guess: A state or an ephemeris, at any date, such as a fit's `state`; or element sets, of
            which the nearest in time is taken, with its typical errors as a prior. By default it is
            found from the records. A fit, a track or a `Continuation` is carried on from: it is the
            prior of all that it estimated, and only the records after its own are used.
        prior_std: The `prior`'s standard deviations of "position", "velocity" and parameters, at
            the date of the guess.
        process_noise: The density of a white acceleration on each axis, m2/s3, for filters.
        center_of_mass: Metres from the reflectors to the centre of mass. It is known for LAGEOS.
        aberration_applied: Whether right ascension and declination are already corrected for
            annual aberration. By default they are not, unless their record says so.
        rtol: The integrator's relative tolerance, 1e-12 by default.

    Attributes:
        held_back: The records after the arc that `from_files` kept to test a prediction.
        inputs: For each file that `from_files` read, its `file`, `format`, count of `records`,
            `notes`, and counts of the object's `unmodelled` records.
        arc: The records as one table, on which `observations` is built.
        start: The first guess at its own date, and the other orbits that a search found.
        earlier: The estimate that the problem carries on from, or None.
        filter_start: The time and the prior from which `track_orbit` starts. They are 0 and
            `prior`, or else those of the earlier estimate.
        predictor: The equations of motion and the parameters, over any span of time.
        priors: The `prior`, with which of its entries a batch fit must keep.
    """

    model: Model
    prior: Gaussian
    guess: Float[Array, " n"]
    priors: Priors
    filter_start: tuple[float, Gaussian]

    def __init__(
        self,
        records: Record | Iterable[Record],
        stations: Iterable[Station] | Mapping[str, Station] = (),
        *,
        forces: Forces | None = None,
        manoeuvres: Manoeuvre | Iterable[Manoeuvre] = (),
        sigma: float | Mapping[str, float] | None = None,
        estimate: str | Iterable[str] | None = None,
        args: ParameterValues | None = None,
        guess: Ephemeris | Continuation | ElementSet | Iterable[ElementSet] | None = None,
        prior_std: ParameterValues | None = None,
        process_noise: float = 0.0,
        center_of_mass: float | None = None,
        aberration_applied: bool | None = None,
        rtol: float | None = None,
    ) -> None:
        require_float64()
        records = select(records)
        self.object = records[0].object
        self.manoeuvres = asked = in_order(manoeuvres)
        guess = getattr(guess, "continuation", guess)
        self.earlier = earlier = guess if isinstance(guess, Continuation) else None
        if earlier is not None:
            continuation.check_object(earlier, self.object)
            records = continuation.unused_records(earlier, records)
            self.manoeuvres = continuation.burns_after(earlier, asked)
        self.held_back: list[Record] = []
        self.inputs: list[dict[str, Any]] = []
        self._prior_std = prior_std or {}
        self._known: Continuation | continuation.Prior | None = earlier
        ids = (record.object_id for record in records if isinstance(record, Ephemeris))
        identity = (self.object, next(filter(None, ids), None))

        # The measurements.
        offset = (
            assumptions.center_of_mass(self.object) if center_of_mass is None else center_of_mass
        )
        settings = ArcSettings(
            list(stations.values() if isinstance(stations, Mapping) else stations),
            as_sigmas(sigma, records),
            float(as_scalar(offset, "center_of_mass")),
            as_forces(forces),
            None
            if aberration_applied is None
            else as_switch(aberration_applied, "aberration_applied"),
        )
        _check_sources(records, settings, args=args or {}, prior_std=self._prior_std)
        arc = Arc(records, settings)
        available = [*settings.forces.parameters, *arc.parameters]
        if arc.passes and estimate is not None and CARRIER_OFFSET not in (args or {}):
            estimate = [*([estimate] if isinstance(estimate, str) else estimate), CARRIER_OFFSET]
        if earlier is not None:
            available, estimate = continuation.with_earlier_parameters(earlier, available, estimate)
        parameters = ParameterSet(available, estimate, args, burn_parameters(self.manoeuvres))

        # The first guess shows whether the orbit nears the Moon, which then needs a kernel.
        given, guess_notes = _as_guess(guess, arc.epochs[0], list(filter(None, identity)))
        self.start = initial_state(arc, given, self.manoeuvres)
        # A burn may also lie between an earlier estimate and the first record.
        since = 0.0 if earlier is None else min(self.start.time, 0.0)
        span = Epoch.concatenate([arc.epochs[0] + since, arc.epochs[-1]])
        assumptions.check_manoeuvres([x for x in self.manoeuvres if x in asked], span)
        far = is_far(arc) or goes_far(self.start.state)
        if far:
            arc = Arc(records, dataclasses.replace(settings, forces=with_kernel(settings.forces)))
        self.arc = arc
        self.forces = arc.settings.forces
        self.epochs = arc.epochs
        self.epoch = arc.epochs[0]
        self.columns = arc.columns
        times = arc.epochs - self.epoch
        self.observations = Observations(times, arc.values, arc.std, arc.context)

        # The model.
        motion = motion_of(self.forces, self.manoeuvres, self.epoch, rtol, process_noise, far)
        if earlier is not None:
            guess_notes += continuation.check_forces(earlier, self.forces)
            guess_notes += continuation.notes_on(earlier, set(asked) - set(self.manoeuvres))
            if motion.origin_of_forces is not None:
                motion = dataclasses.replace(motion, time_origin=earlier.time_origin)
        error = assumptions.orientation_std(arc, self.start.state)
        end = float(times[-1])
        self._use(Predictor(motion, parameters, arc.sensor(), *identity, error, end, since))
        assumed = assumptions.notes(arc, self.start.state, far, center_of_mass is None)
        self.notes = (*guess_notes, *assumed)

    @classmethod
    def from_files(
        cls,
        *files: str | PathLike[str] | Sequence[str | PathLike[str]],
        object: str | int | Sequence[str] | None = None,
        hours: Duration | None = None,
        step: Duration | None = None,
        **keys: object,
    ) -> Self:
        """Make the problem from files, with the keys and the units of `dajax fit` and `track`.

        Units are SI, but azimuth and elevation are in degrees, and right ascension and declination
        in arcseconds. Times may be dates or `Epoch`s, and lengths of time may be durations.

        Args:
            *files: Tracking data and ephemerides, in any mix of formats, or lists of them.
            object: The object's name or number, if the files have several. If the files or the
                guess name it differently, give a list of its names.
            hours: The length of the arc; by default all the records are used.
            step: The seconds between the records used, for each station and kind.
            **keys: The other keys of the manual's page on the command line.

                - The arc: `start`, and `predict_hours` (24), the span after the arc whose records
                  are kept in `held_back`.
                - The records: `sigma`, `center_of_mass` and `aberration_applied`; and `time_scale`,
                  `frame`, `round_trip` and `refraction`, for files that do not state them.
                - `stations`: SINEX files and `Station`s.
                - `forces`: "j2", "full", "precise" or a `Forces`. It is changed by `degree`,
                  `gravity`, `tide_system`, `radiation`, `drag`, `space_weather`, `tides`,
                  `relativity`, `kernel`, `empirical`, `empirical_frame` and `area_to_mass`.
                - `manoeuvres`: OPM files, `Manoeuvre`s, and the dates of burns to estimate. Burns
                  that `files` or `guess` announce are added.
                - `guess`: a file of states or element sets, an `Ephemeris`, or `ElementSet`s. Or
                  a summary.json, a fit or a track, after whose last record the arc then starts.
                - The parameters: `estimate`, `parameters` (their values) and `prior_std`.
                - `process_noise`, for a filter: 0, or "typical" for the default of `dajax track`.

        Returns:
            The problem. Its `notes` begin with those of the files' readers.
        """
        # `io` is built on `astro`, so it cannot be imported until `astro` is complete.
        from dajax.io.problem.assembly import assemble

        paths = [x for one in files for x in (one if isinstance(one, list | tuple) else [one])]
        table = {"files": paths, "object": object, "hours": hours, "step": step, **keys}
        notes: list[Note] = []
        try:
            assembly = assemble(table, notes)
            problem = cls(**assembly.arguments)
        except DajaxError as error:
            # What the readers assumed or left out often explains the error.
            for note in dict.fromkeys(notes):
                error.add_note(note)
            raise
        problem.held_back = assembly.held_back
        problem.inputs = assembly.inputs
        problem.notes = tuple(dict.fromkeys([*notes, *problem.notes]))
        return problem

    def __repr__(self) -> str:
        kinds = ", ".join(kind.name for kind in self.arc.kinds)
        return (
            f"OrbitProblem({self.object}: {len(self.epochs)} rows of {kinds} from "
            f"{self.epoch.iso(digits=0)} UTC, {len(self.names)} unknowns)"
        )

    def with_manoeuvre(self, manoeuvre: Manoeuvre) -> "OrbitProblem":
        """Add a burn, without searching for a first orbit again.

        Args:
            manoeuvre: The burn.

        Returns:
            A new problem. Its state is longer if the burn is to be estimated.
        """
        other = copy.copy(self)
        other.manoeuvres = in_order([*self.manoeuvres, manoeuvre])
        motion = dataclasses.replace(self.predictor.motion, manoeuvres=other.manoeuvres)
        parameters = self.parameters.ending_with(burn_parameters(other.manoeuvres))
        other._use(dataclasses.replace(self.predictor, motion=motion, parameters=parameters))
        return other

    def with_process_noise(self, density: float) -> "OrbitProblem":
        """Replace the process noise.

        Args:
            density: That of a white acceleration on each axis, m2/s3.

        Returns:
            A new problem.
        """
        other = copy.copy(self)
        motion = dataclasses.replace(self.predictor.motion, process_noise=float(density))
        other._use(dataclasses.replace(self.predictor, motion=motion))
        return other

    def with_start(self, names: Sequence[str], mean: np.ndarray, cov: np.ndarray) -> "OrbitProblem":
        """Replace the prior at the first record.

        Args:
            names: The entries to replace: position and velocity, and then any others of `names`.
            mean: Their mean.
            cov: Their covariance.

        Returns:
            A new problem.
        """
        other = copy.copy(self)
        other.start = InitialState(0.0, mean[:6], cov[:6, :6])
        other._known = continuation.Prior(names, mean, cov)
        other._use(dataclasses.replace(self.predictor, since=0.0))
        return other

    def with_std(self, std: Float[np.ndarray, "T columns"]) -> "OrbitProblem":
        """Replace the standard deviations of the records.

        Args:
            std: `[T, columns]`, as the observations have them.

        Returns:
            A new problem.
        """
        other = copy.copy(self)
        arc = other.arc = copy.copy(self.arc)
        arc.std = with_shape(std, "std", *arc.std.shape)
        other.observations = Observations(self.observations.times, arc.values, arc.std, arc.context)
        return other

    def _use(self, predictor: Predictor) -> None:
        """Set all that depends on which parameters are in the state."""
        self.predictor = predictor
        self.names = predictor.parameters.labels
        self.model = predictor.model
        mean = np.r_[self.start.state, predictor.parameters.initial_values]
        cov = predictor.parameters.prior_cov(self._prior_std, self.start.cov)
        carried = np.zeros(len(mean), bool)
        if self._known is not None:
            mean, cov, carried = continuation.merged_prior(self._known, self.names, mean, cov)
        at_start = mean, cov
        if self.start.time != 0:
            # The prior holds at the date of the guess, and is propagated to the first record.
            path = predictor.path(mean, self.start.time, np.zeros(1), cov).checked()
            mean = path.means[0]
            cov = path.covs[0]
        self.prior = Gaussian(mean, cov)
        self.guess = self.prior.mean
        since = predictor.since
        self.filter_start = (since, Gaussian(*at_start) if since else self.prior)
        guessed = self.start.found is None
        self.priors = Priors.of(self.prior, predictor.parameters, self._prior_std, guessed, carried)
        if self.start.elements and not {"position", "velocity"} & self._prior_std.keys():
            self.priors = self.priors.with_elements(self.start.elements)


def _as_guess(
    guess: Any, epoch: Epoch, names: list[str]
) -> tuple[Ephemeris | ElementPrior | None, list[Note]]:
    """Validate the argument `guess`. Element sets become a prior at `epoch`, with notes on that."""
    if isinstance(guess, ElementPrior):
        return guess, []
    if isinstance(guess, Continuation):
        return guess.state, []
    if guess is None or isinstance(guess, Ephemeris):
        return guess, []
    sets = list(guess) if isinstance(guess, Iterable) else [guess]
    if not sets or not all(isinstance(one, ElementSet) for one in sets):
        raise InputError(
            f"`guess` must be an Ephemeris or element sets, not {type(guess).__name__}; give a "
            "state its date with `astro.Ephemeris(name, [date], [position], [velocity])`. "
            "`OrbitProblem.from_files` also takes a file"
        )
    nearest, notes = guess_from_sets(sets, epoch, names)
    return ElementPrior(nearest, epoch), notes


def _check_sources(records: list[Record], settings: ArcSettings, **given: ParameterValues) -> None:
    """Check that the arguments that give values by station name only known stations."""
    known = [station.name for station in settings.stations]
    known += [record.station for record in records if isinstance(record, Tracking)]
    for argument, values in given.items():
        check_station_names(values, known, argument)
