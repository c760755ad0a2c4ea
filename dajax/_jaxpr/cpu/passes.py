"""The switches of the passes that steer XLA. A pass changes a program's speed, never its result.

The environment variable `DAJAX_DISABLE` turns passes off, as in `DAJAX_DISABLE=kernel,lanes` or
`DAJAX_DISABLE=all`. It is read once, when dajax is imported, because traces are cached.
"""

import os
import typing

Pass = typing.Literal["blocks", "computed_once", "kernel", "lanes", "unrolling", "wide_vectors"]
PASSES: tuple[Pass, ...] = typing.get_args(Pass)

_DISABLED = set(os.environ.get("DAJAX_DISABLE", "").replace(",", " ").split())
if _unknown := sorted(_DISABLED - {*PASSES, "all"}):
    raise ValueError(
        f"DAJAX_DISABLE names {', '.join(_unknown)}, but the passes are {', '.join(PASSES)} or all."
    )


def is_enabled(name: Pass) -> bool:
    """Whether a pass is in use."""
    return _DISABLED.isdisjoint({name, "all"})
