"""The interface that every parametric model implements: say what the hazard is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.hazards.predictors import Layout, Predictor
from sm_excess.hazards.starting_values import CrudeHazard
from sm_excess.numerics.arrays import Array, combine
from sm_excess.numerics.jet import Input, Jet, Parameters, where
from sm_excess.numerics.whitening import Whitening


class HazardFamily(ABC):
    """A hazard and its integral, as functions of time and of some linear predictors.

    Write `hazard` and `cumhaz` with ordinary arithmetic and NumPy functions; exact derivatives
    follow by themselves. Each receives one argument, `at`: ``at.time`` is an array of positive
    times, ``at["eta"]`` is the linear predictor of the formula, and ``at[name]`` is each of the
    `ancillary` parameters. Name the family in a subclass of `ParametricModel` to fit it.

    Examples
    --------
    >>> import numpy as np, sm_excess as sx
    >>> class Exponential(sx.HazardFamily):
    ...     def hazard(self, at):
    ...         return np.exp(at["eta"])
    ...     def cumhaz(self, at):
    ...         return np.exp(at["eta"]) * at.time
    """

    #: The names of the parameters that do not depend on covariates.
    ancillary: ClassVar[tuple[str, ...]] = ()
    #: What ``exp`` of a coefficient of the formula is, such as "hazard ratio"; None if no ratio.
    ratio: str | None = None
    #: Whether the cumulative hazard has a finite limit, which `cumhaz_limit` gives.
    has_cure: bool = False

    # The rest of the interface serves the built-in families.
    _effect_is_offset: bool = False
    #: With fewer events than this the likelihood often has several maxima, so every start is tried.
    _bumpy_below: int = 0
    _breaks: Array = np.empty(0)

    def __init__(self, predictors: Mapping[str, Predictor]) -> None:
        self._predictors = dict(predictors)
        self._layout = Layout()
        self._where = {name: self._layout.extend(p.layout) for name, p in predictors.items()}

    @abstractmethod
    def hazard(self, at: At) -> Jet:
        """The (excess) hazard."""

    @abstractmethod
    def cumhaz(self, at: At) -> Jet:
        """The integral of the hazard from 0."""

    def cumhaz_limit(self, at: At) -> Jet:
        """The cumulative hazard at infinity, for a family that `has_cure`."""
        raise NotImplementedError

    def starts(self, crude: CrudeHazard) -> Iterable[Mapping[str, Any]]:
        """Candidate starting values of the predictors, by name; one left out starts at 0.

        The fit begins at the likeliest, and goes on to the others only if that fails.
        ``crude.rate`` is the cohort's excess deaths per unit of time.
        """
        return [{"eta": np.log(crude.rate)}, {}]

    def _link(self, cumhaz: Jet) -> Jet:
        return np.log(cumhaz)

    def _own_quantities(self) -> dict[str, Callable[[At], Jet]]:
        """Positive per-row quantities that only this family has."""
        return {}

    def _hazard_sign(self, at: At) -> Array | None:
        """Something with the hazard's sign, for a family in which it may be negative."""
        return None

    def _is_degenerate(self, at: At, longest: float) -> bool:
        """Whether the parameters are near a limit in which they lose their meaning."""
        return False

    def _diagnose(self, at: At, longest: float) -> list[str]:
        """Warnings about the fitted rows, given the longest follow-up."""
        return []

    def _extrapolation(self, latest: float) -> list[str]:
        """Warnings about a prediction up to the time `latest`."""
        return []


class Points:
    """A family bound to rows and times. Designs are built once, at their first use.

    With `whitening`, parameters are in the working coordinates of each predictor. Cumulative
    hazards may leave out what comes before `origin`.
    """

    def __init__(
        self,
        family: HazardFamily,
        rows: Rows,
        time: Array,
        whitening: Mapping[str, Whitening] | None = None,
        origin: float = 0.0,
    ) -> None:
        self.family, self.rows, self.whitening, self.origin = family, rows, whitening, origin
        self._started = None if time.all() else time > 0
        self.time = time if self._started is None else np.where(time > 0, time, time.max() or 1.0)
        self._kept: dict[Any, Any] = {}

    def hazard(self, params: Parameters) -> Jet:
        return self.family.hazard(At(self, params))

    def cumhaz(self, params: Parameters) -> Jet:
        cumhaz = self.family.cumhaz(At(self, params))
        return cumhaz if self._started is None else where(self._started, cumhaz, 0.0)

    def kept(self, key: Any, build: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = build()
        return self._kept[key]

    def input(self, name: str, columns: Callable[[Rows, Array], Array]) -> Input:
        """The input whose design is `columns`, for the last coefficients of a predictor."""

        def build() -> Input:
            design, stop = columns(self.rows, self.time), self.family._where[name].stop
            if self.whitening and len(design):
                trailing = self.whitening[name].to_public[-len(design) :, -len(design) :]
                design = combine(trailing.T, design)
            return Input(slice(stop - len(design), stop), design)

        return self.kept(columns, build)


class At:
    """What a family's formulas see: the times, and the predictors at some parameters."""

    def __init__(self, points: Points, params: Parameters) -> None:
        self.points, self.params, self.time = points, params, points.time

    def __getitem__(self, name: str) -> Jet:
        points = self.points
        predictor = points.family._predictors[name]
        linear = self.linear(name, predictor.design)
        offset = points.kept((name, "offset"), lambda: predictor.offset(points.rows, self.time))
        return linear if offset is None else linear + offset

    def linear(self, name: str, columns: Callable[[Rows, Array], Array]) -> Jet:
        """Other columns, such as the design's derivative in time, times the same coefficients."""
        return self.params.linear(self.points.input(name, columns))

    def moved_to(self, time: Array) -> At:
        """The same rows and parameters at other times."""
        points = self.points
        return At(Points(points.family, points.rows, time, points.whitening), self.params)


class Span:
    """A family bound to follow-up from `start` (None for 0) to `stop`."""

    def __init__(
        self,
        family: HazardFamily,
        rows: Rows,
        start: Array | None,
        stop: Array,
        whitening: Mapping[str, Whitening] | None = None,
    ) -> None:
        # With age as the time scale, the hazard before anyone enters is a wild extrapolation.
        origin = 0.0 if start is None else float(start.min())
        self.stop = Points(family, rows, stop, whitening, origin)
        self.start = None
        if start is not None and start.any():
            self.start = Points(family, rows, start, whitening, origin)

    def cumhaz(self, params: Parameters) -> Jet:
        cumhaz = self.stop.cumhaz(params)
        return cumhaz if self.start is None else cumhaz - self.start.cumhaz(params)
