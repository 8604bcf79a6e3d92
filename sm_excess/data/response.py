"""The left side of a formula: `Surv`, `Interval`, and the checks on follow-up."""

from __future__ import annotations

import ast
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.table import as_numbers
from sm_excess.messages import counted, listing, refuse_rows, warn
from sm_excess.numerics.arrays import Array

_USAGE = "Surv(time, event), Surv(entry, time, event) or Interval(left, right)"


class Surv:
    """Right-censored follow-up: ``Surv(time, event)`` or ``Surv(entry, time, event)``.

    In a formula it needs no import, and its arguments may be expressions. Built from arrays, it
    is the `endog` of a model's constructor.
    """

    def __init__(self, *values: Any, entry: Any = None, time: Any = None, event: Any = None):
        named = {"entry": entry, "time": time, "status": event}
        self.parts = {role: value for role, value in named.items() if value is not None}
        roles = ["entry", "time", "status"][len(values) + len(self.parts) < 3 :]
        roles = [role for role in roles if role not in self.parts]
        self.parts.update(zip(roles, values, strict=False))
        if len(values) > len(roles) or "time" not in self.parts:
            raise TypeError(f"The response must be {_USAGE}.")


class Interval:
    """An event known to lie in ``(left, right]``.

    A missing or infinite `right` is right-censored, a zero or missing `left` is left-censored,
    and equal ends are an exact time.
    """

    def __init__(self, left: Any, right: Any) -> None:
        self.parts = {"left": left, "right": right}


def split_formula(formula: str) -> tuple[str, dict[str, str], str]:
    """The left side, the code for each of its roles (time, status, ...), and the right side."""
    if not isinstance(formula, str):
        raise TypeError("formula must be a string such as 'Surv(time, dead) ~ age'.")
    for tilde in (i for i, character in enumerate(formula) if character == "~"):
        left = formula[:tilde].strip()
        try:
            node = ast.parse(left, mode="eval").body
        except SyntaxError:
            continue
        return left, _roles(node, left), formula[tilde + 1 :]
    raise ValueError(f"The formula {formula!r} needs a response before a '~': {_USAGE}.")


def time_label(response: dict[str, str]) -> str:
    """What to call the time axis, from the code of the response."""
    code = response.get("time", "time")
    return "Time" if code.lower() in ("t", "time") else f"Time ({code})"


def _roles(node: ast.expr, code: str) -> dict[str, str]:
    if isinstance(node, ast.Call):
        name = getattr(node.func, "id", None) or getattr(node.func, "attr", None)
        if name in ("Surv", "Interval"):
            arguments = [ast.unparse(argument) for argument in node.args]
            keywords = {str(keyword.arg): ast.unparse(keyword.value) for keyword in node.keywords}
            try:
                return (Surv if name == "Surv" else Interval)(*arguments, **keywords).parts
            except TypeError as error:
                raise TypeError(f"The response must be {_USAGE}, not {code}.") from error
    return {"time": code}


@dataclass(frozen=True)
class FollowUp:
    """Checked follow-up.

    Each row is known to be alive from `entry` to `time`. With `event`, it dies at `time`, or,
    where `right` is larger, between the two. `entry` and `right` are None if no row needs them.
    """

    time: Array
    event: Array
    entry: Array | None
    right: Array | None
    notes: list[str]


def event_indicator(status: pd.Series, name: str) -> Array:
    """Booleans from 0/1 or True/False; any other coding is an error that shows the remedy."""
    if status.dtype.kind == "b":
        return status.to_numpy(dtype=bool, copy=True)
    codes = status.unique().tolist()
    if not all(isinstance(code, numbers.Real | np.bool_) and code in (0, 1) for code in codes):
        codes.sort(key=str)
        example = int(codes[-1]) if isinstance(codes[-1], float) else codes[-1]
        raise ValueError(
            f"The event indicator {name} must be 0/1 or True/False, but holds {listing(codes)}. "
            f"Say which value is the event, as in Surv(time, {name} == {example!r})."
        )
    return status.to_numpy(dtype=float) == 1


