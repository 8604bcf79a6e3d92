"""Multi-state models: a parametric hazard for each transition between states."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from sm_excess.core.summary import Report
from sm_excess.data.causes import StatusCodes
from sm_excess.data.cohort import cohort
from sm_excess.data.frames import Column, PerRow, as_list, snapshot, with_columns
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection, bind, select_rows
from sm_excess.data.source import Source
from sm_excess.data.specification import Sample, Specification
from sm_excess.data.states import (
    Histories,
    StateKeywords,
    States,
    histories,
    refuse_patients,
    transitions_in,
)
from sm_excess.estimation.fit import Estimate, Fit
from sm_excess.estimation.search import Search
from sm_excess.exceptions import ExtrapolationWarning, FitWarning, NotConvergedWarning
from sm_excess.messages import (
    check_choice,
    collecting_warnings,
    listing,
    refuse_rows,
    warn,
    warning_once,
)
from sm_excess.models.multi_state.joint import (
    Call,
    Cause,
    HazardsModel,
    HazardsOptions,
    HazardsResults,
    Transition,
    check_changes,
    joined,
)
from sm_excess.models.multi_state.prediction import (
    MultiStateSettings,
    StatePredictor,
    lacks_hazard,
    with_all_levels,
)
from sm_excess.numerics.arrays import Array, Codes, Floats, Seed, as_generator
from sm_excess.parametric.results import ParametricResults
from sm_excess.parametric.simulation import (
    drawn_times,
    end_of_follow_up,
    entries,
    refuse_invalid,
    response_columns,
    time_column,
    with_new_effects,
)
from sm_excess.population.expected import LifeTableKeywords, with_background
from sm_excess.prediction.curves import CurveOptions
from sm_excess.prediction.request import NewRows, require_converged

Clock: TypeAlias = Literal["forward", "reset"]

_OF_BACKGROUND = ("life_table", "age", "by", "bhazard", "cum_bhazard", "smr")
_IN_RANEF = "write ranef(...) in the formula, or fit with cov_type='cluster'"
_ONE_FACTOR = "the population's hazard is the same in every state. A fixed factor is smr="
_REFUSED = dict.fromkeys(("groups", "frailty", "re_formula", "quad_points"), _IN_RANEF)
_REFUSED |= dict.fromkeys(("scale_bhazard", "bhazard_formula"), _ONE_FACTOR)

MOST_STAYS_EACH, MOST_STAYS = 10_000, 50_000_000


@dataclass(frozen=True, kw_only=True)
class MultiStateKeywords(StateKeywords, LifeTableKeywords):
    """The keywords that hold for all the transitions alike.

    Parameters
    ----------
    entered : per row, optional
        When the stay began. A reset clock needs it only for patients who join follow-up in a
        state that they may have entered earlier.
    bhazard : per row, optional
        The population's hazard at the end of the stay, in place of a life table.
    cum_bhazard : per row, optional
        Its integral over the stay.
    smr : per row, optional
        A fixed factor on the population's hazard.
    offset : per row, optional
        Added to the linear predictor of each transition's formula.
    """

    entered: PerRow | None = None
    bhazard: PerRow | None = None
    cum_bhazard: PerRow | None = None
    smr: PerRow | None = None
    offset: PerRow | None = None

    def check(self) -> None:
        super().check()
        if self.life_table is not None and not (self.bhazard is None and self.cum_bhazard is None):
            raise ValueError("Give life_table or bhazard, not both.")
        if not self.has_background and not (self.smr is None and self.cum_bhazard is None):
            raise ValueError("smr and cum_bhazard need the population's hazard: life_table=.")

    @property
    def has_background(self) -> bool:
        return self.life_table is not None or self.bhazard is not None


@dataclass(frozen=True, kw_only=True)
class MultiStateOptions(HazardsOptions):
    """The transitions.

    Parameters
    ----------
    clock : {"forward", "reset"}
        Whether a hazard is a function of the time since time 0, or since entering the state.
    transitions : dict, optional
        What differs for some transitions: ``{"ill>dead": {"df": 2, "clock": "reset"}}``. It may
        hold `clock`, a right side as ``"formula"``, the model's keywords, and another ``"model"``,
        which inherits none of the first model's own keywords. ``{"model": None}`` says that a
        transition into death has no excess hazard, only the population's.
    deaths : label or list of labels, optional
        With a life table, the states that are death: by default all those that have no stays. The
        transitions into them are excess hazards.
    """

    clock: Clock = "forward"
    transitions: Mapping[str, Mapping[str, object]] | None = None
    deaths: StatusCodes = None

    def check(self) -> None:
        transitions = {} if self.transitions is None else self.transitions
        example = "{'ill>dead': {'clock': 'reset'}}"
        check_changes("transitions", transitions, [*MultiStateKeywords.names(), "deaths"], example)
        for changes in transitions.values():
            check_choice("clock", changes.get("clock", self.clock), get_args(Clock))


class MultiStateResults(HazardsResults):
    """The results of `MultiState`.

    Beside statsmodels' `params`, `bse`, `conf_int`, `aic` and tests, the main members are
    `transitions`, `summary`, `predict`, `get_prediction`, `plot`, `simulate` and `bootstrap`.
    """

    @property
    def states(self) -> list[Hashable]:
        """The states: first those that have stays."""
        return list(self._spec.settings.states.names)

    @property
    def transitions(self) -> dict[Hashable, ParametricResults]:
        """Each transition's own results, by a name such as ``"ill>dead"``.

        They are on its own clock, and their survival is as if it were the only exit.
        """
        return self._each

    def simulate(
        self, rows: NewRows | None = None, censor: PerRow | None = None, rng: Seed = None
    ) -> pd.DataFrame:
        """Draw new histories from the fitted model, with the population's deaths.

        Parameters
        ----------
        rows : DataFrame or dict, optional
            One row for each patient; by default the first stay of each fitted one. Each starts at
            the entry time and in the state of their row, if it has them.
        censor : per row, optional
            When each patient's follow-up ends. By default it goes on to the last state.
        rng : int or numpy Generator, optional
            The seed.

        Returns
        -------
        DataFrame
            A row for each stay, which can be fitted as the data were.
        """
        return simulate_stays(self, rows, censor, rng)

    def _areas(self) -> tuple[str, dict[str, dict[str, Any]]]:
        return "Probability", {str(name): {"state": name} for name in self.states}

    def _report(self, alpha: float) -> Report:
        report, lines = super()._report(alpha), {}
        for code, own in self.transitions.items():
            totals = own._spec.totals
            lines[code] = [totals.nobs, totals.events, totals.person_time, own.llf]
        table = pd.DataFrame.from_dict(lines, orient="index")
        table.columns = pd.Index(["patients", "events", "person-time", "llf"])
        report.tables.append(("Transitions", table))
        return report


class MultiState(HazardsModel[MultiStateResults]):
    """A multi-state model, with a parametric hazard for each transition.

    Each row is a stay in the state `from_state`. In ``Surv(start, stop, to)`` the status is the
    next state, and ``Surv(time, to)`` starts at 0. Each pair of states that occurs is a transition.
    Its hazard is fitted to the stays in its origin, with the other exits as censoring, and the
    log-likelihoods add. The parameters are `well_to_ill_age`, `ill_to_dead_age`, and so on.

    The probabilities of the states are solved by quadrature, for any mix of clocks and with
    returns, so their errors come from the delta method.

    Parameters
    ----------
    endog : array_like or Surv
        The exit times. `from_formula` is the usual way in.
    exog : array_like, optional
        The covariates. An intercept is added unless there is a column of ones.
    {keywords}

    References
    ----------
    Putter, Fiocco and Geskus (2007). Tutorial in biostatistics: competing risks and multi-state
    models. Statistics in Medicine 26, 2389-2430.

    Crowther and Lambert (2017). Parametric multistate survival models: flexible modelling allowing
    transition-specific distributions with application to estimating clinically useful measures of
    effect differences. Statistics in Medicine 36, 4719-4742.

    Examples
    --------
    Where a patient of 70 is after ten years:

    >>> import sm_excess as sx
    >>> events = {"pcm": ("ptime", "pstat"), "dead": ("futime", "death")}
    >>> rows = sx.state_rows(sx.datasets.load_mgus2(), start="mgus", events=events)
    >>> res = sx.MultiState.from_formula(
    ...     "Surv(start, stop, to) ~ age", rows, from_state="state", id="id",
    ...     transitions={"pcm>dead": {"clock": "reset"}},
    ... ).fit()
    >>> res.predict({"age": 70}, times=[120]).round(2).to_dict("list")
    {'mgus': [0.45], 'pcm': [0.01], 'dead': [0.54]}
    """

    results_class = MultiStateResults
    _noun = "transition"
    _keywords_class = MultiStateKeywords
    _options_class = MultiStateOptions
    _keywords: MultiStateKeywords
    _options: MultiStateOptions
    _spec: Specification[MultiStateSettings]

    def _specify(
        self, source: Source, like: Specification[Any] | None = None
    ) -> tuple[Specification[MultiStateSettings], Sample]:
        keywords = self._keywords
        # Each transition would repeat what the others say about a shared formula.
        with warning_once():
            checked = histories(source, keywords)
            source = checked.source
            followed, states = select_rows(source, keywords, {}), checked.states
            with collecting_warnings():
                rows, _ = cohort(followed, checked.of(followed), has_steps=False)
            pairs, deaths = transitions_in(rows, states), self._deaths(states)
            calls = self._calls(source, states, pairs, deaths)
            if like and [c.code for c in like.settings.causes] != [call.code for call in calls]:
                raise ValueError("These data have other transitions than the first.")
            origins, whole = self._selections(source, followed, rows, calls, like)
            rows, notes = cohort(whole, _with_entry(checked, whole, calls), has_steps=False)
            rows, background = with_background(rows, whole, keywords.population, False)
            if len(calls) < len(pairs):
                notes.append(
                    "Transitions with model=None have the population's hazard, and no llf."
                )
            notes += states.notes(rows)
            settings = MultiStateSettings([], states, _fates(states, pairs, deaths), background)
            with collecting_warnings() as found:
                built = self._specify_hazards(calls, origins, whole, rows, notes, settings, like)
            for warning in found:
                # The life table's edge has been reported for all the stays together.
                if not isinstance(warning, ExtrapolationWarning):
                    warn(warning)
            return built

    def _deaths(self, states: States) -> list[int]:
        """The states that the population's mortality leads to."""
        named = [states.code(name, "deaths") for name in as_list(self._options.deaths)]
        if not self._keywords.has_background:
            return []
        deaths = named or list(range(states.n_transient, len(states.names)))
        if not deaths or min(deaths) < states.n_transient:
            raise ValueError(
                "The population's mortality needs a state of death, which has no stays."
            )
        return deaths

    def _calls(
        self, source: Source, states: States, pairs: list[tuple[int, int]], deaths: list[int]
    ) -> list[Call]:
        changes = {
            _pair(name, states): own for name, own in (self._options.transitions or {}).items()
        }
        calls = []
        for origin, to in pairs:
            own = dict(changes.get((origin, to), {}))
            is_reset = own.pop("clock", self._options.clock) == "reset"
            move = Transition(origin, to, is_reset, is_excess=to in deaths)
            if own.get("model", True) is None and move.is_excess:
                continue
            calls.append(
                self._call(f"{states.names[origin]}>{states.names[to]}", move, own, source)
            )
        if not calls:
            raise ValueError("No transition is left to fit.")
        return calls

    def _selections(
        self,
        source: Source,
        followed: Selection,
        rows: Rows,
        calls: list[Call],
        like: Specification[Any] | None,
    ) -> tuple[dict[int, Selection], Selection]:
        """The stays in each origin that all its exits can use, and all the stays that are left.

        So a covariate may be missing in the states whose exits do not read it.
        """
        positions, learned = followed.chosen, like.designs if like else None
        origins, is_kept = {}, np.ones(len(rows), dtype=bool)
        for origin in dict.fromkeys(call.transition.origin for call in calls):
            formulas = joined(c.formulas if c.transition.origin == origin else {} for c in calls)
            is_own = rows.state == origin
            own = replace(source, chosen=positions[is_own])
            origins[origin] = select_rows(own, self._keywords, formulas, learned)
            is_kept[is_own] = np.isin(positions[is_own], origins[origin].chosen)
        kept = followed.keeping(np.flatnonzero(is_kept), "")
        formulas = joined(call.formulas for call in calls)
        bound = bind(replace(source, chosen=kept.positions), self._keywords, formulas)
        n_missing = kept.n_missing + int(np.sum(~is_kept))
        whole = replace(bound, outcome=kept.outcome, n_missing=n_missing)
        return origins, replace(whole, source=replace(bound.source, chosen=source.chosen))

    def _passed_on(self, transition: Transition, given: dict[str, Any]) -> dict[str, Any]:
        for name in _REFUSED.keys() & given.keys():
            raise ValueError(f"MultiState takes no {name}: {_REFUSED[name]}.")
        if transition.is_excess and not transition.is_reset:
            return given
        dropped = (*_OF_BACKGROUND, "year") if self._keywords.period is None else _OF_BACKGROUND
        kept = {name: value for name, value in given.items() if name not in dropped}
        return kept | {"bhazard": "bhazard"} if transition.is_excess else kept

    def _own_selection(self, selection: Selection, call: Call, rows: Rows) -> Selection:
        move = call.transition
        if move.is_excess and not move.is_reset:
            return selection
        # Age and year are those at time 0, so a reset clock gets the rates that they led to.
        columns = [c for c in selection.columns if c.keyword not in (*_OF_BACKGROUND, "year")]
        for name in ("bhazard", "cum_bhazard"):
            if (rates := getattr(rows, name)) is not None:
                columns.append(Column(name, pd.Series(rates, selection.index), name, name))
        return replace(selection, columns=columns)

    def _estimate(self, search: Search) -> Estimate:
        estimate = super()._estimate(search)
        advice: list[FitWarning] = [
            NotConvergedWarning(
                "If patients in a state die only as the population does, say so: "
                f"transitions={{{cause.code!r}: {{'model': None}}}}."
            )
            for cause, own in zip(self._spec.settings.causes, estimate.parts, strict=True)
            if cause.transition.is_excess and not own.fit.converged
        ]
        return replace(estimate, warnings=estimate.warnings + advice)

    def _headings(self, cause: Cause) -> tuple[str, str]:
        names, move = self._spec.settings.states.names, cause.transition
        origin, to = names[move.origin], names[move.to]
        return f"{origin}_to_{to}_", f"From {origin} to {to}"

    def _predictor(self, fit: Fit, clusters: Codes | None) -> StatePredictor:
        settings = self._spec.settings
        predictor = self._predictor_of(
            StatePredictor, fit, background=settings.background, states=settings.states
        )
        return replace(predictor, spec=with_all_levels(self._spec))


