"""The rules by which a site keeps what it sends from describing single patients."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.data.expressions import names_in, parse
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection
from sm_excess.data.transforms import round_step, rounded_range
from sm_excess.messages import CallError
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, combine, quotient, sum_by

PATIENTS_PER_PARAMETER = 10
# A sum rests on those who make up the first share of it. A term needs the second, since a spline of
# a skewed marker always has a direction that lies mostly in its tail.
_MOST, _NEARLY_ALL = 0.95, 0.995
# The range of fewer values than this many times min_count would be that of the middle few.
_VALUES_PER_RANGE = 3
# A histogram has at least so many bins, before the small ones are merged.
_BINS = 20


@dataclass(frozen=True)
class Disclosure:
    """Nothing may rest on fewer than `min_count` patients. With 0, the rows are the centre's own.

    Rows count, or with `person` people. Frequency weights do not, since the centre names them.
    """

    min_count: int = 0

    def is_few(self, counts: ArrayLike) -> Array:
        return (np.asarray(counts) > 0) & (np.asarray(counts) < self.min_count)

    def refuse(self, what: str, remedy: str, who: str = "patients") -> NoReturn:
        raise CallError(f"{what} rests on fewer than {self.min_count} {who} (min_count). {remedy}")

    def require(self, counts: ArrayLike, what: str, remedy: str, who: str = "patients") -> None:
        if self.is_few(counts).any():
            self.refuse(what, remedy, who)

    def rests_on_few(self, terms: Array, share: float = _MOST) -> bool:
        """Whether a few patients, along the last axis, make up nearly all of any sum."""
        few = min(self.min_count - 1, terms.shape[-1])
        if few < 1:
            return False
        sizes = abs(terms)
        most = share * sizes.sum(axis=-1)
        if np.all(few * sizes.max(axis=-1) <= most):
            return False
        return bool(np.any(np.partition(sizes, -few)[..., -few:].sum(axis=-1) > most))

    def check_cohort(self, rows: Rows) -> None:
        """Refuse few patients, a few deaths, and totals that are nearly all a few patients'."""
        if self.min_count < 2:
            return
        remedy = "Leave this site out."
        self.require(count_people(rows), "The cohort", remedy)
        self.require(count_people(rows, rows.event), "The cohort", remedy, "deaths")
        amounts: list[Array] = [np.ones(len(rows)), rows.end - rows.entries, rows.event]
        if rows.bhazard is not None:
            amounts += [rows.bhazard * own for own in amounts[1:]]
        for amount in amounts if rows.cum_bhazard is None else [*amounts, rows.cum_bhazard]:
            if self.rests_on_few(by_person(amount * rows.weights_or_ones, rows.person)):
                self.refuse("A total of weights, follow-up or expected deaths", "Check those.")

    def check_formulas(self, selection: Selection) -> None:
        """Refuse a step that sets a few patients apart, as in ``x + (id == 7) * y``.

        Also refuse the levels of ``pd.qcut`` and ``pd.cut(x, 3)``, whose outer ends are extremes.
        """
        if self.min_count < 2:
            return
        for name, column in selection.table.series.items():
            if _holds_extremes(getattr(column.dtype, "categories", None)):
                raise CallError(f"The levels of {name} hold its extremes. Cut it at round numbers.")
        for expression in selection.expressions.values():
            for code in _steps(parse(expression.code)):
                names = names_in(code)
                if {*names.called} <= {"I", "Q"} and {*names.read} & {*expression.variables}:
                    values = np.asarray(replace(expression, code=code).evaluate(selection.table))
                    if values.dtype.kind in "biuf" and self.rests_on_few(
                        values - np.nanmedian(values.astype(float)), _NEARLY_ALL
                    ):
                        self.refuse(f"A part of {expression.text!r}", "Simplify it.")

    def check_design(
        self, design: Floats, triangle: Floats, names: Sequence[str], person: Codes | None
    ) -> None:
        """Refuse columns of which some combination singles out a few patients.

        A rare level does, and so does the gap between two cut points. Some of those patients then
        have a high leverage, and their part of the hat matrix has an eigenvalue near 1. `triangle`
        is the triangular factor of a constant and the columns.
        """
        few, count = self.min_count - 1, design.shape[1]
        if few < 1:
            return
        sizes = np.linalg.norm(triangle[1:, 1:], axis=0)
        scale = quotient(sizes > 1e-12 * np.linalg.norm(triangle[:, 1:], axis=0), sizes)
        whiten = np.linalg.pinv(triangle[1:, 1:] * scale, 1e-9).T
        basis = combine(whiten * scale, design - design.mean(axis=1, keepdims=True))
        person = np.arange(count) if person is None else person
        leverage = np.einsum("ij,ij->j", basis, basis) + 1 / count
        for seed in np.flatnonzero(np.bincount(person, leverage) > _MOST / few):
            own = np.flatnonzero(person == seed)
            likeness = (basis[:, own[leverage[own].argmax()]] @ basis + 1 / count) ** 2
            at = np.isin(person, np.argsort(-np.bincount(person, likeness))[:few])
            shares, vectors = np.linalg.eigh(basis[:, at].T @ basis[:, at] + 1 / count)
            if shares[-1] > _NEARLY_ALL:
                name = names[abs(whiten.T @ basis[:, at] @ vectors[:, -1]).argmax()]
                self.refuse(
                    f"The term {name!r}", "Merge rare levels; or np.log or np.clip a skewed number."
                )

    def span(self, values: Floats) -> tuple[float, float]:
        """A round range that does not depend on the few lowest and highest values."""
        rank = min(self.min_count, len(values)) - 1
        low, high = np.partition(values, [rank, -1 - rank])[[rank, -1 - rank]]
        return rounded_range(min(low, high), max(low, high), _BINS)

    def histogram(self, values: Floats, wider: Floats | None = None) -> dict[str, Array]:
        """Counts between round edges. Values beyond the `span` count in its first or last bin.

        Too few values for a span of their own get that of the `wider` ones.
        """
        least = _VALUES_PER_RANGE * self.min_count
        spanned = values if wider is None or len(values) >= least else wider
        if len(spanned) < least:
            raise CallError(f"It has fewer than {least} patients (three times min_count)")
        low, high = self.span(spanned)
        step = round_step(high - low, _BINS)
        edges = low + float(step) * np.arange(max(round((high - low) / float(step)), 1) + 1)
        counts, _ = np.histogram(values.clip(low, edges[-1]), len(edges) - 1, (low, edges[-1]))
        so_far = np.r_[0, counts.cumsum()]
        kept = self.cuts(so_far)
        return {"edges": edges[kept].round(-step.adjusted()), "counts": np.diff(so_far[kept])}

    def cuts(self, so_far: Array, fixed: Sequence[int] = (), keeps_ties: bool = False) -> list[int]:
        """The ends of a cumulative count, the `fixed` positions, and others with enough between.

        If it `keeps_ties`, a step that has enough by itself is also parted from empty neighbours.
        """
        kept = sorted({0, len(so_far) - 1, *fixed})
        is_tie = keeps_ties & (np.diff(so_far) >= self.min_count)
        for at in range(1, len(so_far) - 1):
            place = np.searchsorted(kept, at)
            sides = np.diff(so_far[[kept[place - 1], at, kept[place]]])
            is_allowed = sides.all() or is_tie[at - 1] or is_tie[at]
            if at != kept[place] and is_allowed and not self.is_few(sides).any():
                kept.insert(place, at)
        return kept


