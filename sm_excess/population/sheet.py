"""From a file to the cells of its table, without titles or notes."""

from __future__ import annotations

import gzip
import io
import os
import re
import unicodedata
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Literal, TypeAlias

import charset_normalizer
import numpy as np
import pandas as pd

from sm_excess.data.frames import plain_name
from sm_excess.messages import check_choice, listing
from sm_excess.numerics.arrays import Array

File: TypeAlias = "str | os.PathLike[str] | IO[str] | IO[bytes]"
DecimalMark: TypeAlias = Literal[".", ","]
#: A line's trimmed cells, up to the last that is not blank.
Row: TypeAlias = list[str]

MOST_BYTES = 200_000_000
_MOST_COLUMNS, _MOST_TITLE_LINES, _LINES_TO_FIRST_ROW = 2000, 200, 10
SPACES = " "
_STATA, _EXCEL, _ZIP = "a Stata data set", "an Excel workbook", "a zip archive"
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
# The last three are SEER*Stat's marks for a statistic that is withheld or cannot be computed.
_MISSING = {"", ".", "..", "...", "-", "na", "n/a", "#n/a", "nan", "null", "+", "^", "~"}
_THOUSANDS: dict[DecimalMark, str] = {".": ", '\u2019\u202f", ",": ". '\u2019\u202f"}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?\s*%?"
    )
    for mark, thousands in _THOUSANDS.items()
}
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|all|sum|average|mean|overall)\b", re.IGNORECASE)


class NoTableError(ValueError):
    """A file holds no table at all, so that among several it can be passed over."""


@dataclass(frozen=True)
class Page:
    """The `lines` of a text file, or the `cells` of the worksheet `tab`.

    Messages count the lines from `first_line`. `has_formats` is False for a workbook whose number
    formats cannot be read, in which a cell that shows 2% reads as 0.02.
    """

    name: str
    lines: list[str]
    first_line: int = 1
    cells: Array | None = None
    tab: str = ""
    has_formats: bool = True

    def split(self, separator: str, count: int | None = None, width: int | None = None) -> Array:
        """The trimmed cells of the first `count` lines. Text is cut or padded to any `width`."""
        if self.cells is not None:
            return self.cells[:count]
        # A stray quotation mark in a title must not swallow the lines after it.
        lines = [x.replace('"', "") if x.count('"') % 2 else x for x in self.lines[:count]]
        if separator == SPACES:
            lines = [" ".join(line.split()) for line in lines]
        width = width or min(max((x.count(separator) for x in lines), default=0) + 1, _MOST_COLUMNS)
        with _reading(f"{self.name} cannot be read as a table", NoTableError):
            cells = pd.read_csv(
                io.StringIO("\n".join([separator.join("x" * width), *lines, ""])),
                sep=separator,
                usecols=range(width),
                index_col=False,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
            )
        return np.frompyfunc(str.strip, 1, 1)(cells.to_numpy())

    def first_rows(self) -> Iterator[tuple[str, list[Row]]]:
        """Each separator, with the cells that it gives in the lines where a table may start."""
        count = _MOST_TITLE_LINES + _LINES_TO_FIRST_ROW
        for separator in (",", ";", "\t", "|", SPACES) if self.cells is None else ("",):
            with suppress(NoTableError):
                yield separator, list(map(_trimmed, self.split(separator, count)))


@dataclass(frozen=True)
class Header:
    """A table's column names, blank where a column has none, and the lines around them."""

    page: Page
    separator: str
    position: int
    names: Row
    above: list[Row]
    below: Row

    @property
    def title(self) -> str:
        return "\n".join(map(" ".join, self.above))


