"""The time-to-null-excess-hazard model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy import special

from sm_excess.data.dates import YEARS_PER_UNIT
from sm_excess.data.design import Design
from sm_excess.data.formula import Formula
from sm_excess.data.keywords import Keywords
from sm_excess.data.specification import Sample, Specification
from sm_excess.exceptions import CureNotIdentifiedWarning, FitWarning, TimeUnitWarning
from sm_excess.hazards.family import At, Constant, Covariates, Family, LinearPredictor
from sm_excess.hazards.starting_values import RoughHazard
from sm_excess.numerics.jet import Jet, Operand, where
from sm_excess.numerics.special_functions import incomplete_beta
from sm_excess.parametric.keywords import ParametricSettings
from sm_excess.parametric.model import ParametricModel
from sm_excess.storage.records import NOT_SAVED, record

# Starts for tau, as multiples of the time by which half the rough excess hazard has passed.
_TAU_FACTORS = (1.6, 3.0, 6.0)
_FINER_TAU_FACTORS = (2.2, 3.7, 4.6)
# A tau of this multiple of the longest follow-up is taken to be on its way to infinity.
_FAR_BEYOND = 3.0
# A parameter this near to the edge of its range is taken to be on it.
_BOUNDARY = 1e-3

# A large change in tau, in years, for the optimiser's first steps.
_TAU_YEARS = 2.0
# A mean follow-up above this is more likely to be in months or days.
_LONGEST_MEAN_YEARS = 15


class NullExcessHazard(Family):
    """``h = (t/tau)^(alpha-1) (1 - t/tau)^(beta-1)`` a year, up to `tau`.

    The formula has no scale of its own, so it is tied to years: other units give the same curves.
    """

    has_cure = True
    # The likelihood dips as tau passes each event, which leaves local maxima if events are few.
    multimodal_below = 600

    def __init__(
        self, predictors: Mapping[str, LinearPredictor], is_log: bool, years_per_unit: float
    ) -> None:
        super().__init__(predictors)
        self.is_log, self.years_per_unit = is_log, years_per_unit

    def hazard(self, at: At) -> Jet:
        tau, alpha, beta = self._shapes(at)
        return self._hazard(at.time / tau, alpha, beta)

    def cumhaz(self, at: At) -> Jet:
        tau, alpha, beta = self._shapes(at)
        return self._cumhaz(at.time / tau, tau, alpha, beta)

    def cumhaz_and_hazard(self, at: At) -> tuple[Jet, Jet]:
        tau, alpha, beta = self._shapes(at)
        share = at.time / tau
        return self._cumhaz(share, tau, alpha, beta), self._hazard(share, alpha, beta)

    def cumhaz_limit(self, at: At) -> Jet:
        return self._cumhaz(1.0, *self._shapes(at))

    def _hazard(self, share: Jet, alpha: Jet, beta: Jet) -> Jet:
        """The hazard when this share of tau has passed."""
        log_hazard = (alpha - 1) * np.log(share) + (beta - 1) * np.log1p(-share)
        return where(share.value >= 1, 0.0, np.exp(log_hazard) * self.years_per_unit)

    def _cumhaz(self, share: Operand, tau: Jet, alpha: Jet, beta: Jet) -> Jet:
        return tau * self.years_per_unit * incomplete_beta(share, alpha, beta)

    def starts(self, rough: RoughHazard) -> Iterator[dict[str, Any]]:
        """For a few values of tau, the shapes that match the rough curve's height and timing."""
        alpha, beta = np.geomspace(0.3, 8, 24)[:, None], 1 + np.geomspace(1.2, 40, 12)
        times = np.array([rough.time_of(share) for share in (0.25, 0.5, 0.8)])
        # Without background mortality, an event after tau is impossible.
        least = 0.0 if rough.has_background else 1.05 * rough.last_event
        is_small = rough.events < self.multimodal_below
        factors = (*_TAU_FACTORS, *_FINER_TAU_FACTORS) if is_small else _TAU_FACTORS
        taus = [max(factor * rough.time_of(0.5), least) for factor in factors]
        for tau in dict.fromkeys([*taus, 1.2 * rough.longest]):
            shares = special.betainc(alpha, beta, np.minimum(times / tau, 1)[:, None, None])
            cumhaz = tau * self.years_per_unit * special.beta(alpha, beta) * shares
            misfit = (np.log(cumhaz / rough.cumhaz(times)[:, None, None]) ** 2).sum(0)
            row, column = np.unravel_index(np.nanargmin(misfit), misfit.shape)
            if self.is_log:
                yield {
                    "tau": np.log(tau),
                    "alpha": np.log(alpha[row, 0]),
                    "beta": np.log(beta[column] - 1),
                }
            else:
                yield {"tau": tau, "alpha": alpha[row, 0], "beta": beta[column]}

    def _shapes(self, at: At) -> tuple[Jet, Jet, Jet]:
        """tau, alpha and beta. Outside the valid region tau is NaN, which a line search avoids."""
        tau, alpha, beta = at["tau"], at["alpha"], at["beta"]
        if self.is_log:
            return np.exp(tau), np.exp(alpha), 1 + np.exp(beta)
        valid = (tau.value > 0) & (alpha.value > 0) & (beta.value > 1)
        return tau if valid.all() else tau * np.where(valid, 1.0, np.nan), alpha, beta

    def own_quantities(self) -> dict[str, Callable[[At], Jet]]:
        return {"tau": lambda at: self._shapes(at)[0]}

    def own_shapes(self) -> dict[str, Callable[[At], Jet]]:
        return {"alpha": lambda at: self._shapes(at)[1]}

    def admits(self, at: At) -> bool:
        return not np.isnan(self._shapes(at)[0].value).any()

    def is_degenerate(self, at: At, longest: float) -> bool:
        # As tau and beta grow together, the hazard takes a gamma density's shape and never ends.
        return bool(self._shapes(at)[0].value.min() > _FAR_BEYOND * longest)

    def runaway(self, at: At, longest: float) -> str | None:
        tau, at_boundary = self._shapes(at)[0].value, self._at_boundary(at, longest)
        if np.median(tau) > _FAR_BEYOND * longest:
            return (
                "tau and beta grow together, towards an excess hazard that fades but never ends. "
                "Use MixtureCure(mixture=False), or RoystonParmar."
            )
        if "beta" in at_boundary:
            return (
                "beta falls to 1, where the excess hazard drops to 0 all at once. "
                "Use RoystonParmar(cure=True), or MixtureCure."
            )
        if at_boundary:
            remedy = "fewer covariates" if self.is_log else "link='log'"
            return f"{at_boundary[0]} falls to 0 for some rows. Use {remedy}, or MixtureCure."
        if tau.max() > _FAR_BEYOND * longest:
            return "tau grows without end for some rows. Use fewer covariates, or MixtureCure."
        return None

    def _at_boundary(self, at: At, longest: float) -> list[str]:
        """The names of the parameters that are at their lower limit for some row."""
        tau, alpha, beta = (shape.value for shape in self._shapes(at))
        distances = {"tau": tau.min() / longest, "alpha": alpha.min(), "beta": beta.min() - 1}
        return [name for name, distance in distances.items() if distance < _BOUNDARY]

    def diagnose(self, at: At, longest: float) -> list[FitWarning]:
        tau = self._shapes(at)[0].value
        found: list[FitWarning] = []
        if (tau > longest).any():
            share = f"{np.mean(tau > longest):.0%}" if np.mean(tau > longest) > 0.01 else "under 1%"
            message = (
                f"tau lies beyond the follow-up ({longest:.4g}) for {share} of the rows, up to "
                f"{tau.max():.4g}. Follow-up is too short for them: tau is barely identified."
            )
            found.append(CureNotIdentifiedWarning(message))
        for name in self._at_boundary(at, longest):
            message = f"The data cannot identify cure: the parameter {name} is at its boundary."
            found.append(CureNotIdentifiedWarning(message))
        years = longest * self.years_per_unit
        if years > 100:
            found.append(TimeUnitWarning(f"Follow-up lasts {years:.0f} years. Check time_unit."))
        return found


