"""Net and Kaplan-Meier survival over sites or partitions, from totals in short intervals.

The exact estimator needs every exit time. Here follow-up is cut into cells, in which deaths,
expected deaths and time at risk add up. Between two breaks a site merges cells until each has
enough deaths, and the centre spreads their totals evenly again.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sm_excess.data.cohort import NO_EVENTS, check_status, first_entry
from sm_excess.data.rows import Rows
from sm_excess.data.selection import dropped_notes
from sm_excess.exceptions import DelayedEntryWarning
from sm_excess.messages import CallError, warn
from sm_excess.nonparametric.estimates import Measure, TabulatedCurve
from sm_excess.nonparametric.results import Groups, Tables, are_independent
from sm_excess.nonparametric.risk_sets import changes_of, checked_breaks, continued, risk_counts
from sm_excess.nonparametric.weighted_totals import Increments, Steps, Weighting
from sm_excess.numerics.arrays import Floats, Mask, quotient
from sm_excess.numerics.steps import totals
from sm_excess.population.expected import Population, refuse_too_few_seen, refuse_too_many_expected
from sm_excess.sites.analysis import (
    Analysis,
    Holders,
    Question,
    merged_groups,
    no_deaths,
    refuse_mixed_units,
    shared_notes,
)
from sm_excess.sites.disclosure import Disclosure, count_people

# The cells are even in the square root of time, since deaths crowd the start.
_CELLS = 150
# A site refuses an interval that is shorter than this share of the last break.
_SHORTEST = 1 / 500
# Nobody need be at risk in this first share of follow-up.
_EARLY = 1 / 500
_TOTALS = ["deaths", "squares", "expected", "person_time", "exposure"]


def _cells(breaks: Floats, unit: float) -> Floats:
    if unit:
        return unit * np.arange(np.ceil(breaks[-1] / unit - 1e-9) + 1)
    return np.union1d(breaks, breaks[-1] * np.linspace(0, 1, _CELLS) ** 2)


@dataclass
class CurvesPart:
    """Some of a cohort's rows."""

    analysis: Analysis
    data: pd.DataFrame
    rules: Disclosure

    questions: ClassVar[dict[str, str]] = {
        "intervals": "For each group, totals up to each break, and to times min_count deaths apart."
    }

    def prepare(self) -> None:
        """There is only one question, so nothing to keep between them."""

    def intervals(self) -> dict[str, Any]:
        analysis, rules = self.analysis, self.rules
        _refuse_unsummable(analysis.keywords)
        own = analysis.kind(analysis.source(self.data), **analysis.keywords)
        settings, rows, groups = own._settings, own._rows, own._groups.split(own._rows)
        breaks, standard, found = settings.breaks, settings.standard, []
        if rules.min_count > 1 and np.diff(breaks).min() < _SHORTEST * breaks[-1]:
            raise CallError(
                "An interval is so short that it may date a death (min_count). Take wider breaks."
            )
        rules.check_cohort(rows)
        if rules.min_count:
            selection = analysis.looked_over(self.data)[0]
            check_status(selection, selection.keywords.status, rows)
            rules.check_formulas(selection)
        for at, group in enumerate(groups):
            if self._is_sparse(group, breaks).any():
                rules.refuse("An interval of a group", "Take fewer groups, or end breaks earlier.")
            tables = [
                {"stratum": stratum} | self._table(own._weighting, part, breaks, settings.unit)
                for stratum, part in enumerate(standard.split(group) if standard else [group])
                if count_people(part) >= max(rules.min_count, 1)
            ]
            levels = own._groups.levels.iloc[at].tolist()
            found.append({"group": levels, "counts": risk_counts(group, breaks), "tables": tables})
        return {
            "groups": found,
            "levels": own._groups.levels,
            "settings": settings,
            "notes": shared_notes(own._notes),
            "time_label": own._time_label,
            "patients": rows.total_of_people(),
            "deaths": rows.total(rows.event),
            "expected": rows.total(own._weighting.expected_hazard(rows)),
            "time_unit": own._time_unit,
            "incomplete": own._n_missing,
            "are_independent": are_independent(*groups),
        }

    def _is_sparse(self, rows: Rows, breaks: Floats) -> Mask:
        """Whether only a few patients are followed in each interval."""
        if not self.rules.min_count:
            return np.zeros(len(breaks) - 1, dtype=bool)
        followed = ((rows.time > a) & (rows.entries < b) for a, b in pairwise(breaks))
        return self.rules.is_few([count_people(rows, among) for among in followed])

    def _table(
        self, weighting: Weighting, rows: Rows, breaks: Floats, unit: float
    ) -> dict[str, Any]:
        """A stratum's totals. Leaving out its sparse intervals is only censoring."""
        rules, cells, end = self.rules, _cells(breaks, unit), rows.time.max() + unit / 2
        table = {
            "diagnosed": rows.total(rows.is_averaged),
            "reached": breaks[breaks <= end * (1 + 1e-9)][-1],
        }
        kept: Any = slice(None)
        is_sparse = self._is_sparse(rows, breaks)
        if first := first_entry(rows):
            if unit:
                # Units are round already. Rounding down again would add one with nobody in it.
                first = np.sort(rows.entries)[max(rules.min_count - 1, 0)]
                cells = cells[np.searchsorted(cells[1:-1], first * (1 + 1e-9), "right") :]
            else:
                first = min(rules.span(rows.entries)[0] if rules.min_count else first, cells[-2])
                cells = np.r_[first, cells[cells > first]]
        if rules.min_count:
            rows = _with_lone_exits_hidden(rows, breaks, rules)
            dead = np.searchsorted(np.sort(rows.time[rows.event]), cells, "right")
            at_breaks = np.searchsorted(cells, breaks * (1 - 1e-9))
            kept = rules.cuts(dead, at_breaks.tolist(), keeps_ties=True)
        is_sent = ~is_sparse.take(np.searchsorted(breaks, cells * (1 - 1e-9)) - 1, mode="clip")
        for which, own in {"observed": Weighting(None, False), "net": weighting}.items():
            if which == "observed" or own.population is not None:
                so_far = np.cumsum(_in_cells(own, rows, cells) * is_sent, axis=1)[:, kept]
                if rules.min_count > 1:
                    # A death's exact weight would give that patient's age.
                    so_far[:2] = so_far[:2].round(1)
                table |= {f"{which}_{k}": v for k, v in zip(_TOTALS, so_far, strict=True)}
        return table | {"time": cells[kept]}


