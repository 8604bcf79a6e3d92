"""A formula of time as products of functions of time alone and of covariates alone."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sm_excess.data.design import Design, Factor, Subterm
from sm_excess.data.expressions import parse
from sm_excess.data.transforms import TensorProduct
from sm_excess.numerics.arrays import Codes, Floats


@dataclass(frozen=True)
class Separated:
    """A subterm's columns as the products of those of two designs.

    `positions` is (covariate columns, time columns): where each product is in the whole design,
    or -1 if it is left out.
    """

    in_time: Design
    covariates: Design
    positions: Codes


@dataclass(frozen=True)
class _Part:
    """A factor of a term, or one margin of a tensor product."""

    name: str
    factor: Factor
    contrast: Floats | None
    width: int


def separated(design: Design) -> Iterator[Separated]:
    """Each subterm of a formula of time. A factor that mixes time and a covariate is an error."""
    for subterm, columns in design.located():
        parts, positions = _parts(design, subterm, columns)
        is_timed = [_is_timed(part, design, subterm.term) for part in parts]
        timed = [part for part, flag in zip(parts, is_timed, strict=True) if flag]
        others = [part for part, flag in zip(parts, is_timed, strict=True) if not flag]
        in_time = _design_of(timed, replace(design, types={}))
        covariates = _design_of(others, replace(design, time_columns={}))
        positions = positions.transpose(np.argsort(is_timed, kind="stable"))
        yield Separated(in_time, covariates, positions.reshape(-1, len(in_time.names)))


def _parts(design: Design, subterm: Subterm, columns: range) -> tuple[list[_Part], Codes]:
    """A subterm's parts, and its columns' positions with an axis for each part.

    From one column to the next, the last part changes fastest.
    """
    parts = []
    for name, contrast in reversed(subterm.contrasts.items()):
        width = _width(name, subterm) if contrast is None else contrast.shape[1]
        parts.append(_Part(name, design.factors[name], contrast, width))
    positions = np.array(columns).reshape([part.width for part in parts])
    # A penalised term comes first in its product, so its columns change fastest.
    tensor = parts[-1].factor.penalized_term
    variables = parts[-1].factor.expression.variables
    if isinstance(tensor, TensorProduct) and set(variables) & set(design.time_columns):
        parts = parts[:-1] + _margins(parts[-1], tensor)
        if tensor.has_main_effects:
            # The product of the margins' constants has no column: it is the intercept.
            positions = np.insert(positions, 0, -1, axis=-1)
    return parts, positions.reshape([part.width for part in parts])


def _width(name: str, subterm: Subterm) -> int:
    """How many columns a numeric factor has. patsy numbers them if there are several."""
    width = 1
    while any(f":{name}[{width}]:" in f":{column}:" for column in subterm.names):
        width += 1
    return width


def _margins(part: _Part, tensor: TensorProduct) -> list[_Part]:
    """A tensor product as one part for each of its margins."""
    expression = part.factor.expression
    call = parse(expression.code)
    assert isinstance(call, ast.Call)
    margins = []
    for i, (margin, argument) in enumerate(zip(tensor.margins, call.args, strict=True)):
        transforms = expression.transforms | {ast.unparse(call.func): margin}
        alone = ast.Call(call.func, [argument], [])
        factor = replace(
            part.factor, expression=replace(expression, transforms=transforms).rewritten(alone)
        )
        margins.append(_Part(f"{part.name}[{i}]", factor, None, len(margin.values)))
    return margins


def _is_timed(part: _Part, design: Design, term: str) -> bool:
    """Whether a part is a function of time alone, and not of covariates alone."""
    is_time = [name in design.time_columns for name in part.factor.expression.variables]
    if any(is_time) and not all(is_time):
        raise ValueError(
            f"On the scale of the log hazard, each term of time_formula must be a function of time "
            f"times a function of covariates, as in age:time or te(time, age). {term!r} mixes them "
            "inside one expression. RoystonParmar takes such terms."
        )
    return any(is_time)


def _design_of(parts: list[_Part], like: Design) -> Design:
    """The products of some parts' columns; without any part, a column of ones."""
    contrasts = {part.name: part.contrast for part in reversed(parts)}
    term = ":".join(contrasts)
    names = [f"{term}[{i}]" for i in range(math.prod(part.width for part in parts))]
    factors = {part.name: part.factor for part in parts}
    return replace(like, factors=factors, subterms=[Subterm(term, contrasts, names)])
