"""The bootstrap: whole rows or whole clusters, with every per-row input together."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_excess.data.rows import Rows
from sm_excess.estimation.search import Search
from sm_excess.messages import check_count, check_fraction, collecting_warnings, warn
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.blocks import row_blocks
from sm_excess.numerics.tasks import run_tasks

if TYPE_CHECKING:
    from sm_excess.core.model import BaseModel

# Each task carries the data, so an executor gets a few dozen rather than one for each replicate.
_MOST_TASKS = 40


class BootstrapResults:
    """The estimates of the replicates that converged to finite values.

    Like statsmodels' bootstrap, it unpacks as ``mean, std, params``.

    Attributes
    ----------
    params : DataFrame
        One row for each successful replicate, indexed by its number.
    n_failed : int
        How many did not converge, or could not be fitted.
    """

    def __init__(self, params: pd.DataFrame, n_failed: int) -> None:
        self.params, self.n_failed = params, n_failed

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the estimates."""
        return self.params.std()

    def cov_params(self) -> pd.DataFrame:
        return self.params.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals."""
        check_fraction("alpha", alpha)
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.params.mean(), self.bse, self.params))

    def __getitem__(self, position: int) -> Any:
        return list(self)[position]

    def __repr__(self) -> str:
        return f"<BootstrapResults: {len(self.params)} replicates, {self.n_failed} failed>"


def bootstrap(
    model: BaseModel,
    search: Search,
    clusters: Array | None,
    nrep: int,
    rng: Any,
    executor: Executor | None,
    progress: bool | None,
) -> BootstrapResults:
    check_count("nrep", nrep)
    seeds = as_generator(rng).integers(2**63, size=nrep).tolist()
    size = 1 if executor is None else -(-nrep // _MOST_TASKS)
    tasks = [(model, search, clusters, seeds[block]) for block in row_blocks(nrep, size)]
    params = np.concatenate(run_tasks(_replicates, tasks, executor, progress, "bootstrap"))
    frame = pd.DataFrame(params, columns=model.exog_names).dropna()
    n_failed = nrep - len(frame)
    if n_failed:
        warn(f"{n_failed} of {nrep} bootstrap replicates failed to converge and are left out.")
    return BootstrapResults(frame, n_failed)


def as_generator(rng: Any) -> np.random.Generator:
    """A generator from None, a seed, a generator or a `RandomState`."""
    if isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**31, size=4)
    return np.random.default_rng(rng)


def resample(rows: Rows, clusters: Array | None, rng: np.random.Generator) -> Rows:
    """Draw people, or clusters, with replacement. A cluster drawn twice is two clusters."""
    if clusters is None and "freq_weights" in rows:
        repeats = rows["freq_weights"]
        drawn = rng.multinomial(round(repeats.sum()), repeats / repeats.sum())
        return rows.replace(freq_weights=drawn.astype(float)).take(np.flatnonzero(drawn))
    if clusters is None:
        return rows.take(np.sort(rng.integers(len(rows), size=len(rows))))
    sizes, order = np.bincount(clusters), np.argsort(clusters, kind="stable")
    drawn = rng.integers(len(sizes), size=len(sizes))
    copy = np.repeat(np.arange(len(drawn)), sizes[drawn])
    shift = np.cumsum(sizes)[drawn] - np.cumsum(sizes[drawn])
    sample = rows.take(order[np.arange(len(copy)) + shift[copy]])
    if "group" in sample:
        sample = sample.replace(group=pd.factorize(copy * len(rows) + sample["group"])[0])
    return sample


def _replicates(
    model: BaseModel, search: Search, clusters: Array | None, seeds: list[int]
) -> Array:
    params = np.full((len(seeds), len(model.exog_names)), np.nan)
    for position, seed in enumerate(seeds):
        try:
            with collecting_warnings():
                found = model._refit(model._resample(clusters, np.random.default_rng(seed)), search)
        except (ValueError, np.linalg.LinAlgError):
            continue
        if found is not None:
            params[position] = found
    return params
