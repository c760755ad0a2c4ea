"""The linearised records in a summary, as one line of text."""

import base64
import zlib
from typing import Annotated, Any

import numpy as np
import pydantic

from dajax._base.errors import InputError
from dajax.astro.determination.covariance.history import MOST_VALUES, History, LinearMeasurements
from dajax.distributions import Gaussian
from dajax.io.schema import NonNegative

# No history that dajax writes is near this many bytes.
_MOST_BYTES = 8 * MOST_VALUES * 1000


class _Stored(pydantic.BaseModel):
    """A `History`. Its `table` is of little-endian doubles, deflated and then in base64.

    The table's rows are the times, the values, the indices of the `channels`, and the partials. A
    channel is the names of an observable, a station and a component.
    """

    model_config = pydantic.ConfigDict(allow_inf_nan=False)

    names: list[str]
    start: float
    prior: list[list[float]]
    channels: list[tuple[str, str, str]]
    table: str
    process_noise: NonNegative


def _encoded(history: History) -> dict[str, Any]:
    """Convert a history to plain values."""
    measured = history.measured
    channels, indices = np.unique(np.transpose(measured[3:]), axis=0, return_inverse=True)
    table = np.vstack([measured.times, measured.values, indices.ravel(), measured.partials.T])
    return _Stored(
        names=list(history.names),
        start=history.start,
        prior=history.prior.tolist(),
        channels=channels.tolist(),
        table=base64.b64encode(zlib.compress(table.astype("<f8").tobytes())).decode(),
        process_noise=history.process_noise,
    ).model_dump(mode="json")


def _decoded(value: Any) -> History:
    """Convert plain values to a history, and check it."""
    if isinstance(value, History):
        return value
    stored = _Stored.model_validate(value)
    damaged = InputError("it is damaged; without this key the summary still serves")
    stream = zlib.decompressobj()
    try:
        data = stream.decompress(base64.b64decode(stored.table), _MOST_BYTES)
        table = np.frombuffer(data, "<f8").reshape(3 + len(stored.names), -1)
        labels = np.array(stored.channels)[np.nan_to_num(table[2]).astype(int)]
        # This raises an error for a matrix that is no covariance of these entries.
        prior = np.asarray(Gaussian(np.zeros(len(stored.names)), stored.prior).cov)
    except (ValueError, IndexError, InputError, zlib.error):
        raise damaged from None
    is_ordered = (np.diff(table[0], append=0.0) >= 0).all() and stored.start <= 0
    if not (stream.eof and table.size and np.isfinite(table).all() and is_ordered):
        raise damaged
    measured = LinearMeasurements(table[0], table[1], table[3:].T, *labels.T)
    return History(stored.names, stored.start, prior, measured, stored.process_noise)


StoredHistory = Annotated[
    Any, pydantic.PlainValidator(_decoded), pydantic.PlainSerializer(_encoded)
]
