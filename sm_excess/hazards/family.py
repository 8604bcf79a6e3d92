"""The interface that every parametric model implements: a hazard, over linear predictors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy.linalg import block_diag

from sm_excess.data.design import Design
from sm_excess.data.rows import Rows
from sm_excess.exceptions import FitWarning
from sm_excess.hazards.starting_values import RoughHazard
from sm_excess.numerics.arrays import Array, combine
from sm_excess.numerics.jet import Input, Jet, Parameters, where
from sm_excess.numerics.splines import Smooth
from sm_excess.numerics.whitening import DesignSums, Whitening

Kept = TypeVar("Kept")


@dataclass(frozen=True)
class Penalty:
    """The penalties on the parameters in `columns`: one curve, surface or random effect."""

    label: str
    columns: list[int]
    smooth: Smooth

    @property
    def labels(self) -> list[str]:
        """A name for each of its smoothing parameters."""
        along = self.smooth.along
        return [self.label] if len(along) == 1 else [f"{self.label}[{name}]" for name in along]


class Layout:
    """Parameter names in order, with the terms and penalties that group them."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.terms: dict[str, list[int]] = {}
        self.penalties: list[Penalty] = []

    @classmethod
    def of_design(cls, design: Design, prefix: str = "") -> Layout:
        layout = cls()
        layout.names = [prefix + name for name in design.names]
        layout.terms = {prefix + term: columns for term, columns in design.terms.items()}
        for label, columns, smooth in design.smooths():
            layout.penalize(prefix + label, columns, smooth)
        return layout

    def add(self, term: str, names: list[str]) -> list[int]:
        """Append columns to a term, and return their positions."""
        columns = list(range(len(self.names), len(self.names) + len(names)))
        self.names += names
        if columns:
            self.terms.setdefault(term, []).extend(columns)
        return columns

    def penalize(self, label: str, columns: list[int], smooth: Smooth) -> None:
        """Put a smooth's penalties on some columns. One that can only be straight has none."""
        if smooth.along:
            self.penalties.append(Penalty(label, columns, smooth))

    @property
    def penalty_labels(self) -> list[str]:
        """A name for each smoothing parameter."""
        return [label for penalty in self.penalties for label in penalty.labels]

    @property
    def random_terms(self) -> list[Penalty]:
        """The penalties of ``ranef``."""
        return [penalty for penalty in self.penalties if penalty.smooth.levels is not None]

    def penalized(self) -> tuple[Array, Array]:
        """The directions and weights of the penalties ``weights @ (directions @ params)**2``."""
        directions, weights = zip(*(p.smooth.penalized for p in self.penalties), strict=True)
        placed = np.zeros((sum(map(len, directions)), len(self.names)))
        placed[:, np.concatenate([p.columns for p in self.penalties])] = block_diag(*directions)
        return placed, block_diag(*weights)

    def whitening(self, design: DesignSums, unit: float = 1.0) -> Whitening:
        """The whitening of a design with this layout.

        Each penalised direction counts as one more row, since the penalty identifies it.
        """
        if not self.penalties:
            return Whitening.of(design, self.names, unit)
        directions = self.penalized()[0]
        sizes = np.ones(len(self.names))
        for penalty in self.penalties:
            sizes[penalty.columns] = design.sizes[penalty.columns].max() or 1.0
        return Whitening.of(design, self.names, unit, (directions * sizes).T)

    def extend(self, other: Layout) -> slice:
        """Append another layout, and return the positions of its parameters."""
        start = len(self.names)
        self.names += other.names
        for term, columns in other.terms.items():
            self.terms.setdefault(term, []).extend(start + i for i in columns)
        self.penalties += [
            replace(p, columns=[start + i for i in p.columns]) for p in other.penalties
        ]
        return slice(start, len(self.names))


class LinearPredictor(ABC):
    """A design, built from rows and times, and the layout of its coefficients."""

    layout: Layout
    #: The size of a large change in the predictor.
    unit: float = 1.0

    @abstractmethod
    def design(self, rows: Rows, time: Array) -> Array:
        """The columns, as (columns, ...) broadcasting against `time` and the rows."""

    def blocks(self, rows: Rows, time: Array) -> list[Array]:
        """The design as consecutive blocks of columns, each with only the axes that it needs."""
        return [self.design(rows, time)]

    def offset(self, rows: Rows, time: Array) -> Array | None:
        """What is added to the predictor, or None."""
        return None

    def whitening(self, rows: Rows) -> Whitening:
        """The whitening of the design at the rows' exits."""
        if not self.layout.names:
            return Whitening.identity(0)
        sums = rows.summed(lambda part: DesignSums.of(self.design(part, exit_times(part))))
        return self.layout.whitening(sums, self.unit)


def exit_times(rows: Rows) -> Array:
    """When the rows leave. Hazards are defined only after time 0, so the latest stands in for 0."""
    return np.where(rows.end > 0, rows.end, rows.end.max() or 1.0)


