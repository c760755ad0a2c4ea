"""The user's names as C: identifiers that nothing else can clash with, and harmless comments."""

import re
import unicodedata
from collections.abc import Iterable

from dajax._base.errors import InputError

# The keywords of C and C++, and the macros in lower case of the standard headers and the compilers.
_RESERVED = frozenset(
    """alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t
    char32_t class co_await co_return co_yield compl complex concept const const_cast consteval
    constexpr constinit continue decltype default delete do double dynamic_cast else enum errno
    explicit export extern false float for friend goto i386 if imaginary inline int linux long
    math_errhandling mutable namespace new noexcept not not_eq nullptr operator or or_eq private
    protected public register reinterpret_cast requires restrict return short signed sizeof static
    static_assert static_cast stderr stdin stdout struct sun switch template this thread_local throw
    true try typedef typeid typename typeof typeof_unqual union unix unsigned using virtual void
    volatile wchar_t while xor xor_eq""".split()  # noqa: SIM905
)
# A header of one of these names would hide the standard one.
_HEADERS = ("features", "float", "limits", "math", "stdbool", "stddef", "stdint", "stdio")
_LONGEST = 48


def require_prefix(name: str) -> None:
    """Raise unless `name` can name the files, and begin each identifier."""
    is_valid = isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)
    if not is_valid or name.lower() in _HEADERS:
        raise InputError(
            f'`name` must be an identifier of C such as "nav", which starts with a letter and is '
            f"not the name of a standard header, but is {name!r}."
        )


def identifiers(names: Iterable[str], prefix: str = "") -> list[str]:
    """A distinct identifier for each name. With a `prefix` they are constants, in capitals."""
    found: list[str] = []
    for name in names:
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = "_".join(re.findall(r"[A-Za-z0-9]+", plain))[:_LONGEST].rstrip("_")
        if prefix:
            stem = prefix + (stem.upper() or str(len(found)))
        elif not stem[:1].isalpha():
            stem = f"entry_{stem}" if stem else "entry"
        elif stem in _RESERVED or re.fullmatch(r"I|[A-Z][A-Z0-9]{2,}|[A-Z][A-Z0-9]*_\w+", stem):
            stem += "_"  # a name in capitals may be a macro
        copies = (f"{stem.rstrip('_')}_{k}" for k in range(2, len(found) + 3))
        found.append(next(x for x in (stem, *copies) if x not in found))
    return found


def comment(text: str) -> str:
    """A comment of one line. Any character that could end it, or splice it, becomes a dot."""
    return (
        "/* "
        + re.sub(r"[^A-Za-z0-9 ,.:;'()\[\]_+=^%-]", ".", text.replace("/", " per "))[:200]
        + " */"
    )
