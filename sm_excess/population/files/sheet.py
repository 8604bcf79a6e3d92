"""The table in a text file: where it starts and ends, and what separates its cells."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.labels import plain_name
from sm_excess.messages import check_choice, listing, warn
from sm_excess.numerics.arrays import Array
from sm_excess.population.files.numbers import decimal_mark, is_missing, is_number, parse_numbers
from sm_excess.population.files.text import File, Text, read_text

_SPACES = " "
_SEPARATORS = (",", ";", "\t", "|", _SPACES)
_MOST_TITLE_LINES = 200
_LONGEST_HEADER = 20_000
# What pandas calls the row numbers that it once saved without a name.
_UNNAMED = re.compile(r"(Unnamed: \d+)?")


@dataclass(frozen=True)
class Sheet:
    """A table's cells as trimmed text, indexed by line number, and the `title` above it."""

    name: str
    title: str
    cells: pd.DataFrame
    separator: str
    decimal: str | None

    def numbers(self, column: str) -> pd.Series:
        """A column that must hold numbers, with NaN for blanks and marks such as ``.``."""
        values, is_word = self._parsed(column)
        self.refuse(is_word, column, f"numbers (with the decimal mark {self._mark!r})")
        return values

    def labels(self, column: str) -> pd.Series:
        """A column of codes: integers if all of them are, and else text, missing where blank."""
        cells = self.cells[column]
        if all(is_number(cell) for cell in cells.unique()):
            values = self._parsed(column)[0]
            if ((values == values.round()) & (values.abs() < 1e15)).all():
                return values.astype(np.int64)
        return cells.where(cells != "")

    def refuse(self, bad: Any, column: str, wanted: str) -> None:
        """Raise a ValueError that quotes the column's first `bad` cell, if there is one."""
        if np.any(bad):
            line = self.cells.index[np.argmax(bad)]
            raise ValueError(
                f"{self.name} has {self.cells.at[line, column]!r} in line {line}, but its column "
                f"{column!r} must hold {wanted}."
            )

    def _parsed(self, column: str) -> tuple[pd.Series, Array]:
        """The values, and which cells are neither numbers nor missing."""
        cells = self.cells[column]
        codes, distinct = pd.factorize(cells.to_numpy())
        values = parse_numbers(distinct, self._mark)
        words = [i for i in np.flatnonzero(np.isnan(values)) if not is_missing(distinct[i])]
        return pd.Series(values[codes], cells.index), np.isin(codes, words)

    @cached_property
    def _mark(self) -> str:
        return self.decimal or decimal_mark(self.cells.to_numpy().flat, self.separator, self.name)


def read_sheet(
    file: File, expected: Collection[str], encoding: str | None = None, decimal: str | None = None
) -> Sheet:
    """Read the table whose header has the most of the `expected` column names.

    Titles above it, notes below it, empty rows, repeats of the header, and columns without a name
    are left out.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    text = read_text(file, encoding)
    start, separator = _find_header(text, expected)
    cells = _parse(text, start, separator)
    header = cells.iloc[0]
    cells = cells[(cells != header).any(axis=1) & (cells != "").any(axis=1)]
    if cells.empty:
        raise ValueError(f"{text.name} has no rows of numbers under its header.")
    if separator == _SPACES and (short := (cells == "").any(axis=1)).any():
        raise ValueError(
            f"{text.name} has too few cells in line {short.idxmax()}. Where spaces separate the "
            "cells, write a missing one as a full stop."
        )
    named = [not _UNNAMED.fullmatch(name) for name in header]
    cells = cells.loc[:, named].set_axis(header[named].tolist(), axis=1)
    if cells.columns.has_duplicates:
        repeated = cells.columns[cells.columns.duplicated()]
        raise ValueError(f"{text.name} has more than one column called {listing(repeated)}.")
    if text.is_guessed:
        _warn_of_code_page(text.name, cells)
    return Sheet(text.name, "\n".join(text.lines[:start]), cells, separator, decimal)


def _fields(line: str, separator: str) -> list[str]:
    line = line[:_LONGEST_HEADER].strip()
    line = line.replace("\t", " ") if separator == _SPACES else line
    fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [field.strip() for field in fields if field.strip()]


def _find_header(text: Text, expected: Collection[str]) -> tuple[int, str]:
    """The header's position and separator. A title may use the same words, but among others."""
    wanted = {plain_name(name) for name in expected}

    def merit(candidate: tuple[int, str]) -> tuple[int, float]:
        names = [plain_name(field) for field in _fields(text.lines[candidate[0]], candidate[1])]
        found = len(wanted.intersection(names))
        return found * (len(names) > 1), found / max(len(names), 1)

    positions = range(min(len(text.lines), _MOST_TITLE_LINES))
    best = max(((at, separator) for at in positions for separator in _SEPARATORS), key=merit)
    if not merit(best)[0]:
        first = next((line.strip() for line in text.lines if line.strip()), "")
        raise ValueError(
            f"{text.name} has no header with columns such as {listing(expected, 3)}. "
            f"It starts with {first[:80]!r}."
        )
    return best


def _parse(text: Text, start: int, separator: str) -> pd.DataFrame:
    """The header and the rows under it, down to the last that holds a number."""
    stop = len(text.lines)
    while stop > start + 1 and not any(map(is_number, _fields(text.lines[stop - 1], separator))):
        stop -= 1
    padding = f"{separator} \t"
    lines = [line.rstrip(padding) for line in text.lines[start:stop]]
    try:
        cells = pd.read_csv(
            # Empty lines in the title's place keep the line numbers in pandas' errors true.
            io.StringIO("\n" * start + "\n".join(lines)),
            sep=r"\s+" if separator == _SPACES else separator,
            header=None,
            skiprows=start,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise ValueError(
            f"{text.name} has a row that does not fit its header "
            f"({str(error).rpartition('error: ')[2].strip()}). A cell that holds the separator "
            f"{separator!r}, as a decimal comma may, must be in quotation marks."
        ) from error
    trimmed = [[cell.strip() for cell in cells[column].tolist()] for column in cells]
    return pd.DataFrame(np.array(trimmed, dtype=object).T, cells.index + start + 1, dtype=object)


def _warn_of_code_page(name: str, cells: pd.DataFrame) -> None:
    """Code pages agree on ASCII, so the guess matters only where a label goes beyond it."""
    texts = [*cells.columns, *pd.unique(cells.to_numpy().ravel())]
    guessed = [text for text in texts if not (text.isascii() or is_number(text))]
    if guessed:
        warn(
            f"{name} is not UTF-8, and was read as Windows-1252, which gives {listing(guessed)}. "
            "Give encoding= to confirm or correct this, as in encoding='cp1252'."
        )
