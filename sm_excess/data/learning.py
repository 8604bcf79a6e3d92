"""Learning a design from data: its transforms, levels and contrasts."""

from __future__ import annotations

import ast
import inspect
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.design import Design, Factor, Subterm, as_columns, codes_of
from sm_excess.data.expressions import Categories, Expression, categories, names_in, parse
from sm_excess.data.formula import (
    PATSY_NAMES,
    FactorShape,
    Formula,
    Terms,
    code_terms,
    is_stateful,
    learn_stateful,
)
from sm_excess.data.frames import as_codes, recode
from sm_excess.data.table import Table, VariableType
from sm_excess.data.transforms import (
    AVERAGE_LEVEL,
    OWN_TERMS,
    BasisProduct,
    BSpline,
    OwnTransform,
    RandomLevels,
    TensorProduct,
    Term,
    Transform,
    rounded_range,
)
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array, Codes, Floats
from sm_excess.storage.code import Function

#: The largest term, in columns and in columns times rows.
MOST_COLUMNS = 1000
MOST_CELLS = 2_000_000_000
# A numeric variable with no more distinct values than this may hold the codes of groups.
_MOST_CODES = 30
_PATSY_SPLINES = [PATSY_NAMES[name] for name in ("bs", "cr", "cc")]


@dataclass(frozen=True)
class Frequencies:
    """How rows relate to people: how many each stands for, and which rows are one person's."""

    counts: Floats | None = None
    person: Codes | None = None

    def once_each(self, table: Table) -> tuple[Table, Floats | None]:
        """The rows to learn knots and means from: a person's unchanged values count once."""
        if self.person is None:
            return table, self.counts
        # The columns are numbered, since one of them could be called "person".
        frame = table.to_frame().set_axis(range(len(table.series)), axis=1)
        kept = np.flatnonzero(~frame.assign(person=self.person).duplicated().to_numpy())
        return table.take(kept), None if self.counts is None else self.counts[kept]


def learn_design(
    formula: Formula,
    expressions: Mapping[str, Expression],
    table: Table,
    frequencies: Frequencies,
    levels: Mapping[str, list[Any]],
    time_columns: Mapping[str, float] | None = None,
) -> tuple[Design, Floats]:
    """The design of a formula, and its matrix.

    `expressions` has one for each factor's code, and `levels` those that are known beforehand.
    """
    factors, values, shapes = {}, {}, {}
    for name, code in formula.codes.items():
        learner = _TransformLearner(expressions[code], table, frequencies, bool(time_columns))
        expression = replace(learner.learned(), text=name if code == f"Q({name!r})" else code)
        factors[name], values[name], shapes[name] = _learn_factor(
            name, expression, table, levels.get(code)
        )
    terms = tuple(tuple(shapes[name] for name in term) for term in formula.terms)
    people = len(table) if frequencies.counts is None else frequencies.counts.sum()
    _refuse_oversized(terms, len(table), people)

    subterms = [Subterm(*parts) for parts in code_terms(terms)]
    if formula.absorbs_intercept:
        subterms = [subterm for subterm in subterms if subterm.contrasts]
    read = {name for factor in factors.values() for name in factor.expression.variables}
    # A random effect takes new levels, which the type of a categorical column would refuse.
    read -= {*(time_columns or ()), *_only_random(factors.values())}
    types = {name: VariableType.of(v) for name, v in table.series.items() if name in read}
    design = Design(factors, subterms, types, dict(time_columns or {}))
    for name, effect in design.random_levels.items():
        design = design.with_levels(name, effect, are_numbered=True)
    return design, design.fill(values, len(table))


def _only_random(factors: Iterable[Factor]) -> set[str]:
    """The variables whose only use is ``ranef(x)``, with no expression around `x`."""
    random: set[str] = set()
    others: set[str] = set()
    for factor in factors:
        calls = [
            f"{key}({name})"
            for key in factor.expression.transforms
            for name in factor.expression.variables
        ]
        is_plain = (
            isinstance(factor.penalized_term, RandomLevels) and factor.expression.code in calls
        )
        (random if is_plain else others).update(factor.expression.variables)
    return random - others


