"""Competing risks from one hazard model for each cause."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from sm_excess.competing.cause_specific.keywords import CauseSpecificKeywords
from sm_excess.competing.cause_specific.predictor import CauseSpecificPredictor
from sm_excess.competing.cause_specific.records import (
    CauseSpecificFit,
    CauseSpecificSettings,
    joint_key,
    rows_of_cause,
)
from sm_excess.competing.cause_specific.results import CauseSpecificResults
from sm_excess.core.constructors import FromFormula
from sm_excess.core.fit_keywords import FitKeywords
from sm_excess.core.regression import RegressionModel
from sm_excess.core.saved import SavedModel
from sm_excess.data.keywords import Keywords
from sm_excess.data.rows import Rows
from sm_excess.estimation.covariance import Units
from sm_excess.estimation.fit import Estimate, Fit, Note
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.estimation.search import Search
from sm_excess.exceptions import FitWarning, NotConvergedWarning
from sm_excess.hazards.causes import AllCauseHazard, CauseHazard
from sm_excess.numerics.arrays import Array, Codes, Floats
from sm_excess.parametric.model import ParametricModel
from sm_excess.parametric.results import ParametricResults


@dataclass(frozen=True)
class _JointEstimate(Estimate):
    """The estimate of all the parameters, with each cause's own."""

    causes: list[Estimate] = field(default_factory=list)


