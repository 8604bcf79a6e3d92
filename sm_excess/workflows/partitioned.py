"""Partitioned survival: three states from the curves of progression-free and overall survival."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from sm_excess.data.keywords import takes
from sm_excess.data.rows import Rows
from sm_excess.data.states import States
from sm_excess.estimation.fit import Fit
from sm_excess.estimation.hazard_model import HazardModel
from sm_excess.exceptions import ExtrapolationWarning
from sm_excess.graphics.display import Display, Displayed
from sm_excess.messages import as_flag, warn
from sm_excess.models.multi_state.joint import CauseHazard, joined, plot_stacked
from sm_excess.models.multi_state.prediction import WeightedStates
from sm_excess.numerics.arrays import Array, Floats, quietly, sum_by
from sm_excess.numerics.jet import Jet, Parameters, where
from sm_excess.numerics.quadratic_forms import covariance_root
from sm_excess.parametric.results import ParametricResults
from sm_excess.prediction.answers import get_prediction, predict
from sm_excess.prediction.calculus import integrate
from sm_excess.prediction.curves import ConditionalCurves, CurveOptions
from sm_excess.prediction.prediction import Prediction
from sm_excess.prediction.quantities import LIFE_TABLE_POINTS, Quantity, over_expected_survival
from sm_excess.prediction.request import NewRows, PredictionKeywords, require_converged
from sm_excess.storage.records import Restorable, record
from sm_excess.storage.saved import Saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATES = States(["progression_free", "progressed", "dead"], 2, [0], [1, 2], None)
# Progression-free survival may pass overall survival by this much without a note.
_NEGLIGIBLE = 1e-4
_CHECKED_ROWS, _CHECKED_TIMES = 500, 200
# If pfs ends after os in more than this share of the matched rows, they are not the same patients.
_MOST_OUT_OF_ORDER = 0.1


class PartitionedSurvival(Displayed, Saved):
    """The states `progression_free`, `progressed` and `dead`, from two fitted survival curves.

    Each row's progression-free survival is capped at its overall survival, so that no state is
    negative. If the fits are to the same patients, their estimates stay correlated.

    Parameters
    ----------
    pfs, os : results of parametric models
        Of progression-free survival and of overall survival, in one unit of time. An excess model
        stands for all-cause survival, with its life table.
    paired : bool, optional
        Whether the fits are to the same patients, matched by `id` or else by the data's index. By
        default they are if both have `id`, or if their data agree in the columns that they share.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_mgus2()
    >>> pfs = sx.SurvReg.from_formula("Surv(etime / 12, event > 0) ~ age", data).fit()
    >>> os = sx.SurvReg.from_formula("Surv(years, death) ~ age", data).fit()
    >>> both = sx.PartitionedSurvival(pfs=pfs, os=os)
    >>> both.predict({"age": 70}, times=[10]).round(2).to_dict("list")
    {'progression_free': [0.41], 'progressed': [0.02], 'dead': [0.58]}
    """

    def __init__(
        self, pfs: ParametricResults, os: ParametricResults, paired: bool | None = None
    ) -> None:
        _check(pfs, os)
        self.pfs, self.os = pfs, os
        paired = None if paired is None else as_flag("paired", paired)
        self._correlation = _correlation(pfs, os, paired)

    @property
    def paired(self) -> bool:
        """Whether the two fits' estimates are correlated."""
        return bool(self._correlation.any())

    @takes(PredictionKeywords)
    def predict(self, keywords: PredictionKeywords) -> pd.Series | pd.DataFrame:
        """The estimates of `get_prediction`, without their uncertainty.

        Parameters
        ----------
        {keywords}

        Returns
        -------
        Series or DataFrame
        """
        return predict(self._predictor, keywords)

    @takes(PredictionKeywords)
    def get_prediction(self, keywords: PredictionKeywords) -> Prediction:
        """The states' ``"probability"``, ``"length_of_stay"`` or ``"value"``, with intervals.

        The fitted rows are those of the fit of overall survival.

        Parameters
        ----------
        {keywords}

        Returns
        -------
        Prediction
        """
        influences = replace(self.os._influences, fit=self._predictor.fit, estimate=None)
        return get_prediction(self._predictor, keywords, influences)

    def plot(
        self,
        exog: NewRows | None = None,
        times: ArrayLike | None = None,
        ax: Axes | None = None,
        **options: Any,
    ) -> Any:
        """Draw the states' probabilities, stacked; with `state`, `by` or `reference`, as curves.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The rows to average over; by default the fitted ones.
        times : array_like, optional
            By default the whole follow-up.
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.
        **options
            For `predict`, such as `at` or `waning`. Also `legend`, and a list as `color`.

        Returns
        -------
        Axes, or an array of them for several panels
        """
        areas = {str(name): {"state": name} for name in _STATES.names}
        return plot_stacked(
            self, "Probability", areas, exog, times, ax, {"average": True} | options
        )

    @cached_property
    def _predictor(self) -> _Partition:
        fits = {"pfs": self.pfs, "os": self.os}
        hazards, start = dict[Hashable, HazardModel](), 0
        for at, (name, fit) in enumerate(fits.items()):
            block, start = slice(start, start + len(fit.params)), start + len(fit.params)
            hazards[name] = HazardModel(CauseHazard(fit.model, at, block), None, None)
        first, second, across = self.pfs._fit, self.os._fit, self._correlation
        correlation = np.block([[np.eye(len(across)), across], [across.T, np.eye(len(across.T))]])
        joint = Fit(
            np.r_[first.params, second.params],
            linalg.block_diag(first.cov_root, second.cov_root) @ covariance_root(correlation),
            covariance=second.covariance,
            infinite=[*first.infinite, *(len(first.params) + at for at in second.infinite)],
            flat=linalg.block_diag(first.flat_directions, second.flat_directions),
        )
        is_excess = {name: _background(fit).kind != "none" for name, fit in fits.items()}
        in_population = self.pfs if is_excess["pfs"] and not is_excess["os"] else self.os
        spec = replace(
            self.os._spec,
            designs=joined(fit._spec.designs for fit in fits.values()),
            lookups=self.os._spec.lookups | in_population._spec.lookups,
            time_unit=self.os._spec.time_unit or self.pfs._spec.time_unit,
        )
        sample, background = self.os.model._sample, _background(in_population)
        return _Partition(
            spec, sample, hazards["os"], background, joint, hazards, _STATES, is_excess
        )

    def _display(self) -> Display:
        lines = {
            name: [type(fit.model).__name__, fit.model.formula, fit.nobs]
            for name, fit in (("pfs", self.pfs), ("os", self.os))
        }
        table = pd.DataFrame(lines, ["model", "formula", "patients"]).T
        kind = "the same patients" if self.paired else "independent fits"
        return Display(f"Partitioned survival, from {kind}", tables=[("", table)])

    def _to_record(self, remove_data: bool) -> SavedPartition:
        pfs, os = (fit._to_record(remove_data) for fit in (self.pfs, self.os))
        return SavedPartition(pfs, os, self._correlation)


