"""A paper's table of crude and adjusted ratios."""

from __future__ import annotations

import csv
import html
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.core.effects import ForestTerm, Line, forest_terms, plain_names, variables_read
from sm_excess.core.summary import LATEX_ESCAPES, as_spreadsheet_text
from sm_excess.data.design import Subterm
from sm_excess.data.formula import Formula
from sm_excess.data.rows import Rows
from sm_excess.data.source import split_formula
from sm_excess.graphics.display import Display, Displayed, as_plain_html
from sm_excess.messages import as_flag, check_fraction, collecting_warnings, listing
from sm_excess.numerics.arrays import Floats, Mask
from sm_excess.prediction.drawing import describe_row
from sm_excess.prediction.request import require_converged
from sm_excess.storage.records import record
from sm_excess.storage.saved import File, Saved, write_file
from sm_excess.workflows.imputation import PooledResults

#: A line of the table: its cause, its term and its level.
_Key: TypeAlias = tuple[str, str, str]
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
        """The table, indexed by `Variable` and `Level`, after `Cause` if there are several."""
        return self._table.copy()

    def to_csv(self, path: File | None = None) -> str | None:
        """The table for a spreadsheet, which takes no label for a formula.

        Parameters
        ----------
        path : str, path or open file, optional
            Where to write. Without it, the text is returned.
        """
        flat = self._table.reset_index().rename(columns=as_spreadsheet_text)
        cells = flat.apply(lambda column: column.map(as_spreadsheet_text))
        text = cells.to_csv(index=False, quoting=csv.QUOTE_ALL, lineterminator="\n")
        # Excel needs the byte-order mark to read anything but ASCII.
        return _written(text, path, "utf-8" if text.isascii() else "utf-8-sig")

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

    def to_latex(self, path: File | None = None) -> str | None:
        """The table as a ``tabular``, which needs the package booktabs.

        Parameters
        ----------
        path : str, path or open file, optional
            Where to write. Without it, the text is returned.
        """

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
            "\\end{tabular}\n",
        ]
        return _written("\n".join(parts), path)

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


def _written(text: str, path: File | None, encoding: str = "utf-8") -> str | None:
    if path is None:
        return text
    write_file(text.encode(encoding), path)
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
        Under their headings. They may be parametric, Fine-Gray, cause-specific or pooled.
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
    if not isinstance(labels, Mapping | None):
        raise TypeError("labels must be a dict, as in {'age': 'Age, per year'}.")
    given = fits if isinstance(fits, Mapping) else {"Adjusted" if crude else "": fits}
    named = {str(name): fit for name, fit in given.items()}
    if not named or not all(hasattr(_members(fit)[0], "_ratios") for fit in named.values()):
        raise TypeError(
            "fits must be the results of a regression model, or a dict of them by their headings."
        )
    columns = {name: _column(fit, alpha) for name, fit in named.items()}
    if as_flag("crude", crude):
        columns = _crude_columns(named, columns, alpha) | columns
    return RegressionTable(_side_by_side(columns, _headings(named.values(), labels or {}), alpha))


def _members(fit: Any) -> list[Any]:
    """The fits to each imputed data set, or else the one fit."""
    return fit.results if isinstance(fit, PooledResults) else [fit]


def _equations(results: Any) -> list[tuple[str, str, Any]]:
    """The heading, the parameters' prefix and the results of each cause, or of the one event."""
    parts = getattr(results, "_parts", ())
    return [(part.heading, part.prefix, own) for part, own in parts] or [("", "", results)]


def _terms(results: Any) -> dict[str, Subterm]:
    """The main formula's fixed terms, in the order in which they were written."""
    design, formula = results._spec.designs["main"], results._spec.formula
    written = Formula.parse(split_formula(formula)[2]).terms if formula else []
    place = {":".join(term): at for at, term in enumerate(written)}
    ordered = sorted(design.subterms, key=lambda each: place.get(each.term, len(place)))
    fixed = (each for each in ordered if not set(each.contrasts) & set(design.random_levels))
    return {each.term: each for each in fixed if each.contrasts}


