"""The Human Mortality Database's two layouts: death rates, and the life table of one sex."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pandas as pd

from sm_excess.data.labels import find_name, plain_name
from sm_excess.messages import listing
from sm_excess.population.delimited import unscaled_numbers
from sm_excess.population.files.sheet import Sheet

_SEXES = ("female", "male")
_RATES_COLUMNS = {"year", "age", *_SEXES}
_LIFE_TABLE_COLUMNS = {"year", "age", "mx", "qx", "ax", "lx", "dx", "tx", "ex"}
# As in "Life tables (period 1x1)": the widths of the bands of age and of year.
_BAND_WIDTHS = re.compile(r"\b\d+x\d+\)")


def is_hmd(sheet: Sheet) -> bool:
    """Whether a sheet has one of the two layouts."""
    names = {plain_name(name) for name in sheet.cells}
    if names - {"total"} == _RATES_COLUMNS:
        return True
    return "mx" in names and names <= _LIFE_TABLE_COLUMNS and bool(_BAND_WIDTHS.search(sheet.title))


def hmd_frame(sheets: Iterable[Sheet]) -> pd.DataFrame:
    """`age`, `year`, `rate` and, unless the one file is for both sexes together, `sex`."""
    frames: dict[str, pd.DataFrame] = {}
    for sheet in sheets:
        keys = {name: sheet.labels(_hmd_column(sheet, name)) for name in ("age", "year")}
        for sex, column in _rate_columns(sheet).items():
            if sex in frames:
                raise ValueError(f"More than one of the files has rates for {sex!r}.")
            frames[sex] = pd.DataFrame(keys | {"rate": unscaled_numbers(sheet, column)})
    if "total" not in frames:
        return pd.concat([frame.assign(sex=sex) for sex, frame in frames.items()])
    if len(frames) > 1:
        raise ValueError("Give the files for females and males, or the one for both together.")
    return frames["total"]


def _rate_columns(sheet: Sheet) -> dict[str, str]:
    """The column of death rates for each sex in the file. Only the title says what they are."""
    title = " ".join(sheet.title.split())
    words = re.findall("[a-z]+", title.lower())
    about_title = f"Its title is {title[:100]!r}." if words else "It has no title line."
    if "cohort" in words:
        raise ValueError(f"{sheet.name} is by year of birth. Use the period table. {about_title}")
    if find_name(sheet.cells.columns, "mx") is None:
        columns = {sex: _hmd_column(sheet, sex) for sex in _SEXES}
        if "death rates" not in " ".join(words):
            raise ValueError(
                f"{sheet.name} must have 'Death rates' in its title, as Mx_1x1.txt has: files of "
                f"counts have the same columns. {about_title}"
            )
        return columns
    sexes = {word.removesuffix("s") for word in words} & {*_SEXES, "total"}
    if "total" in sexes and len(sexes) > 1:
        sexes.remove("total")  # as in "England and Wales, Total Population, ..., Females"
    if len(sexes) != 1:
        raise ValueError(
            f"{sheet.name} must say in its title whether it is for Females, Males or the Total. "
            f"{about_title}"
        )
    return {sexes.pop(): _hmd_column(sheet, "mx")}


def _hmd_column(sheet: Sheet, name: str) -> str:
    found = find_name(sheet.cells.columns, name)
    if found is None:
        raise ValueError(
            f"{sheet.name} has the columns {listing(sheet.cells.columns, 12)}, but the Human "
            "Mortality Database's have Year, Age, and either mx or Female and Male. For other "
            "layouts, use LifeTable.read_csv."
        )
    return found
