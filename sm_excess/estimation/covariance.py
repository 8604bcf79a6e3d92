"""The sandwich, the jackknife and the bootstrap, over the units that are independent."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from sm_excess.data.cohort import first_rows
from sm_excess.data.rows import Rows
from sm_excess.estimation.fit import Covariance, CovType, Estimate, Fit
from sm_excess.exceptions import FailedFitsWarning
from sm_excess.graphics.display import Display, Displayed
from sm_excess.messages import check_count, check_fraction, collecting_warnings, warn
from sm_excess.numerics.arrays import (
    Array,
    Codes,
    Floats,
    Seed,
    as_generator,
    inner,
    quietly,
    row_blocks,
    sum_by,
    triangular_factor,
)
from sm_excess.numerics.newton import Evaluation, Objective, maximize
from sm_excess.numerics.parallel import run_tasks
from sm_excess.numerics.quadratic_forms import covariance_root
from sm_excess.storage.records import record
from sm_excess.storage.saved import Saved

# The sandwich is too small with fewer clusters than the first, or if they are so unequal that
# Kish's effective number is below the second.
_FEW_CLUSTERS, _FEW_EFFECTIVE = 30, 20
# An eigenvalue or a correlation below this is treated as 0.
_NEGLIGIBLE = 1e-6
# A cluster is refitted if it leaves less than the first share of the information in some direction.
# Its Newton step stands if it misses by less than the second share, so that sites mostly agree.
_LEAST_LEFT, _NEAR_MISS = 0.5, 0.1

#: The estimates for one resample; None if it has none.
Replicate: TypeAlias = Callable[[np.random.Generator], "Array | None"]

MOST_REPLICATES = 1_000_000
# A task may carry the data, so an executor gets a few dozen rather than one for each replicate.
_MOST_TASKS = 40


@dataclass(frozen=True)
class Units:
    """The independent units of some rows: `clusters`, or else people, or else the rows.

    A row that has a frequency weight holds the sum of so many equal contributions.
    """

    clusters: Codes | None = None
    person: Codes | None = None
    freq_weights: Floats | None = None

    @classmethod
    def of(cls, rows: Rows, clusters: Codes | None = None) -> Units:
        """The units of some rows. Without `clusters`, a random effect's groups take their place."""
        return cls(rows.group if clusters is None else clusters, rows.person, rows.freq_weights)

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def has_few_clusters(self) -> bool:
        if self.n_clusters is None or self.n_clusters < _FEW_CLUSTERS:
            return self.n_clusters is not None
        total, squares = self.size_sums()
        return total**2 < _FEW_EFFECTIVE * squares

    def size_sums(self) -> list[float]:
        """The sum of the numbers of people in the clusters, and that of their squares."""
        assert self.clusters is not None
        people = np.ones(len(self.clusters)) if self.freq_weights is None else self.freq_weights
        if self.person is not None:
            people = people / np.bincount(self.person)[self.person]
        sizes = np.bincount(self.clusters, people)
        return [float(sizes.sum()), float(sizes @ sizes)]

    def in_order(self, order: Codes | None) -> Units:
        """The units of the same rows in another `order`."""
        parts: list[Array | None] = [self.clusters, self.person, self.freq_weights]
        return self if order is None else Units(*(x if x is None else x[order] for x in parts))

    def gather(self, contributions: Array) -> Array:
        """Sum the rows' scores or influences within units.

        The outer products of the resulting columns add up to the variance.
        """
        if self.clusters is not None:
            return sum_by(self.clusters, contributions, int(self.clusters.max()) + 1)
        if self.freq_weights is not None:
            contributions = contributions / np.sqrt(self.freq_weights)
        if self.person is None:
            return contributions
        return sum_by(self.person, contributions, int(self.person.max()) + 1)

    def scores(self, estimate: Estimate) -> Array:
        """The units' scores, as (parameters, units)."""
        assert estimate.scores is not None
        return self.in_order(estimate.order).gather(estimate.scores())

    def steps(self, estimate: Estimate) -> tuple[Array, Array]:
        """`cluster_steps`, less their mean."""
        assert not (
            self.clusters is None or estimate.share is None or estimate.inverse_root is None
        )
        shares = (estimate.share(self.clusters == at) for at in range(self.clusters.max() + 1))
        steps, alone = cluster_steps(shares, estimate.inverse_root)
        return steps - steps.mean(axis=0), alone


