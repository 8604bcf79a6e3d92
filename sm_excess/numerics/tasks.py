"""Many independent fits: in this process or on an executor, with a progress bar."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from typing import TypeVar

from sm_excess.messages import as_flag

_QUIET_SECONDS = 2.0
_BAR_WIDTH = 30

Result = TypeVar("Result")


def run_tasks(
    function: Callable[..., Result],
    tasks: Sequence[tuple[object, ...]],
    executor: Executor | None,
    progress: bool | None,
    label: str,
    shared: Sequence[object] = (),
) -> list[Result]:
    """``function(*shared, *task)`` for every task, in order.

    On a Dask cluster, `shared` travels once to each worker. An error or an interrupt cancels the
    tasks that are pending.
    """
    bar = _ProgressBar(
        label, len(tasks), None if progress is None else as_flag("progress", progress)
    )
    if executor is None:
        return [bar.count(function(*shared, *task)) for task in tasks]
    if not hasattr(executor, "submit") or hasattr(executor, "get_executor"):
        raise TypeError(
            "executor must be a concurrent.futures executor; for Dask, client.get_executor()."
        )
    shared = [_on_workers(executor, value) for value in shared]
    futures = []
    try:
        for task in tasks:
            futures.append(executor.submit(function, *shared, *task))
        for future in as_completed(futures):
            bar.count(future.result())
    finally:
        for future in futures:
            future.cancel()
    return [future.result() for future in futures]


def _on_workers(executor: Executor, value: object) -> object:
    """For Dask's executor, a handle to the value on the cluster; for any other, the value."""
    client = getattr(executor, "_client", None)  # Dask has no public way to it
    if client is None:
        return value
    # A task, unlike scattered data, is made again if the worker that held its result dies.
    return client.submit(_Constant(value), pure=False)


# Dask names a task after its function's repr, which must not show the data.
@dataclass(frozen=True, repr=False)
class _Constant:
    """A function that returns its value. Dask would search a plain argument for nested tasks."""

    value: object

    def __call__(self) -> object:
        return self.value


class _ProgressBar:
    """A bar on standard error. If `wanted` is None, it appears only once the run is long."""

    def __init__(self, label: str, total: int, wanted: bool | None) -> None:
        self.label, self.total, self.wanted = label, total, wanted
        self.done, self.started, self.shown = 0, time.monotonic(), -1

    def count(self, result: Result) -> Result:
        self.done += 1
        elapsed, percent = time.monotonic() - self.started, 100 * self.done // self.total
        is_wanted = elapsed > _QUIET_SECONDS if self.wanted is None else self.wanted
        if is_wanted and percent > self.shown:
            self.shown = percent
            bar = ("#" * (_BAR_WIDTH * percent // 100)).ljust(_BAR_WIDTH, ".")
            left = elapsed * (self.total / self.done - 1)
            end = "\n" if self.done == self.total else ""
            print(
                f"\r{self.label} [{bar}] {percent:3d}%, {left:.0f} s left ",
                end=end,
                file=sys.stderr,
                flush=True,
            )
        return result
