"""The uncertainty of smoothing parameters chosen by REML, and what it adds to a covariance.

With ``rho = log(sp)``, ``S_j`` each penalty times its smoothing parameter, `S` their sum and `A`
the inverse penalised information, the estimate moves with ``rho_j`` as ``J_j = -A S_j theta``.
At its maximum, and with the information held fixed, minus the Hessian of the criterion in `rho` is

    trace(S^+ S_j S^+ S_k) / 2 - trace(A S_j A S_k) / 2 - theta' S_j A S_k theta

Its inverse is the covariance ``V_rho``, and the correction is ``J V_rho J'`` (Kass and Steffey).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from sm_excess.estimation.fit import Covariance, Fit
from sm_excess.hazards.predictors import Penalty
from sm_excess.numerics.arrays import Array, quietly, triangular_factor

# With less curvature than this, the criterion has levelled off towards an infinite smoothing
# parameter. The estimate no longer moves with it, so it is taken as known.
_LEVEL = 1e-4


@dataclass(frozen=True)
class SmoothingUncertainty:
    """The standard errors of ``log(sp)``, NaN at a boundary, and a root of ``J V_rho J'``."""

    log_sp_se: Array
    correction_root: Array

    @classmethod
    @quietly
    def of(cls, fit: Fit, penalties: Sequence[Penalty]) -> SmoothingUncertainty:
        """From a fit whose covariance is still the inverse penalised information."""
        assert fit.smoothing is not None
        parts = [(penalty.columns, *penalty.smooth.penalized) for penalty in penalties]
        # Along the penalties' common eigenvectors, each is diagonal.
        theta = np.concatenate([own @ fit.params[columns] for columns, own, _ in parts])
        root = np.concatenate([own @ fit.cov_root[columns] for columns, own, _ in parts])
        stiffness = fit.smoothing.sp[:, None] * linalg.block_diag(*(part[2] for part in parts))

        shares = stiffness / stiffness.sum(axis=0)
        pulls = (stiffness * theta) @ root
        traces = shares @ shares.T - stiffness @ (root @ root.T) ** 2 @ stiffness.T
        curvature = np.nan_to_num(traces / 2 - pulls @ pulls.T)

        is_inside = np.diag(curvature) > _LEVEL
        values, vectors = np.linalg.eigh(curvature * np.outer(is_inside, is_inside))
        log_sp_root = vectors[:, values > _LEVEL] / np.sqrt(values[values > _LEVEL])
        errors = np.where(is_inside, np.linalg.norm(log_sp_root, axis=1), np.nan)
        return cls(errors, fit.cov_root @ pulls.T @ log_sp_root)

    def corrected(self, fit: Fit) -> Fit:
        """The fit with the correction added to its covariance."""
        root = triangular_factor(np.hstack([fit.cov_root, self.correction_root])).T
        return replace(fit, cov_root=root, covariance=Covariance("corrected"))
