"""From a file to the cells of its table, without titles or notes."""

from __future__ import annotations

import gzip
import io
import os
import re
import unicodedata
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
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

MOST_BYTES = 200_000_000
SPACES = " "
SEPARATORS = (",", ";", "\t", "|", SPACES)
STATA, EXCEL, ZIP = "a Stata data set", "an Excel workbook", "a zip archive"
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
_MOST_COLUMNS = 2000

DecimalMark: TypeAlias = Literal[".", ","]

MOST_TITLE_LINES = 200
_LINES_TO_FIRST_ROW = 10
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
# What pandas calls the row numbers that it once saved without a name.
_UNNAMED = re.compile(r"(Unnamed: \d+)?")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|all|sum|average|mean|overall)\b", re.IGNORECASE)


class NoTableError(ValueError):
    """A file holds no table at all, so that among several it can be passed over."""


@dataclass(frozen=True)
class Text:
    """A file's lines. Messages give `first_line` as the number of ``lines[0]``."""

    name: str
    lines: list[str]
    first_line: int = 1

    def cells(self, separator: str, rows: int | None = None, width: int | None = None) -> Array:
        """The first `width` trimmed cells of the first `rows` lines, with "" for a blank."""
        # A stray quotation mark in a title must not swallow the lines after it.
        lines = [x.replace('"', "") if x.count('"') % 2 else x for x in self.lines[:rows]]
        if separator == SPACES:
            lines = [" ".join(line.split()) for line in lines]
        width = width or min(max(line.count(separator) for line in lines) + 1, _MOST_COLUMNS)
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


@dataclass(frozen=True)
class Worksheet:
    """A worksheet's cells as text. If it `has_formats`, 0.02 shown as a percentage is "2%"."""

    name: str
    tab: str
    cells: Array
    has_formats: bool


@dataclass(frozen=True)
class Content:
    """All that a file holds, and its `encoding` if that is known."""

    file_name: str
    data: bytes
    encoding: str | None

    @property
    def name(self) -> str:
        """The file as the subject of a sentence."""
        return f"The file {self.file_name!r}" if self.file_name else "The file"

    @cached_property
    def kind(self) -> str:
        """Which reader to use. pandas goes by a name, which an open file lacks."""
        if re.match(rb"<stata_dta>|[f-s][\x00-\x02]\x01", self.data):
            return STATA
        if not self.data.startswith((b"PK\3\4", b"PK\5\6")):
            return EXCEL if self.data.startswith(b"\xd0\xcf\x11\xe0") else "text"
        with _reading(f"{self.name} is an Excel workbook or an archive that cannot be opened"):
            members = zipfile.ZipFile(io.BytesIO(self.data)).infolist()
        if not any(x.filename.startswith(("xl/workbook.", "content.xml")) for x in members):
            return ZIP
        _check_size(sum(x.file_size for x in members), self.name)
        return EXCEL

    def text(self, remedy: str = "Save it as CSV.") -> Text:
        """Lines with any system's endings, and with one spelling of accents and of spaces."""
        if self.kind != "text":
            raise ValueError(f"{self.name} is {self.kind}, not text. {remedy}")
        if self.encoding:
            with _reading(f"{self.name} is not valid {self.encoding}"):
                texts = [self.data.decode(self.encoding)]
        else:
            found = charset_normalizer.from_bytes(self.data, cp_isolation=_ENCODINGS, threshold=1)
            # Any UTF-8 is valid Windows-1252 too, and most bytes are valid UTF-16.
            texts = [str(x) for x in sorted(found, key=lambda x: x.encoding == "cp1252")]
        text = next((x for x in texts if "\0" not in x and re.search("[\t-~]", x)), None)
        if text is None:
            raise NoTableError(f"{self.name} is not text, or its encoding= must be given.")
        # Files joined end to end have a byte-order mark at each joint. DOS ends a file with Ctrl-Z.
        text = unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a"))
        return Text(self.name, re.split(r"\r\n?|\n", text.replace("\u00a0", " ")))

    def stata_frame(self) -> pd.DataFrame:
        with _reading(f"{self.name} cannot be read as {STATA}"):
            # A year with the display format %ty would otherwise become a date.
            return pd.read_stata(io.BytesIO(self.data), convert_dates=False)

    def members(self, only: str | None, preferred: str) -> list[Content]:
        """A zip archive's `only` file, or else the `preferred` one, or else all that it has."""
        if self.kind != ZIP:
            if only is not None:
                raise ValueError(f"{self.name} is not a zip archive, so it has no member=.")
            return [self]
        archive = zipfile.ZipFile(io.BytesIO(self.data))
        sizes = {member.filename: member.file_size for member in archive.infolist()}
        names = [x for x, size in sizes.items() if size and not Path(x).name.startswith(".")]
        chosen = [x for x in names if (only or preferred) in (x, Path(x).name)]
        if only is not None and not chosen:
            raise ValueError(f"{self.name} has no member {only!r}, but {listing(names, 12)}.")
        names = chosen or names
        _check_size(sum(sizes[name] for name in names), self.name)
        with _reading(f"{self.name} is an archive that cannot be opened"):
            return [Content(x, archive.open(x).read(sizes[x]), self.encoding) for x in names]

    def worksheets(self, only: str | None) -> list[Worksheet]:
        """Each worksheet, or the `only` one."""
        failure = f"{self.name} cannot be read as {EXCEL}"
        with _reading(failure), pd.ExcelFile(io.BytesIO(self.data)) as book:
            names = [str(name) for name in book.sheet_names]
            found = [self._worksheet(book, name) for name in names if only in (None, name)]
        if not found:
            raise ValueError(f"{self.name} has no sheet {only!r}, but {listing(names, 12)}.")
        return found

    def _worksheet(self, book: Any, name: str) -> Worksheet:
        values = np.array(pd.read_excel(book, name, header=None, dtype=object, na_filter=False))
        # pandas drops number formats, which only openpyxl can give.
        has_formats = book.engine == "openpyxl"
        for cell in (x for row in (book.book[name].rows if has_formats else ()) for x in row):
            if type(cell.value) in (int, float) and re.search(r'(?<!["\\])%', cell.number_format):
                values[cell.row - 1, cell.column - 1] = f"{100 * cell.value:.15g}%"
        cells = np.frompyfunc(lambda x: "" if pd.isna(x) else " ".join(str(x).split()), 1, 1)
        return Worksheet(f"{self.name} (sheet {name!r})", name, cells(values), has_formats)


