"""What can be asked of one non-parametric curve, and a curve that is kept only as a table."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.messages import listing, warn
from sm_excess.nonparametric.risk_sets import (
    changes_of,
    first_gap,
    is_censored,
    risk_counts,
    thin_start,
    to_interval_ends,
)
from sm_excess.numerics.arrays import Floats, quotient
from sm_excess.numerics.steps import SINGLE_TOLERANCE, distinct, latest, snapped
from sm_excess.prediction.estimates import Caption, Estimates, Scale, TabulatedLimits
from sm_excess.storage.records import record

NetMeasure: TypeAlias = Literal[
    "net", "observed", "expected", "cif", "cif_other", "life_years_lost"
]
Measure: TypeAlias = NetMeasure | Literal["probability", "length_of_stay"]
#: The measures that are areas under a curve.
AREAS: tuple[Measure, ...] = ("life_years_lost", "length_of_stay")

#: A file without the rows withholds what would describe fewer people.
FEWEST_SHOWN = 5


@dataclass(frozen=True)
class MeasureRequest:
    """A measure at some times, for those who are alive, or in `from_state`, at the time `given`."""

    which: Measure
    times: Floats
    given: float = 0.0
    from_state: int | None = None


class CurveEstimate(NamedTuple):
    """A measure at some times.

    Where nobody has had the event, or everybody has, the variance says nothing. `size` is there the
    number of people behind an exact binomial limit, and elsewhere NaN. With clusters, limits are
    Student's on `df` degrees of freedom.
    """

    value: Floats
    variance: Floats
    size: Floats | None = None
    df: int | None = None


def with_limits(
    estimate: CurveEstimate, request: MeasureRequest, scale: Scale, caption: Caption, alpha: float
) -> Estimates:
    """The estimate as a model's prediction has it, for limits at the level `alpha` only.

    They are Wald's on the `scale`, but exact where nobody has had the event or everybody has.
    """
    (value, variance, size, df), which = estimate, request.which
    span = request.times - request.given
    if which in AREAS:
        scale = replace(scale, highest=span[:, None])
    errors, degrees = np.sqrt(variance)[:, None], np.array(float(df)) if df else None
    wald = Estimates(value[:, None], errors, scale, None, request.times, caption, df=degrees)
    is_exact = np.zeros(len(value), dtype=bool) if size is None else ~np.isnan(size)
    is_unknown = (variance == 0) & (span > 0)
    if size is None:
        # Files of releases 0.1.0 and 0.2.0 keep their limits at the ends of the range.
        is_unknown &= ~np.isin(value, {"cif": [0, 1], "net": [0], "observed": [0]}.get(which, []))
    cells = np.flatnonzero(is_exact | is_unknown)
    if which == "expected" or not len(cells):
        return wald
    exact = np.full((2, len(value)), np.nan)
    if size is not None:
        exact = np.where(is_exact, _exact_limits(wald, which, size, span, alpha), exact)
    lower, upper = exact[:, None, cells]
    return replace(wald, tabulated=TabulatedLimits(cells, lower, upper, np.array([np.inf])))


def _exact_limits(
    wald: Estimates, which: Measure, size: Floats, span: Floats, alpha: float
) -> Floats:
    """The limits that follow from Clopper and Pearson's for a share of 0 among `size` people."""
    value, (lower, upper) = wald.values[:, 0], np.array(wald.limits(alpha))[..., 0]
    share = -np.expm1(np.log(alpha / 2) / size)
    if which in ("cif", "probability"):
        return np.where(value == 1, [1 - share, value], [value, value + share])
    if which == "life_years_lost":
        return np.array([value, value + share * span])
    if which == "length_of_stay":
        return np.where(value > 0, [value * (1 - share), value], [value, share * span])
    if which == "cif_other":
        return np.array([lower * (1 - share), upper])
    if which == "observed":
        return np.array([value * (1 - share), np.where(value == 0, share, value)])
    # Net survival weighs people unequally, so it has no exact limits.
    return np.array([np.where(value == 0, 0.0, np.nan), np.full_like(value, np.nan)])


