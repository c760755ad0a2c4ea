import numpy as np
import pytest

from dajax import io
from dajax._base.errors import InputError

# Time scale, frame, objects, epochs.
REAL = {
    "sp3/ilrsa.orb.lageos2.160319.v35.sp3": ("UTC", "SLR08", 1, 5040),
    "sp3/ilrsb.orb.lageos2.160319.v35.sp3": ("UTC", "ITRF97", 1, 5040),
    "sp3/ssas3a20.b18358.e19003.DG_.sp3": ("TAI", "ITRF", 1, 13109),
    "sp3/grgja203.b08243.e08247.D_S.sp3": ("TAI", "ITR05", 1, 5406),
    "sp3/esa11802.eph": ("GPS", "IGS00", 26, 96),
    "sp3/GRG0MGXFIN_20201760000_01D_15M_ORB.SP3.gz": ("GPS", "IGb14", 75, 96),
    "sp3/GRG0MGXFIN_20201770000_01D_15M_ORB.SP3.gz": ("GPS", "IGb14", 75, 96),
    "sp3/Sta21114.sp3.gz": ("GPS", "IGS14", 121, 97),
    "optical/COD21234.EPH_M": ("GPS", "IGb14", 77, 96),
}


def test_units_time_scale_and_absent_values(sample):
    contents = io.read(sample("orbit.sp3"))
    gps, lageos = contents.series
    assert gps.epochs.iso("UTC", 0)[0] == "2021-03-03T23:59:42"
    np.testing.assert_array_equal(gps.positions[1], [26e6, 180e3, 100e3])
    np.testing.assert_array_equal(gps.velocities[1], [0, 3000, 0])
    np.testing.assert_array_equal(lageos.positions[:, 1], [-100001500, -100002500])
    assert lageos.velocities is None
    skipped = {part.what: len(part) for part in contents.unmodelled}
    assert skipped == {"clock offsets": 1, "positions marked as absent": 1}


@pytest.mark.parametrize("speed", ["   3000.000000", "      3.000000"])
def test_velocities_in_another_unit_are_recognised(sample, speed):
    contents = io.read(sample("orbit.sp3", {"  30000.000000": speed}))
    np.testing.assert_allclose(contents.series[0].velocities[:, 1], 3000)
    assert "not dm/s" in contents.notes[0]


def test_an_inertial_frame_is_not_taken_for_earth_fixed(sample):
    assert io.read(sample("orbit.sp3", {"IGS14": "J2000"})).series[0].frame == "EME2000"


@pytest.mark.parametrize(
    ("edits", "cause"),
    [
        ({"*  2021  3  4  0  1": "*  2021 13  4  0  1"}, "line 12: .* not a date"),
        ({"*  2021  3  4  0  1  0.00000000\n": ""}, "line 12: G07 has two positions"),
        ({"   180.000000": "   180,000000"}, "line 13: a coordinate must be a number"),
        ({"cc GPS": "cc XYZ"}, "line 4: unknown time scale"),
        ({"EOF\n": "", "       3 ORBIT": "       4 ORBIT"}, "line 21: .* promises 4 epochs"),
    ],
)
def test_faults_get_their_line(sample, edits, cause):
    with pytest.raises(InputError, match=cause):
        io.read(sample("orbit.sp3", edits))


@pytest.mark.parametrize("name", REAL)
def test_real_files(data, name):
    scale, frame, objects, epochs = REAL[name]
    contents = io.read(data(name))
    assert (contents.time_scale, contents.frame) == (scale, frame)
    assert (len(contents.objects), contents.records) == (objects, objects * epochs)
    orbit = contents.series[0]
    if orbit.velocities is not None:
        slope = (orbit.positions[2:] - orbit.positions[:-2]) / (orbit.epochs[2] - orbit.epochs[0])
        np.testing.assert_allclose(slope, orbit.velocities[1:-1], atol=20)


# georinex reads neither ilrsb's shifted columns nor ilrsa, which lacks its EOF line.
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in REAL if "ilrs" not in name])
def test_agreement_with_georinex(data, name):
    peer = pytest.importorskip("georinex").load_sp3(data(name), None)
    contents = io.read(data(name))
    assert len(contents.series) == peer.sizes["sv"]
    for index, series in enumerate(contents.series):
        assert series.object.endswith(str(peer.sv.values[index]).strip())
        np.testing.assert_allclose(
            series.positions, 1e3 * peer.position.values[:, index], atol=1e-7
        )
    times = np.array(contents.series[0].epochs.iso(contents.time_scale), "datetime64[us]")
    np.testing.assert_array_equal(times, peer.time.values)


