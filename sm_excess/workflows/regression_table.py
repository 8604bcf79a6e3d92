"""A paper's table of crude and adjusted ratios."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, permutations
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.core.effects import Term, checked_labels, equations, fixed_terms
from sm_excess.core.summary import LATEX_ESCAPES, write_csv
from sm_excess.data.design import Design
from sm_excess.data.formula import Formula
from sm_excess.data.frames import level_key
from sm_excess.data.source import split_formula
from sm_excess.graphics.display import Display, Displayed, as_plain_html
from sm_excess.messages import (
    as_flag,
    check_fraction,
    collecting_warnings,
    describe_row,
    listing,
    warning_once,
)
from sm_excess.numerics.arrays import Mask
from sm_excess.prediction.request import require_converged
from sm_excess.storage.records import record
from sm_excess.storage.saved import File, Saved, write_file
from sm_excess.workflows.imputation import PooledResults

_COUNTS = ["Patients", "Events"]
_RULE = "1px solid"
#: What the parameters of each formula's terms are called.
_TERM_NAMES = {"main": "{}", "tvc": "{}:time", "time": "{}", "shape": "shape_{}"}
_MOST_DECIMALS = 12


@record("regression_table")
@dataclass(eq=False, repr=False)
class RegressionTable(Displayed, Saved):
    """What `regression_table` returns. Every cell is text, as it is to be printed."""

    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """The table, indexed by `Variable` and `Level`, after any `Cause` or `Transition`."""
        return self._table.copy()

    def to_csv(self, path: File | None = None, sep: str = ",") -> str | None:
        """The table for a spreadsheet, which takes no label for a formula.

        Parameters
        ----------
        path : str, path or open file, optional
            Where to write. Without it, the text is returned.
        sep : str
            What parts the cells. Excel in much of Europe needs ";".
        """
        return write_csv(self._table.reset_index(), path, sep, ".")

    def to_html(self, path: File | None = None) -> str | None:
        """The table with a journal's three rules, for a page or to paste into a word processor.

        Parameters
        ----------
        path : str, path or open file, optional
            Where to write. Without it, the text is returned.
        """

        def line(cells: Sequence[str], depth: int, tag: str = "td", style: str = "") -> str:
            sides = [f"left; padding-left: {0.5 + depth}em", *["right"] * (len(cells) - 1)]
            row = "".join(
                f'<{tag} style="padding: 0.2em 0.5em; {style}text-align: {side}">'
                f"{html.escape(cell)}</{tag}>"
                for side, cell in zip(sides, cells, strict=True)
            )
            return f"<tr>{row}</tr>"

        parts = [
            f'<table style="border-collapse: collapse; border: {_RULE}; border-width: 1px 0">',
            f"<thead>{line(['', *self._table], 0, 'th', f'border-bottom: {_RULE}; ')}</thead>",
            '<tbody style="white-space: nowrap">',
            *(line(cells, depth) for depth, cells in self._printed()),
            "</tbody></table>",
        ]
        return _written(as_plain_html(parts).encode("ascii", "xmlcharrefreplace").decode(), path)

    def to_latex(
        self, path: File | None = None, *, caption: str | None = None, label: str | None = None
    ) -> str | None:
        """The table as a ``tabular``, which needs the package booktabs.

        Parameters
        ----------
        path : str, path or open file, optional
            Where to write. Without it, the text is returned.
        caption, label : str, optional
            Plain text, and a key such as ``"tab:ratios"``. With either, it is a floating ``table``.
        """
        if label is not None and not re.fullmatch(r"[^\\{}%#~$&^\n]+", label):
            raise ValueError(f"label must be a key for LaTeX, such as 'tab:ratios', not {label!r}.")

        def line(cells: Sequence[str], depth: int) -> str:
            escaped = " & ".join(cell.translate(LATEX_ESCAPES) for cell in cells)
            # The braces keep a label's first character from being read as part of the line break.
            return "\\quad" * depth + "{}" + escaped + " \\\\"

        # Long headings go on two lines.
        headings = [name.rpartition(" (") for name in self._table.columns]
        parts = [
            f"\\begin{{tabular}}{{l{'r' * self._table.shape[1]}}}",
            "\\toprule",
            line(["", *(first or last for first, _, last in headings)], 0),
            line(["", *(f"({last}" if first else "" for first, _, last in headings)], 0),
            "\\midrule",
            *(line(cells, depth) for depth, cells in self._printed()),
            "\\bottomrule",
            "\\end{tabular}",
        ]
        above = [f"\\caption{{{caption.translate(LATEX_ESCAPES)}}}"] if caption else []
        above += [f"\\label{{{label}}}"] if label else []
        if above:
            parts = ["\\begin{table}", "\\centering", *above, *parts, "\\end{table}"]
        return _written("\n".join(parts) + "\n", path)

    def _printed(self) -> Iterator[tuple[int, list[str]]]:
        """Each printed line with its depth. A cause, and a variable with levels, get a heading."""
        table, blank = self._table, [""] * self._table.shape[1]
        is_pvalue = np.array([name == "p" or name.endswith(" p") for name in table.columns])
        before: tuple[str, ...] = ()
        for (*cause, variable, level), cells in zip(table.index, table.to_numpy(), strict=True):
            if cause and cause != list(before[:1]):
                yield 0, [*cause, *blank]
            if level and (*cause, variable) != before:
                yield len(cause), [variable, *np.where(is_pvalue, cells, "")]
            before = (*cause, variable)
            own = np.where(is_pvalue, "", cells) if level else cells
            yield len(cause) + bool(level), [level or variable, *own]

    def _display(self) -> Display:
        return Display("Regression table", tables=[("", self._table)])

    def _repr_html_(self) -> str:
        return str(self.to_html())


def _written(text: str, path: File | None) -> str | None:
    if path is None:
        return text
    write_file(text.encode(), path)
    return None


def regression_table(
    fits: Any,
    crude: bool = False,
    *,
    labels: Mapping[str, str] | None = None,
    alpha: float = 0.05,
) -> RegressionTable:
    """The ratios of one or more fits side by side, ready for a journal.

    Each level has its patients and events, and its ratio with the interval; each term has Wald's
    p-value. A spline, or a term that varies with time, has no one ratio and gets only the p-value
    of its whole effect: draw it with `plot_effect`. The baseline's parameters and random effects
    are left out.

    Crude fits drop `tvc`, `time_formula` and `shape_formula`. Terms that share a variable, as in
    ``age + I(age ** 2)``, have no ratio either. With an interaction, a variable's own ratio says
    where it holds. A column of 0 and 1 is shown as a factor. Pooled fits have the mean counts, and
    late entries without `id` are counted as rows. Cure models have no ratios, and are refused.

    Parameters
    ----------
    fits : results, or dict of results
        Under their headings. They may be those of any regression model, also pooled.
    crude : bool
        Add a column in which each term is fitted alone, to the same rows and with the same
        baseline, weights and clusters. An interaction has no crude ratio.
    labels : dict, optional
        Other names for variables or terms, as in ``{"age": "Age, per year"}``.
    alpha : float
        One minus the coverage of the intervals.

    Returns
    -------
    RegressionTable
        With `to_frame`, `to_html`, `to_latex` and `to_csv`.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_gbsg()
    >>> res = sx.RoystonParmar.from_formula("Surv(years, status) ~ hormon + nodes", data).fit()
    >>> table = sx.regression_table({"Adjusted": res}, crude=True)
    >>> table.to_frame().loc[("hormon", "1")].tolist()
    ['246', '94', '0.70 (0.55 to 0.89)', '', '0.70 (0.55 to 0.90)', '']
    """
    check_fraction("alpha", alpha)
    labels = checked_labels(labels)
    given = fits if isinstance(fits, Mapping) else {"Adjusted" if crude else "": fits}
    named = {str(name): fit for name, fit in given.items()}
    if not named or not all(hasattr(_members(fit)[0], "_ratios") for fit in named.values()):
        raise TypeError(
            "fits must be the results of a regression model, or a dict of them by their headings."
        )
    columns = {name: _column(fit, alpha) for name, fit in named.items()}
    if as_flag("crude", crude):
        with warning_once():
            columns = _crude_columns(named, columns, alpha) | columns
    table = _side_by_side(columns, alpha).rename(index=_headings(named.values(), labels), level=1)
    has_states = any(hasattr(_members(fit)[0], "transitions") for fit in named.values())
    table = table.rename_axis(["Transition" if has_states else "Cause", "Variable", "Level"])
    return RegressionTable(table if any(table.index.unique(0)) else table.droplevel(0))


def _members(fit: Any) -> list[Any]:
    """The fits to each imputed data set, or else the one fit."""
    return fit.results if isinstance(fit, PooledResults) else [fit]


def _column(fit: Any, alpha: float) -> pd.DataFrame:
    """One fit's cells, by cause, term and level."""
    members, cells = _members(fit), dict[tuple[str, str, str], list[str]]()
    for member in members:
        require_converged(member._fit)
    ratios, positions = fit.exp_params(alpha), members[0]._terms()
    for each in zip(*map(equations, members), strict=True):
        (first, terms), samples = each[0], [own.model._sample for own, _ in each]
        if first._ratios().label == "ratio":
            raise ValueError(
                f"The coefficients of this {type(first.model).__name__} model are not ratios. "
                "Report its predictions, or sx.compare."
            )
        for term in _as_written(terms, first._spec.formula):
            instead = _without_ratio(term, terms, first._spec.varying)
            tested = _whole_effect(term, first._spec.designs) if instead else [term.text]
            own = [at for name in tested for at in positions.get(term.prefix + name, [])]
            pvalue = _pvalue(fit, term, own)
            for level, parameter, counts in _lines(term, terms, samples, bool(instead)):
                if level and parameter is None:
                    cell = "1 (reference)"
                else:
                    cell = instead or _ratio(*ratios.loc[parameter]) + _where_it_holds(term, terms)
                # Different levels may be printed alike, as "" and "(blank)" are.
                while (term.owner, term.text, level) in cells:
                    level += "*"
                cells[term.owner, term.text, level] = [*counts, cell, pvalue]
    if not cells:
        raise ValueError("The formula has no term to put in a table.")
    column = pd.DataFrame(cells, [*_COUNTS, "ratio", "p"]).T
    counted = "Patients" if _knows_patients(first) else "Rows"
    endings = getattr(first._spec.settings, "endings", None)
    cause = str(endings.cause[0]) if endings else ""
    return column.assign(kind=members[0]._ratios().label, counted=counted, cause=cause)


