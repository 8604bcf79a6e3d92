"""What every model shares as a statsmodels model: labels, `fit`, covariance types, saving.

statsmodels computes on the plain arrays of the results inside. Table makers such as stargazer
accept only results that are wrapped.
"""

from __future__ import annotations

import difflib
import inspect
import typing
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, wraps
from typing import Any, ClassVar, Generic, Literal, NoReturn, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base import wrapper
from statsmodels.base.model import GenericLikelihoodModel

from sm_excess.data.cohort import after_event
from sm_excess.data.design import Design
from sm_excess.data.specification import Sample, Settings, Specification
from sm_excess.estimation.covariance import Units, with_sandwich
from sm_excess.estimation.fit import CovType, Estimate, Fit, Note
from sm_excess.estimation.likelihood import Likelihood
from sm_excess.estimation.search import NEWTON_ITERATIONS, Method, Search
from sm_excess.exceptions import NotConvergedWarning
from sm_excess.graphics.display import Display, Displayed
from sm_excess.messages import (
    as_flag,
    check_choice,
    check_count,
    listing,
    refuse_unknown_keywords,
    warn,
)
from sm_excess.numerics.arrays import Array, Codes, Floats
from sm_excess.storage.code import ClassName
from sm_excess.storage.records import Restorable, rebuilt, record
from sm_excess.storage.saved import Saved

# statsmodels' `fit` takes these, and here they change nothing.
_IGNORED = ("full_output", "retall", "skip_hessian", "tol")
_NAMED = ("start_params", "method", "maxiter", "disp", "callback", "cov_type", "cov_kwds")

Self = TypeVar("Self", bound="BaseModel[Any]")
OwnResults = TypeVar("OwnResults", covariant=True)

Results = TypeVar("Results")

_LABELLED = dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns")


@record("model")
@dataclass(frozen=True)
class SavedModel(Restorable):
    """A model: its class, its specification, and its sample unless the data were removed."""

    kind: ClassName
    specification: Specification[Settings]
    sample: Sample | None

    def _restore(self) -> Any:
        return self.kind.resolve()._assembled(self.specification, self.sample)

    def vet(self) -> None:
        if self.sample is not None:
            raise ValueError("it holds patients' rows, which to_json never writes")
        for design in self.specification.designs.values():
            _check_columns(design)


@record("results")
@dataclass(frozen=True)
class SavedResults(Restorable):
    """A model's results. `clusters` has each row's, if the covariance is clustered."""

    model: SavedModel
    fit: Fit
    clusters: Codes | None

    def _restore(self) -> Any:
        model, fit = self.model._restore(), self.fit
        count = len(model.exog_names)
        if fit.params.shape != (count,) or fit.cov_root.ndim != 2 or len(fit.cov_root) != count:
            raise ValueError(f"its estimates are not those of the model's {count} parameters")
        return model._results(fit, self.clusters)

    def _rehearse(self, restored: Any) -> None:
        restored.summary().as_text()
        spec = self.model.specification
        if spec.designs and spec.typical is not None:
            row = pd.DataFrame(spec.typical, index=[0])
            # Each model answers one of these: Fine-Gray has no survival, and the default of
            # `CauseSpecific` needs a cause.
            for which in ("survival", None):
                with suppress(ValueError):
                    restored.get_prediction(row, which, times=[1]).summary_frame()


def without_data(model: Any, fit: Fit) -> SavedResults:
    """The record of results without their rows. Its warnings name no level that is withheld."""
    saved = model._to_record(remove_data=True)
    shared = saved._restore().exog_names if fit.warnings else model.exog_names
    renamed = [(old, new) for old, new in zip(model.exog_names, shared, strict=True) if old != new]

    def reworded(part: object) -> object:
        for old, new in renamed:
            if isinstance(part, Note):
                part = replace(part, message=part.message.replace(old, new))
        return part

    return SavedResults(saved, rebuilt(fit, reworded) if renamed else fit, None)


def _check_columns(design: Design) -> None:
    """Each subterm's contrasts must fit its factors' levels and its columns' names."""
    for subterm in design.subterms:
        width = 1
        for name, contrast in subterm.contrasts.items():
            levels = design.factors[name].levels
            rows, columns = (None, 1) if contrast is None else contrast.shape
            if rows != (None if levels is None else len(levels)):
                raise ValueError(f"the contrasts of {name!r} do not fit its levels")
            width *= columns
        if not subterm.names or not width or len(subterm.names) % width:
            raise ValueError(f"the term {subterm.term!r} has the wrong number of columns")