def score_products(estimate: Estimate, units: Units) -> Array:
    """The meat of the sandwich, in coordinates in which the information is the identity."""
    if estimate.scores is None or estimate.inverse_root is None:
        raise ValueError("This model has no independent rows to base a sandwich on.")
    scores = units.scores(estimate)
    with np.errstate(all="ignore"):
        if estimate.fit.infinite:
            # Whiten the scores first: squared as they are, they lose all digits along a flat
            # direction.
            scores = estimate.inverse_root.T @ scores
            products = inner(scores, scores)
        else:
            products = estimate.inverse_root.T @ inner(scores, scores) @ estimate.inverse_root
    effects = estimate.effects_root
    return products if effects is None else products + effects @ effects.T


def cluster_steps(shares: Iterable[Evaluation], whiten: Array) -> tuple[Array, Array]:
    """For each cluster's share of the likelihood, the Newton step that leaving it out would give.

    Also returns the directions that one cluster alone determines. Both are rows, in coordinates in
    which the information is the identity: `whiten` is a root of its inverse.
    """
    steps, alone = [], []
    for share in shares:
        remaining = np.eye(len(whiten)) + whiten.T @ share.hessian @ whiten
        left, values, right = np.linalg.svd(remaining)
        kept = values > _NEGLIGIBLE
        steps.append((share.gradient @ whiten @ left[:, kept] / values[kept]) @ right[kept])
        alone.append(right[~kept])
    return np.array(steps), np.concatenate(alone)


@quietly
def refitted_share(
    own: Evaluation, rest: Callable[[], Objective], point: Array, root: Array, scale: float
) -> Evaluation:
    """A cluster's `own` share or, if its Newton step misses, one whose step is that of a refit.

    `rest` makes the likelihood of the other rows, and `root` is one of the inverse information.
    """
    left, directions = np.linalg.eigh(np.eye(len(root)) + root.T @ own.hessian @ root)
    is_shared = abs(left) > _NEGLIGIBLE
    if np.all(left[is_shared] > _LEAST_LEFT):
        return own
    others, information = rest(), np.linalg.inv(root @ root.T)
    # Any penalty is what the rows leave unexplained of the gradient of 0 and of the information.
    whole = others(point) + own
    penalty = information + whole.hessian

    def objective(moved: Array) -> Evaluation:
        change = moved - point
        pull = penalty @ change
        value = -(whole.gradient + pull / 2) @ change
        return others(moved) + Evaluation(value, -whole.gradient - pull, -penalty)

    found = maximize(objective, point, scale=scale)
    gradient = (information + own.hessian) @ (point - found.point)
    to_step = root @ directions[:, is_shared] / left[is_shared]
    exact, step = gradient @ to_step, own.gradient @ to_step
    length, step_length, miss = np.linalg.norm([exact, step, step - exact], axis=1)
    # If a coefficient runs off without the cluster, the shorter move is the more telling.
    is_better = found.is_clean or 0 < length < step_length
    return replace(own, gradient=gradient) if is_better and miss > _NEAR_MISS * length else own


def jackknife(estimate: Estimate, units: Units) -> tuple[Array, Array]:
    """The clusters' influences on the parameters, as columns.

    Their outer products, times ``G / (G - 1)``, add up to the jackknife's covariance. Also returns,
    as rows, the directions that have no error since no two clusters determine them.
    """
    assert units.n_clusters
    (steps, alone), root = units.steps(estimate), estimate.fit.cov_root
    flat = alone @ root.T
    flat[abs(flat) < _NEGLIGIBLE * np.linalg.norm(root, axis=1)] = 0
    return root @ steps.T * (1 - 1 / units.n_clusters), flat


