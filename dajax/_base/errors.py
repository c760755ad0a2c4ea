"""The errors that dajax raises, and the status that stands in for them under a trace."""

import enum

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Int


class DajaxError(Exception):
    """Base of every error that dajax raises."""


class InputError(DajaxError, ValueError):
    """An argument, a config or a file is at fault. The message names it and the mend."""


class PrecisionError(DajaxError):
    """JAX is running without float64."""


class NumericalError(DajaxError):
    """An integration or an estimate failed. `status` says how."""

    def __init__(self, message: str, status: "Status | None" = None) -> None:
        super().__init__(message)
        self.status = status


class Status(enum.IntEnum):
    """How a run ended. Results hold it as an integer array: `Status(int(result.status))`."""

    OK = 0
    NOT_FINITE = 1
    INTEGRATION_FAILED = 2
    SINGULAR = 3
    NOT_CONVERGED = 4
    OUT_OF_RANGE = 5
    INVALID_INPUT = 6
    UNOBSERVABLE = 7

    @property
    def advice(self) -> str:
        """What happened, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.OK: "nothing went wrong",
    Status.NOT_FINITE: (
        "a value became NaN or infinite; check that the model is defined and differentiable "
        "wherever the state can go"
    ),
    Status.INTEGRATION_FAILED: (
        "the integrator ran out of steps; the solution may blow up, or need a larger "
        "`max_steps`, looser tolerances or, if stiff, an implicit `solver`"
    ),
    Status.SINGULAR: (
        "a matrix that had to be inverted is singular; in a filter, a measurement without noise "
        "contradicts what is already known exactly, so give it some noise"
    ),
    Status.NOT_CONVERGED: "an iteration did not converge; start closer, or allow more iterations",
    Status.UNOBSERVABLE: "the data do not fix some direction of the state; see `unobservable`",
    Status.OUT_OF_RANGE: (
        "the state left the region where the Taylor maps hold; raise the order, or expand "
        "closer to it"
    ),
    Status.INVALID_INPUT: (
        "a traced input is invalid, such as decreasing times; call once without `jit` for details"
    ),
}


def status_if(failed: Bool[ArrayLike, "..."], status: Status) -> Int[Array, "..."]:
    """`status` where `failed`, and OK elsewhere."""
    return jnp.where(failed, jnp.int32(status), jnp.int32(Status.OK))


def first_failure(*statuses: Int[ArrayLike, "..."]) -> Int[Array, "..."]:
    """The first of `statuses` that is not OK."""
    result = jnp.int32(Status.OK)
    for status in statuses:
        result = jnp.where(result == 0, jnp.asarray(status, jnp.int32), result)
    return result


def raise_on_failure(status: Int[Array, "..."], what: str, throw: bool = True) -> None:
    """Raise if a run failed, unless `throw` is off or the call is traced."""
    if not throw or isinstance(status, Tracer):
        return
    codes = np.asarray(status)
    if codes.any():
        first = Status(int(codes[codes != 0][0]))
        count = f" in {np.count_nonzero(codes)} of {codes.size} cases" if codes.size > 1 else ""
        raise NumericalError(
            f"{what} failed{count}: {first.advice}. Pass throw=False to get a status instead.",
            first,
        )
