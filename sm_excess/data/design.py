"""The right side of a formula, as plain state that builds design matrices and can be saved."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import patsy

from sm_excess.data.table import (
    Scope,
    Table,
    as_codes,
    as_numbers,
    evaluate,
    names_in,
    required_names,
)
from sm_excess.data.transforms import Smooth
from sm_excess.messages import listing, refuse_rows
from sm_excess.numerics.arrays import Array, interact
from sm_excess.numerics.blocks import row_blocks


@dataclass(frozen=True)
class Formula:
    """A parsed right side: each term's factor names, and each factor's code."""

    terms: list[tuple[str, ...]]
    codes: dict[str, str]

    @classmethod
    def parse(cls, text: str, keyword: str = "formula") -> Formula:
        if not isinstance(text, str):
            raise TypeError(f"{keyword} must be a string such as 'age + stage', not {text!r}.")
        try:
            parsed = patsy.ModelDesc.from_formula(text)
        except patsy.PatsyError as error:
            raise ValueError(f"{keyword} could not be read: {error}") from error
        if parsed.lhs_termlist:
            raise ValueError(f"{keyword} takes only a right side, such as 'age + stage'.")
        terms = [tuple(factor.code for factor in term.factors) for term in parsed.rhs_termlist]
        return cls(terms, {name: name for term in terms for name in term})

    def with_intercept(self) -> Formula:
        return self if () in self.terms else replace(self, terms=[(), *self.terms])


@dataclass(frozen=True)
class Factor:
    """One variable of a formula: its code, what its transforms learned, and its levels.

    It is not `is_rowwise` if a row's value depends on the other rows, as in ``x - x.mean()``.
    """

    source: str
    code: str
    transforms: dict[str, Any]
    levels: list[Any] | None
    is_rowwise: bool = True

    def values(self, name: str, namespace: dict[str, Any], table: Table) -> Array:
        """For new rows: numbers as (columns, rows), or codes into the levels."""
        if not self.is_rowwise:
            raise ValueError(
                f"{name} depends on all the rows of the data, so it means something else in new "
                "rows. Use center() or standardize(), or make it a column before fitting."
            )
        result = evaluate(self.code, namespace | self.transforms, table, name)
        if self.levels is None:
            return as_columns(result, name, table)
        return recode(*as_codes(result), self.levels, name)


@dataclass(frozen=True)
class Piece:
    """Consecutive columns of one term: the products of its factors, coded by these contrasts."""

    term: str
    contrasts: dict[str, Array | None]
    names: list[str]


@dataclass(frozen=True)
class Design:
    """Everything needed to build the same columns from any data."""

    factors: dict[str, Factor]
    pieces: list[Piece]
    variables: list[str]
    scope: Scope

    @property
    def names(self) -> list[str]:
        return [name for piece in self.pieces for name in piece.names]

    @property
    def terms(self) -> dict[str, list[int]]:
        """The columns of each term."""
        terms: dict[str, list[int]] = {}
        for piece, columns in self.located():
            terms.setdefault(piece.term, []).extend(columns)
        return terms

    def located(self) -> Iterator[tuple[Piece, range]]:
        start = 0
        for piece in self.pieces:
            yield piece, range(start, start + len(piece.names))
            start += len(piece.names)

    def plain_columns(self, without: Collection[str] = ()) -> list[str]:
        """The columns that compare with a reference and use none of the variables `without`.

        The intercept, a spline's columns and the levels of a factor that stands in for the
        intercept do not.
        """
        plain = []
        for piece in self.pieces:
            read = {name for f in piece.contrasts for name in names_in(self.factors[f].source).read}
            coded = [contrast for contrast in piece.contrasts.values() if contrast is not None]
            is_spline = len(piece.names) > math.prod(contrast.shape[1] for contrast in coded)
            is_level = len(coded) == len(piece.contrasts) and all(
                c.shape[0] == c.shape[1] for c in coded
            )
            if not (is_spline or is_level or read.intersection(without)):
                plain += piece.names
        return plain

    def main_effects(self) -> dict[str, tuple[list[Any], Array]]:
        """The levels and contrast matrix of each factor that is a term by itself."""
        return {
            piece.term: (self.factors[piece.term].levels or [], contrast)
            for piece in self.pieces
            if (contrast := piece.contrasts.get(piece.term)) is not None
        }

    def required_variables(self) -> set[str]:
        return set(required_names(factor.source for factor in self.factors.values()))

    def without_intercept(self) -> Design:
        return replace(self, pieces=[piece for piece in self.pieces if piece.contrasts])

    def smooths(self) -> Iterator[tuple[str, list[int], Array]]:
        """The label, columns and roughness of each curve that an ``s(x)`` term contributes."""
        for piece, columns in self.located():
            for position, name in enumerate(piece.contrasts):
                for transform in self.factors[name].transforms.values():
                    if isinstance(transform, Smooth):
                        if position != 0 or not name.startswith("s("):
                            raise ValueError(f"Write s(...) first in the term {piece.term!r}.")
                        basis = transform.basis()
                        for start in range(0, len(columns), len(basis)):
                            label = piece.names[start].replace(f"{name}[0]", name)
                            curve = list(columns[start : start + len(basis)])
                            yield label, curve, basis.roughness()

    def matrix(self, table: Table) -> Array:
        """The (columns, rows) design of new data. An incomplete row holds NaN."""
        namespace = self.scope.namespace()
        values = {name: f.values(name, namespace, table) for name, f in self.factors.items()}
        return self.fill(values, len(table))

    def fill(self, values: dict[str, Array], count: int) -> Array:
        """The matrix, from each factor's numbers or codes."""
        matrix = np.ones((len(self.names), count))
        for piece, columns in self.located():
            # The code -1 of a missing value picks the added last column.
            lookups = {
                name: np.vstack([contrast, np.full(contrast.shape[1], np.nan)]).T
                for name, contrast in piece.contrasts.items()
                if contrast is not None
            }
            for block in row_blocks(count) if piece.contrasts else ():
                coded = [
                    lookups[name].take(values[name][block], axis=1)
                    if name in lookups
                    else values[name][:, block]
                    for name in reversed(piece.contrasts)
                ]
                matrix[columns.start : columns.stop, block] = reduce(interact, coded)
        return matrix


def recode(codes: Array, found: list[Any], levels: list[Any], name: str) -> Array:
    """Codes into `levels`, from codes into `found`."""
    position: dict[Any, int] = {str(level): i for i, level in enumerate(levels)}
    position |= {level: i for i, level in enumerate(levels)}
    mapped = [position.get(level, position.get(str(level))) for level in found]
    unseen = [level for level, at in zip(found, mapped, strict=True) if at is None]
    if unseen:
        raise ValueError(
            f"{name} has the level {listing(unseen)}, which the model has not seen. "
            f"Its levels are {listing(levels, 12)}."
        )
    return np.array([*mapped, -1])[codes]


def as_columns(value: Any, name: str, table: Table) -> Array:
    if np.ndim(value) == 2:
        columns = np.asarray(value, dtype=float).T
    else:
        columns = as_numbers(value, name)[None]
    if columns.shape[1] != len(table):
        raise ValueError(f"{name} has {columns.shape[1]} values for {len(table)} rows.")
    refuse_rows(np.isinf(columns).any(0), table.index, f"{name} is infinite")
    return columns
