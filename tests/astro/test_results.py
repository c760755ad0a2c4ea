"""What the results of `fit_orbit` and `track_orbit` offer, against a simulated truth."""

import datetime
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dajax as dj
from dajax import astro, plot
from dajax.filters import driver
from tests.astro.simulated import EVERY_FIVE_MINUTES, LIMIT, LOW, ROWS, positions, problem, shifted
from validation.orbit_simulation import EPOCH, Truth, state_from_elements

CLEAN, _ = positions()
END = EVERY_FIVE_MINUTES[-1]


@pytest.fixture(scope="module")
def fit():
    return astro.fit_orbit(problem(shifted(CLEAN, [11], [3e3, 0, 0])))


@pytest.fixture(scope="module")
def track():
    return astro.track_orbit(problem(CLEAN), dj.EKF(), smooth=True)


def squared_errors(ephemeris):
    """Compute each row's chi-square against the truth, by its own covariance."""
    times = ephemeris.epochs - EPOCH
    errors = ephemeris.states - Truth(LOW, times.max() + 1)(times)
    return np.sum(errors * np.linalg.solve(ephemeris.covariances, errors[..., None])[..., 0], 1)


@pytest.mark.parametrize(("kind", "start"), [("fit", 0.0), ("track", END)])
def test_a_result_predicts_the_truth_within_its_covariance(kind, start, request):
    result = request.getfixturevalue(kind)
    assert result.epoch == EPOCH + start and result.names == ("x", "y", "z", "vx", "vy", "vz")
    assert result.elements.inclination == pytest.approx(np.radians(97.8), abs=1e-3)
    ahead = result.predict(hours=datetime.timedelta(hours=1), step=600)
    assert ahead.epochs[[0, 1, -1]] - EPOCH == pytest.approx([start, start + 600, END + 3600])
    for ephemeris in (result.state, result.ephemeris(), ahead):
        assert squared_errors(ephemeris).max() < LIMIT
    np.testing.assert_allclose(np.sqrt(np.diag(ahead.covariances[0])), result.std)


def test_a_prediction_takes_dates_durations_and_seconds(track):
    when = EPOCH + END + 1800
    forms = [when, when.iso(), when.to_datetime(), when.to_pandas(), [when.iso()], 1800]
    forms += [datetime.timedelta(minutes=30), pd.to_timedelta(["30min"])]
    for form in forms:
        assert track.predict(form).epochs - when == pytest.approx([0], abs=1e-6)
    for bad in ({"epochs": "soon"}, {"step": 0}, {"hours": -1}, {"epochs": np.zeros((2, 2))}):
        with pytest.raises(dj.InputError, match=f"`{next(iter(bad))}`"):
            track.predict(**bad)


def test_the_default_prediction_ends_at_an_impact(fit):
    assert fit.predict().epochs[-1] - EPOCH == pytest.approx(END + 86400) and fit.impact() is None
    record, _ = positions(state_from_elements(6208e3, 0.03, 50, 10, 20, 215), 10.0 * np.arange(48))
    falling = astro.fit_orbit(problem(record))
    assert 0 <= falling.impact() - falling.predict().epochs[-1] < 60
    with pytest.raises(dj.NumericalError, match="meets the Earth's surface"):
        falling.predict(5100)


def test_the_smoother_shares_the_run_of_the_filter(monkeypatch):
    orbit = problem(CLEAN)
    given = dj.EKF(), orbit.model, orbit.prior, orbit.observations
    filtered = dj.run_filter(*given)
    smoothed = dj.smooth(*given)
    forward = mock.Mock(wraps=driver._forward)
    monkeypatch.setattr(driver, "_forward", forward)
    track = astro.track_orbit(orbit, dj.EKF(), smooth=True)
    assert forward.call_count == 1
    for ours, theirs in ((track.result, filtered), (track.smoothed, smoothed)):
        assert (np.abs(ours.mean - theirs.mean) < 1e-3 * theirs.std).all()
        np.testing.assert_allclose(ours.std, theirs.std, rtol=1e-6)
        np.testing.assert_allclose(ours.predicted, theirs.predicted, atol=1e-2)


@pytest.mark.contract
def test_the_default_filter_follows_the_truth():
    assert squared_errors(astro.track_orbit(problem(CLEAN)).state).max() < LIMIT


def test_nothing_is_predicted_after_the_object_was_lost():
    record, _ = positions(burn_time=12800.0, burn=0.5)
    track = astro.track_orbit(problem(record), dj.EKF(), gate=0.999, detect=False)
    assert track.lost and "object_lost" in [note.code for note in track.notes]
    for ask in (track.predict, lambda: track.predict(60), lambda: track.prediction_errors(record)):
        with pytest.raises(dj.NumericalError) as error:
            ask()
        assert error.value.code == "object_lost"


def test_records_that_were_held_back_test_the_prediction():
    orbit = problem(CLEAN)
    assert astro.fit_orbit(orbit).prediction_errors() == []
    orbit.held_back = [shifted(positions(times=END + 1 + EVERY_FIVE_MINUTES)[0], slice(None), 1e3)]
    (errors,) = astro.fit_orbit(orbit).prediction_errors()
    assert errors.rms == pytest.approx(np.sqrt(3) * 1e3, rel=0.01)


def test_the_tables_agree_with_the_records(fit):
    errors = np.delete(CLEAN.positions - fit.ephemeris().positions, 11, axis=0)
    rms = np.sqrt(np.mean(np.sum(errors**2, axis=1)))
    assert fit.rms_m == pytest.approx(rms, rel=1e-5)
    table = fit.to_dataframe()
    assert len(table) == 3 * ROWS
    assert set(table[table.stage == "rejected"].index) == {CLEAN.epochs[11].to_pandas()}
    statistics = fit.to_dataframe("component").loc["fit"]
    assert np.linalg.norm(statistics["rms"]) == pytest.approx(rms, rel=1e-5)
    assert fit.to_dataframe("state").loc["vz", "std"] == fit.std[5]


def test_the_summary_has_every_note(fit, track):
    assuming = problem(CLEAN, sigma=None)
    assert assuming.notes and set(assuming.notes) < set(astro.fit_orbit(assuming).notes)
    assert "outliers" in [getattr(note, "code", None) for note in fit.notes]
    assert all(note in repr(fit) for note in fit.notes)
    for text in (repr(fit), fit._repr_html_()):
        assert f"{fit.mean[0]:.3f}" in text and "97.80" in text and "left out 1 of 48" in text
    assert "smoothed: radial" in repr(track)


def test_one_call_draws_every_residual(fit, track):
    for result, count in ((fit, 3 * ROWS), (track, 3 * (3 * ROWS - 6))):
        axes = plot.orbit_residuals(result, Figure()).axes
        assert sum(len(line.get_xdata()) for ax in axes for line in ax.lines[1:]) == count
    with pytest.raises(dj.InputError, match="`result` must be"):
        plot.orbit_residuals(fit.residuals)
