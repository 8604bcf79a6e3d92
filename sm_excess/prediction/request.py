"""A request for one quantity: its keywords, its rows with any changed columns, and its times."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.data.dates import TimeUnit
from sm_excess.data.frames import (
    Data,
    PerRow,
    as_codes,
    as_list,
    as_numbers,
    find_levels,
    is_function_of,
    per_row,
    snapshot,
    to_pandas,
    with_columns,
)
from sm_excess.data.keywords import Keywords, flag
from sm_excess.data.rows import KEYWORDS_OF_NEW_ROWS, Rows
from sm_excess.data.specification import (
    Lookup,
    Sample,
    Settings,
    Specification,
    look_up,
    require_sample,
)
from sm_excess.estimation.fit import Fit
from sm_excess.hazards.modifiers import MODIFIERS
from sm_excess.messages import CallError, check_count, check_fraction, counted, listing, refuse_rows
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, Seed
from sm_excess.population.table import LifeTable
from sm_excess.prediction.estimands import MOST_EVALUATED, MOST_VALUES, Estimand
from sm_excess.prediction.estimates import Caption

MOST_TIMES = 1_000_000
MOST_DRAWS = 1_000_000
_FEWEST_BAND_DRAWS = 10_000

#: Rows to predict for. A model that was built from arrays also takes an array.
NewRows: TypeAlias = Data | pd.Series | ArrayLike
#: From the rows' frame, the frame with some columns changed, or just those columns.
RowsFunction: TypeAlias = Callable[[pd.DataFrame], Data]


@dataclass(frozen=True)
class PredictionKeywords(Keywords):
    """What to predict, for whom, and when.

    Parameters
    ----------
    exog : DataFrame or dict, optional
        The rows to predict for; by default the fitted ones. An incomplete row gives NaN.
    which : str or list of str, optional
        The quantity, or several for one table: by default ``"survival"``, and ``"cif"`` for
        competing risks. With `S` and `h` the model's (net) survival and (excess) hazard, every
        parametric model has:

        - ``"survival"``, ``"failure"``: `S` and ``1 - S``.
        - ``"hazard"``, ``"log_hazard"``, ``"cumhaz"``: `h`, its log, and ``H = -log S``.
        - ``"density"``, ``"odds"``: ``S h`` and ``(1 - S) / S``.
        - ``"link"``: `RoystonParmar`'s link of `S`; for the other models ``log H``.
        - ``"rmst"``: the restricted mean, which is the integral of `S` up to the time.
        - ``"mean"``: the integral of all of `S`; ``inf`` with cure or a heavy tail.
        - ``"quantile"``: the first time at which ``1 - S`` reaches `q`; ``inf`` if it never does.

        A cure model, in which `S` levels off at `p`, also has:

        - ``"cure_fraction"``: `p`.
        - ``"cure_probability"``: ``p / S``, the share of the survivors who are cured.
        - ``"ttc"``: the time to cure, when that share reaches ``1 - epsilon``.
        - ``"uncured_survival"``: ``(S - p) / (1 - p)``.
        - ``"uncured_quantile"``: the time at which that curve falls to ``1 - q``.
        - ``"tau"``, ``"alpha"``: in `TNEH`, when the excess hazard ends, and its first shape.

        With a life table, whose survival is `S*` and whose hazard is `b`, there are also:

        - ``"total_survival"``, ``"total_hazard"``: ``S* S`` and ``b + h``.
        - ``"total_quantile"``: the time at which ``1 - S* S`` reaches `q`.
        - ``"expected_survival"``: `S*`.
        - ``"cif"``: the crude probability of death from the disease, the integral of ``S* S h``.
        - ``"cif_other"``: that of death from other causes, the integral of ``S* S b``.
        - ``"total_rmst"``, ``"life_years_lost"``: the integrals of ``S* S`` and ``S* (1 - S)``.
        - ``"life_expectancy"``, ``"population_life_expectancy"``: the integrals of ``S* S`` and of
          `S*` over the rest of life, with the table's last age and year carried on.
        - ``"life_expectancy_lost"``: the second of those less the first.
        - ``"proportion_life_lost"``: that loss over the population's life expectancy.

        Areas, such as life expectancies, are in the unit of the times.

        `FineGray` and `LogitCIF` have only ``"cif"``, the cumulative incidence of their cause.
        `MultiState` has ``"cif"`` and ``"cif_other"`` with a life table, and:

        - ``"probability"``, its default: that of being in `state`.
        - ``"length_of_stay"``: the integral of that probability.
        - ``"value"``: the sum of the lengths of stay, each times its state's `values`.
        - ``"ever"``: the probability of having been in `state` by the time.
    times : array_like, optional
        By default each row's own. Quantities that do not depend on time ignore them.
    average : bool
        Standardise: derive the quantity from the rows' mean survival curve. The fit's weights
        apply, and a person with several rows counts once.
    agg_weights : per row, optional
        Weights for that mean, in place of sampling weights. They multiply frequency weights.
    reference : DataFrame, dict or callable, optional
        What to contrast with: as many rows as `exog`, or one. A dict that lacks some covariates,
        or a function, changes the rows as `at` does, starting from the rows as they were given.
    contrast : {"difference", "ratio", "attributable"}
        How to compare with `reference`. The last is 1 minus the ratio.
    given : float or per row, optional
        Condition on being alive at this time. `times` still count from time 0; those before a
        row's own `given` are NaN.
    marginal : bool, optional
        With ``groups=``: True integrates over the random effect, and False sets it to 0. By
        default a row has its own cluster's effect. New rows that name no cluster have the effect
        0, but their average is integrated over it.
    group : label, optional
        Integrate over the posterior of this one cluster's random effect.
    interval : {"delta", "simulation", "simultaneous"}
        Limits at each time by the delta method, or as percentiles over draws of the parameters;
        or for each curve a band that holds at all the `times` together.
    n_sim : int
        The number of those draws. A band takes at least 10,000.
    rng : int or numpy Generator, optional
        Their seed. A band has a fixed one by default, so that it can be repeated.
    q : float
        The probability of ``"quantile"``.
    epsilon : float
        The share of the survivors who are not yet cured at ``"ttc"``.
    offset : per row, optional
        The rows' offset, by default from the column that the fit used.
    cause : code, optional
        In `CauseSpecific`, the cause to predict for.
    state : label or list of labels, optional
        In `MultiState`, the state to predict for; by default each in turn.
    from_state : state, optional
        In `MultiState`, start every row in this state, at time 0 or at `given`. The name of the
        states' column starts each in its own.
    entered : float, optional
        Since when it has been there, for a reset clock. By default it has just entered.
    values : dict, optional
        For ``"value"``: each state's utility or cost per unit of time. Those left out have 0.
        If the times are in months, divide the utilities by 12 for QALYs.
    by : str or list of str, optional
        Standardise within each group of these columns, in the order of their levels.
    at : dict or callable, optional
        Overwrite columns of the rows, as in ``{"stage": "A"}``. A value may also be one for each
        row, or a function of the rows' frame. `at` itself may be a function that returns the
        changed frame. Groups and age groups are those of the rows before the change.
    age_standard : {"ICSS1", "ICSS2", "ICSS3", "ICSS1-prostate"} or dict, optional
        Standardise with these weights for the age groups, as in ``{"15-64": 0.42, "65+": 0.58}``.
    unconditional : bool, optional
        Whether an average's interval is for the population that its rows are a sample of, or for
        these very rows. By default the fitted rows are a sample, and `exog` is a fixed standard.
    life_table : LifeTable, optional
        Other population rates than the fit's, or rates for a model fitted with `bhazard`. They
        take the place of `b` and `S*`; `smr` and an estimated factor still multiply them.
    age, year : str or float, optional
        The columns of the age and the date at time 0, for `life_table` (and `age` for
        `age_standard`), or one number for all. By default those of the fit.
    discount : float
        A yearly rate, such as 0.035, at which areas are discounted to time 0, or to `given`.
        If the times are not in years, fit the model with `time_unit`.
    excess_until : float, optional
        The model's (excess) hazard is 0 after this time. By default it is extrapolated.
    hazard_ratio : float, str or dict, optional
        A factor on the (excess) hazard, such as a published effect, or the column that holds it. In
        a model of several hazards it acts on each, or a dict gives one for some of them.
    waning : pair of floats, optional
        Between these two times, each row's hazard moves to that of the row that `wane_to` makes of
        it, without any `hazard_ratio`.
    wane_to : dict, optional
        The columns to overwrite for that, as in ``{"arm": 0}``.
    smr : float or str, optional
        Another factor on the population's hazard, or the column that holds it.
    floor : bool
        For an all-cause fit, with `life_table`: the hazard never falls below the population's.
    """

    exog: NewRows | None = None
    which: str | Sequence[str] | None = None
    times: ArrayLike | None = None
    average: bool = flag("To average within groups, give by=.")
    agg_weights: PerRow | None = None
    reference: NewRows | RowsFunction | None = None
    contrast: Literal["difference", "ratio", "attributable"] = "difference"
    given: PerRow | None = None
    marginal: bool | None = flag("For one cluster, give group=.", None)
    group: Hashable = None
    interval: Literal["delta", "simulation", "simultaneous"] = "delta"
    _: KW_ONLY
    n_sim: int = 1000
    rng: Seed = None
    q: float = 0.5
    epsilon: float = 0.05
    offset: PerRow | None = None
    cause: Hashable = None
    state: Hashable | Sequence[Hashable] = None
    from_state: Hashable = None
    entered: float | None = None
    values: Mapping[Any, float] | None = None
    by: str | Sequence[str] | None = None
    at: Mapping[str, object] | RowsFunction | None = None
    age_standard: str | Mapping[str, float] | None = None
    unconditional: bool | None = None
    life_table: LifeTable | None = None
    age: Lookup | None = None
    year: Lookup | None = None
    discount: float = 0.0
    excess_until: float | None = None
    hazard_ratio: Lookup | Mapping[Any, Lookup] | None = None
    waning: Sequence[float] | None = None
    wane_to: Mapping[str, object] | None = None
    smr: Lookup | None = None
    floor: bool = False

    def check(self) -> None:
        if not _are_names(self.which):
            raise TypeError(
                f"which must name a quantity, such as 'survival', or list different ones, not "
                f"{self.which!r}. Give the times as times=."
            )
        self._check_numbers()
        self._check_modifiers()
        self._check_rows()
        if self.marginal and self.group is not None:
            raise ValueError("Give marginal=True or group=, not both.")
        if self.unconditional:
            self._check_unconditional()

    def _check_numbers(self) -> None:
        if not (self.has_own_landmarks or 0 <= self.landmark < np.inf):
            raise ValueError(f"given must be one time, 0 or more, not {self.given!r}.")
        if not (_is_number(self.discount) and 0 <= self.discount < 1):
            raise ValueError(
                f"discount must be a yearly rate from 0 up to 1, such as 0.035 for 3.5%, not "
                f"{self.discount!r}."
            )
        entered = self.entered
        is_valid = entered is None or (_is_number(entered) and 0 <= entered <= self.landmark)
        if not is_valid or (entered is not None and self.from_state is None):
            raise ValueError("entered is when from_state= was entered: one time from 0 to given=.")
        check_fraction("q", self.q)
        check_fraction("epsilon", self.epsilon)
        if self.interval != "delta":
            check_count("n_sim", self.n_sim, 2, MOST_DRAWS)

    def _check_modifiers(self) -> None:
        until, ratio, waning = self.excess_until, self.hazard_ratio, as_list(self.waning)
        if not (until is None or (_is_number(until) and until > 0)):
            raise ValueError(f"excess_until must be one time, above 0, not {until!r}.")
        factors = [("hazard_ratio", own) for own in self._ratios]
        for name, factor in factors + [("smr", self.smr)] * (self.smr is not None):
            if not (isinstance(factor, str) or (_is_number(factor) and 0 < factor < np.inf)):
                raise ValueError(f"{name} must be a number above 0, or the name of a column.")
        is_pair = len(waning) == 2 and all(map(_is_number, waning))
        if self.waning is not None and not (is_pair and 0 <= waning[0] <= waning[1] < np.inf):
            raise ValueError(
                f"waning must be two times in order, as in (5, 10), not {self.waning!r}."
            )
        changes = {} if self.wane_to is None else self.wane_to
        if not (
            isinstance(changes, Mapping)
            and all(pd.api.types.is_scalar(own) and pd.notna(own) for own in changes.values())
        ):
            raise TypeError("wane_to must give one value for some columns, as in {'arm': 0}.")
        if (changes and not waning) or (waning and not changes and ratio is None):
            raise ValueError("waning= goes with what wanes: wane_to={'arm': 0}, or hazard_ratio=.")
        if self.floor and self.life_table is None:
            raise ValueError(
                "floor=True needs the population's rates: life_table=, age= and year=."
            )

    def _check_rows(self) -> None:
        if self.reference is None and self.contrast != "difference":
            raise ValueError(
                f"contrast={self.contrast!r} needs the rows to compare with: reference=."
            )
        if self.reference is not None and pd.api.types.is_scalar(self.reference) and self.by:
            example = {as_list(self.by)[0]: self.reference}
            raise TypeError(
                f"reference gives rows, not a group of by=. To compare levels in the same people, "
                f"write average=True, at={{...}} and reference={example}."
            )
        if self.agg_weights is not None and not self.is_averaged:
            raise ValueError("agg_weights weigh an average: give average=True.")
        if not _are_names(self.by):
            raise TypeError("by must name a column, or list different ones.")
        if not (self.at is None or isinstance(self.at, Mapping) or callable(self.at)):
            raise TypeError("at must be a dict such as {'stage': 'A'}, or a function of the rows.")
        if self.has_own_landmarks and self.is_averaged:
            raise ValueError(
                "A standardised curve starts at one time, so given must be the same for all its "
                "rows. Give one number, or predict for each row."
            )
        for name, lookup in {"age": self.age, "year": self.year}.items():
            if not (isinstance(lookup, str | None) or _is_number(lookup)):
                raise TypeError(f"{name} must name a column of the rows, or be one number.")
        if self.life_table is None and self.year is not None:
            raise ValueError("year= looks up a life table: give life_table= too.")
        if self.life_table is None and self.age_standard is None and self.age is not None:
            raise ValueError("age= is for life_table= or age_standard=. To set the age, use at=.")

    def _check_unconditional(self) -> None:
        if not self.is_averaged:
            raise ValueError(
                "unconditional=True is for an average over a population: give average=True or by=."
            )
        if self.exog is not None:
            raise ValueError(
                "unconditional=True needs the fitted rows, whose influence on the fit is known. "
                "Leave out exog: change their columns with at=, and pick some with by=."
            )

    @property
    def quantities(self) -> list[str]:
        """The names that `which` gives; none for the model's default."""
        return as_list(self.which)

    @property
    def modifiers(self) -> dict[str, object]:
        """The keywords that change the hazard, if they were given. ``excess_until=inf`` is not."""
        given = {name: getattr(self, name) for name in MODIFIERS}
        if self.excess_until == np.inf:
            del given["excess_until"]
        return {
            name: value for name, value in given.items() if value is not None and value is not False
        }

    @property
    def _ratios(self) -> list[Any]:
        ratio = self.hazard_ratio
        return list(ratio.values()) if isinstance(ratio, Mapping) else [ratio] * (ratio is not None)

    @property
    def ratio_columns(self) -> list[str]:
        """The columns that `hazard_ratio` names."""
        return [ratio for ratio in self._ratios if isinstance(ratio, str)]

    @property
    def changes_rows(self) -> bool:
        """Whether the rows need more than a fitted one has."""
        return self.smr is not None or bool(self.ratio_columns or self.wane_to)

    @property
    def is_of_states(self) -> bool:
        return not (self.state is None and self.from_state is None and self.values is None)

    @property
    def is_averaged(self) -> bool:
        return self.average or self.by is not None or self.age_standard is not None

    @property
    def is_unconditional(self) -> bool:
        """Whether the rows of an average are a sample."""
        return self.is_averaged and self.exog is None and self.unconditional is not False

    @property
    def reads_clusters(self) -> bool:
        """Whether each row has the random effect of its own cluster."""
        return self.marginal is None and self.group is None

    def is_about(self, clusters: Lookup | None) -> bool:
        """Whether the request is about certain clusters, whose column this is."""
        changed = [name for c in (self.at, self.reference) if isinstance(c, Mapping) for name in c]
        return self.group is not None or clusters in [*as_list(self.by), *changed]

    @property
    def has_own_landmarks(self) -> bool:
        """Whether `given` has a time for each row."""
        return not isinstance(self.given, numbers.Real | None)

    @property
    def landmark(self) -> float:
        """The time that all the rows' survival is conditioned on; 0 if each has its own."""
        return float(self.given) if isinstance(self.given, numbers.Real) else 0.0

    @property
    def band_draws(self) -> int:
        return max(self.n_sim, _FEWEST_BAND_DRAWS)


