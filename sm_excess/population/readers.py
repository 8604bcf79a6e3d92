"""Life-table files as frames: delimited text, and the Human Mortality Database's two layouts."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

from sm_excess.data.labels import find_name, plain_name
from sm_excess.messages import listing
from sm_excess.population.files.sheet import Sheet, read_sheet
from sm_excess.population.files.text import File
from sm_excess.population.grid import MEASURES, TableColumns

_SEXES = ("female", "male")


def delimited_frame(
    file: File, layout: TableColumns, encoding: str | None, decimal: str | None
) -> pd.DataFrame:
    """The columns that `layout` uses, under their plain names."""
    given = [layout.age, layout.year, layout.rate, layout.survival, layout.death_prob]
    usual = [name for names in MEASURES.values() for name in names]
    sheet = read_sheet(file, [*filter(None, given), *usual], encoding, decimal)
    age, year, strata = layout.keys(sheet.cells.columns)
    values = layout.measure(sheet.cells.columns)[1]
    columns = {name: sheet.labels(name) for name in (age, year, *strata) if name is not None}
    return pd.DataFrame(columns | {values: sheet.numbers(values)}).rename(columns=plain_name)


def hmd_frame(files: Sequence[File], encoding: str | None, decimal: str | None) -> pd.DataFrame:
    """`age`, `year`, `rate` and, unless the one file is for both sexes together, `sex`."""
    frames: dict[str, pd.DataFrame] = {}
    for file in files:
        sheet = read_sheet(file, ["Year", "Age", "mx", "Female", "Male"], encoding, decimal)
        keys = {name: sheet.labels(_hmd_column(sheet, name)) for name in ("age", "year")}
        for sex, column in _rate_columns(sheet).items():
            if sex in frames:
                raise ValueError(f"More than one of the files has rates for {sex!r}.")
            frames[sex] = pd.DataFrame(keys | {"rate": sheet.numbers(column)})
    if "total" not in frames:
        return pd.concat([frame.assign(sex=sex) for sex, frame in frames.items()])
    if len(frames) > 1:
        raise ValueError("Give the files for females and males, or the one for both together.")
    return frames["total"]


def _rate_columns(sheet: Sheet) -> dict[str, str]:
    """The column of death rates for each sex in the file. Only the title says what they are."""
    title = " ".join(sheet.title.split())
    words = re.findall("[a-z]+", title.lower())
    said = f"Its title is {title[:100]!r}." if words else "It has no title line."
    if "cohort" in words:
        raise ValueError(f"{sheet.name} is by year of birth. Use the period table. {said}")
    if find_name(sheet.cells.columns, "mx") is None:
        columns = {sex: _hmd_column(sheet, sex) for sex in _SEXES}
        if "death rates" not in " ".join(words):
            raise ValueError(
                f"{sheet.name} must have 'Death rates' in its title, as Mx_1x1.txt has: files of "
                f"counts have the same columns. {said}"
            )
        return columns
    sexes = {word.removesuffix("s") for word in words} & {*_SEXES, "total"}
    if "total" in sexes and len(sexes) > 1:
        sexes.remove("total")  # as in "England and Wales, Total Population, ..., Females"
    if len(sexes) != 1:
        raise ValueError(
            f"{sheet.name} must say in its title whether it is for Females, Males or the Total. "
            f"{said}"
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
