"""What every model's results share: inference on parameters, summaries, saving."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from sm_excess.core.comparison import (
    LikelihoodKind,
    Trait,
    likelihood_ratio_test,
    refuse_other_covariates,
)
from sm_excess.core.model import BaseModel, SavedResults, without_data
from sm_excess.core.summary import Report, Summary, Summary2, fit_report
from sm_excess.data.formula import linear_constraint
from sm_excess.data.frames import PerRow, as_list
from sm_excess.estimation.covariance import BootstrapResults, Units, bootstrap, score_products
from sm_excess.estimation.fit import Fit
from sm_excess.estimation.profile import Profile, profile
from sm_excess.estimation.search import Method, Search
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.graphics.display import Display, Displayed
from sm_excess.messages import as_flag, check_fraction, listing, warn
from sm_excess.numerics.arrays import Array, Codes, Seed, quietly
from sm_excess.numerics.quadratic_forms import (
    HypothesisTest,
    chi2_pvalue,
    covariance_root,
    row_rank,
    wald_statistic,
)
from sm_excess.prediction.estimates import NATURAL, Caption, Estimates
from sm_excess.prediction.prediction import SINGLE, Prediction
from sm_excess.storage.saved import Saved

# The delta method's step, in standard errors: small against curvature, large against rounding.
_DIFFERENCE_STEP = 1e-3


class BaseResults(Displayed, Saved, GenericLikelihoodModelResults):
    """Estimates and their covariance, with statsmodels' attributes and tests."""

    model: BaseModel[Any]
    params: pd.Series
    bse: pd.Series
    tvalues: pd.Series

    def __init__(self, model: BaseModel[Any], fit: Fit, clusters: Codes | None) -> None:
        self._spec, self._estimates, self._clusters = model._spec, fit, clusters
        # A fit on a ridge records no flat direction, so treat each infinite coefficient as one.
        self._wald = Wald(fit if len(fit.flat_directions) else replace(fit, flat=None))
        LikelihoodModelResults.__init__(self, model, fit.params, self._wald.covariance())
        self._cache: dict[str, object] = {}
        self.nobs = self._spec.totals.nobs
        self.df_model, self.df_resid = fit.df - model.k_constant, self.nobs - fit.df
        self.cov_type, self.cov_kwds = fit.covariance.kind, {"description": str(fit.covariance)}
        self.use_t = fit.covariance.df is not None
        self.df_resid_inference = fit.covariance.df or self.df_resid
        self.converged = fit.converged
        self.mle_retvals = {"converged": fit.converged, "iterations": fit.iterations}
        self.mle_settings = {"optimizer": fit.method}

    @cached_property
    def _fit(self) -> Fit:
        """The estimates with their profile likelihoods, which are too slow to find in every fit."""
        fit = self._estimates
        if not fit.infinite or fit.profiles or self.model._sample is None:
            return fit
        return replace(fit, profiles=self._profiles())

    def _profiles(self) -> list[Profile]:
        """The infinite coefficients' profiles. With weights or clusters they would mislead."""
        fit = self._estimates
        is_valid = not self._is_weighted and fit.covariance.n_clusters is None
        has_maximum = fit.converged and len(fit.flat_directions)
        likelihood = self.model._objective(fit) if is_valid and has_maximum else None
        if likelihood is None:
            return []
        return list(filter(None, (profile(likelihood, fit.params, at) for at in fit.infinite)))

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values: Wald's, or for an infinite coefficient the likelihood ratio's."""
        df, size = self._wald.degrees(), abs(self.tvalues)
        pvalues = 2 * (special.ndtr(-size) if df is None else stats.t.sf(size, df))
        for own in self._fit.profiles:
            pvalues[own.position] = chi2_pvalue(own.statistic, 1)
        return pvalues

    @property
    def llf(self) -> float:
        """The log-likelihood, without any penalty."""
        return self._estimates.llf

    @property
    def df_modelwc(self) -> float:
        """The (effective) number of parameters, as AIC and BIC count them."""
        return self._estimates.df

    @property
    def aic(self) -> float:
        """Akaike's criterion; with sampling weights, Lumley and Scott's design-based one."""
        llf, size = self._criterion_terms()
        return 2 * size - 2 * llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the log-likelihood and the count of parameters of `aic`."""
        llf, size = self._criterion_terms()
        return float(np.log(self.nobs) * size - 2 * llf)

    def _criterion_terms(self) -> tuple[float, float]:
        """The log-likelihood and the number of parameters, free of any sampling weights' scale."""
        fit = self._estimates
        if not self._is_weighted:
            return fit.llf, fit.df
        scale, effects = self._likelihood_kind().weight_scale, fit.covariance.design_effects
        llf = fit.llf / scale if fit.unit_llf is None or np.isnan(fit.llf) else fit.unit_llf
        return llf, fit.df if effects is None else effects / scale

    @property
    def _is_weighted(self) -> bool:
        return self._spec.is_weighted

    @property
    def warning_codes(self) -> list[str]:
        """The code of each kind of warning that the fit gave: see `sm_excess.exceptions`."""
        return list(dict.fromkeys(note.code for note in self._estimates.warnings))

    @property
    def endog(self) -> Array | None:
        """The fitted rows' response."""
        return self.model.endog

    @property
    def exog(self) -> Array | None:
        """The fitted rows' design of the main formula."""
        return self.model.exog

    @property
    def covjac(self) -> Array:
        """The inverse of the outer product of the scores, summed within the independent units."""
        root, products = self._score_products
        if np.linalg.matrix_rank(products, hermitian=True) < len(products):
            raise ValueError("There are too few clusters to invert their scores' outer product.")
        return root @ np.linalg.solve(products, root.T)

    @property
    def covjhj(self) -> Array:
        """The sandwich over the independent units, without a small-sample factor."""
        root, products = self._score_products
        sandwich_root = root @ covariance_root(products)
        return Wald(replace(self._estimates, cov_root=sandwich_root)).covariance()

    @cached_property
    def _score_products(self) -> tuple[Array, Array]:
        """A root of the inverse information, and `score_products` in its coordinates."""
        estimate = self.model._estimate(Search(self._fit.params))
        return estimate.fit.cov_root, score_products(estimate, self._units(None))

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> Any:
        """The covariance of the parameters, or of ``r_matrix @ params``, as in statsmodels."""
        if np.ndim(r_matrix) != 2 or not (column is None and scale is None and cov_p is None):  # type: ignore[arg-type]
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        others = None if other is None else np.atleast_2d(other)
        return self._wald.covariance(np.asarray(r_matrix), others)

    def conf_int(self, alpha: float = 0.05, *args: Any, **keywords: Any) -> Any:
        """Limits with the coverage ``1 - alpha``, in the columns 0 and 1.

        They are Wald's, or for an infinite coefficient the profile likelihood's.
        """
        check_fraction("alpha", alpha)
        limits = super().conf_int(alpha, *args, **keywords)
        if self._fit.covariance.between is not None:
            margin = stats.t.isf(alpha / 2, self._wald.degrees()) * self.bse
            limits = self._fit.params[:, None] + np.outer(margin, [-1, 1])
        for own in self._fit.profiles:
            limits[own.position] = own.limits(self._fit.params[own.position], alpha)
        return limits

    def t_test(
        self, r_matrix: object, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Estimate and test each of some linear constraints.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"age = 0, x1 = x2"``, a matrix `R`, or ``(R, q)`` for ``R params = q``.
        cov_p, use_t : optional
            As in statsmodels: another covariance, and t quantiles in place of normal ones.
        """
        contrasts, values = linear_constraint(self.model.exog_names, r_matrix)
        test = super().t_test((contrasts, values), cov_p, use_t)
        if self._fit.covariance.between is None or cov_p is not None or use_t is not None:
            return test
        df = np.reshape(self._wald.degrees(contrasts), np.shape(test.statistic))  # type: ignore[arg-type]
        return ContrastResults(effect=test.effect, t=test.statistic, sd=test.sd, df_denom=df)

    def wald_test(
        self,
        r_matrix: object,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        """Test some linear constraints together.

        The test is NaN, with a warning, if a sandwich has too few clusters for so many constraints,
        or if they involve an infinite coefficient.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The constraints, as in `t_test`.
        cov_p, invcov, use_f, df_constraints, scalar : optional
            As in statsmodels. By default the statistic is a plain number: a chi-square, or with
            clusters Hotelling's F. With a random effect of few clusters, the p-value is an F's.
        """
        if cov_p is not None or invcov is not None:
            return super().wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar=scalar)
        contrasts, values = linear_constraint(self.model.exog_names, r_matrix)
        statistic, df = self._wald.test(contrasts, values)
        df, shape = df_constraints or df, np.atleast_2d if scalar is False else float
        if self.use_t if use_f is None else as_flag("use_f", use_f):
            df_resid = self._wald.joint_degrees(contrasts) or self.df_resid
            statistic, df_denom = self._wald.f_form(statistic, df, df_resid)
            return ContrastResults(F=shape(statistic), df_denom=df_denom, df_num=df)
        chi2 = shape(statistic)
        test = ContrastResults(
            chi2=chi2, df_denom=df, statistic=chi2, distribution="chi2", dist_args=(df,)
        )
        test.pvalue = np.float64(self._wald.pvalue(contrasts, statistic, df))
        return test

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, object]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A Wald test for each term of every formula, and for each curve in time.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms of one column.
        extra_constraints : list of (name, hypothesis), optional
            Further tests, each as `wald_test` takes it.
        combine_terms : list of str, optional
            For each, one test of all the terms whose name contains it.
        scalar : bool
            As in statsmodels. The table always holds plain numbers.

        Returns
        -------
        WaldTestResults
            Its `table` has the columns `statistic`, `pvalue` and `df_constraint`; with clusters
            the statistic is an F, and `df_denom` follows.
        """
        skip_single = as_flag("skip_single", skip_single)
        positions = term_positions(self._terms(), skip_single, as_list(combine_terms))
        identity, names = np.eye(len(self._fit.params)), self.model.exog_names
        hypotheses = [(name, identity[at]) for name, at in positions.items()]
        return self._wald.test_each(names, [*hypotheses, *(extra_constraints or ())])

    def delta_method(
        self, func: Callable[[pd.Series], ArrayLike | Mapping[str, float]]
    ) -> Prediction:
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
            is_labelled = isinstance(value, pd.Series | Mapping)
            return pd.Series(value if is_labelled else np.ravel(value), dtype=float)  # type: ignore[arg-type]

        estimate = at(self._fit.params)
        errors, df = self._wald.errors_of(lambda params: at(params).to_numpy())
        found = Estimates(
            estimate.to_numpy()[None], errors[None], NATURAL, estimate.index, None, Caption()
        )
        found = found if df is None else replace(found, df=df[None])
        return Prediction({SINGLE: found})

    def get_nlfun(self, fun: object) -> NoReturn:
        """Not available: `delta_method` does this."""
        raise NotImplementedError("Use delta_method for a function of the parameters.")

    def compare_lr_test(self, restricted: BaseResults) -> HypothesisTest:
        """The likelihood-ratio test against a smaller model.

        If only this model has a random effect, the p-value allows for its variance being at the
        boundary. Likelihoods of other rows, responses or population rates are refused, and so are
        fits with sampling weights, clusters or a robust covariance: use `wald_test` for those.

        Parameters
        ----------
        restricted : results
            The fit of a model that is nested in this one.

        Returns
        -------
        statistic, pvalue, df : float
        """
        kind, restricted_kind = likelihood_kind(self), likelihood_kind(restricted)
        test = likelihood_ratio_test(self._estimates, kind, restricted._estimates, restricted_kind)
        refuse_other_covariates(self.model, restricted.model)
        return test

    def bootstrap(
        self,
        nrep: int = 100,
        method: Method = "newton",
        disp: bool = False,
        store: bool = True,
        rng: Seed = None,
        groups: PerRow | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Refit to resampled data, with the knots and the coding of the terms held fixed.

        Parameters
        ----------
        nrep : int
            The number of replicates.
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
            and otherwise people.
        executor : concurrent.futures.Executor, optional
            Threads, processes, or a Dask client's ``get_executor()``.
        progress : bool, optional
            By default a bar appears once the run is long.

        Returns
        -------
        BootstrapResults
        """
        if self._spec.has_random_terms:
            raise ValueError(
                "Resampling leaves out the variance between the levels of ranef(). Use the fit's "
                "own errors, or groups= in place of ranef()."
            )
        if not self.converged:
            raise ValueError("The fit did not converge, so it has no estimates to bootstrap.")
        units, names = self._units(groups), self.model.exog_names
        search = Search(self._estimates.params, method)
        replicate = partial(self.model._replicate, search, units.clusters)
        progress = as_flag("disp", disp) or progress
        few = units.n_clusters if units.has_few_clusters else None
        found = bootstrap(replicate, names, nrep, rng, executor, progress, few)
        if as_flag("store", store):
            self.bootstrap_results = found.params
        return found

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The fit as text, CSV, HTML or LaTeX.

        Parameters
        ----------
        yname : str, optional
            Another name for the response.
        xname : list of str, optional
            Other names for the parameters.
        title : str, optional
            Another title.
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        Summary
        """
        return Summary(self._whole_report(alpha).renamed(yname, xname, title))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary2:
        """The same as `summary`, with its `tables` as data frames."""
        return Summary2(self._whole_report(alpha).renamed(yname, xname, title))

    def remove_data(self) -> None:
        """Drop every row of the data. Summaries, and predictions for new rows, still work."""
        saved = self._to_record(remove_data=True)
        self.__dict__.clear()
        type(self).__init__(self, saved.model._restore(), saved.fit, None)

    def _display(self) -> Display:
        shown, formula = self._whole_report(0.05).display(), self._spec.formula
        if not formula:
            return shown
        facts = {name: fact for name, fact in shown.facts.items() if name != "Response"}
        return replace(shown, facts={"Formula": formula} | facts)

    def _to_record(self, remove_data: bool) -> SavedResults:
        if remove_data:
            return without_data(self.model, self._fit_without_data())
        return SavedResults(self.model._to_record(False), self._fit, self._clusters)

    def _fit_without_data(self) -> Fit:
        """The fit as it is kept once the rows are removed."""
        return self._fit

    def _units(self, groups: object) -> Units:
        """The independent units: the user's `groups`, or else those of the covariance."""
        units = self.model._units(groups)
        if groups is None and self._clusters is not None:
            return replace(units, clusters=self._clusters)
        return units

    def _terms(self) -> dict[str, list[int]]:
        """The positions of each term's parameters."""
        return {name: [position] for position, name in enumerate(self.model.exog_names)}

    def _likelihood_kind(self) -> LikelihoodKind:
        model = type(self.model)
        return LikelihoodKind(self._spec.totals, [Trait(model, f"is that of {model.__name__}")])

    def _whole_report(self, alpha: float) -> Report:
        check_fraction("alpha", alpha)
        report = self._report(alpha)
        report.notes += self._spec.notes + self._fit.notes
        report.notes += [f"Warning: {note.message}" for note in self._fit.warnings]
        return report

    def _report(self, alpha: float) -> Report:
        """The summary's content. A subclass adds its own facts, tables and notes."""
        return fit_report(
            self, self._fit, self._likelihood_kind().is_pseudo, self._is_weighted, alpha
        )


def likelihood_kind(results: BaseResults) -> LikelihoodKind:
    """What the `llf` of some results is a likelihood of."""
    if not hasattr(results, "_likelihood_kind"):
        raise TypeError(
            f"Only the results of this package's models compare, not {type(results).__name__}."
        )
    count = sum("ranef(" in term for term in results._terms())
    return replace(results._likelihood_kind(), n_random_terms=count)


@dataclass(frozen=True)
class Wald:
    """The normal approximation to a fit's estimates, or with clusters Student's."""

    fit: Fit

    def root_of(self, contrasts: Array) -> Array:
        """A root of the covariance of ``contrasts @ params``; NaN for those that have none."""
        root = contrasts @ self.fit.cov_root
        root[self.fit.is_undetermined(contrasts)] = np.nan
        return root

    @quietly
    def covariance(self, contrasts: Array | None = None, others: Array | None = None) -> Array:
        """The covariance of ``contrasts @ params`` with itself, or with ``others @ params``."""
        root = self.root_of(np.eye(len(self.fit.params)) if contrasts is None else contrasts)
        return root @ (root if others is None else self.root_of(others)).T

    def degrees(self, contrasts: Array | None = None) -> Array | None:
        """The degrees of freedom of each contrast, or of each parameter; None for the normal."""
        if not self.fit.covariance.uses_t:
            return None
        matrix = np.eye(len(self.fit.params)) if contrasts is None else contrasts
        errors = np.linalg.norm(self.root_of(matrix), axis=1)
        return self.fit.covariance.degrees(lambda root: (matrix @ root).T, errors)

    def joint_degrees(self, contrasts: Array) -> float | None:
        """With a random effect of few clusters: the harmonic mean over uncorrelated contrasts."""
        root = self.root_of(contrasts)
        if self.fit.covariance.between is None or not (np.isfinite(root).all() and root.any()):
            return None
        uncorrelated = np.linalg.svd(root, full_matrices=False)[0].T[: row_rank(root)] @ contrasts
        return float(stats.hmean(self.degrees(uncorrelated)))

    def pvalue(self, contrasts: Array, statistic: float, count: int) -> float:
        """The p-value of `test`'s chi-square."""
        if df := self.joint_degrees(contrasts):
            return float(special.fdtrc(count, df, statistic / count))
        return chi2_pvalue(statistic, count)

    def errors_of(self, function: Callable[[Array], Array]) -> tuple[Array, Array | None]:
        """A function's standard errors, by central differences, and their degrees of freedom."""
        params, flat, covariance = self.fit.params, self.fit.flat_directions, self.fit.covariance

        def loadings(root: Array) -> Array:
            steps = _DIFFERENCE_STEP * root.T
            changes = [function(params + step) - function(params - step) for step in steps]
            return np.array(changes) / (2 * _DIFFERENCE_STEP)

        errors = np.linalg.norm(loadings(self.fit.cov_root), axis=0)
        # A value that changes along a flat direction has no error, however little it changes here.
        for direction in flat / abs(flat).max(axis=1, keepdims=True, initial=0):
            back_to_zero = -direction * (direction @ params) / (direction @ direction)
            moved = [function(params + step) for step in (direction, back_to_zero)]
            errors[~np.isclose(moved, function(params), 1e-6, 0).all(axis=0)] = np.nan
        return errors, covariance.degrees(loadings, errors)

    def test(self, contrasts: Array, values: Array) -> tuple[float, int]:
        """The chi-square for ``contrasts @ params == values``, and its degrees of freedom.

        It is NaN if the covariance cannot support these constraints.
        """
        root, wanted = self.root_of(contrasts), row_rank(contrasts)
        if row_rank(np.column_stack([contrasts, values])) > wanted:
            raise ValueError("The constraints contradict each other.")
        if not np.isfinite(root).all():
            reason = "it involves a coefficient with no standard error. Use compare_lr_test"
        elif (rank := min(row_rank(root), self.fit.covariance.df or wanted)) < wanted:
            reason = (
                f"the covariance has rank {rank}, too low to test {wanted} constraints together. "
                "A sandwich needs more clusters than constraints"
            )
        else:
            return wald_statistic(contrasts @ self.fit.params - values, root), wanted
        warn(f"A Wald test is NaN, since {reason}.", UndefinedEstimateWarning)
        return np.nan, wanted

    def f_form(self, statistic: float, count: int, df_resid: float) -> tuple[float, float]:
        """The chi-square of `count` constraints as an F, and its denominator's degrees of freedom.

        With clusters it is Hotelling's: a plain F on `G - 1` rejects too often when they are few.
        """
        df, count = self.fit.covariance.df, max(count, 1)
        if df is None:
            return statistic / count, df_resid
        remaining = max(df - count + 1, 0)
        return statistic * remaining / (df * count), remaining

    def test_each(
        self, names: list[str], hypotheses: Iterable[tuple[str, object]]
    ) -> WaldTestResults:
        """statsmodels' table of tests, for labelled hypotheses about the parameters `names`."""
        rows, is_f = {}, self.fit.covariance.df is not None
        for label, hypothesis in hypotheses:
            contrasts, values = linear_constraint(names, hypothesis)
            statistic, df = self.test(contrasts, values)
            if is_f:
                statistic, df_denom = self.f_form(statistic, df, np.inf)
                rows[label] = [statistic, special.fdtrc(df, df_denom, statistic), df, df_denom]
            else:
                rows[label] = [statistic, self.pvalue(contrasts, statistic, df), df]
        columns = ["statistic", "pvalue", "df_constraint", *["df_denom"] * is_f]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return WaldTestResults(None, "F" if is_f else "chi2", None, table=table)


def term_positions(
    terms: Mapping[str, list[int]], skip_single: bool, combined: Sequence[str]
) -> dict[str, list[int]]:
    """The parameters of each term to test, and of all the terms that contain each `combined`."""
    positions = {name: at for name, at in terms.items() if len(at) >= (2 if skip_single else 1)}
    for text in combined:
        positions[text] = [i for name, at in terms.items() if text in name for i in at]
        if not positions[text]:
            raise ValueError(f"No term contains {text!r}. They are {listing(terms, 30)}.")
    return positions