def checked_times(
    response: dict[str, pd.Series], names: dict[str, str], labels: pd.Index
) -> tuple[Array, Array | None]:
    """The exit and entry times of a `Surv` response. Entry is None if it is always 0."""
    time = _duration(response["time"], names["time"], labels)
    entry = _entry(response, names, labels)
    if entry is not None:
        refuse_rows(
            (entry >= time) & (entry > 0),
            labels,
            f"The entry time {names['entry']} is not before the exit time {names['time']}",
            "Such rows are never at risk: leave them out with subset=.",
        )
    return time, entry


def shift_zero_times(
    time: Array, event: Array, zero_time: str | float, labels: pd.Index
) -> tuple[Array, list[str]]:
    """Move events at time 0 as `zero_time` says; return the times and a note for the summary."""
    is_number = isinstance(zero_time, numbers.Real) and 0 < float(zero_time) < np.inf
    if not is_number and zero_time not in ("shift", "raise"):
        raise ValueError(
            f"zero_time must be 'shift', 'raise' or a time above 0, not {zero_time!r}."
        )
    at_zero = event & (time == 0)
    if not at_zero.any():
        return time, []
    if zero_time == "raise" or not (is_number or time.any()):
        remedy = "Give zero_time='shift' or the time to move them to."
        refuse_rows(at_zero, labels, "An event is at time 0", remedy)
    moved = float(zero_time) if is_number else time[time > 0].min() / 2
    note = f"{counted(at_zero.sum(), 'event')} at time 0 moved to time {moved:.4g} (zero_time)."
    if not is_number:
        warn(note)
    return np.where(at_zero, moved, time), [note]


def follow_up(
    response: dict[str, pd.Series], names: dict[str, str], labels: pd.Index, zero_time: str | float
) -> FollowUp:
    """Check a `Surv` or `Interval` response with one kind of event."""
    right = None
    if "left" in response:
        time, event, entry, right = _interval(response, names, labels)
    else:
        time, entry = checked_times(response, names, labels)
        event = np.ones(len(time), dtype=bool)
        if "status" in response:
            event = event_indicator(response["status"], names["status"])
    if not event.any():
        raise ValueError("There are no events: every row is censored. Check the event indicator.")
    exact = event if right is None else event & (right == time)
    time, notes = shift_zero_times(time, exact, zero_time, labels)
    if right is not None:
        right = np.maximum(right, time) if (right > time).any() else None
    return FollowUp(time, event, entry, right, notes)


def _interval(
    response: dict[str, pd.Series], names: dict[str, str], labels: pd.Index
) -> tuple[Array, Array, Array | None, Array]:
    left, right = (as_numbers(response[end], names[end]) for end in ("left", "right"))
    left = _duration(np.where(np.isnan(left), 0, left), names["left"], labels)
    refuse_rows(right < left, labels, f"{names['right']} is before {names['left']}")
    event = np.isfinite(right)
    entry = _entry(response, names, labels)
    if entry is not None:
        too_late = ((entry > left) & (left > 0)) | ((entry >= right) & (entry > 0))
        refuse_rows(
            too_late, labels, f"The entry time {names['entry']} is after the interval starts"
        )
        left = np.maximum(left, entry)
    return left, event, entry, np.where(event, right, left)


def _entry(response: dict[str, pd.Series], names: dict[str, str], labels: pd.Index) -> Array | None:
    if "entry" not in response:
        return None
    entry = _duration(response["entry"], names["entry"], labels)
    return entry if entry.any() else None


def _duration(values: Any, name: str, labels: pd.Index) -> Array:
    time = as_numbers(values, name)
    remedy = "Correct them, or leave them out with subset=."
    refuse_rows(time < 0, labels, f"The time {name} is negative", remedy)
    refuse_rows(np.isinf(time), labels, f"The time {name} is infinite", remedy)
    return time
