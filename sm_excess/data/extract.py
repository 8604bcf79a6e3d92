"""From a registry's extract, with dates of any spelling, to follow-up times."""

from __future__ import annotations

import ast
import datetime
import re
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from sm_excess.data.cohort import refuse_absent_codes, refuse_blank_survivors
from sm_excess.data.dates import YEARS_PER_UNIT, decimal_years
from sm_excess.data.expressions import BUILTINS, Expression, names_in, parse, required_variables
from sm_excess.data.frames import (
    Data,
    PerRow,
    Table,
    as_frame,
    code_key,
    column,
    is_single_precision,
    is_text,
    per_row,
    without_blank_text,
)
from sm_excess.data.pitfalls import refuse_pitfalls
from sm_excess.messages import counted, listing, refuse_rows, warn
from sm_excess.numerics.arrays import Array, Codes

_FIRST_YEAR, _LAST_YEAR = 1800, 2199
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

_SECONDS_PER_DAY = 86_400
_FOR_SINGLE_VALUES = ast.BoolOp | ast.Not | ast.In | ast.NotIn


@dataclass(frozen=True)
class DateSpans:
    """The first and last day that each date may be, in days from 1970. NaN where it is missing."""

    first: Array
    last: Array

    @property
    def is_incomplete(self) -> Array:
        return self.first < self.last

    def otherwise(self, others: DateSpans | None) -> DateSpans:
        """These dates, and the `others` where they are missing."""
        if others is None:
            return self
        own, other = [self.first, self.last], [others.first, others.last]
        return DateSpans(*np.where(np.isnan(self.first), other, own))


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


