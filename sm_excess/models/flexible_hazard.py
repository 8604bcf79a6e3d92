"""Regression on the log (excess) hazard."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from sm_excess.data.design import Design
from sm_excess.data.transforms import check_knots, require_distinct, rounded_times
from sm_excess.hazards.family import At, Covariates, Family, LinearPredictor, Points
from sm_excess.hazards.starting_values import RoughHazard
from sm_excess.hazards.time_terms import ShapePredictor, time_terms
from sm_excess.messages import check_choice, check_count
from sm_excess.numerics.arrays import Array, Floats, align
from sm_excess.numerics.exp_integral import HIGHEST_LOG, ExpIntegral, Integrals
from sm_excess.numerics.jet import Input, Jet, where
from sm_excess.numerics.splines import Basis, b_spline, constant, natural_spline
from sm_excess.parametric.keywords import Knots
from sm_excess.parametric.time_splines import EVENT_TIMES, EventTimes, SplineModel, SplineOptions
from sm_excess.storage.records import record

# Points that cannot share one set of panels are integrated again in at most so many groups.
_MOST_GROUPS = 32

BaselineName: TypeAlias = Literal["bspline", "nspline", "piecewise", "weibull"]


class SplineHazard(Family):
    """``log h = x'beta + s(t) + sum_k z_k s_k(t)``. From `held_from` on, `s` is constant."""

    ratio = "hazard ratio"
    starts_from_ratios = is_proportional = True

    def __init__(self, level: LinearPredictor, shape: ShapePredictor, held_from: float) -> None:
        super().__init__({"level": level, "shape": shape})
        self.shape, self.basis, self.held_from = shape, shape.basis, held_from
        self.breaks, self.has_jumps = self.basis.breaks, self.basis.degree == 0

    def hazard(self, at: At) -> Jet:
        return np.exp(at["level"] + at["shape"])

    def cumhaz(self, at: At) -> Jet:
        points, level = at.points, at["level"]
        if not self.shape.layout.names:
            return np.exp(level) * (at.time - points.origin)

        integral, shape = points.kept("integral", lambda: self._bind(points))
        levels = level.value
        if integral.z.shape[1] > 1:
            levels = np.broadcast_to(levels, shape).ravel()
        positions = self.where["shape"]
        found = integral(at.params.values[positions], levels, at.params.order)
        # NaN only makes a search shorten its step, but a prediction needs the value.
        if points.whitening is None and integral.z.shape[1] > 1 and at.params.order < 2:
            found = self._completed(found, at, levels)
        jacobian = found.jacobian.reshape(len(found.jacobian), *shape)
        source = Input(positions, jacobian, found.curvature)
        if found.log_scale.any():
            level = level + found.log_scale.reshape(shape)
        cumhaz = np.exp(level) * at.params.track(found.values.reshape(shape), source)
        is_infinite = cumhaz.value > np.exp(HIGHEST_LOG)
        return where(is_infinite, np.inf, cumhaz) if is_infinite.any() else cumhaz

    def starts(self, rough: RoughHazard) -> list[dict[str, Any]]:
        # Regress the rough log hazard on the basis. The shape has no intercept: the level takes it.
        log_hazard = np.log(rough.hazard(rough.time))
        functions = self.basis(rough.time)
        centered = functions - functions.mean(axis=1, keepdims=True)
        shape = np.linalg.lstsq(centered.T, log_hazard, rcond=1e-10)[0] @ functions
        following = {"level": np.mean(log_hazard - shape) + rough.log_ratio, "shape": shape}
        return [following, {"level": np.log(rough.rate)}]

    def _completed(self, found: Integrals, at: At, levels: Array) -> Integrals:
        """The integrals with those that were left unresolved worked out again.

        Steep hazards that peak at different times need too many panels together. Groups of rows
        with similar modifiers need fewer.
        """
        lost = np.flatnonzero(np.isnan(found.log_scale))
        if not len(lost):
            return found
        log_scale, values = found.log_scale.copy(), found.values.copy()
        jacobian = found.jacobian.copy()
        z, time, _ = self._flattened(at.points)
        coefficients = at.params.values[self.where["shape"]]
        lost = lost[np.lexsort(z[:, lost])]
        for few in np.array_split(lost, min(len(lost), _MOST_GROUPS)):
            integral = self._integral(z[:, few], at.points.origin, time[few])
            again = integral(coefficients, levels[few], at.params.order)
            log_scale[few], values[few] = again.log_scale, again.values
            jacobian[:, few] = again.jacobian
        return replace(found, log_scale=log_scale, values=values, jacobian=jacobian)

    def _bind(self, points: Points) -> tuple[ExpIntegral, tuple[int, ...]]:
        """The integral over the flattened points, and their shape."""
        z, time, shape = self._flattened(points)
        return self._integral(z, points.origin, time), shape

    def _flattened(self, points: Points) -> tuple[Array, Array, tuple[int, ...]]:
        """The modifiers and the time of each point, and the points' shape."""
        whitening = points.whitening["shape"] if points.whitening else None
        z = self.shape.modifiers(points.rows, whitening)
        shape = np.broadcast_shapes(points.time.shape, z.shape[1:])
        if z.shape[1] > 1:
            z = np.broadcast_to(align(z, len(shape)), (len(z), *shape)).reshape(len(z), -1)
        return z, np.broadcast_to(points.time, shape).ravel(), shape

    def _integral(self, z: Array, origin: float, time: Array) -> ExpIntegral:
        return ExpIntegral(self.basis, z, self.shape.pairs, origin, time)

    def extrapolation(self, latest: float) -> list[str]:
        if latest <= self.held_from:
            return []
        return [
            f"Some times are past the upper bound, {self.held_from:.6g}: "
            "the hazard is held constant from there."
        ]


