"""The call that a centre makes, and the interface to those who hold the rows."""

from __future__ import annotations

import ast
import graphlib
import importlib
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import pairwise
from types import ModuleType
from typing import Any, NamedTuple

import pandas as pd

from sm_excess import exceptions
from sm_excess.data.design import codes_of, is_categorical
from sm_excess.data.expressions import BUILTINS, names_in, parse
from sm_excess.data.formula import Formula
from sm_excess.data.frames import as_codes
from sm_excess.data.privacy import is_scalar, is_short_list
from sm_excess.data.selection import NoRowsError, Selection, select_rows
from sm_excess.data.source import Source, split_formula
from sm_excess.data.specification import Settings, Specification
from sm_excess.messages import CallError, collecting_warnings, warn
from sm_excess.numerics.arrays import Codes, Floats
from sm_excess.population.table import LifeTable
from sm_excess.storage.code import ALLOWED_MODULES, ClassName, Function, check_expression
from sm_excess.storage.records import NOT_SAVED, record
from sm_excess.storage.saved import to_node

#: The terms of a formula that learn from the data.
LEARNING = {"ns", "s", "te", "ti", "ranef", "bs", "cr", "cc", "center", "standardize"}


@record("analysis")
@dataclass(frozen=True)
class Analysis:
    """A call of `from_formula`, with the caller's `variables` and `modules` that its formulas use.

    The centre adds what all must share: the designs and knots that it has `learned`, the matrices
    that turn the search's coordinates into parameters, and any `unit` of completed times with its
    `cut_off`.
    """

    model: str
    module: str | None
    formula: str
    subset: str | None
    keywords: dict[str, Any]
    variables: dict[str, Any] = field(default_factory=dict)
    modules: dict[str, str] = field(default_factory=dict)
    learned: Specification[Settings] | None = None
    to_parameters: list[Floats] = field(default_factory=list)
    unit: float | None = None
    cut_off: float | None = None
    live: type | None = field(default=None, metadata=NOT_SAVED)

    @classmethod
    def of(
        cls,
        model: type,
        formula: str,
        subset: Any,
        keywords: Mapping[str, Any],
        caller: Mapping[str, Any],
    ) -> Analysis:
        name = ClassName.of(model)
        call = cls(name.name, name.module, formula, subset, dict(keywords), live=model)
        call.refuse_arrays()
        names = [names_in(code) for code in call.codes]
        used = {name for each in names for name in (*each.read, *each.called)}
        used |= set(re.findall(r"@(\w+)", subset or ""))
        own = [k for k in sorted(used & caller.keys()) if caller[k] is not BUILTINS.get(k)]
        modules = {k: caller[k].__name__ for k in own if isinstance(caller[k], ModuleType)}
        variables = {k: caller[k] for k in own if k not in modules}
        return replace(call, variables=variables, modules=modules)

    @property
    def kind(self) -> Any:
        """The model's class. One that is not the package's must be in the holder's own code."""
        return ClassName(self.model, self.module, self.live, is_untrusted=True).resolve()

    @property
    def needs_table(self) -> bool:
        return "life_table" not in self.keywords and self.keywords.get("age") is not None

    @cached_property
    def call(self) -> Any:
        """An instance of the model that has its checked keywords, and no data."""
        table = {"life_table": no_deaths()} if self.needs_table else {}
        return self.kind._taking(self.keywords | table)

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        return self.call._formulas(Formula.parse(split_formula(self.formula)[2]))

    @property
    def codes(self) -> list[str]:
        """Each piece of Python in the formulas."""
        right = [code for formula in self.formulas.values() for code in formula.codes.values()]
        return [*split_formula(self.formula)[1].values(), *right]

    @property
    def caller(self) -> dict[str, Any]:
        return self.variables | {k: importlib.import_module(v) for k, v in self.modules.items()}

    @cached_property
    def text(self) -> str:
        return json.dumps(to_node(self))

    def source(self, data: pd.DataFrame) -> Source:
        source = Source.from_formula(self.formula, data, self.subset, self.caller)
        return replace(source, is_part=True, unit=self.unit, cut_off=self.cut_off)

    def looked_over(
        self, data: pd.DataFrame
    ) -> tuple[Selection, dict[str, tuple[Codes, list[Any]]]]:
        """The rows to use, with no design learned; and each factor's codes and levels."""
        unlearned = {key: replace(own, use="time") for key, own in self.formulas.items()}
        selection = select_rows(self.source(data), self.call._keywords, unlearned)
        table, factors = selection.table, dict[str, tuple[Codes, list[Any]]]()
        for code in (code for formula in unlearned.values() for code in formula.codes.values()):
            expression, called = selection.expressions[code], names_in(code).called
            if "ranef" in called:
                factors |= {x: codes_of(table.series[x], x, table) for x in expression.variables}
            elif LEARNING.isdisjoint(called):
                value = expression.evaluate(table)
                factors |= {code: codes_of(value, code, table)} if is_categorical(value) else {}
        return selection, factors

    def refuse_arrays(self) -> None:
        keywords = self.keywords
        given = {name: keywords.get(name) for name in self.kind._keywords_class.per_row_names()}
        refuse_arrays(given | {"by": keywords.get("by")})
        if not isinstance(self.subset, str | None):
            raise TypeError(
                "The rows are elsewhere, so subset must be a condition, as in 'age < 90'."
            )

    def shareable(self) -> Analysis:
        """Without the caller's objects that a request cannot hold. Their names may be columns."""
        kept = {}
        for name, value in self.variables.items():
            own = Function.of(name, value) if callable(value) else value
            if own.public_name if callable(value) else is_scalar(own) or is_short_list(own):
                kept[name] = own
        modules = {k: module for k, module in self.modules.items() if module in ALLOWED_MODULES}
        return replace(self, variables=kept, modules=modules)

    def vet(self, columns: Collection[str] | None = None) -> None:
        """Refuse code that is not on the allow-list. Without `columns`, any name may be one."""
        self.refuse_arrays()
        if not set(self.modules.values()) <= set(ALLOWED_MODULES):
            raise CallError("A formula uses a module that is not on the allow-list")
        known = {"np": BUILTINS["np"]} | self.caller
        # Only with these could pandas read the condition otherwise than Python, which vets it.
        if re.search(r"[\\#`\n\r]", self.subset or ""):
            raise CallError("Sites run no code, so subset may hold no \\, #, ` or line break")
        subset = (self.subset or "").replace("@", " ")
        for code in [*self.codes, *(_operands(parse(subset)) if subset else ())]:
            read = names_in(code).read
            if "bs" in names_in(code).called and not ("lower_" in code and "upper_" in code):
                raise CallError("Sites keep their extremes: give bs lower_bound and upper_bound")
            unknown = [name for name in read if name not in known and name not in BUILTINS]
            per_row = unknown if columns is None else [name for name in read if name in columns]
            if lacking := [name for name in unknown if name not in per_row]:
                raise CallError(f"There is no column {lacking[0]!r}")
            try:
                check_expression(code, code, known, [*per_row, *LEARNING])
            except ValueError as error:
                reason = str(error).partition(". Make")[0]
                raise CallError(f"Sites run no code, and {reason}") from None


