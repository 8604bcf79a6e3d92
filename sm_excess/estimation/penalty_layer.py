"""Penalties as a layer over any likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from sm_excess.estimation.likelihood import Likelihood
from sm_excess.hazards.predictors import Penalty
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.newton import Evaluation
from sm_excess.numerics.whitening import Whitening


class PenalizedLikelihood(Likelihood):
    """``l - sum(sp * roughness) / 2``, in coordinates where every penalty is diagonal.

    A huge penalty then costs the unpenalised directions no precision, and the determinant of
    overlapping penalties is a plain product.
    """

    def __init__(self, base: Likelihood, penalties: Sequence[Penalty]) -> None:
        self.base, self.scale = base, base.scale
        inner = base.whitening
        directions, weights = zip(*(p.smooth.penalized for p in penalties), strict=True)
        roots = np.concatenate(
            [own @ inner.to_public[p.columns] for p, own in zip(penalties, directions, strict=True)]
        )
        lengths = np.linalg.norm(roots, axis=1)
        rough = np.linalg.pinv(roots / lengths[:, None])
        stretch = np.linalg.norm(rough, axis=0)
        #: From this layer's coordinates to the base's. The penalised directions come first.
        self.rotation = np.hstack([rough / stretch, linalg.null_space(roots / lengths[:, None])])
        self.unrotation = np.linalg.inv(self.rotation)
        self.whitening = Whitening(
            inner.to_public @ self.rotation, self.unrotation @ inner.to_working, inner.spread
        )
        diagonals = linalg.block_diag(*weights) * (lengths / stretch) ** 2
        #: The diagonal of each penalty's matrix.
        self.diagonals = np.pad(diagonals, ((0, 0), (0, len(self.rotation) - len(roots))))
        self.sp = np.ones(len(diagonals))
        self._last: tuple[Array, Evaluation] | None = None

    def unpenalized(self, point: Array, order: int = 2) -> Evaluation:
        """The base likelihood in this layer's coordinates. The last full evaluation is reused."""
        if self._last is not None and np.array_equal(self._last[0], point):
            return self._last[1]
        at, rotation = self.base.evaluate(self.rotation @ point, order), self.rotation
        with np.errstate(all="ignore"):
            at = replace(
                at, gradient=at.gradient @ rotation, hessian=rotation.T @ at.hessian @ rotation
            )
        if order == 2:
            self._last = point.copy(), at
        return at

    def unpenalized_near(self, point: Array) -> tuple[Array, Evaluation]:
        """A point and `unpenalized` there: the last one evaluated if it is very near, or this."""
        if self._last is not None and np.linalg.norm(self._last[0] - point) < 1e-6:
            return self._last
        return point, self.unpenalized(point)

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        stiffness = self.sp @ self.diagonals
        penalty = Evaluation(-0.5 * stiffness @ point**2, -stiffness * point, -np.diag(stiffness))
        return self.unpenalized(point, order) + penalty
