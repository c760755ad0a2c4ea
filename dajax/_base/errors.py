"""The errors that dajax raises, and the status that stands in for them under a trace."""

from __future__ import annotations

import enum
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from dajax._base.inputs.samplers import in_numpyro_model
from dajax._base.lazy import Deferred

if TYPE_CHECKING:
    import jax.numpy as jnp
    from jax import core
    from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree
else:
    # The command line refuses a bad argument before it has spent a second on importing JAX.
    jnp = Deferred("jax.numpy")
    core = Deferred("jax.core")


class DajaxError(Exception):
    """The base of every error that dajax raises.

    Args:
        message: What went wrong, and how to fix it. It is kept as the attribute `cause`.
        code: A short name for the kind of error, by which a program can tell it from others. It is
            kept as the attribute `code`, and each class has a default.
        advice: A further sentence that helps only a caller in Python, such as which keyword to
            pass. It ends the error's text, and the command line leaves it out.
    """

    code = "error"

    def __init__(self, message: str = "", *, code: str | None = None, advice: str = "") -> None:
        super().__init__(f"{message} {advice}" if advice else message)
        self.cause = message
        self.code = code or self.code


class InputError(DajaxError, ValueError):
    """An argument, a config or a file is at fault. The message names it, and how to fix it."""

    code = "invalid_input"


class PrecisionError(DajaxError):
    """JAX is running without float64."""

    code = "no_float64"


class NumericalError(DajaxError):
    """An integration or an estimate failed.

    Args:
        message: What failed, and what to try.
        status: How it failed. It is kept as the attribute `status`.
        result: For `Status.INCONSISTENT`, or a fit that is `UNOBSERVABLE`, the result with all its
            estimates. It is kept as the attribute `result`, which is None for other failures.
        code: A short name for the kind of failure. By default it is the name of the status in lower
            case, such as "not_converged".
        advice: A further sentence that helps only a caller in Python.
    """

    code = "failed"

    def __init__(
        self,
        message: str,
        status: "Status | None" = None,
        result: PyTree = None,
        *,
        code: str | None = None,
        advice: str = "",
    ) -> None:
        if code is None and status is not None:
            code = status.name.lower()
        super().__init__(message, code=code, advice=advice)
        self.status = status
        self.result = result


class Note(str):
    """A sentence that a result carries for its reader, such as an assumption that was made.

    It is a string, and its attribute `code` is a short name by which a program can recognise it.

    Args:
        text: The sentence.
        code: The name, such as "no_drag".
    """

    code: str

    def __new__(cls, text: str, code: str = "note") -> "Note":
        note = super().__new__(cls, text)
        note.code = code
        return note


THROW_ADVICE = "Pass throw=False to get a status instead."

KINDS = 100  # a code is its kind, plus this times one more than its event's index
# The lines of users' code that `NOT_SMOOTH` may name, by the number that its code holds instead.
_LINES: dict[int, str] = {}


