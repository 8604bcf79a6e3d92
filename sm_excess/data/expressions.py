"""A formula's Python expressions: the names that they use, their values, and their usual slips.

What an expression takes from its caller is evaluated here, once. So ``study.cut`` becomes the
number 70, and the object `study`, which may hold every patient, is neither kept nor saved.
"""

from __future__ import annotations

import ast
import builtins
import importlib
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, MappingView, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import count
from types import CodeType, ModuleType
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from sm_excess.data import frames
from sm_excess.data.formula import PATSY_NAMES, Contrast, Formula
from sm_excess.data.frames import (
    Table,
    Variable,
    as_list,
    column,
    is_per_row,
    level_key,
    snapshot,
    to_pandas,
)
from sm_excess.data.transforms import OWN_TERMS, Transform
from sm_excess.messages import CallError, listing
from sm_excess.storage.code import (
    ALLOWED_MODULES,
    Function,
    Withheld,
    check_expression,
    guarded,
    syntax_tree,
)
from sm_excess.storage.records import Restorable, is_plain, record

_HANDLES_MISSING = {"fillna", "isna", "isnan", "isnull", "nan_to_num", "notna", "notnull"}
_MATCHING_METHODS = {"eq", "ne", "isin", "map"}
_MATCHING_FUNCTIONS = {"isin", "in1d", "equal", "not_equal"}
_COMPARING_METHODS = {"eq", "ne", "isin", "lt", "le", "gt", "ge", "between"}

_NO_VALUE = object()

# The caller's own variables of these names, such as a loop's `s`, do not hide the functions.
_RESERVED = ("s", "C", "Q")
# With these, the user has said how a column's rows are to be matched.
_SETS_ORDER = re.compile(r"\.(values|to_numpy|reindex|reset_index|set_axis|sort_\w+|i?loc)\b")
QUOTE = "Write a column with spaces or signs in its name as Q('OS months')."
# What to write in place of a function of R's.
_OUR_SPELLING = {
    **{name: f"Write np.{name}(x)." for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    **dict.fromkeys(("factor", "as_factor"), "Write C(x)."),
    **dict.fromkeys(("rcs", "nsx"), "Write ns(x, df=3)."),
    "relevel": "Write C(x, Treatment('reference')).",
    "poly": "Write x + I(x ** 2), or ns(x, df=2).",
    "scale": "Write standardize(x).",
    "cut": "Import pandas as pd, and write pd.cut(x, [...]).",
    "ifelse": "Write np.where(condition, a, b).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "pspline": "Write s(x).",
    "offset": "Give the keyword offset= instead.",
    "strata": "Give the keyword strata=, or in a parametric model write x with tvc='x'.",
    "cluster": "Write fit(cov_type='cluster', cov_kwds={'groups': 'x'}) instead.",
    "frailty": "Give the keyword groups= instead.",
    "tt": "Give the keyword tvc= instead.",
}


@dataclass(frozen=True)
class Categories:
    """What ``C(data, contrast, levels)`` means in a formula."""

    data: pd.Series
    contrast: Contrast | None
    levels: Sequence[object] | None


def categories(
    data: Categories | pd.Series,
    contrast: Contrast | None = None,
    levels: Sequence[object] | None = None,
) -> Categories:
    """``C`` in a formula. As in patsy, an outer call keeps what it does not override."""
    if not isinstance(data, Categories):
        return Categories(data, contrast, levels)
    return Categories(
        data.data,
        data.contrast if contrast is None else contrast,
        data.levels if levels is None else levels,
    )


#: The names that every formula has.
BUILTINS: dict[str, Any] = PATSY_NAMES | {"C": categories, "np": np} | OWN_TERMS


@dataclass(frozen=True)
class Names:
    """The names in a piece of code: those `read` as values, `called`, and `local` to a lambda.

    It `handles_missing` values itself if it calls `fillna`, `isna` or the like.
    """

    read: tuple[str, ...]
    called: tuple[str, ...]
    local: frozenset[str]
    handles_missing: bool

    @property
    def used(self) -> set[str]:
        return {*self.read, *self.called}


def parse(code: str) -> ast.expr:
    """The syntax tree of a piece of a formula."""
    try:
        return syntax_tree(code)
    except SyntaxError as error:
        raise ValueError(f"{code!r} in the formula is not a valid expression. {QUOTE}") from error


@lru_cache(maxsize=1024)
def names_in(code: str) -> Names:
    """The names that a piece of a formula uses. ``Q("a name")`` reads that name."""
    nodes = list(ast.walk(parse(code)))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func.id for call in calls if isinstance(call.func, ast.Name)]
    functions = {id(call.func) for call in calls}
    variables = [node for node in nodes if isinstance(node, ast.Name)]
    local = {node.id for node in variables if isinstance(node.ctx, ast.Store)}
    local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    read = [node.id for node in variables if id(node) not in functions and node.id not in local]
    for call in calls:
        is_quoted = isinstance(call.func, ast.Name) and call.func.id == "Q"
        if is_quoted and call.args and isinstance(call.args[0], ast.Constant):
            read.append(str(call.args[0].value))
    methods = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    handles_missing = bool(_HANDLES_MISSING & methods.union(called))
    return Names(
        tuple(dict.fromkeys(read)), tuple(dict.fromkeys(called)), frozenset(local), handles_missing
    )


