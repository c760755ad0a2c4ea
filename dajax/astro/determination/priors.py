"""The a priori information of a batch fit: physical sizes for the parameters that need them.

A parameter that is hardly observable would take any value, and carry the orbit with it. So each
starts with a prior of its typical size. That prior is dropped if the parameter is observable
without it, or if the data contradict it. Position and velocity have a prior only if the user
gives one.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dajax.astro.parameters import ParameterSet
from dajax.batch import Linearization
from dajax.distributions import Gaussian

# A vague prior has these standard deviations of position and velocity, and this multiple of a
# parameter's typical size.
_UNKNOWN_STATE = np.repeat([1e11, 1e8], 3)
_UNKNOWN_PARAMETER = 1e7
# A parameter is observable if the data alone give this fraction of its prior sigma.
_WELL_OBSERVED = 0.5
# The data contradict a prior if they move the estimate by this many sigmas of that move.
_CONTRADICTION = 4.0
# Data that ask for a value this many prior sigmas away show a fault of the model instead.
_ABSURD = 1e3

Entries = Bool[np.ndarray, " n"]


class Priors(NamedTuple):
    """A problem's whole prior, of which some entries are in force.

    Attributes:
        mean: The prior mean of every entry of the state.
        factor: A factor of the prior covariance of every entry.
        given: The entries whose prior the user asked for, which always hold.
        assumed: The parameters that are held by their typical size.
    """

    mean: Float[np.ndarray, " n"]
    factor: Float[np.ndarray, "n n"]
    given: Entries
    assumed: Entries

    @classmethod
    def of(
        cls, prior: Gaussian, parameters: ParameterSet, named: Collection[str], guessed: bool
    ) -> "Priors":
        """Adapt a filter's prior for a fit. `named` are the keys of the user's `prior_std`."""
        given = np.zeros(len(prior.mean), bool)
        widening = np.ones(len(given))
        # A guess of the user's own is a prior for a fit as soon as any `prior_std` is given.
        given[:6] = "position" in named or "velocity" in named or (guessed and len(named) > 0)
        for one in parameters.estimated:
            place = parameters.places[one.name]
            given[place] = one.has_own_prior | (one.name in named)
            widening[place] = np.where(given[place], 1.0, one.fit_widening)
        factor = widening[:, None] * np.asarray(prior.chol)
        return cls(np.asarray(prior.mean), factor, given, ~given & (np.arange(len(given)) >= 6))

    @property
    def std(self) -> Float[np.ndarray, " n"]:
        """The prior standard deviation of every entry."""
        return np.linalg.norm(self.factor, axis=1)

    def about(self, state: Float[np.ndarray, " n"]) -> Gaussian:
        """Return the prior in force. The other entries get a vague one, centred on `state`."""
        held = self.given | self.assumed
        vague = np.where(held, 0.0, np.r_[_UNKNOWN_STATE, _UNKNOWN_PARAMETER * self.std[6:]])
        factor = np.linalg.qr(np.vstack([self.factor.T, np.diag(vague)])).R.T
        return Gaussian(np.where(held, self.mean, state), factor=factor)

    def needed(self, linear: Linearization) -> "Priors":
        """Drop the assumed priors of the parameters that are observable without them."""
        if not self.assumed.any():
            return self
        free = self._replace(assumed=np.zeros_like(self.assumed))
        factor = linear.with_prior(free.about(linear.state)).solve().factor
        unobservable = np.linalg.norm(factor, axis=1) > _WELL_OBSERVED * self.std
        return self._replace(assumed=self.assumed & unobservable)

    def consistent(self, linear: Linearization) -> "Priors":
        """Drop the assumed priors that the data contradict, one at a time and the worst first."""
        priors = self
        while priors.assumed.any():
            solution = linear.with_prior(priors.about(linear.state)).solve()
            std = np.where(priors.assumed, self.std, np.inf)
            # This is how far the data move each estimate from its prior, in the prior's sigmas.
            moved = np.abs(linear.state + solution.correction - self.mean) / std
            # If the prior is right, the variance of that move is the share of the prior variance
            # that the data remove. The data alone would give the value `moved / removed`.
            removed = np.maximum(1 - np.sum(solution.factor**2, axis=1) / std**2, 1e-12)
            tension = np.where(moved / removed < _ABSURD, moved / np.sqrt(removed), 0)
            if tension.max() < _CONTRADICTION * linear.scatter:
                break
            priors = priors._replace(assumed=priors.assumed & (tension < tension.max()))
        return priors
