"""Strata, given as a column, an array, or a list of columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.frames import PerRow, as_codes, crossed
from sm_excess.data.selection import Argument, Column
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Codes

Strata: TypeAlias = PerRow | Sequence[str]


def strata_arguments(keyword: str, given: Strata | None, data: pd.DataFrame) -> list[Argument]:
    """One argument for each variable of the strata."""
    if isinstance(given, list | tuple) and all(isinstance(item, str) for item in given):
        # A list of text names columns, unless it is as long as the data and they are not columns.
        is_values = len(given) == len(data) and not set(given) <= set(data.columns)
        if not is_values:
            return [Argument(keyword, name) for name in given]
    return [] if given is None else [Argument(keyword, given)]


def code_strata(columns: Sequence[Column]) -> tuple[Codes | None, list[list[Any]]]:
    """Each row's stratum, and each stratum's list of values. Without strata there is one, empty."""
    if not columns:
        return None, [[]]
    return crossed([as_codes(found.values) for found in columns], len(columns[0].values))


def find_strata(values: list[pd.Series], levels: list[list[Any]]) -> Codes:
    """The fitted stratum of each new row; -1 where a value is missing."""
    known: dict[tuple[Any, ...], int] = {tuple(map(str, v)): i for i, v in enumerate(levels)}
    known |= {tuple(level): i for i, level in enumerate(levels)}
    coded = [as_codes(column) for column in values]
    complete = np.logical_and.reduce([codes >= 0 for codes, _ in coded])
    codes, found = crossed([(codes[complete], found) for codes, found in coded], complete.sum())
    # As with a factor's levels, 1 and "1" are the same stratum.
    mapped = [known.get(tuple(level), known.get(tuple(map(str, level)), -1)) for level in found]
    unseen = [_shown(level) for level, at in zip(found, mapped, strict=True) if at < 0]
    if unseen:
        raise ValueError(
            f"The model has not seen the stratum {listing(unseen)}. "
            f"Its strata are {listing(map(_shown, levels), 12)}."
        )
    strata = np.full(len(complete), -1)
    strata[complete] = np.array(mapped, dtype=int)[codes]
    return strata


def _shown(level: list[Any]) -> object:
    return level[0] if len(level) == 1 else tuple(level)
