"""Survival by stage, as SEER*Stat exports it, with its dictionary."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

from sm_excess.data.frames import find_name, plain_name
from sm_excess.messages import check_choice, listing
from sm_excess.population.frames import required
from sm_excess.population.sheet import (
    DecimalMark,
    File,
    Header,
    NoTableError,
    Page,
    Sheet,
    find_header,
    is_missing,
    is_number,
    path_of,
    read_sheet,
    read_text,
    says_total,
)

_PAGE_SECTION = re.compile(r".*\bpage variables")
_COLUMN_KEY = re.compile(r"var\d+name")
_FIRST_CELL = re.compile(r'\s*(?:"([^"]*)"|([^,;\t|]*))')
_IS_PERCENT = {"percents": True, "proportions": False}

_NET_SURVIVAL = ("Cause-Spec", "Cause Spec", "Cause-Specific", "Relative", "Net")
_INTERVALS = ("Summary Interval", "Interval")
_NOT_A_VARIABLE = re.compile(
    r"n|page type|(summary )?interval"
    r"|((se|median) )?(cause[- ]spec(ific)?|relative|net|observed|expected)( .*)?"
    r"|(se|median) (obs|rel|exp)( .*)?|(obs|rel|exp) (cum|int|cis?)( .*)?"
)
_DURATION = re.compile(r"(\d+)\s*(?:(mos?|months?)|yrs?|years?)\.?", re.IGNORECASE)
# The footnote marks around a statistic, or in place of one, as in 100.0%*# and #+.
_FLAGS = "*#+^~@&!\u2020\u2021 "
_MAY_EXCEED_ONE = re.compile(r"\b(rel|relative|net)\b")
_HIGHEST_RELATIVE_SURVIVAL = 5


@dataclass(frozen=True)
class ExportDictionary:
    """What a dictionary says of the summary table. An export without one has an empty one.

    `labels` has each variable's label for each code, if the export has codes.
    """

    columns: list[str] = field(default_factory=list)
    labels: dict[str, dict[str, str]] = field(default_factory=dict)
    is_percent: bool | None = None
    has_other_pages: bool = False

    def has_header(self, text: Page) -> bool:
        """Whether the export names its columns, whatever its dictionary claims."""
        names = {plain_name(name) for name in self.columns}
        rows = (row for _, rows in text.first_rows() for row in rows)
        return any(len(names.intersection(map(plain_name, row))) > 1 for row in rows)

    def with_header(self, text: Page) -> Page:
        """The export under a line of its columns' names.

        The separator is the one that gives rows of the right width, not the dictionary's, since
        the export may have been saved again.
        """
        width = len(self.columns)
        filled = replace(text, lines=[line for line in text.lines if line.strip()] or [""])
        rows_that_fit = {
            separator: sum(
                len(row) <= width <= line.count(separator) + 1
                for row, line in zip(rows, filled.lines, strict=False)
            )
            for separator, rows in filled.first_rows()
        }
        separator = max(rows_that_fit, key=rows_that_fit.__getitem__)
        if not rows_that_fit[separator]:
            raise ValueError(
                f"{text.name} has no rows with the {width} columns that its dictionary names "
                f"({listing(self.columns)}). Are they from the same export?"
            )
        header = separator.join('"' + name.replace('"', '""') + '"' for name in self.columns)
        return replace(text, lines=[header, *text.lines], first_line=text.first_line - 1)

    def labelled(self, sheet: Sheet) -> Sheet:
        """The table with labels in place of its codes."""
        cells = sheet.cells.copy()
        for variable, labels in self.labels.items():
            column = find_name(cells.columns, variable)
            if column is None:
                continue
            # A file that was saved again may have 1.0 for 1, or labels put in by hand.
            codes = cells[column].str.removesuffix(".0")
            is_code = codes.str.isdigit()
            is_unknown = is_code & ~codes.isin(list(labels))
            sheet.refuse(is_unknown, column, f"the dictionary's codes ({listing(labels)})")
            cells[column] = cells[column].mask(is_code, codes.map(labels))
        return replace(sheet, cells=cells)

    def is_other_page(self, line: str) -> bool:
        match = _FIRST_CELL.match(line)
        cell = (match[1] or match[2] or "").strip() if match else ""
        page_labels = self.labels.get(self.columns[0], {})
        code = cell.partition(" ")[0]
        page = plain_name(page_labels.get(code, cell))
        return bool(re.search(r"\bpage\b", page)) and "summary" not in page


def find_dictionary(export: File, given: File | None, encoding: str | None) -> ExportDictionary:
    """The `given` dictionary, or else any that is beside the export."""
    file = _file_beside(export) if given is None else given
    if file is None:
        return ExportDictionary()
    text = read_text(file, encoding)
    sections = _sections(text)
    pages = {name: keys for name, keys in sections.items() if _PAGE_SECTION.fullmatch(name.lower())}
    summaries = [keys for name, keys in pages.items() if "summary" in name.lower()]
    columns = [
        name for keys in summaries[:1] for key, name in keys.items() if _COLUMN_KEY.fullmatch(key)
    ]
    if not columns:
        if given is None and not pages:
            return ExportDictionary()
        raise ValueError(
            f"{text.name} has no section [Summary Page Variables]. It must be the dictionary of a "
            "survival session's summary table: export that, not the life table."
        )
    options = {key: value.lower() for keys in sections.values() for key, value in keys.items()}
    has_codes = options.get("variable format", "numeric") == "numeric"
    labels = {
        name.partition("=")[2].strip(): keys
        for name, keys in sections.items()
        if has_codes and name.lower().startswith("format=")
    }
    is_percent = _IS_PERCENT.get(options.get("ratesdisplayedas", ""))
    return ExportDictionary(columns, labels, is_percent, has_other_pages=len(pages) > 1)


def _file_beside(export: File) -> File | None:
    """``export.dic`` for ``export.txt`` or ``export.txt.gz``."""
    path = path_of(export)
    if path is None:
        return None
    paths = [path, path.with_suffix("")] if path.suffix.lower() == ".gz" else [path]
    candidates = [path.with_suffix(suffix) for path in paths for suffix in (".dic", ".DIC")]
    return next((file for file in candidates if file.is_file() and file.stat().st_size), None)


def _sections(text: Page) -> dict[str, dict[str, str]]:
    """The ``key=value`` lines under each ``[section]``, with the keys in lower case."""
    sections: dict[str, dict[str, str]] = {}
    keys: dict[str, str] = {}
    for line in map(str.strip, text.lines):
        if line.startswith("[") and line.endswith("]"):
            keys = sections.setdefault(line[1:-1].strip(), {})
        elif "=" in line:
            key, _, value = (part.strip() for part in line.partition("="))
            is_quoted = len(value) > 1 and value[0] == value[-1] == '"'
            keys[key.lower()] = value[1:-1] if is_quoted else value
    return sections


def read_seerstat(
    path: File,
    *,
    dictionary: File | None = None,
    stage: str | None = None,
    survival: str | None = None,
    percent: bool | None = None,
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
) -> pd.DataFrame:
    """Read the summary table of a SEER*Stat survival session, for `StageShift`.

    SEER*Stat exports a table as two files: the data, and a dictionary that names its columns and
    codes. With the dictionary any export can be read. Without it, the data must have variable
    names and labels. Footnote flags, as in ``99.8%#``, are dropped.

    Parameters
    ----------
    path : str, path or open file
        The data, as text or gzipped, of at most 200 MB uncompressed.
    dictionary : str, path or open file, optional
        By default the ``.dic`` file of the same name beside the data, if there is one.
    stage : str, optional
        The column of stages, if other variables vary too.
    survival : str, optional
        The column of survival. By default the cause-specific, or else the relative survival.
    percent : bool, optional
        Whether that column holds percentages. Needed only if it has no ``%``, its values are so
        small that they could be proportions, and no dictionary says that they are.
    encoding, decimal : str, optional
        As in `LifeTable.read_csv`.

    Returns
    -------
    DataFrame
        `stage` (always text, even ``NA``), any other variables, `interval` in years, the number of
        `cases`, and `survival` as a proportion, missing where the file has none. Relative survival
        may exceed 1.

    Examples
    --------
    >>> import io
    >>> import sm_excess as sx
    >>> text = "Stage,Summary Interval,N,Cause-Spec\\nI,60 mo,900,91.5\\nNA,60 mo,0, "
    >>> sx.read_seerstat(io.StringIO(text))
      stage  interval  cases  survival
    0     I       5.0    900     0.915
    1    NA       5.0      0       NaN
    """
    check_choice("percent", percent, (None, True, False))
    statistics = _NET_SURVIVAL if survival is None else (survival,)
    text = read_text(path, encoding)
    described = find_dictionary(path, dictionary, encoding)
    sheet = _summary_table(text, described, statistics, decimal)

    survival = _column(sheet, statistics, "Name the column of survival with survival=.")
    cases = _column(sheet, ("N",), "Export the summary table, not the life table.")
    unflagged = {name: sheet.cells[name].map(_without_flags) for name in (survival, cases)}
    sheet = replace(sheet, cells=sheet.cells.assign(**unflagged))
    variables = [name for name in _variables(sheet, described.columns) if name != survival]
    stage = _stage_column(sheet, variables) if stage is None else _column(sheet, (stage,))
    if percent is None:
        percent = _holds_percentages(sheet, survival, described.is_percent)
    columns = {
        "stage": sheet.cells[stage],
        **{name: sheet.cells[name] for name in variables if name not in (stage, "stage")},
        "interval": _years(sheet),
        "cases": _counts(sheet, cases),
        "survival": _proportions(sheet, survival, percent),
    }
    return pd.DataFrame({name: values.tolist() for name, values in columns.items()})


def _summary_table(
    text: Page, dictionary: ExportDictionary, statistics: Sequence[str], decimal: DecimalMark | None
) -> Sheet:
    """The table under its own header or else its dictionary's, with labels for its codes."""
    if dictionary.has_other_pages:
        text = replace(text, lines=["" if dictionary.is_other_page(x) else x for x in text.lines])
    if dictionary.columns and not dictionary.has_header(text):
        text = dictionary.with_header(text)
    try:
        header = find_header(text, ["N", *_INTERVALS, *statistics])
    except NoTableError as error:
        raise ValueError(
            f"{error} An export without variable names needs its .dic file: put that beside it, "
            "or give dictionary=."
        ) from None
    return dictionary.labelled(read_sheet(header, partial(_is_row, header=header), decimal))


