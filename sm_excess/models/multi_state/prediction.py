"""The predictions of a multi-state model.

Let Q count the entries into a state up to each time. Its exits on the forward clock add up to the
cumulative hazard H, and those on the reset clock give the survival R. Those who entered it are
still there with the probability

    P(t) = integral of R(t - v) exp(H(v) - H(t)) dQ(v)

Their exits are the entries into other states, which makes a linear system in the Q. It is solved
for piecewise polynomials, on a grid that is refined until they are accurate.

The population's hazard is the same in every transient state. So the probabilities `p` are solved
without it, and then those whom it takes move to their state of death. With weights `w` for being in
each state, and `w'` for dying in it of other causes, a prediction is

    S* (w . p) + integral of S* b (w' . p)
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.design import Design
from sm_excess.data.frames import Table
from sm_excess.data.rows import Rows
from sm_excess.data.specification import Specification, look_up
from sm_excess.data.states import States
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.messages import check_choice, listing, warn
from sm_excess.models.multi_state.joint import (
    Cause,
    HazardsPredictor,
    HazardsSettings,
    Transition,
    of_part,
)
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, quietly
from sm_excess.numerics.jet import Jet, Parameters, where
from sm_excess.numerics.quadrature import DEGREE, Grid, grid_of
from sm_excess.population.expected import Background
from sm_excess.prediction.calculus import integrate, over_expected_deaths, over_expected_survival
from sm_excess.prediction.curves import ConditionalCurves, Curves
from sm_excess.prediction.estimands import Estimand
from sm_excess.prediction.estimates import FAILURE, NATURAL, POSITIVE, SURVIVAL
from sm_excess.prediction.hazard_predictor import HazardPredictor
from sm_excess.prediction.quantities import Quantity
from sm_excess.prediction.request import PredictionKeywords, Predictor
from sm_excess.storage.records import record

#: What the grid is refined to, and the error beyond which a row gets NaN.
TOLERANCE, _UNRESOLVED = 1e-5, 100
_MOST_PANELS = 150
_EDGES = np.r_[0, 4.0 ** np.arange(-8, -2), np.array([1, 2, 4, 8, 12, 16, 24, 32]) / 32]
# Nobody is left after this cumulative hazard, which later overflows.
_CERTAIN = 1e3

#: A curve for each transition.
ByExit: TypeAlias = Mapping[Transition, Jet]
#: A transition's cumulative hazard after some shares of the horizon. The flag asks for that of the
#: first stay, whose reset clock may already be running.
Cumhaz: TypeAlias = Callable[[Transition, Array, bool], Jet]

_LABELS = {
    "probability": "probability of being in {}",
    "length_of_stay": "length of stay in {}",
    "value": "value of the stays",
    "ever": "probability of having entered {}",
    "cif": "probability of death from the disease",
    "cif_other": "probability of death from other causes",
}
_OF_ONE_STATE = ("probability", "length_of_stay", "ever")
_AREAS = ("length_of_stay", "value")
# Roughly what one transition costs a row, in evaluations of a hazard.
_POINTS = 300
_PILOT_ROWS = 6


def first_grid(jumps: Floats) -> Grid:
    """The grid to refine, given the shares of the horizon at which a hazard jumps."""
    jumps = jumps[(jumps > 0) & (jumps < 1)][: _MOST_PANELS // 2]
    return grid_of(tuple(np.union1d(_EDGES, jumps.round(12))))


@quietly
def occupation(
    grid: Grid, transitions: Sequence[Transition], start: Array, cumhaz: Cumhaz, earliest: float
) -> tuple[Grid, list[Jet]]:
    """A refinement of a grid over the horizon, and each state's probability at its nodes.

    `start` marks each row's first state, as (states, rows). A state's commonest exit should come
    last among the `transitions`. `earliest` is the least share of the horizon that is asked for.
    """
    while True:
        probabilities, kernels = _solved(grid, transitions, start, cumhaz)
        errors = np.max([grid.errors(curve.value) for curve in probabilities + kernels], axis=0)
        # An error before the times asked for matters only through its integral.
        errors /= TOLERANCE * np.clip(earliest / grid.edges[1:, None], 1, 100)
        worst = np.fmax.reduce(errors, axis=1)
        rough = np.argsort(-worst)[: min(np.sum(worst > 1), _MOST_PANELS - len(worst))]
        finer = grid.split(rough)
        if len(finer.edges) == len(grid.edges):
            is_known = errors.max(axis=0) < _UNRESOLVED
            return grid, [curve * np.where(is_known, 1.0, np.nan) for curve in probabilities]
        grid = finer


@dataclass(frozen=True)
class _Stay:
    """What becomes of those who enter a state, given the `cumhaz` of its exits.

    `survival` and `incidences` are those of the exits on the reset clock alone.
    """

    grid: Grid
    cumhaz: ByExit
    survival: Jet | None
    incidences: ByExit

    @classmethod
    def of(cls, grid: Grid, cumhaz: ByExit) -> _Stay:
        reset = {exit: own for exit, own in cumhaz.items() if exit.is_reset}
        survival, incidences = _competing(grid, reset) if reset else (None, {})
        # A forward clock needs only differences, and its level is arbitrary at time 0.
        later = np.maximum(np.arange(len(grid.nodes)), 1)
        forward = {
            exit: own.transformed(lambda values: values[..., later, :])
            for exit, own in cumhaz.items()
            if not exit.is_reset
        }
        return cls(grid, {**cumhaz, **forward}, survival, incidences)

    def outcome(self, entries: Jet) -> tuple[Jet, ByExit]:
        """From the entries up to each node: who is there, and who has left by each exit."""
        forward = [own for exit, own in self.cumhaz.items() if not exit.is_reset]
        grid, decay = self.grid, sum(forward[1:], forward[0]) if forward else None
        present = grid.convolved(entries, self.survival, decay)

        def leaving(exit: Transition) -> Jet:
            if not exit.is_reset:
                return grid.integral(present, self.cumhaz[exit])
            gone = grid.convolved(entries, self.incidences[exit], decay)
            # That leaves out those whom a forward exit would have taken since.
            return gone if decay is None else gone + grid.integral(gone, decay)

        return present, _by_exit(list(self.cumhaz), entries - present, leaving)


def _solved(
    grid: Grid, transitions: Sequence[Transition], start: Array, cumhaz: Cumhaz
) -> tuple[list[Jet], list[Jet]]:
    """The states' probabilities on one grid, and the other curves that it must resolve."""
    nodes, states = grid.nodes[:, None], range(len(start))
    nobody = Jet(np.zeros((len(nodes), start.shape[1])))
    first = [state for state in states if start[state].any()]
    transitions = _reachable(transitions, set(first))

    def exits(state: int, is_first: bool) -> ByExit:
        own = (exit for exit in transitions if exit.origin == state)
        return {exit: cumhaz(exit, nodes, is_first) + nobody for exit in own}

    present, entries = [nobody] * len(start), [nobody] * len(start)
    for state in first:
        survival, incidences = _competing(grid, exits(state, True))
        present[state] = survival * start[state] + nobody
        for exit, incidence in incidences.items():
            entries[exit.to] = entries[exit.to] + incidence * start[state]

    sources = {state: {t.origin for t in transitions if t.to == state} for state in states}
    entered = [state for state in states if sources[state]]
    stays = {state: _Stay.of(grid, exits(state, False)) for state in entered}
    try:
        order, returning = list(TopologicalSorter(sources).static_order()), {}
    except CycleError:
        returning = _with_returns({s: stay for s, stay in stays.items() if stay.cumhaz}, entries)
        order = [*returning, *(state for state in states if state not in returning)]
    for state in filter(stays.__contains__, order):
        staying, leaving = stays[state].outcome(returning.get(state, entries[state]))
        present[state] = present[state] + staying
        for exit, left in leaving.items():
            entries[exit.to] = entries[exit.to] + left
    return present, [curve for stay in stays.values() for curve in stay.incidences.values()]


