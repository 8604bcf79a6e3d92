"""Period analysis: only the follow-up that falls in a window of calendar time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sm_excess.data.dates import YEARS_PER_UNIT, TimeUnit, decimal_years
from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Floats, Mask
from sm_excess.storage.records import record

# In years, a third of a second: a sum such as 1995.1 + 1.9 may miss the new year by its rounding.
_ROUNDING = 1e-8
_LONGEST_LIFE = 125


@record("period")
@dataclass(frozen=True)
class Period:
    """A window of calendar time, in decimal years, for follow-up that is measured in `unit`."""

    start: float
    stop: float
    unit: TimeUnit

    @classmethod
    def parse(cls, given: object, unit: TimeUnit) -> Period:
        if (
            not isinstance(given, tuple | list | np.ndarray | pd.Index | pd.Series)
            or len(given) != 2
        ):
            raise ValueError(f"period must be (start, stop), as years or dates, not {given!r}.")
        if any(isinstance(end, pd.Period) for end in given):
            raise TypeError("period takes two moments: give a pandas Period's start_time.")
        start, stop = (float(decimal_years([end], "period")[0]) for end in given)
        if not start < stop:
            raise ValueError(f"period must start before it stops, but is {given!r}.")
        return cls(start, stop, unit)

    def __str__(self) -> str:
        return f"{self.start:.7g} to {self.stop:.7g}"

    def contains(self, year: Floats) -> Mask:
        return (year >= self.start - _ROUNDING) & (year < self.stop - _ROUNDING)

    def overlaps(self, year: Floats, entry: Floats | float, time: Floats) -> Mask:
        """Whether a row that starts at time 0 in `year` has any follow-up in the window."""
        years = YEARS_PER_UNIT[self.unit]
        enters, leaves = year + entry * years, year + time * years
        leaves_later = (leaves > self.start + _ROUNDING) | ((time == 0) & self.contains(year))
        return leaves_later & (enters < self.stop - _ROUNDING)

    def clip(self, rows: Rows, year: Floats) -> Rows:
        """The rows' follow-up within the window. What happens after it is censored at its end."""
        years = YEARS_PER_UNIT[self.unit]
        if rows.time.max() * years > _LONGEST_LIFE:
            raise ValueError(
                f"Follow-up lasts up to {rows.time.max() * years:.0f} years. If times are in "
                "days or months, say so with time_unit=."
            )
        is_diagnosed = self.contains(year)
        entry = np.maximum(np.where(is_diagnosed, 0.0, (self.start - year) / years), rows.start)
        is_cut = year + rows.time * years > self.stop + _ROUNDING
        return replace(
            rows,
            entry=entry if entry.any() else None,
            time=np.where(is_cut, (self.stop - year) / years, rows.time),
            event=rows.event & ~is_cut,
            competing=None if rows.competing is None else rows.competing & ~is_cut,
            censored=None if rows.censored is None else rows.censored | is_cut,
            is_diagnosed_in_period=is_diagnosed,
        )