class Covariates(LinearPredictor):
    """The columns of one formula. The main formula's predictor takes the offset."""

    def __init__(self, key: str, design: Design, prefix: str = "", unit: float = 1.0) -> None:
        self.key, self.unit = key, unit
        self.layout = Layout.of_design(design, prefix)

    def design(self, rows: Rows, time: Array) -> Array:
        return rows.designs[self.key]

    def blocks(self, rows: Rows, time: Array) -> list[Array]:
        return rows.blocks(self.key)

    def offset(self, rows: Rows, time: Array) -> Array | None:
        return rows.offset if self.key == "main" else None


class Constant(LinearPredictor):
    """One parameter that is the same for everyone."""

    def __init__(self, name: str, unit: float = 1.0) -> None:
        self.layout, self.unit = Layout(), unit
        self.layout.add(name, [name])

    def design(self, rows: Rows, time: Array) -> Array:
        return np.ones((1, len(rows)))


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

    @abstractmethod
    def hazard(self, at: At) -> Jet:
        """The (excess) hazard."""

    @abstractmethod
    def cumhaz(self, at: At) -> Jet:
        """The integral of the hazard from 0."""

    def cumhaz_limit(self, at: At) -> Jet:
        """The cumulative hazard at infinity, for a family that `has_cure`."""
        raise NotImplementedError

    def starts(self, crude: RoughHazard) -> Iterable[Mapping[str, Any]]:
        """Candidate starting values of the predictors, by name; one left out starts at 0.

        The fit begins at the likeliest, and goes on to the others only if that fails.
        ``crude.rate`` is the cohort's excess deaths per unit of time.
        """
        return [{"eta": np.log(crude.rate)}, {}]


class Family(HazardFamily):
    """A hazard family with its linear predictors, as estimation and prediction use it."""

    #: Whether a normal random effect adds to the predictor, rather than multiplying the hazard.
    effect_is_offset: bool = False
    #: Whether adding to the main formula's predictor multiplies the hazard.
    is_proportional: bool = False
    #: With fewer events than this the likelihood often has several maxima, so every start is tried.
    multimodal_below: int = 0
    #: Whether its first start adds the rough hazard's `log_ratio`, and so allows for covariates.
    starts_from_ratios: bool = False
    #: The times at which the hazard is not smooth, and whether it jumps there.
    breaks: Array = np.empty(0)
    has_jumps: bool = False
    #: Whether a fit must keep the hazard positive, in a family that need not be.
    monotone: object = None
    #: The time after which a prediction has made the hazard 0.
    end: float = np.inf

    def __init__(self, predictors: Mapping[str, LinearPredictor]) -> None:
        self.predictors, self.layout = dict(predictors), Layout()
        #: The positions of each predictor's coefficients among the parameters.
        self.where = {name: self.layout.extend(p.layout) for name, p in predictors.items()}

    def cumhaz_and_hazard(self, at: At) -> tuple[Jet, Jet]:
        """`cumhaz` and `hazard`, which an event needs together. Override it if they share work."""
        return self.cumhaz(at), self.hazard(at)

    def on_link_scale(self, cumhaz: Jet) -> Jet:
        """The prediction ``which="link"``."""
        return np.log(cumhaz)

    def own_quantities(self) -> dict[str, Callable[[At], Jet]]:
        """Positive per-row times that only this family has, which summaries and plots show."""
        return {}

    def own_shapes(self) -> dict[str, Callable[[At], Jet]]:
        """Positive per-row parameters of this family that are not times, and can be predicted."""
        return {}

    def hazard_sign(self, at: At) -> Array | None:
        """Values with the sign of the hazard; None for a family whose hazard is never negative."""
        return None

    def admits(self, at: At) -> bool:
        """False if the parameters are outside the family's domain. It is a quick first test."""
        return True

    def are_of_cure(self, positions: Iterable[int]) -> bool:
        """Whether all these parameters are those of a predictor of the cure fraction."""
        of_cure = self.where.get("cure", slice(0, 0))
        return all(of_cure.start <= at < of_cure.stop for at in positions)

    def is_degenerate(self, at: At, longest: float) -> bool:
        """Whether the parameters are near a limit in which they lose their meaning."""
        return False

    def runaway(self, at: At, longest: float) -> str | None:
        """For a search that found no maximum: the limit that it ran to, and what to fit instead."""
        return None

    def diagnose(self, at: At, longest: float) -> list[FitWarning]:
        """Warnings about the fitted rows, given the longest follow-up."""
        return []

    def extrapolation(self, latest: float) -> list[str]:
        """Warnings about a prediction up to the time `latest`."""
        return []


class OwnFamily(Family):
    """A user's `HazardFamily`, with the predictors of the formula and of its `ancillary` names."""

    def __init__(self, family_class: type[HazardFamily], main: LinearPredictor) -> None:
        super().__init__({"eta": main} | {name: Constant(name) for name in family_class.ancillary})
        self._own = family_class()
        self.ratio, self.has_cure = self._own.ratio, self._own.has_cure

    def hazard(self, at: At) -> Jet:
        return self._own.hazard(at)

    def cumhaz(self, at: At) -> Jet:
        return self._own.cumhaz(at)

    def cumhaz_limit(self, at: At) -> Jet:
        return self._own.cumhaz_limit(at)

    def starts(self, rough: RoughHazard) -> Iterable[Mapping[str, Any]]:
        return self._own.starts(rough)


