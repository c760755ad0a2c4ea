"""`compiled`: a `jit` that reuses a program for as long as the user's code computes the same."""

import contextlib
import ctypes
import dataclasses
import functools
import logging
import os
import pickle
import platform
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import find_top_trace

from dajax._base.programs.stored import Stored
from dajax._base.programs.traced import Signature, has_forward_mode, split
from dajax._base.programs.user_code import with_current_code
from dajax._base.progress import is_shown, step
from dajax._jaxpr.autodiff.forward import few_settings, is_gradient, with_columns
from dajax._jaxpr.cpu.lanes import in_lanes
from dajax._jaxpr.cpu.passes import is_enabled
from dajax._jaxpr.rare_paths import LeanFirst, Rarity

Function = TypeVar("Function", bound=Callable[..., Any])

_LONG_SECONDS = 5.0
# A program takes a few megabytes and about a hundred memory mappings, which Linux limits.
_MOST_PROGRAMS = 128
_log = logging.getLogger("dajax")
_calls = threading.local()


def wide_vectors() -> dict[str, int]:
    """The compiler's options for batches in lanes, which only an outermost `jit` may be given.

    By default XLA uses only half of a 512-bit register. Processors without one ignore the option.
    """
    option = "xla_cpu_prefer_vector_width"
    is_set = option in os.environ.get("XLA_FLAGS", "")
    return {option: 512} if is_enabled("wide_vectors") and not is_set else {}


def compiled(
    what: str, wide: bool = False, forward: Callable[..., int] | None = None
) -> Callable[[Function], Function]:
    """Make a decorator that compiles a function of pytrees, once for all values of their arrays.

    The user's functions among the arguments are traced afresh at each call.

    Args:
        what: The function's name in the message that is logged if compiling takes long.
        wide: Whether to compile with the options of `wide_vectors`.
        forward: Gives, from the arguments, the most settings for a gradient in forward mode.
    """

    def decorate(function: Function) -> Function:
        def attempt(notice: Notice, called: Callable[..., Any], args: tuple[Any, ...]) -> Any:
            """Run the compiled program for these arguments, compiling it first if need be."""
            arrays, signature = split((called, args))
            is_outermost = not transformations()
            # A call that was traced as a whole has its rules for derivatives already.
            if forward and called is function and is_gradient() and has_forward_mode(args):
                settings = few_settings(arrays, forward(*args))
                if settings is not None:
                    given = (signature.join(settings.values), settings.seeds)
                    (results, form), columns = attempt(notice, _with_columns, given)
                    return form.signature.join(settings.attach(results, columns))
            results, form = _program(name, what, wide, is_outermost, signature)(arrays)
            notice.stop()
            # NumPy arrays are read in place, so the call must end before the caller changes one.
            return form.signature.join(jax.block_until_ready(results))

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            with Notice() as notice:
                return with_current_code(function, args, functools.partial(attempt, notice))

        name = function.__name__
        return cast(Function, call)

    return decorate


def traced_once(function: Callable[..., Any], *args: Any) -> tuple[Any, list[Any]]:
    """Trace a call with the user's code as it is now, and with all its rare paths.

    Returns:
        A closed jaxpr, and its operands. These include each array of `args`, as the same object.
        Calls that differ only in their numbers get the same jaxpr.
    """
    found = []

    def attempt(called: Callable[..., Any], args: tuple[Any, ...]) -> None:
        arrays, signature = split((called, args))
        found.append((_jaxpr(signature), arrays))

    with Notice():
        with_current_code(function, args, attempt)
    return found[-1]


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _jaxpr(signature: Signature) -> Any:
    return jax.make_jaxpr(functools.partial(_on_arrays, signature))(signature.shapes)


def _with_columns(call: tuple[Any, ...], seeds: list[Any]) -> Any:
    """Make a call, and differentiate it along the `seeds` of its arrays."""
    arrays, signature = split(call)
    return with_columns(functools.partial(_on_arrays, signature), arrays, seeds)


