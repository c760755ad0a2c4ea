import gzip
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dajax as dj
from dajax import astro, io
from tests.astro.conjunction.cases import LOW, STD, TCA, axes_of, crossing, kvn, xml

_MIXING = np.random.default_rng(0).normal(size=(9, 9)) * np.r_[STD, 1e-3, 1e-3, 1e-3][:, None]
COV = _MIXING @ _MIXING.T
STATES = LOW, crossing()
MESSAGE = kvn(STATES, [COV[:6, :6]] * 2, "GCRF")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("cdm") / "message"

    def run(text, **keywords):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return io.read_cdm(path, **keywords)

    return run


def local_cov(conjunction, index=0):
    body = conjunction._bodies[index]
    factor = np.kron(np.eye(2), axes_of(np.asarray(body.mean))) @ np.asarray(body.factor)
    return factor @ factor.T


def assert_is_the_message(conjunction):
    assert conjunction.radius == 5 and conjunction.tca.iso(digits=0) == TCA
    assert [name.upper() for name in conjunction.names] == ["SAT 1", "SAT 2"]
    for index, state in enumerate(STATES):
        np.testing.assert_allclose(conjunction._bodies[index].mean, state, rtol=0, atol=1e-6)
        np.testing.assert_allclose(local_cov(conjunction, index), COV[:6, :6], rtol=1e-8)
    assert conjunction.notes == ()


@pytest.mark.parametrize("encode", [kvn, xml])
@pytest.mark.parametrize("size", [6, 7, 8, 9])
def test_both_encodings_give_the_states_and_covariances(read, encode, size):
    assert_is_the_message(read(encode(STATES, [COV[:size, :size]] * 2, "GCRF")))


def _in_metres(text):
    return re.sub(r"(\S+) \[km", lambda found: f"{1e3 * float(found[1])} [m", text)


def _objects_swapped(text):
    header, first, second = re.split(r"(?=OBJECT =)", text)
    return header + second + first


@pytest.mark.parametrize(
    "change",
    [
        str.lower,
        _in_metres,
        _objects_swapped,
        lambda text: re.sub(r" \[.*", "", text),
        lambda text: re.sub(r"(\S+) \[m\*\*2", lambda x: f"{float(x[1]) / 1e6} [km^2", text),
        lambda text: text.replace("COMMENT HBR = 5 [m]", "COMMENT = Hard body radius: 0.005 [km]"),
        lambda text: text.replace("2024-03-01T", "2024-061T"),
        lambda text: "Today's alert\r\n\r\n" + text.replace("\n", "\r\n"),
        lambda text: gzip.compress(text.encode("utf-16")),
    ],
)
def test_other_spellings_give_the_same(read, change):
    assert_is_the_message(read(change(MESSAGE)))


@pytest.mark.parametrize("frame", ["ITRF", "EME2000", "TEME"])
def test_the_covariance_is_on_inertial_axes_in_any_frame(read, frame):
    epochs, rows = astro.Epoch.parse([TCA, TCA]), np.array(STATES)
    turned = astro.convert(astro.Ephemeris("", epochs, rows[:, :3], rows[:, 3:]), frame)
    states = np.c_[turned.positions, turned.velocities]
    assert_is_the_message(read(kvn(states, [COV[:6, :6]] * 2, frame)))


def test_the_radius_comes_from_the_caller_or_the_file(read):
    given = read(MESSAGE, radius=12)
    assert given.radius == 12 and "not the file's 5 m" in given.notes[0]
    bare = MESSAGE.replace("COMMENT HBR = 5 [m]\n", "")
    assert read(bare, radius=12).notes == ()
    with pytest.raises(dj.InputError, match=r"no hard-body radius.*--radius"):
        read(bare)
    for line in ("COMMENT Exclusion Volume Radius = 3.5 [m]", "HBR = 3.5 [m]"):
        summed = read(bare.replace("REF_FRAME", f"{line}\nREF_FRAME"))
        assert summed.radius == 7 and "the sum of each object's" in summed.notes[0]
        with pytest.raises(dj.InputError, match="no hard-body radius"):
            read(bare.replace("REF_FRAME", f"{line}\nREF_FRAME", 1))


def test_a_covariance_of_position_alone_gets_a_note(read):
    conjunction = read(kvn(covs=[COV[:3, :3], COV[:6, :6]]))
    np.testing.assert_allclose(local_cov(conjunction), np.pad(COV[:3, :3], (0, 3)), atol=1e-9)
    assert "OBJECT1 ('SAT 1') has no velocity terms" in conjunction.notes[0]


def correlated(i, j, correlation):
    cov = np.diag(STD**2)
    cov[i, j] = cov[j, i] = correlation * STD[i] * STD[j]
    return cov


def test_a_repair_of_the_velocity_leaves_the_position_alone(read):
    cov = correlated(1, 3, 1.5)
    conjunction = read(kvn(covs=[cov, COV[:6, :6]]))
    cov[3, 3] *= 1.5**2
    np.testing.assert_allclose(local_cov(conjunction), cov, atol=1e-10)
    assert "not positive definite" in conjunction.notes[0]


