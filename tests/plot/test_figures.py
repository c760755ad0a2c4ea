import io

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import dajax as dj
from dajax import plot
from tests.studies import systems
from tests.studies.systems import COV, KEY, MEAN


@pytest.fixture
def ax():
    figure = Figure(figsize=(4, 3))
    yield figure.subplots()
    figure.savefig(io.BytesIO(), dpi=30)


@pytest.fixture(scope="module")
def study():
    return dj.monte_carlo(dj.EKF(), systems.scenario(), 50, KEY, keep=5)


def heights(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_ydata()


def test_errors_are_drawn_against_three_sigma_in_the_unit(study, ax):
    assert plot.errors(study, 1, ax, scale=100, unit="cm") is ax
    np.testing.assert_allclose(heights(ax, "3 sigma, predicted"), 300 * study.predicted_std[:, 1])
    np.testing.assert_allclose(heights(ax, "runs"), 100 * study.kept.error[0, :, 1])
    assert ax.get_ylabel().endswith("(cm)")
    with pytest.raises(dj.InputError, match="components 0 to 1"):
        plot.errors(study, 2, ax)


def test_seven_filters_can_be_told_apart(study, ax):
    covs = systems.covariances()
    plot.rmse({f"filter {i}": study for i in range(7)}, [0, 1], ax, bound=covs)
    lines = [line for line in ax.lines if line.get_label().startswith("filter")]
    assert len({line.get_color() for line in lines}) == len({x.get_marker() for x in lines}) == 7
    np.testing.assert_allclose(heights(ax, "Cramér-Rao bound") ** 2, np.einsum("tii->t", covs))
    assert ax.get_yscale() == "log"


def test_a_consistent_filter_stays_readable_beside_a_diverged_one(study, ax):
    base = systems.scenario()
    told = dj.Scenario(systems.model(1e-7 * systems.Q, 1e-7 * systems.R), base.prior, base.times)
    sure = dj.Scenario(told.model, told.prior, told.times, truth_model=base.model)
    plot.nees({"good": study, "sure": dj.monte_carlo(dj.EKF(), sure, 50, KEY)}, ax)
    (_, low), (_, high) = (ax.transScale + ax.transLimits).transform([[1, 1.5], [1, 2.5]])
    assert ax.get_ylim()[1] > 1e6 and high - low > 0.15


def test_nis_is_drawn(study, ax):
    np.testing.assert_allclose(heights(plot.nis(study, ax), "NIS"), study.nis)


def test_a_filters_error_is_its_estimate_less_the_truth(ax):
    scenario = systems.scenario()
    states, observations = dj.simulate(scenario, KEY)
    result = dj.run_filter(dj.EKF(), scenario.model, scenario.prior, observations)
    plot.estimate(result, 1, ax, truth=states)
    np.testing.assert_allclose(heights(ax, "error"), (result.mean - states)[:, 1])


def test_a_budget_fills_a_hundred_percent(ax):
    plot.budget(dj.error_budget(systems.scenario()), 0, ax, sensors=["a", "b"])
    assert ax.collections[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(100)


def test_an_ellipse_lies_at_three_sigma(ax):
    gaussian = dj.Gaussian(MEAN, COV)
    plot.cloud(np.zeros((5, 2)), {"prior": gaussian}, (1, 0), ax)
    offsets = max((line.get_xydata() for line in ax.lines), key=len)[:, ::-1] - MEAN
    np.testing.assert_allclose(np.einsum("ki,ij,kj->k", offsets, np.linalg.inv(COV), offsets), 9)


def test_a_mixture_is_drawn_as_its_density_or_at_two_sigma(ax):
    mixture = dj.Mixture([1.0, 3.0], [MEAN, np.zeros(2)], [COV, np.eye(2)])
    plot.mixture(mixture, [1], ax)
    x, density = ax.lines[-1].get_xydata().T
    assert np.trapezoid(x * density, x) == pytest.approx(float(mixture.mean[1]), rel=1e-2)
    plot.mixture(mixture, ax=ax)
    offsets = ax.collections[-1].get_paths()[0].vertices - MEAN
    np.testing.assert_allclose(np.einsum("ki,ij,kj->k", offsets, np.linalg.inv(COV), offsets), 4)


def test_failed_steps_are_marked(ax):
    plot.losses(dj.Tuned(None, jnp.array(1.0), jnp.array([5.0, jnp.inf, 1.0])), ax)
    np.testing.assert_array_equal(heights(ax, "loss"), [4, np.nan, 0])
    assert len(heights(ax, "failed")) == 1


@pytest.mark.contract
def test_figures_take_and_show_names_and_dates(ax):
    base = systems.scenario()
    model = dj.Model(base.model.dynamics, base.model.sensor, base.model.args, names=["z", "rate"])
    zero = np.datetime64("2024-05-01T12:00:00")
    dates = zero + np.rint(1e6 * np.asarray(base.times)).astype("timedelta64[us]")
    data = dj.Observations(dates, dj.simulate(base, KEY)[1].values)
    result = dj.run_filter(dj.EKF(), model, base.prior, data, t0=zero)
    plot.estimate(result, "rate", ax)
    np.testing.assert_array_equal(heights(ax, "estimate"), result.mean[:, 1])
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), dates)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("date", "estimate of rate")
    with pytest.raises(dj.InputError, match="no component 'y', only z, rate"):
        plot.estimate(result, "y", ax)
