"""Histories of stays in states: how to make them, their keywords, and the one check of them."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.causes import StatusCodes, refuse_unnamed_censoring
from sm_excess.data.cohort import (
    MEANS_CENSORED,
    event_indicator,
    exact_times,
    may_mean_censored,
    tie_tolerance,
)
from sm_excess.data.completed import NUDGE, completed_unit, midpoints
from sm_excess.data.frames import (
    Column,
    Data,
    PerRow,
    as_codes,
    as_frame,
    as_list,
    as_numbers,
    column,
    is_missing,
    level_key,
    plain_code,
)
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection, bind, evaluate_response, unchecked
from sm_excess.data.source import CohortKeywords, Role, Source
from sm_excess.exceptions import ZeroTimeWarning
from sm_excess.messages import as_flag, counted, listing, warn
from sm_excess.numerics.arrays import Codes, Floats, Mask
from sm_excess.numerics.steps import DOUBLE_TOLERANCE
from sm_excess.storage.records import record

MOST_STATES, MOST_TRANSITIONS = 50, 200
_MEANS_DEATH = re.compile(r"\b(dead|death|died|deceased)\b")

_CENSORED = "censored"
# The shortest stay that is made up, as a share of the longest follow-up.
_SHORTEST = 1e-4
# Fewer ties than these may be chance: with an event that counts death, or one that combines others.
_FEWEST_TIES, _FEWEST_COMBINED = 3, 10


@dataclass(frozen=True, kw_only=True)
class StateKeywords(CohortKeywords):
    """Whose stay each row is, and in which state.

    Parameters
    ----------
    from_state : per row
        The state of the stay. The response's status is the state that follows it.
    censored : code or list of codes, optional
        The status of a stay that ends in no transition. By default 0 or a word such as
        ``"censored"``, unless that is a state. ``[]`` says that no stay is censored.
    """

    from_state: PerRow | None = None
    censored: StatusCodes = None

    def check(self) -> None:
        super().check()
        if self.from_state is None:
            raise TypeError("Give from_state=, the column with the state of each stay.")

    @property
    def events_recur(self) -> bool:
        return True


@record("states")
@dataclass(frozen=True)
class States:
    """The `names` of the states, which are coded by position. The first `n_transient` have stays.

    People are in the `initial` ones at time 0, and a transition leads to those that are `entered`.
    `censored` is a status that is no state.
    """

    names: list[Hashable]
    n_transient: int
    initial: list[int]
    entered: list[int]
    censored: Hashable

    def find(self, name: object) -> int | None:
        """A state's code, whatever its case or spaces; None if there is no such state."""
        keys = [level_key(known) for known in self.names]
        is_known = isinstance(name, Hashable) and level_key(name) in keys
        return keys.index(level_key(name)) if is_known else None

    def code(self, name: object, keyword: str) -> int:
        """The code of the state that a `keyword` names."""
        code = self.find(name)
        if code is None:
            known = listing(self.names, MOST_STATES)
            raise ValueError(f"{keyword} has {name!r}, but the states are {known}.")
        return code

    def codes(self, values: pd.Series, keyword: str) -> Codes:
        """Each row's state; -1 where it is missing."""
        codes, levels = as_codes(values)
        return np.array([*(self.code(level, keyword) for level in levels), -1])[codes]

    def notes(self, stays: Rows) -> list[str]:
        """What a summary says of the states that none of the `stays` leaves."""
        left = np.unique(np.asarray(stays.state)[stays.event])
        stuck = [self.names[at] for at in range(self.n_transient) if at not in left]
        return [f"Nobody was seen to leave {listing(stuck)}, so that hazard is 0."] if stuck else []


@dataclass(frozen=True)
class Histories:
    """The `stays` of all the rows of a `source`, which in completed units has their times.

    Their `state` and `cause` are the codes of the states that they go from and to. `entered` is NaN
    for a stay that may have begun before follow-up did.
    """

    source: Source
    states: States
    stays: Rows

    def of(self, selection: Selection) -> Rows:
        """The stays that a selection of the source has kept."""
        times = exact_times(selection)
        return replace(self.stays.take(selection.chosen), time=times.time, entry=times.entry)


