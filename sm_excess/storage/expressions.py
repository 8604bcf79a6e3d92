"""Checking that the code of a formula's term is arithmetic on columns, and nothing more.

The check follows what each part of the code stands for. A constant is worked out, so that its size
is known. A column of numbers has a fixed width, so no arithmetic can make it grow. Arithmetic on
anything else is refused, since ``"a" * 10**12`` and ``9**9**9`` would exhaust the machine.
"""

from __future__ import annotations

import ast
import math
import numbers
import operator
import pkgutil
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.storage import allowed
from sm_excess.storage.allowed import Signature
from sm_excess.storage.references import Function

MAX_CODE_LENGTH = 5000
_LARGEST_INTEGER = 2**63 - 1
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
}
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


@dataclass(frozen=True)
class Vocabulary:
    """What the names in a term stand for.

    `values` are constants and `Function` references, `modules` gives each alias its module, and
    `transforms` are the splines and the like that the fit learned.
    """

    columns: Collection[str] = ()
    values: Mapping[str, object] = field(default_factory=dict)
    modules: Mapping[str, str] = field(default_factory=dict)
    transforms: Collection[str] = ()


def check_expression(code: str, vocabulary: Vocabulary, term: str | None = None) -> set[str]:
    """Raise a ValueError that names the `term`, unless all of its code is on the allow-list.

    It returns the columns that the code multiplies. The code is safe only if they hold no text.
    """
    checker = _Checker(vocabulary)
    shown = (term or code)[:200]
    if len(code) > MAX_CODE_LENGTH:
        raise ValueError(f"the term {shown!r} is longer than {MAX_CODE_LENGTH} characters")
    try:
        with np.errstate(all="ignore"):
            checker.check(ast.parse(code.strip(), mode="eval").body)
    except _NotAllowedError as error:
        raise ValueError(
            f"the term {shown!r} uses {error}, which is not on the allow-list for formulas. "
            "Make it a column of the data, or a function of your own that is passed by name."
        ) from None
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise ValueError(f"the term {shown!r} is not a valid expression") from error
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"the term {shown!r} cannot be evaluated: {error}") from error
    return checker.multiplied


class _NotAllowedError(Exception):
    """Its message is the part of the code that is refused."""


@dataclass(frozen=True)
class _Constant:
    """A part of the code that has the same value for all rows."""

    value: Any


@dataclass(frozen=True)
class _Column:
    """A part of the code that has a value for each row.

    If it `is_numeric`, it holds numbers provided that the data's columns in `inherited` do.
    """

    is_numeric: bool
    inherited: frozenset[str] = frozenset()


_Meaning: TypeAlias = _Constant | _Column


def _refuse(node: ast.AST) -> NoReturn:
    raise _NotAllowedError(ast.unparse(node)[:100])


def _is_number(value: object) -> bool:
    """Whether NumPy holds it at a fixed width."""
    if isinstance(value, int):
        return abs(value) <= _LARGEST_INTEGER
    return isinstance(value, float | np.number | np.bool_)


def _is_numeric(meaning: _Meaning) -> bool:
    """Whether it is a number, a column of numbers, or a flat collection of them."""
    if isinstance(meaning, _Column):
        return meaning.is_numeric
    value = meaning.value
    if isinstance(value, np.ndarray | pd.Series):
        return value.ndim <= 1 and value.dtype.kind in "biuf"
    if isinstance(value, dict | list | tuple):
        return all(map(_is_number, value.values() if isinstance(value, dict) else value))
    return value is None or _is_number(value)


def _alike(arguments: list[_Meaning]) -> _Column:
    """A column that holds numbers if all the arguments do."""
    inherited = [argument.inherited for argument in arguments if isinstance(argument, _Column)]
    return _Column(all(map(_is_numeric, arguments)), frozenset().union(*inherited))


def _result(signature: Signature, arguments: list[_Meaning]) -> _Column:
    if signature.result == "alike":
        return _alike(arguments)
    return _Column(is_numeric=signature.result == "numbers")