def test_a_position_is_repaired_only_if_it_is_nearly_valid(read):
    conjunction = read(kvn(covs=[correlated(0, 1, 1.001), COV[:6, :6]]))
    np.testing.assert_allclose(local_cov(conjunction)[:2, :2], 100.05, rtol=1e-9)
    assert "negative eigenvalues were set to zero" in conjunction.notes[0]
    with pytest.raises(dj.InputError, match=r"OBJECT1 .* not positive definite.* -0.3, too far"):
        read(kvn(covs=[correlated(0, 1, 1.3), COV[:6, :6]]))


def test_what_the_message_says_against_itself_is_noted(read):
    text = MESSAGE.replace("OBJECT =", "MISS_DISTANCE = 700 [m]\nOBJECT =", 1)
    notes = read(text.replace("REF_FRAME", "COVARIANCE_METHOD = DEFAULT\nREF_FRAME", 1)).notes
    assert "is a default" in notes[0] and "700 m, but the states are 20 m apart" in notes[1]


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        ("CCSDS_CDM", "CCSDS_OPM", r"\(OPM\), not a conjunction; give it to `io.read`"),
        ("CCSDS_CDM", "CCSDS_XYZ", "line 1: .* does not begin a file in the format CDM$"),
        ("TCA.*\n", "", "lacks TCA"),
        ("2024-03-01", "2024-13-01", "line 2: "),
        ("HBR = 5", "HBR = -5", "line 3: the hard-body radius must be above 0"),
        ("HBR = 5", "HBR = NaN", "line 3: .* must be a number"),
        ("GCRF", "LVLH", "line 6: unknown reference frame"),
        ("REF_FRAME", "ORBIT_CENTER = MOON\nREF_FRAME", "ORBIT_CENTER is 'MOON'"),
        (r"\[km\]", "[ft]", "line 7: X is in 'ft'"),
        (r"\[km/s\]", "[km]", "X_DOT is in 'km'"),
        ("CT_T = .*", "CT_T = NaN", "CT_T must be a number"),
        ("CT_T = ", "CT_T = -", "CT_T is negative"),
        ("CTDOT_N .*\n", "", "lacks CTDOT_N"),
        ("Y = ", "X = ", "X was given another value"),
        ("OBJECT2", "OBJECT1", "one OBJECT1 and one OBJECT2"),
        ("Y_DOT = .*", "Y_DOT = 30", "message: The primary escapes"),
        (r"\Z", MESSAGE, "a second message"),
    ],
)
def test_a_bad_message_is_refused_with_its_cause(read, pattern, replacement, cause):
    with pytest.raises(dj.InputError, match=cause):
        read(re.sub(pattern, replacement, MESSAGE, count=1))


@given(st.integers(1, len(MESSAGE) - 2))
def test_a_message_that_is_cut_off_never_passes_in_silence(read, length):
    try:
        notes = read(MESSAGE[:length]).notes
    except dj.InputError:
        return
    assert "has no velocity terms" in notes[0]


def test_a_cut_in_the_last_number_is_seen(read):
    for text in (MESSAGE[:-16], re.sub(r" \[.*", "", MESSAGE)[:-6]):
        with pytest.raises(dj.InputError, match="cut off"):
            read(text)


def test_the_standards_example_is_the_same_in_xml(data):
    folder = data("conjunction/samples")
    first, second = (io.read_cdm(folder / f"CDMExample1.{x}", radius=5) for x in ("txt", "xml"))
    assert first.names == second.names == ("SATELLITE A", "FENGYUN 1C DEB")
    np.testing.assert_allclose(np.diag(local_cov(second))[:3], [41.42, 2533, 70.98])
    np.testing.assert_allclose(local_cov(first, 1)[:3, :3], local_cov(second, 1)[:3, :3])


def test_read_sends_a_cdm_to_its_own_reader(tmp_path):
    (tmp_path / "a.cdm").write_text(MESSAGE)
    with pytest.raises(dj.InputError, match="dajax collision"):
        io.read(tmp_path / "a.cdm")


@pytest.mark.parametrize(
    ("header", "first", "second", "radius"),
    [
        ("COMMENT EFFECTIVE_HBR = 17 [m]", "", "", 17),
        ("COMMENT HBR = 9\nCOMMENT Effective HBR = 17 [m]", "", "", 17),
        ("", "COMMENT Operator Hard Body Radius = 17 [m]", "", 17),
        ("", "COMMENT Operator Hard Body Radius = 17", "COMMENT Operator HBR = 2", 19),
        ("", "HBR = 17 [m]", "", 20),
    ],
)
def test_a_stated_radius_goes_before_the_exclusion_volumes(read, header, first, second, radius):
    parts = MESSAGE.replace("COMMENT HBR = 5 [m]", header).split("REF_FRAME")
    volume = "\nCOMMENT Exclusion Volume Radius = 3 [m]\nREF_FRAME"
    assert read(parts[0] + first + volume + parts[1] + second + volume + parts[2]).radius == radius


@pytest.mark.parametrize("axis", range(6))
def test_a_variance_of_zero_leaves_its_row_and_column_out(read, axis):
    cov = COV[:6, :6].copy()
    cov[axis, axis] = 0
    conjunction = read(kvn(covs=[cov, COV[:6, :6]]))
    cov[axis] = cov[:, axis] = 0
    np.testing.assert_allclose(local_cov(conjunction), cov, rtol=1e-8, atol=1e-12)
    assert "row and column are left out" in conjunction.notes[0]
