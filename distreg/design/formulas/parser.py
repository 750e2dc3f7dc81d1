"""Parse a formula into terms, and decide which factors each term codes in full."""

import keyword
import re
from collections.abc import Collection, Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product, takewhile
from typing import Any, ClassVar, TypeAlias

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize

from distreg.design.formulas import limits
from distreg.design.formulas.misreadings import misreadings
from distreg.design.formulas.syntax import QUOTED, names_in
from distreg.errors import DistregError

_STAND_IN = re.compile(r"stand-in (\d+) for a name")
_NO_RANDOM_EFFECTS = (
    "a '|' belongs after all the predictors, outside any brackets. There are no random effects "
    "such as (1 | g). For a fixed effect of each level, write 'y ~ x | g'."
)


@dataclass(frozen=True)
class FormulaFactor:
    """One multiplicand of a term: a column's name, or Python code."""

    SAVED_AS: ClassVar = {"FormulaFactor": "Factor"}

    text: str
    is_code: bool


@dataclass(frozen=True)
class Product:
    """A term of a formula. The intercept has no factors.

    With `every_level`, its smooth has a curve for each level, though earlier terms span some.
    """

    name: str
    factors: tuple[FormulaFactor, ...]
    scale: float = 1.0
    every_level: bool = False


@dataclass(frozen=True)
class Parsed:
    """The two sides of a formula, and warnings of what it may have been meant to say.

    `from_dot` holds the names of the terms that only ``.`` put there. The terms after ``|`` are
    `absorbed`, and then stand in for the intercept.
    """

    responses: tuple[FormulaFactor, ...]
    terms: tuple[Product, ...]
    doubts: tuple[str, ...] = ()
    from_dot: frozenset[str] = frozenset()
    absorbed: tuple[Product, ...] = ()

    @property
    def predictors(self) -> list[FormulaFactor]:
        """The distinct factors of the right-hand side."""
        return factors_of((*self.terms, *self.absorbed))

    @property
    def factors(self) -> list[FormulaFactor]:
        """The factors of both sides."""
        return [*self.responses, *self.predictors]


def factors_of(terms: Sequence[Product]) -> list[FormulaFactor]:
    """List the distinct factors of some terms."""
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


def as_dummies(absorbed: Sequence[Product]) -> str:
    """Write absorbed terms as terms that have a coefficient for each level."""
    return " + ".join(":".join(factor.text for factor in term.factors) for term in absorbed)


# A run of columns: the product of some factors, each with its full coding or its reduced one.
Piece: TypeAlias = tuple[tuple[FormulaFactor, bool], ...]


def parse(formula: str, columns: Sequence[str], known: Container[str]) -> Parsed:
    """Parse a formula in which ``.`` stands for the `columns` that the response does not use.

    `known` holds the names of all columns and variables.
    """
    if not isinstance(formula, str):
        raise DistregError(
            f"The formula must be text such as 'y ~ x', not {type(formula).__name__}. "
            "For arrays, use GLM(endog, exog)."
        )
    if len(formula) > limits.MOST_CHARACTERS:
        raise DistregError(
            f"The formula has {len(formula):,} characters, and may have "
            f"{limits.MOST_CHARACTERS:,}. For many columns, write 'y ~ .', or pass arrays to GLM."
        )
    bars = _outside_brackets(formula, "|")
    if bars and "~" in formula[: bars[0]]:
        return _with_absorbed(formula[: bars[0]], formula[bars[0] + 1 :], columns, known)
    parsed = _parse(formula, ())
    if "." not in formula:
        return parsed
    whole = _parse(formula, _unused(columns, _with_attributes(parsed, known).responses))
    from_dot = frozenset(term.name for term in whole.terms) - {term.name for term in parsed.terms}
    return _with_attributes(replace(whole, from_dot=from_dot), known)