def _with_lone_exits_hidden(rows: Rows, breaks: Floats, rules: Disclosure) -> Rows:
    """The rows with an interval's deaths, or its censorings, at its middle if they are few."""
    interval = np.searchsorted(breaks, rows.time)
    is_within = rows.time < breaks.take(interval, mode="clip")
    is_within[continued(rows)[0]] = False
    kind = np.where(is_within, 2 * interval + rows.event, 0)
    start = np.maximum(breaks[interval - 1], rows.entries)
    middle = (start + breaks.take(interval, mode="clip")) / 2
    is_lone = is_within & rules.is_few(np.bincount(kind))[kind]
    return replace(rows, time=np.where(is_lone, middle, rows.time))


def _in_cells(weighting: Weighting, rows: Rows, cells: Floats) -> Floats:
    """The `_TOTALS` in the cell before each edge. Exposure counts the dead to their cell's end."""
    changes = changes_of(rows)
    grid = np.union1d(cells, changes[(changes > cells[0]) & (changes < cells[-1])])
    steps, cell = Steps.of(weighting, rows, grid), np.searchsorted(cells, grid[1:])
    time = (steps.opening + steps.closing) / 2 * np.diff(grid)
    exposure = time + steps.deaths * (cells[cell] - grid[1:])
    each = steps.deaths, steps.squares, steps.expected, time, exposure
    return np.array([totals(cell, own, len(cells)) for own in each])


def _refuse_unsummable(keywords: Mapping[str, Any]) -> None:
    if keywords.get("breaks") is None:
        raise ValueError(
            "Across sites or partitions, give breaks=: the times to estimate at, as in range(6)."
        )
    checked_breaks(keywords["breaks"], 0.0)
    if keywords.get("weights") is not None:
        raise ValueError(
            "The variance under sampling weights does not add over sites or partitions."
        )
    if not isinstance(keywords.get("standardize"), Mapping | None):
        raise ValueError("Across sites or partitions, standardize needs the weights of its levels.")


