"""The real tracking cases, set up as a user would."""

import functools

import numpy as np

from dajax import astro, io

LAGEOS_EPOCH = astro.Epoch.parse(["2016-02-13T16:00:00"])
# The reference position of Orekit's test of this data set, in EME2000.
LAGEOS_POSITION = np.array([7526994.072, -9646309.832, 1464110.239])
W3B_STATIONS = [
    astro.Station.geodetic("Fucino", 41.9774962512, 13.6004229863, 671.3542),
    astro.Station.geodetic("Kumsan", 36.1247623774, 127.4871671976, 180.5489),
    astro.Station.geodetic("Uralla", -30.632947613, 151.5650529068, 1163.2668),
    astro.Station.geodetic("Pretoria", -25.8854896226, 27.7074493158, 1566.6335),
    astro.Station.geodetic("CastleRock", 39.2764477379, -104.8063531025, 2095.3770),
]
GNSS = [f"sp3/GRG0MGXFIN_2020{day}0000_01D_15M_ORB.SP3.gz" for day in (176, 177)]
PRECISE_ORBITS = {
    "G01": (GNSS, 900),
    "G05": (GNSS, 900),
    "L52": (["sp3/ilrsa.orb.lageos2.160319.v35.sp3"], 600),
    "L27": (["sp3/grgja203.b08243.e08247.D_S.sp3"], 600),
    "L74": (["sp3/ssas3a20.b18358.e19003.DG_.sp3"], 600),
}


@functools.cache
def _series(path):
    return io.read(path).series


def two_days(data, name, start=None):
    """Select a day of positions, and the day after."""
    files, step = PRECISE_ORBITS[name]
    records = [series for file in files for series in _series(data(file))]
    first = astro.select(records, name, start=start, hours=24, step=step)
    return first, astro.select(records, name, start=first[-1].epochs[-1], hours=24, step=step)


def laser_ranges(data, **options):
    """Set up LAGEOS-2. The guess is a prediction for the third day, in positions alone."""
    (guess,) = io.read(data("slr/lageos2_cpf_160213_5441.sgf")).series
    stations = io.read_stations(
        data("slr/SLRF2014_POS+VEL_2030.0_200428.snx"),
        data("slr/ecc_une.snx"),
        epoch=LAGEOS_EPOCH[0],
    )
    records = io.read(data("slr/lageos2_20160214.npt")).series
    return astro.OrbitProblem(records, stations, guess=guess, **options)


def metres_from_published(orbit, mean, t0=0.0):
    state = astro.convert(orbit.propagate(mean, LAGEOS_EPOCH, t0=t0), "EME2000")
    return np.linalg.norm(state.positions[0] - LAGEOS_POSITION)


def w3b(data):
    return astro.OrbitProblem(
        io.read(data("w3b/W3B.aer")).series,
        W3B_STATIONS,
        forces=astro.Forces(
            empirical=("constant", "linear"), empirical_frame="inertial", area_to_mass=0.01312
        ),
        sigma={"range": 20.0, "azel": np.radians(0.02)},
        args={"cr": 2.0},
        estimate=("empirical", "range_bias", "azel_bias"),
    )


def optical_pass(data):
    """The angles of G16, their telescope, and the precise orbit around them."""
    (angles,) = io.read(data("optical/20200917_041957_001_03005A_UTA-ASTRIANet-02.tdm")).series
    telescope = astro.Station.geodetic(angles.station, 32.90305556, 254.4704444, 2225.04)
    return angles, telescope, astro.select(io.read(data("optical/COD21234.EPH_M")).series, "G16")


def interpolated_state(records, epoch):
    """The GCRF state from a polynomial through the ten nearest positions."""
    (ephemeris,) = map(astro.convert, records)
    hours = (ephemeris.epochs - epoch) / 3600
    rows = np.argsort(np.abs(hours))[:10]
    position, velocity = np.polynomial.polynomial.polyfit(
        hours[rows], ephemeris.positions[rows], 9
    )[:2]
    return np.r_[position, velocity / 3600]
