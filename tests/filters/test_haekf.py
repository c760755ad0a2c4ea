import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dajax as dj
from tests.filters.suite import swinging, swings


def henon(t, x, args):
    return jnp.stack([1 - 0.2 * x[0] ** 2 + x[1] + 0.1 * x[0] * x[1], 0.3 * x[0]])


def test_maps_that_are_exact_give_the_hnekf_from_any_reference():
    model, prior = swinging()
    model = dj.Model(dj.Transition(henon, dj.Gaussian([0.1, 0.0], std=0.02)), model.sensor)
    result = dj.run_filter(dj.HAEKF(2, reference=[-1.0, 2.0]), model, prior, swings(), throw=False)
    expected = dj.run_filter(dj.HNEKF(2), model, prior, swings(), throw=False)
    assert np.isfinite(result.mean).all()  # though the data are of another model
    assert_allclose(result.mean, expected.mean, atol=1e-12)
    assert_allclose(result.cov, expected.cov, atol=1e-13)


def off_reference(offset, **options):
    """Sharp and exact measurements of a swing that starts `offset` from the reference."""
    model, prior = swinging(process=0.0, sensor=1e-6, spread=1e-6)
    x, values = prior.mean, []
    for _ in range(8):
        x = model.dynamics.step(0.0, x, model.args)
        values.append(model.observe(0.0, x))
    filter = dj.HAEKF(2, reference=prior.mean + offset, **options)
    return dj.run_filter(filter, model, prior, dj.Observations(np.arange(1.0, 9), values)), x


def test_the_truncation_error_is_known():
    result, truth = off_reference(0.02, max_error=1e9)
    assert_allclose(result.extras["truncation_error"][-1], truth - result.mean[-1], rtol=0.03)


def test_leaving_the_range_of_the_maps_is_reported():
    result, truth = off_reference(0.005)
    assert (np.abs(result.mean[-1] - truth) < result.std[-1]).all()
    with pytest.raises(dj.NumericalError, match="left the region") as error:
        off_reference(0.1)
    assert error.value.status == dj.Status.OUT_OF_RANGE


@pytest.mark.contract
@pytest.mark.parametrize("gate", [pytest.param(None, marks=pytest.mark.slow), 0.999])
def test_runs_share_the_maps(gate):
    (model, prior), data, batched = swinging(), swings(), []

    @jax.custom_batching.custom_vmap
    def spy(x):
        return x

    @spy.def_vmap
    def _(size, flags, x):
        batched.append(size)
        return x, True

    class Spied(dj.HAEKF):
        def predict(self, model, belief, t0, t1):
            belief = super().predict(model, belief, t0, t1)
            return type(belief)(belief.estimate, spy(belief.reference), belief.error)

    def trace(reference):
        def run(mean, values):
            rows, start = dj.Observations(data.times, values), dj.Gaussian(mean, std=0.1)
            return dj.run_filter(Spied(2, reference), model, start, rows, gate=gate)

        jax.eval_shape(jax.vmap(run), jnp.ones((5, 2)), jnp.ones((5, 8, 2)))

    trace(prior.mean)
    assert not batched
    trace(None)  # each run's own prior is then its reference
    assert batched


def test_a_reference_of_the_wrong_size_is_refused():
    with pytest.raises(dj.InputError, match="`reference` has 3 entries"):
        dj.run_filter(dj.HAEKF(reference=np.zeros(3)), *swinging(), swings())
