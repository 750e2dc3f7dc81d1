"""Write a file so that a failure leaves any earlier one as it was."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from distreg.errors import DistregError


def as_path(path: Any) -> Path:
    """Check that an argument is the path of a file."""
    if not isinstance(path, str | os.PathLike):
        raise DistregError(f"path must be the name of a file, not {path!r}.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: Any) -> Iterator[BinaryIO]:
    """Give a binary file that takes the place of `path` once it is written in full."""
    target = as_path(path).resolve()
    if (target.exists() and not target.is_file()) or not target.parent.is_dir():
        raise DistregError(
            f"Cannot write {str(path)!r}. Give the name of a file in a folder that exists, not "
            "that of a folder, a pipe or a device."
        )
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
