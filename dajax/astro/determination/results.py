"""What the results of `fit_orbit` and `track_orbit` share: predictions, tables and a summary."""

import abc
import html
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Bool, Float

from dajax._base.errors import InputError, Note
from dajax._base.results.display import Lines, html_table, text_table
from dajax._base.results.tables import import_pandas
from dajax.astro.determination import residual_tables
from dajax.astro.determination.burn_estimates import size_of
from dajax.astro.determination.continuation import Continuation, lasting_entries, settings_of
from dajax.astro.determination.covariance.analysis import Realistic
from dajax.astro.determination.covariance.history import History
from dajax.astro.determination.covariance.measurements import with_std
from dajax.astro.determination.prediction import Spread, instants_after
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.forces.manoeuvres import Manoeuvre
from dajax.astro.forces.thrust import BurnParameter
from dajax.astro.geometry.local import AXIS_NAMES
from dajax.astro.geometry.twobody import Elements, elements
from dajax.astro.measurements.arc import Arc
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.measurements.residuals import Residuals
from dajax.astro.measurements.selection import Record, select
from dajax.astro.time.arguments import Duration, as_duration
from dajax.astro.time.epoch import Date, Epoch

if TYPE_CHECKING:
    import pandas

_MOMENTS = ("count", "mean", "std", "rms")
_MOST_STATES = 1_000_000


