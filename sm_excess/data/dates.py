"""Dates in any spelling, calendar time as a decimal year, and the units of follow-up."""

from __future__ import annotations

import datetime
import re
from functools import cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.frames import as_numbers, is_single_precision, to_pandas
from sm_excess.messages import listing, refuse_rows
from sm_excess.numerics.arrays import Array, Codes

TimeUnit: TypeAlias = Literal["years", "months", "days"]
YEARS_PER_UNIT = {"years": 1.0, "months": 1 / 12, "days": 1 / 365.25}

_FIRST_YEAR, _LAST_YEAR = 1800, 2199
_YEARS = np.arange(_FIRST_YEAR, _LAST_YEAR + 2)
_NEW_YEARS_DAYS = (_YEARS - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(float)


_UNKNOWN = 0
# Databases end what has not yet ended on 9999-12-31.
_NEVER = 9999
_LARGEST_EXACT_FLOAT32 = 2**24

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for length in range(3, len(name) + 1)
}
_BLANK = re.compile(r"|[#<]?n[/.]?a[.>]?|nan|nat|none|null|unknown|[\W0]+|(9{2,}\W*){3,}|9999")
_TIME_OF_DAY = re.compile(r"[\st:,]+\d{1,2}:\d\d[\d:.,]*\s*([ap]m)?\s*(z|utc|gmt|[+-][\d:]+)?$")
_DIGITS_TO_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_ORDINAL_SUFFIX = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
_FIELD = re.compile(r"\d+|[^\W\d_]+|[?*]+")
_UNKNOWN_FIELD = re.compile(r"0+|99|x+|[?*]+|u[nku]k?|n[ak]")
# An empty field or a filler, as in 05//2004, 05/--/2004, 2004---15, --/05/2004 and 05 __ 2004.
_EMPTY_FIELD = re.compile(r"([-/.])[\W_]*\1|^[\W_]*[-/.]|(?<!\S)[-_.]{2,}(?!\S)")
_DECIMAL = re.compile(r"\d{4}\.\d+")
# A negative count of days, or a year with a decimal comma: 2004,5 is not May.
_OTHER_NUMBER = re.compile(r"-\d+|\d{4},\d+")


def days_from_1970(years: Array | float) -> Array:
    """The inverse of `decimal_years`, for the years 1800 to 2200."""
    return np.asarray(np.interp(years, _YEARS, _NEW_YEARS_DAYS))


def decimal_years(given: object, name: str = "year") -> Array:
    """Numbers as they are, and any kind of date as its year plus the share of it that is past."""
    values = to_pandas(given)
    if not isinstance(values, pd.Series | pd.Index) and np.ndim(values) != 1:
        return decimal_years(np.ravel(values), name).reshape(np.shape(values))
    series = pd.Series(values)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = pd.Series(np.asarray(series))
    if isinstance(series.dtype, pd.PeriodDtype):
        series = pd.Series(series.dt.to_timestamp())
    if series.dtype.kind != "M":
        if series.dtype.kind in "biuf" or not _holds_dates(series):
            return as_numbers(series, name)
        try:
            series = pd.Series(pd.to_datetime(series.astype(object), format="ISO8601"))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} holds text that is not a date of the form 2004-01-31. Day and month "
                "could be confused: convert it with pd.to_datetime(..., format=...)."
            ) from error
    moments = pd.DatetimeIndex(series).tz_localize(None).to_numpy().astype("datetime64[s]")
    year = moments.astype("datetime64[Y]")
    start, end = year.astype(moments.dtype), (year + 1).astype(moments.dtype)
    return 1970 + year.astype(float) + (moments - start) / (end - start)


def _holds_dates(series: pd.Series) -> bool:
    """Whether the first known value is a date, or text that is not a number."""
    known = series.dropna()
    if known.empty:
        return False
    first = known.iloc[0]
    if isinstance(first, str):
        return bool(pd.isna(pd.to_numeric(first, errors="coerce")))
    return isinstance(first, datetime.date | np.datetime64)


class DateSpans(NamedTuple):
    """The first and last day that each date may be, in days from 1970. NaN where it is missing."""

    first: Array
    last: Array


