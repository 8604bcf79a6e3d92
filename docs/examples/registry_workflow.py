"""From a registry's raw files to age-standardised net survival and life years lost.

Run it in an empty folder. It first writes the two files that a registry would start from, with
simulated patients and United States death rates, and it saves its plots beside them.
"""

from pathlib import Path

import pandas as pd

import sm_excess as sx

YEAR = pd.Timedelta(days=365.25)


def write_raw_files():
    """Death rates in the Human Mortality Database's layout, and patients with their dates."""
    rates = sx.datasets.load_us_life_table().to_frame().query("year >= 1990")
    wide = rates.pivot(index=["year", "age"], columns="sex", values="rate").reset_index()
    text = wide.rename(columns=str.title).to_string(index=False)
    Path("Mx_1x1.txt").write_text(f"United States, Death rates (period 1x1)\n\n{text}\n")

    cohort = sx.datasets.simulate_registry(5000, rng=1)
    diagnosed = pd.Timestamp("1990-01-01") + (cohort["year"] - 1990) * YEAR
    patients = {
        "sex": cohort["sex"].str.title(),
        "stage": cohort["stage"],
        "born": diagnosed - cohort["age"] * YEAR,
        "diagnosed": diagnosed,
        "last_seen": diagnosed + cohort["time"] * YEAR,
        "status": cohort["dead"].map({0: "alive", 1: "dead"}),
    }
    pd.DataFrame(patients).to_csv("patients.csv", index=False, date_format="%d/%m/%Y")


write_raw_files()

# 1. Read the life table, and see that it covers the patients' ages and years.
table = sx.LifeTable.read_hmd("Mx_1x1.txt")
print(table)

# 2. Read the patients. State the dates' format, so that day and month cannot be confused.
data = pd.read_csv("patients.csv")
for name in ["born", "diagnosed", "last_seen"]:
    data[name] = pd.to_datetime(data[name], format="%d/%m/%Y")
data["age"] = (data["diagnosed"] - data["born"]) / YEAR
followed = (data["last_seen"] - data["diagnosed"]) / YEAR

# Follow-up stops at ten years. A death on the day of diagnosis counts as half a day.
data["years"] = followed.clip(upper=10)
data["died"] = (data["status"] == "dead") & (followed <= 10)
shared = {"life_table": table, "age": "age", "year": "diagnosed", "zero_time": 0.5 / 365.25}

# 3. Pohar Perme net survival by sex, standardised to the international age distribution.
net = sx.NetSurvival.from_formula(
    "Surv(years, died) ~ sex", data, age_standard="ICSS1", **shared
).fit()
print(net.summary(times=[1, 5]))
print(f"The sexes compared within age groups: p = {net.test().pvalue:.2f}")
net.plot().figure.savefig("net_survival.png")

# 4. A model of the excess hazard, checked against the non-parametric curves.
res = sx.FlexibleHazard.from_formula(
    "Surv(years, died) ~ age + sex + stage", data, df=3, **shared
).fit()
print(res.summary())
sx.plot_fit(res, by="stage").figure.savefig("model_check.png")

# 5. The years of life that the cancer takes within ten years, for each stage's own patients.
lost = {
    stage: res.get_prediction(rows, "life_years_lost", times=[10], average=True).summary_frame()
    for stage, rows in data.groupby("stage")
}
print(pd.concat(lost, names=["stage"]).round(2))

everyone = res.get_prediction(which="life_years_lost", times=range(11), average=True)
everyone.plot().figure.savefig("life_years_lost.png")
