import numpy as np
import pytest

from dajax import io
from dajax._base.errors import InputError
from dajax.astro import Epoch, Forces


def test_terms_hold_within_their_spans(sample):
    field = io.read_gravity(sample("field.gfc"))
    assert (field.name, field.gm, field.radius, field.s[2, 2]) == ("TEST", 3.986e14, 6378e3, -1e-6)
    assert field.at(Epoch.parse("2005-01-01")).c[2, 0] == -4e-4
    # Four years on: half a period of the cosine.
    later = field.at(Epoch.parse("2014-01-01", "TT"))
    assert later.c[2, 0] == pytest.approx(-5e-4 + 4e-6 - 3e-6, abs=1e-15)


def test_unnormalised_coefficients(sample):
    field = io.read_gravity(sample("field.gfc", {"format": "norm unnormalized\nformat"}))
    assert field.c[2, 2] == pytest.approx(2e-6 * np.sqrt(12 / 5))
    assert field.at(Epoch.parse("2005-01-01")).c[2, 0] == pytest.approx(-4e-4 / np.sqrt(5))


def test_a_field_cut_off_is_refused(sample):
    with pytest.raises(InputError, match=r"line 14: .* cut off .* degree and order 2 is missing"):
        io.read_gravity(sample("field.gfc", {"gfc 2 2 2.0e-6 -1.0e-6 0 0\n": ""}))


def test_two_real_fields_agree(data):
    eigen = io.read_gravity(data("gravity/eigen-6s-truncated"))
    assert (eigen.degree, eigen.gm, eigen.radius) == (20, 3.986004415e14, 6378136.46)
    egm = io.read_gravity(data("gravity/EGM96-truncated-21x21"), degree=20)
    eigen = eigen.at(Epoch.parse("2005-01-01"))
    np.testing.assert_allclose([eigen.c, eigen.s], [egm.c, egm.s], atol=3e-9)


# EGM2008's C20, as published in each system, and with the permanent tide's own potential.
C20 = {
    "tide_free": -4.84165143790815e-4,
    "zero_tide": -4.84169317366974e-4,
    "mean_tide": -4.8418323e-4,
}
REST = "2 1 0.0 0.0", "2 2 2.4e-6 -1.4e-6"


@pytest.mark.parametrize("system", C20)
def test_the_permanent_tide_acts_once_whatever_the_system_of_bare_columns(written, system):
    def acceleration(system):
        field = io.read_gravity(written(f"2 0 {C20[system]:.15e} 0.0", *REST))
        assert field.tide_system == system and system in field.notes[-1]
        forces = Forces(degree=2, gravity=field, tides=True)
        rates = forces.field(Epoch.parse("2020-01-01"), 0, 1)
        return rates(0.0, np.array([7e6, 0.0, 0.0, 0.0, 7.5e3, 0.0]), forces.args)[3:]

    # Counted twice, it would show as 1e-7 m/s2.
    np.testing.assert_allclose(acceleration(system), acceleration("tide_free"), rtol=0, atol=1e-9)


def test_a_tide_system_that_c20_does_not_show_can_be_given(written):
    lines = "2 0 -4.8410e-4 0.0", *REST
    assert io.read_gravity(written(*lines)).tide_system == "unknown"
    assert io.read_gravity(written(*lines), tide_system="zero_tide").tide_system == "zero_tide"
    assert io.read_gravity(written("# Zero tide", *lines)).tide_system == "zero_tide"
    with pytest.raises(InputError, match="`tide_system` is 'zero'"):
        io.read_gravity(written(*lines), tide_system="zero")


def test_what_a_header_declares_is_not_overruled(sample):
    path = sample("field.gfc", {"format": "tide_system Zero-Tide\nformat"})
    assert io.read_gravity(path, tide_system="tide_free").tide_system == "zero_tide"
    for line in ("product_type topography", "norm schmidt"):
        with pytest.raises(InputError, match=f"line 7: the {line.split()[0]}"):
            io.read_gravity(sample("field.gfc", {"format": f"{line}\nformat"}))


def test_a_missing_coefficient_is_noted(sample):
    assert (
        "lacks 1 of" in io.read_gravity(sample("field.gfc", {"gfc 2 1 0.0 0.0 0 0\n": ""})).notes[0]
    )
