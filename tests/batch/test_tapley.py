import numpy as np
import pytest

import dajax as dj
from dajax.astro.cases import tapley_problem

# From an independent Gauss-Newton solver, with fourth-order Runge-Kutta steps of one second.
SOLUTION = [
    *(757700.2904, 5222606.5778, 4851499.7381, 2213.250618, 4678.372709, -5371.314415),
    *(3.9860039873e14, 1.08199945e-3, 2.1887, -5127510, -3794160, 0),
    *(3860899.9916, 3238500.0035, 3898099.9764, 549499.9913, -1380869.9787, 6182199.9761),
]
SIGMAS = [
    *(0.0075, 0.012, 0.015, 8.6e-6, 1.4e-5, 1.0e-5, 4.2e5, 2.5e-10, 0.0038, 1e-5, 1e-5, 1e-5),
    *(0.0053, 0.0085, 0.0088, 0.0073, 0.013, 0.017),
]


@pytest.mark.parametrize(
    "method", [dj.GaussNewton(), pytest.param(dj.Variational(), marks=pytest.mark.slow)]
)
def test_the_tracking_problem(method, data):
    model, prior, observations = tapley_problem(np.loadtxt(data("tapley/data.txt")))
    fit = dj.fit(method, model, prior, observations)
    rms = np.sqrt(np.mean(fit.residuals**2, axis=0))
    assert [f"{value:.3g}" for value in rms] == ["0.00972", "0.000998"]
    np.testing.assert_allclose((fit.mean - np.array(SOLUTION)) / np.array(SIGMAS), 0, atol=0.1)
    np.testing.assert_allclose(fit.std, SIGMAS, rtol=0.04)

    # Without a station held fixed, everything can turn about the Earth's axis.
    with pytest.raises(dj.NumericalError, match=r"failed: the direction.*stations\[1, 0\]"):
        dj.fit(method, model, prior.mean, observations)


def test_a_table_of_other_stations_is_refused():
    with pytest.raises(dj.InputError, match="101, 337 or 394"):
        tapley_problem([[0, 7, 1e6, 0]])
