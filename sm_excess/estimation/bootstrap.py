"""The bootstrap: whole people or whole clusters, with every per-row input together."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from sm_excess.data.cohort import first_rows
from sm_excess.data.rows import Rows
from sm_excess.exceptions import FailedFitsWarning
from sm_excess.graphics.display import Display, Displayed
from sm_excess.messages import check_count, check_fraction, collecting_warnings, warn
from sm_excess.numerics.arrays import Array, Codes, Seed, as_generator, quietly, row_blocks
from sm_excess.numerics.parallel import run_tasks
from sm_excess.storage.records import record
from sm_excess.storage.saved import Saved

#: The estimates for one resample; None if it has none.
Replicate: TypeAlias = Callable[[np.random.Generator], "Array | None"]

MOST_REPLICATES = 1_000_000
# A task may carry the data, so an executor gets a few dozen rather than one for each replicate.
_MOST_TASKS = 40


@record("bootstrap")
@dataclass(eq=False, repr=False)
class BootstrapResults(Displayed, Saved):
    """The replicates' estimates. One that runs to infinity, as for a level with no events, is kept.

    Like statsmodels' bootstrap, it unpacks as ``mean, std, params``.

    Attributes
    ----------
    params : DataFrame
        One row for each replicate that could be fitted, indexed by its number. A cause or
        transition that it lacks has NaN.
    n_failed : int
        How many could not be fitted, as when a level was never drawn.
    """

    params: pd.DataFrame
    n_failed: int
    _n_clusters: int | None = None

    @property
    @quietly
    def bse(self) -> pd.Series:
        """The standard deviations of the estimates; infinite if a replicate is."""
        return self.params.std().mask(self.params.abs().eq(np.inf).any(), np.inf)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates; NaN for one that is infinite in a replicate."""
        return (self.params * np.where(np.isinf(self.bse), np.nan, 1)).cov()

    @quietly
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals with the coverage ``1 - alpha``, in the columns 0 and 1.

        With few clusters the limits move away from the median, to the width of Student's interval.
        """
        check_fraction("alpha", alpha)
        tail, count = alpha / 2, self._n_clusters
        below, above, between = (
            self.params.quantile([tail, 1 - tail], interpolation=how).T.set_axis([0, 1], axis=1)
            for how in ("lower", "higher", "linear")
        )
        limits = between.mask(np.isinf(below), below).mask(np.isinf(above), above)
        if count is not None:
            # Stretch the limits: percentiles further out would lie beyond the last replicate.
            factor = special.stdtrit(count - 1, tail) / special.ndtri(tail)
            factor *= np.sqrt(count / (count - 1))
            reach = limits.sub(self.params.median(), axis=0)
            limits += (factor - 1) * reach.where(np.isfinite(reach), 0)
        # If nearly all the replicates are infinite, they say nothing about the finite limit.
        return limits.mask(limits == [np.inf, -np.inf])

    @quietly
    def __iter__(self) -> Iterator[pd.Series | pd.DataFrame]:
        return iter((self.params.mean(), self.bse, self.params))

    def __getitem__(self, position: int) -> pd.Series | pd.DataFrame:
        return list(self)[position]

    @quietly
    def _display(self) -> Display:
        table = pd.concat([self.params.mean(), self.bse, self.conf_int()], axis=1)
        table.columns = pd.Index(["mean", "std err", "2.5%", "97.5%"])
        title = f"BootstrapResults: {len(self.params)} replicates, {self.n_failed} failed"
        return Display(title, tables=[("", table)])


def bootstrap(
    replicate: Replicate,
    names: list[str],
    nrep: int,
    rng: Seed,
    executor: Executor | None,
    progress: bool | None,
    n_clusters: int | None = None,
) -> BootstrapResults:
    """Run `nrep` replicates, each from a seed of its own, so that any executor gives the same."""
    check_count("nrep", nrep, most=MOST_REPLICATES)
    seeds = as_generator(rng).integers(2**63, size=nrep).tolist()
    per_task = 1 if executor is None else math.ceil(nrep / _MOST_TASKS)
    tasks = [(len(names), seeds[block]) for block in row_blocks(nrep, per_task)]
    params = np.concatenate(
        run_tasks(_replicates, tasks, executor, progress, "bootstrap", [replicate])
    )
    frame = pd.DataFrame(params, columns=names).dropna(how="all")
    n_failed = nrep - len(frame)
    if n_failed:
        message = f"{n_failed} of {nrep} bootstrap replicates cannot be fitted, and are left out."
        warn(message, FailedFitsWarning)
    return BootstrapResults(frame, n_failed, n_clusters)


def resample(rows: Rows, clusters: Codes | None, rng: np.random.Generator) -> Rows:
    """Draw people, or clusters, with replacement. One that is drawn twice becomes two."""
    if clusters is None and rows.freq_weights is not None:
        person = np.arange(len(rows)) if rows.person is None else rows.person
        repeats = rows.freq_weights if rows.person is None else rows.freq_weights[first_rows(rows)]
        counts = rng.multinomial(round(repeats.sum()), repeats / repeats.sum())[person]
        return replace(rows, freq_weights=counts.astype(float)).take(np.flatnonzero(counts))
    if clusters is not None:
        return _copies(rows, clusters, rng.integers(clusters.max() + 1, size=clusters.max() + 1))
    count = len(rows) if rows.person is None else int(rows.person.max()) + 1
    drawn = np.sort(rng.integers(count, size=count))
    return rows.take(drawn) if rows.person is None else _copies(rows, rows.person, drawn)


def _copies(rows: Rows, units: Codes, drawn: Codes) -> Rows:
    """The rows of each unit that was drawn, with new codes for their people and clusters."""
    sizes, order = np.bincount(units), np.argsort(units, kind="stable")
    copy = np.repeat(np.arange(len(drawn)), sizes[drawn])
    # From a position among the copies to that of its row in `order`.
    shift = np.cumsum(sizes)[drawn] - np.cumsum(sizes[drawn])
    sample = rows.take(order[np.arange(len(copy)) + shift[copy]])

    def recoded(codes: Codes | None) -> Codes | None:
        return None if codes is None else pd.factorize(copy * len(rows) + codes)[0]

    return replace(sample, group=recoded(sample.group), person=recoded(sample.person))


def _replicates(replicate: Replicate, size: int, seeds: list[int]) -> Array:
    """A line of `size` estimates for each seed, which is NaN if that replicate failed."""
    params = np.full((len(seeds), size), np.nan)
    for position, seed in enumerate(seeds):
        try:
            with collecting_warnings():
                found = replicate(np.random.default_rng(seed))
        except (ValueError, np.linalg.LinAlgError) as error:
            # A function that a worker cannot find is missing for every replicate.
            if isinstance(error.__cause__, NameError):
                raise
            continue
        if found is not None:
            params[position] = found
    return params
