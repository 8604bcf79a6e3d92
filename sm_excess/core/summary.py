"""Summaries that are statsmodels' classes, fit 80 columns, and keep users' labels as text."""

from __future__ import annotations

import copy
import csv
import html
import io
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from sm_excess.estimation.fit import Fit
from sm_excess.graphics.display import Display, as_plain_html, format_number
from sm_excess.numerics.arrays import Array
from sm_excess.storage.saved import File, write_file

_WIDTH, _COLUMN_WIDTH = 78, 11
_RULES = {"table_dec_above": "=", "table_dec_below": "=", "stubs_align": "l", "title_align": "c"}
_SUMMARY2_HEADERS = {"coef": "Coef.", "std err": "Std.Err."}
LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)


@dataclass
class Report:
    """What a summary says: two columns of facts, tables of numbers under captions, and notes."""

    title: str
    left: dict[str, str]
    right: dict[str, str]
    tables: list[tuple[str, pd.DataFrame]]
    notes: list[str] = field(default_factory=list)

    def renamed(
        self, response: str | None, names: Sequence[str] | None, title: str | None
    ) -> Report:
        """The report with the user's title, and names for the response and the parameters."""
        self.title = title or self.title
        if response:
            self.left["Response"] = response
        # The coefficients are the first table, and the only one without a caption.
        if names is not None and self.tables and not self.tables[0][0]:
            coefficients, index = self.tables[0][1], pd.Index(names)
            if len(index) != len(coefficients):
                raise ValueError(f"xname must have {len(coefficients)} names, not {len(index)}.")
            coefficients.index = index
        return self

    def facts(self) -> list[list[str]]:
        """The two columns of facts, as rows of label, value, label, value."""
        sides = [
            [(f"{label}:", value) for label, value in side.items()]
            for side in (self.left, self.right)
        ]
        return [[*left, *right] for left, right in zip_longest(*sides, fillvalue=("", ""))]

    def display(self) -> Display:
        """The same content, for the prompt and for a notebook."""
        tables = [
            (caption, pd.DataFrame(_cells(frame), frame.index, frame.columns))
            for caption, frame in self.tables
        ]
        return Display(self.title, self.left | self.right, tables, self.notes)


def fit_report(
    results: GenericLikelihoodModelResults,
    fit: Fit,
    is_pseudo: bool,
    is_weighted: bool,
    alpha: float,
) -> Report:
    """What every model's summary starts with: the facts of the fit, and the coefficients."""
    model = results.model
    left = {"Response": model.endog_names, "No. Observations": f"{results.nobs:.10g}"}
    right = {}
    if np.isfinite(fit.llf):
        kind = "Design-based" if is_weighted else "Pseudo"
        pseudo = ("Pseudo Log-Lik.", f"{kind} AIC", f"{kind} BIC")
        labels = pseudo if is_pseudo else ("Log-Likelihood", "AIC", "BIC")
        values = fit.llf, results.aic, results.bic
        right = {label: f"{value:.3f}" for label, value in zip(labels, values, strict=True)}
    right["Parameters" if fit.df == len(fit.params) else "Effective df"] = f"{round(fit.df, 2):g}"
    right["Converged"] = "yes" if fit.converged else "NO"
    right["Covariance"] = str(fit.covariance)
    tables = []
    if len(fit.params):
        columns = [
            fit.params,
            results.bse,
            results.tvalues,
            results.pvalues,
            results.conf_int(alpha),
        ]
        letter = "t" if fit.covariance.uses_t else "z"
        headers = ["coef", "std err", letter, f"P>|{letter}|", *limit_labels(alpha)]
        tables.append(("", pd.DataFrame(np.column_stack(columns), model.exog_names, headers)))
    return Report(f"{type(model).__name__} Results", left, right, tables, _inference_notes(fit))


def _inference_notes(fit: Fit) -> list[str]:
    covariance, notes = fit.covariance, []
    if covariance.df is not None:
        errors = "jackknife" if covariance.is_jackknife else "sandwich"
        notes.append(
            f"The errors are the {errors}'s over the clusters, and t has {covariance.df} degrees "
            "of freedom."
        )
    if covariance.between is not None:
        notes.append(
            "The clusters are few, so t has fewer degrees of freedom the more an estimate rests on "
            "comparing them."
        )
    if covariance.is_jackknife and np.delete(fit.flat_directions, fit.infinite, axis=1).any():
        notes.append("A coefficient that one cluster alone determines has no error.")
    if fit.profiles:
        notes.append("An infinite coefficient has the limits and test of its profile likelihood.")
    return notes


