"""Life tables as they are published: with titles, units and notes, or years and sexes as columns.

Each layout becomes a frame with one row for each cell, which `grid_from_frame` checks.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeAlias

import pandas as pd

from sm_excess.data.bands import is_band
from sm_excess.data.frames import find_name, plain_name
from sm_excess.messages import listing
from sm_excess.population.frames import (
    USUAL_VALUE_NAMES,
    TableColumns,
    Years,
    grid_from_frame,
    refuse_birth_years,
    without_totals,
)
from sm_excess.population.grid import OLDEST_AGE, RateGrid
from sm_excess.population.sheet import (
    SPACES,
    DecimalMark,
    File,
    Header,
    NoTableError,
    Page,
    Sheet,
    find_header,
    is_missing,
    is_number,
    read_parts,
    read_sheet,
    read_text,
    says_total,
)

#: Stata's data sets are frames already.
_Table: TypeAlias = Sheet | pd.DataFrame

#: For one sex or year, the table's own column that holds the age, the mx and so on.
_Sources: TypeAlias = dict[Hashable, Hashable]

_USE_READ = "Read it with LifeTable.read."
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
_PERIOD = re.compile(r"[12]\d{3}( ?[-\u2013/] ?([12]\d)?\d\d)?")
# As in 2000, 2000-2004, R's X2000, and Stata's qx2000.
_YEAR_COLUMN = re.compile(
    r"(?:x|y|yr|year|(?P<quantity>[a-z][a-z_()]*?))?[ _.]?"
    rf"(?P<year>{_PERIOD.pattern})(?:\.0)?"
)
# "Mortality rate" is not among these, since actuaries say it of a probability.
_IN_TITLE = {
    "mx": re.compile(r"\b(n?mx|central (death|mortality) rates?|death rates?)\b"),
    "qx": re.compile(r"\b(qx|probabilit\w+ of (dying|death)|death probabilit\w+)\b"),
    "px": re.compile(r"\b(px|probabilit\w+ of surviv\w+|survival probabilit\w+)\b"),
}
_SEX = re.compile(
    r"(?:^|[ _.(]+)(?:(?P<female>females?|women|f)|(?P<male>males?|men|m)"
    r"|(?P<both>total|both(?:[ _]sexes)?|persons|all))(?:[ _.)]+|$)"
)
_SEXES = ("female", "male")
_HMD_LIFE_TABLE = {"year", "age", "mx", "qx", "ax", "lx", "dx", "tx", "ex"}


def read_frame(frame: pd.DataFrame, columns: TableColumns) -> RateGrid:
    return grid_from_frame(_cells_of_frame(frame, columns), columns)


def read_any(
    files: Sequence[File],
    columns: TableColumns,
    years: Years | None,
    sheet: str | None,
    member: str | None,
    encoding: str | None,
    decimal: DecimalMark | None,
) -> RateGrid:
    """From one file of any format, or from the Human Mortality Database's file for each sex."""
    parts = (read_parts(file, encoding, sheet, member, "Mx_1x1.txt") for file in files)
    tables = [table for each in parts for table in _tables_among(*each, columns, decimal)]
    if sheets := _hmd_sheets(tables, columns):
        return _hmd_grid(sheets, years)
    if len(files) > 1:
        raise ValueError(
            "Only files of the Human Mortality Database can be read together. Join others "
            "with pandas, and use LifeTable.from_frame."
        )
    return _grid(tables, columns, years)


def read_csv(
    file: File, columns: TableColumns, encoding: str | None, decimal: DecimalMark | None
) -> RateGrid:
    return _grid([_table_in(read_text(file, encoding, _USE_READ), columns, decimal)], columns)


def read_hmd(files: Sequence[File], encoding: str | None, decimal: DecimalMark | None) -> RateGrid:
    pages = [read_text(file, encoding, _USE_READ) for file in files]
    return _hmd_grid([_table_in(page, TableColumns(), decimal) for page in pages])


def _tables_among(
    name: str,
    parts: dict[tuple[str, str], Page | pd.DataFrame],
    columns: TableColumns,
    decimal: DecimalMark | None,
) -> list[_Table]:
    """A file's one table; or its worksheet for each period, or its HMD table for each sex."""
    found = {}
    for key, part in parts.items():
        with suppress(NoTableError) if len(parts) > 1 else nullcontext():
            table = _table_in(part, columns, decimal) if isinstance(part, Page) else part
            names = table.cells.columns if isinstance(table, Sheet) else table.columns
            if len(parts) == 1 or find_name(names, *columns.age_names) is not None:
                found[key] = table
    tables = list(found.values())
    are_periods = columns.year and tables and all(_PERIOD.fullmatch(tab) for _, tab in found)
    if len(tables) == 1 or are_periods or len(_hmd_sheets(tables, columns)) == 2:
        return tables
    word = "sheet" if len({file for file, _ in found or parts}) == 1 else "member"
    listed = listing([tab if word == "sheet" else file for file, tab in found or parts], 12)
    if tables:
        raise ValueError(f"{name} has several tables ({listed}). Choose with {word}=.")
    raise ValueError(f"{name} has no table with a column {columns.age!r} in any {word} ({listed}).")


