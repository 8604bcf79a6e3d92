"""Averages over the patients of several sites or partitions, from one exchange.

Every standardised quantity is a function of a few weighted sums over the rows. Each holder runs the
quantity's own code and notes those sums, and the centre runs it again on their totals. For the
errors, a holder replaces its patients by a few made-up units with the same cross-products.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.bands import AgeStandard
from sm_excess.data.frames import as_list
from sm_excess.data.rows import Rows
from sm_excess.estimation.covariance import Units
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.messages import CallError, describe_row, warn
from sm_excess.numerics.arrays import Array, Codes, quotient, sum_by, triangular_factor
from sm_excess.numerics.jet import Jet
from sm_excess.numerics.steps import members
from sm_excess.population.expected import Population
from sm_excess.prediction.answers import (
    ages_of,
    averaged,
    checked_groups,
    group_codes,
    refuse_empty_ages,
)
from sm_excess.prediction.estimands import Average, Estimand, Group, Influences
from sm_excess.prediction.estimates import Estimates
from sm_excess.prediction.hazard_predictor import CurveEstimand, HazardPredictor
from sm_excess.prediction.request import PredictionKeywords, Request
from sm_excess.prediction.uncertainty import as_asked
from sm_excess.sites.analysis import Question, merged_groups, no_deaths, refuse_arrays
from sm_excess.sites.disclosure import Disclosure

#: These search along the averaged curve, and so need many passes over the rows.
_SEARCHED = ("quantile", "total_quantile", "uncured_quantile", "ttc", "mean")
_PER_ROW = ("agg_weights", "offset", "at", "reference", "given", "by")
_AT_CENTRE = ("which", "named", "interval", "n_sim", "rng")
# How many rows' terms at single times are held at once.
_MOST_TERMS = 4_000_000


def _refusal(what: str) -> ValueError:
    return ValueError(
        f"{what} does not add over sites or partitions. Average over your own rows, as exog."
    )


def _with_pool(estimand: Estimand, pool: Callable[[Any], tuple[Jet, Jet]]) -> CurveEstimand:
    assert isinstance(estimand, CurveEstimand)
    return replace(estimand, options=replace(estimand.options, pool=pool))


# A holder's side.


def average_sums(
    predictor: HazardPredictor,
    which: str,
    given: dict[str, Any],
    units: Units,
    is_clustered: bool,
    scores: Array | None,
    rules: Disclosure,
) -> dict[str, Any] | None:
    """The sums of each cell, which is a group of `by` in one age group; None if there is nobody."""
    keywords, sample = _checked(given, which), predictor.sample
    assert sample is not None
    if not sample.rows.is_averaged.any():
        return None
    unstandardised = replace(keywords, average=True, age_standard=None)
    request = Request.of(predictor, unstandardised, which)
    scenarios, (codes, levels) = request.scenarios(), group_codes(request)
    age_groups = np.zeros(len(codes), dtype=np.intp)
    if keywords.age_standard is not None:
        ages = ages_of(replace(request, keywords=keywords))
        codes = np.where(np.isnan(ages) | ~sample.rows.is_averaged, -1, codes)
        at, standard = np.flatnonzero(codes >= 0), AgeStandard.of(keywords.age_standard)
        age_groups[at] = standard.group_of(ages[at], request.index[at])
    scenarios[0] = replace(scenarios[0], complete=scenarios[0].complete & (codes >= 0))
    groups, invalid = checked_groups(request, scenarios, codes, levels)
    influences = Influences(predictor.spec, predictor.fit, len(codes), units, None)
    influences = influences if is_clustered else as_asked(influences, request)
    assert influences.units is not None
    is_blocked = influences.units.clusters is None
    if predictor.spec.has_random_terms and not is_blocked:
        raise CallError("The levels of ranef() may span sites. Give unconditional=False.")

    cells, terms = [], []
    for (code, group), is_invalid in zip(groups.items(), invalid, strict=True):
        label = {"group": levels.iloc[code].tolist(), "is_invalid": is_invalid}
        for age_group, at, weights in _cells(group, age_groups, len(request.shared_time), rules):
            rows = [s.rows.take(at if len(s.rows) == len(codes) else 0 * at) for s in scenarios]
            sizes, sums, lines = _sums(request, rows, weights)
            if rules.rests_on_few(lines):
                rules.refuse("The average at some time", "Ask for earlier times.")
            totals = {"age_group": age_group, "weight": weights.sum(), "sizes": sizes, "sums": sums}
            cells.append(label | totals)
            at, lines = influences.root_among(at, np.nan_to_num(lines))
            terms.append((at, lines if scores is not None or not is_blocked else _root(lines)))
    found = {"cells": cells, "levels": levels.iloc[list(groups)]}
    if not keywords.is_unconditional:
        return found
    by_unit = None if scores is None else influences.units.gather(scores).T
    return found | {"scores": _made_up_units(cells, terms, by_unit, is_blocked, rules)}


def _cells(
    group: Group, age_groups: Codes, times: int, rules: Disclosure
) -> Iterator[tuple[int, Codes, Array]]:
    """Each age group of a group, with its rows and their weights; a large one in pieces."""
    for age_group, own in enumerate(members(age_groups[group.positions])):
        rules.require(len(own), "A group of the average", "Take fewer or wider groups.")
        for piece in np.array_split(own, 1 + len(own) * times // _MOST_TERMS):
            if len(piece):
                yield age_group, group.positions[piece], group.weights[piece]


def _checked(given: dict[str, Any], which: str) -> PredictionKeywords:
    keywords = PredictionKeywords.parse("predict", (), given | {"which": which})
    per_row = {name: getattr(keywords, name) for name in _PER_ROW}
    refuse_arrays({name: value for name, value in per_row.items() if not callable(value)})
    if which in _SEARCHED or keywords.exog is not None or not keywords.is_averaged:
        raise _refusal(f"An averaged {which!r}")
    return keywords


def _sums(
    request: Request, scenarios: Sequence[Rows], weights: Array
) -> tuple[list[int], Array, Array]:
    """The sums that an estimand takes, side by side.

    Returns how many times each is at, their values over their derivatives in the parameters, and
    the rows' weights over their terms, as (1 + sums, rows).
    """
    sums: list[Jet] = []
    n_params = len(request.predictor.fit.params)

    def noting(totals: Callable[[], tuple[Jet, Jet]]) -> tuple[Jet, Jet]:
        sums.extend(found := totals())
        return found

    for rows in scenarios:
        _with_pool(request.estimand, noting).deviations(rows, request.shared_time, weights, 1)
    values = np.concatenate([own.value[:, 0] for own in sums])
    slopes = np.hstack([own.jacobian(n_params + len(weights))[..., 0] for own in sums])
    sizes = [len(own.value) for own in sums]
    return sizes, np.vstack([values, slopes[:n_params]]), np.vstack([weights, slopes[n_params:].T])


def _root(lines: Array) -> Array:
    """A few lines with the same cross-products as many."""
    sizes = np.linalg.norm(lines, axis=0)
    _, values, directions = np.linalg.svd(triangular_factor(quotient(lines, sizes).T))
    return (values[:, None] * directions * sizes)[values > 1e-9]


def _made_up_units(
    cells: list[dict[str, Any]],
    terms: list[tuple[Codes, Array]],
    scores: Array | None,
    is_blocked: bool,
    rules: Disclosure,
) -> Array:
    """Give each cell its made-up `units` and their `lines`. Return the units' scores, if any.

    If the units are people, each is in one cell at most. A cluster may be in all.
    """
    blocks = [[at] for at in range(len(cells))] if is_blocked else [list(range(len(cells)))]
    roots, first = [], 0
    for block in blocks:
        if is_blocked:
            units, lines = terms[block[0]]
            wide = [lines]
        else:
            count = 1 + max(own.max() for own, _ in terms) if scores is None else len(scores)
            units = np.arange(count)
            wide = [np.zeros((len(units), lines.shape[1])) for _, lines in terms]
            for matrix, (own, lines) in zip(wide, terms, strict=True):
                matrix[own] = lines
        root = _root(np.hstack(wide if scores is None else [*wide, scores[units]]))
        *own_lines, own_scores = np.hsplit(root, np.cumsum([matrix.shape[1] for matrix in wide]))
        for at, lines in zip(block, own_lines, strict=True):
            cells[at] |= {"first_unit": first, "lines": lines}
        roots.append(own_scores)
        first += len(root)
    if scores is not None and is_blocked:
        others = np.delete(scores, np.concatenate([own for own, _ in terms]), axis=0)
        rules.require(
            len(others), "What the average leaves out", "Leave those rows out of the fit."
        )
        roots += [_root(others)] if len(others) else []
    return np.vstack(roots)


# The centre's side.


def summed_estimates(
    cohort: Any,
    predictor: HazardPredictor,
    keywords: PredictionKeywords,
    which: str,
    influences: Influences | None,
) -> Estimates:
    """The averages that the keywords ask for, over all the holders' patients."""
    fit, background = predictor.fit, predictor.background
    given = _for_holders(keywords, which, fit.frailty is not None, cohort.holders.is_private)
    if background.kind == "life_table" and background.population is None:
        # Each site has its own table, and the centre reads none: it only combines their sums.
        placeholder = Population.of(no_deaths(), background.time_unit)
        background = replace(background, population=placeholder)
    stand_in = replace(predictor, sample=cohort.stand_in, background=background, with_levels=None)
    request = Request.of(stand_in, keywords, which)
    if reason := getattr(request.estimand, "unknown", ""):
        warn(f"The {request.estimand.label} is unknown (NaN). {reason}", UndefinedEstimateWarning)

    is_sandwich = influences is not None and influences.is_of_influences
    with_scores = is_sandwich and keywords.is_unconditional
    parts = _ask(cohort, request, given, with_scores)
    levels, groups, count = _by_group(parts)
    pooled = [
        _pooled(cells, keywords, describe_row(levels.iloc[at].to_dict()))
        for at, cells in enumerate(groups)
    ]
    sides = 1 if keywords.reference is None else 2
    averages = [
        _SummedAverage(Rows.unfollowed(1), group, False, request, sums[side * len(sums) // sides :])
        for side in range(sides)
        for group, sums in pooled
    ]
    if influences is not None:
        influences = replace(influences, count=count, units=Units())
    if influences is not None and with_scores:
        scores = np.vstack([part["scores"] for part in parts]).T * cohort.weight_factor
        estimate = replace(cohort.estimates[fit.params.tobytes()], scores=lambda: scores)
        influences = replace(influences, estimate=lambda: estimate)
    invalid = np.array([any(cell["is_invalid"] for cell in cells) for cells in groups])
    return averaged(request, averages, levels, invalid, influences)


def _for_holders(
    keywords: PredictionKeywords, which: str, has_clusters: bool, is_private: bool
) -> dict[str, Any]:
    """The keywords that the holders need, if they can answer them."""
    if keywords.interval == "simulation":
        raise _refusal("An average with interval='simulation'")
    if has_clusters and keywords.marginal is None:
        raise _refusal("Without marginal=True, an average over fitted clusters")
    for changes in (keywords.at, keywords.reference):
        values = changes.values() if isinstance(changes, Mapping) else [changes]
        if is_private and any(map(callable, values)):
            raise TypeError("Sites run no code, so at and reference take only single values.")
    names = [name for name in keywords.names() if name in keywords.named]
    given = {name: getattr(keywords, name) for name in names if name not in _AT_CENTRE}
    given |= {} if keywords.times is None else {"times": np.ravel(keywords.times)}
    _checked(given, which)
    return given


def _ask(cohort: Any, request: Request, given: dict[str, Any], with_scores: bool) -> list[Any]:
    """Each holder's `average_sums`. One exchange serves all the quantities of a request."""
    params, to_working = request.predictor.fit.params, cohort.coordinates.whitening.to_working
    shared = {
        "point": np.r_[to_working @ params[: len(to_working)], params[len(to_working) :]],
        "totals": request.predictor.spec.totals,
        "keywords": given,
        "clusters": cohort.cluster_column,
        "with_scores": with_scores,
    }
    others = [name for name in request.keywords.quantities if name != request.which]
    own, *also = (Question("averages", shared | {"which": q}) for q in (request.which, *others))
    naming = [value for value in given.values() if isinstance(value, str | list | dict)]
    read = [name for value in naming for name in as_list(value) if isinstance(name, str)]
    return list(cohort.holders._reading(read)._ask(cohort.analysis, own, also).values())


def _by_group(parts: list[Any]) -> tuple[pd.DataFrame, list[list[dict[str, Any]]], int]:
    """All the holders' groups, the cells of each, and how many made-up units those have."""
    levels, cells, count = merged_groups([part["levels"] for part in parts]), defaultdict(list), 0
    for part in parts:
        for cell in part["cells"]:
            first_unit = count + cell.get("first_unit", 0)
            cells[tuple(cell["group"])].append(cell | {"first_unit": first_unit})
        count += len(part.get("scores", ()))
    return levels, [cells[tuple(levels.iloc[at])] for at in range(len(levels))], count


def _pooled(
    cells: list[dict[str, Any]], keywords: PredictionKeywords, name: str
) -> tuple[Group, list[Array]]:
    """A group's made-up units; and each sum, over its derivatives in the parameters and the units.

    Each age group's sums are divided by its weight, and multiplied by the standard's.
    """
    standard = None if keywords.age_standard is None else AgeStandard.of(keywords.age_standard)
    shares = np.ones(1) if standard is None else standard.weights
    ages = [cell["age_group"] for cell in cells]
    weights = np.bincount(ages, [cell["weight"] for cell in cells], len(shares))
    if standard is not None:
        refuse_empty_ages(weights, standard, name)

    of_cells = np.stack([cell["sums"] for cell in cells], -1)
    means = sum_by(np.array(ages), of_cells, len(shares)) / weights
    spans = [cell["first_unit"] + np.arange(len(cell.get("lines", ()))) for cell in cells]
    units = np.unique(np.concatenate(spans))
    lines = np.zeros((len(units), means.shape[1]))
    for cell, span, age in zip(cells, spans, ages, strict=True) if len(units) else ():
        own = cell["lines"][:, 1:] - cell["lines"][:, :1] * means[0, :, age]
        lines[np.searchsorted(units, span)] += own * shares[age] / weights[age]
    sums = np.hsplit(np.vstack([means @ shares, lines]), np.cumsum(cells[0]["sizes"])[:-1])
    return Group(units, np.ones(len(units))), sums


@dataclass(frozen=True)
class _SummedAverage(Average):
    """An average that knows only the `sums` for one `request`, in the order that it takes them."""

    request: Any = None
    sums: Sequence[Array] = ()

    def evaluate(self, estimand: Estimand, time: Array, order: int) -> Jet:
        return self.deviations(estimand, time, order)[0]

    def deviations(self, estimand: Estimand, time: Array, order: int) -> tuple[Jet, Array]:
        request = self.request
        if estimand is not request.estimand or not np.array_equal(time, request.shared_time):
            raise _refusal("The search for this average's limits or draws")
        jets = (Jet.from_jacobian(own[0, :, None], own[1:, :, None]) for own in self.sums)
        fed = _with_pool(estimand, lambda _: (next(jets), next(jets)))
        assert self.group is not None
        count = len(self.group.positions)
        estimate, deviations = fed.deviations(Rows.unfollowed(count), time, np.ones(count), 1)
        return estimate if order else Jet(estimate.value), deviations
