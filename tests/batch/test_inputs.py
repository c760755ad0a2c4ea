import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj

NOISE = dj.Gaussian([0.0], std=1.0)
DATA = dj.Observations([1.0, 2.0], [0.5, 0.2])


def same(t, x, args):
    return x


def model(dynamics=None, noise=NOISE):
    return dj.Model(dynamics or dj.ODE(same), dj.Sensor(same, noise), {"k": 1.0})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": dj.EKF()}, "must be `Variational"),
        ({"method": dj.GaussNewton}, "must be `Variational"),
        ({"model": model(dj.ODE(same, diffusion=1.0))}, "process noise.*`smooth`"),
        ({"model": model(dj.Transition(same, NOISE))}, "process noise"),
        ({"model": model(noise=dj.Discrete([-1.0, 1.0]))}, "Discrete has none"),
        ({"model": model(noise=dj.Gaussian([0.0], std=0.0))}, "row 0 is measured with no noise"),
        ({"observations": dj.Observations([1, 2], [0, 0], std=[1, 0])}, "row 1 is measured with"),
        ({"model": dj.augment(model(), "k")}, "`guess` has 1 entries"),
        ({"guess": [np.nan]}, "`guess` must be finite"),
        ({"guess": [1.0, 2.0]}, "must return shape"),
        ({"guess": dj.Discrete([0.0, 1.0])}, "an array or a Gaussian"),
        ({"t0": 1.5}, "before `t0`"),
    ],
)
def test_bad_input_is_named(changes, message):
    given = {"method": dj.GaussNewton(), "model": model(), "guess": [1.0], "observations": DATA}
    with pytest.raises(dj.InputError, match=message):
        dj.fit(**given | changes)


@pytest.mark.parametrize(
    "options",
    [
        {"adjoint": diffrax.ForwardMode()},
        {"newton": "quasi"},
        {"tolerance": 0},
        {"max_iterations": 0},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(dj.InputError, match=next(iter(options))):
        dj.Variational(**options)


def test_a_field_without_reverse_mode_is_sent_to_the_direct_method():
    def field(t, x, args):
        return jax.lax.while_loop(lambda x: jnp.abs(x[0]) > 1, lambda x: x / 2, x)

    with pytest.raises(dj.InputError, match="Use `GaussNewton"):
        dj.fit(dj.Variational(), model(dj.ODE(field)), [1.0], DATA)


def test_row_sigmas_need_a_finite_variance():
    data = dj.Observations([1.0], [0.0], std=1.0)
    with pytest.raises(dj.InputError, match="infinite variance"):
        dj.fit(dj.GaussNewton(), model(noise=dj.StudentT(0, 1, dof=1)), [1.0], data)


def test_the_advice_for_a_value_with_no_noise_names_the_zero():
    silent = model(noise=dj.Gaussian([0.0], std=0.0))
    with pytest.raises(dj.InputError, match="sensor's `noise` a positive variance"):
        dj.fit(dj.GaussNewton(), silent, [1.0], DATA)
    with pytest.raises(dj.InputError, match="a positive `std`"):
        dj.fit(dj.GaussNewton(), model(), [1.0], dj.Observations([1.0], [0.0], std=0.0))
