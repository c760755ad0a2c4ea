"""What a filter is."""

import abc
from typing import Any, NamedTuple, Protocol

import equinox as eqx
from jaxtyping import Array, Float, Int

from dajax.distributions import Distribution
from dajax.dynamics.integration import Time
from dajax.model import Measurement, Model


class Belief(Protocol):
    """What a filter knows of the state: any pytree of arrays with these attributes.

    It may also have `extras`, a dict of arrays that `run_filter` records for each row.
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


class Filter(eqx.Module):
    """A sequential estimator. Subclass it to write your own, or call its methods to run online.

    The methods are pure. `update` returns a belief of the same structure as `init` does. `predict`
    may return a richer one, so that no approximation is made between the two.
    """

    @abc.abstractmethod
    def init(self, model: Model, prior: Distribution, t0: Time) -> Any:
        """The `Belief` at `t0`."""

    @abc.abstractmethod
    def predict(self, model: Model, belief: Any, t0: Time, t1: Time) -> Any:
        """The belief at `t1`, from that at `t0`."""

    @abc.abstractmethod
    def update(self, belief: Any, measurement: Measurement) -> tuple[Any, Innovation]:
        """The belief given one more row, from `Model.measurement`."""
