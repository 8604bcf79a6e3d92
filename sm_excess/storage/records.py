"""Values and records as the plain nodes of a document, and back.

Numbers, text, None, lists and dicts with text keys stand for themselves. A record, which is a
dataclass marked with `record`, is a dict of its fields with its tag under ``"$record"``. Any other
value is a dict whose ``"$type"`` names one of `_BUILDERS`.

A file is `read` as plain data, upgraded to today's format, and only then `built` into classes, so
those are free to change.
"""

from __future__ import annotations

import dataclasses
import datetime
import math
import re
import sys
import typing
from collections import OrderedDict, abc, namedtuple
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from functools import cache
from types import MappingProxyType, UnionType
from typing import Any, Literal, TypeAlias, TypeVar, Union, cast
from uuid import UUID

import numpy as np
import pandas as pd

from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array

Node: TypeAlias = "bool | int | float | str | bytes | list[Any] | dict[str, Any] | None"
#: The user's functions, and any class or variable that a file names but does not hold.
Functions: TypeAlias = Mapping[str, Any]
Class = TypeVar("Class", bound=type)

TYPE, RECORD = "$type", "$record"
#: The type of a node whose object is left to pickle.
CARRIED = "python_object"
#: The `metadata` of a field that files leave out. It needs a default.
NOT_SAVED = MappingProxyType({"saved": False})

_UPGRADE = "If a later release wrote the file, upgrade sm_excess."
# A few characters can describe a range, or an empty array, of any length.
_MAX_LENGTH, _MAX_DEPTH, _MAX_NAMED_FIELDS = 100_000_000, 50, 255
_LITERAL_TYPES = frozenset({bool, int, str, type(None)})
_NULLABLE = re.compile(r"boolean|U?Int(8|16|32|64)|Float(32|64)")
_DTYPE = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|(datetime|timedelta)64\[\w{1,2}\]")
# Names such as Europe/Oslo and UTC+01:00. pandas would read "dateutil/..." as the path of a file.
_TIME_ZONE = re.compile(r"(?!dateutil)[A-Za-z][\w+:-]*(/[\w+-]+){0,2}")
_SCALARS: dict[object, tuple[type, ...]] = {
    bool: (bool, np.bool_),
    int: (int, np.integer),
    float: (float, int, np.floating, np.integer),
}

_CLASSES: dict[str, type] = {}
TAGS: dict[type, str] = {}


class NotPlainError(ValueError):
    """A value has no saved form, or is not of the type that its field's annotation gives."""


class Restorable:
    """The base of the records that can be at the root of a file."""

    def _restore(self) -> Any:
        """The public object that this record describes, or is."""
        return self

    def _rehearse(self, restored: Any) -> None:
        """Use the restored object as its user will, so that damage shows when it is loaded."""
        repr(restored)


class Stored(dict[str, Any]):
    """A record as a file has it: its tag under `RECORD`, and its fields. It may have no class."""


def stored(tag: str, /, **fields: object) -> Stored:
    return Stored({RECORD: tag, **fields})


def record(tag: str) -> Callable[[Class], Class]:
    """Allow a dataclass in saved files, under a tag.

    Write it above ``@dataclass``. A record is rebuilt by calling its class, so ``__post_init__``
    can check that its fields agree. A file has their names without any leading underscore.

    A record that names code or holds a formula defines ``vet()``, which raises a ValueError if it
    is unsafe to run. `load_json` and `to_json` call it, after that of the records in its fields.
    """

    def register(cls: Class) -> Class:
        known = _CLASSES.get(tag, cls)
        # The same name is the same class, in a module that was reloaded.
        if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
            raise TypeError(f"The tag {tag!r} already belongs to {known.__name__}.")
        _CLASSES[tag], TAGS[cls] = cls, tag
        return cls

    return register


