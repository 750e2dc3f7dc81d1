"""Open a saved model."""

from collections.abc import Mapping
from typing import Any

from distreg import families
from distreg.design.packing import unpack
from distreg.io import archive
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
    content, given = archive.read(path), context or {}

    def make_family(state: dict[str, Any]) -> Any:
        return family_from_state(getattr(families, state["name"]), state, given)

    def restore(own: dict[str, Any]) -> Results | JoinpointResults:
        if own["kind"] == JoinpointResults._kind:
            return JoinpointResults._restored(own)
        fit = fit_from_state(own["fit"], make_family, given)
        model, extras = GLM._like(fit.specification), unpack(own["extras"])
        if own["kind"] == TrendResults._kind:
            return TrendResults(model, trend_from_extras(fit, extras))
        if own["kind"] != Results._kind:
            raise ValueError(own["kind"])
        return Results(model, fit)

    with archive.guarded(path):
        if (groups := _GROUPS.get(content["kind"])) is None:
            return restore(content)
        members = [each if isinstance(each, str) else restore(each) for each in content["members"]]
        return groups._of(unpack(content["labels"]), members)
