"""What the speed of a study rests on, held without timing it."""

import jax
import pytest

import dajax as dj
from dajax.studies.devices import lower
from dajax.studies.monte_carlo import _plan, _work
from tests.cases import STD0, X0, orbit_model, orbit_times


@pytest.mark.contract
@pytest.mark.parametrize("order", [1, 2])
def test_the_orbit_study_is_one_kernel(order):
    """As separate kernels it takes two or three times as long."""
    scenario = dj.Scenario(orbit_model(), dj.Gaussian(X0, std=STD0), orbit_times(), truth=X0)
    job, _, chunk, devices = _plan(dj.HNEKF(order), scenario, 64, jax.random.key(0))
    assert "xla_cpu_small_call" in lower(_work, job, chunk, devices).as_text()
