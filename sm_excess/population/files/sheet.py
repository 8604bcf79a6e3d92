"""The table under a header: its rows, without the units above them and the notes below."""

from __future__ import annotations

import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sm_excess.messages import check_choice, listing, warn
from sm_excess.population.files.header import SPACES, Header, filled_cells
from sm_excess.population.files.numbers import (
    DecimalMark,
    decimal_mark,
    is_missing,
    is_number,
    parse_numbers,
)
from sm_excess.population.files.text import NoTableError, Text

# Whether a line's cells are a row of the table, rather than a note.
RowTest: TypeAlias = Callable[[list[str]], bool]

# What pandas calls the row numbers that it once saved without a name.
_UNNAMED = re.compile(r"(Unnamed: \d+)?")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|all|sum|average|mean|overall)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    """A table's `cells` as trimmed text, indexed by line number.

    `title` is the text above the header, and `subheadings` the lines between the header and the
    first row, such as a row of units.
    """

    name: str
    title: str
    header: Header
    subheadings: list[list[str]]
    cells: pd.DataFrame
    decimal: DecimalMark | None

    def numbers(self, column: str) -> pd.Series:
        """A column that must hold numbers, with NaN for blanks and marks such as ``.``."""
        values, is_word = self._parsed(column)
        self.refuse(is_word, column, f"numbers (with the decimal mark {self._mark!r})")
        return values

    def labels(self, column: str) -> pd.Series:
        """A column of codes: integers if all of them are, and else text, missing where blank."""
        cells = self.cells[column]
        if all(is_number(cell) for cell in cells.unique()):
            values, _ = self._parsed(column)
            if ((values == values.round()) & (values.abs() < 1e15)).all():
                return values.astype(np.int64)
        return cells.where(cells != "")

    def refuse(self, bad: pd.Series | NDArray[np.bool_], column: str, wanted: str) -> None:
        """Raise a ValueError that quotes the column's first `bad` cell, if there is one."""
        if np.any(bad):
            line = self.cells.index[int(np.argmax(bad))]
            raise ValueError(
                f"{self.name} has {self.cells.at[line, column]!r} in line {line}, but its column "
                f"{column!r} must hold {wanted}."
            )

    def _parsed(self, column: str) -> tuple[pd.Series, NDArray[np.bool_]]:
        """The values, and which cells are neither numbers nor missing."""
        cells = self.cells[column]
        codes, distinct = pd.factorize(cells.to_numpy())
        values = parse_numbers(distinct, self._mark)
        words = [i for i in np.flatnonzero(np.isnan(values)) if not is_missing(distinct[i])]
        return pd.Series(values[codes], cells.index), np.isin(codes, words)

    @cached_property
    def _mark(self) -> DecimalMark:
        cells = self.cells.to_numpy().flat
        return self.decimal or decimal_mark(cells, self.header.separator, self.name)


def read_sheet(text: Text, header: Header, is_row: RowTest, decimal: DecimalMark | None) -> Sheet:
    """Read the table from the first line under `header` that `is_row` to the last.

    Empty rows, repeats of the header, and columns without a name are left out.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    rows = _row_positions(text, header, is_row)
    cells = _parse(text, header, rows)
    cells = cells[(cells != header.names).any(axis=1) & (cells != "").any(axis=1)]
    if header.separator == SPACES and (is_short := (cells == "").any(axis=1)).any():
        raise ValueError(
            f"{text.name} has too few cells in line {is_short.idxmax()}. Where spaces separate "
            "the cells, write a missing one as a full stop."
        )
    cells = cells.set_axis(header.names, axis=1)
    cells = cells.loc[:, [not _UNNAMED.fullmatch(name) for name in header.names]]
    if cells.columns.has_duplicates:
        repeated = cells.columns[cells.columns.duplicated()]
        raise ValueError(f"{text.name} has more than one column called {listing(repeated)}.")
    if text.is_encoding_guessed:
        _warn_of_code_page(text.name, cells)
    title = "\n".join(text.lines[: header.position])
    between = text.lines[header.position + 1 : rows.start]
    subheadings = [filled_cells(line, header.separator) for line in between]
    return Sheet(text.name, title, header, subheadings, cells, decimal)


def says_total(label: str) -> bool:
    """Whether a label is one such as ``Total`` or ``All ages``."""
    return _TOTAL.match(label) is not None


def _row_positions(text: Text, header: Header, is_row: RowTest) -> range:
    def holds_row(position: int) -> bool:
        cells = filled_cells(text.lines[position], header.separator)
        return bool(cells) and is_row(cells)

    below = range(header.position + 1, len(text.lines))
    first = next(filter(holds_row, below), None)
    if first is None:
        raise NoTableError(f"{text.name} has no rows of numbers under its header.")
    return range(first, next(filter(holds_row, reversed(below))) + 1)


def _parse(text: Text, header: Header, rows: range) -> pd.DataFrame:
    separator = header.separator
    padding = f"{separator} \t"
    lines = [line.rstrip(padding) for line in text.lines[rows.start : rows.stop]]
    # pandas takes the table's width from its first line. Skipped lines before that keep the line
    # numbers in its errors true.
    full_width = separator.join("x" for _ in header.names)
    skipped = ["" for _ in range(rows.start - 1)]
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join([*skipped, full_width, *lines])),
            sep=r"\s+" if separator == SPACES else separator,
            header=None,
            skiprows=len(skipped),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        raise ValueError(
            f"{text.name} has a row that does not fit its header "
            f"({str(error).rpartition('error: ')[2].strip()}). A cell that holds the separator "
            f"{separator!r}, as a decimal comma may, must be in quotation marks."
        ) from error
    trimmed = [[cell.strip() for cell in cells[column].tolist()] for column in cells]
    line_numbers = text.first_line + rows.start + np.arange(len(cells))
    return pd.DataFrame(np.array(trimmed, dtype=object).T, line_numbers, dtype=object)


def _warn_of_code_page(name: str, cells: pd.DataFrame) -> None:
    """Code pages agree on ASCII, so the guess matters only where a label goes beyond it."""
    texts = [*cells.columns, *pd.unique(cells.to_numpy().ravel())]
    guessed = [text for text in texts if not (text.isascii() or is_number(text))]
    if guessed:
        warn(
            f"{name} is not UTF-8, and was read as Windows-1252, which gives {listing(guessed)}. "
            "Give encoding= to confirm or correct this, as in encoding='cp1252'."
        )
