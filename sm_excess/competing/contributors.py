"""The rows of a censoring stratum that influence a baseline, as few as will give its variance.

Rows of other strata reach a baseline only through the censoring curve. Between two of the stratum's
own times they differ in a single number, so if they are independent, two made-up rows with the same
sums of squares and products can stand in for them all. A stratum then costs only its own rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_excess.competing.problem import SortedUnits
from sm_excess.competing.risk_sets import RiskSets
from sm_excess.numerics.arrays import Array, quotient
from sm_excess.numerics.steps import distinct, latest, members, totals


@dataclass(frozen=True)
class Contributors:
    """Rows, each of which exits in an `interval` from one of the `edges` up to the next.

    One unit of weight that stays at risk from time 0 to an edge raises ``log G`` by `drift`.
    `surprise` is how far a row lowers it within its last interval. `scale` turns a row's influence
    into its unit's, and is in `weight` and `surprise` already. A stand-in has the `stratum` -1.
    """

    group: int
    edges: Array
    drift: Array
    rows: Array
    stratum: Array
    interval: Array
    scale: Array
    weight: Array
    surprise: Array


class Register:
    """Finds the contributors. Rows are in the order of the risk sets."""

    def __init__(self, sets: RiskSets, units: SortedUnits) -> None:
        self._sets, censoring = sets, sets.censoring
        self._time, self._is_clustered = sets.sorted(sets.rows.time), units.clusters is not None
        ones = np.ones(len(self._time))
        self._scale = ones if self._is_clustered else units.gather(ones)
        self._drift = censoring.steps.cumsum(censoring.hazard * censoring.leverage)
        self._surprise = -self._drift[censoring.step]
        self._surprise[censoring.censored] += censoring.leverage[censoring.step[censoring.censored]]
        self._by_group, self._by_stratum = members(censoring.group), members(sets.stratum)
        self._running: dict[int, tuple[Array, Array]] = {}

    def find(self, strata: set[int], group: int, grid: Array) -> Contributors:
        """The contributors to the baselines of some strata, whose steps are among the `grid`."""
        sets, everyone = self._sets, self._by_group[group]
        if len(everyone) <= sum(len(self._by_stratum[stratum]) for stratum in strata):
            own = everyone[np.isin(sets.stratum[everyone], list(strata))]
        else:
            own = np.concatenate([self._by_stratum[stratum] for stratum in sorted(strata)])
            own = own[sets.censoring.group[own] == group]
        edges = distinct(np.append(grid, self._time[own]))
        drift = self._drift[sets.censoring.steps.before(group, edges)]

        rows = everyone if self._is_clustered else own
        interval, scale = latest(edges, self._time[rows]), self._scale[rows]
        weight = sets.weight[rows] * scale
        surprise = weight * (self._surprise[rows] + drift[interval])
        columns = [rows, sets.stratum[rows], interval, scale, weight, surprise]
        if len(rows) < len(everyone):
            moments = self._moments(group, edges, drift)
            for moment, terms in zip(moments, _products(weight, surprise), strict=True):
                moment -= totals(interval, terms, len(edges))
            columns = [np.append(*pair) for pair in zip(columns, _stand_ins(moments), strict=True)]
        return Contributors(group, edges, drift, *columns)

    def _moments(self, group: int, edges: Array, drift: Array) -> Array:
        """The `_products` of `weight` and `surprise`, summed over each interval's rows."""
        if group not in self._running:
            rows = self._by_group[group]
            weight = self._sets.weight[rows] * self._scale[rows]
            running = np.cumsum(_products(weight, weight * self._surprise[rows]), axis=1)
            self._running[group] = self._time[rows], np.pad(running, [(0, 0), (1, 0)])
        time, running = self._running[group]
        size, first, second = np.diff(running[:, np.append(np.searchsorted(time, edges), -1)])
        return np.array([size, first + drift * size, second + drift * (2 * first + drift * size)])


def _products(weight: Array, surprise: Array) -> list[Array]:
    return [weight * weight, weight * surprise, surprise * surprise]


def _stand_ins(moments: Array) -> list[Array]:
    """Two rows for each interval, from the Cholesky factor of its moments."""
    weight = np.sqrt(np.maximum(moments[0], 0))
    along = quotient(moments[1], weight)
    across = np.sqrt(np.maximum(moments[2] - along**2, 0))
    interval = np.tile(np.arange(len(weight)), 2)
    nobody = np.zeros_like(interval)
    weights, surprises = np.append(weight, np.zeros(len(weight))), np.append(along, across)
    return [nobody, nobody - 1, interval, nobody, weights, surprises]
