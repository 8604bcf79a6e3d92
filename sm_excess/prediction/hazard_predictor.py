"""The predictor of every parametric model, and its estimands."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from sm_excess.data.dates import YEARS_PER_UNIT, TimeUnit
from sm_excess.data.frames import as_numbers, find_name
from sm_excess.data.rows import Rows
from sm_excess.data.specification import Lookup, Sample, Settings, Specification
from sm_excess.estimation.fit import Fit
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.exceptions import (
    NO_CURE,
    DelayedEntryWarning,
    ExtrapolationWarning,
    UndefinedEstimateWarning,
)
from sm_excess.hazards.modifiers import MODIFIERS
from sm_excess.messages import counted, listing, warn
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, combine, quietly, row_blocks
from sm_excess.numerics.jet import Jet, Parameters
from sm_excess.numerics.steps import snapped
from sm_excess.population.expected import Background, Population
from sm_excess.prediction.calculus import PANEL_POINTS
from sm_excess.prediction.curves import (
    ClusterEffects,
    ConditionalCurves,
    CurveOptions,
    Curves,
    Effects,
    PopulationEffects,
)
from sm_excess.prediction.estimands import BLOCK_POINTS, Estimand, Influences, Unit
from sm_excess.prediction.estimates import Scale
from sm_excess.prediction.quantities import (
    CURE,
    NET,
    OF_ALL_CAUSES,
    REAL_WORLD,
    Quantity,
    choose_quantity,
)
from sm_excess.prediction.request import PredictionKeywords, Predictor

# A mean of so many times the longest follow-up comes almost wholly from the model's tail.
_FAR_MEAN = 10
_MOST_CHECKED_ROWS = 200
_CHECKED_TIMES = 16

# New rows' curves are checked from this share of the follow-up on, unless asked for earlier.
_EARLY = 0.01
# For a mean, they are checked up to this many times the follow-up.
_FAR = 100

_STEPS = np.linspace(0, 1, 24)


@dataclass(frozen=True)
class CurveEstimand(Estimand):
    """A quantity of a hazard family, at parameters with a normal sampling distribution.

    Its jets have their derivatives in `params`, whose covariance is ``cov_root @ cov_root.T``.
    If there is a reason why it is `unknown`, its values are NaN. If there is one why the data show
    `no_cure`, so are its infinite values, which would claim a plateau.
    """

    quantity: Quantity
    options: CurveOptions
    params: Array
    cov_root: Array
    is_excess: bool
    unknown: str = ""
    no_cure: str = ""

    @property
    def label(self) -> str:  # type: ignore[override]
        net, excess = ("net ", "excess ") if self.is_excess else ("", "")
        label = self.quantity.label.format(net=net, excess=excess)
        return f"discounted {label}" if self.options.discount_rate else label

    @property
    def scale(self) -> Scale:  # type: ignore[override]
        return self.quantity.scale

    @property
    def depends_on_time(self) -> bool:  # type: ignore[override]
        return self.quantity.depends_on_time

    @property
    def unit(self) -> Unit:  # type: ignore[override]
        return self.quantity.unit

    def of(self, quantity: Quantity) -> CurveEstimand:
        """Another quantity of the same curves."""
        return replace(self, quantity=quantity)

    def evaluate(self, rows: Rows, time: Array, weights: Array | None, order: int) -> Jet:
        return self._of(Curves(self.options, rows, Parameters(self.params, order), weights), time)

    def deviations(
        self, rows: Rows, time: Array, weights: Array, order: int = 0
    ) -> tuple[Jet, Array]:
        params, size = Parameters(self.params, order), order * len(self.params)
        estimate = self._of(Curves(self.options, rows, params, weights, tracks_weights=True), time)
        slopes = estimate.jacobian(size + len(rows))
        return Jet.from_jacobian(estimate.value, slopes[:size].copy()), slopes[size:, :, 0].T

    def _of(self, curves: Curves, time: Array) -> Jet:
        estimate = self.quantity.compute(curves, time)
        is_known = self._is_observed(curves.options.given, time) & (not self.unknown)
        if self.no_cure and not self.quantity.depends_on_time:
            is_known = is_known & ~np.isinf(estimate.value)
        return estimate if np.all(is_known) else estimate * np.where(is_known, 1.0, np.nan)

    def standard_error(self, estimate: Jet) -> Array:
        # From the covariance's root, which loses no digits to cancellation.
        loadings = self._loadings(estimate)
        return np.sqrt(np.einsum("k...,k...->...", loadings, loadings))

    def gradient(self, estimate: Jet) -> Array:
        return estimate.jacobian(len(self.params))

    def influences(self, estimate: Jet, influences: Influences) -> Iterator[Array]:
        return (combine(slopes, influences.on_params) for slopes in self.gradient(estimate).T)

    def error_roots(self, estimate: Jet, influences: Influences) -> Iterator[Array]:
        return iter(np.moveaxis(self._loadings(estimate), -1, 0))

    def root_size(self, times: int, influences: Influences) -> float:
        return times * len(self.params)

    def _loadings(self, estimate: Jet) -> Array:
        return combine(self.cov_root.T, self.gradient(estimate))

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[Estimand]:
        population = self.options.population
        own = replace(
            self, options=replace(self.options, population=population and population.remembering())
        )
        for noise in rng.standard_normal((count, self.cov_root.shape[1])):
            yield own.moved(self.cov_root @ noise)

    def moved(self, change: Array) -> CurveEstimand:
        params = self.params.copy()
        params[: len(change)] += change
        return replace(self, params=params)

    def points_per_row(self, times: int) -> int:
        effects, points = self.options.effects, self.quantity.points
        return (effects.size if effects else 1) * (points + times * (PANEL_POINTS if points else 1))

    def scale_after(self, elapsed: Array) -> Scale:
        if self.quantity.is_area and self.depends_on_time:
            return replace(self.scale, highest=elapsed * self.quantity.most)
        return self.scale

    def tied(self, time: Array) -> Array:
        family = self.options.family
        return (
            snapped(time, family.breaks, self.options.totals.tolerance)
            if family.has_jumps
            else time
        )

    def check(self, rows: Rows, time: Array) -> None:
        options = self.options.of(rows)
        if options.population:
            latest = time.max(axis=0) if self.depends_on_time else np.ravel(options.given)
            options.population.check_span(rows, np.ravel(options.given), latest)
        if self.quantity.is_of_population:
            return
        if self.unknown:
            warn(f"The {self.label} is unknown (NaN). {self.unknown}", UndefinedEstimateWarning)
        if not np.all(self._is_observed(options.given, time)):
            start = options.totals.earliest
            warn(
                f"Nobody was at risk before time {start:g}, so the {self.label} is unknown (NaN). "
                f"Condition on being alive then: given={start:g}.",
                DelayedEntryWarning,
            )
        if self.depends_on_time or self.quantity.is_area:
            self._check_end(rows, float(time.max()) if self.depends_on_time else np.inf)

    def review(self, values: Array) -> None:
        largest = values[np.isfinite(values)].max(initial=0)
        if self.quantity in (NET["quantile"], CURE["uncured_quantile"]):
            for message in self.options.family.extrapolation(largest):
                warn(message, ExtrapolationWarning)
        if self.quantity is NET["mean"] and largest > _FAR_MEAN * self.options.longest:
            warn(
                f"The {self.label} is up to {largest:.4g}, but follow-up ends at "
                f"{self.options.longest:.4g}: it rests on the model's tail. 'rmst' does not.",
                ExtrapolationWarning,
            )
        if not np.isnan(values).any() or self.unknown or self.options.totals.earliest:
            return
        if self.no_cure:
            warn(f"The {self.label} is unknown (NaN). {self.no_cure}", UndefinedEstimateWarning)
        else:
            cases = counted(np.isnan(values).sum(), "case")
            warn(
                f"The {self.label} is undefined (NaN) in {cases}: the model has no valid, "
                "positive hazard for those rows and times.",
                UndefinedEstimateWarning,
            )

    def _is_observed(self, landmark: Array | float, time: Array) -> Array | bool:
        """Whether the quantity needs the hazard only from when someone was at risk."""
        quantity, earliest = self.quantity, self.options.totals.earliest
        if quantity.is_of_population or not earliest:
            return True
        if quantity.is_instantaneous:
            return (time >= earliest) | (not quantity.depends_on_time)
        return np.asarray(landmark) >= earliest

    @quietly
    def _check_end(self, rows: Rows, latest: float) -> None:
        """Warn of what the model does beyond the follow-up, up to the time `latest`."""
        options = self.options
        for message in options.family.extrapolation(latest):
            warn(message, ExtrapolationWarning)
        if not self.quantity.is_area or min(latest, options.family.end) <= options.longest:
            return
        each = ConditionalCurves(options, rows.thinned(_MOST_CHECKED_ROWS), Parameters(self.params))
        if np.isinf(latest):
            latest = each.end_of_life().max() if options.population else _FAR * options.longest
        latest = max(min(latest, options.family.end), options.longest)
        times = np.geomspace(options.longest, latest, _CHECKED_TIMES)
        is_negative = each.hazard(times[:, None]).value < -1e-10 / options.longest
        if is_negative.any():
            warn(
                f"The fitted {'excess ' if self.is_excess else ''}hazard is negative where it is "
                f"extrapolated, from time {times[is_negative.any(axis=1)][0]:.4g} or before, so "
                f"the {self.label} counts on survival that rises. End it with excess_until=.",
                ExtrapolationWarning,
            )


@dataclass(frozen=True)
class HazardPredictor(Predictor):
    """A hazard model at its fitted parameters."""

    spec: Specification[Settings]
    sample: Sample | None
    model: HazardModel
    background: Background
    fit: Fit
    with_levels: Callable[[Sequence[pd.DataFrame]], Predictor | None] | None = field(
        default=None, kw_only=True
    )

    summed: Callable[..., Any] | None = field(default=None, kw_only=True)
    #: If some rows have levels that ``ranef`` has not seen: their effects, for an average.
    unseen: Callable[[], Effects] | None = field(default=None, kw_only=True)

    default_quantity = "survival"

    def estimand(self, which: str, keywords: PredictionKeywords) -> Estimand:
        quantity = self.quantity(which, keywords)
        asked = [self.quantity(name, keywords) for name in keywords.quantities or [which]]
        if keywords.discount and not any(each.is_area for each in asked):
            raise ValueError(
                "discount= applies to areas under a curve, such as 'rmst' and 'life_expectancy'."
            )
        effects, params, cov_root = self._random_effect(keywords)
        options = CurveOptions(
            model=self.model,
            totals=self.spec.totals,
            population=self.background.population if self.is_real_world(which) else None,
            effects=effects,
            given=keywords.landmark,
            q=keywords.q,
            epsilon=keywords.epsilon,
            discount_rate=self._discount_rate(keywords.discount) * quantity.is_area,
        )
        is_of_cure = which in CURE or which in self.model.family.own_quantities()
        notes = (note.message for note in self.fit.warnings)
        no_cure = next((note for note in notes if note.startswith(NO_CURE)), "")
        unknown = no_cure if is_of_cure else ""
        is_excess = self.background.kind != "none"
        return CurveEstimand(quantity, options, params, cov_root, is_excess, unknown, no_cure)

    def quantity(self, which: str, keywords: PredictionKeywords) -> Quantity:
        """What `which` stands for, or an error that lists what the model has."""
        if keywords.cause is not None:
            raise ValueError("cause= needs a model of several causes: see CauseSpecific.")
        if self.has_floor:
            return choose_quantity(OF_ALL_CAUSES.get(which, which), self.model.family, False)
        return choose_quantity(which, self.model.family, self.background.population is not None)

    def is_real_world(self, which: str) -> bool:
        """Whether a quantity allows for the population's mortality."""
        return which in REAL_WORLD or self.has_floor

    def rows_of(self, frame: pd.DataFrame, which: str, offset: object) -> tuple[Rows, Mask]:
        population = self.background.population if self.is_real_world(which) else None
        rows, complete = self.spec.rows_of(frame, offset, [] if population else ["bhazard"])
        rows = replace(rows, group=self.clusters_of(frame))
        if population is None:
            return rows, complete
        rows, is_placed = population.place_frame(rows, frame, self.spec.lookups)
        return rows, complete & is_placed

    def columns(self, which: str) -> list[str]:
        if self.is_real_world(which) and self.background.population is not None:
            return list(dict.fromkeys([*self.spec.covariates, *self.table_columns(which)]))
        designs = [design for key, design in self.spec.designs.items() if key != "bhazard"]
        return list(dict.fromkeys(name for design in designs for name in design.covariates))

    def table_columns(self, which: str) -> list[str]:
        is_read = self.is_real_world(which) and self.background.population is not None
        return self._life_table_columns() if is_read else []

    def for_request(self, keywords: PredictionKeywords) -> Predictor:
        own = self._with_life_table(keywords)
        quantities = keywords.quantities or [self.default_quantity]
        is_read = any(map(own.is_real_world, quantities)) and own.background.population is not None
        if not is_read and (keywords.life_table is not None or keywords.smr is not None):
            raise ValueError(
                "Net quantities do not depend on a life table. life_table= and smr= are for "
                f"{listing(REAL_WORLD, 20)}."
            )
        modifiers = keywords.modifiers
        if keywords.floor:
            modifiers["floor"] = own.background.population, self.spec.totals.longest
        return own.modified(modifiers, keywords) if modifiers else own

    def modified(self, modifiers: Mapping[str, Any], keywords: PredictionKeywords) -> Predictor:
        """The predictor with its hazard wrapped by the `modifiers`."""
        if isinstance(keywords.hazard_ratio, Mapping):
            raise TypeError("This model has one hazard, so hazard_ratio is a number or a column.")
        if keywords.floor and (self.model.frailty or self.spec.has_random_terms):
            raise ValueError("floor=True takes no model with random effects.")
        slope = self.spec.designs.get("slope")
        of_effect = [*self.spec.columns_of("groups"), *(slope.covariates if slope else ())]
        if set(of_effect) & set(keywords.wane_to or ()):
            raise ValueError("wane_to cannot change the cluster of groups=, or its random slope.")
        return replace(self, model=with_modifiers(self.model, modifiers))

    def _with_life_table(self, keywords: PredictionKeywords) -> HazardPredictor:
        if keywords.life_table is None:
            return self
        if keywords.floor != (self.background.kind == "none"):
            raise ValueError(
                "life_table= needs a model of the excess hazard, or an all-cause fit with "
                "floor=True. An excess hazard already adds to the population's, so it has no floor."
            )
        unit = self._unit_for("A life table")
        population = Population.of(keywords.life_table, unit)
        lookups = self._lookups_in(population, keywords)
        background = replace(self.background, population=population, time_unit=unit)
        return replace(self, spec=replace(self.spec, lookups=lookups), background=background)

    @property
    def has_floor(self) -> bool:
        return self.background.kind == "none" and self.background.population is not None

    def rises(
        self, rows: Rows, frame: pd.DataFrame, time: Array | None, keywords: PredictionKeywords
    ) -> Floats:
        totals = self.spec.totals
        first, last = _EARLY * totals.longest, totals.longest
        if time is not None:
            first, last = time[time > 0].min(initial=first), time.max()
        elif "mean" in keywords.quantities and self.background.kind == "none":
            last *= _FAR
        first = max(first, totals.earliest, keywords.landmark)
        models = self.checked_models()
        last = min([last, *(model.family.end for model in models)])
        if first >= last:
            return np.zeros(len(rows))
        effects, params, _ = self._random_effect(keywords)

        def expected(at: Codes, time: Array) -> Array:
            return self._expected_survival(frame.iloc[at], time, keywords.landmark)

        each = (
            CurveOptions(model, totals, effects=effects, given=keywords.landmark)
            for model in models
        )
        found = [rises(own, rows, Parameters(params), (first, last), expected) for own in each]
        return np.max([np.zeros(len(rows)), *found], axis=0)

    def checked_models(self) -> list[HazardModel]:
        """The models whose survival must not rise. ``monotone=False`` asks for it as it is."""
        return [] if self.model.family.monotone is False else [self.model]

    @property
    def all_cause_survival(self) -> str:
        return "survival" if self.background.kind == "none" else "total_survival"

    @property
    def time_unit(self) -> TimeUnit | None:
        if self.background.population is None:
            return super().time_unit
        return self.background.time_unit

    def _discount_rate(self, yearly: float) -> float:
        """The continuous rate per unit of time, from the `yearly` one."""
        if not yearly:
            return 0.0
        return float(np.log1p(yearly)) * YEARS_PER_UNIT[self._unit_for("A discount rate")]

    def _unit_for(self, purpose: str) -> TimeUnit:
        background = self.background
        is_settled = background.population is not None or background.time_unit != "years"
        return background.time_unit if is_settled else self.spec.unit_for(purpose)

    def _life_table_columns(self) -> list[str]:
        population = self.background.population
        year = [] if population is None or population.grid.is_timeless else ["year"]
        return self.spec.columns_of("age", *year, "by", "smr")

    def _lookups_in(
        self, population: Population, keywords: PredictionKeywords
    ) -> dict[str, list[Lookup]]:
        """The columns that place the rows in another life table.

        Its strata are read from the same columns as in the fit, or else from those of their name.
        """
        own, given = self.background.population, {"age": keywords.age, "year": keywords.year}
        lookups = self.spec.lookups | {k: [v] for k, v in given.items() if v is not None}
        if "age" not in lookups or not ("year" in lookups or population.grid.is_timeless):
            raise ValueError("life_table needs age= and year=: the age and the date at time 0.")
        known = dict(zip(own.grid.levels, lookups.get("by", ()), strict=True)) if own else {}
        columns = self.frame_of(keywords.exog).columns
        by: list[Lookup] = []
        for stratum in population.grid.levels:
            name = find_name(known, stratum)
            by.append(find_name(columns, stratum) or stratum if name is None else known[name])
        return lookups | {"by": by}

    def _expected_survival(self, frame: pd.DataFrame, time: Array, start: float) -> Array:
        """The population's survival from `start`, for the check of new rows.

        Rows that cannot be placed in a life table get the mean rate at the fit's deaths, or their
        own `bhazard` if they have a higher one.
        """
        background, population = self.background, self.background.population
        if population is not None and set(self._life_table_columns()) <= set(frame.columns):
            with suppress(ValueError):
                unplaced = Rows.unfollowed(len(frame))
                rows, is_placed = population.place_frame(unplaced, frame, self.spec.lookups)
                if is_placed.all():
                    return np.exp(-population.cumulative_hazard(rows, time, start))
        rate = np.full(len(frame), background.total_at_events / self.spec.totals.events)
        own = self.spec.lookup("bhazard")
        if own in frame.columns:
            rate = np.fmax(as_numbers(frame[own], "bhazard"), rate)
        return np.exp(-(time - start) * rate)

    def _knows_clusters(self, keywords: PredictionKeywords) -> bool:
        """Whether a request says which cluster of ``groups=`` its rows are in."""
        column = self.spec.lookup("groups")
        is_fitted = keywords.exog is None
        return is_fitted or keywords.is_about(column) or column in self.frame_of(keywords.exog)

    def _random_effect(self, keywords: PredictionKeywords) -> tuple[Effects | None, Array, Array]:
        """What to integrate a prediction over, with its parameters and their covariance root."""
        fit, frailty, group = self.fit, self.model.frailty, keywords.group
        if frailty is None and (keywords.marginal or group is not None):
            raise ValueError(
                "This model has no random effect from groups=; ranef() is read from the rows."
            )
        if self.unseen is not None and keywords.is_averaged:
            return self.unseen(), fit.params, fit.cov_root
        if frailty is None or (keywords.marginal is False and group is None):
            return None, fit.params, fit.cov_root
        is_offset = frailty.is_offset_in(self.model.family)
        population = PopulationEffects(frailty, self.model.of_frailty, is_offset)
        column, clusters = self.spec.lookup("groups"), fit.frailty
        if group is not None and clusters is None:
            raise ValueError("A cluster's own effect comes from a fit: call the results' predict.")
        is_named = keywords.is_about(column)
        if keywords.marginal or clusters is None or not self._knows_clusters(keywords):
            is_marginal = keywords.marginal or keywords.is_averaged
            return population if is_marginal else None, fit.params, fit.cov_root

        labels = clusters.labels
        if group is not None and (not isinstance(group, Hashable) or group not in labels):
            raise ValueError(
                f"group must be one of the clusters ({listing(labels)}), not {group!r}."
            )
        is_compared = keywords.is_averaged or keywords.reference is not None
        own = ClusterEffects(
            population,
            clusters.posterior,
            fit.params,
            # Posterior means vary less than the true effects, by the posterior variance. For a
            # sample of clusters, add that variance a second time.
            spread=np.sqrt(2) if keywords.is_unconditional and not is_named else 1.0,
            is_one=is_named or not is_compared,
            is_joint=is_compared and group is None,
            only=None if group is None else labels.index(group),
        )
        extra = np.eye(len(own.params) - len(fit.params))
        return own, own.params, linalg.block_diag(fit.cov_root, extra)


