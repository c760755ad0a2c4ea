import numpy as np
import pytest

from dajax import io
from dajax._base.errors import InputError
from dajax.astro import Epoch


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
