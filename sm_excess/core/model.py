"""What every model shares as a statsmodels model: labels, `fit`, covariance types, pickling."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_excess.core import saving
from sm_excess.core.bootstrap import resample
from sm_excess.core.records import Fit, Solution, Specification
from sm_excess.core.results import BaseResults, Results
from sm_excess.data.rows import Rows
from sm_excess.data.table import Table
from sm_excess.estimation.covariance import cluster_correction, independent_units, sandwich_root
from sm_excess.estimation.search import Search
from sm_excess.messages import check_choice, check_count, listing, warn
from sm_excess.numerics.arrays import Array

_METHODS = ("newton", "bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize")
_STATSMODELS_FLAGS = ("full_output", "retall", "skip_hessian", "tol")


class Labels:
    """The model's `data`, as far as statsmodels reads it. It copies nothing."""

    def __init__(self, response: str, names: list[str], endog: Any, exog: Any, index: Any) -> None:
        self.ynames, self.row_labels = response, index
        self.xnames = self.param_names = self.cov_names = names
        self.endog, self.exog = endog, exog
        self.k_constant = int(any(name.endswith("Intercept") or name == "const" for name in names))

    def wrap_output(self, values: Any, how: str = "columns") -> Any:
        if how == "cov":
            is_whole = np.shape(values) == (len(self.xnames),) * 2
            return pd.DataFrame(values, self.xnames, self.xnames) if is_whole else values
        labelled = pd.Series if np.ndim(values) == 1 else pd.DataFrame
        return labelled(np.array(values), self.row_labels if how == "rows" else self.xnames)


