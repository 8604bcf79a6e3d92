"""The coverage of pooled net survival, when stage is missing more often in those who die early.

    python -m tests.benchmarks.imputation_study [REPLICATES]

The truth is each stage's net survival in a cohort of two million with nothing missing.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import sm_excess as sx

FORMULA, TIMES = "Surv(time, dead) ~ stage", [1, 5]
POPULATION = {"life_table": sx.datasets.load_us_life_table(), "age": "age", "year": "year"}


def net_survival(data):
    return sx.NetSurvival.from_formula(FORMULA, data, **POPULATION).fit().summary_frame(TIMES)


def main(replicates=400, size=2000):
    warnings.simplefilter("ignore")
    everyone = sx.datasets.simulate_registry(2_000_000, rng=0)
    truth, rng, found = net_survival(everyone)["estimate"], np.random.default_rng(1), []
    for _ in range(replicates):
        data = everyone.take(rng.integers(len(everyone), size=size))
        chance = np.where((data["dead"] == 1) & (data["time"] < 1), 0.4, 0.1)
        data = data.assign(stage=data["stage"].mask(rng.random(size) < chance))
        frames = sx.impute(data, "stage ~ age + sex", time="time", event="dead", rng=rng)
        pooled = sx.fit_imputed(sx.NetSurvival, FORMULA, frames, **POPULATION).summary_frame(TIMES)
        for method, table in (("imputed", pooled), ("complete rows", net_survival(data))):
            covers = (table["ci_lower"] <= truth) & (truth <= table["ci_upper"])
            outcome = pd.DataFrame({"bias": table["estimate"] - truth, "coverage": covers})
            found.append(outcome.assign(method=method))
    table = pd.concat(found)
    print(table.groupby(["method", "time", "stage"], observed=True).mean().round(3))
    print(table.groupby(["method", "time"]).mean().round(3))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
