"""The centre's side of a parametric model whose rows are at sites, or in partitions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, NoReturn

import numpy as np

from sm_excess.data.cohort import NO_EVENTS, NOT_NESTED
from sm_excess.data.frames import as_codes
from sm_excess.data.selection import dropped_notes
from sm_excess.data.source import Response
from sm_excess.data.specification import NO_SAMPLE, Sample, Specification, Totals
from sm_excess.estimation.covariance import Units
from sm_excess.estimation.fit import Estimate, Posterior
from sm_excess.estimation.frailty import FrailtyLikelihood
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.estimation.likelihood import CensoredLikelihood, Coordinates
from sm_excess.estimation.search import default_starts
from sm_excess.estimation.valid_curves import FittedCurves
from sm_excess.hazards.family import Layout
from sm_excess.messages import collecting_warnings, listing
from sm_excess.numerics.arrays import Array, triangular_factor
from sm_excess.numerics.newton import Evaluation, Step, newton_step
from sm_excess.numerics.whitening import CollinearError, DesignSums
from sm_excess.parametric.fitting import Clusters, Cohort, has_unit_weights
from sm_excess.parametric.keywords import ParametricSettings
from sm_excess.parametric.part import rough_fit
from sm_excess.population.expected import refuse_too_few_seen, refuse_too_many_expected
from sm_excess.sites.analysis import Analysis, Holders, Question, shared_notes

# A search's last step is too short to evaluate, and so is any move below this.
_UNMOVED = 2e-7
# The multiples of Newton's step that are tried, until twice the gain to come is below `_NEAR`.
_LENGTHS, _NEAR = (0.25, 0.5, 1.0, 1.4, 2.0, 3.0), 0.02


def summed_model(holders: Holders, analysis: Analysis) -> Any:
    """The model of the whole cohort, from two exchanges.

    The first gives stand-in rows, from which the model learns its designs and coordinates. The
    second gives the true totals, on which the whole is checked.
    """
    source, keywords = holders._stand_in(analysis)
    with collecting_warnings():
        spec, sample = analysis.kind._taking(keywords)._specify(source)
    effect = spec.settings.random_effect
    if effect is not None and spec.has_random_terms:
        raise ValueError("Across sites or partitions, a model takes groups= or ranef(), not both.")
    coordinates = _coordinates(analysis.kind._assembled(spec, None)._hazard_model, sample)
    given = analysis.call._keywords
    if given.zero_time == "shift" and not holders.is_private:
        # Any events at time 0 are among the sample, and have moved to where all of them must.
        first = float(sample.rows.end[sample.rows.event].min())
        analysis = replace(analysis, keywords=analysis.keywords | {"zero_time": first})
    elif given.zero_time == "shift" and (moved := keywords.get("zero_time")):
        analysis = replace(analysis, keywords=analysis.keywords | {"zero_time": moved})
        note = f"Events at time 0 moved to time {moved:.4g} (zero_time)."
        spec = replace(spec, notes=[*spec.notes, note])
    settings = spec.settings.with_background(population=None)
    learned = Specification(None, Response(""), settings, Totals(0), spec.designs)
    to_parameters = [own.to_public for own in coordinates.parts]
    analysis = replace(analysis, learned=learned, to_parameters=to_parameters)

    holders = holders._reading([], (given.groups or effect.name) if effect else given.id)
    answers = holders._ask(analysis, Question("totals", {}))
    parts = {name: part for name, part in answers.items() if "spec" in part}
    n_missing = sum(part.get("n_missing", 0) for part in answers.values())
    whole = _whole([part["spec"] for part in parts.values()], spec, holders.is_private, n_missing)
    population = given.population if "life_table" in analysis.keywords else None
    settings = whole.settings.with_background(population=population)
    whole = replace(whole, settings=settings, typical=spec.typical_row(sample))
    expected = sum(part["expected"] for part in parts.values())
    _check_whole(whole, sample, parts, expected)

    model = analysis.kind._assembled(whole, None)
    model._cohort = model._summed = SummedCohort(
        coordinates,
        sample.rows,
        spec.settings,
        holders=holders,
        analysis=analysis,
        spec=whole,
        stand_in=sample,
        expected=expected,
        own_fits=[own for part in parts.values() if (own := part.get("own_fit"))],
    )
    return model


def _coordinates(model: HazardModel, sample: Sample) -> Coordinates:
    """Stand-in rows may lack a rare cell. Moving a few entries of each column fills it."""
    try:
        return Coordinates(model, sample.rows)
    except CollinearError:
        designs = {}
        for key, design in sample.rows.designs.items():
            moves = np.where(design.any(axis=1), np.ptp(design, axis=1), 1.0)
            period = max(len(design), design.shape[1] // 20)
            is_moved = np.arange(design.shape[1]) % period == np.arange(len(design))[:, None]
            designs[key] = design + moves[:, None] * is_moved
        return Coordinates(model, replace(sample.rows, designs=designs))


def _whole(
    parts: list[Specification[ParametricSettings]],
    stand_in: Specification[ParametricSettings],
    is_private: bool,
    n_missing: int,
) -> Specification[ParametricSettings]:
    """The specification with the parts' totals added up. `n_missing` is of parts with no rows."""
    each, settings = [part.totals for part in parts], parts[0].settings
    nobs, weight = sum(own.nobs for own in each), sum(own.nobs * own.mean_weight for own in each)
    # A sample of the centre's own rows has their extremes.
    ends = each if is_private else [stand_in.totals]
    totals = Totals(
        nobs=nobs,
        events=sum(own.events for own in each),
        person_time=sum(own.person_time for own in each),
        earliest=min(own.earliest for own in ends),
        longest=max(own.longest for own in ends),
        n_missing=n_missing + sum(own.n_missing for own in each),
        tolerance=max(own.tolerance for own in each),
        mean_weight=weight / nobs,
        checksum=sum((own.checksum or 0) * own.mean_weight for own in each) * nobs / weight,
        unit=each[0].unit,
    )
    at_events = sum(part.settings.background.total_at_events for part in parts)
    settings = settings.with_background(total_at_events=at_events)
    if effects := [own for part in parts if (own := part.settings.random_effect)]:
        count = sum(own.n_groups for own in effects)
        is_selected = any(own.is_selected for own in effects)
        effect = replace(effects[0], n_groups=count, is_selected=is_selected)
        settings = replace(settings, random_effect=effect)
    notes = dropped_notes(totals.n_missing)
    notes += shared_notes(note for own in (*parts, stand_in) for note in own.notes)
    return replace(
        parts[0], designs=stand_in.designs, totals=totals, settings=settings, notes=notes
    )