def _operands(node: ast.expr) -> Iterator[str]:
    """The pieces of a condition that ``and``, ``or``, ``not`` and comparisons join."""
    if isinstance(node, ast.BoolOp | ast.UnaryOp | ast.Compare):
        for child in ast.iter_child_nodes(node):
            yield from _operands(child) if isinstance(child, ast.expr) else ()
    else:
        yield ast.unparse(node)


def refuse_arrays(arguments: Mapping[str, Any]) -> None:
    """Refuse per-row arguments that are neither names of columns nor single values."""
    for name, given in arguments.items():
        is_names = isinstance(given, list | tuple) and all(isinstance(each, str) for each in given)
        values = given.values() if isinstance(given, Mapping) else [] if is_names else [given]
        if not all(map(pd.api.types.is_scalar, values)):
            raise TypeError(
                f"The rows are elsewhere, so {name} takes only columns' names and single values."
            )


@cache
def no_deaths() -> LifeTable:
    """What the centre has in place of the sites' own life tables."""
    return LifeTable.from_frame(pd.DataFrame({"age": range(110), "rate": 1e-9}), year=None)


class Question(NamedTuple):
    """The name of a method of a model's part, and its arguments."""

    name: str
    arguments: dict[str, Any]

    def put_to(self, part: Any) -> tuple[dict[str, Any], list[Warning]]:
        """The reply, and its warnings. It has only their classes, since their text has counts."""
        with collecting_warnings() as found:
            try:
                answer = getattr(part, self.name)(**self.arguments)
            except NoRowsError:
                answer = None
        kinds = sorted({type(each).__name__ for each in found})
        return {"answer": answer, "warnings": kinds}, found


