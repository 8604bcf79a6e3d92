"""From the dates and the vital status in a registry's extract to follow-up times."""

from __future__ import annotations

import ast
import datetime
import re

import numpy as np
import pandas as pd

from sm_excess.data.cohort import refuse_absent_codes, refuse_blank_survivors
from sm_excess.data.dates import YEARS_PER_UNIT, DateSpans, decimal_years, read_dates
from sm_excess.data.expressions import (
    BUILTINS,
    Expression,
    names_in,
    parse,
    refuse_pitfalls,
    required_variables,
)
from sm_excess.data.frames import (
    Data,
    PerRow,
    Table,
    as_frame,
    code_key,
    column,
    is_text,
    per_row,
    without_blank_text,
)
from sm_excess.messages import counted, listing, refuse_rows, warn
from sm_excess.numerics.arrays import Array

_SECONDS_PER_DAY = 86_400
_FOR_SINGLE_VALUES = ast.BoolOp | ast.Not | ast.In | ast.NotIn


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
        ending = spans.pop("death")
        spans["exit"] = DateSpans(*np.where(died, ending, spans.get("exit", ending)))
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
    """Days over 365.25; but the calendar gives the whole years, as that can fall just short."""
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
        first = listing(levels[:1])
        raise ValueError(
            f"dead must be 0/1 or True/False, but holds {listing(levels)}. Say which value is a "
            f'death: if it is {first}, write dead="{name} == {first}".'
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
            f"\"status == 'D'\" or \"Q('vital status') == 'D'\". The columns are "
            f"{listing(data.columns, 12)}."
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

    counts = {role: (span.first < span.last).sum() for role, span in spans.items()}
    incomplete = [counted(count, f"{role} date") for role, count in counts.items() if count]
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
