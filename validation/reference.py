"""What each study must give.

The figures come from an independent float64 implementation of the same filters. Each is kept as it
was printed, since its last digit counts towards the tolerance.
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

# The k-th roots of the steady error's central moments, for k = 2, 3 and 4.
SCALAR = {
    "HODAKF-1 (update=1, moments=4)": (2.097176, 2.476836, 3.216432),
    "HODAKF-1 (update=2, moments=4)": (1.164342, 1.894316, 2.761762),
    "HODAKF-1 (update=2, moments=8)": (1.163704, 1.903286, 2.744135),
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

    With four rows an orbit, HODAKF's mean square error rests on runs rarer than one in a thousand.
    A sample without them would understate both the figure and its scatter. The particle
    filter and the halo orbit are held to fixed limits, which were set for 200 runs.
    """
    if config == "orbit-4" and label.startswith("HODAKF"):
        return 5 * runs(config, label)
    if config == "orbit-particle" or config.startswith("halo"):
        return runs(config, label)
    return math.ceil(share * runs(config, label))