class Holders(ABC):
    """Those who hold the rows of one analysis, and answer questions with sums over them."""

    #: Whether they protect their patients from the centre.
    is_private: bool
    #: Whether an exchange costs far more than any computation.
    is_by_hand: bool = False

    def _ask(
        self, analysis: Analysis, question: Question, also: Sequence[Question] = ()
    ) -> dict[str, Any]:
        """The answer of each that has rows. The questions in `also` are likely to come next."""
        replies = self._replies(analysis, question, also)
        for kind in sorted({kind for reply in replies.values() for kind in reply["warnings"]}):
            category = getattr(exceptions, kind, exceptions.InputWarning)
            names = [name for name, reply in replies.items() if kind in reply["warnings"]]
            where = f" The log of {', '.join(names)} says more." if self.is_private else ""
            warn(f"{category.__doc__}{where}", category)
        answers = {k: own["answer"] for k, own in replies.items() if own["answer"] is not None}
        if not answers:
            raise NoRowsError("No rows are left to use, in any site or partition.")
        return answers

    @abstractmethod
    def _opened(self, analysis: Analysis) -> tuple[Holders, Analysis]:
        """The holders for one call, and the analysis as they are to be told it."""

    @abstractmethod
    def _stand_in(self, analysis: Analysis) -> tuple[Source, dict[str, Any]]:
        """A few thousand rows that are like the whole, and the keywords to fit them with."""

    def _reading(self, columns: Collection[str], together: str | None = None) -> Holders:
        """The holders with more columns at hand, and with equal values of `together` in one."""
        return self

    @abstractmethod
    def _replies(
        self, analysis: Analysis, question: Question, also: Sequence[Question]
    ) -> dict[str, dict[str, Any]]: ...


def merged_categories(name: str, distributions: list[Mapping[str, Any]]) -> list[Any]:
    """The levels that occur, in the order of the sites' categories."""
    lists = [own["levels"] for own in distributions]
    pairs = {
        pair for own in distributions for pair in zip(own["places"], own["levels"], strict=True)
    }
    if all(len(set(side)) == len(pairs) for side in zip(*pairs, strict=True)):
        return [level for _, level in sorted(pairs)]
    levels = merged_levels(name, lists)
    neighbours = {pair for own in lists for pair in pairwise(own)}
    if distributions[0]["ordered"] and not neighbours.issuperset(pairwise(levels)):
        raise _different_orders(name)
    return levels


def _different_orders(name: str) -> ValueError:
    return ValueError(
        f"The sites do not agree on the order of the levels of {name}. Give it the same "
        "categories everywhere, as in pd.Categorical(column, ['low', 'high'])."
    )


def merged_levels(name: str, lists: Iterable[list[Any]]) -> list[Any]:
    """The levels of several holders in one list: sorted if theirs are, and else in their order."""
    lists = list(lists)

    def in_order(levels: Iterable[Any]) -> list[Any]:
        return as_codes(pd.Series(list(levels), dtype=object))[1]

    if all(own == in_order(own) for own in lists):
        return in_order(level for own in lists for level in own)
    order = graphlib.TopologicalSorter({level: () for own in lists for level in own})
    for earlier, later in (pair for own in lists for pair in pairwise(own)):
        order.add(later, earlier)
    try:
        return list(order.static_order())
    except graphlib.CycleError:
        raise _different_orders(name) from None


def merged_groups(levels: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The groups that occur at any holder, in order. Each frame has a line for each of its own."""
    if levels[0].columns.empty:
        return pd.DataFrame(index=pd.RangeIndex(1))
    every = pd.concat([own.astype(object) for own in levels]).drop_duplicates()
    for name in every:
        order = merged_levels(str(name), (own[name].drop_duplicates().tolist() for own in levels))
        every[name] = pd.Categorical(every[name], order)
    lines = every.sort_values(every.columns.tolist()).to_numpy().tolist()
    return pd.DataFrame(lines, columns=every.columns)


def refuse_mixed_units(units: Iterable[float]) -> None:
    if len(set(units)) > 1:
        raise ValueError(
            "Only some of the sites' times look like completed months or years. Give "
            "completed=True if all are, and else completed=False."
        )


def shared_notes(notes: Iterable[str]) -> list[str]:
    """The distinct notes, but for those that start with a count of one holder's rows."""
    return list(dict.fromkeys(note for note in notes if not note[0].isdigit()))
