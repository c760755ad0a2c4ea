"""Flow maps from heyoka and DACE, as coefficients in the order of a map's `exponents`."""

import math

import numpy as np
from scipy.integrate._ivp import dop853_coefficients as dop853


def kepler_acceleration(r, v, root):
    square = r[0] * r[0] + r[1] * r[1] + r[2] * r[2]
    factor = root(square)
    return [-x * factor for x in r]


def three_body_acceleration(mu):
    def acceleration(r, v, root):
        first = (1 - mu) * root((r[0] + mu) ** 2 + r[1] ** 2 + r[2] ** 2)
        second = mu * root((r[0] - (1 - mu)) ** 2 + r[1] ** 2 + r[2] ** 2)
        return [
            r[0] + 2 * v[1] - first * (r[0] + mu) - second * (r[0] - (1 - mu)),
            r[1] - 2 * v[0] - (first + second) * r[1],
            -(first + second) * r[2],
        ]

    return acceleration


def heyoka_system(acceleration, size, order):
    import heyoka

    state = heyoka.make_vars(*[f"x{i}" for i in range(size)])
    r, v = state[: size // 2], state[size // 2 :]
    rates = [*v, *acceleration(r, v, lambda square: square**-1.5)]
    return heyoka.var_ode_sys(list(zip(state, rates, strict=True)), heyoka.var_args.vars, order)


def heyoka_coefficients(integrator, state, exponents):
    place = {tuple(row): i for i, row in enumerate(exponents.tolist())}
    coefficients = np.zeros(exponents.shape[::-1])
    for i, value in enumerate(state):
        output, *powers = integrator.get_mindex(i)
        coefficients[output, place[tuple(powers)]] = value / math.prod(map(math.factorial, powers))
    return coefficients


def heyoka_map(acceleration, x0, t1, exponents):
    import heyoka

    system = heyoka_system(acceleration, len(x0), int(exponents.sum(axis=1).max()))
    integrator = heyoka.taylor_adaptive(system, list(x0), compact_mode=True, opt_level=0)
    integrator.propagate_until(t1)
    return heyoka_coefficients(integrator, integrator.state, exponents)


def dace_kepler(state, t1, steps):
    """Carry DACE polynomials along in equal eighth-order steps."""

    def rate(x):
        return [*x[3:], *kepler_acceleration(x[:3], x[3:], lambda square: square.isrt() ** 3)]

    def ahead(x, weights, stages):
        for weight, stage in zip(weights, stages, strict=False):
            if weight:
                x = [a + float(weight * t1 / steps) * b for a, b in zip(x, stage, strict=True)]
        return x

    for _ in range(steps):
        stages = []
        for weights in dop853.A[: dop853.N_STAGES]:
            stages.append(rate(ahead(state, weights, stages)))
        state = ahead(state, dop853.B, stages)
    return state


def dace_map(x0, t1, order, steps):
    from daceypy import DA

    DA.init(order, len(x0))
    return dace_kepler([float(x) + DA(i + 1) for i, x in enumerate(x0)], t1, steps)


def dace_coefficients(polynomials, exponents):
    return np.array([[p.getCoefficient(row) for row in exponents.tolist()] for p in polynomials])


def worst_order(coefficients, reference, exponents):
    """The largest error of any order, relative to that order's largest coefficient."""
    degrees, error = exponents.sum(axis=1), np.abs(np.asarray(coefficients) - reference)
    return max(
        error[:, degrees == k].max() / np.abs(reference[:, degrees == k]).max()
        for k in range(degrees.max() + 1)
    )
