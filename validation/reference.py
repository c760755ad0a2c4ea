"""What each study must give.

`ROWS` and the roots in `SCALAR` come from another float64 implementation of the same filters, of
which only these figures are held. Each is kept as it was printed, since its last digit counts
towards the tolerance. Where the errors have heavy tails a mean tells little, and `QUANTILES` is
checked in its place. That and the scatters in `SCALAR` are printed by `quantiles.py`.
"""

import math
from typing import NamedTuple

EKF, UKF, HNEKF, HAEKF, IEKF = "EKF", "UKF", "HNEKF-2", "HAEKF-2", "IEKF"
HODAKF, HODAKF_2, HODAKF_4 = "HODAKF-2", "HODAKF-2 (moments=2)", "HODAKF-2 (moments=4)"
DAMAP, PUBLISHED = "DAMAP-2 (reexpand=true)", "DAMAP-2 (reexpand=false)"
PARTICLE = "Particle-2"


class Row(NamedTuple):
    """The RMS position error in metres at one step and, after a space, the mean NEES."""

    config: str
    step: int
    entries: dict[str, str]
    bound: str | None = None


def _six(*entries: str) -> dict[str, str]:
    return dict(zip((EKF, UKF, HNEKF, HODAKF_2, IEKF, HODAKF_4), entries, strict=False))


ROWS = [
    Row(
        "orbit-range-angles",
        48,
        _six("1.23e3 2e7", "0.94 6.1", "0.94 6.1", "0.94 6.1", "0.92 6.1", "0.90 6.5"),
        "0.887",
    ),
    Row("orbit-range-angles", 1, _six("2.01e3", "1.79e3", "1.79e3", "22", "5.0")),
    Row(
        "orbit-angles-only",
        48,
        _six("57 3e4", "1.92 8.6", "1.69 6.1", "1.68 6.0", "1.67 6.0", "1.69 6.2"),
        "1.71",
    ),
    Row("orbit-angles-only", 3, _six("2.32e4", "2.87e3", "1.85e3", "896", "1.16e3")),
    Row("orbit-skewed", 48, _six("3e5", "4.4 411", "1.30 23", "1.23 5.9", "1.20 5.9", "1.20 6.2")),
    Row("orbit-skewed", 2, _six("4.42e3", "3.34e3", "2.51e3", "6.6", "6.6")),
    Row(
        "orbit-12",
        24,
        {
            EKF: "1.32e3 3e7",
            HNEKF: "1.28 6.3",
            HODAKF: "1.27 6.1",
            DAMAP: "1.23 6.1",
            PUBLISHED: "8.9 7e3",
        },
        "1.255",
    ),
    Row(
        "orbit-4",
        32,
        {EKF: "2e4", HNEKF: "1.13 6.0", HODAKF: "1.46 9.2", DAMAP: "1.09 5.9"},
        "1.082",
    ),
    Row("halo", 18, {EKF: "223 3e6", HNEKF: "2.1", HAEKF: "2.1"}),
]

# On the halo orbit the covariance's narrowest direction shrinks to the state's rounding, 1e-16, by
# this step. Later a consistent filter's NEES shows the arithmetic: at the end it is anything from
# 7 to 11, in the reference too. So it is checked here.
HALO_RESOLVED = 13

# The k-th roots of the steady error's central moments, for k = 2, 3 and 4, and then the standard
# deviations of its k-th powers.
SCALAR = {
    "HODAKF-1 (update=1, moments=4)": ((2.097176, 2.476836, 3.216432), (9.39, 75.4, 683)),
    "HODAKF-1 (update=2, moments=4)": ((1.164342, 1.894316, 2.761762), (7.43, 71.6, 747)),
    "HODAKF-1 (update=2, moments=8)": ((1.163704, 1.903286, 2.744135), (7.43, 71.6, 747)),
}


def runs(config: str, label: str) -> int:
    """How many runs the reference figures are over."""
    if config == "scalar":
        return 20_000
    if label == HODAKF_4:
        return 100
    return 200 if config.startswith("halo") or config == "orbit-particle" else 1000


def own_runs(config: str, label: str, share: float) -> int:
    """How many runs to make here: `share` of the reference's, where the checks allow fewer.

    The particle filter and the halo orbit are held to fixed limits, which were set for 200 runs.
    """
    if config == "orbit-particle" or config.startswith("halo"):
        return runs(config, label)
    return math.ceil(share * runs(config, label))


