"""The models that the shared suite runs over, and the cohort it runs them on."""

from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import pytest

import sm_excess as sx
from tests.support import read_data


class Gompertz(sx.HazardFamily):
    """A family written as a user would, following the manual."""

    ancillary = ("shape",)
    ratio = "hazard ratio"

    def hazard(self, at):
        return np.exp(at["eta"] + at["shape"] * at.time)

    def cumhaz(self, at):
        return np.exp(at["eta"]) * np.expm1(at["shape"] * at.time) / at["shape"]

    def starts(self, crude):
        return [{"eta": np.log(crude.rate), "shape": 0.1 / crude.longest}]


class GompertzModel(sx.ParametricModel):
    family_class = Gompertz


@dataclass(frozen=True)
class Case:
    model: type
    options: dict = field(default_factory=dict)
    #: What the coefficients of the formula are prefixed with.
    prefix: str = ""
    #: The keywords that its default prediction needs.
    predicting: dict = field(default_factory=dict)
    has_background = True

    def build(self, formula="Surv(time, dead) ~ agec + male", data=None, **keywords):
        data = cohort() if data is None else data
        return self.model.from_formula(formula, data, eval_env=1, **self.options | keywords)

    def fit(self, formula="Surv(time, dead) ~ agec + male", data=None, **keywords):
        data = cohort() if data is None else data
        return self.model.from_formula(formula, data, eval_env=1, **self.options | keywords).fit()

    @cached_property
    def fit_with_rates(self):
        """The fit with each row's population rate. Tests share it, and must not change it."""
        return self.fit(bhazard="rate")

    @cached_property
    def fit_with_table(self):
        """Likewise, with the life table."""
        return self.fit(**life_table())

    @cached_property
    def fit_with_scale(self):
        """Likewise, with an estimated factor on the life table."""
        return self.fit(scale_bhazard=True, **life_table())

    def same_knots(self, res):
        """The keywords that give another data set this fit's baseline."""
        if not hasattr(res.model, "knots"):
            return {}
        return {"df": None, "knots": res.model.knots, "bounds": res.model.bounds}


class CausesCase(Case):
    """`CauseSpecific` in a test that was written for one kind of event.

    Each death has the `kind` of its row, and there is no background mortality.
    """

    has_background = False

    def build(self, formula="Surv(time, dead) ~ agec + male", data=None, **keywords):
        formula = formula.replace(", dead)", ", dead * kind)")
        keywords = {name: value for name, value in keywords.items() if name not in _BACKGROUND}
        data = cohort() if data is None else data
        return self.model.from_formula(formula, data, eval_env=1, **self.options | keywords)

    def fit(self, *args, **keywords):
        return self.build(*args, **keywords).fit()

    def same_knots(self, res):
        own = {code: Case.same_knots(self, cause) for code, cause in res.causes.items()}
        return {"causes": {code: self.options["causes"].get(code, {}) | own[code] for code in own}}


_BACKGROUND = ("bhazard", "life_table", "age", "year")


@cache
def _cohort():
    data, rng = read_data("own/tneh"), np.random.default_rng(0)
    n = len(data)
    gap = rng.uniform(0.3, 0.8, n)
    left = np.where(data["dead"] == 1, np.floor(data["time"] / gap) * gap, data["time"])
    return data.assign(
        region=rng.choice(["north", "south", "west"], n),
        clinic=rng.integers(40, size=n),
        weight=rng.integers(1, 4, n),
        entry=np.where(rng.random(n) < 0.5, 0, rng.uniform(0, 2, n)),
        left=left,
        right=np.where(data["dead"] == 1, left + gap, np.nan),
        kind=rng.integers(1, 3, n),
    )


def cohort():
    """3,000 patients with a plateau, which every model fits without complaint."""
    return _cohort().copy()


@cache
def life_table():
    return {"life_table": sx.datasets.load_us_life_table(), "age": "age", "year": "year"}


CASES = {
    "royston_parmar": Case(sx.RoystonParmar, {"df": 2}),
    "flexible_hazard": Case(sx.FlexibleHazard, {"baseline": "nspline", "df": 3}),
    "tneh": Case(sx.TNEH, {"link": "log", "alpha_formula": "agec"}, "tau_"),
    "mixture": Case(sx.MixtureCure, {"cure_formula": "agec"}),
    "survreg": Case(sx.SurvReg, {"dist": "gompertz", "shape_formula": "agec"}),
}
WITH_OWN = CASES | {"own_family": Case(GompertzModel)}
#: For the tests that do not depend on background mortality.
WITH_CAUSES = WITH_OWN | {
    "cause_specific": CausesCase(
        sx.CauseSpecific,
        {"df": 2, "causes": {2: {"model": sx.SurvReg, "dist": "loglogistic"}}},
        "cause1_",
        {"cause": 1},
    )
}

VARIANTS = WITH_OWN | {
    **{f"rp_{link}": Case(sx.RoystonParmar, {"link": link}) for link in ("po", "probit", "ah")},
    "rp_ao": Case(sx.RoystonParmar, {"link": "ao", "theta": 0.4}),
    "rp_tvc": Case(sx.RoystonParmar, {"tvc": "agec + male", "tvc_df": [2, 1]}),
    "rp_ah_tvc": Case(sx.RoystonParmar, {"link": "ah", "tvc": "male"}),
    "rp_cure": Case(sx.RoystonParmar, {"cure": True, "df": 4}),
    "rp_formula": Case(
        sx.RoystonParmar, {"time_formula": "ns(np.log(time), 3) + agec:np.log(time)"}
    ),
    **{
        f"fh_degree_{degree}": Case(sx.FlexibleHazard, {"degree": degree, "knots": [2]})
        for degree in (1, 2)
    },
    "fh_tvc": Case(sx.FlexibleHazard, {"baseline": "nspline", "df": 2, "tvc": "agec + male"}),
    "fh_piecewise": Case(
        sx.FlexibleHazard, {"baseline": "piecewise", "knots": [1, 3], "tvc": "male"}
    ),
    "fh_weibull": Case(sx.FlexibleHazard, {"baseline": "weibull", "tvc": "agec"}),
    "tneh_identity": Case(sx.TNEH, {"alpha_formula": "agec"}, "tau_"),
    **{
        f"mixture_{dist}": Case(sx.MixtureCure, {"dist": dist, "cure_formula": "agec"})
        for dist in ("exp_weibull", "lognormal", "loglogistic", "gengamma")
    },
    **{f"survreg_{dist}": Case(sx.SurvReg, {"dist": dist}) for dist in ("gamma", "gengamma")},
    "non_mixture": Case(sx.MixtureCure, {"mixture": False, "cure_link": "loglog"}),
}


def over(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=cases)


def ignoring(*messages):
    return pytest.mark.filterwarnings(*(f"ignore:{message}" for message in messages))


#: The cohort's follow-up outlasts the life table, and some models fit its plateau poorly.
tolerant = ignoring(
    "Follow-up goes beyond the life table",
    "The fitted (excess )?hazard is negative",
    "The data cannot identify cure",
    "tau lies beyond",
)
