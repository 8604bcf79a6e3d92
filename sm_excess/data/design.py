"""A design: what a formula learned from the data, which builds the same columns from any rows."""

from __future__ import annotations

import ast
import inspect
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import groupby
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from sm_excess.data.expressions import (
    Categories,
    Expression,
    categories,
    names_in,
    parse,
    required_variables,
)
from sm_excess.data.formula import (
    PATSY_NAMES,
    FactorShape,
    Formula,
    Terms,
    code_terms,
    is_stateful,
    learn_stateful,
)
from sm_excess.data.frames import Table, VariableType, as_codes, as_numbers, recode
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
from sm_excess.messages import counted, listing, refuse_rows
from sm_excess.numerics.arrays import Array, Codes, Floats, interact, row_blocks, stack_columns
from sm_excess.numerics.splines import Smooth
from sm_excess.storage.code import Function
from sm_excess.storage.records import record

#: The largest term, in columns and in columns times rows.
MOST_COLUMNS = 1000
MOST_CELLS = 2_000_000_000
# A numeric variable with no more distinct values than this may hold the codes of groups.
_MOST_CODES = 30
# Fewer columns are quicker to repeat for each row than to treat apart.
_MANY_COLUMNS = 12
_PATSY_SPLINES = [PATSY_NAMES[name] for name in ("bs", "cr", "cc")]


@record("factor")
@dataclass(frozen=True)
class Factor:
    """One variable of a formula: its expression, and its levels if it is categorical.

    `is_rowwise` is False if a row's value depends on the other rows, as in ``x - x.mean()``.
    """

    expression: Expression
    levels: list[Any] | None
    is_rowwise: bool = True

    @property
    def penalized_term(self) -> Transform | None:
        """What its ``s``, ``te``, ``ti`` or ``ranef`` has learned, if it is such a call."""
        expression = self.expression
        penalized = {k: v for k, v in expression.transforms.items() if v.is_penalized}
        if not penalized:
            return None
        call = parse(expression.code)
        if not isinstance(call, ast.Call) or list(penalized) != [ast.unparse(call.func)]:
            raise ValueError(
                f"Write s(...), te(...), ti(...) or ranef(...) first in the term "
                f"{expression.text!r}, and not inside another expression."
            )
        return next(iter(penalized.values()))

    @cached_property
    def smooth(self) -> Smooth | None:
        """The penalties on its columns, if it has any."""
        term = self.penalized_term
        if term is None:
            return None
        call = parse(self.expression.text)
        assert isinstance(call, ast.Call)
        arguments = call.args or [keyword.value for keyword in call.keywords if keyword.arg == "x"]
        return term.smooth([ast.unparse(argument) for argument in arguments])

    def values(self, table: Table) -> Array:
        """Numbers as (columns, rows), or codes into the levels."""
        result, name = self.expression.evaluate(table), self.expression.text
        if self.levels is None:
            return as_columns(result, name, table)
        return recode(*as_codes(categories(result).data), self.levels, name)

    def acts_row_by_row(self, table: Table, values: Array) -> bool:
        """Whether a few rows keep their `values` when each is evaluated without the other rows.

        The rows tried are those most likely to change: the ones with the lowest and the highest
        value, and for each variable the first in which it is missing.
        """
        if self.expression.is_variable or not len(table):
            return True
        table = table.only(self.expression.variables)
        leading = np.nan_to_num(np.atleast_2d(values)[0])
        gaps = table.incomplete(self.expression.variables).values()
        for row in {leading.argmin(), leading.argmax(), *(gap.argmax() for gap in gaps)}:
            try:
                alone = self.values(table.take(np.array([row, row])))[..., 0]
            except (ValueError, TypeError):
                return False
            if not np.allclose(alone, values[..., row], rtol=1e-9, atol=1e-12, equal_nan=True):
                return False
        return True


@record("subterm")
@dataclass(frozen=True)
class Subterm:
    """Consecutive columns of one term: the products of its factors, coded by these contrasts.

    A contrast is (levels, columns), and None for a numeric factor.
    """

    term: str
    contrasts: dict[str, Floats | None]
    names: list[str]