@dataclass(frozen=True)
class Sheet:
    """A table's `cells` as text, indexed by line number.

    `subheadings` are the lines between the header and the first row, such as a row of units.
    """

    name: str
    header: Header
    subheadings: list[Row]
    cells: pd.DataFrame
    decimal: DecimalMark | None

    def numbers(self, column: str) -> pd.Series:
        """A column that must hold numbers, with NaN for blanks and marks such as ``.``."""
        codes, distinct = pd.factorize(self.cells[column].to_numpy())
        pattern = _NUMBER[self._mark]
        to_python = str.maketrans(self._mark, ".", f"{_THOUSANDS[self._mark]}%")
        values = np.full(len(distinct), np.nan)
        for code, cell in enumerate(distinct):
            if pattern.fullmatch(cell):
                values[code] = float(cell.translate(to_python)) / (100 if cell[-1] == "%" else 1)
            elif not is_missing(cell):
                wanted = f"numbers (with the decimal mark {self._mark!r})"
                self.refuse(codes == code, column, wanted)
        return pd.Series(values[codes], self.cells.index)

    def labels(self, column: str) -> pd.Series:
        """A column of codes: numbers if all of them are, and else text, missing where blank."""
        cells = self.cells[column]
        if not all(map(_NUMBER[self._mark].fullmatch, cells.unique())):
            return cells.where(cells != "")
        values = self.numbers(column)
        are_whole = ((values == values.round()) & (values.abs() < 1e15)).all()
        return values.astype(np.int64) if are_whole else values

    def refuse(self, bad: pd.Series | Array, column: str, wanted: str) -> None:
        """Raise a ValueError that quotes the column's first `bad` cell, if there is one."""
        if np.any(bad):
            line = self.cells.index[int(np.argmax(bad))]
            raise ValueError(
                f"{self.name} has {self.cells.at[line, column]!r} in line {line}, but its column "
                f"{column!r} must hold {wanted}."
            )

    @cached_property
    def _mark(self) -> DecimalMark:
        """The mark of the first number that can be read in only one way, as 0,05 and 1,234.5."""
        if self.decimal:
            return self.decimal
        doubtful: dict[str, str] = {}
        for cell in self.cells.to_numpy().flat:
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            doubtful |= {mark: cell for mark in marks if mark in cell}
        # A full stop is taken for decimals, except with semicolons between the cells: countries
        # that use those write 1.234 for over a thousand.
        if "," in doubtful or (doubtful and self.header.separator == ";"):
            raise ValueError(
                f"{self.name} has numbers such as {doubtful.popitem()[1]}, where the mark could "
                "start the decimals or separate thousands. Give decimal='.' or decimal=','."
            )
        return "."


def read_text(file: File, encoding: str | None, remedy: str = "Save it as CSV.") -> Page:
    """The lines of a text file. For a file of another kind, the error ends with the `remedy`."""
    return _text(*_content(file, encoding), remedy)


def read_parts(
    file: File, encoding: str | None, sheet: str | None, member: str | None, preferred: str
) -> tuple[str, dict[tuple[str, str], Page | pd.DataFrame]]:
    """A file's name for messages, and each part that may hold a table, by member and worksheet.

    Of a zip archive, the `preferred` member is taken alone, unless the user has named another.
    """
    name, data, encoding = _content(file, encoding)
    if _kind(name, data) == _ZIP:
        members = _members(name, data, member, preferred)
    elif member is None:
        members = {"": data}
    else:
        raise ValueError(f"{name} is not a zip archive, so it has no member=.")
    parts: dict[tuple[str, str], Page | pd.DataFrame] = {}
    for path, content in members.items():
        own = f"The file {path!r}" if path else name
        kind = _kind(own, content)
        if kind == _EXCEL:
            parts |= {(path, page.tab): page for page in _worksheets(own, content, sheet)}
        elif sheet is None and kind == _STATA:
            with _reading(f"{own} cannot be read as {_STATA}"):
                # A year with the display format %ty would otherwise become a date.
                parts[path, ""] = pd.read_stata(io.BytesIO(content), convert_dates=False)
        elif sheet is None:
            parts[path, ""] = Page(own, [])
            with suppress(NoTableError) if len(members) > 1 else nullcontext():
                parts[path, ""] = _text(own, content, encoding, "Unpack it first.")
    if sheet is not None and not parts:
        raise ValueError(f"{name} is not an Excel workbook, so it has no sheet=.")
    return name, parts


