"""The saved form of models and results.

A saved object is a pickle of ``sm_excess.restore(state)``, where `state` is made of dicts, lists,
strings, numbers and bytes. It names no class of this package, NumPy, pandas or patsy, so it opens
whatever their versions. To change what a state holds, raise `FORMAT_VERSION`, migrate the older
state in `restore`, and add a fixture.
"""

from __future__ import annotations

import dataclasses
import importlib
import inspect
import os
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import patsy.mgcv_cubic_splines
import patsy.splines
import patsy.state

from sm_excess.core.records import Fit, Specification
from sm_excess.data.bands import Bands
from sm_excess.data.design import Design, Factor, Piece
from sm_excess.data.rows import Rows
from sm_excess.data.table import Scope, Table, widen
from sm_excess.data.transforms import NaturalSpline, Smooth
from sm_excess.estimation.clusters import Posterior
from sm_excess.messages import listing, warn
from sm_excess.population.grid import RateGrid
from sm_excess.population.table import LifeTable, lookup_of

FORMAT_VERSION = 1

# Objects saved as their attributes. The tags and those attributes are part of the format.
_CLASSES: dict[str, type] = {
    "specification": Specification,
    "fit": Fit,
    "design": Design,
    "factor": Factor,
    "piece": Piece,
    "scope": Scope,
    "table": Table,
    "rows": Rows,
    "bands": Bands,
    "cells": RateGrid,
    "posterior": Posterior,
    "ns": NaturalSpline,
    "s": Smooth,
    "center": patsy.state.Center,
    "standardize": patsy.state.Standardize,
    "bs": patsy.splines.BS,
    "cr": patsy.mgcv_cubic_splines.CR,
    "cc": patsy.mgcv_cubic_splines.CC,
    "te": patsy.mgcv_cubic_splines.TE,
}
_TAGS = {cls: tag for tag, cls in _CLASSES.items()}


def reduction(model: Any, fit: Fit | None = None) -> tuple[Any, ...]:
    """What `__reduce__` returns for a model, or with `fit` for its results."""
    cls = type(model)
    is_ours = getattr(importlib.import_module("sm_excess"), cls.__name__, None) is cls
    state = {"format": FORMAT_VERSION, "model": cls.__name__ if is_ours else cls}
    return restore, (state | {"content": _encode(model._content()), "fit": _encode(fit)},)


def restore(state: dict[str, Any]) -> Any:
    """Rebuild a model or results from a saved state. Saved files call this; you need not."""
    if state["format"] > FORMAT_VERSION:
        raise ValueError(
            f"This file has format {state['format']}, but this sm_excess reads up to format "
            f"{FORMAT_VERSION}. Upgrade sm_excess."
        )
    cls = state["model"]
    if isinstance(cls, str):
        cls = getattr(importlib.import_module("sm_excess"), cls)
    model = cls.__new__(cls)
    model._assemble(**_decode(state["content"]))
    return model if state["fit"] is None else model._results(_decode(state["fit"]))


restore.__module__ = "sm_excess"


def load(fname: Any) -> Any:
    """Open results written by `save`, from a path or a binary file.

    The file is a pickle, and opening one can run any code: load only files you trust.
    """
    if isinstance(fname, str | os.PathLike):
        return pickle.loads(Path(fname).read_bytes())
    return pickle.load(fname)


def write(saved: bytes, fname: Any) -> None:
    if isinstance(fname, str | os.PathLike):
        Path(fname).write_bytes(saved)
    else:
        fname.write(saved)


def warn_of_own_functions(scope: Scope) -> None:
    """Say so if a formula calls functions that a new process will not find by itself."""
    unsaved = [
        name
        for name, value in scope.values.items()
        if inspect.isfunction(value)
        and (value.__module__ == "__main__" or "<" in value.__qualname__)
    ]
    if unsaved:
        warn(
            f"The formula calls {listing(unsaved)}, whose code is not saved. To predict for new "
            "data after loading, define it again under the same name."
        )


@dataclasses.dataclass(frozen=True)
class _Function:
    """A function of the user's, looked up when called, so that results open without it."""

    module: str
    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        for module in (self.module, "__main__"):
            try:
                function = getattr(importlib.import_module(module), self.name)
            except (ImportError, AttributeError):
                continue
            return function(*args, **kwargs)
        raise NameError(f"the function {self.name!r} was not saved; define it again")


def _encode(value: Any, name: Any = "") -> Any:
    """Plain data. A tuple is a tagged value; anything unknown is left for pickle."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return float(value) if value.dtype.kind == "f" else value.item()
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, dict):
        return {key: _encode(item, key) for key, item in value.items()}
    if isinstance(value, tuple):
        return "tuple", _encode(list(value))
    if type(value) in _TAGS:
        return _TAGS[type(value)], _encode(vars(value))
    if isinstance(value, LifeTable):
        return "life_table", _encode(lookup_of(value).grid)
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "O":
            return "objects", _encode(value.ravel().tolist()), list(value.shape)
        # Extended precision, which patsy's transforms use, differs between machines.
        array = value.astype(float) if value.dtype == np.longdouble else value
        return "array", array.dtype.str, list(array.shape), array.tobytes()
    if isinstance(value, _Function):
        return "function", value.module, value.name
    if inspect.isfunction(value):
        is_global = "<" not in value.__qualname__ and "." not in value.__qualname__
        return "function", value.__module__, value.__name__ if is_global else name
    return _encode_pandas(value)


def _encode_pandas(value: Any) -> Any:
    if isinstance(value, pd.RangeIndex):
        return "range", value.start, value.stop, value.step, value.name
    if isinstance(value, pd.MultiIndex):
        return "multi_index", [_encode(value.get_level_values(i)) for i in range(value.nlevels)]
    if isinstance(value, pd.Index):
        return "index", _encode(np.asarray(value)), value.name
    if isinstance(value, pd.Series):
        if isinstance(value.dtype, pd.CategoricalDtype):
            parts = [value.cat.codes.to_numpy(), value.cat.categories, value.index]
            return "categories", *_encode(parts), bool(value.cat.ordered)
        return "series", _encode(np.asarray(widen(value))), _encode(value.index)
    if isinstance(value, pd.Interval):
        return "interval", _encode(value.left), _encode(value.right), value.closed
    if isinstance(value, pd.Timestamp):
        return "timestamp", value.isoformat()
    return None if value is pd.NA or value is pd.NaT else value


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if isinstance(value, dict):
        return {key: _decode(item) for key, item in value.items()}
    if not isinstance(value, tuple):
        return value
    tag, *parts = value
    if tag in _CLASSES:
        restored: Any = object.__new__(_CLASSES[tag])
        vars(restored).update(_decode(parts[0]))
        return restored
    return _DECODERS[tag](*_decode(parts))


_DECODERS: dict[str, Any] = {
    "tuple": tuple,
    "life_table": LifeTable,
    "objects": lambda items, shape: np.fromiter(items, object, len(items)).reshape(shape),
    "array": lambda dtype, shape, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "function": _Function,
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