@record("design")
@dataclass(frozen=True)
class Design:
    """The factors and columns of one formula, and the `types` of the variables that it reads.

    A formula of time has `time_columns`: the variables that measure follow-up, each with its value
    per unit of the model's time. Its columns are built anew for each time.
    """

    factors: dict[str, Factor]
    subterms: list[Subterm]
    types: dict[str, VariableType] = field(default_factory=dict)
    time_columns: dict[str, float] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [name for subterm in self.subterms for name in subterm.names]

    @property
    def expressions(self) -> list[Expression]:
        return [factor.expression for factor in self.factors.values()]

    @property
    def covariates(self) -> list[str]:
        """The variables that a row must bring."""
        read = (name for expression in self.expressions for name in expression.variables)
        return [name for name in dict.fromkeys(read) if name not in self.time_columns]

    @property
    def terms(self) -> dict[str, list[int]]:
        """The columns of each term."""
        terms: dict[str, list[int]] = {}
        for subterm, columns in self.located():
            terms.setdefault(subterm.term, []).extend(columns)
        return terms

    def located(self) -> Iterator[tuple[Subterm, range]]:
        """Each subterm, with the positions of its columns."""
        start = 0
        for subterm in self.subterms:
            yield subterm, range(start, start + len(subterm.names))
            start += len(subterm.names)

    def plain_columns(self, without: Collection[str] = ()) -> list[str]:
        """The columns whose coefficient is an effect: per unit, or against a reference level.

        That leaves out the intercept, a spline's columns, and the levels of a factor that stands in
        for the intercept. Columns that use a variable in `without` are left out too.
        """
        plain = []
        for subterm in self.subterms:
            factors = [self.factors[name] for name in subterm.contrasts]
            read = {name for factor in factors for name in factor.expression.variables}
            coded = [matrix for matrix in subterm.contrasts.values() if matrix is not None]
            is_spline = len(subterm.names) > math.prod(matrix.shape[1] for matrix in coded)
            is_level = len(coded) == len(factors) and all(len(m) == m.shape[1] for m in coded)
            if not (is_spline or is_level or read.intersection(without)):
                plain += subterm.names
        return plain

    def main_effects(self) -> dict[str, tuple[list[Any], Floats]]:
        """The levels and contrast matrix of each factor that is a term by itself."""
        return {
            subterm.term: (self.factors[subterm.term].levels or [], contrast)
            for subterm in self.subterms
            if (contrast := subterm.contrasts.get(subterm.term)) is not None
        }

    def smooths(self) -> Iterator[tuple[str, list[int], Smooth]]:
        """The label, columns and penalties of each curve, surface and random effect.

        A product with other factors has one for each of their columns.
        """
        for subterm, columns in self.located():
            for position, name in enumerate(subterm.contrasts):
                smooth = self.factors[name].smooth
                if smooth is None:
                    continue
                if position != 0:
                    word = name.partition("(")[0]
                    raise ValueError(
                        f"Write {word}(...) first in the term {subterm.term!r}, and only one such "
                        "call in it. Nested effects are ranef(a) + ranef(b)."
                    )
                first = self._column_names(name, len(smooth))[0]
                for start in range(0, len(columns), len(smooth)):
                    label = subterm.names[start].replace(first, name, 1)
                    yield label, list(columns[start : start + len(smooth)]), smooth

    def with_levels(self, name: str, levels: RandomLevels, are_numbered: bool = False) -> Design:
        """The design with other `levels` in the ``ranef`` factor `name`, and named after them.

        The columns to rename carry the old levels' labels, or 0, 1, ... if they `are_numbered`.
        """
        factor, count = self.factors[name], len(levels.levels)
        transforms = {
            key: levels if isinstance(transform, RandomLevels) else transform
            for key, transform in factor.expression.transforms.items()
        }
        factor = replace(factor, expression=replace(factor.expression, transforms=transforms))
        design = replace(self, factors=self.factors | {name: factor})
        old = _numbered(name, count) if are_numbered else self._column_names(name, count)
        new = design._column_names(name, count)

        def renamed(subterm: Subterm) -> Subterm:
            if next(iter(subterm.contrasts), None) != name:
                return subterm
            names = [
                new[i % count] + column.removeprefix(old[i % count])
                for i, column in enumerate(subterm.names)
            ]
            return replace(subterm, names=names)

        return replace(design, subterms=[renamed(subterm) for subterm in self.subterms])

    @property
    def random_levels(self) -> dict[str, RandomLevels]:
        """The levels of each ``ranef`` factor."""
        terms = {name: factor.penalized_term for name, factor in self.factors.items()}
        return {name: term for name, term in terms.items() if isinstance(term, RandomLevels)}

    def _column_names(self, name: str, count: int) -> list[str]:
        levels = self.random_levels.get(name)
        if levels is None:
            return _numbered(name, count)
        return [f"{name}[{label}]" for label in levels.labels]

    def typed(self, table: Table) -> Table:
        """New rows' variables, in the types that they had in the fitted data."""
        self._refuse_numbers_for_text(table)
        typed = {
            name: self.types[name].apply(values, name)
            for name, values in table.series.items()
            if name in self.types
        }
        return Table(table.columns | typed, table.index)

    def _refuse_numbers_for_text(self, table: Table) -> None:
        """Refuse numbers where an expression reads text: ``stage == "1"`` would just be False.

        A plain factor may have them, since its levels are matched by their spelling.
        """
        series = table.series
        for name, factor in self.factors.items():
            if factor.expression.is_variable:
                continue
            for variable in series.keys() & self.types.keys() & set(factor.expression.variables):
                values, was_text = series[variable], self.types[variable].kind == "other"
                is_number = was_text and values.dtype.kind in "iuf" and values.notna().any()
                if is_number and name not in self.random_levels:
                    raise ValueError(
                        f"{variable} was text in the fitted data, and {name} reads it so, but the "
                        "new rows have numbers. Give it as text."
                    )

    def matrix(self, table: Table, checks_rows: bool = True) -> Floats:
        """The (columns, rows) design of new rows. An incomplete row holds NaN."""
        return stack_columns(self.blocks(table, checks_rows))

    def blocks(self, table: Table, checks_rows: bool = True) -> list[Floats]:
        """The `matrix` as consecutive blocks of columns, of which the first has every row.

        A factor of many levels that is the same in all rows, as after ``at=``, gets a single row.
        With `checks_rows`, each factor is tried again on these rows for acting row by row.
        """
        gaps = table.incomplete(required_variables(self.expressions))
        if gaps:
            # One missing value would turn a column of flags or whole numbers into floats.
            complete = np.flatnonzero(~np.logical_or.reduce(list(gaps.values())))
            matrix = np.full((len(self.names), len(table)), np.nan)
            if len(complete):
                matrix[:, complete] = self.matrix(table.take(complete), checks_rows)
            return [matrix]
        table, values = self.typed(table), {}
        for name, factor in self.factors.items():
            if not factor.is_rowwise:
                _refuse_whole_column_term(name)
            values[name] = factor.values(table)
            if checks_rows and not factor.acts_row_by_row(table, values[name]):
                _refuse_whole_column_term(name)
        first = {name: own[..., :1] for name, own in values.items()}

        def is_shared(subterm: Subterm) -> bool:
            is_same = (np.all(values[name] == first[name]) for name in subterm.contrasts)
            return len(subterm.names) >= _MANY_COLUMNS and len(table) > 1 and all(is_same)

        blocks = [
            replace(self, subterms=list(run)).fill(*(first, 1) if shared else (values, len(table)))
            for shared, run in groupby(self.subterms, is_shared)
        ]
        has_rows = blocks and blocks[0].shape[1] == len(table)
        return blocks if has_rows else [np.empty((0, len(table))), *blocks]

    def fill(self, values: dict[str, Array], count: int) -> Floats:
        """The matrix, from each factor's numbers or codes."""
        matrix = np.empty((len(self.names), count))
        for subterm, columns in self.located():
            # The code -1 of a missing value picks the added last column.
            lookups = {
                name: np.vstack([contrast, np.full(contrast.shape[1], np.nan)]).T
                for name, contrast in subterm.contrasts.items()
                if contrast is not None
            }
            for block in row_blocks(count):
                coded = [
                    lookups[name].take(values[name][block], axis=1)
                    if name in lookups
                    else values[name][:, block]
                    for name in reversed(subterm.contrasts)
                ]
                matrix[columns.start : columns.stop, block] = reduce(
                    interact, coded or [np.ones(1)]
                )
        return matrix