def _content(file: File, encoding: str | None) -> tuple[str, bytes, str | None]:
    """A file's name as the subject of a sentence, its bytes without gzip, and their encoding."""
    if isinstance(file, str | os.PathLike):
        with Path(file).expanduser().open("rb") as opened:
            return _content(opened, encoding)
    if not hasattr(file, "read"):
        raise TypeError(f"Give a path or an open file, not {type(file).__name__}.")
    path, data = path_of(file), file.read(MOST_BYTES + 1)
    name = f"The file {path.name!r}" if path else "The file"
    if isinstance(data, str):
        data, encoding = data.encode(), "utf-8"
    if data.startswith(b"\x1f\x8b"):
        with _reading(f"{name} is an archive that cannot be opened"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
    _check_size(name, len(data))
    if not data:
        raise ValueError(f"{name} is empty, or has already been read to its end.")
    return name, data, encoding


def _check_size(name: str, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{name} is larger than the limit of {MOST_BYTES / 1e6:g} MB, uncompressed. "
            "Read it with pandas and pass the frame instead."
        )


def _kind(name: str, data: bytes) -> str:
    """Which reader to use. pandas goes by the file's name, which an open file lacks."""
    if re.match(rb"<stata_dta>|[f-s][\x00-\x02]\x01", data):
        return _STATA
    if not data.startswith((b"PK\3\4", b"PK\5\6")):
        return _EXCEL if data.startswith(b"\xd0\xcf\x11\xe0") else "text"
    with _reading(f"{name} is an Excel workbook or an archive that cannot be opened"):
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    if not any(x.filename.startswith(("xl/workbook.", "content.xml")) for x in members):
        return _ZIP
    _check_size(name, sum(x.file_size for x in members))
    return _EXCEL


def _text(name: str, data: bytes, encoding: str | None, remedy: str) -> Page:
    """Lines with any system's endings, and with one spelling of accents and of spaces."""
    if (kind := _kind(name, data)) != "text":
        raise ValueError(f"{name} is {kind}, not text. {remedy}")
    if encoding:
        with _reading(f"{name} is not valid {encoding}"):
            texts = [data.decode(encoding)]
    else:
        found = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=1)
        # Any UTF-8 is valid Windows-1252 too, and most bytes are valid UTF-16.
        texts = [str(x) for x in sorted(found, key=lambda x: x.encoding == "cp1252")]
    text = next((x for x in texts if "\0" not in x and re.search("[\t-~]", x)), None)
    if text is None:
        raise NoTableError(f"{name} is not text, or its encoding= must be given.")
    # Files joined end to end have a byte-order mark at each joint. DOS ends a file with Ctrl-Z.
    text = unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a"))
    return Page(name, re.split(r"\r\n?|\n", text.replace("\u00a0", " ")))