def _are_names(given: object) -> bool:
    """Whether this is nothing, one name, or a list of different names."""
    if not isinstance(given, list | tuple):
        return isinstance(given, str | None)
    return all(isinstance(name, str) for name in given) and 0 < len(given) == len(set(given))


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def requested_times(times: ArrayLike, given: float = 0.0) -> Floats:
    """The argument `times` as an array, in the order given."""
    times = to_pandas(times)
    if np.size(times) > MOST_TIMES:
        raise ValueError(f"There are {np.size(times):,} times, but the limit is {MOST_TIMES:,}.")
    values = as_numbers(np.ravel(times), "times")
    if np.ndim(times) > 1 or not len(values) or not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError("times must be a list of finite times, 0 or more.")
    if values.min() < given:
        raise ValueError(f"times count from time 0, so none may be before given={given:g}.")
    return values


class Predictor(ABC):
    """A specification and its fitted parameters. `sample` is None once the data are removed."""

    default_quantity: ClassVar[str]
    #: With states, a fitted row has the designs of its own state's exits only.
    has_states: ClassVar[bool] = False
    spec: Specification[Settings]
    sample: Sample | None
    fit: Fit
    #: For some frames: the predictor with their new levels of ``ranef``, if they have any.
    with_levels: Callable[[Sequence[pd.DataFrame]], Predictor | None] | None = None
    #: If the fitted rows are at sites or in partitions: what averages over them.
    summed: Callable[..., Any] | None = None

    @abstractmethod
    def estimand(self, which: str, keywords: PredictionKeywords) -> Estimand:
        """The quantity `which`, or an error if the model lacks it or one of the keywords."""

    @abstractmethod
    def rows_of(self, frame: pd.DataFrame, which: str, offset: object) -> tuple[Rows, Mask]:
        """The rows of a frame with all that `which` needs, and whether each is complete."""

    def columns(self, which: str) -> list[str]:
        """The columns that `rows_of` needs."""
        return list(dict.fromkeys([*self.spec.covariates, *self.spec.columns_of("strata")]))

    def table_columns(self, which: str) -> list[str]:
        """Those of the `columns` that place a row in a life table."""
        return []

    def for_request(self, keywords: PredictionKeywords) -> Predictor:
        """The predictor with what the keywords change in it, such as the population's rates."""
        if keywords.life_table is not None:
            raise ValueError("life_table= needs a model of the excess hazard, which this is not.")
        if keywords.smr is not None:
            raise ValueError("smr= multiplies a life table's rates, which this model lacks.")
        return self

    def several_states(self, which: str, keywords: PredictionKeywords) -> list[Any]:
        """The states to predict for in turn; none if the request is for one, or for no state."""
        return as_list(keywords.state) if pd.api.types.is_list_like(keywords.state) else []

    def frame_of(self, exog: object) -> pd.DataFrame:
        """New rows as a frame; or the fitted ones, with all the columns that are still known."""
        if exog is not None:
            return self.spec.frame_of(exog)
        sample = require_sample(self.sample)
        own, source = sample.table.to_frame(), sample.source
        if source is None:
            return own
        data = source.data.loc[:, ~source.data.columns.isin(own.columns)]
        data = data if sample.positions is None else data.iloc[sample.positions]
        return pd.concat([own, data.set_axis(own.index)], axis=1)

    def clusters_of(self, frame: pd.DataFrame) -> Codes | None:
        """Each row's cluster of a random effect, or -1 for another; None if the frame has none."""
        name, clusters = self.spec.lookup("groups"), self.fit.frailty
        if clusters is None or not isinstance(name, str) or name not in frame.columns:
            return None
        codes, labels = as_codes(look_up(frame, name))
        return np.array([*find_levels(labels, clusters.labels), -1])[codes]

    def rises(
        self, rows: Rows, frame: pd.DataFrame, time: Array | None, keywords: PredictionKeywords
    ) -> Floats:
        """How far the survival of each of some new rows rises, up to the times."""
        return np.zeros(len(rows))

    @property
    def all_cause_survival(self) -> str | None:
        """The quantity that is survival from all causes, if the model has one."""
        return None

    @property
    def time_label(self) -> str:
        """What to call the time axis."""
        return self.spec.response.time_label(self.time_unit)

    @property
    def time_unit(self) -> TimeUnit | None:
        """The unit of the times, if the fit was told it, or its column has a name like `years`."""
        return self.spec.known_unit


