"""Map a function over many refits, in parallel and with a progress bar."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

from distreg.errors import DistregError

T = TypeVar("T")

# A run that ends sooner shows no bar.
_QUIET_SECONDS = 2.0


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