def _check_whole(
    spec: Specification[ParametricSettings],
    stand_in: Sample,
    parts: Mapping[str, Any],
    expected: float,
) -> None:
    if not spec.totals.events:
        raise ValueError(NO_EVENTS)
    totals, has_table = spec.totals, spec.settings.background.kind == "life_table"
    refuse_too_many_expected(expected, totals.events)
    expected = sum(part.get("expected_with_ageing", part["expected"]) for part in parts.values())
    unit = spec.time_unit or spec.response.suggested_unit
    refuse_too_few_seen(
        totals.events, expected, totals.person_time, totals.longest, unit, has_table
    )
    _refuse_shared_clusters(parts.values())
    if (effect := spec.settings.random_effect) and effect.n_groups < 2:
        raise ValueError(f"A random effect needs two or more clusters, but {effect.name} has one.")
    for key, design in stand_in.rows.designs.items():
        stacked = np.vstack([part["triangles"][key] for part in parts.values()])
        if len(design):
            count = round(np.sum(stacked[:, 0] ** 2))
            triangle = triangular_factor(stacked[:, 1:].T)
            sums = DesignSums(triangle, count, design.min(1), design.max(1))
            Layout.of_design(spec.designs[key]).whitening(sums)


def _refuse_shared_clusters(parts: Iterable[Mapping[str, Any]]) -> None:
    counts = Counter(label for part in parts for label in part["clusters"])
    if shared := [label for label, count in counts.items() if count > 1]:
        raise ValueError(
            f"Each cluster must lie within one site, but several have {listing(shared)}. If those "
            "are different clusters, give them different labels."
        )