class OrbitEstimate(abc.ABC):
    """A validated estimate of a satellite's state at one epoch, with its residuals and notes."""

    orbit: OrbitProblem
    mean: Float[np.ndarray, " n"]
    formal_cov: Float[np.ndarray, "n n"]
    rejected: Bool[np.ndarray, " T"]
    residuals: list[Residuals]
    notes: tuple[Note, ...]
    manoeuvres: tuple[Manoeuvre, ...]

    @property
    @abc.abstractmethod
    def epoch(self) -> Epoch:
        """The instant at which `mean` and `cov` hold."""

    @property
    @abc.abstractmethod
    def stages(self) -> dict[str, list[Residuals]]:
        """All the residuals, by the stage of the estimation at which they were taken."""

    @abc.abstractmethod
    def ephemeris(self) -> Ephemeris:
        """Return the estimated orbit at the instants of the records.

        Returns:
            The GCRF states, with their covariances.
        """

    @abc.abstractmethod
    def _facts(self) -> str:
        """Format the figures that describe the whole run, for the summary."""

    @abc.abstractmethod
    def _at_end(self) -> tuple[Epoch, np.ndarray, np.ndarray, float]:
        """Return the last instant that was used, the mean and covariance there, and the misfit."""

    @property
    def continuation(self) -> Continuation:
        """The estimate at the last record, from which a later problem can carry on."""
        orbit = self.orbit
        epoch, mean, cov, misfit = self._at_end()
        entries, firing = lasting_entries(self.names, orbit.manoeuvres, epoch)
        kept = list(entries)
        names = list(entries.values())
        cov = cov[np.ix_(kept, kept)]
        history = self._history
        return Continuation(
            object=orbit.object,
            epoch=epoch,
            until=epoch,
            names=names,
            units=[orbit.parameters.units[i] for i in kept],
            mean=mean[kept],
            cov=cov,
            forces=settings_of(orbit.forces, self.names),
            manoeuvres=firing,
            time_origin=orbit.predictor.motion.origin_of_forces,
            misfit=misfit,
            history=history and history.for_state(names, cov),
        )

    @property
    @abc.abstractmethod
    def _realistic(self) -> Realistic | None:
        """The true errors, or None if the formal covariance holds. They are found at first use."""

    @property
    @abc.abstractmethod
    def _history(self) -> History | None:
        """The records from which a later run finds the same errors, if there are any."""

    @property
    def cov(self) -> Float[np.ndarray, "n n"]:
        """The covariance of `mean`, under the errors that the records show."""
        return self.formal_cov if self._realistic is None else self._realistic.cov

    @property
    def error_levels(self) -> dict[str, dict[str, Any]]:
        """The `std` and `unit` of each source of error that `cov` allows for, by name.

        It is empty if the records agree with the forces and the sigmas, so that `cov` is formal.
        """
        return {} if self._realistic is None else self._realistic.levels

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each entry of `mean`: position, velocity, then the parameters."""
        return self.orbit.names

    @property
    def std(self) -> Float[np.ndarray, " n"]:
        """The standard deviation of each entry of `mean`."""
        return np.sqrt(np.diag(self.cov))

    @property
    def state(self) -> Ephemeris:
        """The position and velocity at `epoch` with their covariance, as one GCRF row."""
        epochs = Epoch.concatenate([self.epoch])
        return self.orbit.predictor.ephemeris(epochs, self.mean[None], self.cov[None])

    @property
    def elements(self) -> Elements:
        """The osculating Keplerian elements at `epoch`, in the GCRF."""
        return elements(self.mean)

    @property
    def parameters(self) -> dict[str, dict[str, Any]]:
        """The `value`, `std` and `unit` of each estimated parameter but the burns, by name."""
        entries = {}
        std = self.std
        for parameter in self.orbit.parameters.estimated:
            if isinstance(parameter, BurnParameter):
                continue
            place = self.orbit.parameters.places[parameter.name]
            for i, (unit, size) in zip(place, parameter.display_units, strict=True):
                value = float(self.mean[i] / size)
                entries[self.names[i]] = {"value": value, "std": float(std[i] / size), "unit": unit}
        return entries

    @property
    def rms_m(self) -> float | None:
        """The 3-D RMS of the position `residuals` or else that of the ranges, in m; or None."""
        return residual_tables.rms_m(self.residuals)

    @property
    def statistics(self) -> dict[str, dict[str, dict[str, Any]]]:
        """The residuals' `count`, `mean`, `std`, `rms` and `unit`, by stage and then component.

        A component that stations measured also has `stations`, with the same figures for each.
        """
        return residual_tables.residual_statistics(self.stages)

    def predict(
        self,
        epochs: Epoch | Date | Duration | None = None,
        *,
        hours: Duration | None = None,
        step: Duration | None = None,
    ) -> Ephemeris:
        """Propagate the estimate and its covariance, through the problem's manoeuvres.

        Args:
            epochs: One instant or many, in any order: an `Epoch`, dates in UTC, or durations or
                seconds after `epoch`. By default they run from `epoch` until `hours` after the
                last record, or until the orbit meets the surface; `impact` gives that instant.
            hours: How far the default instants reach: a number of hours (24), or a duration.
            step: Their spacing: a number of seconds (60), or a duration.

        Returns:
            The GCRF states, with their covariances.

        Raises:
            NumericalError: If the orbit meets the Earth or the Moon before one of the given
                `epochs`, or if a filter had lost the object by then.
        """
        if epochs is None:
            ahead = 24.0 if hours is None else hours
            return self._predict_ahead(ahead, 60.0 if step is None else step)[0]
        if hours is not None or step is not None:
            raise InputError("give either `epochs`, or `hours` and `step`, but not both")
        epochs = instants_after(self.epoch, epochs)
        self._check_reach(epochs)
        return self.orbit.predictor.propagate(self.mean, self._t0, epochs, self._spread)

    def predict_until_impact(self, epochs: Epoch) -> tuple[Ephemeris, Epoch | None]:
        """Propagate as `predict` does, but stop at the surface instead of raising an error.

        Args:
            epochs: The instants wanted, in any order.

        Returns:
            The GCRF states at those that come before any impact, and its instant or None.
        """
        self._check_reach(epochs)
        return self.orbit.predictor.predict(self.mean, self._t0, epochs, self._spread)

    def impact(self, hours: Duration = 24.0) -> Epoch | None:
        """Find when the predicted orbit meets the surface of the Earth or the Moon.

        Args:
            hours: How far past the last record to look: a number of hours, or a duration.

        Returns:
            The instant of impact, or None if the orbit stays above ground until then.
        """
        return self._predict_ahead(hours, 300.0)[1]

    def prediction_errors(
        self, records: Record | Iterable[Record] | None = None
    ) -> list[Residuals]:
        """Compare other records, such as the next day's, with the predicted orbit.

        Args:
            records: Records of the same object, from the problem's stations. By default they are
                the problem's `held_back`, which `from_files` keeps from after the arc.

        Returns:
            Observed minus predicted, by kind and station. Each has the `std` that its values
            should have, and `error_over_sigma`.
        """
        orbit = self.orbit
        records = orbit.held_back if records is None else records
        if isinstance(records, list) and not records:
            return []
        arc = Arc(select(records), orbit.arc.settings)
        self._check_reach(arc.epochs)
        times = arc.epochs - orbit.epoch
        path = orbit.predictor.path(self.mean, self._t0, times, self._spread).checked()
        noise = self._realistic.noise_variance if self._realistic else lambda *_: 1.0
        return with_std(orbit.residuals(path.means, arc.records), orbit, arc, path, noise)

    def to_dataframe(
        self, by: Literal["time", "state", "component"] = "time"
    ) -> "pandas.DataFrame":
        """Make a pandas table of the residuals, of the estimate, or of the residuals' statistics.

        Args:
            by: `"time"` gives a row for each residual, `"state"` one for each entry of the state,
                and `"component"` one for each stage and component of the residuals.

        Returns:
            By time, `stage`, `station`, `component`, `residual` and `unit`, indexed by the date in
            UTC. By state, `mean`, `std` and their SI `unit`. By component, the `statistics`.
        """
        if by not in ("time", "state", "component"):
            raise InputError(f'`by` must be "time", "state" or "component", not {by!r}.')
        pandas = import_pandas()
        if by == "state":
            index = pandas.Index(self.names, name="state")
            units = self.orbit.parameters.units
            return pandas.DataFrame({"mean": self.mean, "std": self.std, "unit": units}, index)
        if by == "component":
            table = pandas.DataFrame(self._statistics_rows())
            table.columns = ["stage", "component", *_MOMENTS, "unit"]
            return table.set_index(["stage", "component"])
        columns = residual_tables.residual_columns(self.stages)
        dates = Epoch.parse(columns.pop("time_utc")).to_pandas()
        return pandas.DataFrame(columns, dates.rename("time"))

    def __repr__(self) -> str:
        blocks = [f"{type(self).__name__}({self.orbit.object}: {self._facts()})"]
        for table in self._tables():
            blocks.append("\n".join(f"  {line}".rstrip() for line in text_table(table, gap=2)))
        if self.notes:
            blocks.append("\n".join(f"  note: {note}" for note in self.notes))
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        title = html.escape(f"{self.orbit.object}: {self._facts()}")
        tables = "".join(map(html_table, self._tables()))
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return f"<div><b>{type(self).__name__}</b> of {title}{tables}<ul>{notes}</ul></div>"

    @property
    def _t0(self) -> float:
        """The time of the estimate, in seconds after the problem's epoch."""
        return float(self.epoch - self.orbit.epoch)

    @property
    def _spread(self) -> Spread:
        """The covariance, in the form in which it is propagated."""
        return self._realistic or self.formal_cov

    def _check_reach(self, epochs: Epoch) -> None:  # noqa: B027
        """Raise an error if the estimate says nothing of some instants. By default it holds."""

    def _predict_ahead(self, hours: Duration, step: Duration) -> tuple[Ephemeris, Epoch | None]:
        """Predict at even steps until `hours` after the last record, or until an impact."""
        ahead = as_duration(hours, "hours", 3600.0)
        spacing = as_duration(step, "step")
        span = float(self.orbit.epochs[-1] - self.epoch) + ahead
        if not (ahead >= 0 and spacing > 0 and span / spacing <= _MOST_STATES):
            raise InputError(
                f"`hours` must be 0 or more, and `step` above 0 and long enough to give at most "
                f"{_MOST_STATES:,} states; they are {hours} and {step}"
            )
        # The last step may be shorter than the others, but is at least a millisecond.
        epochs = self.epoch + np.append(np.arange(0, span - 1e-3, spacing), span)
        return self.predict_until_impact(epochs)

    def _statistics_rows(self) -> list[tuple[Any, ...]]:
        """List the stage, the component, the moments and the unit of each set of residuals."""
        return [
            (stage, component, *(entry[key] for key in _MOMENTS), entry["unit"])
            for stage, components in self.statistics.items()
            for component, entry in components.items()
        ]

    def _tables(self) -> list[Lines]:
        """Format the state, the elements, each manoeuvre and the residuals' statistics."""
        state: Lines = [(f"GCRF, {self.epoch.iso(digits=3)} UTC", "value", "sigma", "unit")]
        units = self.orbit.parameters.units[:6]
        for name, value, std, unit in zip(self.names, self.mean, self.std, units, strict=False):
            state.append((name, f"{value:.{3 if unit == 'm' else 6}f}", f"{std:.3g}", unit))
        for name, entry in self.parameters.items():
            state.append((name, f"{entry['value']:.7g}", f"{entry['std']:.3g}", entry["unit"]))

        residuals: Lines = [("residuals", "count", "mean", "scatter", "RMS", "unit")]
        for stage, component, count, *moments, unit in self._statistics_rows():
            figures = (f"{x:.4g}" for x in moments)
            residuals.append((f"{stage}: {component}", str(count), *figures, unit))
        burns = map(_manoeuvre_table, self.manoeuvres)
        tables = [state, _elements_table(self.elements), *burns, residuals]
        levels = [(name, f"{x['std']:.2g}", x["unit"]) for name, x in self.error_levels.items()]
        if levels:
            tables.append([("errors in the covariance", "sigma", "unit"), *levels])
        return tables


