import dataclasses

import numpy as np
import pytest

from dajax import io
from dajax._base.errors import InputError
from dajax.astro import Ephemeris, Epoch

COUNTS = {"1.txt": 13, "3.txt": 9, "3.xml": 4, "5.txt": 49}
STATE = ("x", "y", "z", "x_dot", "y_dot", "z_dot")


@pytest.fixture
def orbit():
    generator = np.random.default_rng(0)
    factors = generator.normal(size=(4, 6, 6))
    return Ephemeris(
        "Probe",
        Epoch.parse("2016-12-31T23:59:58.123456789") + np.arange(4.0),
        7e6 * generator.normal(size=(4, 3)),
        7e3 * generator.normal(size=(4, 3)),
        covariances=factors @ factors.mT,
    )


def peer_segments(path):
    return pytest.importorskip("ccsds_ndm.ndm_io").NdmIo().from_path(path).body.segment


def peer_states(segment):
    return 1e3 * np.array([[getattr(v, k).value for k in STATE] for v in segment.data.state_vector])


def test_a_covariance_in_rtn_is_turned_into_the_frame_of_the_states(sample):
    contents = io.read(sample("orbit.oem"))
    (orbit,) = contents.series
    assert contents.aliases == {"2021-999A": "Probe"}
    # At the first state R, T and N lie along y, z and x.
    np.testing.assert_allclose(np.diag(orbit.covariances[0]), [3, 1, 2, 6e-6, 4e-6, 5e-6])
    assert orbit.covariances[0, 1, 2] == orbit.covariances[0, 2, 1] == pytest.approx(0.5)
    assert np.isnan(orbit.covariances[1:]).all()


@pytest.mark.parametrize(
    ("end", "cause"),
    [
        ("7.484\n", "line 15: the file is cut off here: its states end 60 s before STOP_TIME"),
        ("897.000", "line 16: a state is a time and 6 or 9 numbers"),
        ("-0.970 7.4", "line 16: the file is cut off here: '7.4' has fewer digits"),
        ("3e-6\n", "line 22: the file is cut off here: COVARIANCE_START has no COVARIANCE_STOP"),
    ],
)
def test_a_file_cut_off_is_refused(sample, end, cause):
    with pytest.raises(InputError, match=cause):
        io.read(sample("orbit.oem", change=lambda text: text[: text.index(end) + len(end)]))


def test_an_opm_is_one_state(sample):
    (state,) = io.read(sample("state.opm")).series
    np.testing.assert_array_equal(state.positions, [[7000500, 1000, 2000]])
    np.testing.assert_array_equal(state.velocities, [[250, 7500, 125]])
    with pytest.raises(InputError, match="line 8: X is in 'm', and the standard allows only km"):
        io.read(sample("state.opm", {"[km]": "[m]"}))


def test_both_encodings_of_an_opm_agree(data):
    kvn, xml = (io.read(data(f"ccsds/OPMExample3.{end}")).series[0] for end in ("txt", "xml"))
    np.testing.assert_array_equal(kvn.positions, xml.positions)
    assert kvn.covariances[0, 0, 5] == pytest.approx(-0.3041346050686871)


@pytest.mark.parametrize("example", COUNTS)
def test_agreement_with_ccsds_ndm(data, example):
    path = data(f"ccsds/OEMExample{example}")
    contents = io.read(path)
    assert contents.records == COUNTS[example]
    for series, segment in zip(contents.series, peer_segments(path), strict=True):
        np.testing.assert_allclose(
            np.hstack([series.positions, series.velocities]), peer_states(segment)
        )
        times = np.array([vector.epoch for vector in segment.data.state_vector], "datetime64[us]")
        np.testing.assert_array_equal(np.array(series.epochs.iso(), "datetime64[us]"), times)


def test_what_is_written_reads_back_across_a_leap_second(orbit, tmp_path):
    io.write_oem(tmp_path / "orbit.oem", orbit[::-1])
    (read,) = io.read(tmp_path / "orbit.oem").series
    np.testing.assert_allclose(read.epochs - orbit.epochs, 0, atol=1e-9)
    for key in ("positions", "velocities", "covariances"):
        np.testing.assert_allclose(getattr(read, key), getattr(orbit, key), rtol=1e-14)


def test_ccsds_ndm_reads_what_is_written(orbit, tmp_path):
    io.write_oem(tmp_path / "orbit.oem", orbit, "TAI")
    (segment,) = peer_segments(tmp_path / "orbit.oem")
    np.testing.assert_allclose(peer_states(segment), np.hstack([orbit.positions, orbit.velocities]))
    written = [1e6 * matrix.cy_dot_z.value for matrix in segment.data.covariance_matrix]
    np.testing.assert_allclose(written, orbit.covariances[:, 4, 2])


def test_a_name_cannot_add_lines_to_the_file(orbit, tmp_path):
    io.write_oem(tmp_path / "orbit.oem", dataclasses.replace(orbit, object="é\nREF_FRAME = TOD"))
    assert io.read(tmp_path / "orbit.oem").frame == "GCRF"


def test_a_refused_write_keeps_the_earlier_file(orbit, tmp_path):
    (tmp_path / "orbit.oem").write_text("earlier")
    with pytest.raises(InputError, match="with its velocity"):
        io.write_oem(tmp_path / "orbit.oem", dataclasses.replace(orbit, velocities=None))
    assert (tmp_path / "orbit.oem").read_text() == "earlier"