def _compared(node: ast.AST, matches: bool = False) -> Iterator[tuple[ast.expr, ast.expr]]:
    """The pairs of operands that a node compares; with `matches`, that it matches or looks up."""
    if isinstance(node, ast.Compare):
        pairs = zip([node.left, *node.comparators], node.comparators, node.ops, strict=False)
        for left, right, sign in pairs:
            if not matches or isinstance(sign, ast.Eq | ast.NotEq | ast.In | ast.NotIn):
                yield left, right
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.args:
        name = node.func.attr
        if name in _MATCHING_FUNCTIONS and len(node.args) == 2:
            yield node.args[0], node.args[1]
        elif name in (_MATCHING_METHODS if matches else _COMPARING_METHODS):
            yield node.func.value, node.args[0]


@lru_cache(maxsize=1024)
def _matched(code: str) -> tuple[tuple[str, bool, ast.expr], ...]:
    """For each name in a test of equality: the name, whether it stands alone, the other side."""
    return tuple(
        (name, ast.unparse(side) in (name, f"Q({name!r})"), other)
        for node in ast.walk(parse(code))
        for pair in _compared(node, matches=True)
        for side, other in (pair, pair[::-1])
        for name in names_in(ast.unparse(side)).read
    )


@lru_cache(maxsize=1024)
def _affixes(code: str, variable: str) -> tuple[tuple[str, str], ...]:
    """The pattern and the spelling of each text that the variable should start or end with."""
    anchors = {f"{variable}.str.startswith": "^{}", f"{variable}.str.endswith": "{}$"}
    return tuple(
        (anchors[ast.unparse(call.func)].format(re.escape(text.value)), text.value)
        for call in ast.walk(parse(code))
        if isinstance(call, ast.Call) and call.args and ast.unparse(call.func) in anchors
        for text in getattr(call.args[0], "elts", call.args[:1])
        if isinstance(text, ast.Constant) and isinstance(text.value, str)
    )


def _with_affix(pattern: str, affix: str, code: object) -> object:
    """'Alive' for ' ALive', if the affix is 'Al'."""
    if not isinstance(code, str) or re.search(pattern, code):
        return code
    respelled, found = re.subn(pattern, lambda _: affix, code.strip(), flags=re.IGNORECASE)
    return respelled if found else code


