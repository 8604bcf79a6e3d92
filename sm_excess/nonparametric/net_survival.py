"""Net survival without a model: the Pohar Perme and Ederer II estimators."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sm_excess.core.constructors import FromFormula
from sm_excess.data.selection import Selection
from sm_excess.data.survival_times import single_cause_rows
from sm_excess.messages import refuse_rows, warn
from sm_excess.nonparametric.curves import CurveEstimator
from sm_excess.nonparametric.net_curve import Weighting
from sm_excess.nonparametric.net_results import NetSurvivalResults
from sm_excess.population.background import LifeTableKeywords, refuse_wrong_units
from sm_excess.population.expected import position
from sm_excess.population.standards import AgeStandard

# Nobody outlives an expected survival of exp(-50); such a weight would also swamp all the others.
_MOST_EXPECTED_HAZARD = 50


@dataclass(frozen=True, kw_only=True)
class NetSurvivalKeywords(LifeTableKeywords):
    """The estimator, and its standardisation.

    Parameters
    ----------
    method : {"pohar-perme", "ederer2"}
        Whether people are weighted by the inverse of their expected survival, or equally.
    age_standard : {"ICSS1", "ICSS2", "ICSS3"} or dict, optional
        Average the curves of age groups, with an International Cancer Survival Standard or with
        weights such as ``{"15-64": 0.42, "65+": 0.58}``.
    """

    method: Literal["pohar-perme", "ederer2"] = "pohar-perme"
    age_standard: str | Mapping[str, float] | None = None

    def check(self) -> None:
        if self.life_table is None:
            raise ValueError("NetSurvival needs life_table=, with age= and year= at time 0.")
        super().check()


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
    {keywords}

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

    from_formula = FromFormula(NetSurvivalKeywords)

    def _prepare(self, keywords: NetSurvivalKeywords, selection: Selection) -> None:
        if "left" in selection.outcome:
            raise ValueError("NetSurvival needs exact times, Surv(...), not Interval(...).")
        population, standard = keywords.population, keywords.age_standard
        assert population is not None
        self._weighting = Weighting(population, keywords.method == "pohar-perme")
        self._standard = None if standard is None else AgeStandard.of(standard)
        rows, self._notes = keywords.cohort(selection, single_cause_rows(selection), has_steps=True)
        rows = population.place_selection(rows, selection)
        # Pohar Perme's weights count from time 0, so the table must reach back to it.
        whole = population.with_background(
            replace(rows, entry=None) if self._weighting.is_inverse else rows
        )
        refuse_wrong_units(whole)
        if self._weighting.is_inverse:
            refuse_rows(
                population.cumulative_hazard(rows, rows.time) > _MOST_EXPECTED_HAZARD,
                selection.index,
                "By the life table, survival to the exit time is all but impossible",
                "Check their ages and dates; a death may have been missed.",
            )
        if self._standard is not None:
            rows = replace(
                rows, stratum=self._standard.group_of(position(rows)[1], selection.index)
            )
        self._rows = rows

    def fit(self) -> NetSurvivalResults:
        """Estimate the curves."""
        rows, notes, population = self._rows, list(self._notes), self._weighting.population
        assert population is not None
        at_risk = population.cumulative_hazard(rows, rows.time, rows.start)
        repeats, codes = 1.0 if rows.freq_weights is None else rows.freq_weights, self._groups.codes
        expected, seen = (np.bincount(codes, values * repeats) for values in (at_risk, rows.event))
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
