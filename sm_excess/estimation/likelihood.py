"""The log-likelihood of censored follow-up with background mortality.

    l = d log(a b + h(t)) - H(t) + H(entry) - a B

`d` says whether the row ends in an event, and `h` and `H` are the excess hazard and its integral.
`b` is the population's hazard at exit, `B` its integral from entry, and `a` an estimated factor on
both, or 1. An event known only to lie in an interval has the log probability of dying in it in
place of the log hazard. Everything here works in whitened coordinates.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add
from typing import Literal, TypeAlias

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.hazards.family import At, Points, Span
from sm_excess.hazards.starting_values import RoughHazard, RoughRegression
from sm_excess.messages import listing
from sm_excess.numerics.arrays import BLOCK_ROWS, Array, Mask, combine, quietly, row_blocks
from sm_excess.numerics.jet import Input, Jet, Operand, Parameters, where
from sm_excess.numerics.newton import Evaluation, Stepper
from sm_excess.numerics.parallel import map_blocks
from sm_excess.numerics.whitening import CollinearError, Whitening
from sm_excess.population.expected import expected_deaths

_SUBSAMPLE_ROWS = 2048
# With fewer events in the subsample, a regression on it is mostly noise.
_FEWEST_REGRESSION_EVENTS = 200
# The rows may leave a penalised column undetermined. This ridge then starts it at 0.
_RIDGE = 1e-12

# With delayed entry a negative hazard raises the likelihood without limit. So parameters are
# impossible if any row's cumulative hazard over its follow-up is below this.
_LEAST_INCREMENT = -1.0
# A block's events and its censored rows are evaluated apart, so it can be twice the usual size.
_BLOCK_ROWS = 2 * BLOCK_ROWS
# Excess deaths are few if their squared z-score, for each parameter, is below this.
_FEW_EXCESS_DEATHS = 5.0


#: How a row's follow-up ends: censored, at an exact event, or with one inside an interval.
CensoringType: TypeAlias = Literal["censored", "event", "interval"]


class Coordinates:
    """The coordinates that the search works in: each linear predictor's design is whitened.

    They cover the hazard's parameters and the background's. They are found on a subsample
    of a few thousand rows that is spread evenly through the data, unless they are `given`: a
    whitening for each predictor, and then the background's.
    """

    def __init__(self, model: HazardModel, rows: Rows, given: Sequence[Whitening] = ()) -> None:
        self.model, self.family = model, model.family
        # A subsample may miss a rare level. Only all the rows can prove a design collinear.
        size = _SUBSAMPLE_ROWS
        while True:
            try:
                self._whiten(rows.thinned(size), given)
                break
            except CollinearError:
                if size >= len(rows):
                    raise
                size *= 16
        self.whitening = Whitening.joined(self.parts)

    def background_input(self, rows: Rows) -> Input | None:
        """The log of the estimated factor on the population's hazard, if the model has one."""
        source = self.model.background_input(rows)
        if source is None:
            return None
        return Input(source.where, combine(self.parts[-1].to_public.T, source.design))

    def _whiten(self, subsample: Rows, given: Sequence[Whitening]) -> None:
        self.subsample = Points(self.family, subsample, subsample.end)
        self.parts = given or [
            Whitening.identity(0) if predictor is None else predictor.whitening(subsample)
            for predictor in (*self.family.predictors.values(), self.model.background)
        ]
        self.predictors = dict(zip(self.family.predictors, self.parts, strict=False))

    @quietly
    def starts(self, rows: Rows) -> list[Array]:
        """The family's candidate starts."""
        candidates = self.family.starts(RoughHazard(rows, self.subsample.time))
        return [self._matched(targets) for targets in candidates]

    @quietly
    def regression_start(self) -> Array | None:
        """A start that allows for the main formula's covariates, if the family has one."""
        subsample = self.subsample.rows
        if not self.family.starts_from_ratios or subsample.event.sum() < _FEWEST_REGRESSION_EVENTS:
            return None
        first, *_ = self.family.starts(RoughRegression(subsample))
        return self._matched(first)

    @cached_property
    def _designs(self) -> dict[str, tuple[Array, Array]]:
        """Each predictor's whitened design on the subsample, and its square."""
        points = Points(self.family, self.subsample.rows, self.subsample.time, self.predictors)
        return {
            name: (design, design @ design.T + _RIDGE * design.shape[1] * np.eye(len(design)))
            for name, predictor in self.family.predictors.items()
            if len(design := points.input(name, predictor.design).design)
        }

    def _matched(self, targets: Mapping[str, Array | float]) -> Array:
        """The point whose predictors are nearest to some values, by least squares."""
        known = self.family.predictors
        if unknown := [name for name in targets if name not in known]:
            raise KeyError(f"A start names {listing(unknown)}; the family has {listing(known)}.")
        point, time = np.zeros(len(self.whitening.spread)), self.subsample.time
        for name in targets.keys() & self._designs.keys():
            offset = self.family.predictors[name].offset(self.subsample.rows, time)
            wanted = np.full(time.shape, targets[name] - (0.0 if offset is None else offset))
            design, square = self._designs[name]
            point[self.family.where[name]] = np.linalg.solve(square, design @ wanted)
        return point


