"""Whether a spline on the cumulative scale gives survival curves, and the region where it does."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sm_excess.data.rows import Rows
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.hazards.cumulative import CumulativeFamily
from sm_excess.hazards.family import At, Points
from sm_excess.numerics.arrays import Array, quietly, row_blocks
from sm_excess.numerics.jet import Jet, Operand, Parameters, value_of
from sm_excess.numerics.newton import NO_PLACES
from sm_excess.numerics.parallel import map_blocks
from sm_excess.population.expected import Population

#: A survival curve that rises by no more than this counts as valid.
TOLERATED_RISE = 0.01
# A fall of the predictor or of the cumulative hazard, on a coarse grid, that cannot give that rise.
_NEGLIGIBLE_FALL = TOLERATED_RISE / 2

# The most rows whose curves are averaged to look for a rise in standardised survival.
_MOST_AVERAGED = 2048
# A grid of rows by times with so many points fits the cache.
_GRID_POINTS = 100_000
# The grid has this many steps between knots, and across follow-up in time and in log time.
_STEPS_BETWEEN_KNOTS, _STEPS_ACROSS = 4, 10
# A dip in the slack is located by looking at ever narrower brackets, each of so many points.
_ZOOMS, _ZOOM_POINTS = 4, 17
_ROUNDING = 1e-11
# In years: near enough to the edge of a life table's cell, yet not taken to be on it.
_BESIDE_EDGE = 1e-6


@dataclass(frozen=True)
class Rise:
    """How far a survival curve rises, from the time `start` to `stop`."""

    size: float = 0.0
    start: float = np.nan
    stop: float = np.nan

    @classmethod
    def largest_in(cls, survival: Array, times: Array) -> Rise:
        """The largest rise of any curve in (times, curves)."""
        rises = survival - np.minimum.accumulate(survival)
        rises[np.isnan(rises)] = np.inf
        stop, curve = np.unravel_index(rises.argmax(), rises.shape)
        start = survival[: stop + 1, curve].argmin()
        return cls(float(rises[stop, curve]), float(times[start]), float(times[stop]))

    def __str__(self) -> str:
        return f"{self.size:.2g} between times {self.start:.4g} and {self.stop:.4g}"


class FittedCurves:
    """The curves of all the fitted rows over the cohort's follow-up, at no random effect.

    As a `Region`, it holds the parameters at which ``b + h >= 0`` for all of them. `b` is the
    population's hazard, or 0 under ``monotone=True``. A place is a row's position and a time.
    """

    def __init__(self, model: HazardModel, rows: Rows, population: Population | None) -> None:
        assert isinstance(model.family, CumulativeFamily)
        self.model, self.family, self.rows = model, model.family, rows
        self._population = population
        # Whether the excess hazard may be negative, as far as the population's makes up for it.
        self._allows_negative = rows.bhazard is not None and self.family.monotone is not True
        self._first_exit = _least_positive(rows.time, _least_positive(rows.end))

    @quietly
    def largest_rise(self, params: Array) -> Rise:
        """The largest rise in any row's all-cause survival. A negligible rise is given as 0."""
        coarse = self._falling_times(self.rows, params)
        if not len(coarse):
            return Rise()
        fine = np.append(np.linspace(coarse[:-1], coarse[1:], 4, endpoint=False).T, coarse[-1])

        def of_block(block: slice) -> Rise:
            rows = self.rows.take(block)
            # Survival rises by less than its cumulative hazard falls, so that screens the rows. A
            # life table can only lessen a fall, and is slow to look up, so the screen omits it.
            cumhaz = self._cumhaz(rows, coarse, params)
            if self._table is None:
                cumhaz += self._population_cumhaz(rows, coarse[:, None], params)
            falls = np.maximum(cumhaz[:-1] - cumhaz[1:], 0).sum(0)
            suspects = np.flatnonzero(~(falls < _NEGLIGIBLE_FALL))
            if not len(suspects):
                return Rise()
            rows = rows.take(suspects)
            expected = self._population_cumhaz(rows, fine[:, None], params)
            return Rise.largest_in(np.exp(-self._cumhaz(rows, fine, params) - expected), fine)

        blocks = row_blocks(len(self.rows), _GRID_POINTS // len(coarse))
        return max(map_blocks(of_block, blocks), key=lambda rise: rise.size)

    @quietly
    def standardized_rise(self, params: Array) -> Rise:
        """The largest rise in the mean net survival of the patients, or of a sample of them."""
        rows, is_averaged = self.rows, self.rows.is_averaged
        if is_averaged.any() and not is_averaged.all():
            rows = rows.take(np.flatnonzero(is_averaged))
        rows = rows.thinned(_MOST_AVERAGED)
        times = self._falling_times(rows, params)
        if not len(times):
            return Rise()
        survival = np.average(np.exp(-self._cumhaz(rows, times, params)), 1, rows.weights_or_ones)
        return Rise.largest_in(survival[:, None], times)

    @quietly
    def broken(self, params: Array, tolerance: float = 0.0, binding: Array = NO_PLACES) -> Array:
        """The places at which the constraint is broken by more than `tolerance`.

        It looks at the worst row at each time of a grid, and for minima between those times.
        """
        times = np.union1d(self._constraint_grid, binding[:, 1])
        worst = self._worst_rows(params, times)
        rows, steps = self.rows.take(worst), np.arange(len(times))
        around = times[np.clip([steps - 1, steps, steps + 1], 0, len(times) - 1)]
        slacks = self._slack(rows, around, Parameters(params)).value
        limit = -max(tolerance, _ROUNDING)
        places = [np.column_stack([worst, times])[slacks[1] < limit]]

        may_dip = np.flatnonzero(
            (slacks[1] <= slacks.min(0)) & (slacks[1] - np.ptp(slacks, axis=0) < limit)
        )
        if len(may_dip):
            bracket, depth = self._bottoms(rows.take(may_dip), around[:, may_dip], params)
            for nearby in bracket:
                places.append(np.column_stack([worst[may_dip], nearby])[depth < limit])
        if self._allows_negative and self._table is not None:
            places.append(self._broken_at_cell_edges(np.unique(worst), params, limit))
        return np.unique(np.concatenate(places), axis=0)

    def slack(self, params: Array, places: Array) -> Jet:
        rows = self.rows.take(places[:, 0].astype(np.intp))
        return self._slack(rows, places[:, 1], Parameters(params, 2))

    def describe(self, binding: Array) -> str:
        """For the summary: the constraint, and the times at which it holds the maximum back."""
        hazard = "hazard"
        if self.rows.bhazard is not None:
            hazard = "total hazard" if self._allows_negative else "excess hazard"
        rule = f"every row's {hazard} at 0 or more (monotone={self.family.monotone!r})"
        if not len(binding):
            return f"This is another maximum, which has {rule}."
        first, last = (f"{time:.3g}" for time in (binding[:, 1].min(), binding[:, 1].max()))
        times = f"at time {first}" if first == last else f"at times from {first} to {last}"
        return f"This fit is constrained to keep {rule}. The constraint is active {times}."

    def _slack(self, rows: Rows, time: Array, params: Parameters) -> Jet:
        """``b + h`` as a slope of the predictor in log time, which is convex in the parameters."""
        at = At(Points(self.family, rows, time), params)
        slope = self.family.slope(at)
        if self._allows_negative:
            slope = slope + self.family.as_slope(
                self._population_hazard(rows, time, params), at["eta"]
            )
        return slope * time

    def _worst_rows(self, params: Array, times: Array) -> Array:
        """The position of the row with the least slack at each time."""
        curve, own = self.family.curve, self._own(params)

        def of_block(block: slice) -> tuple[Array, Array]:
            rows = self.rows.take(block)
            slack = curve.slopes_on_grid(rows, times, own)
            if self._allows_negative:
                hazard = self._population_hazard(rows, times[:, None], Parameters(params))
                eta = curve.on_grid(rows, times, own)
                slack = slack + value_of(self.family.as_slope(hazard, eta))
            return slack.min(1), block.start + slack.argmin(1)

        found = list(map_blocks(of_block, row_blocks(len(self.rows), _GRID_POINTS // len(times))))
        slacks, positions = (np.array(part) for part in zip(*found, strict=True))
        return positions[slacks.argmin(0), np.arange(len(times))]

    def _bottoms(self, rows: Rows, around: Array, params: Array) -> tuple[Array, Array]:
        """Locate each row's least slack between its first and last time in `around`.

        Returns the ends of the narrowing brackets and then the best time, and the slack there.
        """
        each, low, high = np.arange(len(rows)), around[0], around[-1]
        closing_in = []
        for _ in range(_ZOOMS):
            times = np.linspace(low, high, _ZOOM_POINTS)
            slacks = self._slack(rows, times, Parameters(params)).value
            lowest = slacks.argmin(0)
            low = times[np.maximum(lowest - 1, 0), each]
            high = times[np.minimum(lowest + 1, _ZOOM_POINTS - 1), each]
            closing_in += [low, high]
        return np.array([*closing_in[:-2], times[lowest, each]]), slacks[lowest, each]

    def _broken_at_cell_edges(self, positions: Array, params: Array, limit: float) -> Array:
        """The broken places beside birthdays and New Year, where the population's hazard jumps."""
        assert self._table is not None
        rows, (first, last) = self.rows.take(positions), self._constraint_grid[[0, -1]]
        edges = self._table.cell_changes(rows, last)
        beside = _BESIDE_EDGE / self._table.years_per_unit
        times = np.clip(np.concatenate([edges - beside, edges + beside]), first, last)
        at_time, at_row = np.nonzero(self._slack(rows, times, Parameters(params)).value < limit)
        return np.column_stack([positions[at_row], times[at_time, at_row]])

    def _falling_times(self, rows: Rows, params: Array) -> Array:
        """The stretch of a grid outside which no row's curve falls; empty if none falls much."""
        times = self._coarse_grid
        if len(times) < 2:
            return np.empty(0)
        steps = self.family.curve.least_steps(rows, times, self._own(params))
        falling = np.flatnonzero(~(steps >= 0))
        if -steps[falling].sum() < _NEGLIGIBLE_FALL:
            return np.empty(0)
        return times[max(falling[0] - 1, 0) : falling[-1] + 3]

    def _cumhaz(self, rows: Rows, times: Array, params: Array) -> Array:
        return self.family.link.cumhaz(self.family.curve.on_grid(rows, times, self._own(params)))

    def _population_hazard(self, rows: Rows, time: Array, params: Parameters) -> Operand:
        assert rows.bhazard is not None
        hazard = rows.bhazard if self._table is None else self._table.hazard(rows, time)
        factor = self.model.background_input(rows)
        return hazard if factor is None else np.exp(params.linear(factor)) * hazard

    def _population_cumhaz(self, rows: Rows, time: Array, params: Array) -> Array | float:
        if rows.bhazard is None:
            return 0.0
        table = self._table
        cumhaz = rows.bhazard * time if table is None else table.cumulative_hazard(rows, time)
        return cumhaz * self.model.background_factor(rows, params)

    def _own(self, params: Array) -> Array:
        return params[self.model.of_hazard]

    @cached_property
    def _table(self) -> Population | None:
        """The life table, with each empty cell filled by the rate of the age before it.

        The curves run past each row's own exit, and so may reach cells that the fit never needed.
        """
        population = self._population
        if population is None or not np.isnan(rates := population.grid.rates).any():
            return population
        by_age = pd.DataFrame(np.hstack(list(rates))).ffill().fillna(0.0).to_numpy()
        filled = np.stack(np.hsplit(by_age, len(rates)))
        return Population(replace(population.grid, rates=filled), population.time_unit)

    @cached_property
    def _coarse_grid(self) -> Array:
        return self._grid(self._first_exit, 1)

    @cached_property
    def _constraint_grid(self) -> Array:
        # Start at the first entry: a curve free to fall before the first exit makes the likelihood
        # unbounded.
        return self._grid(_least_positive(self.rows.entries, self._first_exit), 2)

    def _grid(self, first: float, fineness: int) -> Array:
        """Times from `first` to the last exit, which are dense where the knots are."""
        last, knots = float(self.rows.end.max()), self.family.breaks
        edges = np.log([first, *knots[(knots > first) & (knots < last)], last])
        between = np.linspace(edges[:-1], edges[1:], fineness * _STEPS_BETWEEN_KNOTS, False)
        across = np.linspace(0, 1, fineness * _STEPS_ACROSS + 1)[1:-1]
        inner = [np.exp(between.ravel()[1:]), first * (last / first) ** across]
        return np.unique(np.concatenate([[first, last], *inner, first + (last - first) * across]))


def _least_positive(times: Array, most: float = np.inf) -> float:
    """The least positive time, or `most` if that is less."""
    least = times.min()
    return float(min(least, most) if least > 0 else times[times > 0].min(initial=most))
