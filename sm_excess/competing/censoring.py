"""The Kaplan-Meier curve of random censoring, and its derivatives in the rows' weights.

The symbols are those of docs/fine-gray-methods.md, "The censoring curve".
"""

from __future__ import annotations

import copy

import numpy as np

from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, quotient
from sm_excess.numerics.steps import Timeline


class Censoring:
    """The curve `G` of each censoring stratum, from rows in order of time.

    `group` is each row's censoring stratum. An event that is tied with a censoring is at risk of
    it. As in Fine and Gray (1999), ``log G`` varies as minus the Nelson-Aalen estimate does.
    """

    def __init__(self, group: Codes, time: Floats, is_censored: Mask, weight: Floats) -> None:
        self.group = group
        #: The positions of the censored rows.
        self.censored = np.flatnonzero(is_censored)
        #: The censoring times `u` of each group.
        self.steps = Timeline.of(group[self.censored], time[self.censored], int(group.max()) + 1)
        #: Each row's last step at risk.
        self.step = self.steps.at(group, time)
        #: ``1 / pi(u)``: how far a censored row of weight 1 lowers ``log G`` from `u` on.
        self.inverse_at_risk = quotient(1.0, self._sum_at_risk(weight))
        self.hazard = self._sum_censored(weight) * self.inverse_at_risk
        has_survivors = self.hazard < 1
        logs = np.log1p(-self.hazard, out=np.zeros(self.steps.size), where=has_survivors)
        #: ``G(u)``.
        self.survival = np.where(has_survivors, np.exp(self.steps.cumsum(logs)), 0.0)

    @property
    def has_error(self) -> bool:
        """Whether the curve depends on the rows' weights at all."""
        return bool((self.hazard * self.inverse_at_risk).any())

    def as_known(self) -> Censoring:
        """The same curve as if it were known and not estimated: no row moves it."""
        known = copy.copy(self)
        known.inverse_at_risk = np.zeros(self.steps.size)
        return known

    def compensator(self) -> Floats:
        """``V(u)``: how far a row of weight 1 raises ``log G`` by being at risk up to each step."""
        return self.steps.cumsum(self.hazard * self.inverse_at_risk)

    def martingales(self) -> Floats:
        """Each row's integral of ``1 / pi`` over its censoring martingale, at weight 1."""
        return self._integrals(self.inverse_at_risk)

    def log_change(self, weight_change: Floats) -> Floats:
        """The change in ``log G`` at each step, to first order, for a change in the weights."""
        expected = self.hazard * self._sum_at_risk(weight_change)
        martingale = self._sum_censored(weight_change) - expected
        return -self.steps.cumsum(self.inverse_at_risk * martingale)

    def weight_gradient(self, log_gradient: Array) -> Floats:
        """From a quantity's derivatives in ``log G`` at each step, those in each row's weight.

        This is the transpose of `log_change`.
        """
        return self._integrals(-self.steps.tails(log_gradient) * self.inverse_at_risk)

    def _integrals(self, values: Floats) -> Floats:
        """Each row's integral over its censoring martingale of a value for each step."""
        integrals = self.steps.cumsum(-self.hazard * values)[self.step]
        integrals[self.censored] += values[self.step[self.censored]]
        return integrals

    def _sum_at_risk(self, values: Floats) -> Floats:
        return self.steps.tails(self.steps.totals(self.step, values))

    def _sum_censored(self, values: Floats) -> Floats:
        return self.steps.totals(self.step[self.censored], values[self.censored])
