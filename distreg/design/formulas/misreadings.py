"""Arithmetic that the grammar of formulas reads as something else, and so drops."""

from collections.abc import Iterator, Sequence
from typing import Any

from distreg.design.tables.table import quote


def misreadings(tokens: Sequence[Any]) -> Iterator[str]:
    """Give a sentence for each operator, among formulaic's tokens, that has no effect."""
    words = [quote(each.token) if each.kind is each.Kind.NAME else each.token for each in tokens]
    operands = [each.kind in (each.Kind.NAME, each.Kind.PYTHON) for each in tokens]
    has_dot = any("." in each.token for each in tokens if each.kind is each.Kind.OPERATOR)
    has_dot = has_dot or any(each.token == "." for each in tokens)
    for at in range(1, len(tokens) - 1):
        left, operator, right = words[at - 1 : at + 2]
        alone = operands[at - 1]
        if left == ")" and at > 2 and words[at - 3] == "(":
            left, alone = words[at - 2], operands[at - 2]
        power = operator in ("**", "^") and right != "1"
        if alone and (power or (operator in ("*", ":") and left == right)):
            yield (
                f"In a formula, {left}{operator}{right} crosses {left} with itself, which gives "
                f"just {left}. For a power, write I({left}**{right if power else 2})."
            )
        removes = right in ("0", "1", "(", *words[:at]) or (has_dot and operands[at + 1])
        if alone and operator == "-" and not removes:
            yield (
                f"In a formula, '- {right}' removes a term, and the model has no term {right}. "
                f"For a difference, write I({left} - {right})."
            )
