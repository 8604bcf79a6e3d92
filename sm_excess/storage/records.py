"""Values and records as the plain nodes of a document, and back.

Numbers, text, None, lists and dicts with text keys stand for themselves. Any other value is a dict
whose ``"$type"`` says what it is. `_BUILDERS` lists those types.

A file holds each as its tag and its fields. It is read as plain data, upgraded to today's format,
and only then built, so the classes are free to change.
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
from dataclasses import dataclass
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

TYPE, RECORD = "$type", "$record"
CARRIED = "python_object"
MAX_DEPTH = 50
LITERAL_TYPES = frozenset({bool, int, str, type(None)})
NULLABLE = re.compile(r"boolean|U?Int(8|16|32|64)|Float(32|64)")
# Names such as Europe/Oslo and UTC+01:00. pandas would read "dateutil/..." as the path of a file.
TIME_ZONE = re.compile(r"(?!dateutil)[A-Za-z][\w+:-]*(/[\w+-]+){0,2}")

UPGRADE = "If a later release wrote the file, upgrade sm_excess."
# A few characters can describe a range, or an empty array, of any length.
MAX_LENGTH = 100_000_000
_MAX_NAMED_FIELDS = 255
_DTYPE = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|(datetime|timedelta)64\[\w{1,2}\]")
_NOT_FINITE = ("nan", "inf", "-inf")

_SCALARS: dict[object, tuple[type, ...]] = {
    bool: (bool, np.bool_),
    int: (int, np.integer),
    float: (float, int, np.floating, np.integer),
}

#: The user's functions, and any class or variable that a file names but does not hold.
Functions: TypeAlias = Mapping[str, Any]
Class = TypeVar("Class", bound=type)

NOT_SAVED = MappingProxyType({"saved": False})
"""The `metadata` of a field that files leave out. It needs a default."""

_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}


class NotPlainError(TypeError):
    """A value has no saved form."""


def tagged(kind: str, **parts: Node) -> dict[str, Node]:
    """The node of a value that JSON has no type for."""
    return {TYPE: kind, **parts}


@dataclass
class Writer:
    """Turns values into nodes. With `binary`, an array's numbers are bytes instead of a list.

    An object that is not plain is an error, unless the document `carries` it for pickle to save.
    """

    binary: bool
    carries: Callable[[object], bool] = lambda _: False
    _depth: int = 0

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
            if not self.carries(value):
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
            return tagged("zoned_column", utc=utc, zone=_zone_name(dtype.tz))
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
        zone = None if value.tzinfo is None else _zone_name(value.tzinfo)
        return tagged("timestamp", text=value.isoformat(), zone=zone)
    if isinstance(value, datetime.date):
        return tagged("date", text=value.isoformat())
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return tagged("duration", nanoseconds=pd.Timedelta(value).value)
    if isinstance(value, pd.Period):
        return tagged("period", ordinal=value.ordinal, frequency=value.freqstr)
    if isinstance(value, Decimal):
        return tagged("decimal", text=str(value))
    if isinstance(value, UUID):
        return tagged("uuid", hex=value.hex)
    if type(value) is bytes:
        return tagged("bytes", hex=value.hex())
    raise NotPlainError(f"a value of type {type(value).__name__} is not plain data")


def _zone_name(zone: datetime.tzinfo) -> str:
    if not TIME_ZONE.fullmatch(str(zone)):
        raise NotPlainError(f"the time zone {zone} has no standard name")
    return str(zone)


class Stored(dict[str, Any]):
    """A record as a file has it: its tag under `RECORD`, and its fields. It may have no class."""


def read(node: Node, depth: int = 0) -> Any:
    """The value of a node, with each record as a `Stored` one. Damage may raise any exception."""
    if type(node) in LITERAL_TYPES or isinstance(node, float | bytes):
        return node
    # Each level of a value takes at most three in the document.
    if depth >= 3 * MAX_DEPTH:
        raise ValueError(f"it is nested more than {3 * MAX_DEPTH} levels deep")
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


class MismatchError(TypeError):
    """A value is not of the type that its annotation gives."""


def conform(value: Any, hint: Any, tuples: type = tuple) -> Any:
    """The value, if it is of the type `hint`; otherwise a `MismatchError`.

    Where the annotation says list or tuple, either is accepted, and the result is the one it
    says. With ``tuples=list`` both become lists, which is how a document holds them.
    """
    origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    if hint is Any or hint is object:
        return value
    if isinstance(hint, TypeVar):
        return conform(value, hint.__bound__ or object, tuples)
    if hasattr(origin, "__value__"):
        # An alias made by a `type` statement, as NDArray is in recent versions of NumPy.
        return conform(
            value, origin.__value__[arguments] if arguments else origin.__value__, tuples
        )
    if origin in (Union, UnionType):
        for option in arguments:
            with suppress(MismatchError):
                return conform(value, option, tuples)
    if origin in (list, tuple, abc.Sequence) and isinstance(value, list | tuple):
        items = _items(value, arguments, origin is tuple, tuples)
        return items if origin is list else tuples(items)
    if origin in (dict, abc.Mapping) and isinstance(value, abc.Mapping):
        keys, values = arguments or (object, object)
        return {conform(key, keys): conform(item, values, tuples) for key, item in value.items()}
    if origin not in (Union, UnionType) and _is_instance(value, origin, arguments):
        return value
    found = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
    raise MismatchError(f"expected {hint}, but found {found}")


def _items(
    items: abc.Sequence[object], hints: tuple[Any, ...], is_tuple: bool, tuples: type
) -> list[object]:
    if is_tuple and hints and hints[-1] is not Ellipsis:
        if len(items) != len(hints):
            raise MismatchError(f"expected {len(hints)} values, but found {len(items)}")
        return [conform(item, hint, tuples) for item, hint in zip(items, hints, strict=True)]
    return [conform(item, hints[0] if hints else object, tuples) for item in items]


def _is_instance(value: object, origin: Any, arguments: tuple[Any, ...]) -> bool:
    if origin is Literal:
        return any(isinstance(value, type(choice)) and value == choice for choice in arguments)
    if origin in _SCALARS:
        return isinstance(value, _SCALARS[origin]) and (origin is bool or type(value) is not bool)
    if origin is np.ndarray and isinstance(value, np.ndarray) and arguments:
        (scalar,) = typing.get_args(arguments[1])
        return _holds(value.dtype, scalar)
    return isinstance(value, type(None) if origin is None else origin)


def _holds(dtype: np.dtype[Any], scalar: Any) -> bool:
    """Whether a dtype is of the annotation's kind. Its width may differ, as between machines."""
    scalar = typing.get_origin(scalar) or scalar
    if scalar is Any or not isinstance(scalar, type):
        return True
    for kind in (np.integer, np.floating):
        if issubclass(scalar, kind):
            return np.issubdtype(dtype, kind)
    return np.issubdtype(dtype, scalar)


