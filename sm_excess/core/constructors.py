"""The base of every class that is built from a formula, or from arrays, and keywords."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any, ClassVar, TypeAlias, TypeVar

from sm_excess.data.formula import EvalEnv, caller_variables
from sm_excess.data.frames import Data, PerRow, snapshot
from sm_excess.data.keywords import Keywords, documented, with_parameters
from sm_excess.data.source import Interval, Source, Subset, Surv
from sm_excess.messages import refuse_unknown_keywords
from sm_excess.sites.analysis import Analysis, Holders
from sm_excess.sites.partitions import holders_of

Self = TypeVar("Self", bound="FromFormula")
#: A constructor's first argument. `from_formula` hands over a `Source`, which holds both sides.
Endog: TypeAlias = PerRow | Surv | Interval | Source

_ARRAYS = """endog : array_like, Surv or Interval
    The exit times. `from_formula` is the usual way in.
exog : array_like, optional
    The covariates. An intercept is added unless there is a column of ones."""
_HELP = """Build `{name}` from a formula and a data frame.

A keyword that is "per row" takes a column's name, an array as long as the data, or one number. It
follows `subset` and the rows that are dropped.

Parameters
----------
formula : str
    As in ``"Surv(time, dead) ~ age + stage"``; `{name}` says what its sides mean.
data : DataFrame or dict
    From pandas, polars or Arrow. It is never changed, and later changes to it do not matter. Some
    models also take a `Federation` of sites, or a Dask frame.
subset : array_like or str, optional
    The rows to use: a mask, index labels, or a condition such as ``"age < @oldest"``.
eval_env : int or patsy.EvalEnvironment
    Where the formula finds variables that are not columns, as in statsmodels.
{{keywords}}

Returns
-------
{name}
    Call its `fit` for the results.
"""


class FromFormula:
    """Takes the keywords of two records: those that it shares with others, and its own options.

    A subclass whose docstring has ``{keywords}`` gets them in its help and in its signatures.
    """

    _keywords_class: ClassVar[type[Keywords]]
    _options_class: ClassVar[type[Keywords]] = Keywords
    __signature__: ClassVar[inspect.Signature | None] = None

    #: With rows at sites or in partitions: what builds it from their sums, if it adds over them.
    _across: ClassVar[Callable[[Holders, Analysis], Any] | None] = None

    #: The call's keywords as they were given, and parsed. What was loaded from a file has none.
    _given: Mapping[str, object] | None = None
    _keywords: Any
    _options: Any

    def __init__(self, endog: Endog, exog: Data | PerRow | None = None, **keywords: Any) -> None:
        self._take(snapshot(keywords))
        self._build(endog if isinstance(endog, Source) else Source.from_arrays(endog, exog))

    @classmethod
    def from_formula(
        cls: type[Self],
        formula: str,
        data: Data,
        subset: Subset | None = None,
        *,
        eval_env: EvalEnv = 0,
        **keywords: Any,
    ) -> Self:
        caller, holders = caller_variables(eval_env), holders_of(data)
        if holders is None:
            return cls(Source.from_formula(formula, data, subset, caller), **keywords)
        if cls._across is None:
            raise TypeError(
                f"{cls.__name__} does not add over sites or partitions: it needs the rows in one "
                "data frame. The parametric models of one event, NetSurvival and KaplanMeier do."
            )
        return cls._across(*holders._opened(Analysis.of(cls, formula, subset, keywords, caller)))

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "{keywords}" in (cls.__doc__ or ""):
            _describe(cls)
        elif "__init__" in vars(cls):
            cls.__signature__ = None

    @classmethod
    def _parameters(cls) -> list[inspect.Parameter]:
        return [*cls._options_class.parameters(), *cls._keywords_class.parameters()]

    @classmethod
    def _taking(cls: type[Self], given: Mapping[str, object]) -> Self:
        """An instance that has its keywords, and no data yet."""
        instance = object.__new__(cls)
        instance._take(given)
        return instance

    def _take(self, given: Mapping[str, object]) -> None:
        name, own = type(self).__name__, self._options_class.names()
        refuse_unknown_keywords(name, given, [*own, *self._keywords_class.names()])
        options = {key: value for key, value in given.items() if key in own}
        shared = {key: value for key, value in given.items() if key not in own}
        self._given, self._keywords = given, self._keywords_class.parse(name, (), shared)
        self._options = self._options_class.parse(name, (), options)

    def _build(self, source: Source) -> None:
        """Check the data, and keep what `fit` needs."""
        raise NotImplementedError


def _describe(cls: Any) -> None:
    """Give a class, and a `from_formula` of its own, the names and the help of its keywords."""
    records, added = (cls._options_class, cls._keywords_class), cls._parameters()
    arrays = list(inspect.signature(FromFormula.__init__).parameters.values())[1:3]
    cls.__signature__ = inspect.Signature([*arrays, *added])
    cls.__doc__ = documented(cls.__doc__, *records).replace("{arrays}", _ARRAYS)

    shared = vars(FromFormula)["from_formula"].__func__
    function = FunctionType(shared.__code__, shared.__globals__, argdefs=shared.__defaults__)
    function.__kwdefaults__ = shared.__kwdefaults__
    function.__annotations__ = shared.__annotations__
    function.__qualname__ = f"{cls.__name__}.from_formula"
    closing = re.search(r"\n(References|Examples)\n.*", cls.__doc__, re.DOTALL)
    text = documented(_HELP.format(name=cls.__name__), *records)
    function.__doc__ = f"{text}\n{closing[0] if closing else ''}"
    kept = ["cls", "formula", "data", "subset", "eval_env"]
    cls.from_formula = classmethod(with_parameters(function, kept, added))


def per_row_keywords(model: type) -> list[str]:
    """The keywords of a model or estimator that may be arrays as long as its data."""
    if not (isinstance(model, type) and issubclass(model, FromFormula)):
        raise TypeError(
            f"model must be a class of this package, such as RoystonParmar, not {model!r}."
        )
    return model._keywords_class.per_row_names()
