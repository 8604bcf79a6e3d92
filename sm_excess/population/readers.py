"""From life-table files of any format to a grid of rates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import TypeAlias, TypeVar

import pandas as pd

from sm_excess.data.labels import find_name, plain_name
from sm_excess.messages import listing
from sm_excess.population.columns import TableColumns
from sm_excess.population.delimited import delimited_frame, life_table_sheet
from sm_excess.population.files.binary import stata_frame, worksheets
from sm_excess.population.files.content import (
    KIND_NAMES,
    Content,
    File,
    decompressed,
    is_workbook,
    member_names,
    read_content,
    read_members,
)
from sm_excess.population.files.numbers import DecimalMark
from sm_excess.population.files.sheet import Sheet
from sm_excess.population.files.text import NoTableError, Text, as_text
from sm_excess.population.grid import RateGrid, Years, grid_from_frame
from sm_excess.population.hmd import hmd_frame, is_hmd
from sm_excess.population.wide import stack_years

# A table as it was found: the cells of a text file or a worksheet, or a Stata data set.
FoundTable: TypeAlias = Sheet | pd.DataFrame
Part = TypeVar("Part", Content, Text)


@dataclass(frozen=True)
class TableReader:
    """Reads life-table files with the options of `LifeTable.read`."""

    columns: TableColumns
    encoding: str | None = None
    decimal: DecimalMark | None = None
    years: Years | None = None
    sheet: str | None = None
    member: str | None = None

    def read_delimited(self, file: File) -> RateGrid:
        return self._grid(self._text_sheet(read_content(file)))

    def read_hmd(self, files: Sequence[File]) -> RateGrid:
        return self._hmd_grid([self._text_sheet(read_content(file)) for file in files])

    def read_any(self, files: Sequence[File]) -> RateGrid:
        """One table in any format, or the Human Mortality Database's files for each sex."""
        tables = [table for file in files for table in self._tables(read_content(file))]
        hmd_sheets = [t for t in tables if isinstance(t, Sheet) and self._is_hmd(t)]
        if len(hmd_sheets) == len(tables):
            return self._hmd_grid(hmd_sheets)
        if len(tables) > 1:
            raise ValueError(
                "Only files of the Human Mortality Database can be read together. Join others "
                "with pandas, and use LifeTable.from_frame."
            )
        return self._grid(tables[0])

    def _tables(self, content: Content) -> list[FoundTable]:
        """The tables in a file, which may be an archive."""
        content = decompressed(content)
        if content.kind != "zip" or is_workbook(content):
            if self.member is not None:
                raise ValueError(f"{content.name} is not a zip archive, so it has no member=.")
            return self._unpacked_tables(content)
        members = read_members(content, self._member_names(content))
        by_name = {member.file_name: member for member in members}
        return self._choose(by_name, self._unpacked_tables, content.name, "member")

    def _unpacked_tables(self, content: Content) -> list[FoundTable]:
        """The tables in a workbook, a Stata data set or a text file."""
        if is_workbook(content):
            sheets = worksheets(content, self.sheet)
            return self._choose(sheets, lambda text: [self._sheet(text)], content.name, "sheet")
        if self.sheet is not None:
            raise NoTableError(f"{content.name} is not an Excel workbook, so it has no sheet=.")
        if content.kind == "stata":
            return [stata_frame(content)]
        if content.kind != "text":
            raise ValueError(
                f"{content.name} is {KIND_NAMES[content.kind]} within an archive. Unpack it first."
            )
        return [self._text_sheet(content)]

    def _member_names(self, archive: Content) -> list[str]:
        """The members to read: that of `member`, else an HMD archive's death rates, else all."""
        names = member_names(archive)
        wanted = self.member or "Mx_1x1.txt"
        chosen = [name for name in names if wanted in (name, PurePosixPath(name).name)]
        if self.member is not None and not chosen:
            raise ValueError(f"{archive.name} has no member {wanted!r}, but {listing(names, 12)}.")
        return chosen or names

    def _choose(
        self,
        parts: Mapping[str, Part],
        read: Callable[[Part], list[FoundTable]],
        name: str,
        keyword: str,
    ) -> list[FoundTable]:
        """The one table among the parts of a workbook or an archive, or an HMD table per sex."""
        found: dict[str, list[FoundTable]] = {}
        for part_name, part in parts.items():
            try:
                tables = read(part)
            except NoTableError:
                if len(parts) == 1:
                    raise
            else:
                if len(parts) == 1 or all(map(self._has_ages, tables)):
                    found[part_name] = tables
        if not found:
            raise NoTableError(
                f"{name} has no table with a column {self.columns.age!r} in any {keyword} "
                f"({listing(parts, 12)})."
            )
        tables = [table for group in found.values() for table in group]
        if len(found) > 1 and not (len(tables) == 2 and all(map(self._is_hmd, tables))):
            raise ValueError(
                f"{name} has several tables ({listing(found, 12)}). Choose one with {keyword}=."
            )
        return tables

    def _has_ages(self, table: FoundTable) -> bool:
        names = table.cells.columns if isinstance(table, Sheet) else table.columns
        return find_name(names, *self.columns.age_names) is not None

    def _is_hmd(self, table: FoundTable) -> bool:
        """Whether to read a table as the HMD's. It is not, if the user has named any column."""
        return isinstance(table, Sheet) and self.columns == TableColumns() and is_hmd(table)

    def _text_sheet(self, content: Content) -> Sheet:
        return self._sheet(as_text(content, self.encoding, "Read it with LifeTable.read."))

    def _sheet(self, text: Text) -> Sheet:
        return life_table_sheet(text, self.columns, self.decimal)

    def _grid(self, table: FoundTable) -> RateGrid:
        if isinstance(table, Sheet):
            frame = delimited_frame(table, self.columns)
        else:
            frame = stack_years(table, self.columns)
        grid = grid_from_frame(frame, self.columns, self.years)
        return replace(grid, levels={plain_name(name): x for name, x in grid.levels.items()})

    def _hmd_grid(self, sheets: list[Sheet]) -> RateGrid:
        return grid_from_frame(hmd_frame(sheets), TableColumns(), self.years, allow_any_blank=True)
