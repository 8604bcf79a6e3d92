"""The rows of a censoring stratum that influence a baseline, as few as will give its variance.

Rows of other strata reach a baseline only through the censoring curve. Those that exit between the
same two of the stratum's own times have influences that are linear in just two numbers, `weight`
and `increment`. So if they are independent, two made-up rows with the same sums of squares and
products can stand in for them all, and a stratum costs only its own rows.

The symbols are those of docs/fine-gray-methods.md, "Stand-in rows".
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from sm_excess.competing.risk_sets import RiskSets
from sm_excess.competing.units import SortedUnits
from sm_excess.numerics.arrays import Codes, Floats, quotient
from sm_excess.numerics.steps import distinct, latest, members, totals

_NO_STRATUM = -1


@dataclass(frozen=True)
class Exits:
    """Real rows or stand-ins, with what their censoring part depends on."""

    #: Each row's position in the risk sets, and its stratum. A stand-in has no stratum.
    position: Codes
    stratum: Codes
    #: The last of the `edges` at or before the row's exit.
    interval: Codes
    #: What turns the row's influence into its unit's. `weight` and `increment` include it.
    unit_factor: Floats
    weight: Floats
    #: `m`: the weight times the integral of ``1 / pi`` over the row's censoring martingale, from
    #: the start of its interval on.
    increment: Floats

    def joined(self, other: Exits) -> Exits:
        names = [field.name for field in fields(self)]
        return Exits(*(np.append(getattr(self, name), getattr(other, name)) for name in names))


@dataclass(frozen=True)
class CensoringRows:
    """The `exits` of one censoring stratum, its `group`, in the intervals between `edges`.

    `compensator` is `V` just before each edge.
    """

    group: int
    edges: Floats
    compensator: Floats
    exits: Exits


class CensoringRowFinder:
    """Finds the `CensoringRows` for any strata, from tables that it builds once."""

    def __init__(self, sets: RiskSets, units: SortedUnits) -> None:
        self._sets = sets
        self._time = sets.sorted(sets.rows.time)
        self._is_clustered = units.clusters is not None
        ones = np.ones(len(self._time))
        self._unit_factor = ones if self._is_clustered else units.gather(ones)
        self._compensator = sets.censoring.compensator()
        self._martingale = sets.censoring.martingales()
        self._rows_of_group = members(sets.censoring.group)
        self._rows_of_stratum = members(sets.stratum)
        self._running_moments: dict[int, tuple[Floats, Floats]] = {}

    def find(self, strata: set[int], group: int, grid: Floats) -> CensoringRows:
        """The rows of a `group` for the baselines of `strata`, whose steps are among the `grid`."""
        everyone, own = self._rows_of_group[group], self._rows_in(strata, group)
        edges = distinct(np.append(grid, self._time[own]))
        compensator = self._compensator[self._sets.censoring.steps.before(group, edges)]
        # Rows of one cluster are not independent, so nothing can stand in for them.
        real = everyone if self._is_clustered else own
        exits = self._exits(real, edges, compensator)
        if len(real) < len(everyone):
            moments = self._moments(group, edges, compensator)
            for moment, terms in zip(
                moments, _products(exits.weight, exits.increment), strict=True
            ):
                moment -= totals(exits.interval, terms, len(edges))
            exits = exits.joined(_stand_ins(moments))
        return CensoringRows(group, edges, compensator, exits)

    def _rows_in(self, strata: set[int], group: int) -> Codes:
        """The rows of a `group` that are in the `strata`, by searching whichever has fewer rows."""
        in_group = self._rows_of_group[group]
        in_strata = [self._rows_of_stratum[stratum] for stratum in sorted(strata)]
        if len(in_group) <= sum(map(len, in_strata)):
            return in_group[np.isin(self._sets.stratum[in_group], list(strata))]
        rows = np.concatenate(in_strata)
        return rows[self._sets.censoring.group[rows] == group]

    def _exits(self, rows: Codes, edges: Floats, compensator: Floats) -> Exits:
        interval = latest(edges, self._time[rows])
        unit_factor = self._unit_factor[rows]
        weight = self._sets.weight[rows] * unit_factor
        # Up to its interval a row is simply at risk, and its martingale's integral is -V.
        increment = weight * (self._martingale[rows] + compensator[interval])
        return Exits(rows, self._sets.stratum[rows], interval, unit_factor, weight, increment)

    def _moments(self, group: int, edges: Floats, compensator: Floats) -> Floats:
        """The `_products` of `weight` and `increment`, summed over all of each interval's rows."""
        if group not in self._running_moments:
            rows = self._rows_of_group[group]
            weight = self._sets.weight[rows] * self._unit_factor[rows]
            running = np.cumsum(_products(weight, weight * self._martingale[rows]), axis=1)
            self._running_moments[group] = self._time[rows], np.pad(running, [(0, 0), (1, 0)])
        time, running = self._running_moments[group]
        bounds = np.append(np.searchsorted(time, edges), len(time))
        zeroth, first, second = np.diff(running[:, bounds])
        # These are moments of the whole martingale. Move them by V, as in `_exits`.
        moved_first = first + compensator * zeroth
        moved_second = second + compensator * (first + moved_first)
        return np.array([zeroth, moved_first, moved_second])


def _products(weight: Floats, increment: Floats) -> list[Floats]:
    return [weight * weight, weight * increment, increment * increment]


def _stand_ins(moments: Floats) -> Exits:
    """Two rows for each interval: the columns of the Cholesky factor of its moments."""
    weight = np.sqrt(np.maximum(moments[0], 0))
    first_increment = quotient(moments[1], weight)
    second_increment = np.sqrt(np.maximum(moments[2] - first_increment**2, 0))
    count = len(weight)
    return Exits(
        position=np.zeros(2 * count, dtype=np.intp),
        stratum=np.full(2 * count, _NO_STRATUM),
        interval=np.tile(np.arange(count), 2),
        unit_factor=np.zeros(2 * count),
        weight=np.append(weight, np.zeros(count)),
        increment=np.append(first_increment, second_increment),
    )
