"""Net survival of a real cohort against the United States life table.

It prints the fit and the standardised net survival, and saves net_survival.png here.
"""

import sm_excess as sx

data, table = sx.datasets.load_mgus2(), sx.datasets.load_us_life_table()
res = sx.RoystonParmar.from_formula(
    "Surv(years, death) ~ age + sex", data, df=3, life_table=table, age="age", year="dxyr"
).fit()
print(res.summary())

print("\nStandardised net survival")
print(res.get_prediction(times=[1, 5, 10], average=True).summary_frame().round(3))

ax = sx.plot_fit(res, by="sex", horizon=10)
ax.set_title("Monoclonal gammopathy: Pohar Perme estimate and model", loc="left", fontsize="medium")
ax.figure.savefig("net_survival.png", dpi=120)
print("\nSaved net_survival.png")
