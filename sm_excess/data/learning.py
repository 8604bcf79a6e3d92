"""Learning a design from data.

patsy runs the stateful transforms, and chooses contrasts and column names. It never sees the
rows of a factor, because it would loop over them in Python.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sm_excess.data.design import Design, Factor, Formula, Piece, as_columns, recode
from sm_excess.data.table import (
    Categories,
    Scope,
    Table,
    as_codes,
    evaluate,
    names_in,
)
from sm_excess.data.transforms import rows_repeated
from sm_excess.numerics.arrays import Array

MOST_COLUMNS = 1000
MOST_CELLS = 2_000_000_000
_MOST_CODES = 30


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
            values[name] = codes if levels == found else recode(codes, found, levels, name)
            stand_ins[name] = _StandIn(
                name, len(levels), patsy.builtins.C([], given.contrast, levels)
            )
        else:
            values[name] = as_columns(result, name, table)
            width = len(values[name])
            stand_ins[name] = _StandIn(name, width, np.zeros((1, width)))
        factor = Factor(source, code, transforms, levels)
        is_rowwise = source.isidentifier() or _is_rowwise(factor, namespace, table, values[name])
        factors[name] = replace(factor, is_rowwise=is_rowwise)

    read = (name for code in formula.codes.values() for name in names_in(code).read)
    variables = [name for name in dict.fromkeys(read) if name in table.columns]
    terms = [[stand_ins[name] for name in term] for term in formula.terms]
    _refuse_oversized(terms, len(table), len(table) if counts is None else counts.sum())
    design = Design(factors, _code_terms(terms), variables, scope)
    return design, design.fill(values, len(table))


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


def _is_rowwise(factor: Factor, namespace: dict[str, Any], table: Table, values: Array) -> bool:
    """Whether the rows with the lowest and the highest value keep it when they stand alone."""
    read = names_in(factor.source).read
    table = Table({k: v for k, v in table.columns.items() if k in read}, table.index)
    first = np.nan_to_num(np.atleast_2d(values)[0])
    for row in (first.argmin(), first.argmax()):
        try:
            alone = factor.values(factor.source, namespace, table.take(np.array([row, row])))
        except (ValueError, TypeError):
            return False
        if not np.allclose(alone[..., 0], values[..., row], rtol=1e-9, atol=1e-12, equal_nan=True):
            return False
    return True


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
        is_measured = values.dtype.kind in "iuf" and len(levels) > 2
        if is_measured and name in grouping:
            # A mean is no level of C(dep), but it falls in a band of pd.cut(age, ...).
            is_measured = len(levels) > _MOST_CODES and bool(np.any(np.mod(levels, 1)))
        if is_measured:
            digits = 2 - math.floor(math.log10(np.std(levels)))
            typical[name] = round(float(np.average(levels, weights=totals)), digits) + 0.0
        else:
            typical[name] = levels[int(np.argmax(totals))]
    return typical