@cache
def _saved_fields(cls: type) -> dict[str, Any]:
    """The annotation of each field of a record that is saved."""
    hints = typing.get_type_hints(cls)
    fields = [field for field in dataclasses.fields(cls) if field.init]
    return {field.name: hints[field.name] for field in fields if field.metadata.get("saved", True)}


def is_plain(value: object) -> bool:
    """Whether a saved file can hold the value."""
    try:
        Writer(binary=True).write(value)
    except NotPlainError:
        return False
    return True


class Writer:
    """Turns values into nodes, and lists the `records` that it meets.

    With `binary`, an array's numbers are bytes instead of a list. An object that is not plain is a
    `NotPlainError`, unless the document `carries` it for pickle to save.
    """

    def __init__(self, binary: bool, carries: Callable[[object], bool] = lambda _: False) -> None:
        self._binary, self._carries, self._depth = binary, carries, 0
        self.records: list[object] = []

    def write(self, value: object) -> Any:
        if self._depth >= _MAX_DEPTH:
            raise NotPlainError(f"a value is nested more than {_MAX_DEPTH} deep")
        self._depth += 1
        node = self._record(value) if type(value) in TAGS else self._value(value)
        self._depth -= 1
        return node

    def _record(self, value: object) -> Node:
        self.records.append(value)
        cls: type = type(value)
        node = {RECORD: TAGS[cls]}
        for name, hint in _saved_fields(cls).items():
            # Checked here too, so that no file is written that could not be read.
            try:
                node[name.lstrip("_")] = self.write(_conform(getattr(value, name), hint, list))
            except NotPlainError as error:
                raise NotPlainError(f"{error}, in {TAGS[cls]}.{name}") from None
        return node

    def _value(self, value: Any) -> Node:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = float(value) if isinstance(value, np.floating) else value.item()
        # Exact types: a subclass, such as a defaultdict, would come back behaving differently.
        kind = type(value)
        if kind in _LITERAL_TYPES:
            return value
        if kind is float:
            return value if math.isfinite(value) else _tagged("float", text=repr(value))
        if kind is list:
            return self._items(value)
        if kind in (tuple, set, frozenset):
            items = value if kind is tuple else sorted(value, key=repr)
            return _tagged(kind.__name__, items=self._items(items))
        if kind in (dict, OrderedDict, MappingProxyType):
            if all(type(key) is str and not key.startswith("$") for key in value):
                return {key: self.write(item) for key, item in value.items()}
            return _tagged("dict", keys=self._items(value), values=self._items(value.values()))
        if isinstance(value, tuple) and hasattr(value, "_asdict"):
            return self._node("named_tuple", fields=value._asdict())
        if kind is np.ndarray:
            return self._array(value)
        if (node := self._of_pandas(value) or _scalar(value)) is not None:
            return node
        if self._carries(value):
            return {TYPE: CARRIED, "object": value}
        raise NotPlainError(f"a value of type {kind.__name__} is not plain data")

    def _node(self, kind: str, /, **parts: object) -> dict[str, Node]:
        """A tagged node whose parts are yet to be written."""
        return _tagged(kind, **{name: self.write(part) for name, part in parts.items()})

    def _items(self, items: Iterable[object]) -> list[Any]:
        return [item if type(item) in _LITERAL_TYPES else self.write(item) for item in items]

    def _array(self, array: Array) -> Node:
        kind, shape = array.dtype.kind, list(array.shape)
        if kind in "OU":
            name = "object" if kind == "O" else "str"
            return _tagged("array", dtype=name, shape=shape, values=self._items(array.ravel()))
        if kind not in "biufmM":
            raise NotPlainError(f"an array of {array.dtype} is not plain data")
        if array.dtype.itemsize > 8:
            # Extended precision differs between machines.
            array = array.astype(np.float64)
        values: Node
        if self._binary:
            values = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
        elif kind == "f":
            values = [x if math.isfinite(x) else repr(x) for x in array.ravel().tolist()]
        else:
            values = (array.astype(np.int64) if kind in "mM" else array).ravel().tolist()
        return _tagged("array", dtype=array.dtype.name, shape=shape, values=values)

    def _of_pandas(self, value: object) -> Node:
        """The node of one of pandas' containers; None for anything else."""
        match value:
            case pd.MultiIndex():
                codes = list(map(np.asarray, value.codes))
                return self._node("multi_index", levels=list(value.levels), codes=codes)
            case pd.RangeIndex():
                steps = range(value.start, value.stop, value.step)
                return self._node("index", values=steps, name=value.name)
            case pd.Index():
                column = self._column(pd.Series(value, dtype=value.dtype))
                return _tagged("index", values=column, name=self.write(value.name))
            case pd.Series():
                labels = self._node("series", index=value.index, name=value.name)
                return labels | {"values": self._column(value)}
            case pd.DataFrame():
                labels = self._node("frame", index=value.index, columns=value.columns)
                return labels | {"values": [self._column(column) for _, column in value.items()]}
            case pd.CategoricalDtype():
                return self._node(
                    "categories", levels=value.categories, ordered=bool(value.ordered)
                )
            case pd.api.extensions.ExtensionArray():
                return _tagged("pandas_array", values=self._column(pd.Series(value)))
            case pd.Interval():
                return self._node(
                    "interval", left=value.left, right=value.right, closed=value.closed
                )
        return None

    def _column(self, column: pd.Series) -> Node:
        """The values of a Series, with their dtype."""
        match dtype := column.dtype:
            case np.dtype() | pd.SparseDtype():
                return self._array(np.asarray(column))
            case pd.CategoricalDtype():
                codes = column.cat.codes.to_numpy()
                return self._node("categorical_column", codes=codes, categories=dtype)
            case pd.StringDtype():
                texts = np.where(column.isna(), np.array(None), column.to_numpy(dtype=object))
                return _tagged(
                    "text_column", values=texts.tolist(), nullable=dtype.na_value is pd.NA
                )
            case pd.DatetimeTZDtype():
                utc = column.dt.tz_convert(None).to_numpy()
                return self._node("zoned_column", utc=utc, zone=_zone(dtype.tz))
            case pd.IntervalDtype():
                own = pd.IntervalIndex(column.tolist(), dtype=dtype)
                return self._node(
                    "interval_column", left=own.left, right=own.right, closed=own.closed
                )
        if _NULLABLE.fullmatch(dtype.name):
            values = column.to_numpy(dtype=dtype.type, na_value=dtype.type(0))
            return self._node("nullable_column", values=values, missing=column.isna().to_numpy())
        # Periods and Arrow's types are held value by value.
        return _tagged("inferred_column", values=self._items(column))


