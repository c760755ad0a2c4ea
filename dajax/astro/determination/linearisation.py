"""The measurements linearised about one orbit, and weighted least squares on that linear model.

Every question of the form "what if this record, or this prior, were left out?" is answered here by
a QR factorisation, with no further integration.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import solve_triangular

from dajax.astro.determination.propagation import OrbitPath
from dajax.astro.geometry.twobody import natural_units

Rows = Bool[np.ndarray, " rows"]

# As a fraction of the orbit's size: a change too small to alter the partial derivatives.
_NEARBY = 1e-3


class Prior(NamedTuple):
    """The state is `mean + factor @ z`, with z standard normal."""

    mean: Float[np.ndarray, " n"]
    factor: Float[np.ndarray, "n k"]

    def coordinates(self, state: Float[np.ndarray, " n"]) -> Float[np.ndarray, " k"]:
        """The least z of a state, whose length is its Mahalanobis distance."""
        std = np.linalg.norm(self.factor, axis=1)
        std = np.where(std > 0, std, 1.0)
        return np.linalg.lstsq(self.factor / std[:, None], (state - self.mean) / std)[0]


class Linearisation(NamedTuple):
    """Residuals and their partial derivatives, in units of each measurement's sigma.

    Attributes:
        mean: The state about which they are taken.
        path: That state at every row.
        residuals: Observed minus computed; zero where nothing was measured.
        partials: Of what is computed, in the state.
        measured: Which values were measured.
    """

    mean: Float[np.ndarray, " n"]
    path: OrbitPath
    residuals: Float[np.ndarray, "rows m"]
    partials: Float[np.ndarray, "rows m n"]
    measured: Bool[np.ndarray, "rows m"]

    def solve(
        self, used: Rows, prior: Prior
    ) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
        """The correction to `mean` that the `used` rows give, and a factor of its covariance."""
        chosen = self.measured & used[:, None]
        size = len(self.mean)
        data = np.column_stack([self.partials[chosen] @ prior.factor, self.residuals[chosen]])
        known = np.column_stack([np.eye(size), -prior.coordinates(self.mean)])
        triangle = np.asarray(np.linalg.qr(np.vstack([data, known]), "r"))[:size]
        factor = prior.factor @ solve_triangular(triangle[:, :size], np.eye(size))
        return factor @ triangle[:, size], factor

    def moved(
        self, mean: Float[np.ndarray, " n"], residuals: Float[np.ndarray, "rows m"]
    ) -> "Linearisation | None":
        """About another state, whose `residuals` are known, if the partials still hold there."""
        change = self.path.transitions @ (mean - self.mean)
        if np.abs(change[:, :6] / natural_units(self.path.means)).max() > _NEARBY:
            return None
        path = self.path._replace(means=self.path.means + change)
        return self._replace(mean=mean, path=path, residuals=np.where(self.measured, residuals, 0))

    def deleted_residuals(self, used: Rows, prior: Prior) -> Float[np.ndarray, " rows"]:
        """Each row's chi-square against the fit of the other used rows, with that fit's own error.

        It is `r' inv(I - H) r` for a used row and `r' inv(I + H) r` for any other, where `H` is the
        row's block of the hat matrix. So a record cannot hide by pulling the orbit towards itself.
        """
        correction, factor = self.solve(used, prior)
        residuals = self.residuals - self.partials @ correction
        spread = self.partials @ factor
        hat = np.where(used, -1, 1)[:, None, None] * (spread @ spread.mT)
        weighted = np.linalg.solve((1 + 1e-6) * np.eye(hat.shape[1]) + hat, residuals[..., None])
        return np.maximum(np.sum(residuals * weighted[..., 0], axis=1), 0)
