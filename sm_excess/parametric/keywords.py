"""The keywords that every parametric model takes, and what its specification keeps of them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from sm_excess.data.cohort import refuse_changes, require_people
from sm_excess.data.formula import Formula
from sm_excess.data.frames import PerRow, as_codes
from sm_excess.data.keywords import Keywords, flag
from sm_excess.data.rows import Rows
from sm_excess.data.selection import Selection
from sm_excess.data.specification import Settings
from sm_excess.estimation.fit import Criterion, Smoothing
from sm_excess.estimation.hazard_model import (
    Frailty,
    GammaFrailty,
    NormalWithSlope,
    RandomIntercept,
)
from sm_excess.messages import check_count, listing
from sm_excess.numerics.arrays import Floats
from sm_excess.population.expected import Background, LifeTableKeywords
from sm_excess.storage.records import record

#: The most quadrature nodes for a random intercept, and in each dimension with a slope.
MOST_POINTS, MOST_POINTS_WITH_SLOPE = 250, 50


@dataclass(frozen=True, kw_only=True)
class ParametricKeywords(LifeTableKeywords):
    """Background mortality, random effects and smoothing. A model's options say what its hazard is.

    Parameters
    ----------
    bhazard : per row, optional
        The population's hazard at exit, per unit of the times, in place of a life table.
    cum_bhazard : per row, optional
        Its integral from entry to exit. It makes the log-likelihood whole, and residuals possible.
    smr : per row, optional
        A fixed factor on the population's hazard, in the fit and in predictions.
    scale_bhazard : bool
        Estimate one such factor, as the parameter `log_bhazard_scale`.
    bhazard_formula : str, optional
        Estimate a factor whose log is linear in these terms, as `bhazard_Intercept`, ...
    offset : per row, optional
        Added to the linear predictor of the formula.
    groups : per row, optional
        Clusters, such as hospitals, that share a random effect.
    frailty : {"normal", "gamma"}, optional
        Its distribution; normal by default.
    re_formula : str, optional
        One covariate with a random slope, correlated with the normal intercept.
    quad_points : int, optional
        Quadrature nodes in each dimension. By default as many as the accuracy needs.
    recurrent : bool, optional
        With a random effect and entry times: True if those only split a cluster's follow-up, and
        False if a cluster is seen because its members survived to them. `id` and `period` say
        this by themselves. With `id`, True also says that a person may have several events.
    criterion : {"reml", "gcv", "bic"}
        How the smoothing parameters of penalised terms are chosen.
    sp : float or sequence, optional
        Fixed smoothing parameters: one for all the penalised curves, or one for each.
    """

    bhazard: PerRow | None = None
    cum_bhazard: PerRow | None = None
    smr: PerRow | None = None
    scale_bhazard: bool = flag("A fixed factor is smr=, and one by covariates bhazard_formula=.")
    bhazard_formula: str | None = None
    offset: PerRow | None = None
    groups: PerRow | None = None
    frailty: Literal["normal", "gamma"] | None = None
    re_formula: str | None = None
    quad_points: int | None = None
    recurrent: bool | None = None
    criterion: Criterion = "reml"
    sp: ArrayLike | None = None

    def check(self) -> None:
        if self.life_table is not None and not (self.bhazard is None and self.cum_bhazard is None):
            raise ValueError("Give life_table or bhazard, not both.")
        super().check()
        self._check_background()
        self._check_random_effect()

    def _check_background(self) -> None:
        if self.cum_bhazard is not None and self.bhazard is None:
            raise ValueError("cum_bhazard needs bhazard, the population's hazard at exit.")
        if self.cum_bhazard is not None and self.period is not None:
            raise ValueError(
                "cum_bhazard covers all the follow-up, not just that in the period. "
                "Give life_table=, or bhazard= alone."
            )
        if self.smr is not None and self.life_table is None and self.bhazard is None:
            raise ValueError("smr multiplies the population's hazard: give life_table or bhazard.")
        if self.scale_bhazard and self.bhazard_formula is not None:
            raise ValueError("bhazard_formula has an intercept: leave out scale_bhazard.")
        is_estimated = self.scale_bhazard or self.bhazard_formula is not None
        if is_estimated and self.life_table is None and self.cum_bhazard is None:
            name = "scale_bhazard" if self.scale_bhazard else "bhazard_formula"
            raise ValueError(f"{name} needs cum_bhazard or life_table.")

    def _check_random_effect(self) -> None:
        describes_effect = self.frailty or self.re_formula or self.quad_points
        if self.groups is None and describes_effect:
            raise ValueError("A random effect needs its clusters: give groups=.")
        if self.recurrent and self.groups is None and self.id is None:
            raise ValueError("recurrent=True needs the person as id=, or clusters as groups=.")
        has_slope = self.slope is not None
        if self.quad_points is not None:
            most = MOST_POINTS_WITH_SLOPE if has_slope else MOST_POINTS
            check_count("quad_points", self.quad_points, 3, most)
        if self.frailty == "gamma" and has_slope:
            raise ValueError("A random slope (re_formula) needs frailty='normal'.")

    @property
    def events_recur(self) -> bool:
        return bool(self.recurrent)

    @cached_property
    def slope(self) -> Formula | None:
        """The keyword `re_formula`, parsed."""
        if self.re_formula is None:
            return None
        formula = Formula.parse(self.re_formula, "re_formula")
        if () not in formula.terms:
            raise ValueError("re_formula must keep its intercept: a random slope comes with one.")
        return formula.with_absorbed_intercept() if formula.codes else None

    @property
    def smoothing(self) -> Smoothing:
        sp = None if self.sp is None else np.atleast_1d(np.asarray(self.sp, dtype=float))
        if sp is not None and not np.all(np.isfinite(sp) & (sp >= 0)):
            raise ValueError(f"sp must be finite and 0 or more, not {self.sp!r}.")
        return Smoothing(self.criterion, sp)


@record("random_effect")
@dataclass(frozen=True)
class RandomEffect:
    """A random effect that is shared within `n_groups` clusters, which the column `name` gave.

    `slope` names the covariate of a random slope. `is_selected` says that a cluster was seen only
    because its members survived to entry. If `quad_points` is None, the fit chooses the number.
    `term` is the ``ranef`` term that it stands for, if it does not come from ``groups=``.
    """

    distribution: Literal["normal", "gamma"]
    name: str
    n_groups: int
    slope: str | None = None
    quad_points: int | None = None
    is_selected: bool = False
    term: str | None = None

    @property
    def frailty(self) -> Frailty:
        if self.term is not None:
            return RandomIntercept()
        if self.distribution == "gamma":
            return GammaFrailty()
        return Frailty() if self.slope is None else NormalWithSlope()


@record("knots")
@dataclass(frozen=True)
class Knots:
    """The knots of the splines in time, on the time scale.

    `tvc` has those of the time-varying terms that have their own, and `tvc_degrees` any degrees of
    their own. In an additive model, `tvc_alone` names their columns that have no main effect.
    """

    inner: Floats
    bounds: Floats
    tvc: dict[str, Floats] = field(default_factory=dict)
    tvc_degrees: dict[str, int] = field(default_factory=dict)
    tvc_alone: list[str] = field(default_factory=list)


@record("parametric")
@dataclass(frozen=True)
class ParametricSettings(Settings):
    """A parametric model's own `options`, if it has any, and what it made of the other keywords."""

    options: Keywords | None
    background: Background
    smoothing: Smoothing
    random_effect: RandomEffect | None = None
    knots: Knots | None = None

    def with_background(self, **changes: Any) -> ParametricSettings:
        return replace(self, background=replace(self.background, **changes))