def _column(fit: Any, alpha: float) -> pd.DataFrame:
    """One fit's cells, by cause, term and level."""
    members, lines = _members(fit), dict[_Key, list[str]]()
    for member in members:
        require_converged(member._fit)
    ratios, positions = fit.exp_params(alpha), members[0]._terms()
    for each in zip(*map(_equations, members), strict=True):
        (cause, prefix, first), equations = each[0], [own for *_, own in each]
        if first._ratios().label == "ratio":
            raise ValueError(
                f"The coefficients of this {type(first.model).__name__} model are not ratios. "
                "Report its predictions, or sx.compare."
            )
        for term, subterm in _terms(first).items():
            instead = _without_ratio(first, subterm)
            tested = _whole_effect(first, subterm) if instead else [term]
            own = [at for name in tested for at in positions.get(prefix + name, [])]
            pvalue = _pvalue(fit, _hypothesis(subterm, own, len(fit.params)))
            for line, where in _levels(equations, subterm, _lines(first, subterm, bool(instead))):
                if line.level and line.parameter is None:
                    cell = "1 (reference)"
                else:
                    cell = instead or _ratio(*ratios.loc[f"{prefix}{line.parameter}"])
                    cell += "" if instead else _where_it_holds(first, subterm)
                key = cause, term, line.level
                while key in lines:
                    # Different levels may be printed alike, as "" and "(blank)" are.
                    key = cause, term, f"{key[2]}*"
                lines[key] = [*_counts(equations, where), cell, pvalue]
    if not lines:
        raise ValueError("The formula has no term to put in a table.")
    column = pd.DataFrame(lines, [*_COUNTS, "ratio", "p"]).T
    counted = "Patients" if _knows_patients(first) else "Rows"
    return column.assign(kind=members[0]._ratios().label, counted=counted)


def _knows_patients(results: Any) -> bool:
    """Whether patients can be counted. With late entry and no `id`, one may have several rows."""
    sample = results.model._sample
    if sample is None or "id" in results._spec.lookups:
        return True
    return sample.rows.entry is None or sample.rows.is_diagnosed_in_period is not None


def _variables(results: Any, subterm: Subterm) -> set[str]:
    return set(variables_read(results._spec.designs["main"], subterm))


def _entangled(results: Any) -> set[str]:
    """The main effects that share a variable with another, as in ``age + I(age ** 2)``."""
    mains = [each for each in _terms(results).values() if len(each.contrasts) == 1]
    read = [(_variables(results, each), next(iter(each.contrasts))) for each in mains]
    return {name for (own, name), (other, _) in permutations(read, 2) if own & other}


def _without_ratio(results: Any, subterm: Subterm) -> str:
    """What a term shows if it has no ratio; "" if it has."""
    own, entangled = _variables(results, subterm), _entangled(results)
    if own.intersection(results._spec.varying):
        return "varies with time"
    plain = set(results._spec.designs["main"].plain_columns())
    for other in _terms(results).values():
        is_curve = entangled.intersection(other.contrasts) or not plain.issuperset(other.names)
        if is_curve and own <= _variables(results, other):
            return "no single ratio"
    return ""


def _whole_effect(results: Any, subterm: Subterm) -> list[str]:
    """The term, and then the fixed terms of any formula that have all its variables."""
    own, designs = _variables(results, subterm), results._spec.designs
    others = [
        _TERM_NAMES[key].format(other.term)
        for key, design in designs.items()
        for other in design.subterms
        if key in _TERM_NAMES
        and own.issubset(variables_read(design, other))
        and set(other.contrasts).isdisjoint(design.random_levels)
    ]
    return list(dict.fromkeys([subterm.term, *others]))


def _where_it_holds(results: Any, subterm: Subterm) -> str:
    """For a term within an interaction, the values of the others: `` at grade = 1``."""
    design, own = results._spec.designs["main"], _variables(results, subterm)
    held: dict[str, object] = {}
    for other in _terms(results).values():
        if not own < _variables(results, other):
            continue
        names = plain_names(design, other)
        for plain, (name, coding) in zip(names, other.contrasts.items(), strict=True):
            factor = design.factors[name]
            if own.issuperset(factor.expression.variables):
                continue
            if coding is None or factor.levels is None:
                held[plain] = 0
            else:
                zeros = (v for v, row in zip(factor.levels, coding, strict=True) if not row.any())
                held[plain] = next(zeros, "the mean of its levels")
    return f" at {describe_row(held)}" if held else ""


def _lines(results: Any, subterm: Subterm, lacks_ratio: bool) -> list[Line]:
    """A line for each level or ratio. Without ratios, a spline or an interaction has only one."""
    design, (name, *others) = results._spec.designs["main"], subterm.contrasts
    if lacks_ratio and (others or (len(subterm.names) > 1 and not design.factors[name].levels)):
        return [Line("", None)]
    names = [design.names[at] for at in design.terms[subterm.term]]
    return [line for term in forest_terms(design, names) for line in term.lines]


def _levels(
    equations: Sequence[Any], subterm: Subterm, lines: list[Line]
) -> Iterator[tuple[Line, Sequence[Mask | bool] | None]]:
    """Each line of a term, and the rows that it counts in each data set; None if it counts none."""
    (name, *others), samples = subterm.contrasts, [own.model._sample for own in equations]
    if others or None in samples:
        yield from ((line, None) for line in lines)
        return
    factor = equations[0]._spec.designs["main"].factors[name]
    values = [factor.values(sample.table) for sample in samples]
    if factor.levels is None and lines[0].parameter and np.isin(values[0], (0, 1)).all():
        # A number that is 0 or 1 is shown as a factor.
        lines, values = [Line("0", None), replace(lines[0], level="1")], [v[0] for v in values]
    elif factor.levels is None or len(lines) != len(factor.levels):
        yield from ((line, [True] * len(samples)) for line in lines)
        return
    yield from ((line, [own == at for own in values]) for at, line in enumerate(lines))


