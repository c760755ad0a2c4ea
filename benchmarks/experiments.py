"""How the time of a fit grows with the number of experiments."""

from benchmarks.harness import clock, print_table

# isort: split
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import dajax as dj

TRUTH, GUESS, SIGMA, RTOL = np.array([1.5, 2.0, 3.0]), [1.0, 1.0, 1.0], 0.1, 1e-8


def rate(xp, x, absorption, capacity, saturation):
    """A drug that is absorbed from the gut, and is eliminated by Michaelis-Menten kinetics."""
    return xp.stack([-absorption * x[0], absorption * x[0] - capacity * x[1] / (saturation + x[1])])


def levels(parameters, dose, times):
    options = {"t_eval": times, "rtol": RTOL, "atol": 1e-10, "method": "LSODA"}
    return solve_ivp(lambda t, x: rate(np, x, *parameters), (0, times[-1]), [dose, 0], **options).y[
        1
    ]


def runs_of(count):
    rng = np.random.default_rng(0)
    for dose in rng.uniform(2, 12, count):
        times = np.sort(rng.uniform(0.2, 8, rng.integers(8, 15)))
        yield dose, times, levels(TRUTH, dose, times) + SIGMA * rng.normal(size=len(times))


def with_dajax(runs, estimated):
    """The fit, and the seconds of its first call and of a later one."""
    ode = dj.ODE(lambda t, x, args: rate(jnp, x, *args["p"]), rtol=RTOL)
    sensor = dj.Sensor(lambda t, x, args: x[1], dj.Gaussian(0.0, std=SIGMA))
    model = dj.augment(dj.Model(ode, sensor, {"p": np.ones(3)}), "p")
    experiments = []
    for dose, times, values in runs:
        start = dj.Gaussian([dose, 0], std=[0.5, 0]) if estimated else [dose, 0]
        experiments.append(dj.Experiment(dj.Observations(times, values), start))
    seconds = []
    for _ in range(3):
        start = clock()
        fit = dj.fit(dj.GaussNewton(), model, GUESS, experiments)
        seconds.append(clock() - start)
    return fit, seconds[0], min(seconds[1:])


def with_scipy(runs):
    def errors(parameters):
        return np.concatenate([levels(parameters, *run[:2]) - run[2] for run in runs]) / SIGMA

    start = clock()
    return least_squares(errors, GUESS, diff_step=1e-5).x, clock() - start


def main():
    rows = []
    for count in (4, 32, 256):
        runs = list(runs_of(count))
        fit, *known = with_dajax(runs, estimated=False)
        peer, seconds = with_scipy(runs)
        apart = float(np.abs((peer - fit.mean) / fit.std).max())
        rows.append([count, *known, seconds, apart, *with_dajax(runs, estimated=True)[1:]])
    headers = ["experiments", "first call", "later", "SciPy", "apart (sigma)"]
    print_table("Seconds", [*headers, "starts estimated: first call", "later"], rows)


if __name__ == "__main__":
    main()
