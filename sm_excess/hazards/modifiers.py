"""Hazards that wrap a fitted one and change it, as a prediction asks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.hazards.family import At, Family, LinearPredictor, Points
from sm_excess.numerics.arrays import Array, Codes, align, quietly
from sm_excess.numerics.jet import Jet, Parameters, where
from sm_excess.numerics.quadrature import grid_of
from sm_excess.population.expected import Population

# A hazard may be 0 or infinite at time 0, so its ratio there is read at this share of the waning.
_JUST_AFTER = 1e-9
_WANING_EDGES = np.linspace(0, 1, 5)
# In units of the longest follow-up: within each step, a hazard crosses a constant about once.
_FLOOR_EDGES = np.r_[0, 4.0 ** np.arange(-10, -2), np.arange(1, 16) / 16, 2.0 ** np.arange(250)]
_BISECTIONS = 10


class Modified(Family):
    """A `fitted` hazard, with any `added` predictors.

    A subclass overrides `hazard`, `cumhaz` and `cumhaz_limit`, and whatever else it changes.
    """

    def __init__(self, fitted: Family, added: Mapping[str, LinearPredictor] | None = None) -> None:
        super().__init__({**fitted.predictors, **(added or {})})
        self.fitted, self.breaks, self.has_jumps = fitted, fitted.breaks, fitted.has_jumps
        self.has_cure, self.end, self.monotone = fitted.has_cure, fitted.end, fitted.monotone
        self.effect_is_offset = fitted.effect_is_offset
        self.is_proportional = fitted.is_proportional

    def on_link_scale(self, cumhaz: Jet) -> Jet:
        return self.fitted.on_link_scale(cumhaz)

    def own_quantities(self) -> dict[str, Callable[[At], Jet]]:
        return self.fitted.own_quantities()

    def hazard_sign(self, at: At) -> Array | None:
        return self.fitted.hazard_sign(at)

    def extrapolation(self, latest: float) -> list[str]:
        return self.fitted.extrapolation(min(latest, self.end))


class Scaled(Modified):
    """The hazard times a `ratio`; if that names a column, times each row's own."""

    def __init__(self, fitted: Family, ratio: float | str) -> None:
        super().__init__(fitted)
        self.ratio_of = lambda at: at.rows.hazard_ratios[ratio] if isinstance(ratio, str) else ratio

    def hazard(self, at: At) -> Jet:
        return self.fitted.hazard(at) * self.ratio_of(at)

    def cumhaz(self, at: At) -> Jet:
        return self.fitted.cumhaz(at) * self.ratio_of(at)

    def cumhaz_limit(self, at: At) -> Jet:
        return self.fitted.cumhaz_limit(at) * self.ratio_of(at)


class Waning(Modified):
    """Between two times, the hazard moves to that of the `waned` rows, with no `Scaled` ratio.

    The log of the two hazards' ratio at the first time falls linearly to 0 at the second.
    """

    def __init__(self, fitted: Family, times: tuple[float, float]) -> None:
        super().__init__(fitted)
        self.first, self.last = map(float, times)
        self.target = fitted.fitted if isinstance(fitted, Scaled) else fitted
        self.breaks = np.union1d(fitted.breaks, times)
        self.has_jumps |= self.first == self.last

    def hazard(self, at: At) -> Jet:
        later = _bound(self.target, at, at.time, True).hazard(at.params)
        if self.first < self.last:
            later = later * np.exp(self._log_ratio(at) * (1 - self._share(at.time)))
        return where(at.time <= self.first, self.fitted.hazard(at), later)

    def cumhaz(self, at: At) -> Jet:
        time, first, last = np.atleast_2d(at.time), self.first, self.last
        total = _bound(self.fitted, at, np.minimum(time, first), origin=first).cumhaz(at.params)
        if time.max() > first and first < last:
            total = total + self._while_waning(at, self._share(time))
        if time.max() > last:
            total = total + self._later(at, np.maximum(time, last), last)
        return total

    def cumhaz_limit(self, at: At) -> Jet:
        ends = np.full((1, 1), self.last)
        waned = _bound(self.target, at, ends, True)
        rest = self.target.cumhaz_limit(At(waned, at.params)) - waned.cumhaz(at.params)
        return Points(self, at.rows, ends).cumhaz(at.params) + rest

    def own_quantities(self) -> dict[str, Callable[[At], Jet]]:
        return {}

    def hazard_sign(self, at: At) -> Array | None:
        own = self.fitted.hazard_sign(at)
        later = self.target.hazard_sign(At(_bound(self.target, at, at.time, True), at.params))
        return None if own is None or later is None else np.where(at.time <= self.first, own, later)

    def _share(self, time: Array) -> Array:
        return np.clip((time - self.first) / (self.last - self.first), 0, 1)

    @quietly
    def _log_ratio(self, at: At) -> Jet:
        time = np.full((1, 1), self.first or _JUST_AFTER * self.last)
        own = _bound(self.fitted, at, time).hazard(at.params)
        later = _bound(self.target, at, time, True).hazard(at.params)
        # Past a time of cure both may be 0.
        return where((own.value == 0) & (later.value == 0), 0.0, np.log(own / later))

    def _later(self, at: At, time: Array, start: float) -> Jet:
        """The waned rows' cumulative hazard from `start`."""
        until, before = (
            _bound(self.target, at, end, True, start).cumhaz(at.params)
            for end in (time, np.full((1, 1), start))
        )
        return until - before

    def _while_waning(self, at: At, share: Array) -> Jet:
        length = self.last - self.first
        # The pieces double from the first time on, since a hazard changes fastest near time 0.
        doubling = max(self.first, length * 2.0**-20) * (2.0 ** np.arange(20) - 1) / length
        edges = np.r_[
            _WANING_EDGES, self._share(self.breaks), doubling[doubling < _WANING_EDGES[1]]
        ]
        grid = grid_of(tuple(np.unique(edges.round(12))))
        nodes = grid.nodes[:, None]
        factor = np.exp(self._log_ratio(at) * (1 - nodes))
        rising = self._later(at, self.first + nodes * length, self.first) + 0 * factor.value
        return grid.at(grid.integral(factor, rising), share)


