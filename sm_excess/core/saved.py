"""The saved forms of a model and of its results."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sm_excess.data.specification import Sample, Settings, Specification
from sm_excess.estimation.fit import Fit
from sm_excess.numerics.arrays import Codes
from sm_excess.storage.records import Restorable, record
from sm_excess.storage.references import ClassName


@record("model")
@dataclass(frozen=True)
class SavedModel(Restorable):
    """A model: its class, its specification, and its sample unless the data were removed."""

    kind: ClassName
    specification: Specification[Settings]
    sample: Sample | None

    def restore(self) -> Any:
        return self.kind.resolve()._assembled(self.specification, self.sample)


@record("results")
@dataclass(frozen=True)
class SavedResults(Restorable):
    """A model's results. `clusters` has each row's, if the covariance is clustered."""

    model: SavedModel
    fit: Fit
    clusters: Codes | None

    def restore(self) -> Any:
        return self.model.restore()._results(self.fit, self.clusters)
