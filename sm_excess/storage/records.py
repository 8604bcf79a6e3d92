"""Records: the frozen dataclasses that a saved file may hold.

A record's tag, and the names and annotations of its fields, are the saved format. A field may be
added if it has a default; any other change needs a new format version, and a reader of the old.
"""

from __future__ import annotations

import dataclasses
import typing
from collections.abc import Callable, Mapping
from functools import cache
from types import MappingProxyType
from typing import Any, TypeAlias, TypeVar, cast

from sm_excess.messages import listing
from sm_excess.storage.annotations import MismatchError, conform
from sm_excess.storage.reading import UPGRADE, Reader
from sm_excess.storage.writing import Node, NotPlainError, Writer

#: The user's functions, and any class or variable that a file names but does not hold.
Functions: TypeAlias = Mapping[str, Any]
Class = TypeVar("Class", bound=type)

RECORD = "$record"
NOT_SAVED = MappingProxyType({"saved": False})
"""The `metadata` of a field that files leave out. It needs a default."""

_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}


def record(tag: str) -> Callable[[Class], Class]:
    """Allow a frozen dataclass in saved files, under a tag that never changes.

    Write it above ``@dataclass(frozen=True)``. A record is rebuilt by calling its class, so
    ``__post_init__`` can check that its fields agree with each other.
    """

    def register(cls: Class) -> Class:
        parameters = vars(cls).get("__dataclass_params__")
        if parameters is None or not parameters.frozen:
            raise TypeError(f"{cls.__name__} must be a frozen dataclass to be a record.")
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

    def restore(self) -> Any:
        """The public object that this record describes."""
        raise NotImplementedError

    def rehearse(self, restored: Any) -> None:
        """Use the restored object as its user will, so that damage shows when it is loaded."""
        repr(restored)


class RefersToCode:
    """A record that names code or holds a formula, and so cannot be taken on trust."""

    def vetted(self, functions: Functions) -> RefersToCode:
        """This record, bound to the caller's `functions`; or a ValueError if it is not safe.

        `load_json` and `to_json` call it on each such record, after those in its fields.
        """
        raise NotImplementedError


@cache
def saved_fields(cls: type) -> dict[str, Any]:
    """The annotation of each field of a record that is saved."""
    hints = typing.get_type_hints(cls)
    fields = [field for field in dataclasses.fields(cls) if field.init]
    return {field.name: hints[field.name] for field in fields if field.metadata.get("saved", True)}


def build(tag: str, /, **fields: object) -> Any:
    """The record with this tag, or a ValueError if the fields are not its own."""
    if tag not in _CLASSES:
        raise ValueError(f"the record {tag!r} is unknown. {UPGRADE}")
    hints = saved_fields(_CLASSES[tag])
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
    """The value with `change` applied to each record in it, innermost first."""
    cls: type = type(value)
    if cls in _TAGS:
        fields = {name: rebuilt(getattr(value, name), change) for name in saved_fields(cls)}
        return change(dataclasses.replace(cast(Any, value), **fields))
    if isinstance(value, dict) and cls is dict:
        return {key: rebuilt(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple) and cls in (list, tuple):
        return cls(rebuilt(item, change) for item in value)
    return value


def tag_of(built: object) -> str:
    """The tag of a record."""
    return _TAGS[type(built)]


def registered() -> Mapping[str, type]:
    """Every class of record, by its tag."""
    return MappingProxyType(_CLASSES)


def is_plain(value: object) -> bool:
    """Whether a saved file can hold the value."""
    try:
        RecordWriter(binary=True).write(value)
    except NotPlainError:
        return False
    return True


class RecordWriter(Writer):
    """Writes records as well as plain values, and lists in `records` those that it has met."""

    def __init__(self, binary: bool, carries: Callable[[object], bool] = lambda _: False) -> None:
        super().__init__(binary, carries)
        self.records: list[object] = []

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
                node[name] = self.write(conform(getattr(value, name), hint, tuples=list))
            except (MismatchError, NotPlainError) as error:
                raise NotPlainError(f"{error}, in {tag}.{name}") from None
        return node


class RecordReader(Reader):
    """Reads records as well as plain values. `finish` may replace each, innermost first."""

    def __init__(self, finish: Callable[[Any], object] = lambda built: built) -> None:
        super().__init__()
        self._finish = finish

    def _build(self, parts: dict[str, Any]) -> object:
        if RECORD not in parts:
            return super()._build(parts)
        return self._finish(build(parts.pop(RECORD), **parts))
