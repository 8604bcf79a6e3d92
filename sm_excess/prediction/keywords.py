"""The arguments of `predict` and `get_prediction`."""

from __future__ import annotations

import numbers
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_excess.data.frames import Data, PerRow, as_list, as_numbers, to_pandas
from sm_excess.data.keywords import Keywords, flag
from sm_excess.messages import check_count, check_fraction
from sm_excess.numerics.arrays import Floats
from sm_excess.numerics.random import Seed

MOST_TIMES = 1_000_000
MOST_DRAWS = 1_000_000

QuantityName: TypeAlias = Literal[
    "survival",
    "failure",
    "hazard",
    "log_hazard",
    "cumhaz",
    "density",
    "odds",
    "link",
    "rmst",
    "mean",
    "quantile",
    "cure_fraction",
    "cure_probability",
    "ttc",
    "uncured_survival",
    "uncured_quantile",
    "tau",
    "alpha",
    "total_survival",
    "expected_survival",
    "total_hazard",
    "cif",
    "cif_other",
    "total_rmst",
    "life_years_lost",
    "life_expectancy",
    "population_life_expectancy",
    "life_expectancy_lost",
    "proportion_life_lost",
]
#: Rows to predict for. A model that was built from arrays also takes an array.
NewRows: TypeAlias = Data | pd.Series | ArrayLike


