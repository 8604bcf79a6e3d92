"""Transitions: each one's share of the rows, and their hazards among all the parameters."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from sm_excess.core.joint import of_part
from sm_excess.data.cohort import successive
from sm_excess.data.rows import Rows
from sm_excess.data.specification import Specification
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.hazards.family import At, Family, Points
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array, Codes, compacted
from sm_excess.numerics.jet import Input, Jet, Parameters
from sm_excess.numerics.steps import tied
from sm_excess.parametric.keywords import ParametricSettings
from sm_excess.prediction.hazard_predictor import HazardPredictor, with_modifiers
from sm_excess.prediction.request import PredictionKeywords, Predictor
from sm_excess.storage.code import ClassName
from sm_excess.storage.records import record

_MOST_KNOTS = 16


@record("transition")
@dataclass(frozen=True)
class Transition:
    """A move between two states, by their codes. Competing causes all have the `origin` 0.

    If it `is_reset`, its clock starts on entering the origin. If it `is_excess`, its hazard adds
    to the population's.
    """

    origin: int
    to: int
    is_reset: bool = False
    is_excess: bool = False

    def positions(self, rows: Rows) -> Codes | None:
        """Which of the rows are at risk of it; None if they have no states, and so all are."""
        return None if rows.state is None else np.flatnonzero(rows.state == self.origin)

    def followed(self, rows: Rows, tolerance: float) -> Rows:
        """Those rows on this transition's clock, with the other exits as censoring."""
        if (at := self.positions(rows)) is not None:
            rows = _with_own_people(rows.take(at))
        event = rows.event & (rows.cause == self.to)
        if rows.right is not None:
            # Another cause censors at the middle of its interval.
            time = np.where(event, rows.time, rows.middle)
            rows = replace(rows, time=time, right=np.where(event, rows.right, time))
        if self.is_reset:
            assert rows.entered is not None
            entry = np.maximum(rows.entries - rows.entered, 0)
            time = tied(rows.time - rows.entered, tolerance)
            rows = replace(rows, time=time, entry=entry if entry.any() else None)
        elif rows.entry is not None and not rows.entry.any():
            rows = replace(rows, entry=None)
        if self.is_reset or not self.is_excess:
            rows = replace(rows, age=None, year=None, table_stratum=None, smr=None)
        if not self.is_excess:
            rows = replace(rows, bhazard=None, cum_bhazard=None)
        return replace(rows, event=event, cause=None, state=None, entered=None)


def _with_own_people(rows: Rows) -> Rows:
    """Some of the stays, with their people numbered anew and each one's first stay marked."""
    if rows.person is None:
        return rows
    is_first = np.ones(len(rows), dtype=bool)
    is_first[successive(rows.person, rows.entries, rows.time)[1]] = False
    return replace(rows, person=compacted(rows.person), is_first=is_first)


@record("cause")
@dataclass(frozen=True)
class Cause:
    """The model of one transition, by its `code`: a status, or a name such as ``"ill>dead"``."""

    code: Hashable
    kind: ClassName
    specification: Specification[ParametricSettings]
    transition: Transition


def with_designs(position: int, keys: Collection[str], rows: Rows) -> Rows:
    """The rows with only the designs of the hazard at a `position`, under its own `keys`."""
    return replace(rows, designs=of_part(rows.designs, position, keys))


