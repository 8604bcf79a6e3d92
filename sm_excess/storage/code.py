"""The code that a file names: the user's functions and classes, and the terms of formulas.

The terms of an untrusted file never reach `eval`. They are interpreted, and may use only what is
on an allow-list: functions that work row by row, touch no file, and call nothing that their
arguments name. The list also gives the parameters that a call may pass (after a ``*``, only by
name), since ``out`` and ``inplace`` would write to the user's data and ``regex`` could take for
ever. Products and powers take only numbers, since ``"a" * 10**12`` would fill the memory.

A file is checked by running the same interpreter with the columns' values unknown.
"""

from __future__ import annotations

import ast
import importlib
import inspect
import math
import operator as op
import pickle
import pkgutil
import re
import sys
import threading
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from types import ModuleType
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.storage.records import NOT_SAVED, Functions, record

# Where functions are published whose own `__module__` is private, or missing.
_PUBLIC_MODULES = ("numpy", "scipy.special", "math", "pandas", "patsy.builtins", "sm_excess")
TRUST = "If you trust the file, open it with load(..., trusted=True)."

MAX_CODE_LENGTH = 5000
#: Python 3.11 and 3.12 may raise a SystemError if two threads parse at once (gh-106905).
PARSING = threading.RLock()

_Names: TypeAlias = Mapping[str, Any]


def _each(module: str, names: str, parameters: str = "x") -> dict[str, str]:
    return {f"{module}.{name}": parameters for name in names.split()}


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: op.add, ast.Sub: op.sub, ast.UAdd: op.pos, ast.USub: op.neg, ast.Pow: op.pow,
    ast.Mult: op.mul, ast.Div: op.truediv, ast.FloorDiv: op.floordiv, ast.Mod: op.mod,
    ast.BitAnd: op.and_, ast.BitOr: op.or_, ast.BitXor: op.xor, ast.Invert: op.invert,
    ast.Eq: op.eq, ast.NotEq: op.ne, ast.Lt: op.lt, ast.LtE: op.le,
    ast.Gt: op.gt, ast.GtE: op.ge,
}  # fmt: skip

#: Mathematics, by the public name of each function.
ALLOWED_FUNCTIONS = {
    **_each("numpy", "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square reciprocal"),
    **_each("numpy", "abs absolute fabs sign floor ceil rint trunc nan_to_num"),
    **_each("numpy", "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh"),
    **_each("numpy", "isnan isfinite logical_not"),
    **_each("numpy", "minimum maximum fmin fmax logical_and logical_or power", "x y"),
    "numpy.round": "a decimals",
    "numpy.clip": "a a_min a_max",
    "numpy.where": "condition x y",
    "numpy.digitize": "x bins right",
    "numpy.isin": "element test_elements",
    "numpy.array": "object",
    **_each("scipy.special", "expit logit ndtr ndtri"),
    **_each("math", "log log2 log10 exp sqrt"),
    **_each("pandas", "isna isnull notna notnull"),
    "pandas.cut": "x bins right labels * include_lowest ordered precision",
    "pandas.Categorical": "values categories ordered",
}
ALLOWED_CONSTANTS = (*_each("numpy", "pi e inf nan"), *_each("math", "pi e inf"))
ALLOWED_MODULES = ("numpy", "pandas", "scipy", "scipy.special", "math")
#: On Python's integers these have no bound, so `map` and `apply` may not take them.
_POWERS = ("numpy.power", "numpy.square")
#: The formula's own functions, besides ``I``. In saved code, splines are learned transforms.
_TERMS = ("C", "Treatment", "Sum", "Poly", "Helmert", "Diff")

#: The methods of a column. `astype`, `map` and `apply` have rules of their own.
_METHODS = {
    **dict.fromkeys(("isna", "isnull", "notna", "notnull", "abs", "to_numpy"), ""),
    **dict.fromkeys(("eq", "ne", "lt", "le", "gt", "ge"), "other"),
    "isin": "values",
    "between": "left right inclusive",
    "round": "decimals",
    "clip": "lower upper",
    "fillna": "value",
    "replace": "to_replace value",
    **dict.fromkeys(("str.lower", "str.upper", "str.strip"), ""),
    **dict.fromkeys(("str.startswith", "str.endswith"), "pat * na"),
}
_ATTRIBUTES = ("dt.year", "dt.month", "dt.day", "dt.days", "dt.quarter", "cat.codes")
_TYPES = ("int", "float", "bool", "int64", "float64", "str", "category")