def path_of(file: File) -> Path | None:
    """Where a file is, unless it is only in memory."""
    path = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    return Path(path).expanduser() if path and isinstance(path, str | os.PathLike) else None


def read_content(file: File, encoding: str | None) -> Content:
    """Read a path or an open file, gzipped or not, of at most `MOST_BYTES`."""
    if isinstance(file, str | os.PathLike):
        with Path(file).expanduser().open("rb") as opened:
            return read_content(opened, encoding)
    if not hasattr(file, "read"):
        raise TypeError(f"Give a path or an open file, not {type(file).__name__}.")
    path, data = path_of(file), file.read(MOST_BYTES + 1)
    if isinstance(data, str):
        data, encoding = data.encode(), "utf-8"
    content = Content(path.name if path else "", data, encoding)
    if data.startswith(b"\x1f\x8b"):
        failure = f"{content.name} is an archive that cannot be opened"
        with _reading(failure), gzip.open(io.BytesIO(data)) as stream:
            content = replace(content, data=stream.read(MOST_BYTES + 1))
    _check_size(len(content.data), content.name)
    if not content.data:
        raise ValueError(f"{content.name} is empty, or has already been read to its end.")
    return content


def _check_size(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{name} is larger than the limit of {MOST_BYTES / 1e6:g} MB, uncompressed. Read it "
            "with pandas and pass the frame instead."
        )


@contextmanager
def _reading(failure: str, kind: type[ValueError] = ValueError) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ImportError(f"{failure} without openpyxl (xlrd for .xls): {error}") from error
    except Exception as error:  # The readers report a damaged file by errors of every type.
        raise kind(f"{failure}: {error}") from error


@dataclass(frozen=True)
class Header:
    """A table's column names, blank where a column has none, and the lines around them."""

    position: int
    separator: str | None
    names: list[str]
    above: list[list[str]]
    below: list[str]

    @property
    def title(self) -> str:
        return "\n".join(map(" ".join, self.above))


@dataclass(frozen=True)
class Sheet:
    """A table's `cells` as trimmed text, indexed by line number.

    `subheadings` are the lines between the header and the first row, such as a row of units.
    """

    name: str
    header: Header
    subheadings: list[list[str]]
    cells: pd.DataFrame
    decimal: DecimalMark | None
    #: Whether a cell that is shown as 2% is known to read "2%", and not 0.02.
    has_formats: bool
    #: The years that its worksheet is named for.
    period: str | None = None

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