def _pair(name: object, states: States) -> tuple[int, int]:
    """The states of a transition's name. It need not occur, as in a subset."""
    text = str(name)
    for at in (at for at, character in enumerate(text) if character == ">"):
        origin, to = states.find(text[:at].removesuffix("-")), states.find(text[at + 1 :])
        if origin is not None and to is not None and origin != to and origin < states.n_transient:
            return origin, to
    first, *_, last = states.names
    raise ValueError(
        f"transitions has {name!r}, which is no transition between the states "
        f"{listing(states.names, 12)}. Write it as in {f'{first}>{last}'!r}. To keep a state that "
        "some patients lack, choose them with subset=."
    )


def _fates(states: States, pairs: list[tuple[int, int]], deaths: list[int]) -> list[int]:
    """The state that the population's mortality leads to from each."""
    fates = list(range(len(states.names)))
    for state in range(states.n_transient) if deaths else ():
        fates[state], *others = [to for to in deaths if (state, to) in pairs] or deaths[:1]
        if others:
            raise ValueError(
                f"From {states.names[state]!r}, the population's mortality could lead to any of "
                f"{listing(states.names[at] for at in [fates[state], *others])}. Say which is "
                "death with deaths=, and give all causes of death one state."
            )
    return fates


def _with_entry(checked: Histories, selection: Selection, calls: list[Call]) -> Rows:
    """The selected stays, with the time that each began wherever a reset clock needs it."""
    rows, given = checked.of(selection), selection.numbers("entered", signed=True)
    person, entered = selection.column("id"), rows.entered if given is None else given
    ids = pd.Series(selection.index) if person is None else person.values
    assert entered is not None and rows.state is not None and rows.entered is not None
    if selection.unit:
        # A transition that was seen has been placed within its unit.
        entered = np.where(np.isnan(rows.entered), entered, rows.entered)
    refuse_patients(entered > rows.entries, ids, "entered is after the start of the stay")
    refuse_patients(
        np.isnan(entered)
        & np.isin(rows.state, [c.transition.origin for c in calls if c.transition.is_reset]),
        ids,
        "A reset clock needs the time since entering the state, but follow-up starts late in it",
        "Give entered= the column of that time: the start, if each stay began then.",
    )
    return replace(rows, entered=entered)


