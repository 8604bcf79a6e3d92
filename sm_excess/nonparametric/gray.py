"""Gray's test that groups have the same cumulative incidence (Annals of Statistics, 1988)."""

from __future__ import annotations

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.nonparametric.aalen_johansen import Counts, failure_grid
from sm_excess.numerics.arrays import Array, quotient
from sm_excess.numerics.quadratic_forms import HypothesisTest, score_test
from sm_excess.numerics.steps import members


def gray_test(rows: Rows, groups: int) -> HypothesisTest:
    """Scores and their covariances are summed over the strata."""
    score, covariance = np.zeros(groups), np.zeros((groups, groups))
    for at in members(rows.strata):
        part = rows.take(at)
        assert part.group is not None
        grid, present = failure_grid(part), np.unique(part.group)
        by_group = map(part.take, members(np.searchsorted(present, part.group)))
        own, spread = _score([Counts.of(one, grid) for one in by_group])
        score[present] += own
        covariance[np.ix_(present, present)] += spread
    test = score_test(score, covariance)
    if test is None:
        raise ValueError("The groups cannot be compared: no event has two of them at risk.")
    return test


def _score(counts: list[Counts]) -> tuple[Array, Array]:
    """Each group's observed less expected events, and their covariance under the hypothesis."""
    events = np.array([group.events for group in counts])
    # The size that a group would have if censoring alone removed people.
    sizes = np.array([quotient(1.0, group.share) for group in counts])
    risk_sets = sizes * [1 - np.append(0, group.incidence[:-1]) for group in counts]
    failing, size = events.sum(0), sizes.sum(0)
    score = events.sum(1) - risk_sets @ quotient(failing, risk_sets.sum(0))

    rise = quotient(failing, size)
    free = 1 - np.cumsum(rise)
    hazard = quotient(rise, free + rise)
    covariance = np.zeros((len(counts), len(counts)))
    for position, group in enumerate(counts):
        direct = -sizes * quotient(sizes[position], size)
        direct[position] += sizes[position]
        drift = direct * hazard
        later = drift.sum(1, keepdims=True) - np.cumsum(drift, axis=1)
        ratio = quotient(free, group.survival)

        of_cause = direct + (1 - ratio) * later
        ties = 1 - quotient(failing - 1, size * group.share * group.at_risk - 1)
        covariance += (of_cause * (ties * rise * group.share)) @ of_cause.T
        of_others = ratio * later
        ties = 1 - quotient(group.competing - 1, group.at_risk - 1)
        covariance += (of_others * (ties * group.competing * group.share**2)) @ of_others.T
    return score, covariance