def _unused(columns: Sequence[str], factors: Sequence[FormulaFactor]) -> tuple[str, ...]:
    """Give the columns that some factors do not read."""
    used = {
        name
        for factor in factors
        for name, role in (
            names_in(factor.text, columns) if factor.is_code else [(factor.text, "")]
        )
        if role != "function"
    }
    return tuple(column for column in columns if column not in used)


def _outside_brackets(text: str, signs: str) -> list[int]:
    """Give the places of some signs that lie in no bracket and no quotation."""
    depth, places = 0, []
    for at, sign in enumerate(QUOTED.sub(lambda match: " " * len(match[0]), text)):
        depth += (sign in "([{") - (sign in ")]}")
        if depth == 0 and sign in signs:
            places.append(at)
    return places


def _with_absorbed(
    before: str, after: str, columns: Sequence[str], known: Container[str]
) -> Parsed:
    """Parse the two parts of ``y ~ x | firm + exporter^year``."""
    carets = _outside_brackets(after, "^")
    crossed = "".join(":" if at in carets else sign for at, sign in enumerate(after))
    terms: tuple[Product, ...] = ()
    if "." not in after.split() and not _outside_brackets(after, "|~-"):
        try:
            terms = parse(f"`the response` ~ {crossed}", (), known).terms
        except DistregError as error:
            if isinstance(error, limits.TooLargeError):
                raise
    if not any(term.factors for term in terms) or any(term.scale != 1 for term in terms):
        hint = " There are no instrumental variables." if _outside_brackets(after, "~") else ""
        raise DistregError(
            f"After the '|' come the factors to absorb, as in 'y ~ x | firm + exporter^year', not "
            f"{after.strip()!r}.{hint}"
        )
    named = (Product("^".join(f.text for f in t.factors), t.factors) for t in terms if t.factors)
    # The parser has sorted the terms by degree, but the one written first takes the constant.
    written = {text: at for at, text in enumerate("".join(after.split()).split("+"))}
    absorbed = tuple(sorted(named, key=lambda term: written.get(term.name, len(written))))
    parsed = parse(before.rstrip(), _unused(columns, factors_of(absorbed)), known)
    return replace(parsed, terms=tuple(t for t in parsed.terms if t.factors), absorbed=absorbed)


def _with_attributes(parsed: Parsed, known: Container[str]) -> Parsed:
    """Read a name such as ``date.dt.year`` as code, unless a column is called just that."""

    def read(factor: FormulaFactor) -> FormulaFactor:
        parts = factor.text.split(".")
        reachable = factor.text not in known and parts[0] in known
        is_code = reachable and all(map(str.isidentifier, parts))
        return replace(factor, is_code=True) if is_code else factor

    terms = (replace(term, factors=tuple(map(read, term.factors))) for term in parsed.terms)
    return replace(parsed, responses=tuple(map(read, parsed.responses)), terms=tuple(terms))


class _StandIns:
    """Hides from formulaic the names that it would refuse, or take for the intercept."""

    def __init__(self) -> None:
        self.names: dict[str, int] = {}

    def _hidden(self, name: str) -> str:
        return f"stand-in {self.names.setdefault(name, len(self.names))} for a name"

    def hide(self, formula: str) -> str:
        def quoted(match: re.Match[str]) -> str:
            name = match[2] or ""
            odd = (
                name == "1"
                or keyword.iskeyword(name)
                or not (name.isascii() or name.isidentifier())
            )
            return f"`{self._hidden(name)}`" if odd else match[0]

        return QUOTED.sub(quoted, formula)

    def column(self, name: str) -> str:
        return self._hidden(name) if name == "1" or name in self.names else name

    def show(self, text: str) -> str:
        return _STAND_IN.sub(lambda match: list(self.names)[int(match[1])], text)


