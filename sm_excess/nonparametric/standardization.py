"""Standardising a non-parametric curve: to a distribution of age, or of any other columns."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.bands import AgeStandard
from sm_excess.data.cohort import refuse_changes, require_people
from sm_excess.data.frames import as_codes, as_numbers, crossed
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection
from sm_excess.messages import listing, refuse_rows
from sm_excess.numerics.arrays import Codes, Floats, quotient
from sm_excess.numerics.steps import totals
from sm_excess.population.expected import position
from sm_excess.prediction.drawing import describe_row
from sm_excess.storage.records import record

AgeMethod: TypeAlias = Literal["traditional", "brenner"]
#: Columns, to be standardised to their distribution in the data; or each one's weights by level.
Standardize: TypeAlias = str | Sequence[str] | Mapping[str, Mapping[Hashable, float]]

_MOST_STRATA = 1000

#: A name, the strata's labels, their weights, which sum to 1, and each row's stratum.
_Strata: TypeAlias = tuple[str, list[str], Floats, Codes]


@record("curve_standard")
@dataclass(frozen=True)
class Standard:
    """A standard for rows that hold their `stratum`, and how it is applied.

    The traditional method averages the curves of the strata. Brenner's makes one curve, from
    people who are weighted so that the strata have the standard's shares at diagnosis.
    """

    name: str
    labels: list[str]
    weights: Floats
    method: AgeMethod
    is_by_age_alone: bool

    def __post_init__(self) -> None:
        if self.weights.shape != (len(self.labels),):
            raise ValueError("A standard needs one weight for each of its strata.")

    def split(self, rows: Rows) -> list[Rows]:
        """The rows of each stratum."""
        return [rows.take(np.flatnonzero(rows.strata == at)) for at in range(len(self.labels))]

    def empty_stratum(self, rows: Rows) -> str | None:
        """The label of the first stratum in which nobody is followed or, for Brenner, diagnosed."""
        is_counted = rows.is_averaged if self.method == "brenner" else rows.time > 0
        counts = np.bincount(rows.strata[is_counted], minlength=len(self.weights))
        return None if counts.all() else self.labels[counts.argmin()]


def standardized(
    rows: Rows,
    selection: Selection,
    age_standard: str | Mapping[str, float] | None,
    standardize: Standardize | None,
    method: AgeMethod,
) -> tuple[Rows, Standard | None]:
    """The standard that crosses these two, and the rows with their `stratum` in it."""
    columns = {str(found.lookup): found.values for found in selection.several("standardize")}
    for name, values in columns.items():
        refuse_changes(rows, as_codes(values)[0], selection.index, name)
    if method == "brenner" or (columns and not isinstance(standardize, Mapping)):
        require_people(rows, "Standardisation")
    parts: list[_Strata] = []
    if age_standard is not None:
        ages, (_, age, _) = AgeStandard.of(age_standard), position(rows)
        labels = [f"ages {label}" for label in ages.labels]
        parts.append((ages.name, labels, ages.weights, ages.group_of(age, selection.index)))
    if isinstance(standardize, Mapping):
        parts += [_given_strata(name, columns[name], standardize[name]) for name in columns]
    elif columns:
        parts.append(_observed_strata(columns, rows))
    if not parts:
        return rows, None
    names, levels, weights, codes = zip(*parts, strict=True)
    shape = [len(own) for own in levels]
    _check_count(math.prod(shape))
    labels = [", ".join(combination) for combination in product(*levels)]
    shares = np.prod(list(product(*weights)), axis=1)
    standard = Standard(", ".join(names), labels, shares, method, not columns)
    return replace(rows, stratum=np.ravel_multi_index(codes, shape)), standard


def _given_strata(name: str, values: pd.Series, given: Mapping[Hashable, float]) -> _Strata:
    """The levels of one column, with the user's weights."""
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise TypeError(f"standardize must give {name} a dict of weights, one for each level.")
    levels, shares = zip(*given.items(), strict=True)
    weights = as_numbers(list(shares), "standardize")
    if not np.all(np.isfinite(weights) & (weights > 0)):
        raise ValueError("The weights of standardize must all be above 0.")
    codes, found = as_codes(values)
    codes = np.array([levels.index(level) if level in levels else -1 for level in found])[codes]
    refuse_rows(
        codes < 0,
        values.index,
        f"{name} is not among the levels of standardize ({listing(levels, 12)})",
        "Give its level a weight, or leave those rows out with subset=.",
    )
    return name, [describe_row({name: level}) for level in levels], weights / weights.sum(), codes


def _observed_strata(columns: Mapping[str, pd.Series], rows: Rows) -> _Strata:
    """The combinations of some columns, weighted as among all the patients together."""
    codes, levels = crossed([as_codes(values) for values in columns.values()], len(rows))
    _check_count(len(levels))
    labels = [describe_row(dict(zip(columns, level, strict=True))) for level in levels]
    sizes = _sizes(rows, codes, len(levels))
    if not sizes.all():
        raise ValueError(
            f"Nobody with {labels[sizes.argmin()]} is diagnosed in the period, so standardize "
            "has no weight for them. Give the weights, or leave those rows out with subset=."
        )
    return ", ".join(columns), labels, sizes / sizes.sum(), codes


def brenner_factors(rows: Rows, weights: Floats) -> Floats:
    """For each of the rows' strata, the standard's weight over its size at diagnosis."""
    return quotient(weights, _sizes(rows, rows.strata, len(weights)))


def standardized_columns(given: Standardize | None) -> list[str]:
    """The names of the columns in the keyword `standardize`."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    is_list = isinstance(names, Mapping | Sequence)
    if not is_list or not all(isinstance(name, str) for name in names):
        raise TypeError(
            "standardize must be a column's name, a list of names, or weights for the levels of "
            "columns, as in {'stage': {'early': 0.6, 'late': 0.4}}."
        )
    return list(dict.fromkeys(names))


def _sizes(rows: Rows, stratum: Codes, count: int) -> Floats:
    """The weight of the patients at diagnosis in each stratum."""
    return totals(stratum, rows.weights_or_ones * rows.is_averaged, count)


def _check_count(strata: int) -> None:
    if strata > _MOST_STRATA:
        raise ValueError(
            f"standardize makes {strata:,} strata; the limit is {_MOST_STRATA:,}. Does a "
            "measurement need grouping?"
        )
