"""The keywords of `survival_report`."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.data.bands import AgeStandard
from sm_excess.data.dates import YEARS_PER_UNIT
from sm_excess.data.frames import as_list, as_numbers
from sm_excess.data.period import Period
from sm_excess.messages import check_count, check_fraction, listing, warn
from sm_excess.nonparametric.survival import EstimatorKeywords
from sm_excess.numerics.arrays import Codes, Floats
from sm_excess.numerics.steps import members
from sm_excess.prediction.request import requested_times

OneStandard: TypeAlias = str | Mapping[str, float] | None

_DEFAULT_YEARS = np.array([1.0, 5.0, 10.0])
_MOST_TIMES = _MOST_WINDOWS = 200
_MOST_LANDMARKS = 50
#: The level of a variable that a total pools.
ALL = "All"


@dataclass(frozen=True)
class Window:
    """A span of calendar time: of follow-up, or of diagnosis. Without a `span` it is all time."""

    label: str
    span: Period | None = None
    is_of_follow_up: bool = False

    @property
    def approach(self) -> str:
        return "period" if self.is_of_follow_up else "cohort"


@dataclass(frozen=True, kw_only=True)
class ReportKeywords(EstimatorKeywords):
    """What the report holds.

    Parameters
    ----------
    times : array_like, optional
        The times since diagnosis. By default 1, 5 and 10 years.
    periods : list of (start, stop), optional
        Windows of follow-up for period estimates, as years or dates. The stop is not included:
        ``(2019, 2024)`` is 2019 to 2023.
    cohorts : list of (start, stop), optional
        Windows of diagnosis, whose patients are followed to the end. They come before `periods`.
    totals : list of str, optional
        Variables of the formula to pool, alone and together, in more lines with the level "All".
    given : array_like, optional
        For conditional survival, the times already survived; 0 is survival from diagnosis. Each
        gets a line for every later one of the `times`.
    age_standard : str or dict, optional
        As in `NetSurvival`, and applied with Brenner's weights. It may differ by one of the
        formula's variables: ``{"site": {"testis": "ICSS3", None: "ICSS1"}}``, where None stands
        for the other levels.
    min_patients : int
        Estimates for fewer patients are withheld.
    min_at_risk : int
        Estimates at a time when fewer are at risk are withheld. With unequal weights, as Pohar
        Perme's are, this is the effective number.
    min_count : int
        Counts from 1 to below this are withheld, and so are those that give one by subtraction.
    alpha : float
        The intervals have the level ``1 - alpha``.
    executor : concurrent.futures.Executor, optional
        Threads, processes, or a Dask client's ``get_executor()``.
    progress : bool, optional
        By default a bar appears once the run is long.
    """

    times: ArrayLike | None = None
    periods: Sequence[Sequence[object]] | None = None
    cohorts: Sequence[Sequence[object]] | None = None
    totals: str | Sequence[str] | None = None
    given: ArrayLike | None = None
    age_standard: OneStandard | Mapping[str, Mapping[Hashable, OneStandard]] = None
    min_patients: int = 30
    min_at_risk: int = 10
    min_count: int = 5
    alpha: float = 0.05
    executor: Executor | None = None
    progress: bool | None = None

    def check(self) -> None:
        if self.period is not None:
            raise TypeError("A report takes a list of windows: periods=[(start, stop)].")
        super().check()
        if self.year is None and self.windows[0].span is not None:
            raise ValueError("periods and cohorts need year=: the date of diagnosis.")
        check_count("min_patients", self.min_patients, 0)
        check_count("min_at_risk", self.min_at_risk, 0)
        check_count("min_count", self.min_count, 0)
        check_fraction("alpha", self.alpha)

    @property
    def reported_times(self) -> Floats:
        if self.times is None:
            return _DEFAULT_YEARS / YEARS_PER_UNIT[self.time_unit]
        times = np.unique(requested_times(self.times))
        check_count("The number of times", len(times), most=_MOST_TIMES)
        if not times[-1]:
            raise ValueError("times must include one after time 0.")
        return times

    @property
    def landmarks(self) -> Floats:
        """The times of `given`."""
        given = np.unique(as_numbers(np.ravel(0 if self.given is None else self.given), "given"))
        check_count("The number of times in given", len(given), most=_MOST_LANDMARKS)
        if not np.all((given >= 0) & (given < self.reported_times[-1])):
            raise ValueError(
                "given must be from 0 to before the last of the times, which count from diagnosis: "
                "for five more years after the first, write given=[1], times=[6]."
            )
        return given

    @property
    def windows(self) -> list[Window]:
        """The cohorts and then the periods, each in order of time."""
        windows = [*self._windows("cohorts", self.cohorts), *self._windows("periods", self.periods)]
        return windows or [Window("all years")]

    def _windows(self, name: str, given: Sequence[Sequence[object]] | None) -> list[Window]:
        if given is None:
            return []
        is_list = pd.api.types.is_list_like
        if not is_list(given) or not len(given) or not all(map(is_list, given)):
            raise ValueError(f"{name} must be a list of pairs, as in [(2014, 2019), (2019, 2024)].")
        check_count(f"The number of {name}", len(given), most=_MOST_WINDOWS)
        spans = [(Period.parse(pair, self.time_unit), pair) for pair in given]
        spans.sort(key=lambda parsed: (parsed[0].stop, parsed[0].start))
        windows = [Window(_label(span, pair), span, name == "periods") for span, pair in spans]
        return list({window.label: window for window in windows}.values())

    def with_totals(self, levels: pd.DataFrame) -> tuple[pd.DataFrame, list[Codes]]:
        """The groups' levels with the totals' after them, and the groups that each total pools."""
        names = list(dict.fromkeys(as_list(self.totals)))
        if unknown := [name for name in names if name not in levels]:
            raise ValueError(
                f"totals may name the formula's variables ({listing(levels)}), not "
                f"{listing(unknown)}."
            )
        if taken := [name for name in names if (levels[name] == ALL).any()]:
            raise ValueError(f"A total has the level {ALL!r}: rename it in {listing(taken)}.")
        frames, parts = [levels], list[Codes]()
        for pooled in (each for n in range(len(names)) for each in combinations(names, n + 1)):
            own = levels.assign(**dict.fromkeys(pooled, ALL))
            found = members(own.groupby(list(own), sort=False, observed=True).ngroup().to_numpy())
            frames, parts = [*frames, own.iloc[[at[0] for at in found]]], parts + found
        return pd.concat(frames, ignore_index=True), parts

    def standards(self, levels: pd.DataFrame) -> list[AgeStandard | None]:
        """The age standard of each group, from a line of its levels."""
        given = self.age_standard
        choices = list(given.values()) if isinstance(given, Mapping) else []
        if not any(isinstance(choice, Mapping) for choice in choices):
            return [_standard(given)] * len(levels)
        assert isinstance(given, Mapping)
        (name, by_level), *others = given.items()
        if others or name not in levels or not isinstance(by_level, Mapping):
            raise ValueError(
                f"age_standard may differ by one of the formula's variables ({listing(levels)}), "
                f"not by {listing(given)}."
            )
        standards = {level: _standard(choice) for level, choice in by_level.items()}
        present = levels[name].unique().tolist()
        lacking = [level for level in present if level not in standards]
        if lacking and None not in standards:
            raise ValueError(
                f"age_standard has none for the {name} {listing(lacking)}. Give one to each, or to "
                "all the others with the key None."
            )
        unused = [level for level in standards if level is not None and level not in present]
        if unused:
            warn(f"age_standard names {listing(unused)}, but {name} is {listing(present, 12)}.")
        return [standards.get(level, standards.get(None)) for level in levels[name]]


def _standard(given: object) -> AgeStandard | None:
    return None if given is None else AgeStandard.of(given)


def _label(span: Period, given: Sequence[object]) -> str:
    """Whole years as registries write them, with the last one included."""
    if span.start % 1 == span.stop % 1 == 0:
        first, last = int(span.start), int(span.stop) - 1
        return str(first) if first == last else f"{first}-{last}"
    ends = [f"{end:%Y-%m-%d}" if isinstance(end, datetime.date) else str(end) for end in given]
    return " to ".join(ends)