class WeibullHazard(Family):
    """``H = exp(x'beta) t^exp(gamma_0 + z'gamma)``."""

    ratio = "hazard ratio"
    starts_from_ratios = is_proportional = True

    def hazard(self, at: At) -> Jet:
        return self.cumhaz(at) * np.exp(at["shape"]) / at.time

    def cumhaz(self, at: At) -> Jet:
        return np.exp(at["level"] + np.exp(at["shape"]) * np.log(at.time))

    def starts(self, rough: RoughHazard) -> list[dict[str, Any]]:
        log_scale, shape = rough.weibull()
        following = {"level": log_scale + rough.log_ratio, "shape": np.log(shape)}
        return [following, {"level": np.log(rough.rate)}]


@record("flexible_hazard")
@dataclass(frozen=True, kw_only=True)
class FlexibleHazardOptions(SplineOptions):
    """The basis of the log hazard in time.

    Parameters
    ----------
    baseline : {"bspline", "nspline", "piecewise", "weibull"}
        R's ``bs`` or ``ns`` without intercept, a constant on bands closed on the right, or
        ``H = exp(x'beta) t^exp(time_1 + z'gamma)``.
    degree : {1, 2, 3}
        Of the B-spline.
    knots : array_like, optional
        The interior knots. Without them or `df` there are none, unless `penalized`.
    df : int, optional
        The number of `time_` parameters; knots go to equally spaced quantiles of the event times.
    bounds : pair of floats, optional
        By default 0 and the longest follow-up, rounded up. Past the upper bound a B-spline's hazard
        is held constant, with a warning, and a natural spline goes on in a straight line.
    tvc : str, optional
        Terms whose effect varies with time, on the baseline's basis. Their coefficients in the
        formula are the effects at time 0. A term that the formula lacks is added to it.
    tvc_df : int, sequence or dict, optional
        Their splines' columns instead: one number, or one for each term. A B-spline with fewer
        columns than its degree has a lower degree, so that 1 is a straight line.
    time_formula : str, optional
        Terms in the time column, in place of the baseline, such as ``"te(time, age)"``. Each is a
        function of time, or one times covariates. Their knots and means are those of the rows with
        an event.
    penalized : bool
        Penalise the roughness of the baseline and of each `tvc` curve; by default with 10 columns.
    """

    baseline: BaselineName = "bspline"
    degree: int = 3

    def check(self) -> None:
        check_count("degree", self.degree)
        check_choice("degree", int(self.degree), (1, 2, 3))
        self.check_spline(self.df_without_knots, least_df=self.df_without_knots)
        has_knots = self.knots is not None and np.size(self.knots) > 0
        if self.baseline == "weibull" and (has_knots or self.df not in (None, 1)):
            raise ValueError("baseline='weibull' has no knots or df.")
        has_spline = self.tvc_df is not None or self.time_formula is not None
        if self.baseline == "weibull" and has_spline:
            raise ValueError("baseline='weibull' has no spline, so no tvc_df or time_formula.")
        if self.time_formula is not None and self.bounds is not None:
            raise ValueError("time_formula replaces the baseline: give bounds inside its terms.")
        bends = self.baseline == "nspline" or (self.baseline == "bspline" and self.degree > 1)
        if self.penalized and not bends:
            raise ValueError(
                "penalized=True needs a baseline that bends: "
                "'nspline', or 'bspline' of degree 2 or 3."
            )

    @property
    def df_without_knots(self) -> int:
        return {"bspline": int(self.degree), "piecewise": 0}.get(self.baseline, 1)


