"""A registry's routine survival tables, in one call."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.core.summary import write_csv
from sm_excess.data.bands import AgeStandard
from sm_excess.data.cohort import require_people, tie_tolerance
from sm_excess.data.dates import YEARS_PER_UNIT, TimeUnit
from sm_excess.data.formula import EvalEnv, caller_variables
from sm_excess.data.frames import Data, as_list, as_numbers, snapshot
from sm_excess.data.keywords import documented, with_parameters
from sm_excess.data.period import Period
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection
from sm_excess.data.source import Source, Subset
from sm_excess.exceptions import FailedFitsWarning
from sm_excess.graphics.display import Display, Displayed
from sm_excess.graphics.layout import round_ticks
from sm_excess.messages import (
    check_count,
    check_fraction,
    collecting_warnings,
    counted,
    listing,
    warn,
)
from sm_excess.nonparametric.results import Groups, as_counts, select_groups
from sm_excess.nonparametric.survival import EstimatorKeywords, net_cohort, weighting_and_breaks
from sm_excess.numerics.arrays import Codes, Floats, Mask
from sm_excess.numerics.parallel import run_tasks
from sm_excess.numerics.steps import members, snapped
from sm_excess.population.expected import refuse_wrong_units
from sm_excess.prediction.request import requested_times
from sm_excess.sites.partitions import holders_of
from sm_excess.storage.records import record
from sm_excess.storage.saved import File, Saved, write_file
from sm_excess.workflows.report_lines import (
    COUNTS,
    ESTIMATES,
    SMALLEST_AGE_GROUP,
    GroupLines,
    Rules,
    Tally,
    Window,
    group_lines,
    withheld_from_total,
)
from sm_excess.workflows.report_page import Wording, report_page

OneStandard: TypeAlias = str | Mapping[str, float] | None

_DEFAULT_YEARS = np.array([1.0, 5.0, 10.0])
_MOST_TIMES, _MOST_WINDOWS, _MOST_LANDMARKS, _MOST_CURVES = 200, 200, 50, 100_000
_CURVE_POINTS, _MOST_ERRORS_SHOWN = 101, 20
# The level of a variable that a total pools.
_ALL = "All"
# The note is published, so it cannot be the error, which quotes patients' labels and values.
_NOT_ESTIMATED = "Not estimated: some of the group's records cannot be used."


@dataclass(frozen=True, kw_only=True)
class ReportKeywords(EstimatorKeywords):
    """What the report holds.

    Parameters
    ----------
    times : array_like, optional
        The times since diagnosis. By default 1, 5 and 10 years.
    periods : list of (start, stop), optional
        Windows of follow-up for period estimates, as years or dates. The stop is not included:
        ``(2019, 2024)`` is 2019 to 2023.
    cohorts : list of (start, stop), optional
        Windows of diagnosis, whose patients are followed to the end. They come before `periods`.
    totals : list of str, optional
        Variables of the formula to pool, alone and together, in more lines with the level "All".
    given : array_like, optional
        For conditional survival, the times already survived; 0 is survival from diagnosis. Each
        gets a line for every later one of the `times`.
    age_standard : str or dict, optional
        As in `NetSurvival`, and applied with Brenner's weights. It may differ by one of the
        formula's variables: ``{"site": {"testis": "ICSS3", None: "ICSS1"}}``, where None stands
        for the other levels.
    min_patients : int
        Estimates for fewer patients are withheld.
    min_at_risk : int
        Estimates at a time when fewer are at risk are withheld. With unequal weights, as Pohar
        Perme's are, this is the effective number.
    min_count : int
        Counts from 1 to below this are withheld, and so are those that give one by subtraction,
        and estimates that rest on so few deaths.
    alpha : float
        The intervals have the level ``1 - alpha``.
    executor : concurrent.futures.Executor, optional
        Threads, processes, or a Dask client's ``get_executor()``.
    progress : bool, optional
        By default a bar appears once the run is long.
    """

    times: ArrayLike | None = None
    periods: Sequence[Sequence[object]] | None = None
    cohorts: Sequence[Sequence[object]] | None = None
    totals: str | Sequence[str] | None = None
    given: ArrayLike | None = None
    age_standard: OneStandard | Mapping[str, Mapping[Hashable, OneStandard]] = None
    min_patients: int = 30
    min_at_risk: int = 10
    min_count: int = 5
    alpha: float = 0.05
    executor: Executor | None = None
    progress: bool | None = None

    def check(self) -> None:
        if self.period is not None:
            raise TypeError("A report takes a list of windows: periods=[(start, stop)].")
        super().check()
        if self.year is None and self.windows[0].span is not None:
            raise ValueError("periods and cohorts need year=: the date of diagnosis.")
        check_count("min_patients", self.min_patients, 0)
        check_count("min_at_risk", self.min_at_risk, 0)
        check_count("min_count", self.min_count, 0)
        check_fraction("alpha", self.alpha)

    @property
    def reported_times(self) -> Floats:
        if self.times is None:
            return _DEFAULT_YEARS / YEARS_PER_UNIT[self.time_unit]
        times = np.unique(requested_times(self.times))
        check_count("The number of times", len(times), most=_MOST_TIMES)
        if not times[-1]:
            raise ValueError("times must include one after time 0.")
        return times

    @property
    def landmarks(self) -> Floats:
        """The times of `given`."""
        given = np.unique(as_numbers(np.ravel(0 if self.given is None else self.given), "given"))
        check_count("The number of times in given", len(given), most=_MOST_LANDMARKS)
        if not np.all((given >= 0) & (given < self.reported_times[-1])):
            raise ValueError(
                "given must be from 0 to before the last of the times, which count from diagnosis: "
                "for five more years after the first, write given=[1], times=[6]."
            )
        return given

    @property
    def windows(self) -> list[Window]:
        """The cohorts and then the periods, each in order of time."""
        windows = self._windows("cohort", self.cohorts) + self._windows("period", self.periods)
        return windows or [Window("all years", "cohort")]

    def _windows(self, approach: Literal["cohort", "period"], given: Any) -> list[Window]:
        if given is None:
            return []
        name, is_list = f"{approach}s", pd.api.types.is_list_like
        if not is_list(given) or not len(given) or not all(map(is_list, given)):
            raise ValueError(f"{name} must be a list of pairs, as in [(2014, 2019), (2019, 2024)].")
        check_count(f"The number of {name}", len(given), most=_MOST_WINDOWS)
        spans = [(Period.parse(pair, self.time_unit), pair) for pair in given]
        spans.sort(key=lambda parsed: (parsed[0].stop, parsed[0].start))
        windows = [Window(_label(span, pair), approach, span) for span, pair in spans]
        return list({window.label: window for window in windows}.values())

    def with_totals(self, levels: pd.DataFrame) -> tuple[pd.DataFrame, list[Codes]]:
        """The groups' levels with the totals' after them, and the groups that each total pools."""
        names = list(dict.fromkeys(as_list(self.totals)))
        if unknown := [name for name in names if name not in levels]:
            raise ValueError(
                f"totals may name the formula's variables ({listing(levels)}), not "
                f"{listing(unknown)}."
            )
        if taken := [name for name in names if (levels[name] == _ALL).any()]:
            raise ValueError(f"A total has the level {_ALL!r}: rename it in {listing(taken)}.")
        frames, parts = [levels], list[Codes]()
        for pooled in (each for n in range(len(names)) for each in combinations(names, n + 1)):
            own = levels.assign(**dict.fromkeys(pooled, _ALL))
            found = members(own.groupby(list(own), sort=False, observed=True).ngroup().to_numpy())
            frames, parts = [*frames, own.iloc[[at[0] for at in found]]], parts + found
        return pd.concat(frames, ignore_index=True), parts

    def standards(self, levels: pd.DataFrame) -> list[AgeStandard | None]:
        """The age standard of each group, from a line of its levels."""
        given = self.age_standard
        choices = list(given.values()) if isinstance(given, Mapping) else []
        if not any(isinstance(choice, Mapping) for choice in choices):
            return [_standard(given)] * len(levels)
        assert isinstance(given, Mapping)
        (name, by_level), *others = given.items()
        if others or name not in levels or not isinstance(by_level, Mapping):
            raise ValueError(
                f"age_standard may differ by one of the formula's variables ({listing(levels)}), "
                f"not by {listing(given)}."
            )
        standards = {level: _standard(choice) for level, choice in by_level.items()}
        present = levels[name].unique().tolist()
        lacking = [level for level in present if level not in standards]
        if lacking and None not in standards:
            raise ValueError(
                f"age_standard has none for the {name} {listing(lacking)}. Give one to each, or to "
                "all the others with the key None."
            )
        unused = [level for level in standards if level is not None and level not in present]
        if unused:
            warn(f"age_standard names {listing(unused)}, but {name} is {listing(present, 12)}.")
        return [standards.get(level, standards.get(None)) for level in levels[name]]


def _standard(given: object) -> AgeStandard | None:
    return None if given is None else AgeStandard.of(given)


def _label(span: Period, given: Sequence[object]) -> str:
    """Whole years as registries write them, with the last one included."""
    if span.start % 1 == span.stop % 1 == 0:
        first, last = int(span.start), int(span.stop) - 1
        return str(first) if first == last else f"{first}-{last}"
    ends = [f"{end:%Y-%m-%d}" if isinstance(end, datetime.date) else str(end) for end in given]
    return " to ".join(ends)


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
    if holders_of(data) is not None:
        raise TypeError("The report needs its rows in one frame. Across sites, use NetSurvival.")
    parsed = ReportKeywords.parse("survival_report", (), snapshot(keywords))
    source = Source.from_formula(formula, data, subset, caller_variables(eval_env))
    selection, groups = select_groups(source, parsed)
    levels, totals = parsed.with_totals(groups.shareable().levels)
    _check_groups(levels, len(parsed.windows), parsed.given is not None)
    standards = parsed.standards(parsed.with_totals(groups.levels)[0])
    cohorts, notes = _cohorts(parsed, selection, groups, totals)
    notes = [_as_published(note, parsed.min_count) for note in notes]
    rules = _rules(parsed, selection, list(cohorts.values()))
    gaps = list(_on_partial_windows(rules.windows, parsed.time_unit, cohorts.values()))
    notes += filter(None, gaps)
    headings = _headings(levels, as_list(parsed.totals))
    sections, tallies = dict[int, GroupLines](), dict[int, Tally]()

    def estimate(hidden: dict[int, Mask]) -> None:
        """Add the groups or totals with these keys, without the counts that are `hidden`."""
        tasks = [(headings[at], *cohorts[at], standards[at], own) for at, own in hidden.items()]
        found = run_tasks(
            group_lines, tasks, parsed.executor, parsed.progress, "survival_report", [rules]
        )
        for at, (section, tally) in zip(hidden, found, strict=True):
            sections[at], tallies[at] = section, tally

    estimate({at: np.array(False) for at in cohorts if at < len(groups)})
    if pooled := {at: parts for at, parts in enumerate(totals, len(groups)) if at in cohorts}:
        is_widest = (levels[as_list(parsed.totals)] == _ALL).all(axis=1)
        estimate(
            {
                at: withheld_from_total([tallies[part] for part in parts], is_widest[at], rules)
                for at, parts in pooled.items()
            }
        )
    some = next(iter(sections.values()))
    blank = some.table.assign(**dict.fromkeys(COUNTS + ESTIMATES, np.nan), note=_NOT_ESTIMATED)
    every = [
        sections.get(at) or GroupLines(heading, blank, some.curves[:0])
        for at, heading in enumerate(headings)
    ]
    table = _table(levels, every, rules.windows, gaps, parsed.given is not None)
    wording = _wording(parsed, rules, list(zip(headings, standards, strict=True)), notes)
    return SurvivalReport(table, notes, every, wording)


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
        - `note`, which says what rule applied, or that the data cover only part of the period.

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
        # Counts stay whole beside those that are withheld.
        counts = table.filter(COUNTS).select_dtypes(float).items()
        whole = {str(name): own.map("{:.10g}".format, na_action="ignore") for name, own in counts}
        return Display("Survival report", tables=[("", table.assign(**whole))], notes=self.notes)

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
    refuse_wrong_units(rows, selection, keywords.population)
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


def _as_published(note: str, least: int) -> str:
    """A note without the keyword that it names, and "2 rows ..." as "Fewer than 5 rows ..."."""
    note = re.sub(r" \([a-z_]+\)\.$", ".", note)
    found = re.match(r"(\d+) (\w+?)s?\b", note)
    if found is None or int(found[1]) >= least:
        return note
    return f"Fewer than {least} {found[2]}s{note[found.end() :]}"


def _rules(
    keywords: ReportKeywords, selection: Selection, cohorts: Sequence[tuple[Rows, Floats]]
) -> Rules:
    """What all the groups share: the times of their curves, and the reach of each window."""
    times, landmarks = keywords.reported_times, keywords.landmarks
    marks = np.union1d(times, landmarks)
    ticks = snapped(round_ticks(times[-1]), marks, 1e-4)
    marks = np.union1d(marks, ticks)
    # Survival bends most at the start, so a curve's points crowd there.
    between = marks[-1] * np.linspace(0, 1, _CURVE_POINTS) ** 1.5
    curve_times = np.union1d(marks, snapped(between, marks, 1e-4))

    years, unit = YEARS_PER_UNIT[keywords.time_unit], selection.unit
    first = min(year.min() for _, year in cohorts)
    # An exit at the midpoint of a completed unit may have been at its start.
    close = max(float(np.max(year + (rows.time - unit / 2) * years)) for rows, year in cohorts)

    def with_reach(window: Window) -> Window:
        start, stop = first, close
        if window.span is not None and window.approach == "period":
            stop = min(close, window.span.stop)
        elif window.span is not None:
            start = max(first, window.span.start)
        return replace(window, reach=(stop - start) / years)

    return Rules(
        [with_reach(window) for window in keywords.windows],
        *weighting_and_breaks(keywords),
        curve_times,
        in_table=np.searchsorted(curve_times, times).tolist(),
        landmarks=np.searchsorted(curve_times, landmarks).tolist(),
        ticks=np.searchsorted(curve_times, ticks).tolist(),
        tolerance=tie_tolerance(selection),
        min_patients=keywords.min_patients,
        min_at_risk=keywords.min_at_risk,
        min_count=keywords.min_count,
        alpha=keywords.alpha,
        unit=unit,
        close=float(np.ceil(close - 1e-6)),
    )


def _headings(levels: pd.DataFrame, pooled: Sequence[str]) -> list[str]:
    """Each group's heading. A level that is text stands alone; a code gets its variable's name."""

    def word(name: Hashable, level: object) -> str:
        if name in pooled and level == _ALL:
            return f"any {name}"
        return level if isinstance(level, str) else f"{name} {level}"

    words = [[word(name, level) for level in column] for name, column in levels.items()]
    return [", ".join(parts) for parts in zip(*words, strict=True)] or ["All patients"]


def _table(
    levels: pd.DataFrame,
    sections: Sequence[GroupLines],
    windows: Sequence[Window],
    window_notes: Sequence[str],
    has_given: bool,
) -> pd.DataFrame:
    lines = pd.concat([each.table for each in sections], ignore_index=True)
    count = len(sections[0].table)
    lines[COUNTS] = as_counts(lines[COUNTS])
    at = np.tile(np.arange(len(windows)).repeat(count // len(windows)), len(sections))
    lines = lines if has_given else lines.drop(columns="given")
    lines["period"] = np.take([window.label for window in windows], at)
    lines.insert(1, "approach", np.take([window.approach for window in windows], at))
    of_window = np.where(lines["net"].notna(), np.take(window_notes, at), "")
    lines["note"] = (lines["note"] + " " + of_window).str.strip()
    return pd.concat([levels.loc[levels.index.repeat(count)].reset_index(drop=True), lines], axis=1)


def _wording(
    keywords: ReportKeywords,
    rules: Rules,
    standards: Sequence[tuple[str, AgeStandard | None]],
    notes: Sequence[str],
) -> Wording:
    """The page's headings and methods. `standards` has each group's heading and age standard."""
    level = f"{100 * (1 - keywords.alpha):.4g}%"
    heading = "Period" if keywords.cohorts is None else "Estimate"
    paragraphs = [
        _on_the_estimator(rules, level, keywords.weights is not None),
        *_on_the_windows(keywords),
        _on_the_standards(standards),
        _on_withholding(rules),
        " ".join(notes),
    ]
    return Wording(
        period_heading="Diagnosed" if keywords.periods is None else heading,
        time_unit=keywords.time_unit.removesuffix("s"),
        level=level,
        is_standardized=any(standard for _, standard in standards),
        methods=[paragraph for paragraph in paragraphs if paragraph],
    )


def _on_the_estimator(rules: Rules, level: str, is_weighted: bool) -> str:
    weighting, population, unit = rules.weighting, rules.weighting.population, rules.unit
    assert population is not None
    grid = population.grid
    matched = ", ".join([*map(str, grid.levels), *([] if grid.is_timeless else ["calendar year"])])
    how = "actuarially in completed units of time" if unit else "at the recorded times of death"
    weighted = " Patients carry sampling weights." if is_weighted else ""
    return (
        f"Net survival is estimated by the {weighting.name} method, {how}. Expected "
        f"mortality comes from a life table ({', '.join(grid.coverage)}), matched by "
        f"{f'{matched} and age' if matched else 'age'}. No cause of death is used. The {level} "
        "confidence intervals are on the log-log scale, or symmetric for an estimate above 100%. "
        "Net survival can pass 100%, and the probability of death from the cancer fall below 0, by "
        "chance or if the patients are healthier than the population. Observed survival counts "
        "deaths from all causes. The crude probabilities of death divide those deaths between the "
        f"cancer and other causes, by the life table. Neither is age-standardised.{weighted}"
    )


def _on_the_windows(keywords: ReportKeywords) -> Iterator[str]:
    cohorts, periods = (
        ", ".join(window.label for window in keywords.windows if window.approach == approach)
        for approach in ("cohort", "period")
    )
    if cohorts:
        who = "all the patients"
        if keywords.cohorts is not None:
            who = f"the patients diagnosed in each span of years ({cohorts})"
        yield (
            f"The cohort estimates follow {who} from diagnosis to death or to the end of "
            "follow-up. Deaths are counted up to each time."
        )
    if periods:
        yield (
            f"The period estimates each use only the follow-up within their period ({periods}), "
            "whenever the patient was diagnosed. Patients are those diagnosed in the period. "
            "Deaths, which are counted up to each time, and numbers at risk include earlier "
            "patients too."
        )
    if keywords.landmarks.any():
        yield (
            "A line that is given a time above 0 is conditional: its estimates and deaths are "
            "those of the patients who were alive at that time. All times count from diagnosis."
        )


def _on_partial_windows(
    windows: Sequence[Window], time_unit: TimeUnit, cohorts: Collection[tuple[Rows, Floats]]
) -> Iterator[str]:
    """For each window, a note if it names whole years in which the data have nobody; else empty."""
    first = int(min(year.min() for _, year in cohorts))
    diagnosed = max(year.max() for _, year in cohorts)
    followed = max(np.max(year + rows.time * YEARS_PER_UNIT[time_unit]) for rows, year in cohorts)
    ends = {"cohort": ("diagnoses", int(diagnosed)), "period": ("follow-up", int(followed))}
    for window in windows:
        span, (what, last) = window.span, ends[window.approach]
        if span is not None and (span.start <= first - 1 or last + 2 <= span.stop):
            yield (
                f"The {window.approach} {window.label} is not all covered: the data have "
                f"{what} from {first} to {last}."
            )
        else:
            yield ""


def _on_the_standards(standards: Sequence[tuple[str, AgeStandard | None]]) -> str:
    """It names the groups that do not have the commonest standard."""
    users: dict[str, list[str]] = {}
    for label, standard in standards:
        users.setdefault("none" if standard is None else _described(standard), []).append(label)
    if list(users) == ["none"]:
        return ""
    *special, usual = sorted(users, key=lambda described: len(users[described]))
    sentences = [f"For {'; '.join(users[other])} the standard is {other}." for other in special]
    sentences.append(f"{'For the other groups it' if special else 'The standard'} is {usual}.")
    return (
        "Age-standardised estimates weight each patient by the standard's weight for their age "
        "group at diagnosis, over the number of patients in that group (Brenner's weights). An age "
        f"group of fewer than {SMALLEST_AGE_GROUP} patients is merged with a neighbour, and their "
        "weights are added. If only one age group is left, the estimate is not standardised. "
        f"{' '.join(sentences)}"
    )


def _described(standard: AgeStandard) -> str:
    shares = zip(standard.labels, standard.weights, strict=True)
    return f"{standard.name} ({', '.join(f'{ages}: {100 * share:.3g}%' for ages, share in shares)})"


def _on_withholding(rules: Rules) -> str:
    cases = ["after a time at which nobody was at risk"]
    if rules.min_at_risk:
        cases.insert(0, f"when the effective number at risk is below {rules.min_at_risk}")
    if rules.min_patients:
        cases.insert(0, f"for fewer than {counted(rules.min_patients, 'patient')}")
    text = f"In the tables and the charts alike, estimates are withheld {', and '.join(cases)}."
    if rules.min_count > 1:
        text += (
            f" Counts of fewer than {rules.min_count}, other than 0, are withheld, and so are "
            "counts that would give one by subtraction. So are estimates that rest on so few "
            "deaths, since they would give their number."
        )
    return text
