"""Map a function over many refits in parallel, and keep BLAS off threads that only slow it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from threading import current_thread, main_thread
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from distreg.errors import DistregError

T = TypeVar("T")

# A run that ends sooner shows no bar.
_QUIET_SECONDS = 2.0
_thread_pools = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. Its others spin after a product, and starve the work between."""
    # The limit is the process's, so threads that set it at once could leave it set.
    if current_thread() is not main_thread():
        return nullcontext()
    return _thread_pools().limit(limits=1, user_api="blas")


def parallel_map(
    function: Callable[[Any], T], items: Sequence[Any], n_jobs: int | None, description: str
) -> list[T]:
    """Give ``[function(item) for item in items]``, computed by `n_jobs` processes.

    As in joblib, None means one process unless a ``parallel_config`` says otherwise, and -1 one
    for each core. A warning issued in another process is lost, so `function` should return it.
    """
    is_whole = isinstance(n_jobs, int | np.integer) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not is_whole or n_jobs == 0):
        raise DistregError(
            f"n_jobs must be a number of processes, or -1 for one on each core, not {n_jobs!r}."
        )
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:
        # The multiprocessing backend gives its answers only all at once.
        parallel = Parallel(n_jobs)
    answers = parallel(delayed(function)(item) for item in items)
    return list(tqdm(answers, description, len(items), leave=False, delay=_QUIET_SECONDS))
