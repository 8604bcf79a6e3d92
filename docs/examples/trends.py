"""The trend in net survival by age and year of diagnosis, from one penalised surface."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sm_excess as sx

# Twenty years of diagnoses. Treatment improves, but much less for the old.
rng = np.random.default_rng(0)
age, year = rng.uniform(40, 90, 6000), rng.uniform(1995, 2015, 6000)
progress = 0.045 * (year - 1995) * np.clip((90 - age) / 35, 0, 1)
scale = 0.25 * np.exp(0.02 * (age - 65) - progress)
cancer = (rng.exponential(size=6000) / scale) ** (1 / 0.7)
rate = 0.015 * np.exp(0.09 * (age - 65))
death, follow_up = np.minimum(cancer, rng.exponential(1 / rate)), np.minimum(2020 - year, 10)
data = pd.DataFrame({"age": age, "year": year, "rate": rate})
data["time"], data["dead"] = np.minimum(death, follow_up), death < follow_up


def fit(terms):
    model = sx.FlexibleHazard.from_formula(
        "Surv(time, dead) ~ 1", data, bhazard="rate", time_formula=terms
    )
    return model.fit(cov_type="corrected")


# Is the trend the same at every age? The lowest AIC goes to the surface, which lets it differ.
fits = {
    "no trend": fit("te(time, age, df=[6, 4])"),
    "one trend": fit("te(time, age, df=[6, 4]) + s(year)"),
    "trend by age": fit("te(time, age, year, df=[6, 4, 3])"),
}
print(sx.compare(fits))
res = fits["trend by age"]

# The penalties leave few of the surface's 71 columns: `edf` counts what remains.
print(res.smooth_terms)

# Five-year net survival rose by about 20 points at age 50, and by far less at 85.
ages = pd.DataFrame({"age": [50, 70, 85]}, index=["50", "70", "85"])
gain = res.get_prediction(ages.assign(year=2014), times=[5], reference=ages.assign(year=1996))
print(gain.summary_frame().round(3))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for at_age in ages["age"]:
    by_year = res.get_prediction({"age": at_age, "year": np.arange(1995, 2016)}, times=[5])
    by_year.plot(left, x="year", label=f"age {at_age}")
res.plot_contour("year", "age", times=5, ax=right)
for panel in (left, right):
    panel.set_xticks([2000, 2005, 2010])
figure.savefig("trends.png")
