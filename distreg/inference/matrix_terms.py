"""Find the coefficients of a fit that form a matrix."""

from typing import Any

import numpy as np

from distreg.arrays import Floats
from distreg.constraints.selection import select
from distreg.errors import DistregError, list_names
from distreg.inference.fitted import Fitted


def matrices(fit: Fitted) -> dict[str, tuple[Any, tuple[int, int]]]:
    """Give the columns and the shape of each matrix term, and of each constraint with a shape."""
    specification = fit.specification
    # A term may stand once in each block of coefficients, and its first name tells them apart.
    found = {
        str(specification.layout.names[term.start]).rpartition("[")[0]: (term.columns, term.shape)
        for term in specification.layout.terms
        if term.shape
    }
    for label, constraint in zip(fit.status.labels, specification.constraints, strict=True):
        if shape := getattr(constraint, "shape", None):
            columns = select(getattr(constraint, "on", None), specification.layout).columns
            if not any(np.array_equal(columns, known) for known, _ in found.values()):
                found[label] = (columns, shape)
    return found


def find_matrix(fit: Fitted, term: Any) -> tuple[str, Floats]:
    """Give the name and the coefficients of the matrix that `term` names, or of the only one."""
    found = matrices(fit)
    names = list(found)
    if isinstance(term, str) and term in found:
        names = [term]
    elif term is not None:
        columns = select(term, fit.specification.layout).columns
        names = [name for name in found if np.isin(found[name][0], columns).all()]
    if len(names) > 1:
        raise DistregError(f"There are several matrices: {list_names(names)}. Name one.")
    if not names:
        subject = "The model has no" if term is None else f"{term!r} is not a"
        raise DistregError(
            f"{subject} matrix term. A matrix term is a 3-D array in the data, or the "
            "coefficients of a Rank constraint that has a shape."
        )
    columns, shape = found[names[0]]
    return names[0], fit.params[columns].reshape(shape)


def names_matrix(fit: Fitted, name: Any) -> bool:
    """Tell whether a name picks a matrix of coefficients."""
    found = matrices(fit)
    if not found or (isinstance(name, str) and name in found):
        return bool(found)
    columns = select(name, fit.specification.layout).columns
    return any(np.isin(own, columns).all() for own, _ in found.values())
