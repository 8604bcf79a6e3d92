"""Speed workloads of the lifetime quantities, each a function of `simulate_registry`'s frame."""

import sm_excess as sx


def excess_model(data):
    table = sx.datasets.load_us_life_table()
    return sx.RoystonParmar.from_formula(
        "Surv(time, dead) ~ age + sex + stage", data, df=3, life_table=table, age="age", year="year"
    ).fit()


def life_expectancy_lost(data):
    # cuRe: calc.LL(stpm2(Surv(time, dead) ~ age + sex + stage, data, df = 3, bhazard = data$rate),
    #               newdata = data[1:50, ], time = 0, rmap = list(...))
    return excess_model(data).get_prediction(data[:50], "life_expectancy_lost").summary_frame()


def standardised_life_years_lost(data):
    # Against the first release, in which the call is the same.
    res = excess_model(data)
    return res.get_prediction(which="life_years_lost", times=[60], average=True).summary_frame()
