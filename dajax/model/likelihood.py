"""A sensor's own log-likelihood, which takes the place of its noise."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from dajax._base.errors import InputError
from dajax._base.inputs.calling import call_for_vector, keywords_of
from dajax._base.inputs.checks import as_function
from dajax.distributions import Distribution

_NAME = "The sensor's `log_likelihood`"


class Likelihood(Distribution):
    """The `noise` of a sensor that was given a `log_likelihood`.

    It has no moments and no draws, so any method that asks for those refuses the sensor by name.
    """

    function: Callable[..., Any]
    takes_row: bool = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = as_function(function, "log_likelihood")
        self.takes_row = bool(keywords_of(function, "log_likelihood", "row"))

    def terms(
        self,
        value: Float[Array, " m"],
        predicted: Float[Array, " m"],
        mask: Bool[Array, " m"],
        args: PyTree,
        row: PyTree,
    ) -> Float[Array, " m"]:
        """The log-likelihood of each quantity, and zero for those that were not measured."""
        if self.takes_row and row is None:
            raise InputError(f"{_NAME} takes `row`, but the observations have no `context`.")
        # A missing value is replaced by its prediction, and no derivative passes through either.
        predicted = jnp.where(mask, predicted, lax.stop_gradient(predicted))
        value = jnp.where(mask, value, lax.stop_gradient(predicted))
        keywords = {"row": row} if self.takes_row else {}
        why = "one term for each measured quantity, and not their sum"
        given = (value, predicted, args)
        terms = call_for_vector(self.function, _NAME, len(value), why, *given, **keywords)
        return jnp.where(mask, terms, 0.0)

    @property
    def mean(self) -> NoReturn:  # pyright: ignore[reportIncompatibleVariableOverride]
        _refuse()

    @property
    def chol(self) -> NoReturn:  # pyright: ignore[reportIncompatibleVariableOverride]
        _refuse()

    def central(self, k: int) -> NoReturn:
        _refuse()

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> NoReturn:
        _refuse()

    def __repr__(self) -> str:
        return "Likelihood()"


def _refuse() -> NoReturn:
    raise InputError(
        "This needs the moments or the draws of the sensor's `noise`, but the sensor has a "
        "`log_likelihood` in its place. Give it a `noise`, or use a method that takes any "
        "likelihood, such as `fit`, `IEKF` or `ParticleFilter`."
    )
