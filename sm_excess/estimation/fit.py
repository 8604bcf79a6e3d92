"""The record of a fit, and what estimation knows of it in working coordinates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np

from sm_excess.estimation.profile import Profile
from sm_excess.exceptions import FitWarning, InfiniteEstimateWarning
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, quietly, triangular_factor
from sm_excess.numerics.newton import Evaluation, Optimum
from sm_excess.numerics.whitening import Whitening
from sm_excess.storage.records import NOT_SAVED, record

Criterion: TypeAlias = Literal["reml", "gcv", "bic"]

CovType: TypeAlias = Literal["nonrobust", "HC0", "HC1", "cluster", "corrected"]

#: `remove_data` drops the effects of smaller clusters, which say too much about single patients.
SMALLEST_KEPT_CLUSTER = 5

# A sum is 0 if it is below this share of its terms' sizes.
_CANCELLED = 1e-4
# A level with no events ends the search about 30 working units out. A point beyond this is on a
# ridge.
_BEYOND_ANY_LEVEL = 500.0
# On so many degrees of freedom Student's t is the normal, to about nine digits.
_NORMAL_DF = 1e9
_NO_EVENTS = "A level or period with no (excess) events does this; merge it with another."


@record("smoothing")
@dataclass(frozen=True)
class Smoothing:
    """How the smoothing parameters are found: by the `criterion`, unless `sp` fixes them."""

    criterion: Criterion = "reml"
    sp: Floats | None = None

    @property
    def is_reml(self) -> bool:
        return self.criterion == "reml" and self.sp is None


@record("smoothing_fit")
@dataclass(frozen=True)
class SmoothingFit:
    """For each penalty: its smoothing parameter, and the degrees of freedom that it takes away.

    If REML chose them, `log_sp_se` has the standard errors of their logs, or NaN at a boundary.
    `laplace_errors` has, for each ``ranef`` term, how many standard errors the mode of its effects
    was found to bias the other parameters by.
    """

    sp: Floats
    lost_df: Floats
    log_sp_se: Floats | None = None
    laplace_errors: Floats | None = field(default=None, metadata=NOT_SAVED)


@record("note")
@dataclass(frozen=True)
class Note:
    """A warning about a fit, with the `code` of its class."""

    code: str
    message: str

    @classmethod
    def of(cls, warning: FitWarning) -> Note:
        return cls(warning.code, str(warning))


@record("covariance")
@dataclass(frozen=True)
class Covariance:
    """Which covariance a fit has. A sandwich has been multiplied by `correction`.

    `design_effects` is the trace of a sandwich times the information, before any correction.

    With a sandwich over clusters, all intervals use Student's t on `df` degrees of freedom. With a
    random effect of few clusters, each estimate has its own: `between` is a root of the part of the
    covariance that rests on the variance between them, over the square root of that variance's
    degrees of freedom. Other fits use the normal.
    """

    kind: CovType = "nonrobust"
    n_clusters: int | None = None
    correction: float = 1.0
    df: int | None = None
    is_jackknife: bool = False
    design_effects: float | None = None
    between: Floats | None = None

    @quietly
    def degrees(
        self, loadings: Callable[[Array], Array], errors: Array, sampled: Array | float = 0.0
    ) -> Array | None:
        """Satterthwaite's degrees of freedom of some estimates; None if their limits are normal.

        `loadings` gives their derivatives along each column of a root, as the first axis. `sampled`
        is a further part of their variance, scaled as `between` is.
        """
        if self.between is None:
            return None if self.df is None else np.full(errors.shape, float(self.df))
        degrees = (errors**2 / (np.sum(loadings(self.between) ** 2, axis=0) + sampled)) ** 2
        return np.nan_to_num(degrees, nan=_NORMAL_DF).clip(1, _NORMAL_DF)

    @property
    def uses_t(self) -> bool:
        return self.df is not None or self.between is not None

    def mapped(self, of_root: Callable[[Array], Array]) -> Covariance:
        """The record for other parameters, given what their change does to a covariance's root."""
        return self if self.between is None else replace(self, between=of_root(self.between))

    @property
    def is_sandwich(self) -> bool:
        return self.kind in ("HC0", "HC1", "cluster")

    def __str__(self) -> str:
        return self.kind if self.n_clusters is None else f"{self.kind} ({self.n_clusters})"


