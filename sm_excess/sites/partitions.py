"""A Dask frame's partitions as the holders of its rows. They are one owner's, so hide nothing."""

from __future__ import annotations

import importlib
import pickle
import re
import tempfile
import uuid
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from narwhals.dependencies import is_dask_dataframe

from sm_excess.data.cohort import check_status, cohort, single_cause_rows
from sm_excess.data.completed import cut_off
from sm_excess.data.expressions import names_in
from sm_excess.data.selection import NoRowsError
from sm_excess.data.source import Source, chosen_positions
from sm_excess.messages import collecting_warnings
from sm_excess.sites.analysis import Analysis, Holders, Question
from sm_excess.sites.disclosure import Disclosure

_SAMPLE_ROWS = 20_000
# On one machine, the designs of more rows than this wait on disk between iterations.
_MOST_IN_MEMORY = 1_000_000
_MERGED_AT_ONCE = 8
_HASH, _COPIES = "(hash)", "(copies)"


@dataclass
class Partitions(Holders):
    """The `columns` of a Dask frame. Rows with the same value of `together` share a partition."""

    frame: Any
    columns: list[str] = field(default_factory=list)
    together: str | None = None
    count: int = 0
    sample: pd.DataFrame | None = None
    #: The last analysis, and each partition's part for it.
    _built: tuple[Analysis, list[Any]] | None = field(default=None, init=False)

    is_private = False

    def _opened(self, analysis: Analysis) -> tuple[Holders, Analysis]:
        """Read the frame once, for a sample that does not depend on how it is partitioned."""
        empty = self.frame._meta
        named = [name for code in analysis.codes for name in names_in(code).read]
        named += [found.lookup for found in analysis.call._keywords.columns(empty)]
        named += [c for c in empty if re.search(rf"\b{re.escape(str(c))}\b", analysis.subset or "")]
        columns = [name for name in empty if name in named]
        variables = {k: v for k, v in analysis.variables.items() if k not in columns}
        analysis = replace(analysis, variables=variables)
        analysis.source(empty[columns])

        merged, pieces = partial(_sampled, analysis), self.frame[columns].to_delayed()
        pieces = [_delayed(merged)(_delayed(partial(_hashed, analysis))(each)) for each in pieces]
        while len(pieces) > 1:
            starts = range(0, len(pieces), _MERGED_AT_ONCE)
            pieces = [_delayed(merged)(*pieces[at : at + _MERGED_AT_ONCE]) for at in starts]
        count, usual, extreme = pieces[0].compute()
        sample = pd.concat([_repeated(usual), extreme[~extreme[_HASH].isin(usual[_HASH])]])
        sample = sample[columns].reset_index(drop=True)
        with collecting_warnings():
            if (chosen := analysis.source(sample).chosen) is not None and len(chosen) < len(sample):
                raise ValueError(
                    "subset depends on all the rows, so it means something else in each partition. "
                    "Compare with a number, as in 'age > 70'."
                )
            selection = analysis.looked_over(sample)[0]
            analysis, rows = replace(analysis, unit=selection.unit), single_cause_rows(selection)
            check_status(selection, selection.keywords.status, rows)
            if selection.unit:
                rows = cohort(selection, rows, has_steps=True)[0]
                analysis = replace(analysis, cut_off=cut_off(rows, selection.unit))
        return Partitions(self.frame, columns, None, count, sample), analysis

    def _stand_in(self, analysis: Analysis) -> tuple[Source, dict[str, Any]]:
        assert self.sample is not None
        return replace(analysis.source(self.sample), is_part=False), analysis.keywords

    def _reading(self, columns: Collection[str], together: str | None = None) -> Holders:
        more = [name for name in self.frame if name in {*columns, together} - {*self.columns}]
        if not more and together in (None, self.together):
            return self
        return replace(self, columns=self.columns + more, together=together or self.together)

    def _replies(
        self, analysis: Analysis, question: Question, also: Sequence[Question]
    ) -> dict[str, Any]:
        dask = importlib.import_module("dask")
        if self._built is None or self._built[0] is not analysis:
            frame = self.frame[self.columns]
            frame = frame if self.together is None else frame.shuffle(self.together)
            # A cluster's workers move data to disk by themselves, and make it again if one dies.
            # Its scheduler is a method of its client, where the others are plain functions.
            is_local = not hasattr(dask.base.get_scheduler(collections=[frame]), "__self__")
            folder = self._scratch.name if is_local and self.count > _MOST_IN_MEMORY else None
            build = _delayed(partial(_built, analysis, folder))
            self._built = analysis, list(dask.persist(*map(build, frame.to_delayed())))
        replies = dask.compute(*map(_delayed(partial(_reply, question)), self._built[1]))
        return {f"partition {at}": reply for at, reply in enumerate(replies)}

    @cached_property
    def _scratch(self) -> tempfile.TemporaryDirectory[str]:
        """A folder that only the user can read, and that goes when the model does."""
        return tempfile.TemporaryDirectory(prefix="sm_excess-")


