"""Work on blocks of rows that fit the cache, in threads where that pays."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np

from sm_excess.messages import check_count
from sm_excess.numerics.arrays import quietly

THREADS_VARIABLE = "SM_EXCESS_NUM_THREADS"
# Below this many blocks, starting threads costs more than they save.
_FEWEST_THREADED = 4
# Beyond this many threads, they mostly wait for the interpreter lock.
_MOST_THREADS = 4
# glibc adapts its limits only to arrays of less than 32 MiB.
_LARGE_ARRAY_BYTES = 24 * 2**20

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_blocks(
    function: Callable[[Item], Result],
    blocks: Sequence[Item],
    fewest_threaded: int = _FEWEST_THREADED,
) -> Iterator[Result]:
    """Yield the results in order, so that their sum does not depend on the number of threads.

    NumPy's floating-point warnings are off: callers read infinities and NaN from the results.
    """
    _keep_freed_memory()
    function = quietly(function)
    threads = _thread_count() if len(blocks) >= fewest_threaded else 1
    if threads == 1:
        yield from map(function, blocks)
    else:
        with ThreadPoolExecutor(threads) as pool:
            yield from pool.map(function, blocks)


@cache
def _keep_freed_memory() -> None:
    """Let one block's temporary arrays reuse the memory of the block before.

    glibc hands freed memory back to the system once it exceeds twice the largest array freed so
    far (see mallopt(3)), and fetching it again can take a third of a fit's time. Freeing one large
    array, which is never written to, raises that limit as any work with large data would.
    """
    np.empty(_LARGE_ARRAY_BYTES, dtype=np.uint8)


def _thread_count() -> int:
    chosen = os.environ.get(THREADS_VARIABLE)
    if chosen:
        check_count(THREADS_VARIABLE, int(chosen) if chosen.isdigit() else chosen)
        return int(chosen)
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, _MOST_THREADS)
