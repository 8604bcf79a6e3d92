"""A registry's routine survival tables, in one call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.frames import Data, snapshot
from sm_excess.data.keywords import with_parameters
from sm_excess.data.patsy_bridge import EvalEnv, caller_variables
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection
from sm_excess.data.source import Source, Subset
from sm_excess.data.survival_times import tie_tolerance
from sm_excess.exceptions import FailedFitsWarning
from sm_excess.graphics.ticks import round_ticks
from sm_excess.messages import collecting_warnings, counted, listing, warn
from sm_excess.nonparametric.curves import Groups, select_groups
from sm_excess.nonparametric.results import as_counts
from sm_excess.numerics.arrays import Floats
from sm_excess.numerics.steps import members
from sm_excess.numerics.tasks import run_tasks
from sm_excess.numerics.ties import snapped
from sm_excess.population.background import refuse_wrong_units
from sm_excess.population.standards import AgeStandard
from sm_excess.workflows.report.keywords import ReportKeywords, Window
from sm_excess.workflows.report.lines import (
    COUNTS,
    ESTIMATES,
    Rules,
    blank_lines,
    in_window,
    lines_of,
)
from sm_excess.workflows.report.methods import wording
from sm_excess.workflows.report.page import GroupLines
from sm_excess.workflows.report.results import SurvivalReport

_CURVE_POINTS = 101
_MOST_CURVES = 20_000
_MOST_ERRORS_SHOWN = 20
# The note is published, so it cannot be the error, which quotes patients' labels and values.
_NOT_ESTIMATED = "Not estimated: some of the group's records cannot be used."


def survival_report(
    formula: str,
    data: Data,
    subset: Subset | None = None,
    *,
    eval_env: EvalEnv = 0,
    **keywords: Any,
) -> SurvivalReport:
    """Observed, net and age-standardised survival for every group, period and time.

    Net survival is Pohar Perme's, standardised with Brenner's weights. An age group of fewer than
    three patients merges with a neighbour, and estimates that rest on few patients are withheld.
    A group whose rows cannot be used gets blank lines and a warning, and loses no other.

    Parameters
    ----------
    formula : str
        As in ``"Surv(time, dead) ~ site + sex"``. The right side names the groups, or is ``1``.
    data : DataFrame or dict
        The patients, such as `follow_up` gives. It is never changed.
    subset : array_like or str, optional
        The rows to use: a mask, index labels, or a condition such as ``"age >= 15"``.
    eval_env : int or patsy.EvalEnvironment
        Where the formula finds variables that are not columns, as in statsmodels.
    {keywords}

    Returns
    -------
    SurvivalReport
        With the `table`, `to_csv` and `to_html`.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data, table = sx.datasets.load_mgus2(), sx.datasets.load_us_life_table()
    >>> report = sx.survival_report(
    ...     "Surv(years, death) ~ sex", data, life_table=table, age="age", year="dxyr", times=[5]
    ... )
    >>> report.table[["sex", "patients", "at_risk", "observed", "net"]].round(2)
          sex  patients  at_risk  observed   net
    0  female       631      442      0.72  0.91
    1    male       753      453      0.62  0.83
    """
    parsed = ReportKeywords.parse("survival_report", (), snapshot(keywords))
    source = Source.from_formula(formula, data, subset, caller_variables(eval_env))
    selection, groups = select_groups(source, parsed)
    times, windows = parsed.reported_times, parsed.windows
    _check_groups(groups, len(windows))
    standards = parsed.standards(groups.levels)
    rules = Rules(
        parsed.weighting,
        parsed.intervals,
        _with_curve_times(times),
        tie_tolerance(selection),
        parsed.min_patients,
        parsed.min_at_risk,
        parsed.alpha,
    )
    cohorts, failed, notes = _cohorts(parsed, selection, groups)
    tasks = [(rows, year, standards[group]) for group, (rows, year) in cohorts.items()]
    found = run_tasks(
        _lines_by_window,
        tasks,
        parsed.executor,
        parsed.progress,
        "survival_report",
        [rules, windows],
    )
    curves = dict(zip(cohorts, found, strict=True))
    for group in failed:
        blank = [blank_lines(rules.times, _NOT_ESTIMATED)] * len(windows)
        curves[group] = _by_window(windows, blank)

    sections = [_section(_heading(groups, at), curves[at], times) for at in range(len(groups))]
    labelled = [(section.label, own) for section, own in zip(sections, standards, strict=True)]
    return SurvivalReport(
        _table(groups, sections), notes, sections, wording(parsed, labelled, notes)
    )


survival_report.__doc__ = ReportKeywords.documented(survival_report.__doc__)
with_parameters(
    survival_report, ["formula", "data", "subset", "eval_env"], ReportKeywords.parameters()
)


def _check_groups(groups: Groups, windows: int) -> None:
    taken = groups.levels.columns.intersection(["period", "time", *COUNTS, *ESTIMATES, "note"])
    if len(taken):
        raise ValueError(
            f"The report has a column {listing(taken)}: rename the formula's variable."
        )
    if len(groups) * windows > _MOST_CURVES:
        raise ValueError(
            f"There are {len(groups):,} groups in {windows} periods, but the limit is "
            f"{_MOST_CURVES:,} for their product."
        )


def _with_curve_times(times: Floats) -> Floats:
    """The table's times, the charts' ticks, and enough others to draw a curve through."""
    # Survival bends most at the start, so the points crowd there.
    between = times[-1] * np.linspace(0, 1, _CURVE_POINTS) ** 1.5
    marks = _with_ticks(times)
    return np.union1d(marks, snapped(between, marks, 1e-4))


def _with_ticks(times: Floats) -> Floats:
    return np.union1d(times, snapped(round_ticks(times[-1]), times, 1e-4))


def _section(label: str, lines: pd.DataFrame, times: Floats) -> GroupLines:
    """A group's table and curves. Counts at all of a curve's times would date each death.

    So the numbers at risk are kept only at the times that the page shows them.
    """
    curves = lines.filter(regex="^(period|time|net|standardized)").assign(
        at_risk=lines["at_risk"].where(lines["time"].isin(_with_ticks(times)))
    )
    return GroupLines(label, lines[lines["time"].isin(times)], curves)


def _cohorts(
    keywords: ReportKeywords, selection: Selection, groups: Groups
) -> tuple[dict[int, tuple[Rows, Floats]], list[int], list[str]]:
    """Each usable group's rows and years of diagnosis; the groups that failed; and the notes."""
    codes, errors = groups.codes, dict[int, str]()
    try:
        rows, notes = keywords.followed(selection)
    except (TypeError, ValueError):
        errors = _errors_by_group(keywords, selection, groups)
        if len(errors) in (0, len(groups)):
            raise
        usable = np.flatnonzero(~np.isin(codes, list(errors)))
        selection, codes = selection.keeping(usable, ""), codes[usable]
        rows, notes = keywords.followed(selection)
    refuse_wrong_units(rows)
    if errors:
        _warn_of_errors(errors, groups)
    year = np.zeros(len(rows)) if keywords.year is None else selection.years()
    rows = replace(rows, cum_bhazard=None)
    by_exit = (at[np.argsort(rows.time[at])] for at in members(codes))
    cohorts = {group: (rows.take(at), year[at]) for group, at in enumerate(by_exit) if len(at)}
    return cohorts, list(errors), notes


