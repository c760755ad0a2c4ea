"""`Continuation`: what one run of orbit determination hands to the next.

The mean and the joint covariance of the state and the parameters, at the last record, hold all that
the records so far say about the future. As the prior of the next run they give what one run over
both arcs would, provided that no record is used again. See Tapley, Schutz and Born, "Statistical
Orbit Determination", on a priori information.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError, Note
from dajax.astro.determination.covariance.history import History
from dajax.astro.forces.manoeuvres import SAME_BURN, Manoeuvre, describe, in_order
from dajax.astro.forces.model import Forces
from dajax.astro.measurements.names import UNNAMED, spelling
from dajax.astro.measurements.passes import CARRIER_OFFSET
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.measurements.selection import Record, select
from dajax.astro.parameters import BURN_PARAMETERS, Parameter
from dajax.astro.time.epoch import Epoch

# A change of one of these settings of the forces changes what their parameters mean.
_SCALING = ("area_to_mass", "empirical_frame", "atmosphere")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Continuation:
    """An estimate from which a later problem carries on, as its `guess`.

    It is the `continuation` of a fit or a track, or the result of `io.read_summary`.

    Attributes:
        object: The satellite's name.
        epoch: The instant at which `mean` and `cov` hold.
        until: The instant of the last record that they rest on, or None if that is not known.
        names: The name of each entry of `mean`: position, velocity, then the parameters.
        units: Their SI units.
        mean: The GCRF state and the parameters, `[n]`.
        cov: Their joint covariance, `[n, n]`.
        forces: The settings of the force model, and under "parameters" those that were estimated.
        manoeuvres: The burns that had begun by `until`, and had not ended by `epoch`.
        time_origin: The instant from which the forces count their time, if any of them reads it.
        misfit: The mean square of the run's innovations or residuals, over their variances.
        notes: What the estimate lacks.
        history: The run's last records, linearised, from which the next finds its covariance.
    """

    object: str
    epoch: Epoch
    until: Epoch | None
    names: Sequence[str]
    units: Sequence[str]
    mean: Float[np.ndarray, " n"]
    cov: Float[np.ndarray, "n n"]
    forces: Mapping[str, Any]
    manoeuvres: Sequence[Manoeuvre] = ()
    time_origin: Epoch | None = None
    misfit: float = 1.0
    notes: Sequence[Note] = ()
    history: History | None = None

    def __repr__(self) -> str:
        when = self.epoch.iso(digits=0)
        return f"Continuation({self.object}: {len(self.names)} entries at {when} UTC)"

    @property
    def state(self) -> Ephemeris:
        """The position and velocity with their covariance, as one GCRF row."""
        epochs = Epoch.concatenate([self.epoch])
        position, velocity = np.split(self.mean[None, :6], 2, axis=1)
        return Ephemeris(
            self.object, epochs, position, velocity, covariances=self.cov[None, :6, :6]
        )


class _Carried(Parameter):
    """Earlier estimates that no record of this arc bears on, such as an absent station's bias."""

    @property
    def labels(self) -> list[str]:
        return list(self.components)


def check_object(earlier: Continuation, name: str) -> None:
    """Raise an error if the earlier estimate is of another object than the records."""
    if UNNAMED not in (name, earlier.object) and spelling(name) != spelling(earlier.object):
        raise InputError(
            f"`guess` is an estimate of {earlier.object}, but the records are of {name}. If "
            "that is one object, give both names to --object, with a comma between",
            advice="(In Python, give both in the `object` of `from_files`.)",
        )


def unused_records(earlier: Continuation, records: list[Record]) -> list[Record]:
    """Select the records that are later than all those of the earlier estimate."""
    if earlier.until is None:
        return records
    later = select(records, start=earlier.until)
    if not later:
        raise InputError(
            f"`guess` already rests on the records until {earlier.until.iso(digits=0)} UTC, and "
            "there is none after that. To estimate these again, give its orbit.oem as the guess",
            advice="(In Python, give its `state`.)",
        )
    return later


def burns_after(earlier: Continuation, given: Sequence[Manoeuvre]) -> tuple[Manoeuvre, ...]:
    """Join the burns that are under way to the given ones that the estimate does not yet hold."""

    def is_new(burn: Manoeuvre) -> bool:
        is_later = earlier.until is None or burn.epoch > earlier.until
        return is_later and all(abs(burn.epoch - x.epoch) > SAME_BURN for x in earlier.manoeuvres)

    return in_order([*earlier.manoeuvres, *filter(is_new, given)])


