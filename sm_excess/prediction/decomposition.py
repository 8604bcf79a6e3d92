"""The gap between two groups, split into case mix, excess hazard and other-cause mortality."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from sm_excess.data.frames import as_codes, column
from sm_excess.data.rows import Rows
from sm_excess.graphics.curves import Chart, Curve, draw_curves
from sm_excess.graphics.options import Drawing, describes_drawing
from sm_excess.graphics.parts import waterfall
from sm_excess.messages import listing, warn
from sm_excess.numerics.arrays import Codes
from sm_excess.numerics.jet import Jet
from sm_excess.prediction.averaging import groups_of, is_in
from sm_excess.prediction.drawing import axis_title
from sm_excess.prediction.engine import CONTRASTS
from sm_excess.prediction.estimates import SINGLE, Prediction, assembled
from sm_excess.prediction.question import Question
from sm_excess.prediction.sampling import Sampling
from sm_excess.prediction.scales import NATURAL
from sm_excess.prediction.subjects import Subjects, with_columns
from sm_excess.prediction.table import Caption, Estimates
from sm_excess.prediction.targets import Average, Averages, Statistic
from sm_excess.prediction.uncertainty import Uncertainty
from sm_excess.storage.records import Restorable, record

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
        return assembled(Prediction, {SINGLE: self._avoidable}).summary_frame(alpha)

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

    def _to_record(self, remove_data: bool) -> SavedDecomposition:
        return SavedDecomposition(self._only(), self._avoidable)


@record("decomposition")
@dataclass(frozen=True)
class SavedDecomposition(Restorable):
    """The saved form of a `Decomposition`."""

    parts: Estimates
    avoidable: Estimates | None

    def restore(self) -> Decomposition:
        decomposition = assembled(Decomposition, {SINGLE: self.parts})
        decomposition._avoidable = self.avoidable
        return decomposition


def decompose(
    question: Question, name: str, level: Hashable, reference: Hashable, sampling: Sampling
) -> Decomposition:
    """Split the gap in a quantity between the rows with two levels of the column `name`."""
    subjects, estimand, time = question.subjects, question.estimand, question.shared_time
    codes, levels = _two_groups(subjects, name, level, reference)
    switched = [subjects.scenario(with_columns(subjects.frame, {name: each})) for each in levels]
    complete = (switched[0].complete & switched[1].complete) | (codes < 0)
    groups = groups_of(subjects, complete, codes, pd.DataFrame({name: levels}))
    if len(groups) < 2:
        raise ValueError(f"Both levels of {name!r} need a complete row with a positive weight.")
    question.refuse_oversized(4 * len(codes), len(PARTS))
    question.check(switched, is_in(groups.values(), len(codes)), time)
    _warn_of_other_codings(subjects, name, groups[0].positions, groups[1].positions)

    averages = [
        Average(_with_population_of(switched[table].rows, switched[hazard].rows), groups[rows])
        for rows, hazard, table in _CORNERS
    ]
    uncertainty = Uncertainty(question.keywords, sampling)
    total = _sum_of({((0, 0, 0), (1, 1, 1)): 1})
    target = Averages(averages, [*map(_shapley_value, range(3)), total], time)
    caption = question.caption
    quantity = f"gap in {caption.quantity} ({name}: {levels[1]} minus {levels[0]})"
    caption = replace(caption, quantity=quantity, null=0.0).of_groups(pd.DataFrame({"part": PARTS}))
    measured = uncertainty.measure(target, estimand, is_joint=True)
    estimand.review(measured.values)
    scale = CONTRASTS["difference"].scale(estimand.scale)
    parts = measured.labelled(scale, pd.RangeIndex(len(PARTS)), question.times, caption)

    keywords, avoidable = question.keywords, None
    is_as_diagnosed = not keywords.landmark and keywords.age_standard is None
    if is_as_diagnosed and subjects.which == subjects.predictor.all_cause_survival:
        saved = _sum_of({((1, 1, 1), (1, 0, 1)): groups[1].weights.sum()})
        deaths = uncertainty.measure(Averages(averages, [saved], time), estimand)
        avoidable = deaths.labelled(NATURAL, None, question.times, Caption("avoidable deaths"))
    return SavedDecomposition(parts, avoidable).restore()


def _two_groups(
    subjects: Subjects, name: str, level: Hashable, reference: Hashable
) -> tuple[Codes, list[Hashable]]:
    """Each row's group (0 for the reference, 1 for the level, or else -1), and those two levels."""
    read = subjects.predictor.columns(subjects.which)
    if not isinstance(name, str) or name not in read:
        raise ValueError(
            f"The gap can be split only by a column that this prediction reads, not {name!r}: "
            f"{listing(read, 20) or 'it reads none'}."
        )
    codes, found = as_codes(column(subjects.frame, name, "decompose"))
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


def _warn_of_other_codings(subjects: Subjects, name: str, first: Codes, second: Codes) -> None:
    """A model may read `male` where the life table reads `sex`; only one of them is switched."""
    for other in subjects.predictor.columns(subjects.which):
        if other != name and _tells_apart(subjects.frame[other], first, second):
            warn(
                f"The column {other!r} also tells the two groups apart, but only {name!r} is "
                f"switched, so the effect of {other!r} counts as case mix. If they mean the same, "
                "use one column in the formula and for the life table."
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
