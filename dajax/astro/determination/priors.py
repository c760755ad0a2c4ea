"""The a priori information of a batch fit: physical sizes for the parameters that need them.

A parameter that the data hardly see would take any value, and carry the orbit with it. So each
starts with the prior of its typical size, which is dropped if it is observable or if the data
contradict that prior. The state itself has no prior unless the user gives one.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dajax.astro.determination.linearisation import Linearisation, Prior, Rows
from dajax.astro.parameters import ParameterSet
from dajax.distributions import Gaussian

# Standard deviations of position and velocity, and a multiple of a parameter's, that are vague.
_UNKNOWN_STATE = np.repeat([1e11, 1e8], 3)
_UNKNOWN_PARAMETER = 1e7
# A parameter is observable if the data alone give this fraction of its prior sigma.
_WELL_OBSERVED = 0.5
# In sigmas: of a value that contradicts a prior, and of the prior for one that is absurd.
_CONTRADICTION = 4.0
_ABSURD = 1e3

Entries = Bool[np.ndarray, " n"]


class Priors(NamedTuple):
    """A problem's whole prior, of which some entries are in force.

    Attributes:
        whole: The prior of every entry of the state.
        given: The entries whose prior the user asked for, which always hold.
        assumed: The parameters that are held by their typical size.
    """

    whole: Prior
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
        whole = Prior(np.asarray(prior.mean), widening[:, None] * np.asarray(prior.chol))
        return cls(whole, given, ~given & (np.arange(len(given)) >= 6))

    @property
    def std(self) -> Float[np.ndarray, " n"]:
        return np.linalg.norm(self.whole.factor, axis=1)

    def about(self, state: Float[np.ndarray, " n"]) -> Prior:
        """Return the prior in force. Entries without one are centred on the fit's first `state`."""
        held = self.given | self.assumed
        wide = np.where(held, 0.0, np.r_[_UNKNOWN_STATE, _UNKNOWN_PARAMETER * self.std[6:]])
        factor = np.linalg.qr(np.vstack([self.whole.factor.T, np.diag(wide)])).R.T
        return Prior(np.where(held, self.whole.mean, state), factor)

    def needed(self, linear: Linearisation, used: Rows) -> "Priors":
        """Drop the assumed priors of the parameters that are observable without them."""
        if not self.assumed.any():
            return self
        free = self._replace(assumed=np.zeros_like(self.assumed))
        alone = np.linalg.norm(linear.solve(used, free.about(linear.mean))[1], axis=1)
        return self._replace(assumed=self.assumed & (alone > _WELL_OBSERVED * self.std))

    def consistent(self, linear: Linearisation, used: Rows, scatter: float) -> "Priors":
        """Drop the assumed priors that the data contradict, given their `scatter` in sigmas."""
        priors = self
        while priors.assumed.any():
            correction, factor = linear.solve(used, priors.about(linear.mean))
            std = np.where(priors.assumed, self.std, np.inf)
            moved = np.abs(linear.mean + correction - self.whole.mean) / std
            # The share of the prior variance that the data remove is the variance of `moved`.
            learnt = np.maximum(1 - np.sum(factor**2, axis=1) / std**2, 1e-12)
            tension = np.where(moved / learnt < _ABSURD, moved / np.sqrt(learnt), 0)
            if tension.max() < _CONTRADICTION * scatter:
                break
            priors = priors._replace(assumed=priors.assumed & (tension < tension.max()))
        return priors