@dataclass(frozen=True, kw_only=True)
class SummedCohort(Cohort):
    """A cohort whose `rows` only stand in for the patients, and whose sums are asked for."""

    holders: Holders
    analysis: Analysis
    spec: Specification[ParametricSettings]
    stand_in: Sample
    expected: float
    own_fits: list[dict[str, Array]]
    #: The column of a clustered covariance.
    cluster_column: str | None = None
    #: The points evaluated so far, and the reviews and sandwiches at some.
    evaluated: list[Array] = field(default_factory=list)
    reviews: dict[bytes, list[Any]] = field(default_factory=dict)
    estimates: dict[bytes, Estimate] = field(default_factory=dict)

    @property
    def nobs(self) -> float:
        return self.spec.totals.nobs

    @property
    def expected_deaths(self) -> float:
        return self.expected

    @property
    def weight_factor(self) -> float:
        """What the parts' likelihoods are to be multiplied by."""
        return 1 / self.spec.totals.mean_weight if has_unit_weights(self.coordinates.model) else 1.0

    def ask(self, name: str, *also: Question, **arguments: Any) -> list[Any]:
        return list(self.holders._ask(self.analysis, Question(name, arguments), also).values())

    def clustered_by(self, column: object) -> SummedCohort:
        if not isinstance(column, str):
            raise TypeError("The rows are elsewhere, so the clusters must be a column's name.")
        return replace(self, holders=self.holders._reading([], column), cluster_column=column)

    def evaluate(
        self,
        point: Array,
        order: int,
        points: int = 0,
        held: Array | None = None,
        others: Sequence[Array] = (),
    ) -> Evaluation:
        """The likelihood at a point. By hand, the same exchange takes the `others` too."""
        impossible = Evaluation(-np.inf, np.zeros(len(point)), np.zeros((len(point),) * 2))
        if not np.isfinite(point).all():
            return impossible
        self.evaluated.append(point)
        shared = {"order": 2 if self.holders.is_by_hand else order, "points": points, "held": held}
        also = [Question("likelihood", {"point": own, **shared}) for own in others]
        # Without others the fit may end here, so ask for what it would need next.
        parts = self.ask("likelihood", *also or [self._review_at(point)], point=point, **shared)
        if not all(parts):
            return impossible
        total = reduce(add, (Evaluation(**part) for part in parts))
        factor = self.weight_factor
        return Evaluation(
            total.value * factor, total.gradient * factor, total.hessian * factor, total.slack
        )

    def likelihood(self, points: int | None = None) -> CensoredLikelihood | FrailtyLikelihood:
        effect = self.spec.settings.random_effect
        if effect is None:
            return self.without_effect()
        return _SummedFrailty(self, points or effect.quad_points or effect.frailty.default_points)

    def without_effect(self) -> CensoredLikelihood:
        return _SummedLikelihood(self)

    def starts(self, likelihood: CensoredLikelihood) -> Iterator[Array]:
        """The sites' own fits, weighted by their information; or else the fit to a true sample."""
        stand_in = super().without_effect()
        if self.own_fits:
            information = sum(own["information"] for own in self.own_fits)
            weighted = sum(own["information"] @ own["point"] for own in self.own_fits)
            yield np.linalg.solve(information, weighted)
            yield from (own["point"] for own in self.own_fits)
        elif found := rough_fit(stand_in):
            yield found[0]
        yield from default_starts(stand_in)

    def rise(self, params: Array) -> str | None:
        in_sample = None if self.holders.is_private else super().rise(params)
        rises = any(part["rises"] for part in self._reviews(params))
        return in_sample or ("some patients' survival rises" if rises else None)

    def region(self, flaw: str) -> FittedCurves:
        if self.holders.is_private:
            raise ValueError(
                f"{flaw} A fit that is held to valid curves turns on single patients, so sites "
                "cannot make it. Take fewer knots or tvc terms, FlexibleHazard, or monotone=False."
            )
        return self.curves

    def clusters(self, likelihood: FrailtyLikelihood, point: Array) -> Clusters:
        parts = self.ask("clusters", point=point, points=likelihood.points)
        named = np.array([label for part in parts for label in part["labels"]], dtype=object)
        codes, labels = as_codes(named)
        each = [part["posterior"] for part in parts]
        posterior = Posterior(
            np.concatenate([own.nodes for own in each], -1),
            np.concatenate([own.weights for own in each], -1),
            np.concatenate([own.sensitivity for own in each]),
        )
        order, sizes = np.argsort(codes), np.concatenate([part["sizes"] for part in parts])
        return posterior.take(order), labels, sizes[order]

    def deaths_after(self, start: float, params: Array) -> Array:
        parts = self._reviews(params)
        at = abs(np.array(parts[0]["starts"]) - start).argmin()
        return np.sum([part["deaths_expected_time"][at] for part in parts], axis=0)

    def units(self, estimate: Estimate) -> Units:
        self.estimates[estimate.fit.params.tobytes()] = estimate
        return _SummedUnits(cohort=self, estimate=estimate)

    def _review_at(self, point: Array) -> Question:
        size = len(self.coordinates.whitening.spread)
        return Question("review", {"point": point[:size], "longest": self.spec.totals.longest})

    def _reviews(self, params: Array) -> list[Any]:
        if params.tobytes() not in self.reviews:
            to_working = self.coordinates.whitening.to_working
            point = to_working @ params[: len(to_working)]
            # The review of a point that was evaluated came with its likelihood.
            evaluated = (own[: len(point)] for own in reversed(self.evaluated))
            near = (own for own in evaluated if np.linalg.norm(own - point) < _UNMOVED)
            question = self._review_at(next(near, point))
            self.reviews[params.tobytes()] = self.ask(question.name, **question.arguments)
        return self.reviews[params.tobytes()]