def _as_written(terms: list[Term], formula: str | None) -> list[Term]:
    """The terms in the formula's order, each once, though patsy may code one in several parts."""
    written = Formula.parse(split_formula(formula)[2]).terms if formula else []
    place = {":".join(term): at for at, term in enumerate(written)}
    whole = {term.text: term for term in terms}.values()
    return sorted(whole, key=lambda term: place.get(term.text, len(place)))


def _knows_patients(results: Any) -> bool:
    """Whether patients can be counted. With late entry and no `id`, one may have several rows."""
    sample = results.model._sample
    if sample is None or "id" in results._spec.lookups:
        return True
    return sample.rows.entry is None or sample.rows.is_diagnosed_in_period is not None


def _entangled(terms: list[Term]) -> set[str]:
    """The main effects that share a variable with another, as in ``age + I(age ** 2)``."""
    mains = [term for term in terms if [term.text] == [*term.factors]]
    return {one.text for one, other in permutations(mains, 2) if one.variables & other.variables}


def _without_ratio(term: Term, terms: list[Term], varying: list[str]) -> str:
    """What a term shows if it has no ratio; "" if it has."""
    if term.variables.intersection(varying):
        return "varies with time"
    plain, entangled = set(term.design.plain_columns()), _entangled(terms)
    for other in terms:
        is_curve = entangled & other.factors.keys() or not plain.issuperset(other.subterm.names)
        if is_curve and term.variables <= other.variables:
            return "no single ratio"
    return ""


