"""Families with a spline on the cumulative scale: Royston and Parmar's, and additive hazards."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.hazards.family import At, Family
from sm_excess.hazards.links import HAZARDS, Link
from sm_excess.hazards.predictors import Layout, LinearPredictor
from sm_excess.hazards.starting_values import RoughHazard
from sm_excess.hazards.time_terms import TimeTerm
from sm_excess.numerics.arrays import Array, align, stack_columns
from sm_excess.numerics.jet import Jet, value_of


class CurvePredictor(LinearPredictor):
    """The main formula's columns, then terms in time."""

    def __init__(self, layout: Layout, terms: Sequence[TimeTerm]) -> None:
        self.layout, self.terms = layout, terms

    def design(self, rows: Rows, time: Array) -> Array:
        return stack_columns(
            [self._covariates(rows, time), *(t.columns(rows, time) for t in self.terms)]
        )

    def slopes(self, rows: Rows, time: Array) -> Array:
        """The derivatives in time of the last columns: those that have any."""
        slopes = [term.slopes(rows, time) for term in self.terms]
        return slopes[0] if len(slopes) == 1 else stack_columns(slopes)

    def offset(self, rows: Rows, time: Array) -> Array | None:
        return rows.offset

    def _covariates(self, rows: Rows, time: Array) -> Array:
        return rows.designs["main"]


class AdditivePredictor(CurvePredictor):
    """The cumulative hazard itself: covariates and the offset add to its slope."""

    def slopes(self, rows: Rows, time: Array) -> Array:
        return stack_columns([rows.designs["main"], super().slopes(rows, time)])

    def offset(self, rows: Rows, time: Array) -> Array | None:
        return None if rows.offset is None else rows.offset * time

    def _covariates(self, rows: Rows, time: Array) -> Array:
        return align(rows.designs["main"], time.ndim) * time


class LinkedCurve(Family):
    """``g(S(t)) = eta(t)``. With `cured_from`, `eta` is constant from that time on."""

    def __init__(
        self, curve: CurvePredictor, link: Link, breaks: Array, cured_from: float | None = None
    ) -> None:
        super().__init__({"eta": curve})
        self.curve, self.link, self.cured_from = curve, link, cured_from
        self.ratio, self.has_cure = link.ratio, cured_from is not None
        self.breaks = breaks
        # Under proportional hazards an offset is a factor on the hazard, which is cheaper.
        self.effect_is_offset = link is not HAZARDS

    def hazard(self, at: At) -> Jet:
        return self.link.slope(at["eta"]) * at.linear("eta", self.curve.slopes)

    def cumhaz(self, at: At) -> Jet:
        return self.link.cumhaz(at["eta"])

    def cumhaz_limit(self, at: At) -> Jet:
        return self.cumhaz(at.moved_to(np.array([self.cured_from])))

    def starts(self, rough: RoughHazard) -> Iterator[dict[str, Any]]:
        eta = value_of(self.link.eta(rough.cumhaz(rough.time)))
        yield {"eta": eta}
        # That curve's spline may dip. A rising straight line that the terms can follow does not.
        for power in (0, 0.5, 1):
            axis = rough.time**power if power else np.log(rough.time)
            yield {"eta": eta.mean() + (axis - axis.mean()) * (eta.std() + 0.1) / (axis.std() or 1)}
        # With almost no excess hazard, the population's keeps the total positive.
        yield {"eta": eta - 5}

    def hazard_sign(self, at: At) -> Array:
        return at.linear("eta", self.curve.slopes).value

    def on_link_scale(self, cumhaz: Jet) -> Jet:
        return self.link.eta(cumhaz)


class AdditiveCurve(Family):
    """``H(t) = s(t) - s(0) + t x'beta``."""

    def __init__(self, curve: AdditivePredictor, breaks: Array) -> None:
        super().__init__({"eta": curve})
        self.curve, self.breaks = curve, breaks

    def hazard(self, at: At) -> Jet:
        hazard, offset = at.linear("eta", self.curve.slopes), at.points.rows.offset
        return hazard if offset is None else hazard + offset

    def cumhaz(self, at: At) -> Jet:
        return at["eta"]

    def starts(self, rough: RoughHazard) -> list[dict[str, Any]]:
        lines = [{"eta": factor * rough.rate * rough.time} for factor in (1, 10)]
        return [{"eta": rough.cumhaz(rough.time)}, *lines]

    def hazard_sign(self, at: At) -> Array:
        return self.hazard(at).value

    def on_link_scale(self, cumhaz: Jet) -> Jet:
        return cumhaz