@pytest.mark.parametrize(
    ("label", "hints", "frame", "noted"),
    [
        ("EME2K", {}, "EME2000", False),
        ("  J2K", {}, "EME2000", False),
        ("  TOD", {}, "TOD", False),
        ("PZ-90", {"frame": "TEME"}, "ITRF", False),
        ("INERT", {}, "GCRF", True),
        ("OURS1", {}, "ITRF", True),
        ("OURS1", {"frame": "TEME"}, "TEME", True),
    ],
)
def test_a_frame_is_known_or_noted(sample, label, hints, frame, noted):
    contents = io.read(sample("orbit.sp3", {"IGS14": label}), **hints)
    assert contents.series[0].frame == frame
    assert [label in note for note in contents.notes] == [True] * noted


def flagged(flags):
    return {"100.000000 999999.999999": f"100.000000 999999.999999{flags}"}


@pytest.mark.parametrize(
    ("edits", "words", "count"),
    [
        (flagged("P".rjust(20)), "predicted", 2),
        (flagged("P".rjust(16)), "predicted", 0),  # the clock's flag
        (flagged("M".rjust(19)), "manoeuvre of G07", 2),
        (flagged(" 10 10 99") | {"/*": "%f  1.2500000  1.025\n/*"}, "worse than 1 m", 2),
        (flagged(" 10 10 30") | {"/*": "%f  1.2500000  1.025\n/*"}, "worse than 1 m", 0),
        ({"%c M": "++         9 10\n%c M"}, "worse than 1 m", 2),
        ({"FIT": "EXT"}, "extrapolated", 6),
        ({"FIT": "BCT"}, "broadcast", 6),
    ],
)
def test_flags_are_counted(sample, counted, edits, words, count):
    assert counted(io.read(sample("orbit.sp3", edits)), words) == count


def test_nines_mark_an_absent_position_too(sample):
    contents = io.read(sample("orbit.sp3", {"    180.000000": " 999999.999999"}))
    assert contents.series[0].positions[:, 1].tolist() == [0, 360e3]


@pytest.mark.parametrize("start", ["#  ", "# V"])
def test_the_first_version_had_no_letter(sample, digest, start):
    assert digest(sample("orbit.sp3", {"#cV": start})) == digest(sample("orbit.sp3"))


def with_epochs(written, dates):
    return written(
        f"#cP2021  2 28 23 58  0.00000000 {len(dates):7} ORBIT IGS14 FIT TEST",
        "## 2147  86280.00000000   120.00000000 59273 0.9986111111111",
        "%c L  cc TAI ccc",
        *(
            f"*  2021 {date}\nPL51  12000.000000 {n}.000000 5.000000"
            for n, date in enumerate(dates)
        ),
        "EOF",
    )


@pytest.mark.parametrize(
    "dates",
    [
        ["2 28 23 58 0", "3 1 24 0 0", "3 1 0 2 0"],
        ["2 28 23 58 0", "2 28 24 0 0", "3 1 0 2 0"],
        ["2 28 23 58 0", "3 1 24 0 0"],
        ["2 28 23 58 0", "2 28 23 60 0", "3 1 0 2 0"],
        ["2 28 23 58 0", "3 1 0 60 0", "3 1 0 2 0"],
        ["2 28 23 58 0", "2 28 23 59 60", "3 1 0 2 60"],
        ["3 0 23 58 0", "3 1 0 0 0", "3 1 0 2 0"],
        ["3 0 23 58 0", "3 0 24 0 0"],
        ["2 28 23 58 0", "3 0 0 0 0", "2 29 0 2 0"],
        ["2 28 23 58 0", "2 28 0 0 0", "3 1 0 2 0"],
    ],
)
def test_a_badly_carried_date_is_placed_by_its_neighbours(written, dates):
    contents = io.read(with_epochs(written, dates))
    (orbit,) = contents.series
    times = ["2021-02-28T23:58:00", "2021-03-01T00:00:00", "2021-03-01T00:02:00"]
    assert orbit.epochs.iso("TAI", 0) == times[: len(dates)]
    assert orbit.positions[:, 1].tolist() == [0, 1e3, 2e3][: len(dates)]
    assert "corrected" in contents.notes[0]


def test_a_date_that_its_neighbours_do_not_place_is_refused(written):
    with pytest.raises(InputError, match=r"line 6: .* do not show which"):
        io.read(with_epochs(written, ["2 28 23 58 0", "3 5 24 0 0", "3 9 0 0 0"]))
