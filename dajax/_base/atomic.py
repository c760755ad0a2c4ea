"""Atomic writes: a failure leaves the earlier files intact."""

import contextlib
import os
import uuid
from collections.abc import Mapping
from pathlib import Path

from dajax._base.errors import InputError


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Write every file under a temporary name, and only then rename each into place, in order."""
    staged = {path: path.with_name(f".{uuid.uuid4().hex}.tmp") for path in contents}
    path = None
    try:
        for path, data in contents.items():
            if path.is_dir():
                raise InputError(f"cannot write {path}: a folder has that name")
            path.parent.mkdir(parents=True, exist_ok=True)
            staged[path].write_bytes(data)
        for path, temporary in staged.items():
            os.replace(temporary, path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        for temporary in staged.values():
            with contextlib.suppress(OSError):
                temporary.unlink()
