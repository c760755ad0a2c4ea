"""Models that many tests share. Sharing the functions lets them share compiled programs too."""

import jax.numpy as jnp
import numpy as np

import dajax as dj

LENGTH = 8788e3
ARCSEC = np.pi / 648_000
X0 = np.array([-0.68787, -0.39713, 0.28448, -0.51331, 0.98266, 0.37611])
STD0 = np.array([1e-2] * 3 + [1e-4] * 3)


def kepler(t, x, args):
    r = x[:3]
    return jnp.concatenate([x[3:], -r * (r @ r) ** -1.5])


def range_and_angles(t, x, args):
    r = jnp.linalg.norm(x[:3])
    return jnp.stack([r, jnp.arctan2(x[1], x[0]), jnp.arcsin(x[2] / r)])


def orbit_model():
    noise = dj.Gaussian(np.zeros(3), std=[0.1 / LENGTH, 0.1 * ARCSEC, 0.1 * ARCSEC])
    return dj.Model(dj.ODE(kepler), dj.Sensor(range_and_angles, noise, angles=(1,)))


def orbit_times(per_orbit=24, count=48):
    return 2 * np.pi / per_orbit * np.arange(1, count + 1)


def pendulum(t, x, args):
    return jnp.stack([x[1], -jnp.sin(x[0]) - args["damping"] * x[1]])


def linear_map(t, x, args):
    return args["F"] @ x


def linear_sensor(t, x, args):
    return args["H"] @ x


def kalman(F, H, Q, R, mean, cov, values):
    """The textbook filter. F and Q may be given for each row. NaN marks a missing value."""
    count = len(values)
    F, Q = (np.broadcast_to(x, (count, *cov.shape)) for x in (F, Q))
    means, covs, log_likelihood = [], [], 0.0
    for f, q, value in zip(F, Q, values, strict=True):
        mean, cov = f @ mean, f @ cov @ f.T + q
        seen = ~np.isnan(value)
        residual = value[seen] - H[seen] @ mean
        S = H[seen] @ cov @ H[seen].T + R[np.ix_(seen, seen)]
        gain = np.linalg.solve(S, H[seen] @ cov).T
        mean, cov = mean + gain @ residual, cov - gain @ S @ gain.T
        log_likelihood -= residual @ np.linalg.solve(S, residual) / 2
        log_likelihood -= np.linalg.slogdet(2 * np.pi * S)[1] / 2
        means.append(mean)
        covs.append(cov)
    return np.array(means), np.array(covs), log_likelihood


def random_cov(rng, size):
    factor = rng.normal(size=(size, size))
    return factor @ factor.T / size + 0.1 * np.eye(size)
