from pathlib import Path

import numpy as np
import pytest

CONFIGS = Path(__file__).parents[2] / "configs"

SQUARE = """
kind = "propagation"
orders = [1, 2]
dynamics.field = "square:field"
prior = { mean = [1.0, 0.0], std = [0.5, 0.0] }
times.at = [2.0]
report.sum.states = [1]
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "square.py").write_text("def field(t, x, args): return [0.0, x[0] ** 2]")
    (tmp_path / "square.toml").write_text(SQUARE)
    return tmp_path / "square.toml"


def test_a_quadratic_flow_is_exact_at_order_two(summary, config):
    found = summary("run", config)
    np.testing.assert_allclose(found["truth"]["mean"], [[1.0, 2.5]])
    first, second = found["predictions"].values()
    np.testing.assert_allclose(first["sum_mean_error_percent"], 20)
    np.testing.assert_allclose(first["sum_std_error_percent"], 100 * (2 / np.sqrt(4.5) - 1))
    np.testing.assert_allclose(second["cov"], found["truth"]["cov"])
    assert "cloud.png" in found["files"]


def test_noise_is_refused(command, config):
    result = command("run", config, "--set", "dynamics.noise.std=[1, 1]")
    assert result.status == 2 and "takes no noise" in result.err


@pytest.mark.slow
def test_the_orbits_table(summary):
    found = summary("run", CONFIGS / "propagation.toml")
    mean = [-0.644754486, -0.382886386, 0.265284967]
    np.testing.assert_allclose(found["truth"]["mean"][-1][:3], mean, atol=1e-9)
    second = [5.80e-6, 0.0040230, 0.108702, 0.272328]
    table = [[0.0030714, 0.451232, 3.291713, 6.191627], second, second]
    table.append([1.6e-8, 6.67e-5, 0.007231, 0.027051])
    errors = [order["position_mean_error_percent"] for order in found["predictions"].values()]
    np.testing.assert_allclose(errors, table, rtol=0, atol=6e-7)


@pytest.mark.slow
def test_splitting_beats_one_map(summary, config):
    (config.parent / "square.py").write_text("def field(t, x, args): return [0.0, x[0] ** 3]")
    found = summary("run", config, "--set", "splitting={order=2, tolerance=1e-2}")
    # One map leaves out 2 dx**3, at the edge of a box of 1.5.
    assert found["splitting"]["single_map_error"] == pytest.approx(6.75, rel=0.01)
    assert found["splitting"]["largest_error"] < 3e-2 and "pieces.png" in found["files"]
