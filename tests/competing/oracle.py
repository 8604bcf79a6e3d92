"""Both models from their definitions: a dense matrix of weights, and loops over the times."""

import numpy as np

import sm_excess as sx
from tests.support import differences

FORMULA = "Surv(time, status) ~ z1 + z2"
MODELS = [sx.FineGray, sx.LogitCIF]
ADMIN = {"admin_time": "admin", "admin_code": 7}


def cohort(n=300, seed=0, step=None, **options):
    """Simulated rows with a column for every keyword. `step` rounds the times up, to tie them."""
    data = sx.datasets.simulate_competing_risks(n, seed, **{"censoring_rate": 0.3} | options)
    rng = np.random.default_rng(seed + 1)
    for name in {"time", "admin"} & set(data) if step else ():
        data[name] = np.ceil(data[name] / step) * step
    return data.assign(
        site=rng.choice(list("abc"), n),
        region=rng.integers(2, size=n),
        family=rng.integers(n // 4, size=n),
        repeats=rng.integers(1, 4, n),
        weight=rng.uniform(0.5, 3, n),
        shift=rng.normal(0, 0.3, n),
    )


class Oracle:
    """A `point` holds the coefficients, and then the rows' changes in log weight."""

    def __init__(self, data, model, options, knows_censoring=False):
        def column(keyword, default):
            name = options.get(keyword)
            return np.full(len(data), default) if name is None else data[name].to_numpy()

        self.knows_censoring = knows_censoring
        self.is_logit = model is sx.LogitCIF
        self.time, self.status = data["time"].to_numpy(), data["status"].to_numpy()
        self.x, self.offset = data[["z1", "z2"]].to_numpy(), column("offset", 0.0)
        self.stratum, self.group = column("strata", "a"), column("censoring_strata", 0)
        self.repeats = column("freq_weights", 1.0)
        self.weight = self.repeats * column("weights", 1.0)
        self.until = column("admin_time", np.inf)
        self.grid = np.unique(self.time)
        self.fitted_hazards = self.censoring_hazards(self.weight)

    def censoring_hazards(self, weight):
        """Of each row's own censoring stratum, as (rows, times)."""
        same = (self.group[:, None] == self.group) * weight
        leaving = (self.time[:, None] == self.grid) & (self.status == 0)[:, None]
        return same @ leaving / np.maximum(same @ (self.time[:, None] >= self.grid), 1e-300)

    def risk_weights(self, weight):
        weight = self.weight if self.knows_censoring else weight
        moved = np.exp(self.fitted_hazards - self.censoring_hazards(weight))
        after = np.cumprod((1 - self.fitted_hazards) * moved, axis=1)
        before = np.column_stack([np.ones(len(weight)), after[:, :-1]])
        at_exit = before[np.arange(len(weight)), np.searchsorted(self.grid, self.time)]
        carried = (self.status == 2)[:, None] & (self.grid <= self.until[:, None])
        return np.where(self.time[:, None] >= self.grid, 1, carried * before / at_exit[:, None])

    def paths(self, point):
        """The cumulative score as (times, 2), and each stratum's baseline at the times."""
        weight = self.weight * np.exp(point[2:])
        risk, at_risk = np.exp(self.x @ point[:2] + self.offset), self.risk_weights(weight)
        fails = (self.time[:, None] == self.grid) & (self.status == 1)[:, None]
        scores, baselines = np.zeros((len(self.grid), 2)), {}
        for stratum in np.unique(self.stratum):
            inside = (self.stratum == stratum) * weight
            failing, risks = inside * fails.T, inside * risk * at_risk.T
            totals, jumps, baseline = risks.sum(1), np.zeros(len(self.grid)), 0.0
            for k in np.flatnonzero(failing.any(1)):
                mass = failing[k] * (1 + self.is_logit * baseline * risk)
                jumps[k] = mass.sum() / totals[k]
                scores[k] += (mass - jumps[k] * risks[k]) @ self.x
                baseline += jumps[k]
            baselines[stratum] = np.cumsum(jumps)
        return np.cumsum(scores, axis=0), baselines

    def at_times(self, baselines, times):
        at = np.searchsorted(self.grid, times, "right")
        return {key: np.append(0, values)[at] for key, values in baselines.items()}

    def incidence(self, baselines, point, x, strata):
        """As (rows, times)."""
        odds = np.exp(x @ point[:2])[:, None] * [baselines[stratum] for stratum in strata]
        return odds / (1 + odds) if self.is_logit else 1 - np.exp(-odds)

    def linearise(self, function, params):
        """``function(point, baselines)``, and each row's influence on it by differences."""

        def score_and_value(point):
            scores, baselines = self.paths(point)
            return np.append(scores[-1], function(point, baselines))

        point = np.append(params, np.zeros(len(self.time)))
        slopes = differences(score_and_value, point, 1e-5)
        on_params = -slopes[2:, :2] @ np.linalg.inv(slopes[:2, :2])
        return score_and_value(point)[2:], slopes[2:, 2:] + on_params @ slopes[:2, 2:]

    def errors(self, influence, clusters=None):
        if clusters is None:
            return np.sqrt((influence**2).T @ (1 / self.repeats))
        return np.linalg.norm((np.unique(clusters)[:, None] == clusters) @ influence, axis=0)