def with_modifiers(model: HazardModel, modifiers: Mapping[str, Any]) -> HazardModel:
    family = model.family
    for name, value in modifiers.items():
        family = MODIFIERS[name](family, value)
    return HazardModel(family, model.background, model.frailty)


@quietly
def rises(
    options: CurveOptions,
    rows: Rows,
    params: Parameters,
    span: tuple[float, float],
    expected: Callable[[Codes, Array], Array],
) -> Floats:
    """How far each row's survival rises within a `span` of time.

    `expected` gives the population's survival, from the positions of some rows and the times.
    """
    first, last = span
    in_log_time, in_time = first * (last / first) ** _STEPS, first + (last - first) * _STEPS
    time = np.unique(np.concatenate([in_log_time, in_time]))[:, None]
    found = np.zeros(len(rows))
    for block in row_blocks(len(rows), 4 * BLOCK_POINTS // len(time)):
        part = rows.take(block)
        sign = options.family.hazard_sign(ConditionalCurves(options, part, params).at(time))
        if sign is None:
            break
        at = block.start + np.flatnonzero(np.broadcast_to((sign < 0).any(axis=0), len(part)))
        if len(at):
            curves = Curves(options, rows.take(at), params)
            survival = curves.survival(time).value * expected(at, time)
            risen = survival - np.minimum.accumulate(survival)
            found[at] = np.nan_to_num(risen, nan=1.0).max(axis=0)
    return found
