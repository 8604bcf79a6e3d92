"""What a fitted model must offer for its predictions. It needs no results object."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import pandas as pd

from sm_excess.data.rows import Rows
from sm_excess.data.specification import Sample, Settings, Specification
from sm_excess.numerics.arrays import Mask
from sm_excess.prediction.engine import Estimand
from sm_excess.prediction.keywords import PredictionKeywords


class Predictor(ABC):
    """A specification and its fitted parameters, with the fitted `sample` while there is one."""

    default_quantity: ClassVar[str]
    spec: Specification[Settings]
    sample: Sample | None

    @abstractmethod
    def estimand(self, which: str, keywords: PredictionKeywords) -> Estimand:
        """The quantity `which`, or an error if the model lacks it or one of the keywords."""

    @abstractmethod
    def rows_of(self, frame: pd.DataFrame, which: str, offset: object) -> tuple[Rows, Mask]:
        """The rows of a frame with all that `which` needs, and whether each is complete."""

    @property
    def time_label(self) -> str:
        """What to call the time axis."""
        return self.spec.response.time_label