@dataclass(frozen=True)
class FitKeywords:
    """The covariance that was asked for, and the `options` for statsmodels' own optimisers."""

    cov_type: CovType
    groups: object
    use_correction: bool
    warn_convergence: bool
    options: dict[str, object]
    needs_sandwich: bool = False

    @classmethod
    def parse(
        cls,
        method: object,
        maxiter: object,
        cov_type: object,
        cov_kwds: Mapping[str, object] | None,
        options: Mapping[str, object],
        allowed: tuple[CovType, ...],
    ) -> FitKeywords:
        check_choice("method", method, typing.get_args(Method))
        if maxiter is not None:
            check_count("maxiter", maxiter, 0)
        options = {name: value for name, value in options.items() if name not in _IGNORED}
        use_t = options.pop("use_t", None)
        warn_convergence = as_flag("warn_convergence", options.pop("warn_convergence", True))
        # Options go on to the other optimisers, unless they look like a misspelling of our own.
        typos = [name for name in options if difflib.get_close_matches(name, _NAMED, cutoff=0.85)]
        refuse_unknown_keywords("fit", options if method == "newton" else typos, _NAMED)

        spellings = {kind.lower(): kind for kind in allowed} | {kind: kind for kind in allowed}
        kind = allowed[0] if cov_type is None else spellings.get(str(cov_type))
        if kind is None:
            raise ValueError(f"cov_type must be one of {listing(allowed)}, not {cov_type!r}.")
        given = dict(cov_kwds or {})
        unknown = set(given) - ({"groups", "use_correction"} if kind == "cluster" else set())
        if unknown:
            raise TypeError(f"cov_type={kind!r} takes no {listing(sorted(unknown))} in cov_kwds.")
        if kind == "cluster" and given.get("groups") is None:
            raise ValueError("cov_type='cluster' needs cov_kwds={'groups': a column or an array}.")
        use_correction = as_flag("use_correction", given.get("use_correction", True))
        if use_t is not None and use_t != (kind == "cluster" and use_correction):
            raise ValueError(
                "Leave out use_t. Clusters bring Student's t, unless cov_kwds has "
                "'use_correction': False. Other fits use normal quantiles."
            )
        return cls(kind, given.get("groups"), use_correction, warn_convergence, options)


@dataclass
class Labels:
    """The model's `data`: the names and arrays that statsmodels reads there, without its copies."""

    ynames: str
    xnames: list[str]
    endog: Array | None
    exog: Array | None
    row_labels: pd.Index | None

    def __post_init__(self) -> None:
        self.param_names = self.cov_names = self.xnames
        self.k_constant = int(any(n.endswith("Intercept") or n == "const" for n in self.xnames))

    def wrap_output(self, values: Array, how: str = "columns") -> Array | pd.Series | pd.DataFrame:
        if how == "cov":
            is_whole = np.shape(values) == (len(self.xnames),) * 2
            return pd.DataFrame(values, self.xnames, self.xnames) if is_whole else values
        index = self.row_labels if how == "rows" else self.xnames
        labelled = pd.Series if np.ndim(values) == 1 else pd.DataFrame
        return labelled(np.array(values), index)


