"""The errors and warnings that distreg raises, and helpers that word them."""

import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe
from pathlib import Path
from types import ModuleType

_PACKAGE = str(Path(__file__).parent)
_EXTRAS = {"plot": "matplotlib", "dask": '"dask[dataframe,distributed]"', "sklearn": "scikit-learn"}
_collected: ContextVar[list[tuple[str, type[Warning]]]] = ContextVar("collected")


class DistregError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class InfeasibleError(DistregError):
    """The constraints cannot all hold, or a search found no point at which they do.

    Attributes
    ----------
    proved : bool
        True if the sets were shown to have no common point, as convex sets always are. False if a
        search over sets that are not convex gave up.
    """

    def __init__(self, *args: object, proved: bool = True) -> None:
        super().__init__(*args)
        self.proved = proved


class DistregWarning(UserWarning):
    """A result was computed, but it may not mean what was intended."""


class IdentificationWarning(DistregWarning):
    """The data and the constraints do not fix a finite value for some coefficients."""


def warn(message: str, category: type[Warning] = DistregWarning) -> None:
    """Issue a warning that points at the caller's line, however deep it arose."""
    if (collected := _collected.get(None)) is not None:
        collected.append((message, category))
        return
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Gather what this thread passes to `warn`. Python's own filters belong to all threads."""
    token = _collected.set([])
    try:
        yield _collected.get()
    finally:
        _collected.reset(token)


def list_names(names: Sequence[object], limit: int = 8) -> str:
    """Quote the first few names and count the rest."""
    shown = ", ".join(repr(str(name)) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def suggest(name: object, known: Iterable[object]) -> str:
    """Give a sentence that offers the nearest known name, or else lists the choices."""
    choices = [str(choice) for choice in known]
    folded = {choice.casefold(): choice for choice in choices[:5000]}
    near = difflib.get_close_matches(str(name).casefold()[:200], folded, n=1, cutoff=0.5)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from {list_names(choices)}."


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the extra distreg[{extra}]. "
            f'Run: pip install {_EXTRAS[extra]} (or, in a clone, pip install ".[{extra}]")'
        ) from error
