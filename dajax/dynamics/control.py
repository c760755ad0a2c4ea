"""Step control that watches every order of a series."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Bool, Float

from dajax.taylor.series import Series

_SHORTEST_STEP = 4e-16


class Tolerance(eqx.Module):
    rtol: Float[Array, ""]
    atol: Float[Array, ""]

    def measure(self, start: Series, end: Series, error: Series) -> Float[Array, ""]:
        """The largest error of a step, as a multiple of what is allowed.

        Each order of each state is held to `rtol` of its own size over all the directions. An
        order that is negligible beside the lower ones, or beside `atol`, is held to those.
        """
        size = jnp.maximum(jnp.abs(start.value), jnp.abs(end.value))
        ratios = [jnp.abs(error.value) / (self.atol + self.rtol * size)]
        size = 0.0
        for before, after, wrong in zip(start.terms, end.terms, error.terms, strict=True):
            own = jnp.maximum(jnp.abs(before), jnp.abs(after)).max(axis=-1)
            ratios.append(
                jnp.abs(wrong).max(axis=-1) / (1e-3 * self.atol + self.rtol * (own + size))
            )
            size = jnp.maximum(size, 1e-2 * own)
        worst = functools.reduce(jnp.maximum, ratios)
        return jnp.where(jnp.isnan(worst), jnp.inf, worst).max()


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Steps over the unit interval. Its state says whether the last error was finite."""

    tolerance: Tolerance
    first_step: float = eqx.field(static=True)

    @property
    def rtol(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.tolerance.rtol

    @property
    def atol(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.tolerance.atol

    @property
    def norm(self) -> Callable[[Any], Array]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return optimistix.rms_norm  # for the root finders of implicit solvers

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(self, terms, t0, t1, y0, dt0, args, func, error_order):  # noqa: ANN001, ANN201
        return t0 + self.first_step, jnp.bool_(True)

    def adapt_step_size(  # noqa: ANN201
        self,
        t0: Any,
        t1: Any,
        y0: Series,
        y1_candidate: Series,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Bool[Array, ""],
    ):
        if isinstance(y_error, Series):
            error = outlook = self.tolerance.measure(y0, y1_candidate, y_error)
        else:  # extrapolation measures its own, and foresees it at its highest order
            error, outlook = y_error
        keep = error <= 1
        factor = jnp.clip(0.9 * outlook ** (-1 / error_order), 0.1, jnp.where(keep, 5.0, 0.8))
        start, step = jnp.where(keep, t1, t0), (t1 - t0) * factor
        # Share what is left evenly when it is short, so that no last step is a sliver.
        left = 1 - start
        step = jnp.where((step < left) & (left < 2 * step), left / 2, step)
        stuck = ~keep & ((step < _SHORTEST_STEP) | ~jnp.isfinite(y0.value).all())
        results = diffrax.RESULTS
        result = results.where(stuck, results.dt_min_reached, results.successful)
        return keep, start, start + step, False, jnp.isfinite(error), result
