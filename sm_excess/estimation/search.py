"""Finding the maximum: which start, which optimiser, and when to try again."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModel

from sm_excess.estimation.likelihood import CensoredLikelihood, Likelihood
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.newton import (
    Curvature,
    Evaluation,
    Optimum,
    Region,
    Stepper,
    StepsWithin,
    maximize,
)
from sm_excess.numerics.whitening import Whitening

Method: TypeAlias = Literal[
    "newton", "bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize"
]

NEWTON_ITERATIONS = 200
_OTHER_ITERATIONS = 10_000
_MOST_STARTS = 4
# How much likelier a degenerate fit must be than an interior maximum, to be reported instead.
_DEGENERATE_HANDICAP = 10.0
# A search that stopped at degenerate parameters gets so many more steps to find a maximum there.
_DEGENERATE_ITERATIONS = 40
# After this many Newton steps in all, constrained and distant starts are skipped.
_ENOUGH_STEPS = 80
# If a search drifts this far along a ridge, other starts would too, so they are skipped.
_FAR_OUT = 1e4
# Two searches ended in the same place if their log-likelihoods are this close.
_SAME_MAXIMUM, _SAME_RIDGE = 1e-6, 0.2
# A fit with few excess deaths is restarted along its least determined axes: how many axes, how many
# standard errors out, the greatest distance, and the most steps from each start.
_WEAK_AXES, _ERRORS_OUT, _FURTHEST_OUT, _FURTHER_ITERATIONS = 5, 12.0, 25.0, 25
# Restarts stop after this many have found no finite maximum, since those are slow.
_MOST_LOST = 2
# The numbers of rows above which the search starts from a rough regression, and from the fit to a
# subsample.
_REGRESSION_ABOVE = 6_000
_WARM_UP_ABOVE = 60_000
# The subsample takes one row in this many, and its search is limited to this many steps.
_WARM_UP_SHARE, _WARM_UP_ITERATIONS = 16, 30
# A start that gives any row a lower log-likelihood than this is far from the maximum.
_LEAST_ROW_LOGLIKE = -200.0


@dataclass(frozen=True)
class Search:
    """The user's choices for the optimiser, and any `region` that the search must stay inside.

    `start` and `region` are in public coordinates. Inside a region the method is always Newton's.
    """

    start: Array | None = None
    method: Method = "newton"
    maxiter: int | None = None
    callback: Callable[[Array], object] | None = None
    options: dict[str, object] = field(default_factory=dict)
    region: Region | None = None

    def run(
        self,
        evaluate: Callable[[Array, int], Evaluation],
        point: Array,
        whitening: Whitening,
        scale: float = 1.0,
        until: Callable[[Array], bool] | None = None,
        stepper: Stepper | None = None,
    ) -> Optimum:
        """One run of the optimiser from a working `point`, given up where `until` holds.

        Newton's method finishes what another method began.
        """
        callback = self.callback

        def objective(reached: Array) -> Evaluation:
            return evaluate(reached, 2)

        def report(reached: Array, *_: object) -> None:
            if callback:
                callback(whitening.to_public @ reached)

        def is_given_up(reached: Array) -> bool:
            report(reached)
            return bool(until and until(reached))

        steps = NEWTON_ITERATIONS if self.maxiter is None else self.maxiter
        if self.region is not None:
            within = StepsWithin(self.region, whitening.to_public, scale)
            optimum = maximize(objective, within.inside(point), steps, scale, is_given_up, within)
            return replace(optimum, binding=within.binding)
        taken = 0
        if self.method != "newton":
            point, arrived, taken = self._with_statsmodels(evaluate, point, report)
            steps = NEWTON_ITERATIONS if arrived else 0
        optimum = maximize(objective, point, steps, scale, is_given_up, stepper)
        return replace(optimum, iterations=optimum.iterations + taken)

    def was_cut_short(self, optimum: Optimum) -> bool:
        """Whether the user's `maxiter` ended the run."""
        return self.maxiter is not None and optimum.iterations >= self.maxiter

    def _with_statsmodels(
        self,
        evaluate: Callable[[Array, int], Evaluation],
        point: Array,
        report: Callable[..., None],
    ) -> tuple[Array, bool, int]:
        """Run one of statsmodels' methods: its last point, whether it converged, and its steps."""
        first = evaluate(point, 0).value
        # Outside the domain a finite but very low value keeps SciPy's line searches working.
        floor = first - 10 * (1 + abs(first))
        # statsmodels divides by the number of observations, which here scales the loss to about 1.
        model = GenericLikelihoodModel(
            np.zeros(1 + int(min(abs(first), 1e4))),
            loglike=lambda x: np.nanmax([evaluate(x, 0).value, floor]),
            score=lambda x: np.nan_to_num(evaluate(x, 1).gradient),
            hessian=lambda x: np.nan_to_num(evaluate(x, 2).hessian),
        )
        options = {"disp": False, "skip_hessian": True, "warn_convergence": False, **self.options}
        options["maxiter"] = _OTHER_ITERATIONS if self.maxiter is None else self.maxiter
        if self.callback:
            options["callback"] = report
        fit = LikelihoodModel.fit(model, point, self.method, **options)
        retvals = fit.mle_retvals
        taken = retvals.get("iterations", retvals.get("gcalls", 0))
        return fit.params, bool(retvals.get("converged", True)), int(taken)


