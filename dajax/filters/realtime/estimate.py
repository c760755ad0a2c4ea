"""`Estimate`: what a step of a `Tracker` returns."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from dajax._base.errors import Status
from dajax._base.inputs.arrays import ClockOrigin
from dajax.filters.base import AnyBelief
from dajax.filters.realtime.program import Program
from dajax.filters.realtime.step import Report


def _field(name: str) -> Any:
    """A field of the `Report`, which is read from a step's vector only if it is asked for."""
    index = Report._fields.index(name)

    def read(estimate: "Estimate") -> Any:
        part = estimate._program.layout.part(estimate._vector, index)
        return part if part.ndim else part.item()

    return functools.cached_property(read)


class Estimate:
    """The estimate of a `Tracker` at its latest time, and how one row compared with its prediction.

    Its arrays are NumPy's. It serves as a prior, and can be pickled for that.

    Attributes:
        status: A `Status`. After a failure the other attributes are those of the last good step.
        time: The time of the estimate. With dates it is the seconds from `origin`.
        origin: The date of the first tracker's `t0`, or None if that was a number.
        mean: The estimate, `[n]`.
        chol: A factor of its covariance, which need not be triangular.
        innovation: Measured minus predicted, `[m]`, and NaN for what was not measured.
        nis: The normalised innovation squared.
        log_likelihood: The log-density of this row, given those before it.
        rejected_values: The quantities that the gate left out, `[m]`.
        restarted: Whether a backup filter has just taken over, after the gate locked good rows out.
        predicted: The measurement as predicted from the earlier rows, `[m]`.
        predicted_cov: Its covariance, with the sensor's noise, `[m, m]`.
    """

    status: Status
    time: float = _field("time")
    origin: ClockOrigin | None
    mean: Float[np.ndarray, " n"] = _field("mean")
    chol: Float[np.ndarray, "n n"] = _field("chol")
    innovation: Float[np.ndarray, " m"] = _field("innovation")
    nis: float = _field("nis")
    log_likelihood: float = _field("log_likelihood")
    rejected_values: Bool[np.ndarray, " m"] = _field("rejected_values")
    restarted: bool = _field("restarted")
    predicted: Float[np.ndarray, " m"] = _field("predicted")
    predicted_cov: Float[np.ndarray, "m m"] = _field("predicted_cov")
    _program: Program
    _vector: np.ndarray

    def __getstate__(self) -> dict[str, Any]:
        names = (*Report._fields, "belief", "origin")
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    @functools.cached_property
    def belief(self) -> AnyBelief:
        """The filter's own belief, for its `predict` and `update`."""
        return self._program.state(self._vector).belief

    @property
    def cov(self) -> Float[np.ndarray, "n n"]:
        """The covariance, `[n, n]`."""
        chol = self.chol
        return chol @ chol.T

    @property
    def std(self) -> Float[np.ndarray, " n"]:
        """The standard deviations, `[n]`."""
        return np.sqrt(np.square(self.chol).sum(axis=1))

    @property
    def ok(self) -> bool:
        """Whether `status` is OK."""
        return not self.status

    @property
    def rejected(self) -> bool:
        """Whether the row failed the gate."""
        return bool(self.rejected_values.any())

    def __repr__(self) -> str:
        return f"Estimate(time={self.time}, mean={self.mean}, std={self.std}, {self.status.name})"


def estimate_of(program: Program, vector: np.ndarray, status: Status | None = None) -> Estimate:
    """The estimate that a step's vector holds, with its own status unless another is given."""
    estimate = Estimate()
    estimate._program = program
    estimate._vector = vector
    estimate.origin = program.origin
    estimate.status = status or (Status(int(vector[0])) if vector[0] else Status.OK)
    return estimate
