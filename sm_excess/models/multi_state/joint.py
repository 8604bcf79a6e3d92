"""What `MultiState` and `CauseSpecific` share: a hazard model for each transition, as one model.

The parts share no parameter, so their log-likelihoods add and each is fitted alone. What makes
them one model is a covariance that spans them, and predictions that need them all.
"""

from __future__ import annotations

import inspect
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import accumulate
from operator import add
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from sm_excess.core.comparison import LikelihoodKind, Trait
from sm_excess.core.model import FitKeywords, OwnResults
from sm_excess.core.regression import Ratios, RegressionModel, RegressionResults
from sm_excess.core.summary import Report
from sm_excess.data.cohort import successive, tie_tolerance
from sm_excess.data.formula import Formula
from sm_excess.data.keywords import Keywords
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection
from sm_excess.data.source import Response, Source
from sm_excess.data.specification import Sample, Settings, Specification, specification_of
from sm_excess.estimation.covariance import Units
from sm_excess.estimation.fit import Covariance, CovType, Estimate, Fit, Note
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.estimation.penalized import corrected
from sm_excess.estimation.profile import Profile
from sm_excess.estimation.search import Search
from sm_excess.graphics.plots import Chart, stack
from sm_excess.hazards.family import At, Family, Points
from sm_excess.messages import describe_row, listing, refuse_unknown_keywords, warning_once
from sm_excess.models.royston_parmar import RoystonParmar
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, compacted
from sm_excess.numerics.jet import Input, Jet, Parameters
from sm_excess.numerics.newton import Evaluation
from sm_excess.numerics.steps import tied
from sm_excess.parametric.checks import TimeEffectTest, time_effect_test
from sm_excess.parametric.keywords import ParametricKeywords, ParametricSettings
from sm_excess.parametric.model import ParametricModel
from sm_excess.parametric.random_effects import predictor_with_levels, with_levels_of
from sm_excess.parametric.results import ParametricResults
from sm_excess.prediction.drawing import draw_quantities, parse_options
from sm_excess.prediction.hazard_predictor import HazardPredictor, with_modifiers
from sm_excess.prediction.request import NewRows, PredictionKeywords, Predictor, requested_times
from sm_excess.storage.code import ClassName
from sm_excess.storage.records import record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Item = TypeVar("Item")
Own = TypeVar("Own", bound="HazardsPredictor")

_MOST_KNOTS = 16


def joined(parts: Iterable[Mapping[str, Item]]) -> dict[str, Item]:
    """The formulas or designs of all the parts in one dict, under keys that tell them apart."""
    return {
        _joint_key(position, key): item
        for position, items in enumerate(parts)
        for key, item in items.items()
    }


def of_part(joint: Mapping[str, Item], position: int, keys: Iterable[str]) -> dict[str, Item]:
    """One part's items among the `joined` ones, under its own keys."""
    names = {key: _joint_key(position, key) for key in keys}
    return {key: joint[name] for key, name in names.items() if name in joint}


def _joint_key(position: int, key: str) -> str:
    # The first part keeps its keys, so that the joint model has a "main" design too.
    return f"{key} {position}" if position else key


def placed(values: Array, at: Codes | None, count: int, among: Array | None = None) -> Array:
    """Some rows' values, along the last axis, among `count` rows. The others are `among`, or 0."""
    if at is None:
        return values
    whole = np.zeros((*values.shape[:-1], count), values.dtype) if among is None else among
    whole[..., at] = values
    return whole


@contextmanager
def naming_errors(label: str) -> Iterator[None]:
    """Begin an error's message with a part's `label`, since the part does not know its own."""
    try:
        yield
    except (TypeError, ValueError) as error:
        error.args = (f"{label}: {error}",)
        raise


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
            right = None if rows.right is None else time + (rows.right - rows.time)
            rows = replace(rows, time=time, right=right, entry=entry if entry.any() else None)
        elif rows.entry is not None and not rows.entry.any():
            rows = replace(rows, entry=None)
        if self.is_reset or not self.is_excess:
            rows = replace(rows, age=None, year=None, table_stratum=None, smr=None)
        if not self.is_excess:
            rows = replace(rows, bhazard=None, cum_bhazard=None, interval_bhazard=None)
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


