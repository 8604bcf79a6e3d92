"""Competing risks: who progresses to plasma cell malignancy before dying of something else?

The data are 1,384 Mayo Clinic patients with monoclonal gammopathy. Most die without progressing,
so treating death as censoring would overstate the risk. The plots are saved in the current folder.
"""

import pandas as pd

import sm_excess as sx

data = sx.datasets.load_mgus2()
data["years"] = data["etime"] / 12
data["outcome"] = data["event"].map({0: "censored", 1: "progression", 2: "death"})
codes = {"cause": "progression", "censored": "censored"}

# 1. The cumulative incidence by sex, with no model, and Gray's test.
curves = sx.CumulativeIncidence.from_formula("Surv(years, outcome) ~ sex", data, **codes).fit()
print(curves.summary_frame(times=[5, 10, 20]).round(3))
print(curves.test())
curves.plot().figure.savefig("competing_curves.png")

# 2. Fine-Gray regression. Older patients progress less often because they die first: the ratios
# describe the chance of progressing, not its rate among the living.
formula = "Surv(years, outcome) ~ age + sex + mspike"
res = sx.FineGray.from_formula(formula, data, **codes).fit()
print(res.summary())

# 3. Is each effect the same at all times? That of age is not.
test = res.test_proportionality(rng=0)
print(test.summary_frame().round(3))
test.plot()[0].figure.savefig("competing_proportionality.png")

# 4. So give each age group its own baseline. Follow-up ended in about 1999, so the
# censoring depends on the period of diagnosis: estimate it within each.
data["age_group"] = pd.cut(data["age"], [0, 64, 74, 120], labels=["under 65", "65-74", "75+"])
data["period"] = data["dxyr"] >= 1985
formula = "Surv(years, outcome) ~ sex + mspike"
strata = {"strata": "age_group", "censoring_strata": "period"}
res = sx.FineGray.from_formula(formula, data, **strata, **codes).fit()
print(res.test_proportionality(rng=0).summary_frame().round(3))
res.plot().figure.savefig("competing_strata.png")

# 5. Absolute risks for two patients.
patients = pd.DataFrame({"age_group": "65-74", "sex": "female", "mspike": [0.5, 2.0]})
print(res.get_prediction(patients, times=[5, 10]).summary_frame().round(3))

# 6. The cohort's risk had everyone a large spike, less its risk had everyone a small one.
large, small = data.assign(mspike=2.0), data.assign(mspike=0.5)
difference = res.get_prediction(large, times=[5, 10], average=True, reference=small)
print(difference.summary_frame().round(3))
res.plot(large, average=True, reference=small).figure.savefig("competing_difference.png")

# 7. The same covariates on the odds scale.
odds = sx.LogitCIF.from_formula(formula, data, **strata, **codes).fit()
print(odds.exp_params().round(2))
