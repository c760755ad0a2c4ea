"""`Tracker`: a filter that keeps its own estimate, and takes one row at a time."""

import bisect
import os
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from jaxtyping import PyTree

from dajax._base.errors import InputError, NumericalError, Status, has_failed, raise_on_failure
from dajax._base.inputs.checks import as_scalar, epoch_of, require_positive
from dajax._base.programs.compiling import transformations
from dajax._base.results.labels import labels_of, with_fields
from dajax._base.types import Numbers, ScalarLike, TimeLike
from dajax.distributions import Distribution
from dajax.dynamics.event import event_at_fault
from dajax.dynamics.signal import signals_on_clock
from dajax.filters.base import AnyBelief, Belief, Filter
from dajax.filters.beliefs import as_prior
from dajax.filters.driver import advice_for, check_run
from dajax.filters.realtime.c_files import write
from dajax.filters.realtime.c_names import require_prefix
from dajax.filters.realtime.estimate import Estimate, estimate_of
from dajax.filters.realtime.export import as_c
from dajax.filters.realtime.inputs import RowReader, blank_row, like
from dajax.filters.realtime.program import Program, Step, arrays_of, on_device
from dajax.filters.realtime.recording import Recorder
from dajax.filters.realtime.step import Report, changing_arrays, first_belief, first_state, form_of
from dajax.model import Model, Observations
from dajax.model.checks import EPOCH_SECONDS, check_data
from dajax.model.model import require_model
from dajax.model.names import result_labels
from dajax.model.wrapping import require_radians
from dajax.spaces.names import innovation_names

_INCONSISTENT = Report._fields.index("inconsistent")


