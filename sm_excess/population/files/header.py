"""The header of a table in a text file: its line, its names, and what separates the cells."""

from __future__ import annotations

import csv
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice

from sm_excess.data.labels import plain_name
from sm_excess.messages import listing
from sm_excess.population.files.numbers import is_number
from sm_excess.population.files.text import NoTableError, Text

SPACES = " "
SEPARATORS = (",", ";", "\t", "|", SPACES)
MOST_TITLE_LINES = 200
_LONGEST_LINE = 20_000
_LINES_TO_FIRST_ROW = 10


@dataclass(frozen=True)
class Header:
    """A table's column names, blank where a column has none, from ``text.lines[position]``."""

    position: int
    separator: str
    names: list[str]


def split_cells(line: str, separator: str) -> list[str]:
    """A line's cells, trimmed and without their quotation marks."""
    line = line[:_LONGEST_LINE]
    if separator == SPACES:
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def filled_cells(line: str, separator: str) -> list[str]:
    """A line's cells, up to the last that is not blank."""
    cells = split_cells(line, separator)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_header(text: Text, expected: Collection[str]) -> Header:
    """The line that stands over numbers and has the most of the `expected` column names.

    A title may use the same words, but among others, so a tie goes to the line with fewer cells.
    """
    wanted = {plain_name(name) for name in expected}

    def merit(header: Header) -> tuple[bool, int, int]:
        names = [plain_name(name) for name in header.names if name]
        return _stands_over_numbers(text, header), len(wanted.intersection(names)), -len(names)

    candidates = [line for line in _lines_of_cells(text) if _has_any(line.names, wanted)]
    if not candidates:
        first = next((line.strip() for line in text.lines if line.strip()), "")
        raise NoTableError(
            f"{text.name} has no header with columns such as {listing(expected, 3)}. "
            f"It starts with {first[:80]!r}."
        )
    return _with_names_from_above(text, max(candidates, key=merit), wanted)


def _has_any(names: list[str], wanted: set[str]) -> bool:
    return not wanted.isdisjoint(map(plain_name, names))


def _lines_of_cells(text: Text) -> Iterator[Header]:
    """Every way to split one of the first lines into two cells or more."""
    for position, line in enumerate(text.lines[:MOST_TITLE_LINES]):
        for separator in SEPARATORS:
            cells = filled_cells(line, separator)
            if len(cells) > 1:
                yield Header(position, separator, cells)


def _stands_over_numbers(text: Text, header: Header) -> bool:
    below = filter(str.strip, islice(text.lines, header.position + 1, None))
    for line in islice(below, _LINES_TO_FIRST_ROW):
        cells = filled_cells(line, header.separator)
        # Any title splits at its spaces, so with that separator the widths must agree too.
        fits = len(cells) == len(header.names) if header.separator == SPACES else len(cells) > 1
        if fits and any(map(is_number, cells)):
            return True
    return False


def _with_names_from_above(text: Text, header: Header, wanted: set[str]) -> Header:
    """In a header of two rows, a cell that spans both has its name in the upper one."""
    if header.position == 0:
        return header
    names = list(header.names)
    above = split_cells(text.lines[header.position - 1], header.separator)
    for column, name in enumerate(above[: len(names)]):
        is_new = not _has_any(names, {plain_name(name)})
        if not names[column] and is_new and plain_name(name) in wanted:
            names[column] = name
    return Header(header.position, header.separator, names)
