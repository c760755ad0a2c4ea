"""A fit's problem, linearised about one state, and least squares on that linear model.

The residuals and their Jacobian come from the fit's own program. A question such as "what if this
row, or this prior, were left out?" is then answered by one QR factorisation, with no integration.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from dajax._base.errors import InputError, NumericalError, Status, has_failed
from dajax._base.inputs.checks import as_vector
from dajax._base.types import Numbers, TimeLike
from dajax.batch.base import Method
from dajax.batch.inputs import FitInputs, as_guess, check_inputs, require_one_added_noise
from dajax.batch.program import RowTerms, require_untraced, run_fit
from dajax.batch.result import FitResult
from dajax.batch.unknowns import FitGuess
from dajax.distributions import Gaussian
from dajax.model import Model, Observations
from dajax.spaces import Chart, Space
from dajax.spaces.names import error_names
from dajax.spaces.space import check_points, is_flat, magnitudes, minus, plus

# Without a prior, each entry is given one that is this many times as wide as the data alone leave
# it. That changes no observable direction, and keeps every factorisation regular.
_WIDE = 1e12
# A row that alone determines some direction has a leverage of one and a residual of zero. This
# margin on the leverage makes its deleted residual zero too.
_LEVERAGE_MARGIN = 1e-6


class LinearSolution(NamedTuple):
    """The minimum of a linearised problem.

    Attributes:
        factor: A factor of its covariance.
        whitened: The step to it, in standard deviations along the columns of `factor`.
        observable: Whether the data and the prior determine every direction. If they do not,
            some variances are huge.
    """

    factor: Float[np.ndarray, "d d"]
    whitened: Float[np.ndarray, " d"]
    observable: bool

    @property
    def correction(self) -> Float[np.ndarray, " d"]:
        """The step to the minimum, in the units of the state."""
        return self.factor @ self.whitened


class Linearization:
    """The residuals of a fit and their Jacobian at one state, as NumPy arrays.

    `linearize` makes it. The residuals are whitened: each row is multiplied by the inverse factor
    of its noise. For a noise that is not Gaussian, they have the fit's robust weights too.

    Args:
        inputs: The fit's problem.
        state: The state at `t0`.
        terms: The terms of each row at that state, if they are known already.

    Attributes:
        model: The dynamics and the sensor.
        names: The names of the state's d error coordinates.
        times: The time of each row, `[T]`.
        state: The state at `t0`, `[n]`.
        path: The state at each row, `[T, n]`.
        measured: Which values were measured, `[T, m]`.
        differences: Measured minus predicted, `[T, m]`; NaN where nothing was measured.
        residuals: The whitened differences, `[T, m]`; zero where nothing was measured.
        jacobian: The derivative of the whitened prediction in the state at `t0`, `[T, m, d]`. It
            is zero for an entry that the prior holds fixed.
        cost: Twice the negative log-posterior, up to a constant. For a Gaussian noise it is the
            sum of the squares of the whitened residuals and of the whitened error of the prior.
    """

    def __init__(self, inputs: FitInputs, state: np.ndarray, terms: RowTerms | None = None) -> None:
        self._inputs = inputs
        self._terms = terms = terms or _evaluate(inputs, state)
        self._prior = _prior_at(inputs, state)
        self.model = inputs.model
        self.names = error_names(inputs.labels, len(inputs.guess.basis))
        self.times = np.asarray(inputs.observations.times)
        self.state = state
        parameters = np.tile(state[terms.states.shape[1] :], (len(self.times), 1))
        self.path = np.hstack([terms.states, parameters])
        self.measured = np.asarray(terms.measured)
        self.differences = np.where(self.measured, terms.residuals, np.nan)
        self.residuals = np.asarray(terms.weighted[..., -1])
        self.jacobian = -np.asarray(terms.weighted[..., :-1])
        prior_cost = 0.0 if self._prior is None else self._prior.error @ self._prior.error
        self.cost = float(2 * terms.costs.sum() + prior_cost)

    @property
    def scatter(self) -> float:
        """The root mean square of the whitened residuals, or 1 if that is more."""
        mean_square = np.sum(self.residuals**2) / max(self.measured.sum(), 1)
        return float(np.sqrt(max(mean_square, 1.0)))

    def moved(self, step: Float[ArrayLike, " d"]) -> "Linearization":
        """Linearise the same problem about another state. This integrates the path again.

        Args:
            step: The change of the state, in its error coordinates, `[d]`.

        Returns:
            The linearisation there.
        """
        space = self.model.space
        state = add_error(space, self.state, step)
        if not is_flat(space):
            # On a curved space, a step leaves the surface to which a singular prior holds the
            # state. So the state is put back on it.
            state = _nearest_allowed(self._inputs, state)
        return Linearization(self._inputs, state)

    def without(self, rows: Bool[ArrayLike, " T"]) -> "Linearization":
        """Leave out some rows.

        Args:
            rows: True for each row to leave out, `[T]`.

        Returns:
            The linearisation in which nothing is measured in those rows.
        """
        rows = self._as_rows(rows, "rows")
        inputs = self._inputs.without(rows)
        terms = self._terms
        # A density need not be 1 at zero, so an empty row may have a cost. Only the program knows.
        if not isinstance(self.model.sensor.noise, Gaussian):
            return Linearization(inputs, self.state)
        terms = terms._replace(
            weighted=np.where(rows[:, None, None], 0.0, terms.weighted),
            costs=np.where(rows, 0.0, terms.costs),
            measured=terms.measured & ~rows[:, None],
        )
        return Linearization(inputs, self.state, terms)

    def with_prior(self, guess: Numbers | Gaussian) -> "Linearization":
        """Replace the prior.

        Args:
            guess: A `Gaussian`, or an array for no prior.

        Returns:
            The linearisation about the same state, under that prior.
        """
        inputs = self._inputs._replace(guess=as_guess(guess, self.model))
        _check_state(inputs, self.state)
        has_columns = not (_free_entries(inputs) & ~_free_entries(self._inputs)).any()
        return Linearization(inputs, self.state, self._terms if has_columns else None)

    def solve(self, used: Bool[ArrayLike, " T"] | None = None) -> LinearSolution:
        """Solve the linear least-squares problem, with its prior. This is one Gauss-Newton step.

        Args:
            used: True for each row to use, `[T]`. All are used by default.

        Returns:
            The `correction` to the state, and a `factor` of its covariance.
        """
        size = len(self.names)
        rows = slice(None) if used is None else self._as_rows(used, "used")
        norms = np.linalg.norm(self.jacobian, axis=(0, 1))
        width = _WIDE / np.where(norms > 0, norms, 1.0)
        prior = self._prior or _WhitenedPrior(np.diag(width), np.zeros(size))
        # In the prior's own coordinates its rows are the identity, so no covariance is inverted.
        jacobian = self.jacobian[rows].reshape(-1, size) @ prior.factor
        data = np.column_stack([jacobian, self.residuals[rows].ravel()])
        known = np.column_stack([np.eye(size), -prior.error])
        triangle = np.asarray(np.linalg.qr(np.vstack([data, known]), "r"))[:size]
        # A triangle needs no pivots, so this is back substitution. SciPy's triangular solver would
        # wake the threads of its BLAS, which cost far more than the solve.
        root = np.linalg.inv(triangle[:, :size])
        # A direction is not observable if the data hardly narrow the wide prior.
        observable = self._prior is not None or np.linalg.norm(root, 2) < 0.1
        return LinearSolution(prior.factor @ root, triangle[:, size], bool(observable))

    def deleted_residuals(
        self, used: Bool[ArrayLike, " T"] | None = None
    ) -> Float[np.ndarray, " T"]:
        """Test each row against the fit of the other used rows, allowing for that fit's error.

        The statistic is `r @ inv(I - H) @ r` for a used row and `r @ inv(I + H) @ r` for any other,
        where r is the row's post-fit residual and H its block of the hat matrix. So a row cannot
        hide by pulling the fit towards itself. See Cook and Weisberg, "Residuals and Influence in
        Regression" (1982), chapter 2.

        Args:
            used: True for each row to use, `[T]`. All are used by default.

        Returns:
            `[T]`: for a good row, a chi-square with as many degrees of freedom as it has values.
        """
        used = np.ones(len(self.times), bool) if used is None else self._as_rows(used, "used")
        solution = self.solve(used)
        residuals = (self.residuals - self.jacobian @ solution.correction)[..., None]
        spread = self.jacobian @ solution.factor
        identity = np.eye(spread.shape[1])
        squares = np.zeros(len(used))
        inside = (1 + _LEVERAGE_MARGIN) * identity - spread[used] @ spread[used].mT
        squares[used] = np.sum(residuals[used] * np.linalg.solve(inside, residuals[used]), (1, 2))
        # H may be huge for a row that is left out, so I + H is factorised without being formed.
        identities = np.broadcast_to(identity, (np.sum(~used), *identity.shape))
        roots = np.asarray(np.linalg.qr(np.concatenate([spread[~used].mT, identities], 1), "r"))
        squares[~used] = np.sum(np.linalg.solve(roots.mT, residuals[~used]) ** 2, (1, 2))
        return np.maximum(squares, 0.0)

    def _as_rows(self, rows: ArrayLike, name: str) -> Bool[np.ndarray, " T"]:
        rows = np.asarray(rows)
        if rows.dtype != bool or rows.shape != self.times.shape:
            raise InputError(f"`{name}` must be True or False for each of {len(self.times)} rows.")
        return rows


def linearize(
    method: Method,
    model: Model,
    guess: Numbers | Gaussian,
    observations: Observations,
    t0: TimeLike | None = None,
    *,
    at: FitResult | Numbers | None = None,
) -> Linearization:
    """Find a fit's whitened residuals, their exact Jacobian and the path, at one state.

    It takes the arguments of `fit`, and shares its compiled program with a fit that has a `gate`.

    Args:
        method: `GaussNewton()` or `Variational()`. The result is the same with either.
        model: The dynamics and the sensor.
        guess: A state, or a `Gaussian` prior.
        observations: The data.
        t0: The time of the state.
        at: A fit's result, whose rejected rows are then left out; or a state, `[n]`. It is the
            guess when left out.

    Returns:
        The linearised problem, which `profile_likelihood` and `widen_covariance` take.
    """
    inputs = check_inputs(method, model, guess, observations, t0)
    require_untraced((inputs, at))
    require_one_added_noise(inputs, "`linearize`")
    if isinstance(at, FitResult):
        if at.rejected.shape != inputs.observations.times.shape or has_failed(at.status):
            raise InputError(
                "`at` must be one fit of these observations, and one that has not failed."
            )
        inputs = inputs.without(np.asarray(at.rejected))
        at = at.mean
    state = np.asarray(inputs.guess.origin if at is None else as_vector(at, "at"))
    _check_state(inputs, state)
    return Linearization(inputs, state)


def add_error(space: Space | None, state: ArrayLike, error: ArrayLike) -> Float[np.ndarray, " n"]:
    """The state that an error leads to, as a NumPy array."""
    return np.asarray(plus(space, jnp.asarray(state), jnp.asarray(error, float)))


def error_from(space: Space | None, origin: ArrayLike, state: ArrayLike) -> Float[np.ndarray, " d"]:
    """The error that leads from `origin` to `state`, as a NumPy array."""
    return np.asarray(minus(space, jnp.asarray(state), jnp.asarray(origin)))


class _WhitenedPrior(NamedTuple):
    """The prior near a state. A step `factor @ dz` changes its whitened error to `error + dz`."""

    factor: Float[np.ndarray, "d d"]
    error: Float[np.ndarray, " d"]


def _evaluate(inputs: FitInputs, state: np.ndarray) -> RowTerms:
    """Run the fit's program at a state, with the state's own errors as the unknowns."""
    guess = FitGuess(jnp.asarray(state), np.diag(1.0 * _free_entries(inputs)), np.array(False))
    terms = jax.device_get(
        run_fit(inputs._replace(guess=guess, limits=None), evaluate_only=True).terms
    )
    if terms.status != Status.OK:
        status = Status(int(terms.status))
        raise NumericalError(f"The model cannot be linearised here: {status.advice}.", status)
    return terms


def _free_entries(inputs: FitInputs) -> Bool[np.ndarray, " d"]:
    """The entries that the prior lets move. The model may have no derivative in the others."""
    free = np.asarray(inputs.guess.basis.any(axis=1))
    return free if is_flat(inputs.model.space) else np.ones_like(free)


def _whitened_error(inputs: FitInputs, state: np.ndarray) -> Float[np.ndarray, " d"]:
    """The unknowns z of the fit that come closest to a state."""
    basis = np.asarray(inputs.guess.basis)
    error = error_from(inputs.model.space, inputs.guess.origin, state)
    # The rows are scaled to one, so that the units of the state do not decide the rank.
    std = np.linalg.norm(basis, axis=1)
    std = np.where(std > 0, std, 1.0)
    return np.linalg.lstsq(basis / std[:, None], error / std)[0]


def _nearest_allowed(inputs: FitInputs, state: np.ndarray) -> Float[np.ndarray, " n"]:
    """The state, with whatever the prior holds fixed set to the prior's value."""
    if not inputs.guess.has_prior:
        return state
    error = np.asarray(inputs.guess.basis) @ _whitened_error(inputs, state)
    return add_error(inputs.model.space, inputs.guess.origin, error)