def histories(source: Source, keywords: StateKeywords) -> Histories:
    """The stays of a source. A broken history among those of `subset` is an error.

    All else is read from the whole data, so that a subset still knows every state, and when each
    stay began.
    """
    if "status" not in source.roles and keywords.status is None:
        raise ValueError("The response must give the next state, as in Surv(start, stop, to).")
    whole = bind(replace(source, chosen=None, times={}), keywords, {})
    whole = replace(whole, outcome=evaluate_response(whole))
    (origin,), status = whole.several("from_state"), whole.outcome["status"]
    states, state, to = _coded(origin.values, status.values, as_list(keywords.censored))
    if keywords.censored is None and not np.any((to < 0) & ~is_missing(status.values)):
        _refuse_uncensored(whole, states.names[states.n_transient :])

    stop, start, ids = unchecked(whole, "time"), unchecked(whole, "entry"), whole.column("id")
    assert stop is not None
    start = np.zeros(len(to)) if start is None else start
    person = np.arange(len(to)) if ids is None else as_codes(ids.values)[0]
    if not whole.unit and keywords.guesses_unit:
        # `state_rows` knows no unit of time, and so takes whole days for completed ones too.
        whole = replace(whole, unit=completed_unit(stop, None, "years"))
    # Of the stays within one unit, one that nothing can follow comes last.
    order = np.lexsort(((to < 0) | (to >= states.n_transient), stop, start, person))
    chosen = order if source.chosen is None else order[np.isin(order, source.chosen)]
    stays = Rows(stop, to >= 0, start, state=state, cause=to)
    _check(whole.keeping(chosen, "the data or subset is empty"), stays.take(chosen), states)

    earlier, later = order[:-1], order[1:]
    is_joined = (person[earlier] == person[later]) & np.isclose(stop[earlier], start[later])
    earlier, later = earlier[is_joined], later[is_joined]
    if whole.unit:
        stays = _within_units(stays, earlier, later, whole.unit)
        times: dict[Role, Floats] = {"entry": stays.entries} if "entry" in whole.outcome else {}
        source = replace(source, unit=whole.unit, times=times | {"time": stays.time})
    initial = np.unique(state[chosen][stays.entries[chosen] == 0]).tolist()
    states = replace(states, initial=initial, entered=np.unique(to[to >= 0]).tolist())
    return Histories(source, states, replace(stays, entered=_entered(stays, earlier, later)))


def transitions_in(stays: Rows, states: States) -> list[tuple[int, int]]:
    """The pairs of states that occur, in order."""
    assert stays.state is not None and stays.cause is not None
    count = len(states.names)
    pairs = np.flatnonzero(np.bincount((stays.state * count + stays.cause)[stays.event]))
    if len(pairs) > MOST_TRANSITIONS:
        raise ValueError(
            f"There are {len(pairs)} transitions, but the limit is {MOST_TRANSITIONS}."
        )
    return [divmod(int(pair), count) for pair in pairs]


def refuse_patients(is_bad: Mask, ids: pd.Series, problem: str, remedy: str = "") -> None:
    """Raise a ValueError that names the patients of some rows, if there are any."""
    if is_bad.any():
        found = ids[is_bad].unique()
        whom = f"{counted(len(found), 'patient')} (id {listing(found[:11], 10)})"
        raise ValueError(f"{problem} for {whom}. {remedy}".strip())


def means_death(name: object) -> bool:
    """Whether a state's name says that nothing can follow it."""
    return bool(_MEANS_DEATH.search(str(name).lower().replace("_", " ")))