@quietly
def with_sandwich(
    estimate: Estimate, units: Units, kind: CovType, nobs: float, use_correction: bool = True
) -> Fit:
    """The fit with a sandwich covariance, times statsmodels' small-sample factor for its `kind`.

    With `use_correction`, clusters also bring Student's t, and if they are few the jackknife.
    """
    fit, count, products = estimate.fit, units.n_clusters, score_products(estimate, units)
    if not len(fit.flat_directions):
        # On a ridge the scores are 0, so treat each infinite coefficient as a flat direction.
        fit = replace(fit, flat=None)
    root, flat = fit.cov_root @ covariance_root(products), fit.flat
    df_resid, correction = max(nobs - fit.df, 1), 1.0
    df = count - 1 if count and use_correction else None
    is_jackknife = kind == "cluster" and use_correction and units.has_few_clusters and fit.converged
    if is_jackknife:
        assert df
        influence, alone = jackknife(estimate, units)
        if estimate.effects_root is not None:
            influence = np.hstack([influence, fit.cov_root @ estimate.effects_root])
        # The triangular factor gives the same covariance, and hides each cluster's own influence.
        root, correction = triangular_factor(influence).T, (df + 1) / df
        flat = np.concatenate([fit.flat_directions, alone])
    elif kind == "HC1":
        correction = nobs / df_resid
    elif kind == "cluster" and df:
        correction = (df + 1) / df * (nobs - 1) / df_resid
    of_ranef = 0.0 if estimate.effects_root is None else np.sum(estimate.effects_root**2)
    design_effects = float(np.trace(products) - of_ranef)
    between = None if df else fit.covariance.between
    covariance = Covariance(kind, count, correction, df, is_jackknife, design_effects, between)
    return replace(fit, cov_root=root * np.sqrt(correction), covariance=covariance, flat=flat)


def degrees_between(count: int, fitted: float, is_unbiased: bool) -> float:
    """The degrees of freedom of a variance between `count` clusters, about `fitted` coefficients.

    One that divides by `count`, as maximum likelihood does, is too low. It gets so many fewer that
    95% limits are those of the unbiased variance.
    """
    df = max(count - fitted, 1.0)
    if is_unbiased:
        return df
    return float(special.stdtridf(0.975, special.stdtrit(df, 0.975) * np.sqrt(count / df)))


@record("bootstrap")
@dataclass(eq=False, repr=False)
class BootstrapResults(Displayed, Saved):
    """The replicates' estimates. One that runs to infinity, as for a level with no events, is kept.

    Like statsmodels' bootstrap, it unpacks as ``mean, std, params``.

    Attributes
    ----------
    params : DataFrame
        One row for each replicate that could be fitted, indexed by its number. A cause or
        transition that it lacks has NaN.
    n_failed : int
        How many could not be fitted, as when a level was never drawn.
    """

    params: pd.DataFrame
    n_failed: int
    _n_clusters: int | None = None

    @property
    @quietly
    def bse(self) -> pd.Series:
        """The standard deviations of the estimates; infinite if a replicate is."""
        return self.params.std().mask(self.params.abs().eq(np.inf).any(), np.inf)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates; NaN for one that is infinite in a replicate."""
        return (self.params * np.where(np.isinf(self.bse), np.nan, 1)).cov()

    @quietly
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals with the coverage ``1 - alpha``, in the columns 0 and 1.

        With few clusters the limits move away from the median, to the width of Student's interval.
        """
        check_fraction("alpha", alpha)
        tail, count = alpha / 2, self._n_clusters
        below, above, between = (
            self.params.quantile([tail, 1 - tail], interpolation=how).T.set_axis([0, 1], axis=1)
            for how in ("lower", "higher", "linear")
        )
        limits = between.mask(np.isinf(below), below).mask(np.isinf(above), above)
        if count is not None:
            # Stretch the limits: percentiles further out would lie beyond the last replicate.
            factor = special.stdtrit(count - 1, tail) / special.ndtri(tail)
            factor *= np.sqrt(count / (count - 1))
            reach = limits.sub(self.params.median(), axis=0)
            limits += (factor - 1) * reach.where(np.isfinite(reach), 0)
        # If nearly all the replicates are infinite, they say nothing about the finite limit.
        return limits.mask(limits == [np.inf, -np.inf])

    @quietly
    def __iter__(self) -> Iterator[pd.Series | pd.DataFrame]:
        return iter((self.params.mean(), self.bse, self.params))

    def __getitem__(self, position: int) -> pd.Series | pd.DataFrame:
        return list(self)[position]

    @quietly
    def _display(self) -> Display:
        table = pd.concat([self.params.mean(), self.bse, self.conf_int()], axis=1)
        table.columns = pd.Index(["mean", "std err", "2.5%", "97.5%"])
        title = f"BootstrapResults: {len(self.params)} replicates, {self.n_failed} failed"
        return Display(title, tables=[("", table)])


