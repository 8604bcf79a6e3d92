"""The working coordinates of a family's parameters, and starting points in them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.hazards.family import Points
from sm_excess.hazards.starting_values import RoughHazard
from sm_excess.numerics.arrays import Array, combine
from sm_excess.numerics.jet import Input
from sm_excess.numerics.whitening import CollinearError, Whitening

_SKETCH_ROWS = 2048


class Coordinates:
    """The coordinates that the search works in: each linear predictor's design is whitened.

    They cover the hazard's parameters and the background's, and are found on a sketch of the rows.
    """

    def __init__(self, model: HazardModel, rows: Rows) -> None:
        self.model, self.family = model, model.family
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
        self.whitening = Whitening.joined([*self.predictors.values(), self._background])

    def background_input(self, rows: Rows) -> Input | None:
        """The log of the estimated factor on the population's hazard, if the model has one."""
        source = self.model.background_input(rows)
        if source is None:
            return None
        return Input(source.where, combine(self._background.to_public.T, source.design))

    def _whiten(self, sketch: Rows) -> None:
        self.sketch = Points(self.family, sketch, sketch.end)
        self.predictors = {
            name: predictor.whitening(sketch, self.sketch.time)
            for name, predictor in self.family.predictors.items()
        }
        background = self.model.background
        self._background = (
            Whitening.identity(0)
            if background is None
            else background.whitening(sketch, sketch.time)
        )

    def starts(self, rows: Rows) -> Iterator[Array]:
        """The family's candidate starts, each matched by least squares on the sketch."""
        family, sketch, time = self.family, self.sketch.rows, self.sketch.time
        points = Points(family, sketch, time, self.predictors)
        solvers = {}
        for name, predictor in family.predictors.items():
            design = points.input(name, predictor.design).design
            offset = predictor.offset(sketch, time)
            solver = (
                np.linalg.pinv(design @ design.T, hermitian=True)
                if len(design)
                else np.empty((0, 0))
            )
            solvers[name] = design, solver, 0.0 if offset is None else offset
        with np.errstate(all="ignore"):
            candidates = list(family.starts(RoughHazard(rows, time)))
        for targets in candidates:
            point = np.zeros(len(self.whitening.spread))
            for name, target in targets.items():
                design, solver, known = solvers[name]
                wanted = np.broadcast_to(target - known, time.shape).copy()
                point[family.where[name]] = solver @ (design @ wanted)
            yield point
