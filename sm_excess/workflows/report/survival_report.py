"""A registry's routine survival tables, in one call."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_excess.core.summary import write_csv
from sm_excess.data.bands import AgeStandard
from sm_excess.data.cohort import require_people, tie_tolerance
from sm_excess.data.dates import YEARS_PER_UNIT
from sm_excess.data.formula import EvalEnv, caller_variables
from sm_excess.data.frames import Data, as_list, snapshot
from sm_excess.data.keywords import documented, with_parameters
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection
from sm_excess.data.source import Source, Subset
from sm_excess.exceptions import FailedFitsWarning
from sm_excess.graphics.display import Display, Displayed
from sm_excess.graphics.layout import round_ticks
from sm_excess.messages import collecting_warnings, counted, listing, warn
from sm_excess.nonparametric.results import Groups, as_counts, select_groups
from sm_excess.nonparametric.survival import net_cohort, weighting_and_breaks
from sm_excess.numerics.arrays import Codes, Floats, Mask
from sm_excess.numerics.parallel import run_tasks
from sm_excess.numerics.steps import members, snapped
from sm_excess.population.expected import refuse_wrong_units
from sm_excess.storage.records import record
from sm_excess.storage.saved import File, Saved, write_file
from sm_excess.workflows.report.keywords import ALL, ReportKeywords, Window
from sm_excess.workflows.report.lines import (
    COUNTS,
    ESTIMATES,
    OF_DEATHS,
    Lines,
    Rules,
    blank_lines,
    in_window,
    lines_of,
    smooth_over_deaths,
    withheld,
    withheld_from_total,
    without_small_count,
)
from sm_excess.workflows.report.page import GroupLines, Wording, report_page, wording

_CURVE_POINTS = 101
_MOST_CURVES = 100_000
_MOST_ERRORS_SHOWN = 20
# The note is published, so it cannot be the error, which quotes patients' labels and values.
_NOT_ESTIMATED = "Not estimated: some of the group's records cannot be used."
_SMALL_COUNTS = "Counts that would reveal a few patients are withheld."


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
    three patients merges with a neighbour. Small counts, and estimates that rest on few patients,
    are withheld. A group whose rows cannot be used gets blank lines and a warning.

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
    times, landmarks, windows = parsed.reported_times, parsed.landmarks, parsed.windows
    levels, totals = parsed.with_totals(groups.shareable().levels)
    _check_groups(levels, len(windows), parsed.given is not None)
    standards = parsed.standards(parsed.with_totals(groups.levels)[0])
    marks = np.union1d(times, landmarks)
    ticks = snapped(round_ticks(times[-1]), marks, 1e-4)
    marks = np.union1d(marks, ticks)
    # Survival bends most at the start, so a curve's points crowd there.
    between = marks[-1] * np.linspace(0, 1, _CURVE_POINTS) ** 1.5
    curve_times = np.union1d(marks, snapped(between, marks, 1e-4))
    rules = Rules(
        *weighting_and_breaks(parsed),
        curve_times,
        np.searchsorted(curve_times, times).tolist(),
        np.searchsorted(curve_times, landmarks).tolist(),
        np.searchsorted(curve_times, ticks).tolist(),
        tie_tolerance(selection),
        parsed.min_patients,
        parsed.min_at_risk,
        parsed.min_count,
        parsed.alpha,
        selection.unit,
    )
    cohorts, notes = _cohorts(parsed, selection, groups, totals)
    notes = [without_small_count(note, parsed.min_count) for note in notes]
    headings = _headings(levels, as_list(parsed.totals))
    shared = [rules, windows, _reaches(list(cohorts.values()), parsed, selection.unit)]

    def estimate(hidden: dict[int, Mask]) -> dict[int, _Estimated]:
        """The groups or totals with these keys, without at least the counts that are `hidden`."""
        tasks = [(headings[at], *cohorts[at], standards[at], own) for at, own in hidden.items()]
        found = run_tasks(
            _group_lines, tasks, parsed.executor, parsed.progress, "survival_report", shared
        )
        return dict(zip(hidden, found, strict=True))

    estimated = estimate({at: np.array(False) for at in cohorts if at < len(groups)})
    if pooled := {at: own for at, own in enumerate(totals, len(groups)) if at in cohorts}:
        is_widest = (levels[as_list(parsed.totals)] == ALL).all(axis=1)
        estimated |= estimate(
            {
                at: _in_total([estimated[part] for part in own], is_widest[at], windows, rules)
                for at, own in pooled.items()
            }
        )
    blank = [[blank_lines(curve_times, _NOT_ESTIMATED)] * (1 + len(landmarks))] * len(windows)
    sections = [
        estimated[at].section if at in estimated else _section(heading, blank, windows, rules)
        for at, heading in enumerate(headings)
    ]
    labelled = list(zip(headings, standards, strict=True))
    return SurvivalReport(
        _table(levels, sections, windows, parsed.given is not None),
        notes,
        sections,
        wording(parsed, labelled, notes, selection.unit),
    )


survival_report.__doc__ = documented(survival_report.__doc__, ReportKeywords)
with_parameters(
    survival_report, ["formula", "data", "subset", "eval_env"], ReportKeywords.parameters()
)


@record("survival_report")
@dataclass(eq=False, repr=False)
class SurvivalReport(Saved, Displayed):
    """The survival of every group, period and time, from `survival_report`.

    Attributes
    ----------
    table : DataFrame
        A line for each group, period and time. After the groups' columns come:

        - `period`, and its `approach`, "cohort" or "period"; `given`, if asked for; and `time`;
        - `patients`, diagnosed in the period; `deaths`, from `given` up to the time; and `at_risk`,
          at the time;
        - `observed`, all-cause survival;
        - `net` and the age-`standardized` net survival, each with its `_se`, `_lower` and `_upper`;
        - `cif` and `cif_other`, the crude probabilities of death from the cancer and other causes;
        - `note`, which says what rule applied, and is empty if none did.

        An estimate or a count that is withheld is NaN.
    notes : list of str
        What was done to the data, such as dropping rows with missing values.
    """

    table: pd.DataFrame
    notes: list[str]
    _groups: list[GroupLines]
    _wording: Wording

    def to_csv(self, path: File, sep: str = ",", decimal: str = ".") -> None:
        """Write the table as UTF-8 text that a spreadsheet opens safely.

        A label that a spreadsheet would run as a formula, such as ``=A1``, gets a leading ``'``.

        Parameters
        ----------
        path : str, path or open file
            Where to write. If writing fails, a file already there is left as it was.
        sep, decimal : str
            What parts the cells, and the decimal mark. Excel in much of Europe needs ";" and ",".
        """
        write_csv(self.table, path, sep, decimal)

    def to_html(self, path: File, title: str = "Cancer survival") -> None:
        """Write one web page, which needs no other file, to publish or to print.

        It has each group's table, its curves with the numbers at risk, its trend over the periods,
        and the methods. It shows the report as it was made, whatever was since done to `table`.

        Parameters
        ----------
        path : str, path or open file
            Where to write. If writing fails, a file already there is left as it was.
        title : str
            The page's heading.
        """
        page = report_page(str(title), self._groups, self._wording)
        write_file(page.encode("ascii", "xmlcharrefreplace"), path)

    def _display(self) -> Display:
        columns = list(self.table.columns)
        labels = columns[: columns.index("time") + 1] if "time" in columns else []
        table = self.table.set_index(labels) if labels else self.table
        return Display("Survival report", tables=[("", table)], notes=self.notes)

    def _rehearse(self, restored: SurvivalReport) -> None:
        super()._rehearse(restored)
        report_page("", self._groups, self._wording)


def _check_groups(levels: pd.DataFrame, windows: int, has_given: bool) -> None:
    own = ["period", "approach", *["given"] * has_given, "time", *COUNTS, *ESTIMATES, "note"]
    taken = levels.columns.intersection(own)
    if len(taken):
        raise ValueError(
            f"The report has a column {listing(taken)}: rename the formula's variable."
        )
    if len(levels) * windows > _MOST_CURVES:
        raise ValueError(
            f"There are {len(levels):,} groups in {windows} periods, but the limit is "
            f"{_MOST_CURVES:,} for their product."
        )


def _cohorts(
    keywords: ReportKeywords, selection: Selection, groups: Groups, totals: Sequence[Codes]
) -> tuple[dict[int, tuple[Rows, Floats]], list[str]]:
    """The rows and years of diagnosis of each usable group, and then total; and the notes."""
    codes, errors = groups.codes, dict[int, str]()
    try:
        rows, notes = net_cohort(keywords, selection, needs_events=False)
    except (TypeError, ValueError):
        errors = _errors_by_group(keywords, selection, groups)
        if len(errors) in (0, len(groups)):
            raise
        usable = np.flatnonzero(~np.isin(codes, list(errors)))
        selection, codes = selection.keeping(usable, ""), codes[usable]
        rows, notes = net_cohort(keywords, selection, needs_events=False)
    refuse_wrong_units(rows, selection)
    if keywords.periods is None:
        require_people(rows, "The report")
    if errors:
        lines = [f"{groups.label(group)}: {error}" for group, error in errors.items()]
        lines = lines[:_MOST_ERRORS_SHOWN] + ["..."] * (len(lines) > _MOST_ERRORS_SHOWN)
        heading = f"{counted(len(errors), 'group')} could not be estimated."
        warn("\n".join([heading, *lines]), FailedFitsWarning)
    year = np.zeros(len(rows)) if keywords.year is None else selection.years()
    rows = replace(rows, cum_bhazard=None)
    found = {group: at for group, at in enumerate(members(codes)) if len(at)}
    for total, parts in enumerate(totals, len(groups)):
        if not errors.keys() & parts.tolist():
            found[total] = np.concatenate([found[part] for part in parts])
    by_exit = {group: at[np.argsort(rows.time[at])] for group, at in found.items()}
    return {group: (rows.take(at), year[at]) for group, at in by_exit.items()}, notes


def _errors_by_group(
    keywords: ReportKeywords, selection: Selection, groups: Groups
) -> dict[int, str]:
    errors = {}
    for group, at in enumerate(members(groups.codes)):
        try:
            with collecting_warnings():
                net_cohort(keywords, selection.keeping(at, ""), needs_events=False)
        except (TypeError, ValueError) as error:
            errors[group] = str(error)
    return errors


def _reaches(
    cohorts: Sequence[tuple[Rows, Floats]], keywords: ReportKeywords, unit: float
) -> list[float]:
    """For each window, the time from its first diagnosis to the end of its follow-up."""
    years = YEARS_PER_UNIT[keywords.time_unit]
    first = min(year.min() for _, year in cohorts)
    # An exit at the midpoint of a completed unit may have been at its start.
    close = max(float(np.max(year + (rows.time - unit / 2) * years)) for rows, year in cohorts)
    reaches = []
    for window in keywords.windows:
        start, stop = first, close
        if window.span is not None and window.is_of_follow_up:
            stop = min(close, window.span.stop)
        elif window.span is not None:
            start = max(first, window.span.start)
        reaches.append((stop - start) / years)
    return reaches


class _Estimated(NamedTuple):
    """A group's lines; and for its totals, the true counts and what `withheld` took and gave."""

    section: GroupLines
    counts: Floats
    is_cohort: list[bool]
    hidden: Mask


