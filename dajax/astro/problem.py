"""`OrbitProblem`: from tracking records to what an estimator takes, and from its answer back."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dajax._base.checks import as_floats, as_scalar, require_float64, require_positive
from dajax._base.errors import InputError
from dajax.astro.arc import Arc, as_sigmas
from dajax.astro.constants import DAY
from dajax.astro.first_guess import first_guess, mean_motion
from dajax.astro.forces import Forces
from dajax.astro.frames import convert
from dajax.astro.parameters import Parameters, check_station_names
from dajax.astro.propagation import carry
from dajax.astro.records import COMPONENTS, Ephemeris
from dajax.astro.residuals import Residuals, sort_residuals
from dajax.astro.selection import Record, select
from dajax.astro.sensor import OrbitSensor
from dajax.astro.stations import Station
from dajax.astro.time import Epoch
from dajax.distributions import Gaussian
from dajax.dynamics import ODE
from dajax.filters import FilterResult
from dajax.model import Model, Observations, Sensor, augment

_LAGEOS = re.compile(r"lageos[ _-]?[12]?", re.IGNORECASE)
_LAGEOS_CENTER_OF_MASS = 0.251
_GUESS_POSITION_STD = 1e4
_TYPICAL_SPEED = 1e3


class OrbitProblem:
    """The `model`, `observations`, `guess` and `prior` of one satellite's tracking records.

    Time counts in seconds from `epoch`, that of the first record. The state is position and
    velocity in the GCRF, then the estimated parameters; `names` labels its entries, and `columns`
    those of the observations.

    Args:
        records: `Ephemeris` and `Tracking` records of one object, as from `select`.
        stations: Where the stations that the records name stand.
        forces: `Forces()` unless given.
        sigma: Standard deviations by kind, or one number of metres for positions and ranges. A
            kind left out takes its file's, or else a typical one. Velocities are used only if
            named here.
        estimate: Parameters among "cr", "cd", "empirical", "range_bias", "range_rate_bias",
            "azel_bias", "radec_bias", "time_bias" and "station_offset". By default, those of the
            forces.
        args: Fixed or starting values of parameters, for all stations or by station.
        guess: A state or an ephemeris, at any date. By default it is found from the records.
        prior_std: The `prior`'s standard deviations of "position", "velocity" and parameters, at
            the date of the guess.
        process_noise: The density of a white acceleration on each axis, m2/s3, for filters.
        center_of_mass: Metres from the reflectors to the centre of mass. It is known for LAGEOS.
        rtol: The integrator's relative tolerance: 1e-12 for a day's arc, and less for longer ones.
    """

    def __init__(
        self,
        records: Record | Iterable[Record],
        stations: Iterable[Station] | Mapping[str, Station] = (),
        *,
        forces: Forces | None = None,
        sigma: float | Mapping[str, float] | None = None,
        estimate: str | Iterable[str] | None = None,
        args: Mapping[str, Any] | None = None,
        guess: Ephemeris | None = None,
        prior_std: Mapping[str, Any] | None = None,
        process_noise: float = 0.0,
        center_of_mass: float | None = None,
        rtol: float | None = None,
    ) -> None:
        require_float64()
        records, args, prior_std = select(records), args or {}, prior_std or {}
        self.object = records[0].object
        self.forces = forces or Forces()
        self._stations = list(stations.values() if isinstance(stations, Mapping) else stations)
        self._sigma = as_sigmas(sigma)
        require_positive(as_scalar(process_noise, "process_noise"), "process_noise", or_zero=True)
        self._process_noise = float(process_noise)
        if center_of_mass is None:
            center_of_mass = _LAGEOS_CENTER_OF_MASS if _LAGEOS.fullmatch(self.object) else 0.0
        self._center_of_mass = float(as_scalar(center_of_mass, "center_of_mass"))
        for argument, given in (("args", args), ("prior_std", prior_std)):
            check_station_names(given, (station.name for station in self._stations), argument)

        self._arc = arc = self._arc_of(records)
        self._parameters = Parameters(self.forces, arc, estimate, args)
        self.epochs, self.epoch, self.columns = arc.epochs, arc.epochs[0], arc.columns
        self.names = (*COMPONENTS["position"], *COMPONENTS["velocity"], *self._parameters.labels)
        times = arc.epochs - self.epoch
        # Steps over a shadow's edge use their whole tolerance, and that error grows along the arc.
        typical = 1e-12 / np.clip(times[-1] / DAY, 1, 10)
        self._rtol = float(as_scalar(typical if rtol is None else rtol, "rtol"))
        self.observations = Observations(times, arc.values, arc.std, arc.sites)
        self.model = self._model(0.0, times[-1])
        self.prior = Gaussian(*self._first_state(guess, prior_std))
        self.guess = self.prior.mean

    def __repr__(self) -> str:
        return (
            f"OrbitProblem({self.object}: {len(self.epochs)} rows of {', '.join(self._arc.kinds)} "
            f"from {self.epoch.iso(digits=0)} UTC, {len(self.names)} unknowns)"
        )

    def propagate(
        self, mean: ArrayLike, epochs: Epoch, cov: ArrayLike | None = None, t0: float = 0.0
    ) -> Ephemeris:
        """The orbit at any `epochs`, from an estimate that holds `t0` seconds after `epoch`.

        A covariance is carried linearly, and grows by the process noise.
        """
        epochs = Epoch.concatenate([epochs])
        means, covs = self._carry(mean, cov, float(t0), epochs - self.epoch)
        return _as_ephemeris(self.object, epochs, means, None if cov is None else covs)

    def ephemeris(self, means: ArrayLike, covs: ArrayLike | None = None) -> Ephemeris:
        """The orbit at the records' times, from a filter's or a smoother's `mean` and `cov`."""
        rows, size = len(self.epochs), len(self.names)
        covariances = None if covs is None else _shaped(covs, "covs", rows, size, size)
        states = _shaped(means, "means", rows, size)
        return _as_ephemeris(self.object, self.epochs, states, covariances)

    def residuals(
        self, mean: ArrayLike, records: Record | Iterable[Record] | None = None, t0: float = 0.0
    ) -> list[Residuals]:
        """Observed minus computed, for each kind and station.

        `mean` is one state, at `t0`, or a filter's state at every row. With other `records`, such
        as the next day's, these are the errors of a prediction.
        """
        arc = self._arc if records is None else self._arc_of(select(records))
        times = arc.epochs - self.epoch
        if np.ndim(mean) == 2 and records is None:
            states = _shaped(mean, "mean", len(times), len(self.names))
        else:
            states = self._carry(mean, None, float(t0), times)[0]
        args = self._parameters.read(states, arc)
        computed = _observe(OrbitSensor(arc.kinds), times, states[:, :6], args, arc.sites)
        return sort_residuals(self.object, arc, arc.values - np.asarray(computed), states)

    def innovations(self, result: FilterResult) -> list[Residuals]:
        """A filter's errors in predicting each row from those before it."""
        states = _shaped(result.mean, "result.mean", len(self.epochs), len(self.names))
        return sort_residuals(self.object, self._arc, np.asarray(result.innovation), states)

    def _arc_of(self, records: list[Record]) -> Arc:
        return Arc(records, self._stations, self._sigma, self._center_of_mass, self.forces.tides)

    def _model(self, start: float, stop: float) -> Model:
        """With the tables that cover these times."""
        noise = np.sqrt(self._process_noise) * np.eye(6, 3, -3) if self._process_noise else None
        field = self.forces.field(self.epoch, start, stop)
        # The default solver wins while the forces ignore the velocity, and loses threefold if not.
        solver = diffrax.Dopri8() if field.reads_velocity else None
        atol = self._rtol * _TYPICAL_SPEED
        dynamics = ODE(field, self._rtol, atol, solver=solver, diffusion=noise)
        angles = [
            i for i, name in enumerate(self.columns) if name in ("azimuth", "right_ascension")
        ]
        errors = Gaussian(np.zeros(len(self.columns)), std=np.nanmedian(self._arc.std, axis=0))
        sensor = Sensor(OrbitSensor(self._arc.kinds), errors, angles)
        model = Model(dynamics, sensor, jax.device_put(self._parameters.args))
        return augment(model, *self._parameters.estimated)

    def _carry(
        self, mean: ArrayLike, cov: ArrayLike | None, t0: float, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.names)
        mean = _shaped(mean, "mean", size)
        cov = np.zeros((size, size)) if cov is None else _shaped(cov, "cov", size, size)
        model = self._model(times.min(initial=t0), times.max(initial=t0))
        assert isinstance(model.dynamics, ODE)
        return carry(model.dynamics, model.args, mean, cov, t0, times)

    def _first_state(
        self, guess: Ephemeris | None, prior_std: Mapping[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The prior's mean and covariance at `epoch`."""
        if guess is None:
            time, (state, *stds) = 0.0, first_guess(self._arc.sightings())
            cov = np.diag(np.repeat(stds, 3) ** 2)
        else:
            time, state, cov = _nearest_state(guess, self.epoch)
        std = self._parameters.prior_std(prior_std, np.sqrt(np.diag(cov)))
        full = np.diag(std**2)
        if not {"position", "velocity"} & prior_std.keys():
            full[:6, :6] = cov
        mean = np.r_[state, self._parameters.start]
        if time == 0:
            return mean, full
        means, covs = self._carry(mean, full, time, np.zeros(1))
        return means[0], covs[0]


def _nearest_state(guess: Ephemeris, epoch: Epoch) -> tuple[float, np.ndarray, np.ndarray]:
    """The time of the guess's row nearest to `epoch`, its GCRF state and a covariance."""
    if not isinstance(guess, Ephemeris):
        raise InputError(f"`guess` must be an Ephemeris, not {type(guess).__name__}")
    (guess,) = select(guess)
    nearest = int(np.argmin(np.abs(guess.epochs - epoch)))
    row = convert(guess[nearest])
    if row.velocities is not None and np.isfinite(row.velocities).all():
        state = np.r_[row.positions[0], row.velocities[0]]
    elif len(guess) < 2:
        raise InputError("`guess` needs a velocity, or more than one position")
    else:
        row = guess[max(min(nearest, len(guess) - 3), 0) :][:1000]
        state = first_guess(Arc([row], (), {}, 0.0, False).sightings()).state
        row = Ephemeris(row.object, row.epochs[:1], state[None, :3])
    cov = np.diag(np.repeat([1, mean_motion(state[:3])], 3) * _GUESS_POSITION_STD) ** 2
    if row.covariances is not None and np.isfinite(row.covariances).all():
        cov = row.covariances[0]
    return float(row.epochs[0] - epoch), state, cov


@eqx.filter_jit
def _observe(sensor: OrbitSensor, *rows: Any) -> Float[Array, "rows columns"]:
    return jax.vmap(sensor)(*rows)


def _as_ephemeris(
    object: str, epochs: Epoch, states: np.ndarray, covs: np.ndarray | None
) -> Ephemeris:
    covariances = None if covs is None else covs[:, :6, :6]
    return Ephemeris(object, epochs, states[:, :3], states[:, 3:6], covariances=covariances)


def _shaped(value: Any, name: str, *shape: int) -> np.ndarray:
    array = np.asarray(as_floats(value, name))
    if array.shape != shape:
        raise InputError(f"`{name}` has shape {array.shape}, but this problem needs {shape}")
    return array