def with_clusters(
    rows: Rows, selection: Selection, keywords: ParametricKeywords, term: str | None
) -> tuple[Rows, RandomEffect | None, list[object]]:
    """The rows with their clusters, the effect's settings, and the clusters' labels."""
    groups = selection.column("groups")
    if groups is None:
        return rows, None, []
    codes, labels = as_codes(groups.values)
    if len(labels) < 2 and not selection.source.is_part:
        raise ValueError(f"A random effect needs two or more clusters, but {groups.label} has one.")
    refuse_changes(rows, codes, selection.index, groups.label)
    slope = selection.designs["slope"].names if "slope" in selection.designs else None
    is_constant = slope and not selection.source.is_part and np.ptp(rows.designs["slope"]) == 0
    if slope is not None and (len(slope) != 1 or is_constant):
        raise ValueError(f"re_formula must give one column that varies, not [{listing(slope)}].")
    is_named = groups.lookup in selection.source.data.columns
    effect = RandomEffect(
        distribution=keywords.frailty or "normal",
        name=str(groups.lookup) if is_named else "group",
        n_groups=len(labels),
        slope=None if slope is None else slope[0],
        quad_points=keywords.quad_points,
        is_selected=term is None and _selects_clusters(rows, keywords),
        term=term,
    )
    return replace(rows, group=codes), effect, labels


def _selects_clusters(rows: Rows, keywords: ParametricKeywords) -> bool:
    """Whether a cluster is in the data only because its members survived to their entry."""
    if rows.entry is None or keywords.recurrent or keywords.period is not None:
        return False
    if keywords.recurrent is None:
        require_people(rows, "A random effect (groups=)")
    return True
