"""The columns of a predictor that vary with time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from sm_excess.data.design import Design
from sm_excess.data.rows import Rows
from sm_excess.data.table import Table
from sm_excess.numerics.arrays import Array, interact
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
        return interact(rows["design:tvc"][self.modifiers], values)


@dataclass(frozen=True)
class FormulaTerm:
    """Any formula in the time column. `clocks` gives each such column per unit of time."""

    design: Design
    clocks: dict[str, float]
    from_zero: bool

    def columns(self, rows: Rows, time: Array) -> Array:
        values = self._evaluate(rows, time)
        return values - self._evaluate(rows, np.zeros(1)) if self.from_zero else values

    def slopes(self, rows: Rows, time: Array) -> Array:
        later, earlier = (self._evaluate(rows, time * np.exp(s * _LOG_STEP)) for s in (1, -1))
        return (later - earlier) / (2 * _LOG_STEP * time)

    def _evaluate(self, rows: Rows, time: Array) -> Array:
        values = {name: time * factor for name, factor in self.clocks.items()}
        values |= {v: rows[f"variable:{v}"] for v in self.design.variables if v not in self.clocks}
        shape = np.broadcast_shapes(*(array.shape for array in values.values()))
        columns = {k: pd.Series(np.broadcast_to(v, shape).flatten()) for k, v in values.items()}
        matrix = self.design.matrix(Table(columns, pd.RangeIndex(int(np.prod(shape)))))
        return matrix.reshape(len(matrix), *shape)
