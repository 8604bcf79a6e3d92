"""From a registry's extract, with dates, to follow-up times."""

from __future__ import annotations

import ast
import datetime
import re

import numpy as np
import pandas as pd

from sm_excess.data.date_spans import DateSpans, read_dates
from sm_excess.data.dates import YEARS_PER_UNIT, decimal_years
from sm_excess.data.expressions import BUILTINS, Expression, names_in, required_variables
from sm_excess.data.frames import Data, PerRow, as_frame, as_list, column, per_row
from sm_excess.data.labels import level_key
from sm_excess.data.table import Table
from sm_excess.exceptions import StatusCodeWarning
from sm_excess.messages import counted, listing, refuse_rows, warn
from sm_excess.numerics.arrays import Array

_SECONDS_PER_DAY = 86_400


def follow_up(
    data: Data,
    *,
    birth: PerRow | None = None,
    diagnosis: PerRow,
    exit: PerRow,
    dead: PerRow,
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
    exit : str or array_like
        The column of dates of death or of last contact.
    dead : str or array_like
        Who died at `exit`: a column of 0 and 1, or a condition such as ``"status == 'D'"``.
    close : str or date, optional
        The last day of follow-up. Whoever exits later is censored on that day.
    dayfirst : bool, optional
        Whether ``01/02/2004`` is 1 February. It is needed only for a column in which every date
        could be read both ways.

    Returns
    -------
    DataFrame
        A copy of `data` with every row, and with the columns `time` (from diagnosis to exit),
        `dead` (0 or 1), `age` (at diagnosis) and `year` (the diagnosis as a decimal year). `time`
        and `age` are days over 365.25. What a missing date or status leaves unknown is NaN, and so
        is the follow-up of those diagnosed after `close`. A warning counts each kind.

    Raises
    ------
    ValueError
        If a date cannot be read for certain, or a patient's dates are out of order.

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
    last_day = np.inf if close is None else _closing_day(close, dayfirst)
    given = {"birth": birth, "diagnosis": diagnosis, "exit": exit}
    spans = {
        role: read_dates(per_row(data, role, dates), _named(role, dates), dayfirst)
        for role, dates in given.items()
        if dates is not None or role != "birth"
    }
    died = _vital_status(data, dead)
    days = _placed_days(spans, data.index)

    is_too_late = days["diagnosis"] > last_day
    end = np.where(is_too_late, np.nan, np.minimum(days["exit"], last_day))
    died = np.where(is_too_late, np.nan, np.where(days["exit"] > last_day, 0.0, died))
    added = {"time": (end - days["diagnosis"]) * YEARS_PER_UNIT["days"]}
    added["dead"] = died if np.isnan(died).any() else died.astype(int)
    if "birth" in days:
        added["age"] = (days["diagnosis"] - days["birth"]) * YEARS_PER_UNIT["days"]
    added["year"] = _as_decimal_years(days["diagnosis"])

    _warn_of_gaps(spans, died, is_too_late, data.index)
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


def _as_decimal_years(days: Array) -> Array:
    seconds = (np.nan_to_num(days) * _SECONDS_PER_DAY).astype(np.int64)
    return np.where(np.isnan(days), np.nan, decimal_years(seconds.astype("datetime64[s]")))


def _vital_status(data: pd.DataFrame, dead: PerRow) -> Array:
    """1 for a death, 0 for a survivor, and NaN where the data do not say."""
    if isinstance(dead, str) and dead not in data.columns:
        status = _condition(data, dead)
    else:
        status = per_row(data, "dead", dead)
    codes, levels = pd.factorize(status)
    if any(isinstance(level, str) or level not in (0, 1) for level in levels):
        name = dead if isinstance(dead, str) and dead.isidentifier() else "status"
        raise ValueError(
            f"dead must be 0/1 or True/False, but holds {listing(levels)}. Say which value is a "
            f'death, as in dead="{name} == {listing(levels[:1])}".'
        )
    return np.array([*levels, np.nan], dtype=float)[codes]


def _condition(data: pd.DataFrame, code: str) -> pd.Series:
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
    _check_condition(code, columns)
    condition = Expression(code, code, read)
    status = per_row(data, "dead", condition.evaluate(Table(dict(columns), data.index)))
    for name in required_variables([condition]):
        blanks = [level for level in columns[name].unique() if not str(level).strip()]
        status = status.astype(object).mask(columns[name].isna() | columns[name].isin(blanks))
    return status


def _check_condition(code: str, columns: dict[str, pd.Series]) -> None:
    """Refuse what works only on single values, and check each code that a column must equal."""
    for node in ast.walk(ast.parse(code.strip(), mode="eval")):
        match node:
            case ast.BoolOp() | ast.Not() | ast.In() | ast.NotIn():
                raise ValueError(
                    "dead is a condition on whole columns. For 'in' write status.isin(['D', 'E']); "
                    "for 'and', 'or' and 'not' write &, | and ~, with each comparison in brackets."
                )
            case (
                ast.Compare(ast.Name(id=name), [ast.Eq() | ast.NotEq()], [other])
                | ast.Compare(other, [ast.Eq() | ast.NotEq()], [ast.Name(id=name)])
                | ast.Call(ast.Attribute(ast.Name(id=name), "isin" | "eq" | "ne"), [other])
            ) if name in columns:
                _check_codes(name, columns[name], _written_codes(other))


def _written_codes(node: ast.expr) -> list[object]:
    """The code or codes that are written out; none if they are computed."""
    try:
        return as_list(ast.literal_eval(node))
    except ValueError:
        return []


def _check_codes(name: str, values: pd.Series, wanted: list[object]) -> None:
    """``status == 'D'`` must not silently count a 'd', a 'D ' or a 'Dead' as alive."""
    levels, keys = values.dropna().unique(), {level_key(code) for code in wanted}
    near = [level for level in levels if level_key(level) in keys and level not in wanted]
    comparison = f"dead compares {name} with {listing(wanted)}, but the column holds"
    if near:
        raise ValueError(f"{comparison} {listing(near)}. Spell them alike.")
    if wanted and len(levels) and not any(level in wanted for level in levels):
        warn(f"{comparison} only {listing(levels, 12)}. Check the codes.", StatusCodeWarning)


def _warn_of_gaps(
    spans: dict[str, DateSpans], died: Array, is_too_late: Array, labels: pd.Index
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
    gaps = {f"The {role} date": np.isnan(span.first) for role, span in spans.items()}
    gaps["The vital status"] = np.isnan(died) & ~is_too_late
    problems = [f"{what} is missing in {rows(gap)}." for what, gap in gaps.items() if gap.any()]
    if is_too_late.any():
        problems.append(f"The diagnosis is after close in {rows(is_too_late)}.")
    if problems:
        problems.append("Those rows are kept with missing values, and an analysis leaves them out.")
    if np.any(gaps["The exit date"] & (died == 0)):
        problems.append(
            "Leaving out survivors lowers survival: if they were alive at the closing date, fill "
            "that in as their exit."
        )
    if problems:
        warn(" ".join(problems))
