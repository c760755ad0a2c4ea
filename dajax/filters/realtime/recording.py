"""The rows of an exported filter's test program, with the answers that JAX gives for them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from dajax._base.errors import InputError, Status, has_failed
from dajax.filters.driver import Run
from dajax.filters.realtime.estimate import Estimate, estimate_of
from dajax.filters.realtime.inputs import RowReader
from dajax.filters.realtime.program import Program, Step
from dajax.model import Observations
from dajax.model.checks import check_data
from dajax.model.observations import epoch, seconds_from
from dajax.spaces.space import plus

_SIMULATED_ROWS = 12
# These rows of a simulation lack their first value, and have an outlier.
_ROW_WITH_GAP = 4
_ROW_WITH_OUTLIER = 7

Recording = list[tuple[Step, Estimate]]


class Recorder(NamedTuple):
    """Takes rows from a tracker's `last` step on, without changing the tracker."""

    run: Run
    program: Program
    reader: RowReader
    last: Step

    def of_rows(self, rows: Observations) -> Recording:
        """Record the user's rows."""
        check_data(self.run.model, rows, -np.finfo(float).max, self.run.prior.mean)
        times = np.asarray(rows.times)
        if epoch(rows) is not None:
            times = times + seconds_from(self.program.origin, rows, "rows")
        if times[0] < self.last.time:
            raise InputError(
                f"`rows` start at t = {times[0]}, but the tracker is at t = {self.last.time}. The "
                "test program starts from the tracker, so export before taking those rows."
            )
        recording: Recording = []
        for k, time in enumerate(times):
            parts = (rows.values, rows.std, rows.cov, rows.context)
            values, std, cov, context = jax.tree.map(lambda x, k=k: np.asarray(x)[k], parts)
            row = self.reader.vector(time, values, std, cov)
            recording.append(self._taken(recording, row, self.reader.context(context, True)))
        return recording

    def simulated(self, spacing: float) -> Recording:
        """Record rows near the filter's own predictions, `spacing` apart or closer if need be."""
        recording: Recording = []
        for factor in 10.0 ** -np.arange(7):
            recording = self._simulation(factor * spacing)
            if not any(has_failed(estimate.status) for _, estimate in recording):
                return recording
        raise InputError(
            "The filter fails on the rows that were simulated for its test program, with "
            f"{recording[-1][1].status.name}. Give `export_c` some `rows`."
        )

    def _simulation(self, spacing: float) -> Recording:
        recording: Recording = []
        context = self.last.context
        for k in range(1, _SIMULATED_ROWS + 1):
            time = self.last.time + k * spacing
            _, expected = self._taken(
                recording, self.reader.vector(time, None, None, None), context
            )
            std = np.nan_to_num(np.sqrt(np.diagonal(expected.predicted_cov)), posinf=0.0)
            errors = std * np.sin(k**2 + np.arange(len(std)))
            if k == _ROW_WITH_OUTLIER and self.run.gate is not None:
                errors[-1] = 10 * std[-1]
            moved: Any = (expected.predicted, errors)
            values = np.array(plus(self.run.model.sensor.space, *moved))
            if k == _ROW_WITH_GAP:
                values[0] = np.nan
            recording.append(
                self._taken(recording, self.reader.vector(time, values, None, None), context)
            )
        return recording

    def _taken(
        self, before: Recording, row: np.ndarray, context: list[Any]
    ) -> tuple[Step, Estimate]:
        """Take a row after those of a recording. One that fails leaves the estimate as it was."""
        last = before[-1][0] if before else self.last
        result = np.asarray(self.program(last.result, row, context, last.arrays))
        status = Status(int(result[0])).kind
        result = np.asarray(last.result) if has_failed(status) else result
        step = last._replace(row=row, context=context, result=result)
        return step, estimate_of(self.program, result, status)
