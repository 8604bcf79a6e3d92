"""The right side of a formula, as patsy parses it. No other module touches its internals.

patsy parses formulas, chooses contrasts and column names, and learns its own stateful transforms.
It never sees the rows of a factor, because it would loop over them in Python.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import islice
from typing import Any, Literal, TypeAlias

import numpy as np
import patsy
import patsy.builtins
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from sm_excess.data.frames import level_key
from sm_excess.data.transforms import (
    MOST_DF,
    BasisProduct,
    BSpline,
    CubicRegressionSpline,
    OwnTransform,
    Standardization,
    Transform,
)
from sm_excess.messages import check_count, listing
from sm_excess.numerics.arrays import Floats
from sm_excess.storage.code import ClassName

#: A patsy coding such as ``Treatment("B")``, its class, or a matrix.
Contrast: TypeAlias = object
EvalEnv: TypeAlias = "int | Mapping[str, object] | patsy.EvalEnvironment | None"

PATSY_NAMES: dict[str, Any] = {n: getattr(patsy.builtins, n) for n in patsy.builtins.__all__}


@lru_cache(maxsize=256)
def parse_terms(text: str, keyword: str) -> tuple[tuple[str, ...], ...]:
    """The code of each factor of each term in a formula's right side."""
    try:
        parsed = patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise ValueError(f"{keyword} could not be read: {error}") from error
    if parsed.lhs_termlist:
        raise ValueError(f"{keyword} takes only a right side, such as 'age + stage'.")
    return tuple(tuple(factor.code for factor in term.factors) for term in parsed.rhs_termlist)


@lru_cache(maxsize=256)
def self_products(text: str) -> tuple[tuple[str, int], ...]:
    """The factors that a formula multiplies by themselves, to no effect, and the power meant.

    ``(a + b) ** 2`` and ``(a + b) * (a + b)`` have none: they ask for the interactions.
    """

    def factors(node: Any) -> set[str]:
        terms = Evaluator().eval(node).terms
        return {factor.code for term in terms for factor in term.factors}

    def is_sum(node: Any) -> bool:
        return node.type == "+" or any(map(is_sum, node.args))

    found, nodes = [], [parse_formula(text)]
    while nodes:
        node = nodes.pop()
        nodes += node.args
        if node.type == "**" and not is_sum(node.args[0]):
            power, base = int(node.args[1].token.extra), factors(node.args[0])
            found += [(code, power) for code in sorted(base) if power > 1]
        elif node.type in ("*", ":", "/") and not all(map(is_sum, node.args)):
            found += [(code, 2) for code in sorted(set.intersection(*map(factors, node.args)))]
    return tuple(found)


