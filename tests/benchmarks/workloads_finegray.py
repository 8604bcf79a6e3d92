"""Speed workloads of the competing-risks regressions. `data` is `speed.competing()`."""

import sm_excess as sx

FORMULA = "Surv(time, status) ~ " + " + ".join(f"x{i + 1}" for i in range(10))


def fine_gray(data):
    # comprisk: FineGrayRegression(robust_se=True).fit(x, time=time, event=status).coef_[0]
    return sx.FineGray.from_formula(FORMULA, data).fit().params["x1"]


def fine_gray_with_strata(data):
    # mets: cifregFG(Event(time, status) ~ x1 + x3 + strata(x2), data, cause = 1)$coef[1]
    formula = "Surv(time, status) ~ x1 + x3"
    return sx.FineGray.from_formula(formula, data, strata="x2").fit().params["x1"]


def baseline_errors(data):
    # mets: sqrt(sum(IIDbaseline.cifreg(fit, time = 3)$base.iid^2)), after a fit with cox.prep
    return sx.FineGray.from_formula(FORMULA, data).fit().standard_errors([3]).item()