@record("partitioned_survival")
@dataclass(frozen=True)
class SavedPartition(Restorable):
    """Both fits, and the correlation between their sources of error."""

    pfs: Restorable
    os: Restorable
    correlation: Floats

    def _restore(self) -> PartitionedSurvival:
        both = PartitionedSurvival(self.pfs._restore(), self.os._restore(), paired=False)
        if both._correlation.shape != self.correlation.shape:
            raise ValueError("its correlation is not that of its two fits")
        both._correlation = self.correlation
        return both


@dataclass(frozen=True)
class _Partition(WeightedStates):
    """The predictor of both endpoints. Its `model` is that of overall survival."""

    is_excess: Mapping[str, bool]

    quantities = ("probability", "length_of_stay", "value")

    def with_hazards(self, hazards: Mapping[Hashable, HazardModel]) -> _Partition:
        return replace(self, hazards=hazards, model=hazards["os"])

    def quantity(self, which: str, keywords: PredictionKeywords) -> Quantity:
        if keywords.from_state is not None:
            raise ValueError("Two survival curves have no transitions, so no from_state=.")
        weights = self.weights(which, keywords)
        is_net, is_area = self.is_excess["os"], which != "probability"

        def compute(curves: Any, time: Array) -> Jet:
            of_each = partial(self._of_each, weights, is_area)
            return curves.mean(of_each, time, is_net, LIFE_TABLE_POINTS * is_area)

        return self.weighted(which, keywords, weights, compute, LIFE_TABLE_POINTS)

    def rises(
        self, rows: Rows, frame: pd.DataFrame, time: Array | None, keywords: PredictionKeywords
    ) -> Floats:
        self._note_cap(rows.thinned(_CHECKED_ROWS), 0.0 if time is None else float(time.max()))
        return super().rises(rows, frame, time, keywords)

    def _cumhazes(self, each: ConditionalCurves, time: Array) -> tuple[Jet, Jet]:
        """Both endpoints' cumulative hazards, net of the population's if overall survival's is."""
        own = ConditionalCurves(
            replace(each.options, model=self.hazards["pfs"]), each.rows, each.params
        )
        first = own.cumhaz(time, 0.0)
        if surplus := self.is_excess["pfs"] - self.is_excess["os"]:
            first = first + surplus * each.expected_cumhaz(time, 0.0)
        return first, each.cumhaz(time, 0.0)

    def _of_each(self, weights: Floats, is_area: bool, each: ConditionalCurves, time: Array) -> Jet:
        free, progressed, dead = weights
        until_landmark = each.cumhaz(np.atleast_2d(each.options.given), 0.0)

        def living(at: Array) -> Jet:
            """What the living add to the weight of the dead."""
            first, second = (own - until_landmark for own in self._cumhazes(each, at))
            capped = where(first.value < second.value, second, first)
            return _survival(capped) * (free - progressed) + _survival(second) * (progressed - dead)

        is_net = self.is_excess["os"]
        if not is_area:
            return living(time) * (each.expected_survival(time) if is_net else 1.0) + dead
        area = (
            over_expected_survival(each, living, time)
            if is_net
            else integrate(living, each.options, time)
        )
        return area + dead * each.options.span(time)

    @quietly
    def _note_cap(self, rows: Rows, until: float) -> None:
        options = CurveOptions(self.model, self.spec.totals, self.background.population)
        each = ConditionalCurves(options, replace(rows, landmark=None), Parameters(self.fit.params))
        times = until * np.linspace(0, 1, _CHECKED_TIMES)[:, None] ** 2
        first, second = (np.exp(-own.value) for own in self._cumhazes(each, times))
        is_capped = (first - second > _NEGLIGIBLE).any(axis=1)
        if is_capped.any():
            warn(
                "Progression-free survival is above overall survival for some rows, first at time "
                f"{times[is_capped].min():.3g}. It is capped there.",
                ExtrapolationWarning,
            )


