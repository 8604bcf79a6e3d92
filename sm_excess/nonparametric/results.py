"""What the non-parametric estimators share: groups, tables, contrasts, plots and saving."""

from __future__ import annotations

import inspect
import numbers
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.core.constructors import FromFormula
from sm_excess.core.summary import Report, Summary, estimate_table
from sm_excess.data.cohort import tie_tolerance
from sm_excess.data.formula import Formula
from sm_excess.data.frames import crossed
from sm_excess.data.privacy import rounded_intervals
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection, select_rows
from sm_excess.data.source import CohortKeywords, Source
from sm_excess.exceptions import DelayedEntryWarning, UndefinedEstimateWarning
from sm_excess.graphics.display import Display, Displayed
from sm_excess.graphics.layout import round_ticks
from sm_excess.graphics.plots import Chart, Curve, Drawing, describes_drawing, draw_curves
from sm_excess.messages import check_choice, describe_row, listing, refuse_unknown_keywords, warn
from sm_excess.nonparametric.estimates import (
    FEWEST_SHOWN,
    EstimatedCurve,
    Measure,
    MeasureRequest,
    TabulatedCurve,
    with_limits,
)
from sm_excess.numerics.arrays import Codes, Floats, Function, quietly
from sm_excess.numerics.jet import Jet
from sm_excess.numerics.steps import members, snapped
from sm_excess.prediction.drawing import chart_of, curves_over_time
from sm_excess.prediction.estimands import CONTRASTS
from sm_excess.prediction.estimates import Caption, Estimates, Scale, TabulatedLimits
from sm_excess.prediction.request import requested_times
from sm_excess.storage.records import record
from sm_excess.storage.saved import SavedSteps

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MANY_GROUPS, _PLOTTED_POINTS = 1000, 200
_COLUMNS = pd.Index(["estimate", "se", "ci_lower", "ci_upper"])
_CONTRAST_HELP = """\
reference : level, tuple or dict, optional
    The group to contrast each other group with. A dict, such as ``{"arm": "control"}``, contrasts
    within the levels of the other variables.
contrast : {"difference", "ratio", "attributable"}
    How to compare with `reference`. The last is 1 minus the ratio."""

#: A level, a tuple with one for each grouping variable, or the levels of some variables by name.
Reference: TypeAlias = Hashable | Mapping[str, Hashable]
#: What was found, what follows from it, and the category. A shared file has only what follows.
Finding: TypeAlias = tuple[str, str, type[Warning]]


