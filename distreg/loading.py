"""Open a saved model."""

from collections.abc import Mapping
from typing import Any

from distreg import families
from distreg.design.packing import unpack
from distreg.errors import DistregError
from distreg.likelihood.state import family_arguments
from distreg.model import GLM
from distreg.results import archive
from distreg.results.results import Results
from distreg.results.saving import fit_from_state
from distreg.trend.results import TrendResults

_KINDS: dict[str, type[Results]] = {kind._kind: kind for kind in (Results, TrendResults)}


def load(path: Any, *, context: Mapping[str, Any] | None = None) -> Results:
    """Open a file that `Results.save` wrote.

    A formula is Python code, which runs when the model predicts, so load only files from a source
    that you trust.

    Parameters
    ----------
    path : str or os.PathLike
        The file.
    context : dict, optional
        Functions of your own that the formula calls, by name, and under "link" a link of your
        own. A file cannot hold these. A module given here is used in place of importing it.

    Returns
    -------
    Results
        With its estimates, `summary` and `predict`, but no training rows: it has no residuals and
        cannot refit.
    """
    content, given = archive.read(path), context or {}

    def make_family(state: dict[str, Any]) -> Any:
        return getattr(families, state["name"])(**family_arguments(state, given))

    try:
        fit = fit_from_state(content["fit"], make_family, given)
        kind, extras = _KINDS[content["kind"]], unpack(content["extras"])
        return kind._restore(GLM._like(fit.specification), fit, extras)
    except DistregError:
        raise
    except MemoryError as error:
        raise archive.too_large(path) from error
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        raise archive.damaged(path) from error
