"""Expressions that Python evaluates without complaint, but not as a statistician means them."""

from __future__ import annotations

import ast
import numbers
from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
import pandas as pd

from sm_excess.data.expressions import Categories, Expression, compared, parse
from sm_excess.data.formula import Formula
from sm_excess.data.frames import Table, distinct_values, level_key
from sm_excess.messages import listing

_Evaluate = Callable[[ast.expr], object]


def refuse_pitfalls(expression: Expression, table: Table) -> None:
    """Refuse ``^`` as a power, and comparisons that can never be true."""
    if expression.is_variable:
        return
    table = expression.respelled(table)

    def evaluate(node: ast.expr) -> object:
        try:
            return expression.rewritten(node).evaluate(table)
        except ValueError:
            # A part of a lambda has no value alone; a real fault shows when the whole is run.
            return None

    for node in ast.walk(parse(expression.code)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            _refuse_caret(node, evaluate, expression.text)
        for left, right in compared(node):
            _refuse_mismatch(left, right, evaluate, expression.text)


def refuse_lost_powers(
    formula: Formula, expressions: Mapping[str, Expression], table: Table
) -> None:
    """Refuse ``age**2`` and ``age:age``, which a formula reads as `age`."""
    for code, power in formula.powers:
        if code in expressions and not _is_own_square(expressions[code], table):
            raise ValueError(
                f"The formula multiplies {code} by itself, which adds nothing: there, **, * and : "
                f"mean interactions. For the power, write I({code} ** {power})."
            )


def _is_own_square(expression: Expression, table: Table) -> bool:
    """Whether it is a factor or a flag."""
    try:
        value = expression.evaluate(table)
    except ValueError:
        # A spline has no value until it has learned its knots.
        return False
    if isinstance(value, Categories):
        return True
    values = pd.Series(np.ravel(value)) if not isinstance(value, pd.Series) else value
    return values.dtype.kind not in "iuf" or bool(values.dropna().isin([0, 1]).all())


def _refuse_caret(node: ast.BinOp, evaluate: _Evaluate, text: str) -> None:
    sides = (np.asarray(evaluate(side)) for side in (node.left, node.right))
    if not all(np.isin(side, [0, 1]).all() for side in sides):
        power = ast.unparse(ast.BinOp(node.left, ast.Pow(), node.right))
        raise ValueError(f"In {text!r}, ^ is Python's exclusive or. For a power write I({power}).")


def _refuse_mismatch(left: ast.expr, right: ast.expr, evaluate: _Evaluate, text: str) -> None:
    """Refuse to compare text with a number, or with a label computed in another spelling."""
    sides = [(ast.unparse(node), _some_values(evaluate(node))) for node in (left, right)]
    for (name, values), (_, others) in (sides, sides[::-1]):
        if _kind(values) == "text" and _kind(others) == "numbers":
            raise ValueError(
                f"{text!r} compares text with a number: {name} is text ({listing(values)}). Make "
                "both sides numbers, as with pd.to_numeric, or both text, in quotes."
            )
    (name, values), (_, wanted) = sides
    if not isinstance(right, ast.Constant | ast.List | ast.Tuple):
        return
    for label in wanted:
        variants = [v for v in values if v not in wanted and level_key(v) == level_key(label)]
        if isinstance(label, str) and variants:
            raise ValueError(
                f"{text!r} looks for {label!r}, but {name} spells it {listing(variants)}."
            )


def _some_values(value: object) -> list[object]:
    """The distinct values that are not missing; of a numeric column, the first will do."""
    if isinstance(value, set | frozenset | list | tuple):
        value = pd.Series(list(value), dtype=object)
    if not isinstance(value, pd.Series):
        value = pd.Series(np.ravel(value) if isinstance(value, np.ndarray) else [value])
    if value.dtype.kind in "biufmM":
        return value.iloc[:1].fillna(0).tolist() if value.dtype.kind in "iuf" else []
    try:
        return distinct_values(value)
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
