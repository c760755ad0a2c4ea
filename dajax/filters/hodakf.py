"""The polynomial minimum mean square error filter, which carries higher moments."""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from dajax._base.errors import InputError, first_failure
from dajax._base.inputs.checks import as_count, known
from dajax._base.linalg import covariance, solve_lower, triangularize
from dajax._base.module import Module
from dajax._base.types import Time
from dajax.distributions import Distribution, Gaussian, LogDensity, Moments, StudentT
from dajax.distributions.closure import normal_moments
from dajax.distributions.variables import ChaosBasis, RandomVector, Sizes, true_degree
from dajax.filters.base import Filter, Innovation, Link
from dajax.filters.hnekf import HNEKF
from dajax.filters.kalman import GaussianBelief, innovate, separate, with_noise, without_rounding
from dajax.filters.online import online
from dajax.filters.prediction import PolynomialBelief
from dajax.model import Measurement, Model
from dajax.taylor.basis import basis_of, require_memory


class MomentBelief(Moments):
    """The estimate, with the moments of its error. It can serve as another run's prior."""

    status: Int[Array, ""]

    def __init__(self, mean: Array, chol: Array, table: Array, status: Array) -> None:
        self.mean = mean
        self.chol = chol
        self.table = table
        self.status = status

    @property
    def extras(self) -> dict[str, Moments]:
        return {"moments": self} if self.order > 2 else {}

    def keeps_shape(self, noisy: object) -> bool:
        return self.order > 2


class MomentPrediction(Module):
    """A polynomial whose variables, the state before and the process noise, need not be normal.

    Attributes:
        polynomial: The predicted state.
        before: The belief at the start of the interval, which has the moments of z.
        noise: The distribution of the process noise, or None if it is normal. It is that of the
            polynomial's inner variables, or else of the last columns of its added noise.
        needs: The degrees of the moments that the update will ask for.
    """

    polynomial: PolynomialBelief
    before: MomentBelief
    noise: Distribution | None
    needs: Sizes = eqx.field(static=True)

    def variables(self, used: Int[Array, ""], *more: RandomVector) -> ChaosBasis:
        """The distribution of the polynomial's variables, followed by `more`.

        They are the state before, the noise that the dynamics take, the normal part of the added
        noise, and its other part. `used` is the highest degree that the polynomials really have.
        """
        size, columns = self.polynomial.noise.shape
        inner = self.polynomial.inner
        drawn = 0 if self.noise is None or inner else len(self.noise.mean)
        sources = [
            RandomVector(inner, self.noise),
            RandomVector(columns - drawn),
            RandomVector(drawn, self.noise),
        ]
        own = [RandomVector(size, self.before), *(source for source in sources if source.size)]
        return ChaosBasis([*own, *more], self.needs, used)

    @eqx.filter_jit
    def closed(self) -> MomentBelief:
        """Reduce the prediction to its moments."""
        basis, series = self.polynomial.joint()
        state = basis.interpolate(series)
        variables = self.variables(true_degree(basis, state))
        return MomentBelief(*variables.summarize(basis, state), self.status)

    @property
    def mean(self) -> Float[Array, " n"]:
        return self.closed().mean

    @property
    def chol(self) -> Float[Array, "n n"]:
        return self.closed().chol

    @property
    def cov(self) -> Float[Array, "n n"]:
        return covariance(self.chol)

    @property
    def status(self) -> Int[Array, ""]:
        return self.polynomial.status


