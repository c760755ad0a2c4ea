"""From flags and keys to the problem that an estimator is given. Nothing here is compiled."""

from pathlib import Path

import numpy as np
import pytest

from dajax._base.errors import InputError
from dajax.cli import config, track
from dajax.cli.orbit_inputs import prepare

ROOT = Path(__file__).parents[2]
RADAR = ROOT / "configs" / "radar-track.toml"
SAMPLES = ROOT / "tests" / "io" / "samples"


def inputs(base=RADAR, **keys):
    table = config.read_table(base) if base else {"kind": "track", "forces": "j2"}
    table = config.override(table, {"out": "out", **keys})
    return prepare(config.validate(track.Settings, table, base))


def test_the_arc_and_the_later_records_do_not_overlap():
    orbit, later, _ = inputs()
    assert (orbit.object, len(orbit.epochs)) == ("Probe", 36)
    assert [(series.station, len(series)) for series in later] == [("East", 5), ("East", 5)]


def test_angles_are_given_in_degrees():
    keys = {"parameters.azel_bias": {"west": [0.5, -0.25]}, "prior_std.azel_bias": 0.1}
    orbit = inputs(estimate="azel_bias", **keys).orbit
    assert np.nanmax(orbit.observations.std[:, 1:]) == pytest.approx(np.radians(0.02))
    np.testing.assert_allclose(np.degrees(orbit.guess[6:]), [0, 0, 0.5, -0.25])
    np.testing.assert_allclose(np.degrees(np.sqrt(np.diag(orbit.prior.cov))[6:]), 0.1)


def test_a_guess_on_the_command_line():
    orbit = inputs(guess="2024-061T00:00:00, 5.2e6,1.1e6,5.6e6, -4300,-3300,4700").orbit
    np.testing.assert_array_equal(orbit.guess, [5.2e6, 1.1e6, 5.6e6, -4300, -3300, 4700])


def test_forces_follow_the_keys():
    gravity = str(SAMPLES / "field.gfc")
    forces = inputs(forces="full", gravity=gravity, drag=True, empirical="constant").orbit.forces
    assert (forces.degree, forces.gravity.name, forces.sun) == (2, "TEST", True)
    assert set(forces.args) == {"cr", "cd", "empirical"}


def test_files_join_and_what_is_not_modelled_is_reported(data, capsys):
    days = [str(data(f"sp3/GRG0MGXFIN_2020{day}0000_01D_15M_ORB.SP3.gz")) for day in (177, 176)]
    orbit, later, account = inputs(None, files=days, object="g05", hours=24, step=1800)
    assert (orbit.object, len(orbit.epochs), sum(map(len, later))) == ("G05", 49, 47)
    assert account[0]["unmodelled"] == {"clock offsets": 96}
    assert "not modelled: 96 clock offsets" in capsys.readouterr().err


def test_an_object_is_found_by_any_of_its_names(data):
    files = [str(data("slr/lageos2_cpf_160213_5441.sgf"))]
    for name in ("L52", "LAGEOS-2", "22195", "9207002"):
        assert inputs(None, files=files, object=name, hours=2).orbit.object == "lageos2"


def test_files_that_name_an_object_differently_are_joined(data):
    files = [
        data("optical/COD21234.EPH_M"),
        data("optical/20200917_041957_001_03005A_UTA-ASTRIANet-02.tdm"),
    ]
    site = "uta-astrianet-02=32.903,254.470,2225"
    orbit = inputs(None, files=files, object="G16,03005A", stations=site).orbit
    assert (orbit.object, len(orbit.epochs)) == ("G16", 96 + 60)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"stations": ["North=64,-147,200"]}, "no coordinates for station 'East', 'West'"),
        ({"object": "L52"}, "no object 'L52' in the files, which have Probe"),
        ({"files": str(SAMPLES / "orbit.sp3")}, "choose one with --object: G07, L51"),
        ({"files": str(SAMPLES / "network.snx")}, "give it as `stations`"),
        ({"sigma": "radec=1"}, "`sigma` is for none of these data"),
        ({"degree": 8}, "`degree` belongs to forces = full"),
        ({"guess": str(SAMPLES / "pass.tdm")}, "`guess` needs a file of states or positions"),
        ({"out_frame": "Mars"}, "out_frame"),
    ],
)
def test_mistakes_are_found_before_the_estimate(keys, cause):
    with pytest.raises(InputError, match=cause):
        inputs(**keys)
