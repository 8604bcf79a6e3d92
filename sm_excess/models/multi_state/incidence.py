"""The predictions of competing risks: each cause's share of the events.

With `S` and `h` the survival and hazard of all the causes, the incidence of the cause `k` is the
integral of ``S h_k``. Hazards are often infinite at time 0, so it is integrated by parts:

    F_k(t) = s_k (1 - S(t)) + S(t) D_k(t) + integral of D_k S h,   with D_k = H_k - s_k H

That holds for any constant `s_k`. It is taken as the cause's share of the earliest events, so
that `D_k` vanishes where `h` is steepest. The shares sum to 1, and so the `F_k` and `S` do,
whatever the error of the integral.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sm_excess.data.frames import speller
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.messages import listing
from sm_excess.models.multi_state.transitions import HazardsPredictor
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.jet import Jet, where
from sm_excess.prediction.calculus import INTEGRAL_POINTS, integrate
from sm_excess.prediction.curves import ConditionalCurves, Curves
from sm_excess.prediction.estimates import FAILURE
from sm_excess.prediction.quantities import NET, Quantity
from sm_excess.prediction.request import PredictionKeywords

# The earliest events are those within this share of the follow-up.
_EARLIEST = 1e-7


@dataclass(frozen=True)
class CauseSpecificPredictor(HazardsPredictor):
    """The predictor of the all-cause hazard, and of each cause's share."""

    has_effects: bool

    default_quantity = "cif"

    def quantity(self, which: str, keywords: PredictionKeywords) -> Quantity:
        if keywords.marginal or keywords.group is not None:
            raise ValueError(
                "CauseSpecific takes neither marginal= nor group=. With groups=, each cause has "
                "its own random effect: predict from res.causes, or leave them at 0."
            )
        if (
            self.has_effects
            and keywords.marginal is None
            and (keywords.is_averaged or self._knows_clusters(keywords))
        ):
            raise ValueError(
                "With groups=, CauseSpecific predicts only at random effects of 0, which do not "
                "describe these patients. Write ranef(...) in the formula for each cluster's own "
                "effects, or give marginal=False."
            )
        if keywords.floor:
            raise ValueError("CauseSpecific has no one hazard of death, so no floor=.")
        code, codes = speller(self.hazards)(keywords.cause), listing(self.hazards, 12)
        if code is None and which in NET:
            return NET[which]
        if code is not None and not (isinstance(code, Hashable) and code in self.hazards):
            raise ValueError(f"cause must be one of {codes}, not {code!r}.")
        of_cause = _OfCause(self.hazards, code).quantities()
        if which not in of_cause:
            raise ValueError(
                f"CauseSpecific cannot predict {which!r}{'' if code is None else ' of a cause'}. "
                f"With cause= it has {listing(of_cause)}, and without it {listing(NET, 30)}."
            )
        if code is None:
            raise ValueError(f"{which!r} needs cause=, one of {codes}.")
        return of_cause[which]


@dataclass(frozen=True)
class _OfCause:
    """The quantities of the cause with this `code`."""

    causes: Mapping[Hashable, HazardModel]
    code: Hashable

    def quantities(self) -> dict[str, Quantity]:
        # Labels are format strings.
        name = f"cause {self.code}".replace("{", "{{").replace("}", "}}")
        # Every cause adds derivatives at each point, so blocks shrink as the causes grow.
        points = INTEGRAL_POINTS * max(len(self.causes) // 6, 1)
        return {
            "cif": Quantity(
                f"cumulative incidence of {name}",
                lambda curves, time: curves.mean(self.incidence, time, points=points),
                FAILURE,
                points=points,
            ),
            "hazard": Quantity(
                f"hazard of {name}", self.hazard, is_instantaneous=True, unit="rate"
            ),
            "life_years_lost": Quantity(
                f"lifetime lost to {name}",
                lambda curves, time: curves.mean(self.time_lost, time, points=points),
                points=points,
                is_area=True,
                unit="time",
            ),
        }

    def hazard(self, curves: Curves, time: Array) -> Jet:
        """The cause's hazard. Standardised, it is the mean over those who are still alive."""
        return curves.among_survivors(lambda each, t: self._own(each).hazard(t), time)

    def incidence(self, each: ConditionalCurves, time: Array) -> Jet:
        """`F_k`, by the formula at the top of this file."""
        own, share = self._own(each), self._earliest_share(each)

        def surplus(at: Array, factor: Jet | float) -> Jet:
            """``S D_k`` times a factor."""
            cumhaz = each.cumhaz(at)
            return _times_survival(np.exp(-cumhaz), (own.cumhaz(at) - cumhaz * share) * factor)

        undiscounted = replace(each.options, discount_rate=0.0)
        rest = integrate(lambda nodes: surplus(nodes, each.hazard(nodes)), undiscounted, time)
        return each.failure(time) * share + surplus(time, 1.0) + rest

    def time_lost(self, each: ConditionalCurves, time: Array) -> Jet:
        """The (discounted) area under the incidence.

        Each event of the cause loses the whole span up to `time`, less the time lived before it.
        """
        lived = integrate(
            lambda nodes: self._density(each, nodes) * each.options.span(nodes),
            replace(each.options, discount_rate=0.0),
            time,
        )
        return self.incidence(each, time) * each.options.span(time) - lived

    def _density(self, each: ConditionalCurves, time: Array) -> Jet:
        return _times_survival(each.survival(time), self._own(each).hazard(time))

    def _earliest_share(self, each: ConditionalCurves) -> Array:
        """`s_k`: the cause's share of the cumulative hazard just after the landmark."""
        soon = np.atleast_2d(each.options.given + _EARLIEST * each.options.longest)
        sizes = {
            code: abs(_curves_of(model, each).cumhaz(soon).value) + np.finfo(float).tiny
            for code, model in self.causes.items()
        }
        return sizes[self.code] / sum(sizes.values())

    def _own(self, each: ConditionalCurves) -> ConditionalCurves:
        return _curves_of(self.causes[self.code], each)


def _curves_of(model: HazardModel, each: ConditionalCurves) -> ConditionalCurves:
    """The same rows' curves if one cause's hazard were the only one."""
    return ConditionalCurves(replace(each.options, model=model), each.rows, each.params)


def _times_survival(survival: Jet, factor: Jet) -> Jet:
    """Where nobody is left the product is 0, even if the hazard has overflowed."""
    product = survival * factor
    return product if survival.value.all() else where(survival.value == 0, 0.0, product)
