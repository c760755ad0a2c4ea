"""Tracking data in rows: CSV and AER. And series written as CSV."""

import csv
import re

import numpy as np
import pytest

from dajax import io
from dajax._base.atomic import write_files
from dajax._base.errors import InputError


def european(text):
    return text.replace(",", ";").replace(".", ",")


def reversed_rows(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *rows[::-1]]) + "\n"


def dates(pattern):
    return lambda text: text.replace("2021-03-14T", pattern)


def units_row(text):
    names = "time_utc,object,frame,X,Y,Z,sigma X,sigma Y,sigma Z\n,,,km,km,[km],m,m,m"
    return re.sub("^.*", names, text, count=1)


SAME = {
    "semicolons and decimal commas": european,
    "thousands points": lambda text: re.sub(r"(\d)(\d{3},)", r"\1.\2", european(text)),
    "quoted thousands": lambda text: re.sub(r"(-?\d)(\d{3}\.\d+)", r'"\1,\2"', text),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "   "),
    "all quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "unsorted": reversed_rows,
    "day of the year": dates("2021-073T"),
    "day first": dates("14/03/2021 "),
    "month first": dates("3/14/2021 "),
    "dotted dates": dates("14.03.2021 "),
    "month name": dates("14 Mar 2021 "),
    "date and time apart": lambda text: dates("2021-03-14,")(text).replace("time_", "date,time_"),
    "zone": lambda text: re.sub(r"T00:0(\d):00Z", r"T05:3\1:00+05:30", text),
    "units in brackets": lambda text: re.sub(r"_(k?m)\b", r" (\1)", text),
    "units in a row": units_row,
    "header repeated": lambda text: text + text.splitlines()[0] + "\n",
    "empty cells around": lambda text: re.sub(r"(.+)", r",\1,", text) + ",,,\n",
    "frame above": lambda text: "# Frame: ITRF\n" + re.sub("frame,|ITRF,", "", text),
}


def test_positions(sample):
    (orbit,) = io.read(sample("positions.csv")).series
    assert (orbit.object, orbit.frame) == ("Probe", "ITRF")
    np.testing.assert_array_equal(orbit.positions[0], [7000125, -10500, 1200250])
    np.testing.assert_array_equal(orbit.std[0], [1.5, 1.5, 2.5])


@pytest.mark.parametrize("way", SAME)
def test_spreadsheet_habits_change_nothing(sample, digest, way):
    assert digest(sample("positions.csv", change=SAME[way])) == digest(sample("positions.csv"))


def test_stations_and_kinds_share_a_table(sample):
    contents = io.read(sample("pass.csv"), object="Probe", time_scale="TAI")
    series = {(one.station, one.kind): one for one in contents.series}
    assert [len(one) for one in series.values()] == [2, 1, 2, 1]
    assert series["Hilltop", "range_rate"].values[0, 0] == -1500.5
    np.testing.assert_allclose(series["Valley", "azel"].values, np.radians([[90, 10.5]]))
    assert series["Valley", "azel"].epochs[0].iso("TAI", 0) == "2021-03-14T00:02:00"
    assert (contents.objects, contents.notes) == (["Probe"], ())


def test_what_is_assumed_or_unused_is_noted(sample):
    edits = {"time_utc": "t", "frame": "remark", "Z,": ","}
    notes = " ".join(io.read(sample("positions.csv", edits)).notes)
    assert all(words in notes for words in ("'remark'", "so it is UTC", "so it is GCRF"))


def test_a_julian_date_keeps_its_digits(tmp_path):
    (tmp_path / "file").write_text("JD (TT),x_m,y_m,z_m\n2459287.500000000010,1,2,3\n")
    (orbit,) = io.read(tmp_path / "file").series
    assert orbit.epochs[0].iso("TT", 9) == "2021-03-14T00:00:00.000000864"


@pytest.mark.parametrize(
    ("edits", "cause"),
    [
        ({"2021-03-14T": "04/03/2021 "}, "line 2: .* the day or the month first"),
        ({"x_km": "x"}, "line 1: the column 'x' needs a unit"),
        ({"x_km": "x (furlong)"}, r"line 1: the column 'x \(furlong\)' needs a unit"),
        ({"y_km": "x_m"}, "line 1: .* hold the same thing"),
        ({",z_km": ",height"}, "line 1: the column z is missing"),
        ({"440.25": "440,25"}, "line 3: more cells than the 9 names"),
        ({"440.25": '"440,25"'}, "line 3: .* different decimal marks"),
        ({"440.25": "#DIV/0!"}, "line 3: 'y_km' must be a number"),
        ({"440.25": '"440.25'}, "line 3: a quote is not closed"),
        ({"1170.75,1.5,1.5,2.5\n": "11"}, "line 5: 6 cells under 9 names"),
        ({"1190.75,1.5": "1190.75,-1.5"}, "line 3: 'sigma_x_m' is -1.5, and must be positive"),
    ],
)
def test_faults_and_ambiguities_get_their_line(sample, edits, cause):
    with pytest.raises(InputError, match=cause):
        io.read(sample("positions.csv", edits))


def test_a_comma_that_could_be_either_mark_is_refused(tmp_path):
    (tmp_path / "file").write_text("time\tx_km\ty_km\tz_km\n2021-03-14\t7,000\t1,250\t0\n")
    with pytest.raises(InputError, match="line 2: '1,250' may have a decimal comma or a thousands"):
        io.read(tmp_path / "file")


def test_aer(sample, data):
    ranges, angles, rates = io.read(sample("pass.aer")).series
    np.testing.assert_array_equal(ranges.values[:, 0], [1200250, 1210250])
    np.testing.assert_allclose(angles.values, [[np.pi, np.pi / 4]])
    assert (rates.station, rates.values[0, 0]) == ("Valley", -1500)
    assert angles.refraction == "itu"
    assert io.read(sample("pass.aer"), refraction="standard").series[1].refraction == "standard"
    real = io.read(data("w3b/W3B.aer")).series
    assert [sum(len(s) for s in real if s.kind == kind) for kind in ("range", "azel")] == [182, 339]


def test_written_text_stays_text_and_numbers_keep_their_digits(tmp_path):
    names = ["=1+1", "@x", 'a,"b"\nc']
    io.write_csv(tmp_path / "out.csv", {"station": names, "value": [-1 / 3, np.nan, 1e-300]})
    with open(tmp_path / "out.csv", newline="") as file:
        rows = list(csv.reader(file))
    assert rows[1:] == [["'=1+1", repr(-1 / 3)], ["'@x", ""], [names[2], "1e-300"]]


def test_one_file_that_cannot_be_written_leaves_all_as_they_were(tmp_path):
    (tmp_path / "first").write_text("earlier")
    (tmp_path / "second").mkdir()
    with pytest.raises(InputError, match="cannot write"):
        write_files({tmp_path / "first": b"new", tmp_path / "second": b"new"})
    assert (tmp_path / "first").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first", "second"]


def test_a_row_that_starts_with_a_failed_formula_is_no_remark(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text(
        "x_m,y_m,z_m,time\n7e6,0,0,2024-01-01T00:00:00\n#DIV/0!,0,0,2024-01-01T00:01:00\n"
    )
    with pytest.raises(InputError, match="DIV/0"):
        io.read(path)
