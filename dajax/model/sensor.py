"""`Sensor`: what is measured of a state."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx

from dajax._base.checks import as_function
from dajax._base.errors import InputError
from dajax.distributions import Distribution
from dajax.dynamics.base import as_noise


class Sensor(eqx.Module):
    """Measurements `h(t, x, args) + noise`.

    Args:
        h: Any JAX function giving the measured quantities. Where the observations have a
            `context`, it is called as `h(t, x, args, row)`, with that row of the context.
        noise: The distribution of the measurement error.
        angles: The indices of the quantities that wrap at 2 pi.
    """

    h: Callable[..., Any]
    noise: Distribution
    angles: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, h: Callable[..., Any], noise: Distribution, angles: Sequence[int] | int = ()
    ) -> None:
        self.h, self.noise = as_function(h, "h"), as_noise(noise)
        size = self.size
        try:
            indices = [operator.index(i) for i in ([angles] if isinstance(angles, int) else angles)]
        except TypeError:
            indices = None
        if indices is None or not all(-size <= index < size for index in indices):
            raise InputError(f"`angles` must be indices from 0 to {size - 1}, not {angles!r}.")
        self.angles = tuple(sorted({index % size for index in indices}))

    @property
    def size(self) -> int:
        """The number of measured quantities."""
        return self.noise.mean.shape[-1]
