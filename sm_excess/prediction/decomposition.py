"""The gap between two groups, split into case mix, excess hazard and other-cause mortality."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.frames import as_codes, column, with_columns
from sm_excess.data.rows import Rows
from sm_excess.graphics.plots import (
    Chart,
    Curve,
    Drawing,
    describes_drawing,
    draw_curves,
    waterfall,
)
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Codes
from sm_excess.numerics.jet import Jet
from sm_excess.prediction.answers import checked_groups, refuse_changing_covariates
from sm_excess.prediction.drawing import axis_title
from sm_excess.prediction.estimands import CONTRASTS, Average, Averages, Influences, Statistic
from sm_excess.prediction.estimates import Estimates
from sm_excess.prediction.prediction import SINGLE, Prediction
from sm_excess.prediction.request import Request
from sm_excess.prediction.uncertainty import measure_contrast
from sm_excess.storage.records import record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PARTS = ["case_mix", "excess_hazard", "population_mortality", "total"]
# Each corner is one average. It says whose rows, whose hazard and whose life table it takes: 0 for
# the reference's, and 1 for the level's.
_CORNERS = list(product((0, 1), repeat=3))
# The change from one corner to another.
_Step: TypeAlias = tuple[tuple[int, ...], tuple[int, ...]]
# A column with more values than this is not taken for another coding of the two groups.
_MOST_CODES = 20
_FIRST_ROWS = 100


@record("decomposition")
@dataclass(eq=False, repr=False)
class Decomposition(Prediction):
    """The gap between two groups and its three parts: what `decompose` returns.

    It is a `Prediction` whose rows are `case_mix`, `excess_hazard`, `population_mortality` and
    their sum, `total`. It has `summary_frame`, `test`, `cov`, `plot` and `avoidable_deaths`.
    """

    _avoidable: Estimates | None

    def avoidable_deaths(self, alpha: float = 0.05) -> pd.DataFrame:
        """How many fewer of the group would have died if it had the reference's excess hazard.

        The group keeps its own covariates and its own mortality from other causes. The deaths are
        postponed, not prevented for good, so their number depends on the time.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            `predicted`, `se`, `ci_lower` and `ci_upper`, with a line for each time.
        """
        if self._avoidable is None:
            raise ValueError(
                "Avoidable deaths are deaths from all causes among the patients as diagnosed. "
                "Decompose which='total_survival' ('survival' in a model without background "
                "mortality), with neither given= nor age_standard=."
            )
        return Prediction({SINGLE: self._avoidable}).summary_frame(alpha)

    @describes_drawing
    def plot(  # type: ignore[override]
        self, ax: Axes | None = None, alpha: float = 0.05, **options: object
    ) -> Any:
        """Draw the parts and the total with their intervals: as curves, or at one time as bars.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.
        alpha : float
            One minus the coverage of the intervals.
        {drawing}

        Returns
        -------
        Axes, or an array of them with `panels`
        """
        drawing, _ = Drawing.split("plot", options, ["ax", "alpha"])
        found = self._only()
        grids, title = [found.values, *found.limits(alpha)], axis_title(found.caption)
        labels = [part.replace("_", " ").capitalize() for part in PARTS]
        if found.times is None or len(found.times) == 1:
            title += "" if found.times is None else f", at {found.caption.moment(found.times[0])}"
            return waterfall(ax, labels, [grid[0] for grid in grids], title, drawing)
        curves = [
            Curve(label, found.times, y, lower, upper)
            for label, y, lower, upper in zip(labels, *(grid.T for grid in grids), strict=True)
        ]
        chart = Chart(found.caption.time, title, 0.0, found.caption.is_step)
        return draw_curves(ax, curves, chart, drawing)


def decompose(
    request: Request, name: str, level: Hashable, reference: Hashable, influences: Influences
) -> Decomposition:
    """Split the gap in a quantity between the rows with two levels of the column `name`."""
    estimand, time = request.estimand, request.shared_time
    codes, levels = _two_groups(request, name, level, reference)
    refuse_changing_covariates(request, request.frame)
    switched = [request.scenario(with_columns(request.frame, {name: each})) for each in levels]
    # Rows of neither group take no part, whether they are complete or not.
    switched = [replace(each, complete=each.complete | (codes < 0)) for each in switched]
    groups, invalid = checked_groups(request, switched, codes, pd.DataFrame({name: levels}))
    if len(groups) < 2:
        raise ValueError(f"Both levels of {name!r} need a complete row with a positive weight.")
    request.refuse_oversized(4 * len(codes), len(PARTS))
    _refuse_other_codings(request, name, groups[0].positions, groups[1].positions)

    averages = [
        Average(_with_population_of(switched[table].rows, switched[hazard].rows), groups[rows])
        for rows, hazard, table in _CORNERS
    ]
    total = _sum_of({((0, 0, 0), (1, 1, 1)): 1})
    target = Averages(time, averages, [*map(_shapley_value, range(3)), total])
    quantity = f"gap in {request.caption.quantity} ({name}: {levels[1]} minus {levels[0]})"
    scale = CONTRASTS["difference"].scale(estimand.scale)
    parts = measure_contrast(request, target, influences, scale, quantity=quantity, null=0.0)
    estimand.review(parts.values)
    parts = parts.blanked(np.atleast_1d(invalid.any())).of_groups(pd.DataFrame({"part": PARTS}))

    keywords, avoidable = request.keywords, None
    is_as_diagnosed = not keywords.landmark and keywords.age_standard is None
    if is_as_diagnosed and request.which == request.predictor.all_cause_survival:
        saved = _sum_of({((1, 1, 1), (1, 0, 1)): groups[1].weights.sum()})
        target = Averages(time, averages, [saved])
        deaths = measure_contrast(
            request, target, influences, is_joint=False, quantity="avoidable deaths"
        )
        avoidable = deaths.blanked(np.atleast_1d(invalid.any()))
    return Decomposition({SINGLE: parts}, avoidable)


def _two_groups(
    request: Request, name: str, level: Hashable, reference: Hashable
) -> tuple[Codes, list[Hashable]]:
    """Each row's group (0 for the reference, 1 for the level, or else -1), and those two levels."""
    read = request.predictor.columns(request.which)
    if not isinstance(name, str) or name not in read:
        raise ValueError(
            f"The gap can be split only by a column that this prediction reads, not {name!r}: "
            f"{listing(read, 20) or 'it reads none'}."
        )
    codes, found = as_codes(column(request.frame, name, "decompose"))
    others = [each for each in found if each != level]
    if reference is None and len(others) == 1:
        (reference,) = others
    if level not in found or reference not in others:
        raise ValueError(
            f"level and reference must be two of the values of {name!r} ({listing(found, 12)}), "
            f"not {level!r} and {reference!r}."
        )
    first, second = found.index(reference), found.index(level)
    return np.select([codes == first, codes == second], [0, 1], -1), [found[first], found[second]]


