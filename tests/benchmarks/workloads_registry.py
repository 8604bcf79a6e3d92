"""Speed workloads of the non-parametric estimates, from a frame to estimates with errors."""

import numpy as np

import sm_excess as sx

POPULATION = {"life_table": sx.datasets.load_us_life_table(), "age": "age", "year": "year"}
TIMES = [1, 5, 10]


def crude_probabilities(data):
    # relsurv: cmp.rel(Surv(days, dead) ~ 1, data, ratetable = survexp.us, rmap = ...)
    res = sx.NetSurvival.from_formula("Surv(time, dead) ~ 1", data, **POPULATION).fit()
    return [res.summary_frame(TIMES, which=which) for which in ("cif", "cif_other")]


def monthly_pohar_perme(data):
    # popEpi: survtab(Surv(fot, lex.Xst) ~ 1, lexis, pophaz = rates, relsurv.method = "pp",
    #                 breaks = list(fot = seq(0, 10, 1 / 12)))
    breaks = np.linspace(0, 10, 121)
    model = sx.NetSurvival.from_formula("Surv(time, dead) ~ 1", data, breaks=breaks, **POPULATION)
    return model.fit().summary_frame()


def with_sites(data):
    """Forty sites, which with the two sexes make 80 groups. The next two take a million rows."""
    return data.assign(site=np.arange(len(data)) % 40)


def standardized_net_survival(data):
    formula = "Surv(time, dead) ~ site + sex"
    model = sx.NetSurvival.from_formula(formula, data, age_standard="ICSS1", **POPULATION)
    return model.fit().summary_frame(TIMES)


def report(data):
    formula = "Surv(time, dead) ~ site + sex"
    options = {"times": TIMES, "age_standard": "ICSS1", "progress": False}
    return sx.survival_report(formula, data, **options, **POPULATION).table