def _elements_table(orbit: Elements) -> Lines:
    """Format the elements, with lengths in kilometres and angles in degrees."""
    lines: Lines = [("osculating elements", "value", "unit")]
    for name, value in orbit._asdict().items():
        if name == "eccentricity":
            cells = (f"{value:.7f}", "")
        elif name.endswith(("axis", "height")):
            cells = (f"{value / 1e3:.4f}", "km")
        else:
            cells = (f"{np.degrees(value):.5f}", "deg")
        if np.isfinite(value):
            lines.append((name.replace("_", " "), *cells))
    return lines


def _manoeuvre_table(burn: Manoeuvre) -> Lines:
    """Format the components and the size of a burn's change of velocity."""
    size, size_std = size_of(burn)
    std = np.zeros(3) if burn.cov is None else np.sqrt(np.diag(np.asarray(burn.cov)))
    axes = AXIS_NAMES["RTN"] if burn.frame == "RTN" else [f"{burn.frame} {i}" for i in "123"]
    lines: Lines = [(f"manoeuvre, {burn.epoch.iso(digits=0)} UTC", "value", "sigma", "unit")]
    values = [*np.asarray(burn.delta_v), size]
    for axis, value, sigma in zip([*axes, "size"], values, [*std, size_std], strict=True):
        lines.append((axis, f"{value:.5g}", f"{sigma:.3g}" if sigma else "", "m/s"))
    return lines
