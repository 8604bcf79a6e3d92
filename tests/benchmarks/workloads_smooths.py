"""Speed workloads of the penalised models, on ``sx.datasets.simulate_registry(17867)``."""

import sm_excess as sx

FORMULA = "Surv(time, dead) ~ stage"


def tensor_of_two(data):
    # survPen(~ tensor(time, age, df = c(6, 5)) + stage, data, t1 = time, event = dead,
    #         expected = rate)
    return sx.FlexibleHazard.from_formula(
        FORMULA, data, bhazard="rate", time_formula="te(time, age, df=[6, 5])"
    ).fit()


def tensor_of_three(data):
    # survPen(~ tensor(time, age, year, df = c(6, 5, 4)) + stage, data, t1 = time, event = dead,
    #         expected = rate)
    return sx.FlexibleHazard.from_formula(
        FORMULA, data, bhazard="rate", time_formula="te(time, age, year, df=[6, 5, 4])"
    ).fit()


def smooth_age_with_tvc(data):
    # The peer is this package's first release.
    return sx.FlexibleHazard.from_formula(
        "Surv(time, dead) ~ s(age) + stage", data, bhazard="rate", penalized=True, tvc="agec"
    ).fit()
