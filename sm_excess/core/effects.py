"""A fit's ratios under plain labels: by term and level, or along one variable."""

from __future__ import annotations

import ast
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.data.design import Design, Factor, Subterm
from sm_excess.data.expressions import parse
from sm_excess.data.frames import as_codes, as_list, widen
from sm_excess.data.specification import Specification
from sm_excess.graphics.plots import Drawing, ForestRow, draw_points, draw_ratios
from sm_excess.messages import as_flag, describe_row, listing
from sm_excess.numerics.arrays import Floats
from sm_excess.prediction.drawing import chart_of, draw
from sm_excess.prediction.estimates import POSITIVE, Caption, Estimates, Scale
from sm_excess.prediction.request import require_converged

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_POINTS, _MOST_LEVELS = 200, 100
# A number with no more values than this is shown at each of them.
_FEW_VALUES = 5
# The extreme values of a variable are left out, since there is little to go on there.
_SHOWN_QUANTILES = (0.005, 0.995)


@dataclass(frozen=True)
class Term:
    """A term of a formula, as tables and plots show it.

    In a model of several hazards, `owner` names this term's, as in "Cause 1", and `prefix` begins
    its parameters' names.
    """

    design: Design
    subterm: Subterm
    owner: str = ""
    prefix: str = ""

    @property
    def text(self) -> str:
        """The term as the formula has it."""
        return self.subterm.term

    @property
    def factors(self) -> dict[str, Factor]:
        return {name: self.design.factors[name] for name in self.subterm.contrasts}

    @property
    def variables(self) -> set[str]:
        """The columns of the data that it reads."""
        return {name for factor in self.factors.values() for name in factor.expression.variables}

    @property
    def is_spline(self) -> bool:
        """Whether it is one number in several columns."""
        factor, *others = self.factors.values()
        return not (others or factor.levels) and len(self.subterm.names) > 1

    @property
    def plain_names(self) -> list[str]:
        """``age`` for a spline or a grouping of age; but ``age / 10``, a ratio for ten years."""
        return [
            ", ".join(factor.expression.variables)
            if self.is_spline or "cut(" in factor.expression.text
            else _unwrapped(name)
            for name, factor in self.factors.items()
        ]

    def is_called(self, name: str) -> bool:
        return name in (self.text, ":".join(self.plain_names))

    def heading(self, labels: Mapping[str, str]) -> str:
        """Its own label if it has one, or else those of its factors."""
        own = [str(label) for name, label in labels.items() if self.is_called(name)]
        crossed = " \N{MULTIPLICATION SIGN} ".join(str(labels.get(v, v)) for v in self.plain_names)
        return own[0] if own else crossed

    def title(self, labels: Mapping[str, str]) -> str:
        """The `heading`, after any `owner`."""
        return f"{self.owner}: " * bool(self.owner) + self.heading(labels)

    def lines(self) -> list[tuple[str, str | None]]:
        """Each column's level and parameter. A factor's reference level has no parameter."""
        names = [self.prefix + name for name in self.subterm.names]
        coded = [
            (self.factors[name].levels or [], coding)
            for name, coding in self.subterm.contrasts.items()
            if coding is not None
        ]
        if not all(_is_indicators(coding) for _, coding in coded):
            return list(zip(self.subterm.names, names, strict=True))
        if len(coded) == len(self.factors) == 1:
            pairs = zip(*coded[0], strict=True)
            return [(_level(v), names[row.argmax()] if row.any() else None) for v, row in pairs]
        marked = [[_level(levels[at]) for at in coding.argmax(axis=0)] for levels, coding in coded]
        # The first factor's levels vary fastest.
        crossed = (", ".join(reversed(levels)) for levels in product(*reversed(marked)))
        return list(zip(crossed, names, strict=True))


def fixed_terms(design: Design, owner: str = "", prefix: str = "") -> list[Term]:
    """The terms of a formula, without its intercept and its ``ranef`` terms."""
    return [
        Term(design, subterm, owner, prefix)
        for subterm in design.subterms
        if subterm.contrasts and subterm.contrasts.keys().isdisjoint(design.random_levels)
    ]


def equations(results: Any) -> list[tuple[Any, list[Term]]]:
    """The results and the main formula's terms of each cause or transition, or of the one event."""
    parts = [(own, part.heading, part.prefix) for part, own in getattr(results, "_parts", ())]
    return [
        (own, fixed_terms(own._spec.designs["main"], owner, prefix))
        for own, owner, prefix in parts or [(results, "", "")]
    ]


