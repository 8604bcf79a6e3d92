"""The allow-list: all that the formula of a JSON file may call.

Each entry works row by row, touches no file, and calls nothing that its arguments name. Its
parameters are listed because the others are not harmless: ``out`` and ``inplace`` would write
to the user's data, and ``regex`` could take for ever.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Signature:
    """The parameters that a call may give, in order; those after a ``*`` only by name.

    The result is "numbers", "labels", or "alike": numbers if all the arguments are.
    """

    parameters: str
    result: Literal["numbers", "labels", "alike"] = "alike"

    @property
    def positional(self) -> list[str]:
        return self.parameters.partition("*")[0].split()

    @property
    def names(self) -> list[str]:
        return self.parameters.replace("*", " ").split()


def _each(module: str, names: str, signature: Signature) -> dict[str, Signature]:
    return {f"{module}.{name}": signature for name in names.split()}


_ONE = Signature("x")
_TEST = Signature("x", "numbers")

#: Mathematics, by the public name of each function.
FUNCTIONS = {
    **_each("numpy", "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square reciprocal", _ONE),
    **_each("numpy", "abs absolute fabs sign floor ceil rint trunc nan_to_num", _ONE),
    **_each("numpy", "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh", _ONE),
    **_each("numpy", "isnan isfinite logical_not", _TEST),
    **_each("numpy", "minimum maximum fmin fmax logical_and logical_or", Signature("x y")),
    "numpy.power": Signature("x exponent"),
    "numpy.round": Signature("a decimals"),
    "numpy.clip": Signature("a a_min a_max"),
    "numpy.where": Signature("condition x y"),
    "numpy.digitize": Signature("x bins right", "numbers"),
    "numpy.isin": Signature("element test_elements", "numbers"),
    "numpy.array": Signature("object"),
    **_each("scipy.special", "expit logit ndtr ndtri", _ONE),
    **_each("math", "log log2 log10 exp sqrt", _ONE),
    **_each("pandas", "isna isnull notna notnull", _TEST),
    "pandas.cut": Signature("x bins right labels * include_lowest ordered precision", "labels"),
    "pandas.Categorical": Signature("values categories ordered", "labels"),
    "builtins.abs": _ONE,
}

CONSTANTS = ("numpy.pi", "numpy.e", "numpy.inf", "numpy.nan", "math.pi", "math.e", "math.inf")
POWERS = ("numpy.power", "numpy.square")
MODULES = ("numpy", "pandas", "scipy", "scipy.special", "math")

#: The formula's own functions. In saved code, splines and the like are learned transforms instead.
TERMS = {
    "I": _ONE,
    "C": Signature("data contrast levels", "labels"),
    "Treatment": Signature("reference", "labels"),
    "Sum": Signature("omit", "labels"),
    "Poly": Signature("scores", "labels"),
    "Helmert": Signature("", "labels"),
    "Diff": Signature("", "labels"),
}
CONTRASTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")

#: The methods of a column. `astype` and `map` have rules of their own.
METHODS = {
    **dict.fromkeys(("isna", "isnull", "notna", "notnull"), Signature("", "numbers")),
    **dict.fromkeys(("eq", "ne", "lt", "le", "gt", "ge"), Signature("other", "numbers")),
    "isin": Signature("values", "numbers"),
    "between": Signature("left right inclusive", "numbers"),
    "abs": Signature(""),
    "round": Signature("decimals"),
    "clip": Signature("lower upper"),
    "fillna": Signature("value"),
    "replace": Signature("to_replace value", "labels"),
    "to_numpy": Signature(""),
    **dict.fromkeys(("str.lower", "str.upper", "str.strip"), Signature("", "labels")),
    **dict.fromkeys(("str.startswith", "str.endswith"), Signature("pat * na", "numbers")),
}

#: The attributes of a column, which all hold numbers.
ATTRIBUTES = ("dt.year", "dt.month", "dt.day", "dt.days", "dt.quarter", "cat.codes")
NUMBER_TYPES = ("int", "float", "bool", "int64", "float64")
LABEL_TYPES = ("str", "category")

#: Parameters that say how much to compute, and the most that they may ask for.
COUNTS = ("bins", "decimals", "precision")
LARGEST_COUNT = 1000