def _coded(origin: pd.Series, to: pd.Series, censored: list[Any]) -> tuple[States, Codes, Codes]:
    """The states, and the codes of each row's two. Censoring and missing values are -1."""
    (origin_codes, origins), (to_codes, ends) = as_codes(origin), as_codes(to)
    spelled = {level_key(level): plain_code(level) for level in reversed([*origins, *ends])}
    # There may be a code for censoring among them.
    if len(spelled) > MOST_STATES + max(len(censored), 1):
        raise ValueError(f"There are {len(spelled)} states, but the limit is {MOST_STATES}.")
    transient = list(dict.fromkeys(map(level_key, origins)))
    others = [key for key in dict.fromkeys(map(level_key, ends)) if key not in transient]
    usual = [key for key in others if key == 0 or MEANS_CENSORED.fullmatch(str(key))]
    unclear = [key for key in others if key in (0, -1) or may_mean_censored(key)]
    no_states = list(map(level_key, censored)) or usual
    if taken := [spelled[key] for key in no_states if key in transient]:
        raise ValueError(f"censored has {listing(taken)}, which is also a state in from_state.")
    if unnamed := [spelled[key] for key in unclear if key not in no_states]:
        raise ValueError(
            f"{listing(unnamed)} would count as a state. Name every code of censoring, as in "
            f"censored={[*censored, *unnamed]!r}. If it is a state, give it another name."
        )
    if not isinstance(origin.dtype, pd.CategoricalDtype):
        transient.sort(key=lambda key: key in map(level_key, ends))
    keys = transient + [key for key in others if key not in no_states]

    def recoded(codes: Codes, levels: list[Any]) -> Codes:
        known = [keys.index(key) if key in keys else -1 for key in map(level_key, levels)]
        return np.array([*known, -1])[codes]

    shown = [*(spelled[key] for key in no_states if key in spelled), *censored, "censored"][0]
    states = States([spelled[key] for key in keys], len(transient), [], [], shown)
    return states, recoded(origin_codes, origins), recoded(to_codes, ends)


def _refuse_uncensored(whole: Selection, final: list[Hashable]) -> None:
    """If no stay is censored, refuse `final` states of which one may stand for the living."""
    refuse_unnamed_censoring(whole, final)
    if len(final) > 1 and any(isinstance(name, str) and not means_death(name) for name in final):
        raise ValueError(
            f"No stay is censored, so each of {listing(final, 12)} would count as a state. Name "
            "the code of the living with censored=, or write censored=[] if nobody is censored."
        )


def _check(selection: Selection, stays: Rows, states: States) -> None:
    """Refuse a broken history, and name the patients. The rows are by patient and time."""
    state, to, start, stop = stays.state, stays.cause, stays.entries, stays.time
    assert state is not None and to is not None
    person, labels = selection.column("id"), selection.index.to_series()
    ids = labels if person is None else person.values
    refuse_patients(is_missing(ids), labels, f"{person.label if person else 'id'} is missing")
    for role, found in selection.outcome.items():
        refuse_patients(is_missing(found.values), ids, f"{found.label} is missing")
        if role != "status":
            found.numbers()  # refuses text and negative times
    refuse_patients(state < 0, ids, f"{selection.several('from_state')[0].label} is missing")
    if person is None and np.isin(state, to).any():
        raise ValueError("Give id=, the column that says which stays are one patient's.")

    # Whether each row follows one of the same patient; and that one's stop, event and outcome.
    follows = ids.duplicated().to_numpy() & (person is not None)
    before, has_moved = np.roll(stop, 1), follows & np.roll(stays.event, 1)
    now = np.roll(np.where(stays.event, to, state), 1)
    entering = np.bincount(to[stays.event], minlength=len(states.names))
    # Where most histories end on reaching a state, those that go on in it are the mistake.
    is_final = 2 * np.bincount(now[has_moved], minlength=len(entering)) < entering - 2
    is_final |= np.array(list(map(means_death, states.names)))
    final = listing(states.names[at] for at in np.flatnonzero(is_final & (entering > 0)))
    # A stay may be empty in completed units, or if it is all of a follow-up that ends at time 0.
    is_only_stay = ~(follows | np.roll(follows, -1))
    may_be_empty = (is_only_stay & (start == 0)) | (selection.unit > 0)
    tolerance = tie_tolerance(selection)

    def refuse(is_bad: Mask, problem: str, remedy: str) -> None:
        refuse_patients(is_bad, ids, problem, remedy)

    refuse(
        np.where(may_be_empty, stop < start, stop <= start),
        "A stay does not end after it starts",
        "state_rows makes room between events on the same day.",
    )
    remedy = "Leave out the rows after death."
    refuse(has_moved & is_final[now], f"Follow-up goes on after {final}", remedy)
    remedy = (
        "Times count from one origin, as in Surv(start, stop, to). Each stay is one row: of "
        "mstate's rows for it, keep the one with status 1, or else any one, marked as censored."
    )
    refuse(follows & (start < before * (1 - tolerance)), "Two stays overlap", remedy)
    remedy = "Each starts when the one before it stops."
    refuse(follows & (start > before * (1 + tolerance)), "There is a gap between two stays", remedy)
    remedy = "Each is in the state that the one before it led to."
    refuse(follows & (state != now), "The state jumps between two stays", remedy)
    remedy = f"If it ends in no transition, write {states.censored!r}."
    refuse(to == state, "A stay leads to its own state", remedy)


