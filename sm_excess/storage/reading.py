"""From a document back to plain values: the inverse of `writing`, for input that may be damaged."""

from __future__ import annotations

import datetime
import math
import re
from collections import namedtuple
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from sm_excess.numerics.arrays import Array
from sm_excess.storage.writing import CARRIED, LITERAL_TYPES, MAX_DEPTH, TIME_ZONE, TYPE, Node

UPGRADE = "If a later release wrote the file, upgrade sm_excess."
# A few characters can describe a range, or an empty array, of any length.
MAX_LENGTH = 100_000_000
_MAX_NAMED_FIELDS = 255
_DTYPE = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|(datetime|timedelta)64\[\w{1,2}\]")
_NOT_FINITE = ("nan", "inf", "-inf")


class Reader:
    """Turns nodes into values."""

    def __init__(self) -> None:
        self._depth = 0

    def read(self, node: Node) -> Any:
        """The value of a node. A damaged one may raise any exception."""
        if type(node) in LITERAL_TYPES or isinstance(node, float | bytes):
            return node
        if isinstance(node, dict) and node.get(TYPE) == CARRIED:
            return node["object"]
        # Each level of a value takes at most three in the document.
        if self._depth >= 3 * MAX_DEPTH:
            raise ValueError(f"it is nested more than {3 * MAX_DEPTH} levels deep")
        self._depth += 1
        try:
            if isinstance(node, list):
                return [item if type(item) is float else self.read(item) for item in node]
            if isinstance(node, dict):
                return self._build({key: self.read(part) for key, part in node.items()})
            raise ValueError(f"a value of type {type(node).__name__} is not plain data")
        finally:
            self._depth -= 1

    def _build(self, parts: dict[str, Any]) -> object:
        if TYPE not in parts:
            return parts
        kind = parts.pop(TYPE)
        if kind not in _BUILDERS:
            raise ValueError(f"the type {kind!r} is unknown. {UPGRADE}")
        return _BUILDERS[kind](**parts)


def _array(dtype: str, shape: list[int], values: bytes | list[Any]) -> Array:
    if min(shape, default=0) < 0 or math.prod(filter(None, shape)) > max(MAX_LENGTH, len(values)):
        raise ValueError(f"an array cannot have the shape {shape}")
    if dtype == "object":
        return np.fromiter(values, object, len(values)).reshape(shape)
    if dtype == "str":
        texts = _only(values, str)
        # NumPy pads every text to the longest.
        if len(texts) * max(map(len, texts), default=0) > MAX_LENGTH:
            raise ValueError("an array of text is too large")
        return np.array(texts, dtype=str).reshape(shape)
    if not _DTYPE.fullmatch(dtype):
        raise ValueError(f"an array cannot hold {dtype!r}")
    native = np.dtype(dtype)
    if isinstance(values, bytes):
        return np.frombuffer(values, native.newbyteorder("<")).astype(native).reshape(shape)
    if native.kind == "f":
        numbers = [float(value) if value in _NOT_FINITE else value for value in values]
        return np.array(_only(numbers, float, int), dtype=native).reshape(shape)
    whole = _only(values, bool if native.kind == "b" else int)
    if native.kind in "mM":
        return np.array(whole, dtype=np.int64).astype(native).reshape(shape)
    if native.kind != "b" and whole:
        limits = np.iinfo(native)
        if min(whole) < limits.min or max(whole) > limits.max:
            raise ValueError(f"a number is too large for an array of {dtype}")
    return np.array(whole, dtype=native).reshape(shape)


def _only(values: Any, *types: type) -> list[Any]:
    """The list, if it holds only these types: NumPy would turn None into NaN, and 1.5 into 1."""
    if not isinstance(values, list) or not set(map(type, values)) <= set(types):
        raise ValueError(f"a list of {types[0].__name__} holds something else")
    return values


def _range(start: int, stop: int, step: int) -> range:
    if len(range(start, stop, step)) > MAX_LENGTH:
        raise ValueError("a range is too long")
    return range(start, stop, step)


