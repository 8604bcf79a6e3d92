"""The report's two charts, as inline SVG: survival curves, and the trend over periods."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from sm_excess.graphics.style import COLOURS
from sm_excess.graphics.ticks import round_ticks
from sm_excess.numerics.arrays import Codes, Floats
from sm_excess.workflows.report.markup import element

# The drawing is about as wide as a telephone's screen, so its text is legible on one.
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 400, 56, 378, 10, 210
_LINE_HEIGHT, _LETTER_WIDTH = 16, 7
_DASHES = ("none", "7 3", "2 3", "9 3 2 3")
_HIGHEST_SHOWN = 1.5


@dataclass(frozen=True)
class Series:
    """Survival with its limits at the points of a chart. NaN is not drawn."""

    label: str
    estimate: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class _Axes:
    """Places `x` from 0 to `right`, and survival from 0 to `top`, on the drawing."""

    right: float
    top: float

    @classmethod
    def around(cls, right: float, series: Sequence[Series]) -> _Axes:
        highest = np.nanmax(np.concatenate([[1.0], *(line.estimate for line in series)]))
        # A curve may pass 1 by chance: by a little, it still fits in the margin.
        return cls(right, min(math.ceil((highest - 0.03) * 4) / 4, _HIGHEST_SHOWN))

    def x(self, value: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * value / self.right

    def y(self, survival: float) -> float:
        return max(_BOTTOM - (_BOTTOM - _TOP) * max(survival, 0) / self.top, 0)

    def points(self, x: Floats, survival: Floats) -> str:
        return " ".join(
            f"{self.x(a):.1f},{self.y(b):.1f}" for a, b in zip(x, survival, strict=True)
        )

    def frame(self, ticks: Sequence[float], labels: Sequence[str], title: str) -> Iterator[Element]:
        for level in np.arange(0, self.top + 0.01, 0.25):
            y = self.y(level)
            yield element("line", x1=_LEFT, x2=_RIGHT, y1=y, y2=y, class_="grid")
            yield _text(f"{level:.0%}", _LEFT - 8, y + 4, "end")
        for tick, label in zip(ticks, labels, strict=True):
            x = self.x(tick)
            yield element("line", x1=x, x2=x, y1=_BOTTOM, y2=_BOTTOM + 4, class_="grid")
            yield _text(label, x, _BOTTOM + _LINE_HEIGHT + 2)
        yield _text(title, (_LEFT + _RIGHT) / 2, _BOTTOM + 2 * _LINE_HEIGHT + 4)


def curve_chart(
    caption: str, axis: str, times: Floats, series: Sequence[Series], at_risk: Sequence[Floats]
) -> Element:
    """Curves with their bands, over the numbers at risk. `times` include their `round_ticks`."""
    axes, ticks = _Axes.around(times[-1], series), round_ticks(times[-1])
    marks = list(axes.frame(ticks.tolist(), [f"{tick:g}" for tick in ticks], axis))
    baseline = _BOTTOM + 3 * _LINE_HEIGHT + 8
    marks.append(_text("Number at risk", 0, baseline, "start"))
    at_ticks = [abs(times - tick).argmin() for tick in ticks]
    for position, (line, counts) in enumerate(zip(series, at_risk, strict=True)):
        for run in _known_runs(line.estimate):
            around = np.r_[times[run], times[run][::-1]]
            limits = np.r_[line.upper[run], line.lower[run][::-1]]
            band = axes.points(around[~np.isnan(limits)], limits[~np.isnan(limits)])
            marks.append(element("polygon", points=band, fill=_colour(position), class_="band"))
            marks.append(_polyline(axes.points(times[run], line.estimate[run]), position))
        baseline += _LINE_HEIGHT
        marks.append(_polyline(f"0,{baseline - 4} 24,{baseline - 4}", position))
        for tick, count in zip(ticks, counts[at_ticks], strict=True):
            marks.append(_text(f"{count:,.0f}", axes.x(tick), baseline))
    return _figure(caption, marks, baseline + 6, series)


def trend_chart(
    caption: str, axis: str, periods: Sequence[str], series: Sequence[Series]
) -> Element:
    """Estimates with their intervals, from one period to the next."""
    axes, centres = _Axes.around(len(periods), series), np.arange(len(periods)) + 0.5
    label_width = _LETTER_WIDTH * (max(map(len, periods)) + 1)
    every = math.ceil(label_width * len(periods) / (_RIGHT - _LEFT))
    # Labels are thinned from the end, so that the latest period always has one.
    marks = list(axes.frame(centres[::-every].tolist(), periods[::-every], axis))
    for position, line in enumerate(series):
        # Side by side, one line's intervals do not hide another's.
        at = centres + 0.15 * (position - (len(series) - 1) / 2) / len(series)
        colour = _colour(position)
        for run in _known_runs(line.estimate):
            marks.append(_polyline(axes.points(at[run], line.estimate[run]), position))
            for point in run:
                x, y = axes.x(at[point]), axes.y(line.estimate[point])
                marks.append(element("circle", cx=x, cy=y, r=3, fill=colour))
                if not np.isnan(line.lower[point]):
                    lower, upper = axes.y(line.lower[point]), axes.y(line.upper[point])
                    marks.append(element("line", x1=x, x2=x, y1=lower, y2=upper, stroke=colour))
    return _figure(caption, marks, _BOTTOM + 2 * _LINE_HEIGHT + 10, series)


def _figure(caption: str, marks: list[Element], height: int, series: Sequence[Series]) -> Element:
    box = f"0 0 {_WIDTH} {height}"
    keys = [
        element("li", element("svg", _polyline("0,4 24,4", at), viewBox="0 0 24 8"), line.label)
        for at, line in enumerate(series)
    ]
    return element(
        "figure",
        element("figcaption", caption),
        element("ul", *keys, class_="legend"),
        element("svg", *marks, viewBox=box, role="img", aria_label=caption),
    )


def _known_runs(values: Floats) -> list[Codes]:
    """The positions of each stretch without NaN."""
    known = np.flatnonzero(~np.isnan(values))
    return [run for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if len(run)]


def _colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def _polyline(points: str, position: int) -> Element:
    dashes = _DASHES[position % len(_DASHES)]
    return element("polyline", points=points, stroke=_colour(position), stroke_dasharray=dashes)


def _text(text: str, x: float, y: float, anchor: str = "middle") -> Element:
    return element("text", text, x=x, y=y, text_anchor=anchor)
