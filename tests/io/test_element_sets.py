"""TLEs and OMMs, against the published test case of SGP4 that the `sgp4` package carries."""

import json
from importlib import resources

import numpy as np
import pytest

from dajax import InputError, astro, io
from dajax.io.element_sets import read_element_sets
from tests.io.element_lines import two_lines

VERIFICATION = resources.files("sgp4")
TLE = "\n".join(
    line[:69]
    for line in VERIFICATION.joinpath("SGP4-VER.TLE").read_text().splitlines()
    if line[2:7] == "00005"
)
KEYWORDS = {
    "OBJECT_NAME": "VANGUARD 1",
    "OBJECT_ID": "1958-002B",
    "MEAN_ELEMENT_THEORY": "SGP4",
    "EPOCH": "2000-06-27T18:50:19.733568",
    "MEAN_MOTION": 10.82419157,
    "ECCENTRICITY": 0.1859667,
    "INCLINATION": 34.2682,
    "RA_OF_ASC_NODE": 348.7242,
    "ARG_OF_PERICENTER": 331.7664,
    "MEAN_ANOMALY": 19.3264,
    "NORAD_CAT_ID": 5,
    "BSTAR": 2.8098e-5,
}
KVN = "CCSDS_OMM_VERS = 2.0\n" + "".join(f"{k} = {v}\n" for k, v in KEYWORDS.items())
TAGS = "".join(f"<{k}>{v}</{k}>\n" for k, v in KEYWORDS.items())
FILES = {
    "two lines": TLE,
    "three lines": f"0 VANGUARD 1\r\n{TLE}\r\n",
    "kvn": KVN.replace("34.2682", "34.2682 [deg]"),
    "xml": f"<ndm><omm><body><segment><data>{TAGS}</data></segment></body></omm></ndm>",
    "json": json.dumps([KEYWORDS]),
    "csv": f"{','.join(KEYWORDS)}\n{','.join(map(str, KEYWORDS.values()))}\n",
}
FILES["spreadsheet"] = (
    FILES["csv"].replace("2000-06-27T", "27/06/2000 ").replace("\n", "\n,,,,rev/day,-,deg\n", 1)
)


def read(tmp_path, text):
    (tmp_path / "elements").write_bytes(text.encode())
    return read_element_sets(tmp_path / "elements")


@pytest.mark.parametrize("name", FILES)
def test_every_encoding_gives_the_published_states(tmp_path, name):
    (elements,) = read(tmp_path, FILES[name])
    published = np.loadtxt(
        VERIFICATION.joinpath("tcppver.out").read_text().splitlines()[1:14], usecols=range(7)
    )
    states = elements.propagate(astro.Epoch.parse(KEYWORDS["EPOCH"]) + 60 * published[:, 0])
    assert states.frame == "TEME" and {"5", "1958-002B", "58002B"} <= set(elements.names)
    np.testing.assert_allclose(states.positions, 1e3 * published[:, 1:4], rtol=0, atol=0.01)
    np.testing.assert_allclose(states.velocities, 1e3 * published[:, 4:7], rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", ["three lines", "kvn", "csv"])
def test_a_file_may_hold_many_sets(tmp_path, name):
    assert len(read(tmp_path, 3 * FILES[name])) == 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,x_km,y_km,z_km\n2020-01-01T00:00:00,7000,0,0\n", r"\(CSV\), not element sets"),
        (",".join(KEYWORDS), "holds no TLE and no OMM"),
        ("some words\n", "does not begin a file in the format TLE or OMM"),
        ("<omm></omm>", "lacks EPOCH"),
    ],
)
def test_a_file_without_a_set_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize("spell", [str.title, str.lower, lambda key: key.replace(" ", "")])
def test_the_headers_of_a_spreadsheet_are_understood(tmp_path, spell):
    header, row = FILES["csv"].split("\n", 1)
    header = spell(header.replace("_", " ").replace("INCLINATION", "INCLINATION (deg)"))
    (elements,) = read(tmp_path, f"{header}\n{row}")
    (expected,) = read(tmp_path, TLE)
    states = [one.propagate("2000-06-28").positions for one in (elements, expected)]
    np.testing.assert_allclose(*states, rtol=0, atol=0.01)
    with pytest.raises(InputError, match="INCLINATION must be in deg"):
        read(tmp_path, f"{header.lower().replace('(deg)', '(rad)')}\n{row}")


