"""Coverage of the competing-risks intervals, and the size of the proportionality test.

    python tests/benchmarks/competing_study.py [--replicates 1000] [--rows 500]

The data come from `simulate_competing_risks`, so the truth is known.
"""

import argparse

import numpy as np
import pandas as pd

import sm_excess as sx

FORMULA = "Surv(time, status) ~ z1 + z2"
TRUTH = np.array([0.4, -0.5])
TIMES = np.array([0.5, 2.0])
TREATED = pd.DataFrame({"z1": [-1.0, 1.0], "z2": 1})
CONTROL = TREATED.assign(z2=0)
LINKS = {sx.FineGray: "cloglog", sx.LogitCIF: "logit"}
DESIGNS = ("random censoring", "both censorings, strata", "clusters")


def incidence(rows, link):
    """The true curves, as (rows, times)."""
    a = np.outer(np.exp(rows[["z1", "z2"]].to_numpy() @ TRUTH), 0.5 * (1 - np.exp(-TIMES)))
    return a / (1 + a) if link == "logit" else 1 - np.exp(-a)


def draw(model, design, rows, rng):
    """A data set and its fit. In a cluster, two rows of three are copies of each other."""
    admin = (1.0, 6.0) if design == "both censorings, strata" else None
    data = sx.datasets.simulate_competing_risks(rows, rng, LINKS[model], tuple(TRUTH), admin=admin)
    data["site"], options, covariance = data.index % 2, {}, {}
    if admin:
        options = {"admin_time": "admin", "admin_code": 7, "strata": "site"}
        options["censoring_strata"] = "z2"
    if design == "clusters":
        data["family"] = data.index // 2
        data = pd.concat([data, data[::2]], ignore_index=True)
        covariance = {"cov_type": "cluster", "cov_kwds": {"groups": "family"}}
    return data, model.from_formula(FORMULA, data, **options).fit(**covariance)


def replicate(model, design, rows, rng):
    """Whether each interval covers, and each test rejects at 5%."""
    data, res = draw(model, design, rows, rng)
    link = LINKS[model]

    def covers(limits, truth):
        lower, upper = np.asarray(limits).T
        return np.mean((lower <= truth.ravel()) & (truth.ravel() <= upper))

    def limits(exog, **options):
        return res.get_prediction(
            exog.assign(site=exog.index % 2), times=TIMES, **options
        ).conf_int()

    treated, control = incidence(TREATED, link), incidence(CONTROL, link)
    against = {"reference": CONTROL.assign(site=[1, 0])}
    pvalues = res.test_proportionality(99, rng).summary_frame()["pvalue"]
    return {
        "coefficients": covers(res.conf_int(), TRUTH),
        "incidence": covers(limits(TREATED), treated),
        "standardised": covers(limits(data, average=True), incidence(data, link).mean(0)),
        "difference": covers(limits(TREATED, **against), treated - control),
        "ratio": covers(limits(TREATED, **against, contrast="ratio"), treated / control),
        "test size": np.mean(pvalues <= 0.05),
    }


def bootstrap_ratios(model, rows, count, rng):
    """The standard errors of the coefficients and of predictions, over the bootstrap's."""
    data, res = draw(model, DESIGNS[0], rows, rng)
    estimates = []
    for repeats in rng.multinomial(rows, np.full(rows, 1 / rows), count):
        again = model.from_formula(FORMULA, data, freq_weights=repeats).fit()
        estimates.append([*again.params, *again.predict(TREATED, times=TIMES).to_numpy().ravel()])
    return np.r_[res.bse, res.get_prediction(TREATED, times=TIMES).se] / np.std(
        estimates, 0, ddof=1
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=500)
    args, rng = parser.parse_args(), np.random.default_rng(0)
    table = {
        (model.__name__, design): pd.DataFrame(
            replicate(model, design, args.rows, rng) for _ in range(args.replicates)
        ).mean()
        for model in LINKS
        for design in DESIGNS
    }
    print((100 * pd.DataFrame(table).T).round(1).to_string())
    for model in LINKS:
        ratios = bootstrap_ratios(model, args.rows, args.replicates, rng)
        print(f"{model.__name__} errors / bootstrap's: {ratios.min():.3f} to {ratios.max():.3f}")


if __name__ == "__main__":
    main()