#: Parameters that say how much to compute, and the most that they may ask for.
_COUNTS = ("bins", "decimals", "precision")
_MOST = 1000


class Foreign:
    """Stands in for a class or function that a pickle names. It takes any call and does nothing."""

    def __init__(self, *arguments: object, **keywords: object) -> None:
        pass

    def __call__(self, *arguments: object) -> Foreign:
        return self

    def __setstate__(self, state: object) -> None:
        if isinstance(state, dict):
            vars(self).update(state)


def _find(module: str, path: str) -> Any:
    """What a module has under a dotted name, or None."""
    try:
        return reduce(getattr, path.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        return None


def _find_own(module: str, path: str) -> Any:
    """As `_find`, but only a function or class of the user's own code that is running already."""
    found = _find(module, path) if module in sys.modules else None
    if not (inspect.isfunction(found) or inspect.isclass(found)):
        return None
    is_python = found.__module__.partition(".")[0] in {*sys.stdlib_module_names, "sm_excess"}
    file = getattr(sys.modules.get(found.__module__), "__file__", None) or ""
    is_installed = not file or re.search("(site|dist)-packages", file)
    return found if found.__module__ == "__main__" or not (is_python or is_installed) else None


def _address(target: object, alias: str) -> tuple[str, str] | tuple[None, None]:
    """The module and the name under which this very object can be imported."""
    own_name = getattr(target, "__name__", alias)
    own_module = getattr(target, "__module__", None)
    candidates = [(module, own_name) for module in _PUBLIC_MODULES]
    if own_module is not None:
        candidates += [(own_module, getattr(target, "__qualname__", alias)), (own_module, alias)]
    for module, path in [*candidates, ("__main__", alias)]:
        if module in sys.modules and _find(module, path) is target:
            return module, path
    return None, None


@record("function")
@dataclass(frozen=True)
class Function:
    """A function that a formula calls by `name`.

    Once saved it is looked up when it is called, so that results open without it: as `path` in
    `module`, and then in the running script. It is `shadowed` if the script had another function
    of its name, which must not be taken for it. `live` is the function itself, while it is at hand.
    One that `is_private` belongs to results without data, and its object is never pickled.
    One that `is_untrusted` was named by a file, and is looked up only in the user's own code.
    """

    name: str
    module: str | None = None
    path: str | None = None
    shadowed: bool = False
    live: Callable[..., Any] | None = field(default=None, compare=False, metadata=NOT_SAVED)
    is_private: bool = field(default=False, compare=False, metadata=NOT_SAVED)
    is_untrusted: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, name: str, function: Callable[..., Any]) -> Function:
        """The reference to a function, which goes on calling that same function."""
        if isinstance(function, Function):
            return replace(function, name=name)
        if isinstance(function, Foreign):
            return cls(name)
        if isinstance(function, type) and issubclass(function, Foreign):
            return cls(name, function.__module__, function.__qualname__)
        module, path = _address(function, name)
        namesake = _find("__main__", name)
        return cls(name, module, path, namesake is not None and namesake is not function, function)

    @property
    def public_name(self) -> str | None:
        """As in ``scipy.special.expit``, if the function is on the allow-list for formulas."""
        name = f"{self.module}.{self.path}"
        return name if self.module in ALLOWED_MODULES and name in ALLOWED_FUNCTIONS else None

    @property
    def is_importable(self) -> bool:
        """Whether a new process would find it by itself."""
        return self.module not in (None, "__main__")

    @property
    def is_pickled_whole(self) -> bool:
        """Whether a pickle holds the callable itself, as it can a `partial` or a bound method."""
        is_code = inspect.isfunction(self.live) or isinstance(self.live, np.vectorize | type)
        if self.live is None or is_code or self.is_importable or self.is_private:
            return False
        try:
            pickle.dumps(self.live)
        except (pickle.PicklingError, AttributeError, TypeError):
            return False
        return True

    def resolve(self) -> Callable[..., Any]:
        """The function itself, or a NameError that names it."""
        if self.live is not None:
            return self.live
        if self.public_name is not None:
            return pkgutil.resolve_name(self.public_name)
        places = [(self.module, self.path)] if self.module and self.path else []
        if not self.shadowed:
            places.append(("__main__", self.name))
        for module, path in places:
            function = (_find_own if self.is_untrusted else _find)(module, path)
            if callable(function):
                return function
        raise NameError(
            f"the function {self.name!r} was not saved; define it again, or pass "
            f"functions={{{self.name!r}: ...}} when loading" + f". {TRUST}" * self.is_untrusted
        )

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.resolve()(*arguments, **keywords)

    def __deepcopy__(self, memo: dict[int, Any]) -> Function:
        return self

    def bound(self, functions: Functions) -> Function:
        """The reference to the function of this name among the user's, if it is there."""
        # The address changes too, so that a copy never looks where a hostile file pointed.
        given = functions.get(self.name)
        return Function.of(self.name, given) if callable(given) else self

    def vet(self) -> None:
        if self.live is None and self.public_name is None:
            raise ValueError(
                f"the formula calls {self.name!r}, whose code is not in the file. Pass it as "
                f"functions={{{self.name!r}: ...}}."
            )


