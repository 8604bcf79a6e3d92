"""The predictions of a multi-state model: each is a weighted sum of the states' probabilities.

The population's hazard is the same in every transient state. So the probabilities `p` are solved
without it, and then those whom it takes move to their state of death. With weights `w` for being in
each state, and `w'` for dying in it of other causes, a prediction is

    S* (w . p) + integral of S* b (w' . p)
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sm_excess.data.rows import Rows
from sm_excess.data.specification import look_up
from sm_excess.data.states import States
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.messages import check_choice, listing
from sm_excess.models.multi_state.occupation import TOLERANCE, first_grid, occupation
from sm_excess.models.multi_state.transitions import Cause, HazardsPredictor, Transition
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask
from sm_excess.numerics.jet import Jet, Parameters, where
from sm_excess.numerics.quadrature import Grid
from sm_excess.prediction.calculus import integrate
from sm_excess.prediction.curves import ConditionalCurves, Curves
from sm_excess.prediction.estimands import Estimand
from sm_excess.prediction.estimates import FAILURE, NATURAL, POSITIVE, SURVIVAL
from sm_excess.prediction.hazard_predictor import HazardPredictor
from sm_excess.prediction.quantities import Quantity, over_expected_deaths, over_expected_survival
from sm_excess.prediction.request import PredictionKeywords, Predictor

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


@dataclass(frozen=True)
class StatePredictor(WeightedStates):
    """The predictor of a multi-state model, whose transitions are its `causes`.

    `fates` has the state that the population's mortality leads to from each. `from_state` is that
    of the request.
    """

    causes: list[Cause]
    fates: list[int]
    from_state: Hashable = None

    quantities = tuple(_LABELS)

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
            raise ValueError(
                f"{timed[0]}= counts time from 0, so it cannot act on {code!r}, which has a reset "
                "clock. Give that transition a forward clock, or a formula without what wanes."
            )
        return modifiers

    def estimand(self, which: str, keywords: PredictionKeywords) -> Estimand:
        estimand: Any = super().estimand(which, keywords)
        return replace(estimand, unknown=self._unobserved(keywords))

    def quantity(self, which: str, keywords: PredictionKeywords) -> Quantity:
        weights, fates = self.weights(which, keywords), np.array(self.fates)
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
        state = self.starts(frame)
        return replace(rows, state=state), complete & (state >= 0)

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
        deaths = sorted(set(self.fates[: self.states.n_transient]))
        if keywords.state is not None and not set(keywords.quantities) & set(_OF_ONE_STATE):
            check_choice("state", keywords.state, [self.states.names[at] for at in deaths])
            deaths = [self.states.code(keywords.state, "state")]
        return np.isin(np.arange(len(self.fates)), deaths) * 1.0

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
        return occupation(grid, list(self.hazards), start, cumhaz, earliest)

    def _given_alive(self, grid: Grid, probabilities: list[Jet], share: Array) -> list[Jet]:
        """The probabilities for those who are in any transient state at a `share` of the grid."""
        count, then = self.states.n_transient, [grid.at(own, share) for own in probabilities]
        alive = sum(then[:count], Jet(0.0))
        alive = alive * np.where(alive.value > 100 * TOLERANCE, 1.0, np.nan)
        since = [
            own - before for own, before in zip(probabilities[count:], then[count:], strict=True)
        ]
        return [own / alive for own in probabilities[:count] + since]
