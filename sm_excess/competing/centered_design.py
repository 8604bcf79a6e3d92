"""The design centred within strata and whitened, where the equations are solved."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sm_excess.competing.risk_sets import RiskSets
from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Array, combine, quotient, transform
from sm_excess.numerics.whitening import CollinearError, Whitening

# A spread below this share of a column's size is rounding.
_ROUNDING = 1e-13


class CenteredDesign:
    """The covariates less their stratum's means, in coordinates where they are orthonormal.

    Each stratum's baseline absorbs any constant, so centring changes no coefficient, and it keeps
    ``exp`` of the linear predictor near 1. Collinear columns are refused.
    """

    def __init__(self, rows: Rows, names: Sequence[str]) -> None:
        self._rows = rows
        self._stratum = rows.stratum
        design = rows.designs["main"]
        strata = 1 if self._stratum is None else int(self._stratum.max()) + 1
        #: The mean covariates of all the rows.
        self.centre = design.mean(axis=1)
        #: Each stratum's mean covariates less `centre`, as (columns, strata).
        self.shifts = np.zeros((len(design), strata))
        if self._stratum is not None:
            for j, column in enumerate(design):
                self.shifts[j] = self._means(column - self.centre[j])
        self.offset_means = np.zeros(strata) if rows.offset is None else self._means(rows.offset)
        self.whitening = self._whitening(names)

    def design(self, sets: RiskSets) -> Array:
        """A new working design, as (columns, rows) in order of time."""
        design = self._rows.designs["main"]
        working = np.empty(design.shape)
        for j, column in enumerate(working):
            # Only a mode that checks no bounds writes straight into `out`.
            design[j].take(sets.order, out=column, mode="wrap")
            column -= self.centre[j]
            if self._stratum is not None:
                column -= self.shifts[j, sets.stratum]
        return transform(self.whitening.to_public.T, working)

    def predictor(self, sets: RiskSets, design: Array, point: Array) -> Array:
        """The centred linear predictor, from the working `design`."""
        predictor = combine(point, design)
        if self._rows.offset is not None:
            predictor += sets.sorted(self._rows.offset) - self.offset_means[sets.stratum]
        return predictor

    def _means(self, values: Array) -> Array:
        """The mean in each stratum."""
        if self._stratum is None:
            return values.mean(keepdims=True)
        return quotient(np.bincount(self._stratum, values), np.bincount(self._stratum))

    def _whitening(self, names: Sequence[str]) -> Whitening:
        within = "" if self._stratum is None else " within each stratum"
        # Each column keeps its size beside a constant, so that its rounding error is known.
        columns = np.empty((len(names) + 1, len(self._rows)))
        columns[0] = 1
        for j, (name, values) in enumerate(zip(names, self._rows.designs["main"], strict=True)):
            column = columns[j + 1]
            column[:] = values
            if self._stratum is not None:
                column -= self.shifts[j, self._stratum]
            if np.ptp(column) <= _ROUNDING * max(values.max(), -values.min()):
                raise CollinearError(
                    f"The column {name!r} is constant{within}, so it is collinear with the "
                    "baseline. Remove its term."
                )
        whole = Whitening.of(columns, ["the strata" if within else "the baseline", *names])
        return Whitening(whole.to_public[1:, 1:], whole.to_working[1:, 1:], whole.spread[1:])
