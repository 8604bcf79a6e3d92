"""From plain values to a document, which holds only what JSON can hold (and perhaps bytes).

Numbers, text, None, lists and dicts with text keys stand for themselves. Any other value is a dict
whose ``"$type"`` says what it is. `reading` has the inverse of each function here.
"""

from __future__ import annotations

import datetime
import math
import re
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from types import MappingProxyType
from typing import Any, TypeAlias
from uuid import UUID

import numpy as np
import pandas as pd

from sm_excess.numerics.arrays import Array

Node: TypeAlias = "bool | int | float | str | bytes | list[Any] | dict[str, Any] | None"

TYPE = "$type"
CARRIED = "python_object"
MAX_DEPTH = 50
LITERAL_TYPES = frozenset({bool, int, str, type(None)})
NULLABLE = re.compile(r"boolean|U?Int(8|16|32|64)|Float(32|64)")
# Names such as Europe/Oslo and UTC+01:00. pandas would read "dateutil/..." as the path of a file.
TIME_ZONE = re.compile(r"(?!dateutil)[A-Za-z][\w+:-]*(/[\w+-]+){0,2}")


class NotPlainError(TypeError):
    """A value has no saved form."""


def tagged(kind: str, **parts: Node) -> dict[str, Node]:
    """The node of a value that JSON has no type for."""
    return {TYPE: kind, **parts}


class Writer:
    """Turns values into nodes. With `binary`, an array's numbers are bytes instead of a list.

    An object that is not plain is an error, unless the document `carries` it for pickle to save.
    """

    def __init__(self, binary: bool, carries: Callable[[object], bool] = lambda _: False) -> None:
        self.binary = binary
        self._carries = carries
        self._depth = 0

    def write(self, value: object) -> Node:
        """The node of a value, or a `NotPlainError`."""
        if self._depth >= MAX_DEPTH:
            raise NotPlainError(f"a value is nested more than {MAX_DEPTH} deep")
        self._depth += 1
        try:
            return self._node(value)
        finally:
            self._depth -= 1

    def _node(self, value: Any) -> Node:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = float(value) if isinstance(value, np.floating) else value.item()
        # Exact types: a subclass, such as a defaultdict, would come back behaving differently.
        kind = type(value)
        if kind in LITERAL_TYPES:
            return value
        if kind is float:
            return value if math.isfinite(value) else tagged("float", text=repr(value))
        if kind is list:
            return self._items(value)
        if kind in (tuple, set, frozenset):
            items = value if kind is tuple else sorted(value, key=repr)
            return tagged(kind.__name__, items=self._items(items))
        if kind in (dict, OrderedDict, MappingProxyType):
            return self._mapping(value)
        if isinstance(value, tuple) and hasattr(value, "_asdict"):
            return tagged("named_tuple", fields=self._mapping(value._asdict()))
        if kind is np.ndarray:
            return self._array(value)
        if isinstance(value, pd.Index):
            return self._index(value)
        return self._other(value)

    def _items(self, items: Iterable[object]) -> list[Any]:
        return [item if type(item) in LITERAL_TYPES else self.write(item) for item in items]

    def _mapping(self, mapping: Mapping[Any, object]) -> Node:
        if all(type(key) is str and not key.startswith("$") for key in mapping):
            return {key: self.write(value) for key, value in mapping.items()}
        return tagged("dict", keys=self._items(mapping), values=self._items(mapping.values()))

    def _array(self, array: Array) -> Node:
        kind, shape = array.dtype.kind, list(array.shape)
        if kind in "OU":
            name = "object" if kind == "O" else "str"
            return tagged("array", dtype=name, shape=shape, values=self._items(array.ravel()))
        if kind not in "biufmM":
            raise NotPlainError(f"an array of {array.dtype} is not plain data")
        if array.dtype.itemsize > 8:
            # Extended precision differs between machines.
            array = array.astype(np.float64)
        values: Node
        if self.binary:
            values = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
        elif kind == "f":
            values = [x if math.isfinite(x) else repr(x) for x in array.ravel().tolist()]
        else:
            values = (array.astype(np.int64) if kind in "mM" else array).ravel().tolist()
        return tagged("array", dtype=array.dtype.name, shape=shape, values=values)

    def _index(self, index: pd.Index) -> Node:
        if isinstance(index, pd.MultiIndex):
            levels, codes = self._items(index.levels), self._items(map(np.asarray, index.codes))
            return tagged("multi_index", levels=levels, codes=codes)
        if isinstance(index, pd.RangeIndex):
            values = self.write(range(index.start, index.stop, index.step))
        else:
            values = self._column(pd.Series(index, dtype=index.dtype))
        return tagged("index", values=values, name=self.write(index.name))

    def _other(self, value: object) -> Node:
        """A pandas object, a scalar such as a date, or an object that is carried for pickle."""
        if isinstance(value, pd.Series):
            index, name = self.write(value.index), self.write(value.name)
            return tagged("series", values=self._column(value), index=index, name=name)
        if isinstance(value, pd.DataFrame):
            values = [self._column(column) for _, column in value.items()]
            index, columns = self.write(value.index), self.write(value.columns)
            return tagged("frame", values=values, index=index, columns=columns)
        if isinstance(value, pd.CategoricalDtype):
            levels = self.write(value.categories)
            return tagged("categories", levels=levels, ordered=bool(value.ordered))
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return tagged("pandas_array", values=self._column(pd.Series(value)))
        if isinstance(value, pd.Interval):
            left, right = self.write(value.left), self.write(value.right)
            return tagged("interval", left=left, right=right, closed=value.closed)
        try:
            return _scalar(value)
        except NotPlainError:
            if not self._carries(value):
                raise
        return {TYPE: CARRIED, "object": value}

    def _column(self, column: pd.Series) -> Node:
        """The values of a Series, with their dtype."""
        dtype = column.dtype
        if isinstance(dtype, np.dtype):
            return self._array(column.to_numpy())
        if isinstance(dtype, pd.CategoricalDtype):
            codes = self._array(column.cat.codes.to_numpy())
            return tagged("categorical_column", codes=codes, categories=self.write(dtype))
        if isinstance(dtype, pd.StringDtype):
            texts = np.where(column.isna(), np.array(None), column.to_numpy(dtype=object)).tolist()
            return tagged("text_column", values=texts, nullable=dtype.na_value is pd.NA)
        if NULLABLE.fullmatch(dtype.name):
            values = self._array(column.to_numpy(dtype=dtype.type, na_value=dtype.type(0)))
            missing = self._array(column.isna().to_numpy())
            return tagged("nullable_column", values=values, missing=missing)
        if isinstance(dtype, pd.DatetimeTZDtype):
            utc = self._array(column.dt.tz_convert(None).to_numpy())
            return tagged("zoned_column", utc=utc, zone=_zone(dtype.tz))
        if isinstance(dtype, pd.IntervalDtype):
            intervals = pd.IntervalIndex(column.tolist(), dtype=dtype)
            left, right = self.write(intervals.left), self.write(intervals.right)
            return tagged("interval_column", left=left, right=right, closed=intervals.closed)
        if isinstance(dtype, pd.SparseDtype):
            return self._array(np.asarray(column))
        # Periods and Arrow's types are held value by value.
        return tagged("inferred_column", values=self._items(column))