def holders_of(data: object) -> Holders | None:
    """A federation, or a Dask frame's partitions; None for rows that are here."""
    if isinstance(data, Holders):
        return data
    return Partitions(data) if is_dask_dataframe(data) else None


def _delayed(function: Any) -> Any:
    name = f"sm_excess-{uuid.uuid4().hex}"
    return importlib.import_module("dask").delayed(function, name=name, traverse=False)


def _built(analysis: Analysis, folder: str | None, data: pd.DataFrame) -> Any:
    """A partition's part with its designs built, or the file that holds it."""
    part = analysis.kind._part(analysis, data, Disclosure())
    Question("prepare", {}).put_to(part)
    if folder is None:
        return part
    path = Path(folder, uuid.uuid4().hex)
    with path.open("wb") as file:
        importlib.import_module("cloudpickle").dump(part, file, protocol=5)
    return path


def _reply(question: Question, part: Any) -> dict[str, Any]:
    if isinstance(part, Path):
        with part.open("rb") as file:
            part = pickle.load(file)
    return question.put_to(part)[0]


Sample = tuple[int, pd.DataFrame, pd.DataFrame]


def _hashed(analysis: Analysis, data: pd.DataFrame) -> Sample:
    """The rows that `subset` chooses, each with the hash of its values."""
    if analysis.subset is not None and len(data):
        data = data.iloc[chosen_positions(data, analysis.subset, analysis.caller)]
    hashes = pd.util.hash_pandas_object(data, index=False).to_numpy()
    data = data.copy(deep=False)
    data[_HASH], data[_COPIES] = hashes, 1
    return len(data), data, data


def _sampled(analysis: Analysis, *pieces: Sample) -> Sample:
    """Of several samples: the count, the distinct rows with the lowest hashes, and extremes."""
    counts, *frames = zip(*pieces, strict=True)
    usual, candidates = (pd.concat(own) if own[1:] else own[0] for own in frames)
    hashes = usual[_HASH].to_numpy()
    lowest, first = np.unique(hashes, return_index=True)
    at = np.flatnonzero(hashes <= lowest[:_SAMPLE_ROWS].max(initial=0))
    copies = np.bincount(np.searchsorted(lowest, hashes[at]), usual[_COPIES].to_numpy()[at])
    usual = usual.iloc[first[:_SAMPLE_ROWS]].assign(**{_COPIES: copies.astype(int)})
    return sum(counts), usual, candidates.iloc[_extremes(analysis, candidates)]


def _extremes(analysis: Analysis, data: pd.DataFrame) -> Any:
    """The positions of a row of each level, and of the least and greatest numbers and times."""
    try:
        with collecting_warnings():
            selection, factors = analysis.looked_over(data)
    except NoRowsError:
        return []
    rows, hashes = single_cause_rows(selection), data[_HASH].to_numpy()[selection.chosen]
    columns = [rows.entries, rows.end, *(np.where(t > 0, t, np.nan) for t in (rows.time, rows.end))]
    columns += [np.where(rows.event, own, np.nan) for own in columns]
    numbers = (own for own in selection.table.series.values() if own.dtype.kind in "iuf")
    columns += [own.to_numpy(float, na_value=np.nan) for own in numbers]
    ties = [
        np.flatnonzero(x == end(x)) for x in columns for end in (np.fmin.reduce, np.fmax.reduce)
    ]
    found = [at[hashes[at].argmin()] for at in ties if len(at)]
    for codes, _ in factors.values():
        found += pd.Series(hashes).groupby(codes).idxmin().tolist()
    return selection.chosen[found][np.unique(hashes[found], return_index=True)[1]]


def _repeated(rows: pd.DataFrame) -> pd.DataFrame:
    """Distinct rows, each as often as it occurs; less often if that makes too many, but once."""
    copies = rows[_COPIES].to_numpy()
    times = np.ceil(copies * min(2 * _SAMPLE_ROWS / max(copies.sum(), 1), 1)).astype(int)
    return rows.iloc[np.repeat(np.arange(len(rows)), times)]
