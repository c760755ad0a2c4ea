"""`RowCost`: the negative log-likelihood of one row, as a problem of least squares.

A row's cost depends on the state through a few numbers, its features. The first of them are the
residuals. Each kind of sensor turns the features and their Jacobian into rows `[A | b]` such that
`A.T @ b` is the cost's gradient and `A.T @ A` is close to its Hessian. So one QR factorisation
serves every likelihood.
"""

import abc
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from dajax._base.results.labels import with_fields
from dajax.model import Measurement, Model, Observations
from dajax.model.measured_point import MeasuredPoint
from dajax.model.model import measurement_of

Features = Float[Array, " k"]
Quantities = Float[Array, " m"]

# `small_product` writes out a sum of up to this many terms.
_LONGEST_SUM = 8


class DataRows(NamedTuple):
    """One row of data, or many.

    Attributes:
        times: When it was measured.
        values: What was measured, and zero where nothing was.
        mask: Which quantities were measured.
        context: The row of the observations' context.
        whitener: For a noise that is added, what takes a residual to units of that noise, and a
            missing value to zero.
        point: The measured point of a sensor that has a space.
        source: For any other noise, the row as it was given.
    """

    times: Float[Array, "..."]
    values: Float[Array, "... m"]
    mask: Bool[Array, "... m"]
    context: PyTree = None
    whitener: Float[Array, "... m m"] | None = None
    point: MeasuredPoint | None = None
    source: Observations | None = None


class RowCost(abc.ABC):
    """The cost of one row of a model's data.

    Attributes:
        gaussian: Whether the normalised errors are standard normal if the model is right.
        is_robust: Whether the sensor has a density that is meant to pass over outliers.
        may_estimate_noise: Whether the size of the noise may depend on the unknowns.
        own_parameters: How many parameters the cost depends on directly. They end the features.
    """

    gaussian = False
    is_robust = False
    may_estimate_noise = True
    own_parameters = 0

    def __init__(self, model: Model) -> None:
        self.model = model

    def prepare(self, row: Observations) -> DataRows:
        """Do once for a row what does not depend on the state."""
        measured = measurement_of(self.model, row)
        return DataRows(row.times, measured.value, measured.mask, row.context, source=row)

    def measurement(self, row: DataRows) -> Measurement:
        """The model's own view of a row that has kept its `source`."""
        assert row.source is not None
        measured = measurement_of(self.model, row.source)
        return with_fields(measured, value=row.values).without(~row.mask)

    @abc.abstractmethod
    def width(self, quantities: int) -> int:
        """The number of features of a row with this many quantities."""

    @abc.abstractmethod
    def features(self, row: DataRows, x: Float[Array, " s"], parameters: Array) -> Features:
        """The features at a state. They start with measured minus predicted, or zero for a gap."""

    @abc.abstractmethod
    def cost(self, row: DataRows, features: Features) -> Float[Array, ""]:
        """The negative log-likelihood, up to a term that does not depend on the features."""

    @abc.abstractmethod
    def log_likelihood(self, row: DataRows, features: Features) -> Float[Array, ""]:
        """The log-likelihood of what was measured, with its constants."""

    @abc.abstractmethod
    def weighted(
        self, row: DataRows, features: Features, jacobian: Float[Array, "k n"]
    ) -> Float[Array, "r n+1"]:
        """The rows `[A | b]`, from the features' Jacobian. The first m are the quantities'."""

    @abc.abstractmethod
    def excess(self, row: DataRows, features: Features, strict: bool) -> Array | None:
        """What the Hessian has beyond `A.T @ A`, or None if that is nothing.

        It is a matrix on the rows of A and then on the `own_parameters`. It leaves out the second
        derivatives of the features, which the caller adds if it is `strict`.
        """

    @abc.abstractmethod
    def whitened_values(self, row: DataRows, features: Features) -> Quantities:
        """The sizes of the predictions in units of the noise, which decide the rounding errors."""

    @abc.abstractmethod
    def sizes(self, row: DataRows, features: Features) -> Quantities:
        """The size of each residual in units of the noise, for the test of consistency."""

    @abc.abstractmethod
    def deviance(self, row: DataRows, features: Features) -> Float[Array, ""]:
        """Twice what the log-likelihood would gain if the predictions were perfect."""

    def scores(self, row: DataRows, features: Features) -> Quantities:
        """The weighted residuals: the entries of b that belong to the quantities."""
        return self.weighted(row, features, jnp.zeros((len(features), 0)))[: len(row.mask), 0]

    def spread(self, row: DataRows, features: Features) -> Float[Array, ""]:
        """A robust measure of the errors, if the noise should start as wide as they are."""
        return jnp.zeros(())

    def model_cost(self, row: DataRows, features: Features, change: Features) -> Float[Array, ""]:
        """The cost after a change of the features, with the Hessian that `GaussNewton` uses."""
        return self.cost(row, features + change)

    def is_valid(self, rows: DataRows) -> Bool[Array, ""]:
        """Whether all the rows can be weighed. Under a trace that is known only at run time."""
        return jnp.bool_(True)

    def is_exact(self, row: DataRows, x: Float[Array, " s"], parameters: Array) -> Bool[Array, ""]:
        """Whether the cost is the row's true negative log-likelihood at this state."""
        return jnp.bool_(True)


def small_product(matrix: Float[Array, "i j"], x: Float[Array, "j *k"]) -> Float[Array, "i *k"]:
    """The product `matrix @ x`. A short one is written out, so that XLA can fuse it."""
    if len(x) > _LONGEST_SUM:
        return matrix @ x
    columns = matrix.reshape(*matrix.shape, *[1] * (x.ndim - 1))
    return functools.reduce(jnp.add, (columns[:, j] * x[j : j + 1] for j in range(len(x))))
