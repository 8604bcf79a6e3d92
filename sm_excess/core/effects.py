"""A fit's ratios under plain labels: by term and level, or along one variable."""

from __future__ import annotations

import ast
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.data.design import Design, Subterm
from sm_excess.data.expressions import parse
from sm_excess.data.frames import as_codes, as_list, widen
from sm_excess.data.specification import Specification
from sm_excess.graphics.plots import Drawing, ForestRow, draw_ratios
from sm_excess.messages import as_flag, listing
from sm_excess.numerics.arrays import Floats
from sm_excess.prediction.drawing import describe_row, draw
from sm_excess.prediction.request import require_converged
from sm_excess.prediction.table import POSITIVE, Caption, Estimates, Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_POINTS, _MOST_LEVELS = 200, 100
# A number with no more values than this is shown at each of them.
_FEW_VALUES = 5
# The extreme values of a variable are left out, since there is little to go on there.
_SHOWN_QUANTILES = (0.005, 0.995)


@dataclass(frozen=True)
class Line:
    """One coefficient, or without a `parameter` a factor's reference level."""

    level: str
    parameter: str | None


@dataclass(frozen=True)
class ForestTerm:
    """A term's `text` in the formula, the `variables` in it, and its lines in the plot.

    Where several models share a plot, `owner` names this term's model, as in "Cause 1".
    """

    text: str
    variables: list[str]
    lines: list[Line]
    owner: str = ""

    def of_owner(self, owner: str, prefix: str) -> ForestTerm:
        """The term in a model whose parameters' names start with `prefix`."""
        lines = [Line(x.level, x.parameter and prefix + x.parameter) for x in self.lines]
        return replace(self, lines=lines, owner=owner)

    def is_called(self, name: str) -> bool:
        return name in (self.text, ":".join(self.variables))

    def heading(self, labels: Mapping[str, str]) -> str:
        """The term's name in the plot: its own label if it has one, or else its variables'."""
        own = [str(label) for name, label in labels.items() if self.is_called(name)]
        crossed = " \N{MULTIPLICATION SIGN} ".join(str(labels.get(v, v)) for v in self.variables)
        return ": ".join(filter(None, [self.owner, own[0] if own else crossed]))


def forest_terms(design: Design, ratios: Sequence[str]) -> list[ForestTerm]:
    """The terms of a formula whose coefficients are among the `ratios`."""
    return [
        ForestTerm(subterm.term, [*map(_variable, subterm.contrasts)], [*_lines(design, subterm)])
        for subterm in design.subterms
        if set(subterm.names) <= set(ratios)
    ]


def draw_forest(
    ax: Axes | None,
    known: Sequence[ForestTerm],
    ratios: pd.DataFrame,
    axis_label: str,
    terms: str | Sequence[str] | None,
    labels: Mapping[str, str] | None,
    numbers: bool,
    options: Mapping[str, object],
) -> Axes:
    """Draw the chosen `terms` among the `known`, from a table of `ratios` and their limits."""
    own = ["ax", "alpha", "terms", "labels", "numbers"]
    drawing, _ = Drawing.split("plot_forest", options, own)
    if not known:
        raise ValueError("No coefficient of this model is a ratio at all times.")
    if not isinstance(labels, Mapping | None):
        raise TypeError("labels must be a dict, as in {'age': 'Age, per year'}.")
    rows = []
    for term in _chosen(known, terms):
        heading, is_single = term.heading(labels or {}), not term.lines[0].level
        rows += [] if is_single else [ForestRow(heading)]
        for line in term.lines:
            interval = tuple(ratios.loc[[line.parameter]].iloc[0]) if line.parameter else None
            rows.append(ForestRow(heading if is_single else line.level, not is_single, interval))
    return draw_ratios(ax, rows, axis_label, as_flag("numbers", numbers), drawing)


def _chosen(known: Sequence[ForestTerm], names: str | Sequence[str] | None) -> list[ForestTerm]:
    if names is None:
        return list(known)
    choices = listing(dict.fromkeys(":".join(term.variables) for term in known), 30)
    found = [[term for term in known if term.is_called(name)] for name in as_list(names)]
    if not (found and all(found)):
        raise ValueError(
            f"terms must be among those with a ratio at all times: {choices}. It is {names!r}."
        )
    return [term for terms in found for term in terms]


def variables_read(design: Design, subterm: Subterm) -> list[str]:
    """The columns of the data that a term reads."""
    return [v for name in subterm.contrasts for v in design.factors[name].expression.variables]


def plain_names(design: Design, subterm: Subterm) -> list[str]:
    """``age`` for a spline or a grouping of age; but ``age / 10``, whose ratio is for ten years."""
    factors, names = design.factors, [*map(_variable, subterm.contrasts)]
    for at, name in enumerate(subterm.contrasts):
        expression = factors[name].expression
        is_curve = len(subterm.contrasts) == 1 < len(subterm.names) and not factors[name].levels
        if is_curve or "cut(" in expression.text:
            names[at] = ", ".join(expression.variables)
    return names


def _variable(factor: str) -> str:
    """``stage`` for ``C(stage, Treatment("B"))``, and ``tumour size`` for ``Q("tumour size")``."""
    node = parse(factor)
    while isinstance(node, ast.Call) and ast.unparse(node.func) in ("C", "Q", "I") and node.args:
        node = node.args[0]
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)


def _lines(design: Design, subterm: Subterm) -> Iterator[Line]:
    """A line for each column. A treatment-coded factor by itself also has its reference's."""
    codings = list(subterm.contrasts.values())
    if not all(coding is None or _is_indicators(coding) for coding in codings):
        yield from (Line(name, name) for name in subterm.names)
        return
    factors = [
        (design.factors[name].levels or [], coding)
        for name, coding in subterm.contrasts.items()
        if coding is not None
    ]
    if len(codings) == len(factors) == 1:
        for level, row in zip(*factors[0], strict=True):
            yield Line(_level(level), subterm.names[row.argmax()] if row.any() else None)
        return
    # The first factor's levels vary fastest.
    shape = [coding.shape[1] for _, coding in factors]
    for name, columns in zip(subterm.names, np.ndindex(*shape[::-1]), strict=True):
        at = zip(factors, columns[::-1], strict=True)
        levels = [_level(names[coding[:, column].argmax()]) for (names, coding), column in at]
        yield Line(", ".join(levels), name)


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
    if shown.dtype.kind != "f" and (estimates.times is None or len(estimates.times) == 1):
        return draw(estimates, ax, None, alpha, drawing, title)
    if drawing.rug is True and seen is not None and shown.dtype.kind == "f":
        drawing = replace(drawing, rug=np.unique(seen[seen.between(shown.min(), shown.max())]))
    return draw(estimates, ax, str(name), alpha, drawing, title)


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
        if results.use_t:
            found = replace(found, df=np.full(ratios.shape, float(results.df_resid_inference)))
        terms = [variables_read(main, subterm) for subterm in main.subterms]
        others = [variable for term in terms if name in term for variable in term]
    else:
        if times is None:
            first, last = spec.totals.earliest, spec.totals.longest
            times = np.ceil(first) + [float(f"{(last - first) * x:.1g}") for x in (0.1, 0.5)]
        options = results._typical_options() | {"reference": base, "contrast": "ratio"}
        which = "hazard" if results._predictor.all_cause_survival else None
        found = results.get_prediction(rows, which, times, **options)._only()
        found, others = found.of_groups(shown.to_frame()), list(held)
    at = describe_row({key: held[key] for key in others if key != name})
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
