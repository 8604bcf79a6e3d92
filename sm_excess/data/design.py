"""A learned formula: all that is needed to build the same columns from any data."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.expressions import Categories, Expression
from sm_excess.data.frames import as_codes, as_numbers, recode
from sm_excess.data.table import Table, VariableType
from sm_excess.data.transforms import NaturalSpline
from sm_excess.messages import refuse_rows
from sm_excess.numerics.arrays import Array, Floats, interact, row_blocks
from sm_excess.storage.records import record


@record("factor")
@dataclass(frozen=True)
class Factor:
    """One variable of a formula: its expression, and its levels if it is categorical.

    It is not `is_rowwise` if a row's value depends on the other rows, as in ``x - x.mean()``.
    """

    expression: Expression
    levels: list[Any] | None
    is_rowwise: bool = True

    def values(self, table: Table) -> Array:
        """Numbers as (columns, rows), or codes into the levels."""
        result = self.expression.evaluate(table)
        if self.levels is None:
            return as_columns(result, self.expression.text, table)
        return recode(*codes_of(result), self.levels, self.expression.text)

    def keeps_values_alone(self, table: Table, values: Array) -> bool:
        """Whether some telling rows have the same `values` when they stand alone.

        They are those with the lowest and highest value, and the first that misses each variable.
        """
        if self.expression.is_variable or not len(table):
            return True
        table = table.only(self.expression.variables)
        leading = np.nan_to_num(np.atleast_2d(values)[0])
        gaps = table.incomplete(self.expression.variables).values()
        for row in {leading.argmin(), leading.argmax(), *(gap.argmax() for gap in gaps)}:
            try:
                alone = self.values(table.take(np.array([row, row])))[..., 0]
            except (ValueError, TypeError):
                return False
            if not np.allclose(alone, values[..., row], rtol=1e-9, atol=1e-12, equal_nan=True):
                return False
        return True


@record("subterm")
@dataclass(frozen=True)
class Subterm:
    """Consecutive columns of one term: the products of its factors, coded by these contrasts."""

    term: str
    contrasts: dict[str, Floats | None]
    names: list[str]


@record("design")
@dataclass(frozen=True)
class Design:
    """The factors and columns of one formula, and the `types` of the variables that it reads.

    A formula of time has `time_columns`: the variables that measure follow-up, each with its value
    per unit of the model's time. Its columns are built anew for each time.
    """

    factors: dict[str, Factor]
    subterms: list[Subterm]
    types: dict[str, VariableType] = field(default_factory=dict)
    time_columns: dict[str, float] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [name for subterm in self.subterms for name in subterm.names]

    @property
    def expressions(self) -> list[Expression]:
        return [factor.expression for factor in self.factors.values()]

    @property
    def covariates(self) -> list[str]:
        """The variables that a row must bring."""
        read = (name for expression in self.expressions for name in expression.variables)
        return [name for name in dict.fromkeys(read) if name not in self.time_columns]

    @property
    def terms(self) -> dict[str, list[int]]:
        """The columns of each term."""
        terms: dict[str, list[int]] = {}
        for subterm, columns in self.located():
            terms.setdefault(subterm.term, []).extend(columns)
        return terms

    def located(self) -> Iterator[tuple[Subterm, range]]:
        """Each subterm, with the positions of its columns."""
        start = 0
        for subterm in self.subterms:
            yield subterm, range(start, start + len(subterm.names))
            start += len(subterm.names)

    def plain_columns(self, without: Collection[str] = ()) -> list[str]:
        """The columns that compare with a reference and use none of the variables `without`.

        The intercept, a spline's columns and the levels of a factor that stands in for the
        intercept do not.
        """
        plain = []
        for subterm in self.subterms:
            factors = [self.factors[name] for name in subterm.contrasts]
            read = {name for factor in factors for name in factor.expression.variables}
            coded = [matrix for matrix in subterm.contrasts.values() if matrix is not None]
            is_spline = len(subterm.names) > math.prod(matrix.shape[1] for matrix in coded)
            is_level = len(coded) == len(factors) and all(len(m) == m.shape[1] for m in coded)
            if not (is_spline or is_level or read.intersection(without)):
                plain += subterm.names
        return plain

    def main_effects(self) -> dict[str, tuple[list[Any], Floats]]:
        """The levels and contrast matrix of each factor that is a term by itself."""
        return {
            subterm.term: (self.factors[subterm.term].levels or [], contrast)
            for subterm in self.subterms
            if (contrast := subterm.contrasts.get(subterm.term)) is not None
        }

    def smooths(self) -> Iterator[tuple[str, list[int], Array]]:
        """The label, columns and roughness of each curve that an ``s(x)`` term contributes."""
        for subterm, columns in self.located():
            for position, name in enumerate(subterm.contrasts):
                for spline in self.factors[name].expression.transforms.values():
                    if not (isinstance(spline, NaturalSpline) and spline.is_penalized):
                        continue
                    if position != 0 or not name.startswith("s("):
                        raise ValueError(f"Write s(...) first in the term {subterm.term!r}.")
                    basis = spline.basis
                    for start in range(0, len(columns), len(basis)):
                        label = subterm.names[start].replace(f"{name}[0]", name)
                        yield label, list(columns[start : start + len(basis)]), basis.roughness()

    def typed(self, table: Table) -> Table:
        """Other rows' variables, in the types that they had in the fitted data."""
        typed = {
            name: self.types[name].apply(values, name)
            for name, values in table.series.items()
            if name in self.types
        }
        return Table(table.columns | typed, table.index)

    def matrix(self, table: Table, checks_rows: bool = True) -> Floats:
        """The (columns, rows) design of other rows. An incomplete row holds NaN."""
        table, values = self.typed(table), {}
        for name, factor in self.factors.items():
            if factor.is_rowwise:
                values[name] = factor.values(table)
            if not factor.is_rowwise or (
                checks_rows and not factor.keeps_values_alone(table, values[name])
            ):
                raise ValueError(
                    f"{name} depends on all the rows of the data, so it means something else in "
                    "new rows. Use center() or standardize(), or make it a column before fitting."
                )
        return self.fill(values, len(table))

    def fill(self, values: dict[str, Array], count: int) -> Floats:
        """The matrix, from each factor's numbers or codes."""
        matrix = np.ones((len(self.names), count))
        for subterm, columns in self.located():
            # The code -1 of a missing value picks the added last column.
            lookups = {
                name: np.vstack([contrast, np.full(contrast.shape[1], np.nan)]).T
                for name, contrast in subterm.contrasts.items()
                if contrast is not None
            }
            for block in row_blocks(count) if subterm.contrasts else ():
                coded = [
                    lookups[name].take(values[name][block], axis=1)
                    if name in lookups
                    else values[name][:, block]
                    for name in reversed(subterm.contrasts)
                ]
                matrix[columns.start : columns.stop, block] = reduce(interact, coded)
        return matrix


def codes_of(value: Categories | pd.Series | Array) -> tuple[Array, list[Any]]:
    """The codes and levels of a categorical expression's value."""
    return as_codes(value.data if isinstance(value, Categories) else value)


def as_columns(value: pd.Series | pd.DataFrame | Array, name: str, table: Table) -> Floats:
    """A numeric expression's value as (columns, rows)."""
    is_matrix = np.ndim(value) == 2
    columns = np.asarray(value, dtype=float).T if is_matrix else as_numbers(value, name)[None]
    if columns.shape[1] != len(table):
        raise ValueError(f"{name} has {columns.shape[1]} values for {len(table)} rows.")
    refuse_rows(np.isinf(columns).any(0), table.index, f"{name} is infinite")
    return columns