def _is_same(one: Optimum, other: Optimum, scale: float) -> bool:
    """Whether two searches ended at the same maximum, or on the same ridge."""
    tolerance = _SAME_RIDGE * scale if one.is_on_ridge and other.is_on_ridge else _SAME_MAXIMUM
    return abs(one.at.value - other.at.value) < tolerance


def _merit(optimum: Optimum, scale: float) -> tuple[bool, bool, float]:
    """The key by which searches are ranked: converged, not on a ridge, and the log-likelihood.

    Convergence comes first, since a likelihood that is still climbing may be unbounded.
    """
    if optimum.is_degenerate:
        return True, True, optimum.at.value - _DEGENERATE_HANDICAP * scale
    return optimum.converged, optimum.converged and not optimum.is_on_ridge, optimum.at.value


def find_maximum(likelihood: Likelihood, starts: Iterable[Array], search: Search) -> Optimum:
    """Search from each of the working `starts` in turn, until one ends at an interior maximum.

    With few excess deaths it goes on to other starts, unless the user chose this one.
    """
    evaluate, whitening, scale = likelihood.evaluate, likelihood.whitening, likelihood.scale
    is_weak = search.start is None and search.region is None and likelihood.is_weak
    tried: list[Optimum] = []
    for start in starts:
        optimum = search.run(
            evaluate, start, whitening, scale, likelihood.is_degenerate, likelihood.stepper
        )
        if not optimum.at.is_finite:
            continue
        optimum = replace(optimum, is_degenerate=likelihood.is_degenerate(optimum.point))
        is_repeat = any(_is_same(optimum, other, scale) for other in tried)
        tried.append(optimum)
        is_far_out = optimum.is_on_ridge and np.linalg.norm(optimum.point - start) > _FAR_OUT
        is_settled = (optimum.is_clean or is_repeat or is_far_out) and not optimum.is_degenerate
        is_settled = is_settled and not (is_weak and optimum.is_clean)
        is_done = (is_settled or _is_enough(tried, search)) and not likelihood.is_multimodal
        if is_done or search.was_cut_short(optimum):
            break
    if not tried:
        raise no_start(search)

    best = max(tried, key=lambda attempt: _merit(attempt, scale))
    if best.is_degenerate and not search.was_cut_short(best):
        briefly = replace(search, method="newton", maxiter=search.maxiter or _DEGENERATE_ITERATIONS)
        resumed = briefly.run(evaluate, best.point, whitening, scale)
        return replace(resumed, iterations=best.iterations + resumed.iterations)
    is_cheap = sum(attempt.iterations for attempt in tried) < _ENOUGH_STEPS
    if is_weak and is_cheap and best.is_clean and search.maxiter is None:
        best = _highest_around(likelihood, best)
    degenerate = [attempt.at.value for attempt in tried if attempt.is_degenerate]
    higher = [value for value in degenerate if value > best.at.value]
    return replace(best, higher_elsewhere=max(higher, default=None))


