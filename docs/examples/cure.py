"""What share of patients is cured, and from when? Three models on one simulated cohort.

It saves cure.png here.
"""

import pandas as pd

import sm_excess as sx

# The truth: alpha = 2.2 - 0.3 agec, beta = 4, and tau = 7 + 0.8 agec + 1.5 male.
data = sx.datasets.simulate_tneh(10_000, rng=0)
formula = "Surv(time, dead) ~ agec + male"
population = {"life_table": sx.datasets.load_us_life_table(), "age": "age", "year": "year"}

tneh = sx.TNEH.from_formula(formula, data, alpha_formula="agec", **population).fit()
print(tneh.summary())

fits = {
    "TNEH": tneh,
    "mixture": sx.MixtureCure.from_formula(
        formula, data, cure_formula="agec + male", **population
    ).fit(),
    "cure spline": sx.RoystonParmar.from_formula(
        formula, data, knots=[1, 2.5, 4.5], bounds=[0.05, 9], cure=True, **population
    ).fit(),
}
print(sx.compare(fits).round(1))

for which in ("cure_fraction", "ttc"):
    print(f"\nStandardised {which}")
    frames = [
        res.get_prediction(which=which, average=True).summary_frame() for res in fits.values()
    ]
    print(pd.concat(frames).set_axis(list(fits)).round(3))

print("\nThe cure fraction of men less that of women, at the cohort's ages")
difference = tneh.get_prediction(
    data.assign(male=1), "cure_fraction", average=True, reference=data.assign(male=0)
)
print(difference.summary_frame().round(3))
print(difference.test())

axes = tneh.plot({"agec": 1, "male": 0})
axes[0].figure.savefig("cure.png", dpi=100)
print("\nSaved cure.png")
