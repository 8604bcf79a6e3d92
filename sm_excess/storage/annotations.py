"""Checking a value against a type annotation."""

from __future__ import annotations

import typing
from collections import abc
from types import UnionType
from typing import Any, Literal, TypeVar, Union

import numpy as np

_SCALARS: dict[object, tuple[type, ...]] = {
    bool: (bool, np.bool_),
    int: (int, np.integer),
    float: (float, int, np.floating, np.integer),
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
        return _first_match(value, arguments, tuples)
    if origin in (list, tuple, abc.Sequence) and isinstance(value, list | tuple):
        items = _items(value, arguments, origin is tuple, tuples)
        return items if origin is list else tuples(items)
    if origin in (dict, abc.Mapping) and isinstance(value, abc.Mapping):
        keys, values = arguments or (object, object)
        return {conform(key, keys): conform(item, values, tuples) for key, item in value.items()}
    if origin in (set, frozenset, abc.Set) and isinstance(value, origin):
        _items(list(value), arguments, False, tuple)
        return value
    if _is_instance(value, origin, arguments):
        return value
    found = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
    raise MismatchError(f"expected {hint}, but found {found}")


def _first_match(value: object, hints: tuple[Any, ...], tuples: type) -> object:
    problems = []
    for hint in hints:
        try:
            return conform(value, hint, tuples)
        except MismatchError as error:
            problems.append(str(error))
    raise MismatchError("; or ".join(problems))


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