def _survival(cumhaz: Jet) -> Jet:
    """Where the cumulative hazard overflows, the derivatives would be 0 times inf."""
    survival = np.exp(-cumhaz)
    return survival if survival.value.all() else where(survival.value == 0, 0.0, survival)


def _background(fit: ParametricResults) -> Any:
    return fit._spec.settings.background


def _check(pfs: Any, os: Any) -> None:
    for name, fit in {"pfs": pfs, "os": os}.items():
        if not hasattr(getattr(fit, "model", None), "_hazard_model") or not hasattr(fit, "params"):
            raise TypeError(f"{name} must be the results of a parametric model, such as SurvReg.")
        require_converged(fit._fit)
        model = fit.model._hazard_model
        has_random_effect = model.frailty or fit._spec.has_random_terms
        if has_random_effect or model.background or "offset" in fit._spec.lookups:
            raise ValueError(
                "PartitionedSurvival takes no fit with a random effect, an offset or an estimated "
                f"factor on the life table, as {name} has."
            )
        if fit._spec.totals.earliest:
            raise ValueError(f"Nobody was followed from time 0 in {name}, so its curve is unknown.")
    units = {fit._predictor.time_unit for fit in (pfs, os)} - {None}
    if len(units) > 1 or not 0.1 < pfs._spec.totals.longest / os._spec.totals.longest < 10:
        raise ValueError("pfs and os must have their times in the same unit.")
    tables = [_background(fit).population for fit in (pfs, os)]
    if all(tables) and (
        not np.array_equal(tables[0].grid.rates, tables[1].grid.rates, equal_nan=True)
        or any(pfs._spec.lookups.get(k) != os._spec.lookups.get(k) for k in ("age", "year", "smr"))
    ):
        raise ValueError("pfs and os must have the same life table, age, year and smr.")


