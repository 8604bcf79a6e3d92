"""A life table matched to a cohort: the `life_table=` keyword and its companions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.dates import YEARS_PER_UNIT, decimal_years
from sm_excess.data.labels import find_name
from sm_excess.data.rows import Rows
from sm_excess.data.table import as_numbers
from sm_excess.messages import check_choice, listing
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.blocks import map_blocks, row_blocks
from sm_excess.population.grid import OLDEST_AGE
from sm_excess.population.table import LifeTable, lookup_of


@dataclass(frozen=True)
class Population:
    """Expected mortality of `Rows` that hold `age`, `year` and `table_stratum` at time 0.

    Times and rates are in the cohort's own unit.
    """

    table: LifeTable
    time_unit: str

    def __post_init__(self) -> None:
        if not isinstance(self.table, LifeTable):
            raise TypeError("life_table must be a LifeTable: see LifeTable.from_frame(frame).")
        check_choice("time_unit", self.time_unit, YEARS_PER_UNIT)

    @property
    def years_per_unit(self) -> float:
        return YEARS_PER_UNIT[self.time_unit]

    @property
    def is_timeless(self) -> bool:
        """Whether the table's rates hold for all calendar years."""
        return lookup_of(self.table).is_timeless

    def keywords(
        self, data: pd.DataFrame, age: Any, year: Any, by: Mapping[str, Any] | None
    ) -> dict[str, Any]:
        """The per-row inputs that the look-up needs, as keywords for the row selection."""
        if year is None and self.is_timeless:
            year = 0.0
        if age is None or year is None:
            raise ValueError("life_table needs age= and year=: the age and the date at time 0.")
        strata, by = self.table.strata, {} if by is None else by
        if not isinstance(by, Mapping) or any(find_name(strata, name) is None for name in by):
            raise ValueError(
                f"by must map the life table's strata ({listing(strata)}) to columns of the data, "
                "as in by={'sex': 'gender'}."
            )
        by = {find_name(strata, name): column for name, column in by.items()}
        keywords = {"age": age, "year": year}
        for name in strata:
            keywords[f"by:{name}"] = by[name] if name in by else find_name(data.columns, name)
            if keywords[f"by:{name}"] is None:
                raise ValueError(
                    f"The life table is stratified by {name!r}, but the data has no such column. "
                    f"Say which column it is, with by={{{name!r}: ...}}, or build the table "
                    "without it, with strata=."
                )
        return keywords

    def locate(self, values: Mapping[str, pd.Series]) -> dict[str, Array]:
        """The arrays for `Rows`, from the values of `keywords`."""
        age = as_numbers(values["age"], "age")
        stratum = lookup_of(self.table).stratum(
            {name: values[f"by:{name}"] for name in self.table.strata}
        )
        stratum = np.broadcast_to(stratum, age.shape).astype(np.int32)
        return {"age": age, "year": decimal_years(values["year"]), "table_stratum": stratum}

    def check_span(self, rows: Rows, start: Any, stop: Any) -> None:
        """Refuse times in the wrong units, and warn once if they leave the table."""
        unit = self.years_per_unit
        lookup_of(self.table).check_span(rows["age"], rows["year"], start * unit, stop * unit)

    def check_follow_up(self, rows: Rows, start: Any, stop: Array) -> None:
        """`check_span` for observed follow-up, which nobody outlives the oldest age in."""
        oldest = np.max(rows["age"] + stop * self.years_per_unit)
        if oldest > OLDEST_AGE >= rows["age"].max():
            raise ValueError(
                f"Age plus follow-up reaches {oldest:.6g} years. Check the units: time_unit is "
                f"{self.time_unit!r}, and age must be in years, at time 0."
            )
        self.check_span(rows, start, stop)

    def hazard(self, rows: Rows, time: Array) -> Array:
        years = time * self.years_per_unit
        rate = lookup_of(self.table).rate(
            rows["table_stratum"], rows["age"] + years, rows["year"] + years
        )
        return rate * self.years_per_unit

    def cumulative_hazard(self, rows: Rows, time: Array, start: Any = 0.0) -> Array:
        skipped, years = start * self.years_per_unit, (time - start) * self.years_per_unit
        return lookup_of(self.table).cumulative(
            rows["table_stratum"], rows["age"] + skipped, rows["year"] + skipped, years
        )

    def cell_changes(self, rows: Rows, until: float) -> Array:
        """Birthdays and new years up to `until` (and a few beyond), as (times, rows)."""
        whole = np.arange(np.ceil(until * self.years_per_unit))[:, None]
        changes = [whole + -rows[clock] % 1 for clock in ("age", "year")]
        return np.concatenate(changes) / self.years_per_unit

    def background(self, rows: Rows) -> dict[str, Array]:
        """What the likelihood needs of the population, for each row's own follow-up."""

        def look_up(block: slice) -> list[Array]:
            part = rows.take(block)
            time = part["time"]
            found = [
                self.hazard(part, time),
                self.cumulative_hazard(part, time, part.get("entry", 0.0)),
            ]
            if "right" in part:
                found.append(self.cumulative_hazard(part, part["right"], time))
            return found

        self.check_follow_up(rows, rows.get("entry", 0.0), rows.get("right", rows["time"]))
        found = zip(*map_blocks(look_up, row_blocks(len(rows))), strict=True)
        names = ("bhazard", "cum_bhazard", "interval_bhazard")
        return {name: np.concatenate(parts) for name, parts in zip(names, found, strict=False)}