def _scalar(value: object) -> Node:
    if value is pd.NA or value is pd.NaT:
        return tagged("missing" if value is pd.NA else "missing_time")
    if isinstance(value, range):
        return tagged("range", start=value.start, stop=value.stop, step=value.step)
    if isinstance(value, np.datetime64):
        return _scalar(pd.Timestamp(value))
    if isinstance(value, datetime.datetime):
        zone = None if value.tzinfo is None else _zone(value.tzinfo)
        return tagged("timestamp", text=value.isoformat(), zone=zone)
    if isinstance(value, datetime.date):
        return tagged("date", text=value.isoformat())
    if isinstance(value, datetime.timedelta | np.timedelta64):
        duration = pd.Timedelta(value)
        return tagged("duration", nanoseconds=duration.value)
    if isinstance(value, pd.Period):
        return tagged("period", ordinal=value.ordinal, frequency=value.freqstr)
    if isinstance(value, Decimal):
        return tagged("decimal", text=str(value))
    if isinstance(value, UUID):
        return tagged("uuid", hex=value.hex)
    if type(value) is bytes:
        return tagged("bytes", hex=value.hex())
    raise NotPlainError(f"a value of type {type(value).__name__} is not plain data")


def _zone(zone: datetime.tzinfo) -> str:
    if not TIME_ZONE.fullmatch(str(zone)):
        raise NotPlainError(f"the time zone {zone} has no standard name")
    return str(zone)