def _correlation(pfs: ParametricResults, os: ParametricResults, paired: bool | None) -> Floats:
    """The correlation of the fits' sources of error, which are the columns of their `cov_root`."""
    fits = pfs, os
    independent = np.zeros([fit._fit.cov_root.shape[1] for fit in fits])
    if paired is False:
        return independent
    if any(fit.model._sample is None for fit in fits):
        raise ValueError(
            "Pairing the patients needs the fitted rows, which remove_data() has removed. Build "
            "PartitionedSurvival before that, or give paired=False for separate patients."
        )
    labels = [_patients(fit) for fit in fits]
    if not _are_paired(fits, labels, bool(paired)):
        return independent
    codes, patients = pd.factorize(labels[0].append(labels[1]))
    bases = []
    for fit, own in zip(fits, np.split(codes, [len(labels[0])]), strict=True):
        influence, repeats = fit._influences.on_params, fit.model._rows.freq_weights
        influence = influence if repeats is None else influence / np.sqrt(repeats)
        sources = np.linalg.lstsq(fit._fit.cov_root, sum_by(own, influence, len(patients)), None)[0]
        # The nearest uncorrelated sources leave each fit its own covariance.
        left, sizes, right = np.linalg.svd(sources, full_matrices=False)
        bases.append(left * (sizes > 1e-8 * sizes[0]) @ right)
    return bases[0] @ bases[1].T


def _patients(fit: ParametricResults) -> pd.Index:
    """Each fitted row's `id`, or else its label in the data."""
    sample, name = fit.model._sample, fit._spec.lookup("id")
    assert sample is not None
    has_column = sample.source is not None and name in sample.source.data.columns
    return pd.Index(sample.values("id", name)) if has_column else sample.table.index


def _are_paired(fits: Sequence[ParametricResults], labels: list[pd.Index], is_told: bool) -> bool:
    """Whether equal labels mean the same patient. An error if the data do not tell."""
    frames = [fit._predictor.frame_of(None) for fit in fits]
    one, other = (
        frame.set_axis(own)[~own.duplicated()] for frame, own in zip(frames, labels, strict=True)
    )
    one, other = one.align(other, join="inner")
    has_ids = all("id" in fit._spec.lookups for fit in fits)
    is_one_table = one.shape[1] and one.equals(other) and all(own.is_unique for own in labels)
    later, earlier = _order_of_ends(fits, labels)
    if is_told or (len(one) and (has_ids or is_one_table)):
        if later > max(4 * earlier, 0.01):
            raise ValueError(
                f"pfs ends after os for {later:.0%} of the patients, and seldom before it. Are the "
                "two swapped? If they are fits to different patients, give paired=False."
            )
        if not later <= _MOST_OUT_OF_ORDER:
            raise ValueError(
                "The fits share no patient, or pfs often ends after os. For the same patients, "
                "correct the times, and fit both with id=, the patient's column: without it, the "
                "data's index matches them. For different patients, give paired=False."
            )
        return True
    if later <= _MOST_OUT_OF_ORDER:
        raise ValueError(
            "Say whether pfs and os are fits to the same patients: paired=True if equal labels of "
            "the data's index are one patient, and else paired=False, as for reconstructed curves."
        )
    # A table with a row for each patient and endpoint links them only by a column.
    for name in frames[0].columns.intersection(frames[1].columns):
        keys = [frame[name] for frame in frames]
        is_key = all(key.is_unique for key in keys) and keys[0].isin(keys[1]).mean() > 0.9
        if is_key and _order_of_ends(fits, keys)[0] <= _MOST_OUT_OF_ORDER:
            raise ValueError(
                f"By the column {name!r}, pfs and os may be fits to the same patients. If so, "
                f"fit both with id={name!r}. If not, give paired=False."
            )
    return False


def _order_of_ends(fits: Sequence[ParametricResults], labels: Sequence[Any]) -> tuple[float, float]:
    """Among the shared labels, the shares whose `pfs` surely ends after `os`, and before it."""
    pfs, os = (
        pd.DataFrame({"earliest": rows.time, "latest": rows.end * 1.001})
        .groupby(np.asarray(own), sort=False)
        .max()
        for rows, own in zip((fit.model._rows for fit in fits), labels, strict=True)
    )
    pfs, os = pfs.align(os, join="inner")
    return (pfs["earliest"] > os["latest"]).mean(), (os["earliest"] > pfs["latest"]).mean()
