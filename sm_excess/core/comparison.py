"""When two fits' likelihoods compare, and the likelihood-ratio test."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from sm_excess.data.specification import Totals
from sm_excess.estimation.fit import Fit
from sm_excess.exceptions import ComparisonWarning
from sm_excess.messages import warn
from sm_excess.numerics.quadratic_forms import HypothesisTest, chi2_pvalue


@dataclass(frozen=True)
class Trait:
    """A property that two likelihoods must share, such as having sampling weights.

    The `value` is compared. The `words` describe it in the error, after "one" or "the other".
    """

    value: object
    words: str = field(compare=False)


@dataclass(frozen=True)
class LikelihoodKind:
    """What a fit's `llf` is a likelihood of. Two compare only for the same rows and `traits`.

    `background` is the sum of the population's rates at the events. `weight_scale` is the mean of
    the sampling weights as they enter `llf`, and `is_pseudo` says that it is no true likelihood.
    """

    totals: Totals
    traits: list[Trait]
    is_pseudo: bool = False
    background: float = 0.0
    weight_scale: float = 1.0
    n_random_effects: int = 0

    def mismatch(self, other: LikelihoodKind) -> str | None:
        """Why the two do not compare, in words; None if they do."""
        for trait, other_trait in zip(self.traits, other.traits, strict=False):
            if trait != other_trait:
                return f"one {trait.words}, and the other {other_trait.words}."
        counts = {
            "observations": (self.totals.nobs, other.totals.nobs),
            "events": (self.totals.events, other.totals.events),
            "person-time": (self.totals.person_time, other.totals.person_time),
        }
        for name, (own, others) in counts.items():
            if not math.isclose(own, others, rel_tol=1e-9):
                return f"they are for different rows ({name}: {own:.10g} and {others:.10g})."
        one, two = self.totals.checksum, other.totals.checksum
        if one is not None and two is not None and not math.isclose(one, two, rel_tol=1e-7):
            return "they are for different event times, intervals or weights."
        # Rates that were rounded on their way through a file are still the same rates.
        if not math.isclose(self.background, other.background, rel_tol=1e-5):
            return "they use different population rates."
        return None


def likelihood_ratio_test(
    full: Fit, kind: LikelihoodKind, restricted: Fit, restricted_kind: LikelihoodKind
) -> HypothesisTest:
    """The test of the `restricted` fit against the `full` one, if their likelihoods compare."""
    problem = kind.mismatch(restricted_kind)
    if problem:
        raise ValueError(f"These likelihoods do not compare: {problem}")
    if kind.is_pseudo or not math.isfinite(full.llf):
        raise ValueError(
            "This fit has no true likelihood, so no likelihood-ratio test. Use wald_test."
        )
    df = full.df - restricted.df
    if df <= 0:
        raise ValueError(
            "The restricted model must have fewer parameters: call larger.compare_lr_test(smaller)."
        )
    statistic = 2 * (full.llf - restricted.llf)
    if full.covariance.kind not in ("nonrobust", "corrected"):
        message = "A likelihood-ratio test ignores the robust covariance. Prefer wald_test."
        warn(message, ComparisonWarning)
    if not (full.converged and restricted.converged):
        warn("One of these fits did not converge.", ComparisonWarning)
    if statistic < -1e-4:
        warn(
            "The restricted model fits better, so it is not nested in this one.", ComparisonWarning
        )
    at_boundary = kind.n_random_effects == restricted_kind.n_random_effects + 1
    return HypothesisTest(statistic, chi2_pvalue(statistic, df, at_boundary), df)