class _Checker:
    """Works out what each part of the code stands for, and refuses any that is not allowed."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self._values = vocabulary.values
        self._transforms = vocabulary.transforms
        self._columns = vocabulary.columns
        self._modules = {"np": "numpy", **vocabulary.modules}
        #: The columns in a product or a power, which would grow without bound if they held text.
        self.multiplied: set[str] = set()

    def check(self, node: ast.expr) -> _Meaning:
        match node:
            case ast.Constant(value=None | bool() | int() | float() | str() as value):
                return _Constant(value)
            case ast.Name(id=name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)], []):
                return self._variable(node, name)
            case ast.List(elts=items) | ast.Set(elts=items):
                return _Constant([self._constant(item) for item in items])
            case ast.Tuple(elts=items):
                return _Constant(tuple(self._constant(item) for item in items))
            case ast.Dict(keys=keys, values=values):
                constants = [self._constant(key or _refuse(node)) for key in keys]
                return _Constant(dict(zip(constants, map(self._constant, values), strict=True)))
            case ast.UnaryOp(op=sign, operand=operand):
                return self._arithmetic(node, sign, [self.check(operand)])
            case ast.BinOp(left=left, op=sign, right=right):
                return self._arithmetic(node, sign, [self.check(left), self.check(right)])
            case ast.Compare(left, [sign], [right]) if isinstance(sign, _COMPARISONS):
                self._check_per_row(node, [self.check(left), self.check(right)])
                return _Column(is_numeric=True)
            case ast.Attribute():
                return self._attribute(node)
            case ast.Subscript():
                return self._subscript(node)
            case ast.Call():
                return self._call(node)
        _refuse(node)

    def _constant(self, node: ast.expr) -> Any:
        meaning = self.check(node)
        return meaning.value if isinstance(meaning, _Constant) else _refuse(node)

    def _column(self, node: ast.expr) -> _Column:
        meaning = self.check(node)
        return meaning if isinstance(meaning, _Column) else _refuse(node)

    def _variable(self, node: ast.expr, name: str) -> _Meaning:
        if name in self._columns:
            return _Column(True, frozenset([name]))
        if name in self._values:
            return _Constant(self._values[name])
        return _Column(is_numeric=False) if name in allowed.CONTRASTS else _refuse(node)

    def _check_per_row(self, node: ast.expr, operands: list[_Meaning]) -> None:
        """The operands must make a column. A matrix among them would multiply its size."""
        constants = [operand.value for operand in operands if isinstance(operand, _Constant)]
        if len(constants) == len(operands) or any(np.ndim(value) > 1 for value in constants):
            _refuse(node)

    def _multiply(self, node: ast.expr, result: _Column) -> None:
        if not result.is_numeric:
            _refuse(node)
        self.multiplied |= result.inherited

    def _arithmetic(self, node: ast.expr, sign: ast.AST, operands: list[_Meaning]) -> _Meaning:
        if type(sign) not in _OPERATORS:
            _refuse(node)
        constants = [operand.value for operand in operands if isinstance(operand, _Constant)]
        is_numeric = all(map(_is_numeric, operands))
        is_numeric &= not any(isinstance(value, list | tuple | dict) for value in constants)
        if len(constants) < len(operands):
            self._check_per_row(node, operands)
            result = _Column(is_numeric, _alike(operands).inherited)
            # Text can be joined, but not repeated or used as a template.
            if isinstance(sign, ast.Mult | ast.Pow | ast.Mod):
                self._multiply(node, result)
            return result
        if not is_numeric:
            _refuse(node)
        if isinstance(sign, ast.Pow) and all(isinstance(value, int) for value in constants):
            base, exponent = constants
            if exponent * math.log2(max(abs(base), 1)) > _LARGEST_INTEGER.bit_length():
                _refuse(node)
        return _Constant(_OPERATORS[type(sign)](*constants))

    def _public_name(self, node: ast.expr) -> str | None:
        """``numpy.log`` for ``np.log``, or for ``log`` if that was imported from NumPy."""
        match node:
            case ast.Name(id=name) if name in self._values:
                value = self._values[name]
                return value.public_name if isinstance(value, Function) else None
            case ast.Name(id=name) if name not in self._transforms:
                return self._modules.get(name, "builtins.abs" if name == "abs" else None)
            case ast.Attribute(value=owner, attr=name):
                module = self._public_name(owner)
                return f"{module}.{name}" if module in allowed.MODULES else None
        return None

    def _attribute(self, node: ast.Attribute) -> _Meaning:
        public_name = self._public_name(node)
        if public_name in allowed.CONSTANTS:
            return _Constant(pkgutil.resolve_name(public_name))
        match node.value:
            case ast.Attribute(owner, accessor) if f"{accessor}.{node.attr}" in allowed.ATTRIBUTES:
                self._column(owner)
                return _Column(is_numeric=True)
            case ast.Name(id=name) if name in self._values:
                value = self._values[name]
                if isinstance(value, tuple) and node.attr in getattr(value, "_fields", ()):
                    return _Constant(getattr(value, node.attr))
                is_frame = isinstance(value, pd.DataFrame) and not hasattr(pd.DataFrame, node.attr)
                if is_frame and node.attr in getattr(value, "columns", ()):
                    return _Constant(getattr(value, node.attr))
        _refuse(node)

    def _subscript(self, node: ast.Subscript) -> _Meaning:
        index = node.slice
        if isinstance(index, ast.Slice):
            ends = [end and self._constant(end) for end in (index.lower, index.upper, index.step)]
            key: _Meaning = _Constant(slice(*ends))
        else:
            key = self.check(index)
        if isinstance(node.value, ast.Attribute) and node.value.attr == "str":
            self._column(node.value.value)
            return _Column(is_numeric=False) if isinstance(key, _Constant) else _refuse(node)
        table = self._constant(node.value)
        if isinstance(key, _Column):
            if not (isinstance(table, np.ndarray) and table.ndim == 1):
                _refuse(node)
            return _Column(_is_numeric(_Constant(table)))
        if not isinstance(key.value, int | float | str | slice):
            _refuse(node)
        return _Constant(table[key.value])

    def _call(self, node: ast.Call) -> _Meaning:
        public_name = self._public_name(node.func)
        if public_name in allowed.FUNCTIONS:
            return self._library_call(node, public_name)
        match node.func:
            case ast.Name(id=name) if self._is_bound_function(name):
                self._any_arguments(node)
                return _Column(is_numeric=True)
            case ast.Name(id=name) if name in allowed.TERMS and name not in self._values:
                signature = allowed.TERMS[name]
                arguments = list(self._arguments(node, signature).values())
                return arguments[0] if name == "I" else _result(signature, arguments)
            case ast.Attribute(ast.Attribute(owner, "str"), method):
                return self._method_call(node, owner, f"str.{method}")
            case ast.Attribute(owner, method) if public_name is None:
                return self._method_call(node, owner, method)
        _refuse(node.func)

    def _is_bound_function(self, name: str) -> bool:
        return name in self._transforms or isinstance(self._values.get(name), Function)

    def _library_call(self, node: ast.Call, public_name: str) -> _Meaning:
        signature = allowed.FUNCTIONS[public_name]
        arguments = list(self._arguments(node, signature).values())
        if public_name in allowed.POWERS:
            self._multiply(node, _alike(arguments))
        if any(isinstance(argument, _Column) for argument in arguments):
            self._check_per_row(node, arguments)
            return _result(signature, arguments)
        if not _alike(arguments).is_numeric or node.keywords:
            _refuse(node)
        constants = [argument.value for argument in arguments if isinstance(argument, _Constant)]
        return _Constant(pkgutil.resolve_name(public_name)(*constants))

    def _method_call(self, node: ast.Call, owner: ast.expr, method: str) -> _Column:
        if method not in (*allowed.METHODS, "astype", "map", "apply"):
            _refuse(node.func)
        column = self._column(owner)
        if method in allowed.METHODS:
            signature = allowed.METHODS[method]
            return _result(signature, [column, *self._arguments(node, signature).values()])
        if len(node.args) != 1 or node.keywords:
            _refuse(node)
        if method == "astype":
            return self._conversion(node.args[0])
        rule = self._constant(node.args[0])
        # ``map(np.square)`` would escape the check on what is raised to a power.
        if isinstance(rule, Function) and rule.public_name not in allowed.POWERS:
            return _Column(is_numeric=True)
        # Given text or a dict of it, `apply` would call the method of that name.
        if method == "apply" or not isinstance(rule, dict | pd.Series):
            _refuse(node)
        return _Column(_is_numeric(_Constant(rule)))

    def _conversion(self, dtype: ast.expr) -> _Column:
        match dtype:
            case ast.Constant(value=str() as name):
                pass
            case ast.Name(id=name) if name not in self._values:
                pass
            case _:
                name = (self._public_name(dtype) or "").removeprefix("numpy.")
        if name not in allowed.NUMBER_TYPES + allowed.LABEL_TYPES:
            _refuse(dtype)
        return _Column(is_numeric=name in allowed.NUMBER_TYPES)

    def _arguments(self, node: ast.Call, signature: Signature) -> dict[str, _Meaning]:
        named = {str(keyword.arg): keyword.value for keyword in node.keywords}
        if len(node.args) > len(signature.positional) or not set(named) <= set(signature.names):
            _refuse(node)
        given = [*zip(signature.positional, node.args, strict=False), *named.items()]
        if len(dict(given)) < len(given):
            _refuse(node)
        arguments = {name: self.check(argument) for name, argument in given}
        for name in set(allowed.COUNTS) & set(arguments):
            count = self._constant(dict(given)[name])
            is_single = isinstance(count, numbers.Real) or getattr(count, "ndim", 1) == 0
            if is_single and abs(count) > allowed.LARGEST_COUNT:
                _refuse(node)
        return arguments

    def _any_arguments(self, node: ast.Call) -> None:
        for argument in [*node.args, *(keyword.value for keyword in node.keywords)]:
            self.check(argument)
