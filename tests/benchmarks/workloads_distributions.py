"""Speed workloads of `SurvReg`, each a function of `simulate_registry`'s frame."""

import sm_excess as sx

FORMULA = "Surv(time, dead) ~ agec + male + stage + dep"


def excess_weibull(data):
    # flexsurv: flexsurvreg(FORMULA, data = data, bhazard = rate, dist = "weibull")
    return sx.SurvReg.from_formula(FORMULA, data, dist="weibull", bhazard="rate").fit().llf


def excess_generalised_gamma(data):
    # flexsurv: flexsurvreg(FORMULA, data = data, bhazard = rate, dist = "gengamma")
    return sx.SurvReg.from_formula(FORMULA, data, dist="gengamma", bhazard="rate").fit().llf