def _in_total(
    parts: Sequence[_Estimated], is_widest: bool, windows: Sequence[Window], rules: Rules
) -> Mask:
    _, counts, is_cohort, hidden = zip(*parts, strict=True)
    hide = partial(withheld, windows=windows, is_cohort=np.all(is_cohort, axis=0), rules=rules)
    return withheld_from_total(np.array(counts), np.array(hidden), hide if is_widest else None)


def _group_lines(
    rules: Rules,
    windows: Sequence[Window],
    reaches: Sequence[float],
    label: str,
    rows: Rows,
    year: Floats,
    standard: AgeStandard | None,
    hidden: Mask,
) -> _Estimated:
    followed = [in_window(rows, year, window, rules) for window in windows]
    parts = [
        lines_of(own, standard, end, rules) for own, end in zip(followed, reaches, strict=True)
    ]
    diagnosed = [own.is_diagnosed_in_period for own in followed]
    is_cohort = [own is None or bool(own.all()) for own in diagnosed]
    counts = np.array([[lines[name] for name in COUNTS] for lines in parts])
    # Counts at all of a curve's times would date each death.
    counts[:, 1, ~np.isin(np.arange(len(rules.times)), rules.in_table + rules.landmarks)] = np.nan
    hidden = hidden | withheld(counts, windows, is_cohort, rules)
    tables, published = [], np.where(hidden, np.nan, counts)
    for own, end, lines, shown in zip(followed, reaches, parts, published, strict=True):
        smooth_over_deaths(lines, rules)
        lines |= dict(zip(COUNTS, shown, strict=True))
        conditional = [_conditional(lines, own, standard, end, rules, at) for at in rules.landmarks]
        tables.append([lines, *conditional])
    return _Estimated(_section(label, tables, windows, rules), counts, is_cohort, hidden)