def _is_row(cells: list[str], header: Header) -> bool:
    """Whether a line has an interval or a count in its place, unlike a footnote or a total."""
    by_name = dict(zip(header.names, cells, strict=False))
    interval, cases = find_name(header.names, *_INTERVALS), find_name(header.names, "N")
    if interval is None or cases is None:
        return any(map(is_number, cells))
    if _DURATION.fullmatch(by_name.get(interval, "")):
        return True
    return is_number(_without_flags(by_name.get(cases, ""))) and not says_total(cells[0])


def _without_flags(cell: str) -> str:
    bare = cell.strip(_FLAGS)
    return bare if is_number(bare) or is_missing(bare) else cell


def _column(sheet: Sheet, names: tuple[str, ...], remedy: str = "") -> str:
    return required(sheet.cells.columns, names, remedy, sheet.name)


def _variables(sheet: Sheet, described: list[str]) -> list[str]:
    """The columns that say whose survival a row is. In a dictionary, they stand before `N`."""
    cases = find_name(described, "N")
    statistics = [] if cases is None else described[described.index(cases) :]
    names = [name for name in sheet.cells.columns if name not in statistics]
    return [name for name in names if not _NOT_A_VARIABLE.fullmatch(plain_name(name))]


def _stage_column(sheet: Sheet, variables: list[str]) -> str:
    candidates = [name for name in variables if sheet.cells[name].nunique() > 1] or variables
    if len(candidates) != 1:
        raise ValueError(
            f"{sheet.name} has the variables [{listing(variables)}]. Choose one with stage=."
        )
    return candidates[0]