class BaseModel(GenericLikelihoodModel):
    """A model is its `Specification` and its rows; `_assemble` derives all the rest.

    A subclass's constructor checks the input and calls `_assemble`, as loading does.
    """

    results_class: ClassVar[type[BaseResults]] = BaseResults
    #: The covariance types allowed, the default first.
    _cov_types: ClassVar[tuple[str, ...]] = ("nonrobust", "HC0", "cluster")

    def _assemble(self, spec: Specification, rows: Rows | None, table: Table | None = None) -> None:
        self._spec, self._kept_rows, self._table = spec, rows, table
        names = self._set_up()
        repeated = sorted({name for name in names if names.count(name) > 1})
        if repeated:
            raise ValueError(
                f"Two parameters would be called {listing(repeated)}. Rename the column."
            )
        endog, exog = (None, None) if rows is None else self._endog_and_exog(rows)
        self.data = Labels(
            spec.response_name, names, endog, exog, None if table is None else table.index
        )
        GenericLikelihoodModel.__init__(self, endog, exog)
        self.formula = spec.formula
        self.nparams = len(names)

    def _set_up(self) -> list[str]:
        """Build what follows from `_spec` alone, and return the parameter names."""
        raise NotImplementedError

    def _endog_and_exog(self, rows: Rows) -> tuple[Array, Array | None]:
        raise NotImplementedError

    def _estimate(self, search: Search) -> Solution:
        """Estimate from the model's rows, without warning or changing the model."""
        raise NotImplementedError

    def _refit(self, rows: Rows, search: Search) -> Array | None:
        """A bootstrap replicate's parameters; None if they did not converge to finite values."""
        raise NotImplementedError

    def _resample(self, clusters: Array | None, rng: np.random.Generator) -> Rows:
        return resample(self._rows, clusters, rng)

    def _cluster_codes(self, groups: Any) -> Array | None:
        """Codes of the independent units, given the user's `groups`; None if they are the rows."""
        if groups is not None:
            raise ValueError(f"{type(self).__name__} has no clusters.")
        return None

    def _handle_data(self, *args: Any, **kwargs: Any) -> Labels:
        return self.data

    def initialize(self) -> None:
        """Count degrees of freedom from the names, without the stock SVD of the design."""
        self.df_model = len(self.exog_names) - self.k_constant
        self.df_resid = self._spec.totals["nobs"] - len(self.exog_names)

    @property
    def _rows(self) -> Rows:
        if self._kept_rows is None:
            raise ValueError(
                "This needs the fitted rows, which remove_data() has removed. "
                "Predictions for new rows still work: pass them as exog."
            )
        return self._kept_rows

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
        callback: Callable[[Array], None] | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Results:
        """Fit the model.

        Parameters
        ----------
        start_params : array_like, optional
            None are needed.
        method : str
            ``"newton"``, or one of statsmodels' other methods, which Newton's then finishes.
        maxiter : int, optional
        disp : bool
            Print how the fit ended.
        callback : callable, optional
            Called with the parameters after each iteration.
        cov_type : {"nonrobust", "HC0", "cluster"}, optional
            By default the inverse information, and the sandwich with sampling weights and in the
            competing-risks models.
        cov_kwds : dict, optional
            For ``"cluster"``: ``groups``, a column name or an array, and ``use_correction``
            (True), the small-sample factor of statsmodels.
        **options
            For statsmodels' other methods.
        """
        check_choice("method", method, _METHODS)
        if maxiter is not None:
            check_count("maxiter", maxiter, 0)
        options = {name: value for name, value in options.items() if name not in _STATSMODELS_FLAGS}
        if options.pop("use_t", False):
            raise ValueError("Inference is by normal quantiles, so use_t must be False.")
        warn_convergence = options.pop("warn_convergence", True)
        if options and method == "newton":
            raise TypeError(f"fit() got the unknown keyword {listing(options)}.")
        cov_type, groups, use_correction = self._covariance_choice(cov_type, cov_kwds)
        model = self._without_missing_groups(groups)
        clusters = model._cluster_codes(groups) if cov_type != "nonrobust" else None

        start = None if start_params is None else model._as_params(start_params, "start_params")
        solution = model._estimate(Search(start, method, maxiter, callback, options))
        notes = list(solution.notes)
        if not solution.converged:
            notes.insert(0, _not_converged(solution.iterations))
        for note in notes if warn_convergence else solution.notes:
            warn(note, ConvergenceWarning)
        if disp:
            ending = "Converged" if solution.converged else "Did not converge"
            print(f"{ending} after {solution.iterations} iterations; llf {solution.llf:.4f}")

        df = len(solution.params) if solution.df is None else solution.df
        root, description, extras = solution.inverse_root, cov_type, dict(solution.extras)
        if cov_type != "nonrobust":
            correction = 1.0
            if cov_type == "cluster" and clusters is not None:
                count = int(clusters.max()) + 1
                description = f"cluster ({count})"
                if use_correction:
                    correction = cluster_correction(count, model._spec.totals["nobs"], df)
            units = independent_units(solution.scores(), model._rows.get("freq_weights"), clusters)
            root = sandwich_root(root, units) * np.sqrt(correction)
            extras["cov_correction"] = correction
        if clusters is not None:
            extras["rows:clusters"] = clusters
        fit = Fit(
            params=solution.params,
            cov_root=solution.to_public @ root,
            llf=solution.llf,
            df=df,
            converged=solution.converged,
            iterations=solution.iterations,
            method=method,
            cov_type=cov_type,
            cov_description=description,
            notes=notes,
            extras=extras,
        )
        return model._finish(fit)

    def _finish(self, fit: Fit) -> Results:
        """The results of a new fit, as opposed to a loaded one."""
        return self._results(fit)

    def _results(self, fit: Fit) -> Results:
        return Results(self.results_class(self, fit))

    def _covariance_choice(
        self, cov_type: str | None, cov_kwds: Mapping[str, Any] | None
    ) -> tuple[str, Any, bool]:
        cov_type = cov_type or self._cov_types[0]
        cov_type = {"hc0": "HC0"}.get(cov_type, cov_type)
        check_choice("cov_type", cov_type, self._cov_types)
        given = dict(cov_kwds or {})
        allowed = {"groups", "use_correction"} if cov_type == "cluster" else set()
        if not set(given) <= allowed:
            raise TypeError(
                f"cov_type={cov_type!r} takes no {listing(set(given) - allowed)} in cov_kwds."
            )
        if cov_type == "cluster" and given.get("groups") is None:
            raise ValueError("cov_type='cluster' needs cov_kwds={'groups': a column or an array}.")
        if cov_type == "nonrobust" and "weights" in self._rows:
            cov_type = "HC0"
        return cov_type, given.get("groups"), bool(given.get("use_correction", True))

    def _without_missing_groups(self, groups: Any) -> BaseModel:
        return self

    def _as_params(self, params: Any, name: str = "params") -> Array:
        names = self.exog_names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.array(params, dtype=float)
        if values.shape != (len(names),):
            raise ValueError(f"{name} must have {len(names)} values, for {listing(names, 30)}.")
        return values

    def _without_data(self) -> BaseModel:
        """The same model with no row of the data."""
        bare = object.__new__(type(self))
        bare._assemble(self._spec.without_data(), None)
        return bare

    def _content(self) -> dict[str, Any]:
        """The arguments of `_assemble`."""
        return {"spec": self._spec, "rows": self._kept_rows, "table": self._table}

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.reduction(self)


def _not_converged(iterations: int) -> str:
    return (
        f"The fit did not converge in {iterations} iterations: do not use these estimates. "
        "Try a simpler model (fewer knots or terms), or a higher maxiter."
    )
