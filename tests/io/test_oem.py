import dataclasses
import re

import erfa
import numpy as np
import pytest

from dajax import astro, io
from dajax._base.errors import InputError
from dajax.astro import Ephemeris, Epoch
from dajax.astro.forces.thrust import burns_of
from dajax.io.ccsds.covariance import local_axes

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
        ("-0.490 7.4", "line 15: the file is cut off here: its states end 60 s before STOP_TIME"),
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
    segments = peer_segments(path)
    if example == "3.txt":
        del segments[0].data.state_vector[0]  # a second before USEABLE_START_TIME
    for series, segment in zip(contents.series, segments, strict=True):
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


def span(start, stop):
    times = f"USEABLE_START_TIME = 2021-03-04T{start}\nUSEABLE_STOP_TIME = 2021-063T{stop}\n"
    return {"META_STOP": times + "META_STOP"}


def test_only_the_useable_span_is_read(sample, counted):
    contents = io.read(sample("orbit.oem", span("00:01:00", "00:01:30")))
    assert contents.series[0].epochs.iso("TAI", 0) == ["2021-03-04T00:01:00"]
    assert contents.series[0].covariances is None
    assert (contents.records, len(contents.unmodelled[0]), counted(contents, "useable")) == (
        3,
        2,
        2,
    )


def test_a_file_with_no_useable_state_says_so(sample, counted):
    contents = io.read(sample("orbit.oem", span("00:01:10", "00:01:30")))
    assert counted(contents, "may be fictitious") == len(contents.series[0]) == 3


def test_an_early_last_state_is_noted(sample, counted):
    contents = io.read(
        sample("orbit.oem", change=lambda text: text.split("2021-03-04T00:02:00 ")[0])
    )
    assert counted(contents, "end 60 s before STOP_TIME") == len(contents.series[0]) == 2


@pytest.mark.parametrize(
    ("edits", "words", "count"),
    [
        ({"STOP_TIME = 2021-03-04T00:02": "STOP_TIME = 2021-03-04T00:01"}, "outside START_TIME", 1),
        ({"META_STOP": "USABLE_START_TIME = 2021-063\nMETA_STOP"}, "'USABLE_START_TIME' is not", 3),
        ({"META_STOP": "REF_FRAME_EPOCH = 2021-063\nMETA_STOP"}, "REF_FRAME_EPOCH is not used", 3),
        ({"T00:01:00 ": "T00:02:00 "}, "a time is repeated", 1),
    ],
)
def test_what_is_not_applied_is_counted(sample, counted, edits, words, count):
    assert counted(io.read(sample("orbit.oem", edits)), words) == count


def test_a_covariance_along_the_velocity(sample):
    (orbit,) = io.read(sample("orbit.oem", {"= RTN": "= TNW"})).series
    # T, N and W lie along z, -y and x.
    np.testing.assert_allclose(np.diag(orbit.covariances[0])[:3], [3, 2, 1])
    assert orbit.covariances[0, 1, 2] == pytest.approx(-0.5)


@pytest.mark.parametrize("frame", ["ITRF2000", "GRC"])
def test_rtn_axes_are_those_of_the_inertial_velocity(sample, frame):
    (orbit,) = io.read(sample("orbit.oem", {"EME2000": frame})).series
    inertial = astro.convert(orbit[0])
    normal = np.cross(inertial.positions[0], inertial.velocities[0])
    normal /= np.linalg.norm(normal)
    assert normal @ inertial.covariances[0, :3, :3] @ normal == pytest.approx(3)


def test_a_covariance_in_another_frame_is_turned(sample):
    (orbit,) = io.read(sample("orbit.oem", {"= RTN": "= ITRF-97"})).series
    fixed = astro.convert(orbit[0], "ITRF").covariances[0]
    np.testing.assert_allclose(np.diag(fixed), [1, 2, 3, 4e-6, 5e-6, 6e-6], rtol=1e-9)


