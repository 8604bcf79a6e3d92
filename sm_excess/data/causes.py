"""Competing risks: whether follow-up ended by the cause of interest, another, or censoring."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.cohort import all_status_codes, exact_times, may_mean_censored, status_codes
from sm_excess.data.frames import Column, as_list, as_numbers, code_key, speller
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection, bind, unchecked
from sm_excess.data.source import CohortKeywords
from sm_excess.messages import listing, refuse_rows
from sm_excess.numerics.arrays import Floats, Mask
from sm_excess.storage.records import record

#: One code of the status, or several.
StatusCodes: TypeAlias = Hashable | Sequence[Hashable]

# Two times within this relative distance are the same time, computed in two ways.
_SAME_TIME = 1e-6
# From this many rows on, tied times show real records, in which someone is always censored.
_RECORDED_ROWS = 100
# So many who leave at the last time, all with one code, were censored there.
_CROWD = 5


@record("endings")
@dataclass(frozen=True)
class Endings:
    """The codes of the status that occur, by what they mean.

    `censored` are the codes of random censoring, and `admin` those of administrative censoring.
    """

    cause: list[object]
    competing: list[object]
    censored: list[object]
    admin: list[object]

    def __str__(self) -> str:
        labels = "cause", "competing", "censored", "administratively censored"
        codes = self.cause, self.competing, self.censored, self.admin
        pairs = zip(labels, codes, strict=True)
        return "; ".join(f"{label} {listing(found, 12)}" for label, found in pairs if found)


@dataclass(frozen=True, kw_only=True)
class CauseKeywords(CohortKeywords):
    """What the codes of the status mean.

    Parameters
    ----------
    cause : code
        The status of interest, a number or a word.
    censored : code or list of codes
        The status of censored rows. Every other code is a competing event. A status of
        words needs it, as do numbers without a 0, such as R's 1 for alive and 2 for dead. ``[]``
        says that nobody is censored. Case and spaces do not make another code.
    """

    cause: Hashable = 1
    censored: StatusCodes = 0

    def check(self) -> None:
        super().check()
        if pd.api.types.is_list_like(self.cause):
            raise TypeError(f"cause must be one code of the status, not {self.cause!r}.")


def competing_rows(
    selection: Selection, cause: Hashable, censored: StatusCodes, admin_code: StatusCodes = None
) -> tuple[Rows, Endings]:
    """The follow-up of a `Surv` response whose status is a cause."""
    rows, random, admin = exits_of(selection), as_list(censored), as_list(admin_code)
    status, levels = status_codes(selection, [cause, *random, *admin])
    if (spelled := speller(random + admin)(cause)) in random + admin:
        raise ValueError(
            f"The cause {spelled!r} is also a code for censoring. Say which are with censored=."
        )
    if cause not in levels:
        raise ValueError(
            f"There are no events of the cause {cause!r}: {_codes_are(selection, levels)}. "
            "Say which is of interest with cause=."
        )
    check_censoring(selection, levels, random, admin, cause)
    if not selection.keywords.named & {"censored", "admin_code"}:
        refuse_unnamed_censoring(selection, levels)
    endings = Endings(
        cause=[level for level in levels if level == cause],
        competing=[level for level in levels if level not in [cause, *random, *admin]],
        censored=[level for level in levels if level in random and level not in admin],
        admin=[level for level in levels if level in admin],
    )

    def has(codes: list[object]) -> Mask:
        return np.array([level in codes for level in levels])[status]

    if (until := selection.column("admin_time")) is not None:
        rows = replace(rows, admin_time=_admin_times(until, rows.time, has(endings.admin)))
    event, competing, is_censored = map(has, (endings.cause, endings.competing, endings.censored))
    return replace(rows, event=event, competing=competing, censored=is_censored), endings


def exits_of(selection: Selection) -> Rows:
    """The `exact_times`, which competing risks need."""
    if "left" in selection.outcome:
        raise ValueError("Competing risks need exact times: write Surv(time, status).")
    return exact_times(selection)


def check_censoring(
    selection: Selection,
    levels: list[object],
    censored: list[object],
    admin: Sequence[object] = (),
    cause: Hashable = None,
) -> None:
    """Refuse a status in which a word for the living would count as an event."""
    named = [*censored, *admin]
    unclear = [
        level for level in levels if level not in [*named, cause] and may_mean_censored(level)
    ]
    if unclear:
        raise ValueError(
            f"{listing(unclear)} would count as an event: {_codes_are(selection, levels)}. Name "
            "every code of censoring, as in "
            f"censored={[level for level in levels if level in censored + unclear]!r}, or "
            "leave those rows out with subset=. If it is an event, give it another name."
        )
    are_numbers = censored == [0] and not any(isinstance(level, str) for level in levels)
    if not censored or are_numbers or any(level in named for level in levels):
        return
    # A subset need not have anyone censored.
    if set(map(code_key, named)).isdisjoint(map(code_key, all_status_codes(selection))):
        raise ValueError(
            f"No row has the code for censoring, {listing(censored)}: "
            f"{_codes_are(selection, levels)}. Name it with censored=, or write censored=[] if "
            "nobody is censored. If the living are blank, give them a code, as with fillna."
        )


def _codes_are(selection: Selection, levels: list[object]) -> str:
    status = selection.outcome.get("status")
    return f"the codes of {status.label if status else 'status'} are {listing(levels, 12)}"


def refuse_unnamed_censoring(selection: Selection, codes: Sequence[object]) -> None:
    """Refuse numeric `codes` of events with no 0 in the whole column, if one may mean alive.

    Only 1 and 2 pass, as in a simulation without censoring. But they are also R's codes for alive
    and dead, so they are refused if a crowd leaves at the last time, or with ``cause=2`` in real
    records.
    """
    if len(codes) < 2 or not all(isinstance(code, numbers.Real) and code for code in codes):
        return
    whole = bind(replace(selection.source, chosen=None), selection.keywords, {})
    status, time = unchecked(whole, "status"), unchecked(whole, "time")
    part = whole.response.parts.get("status")
    is_listed = (part is None or part.is_variable) and 0 in all_status_codes(selection)
    if status is None or time is None or is_listed or np.any(status == 0):
        return
    last = status[time == np.nanmax(time)]
    is_recorded = len(time) >= _RECORDED_ROWS and pd.Series(time).duplicated().any()
    may_be_dead = is_recorded and getattr(selection.keywords, "cause", None) == 2
    if set(codes) != {1, 2} or may_be_dead or (len(last) >= _CROWD and np.ptp(last) == 0):
        raise ValueError(
            f"No row has 0, the code for censoring, so each of {listing(codes, 12)} would count as "
            "an event. Name the code of the living with censored=, or write censored=[] if nobody "
            "is censored."
        )


def _admin_times(given: Column, time: Floats, is_admin: Mask) -> Floats:
    """When each row's follow-up would have ended at the latest, checked against its exit."""
    until, index = as_numbers(given.values, given.label), given.values.index
    refuse_rows(
        until < time * (1 - _SAME_TIME),
        index,
        f"{given.label} is before the exit time",
        "It counts from time 0, in the unit of the exit time.",
    )
    refuse_rows(
        is_admin & (until > time * (1 + _SAME_TIME)),
        index,
        f"The status is admin_code, but the exit is before {given.label}",
        "Give rows that were lost earlier a code of their own, in censored=.",
    )
    return np.maximum(until, time)