class CauseHazard(Family):
    """The family of the `model` at a `position` among several, with a `block` of their parameters.

    The rows hold the designs of them all. It has first derivatives only, as predictions need.
    """

    def __init__(self, model: Any, position: int, block: slice) -> None:
        super().__init__({})
        self._family, self._block = model._hazard_model.family, block
        self._own_rows = partial(with_designs, position, list(model._spec.designs))
        self.breaks, self.has_jumps = self._family.breaks, self._family.has_jumps

    def hazard(self, at: At) -> Jet:
        return self._among_all(self._family.hazard(self._own(at)))

    def cumhaz(self, at: At) -> Jet:
        return self._among_all(self._family.cumhaz(self._own(at)))

    def hazard_sign(self, at: At) -> Array | None:
        return self._family.hazard_sign(self._own(at))

    def extrapolation(self, latest: float) -> list[str]:
        return self._family.extrapolation(latest)

    def _own(self, at: At) -> At:
        rows, origin = self._own_rows(at.rows), at.points.origin
        params = Parameters(at.params.values[self._block], at.params.order)
        return At(Points(self._family, rows, at.time, origin=origin), params)

    def _among_all(self, own: Jet) -> Jet:
        """The jet with its derivatives moved to this cause's positions among all the parameters."""
        start, first = self._block.start, {}
        for source, derivative in own.first.items():
            positions = slice(start + source.where.start, start + source.where.stop)
            first[Input(positions, source.design)] = derivative
        return Jet(own.value, first)


class AllCauseHazard(Family):
    """The sum of the hazards of the `causes`."""

    def __init__(self, causes: Sequence[Family]) -> None:
        super().__init__({})
        self.causes = causes
        self.has_jumps = any(cause.has_jumps for cause in causes)
        breaks, count = np.unique(np.concatenate([c.breaks for c in causes]), return_counts=True)
        # Each break costs an integral a panel for all the causes, and among many causes the knots
        # of one hardly bend the sum. Jumps count, and so does what they share, such as a waning.
        own = np.flatnonzero((count == 1) & (not self.has_jumps))
        step = max(-(-len(own) // _MOST_KNOTS), 1)
        self.breaks = np.delete(breaks, np.setdiff1d(own, own[::step]))

    def hazard(self, at: At) -> Jet:
        return reduce(add, (cause.hazard(at) for cause in self.causes))

    def cumhaz(self, at: At) -> Jet:
        return reduce(add, (cause.cumhaz(at) for cause in self.causes))

    def extrapolation(self, latest: float) -> list[str]:
        messages = (message for cause in self.causes for message in cause.extrapolation(latest))
        return list(dict.fromkeys(messages))


@dataclass(frozen=True)
class HazardsPredictor(HazardPredictor):
    """A predictor of several `hazards`, by their codes. Its `model` is their sum."""

    hazards: Mapping[Hashable, HazardModel]

    def with_hazards(self, hazards: Mapping[Hashable, HazardModel]) -> HazardsPredictor:
        return replace(self, hazards=hazards, model=summed(hazards.values()))

    def modifiers_of(
        self, code: Hashable, modifiers: dict[str, Any], keywords: PredictionKeywords
    ) -> dict[str, Any]:
        """Those of a request's modifiers that act on one hazard."""
        return modifiers

    def modified(self, modifiers: Mapping[str, Any], keywords: PredictionKeywords) -> Predictor:
        if "excess_until" in modifiers:
            raise ValueError("A model of several hazards takes no excess_until=.")
        ratios, hazards = modifiers.get("hazard_ratio"), {}
        for code in ratios if isinstance(ratios, Mapping) else ():
            if code not in self.hazards:
                raise ValueError(
                    f"hazard_ratio has {code!r}, but the hazards are {listing(self.hazards, 12)}."
                )
        for code, hazard in self.hazards.items():
            own = dict(modifiers)
            if isinstance(ratios, Mapping):
                own["hazard_ratio"] = ratios.get(code, 1.0)
            hazards[code] = with_modifiers(hazard, self.modifiers_of(code, own, keywords))
        return self.with_hazards(hazards)

    def checked_models(self) -> list[HazardModel]:
        """One negative hazard makes a probability fall, whatever the sum of the hazards."""
        return list(self.hazards.values())


def summed(hazards: Iterable[HazardModel]) -> HazardModel:
    return HazardModel(AllCauseHazard([own.family for own in hazards]), None, None)
