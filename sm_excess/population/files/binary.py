"""Stata data sets and spreadsheets, through pandas' readers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from sm_excess.messages import listing
from sm_excess.population.files.content import Content
from sm_excess.population.files.text import Text, split_lines


def stata_frame(content: Content) -> pd.DataFrame:
    """A Stata data set, with its value labels in place of their codes."""
    with _reporting_failure(content, "a Stata data set"):
        # A year with the display format %ty would otherwise become a date.
        return pd.read_stata(content.open(), convert_dates=False)


def worksheets(content: Content, only: str | None) -> dict[str, Text]:
    """Each worksheet, or the `only` one, as comma-separated lines, one for each of its rows."""
    with _reporting_failure(content, "an Excel workbook"), pd.ExcelFile(content.open()) as book:
        names = [str(name) for name in book.sheet_names]
        frames = {
            name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
            for name in names
            if only in (None, name)
        }
    if not frames:
        raise ValueError(f"{content.name} has no sheet {only!r}, but {listing(names, 12)}.")
    return {
        name: split_lines(f"{content.name} (sheet {name!r})", _as_csv(frame))
        for name, frame in frames.items()
    }


def _as_csv(cells: pd.DataFrame) -> str:
    on_one_line = cells.fillna("").astype(str).replace(r"[\r\n]+", " ", regex=True)
    return on_one_line.to_csv(header=False, index=False)


@contextmanager
def _reporting_failure(content: Content, kind: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"{content.name} is {kind}, which pandas reads with an optional package: openpyxl for "
            f".xlsx, xlrd for .xls. Install that, or save the table as CSV. ({error})"
        ) from error
    except Exception as error:  # The readers report a damaged file by errors of every type.
        raise ValueError(f"{content.name} cannot be read as {kind}: {error}") from error
