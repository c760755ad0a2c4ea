"""Residuals of an orbit against its tracking data."""

from collections.abc import Iterable

from matplotlib.axes import Axes

from dajax._base.errors import InputError
from dajax.astro import Epoch, Residuals
from dajax.plot.style import axes

_LABELS = {"right_ascension": "RA cos Dec", "transverse": "transverse, along-track"}
_LABELS |= {"normal": "normal, cross-track"}


def residuals(
    series: Iterable[Residuals],
    component: str,
    ax: Axes | None = None,
    *,
    origin: Epoch | None = None,
) -> Axes:
    """Draw one component of the residuals against time, in one colour for each station.

    Args:
        series: From `OrbitProblem.residuals` or `innovations`.
        component: Such as "radial", "range" or "azimuth". The first kind of measurement that has
            it is drawn, so positions go before velocities.
        ax: The axes to draw on; by default new ones.
        origin: The instant from which time counts; by default that of the first residual.

    Returns:
        The axes.
    """
    series = list(series)
    having = [one for one in series if component in one.components and len(one.epochs)]
    if not having:
        present = dict.fromkeys(name for one in series for name in one.components)
        raise InputError(f"`component` is {component!r}; the residuals have {', '.join(present)}")
    having = [one for one in having if one.kind == having[0].kind]
    epochs = Epoch.concatenate([one.epochs for one in having])
    origin = origin or epochs[epochs.argsort()[0]]
    time_unit, seconds = ("hours", 3600) if abs(epochs - origin).max() > 7200 else ("minutes", 60)
    unit, size = having[0].observable.display_unit
    stations = sorted({one.station for one in series if one.station})

    ax = axes(ax)
    ax.axhline(0, color="0.6", linewidth=0.8)
    marks = {}
    for one in having:
        # Colours follow the stations of all the series, so that they agree between components.
        colour = f"C{stations.index(one.station) if one.station else 0}"
        values = one.values[:, one.components.index(component)] / size
        times = (one.epochs - origin) / seconds
        (marks[one.station],) = ax.plot(times, values, ".", color=colour, markersize=4)
    ax.set_xlabel(f"{time_unit} from {origin.iso('UTC', 0).replace('T', ' ')} UTC")
    ax.set_ylabel(f"{_LABELS.get(component, component.replace('_', ' '))} ({unit})")
    if named := [station for station in stations if station in marks]:
        legend = ax.legend([marks[s] for s in named], named, fontsize="small", ncols=5)
        for text in legend.get_texts():
            text.set_parse_math(False)
        ax.margins(y=0.2)
    return ax
