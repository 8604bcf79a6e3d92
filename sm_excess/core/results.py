"""What every model's results share: inference on parameters, summaries, saving."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults
from statsmodels.stats.contrast import WaldTestResults

from sm_excess.core import saving
from sm_excess.core.bootstrap import BootstrapResults, bootstrap
from sm_excess.core.comparison import HypothesisTest, likelihood_ratio_test
from sm_excess.core.records import Fit, without_rows
from sm_excess.core.summary import Report, Summary, Summary2
from sm_excess.estimation.search import Search
from sm_excess.messages import check_fraction
from sm_excess.numerics.arrays import Array
from sm_excess.prediction.estimates import Prediction
from sm_excess.prediction.scales import NATURAL

if TYPE_CHECKING:
    from sm_excess.core.model import BaseModel

# In standard errors: small enough for the slope, large enough for rounding.
_DIFFERENCE_STEP = 1e-3


class BaseResults(GenericLikelihoodModelResults):
    """Estimates and their covariance, with statsmodels' attributes and tests."""

    def __init__(self, model: BaseModel, fit: Fit) -> None:
        self._fit = fit
        with np.errstate(all="ignore"):
            covariance = fit.cov_root @ fit.cov_root.T
        LikelihoodModelResults.__init__(self, model, fit.params, covariance)
        self._cache: dict[str, Any] = {}
        self.nobs = model._spec.totals["nobs"]
        self.df_model, self.df_resid = fit.df - model.k_constant, self.nobs - fit.df
        self.cov_type, self.cov_kwds = fit.cov_type, {"description": fit.cov_description}
        self.converged = fit.converged
        self.mle_retvals = {"converged": fit.converged, "iterations": fit.iterations}
        self.mle_settings = {"optimizer": fit.method}

    @property
    def llf(self) -> float:
        """The log-likelihood, without any penalty."""
        return self._fit.llf

    @property
    def df_modelwc(self) -> float:
        """The (effective) number of parameters, as AIC and BIC count them."""
        return self._fit.df

    @property
    def endog(self) -> Array | None:
        return self.model.endog

    @property
    def exog(self) -> Array | None:
        return self.model.exog

    def delta_method(self, func: Callable[[pd.Series], Any]) -> Prediction:
        """Estimates, standard errors and intervals for any function of the parameters.

        Parameters
        ----------
        func : callable
            Takes the parameters as a Series; returns a number, an array, a Series or a dict.

        Returns
        -------
        Prediction
            Its `summary_frame()` has natural-scale intervals.
        """

        def at(params: Array) -> pd.Series:
            value = func(pd.Series(params, self.model.exog_names))
            return pd.Series(
                value if isinstance(value, pd.Series | dict) else np.ravel(value), dtype=float
            )

        estimate, slopes = at(self.params), []
        for direction in self._fit.cov_root.T:
            step = _DIFFERENCE_STEP / max(1.0, np.min(abs(direction[direction != 0]), initial=1.0))
            ahead, behind = (
                at(self.params + sign * step * direction).to_numpy() for sign in (1, -1)
            )
            slopes.append((ahead - behind) / (2 * step))
        errors = np.linalg.norm(slopes, axis=0)
        return Prediction(estimate.to_numpy()[None], errors[None], NATURAL, estimate.index)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A Wald test for each term of every formula, and for each curve in time.

        The arguments are those of statsmodels.
        """
        identity, terms = np.eye(len(self.params)), self._terms()
        tests = [(name, identity[at]) for name, at in terms.items() if len(at) > skip_single]
        for part in combine_terms or ():
            tests.append(
                (part, identity[[i for name, at in terms.items() if part in name for i in at]])
            )
        rows = {}
        for name, constraint in [*tests, *(extra_constraints or ())]:
            test = self.wald_test(
                constraint, invcov=self._inverse_covariance(constraint), scalar=True
            )
            rows[name] = float(test.statistic), float(test.pvalue), int(test.df_denom)
        table = pd.DataFrame.from_dict(
            rows, "index", columns=["statistic", "pvalue", "df_constraint"]
        )
        return WaldTestResults(None, "chi2", None, table=table)

    def compare_lr_test(self, restricted: Any) -> HypothesisTest:
        """The likelihood-ratio test against a smaller model fitted to the same rows.

        If only this model has a random effect, the p-value allows for its variance being at the
        boundary. Likelihoods that differ in kind are refused.

        Returns
        -------
        statistic, pvalue, df : float
        """
        return likelihood_ratio_test(self, restricted)

    def bootstrap(
        self,
        nrep: int = 100,
        method: str = "newton",
        disp: bool = False,
        store: bool = True,
        rng: Any = None,
        groups: Any = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Refit to resampled data, with the knots and the coding of the terms held fixed.

        Parameters
        ----------
        nrep : int
        method : str
            As in `fit`.
        disp : bool
            The same as ``progress=True``.
        store : bool
            Keep the replicates' estimates as `bootstrap_results`.
        rng : int or numpy Generator, optional
            The same seed gives the same replicates, on any executor.
        groups : str or array_like, optional
            Resample these clusters. By default those of the covariance or of the random effect,
            and otherwise rows.
        executor : concurrent.futures.Executor, optional
        progress : bool, optional
            By default a bar appears once the run is long.
        """
        clusters = self._fit.extras.get("rows:clusters")
        if groups is not None or clusters is None:
            clusters = self.model._cluster_codes(groups)
        search = Search(self.params, method)
        found = bootstrap(self.model, search, clusters, nrep, rng, executor, bool(disp) or progress)
        if store:
            self.bootstrap_results = found.params
        return found

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The fit as text, HTML or LaTeX. The arguments are those of statsmodels."""
        return Summary(self._titled_report(yname, xname, title, alpha))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary2:
        """The same as `summary`, with its `tables` as data frames."""
        return Summary2(self._titled_report(yname, xname, title, alpha))

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a path or a binary file, for `load` in any later release.

        With `remove_data`, the file holds no patient's row; these results keep theirs.
        """
        saving.warn_of_own_functions(self.model._spec.scope)
        model, fit = self._without_data() if remove_data else (self.model, self._fit)
        saving.write(pickle.dumps(model._results(fit), protocol=4), fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results. The file is a pickle, so it must come from a source you trust."""
        return saving.load(fname)

    def remove_data(self) -> None:
        """Drop every row of the data. Summaries, and predictions for new rows, still work."""
        model, fit = self._without_data()
        self.__dict__.clear()
        type(self).__init__(self, model, fit)

    def _without_data(self) -> tuple[BaseModel, Fit]:
        return self.model._without_data(), replace(self._fit, extras=without_rows(self._fit.extras))

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.reduction(self.model, self._fit)

    def _terms(self) -> dict[str, list[int]]:
        return {name: [position] for position, name in enumerate(self.model.exog_names)}

    def _inverse_covariance(self, constraint: Any) -> Array | None:
        """From the root, because the covariance of a badly scaled term's columns looks singular."""
        if not isinstance(constraint, np.ndarray) or constraint.ndim != 2:
            return None
        root = constraint @ self._fit.cov_root
        lengths = np.linalg.norm(root, axis=1)
        inverse = np.linalg.pinv(root / lengths[:, None]) / lengths
        return inverse.T @ inverse

    @property
    def _likelihood_label(self) -> str:
        """What to call `llf`. One that starts with "Pseudo" has no likelihood-ratio test."""
        return "Log-Likelihood"

    def _likelihood_kind(self) -> str:
        """Log-likelihoods compare only if this is the same. It completes "the likelihood ..."."""
        return f"is that of {type(self.model).__name__}"

    def _variance_count(self) -> int:
        """How many random effects there are, each with a variance that may be 0."""
        return 0

    def _titled_report(
        self, yname: str | None, xname: Sequence[str] | None, title: str | None, alpha: float
    ) -> Report:
        check_fraction("alpha", alpha)
        report = self._report(alpha)
        report.title = title or report.title
        if yname:
            report.left["Response"] = yname
        if xname is not None and len(self.params):
            report.tables[0][1].index = list(xname)
        report.notes += [*self.model._spec.notes, *(f"Warning: {note}" for note in self._fit.notes)]
        return report

    def _report(self, alpha: float) -> Report:
        """The summary's content. A subclass adds its own facts, tables and notes."""
        fit, label = self._fit, self._likelihood_label
        prefix = "Pseudo " if label.startswith("Pseudo") else ""
        left = {
            "Response": self.model.endog_names,
            "No. Observations": f"{self.nobs:.10g}",
        }
        right = {}
        if np.isfinite(self.llf):
            right = {
                label: f"{self.llf:.3f}",
                f"{prefix}AIC": f"{self.aic:.3f}",
                f"{prefix}BIC": f"{self.bic:.3f}",
            }
        right["Parameters" if fit.df == len(self.params) else "Effective df"] = (
            f"{round(fit.df, 2):g}"
        )
        right["Converged"] = "yes" if fit.converged else "NO"
        right["Covariance"] = fit.cov_description
        tables = []
        if len(self.params):
            columns = {
                "coef": self.params,
                "std err": self.bse,
                "z": self.tvalues,
                "P>|z|": self.pvalues,
            }
            columns |= dict(zip(limit_labels(alpha), self.conf_int(alpha).T, strict=True))
            tables.append(("", pd.DataFrame(columns, self.model.exog_names)))
        return Report(f"{type(self.model).__name__} Results", left, right, tables)


def limit_labels(alpha: float) -> list[str]:
    """The headers of an interval's two columns, as statsmodels writes them."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def estimate_table(frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """A `summary_frame` under the headers of a summary."""
    return frame.set_axis(["estimate", "std err", *limit_labels(alpha)], axis=1)


class Results(wrapper.ResultsWrapper):
    """Results whose parameters come labelled, as pandas objects."""

    _attrs: ClassVar = dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns") | {
        "normalized_cov_params": "cov"
    }
    _wrap_attrs = _attrs
    _methods: ClassVar = {"cov_params": "cov", "conf_int": "columns"}
    _wrap_methods = _methods

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a path or a binary file; with `remove_data`, no patient's row."""
        self._results.save(fname, remove_data)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._results.__reduce__()

    def __repr__(self) -> str:
        model = self.model
        return f"<{type(model).__name__} results for {model.formula or model.endog_names!r}>"


wrapper.populate_wrapper(Results, BaseResults)