def simulate_stays(results: Any, patients: object, censor: object, seed: Seed) -> pd.DataFrame:
    """A row for each stay of each of the patients, who are by default the fitted ones."""
    predictor: StatePredictor = results._predictor
    require_converged(predictor.fit)
    spec, rng, frame = predictor.spec, as_generator(seed), predictor.frame_of(patients)
    if predictor.background.kind != "none" and predictor.background.population is None:
        raise ValueError(
            "simulate needs the population's rates at all times: fit with life_table=."
        )
    if patients is None and (is_first := results.model._rows.is_first) is not None:
        frame = frame[is_first]
    entry, column = entries(spec, frame), spec.lookup("from_state")
    end = np.broadcast_to(end_of_follow_up(spec, frame, censor, entry), len(frame))
    predictor = replace(predictor, from_state=column if column in frame.columns else None)
    stays = _drawn(results, predictor, frame, entry, end, rng)

    patient, state, to = stays[[0, 3, 4]].astype(np.intp)
    rows, names = snapshot(frame.iloc[patient]).reset_index(drop=True), predictor.states.names
    codes = [*names, predictor.states.censored]
    columns = response_columns(predictor, frame, stays[2], to % len(codes), codes)
    unit = spec.totals.unit
    start = np.floor(stays[1] / unit + 1e-9) * unit if unit else stays[1]
    name, values = time_column(spec, "entry", start)
    columns |= {next(iter(spec.columns_of("entry")), name): values}
    columns |= {str(column): pd.Index(names)[state]}
    for name in spec.columns_of("id"):
        columns[name] = rows.get(name, patient)
    return with_columns(rows, columns)