def _years(sheet: Sheet) -> pd.Series:
    column = _column(sheet, _INTERVALS)
    found = sheet.cells[column].map(_DURATION.fullmatch)
    wanted = "a length of time such as '60 mo' (codes need the export's dictionary=)"
    sheet.refuse(found.isna(), column, wanted)
    return found.map(lambda match: int(match[1]) / (12 if match[2] else 1))


def _counts(sheet: Sheet, column: str) -> pd.Series:
    cases = sheet.numbers(column)
    sheet.refuse((cases < 0) | (cases % 1 > 0), column, "counts of cases")
    return cases if cases.hasnans else cases.astype(int)


def _holds_percentages(sheet: Sheet, column: str, said: bool | None) -> bool:
    """Whether a column is in percent: by its signs, what the dictionary `said`, or its values."""
    if sheet.cells[column].str.endswith("%").any():
        return True
    values = sheet.numbers(column)
    # Relative survival passes 1 in a few rows, but does not stay far above it.
    highest = _highest(column) if said else _HIGHEST_RELATIVE_SURVIVAL
    could_be_proportions = not (values.max() > highest or values.median() > 2)
    # Even a dictionary's "percents" may be out of date: a spreadsheet turns 91.5% into 0.915.
    if said is not False and could_be_proportions and values.max() > 0:
        raise ValueError(
            f"{sheet.name} has no value above {values.max():g} in its column {column!r}, which "
            "could hold proportions or small percentages. Give percent=False or percent=True."
        )
    return said is not False


def _highest(column: str) -> int:
    return _HIGHEST_RELATIVE_SURVIVAL if _MAY_EXCEED_ONE.search(plain_name(column)) else 1


def _proportions(sheet: Sheet, column: str, percent: bool) -> pd.Series:
    values = sheet.numbers(column)
    if percent:
        values = values.where(sheet.cells[column].str.endswith("%"), values / 100)
    highest = _highest(column)
    allowed = f"proportions from 0 to {highest}"
    if percent:
        allowed = f"percentages from 0 to {100 * highest}"
    sheet.refuse((values < 0) | (values > highest), column, allowed)
    return values