def _members(name: str, data: bytes, only: str | None, preferred: str) -> dict[str, bytes]:
    """A zip archive's `only` file, or else the `preferred` one, or else all that it has."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    paths = [x for x, size in sizes.items() if size and not Path(x).name.startswith(".")]
    chosen = [x for x in paths if (only or preferred) in (x, Path(x).name)]
    if only is not None and not chosen:
        raise ValueError(f"{name} has no member {only!r}, but {listing(paths, 12)}.")
    _check_size(name, sum(sizes[x] for x in chosen or paths))
    with _reading(f"{name} is an archive that cannot be opened"):
        return {x: archive.open(x).read(sizes[x]) for x in chosen or paths}


def _worksheets(name: str, data: bytes, only: str | None) -> list[Page]:
    """Each worksheet, or the `only` one."""
    with _reading(f"{name} cannot be read as {_EXCEL}"), pd.ExcelFile(io.BytesIO(data)) as book:
        tabs = list(map(str, book.sheet_names))
        found = [_worksheet(name, book, tab) for tab in tabs if only in (None, tab)]
    if not found:
        raise ValueError(f"{name} has no sheet {only!r}, but {listing(tabs, 12)}.")
    return found


def _worksheet(name: str, book: Any, tab: str) -> Page:
    values = np.array(pd.read_excel(book, tab, header=None, dtype=object, na_filter=False))
    # pandas drops number formats, which only openpyxl can give.
    has_formats = book.engine == "openpyxl"
    for cell in (x for row in (book.book[tab].rows if has_formats else ()) for x in row):
        if type(cell.value) in (int, float) and re.search(r'(?<!["\\])%', cell.number_format):
            values[cell.row - 1, cell.column - 1] = f"{100 * cell.value:.15g}%"
    cells = [["" if pd.isna(x) else " ".join(str(x).split()) for x in row] for row in values]
    grid = np.array(cells, dtype=object).reshape(values.shape)
    return Page(f"{name} (sheet {tab!r})", list(map(" ".join, cells)), 1, grid, tab, has_formats)


def find_header(page: Page, expected: Collection[str]) -> Header:
    """The line that stands over numbers and has the most of the `expected` column names.

    A title may use the same words, but among others, so a tie goes to the line with fewer cells.
    """
    wanted = {plain_name(name) for name in expected}
    candidates = []
    for separator, rows in page.first_rows():
        for position, names in enumerate(rows[:_MOST_TITLE_LINES]):
            if len(names) > 1 and (found := wanted.intersection(map(plain_name, names))):
                above = [row for row in rows[:position] if row]
                below = rows[position + 1 :] or [[]]
                # Any title splits at its spaces, so with that separator the widths must agree too.
                is_over_numbers = any(
                    (len(row) == len(names) if separator == SPACES else len(row) > 1)
                    and any(map(is_number, row))
                    for row in list(filter(None, below))[:_LINES_TO_FIRST_ROW]
                )
                merit = is_over_numbers, len(found), -sum(map(bool, names)), -position
                header = Header(page, separator, position, names, above, below[0])
                candidates.append((merit, header))
    if not candidates:
        first = next(filter(None, map(str.strip, page.lines)), "")
        remedy = " Open it with sx.load_json." if first.startswith('{"package"') else ""
        raise NoTableError(
            f"{page.name} has no header with columns such as {listing(expected, 3)}. "
            f"It starts with {first[:80]!r}.{remedy}"
        )
    return max(candidates, key=lambda candidate: candidate[0])[1]


def read_sheet(header: Header, is_row: Callable[[Row], bool], decimal: DecimalMark | None) -> Sheet:
    """Read the table from the first line under `header` that `is_row` to the last.

    Empty rows, repeats of the header, and columns without a name are left out.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    page, names, width = header.page, header.names, len(header.names)
    # Two cells past the header's last show a row that does not fit.
    grid = page.split(header.separator, width=width + 2)
    below = header.position + 1 + np.flatnonzero((grid[header.position + 1 :] != "").any(axis=1))
    first = next((at for at in below if is_row(_trimmed(grid[at]))), None)
    if first is None:
        raise NoTableError(f"{page.name} has no rows of numbers under its header.")
    last = next(at for at in reversed(below) if is_row(_trimmed(grid[at])))
    rows = below[(below >= first) & (below <= last) & (grid[below, :width] != names).any(axis=1)]
    cells = pd.DataFrame(grid[rows, :width], page.first_line + rows, names, dtype=object)
    if len(too_long := rows[(grid[rows, width:] != "").any(axis=1)]):
        raise ValueError(
            f"{page.name} has a row that does not fit its header (expected {width} cells in line "
            f"{page.first_line + too_long[0]}, saw {len(_trimmed(grid[too_long[0]]))}). Name every "
            "column. A cell that holds the separator, as a decimal comma may, must be in "
            "quotation marks."
        )
    if header.separator == SPACES and (is_short := (cells == "").any(axis=1)).any():
        raise ValueError(
            f"{page.name} has too few cells in line {is_short.idxmax()}. Where spaces separate "
            "the cells, write a missing one as a full stop."
        )
    cells = cells.loc[:, [not is_unnamed(name) for name in names]]
    if cells.columns.has_duplicates:
        repeated = cells.columns[cells.columns.duplicated()].unique()
        raise ValueError(
            f"{page.name} has more than one column called {listing(repeated)}. Stack tables that "
            "are side by side, or if they are the sexes, head them Males and Females."
        )
    subheadings = [_trimmed(grid[at]) for at in below[below < first]]
    return Sheet(page.name, header, subheadings, cells, decimal)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_unnamed(column: object) -> bool:
    """Whether a column's name is blank, or what pandas reads a blank one as."""
    return re.fullmatch(r"(Unnamed: \d+)?", str(column)) is not None


def says_total(label: object) -> bool:
    """Whether a label is one such as ``Total`` or ``All ages``."""
    return _TOTAL.match(str(label)) is not None


def path_of(file: File) -> Path | None:
    """Where a file is, unless it is only in memory."""
    path = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    return Path(path).expanduser() if path and isinstance(path, str | os.PathLike) else None


def _trimmed(cells: Array) -> Row:
    row = cells.tolist()
    while row and not row[-1]:
        row.pop()
    return row


@contextmanager
def _reading(failure: str, kind: type[ValueError] = ValueError) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ImportError(f"{failure} without openpyxl (xlrd for .xls): {error}") from error
    except Exception as error:  # The readers report a damaged file by errors of every type.
        raise kind(f"{failure}: {error}") from error