@dataclass(frozen=True)
class Part:
    """A cause's `model`, at a `position` among the others and with a `block` of the parameters."""

    cause: Cause
    model: ParametricModel
    position: int
    block: slice
    #: Which of all the fitted rows are its own; None if they all are.
    positions: Codes | None
    #: What begins its errors and warnings, its parameters' names, and its headings in a plot.
    label: str
    prefix: str
    heading: str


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


@dataclass(frozen=True, kw_only=True)
class HazardsOptions(Keywords):
    """The model of the hazards.

    Parameters
    ----------
    model : class
        `RoystonParmar`, or any other parametric model.
    **keywords
        The model's own, such as `df`, `tvc` or `dist`, for all the hazards.
    """

    model: type[ParametricModel] = RoystonParmar


def check_changes(keyword: str, changes: object, shared: Collection[str], example: str) -> None:
    """Check a `keyword` that says what differs for some hazards. The `shared` keywords may not."""
    if not isinstance(changes, Mapping) or not all(
        isinstance(c, Mapping) for c in changes.values()
    ):
        raise TypeError(f"{keyword} must give each one's keywords, as in {example}.")
    for code, own in changes.items():
        if name := min(set(shared) & set(own), default=None):
            raise ValueError(f"{name} holds for all {keyword}: take it out of {keyword}[{code!r}].")


@dataclass(frozen=True)
class HazardsSettings(Settings):
    """The model of each hazard, in the order of their parameters."""

    causes: list[Cause]


@dataclass(frozen=True)
class Call:
    """A transition's model with its keywords, and the source with its own right side."""

    code: Hashable
    transition: Transition
    model: ParametricModel
    source: Source

    @property
    def formulas(self) -> dict[str, Formula]:
        return self.model._formulas(self.source.right_side)


def plot_stacked(
    results: Any,
    label: str,
    asked: Mapping[str, Mapping[str, Any]],
    exog: NewRows | None,
    times: ArrayLike | None,
    ax: Axes | None,
    options: Mapping[str, Any],
    title: str = "",
) -> Any:
    """Draw one area for each of the predictions that are `asked` for, on an axis with a `label`.

    Only the probabilities of one row or average stack. Anything else is drawn as curves.
    """
    predictor = results._predictor
    drawing, options = parse_options(options, predictor.sample)
    alpha, which = options.pop("alpha", 0.05), options.pop("which", None)
    is_chosen = times is not None
    if times is None:
        start = PredictionKeywords(given=options.get("given")).landmark
        # The curves bend most at the start, so the points crowd there.
        times = start + (predictor.spec.totals.longest - start) * np.linspace(0, 1, 60) ** 2
    times = np.sort(requested_times(times))
    is_other = which not in (None, predictor.default_quantity)
    options = {name: value for name, value in options.items() if value is not None}
    with warning_once():
        if not (is_other or options.keys() & {"reference", "state", "cause"}):
            areas = {
                name: np.ravel(results.predict(exog, times=times, **own, **options))
                for name, own in asked.items()
            }
            if all(len(area) == len(times) for area in areas.values()):
                chart = Chart(predictor.time_label, label, title=title)
                return stack(ax, times, areas, chart, drawing)
        # At the start, a hazard or a ratio may not exist.
        found = results.get_prediction(exog, which, times if is_chosen else times[1:], **options)
    return draw_quantities(list(found._parts.values()), ax, alpha, drawing, title)


