"""The report as one web page, which needs no other file and runs no script."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_excess.data.bands import AgeStandard
from sm_excess.graphics.layout import COLOURS, round_ticks
from sm_excess.messages import counted
from sm_excess.nonparametric.survival import weighting_and_breaks
from sm_excess.numerics.arrays import Codes, Floats
from sm_excess.storage.records import record
from sm_excess.workflows.report.keywords import ReportKeywords
from sm_excess.workflows.report.lines import NOT_YET_FOLLOWED, SMALLEST_AGE_GROUP

if TYPE_CHECKING:
    from jinja2 import Template


# The frame within the template's drawing, whose text is legible on a telephone at this size.
_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 378, 10, 210
_LETTER_WIDTH = 7
_DASHES = ("none", "7 3", "2 3", "9 3 2 3")
_HIGHEST_SHOWN = 1.5

_MOST_CURVES = 4
_SURVIVAL = {"standardized": "Age-standardised net", "net": "Net", "observed": "Observed"}
_BLANK = "\N{EN DASH}"


class Series:
    """Survival with its limits at the points `x`, and any numbers at risk at the chart's ticks."""

    def __init__(
        self, label: str, position: int, x: Floats, survival: Floats, at_risk: Floats | None = None
    ) -> None:
        self.label, self.x, self.at_risk = label, x, at_risk
        self.estimate, self.lower, self.upper = survival
        self.colour = COLOURS[position % len(COLOURS)]
        self.dashes = _DASHES[position % len(_DASHES)]
        known = np.flatnonzero(~np.isnan(self.estimate))
        #: The positions of each stretch without NaN.
        self.runs = np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)


@dataclass
class SvgChart:
    """Some series, over an axis from 0 to `right` with labelled `ticks`."""

    caption: str
    axis: str
    right: float
    ticks: Mapping[float, str]
    series: Sequence[Series]

    def __post_init__(self) -> None:
        highest = np.nanmax(np.concatenate([[1.0], *(line.estimate for line in self.series)]))
        # A curve may pass 1 by chance: by a little, it still fits in the margin.
        self.top = min(math.ceil((highest - 0.03) * 4) / 4, _HIGHEST_SHOWN)
        self.levels = np.arange(0, self.top + 0.01, 0.25)

    def x(self, value: Floats) -> Floats:
        return np.round(_LEFT + (_RIGHT - _LEFT) * value / self.right, 1)

    def y(self, survival: Floats) -> Floats:
        return np.clip(_BOTTOM - (_BOTTOM - _TOP) * survival / self.top, 0, _BOTTOM).round(1)

    def points(self, x: Floats, survival: Floats) -> str:
        return " ".join(map("{},{}".format, self.x(x).tolist(), self.y(survival).tolist()))

    def band(self, series: Series, run: Codes) -> str:
        run = run[~np.isnan(series.lower[run])]
        limits = np.r_[series.upper[run], series.lower[run[::-1]]]
        return self.points(series.x[np.r_[run, run[::-1]]], limits)


def curve_chart(caption: str, axis: str, curves: Mapping[str, Floats]) -> SvgChart:
    """Each period's curve, from its rows of times, numbers at risk, estimates and two limits."""
    times = next(iter(curves.values()))[0]
    ticks = round_ticks(times[-1])
    at_ticks = [abs(times - tick).argmin() for tick in ticks]
    series = [
        Series(label, position, times, rows[2:], rows[1, at_ticks])
        for position, (label, rows) in enumerate(curves.items())
    ]
    return SvgChart(caption, axis, times[-1], {tick: f"{tick:g}" for tick in ticks}, series)


