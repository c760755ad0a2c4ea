"""`OrbitProblem`: statistical orbit determination, set up from tracking records.

It joins the force model, the measurement models and an initial orbit into what any filter or batch
fit takes, and turns the estimate back into an ephemeris and residuals.
"""

import copy
import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dajax._base.errors import InputError, NumericalError, Status
from dajax._base.inputs.checks import as_floats, as_scalar, require_float64, require_positive
from dajax._base.results.labels import with_fields
from dajax.astro.constants import EARTH_RADIUS
from dajax.astro.determination import assumptions, cislunar
from dajax.astro.determination.burn_edges import AroundBurns, burn_edges
from dajax.astro.determination.linearisation import Prior
from dajax.astro.determination.motion import Motion
from dajax.astro.determination.parameters import Parameters, ParameterValues, check_station_names
from dajax.astro.determination.priors import Priors
from dajax.astro.determination.propagation import Propagator, Trajectory
from dajax.astro.first_guess import FirstGuess, first_guess
from dajax.astro.first_guess.cislunar import shoot
from dajax.astro.first_guess.given import nearest_state
from dajax.astro.forces.manoeuvres import Manoeuvre, in_order
from dajax.astro.forces.model import Forces
from dajax.astro.geometry.frames import with_orientation_std
from dajax.astro.measurements.arc import Arc, as_sigmas
from dajax.astro.measurements.records import COMPONENTS, Ephemeris, Tracking
from dajax.astro.measurements.residuals import Residuals, sort_residuals
from dajax.astro.measurements.screening import check_sightings
from dajax.astro.measurements.selection import Record, select
from dajax.astro.measurements.sensor import OrbitSensor
from dajax.astro.measurements.stations import Station
from dajax.astro.time.arguments import as_switch
from dajax.astro.time.epoch import Epoch, as_epoch, seconds_after
from dajax.distributions import Gaussian
from dajax.dynamics import ODE
from dajax.filters import FilterResult
from dajax.model import Model, Observations, Sensor, augment

_LAGEOS = re.compile(r"lageos[ _-]?[12]?", re.IGNORECASE)
_LAGEOS_CENTER_OF_MASS = 0.251
_ANGLES = ("azimuth", "right_ascension")


