"""The Kaplan-Meier curve of random censoring, and its derivatives in the rows' weights."""

from __future__ import annotations

import numpy as np

from sm_excess.numerics.arrays import Array, quotient
from sm_excess.numerics.steps import Timeline


class Censoring:
    """The curve `G` in each group. An event tied with a censoring is at risk of it.

    As in Fine and Gray (1999), ``log G`` varies as minus the Nelson-Aalen estimate does.
    """

    def __init__(self, group: Array, time: Array, is_censored: Array, weight: Array) -> None:
        self.group, self.censored = group, np.flatnonzero(is_censored)
        self.steps = steps = Timeline.of(
            group[self.censored], time[self.censored], int(group.max()) + 1
        )
        #: Each row's last step at risk.
        self.step = steps.at(group, time)
        #: One over the weight at risk: how far one more censoring lowers ``log G`` from then on.
        self.leverage = quotient(1.0, steps.tails(steps.totals(self.step, weight)))
        self.hazard = self._at_censoring(weight) * self.leverage
        is_left = self.hazard < 1
        logs = np.log1p(-self.hazard, out=np.zeros(steps.size), where=is_left)
        self.survival = np.exp(steps.cumsum(logs)) * is_left

    def log_change(self, weight_change: Array) -> Array:
        """The change in ``log G`` at each step, to first order, for a change in the weights."""
        at_risk = self.steps.tails(self.steps.totals(self.step, weight_change))
        unexpected = self._at_censoring(weight_change) - self.hazard * at_risk
        return -self.steps.cumsum(self.leverage * unexpected)

    def pull_back(self, slopes: Array) -> Array:
        """From derivatives in ``log G`` at each step, those in each row's weight."""
        effect = self.steps.tails(slopes) * self.leverage
        pulled = self.steps.cumsum(self.hazard * effect)[self.step]
        pulled[self.censored] -= effect[self.step[self.censored]]
        return pulled

    def _at_censoring(self, values: Array) -> Array:
        return self.steps.totals(self.step[self.censored], values[self.censored])
