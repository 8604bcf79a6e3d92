"""Net survival by group: the table, the summary and the test."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.core.summary import Report, Summary, estimate_table
from sm_excess.data.rows import Rows
from sm_excess.messages import warn
from sm_excess.nonparametric.curves import CurveResults, Groups
from sm_excess.nonparametric.log_rank import log_rank
from sm_excess.nonparametric.net_curve import NetCurve, Weighting
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.quadratic_forms import HypothesisTest
from sm_excess.population.standards import AgeStandard
from sm_excess.prediction.keywords import requested_times
from sm_excess.prediction.scales import POSITIVE, SURVIVAL

_REPORTED_YEARS = np.array([1, 3, 5, 10])


class NetSurvivalResults(CurveResults):
    """The curves of `NetSurvival`, with `summary`, `summary_frame`, `plot` and `test`.

    A curve is NaN after its last exit, unless it has fallen to 0. Intervals are on the log scale
    and, like the estimate, may pass 1.
    """

    def __init__(
        self,
        rows: Rows,
        groups: Groups,
        weighting: Weighting,
        standard: AgeStandard | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """With a `standard`, the rows hold each one's age group as their `stratum`."""
        population = weighting.population
        label = "Net survival" if standard is None else "Age-standardised net survival"
        super().__init__(
            groups,
            SURVIVAL if population is None else POSITIVE,
            "Survival" if population is None else label,
            "Time" if population is None else f"Time ({population.time_unit})",
        )
        self._weighting, self._standard, self._notes = weighting, standard, list(notes)
        self._weights = np.ones(1) if standard is None else standard.weights
        self._nobs, self._events = rows.total_of_people(), rows.total(rows.event)
        self._curves = self._curves_of(rows)
        self._warn_of_gaps()

    def test(self) -> HypothesisTest:
        """The log-rank type test that all the groups have the same excess hazard.

        It uses the estimator's own weights. With `age_standard` it is stratified by age group.

        Returns
        -------
        statistic, pvalue, df : float
        """
        if len(self._groups) < 2:
            raise ValueError("A test needs two or more groups on the right of the formula.")
        return log_rank(list(zip(*self._curves, strict=True)))

    def summary(self, times: Any = None, alpha: float = 0.05) -> Summary:
        """The estimates as text, HTML or LaTeX: by default at 1, 3, 5 and 10 years."""
        times = self._reported_times() if times is None else requested_times(times)
        left = {"Method": self._weighting.name}
        left["Age standard"] = "none" if self._standard is None else self._standard.name
        right = {"No. Observations": f"{self._nobs:.10g}", "Events": f"{self._events:.10g}"}
        stubs = pd.Index([f"{self._time_label} = {time:g}" for time in times])
        tables = [
            (self._groups.label(g), estimate_table(self._frame(g, times, alpha), alpha))
            for g in range(len(self._groups))
        ]
        tables = [(caption, table.set_axis(stubs)) for caption, table in tables]
        return Summary(Report("NetSurvival Results", left, right, tables, list(self._notes)))

    def __repr__(self) -> str:
        return f"<NetSurvival results>\n{self.summary_frame(self._reported_times())!r}"

    def _evaluate(self, group: int, times: Array) -> tuple[Array, Array]:
        # Age groups are different people, so their variances add.
        parts = np.array([curve.evaluate(times) for curve in self._curves[group]])
        return self._weights @ parts[:, 0], np.sqrt(self._weights**2 @ parts[:, 1] ** 2)

    def _own_times(self, group: int) -> Array:
        curves = self._curves[group]
        end = min(min(curve.end for curve in curves), max(curve.last_exit for curve in curves))
        times = np.unique(np.concatenate([[end], *(curve.death_times for curve in curves)]))
        return times[times <= end]

    def _reported_times(self) -> Array:
        population = self._weighting.population
        times = _REPORTED_YEARS / (1 if population is None else population.years_per_unit)
        longest = max(curve.last_exit for curves in self._curves for curve in curves)
        return times[times <= longest] if times[0] <= longest else np.array([longest])

    def _curves_of(self, rows: Rows) -> list[list[NetCurve]]:
        """For each group, the curve of each age group."""
        ages = len(self._weights)
        observed = np.flatnonzero(rows.time > 0)
        cell = (self._groups.codes * ages + rows.strata)[observed]
        sizes = np.bincount(cell, minlength=len(self._groups) * ages)
        if self._standard is not None and not sizes.all():
            raise ValueError(
                f"Nobody is followed in {self._describe(*divmod(int(sizes.argmin()), ages))}. "
                "Give age_standard fewer, wider age groups."
            )
        members = np.split(observed[np.argsort(cell, kind="stable")], sizes.cumsum()[:-1])
        curves = [NetCurve(self._weighting, rows.take(at)) for at in members]
        return [curves[first : first + ages] for first in range(0, len(curves), ages)]

    def _warn_of_gaps(self) -> None:
        gaps = [
            f"from time {gap[0]:.4g} to {gap[1]:.4g} in {self._describe(group, age_group)}"
            for group, curves in enumerate(self._curves)
            for age_group, curve in enumerate(curves)
            if (gap := curve.first_gap()) is not None
        ]
        if gaps:
            others = f", and at some time in {len(gaps) - 1} more" * (len(gaps) > 1)
            note = (
                f"Nobody is at risk {gaps[0]}{others}. The curve counts no excess hazard there, "
                "so it does not estimate survival from time 0."
            )
            warn(note)
            self._notes.append(f"Warning: {note}")

    def _describe(self, group: int, age_group: int) -> str:
        ages = "" if self._standard is None else f"ages {self._standard.labels[age_group]}"
        return ", ".join(filter(None, [self._groups.label(group), ages])) or "the data"