def follow_up(
    data: Data,
    *,
    birth: PerRow | None = None,
    diagnosis: PerRow,
    exit: PerRow | None = None,
    dead: PerRow | None = None,
    death: PerRow | None = None,
    close: str | datetime.date | np.datetime64 | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Survival times, ages and years of diagnosis from the dates in a registry's extract.

    Dates may be date objects, periods, decimal years, or text or numbers with a four-digit year:
    ``2004-03-31``, ``31/03/2004``, ``31mar2004``, ``March 31, 2004``, ``20040331``.

    A date known only to the month or year (``2004-03``, ``20040399``, ``2004``) is put in the
    middle of the span that the patient's other dates leave possible, and counted in a warning.
    The diagnosis is placed first, and then the birth and the exit around it.

    Parameters
    ----------
    data : DataFrame
        One row for each patient. It is never changed.
    birth : str or array_like, optional
        The column of dates of birth. Without it no `age` is made.
    diagnosis : str or array_like
        The column of dates of diagnosis.
    exit : str or array_like, optional
        The column of dates of death or of last contact.
    dead : str or array_like, optional
        Who died at `exit`: a column of 0 and 1, or a condition such as ``"status == 'D'"``, in
        which case and spaces do not matter.
    death : str or array_like, optional
        In place of `dead`: the column of dates of death, blank for the living. They are followed
        to `exit`, if it is given.
    close : str or date, optional
        The last day of follow-up. Whoever exits later is censored on that day, and so are the
        living whose exit is blank or 9999-12-31.
    dayfirst : bool, optional
        Whether ``01/02/2004`` is 1 February. It is needed only for a column in which every date
        could be read both ways.

    Returns
    -------
    DataFrame
        A copy of `data` with every row, and with the columns `time` (from diagnosis to exit),
        `dead` (0 or 1), `age` (at diagnosis) and `year` (the diagnosis as a decimal year). `time`
        and `age` are days over 365.25, but on a birthday `age` is the whole number. What a missing
        date or status leaves unknown is NaN, and so is the follow-up of those diagnosed after
        `close`. A warning counts each kind.

    Raises
    ------
    ValueError
        If a date cannot be read for certain, a patient's dates are out of order, or someone alive
        has no exit and there is no `close`.

    Examples
    --------
    >>> import pandas as pd
    >>> import sm_excess as sx
    >>> extract = pd.DataFrame({
    ...     "dob": ["1950-07-01", "1941-02-15"],
    ...     "dx": ["2020-07-01", "2021-12-31"],
    ...     "last_seen": ["2021-07-01", "2024-05-20"],
    ...     "status": ["D", "D"],
    ... })
    >>> data = sx.follow_up(extract, birth="dob", diagnosis="dx", exit="last_seen",
    ...                     dead="status == 'D'", close="2023-12-31")
    >>> data[["time", "dead", "age", "year"]].round(1)
       time  dead   age    year
    0   1.0     1  70.0  2020.5
    1   2.0     0  80.9  2022.0
    """
    data = as_frame(data)
    if not isinstance(dayfirst, bool | np.bool_ | None):
        raise TypeError(f"dayfirst must be True, False or None, not {dayfirst!r}.")
    if (dead is None) == (death is None) or (death is None and exit is None):
        raise TypeError(
            "follow_up needs exit= and dead=, or death=: a date that is blank for the living."
        )
    last_day = np.inf if close is None else _closing_day(close, dayfirst)
    given = {"birth": birth, "diagnosis": diagnosis, "exit": exit, "death": death}
    spans = {
        role: read_dates(
            per_row(data, role, dates), _named(role, dates), dayfirst, role in ("exit", "death")
        )
        for role, dates in given.items()
        if dates is not None or role == "diagnosis"
    }
    if death is None:
        died = _vital_status(data, dead, exit, np.isnan(spans["exit"].first))
    else:
        died = _has_date_of_death(per_row(data, "death", death), spans["death"])
        spans["exit"] = spans.pop("death").otherwise(spans.get("exit"))
    is_open = np.isnan(spans["exit"].first) & (died == 0)
    refuse_rows(
        is_open & (close is None),
        data.index,
        "Someone alive has no exit date",
        "Give the last day of follow-up as close=: they are alive until then.",
    )
    days = _placed_days(spans, data.index)
    days["exit"][is_open] = last_day

    is_too_late = days["diagnosis"] > last_day
    end = np.where(is_too_late, np.nan, np.minimum(days["exit"], last_day))
    died = np.where(is_too_late, np.nan, np.where(days["exit"] > last_day, 0.0, died))
    added = {"time": (end - days["diagnosis"]) * YEARS_PER_UNIT["days"]}
    added["dead"] = died if np.isnan(died).any() else died.astype(int)
    if "birth" in days:
        added["age"] = _ages(days["birth"], days["diagnosis"])
    added["year"] = _as_decimal_years(days["diagnosis"])

    _warn_of_gaps(spans, days, died, is_too_late, data.index)
    replaced = [name for name in added if name in data.columns]
    # A column `dead` that the status was read from is meant to be replaced.
    if isinstance(dead, str) and "dead" in replaced and re.search(r"\bdead\b", dead):
        replaced.remove("dead")
    if replaced:
        warn(f"The copy has new values in the data's own {listing(replaced)}.")
    return data.assign(**added)


def _named(role: str, given: PerRow | None) -> str:
    return f"The {role} date {given!r}" if isinstance(given, str) else f"The {role} date"


def _closing_day(close: object, dayfirst: bool | None) -> float:
    if pd.api.types.is_scalar(close):
        span = read_dates(pd.Series([close], index=["close"]), "close", dayfirst)
        if span.first[0] == span.last[0]:
            return float(span.first[0])
    raise ValueError(f"close must be one complete date, such as '2023-12-31', not {close!r}.")


def _placed_days(spans: dict[str, DateSpans], labels: pd.Index) -> dict[str, Array]:
    """One day for each date: the middle of those that keep birth, diagnosis and exit in order."""
    birth, diagnosis, exit_ = spans.get("birth"), spans["diagnosis"], spans["exit"]
    remedy = "Correct the dates, or leave those rows out."
    earliest = diagnosis.first
    if birth is not None:
        refuse_rows(birth.first > diagnosis.last, labels, "The birth is after diagnosis", remedy)
        earliest = np.where(birth.first > earliest, birth.first, earliest)
    refuse_rows(exit_.last < earliest, labels, "The exit is before diagnosis", remedy)
    diagnosed = (earliest + np.fmin(diagnosis.last, exit_.last)) / 2
    days = {"diagnosis": diagnosed, "exit": (np.fmax(exit_.first, diagnosed) + exit_.last) / 2}
    if birth is not None:
        days["birth"] = (birth.first + np.fmin(birth.last, diagnosed)) / 2
    return days


def _ages(birth: Array, day: Array) -> Array:
    """Days over 365.25, which may fall short on a birthday: the calendar gives the whole years."""
    born, now = (pd.to_datetime(np.floor(days), unit="D") for days in (birth, day))
    since_birthday = np.asarray((now.month - born.month) * 31 + now.day - born.day)
    completed = np.asarray(now.year - born.year) - (since_birthday < 0)
    exact = (day - birth) * YEARS_PER_UNIT["days"]
    return np.where(since_birthday == 0, completed, np.maximum(exact, completed))


def _as_decimal_years(days: Array) -> Array:
    seconds = (np.nan_to_num(days) * _SECONDS_PER_DAY).astype(np.int64)
    return np.where(np.isnan(days), np.nan, decimal_years(seconds.astype("datetime64[s]")))


def _has_date_of_death(written: pd.Series, span: DateSpans) -> Array:
    """1 where there is a date, and 0 where it is blank."""
    is_blank = np.isnan(span.first)
    words = [text for text in written[is_blank].unique() if re.search(r"(?i)unk|\?", str(text))]
    remedy = "Say who died with dead=, and give the date as exit=."
    refuse_rows(written.isin(words), written.index, "The date of death is unknown", remedy)
    return 1.0 - is_blank


def _vital_status(data: pd.DataFrame, dead: object, exit_: object, lacks_exit: Array) -> Array:
    """1 for a death, 0 for a survivor, and NaN where the data do not say."""
    if isinstance(dead, str) and dead not in data.columns:
        status = _condition(data, dead, exit_, lacks_exit)
    else:
        status = per_row(data, "dead", dead)
    codes, levels = pd.factorize(status)
    if any(isinstance(level, str) or level not in (0, 1) for level in levels):
        name = dead if isinstance(dead, str) and dead.isidentifier() else "status"
        raise ValueError(
            f"dead must be 0/1 or True/False, but holds {listing(levels)}. Say which value is a "
            f'death, as in dead="{name} == {listing(levels[:1])}".'
        )
    died = np.array([*levels, np.nan], dtype=float)[codes]
    if not np.any(died == 0):
        refuse_rows(
            lacks_exit | np.isnan(died),
            data.index,
            "Nobody is alive, and the exit date or the status is blank",
            "If those are the living, give the date of death as death=, in place of dead=.",
        )
    return died


def _condition(data: pd.DataFrame, code: str, exit_: object, lacks_exit: Array) -> pd.Series:
    """The condition's value in each row: missing, not false, where a column that it reads is."""
    try:
        names = names_in(code).read
    except ValueError:
        raise ValueError(
            f"dead={code!r} is neither a column of the data nor a condition such as "
            f"\"status == 'D'\". The columns are {listing(data.columns, 12)}."
        ) from None
    read = [name for name in names if name in data.columns or name not in BUILTINS]
    columns = {name: column(data, name, "dead") for name in read}
    if isinstance(exit_, str) and exit_ in columns and names_in(code).handles_missing:
        # In "dod.notna()", 9999-12-31 is no date of death.
        columns[exit_] = columns[exit_].mask(lacks_exit)
    if any(isinstance(node, _FOR_SINGLE_VALUES) for node in ast.walk(parse(code))):
        raise ValueError(
            "dead is a condition on whole columns. For 'in' write status.isin(['D', 'E']); "
            "for 'and', 'or' and 'not' write &, | and ~, with each comparison in brackets."
        )
    condition, table = Expression(code, code, read), Table(dict(columns), data.index)
    refuse_pitfalls(condition, table)
    status = per_row(data, "dead", condition.evaluate(table))
    for name in required_variables([condition]):
        values = columns[name]
        if is_text(values) and "" not in map(code_key, condition.sought(name)):
            values = without_blank_text(values)
        refuse_absent_codes(condition, name, values)
        status = status.astype(object).mask(values.isna())
        refuse_blank_survivors(name, values, values.isna().sum(), status.isin([0]).sum())
    return status


def _warn_of_gaps(
    spans: dict[str, DateSpans],
    days: dict[str, Array],
    died: Array,
    is_too_late: Array,
    labels: pd.Index,
) -> None:
    def rows(marked: Array) -> str:
        return f"{counted(marked.sum(), 'row')} (index {listing(labels[marked][:6])})"

    incomplete = [
        counted(span.is_incomplete.sum(), f"{role} date")
        for role, span in spans.items()
        if span.is_incomplete.any()
    ]
    if incomplete:
        warn(
            f"Incomplete dates were put in the middle of the days that they leave possible: "
            f"{', '.join(incomplete)}."
        )
    gaps = {f"The {role} date": np.isnan(days[role]) for role in spans}
    gaps["The vital status"] = np.isnan(died) & ~is_too_late
    problems = [f"{what} is missing in {rows(gap)}." for what, gap in gaps.items() if gap.any()]
    if is_too_late.any():
        problems.append(f"The diagnosis is after close in {rows(is_too_late)}.")
    if problems:
        warn(
            " ".join(problems)
            + " Those rows are kept with missing values, and an analysis leaves them out."
        )
