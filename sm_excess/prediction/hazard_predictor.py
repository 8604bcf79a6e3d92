"""The predictor of every parametric model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from sm_excess.data.dates import YEARS_PER_UNIT
from sm_excess.data.rows import Rows
from sm_excess.data.specification import Sample, Settings, Specification
from sm_excess.estimation.fit import Fit
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.messages import listing
from sm_excess.numerics.arrays import Array, Mask
from sm_excess.population.background import Background
from sm_excess.prediction.curve_estimand import CurveEstimand
from sm_excess.prediction.curves import CurveOptions, Effects
from sm_excess.prediction.effects import ClusterEffects, MarginalEffects
from sm_excess.prediction.engine import Estimand
from sm_excess.prediction.keywords import PredictionKeywords
from sm_excess.prediction.predictor import Predictor
from sm_excess.prediction.quantities import REAL_WORLD, Quantity, choose_quantity


@dataclass(frozen=True)
class HazardPredictor(Predictor):
    """A hazard model at its fitted parameters."""

    spec: Specification[Settings]
    sample: Sample | None
    model: HazardModel
    background: Background
    fit: Fit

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
            population=self.background.population if which in REAL_WORLD else None,
            effects=effects,
            given=keywords.landmark,
            q=keywords.q,
            epsilon=keywords.epsilon,
            discount_rate=np.log1p(keywords.discount) * YEARS_PER_UNIT[self.background.time_unit],
            excess_until=np.inf if keywords.excess_until is None else keywords.excess_until,
        )
        return CurveEstimand(quantity, options, params, cov_root, self.background.kind != "none")

    def quantity(self, which: str, keywords: PredictionKeywords) -> Quantity:
        """What `which` stands for, or an error that lists what the model has."""
        if keywords.cause is not None:
            raise ValueError("cause= needs a model of several causes: see CauseSpecific.")
        return choose_quantity(which, self.model.family, self.background.population is not None)

    def rows_of(self, frame: pd.DataFrame, which: str, offset: object) -> tuple[Rows, Mask]:
        population = self.background.population
        if which not in REAL_WORLD or population is None:
            return self.spec.rows_of(frame, offset, unused=["bhazard"])
        rows, complete = self.spec.rows_of(frame, offset)
        rows, is_placed = population.place_frame(rows, frame, self.spec.lookups)
        return rows, complete & is_placed

    @property
    def time_label(self) -> str:
        if self.background.population is None:
            return self.spec.response.time_label
        return f"Time ({self.background.time_unit})"

    def _random_effect(self, keywords: PredictionKeywords) -> tuple[Effects | None, Array, Array]:
        """What to integrate a prediction over, with its parameters and their covariance root."""
        fit, frailty, group = self.fit, self.model.frailty, keywords.group
        if not keywords.marginal and group is None:
            return None, fit.params, fit.cov_root
        if frailty is None:
            raise ValueError("This model has no random effect: fit it with groups=.")
        is_offset = frailty.is_offset_in(self.model.family)
        if keywords.marginal:
            effects = MarginalEffects(frailty, self.model.blocks.frailty, is_offset)
            return effects, fit.params, fit.cov_root
        if fit.frailty is None:
            raise ValueError("A cluster's own effect comes from a fit: call the results' predict.")
        labels = fit.frailty.labels
        if isinstance(group, list | np.ndarray | pd.Series) or group not in labels:
            raise ValueError(
                f"group must be one of the clusters ({listing(labels)}), not {group!r}."
            )
        own = ClusterEffects(
            fit.frailty.posterior.take([labels.index(group)]), fit.params, is_offset
        )
        return own, own.params, linalg.block_diag(fit.cov_root, np.eye(frailty.dimensions))
