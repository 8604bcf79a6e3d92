"""The columns of a predictor that vary with time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from sm_excess.data.design import Design
from sm_excess.data.rows import Rows
from sm_excess.data.table import Table, Variable
from sm_excess.numerics.arrays import Array, align, interact
from sm_excess.numerics.splines import Basis

# The step of a central difference in log time that balances truncation against rounding.
_LOG_STEP = 1e-5


class TimeTerm(Protocol):
    def columns(self, rows: Rows, time: Array) -> Array:
        """The values, as (columns, ...)."""

    def slopes(self, rows: Rows, time: Array) -> Array:
        """Their derivatives in time."""


@dataclass(frozen=True)
class SplineTerm:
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

    def _modified(self, rows: Rows, values: Array) -> Array:
        if self.modifiers is None:
            return values
        return interact(rows.designs["tvc"][self.modifiers], values)


@dataclass(frozen=True)
class FormulaTerm:
    """Any formula of time. With `from_zero`, its columns are less their values at time 0."""

    design: Design
    from_zero: bool

    def columns(self, rows: Rows, time: Array) -> Array:
        values = self._evaluate(rows, time)
        if not self.from_zero:
            return values
        return values - align(self._evaluate(rows, np.zeros(1)), values.ndim - 1)

    def slopes(self, rows: Rows, time: Array) -> Array:
        later, earlier = (self._evaluate(rows, time * np.exp(s * _LOG_STEP)) for s in (1, -1))
        return (later - earlier) / (2 * _LOG_STEP * time)

    def _evaluate(self, rows: Rows, time: Array) -> Array:
        values = {name: time * factor for name, factor in self.design.time_columns.items()}
        values |= {name: rows.variables[name] for name in self.design.covariates}
        shape = np.broadcast_shapes(*(array.shape for array in values.values()))
        columns: dict[str, Variable] = {
            k: pd.Series(np.broadcast_to(v, shape).flatten()) for k, v in values.items()
        }
        matrix = self.design.matrix(
            Table(columns, pd.RangeIndex(math.prod(shape))), checks_rows=False
        )
        return matrix.reshape(len(matrix), *shape)
