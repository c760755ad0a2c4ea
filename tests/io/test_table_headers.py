"""The ways in which a CSV file says its times, frames, centre and angles."""

import numpy as np
import pytest

from dajax import io
from dajax._base.errors import InputError
from dajax.astro import Epoch

INSTANT = Epoch.parse("2022-03-01T10:20:30.5")
TIME = "2022-03-01T10:20:30.5"


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("time", f"{TIME}Z"),
        ("time", "2022-03-01 12:20:30.5+02"),
        ("time", "2022-03-01 10:20:30.5 UTC"),
        ("time", "2022-03-01 10:21:07.5 TAI"),
        ("utc_time", TIME),
        ("Time (UTCG)", "1 Mar 2022 10:20:30.500"),
        ("Time (GPSG)", "1 Mar 2022 10:20:48.500"),
        ("mjd_tt,time_utc", f"59639.4,{TIME}"),
        ("time_gps,time_utc", f"2022-03-01T10:20:48.5,{TIME}"),
        ("gps_week,tow_s", "2199,210048.5"),
        ("GPS Week,GPS Time (s)", "2199,210048.5"),
        ("gps_week,tow_s", '"2,199",2.100485E+05'),
        ("week,sow (ms)", "2199,210048500"),
        ("bdt_week,seconds", "843,210034.5"),
        ("gps_seconds", "1330165248.5"),
        ("unix_time", "1646130030.5"),
        ("time (s),utc", f"12,{TIME}"),
        ("mjd_utc,time_s", "59639.43090856481481481,12"),
        ("mjd_utc,sod", "59639,37230.5"),
        ("date_utc,seconds_of_day", "01.03.2022,37230.5"),
        ("year,month,day,hour_utc,minute,second", "2022,3,1,10,20,30.5"),
        ("year,doy,sod_tai", "2022,60,37267.5"),
    ],
)
def test_each_form_of_time_gives_the_instant_and_its_scale(written, names, cells):
    contents = io.read(written(f"{names},x_m,y_m,z_m", f"{cells},1,2,3"), frame="GCRF")
    assert contents.series[0].epochs[0] - INSTANT == pytest.approx(0, abs=1e-9)
    assert not [note for note in contents.notes if "not used" not in note]


def test_a_zone_overrules_the_user_but_not_the_file(written, counted):
    path = written("time,x_m,y_m,z_m", f"{TIME}Z,1,2,3")
    assert counted(io.read(path, time_scale="GPS"), "UTC overrules") == 1
    contents = io.read(written("time_gps,x_m,y_m,z_m", f"{TIME}Z,1,2,3"))
    assert (contents.time_scale, counted(contents, "declared as GPS")) == ("GPS", 1)


def test_a_week_that_may_have_rolled_over_is_noted(written, counted):
    assert counted(io.read(written("week,tow,x_m,y_m,z_m", "151,0,1,2,3")), "rolled over") == 1


@pytest.mark.parametrize(
    ("title", "pattern", "frame"),
    [
        ("", "{}_ecef_m", "ITRF"),
        ("", "ECEF {} (m)", "ITRF"),
        ("", "pos_{}_m_itrf_2014", "ITRF"),
        ("", "{} (m; J2000)", "EME2000"),
        ("# frame: TEME", "{}_eci_m", "TEME"),
        ("Satellite-Probe:  Fixed Position & Velocity", "{} (m)", "ITRF"),
        ("# object: Probe, frame: TOD", "{}_m", "TOD"),
    ],
)
def test_a_frame_may_stand_in_the_names_or_the_title(written, title, pattern, frame):
    names = ",".join(map(pattern.format, "xyz"))
    contents = io.read(written(title, f"utc,{names}", f"{TIME},1,2,3"), frame="MOD")
    assert (contents.series[0].frame, contents.notes) == (frame, ())
    assert contents.series[0].positions.tolist() == [[1, 2, 3]]


def test_columns_in_two_frames_are_not_mixed(written):
    names = "x_ecef_m,y_ecef_m,z_ecef_m,x_eci_m,y_eci_m,z_eci_m,vx_eci_m_s,vy_eci_m_s,vz_eci_m_s"
    contents = io.read(written(f"utc,{names}", f"{TIME},1,2,3,4,5,6,7,8,9"))
    (orbit,) = contents.series
    assert (orbit.frame, orbit.positions.tolist(), orbit.velocities) == ("ITRF", [[1, 2, 3]], None)
    assert "'vx_eci_m_s'" in contents.notes[0]