@lru_cache(maxsize=32)
def _parse(formula: str, columns: tuple[str, ...]) -> Parsed:
    stand_ins = _StandIns()
    text = stand_ins.hide(formula)

    def sides(text: str, columns: Sequence[str]) -> tuple[Any, Any]:
        context = {"__formulaic_variables_available__": columns}
        try:
            limits.require_few_terms(limits.PARSER.get_ast(text, context=context), len(columns))
            found = Formula.from_spec(text, parser=limits.PARSER, context=context)
        except limits.TooLargeError:
            raise
        except (RecursionError, MemoryError):
            raise limits.TooLargeError(limits.TOO_DEEP) from None
        except (FormulaicError, SyntaxError, ValueError, KeyError, StopIteration) as error:
            # formulaic marks the place with terminal colours, which a notebook or log would garble.
            reason = stand_ins.show(str(error).replace("\x1b[1;31m", "").replace("\x1b[0m", ""))
            if isinstance(error, SyntaxError) or "Numeric literals" in reason:
                reason += ". Put arithmetic, or a chain of methods, inside I(...)."
            elif "`|`" in reason:
                reason = _NO_RANDOM_EFFECTS
            raise DistregError(f"The formula {formula!r} cannot be read: {reason}") from error
        return getattr(found, "lhs", None), getattr(found, "rhs", None)

    # Until its columns are known, "." needs one to stand for.
    left, right = sides(text, ["all the others"])
    if not left or right is None:
        raise DistregError(f"The formula {formula!r} needs a response, as in 'y ~ x'.")
    if isinstance(left, tuple) or isinstance(right, tuple):
        raise DistregError(f"The formula {formula!r} cannot be read: {_NO_RANDOM_EFFECTS}")
    tokens = list(tokenize(text))
    operators = [token for token in tokens if token.kind is token.Kind.OPERATOR]
    before = list(takewhile(lambda token: "~" not in token.token, operators))
    if "all the others" in str(right):
        # formulaic would leave out columns whose names merely resemble the response.
        tilde = text.index("~", operators[len(before)].source_start)
        right = sides(f"`the response` {text[tilde:]}", list(map(stand_ins.column, columns)))[1]
    responses, terms = ([_product(term, stand_ins) for term in side] for side in (left, right))
    # formulaic reads "y - x ~" as "y, without the term x", which nobody means.
    subtracts = any("-" in token.token for token in before)
    if subtracts or any(len(term.factors) != 1 or term.scale != 1 for term in responses):
        raise DistregError(
            f"The response of {formula!r} must be one column, or 'successes + failures'. "
            "Put arithmetic inside I(...)."
        )
    doubts = tuple(map(stand_ins.show, misreadings(tokens)))
    return Parsed(tuple(term.factors[0] for term in responses), tuple(terms), doubts)


def _product(term: Any, stand_ins: _StandIns) -> Product:
    factors, scale = [], 1.0
    for part in term.factors:
        if part.eval_method.value == "literal":
            scale *= float(part.expr)
        else:
            is_code = part.eval_method.value == "python"
            factors.append(FormulaFactor(stand_ins.show(part.expr), is_code))
    name = ":".join(part.expr for part in term.factors) if factors else "Intercept"
    return Product(stand_ins.show(name), tuple(factors), scale)


def full_rank_pieces(
    terms: Sequence[Product], spanning: Collection[FormulaFactor]
) -> Iterator[list[Piece]]:
    """Give, for each term, the pieces that add its span to that of the terms before it.

    A factor in `spanning` is the sum of a constant and its reduced coding, so a term splits into
    one piece for each subset of such factors. Pieces already covered go, and the rest are rejoined.
    """
    covered: set[frozenset[tuple[FormulaFactor, bool]]] = set()
    for term in terms:
        limits.require_few_crossed(term.name, sum(factor in spanning for factor in term.factors))
        choices = [
            ((factor, True), None) if factor in spanning else ((factor, False),)
            for factor in term.factors
        ]
        pieces = [tuple(filter(None, choice)) for choice in product(*choices)]
        fresh = [piece for piece in pieces if frozenset(piece) not in covered]
        limits.require_few_crossed(term.name, (len(fresh) - 1).bit_length(), alone=True)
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
