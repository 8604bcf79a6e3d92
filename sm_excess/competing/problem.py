"""One data set's estimating equations: their root, and every row's influence on it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sm_excess.base.covariance import independent_units
from sm_excess.competing.coordinates import Coordinates
from sm_excess.competing.equations import HazardEquations
from sm_excess.competing.products import transform
from sm_excess.competing.risk_sets import RiskSets
from sm_excess.likelihood.search import Search
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.newton import Evaluation, Optimum
from sm_excess.numerics.rows import Rows


class Problem:
    """Points are in working coordinates. No copy of the design is kept between calls."""

    def __init__(self, rows: Rows, names: Sequence[str], link: type[HazardEquations]) -> None:
        self.rows, self.link = rows, link
        self.coordinates = Coordinates(rows, names)
        self.whitening = self.coordinates.whitening

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets(self.rows)

    def at(self, point: Array) -> tuple[HazardEquations, Array]:
        """The equations at a point, and a new working design."""
        design = self.coordinates.design(self.sets)
        return self._equations(design, point), design

    def solve(self, search: Search) -> Optimum:
        design = self.coordinates.design(self.sets)

        def evaluate(point: Array, order: int) -> Evaluation:
            with np.errstate(all="ignore"):
                return self._equations(design, point).objective(design, order)

        start = np.zeros(len(design))
        if search.start is not None:
            start = self.whitening.to_working @ search.start
        scale = float(self.sets.weight.mean())
        optimum = search.climb(evaluate, start, self.whitening, scale)
        if not optimum.at.is_finite:
            culprit = "the offset" if search.start is None else "start_params"
            raise ValueError(f"The risks overflow at the first step. Check {culprit}.")
        return optimum

    def influence(self, point: Array) -> Array:
        """Each row's influence on the working coefficients, in the order of the risk sets."""
        equations, design = self.at(point)
        bread = equations.bread(equations.linearised(design)[1])
        return transform(bread, equations.into_scores(design))

    def scores(self, point: Array) -> Array:
        """Each row's influence on the working equations, in the order of the rows."""
        equations, design = self.at(point)
        return self.unsort(equations.into_scores(design))

    def unsort(self, matrix: Array) -> Array:
        """Put the columns of a matrix in the order of the rows, in place."""
        for values in matrix:
            values[:] = self.sets.unsorted(values)
        return matrix

    def _equations(self, design: Array, point: Array) -> HazardEquations:
        return self.link(self.sets, self.coordinates.predictor(self.sets, design, point))


class Units:
    """The independent units, clusters or else people, of rows in the order of the risk sets."""

    def __init__(self, sets: RiskSets, clusters: Array | None) -> None:
        self.clusters = None if clusters is None else sets.sorted(clusters)
        self.count = len(sets.order) if clusters is None else int(clusters.max()) + 1
        repeats = sets.rows.get("freq_weights")
        self._repeats = None if repeats is None else sets.sorted(repeats)

    def gather(self, influence: Array) -> Array:
        """From rows' influences, terms whose squares sum to the variance."""
        return independent_units(influence, self._repeats, self.clusters)

    def scatter(self, values: Array) -> Array:
        """The transpose of `gather`."""
        return self.gather(values) if self.clusters is None else values[self.clusters]
