"""The cause-specific and all-cause hazards, as families over the parameters of all the causes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.hazards.family import At, Family, Points
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.jet import Input, Jet, Parameters


class CauseHazard(Family):
    """One cause's own `family`, whose parameters are a `block` of those of all the causes.

    `own_rows` picks this cause's designs from the rows, which hold those of all the causes. The
    hazards have first derivatives only, which is what predictions need.
    """

    def __init__(self, family: Family, block: slice, own_rows: Callable[[Rows], Rows]) -> None:
        super().__init__({})
        self._family, self._block, self._own_rows = family, block, own_rows
        self.breaks, self.has_jumps = family.breaks, family.has_jumps

    def hazard(self, at: At) -> Jet:
        return self._among_all(self._family.hazard(self._own(at)))

    def cumhaz(self, at: At) -> Jet:
        return self._among_all(self._family.cumhaz(self._own(at)))

    def hazard_sign(self, at: At) -> Array | None:
        return self._family.hazard_sign(self._own(at))

    def extrapolation(self, latest: float) -> list[str]:
        return self._family.extrapolation(latest)

    def _own(self, at: At) -> At:
        rows, origin = self._own_rows(at.points.rows), at.points.origin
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

    def __init__(self, causes: Sequence[CauseHazard]) -> None:
        super().__init__({})
        self.causes = causes
        self.breaks = np.unique(np.concatenate([cause.breaks for cause in causes]))
        self.has_jumps = any(cause.has_jumps for cause in causes)

    def hazard(self, at: At) -> Jet:
        return reduce(add, (cause.hazard(at) for cause in self.causes))

    def cumhaz(self, at: At) -> Jet:
        return reduce(add, (cause.cumhaz(at) for cause in self.causes))

    def extrapolation(self, latest: float) -> list[str]:
        messages = (message for cause in self.causes for message in cause.extrapolation(latest))
        return list(dict.fromkeys(messages))
