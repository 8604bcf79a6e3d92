"""The predicted cumulative incidence of `FineGray` and `LogitCIF`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.causes import Endings
from sm_excess.data.privacy import rounded_intervals
from sm_excess.data.rows import Rows
from sm_excess.data.selection import find_strata
from sm_excess.data.specification import Sample, Settings, Specification, look_up
from sm_excess.estimation.fit import Fit
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.messages import check_choice, counted, warn
from sm_excess.models.fine_gray.baseline import Baseline, FittedBaseline
from sm_excess.numerics.arrays import Array, Mask, combine, row_blocks, sum_by
from sm_excess.numerics.jet import Input, Jet
from sm_excess.numerics.parallel import map_blocks
from sm_excess.prediction.estimands import BLOCK_POINTS, Estimand, Influences
from sm_excess.prediction.estimates import FAILURE
from sm_excess.prediction.request import PredictionKeywords, Predictor
from sm_excess.storage.records import record


@record("incidence")
@dataclass(frozen=True)
class IncidenceSettings(Settings):
    """What a regression on the cumulative incidence has learned from its data.

    `endings` says what the status codes mean. `strata` has each stratum's values of the strata
    columns; without strata it is ``[[]]``. `censoring_by` names the censoring strata's columns.
    """

    endings: Endings
    strata: list[list[Any]]
    n_competing: float
    n_censoring_strata: int
    censoring_by: list[str]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Link(Input):
    """The link ``log A(t) + x'beta`` of some rows, or an average's combination of such links.

    The `design` has two halves, in the terms of `baseline`: the link's covariance with `z`, which
    is ``root.T @ x + slopes + cross``, and then `cross` alone. `covariates` holds the derivatives
    in the coefficients at a fixed baseline. A row's link has the log baseline of its `stratum`; an
    average has `shares` of those of all the strata.
    """

    time: Array
    covariates: Array
    stratum: Array | None = None
    shares: Array | None = None


@dataclass(frozen=True)
class Incidence(Estimand):
    """The cumulative incidence of `FineGray` or `LogitCIF`, with its errors.

    `inverse_link` gives the incidence and its slope. Times within `tolerance` of an event time are
    tied with it. In a simulated draw, `noise` gives the log baseline's error by stratum and time.
    """

    baseline: Baseline
    params: Array
    inverse_link: Callable[[Array], tuple[Array, Array]]
    tolerance: float
    noise: Callable[[Array, Array], Array] | None = None
    #: What `moved` adds to the log baseline at each step.
    shift: Array | None = None

    label = "cumulative incidence"
    scale = FAILURE
    is_step = True

    def evaluate(self, rows: Rows, time: Array, weights: Array | None, order: int) -> Jet:
        if weights is not None:
            return self._standardised(rows, time, weights / weights.sum(), order)
        covariates, stratum = self._centered(rows), rows.strata
        step = self.baseline.steps.at(stratum, time)
        value, slope = self._incidence(rows, covariates, step, time)
        if not order:
            return self._jet(value, time)
        root, slopes, cross = self.baseline.loadings
        loadings = (root.T @ covariates)[:, None] + slopes[:, step] + cross[:, step]
        design = np.concatenate([loadings, np.broadcast_to(cross[:, step], loadings.shape)])
        x = rows.designs["main"][:, None]
        link = _Link(slice(0, len(design)), design, time=time, covariates=x, stratum=stratum)
        return self._jet(value, time, link, slope)

    def plain_mean(self, rows: Rows, time: Array, weights: Array, order: int) -> Jet:
        return self.evaluate(rows, time, weights, order)

    def plain_deviations(
        self, rows: Rows, time: Array, weights: Array, order: int = 0
    ) -> tuple[Jet, Array]:
        deviations = super().plain_deviations(rows, time, weights)[1]
        return self.plain_mean(rows, time, weights, order), deviations

    def standard_error(self, estimate: Jet) -> Array:
        size = len(self.params)
        squares = estimate.jacobian(2 * size) ** 2
        # Equation (6). The squared loadings include `cross` squared, and so does the baseline's
        # own variance, which is added below: count it once.
        variance = squares[:size].sum(0) - squares[size:].sum(0)
        links = _links(estimate)
        shares = [link.shares * slope for link, slope in links if link.shares is not None]
        if shares:
            summed, time = np.sum(shares, axis=0)[..., 0], links[0][0].time[:, 0]
            variance += self.baseline.variance_of_sum(np.nan_to_num(summed), time)[:, None]
        else:
            for (a, slope), (b, other) in combinations_with_replacement(links, 2):
                assert a.stratum is not None and b.stratum is not None
                covariance = self.baseline.row_covariances(a.stratum, b.stratum, a.time)
                variance += (1 if a is b else 2) * slope * other * covariance
        return np.sqrt(np.maximum(variance, 0))

    def gradient(self, estimate: Jet) -> Array:
        loadings, cross = np.split(estimate.jacobian(2 * len(self.params)), 2)
        return combine(np.linalg.pinv(self.baseline.loadings.root.T), loadings - cross)

    def influences(self, estimate: Jet, influences: Influences) -> Iterator[Array]:
        baseline, links, shape = self.baseline, _links(estimate), estimate.value.shape
        assert isinstance(baseline, FittedBaseline)
        strata, time = np.arange(len(baseline.steps)), links[0][0].time[:, 0]
        gradient = np.sum([link.covariates * np.broadcast_to(s, shape) for link, s in links], 0)
        on_coefficients = baseline.coefficient_influence()
        for column in range(shape[1]):
            shares = np.zeros((len(strata), len(time)))
            for link, slope in links:
                slopes = np.broadcast_to(slope, shape)[:, column]
                if link.shares is not None:
                    shares += link.shares[..., 0] * slopes
                elif link.stratum is not None:
                    shares[np.broadcast_to(link.stratum, shape[1])[column]] += slopes
            influence = combine(gradient[..., column].T, on_coefficients)
            for stratum in strata[shares.any(axis=1)]:
                own = baseline.influence(baseline.steps.at(stratum, time))
                influence += shares[stratum, :, None] * own
            yield influence

    def error_roots(self, estimate: Jet, influences: Influences) -> Iterator[Array]:
        return map(influences.root_of, self.influences(estimate, influences))

    def root_size(self, times: int, influences: Influences) -> float:
        if not isinstance(self.baseline, FittedBaseline):
            return np.inf
        return times * len(self.baseline.steps) * len(self.baseline.estimator.rows)

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[Estimand]:
        if len(self.baseline.steps) > (most := self.baseline.most_joint_strata):
            raise ValueError(f"interval='simulation' takes at most {most} strata. Use 'delta'.")
        root = self.baseline.loadings.root
        factors = cache(lambda times: _error_factors(self.baseline, np.array(times)))

        def noise(shared: Array, own: Array, stratum: Array, time: Array) -> Array:
            loadings, roots = factors(tuple(time.ravel().tolist()))
            errors = loadings @ shared + roots @ own
            return errors[np.arange(time.size).reshape(time.shape), stratum]

        for _ in range(count):
            shared, own = rng.normal(size=len(root)), rng.normal(size=len(self.baseline.steps))
            params = self.params + root @ shared
            yield replace(self, params=params, noise=partial(noise, shared, own))

    def moved(self, change: Array) -> Incidence:
        # The log baseline follows to first order, which needs no rows. An event-free level is
        # moved only until it expects a few events, so it hardly bends the baseline.
        root, slopes, _ = self.baseline.loadings
        shift = np.linalg.pinv(root) @ change @ slopes
        return replace(self, params=self.params + change, shift=shift)

    def tied(self, time: Array) -> Array:
        return self.baseline.tied(time, self.tolerance)

    def check(self, rows: Rows, time: Array) -> None:
        stratum = rows.strata
        self.baseline.warn_past_follow_up(stratum, time.max(axis=0), self.tolerance)
        eventless = (self.baseline.steps.lengths[stratum] == 1) & (self.baseline.ends[stratum] > 0)
        if eventless.any():
            warn(
                f"The stratum of {counted(eventless.sum(), 'row')} has no events, so the "
                "incidence there is 0, with no standard error (NaN).",
                UndefinedEstimateWarning,
            )

    def _jet(self, value: Array, time: Array, link: _Link | None = None, slope: Any = 0) -> Jet:
        """The estimate. Before any event it is 0, and its variance of 0 would claim certainty."""
        has_no_error = (value == 0) & (time > 0)
        if link is not None:
            return Jet(value, {link: np.where(has_no_error, np.nan, slope)})
        return Jet(np.where(has_no_error, np.nan, value) if self.noise else value)

    def _centered(self, rows: Rows) -> Array:
        return rows.designs["main"] - self.baseline.centre[:, None]

    def _incidence(
        self, rows: Rows, covariates: Array, step: Array, time: Array
    ) -> tuple[Array, Array]:
        offset = 0.0 if rows.offset is None else rows.offset
        link = self.baseline.log_level[step] + (self.params @ covariates + offset)
        if self.shift is not None:
            link = link + self.shift[step]
        if time.max() > self.baseline.ends.min():
            is_followed = self.baseline.is_followed(rows.strata, time, self.tolerance)
            link = np.where(is_followed, link, np.nan)
        return self.inverse_link(link + self.noise(rows.strata, time) if self.noise else link)

    def _standardised(self, rows: Rows, time: Array, weights: Array, order: int) -> Jet:
        """The mean incidence of the rows, with `weights` that sum to 1."""
        strata = len(self.baseline.steps)
        steps = np.broadcast_to(
            self.baseline.steps.at(np.arange(strata), time), (len(time), strata)
        )

        def of_block(block: slice) -> Array:
            """The weighted sum, and then its derivatives in the coefficients and log baselines."""
            part = rows.take(block)
            covariates, stratum = self._centered(part), part.strata
            step = steps if strata == 1 else steps[:, stratum]
            value, slope = self._incidence(part, covariates, step, time)
            sums = [(value @ weights[block])[None]]
            if order:
                slope *= weights[block]
                sums += [covariates @ slope.T, sum_by(stratum, slope, strata).T]
            return np.concatenate(sums)

        sums = np.zeros((1 + order * (len(self.params) + strata), len(time)))
        for block_sums in map_blocks(of_block, row_blocks(len(rows), BLOCK_POINTS // len(time))):
            sums += block_sums
        (value,), gradient, shares = np.split(sums[..., None], [1, 1 + len(self.params)])
        if not order:
            return self._jet(value, time)
        root, slopes, cross = self.baseline.loadings
        # Sum over the strata s, for each element k of z and each time t.
        slopes = np.einsum("kts,stn->ktn", slopes[:, steps], shares)
        cross = np.einsum("kts,stn->ktn", cross[:, steps], shares)
        design = np.concatenate([combine(root.T, gradient) + slopes + cross, cross])
        gradient = gradient + self.baseline.centre[:, None, None] * shares.sum(axis=0)
        link = _Link(slice(0, len(design)), design, time=time, covariates=gradient, shares=shares)
        return self._jet(value, time, link, np.ones(value.shape))


def _links(estimate: Jet) -> list[tuple[_Link, Array]]:
    return [(link, slope) for link, slope in estimate.first.items() if isinstance(link, _Link)]


def _error_factors(baseline: Baseline, time: Array) -> tuple[Array, Array]:
    """The log baseline's loadings on `z` as (times, strata, z), and roots of the covariance left.

    Draws from them have the right covariances at each time, between the strata and with the
    coefficients. Those between times are not right, and pointwise limits do not need them.
    """
    strata = range(len(baseline.steps))
    steps = np.column_stack([baseline.steps.at(stratum, time) for stratum in strata])
    slopes = np.moveaxis(baseline.loadings.slopes[:, steps], 0, -1)
    cross = np.moveaxis(baseline.loadings.cross[:, steps], 0, -1)
    whole = np.array([[baseline.covariance(a, b, time) for a in strata] for b in strata]).T
    values, vectors = np.linalg.eigh(whole - cross @ cross.swapaxes(1, 2))
    # The symmetric root moves smoothly with time, and so the limits do.
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.swapaxes(1, 2)
    return slopes + cross, roots


@dataclass(frozen=True)
class IncidencePredictor(Predictor):
    """Fitted coefficients with their step baseline."""

    spec: Specification[IncidenceSettings]
    sample: Sample | None
    fit: Fit
    baseline: Baseline
    inverse_link: Callable[[Array], tuple[Array, Array]]

    default_quantity = "cif"

    def estimand(self, which: str, keywords: PredictionKeywords) -> Estimand:
        check_choice("which", which, ("cif",))
        if keywords.landmark or keywords.has_own_landmarks:
            raise ValueError(
                "given= needs the chance of having had no event of any cause, which this does not "
                "model. Use CauseSpecific, or refit to the rows still at risk then."
            )
        if keywords.marginal or keywords.group is not None:
            raise ValueError("marginal= and group= need a random effect, which this model lacks.")
        if keywords.named & {"q", "epsilon", "cause"}:
            raise TypeError("q=, epsilon= and cause= belong to quantities that this model lacks.")
        if refused := ["discount"] * bool(keywords.discount) + list(keywords.modifiers):
            raise ValueError(f"{refused[0]}= needs a model of survival, which this is not.")
        tolerance = self.spec.totals.tolerance
        return Incidence(self.baseline, self.fit.params, self.inverse_link, tolerance)

    def rows_of(self, frame: pd.DataFrame, which: str, offset: object) -> tuple[Rows, Mask]:
        rows, complete = self.spec.rows_of(frame, offset)
        values = [look_up(frame, lookup) for lookup in self.spec.lookups.get("strata", [])]
        if not values:
            return rows, complete
        # Saved without data, the bands of ``pd.qcut`` have rounded ends. New rows have the exact.
        exact: dict[Any, Any] = {}
        for column in values:
            if isinstance(column.dtype, pd.CategoricalDtype):
                bands = column.cat.categories.tolist()
                exact |= dict(zip(rounded_intervals(bands), bands, strict=True))
        levels = [[exact.get(x, x) for x in level] for level in self.spec.settings.strata]
        stratum = find_strata(values, levels)
        return replace(rows, stratum=stratum), complete & (stratum >= 0)