def _learn_factor(
    name: str, expression: Expression, table: Table, known: list[Any] | None
) -> tuple[Factor, Array, FactorShape]:
    """The factor, its numbers or codes in these rows, and what patsy needs to know of it."""
    result = expression.evaluate(table)
    if is_categorical(result):
        values, found = codes_of(result, name, table)
        if isinstance(result, pd.Series) and not isinstance(result.dtype, pd.CategoricalDtype):
            _refuse_numbers_as_text(name, known or found)
        if known is not None:
            # Made-up rows may have a level that no patient has. They get the first instead.
            places = [known.index(level) if level in known else 0 for level in found]
            values, found = np.array([*places, -1])[values], known
        asked = categories(result)
        levels = _choose_levels(found, asked)
        if levels != found:
            values = recode(values, found, levels, name)
        factor = Factor(_without_coding(expression), levels)
        shape = FactorShape(name, len(levels), levels, asked.contrast)
    else:
        values = as_columns(result, name, table)
        factor, shape = Factor(expression, None), FactorShape(name, len(values))
    return (
        replace(factor, is_rowwise=known is not None or factor.acts_row_by_row(table, values)),
        values,
        shape,
    )


def _refuse_numbers_as_text(name: str, levels: list[Any]) -> None:
    """A few words among many numbers mark a measurement, which would silently be a factor."""
    if len(levels) <= _MOST_CODES:
        return
    values = pd.Series(levels, dtype=object)
    words = values[pd.to_numeric(values, errors="coerce").isna()]
    if 0 < len(words) < len(levels) / 10:
        raise ValueError(
            f"{name} holds numbers, but is text because of {listing(words)}. Replace those by "
            f"numbers or missing values; or if it is a factor, write C({name})."
        )


class _TransformLearner(ast.NodeTransformer):
    """Replaces each call that learns from the data, innermost first, by what it learned."""

    def __init__(
        self, expression: Expression, table: Table, frequencies: Frequencies, in_time: bool
    ):
        self._expression = replace(expression, transforms={})
        self._table, self._repeats, self._in_time = table, frequencies, in_time

    def learned(self) -> Expression:
        if "(" not in self._expression.code:
            return self._expression
        return self._expression.rewritten(self.visit(parse(self._expression.code)))

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        function = self._function(node.func)
        if not (isinstance(function, Term) or is_stateful(function)):
            return node
        transform = self._learn(function, node)
        name = self._expression.unused_name("transform")
        self._expression.transforms[name] = transform
        call = ast.Call(ast.Name(name, ast.Load()), node.args, node.keywords)
        if isinstance(transform, BasisProduct | TensorProduct):
            call.keywords = []
        elif not isinstance(transform, OwnTransform):
            # Only the variable stays: the transform holds what the other arguments asked for.
            call.args = node.args[:1] or [k.value for k in node.keywords if k.arg == "x"]
            call.keywords = []
        return call

    def _function(self, node: ast.expr) -> object:
        """The function that a call names; None if it depends on the rows, as a method of x does."""
        callee = self._expression.rewritten(node)
        names = names_in(callee.code)
        if callee.variables or names_in(self._expression.code).local & set(names.read):
            return None
        function = callee.evaluate(self._table)
        return function.resolve() if isinstance(function, Function) else function

    def _learn(self, function: Any, node: ast.Call) -> Transform:
        """Evaluate the call's arguments, and let the function learn from them."""
        name = self._expression.unused_name("learn")
        call = self._expression.rewritten(ast.Call(ast.Name(name), node.args, node.keywords))
        table, counts = self._repeats.once_each(self._table.only(call.variables))

        def learn(*args: object, **keywords: object) -> Transform:
            term = function
            if term is OWN_TERMS["te"] or term is PATSY_NAMES["te"]:
                # patsy's te multiplies spline bases; this package's takes plain columns.
                has_bases = any(np.ndim(np.asarray(argument)) > 1 for argument in args)
                term = PATSY_NAMES["te"] if has_bases else OWN_TERMS["te"]
            if isinstance(term, Term):
                return term.learn(counts, *args, **keywords)
            if term in _PATSY_SPLINES:
                args, keywords = _with_rounded_bounds(term, args, keywords)
            return learn_stateful(term, args, keywords)

        transform = replace(call, constants=call.constants | {name: learn}).evaluate(table)
        if isinstance(transform, BSpline) and self._in_time:
            return replace(transform, extrapolates=True)
        return transform


