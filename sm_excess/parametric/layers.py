"""The keywords for random effects and penalties, and what a fit reports about them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sm_excess.data.design import Formula
from sm_excess.data.rows import Rows
from sm_excess.data.sample import Sample
from sm_excess.data.table import as_codes
from sm_excess.estimation.frailty import FrailtyLikelihood
from sm_excess.estimation.frailty_distributions import Frailty, Gamma, Normal, NormalWithSlope
from sm_excess.estimation.maximum import QUADRATURE_LIMIT, Estimate, Layers
from sm_excess.estimation.penalized import CRITERIA
from sm_excess.hazards.predictors import Penalty
from sm_excess.messages import check_choice, check_count, listing

_FRAILTIES: dict[str, type[Frailty]] = {"normal": Normal, "gamma": Gamma}
_BOUNDARIES = {
    "log_frailty_var": (
        "The random effect's variance is at its boundary, zero: the clusters differ no more than "
        "by chance."
    ),
    "log_slope_var": "The random slope's variance is at its boundary, zero: leave out re_formula.",
    "atanh_frailty_corr": (
        "The correlation of the random intercept and slope is at its boundary, or not identified."
    ),
}


@dataclass(frozen=True)
class LayerKeywords:
    groups: Any
    frailty: str | None
    re_formula: str | None
    quad_points: int | None
    recurrent: bool
    criterion: str
    sp: Any

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, CRITERIA)
        if self.groups is None and (
            self.frailty or self.re_formula or self.quad_points or self.recurrent
        ):
            raise ValueError("A random effect needs its clusters: give groups=.")
        if self.frailty is not None:
            check_choice("frailty", self.frailty, _FRAILTIES)
        if self.quad_points is not None:
            check_count("quad_points", self.quad_points, 3)
        if self.frailty == "gamma" and self.formulas():
            raise ValueError("A random slope (re_formula) needs frailty='normal'.")

    def formulas(self) -> dict[str, Formula]:
        if self.re_formula is None:
            return {}
        formula = Formula.parse(self.re_formula, "re_formula")
        if () not in formula.terms:
            raise ValueError("re_formula must keep its intercept: a random slope comes with one.")
        return {"slope": formula} if formula.codes else {}

    def attach(self, rows: Rows, sample: Sample) -> tuple[Rows, dict[str, Any]]:
        """The rows with their cluster codes, and the settings."""
        sp = None if self.sp is None else np.atleast_1d(np.asarray(self.sp, dtype=float))
        if sp is not None and not np.all(np.isfinite(sp) & (sp >= 0)):
            raise ValueError(f"sp must be finite and 0 or more, not {self.sp!r}.")
        settings: dict[str, Any] = {"criterion": self.criterion, "sp": sp, "frailty": None}
        if self.groups is None:
            return rows, settings
        codes, labels = as_codes(sample.keywords["groups"])
        if len(labels) < 2:
            raise ValueError(
                f"A random effect needs two or more clusters, but {sample.names['groups']} has one."
            )
        slope = sample.designs["slope"].names if "slope" in sample.designs else None
        if slope is not None and (len(slope) != 1 or np.ptp(sample.matrices["slope"]) == 0):
            raise ValueError(
                f"re_formula must give one column that varies, not [{listing(slope)}]."
            )
        settings |= {"frailty": self.frailty or "normal", "slope": slope and slope[0]}
        settings |= {
            "quad_points": self.quad_points,
            "recurrent": bool(self.recurrent),
            "n_groups": len(labels),
        }
        return rows.replace(group=codes), settings | {"rows:group_labels": labels}


def build_layers(settings: dict[str, Any], penalties: list[Penalty]) -> Layers:
    sp = settings["sp"]
    if sp is not None and not penalties:
        raise ValueError("sp needs something to smooth: penalized=True, or an s(x) term.")
    if sp is not None and len(sp) not in (1, len(penalties)):
        raise ValueError(
            "sp must be one number, or one for each of "
            f"{listing([p.label for p in penalties], 12)}."
        )
    smoothing = settings["criterion"] if sp is None else np.broadcast_to(sp, len(penalties)).copy()
    if settings["frailty"] is None:
        return Layers(penalties, smoothing, None, None, False)
    frailty = NormalWithSlope() if settings["slope"] else _FRAILTIES[settings["frailty"]]()
    return Layers(penalties, smoothing, frailty, settings["quad_points"], settings["recurrent"])


def describe_fit(
    found: Estimate, layers: Layers, settings: dict[str, Any], rows: Rows, unbounded: list[str]
) -> tuple[dict[str, Any], list[str]]:
    """What the results keep about the layers, and their warnings."""
    extras: dict[str, Any] = {}
    if found.fit.optimum.passed_over is not None:
        extras["passed_over"] = found.fit.optimum.passed_over
    if layers.penalties:
        extras |= {"sp": found.fit.sp, "lost_df": found.fit.lost_df}
    likelihood = found.likelihood
    if not isinstance(likelihood, FrailtyLikelihood) or found.without_effect is None:
        return extras, []
    extras |= {
        "posterior": likelihood.posterior(found.fit.optimum.point),
        "group_labels": settings["rows:group_labels"],
        "group_sizes": np.bincount(rows["group"]),
        "llf_without_effect": found.without_effect.optimum.at.value,
        "quad_points": likelihood.points,
        "at_boundary": [name for name in unbounded if name in _BOUNDARIES],
    }
    notes = [_BOUNDARIES[name] for name in extras["at_boundary"]]
    if found.quadrature_error > QUADRATURE_LIMIT:
        notes.append(
            f"With {likelihood.points} quadrature points the log-likelihood is off by about "
            f"{found.quadrature_error:.2g}. Raise quad_points."
        )
    return extras, notes