class CauseSpecific(
    RegressionModel[CauseSpecificSettings, CauseSpecificResults, CauseSpecificPredictor]
):
    r"""Competing risks, with a parametric model for the hazard of each cause.

    The status in ``Surv(time, status)`` or ``Surv(entry, time, status)`` is the cause of the
    event. Each cause's hazard :math:`h_k` is fitted with the other causes as censoring, and the
    log-likelihoods add. With `S` the product of the causes' survival curves, the cumulative
    incidence of a cause is

    .. math:: F_k(t) = \int_0^t S(u) h_k(u) du

    so the :math:`F_k` and `S` sum to 1. The parameters are `cause1_x`, `cause2_x`, ..., by the
    codes of the status. A sandwich covariance spans the causes.

    Parameters
    ----------
    endog : array_like or Surv
        The exit times. `from_formula` is the usual way in.
    exog : array_like, optional
        The covariates. An intercept is added unless there is a column of ones.
    {keywords}

    References
    ----------
    Prentice, Kalbfleisch, Peterson, Flournoy, Farewell and Breslow (1978). The analysis of failure
    times in the presence of competing risks. Biometrics 34, 541-554.

    Hinchliffe and Lambert (2013). Flexible parametric modelling of cause-specific hazards to
    estimate cumulative incidence functions. BMC Medical Research Methodology 13, 13.

    Examples
    --------
    The risks of progression (1) and of death before it (2) within ten years, at age 70:

    >>> import sm_excess as sx
    >>> data = sx.datasets.load_mgus2()
    >>> res = sx.CauseSpecific.from_formula("Surv(etime, event) ~ age", data, df=3).fit()
    >>> [res.predict({"age": 70}, times=[120], cause=k).round(2).iloc[0, 0].item() for k in (1, 2)]
    [0.07, 0.49]
    """

    # A type checker cannot know the keywords that are handed on to the causes' model.
    from_formula = FromFormula(cast(Callable[..., Keywords], CauseSpecificKeywords))  # type: ignore[assignment]
    results_class = CauseSpecificResults

    def loglike(self, params: ArrayLike) -> float:
        """The sum of the causes' log-likelihoods, without any penalty."""
        return sum(model.loglike(own) for model, own in self._split(params))

    def score(self, params: ArrayLike) -> Array:
        """The gradient of `loglike`."""
        return np.concatenate([model.score(own) for model, own in self._split(params)])

    def hessian(self, params: ArrayLike) -> Array:
        """The second derivatives of `loglike`, which are 0 between causes."""
        return linalg.block_diag(*(model.hessian(own) for model, own in self._split(params)))

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Each row's share of `loglike`."""
        return np.sum([model.loglikeobs(own) for model, own in self._split(params)], axis=0)

    def score_obs(self, params: ArrayLike) -> Array:  # type: ignore[override]
        """Each row's share of `score`, as (rows, parameters)."""
        return np.hstack([model.score_obs(own) for model, own in self._split(params)])

    @cached_property
    def _models(self) -> list[ParametricModel]:
        """Each cause's own model, over views of the same rows."""
        models, sample = [], self._sample
        for position, cause in enumerate(self._spec.settings.causes):
            own = sample and replace(sample, rows=self._rows_of_cause(sample.rows, position))
            models.append(cause.kind.resolve()._assembled(cause.specification, own))
        return models

    @cached_property
    def _blocks(self) -> list[slice]:
        """The positions of each cause's parameters."""
        ends = np.cumsum([len(model.exog_names) for model in self._models]).tolist()
        return [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]

    def _rows_of_cause(self, rows: Rows, position: int) -> Rows:
        designs = self._spec.settings.causes[position].specification.designs
        return rows_of_cause(rows, position, list(designs))

    def _split(self, params: ArrayLike) -> Iterator[tuple[ParametricModel, Floats]]:
        values = self._as_params(params)
        return zip(self._models, (values[block] for block in self._blocks), strict=True)

    def _searches(self, search: Search) -> Iterator[Search]:
        """One search for each cause. A callback sees all the parameters: NaN before their turn."""
        reached = np.full(len(self.exog_names), np.nan)
        for block in self._blocks:

            def report(own: Array, block: slice = block) -> None:
                reached[block] = own
                if search.callback:
                    search.callback(reached.copy())

            start = None if search.start is None else search.start[block]
            yield replace(search, start=start, callback=search.callback and report)

    def _parameter_names(self) -> list[str]:
        pairs = zip(self._spec.settings.causes, self._models, strict=True)
        return [cause.prefix + name for cause, model in pairs for name in model.exog_names]

    def _refuse_collinear(self) -> None:
        for model in self._models:
            model._refuse_collinear()

    def _estimate(self, search: Search) -> Estimate:
        pairs = zip(self._models, self._searches(search), strict=True)
        estimates = [model._estimate(own) for model, own in pairs]
        fits = [estimate.fit for estimate in estimates]
        notes, infinite, found = [], [], []
        for cause, block, estimate in zip(
            self._spec.settings.causes, self._blocks, estimates, strict=True
        ):
            label = f"Cause {cause.code!r}"
            found += [type(warning)(f"{label}: {warning}") for warning in _warnings_of(estimate)]
            notes += [f"{label}: {note}" for note in estimate.fit.notes]
            infinite += [block.start + at for at in estimate.fit.infinite]
        fit = CauseSpecificFit(
            params=np.concatenate([fit.params for fit in fits]),
            cov_root=linalg.block_diag(*(fit.cov_root for fit in fits)),
            llf=sum(fit.llf for fit in fits),
            converged=all(fit.converged for fit in fits),
            iterations=max(fit.iterations for fit in fits),
            notes=notes,
            infinite=infinite,
            causes=fits,
        )
        inverse_root = linalg.block_diag(*(estimate.inverse_root for estimate in estimates))
        scores = [estimate.scores for estimate in estimates if estimate.scores]
        return _JointEstimate(
            fit=fit,
            warnings=found,
            inverse_root=inverse_root,
            scores=lambda: np.vstack([each() for each in scores]),
            effects_root=linalg.block_diag(*(estimate.effects_root for estimate in estimates)),
            causes=estimates,
        )

    def _with_covariance(self, estimate: Estimate, units: Units, asked: FitKeywords) -> Fit:
        """The joint fit, in which each cause's has its block of the joint covariance."""
        joint, fits = super()._with_covariance(estimate, units, asked), []
        assert isinstance(estimate, _JointEstimate) and isinstance(joint, CauseSpecificFit)
        for model, block, own in zip(self._models, self._blocks, estimate.causes, strict=True):
            fit = model._with_covariance(own, units, asked)
            if fit.covariance != joint.covariance:
                # A sandwich's small-sample factor counts the parameters of all the causes.
                fit = replace(fit, cov_root=joint.cov_root[block], covariance=joint.covariance)
            fits.append(replace(fit, warnings=[Note.of(found) for found in _warnings_of(own)]))
        return replace(joint, causes=fits)

    def _refit(self, rows: Rows, search: Search) -> Array | None:
        found = []
        for position, own in enumerate(self._searches(search)):
            cause_rows = self._rows_of_cause(rows, position)
            params = (
                self._models[position]._refit(cause_rows, own) if cause_rows.event.any() else None
            )
            if params is None:
                return None
            found.append(params)
        return np.concatenate(found)

    def _predictor(self, fit: Fit, clusters: Codes | None) -> CauseSpecificPredictor:
        causes, hazards = self._spec.settings.causes, []
        for position, (model, block) in enumerate(zip(self._models, self._blocks, strict=True)):
            own_rows = partial(self._rows_of_cause, position=position)
            hazards.append(CauseHazard(model._hazard_model.family, block, own_rows))
        return CauseSpecificPredictor(
            spec=self._spec,
            sample=self._sample,
            model=HazardModel(AllCauseHazard(hazards), None, None),
            background=causes[0].specification.settings.background,
            fit=fit,
            causes={
                cause.code: HazardModel(hazard, None, None)
                for cause, hazard in zip(causes, hazards, strict=True)
            },
        )

    def _results_of_causes(self, fit: Fit, clusters: Codes | None) -> list[ParametricResults]:
        assert isinstance(fit, CauseSpecificFit)
        pairs = zip(self._models, fit.causes, strict=True)
        return [model._results(replace(own, method=fit.method), clusters) for model, own in pairs]

    def _to_record(self, remove_data: bool) -> SavedModel:
        saved = super()._to_record(remove_data)
        causes = [
            replace(cause, specification=model._to_record(remove_data).specification)  # type: ignore[arg-type]
            for cause, model in zip(self._spec.settings.causes, self._models, strict=True)
        ]
        # Each cause's model has withheld its small ``ranef`` levels; the joint designs must too.
        designs = {
            joint_key(position, key): design
            for position, cause in enumerate(causes)
            for key, design in cause.specification.designs.items()
        }
        spec = replace(saved.specification, settings=CauseSpecificSettings(causes), designs=designs)
        return replace(saved, specification=spec)


def _warnings_of(estimate: Estimate) -> list[FitWarning]:
    """A cause's warnings, which say so if it did not converge."""
    has_reason = any(isinstance(warning, NotConvergedWarning) for warning in estimate.warnings)
    if estimate.fit.converged or has_reason:
        return estimate.warnings
    message = "The fit did not converge: do not use these estimates. Try a simpler model (causes=)."
    return [NotConvergedWarning(message), *estimate.warnings]
