"""A workbook whose formulas compute a fitted model's survival from its parameters."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter as letter

from sm_excess.data.rows import Rows
from sm_excess.estimation.fit import Fit
from sm_excess.hazards.family import Family
from sm_excess.messages import check_count, collecting_warnings, refuse_rows, warning_once
from sm_excess.numerics.arrays import Floats, triangular_factor
from sm_excess.prediction.request import NewRows, requested_times, require_converged
from sm_excess.storage.saved import File, write_file

_MOST_ROWS, _MOST_LINES, _MOST_PARAMETERS = 1_000, 50_000, 200

# Formulas use only the functions that every version of Excel and LibreOffice has. A name in braces
# is another column of the same line.
_LINKS = {
    "ph": "EXP(-EXP(MIN({eta},700)))",
    "po": "1/(1+EXP(MIN({eta},700)))",
    "probit": "NORMSDIST(-{eta})",
    "ao": "EXP(-LN(1+{theta}*EXP(MIN({eta},700)))/{theta})",
    "ah": "EXP(-{eta})",
}
_DISTRIBUTIONS = {
    "exponential": "EXP(-EXP({level})*{time})",
    "gompertz": "EXP(-EXP({level})*IF(ABS({shape}*{time})<1E-5,{time}*(1+{shape}*{time}/2),"
    "(EXP(MIN({shape}*{time},500))-1)/{shape}))",
    "gamma": "1-GAMMADIST(EXP({level})*{time},{k},1,TRUE)",
    "weibull": _LINKS["ph"],
    "loglogistic": _LINKS["po"],
    "lognormal": _LINKS["probit"],
    "exp_weibull": f"1-(1-{_LINKS['ph']})^EXP({{log_power}})",
    # GAMMADIST fails as Q nears 0, where a series about the log-normal takes over. Its argument
    # underflows if Q is large, where the first term of its own series is exact.
    "gengamma": "IF(ABS({Q})<0.005,NORMSDIST(-{eta}-{Q}*({eta}^2+2)/6-{Q}^2*({eta}^3-{eta})/36),"
    "IF({Q}>0,1,0)-SIGN({Q})*IF({Q}*{eta}<-50,"
    "EXP(({Q}*{eta}-LN({Q}^2))/{Q}^2-GAMMALN(1+1/{Q}^2)),"
    "GAMMADIST(EXP(MIN({Q}*{eta},50))/{Q}^2,1/{Q}^2,1,TRUE)))",
}
_CURE_LINKS = {"logit": "1/(1+EXP(MIN(-{cure},700)))", "loglog": "EXP(-EXP(MIN({cure},700)))"}

_GUIDE = (
    "Survival has a line for each time, and a column for each line of Rows. Link your model to it.",
    "With a life table that is net survival, and All-cause survival is it times Expected survival.",
    "The curves are formulas of the column 'used' in Parameters. Calculation has each step.",
    "Set the switch above to 1 for a probabilistic analysis: each recalculation (F9) is a draw.",
    "A draw is the estimates plus their Cholesky factor times z, which you may replace.",
    "The designs were computed at these rows and times. For others, export again.",
)


class _Formula(str):
    """What a cell computes. Any other string is written as text."""


def write_workbook(
    results: Any, path: File, rows: NewRows, times: ArrayLike, offset: object
) -> None:
    """Write the workbook of a parametric model's `results`."""
    model, predictor, fit = results.model, results._predictor, results._fit
    family = predictor.model.family
    steps = _steps(family, model._options)
    _refuse_inexpressible(predictor)
    if rows is None:
        raise ValueError(
            "A workbook holds no patient of the fit. Give the rows to compute it for, as in "
            "to_excel(path, {'arm': [0, 1]}, times=cycles)."
        )
    frame, time = predictor.frame_of(rows), requested_times(times)
    check_count("The number of rows", len(frame), most=_MOST_ROWS)
    check_count(
        "The number of rows times the number of times", len(frame) * len(time), most=_MOST_LINES
    )
    has_table = predictor.background.population is not None
    which = "total_survival" if has_table else "survival"
    with warning_once():
        is_undefined = results.predict(frame, which, time, offset=offset).isna().any(axis=1)
        refuse_rows(is_undefined, frame.index, "The model predicts no survival (NaN)")
        expected = (
            results.predict(frame, "expected_survival", time, offset=offset) if has_table else None
        )
    # Its warnings are of what a saved formula loses, and the workbook has no formula.
    with collecting_warnings():
        names = model._to_record(remove_data=True)._restore().exog_names

    book = Workbook(write_only=True)
    labels = [label if isinstance(label, str) else f"row {label}" for label in frame.index]
    facts = "; ".join(f"{name}: {fact}" for name, fact in model._facts().items())
    about = [
        [f"{type(model).__name__}. {facts}"],
        [f"Time axis: {predictor.time_label}"],
        *zip(_GUIDE),
    ]
    _add_sheet(book, "Start", ["Random draws (0 or 1)", 0], [[], *about], first_width=24)
    header = ["parameter", "estimate", "z", "used", *(f"Cholesky: {name}" for name in names)]
    _add_sheet(book, "Parameters", header, _parameters(fit, names), first_width=30)
    shown = frame[[name for name in predictor.columns(which) if name in frame]]
    _add_sheet(
        book, "Rows", ["row", *shown], zip(labels, *(shown[name] for name in shown), strict=True)
    )

    def add_curves(title: str, cell: Callable[[int, int], object]) -> None:
        lines = ([t, *(cell(at, row) for row in range(len(frame)))] for at, t in enumerate(time))
        _add_sheet(book, title, ["time", *labels], lines)

    def both(at: int, row: int) -> _Formula:
        cell = f"{letter(row + 2)}{at + 2}"
        return _Formula(f"Survival!{cell}*'Expected survival'!{cell}")

    add_curves("Survival", lambda at, row: _Formula(f"Calculation!C{row * len(time) + at + 2}"))
    if expected is not None:
        add_curves("Expected survival", lambda at, row: expected.iat[row, at])
        add_curves("All-cause survival", both)
    lines, _ = predictor.rows_of(frame, "survival", offset)
    table = _calculation(family, steps, names, lines, labels, time)
    _add_sheet(book, "Calculation", next(table), table)
    content = io.BytesIO()
    book.save(content)
    write_file(content.getvalue(), path)


