"""The working coordinates of a family's parameters, and starting points in them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.hazards.family import HazardFamily, Points
from sm_excess.hazards.starting_values import CrudeHazard
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.whitening import CollinearError, Whitening

_SKETCH_ROWS = 2048


class Coordinates:
    """Each predictor whitened on a sketch of the rows; the population's scale comes last."""

    def __init__(self, family: HazardFamily, rows: Rows, scale_bhazard: bool) -> None:
        self.family = family
        self.bhazard_scale = len(family._layout.names) if scale_bhazard else None
        # A sketch may miss a rare level. Only all the rows can prove a design collinear.
        size = _SKETCH_ROWS
        while True:
            try:
                self._whiten(rows.thinned(size))
                break
            except CollinearError:
                if size >= len(rows):
                    raise
                size *= 16
        self.whitening = Whitening.joined(
            [*self.predictors.values(), Whitening.identity(scale_bhazard + 0)]
        )

    def _whiten(self, sketch: Rows) -> None:
        self.sketch = Points(self.family, sketch, sketch.get("right", sketch["time"]))
        self.predictors = {
            name: predictor.whitening(sketch, self.sketch.time)
            for name, predictor in self.family._predictors.items()
        }

    def starts(self, rows: Rows) -> Iterator[Array]:
        """The family's candidate starts, each matched by least squares on the sketch."""
        family, sketch, time = self.family, self.sketch.rows, self.sketch.time
        points = Points(family, sketch, time, self.predictors)
        solvers = {}
        for name, predictor in family._predictors.items():
            design = points.input(name, predictor.design).design
            offset = predictor.offset(sketch, time)
            solver = (
                np.linalg.pinv(design @ design.T, hermitian=True)
                if len(design)
                else np.empty((0, 0))
            )
            solvers[name] = design, solver, 0.0 if offset is None else offset
        with np.errstate(all="ignore"):
            candidates = list(family.starts(CrudeHazard(rows, time)))
        for targets in candidates:
            point = np.zeros(len(self.whitening.spread))
            for name, target in targets.items():
                design, solver, offset = solvers[name]
                wanted = np.broadcast_to(target - offset, time.shape).copy()
                point[family._where[name]] = solver @ (design @ wanted)
            yield point