def _warn_of_errors(errors: dict[int, str], groups: Groups) -> None:
    lines = [f"{groups.label(group)}: {error}" for group, error in errors.items()]
    if len(lines) > _MOST_ERRORS_SHOWN:
        lines[_MOST_ERRORS_SHOWN:] = ["..."]
    heading = f"{counted(len(errors), 'group')} could not be estimated."
    warn("\n".join([heading, *lines]), FailedFitsWarning)


def _errors_by_group(
    keywords: ReportKeywords, selection: Selection, groups: Groups
) -> dict[int, str]:
    errors = {}
    for group, at in enumerate(members(groups.codes)):
        try:
            with collecting_warnings():
                keywords.followed(selection.keeping(at, ""))
        except (TypeError, ValueError) as error:
            errors[group] = str(error)
    return errors


def _lines_by_window(
    rules: Rules, windows: Sequence[Window], rows: Rows, year: Floats, standard: AgeStandard | None
) -> pd.DataFrame:
    parts = (in_window(rows, year, window, rules.tolerance) for window in windows)
    return _by_window(windows, [lines_of(part, standard, rules) for part in parts])


def _by_window(windows: Sequence[Window], lines: Sequence[pd.DataFrame]) -> pd.DataFrame:
    stacked = pd.concat(lines, keys=[window.label for window in windows], names=["period"])
    return stacked.reset_index("period").reset_index(drop=True)


def _heading(groups: Groups, group: int) -> str:
    """A group's heading. A level that is text stands alone; a code gets its variable's name."""
    levels = {name: groups.levels[name].iloc[group] for name in groups.levels}
    words = [
        level if isinstance(level, str) else f"{name} {level}" for name, level in levels.items()
    ]
    return ", ".join(words) or "All patients"


def _table(groups: Groups, sections: Sequence[GroupLines]) -> pd.DataFrame:
    lines = pd.concat([section.table for section in sections], ignore_index=True)
    lines[COUNTS] = as_counts(lines[COUNTS])
    levels = groups.levels.loc[groups.levels.index.repeat(len(sections[0].table))]
    return pd.concat([levels.reset_index(drop=True), lines], axis=1)