@record("tneh")
@dataclass(frozen=True, kw_only=True)
class TNEHOptions(Keywords):
    """What acts on the shape of the hazard.

    Parameters
    ----------
    alpha_formula : str, optional
        The covariates of alpha.
    link : {"identity", "log"}
        With ``"log"``, tau and alpha are ``exp`` of their predictors and beta is ``1 + exp`` of
        its parameter.
    """

    alpha_formula: str | None = field(default=None, metadata=NOT_SAVED)
    link: Literal["identity", "log"] = "identity"


class TNEH(ParametricModel):
    r"""The time-to-null-excess-hazard model.

    .. math:: h(t) = (t/\tau)^{\alpha-1} (1 - t/\tau)^{\beta-1} \text{ for } t \le \tau

    and 0 afterwards. The formula's right side acts on tau. The hazard is per year: if times are
    in months or days, say so with `time_unit`, and tau is then in that unit.

    Below 600 events the fit tries seven starts. If the likelihood rises for ever as tau and beta
    grow, a local maximum within 10 units of that limit is reported, with a note. With the identity
    link, a new row whose tau or alpha is not positive is predicted as NaN.

    Parameters
    ----------
    {arrays}
    {keywords}

    References
    ----------
    Boussari, Bordes, Romain and others (2021). Modeling excess hazard with time-to-cure as a
    parameter. Biometrics 77, 1289-1302.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.simulate_tneh(4000, rng=1)
    >>> res = sx.TNEH.from_formula(
    ...     "Surv(time, dead) ~ agec + male", data, alpha_formula="agec", bhazard="rate"
    ... ).fit()
    >>> res.predict({"agec": 0, "male": 0}, "cure_fraction").round(1).item()
    0.8
    """

    _options_class = TNEHOptions
    _options: TNEHOptions

    def _formulas(self, right_side: Formula) -> dict[str, Formula]:
        alpha = Formula.optional(self._options.alpha_formula, "alpha_formula")
        return super()._formulas(right_side) | {"alpha": alpha}

    def _specify_for(self, *args: Any) -> tuple[Specification[ParametricSettings], Sample]:
        spec, sample = super()._specify_for(*args)
        if spec.time_unit is None:
            spec.response.refuse_unstated_unit("TNEH's hazard")
            if spec.totals.person_time > _LONGEST_MEAN_YEARS * spec.totals.nobs:
                spec.unit_for("TNEH's hazard")
        return spec, sample

    def _family(self, designs: Mapping[str, Design]) -> Family:
        is_log = self._options.link == "log"
        years_per_unit = YEARS_PER_UNIT[self._spec.settings.background.time_unit]
        large_change = 1.0 if is_log else _TAU_YEARS / years_per_unit
        predictors = {
            "tau": Covariates("main", designs["main"], "tau_", large_change),
            "alpha": Covariates("alpha", designs["alpha"], "alpha_"),
            "beta": Constant("beta"),
        }
        return NullExcessHazard(predictors, is_log, years_per_unit)

    def _facts(self) -> dict[str, str]:
        return {"Baseline": "TNEH", "Link": self._options.link}
