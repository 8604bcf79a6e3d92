"""The results of `CauseSpecific`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike

from sm_excess.competing.cause_specific.predictor import CauseSpecificPredictor
from sm_excess.competing.cause_specific.records import CauseSpecificSettings, label_of
from sm_excess.core.comparison import LikelihoodKind, Trait
from sm_excess.core.joint import JointResults
from sm_excess.core.regression_results import Ratios
from sm_excess.core.summary import Report
from sm_excess.graphics.curves import Chart
from sm_excess.graphics.parts import stack
from sm_excess.messages import warning_once
from sm_excess.parametric.results import ParametricResults
from sm_excess.prediction.drawing import describe_row, parse_options
from sm_excess.prediction.keywords import NewRows, PredictionKeywords

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CauseSpecificResults(JointResults[CauseSpecificSettings, CauseSpecificPredictor]):
    """The results of `CauseSpecific`.

    Beside statsmodels' `params`, `bse`, `conf_int`, `aic` and tests, the main members are
    `causes`, `summary`, `predict`, `get_prediction`, `plot`, `bootstrap`, `save` and `to_json`.
    """

    @property
    def causes(self) -> dict[Hashable, ParametricResults]:
        """Each cause's own results, by its code. Their survival is as if it were the only cause."""
        pairs = zip(self._spec.settings.causes, self._parts, strict=True)
        return {cause.code: cast(ParametricResults, own) for cause, (_, own) in pairs}

    def plot(
        self,
        exog: NewRows | None = None,
        times: ArrayLike | None = None,
        ax: Axes | None = None,
        **options: Any,
    ) -> Axes:
        """Draw the causes' cumulative incidence, stacked. What is left above them is survival.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            One row, or with ``average=True`` the rows to standardise over. By default one made-up
            row, which the title describes.
        times : array_like, optional
            By default the whole follow-up.
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.
        **options
            For `predict`, such as ``average=True`` or `given`. Also `legend`, and `color` with a
            list of the causes' colours.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import sm_excess as sx
        >>> data = sx.datasets.load_mgus2()
        >>> res = sx.CauseSpecific.from_formula("Surv(etime, event) ~ age", data).fit()
        >>> res.plot(average=True).get_ylabel()
        'Cumulative incidence'
        """
        drawing, options = parse_options(options, self.model._sample)
        title = ""
        if exog is None and not options.get("average"):
            exog, title = self._typical_frame(), describe_row(self._typical)
            options = self._typical_options() | options
        if times is None:
            start = PredictionKeywords(given=options.get("given")).landmark
            # Incidence bends most at the start, so the points crowd there.
            times = start + (self._spec.totals.longest - start) * np.linspace(0, 1, 60) ** 2
        with warning_once():
            risks = {
                f"Cause {code}": np.ravel(self.predict(exog, "cif", times, cause=code, **options))
                for code in self.causes
            }
        if "reference" in options or any(len(risk) != np.size(times) for risk in risks.values()):
            raise ValueError(
                "A stacked plot shows one row, or one average. For several curves or a contrast, "
                "use get_prediction(..., cause=).plot()."
            )
        chart = Chart(self._predictor.time_label, "Cumulative incidence", title=title)
        return stack(ax, np.ravel(times), risks, chart, drawing)

    def t_test_pairwise(self, *args: object, **keywords: object) -> NoReturn:
        """Not available for all the causes together: call it on one of `causes`."""
        raise NotImplementedError("Compare levels within a cause: res.causes[1].t_test_pairwise.")

    def _likelihood_kind(self) -> LikelihoodKind:
        kinds = [own._likelihood_kind() for own in self.causes.values()]
        events = sorted(round(kind.totals.events, 6) for kind in kinds)
        counts = ", ".join(f"{count:.10g}" for count in events)
        return replace(
            kinds[0],
            totals=self._spec.totals,
            traits=[Trait(events, f"is for causes with {counts} events"), *kinds[0].traits],
            n_random_effects=sum(kind.n_random_effects for kind in kinds),
        )

    def _ratios(self) -> Ratios:
        ratios = super()._ratios()
        return replace(ratios, label=f"cause-specific {ratios.label}")

    def _report(self, alpha: float) -> Report:
        report = super()._report(alpha)
        for code, own in self.causes.items():
            hazard = own._spec.settings.hazard
            facts = [type(own.model).__name__, *(hazard.facts().values() if hazard else ())]
            events = f"{own._spec.totals.events:.10g} events"
            report.notes.append(f"{label_of(code)}, {events}: {'; '.join(facts)}.")
        return report