def _whole_effect(term: Term, designs: Mapping[str, Design]) -> list[str]:
    """The term, and then the fixed terms of any formula that have all its variables."""
    others = [
        name.format(other.text)
        for key, name in _TERM_NAMES.items()
        if key in designs
        for other in fixed_terms(designs[key])
        if term.variables <= other.variables
    ]
    return list(dict.fromkeys([term.text, *others]))


def _where_it_holds(term: Term, terms: list[Term]) -> str:
    """For a term within an interaction, the values of the others: `` at grade = 1``."""
    held: dict[str, object] = {}
    for other in (other for other in terms if term.variables < other.variables):
        codings = other.subterm.contrasts.values()
        for name, factor, coding in zip(
            other.plain_names, other.factors.values(), codings, strict=True
        ):
            if term.variables.issuperset(factor.expression.variables):
                continue
            if coding is None or factor.levels is None:
                held[name] = 0
            else:
                zeros = (v for v, row in zip(factor.levels, coding, strict=True) if not row.any())
                held[name] = next(zeros, "the mean of its levels")
    return f" at {describe_row(held)}" if held else ""


def _lines(
    term: Term, terms: list[Term], samples: list[Any], lacks_ratio: bool
) -> list[tuple[str, str | None, list[str]]]:
    """The level, parameter and counts of each line. `samples` has the rows of each data set."""
    factor, *crossed = term.factors.values()
    if lacks_ratio and (crossed or term.is_spline):
        lines: list[tuple[str, str | None]] = [("", None)]
    else:
        lines = [line for part in terms if part.text == term.text for line in part.lines()]
    if crossed or None in samples:
        return [(*line, ["", ""]) for line in lines]
    values = [factor.values(sample.table) for sample in samples]
    if factor.levels is None and lines[0][1] and np.isin(values[0], (0, 1)).all():
        # A number that is 0 or 1 is shown as a factor.
        lines, values = [("0", None), ("1", lines[0][1])], [own[0] for own in values]
    elif factor.levels is None or len(lines) != len(factor.levels):
        return [(*line, _counts(samples, [True] * len(samples))) for line in lines]
    return [(*line, _counts(samples, [v == at for v in values])) for at, line in enumerate(lines)]