class _Written(NamedTuple):
    """A date's fields. If they `may_swap`, as in 01/02/2004, `day` is the one written first."""

    year: int
    month: int = _UNKNOWN
    day: int = _UNKNOWN
    may_swap: bool = False


_MISSING = _Written(_UNKNOWN)
_UNREADABLE = _Written(-1)


def read_dates(
    values: pd.Series, name: str, dayfirst: bool | None, is_end: bool = False
) -> DateSpans:
    """The days that a column of dates allows. Times of day and time zones are ignored.

    Without `dayfirst`, the order of day and month in 01/02/2004 comes from the column's other
    dates. What cannot be read for certain is an error that shows the values. A date that
    `is_end` of follow-up is missing in the year 9999.
    """
    codes, distinct = pd.factorize(values)
    if is_single_precision(values) and (values > _LARGEST_EXACT_FLOAT32).any():
        raise ValueError(
            f"{name} is stored in single precision, which rounds a number such as 20040313 to an "
            "even one. Export and read the column again, as whole numbers or as text."
        )
    if isinstance(distinct.dtype, pd.PeriodDtype):
        ends = [pd.Series(pd.PeriodIndex(distinct).asfreq("D", end)) for end in ("S", "E")]
        first, last = (read_dates(end.astype(str), name, None).first for end in ends)
        return DateSpans(np.append(first, np.nan)[codes], np.append(last, np.nan)[codes])

    # The code of a missing value is -1, which picks the added last entry.
    of_distinct, written = _written_dates(distinct)
    codes, written = np.append(of_distinct, -1)[codes], np.vstack([written, _MISSING])

    def refuse(is_bad: Array, problem: str, remedy: str) -> None:
        if is_bad.any():
            shown = listing([str(value) for value in distinct[is_bad[of_distinct]][:4]], 3)
            if len(values) == 1:
                raise ValueError(f"{name} {problem} ({shown}). {remedy}")
            refuse_rows(is_bad[codes], values.index, f"{name} {problem} ({shown})", remedy)

    written[is_end & (written[:, 0] == _NEVER)] = _MISSING
    year, month, day, may_swap = written.T
    refuse(
        (year != _UNKNOWN) & ((year < _FIRST_YEAR) | (year > _LAST_YEAR)),
        f"is not a date with a four-digit year from {_FIRST_YEAR} to {_LAST_YEAR}",
        "Convert it with pd.to_datetime(..., format=...). Counts of days need their origin: "
        "pd.to_datetime(..., unit='D', origin='1899-12-30') for Excel's, or '1960-01-01' for "
        "Stata's and SAS's.",
    )
    is_swappable = (may_swap == 1) & (day != month)
    if dayfirst is None:
        shows_day_first, shows_month_first = is_swappable & (day > 12), is_swappable & (month > 12)
        dayfirst = shows_day_first.sum() >= shows_month_first.sum()
        if not (shows_day_first | shows_month_first).any():
            refuse(is_swappable, "may have the day or the month first", "Say which with dayfirst=.")
    if not dayfirst:
        month, day = np.where(is_swappable, [day, month], [month, day])
    first, last = _days_allowed(year, month, day)
    is_impossible = (month > 12) | (day > 31) | (first > last)
    order = f"with the {'day' if dayfirst else 'month'} first"
    refuse(is_impossible & is_swappable, f"is not a date {order}", "Check them, and dayfirst=.")
    refuse(is_impossible, "is not a day of the calendar", "Correct them.")
    is_known = year != _UNKNOWN
    return DateSpans(*(np.where(is_known, days, np.nan)[codes] for days in (first, last)))


def _days_allowed(year: Array, month: Array, day: Array) -> tuple[Array, Array]:
    """The first and last day that each date may be. For 31 April, the first is after the last."""

    def start_of(month: Array) -> Array:
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        return months.astype("datetime64[D]").astype(float)

    has_month = month != _UNKNOWN
    first = start_of(np.where(has_month, month, 1))
    last = start_of(np.where(has_month, month, 12) + 1) - 1
    is_complete = has_month & (day != _UNKNOWN)
    first = np.where(is_complete, first + day - 1, first)
    return first, np.where(is_complete, np.minimum(first, last), last)


