"""One group's lines of a survival report: counts and estimates, under the small-number rules."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.bands import AgeStandard, band_label
from sm_excess.data.cohort import with_ties
from sm_excess.data.dates import YEARS_PER_UNIT
from sm_excess.data.period import Period
from sm_excess.data.rows import Rows
from sm_excess.messages import counted
from sm_excess.nonparametric.estimates import Measure, MeasureRequest, with_limits
from sm_excess.nonparametric.net_curve import NetCurve, NetSettings, brenner_factors, reweighted
from sm_excess.nonparametric.risk_sets import (
    changes_of,
    first_gap,
    interval_edges,
    risk_counts,
    to_interval_ends,
    within,
)
from sm_excess.nonparametric.weighted_totals import Weighting, has_too_few
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask
from sm_excess.numerics.steps import snapped, totals
from sm_excess.population.expected import position
from sm_excess.prediction.estimates import SURVIVAL, Caption
from sm_excess.storage.records import record

COUNTS = ["patients", "deaths", "at_risk"]
_LIMITED = ("", "_se", "_lower", "_upper")
ESTIMATES = [
    "observed",
    *(measure + part for measure in ("net", "standardized") for part in _LIMITED),
    *("cif", "cif_other"),
]
SMALLEST_AGE_GROUP = 3
NOT_YET_FOLLOWED = "Not yet followed."
_SMALL_COUNTS = "Counts that would reveal a few patients are withheld."
# Late entry can leave an earlier stretch of a curve to a few patients. That withholds an estimate,
# unless they are within the factor `_DIP` of those at risk later, as by chance in a period, or the
# stretch is only the share `_BRIEF` of the time.
_DIP, _BRIEF = 3, 0.05
# With the number of patients, these give the deaths exactly.
_OF_DEATHS: list[Measure] = ["observed", "cif", "cif_other"]

#: The counts, the estimates and the note, each with a value for every time.
Lines: TypeAlias = dict[str, Array]
#: What a total needs of each of its groups: the true counts, which windows follow only their own
#: patients, and which counts are hidden.
Tally: TypeAlias = tuple[Floats, list[bool], Mask]


@dataclass(frozen=True)
class Window:
    """A span of diagnosis (a cohort) or of follow-up (a period). Without a `span` it is all time.

    Nobody in it could have been followed for longer than `reach`.
    """

    label: str
    approach: Literal["cohort", "period"]
    span: Period | None = None
    reach: float = np.inf


@dataclass(frozen=True)
class Rules:
    """What is the same for every group.

    The curves have all the sorted `times`. The table has those at the positions `in_table`, and
    is conditional on survival to the `landmarks`. The charts have numbers at risk at the `ticks`.
    """

    windows: list[Window]
    weighting: Weighting
    breaks: Floats | None
    times: Floats
    in_table: list[int]
    landmarks: list[int]
    ticks: list[int]
    tolerance: float
    min_patients: int
    min_at_risk: int
    min_count: int
    alpha: float
    unit: float
    #: The year at which follow-up ends, rounded up.
    close: float


@record("report_group")
@dataclass(frozen=True)
class GroupLines:
    """One group's lines of the report's table, and what its chart shows at many more times.

    Both are ordered by period and then by time. An estimate that is withheld is NaN in both.
    """

    label: str
    table: pd.DataFrame
    curves: pd.DataFrame


def group_lines(
    rules: Rules, label: str, rows: Rows, year: Floats, standard: AgeStandard | None, hidden: Mask
) -> tuple[GroupLines, Tally]:
    """A group's table and curves, without the counts that are `hidden` or that its own rules hide.

    `year` is that of each diagnosis.
    """
    windows = rules.windows
    followed = [_in_window(rows, year, window, rules) for window in windows]
    curves = [
        _lines(own, standard, window.reach, rules.times, 0.0, rules)
        for own, window in zip(followed, windows, strict=True)
    ]
    diagnosed = [own.is_diagnosed_in_period for own in followed]
    is_cohort = [own is None or bool(own.all()) for own in diagnosed]
    counts = np.array([[lines[name] for name in COUNTS] for lines in curves])
    # Counts at all of a curve's times would date each death.
    counts[:, 1, ~np.isin(np.arange(len(rules.times)), rules.in_table + rules.landmarks)] = np.nan
    hidden = hidden | _withheld(counts, is_cohort, rules)

    table, published = [], np.where(hidden, np.nan, counts)
    is_mixed = len({window.approach for window in windows}) > 1
    for own, window, lines, shown in zip(followed, windows, curves, published, strict=True):
        _smooth_over_deaths(lines, rules)
        lines |= {"all_deaths": lines["deaths"]} | dict(zip(COUNTS, shown, strict=True))
        period = f"{window.label} {window.approach}" if is_mixed else window.label
        lines["period"] = np.full(len(rules.times), period, dtype=object)
        table += [_table_lines(lines, own, standard, window, at, rules) for at in rules.landmarks]
    columns = ["period", "given", "time", *COUNTS, *ESTIMATES, "note"]
    frame = pd.DataFrame({name: np.concatenate([part[name] for part in table]) for name in columns})
    return GroupLines(label, frame, _drawn(curves)), (counts, is_cohort, hidden)


def _table_lines(
    curve: Lines, rows: Rows, standard: AgeStandard | None, window: Window, start: int, rules: Rules
) -> Lines:
    """The table's lines from the landmark at `start`, with the counts that the `curve` shows."""
    given = rules.times[start]
    listed = [at for at in rules.in_table if at > start or not given]
    lines = {name: values[listed] for name, values in curve.items()}
    lines["given"] = np.full(len(listed), given)
    if given:
        later = _lines(rows, standard, window.reach, lines["time"], given, rules)
        lines |= {name: later[name] for name in [*ESTIMATES, "note"]}
        for name in ("deaths", "all_deaths"):
            lines[name] -= curve[name][start]
    # Survival and its error would give a few deaths back exactly: those since the landmark, or by
    # division those before it.
    is_early = bool(given and _are_few(curve["all_deaths"][start], rules.min_count))
    is_few = (_are_few(lines["all_deaths"], rules.min_count) | is_early) & ~np.isnan(
        lines["observed"]
    )
    lines["note"][is_few] = f"Fewer than {rules.min_count} {'earlier ' * is_early}deaths."
    for name in ESTIMATES:
        lines[name][is_few] = np.nan
    for name in _OF_DEATHS:
        lines[name][np.isnan(lines["deaths"])] = np.nan
    for at in np.flatnonzero(np.isnan([lines[name] for name in COUNTS]).any(axis=0)):
        lines["note"][at] = f"{lines['note'][at]} {_SMALL_COUNTS}".strip()
    return lines


