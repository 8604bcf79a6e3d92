"""What the non-parametric estimators share: groups from a formula, a table, and a plot."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from sm_excess.core.constructors import Endog, parse_call
from sm_excess.data.cohort_keywords import CohortKeywords
from sm_excess.data.frames import Data, PerRow, crossed
from sm_excess.data.learning import MOST_COLUMNS
from sm_excess.data.selection import Selection, select_rows
from sm_excess.data.survival_times import tie_tolerance
from sm_excess.graphics import plots
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.quadratic_forms import HypothesisTest
from sm_excess.prediction.estimates import describe_row
from sm_excess.prediction.keywords import requested_times
from sm_excess.prediction.scales import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Groups:
    """Each row's group, and one line of `levels` for each group that occurs."""

    codes: Array
    levels: pd.DataFrame

    @classmethod
    def of(cls, coded: Mapping[str, tuple[Array, list[Any]]], count: int) -> Groups:
        """From the codes and levels of each grouping variable, for `count` rows."""
        codes, combinations = crossed(coded.values(), count)
        return cls(codes, pd.DataFrame(combinations, columns=list(coded)))

    def __len__(self) -> int:
        return len(self.levels)

    def label(self, group: int) -> str:
        return describe_row({name: self.levels[name].iloc[group] for name in self.levels})


class CurveEstimator:
    """An estimator of one curve for each combination of the variables on a formula's right."""

    _keywords_class: ClassVar[type[CohortKeywords]]

    def __init__(self, endog: Endog, exog: Data | PerRow | None = None, **keywords: Any) -> None:
        name = type(self).__name__
        source, parsed = parse_call(name, self._keywords_class, endog, exog, keywords)
        selection = select_rows(source, replace(parsed.plan(source), grouping=source.right_side))
        self.formula = source.formula
        self._groups = Groups.of(selection.groups, len(selection.index))
        if len(self._groups) > MOST_COLUMNS:
            raise ValueError(
                f"{listing(selection.groups)} makes {len(self._groups):,} groups; the limit is "
                f"{MOST_COLUMNS:,}. Is it an identifier, or a measurement that needs grouping?"
            )
        self._tolerance = tie_tolerance(selection)
        self._prepare(parsed, selection)

    def _prepare(self, keywords: Any, selection: Selection) -> None:
        """Check the selected rows, and keep what `fit` needs."""
        raise NotImplementedError


class CurveResults(ABC):
    """Estimated curves with pointwise intervals."""

    def __init__(self, groups: Groups, scale: Scale, label: str, time_label: str) -> None:
        self._groups, self._scale, self._label, self._time_label = groups, scale, label, time_label

    @abstractmethod
    def _evaluate(self, group: int, times: Array) -> tuple[Array, Array]:
        """One group's estimates and standard errors; NaN at times the data say nothing of."""

    @abstractmethod
    def _own_times(self, group: int) -> Array:
        """The sorted times that a table shows by default, and that a plot follows."""

    @abstractmethod
    def test(self) -> HypothesisTest:
        """The test that all the groups have the same curve."""

    def summary_frame(self, times: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The columns `estimate`, `se`, `ci_lower` and `ci_upper`, by group and time.

        Without `times`, each group is shown at its own event times.
        """
        times = None if times is None else requested_times(times)
        frames = [self._frame(group, times, alpha) for group in range(len(self._groups))]
        levels = self._groups.levels
        if levels.columns.empty:
            return frames[0]
        keys = (
            list(levels.itertuples(index=False, name=None))
            if levels.shape[1] > 1
            else levels.iloc[:, 0].tolist()
        )
        return pd.concat(frames, keys=keys, names=[*levels.columns, "time"])

    def plot(self, ax: Axes | None = None, alpha: float = 0.05) -> Axes:
        """Draw each group's curve with its band, and return the axes."""
        curves = []
        for group in range(len(self._groups)):
            frame = self._frame(group, np.union1d(0.0, self._own_times(group)), alpha)
            values = (frame[name].to_numpy() for name in ("estimate", "ci_lower", "ci_upper"))
            curves.append(plots.Curve(self._groups.label(group), frame.index.to_numpy(), *values))
        return plots.curves(ax, curves, self._time_label, self._label, steps=True)

    def _frame(self, group: int, times: Array | None, alpha: float) -> pd.DataFrame:
        times = self._own_times(group) if times is None else times
        estimate, se = self._evaluate(group, times)
        lower, upper = self._scale.interval(estimate, se, alpha)
        columns = {"estimate": estimate, "se": se, "ci_lower": lower, "ci_upper": upper}
        return pd.DataFrame(columns, pd.Index(times, name="time"))
