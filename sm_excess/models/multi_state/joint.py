"""What `MultiState` and `CauseSpecific` share: a hazard model for each transition, as one model."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.core.comparison import LikelihoodKind, Trait
from sm_excess.core.joint import (
    JointModel,
    JointResults,
    Part,
    joined,
    naming_errors,
    of_part,
    placed,
)
from sm_excess.core.model import OwnResults
from sm_excess.core.summary import Report
from sm_excess.data.cohort import tie_tolerance
from sm_excess.data.formula import Formula
from sm_excess.data.keywords import Keywords
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection
from sm_excess.data.source import Response, Source
from sm_excess.data.specification import Sample, Settings, Specification, specification_of
from sm_excess.estimation.fit import Fit
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.graphics.plots import Chart, stack
from sm_excess.messages import refuse_unknown_keywords, warning_once
from sm_excess.models.multi_state.transitions import Cause, CauseHazard, Transition, with_designs
from sm_excess.models.royston_parmar import RoystonParmar
from sm_excess.numerics.arrays import Array, Floats
from sm_excess.parametric.checks import TimeEffectTest, time_effect_test
from sm_excess.parametric.keywords import ParametricKeywords
from sm_excess.parametric.model import ParametricModel
from sm_excess.parametric.random_effects import with_levels_of
from sm_excess.parametric.results import ParametricResults
from sm_excess.prediction.drawing import describe_row, parse_options
from sm_excess.prediction.hazard_predictor import HazardPredictor
from sm_excess.prediction.request import NewRows, PredictionKeywords, requested_times
from sm_excess.storage.code import ClassName

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
) -> Axes:
    """Draw one area for each of the predictions that are `asked` for, on an axis with a `label`."""
    predictor = results._predictor
    drawing, options = parse_options(options, predictor.sample)
    refusal = ValueError(
        "A stacked plot shows the probabilities of one row, or of one average. For other curves "
        f"or a contrast, use get_prediction(..., {min(next(iter(asked.values())))}=).plot()."
    )
    is_other = options.pop("which", None) not in (None, predictor.default_quantity)
    if is_other or options.keys() & {"reference", "state", "cause"}:
        raise refusal
    if times is None:
        start = PredictionKeywords(given=options.get("given")).landmark
        # The curves bend most at the start, so the points crowd there.
        times = start + (predictor.spec.totals.longest - start) * np.linspace(0, 1, 60) ** 2
    times = np.sort(requested_times(times))
    with warning_once():
        areas = {
            name: np.ravel(results.predict(exog, times=times, **own, **options))
            for name, own in asked.items()
        }
    if any(len(area) != len(times) for area in areas.values()):
        raise refusal
    return stack(ax, times, areas, Chart(predictor.time_label, label, title=title), drawing)


class HazardsResults(JointResults):
    """The results of a `HazardsModel`."""

    model: HazardsModel[Any]
    _predictor: HazardPredictor

    def plot(
        self,
        exog: NewRows | None = None,
        times: ArrayLike | None = None,
        ax: Axes | None = None,
        **options: Any,
    ) -> Axes:
        """Draw the probabilities of the states, or the causes' cumulative incidence, stacked.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            One row, or with ``average=True`` the rows to standardise over. By default one made-up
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
        Axes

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
        pairs = zip(self._spec.settings.causes, self._parts, strict=True)
        return {cause.code: cast(ParametricResults, own) for cause, (_, own) in pairs}

    @property
    def _one(self) -> str:
        """How the user gets the results of one hazard."""
        return f"res.{self.model._noun}s[{next(iter(self._each))!r}]"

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
        for cause, (part, own) in zip(self._spec.settings.causes, self._parts, strict=True):
            facts = [type(own.model).__name__, *cast(ParametricModel, own.model)._facts().values()]
            facts += ["excess hazard"] * cause.transition.is_excess
            facts += ["reset clock"] * cause.transition.is_reset
            events = f"{own._spec.totals.events:.10g} events"
            report.notes.append(f"{part.label}, {events}: {'; '.join(facts)}.")
        return report


class HazardsModel(JointModel[OwnResults]):
    """A parametric model for each transition, fitted with the other exits as censoring."""

    #: What one of the hazards is that of.
    _noun: ClassVar[str]
    _options: HazardsOptions
    _spec: Specification[HazardsSettings]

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

    def _build_parts(self) -> Iterator[Part]:
        for position, cause in enumerate(self._spec.settings.causes):
            label, kind, spec = self._label(cause.code), cause.kind.resolve(), cause.specification
            with naming_errors(label):
                family = kind._assembled(spec, None)._hazard_model.family
                jumps = family.breaks if family.has_jumps else np.empty(0)
                own_rows, sample, at = partial(_own_rows, position, cause, jumps), None, None
                if self._sample is not None:
                    at = cause.transition.positions(self._sample.rows)
                    sample = self._sample.of_rows(own_rows(self._sample.rows), at)
                model = kind._assembled(spec, sample)
            prefix, heading = self._headings(cause)
            yield Part(model, own_rows, at, prefix, label, heading)

    def _hazards(self) -> dict[Hashable, HazardModel]:
        """Each transition's hazard, as a function of all the parameters and designs."""
        pairs = enumerate(zip(self._spec.settings.causes, self._parts, strict=True))
        return {
            cause.code: HazardModel(CauseHazard(part.model, position, block), None, None)
            for position, (cause, (part, block)) in pairs
        }

    def _with_causes(self, spec: Specification[Any], own: Iterator[Any]) -> Specification[Any]:
        """The specification with other ones for its hazards."""
        pairs = zip(self._spec.settings.causes, own, strict=True)
        causes = [replace(cause, specification=new) for cause, new in pairs]
        return replace(spec, settings=replace(spec.settings, causes=causes))

    def _spec_with_levels(self, frames: Sequence[pd.DataFrame]) -> Specification[Any]:
        own = (with_levels_of(part.model._spec, frames) for part, _ in self._parts)
        return self._with_causes(with_levels_of(self._spec, frames), own)

    def _prior_spread(self, fit: Fit) -> Floats:
        models = (cast(ParametricModel, part.model) for part, _ in self._parts)
        return np.concatenate(list(map(ParametricModel._prior_spread, models, fit.parts)))

    def _spec_without_data(self) -> Specification[Any]:
        own = [part.model._spec_without_data() for part, _ in self._parts]
        spec = self._with_causes(super()._spec_without_data(), iter(own))
        return replace(spec, designs=joined(each.designs for each in own))


def _as_parametric(model: object) -> type[ParametricModel]:
    if not (isinstance(model, type) and issubclass(model, ParametricModel)):
        raise TypeError(
            f"model must be the class of a parametric model, such as sx.SurvReg, not {model!r}."
        )
    return model


def _own_rows(position: int, cause: Cause, jumps: Floats, rows: Rows) -> Rows:
    """The rows as one hazard's model sees them. Times that miss a jump by rounding are on it."""
    spec = cause.specification
    rows = with_designs(position, spec.designs, rows)
    rows = cause.transition.followed(rows, spec.totals.tolerance)
    return rows.snapped(jumps, spec.totals.tolerance)