def _counts(equations: Sequence[Any], chosen: Sequence[Mask | bool] | None) -> list[str]:
    """The patients and the events, averaged over any imputations."""
    if chosen is None:
        return ["", ""]
    pairs = zip((own.model._rows for own in equations), chosen, strict=True)
    counts = [(_people(rows, at), rows.total(rows.event & at)) for rows, at in pairs]
    return [f"{count:.0f}" for count in np.mean(counts, axis=0)]


def _people(rows: Rows, chosen: Mask | bool) -> float:
    """How many people have a row among the chosen."""
    at = np.flatnonzero(np.broadcast_to(chosen, len(rows)))
    if rows.person is not None:
        at = at[np.unique(rows.person[at], return_index=True)[1]]
    return len(at) if rows.freq_weights is None else rows.freq_weights[at].sum()


def _ratio(ratio: float, lower: float, upper: float) -> str:
    """A ratio and its limits, with two decimals or as many as tell the limits apart."""
    apart = (n for n in range(2, _MOST_DECIMALS) if f"{lower:.{n}f}" != f"{upper:.{n}f}")
    decimals = next(apart, 2)

    def shown(value: float) -> str:
        return "infinity" if value > 1e6 else "?" if np.isnan(value) else f"{value:.{decimals}f}"

    is_unknown = np.isnan(lower) and np.isnan(upper)
    return "not estimable" if is_unknown else f"{shown(ratio)} ({shown(lower)} to {shown(upper)})"


def _hypothesis(subterm: Subterm, positions: list[int], count: int) -> Floats:
    """That the parameters are 0; or that levels which stand in for the intercept are equal."""
    matrix, (coding, *others) = np.eye(count)[positions], subterm.contrasts.values()
    if others or coding is None or len(coding) > coding.shape[1]:
        return matrix
    return np.vstack([matrix[1 : len(coding)] - matrix[0], matrix[len(coding) :]])


def _pvalue(fit: Any, hypothesis: Floats) -> str:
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
        members = _members(fit)
        terms = {
            term: subterm
            for *_, own in _equations(members[0])
            for term, subterm in _terms(own).items()
            if _entangled(own).isdisjoint(subterm.contrasts)
        }
        for term, subterm in terms.items():
            if term not in found and len(subterm.contrasts) == 1:
                alone = [_refitted(member, tuple(subterm.contrasts)) for member in members]
                is_pooled = isinstance(fit, PooledResults)
                found[term] = _column(PooledResults(alone) if is_pooled else alone[0], alpha)
    if not found:
        raise ValueError("Interactions, and terms that share a variable, have no crude ratio.")
    return pd.concat(found.values())


def _refitted(results: Any, factors: tuple[str, ...]) -> Any:
    covariance, options = results._fit.covariance, dict[str, Any]()
    if results._clusters is not None:
        options["cov_kwds"] = {"groups": results._clusters, "use_correction": results.use_t}
    if results._clusters is not None or covariance.kind in ("HC0", "HC1"):
        options["cov_type"] = covariance.kind
    return results.model._alone(factors).fit(**options)


def _first_of(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Each line from the first of the frames that has it."""
    stacked = pd.concat(frames)
    return stacked[~stacked.index.duplicated()]


def _headings(fits: Any, labels: Mapping[str, str]) -> dict[str, str]:
    """Each term's name in the table."""
    terms = {
        term: ForestTerm(term, plain_names(own._spec.designs["main"], subterm), [])
        for fit in fits
        for *_, own in _equations(_members(fit)[0])
        for term, subterm in _terms(own).items()
    }
    known = [name for term in terms.values() for name in (term.text, *term.variables)]
    for name in labels:
        if name not in known and not any(term.is_called(name) for term in terms.values()):
            raise ValueError(f"labels has {name!r}, but the terms are {listing(terms, 20)}.")
    headings = {text: term.heading(labels) for text, term in terms.items()}
    is_shared = pd.Series(headings).duplicated(keep=False)
    return {text: text if is_shared[text] else heading for text, heading in headings.items()}


def _side_by_side(
    columns: Mapping[str, pd.DataFrame], headings: Mapping[str, str], alpha: float
) -> pd.DataFrame:
    """The fits' cells in one table. The counts are shown once, unless the fits differ in them."""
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
    table = table.rename(index=headings, level=1).rename_axis(["Cause", "Variable", "Level"])
    return table if any(table.index.get_level_values("Cause")) else table.droplevel("Cause")
