"""Net survival of a real cohort against the United States life table.

It prints the fit and the standardised net survival, and saves net_survival.png here.
"""

import numpy as np

import sm_excess as sx

data, table = sx.datasets.load_mgus2(), sx.datasets.load_us_life_table()
res = sx.RoystonParmar.from_formula(
    "Surv(years, death) ~ age + sex", data, df=3, life_table=table, age="age", year="dxyr"
).fit()
print(res.summary())

print("\nStandardised net survival")
print(res.get_prediction(times=[1, 5, 10], average=True).summary_frame().round(3))

patients = {"age": [70, 70], "sex": ["female", "male"]}
ax = res.get_prediction(patients, times=np.linspace(0, 20, 201)).plot()
ax.set_title("Monoclonal gammopathy, diagnosed at 70")
ax.figure.savefig("net_survival.png", dpi=110)
print("\nSaved net_survival.png")