class BaseModel(Saved, GenericLikelihoodModel, Generic[OwnResults]):
    """A specification and its sample, as a statsmodels model.

    Constructing a model and loading one both end in `_assemble`, which derives everything else
    from those two records. The members with an underscore are not for users, but a model's results
    may call them.
    """

    data: Labels
    results_class: type[Any]
    #: The covariance types allowed, the default first.
    _cov_types: ClassVar[tuple[CovType, ...]] = ("nonrobust", "HC0", "HC1", "cluster")

    @classmethod
    def _assembled(cls: type[Self], spec: Specification[Any], sample: Sample | None) -> Self:
        """A model from its two records, without a call to the constructor."""
        model = object.__new__(cls)
        model._assemble(spec, sample)
        return model

    def _assemble(self, spec: Specification[Any], sample: Sample | None) -> None:
        self._spec, self._sample = spec, sample
        names = self._parameter_names()
        repeated = sorted({name for name in names if names.count(name) > 1})
        if repeated:
            raise ValueError(
                f"Two parameters would be called {listing(repeated)}. If two formulas have that "
                "term, leave it out of one: write : in place of *. Otherwise rename the column."
            )
        endog, exog = self._endog_and_exog()
        index = None if sample is None else sample.table.index
        self.data = Labels(spec.response.name, names, endog, exog, index)
        GenericLikelihoodModel.__init__(self, endog, exog)
        self.formula = spec.formula
        self.nparams = len(names)

    def _parameter_names(self) -> list[str]:
        raise NotImplementedError

    def _endog_and_exog(self) -> tuple[Array | None, Array | None]:
        raise NotImplementedError

    def _estimate(self, search: Search) -> Estimate:
        """Estimate from the model's data, without warning or changing the model."""
        raise NotImplementedError

    def _replicate(
        self, search: Search, clusters: Codes | None, rng: np.random.Generator
    ) -> Array | None:
        """A bootstrap replicate's parameters, which may be infinite; None if it has none."""
        raise NotImplementedError

    def _objective(self, fit: Fit) -> Likelihood | None:
        """The (penalised) log-likelihood that a fit maximises, if there is one to profile."""
        return None

    def _units(self, groups: object) -> Units:
        """The independent units, given the user's clusters `groups` or None."""
        if groups is not None:
            raise ValueError(f"{type(self).__name__} has no clusters.")
        return Units()

    def _with_known_clusters(self: Self, groups: object) -> Self:
        """The model without the rows whose cluster is missing; itself if there are none."""
        return self

    def fit(  # type: ignore[override]
        self,
        start_params: ArrayLike | None = None,
        method: Method = "newton",
        maxiter: int | None = None,
        disp: bool = False,
        callback: Callable[[Floats], object] | None = None,
        cov_type: CovType | Literal["hc0", "hc1"] | None = None,
        cov_kwds: Mapping[str, object] | None = None,
        **options: object,
    ) -> OwnResults:
        """Estimate the parameters.

        With few excess deaths the likelihood can have several maxima. Unless there is a penalty, a
        constraint or `start_params`, the fit is then the highest that up to 14 starts find.

        Parameters
        ----------
        start_params : array_like, optional
            Where to start the search. By default the model finds its own starting values.
        method : str
            ``"newton"``, or one of statsmodels' other methods, which Newton's then finishes.
        maxiter : int, optional
            The most iterations; by default 200 of Newton's method.
        disp : bool
            Print how the fit ended.
        callback : callable, optional
            Called with the parameters after each iteration.
        cov_type : {"nonrobust", "HC0", "HC1", "cluster", "corrected"}, optional
            By default the inverse information; with sampling weights, with recurrent events and no
            random effect, and in `FineGray` and `LogitCIF`, the sandwich ``"HC0"``, summed by
            person. ``"HC1"`` multiplies that by ``n / (n - k)``.
            ``"corrected"`` allows for the choice of smoothing parameters and for the bias of
            smoothing, on top of any such sandwich. It is the default with penalised terms, unless
            `sp` is given.
        cov_kwds : dict, optional
            For ``"cluster"``: ``groups``, a column name or an array, and ``use_correction``
            (True): Student's t on one less than the number of clusters, with statsmodels'
            small-sample factor or, with few or very unequal clusters, the jackknife. Rows with no
            cluster are dropped.
        **options
            For statsmodels' other methods. ``warn_convergence=False`` silences the warning that
            the fit did not converge. `tol`, `full_output`, `retall` and `skip_hessian` are ignored.

        Returns
        -------
        results
            statsmodels' attributes and tests, with `summary`, predictions and plots.

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_gbsg()
        >>> model = sx.RoystonParmar.from_formula("Surv(years, status) ~ age", data)
        >>> model.fit(cov_type="HC0").converged
        True
        """
        asked = FitKeywords.parse(method, maxiter, cov_type, cov_kwds, options, self._cov_types)
        if cov_type in (None, "corrected") and self._has_recurrences:
            asked = self._by_person(asked)
        model = self if asked.groups is None else self._with_known_clusters(asked.groups)
        units = model._units(asked.groups)
        start = None if start_params is None else model._as_start(start_params)
        search = Search(start, method, maxiter, callback, asked.options)
        estimate = model._estimate_with_reason(search)
        for warning in estimate.warnings:
            if asked.warn_convergence or not isinstance(warning, NotConvergedWarning):
                warn(warning)

        fit = model._with_covariance(estimate, units, asked)
        fit = replace(fit, method=method, warnings=[Note.of(found) for found in estimate.warnings])
        if disp:
            ending = "Converged" if fit.converged else "Did not converge"
            print(f"{ending} after {fit.iterations} iterations; llf {fit.llf:.4f}")
        return model._results(fit, None if asked.groups is None else units.clusters)

    @property
    def _has_recurrences(self) -> bool:
        """Whether a person has several events, whose correlation no random effect models."""
        rows = None if self._sample is None else self._sample.rows
        if rows is None or rows.state is not None or rows.group is not None:
            return False
        return not self._spec.has_random_terms and bool(after_event(rows).any())

    def _by_person(self, asked: FitKeywords) -> FitKeywords:
        """The usual covariance with a sandwich by person. A few people count as clusters."""
        units = self._units(None)
        are_single = units.freq_weights is None or np.all(units.freq_weights == 1)
        if not (are_single and Units(units.person, units.person).has_few_clusters):
            return replace(asked, needs_sandwich=True)
        if not np.any(units.person):
            return asked  # one person has no one to be compared with
        return replace(asked, needs_sandwich=True, groups=units.person)

    def _estimate_with_reason(self, search: Search) -> Estimate:
        """`_estimate`, with a warning that says why if the search did not converge."""
        estimate = self._estimate(search)
        if self._only_time_runs_away(estimate.fit):
            # The hazard goes to 0 over part of follow-up. The likelihood is then flat along a
            # curve, which has no direction to profile.
            flat = estimate.fit.flat_directions[:0]
            estimate = replace(estimate, fit=replace(estimate.fit, flat=flat))
        has_reason = any(isinstance(found, NotConvergedWarning) for found in estimate.warnings)
        if estimate.fit.converged or has_reason:
            return estimate
        reason = _not_converged(estimate.fit.iterations, search)
        return replace(estimate, warnings=[reason, *estimate.warnings])

    def _only_time_runs_away(self, fit: Fit) -> bool:
        """Whether the infinite coefficients are of curves in time, with perhaps the intercept."""
        designs = [design for key, design in self._spec.designs.items() if key != "time"]
        columns = tuple(name for design in designs for name in design.names)
        names = [self.exog_names[at] for at in fit.infinite]
        names = [name for name in names if not name.endswith("Intercept")]
        return bool(names) and not any(name.endswith(columns) for name in names)

    def _with_covariance(self, estimate: Estimate, units: Units, asked: FitKeywords) -> Fit:
        """The fit with the covariance asked for. Sampling weights always need a sandwich."""
        kind = asked.cov_type
        if kind == "nonrobust" and (self._spec.is_weighted or asked.needs_sandwich):
            kind = "cluster" if units.has_few_clusters else "HC0"
        if kind == "nonrobust":
            return estimate.fit
        return with_sandwich(estimate, units, kind, self._spec.totals.nobs, asked.use_correction)

    def _correction_root(self, fit: Fit) -> Array:
        """A root of what ``"corrected"`` adds to a fit's covariance."""
        return np.empty((len(fit.params), 0))

    def _results(self, fit: Fit, clusters: Codes | None = None) -> OwnResults:
        return wrapped(self.results_class(self, fit, clusters))

    def _as_start(self, start_params: ArrayLike) -> Floats:
        """The starting values, checked.

        A Series with exactly the model's names is matched by name. Any other is taken in order,
        so a name that it shares with the model must be in the same place.
        """
        names, values = self.exog_names, self._as_params(start_params, "start_params")
        if isinstance(start_params, pd.Series) and set(start_params.index) != set(names):
            pairs = zip(start_params.index, names, strict=True)
            misplaced = [label for label, name in pairs if label in names and label != name]
            if misplaced:
                raise ValueError(
                    f"start_params has other labels than the model, with {listing(misplaced)} in "
                    f"another place. Label it with {listing(names, 30)}, or give an array."
                )
        if not np.isfinite(values).all():
            missing = [
                name for name, value in zip(names, values, strict=True) if not np.isfinite(value)
            ]
            raise ValueError(f"start_params is not finite for {listing(missing)}.")
        return values

    def _as_params(self, params: ArrayLike, name: str = "params") -> Floats:
        """The user's parameters as an array in the model's order. `name` is for the error."""
        names = self.exog_names
        if isinstance(params, pd.Series) and list(params.index) != names:
            params = params[names] if set(params.index) == set(names) else params
        values = np.array(params, dtype=float)
        if values.shape != (len(names),):
            raise ValueError(f"{name} must have {len(names)} values, for {listing(names, 30)}.")
        return values

    def _to_record(self, remove_data: bool) -> SavedModel:
        if not remove_data:
            return SavedModel(ClassName.of(type(self)), self._spec, self._sample)
        return SavedModel(ClassName.of(type(self)), self._spec_without_data(), None)

    def _spec_without_data(self) -> Specification[Any]:
        """The specification without anything that could identify a patient."""
        return self._spec.without_data(self._sample)

    # statsmodels' own hooks and members.

    @property
    def exog_names(self) -> list[str]:
        """The names of all the parameters."""
        return self.data.xnames

    def _handle_data(self, *args: object, **kwargs: object) -> Labels:
        return self.data

    def initialize(self) -> None:
        """Count degrees of freedom from the names, without statsmodels' SVD of the design."""
        self.df_model = len(self.exog_names) - self.k_constant
        self.df_resid = self._spec.totals.nobs - len(self.exog_names)

    def information(self, params: ArrayLike) -> Array:
        """The observed information: minus `hessian`."""
        return -self.hessian(params)

    def expandparams(self, params: ArrayLike) -> Floats:
        """The parameters as they are, since none is ever held fixed."""
        return self._as_params(params)

    reduceparams = expandparams

    def hessian_factor(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: the Hessian is no weighted product of one design with itself."""
        raise NotImplementedError(f"{type(self).__name__} has no hessian_factor. Use hessian.")


def _not_converged(iterations: int, search: Search) -> NotConvergedWarning:
    """The warning for a search that stopped short.

    If there is a maximum, Newton's method reaches it well within the default number of steps. So
    more iterations are advised only if the user limited them.
    """
    remedy = "The likelihood seems to have no maximum: take fewer knots or terms."
    maxiter, is_newton = search.maxiter, search.method == "newton"
    if maxiter is not None and (not is_newton or maxiter <= min(iterations, NEWTON_ITERATIONS - 1)):
        remedy = "Raise maxiter, or leave it out."
    return NotConvergedWarning(
        f"The fit did not converge in {iterations} iterations: do not use these estimates. {remedy}"
    )


class ResultsWrapper(Displayed, wrapper.ResultsWrapper):
    """Results whose parameters come as pandas objects."""

    _attrs: ClassVar = _LABELLED | {"normalized_cov_params": "cov"}
    _wrap_attrs = _attrs
    _methods: ClassVar = {"cov_params": "cov", "conf_int": "columns"}
    _wrap_methods = _methods

    def __init__(self, results: object) -> None:
        self._results = results

    def __reduce__(self) -> Any:
        return self._results.__reduce__()

    def _display(self) -> Display:
        return cast(Displayed, self._results)._display()


def wrapped(results: Results) -> Results:
    """The results inside a wrapper that has all their members, and so passes for them."""
    results_class: type = type(results)
    return cast(Results, _wrapper_class(results_class)(results))


@cache
def _wrapper_class(results_class: type) -> type[ResultsWrapper]:
    """A wrapper that names the results' members, so that `help` and completion show them."""
    members: dict[str, object] = {"__doc__": results_class.__doc__}
    for name in sorted(set(dir(results_class)) - set(ResultsWrapper._attrs)):
        member = inspect.getattr_static(results_class, name)
        is_public = not name.startswith("_") or name in ("__copy__", "__deepcopy__")
        if is_public and inspect.isfunction(member):
            members[name] = _forwarded(name, member)
        elif is_public and isinstance(member, classmethod):
            members[name] = staticmethod(getattr(results_class, name))
        elif is_public and isinstance(member, property | cached_property):
            # A property without a getter only carries the help; the value is the results' own.
            members[name] = property(doc=member.__doc__)
    created = type(results_class.__name__, (ResultsWrapper,), members)
    wrapper.populate_wrapper(created, results_class)
    return created


def _forwarded(name: str, method: Callable[..., object]) -> Callable[..., object]:
    @wraps(method)
    def forwarding(self: ResultsWrapper, *args: object, **keywords: object) -> object:
        return getattr(self._results, name)(*args, **keywords)

    return forwarding
