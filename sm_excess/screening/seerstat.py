"""Survival by stage, as SEER*Stat exports it."""

from __future__ import annotations

import re

import pandas as pd

from sm_excess.data.labels import find_name, plain_name
from sm_excess.messages import check_choice, listing
from sm_excess.population.files.sheet import Sheet, read_sheet
from sm_excess.population.files.text import File

_NET_SURVIVAL = ("Cause-Spec", "Cause-Specific", "Relative", "Net")
_INTERVALS = ("Summary Interval", "Interval")
_NOT_A_LABEL = re.compile(
    r"n|page type|(summary )?interval"
    r"|((se|median) )?(cause-spec(ific)?|relative|net|observed|expected)( .*)?"
)
_DURATION = re.compile(r"(\d+)\s*(?:(mos?|months?)|yrs?|years?)\.?", re.IGNORECASE)


def read_seerstat(
    path: File,
    *,
    stage: str | None = None,
    survival: str | None = None,
    percent: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read the summary table of a SEER*Stat survival session, for `StageShift`.

    Export it as delimited text, with variable names and with labels rather than codes.

    Parameters
    ----------
    path : str, path or open file
        Of at most 200 MB.
    stage : str, optional
        The column of stages, if other variables vary too.
    survival : str, optional
        The column of survival. By default the cause-specific, or else the relative survival.
    percent : bool, optional
        Whether that column holds percentages. Needed only if no value is above 1 or has a ``%``.
    encoding, decimal : str, optional
        As in `LifeTable.read_csv`.

    Returns
    -------
    DataFrame
        `stage` (always text, even ``NA``), any other variables, `interval` in years, the number of
        `cases`, and `survival` as a proportion, missing where the file has none.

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
    sheet = read_sheet(path, ["N", *_INTERVALS, *statistics], encoding, decimal)
    survival = _column(sheet, statistics, "Name the column of survival with survival=.")
    labels = [
        name
        for name in sheet.cells
        if name != survival and not _NOT_A_LABEL.fullmatch(plain_name(name))
    ]
    candidates = [name for name in labels if sheet.cells[name].nunique() > 1] or labels
    if stage is not None:
        stage = _column(sheet, (stage,))
    elif len(candidates) == 1:
        stage = candidates[0]
    else:
        raise ValueError(
            f"{sheet.name} has the variables [{listing(labels)}]. Name the stages' with stage=."
        )
    columns = {
        "stage": sheet.cells[stage],
        **{name: sheet.cells[name] for name in labels if name not in (stage, "stage")},
        "interval": _years(sheet),
        "cases": _cases(sheet),
        "survival": _proportions(sheet, survival, percent),
    }
    return pd.DataFrame({name: values.tolist() for name, values in columns.items()})


def _column(sheet: Sheet, names: tuple[str, ...], remedy: str = "") -> str:
    for name in names:
        if found := find_name(sheet.cells.columns, name):
            return found
    raise ValueError(
        f"{sheet.name} has no column {names[0]!r}. Its columns are "
        f"{listing(sheet.cells.columns, 12)}. {remedy}".strip()
    )


def _years(sheet: Sheet) -> pd.Series:
    column = _column(sheet, _INTERVALS)
    matches = sheet.cells[column].map(_DURATION.fullmatch)
    sheet.refuse(matches.isna(), column, "a length of time such as '60 mo' (export labels)")
    return matches.map(lambda match: int(match[1]) / (12 if match[2] else 1))


def _cases(sheet: Sheet) -> pd.Series:
    column = _column(sheet, ("N",), "Export the summary table, not the life table.")
    cases = sheet.numbers(column)
    sheet.refuse((cases < 0) | (cases % 1 > 0), column, "counts of cases")
    return cases if cases.hasnans else cases.astype(int)


def _proportions(sheet: Sheet, column: str, percent: bool | None) -> pd.Series:
    values, has_sign = sheet.numbers(column), sheet.cells[column].str.endswith("%")
    if percent is None:
        percent = bool(has_sign.any() or values.max() > 1)
        if not percent:
            raise ValueError(
                f"{sheet.name} has no value above 1 in its column {column!r}, which could hold "
                "proportions or small percentages. Give percent=False or percent=True."
            )
    values = values.where(has_sign, values / 100) if percent else values
    allowed = "percentages from 0 to 100" if percent else "proportions from 0 to 1"
    sheet.refuse((values < 0) | (values > 1), column, allowed)
    return values
