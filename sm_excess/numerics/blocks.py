"""Work on blocks of rows that fit the cache, in threads where that pays."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from sm_excess.messages import check_count
from sm_excess.numerics.arrays import quietly

THREADS_VARIABLE = "SM_EXCESS_NUM_THREADS"
# Below this many blocks, starting threads costs more than they save.
_FEWEST_THREADED = 4
# Beyond this many threads, they mostly wait for the interpreter lock.
_MOST_THREADS = 4

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_blocks(function: Callable[[Item], Result], blocks: Sequence[Item]) -> Iterator[Result]:
    """Yield the results in order, so that their sum does not depend on the number of threads.

    NumPy's floating-point warnings are off: callers read infinities and NaN from the results.
    """

    function = quietly(function)
    threads = _thread_count() if len(blocks) >= _FEWEST_THREADED else 1
    if threads == 1:
        yield from map(function, blocks)
    else:
        with ThreadPoolExecutor(threads) as pool:
            yield from pool.map(function, blocks)


def _thread_count() -> int:
    chosen = os.environ.get(THREADS_VARIABLE)
    if chosen:
        check_count(THREADS_VARIABLE, int(chosen) if chosen.isdigit() else chosen)
        return int(chosen)
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, _MOST_THREADS)
