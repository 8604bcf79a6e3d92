"""Competing risks: whether follow-up ended by the cause of interest, another, or censoring."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.cohort_keywords import CohortKeywords
from sm_excess.data.frames import as_codes, as_list, as_numbers
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Column, Selection
from sm_excess.data.survival_times import exact_times
from sm_excess.exceptions import StatusCodeWarning
from sm_excess.messages import listing, refuse_rows, warn
from sm_excess.numerics.arrays import Floats, Mask
from sm_excess.storage.records import record

#: One code of the status, or several.
StatusCodes: TypeAlias = Hashable | Sequence[Hashable]

_SOUNDS_CENSORED = re.compile(r"^0$|^none$|cens|alive|lost|no.event|event.free", re.IGNORECASE)
# Two times within this relative distance are the same time, computed in two ways.
_SAME_TIME = 1e-6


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
        The status of censored rows. Every other code is a competing event.
    """

    cause: Hashable = 1
    censored: StatusCodes = 0

    def check(self) -> None:
        super().check()
        if pd.api.types.is_list_like(self.cause):
            raise TypeError(f"cause must be one code of the status, not {self.cause!r}.")

    def competing_rows(
        self, selection: Selection, admin_code: StatusCodes = None
    ) -> tuple[Rows, Endings]:
        """The follow-up of a `Surv` response whose status is a cause."""
        if "left" in selection.outcome:
            raise ValueError("Competing risks need exact times: write Surv(time, status).")
        rows, given = exact_times(selection), selection.outcome.get("status")
        status, levels = as_codes(pd.Series(1, selection.index) if given is None else given.values)
        endings = self._endings(levels, as_list(admin_code), given.label if given else "status")

        def has(codes: list[object]) -> Mask:
            return np.array([level in codes for level in levels])[status]

        until, admin_time = selection.column("admin_time"), None
        if until is not None:
            admin_time = _admin_times(until, rows.time, has(endings.admin))
        rows = replace(
            rows,
            event=has(endings.cause),
            competing=has(endings.competing),
            censored=has(endings.censored),
            admin_time=admin_time,
        )
        return rows, endings

    def _endings(self, levels: list[object], admin: list[object], name: str) -> Endings:
        """Sort the `levels` of the status, and warn if a competing one may mean censoring."""
        cause, censored = self.cause, as_list(self.censored)
        if cause in censored + admin:
            raise ValueError(
                f"The cause {cause!r} is also a code for censoring. Say which are with censored=."
            )
        if cause not in levels:
            raise ValueError(
                f"There are no events of the cause {cause!r}: the codes of {name} are "
                f"{listing(levels, 12)}. Say which is of interest with cause=."
            )
        competing = [level for level in levels if level not in [cause, *censored, *admin]]
        is_unmatched = censored not in ([], [0]) and not any(level in censored for level in levels)
        suspects = [level for level in competing if _SOUNDS_CENSORED.search(str(level))]
        if suspects or (is_unmatched and competing):
            warn(
                f"{listing(suspects or competing, 12)} in {name} counts as a competing event, "
                f"since the codes for censoring are {listing(censored)}. To change that, use "
                "censored=.",
                StatusCodeWarning,
            )
        return Endings(
            cause=[level for level in levels if level == cause],
            competing=competing,
            censored=[level for level in levels if level in censored and level not in admin],
            admin=[level for level in levels if level in admin],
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
