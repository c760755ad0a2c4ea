"""The levels of unmodelled errors and their effect on an estimator, against dense algebra."""

import numpy as np
import pytest
import scipy

from dajax.batch.errors.levels import Contrasts, estimate_levels, source_factor
from dajax.batch.errors.record import Record, Sources, coarsened, condensed
from dajax.batch.errors.sensitivity import Estimator, coasted, error_budget, innovation_covariances

RNG = np.random.default_rng(0)
NODES = 9
SIZE = 3
TIMES = np.cumsum(RNG.uniform(0.5, 2.0, NODES))
MEMORY = np.array([0.0, 3.0, np.inf])
AT = np.array([0, 0, 1, 3, 3, 3, 4, 6, 7, 8, 8])
JACOBIAN = RNG.normal(size=(len(AT), SIZE))
RECORD = Record(AT, np.zeros(len(AT)), JACOBIAN, RNG.normal(size=(len(AT), 3)) * (MEMORY > 0))
NOISE = RNG.uniform(0.5, 2.0, len(AT))
PRIOR = np.eye(SIZE) + 0.3 * RNG.normal(size=(SIZE, SIZE))


def source_covariance():
    """That of every source at every node, in the order of the nodes."""
    lags = np.abs(TIMES[:, None] - TIMES)
    each = [np.eye(NODES), np.exp(-lags / 3.0), np.ones_like(lags)]
    return sum(np.kron(cov, np.diag(pick)) for cov, pick in zip(each, np.eye(3), strict=True))


def accumulated(steps):
    """The matrices that give the sum of all steps before each node, from the draws at the nodes."""
    blocks = scipy.linalg.block_diag(*steps, np.zeros((0, steps.shape[-1])))
    return np.kron(np.tri(NODES, NODES - 1, -1), np.eye(SIZE)).reshape(NODES, SIZE, -1) @ blocks


def measured(paths):
    return np.einsum("ri,rij->rj", JACOBIAN, paths[AT])


def loaded():
    loadings = np.zeros((len(AT), NODES, 3))
    loadings[np.arange(len(AT)), AT] = RECORD.loadings
    return loadings.reshape(len(AT), -1)


@pytest.mark.parametrize(
    ("assumed", "smooths"), [(0, True), (2, False), (2, True)], ids=["fit", "filter", "smoother"]
)
def test_the_budget_is_the_covariance_of_the_estimators_errors(assumed, smooths):
    rng = np.random.default_rng(1)
    # A sweep takes a source's value where it enters an interval. So that both sweeps and the dense
    # model agree exactly, the source that varies enters only the measurements.
    responses = rng.normal(size=(NODES - 1, SIZE, 3)) * [1, 0, 1]
    noise = rng.normal(size=(NODES - 1, SIZE, assumed))
    estimator = Estimator(PRIOR, noise, smooths)
    budget = error_budget(estimator, RECORD, Sources(TIMES, responses, MEMORY), NOISE)

    start = np.broadcast_to(np.linalg.inv(PRIOR), (NODES, SIZE, SIZE))
    believed = np.concatenate([start, accumulated(noise)], axis=-1)
    true = np.concatenate([start, accumulated(responses)], axis=-1)
    draws = scipy.linalg.block_diag(np.eye(SIZE), source_covariance())
    readings = measured(true) + np.pad(loaded(), ((0, 0), (SIZE, 0)))
    for node in range(NODES):
        used = smooths | (node >= AT)
        design = measured(believed)[used]
        gain = believed[node] @ design.T @ np.linalg.inv(design @ design.T + np.eye(len(design)))
        error = true[node] - gain @ readings[used]
        cov = error @ draws @ error.T + gain * NOISE[used] ** 2 @ gain.T
        own = (believed[node] - gain @ design) @ believed[node].T
        np.testing.assert_allclose(budget.cov[node], cov, atol=1e-9)
        np.testing.assert_allclose(budget.own[node] @ budget.own[node].T, own, atol=1e-9)
        crossed = (error @ draws)[:, SIZE + 3 * node :][:, 1:3]
        np.testing.assert_allclose(budget.crossed[node, :, 1:], crossed, atol=1e-9)

    # The innovations of the two values at the last node, from the estimate before it.
    if not smooths:
        now = AT == NODES - 1
        design = measured(believed)
        earlier = design[~now]
        gain = design[now] @ earlier.T @ np.linalg.inv(earlier @ earlier.T + np.eye(len(earlier)))
        weights = np.hstack([-gain, np.eye(2)])
        expected = weights @ (readings @ draws @ readings.T + np.diag(NOISE**2)) @ weights.T
        rows = Record(AT[-1:], *(part[None, now] for part in RECORD[1:]))
        sources = Sources(TIMES, responses, MEMORY)
        (found,) = innovation_covariances(budget, sources, rows, NOISE[None, now])
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_sources_act_on_a_coast_and_on_the_residuals_as_their_covariance_says():
    responses = np.random.default_rng(2).normal(size=(NODES - 1, SIZE, 3))
    sources = Sources(TIMES, responses, MEMORY)
    paths = accumulated(responses)
    covs, _ = coasted(np.zeros((SIZE, SIZE)), np.zeros((SIZE, 3)), sources)
    np.testing.assert_allclose(covs, paths @ source_covariance() @ paths.mT, atol=1e-10)
    factor = source_factor(RECORD, sources, np.arange(3))
    readings = measured(paths) + loaded()
    np.testing.assert_allclose(factor @ factor.T, readings @ source_covariance() @ readings.T)


