"""Differences and ratios between the curves of independent groups."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.messages import listing, warn
from sm_excess.nonparametric.curves import Groups
from sm_excess.numerics.arrays import Floats, quietly
from sm_excess.numerics.jet import Jet
from sm_excess.prediction.estimands import CONTRASTS
from sm_excess.prediction.estimates import Estimates, TabulatedLimits

#: A level, a tuple with one for each grouping variable, or the levels of some variables by name.
Reference: TypeAlias = Hashable | Mapping[str, Hashable]


def pairs_with(reference: Reference, curves: Groups, names: list[str]) -> list[tuple[int, ...]]:
    """Each other curve's position, with its reference's. The `names` are the grouping variables."""
    if not names:
        raise ValueError("reference= needs two or more groups on the right of the formula.")
    if not isinstance(reference, Mapping):
        given = reference if isinstance(reference, tuple) else (reference,)
        reference = dict(zip(names, given, strict=True)) if len(given) == len(names) else {}
    # ``grade`` will do for ``C(grade)``.
    spelled: dict[Hashable, str] = {re.sub(r"^C\((\w+)[,)].*", r"\1", name): name for name in names}
    reference = {spelled.get(name) or str(name): level for name, level in reference.items()}
    if not reference or not set(reference) <= set(names):
        example = {names[0]: curves.levels[names[0]].tolist()[0]}
        raise ValueError(
            f"reference must have a level for each of {listing(names)}, or be a dict of some of "
            f"them, such as {example}."
        )
    for name, level in reference.items():
        known = curves.levels[name].unique().tolist()
        if not isinstance(level, Hashable) or level not in known:
            raise ValueError(
                f"The reference {level!r} is no level of {name}: {listing(known, 12)}."
            )
    wanted: dict[Hashable, Hashable] = dict(reference.items())
    lines = curves.levels.to_dict("records")
    places = {tuple(line.values()): at for at, line in enumerate(lines)}
    bases = [places.get(tuple({**line, **wanted}.values())) for line in lines]
    pairs: list[tuple[int, ...]] = [
        (at, base) for at, base in enumerate(bases) if base is not None and base != at
    ]
    if not pairs:
        raise ValueError(f"There are no two groups to contrast with reference={reference}.")
    if lacking := [curves.label(at) for at, base in enumerate(bases) if base is None]:
        warn(f"Left out, with no reference group: {listing(lacking)}.", UndefinedEstimateWarning)
    return pairs


def are_independent(*groups: Rows) -> bool:
    """Whether no cluster and no person is in two of the groups."""
    for units in ([rows.group for rows in groups], [rows.person for rows in groups]):
        distinct = [np.unique(own) for own in units if own is not None]
        if distinct and np.bincount(np.concatenate(distinct)).max() > 1:
            return False
    return True


@quietly
def contrasted(one: Estimates, base: Estimates, name: str, alpha: float) -> Estimates:
    """The contrast of two independent estimates, for limits at the level `alpha` only.

    The limits are Wald's. Where either estimate has exact limits, as before its first event, they
    are Newcombe's, which combine the distances from the two estimates to their own limits.
    """
    contrast, a, b, is_ratio = CONTRASTS[name], one.values, base.values, name != "difference"

    def combined(first: Floats, second: Floats) -> Floats:
        return np.asarray(contrast.combine(Jet(first), Jet(second)).value)

    if is_ratio:
        b = np.where(b == 0, np.nan, b)
    parts = (one.errors / b, base.errors * a / b**2) if is_ratio else (one.errors, base.errors)
    errors, df = np.hypot(*parts), None
    if one.df is not None and base.df is not None:
        # Welch and Satterthwaite's degrees of freedom.
        welch = errors**4 / (parts[0] ** 4 / one.df + parts[1] ** 4 / base.df)
        df = np.fmax(welch, np.minimum(one.df, base.df))
    caption = replace(
        one.caption,
        quantity=contrast.label.format(one.caption.quantity[:1].lower() + one.caption.quantity[1:]),
        null=contrast.null,
        unit="" if is_ratio else one.caption.unit,
    )
    scale = contrast.scale(one.scale)
    wald = Estimates(combined(a, b), errors, scale, None, one.times, caption, df=df)
    exact = [own.tabulated.cells for own in (one, base) if own.tabulated is not None]
    if not exact:
        return wald
    first, second = np.array([a, *one.limits(alpha)]), np.array([b, *base.limits(alpha)[::-1]])
    if is_ratio:
        first, second = np.log(first), np.log(second)
    down, up = np.hypot(first[1:] - first[0], second[1:] - second[0])
    limits = first[0] - second[0] + np.array([-down, up])
    if is_ratio:
        limits = np.sort(combined(np.exp(limits), np.ones(1)), axis=0)
    cells = np.unique(np.concatenate(exact))
    lower, upper = limits[:, None, cells, 0]
    return replace(wald, tabulated=TabulatedLimits(cells, lower, upper, np.array([np.inf])))