def _are_few(counts: Any, least: int) -> Any:
    """Whether counts are above 0 but below `least`, by more than rounding."""
    return (counts > 1e-6) & (counts < least - 1e-6)


def _drawn(curves: Sequence[Lines]) -> pd.DataFrame:
    """What the chart shows: the standardised curves if there are any, and else the net ones."""
    every = {name: np.array([lines[name] for lines in curves]) for name in curves[0]}
    measure = "net" if np.isnan(every["standardized"]).all() else "standardized"
    is_drawn = ~np.isnan(every[measure][:, 1:]).all(axis=1)
    # A chart needs few digits, and thousands of groups must fit in a saved file.
    numbers = {
        name: every[name][is_drawn].ravel().round(4)
        for name in ("time", "at_risk", measure, f"{measure}_lower", f"{measure}_upper")
    }
    return pd.DataFrame({"period": every["period"][is_drawn].ravel()} | numbers)


def _in_window(rows: Rows, year: Floats, window: Window, rules: Rules) -> Rows:
    """The follow-up that counts in a period or a cohort."""
    if window.span is None:
        return rows
    if window.approach == "cohort":
        return rows.take(np.flatnonzero(window.span.contains(year)))
    inside = np.flatnonzero(window.span.overlaps(year, rows.start, rows.time))
    if not len(inside):
        return rows.take(inside)
    return with_ties(window.span.clip(rows.take(inside), year[inside], rules.unit), rules.tolerance)


def _lines(
    rows: Rows,
    standard: AgeStandard | None,
    reach: float,
    times: Floats,
    given: float,
    rules: Rules,
) -> Lines:
    """One line for each of the `times`. What a rule withholds is NaN, and the note says why."""
    lines = {"time": times} | {name: np.full(len(times), np.nan) for name in ESTIMATES}
    times = np.r_[given, times]
    for marks in (changes_of(rows), rules.breaks):
        times = times if marks is None else snapped(times, marks, rules.tolerance)
    given, times = given and times[0], times[1:]
    counts, patients = risk_counts(rows, times), np.full(len(times), rows.total(rows.is_averaged))
    lines |= {"patients": patients, "deaths": counts["events"], "at_risk": counts["at_risk"]}
    notes = lines["note"] = _reasons_to_withhold(rows, times, given, rules)
    if (notes == "").any() and rules.weighting.uncovered(within(rows, 0, times[-1])):
        notes[notes == ""] = "The life table does not cover this follow-up."
    shown = notes == ""
    notes[(times >= reach) & (counts["at_risk"] == 0)] = NOT_YET_FOLLOWED
    if shown.any():
        for name, values in _estimates(rows, times[shown], given, standard, rules).items():
            lines[name][shown] = values
    return lines