def _on_arrays(signature: Signature, arrays: list[Any]) -> Any:
    """Call a function on its arguments, which are given and returned as arrays and their form."""
    function, args = signature.join(arrays)
    results, form = split(function(*args))
    return results, _Form(form)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Form:
    """Carries the part of a result that is not arrays out of `jit`."""

    signature: Signature

    def __reduce__(self) -> tuple[Any, ...]:
        # The structure of a module does not survive a pickle, but an example of the module does.
        structure, leaves = self.signature
        parts = (structure.unflatten(range(len(leaves))), leaves)
        if _form_like(*pickle.loads(pickle.dumps(parts))).signature != self.signature:
            raise pickle.PicklingError("This result would not be restored exactly.")
        return _form_like, parts


def _form_like(example: Any, leaves: tuple[Any, ...]) -> _Form:
    """Restore a pickled `_Form`, from a pytree of its structure."""
    return _Form(Signature(jax.tree.structure(example), leaves))


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _program(
    name: str, what: str, wide: bool, is_outermost: bool, signature: Signature
) -> Callable[..., Any]:
    """The program for a function and its arguments. JAX frees it when this cache drops it."""

    of_arrays = functools.partial(_on_arrays, signature)

    def program(arrays: list[Any]) -> Any:
        # This body runs only while it is traced, so a compilation is about to start.
        notice = getattr(_calls, "outermost", None)
        if notice:
            notice.start(what)
        # What nothing will transform is compiled as kernels, which takes a fraction of the time.
        return (in_lanes(of_arrays, None) if is_outermost else of_arrays)(arrays)

    _release_memory_after_compiling()
    program.__name__ = program.__qualname__ = name
    if not is_outermost:
        return jax.jit(program)
    options = wide_vectors() if wide else None

    def jit(variant: Callable[..., Any], included: Rarity) -> Stored:
        return Stored(variant, (included, signature), compiler_options=options)

    # Only a call that is not traced can be made again if it turns out to need a rare path.
    return LeanFirst(program, jit)


@functools.cache
def _release_memory_after_compiling() -> None:
    """Have the memory that each long compilation frees returned to the system, from now on.

    The GNU C library would keep it, hundreds of megabytes, and not reuse it for large arrays.
    """

    def on_event(event: str, duration_secs: float, **_: Any) -> None:
        if event == "/jax/core/compile/backend_compile_duration" and duration_secs > 1.0:
            ctypes.CDLL(None).malloc_trim(0)

    if platform.system() == "Linux" and hasattr(ctypes.CDLL(None), "malloc_trim"):
        jax.monitoring.register_event_duration_secs_listener(on_event)


class Notice:
    """A context that tells of a compilation: as a step, or by a warning if it takes some seconds.

    Nested contexts share the outermost one, so a call tells of it at most once.
    """

    def __init__(self) -> None:
        self._telling: contextlib.ExitStack | None = None

    def __enter__(self) -> "Notice":
        _calls.outermost = getattr(_calls, "outermost", None) or self
        return self

    def __exit__(self, *_: object) -> None:
        if _calls.outermost is self:
            _calls.outermost = None
        self.stop()

    def start(self, what: str) -> None:
        """Begin to tell of a compilation, unless that has begun already."""
        if self._telling is not None:
            return
        self._telling = contextlib.ExitStack()
        if is_shown():
            self._telling.enter_context(step(f"Compiling {what}"))
            return
        message = f"dajax is still compiling {what}. Later calls reuse the program."
        timer = threading.Timer(_LONG_SECONDS, _log.warning, [message])
        timer.daemon = True
        timer.start()
        self._telling.callback(timer.cancel)

    def stop(self) -> None:
        """End the step, or cancel the warning."""
        if self._telling is not None:
            self._telling.close()


def is_within_call() -> bool:
    """Whether the caller is inside one of dajax's compiled functions, and is not the user."""
    return getattr(_calls, "outermost", None) is not None


def transformations() -> list[str]:
    """The kinds of JAX's traces that the caller is under, such as "LinearizeTrace" for `grad`.

    The caller's arguments cannot show that, since a function among them may close over a traced
    value.
    """
    trace: Any = find_top_trace(())
    kinds = []
    while (kind := type(trace).__name__) != "EvalTrace":
        kinds.append(kind)
        if (trace := getattr(trace, "parent_trace", None)) is None:
            break
    return kinds
