"""Knowing when a sampler, not the user, chose the numbers of a call.

NumPyro runs a model once on a concrete draw, only to learn its shapes. A draw that fails there
must give NaN, as it does under a trace, and not end the run. Every later call traces the draws, so
a fault in the data or in a constant is still raised.
"""

import sys
from typing import Any

import jax
from jax.core import Tracer


def on_draw() -> bool:
    """Whether NumPyro is running a model. A failure, even one known under `grad`, is the draw's."""
    return bool(_draws())


def on_concrete_draw() -> bool:
    """Whether NumPyro is running a model, and has drawn values for it that are not traced."""
    draws = _draws()
    return bool(draws) and not any(isinstance(x, Tracer) for x in draws)


def _draws() -> list[Any]:
    handlers = getattr(sys.modules.get("numpyro.primitives"), "_PYRO_STACK", ())
    sites = (site for handler in handlers for site in getattr(handler, "trace", {}).values())
    return jax.tree.leaves(
        [x["value"] for x in sites if x["type"] in ("sample", "param") and not x.get("is_observed")]
    )