def _within_units(stays: Rows, earlier: Codes, later: Codes, unit: float) -> Rows:
    """Each exit at the middle of what is left of its unit, where the `later` stay then starts."""
    # Where a stay was split, the time is exact.
    is_exact = np.isin(np.arange(len(stays)), earlier) & ~stays.event
    entry = stays.entries.copy()
    while True:
        exits = np.where(is_exact, stays.time, midpoints(entry, stays.time, unit))
        if np.array_equal(entry[later], exits[earlier], equal_nan=True):
            return replace(stays, entry=entry, time=exits)
        entry[later] = exits[earlier]


def _entered(stays: Rows, earlier: Codes, later: Codes) -> Floats:
    """When each row's stay began. A censored row that goes on is one part of a split stay."""
    assert stays.state is not None and stays.cause is not None
    start = stays.entries
    entered = np.where(np.isin(stays.state, stays.cause) & (start > 0), np.nan, 0.0)
    entered[later] = start[later]
    is_split = ~stays.event[earlier]
    before, after = earlier[is_split], later[is_split]
    is_head = np.r_[True, before[1:] != after[:-1]][: len(before)]
    entered[after] = entered[before[is_head]][np.cumsum(is_head) - 1]
    return entered


def state_rows(
    data: Data,
    start: Hashable,
    events: Mapping[Hashable, tuple[str, str]],
    id: str | None = None,
    completed: bool | None = None,
) -> pd.DataFrame:
    """A row for each stay in a state, from a row for each patient.

    Each patient goes through the events in the order of their times, and is followed until the
    latest time in any of the columns, or until death. Follow-up also ends in the last of the
    `events`, provided that nothing follows it and that most who reach it have no later time.

    Events at the same time happen in the order of `events`: the earlier one moves back by half the
    usual step between times, or less if there is no room. Those at time 0 move forward. But an
    event that always ties with an earlier one, such as "both of these", is entered directly.

    Parameters
    ----------
    data : DataFrame or dict
        A row for each patient.
    start : label
        The state that everyone is in at time 0.
    events : dict
        For each other state, the columns of its time and of its 0/1 indicator, as in
        ``{"relapse": ("rtime", "relapsed"), "dead": ("time", "died")}``. The time of an event that
        did not happen may be blank. An indicator of progression must not count deaths.
    id : str, optional
        The patient's column: by default ``"id"`` if there is one, and else the index.
    completed : bool, optional
        Whether the times count completed days, months or years. By default they do if all are
        whole and some are 0. Events then move by only 0.0001, so that a model sees the units.
        If you give it, give the model the same.

    Returns
    -------
    DataFrame
        The columns that `events` does not name, and `id`, `start`, `stop`, `state` and `to`, which
        is ``"censored"`` if no event ends the stay. ``attrs["n_moved"]`` counts the moved events.

    Examples
    --------
    >>> import sm_excess as sx
    >>> events = {"pcm": ("ptime", "pstat"), "dead": ("futime", "death")}
    >>> rows = sx.state_rows(sx.datasets.load_mgus2(), start="mgus", events=events)
    >>> rows.loc[rows.id == 56, ["start", "stop", "state", "to"]].to_numpy().tolist()
    [[0.0, 29.0, 'mgus', 'pcm'], [29.0, 44.0, 'pcm', 'dead']]
    """
    frame = as_frame(data)
    _check_arguments(frame, start, events)
    ids = _ids(frame, id)
    times, happened = (
        np.array(each)
        for each in zip(*(_event(frame, ids, *pair) for pair in events.values()), strict=True)
    )
    refuse_patients(np.isnan(times).all(axis=0), ids, "There is no time of follow-up")
    happened = _without_parts(times, happened)
    _refuse_composite(list(events), times, happened)
    is_death = happened & _are_final(list(events), times, happened)[:, None]
    end = np.where(is_death.any(axis=0), 0.0, np.nanmax(times, axis=0))
    times = np.where(happened, times, np.inf)
    order = _in_order(times)
    times, is_death = (np.take_along_axis(each, order, axis=0) for each in (times, is_death))
    refuse_patients(
        (is_death[:-1] & np.isfinite(times[1:])).any(axis=0),
        ids,
        "An event comes after death",
        "Check its time. Events at the same time happen in the order that they are listed in.",
    )

    every = np.r_[times[np.isfinite(times)], end[~is_death.any(axis=0)]]
    completed = None if completed is None else as_flag("completed", completed)
    step = NUDGE if completed_unit(every, completed, "years") else _half_step(every)
    spaced = _spaced(times, end, step)
    if n_moved := int((spaced != times).sum()):
        warn(
            f"{counted(n_moved, 'event')} at the time of another, or at time 0, moved a little.",
            ZeroTimeWarning,
        )
    count, patients = np.isfinite(times).sum(axis=0), np.arange(len(frame))
    bounds = np.vstack([np.zeros(len(frame)), spaced, end])
    is_followed = (end > bounds[count, patients] * (1 + DOUBLE_TOLERANCE)) | (count == 0)
    bounds[count + 1, patients] = end
    patient, stay = np.nonzero(np.arange(len(events) + 1) < (count + is_followed)[:, None])

    names = pd.Series([*events, start, _CENSORED]).to_numpy()
    path = np.vstack([np.full(len(frame), len(events)), order, order[:1]])
    path[count + 1, patients] = len(events) + 1
    used = {name for pair in events.values() for name in pair}
    rows = frame.loc[:, ~frame.columns.isin(used)].iloc[patient].reset_index(drop=True)
    rows = rows.assign(
        id=ids.array[patient],
        start=bounds[stay, patient],
        stop=bounds[stay + 1, patient],
        state=names[path[stay, patient]],
        to=names[path[stay + 1, patient]],
    )
    rows.attrs["n_moved"] = n_moved
    return rows