class FlexibleHazard(SplineModel):
    r"""A spline for the log (excess) hazard, as in R's mexhaz.

    .. math:: \log h(t \mid x) = x'\beta + s(t) + \sum_k z_k s_k(t)

    The hazard is integrated to a relative error below 1e-8.

    A cumulative hazard below 1e-30 has that absolute error, and one above 1e86 is ``inf``. It is
    NaN if the hazard grows towards time 0 as fast as about ``t^-0.9``. In the Weibull model, a
    continuous `tvc` term makes the fit depend on the unit of time.

    Parameters
    ----------
    {arrays}
    {keywords}

    References
    ----------
    Charvat and Belot (2021). mexhaz: an R package for fitting flexible hazard-based regression
    models for overall and excess mortality with a random effect. Journal of Statistical Software
    98(14).

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_gbsg()
    >>> res = sx.FlexibleHazard.from_formula(
    ...     "Surv(years, status) ~ hormon", data, baseline="nspline", knots=[1, 2, 4]
    ... ).fit()
    >>> res.exp_params().loc["hormon"].round(2).tolist()
    [0.69, 0.54, 0.89]
    """

    _options_class = FlexibleHazardOptions
    _options: FlexibleHazardOptions

    def _place_knots(self, events: EventTimes, tvc_df: Mapping[str, int | None]) -> Knots:
        options, knots, least = self._options, self._options.knots, self._options.df_without_knots
        if knots is not None:
            df = least + np.size(knots)
        elif options.df is None and options.penalized:
            df = events.penalized_df(max(least, 2))
        else:
            df = options.df or least
        shares_basis = options.time_formula is None or None in tvc_df.values()
        if shares_basis and not options.penalized:
            require_distinct(events.times, df, EVENT_TIMES)
        own = {term: size for term, size in tvc_df.items() if size is not None}
        return Knots(
            *check_knots(
                self._quantiles(events, df) if knots is None else knots,
                rounded_times(0, events.longest) if options.bounds is None else options.bounds,
            ),
            tvc={term: self._quantiles(events, size) for term, size in own.items()},
            tvc_degrees={term: int(min(options.degree, size)) for term, size in own.items()},
        )

    def _quantiles(self, events: EventTimes, df: int) -> Floats:
        options = self._options
        pieces = df - options.df_without_knots + 1
        first = {"piecewise": 1, "bspline": 3}.get(options.baseline, 2)
        return events.knots(pieces, options.bounds, first) if pieces > 1 else np.empty(0)

    def _jumps(self, knots: Knots) -> Floats:
        every = np.unique(np.concatenate([knots.inner, *knots.tvc.values()]))
        return every if self._options.baseline == "piecewise" else every[:0]

    def _family(self, designs: Mapping[str, Design]) -> Family:
        options, knots, has_formula = self._options, self._knots, "time" in designs
        basis = self._basis(knots.inner, int(options.degree))
        tvc = dict.fromkeys(designs["tvc"].terms if "tvc" in designs else (), basis)
        tvc |= {term: self._basis(own, knots.tvc_degrees[term]) for term, own in knots.tvc.items()}
        baseline = None if has_formula else basis
        layout, terms = time_terms(designs, baseline, tvc, penalized=options.penalized)
        level = Covariates("main", designs["main"])
        shape = ShapePredictor(layout, terms, knots.bounds[1], level if has_formula else None)
        if options.baseline == "weibull":
            return WeibullHazard({"level": level, "shape": shape})
        ends_constant = options.baseline == "bspline" and not has_formula
        return SplineHazard(level, shape, knots.bounds[1] if ends_constant else np.inf)

    def _basis(self, knots: Floats, degree: int) -> Basis:
        baseline = self._options.baseline
        if baseline == "weibull":
            return constant(self.bounds)
        if baseline == "nspline":
            return natural_spline(knots, self.bounds)
        return b_spline(knots, self.bounds, degree if baseline == "bspline" else 0)

    def _facts(self) -> dict[str, str]:
        if "time" in self._spec.designs:
            return {"Baseline": "time_formula"}
        if self._options.baseline == "weibull":
            return {"Baseline": "Weibull"}
        names = {
            "bspline": f"B-spline, degree {self._options.degree}",
            "nspline": "natural spline",
            "piecewise": "piecewise constant",
        }
        return {"Baseline": names[self._options.baseline], "Knots": str(len(self.knots))}
