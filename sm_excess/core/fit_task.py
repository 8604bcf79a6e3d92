"""A regression model's `fit`, split so that the estimation can run in another process."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from sm_excess.core.regression import RegressionModel
from sm_excess.data.specification import require_sample
from sm_excess.estimation.fit import Fit
from sm_excess.numerics.arrays import Codes

#: The fit, and each row's cluster if the covariance is clustered.
Outcome: TypeAlias = tuple[Fit, Codes | None]


@dataclass(frozen=True)
class FitTask:
    """A model and the keywords of its `fit`. A worker calls `run`, and the caller `results`.

    Only the `Outcome` travels back, so the results have the caller's model, with all its data.
    """

    model: RegressionModel[Any, Any, Any]
    options: Mapping[str, Any]

    @classmethod
    def of(cls, model: RegressionModel[Any, Any, Any], options: Mapping[str, Any]) -> FitTask:
        """A model travels with only the columns that it reads, so clusters go as values."""
        cov_kwds = options.get("cov_kwds") or {}
        if cov_kwds.get("groups") is None:
            return cls(model, options)
        groups = require_sample(model._sample).values("groups", cov_kwds["groups"])
        return cls(model, {**options, "cov_kwds": {**cov_kwds, "groups": groups}})

    def run(self) -> Outcome:
        results = self.model.fit(**self.options)
        return results._fit, results._clusters

    def results(self, outcome: Outcome) -> Any:
        return self.model._results(*outcome)
