"""The EKF's likelihood, and its gradient by the weights of a network in the field.

The peer is a covariance-form EKF around `diffeqsolve`, with Tsit5 and diffrax's default adjoint.
Both run at the same tolerance. Usage: python -m benchmarks.gradients [WIDTH ...]
"""

import sys

from benchmarks.harness import clock, in_subprocess, peak_memory_gb, print_table

# isort: split
import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import dajax as dj

ROWS, INTERVAL, SENSOR, PROCESS, SPREAD = 200, 0.1, 0.05, 0.01, 0.1
TIMES, START = INTERVAL * np.arange(1, ROWS + 1), np.array([1.0, 0.0])
VALUES = np.cos(TIMES) + SENSOR * np.random.default_rng(0).normal(size=ROWS)
RTOL, ATOL = 1e-6, 1e-8


def field(t, x, network):
    return jnp.stack([x[1], -x[0]]) + 0.1 * network(x)


def ours(network, rtol=RTOL, atol=ATOL):
    ode = dj.ODE(field, rtol, atol, noise=dj.Gaussian(np.zeros(2), std=PROCESS))
    model = dj.Model(ode, dj.Sensor(lambda t, x, _: x[0], dj.Gaussian(0.0, std=SENSOR)), network)
    prior, observations = dj.Gaussian(START, std=SPREAD), dj.Observations(TIMES, VALUES)
    return dj.run_filter(dj.EKF(), model, prior, observations).log_likelihood


def peer(network):
    def variational(t, state, network):
        x, transition = state
        along = jax.vmap(
            lambda v: jax.jvp(lambda x: field(t, x, network), (x,), (v,)), 1, (None, 1)
        )
        return along(transition)

    def step(belief, row):
        (mean, cov), (t, value) = belief, row
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(variational),
            diffrax.Tsit5(),
            t - INTERVAL,
            t,
            INTERVAL,
            (mean, jnp.eye(2)),
            network,
            stepsize_controller=diffrax.PIDController(RTOL, ATOL),
        )
        mean, transition = (y[0] for y in solution.ys)
        cov = transition @ cov @ transition.T + PROCESS**2 * jnp.eye(2)
        residual, variance = value - mean[0], cov[0, 0] + SENSOR**2
        gain = cov[:, 0] / variance
        belief = mean + gain * residual, cov - variance * jnp.outer(gain, gain)
        return belief, -(residual**2 / variance + jnp.log(2 * jnp.pi * variance)) / 2

    return jax.lax.scan(step, (START, SPREAD**2 * jnp.eye(2)), (TIMES, VALUES))[1].sum()


def measure(width):
    """Each function's first call and its best time, of rounds in which all take turns."""
    network = eqx.nn.MLP(2, 2, width, 2, jnp.tanh, key=jax.random.key(0))
    functions = {"value": ours, "gradient": eqx.filter_grad(ours)}
    functions |= {"peer value": peer, "peer gradient": eqx.filter_grad(peer)}
    functions = {name: eqx.filter_jit(function) for name, function in functions.items()}
    figures, results, times = {}, {}, {name: [] for name in functions}
    for _ in range(8):
        for name, function in functions.items():
            start = clock()
            results[name] = jax.block_until_ready(function(network))
            times[name].append(clock() - start)
            figures.setdefault(f"{name} memory", peak_memory_gb())
    tight = eqx.filter_jit(eqx.filter_grad(lambda network: ours(network, 1e-12, 1e-14)))
    exact = ravel_pytree(tight(network))[0]
    for name in ("gradient", "peer gradient"):
        error = ravel_pytree(results[name])[0] - exact
        figures[f"{name} error"] = np.linalg.norm(error) / np.linalg.norm(exact)
    figures |= {f"{name} first": each[0] for name, each in times.items()}
    return figures | {name: min(each[1:]) for name, each in times.items()} | {"weights": len(exact)}


def rows(width):
    figures = in_subprocess(measure, width)
    for who, prefix in (("dajax", ""), ("diffrax", "peer ")):
        value, gradient = (1e3 * figures[prefix + name] for name in ("value", "gradient"))
        rest = [figures[f"{prefix}gradient {name}"] for name in ("error", "first")]
        memory = "" if prefix else figures["gradient memory"]
        yield [int(figures["weights"]), who, value, gradient, gradient / value, *rest, memory]


def main():
    widths = [int(word) for word in sys.argv[1:]] or [8, 32, 64, 256]
    header = ["weights", "filter", "value, ms", "gradient, ms", "ratio", "its error"]
    header += ["its first call, s", "peak memory, GB"]
    print_table("Gradients by many parameters", header, (x for w in widths for x in rows(w)))


if __name__ == "__main__":
    main()
