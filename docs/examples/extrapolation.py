"""How many years does hormone therapy gain? A seven-year trial, extrapolated over a lifetime.

It saves extrapolation.png here.
"""

import warnings

import sm_excess as sx

# The data record recurrence or death, so every "survival" below is free of recurrence. They have
# no dates, and the package has no German life table: women of the United States in 1987 stand in.
# The model adjusts for one covariate only: this shows the method, and is no appraisal.
data = sx.datasets.load_gbsg().assign(sex="female", year=1987)
population = {"life_table": sx.datasets.load_us_life_table(), "age": "age", "year": "year"}
formula = "Surv(years, status) ~ hormon + np.log(nodes)"

# Each distribution describes the hazard in excess of the population's. However it is
# extrapolated, the patients then die at least as fast as other women of their age.
standard = ["exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma", "gompertz"]
fits = {
    dist: sx.SurvReg.from_formula(formula, data, dist=dist, **population).fit() for dist in standard
}
with warnings.catch_warnings():
    # Seven years show no plateau, and the fit says so. Cure is a scenario here, not a finding.
    warnings.simplefilter("ignore", sx.exceptions.CureNotIdentifiedWarning)
    fits["lognormal with cure"] = sx.MixtureCure.from_formula(
        formula, data, dist="lognormal", **population
    ).fit()

# The fits agree at 5 years, where there are data, and differ widely at 20.
table = sx.compare(fits, {"total_survival": [5, 20], "life_expectancy": None})
print(table.drop(columns=["llf", "k_params", "aic", "bic"]).round(2).to_string())

ax = sx.plot_fit(fits, horizon=40)
ax.figure.savefig("extrapolation.png", dpi=100)

print("\nYears gained if all were treated rather than none, discounted at 3.5% a year")
arms = {"exog": data.assign(hormon=1), "reference": data.assign(hormon=0)}
gain = sx.compare(fits, "life_expectancy", alpha=0.05, discount=0.035, **arms)
print(gain.filter(like="life_expectancy").round(2).to_string())

# An interval holds only if its model does. Another check is to end the excess hazard.
best = fits[table["aic"].idxmin()]
print("\nThe same by the best-fitting model, with no excess hazard after 15 years")
ended = best.get_prediction(
    which="life_expectancy", average=True, discount=0.035, excess_until=15, **arms
)
print(ended.summary_frame().round(2))
print("\nSaved extrapolation.png")