def test_a_decayed_satellite_is_refused_at_every_later_date(tmp_path):
    (elements,) = read(tmp_path, two_lines(drag=" 50000-1", motion=15.95))
    days = np.arange(0.0, 12.0, 0.25)
    codes = np.array([elements._theory.sgp4_tsince(1440 * day)[0] for day in days])
    decay = np.argmax(codes > 0)
    assert (codes[decay:] == 0).any()  # SGP4 itself forgets
    assert len(elements.propagate(elements.epoch + 86400 * days[: decay - 1])) == decay - 1
    for day in days[decay:]:
        with pytest.raises(InputError, match="SGP4 cannot propagate"):
            elements.propagate(elements.epoch + 86400 * day)


@pytest.mark.parametrize("kind", [4, 5, 6, 9])
def test_a_set_of_another_theory_spoils_no_other(tmp_path, caplog, kind):
    with pytest.raises(InputError, match=f"of type {kind}"):
        read(tmp_path, two_lines(kind=kind))
    with pytest.raises(InputError, match=f"of type {kind}"):
        read(tmp_path, f"{KVN}EPHEMERIS_TYPE = {kind}\n")
    (elements,) = read(tmp_path, two_lines(kind=kind) + two_lines("00124"))
    assert elements.number == 124 and f"of type {kind}" in caplog.text


def test_rare_spellings_of_a_catalogue(tmp_path):
    text = two_lines(day="68001.5") + two_lines("B0012", drag="12340-10")
    old, large = read(tmp_path, text)
    assert old.epoch.iso("TAI", 2) == "1968-01-01T12:00:06.21"  # 4.31317 s + 730.5 days of drift
    assert large._theory.bstar == pytest.approx(0.1234e-10, rel=1e-12)
    assert {"B0012", "110012"} <= set(large.names)
    assert "B0012" in read(tmp_path, KVN.replace("ID = 5", "ID = 110012"))[0].names


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TLE.replace("34.2682", "34.2683"), "line 2: the checksum is 7 and should be 8"),
        (TLE.replace("   ", " "), "69 columns"),
        (TLE[:69], "no line 2"),
        (TLE[70:], "expected line 1"),
        (TLE.replace("2 00005", "2 00014"), "of object 00014"),
        (TLE.replace("-4 0  4753", "-4 4  4757"), "SGP4-XP"),
        (KVN.replace("= SGP4", "= DSST"), "MEAN_ELEMENT_THEORY is 'DSST'"),
        (KVN + "REF_FRAME = EME2000\n", "REF_FRAME is 'EME2000'"),
        (KVN.replace("34.2682", "0.6 [rad]"), "INCLINATION must be in deg"),
        (KVN.replace("MEAN_ANOMALY", "TRUE_ANOMALY"), "lacks MEAN_ANOMALY"),
        (KVN.replace("0.1859667", "1.2"), "no orbit"),
        (FILES["json"][:-9], "not valid JSON"),
    ],
)
def test_a_fault_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_the_nearest_set_is_chosen_among_those_of_one_object(tmp_path):
    days = ("24060.0", "24064.0", "24070.0")
    text = "".join(f"Probe\n{two_lines('00123', day=day)}" for day in days)
    sets = read(tmp_path, f"{text}Other\n{two_lines('00124', day='24066.0')}")
    date = "2024-066T00:00:00"
    for name in ("probe", 123, "00123", ["No such name", "Probe"]):
        assert io.nearest_element_set(sets, date, name) is sets[1]
    assert io.nearest_element_set(sets[:3], "2024-068T00:00:00") is sets[2]
    with pytest.raises(InputError, match=r"several objects; .*Probe \(123\), Other \(124\)"):
        io.nearest_element_set(sets, date)
    with pytest.raises(InputError, match="no object 'Other'"):
        io.nearest_element_set(sets[:3], date, "Other")
    with pytest.raises(InputError, match="`sets` is empty"):
        io.nearest_element_set([], date)


def test_user_defined_keywords_do_not_split_a_message(tmp_path):
    extra = '<USER_DEFINED parameter="A">1</USER_DEFINED>' * 2
    assert len(read(tmp_path, FILES["xml"].replace("<EPOCH>", f"{extra}<EPOCH>"))) == 1


def test_no_control_character_passes_from_json(tmp_path):
    (elements,) = read(tmp_path, json.dumps(KEYWORDS | {"OBJECT_NAME": "A\x1b[2J"}))
    assert elements.names[0] == r"A\x1b[2J"