def _counts(samples: list[Any], chosen: Sequence[Mask | bool]) -> list[str]:
    """The people with a row among the chosen, and those rows' events, averaged over data sets."""
    counts = []
    for rows, is_chosen in zip((sample.rows for sample in samples), chosen, strict=True):
        at = np.flatnonzero(np.broadcast_to(is_chosen, len(rows)))
        if rows.person is not None:
            at = at[np.unique(rows.person[at], return_index=True)[1]]
        people = len(at) if rows.freq_weights is None else rows.freq_weights[at].sum()
        counts.append((people, rows.total(rows.event & is_chosen)))
    return [f"{count:.0f}" for count in np.mean(counts, axis=0)]


def _ratio(ratio: float, lower: float, upper: float) -> str:
    """A ratio and its limits, with two decimals or as many as tell the limits apart."""
    apart = (n for n in range(2, _MOST_DECIMALS) if f"{lower:.{n}f}" != f"{upper:.{n}f}")
    decimals = next(apart, 2)

    def shown(value: float) -> str:
        return "infinity" if value > 1e6 else "?" if np.isnan(value) else f"{value:.{decimals}f}"

    is_unknown = np.isnan(lower) and np.isnan(upper)
    return "not estimable" if is_unknown else f"{shown(ratio)} ({shown(lower)} to {shown(upper)})"


def _pvalue(fit: Any, term: Term, positions: list[int]) -> str:
    """The test that parameters are 0; or that levels which stand in for the intercept are equal."""
    hypothesis = np.eye(len(fit.params))[positions]
    coding, *crossed = term.subterm.contrasts.values()
    if not crossed and coding is not None and len(coding) == coding.shape[1]:
        hypothesis[1 : len(coding)] -= hypothesis[0]
        hypothesis = hypothesis[1:]
    if np.count_nonzero(hypothesis) == 1:
        pvalue = fit.pvalues.iloc[hypothesis.argmax()]
    else:
        # A test that does not exist is left blank, beside the ratio that shows why.
        with collecting_warnings():
            pvalue = fit.wald_test(hypothesis).pvalue
    return "" if np.isnan(pvalue) else "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def _crude_columns(
    fits: Mapping[str, Any], columns: Mapping[str, pd.DataFrame], alpha: float
) -> dict[str, pd.DataFrame]:
    """A crude column for each kind of ratio. Several are named after their first fits."""
    kinds, crude = dict[str, list[str]](), {}
    for name, column in columns.items():
        kinds.setdefault(column["kind"].iloc[0], []).append(name)
    for names in kinds.values():
        heading = "Crude" if len(kinds) == 1 else f"Crude {names[0]}"
        if heading in columns:
            raise ValueError(f"crude=True adds a column {heading!r}: rename your fit.")
        alone = _each_alone([fits[name] for name in names], alpha).drop(columns=_COUNTS)
        counts = _first_of([columns[name][_COUNTS] for name in names])
        crude[heading] = alone.join(counts, how="right")
    return crude