def record(tag: str) -> Callable[[Class], Class]:
    """Allow a dataclass in saved files, under a tag.

    Write it above ``@dataclass``. A record is rebuilt by calling its class, so ``__post_init__``
    can check that its fields agree. A file has their names without any leading underscore.
    """

    def register(cls: Class) -> Class:
        known = _CLASSES.get(tag, cls)
        # The same name is the same class, in a module that was reloaded.
        if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
            raise TypeError(f"The tag {tag!r} already belongs to {known.__name__}.")
        _CLASSES[tag] = cls
        _TAGS[cls] = tag
        return cls

    return register


class Restorable:
    """The base of the records that can be at the root of a file."""

    def _restore(self) -> Any:
        """The public object that this record describes, or is."""
        return self

    def _rehearse(self, restored: Any) -> None:
        """Use the restored object as its user will, so that damage shows when it is loaded."""
        repr(restored)


class RefersToCode:
    """A record that names code or holds a formula, and so cannot be taken on trust."""

    def vetted(self, functions: Functions) -> RefersToCode:
        """This record, or a ValueError if it is not safe with the caller's `functions`.

        `load_json` and `to_json` call it on each such record, after those in its fields.
        """
        raise NotImplementedError


@cache
def saved_fields(cls: type) -> dict[str, Any]:
    """The annotation of each field of a record that is saved."""
    hints = typing.get_type_hints(cls)
    fields = [field for field in dataclasses.fields(cls) if field.init]
    return {field.name: hints[field.name] for field in fields if field.metadata.get("saved", True)}


def stored(tag: str, /, **fields: object) -> Stored:
    return Stored({RECORD: tag, **fields})


def built(content: object, finish: Callable[[Any], object] = lambda made: made) -> Any:
    """The content with each `Stored` record built. `finish` may replace each, innermost first."""
    return rebuilt(content, lambda part: finish(_record(**part) if type(part) is Stored else part))


def import_all() -> None:
    """Define every record. The package otherwise imports each model at its first use."""
    package = sys.modules["sm_excess"]
    for name in package.__all__:
        getattr(package, name)


def _record(**fields: Any) -> Any:
    """A stored record as an instance of its class. Fields not its own are a ValueError."""
    tag = fields.pop(RECORD)
    if tag not in _CLASSES:
        import_all()
    if tag not in _CLASSES:
        raise ValueError(f"the record {tag!r} is unknown. {UPGRADE}")
    hints = saved_fields(_CLASSES[tag])
    fields = {f"_{name}" if f"_{name}" in hints else name: value for name, value in fields.items()}
    unknown = [name for name in fields if name not in hints]
    if unknown:
        raise ValueError(f"the record {tag!r} has no field {listing(unknown)}. {UPGRADE}")
    for name, value in fields.items():
        try:
            fields[name] = conform(value, hints[name])
        except MismatchError as error:
            raise ValueError(f"{error}, in {tag}.{name}") from None
    return _CLASSES[tag](**fields)


def rebuilt(value: object, change: Callable[[Any], object]) -> Any:
    """The value with `change` applied to each record in it, built or not, innermost first."""
    cls: type = type(value)
    if isinstance(value, Stored):
        return change(Stored({name: rebuilt(item, change) for name, item in value.items()}))
    if cls in _TAGS:
        fields = {name: rebuilt(getattr(value, name), change) for name in saved_fields(cls)}
        return change(dataclasses.replace(cast(Any, value), **fields))
    if isinstance(value, dict) and cls is dict:
        return {key: rebuilt(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple) and cls in (list, tuple):
        return cls(rebuilt(item, change) for item in value)
    return value


def tag_of(built: object) -> str:
    return _TAGS[type(built)]


def is_plain(value: object) -> bool:
    """Whether a saved file can hold the value."""
    try:
        RecordWriter(binary=True).write(value)
    except NotPlainError:
        return False
    return True


@dataclasses.dataclass
class RecordWriter(Writer):
    """Writes records as well as plain values, and lists in `records` those that it has met."""

    records: list[object] = dataclasses.field(default_factory=list)

    def _node(self, value: Any) -> Node:
        cls: type = type(value)
        if cls not in _TAGS:
            return super()._node(value)
        self.records.append(value)
        tag = _TAGS[cls]
        node: dict[str, Node] = {RECORD: tag}
        for name, hint in saved_fields(cls).items():
            # Checked here too, so that no file is written that could not be read.
            try:
                node[name.lstrip("_")] = self.write(conform(getattr(value, name), hint, list))
            except (MismatchError, NotPlainError) as error:
                raise NotPlainError(f"{error}, in {tag}.{name}") from None
        return node