def trend_chart(
    caption: str, axis: str, periods: Sequence[str], trends: Mapping[str, Floats]
) -> SvgChart:
    """Each time's estimates and limits, from one period to the next."""
    centres, count = np.arange(len(periods)) + 0.5, len(trends)
    label_width = _LETTER_WIDTH * (max(len(split_label(label)[0]) for label in periods) + 1)
    every = math.ceil(label_width * len(periods) / (_RIGHT - _LEFT))
    # Labels are thinned from the end, so that the latest period always has one.
    ticks = dict(zip(centres[::-every], periods[::-every], strict=True))
    # Side by side, one line's intervals do not hide another's.
    series = [
        Series(label, position, centres + 0.15 * (position - (count - 1) / 2) / count, rows)
        for position, (label, rows) in enumerate(trends.items())
    ]
    return SvgChart(caption, axis, len(periods), ticks, series)


def split_label(label: str) -> tuple[str, str]:
    """A window's years, and its approach, which the label has if the report has both kinds."""
    years, _, approach = label.rpartition(" ")
    return (years, approach) if approach in ("cohort", "period") else (label, "")


def wording(
    keywords: ReportKeywords,
    standards: Sequence[tuple[str, AgeStandard | None]],
    notes: Sequence[str],
    unit: float,
) -> Wording:
    """The page's headings and methods.

    `standards` has each group's label and age standard, and `notes` say what was done to the data.
    `unit` is that of completed months or years, or 0.
    """
    level = f"{100 * (1 - keywords.alpha):.4g}%"
    heading = "Period" if keywords.cohorts is None else "Estimate"
    paragraphs = [
        _estimator(keywords, level, unit),
        *_design(keywords),
        _standardization(standards),
        _rules(keywords),
        " ".join(notes),
    ]
    return Wording(
        period_heading="Diagnosed" if keywords.periods is None else heading,
        time_unit=keywords.time_unit.removesuffix("s"),
        level=level,
        is_standardized=any(standard for _, standard in standards),
        methods=[paragraph for paragraph in paragraphs if paragraph],
    )


def _estimator(keywords: ReportKeywords, level: str, unit: float) -> str:
    weighting, _ = weighting_and_breaks(keywords)
    population = weighting.population
    assert population is not None
    grid = population.grid
    matched = ", ".join([*map(str, grid.levels), *([] if grid.is_timeless else ["calendar year"])])
    how = "actuarially in completed units of time" if unit else "at the recorded times of death"
    weighted = "" if keywords.weights is None else " Patients carry sampling weights."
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


def _design(keywords: ReportKeywords) -> Iterator[str]:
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


def _standardization(standards: Sequence[tuple[str, AgeStandard | None]]) -> str:
    """The paragraph on age standards. It names the groups that do not have the commonest one."""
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


def _rules(keywords: ReportKeywords) -> str:
    rules = ["after a time at which nobody was at risk"]
    if keywords.min_at_risk:
        rules.insert(0, f"when the effective number at risk is below {keywords.min_at_risk}")
    if keywords.min_patients:
        rules.insert(0, f"for fewer than {counted(keywords.min_patients, 'patient')}")
    text = f"In the tables and the charts alike, estimates are withheld {', and '.join(rules)}."
    if keywords.min_count > 1:
        text += (
            f" Counts of fewer than {keywords.min_count}, other than 0, are withheld, and so are "
            "counts that would give one by subtraction."
        )
    return text


@record("report_group")
@dataclass(frozen=True)
class GroupLines:
    """One group's lines of the report's table, and what its chart shows at many more times.

    Both are ordered by period and then by time. An estimate that is withheld is NaN in both.
    """

    label: str
    table: pd.DataFrame
    curves: pd.DataFrame


@record("report_wording")
@dataclass(frozen=True)
class Wording:
    """What the page says of the settings. `time_unit` is singular, and `level` is like "95%"."""

    period_heading: str
    time_unit: str
    level: str
    is_standardized: bool
    methods: list[str]

    @property
    def time_heading(self) -> str:
        return f"{self.time_unit.capitalize()}s"


