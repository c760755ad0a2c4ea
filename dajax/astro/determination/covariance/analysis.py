"""The true covariance of an orbit's estimate, at any time, under the errors that its records show.

The estimate itself is not changed. All is linearised about the orbit through it, and is mapped to
its epoch by the state transition matrix.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from dajax._base.progress import step
from dajax.astro.determination.covariance.estimation import Estimation
from dajax.astro.determination.covariance.forces import ForceErrors
from dajax.astro.determination.covariance.levels import (
    Component,
    FoundLevels,
    error_model,
    find_levels,
)
from dajax.astro.determination.propagation import OrbitPath, Propagator
from dajax.batch.errors.record import Record, Sources
from dajax.batch.errors.sensitivity import (
    ErrorBudget,
    Estimator,
    coasted,
    disturbed,
    error_budget,
    innovation_covariances,
)

# An entry that a prior holds fixed gets this standard deviation, as a fraction of the orbit's size
# and speed or of the parameter's typical size, so that its information is finite.
_EXACT = 1e-13
# The nodes give a filter's process noise only roughly, so its variances may differ by this factor.
_ROUGHLY = 1.25


@dataclasses.dataclass(frozen=True, eq=False)
class Realistic:
    """The errors of an estimate at some nodes, from which they follow at any other time.

    Attributes:
        estimation: How the estimate was made.
        forces: The random accelerations.
        components: Those, and the errors of the measurements that last.
        found: Their levels.
        times: The nodes.
        covs: The covariance at each node, mapped to the time of the estimate.
        crossed: Its covariance with the accelerations there.
    """

    estimation: Estimation
    forces: ForceErrors
    components: list[Component]
    found: FoundLevels
    times: Float[np.ndarray, " nodes"]
    covs: Float[np.ndarray, "nodes n n"]
    crossed: Float[np.ndarray, "nodes n k"]

    @property
    def cov(self) -> Float[np.ndarray, "n n"]:
        """The covariance of the estimate at its own time."""
        return self.covs[np.searchsorted(self.times, self.estimation.t0)]

    @property
    def levels(self) -> dict[str, dict[str, Any]]:
        """The standard deviation and the unit of each source that acts, by name."""
        pairs = zip(self.components, self.found.components, strict=True)
        entries = [(one.name, level, one.unit) for one, level in pairs if level > 0]
        for (kind, station), level in self.found.noise.items():
            if level != 1:
                entries.append((f"noise of {kind}{station and ' from '}{station}", level, "sigma"))
        return {name: {"std": float(level**0.5), "unit": unit} for name, level, unit in entries}

    def noise_variance(self, kind: str, station: str) -> float:
        """Add up the variances of all the errors of a station's observable, over the stated one."""
        is_own = [one.kind == kind for one in self.components]
        return self.found.noise_of(kind, station) + float(self.found.components[is_own].sum())

    def __call__(self, propagator: Propagator, times: Float[np.ndarray, " rows"]) -> OrbitPath:
        """Propagate the estimate to times in any order, with its true covariance."""
        forces = self.forces
        std = np.sqrt(self.found.components)[forces.owners]
        # Beyond each end of the nodes, the errors coast along a grid of their own.
        sides = [(0, times < self.times[0]), (-1, times > self.times[-1])]
        sides = [(end, np.flatnonzero(beyond)) for end, beyond in sides if beyond.any()]
        grids = [forces.grid(self.times[end], np.sort(times)[end]) for end, _ in sides]
        path = propagator(self.estimation.mean, self.estimation.t0, np.concatenate([times, *grids]))
        covs = self.covs[np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)]

        first = len(times)
        for (end, rows), grid in zip(sides, grids, strict=True):
            sources = forces.along(path.take(first + np.arange(len(grid))))
            sources = sources._replace(responses=sources.responses * std)
            at_nodes, crossed = coasted(self.covs[end], self.crossed[end], sources)
            # Part of a step leads to each time from the last node before it.
            nodes = (np.abs(times[rows] - grid[0]) // forces.step).astype(int)
            rest = forces.responses(path, first + nodes, rows) * std
            covs[rows] = disturbed(at_nodes[nodes], crossed[nodes], rest)
            first += len(grid)
        path = path.take(np.arange(len(times)))
        return path._replace(covs=_mapped(path.transitions, covs))


class ArcAnalysis:
    """An arc, linearised about the orbit through its estimate, and the levels that it shows.

    Attributes:
        estimation: How the estimate was made.
        measured: Its measurements, after those of any history.
        found: The levels, or None if the records agree with the estimator's own model.
    """

    @step("Finding the errors that the records show")
    def __init__(self, estimation: Estimation) -> None:
        orbit, mean, t0, _, _, start, since, history = self.estimation = estimation
        self._forces = forces = ForceErrors(orbit, mean)
        times = orbit.epochs - orbit.epoch
        # Nodes of the grid are needed only in the gaps between the records.
        nodes = np.unique(np.r_[start, history.measured.times if history else [], times])
        gaps = np.flatnonzero(np.diff(nodes) > 1.5 * forces.step)
        filling = [forces.grid(nodes[i], nodes[i + 1] - forces.step / 2) for i in gaps]
        nodes = np.unique(np.concatenate([nodes, *filling]))
        path = orbit.predictor.path(mean, t0, nodes).checked()
        rows = np.searchsorted(nodes, times)

        self.measured = measured = estimation.measurements(path.means[rows])
        at = np.searchsorted(nodes, measured.times)
        residuals = measured.values - np.sum(measured.partials * path.means[at], axis=1)
        jacobian = np.einsum("ri,rij->rj", measured.partials, path.transitions[at])
        record = Record(at, residuals, jacobian, np.zeros((len(at), 0)))
        model = error_model(forces, forces.along(path), measured, record)
        noise = orbit.predictor.motion.process_noise
        self.found = find_levels(
            model, forces, measured, since, noise, set(orbit.arc.settings.sigma)
        )

        # The measurements before the prior show the levels, but their errors are in that prior.
        first = np.searchsorted(nodes, start)
        taken = at >= first
        record = Record(at[taken] - first, *(part[taken] for part in model.record[1:]))
        sources = Sources(nodes[first:], model.sources.responses[first:], model.sources.memory)
        self._model = model._replace(record=record, sources=sources)
        self._labels = list(zip(measured.kinds[taken], measured.stations[taken], strict=True))
        self._path = path.take(np.arange(first, len(nodes)))
        self._rows = rows - first

    def of_fit(self, own: Float[np.ndarray, "n n"]) -> Realistic:
        """Analyse a batch fit, whose own covariance is given."""
        first = self._rows[0]
        factors, covs, crossed = (part[first:] for part in self._budget(smooths=True))
        covs = covs + _excess(own, factors[0], 1.0)
        return self._realistic(self._path.times[first:], covs, crossed)

    def of_filter(
        self, own: Float[np.ndarray, "T n n"], smooths: bool = False
    ) -> tuple[Realistic, Float[np.ndarray, "T n n"]]:
        """Analyse a filter or a smoother, whose own covariances are given.

        Returns:
            The errors of its estimate at `t0`, and its true covariance at each row.
        """
        factors, covs, crossed = (part[self._rows] for part in self._budget(smooths))
        transitions = self._path.transitions[self._rows]
        covs = covs + _excess(_mapped(np.linalg.inv(transitions), own), factors, _ROUGHLY)
        last = np.flatnonzero(self._path.times[self._rows] == self.estimation.t0)[-1:]
        final = self._realistic(np.array([self.estimation.t0]), covs[last], crossed[last])
        return final, _mapped(transitions, covs)

    def of_innovations(self) -> Float[np.ndarray, "T m m"]:
        """Compute the true covariance of a filter's innovations, over their stated sigmas.

        A value that was not used gets a variance of 1, and so does one at the time of the prior.
        """
        orbit, _, _, used, *_ = self.estimation
        record, sources, noise = self._disturbed()
        taken = np.isfinite(orbit.arc.values) & (used & (self._rows > 0))[:, None]

        def by_row(values: np.ndarray, fill: float = 0.0) -> np.ndarray:
            """Lay out the record's last values as the problem's table."""
            table = np.full((*taken.shape, *values.shape[1:]), fill)
            table[taken] = values[len(values) - taken.sum() :]
            return table

        rows = Record(self._rows, *map(by_row, record[1:]))
        return innovation_covariances(self._budget(False), sources, rows, by_row(noise, 1.0))

    def _disturbed(self) -> tuple[Record, Sources, Float[np.ndarray, " N"]]:
        """Return the record, the sources and the white noise, at the levels that were found."""
        assert self.found is not None
        record, sources, _, owners = self._model
        std = np.sqrt(self.found.components)[owners]
        noise = np.sqrt([self.found.noise_of(*label) for label in self._labels])
        record = record._replace(loadings=record.loadings * std)
        return record, sources._replace(responses=sources.responses * std), noise

    def _budget(self, smooths: bool) -> ErrorBudget:
        """Compute the errors at each node, under the levels that were found."""
        orbit, mean, _, _, prior, _, _, history = self.estimation
        sizes = np.repeat(np.linalg.norm(mean[:6].reshape(2, 3), axis=1), 3)
        sizes = np.concatenate(
            [sizes, *(np.ravel(x.prior_std) for x in orbit.parameters.estimated)]
        )
        factor = np.linalg.qr(np.vstack([prior.T, np.diag(_EXACT * sizes)])).R.T
        # Each run had its own process noise. The first three sources are the white accelerations.
        times, responses, _ = self._model.sources
        noise = np.full(len(responses), orbit.predictor.motion.process_noise)
        if history:
            noise[times[:-1] < orbit.filter_start[0]] = history.process_noise
        white = np.sqrt(noise)[:, None, None] * responses[..., : 3 * noise.any()]
        estimator = Estimator(np.linalg.solve(factor, self._path.transitions[0]), white, smooths)
        return error_budget(estimator, *self._disturbed())

    def _realistic(self, times: np.ndarray, covs: np.ndarray, crossed: np.ndarray) -> Realistic:
        """Keep what a prediction needs. The errors of the measurements do not move the orbit."""
        assert self.found is not None
        known = times, (covs + covs.mT) / 2, crossed[..., : len(self._forces.owners)]
        return Realistic(self.estimation, self._forces, self._model.components, self.found, *known)


def _mapped(matrices: np.ndarray, covs: np.ndarray) -> np.ndarray:
    """Map covariances by matrices, and keep them symmetric."""
    covs = matrices @ covs @ matrices.mT
    return (covs + covs.mT) / 2


def _excess(own: np.ndarray, factor: np.ndarray, margin: float) -> np.ndarray:
    """Find what an estimator's own covariance has beyond the linear one, whose factor is given.

    That is what it added for the curvature of the problem, or when it restarted. It is kept.
    """
    variances, axes = np.linalg.eigh(_mapped(np.linalg.inv(factor), own))
    columns = factor @ axes * np.sqrt(np.maximum(variances - margin, 0.0))[..., None, :]
    return columns @ columns.mT
