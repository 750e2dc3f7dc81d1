"""The most that a formula may ask for, checked before any work is spent on it."""

from collections.abc import Callable
from functools import partial
from math import comb
from numbers import Integral
from typing import Any

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import ASTNode, Operator, OrderedSet

from distreg.errors import DistregError

MOST_CHARACTERS, MOST_TERMS = 200_000, 10_000
# Factors with levels in one term: beside its terms of lower order, and without them.
MOST_CROSSED, MOST_CROSSED_ALONE = 12, 8
MOST_FUNCTIONS, HIGHEST_DEGREE, GREATEST_WEIGHT = 2000, 50, 1e100

TOO_DEEP = (
    "The code in a term of the formula has more nested steps than Python can follow. Compute it as "
    "a column of the data."
)
_POWERS = ("**", "^")


class TooLargeError(DistregError):
    """A formula is past one of the limits."""


def require_few_functions(count: Any, remedy: str = "Lower df") -> None:
    """Refuse a basis that is too large."""
    if count > MOST_FUNCTIONS:
        raise ValueError(f"it may have at most {MOST_FUNCTIONS:,} basis functions. {remedy}")


def require_low_degree(degree: Any) -> None:
    """Refuse a degree that is no small count."""
    if not (isinstance(degree, Integral) and 0 <= int(degree) <= HIGHEST_DEGREE):
        raise ValueError(
            f"the degree must be a whole number up to {HIGHEST_DEGREE}, not {degree!r}. For a "
            "flexible curve, write s(x)"
        )


def require_few_crossed(name: str, count: int, *, alone: bool = False) -> None:
    """Refuse a term whose factors have too many subsets to code."""
    if count > (MOST_CROSSED_ALONE if alone else MOST_CROSSED):
        raise TooLargeError(
            f"{name} crosses too many factors. The limit is {MOST_CROSSED}, or "
            f"{MOST_CROSSED_ALONE} without their terms of lower order. Make their combination one "
            "column of the data."
        )


def require_few_terms(tree: Any, n_columns: int) -> None:
    """Bound the terms of formulaic's syntax tree, in which ``.`` stands for so many columns."""
    # A long sum is a deep tree, so there is no recursion.
    nodes = [tree] if isinstance(tree, ASTNode) else []
    counts: dict[int, int] = {}
    for node in nodes:
        nodes += [each for each in node.args if isinstance(each, ASTNode)]
    for node in reversed(nodes):
        sizes = [counts.get(id(each), 1) for each in node.args]
        counts[id(node)] = _n_terms(node, sizes) if sizes else n_columns
        # The response and the intercept are no terms of the user's.
        if counts[id(node)] > MOST_TERMS + n_columns + 2:
            raise TooLargeError(
                f"The formula multiplies out to more than {MOST_TERMS:,} terms, which is the "
                "limit. For interactions of pairs alone, write (a + b + c)**2. For many columns, "
                "write 'y ~ .', or pass arrays to GLM(endog, exog)."
            )


def _n_terms(node: ASTNode, sizes: list[int]) -> int:
    first, last, symbol = sizes[0], sizes[-1], node.operator.symbol
    if symbol in _POWERS:
        # Any power above 20 of as many terms is past the limit.
        highest = min(_exponent(getattr(node.args[1], "token", "")), first, 20)
        return sum(comb(first, k) for k in range(1, highest + 1))
    crossed = {":": first * last, "*": first * last + first + last, "-": first}
    return crossed.get(symbol, sum(sizes))


def _exponent(text: str) -> int:
    return int(text) if text.isdecimal() else 1


def _power(usual: Callable[..., Any], terms: Any, power: Any) -> Any:
    """Cross terms one step at a time, where formulaic would list every sequence of them."""
    if (exponent := _exponent(str(next(iter(power), "")))) < 2:
        return usual(terms, power)
    found = terms
    for _ in range(min(exponent, len(terms)) - 1):
        found = OrderedSet(first * second for first in found for second in terms)
    return found


class _Operators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        return [
            Operator(
                each.symbol,
                arity=2,
                precedence=each.precedence,
                associativity=each.associativity,
                to_terms=partial(_power, each.to_terms),
            )
            if each.symbol in _POWERS
            else each
            for each in super().operators
        ]


PARSER = DefaultFormulaParser(operator_resolver=_Operators())
