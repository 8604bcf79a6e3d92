"""One data set's estimating equations: their root, and every row's influence on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import ClassVar, TypeAlias

import numpy as np

from sm_excess.competing.centered_design import CenteredDesign
from sm_excess.competing.equations import HazardEquations, OddsEquations
from sm_excess.competing.risk_sets import RiskSets
from sm_excess.data.rows import Rows
from sm_excess.estimation.covariance import Units
from sm_excess.estimation.search import Search
from sm_excess.numerics.arrays import Array, quietly, transform
from sm_excess.numerics.newton import Curvature, Evaluation, Optimum, maximize

_WARM_UP_STEPS = 30

_Objective: TypeAlias = Callable[[Array, int], Evaluation]


class Problem:
    """Fine and Gray's. Points are in working centered; no copy of the design is kept."""

    link: ClassVar[type[HazardEquations]] = HazardEquations

    def __init__(self, rows: Rows, names: Sequence[str]) -> None:
        self.rows, self.centered = rows, CenteredDesign(rows, names)
        self.whitening = self.centered.whitening

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets(self.rows)

    def at(self, point: Array) -> tuple[HazardEquations, Array]:
        """The equations at a point, and a new working design."""
        design = self.centered.design(self.sets)
        return self.link(self.sets, self.centered.predictor(self.sets, design, point)), design

    @quietly
    def solve(self, search: Search) -> Optimum:
        design = self.centered.design(self.sets)
        start = None if search.start is None else self.whitening.to_working @ search.start
        objective, start = self._objective(design, start)
        optimum = search.run(objective, start, self.whitening, self.sets.scale)
        if not optimum.at.is_finite:
            culprit = "the offset" if search.start is None else "start_params"
            raise ValueError(f"The risks overflow at the first step. Check {culprit}.")
        return optimum

    @quietly
    def influence(self, point: Array) -> Array:
        """Each row's influence on the working coefficients, in the order of the risk sets."""
        equations, design = self.at(point)
        bread = equations.bread(equations.linearised(design)[1])
        return transform(bread, equations.into_scores(design))

    @quietly
    def scores(self, point: Array) -> Array:
        """Each row's influence on the working equations, in the order of the rows."""
        equations, design = self.at(point)
        return self.unsort(equations.into_scores(design))

    def unsort(self, matrix: Array) -> Array:
        """Put the columns of a matrix in the order of the rows, in place."""
        for values in matrix:
            values[:] = self.sets.unsorted(values)
        return matrix

    def _objective(self, design: Array, start: Array | None) -> tuple[_Objective, Array]:
        """What the estimate maximises, and where to start."""
        size = len(design)

        def likelihood(point: Array, order: int = 2) -> Evaluation:
            at = HazardEquations(self.sets, self.centered.predictor(self.sets, design, point))
            slopes = at.linearised(design) if order else (np.zeros(size), np.zeros((size, size)))
            return Evaluation(float(at.log_likelihoods().sum()), *slopes)

        return likelihood, np.zeros(size) if start is None else start


class OddsProblem(Problem):
    """Proportional odds have no likelihood, so their root is found as the least of a norm."""

    link = OddsEquations

    def _objective(self, design: Array, start: Array | None) -> tuple[_Objective, Array]:
        # Fine and Gray's fit is near, and its information puts the norm on a likelihood's scale.
        likelihood, point = super()._objective(design, start)
        steps = _WARM_UP_STEPS if start is None else 0
        near = maximize(lambda x: likelihood(x, 2), point, steps, self.sets.scale)
        if not near.at.is_finite:
            return likelihood, point
        root = Curvature(near.at.hessian, self.sets.scale).inverse_root

        def norm(point: Array, order: int) -> Evaluation:
            at = OddsEquations(self.sets, self.centered.predictor(self.sets, design, point))
            score, jacobian = (root.T @ part for part in at.linearised(design))
            # With this Hessian, the steps are Newton's for the root.
            return Evaluation(-float(score @ score) / 2, -score @ jacobian, -jacobian.T @ jacobian)

        return norm, near.point


class SortedUnits:
    """The independent units, clusters or else people, of rows in the order of the risk sets."""

    def __init__(self, sets: RiskSets, clusters: Array | None) -> None:
        self.clusters = None if clusters is None else sets.sorted(clusters)
        self.count = len(sets.order) if clusters is None else int(clusters.max()) + 1
        repeats = sets.rows.freq_weights
        self._units = Units(
            self.clusters, repeats=None if repeats is None else sets.sorted(repeats)
        )

    def gather(self, influence: Array) -> Array:
        """From rows' influences, terms whose squares sum to the variance."""
        return self._units.gather(influence)

    def scatter(self, values: Array) -> Array:
        """The transpose of `gather`."""
        return self.gather(values) if self.clusters is None else values[self.clusters]