def find_header(page: Text | Worksheet, expected: Collection[str]) -> Header:
    """The line that stands over numbers and has the most of the `expected` column names.

    A title may use the same words, but among others, so a tie goes to the line with fewer cells.
    """
    wanted = {plain_name(name) for name in expected}
    candidates = []
    for separator, rows in first_rows(page):
        for position, names in enumerate(rows[:MOST_TITLE_LINES]):
            found = wanted.intersection(map(plain_name, names))
            if found and len(names) > 1:
                above = [row for row in rows[:position] if row]
                below = [row for row in rows[position + 1 :] if row]
                # Any title splits at its spaces, so with that separator the widths must agree too.
                is_over_numbers = any(
                    (len(row) == len(names) if separator == SPACES else len(row) > 1)
                    and any(map(is_number, row))
                    for row in below[:_LINES_TO_FIRST_ROW]
                )
                merit = is_over_numbers, len(found), -sum(map(bool, names)), -position
                next_line = next(iter(rows[position + 1 :]), [])
                candidates.append((merit, Header(position, separator, names, above, next_line)))
    if not candidates:
        lines = page.lines if isinstance(page, Text) else map(" ".join, page.cells)
        first = next(filter(None, map(str.strip, lines)), "")
        raise NoTableError(
            f"{page.name} has no header with columns such as {listing(expected, 3)}. "
            f"It starts with {first[:80]!r}."
        )
    return max(candidates, key=lambda candidate: candidate[0])[1]


def first_rows(page: Text | Worksheet) -> Iterator[tuple[str | None, list[list[str]]]]:
    """Each separator, with the cells that it gives in the lines where a table may start."""
    count = MOST_TITLE_LINES + _LINES_TO_FIRST_ROW
    if isinstance(page, Worksheet):
        yield None, [_filled(row) for row in page.cells[:count]]
        return
    for separator in SEPARATORS:
        with suppress(NoTableError):
            yield separator, [_filled(row) for row in page.cells(separator, count)]


def read_sheet(
    page: Text | Worksheet,
    header: Header,
    is_row: Callable[[list[str]], bool],
    decimal: DecimalMark | None,
) -> Sheet:
    """Read the table from the first line under `header` that `is_row` to the last.

    Empty rows, repeats of the header, and columns without a name are left out.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    names, width = header.names, len(header.names)
    if isinstance(page, Text):
        # Two cells past the header's last show a row that does not fit.
        grid, first_line = page.cells(str(header.separator), width=width + 2), page.first_line
    else:
        grid, first_line = page.cells, 1
    below = header.position + 1 + np.flatnonzero((grid[header.position + 1 :] != "").any(axis=1))
    first = next((i for i in below if is_row(_filled(grid[i]))), None)
    if first is None:
        raise NoTableError(f"{page.name} has no rows of numbers under its header.")
    last = next(i for i in reversed(below) if is_row(_filled(grid[i])))
    rows = below[(below >= first) & (below <= last) & (grid[below, :width] != names).any(axis=1)]
    cells = pd.DataFrame(grid[rows, :width], first_line + rows, names, dtype=object)

    if (is_long := (grid[rows, width:] != "").any(axis=1)).any():
        row = rows[is_long][0]
        raise ValueError(
            f"{page.name} has a row that does not fit its header (expected {width} cells in line "
            f"{first_line + row}, saw {len(_filled(grid[row]))}). Name every column. A cell that "
            "holds the separator, as a decimal comma may, must be in quotation marks."
        )
    if header.separator == SPACES and (is_short := (cells == "").any(axis=1)).any():
        raise ValueError(
            f"{page.name} has too few cells in line {is_short.idxmax()}. Where spaces separate "
            "the cells, write a missing one as a full stop."
        )
    cells = cells.loc[:, [not _UNNAMED.fullmatch(name) for name in names]]
    if cells.columns.has_duplicates:
        repeated = cells.columns[cells.columns.duplicated()].unique()
        raise ValueError(
            f"{page.name} has more than one column called {listing(repeated)}. Stack tables that "
            "are side by side, or if they are the sexes, head them Males and Females."
        )
    subheadings = [_filled(grid[i]) for i in below[below < first]]
    has_formats = isinstance(page, Text) or page.has_formats
    return Sheet(page.name, header, subheadings, cells, decimal, has_formats)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def says_total(label: object) -> bool:
    """Whether a label is one such as ``Total`` or ``All ages``."""
    return _TOTAL.match(str(label)) is not None


def _filled(row: Iterable[str]) -> list[str]:
    """A line's cells, up to the last that is not blank."""
    cells = list(row)
    while cells and not cells[-1]:
        cells.pop()
    return cells