@record("class")
@dataclass(frozen=True)
class ClassName:
    """A model's class: one of the package's by its public `name`, or the user's in a `module`."""

    name: str
    module: str | None = None
    live: type | None = field(default=None, compare=False, metadata=NOT_SAVED)
    is_untrusted: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, target: type) -> ClassName:
        """The reference to a class, which goes on giving that same class."""
        if _find("sm_excess", target.__name__) is target:
            return cls(target.__name__, None, target)
        live = None if issubclass(target, Foreign) else target
        return cls(target.__qualname__, target.__module__, live)

    @property
    def short_name(self) -> str:
        """The name under which the user passes the class in."""
        return self.name.rpartition(".")[2]

    def resolve(self) -> type[Any]:
        """The class itself, or a ValueError that names it."""
        found = self.live
        if found is None and self.module is not None:
            found = (_find_own if self.is_untrusted else _find)(self.module, self.name)
        elif found is None and self.name in _find("sm_excess", "__all__"):
            found = _find("sm_excess", self.name)
        if isinstance(found, type):
            return found
        if self.module is None:
            raise ValueError(f"the model {self.name!r} is unknown. Upgrade sm_excess.")
        raise ValueError(self._how_to_pass() + f" {TRUST}" * self.is_untrusted)

    def bound(self, functions: Functions) -> ClassName:
        given = functions.get(self.short_name)
        return ClassName.of(given) if self.module and isinstance(given, type) else self

    def vet(self) -> None:
        if self.live is None and self.module is not None:
            raise ValueError(self._how_to_pass())

    def _how_to_pass(self) -> str:
        return (
            f"the model is a {self.short_name}, whose code is not in the file. Pass that class as "
            f"functions={{{self.short_name!r}: ...}}."
        )


@record("withheld")
@dataclass(frozen=True)
class Withheld:
    """A variable that a formula reads, which was left out since it may hold patients' data."""

    name: str
    live: object = field(default=None, compare=False, metadata=NOT_SAVED)

    def resolve(self) -> object:
        """The value, if it was passed in when loading; or else a ValueError that names it."""
        if self.live is None:
            raise ValueError(
                f"{self.name!r} was removed with the data; pass functions={{{self.name!r}: ...}} "
                "when loading"
            )
        return self.live

    def __deepcopy__(self, memo: dict[int, Any]) -> Withheld:
        return self

    def bound(self, functions: Functions) -> Withheld:
        return replace(self, live=functions.get(self.name, self.live))


_USUAL = {"np": np, "I": Function("I", live=lambda x: x), "abs": Function("abs", live=abs)}
_COLLECTIONS = {ast.List: list, ast.Set: set, ast.Tuple: tuple}
_GROWING = (op.mul, op.mod, op.pow, np.power, np.square)


@dataclass(frozen=True)
class _PerRow:
    """A column, or a function that makes one. Its `value` is None while a file is checked."""

    value: Any


class _NotAllowedError(Exception):
    """Its message is the part of the code that is refused."""


def check_expression(code: str, term: str, names: _Names, per_row: Collection[str]) -> None:
    """Raise a ValueError that names the `term`, unless all of its code is on the allow-list.

    `names` has the constants, functions and modules. The columns and transforms are `per_row`.
    """
    try:
        with np.errstate(all="ignore"):
            _interpreted(code, names, dict.fromkeys(per_row), {})
    except _NotAllowedError as error:
        raise ValueError(
            f"the term {term[:200]!r} uses {error}, which is not on the allow-list for formulas. "
            "Make it a column of the data, or a function of your own that is passed by name."
        ) from None
    except Exception as error:
        raise ValueError(f"the term {term[:200]!r} cannot be evaluated: {error}") from error