def caller_variables(eval_env: EvalEnv, depth: int = 1) -> Mapping[str, object]:
    """The variables `depth` frames above the caller, with statsmodels' meaning of `eval_env`."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env == -1:
        return {}
    environment = patsy.EvalEnvironment.capture(eval_env or 0, reference=depth + 1)
    return {k: v for namespace in environment._namespaces[::-1] for k, v in namespace.items()}


def linear_constraint(names: list[str], hypothesis: object) -> tuple[Floats, Floats]:
    """`R` and `q` of ``R params = q``, from any form of hypothesis that statsmodels takes."""
    constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
    return constraint.coefs, constraint.constants.ravel()


def is_stateful(function: object) -> bool:
    """Whether it is a patsy transform that learns from the data, as `center` and `bs` do."""
    return hasattr(function, "__patsy_stateful_transform__")


def learn_stateful(function: Any, args: Sequence[Any], keywords: Mapping[str, Any]) -> Transform:
    """Let a stateful transform learn from its arguments, and return what it learned."""
    if function in (patsy.bs, patsy.cr, patsy.cc):
        df = args[1] if len(args) > 1 else keywords.get("df")
        if df is not None and df > MOST_DF:
            check_count("df", int(df), most=MOST_DF)
    state = function.__patsy_stateful_transform__()
    state.memorize_chunk(*args, **keywords)
    state.memorize_finish()

    def option(position: int, name: str, default: object) -> Any:
        return args[position] if len(args) > position else keywords.get(name, default)

    if function is patsy.center:
        return Standardization(np.asarray(state._sum / state._count, dtype=float), np.ones(1))
    if function is patsy.standardize:
        variance = state.current_M2 / (state.current_n - option(3, "ddof", 0))
        shift = state.current_mean if option(1, "center", True) else [0]
        scale = np.sqrt(variance) if option(2, "rescale", True) else [1]
        return Standardization(np.asarray(shift, dtype=float), np.asarray(scale, dtype=float))
    if function is patsy.bs:
        degree = int(state._degree)
        knots = np.asarray(state._all_knots[degree : len(state._all_knots) - degree], dtype=float)
        return BSpline(knots, degree, bool(option(4, "include_intercept", False)))
    if function not in (patsy.cr, patsy.cc, patsy.te):
        return OwnTransform(ClassName.of(type(state)), dict(vars(state)))
    constraints = None if state._constraints is None else np.asarray(state._constraints, float)
    if function is patsy.te:
        return BasisProduct(constraints)
    knots = np.asarray(state._all_knots, dtype=float)
    return CubicRegressionSpline("cr" if function is patsy.cr else "cc", knots, constraints)


@dataclass(frozen=True)
class FactorShape:
    """A patsy factor with a variable's shape but none of its data: `width` numbers, or `levels`."""

    label: str
    width: int
    levels: list[Any] | None = field(default=None, compare=False)
    contrast: Contrast | None = field(default=None, compare=False)
    #: The levels as they are written, by which shapes compare: 1 equals 1.0, but not in a name.
    spelling: str = field(init=False)
    origin: None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "spelling", repr(self.levels))
        # patsy takes a whole number that is not a level for a position among the levels.
        chosen = getattr(self.contrast, "reference", getattr(self.contrast, "omit", None))
        levels = self.levels or []
        has_numbers = any(isinstance(level_key(level), float) for level in levels)
        if has_numbers and isinstance(chosen, int) and chosen >= 0 and chosen not in levels:
            raise ValueError(
                f"{self.label} compares with the level {chosen}, which the fitted rows do not "
                f"have. Their levels are {listing(levels, 12)}."
            )

    # `origin` and the methods below are patsy's protocol for a factor.

    def name(self) -> str:
        return self.label

    def memorize_passes_needed(self, state: object, eval_env: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> object:
        if self.levels is None:
            return np.zeros((1, self.width))
        return patsy.builtins.C([], self.contrast, self.levels)


Terms: TypeAlias = tuple[tuple[FactorShape, ...], ...]
#: A run of columns: its term, each factor's contrast matrix (None if numeric), and their names.
CodedColumns: TypeAlias = tuple[str, dict[str, Floats | None], list[str]]


def code_terms(terms: Terms) -> tuple[CodedColumns, ...]:
    """Each run of columns that patsy makes of the terms."""
    has_own_contrast = any(factor.contrast is not None for term in terms for factor in term)
    # The user's contrast may be changed in place, so its columns are never remembered.
    return _coded(terms) if has_own_contrast else _remembered(terms)


def _coded(terms: Terms) -> tuple[CodedColumns, ...]:
    try:
        (info,) = patsy.design_matrix_builders(
            [[patsy.Term(term) for term in terms]], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise ValueError(f"The formula's terms could not be coded: {error}") from error
    names, runs = iter(info.column_names), []
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            matrices = {
                f: np.asarray(c.matrix, float) for f, c in subterm.contrast_matrices.items()
            }
            contrasts = {factor.name(): matrices.get(factor) for factor in subterm.factors}
            if subterm.num_columns:
                runs.append((term.name(), contrasts, list(islice(names, subterm.num_columns))))
    return tuple(runs)


_remembered = lru_cache(maxsize=32)(_coded)


@dataclass(frozen=True)
class Formula:
    """Each term's factor names, and each factor's code. The intercept is the empty term.

    With `absorbs_intercept`, factors are coded as if there were an intercept, but it gets no
    column: a baseline takes its place. `constant_terms` are columns of ones that the user brought.
    `powers` are the factors that are multiplied by themselves, as in ``age**2``.

    Its `use` is to give a "design"; to give one in "time", which is learned once the follow-up has
    been checked; or to divide the rows into "groups" by each of its factors.
    """

    terms: list[tuple[str, ...]]
    codes: dict[str, str]
    absorbs_intercept: bool = False
    constant_terms: tuple[str, ...] = ()
    powers: tuple[tuple[str, int], ...] = ()
    use: Literal["design", "time", "groups"] = "design"

    @classmethod
    def parse(cls, text: object, keyword: str = "formula") -> Formula:
        """The right side in `text`. Errors name it as the argument `keyword`."""
        if not isinstance(text, str):
            raise TypeError(f"{keyword} must be a string such as 'age + stage', not {text!r}.")
        terms = list(parse_terms(text, keyword))
        codes = {name: name for term in terms for name in term}
        return cls(terms, codes, powers=self_products(text))

    @classmethod
    def optional(cls, text: object, keyword: str) -> Formula:
        """`parse` for a keyword whose default, None, is the intercept alone."""
        return cls.parse("1" if text is None else text, keyword)

    def with_absorbed_intercept(self) -> Formula:
        """The formula for a model whose baseline takes the place of the intercept."""
        kept = [term for term in self.terms if term and term[0] not in self.constant_terms]
        return replace(self, terms=[(), *kept], absorbs_intercept=True)
