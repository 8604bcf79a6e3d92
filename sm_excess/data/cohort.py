"""The checked follow-up of the selected rows: times, events, codes of the status, and people."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.completed import as_intervals, at_midpoints
from sm_excess.data.expressions import Expression, required_variables
from sm_excess.data.frames import (
    Column,
    PerRow,
    Table,
    as_codes,
    as_numbers,
    code_key,
    distinct_values,
    is_missing,
    is_single_precision,
    is_text,
    per_row,
    speller,
)
from sm_excess.data.rows import KEYWORDS, Rows
from sm_excess.data.selection import Selection, bind, missing_variables
from sm_excess.exceptions import ZeroTimeWarning
from sm_excess.messages import CallError, counted, listing, refuse_rows, warn
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask
from sm_excess.numerics.steps import DOUBLE_TOLERANCE, SINGLE_TOLERANCE, tied

# A gap before anyone enters does not matter if it is within this share of the follow-up.
_NEGLIGIBLE_GAP = 0.002
# One within this share may be there by chance.
_CHANCE_GAP = 0.02
_CROWD = 10
# Times may not be blank for this much more of one outcome than of the others.
_LOPSIDED = 0.25
_PROBED_EVENTS = 200
NO_EVENTS = "There are no events: every row is censored. Check the event indicator."

NOT_NESTED = "Each of the random effect's groups must lie within one cluster."
#: Words that are no event.
MEANS_CENSORED = re.compile(
    r"alive|living|cens(or(ed|ing)?)?|none|no.event|event.free"
    r"|los[ts](.to.(follow.?up|fu))?|ltfu|emigrated"
)
_NAMES_THE_LIVING = re.compile(r"^(?!.*discharg).*\b(alive|living with)")
_MAY_MEAN_ALIVE = re.compile(
    rf"^(?!los|ltfu|emigrated)({MEANS_CENSORED.pattern})\b|^(0|a|n|no|false)$"
)


def cohort(
    selection: Selection, followed: Rows, has_steps: bool, needs_events: bool = True
) -> tuple[Rows, list[str]]:
    """Complete the response's rows with the selection's keywords; also return the summary's notes.

    An estimator that `has_steps` at the event times needs its ties to be exact, and gets
    completed units at their midpoints. A parametric model gets them as intervals.
    """
    keywords, is_whole = selection.keywords, not selection.source.is_part
    if is_whole:
        check_status(selection, keywords.status, followed)
    given: dict[str, Any] = {
        k: selection.numbers(k, kind["signed"]) for k, kind in KEYWORDS.items()
    }
    rows = replace(followed, designs=selection.matrices, **given)
    notes, window, tolerance = selection.notes, keywords.window, tie_tolerance(selection)
    if unit := selection.unit:
        rows = at_midpoints(rows, selection.exits(), unit)
        notes.append(f"Exit times count completed units of {unit:.4g} (completed).")
    unclipped = rows
    if window is not None:
        rows = window.clip(rows, selection.years(), unit)
        notes.append(
            f"Period analysis: follow-up from {window}, which is the first moment left out."
        )
    if needs_events and is_whole and not rows.event.any():
        raise ValueError(NO_EVENTS)
    if has_steps:
        rows = with_ties(rows, tolerance)
    if selection.column("id") is not None:
        rows = with_people(rows, selection, tolerance)
    if unit and not has_steps:
        rows = as_intervals(rows, unclipped, unit, selection.source.cut_off)
    rows, moved = without_zero_times(rows, keywords.zero_time, selection.index, has_steps)
    return rows, notes + moved


def tie_tolerance(selection: Selection) -> float:
    """The relative distance within which two times are tied: wider in single precision."""
    parts = [part for role, part in selection.response.parts.items() if role != "status"]
    series = selection.table.series
    stored = [series[name] for part in parts for name in part.variables if name in series]
    stored += [found.values for role, found in selection.outcome.items() if role != "status"]
    is_single = any(map(is_single_precision, stored))
    return SINGLE_TOLERANCE if is_single else DOUBLE_TOLERANCE


def single_cause_rows(selection: Selection) -> Rows:
    """The follow-up of a `Surv` or `Interval` response with one kind of event."""
    if "left" in selection.outcome:
        return _interval_rows(selection)
    rows, status = exact_times(selection), selection.outcome.get("status")
    return rows if status is None else replace(rows, event=event_indicator(status))


def exact_times(selection: Selection) -> Rows:
    """The entry and exit times of a `Surv` response, as if every row had the event."""
    outcome = selection.outcome
    exit_time = outcome["time"]
    time = _duration(as_numbers(exit_time.values, exit_time.label), exit_time)
    entry = _entry(selection)
    if entry is not None:
        refuse_rows(
            (entry >= (selection.exits() if selection.unit else time)) & (entry > 0),
            selection.index,
            f"The entry time {outcome['entry'].label} is not before the exit time "
            f"{exit_time.label}",
            "Both must count from one origin, in one unit. If they do, such rows are never at "
            "risk: leave them out with subset=.",
        )
    return Rows(time, np.ones(len(time), dtype=bool), entry)


def with_ties(rows: Rows, tolerance: float) -> Rows:
    """The rows with times that differ by rounding made equal, as a step function needs them."""
    if rows.entry is None and rows.admin_time is None:
        return replace(rows, time=tied(rows.time, tolerance))
    present = [times for times in (rows.time, rows.entry, rows.admin_time) if times is not None]
    parts = iter(np.split(tied(np.concatenate(present), tolerance), len(present)))
    rows = replace(rows, time=next(parts))
    if rows.entry is not None:
        # A row that was at risk for an instant stays so.
        rows = replace(rows, entry=np.minimum(next(parts), np.nextafter(rows.time, 0)))
    return rows if rows.admin_time is None else replace(rows, admin_time=next(parts))


def without_zero_times(
    rows: Rows, zero_time: str | float, index: pd.Index, keeps_ties: bool
) -> tuple[Rows, list[str]]:
    """Move events at time 0 as `zero_time` says; return the rows and a note for the summary.

    With `keeps_ties`, rows censored at time 0 move too, and so are at risk of those events.
    """
    at_zero = rows.has_failed & (rows.end == 0)
    if not at_zero.any():
        return rows, []
    if zero_time == "raise" or (zero_time == "shift" and not rows.time.any()):
        remedy = "Give zero_time='shift' or the time to move them to."
        refuse_rows(at_zero, index, "An event is at time 0", remedy)
    moved = rows.time[rows.time > 0].min() / 2 if isinstance(zero_time, str) else float(zero_time)
    where = "half the smallest positive time" if zero_time == "shift" else f"time {moved:.4g}"
    note = f"{counted(at_zero.sum(), 'event')} at time 0 moved to {where} (zero_time)."
    if zero_time == "shift":
        warn(note, ZeroTimeWarning)
    time = np.where(rows.time == 0 if keeps_ties else at_zero, moved, rows.time)
    return (
        replace(
            rows,
            time=time,
            right=None if rows.right is None else np.maximum(rows.right, time),
            admin_time=None if rows.admin_time is None else np.maximum(rows.admin_time, time),
        ),
        [note],
    )


def event_indicator(status: Column, usage: str = "Surv(time, {})") -> Mask:
    """Booleans from 0/1 or True/False; any other coding is an error that shows the remedy."""
    values, name = status.values, status.label
    if values.dtype.kind in "biuf":
        status_codes = values.to_numpy()
        is_event = status_codes == 1
        if (is_event | (status_codes == 0)).all():
            return is_event
    codes = values.unique().tolist()
    if not all(isinstance(code, numbers.Number | np.bool_) and code in (0, 1) for code in codes):
        codes.sort(key=str)
        example = int(codes[-1]) if isinstance(codes[-1], float) else codes[-1]
        raise ValueError(
            f"The event indicator {name} must be 0/1 or True/False, but holds {listing(codes)}. "
            f"Say which value is the event: if it is {example!r}, write "
            f"{usage.format(f'{name} == {example!r}')}."
        )
    return values.to_numpy(dtype=float) == 1


def _interval_rows(selection: Selection) -> Rows:
    """The follow-up of an `Interval` response. A row with no right end is censored at its left."""
    lower, upper = selection.outcome["left"], selection.outcome["right"]
    left, right = (as_numbers(end.values, end.label) for end in (lower, upper))
    left = _duration(np.where(np.isnan(left) | np.isneginf(left), 0, left), lower)
    # Ends that differ by rounding are an exact time, not an interval without width.
    right = np.where(abs(right - left) <= tie_tolerance(selection) * left, left, right)
    refuse_rows(right < left, selection.index, f"{upper.label} is before {lower.label}")
    event, entry = np.isfinite(right), _entry(selection)
    if entry is not None:
        refuse_rows(
            ((entry > left) & (left > 0)) | ((entry >= right) & (entry > 0)),
            selection.index,
            f"The entry time {selection.outcome['entry'].label} is after the interval starts",
        )
        left = np.maximum(left, entry)
    right = np.where(event, right, left)
    return Rows(left, event, entry, right if (right > left).any() else None)


def _entry(selection: Selection) -> Floats | None:
    """The entry times, or None if every row enters at 0."""
    given = selection.outcome.get("entry")
    if given is None:
        return None
    entry = _duration(as_numbers(given.values, given.label), given)
    return entry if entry.any() else None


def _duration(time: Floats, source: Column) -> Floats:
    """The times, if none is negative or infinite."""
    index, remedy = source.values.index, "Correct them, or leave them out with subset=."
    refuse_rows(time < 0, index, f"The time {source.label} is negative", remedy)
    refuse_rows(np.isinf(time), index, f"The time {source.label} is infinite", remedy)
    return time


def with_people(rows: Rows, selection: Selection, tolerance: float) -> Rows:
    """The rows with their `person` and `is_first`. One person's rows may not overlap in time."""
    (identifiers,) = selection.several("id")
    person, index = as_codes(identifiers.values)[0], selection.index
    entry = rows.entries
    earlier, later = successive(person, entry, rows.time)
    overlaps, is_first = np.zeros(len(rows), dtype=bool), np.ones(len(rows), dtype=bool)
    overlaps[later] = entry[later] < rows.end[earlier] * (1 - tolerance)
    refuse_rows(
        overlaps,
        index,
        f"The follow-up overlaps an earlier row of the same {identifiers.label}",
        "A person is at risk once at a time: write Surv(entry, time, event). For several tumours "
        "of one person, use cov_type='cluster' instead of id=.",
    )
    is_first[later] = False
    rows = replace(rows, person=person, is_first=is_first)
    if rows.freq_weights is not None:
        refuse_changes(rows, rows.freq_weights, index, "freq_weights")
    for at_start in (*selection.several("age"), *selection.several("year")):
        remedy = "It is the value at time 0, not at the row's entry."
        refuse_changes(rows, as_codes(at_start.values)[0], index, at_start.label, remedy)
    refuse_rows(
        after_event(rows) & (not selection.keywords.events_recur),
        index,
        "A person (id=) is followed after an event",
        "When follow-up is split, only the last row has the event. If events do recur, give a "
        "parametric model recurrent=True.",
    )
    return rows