def guarded(code: str, names: _Names, per_row: _Names, builtins: _Names) -> Any:
    """The value of the code. `per_row` has the columns and transforms, and `builtins` has ``C``."""
    try:
        return _interpreted(code, names, per_row, builtins)
    except _NotAllowedError as error:
        raise ValueError(f"{error} is not on the allow-list for formulas. {TRUST}") from None


def _interpreted(code: str, names: _Names, per_row: _Names, builtins: _Names) -> Any:
    if len(code) > MAX_CODE_LENGTH:
        raise ValueError(f"it is longer than {MAX_CODE_LENGTH} characters")
    terms = {name: _PerRow(builtins.get(name)) for name in _TERMS}
    columns = {name: _PerRow(value) for name, value in per_row.items()}
    tree = syntax_tree(code)
    return _bare(_value(tree, {**_USUAL, **terms, **names, **columns}))


def _value(node: ast.expr, names: _Names) -> Any:
    """A constant, or a `_PerRow`."""
    match node:
        case ast.Constant(value=None | bool() | int() | float() | str()):
            return node.value
        case ast.Name(id=name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)], []):
            if name in names and not isinstance(names[name], ModuleType):
                return names[name]
        case ast.List(items) | ast.Set(items) | ast.Tuple(items):
            return _COLLECTIONS[type(node)](_constant(item, names) for item in items)
        case ast.Dict(keys, values):
            pairs = zip(keys, values, strict=True)
            return {_constant(k or _refuse(node), names): _constant(v, names) for k, v in pairs}
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _broadcast(node, _OPERATORS[type(sign)], _value(operand, names))
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
            function = _OPERATORS.get(type(sign)) or _refuse(node)
            return _broadcast(node, function, _value(left, names), _value(right, names))
        case ast.Attribute() if (name := _public_name(node, names)) in ALLOWED_CONSTANTS:
            return pkgutil.resolve_name(name)
        case ast.Attribute(ast.Attribute(owner, accessor), name):
            if (path := f"{accessor}.{name}") in _ATTRIBUTES:
                return _applied(op.attrgetter(path), _column(owner, names))
        case ast.Attribute(ast.Name(id=name), field):
            table: Any = names.get(name)
            is_frame = isinstance(table, pd.DataFrame) and not hasattr(pd.DataFrame, field)
            is_field = isinstance(table, tuple) and field in getattr(table, "_fields", ())
            if is_field or (is_frame and field in table):
                return getattr(table, field)
        case ast.Subscript(ast.Attribute(owner, "str"), index):
            key = _key(index, names)
            return _applied(lambda column: column.str[key], _column(owner, names))
        case ast.Subscript(owner, index):
            table = _constant(owner, names)
            is_lookup = isinstance(table, np.ndarray) and table.ndim == 1
            return _applied(op.getitem, table, _key(index, names, is_lookup))
        case ast.Call():
            return _call(node, names)
    return _refuse(node)


def _call(node: ast.Call, names: _Names) -> Any:
    public = _public_name(node.func, names)
    match node:
        case _ if public in ALLOWED_FUNCTIONS:
            args, keywords = _arguments(node, names, ALLOWED_FUNCTIONS[public])
            return _broadcast(node, pkgutil.resolve_name(public), *args, **keywords)
        case ast.Call(ast.Name(id=name)) if isinstance(names.get(name), Function | _PerRow):
            args, keywords = _arguments(node, names)
            return _applied(lambda own, /, *a, **k: own(*a, **k), names[name], *args, **keywords)
        case ast.Call(ast.Attribute(owner, "astype"), [argument], []):
            dtype = _public_name(argument, names).removeprefix("numpy.") or ast.unparse(argument)
            if dtype.strip("'") not in _TYPES or dtype in names:
                _refuse(node)
            return _applied(_method("astype"), _column(owner, names), dtype.strip("'"))
        case ast.Call(ast.Attribute(owner, "map" | "apply" as method), [argument], []):
            rule = _constant(argument, names)
            # Given text or a dict of it, `apply` would call the method of that name.
            is_table = method == "map" and isinstance(rule, dict | pd.Series)
            is_function = isinstance(rule, Function) and rule.public_name not in _POWERS
            if not (is_table or is_function):
                _refuse(node)
            return _applied(_method(method), _column(owner, names), rule)
        case ast.Call(ast.Attribute(owner, method)) if not public:
            if isinstance(owner, ast.Attribute) and owner.attr == "str":
                owner, method = owner.value, f"str.{method}"
            if method in _METHODS:
                args, keywords = _arguments(node, names, _METHODS[method])
                return _broadcast(node, _method(method), _column(owner, names), *args, **keywords)
    return _refuse(node.func)


