"""Write the counts, numbers and p-values of a trend for its readers."""

import numpy as np

from distreg.arrays import Floats


def count(number: int, noun: str) -> str:
    """Write a count with its noun."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(parts: list[str]) -> str:
    """Write some words with commas, and "and" before the last."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def digits_for(means: Floats) -> int:
    """Give enough significant digits to show how some levels differ."""
    spread = np.ptp(means)
    if not 0 < spread < np.inf:
        return 4
    return int(np.clip(3 + np.round(np.log10(np.abs(means).max() / spread)), 3, 15))


def number(value: float, digits: int = 3) -> str:
    """Write a number to some significant digits, without an exponent where that reads well."""
    if np.isnan(value):
        return "n/a"
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value + 0.0:.{digits}g}"
    decimals = digits - 1 - int(np.floor(np.log10(abs(float(f"{value:.{digits}g}")))))
    return f"{value:,.{max(decimals, 0)}f}"


def limit_names(alpha: float) -> list[str]:
    """Head the columns of a confidence interval."""
    return [f"{side} {100 * (1 - alpha):g}%" for side in ("lower", "upper")]


def p_value(value: float) -> str:
    """Write a p-value, to follow the letter p."""
    if np.isnan(value):
        return "not available"
    return "< 0.0001" if value < 1e-4 else f"= {value:.2g}"


def p_cell(value: float) -> str:
    """Write a p-value for a table."""
    return p_value(value).removeprefix("= ")


def with_sign(value: float, digits: int = 3) -> str:
    """Write a change as `number` does, with a plus sign if it is a rise."""
    return f"+{number(value, digits)}" if value > 0 else number(value, digits)
