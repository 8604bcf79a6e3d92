"""What a fitted model must offer for its predictions. It needs no results object."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, get_args

import pandas as pd

from sm_excess.data.dates import TimeUnit
from sm_excess.data.rows import Rows
from sm_excess.data.specification import Sample, Settings, Specification
from sm_excess.numerics.arrays import Array, Mask
from sm_excess.prediction.engine import Estimand
from sm_excess.prediction.keywords import PredictionKeywords


class Predictor(ABC):
    """A specification and its fitted parameters. `sample` is None once the data are removed."""

    default_quantity: ClassVar[str]
    spec: Specification[Settings]
    sample: Sample | None

    @abstractmethod
    def estimand(self, which: str, keywords: PredictionKeywords) -> Estimand:
        """The quantity `which`, or an error if the model lacks it or one of the keywords."""

    @abstractmethod
    def rows_of(self, frame: pd.DataFrame, which: str, offset: object) -> tuple[Rows, Mask]:
        """The rows of a frame with all that `which` needs, and whether each is complete."""

    def columns(self, which: str) -> list[str]:
        """The columns that `rows_of` needs."""
        strata = [lookup for lookup in self.spec.lookups.strata if isinstance(lookup, str)]
        return list(dict.fromkeys([*self.spec.covariates, *strata]))

    def with_life_table(self, keywords: PredictionKeywords) -> Predictor:
        """The predictor with the population's rates that the keywords give, if they give any."""
        if keywords.life_table is not None:
            raise ValueError("life_table= needs a model of the excess hazard, which this is not.")
        return self

    def check_new_rows(  # noqa: B027
        self, rows: Rows, frame: pd.DataFrame, time: Array | None, keywords: PredictionKeywords
    ) -> None:
        """Warn if the model does not hold for rows that it was not fitted to, up to the times."""

    @property
    def all_cause_survival(self) -> str | None:
        """The quantity that is survival from all causes, if the model has one."""
        return None

    @property
    def time_label(self) -> str:
        """What to call the time axis."""
        return self.spec.response.time_label

    @property
    def time_unit(self) -> TimeUnit | None:
        """The unit of the times, if it is known: by default from a column name such as `years`."""
        time = self.spec.response.parts.get("time")
        return next((unit for unit in get_args(TimeUnit) if time and time.text == unit), None)
