"""Strata, given as a column, an array, or a list of columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.table import as_codes, crossed
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array


def strata_keywords(keyword: str, given: Any, data: pd.DataFrame) -> dict[str, Any]:
    """One per-row keyword for each variable of the strata."""
    if isinstance(given, list | tuple) and all(isinstance(item, str) for item in given):
        is_values = len(given) == len(data) and not set(given) <= set(data.columns)
        if not is_values:
            return {f"{keyword}[{i}]": name for i, name in enumerate(given)}
    return {} if given is None else {keyword: given}


def keys_of(keyword: str, keywords: Mapping[str, Any]) -> list[str]:
    """The names that `strata_keywords` gave."""
    return [key for key in keywords if key.partition("[")[0] == keyword]


def code_strata(keyword: str, keywords: Mapping[str, pd.Series]) -> tuple[Array | None, list[Any]]:
    """Each row's stratum, and each stratum's list of values. Without strata there is one, empty."""
    coded = [as_codes(keywords[key]) for key in keys_of(keyword, keywords)]
    return crossed(coded, len(coded[0][0])) if coded else (None, [[]])


def find_strata(values: list[pd.Series], levels: list[Any]) -> Array:
    """The fitted stratum of each new row; -1 where a value is missing."""
    known = {tuple(map(str, level)): i for i, level in enumerate(levels)}
    known |= {tuple(level): i for i, level in enumerate(levels)}
    coded = [as_codes(column) for column in values]
    complete = np.logical_and.reduce([codes >= 0 for codes, _ in coded])
    codes, found = crossed([(codes[complete], found) for codes, found in coded], complete.sum())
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


def _shown(level: list[Any]) -> Any:
    return level[0] if len(level) == 1 else tuple(level)