def test_a_frame_of_date_keeps_the_axes_of_its_epoch(sample, tmp_path):
    edits = {"EME2000": "MOD\nREF_FRAME_EPOCH = 2010-01-01T00:00:00"}
    (orbit,) = io.read(sample("orbit.oem", edits)).series
    expected = orbit.positions @ erfa.pmat76(2455197.5, 0.0)
    np.testing.assert_allclose(astro.convert(orbit, "EME2000").positions, expected, atol=1e-6)


def test_an_opm_may_have_any_number_of_user_parameters(written, counted):
    pairs = {"EPOCH": "2022-001", "X": 7000, "Y": 0, "Z": 0, "X_DOT": 0, "Y_DOT": 7.5, "Z_DOT": 0}
    names = {"OBJECT_NAME": "P", "CENTER_NAME": "EARTH", "REF_FRAME": "GCRF", "TIME_SYSTEM": "UTC"}
    state, metadata = ("".join(f"<{k}>{v}</{k}>" for k, v in d.items()) for d in (pairs, names))
    path = written(
        f"<ndm><opm><body><segment><metadata>{metadata}</metadata><data>",
        f"<stateVector>{state}</stateVector>",
        "<spacecraftParameters><MASS>100</MASS></spacecraftParameters><userDefinedParameters>",
        *(f'<USER_DEFINED parameter="P{n}">{n}</USER_DEFINED>' for n in range(3)),
        "</userDefinedParameters></data></segment></body></opm><omm/><omm/></ndm>",
    )
    contents = io.read(path)
    assert contents.series[0].positions.tolist() == [[7e6, 0, 0]]
    assert (counted(contents, "MASS: not used"), counted(contents, "not the OMM")) == (1, 2)


def metadata_written(path, orbit, scale="UTC", **fields):
    io.write_oem(path, dataclasses.replace(orbit, **fields), scale)
    return dict(re.findall(r"(?m)^(\w+) = (.*)", path.read_text()))


@pytest.mark.parametrize(
    ("frame", "listed"),
    [
        *[("J2000", "EME2000"), ("ICRF", "ICRF"), ("ITRF", "ITRF2000"), ("IGb14", "ITRF2000")],
        *[("ITRF97", "ITRF-97"), ("PEF", "TDR"), ("MOD", "EME2000"), ("CIRS", "GCRF")],
        ("TOD frozen at 2010-01-01T00:00:00", "TOD"),
    ],
)
def test_the_frame_written_is_one_that_the_standard_lists(orbit, tmp_path, frame, listed):
    assert metadata_written(tmp_path / "out", orbit, frame=frame)["REF_FRAME"] == listed
    read = astro.convert(io.read(tmp_path / "out").series[0], frame)
    np.testing.assert_allclose(read.positions, orbit.positions, rtol=0, atol=1e-5)
    np.testing.assert_allclose(read.covariances, orbit.covariances, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("scale", "listed"), [("BDT", "GPS"), ("GAL", "GPS"), ("GLO", "UTC")])
def test_the_time_system_written_is_one_that_the_standard_lists(orbit, tmp_path, scale, listed):
    assert metadata_written(tmp_path / "out", orbit, scale)["TIME_SYSTEM"] == listed
    (read,) = io.read(tmp_path / "out").series
    np.testing.assert_allclose(read.epochs - orbit.epochs, 0, atol=1e-9)


def test_a_frame_that_cannot_be_named_is_refused(orbit, tmp_path):
    with pytest.raises(InputError, match="which an OEM cannot name"):
        metadata_written(tmp_path / "out", orbit, frame="mine")


def test_the_object_id_is_a_designator_or_unknown(orbit, sample, tmp_path):
    path = tmp_path / "out"
    assert metadata_written(path, orbit)["OBJECT_ID"] == "UNKNOWN"
    assert io.read(path).aliases == {}
    assert metadata_written(path, orbit, object="1992-070B")["OBJECT_ID"] == "1992-070B"
    assert (
        metadata_written(path, io.read(sample("orbit.oem")).series[0])["OBJECT_ID"] == "2021-999A"
    )