class Likelihood(ABC):
    """A log-likelihood in the working coordinates of its `whitening`."""

    whitening: Whitening
    #: The size of one observation's weight.
    scale: float
    #: Whether the first maximum found may well not be the highest.
    is_multimodal: bool = False
    #: Whether the excess deaths are so few that chance clusters of them give other maxima.
    is_weak: bool = False
    #: What proposes the search's steps, if not Newton's rule alone.
    stepper: Stepper | None = None

    @abstractmethod
    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """The value, and derivatives up to `order`."""

    def is_degenerate(self, point: Array) -> bool:
        """Whether the family's parameters have lost their meaning there."""
        return False


@dataclass(frozen=True)
class Hazards:
    """The excess cumulative hazard from entry to exit, and the term for the event.

    `event_term` is the hazard at an exact event, its integral over an interval, or None if the
    rows are censored.
    """

    cumhaz: Jet
    event_term: Jet | None

    def times(self, factor: Operand) -> Hazards:
        event_term = None if self.event_term is None else self.event_term * factor
        return Hazards(self.cumhaz * factor, event_term)

    def without_derivatives(self) -> Hazards:
        event_term = None if self.event_term is None else Jet(self.event_term.value)
        return Hazards(Jet(self.cumhaz.value), event_term)


class RowsOfType:
    """The rows of a block that have one type of censoring, and their log-likelihood."""

    def __init__(
        self, coordinates: Coordinates, rows: Rows, positions: Array, censoring: CensoringType
    ) -> None:
        self.coordinates, self.positions, self.censoring = coordinates, positions, censoring
        self.rows, weights = rows, rows.combined_weights
        self.weights = 1.0 if weights is None else weights
        self._spans = self._bind(rows)
        self._log_factor = coordinates.background_input(rows)

    def is_admitted(self, params: Parameters) -> bool:
        return self.coordinates.family.admits(At(self._spans[0].stop, params))

    def hazards(self, params: Parameters, shift: Array | Jet | None = None) -> Hazards:
        """The model's hazards. `shift` is added to the offset, and may have leading axes."""
        followed, interval = self._spans if shift is None else self._bind(self.rows.shifted(shift))
        event_term: Jet | None
        if self.censoring == "event":
            cumhaz, event_term = followed.cumhaz_and_hazard(params)
        else:
            cumhaz = followed.cumhaz(params)
            event_term = None if interval is None else interval.cumhaz(params)
        if followed.start is not None and shift is None and cumhaz.value.min() < _LEAST_INCREMENT:
            cumhaz = where(cumhaz.value < _LEAST_INCREMENT, np.inf, cumhaz)
        return Hazards(cumhaz, event_term)

    def loglike(self, hazards: Hazards, params: Parameters) -> Jet:
        """Each row's contribution, before its weight."""
        factor = None if self._log_factor is None else np.exp(params.linear(self._log_factor))

        def with_population(excess: Jet, expected: Array | None) -> Jet:
            if expected is None:
                return excess
            return excess + (expected if factor is None else factor * expected)

        cumhaz = with_population(hazards.cumhaz, self.rows.cum_bhazard)
        if hazards.event_term is None:
            return -cumhaz
        if self.censoring == "event":
            return np.log(with_population(hazards.event_term, self.rows.bhazard)) - cumhaz
        within = with_population(hazards.event_term, self.rows.interval_bhazard)
        return np.log(-np.expm1(-within)) - cumhaz

    def _bind(self, rows: Rows) -> tuple[Span, Span | None]:
        """The family over the time known to be survived, and over the interval after it."""
        family, whitening = self.coordinates.family, self.coordinates.predictors
        followed = Span(family, rows, rows.entry, rows.time, whitening)
        if self.censoring != "interval":
            return followed, None
        return followed, Span(family, rows, rows.time, rows.end, whitening)