def _holds_extremes(levels: pd.Index | None) -> bool:
    """Whether bands start just below a value, unless their cuts were plainly chosen as round."""
    if not isinstance(levels, pd.IntervalIndex) or not isinstance(low := levels.left.min(), float):
        return False
    # Registries end their last band of age at 99.
    cuts = levels.right[(levels.right != 99) & np.isfinite(levels.right)]
    return low != round(low, 2) and bool(np.any(cuts % 5))


def by_person(values: Array, person: Codes | None) -> Array:
    return values if person is None else sum_by(person, values, int(person.max()) + 1)


def people_in(codes: Codes, person: Codes | None) -> Codes:
    """How many patients have each code of 0 or more."""
    if person is not None:
        codes = np.unique(np.array([codes, person]), axis=1)[0]
    return np.bincount(codes + 1, minlength=2)[1:]


def count_people(rows: Rows, among: Mask | None = None) -> int:
    among = np.ones(len(rows), dtype=bool) if among is None else among
    return int(np.count_nonzero(by_person(among.astype(float), rows.person)))


def _steps(node: ast.AST) -> Iterator[str]:
    """The values within an expression. Conditions that ``&`` or ``|`` join count as one."""
    joins = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Compare | ast.BinOp | ast.Call) and not joins:
            yield ast.unparse(child)
        yield from _steps(child)