class HazardsResults(RegressionResults):
    """The results of a `HazardsModel`, which hold each hazard's own results."""

    model: HazardsModel[Any]
    _predictor: HazardPredictor

    def __init__(self, model: HazardsModel[Any], fit: Fit, clusters: Codes | None) -> None:
        super().__init__(model, fit, clusters)
        self._parts: list[tuple[Part, ParametricResults]] = []
        for part, own in zip(model._parts, fit.parts, strict=True):
            at = part.positions
            among = clusters if clusters is None or at is None else compacted(clusters[at])
            self._parts.append((part, part.model._results(replace(own, method=fit.method), among)))

    def plot(
        self,
        exog: NewRows | None = None,
        times: ArrayLike | None = None,
        ax: Axes | None = None,
        **options: Any,
    ) -> Any:
        """Draw the probabilities of the states, or the causes' cumulative incidence, stacked.

        With `state`, `cause`, `which` or `reference`, or for several rows or groups, it draws
        curves with their bands instead. Those of the incidence need `cause`.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The rows to draw, or with ``average=True`` to standardise over. By default one made-up
            row, which the title describes; with a life table, the average of the fitted ones.
        times : array_like, optional
            By default the whole follow-up.
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.
        **options
            For `predict`, such as ``average=True`` or `given`. Also `legend`, and `color` with a
            list of the areas' colours.

        Returns
        -------
        Axes, or an array of them for several panels

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_mgus2()
        >>> res = sx.CauseSpecific.from_formula("Surv(etime, event) ~ age", data).fit()
        >>> res.plot(average=True).get_ylabel()
        'Cumulative incidence'
        """
        title = ""
        if exog is None and self._predictor.is_real_world("probability"):
            options = {"average": True} | options
        if exog is None and not any(map(options.get, ("average", "by", "age_standard"))):
            changes = at if isinstance(at := options.get("at"), Mapping) else {}
            exog, title = self._typical_frame(), describe_row({**self._typical, **changes})
            options = self._typical_options() | options
        return plot_stacked(self, *self._areas(), exog, times, ax, options, title)

    def test_proportionality(self, df: int = 2) -> TimeEffectTest:
        """Test, for each hazard and term, that the effect does not change with time.

        Parameters
        ----------
        df : int
            As for the `test_proportionality` of one hazard's results.

        Returns
        -------
        TimeEffectTest
        """
        return time_effect_test(self, df)

    def plot_effect(self, *args: object, **keywords: object) -> NoReturn:
        """Not available for all the hazards together: call it on the results of one."""
        raise NotImplementedError(f"Each hazard has its own effect: {self._one}.plot_effect.")

    def plot_residuals(self, *args: object, **keywords: object) -> NoReturn:
        """Not available for all the hazards together: call it on the results of one."""
        raise NotImplementedError(f"Each hazard has its own residuals: {self._one}.plot_residuals.")

    def t_test_pairwise(self, *args: object, **keywords: object) -> NoReturn:
        """Not available for all the hazards together: call it on the results of one."""
        raise NotImplementedError(f"Compare levels within a hazard: {self._one}.t_test_pairwise.")

    def _areas(self) -> tuple[str, dict[str, dict[str, Any]]]:
        """The axis of the stacked plot, and the keywords of each area's prediction."""
        raise NotImplementedError

    @property
    def _each(self) -> dict[Hashable, ParametricResults]:
        return {part.cause.code: own for part, own in self._parts}

    @property
    def _one(self) -> str:
        """How the user gets the results of one hazard."""
        return f"res.{self.model._noun}s[{next(iter(self._each))!r}]"

    def _criterion_terms(self) -> tuple[float, float]:
        llf, size = np.sum([own._criterion_terms() for _, own in self._parts], axis=0)
        return float(llf), float(size)

    def _profiles(self) -> list[Profile]:
        positions = np.eye(len(self._estimates.params))
        return [
            replace(
                one,
                position=part.block.start + one.position,
                moves=one.moves @ positions[part.block],
            )
            for part, own in self._parts
            for one in own._fit.profiles
        ]

    def _fit_without_data(self) -> Fit:
        fits = [own._fit_without_data() for _, own in self._parts]
        # The parts have set the effects of withheld ``ranef`` levels back to their priors.
        is_withheld = (np.concatenate([fit.params for fit in fits]) == 0) & (self._fit.params != 0)
        spread = np.concatenate([np.linalg.norm(fit.cov_root, axis=1) for fit in fits])
        return replace(self._fit, parts=fits).with_priors(is_withheld, spread)

    def _terms(self) -> dict[str, list[int]]:
        return {
            part.prefix + name: [part.block.start + at for at in positions]
            for part, own in self._parts
            for name, positions in own._terms().items()
        }

    def _ratios(self) -> Ratios:
        each = [(part.prefix, own._ratios()) for part, own in self._parts]
        labels = dict.fromkeys(ratios.label for _, ratios in each if ratios.names)
        names = [prefix + name for prefix, ratios in each for name in ratios.names]
        return Ratios(" or ".join(labels) or "ratio", names)

    def _likelihood_kind(self) -> LikelihoodKind:
        kinds = [own._likelihood_kind() for own in self._each.values()]
        events = sorted(round(kind.totals.events, 6) for kind in kinds)
        counts = ", ".join(f"{count:.10g}" for count in events)
        trait = Trait(events, f"is for {self.model._noun}s with {counts} events")
        # Any excess hazard says what the likelihood leaves out.
        kind = max(kinds, key=lambda kind: kind.background)
        return replace(
            kind,
            totals=self._spec.totals,
            traits=[trait, *kind.traits],
            n_random_effects=sum(kind.n_random_effects for kind in kinds),
        )

    def _report(self, alpha: float) -> Report:
        report = super()._report(alpha)
        for part, own in self._parts:
            facts = [type(part.model).__name__, *part.model._facts().values()]
            facts += ["excess hazard"] * part.cause.transition.is_excess
            facts += ["reset clock"] * part.cause.transition.is_reset
            events = f"{own._spec.totals.events:.10g} events"
            report.notes.append(f"{part.label}, {events}: {'; '.join(facts)}.")
        return report


