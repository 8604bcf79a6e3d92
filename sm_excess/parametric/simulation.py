"""New follow-up for some rows, drawn from a fitted model."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from sm_excess.data.completed import midpoints
from sm_excess.data.frames import (
    Table,
    as_codes,
    as_numbers,
    distinct_values,
    per_row,
    snapshot,
    with_columns,
)
from sm_excess.data.rows import Rows
from sm_excess.data.source import Role
from sm_excess.data.specification import Specification, look_up
from sm_excess.estimation.valid_curves import TOLERATED_RISE
from sm_excess.messages import refuse_rows
from sm_excess.numerics.arrays import Array, Floats, Seed, as_generator, row_blocks
from sm_excess.numerics.jet import Parameters, value_of
from sm_excess.numerics.parallel import map_blocks
from sm_excess.prediction.calculus import CROSSING_POINTS, crossing_times
from sm_excess.prediction.curves import ConditionalCurves, CurveOptions, PopulationEffects
from sm_excess.prediction.estimands import BLOCK_POINTS
from sm_excess.prediction.hazard_predictor import HazardPredictor
from sm_excess.prediction.request import (
    PredictionKeywords,
    Predictor,
    require_converged,
)


def simulate(
    whole: Predictor,
    causes: Mapping[Hashable, Any],
    censored: Hashable,
    rows: object,
    censor: object,
    seed: Seed,
    **population: Any,
) -> pd.DataFrame:
    """The rows with a drawn response. `causes` has the results of each event, by its status.

    `population` has a prediction's keywords `life_table`, `age` and `year`.
    """
    require_converged(whole.fit)
    spec, rng, frame = whole.spec, as_generator(seed), whole.frame_of(rows)
    asked = PredictionKeywords(exog=frame, which="total_survival", **population)
    rated = cast(HazardPredictor, whole.for_request(asked))
    if rows is None and rated.background.population is None and np.ptp(_given_rates(spec, frame)):
        raise ValueError(
            "The fitted rows' bhazard is the population's rate at their old exits, and holds at no "
            "other time. Give life_table=, age= and year=; or rows= with rates that are constant."
        )
    entry = entries(spec, frame)
    end = end_of_follow_up(spec, frame, censor, entry)
    each = [_event_times(results, asked, frame, entry, end, rng) for results in causes.values()]
    first = np.min(each, axis=0)
    time = np.minimum(first, end)
    refuse_rows(np.isnan(time), frame.index, "The model has no valid hazard")
    refuse_rows(
        np.isinf(time), frame.index, "The event never happens", "End follow-up with censor=."
    )
    status = np.where(first <= end, np.argmin(each, axis=0), len(causes))
    columns = response_columns(whole, frame, time, status, [*causes, censored])
    return with_columns(snapshot(frame), columns | _rate_columns(rated, frame, entry, time))


def _rate_columns(
    predictor: HazardPredictor, frame: pd.DataFrame, entry: Floats, time: Floats
) -> dict[str, Any]:
    """The fit's columns of the population's hazard, for the new follow-up."""
    spec, population = predictor.spec, predictor.background.population
    if not spec.columns_of("bhazard", "cum_bhazard"):
        return {}
    if population is None:
        integral = _given_rates(spec, frame) * (time - entry)
        return dict.fromkeys(spec.columns_of("cum_bhazard"), integral)
    rows = Rows(time, np.ones(len(time), dtype=bool), entry)
    rows = population.place_frame(rows, frame, spec.lookups)[0]
    rows = population.with_background(replace(rows, smr=None))
    columns = dict.fromkeys(spec.columns_of("bhazard"), rows.bhazard)
    return columns | dict.fromkeys(spec.columns_of("cum_bhazard"), rows.cum_bhazard)


def end_of_follow_up(
    spec: Specification[Any], frame: pd.DataFrame, censor: object, entry: Floats
) -> Floats | float:
    """`censor` in the model's time. The response's own column is read as the response reads it."""
    if censor is None:
        return np.inf
    end, unit = as_numbers(per_row(frame, "censor", censor), "censor"), spec.totals.unit
    name = censor if isinstance(censor, str) else getattr(censor, "name", None)
    roles = [role for role, part in spec.response.parts.items() if [name] == [*part.variables]]
    if roles and name in frame and np.array_equal(end, frame[name]):
        end = np.asarray(spec.response.times_in(frame, roles[0]))
        end = midpoints(entry, end, unit) if unit else end
    elif unit and len(np.unique(end)) == 1 and not np.allclose(end / unit, np.round(end / unit)):
        raise ValueError(
            f"The times count completed units of {unit:.4g}, so follow-up that ends for everyone "
            f"must end with a unit: give censor={unit * np.ceil(end[0] / unit):.6g}, for example."
        )
    is_early = np.broadcast_to(~(end > entry), len(frame))
    refuse_rows(is_early, frame.index, "censor is missing, or is not after the start of follow-up")
    return end


def entries(spec: Specification[Any], frame: pd.DataFrame) -> Floats:
    """When each person enters: as in the rows if they say, and else at time 0."""
    for name in frame.columns.intersection(spec.columns_of("id")):
        refuse_rows(
            frame[name].duplicated(),
            frame.index,
            f"A person ({name!r}) appears again",
            "Follow-up is drawn for whole people: pass one row for each.",
        )
    for name in frame.columns.intersection(spec.columns_of("freq_weights")):
        refuse_rows(
            frame[name] > 1,
            frame.index,
            f"One draw cannot stand for several people ({name!r})",
            f"Pass one row for each: data.loc[data.index.repeat(data[{name!r}])], with {name} 1.",
        )
    entry = spec.response.times_in(frame, "entry")
    for name in frame.columns.intersection(spec.columns_of("entry")):
        entry = as_numbers(frame[name], name)
    return np.zeros(len(frame)) if entry is None else entry


def with_new_effects(
    model: Any, predictor: Any, frame: pd.DataFrame, rng: np.random.Generator
) -> tuple[Any, Floats]:
    """The predictor for the frame's levels of ``ranef``, and parameters with their new effects."""
    if not predictor.spec.has_random_terms or predictor.with_levels is None:
        return predictor, predictor.fit.params
    wider = model._assembled(model._spec_with_levels([frame]), None)
    predictor = predictor.with_levels([frame]) or predictor
    spread = wider._prior_spread(predictor.fit)
    drawn = spread * rng.standard_normal(len(spread))
    return predictor, np.where(spread > 0, drawn, predictor.fit.params)