def _tagged(kind: str, **parts: Node) -> dict[str, Node]:
    """The node of a value that JSON has no type for."""
    return {TYPE: kind, **parts}


def _scalar(value: object) -> Node:
    """The node of a date, a decimal or the like; None for anything else."""
    if value is pd.NA or value is pd.NaT:
        return _tagged("missing" if value is pd.NA else "missing_time")
    match value:
        case range():
            return _tagged("range", start=value.start, stop=value.stop, step=value.step)
        case np.datetime64():
            return _scalar(pd.Timestamp(value))
        case datetime.datetime(tzinfo=None):
            return _tagged("timestamp", text=value.isoformat(), zone=None)
        case datetime.datetime() if _TIME_ZONE.fullmatch(str(value.tzinfo)):
            return _tagged("timestamp", text=value.isoformat(), zone=str(value.tzinfo))
        case datetime.date() if not isinstance(value, datetime.datetime):
            return _tagged("date", text=value.isoformat())
        case datetime.timedelta() | np.timedelta64():
            return _tagged("duration", nanoseconds=pd.Timedelta(value).value)
        case pd.Period():
            return _tagged("period", ordinal=value.ordinal, frequency=value.freqstr)
        case Decimal():
            return _tagged("decimal", text=str(value))
        case UUID():
            return _tagged("uuid", hex=value.hex)
    return _tagged("bytes", hex=value.hex()) if type(value) is bytes else None