@pytest.mark.contract
def test_the_levels_maximise_the_restricted_likelihood():
    times = np.arange(120.0)
    design = np.c_[np.ones(120), times]
    walk = np.tri(120)
    rng = np.random.default_rng(3)
    values = design @ [5.0, -1.0] + walk @ rng.normal(0, 0.3, 120) + rng.normal(0, 2.0, 120)

    def cost(logs):
        cov = np.exp(logs[0]) * np.eye(120) + np.exp(logs[1]) * walk @ walk.T
        weight = np.linalg.inv(cov)
        normal = design.T @ weight @ design
        left = values - design @ np.linalg.solve(normal, design.T @ weight @ values)
        return np.linalg.slogdet(cov)[1] + np.linalg.slogdet(normal)[1] + left @ weight @ left

    best = scipy.optimize.minimize(cost, np.zeros(2), method="Nelder-Mead")
    contrasts = Contrasts.of(Record(np.arange(120), values, design, np.zeros((120, 0))))
    components = np.array([contrasts.covariance(x) for x in (np.eye(120), walk)])
    bounds = np.array([[1e-9, 1e-9], [np.inf, np.inf]])
    found = estimate_levels(contrasts.values, components, np.full(2, np.nan), bounds)
    # A hundredth in this cost is a tenth of a standard error.
    assert cost(np.log(found.values)) < best.fun + 0.01
    assert found.redundancy.sum() == pytest.approx(118)


@pytest.mark.parametrize("longest", [50.0, 2.0], ids=["averaged", "thinned"])
def test_a_condensed_record_keeps_its_channels_and_a_noise_of_one(longest):
    rng = np.random.default_rng(4)
    channels = np.arange(8000) % 2
    jacobian = np.eye(2)[channels]
    noise = rng.normal(size=8000)
    record = Record(np.arange(8000) // 2, jacobian @ [3.0, -7.0] + noise, jacobian, jacobian)
    sources = Sources(np.arange(4000.0), np.zeros((3999, 2, 2)), np.ones(2))
    short, rows = condensed(record, sources, channels, 400, longest)
    assert 200 < len(rows) <= 404 and np.ptp(short.nodes) > 3900
    np.testing.assert_array_equal(short.jacobian.argmax(axis=1), channels[rows])
    assert np.std(short.residuals - short.jacobian @ [3.0, -7.0]) == pytest.approx(1, abs=0.15)


def test_fewer_nodes_leave_a_white_and_a_steady_source_as_they_were():
    times = np.cumsum(np.random.default_rng(5).uniform(0.5, 2.0, 50))
    lengths = np.diff(times)
    sources = Sources(times, np.c_[np.sqrt(lengths), lengths][:, None], np.array([0.0, np.inf]))
    record = Record(np.array([3, 17, 40]), np.zeros(3), np.ones((3, 1)), np.zeros((3, 2)))
    record, fewer = coarsened(record, sources, 10.0)
    factor = source_factor(record, fewer, np.arange(2))
    elapsed = times[[3, 17, 40]] - times[0]
    expected = np.minimum.outer(elapsed, elapsed) + np.outer(elapsed, elapsed)
    assert len(fewer.times) < 12
    np.testing.assert_allclose(factor @ factor.T, expected)