def bootstrap(
    replicate: Replicate,
    names: list[str],
    nrep: int,
    rng: Seed,
    executor: Executor | None,
    progress: bool | None,
    n_clusters: int | None = None,
) -> BootstrapResults:
    """Run `nrep` replicates, each from a seed of its own, so that any executor gives the same."""
    check_count("nrep", nrep, most=MOST_REPLICATES)
    seeds = as_generator(rng).integers(2**63, size=nrep).tolist()
    per_task = 1 if executor is None else math.ceil(nrep / _MOST_TASKS)
    tasks = [(len(names), seeds[block]) for block in row_blocks(nrep, per_task)]
    params = np.concatenate(
        run_tasks(_replicates, tasks, executor, progress, "bootstrap", [replicate])
    )
    frame = pd.DataFrame(params, columns=names).dropna(how="all")
    n_failed = nrep - len(frame)
    if n_failed:
        message = f"{n_failed} of {nrep} bootstrap replicates cannot be fitted, and are left out."
        warn(message, FailedFitsWarning)
    return BootstrapResults(frame, n_failed, n_clusters)


def resample(rows: Rows, clusters: Codes | None, rng: np.random.Generator) -> Rows:
    """Draw people, or clusters, with replacement. One that is drawn twice becomes two."""
    if clusters is None and rows.freq_weights is not None:
        person = np.arange(len(rows)) if rows.person is None else rows.person
        repeats = rows.freq_weights if rows.person is None else rows.freq_weights[first_rows(rows)]
        counts = rng.multinomial(round(repeats.sum()), repeats / repeats.sum())[person]
        return replace(rows, freq_weights=counts.astype(float)).take(np.flatnonzero(counts))
    if clusters is not None:
        return _copies(rows, clusters, rng.integers(clusters.max() + 1, size=clusters.max() + 1))
    count = len(rows) if rows.person is None else int(rows.person.max()) + 1
    drawn = np.sort(rng.integers(count, size=count))
    return rows.take(drawn) if rows.person is None else _copies(rows, rows.person, drawn)


def _copies(rows: Rows, units: Codes, drawn: Codes) -> Rows:
    """The rows of each unit that was drawn, with new codes for their people and clusters."""
    sizes, order = np.bincount(units), np.argsort(units, kind="stable")
    copy = np.repeat(np.arange(len(drawn)), sizes[drawn])
    # From a position among the copies to that of its row in `order`.
    shift = np.cumsum(sizes)[drawn] - np.cumsum(sizes[drawn])
    sample = rows.take(order[np.arange(len(copy)) + shift[copy]])

    def recoded(codes: Codes | None) -> Codes | None:
        return None if codes is None else pd.factorize(copy * len(rows) + codes)[0]

    return replace(sample, group=recoded(sample.group), person=recoded(sample.person))


def _replicates(replicate: Replicate, size: int, seeds: list[int]) -> Array:
    """A line of `size` estimates for each seed, which is NaN if that replicate failed."""
    params = np.full((len(seeds), size), np.nan)
    for position, seed in enumerate(seeds):
        try:
            with collecting_warnings():
                found = replicate(np.random.default_rng(seed))
        except (ValueError, np.linalg.LinAlgError) as error:
            # A function that a worker cannot find is missing for every replicate.
            if isinstance(error.__cause__, NameError):
                raise
            continue
        if found is not None:
            params[position] = found
    return params
