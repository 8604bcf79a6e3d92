"""Net survival without a model: the Pohar Perme and Ederer II estimators."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sm_excess.data.response import follow_up
from sm_excess.data.rows import Rows
from sm_excess.data.sample import WEIGHTS
from sm_excess.data.source import Source
from sm_excess.messages import check_choice, refuse_rows, warn
from sm_excess.nonparametric.curves import CurveEstimator
from sm_excess.nonparametric.net_curve import METHODS, Weighting
from sm_excess.nonparametric.net_results import NetSurvivalResults
from sm_excess.population.background import Background
from sm_excess.population.expected import Population
from sm_excess.population.standards import AgeStandard
from sm_excess.population.table import LifeTable

# Nobody outlives an expected survival of exp(-50); such a weight would also swamp all the others.
_MOST_EXPECTED_HAZARD = 50


class NetSurvival(CurveEstimator):
    r"""Survival if the disease were the only cause of death, by group. Use `from_formula`.

    With :math:`N_i` the deaths, :math:`Y_i` the at-risk indicator and :math:`b_i` the population's
    hazard, the curve is the product integral of the excess hazard

    .. math:: d\Lambda(t) = \frac{\sum_i w_i(t) \, [dN_i(t) - Y_i(t) \, b_i(t) \, dt]}
                                 {\sum_i w_i(t) \, Y_i(t)}

    Pohar Perme's weight :math:`w_i` is the inverse of the person's expected survival from time 0;
    Ederer II's is 1. The population's part is integrated exactly.

    Parameters
    ----------
    life_table : LifeTable
    age, year : per-row
        The age in years, and the decimal year or date, at time 0.
    method : {"pohar-perme", "ederer2"}
    age_standard : {"ICSS1", "ICSS2", "ICSS3"} or dict, optional
        Average the curves of age groups, with an International Cancer Survival Standard or with
        weights such as ``{"15-64": 0.42, "65+": 0.58}``.
    by, time_unit, status, entry, freq_weights, weights, missing, zero_time
        As in `ParametricModel`.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data, table = sx.datasets.load_mgus2(), sx.datasets.load_us_life_table()
    >>> res = sx.NetSurvival.from_formula(
    ...     "Surv(years, death) ~ sex", data, life_table=table, age="age", year="dxyr"
    ... ).fit()
    >>> res.summary_frame(times=[5])["estimate"].round(2).tolist()
    [0.91, 0.83]
    """

    def __init__(
        self,
        source: Source,
        *,
        life_table: LifeTable | None = None,
        age: Any = None,
        year: Any = None,
        method: str = "pohar-perme",
        age_standard: Any = None,
        by: Mapping[str, Any] | None = None,
        time_unit: str = "years",
        status: Any = None,
        entry: Any = None,
        freq_weights: Any = None,
        weights: Any = None,
        missing: str = "drop",
        zero_time: str | float = "shift",
    ) -> None:
        super().__init__(source)
        check_choice("method", method, METHODS)
        if life_table is None:
            raise ValueError("NetSurvival needs life_table=, with age= and year= at time 0.")
        if "left" in source.response:
            raise ValueError("NetSurvival needs exact times, Surv(...), not Interval(...).")
        self._weighting = Weighting(Population(life_table, time_unit), method == "pohar-perme")
        self._standard = None if age_standard is None else AgeStandard.of(age_standard)
        background = Background(None, None, life_table, age, year, by, time_unit, False)
        keywords = {"status": status, "entry": entry}
        keywords |= {"freq_weights": freq_weights, "weights": weights}
        sample, self._groups = self._select(keywords | background.keywords(source.data), missing)

        followed = follow_up(sample.response, sample.names, sample.index, zero_time)
        arrays = {"time": followed.time, "event": followed.event}
        rows = Rows(len(sample.index), arrays | {name: sample.numbers(name) for name in WEIGHTS})
        if self._weighting.is_inverse:
            # The weights count from time 0, so the table must reach back to it.
            rows = background.attach(rows, sample).replace(entry=followed.entry)
            refuse_rows(
                rows["cum_bhazard"] > _MOST_EXPECTED_HAZARD,
                sample.index,
                "By the life table, survival to the exit time is all but impossible",
                "Check their ages and dates; a death may have been missed.",
            )
        else:
            rows = background.attach(rows.replace(entry=followed.entry), sample)
        if self._standard is not None:
            rows = rows.replace(age_group=self._standard.group_of(rows["age"], sample.index))
        self._rows, self._notes = rows, [*sample.notes, *followed.notes]

    def fit(self) -> NetSurvivalResults:
        """Estimate the curves."""
        rows, notes, population = self._rows, list(self._notes), self._weighting.population
        assert population is not None
        at_risk = population.cumulative_hazard(rows, rows["time"], rows.get("entry", 0.0))
        repeats, codes = rows.get("freq_weights", 1.0), self._groups.codes
        expected, seen = (
            np.bincount(codes, values * repeats) for values in (at_risk, rows["event"])
        )
        short = np.flatnonzero((expected >= seen) & (expected > 0))
        if len(short):
            label = self._groups.label(int(short[0]))
            where = f" for {label}" * bool(label) + f" (and likewise in {len(short) - 1} more)" * (
                len(short) > 1
            )
            note = (
                f"{round(expected[short[0]], 1):.10g} deaths were expected from the population's "
                f"rates and {seen[short[0]]:.10g} seen{where}, so net survival may pass 1; without "
                "deaths it has no standard error. Check the rates and their units."
            )
            warn(note)
            notes.append(f"Warning: {note}")
        return NetSurvivalResults(rows, self._groups, self._weighting, self._standard, notes)
