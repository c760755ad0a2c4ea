"""`OrbitModel`: the part of a problem that turns an estimate into ephemerides and residuals."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from dajax._base.errors import InputError
from dajax._base.inputs.checks import as_floats
from dajax.astro.determination.prediction import Predictor, burn_edges
from dajax.astro.forces.manoeuvres import Manoeuvre
from dajax.astro.measurements.arc import Arc
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.measurements.residuals import Residuals, group_residuals
from dajax.astro.measurements.selection import Record, select
from dajax.astro.parameters import ParameterSet
from dajax.astro.time.epoch import Epoch, seconds_after
from dajax.filters import FilterResult


class OrbitModel:
    """The forces and the measurements of one satellite, for any estimate of its state.

    `OrbitProblem` sets the attributes, and describes them.
    """

    object: str
    names: tuple[str, ...]
    epoch: Epoch
    epochs: Epoch
    manoeuvres: tuple[Manoeuvre, ...]
    arc: Arc
    predictor: Predictor

    @property
    def parameters(self) -> ParameterSet:
        """The parameters: `estimated` lists those in the state, and `places` their indices."""
        return self.predictor.parameters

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
        mean, cov = self._as_estimate(mean, cov)
        return self.predictor.propagate(mean, seconds_after(self.epoch, t0, "t0"), epochs, cov)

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
            The GCRF states at those of `epochs` that come before any impact, and the instant at
            which the orbit reaches the ellipsoid or the Moon's surface, or None.
        """
        mean, cov = self._as_estimate(mean, cov)
        return self.predictor.predict(mean, seconds_after(self.epoch, t0, "t0"), epochs, cov)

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
        covariances = None if covs is None else with_shape(covs, "covs", rows, size, size)
        states = with_shape(means, "means", rows, size)
        estimates = self.predictor.ephemeris(self.epochs, states, covariances)
        if not self.manoeuvres:
            return estimates
        # There is no estimate at a burn, but empty rows there stop interpolation across it.
        edges = self.epoch + np.repeat(burn_edges(self.manoeuvres, self.epoch), 2)
        empty = np.full((len(edges), 6), np.nan)
        return dataclasses.replace(
            estimates, around_burns=self.predictor.ephemeris(edges, empty, None)
        )

    def residuals(
        self, mean: ArrayLike, records: Record | Iterable[Record] | None = None, t0: float = 0.0
    ) -> list[Residuals]:
        """Compute the residuals, observed minus computed.

        Args:
            mean: One state `[n]`, or the state at every row, `[T, n]`, as a filter gives it.
            records: Other records than the problem's own, such as `held_back`. The residuals are
                then the errors of a prediction. An empty list gives an empty list.
            t0: The time of the one state: seconds after `epoch`, a duration or a date.

        Returns:
            The residuals of each kind and station.
        """
        t0 = seconds_after(self.epoch, t0, "t0")
        if isinstance(records, list) and not records:
            return []
        arc = self.arc if records is None else Arc(select(records), self.arc.settings)
        times = arc.epochs - self.epoch
        if np.ndim(mean) == 2:
            states = with_shape(mean, "mean", len(times), len(self.names))
        else:
            mean = with_shape(mean, "mean", len(self.names))
            states = self.predictor.path(mean, t0, times).checked().means
        differences = self.differences(states, arc)
        # No orbit predicts the carrier of another pass, so each takes the offset that fits it.
        for one in arc.passes if records is not None else ():
            differences[one.rows] -= differences[one.rows].mean(axis=0)
        return group_residuals(self.object, arc, differences, states)

    def innovations(self, result: FilterResult) -> list[Residuals]:
        """Sort a filter's innovations: its errors in predicting each row from those before it.

        Args:
            result: From `run_filter` on this problem.

        Returns:
            The innovations of each kind and station.
        """
        states = with_shape(result.mean, "result.mean", len(self.epochs), len(self.names))
        return group_residuals(self.object, self.arc, np.asarray(result.innovation), states)

    def differences(
        self, states: Float[np.ndarray, "T n"], arc: Arc | None = None
    ) -> Float[np.ndarray, "T columns"]:
        """Compute observed minus computed as one table, on the axes of the observations.

        Args:
            states: The state at each row, `[T, n]`.
            arc: The table of other records; by default the problem's own.

        Returns:
            `[T, columns]`, with NaN for what a row does not measure.
        """
        arc = arc or self.arc
        return arc.differences(self.epoch, states, self.parameters.args_at(states, arc.parameters))

    def _as_estimate(
        self, mean: ArrayLike, cov: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Check the shapes of a state and of its covariance."""
        size = len(self.names)
        return with_shape(mean, "mean", size), None if cov is None else with_shape(
            cov, "cov", size, size
        )


def with_shape(value: Any, name: str, *shape: int) -> np.ndarray:
    """Convert the argument `name` to an array, and check its shape."""
    array = np.asarray(as_floats(value, name))
    if array.shape != shape:
        raise InputError(f"`{name}` has shape {array.shape}, but this problem needs {shape}")
    return array
