"""The EKF on Lorenz-96, with every other state measured, against dynamax's.

Both take one Runge-Kutta step a row, and give each row's mean and covariance or its factor. The
gradient is that of the log-likelihood, by the forcing and the two noises. The last line is a long
run of a small state, whose cost is that of starting each kernel and not of its arithmetic.
"""

from benchmarks.harness import clock, print_table

# isort: split
import jax
import jax.numpy as jnp
import numpy as np
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

import dajax as dj

STEP, SPREAD, ROUNDS = 0.01, 1.0, 7
# The forcing, and the standard deviations of the process noise and the sensor.
CONSTANTS = np.array([8.0, 0.1, 0.5])
CASES = [
    (40, 1000, False),
    (40, 1000, True),
    (200, 100, False),
    (200, 100, True),
    (6, 50_000, False),
]


def advance(x, forcing):
    def rate(x):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + forcing

    a = rate(x)
    b = rate(x + STEP / 2 * a)
    c = rate(x + STEP / 2 * b)
    return x + STEP / 6 * (a + 2 * b + 2 * c + rate(x + STEP * c))


def simulate(size, rows):
    rng, (forcing, process, noise) = np.random.default_rng(0), CONSTANTS
    start = forcing + rng.normal(size=size)
    kicks = process * rng.normal(size=(rows, size))
    path = jax.lax.scan(lambda x, kick: (advance(x, forcing) + kick,) * 2, start, kicks)[1]
    return start, path[:, ::2] + noise * rng.normal(size=path[:, ::2].shape)


def with_dajax(constants, start, values):
    (forcing, process, noise), (rows, count) = constants, values.shape
    dynamics = dj.Transition(
        lambda t, x, args: advance(x, args), dj.Gaussian(0 * start, std=process)
    )
    sensor = dj.Sensor(lambda t, x, args: x[::2], dj.Gaussian(np.zeros(count), std=noise))
    data = dj.Observations(np.arange(1.0, rows + 1), values)
    prior = dj.Gaussian(start, std=SPREAD)
    result = dj.run_filter(dj.EKF(), dj.Model(dynamics, sensor, forcing), prior, data)
    return result.log_likelihood, result.mean, result.chol


def with_dynamax(constants, start, values):
    (forcing, process, noise), eye = constants, jnp.eye(len(start))
    transition = jax.jacfwd(advance)(start, forcing)  # dynamax starts with an update
    params = ParamsNLGSSM(
        initial_mean=advance(start, forcing),
        initial_covariance=SPREAD**2 * transition @ transition.T + process**2 * eye,
        dynamics_function=lambda x: advance(x, forcing),
        dynamics_covariance=process**2 * eye,
        emission_function=lambda x: x[::2],
        emission_covariance=noise**2 * jnp.eye(values.shape[1]),
    )
    fields = ["filtered_means", "filtered_covariances"]
    result = extended_kalman_filter(params, values, output_fields=fields)
    return result.marginal_loglik, result.filtered_means, result.filtered_covariances


def gradient_of(run):
    return lambda *given: (jax.grad(lambda *given: run(*given)[0])(*given),)


def compare(size, rows, gradient):
    given, programs, compiling = (CONSTANTS, *simulate(size, rows)), [], []
    for run in (with_dajax, with_dynamax):
        start = clock()
        programs.append(jax.jit(gradient_of(run) if gradient else run).lower(*given).compile())
        compiling.append(clock() - start)

    def once(program):
        start = clock()
        jax.block_until_ready(program(*given))
        return clock() - start

    ours, theirs = (program(*given)[0] for program in programs)
    times = np.min([list(map(once, programs)) for _ in range(ROUNDS)], axis=0)
    apart = float(np.abs(ours - theirs).max() / np.abs(theirs).max())
    what, firsts = "gradient" if gradient else "filter", "{:.1f} / {:.1f}".format(*compiling)
    return [size, rows, what, *(1e3 * times), times[0] / times[1], apart, firsts]


def main():
    header = ["states", "rows", "", "dajax, ms", "dynamax, ms", "ratio", "apart", "compiling, s"]
    print_table("Lorenz-96", header, (compare(*case) for case in CASES))


if __name__ == "__main__":
    main()