@record("posterior")
@dataclass(frozen=True)
class Posterior:
    """Each cluster's effect given its data, at the fitted parameters.

    `nodes` is (dimensions, nodes, clusters) and `weights` (nodes, clusters). `sensitivity`
    (clusters, dimensions, parameters) is how the mean moves with the parameters.
    """

    nodes: Floats
    weights: Floats
    sensitivity: Floats

    @property
    def mean(self) -> Array:
        return np.einsum("ikc,kc->ci", self.nodes, self.weights)

    @property
    def covariance(self) -> Array:
        centred = self.nodes - self.mean.T[:, None]
        return np.einsum("ikc,jkc,kc->cij", centred, centred, self.weights)

    def take(self, clusters: Array | list[int]) -> Posterior:
        return Posterior(
            self.nodes[..., clusters], self.weights[:, clusters], self.sensitivity[clusters]
        )


@record("frailty_fit")
@dataclass(frozen=True)
class FrailtyFit:
    """A fitted random effect: each cluster's posterior, label and size, and the number of nodes.

    `at_boundary` names the distribution's parameters that have no interior maximum.
    """

    posterior: Posterior
    labels: list[object]
    sizes: Codes
    quad_points: int
    llf_without_effect: float
    at_boundary: list[str]

    def without_small_clusters(self) -> FrailtyFit:
        kept = np.flatnonzero(self.sizes >= SMALLEST_KEPT_CLUSTER)
        labels = [self.labels[i] for i in kept]
        return replace(
            self, posterior=self.posterior.take(kept), labels=labels, sizes=self.sizes[kept]
        )


class BaselineFit:
    """The base of the records of a baseline that is estimated beside the parameters."""


@record("fit")
@dataclass(frozen=True)
class Fit:
    """The outcome of `fit`. ``cov_root @ cov_root.T`` is the covariance of `params`.

    `notes` are for the summary. `infinite` holds the positions of the coefficients that have no
    finite estimate, and `profiles` the profile likelihoods of those that have one. The rows of
    `flat` are the directions in which there is no standard error. `higher_llf` is a higher
    log-likelihood that was found at degenerate parameters. `baseline` is stored only when the data,
    from which it follows, are removed. `unit_llf` is the log-likelihood with sampling weights that
    average 1, where that is not in proportion to `llf`.
    """

    params: Floats
    cov_root: Floats
    llf: float = np.nan
    converged: bool = True
    iterations: int = 0
    method: str = "newton"
    covariance: Covariance = field(default_factory=Covariance)
    warnings: list[Note] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    infinite: list[int] = field(default_factory=list)
    higher_llf: float | None = None
    smoothing: SmoothingFit | None = None
    frailty: FrailtyFit | None = None
    baseline: BaselineFit | None = None
    unit_llf: float | None = None
    flat: Floats | None = None
    profiles: list[Profile] = field(default_factory=list)
    #: In a model that is made of several: each one's own fit.
    parts: list[Fit] = field(default_factory=list)

    @property
    def df(self) -> float:
        """The number of parameters, less what the penalties take away."""
        if self.parts:
            return sum(part.df for part in self.parts)
        if self.smoothing is None:
            return len(self.params)
        return len(self.params) - float(self.smoothing.lost_df.sum())

    @property
    def limiting_params(self) -> Floats:
        """The parameters, with plus or minus infinity for those that run there."""
        params = self.params.copy()
        params[self.infinite] = np.copysign(np.inf, params[self.infinite])
        return params

    @property
    def flat_directions(self) -> Floats:
        """`flat`, or where none is recorded a direction for each infinite coefficient."""
        if self.flat is not None:
            return self.flat[self.flat.any(axis=1)]
        return (np.c_[self.infinite] == np.arange(len(self.params))).astype(float)

    def is_undetermined(self, gradients: Array) -> Mask:
        """Which of some (quantities, parameters) `gradients` change along a flat direction."""
        flat = self.flat_directions.T
        changes = abs(gradients @ flat) > _CANCELLED * (abs(gradients) @ abs(flat))
        return np.asarray(changes.any(axis=-1))

    def with_priors(self, chosen: Mask, spread: Floats) -> Fit:
        """The fit with the `chosen` parameters reset to their prior distribution.

        They are then independent of all others, with mean 0 and the standard deviations `spread`.
        """
        if not chosen.any():
            return self
        kept = np.where(chosen[:, None], 0.0, self.cov_root)
        root = triangular_factor(np.hstack([kept, np.diag(spread)[:, chosen]])).T
        profiles = [replace(own, moves=np.where(chosen, 0.0, own.moves)) for own in self.profiles]
        params = np.where(chosen, 0.0, self.params)
        covariance = self.covariance.mapped(lambda own: np.where(chosen[:, None], 0.0, own))
        return replace(self, params=params, cov_root=root, profiles=profiles, covariance=covariance)


