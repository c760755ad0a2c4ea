"""What a filter is."""

import abc
from typing import Any, NamedTuple, Protocol

import equinox as eqx
from jaxtyping import Array, Float, Int

from dajax._base.errors import InputError
from dajax.distributions import Distribution
from dajax.dynamics.integration import Time
from dajax.model import Measurement, Model


class Belief(Protocol):
    """What a filter knows of the state: any pytree of arrays with these attributes.

    It may also have `extras`, a dict of pytrees that `run_filter` records for each row. If one is
    named "moments", `FilterResult.central(k)` calls its `central(k)`.
    """

    @property
    def mean(self) -> Float[Array, " n"]: ...

    @property
    def chol(self) -> Float[Array, "n n"]:
        """A factor of the covariance."""
        ...

    @property
    def status(self) -> Int[Array, ""]:
        """The `Status` of the first thing that went wrong."""
        ...


class Innovation(NamedTuple):
    """How a measurement compared with its prediction.

    Attributes:
        residual: Measured minus predicted.
        nis: The normalised innovation squared.
        log_likelihood: The log-density of the measurement given those before it.
    """

    residual: Float[Array, " m"]
    nis: Float[Array, ""]
    log_likelihood: Float[Array, ""]


class Link(NamedTuple):
    """How the state before a prediction depends on the state after the update that follows it.

    Write each state as `mean + chol @ z`, with the belief of its own time. Then the earlier z is
    `offset + gain @ z + chol @ w`, in the later z and some w of unit covariance.
    """

    offset: Float[Array, " n"]
    gain: Float[Array, "n n"]
    chol: Float[Array, "n n"]


class Filter(eqx.Module):
    """A sequential estimator. Subclass it to write your own, or call its methods to run online.

    The methods are pure. `update` returns a belief of the same structure as `init` does. `predict`
    may return a richer one, so that no approximation is made between the two.
    """

    def check(self, model: Model, prior: Distribution) -> None:
        """Raise if the filter does not suit the problem. Called before any numbers are traced."""

    @abc.abstractmethod
    def init(self, model: Model, prior: Distribution, t0: Time) -> Any:
        """The `Belief` at `t0`."""

    @abc.abstractmethod
    def predict(self, model: Model, belief: Any, t0: Time, t1: Time) -> Any:
        """The belief at `t1`, from that at `t0`."""

    @abc.abstractmethod
    def update(self, belief: Any, measurement: Measurement) -> tuple[Any, Innovation]:
        """The belief given one more row, from `Model.measurement`."""

    def update_and_link(
        self, belief: Any, measurement: Measurement
    ) -> tuple[Any, Innovation, Link]:
        """`update` on what `predict` gave, and the way back to the row before, for `smooth`."""
        raise InputError(
            f"{type(self).__name__} gives no cross-covariance between one row and the next, so it "
            "cannot smooth. Choose another `filter`, or give it an `update_and_link` method."
        )
