"""Read a string such as ``"0 <= x1 <= 2*x2"`` as linear rows. Nothing in it is evaluated."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NoReturn

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.constraints.selection import compact
from distreg.errors import DistregError, suggest

MAX_LENGTH = 20_000
MAX_DEPTH = 50

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_SYMBOL = re.compile(r"<=|>=|==|[-+*/(),=<>]")
_WORD = re.compile(r"[\w.:]*")
_TYPESET = {"\u2264": "<=", "\u2265": ">=", "\u2212": "-"}
_BOUNDS = {"<=": (-np.inf, 0.0), ">=": (0.0, np.inf), "=": (0.0, 0.0), "==": (0.0, 0.0)}

# The weight of each coefficient by position, and under the key _ONE the constant.
_Sum = dict[int, float]
_ONE = -1


@dataclass(frozen=True)
class ParsedRows:
    """``lower <= rows @ params[columns] <= upper``, and warnings about how they were read."""

    columns: Indices
    rows: Floats
    lower: Floats
    upper: Floats
    doubts: list[str]


@dataclass(frozen=True)
class _Token:
    start: int
    symbol: str
    value: _Sum


@dataclass(frozen=True)
class _Chain:
    """Sums with comparisons between them, and where they stand in the text."""

    start: int
    stop: int
    sides: list[_Sum]
    signs: set[str]


def _enclose(first: _Chain, second: _Chain) -> bool:
    """Tell whether two chains look like one pair of bounds around a list: ``0 <= a, b <= 1``."""
    outer, inner = (first.sides[0], second.sides[-1]), (first.sides[-1], second.sides[0])
    numbers = [side.keys() == {_ONE} for side in (*outer, *inner)]
    one_way = first.signs == second.signs and first.signs in ({"<="}, {">="})
    return one_way and numbers == [True, True, False, False] and inner[0] != inner[1]


def parse(
    text: str, names: Sequence[str], shared: Sequence[str] = (), *, bare: bool = False
) -> ParsedRows:
    """Read comparisons of sums of the named coefficients, chained or separated by commas.

    Where `names` repeat the names in `shared` class by class, a comparison that uses a shared name
    holds for each class. With `bare`, a sum that is compared with nothing equals zero.
    """
    if len(text) > MAX_LENGTH:
        raise DistregError(
            f"A constraint string may have at most {MAX_LENGTH:,} characters, and this one has "
            f"{len(text):,}. Split it, or use Linear or Isotonic."
        )
    comparisons, parser = [], _Parser(text, [*names, *shared], bare)
    for terms, sign in parser.comparisons():
        starts = range(0, len(names), len(shared)) if max(terms) >= len(names) else [0]
        for start in starts:
            own: _Sum = {}
            for key, weight in terms.items():
                _add(own, {key - len(names) + start if key >= len(names) else key: weight}, 1.0)
            comparisons.append((own, sign))
    columns = sorted({key for terms, _ in comparisons for key in terms} - {_ONE})
    place = {column: index for index, column in enumerate(columns)}
    rows = np.zeros((len(comparisons), len(columns)))
    for row, (terms, _) in zip(rows, comparisons, strict=True):
        for key in terms.keys() - {_ONE}:
            row[place[key]] = terms[key]
    bounds = np.array([np.subtract(_BOUNDS[sign], terms[_ONE]) for terms, sign in comparisons])
    lower, upper = bounds.T
    return ParsedRows(np.array(columns, dtype=np.intp), rows, lower, upper, parser.doubts)


def _add(total: _Sum, terms: _Sum, factor: float) -> _Sum:
    for key, weight in terms.items():
        total[key] = total.get(key, 0.0) + factor * weight
    return total


class _Parser:
    def __init__(self, text: str, names: Sequence[str], bare: bool) -> None:
        self.text, self.bare = text, bare
        self.positions = {name: index for index, name in enumerate(names)}
        self.lengths = sorted(set(map(len, self.positions)) - {0}, reverse=True)
        self.end = 0
        self.doubts: list[str] = []
        self.token = self._read()

    def _fail(self, problem: str, at: int | None = None) -> NoReturn:
        at = self.token.start if at is None else at
        first = max(at - 60, 0)
        excerpt = re.sub(r"\s", " ", self.text[first : at + 40])
        raise DistregError(
            f"Cannot read character {at + 1}: {problem}\n    {excerpt}\n    {' ' * (at - first)}^"
        )

    def _read(self) -> _Token:
        text, start = self.text, self.end
        while start < len(text) and text[start].isspace():
            start += 1
        if start == len(text):
            return _Token(start, "end", {})
        number, name = _NUMBER.match(text, start), self._known_name(start)
        if number and name == number[0]:
            name = name if self._is_name(name, start) else None
        if name is not None and not (number and len(number[0]) > len(name)):
            self.end = start + len(name)
            return _Token(start, "value", {self.positions[name]: 1.0})
        if number:
            self.end = number.end()
            return _Token(start, "value", {_ONE: float(number[0])})
        if text[start] in _TYPESET:
            self.end = start + 1
            return _Token(start, _TYPESET[text[start]], {})
        if symbol := _SYMBOL.match(text, start):
            self.end = symbol.end()
            return _Token(start, symbol[0], {})
        return _Token(start, "value", {self._other_name(start): 1.0})

    def _is_name(self, digits: str, start: int) -> bool:
        """Decide between a number and a coefficient with that number for a name."""
        if re.search(r"`[0-9.]+`", self.text):
            return False
        rest = self.text[:start] + " " + self.text[start + len(digits) :]
        others = _NUMBER.findall(rest)
        if any(map(str.isalpha, _NUMBER.sub("", rest))) or self.positions.keys() & others:
            self._fail(
                f"{digits} is both a number and a coefficient. Write `{digits}` in backticks for "
                f"the coefficient, or {digits}e0 for the number.",
                start,
            )
        return True

    def _known_name(self, start: int) -> str | None:
        """Find the longest name that stands here, whatever characters it holds."""
        for length in self.lengths:
            name = self.text[start : start + length]
            after = self.text[start + length : start + length + 1]
            continues = after.isalnum() or after in ("_", "[", "(", ":", ".")
            if name in self.positions and not continues:
                return name
        return None

    def _other_name(self, start: int) -> int:
        """Read a name in backticks, or one that is spaced otherwise than the summary prints it."""
        text, end, depth = self.text, start, 0
        if text[start] == "`":
            end = text.find("`", start + 1) + 1
            if end == 0:
                self._fail("this backtick is never closed.", start)
            if text[start + 1 : end - 1] in self.positions:
                self.end = end
                return self.positions[text[start + 1 : end - 1]]
        while end < len(text) and (depth or text[end] in "([" or _WORD.fullmatch(text[end])):
            depth += (text[end] in "([") - (text[end] in ")]")
            end += 1
        if end == start:
            self._fail(f"{text[start]!r} has no meaning here. Use + - * / <= >= and =.", start)
        name, self.end = text[start:end], end
        wanted = compact(name)
        # A summary prints a tab or a line break in a name as its escape.
        matches = [
            index
            for known, index in self.positions.items()
            if wanted in (compact(known), compact(repr(known)[1:-1]))
        ]
        if len(matches) != 1:
            hint = suggest(name, self.positions)
            self._fail(f"the model has no coefficient {name[:80]!r}. {hint}", start)
        return matches[0]

    def _take(self, *symbols: str) -> _Token | None:
        token = self.token
        if token.symbol not in symbols:
            return None
        self.token = self._read()
        return token

    def comparisons(self) -> list[tuple[_Sum, str]]:
        found, last = self._chain()
        while comma := self._take(","):
            more, chain = self._chain()
            if _enclose(last, chain):
                low, high = self.text[last.start : comma.start], self.text[chain.start : chain.stop]
                self.doubts.append(
                    f"A comma ends a comparison, so {low.strip()!r} and {high.strip()!r} bound one "
                    "side each. To bound both sides of both, write each in full, as in "
                    "'0 <= a <= 1, 0 <= b <= 1'. To keep this, pass the two as separate strings."
                )
            found, last = found + more, chain
        if self.token.symbol != "end":
            self._fail("expected an operator or the end. Write a product as 2*x.")
        return found

    def _chain(self) -> tuple[list[tuple[_Sum, str]], _Chain]:
        start, sides, signs = self.token.start, [self._sum(0)], []
        while sign := self._take(*_BOUNDS):
            signs.append(sign)
            sides.append(self._sum(0))
        if self.token.symbol in ("<", ">"):
            symbol = self.token.symbol
            self._fail(f"a strict inequality has no nearest point. Write {symbol}= instead.")
        if self.bare and not signs:
            sides, signs = [*sides, {}], [_Token(self.token.start, "=", {})]
        if not signs:
            self._fail(
                "expected <=, >= or =. Write a product as 2*x and a half as 0.5; "
                "a comma ends a comparison, so give each coefficient its own."
            )
        found = []
        for (left, right), sign in zip(pairwise(sides), signs, strict=True):
            terms = _add(_add({_ONE: 0.0}, left, 1.0), right, -1.0)
            if not all(map(math.isfinite, terms.values())):
                self._fail("a number in this comparison is too large.", sign.start)
            terms = {key: weight for key, weight in terms.items() if weight or key == _ONE}
            if len(terms) == 1:
                self._fail("this comparison involves no coefficient.", sign.start)
            found.append((terms, sign.symbol))
        return found, _Chain(start, self.token.start, sides, {sign.symbol for sign in signs})

    def _sum(self, depth: int) -> _Sum:
        total = self._product(depth)
        while operator := self._take("+", "-"):
            _add(total, self._product(depth), 1.0 if operator.symbol == "+" else -1.0)
        return total

    def _product(self, depth: int) -> _Sum:
        left = self._factor(depth)
        while operator := self._take("*", "/"):
            right = self._factor(depth)
            if operator.symbol == "*" and left.keys() == {_ONE}:
                left, right = right, left
            if right.keys() != {_ONE}:
                self._fail("a constraint must be linear in the coefficients.", operator.start)
            if operator.symbol == "*":
                left = _add({}, left, right[_ONE])
            elif right[_ONE] == 0:
                self._fail("this divides by zero.", operator.start)
            else:
                left = {key: weight / right[_ONE] for key, weight in left.items()}
        return left

    def _factor(self, depth: int) -> _Sum:
        if depth > MAX_DEPTH:
            self._fail(f"brackets and signs may be nested at most {MAX_DEPTH} deep.")
        if sign := self._take("+", "-"):
            return _add({}, self._factor(depth + 1), 1.0 if sign.symbol == "+" else -1.0)
        if self._take("("):
            inner = self._sum(depth + 1)
            if not self._take(")"):
                self._fail("expected a closing bracket.")
            return inner
        value = self._take("value")
        if value is None:
            self._fail("expected a coefficient or a number.")
        return value.value
