"""The independent units of a sandwich, for rows in order of time."""

from __future__ import annotations

from sm_excess.competing.risk_sets import RiskSets
from sm_excess.estimation.covariance import Units
from sm_excess.numerics.arrays import Codes, Floats


def units_in_order(units: Units, order: Codes) -> Units:
    """The same units for the rows in another order. `person` is dropped: each has one row here."""
    return Units(
        clusters=None if units.clusters is None else units.clusters[order],
        repeats=None if units.repeats is None else units.repeats[order],
    )


class SortedUnits:
    """The `count` independent units, clusters or else people, of rows in order of time."""

    def __init__(self, sets: RiskSets, clusters: Codes | None) -> None:
        self._units = units_in_order(Units.of(sets.rows, clusters), sets.order)
        self.clusters = self._units.clusters
        self.count = len(sets.order) if clusters is None else int(clusters.max()) + 1

    def gather(self, influence: Floats) -> Floats:
        """From rows' influences, terms whose squares sum to the variance."""
        return self._units.gather(influence)

    def scatter(self, values: Floats) -> Floats:
        """From a value for each unit, one for each row: the transpose of `gather`."""
        return self.gather(values) if self.clusters is None else values[self.clusters]
