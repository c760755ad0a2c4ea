import numpy as np
import pytest
from matplotlib.figure import Figure

from dajax import InputError, plot
from dajax.astro import Epoch, Residuals

EPOCHS = Epoch.parse("2024-03-01T00:00:00") + np.array([0.0, 600.0])
SERIES = [
    Residuals("Probe", EPOCHS, "range", "A", np.array([[1.0], [2.0]])),
    Residuals("Probe", EPOCHS + 60, "azel", r"_$\nonsense$", np.radians([[1, 2], [3, 4]])),
]


def test_units_and_names_as_they_are():
    ax = Figure().subplots()
    assert plot.residuals(SERIES, "elevation", ax, origin=EPOCHS[0]) is ax
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), [[1, 2], [11, 4]])
    assert ax.get_ylabel() == "elevation (deg)"
    assert ax.get_xlabel() == "minutes from 2024-03-01 00:00:00 UTC"
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"_$\nonsense$"]
    ax.figure.draw_without_rendering()


def test_an_absent_component_gets_those_there_are():
    with pytest.raises(InputError, match="the residuals have range, azimuth, elevation"):
        plot.residuals(SERIES, "radial")
