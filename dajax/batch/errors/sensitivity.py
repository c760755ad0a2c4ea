"""The true covariance of a fit, a filter or a smoother whose own model lacks some sources of error.

A square-root information filter runs over the record with the estimator's own model. Its error e is
carried as `z = R @ e`, with R its square root of the information. Each step is one orthogonal
transformation, which also says how the new z depends on the old one, on the sources s and on the
noise. That carries the true joint covariance of z and s. See Bierman, "Factorization Methods for
Discrete Sequential Estimation" (1977), chapter 9.

A smoother joins that filter with one that runs backwards, whose errors are related to the first's
only through s. A fit is a smoother without process noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dajax.batch.errors.record import Record, Sources, correlation


class Estimator(NamedTuple):
    """What an estimator assumes, beyond the stated noise of the measurements.

    Attributes:
        prior: A square root of the prior's information on c, at the first node.
        noise: A factor of the covariance of its process noise in c, over each interval.
        smooths: Whether the estimate at each node uses the later measurements too.
    """

    prior: Float[np.ndarray, "n n"]
    noise: Float[np.ndarray, "nodes-1 n q"]
    smooths: bool


class ErrorBudget(NamedTuple):
    """The error of an estimate at each node: the true c less the estimated one.

    Attributes:
        own: A factor of the covariance that the estimator claims.
        cov: The true covariance.
        crossed: The covariance of the error with the sources.
    """

    own: Float[np.ndarray, "nodes n n"]
    cov: Float[np.ndarray, "nodes n n"]
    crossed: Float[np.ndarray, "nodes n k"]


def error_budget(
    estimator: Estimator, record: Record, sources: Sources, noise: Float[np.ndarray, " N"]
) -> ErrorBudget:
    """Compute the true covariance of an estimator's errors.

    Args:
        estimator: What the estimator assumes.
        record: The measurements. Its loadings include the sources' standard deviations.
        sources: The sources that truly act, whose responses include them too.
        noise: The true standard deviation of each measurement's white noise, over the stated one.

    Returns:
        The errors at each node.
    """
    size = len(estimator.prior)
    last = len(sources.times) - 1
    roots, covs, crossed = _sweep(estimator, record, sources, noise)
    if estimator.smooths:
        # The backward filter starts with no information. Each node's own measurements are in the
        # forward one, so the backward one is taken before them.
        backward = Estimator(np.zeros((size, size)), estimator.noise[::-1], False)
        mirrored = Record(last - record.nodes[::-1], *(part[::-1] for part in record[1:]))
        others = _sweep(backward, mirrored, sources.reversed(), noise[::-1], before=True)
        other_roots, other_covs, other_crossed = (part[::-1] for part in others)
        rotation, roots = np.linalg.qr(np.concatenate([roots, other_roots], axis=1))
        shared = crossed @ other_crossed.mT
        covs = rotation.mT @ np.block([[covs, shared], [shared.mT, other_covs]]) @ rotation
        crossed = rotation.mT @ np.concatenate([crossed, other_crossed], axis=1)
    own = np.linalg.inv(roots)
    return ErrorBudget(own, own @ covs @ own.mT, own @ crossed)


def innovation_covariances(
    budget: ErrorBudget, sources: Sources, rows: Record, noise: Float[np.ndarray, "T m"]
) -> Float[np.ndarray, "T m m"]:
    """Compute the true covariance of a filter's innovations.

    Args:
        budget: The filter's errors.
        sources: The sources, as `error_budget` took them.
        rows: Measurements after the first node, with an axis for the `m` values of each row.
        noise: The true standard deviation of each one's white noise, over the stated one.

    Returns:
        The covariance of each row's values, before any measurement at its node is taken.
    """
    before = rows.nodes - 1
    responses = sources.responses[before]
    cov = disturbed(budget.cov[before], budget.crossed[before], responses)
    crossed = (budget.crossed[before] + responses) * sources.correlations[before, None]
    seen = disturbed(rows.jacobian @ cov @ rows.jacobian.mT, rows.jacobian @ crossed, rows.loadings)
    return seen + noise[..., None] ** 2 * np.eye(noise.shape[1])


def coasted(
    cov: Float[np.ndarray, "n n"], crossed: Float[np.ndarray, "n k"], sources: Sources
) -> tuple[Float[np.ndarray, "nodes n n"], Float[np.ndarray, "nodes n k"]]:
    """Carry an error from the first node through the others, where nothing is measured."""
    covs = [cov]
    crosses = [crossed]
    for response, lag in zip(sources.responses, np.diff(sources.times), strict=True):
        covs.append(disturbed(covs[-1], crosses[-1], response))
        crosses.append((crosses[-1] + response) * correlation(lag, sources.memory))
    return np.array(covs), np.array(crosses)


def disturbed(
    cov: Float[np.ndarray, "... n n"],
    crossed: Float[np.ndarray, "... n k"],
    response: Float[np.ndarray, "... n k"],
) -> Float[np.ndarray, "... n n"]:
    """Compute the covariance of `e + response @ s`, from those of e with itself and with s."""
    half = (crossed + response / 2) @ response.mT
    return cov + half + half.mT


def _sweep(
    estimator: Estimator, record: Record, sources: Sources, noise: np.ndarray, before: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run the filter. At each node, give R and the covariances of z with itself and with s."""
    root = estimator.prior
    size = len(root)
    extra = estimator.noise.shape[-1]
    cov = np.eye(size) * root.any()
    crossed = np.zeros((size, len(sources.memory)))
    correlations = sources.correlations
    edges = np.searchsorted(record.nodes, np.arange(len(sources.times) + 1))
    history = []
    for node in range(len(sources.times)):
        if node:
            response = root @ sources.responses[node - 1]
            cov = disturbed(cov, crossed, response)
            crossed = (crossed + response) * correlations[node - 1]
        if node and extra:
            # The filter forgets as its own process noise tells it to, and z shrinks with R.
            spread = root @ estimator.noise[node - 1]
            rotation = np.linalg.qr(np.vstack([np.eye(extra), spread]), "complete").Q
            forgetting = rotation[extra:, extra:].T
            root = forgetting @ root
            cov = forgetting @ cov @ forgetting.T
            crossed = forgetting @ crossed
        earlier = root, cov, crossed
        rows = slice(edges[node], edges[node + 1])
        if rows.stop > rows.start:
            rotation, root = np.linalg.qr(np.vstack([root, record.jacobian[rows]]))
            kept = rotation[:size].T
            gain = rotation[size:].T
            # The estimate follows the errors of the measurements, so its own error opposes them.
            response = -gain @ record.loadings[rows]
            white = gain * noise[rows]
            cov = disturbed(kept @ cov @ kept.T, kept @ crossed, response) + white @ white.T
            crossed = kept @ crossed + response
        history.append(earlier if before else (root, cov, crossed))
    roots, covs, crosses = map(np.array, zip(*history, strict=True))
    return roots, covs, crosses
