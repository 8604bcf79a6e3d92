"""The estimating equations of both links, and their exact derivatives.

With risks ``r = exp(x'beta)`` and their sums `S0` over the weighted risk sets, the baseline `A`
jumps by ``sum(p) / S0`` at each event time, and the coefficients solve ``sum p (x - E) = 0`` over
the events, where `E` is the risk set's mean. Proportional hazards have ``p = 1``; proportional odds
have ``p = 1 + r A(t-)``. A row's influence is the derivative in the log of its weight, through the
censoring curve too.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from sm_excess.competing.risk_sets import RiskSets
from sm_excess.numerics.arrays import Array, gram, inner, over_rows
from sm_excess.numerics.newton import Curvature


class HazardEquations:
    """Fine and Gray's equations at one linear predictor. Arrays follow the risk sets' order."""

    #: What ``exp`` of a coefficient is.
    ratio = "subdistribution hazard ratio"
    #: The product of the factors by which the baseline's early errors grow.
    growth: Array | float = 1.0

    def __init__(self, sets: RiskSets, predictor: Array) -> None:
        self.sets, self._event_predictor = sets, predictor[sets.events]
        self._event_weight = sets.weight[sets.events]
        #: Weight times risk, and its sum `S0` at each step.
        self.risk = sets.weight * np.exp(predictor)
        self.size = sets.total(self.risk)
        self.size[sets.steps.starts] = 1.0
        #: Weight times `p`, for each event.
        self.mass = self._masses()
        self.jump = sets.of_events(self.mass) / self.size

    @staticmethod
    def incidence(link: Array) -> tuple[Array, Array]:
        """The cumulative incidence at ``log A + x'beta``, and its slope."""
        cumulative = np.exp(link)
        return -np.expm1(-cumulative), np.exp(link - cumulative)

    @cached_property
    def baseline(self) -> Array:
        return self.sets.steps.cumsum(self.jump)

    def log_likelihoods(self) -> Array:
        """Each event's term of the pseudo log-likelihood."""
        return self.mass * (self._event_predictor - self.sets.at_events(np.log(self.size)))

    def mean(self, column: Array) -> Array:
        """`E` at each step."""
        return self.sets.total(self.risk * column) / self.size

    def linearised(self, design: Array) -> tuple[Array, Array]:
        """The estimating function, and its Jacobian in the coefficients."""
        expected = self._expected(self.jump)
        score = self._score(design, expected)
        means = np.empty((len(design), self.sets.steps.size))
        for column, mean in zip(design, means, strict=True):
            mean[:] = self.mean(column)
        return score, gram(means, self.jump * self.size) - gram(design, expected)

    def bread(self, jacobian: Array) -> Array:
        """The matrix that turns scores into influences."""
        root = Curvature(jacobian, self.sets.scale).inverse_root
        return root @ root.T

    def into_scores(self, design: Array) -> Array:
        """Overwrite `design`, to save memory, with each row's influence on the equations."""
        sets, expected = self.sets, self._expected(self.jump)
        for column in design:
            slopes = sets.censoring_slopes(self.risk * column, self.jump)
            centre, own = self._centre(column), self.mass * column[sets.events]
            column *= -expected
            column[sets.events] += own
            column += self._residuals(-centre, slopes)
        return design

    def baseline_influence(self, shares: Array) -> Array:
        """Each row's influence on ``shares @ baseline``, at fixed coefficients."""
        return self._residuals(self._pull_back(shares) / self.size)

    def baseline_change(self, reweighting: Array, shift: Array) -> Array:
        """The baseline's change when the log weights and the linear predictor change."""
        return self._changes(reweighting, shift)[0]

    def score_change(self, design: Array, means: Array, reweighting: Array, shift: Array) -> Array:
        """The change in each step's part of the estimating function, likewise."""
        sets, relative = self.sets, reweighting + shift
        _, mass, size, log_change = self._changes(reweighting, shift)
        change = means * (self.jump * size - sets.of_events(mass))
        for column, row in zip(design, change, strict=True):
            row += sets.of_events(mass * column[sets.events])
            row -= self.jump * sets.total_change(self.risk * column, relative, log_change)
        return change

    def _masses(self) -> Array:
        return self._event_weight

    def _centre(self, column: Array) -> Array:
        """What a row's covariate is compared with in its score."""
        return self.mean(column)

    def _propagate(self, errors: Array) -> Array:
        """From errors in the jumps, the baseline's."""
        return self.growth * self.sets.steps.cumsum(errors / self.growth)

    def _pull_back(self, shares: Array) -> Array:
        """The transpose of `_propagate`."""
        return self.sets.steps.tails(shares * self.growth) / self.growth

    def _expected(self, rates: Array) -> Array:
        expected = self.sets.exposure(rates)
        expected *= self.risk
        return expected

    def _score(self, design: Array, expected: Array) -> Array:
        residuals = -expected
        residuals[self.sets.events] += self.mass
        return over_rows(design, residuals)

    def _residuals(self, values: Array, slopes: Array | float = 0.0) -> Array:
        """Each row's integral of `values` over its martingale, with the term for estimating `G`."""
        sets, rates = self.sets, values * self.jump
        residuals = sets.censoring.pull_back(-slopes - sets.censoring_slopes(self.risk, rates))
        residuals *= sets.weight
        residuals -= self._expected(rates)
        residuals[sets.events] += self.mass * sets.at_events(values)
        return residuals

    def _changes(self, reweighting: Array, shift: Array) -> tuple[Array, Array, Array, Array]:
        """The changes in the baseline, `mass`, `size` and ``log G``."""
        sets = self.sets
        log_change = sets.censoring.log_change(sets.weight * reweighting)
        size = sets.total_change(self.risk, reweighting + shift, log_change)
        mass = self.mass * reweighting[sets.events]
        mass += (self.mass - self._event_weight) * shift[sets.events]
        baseline = self._propagate((sets.of_events(mass) - self.jump * size) / self.size)
        return baseline, mass, size, log_change