def _zone(zone: object) -> str:
    if not _TIME_ZONE.fullmatch(str(zone)):
        raise NotPlainError(f"the time zone {zone} has no standard name")
    return str(zone)


def read(node: Node, depth: int = 0) -> Any:
    """The value of a node, with each record as a `Stored` one. Damage may raise any exception."""
    if type(node) in _LITERAL_TYPES or isinstance(node, float | bytes):
        return node
    # Each level of a value takes at most three in the document.
    if depth >= 3 * _MAX_DEPTH:
        raise ValueError(f"it is nested more than {3 * _MAX_DEPTH} levels deep")
    if isinstance(node, list):
        return [item if type(item) is float else read(item, depth + 1) for item in node]
    if not isinstance(node, dict):
        raise ValueError(f"a value of type {type(node).__name__} is not plain data")
    if node.get(TYPE) == CARRIED:
        return node["object"]
    parts = {key: read(part, depth + 1) for key, part in node.items()}
    if RECORD in parts:
        return Stored(parts)
    if TYPE not in parts:
        return parts
    kind = parts.pop(TYPE)
    if kind not in _BUILDERS:
        raise ValueError(f"the type {kind!r} is unknown. {_UPGRADE}")
    return _BUILDERS[kind](**parts)


def _array(dtype: str, shape: list[int], values: bytes | list[Any]) -> Array:
    if min(shape, default=0) < 0 or math.prod(filter(None, shape)) > max(_MAX_LENGTH, len(values)):
        raise ValueError(f"an array cannot have the shape {shape}")
    if dtype == "object":
        return np.fromiter(values, object, len(values)).reshape(shape)
    if dtype == "str":
        texts = _only(values, str)
        # NumPy pads every text to the longest.
        if len(texts) * max(map(len, texts), default=0) > _MAX_LENGTH:
            raise ValueError("an array of text is too large")
        return np.array(texts, dtype=str).reshape(shape)
    if not _DTYPE.fullmatch(dtype):
        raise ValueError(f"an array cannot hold {dtype!r}")
    native = np.dtype(dtype)
    if isinstance(values, bytes):
        return np.frombuffer(values, native.newbyteorder("<")).astype(native).reshape(shape)
    if native.kind == "f":
        numbers = [float(x) if x in ("nan", "inf", "-inf") else x for x in values]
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
    if len(range(start, stop, step)) > _MAX_LENGTH:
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
    "multi_index": lambda levels, codes: pd.MultiIndex(
        levels, codes, names=[x.name for x in levels]
    ),
    "series": lambda values, index, name: pd.Series(_column(values).set_axis(index), name=name),
    "frame": _frame,
    "categories": lambda levels, ordered: pd.CategoricalDtype(levels, ordered),
    "pandas_array": lambda values: _column(values).array,
    "text_column": _text_column,
    "nullable_column": _nullable_column,
    "zoned_column": lambda utc, zone: pd.Series(
        pd.DatetimeIndex(utc, tz="UTC").tz_convert(_zone(zone))
    ),
    "inferred_column": lambda values: pd.Series(pd.array(values)),
    "categorical_column": lambda codes, categories: pd.Series(
        pd.Categorical.from_codes(codes, dtype=categories)
    ),
    "interval_column": lambda left, right, closed: pd.Series(
        pd.IntervalIndex.from_arrays(left, right, closed)
    ),
}


def built(content: object, finish: Callable[[Any], object] = lambda made: made) -> Any:
    """The content with each `Stored` record built. `finish` may replace each, innermost first."""
    return rebuilt(content, lambda part: finish(_record(**part) if type(part) is Stored else part))