class _SummedLikelihood(CensoredLikelihood):
    def __init__(self, cohort: SummedCohort) -> None:
        super().__init__(cohort.coordinates, cohort.rows)
        self.cohort, totals = cohort, cohort.spec.totals
        self.scale = totals.mean_weight * cohort.weight_factor
        self._judge(totals.events, None if cohort.rows.bhazard is None else cohort.expected)
        self._last: tuple[Array, Evaluation] | None = None
        self.stepper = self._best_length if cohort.holders.is_by_hand else None

    def _best_length(self, point: Array, at: Evaluation, radius: float) -> Step | None:
        """Newton's step at the best of several lengths, which together take one exchange."""
        step = newton_step(at, self.scale)
        if not step.promise > _NEAR * self.scale:
            return None
        shares = np.unique(np.minimum(_LENGTHS, radius / np.linalg.norm(step.move)))
        points = [point + share * step.move for share in shares]
        values = [self.cohort.evaluate(own, 2, others=points[1:]).value for own in points]
        share = shares[np.argmax(values)]
        return replace(step, move=share * step.move, promise=min(share, 1) * step.promise)

    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        if not order and self._last and np.linalg.norm(self._last[0] - point) < _UNMOVED:
            return self._last[1]
        self._last = point, self.cohort.evaluate(point, order)
        return self._last[1]

    def per_row(self, point: Array, order: int) -> NoReturn:
        raise ValueError(NO_SAMPLE)


class _SummedFrailty(FrailtyLikelihood):
    def __init__(self, cohort: SummedCohort, points: int) -> None:
        effect = cohort.spec.settings.random_effect
        assert effect is not None
        super().__init__(
            cohort.coordinates, cohort.rows, effect.frailty, points, effect.is_selected
        )
        self.cohort = cohort
        self._held: Array | None = None

    def refined(self, points: int) -> FrailtyLikelihood:
        return _SummedFrailty(self.cohort, points)

    def hold_nodes(self, point: Array) -> None:
        self._held = point

    def _summed(self, point: Array, order: int) -> Evaluation:
        at = self.cohort.evaluate(point, order, self.points, self._held)
        return replace(at, slack=min(at.slack, self._slack))

    per_row = _SummedLikelihood.per_row  # type: ignore[assignment]


@dataclass(frozen=True, kw_only=True)
class _SummedUnits(Units):
    """A few made-up units, whose scores have the same cross-products as those of the true ones."""

    cohort: SummedCohort
    estimate: Estimate

    @property
    def n_clusters(self) -> int | None:
        if self.cohort.cluster_column is None and self.estimate.fit.frailty is None:
            return None
        count = sum(part["count"] for part in self._scores)
        if count < 2:
            raise ValueError("groups must have at least two clusters.")
        return count

    def size_sums(self) -> list[float]:
        return np.sum([part["sizes"] for part in self._scores], axis=0).tolist()

    def scores(self, estimate: Estimate) -> Array:
        return np.vstack([part["root"] for part in self._scores]).T * self.cohort.weight_factor

    def steps(self, estimate: Estimate) -> tuple[Array, Array]:
        whiten = estimate.inverse_root * np.sqrt(self.cohort.weight_factor)
        parts = self._ask("jackknife", whiten=whiten)
        root = np.vstack([part["root"] for part in parts])
        steps, ones = root[:, :-1] * np.sqrt(self.cohort.weight_factor), root[:, -1]
        centred = steps - np.outer(ones, ones @ steps / (ones @ ones))
        return centred, np.vstack([part["alone"] for part in parts])

    @cached_property
    def _scores(self) -> list[Any]:
        parts, effect = self._ask("scores"), self.cohort.spec.settings.random_effect
        _refuse_shared_clusters(parts)
        if effect and sum(part["groups"] for part in parts) > effect.n_groups:
            raise ValueError(NOT_NESTED)
        return parts

    def _ask(self, name: str, **arguments: Any) -> list[Any]:
        optimum, frailty = self.estimate.optimum, self.estimate.fit.frailty
        assert optimum is not None
        points, clusters = frailty.quad_points if frailty else 0, self.cohort.cluster_column
        return self.cohort.ask(
            name, point=optimum.point, points=points, clusters=clusters, **arguments
        )