def _refuse_inexpressible(predictor: Any) -> None:
    fit, model = predictor.fit, predictor.model
    require_converged(fit)
    if model.frailty is not None or predictor.spec.has_random_terms:
        raise ValueError("A workbook cannot hold random effects. Fit without groups= and ranef().")
    if len(fit.params) > len(model.family.layout.names):
        raise ValueError("A workbook cannot hold a life table with fitted corrections.")
    if len(fit.flat_directions) or not np.isfinite(fit.cov_root).all():
        raise ValueError(
            "Some parameters have no finite estimate or standard error, so a workbook cannot draw "
            "them. The fit's summary says which."
        )
    check_count("The number of parameters", len(fit.params), most=_MOST_PARAMETERS)


def _steps(family: Family, options: Any) -> dict[str, str]:
    """The formulas that lead from the family's linear predictors to survival, which is `S`."""
    match type(family).__name__:
        case "LinkedCurve" | "AdditiveCurve":
            if options.theta:
                return {"theta": repr(float(options.theta)), "S": _LINKS["ao"]}
            return {"S": _LINKS["ph" if options.link == "ao" else options.link]}
        case "StandardHazard":
            sign = "-" if options.dist in ("lognormal", "gengamma") else ""
            steps = {
                "level": "{location}" if options.dist == "gompertz" else "-{location}",
                "k": f"EXP({sign}{{shape}})",
            }
            return _distribution(options.dist, steps, is_accelerated=True, name="S")
        case "CureHazard":
            steps = {"level": "{uncured}", "k": "EXP({log_shape})"}
            steps = _distribution(options.dist, steps, options.dist == "exp_weibull", "S_uncured")
            survival = (
                "{cured}+(1-{cured})*{S_uncured}" if options.mixture else "{cured}^(1-{S_uncured})"
            )
            return steps | {"cured": _CURE_LINKS[options.cure_link], "S": survival}
    raise TypeError(
        "to_excel has the formulas of RoystonParmar, SurvReg and MixtureCure only. For another "
        "model, export the values of predict()."
    )


def _distribution(
    dist: str, steps: Mapping[str, str], is_accelerated: bool, name: str
) -> dict[str, str]:
    """The steps to a distribution's survival, given those to its `level` and its shape `k`."""
    survival = _DISTRIBUTIONS[dist]
    if "{eta}" in survival:
        eta = "{k}*({level}+LN({time}))" if is_accelerated else "{level}+{k}*LN({time})"
        return {**steps, "eta": f"IF({{time}}>0,{eta},0)", name: survival}
    return (
        {**steps, name: survival}
        if "{k}" in survival
        else {"level": steps["level"], name: survival}
    )