def _each_alone(fits: Sequence[Any], alpha: float) -> pd.DataFrame:
    """Each term's cells when it is alone in the first of the fits that has it."""
    found = {}
    for fit in fits:
        for _, terms in equations(_members(fit)[0]):
            for term in terms:
                is_main = [term.text] == [*term.factors] and term.text not in _entangled(terms)
                if is_main and term.text not in found:
                    found[term.text] = _column(_refitted(fit, term.text), alpha)
    if not found:
        raise ValueError("Interactions, and terms that share a variable, have no crude ratio.")
    return pd.concat(found.values())


def _refitted(results: Any, factor: str) -> Any:
    """The same model with only this factor."""
    if isinstance(results, PooledResults):
        return PooledResults([_refitted(member, factor) for member in results.results])
    kind, options = results._fit.covariance.kind, dict[str, Any]()
    if results._clusters is not None:
        groups = {"groups": results._clusters, "use_correction": results.use_t}
        options = {"cov_type": "cluster", "cov_kwds": groups}
    elif kind in ("nonrobust", "HC0", "HC1"):
        options["cov_type"] = kind
    return results.model._alone((factor,)).fit(**options)


def _first_of(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Each line from the first of the frames that has it."""
    stacked = pd.concat(frames)
    return stacked[~stacked.index.duplicated()]


def _headings(fits: Any, labels: Mapping[str, str]) -> dict[str, str]:
    """Each term's name in the table."""
    each = (terms for fit in fits for _, terms in equations(_members(fit)[0]))
    terms = {term.text: term for term in chain(*each)}
    known = [name for term in terms.values() for name in term.plain_names]
    for name in labels:
        if name not in known and not any(term.is_called(name) for term in terms.values()):
            raise ValueError(f"labels has {name!r}, but the terms are {listing(terms, 20)}.")
    headings = {text: term.heading(labels) for text, term in terms.items()}
    is_shared = pd.Series(headings).duplicated(keep=False)
    return {text: text if is_shared[text] else heading for text, heading in headings.items()}


def _under_their_causes(columns: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The columns, with a Fine-Gray fit beside the hazard of its cause."""
    owners = {owner for column in columns.values() for owner in column.index.unique(0) if owner}
    headings = {level_key(owner.removeprefix("Cause ")): owner for owner in owners}
    placed = dict(columns)
    for name, column in columns.items():
        if owners and (cause := column["cause"].dropna().iloc[0]):
            heading = headings.get(level_key(cause), f"Cause {cause}")
            placed[name] = column.rename(index={"": heading}, level=0)
    return placed


def _side_by_side(columns: Mapping[str, pd.DataFrame], alpha: float) -> pd.DataFrame:
    """The fits' cells in one table. The counts are shown once, unless the fits differ in them."""
    columns = _under_their_causes(columns)
    counts = _first_of([column[_COUNTS] for column in columns.values()])
    places = [pd.factorize(counts.index.get_level_values(level))[0] for level in (1, 0)]
    counts = counts.iloc[np.lexsort(places)]
    are_shared = all(own[_COUNTS].equals(counts.loc[own.index]) for own in columns.values())
    table = counts if are_shared else counts[[]]
    for name, column in columns.items():
        kind, counted = column[["kind", "counted"]].dropna().iloc[0]
        titles = {"ratio": f"{kind} ({100 * (1 - alpha):g}% CI)", "p": "p"}
        if are_shared:
            table = table.rename(columns={"Patients": counted})
        else:
            titles = {"Patients": counted.lower(), "Events": "events"} | titles
        own = column.reindex(table.index)
        # A term's p-value goes on its first line in the table, which this fit may lack.
        pvalues = own["p"].groupby(level=[0, 1]).transform("first")
        own = own.assign(p=pvalues.mask(own.index.to_frame().duplicated([0, 1]))).fillna("")
        for key, title in titles.items():
            alone = title if key == "p" else title[0].upper() + title[1:]
            table = table.assign(**{f"{name} {title}" if name else alone: own[key]})
    return table