def _with_rounded_bounds(
    spline: Any, args: tuple[Any, ...], keywords: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The arguments of one of patsy's splines, with the default bounds that `ns` has."""
    call = inspect.signature(spline.__patsy_stateful_transform__().transform).bind(
        *args, **keywords
    )
    call.apply_defaults()
    x = np.asarray(call.arguments["x"], dtype=float)
    bounds = rounded_range(x[np.isfinite(x)].min(), x[np.isfinite(x)].max())
    for name, bound in zip(("lower_bound", "upper_bound"), bounds, strict=True):
        if call.arguments[name] is None:
            call.arguments[name] = bound
    return call.args, call.kwargs


def _without_coding(expression: Expression) -> Expression:
    """``x`` for ``C(x, contrast, levels)``: the design keeps the levels and contrasts as data."""
    if not expression.code.startswith("C("):
        return expression
    tree = parse(expression.code)
    while isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args:
        tree = tree.args[0]
    return expression.rewritten(tree)


def _refuse_oversized(terms: Terms, rows: int, people: float) -> None:
    for term in terms:
        width = math.prod(factor.width for factor in term)
        if width > min(MOST_COLUMNS, max(people / 2, 50)) or width * rows > MOST_CELLS:
            raise ValueError(
                f"The term {':'.join(factor.label for factor in term)!r} makes {width:,} columns "
                f"for {rows:,} rows. The limit is {MOST_COLUMNS:,} columns, one for every two "
                f"rows, and {MOST_CELLS:,} cells. Is it an identifier, or a number read as text?"
            )


def is_categorical(value: Categories | pd.Series | Array) -> bool:
    if isinstance(value, Categories):
        return True
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    return dtype.kind in "bOSU"


def _choose_levels(found: list[Any], asked: Categories) -> list[Any]:
    """The levels that occur, in the order asked for. As in patsy, a flag always has both."""
    if asked.levels is not None:
        return [level for level in asked.levels if level in found]
    if found and all(isinstance(level, bool) for level in found):
        return [False, True]
    return found


def typical_values(table: Table, designs: list[Design], weights: Floats) -> dict[str, object]:
    """One made-up row: the mean of each measurement, and the commonest value of the rest."""
    factors = [factor for design in designs for factor in design.factors.values()]
    grouping = {name for f in factors if f.levels is not None for name in f.expression.variables}
    series, random = table.series, _only_random(factors)
    typical: dict[str, object] = {}
    for name in dict.fromkeys(name for design in designs for name in design.covariates):
        if name not in series:
            continue
        if name in random:
            typical[name] = AVERAGE_LEVEL
            continue
        codes, levels = as_codes(series[name])
        known = codes >= 0
        totals = np.bincount(codes[known], weights[known])
        is_measured = (
            VariableType.of(series[name]).kind in ("integer", "number") and len(levels) > 2
        )
        if is_measured and name in grouping:
            # The mean is not a level of C(dep), but it does fall in a band of pd.cut(age, ...).
            is_measured = len(levels) > _MOST_CODES and bool(np.any(np.mod(levels, 1)))
        if is_measured:
            numbers = np.asarray(levels, dtype=float)
            digits = 2 - math.floor(math.log10(numbers.std()))
            typical[name] = round(float(np.average(numbers, weights=totals)), digits) + 0.0
        else:
            typical[name] = levels[int(np.argmax(totals))]
    return typical
