"""Histories of stays in states: their keywords, their states, and the one check of them."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.causes import StatusCodes
from sm_excess.data.cohort import MEANS_CENSORED, exact_times, successive, tie_tolerance
from sm_excess.data.frames import PerRow, as_codes, as_list, is_missing, level_key, plain_code
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection, bind, evaluate_response
from sm_excess.data.source import CohortKeywords, Source
from sm_excess.messages import counted, listing
from sm_excess.numerics.arrays import Codes, Floats, Mask
from sm_excess.storage.records import record

MOST_STATES, MOST_TRANSITIONS = 50, 200
_MEANS_DEATH = re.compile(r"\b(dead|death|died|deceased)\b")


@dataclass(frozen=True, kw_only=True)
class StateKeywords(CohortKeywords):
    """Whose stay each row is, and in which state.

    Parameters
    ----------
    from_state : per row
        The state of the stay. The response's status is the state that follows it.
    censored : code or list of codes, optional
        The status of a stay that ends in no transition. By default 0 or a word such as
        ``"censored"``, unless that is a state.
    """

    from_state: PerRow | None = None
    censored: StatusCodes = None

    def check(self) -> None:
        super().check()
        if self.from_state is None:
            raise TypeError("Give from_state=, the column with the state of each stay.")
        if self.completed:
            raise ValueError("Stays in states need exact times, so they take no completed=True.")

    @property
    def events_recur(self) -> bool:
        return True

    @property
    def guesses_unit(self) -> bool:
        return False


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
    """The checked `stays` at the `positions` that `subset` chose, before any is dropped.

    Their `state` and `cause` are the codes of the states that they go from and to. `entered` is NaN
    for a stay that may have begun before follow-up did.
    """

    states: States
    stays: Rows
    positions: Codes

    def of(self, selection: Selection) -> Rows:
        """The stays that a selection of the same source has kept."""
        if selection.positions is None:
            return self.stays
        return self.stays.take(pd.Index(self.positions).get_indexer(pd.Index(selection.positions)))


def histories(source: Source, keywords: StateKeywords) -> Histories:
    """The stays of a source. A history that is broken is an error that names the patients."""
    if "status" not in source.roles and keywords.status is None:
        raise ValueError("The response must give the next state, as in Surv(start, stop, to).")
    whole = bind(replace(source, chosen=None), keywords, {})
    whole = replace(whole, outcome=evaluate_response(whole))
    (origin,), status = whole.several("from_state"), whole.outcome["status"]
    # The states are those of all the data, so that a subset that lacks one still knows it.
    states, state, to = _coded(origin.values, status.values, as_list(keywords.censored))
    positions = np.arange(len(state)) if source.chosen is None else source.chosen
    selection = whole.keeping(positions, "the data or subset is empty")
    person = selection.column("id")
    ids = pd.Series(selection.index, selection.index) if person is None else person.values
    needed = [
        *selection.outcome.values(),
        *selection.several("from_state"),
        *filter(None, [person]),
    ]
    for found in needed:
        shown = pd.Series(selection.index) if found is person else ids
        refuse_patients(is_missing(found.values), shown, f"{found.label} is missing")

    state, to = state[positions], to[positions]
    if person is None and np.isin(state, to).any():
        raise ValueError("Give id=, the column that says which stays are one patient's.")
    entry, time = (selection.outcome.get(role) for role in ("entry", "time"))
    assert time is not None
    start, stop = np.zeros(len(to)) if entry is None else entry.numbers(), time.numbers()
    stays = Rows(stop, to >= 0, start, state=state, cause=to, person=as_codes(ids)[0])
    earlier, later = _check(stays, states, ids, tie_tolerance(selection))
    stays = replace(
        exact_times(selection),
        event=stays.event,
        state=state,
        cause=to,
        entered=_entered(stays, earlier, later),
    )
    initial, entered = (np.unique(codes).tolist() for codes in (state[start == 0], to[to >= 0]))
    return Histories(replace(states, initial=initial, entered=entered), stays, positions)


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
    unclear = [key for key in others if key in (*usual, "", -1)]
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


def _check(stays: Rows, states: States, ids: pd.Series, tolerance: float) -> tuple[Codes, Codes]:
    """Refuse a broken history. Return the positions of each pair of successive stays."""
    state, to, start, stop = stays.state, stays.cause, stays.entries, stays.time
    assert state is not None and to is not None and stays.person is not None
    earlier, later = successive(stays.person, start, stop)

    def following(is_bad: Mask) -> Mask:
        found = np.zeros(len(stays), dtype=bool)
        found[later] = is_bad
        return found

    count, goes_on = len(states.names), earlier[stays.event[earlier]]
    entering = np.bincount(to[stays.event], minlength=count)
    # Where most histories end on reaching a state, those that go on in it are the mistake.
    is_final = 2 * np.bincount(to[goes_on], minlength=count) < entering - 2
    is_final |= np.array(list(map(means_death, states.names)))
    is_alone = np.bincount(stays.person)[stays.person] == 1
    now = np.where(stays.event, to, state)[earlier]
    final = listing(states.names[at] for at in np.flatnonzero(is_final & (entering > 0)))
    problems = [
        (
            (stop <= start) & ~(is_alone & (start == 0)),
            "A stay does not end after it starts",
            "state_rows makes room between events on the same day.",
        ),
        (
            following(is_final[now] & stays.event[earlier]),
            f"Follow-up goes on after {final}",
            "Leave out the rows after death.",
        ),
        (
            following(start[later] < stop[earlier] * (1 - tolerance)),
            "Two stays overlap",
            "Times count from one origin, as in Surv(start, stop, to).",
        ),
        (
            following(start[later] > stop[earlier] * (1 + tolerance)),
            "There is a gap between two stays",
            "Each starts when the one before it stops.",
        ),
        (
            following(state[later] != now),
            "The state jumps between two stays",
            "Each is in the state that the one before it led to.",
        ),
        (
            to == state,
            "A stay leads to its own state",
            f"If it ends in no transition, write {states.censored!r}.",
        ),
    ]
    for is_bad, problem, remedy in problems:
        refuse_patients(is_bad, ids, problem, remedy)
    return earlier, later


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
