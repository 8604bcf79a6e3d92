"""A rough non-parametric excess hazard, from which families take their starting values."""

from __future__ import annotations

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Array

_MOST_BANDS = 12


class RoughHazard:
    """A positive step function for the cohort's excess hazard, ignoring covariates.

    `time` holds the times of the rows that a start may give one value each for.
    """

    def __init__(self, rows: Rows, time: Array) -> None:
        self.time = time
        exits = (rows.time + rows.end) / 2
        event, entry = rows.event, rows.entry
        weights = rows.weights_or_ones
        deaths = exits[event]
        bands = int(np.clip(len(deaths) // 15, 1, _MOST_BANDS))
        inner = np.quantile(deaths[:: 1 + len(deaths) // 2000], np.arange(1, bands) / bands)
        self.longest, self.last_event = float(exits.max()), float(deaths.max())
        self.events = rows.total(event)
        self.has_background = rows.bhazard is not None
        self.edges = np.unique([0.0, *inner, self.longest])

        def in_bands(row_weights: Array) -> Array:
            spent = self._time_in_bands(exits, row_weights)
            return spent if entry is None else spent - self._time_in_bands(entry, row_weights)

        exposure = np.maximum(in_bands(weights), 1e-9 * self.longest * weights.mean())
        observed = np.bincount(self._band(deaths), weights[event], len(exposure))
        observed = np.maximum(observed, 0.5 * weights.mean())
        expected = 0.0 if rows.bhazard is None else in_bands(weights * rows.bhazard)
        self.excess = np.maximum(observed - expected, 0.05 * observed)
        self.rates = self.excess / exposure
        self.rate = float(self.excess.sum() / exposure.sum())
        self.cumulative = np.concatenate([[0.0], np.cumsum(self.rates * np.diff(self.edges))])

    def hazard(self, time: Array) -> Array:
        return self.rates[self._band(time)]

    def cumhaz(self, time: Array) -> Array:
        return np.interp(time, self.edges, self.cumulative)

    def time_of(self, share: float) -> float:
        """When this share of the final cumulative hazard is reached."""
        return float(np.interp(share * self.cumulative[-1], self.cumulative, self.edges))

    def weibull(self) -> tuple[float, float]:
        """The log scale and the shape of ``H = exp(log_scale) t^shape``."""
        if len(self.rates) < 3:
            return float(np.log(self.rate)), 1.0
        log_time, log_cumhaz = np.log(self.edges[1:]), np.log(self.cumulative[1:])
        shape = float(np.clip(np.polyfit(log_time, log_cumhaz, 1)[0], 0.2, 15))
        return float(np.mean(log_cumhaz - shape * log_time)), shape

    def _band(self, time: Array) -> Array:
        return np.searchsorted(self.edges[1:-1], time)

    def _time_in_bands(self, time: Array, weights: Array) -> Array:
        band, size = self._band(time), len(self.edges) - 1
        ending = np.bincount(band, weights, size)
        partial = np.bincount(band, weights * (time - self.edges[band]), size)
        return partial + (ending.sum() - ending.cumsum()) * np.diff(self.edges)