def _reasons_to_withhold(rows: Rows, times: Floats, given: float, rules: Rules) -> Array:
    """For each time, the note of the first rule that withholds it; empty if none does."""
    # The survival of a handful of patients would date their deaths.
    followed = rows.total_of_people()
    too_few = rules.min_patients if rows.total(rows.is_averaged) < rules.min_patients else 0
    if too_few or 0 < followed < rules.min_count:
        note = f"Fewer than {counted(too_few or rules.min_count, 'patient')}."
        return np.full(len(times), note, dtype=object)
    counted_rows = to_interval_ends(rows, interval_edges(rows, rules.unit, rules.breaks))
    at_risk, least = risk_counts(rows, times)["at_risk"], rules.min_at_risk
    gap, too_small = first_gap(counted_rows, given), np.minimum(least, at_risk / _DIP)
    was_thin = _time_with_fewer(counted_rows, too_small, given, times) > _BRIEF * (times - given)
    last_break = np.inf if rules.breaks is None else rules.breaks[-1]
    applies = {
        f"Fewer than {least} at risk.": at_risk < least,
        "Nobody at risk.": at_risk == 0,
        "After the last of the breaks.": times > last_break,
        "Nobody at risk at some earlier time.": times > (np.inf if gap is None else gap[0]),
        f"Fewer than {least} at risk at some earlier time.": was_thin,
    }
    reasons = np.select(list(applies.values()), list(applies), "").astype(object)
    rest = np.flatnonzero(reasons == "")
    if len(rest):
        is_carried = has_too_few(rules.weighting, rows, times[rest], least)
        reasons[rest[is_carried]] = f"Effectively fewer than {least} at risk."
    return reasons


def _time_with_fewer(rows: Rows, counts: Floats, given: float, times: Floats) -> Floats:
    """From `given` to each of the `times`, how long fewer than its count were at risk."""
    if rows.entry is None:
        return np.zeros(len(times))
    ends = np.union1d(given, np.maximum(changes_of(rows), given))
    at_risk = risk_counts(rows, ends[1:])["at_risk"]
    few = np.flatnonzero(at_risk < counts.max())[:, None]
    lengths = np.minimum(ends[few + 1], times) - np.minimum(ends[few], times)
    return np.sum(lengths * (at_risk[few] < counts), axis=0)


def _estimates(
    rows: Rows, times: Floats, given: float, standard: AgeStandard | None, rules: Rules
) -> Lines:
    """The estimates, with notes on the standardisation."""
    factors, remarks = None, list[str]()
    if standard is not None:
        rows, weights, remarks = _age_strata(rows, standard)
        if np.count_nonzero(weights) == 1 < np.count_nonzero(standard.weights):
            remarks = ["Not standardised: the age groups all merged."]
        else:
            factors = brenner_factors(rows, weights)
    lines: Lines = {"note": np.full(len(times), " ".join(remarks), dtype=object)}
    edges = interval_edges(rows, rules.unit, rules.breaks)
    curve = NetCurve(rules.weighting, rows, edges, NetSettings())
    request = MeasureRequest("net", times, given=given)
    found = (
        [curve.estimate(request)] if factors is None else curve.plain_and_brenner(request, factors)
    )
    for name, estimate in zip(("net", "standardized"), found, strict=False):
        limited = with_limits(estimate, request, SURVIVAL, Caption(), rules.alpha)
        lower, upper = np.array(limited.limits(rules.alpha))[..., 0]
        values = estimate.value, np.sqrt(estimate.variance), lower, upper
        lines |= {name + part: own for part, own in zip(_LIMITED, values, strict=True)}
    if factors is not None:
        weighted = reweighted(rows, factors).take(np.flatnonzero(factors[rows.strata]))
        reasons = _reasons_to_withhold(weighted, times, given, rules)
        is_withheld = reasons != ""
        lines["note"][is_withheld] = [f"Not standardised: {why.lower()}" for why in reasons if why]
        for name in (f"standardized{part}" for part in _LIMITED):
            lines[name] = np.where(is_withheld, np.nan, lines[name])
    if not given:
        return lines | curve.values(_OF_DEATHS, times)
    return lines | {name: curve.estimate(replace(request, which=name)).value for name in _OF_DEATHS}