@record("expression")
@dataclass(frozen=True)
class Expression:
    """A piece of a formula, with all that it needs besides the per-row `variables`.

    `text` is what the user wrote. In `code`, whatever came from the caller or was learned from the
    data has a name of its own: ``ns(age - study.mean, 3)`` is ``transform_1(age - constant_1)``.
    `modules` maps a name to the module that it stands for. Code that `is_untrusted` came from a
    file, and is interpreted within the allow-list.
    """

    text: str
    code: str
    variables: list[str]
    constants: dict[str, object] = field(default_factory=dict)
    functions: dict[str, Function] = field(default_factory=dict)
    modules: dict[str, str] = field(default_factory=dict)
    transforms: dict[str, Transform] = field(default_factory=dict)
    is_untrusted: bool = field(default=False, compare=False)

    @property
    def is_variable(self) -> bool:
        """Whether it is one variable, as it stands."""
        return self.variables == [self.code]

    def evaluate(self, table: Table) -> Any:
        """Its value on some rows."""
        rows = self.respelled(table).columns
        per_row: dict[str, Any] = dict(self.transforms)
        for name in self.variables:
            per_row[name] = frames.widen(x) if isinstance(x := rows[name], pd.Series) else x
        try:
            with np.errstate(all="ignore"):
                if self.is_untrusted:
                    return guarded(self.code, self._names(), per_row, BUILTINS)
                known = BUILTINS | self._names()
                visible = known | per_row
                # A column may be called Q or Treatment too, so a call looks under another name.
                functions = known | {"Q": visible.__getitem__}
                hidden = functions.keys() & {"Q", *self.variables}
                visible |= {f"{name}()": functions[name] for name in hidden}
                return eval(_compiled(self.code, frozenset(hidden)), visible)
        except Exception as error:
            message = f"{self.text!r} in the formula could not be evaluated: {error}"
            raise ValueError(message) from error

    def value_of(self, part: ast.expr, table: Table) -> Any:
        """The value of a part of its code, or `_NO_VALUE` if that fails alone.

        The part may be in a lambda, or in a branch that is never taken. A real fault shows when
        the whole is evaluated.
        """
        try:
            return self.rewritten(part).evaluate(table)
        except ValueError:
            return _NO_VALUE

    def _names(self) -> dict[str, Any]:
        """Its modules, constants and functions. A module that a file names is never imported."""
        find = ModuleType if self.is_untrusted else importlib.import_module
        values = {
            k: v.resolve() if isinstance(v, Withheld) else v for k, v in self.constants.items()
        }
        return {name: find(path) for name, path in self.modules.items()} | values | self.functions

    def sought(self, variable: str, is_direct: bool = False) -> list[object]:
        """The codes that it looks for in a variable: 'D' in ``status == 'D'``.

        With `is_direct`, not those of ``status.str[0] == 'D'``.
        """
        codes: list[object] = []
        for name, is_whole_side, other in () if self.is_variable else _matched(self.code):
            if name != variable or (is_direct and not is_whole_side):
                continue
            with suppress(ValueError, TypeError):
                codes += as_list(ast.literal_eval(other))
            for constant in map(self.constants.get, names_in(ast.unparse(other)).read):
                if isinstance(constant, str | list | tuple | set | dict | np.ndarray):
                    codes += as_list(constant)
        return codes

    def respelled(self, table: Table) -> Table:
        """The rows with their text spelled as it is sought: case and spaces make no new code.

        For `fillna`, `notna` and the like, blank text is missing.
        """
        changed: dict[str, Variable] = {}
        for name in () if self.is_variable else self.variables:
            values = table.columns[name]
            if not (isinstance(values, pd.Series) and frames.is_text(values)):
                continue
            words = [code for code in self.sought(name) if isinstance(code, str)]
            if names_in(self.code).handles_missing and "" not in map(frames.code_key, words):
                values = changed[name] = frames.without_blank_text(values)
            for pattern, affix in _affixes(self.code, name):
                values = frames.renamed_levels(values, partial(_with_affix, pattern, affix))
                changed[name] = values
            if words:
                changed[name] = frames.renamed_levels(values, frames.speller(words))
        return Table(table.columns | changed, table.index) if changed else table

    def vet(self) -> None:
        for name, module in self.modules.items():
            if module not in ALLOWED_MODULES:
                raise ValueError(
                    f"the term {self.text!r} uses the module {module}, which is not on the "
                    f"allow-list for formulas. Import what you need from {name} under its own name."
                )
        check_expression(self.code, self.text, self._names(), [*self.variables, *self.transforms])

    def rewritten(self, tree: ast.expr) -> Expression:
        """The expression with other code, keeping only what that code uses."""
        code = ast.unparse(tree)
        used = names_in(code).used
        return replace(
            self,
            code=code,
            variables=[name for name in self.variables if name in used],
            constants={name: v for name, v in self.constants.items() if name in used},
            functions={name: v for name, v in self.functions.items() if name in used},
            modules={name: v for name, v in self.modules.items() if name in used},
            transforms={name: v for name, v in self.transforms.items() if name in used},
        )

    def unused_name(self, stem: str) -> str:
        """``stem_1``, ``stem_2``, ...: the first that the expression does not use yet."""
        taken = {*names_in(self.code).used, *self.constants, *self.functions, *self.transforms}
        return next(name for at in count(1) if (name := f"{stem}_{at}") not in taken)