class Points:
    """A family bound to rows and times. Designs are built once, at their first use.

    With `whitening`, parameters are in the working coordinates of each predictor. A family may
    integrate its hazard from `origin` in place of 0, which suits a difference of two integrals.
    Families see only positive times: a time of 0 is replaced, and its cumulative hazard set to 0.
    """

    def __init__(
        self,
        family: Family,
        rows: Rows,
        time: Array,
        whitening: Mapping[str, Whitening] | None = None,
        origin: float = 0.0,
    ) -> None:
        self.family, self.rows, self.whitening, self.origin = family, rows, whitening, origin
        self._started = None if time.all() else time > 0
        self.time = time if self._started is None else np.where(time > 0, time, time.max() or 1.0)
        self._kept: dict[Hashable, Any] = {}

    def hazard(self, params: Parameters) -> Jet:
        return self.family.hazard(At(self, params))

    def cumhaz(self, params: Parameters) -> Jet:
        cumhaz = self.family.cumhaz(At(self, params))
        return cumhaz if self._started is None else where(self._started, cumhaz, 0.0)

    def kept(self, key: Hashable, build: Callable[[], Kept]) -> Kept:
        """What `build` gives, which is called only the first time for each `key`."""
        if key not in self._kept:
            self._kept[key] = build()
        return self._kept[key]

    def input(self, name: str, columns: Callable[[Rows, Array], Array]) -> Input:
        """The input whose design is `columns`, with the coefficients of the predictor `name`.

        If there are fewer columns than coefficients, they go with the last ones.
        """

        def build() -> Input:
            design, stop = columns(self.rows, self.time), self.family.where[name].stop
            if self.whitening and len(design):
                trailing = self.whitening[name].to_public[-len(design) :, -len(design) :]
                design = combine(trailing.T, design)
            return Input(slice(stop - len(design), stop), design)

        return self.kept(columns, build)

    def inputs(self, name: str) -> list[Input]:
        """Inputs that add up to a predictor.

        On a grid of times that all rows share, each block of columns is an input of its own. That
        spares a design of (columns, times, rows).
        """
        predictor, time = self.family.predictors[name], self.time
        if self.whitening or time.ndim != 2 or time.shape[1] != 1:
            return [self.input(name, predictor.design)]

        def build() -> list[Input]:
            inputs, start = [], self.family.where[name].start
            for block in predictor.blocks(self.rows, time):
                inputs.append(Input(slice(start, start + len(block)), block))
                start += len(block)
            return inputs

        return self.kept((name, "blocks"), build)


class At:
    """What a family's formulas see: the times, and the predictors at some parameters."""

    def __init__(self, points: Points, params: Parameters) -> None:
        self.points, self.params, self.time = points, params, points.time
        self._predictors: dict[str, Jet] = {}

    @property
    def rows(self) -> Rows:
        return self.points.rows

    def __getitem__(self, name: str) -> Jet:
        if name not in self._predictors:
            self._predictors[name] = self._predictor(name)
        return self._predictors[name]

    def _predictor(self, name: str) -> Jet:
        points = self.points
        predictor = points.family.predictors[name]
        linear = reduce(add, map(self.params.linear, points.inputs(name)))
        offset = points.kept((name, "offset"), lambda: predictor.offset(points.rows, self.time))
        return linear if offset is None else linear + offset

    def linear(self, name: str, columns: Callable[[Rows, Array], Array]) -> Jet:
        """A predictor's coefficients times `columns`: its design, or that design's derivative."""
        return self.params.linear(self.points.input(name, columns))

    def moved_to(self, time: Array) -> At:
        """The same rows and parameters at other times."""
        points = self.points
        return At(Points(points.family, points.rows, time, points.whitening), self.params)


class Span:
    """A family bound to follow-up from `start` (None for 0) to `stop`."""

    def __init__(
        self,
        family: Family,
        rows: Rows,
        start: Array | None,
        stop: Array,
        whitening: Mapping[str, Whitening] | None = None,
    ) -> None:
        # Integrate from the first entry: with age as the time scale, the hazard before it is
        # extrapolated and may overflow.
        origin = 0.0 if start is None else float(start.min())
        self.stop = Points(family, rows, stop, whitening, origin)
        self.start = None
        if start is not None and start.any():
            self.start = Points(family, rows, start, whitening, origin)

    def cumhaz(self, params: Parameters) -> Jet:
        return self._since_start(self.stop.cumhaz(params), params)

    def cumhaz_and_hazard(self, params: Parameters) -> tuple[Jet, Jet]:
        """The cumulative hazard over the span, and the hazard at `stop`, which must be above 0."""
        cumhaz, hazard = self.stop.family.cumhaz_and_hazard(At(self.stop, params))
        return self._since_start(cumhaz, params), hazard

    def _since_start(self, cumhaz: Jet, params: Parameters) -> Jet:
        return cumhaz if self.start is None else cumhaz - self.start.cumhaz(params)