class HazardsModel(RegressionModel[OwnResults]):
    """A parametric model for each transition, fitted with the other exits as censoring."""

    #: What one of the hazards is that of.
    _noun: ClassVar[str]
    _options: HazardsOptions
    _spec: Specification[HazardsSettings]

    def loglike(self, params: ArrayLike) -> float:
        """The sum of the hazards' log-likelihoods, without any penalty."""
        values = self._as_params(params)
        return sum(part.model.loglike(values[part.block]) for part in self._parts)

    def score(self, params: ArrayLike) -> Array:
        """The gradient of `loglike`."""
        values = self._as_params(params)
        return np.concatenate([part.model.score(values[part.block]) for part in self._parts])

    def hessian(self, params: ArrayLike) -> Array:
        """The second derivatives of `loglike`, which are 0 between hazards."""
        values = self._as_params(params)
        return linalg.block_diag(*(part.model.hessian(values[part.block]) for part in self._parts))

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Each row's share of `loglike`."""
        values, shares = self._as_params(params), np.zeros(len(self._rows))
        for part in self._parts:
            shares += placed(part.model.loglikeobs(values[part.block]), part.positions, len(shares))
        return shares

    def score_obs(self, params: ArrayLike) -> Array:  # type: ignore[override]
        """Each row's share of `score`, as (rows, parameters)."""
        values, count = self._as_params(params), len(self._rows)
        each = [(part.model.score_obs(values[part.block]), part.positions) for part in self._parts]
        return np.vstack([placed(scores.T, at, count) for scores, at in each]).T

    @classmethod
    def _parameters(cls) -> list[inspect.Parameter]:
        others = inspect.Parameter("keywords", inspect.Parameter.VAR_KEYWORD)
        return [*super()._parameters(), others]

    def _take(self, given: Mapping[str, object]) -> None:
        model = _as_parametric(given.get("model", HazardsOptions.model))
        own = [*self._options_class.names(), *self._keywords_class.names()]
        known = [*own, *(parameter.name for parameter in model._parameters())]
        refuse_unknown_keywords(type(self).__name__, given, dict.fromkeys(known))
        super()._take({name: value for name, value in given.items() if name in own})
        self._given = given

    def _headings(self, cause: Cause) -> tuple[str, str]:
        """What begins the names of a hazard's parameters, and its heading in a plot."""
        raise NotImplementedError

    def _passed_on(self, transition: Transition, given: dict[str, Any]) -> dict[str, Any]:
        """From the keywords given for a transition, those that its model gets."""
        raise NotImplementedError

    def _own_selection(self, selection: Selection, call: Call, rows: Rows) -> Selection:
        """The selection of a transition's origin, as its own model should see it."""
        return selection

    def _label(self, code: Hashable) -> str:
        """What errors, warnings and notes call a hazard."""
        return f"{self._noun.capitalize()} {code!r}"

    def _call(
        self, code: Hashable, transition: Transition, changes: Mapping[str, Any], source: Source
    ) -> Call:
        changes = dict(changes)
        model = _as_parametric(changes.pop("model", self._options.model))
        formula, inherited = changes.pop("formula", None), ParametricKeywords.names()
        inherited += model._options_class.names() if model is self._options.model else []
        given = {name: value for name, value in (self._given or {}).items() if name in inherited}
        given = self._passed_on(transition, given | changes)
        if model.__init__ is not ParametricModel.__init__:
            raise TypeError(
                f"{type(self).__name__} cannot call the __init__ of {model.__name__}. Give its "
                f"base class as model=, and its keywords to {type(self).__name__}."
            )
        with naming_errors(self._label(code)):
            if formula is not None:
                whole = None if source.formula is None else f"{source.response_name} ~ {formula}"
                source = replace(source, right_side=Formula.parse(formula), formula=whole)
            return Call(code, transition, model._taking(given), source)

    def _specify_hazards(
        self,
        calls: Sequence[Call],
        origins: Mapping[int, Selection],
        whole: Selection,
        rows: Rows,
        notes: list[str],
        settings: HazardsSettings,
        like: Specification[Any] | None,
    ) -> tuple[Specification[Any], Sample]:
        """Specify each call on the selection of its origin, and add its designs to the `rows`."""
        causes, matrices = [], []
        variables: dict[str, Array] = {}
        for at, call in enumerate(calls):
            selection, formulas = origins[call.transition.origin], call.formulas
            own = call.transition.followed(replace(rows, designs={}), tie_tolerance(whole))
            own = replace(own, designs=of_part(selection.matrices, at, formulas))
            if not own.event.any():
                raise self._no_event_left(call.code)
            designs = of_part(selection.designs, at, formulas)
            selection = replace(selection, source=call.source, formulas=formulas, designs=designs)
            note = f"The event is the {self._noun} {call.code!r}; the others count as censoring."
            with naming_errors(self._label(call.code)):
                spec, sample = call.model._specify_for(
                    self._own_selection(selection, call, own),
                    own,
                    [*notes, note],
                    like and like.settings.causes[at].specification,
                )
            if call.transition.is_reset:
                # The response's columns are not times on this clock.
                spec = replace(spec, response=Response(spec.response.name))
            causes.append(Cause(call.code, ClassName.of(type(call.model)), spec, call.transition))
            own, positions = sample.rows, call.transition.positions(rows)
            matrices.append({k: placed(m, positions, len(rows)) for k, m in own.designs.items()})
            for name, values in own.variables.items():
                variables[name] = placed(values, positions, len(rows), variables.get(name))
        rows = replace(rows, designs=joined(matrices), variables=variables, group=own.group)
        whole = replace(whole, designs=joined(cause.specification.designs for cause in causes))
        joint = specification_of(whole, rows, replace(settings, causes=causes), notes)
        return joint, Sample.of(rows, whole, sample.group_labels)

    def _no_event_left(self, code: Hashable) -> ValueError:
        return ValueError(
            f"No event of the {self._noun} {code!r} is left once incomplete rows, and follow-up "
            "outside the period, are dropped. Add it to censored=."
        )

    @cached_property
    def _parts(self) -> list[Part]:
        parts: list[Part] = []
        for position, cause in enumerate(self._spec.settings.causes):
            label, kind, spec = self._label(cause.code), cause.kind.resolve(), cause.specification
            with naming_errors(label):
                model, at = kind._assembled(spec, None), None
                if (sample := self._sample) is not None:
                    at = cause.transition.positions(sample.rows)
                    rows = _own_rows(sample.rows, cause, model, position)
                    model = kind._assembled(spec, sample.of_rows(rows, at))
            start = parts[-1].block.stop if parts else 0
            block = slice(start, start + len(model.exog_names))
            parts.append(Part(cause, model, position, block, at, label, *self._headings(cause)))
        return parts

    def _parameter_names(self) -> list[str]:
        return [part.prefix + name for part in self._parts for name in part.model.exog_names]

    def _refuse_collinear(self) -> None:
        for part in self._parts:
            with naming_errors(part.label):
                part.model._refuse_collinear()

    def _searches(self, search: Search) -> Iterator[tuple[Part, Search]]:
        """Each part's search. A callback gets all the parameters, with NaN for the later parts."""
        reached = np.full(len(self.exog_names), np.nan)

        def report(block: slice, own: Array) -> None:
            reached[block] = own
            if search.callback:
                search.callback(reached.copy())

        for part in self._parts:
            start = None if search.start is None else search.start[part.block]
            callback = search.callback and partial(report, part.block)
            yield part, replace(search, start=start, callback=callback)

    def _estimate(self, search: Search) -> Estimate:
        estimates = {}
        for part, own in self._searches(search):
            with naming_errors(part.label):
                estimate = part.model._estimate_with_reason(own)
            estimates[part.label] = _among_all(estimate, part.positions, len(self._rows))
        return _stacked(estimates)

    @property
    def _cov_types(self) -> tuple[CovType, ...]:  # type: ignore[override]
        """The parts' types, with "corrected" as the default if it is that of any part."""
        each = (part.model._cov_types for part in self._parts)
        return max(each, key=lambda kinds: kinds[0] == "corrected")

    def _with_covariance(self, estimate: Estimate, units: Units, asked: FitKeywords) -> Fit:
        """The joint fit. Each part's own fit gets its block of the joint covariance."""
        pairs = list(zip(self._parts, estimate.parts, strict=True))
        if asked.cov_type == "corrected":
            usual = self._with_covariance(estimate, units, replace(asked, cov_type="nonrobust"))
            roots = [part.model._correction_root(own.fit) for part, own in pairs]
            fits = list(map(corrected, usual.parts, roots))
            return corrected(replace(usual, parts=fits), linalg.block_diag(*roots))
        joint, fits = super()._with_covariance(estimate, units, asked), []
        for part, own in pairs:
            fit = part.model._with_covariance(own, units, asked)
            if fit.covariance.correction != joint.covariance.correction:
                # A sandwich's small-sample factor counts the parameters of all the parts.
                covariance = replace(fit.covariance, correction=joint.covariance.correction)
                fit = replace(fit, cov_root=joint.cov_root[part.block], covariance=covariance)
            fits.append(replace(fit, warnings=[Note.of(warning) for warning in own.warnings]))
        return replace(joint, parts=fits)

    def _refit(self, rows: Rows, search: Search) -> Array | None:
        params = np.full(len(self.exog_names), np.nan)
        for part, own in self._searches(search):
            own_rows = _own_rows(rows, part.cause, part.model, part.position)
            # Without events its hazard is 0 and has no coefficients. The other parts still count.
            if own_rows.event.any():
                if (found := part.model._refit(own_rows, own)) is None:
                    return None
                params[part.block] = found
        return params

    def _predictor_of(self, kind: type[Own], fit: Fit, **fields: Any) -> Own:
        """A `kind` of predictor, whose hazards are functions of all the parameters and designs."""
        hazards = {
            part.cause.code: HazardModel(
                CauseHazard(part.model, part.position, part.block), None, None
            )
            for part in self._parts
        }
        return kind(
            spec=self._spec,
            sample=self._sample,
            model=summed(hazards.values()),
            fit=fit,
            hazards=hazards,
            with_levels=partial(predictor_with_levels, self, fit),
            **fields,
        )

    def _with_causes(self, spec: Specification[Any], own: Iterable[Any]) -> Specification[Any]:
        """The specification with other ones for its hazards."""
        pairs = zip(self._spec.settings.causes, own, strict=True)
        causes = [replace(cause, specification=new) for cause, new in pairs]
        return replace(spec, settings=replace(spec.settings, causes=causes))

    def _spec_with_levels(self, frames: Sequence[pd.DataFrame]) -> Specification[Any]:
        own = (with_levels_of(part.model._spec, frames) for part in self._parts)
        return self._with_causes(with_levels_of(self._spec, frames), own)

    def _prior_spread(self, fit: Fit) -> Floats:
        pairs = zip(self._parts, fit.parts, strict=True)
        return np.concatenate([part.model._prior_spread(own) for part, own in pairs])

    def _spec_without_data(self) -> Specification[Any]:
        own = [part.model._spec_without_data() for part in self._parts]
        spec = self._with_causes(super()._spec_without_data(), own)
        return replace(spec, designs=joined(each.designs for each in own))