def _grid(tables: Sequence[_Table], columns: TableColumns, years: Years | None = None) -> RateGrid:
    frames = [
        _cells_of_sheet(table, columns)
        if isinstance(table, Sheet)
        else _cells_of_frame(table, columns)
        for table in tables
    ]
    grid = grid_from_frame(pd.concat(frames), columns, years)
    return replace(grid, levels={plain_name(name): x for name, x in grid.levels.items()})


def _table_in(page: Page, columns: TableColumns, decimal: DecimalMark | None) -> Sheet:
    """The rows of a life table, without its totals."""
    keys = [*columns.age_names, *([columns.year] if columns.year else [])]
    values = [*columns.named_values, *USUAL_VALUE_NAMES]
    header = _of_two_lines(find_header(page, [keys[0], *values, *keys]), keys, values)
    age = find_name(header.names, *columns.age_names)
    if age is None:
        return read_sheet(header, lambda row: any(map(is_number, row)), decimal)
    year = None if columns.year is None else find_name(header.names, columns.year)
    sheet = read_sheet(header, partial(_is_row, header, age, year), decimal)
    return replace(sheet, cells=without_totals(sheet.cells, age, year))


def _of_two_lines(header: Header, keys: list[str], values: list[str]) -> Header:
    """The header with what the line above or below adds to it, as in "mx Males".

    A cell that spans both lines has its name in the upper one. Under headings such as Males and
    Females, wherever those stand, the nth column of a name belongs to the nth heading.
    """

    def has_sexes(cells: list[str]) -> bool:
        return {(sex, "") for sex in _SEXES} <= set(map(_split_sex, cells))

    def is_one_of(name: str, names: list[str]) -> bool:
        return plain_name(name) in map(plain_name, names)

    upper, lower = (header.above or [[]])[-1], header.names
    if not any(map(is_number, header.below)) and (
        has_sexes(header.below)
        or (has_sexes(lower) and any(is_one_of(name, values) for name in header.below))
    ):
        upper, lower, header = lower, header.below, replace(header, position=header.position + 1)
    by_sex = has_sexes(upper) or has_sexes(lower)
    names = list(lower)
    for column, name in enumerate(upper[: len(lower)]):
        is_name = is_one_of(name, keys if by_sex else keys + values)
        if names[column] in ("", "x") and is_name and not is_one_of(name, names):
            names[column] = name
    headings = list(dict.fromkeys(x for x in upper if x and not is_one_of(x, names)))
    joined = list(names)
    for column, name in enumerate(names):
        nth = names[:column].count(name)
        is_headed = len(headings) > 1 or (
            _split_sex(name)[0] and is_one_of("".join(headings), values)
        )
        if by_sex and name and is_headed and names.count(name) == len(headings):
            joined[column] = f"{name} {headings[nth]}" if nth or not is_one_of(name, keys) else name
    return replace(header, names=joined)


def _is_row(header: Header, age: str, year: str | None, cells: list[str]) -> bool:
    """Whether a line is a row of the table, even a faulty one, rather than a note.

    In doubt it is a row. A note taken for a row raises an error, but a row taken for a note would
    be lost silently.
    """
    width = len(header.names)
    by_name = dict(zip(header.names, cells, strict=False))
    has_age = is_band(by_name.get(age), below=OLDEST_AGE)
    has_year = year is None or is_band(by_name.get(year)) or is_number(by_name.get(year, ""))
    share_of_figures = sum(map(_is_figure, cells)) / len(cells)
    if any(is_number(cell) and re.search(r"[.,]\d|[eE]-|%", cell) for cell in cells):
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


def _unscaled_numbers(sheet: Sheet, column: str) -> pd.Series:
    """A column's numbers, divided by any scale that a row of units gives, as in "per 1,000"."""
    values = sheet.numbers(column)
    for subheading in sheet.subheadings:
        scale = _scale(sheet, subheading, column)
        if scale == 100 and not sheet.header.page.has_formats and values.max() <= 1:
            raise ValueError(
                f"{sheet.name} has % above {column!r}, whose cells could hold 0.02 for either 2% "
                "or 0.02%. Save it as .xlsx, which shows which."
            )
        if scale != 1:
            return values.where(sheet.cells[column].str.endswith("%"), values / scale)
    # A heading may have the units too, as in "qx (%)".
    scales = _scales_in(plain_name(column))[0]
    return values / scales[0] if len(scales) == 1 and values.max() > 1 else values