def _refuse_other_codings(request: Request, name: str, first: Codes, second: Codes) -> None:
    """A model may read `male` where the life table reads `sex`; only one of them is switched."""
    for other in request.predictor.columns(request.which):
        if other != name and _tells_apart(request.frame[other], first, second):
            raise ValueError(
                f"The column {other!r} also tells the two groups apart, so its effect would count "
                f"as case mix. Use one column, {name!r} or {other!r}, in the formula and for the "
                "life table."
            )


def _tells_apart(values: pd.Series, first: Codes, second: Codes) -> bool:
    """Whether the rows at the two sets of positions have a few values each, and none in common."""
    # The first rows rule out almost every column, which spares a pass over all the rows.
    for count in (_FIRST_ROWS, None):
        one, other = (set(values.iloc[at[:count]].unique()) for at in (first, second))
        if one & other or len(one | other) > _MOST_CODES:
            return False
    return True


def _with_population_of(population: Rows, rows: Rows) -> Rows:
    """The rows with another version's place in the life table, and its factors on the rates."""
    factor = {key: design for key, design in population.designs.items() if key == "bhazard"}
    return replace(
        rows,
        designs={**rows.designs, **factor},
        age=population.age,
        year=population.year,
        table_stratum=population.table_stratum,
        smr=population.smr,
    )


def _shapley_value(part: int) -> Statistic:
    """The effect of switching one part to the level's, averaged over all orders of the three."""
    orders = list(permutations(range(3)))
    steps: Counter[_Step] = Counter()
    for order in orders:
        made = order[: order.index(part)]
        before = tuple(int(switch in made) for switch in range(3))
        after = tuple(int(switch in made or switch == part) for switch in range(3))
        steps[before, after] += 1
    return _sum_of({step: count / len(orders) for step, count in steps.items()})


def _sum_of(steps: Mapping[_Step, float]) -> Statistic:
    """A weighted sum of the changes from one corner to another.

    Each change is taken by itself, so a switch that alters nothing gives exactly 0.
    """

    def combine(terms: Sequence[Jet]) -> Jet:
        changes = zip(terms[::2], terms[1::2], steps.values(), strict=True)
        return sum(((after - before) * weight for before, after, weight in changes), Jet(0.0))

    return Statistic([_CORNERS.index(corner) for step in steps for corner in step], combine)
