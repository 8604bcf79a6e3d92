"""Gray's test that groups have the same cumulative incidence (Annals of Statistics, 1988)."""

from __future__ import annotations

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.nonparametric.aalen_johansen import WeightedCounts, failure_grid
from sm_excess.numerics.arrays import Array, quotient
from sm_excess.numerics.quadratic_forms import HypothesisTest, score_test
from sm_excess.numerics.steps import members


def gray_test(rows: Rows, groups: int) -> HypothesisTest:
    """The test for rows that hold their `group`. Scores and covariances are summed over strata."""
    score, covariance = np.zeros(groups), np.zeros((groups, groups))
    for at in members(rows.strata):
        part = rows.take(at)
        assert part.group is not None
        grid, present = failure_grid(part), np.unique(part.group)
        by_group = map(part.take, members(np.searchsorted(present, part.group)))
        own_score, own_covariance = _score([WeightedCounts.of(one, grid) for one in by_group])
        score[present] += own_score
        covariance[np.ix_(present, present)] += own_covariance
    test = score_test(score, covariance)
    if test is None:
        raise ValueError("The groups cannot be compared: no event has two of them at risk.")
    return test


def _score(counts: list[WeightedCounts]) -> tuple[Array, Array]:
    """Each group's observed less expected events, and their covariance under the hypothesis."""
    events = np.array([group.events for group in counts])
    # The size that a group would have if censoring alone removed people.
    sizes = np.array([quotient(1.0, group.share) for group in counts])
    # Its risk set for the subdistribution hazard leaves out only those who have had the event.
    risk_sets = sizes * [1 - np.append(0, group.incidence[:-1]) for group in counts]
    failing, size = events.sum(0), sizes.sum(0)
    score = events.sum(1) - risk_sets @ quotient(failing, risk_sets.sum(0))

    # Under the hypothesis: the common incidence's jumps, its complement, and its hazard.
    jump = quotient(failing, size)
    event_free = 1 - np.cumsum(jump)
    hazard = quotient(jump, event_free + jump)
    covariance = np.zeros((len(counts), len(counts)))
    for position, group in enumerate(counts):
        # A jump in this group's incidence moves the scores directly, and through later risk sets.
        direct = -sizes * quotient(sizes[position], size)
        direct[position] += sizes[position]
        by_time = direct * hazard
        later = by_time.sum(1, keepdims=True) - np.cumsum(by_time, axis=1)
        ratio = quotient(event_free, group.survival)

        # The effects of the group's events and of its competing events, each corrected for ties.
        of_cause = direct + (1 - ratio) * later
        ties = 1 - quotient(failing - 1, size * group.share * group.at_risk - 1)
        covariance += (of_cause * (ties * jump * group.share)) @ of_cause.T
        of_others = ratio * later
        ties = 1 - quotient(group.competing - 1, group.at_risk - 1)
        covariance += (of_others * (ties * group.competing * group.share**2)) @ of_others.T
    return score, covariance
