"""The interface of a filter, and of the beliefs that its methods exchange."""

import abc
import inspect
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from dajax._base.errors import InputError
from dajax._base.inputs.arrays import ClockOrigin
from dajax._base.linalg import covariance
from dajax._base.module import Module
from dajax._base.types import Time
from dajax.distributions import Distribution
from dajax.filters.safeguards.methods import METHODS, safeguarded
from dajax.model import Measurement, Model
from dajax.taylor.rules import push
from dajax.taylor.series import Series


@runtime_checkable
class HasStatus(Protocol):
    """The part of a `Belief` that can be read without computing anything."""

    @property
    def status(self) -> Int[Array, ""]:
        """The `Status` code of the first thing that went wrong."""
        ...


class Belief(HasStatus, Protocol):
    """What a filter knows of the state: any pytree of arrays with `mean`, `chol` and `status`.

    `Filter.init`, `predict` and `update` return one, and it is all that they pass between them.
    The beliefs of dajax's own filters also have `cov`.

    It may also have `extras`, a dict of pytrees that `run_filter` records for each row. If one is
    named "moments", `FilterResult.central(k)` calls its `central(k)`.
    """

    @property
    def mean(self) -> Float[Array, " n"]:
        """The estimate, `[n]`."""
        ...

    @property
    def chol(self) -> Float[Array, "n n"]:
        """A factor of the covariance, `[n, n]`: the covariance is `chol @ chol.T`."""
        ...


@runtime_checkable
class HasExtras(Protocol):
    """A `Belief` that has more to report for each row."""

    @property
    def extras(self) -> dict[str, PyTree]: ...


@runtime_checkable
class HasShape(Protocol):
    """A `Belief` with more than a mean and a covariance, which a linear reset would distort."""

    def keeps_shape(self, noisy: Bool[ArrayLike, ""]) -> Bool[ArrayLike, ""]:
        """Whether the next step will use the higher moments, given whether it adds noise."""
        ...


@runtime_checkable
class HasReference(Protocol):
    """A `Belief`, or its filter, that expands about a trajectory which no measurement moves."""

    reference: Any


@runtime_checkable
class HasTime(Protocol):
    """A `Belief` that knows its time, and the date at which that is zero, as an `Estimate` does."""

    time: float
    origin: ClockOrigin | None


AnyBelief: TypeAlias = PyTree
"""A `Belief` of whatever type a filter chooses for itself."""


class Innovation(NamedTuple):
    """How a measurement compared with its prediction.

    Attributes:
        residual: Measured minus predicted, `[m]`.
        nis: The normalised innovation squared, `residual @ inverse(S) @ residual`, where S is the
            covariance of the prediction.
        log_likelihood: The log-density of the measurement given those before it.
    """

    residual: Float[Array, " m"]
    nis: Float[Array, ""]
    log_likelihood: Float[Array, ""]


class Link(NamedTuple):
    """How the state before a prediction depends on the state after the update that follows it.

    Write each state as `mean + chol @ z`, with the belief of its own time. Then the earlier z is
    `offset + gain @ z + chol @ w`, in the later z and some w of unit covariance.

    Attributes:
        offset: `[n]`.
        gain: The smoother's gain in these whitened variables, `[n, n]`.
        chol: A factor of the covariance of the earlier z given the later one, `[n, n]`.
    """

    offset: Float[Array, " n"]
    gain: Float[Array, "n n"]
    chol: Float[Array, "n n"]


class Filter(Module):
    """A sequential estimator. Subclass it to write your own, or call its methods to run online.

    The methods are pure. `update` returns a belief of the same structure as `init` does. `predict`
    may return a richer one, so that no approximation is made between the two.

    Two things hold for every subclass, with no code of its own. A belief that is not finite has
    the status `NOT_FINITE`. An update does not leave the estimate beyond the surface of an event.

    Attributes:
        takes_bounds: Whether the filter keeps to a model's `bounds`. A subclass that does must set
            this, or such a model is refused.
        takes_likelihood: Likewise, whether it can use a sensor's `log_likelihood`.
    """

    takes_bounds: ClassVar[bool] = False
    takes_likelihood: ClassVar[bool] = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        for name in METHODS:
            if inspect.isfunction(method := vars(cls).get(name)):
                setattr(cls, name, safeguarded(method, name))

    def check(self, model: Model, prior: Distribution) -> None:
        """Raise if the filter does not suit the problem. Called before any numbers are traced.

        Args:
            model: The dynamics and the sensor.
            prior: The distribution of the initial state.
        """

    @abc.abstractmethod
    def init(self, model: Model, prior: Distribution, t0: Time) -> AnyBelief:
        """Start from a prior.

        Args:
            model: The dynamics and the sensor.
            prior: The distribution of the state at `t0`.
            t0: Its time.

        Returns:
            The `Belief` at `t0`.
        """

    @abc.abstractmethod
    def predict(self, model: Model, belief: AnyBelief, t0: Time, t1: Time) -> AnyBelief:
        """The time update.

        Args:
            model: The dynamics and the sensor.
            belief: The belief at `t0`, from any of these methods.
            t0: The start of the interval.
            t1: Its end.

        Returns:
            The belief at `t1`.
        """

    @abc.abstractmethod
    def update(self, belief: AnyBelief, measurement: Measurement) -> tuple[AnyBelief, Innovation]:
        """The measurement update.

        Args:
            belief: The belief at the row's time.
            measurement: The row, from `Model.measurement`.

        Returns:
            The belief given that row too, and how the row compared with its prediction.
        """

    def update_and_link(
        self, belief: AnyBelief, measurement: Measurement
    ) -> tuple[AnyBelief, Innovation, Link]:
        """The measurement update, with the link to the previous row that `smooth` needs.

        Args:
            belief: What `predict` gave.
            measurement: The row, from `Model.measurement`.

        Returns:
            What `update` does, and the link to the belief that `predict` was given.
        """
        raise InputError(
            f"{type(self).__name__} gives no cross-covariance between one row and the next, so it "
            "cannot smooth. Choose another `filter`, or give it an `update_and_link` method."
        )

    def predict_measurement(
        self, belief: AnyBelief, measurement: Measurement
    ) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        """Predict a row's measurement. By default the sensor is linearised at the mean.

        Args:
            belief: The belief at the row's time.
            measurement: The row, from `Model.measurement`.

        Returns:
            The mean of `measurement.predict`, and its covariance with the noise's.
        """
        try:
            return linearized_moments(belief.mean, belief.chol, measurement)
        except InputError as error:
            raise InputError(
                f"{type(self).__name__} inherits `predict_measurement`, which differentiates the "
                "sensor. For a sensor without a derivative, override it, for example to return "
                f"`UKF().predict_measurement(belief, measurement)`. The cause was: {error}"
            ) from error

    def workspace(self, size: int) -> int:
        """The memory that an update needs beyond its belief. A study sizes its batches by this.

        Args:
            size: The length of the state.

        Returns:
            Roughly how many floats.
        """
        return 0


def linearized_moments(
    mean: Float[Array, " n"], factor: Float[Array, "n k"], measurement: Measurement
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The mean and covariance of a measurement, with the sensor linearised at `mean`."""
    measurement = measurement.linearized(mean)
    expected = push(measurement.predict, Series(mean, (factor,)))
    if measurement.likelihood is not None:  # which has no covariance to add
        return expected.value, covariance(expected.terms[0])
    return expected.value, covariance(jnp.hstack([expected.terms[0], measurement.noise_factor]))