@dataclass(frozen=True)
class PredictionKeywords(Keywords):
    """What to predict, for whom, and when.

    Parameters
    ----------
    exog : DataFrame or dict, optional
        The rows to predict for; by default the fitted ones. An incomplete row gives NaN.
    which : str, optional
        The quantity: by default ``"survival"``, and ``"cif"`` for competing risks. With `S` and
        `h` the model's (net) survival and (excess) hazard, every parametric model has:

        - ``"survival"``, ``"failure"``: `S` and ``1 - S``.
        - ``"hazard"``, ``"log_hazard"``, ``"cumhaz"``: `h`, its log, and ``H = -log S``.
        - ``"density"``, ``"odds"``: ``S h`` and ``(1 - S) / S``.
        - ``"link"``: `RoystonParmar`'s link of `S`; for the other models ``log H``.
        - ``"rmst"``: the restricted mean, which is the integral of `S` up to the time.
        - ``"mean"``: the integral of all of `S`; ``inf`` with cure or a heavy tail.
        - ``"quantile"``: the first time at which ``1 - S`` reaches `q`; ``inf`` if it never does.

        A cure model, in which `S` levels off at `p`, also has:

        - ``"cure_fraction"``: `p`.
        - ``"cure_probability"``: ``p / S``, the share of the survivors who are cured.
        - ``"ttc"``: the time to cure, when that share reaches ``1 - epsilon``.
        - ``"uncured_survival"``: ``(S - p) / (1 - p)``.
        - ``"uncured_quantile"``: the time at which that curve falls to ``1 - q``.
        - ``"tau"``, ``"alpha"``: in `TNEH`, when the excess hazard ends, and its first shape.

        With a life table, whose survival is `S*` and whose hazard is `b`, there are also:

        - ``"total_survival"``, ``"total_hazard"``: ``S* S`` and ``b + h``.
        - ``"expected_survival"``: `S*`.
        - ``"cif"``: the crude probability of death from the disease, the integral of ``S* S h``.
        - ``"cif_other"``: that of death from other causes, the integral of ``S* S b``.
        - ``"total_rmst"``, ``"life_years_lost"``: the integrals of ``S* S`` and ``S* (1 - S)``.
        - ``"life_expectancy"``, ``"population_life_expectancy"``: the integrals of ``S* S`` and of
          `S*` over the rest of life, with the table's last age and year carried on.
        - ``"life_expectancy_lost"``: the second of those less the first.
        - ``"proportion_life_lost"``: that loss over the population's life expectancy.

        Areas, such as life expectancies, are in the unit of the times.

        `FineGray` and `LogitCIF` have only ``"cif"``, the cumulative incidence of their cause.
    times : array_like, optional
        By default each row's own. Quantities that do not depend on time ignore them.
    average : bool
        Standardise: derive the quantity from the rows' mean survival curve. The fit's weights
        apply, and a person with several rows counts once.
    agg_weights : per row, optional
        Weights for that mean, in place of sampling weights. They multiply frequency weights.
    reference : DataFrame or dict, optional
        As many rows as `exog`, or one, to contrast with.
    contrast : {"difference", "ratio", "attributable"}
        How to compare with `reference`. The last is 1 minus the ratio.
    given : float, optional
        Condition on being alive at this time. `times` still count from time 0.
    marginal : bool
        Integrate over the random effect, which is otherwise 0.
    group : label, optional
        Integrate over the posterior of this one cluster's random effect.
    interval : {"delta", "simulation"}
        Limits by the delta method, or as percentiles over draws of the parameters.
    n_sim : int
        The number of those draws.
    rng : int or numpy Generator, optional
        Their seed.
    q : float
        The probability of ``"quantile"``.
    epsilon : float
        The share of the survivors who are not yet cured at ``"ttc"``.
    offset : per row, optional
        The rows' offset, by default from the column that the fit used.
    cause : code, optional
        In `CauseSpecific`, the cause to predict for.
    discount : float
        A yearly rate, such as 0.035, at which areas are discounted to time 0, or to `given`.
    excess_until : float, optional
        The model's (excess) hazard is 0 after this time. By default it is extrapolated.
    """

    exog: NewRows | None = None
    which: QuantityName | None = None
    times: ArrayLike | None = None
    average: bool = flag("To average within groups, give by=.")
    agg_weights: PerRow | None = None
    reference: NewRows | None = None
    contrast: Literal["difference", "ratio", "attributable"] = "difference"
    given: float | None = None
    marginal: bool = flag("For one cluster, give group=.")
    group: Hashable = None
    interval: Literal["delta", "simulation"] = "delta"
    _: KW_ONLY
    n_sim: int = 1000
    rng: Seed = None
    q: float = 0.5
    epsilon: float = 0.05
    offset: PerRow | None = None
    cause: Hashable = None
    discount: float = 0.0
    excess_until: float | None = None

    #: Its choices depend on the model, whose predictor checks them.
    checked_later = ("which",)

    def check(self) -> None:
        if not isinstance(self.which, str | None):
            raise TypeError(
                f"which must name a quantity, such as 'survival', not {self.which!r}. "
                "Give the times as times=."
            )
        if self.reference is None and self.contrast != "difference":
            raise ValueError(
                f"contrast={self.contrast!r} needs the rows to compare with: reference=."
            )
        if self.agg_weights is not None and not self.average:
            raise ValueError("agg_weights weigh an average: give average=True.")
        given = 0.0 if self.given is None else self.given
        if not (isinstance(given, numbers.Real) and 0 <= given < np.inf):
            raise ValueError(f"given must be one time, 0 or more, not {given!r}.")
        if self.marginal and self.group is not None:
            raise ValueError("Give marginal=True or group=, not both.")
        if not (_is_number(self.discount) and 0 <= self.discount < 1):
            raise ValueError(
                f"discount must be a yearly rate from 0 up to 1, such as 0.035 for 3.5%, not "
                f"{self.discount!r}."
            )
        until = self.excess_until
        if not (until is None or (_is_number(until) and until > 0)):
            raise ValueError(f"excess_until must be one time, above 0, not {until!r}.")
        check_fraction("q", self.q)
        check_fraction("epsilon", self.epsilon)
        if self.interval == "simulation":
            check_count("n_sim", self.n_sim, 2, MOST_DRAWS)

    @property
    def quantities(self) -> list[str]:
        """The names that `which` gives; none for the model's default."""
        return as_list(self.which)

    @property
    def landmark(self) -> float:
        """The time that survival is conditioned on."""
        return float(self.given or 0.0)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def requested_times(times: ArrayLike, given: float = 0.0) -> Floats:
    """The argument `times` as an array, in the order given."""
    times = to_pandas(times)
    if np.size(times) > MOST_TIMES:
        raise ValueError(f"There are {np.size(times):,} times, but the limit is {MOST_TIMES:,}.")
    values = as_numbers(np.ravel(times), "times")
    if np.ndim(times) > 1 or not len(values) or not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError("times must be a list of finite times, 0 or more.")
    if values.min() < given:
        raise ValueError(f"times count from time 0, so none may be before given={given:g}.")
    return values