class Status(enum.IntEnum):
    """How a run ended. A result holds it as an integer array: `result.status == Status.GRAZING`.

    The `status` of an error also knows the event or the line of code at fault, and so does
    `Status(int(result.status_detail))`. Such a status still equals the plain one of its kind.
    """

    OK = 0
    NOT_FINITE = 1
    INTEGRATION_FAILED = 2
    SINGULAR = 3
    NOT_CONVERGED = 4
    OUT_OF_RANGE = 5
    INVALID_INPUT = 6
    UNOBSERVABLE = 7
    PRECISION_LOST = 8
    COLLAPSED = 9
    GRAZING = 10
    CHATTERING = 11
    TOO_MANY_EVENTS = 12
    IRREVERSIBLE = 13
    NO_CROSSING = 14
    INCONSISTENT = 15
    OTHER_CLOCK = 16
    NOT_SMOOTH = 17
    UNDECLARED_ANGLE = 18
    TERMS_CANCELLED = 19
    OUT_OF_BOUNDS = 20
    TOO_FEW_COMPONENTS = 21
    NO_DERIVATIVE = 22

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Accept a code with a detail, which is added to its kind as a multiple of `KINDS`."""
        if not isinstance(value, int) or value < KINDS or not 0 < value % KINDS < len(cls):
            return None
        status = int.__new__(cls, value)
        status._name_ = cls(value % KINDS).name
        status._value_ = value
        return status

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, int):
            return NotImplemented
        return int(self) % KINDS == int(other) % KINDS

    def __ne__(self, other: object) -> bool:
        return not self == other if isinstance(other, int) else NotImplemented

    def __hash__(self) -> int:
        return hash(int(self) % KINDS)

    @property
    def kind(self) -> "Status":
        """The plain status, without its event or its line."""
        return Status(self % KINDS)

    @property
    def event(self) -> int | None:
        """The index of the event at fault, if there is one."""
        return self // KINDS - 1 if self >= KINDS and self.kind != Status.NOT_SMOOTH else None

    @property
    def advice(self) -> str:
        """What happened, and what to try."""
        event = "an event" if self.event is None else f"event {self.event}"
        line = _LINES.get(self // KINDS, "one of its lines")
        return _ADVICE[self.kind].format(event=event, line=line)


_ADVICE = {
    Status.OK: "nothing went wrong",
    Status.NOT_FINITE: (
        "a value became NaN or infinite; check that the model is defined and differentiable "
        "wherever the state can go"
    ),
    Status.INTEGRATION_FAILED: (
        "the integrator ran out of steps; the solution may blow up, or need a larger "
        "`max_steps` or looser tolerances; if it is stiff, use the default `solver`, or an "
        "implicit one for a very large system"
    ),
    Status.SINGULAR: (
        "a matrix that had to be inverted is singular; in a filter, a measurement without noise "
        "contradicts what is already known exactly, so give it some noise"
    ),
    Status.NOT_CONVERGED: "an iteration did not converge; start closer, or allow more iterations",
    Status.UNOBSERVABLE: "some direction of the state is not observable; see `unobservable`",
    Status.OUT_OF_RANGE: (
        "the state, or the spread of its estimate, left the region where the Taylor series hold; "
        "expand closer to it or narrow the prior, or in a filter use `MixtureFilter`, `IEKF`, "
        "`UKF` or `ParticleFilter`"
    ),
    Status.PRECISION_LOST: (
        "a measurement's prediction is over 1e13 times as wide as its noise, or as the process "
        "noise, in standard deviations, so float64 cannot hold the posterior; narrow the prior "
        "(1e6 times the noise already says nothing), or give a noise that stands for none as "
        "exactly zero"
    ),
    Status.COLLAPSED: (
        "the data led so far into the tail of the particles that too few of them support "
        "the estimate; use more `particles`, a wider prior or process noise, or for outliers a "
        "`gate` or a noise with heavier tails"
    ),
    Status.TOO_FEW_COMPONENTS: (
        "the posterior has more modes, or is more curved, than the mixture's components can "
        "follow; raise the filter's `capacity`, narrow the prior, or use `ParticleFilter`"
    ),
    Status.NO_DERIVATIVE: (
        "the likelihood steps to zero among the particles, which do not show how much probability "
        "crosses that edge, so there is no derivative; round the step off, as with a sigmoid"
    ),
    Status.GRAZING: (
        "the path only grazes the surface of {event}, or comes to rest on it, so the time of "
        "crossing has no derivative; end the interval sooner, or model the contact"
    ),
    Status.CHATTERING: (
        "the field pushes the state back onto the surface of {event} from both sides, so it "
        "would chatter; give the switch some hysteresis, or leave the event out, and the state "
        "slides along the surface (along up to four at once)"
    ),
    Status.TOO_MANY_EVENTS: (
        "{event} kept happening until the interval had more than `max_events`; raise that, "
        "unless the events pile up towards one time"
    ),
    Status.IRREVERSIBLE: "the `jump` of {event} was met backwards in time, and cannot be undone",
    Status.NO_CROSSING: "the event did not happen by `t_max`; check its `direction`, or go further",
    Status.INCONSISTENT: (
        "the data contradict the estimate, since its errors are persistently several times what it "
        "claims; check the model and the noise levels, or start closer"
    ),
    Status.OUT_OF_BOUNDS: (
        "the model allows no state within its `bounds`, or a simulated path has left them; check "
        "that the prior and the dynamics, with their noise, agree with the bounds"
    ),
    Status.NOT_SMOOTH: (
        "the path crosses a point where the field is not smooth, at {line}, and the result cannot "
        "be carried across it to this order; if that is a loop, declare its switch with an `Event` "
        "or `jump_times`; if it is a root or a quotient of something that vanishes there, round it "
        "off, as in `jnp.sqrt(v @ v + 1e-6)`, write a jump with `jnp.sign`, or lower the order; "
        "if it is a sigmoid such as `tanh` that is too steep, widen it or use `jnp.sign`; and for "
        "`arctan(y / x)` use `jnp.arctan2`"
    ),
    Status.UNDECLARED_ANGLE: (
        "a measurement is a whole period from its prediction, so a quantity wraps but is not "
        "declared; give it in radians, and name it in the sensor's `angles=` and, if it is a "
        "state, in the model's `space=Space(angles=...)`"
    ),
    Status.TERMS_CANCELLED: (
        "the derivatives grow so large in a fast jump of the path, and then cancel, that no "
        "tolerance leaves them three digits; lower the order, or use a method that needs no "
        "derivatives, such as `UKF`; for a relaxation oscillator, try Liénard's variables"
    ),
    Status.OTHER_CLOCK: (
        "a `Signal` is read only far outside its knots, so its `times` seem to be on another clock "
        "than the run's; put both on one clock, or add a knot if its end is meant to be held"
    ),
    Status.INVALID_INPUT: (
        "a traced input is invalid, such as decreasing times; call once without `jit` for details"
    ),
}


def without_detail(code: Any) -> Any:
    """The plain `Status` codes, without the event or the line that each may hold."""
    # Most codes hold none, and are then kept as they are, with no operation to dispatch.
    if isinstance(code, core.Tracer) or np.max(np.asarray(code), initial=0) >= KINDS:
        return code % KINDS
    return code


def status_if(failed: Bool[ArrayLike, "..."], status: Status) -> Int[Array, "..."]:
    """`status` where `failed`, and OK elsewhere."""
    return jnp.where(failed, jnp.int32(status), jnp.int32(Status.OK))


def status_of_event(failed: Bool[Array, ""], status: Status, event: Int[Array, ""]) -> Array:
    """As `status_if`, naming an event by its index, or none by -1."""
    return jnp.where(failed, status + KINDS * (event + 1), 0).astype(jnp.int32)


def has_failed(status: Any) -> Any:
    """Whether a run has no estimate. One that is `INCONSISTENT` is not OK, but has its estimate."""
    return (status != Status.OK) & (status != Status.INCONSISTENT)


def status_of_line(failed: Bool[Array, ""], line: str) -> Int[Array, ""]:
    """`NOT_SMOOTH` where `failed`, for a switch on this line of the user's code.

    The code holds a hash of the line, so a program from the disk cache names the same one.
    """
    number = 1 + zlib.crc32(line.encode()) % (2**31 // KINDS - 1)
    _LINES[number] = line
    return jnp.where(failed, Status.NOT_SMOOTH + KINDS * number, 0).astype(jnp.int32)


def nan_if_failed(status: Int[Array, ""]) -> Float[Array, ""]:
    """One, or NaN. A result is multiplied by it, so that its derivatives are NaN too."""
    return jnp.where(status == 0, 1.0, jnp.nan)


def first_failure(*statuses: Int[ArrayLike, "..."]) -> Int[Array, "..."]:
    """The first of `statuses` that is not OK."""
    result = jnp.int32(Status.OK)
    for status in statuses:
        result = jnp.where(result == 0, jnp.asarray(status, jnp.int32), result)
    return result


def worst_status(first: Int[Array, "..."], second: Int[Array, "..."]) -> Int[Array, "..."]:
    """As `first_failure`, but a failure of either outranks `INCONSISTENT`."""
    return jnp.where(has_failed(first) | (second == Status.OK), first, second)


def raise_on_failure(
    status: Int[Array, "..."], what: str, throw: bool = True, cause: str = ""
) -> None:
    """Raise if a run failed, unless `throw` is off or the call is traced.

    A likely `cause` takes the place of the status's own advice.
    """
    if not throw or isinstance(status, core.Tracer):
        return
    codes = np.asarray(status)
    if codes.any() and not in_numpyro_model():
        first = Status(int(codes[codes != 0][0]))
        if first == Status.OTHER_CLOCK:
            raise InputError(f"{what} cannot run: {first.advice}.")
        count = f" in {np.count_nonzero(codes)} of {codes.size} cases" if codes.size > 1 else ""
        reason = f". {cause}" if cause else f": {first.advice}."
        raise NumericalError(f"{what} failed{count}{reason}", first, advice=THROW_ADVICE)
