"""Errors and warnings in the user's terms."""

from __future__ import annotations

import inspect
import numbers
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str, category: type[Warning] = ValueWarning) -> None:
    """Warn, pointing at the first line outside this package."""
    collected = _collected.get()
    if collected is not None:
        collected.append(message)
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather the package's warnings in a list. Unlike `catch_warnings`, it is thread-safe."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def listing(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, as in ``'a', 'b', 3, ...``."""
    items = list(values)
    shown = [repr(v.item() if isinstance(v, np.generic) else v) for v in items[:most]]
    return ", ".join(shown + ["..."] * (len(items) > most))


def counted(count: float, noun: str) -> str:
    """``1 row``, ``1,200 rows``."""
    return f"{count:.10g} {noun}{'' if count == 1 else 's'}"


def refuse_rows(bad: Any, labels: Any, problem: str, remedy: str = "") -> None:
    """Raise a ValueError that counts and labels the `bad` rows, if there are any."""
    if np.any(bad):
        at = np.flatnonzero(bad)
        where = f"{counted(len(at), 'row')} (index {listing(labels[at[:6]])})"
        raise ValueError(f"{problem} in {where}. {remedy}".strip())


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Raise a ValueError unless the argument `name` is one of `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {listing(choices, 30)}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Raise a ValueError unless the argument `name` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_fraction(name: str, value: Any) -> None:
    """Raise a ValueError unless the argument `name` lies strictly between 0 and 1."""
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(f"{name} must be a number between 0 and 1, not {value!r}.")