def _conditional(
    lines: Lines,
    rows: Rows,
    standard: AgeStandard | None,
    reach: float,
    rules: Rules,
    landmark: int,
) -> Lines:
    """The table's lines from a landmark, with the counts that the `lines` from diagnosis show."""
    found = {name: values.copy() for name, values in lines.items()}
    if given := rules.times[landmark]:
        at = [at for at in rules.in_table if at > landmark]
        later = lines_of(rows, standard, reach, replace(rules, times=rules.times[at]), given)
        for name in [*ESTIMATES, "note"]:
            found[name][at] = later[name]
        found["deaths"] -= lines["deaths"][landmark]
    for name in OF_DEATHS:
        found[name][np.isnan(found["deaths"])] = np.nan
    for line in rules.in_table:
        if any(np.isnan(found[name][line]) for name in COUNTS):
            found["note"][line] = f"{found['note'][line]} {_SMALL_COUNTS}".strip()
    return found


def _section(
    label: str, parts: Sequence[Sequence[Lines]], windows: Sequence[Window], rules: Rules
) -> GroupLines:
    """A group's table, and the curves of the windows in which it has an estimate.

    Each window has the lines of its curve, and then those from each landmark.
    """
    is_mixed = len({window.approach for window in windows}) > 1
    labels = [f"{each.label} {each.approach}" if is_mixed else each.label for each in windows]
    period, given, time = np.broadcast_arrays(
        np.array(labels, dtype=object)[:, None, None],
        rules.times[[0, *rules.landmarks], None],
        rules.times,
    )
    every = {"period": period, "given": given, "time": time} | {
        name: np.array([[lines[name] for lines in own] for own in parts]) for name in parts[0][0]
    }
    is_listed = np.isin(time[0], rules.times[rules.in_table]) & ((time > given) | (given == 0))[0]
    is_listed[0] = False
    table = {name: values[:, is_listed].ravel() for name, values in every.items()}
    columns = {name: values[:, 0] for name, values in every.items()}
    measure = "net" if np.isnan(columns["standardized"]).all() else "standardized"
    is_drawn = ~np.isnan(columns[measure]).all(axis=1)
    # A chart needs few digits, and thousands of groups must fit in a saved file.
    curves = {"period": columns["period"][is_drawn].ravel()} | {
        name: columns[name][is_drawn].ravel().round(4)
        for name in ("time", "at_risk", measure, f"{measure}_lower", f"{measure}_upper")
    }
    return GroupLines(label, pd.DataFrame(table), pd.DataFrame(curves))


def _headings(levels: pd.DataFrame, pooled: Sequence[str]) -> list[str]:
    """Each group's heading. A level that is text stands alone; a code gets its variable's name."""

    def word(name: Hashable, level: object) -> str:
        if name in pooled and level == ALL:
            return f"any {name}"
        return level if isinstance(level, str) else f"{name} {level}"

    words = [[word(name, level) for level in column] for name, column in levels.items()]
    return [", ".join(parts) for parts in zip(*words, strict=True)] or ["All patients"]


def _table(
    levels: pd.DataFrame, sections: Sequence[GroupLines], windows: Sequence[Window], has_given: bool
) -> pd.DataFrame:
    lines = pd.concat([each.table for each in sections], ignore_index=True)
    count = len(sections[0].table)
    lines[COUNTS] = as_counts(lines[COUNTS])
    own = [window for window in windows for _ in range(count // len(windows))] * len(sections)
    lines = lines if has_given else lines.drop(columns="given")
    lines["period"] = [window.label for window in own]
    lines.insert(1, "approach", [window.approach for window in own])
    return pd.concat([levels.loc[levels.index.repeat(count)].reset_index(drop=True), lines], axis=1)