def _prior_at(inputs: FitInputs, state: np.ndarray) -> _WhitenedPrior | None:
    """The prior in the error coordinates at a state, or None if there is no prior."""
    origin, basis, has_prior = inputs.guess
    if not has_prior:
        return None
    error = _whitened_error(inputs, state)
    if not is_flat(inputs.model.space):
        chart = Chart(inputs.model.space, origin, jnp.zeros(len(basis)))
        basis = chart.reset(basis @ error).to_errors(basis)
    return _WhitenedPrior(np.asarray(basis), error)


def _check_state(inputs: FitInputs, state: np.ndarray) -> None:
    """Raise unless the state is one of this model, and one that the prior allows."""
    space = inputs.model.space
    origin = inputs.guess.origin
    if state.shape != origin.shape:
        raise InputError(f"The state has {len(state)} entries, but `guess` has {len(origin)}.")
    check_points(space, jnp.asarray(state), "at")
    miss = np.abs(error_from(space, _nearest_allowed(inputs, state), state))
    std = np.linalg.norm(inputs.guess.basis, axis=1)
    rounding = 1e-9 * np.abs(magnitudes(space, origin))
    if (miss > 1e-3 * std + rounding).any():
        raise InputError(
            "The state differs from the prior in a direction that the prior holds fixed."
        )
