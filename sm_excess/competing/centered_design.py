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
    """Each stratum's baseline absorbs any constant, so centring changes no coefficient."""

    def __init__(self, rows: Rows, names: Sequence[str]) -> None:
        self._rows, self._stratum = rows, rows.stratum
        design = rows.designs["main"]
        self.centre = design.mean(axis=1)
        size = 1 if self._stratum is None else int(self._stratum.max()) + 1
        #: Each stratum's mean covariates less `centre`, as (columns, strata).
        self.shifts = np.reshape(
            [self._means(x - c) for x, c in zip(design, self.centre, strict=True)], (-1, size)
        )
        self.offset_means = self._means(rows.offset) if rows.offset is not None else np.zeros(size)
        self.whitening = self._whitening(names)

    def design(self, sets: RiskSets) -> Array:
        """A new working design, in the order of the risk sets."""
        design = self._rows.designs["main"]
        working = np.empty(design.shape)
        for j, column in enumerate(working):
            # Only a mode that checks no bounds writes straight into `out`.
            design[j].take(sets.order, out=column, mode="wrap")
            self._centre(j, column, sets.stratum)
        return transform(self.whitening.to_public.T, working)

    def predictor(self, sets: RiskSets, design: Array, point: Array) -> Array:
        """The centred linear predictor, from the working `design`."""
        predictor = combine(point, design)
        if self._rows.offset is not None:
            predictor += sets.sorted(self._rows.offset) - self.offset_means[sets.stratum]
        return predictor

    def _means(self, values: Array) -> Array:
        if self._stratum is None:
            return values.mean(keepdims=True)
        return quotient(np.bincount(self._stratum, values), np.bincount(self._stratum))

    def _centre(self, j: int, values: Array, stratum: Array | None) -> None:
        """Centre the values of column `j` in place."""
        values -= self.centre[j]
        values -= self.shifts[j, 0 if self._stratum is None else stratum]

    def _whitening(self, names: Sequence[str]) -> Whitening:
        design = self._rows.designs["main"]
        within = "" if self._stratum is None else " within each stratum"
        # Each column keeps its size beside a constant, so that its rounding error is known.
        columns = np.ones((len(names) + 1, len(self._rows)))
        for j, name in enumerate(names):
            columns[j + 1] = design[j]
            self._centre(j, columns[j + 1], self._stratum)
            if np.ptp(columns[j + 1]) <= _ROUNDING * abs(design[j]).max():
                raise CollinearError(
                    f"The column {name!r} is constant{within}, so it is collinear with the "
                    "baseline. Remove its term."
                )
            columns[j + 1] += self.centre[j]
        whole = Whitening.of(columns, ["the strata" if within else "the baseline", *names])
        return Whitening(whole.to_public[1:, 1:], whole.to_working[1:, 1:], whole.spread[1:])
