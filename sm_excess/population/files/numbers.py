"""Numbers as they are written: decimal commas, thousands separators, percentages, blanks."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Literal, TypeAlias

import numpy as np

from sm_excess.numerics.arrays import Array

DecimalMark: TypeAlias = Literal[".", ","]

# The last three are SEER*Stat's marks for a statistic that is withheld or cannot be computed.
_MISSING = {"", ".", "..", "...", "-", "na", "n/a", "#n/a", "nan", "null", "+", "^", "~"}
_OTHER_MARK: dict[DecimalMark, str] = {".": ",", ",": "."}
_SPACERS = " '\u2019\u202f"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?\s*%?"
    )
    for mark, other in _OTHER_MARK.items()
}
_TO_PYTHON = {
    mark: str.maketrans(mark, ".", f"{other}{_SPACERS}%") for mark, other in _OTHER_MARK.items()
}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_fraction(cell: str) -> bool:
    """Whether the cell is a number with decimals, a negative exponent or a percent sign."""
    return is_number(cell) and bool(re.search(r"[.,]\d|[eE]-|%", cell))


def parse_numbers(cells: Iterable[str], mark: DecimalMark) -> Array:
    """The cells' values, with NaN for all that are not numbers. ``5%`` is 0.05."""
    pattern, to_python = _NUMBER[mark], _TO_PYTHON[mark]
    values = [
        float(cell.translate(to_python)) / (100 if cell[-1] == "%" else 1)
        if pattern.fullmatch(cell)
        else np.nan
        for cell in cells
    ]
    return np.array(values)


def decimal_mark(cells: Iterable[str], separator: str, name: str) -> DecimalMark:
    """The mark of the first number that can be read in only one way, such as 0,05 or 1,234.5."""
    doubtful: dict[str, str] = {}
    for cell in cells:
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
        if marks:
            doubtful |= {mark: cell for mark in marks if mark in cell}
    # A full stop is taken for decimals, except with semicolons between the cells: countries that
    # use those write 1.234 for over a thousand.
    if doubtful and ("." not in doubtful or separator == ";" or len(doubtful) == 2):
        raise ValueError(
            f"{name} has numbers such as {doubtful.popitem()[1]}, where the mark could start the "
            "decimals or separate thousands. Give decimal='.' or decimal=','."
        )
    return "."