@dataclass(frozen=True)
class Scenario:
    """Rows as a frame and as numbers, and whether each is complete.

    `is_new` is False only for the fitted rows with their own covariates.
    """

    frame: pd.DataFrame
    rows: Rows
    complete: Mask
    is_new: bool = True


@dataclass(frozen=True)
class Request:
    """The quantity `which`, for the keywords' `exog` or else for the fitted rows.

    `times` is None if the quantity has none, or if each row is evaluated at its own.
    """

    predictor: Predictor
    keywords: PredictionKeywords
    which: str
    estimand: Estimand
    times: Floats | None

    @classmethod
    def of(cls, predictor: Predictor, keywords: PredictionKeywords, which: str | None) -> Request:
        require_converged(predictor.fit)
        which = which or predictor.default_quantity
        if keywords.is_of_states and not predictor.has_states:
            raise ValueError("state=, from_state= and values= need a model of states: MultiState.")
        predictor = predictor.for_request(keywords)
        estimand, times = predictor.estimand(which, keywords), None
        if estimand.depends_on_time and keywords.times is not None:
            times = requested_times(keywords.times, keywords.landmark)
        if estimand.depends_on_time and times is None and keywords.is_averaged:
            raise ValueError("An average needs the times to standardise at: times=.")
        if keywords.interval == "simultaneous" and times is None:
            raise ValueError(
                "A simultaneous band holds over times=, for a quantity that depends on them. "
                f"This request for the {estimand.label} has none."
            )
        request, wider = cls(predictor, keywords, which, estimand, times), None
        if predictor.spec.has_random_terms and predictor.with_levels is not None:
            wider = predictor.with_levels([one.frame for one in request.scenarios() if one.is_new])
        return request if wider is None else cls.of(wider, keywords, which)

    @property
    def shared_time(self) -> Array:
        """The times as (times, 1); any one time for a quantity that has none."""
        return np.ones((1, 1)) if self.times is None else self.estimand.tied(self.times[:, None])

    @property
    def caption(self) -> Caption:
        keywords, label = self.keywords, self.estimand.label
        if keywords.marginal:
            label = f"marginal {label}"
        if keywords.is_averaged:
            label = f"{'' if keywords.age_standard is None else 'age-'}standardised {label}"
        if keywords.landmark:
            label += f", given alive at {keywords.landmark:g}"
        elif keywords.has_own_landmarks:
            label += ", given alive at each row's own time"
        time_unit, unit = self.predictor.time_unit or "", ""
        if time_unit and self.estimand.unit:
            unit = (
                f"per {time_unit.removesuffix('s')}" if self.estimand.unit == "rate" else time_unit
            )
        time, is_step = self.predictor.time_label, self.estimand.is_step
        return Caption(label, time, is_step=is_step, unit=unit, time_unit=time_unit)

    @property
    def sample(self) -> Sample | None:
        """The fitted rows, if it is they that are asked about."""
        return require_sample(self.predictor.sample) if self.keywords.exog is None else None

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The rows with all their columns, before `at` changes any."""
        return self.predictor.frame_of(self.keywords.exog)

    @property
    def index(self) -> pd.Index:
        return self.frame.index if self.sample is None else self.sample.table.index

    def values(self, name: str, given: object) -> pd.Series:
        """A per-row argument, such as a column's name."""
        if self.sample is None:
            return per_row(self.frame, name, given)
        return self.sample.values(name, given)

    def scenarios(self) -> list[Scenario]:
        """The rows to predict for, and then any to contrast them with."""
        keywords = self.keywords
        if keywords.reference is None:
            return [self.asked()]
        both = [self.asked(), self._reference()]
        if keywords.hazard_ratio is not None and not keywords.ratio_columns:
            own, other = (each.frame.filter(self._columns_read()).to_numpy() for each in both)
            if pd.DataFrame(own).equals(pd.DataFrame(other)):
                raise ValueError(
                    "hazard_ratio acts on the reference too, so the two sides are the same. Write "
                    "hazard_ratio='hr', at={'hr': 0.7}, reference={'hr': 1}."
                )
        return both

    def check(self, scenarios: Sequence[Scenario], included: Mask, time: Array) -> Floats:
        """Check the `included` rows at their times. Return how far each one's survival rises."""
        at, rise = np.flatnonzero(included), np.zeros(len(included))
        time = time if time.shape[1] == 1 else time[:, at]
        longest = self.predictor.spec.totals.longest
        for scenario in scenarios if len(at) else ():
            rows, frame = scenario.rows, scenario.frame
            is_paired = len(rows) == len(included)
            if is_paired and not included.all():
                rows, frame = rows.take(at), frame.iloc[at]
            self.estimand.check(rows, time if is_paired else time.max(axis=1, keepdims=True))
            asked = time if self.estimand.depends_on_time else None
            # The fit checked its own rows, but only at no random effect and within the follow-up.
            is_beyond = self.which == "mean" or (asked is not None and asked.max() > longest)
            if scenario.is_new or is_beyond or self.predictor.fit.frailty is not None:
                own = self.predictor.rises(rows, frame, asked, self.keywords)
                rise[at] = np.maximum(rise[at], own)
        return rise

    def refuse_oversized(self, rows: int, curves: int) -> None:
        """Refuse to evaluate too many `rows`, or to hold too many `curves`."""
        keywords, times = self.keywords, 1 if self.times is None else len(self.times)
        if keywords.interval == "simultaneous":
            # A band draws errors for each curve, and keeps only each draw's maximum.
            draws = keywords.band_draws
            evaluated, held = max(rows, curves * draws) * times, curves * max(times, draws)
        else:
            draws = keywords.n_sim if keywords.interval == "simulation" else 1
            evaluated, held = rows * times * draws, curves * times * draws
        if held > MOST_VALUES or evaluated > MOST_EVALUATED:
            request = f"{counted(rows, 'row')} at {counted(times, 'time')}"
            if draws > 1:
                request += f" and {counted(draws, 'draw')}"
            raise ValueError(
                f"{request} make {evaluated:,} predictions. The limit is {MOST_VALUES:,}, or "
                f"{MOST_EVALUATED:,} in an average. Ask for fewer at once."
            )

    def asked(self) -> Scenario:
        """The rows to predict for, with any changes that `at` makes."""
        keywords, sample = self.keywords, self.sample
        if keywords.at is not None:
            return self.scenario(self.overwritten("at", keywords.at))
        is_new = sample is None or self.predictor.has_states or keywords.changes_rows
        if sample is None or is_new or keywords.life_table is not None:
            return replace(self.scenario(self.frame), is_new=is_new)
        rows = sample.rows if self._offset is None else replace(sample.rows, offset=self._offset)
        complete = np.ones(len(rows), dtype=bool)
        return self._conditioned(Scenario(sample.table.to_frame(), rows, complete, is_new=False))

    def _reference(self) -> Scenario:
        """The rows to contrast with: one, or as many as are asked about."""
        given, count = self.keywords.reference, len(self.index)
        if callable(given) or (isinstance(given, Mapping) and self._is_partial(given)):
            return self.scenario(self.overwritten("reference", given))
        frame = self.predictor.spec.frame_of(given)
        if len(frame) not in (1, count):
            raise ValueError(f"reference must have 1 row or {count}, not {len(frame)}.")
        if isinstance(given, pd.DataFrame) and self._is_shuffled(frame):
            frame = frame.loc[self.index]
        offset = self.keywords.offset
        is_shared = isinstance(offset, str | int | float) or len(frame) == count
        if len(frame) == 1 and self.landmarks is not None:
            frame = frame.iloc[np.zeros(count, dtype=np.intp)]
        return self._scenario(frame, offset if is_shared else None)

    def _is_shuffled(self, reference: pd.DataFrame) -> bool:
        """Whether it has the rows' labels in another order, with other covariates under them."""
        index, read = reference.index, self._columns_read()
        if index.equals(self.index) or not (index.is_unique and set(index) == set(self.index)):
            return False
        own, other = self.asked().frame, reference.loc[self.index]
        return not own.filter(read).equals(other.filter(read))

    def scenario(self, frame: pd.DataFrame) -> Scenario:
        """The rows with the covariates of `frame`, which has a line for each."""
        offset = self.keywords.offset
        return self._scenario(frame, offset if isinstance(offset, str) else self._offset)

    def _scenario(self, frame: pd.DataFrame, offset: object) -> Scenario:
        rows, complete = self.predictor.rows_of(frame, self.which, offset)
        if rows.group is None and len(frame) == len(self.index):
            # Rows that name no cluster stay in that of the rows that they are paired with.
            own = self.sample.rows.group if self.sample else self.predictor.clusters_of(self.frame)
            rows = replace(rows, group=own)
        if changes := self.keywords.wane_to:
            self._check_read("wane_to", changes)
            waned, is_whole = self.predictor.rows_of(
                with_columns(frame, changes), self.which, offset
            )
            rows, complete = replace(rows, waned=waned), complete & is_whole
        factors = []
        if names := self.keywords.ratio_columns:
            factors = [_factor(frame, "hazard_ratio", name) for name in names]
            rows = replace(rows, hazard_ratios=dict(zip(names, factors, strict=True)))
        if self.keywords.smr is not None:
            factors.append(smr := _factor(frame, "smr", self.keywords.smr))
            rows = replace(rows, smr=smr if rows.smr is None else rows.smr * smr)
        complete = complete & ~np.isnan(sum(factors))
        return self._conditioned(Scenario(frame, rows, complete))

    def overwritten(self, name: str, given: object) -> pd.DataFrame:
        """The frame with the changes that the keyword `name` asks for."""
        if callable(given):
            changes = self._changes_by_function(name, given(snapshot(self.frame)))
        else:
            assert isinstance(given, Mapping)
            changes = {key: self._column(f"{name}[{key!r}]", v) for key, v in given.items()}
        self._check_read(name, changes, may_add=callable(given))
        for key in changes:
            if left := [other for other in self.derived_from(key) if other not in changes]:
                raise CallError(
                    f"{name} sets {key!r} but not {left[0]!r}, which follows from it, so the model "
                    "and the life table would describe different people. Set both in a dict. To "
                    f"keep each row's own, add {left[0]!r}: lambda rows: rows[{left[0]!r}]."
                )
        return with_columns(self.frame, changes)

    def derived_from(self, name: str) -> dict[str, pd.Series]:
        """The columns that are functions of this one, where one of the two is a life table's.

        A formula may read ``male`` and ``agec`` where the table reads ``sex`` and ``age``. Each
        comes with its values, indexed by the sorted values of `name`.
        """
        predictor = self.predictor
        read, of_table = predictor.columns(self.which), predictor.table_columns(self.which)
        others = [other for other in read if (other in of_table) != (name in of_table)]
        if name not in read or not others:
            return {}
        # New rows may be too few to tell, so the fitted ones are asked if they are still there.
        is_own = predictor.sample is None or self.keywords.exog is None
        rows = self.frame if is_own else predictor.frame_of(None)
        return {
            other: rows.groupby(name, observed=True)[other].first()
            for other in others
            if name in rows and other in rows and is_function_of(rows[other], rows[name])
        }

    def _check_read(self, name: str, changes: Collection[str], may_add: bool = False) -> None:
        """Refuse changes that do nothing, and unless a function `may_add` them, unknown columns."""
        read = self._columns_read()
        unknown = [key for key in changes if key not in read and key not in self.frame.columns]
        if (unknown and not may_add) or (changes and not set(changes) & set(read)):
            raise ValueError(
                f"{name} sets {listing(unknown or changes)}, which this prediction does not read. "
                f"It reads {listing(read, 20) or 'no column'}."
            )

    @cached_property
    def landmarks(self) -> Floats | None:
        """Each row's own `given`, unless one time is given for all."""
        if not self.keywords.has_own_landmarks:
            return None
        values = as_numbers(self.values("given", self.keywords.given), "given")
        refuse_rows((values < 0) | np.isinf(values), self.index, "given is negative or infinite")
        return values

    @cached_property
    def _offset(self) -> Floats | None:
        given = self.keywords.offset
        return None if given is None else as_numbers(self.values("offset", given), "offset")

    def _conditioned(self, scenario: Scenario) -> Scenario:
        """The scenario with each row's own `given`, if the rows have their own."""
        if self.landmarks is None:
            return scenario
        rows = replace(scenario.rows, landmark=self.landmarks)
        return replace(scenario, rows=rows, complete=scenario.complete & ~np.isnan(self.landmarks))

    def _is_partial(self, columns: Mapping[str, object]) -> bool:
        """Whether a dict given as `reference` changes the rows, rather than listing others."""
        needed = self._columns_read()
        if self.keywords.at is None:
            clusters = [name for name in needed if name == self.predictor.spec.lookup("groups")]
            needed = self.predictor.columns(self.which) + clusters
        needed = [name for name in needed if name in self.frame.columns]
        lacks_some = not set(needed) <= {str(key) for key in columns}
        return lacks_some or any(callable(values) for values in columns.values())

    def _columns_read(self) -> list[str]:
        """The columns that any of the requested quantities reads."""
        keywords, predictor = self.keywords, self.predictor
        read = [name for q in keywords.quantities or [self.which] for name in predictor.columns(q)]
        keys = [key for key in KEYWORDS_OF_NEW_ROWS if getattr(keywords, key, None) is None]
        read += predictor.spec.columns_of(*keys, *["groups"] * keywords.reads_clusters)
        named = keywords.offset, *keywords.ratio_columns, keywords.smr
        read += [name for name in named if isinstance(name, str)]
        return list(dict.fromkeys(read))

    def _column(self, name: str, given: object) -> object:
        """One value for all the rows, or an array with one for each."""
        values = to_pandas(given(snapshot(self.frame)) if callable(given) else given)
        if np.ndim(values) == 0:
            return values
        if np.shape(values) == (1,):
            return next(iter(values))
        return self.values(name, values).array

    def _changes_by_function(self, name: str, returned: object) -> dict[str, object]:
        returned, frame = to_pandas(returned), self.frame
        if isinstance(returned, Mapping):
            return {key: self._column(f"{name}[{key!r}]", v) for key, v in returned.items()}
        if not isinstance(returned, pd.DataFrame) or len(returned) != len(frame):
            raise ValueError(
                f"The function given as {name} must return the same rows as a frame, as in "
                "lambda rows: rows.assign(age=rows['age'] + 10), or a dict of their new columns."
            )
        return {
            str(key): per_row(frame, f"the frame that {name} returned", values).array
            for key, values in returned.items()
            if key not in frame.columns or not values.equals(frame[key])
        }


def require_converged(fit: Fit) -> None:
    if not fit.converged:
        raise ValueError(
            "This fit did not converge, so it gives no predictions. Its summary says why, and "
            "what to fit instead."
        )


def _factor(frame: pd.DataFrame, name: str, given: object) -> Floats:
    """Each row's factor on a hazard."""
    factor = as_numbers(per_row(frame, name, given), name)
    refuse_rows((factor < 0) | np.isinf(factor), frame.index, f"{name} is negative or infinite")
    return factor
