"""Refuse an allocation that cannot succeed, before the system starts to swap."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from distreg.errors import DistregError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> float:
    """Give the bytes of memory of this machine or container; infinity if that is unknown."""
    limit = math.inf
    with suppress(AttributeError, OSError, ValueError):
        sizes = os.sysconf("SC_PAGE_SIZE"), os.sysconf("SC_PHYS_PAGES")
        limit = math.prod(sizes) if min(sizes) > 0 else limit
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limit = min(limit, int(Path(path).read_text()))
    return limit


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise a DistregError if `n_bytes` cannot fit in memory.

    Parameters
    ----------
    what
        The subject of a sentence, such as ``"The 90,000 x 90,000 Hessian"``.
    remedy
        A whole sentence.
    """
    if n_bytes > memory_limit():
        raise DistregError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB of memory, but this machine has "
            f"{memory_limit() / 1e9:,.1f} GB. {remedy}"
        )


def require_dense(n_rows: int, n_columns: int) -> None:
    """Refuse a dense design that cannot fit in memory."""
    require_memory(
        8 * n_rows * n_columns,
        f"A dense design of {n_rows:,} rows and {n_columns:,} columns",
        "Use fewer columns, or pass a scipy sparse matrix or a Dask frame.",
    )