def _check_arguments(frame: pd.DataFrame, start: Hashable, events: object) -> None:
    pairs = list(events.values()) if isinstance(events, Mapping) else []
    are_pairs = all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs)
    if not (pairs and are_pairs and all(isinstance(x, Hashable) for own in pairs for x in own)):
        raise TypeError(
            "events must name the columns of each state's time and indicator, as in "
            "{'dead': ('time', 'died')}."
        )
    assert isinstance(events, Mapping)
    if not isinstance(start, Hashable) or start in events or _CENSORED in (start, *events):
        raise ValueError(
            f"start must name one state that is not in events, and none {_CENSORED!r}."
        )
    if len(events) >= MOST_STATES:
        raise ValueError(f"There are {len(events) + 1} states, but the limit is {MOST_STATES}.")
    kept = set(frame.columns) - {name for pair in pairs for name in pair}
    if taken := sorted(kept & {"start", "stop", "state", "to"}):
        raise ValueError(f"The rows of stays need the column names {listing(taken)}. Rename yours.")
    if not len(frame):
        raise ValueError("The data have no rows.")


def _ids(frame: pd.DataFrame, name: str | None) -> pd.Series:
    if name not in (None, "id") and "id" in frame.columns:
        raise ValueError("The rows of stays need the column name 'id'. Rename yours.")
    is_index = name is None and "id" not in frame.columns
    ids = pd.Series(frame.index.to_flat_index()) if is_index else column(frame, name or "id", "id")
    is_repeated = (ids.duplicated() | ids.isna()).to_numpy()
    refuse_patients(is_repeated, ids, "The id is repeated or missing", "Give one row for each.")
    return ids


def _event(frame: pd.DataFrame, ids: pd.Series, time: str, status: str) -> tuple[Floats, Mask]:
    """An event's times, and whether it happened. If both are missing, it did not."""
    if status not in frame.columns and re.search(r"[=<>(]", str(status)):
        raise ValueError(f"events takes columns, and no condition. Make a column of {status!r}.")
    times, values = as_numbers(column(frame, time, "events"), time), column(frame, status, "events")
    is_blank = values.isna().to_numpy()
    refuse_patients(is_blank & ~np.isnan(times), ids, f"{status} is missing")
    happened = np.zeros(len(frame), dtype=bool)
    known = Column("events", values[~is_blank], status, status)
    happened[~is_blank] = event_indicator(known, "a new column that holds {}")
    refuse_patients(happened & np.isnan(times), ids, f"The event has no {time}")
    refuse_patients((times < 0) | np.isinf(times), ids, f"{time} is negative or infinite")
    return times, happened