class OddsEquations(HazardEquations):
    """The equations for proportional odds, in which the baseline feeds back into its jumps."""

    ratio = "odds ratio"

    @staticmethod
    def incidence(link: Array) -> tuple[Array, Array]:
        incidence = special.expit(link)
        return incidence, incidence * special.expit(-link)

    def log_likelihoods(self) -> Array:
        return np.full(len(self.mass), np.nan)

    def linearised(self, design: Array) -> tuple[Array, Array]:
        sets, feedback = self.sets, self.mass - self._event_weight
        expected = self._expected(self.jump)
        score = self._score(design, expected)
        expected[sets.events] -= feedback
        centres, drifts = np.empty((2, len(design), sets.steps.size))
        for column, centre, drift in zip(design, centres, drifts, strict=True):
            mean = self.mean(column)
            centre[:] = mean - self._feedback(column, mean)
            drift[:] = self.jump * self.size * mean - sets.of_events(feedback * column[sets.events])
        return score, inner(centres, drifts) - gram(design, expected)

    def bread(self, jacobian: Array) -> Array:
        left, values, right = np.linalg.svd(-jacobian)
        # An unidentified direction must get a huge variance, not the 0 of a pseudo-inverse.
        return right.T / np.maximum(values, 1e-13 * values.max(initial=self.sets.scale)) @ left.T

    def _masses(self) -> Array:
        sets, risk = self.sets, self.risk[self.sets.events]
        self.growth = np.exp(sets.steps.cumsum(np.log1p(sets.of_events(risk) / self.size)))
        baseline = self._propagate(sets.of_events(self._event_weight) / self.size)
        return self._event_weight + risk * self._just_before(baseline)

    def _centre(self, column: Array) -> Array:
        mean = self.mean(column)
        return mean - self._feedback(column, mean)

    def _feedback(self, column: Array, mean: Array) -> Array:
        """How the later events' terms respond to the mass at each step."""
        sets = self.sets
        later = sets.of_events(
            self.risk[sets.events] * (column[sets.events] - sets.at_events(mean))
        )
        return self._pull_back(sets.steps.following(later)) / self.size

    def _changes(self, reweighting: Array, shift: Array) -> tuple[Array, Array, Array, Array]:
        baseline, mass, size, log_change = super()._changes(reweighting, shift)
        mass += self.risk[self.sets.events] * self._just_before(baseline)
        return baseline, mass, size, log_change

    def _just_before(self, baseline: Array) -> Array:
        return self.sets.at_events(self.sets.steps.previous(baseline))
