"""Coverage of 95% intervals in the generalised gamma at Q = 0, and in `CauseSpecific`.

python tests/benchmarks/distributions_study.py [COHORTS]
"""

import sys

import numpy as np
import pandas as pd
from scipy import integrate, stats

import sm_excess as sx

ROWS = 1000


def covers(prediction, truth):
    lower, upper = prediction.conf_int()[0]
    return lower <= truth <= upper


def generalised_gamma(rng):
    """Log-normal net survival with a constant background hazard, extrapolated to twice as long."""
    x = rng.integers(2, size=ROWS)
    death = np.minimum(rng.lognormal(1 + 0.5 * x, 1.2), rng.exponential(50, ROWS))
    data = {"time": np.minimum(death, 10), "dead": death < 10, "x": x}
    res = sx.SurvReg.from_formula("Surv(time, dead) ~ x", data, dist="gengamma", bhazard=0.02).fit()
    truth = stats.lognorm(1.2, scale=np.exp(1.5)).sf(20)
    return {
        "gengamma: converged": res.converged,
        "gengamma: Q": res.pvalues["Q"] > 0.05,
        "gengamma: survival at 20": covers(res.get_prediction({"x": 1}, times=[20]), truth),
    }


def cause_specific(rng):
    """Two Weibull causes, one falling and one rising, with delayed entry for half the rows."""
    x = rng.integers(2, size=ROWS)
    first = 8 * np.exp(-0.6 * x) * rng.weibull(0.7, ROWS)
    second = 7 * rng.weibull(1.8, ROWS)
    time = np.minimum.reduce([first, second, rng.uniform(3, 12, ROWS)])
    entry = rng.uniform(0, 2, ROWS) * rng.integers(2, size=ROWS)
    status = np.select([time == first, time == second], [1, 2])
    data = {"entry": entry, "time": time, "status": status, "x": x}
    res = sx.CauseSpecific.from_formula(
        "Surv(entry, time, status) ~ x", data, subset="time > entry", df=2
    ).fit()

    def density(time):
        cumhaz = (time / 8 * np.exp(0.6)) ** 0.7
        return 0.7 * cumhaz / time * np.exp(-cumhaz - (time / 7) ** 1.8)

    truths = {
        "cif": integrate.quad(density, 0, 5)[0],
        "life_years_lost": integrate.quad(lambda time: (5 - time) * density(time), 0, 5)[0],
    }
    return {"CauseSpecific: converged": res.converged} | {
        f"CauseSpecific: {which} at 5": covers(
            res.get_prediction({"x": 1}, which, [5], cause=1), truth
        )
        for which, truth in truths.items()
    }


if __name__ == "__main__":
    cohorts, rng = int(sys.argv[1]) if sys.argv[1:] else 500, np.random.default_rng(0)
    found = pd.DataFrame(generalised_gamma(rng) | cause_specific(rng) for _ in range(cohorts))
    print(found.mean().map("{:.1%}".format).to_string())
