"""What a site or a partition computes for a parametric model: sums over its own rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sm_excess.data.cohort import (
    NOT_NESTED,
    is_nested,
    refuse_changes,
    refuse_follow_up_as_covariate,
)
from sm_excess.data.frames import as_codes
from sm_excess.data.selection import NoRowsError
from sm_excess.data.specification import Sample, Specification, Totals
from sm_excess.estimation.covariance import Units, cluster_steps
from sm_excess.estimation.fit import Fit
from sm_excess.estimation.likelihood import CensoredLikelihood, Coordinates
from sm_excess.estimation.search import default_starts
from sm_excess.hazards.cumulative import CumulativeFamily
from sm_excess.hazards.family import exit_times
from sm_excess.hazards.time_terms import FormulaTerm
from sm_excess.messages import CallError, check_count, collecting_warnings, warn
from sm_excess.numerics.arrays import Array, Codes, quietly, triangular_factor
from sm_excess.numerics.newton import Curvature, Evaluation, maximize
from sm_excess.numerics.whitening import Whitening
from sm_excess.parametric.diagnostics import late_times
from sm_excess.parametric.fitting import Cohort
from sm_excess.parametric.keywords import ParametricSettings
from sm_excess.parametric.summed_averages import average_sums
from sm_excess.population.expected import expected_deaths_after
from sm_excess.sites.analysis import Analysis, shared_notes
from sm_excess.sites.disclosure import (
    PATIENTS_PER_PARAMETER,
    Disclosure,
    by_person,
    count_people,
    people_in,
)
from sm_excess.sites.stand_in import summary

# A fit that serves only as a start takes so many rows and steps.
_ROUGH_ROWS, _ROUGH_STEPS = 10_000, 30
# The information of the pull towards its own start, in working coordinates.
_PULL = 0.02


@dataclass
class ParametricPart:
    """Some of a cohort's rows. A `point` is in the centre's working coordinates."""

    analysis: Analysis
    data: pd.DataFrame
    rules: Disclosure
    _likelihoods: dict[int, Any] = field(default_factory=dict)

    #: What a centre may ask, and what the answer tells a data steward that it holds.
    questions: ClassVar[dict[str, str]] = {
        "summary": "Counts of patients in each level or bin of each variable, and of exit times.",
        "totals": "Totals of follow-up, the columns' cross-products, and the site's own fit.",
        "likelihood": "The log-likelihood and its derivatives, summed over all patients.",
        "review": "Whether any survival curve rises, and totals of deaths and follow-up.",
        "scores": "A root of the summed cross-products of the patients' or clusters' scores.",
        "jackknife": "A root of the summed cross-products of the clusters' influences.",
        "clusters": "The estimated effect of each cluster of min_count patients or more.",
        "averages": "Sums of predictions over groups, and a root of their cross-products.",
    }

    def __getstate__(self) -> dict[str, Any]:
        """Without what can be derived from the rows' designs."""
        return {k: v for k, v in vars(self).items() if k != "_cohort"} | {"_likelihoods": {}}

    def __sizeof__(self) -> int:
        """Roughly, for Dask to know when to move it to disk."""
        width = len(self.data.columns) + sum(map(len, self.analysis.to_parameters))
        return 64 * len(self.data) * width

    def prepare(self) -> None:
        _ = self._records

    def summary(self) -> dict[str, Any]:
        return summary(self.analysis, self.data, self.rules)

    def totals(self) -> dict[str, Any]:
        if isinstance(self._built, int):
            return {"n_missing": self._built}
        (spec, sample, warnings), rows, rules = self._records, self._cohort.rows, self.rules
        refuse_follow_up_as_covariate(rows)
        for warning in warnings:
            warn(warning)
        totals, settings = spec.totals, spec.settings.with_background(population=None)
        found: dict[str, Any] = {"expected": self._cohort.expected_deaths}
        if rows.cum_bhazard is None:
            unit = spec.time_unit or spec.response.suggested_unit or "years"
            found["expected_with_ageing"] = expected_deaths_after(rows, 0.0, unit)
        found["triangles"] = self._triangles
        if rules.min_count:
            earliest = rules.span(rows.entries)[0] if totals.earliest else 0.0
            totals = replace(totals, earliest=earliest, longest=rules.span(rows.end)[1])
            found["own_fit"] = self._own_fit()
        notes = shared_notes(spec.notes)
        spec = replace(spec, designs={}, totals=totals, settings=settings, notes=notes)
        return found | {"spec": spec, "clusters": self._named(rows.group, sample.group_labels)}

    def likelihood(
        self, point: Array, order: int, points: int, held: Array | None
    ) -> dict[str, Any]:
        likelihood = self._likelihood(points)
        if held is not None:
            likelihood = likelihood.refined(points)
            likelihood.hold_nodes(held)
        at = likelihood.evaluate(point, order)
        return vars(at) if at.is_finite and not self._singles_out(point) else {}

    @quietly
    def review(self, point: Array, longest: float) -> dict[str, Any]:
        cohort, family = self._cohort, self._cohort.coordinates.family
        params = self._params(point)
        starts = [0.0, *late_times(Totals(0, longest=longest))] if family.has_cure else [0.0]
        totals = np.array([cohort.deaths_after(start, params) for start in starts])
        if self.rules.min_count:
            at_risk = [count_people(cohort.rows, cohort.rows.end > start) for start in starts]
            is_weighted = cohort.coordinates.model.background is not None
            totals[self.rules.is_few(at_risk) | (is_weighted and self._singles_out(point))] = 0
            totals = np.vectorize(lambda total: float(f"{total:.3g}"))(totals)
        rises = isinstance(family, CumulativeFamily) and cohort.rise(params) is not None
        return {"rises": rises, "starts": starts, "deaths_expected_time": totals}

    def scores(self, point: Array, points: int, clusters: str | None) -> dict[str, Any]:
        units, labels = self._units(clusters)
        root = triangular_factor(units.gather(self._scores(point, points)))
        groups = len(self._records[1].group_labels)
        named = [] if clusters is None else self._named(units.clusters, labels)
        # These are rounded, since exact sums could give away the sizes of small clusters.
        sizes = [float(f"{own:.3g}") for own in units.size_sums()] if units.n_clusters else None
        count = units.n_clusters
        return {"root": root, "count": count, "sizes": sizes, "clusters": named, "groups": groups}

    def jackknife(
        self, point: Array, points: int, clusters: str | None, whiten: Array
    ) -> dict[str, Any]:
        self._refuse_singling_out(point)
        (units, labels), likelihood = self._units(clusters), self._likelihood(points)
        shares = (
            likelihood.of_rows(units.clusters == at).evaluate(point) for at in range(len(labels))
        )
        steps, alone = cluster_steps(shares, whiten)
        return {"root": triangular_factor(np.c_[steps, np.ones(len(steps))].T), "alone": alone}

    def clusters(self, point: Array, points: int) -> dict[str, Any]:
        self._refuse_singling_out(point)
        found, rows = self._cohort.clusters(self._likelihood(points), point), self._cohort.rows
        assert found is not None and rows.group is not None
        (posterior, labels, sizes), counts = found, people_in(rows.group, rows.person)
        kept = np.flatnonzero(~self.rules.is_few(counts))
        named = [labels[at] for at in kept]
        return {"posterior": posterior.take(kept), "labels": named, "sizes": sizes[kept]}

    def averages(
        self,
        point: Array,
        totals: Totals,
        which: str,
        keywords: dict[str, Any],
        clusters: str | None,
        with_scores: bool,
    ) -> dict[str, Any] | None:
        self._refuse_singling_out(point)
        spec, sample, _ = self._records
        model = self.analysis.kind._assembled(replace(spec, totals=totals), sample)
        params, units = self._params(point), self._units(clusters)[0]
        predictor = model._predictor(Fit(params, np.zeros((len(params), 0))), None)
        scores, is_clustered = self._scores(point, 0) if with_scores else None, clusters is not None
        return average_sums(predictor, which, keywords, units, is_clustered, scores, self.rules)

    @cached_property
    def _built(self) -> tuple[Specification[ParametricSettings], Sample, list[Warning]] | int:
        """The model's records and warnings; or if no row is left, how many were incomplete."""
        analysis = self.analysis
        model = analysis.kind._taking(analysis.keywords)
        with collecting_warnings() as warnings:
            try:
                spec, sample = model._specify(analysis.source(self.data), analysis.learned)
            except NoRowsError as error:
                return error.n_missing
        return spec, sample, warnings

    @property
    def _records(self) -> tuple[Specification[ParametricSettings], Sample, list[Warning]]:
        if isinstance(self._built, int):
            raise NoRowsError
        return self._built

    @cached_property
    def _cohort(self) -> Cohort:
        """The rows in the centre's coordinates. All answers need it, so it applies the rules."""
        spec, sample, _ = self._records
        model, rows = self.analysis.kind._assembled(spec, None)._hazard_model, sample.rows
        given = [
            Whitening(own, np.linalg.inv(own), np.ones(len(own)))
            for own in self.analysis.to_parameters
        ]
        coordinates = Coordinates(model, rows, given)
        cohort = _PartCohort(coordinates, rows, spec.settings, sample.group_labels)
        if self.rules.min_count:
            self._check(cohort, spec)
        return cohort

    def _check(self, cohort: Cohort, spec: Specification[ParametricSettings]) -> None:
        rows, rules = cohort.rows, self.rules
        rules.check_cohort(rows)
        size = len(cohort.coordinates.model.layout.names)
        if count_people(rows) < PATIENTS_PER_PARAMETER * size:
            raise CallError(
                f"The model's {size} parameters are more than one for {PATIENTS_PER_PARAMETER} of "
                "its patients. Take fewer terms or knots."
            )
        for key, design in rows.designs.items():
            rules.check_design(design, self._triangles[key], spec.designs[key].names, rows.person)
        if "time" in spec.designs:
            terms = FormulaTerm(spec.designs["time"], False).columns(rows, exit_times(rows))
            rules.check_design(terms, _triangle(terms), spec.designs["time"].names, rows.person)
        knots = spec.settings.knots
        for own in [] if knots is None else [knots.inner, *knots.tvc.values()]:
            exits = people_in(np.searchsorted(own, rows.end), rows.person)
            rules.require(exits, "An interval between knots", "Take fewer or earlier knots.")

    @cached_property
    def _triangles(self) -> dict[str, Array]:
        return {key: _triangle(design) for key, design in self._records[1].rows.designs.items()}

    def _likelihood(self, points: int) -> Any:
        """With so many quadrature `points`; with 0, without any random effect."""
        if points not in self._likelihoods:
            check_count("quad_points", points, 0, 1000)
            own = self._cohort.likelihood(points) if points else self._cohort.without_effect()
            # A search goes on with the finer rule, so the last one need not be kept.
            plain = {0: self._likelihoods[0]} if 0 in self._likelihoods else {}
            self._likelihoods = plain | {points: own}
        return self._likelihoods[points]

    def _params(self, point: Array) -> Array:
        to_public = self._cohort.coordinates.whitening.to_public
        return np.r_[to_public @ point[: len(to_public)], point[len(to_public) :]]

    def _singles_out(self, point: Array) -> bool:
        """Whether a few patients have nearly all the hazard, so that the sums would be theirs."""
        if self.rules.min_count < 2:
            return False
        plain = self._likelihood(0)
        cumhaz = plain.cumhaz(point[: len(plain.whitening.spread)])
        return self.rules.rests_on_few(by_person(cumhaz, plain.rows.person))

    def _refuse_singling_out(self, point: Array) -> None:
        if self._singles_out(point):
            self.rules.refuse("The hazard at these parameters", "Simplify the model.")

    def _scores(self, point: Array, points: int) -> Array:
        self._refuse_singling_out(point)
        return self._likelihood(points).per_row(point, 1).jacobian()

    def _own_fit(self) -> dict[str, Array] | None:
        rows = self._cohort.rows
        few = rows.thinned(_ROUGH_ROWS)
        coordinates = self._cohort.coordinates
        likelihood = self._likelihood(0) if few is rows else CensoredLikelihood(coordinates, few)
        found = rough_fit(likelihood) if few.event.any() else None
        if found is None or self._singles_out(found[0]):
            return None
        return {"point": found[0], "information": found[1] * len(rows) / len(few)}

    def _units(self, clusters: str | None) -> tuple[Units, list[Any]]:
        """The independent units, and the labels of any clusters."""
        sample, rows = self._records[1], self._cohort.rows
        codes, labels = rows.group, sample.group_labels
        if clusters is not None:
            if not isinstance(clusters, str) or clusters not in self.data:
                raise CallError(f"There is no column {clusters!r}")
            codes, labels = as_codes(sample.values("groups", clusters))
            if (codes < 0).any():
                raise CallError(
                    f"{clusters} is missing in some rows. Leave those out with subset=."
                )
            refuse_changes(rows, codes, sample.table.index, "The cluster")
            if not is_nested(rows.group, codes):
                raise CallError(NOT_NESTED)
        if codes is not None:
            counts = people_in(codes, rows.person)
            in_small_clusters = counts[self.rules.is_few(counts)].sum()
            self.rules.require(in_small_clusters, "A cluster", "Merge it with another.")
        return Units.of(rows, codes), labels

    def _named(self, codes: Codes | None, labels: list[Any]) -> list[Any]:
        """The labels of the clusters that are large enough to name."""
        if codes is None:
            return []
        is_small = self.rules.is_few(people_in(codes, self._cohort.rows.person))
        return [label for label, small in zip(labels, is_small, strict=True) if not small]


class _PartCohort(Cohort):
    """Its sampling weights keep their scale: only the centre knows their mean."""

    def without_effect(self) -> CensoredLikelihood:
        return CensoredLikelihood(self.coordinates, self.rows)


def _triangle(design: Array) -> Array:
    """A root of the cross-products of a constant and the design's columns."""
    return triangular_factor(np.vstack([np.ones(design.shape[1]), design]))


@quietly
def rough_fit(likelihood: CensoredLikelihood) -> tuple[Array, Array] | None:
    """A point near the maximum, and its information. A slight pull to the start keeps it finite."""
    start = next(default_starts(likelihood), None)
    if start is None:
        return None
    pull = _PULL * likelihood.scale * np.eye(len(start))

    def pulled(point: Array) -> Evaluation:
        move = point - start
        return likelihood.evaluate(point) + Evaluation(-move @ pull @ move / 2, -pull @ move, -pull)

    found = maximize(pulled, start, _ROUGH_STEPS, likelihood.scale, likelihood.is_degenerate)
    if not found.at.is_finite or likelihood.is_degenerate(found.point):
        return None
    root = np.linalg.inv(Curvature(found.at.hessian, likelihood.scale).inverse_root)
    return found.point, root.T @ root
