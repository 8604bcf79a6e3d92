"""Background mortality from the keywords: given for each row, or looked up in a life table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.dates import YEARS_PER_UNIT
from sm_excess.data.rows import Rows
from sm_excess.data.sample import Sample
from sm_excess.messages import check_choice
from sm_excess.population.expected import Population
from sm_excess.population.table import LifeTable

# So many times more deaths expected than seen is a mistake in units, not a healthy cohort.
_IMPLAUSIBLE_RATIO = 25


@dataclass(frozen=True)
class Background:
    """The keywords about population mortality, checked against each other."""

    bhazard: Any
    cum_bhazard: Any
    life_table: LifeTable | None
    age: Any
    year: Any
    by: Mapping[str, Any] | None
    time_unit: str
    is_scaled: bool

    def __post_init__(self) -> None:
        check_choice("time_unit", self.time_unit, YEARS_PER_UNIT)
        if self.life_table is not None and (
            self.bhazard is not None or self.cum_bhazard is not None
        ):
            raise ValueError("Give life_table or bhazard, not both.")
        if self.life_table is None and any(v is not None for v in (self.age, self.year, self.by)):
            raise ValueError("age, year and by look up a life table: give life_table= too.")
        if self.cum_bhazard is not None and self.bhazard is None:
            raise ValueError("cum_bhazard needs bhazard, the population's hazard at exit.")
        if self.is_scaled and self.life_table is None and self.cum_bhazard is None:
            raise ValueError("scale_bhazard needs cum_bhazard or life_table.")

    @property
    def kind(self) -> str:
        if self.life_table is not None:
            return "life_table"
        return (
            "none"
            if self.bhazard is None
            else "bhazard"
            if self.cum_bhazard is None
            else "cum_bhazard"
        )

    def keywords(self, data: pd.DataFrame) -> dict[str, Any]:
        if self.life_table is None:
            return {"bhazard": self.bhazard, "cum_bhazard": self.cum_bhazard}
        return Population(self.life_table, self.time_unit).keywords(
            data, self.age, self.year, self.by
        )

    def attach(self, rows: Rows, sample: Sample) -> Rows:
        """The rows with the population's hazards."""
        if self.life_table is not None:
            population = Population(self.life_table, self.time_unit)
            rows = rows.replace(**population.locate(sample.keywords))
            rows = rows.replace(**population.background(rows))
        elif self.bhazard is not None:
            if "right" in rows:
                raise ValueError(
                    "Interval censoring with background mortality needs life_table=, not bhazard=."
                )
            rows = rows.replace(
                bhazard=sample.numbers("bhazard"), cum_bhazard=sample.numbers("cum_bhazard")
            )
        expected, seen = expected_deaths(rows), rows.total(rows["event"])
        if expected > _IMPLAUSIBLE_RATIO * seen:
            raise ValueError(
                f"The population's rates imply {expected:.0f} deaths, but {seen:.10g} were seen. "
                "Check the units: rates must be per person (not per 100,000) and per unit of the "
                "follow-up time."
            )
        return rows


def expected_deaths(rows: Rows) -> float:
    """By the population's rates. From the rate at exit alone it is somewhat high."""
    if "cum_bhazard" in rows:
        return rows.total(rows["cum_bhazard"] + rows.get("interval_bhazard", 0.0) / 2)
    if "bhazard" in rows:
        return rows.total(rows["bhazard"] * np.subtract(rows["time"], rows.get("entry", 0.0)))
    return 0.0