def _reachable(transitions: Sequence[Transition], states: set[int]) -> list[Transition]:
    """The transitions that someone who starts in the states can make."""
    further = states | {each.to for each in transitions if each.origin in states}
    if further != states:
        return _reachable(transitions, further)
    return [each for each in transitions if each.origin in states]


def _competing(grid: Grid, cumhaz: ByExit) -> tuple[Jet, ByExit]:
    """Survival and each exit's cumulative incidence, for those who start together."""
    cumhaz = {exit: where(own.value > _CERTAIN, _CERTAIN, own) for exit, own in cumhaz.items()}
    total = sum(cumhaz.values(), Jet(0.0))
    survival = np.exp(-total)
    leaving = _by_exit(
        list(cumhaz), -np.expm1(-total), lambda e: grid.integral(survival, cumhaz[e])
    )
    return survival, leaving


def _by_exit(exits: list[Transition], total: Jet, leaving: Callable[[Transition], Jet]) -> ByExit:
    """A `total` split among the exits. The last takes the rest, so that nobody is lost."""
    found = {exit: leaving(exit) for exit in exits[:-1]}
    return found | {exit: total - sum(found.values(), Jet(0.0)) for exit in exits[-1:]}


def _with_returns(stays: Mapping[int, _Stay], first: Sequence[Jet]) -> dict[int, Jet]:
    """All the entries into states that lead to each other, from those after the `first` stay."""
    position = {state: at for at, state in enumerate(stays)}
    size, rows = first[0].value.shape
    # The exits are linear in the entries, so their derivatives in those are the system's matrices.
    unknown = Jet.from_jacobian(np.zeros((size, rows)), np.eye(size)[..., None])
    matrices = {}
    for stay in stays.values():
        fixed = _Stay.of(stay.grid, {exit: Jet(own.value) for exit, own in stay.cumhaz.items()})
        for exit, left in fixed.outcome(unknown)[1].items():
            if exit.to in stays:
                pair = position[exit.origin], position[exit.to]
                matrices[pair] = np.ascontiguousarray(left.jacobian(size).T)

    known = {state: first[state] for state in stays}
    values = _substituted(matrices, np.array([own.value[None] for own in known.values()]))[:, 0]
    if not any(own.first for stay in stays.values() for own in stay.cumhaz.values()):
        return dict(zip(stays, map(Jet, values), strict=True))
    for stay, entries in zip(stays.values(), values, strict=True):
        for exit, left in stay.outcome(Jet(entries))[1].items():
            if exit.to in stays:
                known[exit.to] = known[exit.to] + left
    count = max(source.where.stop for own in known.values() for source in own.first)
    slopes = _substituted(matrices, np.array([own.jacobian(count) for own in known.values()]))
    return dict(zip(stays, map(Jet.from_jacobian, values, slopes), strict=True))