def _scales_in(units: str) -> tuple[list[int], str]:
    """The scales that some text names, and the rest of that text."""
    scales = [int(re.sub(r"\D", "", power)) for power in _PER_POWER_OF_TEN.findall(units)]
    rest = _PER_POWER_OF_TEN.sub("", units)
    for words, scale in _SCALES_IN_WORDS.items():
        if words in rest:
            scales.append(scale)
            rest = rest.replace(words, "")
    return scales, rest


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
    scales, rest = _scales_in(units)
    if _OTHER_UNITS.search(rest) or len(scales) > 1 or (scales and not is_aligned):
        raise ValueError(
            f"{sheet.name} has the units {' '.join(cells)!r} under its header. Convert "
            f"{column!r} to rates per person-year or to probabilities, and remove that line."
        )
    return scales[0] if scales else 1


def _cells_of_sheet(sheet: Sheet, columns: TableColumns) -> pd.DataFrame:
    sheet = _unmerged(sheet, columns)
    tab, numbers = sheet.header.page.tab, partial(_unscaled_numbers, sheet)
    period = tab if _PERIOD.fullmatch(tab) else None
    return _stacked(sheet.cells.columns, columns, sheet.header.title, sheet.labels, numbers, period)


def _unmerged(sheet: Sheet, columns: TableColumns) -> Sheet:
    """The sheet with the labels filled in that, left of the ages, head only a block's first row."""
    cells, age = sheet.cells.copy(deep=False), columns.age_column(sheet.cells.columns)
    for name in cells.columns[: list(cells).index(age)]:
        is_blank = (cells[name] == "").to_numpy()
        are_heads = not is_blank[0] and (is_blank[1:] | is_blank[:-1]).all()
        if are_heads and is_blank.mean() > 0.5 and not columns.has_values([name]):
            cells[name] = cells[name].mask(is_blank).ffill()
    return replace(sheet, cells=cells)


def _cells_of_frame(frame: pd.DataFrame, columns: TableColumns) -> pd.DataFrame:
    title = "\n".join(map(str, frame.columns.names))
    if frame.columns.nlevels > 1:
        flat = frame.columns.map(lambda name: " ".join(map(str, name)).strip())
        frame = frame.set_axis(flat, axis=1)
    if frame.columns.has_duplicates or columns.has_values(frame.columns):
        return frame
    return _stacked(frame.columns, columns, title, frame.__getitem__, frame.__getitem__)


def _stacked(
    names: Collection[Hashable],
    columns: TableColumns,
    title: str,
    labels: Callable[[Any], pd.Series],
    numbers: Callable[[Any], pd.Series],
    period: str | None = None,
) -> pd.DataFrame:
    """One row for each cell, from columns that are read as `labels` or as `numbers`.

    `period` is the year, or the years, of a table that has none of its own.
    """
    if columns.year is not None:
        refuse_birth_years(title.splitlines())
    labels, frames = cache(labels), []
    for sex, of_sex in _by_sex(names, columns, title):
        for year, sources in _by_year(of_sex, columns, title):
            constants = {"sex": sex} if sex else {}
            if (year or period) and columns.year and find_name(sources, columns.year) is None:
                constants[columns.year] = str(year or period)
            keys = columns.key_columns([*sources, *constants])
            cells = {key: labels(source) for key, source in sources.items() if key in keys}
            _, value = columns.measure([*sources, *constants])
            frames.append(pd.DataFrame(cells | constants | {value: numbers(sources[value])}))
    return pd.concat(frames)


def _by_sex(
    names: Collection[Hashable], columns: TableColumns, title: str
) -> Iterator[tuple[str | None, _Sources]]:
    """Each sex that has columns of its own; or None, for a table that has no such columns."""
    split = {name: _split_sex(name) for name in names}
    if columns.has_values(names) or not {*_SEXES} <= {sex for sex, _ in split.values()}:
        yield None, {name: name for name in names}
        return
    shared = {name: name for name, (sex, _) in split.items() if sex is None}
    for wanted in _SEXES:
        own: _Sources = {rest: name for name, (sex, rest) in split.items() if sex == wanted}
        if "" in own:
            own[_unnamed_quantity(columns, title, "sex")] = own.pop("")
        yield wanted, {**shared, **own}


