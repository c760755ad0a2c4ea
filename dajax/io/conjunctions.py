"""Reading a Conjunction Data Message as an `astro.Conjunction`."""

from os import PathLike

from dajax._base.errors import InputError
from dajax.astro.conjunction.encounter import Conjunction
from dajax.distributions import Gaussian
from dajax.io.ccsds.cdm import CONJUNCTION
from dajax.io.file_format import Hints
from dajax.io.reading import read_as


def read_cdm(path: str | PathLike[str], *, radius: float | None = None) -> Conjunction:
    """Read a Conjunction Data Message (CDM), in keyword-value notation or XML.

    Args:
        path: The file, which may be compressed. It holds one message.
        radius: The hard-body radius of the two objects together, m. It overrides the file's.

    Returns:
        The conjunction, in the GCRF, with `notes` on what was assumed or repaired. A file that is
        cut off or ambiguous, or gives no radius, raises an `InputError` that names the cause.
    """
    message = read_as(path, Hints(), CONJUNCTION)
    combined = message.radius(radius)
    primary = Gaussian(message.states[0], factor=message.factors[0])
    secondary = Gaussian(message.states[1], factor=message.factors[1])
    notes = message.source.notes
    try:
        return Conjunction(
            primary, secondary, combined, tca=message.tca, names=message.names, notes=notes
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
