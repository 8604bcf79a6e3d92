"""A rough non-parametric excess hazard, from which families take their starting values."""

from __future__ import annotations

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Array, count_below, quotient, repeated_quantiles

_MOST_BANDS, _FEWEST_DEATHS_IN_BAND = 12, 15
_EM_STEPS = 5
# This share of the deaths is replaced by their expected number if covariates had no effect. That
# keeps the ratio finite for a level that has no deaths.
_SHRINKAGE = 0.02


class RoughHazard:
    """A positive step function for the cohort's excess hazard, ignoring covariates.

    It has one of its `rates` on each band between `edges`, and `rate` is their overall mean. A
    family's start may give a predictor one value for each of some sample rows: `time` holds the
    exit times of those rows.
    """

    #: The log of each sample row's hazard ratio, relative to the step function.
    log_ratio: Array | float = 0.0

    def __init__(self, rows: Rows, time: Array) -> None:
        self.time = time
        deaths = np.concatenate(rows.summed(lambda part: [part.middle[part.event]]))
        bands = int(np.clip(len(deaths) // _FEWEST_DEATHS_IN_BAND, 1, _MOST_BANDS))
        few = deaths[:: 1 + len(deaths) // 2000]
        inner = repeated_quantiles(few, None, np.arange(1, bands) / bands)
        self.longest = float(max(rows.summed(lambda part: [part.middle.max()])))
        self.last_event, self.events = float(deaths.max()), rows.total(rows.event)
        self.has_background = rows.bhazard is not None
        self.edges = np.unique([0.0, *inner, self.longest])

        exposure, observed, expected = rows.summed(self._in_bands)
        typical = rows.weights_or_ones.mean()
        exposure = np.maximum(exposure, 1e-9 * self.longest * typical)
        observed = np.maximum(observed, 0.5 * typical)
        self.excess = np.maximum(observed - expected, 0.05 * observed)
        self.rates = self.excess / exposure
        self.rate = float(self.excess.sum() / exposure.sum())

    def _in_bands(self, rows: Rows) -> Array:
        """The person-time, the deaths and the expected deaths in each band."""
        exits, weights = rows.middle, rows.weights_or_ones

        def time_at_risk(weights: Array) -> Array:
            spent = self._time_in_bands(exits, weights)
            return spent if rows.entry is None else spent - self._time_in_bands(rows.entry, weights)

        exposure = time_at_risk(weights)
        observed = np.bincount(self._band(exits[rows.event]), weights[rows.event], len(exposure))
        expected = 0 * exposure if rows.bhazard is None else time_at_risk(weights * rows.bhazard)
        return np.array([exposure, observed, expected])

    @property
    def cumulative(self) -> Array:
        """The cumulative hazard at the edges of the bands."""
        return np.concatenate([[0.0], np.cumsum(self.rates * np.diff(self.edges))])

    def hazard(self, time: Array) -> Array:
        return self.rates[self._band(time)]

    def cumhaz(self, time: Array) -> Array:
        return np.interp(time, self.edges, self.cumulative)

    def time_of(self, share: float) -> float:
        """The time at which the cumulative hazard reaches this share of its final value."""
        return float(np.interp(share * self.cumulative[-1], self.cumulative, self.edges))

    def weibull(self) -> tuple[float, float]:
        """The log scale and the shape of the nearest ``H = exp(log_scale) t^shape``."""
        if len(self.rates) < 3:
            return float(np.log(self.rate)), 1.0
        log_time, log_cumhaz = np.log(self.edges[1:]), np.log(self.cumulative[1:])
        shape = float(np.clip(np.polyfit(log_time, log_cumhaz, 1)[0], 0.2, 15))
        return float(np.mean(log_cumhaz - shape * log_time)), shape

    def _band(self, time: Array) -> Array:
        return count_below(self.edges[1:-1], time)

    def _time_in_bands(self, time: Array, weights: Array) -> Array:
        """The weighted person-time in each band, of follow-up from 0 to `time`."""
        band, size = self._band(time), len(self.edges) - 1
        ending = np.bincount(band, weights, size)
        partial = np.bincount(band, weights * (time - self.edges[band]), size)
        return partial + (ending.sum() - ending.cumsum()) * np.diff(self.edges)


class RoughRegression(RoughHazard):
    """A `RoughHazard` under proportional hazards, with a `log_ratio` from the main formula.

    It is fitted by a few steps of the EM algorithm: share each death between the excess hazard and
    the population's, then improve the Poisson regression of the excess deaths.
    """

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows, rows.end)
        design = _standardized(rows.designs["main"])
        exits, weights = rows.middle, rows.weights_or_ones
        weights = weights / weights.mean()
        band = self._band(exits)
        # As (bands, rows). With delayed entry, nobody may be at risk in some band.
        exposure = np.diff(np.clip(self.edges[:, None], rows.start, exits), axis=0) * weights
        exposure += 1e-12 * self.longest
        population = 0.0 if rows.bhazard is None else rows.bhazard
        # Begin at the all-cause rates: Newton's method recovers faster from too high a hazard.
        observed = np.bincount(band, rows.event * weights, len(self.rates))
        self.rates = np.maximum(self.rates, observed / exposure.sum(axis=1))
        made_up = _SHRINKAGE * self.rates[:, None] * exposure
        ratio = np.ones(len(rows))
        for _ in range(_EM_STEPS):
            hazard = self.rates[band] * ratio
            deaths = (1 - _SHRINKAGE) * rows.event * weights * hazard / (hazard + population)
            in_bands = np.bincount(band, deaths, len(self.rates)) + made_up.sum(axis=1)
            self.rates = in_bands / (exposure @ ratio)
            fitted = self.rates @ exposure * ratio
            information = design * fitted @ design.T + np.eye(len(design))
            score = design @ (deaths + made_up.sum(axis=0) - fitted)
            step = np.linalg.solve(information, score) @ design
            # Newton's step on the log scale overshoots a ratio that must rise a long way.
            ratio = ratio * np.where(step > 0, 1 + step, np.exp(step))
        self.log_ratio = np.log(ratio)


def _standardized(design: Array) -> Array:
    """A column of ones, and the columns of a design with mean 0 and variance 1."""
    centered = design - design.mean(axis=1, keepdims=True)
    scaled = centered * quotient(1.0, np.sqrt(np.mean(centered**2, axis=1, keepdims=True)))
    return np.concatenate([np.ones((1, design.shape[1])), scaled])
