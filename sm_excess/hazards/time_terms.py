"""The columns of a predictor that vary with time, for the models on either scale."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd

from sm_excess.data.design import Design
from sm_excess.data.rows import Rows
from sm_excess.data.separation import separated
from sm_excess.data.table import Table, Variable
from sm_excess.hazards.predictors import Layout
from sm_excess.numerics.arrays import Array, Codes, align, interact
from sm_excess.numerics.smooths import Axis, Smooth
from sm_excess.numerics.splines import Basis

# The step of a central difference in log time that balances truncation against rounding.
_LOG_STEP = 1e-5


class TimeFunctions(Protocol):
    """Some functions of time alone, with the times at which they are known not to be smooth."""

    @property
    def breaks(self) -> Array: ...

    def __len__(self) -> int: ...

    def __call__(self, time: Array, /) -> Array:
        """The values, as (functions, *time.shape)."""


@dataclass(frozen=True)
class Product:
    """Columns that are some `functions` of time, each times some `modifiers` of the rows.

    `modifiers` gives an array of (modifiers, rows or 1). `positions` is (modifiers, functions):
    where each product is among the term's columns, or -1 if it is left out.
    """

    functions: TimeFunctions
    modifiers: Callable[[Rows], Array]
    positions: Codes

    def moved_by(self, columns: int) -> Product:
        """The same product in a design that has so many other columns before its term."""
        return replace(self, positions=np.where(self.positions < 0, -1, self.positions + columns))


class TimeTerm(Protocol):
    """Some columns of a design that vary with time."""

    def columns(self, rows: Rows, time: Array) -> Array:
        """The values, as (columns, ...)."""

    def slopes(self, rows: Rows, time: Array) -> Array:
        """The columns' derivatives in time."""

    def products(self) -> Iterator[Product]:
        """The columns as products, which lets all rows share the nodes of an integral."""


@dataclass(frozen=True)
class TimeSplineTerm:
    """A spline in time or log time, alone or times some columns of the `tvc` design."""

    basis: Basis
    on_log_time: bool
    modifiers: list[int] | None = None

    def columns(self, rows: Rows, time: Array) -> Array:
        return self._modified(rows, self.basis(np.log(time) if self.on_log_time else time))

    def slopes(self, rows: Rows, time: Array) -> Array:
        if not self.on_log_time:
            return self._modified(rows, self.basis.derivative()(time))
        slopes = self.basis.derivative()(np.log(time))
        slopes /= time
        return self._modified(rows, slopes)

    def products(self) -> Iterator[Product]:
        assert not self.on_log_time
        count = 1 if self.modifiers is None else len(self.modifiers)
        positions = np.arange(count * len(self.basis)).reshape(count, len(self.basis))
        yield Product(self.basis, lambda rows: self._modified(rows, np.ones((1, 1))), positions)

    def _modified(self, rows: Rows, values: Array) -> Array:
        if self.modifiers is None:
            return values
        return interact(rows.designs["tvc"][self.modifiers], values)


@dataclass(frozen=True)
class FormulaTerm:
    """Any formula of time. With `from_zero`, each column's value at time 0 is subtracted."""

    design: Design
    from_zero: bool

    def columns(self, rows: Rows, time: Array) -> Array:
        values = _evaluate(self.design, rows.variables, time)
        if not self.from_zero:
            return values
        return values - align(_evaluate(self.design, rows.variables, np.zeros(1)), values.ndim - 1)

    def slopes(self, rows: Rows, time: Array) -> Array:
        later = _evaluate(self.design, rows.variables, time * np.exp(_LOG_STEP))
        earlier = _evaluate(self.design, rows.variables, time * np.exp(-_LOG_STEP))
        return (later - earlier) / (2 * _LOG_STEP * time)

    def products(self) -> Iterator[Product]:
        assert not self.from_zero
        shared: dict[tuple[str, ...], _FormulaFunctions] = {}
        for part in separated(self.design):
            functions = shared.setdefault(
                tuple(part.in_time.names), _FormulaFunctions(part.in_time)
            )
            yield Product(functions, partial(_modifiers, part.covariates), part.positions)


@dataclass(frozen=True, eq=False)
class _FormulaFunctions:
    """The columns of a design that reads only time."""

    design: Design

    @property
    def breaks(self) -> Array:
        """The knots of its splines, as they would be if each were a spline in time itself."""
        breaks = [
            transform.breaks / self.design.time_columns[name]
            for expression in self.design.expressions
            for transform in expression.transforms.values()
            for name in expression.variables
        ]
        return np.concatenate([[], *breaks])

    def __len__(self) -> int:
        return len(self.design.names)

    def __call__(self, time: Array) -> Array:
        return _evaluate(self.design, {}, time)


def _modifiers(design: Design, rows: Rows) -> Array:
    return _evaluate(design, rows.variables, np.zeros(1))


def _evaluate(design: Design, variables: Mapping[str, Array], time: Array) -> Array:
    """A design's (columns, ...) at covariates and times that broadcast against each other."""
    values = {name: time * factor for name, factor in design.time_columns.items()}
    values |= {name: variables[name] for name in design.covariates}
    shape = np.broadcast_shapes(time.shape, *(array.shape for array in values.values()))
    columns: dict[str, Variable] = {
        k: pd.Series(np.broadcast_to(v, shape).flatten()) for k, v in values.items()
    }
    matrix = design.matrix(Table(columns, pd.RangeIndex(math.prod(shape))), checks_rows=False)
    return matrix.reshape(len(matrix), *shape)


def time_terms(
    designs: Mapping[str, Design],
    baseline: Basis | None,
    tvc: Mapping[str, Basis],
    *,
    penalized: bool,
    on_log_time: bool = False,
    from_zero: bool = False,
) -> tuple[Layout, list[TimeTerm]]:
    """A model's terms in time, and the layout of their coefficients.

    They are the `baseline`, or without one the formula of time, and then a spline for each term of
    the `tvc` design. If `penalized`, each curve in time has a penalty. A smooth that varies with
    time is a tensor product with time, and is penalised both ways in any case.
    """
    layout, terms = Layout(), list[TimeTerm]()

    def add_curve(term: str, label: str, basis: Basis, has_penalty: bool) -> list[int]:
        columns = layout.add(term, [f"{label}_{i + 1}" for i in range(len(basis))])
        if has_penalty:
            layout.penalize(label, columns, Smooth.curve(Axis("time", basis, on_log_time)))
        return columns

    if baseline is None:
        terms.append(FormulaTerm(designs["time"], from_zero))
        layout.extend(Layout.of_design(designs["time"]))
    else:
        terms.append(TimeSplineTerm(baseline, on_log_time))
        add_curve("time", "time", baseline, penalized)
    if "tvc" not in designs:
        return layout, terms

    names, smooths = designs["tvc"].names, list(designs["tvc"].smooths())
    in_smooths = {modifier for _, modifiers, _ in smooths for modifier in modifiers}
    for term, modifiers in designs["tvc"].terms.items():
        basis = tvc[term]
        terms.append(TimeSplineTerm(basis, on_log_time, modifiers))
        curves = {
            i: add_curve(
                f"{term}:time", f"{names[i]}:time", basis, penalized and i not in in_smooths
            )
            for i in modifiers
        }
        for label, own, smooth in smooths:
            if own[0] in curves and len(basis):
                surface = smooth.times(Smooth.curve(Axis("time", basis, on_log_time)))
                layout.penalize(f"{label}:time", [at for i in own for at in curves[i]], surface)
    return layout, terms