@dataclass(frozen=True)
class _Section:
    """A group as the template takes it: each period's lines, the distinct notes, and the charts.

    The overview and the trend have only the lines from the `first` of the landmarks.
    """

    label: str
    periods: dict[str, list[dict[Any, Any]]]
    first: dict[str, list[dict[Any, Any]]]
    notes: list[str]
    curves: SvgChart | None
    trend: SvgChart | None


def report_page(title: str, groups: Sequence[GroupLines], wording: Wording) -> str:
    """The page: an overview of one period, each group's table and charts, and the methods."""
    sections = [_section(group, wording) for group in groups]
    periods = list(sections[0].periods)
    estimated = (
        period
        for period in reversed(periods)
        if any(_is_known(line["net"]) for section in sections for line in section.first[period])
    )
    table = groups[0].table
    return _template().render(
        title=title,
        sections=sections,
        wording=wording,
        opening=next(estimated, periods[-1]),
        with_errors=[name for name in _SURVIVAL if f"{name}_se" in table],
        is_conditional="given" in table and table["given"].any(),
        condition=_condition(groups[0], wording),
        measures=[name for name in _SURVIVAL if wording.is_standardized or name != "standardized"],
    )


@cache
def _template() -> Template:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters.update(percent=_percent, whole=_whole, split_label=split_label)
    environment.tests["known"] = _is_known
    shared = {"survival": _SURVIVAL, "counted": counted, "NOT_YET_FOLLOWED": NOT_YET_FOLLOWED}
    return environment.get_template("page.html.jinja", globals=shared)


def _condition(group: GroupLines, wording: Wording) -> str:
    given = group.table.get("given", [0])[0]
    return f" among those alive at {counted(given, wording.time_unit)}" if given else ""


def _section(group: GroupLines, wording: Wording) -> _Section:
    periods: dict[str, list[dict[Any, Any]]] = {}
    for values in group.table.to_numpy():
        line = dict(zip(group.table.columns, values, strict=True))
        periods.setdefault(line["period"], []).append(line)
    first = {
        period: [line for line in lines if line.get("given") == lines[0].get("given")]
        for period, lines in periods.items()
    }
    notes = list(dict.fromkeys(filter(None, group.table["note"])))
    if not len(group.curves):
        return _Section(group.label, periods, first, notes, None, None)

    is_standardized = group.curves.filter(["standardized"]).notna().any(axis=None)
    measure = "standardized" if is_standardized else "net"
    name = f"{_SURVIVAL[measure]} survival"
    limited = [measure, f"{measure}_lower", f"{measure}_upper"]
    labels = group.curves["period"].to_numpy()
    points = np.array([group.curves[column] for column in ["time", "at_risk", *limited]])
    # The latest period comes first, so that it has the solid line.
    drawn = list(dict.fromkeys(labels[~np.isnan(points[2])]))[::-1]
    curves = trend = None
    if drawn:
        curves = curve_chart(
            name if len(drawn) <= _MOST_CURVES else f"{name} in the latest periods",
            f"{wording.time_heading} since diagnosis",
            {period: points[:, labels == period] for period in drawn[:_MOST_CURVES]},
        )
    trends = {
        counted(lines[0]["time"], wording.time_unit): np.array(
            [[line[column] for line in lines] for column in limited]
        )
        for lines in zip(*first.values(), strict=True)
        if any(_is_known(line[measure]) for line in lines)
    }
    if len(drawn) > 1 and trends:
        caption = f"Trend in {name.lower()}{_condition(group, wording)}"
        trend = trend_chart(caption, wording.period_heading, [*periods], trends)
    return _Section(group.label, periods, first, notes, curves, trend)


def _is_known(value: float | None) -> bool:
    return value is not None and not math.isnan(value)


def _whole(count: float) -> str:
    return f"{count:,.0f}" if _is_known(count) else _BLANK


def _percent(share: float) -> str:
    if not _is_known(share):
        return _BLANK
    # Adding 0 turns a rounded -0.0 into 0.0.
    return f"{round(100 * share, 1) + 0:.1f}".replace("-", "\N{MINUS SIGN}")