class EstimatedCurve:
    """The estimates for some `rows`: at exact times, or actuarial between the `edges`."""

    #: What a file without the rows holds; and whether it can give conditional survival.
    measures: Sequence[Measure]
    has_ratios = False

    def __init__(self, rows: Rows, edges: Floats | None = None) -> None:
        self.rows, self._edges = rows, edges

    def estimate(self, request: MeasureRequest) -> CurveEstimate:
        """The measure with its variance; NaN at times that the data say nothing of."""
        return interpolated(self._estimate, request, self._edges)

    def _estimate(self, request: MeasureRequest) -> CurveEstimate:
        """The same, for times that are among any `edges`."""
        raise NotImplementedError

    @cached_property
    def own_times(self) -> Floats:
        """What a table shows by default: the times of events or the `edges`, and the end."""
        times = self.events if self._edges is None else self._edges[1:]
        return distinct(np.append(times[times < self.follow_up_end], self.follow_up_end))

    @cached_property
    def changes(self) -> Floats:
        """The sorted times at which the estimates or the counts may jump."""
        return changes_of(self.rows)

    @property
    def events(self) -> Floats:
        return self.rows.time[self.rows.event]

    @property
    def censored(self) -> Floats:
        return self.rows.time[is_censored(self.rows)]

    @cached_property
    def _followed(self) -> Rows:
        return to_interval_ends(self.rows, self._edges)

    @cached_property
    def follow_up_end(self) -> float:
        return float(self._followed.time.max())

    @cached_property
    def gap(self) -> tuple[float, float] | None:
        """The first span of time in which delayed entry leaves nobody at risk, or hardly any."""
        if self.rows.entry is None:
            return None
        gap = first_gap(self._followed)
        return gap if gap and gap[0] == 0 else thin_start(self.rows) or gap

    def known_until(self, start: float, is_over: bool) -> float:
        """When nobody is at risk any more, which does not matter once everyone has failed."""
        gap = self.gap
        if gap and start >= gap[1]:
            gap = first_gap(self._followed, start)
        return max(gap[0], start) if gap else np.inf if is_over else self.follow_up_end

    def risk_counts(self, times: Floats) -> dict[str, Floats]:
        """The number `at_risk`, and the exits of each kind so far, at sorted, distinct times."""
        return risk_counts(self.rows, times)