class Tracker:
    """A filter for real time, which keeps its estimate and takes one row at each call.

    It reads the model's functions once and compiles its step, both here. Its estimates and its
    checks are those of `run_filter` on the rows so far.

    Args:
        filter: Such as `EKF()` or `HNEKF(order=2)`.
        model: The dynamics and the sensor.
        prior: The distribution of the state at `t0`, or a belief, such as an earlier `Estimate`.
            A belief of this same filter is continued as it is, with any particles or components.
        t0: The time of the prior. When left out it is that of an `Estimate`, or else zero. If it
            is a date, so are the times of the rows.
        gate: A probability, such as 0.999, as in `run_filter`.
        window: How far a row may be before the latest, in the units of time.
        context: An example of one row's context, if the sensor takes one.
        cov: An example of one row's covariance, if the rows bring their own.
        throw: Whether a step that fails raises, or only returns its status.

    Example:
        ```python
        walk = dj.Transition(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0))
        model = dj.Model(walk, dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0)))
        tracker = dj.Tracker(dj.EKF(), model, dj.Gaussian(0.0, std=1.0))
        assert abs(tracker.step(1.0, 3.0).mean[0] - 2) < 1e-12
        ```
    """

    def __init__(
        self,
        filter: Filter,
        model: Model,
        prior: Distribution | Belief | Estimate,
        t0: TimeLike | None = None,
        gate: ScalarLike | None = None,
        *,
        window: ScalarLike = 0.0,
        context: PyTree = None,
        cov: Numbers | None = None,
        throw: bool = True,
    ) -> None:
        if transformations():
            raise InputError("A `Tracker` has a state, so it cannot be traced. Use `run_filter`.")
        require_positive(window := as_scalar(window, "window"), "window", or_zero=True)
        self._window = float(window)
        self._throw = throw
        self._has_start = t0 is not None or isinstance(prior, Estimate)
        self._epoch = prior.origin if isinstance(prior, Estimate) else None
        self._epoch = self._epoch or epoch_of(t0, "t0")
        if t0 is None:
            t0 = prior.time if isinstance(prior, Estimate) else 0.0
        t0 = float(as_scalar(t0, "t0", self._epoch))
        if self._epoch is not None:
            args = signals_on_clock(require_model(model).args, self._epoch)
            model = with_fields(model, args=args)
        moments = as_prior(prior, lossy=True)
        blank = blank_row(model, moments, t0, self._epoch, context, cov)
        run = check_run(filter, model, moments, blank, t0, gate)
        # `run_filter` makes this check once it has seen values beyond a turn.
        beyond = with_fields(run.observations, values=np.full(blank.values.shape, 7.0))
        require_radians(run.model, beyond, moments.mean)
        self._run = run
        self._labels = result_labels(model, labels_of(blank), len(moments.mean))
        self._reader = RowReader(run.model, run.observations, self._epoch)
        first = first_state(run, _continued(prior, first_belief(run)))
        self._program = Program(run, *first, self._epoch)
        args = like(model.args, model.args, "args")
        arrays = on_device(arrays_of(args))
        row = self._reader.vector(float(run.t0), None, None, None)
        context = self._reader.context(None, has_values=False)
        self._steps = [Step(row[0], row, context, args, arrays, self._program.first)]
        self._spacing = 1.0  # the latest interval, for the rows of an export's test

    def __copy__(self) -> "Tracker":
        """A tracker that goes on from here by itself, as for looking ahead."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _steps=list(self._steps))
        return twin

    def __deepcopy__(self, _: Any) -> "Tracker":
        return self.__copy__()

    def __reduce__(self) -> NoReturn:
        raise InputError("A `Tracker` holds a compiled program. Pickle its `estimate` instead.")

    @property
    def estimate(self) -> Estimate:
        """The estimate of the last step that did not fail."""
        return estimate_of(self._program, np.asarray(self._steps[-1].result))

    def step(
        self,
        t: TimeLike,
        values: Numbers | None = None,
        args: PyTree = None,
        *,
        std: Numbers | None = None,
        context: PyTree = None,
        cov: Numbers | None = None,
    ) -> Estimate:
        """Predict to a time, and update with what was measured then.

        A step that fails changes nothing. One that is `INCONSISTENT` is kept. A late row is put in
        its place, and the rows after it are taken again.

        Args:
            t: The time of the row.
            values: `[m]`, with NaN for what was not measured. Leave it out to predict only.
            args: The model's `args` from the last row's time on, until others are given. They keep
                their shapes, and a dict needs only the entries that change. Those of a late row
                hold for that row alone.
            std: `[m]`: standard deviations that replace the sensor's for this row.
            context: This row's context, if the sensor takes one.
            cov: `[m, m]`: a covariance that replaces the sensor's for this row.

        Returns:
            The estimate at the latest time, with the innovation of this row.
        """
        time = self._seconds(t)
        steps = self._steps
        place = len(steps)
        if time < steps[-1].time and time >= max(steps[0].time, steps[-1].time - self._window):
            place = bisect.bisect_right(steps, time, key=lambda step: step.time)
        # A late row falls in the interval of the row after it, and has that row's `args`.
        held = steps[min(place, len(steps) - 1)]
        if args is not None:
            args = self._reader.args(held.args, args)
            held = held._replace(args=args, arrays=arrays_of(args))
        row = self._reader.vector(time, values, std, cov)
        context = self._reader.context(context, values is not None)

        taken = []
        results = []
        result = steps[place - 1].result
        for step in (Step(time, row, context, held.args, held.arrays), *steps[place:]):
            result = self._program(result, step.row, step.context, step.arrays)
            results.append(vector := np.asarray(result))
            if vector[0] and has_failed(int(vector[0])):
                return self._failed(step, Status(int(vector[0])))
            taken.append(Step(*step[:-1], result))
        self._spacing = time - steps[place - 1].time or self._spacing
        steps[place:] = taken
        # One step from before the window is kept, for a late row to start from.
        while len(steps) > 1 and steps[1].time <= steps[-1].time - self._window:
            del steps[0]

        vector = results[-1]
        if len(results) > 1:
            vector = self._program.with_row_of(vector, results[0])
        estimate = estimate_of(self._program, vector)
        if estimate.status and self._throw:
            self._raise_inconsistent(estimate, vector)
        return estimate

    def export_c(
        self, folder: str | os.PathLike[str], name: str = "nav", *, rows: Observations | None = None
    ) -> list[Path]:
        """Write this tracker as C99, starting from its present time, estimate and `args`.

        Args:
            folder: Where to write. It is made if need be.
            name: The name of the files, and the prefix of every name in them.
            rows: The rows for the test program, which must not be before the tracker's time. By
                default it simulates some. The tracker itself does not take them.

        Returns:
            The paths of the header `NAME.h`, the source `NAME.c`, and the test `NAME_test.c`.
        """
        require_prefix(name)
        last = self._steps[-1]
        source = as_c(self._run, self._program, last, name)
        recorder = Recorder(self._run, self._program, self._reader, last)
        recording = recorder.simulated(self._spacing) if rows is None else recorder.of_rows(rows)
        return write(source, recording, self._run, self._labels, Path(folder), name)

    def _seconds(self, t: Any) -> float:
        """The time of a row on the model's clock."""
        is_plain = isinstance(t, float) or type(t) is int
        time = float(t if is_plain else as_scalar(t, "t", self._epoch))
        if not self._has_start and EPOCH_SECONDS < time < np.inf and self._steps[-1].time == 0:
            self._has_start = self._run.model.dynamics.ignores_interval
            if not self._has_start:
                raise InputError(
                    f"The first row is at t = {time:.10g}, so the tracker needs `t0`: the time at "
                    "which the prior holds."
                )
        return time

    def _failed(self, step: Step, status: Status) -> Estimate:
        """Raise the error of a step that has failed or, without `throw`, return its status."""
        last = self._steps[-1]
        if not self._throw:
            return estimate_of(self._program, np.asarray(last.result), status)
        model = self._run.model
        # The checks of `Observations` name what is wrong with a row.
        row = self._reader.observations(step.row, step.context)
        check_data(model, row, step.time, self._run.prior.mean)
        if status == Status.INVALID_INPUT and step.time < last.time:
            raise InputError(
                f"The row at t = {step.time} is before the latest, at t = {last.time}. The tracker "
                f"can go back only to t = {max(self._steps[0].time, last.time - self._window)}; "
                "for later rows, give it a longer `window`."
            )
        code: Any = np.int32(status)
        cause = event_at_fault(model.dynamics.declared_events, code)
        raise_on_failure(code, f"The tracker, at t = {step.time:g},", cause=cause)
        raise AssertionError("The status was a failure.")

    def _raise_inconsistent(self, estimate: Estimate, vector: np.ndarray) -> None:
        flags = self._program.layout.part(vector, _INCONSISTENT)
        name = innovation_names(self._labels, len(flags))[np.argmax(flags)]
        raise NumericalError(
            f"The tracker is inconsistent with its data at t = {estimate.time:g}: the latest "
            f"innovations of {name} are several times as large as it claims. "
            f"{advice_for(self._run.filter)}",
            Status.INCONSISTENT,
            estimate,
            advice="It has taken the row, and the estimate is this error's `result`. Make the "
            "tracker with throw=False to get it with a status.",
        )


def _continued(prior: Any, fresh: AnyBelief) -> AnyBelief:
    """The belief that `prior` holds, if it has the form of the `fresh` one from its moments."""
    if isinstance(prior, Distribution):
        return fresh
    belief = getattr(prior, "belief", prior)
    if form_of(belief) == form_of(fresh):
        return changing_arrays(fresh)[1](changing_arrays(belief)[0])
    as_prior(prior)  # which refuses a belief that its moments do not describe
    return fresh
