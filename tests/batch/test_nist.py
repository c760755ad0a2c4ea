"""NIST's Statistical Reference Datasets for nonlinear regression, with default settings."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import exp

import dajax as dj


def peaks(b, x):
    bumps = (b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(bumps)


def decays(b, x):
    return b[::2] @ exp(-b[1::2] * x)


MODELS = {
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": peaks,
    "Gauss2": peaks,
    "Gauss3": peaks,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1": decays,
    "Lanczos2": decays,
    "Lanczos3": decays,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
}
HARD = ("BoxBOD", "MGH10")
STILL = dj.Transition(lambda t, x, args: x)


def read(path):
    """The two starts, the certified values and sigmas, the residuals' sigma, and the data."""
    text = path.read_text()
    table = np.array([row.split() for row in re.findall(r"^ +b\d+ += (.*)$", text, re.M)], float).T
    sigma = float(re.search(r"Residual Standard Deviation: +(\S+)", text)[1])
    data = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:])
    return table[:2], table[2], table[3], sigma, data[:, 0], data[:, 1:].squeeze()


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(name, method, marks=pytest.mark.contract if quick else pytest.mark.slow)
        for name in MODELS
        for method, quick in ((dj.GaussNewton, name in HARD), (dj.Variational, False))
    ],
)
def test_both_starts_reach_the_certified_values(data, name, method):
    starts, values, sigmas, sigma, y, x = read(data(f"nist/{name}.dat"))
    rows = dj.Observations(
        np.arange(1.0, len(y) + 1), np.log(y) if name == "Nelson" else y, None, x
    )
    for start in starts:
        sensor = dj.Sensor(lambda t, b, args, x: MODELS[name](b, x), dj.Gaussian(0.0, std=sigma))
        fit = dj.fit(method(), dj.Model(STILL, sensor), start, rows)
        np.testing.assert_allclose(fit.mean, values, rtol=1e-5)
        if method is dj.GaussNewton:  # the certified sigmas leave out the second derivatives
            np.testing.assert_allclose(fit.std, sigmas, rtol=1e-3)
