"""Standardising a non-parametric curve: to a distribution of age, or of any other columns."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.frames import as_codes, as_numbers, crossed
from sm_excess.data.rows import Rows
from sm_excess.messages import listing, refuse_rows
from sm_excess.numerics.arrays import Codes, Floats, quotient
from sm_excess.numerics.steps import totals
from sm_excess.population.standards import AgeStandard
from sm_excess.prediction.drawing import describe_row
from sm_excess.storage.records import record

AgeMethod: TypeAlias = Literal["traditional", "brenner"]
#: Columns, to be standardised to their distribution in the data; or each one's weights by level.
Standardize: TypeAlias = str | Sequence[str] | Mapping[str, Mapping[Hashable, float]]

_MOST_STRATA = 1000


@dataclass(frozen=True)
class Strata:
    """The strata of a standard, with weights that sum to 1, and each row's stratum."""

    name: str
    labels: list[str]
    weights: Floats
    codes: Codes

    @classmethod
    def of_age(cls, standard: AgeStandard, age: Floats, index: pd.Index) -> Strata:
        labels = [f"ages {label}" for label in standard.labels]
        return cls(standard.name, labels, standard.weights, standard.group_of(age, index))

    @classmethod
    def of_weights(cls, name: str, values: pd.Series, given: Mapping[Hashable, float]) -> Strata:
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
        labels = [describe_row({name: level}) for level in levels]
        return cls(name, labels, weights / weights.sum(), codes)

    @classmethod
    def of_data(cls, columns: Mapping[str, pd.Series], rows: Rows) -> Strata:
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
        return cls(", ".join(columns), labels, sizes / sizes.sum(), codes)

    def crossed_with(self, other: Strata) -> Strata:
        """Every combination of two standards' strata, with the product of their weights."""
        _check_count(len(self.labels) * len(other.labels))
        return Strata(
            f"{self.name}, {other.name}",
            [", ".join(pair) for pair in product(self.labels, other.labels)],
            np.outer(self.weights, other.weights).ravel(),
            self.codes * len(other.labels) + other.codes,
        )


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