@pytest.mark.parametrize(
    ("remark", "center"),
    [
        ("# center: MOON", "MOON"),
        ("# Central body = Mars", "MARS"),
        ("Center body name: Moon (301)", "MOON"),
        ("# origin: Sun", "SUN"),
        ("# origin: our radar", "EARTH"),
        ("# centre: Earth (399)", "EARTH"),
    ],
)
def test_a_remark_names_the_centre_of_the_rows_below_it(written, remark, center):
    header, row = "utc,x_m,y_m,z_m", f"{TIME},1,2,3"
    assert io.read(written(remark, header, row)).series[0].center == center
    parts = io.read(written(header, row, f"# {remark}", row)).series
    assert (parts[0].center, parts[-1].center) == ("EARTH", center)


def test_a_column_names_the_centre(written):
    path = written("utc,center_name,x_m,y_m,z_m", f"{TIME},Moon,1,2,3")
    assert io.read(path).series[0].center == "MOON"


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("ra,dec", "10:30:36.00,-00:40:30.0"),
        ("RA (hms),Dec (dms)", "10 30 36,-0 40 30"),
        ("ra,dec", "10h30m36s,\u22120°40\u203230\u2033"),
        ("ra,dec", "157d39m00s,-0°40'30\""),
        ("ra_deg,dec_deg", "157:39:00,-0:40.5"),
        ("ra_hours,dec_j2000_deg", "10.51,-0.675"),
    ],
)
def test_sexagesimal_angles(written, names, cells):
    (series,) = io.read(written(f"utc,station,{names}", f"{TIME},Hill,{cells}")).series
    np.testing.assert_allclose(np.degrees(series.values), [[157.65, -0.675]])


def test_a_report_in_aligned_columns(written):
    path = written(
        "       Time (UTCG)          x (km)      y (km)     z (km)",
        "-----------------------    ---------    -------    ------",
        "1 Mar 2022 10:20:30.500     7000.125    -10.500     2.000",
    )
    (orbit,) = io.read(path).series
    assert (orbit.epochs[0] - INSTANT, orbit.positions.tolist()) == (0, [[7000125, -10500, 2000]])


def test_weather_and_a_count_time(written, counted):
    names = "range_rate_m_s,count_time_s,temperature (°C),pressure_pa"
    contents = io.read(written(f"utc,station,{names}", f"{TIME},Hill,5,60,15,1013"))
    assert contents.series[0].integration_interval == 60
    np.testing.assert_allclose(contents.series[0].weather, [[np.nan, 288.15, np.nan]])
    assert counted(contents, "cannot be true") == 1


@pytest.mark.parametrize(
    ("names", "cells", "cause"),
    [
        ("gps_week,range_m", "2199,1", "a week needs its seconds"),
        ("gps_week,tow,range_m", "2199,210048500,1", "604800 seconds"),
        ("unix_time,range_m", "1.64613E+09,1", "lost its last digits"),
        ("gps_seconds,range_m", "210048.5,1", "add a column gps_week"),
        ("date,time (CET),range_m", "2022-03-01,11:20:30,1", "not a time of day that dajax can"),
        ("time_s,range_m", "100,1", "seconds their date"),
        ("year,doy,sod,range_m", "2022,366,0,1", "not a date"),
        ("time_gps,range_m", f"{TIME} UTC,1", "is not in GPS"),
        ("utc,frame,x_ecef_m,y_ecef_m,z_ecef_m", f"{TIME},J2000,1,2,3", "both ITRF and 'J2000'"),
        ("utc,ra,dec", f"{TIME},157.65,-0.675", "'ra' needs a unit"),
        ("utc,ra,dec", f"{TIME},157:39:00,-0:40:30", "over 24 hours"),
        ("utc,ra,dec", f"{TIME},10:75:00,-0:40:30", "out of range"),
        ("utc,ra_h,ra_m,ra_s", f"{TIME},10,30,36", "join its parts"),
    ],
)
def test_what_is_ambiguous_is_refused(written, names, cells, cause):
    with pytest.raises(InputError, match=cause):
        io.read(written(names, cells), station="Hill")


@pytest.mark.parametrize(
    ("title", "column", "week", "scale"),
    [
        ("", "gal_week", 1125, "GAL"),
        ("", "Galileo Week", 1125, "GAL"),
        ("", "navic_week", 1125, "IRN"),
        ("", "gal_week", 2149, "GAL"),  # as RINEX counts it
        ("", "qzss_week", 2149, "QZS"),
        ("# time_scale: GAL", "week", 1125, "GAL"),
        ("# time_scale: BDT", "week", 793, "BDT"),
    ],
)
def test_each_system_counts_its_weeks_from_its_own_date(written, title, column, week, scale):
    contents = io.read(written(title, f"{column},tow,x_km,y_km,z_km", f"{week},90,29600,0,0"))
    assert contents.series[0].epochs.iso(scale, 0) == ["2021-03-14T00:01:30"]
