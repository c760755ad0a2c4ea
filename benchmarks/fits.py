"""Batch fits beside SciPy's `least_squares` over `solve_ivp`.

An orbit 1000 km up has its position measured every second. Its forces are J2 and 194 small periodic
accelerations, which are either known (6 parameters) or estimated under a prior (200).
Give numbers of rows as arguments to run only those.
"""

import sys

from benchmarks.harness import clock, print_table, timed

# isort: split
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import dajax as dj
from dajax.astro.cases import navigation_state
from dajax.batch.adjoint.costate import sweep
from dajax.batch.information import blank_trajectory, pass_over_data
from dajax.batch.program import Record
from dajax.batch.program import problem_of as prepare
from dajax.batch.unknowns import FitGuess

GM, J2_AREA = 3.986013e14, 1.0851e-3 * 6371e3**2
SIGMA, RTOL, ATOL = 30.0, 1e-11, 1e-8
RNG = np.random.default_rng(0)
RATES, PHASES = 2 * np.pi * RNG.uniform(1e-5, 3e-4, 194), RNG.uniform(0, 2 * np.pi, 194)
AXES = np.eye(3)[:, np.arange(194) % 3]
TRUTH = np.r_[navigation_state(), 1e-6 * RNG.normal(size=194)]
GUESS = np.r_[TRUTH[:6] + np.repeat([100, 0.1], 3), np.zeros(194)]
PRIOR_STD = np.repeat([1e4, 10, 1e-6], [3, 3, 194])
# Sizes at which SciPy's relative steps give accurate differences.
TYPICAL = np.repeat([7e6, 7e3, 100], [3, 3, 194])
# SciPy is stopped once it has taken this long and this many times dajax's time.
PATIENCE, MULTIPLE = 10.0, 6


def rate(xp, t, x, pushes):
    r = x[:3]
    square = r @ r
    oblateness = 1.5 * J2_AREA / square * (np.array([1.0, 1, 3]) - 5 * r[2] ** 2 / square)
    push = AXES @ (xp.sin(RATES * t + PHASES) * pushes)
    return xp.concatenate([x[3:], push - GM * square**-1.5 * (1 + oblateness) * r])


def field(t, x, args):
    return rate(jnp, t, x, args["pushes"])


def position(t, x, args):
    return x[:3]


def positions(state, times):
    pushes = np.r_[state, TRUTH[len(state) :]][6:]
    span, options = (0, times[-1]), {"rtol": RTOL, "atol": ATOL}
    path = solve_ivp(
        lambda t, x: rate(np, t, x, pushes), span, state[:6], "DOP853", times, **options
    )
    return path.y[:3].T


def problem_of(rows, size):
    times = np.arange(1.0, rows + 1)
    values = positions(TRUTH, times) + SIGMA * np.random.default_rng(1).normal(size=(rows, 3))
    sensor = dj.Sensor(position, dj.Gaussian(np.zeros(3), std=SIGMA))
    model = dj.Model(dj.ODE(field, RTOL, ATOL), sensor, {"pushes": jnp.array(TRUTH[6:])})
    model = dj.augment(model, "pushes") if size > 6 else model
    return model, dj.Gaussian(GUESS[:size], std=PRIOR_STD[:size]), dj.Observations(times, values)


def with_dajax(method, *given):
    """The fit, the seconds to compile and to run, and the megabytes that the program needs."""
    start = clock()
    compiled = jax.jit(dj.fit).lower(method, *given).compile()
    compiling, times = clock() - start, []
    while len(times) < 5 and sum(times) < 1:
        start = clock()
        fit = jax.block_until_ready(compiled(method, *given))
        times.append(clock() - start)
    assert fit.ok, dj.Status(int(fit.status))
    memory = compiled.memory_analysis()
    return (
        fit,
        compiling,
        min(times),
        (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6,
    )


def with_scipy(size, data, limit):
    """The estimate, or None if it was stopped, and the seconds taken."""
    times, values, start = np.asarray(data.times), np.asarray(data.values), clock()

    def errors(scaled):
        if clock() - start > limit:
            raise TimeoutError
        state = scaled * TYPICAL[:size]
        prior = (state - GUESS[:size]) / PRIOR_STD[:size]
        return np.r_[((values - positions(state, times)) / SIGMA).ravel(), prior]

    try:
        scaled = least_squares(errors, GUESS[:size] / TYPICAL[:size], x_scale="jac").x
    except TimeoutError:
        return None, clock() - start
    return scaled * TYPICAL[:size], clock() - start


def compare(rows, size):
    given = problem_of(rows, size)
    results = [with_dajax(method, *given) for method in (dj.GaussNewton(), dj.Variational())]
    fit, best = results[0][0], min(result[2] for result in results)
    peer, seconds = with_scipy(size, given[2], max(PATIENCE, MULTIPLE * best))
    others = [results[1][0].mean] + ([] if peer is None else [peer])
    apart = max(float(np.abs((other - fit.mean) / fit.std).max()) for other in others)
    over = "over " if peer is None else ""
    return [
        rows,
        size,
        *(result[2] for result in results),
        f"{over}{seconds:.3g}",
        f"{over}{seconds / best:.0f}",
        apart,
        *(" / ".join(f"{result[i]:.0f}" for result in results) for i in (1, 3)),
    ]


def derivative_costs(rows, size):
    """The seconds for one gradient by the adjoint, and for one factorised Jacobian."""
    model, prior, data = problem_of(rows, size)
    guess = FitGuess(prior.mean, prior.chol, jnp.bool_(True))
    problem = prepare(Record(model, data, jnp.zeros(())), guess, None)
    z = jnp.zeros(size)

    @jax.jit
    def jacobian(problem, trajectory):
        return pass_over_data(problem, z, problem.full, trajectory, 1)

    @jax.jit
    def gradient(problem, trajectory):
        trajectory = pass_over_data(problem, z, problem.full, trajectory, 0).trajectory
        return sweep(problem, None, z, problem.full, trajectory)[0]

    trajectory = jacobian(problem, blank_trajectory(problem)).trajectory
    return [timed(lambda f=f: f(problem, trajectory)).best for f in (gradient, jacobian)]


def main():
    counts = [int(word) for word in sys.argv[1:]] or [1_000, 10_000, 100_000]
    header = ["rows", "parameters", "GaussNewton (s)", "Variational (s)", "SciPy (s)"]
    header += ["SciPy / faster", "sigmas apart", "compiling (s)", "memory (MB)"]
    print_table("Whole fits", header, (compare(rows, size) for size in (6, 200) for rows in counts))

    rows = sorted(counts)[len(counts) // 2]
    few, many = (derivative_costs(rows, size) for size in (6, 200))
    names = ["gradient, by the adjoint", "Jacobian, with its QR"]
    table = [[name, a, b, b / a] for name, a, b in zip(names, few, many, strict=True)]
    print_table(f"Derivatives over {rows} rows", ["", "6 (s)", "200 (s)", "ratio"], table)


if __name__ == "__main__":
    main()
