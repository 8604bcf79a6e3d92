"""The values of format 1, in which a tuple is a tag followed by the parts of a value."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.storage.references import Function

#: The attributes of one of the first release's objects.
State: TypeAlias = dict[str, Any]

#: Where the state of a formula's transform says which it was.
KIND = "$kind"
_OBJECTS = (
    *("specification", "fit", "design", "factor", "piece", "scope"),
    *("table", "rows", "bands", "cells", "posterior"),
)
_TRANSFORMS = ("ns", "s", "center", "standardize", "bs", "cr", "cc", "te")


def decode(value: object) -> Any:
    """Plain values, with each of the first release's own objects as its `State`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if isinstance(value, dict):
        return {key: decode(item) for key, item in value.items()}
    if not isinstance(value, tuple):
        return value
    tag, *parts = value
    if tag in _OBJECTS:
        return decode(parts[0])
    if tag in _TRANSFORMS:
        return {KIND: tag, **decode(parts[0])}
    return _DECODERS[tag](*decode(parts))


_DECODERS: dict[str, Callable[..., object]] = {
    "tuple": tuple,
    "life_table": lambda cells: cells,
    "objects": lambda items, shape: np.fromiter(items, object, len(items)).reshape(shape),
    "array": lambda dtype, shape, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "function": lambda module, name: Function(name, module, name),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": pd.MultiIndex.from_arrays,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "categories": lambda codes, levels, index, ordered: pd.Series(
        pd.Categorical.from_codes(codes, levels, ordered), index
    ),
    "series": pd.Series,
    "interval": pd.Interval,
    "timestamp": pd.Timestamp,
}
