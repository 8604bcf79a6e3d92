"""Standard age distributions, which make survival comparable between populations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.bands import Bands, band_label, parse_band
from sm_excess.data.frames import as_numbers
from sm_excess.messages import check_choice, refuse_rows
from sm_excess.numerics.arrays import Array

# The International Cancer Survival Standards: Corazziari, Quinn and Capocaccia, Eur J Cancer 2004.
_STANDARDS = {
    "ICSS1": {"15-44": 7, "45-54": 12, "55-64": 23, "65-74": 29, "75+": 29},
    "ICSS2": {"15-44": 28, "45-54": 17, "55-64": 21, "65-74": 20, "75+": 14},
    "ICSS3": {"15-44": 60, "45-54": 10, "55-64": 10, "65-74": 10, "75+": 10},
    "ICSS1-prostate": {"15-54": 19, "55-64": 23, "65-74": 29, "75-84": 23, "85+": 6},
}


@dataclass(frozen=True)
class AgeStandard:
    """Age groups, and their weights, which sum to 1."""

    name: str
    bands: Bands
    weights: Array

    @classmethod
    def of(cls, given: Any) -> AgeStandard:
        """From the keyword `age_standard`: a standard's name, or weights by age group."""
        name = "given weights"
        if isinstance(given, str):
            name = {known.lower(): known for known in _STANDARDS}.get(given.lower(), given)
            check_choice("age_standard", name, _STANDARDS)
            given = _STANDARDS[name]
        if not isinstance(given, Mapping | pd.Series) or len(given) < 2:
            raise TypeError(
                "age_standard must be a name such as 'ICSS1', or the weights of two or more age "
                "groups, as in {'15-64': 0.42, '65+': 0.58}."
            )
        labels, values = zip(*given.items(), strict=True)
        weights = as_numbers(list(values), "age_standard")
        if not np.all(np.isfinite(weights) & (weights > 0)):
            raise ValueError("The weights of age_standard must all be above 0.")
        limits = np.array([parse_band(label, "The age group") for label in labels])
        order = np.argsort(limits[:, 0])
        starts, stated_ends = limits[order].T
        ends = np.where(np.isnan(stated_ends), np.r_[starts[1:], np.inf], stated_ends)
        if np.any(ends[:-1] != starts[1:]) or np.any(ends <= starts):
            raise ValueError("The age groups of age_standard must not overlap or leave a gap.")
        return cls(name, Bands(starts.astype(int), float(ends[-1])), weights[order] / weights.sum())

    @property
    def labels(self) -> list[str]:
        starts = self.bands.starts
        return [band_label(*band) for band in zip(starts, starts + self.bands.widths, strict=True)]

    def group_of(self, age: Array, index: pd.Index) -> Array:
        """The position of each age's group. An age outside all the groups is an error."""
        starts, end = self.bands.starts, self.bands.end
        refuse_rows(
            (age < starts[0]) | (age >= end),
            index,
            f"The age is outside age_standard ({band_label(starts[0], end)})",
            "Leave those rows out with subset=.",
        )
        return np.searchsorted(starts, age, side="right") - 1
