"""A fit's random effects, from `groups=` and from ``ranef`` terms.

A ``ranef`` term may be integrated by quadrature, as `groups=` is. That is exact, and its cost is
linear in the levels. A term with too many levels to have a column for each is fitted so from the
start. Any other is, if Laplace's approximation proves poor, and it then gets its parameters back.

Predictions for new levels come from the same model with those levels added. No row has them, so
their effects keep the prior: mean 0, and the variance between levels. An average is integrated over
that prior.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_excess.core.summary import Report, estimate_table
from sm_excess.data.design import Design, Factor, Subterm
from sm_excess.data.frames import Table
from sm_excess.data.rows import Rows
from sm_excess.data.source import Source
from sm_excess.data.specification import Sample, Specification, look_up
from sm_excess.data.transforms import AVERAGE_LEVEL, RandomLevels
from sm_excess.estimation.covariance import degrees_between
from sm_excess.estimation.fit import SMALLEST_KEPT_CLUSTER, Fit, FrailtyFit, SmoothingFit
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.graphics.plots import Chart, draw_points
from sm_excess.hazards.family import Layout, Penalty
from sm_excess.numerics.arrays import Array, Floats, quietly, triangular_factor
from sm_excess.numerics.quadratic_forms import HypothesisTest, chi2_pvalue
from sm_excess.parametric.keywords import ParametricSettings, RandomEffect
from sm_excess.prediction.curves import UnseenEffects
from sm_excess.prediction.estimates import NATURAL
from sm_excess.prediction.hazard_predictor import HazardPredictor
from sm_excess.prediction.prediction import Prediction, labelled_estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# In standard errors: how far the mode may be from the posterior mean before quadrature takes over,
# and before a term that cannot have quadrature is refused.
_TOLERATED_ERROR, _REFUSED_ERROR = 0.4, 1.0
# Up to so many levels, columns cost no more than quadrature. With more, a term keeps its columns
# only while a Hessian is quick: its work is the rows times the squared levels.
_FEW_LEVELS, _MOST_WORK = 50, 10**9
_PLAIN_TERM = re.compile(r"""ranef\((?:(\w+)|Q\(["'](.+)["']\))\)""")

# With fewer clusters, limits use Student's t. With more they are normal, as in mexhaz and rstpm2.
_STUDENT_BELOW = 15
# More new levels than this share their effects, which keeps the cost linear in the rows.
_MOST_ADDED = 256


class NoRandomEffectError(AttributeError, ValueError):
    """The model has no random effect. It is an AttributeError so that `hasattr` gives False."""


@dataclass(frozen=True)
class FittedEffect:
    """A random effect's settings and estimates. `where` are its parameters among the `fit`'s."""

    settings: RandomEffect
    clusters: FrailtyFit
    fit: Fit
    where: slice

    @property
    def variance(self) -> float:
        return float(np.exp(self.fit.params[self.where][0]))

    def components(self, alpha: float) -> pd.DataFrame:
        """The variances and correlation, from their log and Fisher's z scales."""
        params = self.fit.params[self.where]
        errors = np.linalg.norm(self.fit.cov_root[self.where], axis=1)
        lines = {}
        for (name, label), value, error in zip(
            self.settings.frailty.parameters.items(), params, errors, strict=True
        ):
            is_variance, is_at_boundary = name.startswith("log_"), name in self.clusters.at_boundary
            lines[label] = _component(
                value, np.nan if is_at_boundary else error, alpha, is_variance
            )
            if is_variance and is_at_boundary:
                lines[label]["ci_lower"] = 0.0
        table = pd.DataFrame.from_dict(lines, orient="index")
        return table if self.settings.term is None else table.set_axis([self.settings.term])

    def test(self) -> HypothesisTest:
        if self.fit.covariance.is_sandwich:
            raise ValueError(
                "With sampling weights or a sandwich there is no true likelihood, so no "
                "likelihood-ratio test."
            )
        df = len(self.settings.frailty.parameters)
        statistic = max(2 * (self.fit.llf - self.clusters.llf_without_effect), 0.0)
        return HypothesisTest(statistic, chi2_pvalue(statistic, df, at_boundary=True), df)

    def table(self) -> pd.DataFrame:
        table = effects_table(self._estimates(0))
        if self.settings.slope is None:
            return table
        slopes = effects_table(self._estimates(1))
        return pd.concat([table, slopes.add_prefix("slope_")], axis=1)

    def plot(self, ax: Axes | None, alpha: float, slope: bool) -> Axes:
        if slope and self.settings.slope is None:
            raise ValueError("This model has no random slope.")
        what = f"slope of {self.settings.slope}" if slope else "effect"
        return caterpillar(ax, self._estimates(1 if slope else 0), what, alpha)

    def add_to(self, report: Report, alpha: float) -> None:
        report.right["Clusters"] = f"{self.settings.n_groups}"
        table = estimate_table(self.components(alpha), alpha)
        report.tables.append((f"Random effect ({self.settings.distribution})", table))
        if not self.fit.covariance.is_sandwich:
            test = self.test()
            report.notes.append(
                f"Likelihood-ratio test of no random effect: {test.statistic:.2f}, "
                f"p = {test.pvalue:.3g} (allowing for the boundary)."
            )

    def _estimates(self, dimension: int) -> Prediction:
        """The clusters' intercepts (0) or slopes (1). Errors allow for the parameters' too."""
        posterior = self.clusters.posterior
        from_params = ((posterior.sensitivity[:, dimension] @ self.fit.cov_root) ** 2).sum(1)
        errors = np.sqrt(posterior.covariance[:, dimension, dimension] + from_params)
        index = pd.Index(self.clusters.labels, name=self.settings.name)
        return labelled_estimates(posterior.mean[:, dimension], errors, index)


@quietly
def _component(
    value: float, error: float, alpha: float, is_variance: bool = True
) -> dict[str, float]:
    """A line of `variance_components`, from a log variance or from Fisher's z of a correlation."""
    scaled = np.array([value, *NATURAL.interval(np.array(value), np.array(error), alpha)])
    estimate, lower, upper = np.exp(scaled) if is_variance else np.tanh(scaled)
    slope = estimate if is_variance else 1 - estimate**2
    return {"estimate": estimate, "se": error * slope, "ci_lower": lower, "ci_upper": upper}


def effects_table(effects: Prediction) -> pd.DataFrame:
    """The predicted effects of some clusters, with their errors and 95% limits."""
    return effects.summary_frame().rename(columns={"predicted": "estimate"})


def caterpillar(ax: Axes | None, effects: Prediction, what: str, alpha: float) -> Axes:
    """Draw the predicted effects of some clusters in order, with their intervals."""
    frame = effects.summary_frame(alpha).sort_values("predicted", ascending=False)
    label = f"Random {what} ({100 * (1 - alpha):g}% interval)"
    values = frame[["predicted", "ci_lower", "ci_upper"]].to_numpy().T
    names = [str(name) for name in frame.index]
    return draw_points(ax, names, values, Chart(label, str(frame.index.name), null=0))


@dataclass(frozen=True)
class FittedRandomTerm:
    """One fitted ``ranef`` term. `log_variance_se` is NaN if it is fixed or at its boundary."""

    label: str
    columns: list[int]
    levels: list[object]
    variance: float
    log_variance_se: float
    fit: Fit

    @classmethod
    def all_of(cls, penalties: Sequence[Penalty], fit: Fit) -> Iterator[FittedRandomTerm]:
        position = 0
        for penalty in penalties:
            smoothing, levels = fit.smoothing, penalty.smooth.levels
            if smoothing is not None and levels is not None:
                precision, errors = smoothing.sp[position], smoothing.log_sp_se
                variance = 1 / precision if precision else np.inf
                error = np.nan if errors is None else errors[position]
                yield cls(penalty.label, penalty.columns, levels, variance, error, fit)
            position += len(penalty.labels)

    def component(self, alpha: float) -> pd.DataFrame:
        """Its line of `variance_components`."""
        line = _component(np.log(self.variance), self.log_variance_se, alpha)
        return pd.DataFrame(line | {"estimate": self.variance}, [self.label])

    def effects(self) -> Prediction:
        """The effect of each level that has not been withheld."""
        pairs = zip(self.levels, self.columns, strict=True)
        kept = {level: column for level, column in pairs if level is not None}
        columns = list(kept.values())
        errors = np.linalg.norm(self.fit.cov_root[columns], axis=1)
        index = pd.Index(list(kept), name=self.label)
        return labelled_estimates(self.fit.params[columns], errors, index)


def effects_root(penalties: Sequence[Penalty], fit: Fit) -> Floats:
    """`Estimate.effects_root`: what the variation of the effects adds to a sandwich.

    That is ``A S A`` for each term, with `A` the fit's covariance and `S` the term's penalty.
    """
    terms = FittedRandomTerm.all_of(penalties, fit)
    roots = [fit.cov_root[term.columns].T / np.sqrt(term.variance) for term in terms]
    return np.hstack([np.empty((len(fit.params), 0)), *roots])


def with_few_clusters(fit: Fit, model: HazardModel, effect: RandomEffect | None) -> Fit:
    """The fit with `Covariance.between`, if `groups=` or a ``ranef`` term has few clusters.

    What a cluster's effect can stand in for, such as the intercept or a hospital's type, is known
    only from comparing clusters. So those are the directions in which the predicted effects move
    most with the other parameters. Any other direction has a share, by how much they move with it.
    A variance of 0 gives the fit without the effect, and so changes nothing.
    """
    root, movements, variances = fit.cov_root, list[Array](), model.of_frailty
    if not (fit.converged and np.isfinite(root).all()):
        return fit
    if effect and effect.n_groups < _STUDENT_BELOW and (clusters := fit.frailty):
        sensitivity = clusters.posterior.sensitivity[..., : variances.start].swapaxes(0, 1)
        is_free = [name not in clusters.at_boundary for name in model.layout.names[variances]]
        movements += compress(sensitivity @ root[: variances.start], is_free)
        if len(movements) == 2:
            # Of a random slope, only the part that the intercept does not explain counts anew.
            (of_intercept, _), (shared, _) = effect.frailty.root(fit.params[variances])
            unexplained = movements.pop() - shared / of_intercept * movements[0]
            movements += [unexplained] if is_free[2] else []
    for term in FittedRandomTerm.all_of(model.layout.penalties, fit):
        if len(term.columns) < _STUDENT_BELOW and np.isfinite(term.log_variance_se):
            others = np.delete(root[: variances.start], term.columns, axis=0)
            basis = np.linalg.qr(others.T)[0]
            movements.append(root[term.columns] @ basis @ basis.T)
    roots = []
    for movement in filter(np.any, movements):
        _, sizes, directions = np.linalg.svd(movement, full_matrices=False)
        sizes /= sizes[0]
        # Beside a ranef term, every variance is REML's.
        df = degrees_between(len(movement), np.sum(sizes**2), bool(model.layout.random_terms))
        roots.append(root @ directions.T * sizes / df**0.25)
    if not roots:
        return fit
    return replace(fit, covariance=replace(fit.covariance, between=np.hstack(roots)))


def without_small_levels(
    designs: Mapping[str, Design], fitted: Mapping[str, Design], sample: Sample
) -> dict[str, Design]:
    """The designs with each ``ranef`` level withheld whose effect says too much of one patient.

    Patients are counted with the `fitted` designs, since `designs` may no longer be able to read
    the data.
    """
    rows, result = sample.rows, dict(designs)
    repeats = np.ones(len(rows)) if rows.freq_weights is None else rows.freq_weights
    people = repeats if rows.is_first is None else repeats * rows.is_first
    for key, design in fitted.items():
        for name, term in design.random_levels.items():
            sizes = design.factors[name].values(sample.table) @ people
            levels = [
                level if size >= SMALLEST_KEPT_CLUSTER else None
                for level, size in zip(term.levels, sizes, strict=True)
            ]
            result[key] = result[key].with_levels(name, RandomLevels(levels))
    return result


def prior_spread(fit: Fit, layout: Layout) -> Floats:
    """The standard deviation of each level's effect before any data; 0 for other parameters."""
    spread = np.zeros(len(layout.names))
    for term in FittedRandomTerm.all_of(layout.penalties, fit):
        spread[term.columns] = np.sqrt(term.variance) if np.isfinite(term.variance) else 1.0
    return spread


def with_prior_effects(fit: Fit, layout: Layout) -> Fit:
    """The fit with each withheld level's effect as it was before any data: 0, with its variance."""
    is_withheld = np.zeros(len(fit.params), dtype=bool)
    for term in FittedRandomTerm.all_of(layout.penalties, fit):
        is_withheld[term.columns] = [level is None for level in term.levels]
    return fit.with_priors(is_withheld, prior_spread(fit, layout))


def column_of(term: str) -> str | None:
    """The `x` of the term ``ranef(x)``; None for any other term."""
    found = _PLAIN_TERM.fullmatch(term)
    return found and (found[1] or found[2])


def integrated_term(source: Source, like: Specification[ParametricSettings] | None) -> str | None:
    """The formula's ``ranef(x)`` with the most levels, if they are too many to be columns.

    A model that is `like` another makes the same choice.
    """
    if like is not None:
        return None if like.settings.random_effect is None else like.settings.random_effect.term
    chosen = slice(None) if source.chosen is None else source.chosen
    values = {
        term[0]: source.data[name].iloc[chosen]
        for term in source.right_side.terms
        if len(term) == 1 and (name := column_of(term[0])) in source.data.columns
    }
    sizes = [(column.nunique(), column.count(), term) for term, column in values.items()]
    levels, rows, term = max(sizes, default=(0, 0, None))
    is_oversized = levels > _FEW_LEVELS and (levels > rows / 2 or levels**2 * rows > _MOST_WORK)
    return term if is_oversized else None


def without_term(source: Source, term: str) -> Source:
    formula = source.right_side
    terms = [factors for factors in formula.terms if factors != (term,)]
    codes = {name: formula.codes[name] for factors in terms for name in factors}
    return replace(source, right_side=replace(formula, terms=terms, codes=codes))


def poorly_approximated(
    spec: Specification[ParametricSettings], rows: Rows, layout: Layout, fit: Fit
) -> tuple[Penalty, str] | None:
    """The term that most needs quadrature, if one needs it and can have it, and its own name."""
    settings, main = spec.settings, spec.designs["main"]
    errors = None if fit.smoothing is None else fit.smoothing.laplace_errors
    if errors is None or settings.random_effect is not None or settings.smoothing.sp is not None:
        return None
    for at in np.argsort(-errors)[: np.sum(errors > _TOLERATED_ERROR)]:
        term = layout.random_terms[at]
        for name, columns in main.terms.items():
            is_intercept = name in main.random_levels and term.label.endswith(name)
            # The main formula's parameters come first in every family.
            if is_intercept and columns == term.columns:
                return (term, name) if rows.designs["main"][columns].any(axis=0).all() else None
    return None


def refuse_poor_terms(layout: Layout, fit: Fit, exact: Penalty | None) -> None:
    """Refuse a term, other than the `exact` one, whose approximation gives a wrong variance."""
    errors = None if fit.smoothing is None else fit.smoothing.laplace_errors
    if errors is None or not fit.converged:
        return
    for term, error in zip(layout.random_terms, errors, strict=True):
        if error > _REFUSED_ERROR and term is not exact:
            raise ValueError(
                f"{term.label} has too few events in each level, so its variance would be too "
                "low. Give those clusters as groups= (and a slope as re_formula=), which is exact, "
                "and keep ranef() for larger ones."
            )


def as_clusters(
    spec: Specification[ParametricSettings], sample: Sample, name: str
) -> tuple[Specification[ParametricSettings], Sample]:
    """A model's records with the term `name` as its random effect, labelled by level number."""
    main, rows = spec.designs["main"], sample.rows
    columns, matrix = main.terms[name], rows.designs["main"]
    labels, codes = np.unique(matrix[columns].argmax(axis=0), return_inverse=True)
    rows = replace(rows, designs={**rows.designs, "main": np.delete(matrix, columns, axis=0)})
    # Under a penalty, a row's weight is a power of its likelihood, as a frequency is.
    rows = replace(rows, group=codes, freq_weights=rows.combined_weights, weights=None)
    main = replace(main, subterms=[subterm for subterm in main.subterms if subterm.term != name])
    effect = RandomEffect("normal", name, len(labels), term=name)
    settings = replace(spec.settings, random_effect=effect)
    return (
        replace(spec, designs=spec.designs | {"main": main}, settings=settings),
        replace(sample, rows=rows, group_labels=labels.tolist()),
    )


def with_exact_term(approximate: Fit, fit: Fit, layout: Layout, term: Penalty) -> Fit:
    """The `approximate` fit with the `fit` of the model that `as_clusters` made.

    The levels get their posterior means, and a covariance that allows for the other parameters'.
    """
    columns = np.array(term.columns)
    assert fit.frailty is not None
    seen, posterior = columns[np.array(fit.frailty.labels)], fit.frailty.posterior
    others, variance = np.delete(np.arange(len(layout.names)), columns), np.exp(fit.params[-1])
    params, root = np.zeros(len(layout.names)), np.zeros((len(layout.names), len(fit.params)))
    params[others], params[seen] = fit.params[:-1], posterior.mean[:, 0]
    root[others], root[seen] = fit.cov_root[:-1], posterior.sensitivity[:, 0] @ fit.cov_root
    spread = np.zeros(len(params))
    spread[columns], spread[seen] = np.sqrt(variance), np.sqrt(posterior.covariance[:, 0, 0])
    root = triangular_factor(np.hstack([root, np.diag(spread)[:, columns]])).T

    at = layout.penalty_labels.index(term.label)
    rest = fit.smoothing or SmoothingFit(np.empty(0), np.empty(0))
    rest_se = np.full(len(rest.sp), np.nan) if rest.log_sp_se is None else rest.log_sp_se
    smoothing = SmoothingFit(
        sp=np.insert(rest.sp, at, 1 / variance),
        lost_df=np.insert(rest.lost_df, at, np.sum(root[columns] ** 2) / variance),
        log_sp_se=np.insert(rest_se, at, np.linalg.norm(fit.cov_root[-1])),
    )
    return replace(approximate, params=params, cov_root=root, smoothing=smoothing, notes=fit.notes)


@dataclass(frozen=True)
class _AddedLevels(RandomLevels):
    """Levels among which each new label has its place, by `stand_ins`."""

    stand_ins: dict[object, object] = field(default_factory=dict)

    def __call__(self, *values: pd.Series | Array) -> Array:
        labels = pd.Series(np.asarray(values[0], dtype=object))
        return super().__call__(labels.map(lambda label: self.stand_ins.get(label, label)))


def with_levels_of(spec: Specification[Any], frames: Sequence[pd.DataFrame]) -> Specification[Any]:
    """The specification with a column for each level of ``ranef`` that only the frames have."""
    return replace(spec, designs={key: _with_new(own, frames) for key, own in spec.designs.items()})


def _with_new(design: Design, frames: Sequence[pd.DataFrame]) -> Design:
    for name, known in design.random_levels.items():
        factor, labels = design.factors[name], []
        variables = factor.expression.variables
        for frame in (frame for frame in frames if set(variables) <= set(frame.columns)):
            table = design.typed(Table({v: look_up(frame, v) for v in variables}, frame.index))
            values = _calling(factor, lambda values: values).expression.evaluate(table)
            labels += pd.Series(values).dropna().unique().tolist()
        found = pd.Series([*dict.fromkeys(labels)], dtype=object)
        found = found[found != AVERAGE_LEVEL]
        new = found.iloc[np.flatnonzero(known(found).sum(axis=1) == 0)].tolist()
        if new:
            design = _with_levels(design, name, known, new)
    return design


def _calling(factor: Factor, function: Any) -> Factor:
    """The factor with another function in place of ``ranef``."""
    own = factor.expression.transforms
    transforms = {key: function if isinstance(t, RandomLevels) else t for key, t in own.items()}
    return replace(factor, expression=replace(factor.expression, transforms=transforms))


def _with_levels(design: Design, name: str, known: RandomLevels, new: list[object]) -> Design:
    added, count = new[:_MOST_ADDED], len(known.levels)
    stand_ins = {label: added[at % len(added)] for at, label in enumerate(new)}
    factor = _calling(design.factors[name], _AddedLevels([*known.levels, *added], stand_ins))

    def widened(subterm: Subterm) -> Subterm:
        if name not in subterm.contrasts:
            return subterm
        names = []
        for start in range(0, len(subterm.names), count):
            own = subterm.names[start : start + count]
            names += [*own, *(f"{own[0]} new {at}" for at in range(len(added)))]
        return replace(subterm, names=names)

    subterms = [widened(subterm) for subterm in design.subterms]
    return replace(design, factors=design.factors | {name: factor}, subterms=subterms)


def predictor_with_levels(
    model: Any, fit: Fit, frames: Sequence[pd.DataFrame]
) -> HazardPredictor | None:
    """The fit's predictor with the frames' new levels; None if they have none.

    The `model` is a parametric one, or one made of several.
    """
    spec, sample, old = model._spec_with_levels(frames), model._sample, model._spec.designs
    if all(design is old[key] for key, design in spec.designs.items()):
        return None
    if sample is not None:
        designs = {
            key: _placed(matrix.T, old[key].names, spec.designs[key].names).T
            for key, matrix in sample.rows.designs.items()
        }
        sample = replace(sample, rows=replace(sample.rows, designs=designs))
    wider = model._assembled(spec, sample)

    def placed(values: Array) -> Array:
        return _placed(values, model.exog_names, wider.exog_names)

    clusters = fit.frailty
    if clusters is not None:
        posterior = replace(clusters.posterior, sensitivity=placed(clusters.posterior.sensitivity))
        clusters = replace(clusters, posterior=posterior)
    fit = replace(
        fit,
        params=placed(fit.params),
        cov_root=placed(fit.cov_root.T).T,
        covariance=fit.covariance.mapped(lambda root: placed(root.T).T),
        flat=placed(fit.flat_directions),
        profiles=[replace(own, moves=placed(own.moves)) for own in fit.profiles],
        frailty=clusters,
    )
    is_new = placed(np.ones(len(model.exog_names))) == 0
    spread = wider._prior_spread(fit) * is_new
    fit = replace(fit, cov_root=np.hstack([fit.cov_root, np.diag(spread)[:, is_new]]))

    def unseen() -> UnseenEffects:
        main = len(spec.designs["main"].names)
        if spread[main:].any() or clusters is not None or not hasattr(wider, "_hazard_model"):
            raise ValueError(
                "This model cannot average over levels that ranef() has not seen. Leave those rows "
                "out, or predict for each row."
            )
        return UnseenEffects(spread[:main])

    return replace(wider._predictor(fit, None), with_levels=None, unseen=unseen)


def _placed(values: Array, names: list[str], among: list[str]) -> Array:
    """Values whose last axis has `names`, with zeros for the others that those are `among`."""
    if len(names) == len(among):
        return values
    placed = np.zeros((*values.shape[:-1], len(among)))
    placed[..., pd.Index(among).get_indexer(pd.Index(names))] = values
    return placed