def require_people(rows: Rows, purpose: str) -> None:
    """Refuse rows that enter late, unless it is known which of them are the patients."""
    if rows.entry is not None and rows.person is None and rows.is_diagnosed_in_period is None:
        raise CallError(
            f"{purpose} needs to know why rows enter late. If follow-up was split, give id= the "
            "column that names the person. For a period analysis, give period= and year=. If each "
            "row is a person, give id=data.index."
        )


def refuse_follow_up_as_covariate(rows: Rows) -> None:
    """Refuse covariates that give away the time of the event, under whatever name."""
    design, at = rows.designs.get("main", np.empty((0, 0))), np.flatnonzero(rows.event)
    at = at[:: max(len(at) // _PROBED_EVENTS, 1)]
    if not 0 < 5 * len(design) < len(at) - 20:
        return
    lasted = rows.time[at] - rows.entries[at]
    if rows.entry is not None and len(np.unique(lasted.round(9))) <= len(design):
        # In rows of person-periods, a factor for the period gives its width.
        return
    lasted, columns = lasted - lasted.mean(), design[:, at].T - design[:, at].mean(axis=1)
    missed = lasted - columns @ np.linalg.lstsq(columns, lasted, rcond=None)[0]
    if missed.std() < 0.01 * lasted.std() and lasted.std() > 1e-6 * rows.time[at].mean():
        raise CallError(
            "The covariates give the length of follow-up, so the model would see the future. Leave "
            "out any that hold it, or an age or date at exit."
        )


def first_entry(rows: Rows) -> float:
    """Until when nobody is at risk; 0 if the first entry is late only by chance.

    By chance, it is early and the next entries are spaced like it. A crowd soon after it shows a
    real gap, and so does a period in which nobody was diagnosed.
    """
    first, longest = float(np.min(rows.start)), rows.end.max()
    if first <= _NEGLIGIBLE_GAP * longest:
        return 0.0
    is_crowded = np.sum(rows.entries <= 2 * first) >= min(_CROWD, len(rows) / 2)
    is_of_period = rows.is_diagnosed_in_period is not None
    return first if is_crowded or is_of_period or first > _CHANCE_GAP * longest else 0.0


def after_event(rows: Rows) -> Mask:
    """The rows that follow one of the same person that ended in an event of any cause."""
    found = np.zeros(len(rows), dtype=bool)
    if rows.person is not None:
        earlier, later = successive(rows.person, rows.entries, rows.time)
        found[later] = rows.has_failed[earlier]
    return found


def refuse_changes(rows: Rows, values: Array, index: pd.Index, name: str, remedy: str = "") -> None:
    """Refuse values, along the last axis, that differ between the rows of one person."""
    if rows.person is not None:
        differs = values != values[..., first_rows(rows)[rows.person]]
        differs = differs.reshape(-1, len(rows)).any(axis=0)
        refuse_rows(differs, index, f"{name} changes within a person (id=)", remedy)


def is_nested(groups: Codes | None, clusters: Codes) -> bool:
    """Whether each of a random effect's groups, if there are any, lies within one cluster."""
    return groups is None or bool(pd.Series(clusters).groupby(groups).nunique().max() == 1)


def first_rows(rows: Rows) -> Codes:
    """The position of each person's earliest row."""
    assert rows.person is not None and rows.is_first is not None
    firsts = np.flatnonzero(rows.is_first)
    return firsts[np.argsort(rows.person[firsts])]


def rejoined(rows: Rows, index: pd.Index, remedy: str) -> tuple[Rows, Codes]:
    """One row for each person, from first entry to last exit, and the positions of the last rows.

    It undoes the splitting of follow-up, so nothing but the times may change between rows.
    """
    assert rows.person is not None
    entry = rows.entries
    earlier, later = successive(rows.person, entry, rows.time)
    is_broken = np.zeros(len(rows), dtype=bool)
    is_broken[later] = (entry[later] > rows.time[earlier]) | rows.has_failed[earlier]
    problem = "A person's follow-up (id=) goes on after a gap or an event"
    refuse_rows(is_broken, index, problem, remedy)
    fixed = [
        *rows.designs.values(),
        rows.offset,
        rows.weights,
        rows.stratum,
        rows.censoring_stratum,
    ]
    for values in fixed:
        if values is not None:
            refuse_changes(rows, values, index, "A covariate, weight or stratum", remedy)
    last = np.setdiff1d(np.arange(len(rows)), earlier)
    first_entry = entry[first_rows(rows)[rows.person[last]]]
    joined = replace(rows.take(last), person=None, is_first=None)
    return replace(joined, entry=first_entry if first_entry.any() else None), last


def successive(person: Codes, entry: Array, time: Array) -> tuple[Codes, Codes]:
    """The positions of each pair of rows that follow one another within a person."""
    order = np.lexsort((time, entry, person))
    is_same = person[order[1:]] == person[order[:-1]]
    return order[:-1][is_same], order[1:][is_same]


def status_codes(selection: Selection, named: Sequence[object]) -> tuple[Codes, list[Any]]:
    """The status as codes into its levels. Spellings that differ by case or spaces are one level.

    A level is spelled as it is `named` in a keyword, or else as most of its rows spell it.
    """
    status = selection.outcome.get("status")
    codes, levels = as_codes(pd.Series(1, selection.index) if status is None else status.values)
    if not any(isinstance(level, str) for level in levels):
        return codes, levels
    commonest: dict[object, object] = {}
    for at in np.argsort(-np.bincount(codes), kind="stable"):
        level = levels[at]
        commonest.setdefault(code_key(level), level.strip() if isinstance(level, str) else level)
    names = list(map(speller(named), (commonest[code_key(level)] for level in levels)))
    if names == levels:
        return codes, levels
    is_category = status is not None and isinstance(status.values.dtype, pd.CategoricalDtype)
    order = pd.CategoricalDtype(list(dict.fromkeys(names))) if is_category else object
    merged, levels = as_codes(pd.Series(names, dtype=order))
    return merged[codes], levels


def all_status_codes(selection: Selection) -> list[object]:
    """The codes that the status has in the whole of the data, unused categories among them."""
    return [code for values in _status_columns(selection).values() for code in _codes(values)]


def check_status(selection: Selection, given: PerRow | None, rows: Rows) -> None:
    """Refuse a status that would lose the survivors. `given` is the keyword `status`."""
    part, chosen = selection.response.parts.get("status"), selection.source.chosen
    censored = int(np.count_nonzero(~rows.has_failed))
    if not selection.n_missing and (part is None or part.is_variable):
        return
    for name, whole in _status_columns(selection, given).items():
        values = whole if chosen is None else whole.iloc[chosen]
        if part is None or name in required_variables([part]):
            if selection.n_missing:
                refuse_blank_survivors(name, values, int(is_missing(values).sum()), censored)
            if part is not None and not part.is_variable and is_text(values):
                _refuse_blank_text(part, name, values)
                _refuse_split_spellings(part, name, values)
        if part is not None and not censored:
            refuse_absent_codes(part, name, whole)
    if selection.n_missing:
        for status, is_outcome in _codings(selection, given):
            _refuse_lost_status(selection, status, is_outcome, censored > 0)


def refuse_absent_codes(condition: Expression, name: str, values: pd.Series) -> None:
    """Refuse ``status != 'A'`` where the codes are 'Alive' and 'Dead'."""
    sought, codes = condition.sought(name, is_direct=True), _codes(values)
    if sought and len(codes) > 1 and set(map(code_key, sought)).isdisjoint(map(code_key, codes)):
        raise ValueError(
            f"{condition.text!r} looks for {listing(sought)}, but the codes of {name} are "
            f"{listing(codes, 12)}."
        )


def refuse_blank_survivors(name: str, values: pd.Series, blanks: int, censored: int) -> None:
    """Refuse to drop the rows with a blank status, if they are so many that they may be the living.

    That is more than the `censored`, or over a tenth of all unless a code plainly means alive.
    """
    codes = distinct_values(values) if blanks else []
    has_words = any(isinstance(code, str) for code in codes)
    if blanks > censored or (blanks > len(values) / 10 and not _has_code_for_living(codes)):
        raise ValueError(
            f"{name} is blank in {counted(blanks, 'row')}, and its codes are {listing(codes, 12)}. "
            "If the blanks are the living, give them a code, as in "
            f"{name}.fillna({'alive' if has_words else 0!r}). If their status is unknown, leave "
            "those rows out first."
        )


def _codings(selection: Selection, given: PerRow | None) -> Iterator[tuple[pd.Series, bool]]:
    """The status's columns, and what an expression makes of them. The last is the outcome."""
    columns, part = _status_columns(selection, given), selection.response.parts.get("status")
    is_plain = part is None or part.is_variable
    yield from ((values.rename(name), is_plain) for name, values in columns.items())
    if part is not None and not is_plain and set(part.variables) <= set(columns):
        with suppress(ValueError, TypeError):
            table = Table(dict(columns), selection.source.data.index)
            yield pd.Series(part.evaluate(table), table.index, name=part.text), True


def _refuse_lost_status(
    selection: Selection, status: pd.Series, is_outcome: bool, has_censored: bool
) -> None:
    """Refuse a column that only some outcomes have, such as the time of a relapse.

    A rare code may be lost, unless it is the last of the censored.
    """
    source = selection.source
    at = slice(None) if source.chosen is None else source.chosen
    counts = status.iloc[at].value_counts()
    rare = counts.sum() / 20
    for code in counts.index[counts > max(rare * has_censored, 1)][:20]:
        has_code = status.isin([code]).to_numpy()
        if (kept := has_code[selection.chosen].sum()) > (1 - _LOPSIDED) * counts[code]:
            continue
        # A few patients may all lack a covariate, and so may one kind of death, such as DCO.
        formulas = selection.formulas if is_outcome and counts[code] > _CROWD else {}
        whole = bind(source, selection.keywords, formulas)
        timing = required_variables(
            p for role, p in whole.response.parts.items() if role != "status"
        )
        for name, is_blank in missing_variables(whole).items():
            own, others = is_blank[has_code[at]], is_blank[~has_code[at]]
            # Any other column may be known only for a sample, as in a case-cohort study.
            is_lopsided = own.sum() > _CROWD and own.mean() > _LOPSIDED + others.mean()
            if (is_lopsided and name in timing) or (not kept and own.all()):
                raise ValueError(
                    f"{name} is {'often ' if kept else ''}blank wherever {status.name} is "
                    f"{listing([code])}, so those rows would be lost. Fill the blanks (a time with "
                    "that of the last follow-up), or leave the rows out with subset=."
                )


def _refuse_blank_text(condition: Expression, name: str, values: pd.Series) -> None:
    """Beside a code for the living, blank text is an unknown status, which must not be compared."""
    codes = distinct_values(values)
    is_unsought = "" not in map(code_key, condition.sought(name))
    has_censored = _has_code_for_living(codes) or "lost" in map(code_key, codes)
    if is_unsought and "" in map(code_key, codes) and has_censored:
        raise ValueError(
            f"{name} has blank text among its codes, {listing(codes, 12)}. Give those rows a code, "
            f"as in {name}.fillna('alive'), or leave them out with subset='{name}.notna()'."
        )


def _refuse_split_spellings(condition: Expression, name: str, values: pd.Series) -> None:
    """Refuse ``status.str[0] == 'D'`` where it tells 'Dead' from ' dead'."""
    codes = pd.Series(distinct_values(values), dtype=object)
    keys = codes.map(code_key)
    if condition.variables != [name] or keys.is_unique or condition.sought(name, is_direct=True):
        return
    outcomes = pd.Series(condition.evaluate(Table({name: codes.astype(values.dtype)}, codes.index)))
    is_split = outcomes.groupby(keys, sort=False).transform("nunique") > 1
    if is_split.any():
        raise ValueError(
            f"{condition.text!r} tells {listing(codes[is_split])} apart, which differ only by case "
            f"or spaces. Name the codes in full, as in {name}.isin([...])."
        )


def may_mean_censored(code: object) -> bool:
    """Whether a code is a word that should not count as an event unasked."""
    key = code_key(code)
    if not isinstance(key, str):
        return False
    return not key or bool(MEANS_CENSORED.fullmatch(key) or _NAMES_THE_LIVING.search(key))


def _has_code_for_living(codes: list[object]) -> bool:
    words = [key for key in map(code_key, codes) if isinstance(key, str)]
    return 0 in codes or any(map(_MAY_MEAN_ALIVE.search, words))


def _codes(values: pd.Series) -> list[object]:
    is_category = isinstance(values.dtype, pd.CategoricalDtype)
    return list(values.cat.categories if is_category else distinct_values(values))


def _status_columns(selection: Selection, given: PerRow | None = None) -> dict[str, pd.Series]:
    """What the status is read from, before any row is dropped."""
    source, part = selection.source, selection.response.parts.get("status")
    if part is not None:
        return {name: source.data[name] for name in part.variables if name in source.data}
    status = selection.outcome.get("status")
    given = source.response_arrays.get("status", given)
    if status is None or (given is None and status.lookup not in source.data):
        return {}
    return {status.label: per_row(source.data, "status", status.lookup if given is None else given)}