def _by_year(
    sources: _Sources, columns: TableColumns, title: str
) -> Iterator[tuple[str | None, _Sources]]:
    """The same for each year that has a column of its own."""
    years = {name: match for name in sources if (match := _YEAR_COLUMN.fullmatch(plain_name(name)))}
    is_long = columns.has_values(sources) or find_name(sources, columns.year) is not None
    if is_long or not years or columns.year is None:
        yield None, sources
        return
    shared = {name: x for name, x in sources.items() if name not in years and not says_total(name)}
    quantities = {match["quantity"] for match in years.values()} - {None}
    refuse_birth_years(quantities)
    if quantities:
        _, quantity = columns.measure(sorted(quantities))
    else:
        quantity = _unnamed_quantity(columns, title, "year")
    for name, match in years.items():
        if not quantities or match["quantity"] == quantity:
            yield match["year"], shared | {quantity: sources[name]}


def _split_sex(name: object) -> tuple[str | None, str]:
    """The sex in a name such as ``mx_male`` ("female", "male" or "both"), and the rest of it."""
    plain = plain_name(name)
    match = _SEX.search(plain)
    return (match.lastgroup if match else None), _SEX.sub(" ", plain, count=1).strip()


def _quantity_in(title: str) -> str | None:
    """Which of mx, qx and px a title speaks of, if it is only one."""
    found = [name for name, words in _IN_TITLE.items() if words.search(plain_name(title))]
    return found[0] if len(found) == 1 else None


def _unnamed_quantity(columns: TableColumns, title: str, each: str) -> str:
    """The name of the measure in a year's or a sex's column: the user's, or else the title's."""
    quantity = next(iter(columns.named_values), None) or _quantity_in(title)
    if quantity is None:
        raise ValueError(
            f"The life table has a column for each {each}, and does not say what they hold. Give "
            "rate='mx' for death rates, death_prob='qx' for probabilities of dying, or "
            "survival='px'."
        )
    return quantity


def _hmd_sheets(tables: list[_Table], columns: TableColumns) -> list[Sheet]:
    """The tables, if all are the HMD's. They are not, if the user has named any column."""
    sheets = [table for table in tables if isinstance(table, Sheet) and _is_hmd(table)]
    return sheets if len(sheets) == len(tables) and columns == TableColumns() else []


def _is_hmd(sheet: Sheet) -> bool:
    """Whether a sheet is the Human Mortality Database's death rates, or its life table of a sex."""
    names, title = {plain_name(name) for name in sheet.cells}, sheet.header.title
    if names - {"total"} == {"year", "age", *_SEXES}:
        return _quantity_in(title) in (None, "mx")
    # The title has the widths of the bands, as in "Life tables (period 1x1)".
    return "mx" in names and names <= _HMD_LIFE_TABLE and bool(re.search(r"\b\d+x\d+\)", title))


def _hmd_grid(sheets: list[Sheet], years: Years | None = None) -> RateGrid:
    """Its stratum is `sex`, unless the one file is for both sexes together."""
    frames = list(map(_hmd_frame, sheets))
    sexes = pd.Index([sex for frame in frames for sex in frame["sex"].unique()])
    if sexes.has_duplicates:
        raise ValueError(
            f"More than one of the files has rates for {sexes[sexes.duplicated()][0]!r}."
        )
    if "total" in sexes and len(sexes) > 1:
        raise ValueError("Give the files for females and males, or the one for both together.")
    columns = TableColumns(strata=[] if "total" in sexes else "sex")
    return grid_from_frame(pd.concat(frames), columns, years, allow_any_blank=True)


def _hmd_frame(sheet: Sheet) -> pd.DataFrame:
    """A file's death rates. Only its title says that they are rates, and of which sex."""
    names, title = {plain_name(name) for name in sheet.cells}, " ".join(sheet.header.title.split())
    about_title = f"Its title is {title[:100]!r}." if title else "It has no title line."
    if not (names >= {"year", "age", "mx"} or names >= {"year", "age", *_SEXES}):
        raise ValueError(
            f"{sheet.name} has the columns {listing(sheet.cells.columns, 12)}, but the Human "
            "Mortality Database's have Year, Age, and either mx or Female and Male. For other "
            "layouts, use LifeTable.read_csv."
        )
    if "mx" not in names and _quantity_in(title) != "mx":
        raise ValueError(
            f"{sheet.name} must have 'Death rates' in its title, as Mx_1x1.txt has: files of "
            f"counts have the same columns. {about_title} For other files, say what the columns "
            "hold, as in LifeTable.read(path, rate='mx')."
        )
    frame = _cells_of_sheet(sheet, TableColumns(strata=[])).rename(columns=plain_name)
    if "mx" not in names:
        return frame
    # "England and Wales, Total Population, ..., Females" is for females.
    said = set(re.findall(r"\b(female|male|total)s?\b", title.lower()))
    sexes = said - {"total"} or said
    if len(sexes) != 1:
        raise ValueError(
            f"{sheet.name} must say in its title whether it is for Females, Males or the Total. "
            f"{about_title}"
        )
    return frame.assign(sex=sexes.pop())
