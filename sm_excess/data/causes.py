"""How each row's follow-up ended: by the cause of interest, by another, or by censoring."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.response import checked_times, shift_zero_times
from sm_excess.data.sample import Sample
from sm_excess.data.table import as_codes, as_numbers
from sm_excess.messages import listing, refuse_rows, warn
from sm_excess.numerics.arrays import Array

_SOUNDS_CENSORED = re.compile(r"^0$|^none$|cens|alive|lost|no.event|event.free", re.IGNORECASE)
# Two times this close, relatively, are one time that was computed in two ways.
_SAME_TIME = 1e-6


@dataclass(frozen=True)
class Outcomes:
    """`arrays` holds `time`, `event`, `competing`, `censored` (at random) and `admin_time`.

    `codes` lists the status codes that occur for each kind of ending.
    """

    arrays: dict[str, Array]
    codes: dict[str, list[Any]]
    notes: list[str]


def read_outcomes(
    sample: Sample, cause: Any, censored: Any, zero_time: str | float, admin_code: Any = None
) -> Outcomes:
    """Check the response. Any code that is not the cause or censoring is a competing event."""
    if "left" in sample.response:
        raise ValueError("Competing risks need exact times: write Surv(time, status).")
    time, entry = checked_times(sample.response, sample.names, sample.index)
    if entry is not None:
        raise ValueError(
            f"Delayed entry ({sample.names['entry']}) is not supported with competing risks. "
            "Every row must be followed from time 0: write Surv(time, status)."
        )
    if ("admin_time" in sample.keywords) != (admin_code is not None):
        raise ValueError(
            "Give admin_time and admin_code together: each row's administrative censoring time, "
            "and the status of the rows that were censored then."
        )
    status, levels = as_codes(sample.response.get("status", pd.Series(1, sample.index)))
    codes = _classified(levels, cause, censored, admin_code, sample.names.get("status", "status"))
    is_kind = {
        kind: np.array([level in found for level in levels])[status]
        for kind, found in codes.items()
    }
    arrays = {kind: is_kind[kind] for kind in ("event", "competing", "censored")}
    if admin_code is not None:
        arrays["admin_time"] = _admin_times(sample, time, is_kind["admin"])
    has_failed = is_kind["event"] | is_kind["competing"]
    arrays["time"], notes = shift_zero_times(time, has_failed, zero_time, sample.index)
    return Outcomes(arrays, codes, notes)


def _classified(
    levels: list[Any], cause: Any, censored: Any, admin_code: Any, name: str
) -> dict[str, list[Any]]:
    if pd.api.types.is_list_like(cause):
        raise TypeError(f"cause must be one code of {name}, not {cause!r}.")
    censored, admin = _as_list(censored), _as_list(admin_code)
    if cause in censored + admin:
        raise ValueError(
            f"The cause {cause!r} is also a code for censoring. Say which are with censored=."
        )
    if cause not in levels:
        raise ValueError(
            f"There are no events of the cause {cause!r}: the codes of {name} are "
            f"{listing(levels, 12)}. Say which is of interest with cause=."
        )
    codes = {
        "event": [level for level in levels if level == cause],
        "competing": [level for level in levels if level not in [cause, *censored, *admin]],
        "censored": [level for level in levels if level in censored and level not in admin],
        "admin": [level for level in levels if level in admin],
    }
    is_unmatched = censored not in ([], [0]) and not any(level in censored for level in levels)
    suspects = [level for level in codes["competing"] if _SOUNDS_CENSORED.search(str(level))]
    if suspects or (is_unmatched and codes["competing"]):
        warn(
            f"{listing(suspects or codes['competing'], 12)} in {name} counts as a competing event, "
            f"since the codes for censoring are {listing(censored)}. To change that, use censored=."
        )
    return codes


def _admin_times(sample: Sample, time: Array, is_admin: Array) -> Array:
    name = sample.names["admin_time"]
    until = as_numbers(sample.keywords["admin_time"], name)
    refuse_rows(
        until < time * (1 - _SAME_TIME),
        sample.index,
        f"{name} is before the exit time",
        "It counts from time 0, in the unit of the exit time.",
    )
    refuse_rows(
        is_admin & (until > time * (1 + _SAME_TIME)),
        sample.index,
        f"The status is admin_code, but the exit is before {name}",
        "Give rows that were lost earlier a code of their own, in censored=.",
    )
    return np.maximum(until, time)


def _as_list(codes: Any) -> list[Any]:
    if codes is None:
        return []
    return list(codes) if pd.api.types.is_list_like(codes) else [codes]