class HODAKF(Filter):
    """The high-order differential algebra Kalman filter (HODAKF).

    Its update is the best polynomial of the residual, where a Kalman filter's is the best linear
    function, and it carries higher moments of the error from step to step. With Y the
    monomials of the whitened residual up to degree `update`, the estimate is
    `E[x] + cov(x, Y) @ inverse(cov(Y)) @ (Y(measured) - E[Y])`.

    Choose it for a skewed prior or noise, or where one sharp measurement falls on a wide, curved
    prior. From Servadio and Zanetti, "Recursive Polynomial Minimum Mean Square Error Estimation
    with Applications to Orbit Determination".

    Args:
        order: The degree of the polynomials of the flow and the sensor.
        update: The degree of the update in the residual.
        moments: The highest order of the central moments carried. At 2 the state is taken as
            Gaussian at each step, which costs far less; the noises keep their own moments.
    """

    order: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    moments: int = eqx.field(static=True)

    def __init__(self, order: int = 2, update: int = 2, moments: int = 4) -> None:
        self.order = as_count(order, "order")
        self.degree = as_count(update, "update")
        self.moments = as_count(moments, "moments", 2)

    def check(self, model: Model, prior: Distribution) -> None:
        noise_order = max(self.moments, 2 * self.degree)
        uses = [
            (prior, self.moments),
            (model.dynamics.noise, noise_order),
            (model.sensor.noise, noise_order),
        ]
        for distribution, order in uses:
            if isinstance(distribution, LogDensity) and self.degree * self.moments > 2:
                raise InputError(
                    "This HODAKF needs higher moments, which a LogDensity does not know. Pass a "
                    "sample of it as a `Discrete`, or its `Moments`, or use `ParticleFilter`."
                )
            dof = known(distribution.dof) if isinstance(distribution, StudentT) else None
            if dof is not None and dof <= order:
                raise InputError(
                    f"This HODAKF needs moments of order {order}, which a StudentT with `dof` "
                    f"{dof:g} lacks. Raise `dof`, lower `update` and `moments`, or use "
                    "`ParticleFilter`."
                )

    @online
    def init(self, model: Model, prior: Distribution, t0: Time) -> MomentBelief:
        size = len(prior.mean)
        require_memory(size, self.order, size)
        if RandomVector(size, prior).normal or self.moments == 2:
            table = jnp.asarray(normal_moments(basis_of(size, self.moments)))
        else:
            table = prior.standardized(self.moments)
        return MomentBelief(prior.mean, prior.chol, table, jnp.int32(0))

    @online
    def predict(
        self, model: Model, belief: MomentBelief | MomentPrediction, t0: Time, t1: Time
    ) -> MomentPrediction:
        before = belief.closed() if isinstance(belief, MomentPrediction) else belief
        moved = HNEKF(self.order).predict(model, before, t0, t1)
        noise = model.dynamics.noise
        if isinstance(noise, Gaussian):
            # With a diffusion as well, the two normal noises merge into fewer variables.
            if moved.noise.shape[1] > len(before.mean):
                moved = eqx.tree_at(lambda x: x.noise, moved, triangularize(moved.noise))
            noise = None
        return MomentPrediction(moved, before, noise, self._needs(before))

    @online
    def update(
        self, belief: MomentBelief | MomentPrediction, measurement: Measurement
    ) -> tuple[MomentBelief, Innovation]:
        joint, table, innovation = self._condition(
            self._as_prediction(belief), measurement, linked=False
        )
        return MomentBelief(joint.mean, joint.chol, table, joint.status), innovation

    @online
    def update_and_link(
        self, belief: MomentPrediction, measurement: Measurement
    ) -> tuple[MomentBelief, Innovation, Link]:
        joint, table, innovation = self._condition(belief, measurement, linked=True)
        after, link = separate(joint)
        return MomentBelief(after.mean, after.chol, table, after.status), innovation, link

    @online
    def predict_measurement(
        self, belief: MomentBelief | MomentPrediction, measurement: Measurement
    ) -> tuple[Array, Array]:
        belief = self._as_prediction(belief)
        noise = measurement.noise
        sensor_noise = [] if measurement.noisy is None else [RandomVector(len(noise.mean), noise)]
        basis, _, series, measurement = belief.polynomial.with_sensor(measurement)
        expected = basis.interpolate(series)
        # A covariance needs the variables' moments only to twice the polynomial's degree.
        reduced = dataclasses.replace(belief, needs=Sizes(len(expected), self.order, 2))
        variables = reduced.variables(true_degree(basis, expected), *sensor_noise)
        mean, chol, _ = variables.summarize(basis, expected)
        return with_noise(jnp.column_stack([mean, chol]), measurement)

    def workspace(self, size: int) -> int:
        degree = self.order * self.degree * ((self.moments + 1) // 2)
        return size * math.comb(size + degree, degree) // 4

    def _as_prediction(self, belief: MomentBelief | MomentPrediction) -> MomentPrediction:
        """Convert a belief to a prediction over an interval in which nothing happens."""
        if isinstance(belief, MomentPrediction):
            return belief
        polynomial = PolynomialBelief.of(belief, self.order)
        return MomentPrediction(polynomial, belief, None, self._needs(belief))

    def _needs(self, belief: MomentBelief) -> Sizes:
        """The degrees of the polynomials and the moments that an update works with."""
        degree = self.order * self.degree
        return Sizes(len(belief.mean), degree, self.moments, self.degree, low=self.order)

    def _condition(
        self, belief: MomentPrediction, measurement: Measurement, linked: bool
    ) -> tuple[GaussianBelief, Array, Innovation]:
        """The polynomial update of the state and, if `linked`, of the earlier z as well.

        Returns their mean and covariance, the table of the state's standardised moments, and the
        innovation.
        """
        size = len(belief.before.mean)
        count = len(measurement.value)
        sensor_noise = measurement.noise
        takes_noise = measurement.noisy is not None
        basis, state, expected, measurement, status = belief.polynomial.checked_coefficients(
            measurement
        )
        if linked:
            state = jnp.concatenate([state, jnp.eye(size, basis.size, 1)])
        expected = without_rounding(state[:size], expected, measurement)
        used = self.degree * true_degree(basis, jnp.concatenate([state, expected]))
        noise = RandomVector(len(sensor_noise.mean), sensor_noise, 1 if takes_noise else self.order)
        variables = belief.variables(used, noise)
        added = 0 if takes_noise else count

        # Write the measurement as a polynomial of all the variables, and whiten its deviation from
        # its mean. The variables of an added noise come after those of the basis.
        low = variables.space(self.order)
        noise_terms = np.eye(added, dtype=int)
        terms = np.asarray(scipy.linalg.block_diag(basis.exponents[1:], noise_terms))
        deviation = low.embed(
            terms, jnp.concatenate([expected[:, 1:], measurement.noise_factor[:, :added]], 1).T
        )
        shift, spread = variables.first_moments(low, deviation)
        residual = measurement.residual(expected[:, 0] + shift)
        whitened, innovation, mismatch = innovate(spread, residual, measurement)
        deviation = solve_lower(spread, deviation.at[0].set(-shift).T).T

        # The update is a linear regression of the state on the products of the whitened residuals.
        # The joint factor has those k products first, so its blocks give the gain and the new
        # factor.
        space, products = low.powers(deviation, self.degree)
        measured_products = basis_of(count, self.degree).monomials(whitened)[1:]
        own = low.embed(basis.exponents[1:], state[:, 1:].T)
        k = len(measured_products)
        mean, joint = variables.joint_moments(low, deviation, space, products[:, count:], own)
        gain = joint[k:, :k] @ solve_lower(joint[:k, :k], jnp.eye(k))
        chol = joint[k:, k:]
        estimate = state[:, 0] + (mean[k:] + gain @ (measured_products - mean[:k]))

        # The error that remains is a polynomial too, and its moments are carried to the next row.
        centred = jnp.hstack([products, space.embed(low.exponents, own)]).at[0].add(-mean)
        error = centred[:, k : k + size] - centred[:, :k] @ gain[:size].T
        table = variables.standardized(space, error, chol[:size, :size])
        status = first_failure(status, mismatch)
        return GaussianBelief(estimate, chol, status), table, innovation