def split_by_censoring(coordinates: Coordinates, rows: Rows, block: slice) -> list[RowsOfType]:
    """A block of the rows, in one part for each type of censoring that it has."""
    rows = rows.take(block)
    in_interval = rows.end > rows.time
    types: dict[CensoringType, Array] = {
        "censored": ~rows.event,
        "event": rows.event & ~in_interval,
        "interval": in_interval,
    }
    positions = {censoring: np.flatnonzero(chosen) for censoring, chosen in types.items()}
    return [
        RowsOfType(coordinates, rows.view(at), block.start + at, censoring)
        for censoring, at in positions.items()
        if len(at)
    ]


class CensoredLikelihood(Likelihood):
    """The log-likelihood of independent rows."""

    _looked_at: tuple[Array, Evaluation] | None = None

    def __init__(self, coordinates: Coordinates, rows: Rows) -> None:
        self.coordinates, self.rows = coordinates, rows
        self.whitening = coordinates.whitening
        self.scale = 1.0 if (weights := rows.combined_weights) is None else float(weights.mean())
        self._judge(rows.total(rows.event), None if rows.bhazard is None else expected_deaths(rows))

    def _judge(self, deaths: float, expected: float | None) -> None:
        """Decide from the numbers of deaths whether there may be several maxima."""
        self.is_multimodal = deaths < self.coordinates.family.multimodal_below
        least = np.sqrt(_FEW_EXCESS_DEATHS * len(self.whitening.spread) * deaths)
        self.is_weak = expected is not None and deaths - expected < least

    @cached_property
    def _blocks(self) -> list[list[RowsOfType]]:
        split = partial(split_by_censoring, self.coordinates, self.rows)
        return list(map_blocks(split, row_blocks(len(self.rows), _BLOCK_ROWS)))

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        # A search begins where `least_of_rows` has just looked.
        looked_at, self._looked_at = self._looked_at, None
        if looked_at is not None and abs(looked_at[0] - point).max() < 1e-12:
            return looked_at[1]
        return self._summed(point, order)[0]

    def least_of_rows(self, point: Array) -> float:
        """The lowest log-likelihood of any row, before its weight."""
        at, least = self._summed(point, 2)
        self._looked_at = point, at
        return least

    def _summed(self, point: Array, order: int) -> tuple[Evaluation, float]:
        params, size, plain = Parameters(point, order), len(point), Parameters(point)

        def of_block(block: list[RowsOfType]) -> tuple[Evaluation, float]:
            value, gradient, hessian, least = 0.0, np.zeros(size), np.zeros((size, size)), np.inf
            impossible = Evaluation(-np.inf, gradient, hessian), -np.inf
            if not all(part.is_admitted(plain) for part in block):
                return impossible
            for part in block:
                loglike = part.loglike(part.hazards(params), params)
                value += float(np.sum(loglike.value * part.weights))
                if not np.isfinite(value):
                    return impossible
                least = min(least, loglike.value.min())
                loglike.add_gradient(gradient, part.weights)
                if order == 2:
                    loglike.add_hessian(hessian, part.weights)
            return Evaluation(value, gradient, hessian), least

        evaluations, least = zip(*map_blocks(of_block, self._blocks), strict=True)
        return reduce(add, evaluations), min(least)

    def of_rows(self, chosen: Mask) -> CensoredLikelihood:
        """The likelihood of some of the rows."""
        return CensoredLikelihood(self.coordinates, self.rows.take(np.flatnonzero(chosen)))

    @quietly
    def cumhaz(self, point: Array) -> Array:
        """Each row's weighted excess cumulative hazard."""
        params, values = Parameters(point), np.empty(len(self.rows))
        for block in self._blocks:
            for part in block:
                values[part.positions] = part.hazards(params).cumhaz.value * part.weights
        return values

    def is_degenerate(self, point: Array) -> bool:
        subsample, params = self.coordinates.subsample, Parameters(self.whitening.to_public @ point)
        with np.errstate(all="ignore"):
            return subsample.family.is_degenerate(
                At(subsample, params), float(subsample.time.max())
            )

    def per_row(self, point: Array, order: int) -> Jet:
        """Each row's weighted contribution."""
        params, count = Parameters(point, order), len(self.rows)
        values, scores = np.empty(count), np.empty((len(point) if order else 0, count))

        def fill(block: list[RowsOfType]) -> None:
            for part in block:
                loglike = part.loglike(part.hazards(params), params) * part.weights
                values[part.positions] = loglike.value
                scores[:, part.positions] = loglike.jacobian(len(scores))

        list(map_blocks(fill, self._blocks))
        return Jet.from_jacobian(values, scores)