def checked_labels(labels: Mapping[str, str] | None) -> Mapping[str, str]:
    if not isinstance(labels, Mapping | None):
        raise TypeError("labels must be a dict, as in {'age': 'Age, per year'}.")
    return labels or {}


def _unwrapped(factor: str) -> str:
    """``stage`` for ``C(stage, Treatment("B"))``, and ``tumour size`` for ``Q("tumour size")``."""
    node = parse(factor)
    while isinstance(node, ast.Call) and ast.unparse(node.func) in ("C", "Q", "I") and node.args:
        node = node.args[0]
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)


def _level(level: object) -> str:
    if isinstance(level, pd.Interval) and not isinstance(level.left, pd.Timestamp | pd.Timedelta):
        low, high = f"{level.left:.10g}", f"{level.right:.10g}"
        if np.isinf(level.right):
            return f"{low} or more" if level.closed_left else f"over {low}"
        if np.isinf(level.left):
            return f"up to {high}" if level.closed_right else f"under {high}"
        return f"{'>' * level.open_left}{low} to {'<' * level.open_right}{high}"
    return f"{level:.10g}" if isinstance(level, float) else str(level) or "(blank)"


def _is_indicators(coding: Floats) -> bool:
    """Whether each column of a contrast matrix marks one level of its own."""
    is_binary = np.isin(coding, (0, 1)).all()
    return bool(is_binary and (coding.sum(axis=0) == 1).all() and (coding.sum(axis=1) <= 1).all())


def draw_forest(
    results: Any,
    ratios: pd.DataFrame,
    ax: Axes | None,
    alpha: float,
    names: str | Sequence[str] | None,
    labels: Mapping[str, str] | None,
    numbers: bool,
    options: Mapping[str, object],
) -> Axes:
    """Draw the `ratios` of the terms with these `names`, or of all that have one at all times."""
    named, labels = ["ax", "alpha", "terms", "labels", "numbers"], checked_labels(labels)
    drawing, _ = Drawing.split("plot_forest", options, named)
    terms = [
        term
        for own, among in equations(results)
        for term in among
        if set(term.subterm.names) <= set(own._ratios().names)
    ]
    if not terms:
        raise ValueError("No coefficient of this model is a ratio at all times.")
    if names is not None:
        found = [[term for term in terms if term.is_called(name)] for name in as_list(names)]
        if not (found and all(found)):
            choices = listing(dict.fromkeys(":".join(term.plain_names) for term in terms), 30)
            raise ValueError(
                f"terms must be among those with a ratio at all times: {choices}. It is {names!r}."
            )
        terms = [term for called in found for term in called]
    rows: list[ForestRow] = []
    for term in terms:
        lines, title = term.lines(), term.title(labels)
        rows += [(title, False, ())] if lines[0][0] else []
        for level, parameter in lines:
            ratio = tuple(ratios.loc[[parameter]].iloc[0]) if parameter else ()
            rows.append((level or title, bool(level), ratio))
    label = f"{results._ratios().label.capitalize()} ({100 * (1 - alpha):g}% CI)"
    return draw_ratios(ax, rows, label, as_flag("numbers", numbers), drawing)


def shown_values(values: pd.Series, is_factor: bool = False) -> pd.Series:
    """Where to evaluate along a variable: a grid of floats, or else its levels as categories."""
    values = widen(values.dropna())
    levels = as_codes(values)[1]
    if len(levels) < 2:
        raise ValueError(f"{values.name} does not vary, so there is nothing to draw along.")
    if values.dtype.kind in "iuf" and len(levels) > _FEW_VALUES and not is_factor:
        low, high = values.quantile(list(_SHOWN_QUANTILES))
        low, high = (low, high) if low < high else (levels[0], levels[-1])
        return pd.Series(np.linspace(low, high, _POINTS), name=values.name)
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"{values.name} is not a number, and has {len(levels):,} levels; the limit is "
            f"{_MOST_LEVELS}. Make it a number, or group it."
        )
    return pd.Series(pd.Categorical(levels, levels), name=values.name)


def estimates_along(
    shown: pd.Series, values: Floats, errors: Floats, scale: Scale, caption: Caption
) -> Estimates:
    return Estimates(values, errors, scale, None, None, caption).of_groups(shown.to_frame())