def _age_strata(rows: Rows, standard: AgeStandard) -> tuple[Rows, Floats, list[str]]:
    """The rows with their merged age group as `stratum`, the strata's weights, and remarks.

    A last stratum, of weight 0, has those whose age is outside the standard.
    """
    _, age, _ = position(rows)
    starts, end, remarks = standard.bands.starts, standard.bands.end, []
    is_inside = (age >= starts[0]) & (age < end)
    if not is_inside.all():
        remarks.append(f"Standardised without those not aged {band_label(starts[0], end)}.")
    age_group = np.searchsorted(starts, np.maximum(age, starts[0]), side="right") - 1
    repeats = 1.0 if rows.freq_weights is None else rows.freq_weights
    sizes = totals(age_group, repeats * (rows.is_averaged & is_inside), len(starts))
    merged, ends = merged_age_groups(sizes), starts + standard.bands.widths
    for group in np.flatnonzero(np.bincount(merged) > 1):
        ages = band_label(starts[merged == group][0], ends[merged == group][-1])
        remarks.append(f"The age groups within {ages} are merged.")
    count = merged[-1] + 1
    stratum = np.where(is_inside, merged[age_group], count)
    return replace(rows, stratum=stratum), totals(merged, standard.weights, count + 1), remarks


def merged_age_groups(sizes: Floats) -> Codes:
    """For each age group, its number once those of fewer than three have merged.

    The smallest group joins the smaller of its neighbours, until none is too small.
    """
    merged = np.arange(len(sizes))
    while merged[-1] > 0:
        current = totals(merged, sizes, merged[-1] + 1)
        smallest = current.argmin()
        if current[smallest] >= SMALLEST_AGE_GROUP:
            break
        younger, older = np.r_[np.inf, current, np.inf][[smallest, smallest + 2]]
        merged[merged >= (smallest if younger <= older else smallest + 1)] -= 1
    return merged


def _withheld(counts: Floats, is_cohort: Sequence[bool], rules: Rules) -> Mask:
    """Which of one group's counts to withhold.

    `counts` is (windows, 3, times): the patients, the deaths so far, and those at risk. Deaths that
    are not to be shown are NaN. A window `is_cohort` if it follows nobody but its own patients.
    """
    windows, least = rules.windows, rules.min_count
    order = rules.in_table + rules.landmarks + rules.ticks
    hide = [partial(_within_window, is_cohort=own, order=order, least=least) for own in is_cohort]
    hidden = np.array([hide[at](own) for at, own in enumerate(counts)])
    spans = {at: window.span for at, window in enumerate(windows) if window.span is not None}
    # Years after the data end add nothing, so a window that has some may lie inside another.
    spans |= {
        at: replace(span, stop=rules.close)
        for at, span in spans.items()
        if span.start < rules.close < span.stop
    }
    latest = max((span.stop for span in spans.values()), default=np.inf)
    for at, span in sorted(spans.items(), key=lambda item: item[1].stop - item[1].start):
        # A window less one inside it, or less several side by side, counts the remaining years.
        rest, reached, in_rest, approach = counts[at], -np.inf, np.True_, windows[at].approach
        for inner in sorted(spans, key=lambda other: windows[other].approach != approach):
            part = spans[inner]
            if inner == at or part.start < span.start or span.stop < part.stop:
                continue
            # Cohorts and periods share only patients, but the last period has all their follow-up.
            is_last_period = approach == "period" and span.stop == latest
            is_nested = is_last_period or windows[inner].approach == approach
            shared = np.array([[True], [is_nested], [is_nested]])
            hidden[at] |= hidden[inner] & shared | hide[at]((counts[at] - counts[inner]) * shared)
            if part.start >= reached:
                rest, reached, in_rest = rest - counts[inner], part.stop, in_rest & shared
                hidden[at] |= hide[at](rest * in_rest)
    for approach in ("cohort", "period"):
        own = {at: span for at, span in spans.items() if windows[at].approach == approach}
        _hide_overlaps(counts, own, hide, hidden)
    for (at, span), (other, part) in product(spans.items(), repeat=2):
        if (windows[at].approach, windows[other].approach) == ("period", "cohort"):
            # At risk in a period at some time is whoever was diagnosed that much earlier.
            years = (rules.times * YEARS_PER_UNIT[span.unit]).round(2)
            has_cohort = (span.start <= part.start + years) & (part.stop + years <= span.stop)
            hidden[at, 2] |= has_cohort & hidden[other, 2]
    return hidden