def _drawn(
    results: Any,
    predictor: StatePredictor,
    frame: pd.DataFrame,
    entry: Floats,
    end: Floats,
    rng: np.random.Generator,
) -> Array:
    """The patient, start, stop, state and next state (or -1) of each stay, as (5, stays)."""
    state, totals = predictor.starts(frame), predictor.spec.totals
    predictor, params = with_new_effects(results.model, predictor, frame, rng)
    rows, is_complete = predictor.rows_of(frame, "probability", None)
    refuse_rows(~is_complete | (state < 0), frame.index, "A value that the model needs is missing")
    refuse_invalid(predictor, rows, frame, end)
    population, death = predictor.background.population, np.full(len(frame), np.inf)
    if population is not None:
        population.check_span(rows, entry, np.where(np.isfinite(end), end, entry))
        options = CurveOptions(predictor.model, totals, population)
        death = drawn_times(options, replace(rows, landmark=entry), params, rng, of_population=True)

    stays: list[Array] = []
    now, fates = np.array(entry), np.array(predictor.spec.settings.fates)
    active = np.flatnonzero(state < predictor.states.n_transient)
    if not len(active):
        raise ValueError("Nobody starts in a state that has stays.")
    while len(active):
        if len(stays) == MOST_STAYS_EACH or sum(each.shape[1] for each in stays) > MOST_STAYS:
            raise ValueError(
                f"The limit is {MOST_STAYS_EACH:,} stays for a patient, and {MOST_STAYS:,} in "
                "all. End follow-up sooner, with censor=."
            )
        stop, to = np.minimum(end, death), np.where(death < end, fates[state], -1)
        for cause, hazard in zip(predictor.causes, predictor.hazards.values(), strict=True):
            move = cause.transition
            at = active[state[active] == move.origin]
            is_renewed = move.is_reset and move.origin in predictor.states.entered
            zero = now[at] * is_renewed
            own = replace(rows.take(at), landmark=now[at] - zero)
            times = zero + drawn_times(CurveOptions(hazard, totals), own, params, rng)
            refuse_rows(
                np.isnan(times) | lacks_hazard(own, move),
                frame.index[at],
                "The model has no valid hazard",
            )
            # A stay that is shorter than rounding still ends after it starts.
            times = np.maximum(times, now[at] * (1 + 8 * totals.tolerance))
            to[at[times < stop[at]]] = move.to
            stop[at] = np.minimum(times, stop[at])
        is_endless = np.isinf(stop[active])
        refuse_rows(is_endless, frame.index[active], "A stay never ends", "Give censor=.")
        stays.append(np.array([active, now[active], stop[active], state[active], to[active]]))
        now[active], state[active] = stop[active], to[active]
        active = active[(to[active] >= 0) & (to[active] < predictor.states.n_transient)]
    found = np.hstack(stays)
    return found[:, np.argsort(found[0], kind="stable")]
