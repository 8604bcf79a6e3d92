"""How a fit would vary from one sample to the next: what each of its rows does to it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sm_excess.data.specification import Settings, Specification
from sm_excess.estimation.covariance import Units
from sm_excess.estimation.fit import Estimate, Fit
from sm_excess.numerics.arrays import Array, combine


@dataclass(frozen=True)
class Sampling:
    """A fit, with what is needed to find each fitted row's influence on it.

    `count` is the number of those rows, and `units` groups them into independent people or
    clusters; after `remove_data` they are 0 and None. `estimate` repeats the last step of the fit,
    to get its scores.
    """

    spec: Specification[Settings]
    fit: Fit
    count: int
    units: Units | None
    estimate: Callable[[], Estimate]

    @cached_property
    def influence(self) -> Array:
        """Each row's influence on the parameters, as (parameters, rows)."""
        found = self.estimate()
        assert found.inverse_root is not None and found.scores is not None
        return combine(found.fit.cov_root @ found.inverse_root.T, found.scores())

    @property
    def is_sandwich(self) -> bool:
        return self.fit.covariance.kind in ("HC0", "HC1", "cluster")

    @property
    def is_bayesian(self) -> bool:
        """Whether the covariance allows for smoothing bias or ``ranef``, as influences do not."""
        is_smoothed = self.fit.smoothing is not None and not self.is_sandwich
        return is_smoothed or self.spec.has_random_terms

    def root_of(self, influence: Array) -> Array:
        """From (times, rows) influences on an estimate, a (units, times) root of its covariance."""
        assert self.units is not None
        return self.units.gather(influence).T * np.sqrt(self.fit.covariance.correction)