def _highest_around(likelihood: Likelihood, first: Optimum) -> Optimum:
    """The highest finite maximum, from starts on both sides of the `first` one.

    Other maxima put the excess hazard on another chance cluster of deaths, and so lie far out in
    the directions that the data say least about.
    """
    evaluate, scale, best, n_lost = likelihood.evaluate, likelihood.scale, first, 0
    axes, errors, _ = np.linalg.svd(Curvature(first.at.hessian, scale).inverse_root)
    errors *= np.sqrt(scale)

    def is_back(point: Array) -> bool:
        return bool(np.linalg.norm((point - first.point) @ axes / errors) < 0.5)

    def is_given_up(point: Array) -> bool:
        is_far = bool(np.linalg.norm(point - first.point) > 2 * _FURTHEST_OUT)
        return is_back(point) or is_far or likelihood.is_degenerate(point)

    moves = (axes * np.minimum(_ERRORS_OUT * errors, _FURTHEST_OUT)).T[:_WEAK_AXES]
    for move in (sign * move for move in moves for sign in (1, -1)):
        nearer = (first.point + move / divisor for divisor in (1, 2, 4))
        start = next((point for point in nearer if np.isfinite(evaluate(point, 0).value)), None)
        if start is None:
            continue
        found = maximize(evaluate, start, _FURTHER_ITERATIONS, scale, is_given_up)
        if found.is_clean and found.at.value > best.at.value + _SAME_MAXIMUM * scale:
            best = found
        n_lost += not (found.is_clean or is_back(found.point))
        if n_lost == _MOST_LOST:
            break
    return best


def _is_enough(tried: list[Optimum], search: Search) -> bool:
    """Whether to try no more starts. Inside a region each step costs several times as much."""
    if len(tried) >= _MOST_STARTS:
        return True
    if search.region is None or not any(attempt.converged for attempt in tried):
        return False
    return sum(attempt.iterations for attempt in tried) >= _ENOUGH_STEPS


def no_start(search: Search) -> ValueError:
    """The error for a search that has no start at which the likelihood is finite."""
    if search.region is not None:
        return ValueError(
            "No parameters of this model keep every row's survival from rising. Give it a "
            "baseline that can rise with time for all rows, or take monotone=False."
        )
    where = "start_params" if search.start is not None else "any default starting value"
    return ValueError(
        f"The likelihood is not finite at {where}: some event has no positive hazard. "
        "Keep the formula's intercept; or try a simpler model, or other start_params."
    )


def default_starts(likelihood: CensoredLikelihood) -> Iterator[Array]:
    """Starts in the order to try them. Each is only worked out if those before it have failed.

    The family's own starts ignore the covariates. A large cohort saves iterations by beginning with
    a rough regression, and a very large one with the fit to a subsample.
    """
    coordinates, rows = likelihood.coordinates, likelihood.rows
    if len(rows) > _WARM_UP_ABOVE:
        start = _subsample_maximum(likelihood)
        # A poor start only delays a plain search, but it misleads the choice of smoothing.
        is_penalized = bool(coordinates.model.layout.penalties)
        if start is not None and (not is_penalized or _suits_every_row(likelihood, start)):
            yield start
    if len(rows) > _REGRESSION_ABOVE:
        start = coordinates.regression_start()
        if start is not None and _suits_every_row(likelihood, start):
            yield start
    yield from likeliest_first(likelihood, coordinates.starts(rows))


def _suits_every_row(likelihood: CensoredLikelihood, start: Array) -> bool:
    """Whether a start that came from a sample gives no outlier outside it an absurd hazard."""
    return likelihood.least_of_rows(start) > _LEAST_ROW_LOGLIKE


def _subsample_maximum(likelihood: CensoredLikelihood) -> Array | None:
    """The maximum for a subsample of the rows, if a short search from one start finds it."""
    rows = likelihood.rows
    few = rows.thinned(max(len(rows) // _WARM_UP_SHARE, _WARM_UP_ABOVE // 4))
    if not few.event.any():
        return None
    rough = CensoredLikelihood(likelihood.coordinates, few)
    start = next(default_starts(rough), None)
    if start is None:
        return None
    optimum = maximize(rough.evaluate, start, _WARM_UP_ITERATIONS, rough.scale, rough.is_degenerate)
    return optimum.point if optimum.is_clean else None


def likeliest_first(likelihood: Likelihood, starts: list[Array]) -> list[Array]:
    """The starts at which the likelihood is finite, best first."""
    values = np.array([likelihood.evaluate(start, 0).value for start in starts])
    return [starts[i] for i in np.argsort(-values, kind="stable") if np.isfinite(values[i])]
