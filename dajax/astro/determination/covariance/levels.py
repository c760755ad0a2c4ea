"""Which errors an orbit's records show, and how large they are.

Two models of the residuals are fitted by their restricted likelihood. One is the estimator's own,
with the sizes of the white noises free. The other adds the random accelerations, and errors
of the measurements that last. The second is believed only if it is decisively the more likely,
since the most that a record could hide is far more than a model with exact forces lacks.
"""

import collections
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtrc, fdtrc

from dajax.astro.determination.covariance.forces import ForceErrors
from dajax.astro.determination.covariance.history import LinearMeasurements
from dajax.batch import Linearization
from dajax.batch.errors.levels import Contrasts, estimate_levels, source_factor
from dajax.batch.errors.record import Record, Sources, coarsened, condensed

# The fuller model must gain this much log-likelihood, which white noise gives it in under one
# record of 200.
_DECISIVE = 4.0
# The stated noise is believed unless the scatter that was found is less probable than this.
_BY_CHANCE = 1e-3
# A fit is analysed if the drift of its constants is less probable than this.
_SUSPECT = 0.02
_DRIFT_DEGREE = 3
# Residuals below this many sigmas come from a simulation without noise.
_NOISELESS = 1e-3
# Fewer degrees of freedom than this show no level.
_LEAST_REDUNDANCY = 5
# A station with this many values of an observable has its own level of noise.
_OWN_NOISE = 20
# Detail below this fraction of the residuals counts as white noise. No source has its shape, so it
# would set the level of one whose slow part then rules the prediction.
_DETAIL = 0.15
# The likelihood takes this many values for each revolution, within these limits.
_VALUES_A_REVOLUTION = 18
_VALUES = 288, 720
# A correlated error of the measurements lasts for this fraction of the period.
_PASS = 0.15
# A source that leaves this share of its effect in the residuals is absorbed by a parameter.
_ABSORBED = 1e-12
# No level is above this, though the record may set no limit to it.
_HIGHEST = 1e30


class Component(NamedTuple):
    """A source of error that has one level.

    Attributes:
        name: Its name in reports.
        unit: The unit of its standard deviation.
        typical: Its typical variance.
        kind: The observable that it disturbs, or None for an acceleration.
    """

    name: str
    unit: str
    typical: float
    kind: str | None = None


class ErrorModel(NamedTuple):
    """The sources that may disturb an arc, at levels of 1.

    Attributes:
        record: The measurements.
        sources: The accelerations, and then the errors of the measurements that last.
        components: The groups of sources that share a level.
        owners: The component to which each source belongs.
    """

    record: Record
    sources: Sources
    components: list[Component]
    owners: Int[np.ndarray, " k"]


class FoundLevels(NamedTuple):
    """The levels of the errors.

    Attributes:
        components: The variance of each component.
        noise: That of the white noise over the stated one, by observable and station. The station
            is empty for a level that several share.
    """

    components: Float[np.ndarray, " J"]
    noise: dict[tuple[str, str], float]

    def noise_of(self, kind: str, station: str) -> float:
        """Return a station's level of white noise, or else its observable's highest."""
        others = [level for (name, _), level in self.noise.items() if name == kind]
        shared = self.noise.get((kind, ""), max(others, default=1.0))
        return self.noise.get((kind, station), shared)


def error_model(
    forces: ForceErrors, sources: Sources, measured: LinearMeasurements, record: Record
) -> ErrorModel:
    """Add a correlated error and a station's bias on each channel to the accelerations."""
    named = zip(forces.kinds, forces.typical, strict=True)
    components = [Component(kind.name, kind.unit, typical) for kind, typical in named]
    owners = list(forces.owners)
    memory = list(sources.memory)
    loadings = [np.zeros((len(record.nodes), len(owners)))]
    channels = measured.channels
    for kind in dict.fromkeys(measured.kinds.tolist()):
        own = np.unique(channels[measured.kinds == kind])
        lasting = {"correlated error": _PASS * forces.period}
        if measured.stations[measured.kinds == kind][0]:
            lasting["bias"] = np.inf
        for name, time in lasting.items():
            owners += [len(components)] * len(own)
            memory += [time] * len(own)
            loadings.append(channels[:, None] == own)
            components.append(Component(f"{name} of {kind}", "sigma", 1.0, kind))
    padding = (0, 0), (0, 0), (0, len(owners) - len(sources.memory))
    sources = Sources(sources.times, np.pad(sources.responses, padding), np.array(memory))
    record = record._replace(loadings=np.hstack(loadings))
    return ErrorModel(record, sources, components, np.array(owners))


