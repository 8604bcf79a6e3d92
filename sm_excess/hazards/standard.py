"""The family of `SurvReg`: one of the standard distributions, in its usual regression form."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sm_excess.hazards.distributions import Distribution
from sm_excess.hazards.family import At, Family
from sm_excess.hazards.predictors import LinearPredictor
from sm_excess.hazards.starting_values import RoughHazard
from sm_excess.numerics.jet import Jet


class StandardHazard(Family):
    """The hazard of a `distribution`. The predictors are its location, and then each shape."""

    starts_from_ratios = True

    def __init__(
        self, predictors: Mapping[str, LinearPredictor], distribution: type[Distribution]
    ) -> None:
        super().__init__(predictors)
        self.distribution, self.ratio = distribution, distribution.ratio

    def hazard(self, at: At) -> Jet:
        return self._at(at).hazard()

    def cumhaz(self, at: At) -> Jet:
        return self._at(at).cumhaz()

    def cumhaz_and_hazard(self, at: At) -> tuple[Jet, Jet]:
        distribution = self._at(at)
        return distribution.cumhaz(), distribution.hazard()

    def starts(self, rough: RoughHazard) -> Iterator[dict[str, Any]]:
        times = np.array([rough.time_of(share) for share in (0.1, 0.3, 0.6, 0.9)])
        for level, *shapes in self.distribution.through(times, rough.cumhaz(times)):
            start = self.distribution.to_regression(level + rough.log_ratio, *shapes)
            yield dict(zip(self.predictors, start, strict=True))

    def is_degenerate(self, at: At, longest: float) -> bool:
        return self.runaway(at, longest) is not None

    def runaway(self, at: At, longest: float) -> str | None:
        return self._at(at).runaway()

    def _at(self, at: At) -> Distribution:
        return self.distribution.from_regression(at.time, *(at[name] for name in self.predictors))