def _are_final(names: list[Hashable], times: Floats, happened: Mask) -> Mask:
    """The states that end follow-up: those named as death, and perhaps the last one.

    That one does if no event ever follows it, and most who reach it have no later time.
    """
    is_final = np.array(list(map(means_death, names)))
    later = (times > times[-1] * (1 + DOUBLE_TOLERANCE)) & happened[-1]
    if not (later & happened).any():
        is_final[-1] |= 2 * later.any(axis=0).sum() < happened[-1].sum() - 2
    return is_final


def _without_parts(times: Floats, happened: Mask) -> Mask:
    """Which events happened, less those that another stands for at that moment.

    An event that always comes with an earlier one, as "both" does, is entered directly. Its parts
    are those that it ever ties with alone: any other tie is chance.
    """
    kept = happened.copy()
    for at in np.flatnonzero(happened.sum(axis=1) >= _FEWEST_COMBINED):
        is_tied = np.isclose(times[:at], times[at], DOUBLE_TOLERANCE, 0)
        is_tied &= happened[:at] & happened[at]
        ties = is_tied.sum(axis=0)
        if ties[happened[at]].all():
            kept[:at] &= ~(is_tied & is_tied[:, ties == 1].any(axis=1, keepdims=True))
    return kept


def _refuse_composite(names: list[Hashable], times: Floats, happened: Mask) -> None:
    """Refuse an event that may count the last too, as progression-free survival counts death."""
    last = happened[-1]
    for name, time, own in zip(names[:-1], times, happened, strict=False):
        ties = np.isclose(time[last], times[-1, last], DOUBLE_TOLERANCE, 0).sum()
        if own[last].all() and ties >= max(_FEWEST_TIES, last.sum() / 20):
            raise ValueError(
                f"Everyone who reaches {names[-1]!r} also has {name!r}, {ties} of them at the same "
                "time. If its indicator counts both, as that of progression-free survival does, "
                "set it to 0 where the times are equal. If it did come first there, make its time "
                "a little earlier."
            )


def _in_order(times: Floats) -> Codes:
    """The order of each patient's events. Times that differ by rounding are in listed order."""
    listed = np.arange(len(times))[:, None]
    return np.argsort(times * (1 + DOUBLE_TOLERANCE * listed), axis=0, kind="stable")


def _half_step(times: Floats) -> float:
    """Half the usual distance between the times."""
    distinct = np.union1d(0.0, times)
    return max(np.median(np.diff(distinct)) / 2, _SHORTEST * distinct[-1]) if distinct.any() else 0


def _spaced(times: Floats, end: Floats, step: float) -> Floats:
    """Each patient's ordered times, with up to a `step` between them and after time 0."""
    spaced = np.vstack([np.zeros_like(end), times, np.full_like(end, np.inf)])
    for at in range(len(times) - 1, 0, -1):
        own, following = spaced[at], spaced[at + 1]
        is_tied = (own >= following * (1 - DOUBLE_TOLERANCE)) & (own > 0) & np.isfinite(own)
        before = np.where(spaced < following * (1 - DOUBLE_TOLERANCE), spaced, 0).max(axis=0)
        room = following[is_tied] - before[is_tied]
        own[is_tied] = following[is_tied] - np.minimum(step, room / 2)
    for at in range(1, len(times) + 1):
        # A death at time 0 may stay there, since no stay follows it.
        is_first = (spaced[at] == 0) & ((at > 1) | (end > 0) | np.isfinite(spaced[at + 1]))
        after = np.vstack([spaced[at:], end])[:, is_first]
        before = spaced[at - 1, is_first]
        room = np.where(after > before, after, np.inf).min(axis=0, initial=np.inf) - before
        spaced[at, is_first] = before + np.minimum(step, room / 2)
    return spaced[1:-1]