def _written_dates(values: pd.Index) -> tuple[Codes, Array]:
    """For a column's distinct values: each one's line, and lines of the fields of `_Written`."""
    if isinstance(values, pd.DatetimeIndex):
        fields = values.year, values.month, values.day, np.zeros(len(values), dtype=int)
        return np.arange(len(values)), np.column_stack(fields)
    texts = (each if isinstance(each, str) else _as_text(each) for each in values.tolist())

    @cache
    def day_length(layout: bytes) -> int:
        """Where the time of day starts. That depends on where the digits are, not on which."""
        return len(_TIME_OF_DAY.sub("", layout.decode().rstrip().lower()))

    # Many moments share a day, which is read once.
    days = [text[: day_length(text.encode().translate(_DIGITS_TO_ZEROS))] for text in texts]
    lines, distinct = pd.factorize(np.array(days, dtype=object))
    # A column of whole numbers with gaps is stored as floats.
    written = _from_texts([day.strip().lower().removesuffix(".0") for day in distinct])
    return lines, np.array(written, dtype=int).reshape(-1, len(_MISSING))


def _from_texts(texts: list[str]) -> list[_Written]:
    decimals = [float(text) for text in texts if _DECIMAL.fullmatch(text)]
    if not decimals:
        return [_from_text(text) for text in texts]
    # 2004.03 and 2004.11 may be months. Decimal years would not all be early in the year.
    if all(round(year % 1 * 100, 6) in range(13) for year in decimals):
        return [_UNREADABLE if _DECIMAL.fullmatch(text) else _from_text(text) for text in texts]
    return [_MISSING if _BLANK.fullmatch(text) else _from_decimal_year(text) for text in texts]


def _as_text(value: object) -> str:
    if isinstance(value, datetime.date):
        return f"{value.year:04}-{value.month}-{value.day}"
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _from_decimal_year(text: str) -> _Written:
    if not re.fullmatch(r"[12]\d{3}(\.\d+)?", text):
        return _UNREADABLE
    year, share = divmod(float(text), 1)
    start = datetime.date(int(year), 1, 1)
    length = (start.replace(year=start.year + 1) - start).days
    # A rounded 1 March, such as 2004.1639, must not become the last moment of February.
    date = start + datetime.timedelta(int(share * length + 0.05))
    return _Written(date.year, date.month, date.day)


def _from_text(text: str) -> _Written:
    if _BLANK.fullmatch(text):
        return _MISSING
    if _OTHER_NUMBER.fullmatch(text):
        return _UNREADABLE
    date = _ORDINAL_SUFFIX.sub("", text).rstrip("-/._ ")
    fields = _FIELD.findall(_EMPTY_FIELD.sub(" ? ", date))
    if len(fields) == 1 and fields[0].isdecimal():
        fields = _split_digits(fields[0])
    years = [at for at, field in enumerate(fields) if len(field) == 4 and field.isdecimal()]
    if len(fields) > 3 or years not in ([0], [len(fields) - 1]):
        return _UNREADABLE
    year = int(fields.pop(years[0]))
    is_year_last = years[0] == 2
    has_month_name = any(field in _MONTHS for field in fields)
    if has_month_name:
        fields.sort(key=lambda field: field not in _MONTHS)
    elif is_year_last:
        fields.reverse()
    month, day = (_number(field) for field in [*fields, "0", "0"][:2])
    if year == _UNKNOWN or month is None or day is None or sum(f in _MONTHS for f in fields) > 1:
        return _UNREADABLE
    return _Written(year, month, day, may_swap=is_year_last and not has_month_name)


def _split_digits(digits: str) -> list[str]:
    """2004, 200403, 20040331 or 31032004, which as a number may have lost its leading 0."""
    if digits in ("31129999", "12319999"):
        return [str(_NEVER)]
    if len(digits) in (7, 8) and _FIRST_YEAR <= int(digits[-4:]) <= _LAST_YEAR:
        return [digits[:-6], digits[-6:-4], digits[-4:]]
    if len(digits) in (6, 8):
        return [digits[:4], digits[4:6], digits[6:] or "0"]
    return [digits]


def _number(field: str) -> int | None:
    if _UNKNOWN_FIELD.fullmatch(field):
        return _UNKNOWN
    return int(field) if field.isdecimal() and len(field) <= 2 else _MONTHS.get(field)
