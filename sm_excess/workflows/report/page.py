"""The report as one web page, which needs no other file and runs no script."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, tostring

import numpy as np
import pandas as pd

from sm_excess.messages import counted
from sm_excess.storage.records import record
from sm_excess.workflows.report.charts import Series, curve_chart, trend_chart
from sm_excess.workflows.report.markup import element

_MOST_CURVES = 4
_COUNTS = {"patients": "Patients", "deaths": "Deaths", "at_risk": "At risk"}
_SURVIVAL = {"standardized": "Age-standardised net", "net": "Net", "observed": "Observed"}
_DEATH = {"cif": "Cancer", "cif_other": "Other causes"}
_BLANK = "\N{EN DASH}"

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
  max-width: 60rem; margin: 0 auto; padding: 1rem 1rem 3rem; overflow-wrap: break-word }
h1 { font-size: 1.9rem; line-height: 1.2 }
h2 { font-size: 1.3rem; margin: 2.5rem 0 .5rem; break-after: avoid }
p { max-width: 46rem }
a { color: #005a8e }
.scroll { overflow-x: auto;  /* The shade shows that there is more to the right. */
  background: linear-gradient(90deg, #fff0, #fff 50%) right / 3rem 100% no-repeat local,
    linear-gradient(90deg, #fff0, #0003) right / 1rem 100% no-repeat }
table { border-collapse: collapse; width: 100%; font-size: .875rem; line-height: 1.3;
  font-variant-numeric: tabular-nums }
th, td { padding: .3rem .5rem; text-align: right; vertical-align: baseline }
td, tbody th { white-space: nowrap }
thead { border-top: 2px solid }
thead th { vertical-align: bottom }
thead th[colspan] { text-align: center; border-bottom: 1px solid #c5ccd6 }
tbody { border-top: 1px solid #c5ccd6; break-inside: avoid }
tbody:last-child { border-bottom: 2px solid }
.label { text-align: left }
tbody .label:has(a) { white-space: normal; min-width: 7rem }
td span, .notes { color: #515c6b }
.notes { font-size: .8125rem; margin: .5rem 0; padding-left: 1.5rem }
.figures { display: grid; gap: 1rem 2.5rem; margin-top: 1.25rem;
  grid-template-columns: repeat(auto-fill, minmax(min(19rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid }
figcaption { font-weight: 600; font-size: .9375rem }
.legend { display: flex; flex-wrap: wrap; gap: 0 1rem; list-style: none; margin: .25rem 0;
  padding: 0; font-size: .8125rem }
.legend svg { width: 24px; margin-right: .35rem; vertical-align: middle }
text { font-size: 12px; fill: #39424f }
polyline { fill: none; stroke-width: 1.8; stroke-linejoin: round }
.grid { stroke: #d9dee5 }
.band { opacity: .13 }
@media screen and (max-width: 40rem) {
  th, td { padding: .3rem }
  td span { display: block; font-size: .75rem }
}
@page { margin: 15mm }
@media print {
  html { font-size: 12px }
  body { font-size: 1rem; max-width: none; padding: 0 }
  a { color: inherit; text-decoration: none }
  th, td { padding: .2rem .35rem }
  .scroll { overflow: visible; background: none }
  .group { break-inside: avoid }
}
"""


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


def report_page(title: str, groups: Sequence[GroupLines], wording: Wording) -> str:
    """The page: an overview of the latest period, each group's table and charts, the methods."""
    head = element(
        "head",
        element("meta", charset="utf-8"),
        element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        element("title", title),
        element("style", _STYLE),
    )
    introduction = element(
        "p",
        "Net survival is survival as it would be if the cancer were the only cause of death. "
        f"Estimates are percentages, with {wording.level} confidence intervals in brackets. A dash "
        "stands for an estimate that is withheld: see the notes and the ",
        element("a", "methods", href="#methods"),
        ".",
    )
    paragraphs = (element("p", paragraph) for paragraph in wording.methods)
    sections = [
        *([_overview(groups, wording)] if len(groups) > 1 else []),
        *(_group_section(number, group, wording) for number, group in enumerate(groups, start=1)),
        element("section", element("h2", "Methods"), *paragraphs, id="methods"),
    ]
    for section in sections:
        section.tail = "\n"
    body = element("body", element("main", element("h1", title), introduction, *sections))
    page = tostring(element("html", head, body, lang="en"), encoding="unicode", method="html")
    return f"<!DOCTYPE html>\n{page}\n"