def _refuse_whole_column_term(name: str) -> NoReturn:
    raise ValueError(
        f"{name} depends on all the rows of the data, so it means something else in new rows. "
        "Use center() or standardize(), or make it a column before fitting."
    )


def _numbered(name: str, count: int) -> list[str]:
    return [f"{name}[{i}]" for i in range(count)]


def codes_of(
    value: Categories | pd.Series | Array, name: str, table: Table
) -> tuple[Array, list[Any]]:
    """The codes and levels of a categorical expression's value, which must have every row."""
    codes, levels = as_codes(value.data if isinstance(value, Categories) else value)
    if len(codes) != len(table):
        raise ValueError(
            f"{name} has {counted(len(codes), 'value')} ({listing(levels, 3)}) for "
            f"{counted(len(table), 'row')}. A term of a formula must be a column, or made of them."
        )
    return codes, levels


def as_columns(value: pd.Series | pd.DataFrame | Array, name: str, table: Table) -> Floats:
    """A numeric expression's value as (columns, rows). It may be a view of the data."""
    if np.ndim(value) == 2:
        columns = np.asarray(value, dtype=float).T
    else:
        columns = as_numbers(value, name, copy=False)[None]
    if columns.shape[1] != len(table):
        raise ValueError(f"{name} has {columns.shape[1]} values for {len(table)} rows.")
    refuse_rows(np.isinf(columns).any(0), table.index, f"{name} is infinite")
    return columns


