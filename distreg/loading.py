"""Open a saved model."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from distreg import families
from distreg.design.packing import unpack
from distreg.errors import DistregError, collected_warnings
from distreg.io import archive
from distreg.io.consistency import require_consistent
from distreg.io.record import fit_from_state
from distreg.io.trends import trend_from_extras
from distreg.likelihood.state import family_from_state
from distreg.model import GLM
from distreg.results.joinpoints import JoinpointGroups, JoinpointResults
from distreg.results.results import Results
from distreg.results.trend import TrendResults
from distreg.results.trend_groups import TrendGroups

_GROUPS: dict[str, Any] = {kind._kind: kind for kind in (TrendGroups, JoinpointGroups)}


def load(path: Any, *, context: Mapping[str, Any] | None = None) -> Any:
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
    Results, TrendGroups, JoinpointResults or JoinpointGroups
        With its estimates, `summary` and `predict`, but no training rows: it has no residuals and
        cannot refit.
    """
    (content, sealed), given = archive.read(path), context or {}

    def make_family(state: dict[str, Any]) -> Any:
        return family_from_state(getattr(families, state["name"]), state, given)

    def restore(own: dict[str, Any]) -> Results | JoinpointResults:
        if own["kind"] == JoinpointResults._kind:
            return JoinpointResults._restored(own)
        fit = fit_from_state(own["fit"], make_family, given)
        model, extras = GLM._like(fit.specification), unpack(own["extras"])
        if own["kind"] not in (Results._kind, TrendResults._kind):
            raise ValueError(own["kind"])
        trend = trend_from_extras(fit, extras) if own["kind"] == TrendResults._kind else None
        results = Results(model, fit) if trend is None else TrendResults(model, trend)
        if not sealed:
            require_consistent(fit, trend)
            # What an edit would break later breaks here, where it is put down to the file.
            with collected_warnings(), np.errstate(all="ignore"), suppress(DistregError):
                results.summary()
        return results

    with archive.guarded(path):
        if (groups := _GROUPS.get(content["kind"])) is None:
            return restore(content)
        members = [each if isinstance(each, str) else restore(each) for each in content["members"]]
        return groups._of(unpack(content["labels"]), members)
