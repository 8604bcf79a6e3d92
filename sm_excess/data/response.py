"""The left side of a formula: `Surv` and `Interval`."""

from __future__ import annotations

import ast
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.expressions import Expression
from sm_excess.data.frames import PerRow, as_numbers
from sm_excess.data.table import Table
from sm_excess.numerics.arrays import Floats
from sm_excess.storage.records import record

#: What a part of the response says.
Role: TypeAlias = Literal["entry", "time", "status", "left", "right"]

_USAGE = "Surv(time, event), Surv(entry, time, event) or Interval(left, right)"


class Surv:
    """Right-censored follow-up: ``Surv(time, event)`` or ``Surv(entry, time, event)``.

    In a formula it needs no import, and its arguments may be expressions. Built from arrays, it
    is the `endog` of a model's constructor.

    Parameters
    ----------
    *values : array_like
        Two or three columns, in the order above.
    entry : array_like, optional
        When follow-up starts, if later than time 0.
    time : array_like
        When follow-up ends.
    event : array_like, optional
        Whether it ends in the event; for competing risks, the code of its cause. By default
        every row has the event.
    """

    def __init__(
        self,
        *values: PerRow,
        entry: PerRow | None = None,
        time: PerRow | None = None,
        event: PerRow | None = None,
    ) -> None:
        named: dict[Role, PerRow | None] = {"entry": entry, "time": time, "status": event}
        self.parts = {role: value for role, value in named.items() if value is not None}
        has_entry = len(values) + len(self.parts) >= 3
        open_roles = [r for r in named if r not in self.parts and (has_entry or r != "entry")]
        self.parts.update(zip(open_roles, values, strict=False))
        if len(values) > len(open_roles) or "time" not in self.parts:
            raise TypeError(f"The response must be {_USAGE}.")


class Interval:
    """An event known to lie in ``(left, right]``. Equal ends are an exact time.

    Parameters
    ----------
    left : array_like
        The last time without the event. Zero, missing or ``-inf`` is left-censored.
    right : array_like
        The first time with it. Missing or infinite is right-censored.
    """

    def __init__(self, left: PerRow, right: PerRow) -> None:
        self.parts: dict[Role, PerRow] = {"left": left, "right": right}


@record("response")
@dataclass(frozen=True)
class Response:
    """A formula's left side as it was written, and its `parts`; arrays leave those empty."""

    name: str
    parts: dict[Role, Expression] = field(default_factory=dict)

    @property
    def time_label(self) -> str:
        """What to call the time axis."""
        text = self.parts["time"].text if "time" in self.parts else "time"
        return "Time" if text.lower() in ("t", "time") else f"Time ({text})"

    def times_in(self, frame: pd.DataFrame, role: Role) -> Floats | None:
        """One part's values in new rows; None if they lack its columns."""
        part = self.parts.get(role)
        if part is None or not set(part.variables) <= set(frame.columns):
            return None
        table = Table({name: frame[name] for name in part.variables}, frame.index)
        return np.broadcast_to(as_numbers(part.evaluate(table), part.text), len(frame))

    def exits_in(self, frame: pd.DataFrame) -> Floats:
        """When the follow-up of new rows ends."""
        time, left, right = (self.times_in(frame, role) for role in ("time", "left", "right"))
        if time is not None:
            return time
        if left is None or right is None:
            raise ValueError("The new rows have no follow-up time of their own. Give times=.")
        return np.where(np.isfinite(right), right, left)


def split_formula(formula: object) -> tuple[str, dict[Role, str], str]:
    """The left side, the code of each of its parts, and the right side."""
    if not isinstance(formula, str):
        raise TypeError("formula must be a string such as 'Surv(time, dead) ~ age'.")
    # The left side may have a tilde of its own, as in Surv(time, ~alive): take the first that ends
    # a whole expression.
    for tilde in (i for i, character in enumerate(formula) if character == "~"):
        left = formula[:tilde].strip()
        try:
            node = ast.parse(left, mode="eval").body
        except SyntaxError:
            continue
        return left, _parts(node, left), formula[tilde + 1 :]
    raise ValueError(f"The formula {formula!r} needs a response before a '~': {_USAGE}.")


def _parts(node: ast.expr, code: str) -> dict[Role, str]:
    """The code of each argument of `Surv` or `Interval`. Any other left side is the time."""
    name = ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else None
    if not isinstance(node, ast.Call) or name not in ("Surv", "Interval"):
        return {"time": code}
    arguments = [ast.unparse(argument) for argument in node.args]
    keywords = {str(keyword.arg): ast.unparse(keyword.value) for keyword in node.keywords}
    try:
        response = (
            Surv(*arguments, **keywords) if name == "Surv" else Interval(*arguments, **keywords)
        )
    except TypeError as error:
        raise TypeError(f"The response must be {_USAGE}, not {code}.") from error
    return {role: str(part) for role, part in response.parts.items()}