class Quantiles(NamedTuple):
    """The position error in metres and the NEES, at each of `LEVELS`, over `runs` plain runs."""

    runs: int
    error: tuple[float, ...]
    nees: tuple[float, ...]


LEVELS = (0.1, 0.5, 0.9)


def rank(level: float, runs: int) -> int:
    """Which run, counting from one in rising order, gives a quantile."""
    return round(level * runs)


QUANTILES = {
    ("halo", 18, EKF): Quantiles(1000, (22.53, 107.2, 336.6), (8.231e4, 1.164e6, 9.266e6)),
    ("orbit-12", 24, EKF): Quantiles(1000, (37.83, 344.1, 1857), (8.466e4, 6.448e6, 7.653e7)),
    ("orbit-4", 32, EKF): Quantiles(1000, (78.5, 2421, 2.36e4), (3.836e5, 9.03e7, 1.872e10)),
    ("orbit-angles-only", 3, EKF): Quantiles(
        1000, (782.9, 7662, 3.599e4), (3800, 7.467e4, 8.843e5)
    ),
    ("orbit-angles-only", 3, UKF): Quantiles(1000, (230.8, 1267, 4713), (2.731, 14.7, 172)),
    ("orbit-angles-only", 3, HNEKF): Quantiles(1000, (145.8, 946, 2535), (1.28, 4.2, 15.6)),
    ("orbit-angles-only", 3, IEKF): Quantiles(1000, (88.28, 516.1, 1843), (2.651, 6.978, 25.56)),
    ("orbit-angles-only", 3, HODAKF_2): Quantiles(200, (94.55, 530.6, 1583), (1.697, 4.615, 12.85)),
    ("orbit-angles-only", 48, EKF): Quantiles(1000, (7.02, 29.21, 93.17), (295.5, 6337, 8.609e4)),
    ("orbit-angles-only", 48, UKF): Quantiles(1000, (0.6311, 1.526, 2.979), (2.416, 6.058, 15.15)),
    ("orbit-range-angles", 1, EKF): Quantiles(
        1000, (284.5, 1183, 3379), (8.251e5, 3.979e7, 4.854e8)
    ),
    ("orbit-range-angles", 1, UKF): Quantiles(1000, (569.9, 1008, 2858), (1.935, 11.08, 86.37)),
    ("orbit-range-angles", 1, HNEKF): Quantiles(1000, (567.2, 1022, 2875), (1.358, 3.571, 12.73)),
    ("orbit-range-angles", 1, IEKF): Quantiles(1000, (1.66, 4.103, 7.457), (2.29, 5.343, 10.67)),
    ("orbit-range-angles", 1, HODAKF_2): Quantiles(
        200, (7.542, 15.3, 29.26), (1.028, 3.033, 7.701)
    ),
    ("orbit-range-angles", 48, EKF): Quantiles(
        1000, (25.97, 285.4, 1595), (8.652e4, 3.852e6, 5.717e7)
    ),
    ("orbit-skewed", 2, EKF): Quantiles(1000, (6.187, 69.7, 3627), (4.068e8, 7.694e10, 2.849e12)),
    ("orbit-skewed", 2, UKF): Quantiles(1000, (218.6, 1231, 4153), (9.505, 223.9, 2290)),
    ("orbit-skewed", 2, HNEKF): Quantiles(1000, (142, 446.8, 1162), (0.5168, 1.616, 17.7)),
    ("orbit-skewed", 2, IEKF): Quantiles(1000, (2.245, 5.579, 10.34), (2.269, 5.331, 10.36)),
    ("orbit-skewed", 2, HODAKF_2): Quantiles(200, (1.968, 5.488, 10.17), (1.693, 5.728, 115.5)),
    ("orbit-skewed", 48, EKF): Quantiles(
        1000, (2422, 7.463e4, 5.36e5), (2.532e7, 5.322e10, 3.725e13)
    ),
    ("orbit-skewed", 48, UKF): Quantiles(1000, (0.4165, 1.107, 2.353), (2.881, 7.709, 58.24)),
    ("orbit-skewed", 48, HNEKF): Quantiles(1000, (0.3783, 1.017, 1.97), (2.294, 5.759, 11.68)),
}
# Heavy tails too, but the plain filters are too slow to give their quantiles.
MEAN_ONLY = {("orbit-12", 24, PUBLISHED), ("orbit-4", 32, HODAKF), ("orbit-skewed", 48, HODAKF_2)}