def _hide_overlaps(
    counts: Floats,
    spans: Mapping[int, Period],
    hide: Sequence[Callable[[Floats], Mask]],
    hidden: Mask,
) -> None:
    """Add to `hidden` what would give away the years between the ends of overlapping windows.

    A window is a difference of running totals at its two ends. So windows that are chained by their
    ends give the count between any two of those.
    """
    chains: dict[float, dict[float, Any]] = {}
    links: list[int] = []
    for at, span in sorted(spans.items(), key=lambda item: item[1].stop - item[1].start):
        left, right = (chains.get(end, {end: 0.0}) for end in (span.start, span.stop))
        if left is right:
            # It closes a loop, and so would give back any window of that loop which is hidden.
            for other in (other for other in links if spans[other].start in left):
                if spans[other].start < span.stop and span.start < spans[other].stop:
                    hidden[at] |= hidden[other]
        else:
            shift = left[span.start] + counts[at] - right[span.stop]
            joined = left | {end: total + shift for end, total in right.items()}
            for start, stop in pairwise(sorted(joined)):
                if (start in left) != (stop in left) and (start, stop) != (span.start, span.stop):
                    hidden[at] |= hide[at](joined[stop] - joined[start])
            chains |= dict.fromkeys(joined, joined)
            links.append(at)


def withheld_from_total(groups: Sequence[Tally], is_widest: bool, rules: Rules) -> Mask:
    """Which counts of a total would give away those of its groups.

    Less the groups that are shown, a total is the sum of those that are hidden. That is safe if
    they are several, and their sum could be shown. It holds only for the widest total: the others
    overlap, so that the differences of such sums could give one group again.
    """
    counts, is_cohort, hidden = map(np.array, zip(*groups, strict=True))
    patterns = hidden.reshape(len(hidden), -1)
    found, are_cohorts = patterns.sum(axis=0) > 0, [bool(own.all()) for own in is_cohort.T]
    if is_widest:
        for pattern in np.unique(patterns[:, patterns.sum(axis=0) > 1], axis=1).T:
            at, summed = (patterns == pattern[:, None]).all(axis=0), counts[pattern].sum(axis=0)
            found[at] = _withheld(summed, are_cohorts, rules).ravel()[at]
    return found.reshape(hidden.shape[1:])


def _within_window(counts: Floats, is_cohort: bool, order: list[int], least: int) -> Mask:
    """Show the counts at the times in `order`, unless within `least` of one already shown."""

    def is_safe(count: float, others: Iterable[float]) -> bool:
        return not any(_are_few(abs(count - other), least) for other in others)

    (patients, *_), deaths, at_risk = counts.tolist()
    hidden = np.ones(counts.shape, dtype=bool)
    if not is_safe(patients, [0]):
        return hidden
    hidden[0] = False
    dead, alive, lost = {-1: 0.0}, [0, patients], [0.0]
    for at in order:
        if not math.isnan(deaths[at]) and is_safe(deaths[at], [patients, *dead.values()]):
            dead[at], hidden[1, at] = deaths[at], False
    for at in order:
        # Whoever is neither at risk nor among the deaths shown so far.
        others = patients - at_risk[at] - dead[max(time for time in dead if time <= at)]
        if is_safe(at_risk[at], alive) and (not is_cohort or is_safe(others, lost)):
            alive, lost, hidden[2, at] = [*alive, at_risk[at]], [*lost, others], False
    return hidden


def _smooth_over_deaths(lines: Lines, rules: Rules) -> None:
    """Make the curves straight between points `min_count` deaths apart, so that they date none.

    The table's times are among the points, unless so few have died that they are withheld.
    """
    if rules.min_count <= 1:
        return
    deaths, times = lines["deaths"].tolist(), rules.times
    is_few = _are_few(lines["deaths"], rules.min_count)
    in_table = [at for at in rules.in_table if not is_few[at]]
    points, following = [0], [*in_table, len(times) - 1]
    for at in range(1, len(times)):
        since = deaths[at] - deaths[points[-1]]
        until = deaths[following[bisect_left(following, at)]] - deaths[at]
        if at in in_table or min(since, until) >= rules.min_count:
            points.append(at)
    for measure in ("net", "standardized"):
        is_withheld = np.isnan(lines[measure])
        for name in (measure, f"{measure}_lower", f"{measure}_upper"):
            straight = np.interp(times, times[points], lines[name][points], right=np.nan)
            lines[name] = np.where(is_withheld, np.nan, straight)