def _event_times(
    results: Any,
    asked: PredictionKeywords,
    frame: pd.DataFrame,
    entry: Floats,
    end: Floats | float,
    rng: np.random.Generator,
) -> Floats:
    """Each row's time of one event: the earlier of the model's and the population's."""
    predictor, params = with_new_effects(results.model, results._predictor, frame, rng)
    if predictor.background.kind != "none":
        predictor = predictor.for_request(asked)
    population, model = predictor.background.population, predictor.model
    which = "total_survival" if population else "survival"
    rows, is_complete = predictor.rows_of(frame, which, None)
    refuse_rows(~is_complete, frame.index, "A value that the model needs is missing")
    refuse_invalid(predictor, rows, frame, end)
    rows = replace(rows, landmark=entry if entry.any() else None)
    options, effect = CurveOptions(model, predictor.spec.totals, population), None
    if model.frailty is not None:
        is_offset = model.frailty.is_offset_in(model.family)
        effects = PopulationEffects(model.frailty, model.of_frailty, is_offset)
        options, effect = replace(options, effects=effects), _effects(predictor, frame, rows, rng)
    own = drawn_times(options, rows, params, rng, effect)
    if population is not None:
        population.check_span(rows, entry, np.where(np.isfinite(end), end, entry))
        return np.minimum(own, drawn_times(options, rows, params, rng, of_population=True))
    if predictor.background.kind == "none":
        return own
    factored = predictor.spec.rows_of(frame)[0]
    rate = _given_rates(predictor.spec, frame) * model.background_factor(factored, params)
    for lookup in predictor.spec.lookups.get("smr", ()):
        rate = rate * as_numbers(look_up(frame, lookup), "smr")
    with np.errstate(divide="ignore"):
        return np.minimum(own, entry + rng.exponential(size=len(frame)) / rate)


def refuse_invalid(
    predictor: Predictor, rows: Rows, frame: pd.DataFrame, end: Floats | float
) -> None:
    """Refuse the rows for which a prediction up to the `end` of follow-up would be NaN."""
    last = np.where(np.isfinite(end), end, predictor.spec.totals.longest).max(keepdims=True)
    refuse_rows(
        predictor.rises(rows, frame, np.ravel(last), PredictionKeywords()) > TOLERATED_RISE,
        frame.index,
        "The model has no valid hazard",
        "It is negative there, so survival would rise. Keep to covariates like the fitted ones.",
    )


