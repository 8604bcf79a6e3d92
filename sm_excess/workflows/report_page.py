"""A survival report as one web page, which needs no other file and runs no script."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from sm_excess.graphics.layout import COLOURS, round_ticks
from sm_excess.messages import counted
from sm_excess.numerics.arrays import Floats
from sm_excess.storage.records import record
from sm_excess.workflows.report_lines import NOT_YET_FOLLOWED, GroupLines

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
    """The page: an overview of one period, each group's table and charts, and the methods."""
    sections = [_section(group, wording) for group in groups]
    periods = list(sections[0]["periods"])
    estimated = (
        period
        for period in reversed(periods)
        if any(_is_known(line["net"]) for section in sections for line in section["first"][period])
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
    environment.filters.update(percent=_percent, whole=_whole, split_label=_split_label)
    environment.filters.update(polyline=_polyline, band=_band)
    environment.tests["known"] = _is_known
    shared = {"survival": _SURVIVAL, "counted": counted, "NOT_YET_FOLLOWED": NOT_YET_FOLLOWED}
    return environment.get_template("report_page.html.jinja", globals=shared)


def _condition(group: GroupLines, wording: Wording) -> str:
    given = group.table.get("given", [0])[0]
    return f" among those alive at {counted(given, wording.time_unit)}" if given else ""


def _section(group: GroupLines, wording: Wording) -> dict[str, Any]:
    """A group as the template takes it: each period's lines, the distinct notes, and the charts.

    The overview and the trend have only the lines from the `first` of the landmarks.
    """
    periods: dict[str, list[dict[Any, Any]]] = {}
    for values in group.table.to_numpy():
        line = dict(zip(group.table.columns, values, strict=True))
        periods.setdefault(line["period"], []).append(line)
    first = {
        period: [line for line in lines if line.get("given") == lines[0].get("given")]
        for period, lines in periods.items()
    }
    notes = list(dict.fromkeys(filter(None, group.table["note"])))
    section: dict[str, Any] = {"label": group.label, "periods": periods, "first": first}
    section |= {"notes": notes, "curves": None, "trend": None}
    if not len(group.curves):
        return section

    is_standardized = group.curves.filter(["standardized"]).notna().any(axis=None)
    measure = "standardized" if is_standardized else "net"
    name = f"{_SURVIVAL[measure]} survival"
    limited = [measure, f"{measure}_lower", f"{measure}_upper"]
    labels = group.curves["period"].to_numpy()
    points = np.array([group.curves[column] for column in ["time", *limited, "at_risk"]])
    # The latest period comes first, so that it has the solid line.
    drawn = list(dict.fromkeys(labels[~np.isnan(points[1])]))[::-1]
    if drawn:
        section["curves"] = _curve_chart(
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
        section["trend"] = _trend_chart(caption, wording.period_heading, [*periods], trends)
    return section


def _curve_chart(caption: str, axis: str, curves: Mapping[str, Floats]) -> dict[str, Any]:
    """Each period's curve, from its rows of times, estimates, two limits and numbers at risk."""
    times = next(iter(curves.values()))[0]
    ticks = {tick: f"{tick:g}" for tick in round_ticks(times[-1])}
    at_ticks = [abs(times - tick).argmin() for tick in ticks]
    at_risk = {label: rows[4, at_ticks] for label, rows in curves.items()}
    return _chart(caption, axis, times[-1], ticks, curves) | {"at_risk": at_risk}


def _trend_chart(
    caption: str, axis: str, periods: Sequence[str], trends: Mapping[str, Floats]
) -> dict[str, Any]:
    """Each time's estimates and limits, from one period to the next."""
    centres, count = np.arange(len(periods)) + 0.5, len(trends)
    label_width = _LETTER_WIDTH * (max(len(_split_label(label)[0]) for label in periods) + 1)
    every = math.ceil(label_width * len(periods) / (_RIGHT - _LEFT))
    # Labels are thinned from the end, so that the latest period always has one.
    ticks = dict(zip(centres[::-every], periods[::-every], strict=True))
    # Side by side, one line's intervals do not hide another's.
    series = {
        label: np.vstack([centres + 0.15 * (at - (count - 1) / 2) / count, rows])
        for at, (label, rows) in enumerate(trends.items())
    }
    return _chart(caption, axis, len(periods), ticks, series)


def _chart(
    caption: str, axis: str, right: float, ticks: Mapping[float, str], series: Mapping[str, Floats]
) -> dict[str, Any]:
    """A chart in the drawing's coordinates, over an axis from 0 to `right` with labelled `ticks`.

    A series has rows of x, survival and its two limits. Its `runs` are its stretches without NaN.
    """
    highest = np.nanmax(np.concatenate([[1.0], *(rows[1] for rows in series.values())]))
    # A curve may pass 1 by chance: by a little, it still fits in the margin.
    top = min(math.ceil((highest - 0.03) * 4) / 4, _HIGHEST_SHOWN)

    def x(value: Floats | float) -> Floats:
        return np.round(_LEFT + (_RIGHT - _LEFT) * value / right, 1)

    def y(survival: Floats) -> Floats:
        return np.clip(_BOTTOM - (_BOTTOM - _TOP) * survival / top, 0, _BOTTOM).round(1)

    lines = []
    for (label, rows), colour, dashes in zip(series.items(), cycle(COLOURS), cycle(_DASHES)):
        known = np.flatnonzero(~np.isnan(rows[1]))
        points = np.vstack([x(rows[0]), y(rows[1:4])]).T[known]
        runs = np.split(points, np.flatnonzero(np.diff(known) > 1) + 1)
        lines.append({"label": label, "colour": colour, "dashes": dashes, "runs": runs})
    return {
        "caption": caption,
        "axis": axis,
        "series": lines,
        "ticks": {x(tick): _split_label(label) for tick, label in ticks.items()},
        "levels": {y(level): f"{level:.0%}" for level in np.arange(0, top + 0.01, 0.25)},
    }


def _polyline(points: Floats) -> str:
    return " ".join(f"{x},{y}" for x, y in points[:, :2].tolist())


def _band(run: Floats) -> str:
    """The outline of a run's limits: along the upper one, and back along the lower."""
    run = run[~np.isnan(run[:, 2])]
    return _polyline(np.vstack([run[:, [0, 3]], run[::-1, [0, 2]]]))


def _split_label(label: str) -> tuple[str, str]:
    """A window's years, and its approach, which the label has if the report has both kinds."""
    years, _, approach = label.rpartition(" ")
    return (years, approach) if approach in ("cohort", "period") else (label, "")


def _is_known(value: float | None) -> bool:
    return value is not None and not math.isnan(value)


def _whole(count: float) -> str:
    return f"{count:,.0f}" if _is_known(count) else _BLANK


def _percent(share: float) -> str:
    if not _is_known(share):
        return _BLANK
    # Adding 0 turns a rounded -0.0 into 0.0.
    return f"{round(100 * share, 1) + 0:.1f}".replace("-", "\N{MINUS SIGN}")
