"""A family as plain values, for a saved model."""

import inspect
from collections.abc import Mapping
from typing import Any

from statsmodels.genmod import families
from statsmodels.genmod.families import links

from distreg.arrays import Floats
from distreg.errors import DistregError
from distreg.likelihood.base import Family, Likelihood
from distreg.likelihood.glm import PARAMETERS
from distreg.likelihood.quasi import IntegratedLoss
from distreg.likelihood.unit import BinomialLoss

_LINK_ARGUMENTS = {"Power": "power", "NegativeBinomial": "alpha"}
_FAMILY_ARGUMENTS = {"NegativeBinomial": ("alpha",), "Tweedie": ("var_power", "eql")}


def _unsaved_variance(mean: Floats) -> Floats:
    """Stand in for a function of the user's own, which only a fit would call."""
    return mean * float("nan")


def family_to_state(likelihood: Likelihood) -> dict[str, Any]:
    """Describe a family. A link of the user's own is left out, to be given back on loading."""
    family, name = likelihood.family, likelihood.name
    if not isinstance(family, Family):
        arguments = {key: getattr(family, key) for key in _FAMILY_ARGUMENTS.get(name, ())}
    elif (own := family._arguments()) is None:
        likelihood.refuse("form in which it can be saved", "Pickle the results instead.")
    else:
        arguments = own
    link: Any = getattr(family, "link", None)
    kind = type(link).__name__
    known = getattr(links, kind, None) is type(link) and kind != "CDFLink"
    if name == "Quasi" and not isinstance(likelihood.mean_model, IntegratedLoss):
        binary = isinstance(likelihood.mean_model, BinomialLoss)
        arguments["variance"] = (
            "mu(1-mu)" if binary else float(getattr(family.variance, "power", 0))
        )
        if isinstance(family.variance, families.varfuncs.NegativeBinomial):
            arguments = {"alpha": family.variance.alpha}
    fitted = {}
    if likelihood.estimates:
        arguments[PARAMETERS[name]], fitted = "estimate", {"fitted": likelihood.parameter}
    elif likelihood.parameter_name and likelihood.statsmodels_family() is not family:
        name, arguments = "Poisson", {}
    return fitted | {
        "name": name,
        "arguments": arguments,
        "link": kind if known else None,
        "link_arguments": [getattr(link, _LINK_ARGUMENTS[kind])]
        if known and kind in _LINK_ARGUMENTS
        else [],
    }


def family_from_state(kind: Any, state: dict[str, Any], context: Mapping[str, Any]) -> Any:
    """Make a family again, from its class and its state."""
    if issubclass(kind, Family) and "link" not in inspect.signature(kind).parameters:
        return kind(**state["arguments"])
    if state["link"] is not None:
        link = getattr(links, state["link"])(*state["link_arguments"])
    elif isinstance(context.get("link"), links.Link):
        link = context["link"]
    else:
        raise DistregError(
            "The saved model has a link of your own, which could not be saved with it. Pass "
            "context={'link': ...} when you load it."
        )
    arguments = {"link": link, **state["arguments"]}
    if issubclass(kind, Family):
        return kind(**arguments)
    if state["name"] != "Quasi":
        return kind(**arguments, check_link=False)
    if "alpha" in arguments:
        arguments["variance"] = families.varfuncs.NegativeBinomial(arguments.pop("alpha"))
    return kind(**{"variance": _unsaved_variance} | arguments)
