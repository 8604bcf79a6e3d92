"""What the regressions on the cumulative incidence share, as a statsmodels model."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sm_excess.competing.equations import HazardEquations
from sm_excess.competing.problem import Problem
from sm_excess.competing.results import IncidenceResults
from sm_excess.core.records import Solution
from sm_excess.core.regression import RegressionModel, as_source
from sm_excess.data.causes import read_outcomes
from sm_excess.data.rows import Rows
from sm_excess.data.strata import code_strata, find_strata, keys_of, strata_keywords
from sm_excess.estimation.search import Search
from sm_excess.numerics.arrays import Array, quietly
from sm_excess.numerics.newton import Optimum
from sm_excess.parametric.diagnostics import infinite_coefficients


class IncidenceModel(RegressionModel):
    """A model for one cause's cumulative incidence, with a step baseline in each stratum."""

    results_class = IncidenceResults
    _problem_class: ClassVar[type[Problem]]
    #: What ``exp`` of a coefficient is.
    _ratio: ClassVar[str]

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        status: Any = None,
        entry: Any = None,
        cause: Any = 1,
        censored: Any = 0,
        strata: Any = None,
        censoring_strata: Any = None,
        admin_time: Any = None,
        admin_code: Any = None,
        freq_weights: Any = None,
        weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
        zero_time: str | float = "shift",
    ) -> None:
        source = as_source(endog, exog)
        keywords = {"status": status, "entry": entry, "admin_time": admin_time, "offset": offset}
        keywords |= {"freq_weights": freq_weights, "weights": weights}
        keywords |= strata_keywords("strata", strata, source.data)
        keywords |= strata_keywords("censoring_strata", censoring_strata, source.data)
        sample = self._select(source, None, {}, keywords, missing, without_intercept=("main",))
        for label, _, _ in sample.designs["main"].smooths():
            raise ValueError(
                f"{type(self).__name__} has no penalised terms such as {label}. "
                "Use a spline with fixed knots, as in ns(x, df=3)."
            )

        outcomes = read_outcomes(sample, cause, censored, zero_time, admin_code)
        stratum, levels = code_strata("strata", sample.keywords)
        group, groups = code_strata("censoring_strata", sample.keywords)
        rows = self._rows_of(sample, stratum=stratum, censoring_stratum=group, **outcomes.arrays)
        settings = {"codes": outcomes.codes, "strata": levels, "censoring_strata": len(groups)}
        counts = {kind: rows.total(rows[kind]) for kind in ("competing", "censored")}
        self._adopt(sample, rows, settings, outcomes.notes, **counts)
        # Building it now refuses collinear columns before anything is fitted.
        self._problem = self._problem_of(rows)

    @quietly
    def loglike(self, params: Any) -> float:
        """The pseudo log-likelihood; NaN for a model that has none."""
        return float(self._equations_at(params)[0].log_likelihoods().sum())

    @quietly
    def loglikeobs(self, params: Any) -> Array:
        """Each row's share of `loglike`, which is 0 unless it has the event."""
        sets, shares = self._problem.sets, np.zeros(len(self._rows))
        shares[sets.events] = self._equations_at(params)[0].log_likelihoods()
        return sets.unsorted(shares)

    @quietly
    def score(self, params: Any) -> Array:
        """The estimating function: the gradient of `loglike`, where there is one."""
        equations, design = self._equations_at(params)
        return equations.linearised(design)[0] @ self._problem.whitening.to_working

    @quietly
    def hessian(self, params: Any) -> Array:
        """The derivatives of `score`, with one row for each of its elements."""
        equations, design = self._equations_at(params)
        to_working = self._problem.whitening.to_working
        return to_working.T @ equations.linearised(design)[1] @ to_working

    @quietly
    def score_obs(self, params: Any) -> Array:
        """Each row's share of `score`, with its effect on the censoring weights."""
        return self._problem.scores(self._working(params)).T @ self._problem.whitening.to_working

    def _set_up(self) -> list[str]:
        return self._spec.designs["main"].names

    def _problem_of(self, rows: Rows) -> Problem:
        return self._problem_class(rows, self.exog_names)

    @cached_property
    def _problem(self) -> Problem:
        return self._problem_of(self._rows)

    def _working(self, params: Any) -> Array:
        return self._problem.whitening.to_working @ self._as_params(params)

    def _equations_at(self, params: Any) -> tuple[HazardEquations, Array]:
        return self._problem.at(self._working(params))

    def _solution(self, optimum: Optimum, llf: float, inverse_root: Array, scores: Any) -> Solution:
        whitening = self._problem.whitening
        unbounded = [self.exog_names[i] for i in whitening.moved_by(optimum.unbounded)]
        return Solution(
            whitening.to_public @ optimum.point,
            llf,
            optimum.converged,
            optimum.iterations,
            whitening.to_public,
            inverse_root,
            scores,
            notes=[infinite_coefficients(unbounded)] if unbounded else [],
        )

    def _refit(self, rows: Rows, search: Search) -> Array | None:
        if not rows["event"].any():
            return None
        problem = self._problem_of(rows)
        optimum = problem.solve(search)
        return problem.whitening.to_public @ optimum.point if optimum.is_clean else None

    @property
    def _strata_columns(self) -> list[str]:
        """Where new rows give their stratum: in a column called strata, if it was an array."""
        columns = self._spec.columns
        return [columns[key] or "strata" for key in keys_of("strata", columns)]

    def _new_rows(self, frame: pd.DataFrame, which: str, offset: Any) -> tuple[Rows, Array]:
        rows, complete = super()._new_rows(frame, which, offset)
        keys = keys_of("strata", self._spec.columns)
        if not keys:
            return rows, complete
        values = [self._keyword_column(frame, key, "strata") for key in keys]
        stratum = find_strata(values, self._spec.settings["strata"])
        return rows.replace(stratum=stratum), complete & (stratum >= 0)