@lru_cache(maxsize=1024)
def _compiled(code: str, hidden: frozenset[str]) -> CodeType:
    """The code, in which a `hidden` function `f` is called by the name "f()"."""
    tree = parse(code)
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            node.func.id += "()" * (node.func.id in hidden)
    return compile(ast.Expression(tree), "<formula>", "eval")


def required_variables(expressions: Iterable[Expression]) -> list[str]:
    """The variables whose missing values make a row incomplete.

    They are checked before anything is evaluated, since ``NaN > 70`` would quietly be False.
    """
    strict = [e for e in expressions if not names_in(e.code).handles_missing]
    return list(dict.fromkeys(name for expression in strict for name in expression.variables))


class Binder:
    """Makes expressions from text, and gathers the per-row variables that they read."""

    def __init__(self, data: pd.DataFrame, caller: Mapping[str, object]) -> None:
        self.data, self._caller = data, caller
        self._columns: dict[str, Variable] = {}
        #: The caller's variables that were used.
        self.taken: dict[str, object] = {}

    @property
    def table(self) -> Table:
        return Table(dict(self._columns), self.data.index)

    def bind(self, text: str) -> Expression:
        """The expression of one factor. A name is a column, else the caller's, else a builtin."""
        names = names_in(text)
        variables = [name for name in names.read if self._add_variable(name)]
        if variables == [text]:
            return Expression(text, text, variables)
        found = {
            name: self._take(name)
            for name in names.read
            if name not in variables and name in self._caller
        }
        for name in names.read:
            # Python's `float` may be read beside a column, but a lone `type` is a missing column.
            is_builtin = name in BUILTINS or (len(names.read) > 1 and hasattr(builtins, name))
            if not (name in variables or name in found or is_builtin):
                for dotted in re.findall(rf"\b{re.escape(name)}(?:\.\w+)+", text):
                    if dotted in self.data.columns:
                        raise ValueError(f"In a formula, write {dotted} as Q({dotted!r}).")
                column(self.data, name, "the formula")  # raises the error for a missing column
        for name in set(names.called) - names.local:
            if name not in _RESERVED and callable(self._caller.get(name)):
                found[name] = self._take(name)
            elif name not in BUILTINS and not hasattr(builtins, name):
                advice = _OUR_SPELLING.get(name, "Import or define it before the call.")
                raise ValueError(f"{text!r} in the formula calls the unknown {name}(). {advice}")

        own = {k: v for k, v in found.items() if k not in BUILTINS or v is not BUILTINS[k]}
        modules = {k: v.__name__ for k, v in own.items() if isinstance(v, ModuleType)}
        values = {k: v for k, v in own.items() if k not in modules}
        unfolded = Expression(text, text, variables, values, modules=modules)
        return _ConstantFolder(unfolded, self).folded() if values else unfolded

    def _add_variable(self, name: str) -> bool:
        """Add a column, or a caller's variable with as many rows; say whether the name is one."""
        if name in self.data.columns:
            self._columns[name] = column(self.data, name, "the formula")
        elif name not in self._columns:
            value = to_pandas(self._caller.get(name))
            # A frame is left to the folder, which takes the columns that are read from it.
            if is_per_row(value, self.data) and not isinstance(value, pd.DataFrame):
                self.add_values(name, self._take(name))
        return name in self._columns

    def add_values(self, name: str, value: object) -> None:
        """Add the caller's value for each row, matched by its index if it has one."""
        if isinstance(value, pd.DataFrame):
            self._columns[name] = frames.aligned(value, self.data, name)
        elif np.ndim(value) > 1:  # type: ignore[arg-type]
            self._columns[name] = np.asarray(value)
        else:
            self._columns[name] = frames.per_row(self.data, name, value)

    def _take(self, name: str) -> object:
        if name not in self.taken:
            self.taken[name] = snapshot(self._caller[name])
        return self.taken[name]


