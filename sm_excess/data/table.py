"""The per-row variables that formulas read, and the types that they had in the fitted data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.frames import as_codes, as_numbers, is_missing, recode, widen
from sm_excess.numerics.arrays import Array, Codes, Mask
from sm_excess.storage.records import record

#: A column of the data, or a frame or matrix of the caller's with a row for each of the data's.
Variable: TypeAlias = pd.Series | pd.DataFrame | Array


@record("table")
@dataclass(frozen=True)
class Table:
    """Named per-row variables under one index."""

    columns: dict[str, Variable]
    index: pd.Index

    def __len__(self) -> int:
        return len(self.index)

    @property
    def series(self) -> dict[str, pd.Series]:
        """The variables that are single columns."""
        return {k: values for k, values in self.columns.items() if isinstance(values, pd.Series)}

    def take(self, positions: Codes) -> Table:
        taken = {
            name: values[positions] if isinstance(values, np.ndarray) else values.iloc[positions]
            for name, values in self.columns.items()
        }
        return Table(taken, self.index[positions])

    def only(self, names: Iterable[str]) -> Table:
        return Table({name: self.columns[name] for name in names}, self.index)

    def incomplete(self, names: Iterable[str]) -> dict[str, Mask]:
        """For each named column with missing values, where they are."""
        series = self.series
        masks = {name: is_missing(series[name]) for name in names if name in series}
        return {name: mask for name, mask in masks.items() if mask.any()}

    def to_frame(self) -> pd.DataFrame:
        """The single columns as a frame, without a copy."""
        arrays = {name: values.array for name, values in self.series.items()}
        return pd.DataFrame(arrays, index=self.index, copy=False)


@record("variable_type")
@dataclass(frozen=True)
class VariableType:
    """What a variable was in the fitted data. `categories` has the levels and order of a factor.

    New rows get this type before any expression runs: ``stage >= "regional"`` compares by the
    order of an ordered factor, but by the alphabet if the stage comes as text.
    """

    kind: Literal["flag", "integer", "number", "category", "date", "other"]
    categories: pd.CategoricalDtype | None = None

    @classmethod
    def of(cls, values: pd.Series) -> VariableType:
        if isinstance(values.dtype, pd.CategoricalDtype):
            return cls("category", values.dtype)
        match widen(values).dtype.kind:
            case "b":
                return cls("flag")
            case "i":
                return cls("integer")
            case "f":
                return cls("number")
            case "M":
                return cls("date")
        return cls("other")

    def apply(self, values: pd.Series, name: str) -> pd.Series:
        """New values of the variable `name`, in this type."""
        if self.categories is not None:
            if values.dtype is self.categories:
                return values
            codes = recode(*as_codes(values), self.categories.categories.tolist(), name)
            return pd.Series(pd.Categorical.from_codes(codes, dtype=self.categories), values.index)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = pd.Series(np.asarray(values), values.index)
        if self.kind == "other":
            return values
        if self.kind == "date":
            return pd.to_datetime(values, format="ISO8601")
        if VariableType.of(values) == self:
            return values
        numbers = pd.Series(as_numbers(values, name), values.index)
        if self.kind == "flag" and numbers.isin([0, 1]).all():
            return numbers.astype(bool)
        if self.kind == "integer" and (numbers % 1 == 0).all():
            return numbers.astype(np.int64)
        return numbers
