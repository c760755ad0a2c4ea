"""Two small orbit problems from the literature, in SI units.

One is that of Mironov, Mironov, Sokolov and Yusupov, "Variational Maximum Likelihood Method and Its
Application to Aerospace Navigation". The other is the term project of the orbit determination
course that follows Tapley, Schutz and Born.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dajax._base.errors import InputError
from dajax._base.inputs.checks import as_floats
from dajax._base.types import Args, ScalarLike
from dajax.astro.accelerations import Scalar
from dajax.distributions import Gaussian
from dajax.dynamics import ODE
from dajax.model import Model, Observations, Sensor, augment

State = Float[Array, " 6"]

_SPIN = 7.2921158553e-5
_DENSITY = 3.614e-13
_DENSITY_RADIUS = 7078136.3
_SCALE_HEIGHT = 88667.0

_RADIUS = 6371e3
_ALPHA_00 = 62564951.0
_ALPHA_20 = -67889.273
# The largest errors of position and velocity, taken as three standard deviations.
_VARIANTS = {1: (100.0, 0.5), 2: (150.0, 1.0), 3: (200.0, 2.0)}

_TAPLEY_RADIUS = 6378136.3
_TAPLEY_AREA_TO_MASS = 3 / 970
_TAPLEY_STATE = (757700.0, 5222607.0, 4851500.0, 2213.21, 4678.34, -5371.30)
_TAPLEY_STATIONS = {
    101: (-5127510.0, -3794160.0, 0.0),
    337: (3860910.0, 3238490.0, 3898094.0),
    394: (549505.0, -1380872.0, 6182197.0),
}


def navigation_model(variant: int = 1, ballistic: float = 0.0) -> Model:
    """A satellite under J2 and drag whose position and velocity are measured.

    Args:
        variant: The row of the paper's table of errors: 1, 2 or 3.
        ballistic: S in the drag `-S density |v| v`, in m2/kg. It is `args["ballistic"]`, so
            `augment(model, "ballistic")` estimates it.

    Returns:
        The model, whose state and measurement are both position (m) and velocity (m/s).
    """
    if variant not in _VARIANTS:
        raise InputError(f"`variant` must be 1, 2 or 3, not {variant!r}.")
    noise = Gaussian(np.zeros(6), std=np.repeat(_VARIANTS[variant], 3) / 3)
    args = {"ballistic": as_floats(ballistic, "ballistic")}
    return Model(ODE(navigation_field, 1e-12, 1e-9), Sensor(whole_state, noise), args)


def navigation_state(
    altitude: float = 1e6, eccentricity: float = 0.003, inclination: float = np.pi / 3
) -> Float[np.ndarray, " 6"]:
    """The paper's orbit at perigee, on the equator.

    Args:
        altitude: The semi-major axis less the Earth's radius, m.
        eccentricity: The orbit's eccentricity.
        inclination: Its inclination, rad.

    Returns:
        Position (m) and velocity (m/s), `[6]`.
    """
    radius = (_RADIUS + altitude) * (1 - eccentricity)
    speed = np.sqrt(_ALPHA_00 * _RADIUS * (1 + eccentricity) / radius)
    return np.array([radius, 0, 0, 0, speed * np.cos(inclination), speed * np.sin(inclination)])


def tapley_problem(table: Float[ArrayLike, "rows 4"]) -> tuple[Model, Gaussian, Observations]:
    """The model, the prior and the observations of the 18-parameter tracking problem.

    The state is position, velocity, the gravitational parameter, J2, the drag coefficient, and the
    Earth-fixed positions of stations 101, 337 and 394. The prior holds the first one fixed.

    Args:
        table: `[rows, 4]`: time (s), station number, range (m) and range rate (m/s).

    Returns:
        The model, the prior and the observations, as `fit` takes them.
    """
    table = np.asarray(as_floats(table, "table"))
    if table.ndim != 2 or table.shape[1] != 4 or not set(table[:, 1]) <= set(_TAPLEY_STATIONS):
        raise InputError(
            "`table` must have rows of time, station (101, 337 or 394), range and range rate."
        )
    stations = np.array(list(_TAPLEY_STATIONS.values()))
    args = {"gm": 3.986004415e14, "j2": 1.082626925638815e-3, "cd": 2.0, "stations": stations}
    sensor = Sensor(_range_and_rate, Gaussian(np.zeros(2), std=[0.01, 0.001]))
    model = augment(Model(ODE(_tapley_field, 1e-13, 1e-10), sensor, args), *args)
    mean = np.concatenate([_TAPLEY_STATE, *map(np.ravel, args.values())])
    std = np.array([*[1e3] * 6, 1e10, 1e3, 1e3, *[1e-5] * 3, *[1e3] * 6])
    station = np.searchsorted(list(_TAPLEY_STATIONS), table[:, 1])
    return model, Gaussian(mean, std=std), Observations(table[:, 0], table[:, 2:], context=station)


def _j2_and_drag(x: State, gm: Scalar, j2_area: Scalar, ballistic: Scalar) -> State:
    """Compute the rates under J2 and drag. `j2_area` is J2 times the squared radius."""
    r = x[:3]
    v = x[3:]
    square = r @ r
    radius = jnp.sqrt(square)
    oblateness = 1.5 * j2_area / square * (np.array([1.0, 1.0, 3.0]) - 5 * r[2] ** 2 / square)
    wind = v - _rotation_velocity(r)
    density = _DENSITY * jnp.exp((_DENSITY_RADIUS - radius) / _SCALE_HEIGHT)
    drag = ballistic * density * jnp.sqrt(wind @ wind) * wind
    return jnp.concatenate([v, -gm / (square * radius) * (1 + oblateness) * r - drag])


def _rotation_velocity(r: Float[Array, " 3"]) -> Float[Array, " 3"]:
    """The velocity of a point that turns with the Earth."""
    return _SPIN * jnp.stack([-r[1], r[0], jnp.zeros(())])


def navigation_field(t: ScalarLike, x: State, args: Args) -> State:
    """The paper's eq. 23, whose air is here the exponential one of the tracking problem.

    Args:
        t: The time, s; not used.
        x: Inertial position (m) and velocity (m/s), `[6]`.
        args: `args["ballistic"]` is the ballistic coefficient, m2/kg.

    Returns:
        Velocity (m/s) and acceleration (m/s2), `[6]`.
    """
    j2 = -_ALPHA_20 / _ALPHA_00
    return _j2_and_drag(x, _ALPHA_00 * _RADIUS, j2 * _RADIUS**2, args["ballistic"])


def whole_state(t: ScalarLike, x: State, args: Args) -> State:
    """The sensor that measures the state itself.

    Args:
        t: The time, s; not used.
        x: Inertial position (m) and velocity (m/s), `[6]`.
        args: Not used.

    Returns:
        `x`.
    """
    return x


def _tapley_field(t: ScalarLike, x: State, args: Args) -> State:
    """Compute the rates of the tracking problem."""
    ballistic = args["cd"] * _TAPLEY_AREA_TO_MASS / 2
    return _j2_and_drag(x, args["gm"], args["j2"] * _TAPLEY_RADIUS**2, ballistic)


def _range_and_rate(t: ScalarLike, x: State, args: Args, index: Array) -> Float[Array, " 2"]:
    """Compute the range and the range rate from the station with this index."""
    a, b, z = args["stations"][index]
    cos = jnp.cos(_SPIN * t)
    sin = jnp.sin(_SPIN * t)
    station = jnp.stack([cos * a - sin * b, sin * a + cos * b, z])
    line = x[:3] - station
    distance = jnp.sqrt(line @ line)
    return jnp.stack([distance, line @ (x[3:] - _rotation_velocity(station)) / distance])