class Ended(Modified):
    """The hazard is 0 after the time `end`."""

    def __init__(self, fitted: Family, end: float) -> None:
        super().__init__(fitted)
        self.end, self.breaks = end, np.append(fitted.breaks, end)

    def hazard(self, at: At) -> Jet:
        return where(at.time > self.end, 0.0, self.fitted.hazard(at))

    def cumhaz(self, at: At) -> Jet:
        time = np.minimum(at.time, self.end)
        return _bound(self.fitted, at, time, origin=self.end).cumhaz(at.params)

    def cumhaz_limit(self, at: At) -> Jet:
        return self.cumhaz(at.moved_to(np.full((1, 1), self.end)))


class Floored(Modified):
    """The larger of an all-cause hazard and the population's. `longest` is the scale of time."""

    def __init__(self, fitted: Family, floor: tuple[Population, float]) -> None:
        super().__init__(fitted)
        self.population, self.longest = floor
        self.has_cure, self.end = False, np.inf

    def hazard(self, at: At) -> Jet:
        own, least = self.fitted.hazard(at), self.population.hazard(at.rows, at.time)
        return where(own.value < least, least, own)

    @quietly
    def cumhaz(self, at: At) -> Jet:
        rows, time = at.rows, np.broadcast_to(at.time, (len(np.atleast_2d(at.time)), len(at.rows)))
        edges = self._edges(at, float(time.max()))
        widths = np.diff(edges, axis=0)
        rate = self.population.hazard(rows, edges[:-1] + widths / 2)
        at_edges = _bound(self.fitted, at, edges).cumhaz(at.params)
        is_floor = np.diff(at_edges.value, axis=0) < rate * widths
        # What the floor adds in each stretch, where it is the higher throughout.
        own = at_edges.transformed(lambda values: np.diff(values, axis=-2))
        added = where(is_floor, rate * widths - own, 0.0)
        before = added.transformed(lambda values: values.cumsum(axis=-2) - values)

        stretch = _stretches(edges, time)

        def of_stretch(values: Array) -> Array:
            return np.take_along_axis(values, align(stretch[None], values.ndim)[0], axis=-2)

        floored = at_edges.transformed(of_stretch) + of_stretch(rate) * (time - of_stretch(edges))
        plain = _bound(self.fitted, at, np.atleast_2d(at.time)).cumhaz(at.params)
        return before.transformed(of_stretch) + where(of_stretch(is_floor), floored, plain)

    def own_quantities(self) -> dict[str, Callable[[At], Jet]]:
        return {}

    def hazard_sign(self, at: At) -> None:
        return None

    def _edges(self, at: At, until: float) -> Array:
        """Each row's times between which the population's rate is constant, and one is higher."""
        shared = self.longest * _FLOOR_EDGES
        end = shared[min(np.searchsorted(shared, until), len(shared) - 1)]
        shared = np.r_[shared[shared <= end], self.breaks]
        changes = self.population.rate_changes(at.rows, end)
        edges = np.vstack([np.broadcast_to(shared[:, None], (len(shared), len(at.rows))), changes])
        edges = np.sort(np.clip(edges, at.points.origin, end), axis=0)
        low, high, plain = edges[:-1], edges[1:], Parameters(at.params.values)
        rate = self.population.hazard(at.rows, (low + high) / 2)

        def is_below(time: Array, cells: Any) -> Array:
            rows = at.rows if cells is ... else at.rows.take(cells[1])
            return Points(self.fitted, rows, time).hazard(plain).value < rate[cells]

        inside = (high - low) * 2.0**-_BISECTIONS
        starts_below = is_below(low + inside, ...)
        cells = np.nonzero(starts_below != is_below(high - inside, ...))
        low, high = low[cells], high[cells]
        for _ in range(_BISECTIONS if len(low) else 0):
            middle = (low + high) / 2
            is_before = is_below(middle[None], cells)[0] == starts_below[cells]
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        crossings = np.full(rate.shape, end)
        crossings[cells] = (low + high) / 2
        most = np.bincount(cells[1]).max(initial=0)
        return np.sort(np.vstack([edges, np.sort(crossings, axis=0)[:most]]), axis=0)


def _bound(
    family: Family, at: At, time: Array, is_waned: bool = False, origin: float = np.inf
) -> Points:
    """A family at other times, for the rows or the waned ones, from an `origin` no later."""
    rows: Rows = at.rows.waned if is_waned and at.rows.waned else at.rows
    return Points(family, rows, time, origin=min(at.points.origin, origin))


def _stretches(edges: Array, time: Array) -> Codes:
    """For each row's times, the position of the last of its own sorted `edges` before them."""
    order = np.argsort(np.vstack([time, edges[1:-1]]), axis=0, kind="stable")
    passed = np.empty_like(order)
    np.put_along_axis(passed, order, np.cumsum(order >= len(time), axis=0), axis=0)
    return passed[: len(time)]


#: Each is a keyword of predictions, and wraps the hazard with that keyword's value, in this order.
MODIFIERS: dict[str, Callable[[Family, Any], Family]] = {
    "hazard_ratio": Scaled,
    "waning": Waning,
    "excess_until": Ended,
    "floor": Floored,
}