def _substituted(matrices: Mapping[tuple[int, int], Array], known: Array) -> Array:
    """Solve ``x[s] = known[s] + sum of matrices[r, s] @ x[r]``, one panel after another.

    `known` is (states, columns, nodes, rows), and each matrix is (rows, nodes, nodes).
    """
    found = np.ascontiguousarray(known.transpose(3, 0, 2, 1))
    rows, states, size, columns = found.shape
    width = states * DEGREE
    for low in range(1, size, DEGREE):
        own, within = slice(low, low + DEGREE), np.zeros((rows, states, DEGREE, states, DEGREE))
        for (origin, to), matrix in matrices.items():
            found[:, to, own] += matrix[:, own, :low] @ found[:, origin, :low]
            within[:, to, :, origin] = matrix[:, own, own]
        system = np.eye(width) - np.nan_to_num(within.reshape(rows, width, width))
        solution = np.linalg.solve(system, found[:, :, own].reshape(rows, width, columns))
        found[:, :, own] = solution.reshape(rows, states, DEGREE, columns)
    return found.transpose(1, 3, 2, 0)


@dataclass(frozen=True)
class WeightedStates(HazardsPredictor):
    """A predictor whose `quantities` are weighted sums over some `states`."""

    states: States

    quantities: ClassVar[tuple[str, ...]]
    default_quantity = "probability"
    has_states = True

    def several_states(self, which: str, keywords: PredictionKeywords) -> list[Any]:
        is_of_all = which in _OF_ONE_STATE and keywords.state is None
        return self.states.names if is_of_all else super().several_states(which, keywords)

    def estimand(self, which: str, keywords: PredictionKeywords) -> Estimand:
        if which in _OF_ONE_STATE and keywords.state is None:
            raise ValueError(f"Give state=, one of {listing(self.states.names, 12)}.")
        return super().estimand(which, keywords)

    def is_real_world(self, which: str) -> bool:
        return self.background.kind != "none" or self.has_floor

    @property
    def all_cause_survival(self) -> None:  # type: ignore[override]
        return None

    def first_states(self) -> list[int]:
        return self.states.initial

    def weights(self, which: str, keywords: PredictionKeywords) -> Array:
        """Each state's weight in a quantity, once the request is checked."""
        self._check(which, keywords)
        values = keywords.values if which == "value" else {keywords.state: 1.0}
        values = dict(values) if isinstance(values, Mapping | pd.Series) else {}
        if not values or not all(
            isinstance(value, numbers.Real) and np.isfinite(value) for value in values.values()
        ):
            raise TypeError("values must give a number for some states, as in {'well': 0.8}.")
        weights = np.zeros(len(self.states.names))
        for name, value in values.items():
            if name is not None:
                weights[self.states.code(name, "values" if which == "value" else "state")] = value
        return weights

    def weighted(
        self,
        which: str,
        keywords: PredictionKeywords,
        weights: Array,
        compute: Callable[[Curves, Array], Jet],
        points: int,
    ) -> Quantity:
        """The quantity that `compute` finds, with its label and scale."""
        state, is_area = int(weights.argmax()), which in _AREAS
        label = _LABELS[which].format(self.states.names[state])
        if self.states.find(keywords.from_state) is not None:
            label += f", from {keywords.from_state}"
        scale = SURVIVAL if which == "probability" and state in self.first_states() else FAILURE
        return Quantity(
            # Labels are format strings.
            label.replace("{", "{{").replace("}", "}}"),
            compute,
            (POSITIVE if weights.min() >= 0 else NATURAL) if is_area else scale,
            points=points,
            is_area=is_area,
            unit="time" if which == "length_of_stay" else None,
            most=max(weights.max(), 0),
        )

    def _check(self, which: str, keywords: PredictionKeywords) -> None:
        if which not in self.quantities:
            raise ValueError(
                f"A model of states cannot predict {which!r}. It has {listing(self.quantities, 9)}."
                " For one hazard, use its own results, as in res.transitions."
            )
        if keywords.cause is not None:
            raise ValueError("A model of states takes state=, not cause=.")
        if self.background.kind != "none" and self.background.population is None:
            raise ValueError(
                "The fit had bhazard=, but the states' probabilities need the population's rates "
                "at all times. Give life_table=, age= and year=."
            )
        if ("value" in keywords.quantities) != (keywords.values is not None):
            raise ValueError("which='value' and values= go together, as in values={'well': 0.8}.")
        if keywords.state is not None and keywords.quantities == ["value"]:
            raise ValueError("'value' adds up the states in values=, so it takes no state=.")


