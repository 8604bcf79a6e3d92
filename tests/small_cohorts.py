"""Small cohorts of several cancers with a known net survival, and a registry's routine models."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import sm_excess as sx

AGE = "ns(age, df=3)"
TVC = {"df": 5, "tvc": AGE}
CURE = {"cure_formula": "agec"}


@dataclass(frozen=True)
class Routine:
    """A model. With `is_period` only the last five calendar years of follow-up count."""

    model: type
    terms: str
    keywords: dict
    is_period: bool = False
    may_lack_a_maximum: bool = False

    def rows(self, data):
        if not self.is_period:
            return data.assign(entry=0.0)
        return data.assign(entry=(data["potential"] - 5).clip(lower=0)).query("time > entry")

    def fit(self, data, **keywords):
        formula, keywords = f"Surv(entry, time, dead) ~ {self.terms}", self.keywords | keywords
        return self.model.from_formula(formula, self.rows(data), bhazard="rate", **keywords).fit()


ROUTINES = {
    "rp": Routine(sx.RoystonParmar, AGE, {"df": 5}),
    "rp_tvc2": Routine(sx.RoystonParmar, AGE, TVC | {"tvc_df": 2}),
    "rp_tvc3": Routine(sx.RoystonParmar, AGE, TVC | {"tvc_df": 3}),
    "rp_period": Routine(sx.RoystonParmar, AGE, {"df": 5}, is_period=True),
    "rp_period_tvc": Routine(sx.RoystonParmar, AGE, TVC | {"tvc_df": 2}, is_period=True),
    "rp_cure": Routine(sx.RoystonParmar, AGE, {"df": 5, "cure": True}),
    "rp_penalised": Routine(sx.RoystonParmar, "s(age)", {"penalized": True}),
    "fh_tvc": Routine(sx.FlexibleHazard, AGE, {"knots": [1, 5], "tvc": "agec"}),
    "fh_period": Routine(sx.FlexibleHazard, AGE, {"knots": [1]}, is_period=True),
    "fh_tensor": Routine(sx.FlexibleHazard, "1", {"time_formula": "te(time, age, df=[4, 3])"}),
    "mixture": Routine(sx.MixtureCure, "agec", CURE),
    "exp_weibull": Routine(
        sx.MixtureCure, "agec", CURE | {"dist": "exp_weibull"}, may_lack_a_maximum=True
    ),
    "tneh": Routine(sx.TNEH, "agec", {"alpha_formula": "agec"}, may_lack_a_maximum=True),
    "survreg": Routine(sx.SurvReg, AGE, {"dist": "loglogistic"}),
    "gengamma": Routine(sx.SurvReg, AGE, {"dist": "gengamma"}, may_lack_a_maximum=True),
}


@dataclass(frozen=True)
class Cancer:
    """``H = level exp(0.2 agec) (1 - exp(-(t / s)^shape))``, with ``s = scale exp(-0.15 agec)``."""

    level: float
    scale: float
    shape: float
    mean_age: float

    def net_survival(self, data, times):
        limit, scale = self._of(data["agec"].to_numpy()[:, None])
        return np.exp(limit * np.expm1(-((np.asarray(times) / scale) ** self.shape))).mean(0)

    def cohort(self, size, rng):
        """Patients diagnosed over twelve years and followed for up to ten, in whole days."""
        age = np.clip(rng.normal(self.mean_age, 11, size), 25, 95)
        agec = (age - self.mean_age) / 10
        limit, scale = self._of(agec)
        share = np.minimum(rng.exponential(size=size) / limit, 1)
        with np.errstate(divide="ignore"):
            of_cancer = scale * (-np.log1p(-share)) ** (1 / self.shape)
        rate = 0.02 * np.exp(0.09 * (age - 70))
        of_others = np.log1p(0.09 * rng.exponential(size=size) / rate) / 0.09
        death, potential = np.minimum(of_cancer, of_others), rng.uniform(1, 13, size)
        end = np.minimum(potential, 10)
        time = np.ceil(np.minimum(death, end) * 365) / 365
        columns = {"age": age, "agec": agec, "potential": potential, "time": time}
        columns["dead"] = death < end
        columns["cause"] = np.where(death < end, np.where(of_cancer < of_others, 1, 2), 0)
        return pd.DataFrame(columns).assign(rate=rate * np.exp(0.09 * time))

    def _of(self, agec):
        return self.level * np.exp(0.2 * agec), self.scale * np.exp(-0.15 * agec)


CANCERS = {
    "colon": Cancer(0.75, 1.9, 0.9, 70),
    "melanoma": Cancer(0.35, 3.5, 1.5, 58),
    "stomach": Cancer(1.7, 1.4, 1.0, 70),
}
