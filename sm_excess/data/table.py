"""The user's variables, and the evaluation of formula code on them."""

from __future__ import annotations

import ast
import importlib
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from sm_excess.data.transforms import ns, s
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array

# A longer collection may have an entry for each patient; a list of knots or levels is shorter.
_LONGEST_KEPT = 100
# Code that calls one of these deals with missing values itself.
_HANDLES_MISSING = {"fillna", "isna", "isnan", "isnull", "nan_to_num", "notna", "notnull"}


@dataclass(frozen=True)
class Categories:
    """What ``C(data, contrast, levels)`` means in a formula."""

    data: Any
    contrast: Any = None
    levels: Any = None


BUILTINS: dict[str, Any] = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
BUILTINS.update(C=Categories, np=np, ns=ns, s=s)


@dataclass(frozen=True)
class Table:
    """Named per-row variables under one index: Series, or the caller's frames and matrices."""

    columns: dict[str, Any]
    index: pd.Index

    def __len__(self) -> int:
        return len(self.index)

    def take(self, positions: Array) -> Table:
        taken = {
            name: values[positions] if isinstance(values, np.ndarray) else values.iloc[positions]
            for name, values in self.columns.items()
        }
        return Table(taken, self.index[positions])

    def incomplete(self, names: Iterable[str]) -> dict[str, Array]:
        """For each named Series with missing values, where they are."""
        series = {n: self.columns[n] for n in names if isinstance(self.columns[n], pd.Series)}
        masks = {name: values.isna().to_numpy() for name, values in series.items()}
        return {name: mask for name, mask in masks.items() if mask.any()}


@dataclass(frozen=True)
class Scope:
    """What formula code takes from its caller, other than per-row variables."""

    values: dict[str, Any] = field(default_factory=dict)
    modules: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, variables: Mapping[str, Any]) -> Scope:
        modules = {k: v.__name__ for k, v in variables.items() if isinstance(v, ModuleType)}
        return cls({k: v for k, v in variables.items() if k not in modules}, modules)

    def without_tables(self) -> Scope:
        """Without long collections, such as the frame in ``age - everyone.age.mean()``."""
        kept = {name: value for name, value in self.values.items() if not _is_long(value)}
        return Scope(kept, self.modules)

    def namespace(self) -> dict[str, Any]:
        modules = {name: importlib.import_module(path) for name, path in self.modules.items()}
        return {**BUILTINS, **modules, **self.values}


def _is_long(value: Any) -> bool:
    if isinstance(value, dict) and any(map(_is_long, value.values())):
        return True
    is_collection = isinstance(value, Sized) and getattr(value, "ndim", 1) > 0
    return is_collection and len(value) > _LONGEST_KEPT


@dataclass(frozen=True)
class Names:
    """The names that a piece of code reads as values, and those it calls."""

    read: tuple[str, ...]
    called: tuple[str, ...]
    handles_missing: bool


@lru_cache(maxsize=1024)
def names_in(code: str) -> Names:
    try:
        nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except SyntaxError as error:
        raise ValueError(f"{code!r} in the formula is not a valid expression.") from error
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func.id for call in calls if isinstance(call.func, ast.Name)]
    functions = {id(call.func) for call in calls}
    variables = [node for node in nodes if isinstance(node, ast.Name)]
    local = {node.id for node in variables if isinstance(node.ctx, ast.Store)}
    local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    read = [node.id for node in variables if id(node) not in functions and node.id not in local]
    for call in calls:
        if getattr(call.func, "id", None) == "Q" and isinstance(call.args[0], ast.Constant):
            read.append(str(call.args[0].value))
    methods = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    handles_missing = bool(_HANDLES_MISSING & methods.union(called))
    return Names(tuple(dict.fromkeys(read)), tuple(dict.fromkeys(called)), handles_missing)


def required_names(codes: Iterable[str]) -> list[str]:
    """The names whose missing values make a row incomplete: ``NaN > 70`` must not pass as False."""
    found = [names_in(code) for code in codes]
    return list(
        dict.fromkeys(n for names in found if not names.handles_missing for n in names.read)
    )


def evaluate(code: str, namespace: Mapping[str, Any], table: Table, shown: str = "") -> Any:
    """Run formula code on a table. `shown` is the code as the user wrote it."""
    names = names_in(code)
    # A column called `s` or `C` must not hide the function of that name.
    variables = {n: widen(table.columns[n]) for n in names.read if n in table.columns}
    visible = {**namespace, **variables}
    visible["Q"] = visible.__getitem__
    try:
        with np.errstate(all="ignore"):
            return eval(code.strip(), visible)
    except Exception as error:
        message = f"{shown or code!r} in the formula could not be evaluated: {error}"
        raise ValueError(message) from error


def widen(values: Any) -> Any:
    """Numbers as 64-bit NumPy types: the square of an 8-bit age would silently overflow."""
    if not isinstance(values, pd.Series) or values.dtype.kind not in "biuf":
        return values
    wide = {"b": np.bool_, "f": np.float64}.get(values.dtype.kind, np.int64)
    if values.dtype == wide:
        return values
    if values.hasnans:
        return pd.Series(values.to_numpy(dtype=float, na_value=np.nan), index=values.index)
    return values.astype(wide)


def as_numbers(values: Any, name: str) -> Array:
    """Floats, with NaN for what is missing; an error that names the variable if it is not."""
    values = values if isinstance(values, pd.Series) else pd.Series(np.atleast_1d(values))
    if values.dtype.kind in "mM":
        raise TypeError(
            f"{name} holds dates or durations, but must hold numbers: for a duration in years, "
            "write (end - start).dt.days / 365.25."
        )
    if values.dtype.kind not in "biuf":
        numbers = pd.to_numeric(values.astype(object), errors="coerce")
        words = values[numbers.isna().to_numpy() & values.notna().to_numpy()]
        if len(words):
            raise TypeError(f"{name} must hold numbers, but holds {listing(words.unique())}.")
        values = numbers
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy(dtype=float, copy=True)
    return values.to_numpy(dtype=float, na_value=np.nan, copy=True)


def as_codes(values: Any) -> tuple[Array, list[Any]]:
    """Codes (-1 where missing) and the levels that occur, in category or else sorted order."""
    values = values.data if isinstance(values, Categories) else values
    values = values if isinstance(values, pd.Series) else pd.Series(values)
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:
        codes, levels = pd.factorize(values)
    return codes, levels.tolist()


def crossed(coded: Iterable[tuple[Array, Sequence[Any]]], count: int) -> tuple[Array, list[Any]]:
    """From the codes and levels of some variables, those of the combinations that occur, in order.

    Each combination is a list of levels. Without variables, all `count` rows share the empty one.
    """
    combined: Array = np.zeros(count, dtype=int)
    combinations: list[Any] = [[]]
    for codes, levels in coded:
        size = len(levels)
        combined, pairs = pd.factorize(combined * size + codes, sort=True)
        combinations = [[*combinations[pair // size], levels[pair % size]] for pair in pairs]
    return combined, combinations


def column(data: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """One column, or an error that says what it was wanted for."""
    if name not in data.columns:
        raise ValueError(
            f"The data has no column {name!r}, which {role} needs. "
            f"Its columns are {listing(data.columns, 12)}."
        )
    values = data[name]
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"The data has more than one column called {name!r}.")
    return values