@record("multi_state")
@dataclass(frozen=True)
class MultiStateSettings(HazardsSettings):
    """The states, and for each the one that the population's mortality leads to."""

    states: States
    fates: list[int]
    background: Background


@dataclass(frozen=True)
class StatePredictor(WeightedStates):
    """The predictor of a multi-state model. `from_state` is that of the request."""

    spec: Specification[MultiStateSettings]
    from_state: Hashable = None

    quantities = tuple(_LABELS)

    @property
    def causes(self) -> list[Cause]:
        return self.spec.settings.causes

    def for_request(self, keywords: PredictionKeywords) -> Predictor:
        return HazardPredictor.for_request(replace(self, from_state=keywords.from_state), keywords)

    def modifiers_of(
        self, code: Hashable, modifiers: dict[str, Any], keywords: PredictionKeywords
    ) -> dict[str, Any]:
        (cause,) = (cause for cause in self.causes if cause.code == code)
        move, count = cause.transition, self.states.n_transient
        if keywords.floor and len(self.states.names) != count + 1:
            raise ValueError("floor=True needs one state of death, and no other without stays.")
        if move.to < count:
            modifiers.pop("floor", None)
        is_changed = set(keywords.wane_to or ()) & set(cause.specification.covariates)
        if not is_changed and modifiers.get("hazard_ratio", 1) == 1:
            modifiers.pop("waning", None)
        timed = sorted(modifiers.keys() & {"floor", "waning"})
        if timed and move.is_reset and move.origin in self.states.entered:
            other = {"floor": "the fit a life_table=", "waning": "a formula without what wanes"}
            raise ValueError(
                f"{timed[0]}= counts time from 0, so it cannot act on {code!r}, which has a reset "
                f"clock. Give that transition a forward clock, or {other[timed[0]]}."
            )
        return modifiers

    def estimand(self, which: str, keywords: PredictionKeywords) -> Estimand:
        estimand: Any = super().estimand(which, keywords)
        return replace(estimand, unknown=self._unobserved(keywords))

    def quantity(self, which: str, keywords: PredictionKeywords) -> Quantity:
        weights, fates = self.weights(which, keywords), np.array(self.spec.settings.fates)
        state, count = int(weights.argmax()), self.states.n_transient
        causes = sorted(self.causes, key=lambda cause: cause.specification.totals.events)
        if which == "ever":
            if keywords.given and self.from_state is None and count > 1:
                raise ValueError("With given=, 'ever' needs the state at that time: from_state=.")
            # Those who reach the state stay in it.
            causes, fates[state] = [c for c in causes if c.transition.origin != state], state
        if which in ("cif", "cif_other"):
            weights = self._deaths(keywords)
        now, later = weights, weights[fates]
        is_living = np.arange(len(fates)) < count
        if which == "cif":
            later = weights
        elif which == "cif_other":
            now, later = 0 * weights, later * is_living
        hazards = {cause.transition: self.hazards[cause.code] for cause in causes}
        course = _Course(hazards, self.states, self.from_state is not None, keywords.entered)
        self._refuse_entry_as_covariate()

        def compute(curves: Curves, time: Array) -> Jet:
            if self.has_floor:
                curves = curves.with_options(population=None)
            return course.mean(curves, time, now, later, which in _AREAS)

        return self.weighted(which, keywords, weights, compute, course.points)

    def rows_of(self, frame: pd.DataFrame, which: str, offset: object) -> tuple[Rows, Mask]:
        rows, complete = super().rows_of(frame, which, offset)
        state, designs = self.starts(frame), {**rows.designs, **self._unseen_levels(frame)}
        return replace(rows, state=state, designs=designs), complete & (state >= 0)

    def _unseen_levels(self, frame: pd.DataFrame) -> dict[str, Floats]:
        """Marks the rows with a level that none of a transition's stays had."""
        marks: dict[str, Floats] = {}
        for at, cause in enumerate(self.causes):
            own = cause.specification.designs
            for key, design in of_part(self.spec.designs, at, own).items():
                for name, factor in design.factors.items():
                    seen, levels = len(own[key].factors[name].levels or ()), factor.levels or []
                    if len(levels) == seen:
                        continue
                    table = Table({v: look_up(frame, v) for v in design.covariates}, frame.index)
                    is_unseen = factor.values(design.typed(table)) >= seen
                    if is_unseen.any():
                        mark = _mark(cause.transition)
                        marks[mark] = np.maximum(marks.get(mark, 0.0), is_unseen[None])
                        warn(
                            f"No stay in {self.states.names[cause.transition.origin]!r} has "
                            f"{listing(levels[seen:])} for {name}, so whatever depends on that "
                            "level's exit from it is NaN. To give all levels one hazard, write "
                            f"transitions={{{cause.code!r}: {{'formula': ...}}}} without {name}.",
                            UndefinedEstimateWarning,
                        )
        return marks

    def starts(self, frame: pd.DataFrame) -> Codes:
        """The state that each row starts in; -1 where it is missing."""
        states, column = self.states, self.spec.lookup("from_state")
        if not self._starts_in_own and self.from_state is not None:
            return np.full(len(frame), states.code(self.from_state, "from_state"))
        if column is not None and (self._starts_in_own or column in frame.columns):
            own = states.codes(look_up(frame, column), str(column))
            entry = self.spec.response.times_in(frame, "entry")
            # A later stay stands for its patient, who was in the initial state at time 0.
            is_plain = self._starts_in_own or len(states.initial) != 1
            return own if is_plain or entry is None else np.where(entry > 0, states.initial[0], own)
        if len(states.initial) != 1 and states.n_transient > 1:
            raise ValueError(
                f"Say which state the rows start in, with from_state= or a column {column!r}: "
                f"one of {listing(states.names[: states.n_transient], 12)}."
            )
        return np.full(len(frame), next(iter(states.initial), 0))

    @property
    def _starts_in_own(self) -> bool:
        """Whether `from_state` names the column of the states, and not a state."""
        is_column = self.from_state == self.spec.lookup("from_state")
        return is_column and self.states.find(self.from_state) is None

    def first_states(self) -> list[int]:
        if self.from_state is None or self._starts_in_own:
            return self.states.initial or [0]
        return [self.states.code(self.from_state, "from_state")]

    def _deaths(self, keywords: PredictionKeywords) -> Array:
        """Marks the states of death that a crude probability is of."""
        if self.background.kind == "none":
            raise ValueError(
                "Crude probabilities need a fit with life_table=. Ask for 'probability'."
            )
        deaths = sorted(set(self.spec.settings.fates[: self.states.n_transient]))
        if keywords.state is not None and not set(keywords.quantities) & set(_OF_ONE_STATE):
            check_choice("state", keywords.state, [self.states.names[at] for at in deaths])
            deaths = [self.states.code(keywords.state, "state")]
        return np.isin(np.arange(len(self.spec.settings.fates)), deaths) * 1.0

    def _refuse_entry_as_covariate(self) -> None:
        entry = self.spec.response.parts.get("entry")
        if entry and self.from_state is None and set(entry.variables) & set(self.spec.covariates):
            raise ValueError(
                f"A hazard depends on {entry.text}, which differs between a patient's possible "
                "courses. Predict from that state with from_state=, or use a reset clock."
            )

    def _unobserved(self, keywords: PredictionKeywords) -> str:
        """Why nothing is known, if the first stay is asked for from before anyone was in it."""
        is_started = self.from_state is not None or self.states.n_transient == 1
        time = keywords.landmark if is_started else 0.0
        for cause in () if keywords.has_own_landmarks else self.causes:
            move, earliest = cause.transition, cause.specification.totals.earliest
            if move.origin in self.first_states() and not move.is_reset and time < earliest:
                name = self.states.names[move.origin]
                return (
                    f"Nobody was followed in {name!r} before time {earliest:g}. Start later: "
                    f"from_state={name!r}, given={earliest:g}."
                )
        return ""