def _overview(groups: Sequence[GroupLines], wording: Wording) -> Element:
    """One line for each group in the last period. It is also the table of contents."""
    measure = "standardized" if wording.is_standardized else "net"
    period = groups[0].table["period"].iloc[-1]
    rows = []
    for number, group in enumerate(groups, start=1):
        lines = group.table[group.table["period"] == period]
        link = element("a", group.label, href=f"#group-{number}")
        cells = [_estimate_cell(line, measure) for _, line in lines.iterrows()]
        patients = _count_cell(lines["patients"].iloc[0])
        rows.append(element("tr", element("th", link, class_="label"), patients, *cells))
    times = [counted(time, wording.time_unit) for time in lines["time"]]
    headings = [element("th", name) for name in ["Patients", *times]]
    header = element("thead", element("tr", element("th", "Group", class_="label"), *headings))
    heading = element("h2", f"{_SURVIVAL[measure]} survival, {period}")
    return element("section", heading, _scrolling(header, element("tbody", *rows)))


def _group_section(number: int, group: GroupLines, wording: Wording) -> Element:
    notes = [note for note in group.table["note"].unique() if note]
    survival = [name for name in _SURVIVAL if wording.is_standardized or name != "standardized"]
    bodies = [
        element("tbody", *_period_rows(lines, [*survival, *_DEATH], notes))
        for _, lines in group.table.groupby("period", sort=False)
    ]
    parts = [element("h2", group.label), _scrolling(_header(survival, wording), *bodies)]
    if notes:
        parts.append(element("ol", *(element("li", note) for note in notes), class_="notes"))
    parts.append(element("div", *_figures(group, wording), class_="figures"))
    return element("section", *parts, id=f"group-{number}", class_="group")


def _header(survival: Sequence[str], wording: Wording) -> Element:
    upper = element(
        "tr",
        element("th", wording.period_heading, rowspan=2, class_="label"),
        element("th", wording.time_heading, rowspan=2),
        element("th", "Survival, %", colspan=len(survival)),
        element("th", "Died of, %", colspan=len(_DEATH)),
        *(element("th", name, rowspan=2) for name in [*_COUNTS.values(), "Note"]),
    )
    names = [*(_SURVIVAL[name] for name in survival), *_DEATH.values()]
    return element("thead", upper, element("tr", *(element("th", name) for name in names)))


def _period_rows(lines: pd.DataFrame, measures: list[str], notes: list[str]) -> Iterator[Element]:
    leading = [element("th", lines["period"].iloc[0], rowspan=len(lines), class_="label")]
    for _, line in lines.iterrows():
        yield element(
            "tr",
            *leading,
            element("td", f"{line['time']:g}"),
            *(_estimate_cell(line, measure) for measure in measures),
            *(_count_cell(line[count]) for count in _COUNTS),
            element("td", str(notes.index(line["note"]) + 1) if line["note"] else ""),
        )
        leading = []


def _count_cell(count: float) -> Element:
    return element("td", _BLANK if np.isnan(count) else f"{count:,.0f}")


def _estimate_cell(line: pd.Series, measure: str) -> Element:
    if np.isnan(line[measure]):
        return element("td", _BLANK)
    estimate = _percent(line[measure])
    if np.isnan(line.get(f"{measure}_lower", np.nan)):
        return element("td", estimate)
    lower, upper = (_percent(line[f"{measure}_{limit}"]) for limit in ("lower", "upper"))
    return element("td", f"{estimate} ", element("span", f"({lower}\N{EN DASH}{upper})"))


def _percent(share: float) -> str:
    # Adding 0 turns a rounded -0.0 into 0.0.
    return f"{round(100 * share, 1) + 0:.1f}".replace("-", "\N{MINUS SIGN}")


def _scrolling(*parts: Element) -> Element:
    """A table that scrolls sideways on a narrow screen, also from the keyboard."""
    return element("div", element("table", *parts), class_="scroll", tabindex=0)


def _figures(group: GroupLines, wording: Wording) -> Iterator[Element]:
    measure = "standardized" if group.curves["standardized"].notna().any() else "net"
    name = f"{_SURVIVAL[measure]} survival"

    def series(label: str, lines: pd.DataFrame) -> Series:
        columns = (measure, f"{measure}_lower", f"{measure}_upper")
        return Series(label, *(lines[column].to_numpy() for column in columns))

    by_period = group.curves.groupby("period", sort=False)
    drawn = [lines for _, lines in by_period if lines[measure].notna().any()]
    # The latest period comes first, so that it has the solid line.
    latest = drawn[::-1][:_MOST_CURVES]
    if latest:
        yield curve_chart(
            name if len(drawn) == len(latest) else f"{name} in the latest periods",
            f"{wording.time_heading} since diagnosis",
            latest[0]["time"].to_numpy(),
            [series(lines["period"].iloc[0], lines) for lines in latest],
            [lines["at_risk"].to_numpy() for lines in latest],
        )
    if len(drawn) > 1:
        trends = [
            series(counted(lines["time"].iloc[0], wording.time_unit), lines)
            for _, lines in group.table.groupby("time")
            if lines[measure].notna().any()
        ]
        periods = group.table["period"].unique().tolist()
        if trends:
            yield trend_chart(f"Trend in {name.lower()}", wording.period_heading, periods, trends)