class OrbitProblem:
    """The `model`, `observations`, `guess` and `prior` of one satellite's tracking records.

    Time counts in seconds from `epoch`, that of the first record. The state is position and
    velocity in the Geocentric Celestial Reference Frame (GCRF), in m and m/s, then the estimated
    parameters; `names` labels its entries, and `columns` those of the observations. `notes`
    state each assumption that could move the answer.

    Args:
        records: `Ephemeris` and `Tracking` records of one object, as from `select`.
        stations: Where the stations that the records name stand.
        forces: `Forces()` unless given. An orbit that reaches far out gets a `kernel` unasked.
        manoeuvres: The burns, within the arc or beyond it. Those to estimate end the state.
        sigma: Standard deviations by kind, or one number of metres for positions and ranges. A
            kind left out takes its file's, or else a typical one. Velocities are used only if
            named here.
        estimate: Parameters among "cr", "cd", "ecom", "empirical", "range_bias", "range_rate_bias",
            "azel_bias", "radec_bias", "time_bias" and "station_offset". By default, those of the
            forces.
        args: Fixed or starting values of parameters, for all stations or by station.
        guess: A state or an ephemeris, at any date. By default it is found from the records.
        prior_std: The `prior`'s standard deviations of "position", "velocity" and parameters, at
            the date of the guess.
        process_noise: The density of a white acceleration on each axis, m2/s3, for filters.
        center_of_mass: Metres from the reflectors to the centre of mass. It is known for LAGEOS.
        aberration_applied: Whether right ascension and declination are already corrected for
            annual aberration. By default they are not, unless their record says so.
        rtol: The integrator's relative tolerance, 1e-12 by default.
    """

    names: tuple[str, ...]
    model: Model
    prior: Gaussian
    guess: Float[Array, " n"]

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
        guess: Ephemeris | None = None,
        prior_std: ParameterValues | None = None,
        process_noise: float = 0.0,
        center_of_mass: float | None = None,
        aberration_applied: bool | None = None,
        rtol: float | None = None,
    ) -> None:
        require_float64()
        records = select(records)
        args = args or {}
        prior_std = prior_std or {}
        self.object = records[0].object
        ids = (record.object_id for record in records if isinstance(record, Ephemeris))
        self._object_id = next(filter(None, ids), None)
        self.forces = forces or Forces()
        self._stations = list(stations.values() if isinstance(stations, Mapping) else stations)
        self._sigma = as_sigmas(sigma)
        require_positive(as_scalar(process_noise, "process_noise"), "process_noise", or_zero=True)
        assumed_offset = None
        if center_of_mass is None:
            known = _LAGEOS.fullmatch(self.object)
            center_of_mass = assumed_offset = _LAGEOS_CENTER_OF_MASS if known else 0.0
        self._aberration_applied = as_switch(aberration_applied, "aberration_applied")
        self._center_of_mass = float(as_scalar(center_of_mass, "center_of_mass"))
        for argument, given in (("args", args), ("prior_std", prior_std)):
            check_station_names(given, (station.name for station in self._stations), argument)

        self._arc = arc = self._arc_of(records)
        self.epochs = arc.epochs
        self.epoch = arc.epochs[0]
        self.columns = arc.columns
        self.manoeuvres = in_order(manoeuvres)
        assumptions.check_manoeuvres(self.manoeuvres, arc)
        self._records = records
        self._prior_std = prior_std
        self._parameters = Parameters(self.forces, arc, estimate, args, self.manoeuvres)
        times = arc.epochs - self.epoch
        rtol = float(as_scalar(1e-12 if rtol is None else rtol, "rtol"))

        self._found = None
        if guess is None:
            check_sightings(arc)
            self._found = found = self._first_orbits()
            self._start = 0.0, found.state, np.diag(np.repeat(found[1:3], 3) ** 2)
        else:
            self._start = nearest_state(guess, self.epoch, self.forces)
        if far := cislunar.is_far(arc) or cislunar.goes_far(self._start[1]):
            self.forces = cislunar.with_kernel(self.forces)
            self._arc = arc = self._arc_of(records)
        self._motion = Motion(
            self.forces, self.manoeuvres, self.epoch, rtol, float(process_noise), far
        )
        self.observations = Observations(times, arc.values, arc.std, arc.sites)
        radius = max(float(np.linalg.norm(self._start[1][:3])), EARTH_RADIUS)
        self._orientation_std = assumptions.orientation_std(records, radius)
        self.notes = (
            *assumptions.on_sigmas(records, arc, self._sigma),
            *assumptions.on_corrections(records, aberration_applied is not None, assumed_offset),
            *(cislunar.on_forces(self.forces) if far else ()),
            *assumptions.on_positions(arc),
            *assumptions.on_orientation(self._orientation_std, radius, arc),
        )
        self._lay_out_state()

    def __repr__(self) -> str:
        return (
            f"OrbitProblem({self.object}: {len(self.epochs)} rows of {', '.join(self._arc.kinds)} "
            f"from {self.epoch.iso(digits=0)} UTC, {len(self.names)} unknowns)"
        )

    def propagate(
        self, mean: ArrayLike, epochs: Epoch, cov: ArrayLike | None = None, t0: float = 0.0
    ) -> Ephemeris:
        """Propagate an estimate to other instants, before or after it.

        Args:
            mean: The state `[n]`.
            epochs: The instants wanted, in any order.
            cov: The state's covariance `[n, n]`. It is mapped by the state transition matrix, and
                grows by the process noise. If the records rest on a predicted Earth orientation,
                the error of that is added.
            t0: The time of the state: seconds after `epoch`, a duration or a date.

        Returns:
            The GCRF states, with covariances if `cov` is given.

        Raises:
            NumericalError: If the orbit meets the Earth or the Moon on the way; see `predict`.
        """
        t0 = seconds_after(self.epoch, t0, "t0")
        states, impact = self.predict(mean, epochs, cov, t0)
        if impact is not None:
            raise self._underground(np.asarray(mean, float), t0, float(impact - self.epoch))
        return states

    def predict(
        self, mean: ArrayLike, epochs: Epoch, cov: ArrayLike | None = None, t0: float = 0.0
    ) -> tuple[Ephemeris, Epoch | None]:
        """Propagate an estimate until the last of `epochs`, or until it falls to the ground.

        Args:
            mean: The state `[n]`.
            epochs: The instants wanted, in any order.
            cov: The state's covariance `[n, n]`.
            t0: The time of the state: seconds after `epoch`, a duration or a date.

        Returns:
            The GCRF states at those of `epochs` that the satellite lives to see, and the instant at
            which it reaches the ellipsoid or the Moon's surface, or None.
        """
        epochs = Epoch.concatenate([as_epoch(epochs, "epochs")])
        size = len(self.names)
        t0 = seconds_after(self.epoch, t0, "t0")
        mean = _shaped(mean, "mean", size)
        times = epochs - self.epoch
        propagator = self._propagator(t0, times)
        around = AroundBurns(burn_edges(self.manoeuvres, self.epoch), times)
        cov = None if cov is None else _shaped(cov, "cov", size, size)
        whole = propagator(mean, t0, np.r_[times, around.needed], cov)
        path = whole.take(np.arange(len(times)))
        if (launch := propagator.impact(mean, t0, path, -1)) is not None:
            raise self._underground(mean, t0, launch)
        impact = propagator.impact(mean, t0, path)
        rows = np.flatnonzero(times <= (np.inf if impact is None else impact))
        path = path.take(rows).checked()
        states = self._as_ephemeris(epochs[rows], path.means, None if cov is None else path.covs)
        if len(around.times):
            extra = whole.take(len(times) + np.arange(len(around.needed)))
            covs = None if cov is None else around.rows(extra.covs)
            edges = self._as_ephemeris(self.epoch + around.times, around.rows(extra.means), covs)
            states = dataclasses.replace(states, around_burns=edges)
        return states, None if impact is None else self.epoch + impact

    def ephemeris(self, means: ArrayLike, covs: ArrayLike | None = None) -> Ephemeris:
        """Label a filter's or a smoother's estimates with the records' instants.

        Args:
            means: The state at each row, `[T, n]`.
            covs: Its covariance, `[T, n, n]`.

        Returns:
            The GCRF states, with covariances if `covs` is given.
        """
        rows = len(self.epochs)
        size = len(self.names)
        covariances = None if covs is None else _shaped(covs, "covs", rows, size, size)
        states = _shaped(means, "means", rows, size)
        estimates = self._as_ephemeris(self.epochs, states, covariances)
        if not self.manoeuvres:
            return estimates
        # There is no estimate at a burn, but empty rows there stop interpolation across it.
        edges = self.epoch + np.repeat(burn_edges(self.manoeuvres, self.epoch), 2)
        empty = np.full((len(edges), 6), np.nan)
        return dataclasses.replace(estimates, around_burns=self._as_ephemeris(edges, empty, None))

    def residuals(
        self, mean: ArrayLike, records: Record | Iterable[Record] | None = None, t0: float = 0.0
    ) -> list[Residuals]:
        """Observed minus computed.

        Args:
            mean: One state `[n]`, or a filter's state at every row, `[T, n]`.
            records: Other records than the problem's own, such as the next day's. The residuals
                are then the errors of a prediction.
            t0: The time of the one state: seconds after `epoch`, a duration or a date.

        Returns:
            The residuals of each kind and station.
        """
        t0 = seconds_after(self.epoch, t0, "t0")
        arc = self._arc if records is None else self._arc_of(select(records))
        times = arc.epochs - self.epoch
        if np.ndim(mean) == 2 and records is None:
            states = _shaped(mean, "mean", len(times), len(self.names))
        else:
            states = self._path(_shaped(mean, "mean", len(self.names)), t0, times).means
        return sort_residuals(self.object, arc, self._differences(states, arc), states)

    def innovations(self, result: FilterResult) -> list[Residuals]:
        """A filter's innovations: its errors in predicting each row from those before it.

        Args:
            result: From `run_filter` on this problem.

        Returns:
            The innovations of each kind and station.
        """
        states = _shaped(result.mean, "result.mean", len(self.epochs), len(self.names))
        return sort_residuals(self.object, self._arc, np.asarray(result.innovation), states)

    def _as_ephemeris(
        self, epochs: Epoch, states: np.ndarray, covs: np.ndarray | None
    ) -> Ephemeris:
        covariances = None if covs is None else covs[:, :6, :6]
        ephemeris = Ephemeris(
            self.object,
            epochs,
            states[:, :3],
            states[:, 3:6],
            covariances=covariances,
            object_id=self._object_id,
        )
        if covs is None or not self._orientation_std.any():
            return ephemeris
        return with_orientation_std(ephemeris, np.tile(self._orientation_std, (len(epochs), 1)))

    def _arc_of(self, records: list[Record]) -> Arc:
        if self._aberration_applied:
            records = [
                dataclasses.replace(r, aberration_applied=True) if isinstance(r, Tracking) else r
                for r in records
            ]
        return Arc(records, self._stations, self._sigma, self._center_of_mass, self.forces)

    def _first_orbits(self) -> FirstGuess:
        """From the records alone: those before the first burn, if they are positions enough."""
        arc = self._arc
        burns = [time for one in self.manoeuvres if (time := float(one.epoch - self.epoch)) > 0]
        if burns and "position" in arc.kinds:
            early = [
                part for r in self._records if len(part := r[r.epochs - self.epoch < burns[0]])
            ]
            if sum(len(part) for part in early if isinstance(part, Ephemeris)) > 1:
                arc = self._arc_of(early)
        return (cislunar.is_far(arc) and shoot(arc, self.forces.kernel)) or first_guess(arc)

    def _lay_out_state(self) -> None:
        """Sets all that depends on which parameters are estimated."""
        parameters = self._parameters
        prior_std = self._prior_std
        self.names = (*COMPONENTS["position"], *COMPONENTS["velocity"], *parameters.labels)
        self.model = self._model(0.0, float(self.epochs[-1] - self.epoch))
        time, state, cov = self._start
        mean = np.r_[state, parameters.start]
        cov = parameters.prior_cov(prior_std, cov)
        if time != 0:
            path = self._path(mean, time, np.zeros(1), cov)
            mean = path.means[0]
            cov = path.covs[0]
        self.prior = Gaussian(mean, cov)
        self.guess = self.prior.mean
        # A guess of the user's own is a prior for a fit as soon as any `prior_std` is given.
        on_state = {"position", "velocity"} & prior_std.keys() or (
            prior_std and self._found is None
        )
        given = np.r_[[bool(on_state)] * 6, parameters.stated(prior_std)].astype(bool)
        slack = np.r_[np.ones(6), parameters.slack(prior_std)]
        whole = Prior(np.asarray(self.guess), slack[:, None] * np.asarray(self.prior.chol))
        self._priors = Priors(whole, given, ~given & (np.arange(len(given)) >= 6))

    def _with_manoeuvre(self, manoeuvre: Manoeuvre) -> "OrbitProblem":
        other = copy.copy(self)
        other.manoeuvres = in_order([*self.manoeuvres, manoeuvre])
        other._motion = dataclasses.replace(self._motion, manoeuvres=other.manoeuvres)
        other._parameters = self._parameters.with_manoeuvres(other.manoeuvres)
        other._lay_out_state()
        return other

    def _model(self, start: float, stop: float) -> Model:
        """With the tables that cover these times."""
        angles = [i for i, name in enumerate(self.columns) if name in _ANGLES]
        errors = Gaussian(np.zeros(len(self.columns)), std=np.nanmedian(self._arc.std, axis=0))
        sensor = Sensor(OrbitSensor(self._arc.kinds), errors, angles)
        model = Model(self._motion.ode(start, stop), sensor, jax.device_put(self._parameters.args))
        return with_fields(augment(model, *self._parameters.estimated), names=self.names)

    def _propagator(self, t0: float, times: np.ndarray) -> Propagator:
        start = times.min(initial=t0)
        stop = times.max(initial=t0)
        within = start >= 0 and stop <= self.epochs[-1] - self.epoch
        model = self.model if within else self._model(start, stop)
        assert isinstance(model.dynamics, ODE)
        return self._motion.propagator(model.dynamics, model.args)

    def _path(
        self, mean: np.ndarray, t0: float, times: np.ndarray, cov: np.ndarray | None = None
    ) -> Trajectory:
        """Whether or not it stays above ground."""
        return self._propagator(t0, times)(mean, t0, times, cov).checked()

    def _differences(self, states: np.ndarray, arc: Arc) -> Float[np.ndarray, "rows columns"]:
        """Observed minus computed, from the state at each row."""
        args = self._parameters.read(states, arc)
        times = arc.epochs - self.epoch
        computed = _observe(OrbitSensor(arc.kinds), times, states[:, :6], args, arc.sites)
        differences = arc.values - np.asarray(computed)
        turns = np.round(differences / (2 * np.pi)) * np.isin(arc.columns, _ANGLES)
        return differences - 2 * np.pi * turns

    def _ground(self, mean: np.ndarray, t0: float, time: float) -> str:
        """Which body the orbit is at, at a time of impact."""
        if not self._motion.cislunar:
            return "Earth"
        state = self._propagator(t0, np.array([time]))(mean, t0, np.array([time])).means[0]
        return "Moon" if np.linalg.norm(state[:3]) > cislunar.FAR else "Earth"

    def _underground(self, mean: np.ndarray, t0: float, time: float) -> NumericalError:
        return NumericalError(
            f"The orbit could not be carried past {(self.epoch + time).iso(digits=0)} UTC, where "
            f"it meets the {self._ground(mean, t0, time)}'s surface.",
            Status.OUT_OF_RANGE,
        )


@eqx.filter_jit
def _observe(sensor: OrbitSensor, *rows: Any) -> Float[Array, "rows columns"]:
    return jax.vmap(sensor)(*rows)


def _shaped(value: Any, name: str, *shape: int) -> np.ndarray:
    array = np.asarray(as_floats(value, name))
    if array.shape != shape:
        raise InputError(f"`{name}` has shape {array.shape}, but this problem needs {shape}")
    return array