def drawn_times(
    options: CurveOptions,
    rows: Rows,
    params: Floats,
    rng: np.random.Generator,
    effect: Floats | None = None,
    of_population: bool = False,
) -> Floats:
    """When the model's or the population's cumulative hazard first reaches an exponential draw.

    It counts from each row's landmark.
    """
    levels = rng.exponential(size=(1, len(rows)))

    def of_block(block: slice) -> Floats:
        own = None if effect is None else effect[block]
        curves = ConditionalCurves(options, rows.take(block), Parameters(params), own)
        cumhaz = curves.expected_cumhaz if of_population else curves.cumhaz
        hazard = curves.expected_hazard if of_population else curves.hazard
        return crossing_times(
            lambda time: value_of(cumhaz(time)),
            lambda time: value_of(hazard(time)),
            levels[:, block],
            curves.options.given,
            options.longest,
        )[0]

    blocks = row_blocks(len(rows), 4 * BLOCK_POINTS // CROSSING_POINTS) if len(rows) else []
    return np.concatenate([[], *map_blocks(of_block, blocks)])


def _given_rates(spec: Specification[Any], frame: pd.DataFrame) -> Floats:
    lookup = spec.lookup("bhazard") or 0.0
    rates = as_numbers(look_up(frame, lookup), "bhazard")
    refuse_rows(~(rates >= 0), frame.index, "bhazard is missing or negative")
    return rates


def _effects(
    predictor: HazardPredictor, frame: pd.DataFrame, rows: Rows, rng: np.random.Generator
) -> Floats:
    """Each row's new random effect. A row that names no cluster is one of its own."""
    model, codes = predictor.model, np.arange(len(frame))
    for name in frame.columns.intersection(predictor.spec.columns_of("groups")):
        named = as_codes(frame[name])[0]
        codes = pd.factorize(np.where(named < 0, -1 - codes, named))[0]
    assert model.frailty is not None
    drawn = model.frailty.draw(predictor.fit.params[model.of_frailty], codes.max() + 1, rng)
    intercept, *slope = drawn[:, codes]
    return intercept + slope[0] * rows.designs["slope"][0] if slope else intercept


def response_columns(
    predictor: Predictor, frame: pd.DataFrame, time: Floats, status: Array, codes: list[Any]
) -> dict[str, Any]:
    """The columns from which the response reads these times, and these positions in `codes`."""
    spec, is_censored = predictor.spec, status == len(codes) - 1
    if unit := spec.totals.unit:
        time = np.floor(time / unit + 1e-9) * unit
    if "left" in spec.response.parts or "left" in spec.lookups:
        ends: dict[Role, Floats] = {"left": time, "right": np.where(is_censored, np.inf, time)}
        return dict(time_column(spec, role, values) for role, values in ends.items())
    name, values = time_column(spec, "time", time)
    part = spec.response.parts.get("status")
    if part is None:
        column = next(iter(spec.columns_of("status")), "event")
        return {name: values, column: pd.Index(codes)[status]}

    # A condition such as ``status == "dead"`` gets codes of the data that meet it, and that do not.
    column = _variable(spec, "status")
    known = [] if predictor.sample is None else [predictor.sample.table.series[column]]
    known += [frame[column]] if column in frame else []
    seen = [code for each in known for code in distinct_values(each)]
    written = []
    for code in codes:
        candidates = [*seen, *part.sought(column), code]
        meets = (each for each in candidates if _reads(spec, "status", column, each) == code)
        written.append(next(meets, None))
    if None in written:
        raise _not_written(spec, "status")
    return {name: values, column: pd.Index(written)[status]}


def time_column(spec: Specification[Any], role: Role, time: Floats) -> tuple[str, Floats]:
    """The column and its values. The response may scale it, as in ``days / 365.25``."""
    if role not in spec.response.parts:
        return role if role != "time" else spec.response.name, time
    column = _variable(spec, role)
    one, three = (_reads(spec, role, column, value) for value in (1.0, 3.0))
    if not (one > 0 and np.isclose(three, 3 * one)):
        raise _not_written(spec, role)
    return column, time / one


def _variable(spec: Specification[Any], role: Role) -> str:
    variables = spec.response.parts[role].variables
    if len(variables) != 1:
        raise _not_written(spec, role)
    return variables[0]


def _reads(spec: Specification[Any], role: Role, column: str, value: object) -> Any:
    """What a part of the response makes of one value of its column."""
    values = pd.Series([value])
    return np.ravel(spec.response.parts[role].evaluate(Table({column: values}, values.index)))[0]


def _not_written(spec: Specification[Any], role: Role) -> ValueError:
    return ValueError(
        f"simulate cannot tell which values give {spec.response.parts[role].text}. Make that a "
        "column of the data, and name the column in the formula."
    )