def with_all_levels(spec: Specification[Any]) -> Specification[Any]:
    """The specification in which each design takes the levels that only the others have seen.

    They get the first level's columns, which matter only where `lacks_hazard` gives NaN.
    """
    levels: dict[str, dict[object, None]] = {}
    for design in spec.designs.values():
        for name, factor in design.factors.items():
            levels.setdefault(name, {}).update(dict.fromkeys(factor.levels or ()))

    def widened(design: Design) -> Design:
        factors = {
            name: replace(factor, levels=list(dict.fromkeys([*factor.levels, *levels[name]])))
            for name, factor in design.factors.items()
            if factor.levels
        }
        subterms = []
        for subterm in design.subterms:
            contrasts = {
                name: np.vstack([own, own[[0] * (len(levels[name]) - len(own))]])
                for name, own in subterm.contrasts.items()
                if own is not None
            }
            subterms.append(replace(subterm, contrasts=subterm.contrasts | contrasts))
        return replace(design, factors=design.factors | factors, subterms=subterms)

    return replace(spec, designs={key: widened(design) for key, design in spec.designs.items()})


def _mark(move: Transition) -> str:
    return f"unseen {move.origin}>{move.to}"


def lacks_hazard(rows: Rows, move: Transition) -> Mask:
    """The rows that have, or wane to, a level that none of a transition's stays had."""
    marks = (own.designs.get(_mark(move), 0.0) for own in (rows, rows.waned or rows))
    return np.ravel(sum(marks, np.zeros(len(rows)))) > 0