def summed_estimator(holders: Holders, analysis: Analysis) -> Any:
    """An estimator whose `_rows` are the tables of all the holders' patients, from one exchange."""
    _refuse_unsummable(analysis.keywords)
    keywords, question = analysis.call._keywords, Question("intervals", {})
    parts = list(holders._reading([], keywords.id)._ask(analysis, question).values())
    people, deaths, expected, incomplete = (
        sum(part[name] for part in parts)
        for name in ("patients", "deaths", "expected", "incomplete")
    )
    if not deaths:
        raise ValueError(NO_EVENTS)
    refuse_too_many_expected(expected, deaths)
    # With a life table, the check does not read the person-time or the longest follow-up.
    refuse_too_few_seen(deaths, expected, np.nan, np.nan, parts[0]["time_unit"], has_table=True)
    refuse_mixed_units(part["settings"].unit for part in parts)
    levels, groups = merged_groups([part["levels"] for part in parts]), defaultdict(list)
    for own in (own for part in parts for own in part["groups"]):
        groups[tuple(own["group"])].append(own)
    settings, is_net = parts[0]["settings"], getattr(keywords, "age", None) is not None
    curves = [_curve(groups[tuple(levels.iloc[at])], settings, is_net) for at in range(len(levels))]

    whole = analysis.kind._taking(analysis.call._given)
    whole.formula, whole._time_label = analysis.formula, parts[0]["time_label"]
    whole._rows = Tables(curves, people, deaths, all(part["are_independent"] for part in parts))
    whole._groups, whole._settings, whole._tolerance = Groups(np.arange(0), levels), settings, 1e-9
    notes = (note for part in parts for note in part["notes"])
    whole._notes = dropped_notes(incomplete) + shared_notes(notes)
    population = Population.of(no_deaths(), keywords.time_unit) if is_net else None
    whole._weighting = Weighting(population, getattr(keywords, "method", "") == "pohar-perme")
    return whole


def _curve(holders: list[dict[str, Any]], settings: Any, is_net: bool) -> TabulatedCurve:
    """A group's estimates at the breaks, from each holder's counts and its strata's tables."""
    tables = [table for own in holders for table in own["tables"]]
    breaks, standard = settings.breaks, settings.standard
    weights = np.ones(1) if standard is None else standard.weights
    strata = [[own for own in tables if own["stratum"] == at] for at in range(len(weights))]
    parts = [[(own, 1.0) for own in stratum] for stratum in strata]
    if standard is not None and not settings.averages_strata:
        sizes = np.array([sum(own["diagnosed"] for own in stratum) for stratum in strata])
        factors, weights = quotient(weights, sizes), np.ones(1)
        parts = [[(own, factors[own["stratum"]]) for own in tables] if sizes.all() else []]
    values, variances = dict[Measure, Floats](), dict[Measure, Floats]()
    for which in list[Measure](["observed", "net" if is_net else "life_years_lost"]):
        found = np.array([_estimate(own, which, breaks, settings.unit) for own in parts])
        values[which], variances[which] = weights @ found[:, 0], weights**2 @ found[:, 1]
    if np.isnan(values["observed"][1]):
        warn(
            "A curve is NaN, since nobody is at risk at first in the group or in a stratum of it.",
            DelayedEntryWarning,
        )
    counts = {
        k: np.sum([own["counts"][k] for own in holders], axis=0) for k in holders[0]["counts"]
    }
    return TabulatedCurve(
        breaks, breaks, breaks[1:], values, variances, counts, False, len(weights) == 1
    )


def _estimate(
    tables: list[tuple[dict[str, Any], float]], which: Measure, breaks: Floats, unit: float
) -> Floats:
    """A measure and its variance at the breaks, from tables and the factors on their weights."""
    if not tables:
        return np.full((2, len(breaks)), np.nan)
    cells, kind = _cells(breaks, unit), "net" if which == "net" else "observed"

    def in_cells(name: str) -> Floats:
        power = 2 if name == "squares" else 1
        so_far = [
            np.interp(cells, own["time"], own[f"{kind}_{name}"]) * k**power for own, k in tables
        ]
        return np.diff(np.sum(so_far, axis=0))

    deaths, squares, expected, time, exposure = map(in_cells, _TOTALS)
    width, none = np.diff(cells), np.zeros(len(deaths))
    at_risk = exposure / width

    def halves(first: Floats, second: Floats) -> Floats:
        return np.column_stack([first, second]).ravel()

    # A cell's deaths are at their mean time: `rest` before its end, as their exposure shows.
    rest = width / 2 if unit else quotient(exposure - time, deaths).clip(0, width)
    dying, rate = np.minimum(quotient(deaths, at_risk), 1), quotient(expected, time)
    steps = Increments(
        np.r_[halves(cells[:-1], cells[1:] - rest), cells[-1]],
        halves(dying, none),
        halves(quotient(squares, at_risk**2), none),
        np.ones(2 * len(width), dtype=bool),
        halves(rate * (width - rest), rate * rest),
        halves(none, none),
    )
    steps = steps.shaped(cells if unit else None, which)
    value = steps.values(which)
    is_area = which == "life_years_lost"
    variance = steps.area_variance() if is_area else value**2 * steps.log_variance(which)
    gaps = cells[:-1][(time <= 0) & (cells[1:] > _EARLY * cells[-1])]
    last = min([max(own["reached"] for own, _ in tables), *gaps[:1]])
    at_breaks = [np.interp(breaks, cells, own[::2]) for own in (value, variance)]
    return np.where(breaks > last * (1 + 1e-9), np.nan, at_breaks)
