"""`compiled`: `jit` for the calls that users make, which spares them a second wait."""

import functools
import logging
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
from jax.extend.core import find_top_trace

from dajax._base.functions import flatten_by_behaviour

Function = TypeVar("Function", bound=Callable[..., Any])

_LONG_SECONDS = 5.0
_log = logging.getLogger("dajax")
_calls = threading.local()


def wide_vectors() -> dict[str, int]:
    """The compiler's options for batches in lanes, which only an outermost `jit` may be given.

    XLA leaves half of a 512-bit register empty unless told. Other processors ignore this.
    """
    option = "xla_cpu_prefer_vector_width"
    return {} if option in os.environ.get("XLA_FLAGS", "") else {option: 512}


def compiled(what: str, wide: bool = False) -> Callable[[Function], Function]:
    """Compile a function of pytrees for all their numbers, with `wide_vectors` if `wide`.

    `what` names it, if that takes long.
    """

    def decorate(function: Function) -> Function:
        def program(leaves: list[Any], structure: Any) -> Any:
            if notice := getattr(_calls, "outermost", None):
                notice.start(what)
            args, keywords = structure.unflatten(leaves)
            return function(*args, **keywords)

        program.__name__ = program.__qualname__ = function.__name__
        inner = eqx.filter_jit(program)
        options: dict[str, Any] = {"compiler_options": wide_vectors()}
        outermost = eqx.filter_jit(program, **options) if wide else inner

        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            jitted = inner if wide and transformations() else outermost
            with Notice():
                return jitted(*flatten_by_behaviour((args, keywords)))

        return cast(Function, call)

    return decorate


class Notice:
    """Once started, logs a warning unless it is left soon. One inside another does nothing."""

    def __init__(self) -> None:
        self._timer: threading.Timer | None = None

    def __enter__(self) -> "Notice":
        _calls.outermost = getattr(_calls, "outermost", None) or self
        return _calls.outermost

    def __exit__(self, *_: object) -> None:
        if _calls.outermost is self:
            _calls.outermost = None
        if self._timer is not None:
            self._timer.cancel()

    def start(self, what: str) -> None:
        if self._timer is None:
            message = f"dajax is still compiling {what}. Later calls reuse the program."
            self._timer = threading.Timer(_LONG_SECONDS, _log.warning, [message])
            self._timer.daemon = True
            self._timer.start()


def transformations() -> list[str]:
    """The kinds of JAX's traces that the caller is under, such as "LinearizeTrace" for `grad`.

    Its arguments cannot show that, since a function among them may close over a traced value.
    """
    trace: Any = find_top_trace(())
    kinds = []
    while (kind := type(trace).__name__) != "EvalTrace":
        kinds.append(kind)
        if (trace := getattr(trace, "parent_trace", None)) is None:
            break
    return kinds
