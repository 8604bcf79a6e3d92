"""The predictions of `CauseSpecific`: those of the all-cause hazard, and each cause's share.

With `S` and `h` the survival and hazard of all the causes, the incidence of the cause `k` is the
integral of ``S h_k``. Hazards are often infinite at time 0, so it is integrated by parts:

    F_k(t) = S(t) H_k(t) + integral of H_k S h
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.jet import Jet, where
from sm_excess.prediction.calculus import INTEGRAL_POINTS, integrate
from sm_excess.prediction.curves import ConditionalCurves, Curves
from sm_excess.prediction.hazard_predictor import HazardPredictor
from sm_excess.prediction.keywords import PredictionKeywords
from sm_excess.prediction.quantities import NET, Quantity
from sm_excess.prediction.scales import FAILURE


@dataclass(frozen=True)
class CauseSpecificPredictor(HazardPredictor):
    """The predictor of the all-cause hazard, which also knows the `causes` by their codes."""

    causes: Mapping[Hashable, HazardModel]

    default_quantity = "cif"

    def quantity(self, which: str, keywords: PredictionKeywords) -> Quantity:
        if keywords.marginal or keywords.group is not None:
            raise ValueError(
                "CauseSpecific takes neither marginal= nor group=. With groups=, each cause has "
                "its own random effect: predict from res.causes, or leave them at 0."
            )
        if keywords.excess_until is not None:
            raise ValueError("CauseSpecific has no excess hazard, so no excess_until=.")
        code, codes = keywords.cause, listing(self.causes, 12)
        if code is None and which in NET:
            return NET[which]
        if code is not None and not (isinstance(code, Hashable) and code in self.causes):
            raise ValueError(f"cause must be one of {codes}, not {code!r}.")
        of_cause = _OfCause(self.causes.get(code, self.model)).quantities(code)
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
    """The quantities of one cause, whose hazard is that of `model`."""

    model: HazardModel

    def quantities(self, code: Hashable) -> dict[str, Quantity]:
        # Labels are format strings.
        name = f"cause {code}".replace("{", "{{").replace("}", "}}")
        return {
            "cif": Quantity(
                f"cumulative incidence of {name}",
                _mean_of(self.incidence),
                FAILURE,
                points=INTEGRAL_POINTS,
            ),
            "hazard": Quantity(f"hazard of {name}", self.hazard, is_instantaneous=True),
            "life_years_lost": Quantity(
                f"lifetime lost to {name}",
                _mean_of(self.time_lost),
                points=INTEGRAL_POINTS,
                is_area=True,
            ),
        }

    def hazard(self, curves: Curves, time: Array) -> Jet:
        """Standardised, it is the mean over those who are still alive."""
        if curves.weights is None:
            return curves.mean(lambda each, t: self._own(each).hazard(t), time)
        return curves.mean(self._density, time) / curves.mean(ConditionalCurves.survival, time)

    def incidence(self, each: ConditionalCurves, time: Array) -> Jet:
        own = self._own(each)

        def integrand(nodes: Array) -> Jet:
            return _times_survival(each, nodes, own.cumhaz(nodes) * each.hazard(nodes))

        rest = integrate(integrand, replace(each.options, discount_rate=0.0), time)
        return _times_survival(each, time, own.cumhaz(time)) + rest

    def time_lost(self, each: ConditionalCurves, time: Array) -> Jet:
        """The (discounted) area under the incidence: the time to `time`, less that lived first."""
        given, rate = each.options.given, each.options.discount_rate

        def worth(until: Array) -> Array:
            return -np.expm1(-rate * (until - given)) / rate if rate else until - given

        lived = integrate(
            lambda nodes: self._density(each, nodes) * worth(nodes),
            replace(each.options, discount_rate=0.0),
            time,
        )
        return self.incidence(each, time) * worth(time) - lived

    def _density(self, each: ConditionalCurves, time: Array) -> Jet:
        return _times_survival(each, time, self._own(each).hazard(time))

    def _own(self, each: ConditionalCurves) -> ConditionalCurves:
        return ConditionalCurves(replace(each.options, model=self.model), each.rows, each.params)


def _times_survival(each: ConditionalCurves, time: Array, factor: Jet) -> Jet:
    """Where nobody is left the product is 0, even if the hazard has overflowed."""
    survival = each.survival(time)
    product = survival * factor
    return product if survival.value.all() else where(survival.value == 0, 0.0, product)


def _mean_of(
    of_each: Callable[[ConditionalCurves, Array], Jet],
) -> Callable[[Curves, Array], Jet]:
    return lambda curves, time: curves.mean(of_each, time, points=INTEGRAL_POINTS)
