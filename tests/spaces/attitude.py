"""A gyroscope with a bias and a star tracker, and plain NumPy for the same."""

import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import dajax as dj

SPACE, ATTITUDE = dj.Space(quaternions=[0]), dj.Space(quaternions=[0])
RATE = np.array([0.3, -0.2, 0.5])
PROCESS = np.array([0.01, 0.03, 0.02, 1e-3, 1e-3, 1e-3])
TRACKER = np.array([0.01, 0.01, 0.05])


class Logarithmic(dj.Space):
    def plus(self, x, dx):
        return x * jnp.exp(dx)

    def minus(self, y, x):
        return jnp.log(y / x)


def rotation(q):
    return Rotation.from_quat(np.array(q), scalar_first=True)


def quaternion(turn):
    return turn.as_quat(scalar_first=True)


def plus(x, dx):
    turned = rotation(x[:4]) * Rotation.from_rotvec(np.array(dx[:3]))
    return np.r_[quaternion(turned), x[4:] + dx[3:]]


def minus(y, x):
    return np.r_[(rotation(x[:4]).inv() * rotation(y[:4])).as_rotvec(), y[4:] - x[4:]]


def plain_step(x):
    return plus(x, np.r_[RATE - x[4:], np.zeros(3)])


def step(t, x, args):
    return SPACE.plus(x, jnp.concatenate([RATE - x[4:], jnp.zeros(3)]))


def field(t, x, args):
    rate = RATE - x[4:]
    turning = jnp.append(-x[1:4] @ rate, x[0] * rate + jnp.cross(x[1:4], rate)) / 2
    return jnp.concatenate([turning, jnp.zeros(3)])


def attitude(t, x, args):
    return x[:4]


def tracked(dynamics=None, spread=0.2):
    dynamics = dynamics or dj.Transition(step, dj.Gaussian(0.0, std=PROCESS))
    tracker = dj.Sensor(attitude, dj.Gaussian(0.0, std=TRACKER), space=ATTITUDE)
    mean = np.r_[0.5, -0.5, 0.5, 0.5, 0.0, 0.0, 0.0]
    prior = dj.Gaussian(mean, std=[spread] * 3 + [0.02] * 3, space=SPACE)
    return dj.Model(dynamics, tracker, space=SPACE), prior


def readings(prior, rows=5, process=PROCESS):
    rng = np.random.default_rng(0)
    x, values = plus(np.asarray(prior.mean), prior.std * rng.normal(size=6)), []
    for _ in range(rows):
        x = plus(plain_step(x), process * rng.normal(size=6))
        values.append(plus(x[:4], TRACKER * rng.normal(size=3)))
    return dj.Observations(np.arange(1.0, rows + 1), np.array(values))


def jacobian(function, size, step=1e-6):
    return np.array([(function(h) - function(-h)) / (2 * step) for h in step * np.eye(size)]).T
