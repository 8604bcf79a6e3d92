"""Errors and warnings in the user's terms."""

from __future__ import annotations

import difflib
import inspect
import numbers
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.exceptions import InputWarning

# A warning points at the first frame that is in none of these packages.
_SKIPPED_PACKAGES = (__package__, "contextlib", "functools")
_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


class CallError(ValueError):
    """A call that cannot be met. Its message describes no patient, so a site may send it."""


def warn(message: str | Warning, category: type[Warning] = InputWarning) -> None:
    """Warn, pointing at the first line outside this package."""
    warning = message if isinstance(message, Warning) else category(message)
    collected = _collected.get()
    if collected is not None:
        collected.append(warning)
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _SKIPPED_PACKAGES:
        level, frame = level + 1, frame.f_back
    warnings.warn(warning, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[Warning]]:
    """Gather the package's warnings in a list. Unlike `catch_warnings`, it is thread-safe."""
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextmanager
def warning_once() -> Iterator[None]:
    """Hold the package's warnings back, and then pass each distinct one on."""
    with collecting_warnings() as collected:
        yield
    for warning in {str(warning): warning for warning in collected}.values():
        warn(warning)


def listing(values: Iterable[object], most: int = 5) -> str:
    """The first few values, as in ``'a', 'b', 3, ...``."""
    items = list(values)
    shown = [repr(v.item() if isinstance(v, np.generic) else v) for v in items[:most]]
    return ", ".join(shown + ["..."] * (len(items) > most))


def counted(count: float, noun: str) -> str:
    """A count with its noun: ``1 row``, ``12 rows``."""
    return f"{count:.10g} {noun}{'' if count == 1 else 's'}"


def describe_row(row: Mapping[Any, object]) -> str:
    """``age = 70, sex = female``."""
    return ", ".join(
        f"{k} = {v:.10g}" if isinstance(v, float) else f"{k} = {v}" for k, v in row.items()
    )


def refuse_rows(bad: ArrayLike, labels: pd.Index, problem: str, remedy: str = "") -> None:
    """Raise a ValueError that counts and labels the `bad` rows, if there are any."""
    if np.count_nonzero(bad):
        at = np.flatnonzero(bad)
        where = f"{counted(len(at), 'row')} (index {listing(labels[at[:6]])})"
        raise ValueError(f"{problem} in {where}. {remedy}".strip())


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Raise a ValueError unless the argument `name` is one of `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {listing(choices, 30)}, not {value!r}.")


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> None:
    """Raise a ValueError unless the argument `name` is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is {int(value):,}, but the limit is {most:,}.")


def check_fraction(name: str, value: object) -> None:
    """Raise a ValueError unless the argument `name` lies strictly between 0 and 1."""
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(f"{name} must be a number between 0 and 1, not {value!r}.")


def as_flag(name: str, value: object, remedy: str = "") -> bool:
    """True or False, also from 1 or 0. Anything else is an error, as "no" would be True."""
    if isinstance(value, numbers.Integral | np.bool_) and value in (0, 1):
        return bool(value)
    shown = repr(value) if isinstance(value, str | numbers.Number) else type(value).__name__
    raise TypeError(f"{name} must be True or False, not {shown}. {remedy}".strip())


def refuse_unknown_keywords(function: str, given: Iterable[str], known: Collection[str]) -> None:
    """Raise a TypeError for the first keyword that `function` lacks, naming the nearest."""
    for name in given:
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.7)
            advice = (
                f"Did you mean {nearest[0]!r}?" if nearest else f"It takes {listing(known, 60)}."
            )
            raise TypeError(f"{function}() got the unknown keyword {name!r}. {advice}")