def _parameters(fit: Fit, names: Sequence[str]) -> Iterator[list[object]]:
    count = len(names)
    # From the covariance's root, as a covariance under constraints may be singular.
    factor = triangular_factor(fit.cov_root).T
    factor = factor * np.where(factor.diagonal() < 0, -1, 1) + 0.0
    z = _Formula("IF(Start!$B$1=1,NORMSINV(RAND()),0)")
    for line, (name, estimate, loadings) in enumerate(
        zip(names, fit.params, factor, strict=True), 2
    ):
        shift = f"SUMPRODUCT(MMULT(E{line}:{letter(4 + count)}{line},$C$2:$C${count + 1}))"
        yield [name, estimate, z, _Formula(f"B{line}+{shift}"), *loadings]


def _calculation(
    family: Family,
    steps: Mapping[str, str],
    names: Sequence[str],
    rows: Rows,
    labels: Sequence[str],
    time: Floats,
) -> Iterator[list[object]]:
    """A header, then for each row and time: the curves, steps, predictors and design."""
    formulas = {
        "survival": f"IF({{time}}>0,{steps['S']},1)",
        "cumulative hazard": "IF({survival}>0,-LN({survival}),NA())",
    }
    formulas |= {name: step for name, step in steps.items() if name != "S"}
    columns = ["row", "time", *formulas, *family.predictors]
    first = len(columns) + 1
    each, time = np.repeat(np.arange(len(rows)), len(time)), np.tile(time, len(rows))
    rows = rows.take(each)
    # No design is defined at time 0, where survival is 1.
    positive = np.where(time > 0, time, time.max() or 1.0)
    designs, offsets = [], []
    for name, predictor in family.predictors.items():
        where, offset = family.where[name], predictor.offset(rows, positive)
        design = f"{letter(first + where.start)}{{line}}:{letter(first + where.stop - 1)}{{line}}"
        used = f"Parameters!$D${where.start + 2}:$D${where.stop + 1}"
        formulas[name] = f"SUMPRODUCT(MMULT({design},{used}))" if where.stop > where.start else "0"
        designs += list(predictor.design(rows, positive))
        if offset is not None:
            formulas[name] += f"+{letter(first + len(names))}{{line}}"
            offsets.append(offset)
    values = np.where(time > 0, np.broadcast_arrays(*designs, *offsets), 0.0).T

    cells = {name: f"{letter(at)}{{0}}" for at, name in enumerate(columns, 1)}
    templates = [formula.format(line="{0}", **cells) for formula in formulas.values()]
    yield [*columns, *(f"design: {name}" for name in names), *["offset"] * len(offsets)]
    for line, (row, t, design) in enumerate(zip(each.tolist(), time, values, strict=True), 2):
        computed = (_Formula(template.format(line)) for template in templates)
        yield [labels[row], t, *computed, *design]


def _add_sheet(
    book: Workbook,
    title: str,
    header: Sequence[object],
    lines: Iterable[Iterable[object]],
    first_width: int = 14,
) -> None:
    sheet = book.create_sheet(title)
    sheet.freeze_panes, sheet.row_dimensions[1].height = "B2", 32
    for at in range(1, len(header) + 1):
        sheet.column_dimensions[letter(at)].width = first_width if at == 1 else 16
    heading = [_cell(sheet, value) for value in header]
    for cell in heading:
        cell.font, cell.fill = (
            Font("Calibri", 11, bold=True),
            PatternFill("solid", fgColor="DDE6F0"),
        )
        cell.alignment = Alignment(horizontal="center", vertical="center", wrap_text=True)
    sheet.append(heading)
    for line in lines:
        sheet.append([_cell(sheet, value) for value in line])


def _cell(sheet: Any, value: object) -> Any:
    if isinstance(value, _Formula):
        return WriteOnlyCell(sheet, f"={value}")
    if isinstance(value, Real):
        return WriteOnlyCell(sheet, float(value))
    cell = WriteOnlyCell(sheet, "".join(c if c.isprintable() else " " for c in str(value)))
    # Without these, "=1+1" would be a formula: at once, or when the cell is edited.
    cell.data_type, cell.quotePrefix = "s", True
    return cell