BURN = {"EPOCH_IGNITION": "2021-03-04T01:00:00", "DURATION": 60, "DELTA_MASS": -20}
BURN |= {"REF_FRAME": "RSW", "DV_1": 0.001, "DV_2": -0.002, "DV_3": "0.003 [km/s]"}


def with_burns(sample, *burns):
    lines = [f"MAN_{key} = {value}" for burn in burns for key, value in burn.items()]
    return io.read(sample("state.opm", change=lambda text: "\n".join([text, "MASS = 100", *lines])))


def test_an_opm_announces_its_burns(sample):
    later = BURN | {"EPOCH_IGNITION": "2021-03-04T02:00:00", "REF_FRAME": "J2000"}
    first, second = with_burns(sample, BURN, later).manoeuvres["Probe"]
    assert first.epoch.iso(digits=0) == "2021-03-04T01:00:00" and first.duration == 60
    np.testing.assert_allclose(first.delta_v, [1, -2, 3])
    assert [(x.frame, x.mass_spent) for x in (first, second)] == [("RTN", 0.2), ("EME2000", 0.25)]
    odd = with_burns(sample, BURN | {"REF_FRAME": "SC_BODY_1"})
    assert not odd.manoeuvres and "SC_BODY_1" in odd.unmodelled[0].what
    with pytest.raises(InputError, match="MAN_DV_2"):
        with_burns(sample, {key: value for key, value in BURN.items() if key != "DV_2"})


@pytest.mark.parametrize(
    ("frame", "in_rtn"),
    [
        *[(name, [1, -2, 3]) for name in ("RSW_ROTATING", "RSW_INERTIAL", "UVW")],
        ("TNW_ROTATING", [2, 1, 3]),
        ("LVLH", [-3, 1, 2]),
        ("VNC_ROTATING", [3, 1, -2]),
        ("NTW_INERTIAL", [1, -2, 3]),
    ],
)
def test_the_local_frames_of_a_burn(sample, frame, in_rtn):
    (burn,) = with_burns(sample, BURN | {"REF_FRAME": frame}).manoeuvres["Probe"]
    # On this circular orbit the radial, transverse and normal axes are x, y and z.
    axes = local_axes(burn.frame, np.array([7e6, 0, 0, 0, 7546.0, 0]))[:3, :3]
    np.testing.assert_allclose(axes @ burn.delta_v, in_rtn)


@pytest.mark.parametrize("duration", [0, 600])
def test_a_burn_is_on_the_axes_of_the_orbit_about_the_centre(sample, duration):
    keys = BURN | {"DURATION": duration}
    lines = "".join(f"MAN_{key} = {value}\n" for key, value in keys.items())
    path = sample("state.opm", {"= EARTH": "= MOON"}, lambda text: text + lines)
    (burn,) = io.read(path).manoeuvres["Probe"]
    lunar = Ephemeris(
        "Probe", [burn.epoch + duration], [[0, 2e6, 0]], [[0, 0, 1600]], center="MOON"
    )
    (on_clock,) = burns_of([burn], burn.epoch)
    delta_v = on_clock.delta_v(astro.convert(lunar).states[0], {}, float(duration))
    np.testing.assert_allclose(delta_v, [3, 1, -2], atol=1e-6)


def test_a_whole_file_needs_no_last_line_break(sample):
    def shortened(text):
        """The last column has a digit more than the others, except in the last row."""
        rows = text.split("COVARIANCE_START")[0].rstrip()
        return re.sub(r"(?m)^(2021\S+( \S+){6})$", r"\g<1>0", rows)[:-1]

    assert len(io.read(sample("orbit.oem", change=shortened)).series[0]) == 3
