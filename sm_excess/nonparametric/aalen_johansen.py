"""One group's events and numbers at risk, with the Aalen-Johansen estimate that they give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.numerics.arrays import Array, quotient
from sm_excess.numerics.steps import ORIGIN, distinct, latest, totals


@dataclass(frozen=True)
class Counts:
    """Weighted counts at each time of a grid. `staying` are those at risk who do not fail then."""

    events: Array
    competing: Array
    staying: Array

    @classmethod
    def of(cls, rows: Rows, grid: Array, weights: Array | None) -> Counts:
        """`grid` starts at `ORIGIN` and holds every time at which a row fails."""
        assert rows.competing is not None and rows.censored is not None
        step = latest(grid, rows.time)
        weights = np.ones(len(rows)) if weights is None else weights
        events, competing, censored = (
            totals(step, weights * ending, len(grid))
            for ending in (rows.event, rows.competing, rows.censored)
        )
        later = np.cumsum((events + competing + censored)[:0:-1])[::-1]
        return cls(events, competing, np.append(later, 0) + censored)

    @property
    def at_risk(self) -> Array:
        return self.events + self.competing + self.staying

    @property
    def survival(self) -> Array:
        """The chance of no event of any cause, up to and including each time."""
        return np.cumprod(1 - quotient(self.events + self.competing, self.at_risk))

    @property
    def share(self) -> Array:
        """The probability that each unit of weight at risk stands for."""
        return quotient(np.append(1.0, self.survival[:-1]), self.at_risk)

    @property
    def incidence(self) -> Array:
        return np.minimum(np.cumsum(self.share * self.events), 1)


def failure_grid(rows: Rows) -> Array:
    """`ORIGIN`, and the times of the events of every cause."""
    assert rows.censored is not None
    return distinct(np.append(ORIGIN, rows.time[~rows.censored]))


def incidence_variance(counts: Counts, squares: Counts) -> Array:
    """The infinitesimal jackknife at every time. `squares` counts with the squared weights.

    A row's influence at time `t` is ``constant + factor * F(t)``, where the two depend only on
    its last step at risk by then and on what happened there.
    """
    incidence, share = counts.incidence, counts.share
    leverage = quotient(1.0, counts.staying)
    drift = leverage * quotient(counts.events + counts.competing, counts.at_risk)
    factor = np.cumsum(drift)
    constant = -np.cumsum(share * quotient(counts.events, counts.at_risk) + drift * incidence)

    still_at_risk = np.append(squares.at_risk[1:], 0)
    variance = still_at_risk * (constant + factor * incidence) ** 2
    for weight, a, b in [
        (squares.events, constant + leverage * incidence + share, factor - leverage),
        (squares.competing, constant + leverage * incidence, factor - leverage),
        (squares.staying - still_at_risk, constant, factor),
    ]:
        aa, ab, bb = np.cumsum(weight * [a * a, a * b, b * b], axis=1)
        variance += aa + incidence * (2 * ab + incidence * bb)
    return np.maximum(variance, 0)