class _ConstantFolder(ast.NodeTransformer):
    """Evaluates the parts of an expression that read only the caller's objects, and names them."""

    def __init__(self, unfolded: Expression, binder: Binder) -> None:
        self._unfolded, self._binder = unfolded, binder
        self._result = replace(
            unfolded, variables=[*unfolded.variables], constants={}, functions={}
        )
        self._varying = {*unfolded.variables, *names_in(unfolded.code).local}

    def folded(self) -> Expression:
        tree = cast(ast.expr, self.visit(parse(self._unfolded.code)))
        # ``Q("a name")`` reads the caller's variable without showing as one in the tree.
        constants = self._unfolded.constants | self._result.constants
        for name in (*self._result.functions, *self._result.variables):
            constants.pop(name, None)
        return replace(self._result, constants=constants).rewritten(tree)

    def visit(self, node: ast.AST) -> ast.AST:
        if not isinstance(node, ast.Name | ast.Attribute | ast.Subscript | ast.Call):
            return self.generic_visit(node)
        code = ast.unparse(node)
        used = names_in(code).used
        if used & self._varying or not used & set(self._unfolded.constants):
            return self.generic_visit(node)
        value = self._value(node)
        if value is _NO_VALUE:
            return self.generic_visit(node)
        if isinstance(value, Iterator | MappingView) and not isinstance(node, ast.Name):
            # These cannot be used twice, or saved: keep what they are made from.
            return self.generic_visit(node)
        if callable(value) and isinstance(node, ast.Attribute):
            owner = self._value(node.value)
            if is_plain(owner) and not isinstance(owner, Restorable):
                # A method of plain data, as in ``scores.get``: keep the data.
                return self.generic_visit(node)
        if self._has_rows(value):
            # In ``np.where(other.male, 1, 2)``, the column is matched by its index first.
            if not _SETS_ORDER.search(code):
                node = _ColumnFinder(self._column).generic_visit(node)
            is_whole = ast.unparse(node) == code
            return self._variable(code, value) if is_whole else self.generic_visit(node)
        if callable(value):
            name = code if code.isidentifier() else self._result.unused_name("function")
            self._result.functions[name] = Function.of(code, value)
        else:
            name = code if code.isidentifier() else self._result.unused_name("constant")
            self._result.constants[name] = snapshot(value)
        return ast.Name(name, ast.Load())

    def _has_rows(self, value: object) -> bool:
        values = to_pandas(value.data if isinstance(value, Categories) else value)
        return not isinstance(values, list) and is_per_row(values, self._binder.data)

    def _variable(self, code: str, value: object) -> ast.expr:
        """As a variable, ``other.age`` follows the rows that are chosen."""
        if code not in self._varying:
            self._binder.add_values(code, snapshot(value))
            self._result.variables.append(code)
            self._varying.add(code)
        return parse(f"Q({code!r})")

    def _column(self, node: ast.expr) -> ast.expr | None:
        """The variable for a part that is a Series with a value for each row."""
        value = self._value(node)
        is_column = isinstance(value, pd.Series) and self._has_rows(value)
        return self._variable(ast.unparse(node), value) if is_column else None

    def _value(self, node: ast.expr) -> object:
        return self._unfolded.value_of(node, Table({}, pd.RangeIndex(0)))