def _named_tuple(fields: dict[str, object]) -> tuple[object, ...]:
    if len(fields) > _MAX_NAMED_FIELDS:
        raise ValueError("a named tuple has too many fields")
    # mypy understands a named tuple only if its fields are written out.
    return namedtuple("Values", list(fields), rename=True)(*fields.values())  # type: ignore[arg-type]


def _decimal(text: str) -> Decimal:
    number = Decimal(text)
    if abs(number.adjusted()) > 1000:
        raise ValueError(f"the number {text} is out of range")
    return number


def _zone(name: str) -> str:
    if not TIME_ZONE.fullmatch(name):
        raise ValueError(f"{name!r} is not a time zone")
    return name


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    if not re.fullmatch(r"\d[\dT:.+-]+", text):
        raise ValueError(f"{text!r} is not a time")
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(_zone(zone))


def _period(ordinal: int, frequency: str) -> pd.Period:
    # pandas 2.2 renamed the yearly frequency from A-DEC to Y-DEC.
    yearly = pd.offsets.YearEnd().freqstr[0]
    return pd.Period(ordinal=ordinal, freq=re.sub("^[AY]-", f"{yearly}-", frequency))


def _column(values: Array | pd.Series) -> pd.Series:
    """With the dtype that was saved, where pandas would infer another from objects."""
    return pd.Series(values, dtype=values.dtype)


def _index(values: range | Array | pd.Series, name: Any) -> pd.Index:
    if isinstance(values, range):
        return pd.RangeIndex(values.start, values.stop, values.step, name=name)
    return pd.Index(_column(values), dtype=values.dtype).rename(name)


def _multi_index(levels: list[Any], codes: list[Any]) -> pd.MultiIndex:
    names = [level.name for level in levels]
    return pd.MultiIndex(levels, codes, names=names)


def _series(values: Array | pd.Series, index: pd.Index, name: Any) -> pd.Series:
    series = _column(values).set_axis(index)
    series.name = name
    return series


def _frame(values: list[Array | pd.Series], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    if any(len(column) != len(index) for column in values):
        raise ValueError("the columns of a table differ in length")
    frame = pd.DataFrame(dict(enumerate(map(_column, values))), index=pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(columns, axis=1)


def _text_column(values: list[str | None], nullable: bool) -> pd.Series:
    _only(values, str, type(None))
    if nullable:
        return pd.Series(values, dtype="string")
    # The dtype of text is whatever this version of pandas gives it.
    usual = pd.Series([""]).dtype
    return pd.Series([np.nan if text is None else text for text in values], dtype=usual)


def _nullable_column(values: Array, missing: Array) -> pd.Series:
    kinds = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return pd.Series(kinds.get(values.dtype.kind, pd.arrays.IntegerArray)(values, missing))


def _zoned_column(utc: Array, zone: str) -> pd.Series:
    return pd.Series(pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(_zone(zone)))


_BUILDERS: dict[str, Callable[..., object]] = {
    "float": lambda text: float(text),
    "decimal": _decimal,
    "bytes": lambda hex: bytes.fromhex(hex),
    "uuid": lambda hex: UUID(hex),
    "missing": lambda: pd.NA,
    "missing_time": lambda: pd.NaT,
    "date": lambda text: datetime.date.fromisoformat(text),
    "timestamp": _timestamp,
    "duration": lambda nanoseconds: pd.Timedelta(nanoseconds),
    "period": _period,
    "interval": pd.Interval,
    "range": _range,
    "tuple": lambda items: tuple(items),
    "set": lambda items: set(items),
    "frozenset": lambda items: frozenset(items),
    "named_tuple": _named_tuple,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "array": _array,
    "index": _index,
    "multi_index": _multi_index,
    "series": _series,
    "frame": _frame,
    "categories": lambda levels, ordered: pd.CategoricalDtype(levels, ordered),
    "pandas_array": lambda values: _column(values).array,
    "text_column": _text_column,
    "nullable_column": _nullable_column,
    "zoned_column": _zoned_column,
    "inferred_column": lambda values: pd.Series(pd.array(values)),
    "categorical_column": lambda codes, categories: pd.Series(
        pd.Categorical.from_codes(codes, dtype=categories)
    ),
    "interval_column": lambda left, right, closed: pd.Series(
        pd.IntervalIndex.from_arrays(left, right, closed)
    ),
}