def _method(path: str) -> Callable[..., Any]:
    return lambda column, /, *args, **keywords: op.attrgetter(path)(column)(*args, **keywords)


def _arguments(
    node: ast.Call, names: _Names, signature: str | None = None
) -> tuple[list[Any], dict[str, Any]]:
    """The values of a call's arguments, which must fit any `signature` from the allow-list."""
    args = [_value(argument, names) for argument in node.args]
    keywords = {each.arg or _refuse(node): _value(each.value, names) for each in node.keywords}
    if signature is not None:
        given = dict(zip(signature.partition("*")[0].split(), args, strict=False)) | keywords
        if len(given) < len(args) + len(keywords) or given.keys() - signature.split():
            _refuse(node)
        for count in (given[name] for name in _COUNTS if name in given):
            if isinstance(count, _PerRow) or (not np.ndim(count) and abs(count) > _MOST):
                _refuse(node)
    return args, keywords


def _key(node: ast.expr, names: _Names, may_be_column: bool = False) -> Any:
    if isinstance(node, ast.Slice):
        return slice(*(end and _key(end, names) for end in (node.lower, node.upper, node.step)))
    key = _value(node, names)
    is_scalar = isinstance(key, int | float | str | None)
    return key if is_scalar or (may_be_column and isinstance(key, _PerRow)) else _refuse(node)


def _public_name(node: ast.expr, names: _Names) -> str:
    """``numpy.log`` for ``np.log``, or for ``log`` if that was imported from NumPy; else ""."""
    match node:
        case ast.Name(id=name) if isinstance(names.get(name), ModuleType):
            return names[name].__name__
        case ast.Name(id=name) if isinstance(names.get(name), Function):
            return names[name].public_name or ""
        case ast.Attribute(owner, name):
            module = _public_name(owner, names)
            return f"{module}.{name}" if module in ALLOWED_MODULES else ""
    return ""


def _broadcast(node: ast.expr, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """`_applied` for operands that broadcast. A constant matrix would multiply their size."""
    if any(np.ndim(operand) > 1 for operand in [*args, *keywords.values()]):
        _refuse(node)
    if function in _GROWING:
        args = tuple(_applied(_number, operand) for operand in args)
    if function is op.pow and all(isinstance(_bare(operand), int) for operand in args):
        math.pow(*map(_bare, args))  # overflows at once, where integers would go on growing
    return _applied(function, *args, **keywords)


def _applied(function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """A function's value: per row if any argument is, and unknown if any is."""
    columns = [each for each in [*args, *keywords.values()] if isinstance(each, _PerRow)]
    if any(column.value is None for column in columns):
        return _PerRow(None)
    value = function(*map(_bare, args), **{name: _bare(each) for name, each in keywords.items()})
    return _PerRow(value) if columns else value


def _number(value: Any) -> Any:
    """An operand of fixed width. Text, lists and Python's integers grow when multiplied."""
    if isinstance(value, str) or not (isinstance(value, int | float) or hasattr(value, "dtype")):
        raise ValueError(f"a product or a power must hold numbers, not a {type(value).__name__}")
    if hasattr(value, "dtype") and value.dtype.kind in "OSU":
        try:
            return value.astype(float)
        except ValueError:
            raise ValueError("a product or a power must hold numbers, not text") from None
    if isinstance(value, int) and value.bit_length() > 63:
        raise OverflowError("a whole number is too large")
    return value


def _constant(node: ast.expr, names: _Names) -> Any:
    value = _value(node, names)
    return _refuse(node) if isinstance(value, _PerRow) else value


def _column(node: ast.expr, names: _Names) -> _PerRow:
    value = _value(node, names)
    return value if isinstance(value, _PerRow) else _refuse(node)


def _bare(value: object) -> Any:
    return value.value if isinstance(value, _PerRow) else value


def _refuse(node: ast.AST) -> NoReturn:
    raise _NotAllowedError(ast.unparse(node)[:100])


def syntax_tree(code: str) -> ast.expr:
    with PARSING:
        return ast.parse(code.strip(), mode="eval").body