def draw_along(
    estimates: Estimates,
    seen: pd.Series | None,
    ax: Axes | None,
    alpha: float,
    drawing: Drawing,
    title: str = "",
) -> Axes:
    """Curves along a number, with the values that were `seen` as any rug; or points for levels."""
    ((name, shown),) = estimates.caption.covariates.items()
    times = np.atleast_1d(0 if estimates.times is None else estimates.times)
    if shown.dtype.kind == "f":
        if drawing.rug is True and seen is not None:
            drawing = replace(drawing, rug=np.unique(seen[seen.between(shown.min(), shown.max())]))
        return draw(estimates, ax, str(name), alpha, drawing, title)
    if not 1 < len(times) <= _FEW_VALUES:
        # Points at one time, or each level's curve over many.
        return draw(estimates, ax, None, alpha, drawing, title)
    chart, caption = chart_of(estimates, title), estimates.caption
    moments = [caption.moment(t) if caption.time_unit else f"time {t:g}" for t in times]
    labels = [f"{describe_row({name: v})}, at {moment}" for v, moment in product(shown, moments)]
    intervals = (grid.T.ravel() for grid in (estimates.values, *estimates.limits(alpha)))
    chart = replace(chart, x_label=chart.y_label, y_label="")
    return draw_points(ax, labels, intervals, chart, drawing)


def effect_along(
    results: Any, name: str, reference: object, times: ArrayLike | None, given: Mapping[str, Any]
) -> tuple[Estimates, pd.Series | None, str]:
    """A variable's ratio against its `reference`, its values in the data, and a title."""
    require_converged(results._fit)
    spec, sample = results._spec, results.model._sample
    for variable in {name, *given}.difference(spec.covariates):
        raise ValueError(f"The model has no variable {variable!r}: {listing(spec.covariates, 20)}.")
    seen = None if sample is None else sample.table.series[name].rename(name)
    shown = _asked_values(spec, name, seen, given)
    held = results._typical | {key: value for key, value in given.items() if key != name}
    if reference is None:
        reference = held[name] if shown.dtype.kind == "f" else shown.iloc[0]
    elif pd.api.types.is_list_like(reference) or pd.isna(reference):
        raise ValueError(f"reference must be one value of {name}, not {reference!r}.")
    elif seen is not None and shown.dtype.kind == "f":
        low, high = min(seen.min(), shown.min()), max(seen.max(), shown.max())
        if not (isinstance(reference, numbers.Real) and low <= reference <= high):
            raise ValueError(f"reference must be a value of {name}, from {low:g} to {high:g}.")
    rows = pd.DataFrame(held | {name: np.asarray(shown)})
    base = pd.DataFrame({key: [value] for key, value in (held | {name: reference}).items()})

    # A ratio that is the same at all times is exp of a change in the main formula's predictor.
    main, label = spec.designs["main"], results._ratios().label
    elsewhere = [d for key, d in spec.designs.items() if key not in ("main", "slope", "bhazard")]
    if times is None and label != "ratio" and not any(name in d.covariates for d in elsewhere):
        own, of_base = (spec.rows_of(frame, 0.0)[0].designs["main"] for frame in (rows, base))
        contrasts = np.pad((own - of_base).T, [(0, 0), (0, len(results.params) - len(own))])
        ratios = np.exp(contrasts @ results._fit.params)[None]
        errors = ratios * np.linalg.norm(results._wald.root_of(contrasts), axis=1)
        found = estimates_along(shown, ratios, errors, POSITIVE, Caption(label, null=1.0))
        if (df := results._wald.degrees(contrasts)) is not None:
            found = replace(found, df=df[None])
        read = (Term(main, subterm).variables for subterm in main.subterms)
        others = set().union(*(variables for variables in read if name in variables))
    else:
        if times is None:
            first, last = spec.totals.earliest, spec.totals.longest
            times = np.ceil(first) + [float(f"{(last - first) * x:.1g}") for x in (0.1, 0.5)]
        options = results._typical_options() | {"reference": base, "contrast": "ratio"}
        which = "hazard" if results._predictor.all_cause_survival else None
        found = results.get_prediction(rows, which, times, **options)._only()
        found, others = found.of_groups(shown.to_frame()), set(held)
    at = describe_row({key: value for key, value in held.items() if key in others - {name}})
    return found, seen, f"Against {describe_row({name: reference})}" + f", at {at}" * bool(at)


def _asked_values(
    spec: Specification[Any], name: str, seen: pd.Series | None, given: Mapping[str, Any]
) -> pd.Series:
    if name in given:
        asked = widen(pd.Series(given[name], name=name))
        if asked.dtype.kind in "iuf" and len(asked) > _FEW_VALUES:
            return asked.astype(float).sort_values(ignore_index=True)
        return shown_values(asked)
    if seen is None:
        raise ValueError(f"The data were removed, so give values={{{name!r}: [...]}}.")
    factors = (factor for design in spec.designs.values() for factor in design.factors.values())
    is_factor = any(f.levels and f.expression.code == name for f in factors)
    return shown_values(seen, is_factor)
