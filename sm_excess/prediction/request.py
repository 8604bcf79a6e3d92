"""One quantity of a fitted model: whom it is for, with which columns changed, and when."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sm_excess.data.dates import TimeUnit
from sm_excess.data.frames import as_codes, as_list, as_numbers, per_row, snapshot, to_pandas
from sm_excess.data.rows import KEYWORDS_OF_NEW_ROWS, Rows
from sm_excess.data.specification import Sample, Settings, Specification, look_up, require_sample
from sm_excess.estimation.fit import Fit
from sm_excess.messages import counted, listing, refuse_rows
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask
from sm_excess.prediction.engine import MOST_EVALUATED, MOST_VALUES, Estimand
from sm_excess.prediction.keywords import PredictionKeywords, requested_times
from sm_excess.prediction.table import Caption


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
        known = {label: code for code, label in enumerate(clusters.labels)}
        return np.array([*(known.get(label, -1) for label in labels), -1])[codes]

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
        return self.spec.response.time_label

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
        offset = self.keywords.offset
        is_shared = isinstance(offset, str | int | float) or len(frame) == count
        if len(frame) == 1 and self.landmarks is not None:
            frame = frame.iloc[np.zeros(count, dtype=np.intp)]
        return self._scenario(frame, offset if is_shared else None)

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
        return with_columns(self.frame, changes)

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


def with_columns(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A copy of the frame with these columns, whatever their names."""
    changed = frame.copy(deep=False)
    for name, values in columns.items():
        changed[name] = values
    return changed


def _factor(frame: pd.DataFrame, name: str, given: object) -> Floats:
    """Each row's factor on a hazard."""
    factor = as_numbers(per_row(frame, name, given), name)
    refuse_rows((factor < 0) | np.isinf(factor), frame.index, f"{name} is negative or infinite")
    return factor
