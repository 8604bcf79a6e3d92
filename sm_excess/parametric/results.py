"""The results of a parametric model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sm_excess.core.results import estimate_table
from sm_excess.core.summary import Report
from sm_excess.graphics import plots
from sm_excess.hazards.family import Span
from sm_excess.messages import check_fraction, collecting_warnings
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.blocks import map_blocks, row_blocks
from sm_excess.numerics.jet import Parameters
from sm_excess.parametric.random_effects import RandomEffectResults
from sm_excess.prediction.curves import Setting
from sm_excess.prediction.engine import Estimand
from sm_excess.prediction.estimates import describe_row
from sm_excess.prediction.quantities import CurveEstimand

_BACKGROUNDS = {
    "none": ("none (all-cause)", "is for all-cause survival"),
    "bhazard": ("bhazard", "omits the population's cumulative hazard (bhazard alone)"),
    "cum_bhazard": ("cum_bhazard", "includes the population's cumulative hazard"),
    "life_table": ("life table", "includes the population's cumulative hazard"),
}


class ParametricResults(RandomEffectResults):
    """The results of `RoystonParmar`, `FlexibleHazard`, `TNEH`, `MixtureCure` and your own."""

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole model, which AIC and BIC count."""
        return float(self._fit.df)

    @property
    def smooth_terms(self) -> pd.DataFrame:
        """For each penalised curve: its `columns`, its `edf`, and its smoothing parameter `sp`."""
        penalties, extras = self.model._layers.penalties, self._fit.extras
        columns = np.array([len(penalty.columns) for penalty in penalties], dtype=int)
        values = {
            "columns": columns,
            "edf": columns - extras.get("lost_df", 0),
            "sp": extras.get("sp", []),
        }
        return pd.DataFrame(values, [penalty.label for penalty in penalties])

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameters, which the keyword `sp` takes back."""
        return self.smooth_terms["sp"]

    @property
    def cox_snell_residuals(self) -> pd.Series:
        """Each row's fitted total cumulative hazard, excess and population, from entry to exit.

        A random effect is at its cluster's posterior mean. An event in an interval has the value
        expected there. With `bhazard` alone the population's part is unknown, and this is an error.
        """
        return pd.Series(self._cox_snell(), self.model.data.row_labels, name="cox_snell")

    @property
    def martingale_residuals(self) -> pd.Series:
        """Each row's event indicator less its `cox_snell_residuals`."""
        return (self.model._rows["event"] - self.cox_snell_residuals).rename("martingale")

    def plot(
        self,
        exog: Any = None,
        which: str | list[str] | None = None,
        times: Any = None,
        ax: Any = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> Any:
        """Draw the hazard and survival; with cure, also its probability, time to cure and tau.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            One curve for each row. By default one made-up row, which the title describes.
        which : str or list of str, optional
            Other quantities, one to a panel.
        times : array_like, optional
            By default the whole follow-up.
        ax : matplotlib Axes, or one for each panel, optional
        alpha : float
        **options
            For `get_prediction`, such as ``average=True``.

        Returns
        -------
        Axes, or an array of them for several panels
        """
        family, title = self.model._family, ""
        default = ["hazard", "survival", *["cure_probability"] * family.has_cure]
        panels = [which] if isinstance(which, str) else which or default
        if exog is None and not options.get("average"):
            exog, title = self._typical_row(), describe_row(self.model._typical())
            options = self._typical_options() | options
        if times is None:
            totals = self.model._spec.totals
            start = max(options.get("given") or 0.0, totals["earliest"])
            times = np.linspace(start, totals["longest"], 201)
        predictions = [self.get_prediction(exog, panel, times, **options) for panel in panels]
        marks = (
            self._cure_marks(exog, options)
            if family.has_cure and "reference" not in options
            else []
        )
        axes = plots.new_axes(ax, len(panels))
        for prediction, panel in zip(predictions, np.ravel(axes), strict=True):
            prediction.plot(panel, alpha=alpha)
            for mark in marks:
                plots.mark(panel, *mark)
        plots.entitle(axes, title)
        return axes

    def _cure_marks(self, exog: Any, options: dict[str, Any]) -> list[tuple[float, str, str]]:
        """Time to cure and the family's own times; several rows share one entry of the legend."""
        marks = []
        for name in ["ttc", *self.model._family._own_quantities()]:
            label, style = ("time to cure", "--") if name == "ttc" else (name, ":")
            values = self.get_prediction(exog, name, **options).predicted
            values = values[np.isfinite(values)]
            label += f" {values[0]:.3g}" if len(values) == 1 else ""
            marks += [(value, label * (i == 0), style) for i, value in enumerate(values)]
        return marks

    def _estimand(
        self,
        which: str,
        given: float,
        *,
        marginal: bool = False,
        group: Any = None,
        q: float = 0.5,
        epsilon: float = 0.05,
    ) -> Estimand:
        check_fraction("q", q)
        check_fraction("epsilon", epsilon)
        model = self.model
        effects, params, root = self._effects(marginal, group)
        longest = model._spec.totals["longest"]
        setting = Setting(
            model._family,
            longest,
            model._population,
            model._scale_position,
            effects,
            given,
            q,
            epsilon,
        )
        return CurveEstimand(which, setting, params, root, self._is_excess)

    @property
    def _is_excess(self) -> bool:
        return self.model._spec.settings["background"] != "none"

    @property
    def _likelihood_label(self) -> str:
        return "Pseudo Log-Lik." if self.model._spec.settings["is_weighted"] else "Log-Likelihood"

    def _likelihood_kind(self) -> str:
        settings = self.model._spec.settings
        return (
            _BACKGROUNDS[settings["background"]][1]
            + " with sampling weights" * settings["is_weighted"]
        )

    def _terms(self) -> dict[str, list[int]]:
        layout = self.model._family._layout
        extra = list(super()._terms().items())[len(layout.names) :]
        return layout.terms | dict(extra)

    def _ratios(self) -> tuple[str, list[int]]:
        family, designs = self.model._family, self.model._spec.designs
        if family.ratio is None:
            return "ratio", []
        varying = {
            name
            for key in ("tvc", "time")
            if key in designs
            for name in self.model._covariates_of(designs[key])
        }
        names = designs["main"].plain_columns(without=varying)
        label = f"excess {family.ratio}" if self._is_excess else family.ratio
        return label, [self.model.exog_names.index(name) for name in names]

    def _time_label(self) -> str:
        settings = self.model._spec.settings
        return (
            f"Time ({settings['time_unit']})" if settings["life_table"] else super()._time_label()
        )

    def _typical_row(self) -> pd.DataFrame:
        return pd.DataFrame(
            {name: [value] for name, value in self.model._typical().items()}, index=[0]
        )

    def _report(self, alpha: float) -> Report:
        report, model = super()._report(alpha), self.model
        label, kind = _BACKGROUNDS[model._spec.settings["background"]]
        report.left |= model._describe() | {"Background": label}
        if self._is_excess:
            report.notes.insert(0, f"The log-likelihood {kind}.")
        if "passed_over" in self._fit.extras:
            report.notes.append(
                "This is an interior maximum. The log-likelihood is higher (at least "
                f"{self._fit.extras['passed_over']:.1f}) towards a hazard that never ends."
            )
        if model._layers.penalties:
            chosen = model._layers.smoothing
            how = chosen.upper() if isinstance(chosen, str) else "fixed"
            report.tables.append((f"Penalised terms ({how} smoothing)", self.smooth_terms))
        if model._family.has_cure:
            self._report_cure(report, alpha)
        return report

    def _report_cure(self, report: Report, alpha: float) -> None:
        labels = {"cure_fraction": "Cure fraction", "ttc": "Time to cure"}
        labels |= {name: name for name in self.model._family._own_quantities()}
        try:
            with collecting_warnings():
                found = [
                    self.get_prediction(self._typical_row(), w, **self._typical_options())
                    for w in labels
                ]
        except ValueError as error:
            report.notes.append(f"The cure fraction of a typical row cannot be shown. {error}")
            return
        table = pd.concat([prediction.summary_frame(alpha) for prediction in found]).set_axis(
            list(labels.values())
        )
        report.tables.append(("Cure", estimate_table(table, alpha)))
        row = describe_row(self.model._typical())
        report.notes.append(
            f"Cure is shown for {row or 'everyone'}. "
            "Time to cure is when 95% of survivors are cured."
        )

    def _cox_snell(self) -> Array:
        model, params = self.model, Parameters(self.params)
        rows, scale = model._rows, model._bhazard_scale(self.params) or 1.0
        if "bhazard" in rows and "cum_bhazard" not in rows:
            raise ValueError("Residuals of an excess model need cum_bhazard= or life_table=.")
        rows = rows.replace(**self._fitted_effects())

        def of_block(block: slice) -> Array:
            part = rows.take(block)

            def total(start: Array | None, stop: Array, background: str) -> Array:
                excess = Span(model._family, part, start, stop).cumhaz(params).value
                return excess * part.get("factor", 1.0) + scale * part.get(background, 0.0)

            lived = total(part.get("entry"), part["time"], "cum_bhazard")
            if "right" not in part:
                return lived
            width = total(part["time"], part["right"], "interval_bhazard")
            return lived + np.where(width > 0, 1 - width / np.expm1(width), 0.0)

        return np.concatenate(list(map_blocks(of_block, row_blocks(len(rows)))))

    def _fitted_effects(self) -> dict[str, Array]:
        """The rows' posterior mean random effect, as their `offset` or as a `factor`."""
        rows = self.model._rows
        if "group" not in rows:
            return {}
        posterior = self._fit.extras["posterior"].take(rows["group"])
        effects = posterior.nodes[0] + (
            posterior.nodes[1] * rows["design:slope"] if len(posterior.nodes) > 1 else 0
        )
        if self._frailty.is_offset_in(self.model._family):
            return {"offset": rows.get("offset", 0.0) + (posterior.weights * effects).sum(0)}
        return {"factor": (posterior.weights * np.exp(effects)).sum(0)}