@record("curve_groups")
@dataclass(frozen=True)
class Groups:
    """Each row's group, and one line of `levels` for each group that occurs."""

    codes: Codes
    levels: pd.DataFrame

    @classmethod
    def of(cls, coded: Mapping[str, tuple[Codes, list[Any]]], count: int) -> Groups:
        """From the codes and levels of each grouping variable, for `count` rows."""
        codes, combinations = crossed(coded.values(), count)
        return cls(codes, pd.DataFrame(combinations, columns=list(coded)))

    def __len__(self) -> int:
        return len(self.levels)

    def label(self, group: int) -> str:
        return ", ".join(self.label_parts(group).values())

    def label_parts(self, group: int) -> dict[str, str]:
        """Each variable's part of the `label`."""
        levels = {str(name): column.iloc[group] for name, column in self.levels.items()}
        return {name: describe_row({name: level}) for name, level in levels.items()}

    def for_each(self, name: str, values: Sequence[Hashable]) -> Groups:
        """The levels, each repeated for every value of one more variable, and without `codes`."""
        if name in self.levels:
            raise ValueError(f"The tables get a level {name!r}: rename the formula's variable.")
        levels = self.levels.merge(pd.DataFrame({name: values}), how="cross")
        return Groups(self.codes[:0], levels)

    def shareable(self) -> Groups:
        """Without the rows' codes, and without the extremes that `pd.qcut` puts in its levels."""
        levels = self.levels.copy()
        for name, column in self.levels.items():
            if isinstance(column.dtype, pd.IntervalDtype):
                levels[name] = rounded_intervals(column.tolist())
        return Groups(self.codes[:0], levels)

    def split(self, rows: Rows) -> list[Rows]:
        """Each group's rows, in order of exit."""
        # Small integers are sorted far faster.
        groups = members(self.codes.astype(np.min_scalar_type(len(self))))
        return [rows.take(at[np.argsort(rows.time[at])]) for at in groups]

    def stacked(self, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """One frame for each group, by time, as one table with the groups' levels in its index."""
        if self.levels.columns.empty:
            return frames[0]
        keys = list(self.levels.itertuples(index=False, name=None))
        if self.levels.shape[1] == 1:
            keys = [key for (key,) in keys]
        return pd.concat(frames, keys=keys, names=[*self.levels.columns, "time"])


def select_groups(source: Source, keywords: CohortKeywords) -> tuple[Selection, Groups]:
    """The rows to use, in a group for each combination of the variables on the formula's right."""
    selection = select_rows(source, keywords, {"main": replace(source.right_side, use="groups")})
    groups = Groups.of(selection.groups, len(selection.index))
    if len(groups) > max(_MANY_GROUPS, 0.9 * len(selection.index)):
        raise ValueError(
            f"{listing(selection.groups)} makes {len(groups):,} groups, nearly one for each row. "
            "Is it an identifier, or a measurement that needs grouping?"
        )
    return selection, groups


class CurveEstimator(FromFormula):
    """An estimator of one curve for each combination of the variables on a formula's right."""

    #: Across sites or partitions there are no rows, only the `Tables` that follow from their sums.
    _rows: Any
    _notes: list[str]

    def _formulas(self, right_side: Formula) -> dict[str, Formula]:
        return {"main": right_side}

    def _build(self, source: Source) -> None:
        selection, self._groups = select_groups(source, self._keywords)
        self.formula, self._tolerance = source.formula, tie_tolerance(selection)
        self._time_label = selection.response.time_label(selection.keywords.stated_unit)
        self._n_missing = selection.n_missing
        self._time_unit = self._keywords.stated_unit or selection.response.suggested_unit
        self._prepare(self._keywords, selection)

    def _prepare(self, keywords: Any, selection: Selection) -> None:
        """Check the selected rows, and keep what `fit` needs."""
        raise NotImplementedError


def describes_contrasts(method: Function) -> Function:
    """Put the help of `reference` and `contrast` in the place of ``{contrasts}``."""
    method.__doc__ = inspect.cleandoc(method.__doc__ or "").replace("{contrasts}", _CONTRAST_HELP)
    return method


def _pairs_with(reference: Reference, curves: Groups, names: list[str]) -> list[tuple[int, ...]]:
    """Each other curve's position, with its reference's. The `names` are the grouping variables."""
    if not names:
        raise ValueError("reference= needs two or more groups on the right of the formula.")
    if not isinstance(reference, Mapping):
        given = reference if isinstance(reference, tuple) else (reference,)
        reference = dict(zip(names, given, strict=True)) if len(given) == len(names) else {}
    # ``grade`` will do for ``C(grade)``.
    spelled: dict[Hashable, str] = {re.sub(r"^C\((\w+)[,)].*", r"\1", name): name for name in names}
    reference = {spelled.get(name) or str(name): level for name, level in reference.items()}
    if not reference or not set(reference) <= set(names):
        example = {names[0]: curves.levels[names[0]].tolist()[0]}
        raise ValueError(
            f"reference must have a level for each of {listing(names)}, or be a dict of some of "
            f"them, such as {example}."
        )
    for name, level in reference.items():
        known = curves.levels[name].unique().tolist()
        if not isinstance(level, Hashable) or level not in known:
            raise ValueError(
                f"The reference {level!r} is no level of {name}: {listing(known, 12)}."
            )
    wanted: dict[Hashable, Hashable] = dict(reference.items())
    lines = curves.levels.to_dict("records")
    places = {tuple(line.values()): at for at, line in enumerate(lines)}
    bases = [places.get(tuple({**line, **wanted}.values())) for line in lines]
    pairs: list[tuple[int, ...]] = [
        (at, base) for at, base in enumerate(bases) if base is not None and base != at
    ]
    if not pairs:
        raise ValueError(f"There are no two groups to contrast with reference={reference}.")
    if lacking := [curves.label(at) for at, base in enumerate(bases) if base is None]:
        warn(f"Left out, with no reference group: {listing(lacking)}.", UndefinedEstimateWarning)
    return pairs


def are_independent(*groups: Rows) -> bool:
    """Whether no cluster and no person is in two of the groups."""
    for units in ([rows.group for rows in groups], [rows.person for rows in groups]):
        distinct = [np.unique(own) for own in units if own is not None]
        if distinct and np.bincount(np.concatenate(distinct)).max() > 1:
            return False
    return True


@quietly
def contrasted(one: Estimates, base: Estimates, name: str, alpha: float) -> Estimates:
    """The contrast of two independent estimates, for limits at the level `alpha` only.

    The limits are Wald's. Where either estimate has exact limits, as before its first event, they
    are Newcombe's, which combine the distances from the two estimates to their own limits.
    """
    contrast, a, b, is_ratio = CONTRASTS[name], one.values, base.values, name != "difference"

    def combined(first: Floats, second: Floats) -> Floats:
        return np.asarray(contrast.combine(Jet(first), Jet(second)).value)

    if is_ratio:
        b = np.where(b == 0, np.nan, b)
    parts = (one.errors / b, base.errors * a / b**2) if is_ratio else (one.errors, base.errors)
    errors, df = np.hypot(*parts), None
    if one.df is not None and base.df is not None:
        # Welch and Satterthwaite's degrees of freedom.
        welch = errors**4 / (parts[0] ** 4 / one.df + parts[1] ** 4 / base.df)
        df = np.fmax(welch, np.minimum(one.df, base.df))
    caption = replace(
        one.caption,
        quantity=contrast.label.format(one.caption.quantity[:1].lower() + one.caption.quantity[1:]),
        null=contrast.null,
        unit="" if is_ratio else one.caption.unit,
    )
    scale = contrast.scale(one.scale)
    wald = Estimates(combined(a, b), errors, scale, None, one.times, caption, df=df)
    exact = [own.tabulated.cells for own in (one, base) if own.tabulated is not None]
    if not exact:
        return wald
    first, second = np.array([a, *one.limits(alpha)]), np.array([b, *base.limits(alpha)[::-1]])
    if is_ratio:
        first, second = np.log(first), np.log(second)
    down, up = np.hypot(first[1:] - first[0], second[1:] - second[0])
    limits = first[0] - second[0] + np.array([-down, up])
    if is_ratio:
        limits = np.sort(combined(np.exp(limits), np.ones(1)), axis=0)
    cells = np.unique(np.concatenate(exact))
    lower, upper = limits[:, None, cells, 0]
    return replace(wald, tabulated=TabulatedLimits(cells, lower, upper, np.array([np.inf])))


class Quantity(NamedTuple):
    """What a table or a plot shows. `notes` explain it in a summary."""

    which: Measure
    given: float
    scale: Scale
    caption: Caption
    notes: list[str]
    #: For a contrast: its name, and the positions of each curve and of its reference.
    contrast: str = ""
    pairs: Sequence[tuple[int, ...]] = ()
    #: With several states or causes: the codes of the one to show, and of the one to start in.
    state: int | None = None
    from_state: int | None = None


@record("curve_tables")
@dataclass(frozen=True)
class Tables:
    """The curves and the counts of results that were saved without their rows."""

    curves: list[TabulatedCurve]
    people: float
    events: float
    #: Whether it is known that no cluster and no person is in two groups.
    are_independent: bool = False


@dataclass(eq=False, repr=False)
class CurveResults(Displayed, SavedSteps):
    """Estimated curves with pointwise intervals. Saved with their rows, they are estimated anew."""

    _cohort: Rows | Tables
    _groups: Groups
    _notes: list[str]
    #: Two times within this relative distance count as the same.
    _tolerance: float

    def __post_init__(self) -> None:
        count = len(self._curve_levels)
        if not count or (isinstance(self._cohort, Tables) and len(self._curves) != count):
            raise ValueError("The curves do not agree with their groups.")

    def summary_frame(self, times: ArrayLike | None = None, alpha: float = 0.05) -> pd.DataFrame:
        raise NotImplementedError

    def summary(
        self, times: ArrayLike | None = None, alpha: float = 0.05, **keywords: Any
    ) -> Summary:
        """The estimates as text, HTML or LaTeX.

        Parameters
        ----------
        times : array_like, optional
            By default 1, 3, 5 and 10 years for net survival, and otherwise a few round times.
        alpha, **keywords
            As for `summary_frame`.

        Returns
        -------
        Summary
        """
        refuse_unknown_keywords("summary", keywords, ["times", "alpha", *self._keyword_names])
        quantity, tables = self._asked(**keywords), []
        times = self._default_times(quantity.given) if times is None else times
        for estimates in self._estimates(quantity, times, alpha):
            frame = curve_frame(estimates, alpha)
            stubs = pd.Index([f"{quantity.caption.time} = {time:g}" for time in frame.index])
            tables.append(estimate_table(frame, alpha).set_axis(stubs))
        notes, has_gaps = quantity.notes, any(table.iloc[:, 0].isna().any() for table in tables)
        if has_gaps and self._has_all_times and not quantity.pairs:
            notes = [*notes, "An estimate is nan from when nobody is at risk."]
        return Summary(self._report(tables, notes, self._levels(quantity)))

    def conf_int(
        self, times: ArrayLike | None = None, alpha: float = 0.05, **keywords: Any
    ) -> pd.DataFrame:
        """The pointwise confidence limits, by group and time.

        Parameters
        ----------
        times, alpha, **keywords
            As for `summary_frame`.

        Returns
        -------
        DataFrame
            The columns `ci_lower` and `ci_upper`.
        """
        return self.summary_frame(times, alpha, **keywords)[["ci_lower", "ci_upper"]]

    @property
    def nobs(self) -> float:
        """The number of people."""
        return _counts(self._cohort)[0]

    def risk_table(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """The numbers at risk, and how follow-up ended, by group and time.

        Parameters
        ----------
        times : array_like, optional
            By default, those of `summary`. The table has each once, in increasing order.

        Returns
        -------
        DataFrame
            `at_risk` counts those followed up to the time, including any who leave just then.
            `events` and `censored` (and `competing`, for a cumulative incidence) count those who
            left after the time before, or from time 0, up to and including this one. A state also
            has those who `entered` it. Frequency weights count; sampling weights and
            standardisation do not.
        """
        times, frames = self._distinct_times(times), []
        for at, curve in enumerate(self._curves):
            counts = curve.risk_counts(self._snapped(at, times))
            in_interval = {name: np.diff(total, prepend=0) for name, total in counts.items()}
            index = pd.Index(times, name="time")
            frames.append(pd.DataFrame(in_interval | {"at_risk": counts["at_risk"]}, index))
        return as_counts(self._curve_levels.stacked(frames))

    @describes_drawing
    def plot(
        self, ax: Axes | Sequence[Axes] | None = None, alpha: float = 0.05, **options: object
    ) -> Any:
        """Draw each curve with its pointwise band, over the numbers at risk.

        It also takes the keywords of `summary_frame` that choose the estimate, such as `given`.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each panel, optional
            Where to draw; by default in a new figure.
        alpha : float
            One minus the coverage of the bands.
        {at_risk}
        {drawing}

        Returns
        -------
        Axes, or an array of them with `panels`
        """
        drawing, keywords = Drawing.split("plot", options, ["ax", "alpha", *self._keyword_names])
        return draw_curves(ax, *self._picture(alpha, **keywords), drawing)

    # What each estimator supplies.

    def _quantity(self) -> Quantity:
        """What to estimate, from the keywords of `summary_frame`."""
        raise NotImplementedError

    @cached_property
    def _estimated(self) -> Sequence[EstimatedCurve]:
        """The curves, from the rows."""
        raise NotImplementedError

    def _find(self) -> Iterable[Finding]:
        """What to warn of in the rows."""
        raise NotImplementedError

    def _heading(self) -> tuple[str, dict[str, str]]:
        """The title of a summary, and the settings that it lists."""
        raise NotImplementedError

    @cached_property
    def _curve_levels(self) -> Groups:
        """The levels that name each curve in the tables: its group's, and perhaps its cause."""
        return self._groups

    def _summary_times(self, start: float, longest: float) -> Floats:
        """A few round times after `start`, within the follow-up."""
        times = round_ticks(longest) if longest > 0 else np.zeros(1)
        return times[times > start] if times[-1] > start else np.array([max(start, longest)])

    # What follows from those.

    @property
    def _curves(self) -> Sequence[EstimatedCurve | TabulatedCurve]:
        return self._cohort.curves if isinstance(self._cohort, Tables) else self._estimated

    @property
    def _keyword_names(self) -> list[str]:
        return [*inspect.signature(self._quantity).parameters, "reference", "contrast"]

    @property
    def _has_all_times(self) -> bool:
        """False for results that were saved at a few chosen times."""
        return isinstance(self._cohort, Rows) or self._cohort.curves[0].is_complete

    @cached_property
    def _findings(self) -> list[Finding]:
        return [] if isinstance(self._cohort, Tables) else list(self._find())

    def _warn(self) -> None:
        for finding, outcome, category in self._findings:
            warn(f"{finding} {outcome}", category)

    def _rows(self, purpose: str) -> Rows:
        if isinstance(self._cohort, Tables):
            raise ValueError(
                f"{purpose} needs the rows, but the results were made or saved without them."
            )
        return self._cohort

    def _default_times(self, start: float = 0.0) -> Floats:
        if not self._has_all_times:
            return np.unique(self._curves[0].own_times.clip(min=start))
        longest = max(curve.own_times.max(initial=start) for curve in self._curves)
        return self._summary_times(start, longest)

    def _distinct_times(self, times: ArrayLike | None) -> Floats:
        return np.unique(self._default_times() if times is None else requested_times(times))

    def _snapped(self, at: int, times: Floats) -> Floats:
        """The times, with those that miss one of the curve's own by rounding moved onto it."""
        return snapped(times, self._curves[at].changes, self._tolerance)

    def _asked(
        self, reference: Reference | None = None, contrast: str = "difference", **keywords: Any
    ) -> Quantity:
        """The estimator's quantity, or its contrast with a `reference` group."""
        check_choice("contrast", contrast, CONTRASTS)
        quantity, cohort, groups = self._quantity(**keywords), self._cohort, self._groups
        if reference is None:
            if contrast != "difference":
                raise ValueError(
                    f"contrast={contrast!r} needs a group to compare with: reference=."
                )
            return quantity
        pairs = _pairs_with(reference, self._curve_levels, list(groups.levels.columns))
        if isinstance(cohort, Tables):
            if not cohort.are_independent:
                self._rows("A contrast of groups that may share clusters or people")
        elif cohort.group is not None or cohort.person is not None:
            rows, causes = groups.split(cohort), len(self._curves) // len(groups)
            if not all(are_independent(rows[a // causes], rows[b // causes]) for a, b in pairs):
                raise ValueError(
                    "The groups share clusters or people, so their curves are not independent. "
                    "Fit a regression model, and give reference= to its get_prediction."
                )
        label = CONTRASTS[contrast].label.format(quantity.caption.quantity.lower())
        notes = [f"The estimates are: {label}, against {reference}."]
        return quantity._replace(notes=notes, contrast=contrast, pairs=pairs)

    def _lines(self, quantity: Quantity) -> Sequence[tuple[int, ...]]:
        """The curves that make each line of a plot: one, or one and its reference."""
        each = len(self._curves) // len(self._groups)
        lines = quantity.pairs or [(at,) for at in range(len(self._curves))]
        return [line for line in lines if quantity.state in (None, line[0] % each)]

    def _levels(self, quantity: Quantity) -> Groups:
        """The levels that name each of the `_lines`."""
        curves, shown = self._curve_levels, [line[0] for line in self._lines(quantity)]
        # The one state or cause that was asked for needs no level.
        columns = slice(None if quantity.state is None else -1)
        return replace(curves, levels=curves.levels.iloc[shown, columns])

    def _own_times(self, line: tuple[int, ...]) -> Floats:
        return reduce(np.union1d, [self._curves[at].own_times for at in line])

    def _estimate(
        self, at: int, request: MeasureRequest, quantity: Quantity, alpha: float
    ) -> Estimates:
        estimate = self._curves[at].estimate(request)
        return with_limits(estimate, request, quantity.scale, quantity.caption, alpha)

    def _line(
        self,
        line: tuple[int, ...],
        quantity: Quantity,
        times: Floats,
        alpha: float,
        snaps: bool = True,
    ) -> Estimates:
        """The estimates of one of the `_lines`."""
        found, asked = [], np.r_[quantity.given, times]
        for at in line:
            exact = self._snapped(at, asked) if snaps else asked
            request = MeasureRequest(quantity.which, exact[1:], exact[0], quantity.from_state)
            found.append(replace(self._estimate(at, request, quantity, alpha), times=times))
        return contrasted(found[0], found[1], quantity.contrast, alpha) if found[1:] else found[0]

    def _estimates(
        self, quantity: Quantity, times: ArrayLike | None, alpha: float
    ) -> Iterator[Estimates]:
        """Each line's estimates: at the `times`, or else at its own."""
        given = quantity.given
        asked = None if times is None else requested_times(times, given)
        for line in self._lines(quantity):
            shown = self._own_times(line) if asked is None else asked
            shown = shown[shown >= given] if np.any(shown >= given) else np.array([given])
            yield self._line(line, quantity, shown, alpha)

    def _table(self, quantity: Quantity, times: ArrayLike | None, alpha: float) -> pd.DataFrame:
        frames = [curve_frame(own, alpha) for own in self._estimates(quantity, times, alpha)]
        return self._levels(quantity).stacked(frames)

    def _poolable(
        self, times: ArrayLike, alpha: float, **keywords: Any
    ) -> tuple[Groups, list[Estimates]]:
        """What `summary_frame` is made of: the lines' levels, and their estimates."""
        refuse_unknown_keywords("summary_frame", keywords, ["times", "alpha", *self._keyword_names])
        quantity = self._asked(**keywords)
        return self._levels(quantity), list(self._estimates(quantity, times, alpha))

    def _picture(self, alpha: float, **keywords: Any) -> tuple[list[Curve], Chart]:
        """The curves to draw, and their axes. It takes the keywords of `summary_frame`."""
        quantity, drawn = self._asked(**keywords), []
        given, is_step = quantity.given, quantity.caption.is_step and self._has_all_times
        quantity = quantity._replace(caption=replace(quantity.caption, is_step=is_step))
        levels = self._levels(quantity)
        for place, line in enumerate(self._lines(quantity)):
            times = np.union1d(given, np.maximum(self._own_times(line), given))
            if self._has_all_times and not is_step:
                # The curve drops at a death, and between deaths moves by the population's hazard.
                between = np.linspace(given, times[-1], _PLOTTED_POINTS)
                times = np.unique(np.r_[between, times, np.nextafter(times[1:], 0)])
            at, estimates = line[0], self._line(line, quantity, times, alpha, snaps=False)
            name = levels.label_parts(place)
            (curve,) = curves_over_time(estimates, alpha, [name])
            if not quantity.pairs:
                cohort = {key: part for key, part in name.items() if key in self._groups.levels}
                own, at_risk = self._curves[at], partial(self._at_risk, at)
                curve = replace(
                    curve, events=own.events, censored=own.censored, at_risk=at_risk, cohort=cohort
                )
            drawn.append(curve)
        return drawn, replace(chart_of(estimates), from_zero=not quantity.pairs)

    def _at_risk(self, at: int, times: Floats) -> Floats:
        """A curve's numbers at risk; NaN at the times that saved results left out."""
        curve, exact = self._curves[at], self._snapped(at, times)
        is_known = np.isin(exact, curve.changes) | self._has_all_times
        counts = np.full(len(times), np.nan)
        counts[is_known] = curve.risk_counts(exact[is_known])["at_risk"]
        return counts

    def _display(self) -> Display:
        times = self._distinct_times(None)
        table = self.summary_frame(times).assign(at_risk=self.risk_table(times)["at_risk"])
        return replace(self._report([], [], self._curve_levels).display(), tables=[("", table)])

    def _report(self, tables: Sequence[pd.DataFrame], notes: list[str], levels: Groups) -> Report:
        """A summary with a table for each curve. The `notes` come before those of the fit."""
        (title, settings), (people, events) = self._heading(), _counts(self._cohort)
        counts = {"No. Observations": f"{people:.10g}", "Events": f"{events:.10g}"}
        captioned = [(levels.label(at), table) for at, table in enumerate(tables)]
        warnings = [f"Warning: {finding} {outcome}" for finding, outcome, _ in self._findings]
        return Report(title, settings, counts, captioned, [*notes, *self._notes, *warnings])

    def _to_record(self, remove_data: bool) -> CurveResults:
        return self._to_grid_record(self._default_times()) if remove_data else self

    def _to_grid_record(self, times: ArrayLike) -> Any:
        own, groups = self._distinct_times(times), self._groups
        grid = np.union1d(0.0, own)
        notes = self._notes + [f"Warning: {outcome}" for _, outcome, _ in self._findings]
        curves = [
            TabulatedCurve.at_times(curve, own, self._snapped(at, grid))
            for at, curve in enumerate(self._curves)
        ]
        each = len(curves) // len(groups)
        curves = [own.undated(curves[at - at % each :][:each]) for at, own in enumerate(curves)]
        people, events = self._counts_by_group()
        is_small = people < FEWEST_SHOWN
        for at in np.flatnonzero(np.repeat(is_small, each)):
            curves[at] = curves[at].withheld()
        if is_small.any():
            notes.append(f"Groups of under {FEWEST_SHOWN} are withheld, and are not counted.")
        # Totals of everyone would give those of the small groups by subtraction.
        small = people[is_small].sum(), events[is_small].sum()
        cohort = self._cohort
        shown_people, shown_events = np.subtract(_counts(cohort), small).tolist()
        is_apart = (
            cohort.are_independent
            if isinstance(cohort, Tables)
            else are_independent(*groups.split(cohort))
        )
        tables = Tables(curves, shown_people, shown_events, is_apart)
        return replace(self, _cohort=tables, _groups=groups.shareable(), _notes=notes)

    def _counts_by_group(self) -> Floats:
        """The `_counts` of each group, as two lines."""
        cohort, groups = self._cohort, self._groups
        if isinstance(cohort, Rows):
            return np.array([_counts(rows) for rows in groups.split(cohort)]).T
        people = [sum(own[-1] for own in curve.counts.values()) for curve in cohort.curves]
        events = np.reshape([own.counts["events"][-1] for own in cohort.curves], (len(groups), -1))
        return np.array([people[:: events.shape[1]], events.sum(axis=1)])


def curve_frame(estimates: Estimates, alpha: float) -> pd.DataFrame:
    columns = np.hstack([estimates.values, estimates.errors, *estimates.limits(alpha)])
    return pd.DataFrame(columns, estimates.index(), _COLUMNS.copy())


def _counts(cohort: Rows | Tables) -> tuple[float, float]:
    """The numbers of people and of events."""
    if isinstance(cohort, Tables):
        return cohort.people, cohort.events
    return cohort.total_of_people(), cohort.total(cohort.event)


def gaps_in(
    gaps: Sequence[tuple[str, tuple[float, float]]], keywords: str = "given="
) -> Iterator[Finding]:
    """The finding of these labelled spans with nobody at risk, if there are any."""
    if gaps:
        label, (start, stop) = gaps[0]
        where = label or "the data"
        if len(gaps) > 1:
            where += f", and at some time in {len(gaps) - 1} more"
        if start == 0:
            where += ", or hardly anybody"
        yield (
            f"Nobody is at risk from time {start:.4g} to {stop:.4g} in {where}.",
            "A curve is NaN after a time when nobody is at risk. Ask for estimates from a later "
            f"time, with {keywords}.",
            DelayedEntryWarning,
        )


def as_counts(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its whole columns as integers. Frequency weights need not be whole."""
    return table.astype({name: int for name in table if (table[name] % 1 == 0).all()})


def start_time(given: float | None) -> float:
    """The keyword `given`, checked."""
    if given is None:
        return 0.0
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not 0 <= given < np.inf:
        raise ValueError(f"given must be one finite time, 0 or more, not {given!r}.")
    return float(given)
