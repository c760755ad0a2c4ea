"""`Sensor`: what is measured of a state."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from dajax._base.errors import InputError
from dajax._base.inputs.calling import keywords_of
from dajax._base.inputs.checks import as_function
from dajax._base.module import Module
from dajax._base.results.labels import as_names
from dajax.distributions import Distribution
from dajax.dynamics.base import as_noise
from dajax.model.likelihood import Likelihood
from dajax.spaces import Space
from dajax.spaces.space import as_space, is_flat


class Sensor(Module):
    """A measurement model: the measured values are `h(t, x, args) + noise`.

    Args:
        h: Any JAX function giving the measured quantities. Where the observations have a
            `context`, it is called as `h(t, x, args, row)`, with that row of the context. With a
            keyword-only `v` it is given the draw of `noise`, which is then not added.
        noise: The distribution of the measurement error.
        angles: The indices of the quantities that wrap at 2 pi. It is short for
            `space=Space(angles=...)`.
        space: The `Space` that the quantities are in, such as a star tracker's quaternion. The
            noise is then an error, and a measurement is `space.plus(h, noise)`.
        names: A name for each quantity, for tables and figures.
        log_likelihood: Takes the place of `noise`, for counts, censored values and the like. It is
            called as `log_likelihood(value, predicted, args)` with a row's values and the result
            of `h`, and gives one term for each quantity. The terms of NaN values are left out.
            With a keyword-only `row` it is also given that row of the context.

    Example:
        ```python
        def range_and_bearing(t, x, args):
            return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])

        radar = dj.Sensor(range_and_bearing, dj.Gaussian(0.0, std=[5.0, 1e-3]), angles=[1])
        ```
    """

    h: Callable[..., Any]
    noise: Distribution
    angles: tuple[int, ...] = eqx.field(static=True)
    space: Space | None
    names: tuple[str, ...] | None = eqx.field(static=True)
    _takes_noise: bool = eqx.field(static=True)
    _is_record: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        h: Callable[..., Any],
        noise: Distribution | None = None,
        angles: Sequence[int] | int = (),
        *,
        space: Space | None = None,
        names: Sequence[str] | None = None,
        log_likelihood: Callable[..., Any] | None = None,
    ) -> None:
        self.h = as_function(h, "h")
        self._takes_noise = bool(keywords_of(h, "h", "v"))
        self._is_record = False
        self.names = as_names(names)
        if (noise is None) == (log_likelihood is None):
            raise InputError("A sensor needs either a `noise` or a `log_likelihood`, not both.")
        if log_likelihood is None:
            self.noise = as_noise(noise)
            self.space = _merge_angles(as_space(space), angles, self.size, self._takes_noise)
        elif self._takes_noise or space is not None or np.size(angles):
            raise InputError(
                "A sensor with a `log_likelihood` has no noise to pass as `v`, and no residual to "
                "take in a `space` or to wrap. Leave those out, and write the likelihood of an "
                "angle so that it is periodic, as von Mises' is."
            )
        else:
            self.noise = Likelihood(log_likelihood)
            self.space = None
        self.angles = self.space.angles if self.space and is_flat(self.space) else ()

    @property
    def takes_noise(self) -> bool:
        """Whether the draw of `noise` goes into `h` as `v`, and is not added."""
        return self._takes_noise

    @property
    def is_indivisible(self) -> bool:
        """Whether a row is one reading, such as a quaternion, which a gate rejects as a whole."""
        return self._is_record or not is_flat(self.space)

    @property
    def has_likelihood(self) -> bool:
        """Whether the sensor was given a `log_likelihood` in place of a noise."""
        return isinstance(self.noise, Likelihood)

    @property
    def size(self) -> int:
        """The number of the noise's components: that of the measured quantities, if it is added."""
        return self.noise.mean.shape[-1]


def _merge_angles(
    space: Space | None, angles: Sequence[int] | int, size: int, takes_noise: bool
) -> Space | None:
    """Combine a sensor's `space` and `angles` into one space. Its noise has `size` components."""
    try:
        if np.asarray(angles).dtype == bool:
            raise TypeError("A mask of booleans would pass for the indices 0 and 1.")
        indices = [operator.index(i) for i in ([angles] if isinstance(angles, int) else angles)]
    except TypeError:
        raise InputError(
            f"`angles` must be indices from 0 to {size - 1}, not {angles!r}."
        ) from None
    if not is_flat(space):
        if indices:
            raise InputError("With a `space`, name the sensor's `angles` in that.")
        return space
    if space is not None:
        indices += space.angles
    if indices and takes_noise:  # the number of measured quantities is not yet known
        size = 0 if min(indices) < 0 else max(indices) + 1
    if not all(-size <= index < size for index in indices):
        raise InputError(f"`angles` must be indices from 0 to {size - 1}, not {indices!r}.")
    return Space(angles=sorted({index % size for index in indices})) if indices else None
