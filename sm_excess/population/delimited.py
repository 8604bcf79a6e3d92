"""A life table as it is printed: a header, perhaps units, rows with totals among them, notes."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import partial

import pandas as pd

from sm_excess.data.bands import is_band
from sm_excess.data.labels import find_name, plain_name
from sm_excess.population.columns import USUAL_VALUE_NAMES, TableColumns
from sm_excess.population.files.header import SPACES, Header, find_header
from sm_excess.population.files.numbers import DecimalMark, is_fraction, is_missing, is_number
from sm_excess.population.files.sheet import Sheet, read_sheet, says_total
from sm_excess.population.files.text import Text
from sm_excess.population.grid import LAST_YEAR, OLDEST_AGE
from sm_excess.population.wide import stack_years, year_columns

_PER_POWER_OF_TEN = re.compile(r"(?:per|/) ?(10*(?:[ ,.']+000)*)(?![\w^])")
_SCALES_IN_WORDS = {
    "%": 100,
    "percent": 100,
    "per cent": 100,
    "\u2030": 1000,
    "per mille": 1000,
    "per thousand": 1000,
}
# Units that are neither plain nor one of the scales above.
_OTHER_UNITS = re.compile(
    r"\b(days?|daily|weeks?|months?|monthly|hundreds?|thousands?|millions?|log|ln)\b"
    r"|\b(10+(?![0-9])|000|1e)"
)


def life_table_sheet(text: Text, columns: TableColumns, decimal: DecimalMark | None) -> Sheet:
    """The rows of a life table, without its totals."""
    given = [name for name in (columns.age, columns.year, *columns.named_values) if name]
    header = find_header(text, [*given, *USUAL_VALUE_NAMES, *columns.age_names])
    age = find_name(header.names, *columns.age_names)
    if age is None:
        return read_sheet(text, header, lambda cells: any(map(is_number, cells)), decimal)
    year = None if columns.year is None else find_name(header.names, columns.year)
    sheet = read_sheet(text, header, partial(_is_row, header=header, age=age, year=year), decimal)
    return _without_totals(sheet, age, year)


def delimited_frame(sheet: Sheet, columns: TableColumns) -> pd.DataFrame:
    """The ages, years, strata and mortality of a sheet, one row for each cell of the table."""
    names = sheet.cells.columns
    age = columns.age_column(names)
    values = [str(name) for name in year_columns(names, columns)]
    if values:
        others = [name for name in names if name not in values and not says_total(name)]
        keys = [age, *columns.strata_columns(others)]
    else:
        year = columns.year_column(names)
        keys = [age, *([year] if year else []), *columns.strata_columns(names)]
        values = [columns.measure(names)[1]]
    frame = pd.DataFrame(
        {name: sheet.labels(name) for name in keys}
        | {name: unscaled_numbers(sheet, name) for name in values}
    )
    return stack_years(frame, columns, sheet.title)


def unscaled_numbers(sheet: Sheet, column: str) -> pd.Series:
    """A column's numbers, divided by any scale that a row of units gives, as in "per 1,000"."""
    values = sheet.numbers(column)
    for subheading in sheet.subheadings:
        scale = _scale(sheet, subheading, column)
        if scale != 1:
            return values.where(sheet.cells[column].str.endswith("%"), values / scale)
    return values


def _scale(sheet: Sheet, subheading: list[str], column: str) -> int:
    """What a line under the header says that the column's numbers are multiplied by."""
    header = sheet.header
    position = header.names.index(column)
    if header.separator == SPACES:
        is_aligned = len(subheading) == len(header.names)
    else:
        is_aligned = 1 < len(subheading) <= len(header.names)
    # Bare digits are the end of a number such as 1,000, cut off at its separator.
    is_aligned = is_aligned and not any(cell.startswith("000") for cell in subheading)
    cells = subheading[position : position + 1] if is_aligned else subheading
    units = plain_name(" ".join(cells))
    is_column_number = re.fullmatch(r"\(?\d{1,2}\)?", units)
    if is_column_number or (subheading and says_total(subheading[0])):
        return 1
    scales = [int(re.sub(r"\D", "", power)) for power in _PER_POWER_OF_TEN.findall(units)]
    rest = _PER_POWER_OF_TEN.sub("", units)
    for words, scale in _SCALES_IN_WORDS.items():
        if words in rest:
            scales.append(scale)
            rest = rest.replace(words, "")
    if _OTHER_UNITS.search(rest) or len(scales) > 1 or (scales and not is_aligned):
        raise ValueError(
            f"{sheet.name} has the units {' '.join(cells)!r} under its header. Convert "
            f"{column!r} to rates per person-year or to probabilities, and remove that line."
        )
    return scales[0] if scales else 1


def _is_row(cells: list[str], header: Header, age: str, year: str | None) -> bool:
    """Whether a line is a row of the table, even a faulty one, rather than a note.

    In doubt it is a row. A note taken for a row raises an error, but a row taken for a note would
    be lost silently.
    """
    width = len(header.names)
    by_name = dict(zip(header.names, cells, strict=False))
    has_age = is_band(by_name.get(age), below=OLDEST_AGE)
    has_year = year is None or is_band(by_name.get(year)) or is_number(by_name.get(year, ""))
    share_of_figures = sum(map(_is_figure, cells)) / len(cells)
    if any(map(is_fraction, cells)):
        if has_age or len(cells) == width:
            return True
        return share_of_figures >= 0.5 and not says_total(cells[0])
    # Without a fraction it is a note, unless its rate is zero, blank or faulty.
    if not (has_age and has_year):
        return False
    if len(cells) > width:
        return share_of_figures > 0.5
    return header.separator != SPACES or share_of_figures >= 0.5 or _is_figure(cells[-1])


def _is_figure(cell: str) -> bool:
    return is_number(cell) or is_missing(cell) or is_band(cell)


def _without_totals(sheet: Sheet, age: str, year: str | None) -> Sheet:
    """Drop the totals that have no age or no year. A total over the sexes is a stratum."""
    cells = sheet.cells

    def has_no_band(column: str, below: int) -> pd.Series:
        """Where the label is blank, a word for a total, or as large as the column's sum."""
        labels = [
            label
            for label in cells[column].unique()
            if is_missing(label) or says_total(label) or (label.isdecimal() and int(label) >= below)
        ]
        return cells[column].isin(labels)

    is_unplaced = has_no_band(age, OLDEST_AGE)
    if year is not None:
        is_unplaced |= has_no_band(year, LAST_YEAR)
    unplaced = cells[is_unplaced]
    total_labels = [label for label in set(unplaced.to_numpy().flat) if says_total(label)]
    return replace(sheet, cells=cells.drop(unplaced.index[unplaced.isin(total_labels).any(axis=1)]))
