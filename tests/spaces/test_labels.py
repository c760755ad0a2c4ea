"""On a space, a table or a figure pairs each entry with the spread of its own error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dajax as dj
from dajax import plot

SPACE, TRACKER = dj.Space(angles=[0], quaternions=[1]), dj.Space(quaternions=[0])
NAMES = ["heading", "qw", "qx", "qy", "qz", "bias"]
MEAN = np.array([3.1, 1.0, 0.0, 0.0, 0.0, 7.0])
PRIOR = dj.Gaussian(MEAN, std=[0.1, 0.02, 0.03, 0.04, 5.0], space=SPACE)


def still(t, x, args):
    return x


def attitude(t, x, args):
    return x[1:5]


class Positive(dj.Space):
    def plus(self, x, dx):
        return x * jnp.exp(dx)

    def minus(self, y, x):
        return jnp.log(y / x)


SENSOR = dj.Sensor(attitude, dj.Gaussian(0.0, std=[0.04] * 3), space=TRACKER, names=list("wxyz"))
MODEL = dj.Model(dj.Transition(still), SENSOR, space=SPACE, names=NAMES)


def band(ax):
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def drawn(draw, *args, **kwargs):
    return draw(*args, Figure().subplots(), **kwargs)


@pytest.mark.contract
def test_a_quaternion_has_three_spreads_and_what_follows_it_keeps_its_own():
    result = dj.run_filter(dj.EKF(), MODEL, PRIOR, dj.Observations([1, 2], np.full((2, 4), np.nan)))
    row = result.to_dataframe().iloc[-1]
    assert_allclose(row[["bias", "bias_std", "rotation_y_std"]].astype(float), [7, 5, 0.03])
    assert_allclose(row[["w_predicted", "rotation_y_predicted_std"]].astype(float), [1, 0.05])
    assert ["bias", "7", "5"] in [line.split() for line in repr(result).splitlines()]
    assert_allclose(band(drawn(plot.estimate, result, "bias")), [-8, 22])
    assert_allclose(band(drawn(plot.estimate, result, "heading")), [2.8, 3.4])
    assert_allclose(band(drawn(plot.prediction, result, "y")), [-0.075, 0.075])  # half the angle
    truth = np.tile([-3.1, -1.0, 0.0, 0.0, 0.0, 7.0], (2, 1))
    error = drawn(plot.estimate, result, "heading", truth=truth).lines[0].get_ydata()
    assert_allclose(error, 6.2 - 2 * np.pi)


@pytest.mark.slow
def test_fits_and_studies_name_the_error_coordinates():
    scenario = dj.Scenario(MODEL, PRIOR, [1.0, 2.0])
    study = dj.compare({"EKF": dj.EKF()}, scenario, 8, jax.random.key(0))
    assert_allclose(study["EKF"].to_dataframe()["bias_predicted_std"], 5)
    assert "RMS rotation_z" in study.table() and "rotation_z" in repr(study["EKF"])
    legend = drawn(plot.budget, dj.error_budget(scenario), "rotation_x").get_legend()
    assert legend.get_texts()[-1].get_text() == "rotation_z"
    data = dj.simulate(scenario, jax.random.key(0))[1]
    fit = dj.fit(dj.GaussNewton(), MODEL, PRIOR, data)
    assert_allclose(fit.to_dataframe("state").loc["bias"], [7, 5])
    assert "rotation_z_residual" in fit.to_dataframe()
    assert repr(dj.smooth(dj.EKF(), MODEL, PRIOR, data)).startswith("SmootherResult(rows=2")
    with pytest.raises(dj.NumericalError, match=r"failed: .*(heading|bias).* is not observable"):
        dj.fit(dj.GaussNewton(), MODEL, MEAN, data)


@pytest.mark.contract
def test_the_band_of_a_positive_state_stays_positive():
    sensor = dj.Sensor(still, dj.Gaussian(0.0, std=1.0))
    model = dj.Model(dj.Transition(still), sensor, {"k": 1.0}, space=Positive(), names=["mass"])
    model = dj.augment(model, "k")
    prior = dj.Gaussian([2.0, 1.0], std=[1.0, 0.5], space=model.space)
    run = jax.jit(lambda data: dj.run_filter(dj.EKF(), model, prior, data))
    result = run(dj.Observations([1, 2], [np.nan] * 2))
    assert list(result.to_dataframe())[:4] == ["mass", "k", "dx[0]_std", "k_std"]
    assert_allclose(band(drawn(plot.estimate, result, "mass")), 2 * np.exp([-3, 3]))