@record("tabulated_curve")
@dataclass(frozen=True)
class TabulatedCurve:
    """A curve without its rows: each measure's values and variances at some `times`.

    With `has_ratios`, conditional survival and its variance follow from its values at two times.
    That fails for an average over strata, and for clusters. A table that `is_complete` comes from
    release 0.2.0: it has both sides of every jump, and may be interpolated.
    """

    times: Floats
    changes: Floats
    own_times: Floats
    values: Mapping[Measure, Floats]
    variances: Mapping[Measure, Floats]
    counts: Mapping[str, Floats]
    is_complete: bool
    has_ratios: bool
    sizes: Mapping[Measure, Floats] = field(default_factory=dict)
    df: int | None = None
    events: ClassVar[None] = None
    censored: ClassVar[None] = None

    def __post_init__(self) -> None:
        tables = (self.values, self.variances, self.sizes, self.counts)
        columns = [column for table in tables for column in table.values()]
        shapes = {column.shape for column in [*columns, self.times]}
        is_table = (
            len(shapes) == 1 and self.times.ndim == self.changes.ndim == self.own_times.ndim == 1
        )
        if (
            not is_table
            or not (len(self.times) and len(self.changes))
            or set(self.values) != set(self.variances)
        ):
            raise ValueError("The columns of a saved curve do not agree.")

    @classmethod
    def at_times(
        cls, curve: EstimatedCurve | TabulatedCurve, times: Floats, exact: Floats
    ) -> TabulatedCurve:
        """The curve at time 0 and at the sorted `times`.

        `exact` has the same times, 0 included, snapped onto the curve's own where they nearly tie.
        """
        measures, has_ratios = curve.measures, curve.has_ratios
        found = {which: curve.estimate(MeasureRequest(which, exact)) for which in measures}
        values = {which: each.value for which, each in found.items()}
        variances = {which: each.variance for which, each in found.items()}
        sizes = {which: each.size for which, each in found.items() if each.size is not None}
        grid, counts, df = np.union1d(0.0, times), curve.risk_counts(exact), found[measures[0]].df
        return cls(grid, grid, times, values, variances, counts, False, has_ratios, sizes, df)

    @property
    def measures(self) -> Sequence[Measure]:
        return list(self.values)

    def undated(self, group: Sequence[TabulatedCurve]) -> TabulatedCurve:
        """Without areas from the first interval in which a curve of its `group` has few events.

        The area in an interval gives the sum of its events' times.
        """
        kinds = [own.counts[k] for own in group for k in ("events", "entered") if k in own.counts]
        events = np.diff(kinds, prepend=0)
        is_dated = np.logical_or.accumulate(((events > 0) & (events < FEWEST_SHOWN)).any(axis=0))
        values, variances = (
            {k: np.where(is_dated & (k in AREAS), np.nan, column) for k, column in table.items()}
            for table in (self.values, self.variances)
        )
        return replace(self, values=values, variances=variances)

    def withheld(self) -> TabulatedCurve:
        """The same table with NaN for every estimate and count."""
        blank = np.full(len(self.times), np.nan)
        values = dict.fromkeys(self.values, blank)
        counts = dict.fromkeys(self.counts, blank)
        return replace(self, values=values, variances=values, counts=counts, sizes={}, df=None)

    def estimate(self, request: MeasureRequest) -> CurveEstimate:
        value, variance = self._read(request.which, request.times)
        is_stay = request.which == "length_of_stay"
        if request.which in AREAS and np.any(
            np.isnan(value)
            > np.isnan(self._read("probability" if is_stay else "observed", request.times)[0])
        ):
            areas = "length_of_stay" if is_stay else "life_years_lost and rmst"
            warn(
                f"A file without the rows withholds {areas} from the first interval with 1 to "
                f"{FEWEST_SHOWN - 1} {'transitions' if is_stay else 'deaths'}, which they would "
                "date. Save it with fewer times.",
                UndefinedEstimateWarning,
            )
        if not request.given:
            sizes = self.sizes.get(request.which)
            size = None if sizes is None else sizes[latest(self.times, request.times)]
            return CurveEstimate(value, variance, size, self.df)
        if not self.has_ratios or request.which not in ("net", "observed", "expected"):
            raise ValueError(
                "given= needs the rows here, but the results were made or saved without them."
            )
        start, start_variance = self._read(request.which, np.array([request.given]))
        ratio = value / np.where(start > 0, start, np.nan)
        log_variance = quotient(variance, value**2) - quotient(start_variance, start**2)
        # Where no death lies between the two times, only rounding is left of the difference.
        is_rounding = log_variance <= 1e-12 * quotient(variance, value**2)
        return CurveEstimate(ratio, ratio**2 * np.where(is_rounding, 0.0, log_variance))

    def risk_counts(self, times: Floats) -> dict[str, Floats]:
        self._check_known(times)
        following = np.minimum(np.searchsorted(self.times, times), len(self.times) - 1)
        so_far = {name: counts[latest(self.times, times)] for name, counts in self.counts.items()}
        return so_far | {"at_risk": self.counts["at_risk"][following]}

    def _read(self, which: Measure, times: Floats) -> list[Floats]:
        self._check_known(times)
        if which not in self.values:
            raise ValueError(f"These results have no rows, and no table of {which!r}.")
        columns = (self.values[which], self.variances[which])
        return [np.interp(times, self.times, column) for column in columns]

    def _check_known(self, times: Floats) -> None:
        if not self.is_complete and len(unknown := np.setdiff1d(times, self.times)):
            raise ValueError(
                "These results have no rows, and are known at the times "
                f"{listing(self.times, 12)} only, and not at {listing(unknown)}."
            )


def interpolated(
    estimate: Callable[[MeasureRequest], CurveEstimate],
    request: MeasureRequest,
    edges: Floats | None,
) -> CurveEstimate:
    """An `estimate` that holds only at the `edges`, linear between them in time and `given`."""
    if edges is None or request.given >= edges[-1]:
        return estimate(request)
    marks = snapped(np.r_[request.given, request.times], edges, SINGLE_TOLERANCE)
    given, times = marks[0], marks[1:]
    around = edges.take(np.r_[latest(edges, marks), np.searchsorted(edges, marks)], mode="clip")
    grid = np.union1d(around, times[times > edges[-1]])
    found = estimate(replace(request, times=grid, given=grid[0]))
    columns = np.array([found.value, found.variance])
    if given > grid[0]:
        later = estimate(replace(request, times=grid[1:], given=grid[1]))
        share = (given - grid[0]) / (grid[1] - grid[0])
        columns[:, 1:] += share * (np.array([later.value, later.variance]) - columns[:, 1:])
        grid[0] = given
    value, variance = (np.interp(times, grid, column) for column in columns)
    if found.size is None:
        return CurveEstimate(value, variance, None, found.df)
    # Exact limits hold throughout an interval, unless it is the one in which the last people fail.
    end = np.searchsorted(grid, times)
    is_last = (found.value[end] != value) & np.isin(found.value[end], [0, 1])
    size = np.where(is_last, np.nan, found.size[end])
    return CurveEstimate(value, variance, size, found.df)
