"""The right side of a formula as plain state that builds design matrices.

patsy parses the formula, runs the stateful transforms, and chooses contrasts and column names.
The matrix is filled here, from category codes, because patsy loops over strings in Python and
its own design objects cannot be saved.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sm_excess.formula.table import (
    Categories,
    Scope,
    Table,
    as_codes,
    as_numbers,
    evaluate,
    names_in,
    required_names,
)
from sm_excess.formula.transforms import Smooth, rows_repeated
from sm_excess.messages import listing, refuse_rows
from sm_excess.numerics.arrays import Array, interact
from sm_excess.numerics.blocks import row_blocks

MOST_COLUMNS = 1000
MOST_CELLS = 2_000_000_000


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
    """One variable of a formula: its code, what its transforms learned, and its levels."""

    source: str
    code: str
    transforms: dict[str, Any]
    levels: list[Any] | None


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
        values = {}
        for name, factor in self.factors.items():
            result = evaluate(factor.code, namespace | factor.transforms, table, name)
            if factor.levels is None:
                values[name] = _numeric(result, name, table)
            else:
                values[name] = _recode(*as_codes(result), factor.levels, name)
        return self._fill(values, len(table))

    def _fill(self, values: dict[str, Array], count: int) -> Array:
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


def learn_design(
    formula: Formula, table: Table, scope: Scope, counts: Array | None = None
) -> tuple[Design, Array]:
    """Learn transforms, levels and contrasts from a table, and build its design matrix."""
    namespace = scope.namespace()
    factors, values, stand_ins = {}, {}, {}
    for name, source in formula.codes.items():
        with rows_repeated(counts):
            code, transforms = _memorise(source, namespace, table)
        result = evaluate(code, namespace | transforms, table, name)
        levels = None
        if _is_categorical(result):
            codes, found = as_codes(result)
            given = result if isinstance(result, Categories) else Categories(result)
            levels = _choose_levels(found, given.levels)
            values[name] = codes if levels == found else _recode(codes, found, levels, name)
            stand_ins[name] = _StandIn(
                name, len(levels), patsy.builtins.C([], given.contrast, levels)
            )
        else:
            values[name] = _numeric(result, name, table)
            width = len(values[name])
            stand_ins[name] = _StandIn(name, width, np.zeros((1, width)))
        factors[name] = Factor(source, code, transforms, levels)

    read = (name for code in formula.codes.values() for name in names_in(code).read)
    variables = [name for name in dict.fromkeys(read) if name in table.columns]
    terms = [[stand_ins[name] for name in term] for term in formula.terms]
    _refuse_oversized(terms, len(table), len(table) if counts is None else counts.sum())
    design = Design(factors, _code_terms(terms), variables, scope)
    return design, design._fill(values, len(table))


@dataclass(frozen=True, eq=False)
class _StandIn:
    """A patsy factor with a variable's shape but none of its data."""

    label: str
    width: int
    value: Any
    origin: None = None

    def name(self) -> str:
        return self.label

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self.value


def _code_terms(terms: list[list[_StandIn]]) -> list[Piece]:
    try:
        (info,) = patsy.design_matrix_builders(
            [[patsy.Term(term) for term in terms]], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise ValueError(f"The formula's terms could not be coded: {error}") from error
    names = iter(info.column_names)
    return [
        Piece(
            term.name(),
            {f.name(): getattr(sub.contrast_matrices.get(f), "matrix", None) for f in sub.factors},
            [next(names) for _ in range(sub.num_columns)],
        )
        for term, subterms in info.term_codings.items()
        for sub in subterms
        if sub.num_columns
    ]


def _refuse_oversized(terms: list[list[_StandIn]], rows: int, people: float) -> None:
    for term in terms:
        width = math.prod(factor.width for factor in term)
        if width > min(MOST_COLUMNS, max(people / 2, 50)) or width * rows > MOST_CELLS:
            raise ValueError(
                f"The term {':'.join(factor.label for factor in term)!r} makes {width:,} columns "
                f"for {rows:,} rows. The limit is {MOST_COLUMNS:,} columns, one for every two "
                f"rows, and {MOST_CELLS:,} cells. Is it an identifier, or a number read as text?"
            )


def _memorise(code: str, namespace: dict[str, Any], table: Table) -> tuple[str, dict[str, Any]]:
    """Let the stateful transforms in `code` learn; return the code that calls them, and them."""
    called = (namespace.get(name) for name in names_in(code).called)
    if not any(hasattr(function, "__patsy_stateful_transform__") for function in called):
        return code, {}
    state: dict[str, Any] = {}
    patsy.EvalFactor(code).memorize_passes_needed(state, patsy.EvalEnvironment([namespace]))
    transforms = state["transforms"]
    for independent in state["pass_bins"]:
        for name in independent:
            evaluate(state["memorize_code"][name], namespace | transforms, table, code)
            transforms[name].memorize_finish()
    return state["eval_code"], transforms


def _is_categorical(value: Any) -> bool:
    if isinstance(value, Categories):
        return True
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    return dtype.kind in "bOSU"


def _choose_levels(found: list[Any], given: Any) -> list[Any]:
    if given is not None:
        return [level for level in given if level in found]
    if found and all(isinstance(level, bool) for level in found):
        return [False, True]
    return found


def _recode(codes: Array, found: list[Any], levels: list[Any], name: str) -> Array:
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


def _numeric(value: Any, name: str, table: Table) -> Array:
    if np.ndim(value) == 2:
        columns = np.asarray(value, dtype=float).T
    else:
        columns = as_numbers(value, name)[None]
    if columns.shape[1] != len(table):
        raise ValueError(f"{name} has {columns.shape[1]} values for {len(table)} rows.")
    refuse_rows(np.isinf(columns).any(0), table.index, f"{name} is infinite")
    return columns


def typical_values(
    table: Table, designs: list[Design], variables: list[str], weights: Array | None
) -> dict[str, Any]:
    """One made-up row: the mean of each measurement, and the commonest value of the rest."""
    grouping = {
        name
        for design in designs
        for factor in design.factors.values()
        if factor.levels is not None
        for name in names_in(factor.source).read
    }
    typical = {}
    for name in dict.fromkeys(variables):
        values = table.columns[name]
        if not isinstance(values, pd.Series):
            continue
        codes, levels = as_codes(values)
        known = codes >= 0
        totals = np.bincount(codes[known], None if weights is None else weights[known])
        if values.dtype.kind in "iuf" and name not in grouping and len(levels) > 2:
            digits = 2 - math.floor(math.log10(np.std(levels)))
            typical[name] = round(float(np.average(levels, weights=totals)), digits) + 0.0
        else:
            typical[name] = levels[int(np.argmax(totals))]
    return typical