class _ColumnFinder(ast.NodeTransformer):
    """Replaces each ``other.age`` or ``other["age"]`` for which `column` has a variable."""

    def __init__(self, column: Callable[[ast.expr], ast.expr | None]) -> None:
        self._column = column

    def visit(self, node: ast.AST) -> ast.AST:
        found = self._column(node) if isinstance(node, ast.Attribute | ast.Subscript) else None
        return found or self.generic_visit(node)


def refuse_pitfalls(expression: Expression, table: Table) -> None:
    """Refuse ``^`` as a power, and comparisons that can never be true."""
    if expression.is_variable:
        return
    table, text = expression.respelled(table), expression.text
    for node in ast.walk(parse(expression.code)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            sides = (np.asarray(expression.value_of(x, table)) for x in (node.left, node.right))
            if not all(np.isin(side, [0, 1]).all() for side in sides):
                power = ast.unparse(ast.BinOp(node.left, ast.Pow(), node.right))
                raise ValueError(
                    f"In {text!r}, ^ is Python's exclusive or. For a power write I({power})."
                )
        for left, right in _compared(node):
            _refuse_mismatch(expression, table, left, right)


def _refuse_mismatch(expression: Expression, table: Table, left: ast.expr, right: ast.expr) -> None:
    """Refuse to compare text with a number, or with a label computed in another spelling."""
    text = expression.text
    sides = [(ast.unparse(x), _some_values(expression.value_of(x, table))) for x in (left, right)]
    for (name, values), (_, others) in (sides, sides[::-1]):
        if _kind(values) == "text" and _kind(others) == "numbers":
            raise ValueError(
                f"{text!r} compares text with a number: {name} is text ({listing(values)}). Make "
                "both sides numbers, as with pd.to_numeric, or both text, in quotes."
            )
    (name, values), (_, wanted) = sides
    for label in wanted if isinstance(right, ast.Constant | ast.List | ast.Tuple) else ():
        variants = [v for v in values if v not in wanted and level_key(v) == level_key(label)]
        if isinstance(label, str) and variants:
            raise ValueError(
                f"{text!r} looks for {label!r}, but {name} spells it {listing(variants)}."
            )


def _some_values(value: object) -> list[object]:
    """The distinct values that are not missing; of a numeric column, a 0 will do."""
    if isinstance(value, set | frozenset | list | tuple):
        value = pd.Series(list(value), dtype=object)
    if not isinstance(value, pd.Series):
        value = pd.Series(np.ravel(value) if isinstance(value, np.ndarray) else [value])
    if value.dtype.kind in "biufmM":
        return [0] if value.dtype.kind in "iuf" and value.notna().any() else []
    try:
        return frames.distinct_values(value)
    except TypeError:
        return []


def _kind(values: list[object]) -> Literal["text", "numbers"] | None:
    """What the values are.

    A mixture such as 0 and "dead" is neither, but one with digits in quotes, such as "0", is text.
    """
    words = [value for value in values if isinstance(value, str)]
    if words:
        has_digits = any(isinstance(level_key(word), float) for word in words)
        return "text" if has_digits or len(words) == len(values) else None
    return "numbers" if values and all(isinstance(v, numbers.Number) for v in values) else None


def refuse_lost_powers(
    formula: Formula, expressions: Mapping[str, Expression], table: Table
) -> None:
    """Refuse ``age**2`` and ``age:age``, which a formula reads as `age`."""
    for code, power in formula.powers:
        if code in expressions and not _is_own_square(expressions[code], table):
            raise CallError(
                f"The formula multiplies {code} by itself, which adds nothing: there, **, * and : "
                f"mean interactions. For the power, write I({code} ** {power})."
            )


def _is_own_square(expression: Expression, table: Table) -> bool:
    """Whether it is a factor or a flag. A spline has no value until it has learned its knots."""
    value = expression.value_of(parse(expression.code), table)
    if value is _NO_VALUE or isinstance(value, Categories):
        return value is not _NO_VALUE
    values = pd.Series(np.ravel(value)) if not isinstance(value, pd.Series) else value
    return values.dtype.kind not in "iuf" or bool(values.dropna().isin([0, 1]).all())
