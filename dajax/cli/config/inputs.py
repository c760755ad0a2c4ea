"""The tables `[inputs.NAME]`: known inputs from CSV files."""

from typing import Annotated, Any, Literal

import numpy as np
import pydantic
from pydantic import Field

import dajax
from dajax._base.errors import InputError
from dajax.cli.output.terminal import warn
from dajax.io.csv.samples import read_samples
from dajax.io.schema import ConfigPath, Positive, Section


class InputTable(Section):
    """One known input. Its times are in the column `time`, or are `step` apart from `start`."""

    file: ConfigPath
    time: str = "time"
    step: Positive | None = None
    start: float = 0.0
    values: Annotated[list[str], Field(min_length=1)] | str | None = None
    hold: Literal["previous", "linear", "cubic"] = "previous"

    @pydantic.field_validator("values", mode="wrap")
    @classmethod
    def _names(cls, values: Any, check: pydantic.ValidatorFunctionWrapHandler) -> Any:
        """Replace pydantic's errors for each type of the union by one plain message."""
        try:
            return check(values)
        except pydantic.ValidationError:
            raise InputError("give the name of a column, or a list of names") from None

    @pydantic.model_validator(mode="after")
    def _one_clock(self) -> "InputTable":
        """Refuse a table that gives its times both by a column and by a step."""
        if ("time" if self.step else "start") in self.model_fields_set:
            raise InputError("give either `time`, a column, or `step` with an optional `start`")
        return self

    def build(self, name: str) -> dajax.Signal:
        """Read the signal: a vector for a list of columns, else the column `values` or `name`."""
        listed = self.values if isinstance(self.values, list) else None
        columns = listed or [str(self.values or name)]
        time = None if self.step else self.time
        times, values, notes = read_samples(self.file, time, columns, self.hold != "cubic")
        for note in notes:
            warn(f"{self.file}: {note}")
        if times is None:
            times = self.start + np.arange(len(values)) * (self.step or 0.0)
        return dajax.Signal(times, values if listed else values[:, 0], self.hold)


def note_held_ends(args: dict[str, Any], first: float, last: float) -> None:
    """Warn of an input that does not cover the run, which suggests another origin of time."""
    slack = 1e-9 * (last - first)
    for name, signal in args.items():
        if isinstance(signal, dajax.Signal):
            begin, end = np.asarray(signal.times)[[0, -1]]
            # A held value lasts until the next one, so such a schedule may well end early.
            needed = first if signal.hold == "previous" else last
            if begin > first + slack or end < needed - slack:
                warn(
                    f"the input '{name}' covers the times {begin:.10g} to {end:.10g}, and the run "
                    f"{first:.10g} to {last:.10g}; its ends are held"
                )
