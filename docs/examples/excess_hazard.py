"""Excess hazard regression on a simulated cohort of 17,867 colon cancer patients.

Four ways to model age, each with two baselines. It saves excess_hazard.png here.
"""

from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import sm_excess as sx

data = sx.datasets.simulate_registry(17_867, rng=1)
data["age_group"] = pd.cut(data["age"], [15, 55, 65, 75, 85, 100], right=False)

# Age stays in raw years: the fit does not depend on the scale of its terms.
curved = "age + I(age**2) + I((age - 70)**2 * (age > 70))"
models = {
    "age in groups": ("age_group", None),
    "linear": ("age", None),
    "non-linear": (curved, None),
    "non-linear, time-dependent": (curved, "age"),
}
baselines = {"bspline": [1], "nspline": [0.5, 1.5, 4]}
fits = {
    (baseline, name): sx.FlexibleHazard.from_formula(
        f"Surv(time, dead) ~ {age} + sex + stage + C(dep)",
        data,
        baseline=baseline,
        knots=knots,
        tvc=tvc,
        bhazard="rate",
    ).fit()
    for baseline, knots in baselines.items()
    for name, (age, tvc) in models.items()
}
print(sx.compare(fits).round(1).to_string())

print("\nLikelihood-ratio tests")
nested = ["linear", "non-linear", "non-linear, time-dependent"]
for smaller, larger in pairwise(nested):
    test = fits["bspline", larger].compare_lr_test(fits["bspline", smaller])
    print(
        f"  {larger} against {smaller}: {test.statistic:.1f}, {test.df} df, p = {test.pvalue:.2g}"
    )

best = fits["bspline", "non-linear, time-dependent"]
print("\nExcess hazard ratios")
print(best.exp_params(ratios_only=True).round(2))

figure, axes = plt.subplots(2, 3, figsize=(14, 8), layout="constrained")
best.plot_forest(axes[0, 0])

patient = {"sex": "female", "stage": "C", "dep": 3}
ages = pd.DataFrame({"age": np.arange(40, 91)} | patient)
best.get_prediction(
    ages, "hazard", times=[0.25, 3], reference={"age": 70} | patient, contrast="ratio"
).plot(axes[0, 1], x="age")
axes[0, 1].set_title("Against age 70")

times = np.linspace(0, 10, 101)
best.get_prediction(ages, "hazard", times[:51]).plot_surface("age", axes[0, 2])

some = ages.query("age in [50, 70, 85]")
best.get_prediction(some, "hazard", times).plot(axes[1, 0])
best.get_prediction(some, "survival", times).plot(axes[1, 1])
for baseline in baselines:
    res = fits[baseline, "non-linear, time-dependent"]
    res.get_prediction({"age": 70} | patient, "log_hazard", times).plot(axes[1, 2], label=baseline)

figure.savefig("excess_hazard.png", dpi=100)
print("\nSaved excess_hazard.png")