def limit_labels(alpha: float) -> list[str]:
    """The headers of an interval's two columns, as statsmodels writes them."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def estimate_table(frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """A `summary_frame` under the headers of a summary."""
    return frame.set_axis(["estimate", "std err", *limit_labels(alpha)], axis=1)


def _cells(frame: pd.DataFrame) -> list[list[str]]:
    return [
        [_format_cell(value, str(name)) for name, value in row.items()]
        for _, row in frame.iterrows()
    ]


def as_spreadsheet_text(cell: str) -> str:
    """A cell that a spreadsheet will not run: an apostrophe marks a would-be formula as text."""
    try:
        float(cell)
    except ValueError:
        if cell.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{cell}"
    return cell


def write_csv(table: pd.DataFrame, path: File | None, sep: str, decimal: str) -> str | None:
    """Write a table that a spreadsheet opens safely, or without a `path` return its text."""

    def as_cell(value: object) -> object:
        return as_spreadsheet_text(value) if isinstance(value, str) else value

    table = table.rename(columns=as_cell)
    labels = table.select_dtypes(exclude="number").columns
    table[labels] = table[labels].astype(object).apply(lambda column: column.map(as_cell))
    # Quotes keep a label in one cell, whether the spreadsheet splits at commas or at semicolons.
    text = table.to_csv(
        sep=sep, decimal=decimal, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )
    if path is None:
        return text
    # Excel needs the byte-order mark to read anything but ASCII.
    write_file(text.encode("utf-8" if text.isascii() else "utf-8-sig"), path)
    return None


def _format_cell(value: object, column: str) -> str:
    """A number, with the digits that its column needs."""
    if not isinstance(value, int | float):
        return str(value)
    if column in ("columns", "patients", "events"):
        return f"{value:.0f}"
    if column in ("z", "P>|z|", "t", "P>|t|", "missing"):
        return f"{value:.2e}" if abs(value) >= 1e5 else f"{value:.3f}"
    return format_number(value)


def _facts_table(facts: list[list[str]], title: str) -> SimpleTable:
    """Two pairs of label and value to a line. Any spare width goes to the values."""
    widths = _narrowest(facts)
    widths[2] += 2
    widths[[1, 3]] += _spare(widths) // 2
    widths[1] += _spare(widths)
    cells = [[left, f"   {label}", right] for _, left, label, right in facts]
    return _table(cells, None, [row[0] for row in facts], title, widths, "rlr")


def _numbers_table(frame: pd.DataFrame, title: str) -> SimpleTable:
    """Any spare width widens the columns up to `_COLUMN_WIDTH`, and then the rows' labels."""
    cells, headers, stubs = (
        _cells(frame),
        list(map(str, frame.columns)),
        list(map(str, frame.index)),
    )
    lines = [[stub, *row] for stub, row in zip(stubs, cells, strict=True)]
    widths = _narrowest([["", *headers], *lines])
    widened = np.minimum(widths[1:] + _spare(widths) // len(headers), _COLUMN_WIDTH)
    widths[1:] = np.maximum(widths[1:], widened)
    widths[0] += _spare(widths)
    return _table(cells, headers, stubs, title, widths, "r")


def _narrowest(lines: list[list[str]]) -> Array:
    """The width of each column's longest cell, with a space before all but the first."""
    widths = np.max([[len(cell) for cell in line] for line in lines], axis=0)
    widths[1:] += 1
    return widths


def _spare(widths: Array) -> int:
    return max(_WIDTH - int(widths.sum()), 0)


def _table(
    cells: list[list[str]],
    headers: list[str] | None,
    stubs: list[str],
    title: str,
    widths: Array,
    aligns: str,
) -> SimpleTable:
    latex = {"data_aligns": aligns, "header_align": "r"}
    text = _RULES | latex | {"colsep": "", "colwidths": widths.tolist()}
    return SimpleTable(cells, headers, stubs, title, txt_fmt=text, ltx_fmt=latex)


def _escaped(table: SimpleTable, escape: Callable[[str], str]) -> SimpleTable:
    """A copy of a table, with its title and its cells escaped."""
    table = copy.deepcopy(table)
    table.title = escape(table.title or "")
    for row in table:
        for cell in row:
            cell.data = escape(cell.data) if isinstance(cell.data, str) else cell.data
    return table


class _Rendering:
    """`tables` as text, CSV, HTML and LaTeX. statsmodels' own renderers do not escape labels."""

    def _simple_tables(self) -> list[SimpleTable]:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def as_text(self) -> str:
        text = ""
        for table in (table.as_text() for table in self._simple_tables()):
            # A table without a caption starts with a rule, which it shares with the table above.
            is_joined = text and table.startswith("=")
            text += table[table.index("\n") :] if is_joined else f"\n\n{table}"
        notes = [textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in self._notes()]
        return "\n".join([text, "", *notes] if notes else [text]).lstrip("\n")

    def as_csv(self) -> str:
        """The tables and notes, quoted where needed. A spreadsheet takes no label for a formula."""
        rows, file = [], io.StringIO()
        for table in self._simple_tables():
            rows += [[table.title]] if table.title else []
            rows += [[str(cell.data).strip() for cell in row] for row in table]
        rows += [[note] for note in self._notes()]
        csv.writer(file, lineterminator="\n").writerows(
            [map(as_spreadsheet_text, row) for row in rows]
        )
        return file.getvalue()

    def as_html(self) -> str:
        tables = [_escaped(table, html.escape).as_html() for table in self._simple_tables()]
        return as_plain_html([*tables, *(f"<p>{html.escape(note)}</p>" for note in self._notes())])

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_latex(self, label: str = "") -> str:
        parts = []
        for plain in self._simple_tables():
            table = _escaped(plain, lambda text: text.translate(LATEX_ESCAPES))
            heading = f"\\textbf{{{table.title}}}\n\n" if table.title else ""
            table.title = None
            tabular = table.as_latex_tabular(center=False, replacements={})
            parts.append(f"\\begin{{center}}\n{heading}{tabular}\n\\end{{center}}")
        if label and parts:
            parts[0] += f"\\label{{{label}}}"
        return "\n\n".join([*parts, *(note.translate(LATEX_ESCAPES) for note in self._notes())])


class Summary(_Rendering, summary.Summary):
    """`tables` holds the facts, the coefficients, and then the model's own tables."""

    def __init__(self, report: Report) -> None:
        summary.Summary.__init__(self)
        self.tables = [_facts_table(report.facts(), report.title)]
        self.tables += [_numbers_table(frame, caption) for caption, frame in report.tables]
        self.extra_txt = "\n".join(report.notes) or None

    def _simple_tables(self) -> list[SimpleTable]:
        return self.tables

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()


class Summary2(_Rendering, summary2.Summary):
    """The same content, with `tables` as data frames."""

    def __init__(self, report: Report) -> None:
        summary2.Summary.__init__(self)
        self.add_title(report.title)
        self.add_array(np.array(report.facts()), align="l")
        for caption, frame in report.tables:
            self.add_df(frame.rename(columns=_SUMMARY2_HEADERS))
            self.settings[-1]["caption"] = caption
        for note in report.notes:
            self.add_text(note)

    def _simple_tables(self) -> list[SimpleTable]:
        tables, own_headers = [], {new: old for old, new in _SUMMARY2_HEADERS.items()}
        for frame, settings in zip(self.tables, self.settings, strict=False):
            if "caption" in settings:
                tables.append(
                    _numbers_table(frame.rename(columns=own_headers), settings["caption"])
                )
                continue
            cells = [
                [settings["float_format"] % v if isinstance(v, float) else str(v) for v in row]
                for row in frame.itertuples(index=False)
            ]
            headers = list(map(str, frame.columns)) if settings["header"] else None
            stubs = list(map(str, frame.index)) if settings["index"] else None
            if frame.shape[1] == 4 and not (headers or stubs):
                tables.append(_facts_table(cells, ""))
            else:
                tables.append(SimpleTable(cells, headers, stubs, txt_fmt=_RULES))
        if tables and self.title:
            tables[0].title = self.title
        return tables

    def _notes(self) -> list[str]:
        return list(self.extra_txt)