@dataclass(frozen=True)
class Separated:
    """A subterm's columns as the products of those of two designs.

    `positions` is (covariate columns, time columns): where each product is in the whole design,
    or -1 if it is left out.
    """

    in_time: Design
    covariates: Design
    positions: Codes


@dataclass(frozen=True)
class _Part:
    """A factor of a term, or one margin of a tensor product."""

    name: str
    factor: Factor
    contrast: Floats | None
    width: int


def separated(design: Design) -> Iterator[Separated]:
    """Each subterm of a formula of time. A factor that mixes time and a covariate is an error."""
    for subterm, columns in design.located():
        parts, positions = _parts(design, subterm, columns)
        is_timed = [_is_timed(part, design, subterm.term) for part in parts]
        timed = [part for part, flag in zip(parts, is_timed, strict=True) if flag]
        others = [part for part, flag in zip(parts, is_timed, strict=True) if not flag]
        in_time = _design_of(timed, replace(design, types={}))
        covariates = _design_of(others, replace(design, time_columns={}))
        positions = positions.transpose(np.argsort(is_timed, kind="stable"))
        yield Separated(in_time, covariates, positions.reshape(-1, len(in_time.names)))


def _parts(design: Design, subterm: Subterm, columns: range) -> tuple[list[_Part], Codes]:
    """A subterm's parts, and its columns' positions with an axis for each part.

    From one column to the next, the last part changes fastest.
    """
    parts = []
    for name, contrast in reversed(subterm.contrasts.items()):
        width = _width(name, subterm) if contrast is None else contrast.shape[1]
        parts.append(_Part(name, design.factors[name], contrast, width))
    positions = np.array(columns).reshape([part.width for part in parts])
    # A penalised term comes first in its product, so its columns change fastest.
    tensor = parts[-1].factor.penalized_term
    variables = parts[-1].factor.expression.variables
    if isinstance(tensor, TensorProduct) and set(variables) & set(design.time_columns):
        parts = parts[:-1] + _margins(parts[-1], tensor)
        if tensor.has_main_effects:
            # The product of the margins' constants has no column: it is the intercept.
            positions = np.insert(positions, 0, -1, axis=-1)
    return parts, positions.reshape([part.width for part in parts])


def _width(name: str, subterm: Subterm) -> int:
    """How many columns a numeric factor has. patsy numbers them if there are several."""
    width = 1
    while any(f":{name}[{width}]:" in f":{column}:" for column in subterm.names):
        width += 1
    return width


def _margins(part: _Part, tensor: TensorProduct) -> list[_Part]:
    """A tensor product as one part for each of its margins."""
    expression = part.factor.expression
    call = parse(expression.code)
    assert isinstance(call, ast.Call)
    margins = []
    for i, (margin, argument) in enumerate(zip(tensor.margins, call.args, strict=True)):
        transforms = expression.transforms | {ast.unparse(call.func): margin}
        alone = ast.Call(call.func, [argument], [])
        factor = replace(
            part.factor, expression=replace(expression, transforms=transforms).rewritten(alone)
        )
        margins.append(_Part(f"{part.name}[{i}]", factor, None, len(margin.values)))
    return margins


def _is_timed(part: _Part, design: Design, term: str) -> bool:
    """Whether a part is a function of time alone, and not of covariates alone."""
    is_time = [name in design.time_columns for name in part.factor.expression.variables]
    if any(is_time) and not all(is_time):
        raise ValueError(
            f"On the scale of the log hazard, each term of time_formula must be a function of time "
            f"times a function of covariates, as in age:time or te(time, age). {term!r} mixes them "
            "inside one expression. RoystonParmar takes such terms."
        )
    return any(is_time)


def _design_of(parts: list[_Part], like: Design) -> Design:
    """The products of some parts' columns; without any part, a column of ones."""
    contrasts = {part.name: part.contrast for part in reversed(parts)}
    term = ":".join(contrasts)
    names = [f"{term}[{i}]" for i in range(math.prod(part.width for part in parts))]
    factors = {part.name: part.factor for part in parts}
    return replace(like, factors=factors, subterms=[Subterm(term, contrasts, names)])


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