@dataclass(frozen=True)
class _Course:
    """The way through the states: from the landmark if it `is_started` there, else from time 0.

    `entered` is when the first stay began, if the request says.
    """

    hazards: Mapping[Transition, HazardModel]
    states: States
    is_started: bool
    entered: float | None

    @property
    def points(self) -> int:
        return _POINTS * max(len(self.hazards), 1)

    def mean(self, curves: Curves, time: Array, now: Array, later: Array, is_area: bool) -> Jet:
        """`of_each`; or its average, in which each row counts as far as it is alive at `given`."""
        options = curves.options
        plain = curves.with_options(given=0.0)

        def at_landmark(each: ConditionalCurves) -> ConditionalCurves:
            return ConditionalCurves(options, each.rows, each.params)

        def of_each(each: ConditionalCurves, time: Array) -> Jet:
            return self.of_each(at_landmark(each), time, now, later, is_area)

        if self.is_started or curves.weights is None or not options.given:
            return plain.mean(of_each, time, points=self.points)
        is_alive = (np.arange(len(now)) < self.states.n_transient) * 1.0

        def alive(each: ConditionalCurves, _: Array) -> Jet:
            return self.of_each(each, np.atleast_2d(options.given), is_alive, 0 * is_alive, False)

        total = plain.mean(lambda e, t: of_each(e, t) * alive(e, t), time, points=self.points)
        return total / plain.mean(alive, time[:1], points=self.points)

    def of_each(
        self, each: ConditionalCurves, time: Array, now: Array, later: Array, is_area: bool
    ) -> Jet:
        """The formula at the top of this file, or its integral, with the weights `w` and `w'`."""
        options, given = each.options, np.atleast_2d(each.options.given)
        origin = given if self.is_started else np.zeros((1, 1))
        horizon = float(np.nanmax(time - origin, initial=0)) or options.longest
        shares = np.ravel((time if self.is_started else np.minimum(time, given)) - origin)
        shares = np.r_[shares, np.ravel(time - origin)] / horizon
        grid, probabilities = self._solved(each, origin, horizon, shares[shares > 0].min(initial=1))
        if not self.is_started and given.any():
            probabilities = self._given_alive(grid, probabilities, given / horizon)

        def weighted(weights: Floats) -> Any:
            terms = (
                own * weight for own, weight in zip(probabilities, weights, strict=True) if weight
            )
            total = sum(terms, Jet(0 * probabilities[0].value))
            return lambda t: grid.at(total, (t - origin) / horizon)

        present, taken = weighted(now), weighted(later)
        if options.population is None:
            found = integrate(present, options, time) if is_area else present(time)
        elif not is_area:
            found = present(time) * each.expected_survival(time)
            found += over_expected_deaths(each, taken, time) if later.any() else 0.0
        else:
            found = over_expected_survival(each, present, time)
            if later.any():
                # Each death adds the whole span up to the time, less the time before it.
                before = over_expected_deaths(each, lambda t: taken(t) * options.span(t), time)
                found += over_expected_deaths(each, taken, time) * options.span(time) - before
        is_rounding = (found.value < 0) & (found.value > -TOLERANCE) & (now.min() >= 0)
        return where(is_rounding, 0.0, found) if is_rounding.any() else found

    def _solved(
        self, each: ConditionalCurves, origin: Array, horizon: float, earliest: float
    ) -> tuple[Grid, list[Jet]]:
        rows, entered = each.rows, self.entered
        start = np.eye(len(self.states.names))[:, rows.state]

        def clock(move: Transition, is_first: bool) -> Array:
            """What the transition's clock shows at the origin."""
            if not move.is_reset:
                return origin
            if is_first and entered is not None:
                return origin - entered
            return origin if is_first and move.origin not in self.states.entered else 0 * origin

        def cumhaz(move: Transition, shares: Array, is_first: bool) -> Jet:
            curves = ConditionalCurves(
                replace(each.options, model=self.hazards[move]), rows, each.params
            )
            return curves.cumhaz(clock(move, is_first) + shares * horizon, clock(move, is_first))

        jumps = [
            own.family.breaks - clock(move, is_first).max()
            for move, own in self.hazards.items()
            for is_first in (True, False)
            if own.family.has_jumps
        ]
        grid = first_grid(np.unique(np.concatenate([[], *jumps])) / horizon)
        if len(rows) > 4 * _PILOT_ROWS and origin.size == 1:
            # A few rows find most of the refinement, so that all are mostly solved once.
            few = ConditionalCurves(
                each.options, rows.thinned(_PILOT_ROWS), Parameters(each.params.values)
            )
            grid = self._solved(few, origin, horizon, earliest)[0]
        grid, found = occupation(grid, list(self.hazards), start, cumhaz, earliest)
        for move in self.hazards:
            is_unknown = lacks_hazard(rows, move)
            if is_unknown.any():
                is_unknown &= found[move.origin].value.max(axis=0) > TOLERANCE
                onward = _reachable(list(self.hazards), {move.origin})
                for state in {move.origin, *(each.to for each in onward)}:
                    found[state] = found[state] * np.where(is_unknown, np.nan, 1.0)
        return grid, found

    def _given_alive(self, grid: Grid, probabilities: list[Jet], share: Array) -> list[Jet]:
        """The probabilities for those who are in any transient state at a `share` of the grid."""
        count, then = self.states.n_transient, [grid.at(own, share) for own in probabilities]
        alive = sum(then[:count], Jet(0.0))
        alive = alive * np.where(alive.value > 100 * TOLERANCE, 1.0, np.nan)
        since = [
            own - before for own, before in zip(probabilities[count:], then[count:], strict=True)
        ]
        return [own / alive for own in probabilities[:count] + since]