@dataclass(frozen=True)
class Maximum:
    """Where a search ended, in working coordinates. `optimum.at` holds the unpenalised value.

    ``inverse_root @ inverse_root.T`` is the inverse of the (penalised) information.
    """

    optimum: Optimum
    inverse_root: Array
    smoothing: SmoothingFit | None = None

    def fit(self, whitening: Whitening) -> Fit:
        """The maximum in public coordinates, with the inverse information as its covariance."""
        optimum = self.optimum
        # A ridge is curved, so it gives no flat direction.
        is_ridge = optimum.is_on_ridge or np.linalg.norm(optimum.point) > _BEYOND_ANY_LEVEL
        directions = optimum.unbounded[:0] if is_ridge else optimum.unbounded
        flat = directions @ whitening.to_public.T
        # Zero the entries that are rounding error beside a direction's largest.
        movement = abs(flat) * whitening.spread
        flat[movement < 10 * _CANCELLED * movement.max(axis=1, keepdims=True, initial=0)] = 0
        return Fit(
            params=whitening.to_public @ optimum.point,
            cov_root=whitening.to_public @ self.inverse_root,
            llf=optimum.at.value,
            converged=bool(optimum.converged),
            iterations=optimum.iterations,
            infinite=whitening.moved_by(optimum.unbounded).tolist(),
            flat=flat if len(optimum.unbounded) else None,
            higher_llf=optimum.higher_elsewhere,
            smoothing=self.smoothing,
        )


@dataclass(frozen=True)
class Estimate:
    """A fit whose covariance is still the inverse information, with what a sandwich needs.

    `scores` gives each row's weighted score as (parameters, rows), in working coordinates. A row
    moves the estimate by ``fit.cov_root @ inverse_root.T @ score``. The effects of ``ranef`` vary
    between samples too, which no row's score shows: ``fit.cov_root @ effects_root`` is a root of
    the covariance that they add. `share` gives what some rows, with all of their clusters, add to
    the score and to its derivatives, in the coordinates of `scores`. If those are not in the order
    of the data, `order` has each one's row.
    """

    fit: Fit
    warnings: list[FitWarning] = field(default_factory=list)
    inverse_root: Array | None = None
    scores: Callable[[], Array] | None = None
    optimum: Optimum | None = None
    effects_root: Array | None = None
    share: Callable[[Mask], Evaluation] | None = None
    parts: list[Estimate] = field(default_factory=list)
    order: Codes | None = None

    @property
    def has_maximum(self) -> bool:
        """Whether the search converged, and not on a ridge. A coefficient may still be infinite."""
        return self.fit.converged and not (self.optimum and self.optimum.is_on_ridge)


def infinite_estimate(
    names: list[str], advice: str = "", cause: str = _NO_EVENTS
) -> InfiniteEstimateWarning:
    """The warning that some coefficients have no finite estimate."""
    return InfiniteEstimateWarning(
        f"The estimate of {listing(names, 8)} may be infinite, or is not identified: the "
        f"likelihood is flat there. {cause} {advice}".strip()
    )
