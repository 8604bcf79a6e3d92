"""Life tables with a column for each calendar year."""

from __future__ import annotations

import re
from collections.abc import Hashable

import pandas as pd

from sm_excess.data.labels import find_name, plain_name
from sm_excess.messages import warn
from sm_excess.population.columns import USUAL_VALUE_NAMES, TableColumns

# As in 2000, 2000-2004, R's X2000, and Stata's qx2000.
_YEAR_COLUMN = re.compile(
    r"(?:x|y|yr|year|(?P<quantity>[a-z][a-z_()]*?))?[ _.]?"
    r"(?P<year>[12]\d{3}(?: ?[-\u2013] ?[12]\d{3})?)(?:\.0)?"
)
# "Mortality rate" is not among these, since actuaries say it of a probability.
_IN_TITLE = {
    "mx": re.compile(r"\b(n?mx|central (death|mortality) rates?|death rates?)\b"),
    "qx": re.compile(r"\b(qx|probabilit\w+ of (dying|death)|death probabilit\w+)\b"),
    "px": re.compile(r"\b(px|probabilit\w+ of surviv\w+|survival probabilit\w+)\b"),
}


def year_columns(names: pd.Index, columns: TableColumns) -> dict[Hashable, re.Match[str]]:
    """The columns that are named for a year. A table with a column of years or values has none."""
    long_names = [columns.year, *columns.named_values, *USUAL_VALUE_NAMES]
    if columns.year is None or any(find_name(names, name) is not None for name in long_names):
        return {}
    return {name: match for name in names if (match := _YEAR_COLUMN.fullmatch(plain_name(name)))}


def stack_years(frame: pd.DataFrame, columns: TableColumns, title: str = "") -> pd.DataFrame:
    """One row for each age, year and stratum, whether or not the years were columns."""
    years = year_columns(frame.columns, columns)
    if not years or frame.columns.has_duplicates:
        return frame
    keys = frame.drop(columns=list(years))
    quantities = pd.Index([match["quantity"] for match in years.values()]).dropna().unique()
    if len(quantities):
        _, quantity = columns.measure(quantities)
        years = {name: match for name, match in years.items() if match["quantity"] == quantity}
    else:
        quantity = _unnamed_quantity(columns, title)
    stacked = [
        keys.assign(**{str(columns.year): match["year"], str(quantity): frame[name]})
        for name, match in years.items()
    ]
    return pd.concat(stacked)


def _unnamed_quantity(columns: TableColumns, title: str) -> str:
    """The name of the measure in the years' columns: as the user says, or else the title."""
    if columns.named_values:
        return columns.named_values[0]
    in_title = [name for name, words in _IN_TITLE.items() if words.search(plain_name(title))]
    if len(in_title) == 1:
        return in_title[0]
    warn(
        "The life table has a column for each year, and does not say what they hold. They are "
        "read as death rates per person-year. Give rate='mx' to confirm this, or else "
        "death_prob='qx' or survival='px'."
    )
    return "mx"