def rebuilt(value: object, change: Callable[[Any], object]) -> Any:
    """The value with `change` applied to each record in it, built or not, innermost first."""
    cls: type = type(value)
    if isinstance(value, Stored):
        return change(Stored({name: rebuilt(item, change) for name, item in value.items()}))
    if cls in TAGS:
        fields = {name: rebuilt(getattr(value, name), change) for name in _saved_fields(cls)}
        return change(dataclasses.replace(cast(Any, value), **fields))
    if isinstance(value, dict) and cls is dict:
        return {key: rebuilt(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple) and cls in (list, tuple):
        return cls(rebuilt(item, change) for item in value)
    return value


def _record(**fields: Any) -> Any:
    """A stored record as an instance of its class. Fields not its own are a ValueError."""
    tag = fields.pop(RECORD)
    if tag not in _CLASSES:
        # Its model may not be imported yet: the package imports each at its first use.
        package = sys.modules["sm_excess"]
        for name in package.__all__:
            getattr(package, name)
    if tag not in _CLASSES:
        raise ValueError(f"the record {tag!r} is unknown. {_UPGRADE}")
    hints = _saved_fields(_CLASSES[tag])
    fields = {f"_{name}" if f"_{name}" in hints else name: value for name, value in fields.items()}
    if unknown := [name for name in fields if name not in hints]:
        raise ValueError(f"the record {tag!r} has no field {listing(unknown)}. {_UPGRADE}")
    for name, value in fields.items():
        try:
            fields[name] = _conform(value, hints[name])
        except NotPlainError as error:
            raise ValueError(f"{error}, in {tag}.{name}") from None
    return _CLASSES[tag](**fields)


def _conform(value: Any, hint: Any, tuples: type = tuple) -> Any:
    """The value, if it is of the type `hint`; otherwise a `NotPlainError`.

    Where the annotation says list or tuple, either is accepted, and the result is the one it
    says. With ``tuples=list`` both become lists, which is how a document holds them.
    """
    origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    if hint is Any or hint is object:
        return value
    if isinstance(hint, TypeVar):
        return _conform(value, hint.__bound__ or object, tuples)
    if hasattr(origin, "__value__"):
        # An alias made by a `type` statement, as NDArray is in recent versions of NumPy.
        meant = origin.__value__[arguments] if arguments else origin.__value__
        return _conform(value, meant, tuples)
    if origin in (Union, UnionType):
        for option in arguments:
            with suppress(NotPlainError):
                return _conform(value, option, tuples)
    elif origin in (list, tuple, abc.Sequence) and isinstance(value, list | tuple):
        is_fixed = origin is tuple and arguments and arguments[-1] is not Ellipsis
        hints = arguments if is_fixed else (arguments or (object,))[:1] * len(value)
        if len(value) != len(hints):
            raise NotPlainError(f"expected {len(hints)} values, but found {len(value)}")
        items = [_conform(item, own, tuples) for item, own in zip(value, hints, strict=True)]
        return items if origin is list else tuples(items)
    elif origin in (dict, abc.Mapping) and isinstance(value, abc.Mapping):
        keys, values = arguments or (object, object)
        return {_conform(key, keys): _conform(item, values, tuples) for key, item in value.items()}
    elif _is_instance(value, origin, arguments):
        return value
    found = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
    raise NotPlainError(f"expected {hint}, but found {found}")


def _is_instance(value: object, origin: Any, arguments: tuple[Any, ...]) -> bool:
    if origin is Literal:
        return any(isinstance(value, type(choice)) and value == choice for choice in arguments)
    if origin in _SCALARS:
        return isinstance(value, _SCALARS[origin]) and (origin is bool or type(value) is not bool)
    if not (origin is np.ndarray and isinstance(value, np.ndarray) and arguments):
        return isinstance(value, type(None) if origin is None else origin)
    (scalar,) = typing.get_args(arguments[1])
    scalar = typing.get_origin(scalar) or scalar
    if scalar is Any or not isinstance(scalar, type):
        return True
    # The width of an array's numbers may differ from the annotation's, as between machines.
    kind = next((kind for kind in (np.integer, np.floating) if issubclass(scalar, kind)), scalar)
    return np.issubdtype(value.dtype, kind)