def is_suspect(linear: Linearization) -> bool:
    """Check cheaply whether a fit's residuals might be other than the stated white noise.

    An acceleration that the model lacks makes the fitted position and velocity drift with time. So
    an F test asks whether polynomials in their place would fit better than chance.
    """
    residuals = linear.residuals[linear.measured]
    jacobian = linear.jacobian[linear.measured]
    freedom = len(residuals) - jacobian.shape[1]
    squares = residuals @ residuals
    if freedom < _LEAST_REDUNDANCY or squares < _NOISELESS**2 * freedom:
        return False
    if not _BY_CHANCE < chdtrc(freedom, squares) < 1 - _BY_CHANCE:
        return True
    times = np.broadcast_to(linear.times[:, None], linear.measured.shape)[linear.measured]
    powers = (times / max(times[-1], 1.0))[:, None, None] ** np.arange(1, _DRIFT_DEGREE + 1)
    wider = np.hstack([jacobian, (jacobian[:, :6, None] * powers).reshape(len(times), -1)])
    wider /= np.maximum(np.linalg.norm(wider, axis=0), np.finfo(float).tiny)
    solution, _, rank, _ = np.linalg.lstsq(wider, residuals)
    added = rank - jacobian.shape[1]
    left = np.sum((residuals - wider @ solution) ** 2)
    if added < 1 or freedom - added < _LEAST_REDUNDANCY:
        return False
    statistic = (squares / left - 1) * (freedom - added) / added
    return bool(fdtrc(added, freedom - added, statistic) < _SUSPECT)


def find_levels(
    model: ErrorModel,
    forces: ForceErrors,
    measured: LinearMeasurements,
    since: float,
    process_noise: float,
    stated: set[str],
) -> FoundLevels | None:
    """Estimate the levels, or return None if the records agree with the estimator's own model.

    Args:
        model: The sources that may act.
        forces: The accelerations among them.
        measured: The measurements of the model's record.
        since: The time of the first measurement to use.
        process_noise: The density of the white acceleration that the estimator assumed.
        stated: The observables whose noise the user gave, which is never lowered.
    """
    recent = np.flatnonzero(measured.times >= since)
    revolutions = (measured.times[-1] - since) / forces.period
    most = int(np.clip(_VALUES_A_REVOLUTION * revolutions, *_VALUES))
    record = Record(*(column[recent] for column in model.record))
    record, rows = condensed(record, model.sources, measured.channels[recent], most, forces.step)
    contrasts = Contrasts.of(record)
    values = contrasts.values
    if len(values) < _LEAST_REDUNDANCY or np.mean(values**2) < _NOISELESS**2:
        return None
    record, sources = coarsened(record, model.sources, forces.step)

    # The white noises come first, and then the components that the residuals can show.
    groups = _noise_groups(measured.take(recent[rows]))
    matrices = [contrasts.covariance(np.eye(len(rows))[:, own]) for own in groups.values()]
    shown = []
    for index in range(len(model.components)):
        factor = source_factor(record, sources, np.flatnonzero(model.owners == index))
        matrix = contrasts.covariance(factor)
        if np.trace(matrix) > _ABSORBED * np.sum(factor**2):
            matrices.append(matrix)
            shown.append(index)
    count = len(groups)
    matrices = np.array(matrices)
    typical = np.r_[np.full(count, np.nan), [model.components[i].typical for i in shown]]
    left = contrasts.basis.T @ values
    detail = [_DETAIL**2 * np.mean(left[own] ** 2) for own in groups.values()]
    least = np.r_[np.clip(detail, _NOISELESS**2, 1.0), np.finfo(float).eps * typical[count:]]
    bounds = np.array([least, np.full(len(least), _HIGHEST)])
    full = estimate_levels(values, matrices, typical, bounds)

    # The estimator's own process noise is the three white accelerations at one fixed level.
    white = count + np.flatnonzero((np.array(shown) < 3) & (process_noise > 0))
    bounds[:, white] = process_noise
    kept = np.r_[:count, white]
    own = estimate_levels(values, matrices[kept], np.full(len(kept), np.nan), bounds[:, kept])

    levels = np.zeros(len(model.components))
    is_decisive = full.log_likelihood > own.log_likelihood + _DECISIVE
    if is_decisive:
        levels[shown] = full.values[count:]
    else:
        levels[:3] = process_noise
    noise = {}
    for key, level, freedom in zip(groups, *(full if is_decisive else own)[:2], strict=False):
        if freedom >= _LEAST_REDUNDANCY:
            is_larger = chdtrc(freedom, freedom * level) < _BY_CHANCE
            is_used = is_larger or (is_decisive and (key[0] not in stated or level > 1))
            noise[key] = float(level) if is_used else 1.0
    return FoundLevels(levels, noise) if is_decisive or set(noise.values()) - {1.0} else None


def _noise_groups(measured: LinearMeasurements) -> dict[tuple[str, str], Bool[np.ndarray, " N"]]:
    """Group the measurements that share a level of white noise, by observable and station."""
    keys = list(zip(measured.kinds.tolist(), measured.stations.tolist(), strict=True))
    counts = collections.Counter(keys)
    keys = [key if counts[key] >= _OWN_NOISE else (key[0], "") for key in keys]
    return {group: np.array([key == group for key in keys]) for group in dict.fromkeys(keys)}
