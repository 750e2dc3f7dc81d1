"""Parse a formula into terms, and decide which factors each term codes in full."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product, takewhile
from typing import Any, ClassVar, TypeAlias

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize

from distreg.errors import DistregError


@dataclass(frozen=True)
class FormulaFactor:
    """One multiplicand of a term: a column's name, or Python code."""

    SAVED_AS: ClassVar = {"FormulaFactor": "Factor"}

    text: str
    is_code: bool


@dataclass(frozen=True)
class Product:
    """A term of a formula. The intercept has no factors."""

    name: str
    factors: tuple[FormulaFactor, ...]
    scale: float = 1.0


@dataclass(frozen=True)
class Parsed:
    """The two sides of a formula."""

    responses: tuple[FormulaFactor, ...]
    terms: tuple[Product, ...]

    @property
    def predictors(self) -> list[FormulaFactor]:
        """The distinct factors of the right-hand side."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    @property
    def factors(self) -> list[FormulaFactor]:
        """The factors of both sides."""
        return [*self.responses, *self.predictors]


# A run of columns: the product of some factors, each with its full coding or its reduced one.
Piece: TypeAlias = tuple[tuple[FormulaFactor, bool], ...]


def parse(formula: str, columns: Iterable[str]) -> Parsed:
    """Parse a formula in which ``.`` stands for the `columns` that the response does not use."""
    if not isinstance(formula, str):
        raise DistregError(
            f"The formula must be text such as 'y ~ x', not {type(formula).__name__}. "
            "For arrays, use GLM(endog, exog)."
        )
    return _parse(formula, tuple(columns) if "." in formula else ())


@lru_cache(maxsize=32)
def _parse(formula: str, columns: tuple[str, ...]) -> Parsed:
    try:
        parsed = Formula.from_spec(formula, context={"__formulaic_variables_available__": columns})
    except (FormulaicError, SyntaxError, ValueError, KeyError, RecursionError) as error:
        # formulaic marks the place with terminal colours, which a notebook or log would garble.
        reason = str(error).replace("\x1b[1;31m", "").replace("\x1b[0m", "")
        raise DistregError(f"The formula {formula!r} cannot be read: {reason}") from error
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not left or right is None:
        raise DistregError(f"The formula {formula!r} needs a response, as in 'y ~ x'.")
    if isinstance(left, tuple) or isinstance(right, tuple):
        raise DistregError(f"The formula {formula!r} has several parts. Remove the '|'.")
    responses, terms = [_product(term) for term in left], [_product(term) for term in right]
    # formulaic reads "y - x ~" as "y, without the term x", which nobody means.
    tokens = takewhile(lambda token: "~" not in token, _operators(formula))
    subtracts = any("-" in token for token in tokens)
    if subtracts or any(len(term.factors) != 1 or term.scale != 1 for term in responses):
        raise DistregError(
            f"The response of {formula!r} must be one column, or 'successes + failures'. "
            "Put arithmetic inside I(...)."
        )
    return Parsed(tuple(term.factors[0] for term in responses), tuple(terms))


def _operators(formula: str) -> Iterator[str]:
    return (token.token for token in tokenize(formula) if token.kind is token.Kind.OPERATOR)


def _product(term: Any) -> Product:
    factors, scale = [], 1.0
    for part in term.factors:
        if part.eval_method.value == "literal":
            scale *= float(part.expr)
        else:
            factors.append(FormulaFactor(part.expr, part.eval_method.value == "python"))
    name = ":".join(part.expr for part in term.factors) if factors else "Intercept"
    return Product(name, tuple(factors), scale)


def full_rank_pieces(
    terms: Sequence[Product], spanning: Collection[FormulaFactor]
) -> Iterator[list[Piece]]:
    """Give, for each term, the pieces that add its span to that of the terms before it.

    A factor in `spanning` is the sum of a constant and its reduced coding, so a term splits into
    one piece for each subset of such factors. Pieces already covered go, and the rest are rejoined.
    """
    covered: set[frozenset[tuple[FormulaFactor, bool]]] = set()
    for term in terms:
        choices = [
            ((factor, True), None) if factor in spanning else ((factor, False),)
            for factor in term.factors
        ]
        pieces = [tuple(filter(None, choice)) for choice in product(*choices)]
        fresh = [piece for piece in pieces if frozenset(piece) not in covered]
        covered.update(map(frozenset, fresh))
        yield _rejoin(fresh)


def _rejoin(pieces: list[Piece]) -> list[Piece]:
    """Join A with A:b, where b is reduced, into A:b with b in full, for as long as one can."""
    kept: list[Piece] = []
    for piece in sorted(pieces, key=len):
        for smaller in kept:
            extra = set(piece) - set(smaller)
            if len(piece) == len(smaller) + 1 and len(extra) == 1 and next(iter(extra))[1]:
                joined = tuple((item[0], False) if item in extra else item for item in piece)
                kept = _rejoin([other for other in kept if other != smaller] + [joined])
                break
        else:
            kept.append(piece)
    return kept