def _as_parametric(model: object) -> type[ParametricModel]:
    if not (isinstance(model, type) and issubclass(model, ParametricModel)):
        raise TypeError(
            f"model must be the class of a parametric model, such as sx.SurvReg, not {model!r}."
        )
    return model


def _own_rows(rows: Rows, cause: Cause, model: ParametricModel, position: int) -> Rows:
    """The rows as one hazard's model sees them. Times that miss a jump by rounding are on it."""
    spec, family = cause.specification, model._hazard_model.family
    rows = with_designs(position, spec.designs, rows)
    rows = cause.transition.followed(rows, spec.totals.tolerance)
    return rows.snapped(family.breaks, spec.totals.tolerance) if family.has_jumps else rows


def _among_all(own: Estimate, at: Codes | None, count: int) -> Estimate:
    """The estimate from the rows `at` some positions, with scores and shares for all the rows."""
    scores, share = own.scores, own.share
    if at is None or scores is None or share is None:
        return own
    return replace(
        own, scores=lambda: placed(scores(), at, count), share=lambda rows: share(rows[at])
    )


def _stacked(labelled: Mapping[str, Estimate]) -> Estimate:
    """The parts' estimates in turn. Each one's notes and warnings begin with its label.

    Their scores are stacked by row, which the covariance then sums by person or by cluster.
    """
    parts = list(labelled.values())
    fits = [part.fit for part in parts]
    starts = accumulate((len(fit.params) for fit in fits), initial=0)
    roots = [
        fit.cov_root[:, :0] if fit.covariance.between is None else fit.covariance.between
        for fit in fits
    ]
    between = linalg.block_diag(*roots)
    joint = Fit(
        params=np.concatenate([fit.params for fit in fits]),
        cov_root=linalg.block_diag(*(fit.cov_root for fit in fits)),
        llf=sum(fit.llf for fit in fits),
        converged=all(fit.converged for fit in fits),
        iterations=max(fit.iterations for fit in fits),
        covariance=Covariance(between=between if between.size else None),
        notes=[f"{label}: {note}" for label, own in labelled.items() for note in own.fit.notes],
        infinite=[
            start + at for fit, start in zip(fits, starts, strict=False) for at in fit.infinite
        ],
        flat=linalg.block_diag(*(fit.flat_directions for fit in fits)),
        parts=fits,
    )

    def share(rows: Mask) -> Evaluation:
        shares = [part.share(rows) for part in parts if part.share]
        return Evaluation(
            sum(own.value for own in shares),
            np.concatenate([own.gradient for own in shares]),
            linalg.block_diag(*(own.hessian for own in shares)),
        )

    return Estimate(
        fit=joint,
        warnings=[
            type(warning)(f"{label}: {warning}")
            for label, own in labelled.items()
            for warning in own.warnings
        ],
        inverse_root=linalg.block_diag(*(part.inverse_root for part in parts)),
        scores=lambda: np.vstack([part.scores() for part in parts if part.scores]),
        effects_root=linalg.block_diag(*(part.effects_root for part in parts)),
        share=share,
        parts=parts,
    )
