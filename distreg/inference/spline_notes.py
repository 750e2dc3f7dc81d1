"""Sentences on the splines of a model, for its summary and its warnings."""

import re

import numpy as np

from distreg.arrays import Mask
from distreg.design.layout import Layout
from distreg.errors import list_names


def smoothing_notes(layout: Layout) -> list[str]:
    """Say how the smooth terms are to be read."""
    if not layout.curves:
        return []
    chosen = any(np.isnan(curve.weights).any() for curve in layout.curves)
    notes = [
        "REML chose the weight of each smooth that was given none. " * chosen
        + "Errors and intervals allow for the bias of smoothing, on average along each curve."
    ]
    plain = {name for term in layout.terms if term.kind != "smooth" for name in term.variables}
    for term in layout.terms:
        if len(term.curves) > 1 and term.variables[-1] not in plain and "by=" in term.name:
            notes.append(
                f"Each curve of {term.name} is centred, so all groups have the same average. To "
                f"let them differ, add {term.variables[-1]} to the formula."
            )
    return notes


def spline_advice(layout: Layout, aliased: Mask) -> str | None:
    """Name the cure for a spline whose constant or straight part is not identified."""
    if names := [curve.name for curve in layout.curves if aliased[curve.columns].any()]:
        return (
            f"The straight part of {list_names(names)} is not determined. A smooth includes the "
            "slope in its variable, so leave out any other term in just that variable; and merge "
            "a level of by= that has fewer than two distinct values."
        )
    for term in layout.terms:
        cubic = re.fullmatch(r"(c[rsc]\([^:]*)\)", term.name)
        if cubic and "constraints" not in term.name and aliased[term.columns].all():
            return (
                f"The columns of {term.name} add up to a constant. Write "
                f"{cubic[1]}, constraints='center') in its place."
            )
    return None