def with_earlier_parameters(
    earlier: Continuation, available: Sequence[Parameter], estimate: str | Iterable[str] | None
) -> tuple[list[Parameter], list[str]]:
    """Extend the available parameters and the estimated ones, so that no estimate is dropped."""
    if estimate is None:
        estimate = [one.name for one in available if one.estimated]
    chosen = [estimate] if isinstance(estimate, str) else list(estimate)
    owners = {i: label.split()[0] for i, label in enumerate(earlier.names) if i >= 6}
    chosen += [one.name for one in available if one.name in owners.values()]
    present = {label.casefold() for one in available for label in one.labels}
    absent = [
        i
        for i, name in owners.items()
        if earlier.names[i].casefold() not in present
        and name not in (CARRIER_OFFSET, *BURN_PARAMETERS)
    ]
    if not absent:
        return list(available), chosen
    labels = [earlier.names[i] for i in absent]
    units = [earlier.units[i] for i in absent]
    carried = _Carried("carried", earlier.mean[absent], 1.0, unit=units, components=labels)
    return [*available, carried], [*chosen, carried.name]


class Prior(NamedTuple):
    """An estimate of some entries of a state, by their names."""

    names: Sequence[str]
    mean: Float[np.ndarray, " k"]
    cov: Float[np.ndarray, "k k"]


def merged_prior(
    earlier: Continuation | Prior, names: Sequence[str], mean: np.ndarray, cov: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Put the earlier estimate into a prior of `names`. Also return which entries it fills."""
    index = {name.casefold(): i for i, name in enumerate(earlier.names)}
    known = np.array([name.casefold() in index for name in names])
    source = [index[name.casefold()] for name in np.array(names)[known]]
    mean = mean.copy()
    mean[known] = earlier.mean[source]
    cov = cov * np.outer(~known, ~known)
    cov[np.ix_(known, known)] = earlier.cov[np.ix_(source, source)]
    return mean, cov, known


def lasting_entries(
    names: Sequence[str], manoeuvres: Sequence[Manoeuvre], epoch: Epoch
) -> tuple[dict[int, str], list[Manoeuvre]]:
    """Choose the entries of a state at `epoch` that are handed on, and the burns under way.

    The entries are by index, with their new names. Those of the other burns are left out, since a
    past burn no longer acts, and nothing has been learnt of a future one.
    """
    firing = [x for x in manoeuvres if x.epoch <= epoch < x.epoch + x.duration]
    numbers = {str(manoeuvres.index(burn) + 1): str(k) for k, burn in enumerate(firing, 1)}
    entries = {}
    for i, label in enumerate(names):
        name, *words = label.split()
        if name not in BURN_PARAMETERS:
            entries[i] = label
        elif words[0] in numbers:
            entries[i] = " ".join([name, numbers[words[0]], *words[1:]])
    return entries, firing


def settings_of(forces: Forces, names: Sequence[str]) -> dict[str, Any]:
    """Describe a force model in plain values, with those of its parameters that are in `names`."""
    settings = {k: v for k, v in vars(forces).items() if isinstance(v, str | int | float)}
    # A distant orbit gets its kernel automatically.
    settings.pop("kernel", None)
    if "cd" in names:
        settings["atmosphere"] = (
            "Harris-Priester" if forces.space_weather is None else "NRLMSISE-00"
        )
    labels = [label for one in forces.parameters for label in one.labels]
    return {**settings, "parameters": [label for label in labels if label in names]}


def check_forces(earlier: Continuation, forces: Forces) -> Iterator[Note]:
    """Raise an error if the earlier parameters do not suit these forces, or note other changes."""
    now = settings_of(forces, earlier.names)
    advice = "give the same forces, or start again with its orbit.oem as the guess"
    if missing := [x for x in earlier.forces["parameters"] if x not in now["parameters"]]:
        raise InputError(f"`guess` estimates {missing[0]}, which these forces lack; {advice}")
    changes = {
        key: f"`{key}` from {value} to {now[key]}"
        for key, value in earlier.forces.items()
        if key != "parameters" and now.get(key, value) != value
    }
    if now["parameters"] and (scaling := [changes[key] for key in _SCALING if key in changes]):
        raise InputError(
            f"the parameters of `guess` do not allow a change of {scaling[0]}; {advice}"
        )
    if changes:
        yield Note(
            f"the forces are not those of the earlier run: {', '.join(changes.values())}. Its "
            "estimate keeps the errors of its own forces",
            "forces_changed",
        )


def notes_on(earlier: Continuation, dropped: Iterable[Manoeuvre]) -> Iterator[Note]:
    """Note what the problem carries on from, and each given burn that is `dropped` as past."""
    what = ", ".join(dict.fromkeys(["the state", *(x.split()[0] for x in earlier.names[6:])]))
    text = f"carries on from the earlier estimate of {earlier.object}, as the prior of {what}"
    if earlier.until is not None:
        text += f"; no record until {earlier.until.iso(digits=0)} UTC is used again"
    yield Note(f"the run {text}", "continued")
    yield from earlier.notes
    for burn in in_order(dropped):
        yield Note(f"the burn of {describe(burn)} is taken to be in that estimate", "past_burn")
